"""Converging the two bounds: which job comes next, and what to do with its answer.

There are two kinds of job. A batch of supercells may lower the upper bound, and a stretch of work
on one facet may raise the lower bound. Jobs only return what they found. The state of the search
changes here, on one thread.
"""

from __future__ import annotations

import logging
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

from ...budget import UNLIMITED, Budget
from ...lower.certifying import checked_bound
from ...lower.registry import METHODS
from ...model.lattice import Lattice
from ...model.ordering import Ordering
from ...proof.certificate import Certificate
from ...proof.check import Checked
from ...upper.search import Findings
from ..runtime.checkpoint import Checkpoint
from ..runtime.workers import GRACE_SECONDS, Job, Workers
from .answers import KnownFacet, has_one_ordering
from .cell_search import Batch, CellSearch
from .finite_range import Clouds, empty_certificate, has_lower_bound
from .frontier import Frontier
from .hulls import CertifiedHull, Known
from .tasks import CROWD, FacetTask, FacetTasks, Outcome, Shares, raise_bound, urgency

# The supercells' share of the time, by which bound seems to be the loose one.
_CELL_SHARE = {"upper": 0.55, "unknown": 0.25, "lower": 0.15}
_CELL_SHARE_WHILE_FINDING = 0.5  # while orderings that matter are still turning up
_FIND_MATTERS = 0.08  # if it lowers the hull by this share of the median open gap
_FINDING_LASTS = 1.5  # times the work that it took to get to the last such find,
_FINDING_EXTRA_SECONDS = 1.0  # and this much more
_LONG_AFTER_FINDING = 60.0  # seconds later, supercells get half their share

# Jobs lengthen as the facet and the search age, so that scheduling stays a small cost.
_BOUND_JOB_SHARE_OF_METHOD = 0.5
_BOUND_JOB_SHARE_OF_SEARCH = 0.02
_BOUND_JOB_SECONDS = (0.05, 15.0)
_CELL_JOB_SHARE_OF_SEARCH = 0.03
_CELL_JOB_SECONDS = (0.03, 1.0)
_POLL_SECONDS = 0.1  # between two looks at the clock, the progress bar and the checkpoint

# In a crowd of facets, one is worked on until its gap is well below the largest.
_AIM = 0.85  # of that
_PATIENCE_SECONDS = 2.0  # to get there, since an ordering may be missing,
_PATIENCE_SHARE = 0.03  # and this share of the work so far

# The checker builds both hulls again at the end, so each may take only so long.
_GEOMETRY_SECONDS = 0.15
_GEOMETRY_SHARE = 1 / 40  # of the time limit, in addition
_GEOMETRY_HORIZON = 3600  # seconds; a longer time limit counts as this
_PLANES_SLOWDOWN = 2  # relative to building them here
_STATES_SLOWDOWN = 5  # it takes them by composition, and many facets come and go
_SECONDS_PER_TERM = 3e-7  # for the exact energy of one state
_NEGLIGIBLE_SECONDS = 0.3  # a final check that is shorter may run over the time limit

# After the proof, smaller cells are searched for ties only while that adds little time.
_TIE_SEARCH_LASTS = 1.3  # times the time to the proof,
_TIE_SEARCH_EXTRA_SECONDS = 1.0  # and this much more

_SAMPLES = 200  # compositions over which a hull's bounds are averaged
_MOST_HISTORY = 2000  # rows; beyond that, every other one is dropped

_log = logging.getLogger(__name__)


class Scheduler:
    """Spends a budget on the facets with the largest gaps, and on cells that may close them.

    Parameters
    ----------
    start
        The model, the question, and all that is known to hold for them.

    Attributes
    ----------
    frontier, certified
        The upper and the lower bound.
    cells, tasks
        The work on each of them.
    history
        Rows (seconds, upper bound, lower bound, gap).
    exhausted
        Whether `run` ended before its time was up.
    """

    def __init__(self, start: Checkpoint, engine: str, workers: Workers, budget: Budget) -> None:
        self.model = start.model
        self.question = start.question
        self._workers = workers
        self._budget = budget
        self._started_at = time.monotonic()
        horizon = min(budget.remaining, _GEOMETRY_HORIZON)
        geometry_seconds = _GEOMETRY_SECONDS + _GEOMETRY_SHARE * horizon

        self.frontier = Frontier(self.model, self.question, start.max_sites, geometry_seconds)
        self.answer = self.frontier.answer
        planes_seconds = geometry_seconds * _STATES_SLOWDOWN / _PLANES_SLOWDOWN
        self.certified = CertifiedHull(self.frontier.space, planes_seconds)
        self.cells = CellSearch(self.frontier, engine, start.searched)
        self.tasks = FacetTasks(self.frontier)
        self.history: list[tuple[float, float, float, float]] = []
        self.exhausted = False
        self._methods = dict(METHODS)
        self._bounded = has_lower_bound(self.model, self.question)
        self._clouds = Clouds(self.model, self.question)
        # The verdict needs no certificate for the only ordering that there is.
        self._trivial = has_one_ordering(self.model.lattice, self.question)
        self._shares = Shares(self.model.scale)
        self._last_find = 0.0  # the value of `seconds` at that time
        self._cell_allowance = self._allowed_at = 0.0

        # The frontier as `_follow_frontier` last saw it.
        window = np.array(self.frontier.space.window, dtype=float)
        self._samples = np.random.default_rng(0).dirichlet(np.ones(len(window)), _SAMPLES) @ window
        self._heights = self.answer.height(self._samples)
        self._facets: list[KnownFacet] = []
        self._vertices: list[Known] = []
        self._barred: list[Known] = []
        self._follow_frontier()

        # Whatever an earlier search had time to build is taken in, however short this one is.
        self.offer(start.orderings, limited=False)
        if self._bounded:
            on_lattice = [bound for bound in start.bounds if bound.certificate.supercell is None]
            self._accept(on_lattice, limited=False)
        self.tasks.add_spares(start.warm_starts)

    @property
    def seconds(self) -> float:
        """The work so far over all workers, with running jobs at their expected length."""
        return self._shares.seconds + self.cells.seconds

    def offer(self, orderings: Iterable[Ordering], limited: bool = True) -> None:
        """Take in orderings from elsewhere."""
        self.frontier.offer(((float(self.model.energy_of(o)), o) for o in orderings), limited)
        self._follow_frontier()

    def checkpoint(self) -> Checkpoint:
        """All that another scheduler needs to go on from here."""
        orderings = [
            *(known.ordering for known in self.answer.vertices),
            *self.frontier.end_members,
            *(state for task in self.tasks if task.barrier for state in task.barrier.states),
            *self.frontier.uncapped_states(),
        ]
        return Checkpoint(
            self.model,
            self.question,
            self.frontier.max_sites,
            orderings=tuple(dict.fromkeys(orderings)),
            bounds=tuple(self.certified.bounds),
            warm_starts=self.tasks.starts_to_save(),
            searched=self.cells.searched,
        )

    def run(self, report: Callable[[], None]) -> None:
        """Work until every gap is closed, nothing is left to try, or the budget is spent."""
        if self._trivial:
            return
        workers, budget = self._workers, self._budget
        if self._bounded:
            self._fit_shared_cloud()
            facet = self.answer.facets[0]
            certificate = empty_certificate(facet.potentials, self._clouds.shared)
            self._accept([checked_bound(self.model, certificate, UNLIMITED)])
        try:
            while budget.remaining > self._final_check_seconds() and self._has_work():
                while workers.idle and (job := self._next_job()):
                    workers.start(job)
                if not workers.running:
                    break
                workers.collect(min(_POLL_SECONDS, budget.remaining))
                report()
            self.exhausted = budget.remaining > self._final_check_seconds()
            if not budget.remaining:
                end = time.monotonic() + GRACE_SECONDS
                while self.tasks.open and workers.running and time.monotonic() < end:
                    workers.collect(_POLL_SECONDS / 2)
        finally:
            workers.abandon()

    # When to stop.

    def _final_check_seconds(self) -> float:
        """The time to set aside for the checker's energies and hulls."""
        seconds = _PLANES_SLOWDOWN * self.certified.seconds + _STATES_SLOWDOWN * self.answer.seconds
        seconds += _SECONDS_PER_TERM * len(self.model.terms) * len(self.answer.reported)
        return seconds if seconds > _NEGLIGIBLE_SECONDS else 0.0

    def _has_work(self) -> bool:
        """Whether a gap is open, or a state might tie with one in a smaller cell."""
        if self.tasks.open or self.cells.smallest_unsolved:
            return True
        closed = (seconds for seconds, *_, gap in self.history if gap <= self.question.tolerance)
        deadline = _TIE_SEARCH_LASTS * next(closed, 0.0) + _TIE_SEARCH_EXTRA_SECONDS
        largest = max(len(state.occupation) for state in self.answer.reported)
        in_time = time.monotonic() - self._started_at < deadline
        return in_time and not self.cells.searched_below(largest)

    # Which job comes next.

    def _next_job(self) -> Job | None:
        """Supercells if they are due, or else the method that is due, on its most urgent facet."""
        for task in self.tasks.open:
            if task.left_out:
                self._choose_cloud(task)
        closable = self._closable_tasks() if self._bounded else []
        ready = {name: tasks for name in self._methods if (tasks := self._ready(closable, name))}
        if (not ready or self._cells_are_due()) and (job := self._cell_job()):
            return job
        if not ready:
            return None
        name = self._shares.next_method(ready, self.tasks)
        if len(closable) > CROWD:
            return self._bound_job(self._from_crowd(ready[name], closable, name), name)
        return self._bound_job(max(ready[name], key=lambda task: urgency(task, name)), name)

    def _from_crowd(
        self, ready: list[FacetTask], closable: list[FacetTask], method: str
    ) -> FacetTask:
        """The next facet, when each certificate must serve many.

        Hundreds then have nearly the largest gap, and a short job on each gains nothing. So one
        that was begun is seen through, and its neighbours wait for its certificate.
        """
        aim = _AIM * max(task.closable for task in closable)
        patience = _PATIENCE_SECONDS + _PATIENCE_SHARE * self.seconds
        running = [task.facet for task in closable if task.running]

        def is_served(task: FacetTask) -> bool:
            x = self.certified.lowest_at(task.facet.potentials)
            return any(task.facet.height(x) - f.height(x) + aim < task.closable for f in running)

        ready = sorted(ready, key=lambda task: -urgency(task, method))
        begun = [t for t in ready if t.closable > aim and 0 < t.work[method].seconds < patience]
        return next((task for task in (*begun, *ready) if not is_served(task)), ready[0])

    def _closable_tasks(self) -> list[FacetTask]:
        return [task for task in self.tasks.open if task.closable > self.question.tolerance]

    def _ready(self, tasks: list[FacetTask], method: str) -> list[FacetTask]:
        """The facets that a job of this method could start on."""
        return [t for t in tasks if not (t.work[method].running or t.work[method].finished)]

    def _cells_are_due(self) -> bool:
        """Whether supercells have had less than their share of the time."""
        tasks = self.tasks.open
        share = np.average([_CELL_SHARE[t.loose] for t in tasks], weights=[t.gap for t in tasks])
        quiet = self.seconds - _FINDING_LASTS * self._last_find - _FINDING_EXTRA_SECONDS
        if quiet < 0:
            share = max(share, _CELL_SHARE_WHILE_FINDING)
        elif quiet > _LONG_AFTER_FINDING:
            share /= 2
        # A new share holds only from now on, or a late find would stop all work on the bounds.
        self._cell_allowance += share * (self.seconds - self._allowed_at)
        self._allowed_at = self.seconds
        return self.cells.starting or bool(self.cells.seconds <= self._cell_allowance)

    # The two kinds of job, and their answers.

    def _cell_job(self) -> Job | None:
        if self.tasks.open and not self._closable_tasks():
            self.cells.wind_down()
        tasks = self.tasks.open or list(self.tasks)
        trials = [task.facet.trial_potentials for task in tasks]
        owners = [task for task, rows in zip(tasks, trials, strict=True) for _ in rows]
        gaps = np.array([task.gap for task in owners])
        states = [task.facet.states for task in owners]
        seconds = float(np.clip(_CELL_JOB_SHARE_OF_SEARCH * self.seconds, *_CELL_JOB_SECONDS))
        potentials = np.concatenate(trials)
        batch = self.cells.next_batch(potentials, gaps, states, seconds)
        if batch is None:
            return None
        then = partial(self._cells_searched, batch)
        return Job(batch.search, self.model, (batch.supercells,), self._budget.part(), then)

    def _cells_searched(self, batch: Batch, findings: Findings, seconds: float) -> None:
        self.frontier.take(self.cells.sift(batch, findings))
        self.cells.finish(batch, seconds, findings.complete and not self.frontier.saturated)
        self._follow_frontier()

    def _bound_job(self, task: FacetTask, name: str) -> Job:
        method = self._methods[name]
        work = task.work[name]
        self._fit_shared_cloud()
        self._choose_cloud(task)
        if work.start is None:
            nearest = self.tasks.nearest_start(name, task.facet.potentials)
            work.start = method.cold_start() if nearest is None else nearest
        wanted = max(
            _BOUND_JOB_SHARE_OF_METHOD * work.seconds, _BOUND_JOB_SHARE_OF_SEARCH * self.seconds
        )
        seconds = float(np.clip(wanted, *_BOUND_JOB_SECONDS))
        self._shares.book(name, seconds)
        work.running = self._budget.part(workers=self._workers.threads_for_kernels)
        if len(self.answer.facets) > CROWD:
            task.barrier = self.frontier.barrier(task.facet)
        goal = task.goal(self.question.tolerance)
        arguments = (goal, method.start_for(goal, work.start), method, seconds, work.cloud)
        then = partial(self._bound_raised, task, name, seconds)
        return Job(raise_bound, self.model, arguments, work.running, then)

    def _fit_shared_cloud(self) -> None:
        states = [known.ordering for known in self.answer.vertices]
        gap = min((task.gap for task in self.tasks.open), default=0.0)
        self._clouds.follow_hull(states, gap, self.seconds)

    def _choose_cloud(self, task: FacetTask) -> None:
        task.use(self._clouds.for_facet(task.facet.states, task.left_out, task.gap))

    def _bound_raised(
        self, task: FacetTask, name: str, expected: float, outcome: Outcome, seconds: float
    ) -> None:
        self._shares.book(name, seconds - expected)
        self.tasks.record(task, name, outcome, seconds)
        if outcome.stalled:
            self._clouds.note_stall(task.facet.states, task.work[name].seconds)
            self._choose_cloud(task)
        self._methods[name] = self._methods[name].informed_by(outcome.experience)
        if outcome.rejection:
            message = f"The checker rejected a certificate, as {outcome.rejection}. It is not used."
            warnings.warn(f"{message} Please report this.", RuntimeWarning, stacklevel=1)
        spread = self.tasks.spread
        self._accept(outcome.bounds)
        self._shares.credit(name, spread, self.tasks.spread)
        _log_bound_job(self.model.lattice, task, name, seconds)
        for bound in outcome.bounds:
            gap = self.answer.gap(task.facet, self.certified)
            _log_new_certificate(self.model.lattice, task, name, bound.certificate, gap)
        self.frontier.offer(outcome.orderings)
        self._follow_frontier()

    # Keeping the gaps up to date.

    def _follow_frontier(self) -> None:
        """Bring the tasks and their gaps in line with the upper bound, if that has changed."""
        barred = list(self.frontier.barred.values())
        if self.answer.facets is self._facets and barred == self._barred:
            return
        _log_new_states(self.model.lattice, self._vertices, self.answer.vertices)
        heights = self.answer.height(self._samples)
        typical_gap = np.median([task.gap for task in self.tasks.open] or [0])
        if (self._heights - heights).max() > _FIND_MATTERS * typical_gap:
            self._last_find = self.seconds
        self._heights = heights
        self._facets = self.answer.facets
        self._vertices = self.answer.vertices
        self._barred = barred
        self.tasks.follow_frontier()
        self._measure_gaps()

    def _accept(self, bounds: list[Checked], limited: bool = True) -> None:
        for bound in bounds:
            self.certified.add(bound, limited)
        self._measure_gaps()

    def _measure_gaps(self) -> None:
        for task in self.tasks:
            task.gap = 0.0 if self._trivial else self.answer.gap(task.facet, self.certified)
        gap = max(0.0, *(task.gap for task in self.tasks))
        upper, lower = self.answer.bounds(self.certified, self._samples)
        if self._trivial:
            lower = upper
        if not self.history or self.history[-1][1:3] != (upper, lower):
            self.history.append((time.monotonic() - self._started_at, upper, lower, gap))
            if len(self.history) > _MOST_HISTORY:
                del self.history[1:-1:2]


def _log_new_states(lattice: Lattice, before: Sequence[Known], after: Sequence[Known]) -> None:
    """Report the states that have joined the hull."""
    if _log.isEnabledFor(logging.INFO):
        old = set(before)
        for known in after:
            if known not in old:
                name = _composition(lattice, known.ordering)
                _log.info(
                    "New state %s: %d-site cell, %.6f eV/site", name, known.sites, known.energy
                )


def _log_new_certificate(
    lattice: Lattice, task: FacetTask, method: str, certificate: Certificate, gap: float
) -> None:
    """Report a checked certificate, and the gap that it leaves."""
    if _log.isEnabledFor(logging.INFO):
        _log.info(
            "Certificate for the facet %s by %s (%s): gap %.4f meV/site",
            _facet(lattice, task),
            method,
            _size(certificate),
            1000 * max(gap, 0.0),
        )


def _log_bound_job(lattice: Lattice, task: FacetTask, method: str, seconds: float) -> None:
    """Report the end of a job on a lower bound."""
    if _log.isEnabledFor(logging.DEBUG):
        facet = _facet(lattice, task)
        _log.debug(
            "%.2f s of %s on the facet %s; loose bound: %s", seconds, method, facet, task.loose
        )


def _composition(lattice: Lattice, ordering: Ordering) -> str:
    fractions = zip(lattice.names, ordering.fractions(lattice), strict=True)
    return "(" + ", ".join(f"{name} {x}" for name, x in fractions if x) + ")"


def _facet(lattice: Lattice, task: FacetTask) -> str:
    return " - ".join(_composition(lattice, state) for state in task.facet.states)


def _size(certificate: Certificate) -> str:
    if joint := certificate.joint:
        return f"rows: {len(joint.rows)}, tables: {sum(len(sites) for sites, _ in joint.tables)}"
    sites = [len(block.sites) for block in certificate.blocks]
    squares = sum(len(part.forms) for part in certificate.squares)
    return (
        f"blocks: {len(sites)}, sites in the largest: {max(sites, default=0)}, squares: {squares}"
    )
