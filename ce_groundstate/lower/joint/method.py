"""The joint relaxation, behind the interface of `lower.method`.

A hull may have hundreds of facets, and the solver always asks for the one with the largest gap. So
a stretch is short: it ends once its bound rises slowly. It begins at the smallest size that may
still help, from the blocks and the iterate of the nearest facet that has been worked on at that
size. With more than two species on a site, the blocks are revised every few rounds.
"""

from __future__ import annotations

import math
import time
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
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
from .choice import choose, pays_to_revise
from .moments import MomentMatrix
from .program import Block, Program, as_block

# All shares are of the gap.
_CONVERGED = 0.1  # a size is used up when no more than this can be gained at it
_NEW_BEST = 0.04  # once a stretch has gained this,
_SLOW = 0.16  # and under this in its last two rounds,
_AMPLE = 0.05  # or under this of the gap before it, other facets should have their turn
_SETTLED = 0.5  # while more iterations could gain this much, the blocks and the size stay
_WORTH_A_CERTIFICATE = 0.02  # a smaller gain would not pay for its check and its room
_ROUNDING_LOSS = 0.005  # given up to keep the integers short: of the gap before a stretch,
_MOST_ROUNDING_LOSS = 0.015  # but no more than this of the gap after it
_PROMISING = 0.9  # a size is tried unless none of the nearest facets got below this with it
_NEIGHBOURS = 5  # facets differ, and trying a size in vain costs a third of the next
_OUTCLASSED = 4.0  # if a size gets no nearer than this, larger ones will not catch up with blocks,
_TELLING_SIZE = 1  # provided that it is at least this one

_ROUNDS_PER_CHOICE = 3  # of blocks; the bound dips after each, and takes two to recover
_MOST_ROUNDS_AT_ONCE = 18
_LEAST_ROUNDS = 6  # before a size counts as used up; the first ones say little
_STIRRING = 2  # revising the blocks multiplies those, and the iterations' own error, by this
_MOST_ROUNDS = 80  # at one size on one facet, should the iterations not converge
_SMALLEST_GAP = 2e-5  # of the model's scale; single precision gives out there
_MOST_KEPT_BYTES = 4e8  # in all the iterates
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
    chosen, merits
        The blocks that were added to the size's own, and the merits of both kinds if they are
        to be revised.
    to_choose
        Whether it is time to choose blocks.
    bounds
        The best bound so far after each round.
    reachable
        About the gap that this size can reach.
    """

    potentials: np.ndarray
    size: int
    iterate: Iterate | None = None
    chosen: tuple[Block, ...] = ()
    merits: dict[Block, float] = field(default_factory=dict)
    to_choose: bool = True
    bounds: tuple[float, ...] = ()
    reachable: float = 0.0
    used_up: bool = False

    def at(self, potentials: np.ndarray) -> Visit:
        """A visit to another facet, which begins where this one stands."""
        return Visit(potentials, self.size, self.iterate, self.chosen, self.merits, to_choose=False)

    def enlarged(self, potentials: np.ndarray, size: int) -> Visit:
        """The first visit at a larger size, whose blocks grow from these if they have merits."""
        return Visit(potentials, size, self.iterate if self.merits else None, (), self.merits)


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
        nearest = Visit(goal.potentials, 0)
        for size in range(largest + 1):
            visits = [visit for visit in self.visits if visit.size == size]
            if not visits:
                return JointStart(nearest.enlarged(goal.potentials, size))
            visits.sort(key=lambda visit: _apart(visit, goal.potentials))
            nearest, neighbours = visits[0], visits[:_NEIGHBOURS]
            promising = any(visit.reachable < _PROMISING * gap for visit in neighbours)
            if _apart(nearest, goal.potentials) < _SAME_POTENTIALS:
                if not nearest.used_up:
                    return JointStart(nearest)
                if size >= _TELLING_SIZE and nearest.reachable > _OUTCLASSED * gap:
                    break
            elif promising or len(neighbours) < _NEIGHBOURS or size == largest:
                return JointStart(nearest.at(goal.potentials))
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
        while sum(v.iterate.nbytes for v in visits if v.iterate) > _MOST_KEPT_BYTES:
            del visits[0]
        return JointMethod(tuple(visits))

    def stretch(
        self, model: Hamiltonian, goal: Goal, start: JointStart, budget: Budget
    ) -> JointStretch:
        return JointStretch(model, goal, start, budget)

    def warm_up(self, chain: Hamiltonian) -> None:
        sites = np.array([(n, 0, 0, 0) for n in range(2)])
        moments = MomentMatrix(chain, sites, np.array([[0, 1]]))
        program = Program(chain, moments, [as_block(chain, sites)])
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
            yield from self._run(visit)
        except np.linalg.LinAlgError:  # the iterations have lost all precision
            self.start, self.experience = JointStart(finished=True), None

    def _run(self, visit: Visit) -> Iterator[Certificate]:
        goal = self._goal
        best, gaps = None, []
        with suppress(OutOfTime):  # what has been gained is still worth a certificate
            for program, bound in self._rounds(visit):
                if best is None or bound.value > best[1].value:
                    best = program, bound
                gaps.append(max(goal.level - best[1].value, goal.slack))
                if self._is_enough(gaps):
                    break
        if best and gaps[-1] < (1 - _WORTH_A_CERTIFICATE) * (goal.level - goal.bound):
            loss = min(_ROUNDING_LOSS * (goal.level - goal.bound), _MOST_ROUNDING_LOSS * gaps[-1])
            yield certificate_for(*best, loss)

    def _rounds(self, visit: Visit) -> Iterator[tuple[Program, Bound]]:
        """Each round's bound, while there is time left to check it."""
        goal, admm = self._goal, None
        revising = visit.size > 0 and pays_to_revise(self._model)  # the first size is to be quick
        for count in range(_MOST_ROUNDS_AT_ONCE):
            if count % _ROUNDS_PER_CHOICE == 0 and visit.to_choose:
                visit, admm = self._with_new_blocks(visit), None
            if admm is None:
                program = sizes.program(self._model, visit.size, visit.chosen)
                admm = ADMM(program, goal.potentials, goal.equations, visit.iterate)
            start = time.monotonic()
            bound = admm.round(self._budget)
            if not math.isfinite(bound.value):
                raise np.linalg.LinAlgError("the bound is not finite")
            iterate = admm.iterate()
            merits = program.merits(bound.dual, iterate.correlations) if revising else {}
            visit = self._after(replace(visit, iterate=iterate, merits=merits), bound)
            self.experience = visit
            yield program, bound
            if self._budget.remaining < 2 * (time.monotonic() - start):
                return

    def _with_new_blocks(self, visit: Visit) -> Visit:
        fixed = sizes.fixed_parts(self._model, visit.size)[1]
        seed = zlib.crc32(np.append(visit.potentials, visit.bounds).tobytes())
        chosen = choose(self._model, fixed, visit.merits, sizes.ROOM[visit.size], seed)
        return replace(visit, chosen=chosen)

    def _is_enough(self, gaps: list[float]) -> bool:
        """Whether the size is used up, or the bound is a new best and now rises slowly."""
        if len(gaps) % _ROUNDS_PER_CHOICE and self.experience.to_choose:
            return False  # new blocks have yet to show their worth
        before = self._goal.level - self._goal.bound
        new_best = gaps[-1] < (1 - _NEW_BEST) * before
        slow = len(gaps) > 2 and gaps[-3] - gaps[-1] < max(_SLOW * gaps[-3], _AMPLE * before)
        return self.experience.used_up or (new_best and slow)

    def _after(self, visit: Visit, bound: Bound) -> Visit:
        """The visit with one more round. It is used up if it can add little to the best bound."""
        bounds = (*visit.bounds, max((bound.value, *visit.bounds[-1:])))
        # If the error falls as 1 / rounds, as much is left as the later half of them has gained.
        stirred = _STIRRING if visit.merits else 1
        room = max(bound.room / stirred, bounds[-1] - bounds[(len(bounds) - 1) // 2])
        gap = self._goal.level - bounds[-1]
        known = min(gap, self._goal.level - self._goal.bound)
        settled = bound.room < _SETTLED * gap
        little_left = known - (gap - room) < _CONVERGED * known and settled
        used_up = (little_left and len(bounds) >= stirred * _LEAST_ROUNDS) or len(
            bounds
        ) >= _MOST_ROUNDS
        to_choose = settled and bool(visit.merits)
        return replace(
            visit, to_choose=to_choose, bounds=bounds, reachable=gap - room, used_up=used_up
        )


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
