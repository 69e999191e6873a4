"""Ground states from tiles.

When a lower bound is tight, every *view* that a block has of a ground state is a configuration of
zero excess: a *tile*. A SAT solver fills an open patch with tiles. If it cannot, the bound is
loose. If it can, we ask for periods, one at a time, which finds large cells directly.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice

import numpy as np
from pysat.solvers import Glucose4

from ..budget import Budget, OutOfTime
from ..model.geometry import cartesian, cells_within, locate
from ..model.hamiltonian import Hamiltonian
from ..model.ordering import Ordering, Tiles, cell_count, hermite_normal_form, site_index

# The size of the patch.
_CLAUSES_PER_SECOND = 400_000  # about how fast Python hands them to the solver
_MOST_CLAUSES = 2_000_000  # bounds the solver's memory
_MOST_POSITIONS = (300, 200, 130)  # of the block in the patch, by dimension
_LEAST_WIDTH = 3  # positions along each axis, so that some view is overlapped on all sides
_CELLS_PER_POSITION = 30  # in the box from which the nearest are taken, so that they form a ball
_PERIODS_PER_POSITION = 8  # cells tried as periods: in 3D, a ball twice as wide as the patch
_RADIUS_GROWTH = 1.3  # about doubles the box in 3D

# The effort. The solver runs in short rounds, so that the clock is read between them.
_CONFLICTS_PER_ROUND = 250
_ROUNDS_FOR_PATCH = 40
_ROUNDS_FOR_PERIODS = 4  # there are many periods to try, so a hard one is skipped
_MOST_BRANCHES = 2  # ways to go on from given periods, before others get their turn
_MOST_ORDERINGS = 30  # tilings that are read before giving up
_MOST_SITES = 400  # of a tiling's cell, whose exact energy has to be computed
_SECONDS_FOR_TIES = 0.5  # after a tiling is accepted, since a smaller cell may tie with it

# A solution shows a period if few of the sites that lie a period apart differ.
_LEAST_PAIRS = 20  # fewer could agree by chance
_MOST_MISMATCH = 0.1  # the rim of the patch is loosely held, and may differ
_REDUCED_OVERLAP = 0.501  # a.b / a.a above 1/2 means that b - a is shorter than b

Period = tuple[int, ...]


def tile(
    model: Hamiltonian,
    tiles: Tiles,
    shapes: np.ndarray,
    accept: Callable[[Ordering], bool],
    seconds: float,
    budget: Budget,
) -> bool | None:
    """Show periodic tilings to `accept`, until soon after it takes one.

    `shapes` holds the tiles' sites in each orientation that the model's symmetry gives them.
    Building the patch and searching it take about `seconds` each. Returns whether the tiles fill
    the patch, or None if that stayed unknown.
    """
    clauses = min(_MOST_CLAUSES, int(_CLAUSES_PER_SECOND * seconds))
    positions = clauses // (len(shapes) * tiles.configurations.size)
    positions = min(positions, _MOST_POSITIONS[model.dimension - 1])
    fills = None
    if positions < _LEAST_WIDTH**model.dimension:
        return None
    with Glucose4() as solver, suppress(OutOfTime):
        patch = _Patch(model, solver, shapes, positions)
        patch.require(tiles.configurations, budget)
        patch.stop_at = time.thread_time() + seconds  # a busy machine should not cost a tiling
        fills = patch.solve([], budget)
        for ordering in islice(patch.orderings(budget), _MOST_ORDERINGS if fills else 0):
            if ordering and accept(ordering):
                soon = time.thread_time() + min(seconds, _SECONDS_FOR_TIES)
                patch.stop_at = min(patch.stop_at, soon)
    return fills


class _Patch:
    """Overlapping views about the origin. Variable first[n] + s puts species s on site n."""

    def __init__(
        self, model: Hamiltonian, solver: Glucose4, shapes: np.ndarray, positions: int
    ) -> None:
        self.model = model
        self.solver = solver
        geometry = model.geometry
        self.cell = np.array(geometry.cell)
        radius = 1.0
        wanted = _CELLS_PER_POSITION * positions
        while len(cells := cells_within(self.cell, radius, model.axes)) < wanted:
            radius *= _RADIUS_GROWTH
        cells = cells[np.argsort(np.linalg.norm(cells @ self.cell, axis=1), kind="stable")]
        shortest = cells[: _PERIODS_PER_POSITION * positions]
        self.periods = [v for v in map(tuple, shortest.tolist()) if v > (0, 0, 0)]

        # Each orientation is moved to the origin, so that they all overlap.
        middles = cartesian(geometry, shapes).mean(axis=1) @ np.linalg.inv(self.cell)
        shifts = cells[:positions, None] - np.rint(middles).astype(int) * model.axes
        views = np.pad(shifts, ((0, 0), (0, 0), (0, 1)))[:, :, None] + shapes
        self.sites, where = np.unique(views.reshape(-1, 4), axis=0, return_inverse=True)
        self.views = where.reshape(-1, shapes.shape[1])
        self.radices = geometry.radices[self.sites[:, 3]]
        self.first = np.cumsum(self.radices) - self.radices + 1
        self.top = int(self.radices.sum())
        self.selectors: dict[Period, int] = {}
        self.stop_at = math.inf

    def require(self, tiles: np.ndarray, budget: Budget) -> None:
        """Say that each site has one species and each view is one of the tiles."""
        add = self.solver.add_clause
        for first, radix in zip(self.first.tolist(), self.radices.tolist(), strict=True):
            add(range(first, first + radix))
            self.solver.append_formula(
                [[-first - a, -first - b] for a in range(radix) for b in range(a)]
            )
        for view in self.views:
            budget.check()
            names = self.top + 1 + np.arange(len(tiles))
            self.top += len(tiles)
            literals = (self.first[view] + tiles).ravel()
            self.solver.append_formula(
                np.column_stack([np.repeat(-names, len(view)), literals]).tolist()
            )
            # A species needs a tile that has it there, which also says that some tile is used.
            for site, column in zip(view.tolist(), tiles.T, strict=True):
                for s in range(self.radices[site]):
                    add([-int(self.first[site]) - s, *names[column == s].tolist()])

    def solve(self, periods: list[Period], budget: Budget) -> bool | None:
        """Whether the patch can be tiled with these periods; None if that is too hard to tell."""
        assumptions = [self._selector(period) for period in periods]
        for _ in range(_ROUNDS_FOR_PERIODS if periods else _ROUNDS_FOR_PATCH):
            budget.check()
            if time.thread_time() > self.stop_at:
                raise OutOfTime
            self.solver.conf_budget(_CONFLICTS_PER_ROUND)
            answer = self.solver.solve_limited(assumptions, expect_interrupt=True)
            if answer is not None:
                return bool(answer)
        return None

    def orderings(self, budget: Budget) -> Iterator[Ordering | None]:
        """Periodic tilings: with the periods that the last solution shows, then the shortest."""
        species = self._species()
        shown = []
        for period in self.periods:
            here, there = self._pairs(period)
            if (
                len(here) > _LEAST_PAIRS
                and np.mean(species[here] != species[there]) < _MOST_MISMATCH
            ):
                shown.append(period)
        yield from islice(self._extend([], shown, budget), _MOST_BRANCHES)
        yield from self._extend([], self.periods, budget)

    def _extend(
        self, periods: list[Period], candidates: list[Period], budget: Budget
    ) -> Iterator[Ordering | None]:
        if len(periods) == self.model.dimension:
            yield self._read(periods)
            return
        found = 0
        for n, candidate in enumerate(candidates):
            longer = [*periods, candidate]
            # Only reduced bases: a vector that an earlier one shortens has been tried.
            vectors = np.array(longer) @ self.cell
            overlap = np.abs(vectors[:-1] @ vectors[-1]) / (vectors[:-1] ** 2).sum(axis=1)
            if (overlap > _REDUCED_OVERLAP).any() or np.linalg.matrix_rank(longer) < len(longer):
                continue
            if self.solve(longer, budget):
                yield from self._extend(longer, candidates[n + 1 :], budget)
                found += 1
                if periods and found >= _MOST_BRANCHES:
                    return

    def _pairs(self, period: Period) -> tuple[np.ndarray, np.ndarray]:
        there = locate(self.sites, self.sites + (*period, 0))
        return np.flatnonzero(there >= 0), there[there >= 0]

    def _selector(self, period: Period) -> int:
        """A variable that, when true, makes the patch periodic."""
        if period not in self.selectors:
            self.top += 1
            self.selectors[period] = self.top
            here, there = self._pairs(period)
            for s in range(self.radices.max()):
                has = s < self.radices[here]
                literals = -self.first[here[has]] - s, self.first[there[has]] + s
                self.solver.append_formula(
                    np.column_stack([np.full(has.sum(), -self.top), *literals]).tolist()
                )
        return self.selectors[period]

    def _species(self) -> np.ndarray:
        truth = np.array(self.solver.get_model()[: self.radices.sum()])
        return truth[truth > 0] - self.first

    def _read(self, periods: list[Period]) -> Ordering | None:
        size = self.model.lattice.size
        unused = np.eye(3, dtype=int)[~np.array(self.model.axes)]
        supercell = hermite_normal_form(np.vstack([periods, unused]))
        if cell_count(supercell) * size > _MOST_SITES:
            return None
        # Sites near the middle are written last, as they lie in the most views.
        inward = np.argsort(-np.linalg.norm(cartesian(self.model.geometry, self.sites), axis=1))
        occupation = np.zeros(cell_count(supercell) * size, dtype=int)
        occupation[site_index(supercell, size, self.sites[inward])] = self._species()[inward]
        return Ordering(supercell, tuple(occupation)).primitive()
