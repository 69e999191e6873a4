"""Folding the Hamiltonian of the infinite lattice onto a supercell: from Eq. 1 to Eq. 3."""

from __future__ import annotations

import numpy as np

from ..minimize.polynomial import Polynomial, first_variables
from ..model.basis import by_variable, product_shares
from ..model.ewald import coulomb_form, site_charges
from ..model.hamiltonian import Hamiltonian
from ..model.kernel import compiled
from ..model.lattice import Lattice, Matrix
from ..model.ordering import cell_count


def fold(model: Hamiltonian, supercell: Matrix) -> Polynomial:
    """The energy of a whole supercell, in Hermite normal form, as a polynomial on its sites."""
    lattice = model.lattice
    radices = np.tile(lattice.radices, cell_count(supercell))
    first = first_variables(radices)
    shares = product_shares(int(radices.max()))
    terms, weights = _fold(model.factors, model.coefficients, np.array(supercell), first, shares)
    polynomial = Polynomial(radices, terms, weights)
    if not model.ewald:
        return polynomial
    constant, field, pairs = coulomb_form(lattice, supercell)
    charges = site_charges(lattice)[None]
    return plus_quadratic(polynomial, lattice, charges, model.ewald, pairs, field, constant)


def plus_quadratic(
    polynomial: Polynomial,
    lattice: Lattice,
    values: np.ndarray,
    factor: float,
    pairs: np.ndarray,
    field: np.ndarray | float = 0.0,
    constant: float = 0.0,
) -> Polynomial:
    """Add `factor` times c + the sum over k of h.q + q.V.q / 2, where q has values[k, p, s].

    Each q[n] is mean[n] + the sum of slope[v] * v over the site's variables v. The diagonal of V
    multiplies q[n]^2, which is expanded in the same way and gives only point terms. It is taken
    out of `pairs` in place.
    """
    cells = polynomial.size // lattice.size
    one = polynomial.one
    site = polynomial.site_of[:-1]
    own = pairs.diagonal().copy()
    np.fill_diagonal(pairs, 0)
    mean, slope = (np.tile(part, cells) for part in by_variable(lattice, values))
    mean_square, square = (np.tile(part, cells) for part in by_variable(lattice, values**2))
    potentials = mean @ pairs
    constant += ((field + potentials / 2) * mean + own * mean_square / 2).sum()
    points = ((field + potentials)[:, site] * slope + own[site] * square / 2).sum(axis=0)
    a, b = np.nonzero(site[:, None] < site)
    count, order = polynomial.terms.shape
    terms = np.full((count + 1 + one + len(a), max(order, 2)), one)
    terms[:count, :order] = polynomial.terms
    new = terms[count:]
    new[1 : one + 1, 0] = np.arange(one)
    new[one + 1 :, 0], new[one + 1 :, 1] = a, b
    products = pairs[site[a], site[b]] * sum(row[a] * row[b] for row in slope)
    weights = factor * np.concatenate([[constant], points, products])
    return Polynomial(polynomial.radices, terms, np.append(polynomial.weights, weights))


def on_orbits(polynomial: Polynomial, orbits: np.ndarray) -> Polynomial:
    """The same energy with one site for each orbit of some of its symmetries.

    `orbits` numbers the orbit of each site from 0. A term is shared among its sites. All sites of
    an orbit then have equal shares, so the first can stand for them, and most terms drop out.
    """
    _, members, sizes = np.unique(orbits, return_index=True, return_counts=True)
    stands_for = np.zeros(polynomial.size + 1)
    stands_for[members] = sizes
    lengths = (polynomial.terms != polynomial.one).sum(axis=1)
    times = stands_for[polynomial.site_of][polynomial.terms].sum(axis=1) / lengths.clip(1)
    kept = np.flatnonzero(times + (lengths == 0))
    variables = np.zeros((polynomial.one + 1, 5), dtype=np.int64)  # as the factors of one cell
    variables[:, 3] = np.append(orbits, 0)[polynomial.site_of]
    variables[:, 4] = polynomial.function_of
    radices = polynomial.radices[members]
    terms, weights = _fold(
        variables[polynomial.terms[kept]],
        polynomial.weights[kept] * np.where(lengths[kept], times[kept], 1),
        np.eye(3, dtype=np.int64),
        first_variables(radices),
        product_shares(int(radices.max())),
    )
    return Polynomial(radices, terms, weights)


@compiled(inline="always")
def _cell_index(supercell: np.ndarray, i: int, j: int, k: int) -> int:
    times = k // supercell[2, 2]
    j -= times * supercell[2, 1]
    again = j // supercell[1, 1]
    i = (i - times * supercell[2, 0] - again * supercell[1, 0]) % supercell[0, 0]
    return (i * supercell[1, 1] + j % supercell[1, 1]) * supercell[2, 2] + k % supercell[2, 2]


@compiled()
def _fold(
    factors: np.ndarray,
    coefficients: np.ndarray,
    supercell: np.ndarray,
    first: np.ndarray,
    products: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Fold each term once, merge those that are translates in the supercell, then translate."""
    height = supercell[1, 1]
    depth = supercell[2, 2]
    cells = supercell[0, 0] * height * depth
    size = (len(first) - 1) // cells
    one = first[-1]
    order = factors.shape[1]
    stride = one // cells
    shifted = np.empty((cells, one + 1), dtype=np.int64)  # each variable under each translation
    back = np.empty(cells, dtype=np.int64)  # the translation that takes a cell to the origin
    for t in range(cells):
        i, j, k = t // (height * depth), t // depth % height, t % depth
        back[t] = _cell_index(supercell, -i, -j, -k)
        shifted[t, one] = one
        for c in range(cells):
            to = _cell_index(
                supercell, i + c // (height * depth), j + c // depth % height, k + c % depth
            )
            for v in range(stride):
                shifted[t, c * stride + v] = to * stride + v
    codes = np.empty(one + 1, dtype=np.int64)  # as good as random, by splitmix64
    for v in range(one + 1):
        x = np.uint64(v + 1) * np.uint64(0x9E3779B97F4A7C15)
        x = (x ^ x >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        x = (x ^ x >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
        codes[v] = np.int64((x ^ x >> np.uint64(31)) >> np.uint64(2)) * (v < one)

    slots = {0: 0}
    weights = [0.0]
    listed = [one] * order
    sites = np.empty(order, dtype=np.int64)
    digits = np.empty(order, dtype=np.int64)
    shares = np.empty((order, products.shape[1]))
    term = np.empty(order, dtype=np.int64)
    product = np.empty(products.shape[1])
    for t in range(len(factors)):
        # Where a cluster wraps onto itself, the functions of that site multiply.
        count = 0
        for f in range(factors.shape[1]):
            a = factors[t, f, 4]
            if a == 0:
                break
            cell = _cell_index(supercell, factors[t, f, 0], factors[t, f, 1], factors[t, f, 2])
            site = cell * size + factors[t, f, 3]
            n = 0
            while n < count and sites[n] != site:
                n += 1
            radix = first[site + 1] - first[site] + 1
            for c in range(radix):
                product[c] = 1.0 if n == count and c == a else 0.0
                for b in range(0 if n == count else radix):
                    product[c] += shares[n, b] * products[radix, a, b, c]
            for c in range(radix):
                shares[n, c] = product[c]
            sites[n] = site
            digits[n] = 0
            count = max(count, n + 1)

        while True:
            weight = coefficients[t]
            length = 0
            for n in range(count):
                while (
                    shares[n, digits[n]] == 0 and digits[n] < first[sites[n] + 1] - first[sites[n]]
                ):
                    digits[n] += 1
                weight *= shares[n, digits[n]]
                if digits[n]:
                    term[length] = first[sites[n]] + digits[n] - 1
                    length += 1
            key = 0
            for anchor in range(length):
                code = 0
                for n in range(length):
                    code += codes[shifted[back[term[anchor] // stride], term[n]]]
                key = code if anchor == 0 else min(key, code)
            if weight and key not in slots:
                slots[key] = len(weights)
                weights.append(0.0)
                for n in range(order):
                    listed.append(term[n] if n < length else one)
            if weight:
                weights[slots[key]] += weight
            n = count - 1
            while n >= 0 and digits[n] == first[sites[n] + 1] - first[sites[n]]:
                digits[n] = 0
                n -= 1
            if n < 0:
                break
            digits[n] += 1

    terms = np.empty((1 + (len(weights) - 1) * cells, order), dtype=np.int64)
    spread = np.empty(len(terms))
    for row in range(len(terms)):
        slot = (row + cells - 1) // cells
        t = row % cells
        spread[row] = weights[slot] * (1 if row else cells)
        for n in range(order):
            terms[row, n] = shifted[t, listed[slot * order + n]]
    return terms, spread
