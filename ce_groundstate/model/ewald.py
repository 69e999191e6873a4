"""The Coulomb energy of point charges in a supercell, and a bound on its error.

``docs/certificate.md`` derives the bound. It follows the arithmetic of `_potentials` step by step,
so the two must change together.
"""

from __future__ import annotations

import math
from fractions import Fraction
from functools import lru_cache

import numpy as np

from ..exceptions import InputError
from .geometry import cartesian, cells_within
from .lattice import IDENTITY, Lattice, Matrix, as_matrix
from .ordering import Ordering, cell_count, sites_of, translations
from .symmetry import shorten
from .work import spend

COULOMB = 14.399645468667815
"""e^2 / (4 pi epsilon_0) in eV angstrom (CODATA 2022)."""

ROUNDOFF = 2.0**-53
"""The relative error of one operation in double precision."""

FUNCTION_ERROR = 128 * ROUNDOFF
"""What is assumed of the libraries: relative for exp and erfc, and absolute for cos and sin."""

SHORTEST = 0.1
"""Angstrom. Charges any closer, or smeared over less, make terms whose rounding swamps the sum."""

_DECAY = 6.0
"""Both Ewald sums stop where their terms have fallen by exp(-6^2), about 2e-16."""

_SPLITTING = 1.5
"""alpha in units of sqrt(pi) / volume^(1/3). At 1 both sums are as long, but erfc costs more."""

_LONGEST = 1e4  # angstrom; a longer cell is most likely in another unit
_SAME_POINT = 1e-3  # angstrom; far above rounding, and far below `SHORTEST`
_HIGHER_ORDERS = 1.1  # covers products of two errors, and the rounding of the bound itself
_SHELLS = 200  # in an upper sum over a lattice; any number gives a bound
_MOST_CELLS = 2_000_000  # in one lattice sum
_MOST_SITES = 5000  # in one supercell, whose pairs are a dense matrix
_CHUNK = 2**18  # entries of a temporary array


def site_charges(lattice: Lattice) -> np.ndarray:
    """``charges[p, s]`` of species s on sublattice p."""
    return np.array([float(lattice.charge(name)) for name in lattice.names])[lattice.name_index]


def background_charge(lattice: Lattice) -> Fraction:
    """The charge that, on every active site, makes the crystal neutral."""
    return Fraction(-sum(lattice.charge(name) for name, _ in lattice.spectators), lattice.size)


def cells_to_sum(cell: np.ndarray, radius: float) -> np.ndarray:
    """`cells_within`, unless they are absurdly many."""
    count = np.prod(2 * radius * np.linalg.norm(np.linalg.inv(cell), axis=0) + 5)
    if not count < _MOST_CELLS:
        raise ValueError("a cell is too thin, or a range too long, for an Ewald sum")
    spend(1e-4 + 1e-7 * count)
    return cells_within(cell, radius)


class _Box:
    """A supercell in a basis of short vectors, and how its Ewald sum is split.

    `period`, `dual` and `volume` are worked out exactly and rounded once.

    Attributes
    ----------
    period, dual
        The basis and its dual basis, as rows.
    radius, wave_radius
        Where the sums in real and in reciprocal space stop.
    """

    def __init__(self, lattice: Lattice, supercell: Matrix) -> None:
        cell = np.array(lattice.cell)
        ratios = [value.as_integer_ratio() for value in cell.ravel().tolist()]
        unit = max(denominator for _, denominator in ratios)
        integers = np.array([n * (unit // d) for n, d in ratios], dtype=object).reshape(3, 3)
        rows = shorten(np.array(supercell), cell).astype(object) @ integers
        a, b = rows[[1, 2, 0]], rows[[2, 0, 1]]
        crosses = a[:, [1, 2, 0]] * b[:, [2, 0, 1]] - a[:, [2, 0, 1]] * b[:, [1, 2, 0]]
        determinant = rows[0] @ crosses[0]
        self.period = (rows / unit).astype(float)
        self.dual = (crosses * unit / determinant).astype(float)
        self.volume = abs(determinant) / unit**3
        self.alpha = _SPLITTING * math.sqrt(math.pi) / self.volume ** (1 / 3)
        self.radius = _DECAY / self.alpha
        self.wave_radius = 2 * self.alpha * _DECAY
        self.background = math.pi / (self.volume * self.alpha**2)
        self.own_term = 2 * self.alpha / math.sqrt(math.pi)

    def wrap(self, vectors: np.ndarray) -> np.ndarray:
        """The images of vectors in the cell that is centred on the origin."""
        return vectors - np.rint(vectors @ self.dual.T) @ self.period

    def waves(self) -> tuple[np.ndarray, np.ndarray]:
        """One of each pair of wave vectors k and -k, and the weight of both together."""
        reciprocal = 2 * np.pi * self.dual
        waves = cells_to_sum(reciprocal, self.wave_radius) @ reciprocal
        waves = waves[: len(waves) // 2]
        squares = (waves**2).sum(axis=1)
        near = squares < self.wave_radius**2
        decay = np.exp(-squares[near] / (4 * self.alpha**2))
        return waves[near], 8 * np.pi / self.volume * decay / squares[near]


def _potentials(box: _Box, sources: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The potential [source, point] of a periodic unit charge in a neutralising background.

    At the charge itself, its own 1/r is left out. With R over the lattice, k over its reciprocal
    and V the cell's volume, Ewald's sum is

        sum over R of erfc(alpha |r + R|) / |r + R|
        + (4 pi / V) sum over k != 0 of exp(-k^2 / (4 alpha^2)) cos(k.r) / k^2  -  pi / (V alpha^2).
    """
    from scipy.special import erfc

    sources, points = box.wrap(sources), box.wrap(points)
    waves, weights = box.waves()
    spend(5e-8 * (len(sources) + len(points)) * len(waves))
    spend(1e-9 * len(sources) * len(points) * len(waves))
    smooth = np.zeros((len(sources), len(points)))
    for some in _chunks(len(waves), len(points)):
        there, here = sources @ waves[some].T, waves[some] @ points.T
        smooth += (np.cos(there) * weights[some]) @ np.cos(here)
        smooth += (np.sin(there) * weights[some]) @ np.sin(here)

    spend(1e-7 * smooth.size)
    vectors = box.wrap((points - sources[:, None]).reshape(-1, 3))
    images = cells_to_sum(box.period, box.radius) @ box.period
    farthest = box.radius + np.linalg.norm(vectors, axis=1).max(initial=0)
    images = images[np.linalg.norm(images, axis=1) < farthest]
    spend(5e-8 * len(vectors) * len(images))
    direct = np.zeros(len(vectors))
    for some in _chunks(len(vectors), len(images)):
        distances = np.sqrt(sum((vectors[some, n, None] + images[:, n]) ** 2 for n in range(3)))
        itself = distances < _SAME_POINT
        near = (distances < box.radius) & ~itself
        terms = -box.own_term * itself
        terms[near] = erfc(box.alpha * distances[near]) / distances[near]
        direct[some] = terms.sum(axis=1)
    return direct.reshape(smooth.shape) + smooth - box.background


def _chunks(rows: int, columns: int) -> list[slice]:
    step = 1 + _CHUNK // columns
    return [slice(start, start + step) for start in range(0, rows, step)]


def _spectator_charges(lattice: Lattice) -> np.ndarray:
    return np.array([float(lattice.charge(name)) for name, _ in lattice.spectators])


@lru_cache(maxsize=16)
def _spectator_terms(lattice: Lattice) -> tuple[float, np.ndarray]:
    """The spectators' energy per cell, and their potential on each sublattice."""
    charges = _spectator_charges(lattice)
    points = lattice.all_positions @ np.array(lattice.cell)
    field = charges @ _potentials(_Box(lattice, IDENTITY), points[lattice.size :], points)
    return float(field[lattice.size :] @ charges) / 2, field[: lattice.size]


def coulomb_form(lattice: Lattice, supercell: Matrix) -> tuple[float, np.ndarray, np.ndarray]:
    """(c, h, V) such that active charges q give the supercell the energy c + h.q + q.V.q / 2."""
    constant, field, pairs = _coulomb_form(lattice, as_matrix(supercell))
    return constant, field.copy(), pairs.copy()


@lru_cache(maxsize=1)  # a search in one large cell asks again and again
def _coulomb_form(lattice: Lattice, supercell: Matrix) -> tuple[float, np.ndarray, np.ndarray]:
    count = cell_count(supercell) * lattice.size
    if count > _MOST_SITES:
        raise ValueError(f"a cell of {count} active sites is too large for an Ewald sum")
    spend(1e-7 * count**2)
    sites = sites_of(supercell, lattice.size)
    positions = cartesian(lattice, sites)
    from_home = _potentials(_Box(lattice, supercell), positions[: lattice.size], positions)
    pairs = (COULOMB * from_home).take(translations(supercell, lattice.size, -1), axis=1)
    constant, field = _spectator_terms(lattice)
    constant *= cell_count(supercell)
    return COULOMB * constant, COULOMB * field[sites[:, 3]], np.concatenate(pairs.swapaxes(0, 1))


def coulomb_energies(lattice: Lattice, supercell: Matrix, occupations: np.ndarray) -> np.ndarray:
    """The Ewald energy of each row, in eV per active site."""
    constant, field, pairs = _coulomb_form(lattice, as_matrix(supercell))
    size = len(field)
    spend(1e-8 * len(occupations) * size**2)
    charges = site_charges(lattice)[np.arange(size) % lattice.size, occupations]
    energies = np.empty(len(charges))
    for some in _chunks(len(charges), 8 * size**2):
        q = charges[some]
        parts = [_sums(pairs[rows] * q[:, None]) for rows in _chunks(size, 8 * size)]
        terms = q * (field + np.hstack(parts) / 2)
        energies[some] = _sums(np.column_stack([np.full(len(q), constant), terms])) / size
    return energies


def _sums(terms: np.ndarray) -> np.ndarray:
    """Sums over the last axis, whose error is one rounding and does not grow with its length.

    Adding a large number cuts each term into a part on a grid, which adds up exactly, and a rest
    so small that the error of its sum is of second order. See S. M. Rump, T. Ogita and S. Oishi,
    SIAM J. Sci. Comput. 31, 189 (2008).
    """
    large = 4 * np.abs(terms).sum(axis=-1, keepdims=True)
    coarse = terms + large
    coarse -= large
    return coarse.sum(axis=-1) + (terms - coarse).sum(axis=-1)


def coulomb_energy(lattice: Lattice, ordering: Ordering) -> float:
    """The same for one ordering."""
    return float(coulomb_energies(lattice, ordering.supercell, np.array([ordering.occupation]))[0])


def rounding_error(lattice: Lattice, supercell: Matrix = IDENTITY) -> float:
    """A bound, in eV per active site, on the error of any ordering's energy in this supercell.

    It holds for `coulomb_energy`, and for the energy that `coulomb_form`'s numbers give in exact
    arithmetic. Raises `InputError` for a geometry in which the sums cannot be trusted.
    """
    return _rounding_error(lattice, as_matrix(supercell))


@lru_cache(maxsize=1024)
def _rounding_error(lattice: Lattice, supercell: Matrix) -> float:
    # Large enough for a charge, and for the background and the deviation from it together.
    background = float(background_charge(lattice))
    deviations = np.abs(site_charges(lattice) - background)
    active = [row[:m].max() for row, m in zip(deviations, lattice.radices, strict=True)]
    q = np.append(abs(background) + np.array(active), np.abs(_spectator_charges(lattice)))
    errors = _potential_errors(lattice, IDENTITY)
    own = slice(lattice.size)  # spectators are always summed in the lattice's own cell
    errors[own, own] = _potential_errors(lattice, supercell)[own, own]
    return _HIGHER_ORDERS * COULOMB * float(q @ errors @ q) / 2 / lattice.size


def _potential_errors(lattice: Lattice, supercell: Matrix) -> np.ndarray:
    """The errors of `_potentials` from atom i of the cell, summed over all copies of atom j."""
    from scipy.special import erfc

    apart, others, primitive = _separations(lattice)
    box = _Box(lattice, supercell)
    cells = cell_count(supercell)
    lengths, duals = np.linalg.norm(box.period, axis=1), np.linalg.norm(box.dual, axis=1)
    skew = lengths @ duals
    coordinates = np.abs(lattice.all_positions).max(axis=0) + np.diag(supercell) - 1
    extent = coordinates @ np.linalg.norm(np.array(lattice.cell), axis=1)
    shift = 12 * ROUNDOFF * skew * (extent + lengths.sum() + box.radius)  # of any distance
    # The relative error of whatever turns potentials into energies.
    later = ROUNDOFF * (64 + 2 * len(apart) + 16 * int(lattice.radices.max()) ** 2)
    tail = (1 + 1.5 / _DECAY**2) * math.exp(-(_DECAY**2))

    waves, weights = box.waves()
    k = np.linalg.norm(waves, axis=1)
    of_weights = (12 * skew + 6) * (1 + (k / (2 * box.alpha)) ** 2)
    relative = 4 * FUNCTION_ERROR + ROUNDOFF * (of_weights + 4 * len(waves)) + later
    smooth = weights @ (relative + k * shift) + box.background * later
    wave_count = _most_points(lengths / (2 * np.pi), box.wave_radius)
    smooth += tail * wave_count * 4 * np.pi / (box.volume * box.wave_radius**2)

    summed = FUNCTION_ERROR + ROUNDOFF * _most_points(duals, box.radius) + later

    def of_term(r: np.ndarray) -> np.ndarray:
        """The error of erfc(alpha r) / r, which falls with r."""
        term = erfc(box.alpha * r) / r
        slope = (term + box.own_term * np.exp(-((box.alpha * r) ** 2))) / r
        return term * summed + slope * shift

    # The nearest copy of an atom counts at its own distance, and the others by an upper sum.
    edges = np.linspace(others, max(others, box.radius), _SHELLS)
    drops = -np.diff(of_term(edges[:-1]), append=0)
    counts = _most_points(primitive, edges[1:])
    direct = drops @ counts + tail * counts[-1] / (math.sqrt(math.pi) * _DECAY * box.radius)
    nearest = np.where(apart > 0, of_term(np.maximum(apart, SHORTEST)), box.own_term * summed)
    return nearest + direct + cells * smooth


def _most_points(duals: np.ndarray, radius: float | np.ndarray) -> np.ndarray:
    """How many points a ball can hold of a lattice whose dual basis has these lengths."""
    return np.prod(1 + 2 * np.multiply.outer(radius, duals), axis=-1)


@lru_cache(maxsize=16)
def _separations(lattice: Lattice) -> tuple[np.ndarray, float, np.ndarray]:
    """From each atom to one copy of each, the least to any other copy, and the dual's lengths."""
    cell = np.array(lattice.cell)
    points = lattice.all_positions @ cell
    if not max(np.abs(points).max(), np.abs(cell).max()) < _LONGEST:
        raise InputError("The cell is too large for an Ewald sum. Give lengths in angstrom.")
    box = _Box(lattice, IDENTITY)
    spend(1e-6 * len(points) ** 2)
    apart = np.linalg.norm(box.wrap(points[:, None] - points), axis=2)
    closest = apart[np.triu_indices(len(points), 1)].min(initial=np.inf)
    closest = min(closest, np.linalg.norm(box.period, axis=1).min())
    if closest < SHORTEST:
        raise InputError(
            f"Two sites are {closest:.2g} A apart, too close for an Ewald sum. Merge them."
        )
    duals = np.linalg.norm(box.dual, axis=1)
    return apart, 0.5 / duals.max(), duals
