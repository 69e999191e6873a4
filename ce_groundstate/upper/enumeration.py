"""The distinct orderings below an energy, and the lowest few of them.

One scan of a supercell gives the lowest energy at each composition. Only a composition at which
that is below the ceiling is scanned again, to list its configurations. So the work follows the
number of orderings that are wanted, and no ordering is built just to be thrown away.

Where layers do not interact, all their stackings tie, and one stands for all.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ..budget import Budget, OutOfTime
from ..minimize.polynomial import Polynomial
from ..model.correlations import rounding_noise
from ..model.equivalence import canonical, cell_permutations, representative
from ..model.hamiltonian import Hamiltonian
from ..model.lattice import Matrix
from ..model.ordering import Ordering
from ..model.polytope import Point
from .fold import fold, plus_quadratic
from .search import cell_scan, solve_cells

_MOST_CONFIGURATIONS = 500_000  # at one composition of one cell, which bounds the memory
_ROUNDING = 1e-8  # of a cell's largest energy: far more than a scan with a penalty can lose
_AT_ONCE = 2000  # configurations whose symmetry images are compared


class TooMany(Exception):
    """More orderings are below the ceiling than can be listed."""


class Shortlist:
    """The `count` lowest distinct orderings offered so far. Of equals, small cells win."""

    def __init__(self, model: Hamiltonian, count: int) -> None:
        self._model = model
        self._count = count
        self._noise = rounding_noise([model])
        self._rows: dict[Ordering, tuple[float, Ordering]] = {}

    @property
    def orderings(self) -> list[Ordering]:
        """Lowest first."""
        return [ordering for _, ordering in self._rows.values()]

    @property
    def ceiling(self) -> float:
        """Only an ordering below this can join."""
        if len(self._rows) < self._count:
            return math.inf
        return next(reversed(self._rows.values()))[0] - self._noise

    def offer(self, candidates: Iterable[tuple[float, Ordering]]) -> None:
        """Consider orderings, which must come in order of energy."""
        model = self._model
        for energy, ordering in candidates:
            if energy >= self.ceiling:
                break
            crystal = ordering = representative(model, ordering)
            if model.crystal_operations is not model.operations:
                crystal = canonical(model, ordering)
            rows = self._rows | {crystal: self._rows.get(crystal, (energy, ordering))}
            ranks = {o: (round(rows[o][0] / self._noise), len(o.occupation)) for o in rows}
            # It is replaced and never changed, as another thread reads it.
            self._rows = {o: rows[o] for o in sorted(rows, key=ranks.__getitem__)[: self._count]}


def orderings_below(
    model: Hamiltonian,
    supercell: Matrix,
    zero: Callable[[Point], float],
    ceiling: float,
    budget: Budget,
) -> Iterator[tuple[float, Ordering]]:
    """One of each class of the orderings whose primitive cell is this supercell, lowest first.

    Each comes with its energy per active site above `zero` of its composition, which is at most
    the `ceiling`. A composition whose `zero` is not finite is left out.
    """
    lattice = model.lattice
    findings = solve_cells(model, [supercell], budget)
    if not findings.complete:
        raise OutOfTime
    polynomial = None
    holds = lattice.name_index == np.arange(len(lattice.names))[:, None, None]
    found, excesses = [], []
    for counts, (lowest, ordering) in findings.best.items():
        level = zero(ordering.fractions(lattice))
        if not math.isfinite(level) or lowest - level > ceiling:
            continue
        polynomial = polynomial or fold(model, supercell)
        highest = (level + ceiling) * polynomial.size + _ROUNDING * (polynomial.span() or 1.0)
        # These sum to zero over just the configurations whose species are in the ratio `counts`.
        tallies = float(sum(counts)) * holds - np.reshape(counts, (-1, 1, 1))
        # The square of any other sum is at least 1, and so lifts its configuration above `_span`.
        squares = np.full((polynomial.size,) * 2, 2.0)
        barred = plus_quadratic(polynomial, lattice, tallies, 2 * _span(polynomial), squares)
        configurations = cell_scan(model, supercell, barred).below(
            barred.weights, min(highest, _span(polynomial)), _MOST_CONFIGURATIONS, budget
        )
        if configurations is None:
            raise TooMany
        found.append(configurations)
        excesses.append(polynomial(configurations) / polynomial.size - level)
    if not found:
        return
    configurations, excess = np.concatenate(found), np.concatenate(excesses)
    ascending = np.argsort(excess)[: np.count_nonzero(excess <= ceiling)]
    permutations = cell_permutations(model, supercell)
    seen = set()
    for start in range(0, len(ascending), _AT_ONCE):
        budget.check()
        part = ascending[start : start + _AT_ONCE]
        for n, image in zip(part, _first_images(configurations[part], permutations), strict=True):
            if (key := image.tobytes()) not in seen:
                seen.add(key)
                ordering = Ordering(supercell, image)
                if ordering.primitive() == ordering:
                    yield float(excess[n]), ordering


def _first_images(configurations: np.ndarray, permutations: np.ndarray) -> np.ndarray:
    """The lexicographically first image of each configuration."""
    first = configurations.copy()
    rows = np.arange(len(first))
    for permutation in permutations:
        image = configurations[:, permutation]
        site = (image != first).argmax(axis=1)
        earlier = image[rows, site] < first[rows, site]
        first[earlier] = image[earlier]
    return first


def _span(polynomial: Polynomial) -> float:
    """More than any configuration's energy, in absolute value."""
    return 1.001 * polynomial.span() + 1e-9
