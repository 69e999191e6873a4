"""The job that searches one fit for a while. It may run in another process."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from ...budget import Budget
from ...model.hamiltonian import Hamiltonian
from ...model.ordering import Ordering
from ..lattice.scheduler import Scheduler
from ..runtime.checkpoint import Checkpoint
from ..runtime.workers import Workers

_CELL_SHARE = 0.1  # of a turn that starts with most of its states


class Plan(NamedTuple):
    """A turn ends after some `seconds`, or once its gap is within its `aim`.

    If it `has_most_states`, supercells get their usual share only where one seems to be missing.
    """

    seconds: float
    aim: float
    has_most_states: bool


class Turn(NamedTuple):
    """What a stretch of the usual search brought.

    Attributes
    ----------
    orderings
        The best one met at each composition, on this fit's hull or not.
    exhausted
        Whether it ended with a gap open and nothing left to try.
    """

    state: Checkpoint
    orderings: list[Ordering]
    history: list[tuple[float, float, float, float]]
    exhausted: bool


class _TurnScheduler(Scheduler):
    """A search that ends at an aim, and that may leave the supercells to the other fits."""

    def __init__(self, start: Checkpoint, plan: Plan, budget: Budget) -> None:
        super().__init__(start, "scan", Workers(1, None), budget)
        self._plan = plan

    def _cells_are_due(self) -> bool:
        suspicious = any(task.loose == "upper" for task in self.tasks.open)
        if suspicious or not self._plan.has_most_states:
            return super()._cells_are_due()
        return self.cells.starting or self.cells.seconds <= _CELL_SHARE * self.seconds

    def _has_work(self) -> bool:
        beyond_aim = any(task.gap > self._plan.aim for task in self.tasks.open)
        return beyond_aim or self.cells.smallest_unsolved


def take_turn(model: Hamiltonian, start: Checkpoint, plan: Plan, budget: Budget) -> Turn:
    """Search on one core."""
    budget = budget.part(plan.seconds)
    scheduler = _TurnScheduler(replace(start, model=model), plan, budget)
    return run(scheduler, lambda: None, plan.aim)


def run(scheduler: Scheduler, report: Callable[[], None], aim: float = 0) -> Turn:
    """Let a scheduler spend its budget."""
    scheduler.run(report)
    exhausted = scheduler.exhausted and any(task.gap > aim for task in scheduler.tasks.open)
    return Turn(scheduler.checkpoint(), scheduler.frontier.orderings, scheduler.history, exhausted)
