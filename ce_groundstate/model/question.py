"""What is asked of a model, and the mixture of known orderings that answers it best."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from .composition import CompositionSpace, Constraint, Merged, integer_tallies
from .lattice import Lattice, Matrix
from .ordering import cell_count
from .polytope import Cone, Envelope, Point, Rational, dot, mixture, set_bits


@dataclass(frozen=True)
class SiteCount:
    """Exactly `count` of some sites of a supercell hold one species.

    The sites are indices into `sites_of`, and the species is one into `Lattice.names`, or for an
    element several.
    """

    species: int | tuple[int, ...]
    sites: tuple[int, ...]
    count: int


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
    ranked
        If not 0, the question is for so many of the lowest single orderings, distinct by symmetry.
    merged
        The species of which only the sum is conserved. Without any, each species is.
    barred
        For a ranking with split sites, rows (p, s, i, j, k, q, t). No ordering may have species s
        on site p of a cell together with t on site q, (i, j, k) cells further on.
    """

    constraints: tuple[Constraint, ...] = ()
    potentials: tuple[float, ...] | None = None
    supercell: Matrix | None = None
    tolerance: float = 1e-6
    site_counts: tuple[SiteCount, ...] = ()
    ranked: int = 0
    merged: Merged = ()
    barred: Matrix = ()

    def tilt(self, fractions: Point) -> Rational:
        """mu.x"""
        return dot(map(Fraction, self.potentials or ()), fractions)

    def space(self, lattice: Lattice) -> CompositionSpace:
        """The compositions that it allows."""
        return CompositionSpace(lattice, self.constraints, self.merged)

    def at(self, lattice: Lattice, x: Point) -> Question:
        """The question for the ground state at one composition, inside the window or not."""
        space = self.space(lattice)
        constraints = (*space.equations, *space.fixing(x))
        return replace(self.on_the_lattice(), constraints=constraints, potentials=(0.0,) * len(x))

    def on_the_lattice(self) -> Question:
        """The same question with no supercell, and for the ground state alone."""
        return replace(self, supercell=None, site_counts=(), ranked=0, barred=())

    def fewest_cells(self, lattice: Lattice) -> int:
        """The least number of cells in which the equations can hold with whole numbers of atoms."""
        cells = 1
        for equation in (c for c in self.constraints if c.low == c.high):
            to_integers = math.lcm(*(value.denominator for value in equation.coefficients))
            per_cell = Fraction(equation.low or 0) * lattice.size * to_integers
            cells = math.lcm(cells, per_cell.denominator)
        return cells

    def tallies(self, lattice: Lattice, supercell: Matrix) -> np.ndarray:
        """The constraints as tallies[site, species, k], which `integer_tallies` describes.

        An occupation is allowed if none of its sums is positive. An equation gives two columns
        in a row, of opposite sign.
        """
        cells = cell_count(supercell)
        walls = [w for c in self.constraints for w in c.walls]
        columns = [np.tile(integer_tallies(lattice, walls), (cells, 1, 1))]
        for rule in self.site_counts if supercell == self.supercell else ():
            holds = np.isin(np.tile(lattice.name_index, (cells, 1)), rule.species)
            among = np.isin(np.arange(len(holds)), rule.sites)[:, None]
            column = (among * (among.sum() * holds - rule.count))[:, :, None]
            columns += [column, -column]
        return np.concatenate(columns, axis=2)


def on_facet(tight: int) -> list[int]:
    """Which of the points of a `lower_hull` a facet's bits name."""
    return set_bits(tight >> 1)


def face_at(hull: Cone, planes: int) -> list[int]:
    """The points that lie on all of the hull's facets that `planes` has bits for."""
    facets = [tight for ray, tight in hull.rays.items() if ray[0]]
    shared = -1
    for n in set_bits(planes):
        shared &= facets[n]
    return on_facet(shared)


def best_mixture(
    question: Question, space: CompositionSpace, hull: Cone, points: Sequence[Point]
) -> dict[int, Fraction]:
    """The amounts of the hull's points that minimise E - mu.x inside the window."""
    facets = hull.points()
    corners = Envelope([*space.walls, *hull.walls()], facets).corners()
    if not corners:
        raise ValueError("no mixture of the states has the composition")
    best = min(corners, key=lambda c: (c[0] - question.tilt(c[1:]), -corners[c].bit_count()))
    members = face_at(hull, corners[best])
    amounts = mixture([space.conserved(points[n]) for n in members], space.conserved(best[1:]))
    assert amounts is not None, "a facet holds every composition at which it is the highest"
    return {n: amount for n, amount in zip(members, amounts, strict=True) if amount}


def claimed_facets(space: CompositionSpace, hull: Cone) -> dict[Point, int]:
    """Those of `Cone.points`, the hull's facets, that cover the window.

    Any other lies beyond the window or only touches it, so a proof for the window says nothing
    about it.
    """
    facets = hull.points()
    if space.equations == space.constraints:
        return facets
    inside: list[set[int]] = [set() for _ in facets]
    for corner, through in enumerate(Envelope(space.walls, facets).corners().values()):
        for n in set_bits(through):
            inside[n].add(corner)
    return {
        plane: tight
        for n, (plane, tight) in enumerate(facets.items())
        if not any(inside[n] < others for others in inside) and inside[n] not in inside[:n]
    }
