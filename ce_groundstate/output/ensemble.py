"""An ensemble as a table, and in one paragraph."""

from __future__ import annotations

import math

from ..crystal.units import Unit, shown_unit
from ..results.ensemble import Ensemble
from ..results.result import geometry_of
from ..results.tally import Candidate
from ..results.window import is_cut
from .claims import conditions, merging, reference, rivals
from .display import Column, Table, above_hull_column, state_columns
from .near_hull import MOST_ROWS
from .wording import counted, fixed, gap_size, listed, printable, share

_MOST_NAMED = 3  # of the states whose probability is least certain


def ensemble_table(ensemble: Ensemble, per: str | None, brief: bool = False) -> Table:
    """All the states, or if it is `brief` the likeliest, and the summary."""
    rows, first = ensemble.states, ensemble.hulls[0]
    unit = shown_unit(geometry_of(first).space, per)
    likeliest = sorted(range(len(rows)), key=lambda n: -rows[n].probability)
    shown = sorted(likeliest[: MOST_ROWS if brief else None])
    states = [rows[n].state for n in shown]
    _, *common = state_columns(first, states, unit)
    digits = max(2, math.ceil(math.log10(len(ensemble.hulls))))
    columns = [
        Column("#", "", list(map(str, shown))),
        *(column for column in common if column.title != "energy" or not first.axes),
        above_hull_column(states, unit),
        Column("probability", "", [fixed(rows[n].probability, digits) for n in shown]),
    ]
    if not ensemble.proven:
        cells = [fixed(rows[n].proven_probability, digits) for n in shown]
        columns.append(Column("proven", "at least", cells))
    caption = f"The {len(shown)} likeliest states; table() has all:" * (len(shown) < len(rows))
    return Table.of_columns([(caption, columns)], ensemble_summary(ensemble, per))


def ensemble_summary(ensemble: Ensemble, per: str | None) -> str:
    """What was found, and how far the probabilities can be trusted."""
    hulls, rows = ensemble.hulls, ensemble.states
    unit = shown_unit(geometry_of(hulls[0]).space, per)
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
    if any(reference(hull, unit) for hull in hulls):
        sentences += reference(max(hulls, key=lambda hull: geometry_of(hull).end_gap.gap), unit)
    return printable(" ".join(sentences))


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
    if ensemble.interrupted:
        sentences.append("The search was interrupted.")
    sentences.append("A longer time_limit may help; each hull's summary says what else would.")
    return sentences


def _doubt(ensemble: Ensemble, number: int, row: Candidate, unit: Unit) -> str:
    fractions = geometry_of(ensemble.hulls[0]).amounts(row.state.ordering)
    amounts = [f"x({a}) = {share(unit.amount(a, fractions[a]))}" for a in ensemble.hulls[0].axes]
    where = f" at {', '.join(amounts)}" if amounts else ""
    return f"#{number}{where} (from {row.probability:.3g} to {row.proven_probability:.3g})"
