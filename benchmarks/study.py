"""How many calculations a study needs, beside order of size and the loop over predicted states.

A set in which nearly every small ordering was computed stands in for DFT. A hull's *error* is how
far it lies, at worst, above the hull of the whole set. Each figure is a median over the seeds.
"""

import json
import subprocess
import sys
import warnings
from statistics import median
from tempfile import TemporaryDirectory
from typing import NamedTuple

import ase.io
import numpy as np
from pymatgen.core import Lattice, Structure
from scipy.spatial import ConvexHull

import ce_groundstate as cg
from ce_groundstate.fitting.host import host_space
from ce_groundstate.fitting.training import read_training

from .common import REFERENCE, row, timed

SEEDS, BATCH, FIRST, MOST = range(5), 5, 10, 150
TOLERANCE = 0.001
SETS = {  # the folder, and what stands on the host's active sites
    "Ag-Pd": ("agpd-fcc", {"Ag": {"Ag": 0.5, "Pd": 0.5}}),
    "Cu-Ag-Au": ("cuagau-fcc", {"Ag": {"Cu": 0.4, "Ag": 0.3, "Au": 0.3}}),
    "SrCuO(2-3)": ("srcuox-perovskite", {"O": {"O": 0.5}}),
}


class Oracle:
    """Orderings with their energies per active site."""

    def __init__(self, host, training):
        self.host = host
        empty, space = host_space(host)
        known = read_training(empty, training)
        self.orderings, self.x = known.orderings, known.fractions[:, 1:]
        self.correlations = space.correlations(self.orderings)
        self.sites = np.array([len(ordering.occupation) for ordering in self.orderings])
        self.energies = np.array([sample.energy for sample in known.samples])
        self.truth = heights(self.x, self.energies, self.x)

    def error(self, done):
        return (heights(self.x[done], self.energies[done], self.x) - self.truth).max()

    def by_size(self, seed):
        """The end members first, as every method needs them."""
        order = np.argsort(self.sites + np.random.default_rng(seed).random(len(self.sites)))
        full = np.column_stack([self.x, 1 - self.x.sum(axis=1)])[order]
        return list(dict.fromkeys([*order[full.argmax(axis=0)], *order]))


class Round(NamedTuple):
    calculations: int
    error: float
    risk: float
    seconds: float = 0.0


def heights(x, energies, at):
    """The lower hull of some points, by Qhull."""
    top = [*x.mean(axis=0), energies.max() + 1]
    planes = ConvexHull(np.vstack([np.column_stack([x, energies]), top])).equations
    planes = planes[planes[:, -2] < -1e-9]
    return (-(at @ planes[:, :-2].T + planes[:, -1]) / planes[:, -2]).max(axis=1)


def dft_set(name):
    folder, species = SETS[name]
    folder = REFERENCE / "training" / folder
    host = Structure.from_file(folder / "POSCAR_host")
    host.replace_species(species)
    frames = ase.io.read(folder / "structures.extxyz.gz", ":")
    for atoms in frames:
        info = atoms.info
        total = info["dft_energy"] if "dft_energy" in info else info["mixing_energy"] * len(atoms)
        atoms.info = {"energy": total}
    return Oracle(host, frames)


def in_order_of_size(oracle, seed):
    queue = oracle.by_size(seed)
    counts = range(FIRST, len(queue) + BATCH, BATCH)
    return next(count for count in counts if oracle.error(queue[:count]) < TOLERANCE)


def predicted_states(oracle, seed):
    """Fit with a lasso, compute the fit's ground states, and stop when none is new."""
    from sklearn.linear_model import LassoCV

    done = oracle.by_size(seed)[:FIRST]
    X = oracle.correlations / abs(oracle.correlations).max(axis=0).clip(1e-9)
    linear = np.column_stack([oracle.x, np.ones(len(X))])
    while len(done) < MOST:
        formation = (
            oracle.energies - linear @ np.linalg.lstsq(linear[done], oracle.energies[done])[0]
        )
        with warnings.catch_warnings(action="ignore"):
            lasso = LassoCV(cv=5, alphas=np.geomspace(1e-6, 1e-2, 9), max_iter=2000)
            predicted = lasso.fit(X[done], formation[done]).predict(X)
        low = np.flatnonzero(predicted < heights(oracle.x, predicted, oracle.x) + 1e-7)
        if not (new := sorted(set(low) - set(done), key=oracle.sites.__getitem__)):
            break
        done += new[:BATCH]
    return len(done), oracle.error(done)


def rounds_with_a_list(oracle, seed, most=MOST):
    study, done, rounds = cg.Study(oracle.host, candidates=oracle.orderings, seed=seed), [], []
    while len(done) < most and not study.converged:
        new = [suggestion.candidate for suggestion in study.suggest(BATCH)]
        study.add([(oracle.orderings[n], oracle.energies[n]) for n in new])
        done += new
        rounds.append(Round(len(done), oracle.error(done), study.risk))
    return rounds


def rounds_with_a_hidden_fit(model, truth, seed, most=100):
    study, rounds = cg.Study(model, seed=seed), []
    x = np.array([[state.fractions["Na"]] for state in truth.states])
    energies = np.array([state.energy for state in truth.states])
    while study.calculations < most and not study.converged:
        new = study.suggest(BATCH)
        study.add([(s.structure, model.energy(s.structure)) for s in new])
        risk, seconds = timed(lambda: study.risk)
        own = np.array([[state.fractions["Na"], state.energy] for state in study.states])
        error = (heights(own[:, :1], own[:, 1], x) - energies).max()
        rounds.append(Round(study.calculations, error, risk, seconds))
    return rounds


def describe(runs):
    """The calculations until the hull is right and until the stop, and how honest the risk is."""
    right = [next((r.calculations for r in run if r.error < TOLERANCE), np.inf) for run in runs]
    stops = [run[-1] for run in runs if run[-1].risk <= TOLERANCE]
    rounds = [r for run in runs for r in run if np.isfinite(r.risk)]
    return (
        f"{median(right):g} ({min(right):g} to {max(right):g})",
        f"{len(stops)} of {len(runs)}"
        + (f", at {median(r.calculations for r in stops):g}" if stops else ""),
        sum(r.error > TOLERANCE for r in stops),
        f"{np.mean([r.error <= r.risk + 1e-9 for r in rounds]):.0%}",
    )


def study(options):
    """Calculations until the computed hull is within 1 meV, and whether the risk is honest."""
    row("oracle", "order of size", "predicted states", "study", "converged", "wrongly", "covered")
    row(*["---"] * 7)
    model = cg.load("example:naxnio2")
    truth = cg.find_hull(model, progress=False)
    runs = [rounds_with_a_hidden_fit(model, truth, seed) for seed in SEEDS]
    row("the example's fit, no list", "", "", *describe(runs))
    oracles = {"the example's 400 energies": lambda: Oracle(model, cg.example_training())}
    for name, make in (oracles | {name: lambda name=name: dft_set(name) for name in SETS}).items():
        oracle = make()
        counts, errors = zip(*(predicted_states(oracle, seed) for seed in SEEDS), strict=True)
        row(
            name,
            median(in_order_of_size(oracle, seed) for seed in SEEDS),
            f"stops at {median(counts):g}, {1000 * median(errors):.1f} meV wrong",
            *describe([rounds_with_a_list(oracle, seed) for seed in SEEDS]),
        )
    seconds = [r.seconds for run in runs for r in run]
    print(f"\nWith no list, a round takes {median(seconds):.1f} s, and at most {max(seconds):.1f}.")


def emt(options):
    """Cu-Au with EMT in one command, against relaxing every cell of up to 6 atoms."""
    from ase.build import bulk
    from ase.calculators.emt import EMT
    from ase.filters import UnitCellFilter
    from ase.optimize import BFGS
    from icet.tools import enumerate_structures

    points = []
    for atoms in enumerate_structures(bulk("Cu", a=3.8), range(1, 7), ["Cu", "Au"]):
        atoms.calc = EMT()
        BFGS(UnitCellFilter(atoms), logfile=None).run(0.005)
        points.append(
            np.array([atoms.symbols.count("Au"), atoms.get_potential_energy()]) / len(atoms)
        )
    x, energies = np.array(points)[:, :1], np.array(points)[:, 1]
    host = Structure.from_spacegroup(
        "Fm-3m", Lattice.cubic(3.8), [{"Cu": 0.5, "Au": 0.5}], [[0] * 3]
    )
    found = by_command(host, "--calculator emt --max-sites 6 --proof-time 0")
    own = np.array([[state["fractions"]["Au"], state["energy"]] for state in found["states"]])
    apart = abs(heights(own[:, :1], own[:, 1], x) - heights(x, energies, x)).max()
    print(f"{found['summary']} That of all {len(x)} cells is within {1000 * apart:.2g} meV of it.")


def chgnet(options):
    """Layered LixCoO2 with CHGNet, whose energies are machine-learned and not DFT."""
    import chgnet  # noqa: F401

    species, places = [{"Li": 0.5}, "Co", "O"], [[0, 0, 0], [0, 0, 0.5], [0, 0, 0.2395]]
    host = Structure.from_spacegroup("R-3m", Lattice.hexagonal(2.82, 14.1), species, places)
    limits = "--max-sites 6 --max-calculations 30 --tolerance 0.005 --fmax 0.05 --proof-time 10"
    found = by_command(host, f"--calculator chgnet {limits} --voltage -1.88")
    print(found["summary"])
    for step in found["voltages"]:
        row(f"{step['x_from']:.3f} to {step['x_to']:.3f}", f"{step['volts']:.2f} V")


def by_command(host, arguments):
    with TemporaryDirectory() as folder:
        host.to(f"{folder}/host.cif")
        command = [sys.executable, "-m", "ce_groundstate", "study", f"{folder}/host.cif", "--json"]
        command += ["-o", f"{folder}/study", *arguments.split()]
        return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
