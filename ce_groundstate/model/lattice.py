"""The sites of the infinite lattice and the species each may hold."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from ..exceptions import InputError

VACANCY = "Vac"

Site = tuple[int, int, int, int]
"""The cell (i, j, k) and the sublattice p, all counted from 0."""

Vector = tuple[float, ...]
Matrix = tuple[tuple[int, ...], ...]
IDENTITY: Matrix = ((1, 0, 0), (0, 1, 0), (0, 0, 1))

_OXIDATION_STATE = re.compile(r"[A-Za-z_]+(\d*\.?\d*)([+-])(,.*)?")

_SIMPLE_DENOMINATOR = 10_000  # a charge spread evenly over the sites of a large cell
_ROUNDING = 1e-14  # what a few operations on floats can lose


def exact_charge(value: float | Fraction) -> Fraction:
    """The simple fraction that a float equals to rounding, or else every one of its decimals."""
    if isinstance(value, Fraction):
        return value
    if not math.isfinite(value):
        raise InputError(f"An oxidation state is {value}. Give a finite number.")
    written = Fraction(str(value))
    simple = written.limit_denominator(_SIMPLE_DENOMINATOR)
    same = math.isclose(simple, written, rel_tol=_ROUNDING, abs_tol=_ROUNDING)
    return simple if same else written


def charge(species: str) -> Fraction:
    """The oxidation state written in a name such as ``Ni3+``, or 0.

    A name may round it, so a model's charges come from `Lattice.charge`.
    """
    match = _OXIDATION_STATE.fullmatch(species)
    if match is None:
        return Fraction(0)
    return Fraction(match[1].rstrip(".") or 1) * (1 if match[2] == "+" else -1)


@dataclass(frozen=True)
class Lattice:
    """One cell of the lattice. Array-like arguments are stored as tuples.

    Attributes
    ----------
    species
        For each active site of the cell (each sublattice), the two or more names it allows.
    cell
        The cell vectors as rows, in angstrom, or None for a model without geometry.
    positions
        Fractional coordinates of the active sites. Site (i, j, k, p) is at
        ``positions[p] + (i, j, k)``, so they are never wrapped into the cell.
    spectators
        The name and fractional coordinates of each atom that never changes.
    source_cell
        The cell that the fit was written in, as rows in units of `cell`. A supercell that a
        user asks for refers to it.
    charges
        The name and exact oxidation state of each species whose name rounds it or omits it.
    elements
        The name and chemical symbol of each species whose name does not show its element.
    vacancy_label
        How the fit's own files spell a vacancy, for structures that go back to its program.
    """

    species: tuple[tuple[str, ...], ...]
    cell: tuple[Vector, ...] | None = None
    positions: tuple[Vector, ...] | None = None
    spectators: tuple[tuple[str, Vector], ...] = ()
    source_cell: Matrix = IDENTITY
    # Checkpoints are named after the repr, and older pickles rely on the class's defaults.
    charges: tuple[tuple[str, Fraction], ...] = field(default=(), repr=False)
    elements: tuple[tuple[str, str], ...] = field(default=(), repr=False)
    vacancy_label: str = field(default=VACANCY, repr=False, compare=False)

    def __post_init__(self) -> None:
        fields = {
            "species": tuple(tuple(map(str, names)) for names in self.species),
            "cell": None if self.cell is None else tuple(map(_vector, self.cell)),
            "positions": None if self.positions is None else tuple(map(_vector, self.positions)),
            "spectators": tuple((str(name), _vector(at)) for name, at in self.spectators),
            "source_cell": as_matrix(self.source_cell),
        }
        for name, value in fields.items():
            object.__setattr__(self, name, value)
        self._validate()
        self._normalise_declarations()

    def _normalise_declarations(self) -> None:
        """Keep one spelling of `charges` and `elements`, so that equal lattices compare equal."""
        atoms = sorted(self.atom_names)
        given = {name: exact_charge(value) for name, value in dict(self.charges).items()}
        charges = [(name, given[name]) for name in atoms if name in given]
        unsaid = tuple((name, value) for name, value in charges if value != charge(name))
        object.__setattr__(self, "charges", unsaid)
        symbols = dict(self.elements)
        elements = tuple((name, symbols[name]) for name in atoms if name in symbols)
        object.__setattr__(self, "elements", elements)

    def _validate(self) -> None:
        if not self.species:
            raise InputError(
                "The lattice has no active site. At least one site must allow two or more species."
            )
        for names in self.species:
            if len(names) < 2 or len(set(names)) < len(names):
                raise InputError(
                    f"An active site allows {list(names)}. List two or more different species."
                )
        if self.cell is None and self.positions is None:
            return
        if self.cell is None or self.positions is None or len(self.positions) != self.size:
            raise InputError("Give the cell and one position for each active site, or neither.")
        if len(self.cell) != 3 or abs(np.linalg.det(self.cell)) < 1e-9:
            raise InputError("The cell has no volume. Give three independent cell vectors.")

    @property
    def size(self) -> int:
        """The number of active sites in the cell."""
        return len(self.species)

    @cached_property
    def radices(self) -> np.ndarray:
        """The number of species on each sublattice."""
        return np.array([len(names) for names in self.species], dtype=np.int64)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Every species of the active sites, in order of first appearance."""
        return tuple(dict.fromkeys(name for names in self.species for name in names))

    @property
    def atom_names(self) -> tuple[str, ...]:
        """Every species but the vacancy: those of the active sites, then the spectators."""
        names = dict.fromkeys((*self.names, *(name for name, _ in self.spectators)))
        return tuple(name for name in names if name != VACANCY)

    @property
    def all_species(self) -> tuple[tuple[str, ...], ...]:
        """What each site of the cell allows: the active sites, then the spectators."""
        return (*self.species, *((name,) for name, _ in self.spectators))

    @property
    def all_positions(self) -> np.ndarray:
        """The fractional coordinates of those sites."""
        return np.array([*(self.positions or ()), *(at for _, at in self.spectators)])

    def has_sites_of(self, other: Lattice) -> bool:
        """Whether they differ at most in `charges` and `elements`, so that orderings carry over."""
        return replace(self, charges=(), elements=()) == replace(other, charges=(), elements=())

    def charge(self, name: str) -> Fraction:
        """The exact oxidation state of a species or a spectator, or 0 if it has none."""
        return dict(self.charges).get(name, charge(name))

    @cached_property
    def name_index(self) -> np.ndarray:
        """``name_index[p, s]`` is where species s of sublattice p stands in `names`."""
        index = np.zeros((self.size, self.radices.max()), dtype=np.int64)
        for p, names in enumerate(self.species):
            index[p, : len(names)] = [self.names.index(name) for name in names]
        return index


def as_matrix(rows: object) -> Matrix:
    """An integer array as nested tuples."""
    return tuple(tuple(map(int, row)) for row in np.asarray(rows).tolist())


def _vector(values: Vector) -> Vector:
    vector = tuple(float(x) for x in values)
    if len(vector) != 3 or not np.isfinite(vector).all():
        raise InputError(f"{list(vector)} is not a position. Give three finite numbers.")
    return vector
