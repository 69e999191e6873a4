"""The rows of the joint relaxation at each size, and the blocks that it has for every facet."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from ...model.basis import mean_squares, orders
from ...model.geometry import cartesian
from ...model.hamiltonian import Hamiltonian
from ...proof.joint import LARGEST_OVERLAP
from ...proof.orbits import FARTHEST_CELL, MOST_OPERATIONS
from ..orbits import orbit_keys, stabiliser
from ..shapes import SAME_DISTANCE, centres, nearest_sites, shell_ends, sites_for_every_pair
from .moments import MomentMatrix
from .program import Block, Program, as_block

ENTRIES = (3e4, 1e5, 3e5, 9e5, 2.7e6)
"""At each size, the entries of the moment matrix that symmetry leaves. Time goes as these."""

ROOM = (2e4, 7e4, 2.4e5, 7e5, 9e5)
"""At each size, the configurations of all the chosen blocks. A certificate lists each one."""

_MOST_SITES = 600  # in the ball
_SITES_PER_ROOT_ROW = 2.0  # n sites have n^2 / 2 pairs, so this leaves room to choose among them
_SPARE_SHARE = 0.15  # of the rows, at most, for the single sites that this adds
_SINGLE_ROWS = 300  # are always affordable, as a pair that the ball misses is counted at its worst,
_SINGLE_SHARE = 0.6  # and more, up to this share of the rows

_LEEWAY = 0.1  # of the rows; with many species, one orbit of pairs is a large share of them
_PAIR_LENGTH = 0.1
"""How a pair's length counts beside its sites' mean distance from the centre. Little, because
long pairs near the centre reach more clusters than short pairs far out."""

_MOST_BLOCKS = 1500  # with the same number of sites
_MOST_CONFIGURATIONS = 2**20  # in all the blocks of clusters, or twice the entries if that is less


def suits(model: Hamiltonian) -> bool:
    """Whether the checker could take a certificate for this model."""
    radices = model.lattice.radices.tolist()
    exact = (math.lcm(*radices) * max(radices) ** 2) ** 4 < LARGEST_OVERLAP
    near = np.abs(model.factors[..., :3]).max(initial=0) < FARTHEST_CELL / 100  # rotated too
    return bool(exact and near and len(model.operations) <= MOST_OPERATIONS)


@lru_cache(maxsize=4)
def program(model: Hamiltonian, size: int, chosen: tuple[Block, ...]) -> Program:
    """The relaxation of this size, with these blocks added."""
    moments, blocks = fixed_parts(model, size)
    return Program(model, moments, (*blocks, *chosen))


@lru_cache(maxsize=len(ENTRIES))
def fixed_parts(model: Hamiltonian, size: int) -> tuple[MomentMatrix, tuple[Block, ...]]:
    """The moment matrix of this size, and the blocks that hold the model's clusters."""
    sites, distances = nearest_sites(model, centres(model)[0], _MOST_SITES)
    symmetry = len(stabiliser(sites, model.operations)[0])
    rows = math.sqrt(ENTRIES[size] * symmetry)
    count = _ball_size(model, sites, distances, rows)
    sites, distances = sites[:count], distances[:count]
    positions = cartesian(model.geometry, sites)
    lengths = np.linalg.norm(positions[:, None] - positions, axis=2)
    pairs = _product_pairs(model, sites, distances, lengths, rows)
    blocks = _cluster_blocks(model, sites, lengths, min(2 * ENTRIES[size], _MOST_CONFIGURATIONS))
    return MomentMatrix(model, sites, pairs), tuple(as_block(model, block) for block in blocks)


def _whole_shells(values: np.ndarray, costs: np.ndarray, most: float) -> int:
    """How many of some ascending values fit in a cost, without parting equal ones."""
    ends = shell_ends(values)
    return int(ends[np.cumsum(costs)[ends - 1] <= most].max(initial=0))


def _ball_size(model: Hamiltonian, sites: np.ndarray, distances: np.ndarray, rows: float) -> int:
    """Enough sites to hold every pair of the model, if the rows allow."""
    functions = model.lattice.radices[sites[:, 3]] - 1
    spare = min(_SITES_PER_ROOT_ROW * math.sqrt(rows), _SPARE_SHARE * rows / functions.mean())
    radius = distances[min(max(sites_for_every_pair(model, sites), int(spare)), len(sites)) - 1]
    affordable = _whole_shells(distances, functions, max(_SINGLE_SHARE * rows, _SINGLE_ROWS))
    radius = min(radius, distances[max(affordable, 1) - 1])
    return int(np.count_nonzero(distances < radius + SAME_DISTANCE))


def _product_pairs(
    model: Hamiltonian, sites: np.ndarray, distances: np.ndarray, lengths: np.ndarray, rows: float
) -> np.ndarray:
    """One of each orbit of pairs whose products are rows: the nearest and shortest that fit."""
    functions = model.lattice.radices[sites[:, 3]] - 1
    pairs = np.transpose(np.triu_indices(len(sites), 1))
    moved = np.sort(stabiliser(sites, model.operations)[0][:, pairs], axis=2)
    orbits = (moved @ [len(sites), 1]).min(axis=0)
    _, first, copies = np.unique(orbits, return_index=True, return_counts=True)
    pairs = pairs[first]
    costs = (copies * functions[pairs].prod(axis=1)).tolist()
    remoteness = distances[pairs].mean(axis=1) + _PAIR_LENGTH * lengths[*pairs.T]
    taken, left = [], rows - functions.sum()
    for n in np.argsort(remoteness, kind="stable").tolist():
        if left > _LEEWAY * rows and costs[n] <= left + _LEEWAY * rows:
            taken.append(n)
            left -= costs[n]
    return pairs[taken]


def _distinct(model: Hamiltonian, blocks: np.ndarray) -> list[np.ndarray]:
    """One of each orbit of sets of sites, in their order."""
    keys = orbit_keys(np.insert(blocks, 4, 1, axis=2), model.operations)
    first = np.unique(keys, return_index=True)[1]
    return list(blocks[np.sort(first)][:_MOST_BLOCKS])


def _cluster_blocks(
    model: Hamiltonian, sites: np.ndarray, lengths: np.ndarray, most_configurations: float
) -> list[np.ndarray]:
    """Each site, then the sites of each many-body term, then each pair of the ball.

    With many species, the moment matrix alone lets the probabilities of a pair go negative.
    """
    lattice = model.lattice
    blocks = _distinct(model, np.array([[[0, 0, 0, p]] for p in range(lattice.size)]))
    strength = model.coefficients**2 * mean_squares(model.factors, lattice.radices)
    clusters = model.factors[np.argsort(-strength, kind="stable")]
    for order in sorted(set(orders(clusters).tolist()) - {0, 1, 2}):
        blocks += _distinct(model, clusters[orders(clusters) == order, :order, :4])
    pairs = np.transpose(np.triu_indices(len(sites), 1))
    blocks += _distinct(model, sites[pairs[np.argsort(lengths[*pairs.T], kind="stable")]])

    affordable, room = [], most_configurations
    for block in blocks:
        if (configurations := lattice.radices[block[:, 3]].prod()) <= room:
            affordable.append(block)
            room -= configurations
    return affordable
