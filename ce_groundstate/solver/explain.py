"""Why a gap stayed open, in plain words."""

from __future__ import annotations

from ..model.composition import neutrality
from ..model.question import Question
from ..upper.tiling import Tiles
from .scheduler import Scheduler


def open_tiles(scheduler: Scheduler | None) -> Tiles | None:
    """Tiles that fill a patch, at the largest gap for which no periodic ordering of them is known."""
    efforts = sorted(scheduler.efforts.values(), key=lambda e: -e.gap) if scheduler else []
    return next(
        (
            e.tiles
            for e in efforts
            if e.tiles
            and not (scheduler and scheduler.blocked(e))
            and e.gap > scheduler.question.tolerance
        ),
        None,
    )


def explain(question: Question, scheduler: Scheduler | None) -> tuple[str, ...]:
    """The reasons that are known. More time is the remedy for a gap that has none."""
    notes = []
    if question.supercell is not None:
        notes.append(
            "The supercell is too large to solve exactly in this time. The state is the best one "
            "found, and the bound is that of the infinite lattice."
        )
    if scheduler is None:
        return tuple(notes)
    model, frontier = scheduler.model, scheduler.frontier
    if not scheduler.bounded:
        cause = "is negative" if model.ewald < 0 else "is not confined to neutral orderings"
        notes.append(
            f"No lower bound can be given for the infinite lattice, because the Ewald term {cause}. "
            "Only the cells that were searched are covered."
        )
    elif model.ewald:
        notes.append(
            "The bound leaves out the smooth, long-range part of the Ewald energy, which is never "
            "negative. That share of the gap will not close with more time."
        )

    open_ = [e for e in scheduler.efforts.values() if e.gap > question.tolerance]
    barred = [state for effort in open_ if effort.floor for state in effort.floor.states]
    broken = [
        equation
        for equation in frontier.space.equations
        if not all(equation.holds(state.fractions(model.lattice)) for state in barred)
    ]
    if neutrality(model.lattice) in broken:
        notes.append(
            "The gap cannot close, because the fit prefers to separate into oppositely charged "
            "domains, which ever larger neutral cells approach and none reaches. A fit with an "
            "Ewald term would oppose that."
        )
    elif broken:
        notes.append(
            f"The gap cannot close, because the fit prefers to separate into domains with different "
            f"{broken[0].describe(model.lattice.names)}, which ever larger cells approach and none "
            "reaches. A range in place of the equation allows such mixtures."
        )
    most = frontier.max_sites
    if most and (larger := [len(s.occupation) for s in barred if len(s.occupation) > most]):
        notes.append(
            f"A lower ordering with {min(larger)} sites exists. Raise max_sites to allow it."
        )
    if tiles := open_tiles(scheduler):
        notes.append(
            f"The {len(tiles.configurations)} lowest configurations of a {len(tiles.sites)}-site "
            "block tile a large patch, but no periodic tiling was found. The ground state may have "
            "a very large cell, or none; the result lists these tiles."
        )
    return tuple(notes)
