"""The *window* of compositions that was asked for, and the chemical potentials it fixes.

Those are the slopes of the facets along the hull's axes. A window that only touches a facet does
not fix its slopes, because a state beyond the window could tilt it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..model.polytope import Envelope, Point, dot, hull_row, lower_hull
from ..model.question import claimed_facets, on_facet
from .geometry import Geometry
from .result import geometry_of
from .state import Facet

if TYPE_CHECKING:
    from .hull import Hull


class Piece(NamedTuple):
    """A facet, and the conserved amounts and energies at the corners of its part in the window."""

    facet: Facet
    fractions: np.ndarray
    energies: np.ndarray


def pieces(hull: Hull) -> list[Piece]:
    """The facets that the window cuts through. Any other only joins states beyond its edge."""
    geometry = geometry_of(hull)
    space = geometry.space
    window = space.extremes(space.window)
    walls = space.hull((x, Fraction(0)) for x in window).walls()
    found = []
    for (members, _), facet in zip(hull.verdict.facets, hull.facets, strict=True):
        points = ((geometry.points[n], Fraction(hull.verdict.energies[n])) for n in members)
        own = space.hull(points)
        corners = Envelope([*walls, *own.walls()], own.points()).corners()
        rows = np.array([(height, *space.conserved(x)) for height, *x in corners], dtype=float)
        if len(rows) and dimension(rows[:, 1:]) == dimension(window):
            found.append(Piece(facet, rows[:, 1:], rows[:, 0]))
    return found


def is_cut(hull: Hull) -> bool:
    """Whether the window leaves out some compositions."""
    space = geometry_of(hull).space
    return set(space.window) != set(space.corners)


def dimension(points: Any) -> int:
    """The dimension of the space that rows of coordinates span."""
    rows = np.array(points, dtype=float)
    return int(np.linalg.matrix_rank(rows - rows[0], 1e-9))


class Stability:
    """The slopes of a hull's facets. A facet is given as the indices of its states."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        points = zip(geometry.coordinates, geometry.energies, strict=True)
        self._cone = lower_hull(len(geometry.space.axes), points)
        self._fixed = set()
        for plane, tight in claimed_facets(geometry.space, geometry.cone).items():
            members = tuple(on_facet(tight))
            if self._window_enters(plane, members):
                self._fixed.add(members)

    def slopes(self, members: tuple[int, ...], energies: Sequence[float]) -> list[float]:
        """A facet's chemical potential on each axis, or NaN if the window does not fix it."""
        if members not in self._fixed:
            return [math.nan] * len(self._geometry.space.axes)
        rows = np.array([(1, *self._geometry.coordinates[n]) for n in members], dtype=float)
        return np.linalg.lstsq(rows, energies)[0][1:].tolist()

    def ranges(self, index: int) -> list[tuple[float, float]]:
        """The least and the greatest potential on each axis at which a state is stable.

        The state's region has a corner for each facet through the state. It is open towards each
        edge of the compositions that the state lies on. An end is known only if the window fixes
        the facet there, or the edge is that of all compositions.
        """
        geometry, cone = self._geometry, self._cone
        rays = cone.rays_on(index + 1)
        facets = [ray for ray in rays if ray[0]]
        edges = [ray for ray in rays if not ray[0]]
        edges += [tuple(sign * v for v in line) for line in cone.lines for sign in (1, -1)]
        fixed = [ray for ray in facets if tuple(on_facet(cone.rays[ray])) in self._fixed]
        corners = [(Fraction(1), *geometry.space.on_axes(x)) for x in geometry.space.ends]

        def end(column: int, sign: int) -> float:
            open_ends = [ray for ray in edges if sign * ray[column] > 0]
            if any(all(dot(ray[1:], corner) <= 0 for corner in corners) for ray in open_ends):
                return sign * math.inf
            reach = {ray: Fraction(sign * ray[column], ray[0]) for ray in facets}
            known = [reach[ray] for ray in fixed]
            if open_ends or not known or max(known) < max(reach.values()):
                return math.nan
            return sign * float(max(known))

        # A ray is (scale, b, *mu), so the potentials begin at its third entry.
        return [(end(2 + n, -1), end(2 + n, 1)) for n in range(len(geometry.space.axes))]

    def _window_enters(self, plane: Point, members: tuple[int, ...]) -> bool:
        """Whether the middle of the facet's part inside the window lies on no other facet."""
        geometry, space = self._geometry, self._geometry.space
        if space.equations == space.constraints:
            return True
        own = space.hull((geometry.points[n], Fraction(0)) for n in members)
        corners = list(Envelope([*space.walls, *own.walls()], [plane]).corners())
        height, *x = (Fraction(sum(column), len(corners)) for column in zip(*corners, strict=True))
        middle = hull_row(space.on_axes(x), height)
        return not self._cone.lines and sum(not dot(ray, middle) for ray in self._cone.rays) == 1
