"""Exact convex geometry in a few dimensions.

Qhull rounds, and fails on flat input. A proof can afford neither, so this is the double
description method on Python's integers (K. Fukuda and A. Prodon, "Double description method
revisited", Lecture Notes in Computer Science 1120, 91 (1996)). A new row h keeps the rays with
h.y >= 0, and joins each two adjacent rays a and b with h.a < 0 < h.b into (h.b) a - (h.a) b.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from operator import mul

import numpy as np

from .work import spend

Rational = Fraction | int
Point = tuple[Fraction, ...]

_UNDERFLOW = 1e-140  # far above the numbers, and products, that lose relative precision
_SCREENING = 1e-9  # relative; about a million times the error of a scalar product of floats


def dot(left: Iterable[Rational], right: Iterable[Rational]) -> Rational:
    """The scalar product."""
    return sum(map(mul, left, right))


def whole(row: Sequence[Rational]) -> tuple[int, ...]:
    """The shortest integer vector in the direction of a rational one."""
    multiple = math.lcm(*(x.denominator for x in row))
    integers = [x.numerator * (multiple // x.denominator) for x in row]
    divisor = math.gcd(*integers) or 1
    return tuple(x // divisor for x in integers)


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
        self._rank = len(self.lines)
        self._rows = 0
        for row in rows:
            self.add(row)

    def add(self, rational_row: Sequence[Rational]) -> None:
        """Intersect with one more half space."""
        row = whole(rational_row)
        bit = 1 << self._rows
        self._rows += 1
        bits = max(map(abs, next(reversed(self.rays), row))).bit_length()
        per_dot = 1e-7 * (4 + self._dimension) * (1 + (bits / 300) ** 2)
        per_mask = 6e-8 * (1 + self._rows / 1000)
        spend(per_dot * (len(self.rays) + len(self.lines) + 10))

        def meet(a: tuple[int, ...], above: tuple[int, ...]) -> tuple[int, ...]:
            spend(8 * per_dot)
            x, y = dot(row, above), dot(row, a)
            return whole([x * u - y * v for u, v in zip(a, above, strict=True)])

        for n, line in enumerate(self.lines):
            if side := dot(row, line):
                del self.lines[n]
                ray = line if side > 0 else tuple(-x for x in line)
                self.lines = [meet(other, ray) for other in self.lines]
                self.rays = {meet(other, ray): tight | bit for other, tight in self.rays.items()}
                self.rays[ray] = bit - 1
                return

        sides = {ray: dot(row, ray) for ray in self.rays}
        kept = {r: t | bit * (not sides[r]) for r, t in self.rays.items() if sides[r] >= 0}
        above = [(ray, tight) for ray, tight in self.rays.items() if sides[ray] > 0]
        needed = self._rank - len(self.lines) - 2
        spend(2 * per_mask * len(self.rays) * (len(self.rays) - len(kept)))
        for ray, tight in self.rays.items():
            if sides[ray] >= 0:
                continue
            near = [t for t in self.rays.values() if (t & tight).bit_count() >= needed]
            spend(per_mask * len(near) ** 2 / 2)
            for other, other_tight in above:
                shared = tight & other_tight
                # Two rays are adjacent when no third is zero wherever both are.
                if shared.bit_count() >= needed and sum(t & shared == shared for t in near) == 2:
                    kept[meet(ray, other)] = shared | bit
        self.rays = kept

    def is_vertex(self, row: int) -> bool:
        """Whether the row is needed: no other is zero on all the rays on which it is zero."""
        spend(1e-7 * len(self.rays))
        shared = -1
        for tight in self.rays.values():
            shared &= tight if tight >> row & 1 else -1
        return shared == 1 << row

    def points(self) -> dict[Point, int]:
        """The rays with a positive first entry, scaled to make it 1 and given without it."""
        return {
            tuple(Fraction(x, ray[0]) for x in ray[1:]): tight
            for ray, tight in self.rays.items()
            if ray[0] > 0
        }

    def approximate_points(self) -> np.ndarray:
        """`points` as the rows of an array of floats."""
        rows = [[x / ray[0] for x in ray[1:]] for ray in self.rays if ray[0] > 0]
        return np.reshape(rows, (-1, self._dimension - 1))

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
        """For each mu, the exact minimum of height - mu.x, which lies at a corner.

        Floating point only sets aside the corners that are higher by a million times its error.
        """
        rays = [ray for ray in self._cone.rays if ray[0]]
        rough = self.approximate_corners()
        sizes = np.abs(rough) + _UNDERFLOW
        minima = []
        for mu in slopes:
            slope = (1, *(-value for value in mu))
            row = whole(slope)
            floats = np.array(slope, dtype=float)
            with np.errstate(all="ignore"):  # after an overflow, no corner counts as higher
                values = rough @ floats
                margin = _SCREENING * (sizes @ (abs(floats) + _UNDERFLOW)).max()
                close = [rays[n] for n in np.flatnonzero(~(values > values.min() + margin))]
            spend(1e-8 * rough.size + 1e-5 * len(close))
            minima.append(min(Fraction(dot(row, ray[1:]), row[0] * ray[0]) for ray in close))
        return minima

    def touching(self) -> list[int]:
        """The planes that pass through a corner."""
        through = 0
        for ray, tight in self._cone.rays.items():
            through |= tight >> self._walls + 1 if ray[0] else 0
        return set_bits(through)


def set_bits(bits: int) -> list[int]:
    """The positions of the ones of an integer."""
    return [n for n, digit in enumerate(reversed(bin(bits))) if digit == "1"]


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
