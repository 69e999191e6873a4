"""Sharing the time between many fits, and what each one's search learns between all of them.

The most typical fit *leads*: it is searched first, on all the workers. Then the fits take *turns*
of a few seconds, one to a worker. Three things are shared.

- Whatever ordering a turn meets goes into the `Pool`, where every fit judges it.
- Tabu search goes through the large supercells once for all: a fit's first turn takes it up where
  the others have left it. Only a fit that needs more turns goes through them by itself.
- A fit's first turn starts from the blocks and clusters of the most similar fit that has had one.

Certificates are never shared. Each fit's bound is checked against its own Hamiltonian.
"""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..budget import Budget
from ..building.model import Model
from ..model.composition import CompositionSpace
from ..model.correlations import ModelStack, displaces
from ..model.hamiltonian import Hamiltonian
from ..model.ordering import Ordering
from ..model.polytope import Point
from ..model.question import Question
from ..results.ensemble import Ensemble
from ..results.hull import Hull
from ..results.result import geometry_of
from ..upper.search import corner_orderings
from .lattice.hulls import Known, KnownHull
from .lattice.scheduler import Scheduler
from .options import Options
from .runtime.checkpoint import Checkpoint
from .runtime.session import Session
from .runtime.workers import GRACE_SECONDS, Job, Workers, warm_up
from .search import Search, minimise_ends, open_ends, seconds_for_ends

_log = logging.getLogger(__name__)

# The leading fit's warm starts serve all the others, so it gets more than its share of the time.
_LEADING_SHARE = 0.05
_MOST_LEADING_SECONDS = 60.0

# First turns leave time to come back to the fits that prove hard. Later turns are ever longer.
_FIRST_TURN_SHARE = 0.4  # of a fit's even share of the time
_LONGEST_FIRST_TURN = 10.0  # seconds
_SHORTEST_TURN = 10  # times the final check of one hull, which is about what a turn takes to set up
_AGEING = 0.25  # turns go to the largest gap over this power of the time it has had

# A proof costs far more than a small gap, so a turn ends at an *aim*, and the gaps shrink together.
_FIRST_AIM = 2e-3  # of the model's scale
_NEXT_AIM = 0.5  # of the fit's gap

_MOST_RUNNERS_UP = 100  # more than anyone computes before fitting again
_CELL_SHARE = 0.1  # of a turn that starts with most of its states
_MOST_SET_ASIDE = 0.5  # of the time limit, for the final checks
_POLL_SECONDS = 0.1  # between two looks at the clock and the progress bar
_UNSEARCHED = (0, 0)  # the place at which a search of supercells begins


class Pool:
    """For each composition and each fit, the lowest ordering that any search has met."""

    def __init__(self, fits: ModelStack, space: CompositionSpace, max_sites: int | None) -> None:
        self._fits = fits
        self._space = space
        self._max_sites = max_sites or math.inf
        self._seen: set[Ordering] = set()
        self._energies: dict[Point, np.ndarray] = {}
        self._orderings: dict[Point, list[Ordering]] = {}
        for ordering in corner_orderings(fits.generic, space):
            self._add(ordering)

    def offer(self, orderings: Iterable[Ordering]) -> None:
        """Take in orderings, which must obey the equations."""
        for ordering in orderings:
            if ordering not in self._seen and len(ordering.occupation) <= self._max_sites:
                self._add(ordering)

    def _add(self, ordering: Ordering) -> None:
        self._seen.add(ordering)
        x = ordering.fractions(self._fits.lattice)
        energies = self._fits.energies(ordering)
        lowest = self._energies.setdefault(x, energies)
        best = self._orderings.setdefault(x, [ordering] * len(energies))
        more_sites = len(ordering.occupation) - np.array([len(old.occupation) for old in best])
        for n in np.flatnonzero(displaces(energies - lowest, more_sites, self._fits.noise)):
            lowest[n] = energies[n]
            best[n] = ordering

    def ground_states(self, fit: int) -> list[Ordering]:
        """The vertices of one fit's hull of the pool."""
        known = {
            x: Known(orderings[fit], x, float(self._energies[x][fit]))
            for x, orderings in self._orderings.items()
        }
        corners = [known[x] for x in self._space.corners]
        hull = KnownHull(self._space, corners, self._fits.noise, math.inf)
        hull.extend(list(known.values()))
        return [vertex.ordering for vertex in hull.vertices]

    def runners_up(self, hulls: Sequence[Hull]) -> tuple[Ordering, ...]:
        """At compositions where no hull has a state, the orderings that come closest to one."""
        geometries = list(map(geometry_of, hulls))
        taken = {x for geometry in geometries for x in geometry.points}
        wanted = self._space.constraints
        free = [
            x
            for x in self._energies
            if self._space.conserved(x) not in taken and all(c.holds(x) for c in wanted)
        ]
        fractions = np.array(free, dtype=float).reshape(-1, len(self._fits.lattice.names))
        heights = np.transpose([geometry.height(fractions) for geometry in geometries])
        ranked = []
        for x, height in zip(free, heights, strict=True):
            excess = self._energies[x] - height
            ordering = self._orderings[x][excess.argmin()]
            ranked.append((excess.min() * len(ordering.occupation), ordering))
        ranked.sort(key=lambda row: row[0])
        return tuple(ordering for _, ordering in ranked[:_MOST_RUNNERS_UP])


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


@dataclass(eq=False)
class _FitTask:
    """The work on one fit. It is `finished` once it is proven or has nothing left to try."""

    state: Checkpoint
    aim: float
    seconds: float = 0.0
    history: list[tuple[float, float, float, float]] = field(default_factory=list)
    running: bool = False
    finished: bool = False

    @property
    def gap(self) -> float:
        return self.history[-1][-1] if self.history else math.inf

    @property
    def urgency(self) -> tuple[float, float]:
        """Of the fits that have no bound yet, the one that has had least time goes first."""
        return self.gap / (self.seconds or 1.0) ** _AGEING, -self.seconds


class EnsembleSearch:
    """The owner of the state of `find_hulls`."""

    def __init__(self, models: Sequence[Model], question: Question, options: Options) -> None:
        self._models = models
        self._question = question
        self._options = options
        self._fits = fits = ModelStack(models)
        space = question.space(fits.lattice)
        self._pool = Pool(fits, space, options.max_sites)
        self._tasks = []
        for model in models:
            # This goes to a worker faster than a `Model`, which pickles as JSON.
            plain = Hamiltonian(model.lattice, model.terms, model.ewald)
            state = Checkpoint(plain, question, options.max_sites)
            self._tasks.append(_FitTask(state, aim=_FIRST_AIM * model.scale))
        self._leader = int(fits.distances(fits.coefficients.mean(axis=0)).argmin())
        self._tabu_place = _UNSEARCHED
        self._session = Session(options, lambda: self._tasks[self._leader].state, self._measure)

    def ensemble(self) -> Ensemble:
        """Search, and have the checker judge each fit's hull."""
        warm_up()
        # This also refuses a question that cannot be asked, before any work is done.
        first_use = self._time_a_check()
        with self._session.running(), self._session.within_memory():
            self._lead()
            self._take_turns(check_seconds=first_use + self._time_a_check())
            self._minimise_ends()
        interrupted = self._session.budget.cancelled
        judged = map(self._hull, range(len(self._tasks)))
        hulls = tuple(replace(h, interrupted=interrupted and not h.proven) for h in judged)
        return Ensemble(hulls, self._pool.runners_up(hulls))

    def _time_a_check(self) -> float:
        """The seconds for the leader's final check. The first one also fills its model's caches."""
        start = time.monotonic()
        self._hull(self._leader)
        return time.monotonic() - start

    def _lead(self) -> None:
        share = max(_LEADING_SHARE, 1 / len(self._tasks))
        seconds = min(share * self._options.time_limit, _MOST_LEADING_SECONDS)
        start = time.monotonic()
        budget = self._session.budget.part(seconds)
        scheduler = Scheduler(self._start(self._leader), "scan", self._session.workers, budget)
        self._record(self._leader, run(scheduler, self._report), time.monotonic() - start)

    def _take_turns(self, check_seconds: float) -> None:
        """Keep the workers busy until every fit is finished, or only the final checks have time."""
        workers, whole = self._session.workers, self._session.budget
        count = len(self._tasks)
        set_aside = min(count * check_seconds, _MOST_SET_ASIDE * self._options.time_limit)
        budget = whole.part(max(whole.remaining - set_aside - self._seconds_for_ends(), 0.0))
        even_share = budget.remaining * min(workers.count / count, 1)
        first_turn = min(_FIRST_TURN_SHARE * even_share, _LONGEST_FIRST_TURN)
        shortest = max(first_turn, min(_SHORTEST_TURN * check_seconds, even_share))

        closed_at, *_, gap = self._tasks[self._leader].history[-1]
        if gap <= self._question.tolerance and closed_at < shortest:  # one turn may prove each
            for task in self._tasks:
                task.aim = 0.0
        try:
            while budget.remaining:
                while workers.idle and (job := self._next_job(shortest, budget)):
                    workers.start(job)
                if not workers.running:
                    break
                workers.collect(min(_POLL_SECONDS, budget.remaining))
                self._report()
            # A turn hands in what it has after giving its own job time to do so.
            end = time.monotonic() + 2 * GRACE_SECONDS + check_seconds
            while workers.running and time.monotonic() < end:
                workers.collect(_POLL_SECONDS)
        finally:
            workers.abandon()

    def _seconds_for_ends(self) -> float:
        """As much as each fit would get in a search of its own, with its share of the time."""
        count = len(self._tasks) if open_ends(self._fits.lattice, self._question) else 0
        return count * seconds_for_ends(self._options.time_limit / len(self._tasks))

    def _minimise_ends(self) -> None:
        budget = self._session.budget.part(self._seconds_for_ends())
        for n, task in enumerate(self._tasks):
            if budget.remaining:
                part = budget.part(budget.remaining / (len(self._tasks) - n))
                found = minimise_ends(self._start(n), self._session.workers, part, self._report)
                task.state = task.state.adding(*found)
                self._pool.offer(found[0])

    def _next_job(self, shortest: float, budget: Budget) -> Job | None:
        waiting = [n for n, task in enumerate(self._tasks) if not (task.running or task.finished)]
        if not waiting:
            return None
        n = max(waiting, key=lambda n: self._tasks[n].urgency)
        task = self._tasks[n]
        task.running = True
        start = self._start(n)
        if not task.history:
            start = self._with_hints(start, n)
        # Only a small gap shows that the leader's search of the supercells has gone far enough.
        has_most_states = self._tasks[self._leader].gap <= _FIRST_AIM * self._models[n].scale
        plan = Plan(max(shortest, task.seconds), task.aim, has_most_states)
        return Job(take_turn, start.model, (start, plan), budget.part(), partial(self._record, n))

    def _start(self, n: int) -> Checkpoint:
        """Fit n's own state, with the orderings that the others have found for it."""
        own = self._tasks[n].state
        # The pool's come first, so that all fits report the same one of several ties.
        return replace(own, orderings=tuple(self._pool.ground_states(n))).adding(own.orderings)

    def _with_hints(self, start: Checkpoint, n: int) -> Checkpoint:
        """The start of fit n's first turn."""
        distances = self._fits.distances(self._fits.coefficients[n])
        searched = [m for m, task in enumerate(self._tasks) if task.history]
        similar = self._tasks[min(searched, key=distances.__getitem__)].state
        starts = tuple(s._replace(start=s.start.inherited()) for s in similar.warm_starts)
        return replace(start, warm_starts=starts, searched=(_UNSEARCHED, self._tabu_place))

    def _record(self, n: int, turn: Turn, seconds: float) -> None:
        task = self._tasks[n]
        exact, tabu = turn.state.searched
        if not task.history:
            self._tabu_place = max(self._tabu_place, tabu)
            tabu = tabu if n == self._leader else _UNSEARCHED
        task.state = replace(turn.state, model=task.state.model, searched=(exact, tabu))
        task.history += [(task.seconds + row[0], *row[1:]) for row in turn.history]
        task.seconds += seconds
        task.running = False
        task.finished = task.gap <= self._question.tolerance or turn.exhausted
        if task.aim and math.isfinite(task.gap):
            task.aim = _NEXT_AIM * task.gap
        self._pool.offer(turn.orderings)
        _log.info("Fit %d has a gap of %.3f meV/site after %.1f s", n, 1e3 * task.gap, task.seconds)

    def _measure(self) -> tuple[float, int]:
        cells = min(task.state.searched[0][1] for task in self._tasks)
        return max(task.gap for task in self._tasks), cells * self._fits.lattice.size

    def _report(self) -> None:
        gaps = [task.gap for task in self._tasks if task.history]
        closed = sum(gap <= self._question.tolerance for gap in gaps)
        text = f"{len(gaps)} of {len(self._tasks)} fits searched, {closed} closed"
        if gaps and math.isfinite(max(gaps)):
            text += f", largest gap {1000 * max(gaps):.3f} meV/site"
        self._session.report(text)

    def _hull(self, n: int) -> Hull:
        """A search that is given no time only passes what it starts from to the checker."""
        task = self._tasks[n]
        start = self._start(n)
        options = replace(
            self._options,
            time_limit=0,
            workers=1,
            executor=None,
            resume=start,
            progress=False,
            callback=None,
        )
        hull = Search(self._models[n], self._question, options).hull()
        history = (*task.history, (task.seconds, *hull.history[-1][1:]))
        return replace(hull, history=history, exhausted=task.finished and not hull.proven)
