"""An ordering as a crystal: its structure, its atoms, its formula and its space group."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from fractions import Fraction
from functools import lru_cache
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ..exceptions import InputError
from ..model.composition import CompositionSpace, Constraint, neutrality
from ..model.geometry import cartesian
from ..model.hamiltonian import Hamiltonian
from ..model.lattice import VACANCY, Lattice, Matrix
from ..model.ordering import Ordering, cells_of
from ..model.polytope import Point
from ..model.symmetry import SYMMETRY_TOLERANCE, shorten, symmetry_dataset
from .species import (
    NAME_PROPERTY,
    elements,
    mixture,
    pymatgen_species,
    stand_in_elements,
    symbol_of,
    without_tags,
)
from .units import electronegativity

if TYPE_CHECKING:
    from ase import Atoms
    from pymatgen.core import Structure

_MOST_ATOMS = 2500  # beyond which spglib takes many seconds


def require_geometry(model: Hamiltonian) -> None:
    """Raise `InputError` if the model does not say where its sites are."""
    if model.lattice.cell is None:
        raise InputError(
            "This model has no geometry, so it has no structures. For a J_in.in, pass the crystal "
            'as load(..., structure=...). In a model file, give "cell" and each "position".'
        )


def occupied_sites(lattice: Lattice, ordering: Ordering) -> tuple[list[str], list[np.ndarray]]:
    """The name and Cartesian position of every site of an ordering's cell, spectators last."""
    sites, cells = ordering.sites, cells_of(ordering.supercell)
    names = [lattice.species[p][s] for p, s in zip(sites[:, 3], ordering.occupation, strict=True)]
    positions = list(cartesian(lattice, sites))
    for name, at in lattice.spectators:
        names += [name] * len(cells)
        positions += list((cells + at) @ np.array(lattice.cell))
    return names, positions


def atom_names(lattice: Lattice, ordering: Ordering) -> list[str]:
    """The species' name of each site of `to_structure`."""
    names, _ = occupied_sites(lattice, ordering)
    return [names[n] for n in _atom_order(lattice, names)]


def _atom_order(lattice: Lattice, names: list[str]) -> list[int]:
    """The sites that hold an atom, by element and then by species."""
    stand_ins = stand_in_elements(lattice)
    species = pymatgen_species(lattice)
    symbols = [stand_ins.get(name, kind.symbol) for name, kind in species.items()]
    rank = {name: (symbols.index(symbols[n]), n) for n, name in enumerate(species)}
    filled = (n for n, name in enumerate(names) if name != VACANCY)
    return sorted(filled, key=lambda n: rank[names[n]])


def to_structure(
    model: Hamiltonian,
    ordering: Ordering,
    *,
    stand_ins: bool = False,
    vectors: Matrix | None = None,
) -> Structure:
    """The atoms of an ordering, in the model's own orientation.

    Parameters
    ----------
    model
        A model with a geometry.
    ordering
        The occupation. Its supercell is kept, but given short, right-handed vectors.
    stand_ins
        Put unused elements in place of abstract species, which POSCAR, CIF and ASE cannot hold.
        By default they become `DummySpecies`. `Model.energy` understands both.
    vectors
        Other vectors for the supercell, in the lattice's.

    Returns
    -------
    Structure
        Spectators are kept and vacancies removed. Each element's sites form one block.
    """
    from pymatgen.core import Structure

    periods, names, fractional = placed_atoms(model, ordering, vectors)
    species = species_by_name(model.lattice, stand_ins)
    properties = {NAME_PROPERTY: names} if needs_names(species) else None
    held = {name: mixture(name) or kind for name, kind in species.items()}
    return Structure(periods, [held[n] for n in names], fractional, site_properties=properties)


def placed_atoms(
    model: Hamiltonian, ordering: Ordering, vectors: Matrix | None
) -> tuple[np.ndarray, list[str], np.ndarray]:
    """The cell vectors of `to_structure`, and its atoms' names and fractional coordinates."""
    require_geometry(model)
    lattice = model.lattice
    cell = np.array(lattice.cell)
    names, positions = occupied_sites(lattice, ordering)
    kept = _atom_order(lattice, names)
    periods = np.array(vectors or shorten(np.array(ordering.supercell), cell)) @ cell
    fractional = np.array(positions)[kept] @ np.linalg.inv(periods)
    return periods + 0.0, [names[n] for n in kept], fractional.round(14) % 1  # with no -0.0


def species_by_name(lattice: Lattice, stand_ins: bool) -> dict[str, Any]:
    """The pymatgen species that `to_structure` gives to each name."""
    from pymatgen.core import Element

    others = stand_in_elements(lattice) if stand_ins else {}
    return pymatgen_species(lattice) | {name: Element(symbol) for name, symbol in others.items()}


def needs_names(species: dict[str, Any]) -> bool:
    """Whether two names have the same pymatgen species."""
    return len(set(map(str, species.values()))) < len(species)


def checked_structure(given: object, name: str = "structure") -> Structure:
    """What a user gave as a disordered crystal, if it is a pymatgen structure with sites."""
    from pymatgen.core import IStructure

    if not isinstance(given, IStructure):
        raise InputError(
            f"The {name} must be a pymatgen Structure, not {type(given).__name__}. Give each "
            'active site its species, as in {"Cu": 0.5, "Au": 0.5} or {"Li": 0.5}.'
        )
    if not len(given):
        raise InputError(f"The {name} has no sites. Check its source.")
    return cast("Structure", given)


def atom_counts(model: Hamiltonian, ordering: Ordering) -> Counter[str]:
    """The atoms in the ordering's cell by species name, spectators included."""
    return _atom_counts(model.lattice, ordering.counts(model.lattice))


def _atom_counts(lattice: Lattice, held: tuple[int, ...]) -> Counter[str]:
    named = zip(lattice.names, held, strict=True)
    counts = Counter({name: n for name, n in named if n and name != VACANCY})
    counts.update([name for name, _ in lattice.spectators] * (sum(held) // lattice.size))
    return counts


def formula(model: Hamiltonian, ordering: Ordering) -> str:
    """The smallest whole formula, such as ``NaNi3O6``, or ``Vac`` for a cell with no atoms.

    Abstract species come first, then the elements by electronegativity, as in pymatgen. Where
    other compositions have the same elements in the same ratio, the species that differ are
    named, as in ``Li3Vac`` or ``(Fe+2)3(Fe-2)``.
    """
    return _formula(model.lattice, ordering.counts(model.lattice))


@lru_cache(maxsize=64)  # the orderings of a long list have one composition
def _formula(lattice: Lattice, held: tuple[int, ...]) -> str:
    element = elements(lattice)
    fractions = tuple(Fraction(n, sum(held)) for n in held)
    atoms = _atom_counts(lattice, held)
    undecided = _undecided(lattice, fractions) if atoms else frozenset()
    counts: Counter[str] = Counter()
    rank: dict[str, float] = {}
    for name, count in atoms.items():
        own = element[name]
        if shares := mixture(name):
            symbol = f"({''.join(f'{symbol_of(kind)}{x:.3g}' for kind, x in shares.items())})"
        elif own is None:
            symbol = name if name.isalpha() else f"({name})"
        else:
            plain = symbol_of(pymatgen_species(lattice)[name]) if own == "H" else own
            symbol = f"({name})" if own in undecided and name != plain else plain
        counts[symbol] += count
        rank[symbol] = electronegativity(own) if own else 0
    if VACANCY in undecided and (vacant := fractions[lattice.names.index(VACANCY)]):
        counts[VACANCY] = int(vacant * sum(held))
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
    cell, names, positions = placed_atoms(model, ordering, None)
    kinds = np.unique(names, return_inverse=True)[1]
    found = symmetry_dataset(cell, positions, kinds, SYMMETRY_TOLERANCE)
    return found and found.international


def has_all_symmetry(model: Hamiltonian) -> bool:
    """Whether no ordering can have a symmetry beyond the model's `crystal_operations`.

    Any symmetry of an ordering keeps the sites that are never vacant, and can exchange two of them
    only if they allow a common atom. So it is enough that this frame has no further symmetry.
    """
    lattice = without_tags(model.lattice)
    if lattice.cell is None:
        return False
    kinds = np.arange(len(sets := list(map(set, lattice.all_species))))
    for name in lattice.atom_names:
        sharing = kinds[[name in names for names in sets]]
        kinds[np.isin(kinds, sharing)] = sharing.min()
    optional = kinds[[VACANCY in names for names in sets]]
    frame = ~np.isin(kinds, optional)
    if not frame.any():
        return False
    crystal = np.array(lattice.cell), lattice.all_positions[frame], kinds[frame]
    found = symmetry_dataset(*crystal, SYMMETRY_TOLERANCE)
    return found is not None and len(found.rotations) == len(model.crystal_operations)


def to_atoms(model: Hamiltonian, ordering: Ordering, vectors: Matrix | None = None) -> Atoms:
    """The atoms of `to_structure`, with stand-in elements for abstract species.

    Where an element does not identify a species, the array ``species_name`` does.
    """
    cell, names, positions = placed_atoms(model, ordering, vectors)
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
