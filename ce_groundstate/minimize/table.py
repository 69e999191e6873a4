"""Every energy of a small polynomial at once, where planning a `Scan` would cost more."""

from __future__ import annotations

import numpy as np

from ..model.kernel import compiled
from .polynomial import Polynomial

MOST_BITS = 14
"""log2 of the largest table, which still fits the cache."""


def every_energy(polynomial: Polynomial) -> np.ndarray:
    """The energy of each configuration, with the last site changing fastest."""
    return _table(polynomial.terms, polynomial.weights, polynomial.radices, polynomial.functions)


def lowest_by_group(polynomial: Polynomial, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lowest energy and configuration of each group.

    `groups` numbers the group of each configuration from 0, in the order of `every_energy`.
    """
    return _lowest_by_group(every_energy(polynomial), polynomial.radices, groups)


@compiled()
def _table(
    terms: np.ndarray, weights: np.ndarray, radices: np.ndarray, functions: np.ndarray
) -> np.ndarray:
    """Put each weight at its function indices, then turn one axis at a time into species."""
    offsets = [0]
    stride = 1
    for radix in radices:
        stride *= radix
    table = np.zeros(stride)
    spare = np.empty(stride)
    for radix in radices:
        stride //= radix
        for a in range(1, radix):
            offsets.insert(len(offsets) - 1, a * stride)
    for t in range(len(terms)):
        entry = 0
        for variable in terms[t]:
            entry += offsets[variable]
        table[entry] += weights[t]

    for radix in radices:  # the first axis becomes the last, so all of them end where they began
        rest = len(table) // radix
        for s in range(radix):
            for n in range(rest):
                total = 0.0
                for a in range(radix):
                    total += functions[a, s] * table[a * rest + n]
                spare[n * radix + s] = total
        table, spare = spare, table
    return table


@compiled()
def _lowest_by_group(
    table: np.ndarray, radices: np.ndarray, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    best = np.zeros(groups.max() + 1, dtype=np.int64) - 1
    for entry in range(len(groups)):
        if best[groups[entry]] < 0 or table[entry] < table[best[groups[entry]]]:
            best[groups[entry]] = entry
    configurations = np.empty((len(best), len(radices)), dtype=np.int8)
    for g in range(len(best)):
        entry = best[g]
        for site in range(len(radices) - 1, -1, -1):
            entry, configurations[g, site] = divmod(entry, radices[site])
    return table[best], configurations
