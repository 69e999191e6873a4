"""One run: from a question and options to a checked result."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fractions import Fraction
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from .. import result_file
from ..adapters.model import Model
from ..adapters.text import read_json
from ..budget import Budget, available_cores
from ..exceptions import InputError
from ..model.composition import CompositionSpace
from ..model.ordering import Ordering, hermite_normal_form
from ..model.polytope import Point, dot
from ..model.question import Question
from ..proof.check import Checked
from ..proof.verdict import judge
from ..result import GroundState, Hull, Result
from ..upper.distinct import Shortlist, canonical, search_composition
from .checkpoint import Checkpoint
from .explain import explain, open_tiles
from .fixed_cell import FixedCell
from .jobs import linear_algebra
from .progress import ProgressBar
from .scheduler import Scheduler
from .warm_up import warm_up
from .workers import Workers, stop_on_signals

_CHECKPOINT_EVERY = 2.0  # seconds, or less often if writing takes long
_LARGEST_SINGLE_ORDERING = 200  # active sites


@dataclass(frozen=True)
class Options:
    """The options that `find_hull` describes."""

    time_limit: float
    max_sites: int | None
    tolerance: float
    workers: int | None
    executor: Executor | None
    checkpoint: str | PathLike[str] | None
    resume: Result | str | PathLike[str] | None
    engine: str
    progress: bool | None

    def __post_init__(self) -> None:
        for name in ("max_sites", "workers"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Integral) and int(value) >= 1):
                raise InputError(f"{name} is {value!r}. Give a whole number of at least 1.")
        if not (isinstance(self.time_limit, Real) and self.time_limit >= 0):
            raise InputError(f"time_limit is {self.time_limit!r}. Give a number of seconds.")
        if not (isinstance(self.tolerance, Real) and 0 < self.tolerance < math.inf):
            raise InputError(f"tolerance is {self.tolerance!r}. Give a positive number of eV.")
        if self.engine not in ("scan", "maxsat"):
            raise InputError(f"engine is {self.engine!r}. Use 'scan' or 'maxsat'.")


class Run:
    """Owns the clock, the workers, the checkpoint file and the progress bar."""

    def __init__(self, model: Model, question: Question, options: Options) -> None:
        self.model, self.question, self.options = model, question, options
        self.space = CompositionSpace(model.lattice, question.constraints)
        if options.max_sites and options.max_sites < model.lattice.size:
            raise InputError(
                f"max_sites is {options.max_sites}, but the lattice's own cell has "
                f"{model.lattice.size} active sites. Raise it to at least that."
            )
        self.workers = Workers(int(options.workers or available_cores()), options.executor)
        self.path = None if options.checkpoint is None else Path(options.checkpoint)
        earlier = [options.resume, self.path if self.path and self.path.exists() else None]
        self.saved = [self._read(source) for source in earlier if source is not None]
        self.scheduler: Scheduler | None = None

    def hull(self) -> Hull:
        """Search for the hull."""
        with self._running():
            scheduler = self._search(self.question, self.budget)
            return Hull(**self._fields(scheduler.frontier.reported, scheduler.floor.bounds))

    def ground_state(self, count: int) -> GroundState:
        """Search the infinite lattice, and for `count` single orderings at the composition."""
        with self._running():
            shortlist = Shortlist(self.model, count)
            potentials = np.array(self.question.potentials)
            equations = [c for c in self.question.constraints if c.low == c.high]
            if count:
                budget = self.budget.part(self.options.time_limit / 4)
                search_composition(shortlist, potentials, equations, self._sizes(), budget)
            frontier = self._search(self.question, self.budget, shortlist.ranked()).frontier
            inside = [
                (known.energy - float(self.question.tilt(known.x)), known.ordering)
                for known in frontier.best.values()
                if all(c.holds(known.x) for c in self.question.constraints)
            ]
            if count:
                shortlist.offer(sorted(inside, key=lambda pair: pair[0]))
            assert self.scheduler is not None
            fields = self._fields(frontier.reported, self.scheduler.floor.bounds)
            return GroundState(**fields, single_orderings=tuple(shortlist.ranked()))

    def supercell(self) -> GroundState:
        """Solve one supercell. If it is too large, the infinite lattice's bound stands in."""
        cell = FixedCell(self.model, self.question)
        with self._running():
            budget, cost = self.budget, cell.plan()
            cell.explore(1 if cost < 0.1 else 8, budget)
            bounds: list[Checked] = []
            if cost > 1 and not self.question.constraints:
                cost = cell.plan(self.question.potentials)
            for share in (min(3.0, budget.remaining / 5), budget.remaining / 2):
                if cost < max(1.0, share * budget.workers) or self._proves(cell, bounds):
                    break
                bounds = self._bound_cell(cell, budget.part(share))
                cell.explore(30, budget.part(budget.remaining / 10))
                if bounds and self.question.constraints:
                    x: Point = (Fraction(1), *cell.ordering.fractions(self.model.lattice))
                    highest = max(bounds, key=lambda bound: dot(bound.plane, x))
                    cost = cell.plan(highest.certificate.chemical_potentials)
            if math.isfinite(cost) and not self._proves(cell, bounds):
                bounds = cell.prove(self.options.engine, budget) or bounds
            for _ in range(0 if self._proves(cell, bounds) else 20):
                cell.explore(50, budget)
                if self._proves(cell, bounds):
                    break
            return GroundState(**self._fields([cell.ordering], bounds))

    def _proves(self, cell: FixedCell, bounds: list[Checked]) -> bool:
        if any(bound.certificate.supercell for bound in bounds):
            return True
        return (
            bool(bounds)
            and judge(self.model, self.question, [cell.ordering], bounds).overall.proven
        )

    def _bound_cell(self, cell: FixedCell, budget: Budget) -> list[Checked]:
        """Bounds from the infinite lattice, whose orderings may also fit the cell."""
        scheduler = self._search(replace(self.question, supercell=None), budget, [cell.ordering])
        self.saved = [scheduler.checkpoint()]
        known = [k.ordering for k in scheduler.frontier.best.values()]
        fitting = [
            ordering.on(cell.supercell).occupation
            for ordering in known
            if hermite_normal_form([*cell.supercell, *ordering.supercell]) == ordering.supercell
        ]
        cell.offer(np.array(fitting, dtype=np.int8).reshape(-1, len(cell.best)))
        return scheduler.floor.bounds

    @contextmanager
    def _running(self) -> Iterator[None]:
        warm_up()
        self.budget = Budget(self.options.time_limit, self.workers.count, self.options.executor)
        self.bar = ProgressBar(self.options.time_limit, self.options.progress)
        try:
            with stop_on_signals(self.budget), linear_algebra().limit(limits=1):
                yield
        finally:
            self.bar.close()
        if self.budget.cancelled:
            warnings.warn("Interrupted. This result holds the best bounds so far.", stacklevel=5)

    def _search(
        self, question: Question, budget: Budget, known: Sequence[Ordering] = ()
    ) -> Scheduler:
        options = self.options
        scheduler = Scheduler(
            self.model, question, options.max_sites, options.engine, self.workers, budget
        )
        self.scheduler = scheduler
        for saved in self.saved:
            scheduler.resume(saved)
        scheduler.offer(known)
        due = 0.0

        def report() -> None:
            nonlocal due
            gaps = [effort.gap for effort in scheduler.efforts.values()]
            self.bar.show(max(gaps), sum(gap <= question.tolerance for gap in gaps), len(gaps))
            if self.path and (start := time.monotonic()) >= due:
                scheduler.checkpoint().write(self.path)
                due = start + max(_CHECKPOINT_EVERY, 30 * (time.monotonic() - start))

        report()  # a checkpoint that cannot be written is reported before any work is done
        scheduler.run(report)
        due = 0.0
        report()
        return scheduler

    def _sizes(self) -> list[int]:
        """The numbers of cells in which to look for single orderings at the composition."""
        size, fixed = (
            self.model.lattice.size,
            [c for c in self.question.constraints if c.low == c.high],
        )
        steps = [
            Fraction(c.low or 0) * size * math.lcm(*(v.denominator for v in c.coefficients))
            for c in fixed
        ]
        step = math.lcm(*(value.denominator for value in steps))
        most = self.options.max_sites or min(max(20, 2 * step * size), _LARGEST_SINGLE_ORDERING)
        return list(range(step, min(most, _LARGEST_SINGLE_ORDERING) // size + 1, step))

    def _fields(self, orderings: list[Ordering], bounds: list[Checked]) -> dict[str, Any]:
        model, lattice, scheduler = self.model, self.model.lattice, self.scheduler
        if self.question.supercell is None:
            orderings = [canonical(model, ordering) for ordering in orderings]
        orderings = [ordering.primitive() for ordering in orderings]
        orderings.sort(key=lambda o: [o.fractions(lattice)[n] for n in self.space.axes])
        verdict = judge(model, self.question, orderings, bounds)
        fields = {
            "model": model,
            "question": self.question,
            "state_orderings": tuple(orderings),
            "certificates": tuple(bound.certificate for bound in bounds),
            "verdict": verdict,
            "interrupted": self.budget.cancelled,
        }
        if scheduler is not None:
            fields |= {
                "end_members": tuple(scheduler.frontier.end_members),
                "exhaustive_up_to": scheduler.exhaustive_up_to,
                "history": tuple(scheduler.history),
                "search_state": scheduler.checkpoint(),
            }
        if not verdict.overall.proven:
            fields |= {"notes": explain(self.question, scheduler), "tiles": open_tiles(scheduler)}
        return fields

    def _read(self, source: Result | str | PathLike[str]) -> Checkpoint:
        name = "The result to resume"
        earlier: Result | Checkpoint
        if not isinstance(source, Result):
            name, data = str(source), read_json(source)
            is_result = isinstance(data, dict) and data.get("format") == result_file.FORMAT
            earlier = (
                result_file.decode(data, name) if is_result else Checkpoint.from_dict(data, name)
            )
        else:
            earlier = source
        if isinstance(earlier, Result):
            orderings = (*earlier.state_orderings, *earlier.end_members)
            searched = ((0, earlier.exhaustive_up_to // earlier.model.lattice.size), (0, 0))
            earlier = earlier.search_state or Checkpoint(
                earlier.model, earlier.question, None, orderings, earlier.certificates, (), searched
            )
        if earlier.model.lattice != self.model.lattice:
            raise InputError(
                f"{name} is for another lattice than this model's, so the search cannot go on "
                "from it. Choose another file, or delete this one to start afresh."
            )
        return earlier
