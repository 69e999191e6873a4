"""A model's two symmetries, of its energy and of its crystal, as they act on orderings."""

from __future__ import annotations

from functools import lru_cache
from itertools import compress

import numpy as np

from .hamiltonian import Hamiltonian
from .lattice import Matrix
from .ordering import Ordering, hermite_normal_form, site_index, sites_of
from .symmetry import Operation

_SITES_AT_ONCE = 64  # when images are compared; the first few sites rule out most of them


def translations(supercell: Matrix, size: int) -> np.ndarray:
    """``[c, n]`` is where the translation to cell c takes site n of a supercell."""
    sites = sites_of(supercell, size)
    shifts = sites_of(supercell, 1)[:, None]
    parts = np.array_split(shifts, 1 + len(shifts) * len(sites) // 2**16)  # to stay in the cache
    return np.vstack([site_index(supercell, size, part + sites) for part in parts], dtype=np.int32)


def cell_operations(model: Hamiltonian, supercell: Matrix, crystal: bool = False) -> np.ndarray:
    """Each operation of the energy, or of the `crystal`, that keeps a supercell, on its sites."""
    operations = model.crystal_operations if crystal else model.operations
    size = model.lattice.size
    sites = sites_of(supercell, size)
    rotations = np.array([operation.rotation for operation in operations])
    turned = np.pad(np.array(supercell) @ rotations.mT, ((0, 0), (0, 0), (0, 1)))
    keeps = ~site_index(supercell, 1, turned).any(axis=1)
    moved = [operation(sites) for operation in compress(operations, np.ravel(keeps))]
    return site_index(supercell, size, np.array(moved))


def cell_permutations(model: Hamiltonian, supercell: Matrix, crystal: bool = False) -> np.ndarray:
    """`cell_operations`, each followed by every translation."""
    operations = cell_operations(model, supercell, crystal)
    permutations = translations(supercell, model.lattice.size)[:, operations]
    return np.unique(permutations.reshape(-1, permutations.shape[2]), axis=0).astype(np.int64)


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
