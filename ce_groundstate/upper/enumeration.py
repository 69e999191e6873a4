"""The distinct orderings below an energy, and the lowest few of them.

One scan of a supercell gives the lowest energy at each composition. Only a composition at which
that is below the ceiling is scanned again, to list its configurations. So the work follows the
number of orderings that are wanted, and no ordering is built just to be thrown away.

Where layers do not interact, all their stackings tie, and one stands for all.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Generic, TypeVar

import numpy as np

from ..budget import Budget, OutOfTime
from ..minimize.polynomial import Polynomial
from ..model.equivalence import cell_permutations, first_images
from ..model.hamiltonian import Hamiltonian
from ..model.lattice import Matrix
from ..model.ordering import Ordering
from ..model.polytope import Point
from .fold import fold, plus_quadratic
from .search import cell_scan, solve_cells

Item = TypeVar("Item")

_MOST_CONFIGURATIONS = 500_000  # at one composition of one cell, which bounds the memory
_ROUNDING = 1e-8  # of a cell's largest energy: far more than a scan with a penalty can lose
_AT_ONCE = 2000  # configurations whose symmetry images are compared


class TooMany(Exception):
    """More orderings are below the ceiling than can be listed."""


class Shortlist(Generic[Item]):
    """The `count` lowest orderings offered so far, one of each class.

    Energies within the `noise` are equal. Of equals, the least `size` wins, and then the first.

    Attributes
    ----------
    rows
        Their energies and the orderings, lowest first. The list is replaced and never changed, as
        other threads read it.
    """

    def __init__(self, count: int, noise: float, size: Callable[[Item], int]) -> None:
        self.count = count
        self._noise = noise
        self._size = size
        self._by_class: dict[Hashable, tuple[float, int, tuple[float, Item]]] = {}
        self.rows: list[tuple[float, Item]] = []

    def ceiling(self, joined: int = 0) -> float:
        """Only an ordering below this can join, after so many lower ones have."""
        last = self.count - 1 - joined
        if last < 0:
            return -math.inf
        return self.rows[last][0] - self._noise if last < len(self.rows) else math.inf

    def offer(self, candidates: Iterable[tuple[float, Hashable, Item]]) -> bool:
        """Consider (energy, class, ordering), in order of energy. Say whether any joined."""
        known, new, joined = self._by_class, {}, 0
        try:
            for energy, name, item in candidates:
                if energy >= self.ceiling(joined):
                    break
                if name in new or (name in known and known[name][2][0] <= energy + self._noise):
                    continue
                new[name] = round(energy / self._noise), self._size(item), (energy, item)
                joined += name not in known
        finally:  # the time may run out between two candidates
            if new:
                ranked = sorted((known | new).items(), key=lambda entry: entry[1][:2])
                self._by_class = dict(ranked[: self.count])
                self.rows = [row for *_, row in self._by_class.values()]
        return bool(new)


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
        for n, image in zip(part, first_images(configurations[part], permutations), strict=True):
            if (key := image.tobytes()) not in seen:
                seen.add(key)
                ordering = Ordering(supercell, image)
                if ordering.primitive() == ordering:
                    yield float(excess[n]), ordering


def _span(polynomial: Polynomial) -> float:
    """More than any configuration's energy, in absolute value."""
    return 1.001 * polynomial.span() + 1e-9
