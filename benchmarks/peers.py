"""The same questions put to icet and smol, in the same run."""

import os
import warnings
from contextlib import contextmanager
from fractions import Fraction

import numpy as np

import ce_groundstate as cg
from ce_groundstate.budget import UNLIMITED
from ce_groundstate.upper.search import solve_cells
from ce_groundstate.upper.supercells import supercells

from .common import REPOSITORY, fit_path, row, timed

PEER_SECONDS = 60


@contextmanager
def _quiet():
    """The peers' solvers print from C."""
    saved = os.dup(1)
    with open(os.devnull, "w") as nowhere, warnings.catch_warnings(action="ignore"):
        os.dup2(nowhere.fileno(), 1)
        try:
            yield
        finally:
            os.dup2(saved, 1)
            os.close(saved)


def enumeration(options):
    """The best Ag-Pd ordering at each composition, among cells of up to 10 sites."""
    from icet import ClusterExpansion
    from icet.tools import enumerate_structures

    expansion = ClusterExpansion.read(str(fit_path("Ag-Pd")))
    model = cg.load(expansion)

    def with_icet():
        best = {}
        for atoms in enumerate_structures(
            expansion.primitive_structure, range(1, 11), ["Ag", "Pd"]
        ):
            x = Fraction(atoms.symbols.count("Ag"), len(atoms))
            best[x] = min(best.get(x, np.inf), expansion.predict(atoms))
        return best

    def with_scan():
        cells = np.concatenate([supercells(model, size) for size in range(1, 11)])
        found, silver = solve_cells(model, cells, UNLIMITED).best, model.lattice.names.index("Ag")
        return {
            Fraction(counts[silver], sum(counts)): energy for counts, (energy, _) in found.items()
        }

    (theirs, slow), (ours, fast) = timed(with_icet), timed(with_scan)
    assert theirs.keys() == ours.keys()
    row("icet", "here", "ratio", "largest difference")
    difference = max(abs(ours[x] - theirs[x]) for x in ours)
    row(f"{slow:.1f} s", f"{fast:.3f} s", f"{slow / fast:.0f}", f"{difference:.0e} eV")


def _icet_cell(expansion, vectors, species):
    from ase.build import make_supercell
    from icet.tools.ground_state_finder import GroundStateFinder

    host = expansion.primitive_structure  # icet chooses its own cell vectors
    atoms = make_supercell(host, np.rint(vectors @ np.linalg.inv(host.cell)))
    finder = GroundStateFinder(expansion, atoms)
    try:
        lowest = finder.get_ground_state({species: len(atoms) // len(host) // 2}, PEER_SECONDS)
    except Exception as error:  # icet has no narrower class
        if "Time limit" not in str(error):
            raise
        return np.nan
    return expansion.predict(lowest) * len(host)  # which has one active site


def _smol_cell(expansion, vectors, species):
    from smol.capp.generate.groundstate.upper_bound.solver import PeriodicGroundStateSolver
    from smol.moca import Ensemble

    matrix = np.rint(vectors @ expansion.structure.lattice.inv_matrix).astype(int)
    ensemble, cells = (
        Ensemble.from_cluster_expansion(expansion, matrix),
        round(np.linalg.det(matrix)),
    )
    counts = [cells // len(s.species) for s in ensemble.active_sublattices for _ in s.species]
    counts += [len(s.sites) for s in ensemble.sublattices if not s.is_active]
    limit = {"scip_params": {"limits/time": PEER_SECONDS}}
    solver = PeriodicGroundStateSolver(ensemble, fixed_composition=counts, solver_options=limit)
    solver.solve()
    return ensemble.processor.compute_property(solver.ground_state_occupancy) / (2 * cells)


def fixed_cells(options):
    """One half-filled supercell, solved and, here, checked as well."""
    from icet import ClusterExpansion
    from smol.io import load_work

    oxide = ClusterExpansion.read(str(REPOSITORY / "data/naxnio2/naxnio2.ce"))
    cathode = load_work(fit_path("LiNiO2"))["ClusterExpansion"]
    alloy = ClusterExpansion.read(str(fit_path("Ag-Pd")))
    single, double = ((2, 2, 3), (2, 2, 4), (2, 3, 4)), ((1, 2, 3), (2, 2, 2), (2, 2, 3))
    cases = [("icet, Ag-Pd", _icet_cell, alloy, {"Pd": 0.5}, r) for r in single[:2]]
    cases += [("icet, Na_xNiO2", _icet_cell, oxide, {"Na": 0.5}, r) for r in single]
    cases += [("smol, LiNiO2", _smol_cell, cathode, {"Li": 0.25}, r) for r in double]
    row("peer", "sites", "peer's seconds", "seconds here", "ratio", "peer's energy less ours")
    for name, peer, expansion, composition, repeats in cases:
        model = cg.load(expansion)
        ours, fast = timed(cg.find_ground_state, model, supercell=repeats, composition=composition)
        vectors = np.diag(repeats) @ model.lattice.source_cell @ model.lattice.cell
        with _quiet():
            theirs, slow = timed(peer, expansion, vectors, *composition)
        assert ours.proven
        stopped = "over " * (slow > PEER_SECONDS)
        sites = np.prod(repeats) * model.lattice.size
        times = f"{stopped}{slow:.2f}", f"{fast:.4f}", f"{stopped}{slow / fast:.0f}"
        row(name, sites, *times, f"{theirs - ours.energy:.0e}")
