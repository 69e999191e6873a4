"""The joint relaxation, behind the interface of `lower.method`.

A hull may have hundreds of facets, and the solver always asks for the one with the largest gap. So
a stretch is short: it ends once its bound rises slowly. It begins at the smallest size that may
still help, from the iterate of the nearest facet that has been worked on at that size.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...budget import UNLIMITED, Budget, OutOfTime
from ...model.basis import coefficients_from, energies_from, largest_values, size_bits
from ...model.hamiltonian import Hamiltonian
from ...proof.certificate import Certificate, Joint
from ...proof.check import check
from ..method import Goal, Method, Stretch
from . import sizes
from .admm import ADMM, Bound, Iterate
from .program import Program

# All shares are of the gap.
_CONVERGED = 0.1  # a size is used up when no more than this can be gained at it
_NEW_BEST = 0.04  # once a stretch has gained this,
_SLOW = 0.16  # and under this in its last two rounds, other facets should have their turn
_WORTH_A_CERTIFICATE = 0.02  # a smaller gain would not pay for its check and its room
_ROUNDING_LOSS = 0.005  # given up to keep the integers short: of the gap before a stretch,
_MOST_ROUNDING_LOSS = 0.015  # but no more than this of the gap after it
_PROMISING = 0.9  # a size is tried unless none of the nearest facets got below this with it
_NEIGHBOURS = 5  # facets differ, and trying a size in vain costs a third of the next
_OUTCLASSED = 4.0  # if a size gets no nearer than this, larger ones will not catch up with blocks,
_TELLING_SIZE = 2  # provided that it is at least this one

_MOST_ROUNDS_AT_ONCE = 16
_LEAST_ROUNDS = 5  # before a size counts as used up; the first ones say little
_MOST_ROUNDS = 80  # at one size on one facet, should the iterations not converge
_SMALLEST_GAP = 2e-5  # of the model's scale; single precision gives out there
_MOST_KEPT_ENTRIES = 10**8  # in all the iterates, at four bytes each
_SAME_POTENTIALS = 1e-9  # eV

_FORM_BITS = 30  # so that forms fit 32-bit integers
_TABLE_BITS = 60  # the checker needs a table's sum times its length to be below 2^62
# Factors on the estimates of what rounding loses, from comparing with checks.
_FORM_ERROR, _TABLE_NOISE, _TOTAL_ERROR = 4.0, 0.15, 0.15


@dataclass(frozen=True, eq=False)
class Visit:
    """Where the work at one size and one set of chemical potentials stands.

    Attributes
    ----------
    bounds
        The best bound so far after each round.
    reachable
        About the gap that this size can reach.
    """

    potentials: np.ndarray
    size: int
    iterate: Iterate | None = None
    bounds: tuple[float, ...] = ()
    reachable: float = 0.0
    used_up: bool = False


@dataclass(frozen=True, eq=False)
class JointStart:
    """A facet's next `Visit`. `JointMethod.start_for` chooses it afresh for each stretch."""

    visit: Visit | None = None
    finished: bool = False

    def inherited(self) -> JointStart:
        return JointStart()


@dataclass(frozen=True, eq=False)
class JointMethod(Method[JointStart]):
    """Squares of products and small blocks, in one program. `visits` has the latest last."""

    name = "joint"
    visits: tuple[Visit, ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return JointMethod, ()  # a worker needs only the visit in its start

    def cold_start(self) -> JointStart:
        return JointStart()

    def start_for(self, goal: Goal, start: JointStart) -> JointStart:
        gap, largest = goal.level - goal.bound, len(sizes.ENTRIES) - 1
        for size in range(largest + 1):
            visits = [visit for visit in self.visits if visit.size == size]
            if not visits:
                return JointStart(Visit(goal.potentials, size))
            visits.sort(key=lambda visit: _apart(visit, goal.potentials))
            nearest, neighbours = visits[0], visits[:_NEIGHBOURS]
            promising = any(visit.reachable < _PROMISING * gap for visit in neighbours)
            if _apart(nearest, goal.potentials) < _SAME_POTENTIALS:
                if not nearest.used_up:
                    return JointStart(nearest)
                if size >= _TELLING_SIZE and nearest.reachable > _OUTCLASSED * gap:
                    break
            elif promising or len(neighbours) < _NEIGHBOURS or size == largest:
                return JointStart(Visit(goal.potentials, size, nearest.iterate))
        return JointStart(finished=True)

    def informed_by(self, experience: Visit | None) -> JointMethod:
        if experience is None:
            return self
        visits = [
            visit
            for visit in self.visits
            if visit.size != experience.size
            or _apart(visit, experience.potentials) >= _SAME_POTENTIALS
        ]
        visits.append(experience)
        while sum(len(v.iterate.w) for v in visits if v.iterate) > _MOST_KEPT_ENTRIES:
            del visits[0]
        return JointMethod(tuple(visits))

    def stretch(
        self, model: Hamiltonian, goal: Goal, start: JointStart, budget: Budget
    ) -> JointStretch:
        return JointStretch(model, goal, start, budget)

    def warm_up(self, chain: Hamiltonian) -> None:
        sites = np.array([(n, 0, 0, 0) for n in range(2)])
        program = Program(chain, sites, np.array([[0, 1]]), [sites])
        bound = ADMM(program, np.zeros(2), np.zeros((0, 2)), None).round(UNLIMITED)
        check(chain, certificate_for(program, bound, 1e-3))


def _apart(visit: Visit, potentials: np.ndarray) -> float:
    return float(np.abs(visit.potentials - potentials).sum())


class JointStretch(Stretch[JointStart]):
    """Some rounds of ADMM, and one certificate. Its `experience` is the `Visit` at its end."""

    def __init__(self, model: Hamiltonian, goal: Goal, start: JointStart, budget: Budget) -> None:
        self._model, self._goal, self._budget = model, goal, budget
        self._visit = start.visit
        hopeless = goal.level - goal.bound < _SMALLEST_GAP * model.scale or not sizes.suits(model)
        self.start = JointStart(finished=start.finished or hopeless)

    def run(self, seconds: float) -> Iterator[Certificate]:
        """The gain of the rounds decides when to stop, and not `seconds`."""
        visit = self._visit
        if self.start.finished or visit is None:
            return
        try:
            yield from self._run(sizes.program(self._model, visit.size), visit)
        except np.linalg.LinAlgError:  # the iterations have lost all precision
            self.start, self.experience = JointStart(finished=True), None

    def _run(self, program: Program, visit: Visit) -> Iterator[Certificate]:
        goal = self._goal
        admm = ADMM(program, goal.potentials, goal.equations, visit.iterate)
        best, gaps = None, []
        with suppress(OutOfTime):  # what has been gained is still worth a certificate
            for bound in self._rounds(admm):
                best = bound if best is None or bound.value > best.value else best
                gaps.append(max(goal.level - best.value, goal.slack))
                self.experience = visit = self._after(visit, bound, admm.iterate)
                if visit.used_up or self._is_slow(gaps):
                    break
        if best and gaps[-1] < (1 - _WORTH_A_CERTIFICATE) * (goal.level - goal.bound):
            loss = min(_ROUNDING_LOSS * (goal.level - goal.bound), _MOST_ROUNDING_LOSS * gaps[-1])
            yield certificate_for(program, best, loss)

    def _rounds(self, admm: ADMM) -> Iterator[Bound]:
        """Each round's bound, while there is time left to check it."""
        for _ in range(_MOST_ROUNDS_AT_ONCE):
            start = time.monotonic()
            bound = admm.round(self._budget)
            if not math.isfinite(bound.value):
                raise np.linalg.LinAlgError("the bound is not finite")
            yield bound
            if self._budget.remaining < 2 * (time.monotonic() - start):
                return

    def _after(self, visit: Visit, bound: Bound, iterate: Iterate) -> Visit:
        """The visit with one more round. It is used up if it can add little to the best bound."""
        bounds = (*visit.bounds, max((bound.value, *visit.bounds[-1:])))
        # If the error falls as 1 / rounds, as much is left as the later half of them has gained.
        room = max(bound.room, bounds[-1] - bounds[(len(bounds) - 1) // 2])
        gap = self._goal.level - bounds[-1]
        known = min(gap, self._goal.level - self._goal.bound)
        little_left = known - (gap - room) < _CONVERGED * known and room < gap / 2
        used_up = (little_left and len(bounds) >= _LEAST_ROUNDS) or len(bounds) >= _MOST_ROUNDS
        return Visit(visit.potentials, visit.size, iterate, bounds, gap - room, used_up)

    def _is_slow(self, gaps: list[float]) -> bool:
        """Whether the bound is a new best, and now rises slowly."""
        new_best = gaps[-1] < (1 - _NEW_BEST) * (self._goal.level - self._goal.bound)
        return new_best and len(gaps) > 2 and gaps[-1] > (1 - _SLOW) * gaps[-3]


def certificate_for(program: Program, bound: Bound, loss: float) -> Certificate:
    """Round so coarsely that the squares and the tables each lose about `loss` eV per site."""
    sites = program.model.lattice.size
    dual = bound.dual.astype(float) * sites  # a certificate's energies are per cell
    forms, rows = program.moments.forms(dual[program.spans[0]])
    tables = [t.energies(dual[s]) for t, s in zip(program.tables, program.spans[1:], strict=True)]

    # Rounding errors add up like a random walk within one orbit, and the checker then adds their
    # sizes over the orbits. This estimates that sum, in units of the last digit.
    sizes = largest_values(program.moments.variables[rows])
    lengths = np.linalg.norm(forms, axis=0)
    walk = math.sqrt(len(program.moments.keys) / len(forms))
    form_error = _FORM_ERROR * (lengths @ sizes) * sizes.mean() * walk
    form_exponent = min(_bits(form_error, loss * sites), _FORM_BITS - _bits(lengths.max(), 1.0))
    rounded, table_exponent = _rounded_tables(program, tables, loss * sites)

    joint = Joint(
        operations=program.model.operations,
        factors=program.moments.variables[:-1],
        rows=rows,
        forms=np.rint(np.ldexp(forms, form_exponent)).astype(np.int32),
        form_exponent=form_exponent,
        tables=tuple((t.blocks, e) for t, e in zip(program.tables, rounded, strict=True)),
        table_exponent=table_exponent,
        radices=tuple(t.radices for t in program.tables),
    )
    return Certificate(tuple(bound.potentials.tolist()), bound.value, joint=joint)


def _rounded_tables(
    program: Program, tables: list[np.ndarray], loss: float
) -> tuple[list[np.ndarray], int]:
    """Integer energies whose coefficients are short, and their exponent.

    The checker counts each orbit's total at its worst, and most totals are 0. So it is the running
    sum along an orbit that is rounded, which keeps those. What remains is noise in each table's
    minimum. A monomial with larger values is rounded more finely, by its `size_bits`.
    """
    pairs = list(zip(program.tables, tables, strict=True))
    bits = np.concatenate([np.tile(size_bits(t.radices), len(e)) for t, e in pairs])
    exact = np.concatenate([coefficients_from(e, t.radices).ravel() for t, e in pairs])
    keys = np.concatenate([t.monomial_keys.ravel() for t in program.tables])
    order = np.argsort(keys, kind="stable")
    first = np.append(True, np.diff(keys[order]) != 0)
    scaled, starts = np.ldexp(exact, bits)[order], np.flatnonzero(first)
    totals = np.abs(np.add.reduceat(scaled, starts))

    noise = _TABLE_NOISE * sum(len(e) * math.sqrt(e.shape[1]) for e in tables)
    step = loss / noise
    step = loss / (noise + _TOTAL_ERROR * np.minimum(totals / step, 0.25).sum())
    largest = max(table.sum(axis=1).max() * table.shape[1] for table in tables)
    finest = int(bits.max())
    exponent = min(_bits(1.0, step) + finest, _TABLE_BITS - _bits(largest, 1.0))

    running = np.cumsum(np.ldexp(scaled, exponent - finest))
    running -= np.append(0, running)[starts][first.cumsum() - 1]
    whole = np.rint(running).astype(np.int64)
    integers = np.empty_like(whole)
    integers[order] = whole - np.where(first, 0, np.roll(whole, 1))
    parts = np.split(integers << finest - bits, np.cumsum([e.size for e in tables])[:-1])
    shaped = zip(pairs, parts, strict=True)
    return [energies_from(part.reshape(e.shape), t.radices) for (t, e), part in shaped], exponent


def _bits(size: float, unit: float) -> int:
    """The binary digits that it takes to count to `size` in steps of `unit`."""
    return math.frexp(size / unit)[1]
