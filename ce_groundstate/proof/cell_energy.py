"""The energy of one supercell in integers: tables, and a quadratic form that becomes squares.

Let x[n, s] be 1 if site n holds species s, and 0 otherwise. Up to a known error, E - mu.x of the
whole supercell is a constant plus, summed over the translations of the lattice within it,

    sum of pairs[p, s, n, t] x[p, s] x[n, t]  +  the tables,

where p runs over the sites of the first cell and n over all. Point terms are entries with n = p.

`as_squares` writes a form in 0/1 variables y as a constant plus squares, one for each variable:

    constant + linear.y + y.matrix.y  >=  floor + sum over i of (start[i] + R[i].y)^2

R is lower triangular, so once the first variables are fixed, so are the first squares. Floating
point finds R. What it misses is then worked out in integers, and taken off the floor.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache, reduce

import numpy as np

from ..model.basis import largest_value
from ..model.ewald import coulomb_form, site_charges
from ..model.hamiltonian import Hamiltonian
from ..model.lattice import Matrix
from ..model.ordering import MOST_VARIABLES, cell_count, translations
from ..model.work import spend
from . import cost
from .exact import SAFE
from .supercell import one_cell

ENTRY_BITS = 42
"""Of a cluster's largest energy. Sums over a row of the form then have room in 64 bits."""

_TINY = 1e-200  # eV; a smaller unit would be no float

Table = tuple[np.ndarray, np.ndarray]
"""The sites of each copy of a cluster, as rows, and its energy for each choice of species."""

FRACTION_BITS = 20
"""`Squares.start` and R are integers over 2 ** this, so that their rounding costs about a unit."""

_EXACT_IN_FLOATS = 2**52  # integers up to here are added without rounding
_FIRST_SHIFT = 2**-40  # of the largest entry, to make the matrix definite; it grows until it does
_SHIFT_GROWTH = 4


@dataclass(frozen=True)
class Form:
    """constant + linear.y + y.matrix.y, in the variables y = x[n, s] with s > 0.

    The matrix is symmetric. The other two are Python's integers, which cannot overflow.
    """

    constant: int
    linear: np.ndarray
    matrix: np.ndarray


class CellEnergy:
    """A model folded onto a supercell.

    Attributes
    ----------
    radices
        The number of species on each site.
    moved
        ``moved[c, n]`` is where the translation to cell c takes site n.
    coulomb
        The Ewald term's part of `pairs`, in eV and not yet rounded.
    constant, error
        In eV for the whole supercell. No ordering's energy is off by more than `error`.
    unit
        What the integer 1 stands for, in eV. Entries of `pairs` are in twice that unit, so that
        their symmetric part is whole.
    """

    def __init__(self, model: Hamiltonian, supercell: Matrix, potentials: Sequence[float]) -> None:
        lattice = model.lattice
        cells = cell_count(supercell)
        if cells * int((lattice.radices - 1).sum()) > MOST_VARIABLES:
            raise ValueError(f"a supercell of {cells * lattice.size} sites is too large to check")
        spend(cost.cell_pairs(model, cells))
        self.model = model
        self.supercell = supercell
        self.radices = np.tile(lattice.radices, cells)
        self.moved = translations(supercell, lattice.size)
        self._back = translations(supercell, lattice.size, -1)

        products = one_cell(Hamiltonian(lattice, model.terms), supercell, potentials)
        self.constant = cells * products.pop((), Fraction(0))
        constant, self.coulomb = _coulomb_pairs(model, supercell)
        self.constant += constant
        spans = {key: math.prod(max(map(abs, f)) for _, f in key) for key in products}
        sizes: dict[tuple[int, ...], float] = defaultdict(float)
        for key, value in products.items():
            sizes[tuple(n for n, _ in key)] += abs(value) * spans[key]
        largest = max(sizes.values(), default=0) + np.abs(self.coulomb).max()
        self.unit = Fraction(2) ** (math.frexp(max(largest, _TINY))[1] - ENTRY_BITS)

        self.pairs = np.rint(self.coulomb / float(2 * self.unit)).astype(np.int64)
        tables: dict[tuple[int, ...], np.ndarray] = defaultdict(lambda: np.zeros((), np.int64))
        for key, value in products.items():
            functions = [np.array(f[: self.radices[n]]) for n, f in key]
            table = reduce(np.multiply.outer, functions, np.array(round(value / (2 * self.unit))))
            cluster = tuple(n for n, _ in key)
            tables[cluster] = tables[cluster] + table
        self.tables: list[Table] = []
        for cluster, table in tables.items():
            if len(cluster) > 2:
                self.tables.append((self.moved[:, cluster], 2 * table))
                continue
            p, n = self.from_first_cell(np.array(cluster[0]), np.array(cluster[-1]))
            table = table if len(cluster) == 2 else np.diag(table)
            self.pairs[p, : table.shape[0], n, : table.shape[1]] += table
        # Rounding moves a weight by a unit at most, and a product of floats by far less.
        roundings = cells * sum(spans.values()) + 2 * bool(model.ewald) * len(self.radices) ** 2
        self.error = roundings * self.unit

    def from_first_cell(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of sites, translated so that the first of each is in the first cell."""
        cell, p = np.divmod(a, self.model.lattice.size)
        return p, self._back[cell, b]

    def between(self, pairs: np.ndarray, site: np.ndarray, species: np.ndarray) -> np.ndarray:
        """The square matrix that an array like `pairs` gives to these species on these sites."""
        p, n = self.from_first_cell(site[:, None], site)
        return pairs[p, species[:, None], n, species]

    def variables(self, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The site and the species of each variable y, for sites in this order."""
        position, species = np.nonzero(np.arange(1, self.radices.max()) < self.radices[order, None])
        return order[position], species + 1

    def form(self, pairs: np.ndarray, order: np.ndarray) -> Form:
        """Any array like `pairs`, summed over the translations, with x[n, 0] = 1 - sum of y."""
        size = len(pairs)
        site, species = self.variables(order)
        right = pairs - pairs[..., :1]
        matrix = self.between(right - right[:, :1], site, species)
        as_left = (pairs[..., 0] - pairs[:, :1, :, 0]).sum(axis=2)
        as_right = right[:, 0].reshape(-1, size, pairs.shape[3]).sum(axis=0)
        linear = (as_left + as_right).astype(object)[site % size, species]
        constant = len(self.moved) * sum(pairs[:, 0, :, 0].sum(axis=1).tolist())
        return Form(2 * constant, 2 * linear, matrix + matrix.T)

    def asymmetry(self, permutations: np.ndarray) -> Fraction:
        """How much the crystal's operations, as these permutations, can change the energy, in eV.

        One permutation for each operation is enough, since translations change nothing.
        """
        size = self.model.lattice.size
        step = 2 * float(self.unit)
        coulomb = np.rint(self.coulomb / step).astype(np.int64)
        worst = 0
        for image in permutations if self.model.ewald else ():
            p, n = self.from_first_cell(image[:size, None], image)
            turned = coulomb[p, :, n].transpose(0, 2, 1, 3)
            worst = max(worst, sum(np.abs(turned - coulomb).max(axis=(1, 3)).sum(axis=1).tolist()))
        terms = _asymmetry_of_terms(self.model)
        return len(self.moved) * (2 * worst * self.unit + terms) + 2 * self.error


cell_energy = lru_cache(maxsize=1)(CellEnergy)
"""`CellEnergy` with a memory, since a search checks many certificates for one cell."""


def _coulomb_pairs(model: Hamiltonian, supercell: Matrix) -> tuple[Fraction, np.ndarray]:
    """The Ewald term as a constant and an array like `CellEnergy.pairs`, in eV."""
    lattice = model.lattice
    cells = cell_count(supercell)
    allowed = np.arange(lattice.radices.max()) < lattice.radices[:, None]
    charges = site_charges(lattice) * allowed
    everywhere = np.tile(charges, (cells, 1))
    if not model.ewald:
        return Fraction(0), np.zeros((*charges.shape, *everywhere.shape))
    constant, field, potential = coulomb_form(lattice, supercell)
    pairs = np.einsum("ps,pn,nt->psnt", charges, potential[: lattice.size] / 2, everywhere)
    p, s = np.nonzero(allowed)
    pairs[p, s, p, s] += field[p] * charges[p, s]
    return Fraction(model.ewald) * Fraction(constant), model.ewald * pairs


@lru_cache(maxsize=2)
def _asymmetry_of_terms(model: Hamiltonian) -> Fraction:
    """How much any of the crystal's operations can change its terms' energy, in eV per cell."""
    spend(cost.images(model.crystal_operations, model.terms))
    worst = Fraction(0)
    for operation in model.crystal_operations[1:]:
        moved = {operation.move(monomial): value for monomial, value in model.terms.items()}
        pairs = ((m, moved.get(m, 0), model.terms.get(m, 0)) for m in moved.keys() | model.terms)
        changes = (largest_value(m) * abs(Fraction(a) - Fraction(b)) for m, a, b in pairs if a != b)
        worst = max(worst, sum(changes, Fraction(0)))
    return worst


@dataclass(frozen=True)
class Squares:
    """The right-hand side above. ``columns[j]`` is column j of R."""

    floor: int
    start: np.ndarray
    columns: np.ndarray


def as_squares(form: Form, equations: np.ndarray) -> Squares:
    """Squares that are nowhere above the form where each row (c, *a) has c + a.y = 0."""
    size = len(form.linear)
    form, free = eliminate(form, equations)
    shift, triangle = _factor(form.matrix)
    matrix = form.matrix + shift * np.eye(len(free), dtype=np.int64)
    linear = form.linear - shift  # y^2 = y

    from scipy.linalg import solve_triangular

    start = np.zeros(0)
    if len(free):
        start = solve_triangular(triangle, linear.astype(float) / 2, trans="T", lower=True)
    scale = 2**FRACTION_BITS
    if not (np.abs(start) + np.abs(triangle).sum(axis=1) < SAFE / scale / 2).all():
        raise ValueError("its squares are too large for 64-bit arithmetic")
    start = np.rint(scale * start).astype(np.int64)
    triangle = np.rint(scale * triangle).astype(np.int64)

    missed = np.abs(matrix - _gram(triangle)).sum(axis=1, dtype=object).sum() + 3 * len(free) ** 2
    exact = start.astype(object)
    crossed = [exact[n:] @ triangle[n:, n].astype(object) for n in range(len(free))]
    left = sum(min(0, scale**2 * a - 2 * b) for a, b in zip(linear, crossed, strict=True))
    floor = form.constant - missed + (left - sum(exact * exact)) // scale**2

    columns = np.zeros((size + 1, size), dtype=np.int64)
    columns[np.ix_(free, free)] = triangle.T
    columns[size, free] = start
    return Squares(int(floor), columns[size], columns[:size])


def eliminate(form: Form, equations: np.ndarray) -> tuple[Form, np.ndarray]:
    """Solve each equation for its last variable with a coefficient of 1 or -1, and substitute it.

    Returns the form in the variables that are left, and which those are.
    """
    constant, linear, matrix = form.constant, form.linear, form.matrix.copy()
    free = np.ones(len(linear), dtype=bool)
    rows = list(equations.astype(object))
    while rows:
        row = rows.pop()
        row = row // (math.gcd(*row) or 1)
        if not len(units := np.flatnonzero(np.abs(row[1:]) == 1)):
            continue
        last = units[-1]
        row = -row * row[last + 1]
        rows = [other + other[last + 1] * row for other in rows]
        # The substitution is y -> y + e (c + b.y), where e is the last variable's unit vector.
        c, b = row[0], row[1:]
        if int(np.abs(matrix).max()) * (1 + max(map(abs, b))) ** 2 >= SAFE:
            raise ValueError("its equations are too large for 64-bit arithmetic")
        own = matrix[last].astype(object)
        constant += c * linear[last] + c * c * own[last]
        linear = linear + linear[last] * b + 2 * c * (own + own[last] * b)
        b = b.astype(np.int64)
        matrix += np.outer(b, matrix[last])
        matrix += np.outer(matrix[:, last], b)
        free[last] = False
    return Form(constant, linear[free], matrix[np.ix_(free, free)]), np.flatnonzero(free)


def _factor(matrix: np.ndarray) -> tuple[int, np.ndarray]:
    """A small shift, and a lower triangular R with R'R close to the matrix plus that shift."""
    largest = int(np.abs(matrix).max(initial=0))
    shift = 1 + int(_FIRST_SHIFT * largest)
    backwards = matrix[::-1, ::-1].astype(float)
    while largest + shift < _EXACT_IN_FLOATS:
        try:
            factor = np.linalg.cholesky(backwards + shift * np.eye(len(matrix)))
        except np.linalg.LinAlgError:
            shift *= _SHIFT_GROWTH
        else:
            return shift, np.tril(factor.T[::-1, ::-1])
    raise ValueError("its quadratic form is too large for 64-bit arithmetic")


def _gram(triangle: np.ndarray) -> np.ndarray:
    """R'R, rounded down by less than 3, from products of integers that floats hold exactly."""
    high, low = (part.astype(float) for part in np.divmod(triangle, 2**FRACTION_BITS))
    # By Cauchy and Schwarz, no partial sum is above the squared length of the longest column.
    if any((part**2).sum(axis=0).max(initial=0) > _EXACT_IN_FLOATS for part in (high, low)):
        raise ValueError("its squares are too large for 64-bit arithmetic")
    mixed = (high.T @ low).astype(np.int64)
    gram = (high.T @ high).astype(np.int64)
    gram += (mixed + mixed.T) >> FRACTION_BITS
    return gram + ((low.T @ low).astype(np.int64) >> 2 * FRACTION_BITS)
