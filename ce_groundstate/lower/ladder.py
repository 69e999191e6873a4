"""From small blocks to large ones, with new clusters before each step up.

On each rung the best-looking shapes race without new clusters and on tabu search alone. The
winner gets new clusters for as long as they pay, and only it is minimised exactly.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..budget import Budget
from ..model.hamiltonian import Hamiltonian
from ..proof.certificate import Certificate
from .block import TooLarge
from .orbits import images, orders
from .relaxation import Goal, Memory, Relaxation
from .shapes import Shape, shapes


@dataclass(frozen=True)
class Rung:
    """Limits on a block.

    Attributes
    ----------
    bits
        The range of log2 of its configurations: up to symmetry, unless it is wide.
    weights
        How many it may have with new clusters. A *wide* block, with 0, gets none: it is for
        models of mostly pairs, and branch and bound finds its minimum.
    patience
        The seconds that its exact minimum may take.
    """

    bits: tuple[float, float]
    weights: int
    racers: int
    spectral: float = 1.0
    patience: float = math.inf

    def fits(self, shape: Shape) -> bool:
        """Whether a shape belongs on this rung."""
        return self.bits[0] < (shape.effort if self.weights else shape.bits) <= self.bits[1]


RUNGS = (
    Rung((-math.inf, 7), 120, 1),
    Rung((7, 12), 150, 1),
    Rung((12, 17), 200, 2),
    Rung((17, 21.5), 350, 3),
    Rung((21.5, 25), 600, 4),
    Rung((33, 42), 0, 2, patience=2),
    Rung((25, 28), 900, 4, 1.5),
    Rung((42, 56), 0, 2, 1.5, patience=20),
    Rung((28, 31), 1300, 4, 1.5),
    Rung((56, 64), 0, 2, 1.5, patience=60),
    Rung((31, 33.5), 1800, 3, 2.0),
    Rung((33.5, 36), 2500, 3, 2.0),
)

_MOSTLY_PAIRS = 0.1  # the share of many-body terms up to which branch and bound has a chance
_WORTHWHILE = 0.08  # the share of the gap that a round of new clusters should close
_THIN_COVERAGE = 0.4  # a small block below this is not worth a try
_MOST_ROUNDS = 400


@dataclass(frozen=True, eq=False)
class Progress:
    """Where the climb stands for one goal.

    Attributes
    ----------
    racers
        Indices into `shapes` that are still to race on this rung, or None before the race.
    leader, shortfall
        The best relaxation on this rung, and how far its hope is below the goal.
    strikes
        Rounds of new clusters that did not pay.
    before
        The least shortfall of the rungs below.
    """

    rung: int = 0
    racers: tuple[int, ...] | None = None
    leader: Memory | None = None
    shortfall: float = math.inf
    strikes: int = 0
    before: float = math.inf

    @property
    def finished(self) -> bool:
        """Whether there is no larger block to try."""
        return self.rung >= len(RUNGS)

    def inherited(self) -> Progress:
        """A start for a similar goal: the same block and clusters, with no race."""
        if self.leader is None:
            return Progress(min(self.rung, len(RUNGS) - 1))
        return Progress(min(self.rung, len(RUNGS) - 1), (), self.leader, strikes=1)


@dataclass(frozen=True, eq=False)
class Tight:
    """A bound that new clusters no longer raise: tiles, and their sites in every orientation."""

    tiles: np.ndarray
    complete: bool
    shapes: np.ndarray


class Climb:
    """One stretch of the climb. `progress` is always a point from which it can go on.

    Parameters
    ----------
    bound
        The best certified bound for this goal so far.
    standings
        For shapes that have raced for other goals, their gap relative to the winner's.
    """

    def __init__(
        self,
        model: Hamiltonian,
        goal: Goal,
        progress: Progress,
        bound: float,
        standings: Mapping[int, float],
        budget: Budget,
    ) -> None:
        self.model, self.goal, self.progress, self.bound = model, goal, progress, bound
        self.standings, self.budget = standings, budget
        self.results: dict[int, float] = {}
        """The shortfall of each shape that raced in this stretch."""
        self._live: Relaxation | None = None
        self._certified_at = time.monotonic()

    def run(self, seconds: float) -> Iterator[Certificate | Tight]:
        """Climb for about this long, stopping only between relaxations, or until the goal is met."""
        end = time.monotonic() + seconds
        while not (self.progress.finished or self._met()):
            try:
                if self.progress.racers is None:
                    self._enter_rung()
                elif self.progress.racers:
                    yield from self._race()
                else:
                    yield from self._enrich()
            except (TooLarge, np.linalg.LinAlgError):
                self._live = None
                if not self.progress.racers:
                    self._next_rung()
            if time.monotonic() > end and not self.progress.racers:
                break
        if self._live is not None and not self._met():
            with suppress(TooLarge, np.linalg.LinAlgError):
                yield from self._certify(self._live)

    def _met(self) -> bool:
        return self.bound >= self.goal.level - self.goal.slack

    def _next_rung(self) -> None:
        self.progress = replace(self.progress, rung=self.progress.rung + 1, racers=None)
        self._live = None

    def _enter_rung(self) -> None:
        rung = self.progress.rung
        model, candidates = self.model, shapes(self.model)
        fitting = [n for n, shape in enumerate(candidates) if RUNGS[rung].fits(shape)]
        if not RUNGS[rung].weights:
            many_body = np.abs(model.coefficients[orders(model.factors) > 2]).sum()
            spins = model.lattice.radices.max() == 2
            fitting *= bool(spins and many_body <= _MOSTLY_PAIRS * model.scale * model.lattice.size)
        thin = rung < 3 and all(
            candidates[n].coverage < _THIN_COVERAGE * candidates[0].coverage for n in fitting
        )
        if not fitting or thin:
            self._next_rung()
            return
        # Each race brings in shapes that have not raced yet, until the winners are known.
        count = RUNGS[rung].racers
        field = fitting[: 2 * count]
        known = sorted((n for n in field if n in self.standings), key=self.standings.__getitem__)
        fresh = [n for n in field if n not in self.standings]
        racers = [*known[:2], *fresh][:count] if fresh else known[: 1 + count // 2]
        self.progress = Progress(
            rung, tuple(racers), before=min(self.progress.shortfall, self.progress.before)
        )

    def _race(self) -> Iterator[Certificate]:
        progress = self.progress
        assert progress.racers
        racer, rest = progress.racers[0], progress.racers[1:]
        self.progress = replace(progress, racers=rest)
        memory = Memory(shapes(self.model)[racer].sites, RUNGS[progress.rung].spectral)
        self.results[racer] = math.inf
        relaxation = Relaxation(self.model, self.goal, memory, seed=racer)
        yield from self._settle(relaxation, 0.3, self.goal.level - progress.shortfall)
        self.results[racer] = shortfall = max(self.goal.level - relaxation.hope, 0.0)
        if shortfall < progress.shortfall or self._met():
            self._remember(relaxation, 0)
            self._live = relaxation
        if self._met():
            self.progress = replace(self.progress, racers=())

    def _enrich(self) -> Iterator[Certificate | Tight]:
        progress, level = self.progress, self.goal.level
        if progress.leader is None:
            self._next_rung()
            return
        if self._live is None:
            self._live = Relaxation(self.model, self.goal, progress.leader, seed=progress.strikes)
            yield from self._settle(self._live, 0.3)
            if progress.shortfall == math.inf:
                self._remember(self._live, progress.strikes)
                return
        relaxation, before = self._live, level - self._live.hope
        most = RUNGS[progress.rung].weights
        violated = most and not self._met() and relaxation.enrich(most, self.budget)
        if violated:
            yield from self._settle(relaxation, 0.3)
        gain = 1 - (level - relaxation.hope) / max(before, self.goal.slack)
        strikes = (gain < _WORTHWHILE) + (gain < _WORTHWHILE / 4)
        self._remember(relaxation, progress.strikes + strikes)
        if self._met():
            return
        if violated and self.progress.strikes < 2:
            if time.monotonic() - self._certified_at > 2 + 20 * relaxation.blocks[0].scan_cost:
                yield from self._certify(relaxation)
            return
        # A gap that neither clusters nor a larger block reduce points to a missing ordering.
        stuck = gain < _WORTHWHILE / 4 and self.progress.shortfall > 0.8 * progress.before
        yield from self._settle(relaxation, 0.01 if stuck else 0.1)
        yield from self._certify(relaxation)
        excess = 0.03 * (level - relaxation.value)
        if stuck and not self._met() and (tiles := relaxation.tiles(excess, self.budget)):
            block = relaxation.blocks[0]
            yield Tight(*tiles, images(block.sites, block.operations))
        if not self._met():
            self._next_rung()

    def _remember(self, relaxation: Relaxation, strikes: int) -> None:
        shortfall = max(self.goal.level - relaxation.hope, 0.0)
        memory = relaxation.memory()
        self.progress = replace(self.progress, leader=memory, shortfall=shortfall, strikes=strikes)

    def _settle(
        self, relaxation: Relaxation, precision: float, to_beat: float = -math.inf
    ) -> Iterator[Certificate]:
        """Run a relaxation until it meets the goal, stalls, or has no hope of a bound `to_beat`."""
        for _ in range(0 if self._met() else _MOST_ROUNDS):
            status = relaxation.step(self.budget, precision)
            if status == "reached":
                certificate = relaxation.certify(self.budget, RUNGS[self.progress.rung].patience)
                if certificate.bound >= self.goal.level - self.goal.slack:
                    yield from self._offer(certificate)
                    return
            elif status == "stalled" or (status == "settled" and relaxation.hope < to_beat):
                return

    def _certify(self, relaxation: Relaxation) -> Iterator[Certificate]:
        """Certify a stalled relaxation, if that would be a clear gain."""
        level = self.goal.level
        for attempt in range(3):
            if self._met() or level - relaxation.value > 0.97 * (level - self.bound):
                return
            expected = relaxation.value
            certificate = relaxation.certify(self.budget, RUNGS[self.progress.rung].patience)
            if attempt == 2 or level - certificate.bound < 1.1 * (level - expected):
                yield from self._offer(certificate)
                return
            yield from self._settle(relaxation, 0.2)  # tabu search had missed something

    def _offer(self, certificate: Certificate) -> Iterator[Certificate]:
        if certificate.bound > self.bound:
            self.bound = certificate.bound
            yield certificate
        self._certified_at = time.monotonic()
