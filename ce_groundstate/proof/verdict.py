"""From orderings and checked bounds to gaps. This is the one place that says `proven`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import groupby, pairwise
from typing import Any

import numpy as np

from ..model.composition import CompositionSpace, neutrality
from ..model.equivalence import canonical, cell_classes
from ..model.ewald import rounding_error
from ..model.hamiltonian import Hamiltonian
from ..model.lattice import Lattice, Matrix
from ..model.ordering import Ordering, cell_count, occupations_on, sites_of
from ..model.polytope import Envelope, Point, Rational, dot, least_products, whole
from ..model.question import Question, SiteCount, best_mixture, claimed_facets, on_facet
from ..model.work import spend
from . import cost
from .certificate import Certificate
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
    return _judge(model, question, orderings, bounds)


def _judge(
    model: Hamiltonian,
    question: Question,
    orderings: Sequence[Ordering],
    bounds: Sequence[Checked],
    later: Sequence[Ordering] = (),
) -> Verdict:
    """In a supercell, the `later` orderings of a list may follow its one state."""
    lattice = model.lattice
    space = question.space(lattice)
    for ordering in orderings:
        ordering.validate(lattice)
    if question.supercell is not None and (question.potentials is None or len(orderings) != 1):
        raise ValueError("a result for one supercell has one state, at given chemical potentials")
    spend(cost.heights(lattice, orderings, len(bounds) + len(question.constraints)))
    error = _energy_error(model, orderings)
    energies = energies_of(model, orderings)
    points = [ordering.fractions(lattice) for ordering in orderings]
    if not points or not all(map(space.allows, points)):
        raise ValueError("a state is missing or breaks a constraint")
    if len(set(map(space.conserved, points))) < len(points):
        raise ValueError("two states have the same composition")
    if model.ewald and bounds and neutrality(lattice) not in question.constraints:
        bounds = [bound for bound in bounds if bound.certificate.supercell]

    def gap(value: Rational | float, error: Fraction = error) -> Gap:
        return _gap(value, error, question.tolerance)

    planes = [bound.plane for bound in bounds if bound.certificate.supercell is None]
    envelope = Envelope(space.walls, planes)
    opposites = [whole((1, *(-value for value in plane))) for plane in planes]
    # An extreme composition fills each sublattice with one species, so it has only one ordering.
    # There are many of those, so they are listed only if some ordering might be one.
    rows = (np.reshape(ordering.occupation, (-1, lattice.size)) for ordering in orderings)
    extreme = CompositionSpace(lattice).corners if any((r == r[0]).all() for r in rows) else {}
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
        (lower,) = lowest(list(map(Fraction, question.potentials or ())))
        excess = [energies[0] - question.tilt(points[0]), *energies_of(model, later)]
        verdict = _judge_cell(model, question, [*orderings, *later], excess, bounds, lower)
        return replace(verdict, energies=(*floats, *map(float, excess[1:])))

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
    return _widest(gaps)


def _judge_ranking(
    model: Hamiltonian, question: Question, orderings: Sequence[Ordering], bounds: Sequence[Checked]
) -> Verdict:
    """Each ordering is compared with all that are no symmetry images of those before it."""
    if question.potentials is None or any(question.potentials) or not orderings:
        raise ValueError("a ranking has at least one ordering, and no chemical potentials")
    single = replace(question, ranked=0)
    if question.supercell is None:
        verdicts = [judge(model, single, [ordering], bounds) for ordering in orderings]
        gaps = tuple(each.overall for each in verdicts)
        energies = tuple(each.energy for each in verdicts)
        verdict = replace(verdicts[0], overall=_widest(gaps), energies=energies, states=gaps)
    else:
        check_allowed(model.lattice, question, orderings)
        verdict = _judge(model, single, orderings[:1], bounds, orderings[1:])
    check_distinct(model, question, orderings)
    if any(a > b + question.tolerance for a, b in pairwise(verdict.energies)):
        raise ValueError("its orderings are not in order of energy")
    return replace(verdict, amounts=())


def _judge_cell(
    model: Hamiltonian,
    question: Question,
    orderings: Sequence[Ordering],
    excess: Sequence[Rational],
    bounds: Sequence[Checked],
    least: Rational | float,
) -> Verdict:
    """The gaps of a supercell's orderings, from their E - mu.x and the lattice's `least`."""
    check_allowed(model.lattice, question, orderings[:1])
    window = question.space(model.lattice).window
    lower = [least] * len(orderings)
    for bound in bounds:
        if bound.certificate.supercell == question.supercell:
            spend(cost.fractions(len(orderings)))
            floor = min(dot(bound.plane, (1, *end)) - question.tilt(end) for end in window)
            raised = _raised(floor, bound.certificate, orderings)
            lower = raised if lower[-1] == -math.inf else list(map(max, lower, raised))
    error = _energy_error(model, orderings)
    gaps = tuple(_gap(a - b, error, question.tolerance) for a, b in zip(excess, lower, strict=True))
    return Verdict(_widest(gaps), (), gaps, (), (1.0,), float(excess[0]), round_down(lower[0]))


def _raised(
    floor: Rational, certificate: Certificate, orderings: Sequence[Ordering]
) -> list[Rational | float]:
    """For each ordering, the bound once those before it and their images are set aside."""
    raised: list[Rational | float] = [floor]
    if tree := certificate.tree:
        base = floor - Fraction(tree.minima[0])
        for row, minimum, o in zip(tree.listed, tree.minima[1:], orderings[:-1], strict=False):
            if (o.supercell, list(o.occupation)) != (certificate.supercell, row.tolist()):
                break
            raised.append(base + Fraction(minimum))
    return raised + raised[-1:] * (len(orderings) - len(raised))


def _gap(value: Rational | float, error: Fraction, tolerance: float) -> Gap:
    if value < 0:
        raise ValueError(f"a state is {float(-value):.3g} eV below its claimed minimum energy")
    return Gap(abs(round_down(-value)), bool(value + error <= tolerance))


def _widest(gaps: Sequence[Gap]) -> Gap:
    return Gap(max(gap.gap for gap in gaps), all(gap.proven for gap in gaps))


def check_allowed(lattice: Lattice, question: Question, orderings: Sequence[Ordering]) -> None:
    """Raise `ValueError` unless these are orderings of the question's supercell that it allows."""
    supercell = question.supercell
    assert supercell is not None
    kinds = {}  # one ordering for each composition
    for ordering in orderings:
        ordering.validate(lattice)
        if not ordering.fits(supercell):
            raise ValueError("the state does not fit the supercell")
        if not all(_obeys(lattice, ordering, supercell, rule) for rule in question.site_counts):
            raise ValueError("the state breaks a constraint")
        kinds[ordering.counts(lattice)] = ordering
    spend(cost.heights(lattice, kinds, len(question.constraints)))
    if not all(c.holds(o.fractions(lattice)) for o in kinds.values() for c in question.constraints):
        raise ValueError("the state breaks a constraint")


def check_distinct(model: Hamiltonian, question: Question, orderings: Sequence[Ordering]) -> None:
    """Raise `ValueError` if two of the orderings are the same crystal."""
    if len(orderings) < 2:
        return
    if (supercell := question.supercell) is None:
        classes = len({canonical(model, ordering) for ordering in orderings})
    else:
        rows = occupations_on(supercell, orderings)
        classes = len(set(cell_classes(model, supercell).of(rows)[0]))
    if classes < len(orderings):
        raise ValueError("two of its orderings are the same by symmetry")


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


def energies_of(model: Hamiltonian, orderings: Sequence[Ordering]) -> list[Fraction]:
    """The orderings' energies, unless `energy_of` could overflow or lose its precision."""
    sizes = [len(ordering.occupation) for ordering in orderings]
    spend(cost.energies(model, sizes))
    largest = np.maximum(model.factors[..., 4], 1).prod(axis=1, dtype=float).max(initial=1)
    if largest * max(sizes, default=0) >= 2**62:
        raise ValueError("a state's energy is too large for 64-bit arithmetic")
    energies = []
    for supercell, run in groupby(orderings, lambda ordering: ordering.supercell):
        energies += model.energies_of(supercell, occupations_on(supercell, run))
    return energies


def round_down(value: Rational | float) -> float:
    """The highest float that is not above the value."""
    nearest = float(value)
    return nearest if nearest <= value else math.nextafter(nearest, -math.inf)
