"""Candidate shapes for blocks. Shape matters more than size, so there are many."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations

import numpy as np

from ..model.basis import mean_squares, orders
from ..model.geometry import cartesian, sites_within
from ..model.hamiltonian import Hamiltonian
from .orbits import orbit_keys, placements, stabiliser

MOST_BITS = 64
"""log2 of the number of configurations of the largest block."""

SAME_DISTANCE = 1e-3
"""Sites whose distances differ by less than this, in angstrom, are in one shell."""

# Centres. A symmetric block has fewer weights and a faster scan.
_CENTRES = 12  # that blocks are grown from; three times as many have their symmetry worked out
_LEAST_SYMMETRY = 3  # operations, if any centre has as many
_MOST_SUBLATTICES = 4  # whose surroundings are searched for centres
_BONDS = 18  # neighbours of a site whose midpoints are tried
_CORNERS = 12  # neighbours that are combined into triangles and tetrahedra
_TELLING_SITES = 14  # the nearest sites, which are enough to tell centres apart

# Growth.
_NEIGHBOURHOOD = 130  # sites from which a block is grown: twice the largest block
_GUIDING_TERMS = 600  # the strongest clusters; more would only slow the scoring
_SEED_BITS = (np.inf, 1, 8, 16, 26)  # the balls that growth starts from; the first stays a ball
_NEARNESS = 1e-9  # per angstrom, so that distance only breaks ties

_MOST_SMALL_BLOCK_BITS = 20  # a block for one cluster is scanned in every step


@dataclass(frozen=True, eq=False)
class Shape:
    """Sites for a block.

    Attributes
    ----------
    bits
        log2 of the number of its configurations.
    reduced_bits
        The same, up to its symmetry.
    coverage
        A guess at its merit, from 0 to 1: how often it holds each term, by the term's strength.
    """

    sites: np.ndarray
    bits: float
    reduced_bits: float
    coverage: float


def nearest_sites(
    model: Hamiltonian, centre: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Whole shells of at least `count` sites about a point, and their distances."""
    radius = 1.0
    while len((found := sites_within(model.geometry, centre, radius, model.axes))[0]) <= count:
        radius *= 1.5
    sites, distances = found
    near = distances < distances[count - 1] + SAME_DISTANCE
    return sites[near], distances[near]


def shell_ends(distances: np.ndarray) -> np.ndarray:
    """For each shell of some ascending distances, how many lie in it or before it."""
    return np.append(np.flatnonzero(np.diff(distances) > SAME_DISTANCE) + 1, len(distances))


def sites_for_every_pair(model: Hamiltonian, sites: np.ndarray) -> int:
    """How many of the first sites hold a pair of every orbit, or all of them if none do."""
    pairs = model.factors[orders(model.factors) == 2]
    keys, orbit = np.unique(orbit_keys(pairs, model.operations), return_inverse=True)
    which, found = placements(pairs, sites)
    needs = np.full(len(keys), len(sites))
    np.minimum.at(needs, orbit[which], found.max(axis=1) + 1)
    return int(needs.max(initial=1))


@lru_cache(maxsize=8)
def centres(model: Hamiltonian) -> list[np.ndarray]:
    """Inequivalent sites, bond centres, face centres and holes, the most symmetric first."""
    lattice = model.geometry
    points = []
    representatives = {min(op.images[p][3] for op in model.operations) for p in range(lattice.size)}
    for p in sorted(representatives)[:_MOST_SUBLATTICES]:
        home = cartesian(lattice, np.array([0, 0, 0, p]))
        neighbours, _ = nearest_sites(model, home, 1 + 2 * model.dimension**2)
        near = cartesian(lattice, neighbours[1 : 1 + _BONDS])
        points += [home, *((home + near) / 2)]
        for size in range(2, model.dimension + 1):
            corners = combinations(near[:_CORNERS], size)
            points += [(home + sum(group)) / (size + 1) for group in corners]

    # The distances to the nearest sites tell most centres apart, and more ties mean more symmetry.
    around, _ = nearest_sites(model, np.mean(points, axis=0), 60 + 8 * lattice.size)
    offsets = np.array(points)[:, None] - cartesian(lattice, around)
    distances = np.sort(np.linalg.norm(offsets, axis=2))[:, :_TELLING_SITES]
    _, distinct = np.unique(distances.round(2), axis=0, return_index=True)
    ties = (np.diff(distances[distinct]) < SAME_DISTANCE).sum(axis=1)
    likely = [points[n] for n in distinct[np.argsort(-ties, kind="stable")][: 3 * _CENTRES]]

    balls = [nearest_sites(model, x, _TELLING_SITES)[0] for x in likely]
    symmetry = [len(stabiliser(ball, model.operations)[0]) for ball in balls]
    order = np.argsort(np.negative(symmetry), kind="stable")[:_CENTRES]
    return [likely[n] for n in order if symmetry[n] >= min(_LEAST_SYMMETRY, max(symmetry))]


@lru_cache(maxsize=8)
def shapes(model: Hamiltonian) -> list[Shape]:
    """Balls about the `centres`, and shapes grown from them to follow the interactions."""
    guide = _Guide(model)
    bits = np.log2(model.lattice.radices)
    found: dict[tuple[float, ...], Shape] = {}
    around = [nearest_sites(model, x, max(_NEIGHBOURHOOD, 3 * len(bits))) for x in centres(model)]
    groups = [stabiliser(sites, model.operations)[0] for sites, _ in around]
    for (sites, distances), group in zip(around, groups, strict=True):
        labels = group.min(axis=0)  # equal for sites that the centre's symmetry relates
        symmetry = len(group)
        if symmetry < min(_LEAST_SYMMETRY, max(map(len, groups))):
            continue
        for chosen, coverage in guide.grow(sites, distances, labels):
            size = float(bits[sites[chosen, 3]].sum())
            shape = Shape(sites[chosen], size, size - np.log2(symmetry), coverage)
            key = (round(size, 6), round(coverage, 9))  # the same shape may be reached twice
            if size <= MOST_BITS and (
                key not in found or shape.reduced_bits < found[key].reduced_bits
            ):
                found[key] = shape
    return sorted(found.values(), key=lambda shape: -shape.coverage)


class _Guide:
    """Scores a set of sites by how many times it holds each of the strongest orbits."""

    def __init__(self, model: Hamiltonian) -> None:
        self.bits = np.log2(model.lattice.radices)
        strength = model.coefficients**2 * mean_squares(model.factors, model.lattice.radices)
        clusters = model.factors.copy()
        clusters[..., 4] = clusters[..., 4] > 0  # only the sites matter, not their functions
        keys = orbit_keys(clusters, model.operations[:1])
        _, first, same = np.unique(keys, return_index=True, return_inverse=True)
        clusters = clusters[first]
        strength = np.sqrt(np.bincount(same, strength))
        strength *= orders(clusters) > 1
        weakest = np.sort(strength)[-_GUIDING_TERMS:][:1] * (1 - 1e-6)  # keeps its whole orbit
        kept = (strength > 0) & (strength >= weakest)
        self.clusters = clusters[kept]
        self.orbit = np.unique(orbit_keys(self.clusters, model.operations), return_inverse=True)[1]
        self.multiplicity = np.bincount(self.orbit)
        self.strength = np.bincount(self.orbit, strength[kept]) / (strength[kept].sum() or 1)

    def score(self, counts: np.ndarray) -> np.ndarray:
        """The coverage, given the number of placements of each orbit along the last axis.

        An orbit that is held t times over counts 1 - 1 / sqrt(1 + 2 t): most for the first time.
        """
        times = counts / self.multiplicity
        return (1 - (1 + 2 * times) ** -0.5) @ self.strength

    def grow(
        self, sites: np.ndarray, distances: np.ndarray, labels: np.ndarray
    ) -> Iterator[tuple[np.ndarray, float]]:
        """Masks of `sites` and their scores, adding one set of equivalent sites at a time."""
        _, first, labels = np.unique(labels, return_index=True, return_inverse=True)
        bits = np.bincount(labels, self.bits[sites[:, 3]])
        which, found = placements(self.clusters, sites)
        needs = np.where(found < 0, labels[found[:, :1]], labels[found])
        # Placements of one orbit that need the same sets of sites are counted together.
        rows, times = np.unique(
            np.column_stack([self.orbit[which], np.sort(needs, axis=1)]), axis=0, return_counts=True
        )
        for seed_bits in _SEED_BITS:
            taken = np.zeros(len(bits), dtype=bool)
            while bits[taken].sum() <= MOST_BITS and not taken.all():
                held, gained = self._counts(taken, rows[:, 0], rows[:, 1:], times)
                coverage = float(self.score(held))
                if taken.any():
                    yield taken[labels], coverage
                merit = -_NEARNESS * distances[first]
                if bits[taken].sum() >= seed_bits:
                    merit += (self.score(held + gained) - coverage) / bits
                taken[np.where(taken, -np.inf, merit).argmax()] = True

    def _counts(
        self, taken: np.ndarray, orbit: np.ndarray, needs: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each orbit's placements in the taken sets of sites, and what each other set adds."""
        orbits = len(self.strength)
        missing = np.where(taken[needs], -1, needs)
        last = missing.max(axis=1, initial=-1)
        at_most_one = ((missing == last[:, None]) | (missing < 0)).all(axis=1)
        bins = (last[at_most_one] + 1) * orbits + orbit[at_most_one]
        counts = np.bincount(bins, times[at_most_one], (len(taken) + 1) * orbits)
        counts = counts.reshape(len(taken) + 1, orbits)
        return counts[0], counts[1:]


def uncovered(model: Hamiltonian, sites: np.ndarray) -> list[np.ndarray]:
    """Small blocks for the points and many-body terms of which `sites` holds no image."""
    radices = model.lattice.radices
    points = np.array([[[0, 0, 0, p, 1]] for p in range(model.lattice.size)])
    extra: list[np.ndarray] = []
    for factors in (model.factors[orders(model.factors) > 2], points):
        factors = factors[np.argsort(-orders(factors), kind="stable")]
        keys = orbit_keys(factors, model.operations)
        held = np.zeros(len(keys), dtype=bool)
        for block in (sites, *extra):
            held |= np.isin(keys, keys[placements(factors, block)[0]])
        while not held.all():
            cluster = factors[held.argmin()]
            extra.append(cluster[cluster[:, 4] > 0, :4])
            held |= np.isin(keys, keys[placements(factors, extra[-1])[0]])
    return [
        block for block in extra if np.log2(radices[block[:, 3]]).sum() <= _MOST_SMALL_BLOCK_BITS
    ]
