"""Site functions, and polynomials written in them.

One basis serves the whole package: the Helmert contrasts. On a site with m species, function
a = 1 .. m-1 is 1 for the species below a, -a for species a, and 0 above it. They are integers,
centred and orthogonal, and on a binary site the only one is the spin (+1, -1).

Many monomials are held as an array of factors (term, factor, 5), padded with site function 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from fractions import Fraction
from functools import cache, reduce
from itertools import chain
from operator import mul

import numpy as np

from .lattice import Lattice

Factor = tuple[int, int, int, int, int]
"""A site (i, j, k, p) and the index a >= 1 of a site function."""

Monomial = tuple[Factor, ...]
"""A product of site functions on different sites. The empty one is the constant."""

_ZERO_SHARE = 1e-12  # shares are ratios of small numbers, so a smaller one is a rounded zero

HASH = np.random.default_rng(0).integers(2**64, size=5, dtype=np.uint64).view(np.int64)
"""Random multipliers: ``factor @ HASH`` is a 64-bit hash that is linear in the cell."""


@cache
def site_functions(radix: int) -> np.ndarray:
    """The matrix whose entry [a, s] is function a at species s. Row 0 is the constant."""
    functions = np.tril(np.ones((radix, radix), dtype=np.int64), -1) - np.diag(np.arange(radix))
    functions[0] = 1
    functions.setflags(write=False)
    return functions


@cache
def dual_functions(radix: int) -> np.ndarray:
    """The matrix that takes a site's values, by species, to coefficients of `site_functions`."""
    functions = site_functions(radix)
    return functions / (functions**2).sum(axis=1, keepdims=True)


@cache
def product_shares(largest: int, basis: Callable[[int], np.ndarray] = site_functions) -> np.ndarray:
    """shares[m, a, b, c]: how much of function c the product of a and b holds, for m species.

    The `basis` must be orthogonal.
    """
    shares = np.zeros((largest + 1, largest, largest, largest))
    for m in range(2, largest + 1):
        functions = basis(m)
        duals = functions.T / (functions**2).sum(axis=1)
        shares[m, :m, :m, :m] = (functions[:, None] * functions) @ duals
    return np.where(np.abs(shares) > _ZERO_SHARE, shares, 0.0)


def anchor(factors: Iterable[tuple[int, ...]]) -> Monomial:
    """The one translate of a monomial whose first factor lies in the cell at the origin."""
    ordered = sorted(factors)
    if not ordered:
        return ()
    x, y, z = ordered[0][:3]
    return tuple([(i - x, j - y, k - z, p, a) for i, j, k, p, a in ordered])


def expand_table(table: np.ndarray) -> np.ndarray:
    """Coefficients, by function index, of a cluster's energies given by species index."""
    for axis, radix in enumerate(table.shape):
        table = np.moveaxis(np.tensordot(dual_functions(radix), table, (1, axis)), 0, axis)
    return table


def expand_exactly(values: Sequence[int | float | Fraction]) -> list[Fraction]:
    """`expand_table` for one site, without rounding."""
    ratios = [value.as_integer_ratio() for value in values]
    common = math.lcm(*(d for _, d in ratios))
    integers = [n * (common // d) for n, d in ratios]
    return [
        Fraction(sum(map(mul, function, integers)), common * sum(map(mul, function, function)))
        for function in site_functions(len(values)).tolist()
    ]


def by_variable(lattice: Lattice, by_species: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values [..., p, s] as each sublattice's mean, and coefficients on one cell's variables."""
    sites = [
        by_species[..., p, :radix] @ dual_functions(int(radix)).T
        for p, radix in enumerate(lattice.radices)
    ]
    means = np.stack([site[..., 0] for site in sites], axis=-1)
    return means, np.concatenate([site[..., 1:] for site in sites], axis=-1)


def largest_value(monomial: Monomial) -> int:
    """The largest absolute value that a monomial takes."""
    return math.prod([factor[4] for factor in monomial])


def as_factors(monomials: Collection[Monomial]) -> np.ndarray:
    """Monomials as one array."""
    lengths = np.fromiter(map(len, monomials), np.int64, len(monomials))
    factors = np.zeros((len(lengths), lengths.max(initial=1), 5), dtype=np.int64)
    flat = np.fromiter(chain.from_iterable(chain.from_iterable(monomials)), np.int64)
    factors[np.arange(factors.shape[1]) < lengths[:, None]] = flat.reshape(-1, 5)
    return factors


def stack(*groups: np.ndarray) -> np.ndarray:
    """Arrays of monomials joined into one."""
    order = max(group.shape[1] for group in groups)
    return np.vstack([np.pad(g, ((0, 0), (0, order - g.shape[1]), (0, 0))) for g in groups])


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


def pack(rows: np.ndarray) -> np.ndarray:
    """One integer for each row (..., k): equal only for equal rows, and in the same order."""
    flat = rows.reshape(-1, rows.shape[-1])
    low = flat.min(axis=0, initial=0)
    try:
        codes = np.ravel_multi_index(tuple((flat - low).T), flat.max(axis=0, initial=0) - low + 1)
    except ValueError:  # their range does not fit in one integer
        codes = np.unique(flat, axis=0, return_inverse=True)[1]
    return np.reshape(codes, rows.shape[:-1])


def _on_each_site(tables: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Tables [table, entry], the last site fastest, with each site's index times its matrix."""
    values = tables.T
    for matrix in matrices:  # each moves its site from the first axis to the last
        values = values.reshape(len(matrix), -1).T @ matrix
    return values.reshape(tables.shape)


def energies_from(coefficients: np.ndarray, radices: Sequence[int]) -> np.ndarray:
    """Tables with these coefficients [table, monomial], each shifted to a minimum of 0."""
    energies = _on_each_site(coefficients, [site_functions(m) for m in radices])
    return energies - energies.min(axis=1, keepdims=True)


def coefficients_from(energies: np.ndarray, radices: Sequence[int]) -> np.ndarray:
    """The inverse of `energies_from`, in floating point, with a constant of 0."""
    coefficients = _on_each_site(energies, [dual_functions(m).T for m in radices])
    coefficients[:, 0] = 0
    return coefficients


def size_bits(radices: Sequence[int]) -> np.ndarray:
    """For each monomial of some sites, the sum over its functions a of log2(a), rounded down."""
    bits = [[max(a.bit_length() - 1, 0) for a in range(m)] for m in radices]
    return reduce(np.add.outer, bits, np.zeros((), dtype=np.int64)).ravel()
