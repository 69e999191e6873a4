"""Monomials as arrays of factors (term, factor, 5), padded with site function 0."""

from __future__ import annotations

from collections.abc import Collection
from itertools import chain

import numpy as np

from .basis import Monomial

DIGITS = 1 << np.array([48, 36, 24, 8, 0])
"""Packs a factor into one integer, whose order is that of the factors."""


def as_factors(monomials: Collection[Monomial]) -> np.ndarray:
    """Monomials as one array."""
    lengths = np.fromiter(map(len, monomials), np.int64, len(monomials))
    factors = np.zeros((len(lengths), lengths.max(initial=1), 5), dtype=np.int64)
    flat = np.fromiter(chain.from_iterable(chain.from_iterable(monomials)), np.int64)
    factors[np.arange(factors.shape[1]) < lengths[:, None]] = flat.reshape(-1, 5)
    return factors


def widen(factors: np.ndarray, order: int) -> np.ndarray:
    """The same monomials, padded to at least `order` factors."""
    return np.pad(factors, ((0, 0), (0, max(0, order - factors.shape[1])), (0, 0)))


def stack(*groups: np.ndarray) -> np.ndarray:
    """Arrays of monomials joined into one."""
    order = max(group.shape[1] for group in groups)
    return np.concatenate([widen(group, order) for group in groups])


def orders(factors: np.ndarray) -> np.ndarray:
    """The number of sites of each monomial."""
    return np.count_nonzero(factors[..., 4], axis=1)


def mean_squares(factors: np.ndarray, radices: np.ndarray) -> np.ndarray:
    """The mean square of each monomial over all configurations."""
    a = factors[..., 4]
    return np.where(a > 0, a * (a + 1) / radices[factors[..., 3]], 1.0).prod(axis=1)


def largest_values(factors: np.ndarray) -> np.ndarray:
    """The largest absolute value of each monomial."""
    return np.maximum(factors[..., 4], 1).prod(axis=1)
