"""Folding the Hamiltonian of the infinite lattice onto a supercell: from Eq. 1 to Eq. 3."""

from __future__ import annotations

import numpy as np

from ..minimize.polynomial import Polynomial, first_variables
from ..model.basis import by_variable, product_shares
from ..model.ewald import coulomb_form, site_charges
from ..model.hamiltonian import Hamiltonian
from ..model.kernel import compiled
from ..model.lattice import Matrix
from ..model.ordering import cell_count


def fold(model: Hamiltonian, supercell: Matrix) -> Polynomial:
    """The energy of a whole supercell, in Hermite normal form, as a polynomial on its sites."""
    lattice = model.lattice
    radices = np.tile(lattice.radices, cell_count(supercell))
    first = first_variables(radices)
    terms, weights = _fold(
        model.factors,
        model.coefficients,
        np.array(supercell),
        first,
        product_shares(int(radices.max())),
        2 if model.ewald else 1,
    )
    polynomial = Polynomial(radices, terms, weights)
    return _with_coulomb(polynomial, model, supercell) if model.ewald else polynomial


def _with_coulomb(polynomial: Polynomial, model: Hamiltonian, supercell: Matrix) -> Polynomial:
    """Add the Ewald energy c + h.q + q.V.q / 2 of `coulomb_form`.

    Each charge is q[n] = mean[n] + the sum of slope[v] * v over the site's variables v. The
    diagonal of V multiplies q[n]^2, which is expanded in the same way and gives only point terms.
    """
    constant, field, pairs = coulomb_form(model.lattice, supercell)
    cells = cell_count(supercell)
    one = polynomial.one
    site = polynomial.site_of[:-1]
    charges = site_charges(model.lattice)
    own = pairs.diagonal().copy()
    np.fill_diagonal(pairs, 0)
    mean, slope = (np.tile(part, cells) for part in by_variable(model.lattice, charges))
    mean_square, square = (np.tile(part, cells) for part in by_variable(model.lattice, charges**2))
    constant += field @ mean + mean @ pairs @ mean / 2 + own @ mean_square / 2
    points = (field + pairs @ mean)[site] * slope + own[site] * square / 2
    a, b = np.nonzero(site[:, None] < site)
    terms = np.full((1 + one + len(a), polynomial.terms.shape[1]), one)
    terms[1 : one + 1, 0] = np.arange(one)
    terms[one + 1 :, 0], terms[one + 1 :, 1] = a, b
    weights = np.concatenate([[constant], points, pairs[site[a], site[b]] * slope[a] * slope[b]])
    return Polynomial(
        polynomial.radices,
        np.concatenate([polynomial.terms, terms]),
        np.concatenate([polynomial.weights, model.ewald * weights]),
    )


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
    least_order: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Fold each term once, merge those that are translates in the supercell, then translate."""
    height = supercell[1, 1]
    depth = supercell[2, 2]
    cells = supercell[0, 0] * height * depth
    size = (len(first) - 1) // cells
    one = first[-1]
    order = max(factors.shape[1], least_order)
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
    np.random.seed(0)
    codes = np.empty(one + 1, dtype=np.int64)
    for v in range(one + 1):
        codes[v] = np.random.randint(2**62) * (v < one)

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
