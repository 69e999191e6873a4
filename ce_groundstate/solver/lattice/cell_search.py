"""Scheduling the upper bound: which supercells are searched next, and how.

Small supercells are solved exactly, once. Larger ones get tabu search in three *ways*, which share
the time by how much each has lowered the hull of late:

- *laps* go through all the sizes, each time with more starts and longer runs;
- *revisits* go to the cell of a known state or a multiple of it, which often holds its neighbours;
- the *symmetric* search draws cells of up to three times the size, and a space group for each.

A supercell's size is its number of lattice cells, and its *bits* are log2 of the number of its
configurations.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...model.ordering import Ordering, cell_count
from ...upper.search import Findings, explore_cells, solve_cells
from ...upper.supercells import SymmetricCells, random_multiple, supercells
from .finite_range import long_range_seconds
from .frontier import Frontier

_log = logging.getLogger(__name__)

_LARGEST_CELL = (150, 80, 50)  # active sites, by dimension, unless the user says otherwise
_MOST_FOLDED_TERMS = 10_000_000  # bounds the memory of one supercell
_WIND_DOWN_SITES = 20  # still solved exactly when the gap is known not to close

_FIRST_BITS = 8  # cells up to here are solved before anything else, to give a first hull
_CHEAP_BITS = 13  # up to here a scan is cheaper than tabu search
_EXACT_BITS = 30  # beyond this, a scan of every cell of a size takes too long
_TABU_PER_EXACT = 3  # tabu search gets this many times the time, since it finds states sooner

_LAPS = 4
_FIRST_SWEEPS = 8  # moves for each site; like the number of starts, doubled in each lap
_MOST_POTENTIALS = 24  # at which one batch is searched; a hull may have thousands of facets
_WEIGHT_RANGE = (1e-12, 1e12)  # for drawing them by their gaps, which may be zero or infinite

_IN_LAPS, _REVISIT, _SYMMETRIC = range(3)
_USUAL_SHARES = np.array([0.5, 0.2, 0.3])
_EARNED = 0.5  # the part of the time that follows the gains
_MEMORY, _LEAST_MEMORY = 0.3, 3.0  # of gains: a share of the seconds so far, and seconds

_REVISIT_SWEEPS = 16
_REVISIT_STARTS = 4  # at most, at each of the nearest potentials
_MULTIPLES = (1, 1, 1, 2, 2, 3, 4)

_SYMMETRIC_SITES = (20, 160)  # the second in three dimensions; in fewer, the laps go far enough
_SYMMETRIC_FROM = 1.0  # seconds of laps, by which most hulls that can be proven are complete
_ORBITS, _GROUPS = (10, 120), 4  # the range of the number of orbits, and how often it is drawn
_SYMMETRIC_SWEEPS, _SYMMETRIC_POTENTIALS = 20, 12
_DRAWS_PER_CELL = 10  # on average, after which the symmetric search has nothing left to try

# Rough timings in seconds. They only set the size of a batch.
_PER_CELL = 1e-4
_PER_FOLDED_TERM = 1e-7
_PER_SCAN = 4e-4
_PER_CONFIGURATION = 4e-10
_PER_MOVE_AND_SITE = 1e-8
_PER_MOVE_AND_TERM = 4e-9
_MAXSAT_SLOWDOWN = 100

Place = tuple[int, int]
"""A point in the order of the search: (lap, size)."""


@dataclass(frozen=True, eq=False)
class Batch:
    """Supercells of one size, and the search to run on them. Only the exact search has no way."""

    queue: CellQueue | None
    place: Place
    supercells: np.ndarray
    search: Callable[..., Findings]
    expected_seconds: float
    way: int | None = None


class CellQueue:
    """Supercells in order of size, up to `last`, for a number of laps.

    Attributes
    ----------
    done
        The place up to which every batch is finished.
    seconds
        The work so far, with running batches at their expected length.
    """

    def __init__(self, name: str, frontier: Frontier, last: int, laps: int, done: Place) -> None:
        self.last = last
        self.laps = laps
        self.done = done
        self.seconds = 0.0
        self._name = name
        self._frontier = frontier
        self._place = done
        self._left = np.zeros((0, 3, 3), dtype=np.int64)  # at `_place`, not yet handed out
        self._unfinished: list[Batch] = []

    def limit(self, last: int, laps: int) -> None:
        """End the queue sooner."""
        self.last = min(self.last, last)
        self.laps = min(self.laps, laps)

    def upcoming(self, skip: int = 0) -> Place | None:
        """The place of the next batch, passing over sizes up to `skip`."""
        lap, size = self._place
        if not len(self._left):
            if size >= self.last:
                lap += 1
                size = 0
            size = max(size, skip) + 1
        return (lap, size) if lap < self.laps and size <= self.last else None

    def take(
        self,
        place: Place,
        search: Callable[..., Findings],
        cell_seconds: float,
        seconds: float,
        way: int | None = None,
    ) -> Batch:
        """The next batch: about `seconds` of work, if a supercell takes `cell_seconds`."""
        if not len(self._left):
            self._place = place
            self._left = supercells(self._frontier.model, place[1], self._frontier.stacks)
        taken, self._left = np.split(self._left, [max(1, int(seconds / cell_seconds))])
        batch = Batch(self, place, taken, search, cell_seconds * len(taken), way)
        self._unfinished.append(batch)
        self.seconds += batch.expected_seconds
        return batch

    def finish(self, batch: Batch, seconds: float, complete: bool) -> None:
        """Note the end of a batch, and whether all its supercells were searched."""
        self.seconds += seconds - batch.expected_seconds
        sites = self._frontier.model.lattice.size
        count = len(batch.supercells)
        _log.debug(
            "%s of %d cells of %d sites: %.2f s", self._name, count, batch.place[1] * sites, seconds
        )
        if not complete:
            return
        self._unfinished.remove(batch)
        lap, size = self._place
        handed_out = (lap, size - 1) if len(self._left) else (lap, size)
        before_unfinished = [(other.place[0], other.place[1] - 1) for other in self._unfinished]
        done = min([handed_out, *before_unfinished])
        if done > self.done:
            lap_text = f", lap {done[0] + 1}" if done[0] else ""
            _log.info(
                "%s finished the cells of up to %d sites%s", self._name, done[1] * sites, lap_text
            )
        self.done = done


class CellSearch:
    """Exact solutions of the small supercells, and tabu search, ever longer, in the large ones.

    Parameters
    ----------
    searched
        The places that an earlier search reached in the two queues.
    """

    def __init__(self, frontier: Frontier, engine: str, searched: tuple[Place, ...]) -> None:
        self._frontier = frontier
        self._model = model = frontier.model
        self._engine = engine
        self._sites = model.lattice.size
        self._bits = float(np.log2(model.lattice.radices).sum())
        self._generator = np.random.default_rng(0)
        most_sites = frontier.max_sites or max(_LARGEST_CELL[model.dimension - 1], 2 * self._sites)
        affordable = max(1, _MOST_FOLDED_TERMS // max(len(model.terms), 1))
        last = min(most_sites // self._sites, affordable)
        last_exact = min(last, int(_EXACT_BITS / self._bits))
        self._exact = CellQueue("Exact search", frontier, last_exact, 1, searched[0])
        self._tabu = CellQueue("Tabu search", frontier, last, _LAPS, searched[1])
        beyond = _SYMMETRIC_SITES[1] if model.dimension == 3 and not frontier.max_sites else 0
        self._largest = max(last, min(beyond // self._sites, affordable))
        self._symmetric = SymmetricCells(model)
        self._other_seconds = 0.0  # outside the queues
        self._spent, self._gains = np.zeros(3), np.zeros(3)  # by each way, fading with time

    @property
    def seconds(self) -> float:
        """The work so far."""
        return self._exact.seconds + self._tabu.seconds + self._other_seconds

    @property
    def searched(self) -> tuple[Place, Place]:
        """How far the exact search and the tabu search have come."""
        return self._exact.done, self._tabu.done

    @property
    def exhaustive_up_to(self) -> int:
        """Every cell with up to this many active sites has been solved exactly."""
        return self._exact.done[1] * self._sites

    @property
    def starting(self) -> bool:
        """Whether the very smallest cells are still to be handed out."""
        upcoming = self._exact.upcoming()
        return upcoming is not None and upcoming[1] * self._bits <= _FIRST_BITS

    @property
    def smallest_unsolved(self) -> bool:
        """Whether the search is `starting`, or has yet to finish its first size."""
        return self.starting or (not self.exhaustive_up_to and self._exact.last > 0)

    def searched_below(self, sites: int) -> bool:
        """Whether every cell with fewer active sites has been searched, in either way."""
        return max((0, self._exact.done[1]), self._tabu.done) >= (0, sites // self._sites - 1)

    def wind_down(self) -> None:
        """Nothing can close the gap, so settle for a reasonable look at the larger cells."""
        sites = max(self._frontier.max_sites or 0, _WIND_DOWN_SITES)
        self._exact.limit(sites // self._sites, laps=1)
        self._tabu.limit(self._tabu.last, laps=1)
        self._largest = self._tabu.last

    def next_batch(
        self,
        potentials: np.ndarray,
        gaps: np.ndarray,
        states: Sequence[Sequence[Ordering]],
        seconds: float,
    ) -> Batch | None:
        """About `seconds` of work, given rows of potentials, and each one's gap and states."""
        cheap = min(self._exact.last, int(_CHEAP_BITS / self._bits))
        exact = self._exact.upcoming()
        tabu = self._tabu.upcoming(skip=max(self._exact.done[1], cheap))
        exact_is_due = _TABU_PER_EXACT * self._exact.seconds <= self._tabu.seconds
        if exact and (not tabu or exact[1] <= cheap or exact_is_due):
            return self._exact_batch(exact, seconds)
        weights = gaps.clip(*_WEIGHT_RANGE)
        beyond = self._largest > self._tabu.last and self._symmetric.coverage < _DRAWS_PER_CELL
        if not (tabu or beyond):
            return None
        rates = self._gains / self._spent.clip(_PER_CELL)
        shares = (1 - _EARNED) * _USUAL_SHARES + _EARNED * rates / (rates.sum() or 1)
        for way in np.argsort(self._spent / shares, kind="stable"):
            batch = None
            if way == _IN_LAPS and tabu:
                batch = self._tabu_batch(tabu, potentials, weights, seconds)
            elif way == _REVISIT:
                batch = self._revisit(potentials, weights, states, seconds)
            elif way == _SYMMETRIC and (self._tabu.seconds > _SYMMETRIC_FROM or not tabu):
                batch = self._symmetric_batch(potentials, weights, seconds)
            if batch:
                self._book(batch, batch.expected_seconds)
                return batch
        return None

    def sift(self, batch: Batch, findings: Findings) -> Findings:
        """Note how far a batch lowers the answer. Of the largest cells, keep only what does."""
        if batch.way is None or not findings.best:
            return findings
        counts = np.array(list(findings.best))
        heights = self._frontier.answer.height(counts / counts.sum(axis=1, keepdims=True))
        depths = heights - [energy for energy, _ in findings.best.values()]
        self._gains[batch.way] += max(depths.max() - self._frontier.noise, 0)
        if batch.queue:
            return findings
        pairs = zip(findings.best.items(), depths > -self._frontier.noise, strict=True)
        return replace(findings, best=dict(item for item, low in pairs if low))

    def finish(self, batch: Batch, seconds: float, complete: bool) -> None:
        """Note the end of a batch, and whether all its supercells were searched."""
        if batch.queue:
            batch.queue.finish(batch, seconds, complete)
        else:
            name = "Revisit" if batch.way == _REVISIT else "Symmetric search"
            _log.debug("%s of %d cells: %.2f s", name, len(batch.supercells), seconds)
        if batch.way is not None:
            self._book(batch, seconds - batch.expected_seconds)
            fading = math.exp(-seconds / max(_LEAST_MEMORY, _MEMORY * self.seconds))
            self._spent, self._gains = self._spent.clip(0) * fading, self._gains * fading

    def _book(self, batch: Batch, seconds: float) -> None:
        self._spent[batch.way] += seconds
        self._other_seconds += 0 if batch.queue else seconds

    def _some(self, potentials: np.ndarray, weights: np.ndarray, most: int) -> np.ndarray:
        if len(potentials) <= most:
            return potentials
        return self._generator.choice(potentials, most, False, weights / weights.sum())

    def _folding_seconds(self, size: int) -> float:
        terms = len(self._model.terms) * size
        return _PER_CELL + _PER_FOLDED_TERM * terms + long_range_seconds(self._model)

    def _exact_batch(self, place: Place, seconds: float) -> Batch:
        _, size = place
        options = self._frontier.answer.exact_search_options()
        search = partial(solve_cells, engine=self._engine, **options)
        configurations = 2 ** (size * self._bits)
        cell_seconds = _PER_SCAN + self._folding_seconds(size) + _PER_CONFIGURATION * configurations
        if self._engine == "maxsat":
            cell_seconds *= _MAXSAT_SLOWDOWN
        return self._exact.take(place, search, cell_seconds, seconds)

    def _tabu_batch(
        self, place: Place, potentials: np.ndarray, weights: np.ndarray, seconds: float
    ) -> Batch:
        lap, size = place
        potentials = np.tile(self._some(potentials, weights, _MOST_POTENTIALS), (2**lap, 1))
        sweeps = _FIRST_SWEEPS * 2**lap
        walks = len(potentials) * self._walk_seconds(size, sweeps)
        search = self._tabu_search(potentials, sweeps)
        return self._tabu.take(
            place, search, self._folding_seconds(size) + walks, seconds, _IN_LAPS
        )

    def _revisit(
        self,
        potentials: np.ndarray,
        weights: np.ndarray,
        states: Sequence[Sequence[Ordering]],
        seconds: float,
    ) -> Batch | None:
        """A state that is drawn by its gaps, at the potentials nearest to its own."""
        generator, solved = self._generator, self._exact.done[1]
        times = int(generator.choice(_MULTIPLES))
        unsolved = [
            (row, state)
            for row in self._some(np.arange(len(states)), weights, _MOST_POTENTIALS)
            for state in states[row]
            if solved < times * cell_count(state.supercell) <= self._largest
        ]
        if not unsolved:
            return None
        chances = weights[[row for row, _ in unsolved]]
        row, state = unsolved[generator.choice(len(unsolved), p=chances / chances.sum())]
        supercell = random_multiple(self._model, state.supercell, times, generator)
        nearest = np.argsort(np.abs(potentials - potentials[row]).sum(axis=1))[:_MOST_POTENTIALS]
        size = cell_count(supercell)
        walk = self._walk_seconds(size, _REVISIT_SWEEPS)
        start = state if times > 1 or generator.random() < 0.5 else None
        rows = np.tile(nearest, 1 if start else _REVISIT_STARTS)[: 1 + int(seconds / walk)]
        search = self._tabu_search(potentials[rows], _REVISIT_SWEEPS, start=start)
        expected = self._folding_seconds(size) + len(rows) * walk
        return Batch(None, (0, size), np.array([supercell]), search, expected, _REVISIT)

    def _symmetric_batch(
        self, potentials: np.ndarray, weights: np.ndarray, seconds: float
    ) -> Batch | None:
        """Cells that are drawn by their symmetry, each with a few random space groups."""
        least = max(self._exact.done[1] + 1, _SYMMETRIC_SITES[0] // self._sites)
        potentials = self._some(potentials, weights, _SYMMETRIC_POTENTIALS)
        low, high = np.log(_ORBITS)
        orbits = np.exp(self._generator.uniform(low, high, _GROUPS)).astype(int).tolist()
        cells, expected = [], 0.0
        for supercell in self._symmetric.draws(least, self._largest, self._generator):
            size = cell_count(supercell)
            sizes = {min(size, most / self._sites) for most in orbits}
            walks = len(potentials) * sum(self._walk_seconds(n, _SYMMETRIC_SWEEPS) for n in sizes)
            expected += len(sizes) * self._folding_seconds(size) + walks
            cells.append(supercell)
            if expected > seconds:
                search = self._tabu_search(potentials, _SYMMETRIC_SWEEPS, orbits=orbits)
                return Batch(None, (0, size), np.array(cells), search, expected, _SYMMETRIC)
        return None

    def _tabu_search(
        self, potentials: np.ndarray, sweeps: int, **options: Any
    ) -> Callable[..., Findings]:
        return partial(
            explore_cells,
            potentials=potentials,
            equations=self._frontier.space.equations,
            sweeps=sweeps,
            seed=int(self._generator.integers(2**31)),
            **options,
        )

    def _walk_seconds(self, size: float, sweeps: int) -> float:
        sites = size * self._sites
        move_seconds = _PER_MOVE_AND_SITE * sites + _PER_MOVE_AND_TERM * len(self._model.terms)
        return sweeps * sites * move_seconds
