"""Exact convex geometry in a few dimensions.

Qhull rounds, and fails on flat input. A proof can afford neither, so this is the double
description method on Python's integers (K. Fukuda and A. Prodon, "Double description method
revisited", Lecture Notes in Computer Science 1120, 91 (1996)). A new row h keeps the rays with
h.y >= 0, and joins each two adjacent rays a and b with h.a < 0 < h.b into (h.b) a - (h.a) b.

A row cuts off few of thousands of rays, and only those should cost time. So floating point sets
aside the rays that are inside by a million times its error, and integers decide on the rest. Each
row lists the rays on it, so that a ray's neighbours are looked up and not searched for.
"""

from __future__ import annotations

import math
from collections.abc import Container, Iterable, Sequence
from fractions import Fraction
from functools import reduce
from operator import and_, mul
from typing import Any

import numpy as np

from .work import spend

Rational = Fraction | int
Point = tuple[Fraction, ...]
Ray = tuple[int, ...]

_UNDERFLOW = 1e-140  # far above the numbers, and products, that lose relative precision
_SCREENING = 1e-9  # relative; about a million times the error of a scalar product of floats
_FEW_BITS = 24  # up to here, NumPy takes longer to find them than a loop
_MOST_NUMBERS = 3  # for each present ray; then those that were cut off are forgotten


def dot(left: Iterable[Rational], right: Iterable[Rational]) -> Rational:
    """The scalar product."""
    return sum(map(mul, left, right))


def whole(row: Sequence[Rational]) -> tuple[int, ...]:
    """The shortest integer vector in the direction of a rational one."""
    multiple = math.lcm(*(x.denominator for x in row))
    integers = [x.numerator * (multiple // x.denominator) for x in row]
    divisor = math.gcd(*integers) or 1
    return tuple(x // divisor for x in integers)


def _rounded(rays: Iterable[Ray], dimension: int) -> np.ndarray:
    """Rays over the size of their first entry, or else their largest. NaN stands for overflow."""
    rows = []
    for ray in rays:
        unit = abs(ray[0]) or max(map(abs, ray)) or 1
        try:
            rows.append([x / unit for x in ray])
        except OverflowError:
            rows.append([ray[0] / unit, *[math.nan] * (dimension - 1)])
    return np.array(rows).reshape(-1, dimension)


def _sizes(rough: np.ndarray) -> np.ndarray:
    """`_SCREENING` times the scalar product of two of these covers the error of theirs."""
    return np.abs(rough) + _UNDERFLOW


def _meet(row: Ray, a: Ray, above: Ray, per_dot: float) -> Ray:
    """The sum of a and a multiple of `above` on which the row is zero."""
    spend(12 * per_dot)
    x, y = dot(row, above), dot(row, a)
    joined: list[Any] = [x * u - y * v for u, v in zip(a, above, strict=True)]
    divisor = math.gcd(*joined)
    return tuple([u // divisor for u in joined])


def _eliminate(basis: list[Ray], row: Ray, per_dot: float) -> Ray | None:
    """Cut a basis down to where the row is zero. Returns the lost vector, with row . y > 0."""
    spend(per_dot * len(basis))
    for n, line in enumerate(basis):
        if side := dot(row, line):
            del basis[n]
            lost = line if side > 0 else tuple(-x for x in line)
            basis[:] = [_meet(row, other, lost, per_dot) for other in basis]
            return lost
    return None


class Cone:
    """The vectors y with row . y >= 0 for every row, as sums of rays and of lines.

    Attributes
    ----------
    rays
        Each extreme ray, with the rows on which it is zero as the bits of an integer.
    lines
        A basis of the directions that are free both ways.

    Parameters
    ----------
    equal
        Sets of entries, which do not overlap, that every y has equal.
    """

    def __init__(
        self,
        dimension: int,
        rows: Iterable[Sequence[Rational]] = (),
        equal: Iterable[Sequence[int]] = (),
    ) -> None:
        spend(1e-7 * dimension**3)
        self.rays: dict[tuple[int, ...], int] = {}
        first = {n: entries[0] for entries in equal for n in entries}
        sets = [first.get(n, n) for n in range(dimension)]
        self.lines = [tuple(int(own == n) for own in sets) for n in sorted(set(sets))]
        self._dimension = dimension
        self._rows: list[Ray] = []
        self._equations = 0  # the rows that are zero on the whole cone, as bits
        self._span = list(self.lines)  # a basis of the space that they leave
        # Each ray has a number, in the order of `rays`. It keeps it for a while once it is cut off.
        self._numbered: list[Ray] = []
        self._rough = np.zeros((0, dimension))
        self._present = np.zeros(0, dtype=bool)
        self._on_row: list[int] = []  # the numbers of the present rays that are zero on it, as bits
        for row in rows:
            self.add(row)

    def add(self, rational_row: Sequence[Rational]) -> None:
        """Intersect with one more half space."""
        row = whole(rational_row)
        bit = 1 << len(self._on_row)
        self._rows.append(row)
        self._on_row.append(0)
        bits = max(map(abs, next(reversed(self.rays), row))).bit_length()
        per_dot = 1e-7 * (4 + self._dimension) * (1 + (bits / 300) ** 2)
        spend(per_dot * 30 + 5e-9 * self._rough.size)

        if (ray := _eliminate(self.lines, row, per_dot)) is not None:
            rays = {_meet(row, r, ray, per_dot): tight | bit for r, tight in self.rays.items()}
            self._renumber(rays | {ray: bit - 1})
            return

        (rough,) = _rounded([row], self._dimension)
        with np.errstate(all="ignore"):  # after an overflow, no ray counts as inside
            inside = self._rough @ rough > _SCREENING * (_sizes(self._rough) @ _sizes(rough))
        doubtful = np.flatnonzero(self._present & ~inside).tolist()
        spend(per_dot * len(doubtful))
        sides = {n: side for n in doubtful if (side := dot(row, self._numbered[n])) <= 0}
        outside = [n for n, side in sides.items() if side]
        fresh = {
            _meet(row, self._numbered[n], self._numbered[other], per_dot): shared | bit
            for n in outside
            for other, shared in self._neighbours(n, sides)
        }
        for n in sides.keys() - outside:
            self.rays[self._numbered[n]] |= bit
            self._on_row[-1] |= 1 << n
        self._drop(outside)
        self._append(fresh)
        if self._on_row[-1].bit_count() == len(self.rays):
            equations = reduce(and_, self.rays.values(), 2 * bit - 1)
            for n in set_bits(equations & ~self._equations):
                _eliminate(self._span, self._rows[n], per_dot)
            self._equations = equations
        if len(self._numbered) > _MOST_NUMBERS * len(self.rays):
            self._renumber(self.rays)

    def _neighbours(self, number: int, skipped: Container[int]) -> list[tuple[int, int]]:
        """The numbers of the rays that are adjacent to one, each with the rows that both are on."""
        tight = self.rays[self._numbered[number]]
        rows = set_bits(tight & ~self._equations)
        needed = max(len(self._span) - len(self.lines) - 2, 0)
        per_mask = 1e-7 * (1 + (len(self._on_row) + len(self._numbered)) / 3000)
        spend(3 * per_mask * len(rows) * (1 + min(needed, len(rows) - needed)))
        # on[k] holds the rays on k or more of the rows so far, for each k that can still suffice.
        on = [(1 << len(self._numbered)) - 1, *[0] * needed]
        for done, row in enumerate(rows):
            for k in range(min(done + 1, needed), max(needed - len(rows) + done, 0), -1):
                on[k] |= on[k - 1] & self._on_row[row]
        near = {
            n: self.rays[self._numbered[n]] & tight for n in set_bits(on[-1]) if self._present[n]
        }
        spend(per_mask * len(near) * (5 + len(near)))
        # Two rays are adjacent when no third is zero wherever both are.
        return [
            (n, shared)
            for n, shared in near.items()
            if n not in skipped and [t & shared for t in near.values()].count(shared) == 2
        ]

    def _drop(self, numbers: list[int]) -> None:
        self._present[numbers] = False
        rows, kept = 0, ~sum(1 << n for n in numbers)
        for n in numbers:
            rows |= self.rays.pop(self._numbered[n])
        for row in set_bits(rows):
            self._on_row[row] &= kept

    def _append(self, rays: dict[Ray, int]) -> None:
        spend(3e-7 * sum(tight.bit_count() for tight in rays.values()))
        for n, tight in enumerate(rays.values(), len(self._numbered)):
            bit = 1 << n
            for row in set_bits(tight):
                self._on_row[row] |= bit
        self.rays |= rays
        self._numbered += rays
        self._rough = np.concatenate([self._rough, _rounded(rays, self._dimension)])
        self._present = np.concatenate([self._present, np.ones(len(rays), dtype=bool)])

    def _renumber(self, rays: dict[Ray, int]) -> None:
        self.rays, self._numbered, self._on_row = {}, [], [0] * len(self._on_row)
        self._rough, self._present = self._rough[:0], self._present[:0]
        self._append(rays)

    def rays_on(self, row: int) -> list[Ray]:
        """The rays on which a row is zero."""
        return [self._numbered[n] for n in set_bits(self._on_row[row])]

    def is_vertex(self, row: int) -> bool:
        """Whether the row is needed: no other is zero on all the rays on which it is zero."""
        if not (own := self._on_row[row]):
            return False
        others = set_bits(self.rays[self._numbered[own.bit_length() - 1]] ^ 1 << row)
        spend(5e-7 * len(others))
        return all(own & ~self._on_row[other] for other in others)

    def points(self) -> dict[Point, int]:
        """The rays with a positive first entry, scaled to make it 1 and given without it."""
        return {
            tuple(Fraction(x, ray[0]) for x in ray[1:]): tight
            for ray, tight in self.rays.items()
            if ray[0] > 0
        }

    def approximate_points(self, row: int | None = None) -> np.ndarray:
        """`points` as the rows of an array of floats: all, or those on which a row is zero."""
        rough = self._rough[self._present if row is None else set_bits(self._on_row[row])]
        return rough[rough[:, 0] > 0, 1:]

    def walls(self) -> list[tuple[int, ...]]:
        """The other rays and the lines, both ways, without their first entry, which is zero."""
        opposite = [tuple(-x for x in line) for line in self.lines]
        return [ray[1:] for ray in (*self.rays, *self.lines, *opposite) if not ray[0]]


def lower_hull(
    dimension: int,
    points: Iterable[tuple[Point, Fraction]] = (),
    equal: Iterable[Sequence[int]] = (),
) -> Cone:
    """The planes b + mu.x that no (x, energy) lies below, of those with some mu `equal`.

    Its `Cone.points` are the facets (b, *mu), with bit n + 1 for the n-th point on them. Its
    `Cone.walls` (b, *mu) bound the points' compositions by b + mu.x <= 0.
    """
    cone = Cone(dimension + 2, [(1, 0, *[0] * dimension)], ([n + 2 for n in s] for s in equal))
    for x, energy in points:
        cone.add(hull_row(x, energy))
    return cone


def hull_row(x: Point, energy: Fraction) -> tuple[Rational, ...]:
    """The row that adds a point to `lower_hull`."""
    return (energy, -1, *(-value for value in x))


class Envelope:
    """The maximum of planes (b, *mu), over the polytope where b + mu.x <= 0 for each wall."""

    def __init__(self, walls: Sequence[Sequence[Rational]], planes: Iterable[Point] = ()) -> None:
        self._walls = len(walls)
        dimension = len(walls[0]) - 1
        self._cone = Cone(dimension + 2, [(1, 0, *[0] * dimension)])
        for b, *mu in walls:
            self._cone.add((-b, 0, *(-x for x in mu)))
        for plane in planes:
            self.add(plane)

    def add(self, plane: Point) -> None:
        """Raise the envelope to one more plane."""
        self._cone.add((-plane[0], 1, *(-x for x in plane[1:])))

    def corners(self) -> dict[Point, int]:
        """Each vertex (height, *x), with bit n for the n-th plane through it."""
        found = self._cone.points().items()
        return {x: planes for x, tight in found if (planes := tight >> self._walls + 1)}

    def approximate_corners(self) -> np.ndarray:
        """`corners` as the rows of an array of floats, once there is a plane."""
        return self._cone.approximate_points()

    def least(self, slopes: Sequence[Sequence[Rational]]) -> list[Fraction]:
        """For each mu, the exact minimum of height - mu.x, which lies at a corner."""
        corners = [ray for ray in self._cone.rays if ray[0]]
        return least_products(corners, [(1, *(-value for value in mu)) for mu in slopes])

    def touching(self) -> list[int]:
        """The planes that pass through a corner."""
        through = 0
        for ray, tight in self._cone.rays.items():
            through |= tight >> self._walls + 1 if ray[0] else 0
        return set_bits(through)


def least_products(points: Sequence[Ray], rows: Sequence[Sequence[Rational]]) -> list[Fraction]:
    """For each row (1, *v), its exact least product with any of the points (scale, *y) / scale.

    Floating point only sets aside the points that are higher by a million times its error.
    """
    rough = _rounded(points, len(points[0]))[:, 1:]
    largest = _sizes(rough).max(axis=0)
    minima = []
    for row in map(whole, rows):
        (floats,) = _rounded([row], len(row))
        with np.errstate(all="ignore"):  # after an overflow, no point counts as higher
            values = rough @ floats
            margin = _SCREENING * (largest @ _sizes(floats))
            close = [points[n] for n in np.flatnonzero(~(values > values.min() + margin)).tolist()]
        spend(2e-9 * rough.size + 1e-5 * (2 + len(close)))
        minima.append(min(Fraction(dot(row, y[1:]), row[0] * y[0]) for y in close))
    return minima


def set_bits(bits: int) -> list[int]:
    """The positions of the ones of an integer."""
    if bits.bit_count() > _FEW_BITS:
        octets = np.frombuffer(bits.to_bytes(bits.bit_length() // 8 + 1, "little"), np.uint8)
        return np.flatnonzero(np.unpackbits(octets, bitorder="little").view(bool)).tolist()
    positions = []
    while bits:
        positions.append(top := bits.bit_length() - 1)
        bits ^= 1 << top
    return positions[::-1]


def mixture(points: Sequence[Point], x: Point) -> Point | None:
    """Amounts of as few points as possible that average to x, or None if none do."""
    count = len(points)
    cone = Cone(count + 1)
    for row in [(-1, *[1] * count), *zip((-v for v in x), *points, strict=True)]:
        cone.add(row)
        cone.add([-value for value in row])
    for n in range(count + 1):
        cone.add([int(n == m) for m in range(count + 1)])
    return min(cone.points(), key=lambda amounts: sum(map(bool, amounts)), default=None)


def highest(planes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The maximum of planes (b, *mu) at rows x, in floating point, or -inf if there are none."""
    return (planes[:, 0] + x @ planes[:, 1:].T).max(axis=-1, initial=-math.inf)
