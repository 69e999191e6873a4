"""Why a gap stayed open, in plain words. Each note carries its own remedy, if there is one."""

from __future__ import annotations

from ...model.composition import neutrality
from ...model.question import Question
from ...upper.tiling import Tiles
from .advice import advice
from .finite_range import ewald_notes
from .scheduler import Scheduler


def open_tiles(scheduler: Scheduler | None) -> Tiles | None:
    """Tiles that fill a patch but gave no periodic ordering, at the largest gap that has them."""
    tasks = sorted(scheduler.tasks.open, key=lambda task: -task.gap) if scheduler else []
    return next((task.tiles for task in tasks if task.tiles and not task.barrier), None)


def explain(question: Question, scheduler: Scheduler | None, exhausted: bool) -> tuple[str, ...]:
    """The reasons that are known. More time is the remedy for a gap that has none."""
    notes = []
    if question.supercell is not None:
        remedy = "A smaller cell" if exhausted else "A longer time_limit or a smaller cell"
        notes.append(f"The supercell was not solved exactly. {remedy} may close the gap.")
    if scheduler is None or question.supercell is not None:
        return tuple(notes)
    tasks = scheduler.tasks.open
    left_out = max((task.left_out for task in tasks), default=0.0)
    rest_may_close = any(task.closable > question.tolerance for task in tasks)
    notes += ewald_notes(scheduler.model, question, left_out, rest_may_close)
    if scheduler.frontier.saturated:
        notes.append(
            "The hull has too many facets to take in every lower ordering that was found. Give "
            "more time, or fix some fractions with constraints."
        )
    notes += _barriers(scheduler)
    if tiles := open_tiles(scheduler):
        notes.append(
            f"The {len(tiles.configurations)} lowest configurations of a {len(tiles.sites)}-site "
            "block tile a large patch, but no periodic tiling was found. The ground state may have "
            "a very large cell, which more time may find, or none. The result lists these tiles."
        )
    if rest_may_close and not scheduler.frontier.saturated:
        helpful = advice(scheduler)
        remedies = [] if exhausted else ["longer time_limit"]
        remedies += ["larger max_sites"] if scheduler.frontier.max_sites else []
        if remedies and not notes and (helpful or scheduler.frontier.max_sites):
            notes.append(f"A {' or a '.join(remedies)} may close that gap.")
        notes += helpful
    return tuple(notes)


def _barriers(scheduler: Scheduler) -> list[str]:
    """Notes on the barred orderings that hold the lower bound down."""
    lattice = scheduler.model.lattice
    frontier = scheduler.frontier
    notes = []
    barred = [
        state for task in scheduler.tasks.open if task.barrier for state in task.barrier.states
    ]
    broken = [
        equation
        for equation in frontier.space.equations
        if not all(equation.holds(state.fractions(lattice)) for state in barred)
    ]
    if broken and frontier.stacks:
        notes.append(
            "A stack of unlike layers in a larger cell is lower. A longer time_limit or a larger "
            "max_sites may find it."
        )
    elif broken:
        # Ever larger cells approach the mixture, but nothing shows that none reaches it.
        domains = f"domains with different {broken[0].describe(lattice.names)}"
        remedy = "A range in place of the equation allows such mixtures."
        if neutrality(lattice) in broken:
            domains = "oppositely charged domains"
            remedy = "A fit with an Ewald term would oppose such domains."
        cap = f" of up to {frontier.max_sites} active sites" if frontier.max_sites else ""
        more = "A larger max_sites may find one that is. " if cap else ""
        notes.append(
            f"A mixture of {domains} is lower, and ever larger cells approach it. No cell{cap} "
            f"was found that is as low. {more}{remedy}"
        )
    if larger := [
        known.sites
        for known in frontier.barred.values()
        if known.ordering in barred and frontier.is_lower(known)
    ]:
        notes.append(
            f"A lower ordering with {min(larger)} sites exists, and smaller ones may too. Raise "
            "max_sites to allow them."
        )
    return notes
