"""The checker's part for a `Joint` certificate: squares of products, and tables.

Call P their sum. It is nowhere negative, and neither is its average over translations and over the
certificate's group. In that average only P's total coefficient on each orbit of monomials counts.
Split the energy of a cell into its own such average and the rest. Then

    E - mu.x >= (constant - sum over orbits of |H - mu.x - P| * largest value - rest) / sites,

where the rest, which is zero for a true symmetry, is also counted at its worst.

Site functions are orthogonal, so P's coefficient on a monomial is its *overlap* with the monomial,
the mean of their product over all configurations, over the monomial's mean square. Overlaps of
integer polynomials have small denominators, so the sums below are kept as overlaps.

Each class of overlaps lists the `names` of the orbits that its part can reach. Its `of` returns one
Python integer for each of them, and the number to divide them all by.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from fractions import Fraction
from functools import lru_cache

import numpy as np
from scipy import sparse

from ..model.basis import Monomial, as_factors, largest_value, pack, site_functions
from ..model.kernel import compiled
from ..model.lattice import Lattice
from ..model.symmetry import Operation
from ..model.work import spend
from . import cost
from .certificate import MOST_ENTRIES, Joint
from .orbits import Group, Name, numbered

Frozen = tuple[tuple[int, ...], bytes]
"""An integer array as a key for a cache."""

MOST_ROWS = 20_000
LARGEST_OVERLAP = 2**50
"""Of two rows with a monomial, times its denominator. A product has under 2^12 of them."""

_EXACT = 2**53  # floating point adds and multiplies integers exactly below this
_SAFE = 2**62
_CHUNK = 256  # rows of the Gram matrix at a time


class Averaged:
    """Terms averaged over a group.

    Attributes
    ----------
    totals
        The sum of the coefficients in each orbit.
    asymmetry
        How far the terms can be from their average.
    """

    def __init__(self, group: Group, *parts: Mapping[Monomial, float | Fraction]) -> None:
        spend(cost.fractions(sum(map(len, parts))))
        terms: dict[Monomial, Fraction] = defaultdict(Fraction)
        for part in parts:
            for monomial, value in part.items():
                terms[monomial] += Fraction(value)
        padded = as_factors(terms)
        real = padded[..., 4] > 0
        factors, found = np.unique(padded[real], axis=0, return_inverse=True)
        indices = np.full(real.shape, len(factors))
        indices[real] = found.ravel()
        names, which, sizes = group.names(factors, indices)

        members = defaultdict(list)
        for monomial, orbit in zip(terms, which.tolist(), strict=True):
            members[orbit].append(monomial)
        self.totals: dict[Name, Fraction] = {}
        self.asymmetry = Fraction(0)
        for orbit, listed in members.items():
            values = [terms[monomial] for monomial in listed]
            values += [Fraction(0)] * (int(sizes[orbit]) - len(listed))
            self.totals[names[orbit]] = total = sum(values, Fraction(0))
            mean = total / len(values)
            self.asymmetry += largest_value(listed[0]) * sum(abs(v - mean) for v in values)


@lru_cache(maxsize=4)
def group_of(lattice: Lattice, operations: tuple[Operation, ...]) -> Group:
    """The same `Group` for all the certificates of a result."""
    return Group(lattice, operations)


def joint_bound(group: Group, joint: Joint, *energies: Averaged) -> Fraction:
    """The least that the sum of these energies of one cell can average to."""
    if max(abs(joint.form_exponent), abs(joint.table_exponent)) > 500:
        raise ValueError("its exponent is out of range")
    arrays = [joint.factors, joint.rows, joint.forms, *(a for t in joint.tables for a in t)]
    if any(array.dtype.kind != "i" for array in arrays):
        raise ValueError("its numbers are not integers")
    blocks = tuple(_frozen(sites) for sites, _ in joint.tables)
    layout = _layout(group, _frozen(joint.factors), _frozen(joint.rows), blocks)

    # The overlap of P with each orbit, as integers times one unit.
    parts = [(*layout.squares.of(joint.forms), Fraction(4) ** -joint.form_exponent)]
    for tables, (_, values) in zip(layout.tables, joint.tables, strict=True):
        parts.append((*tables.of(values), Fraction(2) ** -joint.table_exponent))
    denominator = math.lcm(*((unit / divisor).denominator for _, divisor, unit in parts))
    overlaps = np.zeros(len(layout.index), dtype=object)
    for (sums, divisor, unit), orbits in zip(parts, layout.orbits, strict=True):
        overlaps[orbits] += sums * int(unit / divisor * denominator)

    # The orbits that the energy has are few, and get fractions. All others are summed as integers.
    left: dict[Name, Fraction] = defaultdict(Fraction, {b"": Fraction(0)})
    for energy in energies:
        for name, total in energy.totals.items():
            left[name] += total
    worst = sum(energy.asymmetry for energy in energies)
    for name, *columns in zip(left, *(x.tolist() for x in group.functions([*left])), strict=True):
        functions = [(a, m) for a, m in zip(*columns, strict=True) if a]
        if (orbit := layout.index.get(name)) is not None:
            mean_square = math.prod(Fraction(a * (a + 1), m) for a, m in functions)
            left[name] -= Fraction(overlaps[orbit], denominator) / mean_square
            overlaps[orbit] = 0
        if name:
            worst += abs(left[name]) * math.prod(a for a, _ in functions)
    for weight, alike in layout.by_weight:
        worst += weight * Fraction(np.abs(overlaps[alike]).sum(), denominator)
    return left[b""] - worst


class _Layout:
    """What certificates with the same rows and blocks share: the orbit of each product.

    Attributes
    ----------
    index, orbits
        A number for each orbit that occurs, and the numbers of those of each part.
    by_weight
        The orbits for each ratio of a monomial's largest value to its mean square.
    """

    def __init__(
        self, group: Group, factors: Frozen, rows: Frozen, blocks: tuple[Frozen, ...]
    ) -> None:
        self.squares = _squares(group, factors, rows)
        self.tables = [TableOverlaps(group, _thawed(sites)) for sites in blocks]
        self.index: dict[Name, int] = {}
        lists = self.squares.names, *(tables.names for tables in self.tables)
        self.orbits = [numbered(names, self.index) for names in lists]
        # A table's size, or four sites, bounds these products.
        a, m = group.functions([*self.index])
        ratios = np.column_stack([m.prod(axis=1), (a + 1).prod(axis=1)])
        codes = pack(ratios)
        order = np.argsort(codes)
        self.by_weight = [
            (Fraction(*ratios[alike[0]].tolist()), alike)
            for alike in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
        ]


_layout = lru_cache(maxsize=6)(_Layout)


@lru_cache(maxsize=6)
def _squares(group: Group, factors: Frozen, rows: Frozen) -> SquareOverlaps:
    """The same for all certificates with these rows, whatever their blocks."""
    return SquareOverlaps(group, _thawed(factors), _thawed(rows))


def _frozen(array: np.ndarray) -> Frozen:
    return array.shape, array.astype(np.int64).tobytes()


def _thawed(frozen: Frozen) -> np.ndarray:
    return np.frombuffer(frozen[1], dtype=np.int64).reshape(frozen[0])


class SquareOverlaps:
    """For a sum of squares of linear forms in rows, each a product of up to two site functions.

    The squares are the sum over x and y of G[x, y] row[x] row[y], where G is the Gram matrix of the
    forms' columns. A map that permutes the rows leaves each product in its orbit, so every entry of
    G is first moved to a row x that is the least of its images.
    """

    def __init__(self, group: Group, factors: np.ndarray, rows: np.ndarray) -> None:
        none = len(factors)
        moves = np.pad(group.permutations(factors), ((0, 0), (0, 1)), constant_values=none)
        if not 0 < len(rows) <= MOST_ROWS or rows.min() < 0 or rows.max() > none:
            raise ValueError("its squares have no rows or too many, or a row has no such factor")
        site = np.append(np.unique(factors[:, :4], axis=0, return_inverse=True)[1], -1)
        own = np.sort(rows, axis=1) @ [none + 1, 1]
        repeated = (site[rows[:, 0]] == site[rows[:, 1]]) & (rows[:, 0] < none)
        if repeated.any() or len(np.unique(own)) < len(own):
            raise ValueError("its squares repeat a row, or a row repeats a site")
        moved = np.sort(moves[:, rows], axis=2) @ [none + 1, 1]
        moved = moved[np.isin(moved, own).all(axis=1)]
        self._moves = np.argsort(own)[np.searchsorted(np.sort(own), moved)]
        firsts, self._first = np.unique(self._moves.min(axis=0), return_inverse=True)
        self._shape = len(firsts), len(rows)
        if math.prod(self._shape) > MOST_ENTRIES:
            raise ValueError("its squares are too large to check")

        spend(cost.rows(math.prod(self._shape)))
        left = np.repeat(rows[firsts], len(rows), axis=0)
        right = np.tile(rows, (len(firsts), 1))
        radices = group.lattice.radices[factors[:, 3]]
        self._divisor = math.lcm(*radices.tolist()) ** 4
        factors, entry, terms, values = _products(left, right, factors, site, radices)
        self.names, orbit, _ = group.names(factors, terms)
        self._matrix = sparse.csr_array((values, (orbit, entry)), (len(self.names), len(left)))

    def of(self, forms: np.ndarray) -> tuple[np.ndarray, int]:
        """The overlaps of the sum of the squares of these forms [form, row]."""
        if forms.ndim != 2 or forms.shape[1] != self._shape[1] or forms.size > MOST_ENTRIES:
            raise ValueError("its squares do not fit their rows")
        return self._squared(forms.astype(np.int64)), self._divisor

    def _squared(self, forms: np.ndarray) -> np.ndarray:
        spend(cost.gram(forms))
        columns = np.ascontiguousarray(forms.T, dtype=float)
        # If no column is too long, then by Cauchy's inequality no partial sum in G is rounded.
        if not (columns**2).sum(axis=1).max() < 0.999 * _EXACT:
            bits = math.frexp(np.abs(columns).max())[1] // 2
            high, low = np.divmod(forms, 2**bits)
            highs, lows, both = map(self._squared, (high, low, high + low))
            return (highs << 2 * bits) + (both - highs - lows << bits) + lows
        sums, to_first = np.zeros(self._shape, dtype=np.int64), self._moves.argmin(axis=0)
        for start in range(0, len(columns), _CHUNK):
            gram = columns[start : start + _CHUNK] @ columns[start:].T
            _move_entries(gram, start, self._first, to_first, self._moves, sums)
        return _exact_product(self._matrix, sums.ravel())


@compiled()
def _move_entries(
    gram: np.ndarray,
    start: int,
    first: np.ndarray,
    to_first: np.ndarray,
    moves: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add in the upper triangle of G from row and column `start`, each entry with its mirror.

    At most one entry for each map lands in one place, so 64 bits are enough.
    """
    for n in range(len(gram)):
        target, move = sums[first[start + n]], moves[to_first[start + n], start:]
        target[move[n]] += np.int64(gram[n, n])
        for m in range(n + 1, gram.shape[1]):
            target[move[m]] += 2 * np.int64(gram[n, m])


def _products(
    left: np.ndarray, right: np.ndarray, factors: np.ndarray, site: np.ndarray, radices: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The overlaps of products of two rows with monomials, times L^4, with L = lcm(radices).

    Returns all the functions of the rows' sites as factors, and for each overlap its product, its
    monomial in those factors and its value. An overlap is a product of means over single sites.
    """
    multiple, largest = math.lcm(*radices.tolist()), int(radices.max())
    if (multiple * largest**2) ** 4 >= LARGEST_OVERLAP:
        raise ValueError("its sites have too many species for exact arithmetic")
    # means[m, a, b, c] is L times the mean of three functions' product on a site of m species.
    means = np.zeros((largest + 1, largest, largest, largest), dtype=np.int64)
    for m in set(radices.tolist()):
        f = site_functions(m)
        means[m, :m, :m, :m] = (f[:, None] * f) @ f.T * (multiple // m)

    # Number the functions afresh, so that function c of site s is start[s] + c.
    one_each = np.unique(site[:-1], return_index=True)[1]
    counts = radices[one_each] - 1
    start, none = np.cumsum(counts) - counts - 1, counts.sum()
    every = np.repeat(factors[one_each], counts, axis=0)
    every[:, 4] = np.arange(none) - np.repeat(start, counts)
    function, radix = np.append(factors[:, 4], 0), np.append(radices, largest)
    number = np.append(start[site[:-1]] + factors[:, 4], none)
    alone = means[radix, function, 0, function]

    # Put functions of one site in the same column of `left` and `right`.
    crossed = ((site[left] == site[right[:, ::-1]]) & (site[left] >= 0)).any(axis=1)
    right = np.where(crossed[:, None], right[:, ::-1], right)
    entry, values = np.arange(len(left)), np.ones(len(left), dtype=np.int64)
    terms = np.empty((len(left), 0), dtype=np.int64)
    for column in range(2):
        x, y = left[entry, column], right[entry, column]
        together = (site[x] == site[y]) & (site[x] >= 0)
        apart, shared = np.flatnonzero(~together), np.flatnonzero(together)
        overlaps = means[radix[x[shared]], function[x[shared]], function[y[shared]]]
        n, c = np.nonzero(overlaps)
        merged = np.where(c > 0, start[site[x[shared[n]]]] + c, none)
        added = [number[[x[apart], y[apart]]].T, np.column_stack([merged, np.full(len(c), none)])]
        scales = [alone[x[apart]] * alone[y[apart]], overlaps[n, c] * multiple]
        source = np.append(apart, shared[n])
        terms = np.hstack([terms[source], np.vstack(added)])
        entry, values = entry[source], values[source] * np.concatenate(scales)
    return every, entry, terms, values


class TableOverlaps:
    """For blocks [block, site, 4] whose sites have the same numbers of species, in order."""

    def __init__(self, group: Group, blocks: np.ndarray) -> None:
        if (
            not blocks.size
            or blocks[..., 3].min() < 0
            or blocks[..., 3].max() >= group.lattice.size
        ):
            raise ValueError("a table has no sites, or one that the lattice does not have")
        radices = group.lattice.radices[blocks[..., 3]]
        self._radices = radices[0].tolist()
        self._shape = len(blocks), math.prod(self._radices)
        if math.prod(self._shape) > MOST_ENTRIES:
            raise ValueError("its tables are too large to check")
        distinct = all(len(set(map(tuple, b))) == len(b) for b in blocks.tolist())
        if not distinct or (radices != radices[0]).any():
            raise ValueError("a table repeats a site, or has other species than those beside it")

        spend(cost.rows(math.prod(self._shape)))

        # The index of a configuration also names a monomial: one function for each site.
        counts = radices.ravel() - 1
        start = np.cumsum(counts) - counts - 1
        sites = np.repeat(blocks.reshape(-1, 4), counts, axis=0)
        factors = np.column_stack([sites, np.arange(len(sites)) - np.repeat(start, counts)])
        functions = np.indices(self._radices).reshape(len(self._radices), -1).T
        terms = np.where(functions > 0, start.reshape(len(blocks), 1, -1) + functions, len(factors))
        self.names, orbit, _ = group.names(factors, terms.reshape(-1, len(self._radices)))
        entries = np.ones(len(orbit), dtype=np.int64), (orbit, np.arange(len(orbit)))
        self._matrix = sparse.csr_array(entries)

    def of(self, energies: np.ndarray) -> tuple[np.ndarray, int]:
        """The overlaps of the sum of tables [block, configuration], the last site fastest."""
        if energies.shape != self._shape or energies.min() < 0:
            raise ValueError("a table does not fit its sites, or has a negative entry")
        if not energies.sum(axis=1, dtype=float).max() * self._shape[1] < _SAFE:
            raise ValueError("a table is too large for 64-bit arithmetic")
        spend(cost.rows(energies.size))
        sums = energies.T.astype(np.int64)
        for radix in self._radices:  # each moves its site from the first axis to the last
            sums = sums.reshape(radix, -1).T @ site_functions(radix).T
        return _exact_product(self._matrix, sums.ravel()), self._shape[1]


def _exact_product(matrix: sparse.csr_array, vector: np.ndarray) -> np.ndarray:
    """The product in Python's integers, from pieces of the vector too short to overflow."""
    room = 61 - int(abs(matrix).astype(float).sum(axis=1).max()).bit_length()
    if room < 1:
        raise ValueError("its sums are too large for 64-bit arithmetic")
    total, shift = np.zeros(matrix.shape[0], dtype=object), 0
    while max(vector.max(), -vector.min()) >> room:
        total += (matrix @ (vector & (1 << room) - 1)).astype(object) << shift
        vector, shift = vector >> room, shift + room
    return total + ((matrix @ vector).astype(object) << shift)
