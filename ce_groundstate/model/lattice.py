"""The sites of the infinite lattice and the species each may hold."""

from __future__ import annotations

import re
from dataclasses import dataclass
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


def charge(species: str) -> Fraction:
    """The oxidation state that a name such as ``Ni3+`` carries, or 0 if it has none."""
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
    """

    species: tuple[tuple[str, ...], ...]
    cell: tuple[Vector, ...] | None = None
    positions: tuple[Vector, ...] | None = None
    spectators: tuple[tuple[str, Vector], ...] = ()
    source_cell: Matrix = IDENTITY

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

    @cached_property
    def name_index(self) -> np.ndarray:
        """``name_index[p, s]`` is where species s of sublattice p stands in `names`."""
        index = np.zeros((self.size, self.radices.max()), dtype=np.int64)
        for p, names in enumerate(self.species):
            index[p, : len(names)] = [self.names.index(name) for name in names]
        return index


def as_matrix(rows: object) -> Matrix:
    """An integer array as nested tuples."""
    return tuple(tuple(int(x) for x in row) for row in np.asarray(rows))


def _vector(values: Vector) -> Vector:
    vector = tuple(float(x) for x in values)
    if len(vector) != 3 or not np.isfinite(vector).all():
        raise InputError(f"{list(vector)} is not a position. Give three finite numbers.")
    return vector
