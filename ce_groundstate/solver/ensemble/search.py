"""Sharing the time between many fits, and what each one's search learns between all of them.

The most typical fit *leads*: it is searched first, on all the workers. Then the fits take *turns*
of a few seconds, one to a worker. If the leader shows that time is short, a first round of turns
looks only for orderings. Four things are shared.

- Whatever ordering a turn meets goes into the `Pool`, where every fit judges it.
- Tabu search goes through the large supercells once for all: a fit's first turn takes it up where
  the others have left it. Only a fit that needs more turns goes through them by itself.
- A fit's first turn starts from the blocks and clusters of the most similar fit that has had one.
- A fit that ends with a wider gap than the leader's gets that one's certificates as *loans*. The
  checker works out what they prove for the fit's own Hamiltonian.
"""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal

import numpy as np

from ...budget import UNLIMITED, Budget, OutOfTime
from ...building.model import Model
from ...crystal.conservation import conservation_notes
from ...lower.certifying import as_proven, checked_bound
from ...model.correlations import ModelStack
from ...model.hamiltonian import Hamiltonian
from ...model.question import Question
from ...proof.check import Checked, Parts
from ...results.ensemble import Ensemble
from ...results.hull import Hull
from ..lattice.finite_range import (
    Clouds,
    empty_certificate,
    ewald_notes,
    has_lower_bound,
    same_energies,
)
from ..lattice.frontier import Frontier
from ..lattice.hulls import CertifiedHull
from ..lattice.scheduler import Scheduler
from ..options import Options
from ..runtime.checkpoint import Checkpoint, read_earlier, restored
from ..runtime.session import Session
from ..runtime.workers import GRACE_SECONDS, Job
from ..search import check_question, judged, minimise_ends, open_ends, seconds_for_ends
from .pool import Pool
from .turns import Plan, Turn, run, take_turn

_log = logging.getLogger(__name__)

# The leading fit's warm starts serve all the others, so it gets more than its share of the time.
_LEADING_SHARE = 0.1
_MOST_LEADING_SECONDS = 60.0
_LENDING_SHARE = 0.03  # of the time limit, to scan its blocks again

# First turns leave time to come back to the fits that prove hard. Later turns are ever longer.
_FIRST_TURN_SHARE = 0.4  # of a fit's even share of the time
_LONGEST_FIRST_TURN = 10.0  # seconds
_SHORTEST_TURN = 0.5  # seconds; less would go to setting it up
_AGEING = 0.25  # turns go to the largest gap over this power of the time it has had

# A proof costs far more than a small gap, so a turn ends at an *aim*, and the gaps shrink together.
_FIRST_AIM = 2e-3  # of the model's scale
_NEXT_AIM = 0.5  # of the fit's gap

_ORDERINGS_SHARE = 0.2  # of the time for turns, if that is short
_MOST_SET_ASIDE = 0.9  # of the time that is left, for the final checks
_CHECK_MARGIN = 1.2  # on their estimated time
_POLL_SECONDS = 0.1  # between two looks at the clock and the progress bar
_UNSEARCHED = (0, 0)  # the place at which a search of supercells begins


@dataclass(eq=False)
class _FitTask:
    """The work on one fit. It is `finished` once it is proven or has nothing left to try."""

    state: Checkpoint
    aim: float
    seconds: float = 0.0
    history: list[tuple[float, float, float, float]] = field(default_factory=list)
    last: Turn | None = None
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
        check_question(models[0].lattice, question, options.max_sites)
        self._models = models
        self._question = question
        self._options = options
        self._earlier = read_earlier(models[0], options.resume, options.checkpoint_path)
        self._fits = fits = ModelStack(models)
        self._space = question.space(fits.lattice)
        self._pool = Pool(fits, self._space, options.max_sites)
        self._tasks = []
        for model in models:
            # This goes to a worker faster than a `Model`, which pickles as JSON.
            plain = Hamiltonian(model.lattice, model.terms, model.ewald)
            state = Checkpoint(plain, question, options.max_sites)
            self._tasks.append(_FitTask(state, aim=_FIRST_AIM * model.scale))
        self._leader = int(fits.distances(fits.coefficients.mean(axis=0)).argmin())
        self._tabu_place = _UNSEARCHED
        self._loans: list[Parts] = []
        self._loan_gap = math.inf  # the leader's, with those certificates
        self._session = Session(options, self._checkpoint, self._measure)

    def ensemble(self) -> Ensemble:
        """Search, and have the checker judge each fit's hull."""
        session = self._session
        with session.running():
            session.recheck(self._restore)
            session.file.begin(self._checkpoint())
            with session.within_memory():
                self._lead()
                self._take_turns()
                self._minimise_ends()
            session.file.save(self._checkpoint, now=True)
        hulls = self._hulls()
        return Ensemble(hulls, self._pool.runners_up(hulls))

    def _checkpoint(self) -> Checkpoint:
        """The first fit's state with all the pool, and those of the others that have any."""
        first, *others = (task.state for task in self._tasks)
        begun = tuple(state for state in others if state.orderings)
        return replace(first.adding(self._pool.orderings), others=begun)

    def _restore(self, budget: Budget) -> None:
        saved = [
            replace(fit, others=())
            for earlier in self._earlier
            if isinstance(earlier, Checkpoint)
            for fit in (earlier, *earlier.others)
        ]
        known = dict.fromkeys(ordering for fit in saved for ordering in fit.orderings)
        self._pool.offer(o for o in known if self._space.allows(o.fractions(self._fits.lattice)))
        for task in self._tasks:
            own = [fit for fit in saved if same_energies(fit.model, task.state.model)]
            task.state = restored(task.state, own, budget)

    def _lead(self) -> None:
        share = max(_LEADING_SHARE, 1 / len(self._tasks))
        seconds = min(share * self._options.time_limit, _MOST_LEADING_SECONDS)
        start = time.monotonic()
        budget = self._session.budget.part(seconds)
        scheduler = Scheduler(self._start(self._leader), "scan", self._session.workers, budget)
        self._record(self._leader, run(scheduler, self._report), time.monotonic() - start)

    def _take_turns(self) -> None:
        """Go on until every fit is finished, or only the final checks have time."""
        whole, leader = self._session.budget, self._tasks[self._leader]
        first_aim = _FIRST_AIM * self._models[self._leader].scale
        reached = (seconds for seconds, *_, gap in leader.history if gap <= first_aim)
        short = next(reached, math.inf) > self._even_share(whole, len(self._tasks))
        if short:
            self._prepare_loans()
        set_aside = min(self._seconds_for_checks(), _MOST_SET_ASIDE * whole.remaining)
        budget = whole.part(max(whole.remaining - set_aside - self._seconds_for_ends(), 0.0))
        if short:
            seconds = min(
                _ORDERINGS_SHARE * budget.remaining, _LONGEST_FIRST_TURN * len(self._tasks)
            )
            self._give_one_each("orderings", budget.part(seconds))
            self._give_one_each("gap", budget)

        first_turn = _FIRST_TURN_SHARE * self._even_share(budget, len(self._tasks))
        shortest = float(np.clip(first_turn, _SHORTEST_TURN, _LONGEST_FIRST_TURN))
        if leader.gap <= self._question.tolerance and leader.history[-1][0] < shortest:
            for task in self._tasks:  # one turn may prove each
                task.aim = 0.0

        def most_urgent() -> Job | None:
            waiting = [n for n, t in enumerate(self._tasks) if not (t.running or t.finished)]
            if not waiting:
                return None
            n = max(waiting, key=lambda n: self._tasks[n].urgency)
            task = self._tasks[n]
            return self._job(n, Plan(max(shortest, task.seconds), task.aim, "proof"), budget)

        self._keep_busy(most_urgent, budget)

    def _even_share(self, budget: Budget, fits: int) -> float:
        return budget.remaining / math.ceil(fits / self._session.workers.count)

    def _give_one_each(self, work: Literal["orderings", "gap"], budget: Budget) -> None:
        """One turn for each fit, as far as the budget goes. Those that have had least go first."""
        waiting = [n for n, task in enumerate(self._tasks) if not task.finished]
        waiting.sort(key=lambda n: (len(self._tasks[n].state.bounds), n != self._leader))

        def following() -> Job | None:
            if not waiting:
                return None
            seconds = max(self._even_share(budget, len(waiting)), _SHORTEST_TURN)
            n = waiting.pop(0)
            return self._job(n, Plan(seconds, self._tasks[n].aim, work), budget)

        self._keep_busy(following, budget)

    def _keep_busy(self, next_job: Callable[[], Job | None], budget: Budget) -> None:
        workers = self._session.workers
        try:
            while budget.remaining:
                while workers.idle and (job := next_job()):
                    workers.start(job)
                if not workers.running:
                    break
                workers.collect(min(_POLL_SECONDS, budget.remaining))
                self._report()
            # A turn hands in what it has after giving its own job time to do so.
            end = time.monotonic() + 2 * GRACE_SECONDS
            while workers.running and time.monotonic() < end:
                workers.collect(_POLL_SECONDS)
        finally:
            workers.abandon()
            for task in self._tasks:
                task.running = False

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

    def _job(self, n: int, plan: Plan, budget: Budget) -> Job:
        task = self._tasks[n]
        task.running = True
        start = self._start(n)
        if not (task.history or task.state.orderings):
            start = self._with_hints(start, n)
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
        task.last = turn
        task.running = False
        task.finished = task.gap <= self._question.tolerance or turn.exhausted
        if task.aim and math.isfinite(task.gap):
            task.aim = min(task.aim, _NEXT_AIM * task.gap)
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

    def _prepare_loans(self) -> None:
        """The leader's certificates, beginning with the best for the middle of the hull."""
        leader = self._tasks[self._leader]
        middle = (1, *np.array(self._space.window, dtype=float).mean(axis=0))
        bounds = sorted(
            leader.state.bounds, key=lambda b: -np.dot(np.array(b.plane, float), middle)
        )
        bounds[1:] = bounds[:0:-1]  # the lowest there add most elsewhere
        budget = self._session.budget.part(_LENDING_SHARE * self._options.time_limit)
        self._loan_gap = leader.gap
        with suppress(OutOfTime):
            for bound in bounds:
                self._loans.append(Parts(self._fits.lattice, bound.certificate, budget.map))

    def _seconds_for_checks(self) -> float:
        """From the leader's, which has most certificates, and one whose caches are still empty."""
        seconds = []
        for n in (self._leader, self._leader - 1):
            start = time.monotonic()
            self._hull(n, self._bounds(n, self._session.budget))
            seconds.append(time.monotonic() - start)
        return _CHECK_MARGIN * max(seconds) * len(self._tasks)

    def _hulls(self) -> tuple[Hull, ...]:
        """Each fit has an even share of the time that is left. Its loans get what it can spare."""
        whole, hulls, judging = self._session.budget, [], 0.0
        budget = whole.part(whole.remaining / _CHECK_MARGIN)  # the runners-up take time too
        for n in range(len(self._tasks)):
            spare = budget.remaining / (len(self._tasks) - n) - judging / max(n, 1)
            bounds = self._bounds(n, budget.part(spare))
            start = time.monotonic()
            hulls.append(self._hull(n, bounds))
            judging += time.monotonic() - start
        return tuple(hulls)

    def _bounds(self, n: int, budget: Budget) -> list[Checked]:
        """A fit's own, and if it needs loans, the first and as many more as the budget allows."""
        task, model = self._tasks[n], self._models[n]
        own, lent = list(task.state.bounds), []
        if not has_lower_bound(model, self._question):
            return own
        for loan in self._loans if task.gap > self._loan_gap else ():
            with suppress(ValueError):  # the leader may have had no Ewald term to stand in for
                lent.append(as_proven(loan.checked(model)))
            if not budget.remaining:
                break
        if not (own or lent):
            clouds = Clouds(model, self._question)
            clouds.follow_hull(self._pool.ground_states(n), 0.0, 0.0)
            empty = empty_certificate(np.zeros(len(model.lattice.names)), clouds.shared)
            return [checked_bound(model, empty, UNLIMITED)]
        if not (own and lent):
            return own + lent
        certified = CertifiedHull(self._space, math.inf)
        for bound in own + lent:
            certified.add(bound)
        return own + [bound for bound in lent if bound in certified.bounds]

    def _hull(self, n: int, bounds: list[Checked]) -> Hull:
        task, model, question = self._tasks[n], self._models[n], self._question
        start = self._start(n)
        frontier = Frontier(model, question, start.max_sites, math.inf)
        frontier.offer((self._pool.energy(o, n), o) for o in start.orderings)
        reported = frontier.answer.reported
        states, verdict = judged(model, question, reported, bounds, self._fits.generic)
        notes: tuple[str, ...] = ()
        unproven, tiles = not verdict.overall.proven, None
        if unproven and task.last and set(task.last.states) == set(reported):
            notes, tiles = task.last.notes, task.last.tiles
        elif unproven:
            notes = tuple(ewald_notes(model, question, 0.0, True))
        final = [(task.seconds, *row[1:3], verdict.overall.gap) for row in task.history[-1:]]
        return Hull(
            model,
            question,
            tuple(states),
            tuple(bound.certificate for bound in bounds),
            verdict,
            end_members=tuple(frontier.end_members),
            exhaustive_up_to=start.searched[0][1] * model.lattice.size,
            history=(*task.history, *final),
            notes=(*notes, *conservation_notes(model, question)),
            tiles=tiles,
            interrupted=unproven and self._session.budget.cancelled,
            search_state=start.adding(bounds=bounds),
            uncapped_states=tuple(frontier.uncapped_states()),
            exhausted=unproven and task.finished,
            valence_states=tuple(frontier.valence_states()),
        )
