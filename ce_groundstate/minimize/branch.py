"""Branch and bound for up to 64 binary sites, where a scan would take too long.

With s_0 = 1 the constant, point and pair terms are a quadratic form s.Q.s. Adding a diagonal D
changes it by a constant only, and the least D that makes Q + D positive semidefinite gives

    E = |R s|^2 - trace(D) + the many-body terms,

with R lower triangular. Once the first k spins are fixed, so are the first k squares, and the
others are not negative. Many-body terms count by absolute value until their last spin is fixed.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from numba import njit, uint64

from ..budget import UNLIMITED, Budget
from .polynomial import Polynomial
from .symmetry import plain_prefix, representatives, symmetric_prefix

MOST_SITES = 64
_MOST_NODES = 2**25  # below one prefix; the checker allows more
_SECONDS_PER_NODE = 1.5e-8


class TooHard(Exception):
    """The bound cuts off too little for the search to end."""


class Branch:
    """A plan to search a binary polynomial at its own weights.

    Attributes
    ----------
    order
        The sites in the order in which they are fixed, the `prefix` first.
    triangle
        R, in that order.
    """

    def __init__(self, polynomial: Polynomial, permutations: np.ndarray) -> None:
        self.polynomial, self.permutations, size = polynomial, permutations, polynomial.size
        terms, weights = polynomial.terms, polynomial.weights
        terms = np.pad(terms, ((0, 0), (0, 1)), constant_values=size)
        many = (terms < size).sum(axis=1) > 2
        form = np.zeros((size + 1, size + 1))
        np.add.at(form, tuple((terms[~many, :2].T + 1) % (size + 1)), weights[~many] / 2)
        form += form.T
        constant = np.trace(form)
        np.fill_diagonal(form, 0)
        diagonal = _least_diagonal(form)
        form += np.diag(diagonal)

        bits, wanted = np.ones(size), min(size, max(6, min(size - 24, 20)))
        load = np.abs(form[1:, 1:]).sum(axis=1)
        if len(permutations) > 1:
            prefix, self.group = symmetric_prefix(permutations, bits, load, wanted, wanted + 4)
        else:
            prefix, self.group = plain_prefix(bits, load, wanted)
        self.prefix, self.order = prefix, _stiffest_first(form, prefix)
        backwards = np.append(self.order[::-1] + 1, 0)
        self.triangle = np.linalg.cholesky(form[np.ix_(backwards, backwards)]).T[::-1, ::-1].copy()
        self.prefixes = representatives(np.full(len(prefix), 2), self.group)

        position = np.append(np.argsort(self.order), -1)[terms[many]]
        masks = np.where(position < 0, 0, 1 << position.astype(np.uint64) % 64).sum(
            axis=1, dtype=np.uint64
        )
        last = position.max(axis=1, initial=0)
        by_last = np.argsort(last, kind="stable")
        starts = np.searchsorted(last[by_last], np.arange(size + 1))
        floor = constant - diagonal.sum() - np.abs(weights[many]).sum() + self.triangle[0, 0] ** 2
        self._search = partial(
            _search, self.triangle.T.copy(), masks[by_last], weights[many][by_last], starts, floor
        )

    def cost(self, ceiling: float) -> float:
        """About how many seconds `lowest` takes on one core, from a sample of the prefixes."""
        sample = np.random.default_rng(0).permutation(len(self.prefixes))[:200]
        nodes: list[int] = []
        for row in sample:
            nodes.append(self._search(ceiling, self.prefixes[row : row + 1])[2])
            if nodes[-1] < 0:
                return np.inf
            if sum(nodes) > _MOST_NODES:
                break
        return _SECONDS_PER_NODE * float(np.mean(nodes)) * len(self.prefixes)

    def lowest(
        self, count: int, ceiling: float, budget: Budget = UNLIMITED
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `count` lowest of the prefixes' minima that are below `ceiling`, ascending."""
        cost = self.cost(ceiling)
        if cost == np.inf:
            raise TooHard
        chunks = np.array_split(self.prefixes, min(len(self.prefixes), 1 + int(cost / 0.05)))
        found = []
        for energies, spins, nodes in budget.map(partial(self._search, ceiling), chunks):
            if nodes < 0:
                raise TooHard
            found.append((energies[energies < ceiling], spins[energies < ceiling]))
        energies, spins = map(np.concatenate, zip(*found, strict=True))
        spins = spins[np.argsort(energies)[:count]]
        configurations = np.empty((len(spins), len(self.order)), dtype=np.int8)
        configurations[:, self.order] = (
            spins[:, None] >> np.arange(len(self.order), dtype=np.uint64) & 1
        )
        return self.polynomial(configurations), configurations


def _least_diagonal(form: np.ndarray) -> np.ndarray:
    """A diagonal of nearly the least trace that makes the form positive definite.

    The mixing method solves the dual: it turns unit vectors, one
    for each spin, against their fields, whose lengths are then the diagonal.
    """
    vectors = np.random.default_rng(0).normal(size=(len(form), 12))
    for _ in range(150):
        for n, row in enumerate(form):
            field = row @ vectors + 1e-300
            vectors[n] = -field / max(np.sqrt(field @ field), 1e-300)
    diagonal = np.linalg.norm(form @ vectors, axis=1)
    lowest = np.linalg.eigvalsh(form + np.diag(diagonal))[0]
    return diagonal - lowest + 1e-6 * (diagonal.max() or 1.0)


def _stiffest_first(form: np.ndarray, prefix: np.ndarray) -> np.ndarray:
    """The prefix, then the other sites in the order that makes the early squares large.

    The factorisation runs from the last site, so it takes the smallest pivot each time.
    """
    form, free, order = form.copy(), np.setdiff1d(np.arange(len(form) - 1), prefix) + 1, []
    while len(free):
        order.append(site := free[form[free, free].argmin()])
        form -= np.outer(form[site], form[site]) / form[site, site]
        free = free[free != site]
    return np.concatenate([prefix, np.array(order[::-1], dtype=np.int64) - 1])


@njit(cache=True, nogil=True, fastmath=True)
def _search(
    columns: np.ndarray,
    masks: np.ndarray,
    weights: np.ndarray,
    starts: np.ndarray,
    floor: float,
    ceiling: float,
    prefixes: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, int]:
    """Each prefix's minimum below `ceiling` and its species as bits; the nodes, or -1 if many."""
    size, fixed = len(columns) - 1, prefixes.shape[1]
    energies, found = np.empty(len(prefixes)), np.zeros(len(prefixes), dtype=np.uint64)
    sums = np.empty((size + 1, size + 1))  # of each row of R over the spins fixed so far
    bounds, tried = np.empty(size + 1), np.zeros(size + 1, dtype=np.int64)
    for row in range(size + 1):
        sums[0, row] = columns[0, row]
    bounds[0], total = floor, 0
    for n in range(len(prefixes)):
        best, bits, level, nodes = ceiling, uint64(0), 0, 0
        tried[0] = 0
        while level >= 0:
            if tried[level] == (1 if level < fixed else 2):
                level -= 1
                continue
            species = prefixes[n, level] if level < fixed else tried[level]
            tried[level] += 1
            nodes += 1
            if nodes > _MOST_NODES:
                return energies, found, -1
            spin = 1.0 - 2 * species
            bound = (
                bounds[level] + (sums[level, level + 1] + spin * columns[level + 1, level + 1]) ** 2
            )
            if bound >= best:
                continue
            bits = bits & ~(uint64(1) << uint64(level)) | uint64(species) << uint64(level)
            for t in range(uint64(starts[level]), uint64(starts[level + 1])):
                odd = bits & masks[t]
                for shift in (32, 16, 8, 4, 2, 1):
                    odd ^= odd >> uint64(shift)
                bound += abs(weights[t]) + (-weights[t] if odd & uint64(1) else weights[t])
            if bound >= best:
                continue
            if level + 1 == size:
                best, found[n] = bound, bits
                continue
            before, after, column = sums[level], sums[level + 1], columns[level + 1]
            for row in range(uint64(level + 2), uint64(size + 1)):
                after[row] = before[row] + spin * column[row]
            level += 1
            bounds[level], tried[level] = bound, 0
        energies[n], total = best, total + nodes
    return energies, found, total
