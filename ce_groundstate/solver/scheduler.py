"""Converging the two bounds: which piece of work comes next."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..budget import Budget
from ..lower.ladder import Progress
from ..model.composition import neutrality
from ..model.hamiltonian import Hamiltonian
from ..model.ordering import Ordering
from ..model.question import Question
from ..proof.check import Checked
from ..upper.search import Findings, explore_cells, solve_cells
from ..upper.tiling import Tiles
from . import jobs
from .cell_queue import Batch, CellQueue
from .checkpoint import Checkpoint
from .floor import Floor
from .frontier import Facet, Frontier
from .workers import Job, Workers

_LARGEST_CELL = (150, 80, 50)  # active sites, by dimension, unless the user says otherwise
_EXACT_BITS = 30
_LAPS = 4
_MOST_FIELDS = 24  # chemical potentials at which one batch of cells is explored
_GRACE = 0.7  # seconds for stopped jobs to hand in what they have


@dataclass(eq=False)
class Effort:
    """The work on one facet's lower bound.

    Attributes
    ----------
    floor
        The lower facet that barred orderings form, if any. No bound can pass it.
    suspect
        Which bound is more likely the loose one: "upper", "lower", or "" if there is no telling.
    """

    facet: Facet
    progress: Progress | None = None
    spent: float = 0.0
    gap: float = math.inf
    floor: Facet | None = None
    suspect: str = ""
    tiles: Tiles | None = None
    job: Job | None = field(default=None, repr=False)


class Scheduler:
    """Spends a budget on the facets with the largest gaps and on the supercells that may close them.

    The sequence of jobs does not depend on the time limit, which only cuts it short.
    """

    def __init__(
        self, model: Hamiltonian, question: Question, max_sites: int | None, engine: str
    ) -> None:
        self.model, self.question, self.engine = model, question, engine
        self.frontier = Frontier(model, question, max_sites)
        self.floor = Floor(self.frontier.space)
        self.efforts: dict[tuple[Ordering, ...], Effort] = {}
        self.history: list[tuple[float, float, float, float]] = []
        self.bounded = not model.ewald or (
            model.ewald > 0 and neutrality(model.lattice) in question.constraints
        )
        size = model.lattice.size
        self._bits = float(np.log2(model.lattice.radices).sum())
        last = (max_sites or max(_LARGEST_CELL[model.dimension - 1], 2 * size)) // size
        self.exact = CellQueue(model, min(last, int(_EXACT_BITS / self._bits)), 1, (0, 0))
        self.explored = CellQueue(model, last, _LAPS, (0, 0))
        self._spent = {"exact": 0.0, "explored": 0.0, "lower": 0.0}
        self._found_at = 0.0
        self._lessons: list[tuple[np.ndarray, Progress]] = []
        self._standings: dict[int, list[float]] = {}
        self._unchecked: list = []
        self._checking: list = []
        window = np.array(self.frontier.space.window, dtype=float)
        self._samples = np.random.default_rng(0).dirichlet(np.ones(len(window)), 200) @ window

    @property
    def gap(self) -> float:
        """The largest gap of any facet."""
        return max(effort.gap for effort in self.efforts.values())

    @property
    def exhaustive_up_to(self) -> int:
        """Every cell with up to this many active sites has been solved exactly."""
        return self.exact.done[1] * self.model.lattice.size

    def resume(self, saved: Checkpoint) -> None:
        """Start from an earlier run on the same lattice. Its certificates are checked again."""
        self.offer([(float(self.model.energy_of(o)), o) for o in saved.orderings])
        same = saved.model == self.model
        self._lessons = [(mu, p if same else p.inherited()) for mu, p in saved.lessons]
        if same and self.bounded:
            self._unchecked = [c for c in saved.certificates if c.supercell is None]
        if same and saved.question == self.question and saved.max_sites == self.frontier.max_sites:
            for queue, done in zip((self.exact, self.explored), saved.searched, strict=True):
                queue.done = queue.lap, queue.cells = done

    def checkpoint(self) -> Checkpoint:
        """All that `resume` needs."""
        frontier = self.frontier
        lessons = [(e.facet.potentials, e.progress) for e in self.efforts.values() if e.progress]
        known = [*frontier.vertices, *(frontier.best[x] for x in frontier.space.corners)]
        return Checkpoint(
            self.model,
            self.question,
            frontier.max_sites,
            tuple(
                dict.fromkeys(
                    [
                        *(k.ordering for k in known),
                        *(s for e in self.efforts.values() if e.floor for s in e.floor.states),
                    ]
                )
            ),
            (*(b.certificate for b in self.floor.bounds), *self._unchecked, *self._checking),
            tuple(lessons or self._lessons),
            (self.exact.done, self.explored.done),
        )

    def offer(self, candidates: list[tuple[float, Ordering]]) -> None:
        """Take in orderings, with their energies per active site."""
        barred = dict(self.frontier.barred)
        if self.frontier.offer(candidates):
            self._found_at = sum(self._spent.values())
        elif self.efforts and barred == self.frontier.barred:
            return
        before, self.efforts = self.efforts, {}
        for facet in self.frontier.facets:
            effort = self.efforts[facet.states] = before.pop(facet.states, None) or Effort(facet)
            if effort.gap > self.question.tolerance:
                effort.floor = self.frontier.floor(facet)
        for effort in before.values():
            if effort.job:
                effort.job.budget.cancel()
            self._lessons += [(effort.facet.potentials, effort.progress)] if effort.progress else []
        del self._lessons[: -2 * len(self.efforts) - 8]
        self._measure()

    def run(self, workers: Workers, budget: Budget, report: Callable[[], None]) -> None:
        """Work until every gap is closed, nothing is left to try, or the budget is spent."""
        self._start, self._budget, self._workers = time.monotonic(), budget, workers
        self.offer([])
        if self.bounded:
            self._accept(
                [jobs.charged_by_range(self.model, self.frontier.facets[0].potentials, budget)]
            )
        try:
            while budget.remaining and (
                self.gap > self.question.tolerance or not self.exact.done[1] and self.exact.last
            ):
                while workers.idle and (job := self._next()):
                    workers.start(job)
                if not workers.running:
                    break
                workers.collect(min(0.1, budget.remaining))
                report()
            end = time.monotonic() + (_GRACE if self.gap > self.question.tolerance else 0.0)
            while workers.running and time.monotonic() < end:
                workers.collect(0.05)
        finally:
            workers.abandon()

    def _measure(self) -> None:
        mu = self.question.potentials
        for effort in self.efforts.values():
            facet = effort.facet
            effort.gap = facet.level - self.floor.least(
                facet.potentials if mu is None else np.array(mu)
            )
        if mu is None:
            bounds = (part.height(self._samples).mean() for part in (self.frontier, self.floor))
            upper, lower = map(float, bounds)
        else:
            upper, lower = facet.level, facet.level - effort.gap
        if hasattr(self, "_start") and (
            not self.history or self.history[-1][1:3] != (upper, lower)
        ):
            self.history.append((time.monotonic() - self._start, upper, lower, max(self.gap, 0.0)))
            if len(self.history) > 2000:
                del self.history[1:-1:2]

    def _accept(self, bounds: list[Checked]) -> None:
        for bound in bounds:
            self.floor.add(bound)
        self._measure()

    def blocked(self, effort: Effort) -> bool:
        """Whether a facet's bound has reached orderings that may not be reported."""
        unreachable = effort.facet.level - effort.floor.level if effort.floor else -math.inf
        return effort.gap <= unreachable + self.question.tolerance

    def _next(self) -> Job | None:
        if self._unchecked:
            return self._recheck_job()
        open_ = [e for e in self.efforts.values() if e.gap > self.question.tolerance]
        ready = [
            e
            for e in open_
            if self.bounded
            and not (e.job or self.blocked(e) or (e.progress and e.progress.finished))
        ]
        if not ready or self._upper_is_due(open_):
            if job := self._cell_job(open_ or list(self.efforts.values())):
                return job
        if not ready or self._checking:
            return None
        # Time goes to the largest gap, but no facet is left waiting for ever.
        return self._bound_job(
            max(ready, key=lambda e: self._closable(e) / math.sqrt(e.spent + 0.2))
        )

    def _closable(self, effort: Effort) -> float:
        return effort.gap - (effort.facet.level - effort.floor.level if effort.floor else 0.0)

    def _upper_is_due(self, open_: list[Effort]) -> bool:
        total = sum(self._spent.values())
        if self.exact.upcoming() and (self.exact.cells + 1) * self._bits <= 8:
            return True
        shares = {"upper": 0.55, "": 0.3, "lower": 0.15}
        share = np.average(
            [shares[e.suspect] for e in open_], weights=[min(e.gap, 1e9) for e in open_]
        )
        if total < 2 * self._found_at + 1:
            share = max(share, 0.5)
        return bool(total - self._spent["lower"] <= share * total)

    def _cell_job(self, open_: list[Effort]) -> Job | None:
        model, frontier = self.model, self.frontier
        if all(map(self.blocked, open_)):
            # Nothing can close the gap, so only a reasonable look at larger cells is left.
            self.explored.laps = 1
            self.exact.last = min(
                self.exact.last, max(frontier.max_sites or 0, 20) // model.lattice.size
            )
        exact = self.exact.upcoming()
        explored = self.explored.upcoming(
            skip=max(self.exact.done[1], min(self.exact.last, int(13 / self._bits)))
        )
        if exact and (
            not explored
            or exact[1] * self._bits <= 13
            or 2 * self._spent["exact"] <= self._spent["explored"]
        ):
            kind, queue, upcoming = "exact", self.exact, exact
        elif explored:
            kind, queue, upcoming = "explored", self.explored, explored
        else:
            return None

        lap, cells = upcoming
        sites, terms = cells * model.lattice.size, len(model.terms)
        if kind == "exact":
            cost = 5e-4 + 1e-7 * terms * cells + 2 ** (cells * self._bits) * 4e-10
            search = partial(solve_cells, engine=self.engine)
            if not (frontier.needs_hull or frontier.space.equations):
                (facet,) = frontier.facets
                search = partial(search, potentials=facet.potentials, ceiling=facet.level)
            cost *= 100 if self.engine == "maxsat" else 1
        else:
            seed = len(self.history) + 1000 * cells + lap
            fields = np.concatenate([effort.facet.fields for effort in open_])
            if len(fields) > _MOST_FIELDS:
                gaps = np.concatenate([[min(e.gap, 1e9)] * len(e.facet.fields) for e in open_])
                fields = np.random.default_rng(seed).choice(
                    fields, _MOST_FIELDS, False, gaps / gaps.sum()
                )
            sweeps = 8 * 2**lap
            fields = np.tile(fields, (2**lap, 1))
            cost = 1e-4 + len(fields) * sweeps * sites * (1e-8 * sites + 4e-9 * terms)
            search = partial(
                explore_cells,
                potentials=fields,
                equations=frontier.space.equations,
                sweeps=sweeps,
                seed=seed,
            )
        cost += 2e-3 * bool(model.ewald)
        seconds = min(max(0.03 * sum(self._spent.values()), 0.03), 1.0)
        batch = queue.take(upcoming, max(1, int(seconds / cost)))
        booked = cost * len(batch.supercells)
        self._spent[kind] += booked
        then = partial(self._cells_searched, kind, queue, batch, booked)
        return Job(search, (model, batch.supercells), self._budget.part(), then)

    def _cells_searched(
        self,
        kind: str,
        queue: CellQueue,
        batch: Batch,
        booked: float,
        findings: Findings,
        seconds: float,
    ) -> None:
        self._spent[kind] += seconds - booked
        if findings.complete:
            queue.finish(batch)
        self.offer(list(findings.best.values()))

    def _bound_job(self, effort: Effort) -> Job:
        facet = effort.floor or effort.facet
        if effort.progress is None:
            effort.progress = self._start_for(facet)
        seconds = min(max(0.05, 0.5 * effort.spent, 0.01 * sum(self._spent.values())), 15.0)
        standings = {shape: float(np.mean(places)) for shape, places in self._standings.items()}
        bound = effort.facet.level - effort.gap
        arguments = (
            self.model,
            facet.goal(self.question.tolerance),
            effort.progress,
            bound,
            standings,
            seconds,
        )
        self._spent["lower"] += seconds
        budget = self._budget.part(workers=1 if self._workers.executor else self._workers.count)
        effort.job = Job(
            jobs.raise_bound, arguments, budget, partial(self._bound_raised, effort, seconds)
        )
        return effort.job

    def _start_for(self, facet: Facet) -> Progress:
        """The block, clusters and cuts of the nearest facet that has been worked on."""
        current = [
            (e.facet.potentials, e.progress)
            for e in self.efforts.values()
            if e.spent and e.progress
        ]
        lessons = [*self._lessons, *current]
        if not lessons:
            return Progress()
        potentials, progress = min(
            reversed(lessons), key=lambda l: np.abs(l[0] - facet.potentials).sum()
        )
        same = self.question.potentials is None and np.array_equal(potentials, facet.potentials)
        return progress if same and not progress.finished else progress.inherited()

    def _bound_raised(
        self, effort: Effort, booked: float, advance: jobs.Advance, seconds: float
    ) -> None:
        self._spent["lower"] += seconds - booked
        assert effort.progress is not None
        effort.job, effort.progress, effort.spent = None, advance.progress, effort.spent + seconds
        if effort.facet.states not in self.efforts:
            self._lessons.append((effort.facet.potentials, advance.progress))
        if len(advance.races) > 1:
            best = min(advance.races.values()) + self.question.tolerance
            for shape, shortfall in advance.races.items():
                ratio = (
                    (shortfall + self.question.tolerance) / best
                    if math.isfinite(shortfall)
                    else 10.0
                )
                self._standings.setdefault(shape, []).append(math.log(min(ratio, 10.0)))
        self._accept(advance.bounds)
        if advance.loose:
            effort.suspect, effort.tiles = "lower", None
        elif advance.tiles:
            effort.suspect, effort.tiles = "upper", advance.tiles
        self.offer(advance.orderings)

    def _recheck_job(self) -> Job:
        certificate = self._unchecked.pop()
        self._checking.append(certificate)

        def then(bounds: list[Checked] | None, _: float) -> None:
            if bounds is not None:
                self._checking.remove(certificate)
                self._accept(bounds)

        return Job(jobs.recheck, (self.model, certificate), self._budget.part(), then)
