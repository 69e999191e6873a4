"""Distances on the lattice, and a stand-in geometry for models that have none."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from itertools import combinations

import numpy as np

from .basis import Monomial
from .lattice import Lattice

_BOND_SCALE = 5  # angstrom; a stand-in then has lengths like those of a crystal
_LEAST_SPREAD = 1e-3  # makes a direction that no bond follows long, to keep it out of every block


def cartesian(lattice: Lattice, sites: np.ndarray) -> np.ndarray:
    """The positions in angstrom of sites (..., 4)."""
    return (sites[..., :3] + np.array(lattice.positions)[sites[..., 3]]) @ np.array(lattice.cell)


def locate(sites: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The index in `sites` of each of the sites `wanted` (..., 4), or -1."""
    low = sites.min(axis=0)
    box = sites.max(axis=0) - low + 3  # with a margin, into which every site outside is moved
    codes = np.ravel_multi_index(tuple((sites - low + 1).T), box)
    asked = np.ravel_multi_index(tuple(np.moveaxis(wanted - low + 1, -1, 0)), box, mode="clip")
    order = np.argsort(codes)
    found = order[np.searchsorted(codes[order], asked) % len(codes)]
    return np.where(codes[found] == asked, found, -1)


def cells_within(cell: np.ndarray, radius: float, axes: Iterable[bool] = (True,) * 3) -> np.ndarray:
    """Enough lattice translations to carry a point of one cell to everything within `radius`."""
    reach = np.ceil(radius * np.linalg.norm(np.linalg.inv(cell), axis=0)).astype(int) + 1
    reach *= np.array(list(axes))
    return np.indices(2 * reach + 1).reshape(3, -1).T - reach


def sites_within(
    lattice: Lattice, centre: np.ndarray, radius: float, axes: tuple[bool, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The active sites near a Cartesian point and their distances, nearest first."""
    cell = np.array(lattice.cell)
    cells = cells_within(cell, radius, axes)
    nearest = np.rint(centre @ np.linalg.inv(cell) - np.array(lattice.positions)) * axes
    sites = np.vstack(
        [np.column_stack([cells + at, np.full(len(cells), p)]) for p, at in enumerate(nearest)]
    ).astype(np.int64)
    distances = np.linalg.norm(cartesian(lattice, sites) - centre, axis=1)
    order = np.argsort(distances.round(6), kind="stable")
    order = order[distances[order] <= radius]
    return sites[order], distances[order]


def embed(lattice: Lattice, monomials: Iterable[Monomial]) -> Lattice:
    """A geometry in which the model's clusters are as round and compact as they can be.

    Each sublattice sits at the mean of its neighbours, and the metric makes the bonds isotropic.
    Neither step favours a direction, so a symmetry of the model is one of this geometry.
    """
    distinct = {
        (*np.subtract(b[:3], a[:3]), a[3], b[3])
        for monomial in monomials
        for a, b in combinations(monomial, 2)
    }
    bonds = np.array(sorted(distinct), dtype=np.int64).reshape(-1, 5)
    incidence = np.eye(lattice.size)[bonds[:, 4]] - np.eye(lattice.size)[bonds[:, 3]]
    positions = np.linalg.pinv(incidence) @ -bonds[:, :3]
    vectors = bonds[:, :3] + incidence @ positions
    spread, directions = np.linalg.eigh(vectors.T @ vectors / max(len(bonds), 1))
    cell = _BOND_SCALE * directions / np.sqrt(np.maximum(spread, _LEAST_SPREAD))
    return replace(lattice, cell=tuple(cell), positions=tuple(positions))


def snap_to_sites(lattice: Lattice, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The active sites (..., 4) at Cartesian points (..., 3), and how far off each point is."""
    cell = np.array(lattice.cell)
    offsets = (points @ np.linalg.inv(cell))[..., None, :] - np.array(lattice.positions)
    distances = np.linalg.norm((offsets - np.rint(offsets)) @ cell, axis=-1)
    p = distances.argmin(axis=-1)[..., None]
    cells = np.rint(np.take_along_axis(offsets, p[..., None], axis=-2)[..., 0, :])
    return np.concatenate([cells.astype(np.int64), p], axis=-1), distances.min(axis=-1)
