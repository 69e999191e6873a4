"""What the pictures of a hull share: its states and its training set as arrays to draw."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ...results.hull import Hull
from ...results.result import Certified, geometry_of
from ...results.state import State


class Training(NamedTuple):
    """The training structures on a hull's axes, and which of its states are not among them."""

    fractions: np.ndarray
    energies: np.ndarray
    new: np.ndarray


def fractions_of(states: Iterable[State]) -> np.ndarray:
    """One row of fractions for each state."""
    return np.array([list(state.fractions.values()) for state in states])


def coordinates(hull: Certified, fractions: Any) -> np.ndarray:
    """The amounts on a result's axes, for rows of fractions."""
    space = geometry_of(hull).space
    return np.asarray(fractions, dtype=float) @ space.merging[:, space.axes]


def reference(hull: Hull, fractions: np.ndarray) -> np.ndarray:
    """What the plotted energies count from: the end members, if there are any to tell apart."""
    if hull.end_members and hull.axes:
        return geometry_of(hull).reference(fractions)
    return np.zeros(len(fractions))


def energy_name(hull: Hull) -> str:
    """The name of an energy less its `reference`."""
    return "Formation energy" if hull.end_members and hull.axes else "Energy"


def in_turn(points: np.ndarray) -> np.ndarray:
    """The corners (x, y) of a convex polygon, counterclockwise."""
    x, y = (points - points.mean(axis=0)).T
    return points[np.argsort(np.arctan2(y, x))]
