"""Coulomb ordering: the cells of GOAC (arXiv:2409.08808), long lists, and pymatgen's search."""

import tempfile
import warnings
from fractions import Fraction
from pathlib import Path

import numpy as np
from pymatgen.core import Lattice, Structure
from pymatgen.transformations.standard_transformations import (
    OrderDisorderedStructureTransformation,
)

import ce_groundstate as cg

from .common import REFERENCE, row, solved, status, timed

CELLS = REFERENCE / "coulomb"
LLZO = {"Li": 1, "La": 3, "Zr": 4, "Ta": 5, "O": -2}


def _with_sodium(count):
    text = (CELLS / "NaLiMnO2.cif").read_text().replace(str(14 / 27), str(count / 27))
    charges = {"Na": 1, "Li": 1, "Mn": 4, "O": Fraction(-81 - count, 54)}
    return f"NaLiMnO2, {count} Na", text, (1, 1, 1), charges, 30


def _published():
    yield from map(_with_sodium, (14, 20, 27))
    for name, supercell, charges, seconds in (
        ("NaCl", (1, 1, 1), {"Na": 1, "Cl": -1}, 30),
        ("FeSbO4", (3, 3, 4), None, 30),
        ("FeSbO4", (3, 3, 14), None, 30),
        ("LLZO", (2, 2, 1), LLZO, 120),
    ):
        yield name, (CELLS / f"{name}.cif").read_text(), supercell, charges, seconds


def coulomb_cells(options):
    """The published cells, from the CIF to the result."""
    row("cell", "supercell", "active sites", "energy in eV", "gap in eV", "seconds")
    for name, text, supercell, charges, limit in _published():
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder) / "cell.cif").write_text(text)
            result, seconds = solved(
                cg.order, path, supercell=supercell, charges=charges, time_limit=limit
            )
        (state,) = result.orderings
        gap = "proven" if result.proven else f"{result.gap * state.sites:.1f}"
        row(name, supercell, state.sites, f"{state.total_energy:.6f}", gap, f"{seconds:.2f}")


def pymatgen_order(options):
    """Rock salt LiFeO2 in growing cells, until pymatgen's exact search takes a minute."""
    fcc = 2.08 * (1 - np.eye(3))
    oxide = Structure(fcc, [{"Li+": 0.5, "Fe3+": 0.5}, "O2-"], [[0, 0, 0], [0.5, 0.5, 0.5]])
    row("active sites", "pymatgen, s", "ours, s", "ratio", "difference in eV")
    for repeats in ((2, 2, 4), (2, 2, 5), (2, 3, 4), (2, 2, 7), (2, 3, 5), (2, 4, 4), (3, 3, 4)):
        cell = oxide * repeats
        with warnings.catch_warnings(action="ignore"):
            exact = OrderDisorderedStructureTransformation().apply_transformation
            (theirs,), slow = timed(exact, cell, 1)
        (ours,), fast = timed(cg.CoulombOrderTransformation().apply_transformation, cell, 1)
        assert ours["proven"]
        difference = f"{ours['energy'] - theirs['energy']:.0e}"
        row(len(cell) // 2, f"{slow:.1f}", f"{fast:.3f}", round(slow / fast), difference)
        if slow > 60:
            break


def _rutile():
    cell = Lattice.tetragonal(4.6334, 3.0728)
    species = [{"Fe3+": 0.5, "Sb5+": 0.5}, "O2-"]
    return Structure.from_spacegroup(136, cell, species, [[0, 0, 0], [0.302, 0.302, 0]])


def _with_pymatgen(structure, count, algo):
    transformation = OrderDisorderedStructureTransformation(algo=algo)
    with warnings.catch_warnings(action="ignore"):
        return timed(transformation.apply_transformation, structure, count)


def _write_with_pymatgen(structures, folder):
    for n, structure in enumerate(structures):
        structure.to(folder / f"{n}.cif")
        structure.to(folder / f"{n}.vasp", fmt="poscar")


def order_lists(options):
    """Long lists of FeSbO4, their files and random orderings, beside pymatgen's."""

    def compare(task, slow, fast):
        row(task, f"{slow:.1f}", f"{fast:.2f}", f"{slow / fast:.3g}")

    rutile = _rutile()
    cg.order(rutile, supercell=(1, 1, 2), count=2, random=1).table()
    row("task", "pymatgen, s", "ours, s", "ratio")
    every, fast = solved(cg.order, rutile, supercell=(2, 2, 2), count=200)
    theirs, slow = _with_pymatgen(rutile * 2, every.configurations, 0)  # it merges no images
    assert every.proven and len(theirs) == sum(state.degeneracy for state in every.orderings)
    compare(f"all {len(every.orderings)} orderings of 2 x 2 x 2, proven", slow, fast)

    drawn, fast = timed(cg.order, rutile, supercell=(3, 3, 4), random=1000, time_limit=0)
    _, slow = _with_pymatgen(rutile * (3, 3, 4), len(drawn.samples), -1)
    compare("1000 random orderings of 3 x 3 x 4", slow, fast)

    lowest, search = solved(cg.order, rutile, supercell=(3, 3, 4), count=1000)
    structures = [state.structure for state in lowest.orderings]
    with tempfile.TemporaryDirectory() as folder:
        _, fast = timed(lambda: (lowest.table(), lowest.write(Path(folder) / "ours")))
        _, slow = timed(_write_with_pymatgen, structures, Path(folder))
    compare("the table and files of its 1000 lowest (pymatgen: the files alone)", slow, fast)
    print(f"\nThat list: {status(lowest)} in {search:.1f} s.")


def order_sizes(options):
    """Rock salt LiFeO2: one question eight times, a cell of 4000 sites, and 100,000 orderings."""
    species = [{"Li+": 0.5, "Fe3+": 0.5}, "O2-"]
    oxide = Structure.from_spacegroup(225, Lattice.cubic(4.16), species, [[0, 0, 0], [0.5] * 3])
    row("supercell", "count", "status", "search, s", "table, s", "save, s", "load and verify, s")
    for repeats, count in [(3, 3)] * 8 + [(10, 1), (2, 100_000)]:
        result, search = timed(cg.order, oxide, supercell=(repeats,) * 3, count=count, workers=1)
        with tempfile.TemporaryDirectory() as folder:
            steps = [timed(result.table), timed(result.write, folder, formats=())]
            steps.append(timed(cg.verify, folder))
        row((repeats,) * 3, count, status(result), *(f"{t:.1f}" for _, t in [(0, search), *steps]))
