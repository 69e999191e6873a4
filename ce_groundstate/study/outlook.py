"""What the calculations so far leave open: the risk, and which ordering to compute next."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..fitting.regression import Posterior
from ..model.composition import CompositionSpace
from ..model.ordering import Ordering
from .candidates import Pool

CONFIDENCE = 0.9
"""The share of the draws in which the hull falls by no more than the risk."""

_DRAWS = 400
_TAILS = 5  # degrees of freedom of the residual's t distribution: real fits have outliers
_NEXT = "By the fit's estimate, it is the next closest to the computed hull."
_SMALL = "It is one of the smallest cells, which the first fit needs."


class Pick(NamedTuple):
    """A candidate's place in the pool, its chance of lowering the hull, and why it is chosen."""

    place: int
    probability: float
    reason: str


class Outlook:
    """Draws of how far each candidate lies below the computed hull.

    Parameters
    ----------
    heights
        The computed hull's energy at each candidate's composition, and infinity beyond it.
    posterior
        The fit, or None if there are too few energies to trust its errors.
    """

    def __init__(
        self,
        pool: Pool,
        space: CompositionSpace,
        heights: np.ndarray,
        posterior: Posterior | None,
        generator: np.random.Generator,
    ) -> None:
        self.pool, self.heights, self.posterior = pool, heights, posterior
        self._space, self._generator = space, generator
        self._ties = generator.random(len(heights))

    @cached_property
    def falls(self) -> np.ndarray:
        """``[candidate, draw]``, with the fit's residual. It is -inf beyond the computed hull."""
        assert self.posterior is not None
        mean, root = self.posterior.mean, self.posterior.root
        draws = mean[:, None] + root @ self._generator.normal(size=(root.shape[1], _DRAWS))
        levels = np.where(np.isfinite(self.heights), self.heights, -math.inf)
        falls = levels[:, None] - self.pool.correlations @ draws
        return falls + self.posterior.noise * self._generator.standard_t(_TAILS, falls.shape)

    @cached_property
    def risk(self) -> float:
        """The deepest fall, at the `CONFIDENCE` quantile of the draws."""
        if self.posterior is None or np.isinf(self.heights).any():
            return math.inf
        return float(np.quantile(self.falls.max(axis=0, initial=0), CONFIDENCE))

    def picks(self, states: Sequence[Ordering], busy: Iterable[int]) -> Iterator[Pick]:
        """Every candidate but the `busy` ones, best first. `states` are the computed hull's."""
        taken = np.zeros(len(self.heights), dtype=bool)
        taken[list(busy)] = True
        sites = self.pool.sites
        by_size = np.lexsort((self._ties, sites)).tolist()
        for n in self._end_members(states, sorted(by_size, key=lambda n: not taken[n])):
            if not taken[n]:
                taken[n] = True
                yield Pick(n, math.nan, "It is an end member.")
        if self.posterior is not None:
            falls = self.falls.copy()
            for n in np.flatnonzero(taken).tolist():
                self._lower(falls, n)
            # Its cost is taken to be its size.
            while (worth := falls.clip(0).mean(axis=1) / sites).any():
                n = int(worth.argmax())
                chance, gain = (self.falls[n] > 0).mean(), self.falls[n].clip(0).mean()
                taken[n] = True
                reason = (
                    f"By the fit's estimate it lowers the computed hull with probability "
                    f"{chance:.2g}, and by {1000 * gain:.2g} meV/site on average."
                )
                yield Pick(n, float(chance), reason)
                self._lower(falls, n)
            for n in np.argsort(-self.falls.max(axis=1), kind="stable").tolist():
                if not taken[n]:
                    yield Pick(n, float((self.falls[n] > 0).mean()), _NEXT)
        else:
            yield from (Pick(n, math.nan, _SMALL) for n in by_size if not taken[n])

    def _end_members(self, states: Sequence[Ordering], preferred: list[int]) -> list[int]:
        """The candidates that would stretch the hull over the compositions of all others."""
        space, lattice = self._space, self._space.lattice
        beyond: dict[tuple, int] = {}
        for n in preferred:
            if np.isinf(self.heights[n]):
                beyond.setdefault(space.conserved(self.pool.orderings[n].fractions(lattice)), n)
        if not beyond:
            return []
        # Far from the middle first, which keeps the exact geometry small.
        middle = np.array(list(beyond), dtype=float).mean(axis=0)
        outer = sorted(beyond, key=lambda x: -np.linalg.norm(np.array(x, dtype=float) - middle))
        ends = space.extremes([*(state.fractions(lattice) for state in states), *outer])
        return [beyond[x] for x in ends if x in beyond]

    def _lower(self, falls: np.ndarray, n: int) -> None:
        """Lower each draw's hull by one candidate, so that the next pick lies elsewhere."""
        x = self.pool.fractions @ self._space.merging
        # The most of this candidate that a mixture of each other composition can hold.
        share = (x[:, x[n] > 0] / x[n, x[n] > 0]).min(axis=1)
        falls -= share[:, None] * falls[n].clip(0)
        falls[n] = -math.inf
