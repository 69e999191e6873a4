"""A `Ranking` in words and as a table."""

from __future__ import annotations

from ..results.ranking import Ranking
from .claims import claim, completeness
from .wording import Column, fixed, gap_size, status, supercell_name


def ranking_summary(result: Ranking) -> str:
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
    if len(result.orderings) < result.question.ranked:
        sentences.append(f"No more were found, of the {result.question.ranked} asked for.")

    sentences.append(claim(result))
    if first.proven and not result.proven:
        tolerance = gap_size(result.question.tolerance)
        sentences.append(f"It is proven that none of those is over {tolerance} below the first.")
    if result.scope == "lattice" and not result.proven:
        sentences += completeness(result, result.complete_up_to)
    if result.scope == "supercell":
        sentences.append("Other cells may hold lower orderings.")
    if result.interrupted:
        sentences.append("The search was interrupted.")
    return " ".join([*sentences, *result.notes])


def ranking_columns(result: Ranking) -> list[Column]:
    """One row for each ordering."""
    states = result.orderings
    above = [fixed(1000 * state.energy_above_hull, 3) for state in states]
    return [
        Column("#", "", [str(n) for n in range(len(states))]),
        Column("formula", "", [state.formula for state in states], False),
        Column("total energy", "eV", [fixed(state.total_energy, 6) for state in states]),
        Column("energy", "eV/site", [fixed(state.energy, 6) for state in states]),
        Column("sites", "", [str(state.sites) for state in states]),
        Column("above #0", "meV/site", above),
        Column("space", "group", [state.space_group or "-" for state in states], False),
        Column("rank", "", [status(state.gap, state.proven) for state in states], False),
    ]
