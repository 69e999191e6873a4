"""The energies of many orderings in many models on one lattice, by way of their correlations."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np

from .basis import as_factors, pack, site_functions
from .ewald import coulomb_form, site_charges
from .hamiltonian import Hamiltonian
from .lattice import Matrix
from .ordering import Ordering, site_index, sites_of

_NOISE_OF_SCALE = 1e-10  # relative to the interactions,
_NOISE_OF_SUM = 1e-14  # and no less than the error of summing the terms
_NOISE_OF_TOLERANCE = 0.02  # what is put down to rounding must be too small to cost a proof
_BATCH = 2**22  # entries of an array for a batch of orderings
_CHUNK = 2**16  # entries of a product of site functions, which then stays within the cache


def rounding_noise(models: Sequence[Hamiltonian], tolerance: float = math.inf) -> float:
    """Energies per site that are closer than this are the same. A proof gives its `tolerance`."""
    wanted = min(_NOISE_OF_SCALE * max(m.scale for m in models), _NOISE_OF_TOLERANCE * tolerance)
    total = max(np.abs(model.coefficients).sum() + abs(model.ewald) for model in models)
    least = _NOISE_OF_SUM * float(total) / models[0].lattice.size
    return max(wanted, least, 1e-300)  # above zero even with no terms


def displaces(excess: Any, more_sites: Any, noise: float) -> Any:
    """Whether an ordering beats another, given its excess energy and sites, or arrays of those.

    Of two that tie, the one in the smaller cell is kept, or else the first.
    """
    return (excess < -noise) | ((excess < noise) & (more_sites < 0))


class Correlator:
    """Several models, on all the monomials that any of them has. It works in floating point."""

    def __init__(self, models: Sequence[Hamiltonian]) -> None:
        from scipy.sparse import csr_array

        self.lattice = models[0].lattice
        monomials = {monomial for model in models for monomial in model.terms}
        self._monomials = sorted(monomials, key=lambda monomial: (len(monomial), monomial))
        place = {monomial: n for n, monomial in enumerate(self._monomials)}
        rows = np.repeat(range(len(models)), [len(model.terms) for model in models])
        places = np.array([place[m] for model in models for m in model.terms], dtype=int)
        values = np.concatenate([model.coefficients for model in models])
        self._terms = csr_array((values, (rows, places)), shape=(len(models), len(place)))
        self._ewald = np.array([model.ewald for model in models])

        factors = as_factors(self._monomials)
        flat = factors.reshape(-1, 5)
        _, first, columns = np.unique(pack(flat), return_index=True, return_inverse=True)
        self._variables = flat[first]
        self._columns = columns.reshape(factors.shape[:2]).T

    def correlations(self, orderings: Sequence[Ordering]) -> np.ndarray:
        """``[ordering, model]``: the energy in eV per active site. The supercells may differ."""
        by_supercell = defaultdict(list)
        for n, ordering in enumerate(orderings):
            by_supercell[ordering.supercell].append(n)
        energies = np.empty((len(orderings), len(self._ewald)))
        for supercell, members in by_supercell.items():
            translates = self._variables[:, None, :4] + sites_of(supercell, 1)
            sites = site_index(supercell, self.lattice.size, translates)
            step = 1 + _BATCH // max(sites.size, len(self._monomials), 1)
            for start in range(0, len(members), step):
                batch = members[start : start + step]
                occupations = np.array([orderings[n].occupation for n in batch])
                energies[batch] = self._batch(supercell, sites, occupations)
        return energies

    def _batch(self, supercell: Matrix, sites: np.ndarray, occupations: np.ndarray) -> np.ndarray:
        """The same in one supercell. ``sites[variable, cell]`` is a place in an occupation."""
        size = self.lattice.size
        functions = site_functions(int(self.lattice.radices.max())).astype(float)
        values = functions[self._variables[:, 4, None, None], occupations.T[sites]]
        sums = np.empty((len(self._monomials), len(occupations)))
        step = 1 + _CHUNK // occupations.size * size
        for some in (slice(start, start + step) for start in range(0, len(sums), step)):
            products = reduce(np.multiply, (values[column[some]] for column in self._columns))
            sums[some] = np.einsum("mco->mo", products)  # over the cells
        totals = (self._terms @ sums).T
        if self._ewald.any():
            constant, field, pairs = coulomb_form(self.lattice, supercell)
            q = site_charges(self.lattice)[sites_of(supercell, size)[:, 3], occupations]
            totals += np.outer(constant + (q * (field + q @ pairs / 2)).sum(axis=1), self._ewald)
        return totals / occupations.shape[1]

    def combination(self, weights: np.ndarray) -> Hamiltonian:
        """The sum of the models, each times its weight."""
        values = (self._terms.T @ weights).tolist()
        terms = {m: value for m, value in zip(self._monomials, values, strict=True) if value}
        return Hamiltonian(self.lattice, terms, float(weights @ self._ewald))


class ModelStack(Correlator):
    """The models of an ensemble.

    Attributes
    ----------
    coefficients
        One row for each model. The last column is the factor on the Ewald energy.
    noise
        Energies per active site that are closer than this differ by rounding alone.
    """

    def __init__(self, models: Sequence[Hamiltonian]) -> None:
        super().__init__(models)
        self.coefficients = np.column_stack([self._terms.toarray(), self._ewald])
        self.noise = rounding_noise(models)

    def energies(self, ordering: Ordering) -> np.ndarray:
        """The energy in each model, in eV per active site."""
        return self.correlations([ordering])[0]

    def distances(self, coefficients: np.ndarray) -> np.ndarray:
        """How much each fit differs from a row of coefficients. A constant does not count."""
        counts = np.array([*map(bool, self._monomials), True])
        return np.linalg.norm((self.coefficients - coefficients)[:, counts], axis=1)

    @cached_property
    def mean(self) -> Hamiltonian:
        """The model whose energies are the means over the fits."""
        return self.combination(np.full(len(self._ewald), 1 / len(self._ewald)))

    @cached_property
    def generic(self) -> Hamiltonian:
        """A model with just the symmetry that all fits share. In `mean`, terms may cancel."""
        return self.combination(np.random.default_rng(0).dirichlet(np.ones(len(self._ewald))))
