"""A result in one paragraph of plain words."""

from __future__ import annotations

import math
from fractions import Fraction

from ..crystal.units import PER_SITE, Unit
from ..model.composition import neutrality
from ..results.ground_state import GroundState
from ..results.hull import Hull
from ..results.ranking import Ranking
from ..results.result import Result, geometry_of
from .claims import both_ways, claim, completeness, conditions, merging, potentials, reference
from .ranking import ranking_summary
from .wording import counted, fixed, listed, printable, share, supercell_name


def summary(result: Result, unit: Unit = PER_SITE) -> str:
    """What was found, what is proven, and what might close a gap."""
    if isinstance(result, Ranking):
        return printable(ranking_summary(result))
    assert isinstance(result, Hull | GroundState)
    sentences = _hull(result, unit) if isinstance(result, Hull) else _ground_state(result, unit)
    sentences += merging(result)
    if _counts_otherwise(result, unit):
        sentences.append(
            f"In the conditions, x is a share of the active sites, not per {unit.name}."
        )
    if not result.proven and result.exhaustive_up_to and result.question.supercell is None:
        most = counted(result.exhaustive_up_to, "active site")
        sentences.append(f"Every cell of up to {most} was solved exactly.")
    sentences += reference(result, unit)
    if result.interrupted:
        sentences.append("The search was interrupted.")
    sentences += result.notes
    # A note is a known reason for the gap, and gives its own remedy if there is one.
    if not result.proven and not result.notes:
        remedy = "Resuming it" if result.interrupted else "A longer time_limit"
        goal = "close that gap" if math.isfinite(result.gap) else "give a bound"
        sentences.append(f"{remedy} may {goal}.")
    return printable(" ".join(sentences))


def _counts_otherwise(result: Result, unit: Unit) -> bool:
    """Whether a constraint names a species whose x in the table is not its share of the sites."""
    lattice = result.model.lattice
    return any(
        coefficient and unit.rescales(name)
        for constraint in result.question.constraints
        if constraint != neutrality(lattice)
        for name, coefficient in zip(lattice.names, constraint.coefficients, strict=True)
    )


def _hull(hull: Hull, unit: Unit) -> list[str]:
    obeying = conditions(hull)
    found = counted(len(hull.states), "ground state" if hull.proven else "state")
    if not hull.proven:
        found += " on the lowest hull found"
    beyond = sum(
        not all(c.holds(ordering.fractions(hull.model.lattice)) for c in hull.question.constraints)
        for ordering in hull.state_orderings
    )
    sentences = [f"{found}{obeying}."]
    if beyond:
        sentences = [
            f"{found}, for the compositions{obeying}.",
            f"The ends of tie lines that leave those are kept: {counted(beyond, 'state')}.",
        ]
    sentences.append(claim(hull, unit))
    if hull.proven:
        return sentences
    closed = sum(facet.proven for facet in hull.facets)
    if len(hull.axes) == 1 and (spans := _proven_spans(hull)):
        (axis,) = hull.axes
        ends = [[share(unit.amount(axis, x)) for x in span] for span in spans]
        ranges = listed([f"[{low}, {high}]" for low, high in ends])
        per = f" per {unit.name}" if unit.rescales(axis) else ""
        sentences.append(f"Against those, it is proven for x({axis}) in {ranges}{per}.")
    elif closed:
        sentences.append(f"Against those, it is proven on {closed} of {len(hull.facets)} facets.")
    return sentences


def _proven_spans(hull: Hull) -> list[tuple[Fraction, Fraction]]:
    """The runs of proven facets, inside the window, which is all that their proofs cover."""
    geometry = geometry_of(hull)
    (axis,) = geometry.space.axes
    window = [geometry.space.conserved(x)[axis] for x in geometry.space.window]
    proven = [[geometry.points[n][axis] for n in on] for on, g in hull.verdict.facets if g.proven]
    spans: list[tuple[Fraction, Fraction]] = []
    for ends in sorted(proven, key=min):
        low, high = max(min(ends), min(window)), min(max(ends), max(window))
        if spans and spans[-1][1] >= low:
            low = spans.pop()[0]
        if low <= high:
            spans.append((low, high))
    return spans


def _ground_state(result: GroundState, unit: Unit) -> list[str]:
    question, states = result.question, result.states
    if question.supercell is None:
        subject = "The ground state" if result.proven else "The lowest state found"
    else:
        adjective = "" if result.proven else " found"
        subject = f"The lowest ordering{adjective} of this supercell {supercell_name(result)},"
    if len(states) == 1:
        found = f"{states[0].formula}, with a period of {counted(states[0].sites, 'site')}"
    else:
        parts = [f"{100 * amount:.3g}% {state.formula}" for state, amount in result.phases]
        found = f"a mixture of {listed(parts)}, by active sites"
    given = potentials(result)
    energy = both_ways(lambda per: f"{fixed(per.energy(result.energy), 6)} eV/{per.name}", unit)
    sentences = [
        f"{subject}{conditions(result, *given)} is {found}.",
        f"{'E - sum(mu x)' if given else 'Its energy'} is {energy}.",
        claim(result, unit),
    ]
    if question.supercell is not None:
        sentences.append("Other cells may hold lower orderings.")
    elif len(states) > 1 and result.orderings:
        best = result.orderings[0]
        tilt = question.tilt(best.ordering.fractions(result.model.lattice))
        excess = best.energy - float(tilt) - result.energy
        above = both_ways(lambda per: f"{1000 * per.energy(excess):z.3f} meV/{per.name}", unit)
        sentences.append(
            f"The best single ordering found, {best.formula}, is {above} above that mixture."
        )
    elif len(states) > 1:
        sentences.append("No single ordering with this composition is listed.")
    if result.single_orderings:
        sentences += completeness(result, result.complete_up_to)
    return sentences
