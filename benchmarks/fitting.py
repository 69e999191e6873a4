"""`fit` on public DFT sets, beside icet with trainstation."""

import io
import logging
import time
import warnings
from contextlib import redirect_stdout

import ase.io
import numpy as np
from pymatgen.core import Structure

import ce_groundstate as cg
from ce_groundstate.crystal.structures import ideal_atoms
from ce_groundstate.model.lattice import IDENTITY, VACANCY
from ce_groundstate.model.ordering import Ordering

from .common import REFERENCE, row, timed

SETS = {
    "agpd-fcc": {"Ag": {"Ag": 0.5, "Pd": 0.5}},
    "cuagau-fcc": {"Ag": {"Cu": 0.4, "Ag": 0.3, "Au": 0.3}},
    "srcuox-perovskite": {"O": {"O": 0.5}},
}
SEEDS, TRAINED_ON = range(5), 60


def dft_set(name, file="structures.extxyz.gz"):
    """A set's host, and its Atoms with the energy of the whole cell."""
    host = Structure.from_file(REFERENCE / "training" / name / "POSCAR_host")
    host.replace_species(SETS[name])
    frames = ase.io.read(REFERENCE / "training" / name / file, ":")
    for atoms in frames:
        info = atoms.info
        info["energy"] = info.get("dft_energy") or info["mixing_energy"] * len(atoms)
    return host, frames


def icet_vectors(whole):
    """icet's cluster vectors of a fit's structures, at its cutoffs."""
    from icet import ClusterSpace

    lattice = whole.model.lattice
    allowed = [["X" if name == VACANCY else name for name in own] for own in lattice.species]
    allowed += [[name] for name, _ in lattice.spectators]
    cell = ideal_atoms(lattice, Ordering(IDENTITY, (0,) * lattice.size))
    space = ClusterSpace(cell, [cutoff + 0.001 for cutoff in whole.cutoffs], allowed)
    assert len(space) == len(whole.parameters)
    cells = (ideal_atoms(lattice, ordering) for ordering in whole.training.orderings)
    return np.array(list(map(space.get_cluster_vector, cells)))


def trainstation_errors(vectors, energies, fractions, train, test):
    """Each method's error. They shrink the point terms too, so they are given mixing energies."""
    from joblib import parallel_config
    from trainstation import Optimizer, available_fit_methods

    logging.getLogger("trainstation").setLevel(logging.ERROR)
    mixing = energies - fractions @ np.linalg.lstsq(fractions[train], energies[train])[0]
    errors = {}
    for method in set(available_fit_methods) - {"least-squares-with-reg-matrix"}:  # needs a matrix
        data = vectors[train], mixing[train]
        optimizer = Optimizer(data, fit_method=method, train_size=1.0, check_condition=False)
        with redirect_stdout(io.StringIO()), parallel_config(backend="sequential"):
            optimizer.train()
        errors[method] = rms(vectors[test] @ optimizer.parameters - mixing[test])
    return errors


def rms(errors):
    return 1000 * np.sqrt(np.mean(np.square(errors)))


def _errors(name):
    host, frames = dft_set(name)
    whole = cg.fit(host, frames)
    known, vectors = whole.training, icet_vectors(whole)
    ours, stated, theirs = [], [], []
    for seed in SEEDS:
        train, test = np.split(np.random.default_rng(seed).permutation(len(vectors)), [TRAINED_ON])
        fit = cg.fit(host, [frames[known.samples[n].position] for n in train])
        ours.append(rms((known.fitted(fit.model) - known.computed)[test]))
        stated.append(1000 * fit.error)
        theirs.append(trainstation_errors(vectors, known.computed, known.fractions, train, test))
    medians = {method: np.median([errors[method] for errors in theirs]) for method in theirs[0]}
    best = min(medians, key=medians.get)
    figures = (f"{value:.2f}" for value in (np.median(stated), np.median(ours), medians[best]))
    row(name, len(whole.parameters), *figures, best)


def fit_errors(options):
    """Fits to 60 structures predict the rest of each DFT set, beside icet with trainstation"""
    row("set", "ECIs", "leave-one-out, meV", "on the rest, meV", "trainstation, meV", "its method")
    row(*["---"] * 6)
    for name in SETS:
        with warnings.catch_warnings(action="ignore"):
            _errors(name)


def fit_time(options):
    """1000 structures of Cu-Ag-Au are mapped and fitted"""
    row("cells", "seconds", "CPU seconds", "set aside")
    row(*["---"] * 4)
    for cells, file in (("ideal", "structures.extxyz.gz"), ("relaxed", "relaxed.extxyz.gz")):
        host, frames = dft_set("cuagau-fcc", file)
        runs = []
        for seed in SEEDS:
            chosen = [frames[n] for n in np.random.default_rng(seed).permutation(len(frames))]
            start = time.process_time()
            with warnings.catch_warnings(action="ignore"):
                fit, seconds = timed(cg.fit, host, chosen[:1000])
            runs.append((seconds, time.process_time() - start, len(fit.set_aside)))
        seconds, cpu, set_aside = np.median(runs, axis=0)
        row(cells, f"{seconds:.1f}", f"{cpu:.1f}", int(set_aside))
