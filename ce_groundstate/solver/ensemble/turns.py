"""A turn: some seconds of the usual search, for one fit of an ensemble."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple

from ...budget import Budget
from ...model.hamiltonian import Hamiltonian
from ...model.ordering import Ordering, Tiles
from ..lattice.explain import explain, open_tiles
from ..lattice.scheduler import Scheduler
from ..lattice.tasks import FacetTask
from ..runtime.checkpoint import Checkpoint
from ..runtime.workers import Workers

_CELL_SHARE = 0.1  # of a turn for the bounds, which starts with most of its states


class Plan(NamedTuple):
    """A turn ends after some `seconds`, or once its gap is within its `aim`.

    Attributes
    ----------
    work
        ``"orderings"`` leaves the lower bound alone. ``"gap"`` is for a turn that is too short for
        a proof: blocks wait for the joint relaxation, which narrows a wide gap far sooner.
    """

    seconds: float
    aim: float
    work: Literal["orderings", "gap", "proof"]


class Turn(NamedTuple):
    """What a stretch of the usual search brought.

    Attributes
    ----------
    orderings
        The best one met at each composition, on this fit's hull or not.
    exhausted
        Whether it ended with a gap open and nothing left to try.
    states, notes, tiles
        Its hull, and why that has a gap.
    """

    state: Checkpoint
    orderings: list[Ordering]
    history: list[tuple[float, float, float, float]]
    exhausted: bool
    states: list[Ordering]
    notes: tuple[str, ...]
    tiles: Tiles | None


class _TurnScheduler(Scheduler):
    """A search that keeps to a plan, and that leaves most supercells to the other fits."""

    def __init__(self, start: Checkpoint, plan: Plan, budget: Budget) -> None:
        super().__init__(start, "scan", Workers(1, None), budget)
        self._plan = plan

    def _ready(self, tasks: list[FacetTask], method: str) -> list[FacetTask]:
        work = self._plan.work
        waits = work == "gap" and method != "joint" and super()._ready(tasks, "joint")
        return [] if waits or work == "orderings" else super()._ready(tasks, method)

    def _cells_are_due(self) -> bool:
        if any(task.loose == "upper" for task in self.tasks.open):
            return super()._cells_are_due()
        return self.cells.starting or self.cells.seconds <= _CELL_SHARE * self.seconds

    def _has_work(self) -> bool:
        beyond_aim = any(task.gap > self._plan.aim for task in self.tasks.open)
        return beyond_aim or self.cells.smallest_unsolved


def take_turn(model: Hamiltonian, start: Checkpoint, plan: Plan, budget: Budget) -> Turn:
    """Search on one core."""
    budget = budget.part(plan.seconds)
    scheduler = _TurnScheduler(replace(start, model=model), plan, budget)
    return run(scheduler, lambda: None, math.inf if plan.work == "orderings" else plan.aim)


def run(scheduler: Scheduler, report: Callable[[], None], aim: float = 0) -> Turn:
    """Let a scheduler spend its budget. It counts as exhausted only with a gap beyond the aim."""
    scheduler.run(report)
    exhausted = scheduler.exhausted and any(task.gap > aim for task in scheduler.tasks.open)
    return Turn(
        scheduler.checkpoint(),
        scheduler.frontier.orderings,
        scheduler.history,
        exhausted,
        scheduler.answer.reported,
        explain(scheduler.question, scheduler, exhausted),
        open_tiles(scheduler),
    )
