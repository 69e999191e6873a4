"""From orderings and checked bounds to gaps. This is the one place that says `proven`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np

from ..model.composition import CompositionSpace, neutrality
from ..model.equivalence import canonical
from ..model.ewald import rounding_error
from ..model.hamiltonian import Hamiltonian
from ..model.lattice import Lattice, Matrix
from ..model.ordering import Ordering, cell_count, hermite_normal_form, sites_of
from ..model.polytope import Envelope, Point, Rational, dot, least_products, whole
from ..model.question import Question, SiteCount, best_mixture, claimed_facets, on_facet
from ..model.work import spend
from . import cost
from .check import Checked


@dataclass(frozen=True)
class Gap:
    """How far above the certified lower bound something is, in eV per active site."""

    gap: float
    proven: bool


@dataclass(frozen=True)
class Verdict:
    """What the evidence shows.

    Attributes
    ----------
    overall
        For a hull, the largest gap at any composition of interest. For a ranking, the largest of
        its orderings' gaps.
    energies, states
        The energy and the gap of each ordering.
    facets
        For a hull: the orderings on each facet in the window, and how far below its plane any
        ordering in the window can be.
    amounts
        For a ground state: each ordering's share of the active sites.
    energy, lower_bound
        For a ground state: the two bounds on E - mu.x.
    """

    overall: Gap
    energies: tuple[float, ...]
    states: tuple[Gap, ...]
    facets: tuple[tuple[tuple[int, ...], Gap], ...] = ()
    amounts: tuple[float, ...] = ()
    energy: float = math.nan
    lower_bound: float = -math.inf

    @property
    def superfluous(self) -> list[int]:
        """The orderings that are no part of the answer: on no facet, or in no mixture."""
        needed = {n for members, _ in self.facets for n in members}
        needed |= {n for n, amount in enumerate(self.amounts) if amount}
        return [n for n in range(len(self.energies)) if needed and n not in needed]


def judge(
    model: Hamiltonian, question: Question, orderings: Sequence[Ordering], bounds: Sequence[Checked]
) -> Verdict:
    """Compare the orderings, whose energies are computed here, with the bounds.

    Raises `ValueError` if the orderings are not an answer to the question at all, or if one lies
    below a bound.
    """
    if question.ranked:
        return _judge_ranking(model, question, orderings, bounds)
    lattice = model.lattice
    space = question.space(lattice)
    for ordering in orderings:
        ordering.validate(lattice)
    if question.supercell is not None and (question.potentials is None or len(orderings) != 1):
        raise ValueError("a result for one supercell has one state, at given chemical potentials")
    spend(cost.heights(lattice, orderings, len(bounds) + len(question.constraints)))
    error = _energy_error(model, orderings)
    energies = _energies(model, orderings)
    points = [ordering.fractions(lattice) for ordering in orderings]
    if not points or not all(map(space.allows, points)):
        raise ValueError("a state is missing or breaks a constraint")
    if len(set(map(space.conserved, points))) < len(points):
        raise ValueError("two states have the same composition")
    if model.ewald and bounds and neutrality(lattice) not in question.constraints:
        bounds = [bound for bound in bounds if bound.certificate.supercell]

    def gap(value: Rational | float, error: Fraction = error) -> Gap:
        if value < 0:
            raise ValueError(f"a state is {float(-value):.3g} eV below its claimed minimum energy")
        return Gap(abs(round_down(-value)), bool(value + error <= question.tolerance))

    planes = [bound.plane for bound in bounds if bound.certificate.supercell is None]
    envelope = Envelope(space.walls, planes)
    opposites = [whole((1, *(-value for value in plane))) for plane in planes]
    # An extreme composition fills each sublattice with one species, so it has only one ordering.
    extreme = CompositionSpace(lattice).corners
    alone = {
        x: energy
        for x, energy in zip(points, energies, strict=True)
        if x in extreme and (not space.merged or len(_alike(space, x, [(0, *x)])) == 1)
    }

    def height(x: Point) -> Rational | float:
        """The certified least energy of any ordering with the conserved amounts of x."""
        heights = []
        if space.merged and planes:
            heights = [min(corner[0] for corner in _alike(space, x, planes))]
        elif planes:
            heights = [-least for least in least_products(opposites, [(1, *x)])]
        return max([*heights, alone.get(x, -math.inf)])

    def lowest(*potentials: Sequence[Rational]) -> Sequence[Rational | float]:
        """The certified minimum of E - mu.x in the window, for each mu."""
        if len(space.window) == 1:
            return [height(space.window[0]) - dot(mu, space.window[0]) for mu in potentials]
        return envelope.least(potentials) if planes else [-math.inf] * len(potentials)

    states = tuple(
        gap(energy - height(x), Fraction(0) if x in alone else error)
        for x, energy in zip(points, energies, strict=True)
    )
    floats = tuple(map(float, energies))
    if question.supercell is not None:
        (x,) = points
        (energy,) = energies
        (ordering,) = orderings
        if hermite_normal_form([*question.supercell, *ordering.supercell]) != ordering.supercell:
            raise ValueError("the state does not fit the supercell")
        if not all(constraint.holds(x) for constraint in question.constraints) or not all(
            _obeys(lattice, ordering, question.supercell, rule) for rule in question.site_counts
        ):
            raise ValueError("the state breaks a constraint")
        (lower,) = lowest(list(map(Fraction, question.potentials or ())))
        for bound in bounds:
            if bound.certificate.supercell == question.supercell:
                ends = (dot(bound.plane, (1, *end)) - question.tilt(end) for end in space.window)
                lower = max(lower, min(ends))
        upper = energy - question.tilt(x)
        overall = gap(upper - lower)
        return Verdict(overall, floats, (overall,), (), (1.0,), float(upper), round_down(lower))

    hull = space.hull(zip(points, energies, strict=True))
    if question.potentials is None:
        spend(cost.heights(lattice, space.window, len(hull.walls())))
        if any(dot(wall, (1, *x)) > 0 for wall in hull.walls() for x in space.window):
            raise ValueError("the states do not cover every composition")
        faces = claimed_facets(space, hull)
        facets = [
            (tuple(on_facet(tight)), plane[0] - least)
            for (plane, tight), least in zip(
                faces.items(), lowest(*(p[1:] for p in faces)), strict=True
            )
        ]
        overall = gap(max(value for _, value in facets))
        return Verdict(overall, floats, states, tuple((on, gap(v)) for on, v in sorted(facets)))

    shares = best_mixture(question, space, hull, points)
    excess = [energy - question.tilt(x) for x, energy in zip(points, energies, strict=True)]
    upper = Fraction(sum(share * excess[n] for n, share in shares.items()))
    (lower,) = lowest(list(map(Fraction, question.potentials)))
    amounts = tuple(float(shares.get(n, 0)) for n in range(len(points)))
    return Verdict(gap(upper - lower), floats, states, (), amounts, float(upper), round_down(lower))


def _alike(space: CompositionSpace, x: Point, planes: Sequence[Any]) -> list[Point]:
    """The corners (height, *fractions) of the highest plane, at the conserved amounts of x."""
    fixed = [wall for constraint in space.fixing(x) for wall in constraint.walls]
    return list(Envelope([*fixed, *space.without_window.walls], planes).corners())


def judge_end_members(
    model: Hamiltonian, question: Question, orderings: Sequence[Ordering], bounds: Sequence[Checked]
) -> Gap:
    """The largest gap of the lowest of these orderings at any extreme composition."""
    lattice = model.lattice
    space = question.space(lattice)
    gaps: list[Gap] = []
    for x in space.ends:
        own = [o for o in orderings if space.conserved(o.fractions(lattice)) == x]
        if not own:
            return Gap(math.inf, False)
        lowest = min(own, key=model.energy_of)
        gaps += judge(model, question.at(lattice, x), [lowest], bounds).states
    return Gap(max(gap.gap for gap in gaps), all(gap.proven for gap in gaps))


def _judge_ranking(
    model: Hamiltonian, question: Question, orderings: Sequence[Ordering], bounds: Sequence[Checked]
) -> Verdict:
    """Each ordering is compared with all that are no symmetry images of those before it."""
    if question.potentials is None or any(question.potentials) or not orderings:
        raise ValueError("a ranking has at least one ordering, and no chemical potentials")
    single = replace(question, ranked=0)
    verdicts = []
    for rank, ordering in enumerate(orderings):
        raised = [_without(bound, orderings[:rank]) for bound in bounds]
        verdicts.append(judge(model, single, [ordering], raised))
    if orderings[1:] and len({canonical(model, o) for o in orderings}) < len(orderings):
        raise ValueError("two of its orderings are the same by symmetry")
    energies = tuple(verdict.energy for verdict in verdicts)
    if any(a > b + question.tolerance for a, b in pairwise(energies)):
        raise ValueError("its orderings are not in order of energy")
    gaps = tuple(verdict.overall for verdict in verdicts)
    overall = Gap(max(gap.gap for gap in gaps), all(gap.proven for gap in gaps))
    return Verdict(overall, energies, gaps, (), (), energies[0], verdicts[0].lower_bound)


def _without(bound: Checked, orderings: Sequence[Ordering]) -> Checked:
    """The bound for what is left once these orderings and their images are set aside."""
    tree, supercell = bound.certificate.tree, bound.certificate.supercell
    if tree is None:
        return bound
    aside = 0
    for occupation, ordering in zip(tree.listed.tolist(), orderings, strict=False):
        if (ordering.supercell, list(ordering.occupation)) != (supercell, occupation):
            break
        aside += 1
    gain = Fraction(tree.minima[aside]) - Fraction(tree.minima[0])
    return Checked(bound.certificate, bound.bound + gain)


def _obeys(lattice: Lattice, ordering: Ordering, supercell: Matrix, rule: SiteCount) -> bool:
    spend(cost.site_count(cell_count(supercell) * lattice.size))
    sites = sites_of(supercell, lattice.size)[list(rule.sites)]
    species = lattice.name_index[sites[:, 3], ordering.at(sites)]
    return np.count_nonzero(np.isin(species, rule.species)) == rule.count


def _energy_error(model: Hamiltonian, orderings: Sequence[Ordering]) -> Fraction:
    """How far the Ewald sum can leave any of the orderings' energies from the true one."""
    cells = {ordering.supercell for ordering in orderings} if model.ewald else set()
    errors = (abs(model.ewald) * rounding_error(model.lattice, cell) for cell in cells)
    return Fraction(max(errors, default=0))


def _energies(model: Hamiltonian, orderings: Sequence[Ordering]) -> list[Fraction]:
    """The orderings' energies, unless `energy_of` could overflow or lose its precision."""
    sizes = [len(ordering.occupation) for ordering in orderings]
    spend(cost.energies(model, sizes))
    largest = np.maximum(model.factors[..., 4], 1).prod(axis=1, dtype=float).max(initial=1)
    if largest * max(sizes, default=0) >= 2**62:
        raise ValueError("a state's energy is too large for 64-bit arithmetic")
    return [model.energy_of(ordering) for ordering in orderings]


def round_down(value: Rational | float) -> float:
    """The highest float that is not above the value."""
    nearest = float(value)
    return nearest if nearest <= value else math.nextafter(nearest, -math.inf)
