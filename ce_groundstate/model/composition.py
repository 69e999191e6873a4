"""The compositions that a lattice allows, and linear constraints on them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache

import numpy as np

from ..exceptions import InputError
from .lattice import VACANCY, Lattice
from .polytope import Cone, Point, Rational, dot, lower_hull, whole
from .work import spend

_LARGEST_TALLY = 2**50  # a sum over thousands of sites still fits in 64 bits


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

    def __post_init__(self) -> None:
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

    @cached_property
    def axes(self) -> tuple[int, ...]:
        """Species whose fractions vary independently and fix all the others.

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
        corners = np.array(list(self.corners), dtype=float)
        axes: list[int] = []
        for n in ranked:
            if np.linalg.matrix_rank((corners - corners[0])[:, [*axes, n]], 1e-9) > len(axes):
                axes.append(n)
        return tuple(sorted(axes))

    def fixing(self, x: Point) -> tuple[Constraint, ...]:
        """The constraints that select one overall composition."""
        units = np.eye(len(x), dtype=int).tolist()
        return tuple(
            Constraint(tuple(map(Fraction, row)), v, v) for row, v in zip(units, x, strict=True)
        )

    def allows(self, fractions: Point) -> bool:
        """Whether an ordering of this composition obeys the `equations`."""
        return all(constraint.holds(fractions) for constraint in self.equations)


def kinds(lattice: Lattice) -> Counter[tuple[str, ...]]:
    """Each distinct list of species, and how many sublattices have it."""
    return Counter(lattice.species)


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
    cone = Cone(len(slots) + 1)
    for row in np.eye(len(slots) + 1, dtype=int).tolist():
        cone.add(row)
    shares = [
        [Fraction(counts[kind] * (held == name), lattice.size) for kind, held in slots]
        for name in lattice.names
    ]
    per_product = 3e-6 * len(shares) * len(slots)
    for kind in counts:
        full = (-1, *(int(other == kind) for other, _ in slots))
        cone.add(full)
        cone.add([-x for x in full])
    for constraint in constraints:
        for b, *mu in constraint.walls:
            spend(per_product)
            cone.add((-b, *(-dot(mu, column) for column in zip(*shares, strict=True))))
    spend(per_product * len(cone.rays))
    found = {tuple(Fraction(dot(row, way)) for row in shares): way for way in sorted(cone.points())}
    # A species on two kinds of sublattice can put some of these inside the hull of the others.
    hull = lower_hull(len(lattice.names), ((x, Fraction(0)) for x in found))
    return {x: way for n, (x, way) in enumerate(found.items()) if hull.is_vertex(n + 1)}


def _describe_range(low: Rational | None, high: Rational | None) -> str:
    if low is None or high is None:
        return f"at most {high}" if low is None else f"at least {low}"
    return f"equal to {low}" if low == high else f"between {low} and {high}"
