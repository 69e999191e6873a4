"""Skipping configurations that a permutation of the sites makes equivalent."""

from __future__ import annotations

import numpy as np

from ..model.kernel import compiled

_ATTEMPTS = 16  # the whole group, then random subgroups, whose orbits are smaller
_MOST_GENERATORS = 3  # of such a subgroup; more would mostly give the whole group again
_MOST_BITS_SHORT = 3  # a prefix any shorter than wanted leaves too long a suffix
_HALVING_EXCESS = 2  # bits beyond those wanted at which a prefix counts as half as good
_ROUNDING_BITS = 0.4  # a site of three or more species may overshoot by this much


def symmetric_prefix(
    permutations: np.ndarray, bits: np.ndarray, priority: np.ndarray, wanted: float, most: float
) -> tuple[np.ndarray, np.ndarray]:
    """Sites to fix first, worth about `wanted` bits, that many of the permutations keep together.

    Returns the sites and the distinct ways in which those permutations reorder them. The larger
    that group, the fewer of their configurations have to be searched.
    """
    generator = np.random.default_rng(0)
    size = permutations.shape[1]
    best: tuple[float, np.ndarray, np.ndarray] | None = None
    for attempt in range(1 if len(permutations) <= 2 else _ATTEMPTS):
        chosen = permutations
        if attempt:
            count = 1 + attempt % _MOST_GENERATORS
            chosen = permutations[generator.integers(len(permutations), size=count)]
        label = np.arange(size)
        while not np.array_equal(label, lower := np.minimum(label, label[chosen].min(axis=0))):
            label = lower
        orbits = [np.flatnonzero(label == first) for first in np.unique(label)]
        orbits.sort(key=lambda orbit: (-len(orbit), -priority[orbit].sum()))
        prefix = np.zeros(0, dtype=np.int64)
        for orbit in orbits:
            used = bits[prefix].sum()
            if used < wanted and used + bits[orbit].sum() <= (wanted + 1 if used else most):
                prefix = np.append(prefix, orbit)
        if bits[prefix].sum() < wanted - _MOST_BITS_SHORT:
            continue
        group = acting_on(permutations, prefix)
        # A longer prefix than wanted leaves less work to share the cost of fixing it.
        score = len(group) / (1 + 2 ** (bits[prefix].sum() - wanted - _HALVING_EXCESS))
        if best is None or score > best[0]:
            best = score, prefix, group
        if len(group) == len(permutations) and bits[prefix].sum() <= wanted + 1:
            break
    if best is None:
        return plain_prefix(bits, priority, wanted)
    return best[1:]


def plain_prefix(
    bits: np.ndarray, priority: np.ndarray, wanted: float
) -> tuple[np.ndarray, np.ndarray]:
    """`symmetric_prefix` with no symmetry."""
    order = np.argsort(-priority, kind="stable")
    count = np.searchsorted(np.cumsum(bits[order]), wanted + _ROUNDING_BITS, side="right")
    prefix = order[: max(1, count)]
    return prefix, np.arange(len(prefix))[None]


def acting_on(permutations: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """The distinct permutations of `sites`, by position among them, that keep them together."""
    position = np.full(permutations.shape[1], -1)
    position[sites] = np.arange(len(sites))
    moved = position[permutations[:, sites]]
    return np.unique(moved[(moved >= 0).all(axis=1)], axis=0)


@compiled()
def representatives(radices: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Every configuration that none of the permutations makes lexicographically smaller."""
    size = len(radices)
    total = 1
    for radix in radices:
        total *= radix
    kept = np.empty((total, size), dtype=np.int8)
    digits = np.zeros(size, dtype=np.int8)
    count = 0
    for _ in range(total):
        smallest = True
        for g in range(len(group)):
            site = 0
            while site < size and digits[group[g, site]] == digits[site]:
                site += 1
            if site < size and digits[group[g, site]] < digits[site]:
                smallest = False
                break
        if smallest:
            for site in range(size):
                kept[count, site] = digits[site]
            count += 1
        for site in range(size - 1, -1, -1):
            digits[site] += 1
            if digits[site] < radices[site]:
                break
            digits[site] = 0
    return kept[:count].copy()
