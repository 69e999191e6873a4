"""Candidate shapes for blocks. Shape matters more than size, so there are many."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations

import numpy as np

from ..model.factors import mean_squares, orders
from ..model.geometry import cartesian, sites_within
from ..model.hamiltonian import Hamiltonian
from .orbits import orbit_keys, placements, stabiliser

MOST_BITS = 64
"""log2 of the number of configurations of the largest block."""

_NEIGHBOURHOOD = 130  # sites from which a block is grown
_CENTRES = 12
_GUIDING_TERMS = 600


@dataclass(frozen=True, eq=False)
class Shape:
    """Sites for a block.

    Attributes
    ----------
    bits
        log2 of the number of its configurations.
    effort
        The same, up to its symmetry.
    coverage
        A guess at its merit, from 0 to 1: how often it holds each term, by the term's strength.
    """

    sites: np.ndarray
    bits: float
    effort: float
    coverage: float


def nearest_sites(
    model: Hamiltonian, centre: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Whole shells of at least `count` sites about a point, and their distances."""
    radius = 1.0
    while len((found := sites_within(model.geometry, centre, radius, model.axes))[0]) <= count:
        radius *= 1.5
    sites, distances = found
    near = distances < distances[count - 1] + 1e-3
    return sites[near], distances[near]


@lru_cache(maxsize=8)
def centres(model: Hamiltonian) -> list[np.ndarray]:
    """Inequivalent sites, bond centres, face centres and holes, the most symmetric first."""
    lattice, points = model.geometry, []
    representatives = {min(op.images[p][3] for op in model.operations) for p in range(lattice.size)}
    for p in sorted(representatives)[:4]:
        home = cartesian(lattice, np.array([0, 0, 0, p]))
        near = cartesian(lattice, nearest_sites(model, home, 1 + 2 * model.dimension**2)[0][1:19])
        points += [home, *((home + near) / 2)]
        for size in range(2, model.dimension + 1):
            points += [(home + sum(group)) / (size + 1) for group in combinations(near[:12], size)]
    # The distances to the nearest sites tell most centres apart, and more ties mean more symmetry.
    around = cartesian(
        lattice, nearest_sites(model, np.mean(points, axis=0), 60 + 8 * lattice.size)[0]
    )
    distances = np.sort(np.linalg.norm(np.array(points)[:, None] - around, axis=2))[:, :14]
    _, distinct = np.unique(distances.round(2), axis=0, return_index=True)
    ties = (np.diff(distances[distinct]) < 1e-3).sum(axis=1)
    likely = [points[n] for n in distinct[np.argsort(-ties, kind="stable")][: 3 * _CENTRES]]
    symmetry = [
        len(stabiliser(nearest_sites(model, x, 14)[0], model.operations)[0]) for x in likely
    ]
    order = np.argsort(np.negative(symmetry), kind="stable")[:_CENTRES]
    return [likely[n] for n in order if symmetry[n] >= min(3, max(symmetry))]


@lru_cache(maxsize=8)
def shapes(model: Hamiltonian) -> list[Shape]:
    """Balls about the `centres`, and shapes grown from them to follow the interactions."""
    guide = _Guide(model)
    bits = np.log2(model.lattice.radices)
    found: dict[tuple[float, ...], Shape] = {}
    around = [nearest_sites(model, x, max(_NEIGHBOURHOOD, 3 * len(bits))) for x in centres(model)]
    groups = [stabiliser(sites, model.operations)[0] for sites, _ in around]
    for (sites, distances), group in zip(around, groups, strict=True):
        labels, symmetry = group.min(axis=0), len(group)
        if symmetry < min(3, max(map(len, groups))):  # it would have far more weights
            continue
        for chosen, coverage in guide.grow(sites, distances, labels):
            size = float(bits[sites[chosen, 3]].sum())
            shape = Shape(sites[chosen], size, size - np.log2(symmetry), coverage)
            key = (round(size, 6), round(coverage, 9))
            if size <= MOST_BITS and (key not in found or shape.effort < found[key].effort):
                found[key] = shape
    return sorted(found.values(), key=lambda shape: -shape.coverage)


class _Guide:
    """Scores a set of sites by how many times it holds each of the strongest orbits."""

    def __init__(self, model: Hamiltonian) -> None:
        self.bits = np.log2(model.lattice.radices)
        strength = model.coefficients**2 * mean_squares(model.factors, model.lattice.radices)
        clusters = model.factors.copy()
        clusters[..., 4] = clusters[..., 4] > 0
        keys = orbit_keys(clusters, model.operations[:1])
        _, first, same = np.unique(keys, return_index=True, return_inverse=True)
        clusters, strength = clusters[first], np.sqrt(np.bincount(same, strength))
        strength *= orders(clusters) > 1
        kept = (strength > 0) & (strength >= np.sort(strength)[-_GUIDING_TERMS:][:1] * (1 - 1e-6))
        self.clusters = clusters[kept]
        self.orbit = np.unique(orbit_keys(self.clusters, model.operations), return_inverse=True)[1]
        self.multiplicity = np.bincount(self.orbit)
        self.strength = np.bincount(self.orbit, strength[kept]) / (strength[kept].sum() or 1)

    def score(self, counts: np.ndarray) -> np.ndarray:
        """The coverage, given the number of placements of each orbit along the last axis."""
        times = counts / self.multiplicity
        return (1 - (1 + 2 * times) ** -0.5) @ self.strength

    def grow(
        self, sites: np.ndarray, distances: np.ndarray, labels: np.ndarray
    ) -> Iterator[tuple[np.ndarray, float]]:
        """Masks of `sites` and their scores, adding one set of equivalent sites at a time."""
        _, first, labels = np.unique(labels, return_index=True, return_inverse=True)
        cost, orbits = np.bincount(labels, self.bits[sites[:, 3]]), len(self.strength)
        which, found = placements(self.clusters, sites)
        needs = np.where(found < 0, labels[found[:, :1]], labels[found])
        rows, times = np.unique(
            np.column_stack([self.orbit[which], np.sort(needs, axis=1)]), axis=0, return_counts=True
        )
        orbit, needs = rows[:, 0], rows[:, 1:]
        # The ball is the seed; beyond its first `seed` bits each step takes the best gain per bit.
        for seed in (np.inf, 1, 8, 16, 26):
            taken = np.zeros(len(cost), dtype=bool)
            while cost[taken].sum() <= MOST_BITS and not taken.all():
                missing = np.where(taken[needs], -1, needs)
                last = missing.max(axis=1, initial=-1)
                alone = ((missing == last[:, None]) | (missing < 0)).all(axis=1)
                counts = np.bincount(
                    (last[alone] + 1) * orbits + orbit[alone],
                    times[alone],
                    (len(cost) + 1) * orbits,
                ).reshape(len(cost) + 1, orbits)
                now, then = float(self.score(counts[0])), self.score(counts[0] + counts[1:])
                if taken.any():
                    yield taken[labels], now
                gain = (then - now) / cost * (cost[taken].sum() >= seed) - 1e-9 * distances[first]
                taken[np.where(taken, -np.inf, gain).argmax()] = True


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
    return [block for block in extra if np.log2(radices[block[:, 3]]).sum() <= 20]
