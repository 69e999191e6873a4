"""Many fits on one lattice. An ordering's correlations give its energy in all of them at once."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np

from .basis import site_functions
from .ewald import coulomb_energy
from .factors import as_factors, pack
from .hamiltonian import Hamiltonian
from .ordering import Ordering

_NOISE_OF_SCALE = 1e-10  # relative to the interactions,
_NOISE_OF_SUM = 1e-14  # and no less than the error of summing the terms


def rounding_noise(models: Sequence[Hamiltonian], most: float = math.inf) -> float:
    """The difference of energies per site that is put down to rounding, up to `most` if it can."""
    wanted = min(_NOISE_OF_SCALE * max(model.scale for model in models), most)
    total = max(np.abs(model.coefficients).sum() + abs(model.ewald) for model in models)
    least = _NOISE_OF_SUM * float(total) / models[0].lattice.size
    return max(wanted, least, 1e-300)  # above zero even with no terms


class ModelStack:
    """The coefficients of several models, on all the monomials that any of them has.

    Attributes
    ----------
    coefficients
        One row for each model. The last column is the factor on the Ewald energy.
    noise
        Energies per active site that are closer than this differ by rounding alone.
    """

    def __init__(self, models: Sequence[Hamiltonian]) -> None:
        self.lattice = models[0].lattice
        monomials = {monomial for model in models for monomial in model.terms}
        self._monomials = sorted(monomials, key=lambda monomial: (len(monomial), monomial))
        self.coefficients = np.array(
            [[*(model.terms.get(m, 0.0) for m in self._monomials), model.ewald] for model in models]
        )
        self.noise = rounding_noise(models)

        factors = as_factors(self._monomials)
        flat = factors.reshape(-1, 5)
        _, first, columns = np.unique(pack(flat), return_index=True, return_inverse=True)
        self._variables = flat[first]
        self._columns = columns.reshape(factors.shape[:2]).T

    def energies(self, ordering: Ordering) -> np.ndarray:
        """The energy in each fit, in eV per active site and in floating point."""
        functions = site_functions(int(self.lattice.radices.max())).astype(float)
        species = ordering.translates(self._variables[:, :4])
        values = functions[self._variables[:, 4], species].T.copy()
        products = reduce(np.multiply, (values[column] for column in self._columns))
        correlations = products.sum(axis=1) / len(ordering.occupation)
        has_ewald = self.coefficients[:, -1].any()
        coulomb = coulomb_energy(self.lattice, ordering) if has_ewald else 0.0
        return self.coefficients @ np.append(correlations, coulomb)

    def distances(self, coefficients: np.ndarray) -> np.ndarray:
        """How much each fit differs from a row of coefficients. A constant does not count."""
        counts = np.array([*map(bool, self._monomials), True])
        return np.linalg.norm((self.coefficients - coefficients)[:, counts], axis=1)

    @cached_property
    def mean(self) -> Hamiltonian:
        """The model whose energies are the means over the fits."""
        return self._model(self.coefficients.mean(axis=0))

    @cached_property
    def generic(self) -> Hamiltonian:
        """A model with just the symmetry that all fits share. In `mean`, terms may cancel."""
        weights = np.random.default_rng(0).dirichlet(np.ones(len(self.coefficients)))
        return self._model(weights @ self.coefficients)

    def _model(self, coefficients: np.ndarray) -> Hamiltonian:
        *values, ewald = coefficients.tolist()
        terms = {m: value for m, value in zip(self._monomials, values, strict=True) if value}
        return Hamiltonian(self.lattice, terms, ewald)
