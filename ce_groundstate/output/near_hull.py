"""The orderings near a hull as a table."""

from __future__ import annotations

import math

from ..crystal.units import Unit, shown_unit
from ..results.near_hull import NearHull
from ..results.result import geometry_of
from .claims import both_ways, completeness, conditions, merging, reference
from .display import Column, Table, above_hull_column, state_columns
from .wording import counted, gap_size, printable

MOST_ROWS = 40
"""Of a table that nobody asked for in full: about one screen."""


def near_table(near: NearHull, per: str | None, brief: bool = False) -> Table:
    """All the orderings, or if it is `brief` the lowest, and a summary."""
    unit = shown_unit(geometry_of(near.hull).space, per)
    lowest = sorted(range(len(near)), key=lambda n: (near[n].energy_above_hull, near[n].sites))
    shown = sorted(lowest[: MOST_ROWS if brief else None])
    states = [near[n] for n in shown]
    _, *columns = state_columns(near.hull, states, unit)
    listed = set(near.hull.state_orderings)
    mark = "ground state" if near.hull.proven else "hull state"
    marks = [mark if state.ordering in listed else "" for state in states]
    columns = [
        Column("#", "", list(map(str, shown))),
        *columns,
        above_hull_column(states, unit),
        Column("", "", marks, numeric=False),
    ]
    caption = f"The {len(shown)} closest to the hull; table() has all:" * (len(shown) < len(near))
    return Table.of_columns([(caption, columns)] if states else [], _summary(near, unit))


def _summary(near: NearHull, unit: Unit) -> str:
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
    return printable(" ".join([*sentences, *reference(hull, unit)]))
