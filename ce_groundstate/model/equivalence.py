"""A model's two symmetries, of its energy and of its crystal, as they act on orderings."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import compress

import numpy as np
from numba import uint64

from .hamiltonian import Hamiltonian
from .kernel import compiled
from .lattice import Matrix
from .ordering import Ordering, hermite_normal_form, site_index, sites_of, translations
from .symmetry import Operation
from .work import spend

_SITES_AT_ONCE = 64  # when images are compared; the first few sites rule out most of them
_MIXER = 0x5851F42D4C957F2D  # Knuth's multiplier for 64 bits


def cell_keepers(operations: Sequence[Operation], supercell: Matrix) -> list[Operation]:
    """Those that map a supercell's periods to periods."""
    rotations = np.array([operation.rotation for operation in operations])
    turned = np.pad(np.array(supercell) @ rotations.mT, ((0, 0), (0, 0), (0, 1)))
    return list(compress(operations, np.ravel(~site_index(supercell, 1, turned).any(axis=1))))


def cell_operations(model: Hamiltonian, supercell: Matrix, crystal: bool = False) -> np.ndarray:
    """Each operation of the energy, or of the `crystal`, that keeps a supercell, on its sites."""
    operations = cell_keepers(model.crystal_operations if crystal else model.operations, supercell)
    sites = sites_of(supercell, model.lattice.size)
    moved = [operation(sites) for operation in operations]
    return site_index(supercell, model.lattice.size, np.array(moved))


def cell_permutations(model: Hamiltonian, supercell: Matrix, crystal: bool = False) -> np.ndarray:
    """`cell_operations`, each followed by every translation."""
    operations = cell_operations(model, supercell, crystal)
    permutations = translations(supercell, model.lattice.size)[:, operations]
    # As bytes, with the high one first, rows sort far faster than they do as numbers.
    rows = sorted(set(map(bytes, np.concatenate(permutations).astype(">u4", order="C"))))
    return np.frombuffer(b"".join(rows), ">u4").reshape(len(rows), -1).astype(np.int64)


class CellClasses:
    """Which configurations of one supercell are the same crystal, as `canonical` would say.

    The operations that keep the supercell relate most of them. But an ordering with a shorter
    period may also fit the cell when it is turned by another operation.
    """

    def __init__(self, model: Hamiltonian, supercell: Matrix) -> None:
        size = model.lattice.size
        sites = sites_of(supercell, size)
        self._moved = translations(supercell, size)
        self._operations = cell_operations(model, supercell, crystal=True).astype(np.int32)
        self.size = len(self._operations) * len(self._moved)
        self._turns = {}  # by the translations that an ordering must have, to fit when turned
        for operation in model.crystal_operations:
            periods = np.array(supercell) @ np.transpose(operation.rotation)
            turned = hermite_normal_form(periods)
            if turned != supercell:
                shifts = site_index(supercell, 1, np.pad(periods, ((0, 0), (0, 1))))
                self._turns[turned] = shifts, site_index(supercell, size, operation(sites))

    def of(self, rows: np.ndarray) -> tuple[list[bytes], list[int]]:
        """For each configuration, the name of its class and how many configurations that has."""
        least, ties, _ = self._least(rows)
        names = list(map(bytes, least))
        sizes = (self.size // ties).tolist()
        orbits: dict[int, dict[bytes, int]] = {}
        for fitting, images in self._turned(rows):
            least, ties, _ = self._least(images)
            for n, image, count in zip(fitting.tolist(), least, ties.tolist(), strict=True):
                orbits.setdefault(n, {names[n]: sizes[n]})[bytes(image)] = self.size // count
        for n, own in orbits.items():
            names[n], sizes[n] = min(own), sum(own.values())
        return names, sizes

    def alike(self, rows: np.ndarray) -> list[int]:
        """For each configuration, an earlier one whose symmetry is the same, or else itself."""
        marks = self._least(self._least(rows)[0])[2].tolist()
        apart = {n for fitting, _ in self._turned(rows) for n in fitting.tolist()}
        first: dict[int, int] = {}
        return [n if n in apart else first.setdefault(mark, n) for n, mark in enumerate(marks)]

    def _least(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        spend(len(rows) * (2e-6 + 2e-8 * (self.size + self._operations.size)))
        rows = np.array(rows, dtype=np.int8, order="C")
        return _least_images(rows, self._operations, self._moved)

    def _turned(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each other way to turn the cell: the rows that fit it, and what they become."""
        for shifts, image in self._turns.values():
            fitting = np.arange(len(rows))
            for shift in shifts[shifts > 0]:
                some = rows[fitting]
                fitting = fitting[(some[:, self._moved[shift]] == some).all(axis=1)]
            yield fitting, rows[fitting][:, image]


cell_classes = lru_cache(maxsize=2)(CellClasses)
"""`CellClasses` with a memory, which the search, the checker and the result share."""


def first_images(rows: np.ndarray, permutations: np.ndarray) -> np.ndarray:
    """Each configuration's first image in dictionary order."""
    unmoved = np.arange(rows.shape[1], dtype=np.int32)[None]
    arrays = np.array(rows, np.int8, order="C"), unmoved, permutations.astype(np.int32, order="C")
    return _least_images(*arrays)[0]


@compiled()
def _least_images(
    rows: np.ndarray, operations: np.ndarray, moved: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's first image in dictionary order, how many maps give it, and a hash of those."""
    size = uint64(rows.shape[1])
    least = rows.copy()
    ties = np.zeros(len(rows), dtype=np.int64)
    marks = np.zeros(len(rows), dtype=np.uint64)
    turned = np.empty(rows.shape[1], dtype=np.int8)
    for row in range(uint64(len(rows))):
        for g in range(uint64(len(operations))):
            for n in range(size):
                turned[n] = rows[row, uint64(operations[g, n])]
            for t in range(uint64(len(moved))):
                excess = 0
                for n in range(size):
                    excess = turned[uint64(moved[t, n])] - least[row, n]
                    if excess:
                        break
                if excess < 0:
                    for n in range(size):
                        least[row, n] = turned[uint64(moved[t, n])]
                    ties[row] = marks[row] = 0
                if excess <= 0:
                    ties[row] += 1
                    mixed = (marks[row] + (g << uint64(32)) + t + uint64(1)) * uint64(_MIXER)
                    marks[row] = mixed ^ mixed >> uint64(29)
    return least, ties, marks


def canonical(model: Hamiltonian, ordering: Ordering) -> Ordering:
    """One fixed form, in its primitive cell, of all orderings that are the same crystal."""
    return _first_image(model.crystal_operations, ordering)


def representative(model: Hamiltonian, ordering: Ordering) -> Ordering:
    """The same under the symmetry of the energy, so that it may be another stacking of layers."""
    return _first_image(model.operations, ordering)


@lru_cache(maxsize=4096)  # the final check, which a signal waits for, repeats those of the search
def _first_image(operations: tuple[Operation, ...], ordering: Ordering) -> Ordering:
    ordering = ordering.primitive()
    size = len(operations[0].images)
    cells = {
        rotation: hermite_normal_form(np.dot(ordering.supercell, np.transpose(rotation)))
        for rotation in {operation.rotation for operation in operations}
    }
    supercell = min(cells.values())
    kept = [operation for operation in operations if cells[operation.rotation] == supercell]
    sites = ordering.sites
    images = np.empty((len(kept), len(sites)), dtype=np.uint8)
    places = site_index(supercell, size, np.array([operation(sites) for operation in kept]))
    np.put_along_axis(images, places, np.array([ordering.occupation]), axis=1)

    # Of all translates of all images, keep those that are first in dictionary order so far.
    sites = sites_of(supercell, size)
    shifts = sites_of(supercell, 1)
    image, shift = np.indices((len(kept), len(shifts))).reshape(2, -1)
    occupation: list[int] = []
    for start in range(0, len(sites), _SITES_AT_ONCE):
        needed, which = np.unique(shift, return_inverse=True)
        moved = shifts[needed, None] + sites[start : start + _SITES_AT_ONCE]
        rows = images[image[:, None], site_index(supercell, size, moved)[which]]
        least = list(min(map(bytes, rows)))
        occupation += least
        first = (rows == least).all(axis=1)
        image, shift = image[first], shift[first]
    return Ordering(supercell, tuple(occupation))
