"""Showing, in integers, that no configuration of a finite polynomial is below a value.

This shares no code with the search that found the value. Each term is a row of function indices,
one for each site, into a table of integer site functions whose row 0 is the constant 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numba import uint64

from ..model.kernel import compiled
from ..model.work import spend
from . import cost

Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
"""Like the built-in `map`. A caller may pass one that uses threads or gives up after a time."""

MOST_BITS = 42
"""log2 of the most configurations, up to symmetry, that a certificate may ask us to scan."""

SAFE = 2**61
"""No sum in a kernel can overflow while the absolute values of its terms add up to less."""

MOST_SITES = 64
"""In one block or supercell."""

MOST_ENTRIES = 2 * 10**8
"""In the array of a polynomial's terms, at one byte each."""

MOST_FUNCTIONS = 255
"""A term names each site's function in one byte."""

_MOST_SPECIES = 127  # a prefix names each site's species in one signed byte
_MOST_PART_BITS = 28  # log2 of the configurations of the prefix, and of the sites after it
_MOST_PERMUTATIONS = 2000  # the test that they form a group takes every pair
_ROUNDING = 1e-9  # relative; above what summing `MOST_ENTRIES` floats pairwise can lose
_MOST_ROWS = 2**19  # of a scan's table, at 512 bytes each
_MOST_CALLS = 2**19  # of a kernel, for one block

# The rest sets the speed of a scan, and cannot change its answer.
_LANES = 64  # prefixes side by side, so that the inner loops use vector instructions
_WORK_PER_CALL = 2**20  # steps of a lane between two looks at the clock
_MOST_BATCHES = 4096  # of `_LANES` prefixes in one call, which holds them all in memory
_BOUND_FROM = 12  # free sites; a bound on more rarely cuts them off

# Trying the bound costs time, so a level tries it only while it has credit. Each visit earns 1.
_CREDIT_FOR_CUT = 24
_DEBIT_FOR_MISS = 12
_MOST_CREDIT = 256  # so that a level soon rests once its bound stops cutting


@dataclass(frozen=True)
class IntegerPolynomial:
    """The sum over t of weights[t] * prod over sites n of functions[terms[t, n], species[n]]."""

    radices: np.ndarray
    functions: np.ndarray
    terms: np.ndarray
    weights: np.ndarray

    def span(self) -> int:
        """The sum of the terms' largest absolute values, rounded up. It must be `SAFE`."""
        largest = np.maximum(np.abs(self.functions).max(axis=1), 1).astype(float)
        sizes = np.abs(self.weights.astype(float))
        with np.errstate(over="ignore", invalid="ignore"):
            for column in self.terms.T if largest.max() > 1 else ():
                sizes *= largest[column]
            total = sizes.sum() * (1 + _ROUNDING)
        if not total < SAFE:
            raise ValueError("the weights are too large for 64-bit arithmetic")
        return int(total) + 1

    def plus(self, terms: np.ndarray, weights: np.ndarray) -> IntegerPolynomial:
        """This polynomial and more terms, with like terms merged."""
        spend(cost.rows(len(self.terms) + len(terms)))
        terms = np.ascontiguousarray(np.concatenate([self.terms, terms]), dtype=np.uint8)
        weights = np.concatenate([self.weights, weights])
        IntegerPolynomial(self.radices, self.functions, terms, weights).span()
        rows = terms.view(np.dtype((np.void, terms.shape[1]))).ravel()
        _, first, same = np.unique(rows, return_index=True, return_inverse=True)
        sums = np.zeros(len(first), dtype=np.int64)
        np.add.at(sums, same, weights)
        return IntegerPolynomial(
            self.radices, self.functions, terms[first][sums != 0], sums[sums != 0]
        )

    def summed_over(self, permutations: np.ndarray) -> IntegerPolynomial:
        """The sum of the images under a group, which that group therefore leaves unchanged."""
        size = len(self.radices)
        if (
            len(permutations) > _MOST_PERMUTATIONS
            or len(permutations) * self.terms.size > MOST_ENTRIES
            or len(self.functions) > MOST_FUNCTIONS
            or self.radices.max() > _MOST_SPECIES
        ):
            raise ValueError("a block has too many terms, permutations or species")
        spend(cost.group(permutations, self.terms))
        members = {row.tobytes() for row in permutations}
        if (
            not members
            or permutations.shape[1:] != (size,)
            or (np.sort(permutations, axis=1) != np.arange(size)).any()
            or (self.radices[permutations] != self.radices).any()
            or len(members) < len(permutations)
            or any(row.tobytes() not in members for g in permutations for row in permutations[:, g])
        ):
            raise ValueError("a block's permutations are not a group of symmetries")
        images = self.terms.astype(np.uint8)[:, permutations].reshape(-1, size)
        nothing = IntegerPolynomial(self.radices, self.functions, images[:0], self.weights[:0])
        return nothing.plus(images, np.repeat(self.weights, len(permutations)))


def never_below(
    polynomial: IntegerPolynomial,
    value: int,
    permutations: np.ndarray,
    prefix: int,
    mapper: Mapper,
    tallies: np.ndarray,
) -> bool:
    """Whether every configuration has at least this energy.

    The polynomial is `summed_over` the group of `permutations`, which must leave the tallies
    unchanged too. With tallies[site, species, k], only configurations whose sums are at most 0
    for every k count.
    """
    radices = polynomial.radices
    group = prefix_group(radices, permutations, prefix)
    bits = np.log2(radices)
    if bits[prefix:].sum() > _MOST_PART_BITS or bits.sum() - np.log2(len(group)) > MOST_BITS:
        raise ValueError(f"a block of {len(radices)} sites is too large to check")
    value = min(max(value, -SAFE), SAFE)
    kernel = partial(_scan, polynomial.terms, polynomial.weights, polynomial.functions)
    kernel = partial(kernel, radices, *_plan(polynomial, prefix), group)
    kernel = partial(kernel, np.ascontiguousarray(tallies), value)
    total = int(np.prod(radices[:prefix]))
    leaves = int(np.prod(radices[prefix:]))
    batches = len(group) * _WORK_PER_CALL // (leaves + len(polynomial.terms))
    step = _LANES * min(max(1, batches), _MOST_BATCHES)
    return all(mapper(kernel, spans(total, step)))


def spans(total: int, step: int) -> list[tuple[int, int]]:
    """The numbers below `total` in runs of `step`: one call of a kernel each."""
    if total > step * _MOST_CALLS:
        raise ValueError("a block has too many configurations to check")
    spend(cost.spans(total, step))
    return [(n, min(n + step, total)) for n in range(0, total, step)]


def prefix_group(radices: np.ndarray, permutations: np.ndarray, prefix: int) -> np.ndarray:
    """The permutations that keep the first `prefix` sites together, as they act on those."""
    if not 0 < prefix <= len(radices) or np.log2(radices[:prefix]).sum() > _MOST_PART_BITS:
        raise ValueError("a block's prefix does not fit it, or is too long to check")
    together = permutations[(permutations[:, :prefix] < prefix).all(axis=1), :prefix]
    return np.ascontiguousarray(np.unique(together, axis=0))


@compiled()
def smallest_prefixes(radices: np.ndarray, group: np.ndarray, span: tuple[int, int]) -> np.ndarray:
    """The prefixes numbered in `span` that no symmetry makes smaller. They cover the others."""
    kept = np.empty((span[1] - span[0], len(radices)), dtype=np.int8)
    count = 0
    for number in range(span[0], span[1]):
        digits = kept[count]
        rest = number
        smallest = True
        for site in range(len(radices) - 1, -1, -1):
            digits[site] = rest % radices[site] if radices[site] > 2 else rest & 1
            rest = rest // radices[site] if radices[site] > 2 else rest >> 1
        for g in range(len(group)):
            site = 0
            while site < len(radices) - 1 and digits[group[g, site]] == digits[site]:
                site += 1
            if digits[group[g, site]] < digits[site]:
                smallest = False
                break
        count += smallest
    return kept[:count]


def _plan(polynomial: IntegerPolynomial, prefix: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The table row of each term, the steps, and where each site's steps start.

    A row holds the coefficient of one monomial of the sites that are still free. Row 0 is zero.
    For each site, the steps first list the rows, as (row, largest value), the constant first.
    They then fix the site, as (new row, old row, row to add to it, function to multiply by).
    """
    largest = np.abs(polynomial.functions).max(axis=1).tolist()
    free = len(polynomial.radices) - prefix
    spend(cost.rows(len(polynomial.terms)))
    rows = {bytes(free): 1}
    term_rows = [
        rows.setdefault(term.tobytes(), len(rows) + 1) for term in polynomial.terms[:, prefix:]
    ]
    used = len(rows) + 1
    steps: list[tuple[int, int, int, int]] = []
    starts = []
    for left in range(free, -1, -1):
        if used + len(rows) > _MOST_ROWS:
            raise ValueError("a block has too many terms to check")
        spend(cost.rows(len(rows)))
        begin = len(steps)
        steps.append((rows[bytes(left)], 0, 0, 0))
        for monomial, row in rows.items() if left <= _BOUND_FROM else ():
            if any(monomial):
                steps.append((row, math.prod(map(largest.__getitem__, monomial)), 0, 0))
        starts.append((begin, len(steps)))
        following = {
            monomial[1:]: row for monomial, row in rows.items() if left and not monomial[0]
        }
        for monomial, row in rows.items():
            if left and monomial[0]:
                steps.append((used, following.get(monomial[1:], 0), row, monomial[0]))
                following[monomial[1:]] = used
                used += 1
        rows = following
    starts.append((len(steps), used))
    return np.array(term_rows, dtype=np.int64), np.array(steps), np.array(starts)


@compiled()
def _scan(
    terms: np.ndarray,
    weights: np.ndarray,
    functions: np.ndarray,
    radices: np.ndarray,
    term_rows: np.ndarray,
    steps: np.ndarray,
    starts: np.ndarray,
    group: np.ndarray,
    tallies: np.ndarray,
    value: int,
    span: tuple[int, int],
) -> bool:
    """`never_below` for the prefixes numbered in `span`, 64 at a time."""
    prefix = group.shape[1]
    width = uint64(_LANES)
    depth = len(radices) - prefix
    memory = np.empty(starts[-1, 1] * _LANES + 8, dtype=np.int64)
    table = memory[(64 - np.int64(memory.ctypes.data) % 64) // 8 :]  # aligned, for speed
    prefixes = smallest_prefixes(radices[:prefix], group, span)
    low = np.empty(_LANES, dtype=np.int64)
    values = np.empty((prefix, len(functions), _LANES), dtype=np.int64)
    net = np.empty((tallies.shape[2], _LANES), dtype=np.int64)
    species = np.zeros(depth + 1, dtype=np.int64)
    credit = np.zeros(depth + 1, dtype=np.int64)

    for batch in range(0, len(prefixes), _LANES):
        table.fill(0)
        net.fill(0)
        for site in range(prefix):
            for lane in range(_LANES):
                s = prefixes[min(batch + lane, len(prefixes) - 1), site]
                for f in range(len(functions)):
                    values[site, f, lane] = functions[f, s]
                for k in range(len(net)):
                    net[k, lane] += tallies[site, s, k]
        for t in range(len(terms)):
            low.fill(weights[t])
            for site in range(prefix):
                if terms[t, site]:
                    factors = values[site, terms[t, site]]
                    for n in range(width):
                        low[n] *= factors[n]
            row = uint64(term_rows[t]) * width
            for n in range(width):
                table[row + n] += low[n]

        level = 0
        while level >= 0:
            first = uint64(starts[level, 0])
            folds = uint64(starts[level, 1])
            descend = level < depth
            if not descend or (species[level] == 0 and depth - level <= _BOUND_FROM):
                credit[level] += 1
                if not descend or credit[level] > 0:
                    # The least energy that the free sites could give; with none left, the energy.
                    row = uint64(steps[first, 0]) * width
                    for n in range(width):
                        low[n] = table[row + n]
                    for step in range(first + uint64(1), folds):
                        row = uint64(steps[step, 0]) * width
                        largest = steps[step, 1]
                        for n in range(width):
                            low[n] -= largest * abs(table[row + n])
                    for k in range(0 if descend else len(net)):
                        limit = 0
                        for site in range(depth):
                            limit -= tallies[prefix + site, species[site], k]
                        for n in range(width):
                            low[n] = low[n] if net[k, n] <= limit else value
                    below = 0
                    for n in range(width):
                        below += low[n] < value
                    if below and not descend:
                        return False
                    descend = below > 0
                    earned = -_DEBIT_FOR_MISS if descend else _CREDIT_FOR_CUT
                    credit[level] = min(credit[level] + earned, _MOST_CREDIT)
            if descend:
                for step in range(folds, uint64(starts[level + 1, 0])):
                    new = uint64(steps[step, 0]) * width
                    old = uint64(steps[step, 1]) * width
                    row = uint64(steps[step, 2]) * width
                    factor = functions[steps[step, 3], species[level]]
                    for n in range(width):
                        table[new + n] = table[old + n] + factor * table[row + n]
                level += 1
            else:
                level -= 1
                while level >= 0 and species[level] == radices[prefix + level] - 1:
                    species[level] = 0
                    level -= 1
                species[max(level, 0)] += level >= 0
    return True
