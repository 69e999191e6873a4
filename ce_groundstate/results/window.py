"""The part of a hull that its claims cover: the *window* of compositions that was asked for."""

from __future__ import annotations

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ..model.polytope import Envelope
from .hull import Hull
from .result import geometry_of
from .state import Facet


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
