"""Ground states from tiles.

When a lower bound is tight, every window of a ground state is a block configuration of zero
excess: a *tile*. A SAT solver fills an open patch with tiles. If it cannot, the bound is loose.
If it can, we ask for ever more periods, shortest first, which finds large cells directly.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from pysat.solvers import Glucose4

from ..budget import Budget, OutOfTime
from ..model.geometry import cartesian, cells_within
from ..model.hamiltonian import Hamiltonian
from ..model.ordering import Ordering, cell_count, hermite_normal_form, site_index

_MOST_CLAUSES = 1_500_000
_MOST_POSITIONS = (300, 150, 130)  # of the block in the patch, by dimension
_MOST_SITES = 400


@dataclass(frozen=True, eq=False)
class Tiles:
    """The configurations of a block that a ground state may show.

    Attributes
    ----------
    sites
        Rows (i, j, k, p).
    configurations
        One row for each tile, with the index of the species on each site.
    """

    sites: np.ndarray
    configurations: np.ndarray


@dataclass
class Tiling:
    """Whether the tiles fill a patch (None if unknown), and periodic orderings made of them."""

    fills: bool | None = None
    orderings: list[Ordering] = field(default_factory=list)


def tile(
    model: Hamiltonian, tiles: Tiles, shapes: np.ndarray, budget: Budget, effort: int
) -> Tiling:
    """Try to tile the lattice, for about `effort` twentieths of a second.

    `shapes` holds the tiles' sites in each orientation that the model's symmetry gives them.
    """
    tiling = Tiling()
    positions = min(_MOST_CLAUSES, 50_000 * effort) // (len(shapes) * tiles.configurations.size)
    positions = min(positions, _MOST_POSITIONS[model.dimension - 1])
    if positions < 2**model.dimension:
        return tiling
    with Glucose4() as solver, suppress(OutOfTime):
        patch = _Patch(model, solver, tiles, shapes, positions, budget.part(0.2 + effort / 20))
        tiling.fills = patch.solve([])
        if tiling.fills:
            for ordering in patch.periodic([]):
                if ordering not in tiling.orderings:
                    tiling.orderings.append(ordering)
                if len(tiling.orderings) >= 12:
                    break
    return tiling


class _Patch:
    def __init__(
        self,
        model: Hamiltonian,
        solver: Glucose4,
        tiles: Tiles,
        shapes: np.ndarray,
        positions: int,
        budget: Budget,
    ) -> None:
        self.model, self.solver, self.budget = model, solver, budget
        geometry = model.geometry
        self.cell, radius = np.array(geometry.cell), 1.0
        while len(cells := cells_within(self.cell, radius, model.axes)) < 30 * positions:
            radius *= 1.3
        cells = cells[np.argsort(np.linalg.norm(cells @ self.cell, axis=1), kind="stable")]
        # Each orientation is moved to the origin, so that they all overlap.
        middles = cartesian(geometry, shapes).mean(axis=1) @ np.linalg.inv(self.cell)
        shifts = cells[:positions, None] - np.rint(middles).astype(int) * model.axes
        windows = (np.pad(shifts, ((0, 0), (0, 0), (0, 1)))[:, :, None] + shapes).reshape(-1, 4)
        self.sites, where = np.unique(windows, axis=0, return_inverse=True)
        self.index = {site: n for n, site in enumerate(map(tuple, self.sites.tolist()))}
        self.radices = geometry.radices[self.sites[:, 3]]
        self.first = np.cumsum(self.radices) - self.radices + 1
        self.top = int(self.radices.sum())
        self.periods = [v for v in map(tuple, cells[: 8 * positions].tolist()) if v > (0, 0, 0)]
        self.selectors: dict[tuple[int, ...], int] = {}

        for first, radix in zip(self.first.tolist(), self.radices.tolist(), strict=True):
            solver.add_clause(list(range(first, first + radix)))
            solver.append_formula(
                [[-first - a, -first - b] for a in range(radix) for b in range(a)]
            )
        count, size = tiles.configurations.shape
        for window in where.reshape(-1, size):
            budget.check()
            names = self.top + 1 + np.arange(count)
            self.top += count
            literals = self.first[window] + tiles.configurations
            solver.append_formula(
                np.column_stack([np.repeat(-names, size), literals.ravel()]).tolist()
            )
            # A species needs a tile that has it there, which also says that some tile is used.
            for site, column in zip(window.tolist(), tiles.configurations.T, strict=True):
                for s in range(self.radices[site]):
                    solver.add_clause([-int(self.first[site]) - s, *names[column == s].tolist()])

    def solve(self, periods: list[tuple[int, ...]]) -> bool | None:
        """Whether the patch can be tiled with these periods; None if that is too hard to tell."""
        assumptions = [self._selector(period) for period in periods]
        for _ in range(4 if periods else 40):
            self.budget.check()
            self.solver.conf_budget(250)
            answer = self.solver.solve_limited(assumptions, expect_interrupt=True)
            if answer is not None:
                return bool(answer)
        return None

    def _selector(self, period: tuple[int, ...]) -> int:
        if period not in self.selectors:
            self.top += 1
            self.selectors[period] = self.top
            for n, site in enumerate((self.sites + (*period, 0)).tolist()):
                if (m := self.index.get(tuple(site))) is not None:
                    for s in range(self.radices[n]):
                        here, there = int(self.first[n]) + s, int(self.first[m]) + s
                        self.solver.add_clause([-self.top, -here, there])
        return self.selectors[period]

    def periodic(self, periods: list[tuple[int, ...]], start: int = 0) -> Iterator[Ordering]:
        """Orderings whose periods extend `periods`, which the last `solve` found possible."""
        if len(periods) == self.model.dimension:
            if ordering := self._read(periods):
                yield ordering
            return
        found = 0
        for n in range(start, len(self.periods)):
            longer = [*periods, self.periods[n]]
            # Only reduced bases: a vector that an earlier one shortens has been tried.
            vectors = np.array(longer) @ self.cell
            overlap = np.abs(vectors[:-1] @ vectors[-1]) / (vectors[:-1] ** 2).sum(axis=1)
            if (overlap > 0.501).any() or np.linalg.matrix_rank(longer) < len(longer):
                continue
            if self.solve(longer):
                yield from self.periodic(longer, n + 1)
                found += 1
                if periods and found >= 2:
                    return

    def _read(self, periods: list[tuple[int, ...]]) -> Ordering | None:
        size = self.model.lattice.size
        unused = np.eye(3, dtype=int)[~np.array(self.model.axes)]
        supercell = hermite_normal_form(np.vstack([periods, unused]))
        if cell_count(supercell) * size > _MOST_SITES:
            return None
        true = np.flatnonzero(np.array(self.solver.get_model()[: self.radices.sum()]) > 0) + 1
        inward = np.argsort(-np.linalg.norm(cartesian(self.model.geometry, self.sites), axis=1))
        occupation = np.zeros(cell_count(supercell) * size, dtype=int)
        occupation[site_index(supercell, size, self.sites[inward])] = (true - self.first)[inward]
        return Ordering(supercell, tuple(occupation)).primitive()
