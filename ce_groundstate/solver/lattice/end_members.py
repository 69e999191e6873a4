"""Minimising the end members that a search itself has no reason to.

Formation energies count from them, and so does a voltage with `end_members`. An alloy's end members
have one ordering each. Those of a neutral compound may have many, as Mg(1/2)MnO2 does.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from ...budget import Budget
from ...model.lattice import Lattice
from ...model.ordering import Ordering
from ...model.question import Question
from ...proof.check import Checked
from ..runtime.checkpoint import Checkpoint
from ..runtime.workers import Workers
from .answers import has_one_ordering
from .scheduler import Scheduler

# They get some seconds and a small share of the time limit, but no more than a large one.
_SECONDS, _SHARE, _MOST_SHARE = 5.0, 0.03, 0.25


def open_ends(lattice: Lattice, question: Question) -> list[Question]:
    """The question for each end member that has several orderings and is no part of this one."""
    space = question.space(lattice)
    if question.ranked or question.supercell or not space.axes:
        return []
    covered = list(map(space.conserved, space.window)) if question.potentials is None else []
    ends = [question.at(lattice, x) for x in space.ends if x not in covered]
    return [end for end in ends if not has_one_ordering(lattice, end)]


def seconds_for_ends(time_limit: float) -> float:
    """The most time that all end members together may take."""
    return min(_SECONDS + _SHARE * time_limit, _MOST_SHARE * time_limit)


def minimise_ends(
    start: Checkpoint, workers: Workers, budget: Budget, report: Callable[[], None]
) -> tuple[list[Ordering], list[Checked]]:
    """The lowest orderings at the `open_ends`, and the bounds there, as far as the budget goes."""
    ends = open_ends(start.model.lattice, start.question)
    orderings: list[Ordering] = []
    bounds: list[Checked] = []
    for n, question in enumerate(ends):
        part = budget.part(budget.remaining / (len(ends) - n))
        own = replace(start.adding(orderings), question=question, searched=((0, 0), (0, 0)))
        scheduler = Scheduler(own, "scan", workers, part)
        if part.remaining and scheduler.tasks.open:
            scheduler.run(report)
        orderings = scheduler.frontier.end_members
        bounds += scheduler.certified.bounds
    return orderings, bounds
