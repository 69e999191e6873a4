"""The checker's part for a `Joint` certificate: squares of products, and tables.

Call P their sum. It is nowhere negative, and neither is its average over translations and over the
certificate's group. In that average only P's total coefficient on each orbit of monomials counts.
Split the energy of a cell into its own such average and the rest. Then

    E - mu.x >= (constant - sum over orbits of |H - mu.x - P| * largest value - rest) / sites,

where the rest, which is zero for a true symmetry, is also counted at its worst.

Site functions are orthogonal, so P's coefficient on a monomial is its *overlap* with the monomial,
the mean of their product over all configurations, over the monomial's mean square. Overlaps of
integer polynomials have small denominators, so the sums below are kept as overlaps.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from fractions import Fraction
from functools import lru_cache

import numpy as np

from ..model.basis import Monomial, as_factors, largest_value
from ..model.lattice import Lattice
from ..model.symmetry import Operation
from ..model.work import spend
from . import cost
from .certificate import Joint
from .orbits import Group, Name
from .overlaps import SquareOverlaps, TableOverlaps

Frozen = tuple[tuple[int, ...], bytes]
"""An integer array as a key for a cache."""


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
    left: dict[Name, Fraction] = defaultdict(Fraction, {(): Fraction(0)})
    for energy in energies:
        for name, total in energy.totals.items():
            left[name] += total
    worst = sum(energy.asymmetry for energy in energies)
    for name in left:
        functions = group.functions(name)
        if (orbit := layout.index.get(name)) is not None:
            mean_square = math.prod(Fraction(a * (a + 1), m) for a, m in functions)
            left[name] -= Fraction(overlaps[orbit], denominator) / mean_square
            overlaps[orbit] = 0
        if name:
            worst += abs(left[name]) * math.prod(a for a, _ in functions)
    for weight, alike in layout.by_weight.items():
        worst += weight * Fraction(np.abs(overlaps[alike]).sum(), denominator)
    return left[()] - worst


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
        self.squares = SquareOverlaps(group, _thawed(factors), _thawed(rows))
        self.tables = [TableOverlaps(group, _thawed(sites)) for sites in blocks]
        self.index: dict[Name, int] = {}
        self.orbits = [
            np.array([self.index.setdefault(name, len(self.index)) for name in names])
            for names in (self.squares.names, *(tables.names for tables in self.tables))
        ]
        ratios = defaultdict(list)
        for name, orbit in self.index.items():
            functions = group.functions(name)
            ratio = math.prod(m for _, m in functions), math.prod(a + 1 for a, _ in functions)
            ratios[ratio].append(orbit)
        by_weight: dict[Fraction, list[int]] = defaultdict(list)
        for ratio, alike in ratios.items():
            by_weight[Fraction(*ratio)] += alike
        self.by_weight = {weight: np.array(alike) for weight, alike in by_weight.items()}


_layout = lru_cache(maxsize=6)(_Layout)


def _frozen(array: np.ndarray) -> Frozen:
    return array.shape, array.astype(np.int64).tobytes()


def _thawed(frozen: Frozen) -> np.ndarray:
    return np.frombuffer(frozen[1], dtype=np.int64).reshape(frozen[0])
