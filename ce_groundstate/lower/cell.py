"""Raising the eigenvalue bound of a supercell, by moving energy out of the pairs and into tables.

Three kinds of table can be taken out of the pair energies Q at no risk:

    any energy for two different species on one site, which never happens;
    a positive energy for a choice of species on two sites;
    a positive multiple w of the square of a cut, which is then worth w at least.

The bound is N times the lowest eigenvalue of what is left, plus the cuts' multiples. It is concave
in all these multipliers, and the dual of a semidefinite relaxation. L-BFGS maximises it with the
free energy of `Spectrum` in place of the eigenvalue, at falling temperatures. The gradient is a
table of pair probabilities, which shows the cuts to add.

A *cut* is a sum of a few spins that is odd in every ordering, so that its square is at least 1. A
spin is +1 if a site holds some species and -1 otherwise, or the reverse. Three spins give the
triangle inequalities, which say that a frustrated triangle breaks a bond. For the whole family, see
M. Deza and M. Laurent, Geometry of Cuts and Metrics (Springer, 1997), chapter 28.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, null_space
from scipy.optimize import Bounds, OptimizeResult, minimize

from ..budget import Budget
from ..model.equivalence import cell_operations
from ..model.lattice import Matrix
from ..model.ordering import cells_of
from ..proof.cell_energy import CellEnergy
from ..proof.certificate import Multipliers
from ..proof.tree import MOST_CUT_ENTRIES, equations_of, take_out

# Temperatures, relative to the largest pair energy.
_HOTTEST = 0.03
_COLDEST = 3e-4
_COOLING = 3

_PENALTY = 4  # times the largest Coulomb energy
_EVALUATIONS = 60  # in one round
_NEW_CUTS = 150  # in one round, up to symmetry
_MULTIPLIER_BITS = 40  # of the largest pair energy

_MOST_VARIABLES = 600  # with more, ordering them takes seconds, and few sites can be fixed anyway
_RIDGE = 0.1  # of the mean curvature, since the relaxation leaves its best modes with none

_DEPENDENT = 1e-10  # singular values below this belong to an equation that others imply
_EMPTY_MODE = 1e-12  # of the occupation; such modes are left out of the probabilities

MOST_SPINS = 7
_STARTS = 400  # of the local search, for each number of spins
_SWEEPS = 2
_VIOLATION = 0.02  # smaller ones gain next to nothing


class CellRelaxation:
    """The multipliers of one supercell.

    Attributes
    ----------
    bound
        The best so far, in eV for the supercell, with each larger cluster at its minimum. It is an
        estimate, since only the checker's counts.
    """

    def __init__(self, energy: CellEnergy, tallies: np.ndarray) -> None:
        self._energy = energy
        lattice = energy.model.lattice
        # Leaving out a condition only lowers a bound, so those on a part of the cells are dropped.
        by_cell = tallies.reshape(len(energy.moved), lattice.size, *tallies.shape[1:])
        equations = by_cell[0][:, :, (by_cell == by_cell[0]).all(axis=(0, 1, 2))]
        self._spectrum = Spectrum(lattice.radices, energy.supercell, equations)
        operations = cell_operations(energy.model, energy.supercell)
        keep = [
            (equations[g[: lattice.size] % lattice.size] == equations).all() for g in operations
        ]
        self._operations = operations[keep]

        pairs = float(2 * energy.unit) * energy.pairs
        self._mirror = self._entries(np.arange(len(energy.radices)), mirrored=True)
        self._pairs = (pairs + pairs.ravel()[self._mirror]) / 2
        start = self._first_tables()
        self._scale = self._spectrum.spread(self._pairs - start)
        self._temperature = _HOTTEST * self._scale

        # Entries that symmetry relates share a multiplier.
        least = np.arange(pairs.size).reshape(pairs.shape)
        for image in self._operations:
            least = np.minimum(least, self._entries(image))
        least = np.minimum(least, least.ravel()[self._mirror])
        first, orbit, self._sizes = np.unique(least, return_inverse=True, return_counts=True)
        self._orbit = orbit.reshape(pairs.shape)
        p, s, n, t = np.unravel_index(first, pairs.shape)
        exists = (s < energy.radices[p]) & (t < energy.radices[n])
        self._on_site = np.flatnonzero(exists & (p == n) & (s != t))
        self._off_site = np.flatnonzero(exists & (p != n))

        # The working set: orbits of entries, then cuts.
        taken = self._sizes * start.ravel()[first]
        self._orbits = np.concatenate([self._on_site, self._off_site[taken[self._off_site] > 0]])
        self._sites = np.zeros((0, MOST_SPINS), dtype=int)
        self._functions = np.zeros((0, MOST_SPINS, pairs.shape[1]), dtype=int)
        self._weights = taken[self._orbits]
        self._probabilities = np.zeros_like(pairs)
        self._generator = np.random.default_rng(0)
        minima = sum(len(sites) * int(table.min()) for sites, table in energy.tables)
        self._rest = float(energy.constant + minima * energy.unit)
        self.bound = -math.inf
        self._best: tuple = ()

    def _first_tables(self) -> np.ndarray:
        """Tables that take the largest energies out, which would otherwise set the temperature."""
        pairs = self._pairs
        coulomb = self._energy.coulomb
        # A split site's penalty dwarfs the Coulomb energy. It is 0 for the vacancy, listed last.
        rest = pairs - coulomb
        rest = rest - rest[:, -1:] - rest[..., -1:] + rest[:, -1:, :, -1:]
        home = np.arange(len(pairs))
        between_sites = coulomb.copy()
        between_sites[home, :, home] = 0
        largest = self._spectrum.spread(between_sites) if coulomb.any() else math.inf
        tables = np.where(rest > _PENALTY * largest, rest, 0)
        # With these on each site, its own energies are linear in x and bend no mode.
        own = pairs[home, :, home]
        points = np.einsum("pss->ps", own)
        tables[home, :, home] = own - (points[:, :, None] + points[:, None]) / 2
        return tables

    def improve(self, budget: Budget, cuts: bool) -> None:
        """One round: extend the working set, with cuts or without, then optimise and cool."""
        if self._best:
            self._extend(cuts)
        rows = self._rows()
        # With rows of one length, a step in any multiplier changes the spectrum about as much.
        lengths = np.sqrt(rows.power(2) @ (1 / self._sizes))
        gains = (np.arange(len(lengths)) >= len(self._orbits)).astype(float)
        size = len(self._pairs)

        def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            weights = scaled / lengths
            left = self._pairs - (weights @ rows / self._sizes)[self._orbit]
            least, smooth, gradient = self._spectrum.lowest(left, self._temperature)
            bound = self._rest + len(self._energy.moved) * (size * least + gains @ weights)
            if bound > self.bound:
                self.bound = float(bound)
                self._best = (self._orbits, self._sites, self._functions, weights, least)
            self._probabilities = size * gradient
            means = np.bincount(self._orbit.ravel(), self._probabilities.ravel()) / self._sizes
            budget.check()
            return -size * smooth - gains @ weights, (rows @ means - gains) / lengths

        lowest = np.where(np.arange(len(lengths)) < len(self._on_site), -np.inf, 0)
        options = {"maxfun": _EVALUATIONS, "ftol": 1e-13, "gtol": 1e-6}
        start = self._weights * lengths

        def keep(intermediate_result: OptimizeResult) -> None:
            self._weights = intermediate_result.x / lengths

        minimize(
            objective,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(lowest),
            callback=keep,
            options=options,
        )
        self._temperature = max(self._temperature / _COOLING, _COLDEST * self._scale)

    def multipliers(self) -> Multipliers:
        """The best so far, with the lowest eigenvalue taken out too, as the checker takes them."""
        orbits, sites, functions, weights, least = self._best
        exponent = _MULTIPLIER_BITS - math.frexp(np.abs(self._pairs).max() or 1.0)[1]
        values = np.zeros(len(self._sizes))
        values[orbits] = weights[: len(orbits)] / self._sizes[orbits]
        tables = values[self._orbit]
        p, s = np.nonzero(np.arange(tables.shape[1]) < self._energy.radices[: len(tables), None])
        tables[p, s, p, s] += least
        whole = np.rint(np.ldexp(tables, exponent)).astype(np.int64)
        entries = np.column_stack([np.argwhere(whole), whole[whole != 0]])

        copies = len(self._operations)
        shares = np.rint(np.ldexp(weights[len(orbits) :] / copies, exponent)).astype(np.int64)
        used = shares > 0
        return Multipliers(
            exponent,
            entries,
            np.concatenate(self._operations[:, sites[used]]),
            np.tile(functions[used], (copies, 1, 1)),
            np.tile(shares[used], copies),
        )

    def _extend(self, cuts: bool) -> None:
        """Drop the multipliers that are 0, and add those whose conditions are broken."""
        entries, squares = np.split(self._weights, [len(self._orbits)])
        values = np.zeros(len(self._sizes))
        values[self._orbits] = entries
        means = np.bincount(self._orbit.ravel(), self._probabilities.ravel())
        wanted = (values > 0) | (means < 0)
        self._orbits = np.concatenate([self._on_site, self._off_site[wanted[self._off_site]]])

        self._sites = self._sites[squares > 0]
        self._functions = self._functions[squares > 0]
        squares = squares[squares > 0]
        if cuts:
            sites, functions = violated_cuts(self._energy, self._probabilities, self._generator)
            keys = self._cut_rows(sites, functions) @ self._generator.random(len(values))
            new = np.sort(np.unique(keys.round(9), return_index=True)[1])[:_NEW_CUTS]
            self._sites = np.concatenate([self._sites, sites[new]])
            self._functions = np.concatenate([self._functions, functions[new]])
            squares = np.append(squares, np.zeros(len(new)))
        self._weights = np.concatenate([values[self._orbits], squares])

    def _rows(self) -> sparse.csr_array:
        """What a unit of each multiplier adds to the sum of each orbit's entries."""
        count = len(self._orbits)
        where = (np.arange(count), self._orbits)
        entries = sparse.csr_array((np.ones(count), where), shape=(count, len(self._sizes)))
        return sparse.vstack([entries, self._cut_rows(self._sites, self._functions)], "csr")

    def _cut_rows(self, sites: np.ndarray, functions: np.ndarray) -> sparse.csr_array:
        products = functions[:, :, :, None, None] * functions[:, None, None]
        cut, i, s, j, t = np.nonzero(products)
        p, n = self._energy.from_first_cell(sites[cut, i], sites[cut, j])
        data = (products[cut, i, s, j, t].astype(float), (cut, self._orbit[p, s, n, t]))
        return sparse.csr_array(data, shape=(len(sites), len(self._sizes)))

    def _entries(self, image: np.ndarray, mirrored: bool = False) -> np.ndarray:
        """Where a permutation of the sites, or an exchange of the two, takes each entry."""
        shape = self._energy.pairs.shape
        p, s, n, t = np.ogrid[tuple(map(slice, shape))]
        if mirrored:
            p, s, n, t = n, t, p, s
        p, n = self._energy.from_first_cell(image[p], image[n])
        return np.ravel_multi_index((p, s, n, t), shape)


def stiffest_first(energy: CellEnergy, tallies: np.ndarray, multipliers: Multipliers) -> np.ndarray:
    """Each time, the site that those before it determine best, so that its squares are large.

    The squares are the exponent of a Gaussian, and this is the site of least conditional variance.
    """
    sites = np.arange(len(energy.radices))
    site, _ = energy.variables(sites)
    if len(site) > _MOST_VARIABLES:
        return sites
    matrix = energy.form(energy.pairs - take_out(energy, multipliers)[0], sites).matrix.astype(
        float
    )
    rows = equations_of(energy, tallies, sites)[:, 1:].astype(float)
    basis = null_space(rows, 1e-10) if len(rows) else np.eye(len(site))
    curvature = basis.T @ matrix @ basis
    ridge = _RIDGE * np.abs(curvature.diagonal()).sum() / len(site) or 1.0
    covariance = basis @ np.linalg.solve(curvature + ridge * np.eye(len(curvature)), basis.T)
    settled = 1e-9 * covariance.max(initial=0)
    order: list[int] = []
    for _ in sites:
        variances = np.bincount(site, covariance.diagonal()) / (energy.radices - 1)
        variances[order] = np.inf
        order.append(int(variances.argmin()))
        for v in np.flatnonzero(site == order[-1]):
            if covariance[v, v] > settled:
                covariance -= np.outer(covariance[v], covariance[v] / covariance[v, v])
    return np.array(order)


class Spectrum:
    """The lowest eigenvalue of a supercell's pair energies, and a smooth stand-in for it.

    An ordering of N sites is a vector x of N ones, so its energy x.Q.x is at least N times the
    lowest eigenvalue of Q (J. M. Luttinger and L. Tisza, Phys. Rev. 70, 954, 1946). Only vectors
    that fill all sites equally, and obey the equations, count. Q has the lattice's translation
    symmetry, so it splits into one small matrix for each wave vector that fits the supercell.

    Parameters
    ----------
    radices
        The number of species on each site of the lattice's cell.
    equations
        Tallies [p, s, k] that sum to zero over the supercell.
    """

    def __init__(self, radices: np.ndarray, supercell: Matrix, equations: np.ndarray) -> None:
        cells = cells_of(supercell)
        angles = 2 * np.pi * cells[1:] @ np.linalg.inv(supercell).T @ cells.T
        self._cosines = np.cos(angles)
        self._sines = np.sin(angles)

        # At any wave vector but 0, each site's entries sum to 0. At 0, their sums are equal.
        exists = np.arange(radices.max()) < radices[:, None]
        self._moving = np.zeros((exists.size, (radices - 1).sum()))
        self._moving[exists.ravel()] = block_diag(*(null_space(np.ones((1, m))) for m in radices))
        even = (exists / radices[:, None]).ravel()
        filled = np.column_stack([self._moving, even / np.linalg.norm(even)])
        rows = equations.reshape(exists.size, -1).T @ filled
        rows = [row / np.linalg.norm(row) for row in rows if row.any()]
        self._uniform = filled @ null_space(np.array(rows), _DEPENDENT) if rows else filled

    def spread(self, pairs: np.ndarray) -> float:
        """The size of the energies that tell orderings apart."""
        return float(np.abs(self._moving.T @ self._stacked(pairs) @ self._moving).max()) or 1.0

    def lowest(self, pairs: np.ndarray, temperature: float) -> tuple[float, float, np.ndarray]:
        """The lowest eigenvalue of a symmetric array like `CellEnergy.pairs`.

        Also the free energy of one particle in its modes, -T log sum exp(-eigenvalue / T), which
        is smooth, and that free energy's gradient.
        """
        stacked = self._stacked(pairs)
        moving = self._moving.T @ stacked @ self._moving
        waves = np.tensordot(self._cosines, moving, 1) + 1j * np.tensordot(self._sines, moving, 1)
        uniform = self._uniform.T @ stacked.sum(axis=0) @ self._uniform
        modes = [np.linalg.eigh(uniform), np.linalg.eigh(waves)]
        least = min(values.min(initial=np.inf) for values, _ in modes)

        total = 0.0
        densities = []
        for values, vectors in modes:
            weights = np.exp((least - values) / temperature)
            total += weights.sum()
            count = np.max((weights > _EMPTY_MODE).sum(axis=-1), initial=0)
            filled = vectors[..., :count]
            densities.append(filled * weights[..., None, :count] @ filled.conj().mT)
        uniform, waves = densities
        moving = np.tensordot(self._cosines.T, waves.real, 1)
        moving += np.tensordot(self._sines.T, waves.imag, 1)
        stacked = self._moving @ moving @ self._moving.T + self._uniform @ uniform @ self._uniform.T
        gradient = stacked.transpose(1, 0, 2).reshape(pairs.shape) / total
        return float(least), float(least - temperature * np.log(total)), gradient

    def _stacked(self, pairs: np.ndarray) -> np.ndarray:
        """The array as [translation, (p, s), (q, t)]."""
        width = len(self._moving)
        return pairs.reshape(width, -1, width).transpose(1, 0, 2)


def violated_cuts(
    energy: CellEnergy, probabilities: np.ndarray, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Cuts whose mean square is below 1 under these pair probabilities, the lowest first.

    Returns their sites [cut, member] and their functions [cut, member, species].
    """
    radices = energy.radices
    size, most = probabilities.shape[:2]
    # A site of two species has one spin. The last spin is the constant 1, which may be repeated.
    site, species = np.nonzero(np.arange(most) < np.where(radices == 2, 1, radices)[:, None])
    spins = 2 * np.eye(most, dtype=int) - 1
    between = np.einsum("as,psnt,bt->panb", spins, probabilities, spins, optimize=True)
    means = np.einsum("as,psps->pa", spins, probabilities[:, :, :size])[site % size, species]
    correlations = np.ones((len(site) + 1,) * 2, dtype=np.float32)
    correlations[:-1, :-1] = energy.between(between, site, species)
    correlations[-1, :-1] = correlations[:-1, -1] = means
    functions = np.vstack([spins[species], np.ones(most, dtype=int)])
    constant = len(site)
    site = np.append(site, -1)

    found = []
    for count in range(3, MOST_SPINS + 1, 2):
        if most**count > MOST_CUT_ENTRIES:
            break
        members, signs = _local_search(correlations, site, count, generator)
        pairs = correlations[members[:, :, None], members[:, None]]
        squares = np.einsum("ci,cij,cj->c", signs, pairs, signs)
        values = functions[members] * signs[:, :, None]
        # The constant joins the function of the first member, which is always a site.
        constants = (members == constant)[:, :, None]
        values[:, 0] += (values * constants).sum(axis=1)
        padding = ((0, 0), (0, MOST_SPINS - count))
        sites = np.pad(np.maximum(site[members], 0), padding)
        found.append((squares, sites, np.pad(values * ~constants, (*padding, (0, 0)))))
    if not found:
        return np.zeros((0, MOST_SPINS), dtype=int), np.zeros((0, MOST_SPINS, most), dtype=int)
    squares, sites, values = map(np.concatenate, zip(*found, strict=True))
    best = np.argsort(squares)[: np.count_nonzero(squares < 1 - _VIOLATION)]
    return sites[best], values[best]


def _local_search(
    correlations: np.ndarray, site: np.ndarray, count: int, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """From random starts, replace one spin at a time by that which most lowers the mean square."""
    rows = np.arange(_STARTS)
    members = generator.integers(len(site) - 1, size=(_STARTS, count))
    signs = generator.choice(np.array([-1, 1], dtype=np.int8), members.shape)
    field = sum(signs[:, [k]] * correlations[members[:, k]] for k in range(count))
    for k in [*range(1, count)] * _SWEEPS:
        field = field - signs[:, [k]] * correlations[members[:, k]]
        strength = np.abs(field)
        for other in np.delete(members, k, axis=1).T:
            strength[:, :-1][site[other, None] == site[:-1]] = -1
        members[:, k] = strength.argmax(axis=1)
        signs[:, k] = np.where(field[rows, members[:, k]] > 0, -1, 1)
        field += signs[:, [k]] * correlations[members[:, k]]
    return members, signs
