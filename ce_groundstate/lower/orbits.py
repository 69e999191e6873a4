"""Orbits of monomials, and their placements in a set of sites.

A *factor* (i, j, k, p, a) is site function a on sublattice p of cell (i, j, k). A monomial is a
row of factors, padded with a = 0. Its *orbit* is all its images under the lattice's symmetry, and
a *placement* is a translate that lies within a given set of sites.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from itertools import product

import numpy as np

from ..minimize.polynomial import first_variables
from ..model.basis import HASH, by_variable, pack
from ..model.geometry import locate
from ..model.kernel import compiled
from ..model.lattice import Lattice
from ..model.symmetry import Operation


def point_monomials(lattice: Lattice) -> np.ndarray:
    """Every site function of every sublattice."""
    return np.array([[[0, 0, 0, p, a]] for p, m in enumerate(lattice.radices) for a in range(1, m)])


def linear_terms(lattice: Lattice, by_name: np.ndarray) -> np.ndarray:
    """An energy for each species as one cell's constant, then its `point_monomials`."""
    means, slopes = by_variable(lattice, by_name[lattice.name_index])
    return np.append(means.sum(), slopes)


def variables_of(sites: np.ndarray, radices: np.ndarray) -> np.ndarray:
    """The factor (i, j, k, p, a) of each variable of a `Polynomial` on these sites, `one` last."""
    counts = radices[sites[:, 3]] - 1
    functions = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts) + 1
    return np.vstack([np.column_stack([np.repeat(sites, counts, axis=0), functions]), [0] * 5])


def multiply_out(
    left: np.ndarray,
    right: np.ndarray,
    variables: np.ndarray,
    radices: np.ndarray,
    shares: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Products of monomials as sums: for each term its product, its variables and its coefficient.

    Where both have a site, its two functions multiply to a sum, with these `product_shares`.
    """
    one, function = len(variables) - 1, variables[:, 4]
    first_of_site = np.arange(one + 1) - function + 1
    terms, source, values = np.hstack([left, right]), np.arange(len(left)), np.ones(len(left))
    for i, j in product(range(left.shape[1]), range(left.shape[1], terms.shape[1])):
        same = (first_of_site[terms[:, i]] == first_of_site[terms[:, j]]) & (terms[:, i] < one)
        a, b = terms[same, i], terms[same, j]
        expansions = shares[radices[variables[a, 3]], function[a], function[b]]
        which, c = np.nonzero(expansions)
        merged = terms[same][which]
        merged[:, i] = np.where(c > 0, first_of_site[a[which]] + c - 1, one)
        merged[:, j] = one
        terms = np.concatenate([terms[~same], merged])
        source = np.concatenate([source[~same], source[same][which]])
        values = np.concatenate([values[~same], values[same][which] * expansions[which, c]])
    return source, terms, values


def move_variables(permutations: np.ndarray, radices: np.ndarray) -> np.ndarray:
    """Permutations of sites with these radices, as permutations of their variables and `one`."""
    first = first_variables(radices)
    site = np.repeat(np.arange(len(radices)), radices - 1)
    moved = first[permutations[:, site]] + np.arange(first[-1]) - first[site]
    return np.column_stack([moved, np.full(len(moved), first[-1])])


def images(factors: np.ndarray, operations: Sequence[Operation]) -> np.ndarray:
    """The factors (..., 5) moved by each operation, along a new first axis."""
    rotations, shifts = _as_arrays(tuple(operations))
    flat = factors.reshape(-1, factors.shape[-1])
    moved = np.repeat(flat[None], len(operations), axis=0)
    moved[..., :4] = shifts[:, flat[:, 3]]
    moved[..., :3] += flat[:, :3] @ rotations
    return moved.reshape(len(operations), *factors.shape)


@lru_cache(maxsize=64)
def _as_arrays(operations: tuple[Operation, ...]) -> tuple[np.ndarray, np.ndarray]:
    rotations = np.array([op.rotation for op in operations]).transpose(0, 2, 1)
    return rotations, np.array([op.images for op in operations])


def orbit_keys(factors: np.ndarray, operations: Sequence[Operation]) -> np.ndarray:
    """A number for each monomial that it shares with its translates and their images only.

    These are 64-bit hashes. A collision could weaken a bound but not falsify it, since the
    checker matches monomials exactly.
    """
    flat = factors.reshape(-1, 5)
    _, first, terms = np.unique(pack(flat), return_index=True, return_inverse=True)
    return keys_of_terms(terms.reshape(factors.shape[:2]), flat[first], operations)


def keys_of_terms(
    terms: np.ndarray, variables: np.ndarray, operations: Sequence[Operation]
) -> np.ndarray:
    """`orbit_keys` of ``variables[terms]``."""
    moved = images(variables, operations).transpose(1, 0, 2)
    cells = np.ascontiguousarray(moved[..., :3] @ HASH[:3]).view(np.uint64)
    functions = np.ascontiguousarray(moved[..., 3:] @ HASH[3:]).view(np.uint64)
    terms = np.ascontiguousarray(terms, dtype=np.int64)
    return _least_hashes(terms, variables[:, 4] > 0, cells, functions)


@compiled()
def _least_hashes(
    terms: np.ndarray, real: np.ndarray, cells: np.ndarray, functions: np.ndarray
) -> np.ndarray:
    """The least over images g of a hash of each term that ignores translations.

    cells[v, g] and functions[v, g] are hashes of variable v's image, unless it is only padding.
    Each cell is taken relative to the term's centre, and then mixed as in splitmix64.
    """
    count = cells.shape[1]
    keys = np.empty(len(terms), dtype=np.int64)
    totals, hashes = np.empty(count, dtype=np.uint64), np.empty(count, dtype=np.uint64)
    for t in range(len(terms)):
        totals.fill(0)
        hashes.fill(0)
        order = np.uint64(0)
        for variable in terms[t]:
            if real[variable]:
                order += np.uint64(1)
                for g in range(count):
                    totals[g] += cells[variable, g]
        for variable in terms[t]:
            if real[variable]:
                for g in range(count):
                    x = order * cells[variable, g] - totals[g] + functions[variable, g]
                    x = (x ^ x >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
                    x = (x ^ x >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
                    hashes[g] += x ^ x >> np.uint64(31)
        least = np.int64(hashes[0])
        for g in range(count):
            least = min(least, np.int64(hashes[g]))
        keys[t] = least
    return keys


def whole_orbits(factors: np.ndarray, operations: Sequence[Operation]) -> np.ndarray:
    """Every image of the monomials, once up to translation."""
    moved = images(factors, operations).reshape(-1, *factors.shape[1:])
    return moved[np.unique(orbit_keys(moved, operations[:1]), return_index=True)[1]]


def placements(factors: np.ndarray, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every translate of the monomials that lies within `sites`.

    Returns which monomial each is, and the index in `sites` of each factor (-1 for padding).
    """
    which, at = np.nonzero((factors[:, :1, 3] == sites[:, 3]) & (factors[:, :1, 4] > 0))
    found = np.full((len(which), factors.shape[1]), -1)
    found[:, 0] = at
    for k in range(1, factors.shape[1]):
        wanted = factors[which, k, :4]
        wanted[:, :3] += sites[found[:, 0], :3] - factors[which, 0, :3]
        real = factors[which, k, 4] > 0
        found[:, k] = np.where(real, locate(sites, wanted), -1)
        inside = ~real | (found[:, k] >= 0)
        which, found = which[inside], found[inside]
    return which, found


def stabiliser(
    sites: np.ndarray, operations: Sequence[Operation]
) -> tuple[np.ndarray, tuple[Operation, ...]]:
    """The permutations that the operations induce on a set of sites, the identity first.

    Also returns one operation for each distinct image of the set, up to translation.
    """
    moved = images(sites, operations)
    moved[..., :3] += sites[:, :3].min(axis=0) - moved[..., :3].min(axis=1, keepdims=True)
    shapes = {row.tobytes(): op for row, op in zip(np.sort(pack(moved)), operations, strict=True)}
    found = locate(sites, moved)
    permutations = dict.fromkeys(map(tuple, found[(found >= 0).all(axis=1)].tolist()))
    return np.array(list(permutations)), tuple(shapes.values())
