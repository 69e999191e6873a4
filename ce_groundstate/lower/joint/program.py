"""The joint relaxation as one convex program.

    minimise    c.y
    subject to  A y in K        the moment matrix is semidefinite, and no probability is negative
                E y = (1, 0, ...)   the empty correlation is 1, and the composition's equations hold

y has one correlation for each orbit of monomials in orthonormal site functions. Every ordering of
the infinite lattice gives such a y, so the minimum is a lower bound. The matrix A'A is diagonal.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from ...model.basis import as_factors, largest_values, mean_squares, stack
from ...model.hamiltonian import Hamiltonian
from ..orbits import linear_terms, orbit_keys, point_monomials
from .moments import PRECISION, MomentMatrix
from .tables import Tables


class Program:
    """The parts of the program that depend on no chemical potential. Energies are per site.

    Attributes
    ----------
    cones, spans
        The moment matrix, then the tables, and where each lies in a vector A y.
    costs, empty
        c without chemical potentials, and the y of a random alloy, whose only entry is the first 1.
    inverse_metric
        The diagonal of the inverse of A'A, or 0 for a correlation that no cone holds.
    unheld
        How far the terms that no cone holds can lower the energy.
    """

    def __init__(
        self, model: Hamiltonian, ball: np.ndarray, pairs: np.ndarray, blocks: Iterable[np.ndarray]
    ) -> None:
        self.model, lattice = model, model.lattice
        alike = defaultdict(list)
        for block in blocks:
            block = block[np.argsort(lattice.radices[block[:, 3]], kind="stable")]
            alike[tuple(lattice.radices[block[:, 3]])].append(block)
        self.moments = MomentMatrix(model, ball, pairs)
        self.tables = [Tables(model, np.array(group)) for group in alike.values()]
        self.cones: list[MomentMatrix | Tables] = [self.moments, *self.tables]
        ends = np.cumsum([cone.length for cone in self.cones])
        self.spans = [slice(end - c.length, end) for c, end in zip(self.cones, ends, strict=True)]
        self.length = int(ends[-1])

        points = point_monomials(lattice)
        monomials = stack(as_factors([()]), points, model.factors)
        own = orbit_keys(monomials, model.operations)
        keys = np.unique(np.concatenate([own, *(cone.keys for cone in self.cones)]))
        self._indices = [np.searchsorted(keys, cone.keys) for cone in self.cones]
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
            cone.apply(correlations.take(indices), out[span])
        return out

    def adjoint(self, vector: np.ndarray) -> np.ndarray:
        """A' v."""
        total = np.zeros(len(self.costs))
        for cone, indices, span in zip(self.cones, self._indices, self.spans, strict=True):
            total[indices] += cone.adjoint(vector[span])
        return total

    def least(self, dual: np.ndarray) -> float:
        """A lower bound on the product of any vector with the A y of an ordering."""
        return sum(c.least(dual[span]) for c, span in zip(self.cones, self.spans, strict=True))
