"""Spending a time limit on one given supercell.

A small cell is scanned. In any other, annealing, the relaxation and branch and bound take turns,
and each turn is longer than the last. The infinite lattice joins in while its bound leads.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from ...budget import Budget, OutOfTime
from ...exceptions import InputError
from ...model.composition import has_many_corners
from ...model.equivalence import cell_classes
from ...model.ordering import Ordering
from ...proof.check import Checked
from ...proof.counting import Configurations
from ...proof.verdict import Verdict, judge
from ..lattice.scheduler import Scheduler
from ..runtime.checkpoint import Checkpoint
from ..runtime.session import Session
from .best import BestOrderings
from .proofs import Branching, CellScan
from .shapes import lowest_in_smaller

Value = TypeVar("Value")

_log = logging.getLogger(__name__)

# The expected time of a scan decides what else is tried first.
_QUICK_SECONDS = 0.05  # below this, no other way to a proof is worth trying
_SCAN_PATIENCE = 2  # it starts once it takes no more than this times the work so far,
_MANY_BODY_PATIENCE = 15  # or this, if there are terms that branch and bound can hardly see
_TABU_ROUNDS = 8  # at most, in each turn

_FIRST_TURN = 0.02  # seconds for each of the three methods, which proves most small cells
_LONG_TURN = 0.3  # from here on, turns grow more slowly
_FIRST_SWEEPS = 200
_MANY_BODY_RUN = 0.03  # seconds for each site: about the shortest run with many-body terms
_TABU_SHARE = 0.1  # of a turn, beside annealing
_TAIL_SHARE = 0.25  # of a turn for annealing, once only the later orderings of a list are in doubt
_LAST_TURN_SHARE = 0.3  # of the remaining time, which a turn never exceeds while there is much
_IDLE_TURNS = 4  # in a row with no lower ordering and no hope of a proof, to end the search

# A cell with about so many distinct orderings is enumerated at once.
_FEW = 2000
_FEW_PER_ENTRY = 2  # more, for each on the list

# The infinite lattice's bound often suffices, above all for a fit with many-body terms.
_LATTICE_TURNS = 6  # a try is as long as so many turns, since it is slow to start
_EARLY_SHARE = 0.15  # of the time limit, for a try before the first turn of a large cell
_LATTICE_SHARE = 0.5  # of the remaining time, if that is less, or if the cell repeats a small one

# A cell within both limits takes milliseconds, and is not worth a thread.
_TINY_BITS = 20
_TINY_TERMS = 10_000

# A cell with this many sites or more also gets the best of the smaller cells that tile it.
_MANY_SITES = 128
_SMALL_CELLS_SHARE = 0.1  # of the time limit, at most


class SupercellStrategy:
    """Proves the cell's lowest orderings, or else bounds them.

    Parameters
    ----------
    search_lattice
        Searches the infinite lattice within a budget, from some known orderings.
    """

    def __init__(
        self,
        best: BestOrderings,
        start: Checkpoint,
        session: Session,
        search_lattice: Callable[[Budget, list[Ordering]], Scheduler],
    ) -> None:
        self.best = best
        self._session = session
        self._search_lattice = search_lattice
        self._lattice_bounds = [b for b in start.bounds if not b.certificate.supercell]
        self._earlier_bounds = [b for b in start.bounds if b.certificate.supercell]
        self._branching: Branching | None = None
        self._lattice_goes_on = True
        self._many_body = best.model.factors.shape[1] > 2
        self._started_at = time.monotonic()
        self._exact: list[Checked] = []
        self._known = start.orderings

    @property
    def own_bounds(self) -> list[Checked]:
        """The best bounds so far that are about this supercell alone."""
        new = self._branching and self._branching.bound
        if self._exact or not new:
            return self._exact or self._earlier_bounds
        return [new, *(bound for bound in self._earlier_bounds if bound.bound > new.bound)]

    @property
    def gap(self) -> float:
        """About that of the lowest ordering, in eV per active site, by the cell's own bound."""
        lower = max((float(bound.bound) for bound in self.own_bounds), default=-np.inf)
        return max(self.best.found[0][0] / self.best.size - lower, 0.0)

    @property
    def _knows_lowest(self) -> bool:
        return self.gap <= self.best.question.tolerance

    @property
    def is_solved(self) -> bool:
        """Whether every ordering has been accounted for, so that only rounding can leave a gap."""
        return bool(self._exact)

    @property
    def bounds(self) -> list[Checked]:
        """All the best bounds so far."""
        return self._exact or [*self._lattice_bounds, *self.own_bounds]

    def solve(self) -> None:
        """Improve the orderings and `bounds`, until they meet or the budget is spent."""
        with suppress(OutOfTime), self._session.within_memory():
            self._begin()
            if not self._is_proven():
                self._converge()

    def _begin(self) -> None:
        """Take in what is known, and get an ordering that is better than a random one."""
        best = self.best
        tiled = self._from_smaller() if best.is_large and not self.bounds else []
        best.offer_orderings([*self._known, *tiled])
        if best.question.ranked and not tiled:
            best.quench()

    def _from_smaller(self) -> list[Ordering]:
        budget = self._session.budget
        part = budget.part(_SMALL_CELLS_SHARE * budget.remaining)
        return lowest_in_smaller(self.best.model, self.best.question, part)

    def _converge(self) -> None:
        budget = self._session.budget
        best = self.best
        # With pairs alone, the relaxation is tight enough to beat all but the shortest scans.
        suits_scan = best.bits <= _TINY_BITS or self._many_body
        by_maxsat = self._session.options.engine == "maxsat"
        if by_maxsat or (suits_scan and self._scan.seconds < _QUICK_SECONDS):
            self._prove_by_scan()
        if best.is_large:  # its own turns are slow, and a small period may fit it
            periodic = len(best.lowest.primitive().occupation) < _MANY_SITES
            self._try_lattice((_LATTICE_SHARE if periodic else _EARLY_SHARE) * budget.remaining)
        seconds = _FIRST_TURN
        idle = 0
        while not self._is_proven() and idle < _IDLE_TURNS:
            before = best.found
            start = time.monotonic()
            self._take_turn(seconds)
            due = seconds == _FIRST_TURN and best.size >= _MANY_SITES and not best.is_large
            seconds = max(seconds, (time.monotonic() - start) / 3)  # setting up may take longer
            if self._is_proven():
                return
            if due and not self._knows_lowest:  # not sooner, as one turn proves many such cells
                best.offer_orderings(self._step("searching smaller cells", self._from_smaller))
            energies = best.found[0][0], best.found[0][0] - self.gap * best.size
            _log.info("The supercell's best is %.6f eV, and its bound %.6f eV", *energies)
            more_to_try = self._try_others(seconds)
            if branching := self._branching:
                more_to_try |= not (branching.stalled and branching.hopeless)
            idle = 0 if more_to_try or best.found is not before else idle + 1
            longer = seconds * (2 if seconds >= _LONG_TURN else 4)
            seconds = min(longer, max(_LONG_TURN, _LAST_TURN_SHARE * budget.remaining))

    def _take_turn(self, seconds: float) -> None:
        """Annealing, the relaxation, and branch and bound, for about so long each."""
        budget = self._session.budget
        share = _TAIL_SHARE if self._knows_lowest else 1
        self._step("searching the supercell", partial(self._explore, share * seconds))
        try:
            if seconds == _FIRST_TURN:
                self._branching = self._step("folding the supercell", partial(Branching, self.best))
            if branching := self._branching:
                self._step("bounding the supercell", partial(branching.relax, budget.part(seconds)))
                if self._is_few():  # then branching is plain enumeration, which needs no turns
                    work = partial(branching.finish, budget)
                elif seconds == _FIRST_TURN:
                    work = partial(branching.finish, budget, seconds)
                else:
                    work = partial(branching.climb, budget, seconds)
                if self._step("branching", work):
                    assert branching.bound is not None
                    self._exact = [branching.bound]
                else:
                    self._step("checking the bound", partial(branching.certify_root, budget))
        except InputError:
            raise
        except ValueError as error:  # the cell is beyond the checker's limits
            _log.warning("Branch and bound is left out, as %s", error)
            self._earlier_bounds = self.own_bounds
            self._branching = None

    @cached_property
    def _leaves(self) -> int | None:
        """The configurations that a tree may have to go through, barred ones included."""
        best = self.best
        return Configurations(best.model.lattice, replace(best.question, barred=())).total

    def _is_few(self) -> bool:
        """Whether the list is to hold a good part of all the orderings that there are."""
        best = self.best
        if best.count == 1 or best.is_large:
            return False
        total = self._leaves
        images = cell_classes(best.model, best.supercell).size
        return total is not None and total <= (_FEW + _FEW_PER_ENTRY * best.count) * images

    def _try_others(self, seconds: float) -> bool:
        """The scan or the infinite lattice, if one is due. Say whether either may yet help."""
        budget = self._session.budget
        scan_seconds = self._scan.seconds / budget.workers
        patience = _MANY_BODY_PATIENCE if self._many_body else _SCAN_PATIENCE
        if scan_seconds < min(patience * (time.monotonic() - self._started_at), budget.remaining):
            self._prove_by_scan()
        elif self._knows_lowest:  # which is all that the lattice's bound can show
            self._lattice_goes_on = False
        elif seconds >= _LONG_TURN and self._lattice_goes_on and not self._needs_own_bound():
            allowed = min(_LATTICE_TURNS * seconds, _LATTICE_SHARE * budget.remaining)
            self._lattice_goes_on = self._try_lattice(allowed) and self._lattice_leads()
        return self._lattice_goes_on or scan_seconds < budget.remaining

    def _needs_own_bound(self) -> bool:
        """Only that can prove a list, so it goes first while its relaxation gains on pairs."""
        gaining = self._branching is not None and not self._branching.stalled
        return self.best.count > 1 and gaining and not self._many_body

    def _explore(self, seconds: float) -> None:
        """Look for lower orderings for about so long. Annealing goes on to the end of its run."""
        best, budget = self.best, self._session.budget
        # Many-body terms slow each try of annealing, but only the moves that tabu search makes.
        if self._many_body and not best.is_large and seconds < _MANY_BODY_RUN * best.size:
            best.tabu(_TABU_ROUNDS, budget.part(seconds))
        else:
            if seconds > _FIRST_TURN:
                best.tabu(_TABU_ROUNDS, budget.part(_TABU_SHARE * seconds))
            best.anneal(max(_FIRST_SWEEPS, int(best.sweeps_per_second * seconds)), budget)
        best.look_beside(budget.part(seconds))

    @cached_property
    def _scan(self) -> CellScan:
        return self._step("sizing up the supercell", partial(CellScan, self.best))

    def _prove_by_scan(self) -> None:
        if np.isfinite(self._scan.seconds):
            budget = self._session.budget
            self._step("searching the supercell", partial(self.best.tabu, 1, budget))
            exactly = partial(self._scan.prove, self._session.options.engine, budget)
            self._exact = self._step("solving the supercell exactly", exactly)
            self._scan.seconds = np.inf  # it would fail again

    def _step(self, activity: str, work: Callable[[], Value]) -> Value:
        tiny = self.best.bits <= _TINY_BITS and len(self.best.polynomial.terms) < _TINY_TERMS
        if tiny and self._session.options.engine == "scan":
            self._session.budget.check()
            return work()
        return self._session.attend(activity, work)

    def _verdict(self, orderings: list[Ordering], bounds: list[Checked]) -> Verdict:
        work = partial(judge, self.best.model, self.best.question, orderings, bounds)
        return self._step("comparing the bounds", work)

    def _is_proven(self) -> bool:
        best = self.best
        if self._exact or not self.bounds or len(best.found) < best.count or best.is_barred:
            return bool(self._exact)
        # Judging a long list takes seconds, so its last ordering is tried first.
        energy, row = best.found[-1]
        trees = [bound.certificate.tree for bound in self.bounds if bound.certificate.tree]
        reached = max((tree.minima[-1] for tree in trees), default=-np.inf)
        if best.count > 1 and reached + best.question.tolerance < energy / best.size:
            return self._verdict([Ordering(best.supercell, tuple(row))], self.bounds).overall.proven
        return self._verdict(best.orderings, self.bounds).overall.proven

    def _lattice_leads(self) -> bool:
        """Whether the bound of the infinite lattice is above the cell's own."""
        if self.best.is_barred:
            return False
        lowest = [self.best.lowest]
        lattice = self._verdict(lowest, self._lattice_bounds)
        return lattice.lower_bound >= self._verdict(lowest, self.own_bounds).lower_bound

    def _try_lattice(self, seconds: float) -> bool:
        """Search the infinite lattice, and say whether it had more to try when its time was up."""
        if self.best.question.ranked and has_many_corners(self.best.model.lattice):
            return False
        budget = self._session.budget.part(seconds)
        budget.check()
        scheduler = self._search_lattice(budget, [self.best.lowest.primitive()])
        self._lattice_bounds = scheduler.certified.bounds
        self.best.offer_orderings(scheduler.frontier.orderings)
        return budget.remaining < seconds / 2


def list_lowest(best: BestOrderings, budget: Budget) -> None:
    """Fill a list that no certificate is to cover. It is exact if branch and bound gets through."""
    with suppress(OutOfTime, ValueError):  # the cell may be beyond the checker's limits
        best.tabu(_TABU_ROUNDS, budget)
        best.anneal(_FIRST_SWEEPS, budget)
        best.look_beside(budget)
        branching = Branching(best)
        branching.relax(budget)
        branching.finish(budget)
