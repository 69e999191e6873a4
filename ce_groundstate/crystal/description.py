"""An ordering as a crystal: its formula, its space group, its atoms and its pattern."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from fractions import Fraction
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from ..model.composition import CompositionSpace, Constraint, neutrality
from ..model.hamiltonian import Hamiltonian
from ..model.lattice import VACANCY, Lattice, Matrix
from ..model.ordering import Ordering, cell_count
from ..model.polytope import Point
from ..model.symmetry import SYMMETRY_TOLERANCE, symmetry_dataset
from .species import elements, pymatgen_species, stand_in_elements, symbol_of
from .structures import NAME_PROPERTY, atom_names, occupied_sites, to_structure
from .units import electronegativity

if TYPE_CHECKING:
    from ase import Atoms

_MOST_ATOMS = 2500  # beyond which spglib takes many seconds


def atom_counts(model: Hamiltonian, ordering: Ordering) -> Counter[str]:
    """The atoms in the ordering's cell by species name, spectators included."""
    lattice, sites = model.lattice, len(ordering.occupation)
    shares = zip(lattice.names, ordering.fractions(lattice), strict=True)
    counts = Counter({name: int(x * sites) for name, x in shares if x and name != VACANCY})
    counts.update([name for name, _ in lattice.spectators] * cell_count(ordering.supercell))
    return counts


def formula(model: Hamiltonian, ordering: Ordering) -> str:
    """The smallest whole formula, such as ``NaNi3O6``, or ``Vac`` for a cell with no atoms.

    Abstract species come first, then the elements by electronegativity, as in pymatgen. Where
    other compositions have the same elements in the same ratio, the species that differ are
    named, as in ``Li3Vac`` or ``(Fe+2)3(Fe-2)``.
    """
    lattice = model.lattice
    element = elements(lattice)
    fractions = ordering.fractions(lattice)
    atoms = atom_counts(model, ordering)
    undecided = _undecided(lattice, fractions) if atoms else frozenset()
    counts: Counter[str] = Counter()
    rank: dict[str, float] = {}
    for name, count in atoms.items():
        own = element[name]
        if own is None:
            symbol = name if name.isalpha() else f"({name})"
        else:
            plain = symbol_of(pymatgen_species(lattice)[name]) if own == "H" else own
            symbol = f"({name})" if own in undecided and name != plain else plain
        counts[symbol] += count
        rank[symbol] = electronegativity(own) if own else 0
    if VACANCY in undecided and (vacant := fractions[lattice.names.index(VACANCY)]):
        counts[VACANCY] = int(vacant * len(ordering.occupation))
        rank[VACANCY] = math.inf
    order = sorted(counts, key=rank.__getitem__)
    unit = math.gcd(*counts.values())
    return "".join(f"{s}{counts[s] // unit if counts[s] > unit else ''}" for s in order) or VACANCY


@lru_cache(maxsize=4096)
def _undecided(lattice: Lattice, fractions: Point) -> frozenset[str]:
    """The elements whose species, and `VACANCY` if its amount, the ratio of elements leaves open.

    A neutral composition is compared with neutral ones alone: LiNi2O4 says how much Ni is Ni3+.
    """
    symbols = {name: symbol or name for name, symbol in elements(lattice).items()}
    if VACANCY not in lattice.names and len(set(symbols.values())) == len(symbols):
        return frozenset()
    fixed = Counter(name for name, _ in lattice.spectators)

    def amount(names: list[str]) -> np.ndarray:
        """The row whose product with (1, *fractions) counts these atoms per active site."""
        spectators = Fraction(sum(fixed[name] for name in names), lattice.size)
        return np.array([spectators, *(Fraction(name in names) for name in lattice.names)])

    def share(names: list[str], x: Point) -> Fraction:
        return amount(names) @ (1, *x) / (total @ (1, *x))

    total = amount(list(symbols))
    same_formula = [neutral] if (neutral := neutrality(lattice)).holds(fractions) else []
    for symbol in dict.fromkeys(symbols.values()):
        names = [name for name in symbols if symbols[name] == symbol]
        constant, *row = amount(names) - share(names, fractions) * total
        same_formula.append(Constraint(tuple(row), -constant, -constant))
    corners = CompositionSpace(lattice, tuple(same_formula)).window

    filled = [x for x in corners if total @ (1, *x)]
    found = {symbols[name] for name in symbols if len({share([name], x) for x in filled}) > 1}
    if len({total @ (1, *x) for x in corners}) > 1:
        found.add(VACANCY)
    return frozenset(found)


def space_group_symbol(model: Hamiltonian, ordering: Ordering) -> str | None:
    """The Hermann-Mauguin symbol, or None without geometry, without atoms or with too many."""
    ordering = ordering.primitive()
    if model.lattice.cell is None or not 0 < atom_counts(model, ordering).total() <= _MOST_ATOMS:
        return None
    structure = to_structure(model, ordering)
    names = structure.site_properties.get(NAME_PROPERTY) or list(map(str, structure.species))
    cell, kinds = structure.lattice.matrix, np.unique(names, return_inverse=True)[1]
    found = symmetry_dataset(cell, structure.frac_coords, kinds, SYMMETRY_TOLERANCE)
    return found and found.international


def to_atoms(model: Hamiltonian, ordering: Ordering, vectors: Matrix | None = None) -> Atoms:
    """The atoms of `to_structure`, with stand-in elements for abstract species.

    Where an element does not identify a species, the array ``species_name`` does.
    """
    structure = to_structure(model, ordering, stand_ins=True, vectors=vectors)
    positions, cell = structure.frac_coords.reshape(-1, 3), structure.lattice.matrix
    names = atom_names(model.lattice, ordering)
    return _atoms(model.lattice, names, names, scaled_positions=positions, cell=cell, pbc=True)


def pattern(model: Hamiltonian, ordering: Ordering) -> str:
    """The occupation as text: for each layer k and sublattice p, rows of j and columns of i."""
    lattice, periods = model.lattice, ordering.supercell
    box = [periods[n][n] for n in range(3)]
    occupation = np.reshape(ordering.occupation, (*box, lattice.size))
    width = max(map(len, lattice.names))
    lines = ["periods (i, j, k): " + " ".join(map(str, periods))]
    for k, p in np.ndindex(box[2], lattice.size):
        lines.append(f"k = {k}, sublattice {p}, i = 0{f' to {box[0] - 1}' if box[0] > 1 else ''}")
        for j in range(box[1]):
            row = " ".join(lattice.species[p][s].ljust(width) for s in occupation[:, j, k, p])
            lines.append(f"  j = {j:<{len(str(box[1] - 1))}}  {row}".rstrip())
    return "\n".join(lines)


def ideal_atoms(lattice: Lattice, ordering: Ordering, pbc: tuple[bool, ...] = (True,) * 3) -> Atoms:
    """The ordering in the lattice's own frame, with ``X`` for each vacancy.

    The active sites come first, in the order of the occupation. As in `to_atoms`, unused elements
    stand in for abstract species, and arrays give the names and charges that symbols cannot.
    """
    names, positions = occupied_sites(lattice, ordering)
    cell = np.array(ordering.supercell) @ np.array(lattice.cell)
    atoms = _atoms(lattice, names, lattice.atom_names, positions=positions, cell=cell, pbc=pbc)
    atoms.wrap()
    return atoms


def _atoms(lattice: Lattice, names: list[str], charged: Iterable[str], **geometry: Any) -> Atoms:
    """Atoms of these species. They have oxidation states if any of those `charged` does."""
    from ase import Atoms

    symbols = elements(lattice) | stand_in_elements(lattice) | {VACANCY: "X"}
    atoms = Atoms([symbols[name] for name in names], **geometry)
    if names and any(symbols[name] != name for name in lattice.atom_names):
        atoms.new_array(NAME_PROPERTY, np.array(names))
    if any(map(lattice.charge, charged)):
        charges = {name: float(lattice.charge(name)) for name in symbols}
        atoms.new_array("oxi_states", np.array([charges[name] for name in names]))
    return atoms
