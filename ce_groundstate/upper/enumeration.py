"""The distinct orderings below an energy, and the lowest few of them.

One scan of a supercell gives the lowest energy at each composition. Only a composition at which
that is below the ceiling is scanned again, to list its configurations. So the work follows the
number of orderings that are wanted, and no ordering is built just to be thrown away.

Where layers do not interact, all their stackings tie, and one stands for all.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import combinations_with_replacement

import numpy as np

from ..budget import Budget, OutOfTime
from ..minimize.polynomial import Polynomial
from ..model.basis import by_variable
from ..model.correlations import rounding_noise
from ..model.equivalence import canonical, cell_permutations, representative
from ..model.hamiltonian import Hamiltonian
from ..model.lattice import Lattice, Matrix
from ..model.ordering import Ordering, cell_count
from ..model.polytope import Point
from .fold import fold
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
    holds = lattice.name_index[:, :, None] == np.arange(len(lattice.names))
    found, excesses = [], []
    for counts, (lowest, ordering) in findings.best.items():
        level = zero(ordering.fractions(lattice))
        if not math.isfinite(level) or lowest - level > ceiling:
            continue
        polynomial = polynomial or fold(model, supercell)
        highest = (level + ceiling) * polynomial.size + _ROUNDING * (polynomial.span() or 1.0)
        # These sum to zero over just the configurations whose species are in the ratio `counts`.
        tallies = np.tile(sum(counts) * holds - np.array(counts), (cell_count(supercell), 1, 1))
        barred = _with_penalty(lattice, polynomial, tallies)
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


def _with_penalty(lattice: Lattice, polynomial: Polynomial, tallies: np.ndarray) -> Polynomial:
    """The polynomial plus a multiple of the squared sums of tallies that lifts any above `_span`.

    With t[n] the tally of site n's species, each constraint adds 2 * span times

        (sum t[n])^2 = sum t[n]^2 + 2 sum over m < n of t[m] t[n].

    That is 0 where the constraint holds, and at least 1 elsewhere.
    """
    one = polynomial.one
    site = polynomial.site_of
    cells = polynomial.size // lattice.size
    per_cell = np.moveaxis(tallies[: lattice.size], 2, 0).astype(float)
    mean, slope = (np.tile(part, cells) for part in by_variable(lattice, per_cell))
    mean_square, square = (np.tile(part, cells) for part in by_variable(lattice, per_cell**2))
    total = mean.sum(axis=1, keepdims=True)
    constant = (total**2).sum() + (mean_square - mean**2).sum()
    points = (2 * (total - mean[:, site[:-1]]) * slope + square).sum(axis=0)
    a, b = np.transpose(list(combinations_with_replacement(range(one + 1), 2)))
    a, b = (v[(site[a] != site[b]) | (a == one)] for v in (a, b))
    table = np.pad(2 * slope.T @ slope, (0, 1))
    table[:, one] = np.append(points, constant)
    width = max(2, polynomial.terms.shape[1])
    terms = np.full((len(polynomial.terms) + len(a), width), one)
    terms[: len(polynomial.terms), : polynomial.terms.shape[1]] = polynomial.terms
    terms[len(polynomial.terms) :, :2] = np.column_stack([a, b])
    weights = np.append(polynomial.weights, 2 * _span(polynomial) * table[a, b])
    return Polynomial(polynomial.radices, terms, weights)
