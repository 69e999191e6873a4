"""The Coulomb energy of point charges: exact in a supercell, and bounded below on the lattice."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .geometry import cartesian, cells_within
from .lattice import Lattice, Matrix, Site, charge
from .ordering import Ordering, cells_of, site_index, sites_of
from .primitive import shorten

COULOMB = 14.399645468667815
"""e^2 / (4 pi epsilon_0) in eV angstrom (CODATA 2022)."""

_DECAY = 5.5
"""Both Ewald sums stop where their terms have fallen by exp(-5.5^2), about 1e-13."""


def site_charges(lattice: Lattice) -> np.ndarray:
    """``charges[p, s]`` of species s on sublattice p."""
    return np.array([float(charge(name)) for name in lattice.names])[lattice.name_index]


def _potential(cell: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The potential at `vectors` of a periodic unit charge in a neutralising background.

    At the charge itself, its own 1/r is left out.
    """
    from scipy.special import erfc

    volume = abs(np.linalg.det(cell))
    alpha = 1.5 * np.sqrt(np.pi) / volume ** (1 / 3)
    inverse = np.linalg.inv(cell)
    vectors = vectors - np.rint(vectors @ inverse) @ cell

    waves = cells_within(2 * np.pi * inverse.T, 2 * alpha * _DECAY) @ (2 * np.pi * inverse.T)
    waves = waves[: len(waves) // 2]  # one of each pair k, -k
    squares = (waves**2).sum(axis=1)
    near = squares < (2 * alpha * _DECAY) ** 2
    weights = 8 * np.pi / volume * np.exp(-squares[near] / (4 * alpha**2)) / squares[near]
    potential = np.cos(vectors @ waves[near].T) @ weights - np.pi / (volume * alpha**2)

    images = cells_within(cell, _DECAY / alpha) @ cell
    reach = _DECAY / alpha + np.linalg.norm(vectors, axis=1).max()
    images = images[np.linalg.norm(images, axis=1) < reach]
    distances = np.linalg.norm(vectors[:, None] + images, axis=2)
    itself = distances < 1e-8
    screened = erfc(alpha * distances) / np.where(itself, 1.0, distances)
    return potential + np.where(itself, -2 * alpha / np.sqrt(np.pi), screened).sum(axis=1)


def _spectators(lattice: Lattice) -> tuple[np.ndarray, np.ndarray]:
    positions = np.reshape([at for _, at in lattice.spectators], (-1, 3)) @ np.array(lattice.cell)
    return positions, np.array([float(charge(name)) for name, _ in lattice.spectators])


def coulomb_form(lattice: Lattice, supercell: Matrix) -> tuple[float, np.ndarray, np.ndarray]:
    """(c, h, V) such that active charges q give the supercell the energy c + h.q + q.V.q / 2."""
    cell = np.array(lattice.cell)
    sites = sites_of(supercell, lattice.size)
    positions = cartesian(lattice, sites)
    home = positions[: lattice.size]
    period = shorten(np.array(supercell), cell) @ cell
    from_home = np.array([_potential(period, positions - at) for at in home])
    relative = sites[None] - sites[:, None] * [1, 1, 1, 0]
    pairs = from_home[sites[:, 3, None], site_index(supercell, lattice.size, relative)]

    # Spectators repeat with the lattice's own cell.
    fixed, charges = _spectators(lattice)
    field = np.zeros(lattice.size + len(fixed))
    period = shorten(np.eye(3), cell) @ cell
    for at, value in zip(fixed, charges, strict=True):
        field += value * _potential(period, np.vstack([home, fixed]) - at)
    constant = len(cells_of(supercell)) * float(field[lattice.size :] @ charges) / 2
    return COULOMB * constant, COULOMB * field[sites[:, 3]], COULOMB * pairs


def coulomb_energy(lattice: Lattice, ordering: Ordering) -> float:
    """The Ewald energy of an ordering in eV per active site."""
    constant, field, pairs = coulomb_form(lattice, ordering.supercell)
    q = site_charges(lattice)[ordering.sites[:, 3], ordering.occupation]
    return float(constant + field @ q + q @ pairs @ q / 2) / len(q)


def short_range_tables(lattice: Lattice, reach: float) -> Iterator[tuple[list[Site], np.ndarray]]:
    """Clusters within `reach` whose energy is at most the Ewald energy of any neutral ordering.

    Split each active charge into a background that makes the host neutral and a deviation from
    it. The host's energy and its potential are exact point terms. For the deviations,
    1/r = (1/r - u(r)) + u(r), where u is the energy of two uniform balls of diameter `reach`.
    The first part vanishes beyond `reach`. The second, with each ball's own energy added, is the
    energy of a smooth neutral charge density, which is never negative; it is what we leave out.
    """
    cell = np.array(lattice.cell)
    home = sites_of(((1, 0, 0), (0, 1, 0), (0, 0, 1)), lattice.size)
    constant, field, pairs = coulomb_form(lattice, ((1, 0, 0), (0, 1, 0), (0, 0, 1)))
    background = np.full(lattice.size, -_spectators(lattice)[1].sum() / lattice.size)
    yield [], np.array(constant + field @ background + background @ pairs @ background / 2)

    radius = reach / 2
    deviations = [
        charges[:radix] - background[0]
        for charges, radix in zip(site_charges(lattice), lattice.radices, strict=True)
    ]
    for p, potential in enumerate(field + pairs @ background):
        own = COULOMB * 0.6 / radius * deviations[p] ** 2
        yield [(0, 0, 0, p)], potential * deviations[p] - own

    positions = cartesian(lattice, home)
    for p in range(lattice.size):
        for q in range(p, lattice.size):
            apart = positions[q] - positions[p]
            cells = cells_within(cell, reach) - np.rint(apart @ np.linalg.inv(cell)).astype(int)
            distances = np.linalg.norm(apart + cells @ cell, axis=1)
            near = distances < reach
            for (i, j, k), r in zip(cells[near].tolist(), distances[near], strict=True):
                if q > p or (i, j, k) > (0, 0, 0):
                    x = r / radius
                    balls = (6 / 5 - x**2 / 2 + 3 * x**3 / 16 - x**5 / 160) / radius
                    table = COULOMB * (1 / r - balls) * np.outer(deviations[p], deviations[q])
                    yield [(0, 0, 0, p), (i, j, k, q)], table
