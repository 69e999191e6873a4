"""The soundness campaign: random models against brute force and, in 1D, the exact answer.

    python -m tests.campaign --models 5000

Each seed fixes a model and a question. A fault is printed with its seed, and makes the exit
status 1.
"""

import argparse
import sys
import traceback
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from itertools import product

import numpy as np

import ce_groundstate as cg
from ce_groundstate.model.lattice import Lattice
from ce_groundstate.model.ordering import hermite_normal_form
from ce_groundstate.model.symmetry import space_group
from tests.models import CELLS, ROOT3, brute_force, hull_energy, table_energies

TOLERANCE = 1e-6
GEOMETRIES = {
    **CELLS,
    "ladder": ([[3, 0, 0], [0, 90, 0], [0, 0, 90]], [[0, 0, 0], [0, 1 / 30, 0]], 1),
    "honeycomb": (
        [[3, 0, 0], [1.5, 1.5 * ROOT3, 0], [0, 0, 90]],
        [[0, 0, 0], [1 / 3, 1 / 3, 0]],
        2,
    ),
    "cubic": (3 * np.eye(3), [[0, 0, 0]], 3),
    "rocksalt": (CELLS["fcc"][0], [[0, 0, 0], [0.5, 0.5, 0.5]], 3),
}


@dataclass
class Case:
    """A model as plain tables, which the references read without the package's help."""

    lattice: Lattice
    tables: list
    dimension: int

    @property
    def rounding(self):
        """What the references themselves may be off by."""
        return 1e-13 * sum(np.abs(table).max() for _, table in self.tables)


def random_case(generator):
    choose = generator.choice
    cell, positions, dimension = GEOMETRIES[choose([*GEOMETRIES, "chain", "chain", "ladder"])]
    kinds = [("A", "B"), ("A", "B"), ("A", "B"), ("A", "B", "C"), ("C", "D"), ("B", "C")]
    kinds += [("A", "B", "C", "D")] * (len(positions) == 1)
    species = [kinds[choose(len(kinds))] for _ in positions]
    if len(positions) > 2 or choose(2):
        species = [species[0][: 2 if len(positions) > 2 else None]] * len(positions)
    lattice = Lattice(species, cell, positions)

    reach = 2 + (dimension == 1) * int(choose(4 if np.prod(lattice.radices) < 3 else 2))
    sites = list(
        product(*(range(reach if n < dimension else 1) for n in range(3)), range(lattice.size))
    )
    symmetry, values = choose(["none", "exact", "approximate"]), choose(["real", "ties", "mixed"])
    operations = [
        op.restricted(tuple(n < dimension for n in range(3))) for op in space_group(lattice)
    ]
    operations = list(dict.fromkeys(filter(None, operations)))[: 1 if symmetry == "none" else None]
    scale, tables = (
        10.0 ** (generator.uniform(-9, 6) if choose(2) else generator.uniform(-2, 1)),
        [],
    )
    for order in [1, *choose([2, 2, 2, 3, 3, 4, 5], 1 + choose(4))]:
        cluster = np.array(sites)[choose(len(sites), min(order, len(sites)), replace=False)]
        shape = lattice.radices[cluster[:, 3]]
        table = generator.normal(size=shape)
        if values == "ties":
            table = np.rint(table) + choose([0, 1e-7, 2e-6]) / scale * generator.normal(size=shape)
        table *= scale * (10.0 ** generator.uniform(-6, 0) if values == "mixed" else 1)
        noise = 10.0 ** generator.uniform(-13, -3) * (symmetry == "approximate")
        for operation in operations:
            copy = table * (1 + noise * generator.normal(size=shape)) / len(operations)
            tables.append((operation(cluster).tolist(), copy))

    if symmetry == "approximate":
        lattice = Lattice(species, cell + 1e-3 * generator.normal(size=(3, 3)), positions)
    return Case(Lattice(species) if choose(5) == 0 else lattice, tables, dimension)


def minimum_mean_cycle(case, potentials):
    """The exact least E - mu.x of a chain, by Karp's algorithm on its de Bruijn graph."""
    lattice = case.lattice
    clusters = [
        (np.array(sites) - [min(s[0] for s in sites), 0, 0, 0], t) for sites, t in case.tables
    ]
    cells = max(2, *(sites[:, 0].max() + 1 for sites, _ in clusters))
    windows = np.indices(list(lattice.radices) * cells).reshape(lattice.size * cells, -1)
    weights = sum(table[tuple(windows[s[:, 0] * lattice.size + s[:, 3]])] for s, table in clusters)
    for p in range(lattice.size):
        weights = weights - np.array(potentials)[lattice.name_index[p, windows[p]]]
    letters = int(np.prod(lattice.radices))
    edges, nodes = np.arange(len(weights)), len(weights) // letters
    walks = [np.zeros(nodes, dtype=np.longdouble)]
    for _ in range(nodes):
        walks.append((walks[-1][edges // letters] + weights).reshape(letters, nodes).min(axis=0))
    means = (walks[-1] - np.array(walks[:-1])) / np.arange(nodes, 0, -1)[:, None]
    return float(means.max(axis=0).min()) / lattice.size


def ask(case, model, generator, time_limit):
    """A random question, and its result."""
    lattice, choose = model.lattice, generator.choice
    options = {"time_limit": time_limit, "workers": 1, "progress": False}
    if choose(3) == 0:  # a cap that hides the ground state invites a false proof
        options["max_sites"] = case.lattice.size * int(1 + choose(3))
    size = max(np.abs(table).max() for _, table in case.tables)
    potentials = {name: size * generator.normal() for name in lattice.names}
    cells = int(2 + choose(2))
    sample = [choose(names) for names in case.lattice.species * cells]
    name = str(sample[0])
    fraction = Fraction(sample.count(name), len(sample))
    kind = choose(["hull", "hull", "potentials", "composition", "equation", "window", "supercell"])
    if kind == "hull":
        return kind, cg.find_hull(model, **options)
    if kind in ("equation", "window"):
        options.pop("max_sites", None)
        relation = "=" if kind == "equation" else choose(["<=", ">="])
        return kind, cg.find_hull(model, constraints=f"{name} {relation} {fraction}", **options)
    if kind == "supercell":
        options["supercell"] = (cells, 1 + (case.dimension > 1 and case.lattice.size == 1), 1)
    if kind == "composition" or (kind == "supercell" and choose(2)):
        options["composition"] = {name: fraction}
    return kind, cg.find_ground_state(model, chemical_potentials=potentials, **options)


def examine(seed, time_limit=0.3):
    """Raise AssertionError at any fault. Returns the kind of question and whether it was proven."""
    generator = np.random.default_rng(seed)
    case = random_case(generator)
    model = cg.Model.from_tables(case.lattice, case.tables)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The checker rejected")
        kind, result = ask(case, model, generator, time_limit)
    assert cg.verify(result)
    question = result.question
    mu = np.array(question.potentials or np.zeros(len(model.lattice.names)))
    slack = case.rounding + 1e-13 * np.abs(mu).sum()

    def tilted(x, energy):
        return energy - mu @ np.array(x, dtype=float)

    def allowed(x):
        return all(constraint.holds(x) for constraint in question.constraints)

    if model.lattice == case.lattice:  # not reduced to a smaller cell, so orderings carry over
        for state in result.states:
            ordering = state.ordering
            _, energy = table_energies(
                case.lattice, case.tables, ordering.supercell, [ordering.occupation]
            )
            assert abs(energy[0] - state.energy) <= slack, "a state's energy is wrong"

    if kind == "supercell":
        repeats = hermite_normal_form(
            np.rint(question.supercell @ np.linalg.inv(model.lattice.source_cell))
        )
        best = brute_force(case.lattice, case.tables, only=repeats)
        exact = min(tilted(x, energy) for x, energy in best.items() if allowed(x))
        assert result.lower_bound <= exact + slack, "the bound is above the cell's minimum"
        assert result.energy >= exact - slack, "the state is below the cell's minimum"
        assert not result.proven or result.energy <= exact + TOLERANCE + slack, "a false proof"
        return kind, result.proven

    bits = np.log2(case.lattice.radices).sum()
    cells = max(1, int((11, 7, 5)[case.dimension - 1] / bits))
    best = brute_force(case.lattice, case.tables, case.dimension, cells)
    fractions, energies = np.array(list(best), dtype=float), np.array(list(best.values()))
    for certificate in result.certificates:
        potentials = np.array(certificate.chemical_potentials)
        room = slack + 1e-13 * np.abs(potentials).sum()
        least = (energies - fractions @ potentials).min()
        if case.dimension == 1:
            exact = minimum_mean_cycle(case, potentials)
            assert exact <= least + room, "the two references disagree"
            least = exact
        assert certificate.bound <= least + room, "a bound is above a real ordering"

    searched = result.exhaustive_up_to >= cells * case.lattice.size
    # Layers that do not interact are not stacked, which under an equation could be lower.
    searched &= kind != "equation" or model.dimension == case.dimension
    assert not result.proven or result.gap <= TOLERANCE, "proven with an open gap"
    for x, energy in best.items():
        if allowed(x):
            found = hull_energy(result, x) if question.potentials is None else result.energy
            excess = found - tilted(x, energy)
            assert excess <= result.gap + slack, "an ordering is lower than the gap allows"
            assert not searched or excess <= TOLERANCE + slack, "the search was not exhaustive"
    return kind, result.proven


def _report(seed, time_limit):
    try:
        return examine(seed, time_limit)
    except Exception:
        print(f"seed {seed}:\n{traceback.format_exc(limit=-3)}", flush=True)
        return "fault", False


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", type=int, default=5000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--time-limit", type=float, default=0.3, help="seconds for each model")
    parser.add_argument("--processes", type=int)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.models)
    with ProcessPoolExecutor(options.processes) as pool:
        tally = Counter(
            pool.map(partial(_report, time_limit=options.time_limit), seeds, chunksize=5)
        )
    for kind in sorted({kind for kind, _ in tally}):
        proven = tally[kind, True]
        print(f"{kind:12} {proven + tally[kind, False]:5} models, {proven} proven")
    print(f"{tally['fault', False]} faults in {options.models} models")
    return int(tally["fault", False] > 0)


if __name__ == "__main__":
    sys.exit(main())
