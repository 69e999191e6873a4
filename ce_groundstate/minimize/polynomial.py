"""A polynomial in the site functions of finitely many sites: the paper's Eq. 3."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..model.basis import site_functions
from ..model.kernel import compiled

MOST_TABLE_BITS = 14
"""log2 of the largest table of `every_energy`. It fits the cache, and costs less than a `Scan`."""


@dataclass(frozen=True, eq=False)
class Polynomial:
    """The energy of a configuration, which gives each site a species index.

    A *variable* is one site function of one site. They are numbered site by site, and the number
    after the last, `one`, stands for the constant 1.

    Attributes
    ----------
    radices
        The number of species on each site.
    terms
        One row of variables for each term, padded at the end with `one`. No site is repeated.
    weights
        The coefficient of each term.
    """

    radices: np.ndarray
    terms: np.ndarray
    weights: np.ndarray

    @property
    def size(self) -> int:
        """The number of sites."""
        return len(self.radices)

    @cached_property
    def first(self) -> np.ndarray:
        """Each site's first variable, followed by `one`."""
        return first_variables(self.radices)

    @property
    def one(self) -> int:
        """The variable that pads `terms`."""
        return int(self.first[-1])

    @cached_property
    def site_of(self) -> np.ndarray:
        """The site of each variable. That of `one` is `size`."""
        return np.repeat(np.arange(self.size + 1), np.append(self.radices - 1, 1))

    @cached_property
    def function_of(self) -> np.ndarray:
        """The site function of each variable. That of `one` is 0."""
        return np.append(np.arange(self.one) - self.first[self.site_of[:-1]] + 1, 0)

    @cached_property
    def functions(self) -> np.ndarray:
        """`site_functions` for the largest radix, which holds those of the others too."""
        return site_functions(int(self.radices.max())).astype(float)

    @property
    def bits(self) -> float:
        """log2 of the number of configurations."""
        return float(np.log2(self.radices).sum())

    def span(self) -> float:
        """No configuration's energy is further from zero than this."""
        return float(
            np.abs(self.weights) @ np.maximum(self.function_of[self.terms], 1).prod(axis=1)
        )

    def with_weights(self, weights: np.ndarray) -> Polynomial:
        """The same terms with other coefficients."""
        return Polynomial(self.radices, self.terms, weights)

    def values(self, configurations: np.ndarray) -> np.ndarray:
        """The value of each variable (rows) in each configuration (columns)."""
        species = configurations.T[self.site_of % self.size]
        return np.ascontiguousarray(self.functions[self.function_of[:, None], species])

    def __call__(self, configurations: np.ndarray) -> np.ndarray:
        """The energy of each row of `configurations`."""
        together = np.zeros(len(self.terms), dtype=np.int64)
        return sum_terms(self.terms, self.weights, together, 1, self.values(configurations))[0]

    def random(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Uniformly drawn configurations."""
        return generator.integers(0, self.radices, (count, self.size)).astype(np.int8)


def first_variables(radices: np.ndarray) -> np.ndarray:
    """Each site's first variable, followed by the number of variables."""
    return np.concatenate([[0], np.cumsum(radices - 1)])


@compiled(fastmath=True)
def sum_terms(
    terms: np.ndarray, weights: np.ndarray, groups: np.ndarray, count: int, values: np.ndarray
) -> np.ndarray:
    """sums[g, c] = sum over the terms t of group g of weights[t] * prod(values[terms[t], c])."""
    one = values.shape[0] - 1
    width = values.shape[1]
    sums = np.zeros((count, width))
    product = np.empty(width)
    for t in range(len(terms)):
        weight = weights[t]
        head = values[terms[t, 0]]
        for c in range(width):
            product[c] = weight * head[c]
        for k in range(1, terms.shape[1]):
            if terms[t, k] == one:
                break
            row = values[terms[t, k]]
            for c in range(width):
                product[c] *= row[c]
        total = sums[groups[t]]
        for c in range(width):
            total[c] += product[c]
    return sums


def every_energy(polynomial: Polynomial) -> np.ndarray:
    """The energy of each configuration, with the last site changing fastest."""
    return _table(polynomial.terms, polynomial.weights, polynomial.radices, polynomial.functions)


def lowest_by_group(polynomial: Polynomial, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lowest energy and configuration of each group.

    `groups` numbers the group of each configuration from 0, in the order of `every_energy`.
    """
    table = every_energy(polynomial)
    best = np.full(groups.max() + 1, -1)
    _find_lowest(table, groups, best)
    configurations = np.array(np.unravel_index(best, polynomial.radices), dtype=np.int8)
    return table[best], np.ascontiguousarray(configurations.T)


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
def _find_lowest(table: np.ndarray, groups: np.ndarray, best: np.ndarray) -> None:
    for entry in range(len(groups)):
        if best[groups[entry]] < 0 or table[entry] < table[best[groups[entry]]]:
            best[groups[entry]] = entry
