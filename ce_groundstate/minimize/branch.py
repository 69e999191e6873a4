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
from numba import uint64

from ..budget import UNLIMITED, Budget
from ..model.kernel import compiled
from .polynomial import Polynomial
from .symmetry import plain_prefix, representatives, symmetric_prefix

MOST_SITES = 64  # a configuration is the bits of one integer
_MOST_NODES = 2**25  # below one prefix; the checker allows more
_SECONDS_PER_NODE = 1.5e-8  # on one core; it only steers estimates
_SAMPLED_PREFIXES = 200  # for an estimate that costs little beside the search
_CHUNK_SECONDS = 0.05  # between two looks at the clock

# The prefixes are listed in memory, and the bound does its work on the sites after them.
_SHORTEST_PREFIX = 6
_LONGEST_PREFIX = 20
_FREE_SITES = 24
_PREFIX_SLACK = 4  # further sites, so that a whole orbit of the symmetry fits

_MIXING_RANK = 12  # above sqrt(2 n) for n = 65 vectors, so the low rank loses nothing
_MIXING_SWEEPS = 150  # the diagonal is then shifted to be valid, so they need not converge
_DEFINITE_MARGIN = 1e-6  # of the largest diagonal entry, so that the Cholesky factor exists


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
        self.polynomial = polynomial
        self.permutations = permutations
        size = polynomial.size
        terms = polynomial.terms
        weights = polynomial.weights
        terms = np.pad(terms, ((0, 0), (0, 1)), constant_values=size)
        many = (terms < size).sum(axis=1) > 2
        form = np.zeros((size + 1, size + 1))
        np.add.at(form, tuple((terms[~many, :2].T + 1) % (size + 1)), weights[~many] / 2)
        form += form.T
        constant = np.trace(form)
        np.fill_diagonal(form, 0)
        diagonal = _least_diagonal(form)
        form += np.diag(diagonal)

        bits = np.ones(size)
        wanted = min(size, max(_SHORTEST_PREFIX, min(size - _FREE_SITES, _LONGEST_PREFIX)))
        load = np.abs(form[1:, 1:]).sum(axis=1)
        if len(permutations) > 1:
            most = wanted + _PREFIX_SLACK
            prefix, self.group = symmetric_prefix(permutations, bits, load, wanted, most)
        else:
            prefix, self.group = plain_prefix(bits, load, wanted)
        self.prefix = prefix
        self.order = _stiffest_first(form, prefix)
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
        sample = np.random.default_rng(0).permutation(len(self.prefixes))[:_SAMPLED_PREFIXES]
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
        pieces = min(len(self.prefixes), 1 + int(cost / _CHUNK_SECONDS))
        chunks = np.array_split(self.prefixes, pieces)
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

    The dual problem is to minimise sum Q[i, j] v[i].v[j] over unit vectors, one for each spin. The
    mixing method (P.-W. Wang, W.-C. Chang and J. Z. Kolter, arXiv:1706.00476) repeats

        v[i] <- -g[i] / |g[i]|,  with the field g[i] = sum over j of Q[i, j] v[j],

    and at its fixed point the diagonal is D[i] = |g[i]|.
    """
    vectors = np.random.default_rng(0).normal(size=(len(form), _MIXING_RANK))
    for _ in range(_MIXING_SWEEPS):
        for n, row in enumerate(form):
            field = row @ vectors + 1e-300
            vectors[n] = -field / max(np.sqrt(field @ field), 1e-300)
    diagonal = np.linalg.norm(form @ vectors, axis=1)
    lowest = np.linalg.eigvalsh(form + np.diag(diagonal))[0]
    return diagonal - lowest + _DEFINITE_MARGIN * (diagonal.max() or 1.0)


def _stiffest_first(form: np.ndarray, prefix: np.ndarray) -> np.ndarray:
    """The prefix, then the other sites in the order that makes the early squares large.

    The factorisation runs from the last site, so it takes the smallest pivot each time.
    """
    form = form.copy()
    free = np.setdiff1d(np.arange(len(form) - 1), prefix) + 1
    order = []
    while len(free):
        site = free[form[free, free].argmin()]
        order.append(site)
        form -= np.outer(form[site], form[site]) / form[site, site]
        free = free[free != site]
    return np.concatenate([prefix, np.array(order[::-1], dtype=np.int64) - 1])


@compiled(fastmath=True)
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
    size = len(columns) - 1
    fixed = prefixes.shape[1]
    energies = np.empty(len(prefixes))
    found = np.zeros(len(prefixes), dtype=np.uint64)
    sums = np.empty((size + 1, size + 1))  # of each row of R over the spins fixed so far
    bounds = np.empty(size + 1)
    tried = np.zeros(size + 1, dtype=np.int64)
    for row in range(size + 1):
        sums[0, row] = columns[0, row]
    bounds[0] = floor
    total = 0
    for n in range(len(prefixes)):
        best = ceiling
        bits = uint64(0)
        level = 0
        nodes = 0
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
            root = sums[level, level + 1] + spin * columns[level + 1, level + 1]
            bound = bounds[level] + root**2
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
                best = bound
                found[n] = bits
                continue
            before = sums[level]
            after = sums[level + 1]
            column = columns[level + 1]
            for row in range(uint64(level + 2), uint64(size + 1)):
                after[row] = before[row] + spin * column[row]
            level += 1
            bounds[level] = bound
            tried[level] = 0
        energies[n] = best
        total = total + nodes
    return energies, found, total
