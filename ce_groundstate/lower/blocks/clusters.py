"""New clusters, the paper's Eq. 14.

A distribution over a block's configurations can come from the infinite lattice only if all
placements of a cluster have the same average. A cluster whose placements disagree is added with
a total weight of zero, which rules that distribution out. Orbits are ranked by

    disagreement = sum over placements of (its average - the orbit's average)^2 / mean square,

set against the number of weights that they add.
"""

from __future__ import annotations

from functools import lru_cache
from math import comb

import numpy as np

from ...budget import Budget
from ...model.basis import mean_squares
from ...model.hamiltonian import Hamiltonian
from ...model.kernel import compiled
from ..orbits import keys_of_terms
from .block import WorkingBlock

_MOST_CANDIDATES = 2_500_000  # terms, which bounds the memory
_MOST_SITES = 8  # of a new cluster
_USUAL_SYMMETRY = 8  # a block with fewer operations merges fewer terms, and so gets fewer
_MOST_WORK = 2e9  # multiplications in one search
_FEWEST_CONFIGURATIONS = 200  # the averages mean little with fewer, whatever the work
_NEGLIGIBLE_PROBABILITY = 1e-3  # relative to a uniform distribution
_LEAST_DISAGREEMENT = 1e-7  # the averages are in single precision
_ORDER_PENALTY = 0.8  # for each site, since larger clusters slow the scan down
_CHUNK = 256  # configurations whose partial products stay in the cache


def inconsistent_clusters(
    block: WorkingBlock, pool: np.ndarray, probabilities: np.ndarray, room: int, budget: Budget
) -> np.ndarray:
    """The monomials, new to the block, that disagree most, worth `room` more weights."""
    terms, counts, orbit, keys = _candidates(block.model, block.sites.tobytes())
    if not len(terms):
        return block.variables[terms]
    budget.check()
    averages = _group_averages(block, terms, pool, probabilities)
    orbit_averages = np.bincount(orbit, counts * averages) / np.bincount(orbit, counts)
    scatter = np.bincount(orbit, counts * (averages - orbit_averages[orbit]) ** 2)
    _, first = np.unique(orbit, return_index=True)
    monomials = block.variables[terms[first]]
    disagreement = scatter / mean_squares(monomials, block.model.lattice.radices)

    new_weights = np.bincount(orbit) - 1
    sites = (monomials[..., 4] > 0).sum(axis=1)
    merit = disagreement / new_weights**0.5 * _ORDER_PENALTY**sites
    best = np.argsort(-merit)
    best = best[(disagreement[best] > _LEAST_DISAGREEMENT) & ~np.isin(keys[best], block.keys)]
    count = np.searchsorted(np.cumsum(new_weights[best]), room) + 1
    return monomials[best[:count]]


def _group_averages(
    block: WorkingBlock, terms: np.ndarray, pool: np.ndarray, probabilities: np.ndarray
) -> np.ndarray:
    """The average of each term over the pool's likely configurations and their images."""
    symmetry = len(block.moves)
    affordable = max(_FEWEST_CONFIGURATIONS, int(_MOST_WORK / terms.size / symmetry))
    likely = np.argsort(-probabilities)[:affordable]
    likely = likely[probabilities[likely] > _NEGLIGIBLE_PROBABILITY / len(probabilities)]
    values = block.polynomial.values(pool[likely]).astype(np.float32)
    turned = np.ascontiguousarray(values[block.moves].transpose(1, 0, 2)).reshape(len(values), -1)
    shares = np.tile(probabilities[likely] / probabilities[likely].sum(), symmetry)
    return _averages(terms, turned, (shares / symmetry).astype(np.float32))


@lru_cache(maxsize=6)
def _candidates(model: Hamiltonian, sites: bytes) -> tuple[np.ndarray, ...]:
    """One term of each group whose orbit has others, its size and orbit, and each orbit's key."""
    block = WorkingBlock(model, np.frombuffer(sites, dtype=np.int64).reshape(-1, 4))
    size = len(block.sites)
    functions = float((block.radices - 1).mean())
    affordable = _MOST_CANDIDATES * min(1, len(block.moves) / _USUAL_SYMMETRY)

    def terms_up_to(order: int) -> float:
        return sum(comb(size, k) * functions**k for k in range(order + 1))

    order = 2
    while order < min(size, _MOST_SITES) and terms_up_to(order + 1) <= affordable:
        order += 1
    following = np.append(np.repeat(np.cumsum(block.radices - 1), block.radices - 1), 0)
    terms, counts = _groups(following, block.codes[block.moves], order, _MOST_CANDIDATES)
    keys = keys_of_terms(terms, block.variables, model.operations)
    _, orbit, groups = np.unique(keys, return_inverse=True, return_counts=True)
    several = groups[orbit] > 1
    keys, orbit = np.unique(keys[several], return_inverse=True)
    return terms[several], counts[several], orbit, keys


@compiled()
def _groups(
    following: np.ndarray, codes: np.ndarray, order: int, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each term of up to `order` sites with the least hash among its images, and their number.

    following[v] is the first variable of the next site, and codes[g, v] the hash of v's image.
    """
    one = len(following) - 1
    symmetry = len(codes)
    terms = np.empty((most, order), dtype=np.int16)
    counts = np.empty(most, dtype=np.int64)
    # A depth-first walk: chosen[: level + 1] is the term, and hashes[level + 1] its images.
    chosen = np.zeros(order, dtype=np.int64)
    hashes = np.zeros((order + 1, symmetry), dtype=np.int64)
    level = found = 0
    while level >= 0 and found < most:
        if chosen[level] >= one:
            level -= 1
            chosen[level] += 1
            continue
        least = True
        same = 0
        for g in range(symmetry):
            hashes[level + 1, g] = hashes[level, g] + codes[g, chosen[level]]
            least &= hashes[level + 1, g] >= hashes[level + 1, 0]
            same += hashes[level + 1, g] == hashes[level + 1, 0]
        if least:
            for k in range(order):
                terms[found, k] = chosen[k] if k <= level else one
            counts[found] = symmetry // same
            found += 1
        if level + 1 < order:
            level += 1
            chosen[level] = following[chosen[level - 1]]
        else:
            chosen[level] += 1
    return terms[:found].copy(), counts[:found].copy()


@compiled(fastmath=True)
def _averages(terms: np.ndarray, values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The sum over columns c of shares[c] * prod(values[term, c]), for terms in sorted order."""
    one = len(values) - 1
    order = terms.shape[1]
    averages = np.zeros(len(terms))
    products = np.empty((order, _CHUNK), dtype=np.float32)  # of each leading part of the term
    for start in range(0, len(shares), _CHUNK):
        width = min(_CHUNK, len(shares) - start)
        for c in range(width):
            products[0, c] = shares[start + c]
        ready = 0
        for t in range(len(terms)):
            last = order - 1
            while terms[t, last] == one:
                last -= 1
            shared = 0  # leading factors whose product the previous term has left
            while shared < min(ready, last) and terms[t, shared] == terms[t - 1, shared]:
                shared += 1
            for k in range(shared, last):
                row = values[terms[t, k], start:]
                before, after = products[k], products[k + 1]
                for c in range(width):
                    after[c] = before[c] * row[c]
            ready = last
            total = np.float32(0)
            row = values[terms[t, last], start:]
            before = products[last]
            for c in range(width):
                total += before[c] * row[c]
            averages[t] += total
    return averages
