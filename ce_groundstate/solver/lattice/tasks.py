"""The work on each facet's lower bound: its job, and its share of the time.

Large blocks can close a gap, and do so in seconds on an easy fit. The joint relaxation never quite
closes one, but on a hard fit it gets much nearer. So blocks go first, and then each method's share
of the time follows what it has lately gained.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from ...budget import Budget, OutOfTime
from ...lower.certifying import checked_bound
from ...lower.method import Goal, Method, Stalled, WarmStart
from ...lower.registry import METHODS
from ...model.cloud import Cloud
from ...model.hamiltonian import Hamiltonian
from ...model.ordering import Ordering
from ...proof.certificate import Certificate
from ...proof.check import Checked
from ...upper.tiling import Tiles, tile
from ..runtime.checkpoint import SavedStart
from .answers import KnownFacet
from .finite_range import StandIn
from .frontier import Frontier

LooseBound = Literal["upper", "lower", "unknown"]
"""Which of a facet's two bounds is more likely to be the one that keeps its gap open."""

# The warm starts of vanished facets serve their successors. For each method, the latest are kept.
_SPARES_PER_FACET = 2
_EXTRA_SPARES = 8
_EXTRA_SAVED = 4  # in a checkpoint, beyond one for each facet
_SAME_POTENTIALS = 1e-12  # eV

CROWD = 200
"""With more open facets than this, a search of minutes cannot give each its own certificate."""

_BLOCKS_ALONE_SECONDS = 2.0  # most small fits are proven by then
_BLOCKS_FIRST_SECONDS = 30.0  # and most others that can be, by then,
_FAR_OFF = 0.1  # unless a gap, as a share of the model's scale, times the seconds is above this
_BLOCK_SHARES = (0.05, 0.9)  # after that, the least and the most of the time
_SHARE_FOR_PROOFS = 2.0  # blocks get at least this times the proven fraction, or later its square

# A gain is the fall in the logarithm of `FacetTasks.spread`.
_TRIAL_GAIN = 0.5  # that the joint relaxation is credited with at first, since it starts behind
_HOPE = 0.02  # is added to each method's gains, so that two that have stalled share alike
_FORGETTING = 2  # a gain fades as this power of the time

# Time goes to the largest gap, over a power of the time that it has had, so none waits for ever.
_AGEING = {"blocks": 0.5, "joint": 0.03}
_HEAD_START_SECONDS = 0.2  # counted as spent on every facet, so that new ones rank by their gaps


@dataclass
class Outcome:
    """What a stretch of work on one facet's lower bound brought.

    Attributes
    ----------
    start, experience
        Those of the `Stretch` at its end.
    left_out
        The part of the gap that the `StandIn` lacks, and that no bound can therefore close.
        It is 0 if it is too small to cost a proof.
    bounds
        The best certificate, checked, if there was one.
    rejection
        Why the checker refused a certificate, which is a fault of the method.
    orderings
        Periodic tilings, with their energies.
    tiles
        Tiles that fill a patch but gave no ordering below the goal.
    stalled
        Whether the bound stopped rising, as it does at an ordering of the stand-in.
    """

    start: WarmStart
    left_out: float
    experience: Any = None
    bounds: list[Checked] = field(default_factory=list)
    rejection: str = ""
    orderings: list[tuple[float, Ordering]] = field(default_factory=list)
    tiles: Tiles | None = None
    loose: LooseBound = "unknown"
    stalled: bool = False


def raise_bound(
    model: Hamiltonian,
    goal: Goal,
    start: WarmStart,
    method: Method[Any],
    seconds: float,
    cloud: Cloud | None,
    budget: Budget,
) -> Outcome:
    """Work for about `seconds`, checking each certificate and trying each set of tiles."""
    stand_in = StandIn(model, cloud)
    reachable = stand_in.goal(goal)
    left_out = goal.level - reachable.level
    outcome = Outcome(start, left_out if left_out > goal.slack else 0.0)
    stretch = method.stretch(stand_in.model, reachable, start, budget)
    with suppress(OutOfTime):
        for found in stretch.run(seconds):
            if isinstance(found, Certificate):
                try:
                    outcome.bounds = [checked_bound(model, stand_in.certificate(found), budget)]
                except ValueError as error:
                    outcome.rejection = str(error)
            elif not stand_in.exact:
                outcome.stalled = True
            elif _try_tiles(model, goal, found, outcome, budget):
                break  # the goal cannot be met, and the scheduler will set a lower one
    outcome.start = stretch.start
    outcome.experience = stretch.experience
    return outcome


def _try_tiles(
    model: Hamiltonian, goal: Goal, stalled: Stalled, outcome: Outcome, budget: Budget
) -> bool:
    """Record what the tiles show. Returns whether they gave an ordering below the goal."""
    found_lower = False

    def is_lower(ordering: Ordering) -> bool:
        nonlocal found_lower
        energy = float(model.energy_of(ordering))
        outcome.orderings.append((energy, ordering))
        x = np.array(ordering.fractions(model.lattice), float)
        below = not goal.is_met_by(energy - goal.potentials @ x)
        lower = below and np.allclose(goal.equations @ x, 0)
        found_lower |= lower
        return lower

    tiles = Tiles(stalled.orientations[0], stalled.tiles)
    fills = tile(model, tiles, stalled.orientations, is_lower, stalled.seconds, budget)
    # If all the tiles cannot even fill a patch, no ordering reaches the bound.
    outcome.loose = "lower" if stalled.complete and fills is False else "upper"
    outcome.tiles = tiles if fills and not found_lower else None
    return found_lower


@dataclass(eq=False)
class MethodWork:
    """What one method has done on one facet.

    `start` is None until its first job, and `running` is the budget of the job it has now.
    `cloud` is the one that `start` goes with.
    """

    start: WarmStart | None = None
    seconds: float = 0.0
    running: Budget | None = None
    cloud: Cloud | None = None

    @property
    def finished(self) -> bool:
        """Whether the method has nothing left to try."""
        return self.start is not None and self.start.finished


@dataclass(eq=False)
class FacetTask:
    """The work on one facet's lower bound.

    Attributes
    ----------
    work
        By name of method.
    barrier
        The lower facet that barred orderings form, if any. No bound can pass it. It takes a linear
        program, so in a `CROWD` it is looked for only before a job.
    left_out, loose, tiles
        The latest word on each, from an `Outcome`.
    """

    facet: KnownFacet
    work: dict[str, MethodWork] = field(
        default_factory=lambda: {name: MethodWork() for name in METHODS}
    )
    gap: float = math.inf
    barrier: KnownFacet | None = None
    left_out: float = 0.0
    loose: LooseBound = "unknown"
    tiles: Tiles | None = None

    @property
    def running(self) -> list[Budget]:
        """The budgets of the jobs that are working on it."""
        return [work.running for work in self.work.values() if work.running]

    @property
    def closable(self) -> float:
        """The part of the gap that a better lower bound could close."""
        if self.barrier:
            return self.gap - (self.facet.level - self.barrier.level)
        return self.gap - self.left_out

    def goal(self, tolerance: float) -> Goal:
        """What a method is to show. Half the tolerance is left for the rounding of its proof."""
        facet = self.barrier or self.facet
        bound = self.facet.level - self.gap
        return Goal(
            facet.potentials, facet.equations, facet.level, facet.states, tolerance / 2, bound
        )

    def use(self, cloud: Cloud | None) -> None:
        """Have the idle methods go on with this cloud. What they did with another is a hint."""
        for work in self.work.values():
            if work.cloud != cloud and not work.running:
                work.cloud = cloud
                if work.start is not None:
                    work.start = work.start.inherited()
                    self.left_out = 0.0

    def stop(self) -> None:
        """Have its jobs hand in what they have."""
        for budget in self.running:
            budget.cancel()


class FacetTasks:
    """One task for each facet of the frontier's answer, and the warm starts of former ones."""

    def __init__(self, frontier: Frontier) -> None:
        self._frontier = frontier
        self._tasks: dict[Hashable, FacetTask] = {}
        self._spares: dict[str, list[SavedStart]] = {name: [] for name in METHODS}

    def __iter__(self) -> Iterator[FacetTask]:
        return iter(self._tasks.values())

    @property
    def open(self) -> list[FacetTask]:
        """Those whose gap is not closed yet."""
        return [task for task in self if task.gap > self._frontier.question.tolerance]

    @property
    def spread(self) -> float:
        """One figure for all the gaps, in which the widest count most."""
        return math.hypot(*(task.gap for task in self.open))

    def follow_frontier(self) -> None:
        """Give each new facet a task, and end the tasks of the facets that are gone."""
        frontier = self._frontier
        former = self._tasks
        self._tasks = {}
        for facet in frontier.answer.facets:
            identity = frontier.answer.identity(facet)
            task = former.pop(identity) if identity in former else FacetTask(facet)
            self._tasks[identity] = task
            if task.facet.states != facet.states:
                # The level has moved. The work goes on, from a new job that knows of it.
                task.stop()
                task.loose = "unknown"
                task.tiles = None
                task.left_out = 0.0
            task.facet = facet
            if task.gap > frontier.question.tolerance and len(frontier.answer.facets) <= CROWD:
                task.barrier = frontier.barrier(facet)
        for task in former.values():
            if task.running:
                task.stop()  # `record` will keep its warm starts
            else:
                self.add_spares(_starts_of(task))
        for spares in self._spares.values():
            del spares[: -(_SPARES_PER_FACET * len(self._tasks) + _EXTRA_SPARES)]

    def record(self, task: FacetTask, method: str, outcome: Outcome, seconds: float) -> None:
        """Note the end of a task's job."""
        task.work[method].running = None
        task.work[method].start = outcome.start
        task.work[method].seconds += seconds
        task.left_out = outcome.left_out
        if outcome.loose == "lower":
            task.loose = "lower"
            task.tiles = None
        elif outcome.loose == "upper":
            task.loose = "upper"
            task.tiles = outcome.tiles or task.tiles
        if task not in self._tasks.values():
            self.add_spares(_starts_of(task))

    def add_spares(self, starts: Iterable[SavedStart]) -> None:
        """Keep warm starts that belong to no present facet."""
        for saved in starts:
            self._spares[saved.method].append(saved)

    def nearest_start(self, method: str, potentials: np.ndarray) -> WarmStart | None:
        """A start from the facet with the nearest potentials that the method has worked on."""
        worked = [task for task in self if task.work[method].seconds]
        candidates = [s for task in worked for s in _starts_of(task) if s.method == method]
        candidates += reversed(self._spares[method])  # of those that tie, the latest is best
        if not candidates:
            return None
        distances = [np.abs(saved.potentials - potentials).sum() for saved in candidates]
        start = candidates[np.argmin(distances)].start
        return start if min(distances) < _SAME_POTENTIALS else start.inherited()

    def starts_to_save(self) -> tuple[SavedStart, ...]:
        """The warm starts of the present facets, and the latest of the others."""
        present = [saved for task in self for saved in _starts_of(task)]
        kept: list[SavedStart] = []
        for method, spares in self._spares.items():
            starts = spares + [saved for saved in present if saved.method == method]
            kept += starts[-(len(self._tasks) + _EXTRA_SAVED) :]
        return tuple(kept)


def _starts_of(task: FacetTask) -> list[SavedStart]:
    return [
        SavedStart(method, task.facet.potentials, work.start)
        for method, work in task.work.items()
        if work.start is not None
    ]


class Shares:
    """The seconds that each method has had, with running jobs at their expected length."""

    def __init__(self, scale: float) -> None:
        self.seconds = 0.0
        self._scale = scale
        self._block_share = 1.0
        self._owed_to_joint = 0.0
        self._gains = {"blocks": 0.0, "joint": _TRIAL_GAIN}
        self._faded_at = 0.0

    def book(self, method: str, seconds: float) -> None:
        """Count some seconds of work, or take them back."""
        self.seconds += seconds
        self._owed_to_joint += seconds * (1 - self._block_share - (method == "joint"))

    def credit(self, method: str, before: float, after: float) -> None:
        """Note how a job changed the `FacetTasks.spread`, once the methods are competing."""
        if self._block_share < 1 and 0 < after < before:
            self._gains[method] += math.log(before / after)

    def next_method(self, ready: Collection[str], tasks: FacetTasks) -> str:
        """Which of the methods that have something to do is due."""
        far_off = max(task.closable for task in tasks) * self.seconds > _FAR_OFF * self._scale
        far_off |= CROWD < len(tasks.open) == len(list(tasks))  # and not one of them is proven
        far_off |= self._gains["joint"] > _TRIAL_GAIN  # it has joined, and paid its way
        if self.seconds < (_BLOCKS_ALONE_SECONDS if far_off else _BLOCKS_FIRST_SECONDS):
            self._block_share, self._owed_to_joint = 1.0, 0.0
        else:
            self._block_share = self._earned_share(1 - len(tasks.open) / len(list(tasks)))
        self._faded_at = max(self._faded_at, self.seconds)
        due = "joint" if self._owed_to_joint > 0 else "blocks"
        return due if due in ready else next(iter(ready))

    def _earned_share(self, proven: float) -> float:
        """The blocks' share, if this fraction of the facets is proven."""
        fading = min(self._faded_at / self.seconds, 1) ** _FORGETTING
        self._gains = {method: fading * gain for method, gain in self._gains.items()}
        by_gains = (self._gains["blocks"] + _HOPE) / (sum(self._gains.values()) + 2 * _HOPE)
        # Only blocks finish a proof. Later on, a few easy facets no longer promise one.
        by_proofs = _SHARE_FOR_PROOFS * proven ** (1 if self.seconds < _BLOCKS_FIRST_SECONDS else 2)
        return float(np.clip(max(by_gains, by_proofs), *_BLOCK_SHARES))


def urgency(task: FacetTask, method: str) -> float:
    """The facet for which this is largest gets the method's next job."""
    return task.closable / (task.work[method].seconds + _HEAD_START_SECONDS) ** _AGEING[method]
