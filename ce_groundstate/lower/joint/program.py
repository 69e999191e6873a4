"""The joint relaxation as one convex program.

    minimise    c.y
    subject to  A y in K        the moment matrix is semidefinite, and no probability is negative
                E y = (1, 0, ...)   the empty correlation is 1, and the composition's equations hold

y has one correlation for each orbit of monomials in orthonormal site functions. Every ordering of
the infinite lattice gives such a y, so the minimum is a lower bound. The matrix A'A is diagonal.

In orthonormal site functions, a block's probabilities are an orthogonal transform of its
correlations: the Kronecker product of one small matrix for each site.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from functools import cache

import numpy as np

from ...model.basis import as_factors, largest_values, mean_squares, pack, stack
from ...model.hamiltonian import Hamiltonian
from ...model.kernel import compiled
from ...model.symmetry import Operation
from ..orbits import (
    images,
    keys_of_terms,
    linear_terms,
    orbit_keys,
    point_monomials,
    variables_of,
)
from .moments import PRECISION, MomentMatrix, orthonormal_functions

Block = tuple[tuple[int, ...], ...]
"""Sites (i, j, k, p), those with the fewest species first."""

_LARGEST_FACTOR = 36  # rows of a Kronecker factor: larger wastes work, and smaller wastes calls

_WEIGHT, _WEIGHT_POWER = 60.0, -0.3
"""A block of n configurations is weighted by 60 n^-0.3 against the moment matrix."""

_EVEN_ODDS = 0.1
"""Mixed into the species' frequencies for a block's merit. With more, merit goes to the large
energies of species that the facet lacks, which every block has."""


def as_block(model: Hamiltonian, sites: np.ndarray) -> Block:
    """The `Block` of these sites."""
    order = np.argsort(model.lattice.radices[sites[:, 3]], kind="stable")
    return tuple(map(tuple, sites[order].tolist()))


class Tables:
    """The linear map from correlations to the probabilities of blocks [block, site, 4].

    All have the same numbers of species, site by site. Of the configurations that a block's
    symmetry relates, only the first is kept. `keys` and `metric` are as for a `MomentMatrix`.
    """

    def __init__(self, model: Hamiltonian, blocks: np.ndarray) -> None:
        self.blocks = blocks
        self.radices = radices = tuple(model.lattice.radices[blocks[0, :, 3]].tolist())
        self._size = size = int(np.prod(radices))
        # An index names a configuration, and also a monomial: one function on each site.
        least = _least_images(radices, _symmetries(model, blocks))
        named = (least + size * np.arange(len(blocks))[:, None]).ravel()
        first_images = named == np.arange(len(named))
        self._kept, which = np.flatnonzero(first_images), (first_images.cumsum() - 1)[named]
        self._copies = np.bincount(which)
        self.length = len(self._kept)
        self._block, index = np.divmod(self._kept, size)
        self.starts = np.searchsorted(self._block, np.arange(len(blocks)))
        self._transposed = (index * len(blocks) + self._block).astype(np.uint32)
        self._kept = self._kept.astype(np.uint32)

        variables = variables_of(blocks.reshape(-1, 4), model.lattice.radices)
        counts = np.tile(radices, len(blocks)) - 1
        first = (np.cumsum(counts) - counts).reshape(len(blocks), -1)
        functions = np.transpose(np.unravel_index(index, radices))
        terms = np.where(functions > 0, first[self._block] + functions - 1, len(variables) - 1)
        keys = keys_of_terms(terms, variables, model.operations)
        self.keys, orbit = np.unique(keys, return_inverse=True)
        self._orbits = orbit[which].reshape(len(blocks), size).astype(np.uint32)
        self._orbits_transposed = self._orbits.T.ravel()

        weight = _WEIGHT * size**_WEIGHT_POWER
        self.metric = weight**2 * np.bincount(orbit, self._copies)
        self._scale = (weight * np.sqrt(self._copies / size)).astype(PRECISION)

    @property
    def monomial_keys(self) -> np.ndarray:
        """The orbit of each monomial [block, monomial]."""
        return self.keys[self._orbits]

    def apply(self, correlations: np.ndarray, out: np.ndarray) -> None:
        """Write the scaled probabilities for these correlations."""
        table = _take(correlations, self._orbits_transposed)
        for factor in _factors(self.radices):  # each moves its sites from first axis to last
            table = table.reshape(len(factor), -1).T @ factor
        np.multiply(_take(table.ravel(), self._kept), self._scale, out=out)

    def adjoint(self, vector: np.ndarray) -> np.ndarray:
        """The transpose of `apply`."""
        table = np.zeros(self._orbits.size, dtype=PRECISION)
        _add_at(table, self._transposed, vector * self._scale)
        for factor in _factors(self.radices):
            table = table.reshape(len(factor), -1).T @ factor.T
        return _add_at(np.zeros(len(self.keys), PRECISION), self._orbits.ravel(), table.ravel())

    def least(self, dual: np.ndarray) -> float:
        """A lower bound on the product of a vector with the probabilities of any ordering."""
        return float(self._minima(dual).sum())

    def energies(self, dual: np.ndarray) -> np.ndarray:
        """Energies [block, configuration], none negative, that average to that less `least`."""
        table = np.zeros(self._orbits.shape)
        excess = self._energies(dual) - self._minima(dual)[self._block]
        table.flat[self._kept] = excess * self._copies
        return table

    def merits(self, dual: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """Each block's mean energy, if its sites have these [sublattice, species] at random."""
        table = self.energies(dual)
        for radix, sites in zip(self.radices, self.blocks.transpose(1, 0, 2), strict=True):
            table = frequencies[sites[:, 3], None, :radix] @ table.reshape(len(table), radix, -1)
        return table.ravel()

    def _energies(self, dual: np.ndarray) -> np.ndarray:
        return dual.astype(float) * self._scale * self._size / self._copies

    def _minima(self, dual: np.ndarray) -> np.ndarray:
        return np.minimum.reduceat(self._energies(dual), self.starts)


@compiled()
def _take(values: np.ndarray, indices: np.ndarray) -> np.ndarray:
    out = np.empty(len(indices), dtype=values.dtype)
    for n in range(len(indices)):
        out[n] = values[indices[n]]
    return out


@compiled()
def _add_at(sums: np.ndarray, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
    for n in range(len(indices)):
        sums[indices[n]] += values[n]
    return sums


@cache
def _factors(radices: tuple[int, ...]) -> list[np.ndarray]:
    """The transform's Kronecker factors, each for a few neighbouring sites."""
    factors = [np.ones((1, 1))]
    for radix in radices:
        if len(factors[-1]) * radix > _LARGEST_FACTOR:
            factors.append(np.ones((1, 1)))
        factors[-1] = np.kron(factors[-1], orthonormal_functions(radix))
    return [factor.astype(PRECISION) for factor in factors]


def _symmetries(model: Hamiltonian, blocks: np.ndarray) -> np.ndarray:
    """A row for each map that keeps a block: the block's index, then how its sites are permuted."""
    moved = images(blocks, [Operation.identity(model.lattice.size), *model.operations])
    moved[..., :3] -= moved[..., :3].min(axis=2, keepdims=True)
    codes = pack(moved)
    matches = codes[..., None] == codes[0, :, None]
    maps, kept = np.nonzero(matches.any(axis=3).all(axis=2))
    return np.unique(np.column_stack([kept, matches[maps, kept].argmax(axis=2)]), axis=0)


def _least_images(radices: tuple[int, ...], symmetries: np.ndarray) -> np.ndarray:
    """For each block and configuration, the first that the block's `_symmetries` make of it."""
    indices = np.arange(np.prod(radices), dtype=np.int32).reshape(radices)
    least = np.repeat(indices[None], symmetries[-1, 0] + 1, axis=0)
    for block, *permutation in symmetries.tolist():
        np.minimum(least[block], indices.transpose(permutation), out=least[block])
    return least.reshape(len(least), -1)


class Program:
    """The parts of the program that depend on no chemical potential. Energies are per site.

    Attributes
    ----------
    cones, spans
        The moment matrix, then the tables, and where each lies in a vector A y.
    places
        Where each block lies in such a vector.
    keys
        The orbit of each correlation.
    costs, empty
        c without chemical potentials, and the y of a random alloy, whose only entry is the first 1.
    inverse_metric
        The diagonal of the inverse of A'A, or 0 for a correlation that no cone holds.
    unheld
        How far the terms that no cone holds can lower the energy.
    """

    def __init__(self, model: Hamiltonian, moments: MomentMatrix, blocks: Iterable[Block]) -> None:
        self.model, lattice = model, model.lattice
        alike = defaultdict(list)
        for block in dict.fromkeys(blocks):
            alike[tuple(len(lattice.species[site[3]]) for site in block)].append(block)
        self.moments = moments
        self.tables = [Tables(model, np.array(group)) for group in alike.values()]
        self.cones: list[MomentMatrix | Tables] = [self.moments, *self.tables]
        ends = np.cumsum([cone.length for cone in self.cones])
        self.spans = [slice(end - c.length, end) for c, end in zip(self.cones, ends, strict=True)]
        self.length = int(ends[-1])
        self.places: dict[Block, slice] = {}
        for group, tables, span in zip(alike.values(), self.tables, self.spans[1:], strict=True):
            edges = [*(span.start + tables.starts).tolist(), span.stop]
            self.places.update(zip(group, map(slice, edges, edges[1:]), strict=False))

        points = point_monomials(lattice)
        monomials = stack(as_factors([()]), points, model.factors)
        own = orbit_keys(monomials, model.operations)
        self.keys = keys = np.unique(np.concatenate([own, *(cone.keys for cone in self.cones)]))
        self._indices = [np.searchsorted(keys, cone.keys).astype(np.uint32) for cone in self.cones]
        metric = np.zeros(len(keys))
        for cone, indices in zip(self.cones, self._indices, strict=True):
            metric[indices] += cone.metric
        self.inverse_metric = np.divide(1, metric, out=np.zeros(len(keys)), where=metric > 0)

        orbits = np.searchsorted(keys, own)
        norms = np.sqrt(mean_squares(monomials, lattice.radices)) / lattice.size
        linear = 1 + len(points)
        self._linear = orbits[:linear], norms[:linear]
        self.empty = np.bincount(orbits[:1], minlength=len(keys)).astype(float)
        self.costs = np.bincount(orbits[linear:], model.coefficients * norms[linear:], len(keys))
        ranges = np.abs(model.coefficients) * largest_values(model.factors) / lattice.size
        self.unheld = float(ranges[metric[orbits[linear:]] == 0].sum())

    def linear(self, by_species: np.ndarray) -> np.ndarray:
        """The vector whose product with y is that of `by_species` with the fractions."""
        orbits, norms = self._linear
        terms = linear_terms(self.model.lattice, by_species)
        return np.bincount(orbits, terms * norms, len(self.costs))

    def apply(self, correlations: np.ndarray) -> np.ndarray:
        """A y."""
        out, correlations = np.empty(self.length, PRECISION), correlations.astype(PRECISION)
        for cone, indices, span in zip(self.cones, self._indices, self.spans, strict=True):
            cone.apply(_take(correlations, indices), out[span])
        return out

    def adjoint(self, vector: np.ndarray) -> np.ndarray:
        """A' v."""
        total = np.zeros(len(self.costs), PRECISION)
        for cone, indices, span in zip(self.cones, self._indices, self.spans, strict=True):
            _add_at(total, indices, cone.adjoint(vector[span]))
        return total

    def merits(self, dual: np.ndarray, correlations: np.ndarray) -> dict[Block, float]:
        """How much of the bound rests on each block, where the correlations are these."""
        radices = self.model.lattice.radices
        points = np.split(correlations[self._linear[0][1:]], np.cumsum(radices - 1)[:-1])
        frequencies = np.zeros((len(radices), radices.max()))
        for row, radix, point in zip(frequencies, radices, points, strict=True):
            shares = np.append(1, point) @ orthonormal_functions(radix)
            row[:radix] = ((1 - _EVEN_ODDS) * shares.clip(0, radix) + _EVEN_ODDS) / radix
        pairs = zip(self.tables, self.spans[1:], strict=True)
        merits = np.concatenate([tables.merits(dual[span], frequencies) for tables, span in pairs])
        return dict(zip(self.places, merits.tolist(), strict=True))

    def least(self, dual: np.ndarray) -> float:
        """A lower bound on the product of any vector with the A y of an ordering."""
        return sum(c.least(dual[span]) for c, span in zip(self.cones, self.spans, strict=True))
