"""One search: from a question and options to a checked result.

End members are minimised even where the question gives no reason to. Formation energies count from
them, and so does a voltage with `end_members`. An alloy's end members have one ordering each. Those
of a neutral compound may have many, as Mg(1/2)MnO2 does.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from ..budget import Budget, OutOfTime
from ..building.model import Model
from ..crystal.conservation import conservation_notes
from ..exceptions import InputError, VerificationError
from ..model.composition import has_many_corners
from ..model.equivalence import representative
from ..model.hamiltonian import Hamiltonian
from ..model.lattice import Lattice
from ..model.ordering import Ordering
from ..model.question import Question
from ..proof.check import Checked
from ..proof.counting import before_barred
from ..proof.verdict import Verdict, judge
from ..results.ground_state import GroundState
from ..results.hull import Hull
from .lattice.answers import has_one_ordering
from .lattice.explain import explain, open_tiles
from .lattice.scheduler import Scheduler
from .lattice.single_orderings import SingleOrderings
from .options import Options
from .runtime.checkpoint import Checkpoint, read_earlier, restored
from .runtime.session import Session, gap_text
from .runtime.workers import Workers
from .supercell.best import BestOrderings
from .supercell.shapes import anneal_shapes, compact_shapes
from .supercell.strategy import SupercellStrategy, list_lowest

_log = logging.getLogger(__name__)

_FIRST_LISTING_SHARE = 0.25  # of the time limit; the list also gets what the proof leaves

# A ranking in cells of every shape.
_SMALL_CELL = 20  # active sites; if the occupancies need more, their smallest cells are annealed
_ANNEALING_SHARE = 0.3  # of the time limit
_LATTICE_SHARE = 0.7  # of the rest

# The end members get some seconds and a small share of the time limit, but never a large one.
_ENDS_SECONDS, _ENDS_SHARE, _ENDS_MOST_SHARE = 5.0, 0.03, 0.25


class Search:
    """The owner of a search's state. Each of its four entry methods answers a question, once.

    The state is in up to five parts, and only this class puts them together: what earlier
    searches left, the end members' bounds, the search on the lattice, the single orderings, and
    the given supercell.
    """

    def __init__(self, model: Model, question: Question, options: Options) -> None:
        self.model = model
        self.question = question
        self.options = options
        check_question(model.lattice, question, options.max_sites)
        self._earlier = read_earlier(model, options.resume, options.checkpoint_path)
        self._session = Session(options, self.checkpoint, self._measure)
        self._start = Checkpoint(model, question, options.max_sites, options.seeds)
        self._end_bounds: list[Checked] = []
        self._scheduler: Scheduler | None = None
        self._singles: SingleOrderings | None = None
        self._supercell: SupercellStrategy | None = None

    def hull(self) -> Hull:
        """Search for the hull."""
        with self._running():
            self._minimise_ends()
            scheduler = self._search_lattice(self._session.budget)
            others = scheduler.frontier.valence_states()
            fields = self._fields(scheduler.answer.reported, scheduler.certified.bounds)
            fields["search_state"] = fields["search_state"].adding(others)
            return Hull(**fields, valence_states=tuple(others))

    def ground_state(self, count: int) -> GroundState:
        """Search the infinite lattice, and for `count` single orderings at the composition."""
        with self._running():
            session = self._session
            self._minimise_ends()
            if not count:
                scheduler = self._search_lattice(session.budget)
                fields = self._fields(scheduler.answer.reported, scheduler.certified.bounds)
                return GroundState(**fields)
            self._singles = singles = SingleOrderings(
                self.model, self.question, self.options.max_sites, count, self._start.orderings
            )
            first = session.budget.part(_FIRST_LISTING_SHARE * self.options.time_limit)
            singles.search(session, first)
            scheduler = self._search_lattice(session.budget, singles.orderings)
            singles.take(scheduler.frontier.orderings)
            if not singles.finished:
                singles.search(session, session.budget)
                scheduler.offer(singles.orderings)
            fields = self._fields(scheduler.answer.reported, scheduler.certified.bounds)
            return GroundState(**fields, single_orderings=tuple(singles.orderings))

    def supercell(self, count: int) -> GroundState:
        """Solve one supercell, and list `count` of its lowest orderings."""
        best, session = BestOrderings(self.model, self.question), self._session
        listed = BestOrderings(self.model, self.question, count) if count > 1 else best
        with self._running():
            if count > 1:
                seconds = _FIRST_LISTING_SHARE * self.options.time_limit
                work = partial(list_lowest, listed, session.budget.part(seconds))
                with suppress(OutOfTime):
                    session.attend("listing the supercell's orderings", work)
                    best.offer_orderings(listed.orderings)
            bounds = self._solve_supercell(best)
            if count > 1:
                listed.offer_orderings(best.orderings)
            singles = tuple(ordering.primitive() for ordering in listed.orderings[:count])
            return GroundState(**self._fields(best.orderings, bounds), single_orderings=singles)

    def ranking(self) -> dict[str, Any] | None:
        """The fields of a `Ranking`, which ends before the first ordering with a barred pair.

        None is returned if no ordering was found, or if the lowest has such a pair.
        """
        best = BestOrderings(self.model, self.question) if self.question.supercell else None
        with self._running():
            if best:
                bounds = self._solve_supercell(best)
                orderings = best.orderings
            else:
                orderings, bounds = self._rank_on_lattice()
            orderings = list(before_barred(self.model.lattice, orderings, self.question.barred))
            return self._fields(orderings, bounds) if orderings else None

    def _solve_supercell(self, best: BestOrderings) -> list[Checked]:
        self._supercell = SupercellStrategy(best, self._start, self._session, self._search_lattice)
        self._supercell.solve()
        return self._supercell.bounds

    def _rank_on_lattice(self) -> tuple[list[Ordering], list[Checked]]:
        """The lowest single orderings in cells of any shape, and the bounds of the lattice."""
        model, question, session = self.model, self.question, self._session
        budget = session.budget
        self._singles = singles = SingleOrderings(
            model, question, self.options.max_sites, question.ranked, self._start.orderings
        )
        cells = question.fewest_cells(model.lattice)
        large = cells * model.lattice.size > _SMALL_CELL
        seconds = _ANNEALING_SHARE * budget.remaining if large else 0
        part = budget.part(seconds, budget.workers)
        with session.within_memory():
            singles.take(anneal_shapes(model, question, compact_shapes(model, cells), part))
        if has_many_corners(model.lattice):
            singles.search(session, budget)
            return singles.orderings, []
        part = budget.part(_LATTICE_SHARE * budget.remaining)
        scheduler = self._search_lattice(part, singles.orderings)
        bounds = scheduler.certified.bounds
        singles.take(scheduler.frontier.orderings)
        found = singles.orderings
        if len(found) < question.ranked or not judge(model, question, found, bounds).overall.proven:
            singles.search(session, budget)
        return singles.orderings, bounds

    def _minimise_ends(self) -> None:
        session = self._session
        budget = session.budget.part(seconds_for_ends(self.options.time_limit))
        report = partial(session.report, "minimising the end members")
        with session.within_memory():
            found, self._end_bounds = minimise_ends(self._start, session.workers, budget, report)
            self._start = self._start.adding(found, self._end_bounds)

    def checkpoint(self) -> Checkpoint:
        """Everything found so far."""
        state = self._scheduler.checkpoint() if self._scheduler else self._start
        if self._singles:
            state = state.adding(self._singles.orderings)
        if self._supercell:
            state = state.adding(self._supercell.best.orderings, self._supercell.own_bounds)
        return replace(state.adding(bounds=self._end_bounds), question=self.question)

    def _measure(self) -> tuple[float, int]:
        scheduler, cell = self._scheduler, self._supercell
        gap = scheduler.history[-1][-1] if scheduler else math.inf
        return cell.gap if cell else gap, scheduler.cells.exhaustive_up_to if scheduler else 0

    @contextmanager
    def _running(self) -> Iterator[None]:
        """Start the clock, restore what was saved, and save again at the end."""
        session = self._session
        with session.running(supercell=bool(self.question.supercell or self.question.ranked)):
            self._start = session.recheck(partial(restored, self._start, self._earlier))
            if self._earlier:
                counts = len(self._start.orderings), len(self._start.bounds)
                _log.info("Going on from %d saved orderings and %d certificates", *counts)
            session.file.begin(self._start)
            yield
            session.file.save(self.checkpoint, now=True)

    def _search_lattice(self, budget: Budget, known: Sequence[Ordering] = ()) -> Scheduler:
        """Converge the two bounds on the infinite lattice, from all that is known so far."""
        start = replace(self.checkpoint(), question=self.question.on_the_lattice())
        scheduler = Scheduler(start, self.options.engine, self._session.workers, budget)
        scheduler.offer(known)
        self._scheduler = scheduler

        def report() -> None:
            gaps = [task.gap for task in scheduler.tasks]
            self._session.report(gap_text(gaps, self.question.tolerance))

        with self._session.within_memory():
            scheduler.run(report)
        return scheduler

    def _fields(self, orderings: list[Ordering], bounds: list[Checked]) -> dict[str, Any]:
        """The fields that every kind of result has."""
        bounds = list(dict.fromkeys([*bounds, *self._end_bounds]))
        orderings, verdict = judged(self.model, self.question, orderings, bounds)
        outcome = "proven" if verdict.overall.proven else "not proven"
        gap = gap_text([verdict.overall.gap], self.question.tolerance)
        _log.info("The search has ended: %s, %s", gap, outcome)
        fields: dict[str, Any] = {
            "model": self.model,
            "question": self.question,
            "state_orderings": tuple(orderings),
            "certificates": tuple(bound.certificate for bound in bounds),
            "verdict": verdict,
            "interrupted": self._session.budget.cancelled,
            "exhausted": False,
            "search_state": self.checkpoint(),
        }
        scheduler = self._scheduler
        if self._supercell:
            fields["exhausted"] = self._session.budget.remaining > 0
        elif scheduler:
            fields["exhausted"] = scheduler.exhausted and (
                not self._singles or self._singles.finished
            )
        if scheduler is not None:
            fields |= {
                "end_members": tuple(scheduler.frontier.end_members),
                "exhaustive_up_to": scheduler.cells.exhaustive_up_to,
                "history": tuple(scheduler.history),
                "uncapped_states": tuple(scheduler.frontier.uncapped_states()),
            }
        notes: tuple[str, ...] = ()
        if not verdict.overall.proven and self._supercell and self._supercell.is_solved:
            notes = ("The gap is the checker's allowance for rounding in this cell.",)
        elif not verdict.overall.proven:
            notes = explain(self.question, scheduler, fields["exhausted"])
            fields["tiles"] = open_tiles(scheduler)
        if self._singles:
            fields["complete_up_to"] = self._singles.complete_up_to
            if not (self._singles.finished or (self.question.ranked and verdict.overall.proven)):
                notes += (
                    "The time ran out before the list of orderings had covered all its cells. "
                    "A longer time_limit may lower it.",
                )
        remarks = conservation_notes(self.model, self.question)
        if remarks and not (notes or verdict.overall.proven or fields["exhausted"]):
            notes = ("A longer time_limit may close that gap.",)
        if self._session.out_of_memory:  # more time is no remedy then
            notes = ("The memory ran out, which ended the search.",)
        fields["exhausted"] &= not (verdict.overall.proven or fields["interrupted"])
        return fields | {"notes": (*notes, *remarks)}


def check_question(lattice: Lattice, question: Question, max_sites: int | None) -> None:
    """Refuse a question that no ordering can answer."""
    question.space(lattice)
    if max_sites and max_sites < lattice.size:
        raise InputError(
            f"max_sites is {max_sites}, but the lattice's own cell has {lattice.size} active "
            "sites. Raise it to at least that."
        )


def judged(
    model: Hamiltonian,
    question: Question,
    orderings: list[Ordering],
    bounds: list[Checked],
    symmetric_as: Hamiltonian | None = None,
) -> tuple[list[Ordering], Verdict]:
    """The orderings as they are reported, and what the checker makes of them.

    Their images are chosen by the model's symmetry, or by the part of it that another model has.
    """
    space = question.space(model.lattice)
    if question.supercell is None:
        orderings = [representative(symmetric_as or model, ordering) for ordering in orderings]
    if not question.ranked:
        orderings = [ordering.primitive() for ordering in orderings]
        orderings.sort(key=lambda o: space.on_axes(o.fractions(model.lattice)))
    try:
        verdict = judge(model, question, orderings, bounds)
    except ValueError as error:
        raise VerificationError(
            f"The checker rejects this search's own result, as {error}. Please report this."
        ) from error
    if extra := verdict.superfluous:  # the search took a rounding error for a vertex
        orderings = [ordering for n, ordering in enumerate(orderings) if n not in extra]
        return judged(model, question, orderings, bounds, symmetric_as)
    return orderings, verdict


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
    return min(_ENDS_SECONDS + _ENDS_SHARE * time_limit, _ENDS_MOST_SHARE * time_limit)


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
