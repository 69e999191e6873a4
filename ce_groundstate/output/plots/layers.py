"""An ordering cut into flat layers, each seen from above, or seen whole."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations, product
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from ...exceptions import InputError
from ...model.geometry import cartesian
from ...model.hamiltonian import Hamiltonian
from ...model.lattice import VACANCY
from ...model.ordering import Ordering, hermite_normal_form
from ...model.symmetry import shorten

_TOUCHING = 0.2  # angstrom: sites that seem closer hide each other about equally
_TALL = 1e6  # angstrom: a third vector that no reduction of the other two will touch


@dataclass(frozen=True)
class Layer:
    """A patch of one layer, in angstrom from the middle of the patch.

    Attributes
    ----------
    points, species
        Rows (x, y), and where the species on each stands in `Lattice.names`.
    cell
        The corners of one period of the ordering.
    """

    points: np.ndarray
    species: np.ndarray
    cell: np.ndarray


class Stack:
    """The layers of an ordering, parallel to the densest lattice plane unless told otherwise.

    Attributes
    ----------
    sites
        The number of sites in one period.
    dimension
        The number of directions in which the picture repeats.
    repeat
        The number of layers after which the pattern comes again, shifted in its plane.
    spacing
        The shortest distance between two sites of a layer.
    size
        The width and height of every patch.
    """

    def __init__(self, model: Hamiltonian, ordering: Ordering, normal: Any = None) -> None:
        self._lattice, self._ordering = model.geometry, ordering
        cell = np.array(self._lattice.cell)
        # In a given supercell, an ordering may vary along a direction that no cluster follows.
        axes = np.array(model.axes) | (np.array(ordering.supercell) != np.eye(3)).any(axis=0)
        self.sites = len(ordering.occupation)
        self.dimension = int(axes.sum())
        if self.dimension == 3:
            self._basis = _stacking_basis(cell, normal)
        elif normal is not None:
            raise InputError(f"This ordering is {self.dimension}D, so normal has no use. Omit it.")
        else:
            self._basis = np.eye(3, dtype=np.int64)[np.argsort(~axes, kind="stable")]
        self._frame = self._view(self._basis @ cell)
        self._vectors = self._basis @ cell @ self._frame.T

        in_basis = np.rint(np.array(ordering.supercell) @ np.linalg.inv(self._basis))
        periods = np.array(hermite_normal_form(in_basis))
        self._cells_high, self._shift = periods[2, 2], (periods[2] @ self._vectors)[:2]
        if self.dimension > 1:
            flat = np.vstack([self._vectors[:2], [0, 0, _TALL]])
            periods = shorten(np.vstack([periods[:2], [0, 0, 1]]), flat)
        self._periods = periods[:2] @ self._vectors[:, :2]
        self._groups = self._group_sites()
        self.repeat = len(self._groups) * int(self._cells_high)
        self.spacing = min(self._closest(group) for group in self._groups)

        self._outline = self._period_outline()
        extent = np.ptp(self._outline, axis=0)
        if self.dimension == 1:
            width = max(extent[0] * (2 if extent[0] < 15 * self.spacing else 1), 11 * self.spacing)
            self.size = np.array([width + 2 * self.spacing, extent[1] + self.spacing / 2])
        else:
            self.size = np.maximum(extent + 2.5 * self.spacing, 5.5 * self.spacing)
            self.size = np.maximum(self.size, 0.75 * self.size.max())

    def layer(self, index: int) -> Layer:
        """Layer `index`, counted upward. All patches lie straight above one another."""
        level, group = divmod(index, len(self._groups))
        origin, corner = self._positions(self._groups[0][:1])[0, :2], np.zeros(2)
        if self.dimension > 1:  # the outline follows the pattern from one repeat to the next
            shift = level // self._cells_high * self._shift @ np.linalg.inv(self._periods)
            corner = (shift - np.rint(shift)) @ self._periods
        middle = origin + self._outline.mean(axis=0)
        sites = self._groups[group] + np.append(level * self._basis[2], 0)
        sites = self._spread(sites, middle, float(np.linalg.norm(self.size)) / 2)
        points = self._positions(sites)[:, :2] - middle
        kept = (abs(points) <= self.size / 2 + self.spacing).all(axis=1)
        species = self._lattice.name_index[sites[:, 3], self._ordering.at(sites)]
        return Layer(points[kept], species[kept], origin + corner + self._outline - middle)

    def is_empty(self, index: int) -> bool:
        """Whether a layer holds only vacancies."""
        return {self._lattice.names[n] for n in self.layer(index).species} <= {VACANCY}

    def _view(self, vectors: np.ndarray) -> np.ndarray:
        """Unit rows: to the right, up the page, and along the stacking."""
        right = vectors[0] / np.linalg.norm(vectors[0])
        side = vectors[1]
        if self.dimension == 1:  # a ladder is seen face on
            sites = np.array(self._lattice.positions) @ np.array(self._lattice.cell)
            across = sites - sites[0] - np.outer((sites - sites[0]) @ right, right)
            side = max(across, key=np.linalg.norm) if abs(across).max() > 1e-6 else side
        out = np.cross(right, side)
        out *= np.copysign(1 / np.linalg.norm(out), out @ vectors[2])
        return np.array([right, np.cross(out, right), out])

    def _positions(self, sites: np.ndarray) -> np.ndarray:
        return cartesian(self._lattice, sites) @ self._frame.T

    def _group_sites(self) -> list[np.ndarray]:
        """The sites of one cell by layer. A buckled layer stays whole, if no site hides another."""
        sites = np.zeros((self._lattice.size, 4), dtype=np.int64)
        sites[:, 3] = range(len(sites))
        breaks: Any = []
        heights = self._positions(sites)[:, 2]
        if self.dimension == 3:
            period = self._vectors[2, 2]
            ranked = np.sort(heights % period)
            gaps = np.diff(ranked, append=ranked[0] + period)
            base = ranked[gaps.round(6).argmax()] + gaps.max() / 2  # in the widest gap
            base -= period * np.ceil((base - heights[0]) / period)
            levels, heights = np.divmod(heights - base, period)
            sites[:, :3] -= np.outer(levels.astype(np.int64), self._basis[2])
            breaks = np.flatnonzero(np.diff(np.sort(heights)) > 0.45 * gaps.max()) + 1
        steps = np.linalg.norm(self._vectors[: min(self.dimension, 2)], axis=1)
        clear = 0.25 * steps.min() / len(sites) ** (1 / len(steps))
        groups = []
        for slab in np.split(sites[np.argsort(heights.round(6), kind="stable")], breaks):
            parts: list[list[np.ndarray]] = []
            for site in slab:
                home = next((p for p in parts if self._closest(np.array([*p, site])) > clear), None)
                if home is None:
                    parts.append(home := [])
                home.append(site)
            groups += [np.array(part) for part in parts]
        return groups

    def _spread(self, sites: np.ndarray, centre: np.ndarray, radius: float) -> np.ndarray:
        """The sites' translates within the layer, out to at least `radius` from `centre`."""
        count = min(self.dimension, 2)
        inverse = np.linalg.pinv(self._vectors[:count, :2])
        reach = np.ceil(radius * np.linalg.norm(inverse, axis=0)).astype(int) + 2
        steps = np.indices(2 * reach + 1).reshape(count, -1).T - reach
        nearest = np.rint((centre - self._positions(sites)[:, :2]) @ inverse).astype(np.int64)
        moves = (nearest[:, None] + steps) @ self._basis[:count]
        return (sites[:, None] + np.pad(moves, ((0, 0), (0, 0), (0, 1)))).reshape(-1, 4)

    def _closest(self, sites: np.ndarray) -> float:
        """The shortest distance, seen from above, among these sites and their translates."""
        return min(
            np.sort(
                np.linalg.norm(self._positions(self._spread(sites, at, 0))[:, :2] - at, axis=1)
            )[1]
            for at in self._positions(sites)[:, :2]
        )

    def _period_outline(self) -> np.ndarray:
        """The corners of one period, from the first site. For a chain, a box around the sites."""
        if self.dimension > 1:
            return np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) @ self._periods
        across = self._positions(np.vstack(self._groups))[:, 1]
        low, high = across.min() - across[0], across.max() - across[0] + self.spacing
        length = self._periods[0, 0]
        return np.array([[0, low], [length, low], [length, high], [0, high]]) - self.spacing / 2


def oblique_view(
    model: Hamiltonian, ordering: Ordering
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One period, seen from where its sites hide one another least.

    Returns the cell's vectors and the sites in it or on its faces, as rows (right, up, toward the
    eye), and where the species on each site stands in `Lattice.names`.
    """
    lattice = model.geometry
    periods = shorten(np.array(ordering.supercell), np.array(lattice.cell))
    vectors = periods @ np.array(lattice.cell)
    basis = np.array(lattice.positions)
    reach = np.array(list(product((0, 1), repeat=3))) @ periods
    low = np.floor(reach.min(axis=0) - basis.max(axis=0)).astype(int)
    high = np.ceil(reach.max(axis=0) - basis.min(axis=0)).astype(int)
    sites = np.indices([*(high - low + 1), lattice.size]).reshape(4, -1).T + np.append(low, 0)
    points = cartesian(lattice, sites)
    inside = (abs(points @ np.linalg.inv(vectors) - 0.5) < 0.5 + 1e-6).all(axis=1)
    sites, points = sites[inside], points[inside]

    # The longest vector runs across the page and the next one up it, before a small turn.
    longest = vectors[np.argsort(-np.linalg.norm(vectors, axis=1), kind="stable")]
    upright = np.linalg.qr(longest.T)[0]
    turns = Rotation.from_euler("yx", list(product(range(10, 40, 4), repeat=2)), degrees=True)

    def crowding(frame: np.ndarray) -> float:
        flat = points @ frame[:, :2]
        return float((1 / (KDTree(flat).query(flat, 2)[0][:, 1] + _TOUCHING)).sum())

    frame = min(upright @ turns.as_matrix(), key=crowding)
    return vectors @ frame, points @ frame, lattice.name_index[sites[:, 3], ordering.at(sites)]


def _stacking_basis(cell: np.ndarray, normal: Any) -> np.ndarray:
    """A lattice basis as integer rows, the first two of which span the layers."""
    reach = range(-1, 2) if normal is None else range(-3, 4)
    steps = np.array([s for s in product(reach, repeat=3) if any(s)])[::-1]
    steps = steps @ shorten(np.eye(3, dtype=np.int64), cell)
    steps = steps[np.argsort(np.linalg.norm(steps @ cell, axis=1).round(4), kind="stable")]
    flat = steps
    if normal is not None:
        cosines = steps @ cell @ _unit(normal) / np.linalg.norm(steps @ cell, axis=1)
        flat = steps[abs(cosines) < 1e-3]

    def rank(pair: tuple[np.ndarray, np.ndarray]) -> tuple[float, float]:
        """The area of a cell of the plane. Among equals, the plane that faces z comes first."""
        area = np.cross(*(pair @ cell))
        return round(float(np.linalg.norm(area)), 3), -round(abs(area[2]), 3)

    pairs = (pair for pair in combinations(flat, 2) if np.gcd.reduce(np.cross(*pair)) == 1)
    if (best := min(pairs, key=rank, default=None)) is None:
        raise InputError(
            f"No lattice plane of low index has the normal {normal!r}. Give a Cartesian direction, "
            "such as (0, 0, 1), or leave it out."
        )
    rising = steps[abs(steps @ np.cross(*best)) == 1]
    return np.array([*best, rising[0] if (rising[0] @ cell)[2] >= 0 else -rising[0]])


def _unit(normal: Any) -> np.ndarray:
    try:
        vector = np.array(normal, dtype=float).reshape(3)
    except (TypeError, ValueError):
        vector = np.zeros(3)
    if not 0 < np.linalg.norm(vector) < np.inf:
        raise InputError(f"normal is {normal!r}. Give three numbers, such as (0, 0, 1).")
    return vector / np.linalg.norm(vector)
