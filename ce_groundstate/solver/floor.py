"""The lower bound as the solver sees it: the maximum of all checked planes."""

from __future__ import annotations

import math

import numpy as np

from ..model.composition import CompositionSpace
from ..model.polytope import Envelope
from ..proof.check import Checked

_MOST_CORNERS = 3000  # exact geometry on more than this would outlast any time limit


class Floor:
    """The certified lower hull, in floating point for the scheduler's decisions."""

    def __init__(self, space: CompositionSpace) -> None:
        self._walls = space.walls
        self._envelope = Envelope(self._walls)
        self._added: list[Checked] = []
        self._corners = np.zeros((0, len(self._walls[0])))
        self.bounds: list[Checked] = []
        """Those that are the highest somewhere."""

    def add(self, bound: Checked) -> None:
        """Raise the floor to one more plane, and forget those that it covers."""
        b, *mu = map(float, bound.plane)
        rise = b + self._corners[:, 1:] @ mu - self._corners[:, 0]
        if len(rise) and (rise.max() <= 0 or len(rise) > _MOST_CORNERS):
            return
        self._envelope.add(bound.plane)
        self._added.append(bound)
        corners = self._envelope.corners()
        self._corners = np.array(list(corners), dtype=float)
        touching = 0
        for planes in corners.values():
            touching |= planes
        self.bounds = [old for n, old in enumerate(self._added) if touching >> n & 1]
        if len(self._added) > 2 * len(self.bounds) + 8:
            self._added = list(self.bounds)
            self._envelope = Envelope(self._walls, (old.plane for old in self.bounds))

    def least(self, potentials: np.ndarray) -> float:
        """The least E - mu.x that is not ruled out."""
        if not len(self._corners):
            return -math.inf
        return float((self._corners[:, 0] - self._corners[:, 1:] @ potentials).min())

    def height(self, x: np.ndarray) -> np.ndarray:
        """The least energy that is not ruled out, at rows of fractions."""
        planes = np.array([bound.plane for bound in self.bounds], dtype=float)
        planes = planes.reshape(-1, x.shape[1] + 1)
        return (planes[:, 0] + x @ planes[:, 1:].T).max(axis=1, initial=-math.inf)
