"""The compositions that a lattice allows, and linear constraints on them.

Electrons move and spins flip, so the species of one element can turn into one another. Such species
are *merged*: only the sum of their fractions is conserved, and they share one chemical potential.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, lru_cache

import numpy as np

from ..exceptions import InputError
from .lattice import VACANCY, Lattice
from .polytope import Cone, Point, Rational, dot, lower_hull, whole
from .work import spend

_LARGEST_TALLY = 2**50  # a sum over thousands of sites still fits in 64 bits
_MANY_CORNERS = 256  # a hull over them takes seconds to set up, and one over 1000 a minute

Merged = tuple[tuple[str, tuple[int, ...]], ...]
"""Each element that has several species, and where they stand in `Lattice.names`."""


@dataclass(frozen=True)
class Constraint:
    """low <= coefficients . fractions <= high, with one coefficient for each of `Lattice.names`.

    Attributes
    ----------
    each_state
        If true, every ordering must obey it, and it is an equation. If false it selects the
        overall compositions of interest, and a phase of a mixture may lie outside.
    """

    coefficients: Point
    low: Fraction | None
    high: Fraction | None
    each_state: bool = False

    def holds(self, fractions: Point) -> bool:
        """Whether a composition obeys the constraint."""
        return all(dot(wall, (1, *fractions)) <= 0 for wall in self.walls)

    @property
    def walls(self) -> list[tuple[Rational, ...]]:
        """The rows (b, *mu) for which the constraint reads b + mu.x <= 0."""
        walls: list[tuple[Rational, ...]] = []
        if self.low is not None:
            walls.append((self.low, *(-c for c in self.coefficients)))
        if self.high is not None:
            walls.append((-self.high, *self.coefficients))
        return walls

    def describe(self, names: Sequence[str]) -> str:
        """The constrained sum, such as ``x(Li) - 2 x(O)``."""
        parts = (
            f"{'-' if c < 0 else '+'} {'' if abs(c) == 1 else f'{abs(c)} '}x({name})"
            for c, name in zip(self.coefficients, names, strict=True)
            if c
        )
        return " ".join(parts).removeprefix("+ ") or "0"

    def describe_range(self) -> str:
        """The allowed values, such as ``at most 1/2``."""
        return _describe_range(self.low, self.high)


def neutrality(lattice: Lattice) -> Constraint:
    """The constraint that the oxidation states, spectators' included, sum to zero."""
    fixed = sum((lattice.charge(name) for name, _ in lattice.spectators), Fraction(0))
    target = -fixed / lattice.size
    return Constraint(tuple(map(lattice.charge, lattice.names)), target, target, each_state=True)


@dataclass(frozen=True)
class CompositionSpace:
    """The fractions, in the order of `Lattice.names`, that a search may reach.

    Constraints that no composition obeys are refused with the range that is possible.
    """

    lattice: Lattice
    constraints: tuple[Constraint, ...] = ()
    merged: Merged = ()

    def __post_init__(self) -> None:
        if not all(c.each_state or self.is_conserved(c.coefficients) for c in self.constraints):
            raise ValueError("its window tells apart species that it merges")
        if not self.constraints or _corners(self.lattice, self.constraints):
            return
        for n, constraint in enumerate(self.constraints):
            if not _corners(self.lattice, self.constraints[: n + 1]):
                before = _corners(self.lattice, self.constraints[:n])
                values = [dot(constraint.coefficients, x) for x in before]
                neutral = self.constraints[:n] == (neutrality(self.lattice),)
                given = "no net charge" if neutral else "the other constraints"
                raise InputError(
                    f"No composition has {constraint.describe(self.lattice.names)} "
                    f"{constraint.describe_range()}. As a share of all "
                    f"active sites{f', and given {given}' if n else ''}, it can "
                    f"only be {_describe_range(min(values), max(values))}."
                )

    @property
    def equations(self) -> tuple[Constraint, ...]:
        """The constraints that every ordering obeys."""
        return tuple(constraint for constraint in self.constraints if constraint.each_state)

    @cached_property
    def without_window(self) -> CompositionSpace:
        """All compositions that obey the `equations`."""
        return replace(self, constraints=self.equations)

    @property
    def equation_rows(self) -> np.ndarray:
        """For each of the `equations`, a row whose product with every allowed x is zero."""
        return wall_rows(self.lattice, (equation.walls[-1] for equation in self.equations))

    @property
    def corners(self) -> Mapping[Point, Point]:
        """The extreme compositions of single orderings, each with a way to realise it.

        That is the share of each species on each kind of sublattice, in the order of `kinds`.
        """
        return _corners(self.lattice, self.equations)

    @property
    def window(self) -> list[Point]:
        """The extreme overall compositions of interest."""
        return list(_corners(self.lattice, self.constraints))

    @cached_property
    def walls(self) -> list[tuple[int, ...]]:
        """Rows (b, *mu) such that `window` spans the x with b + mu.x <= 0."""
        return lower_hull(len(self.lattice.names), ((x, Fraction(0)) for x in self.window)).walls()

    def conserved(self, x: Sequence[Fraction]) -> Point:
        """A composition with each element's sum on its first species, and 0 on the others."""
        amounts = list(x)
        for _, (first, *others) in self.merged:
            for n in others:
                amounts[first] += amounts[n]
                amounts[n] = Fraction(0)
        return tuple(amounts)

    @cached_property
    def merging(self) -> np.ndarray:
        """The matrix by which rows of fractions become `conserved`. Column n sums one amount."""
        units = np.eye(len(self.lattice.names), dtype=int).tolist()
        return np.array(list(map(self.conserved, units)), dtype=int)

    def is_conserved(self, coefficients: Sequence[object]) -> bool:
        """Whether a sum of fractions stays the same when merged species turn into one another."""
        return all(len({coefficients[n] for n in members}) == 1 for _, members in self.merged)

    def hull(self, points: Iterable[tuple[Point, Fraction]] = ()) -> Cone:
        """The `lower_hull` over the conserved amounts. Its planes apply to any fractions."""
        return lower_hull(len(self.lattice.names), points, (members for _, members in self.merged))

    def extremes(self, compositions: Iterable[Point]) -> list[Point]:
        """The `conserved` compositions that are no mixture of the others."""
        points = list(dict.fromkeys(map(self.conserved, compositions)))
        hull = self.hull((x, Fraction(0)) for x in points)
        return [x for n, x in enumerate(points) if hull.is_vertex(n + 1)]

    @cached_property
    def ends(self) -> list[Point]:
        """The `conserved` compositions of the end members."""
        return self.extremes(self.corners) if self.merged else list(self.corners)

    def fixing(self, x: Point) -> tuple[Constraint, ...]:
        """The constraints that select one overall composition, in its conserved amounts."""
        amounts, rows = self.conserved(x), self.merging.T.tolist()
        return tuple(
            Constraint(tuple(map(Fraction, rows[n])), amounts[n], amounts[n]) for n in self.names
        )

    @cached_property
    def directions(self) -> np.ndarray:
        """Rows that span the differences of the `corners`, which are listed only if need be."""
        lattice, equations = self.lattice, self.equations
        units = np.eye(len(lattice.names))
        rows = zip(lattice.name_index, lattice.radices, strict=True)
        steps = np.vstack([units[own[1:size]] - units[own[0]] for own, size in rows])
        if not equations:
            return steps
        least, most = extent(lattice, equations[0].coefficients)
        if len(equations) == 1 and (least == most or least < equations[0].low < most):  # type: ignore[operator]
            # The equation passes through the interior, so it removes one direction at most.
            slopes = steps @ np.array(equations[0].coefficients, dtype=float)
            steepest = np.abs(slopes).argmax()
            return steps - np.outer(slopes / (slopes[steepest] or 1), steps[steepest])
        corners = np.array(list(self.corners), dtype=float)
        return corners - corners[0]

    @cached_property
    def axes(self) -> tuple[int, ...]:
        """The entries of a `conserved` composition that vary independently and fix all others.

        The ion of a battery is preferred: it alternates with a vacancy, has one oxidation state
        and is listed first. In an alloy, the species listed later are.
        """
        names = self.lattice.names
        mobile = {name for site in self.lattice.species if VACANCY in site for name in site}
        elements = [name.rstrip("0123456789.+-") for name in names]

        def rank(n: int) -> tuple[bool, bool, bool, int]:
            moves = names[n] in mobile
            valences = elements.count(elements[n])
            return names[n] == VACANCY, not moves, valences > 1, n if moves else -n

        ranked = sorted(range(len(names)), key=rank)
        directions = self.directions @ self.merging
        axes: list[int] = []
        for n in ranked:
            if np.linalg.matrix_rank(directions[:, [*axes, n]], 1e-9) > len(axes):
                axes.append(n)
        return tuple(sorted(axes))

    @cached_property
    def names(self) -> dict[int, str]:
        """What each entry of a `conserved` composition counts: a species, or an element."""
        symbols = {members[0]: symbol for symbol, members in self.merged}
        names = enumerate(self.lattice.names)
        return {n: symbols.get(n, name) for n, name in names if self.merging[n, n]}

    def on_axes(self, x: Sequence[Fraction]) -> Point:
        """The amounts of a composition that vary independently."""
        amounts = self.conserved(x)
        return tuple(amounts[n] for n in self.axes)

    def allows(self, fractions: Point) -> bool:
        """Whether an ordering of this composition obeys the `equations`."""
        return all(constraint.holds(fractions) for constraint in self.equations)


def extent(lattice: Lattice, coefficients: Point) -> tuple[Fraction, Fraction]:
    """The least and the most that a sum of fractions can be, under no constraint."""
    value = dict(zip(lattice.names, coefficients, strict=True))
    options = [[value[name] for name in names] for names in lattice.species]
    least, most = (Fraction(sum(map(end, options)), lattice.size) for end in (min, max))
    return least, most


def kinds(lattice: Lattice) -> Counter[tuple[str, ...]]:
    """Each distinct list of species, and how many sublattices have it."""
    return Counter(lattice.species)


def has_many_corners(lattice: Lattice) -> bool:
    """Whether so many kinds of site make a search of the infinite lattice too slow to begin."""
    return math.prod(map(len, kinds(lattice))) > _MANY_CORNERS


def wall_rows(lattice: Lattice, walls: Iterable[Sequence[Rational]]) -> np.ndarray:
    """Each wall's b + mu.x as a row to multiply x by, which is b + mu since x sums to 1."""
    rows = [[b + value for value in mu] for b, *mu in walls]
    return np.array(rows, dtype=float).reshape(-1, len(lattice.names))


def integer_tallies(lattice: Lattice, walls: Iterable[Sequence[Rational]]) -> np.ndarray:
    """tallies[p, s, n], whose sum over an ordering has the sign of wall n's b + mu.x.

    A *tally* is the integer that species s on sublattice p adds to a constraint. The fractions x
    sum to 1, so b + mu.x is the mean of b + mu[species] over the sites, and a tally is that
    summand with its denominators cleared.
    """
    rows = [whole([b + value for value in mu]) for b, *mu in walls]
    if any(abs(value) > _LARGEST_TALLY for row in rows for value in row):
        raise InputError(
            "A constraint has too many digits to be applied exactly in a supercell. Write it, or "
            "the oxidation states if it is charge neutrality, with simpler fractions."
        )
    by_name = np.array(rows, dtype=np.int64).reshape(-1, len(lattice.names)).T
    return by_name[lattice.name_index]


@lru_cache(maxsize=256)
def _corners(lattice: Lattice, constraints: tuple[Constraint, ...]) -> dict[Point, Point]:
    counts = kinds(lattice)
    slots = [(kind, name) for kind in counts for name in kind]
    shares = [
        [Fraction(counts[kind] * (held == name), lattice.size) for kind, held in slots]
        for name in lattice.names
    ]
    named = [lattice.names.index(name) for _, name in slots]
    per_product = 3e-6 * len(shares) * len(slots)

    def rows(some: Iterable[Constraint]) -> Iterator[Sequence[Rational]]:
        for b, *mu in (wall for constraint in some for wall in constraint.walls):
            spend(per_product)
            yield (-b, *(-mu[n] * shares[n][slot] for slot, n in enumerate(named)))

    full = [(-1, *(int(own == kind) for own, _ in slots)) for kind in counts]
    # Equations come first. Without them, n kinds of site have 2^n corners or more.
    cone = Cone(len(slots) + 1, [[sign * x for x in row] for row in full for sign in (1, -1)])
    equations, others = ([c for c in constraints if (c.low == c.high) == same] for same in (1, 0))
    for row in (*rows(equations), *np.eye(len(slots) + 1, dtype=int).tolist(), *rows(others)):
        cone.add(row)
    spend(per_product * len(cone.rays))
    found = {tuple(Fraction(dot(row, way)) for row in shares): way for way in sorted(cone.points())}
    # A species on two kinds of sublattice can put some of these inside the hull of the others.
    hull = lower_hull(len(lattice.names), ((x, Fraction(0)) for x in found))
    return {x: way for n, (x, way) in enumerate(found.items()) if hull.is_vertex(n + 1)}


def _describe_range(low: Rational | None, high: Rational | None) -> str:
    if low is None or high is None:
        return f"at most {high}" if low is None else f"at least {low}"
    return f"equal to {low}" if low == high else f"between {low} and {high}"
