"""An ordering as a crystal: its formula, its space group, its atoms and its pattern."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from ..adapters.species import elements, pymatgen_species, stand_in_elements
from ..adapters.structures import NAME_PROPERTY, to_structure
from ..model.hamiltonian import Hamiltonian
from ..model.lattice import VACANCY
from ..model.ordering import Ordering, cell_count
from ..model.symmetry import SYMMETRY_TOLERANCE

if TYPE_CHECKING:
    from ase import Atoms


def atom_counts(model: Hamiltonian, ordering: Ordering) -> Counter[str]:
    """The atoms in the ordering's cell by species name, spectators included."""
    lattice, sites = model.lattice, len(ordering.occupation)
    shares = zip(lattice.names, ordering.fractions(lattice), strict=True)
    counts = Counter({name: int(x * sites) for name, x in shares if x and name != VACANCY})
    counts.update([name for name, _ in lattice.spectators] * cell_count(ordering.supercell))
    return counts


def formula(model: Hamiltonian, ordering: Ordering) -> str:
    """The smallest whole formula, such as ``NaNi3O6``, or ``Vac`` for a cell with no atoms.

    Abstract species come first, then the elements by electronegativity, as in pymatgen.
    """
    from pymatgen.core import Element

    element, counts, rank = elements(model.lattice), Counter[str](), {}
    for name, count in atom_counts(model, ordering).items():
        symbol = element[name] or (name if name.isalpha() else f"({name})")
        counts[symbol] += count
        rank[symbol] = Element(symbol).data.get("X", math.inf) if element[name] else 0
    order = sorted(counts, key=rank.__getitem__)
    unit = math.gcd(*counts.values())
    return "".join(f"{s}{counts[s] // unit if counts[s] > unit else ''}" for s in order) or VACANCY


def space_group(model: Hamiltonian, ordering: Ordering) -> str | None:
    """The Hermann-Mauguin symbol, or None without geometry or without atoms."""
    import spglib

    if model.lattice.cell is None or not atom_counts(model, ordering):
        return None
    structure = to_structure(model, ordering)
    names = structure.site_properties.get(NAME_PROPERTY) or list(map(str, structure.species))
    cell = (
        structure.lattice.matrix,
        structure.frac_coords,
        np.unique(names, return_inverse=True)[1],
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # spglib's, about its own errors
        found = spglib.get_spacegroup(cell, symprec=SYMMETRY_TOLERANCE)  # type: ignore[arg-type]
    return found and found.split()[0]


def to_atoms(model: Hamiltonian, ordering: Ordering) -> Atoms:
    """The atoms of `to_structure`, with stand-in elements for abstract species.

    Where an element does not identify a species, the array ``species_name`` does.
    """
    from ase import Atoms

    lattice = model.lattice
    structure = to_structure(model, ordering, stand_ins=True)
    symbols = [kind.symbol for kind in structure.species]
    atoms = Atoms(symbols, scaled_positions=structure.frac_coords, cell=structure.lattice.matrix)
    atoms.pbc = True
    if len(atoms) and any(name != element for name, element in elements(lattice).items()):
        stand_ins = stand_in_elements(lattice)
        name_of = {stand_ins.get(n, str(kind)): n for n, kind in pymatgen_species(lattice).items()}
        names = structure.site_properties.get(NAME_PROPERTY)
        atoms.new_array(
            NAME_PROPERTY, np.array(names or [name_of[str(kind)] for kind in structure.species])
        )
    charges = [getattr(kind, "oxi_state", None) or 0.0 for kind in structure.species]
    if any(charges):
        atoms.new_array("oxi_states", np.array(charges, dtype=float))
    return atoms


def pattern(model: Hamiltonian, ordering: Ordering) -> str:
    """The occupation as text: for each layer k and sublattice p, rows of j and columns of i."""
    lattice, periods = model.lattice, ordering.supercell
    box = [periods[n][n] for n in range(3)]
    occupation = np.reshape(ordering.occupation, (*box, lattice.size))
    width = max(map(len, lattice.names))
    lines = ["periods (i, j, k): " + " ".join(map(str, periods))]
    for k, p in np.ndindex(box[2], lattice.size):
        lines.append(f"k = {k}, sublattice {p}, i = 0{f' to {box[0] - 1}' * (box[0] > 1)}")
        for j in range(box[1]):
            row = " ".join(lattice.species[p][s].ljust(width) for s in occupation[:, j, k, p])
            lines.append(f"  j = {j:<{len(str(box[1] - 1))}}  {row}".rstrip())
    return "\n".join(lines)
