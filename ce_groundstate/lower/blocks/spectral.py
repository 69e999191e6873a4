"""The spectral part: a sum of squares of linear forms over a large region.

With v the vector of 1 and the region's site functions, v.X.v >= 0 for any positive semidefinite
X. This part carries the pairs that are too long for any block. Its dual is the statement that
the covariance matrix of the region's site functions is positive semidefinite, which on the infinite
lattice says that the structure factor is nowhere negative.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from ...model.basis import mean_squares, product_shares
from ...model.hamiltonian import Hamiltonian
from ...proof.certificate import Squares
from ..orbits import keys_of_terms, move_variables, multiply_out, stabiliser, variables_of
from ..shapes import centres, nearest_sites, shell_ends, sites_for_every_pair

_MOST_FLOPS = 1e9  # in one Newton step
_MOST_VARIABLES = 450  # site functions; the checker multiplies out every pair of them
_FEWEST_SITES = 4
_FLOPS_POWER = 8  # a larger block's part may cost `spare` to this power times as much
_SAME_EIGENVALUE = 1e-7  # random eigenvalues that differ at all differ by far more


class SpectralPart:
    """The quadratic forms in (1, variables) of a region, split by its symmetry.

    Attributes
    ----------
    keys
        The point and pair orbits that occur in the region.
    bases
        One matrix of linear forms for each irreducible representation. A part is the sum of
        ``v @ basis @ X @ basis.T @ v`` over them, each with its own X >= 0.
    moments
        For each basis, the matrices whose products with X give the part's constant and then
        its total coefficient on each orbit.
    """

    def __init__(self, model: Hamiltonian, sites: np.ndarray) -> None:
        radices = model.lattice.radices
        self.operations = model.operations
        self.variables = variables_of(sites, radices)
        rows, columns, terms, values = _products(self.variables, radices)
        keys = keys_of_terms(terms, self.variables, model.operations)
        constant = ~self.variables[terms, 4].any(axis=1)
        self.keys = np.unique(keys[~constant])
        orbit = np.where(constant, 0, np.searchsorted(self.keys, keys) + 1)

        generator = np.random.default_rng(0)
        size = len(self.variables)
        typical = np.zeros((size, size))  # a moment matrix with random correlations
        np.add.at(typical, (rows, columns), values * generator.random(len(self.keys) + 1)[orbit])
        permutations = stabiliser(sites, model.operations)[0]
        permutations = move_variables(permutations, radices[sites[:, 3]])
        unit = mean_squares(self.variables[:, None], radices)[:, None] ** -0.5
        self.bases = [unit * basis for basis in _irreducible(permutations, typical, generator)]

        self.moments = [np.zeros((len(self.keys) + 1, *[b.shape[1]] * 2)) for b in self.bases]
        by_orbit = np.split(np.argsort(orbit), np.cumsum(np.bincount(orbit))[:-1])
        for basis, stack in zip(self.bases, self.moments, strict=True):
            for matrix, entries in zip(stack, by_orbit, strict=True):
                matrix[:] = (basis[rows[entries]].T * values[entries]) @ basis[columns[entries]]

    def squares(self, gram: list[np.ndarray], energy: float, exponent: int, loss: float) -> Squares:
        """The part with these X, in units of `energy` eV, rounded to lose well under `loss` eV."""
        forms = np.hstack(
            [b @ np.linalg.cholesky(x) for b, x in zip(self.bases, gram, strict=True)]
        )
        forms = np.roll(forms.T, 1, axis=1)  # a certificate has the constant first
        forms = forms * np.sqrt(energy / len(self.operations))
        # A step changes the product of two columns by up to its half times their sums of sizes.
        sizes = np.append(1, self.variables[:-1, 4])
        error = len(self.operations) * (np.abs(forms).sum(axis=0) @ sizes) * sizes.sum()
        digits = min(math.frexp(2 * error / loss)[1], exponent) if loss else exponent
        integers = np.frompyfunc(round, 1, 1)(np.ldexp(forms, digits)) << exponent - digits
        return Squares(self.variables[:-1], integers, self.operations)


@lru_cache(maxsize=8)
def spectral_part(model: Hamiltonian, spare: float) -> SpectralPart:
    """The part on a ball with `spare` times the sites that holding every pair takes, if cheap."""
    radices = model.lattice.radices
    sites, distances = nearest_sites(model, centres(model)[0], _MOST_VARIABLES)
    symmetry = len(stabiliser(sites, model.operations)[0])
    needed = max(sites_for_every_pair(model, sites), _FEWEST_SITES)

    # For the ball that ends with each shell, estimate the cost of the Schur complement.
    ends = shell_ends(distances)
    variables = np.cumsum(radices[sites[:, 3]] - 1)[ends - 1]
    per_cell = (radices - 1).sum() * 2 ** (model.dimension - 1)
    equations = variables * per_cell / len(model.operations) * 3
    flops = 4 * equations * (variables**3 / symmetry**1.5 + equations * variables**2 / symmetry)

    def largest(wanted: float, most_flops: float) -> int:
        affordable = np.count_nonzero((flops <= most_flops) & (variables <= _MOST_VARIABLES))
        return min(int(np.searchsorted(ends, wanted)), max(int(affordable) - 1, 0))

    # A pair left out counts at its worst, so holding them all is worth far more than spare room.
    with_every_pair = largest(needed, _MOST_FLOPS * spare**_FLOPS_POWER)
    with_spare_room = largest(spare * needed, _MOST_FLOPS)
    count = ends[max(with_every_pair, with_spare_room)]
    return SpectralPart(model, sites[: min(count, _MOST_VARIABLES)])


def _products(variables: np.ndarray, radices: np.ndarray) -> tuple[np.ndarray, ...]:
    """Entries (row, column, term, value): the product of two variables has value * term in it."""
    rows, columns = np.indices((len(variables), len(variables))).reshape(2, -1)
    shares = product_shares(int(radices.max()))
    entry, terms, values = multiply_out(rows[:, None], columns[:, None], variables, radices, shares)
    return rows[entry], columns[entry], terms, values


def _irreducible(
    permutations: np.ndarray, typical: np.ndarray, generator: np.random.Generator
) -> list[np.ndarray]:
    """Subspaces that block-diagonalise every matrix the permutations keep, such as `typical`.

    They are the eigenspaces of a random symmetric combination of the permutations. Those on
    which `typical` has the same trace are copies of each other, and one is enough.
    """
    mixed = np.zeros_like(typical)
    for permutation in permutations:
        mixed[np.arange(len(mixed)), permutation] += generator.normal()
    values, vectors = np.linalg.eigh(mixed + mixed.T)
    bases = []
    traces = [np.inf]
    for basis in np.split(vectors, np.flatnonzero(np.diff(values) > _SAME_EIGENVALUE) + 1, axis=1):
        trace = float(np.sum(basis * (typical @ basis)))
        if np.abs(np.subtract(traces, trace)).min() > _SAME_EIGENVALUE:
            bases.append(basis)
            traces.append(trace)
    return bases
