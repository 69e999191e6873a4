"""What is asked of a model, and the mixture of known orderings that answers it best."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from .composition import Constraint
from .lattice import Matrix
from .polytope import Cone, Envelope, Point, Rational, dot, mixture, set_bits


@dataclass(frozen=True)
class Question:
    """The hull, or the minimum of E - mu.x.

    Attributes
    ----------
    potentials
        mu in the order of `Lattice.names`, or None to ask for the hull.
    supercell
        In Hermite normal form, if only its orderings count.
    tolerance
        The largest gap that counts as proven, in eV per active site.
    """

    constraints: tuple[Constraint, ...] = ()
    potentials: tuple[float, ...] | None = None
    supercell: Matrix | None = None
    tolerance: float = 1e-6

    def tilt(self, fractions: Point) -> Rational:
        """mu.x"""
        return dot(map(Fraction, self.potentials or ()), fractions)


def on_facet(tight: int) -> list[int]:
    """Which of the points of a `lower_hull` a facet's bits name."""
    return set_bits(tight >> 1)


def face_at(hull: Cone, planes: int) -> list[int]:
    """The points that lie on all of the hull's facets that `planes` has bits for."""
    facets, shared = [tight for ray, tight in hull.rays.items() if ray[0]], -1
    for n in set_bits(planes):
        shared &= facets[n]
    return on_facet(shared)


def best_mixture(
    question: Question, walls: Sequence[Sequence[Rational]], hull: Cone, points: Sequence[Point]
) -> dict[int, Fraction]:
    """The amounts of the hull's points that minimise E - mu.x inside the walls."""
    facets = hull.points()
    corners = Envelope([*walls, *hull.walls()], facets).corners()
    if not corners:
        raise ValueError("no mixture of the states has the composition")
    best = min(corners, key=lambda c: (c[0] - question.tilt(c[1:]), -corners[c].bit_count()))
    members = face_at(hull, corners[best])
    amounts = mixture([points[n] for n in members], best[1:])
    assert amounts is not None, "a facet holds every composition at which it is the highest"
    return {n: amount for n, amount in zip(members, amounts, strict=True) if amount}
