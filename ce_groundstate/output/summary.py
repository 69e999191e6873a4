"""Each kind of result in plain words."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction

from ..crystal.units import Unit
from ..model.composition import neutrality
from ..results.ensemble import Candidate, Ensemble
from ..results.ground_state import GroundState, Ranking
from ..results.hull import Hull
from ..results.near_hull import NearHull
from ..results.result import Certified, Result, geometry_of, parts_of
from ..results.window import is_cut
from .wording import (
    MOST_DFT_ATOMS,
    both_ways,
    claim,
    completeness,
    conditions,
    counted,
    fixed,
    gap_size,
    is_complete,
    is_large,
    large_number,
    listed,
    merging,
    potentials,
    reference_note,
    rivals,
    share,
    supercell_name,
)

_MOST_NAMED = 3  # of the states whose probability is least certain


def _closing(result: Certified, unit: Unit) -> list[str]:
    """What follows the claim of a hull or a ground state."""
    sentences = merging(result)
    if _counts_otherwise(result, unit):
        sentences.append(
            f"In the conditions, x is a share of the active sites, not per {unit.name}."
        )
    if not result.proven and result.exhaustive_up_to and result.question.supercell is None:
        most = counted(result.exhaustive_up_to, "active site")
        sentences.append(f"Every cell of up to {most} was solved exactly.")
    return [
        *sentences,
        *reference_note(result, unit),
        *_ending(result, result.notes),
        *result.notes,
    ]


def _ending(result: Result, notes: Sequence[str] = ()) -> list[str]:
    """Why the search ended, and the remedy unless the notes have their own."""
    interrupted = any(part.interrupted for part in parts_of(result))
    sentences = ["The search was interrupted."] if interrupted else []
    if result.status == "exhausted":
        sentences.append("The search had nothing left to try.")
    elif not (result.proven or notes):
        remedy = "Resuming it" if interrupted else "A longer time_limit"
        goal = "close that gap" if math.isfinite(result.gap) else "give a bound"
        sentences.append(f"{remedy} may {goal}.")
    return sentences


def _counts_otherwise(result: Certified, unit: Unit) -> bool:
    """Whether a constraint names a species whose x in the table is not its share of the sites."""
    lattice = result.model.lattice
    return any(
        coefficient and unit.rescales(name)
        for constraint in result.question.constraints
        if constraint != neutrality(lattice)
        for name, coefficient in zip(lattice.names, constraint.coefficients, strict=True)
    )


def of_hull(hull: Hull, unit: Unit) -> list[str]:
    """What was found, what is proven, and what might close a gap."""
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
    if large := [state.sites for state in hull.states if is_large(state)]:
        sentences.append(
            f"The cells of {counted(len(large), 'state')} have over {MOST_DFT_ATOMS} atoms, which "
            "is large for DFT."
        )
        if min(large) > hull.model.lattice.size:
            sentences.append(f"With max_sites={min(large) - 1}, smaller cells take their place.")
    sentences.append(claim(hull, unit))
    if hull.proven:
        return sentences + _closing(hull, unit)
    closed = sum(facet.proven for facet in hull.facets)
    if len(hull.axes) == 1 and (spans := _proven_spans(hull)):
        (axis,) = hull.axes
        ends = [[share(unit.amount(axis, x)) for x in span] for span in spans]
        ranges = listed([f"[{low}, {high}]" for low, high in ends])
        per = f" per {unit.name}" if unit.rescales(axis) else ""
        sentences.append(f"Against those, it is proven for x({axis}) in {ranges}{per}.")
    elif closed:
        sentences.append(f"Against those, it is proven on {closed} of {len(hull.facets)} facets.")
    return sentences + _closing(hull, unit)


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


def of_ground_state(result: GroundState, unit: Unit) -> list[str]:
    """The state or mixture, what is proven, and how far the single orderings are complete."""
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
    return sentences + _closing(result, unit)


def of_ranking(result: Ranking, unit: Unit) -> list[str]:
    """What was found and what is proven, then the notes."""
    first, *others = result.orderings
    found = "" if result.proven else " found"
    subject = f"The lowest ordering{found}"
    if others:
        subject = f"The {len(result.orderings)} lowest orderings{found}, distinct by symmetry,"
    if result.scope == "supercell":
        opening = f"{subject} of this supercell {supercell_name(result)}."
    else:
        opening = f"{subject} in cells of any shape."
    sentences = [opening]
    total = result.configurations
    apart = ", with split sites kept apart" if result.question.barred else ""
    complete = is_complete(result.orderings, total)
    if complete:
        sentences.append(
            f"There are no others: the degeneracies add up to all "
            f"{counted(total or 0, 'configuration')} of its atoms{apart}."
        )
    elif total:
        sentences.append(f"Its atoms have {large_number(total)} configurations{apart}.")
    if len(result.orderings) < result.question.ranked and not complete:
        sentences.append(f"No more were found, of the {result.question.ranked} asked for.")

    sentences.append(claim(result, unit))
    if first.proven and not result.proven:
        tolerance = gap_size(result.question.tolerance)
        sentences.append(f"It is proven that none of those is over {tolerance} below the first.")
    if result.scope == "lattice" and not result.proven:
        sentences += completeness(result, result.complete_up_to)
    if result.scope == "supercell":
        sentences.append("Other cells may hold lower orderings.")
    sentences += _ending(result, result.notes)
    if samples := result.samples:
        drawn = f"{counted(len(samples), 'distinct ordering')} drawn at random"
        if is_complete(samples, total):
            sentences.append(f"The samples are {drawn}, and there are no others.")
        else:
            sentences.append(f"The samples are {drawn}.")
        sentences.append("For an average over configurations, use their weights.")
    return [*sentences, *result.notes]


def of_near_hull(near: NearHull, unit: Unit) -> list[str]:
    """What the list holds, and how far it is complete."""
    hull = near.hull
    window = both_ways(lambda per: f"{1000 * per.energy(near.window):g} meV/{per.name}", unit)
    whose = "the hull of the states that max_sites allows" if hull.uncapped_states else "the hull"
    sentences = [
        f"{counted(len(near), 'distinct ordering')}{conditions(hull)} within {window} of {whose}.",
        *completeness(hull, near.max_sites, ties=True),
        *merging(hull),
    ]
    if larger := sum(state.sites > near.max_sites for state in hull.states):
        sentences.append(f"It leaves out {counted(larger, 'state')} of the hull in larger cells.")
    if any(state.energy_above_hull < -hull.question.tolerance for state in near):
        sentences.append("Some are below the hull, whose search had not reached their cells.")
    if hull.uncapped_states:
        sentences.append(
            "All energies above the hull count from the lower one that has the larger states too."
        )
    if not hull.proven:
        lower = f"up to {gap_size(hull.gap, unit)} lower" if math.isfinite(hull.gap) else "lower"
        sentences.append(f"The true hull may be {lower}, which would only shorten the list.")
    return sentences + reference_note(hull, unit)


def of_ensemble(ensemble: Ensemble, unit: Unit) -> list[str]:
    """What was found, and how far the probabilities can be trusted."""
    hulls, rows = ensemble.hulls, ensemble.states
    always = sum(len(row.fits) == len(hulls) for row in rows)
    found = counted(len(rows), "ground state" if ensemble.proven else "state")
    sentences = [
        f"{counted(len(hulls), 'fit')} gave {found}{conditions(hulls[0])}, {always} of them in "
        "every fit.",
        "A probability is a share of the fits, and the energies are means over them.",
        "Orderings that only tie with a listed state, in any number of fits, are left out.",
        *merging(hulls[0]),
    ]
    if ensemble.proven:
        tolerance = gap_size(hulls[0].question.tolerance, unit)
        sentences.append(
            f"Every fit's hull is proven: no {rivals(hulls[0])} is over {tolerance} below it."
        )
    else:
        sentences += _doubts(ensemble, unit)
    if any(reference_note(hull, unit) for hull in hulls):
        sentences += reference_note(
            max(hulls, key=lambda hull: geometry_of(hull).end_gap.gap), unit
        )
    return sentences


def _doubts(ensemble: Ensemble, unit: Unit) -> list[str]:
    """Where open gaps leave a probability uncertain."""
    total = len(ensemble.hulls)
    unproven = [hull for hull in ensemble.hulls if not hull.proven]
    gaps = [hull.gap for hull in unproven if math.isfinite(hull.gap)]
    sentences = [f"Not proven for {len(unproven)} of {counted(total, 'fit')}."]
    if gaps:
        sentences.append(f"The largest gap is {gap_size(max(gaps), unit)}.")
    if unbounded := len(unproven) - len(gaps):
        sentences.append(f"There is no lower bound at all for {counted(unbounded, 'fit')}.")

    doubtful = [
        (n, r) for n, r in enumerate(ensemble.states) if r.proven_probability < r.probability
    ]
    doubtful.sort(key=lambda pair: pair[1].proven_probability - pair[1].probability)
    if doubtful:
        named = [_doubt(ensemble, n, row, unit) for n, row in doubtful[:_MOST_NAMED]]
        sentences.append(
            f"Closing the gaps could lower the probability of {counted(len(doubtful), 'state')}, "
            f"most of all {listed(named)}."
        )
    first = ensemble.hulls[0]
    where = " inside the window" if is_cut(first) else ""
    sentences.append(f"No listed probability{where} can rise.")
    if len(unproven) < total:
        tolerance = gap_size(first.question.tolerance, unit)
        sentences.append(
            f"For {total - len(unproven)} of the fits, no {rivals(first)} is over "
            f"{tolerance} below the hull."
        )
    return [*sentences, *_ending(ensemble), "Each hull's summary says what else would help."]


def _doubt(ensemble: Ensemble, number: int, row: Candidate, unit: Unit) -> str:
    fractions = geometry_of(ensemble.hulls[0]).amounts(row.state.ordering)
    amounts = [f"x({a}) = {share(unit.amount(a, fractions[a]))}" for a in ensemble.hulls[0].axes]
    where = f" at {', '.join(amounts)}" if amounts else ""
    return f"#{number}{where} (from {row.probability:.3g} to {row.proven_probability:.3g})"
