"""The depth-first search of `tree.py`. Sites are numbered in the order in which they are fixed."""

from __future__ import annotations

import numpy as np
from numba import uint64

from ..model.kernel import compiled
from .cell_energy import FRACTION_BITS

UNFIXED = -1

_WORK_PER_CALL = 2**26  # additions, which take some hundredths of a second
_WORK_PER_NODE = 32
_MOST_LEAVES = 1024  # in one call
_HUGE_ROOT = 2**31  # its square is above any room, and would overflow


@compiled()
def descend(
    first: np.ndarray,
    start: np.ndarray,
    columns: np.ndarray,
    tallies: np.ndarray,
    allowance: np.ndarray,
    tables: tuple[np.ndarray, ...],
    symmetry: tuple[np.ndarray, ...],
    room: int,
    prefixes: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The completions of some prefixes whose squares and tables sum to less than `room`.

    Parameters
    ----------
    first, start, columns
        Each site's first variable, and the `Squares`.
    tallies, allowance
        The tallies up to each site must sum to at most its allowance.
    tables
        The first table that each site completes; each table's sites, their strides and its offset;
        and the energies, none of which is negative.
    symmetry
        The first comparison that each site completes; each one's permutation and length; and the
        permutations.

    Returns
    -------
    tuple
        The completions, their sums, and prefixes for what there was no time to search.
    """
    first_table, members, strides, offsets, energies = tables
    first_test, tested, lengths, permutations = symmetry
    size = len(first) - 1
    roots = np.empty((size + 1, len(start)), dtype=np.int64)
    for row in range(len(start)):
        roots[0, row] = start[row]
    in_use = np.zeros(size + 1, dtype=np.int64)  # species 0 changes no root, and shares a row
    sums = np.zeros(size + 1, dtype=np.int64)
    counts = np.zeros((size + 1, tallies.shape[2]), dtype=np.int64)
    tried = np.zeros(size + 1, dtype=np.int64)
    species = np.zeros(size, dtype=np.int8)
    leaves = np.empty((_MOST_LEAVES, size), dtype=np.int8)
    leaf_sums = np.empty(_MOST_LEAVES, dtype=np.int64)
    found = 0
    work = 0
    for number in range(len(prefixes)):
        prefix, fixed = prefixes[number], np.int64(0)
        for n in range(size):
            fixed += prefix[n] != UNFIXED
        site = np.int64(0)  # a literal would have `_untried` compiled twice
        tried[0] = 0
        while site >= 0:
            if tried[site] == (1 if site < fixed else first[site + 1] - first[site] + 1):
                site -= 1
                continue
            if site >= fixed and (work > _WORK_PER_CALL or found == _MOST_LEAVES):
                rest = _untried(prefixes[number + 1 :], first, species, tried, fixed, site)
                return leaves[:found], leaf_sums[:found], rest
            if found == _MOST_LEAVES:
                return leaves[:found], leaf_sums[:found], prefixes[number:]
            s = prefix[site] if site < fixed else tried[site]
            tried[site] += 1
            species[site] = s
            work += _WORK_PER_NODE

            total = sums[site]
            old = in_use[site]
            variable = first[site] + s - 1
            for row in range(uint64(first[site]), uint64(first[site + 1])):
                root = roots[old, row] + (columns[variable, row] if s else 0)
                whole = abs(root) >> FRACTION_BITS
                if whole >= _HUGE_ROOT or total >= room:
                    total = room
                    break
                fraction = abs(root) - (whole << FRACTION_BITS)
                total += whole * whole + (2 * whole * fraction >> FRACTION_BITS)
            if total >= room:
                continue

            allowed = True
            for k in range(uint64(tallies.shape[2])):
                counts[site + 1, k] = counts[site, k] + tallies[site, s, k]
                allowed &= counts[site + 1, k] <= allowance[site, k]
            if not allowed:
                continue

            for t in range(uint64(first_table[site]), uint64(first_table[site + 1])):
                entry = offsets[t]
                for k in range(uint64(members.shape[1])):
                    entry += strides[t, k] * species[uint64(members[t, k])]
                total += energies[uint64(entry)]
                work += members.shape[1]
                if total >= room:
                    break
            if total >= room:
                continue

            # Of a set of symmetry images, only the first in dictionary order is completed.
            for t in range(uint64(first_test[site]), uint64(first_test[site + 1])):
                for n in range(uint64(lengths[t])):
                    image = species[uint64(permutations[tested[t], n])]
                    if image != species[n]:
                        allowed = image > species[n]
                        break
                work += 4
                if not allowed:
                    break
            if not allowed:
                continue

            if site + 1 == size:
                for n in range(size):
                    leaves[found, n] = species[n]
                leaf_sums[found] = total
                found += 1
                continue
            site += 1
            sums[site] = total
            tried[site] = 0
            in_use[site] = site if s else old
            if s:
                for row in range(uint64(first[site]), uint64(len(start))):
                    roots[site, row] = roots[old, row] + columns[variable, row]
                work += len(start) - first[site]
    return leaves[:found], leaf_sums[:found], prefixes[:0]


@compiled()
def _untried(
    later: np.ndarray,
    first: np.ndarray,
    species: np.ndarray,
    tried: np.ndarray,
    fixed: int,
    last: int,
) -> np.ndarray:
    """The `later` prefixes, and one for each branch that is still open along the present path."""
    count = len(later)
    for site in range(fixed, last + 1):
        count += first[site + 1] - first[site] + 1 - tried[site]
    prefixes = np.empty((count, len(species)), dtype=np.int8)
    for row in range(len(later)):
        for n in range(len(species)):
            prefixes[row, n] = later[row, n]
    row = len(later)
    for site in range(fixed, last + 1):
        for s in range(tried[site], first[site + 1] - first[site] + 1):
            for n in range(len(species)):
                prefixes[row, n] = species[n] if n < site else UNFIXED
            prefixes[row, site] = s
            row += 1
    return prefixes
