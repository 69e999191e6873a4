"""The orderings that the fits of an ensemble share."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from ...model.composition import CompositionSpace
from ...model.correlations import ModelStack, displaces
from ...model.ordering import Ordering
from ...model.polytope import Point
from ...results.hull import Hull
from ...results.result import geometry_of
from ...upper.search import corner_orderings
from ..lattice.hulls import Known, KnownHull

_REMEMBERED = 2000  # orderings; the fits have most of their states in common
_MOST_RUNNERS_UP = 100  # more than anyone computes before fitting again


class Pool:
    """For each composition and each fit, the lowest ordering that any search has met."""

    def __init__(self, fits: ModelStack, space: CompositionSpace, max_sites: int | None) -> None:
        self._fits = fits
        self._space = space
        self._max_sites = max_sites or math.inf
        self._seen: set[Ordering] = set()
        self._in_all_fits = lru_cache(maxsize=_REMEMBERED)(fits.energies)
        self._energies: dict[Point, np.ndarray] = {}
        self._orderings: dict[Point, list[Ordering]] = {}
        for ordering in corner_orderings(fits.generic, space):
            self._add(ordering)

    def offer(self, orderings: Iterable[Ordering]) -> None:
        """Take in orderings, which must obey the equations."""
        for ordering in orderings:
            if ordering not in self._seen and len(ordering.occupation) <= self._max_sites:
                self._add(ordering)

    @property
    def orderings(self) -> list[Ordering]:
        """Those that are the lowest at their composition in some fit."""
        return list(dict.fromkeys(o for best in self._orderings.values() for o in best))

    def _add(self, ordering: Ordering) -> None:
        self._seen.add(ordering)
        x = ordering.fractions(self._fits.lattice)
        energies = self._fits.energies(ordering)
        lowest = self._energies.setdefault(x, energies)
        best = self._orderings.setdefault(x, [ordering] * len(energies))
        more_sites = len(ordering.occupation) - np.array([len(old.occupation) for old in best])
        for n in np.flatnonzero(displaces(energies - lowest, more_sites, self._fits.noise)):
            lowest[n] = energies[n]
            best[n] = ordering

    def energy(self, ordering: Ordering, fit: int) -> float:
        """Of any ordering, in eV per active site."""
        return float(self._in_all_fits(ordering)[fit])

    def ground_states(self, fit: int) -> list[Ordering]:
        """The vertices of one fit's hull of the pool."""
        known = {
            x: Known(orderings[fit], x, float(self._energies[x][fit]))
            for x, orderings in self._orderings.items()
        }
        corners = [known[x] for x in self._space.corners]
        hull = KnownHull(self._space, corners, self._fits.noise, math.inf)
        hull.extend(list(known.values()))
        return [vertex.ordering for vertex in hull.vertices]

    def runners_up(self, hulls: Sequence[Hull]) -> tuple[Ordering, ...]:
        """At compositions where no hull has a state, the orderings that come closest to one."""
        geometries = list(map(geometry_of, hulls))
        taken = {x for geometry in geometries for x in geometry.points}
        wanted = self._space.constraints
        free = [
            x
            for x in self._energies
            if self._space.conserved(x) not in taken and all(c.holds(x) for c in wanted)
        ]
        fractions = np.array(free, dtype=float).reshape(-1, len(self._fits.lattice.names))
        heights = np.transpose([geometry.height(fractions) for geometry in geometries])
        ranked = []
        for x, height in zip(free, heights, strict=True):
            excess = self._energies[x] - height
            ordering = self._orderings[x][excess.argmin()]
            ranked.append((excess.min() * len(ordering.occupation), ordering))
        ranked.sort(key=lambda row: row[0])
        return tuple(ordering for _, ordering in ranked[:_MOST_RUNNERS_UP])
