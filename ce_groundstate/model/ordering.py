"""Supercells, the periodic orderings on them, and the tiles that those are made of."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np

from .lattice import Lattice, Matrix, as_matrix

MOST_VARIABLES = 4096
"""In a given supercell: the species on all its sites, less one for each. Pairs fill a matrix."""


def hermite_normal_form(vectors: object) -> Matrix:
    """The lower triangular basis of the lattice that integer row vectors of rank 3 generate."""
    rows = [[int(x) for x in row] for row in np.asarray(vectors)]
    basis: list[list[int]] = []
    for column in (2, 1, 0):
        while len(live := sorted((r for r in rows if r[column]), key=lambda r: abs(r[column]))) > 1:
            for row in live[1:]:
                times = row[column] // live[0][column]
                row[:] = [x - times * y for x, y in zip(row, live[0], strict=True)]
        if not live:
            raise ValueError("the vectors span no volume")
        rows = [row for row in rows if row is not live[0]]
        pivot = live[0] if live[0][column] > 0 else [-x for x in live[0]]
        for row in basis:
            times = row[column] // pivot[column]
            row[:] = [x - times * y for x, y in zip(row, pivot, strict=True)]
        basis.insert(0, pivot)
    return tuple(map(tuple, basis))


@lru_cache(maxsize=256)
def _is_normal(supercell: Matrix) -> bool:
    return hermite_normal_form(supercell) == supercell


def cell_count(supercell: Matrix) -> int:
    """The number of lattice cells in a supercell in Hermite normal form."""
    return supercell[0][0] * supercell[1][1] * supercell[2][2]


def cells_of(supercell: Matrix) -> np.ndarray:
    """The cells (i, j, k) below the diagonal of a Hermite normal form, k fastest."""
    return np.indices([supercell[n][n] for n in range(3)]).reshape(3, -1).T


def sites_of(supercell: Matrix, size: int) -> np.ndarray:
    """The sites (i, j, k, p) of a supercell, in the order of an occupation."""
    return np.indices([supercell[n][n] for n in range(3)] + [size]).reshape(4, -1).T


def site_index(supercell: Matrix, size: int, sites: np.ndarray) -> np.ndarray:
    """Where any sites (..., 4) of the infinite lattice fall in `sites_of`."""
    (a, _, _), (b, c, _), (d, e, f) = supercell
    times, k = np.divmod(sites[..., 2], f)
    again, j = np.divmod(sites[..., 1] - times * e, c)
    i = (sites[..., 0] - times * d - again * b) % a
    return ((i * c + j) * f + k) * size + sites[..., 3]


def translations(supercell: Matrix, size: int, sign: int = 1) -> np.ndarray:
    """``[c, n]`` is where the translation to cell c, or back from it, takes site n."""
    sites = sites_of(supercell, size)
    moved = np.arange(len(sites), dtype=np.int32)[None]
    for axis in (2, 1, 0):
        steps = sign * np.arange(supercell[axis][axis])[:, None, None] * (np.arange(4) == axis)
        along = site_index(supercell, size, sites + steps).astype(np.int32)
        moved = along.take(moved, axis=1).reshape(-1, len(sites))
    return moved


@dataclass(frozen=True)
class Ordering:
    """A periodic occupation of the infinite lattice.

    Attributes
    ----------
    supercell
        The periods as rows, in lattice vectors and in Hermite normal form.
    occupation
        For each site of `sites_of`, the index of its species in that sublattice's list.
    """

    supercell: Matrix
    occupation: tuple[int, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "supercell", as_matrix(self.supercell))
        object.__setattr__(self, "occupation", tuple(np.asarray(self.occupation).tolist()))

    @property
    def sites(self) -> np.ndarray:
        """The site (i, j, k, p) of each entry of `occupation`."""
        return sites_of(self.supercell, self._size)

    @property
    def _size(self) -> int:
        return len(self.occupation) // cell_count(self.supercell)

    def validate(self, lattice: Lattice) -> None:
        """Raise `ValueError` unless this is an ordering of the lattice."""
        radices = lattice.radices.tolist()
        cells = cell_count(self.supercell)
        if (
            len(self.occupation) != cells * len(radices)
            or not _is_normal(self.supercell)
            or not all(s in range(m) for s, m in zip(self.occupation, radices * cells, strict=True))
        ):
            raise ValueError("a state's occupation does not fit its supercell")

    def at(self, sites: np.ndarray) -> np.ndarray:
        """The species index on any sites (..., 4) of the infinite lattice."""
        return np.asarray(self.occupation)[site_index(self.supercell, self._size, sites)]

    def translates(self, sites: np.ndarray) -> np.ndarray:
        """`at` for every translate of the sites within the supercell, along a new first axis."""
        shifts = sites_of(self.supercell, 1)
        return self.at(shifts.reshape(-1, *[1] * (sites.ndim - 1), 4) + sites)

    def fits(self, supercell: Matrix) -> bool:
        """Whether it repeats with a supercell in Hermite normal form."""
        own = self.supercell
        return supercell == own or hermite_normal_form([*supercell, *own]) == own

    def on(self, supercell: Matrix) -> Ordering:
        """The same occupation in another of its supercells."""
        return Ordering(supercell, tuple(self.at(sites_of(supercell, self._size))))

    def primitive(self) -> Ordering:
        """The same occupation in its smallest supercell."""
        # Most translations fail on the first few sites, which keeps a large cell quick.
        shifts = sites_of(self.supercell, 1)
        sites = self.sites
        for start in range(parts := 1 + len(sites) // 64):
            part = sites[start::parts]
            shifts = shifts[(self.at(shifts[:, None] + part) == self.at(part)).all(axis=1)]
            if len(shifts) == 1:
                return self
        return self.on(hermite_normal_form(np.vstack([self.supercell, shifts[:, :3]])))

    def counts(self, lattice: Lattice) -> tuple[int, ...]:
        """How many of the active sites each species holds, in the order of `Lattice.names`."""
        species = np.array(self.occupation).reshape(-1, lattice.size)
        names = lattice.name_index[np.arange(lattice.size), species]
        return tuple(np.bincount(names.ravel(), minlength=len(lattice.names)).tolist())

    def fractions(self, lattice: Lattice) -> tuple[Fraction, ...]:
        """The `counts` as shares of the active sites."""
        return tuple(Fraction(count, len(self.occupation)) for count in self.counts(lattice))


def occupations_on(supercell: Matrix, orderings: Iterable[Ordering]) -> np.ndarray:
    """One row for each of some orderings that fit a supercell."""
    rows = [(o if o.supercell == supercell else o.on(supercell)).occupation for o in orderings]
    return np.array(rows, dtype=np.int8)


@dataclass(frozen=True, eq=False)
class Tiles:
    """The configurations of a block that a ground state may show.

    Attributes
    ----------
    sites
        Rows (i, j, k, p).
    configurations
        One row for each tile, with the index of the species on each site.
    """

    sites: np.ndarray
    configurations: np.ndarray
