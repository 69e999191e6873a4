"""Confirming the minimum that a block claims, by branch and bound if it is too large to scan.

For any lower triangular integer matrix R, the polynomial is |R (1, s)|^2 plus a remainder that we
compute exactly. Fixing the first k spins fixes the first k + 1 squares, and the rest are not
negative. A poor R makes the search slow, never wrong.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from numba import uint64

from ..model.kernel import compiled
from .certificate import Block
from .exact import (
    MOST_SITES,
    SAFE,
    IntegerPolynomial,
    Mapper,
    never_below,
    prefix_group,
    smallest_prefixes,
    spans,
)

_MOST_NODES = 2**27  # below one prefix, so that every call of the kernel ends
_PREFIXES_PER_CALL = 128  # up to symmetry, between two looks at the clock


def never_below_by_squares(
    polynomial: IntegerPolynomial,
    value: int,
    permutations: np.ndarray,
    prefix: int,
    mapper: Mapper,
    tallies: np.ndarray,
    triangle: np.ndarray,
) -> bool:
    """Whether every configuration whose tallies sum to at most 0 has at least this energy."""
    size = len(polynomial.radices)
    terms = polynomial.terms
    spins = polynomial.functions[1:].tolist() in ([], [[1, -1]]) and (polynomial.radices == 2).all()
    if (
        not spins
        or size > MOST_SITES
        or triangle.shape != (size + 1, size + 1)
        or np.triu(triangle, 1).any()
    ):
        raise ValueError("a block does not suit branch and bound")
    if 2 * sum(sum(map(abs, row)) ** 2 for row in triangle.tolist()) + polynomial.span() >= SAFE:
        raise ValueError("a block's squares are too large for 64-bit arithmetic")
    group = prefix_group(polynomial.radices, permutations, prefix)

    # The remainder: (1, s) . form . (1, s), which is tiny for a good R, and the many-body terms.
    form = -triangle.T @ triangle
    many = terms.sum(axis=1) > 2
    for term, weight in zip(terms[~many], polynomial.weights[~many], strict=True):
        form[tuple(np.append(np.flatnonzero(term) + 1, [0, 0])[:2])] += weight
    constant = int(np.trace(form))
    form = np.tril(form + form.T, -1)
    last = size - 1 - terms[many, ::-1].argmax(axis=1)
    masks = terms[many].astype(np.uint64) @ (np.uint64(1) << np.arange(size, dtype=np.uint64))
    masks = masks[np.argsort(last)]
    weights = polynomial.weights[many][np.argsort(last)]
    starts = np.searchsorted(np.sort(last), np.arange(size + 1))

    floor = constant + int(triangle[0, 0]) ** 2 - int(np.abs(weights).sum() + np.abs(form).sum())
    room = min(max(value, -SAFE), SAFE) - floor
    arrays = (triangle.T.copy(), form, masks, weights, starts, group, np.ascontiguousarray(tallies))
    calls = spans(2**prefix, _PREFIXES_PER_CALL * len(group))
    for answer in mapper(partial(_branch, *arrays, room), calls):
        if answer < 0:
            raise ValueError(f"a block of {size} sites is too large to check")
        if not answer:
            return False
    return True


@compiled()
def _branch(
    columns: np.ndarray,
    form: np.ndarray,
    masks: np.ndarray,
    weights: np.ndarray,
    starts: np.ndarray,
    group: np.ndarray,
    tallies: np.ndarray,
    room: int,
    span: tuple[int, int],
) -> int:
    """1 if every configuration is at least `room` above the floor, 0 if not, -1 to give up.

    The floor has every square at zero and every other term at minus its absolute value.
    """
    size = len(columns) - 1
    prefix = group.shape[1]
    rows = np.empty((size + 1, size + 1), dtype=np.int64)
    spins = np.ones(size + 1, dtype=np.int64)
    excess = np.zeros(size + 1, dtype=np.int64)
    visits = np.zeros(size + 1, dtype=np.int64)
    for row in range(size + 1):
        rows[0, row] = columns[0, row]
    for fixed in smallest_prefixes(2 * spins[:prefix] ** 2, group, span):
        down = uint64(0)
        site = 0
        visits[0] = 0
        nodes = 0
        while site >= 0:
            if visits[site] >= (1 if site < prefix else 2):
                site -= 1
                continue
            species = fixed[site] if site < prefix else visits[site]
            visits[site] = visits[site] + 1
            nodes = nodes + 1
            if nodes > _MOST_NODES:
                return -1
            spin = 1 - 2 * species
            spins[site + 1] = spin
            square = rows[site, site + 1] + spin * columns[site + 1, site + 1]
            above = excess[site] + square * square
            if above >= room:
                continue
            bit = uint64(1) << uint64(site)
            down = down | bit if species else down & ~bit
            for t in range(uint64(starts[site]), uint64(starts[site + 1])):
                parity = down & masks[t]
                for shift in (32, 16, 8, 4, 2, 1):
                    parity ^= parity >> uint64(shift)
                above += abs(weights[t]) + (-weights[t] if parity & uint64(1) else weights[t])
            if above >= room:
                continue
            if site + 1 < size:
                old = rows[site]
                new = rows[site + 1]
                column = columns[site + 1]
                for row in range(uint64(site + 2), uint64(size + 1)):
                    new[row] = old[row] + spin * column[row]
                site += 1
                excess[site] = above
                visits[site] = 0
                continue

            allowed = True
            for k in range(tallies.shape[2]):
                net = 0
                for n in range(size):
                    net += tallies[n, (1 - spins[n + 1]) // 2, k]
                allowed &= net <= 0
            for a in range(size + 1 if allowed else 0):
                for b in range(a):
                    above += abs(form[a, b]) + form[a, b] * spins[a] * spins[b]
            if allowed and above < room:
                return 0
    return 1


def confirm_minimum(
    polynomial: IntegerPolynomial, block: Block, mapper: Mapper, tallies: np.ndarray | None = None
) -> None:
    """Raise `ValueError` unless the symmetrised polynomial is nowhere below the block's claim."""
    hints = [block.permutations] + ([] if block.triangle is None else [block.triangle])
    if any(hint.dtype != np.int64 for hint in hints) or type(block.minimum) is not int:
        raise ValueError("a block's numbers are not integers")
    if tallies is None:
        tallies = np.zeros((len(block.sites), polynomial.radices.max(), 0), dtype=np.int64)
    claim = (polynomial, block.minimum, block.permutations, block.prefix, mapper, tallies)
    if block.triangle is None:
        holds = never_below(*claim)
    else:
        holds = never_below_by_squares(*claim, block.triangle)
    if not holds:
        raise ValueError("a block has a configuration below its claimed minimum")
