"""The two ways to prove a supercell: branch and bound, and a scan (the paper's Eq. 3).

Branch and bound is the checker's own. The search claims that its list is right, and the checker
either agrees or hands back the orderings that were missing.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...budget import Budget, OutOfTime
from ...lower.cell import CellRelaxation, stiffest_first
from ...lower.certifying import CLAIM_MARGIN, as_proven, checked_bound, exponent_for
from ...minimize.maxsat import maxsat_minimum
from ...minimize.scan import Scan
from ...model.equivalence import cell_permutations
from ...model.ordering import cell_count, sites_of
from ...proof.certificate import Block, Certificate, Multipliers, Tree
from ...proof.check import Checked, check
from ...proof.exact import MOST_BITS
from ...proof.tree import LowerOrderings, equations_among
from ...upper.search import SYMMETRY_FROM_BITS, maxsat_by_composition
from .best import BestOrderings

_MOST_SYMMETRY = 96  # the checker sums the Hamiltonian over the permutations it is given
_MOST_LEAVES = 2**26  # more would take too much memory to list

_MOST_ROOM = 2**59  # above the root, in the checker's units; far above any low ordering
_ROUNDS_BEFORE_CUTS = 6  # by then the relaxation is cold, and shows which cuts are broken
_WIDER_MARGIN = 2
_PATIENCE = 6  # rounds of the relaxation that may together gain less than the next share
_USEFUL_GAIN = 0.01  # of the gap

# A tree grows exponentially with the level that it proves, so the level rises in rungs.
_FIRST_RUNG = 0.25  # of the lowest ordering's gap,
_FIRST_RUNG_OF_LIST = 1 / 64  # or of the last one's if that is more
_GROWTH = 4  # of the time from one rung to the next, at which their spacing aims
_NO_TIME = 0.005  # seconds; a shorter search says nothing of the growth
_LEADER_SHARE = 0.7  # of the time, for the kind of hints that has come further
_USEFUL_SHARE = 0.25  # of the gap


class CellScan:
    """A plan to scan a supercell.

    Attributes
    ----------
    seconds
        About how long `prove` takes on one core, or infinity if it cannot answer the question.
    """

    def __init__(self, best: BestOrderings) -> None:
        self._best = best
        self.seconds = math.inf
        bits = best.bits
        if best.count > 1 or bits > MOST_BITS + math.log2(_MOST_SYMMETRY):
            return
        permutations = None
        if bits >= SYMMETRY_FROM_BITS:
            every = cell_permutations(best.model, best.supercell)
            permutations = every[[np.array_equal(best.tallies[g], best.tallies) for g in every]]
        self._scan = scan = Scan(best.polynomial, permutations)
        reduced_bits = bits - math.log2(min(len(scan.group), _MOST_SYMMETRY))
        if reduced_bits <= MOST_BITS and scan.leaves <= _MOST_LEAVES:
            self.seconds = scan.cost

    def prove(self, engine: str, budget: Budget) -> list[Checked]:
        """Solve the cell exactly, if the budget allows, and have the checker confirm it.

        The checker goes first: tabu search has usually found the minimum already.
        """
        with suppress(OutOfTime):
            if engine == "maxsat":
                self._solve_by_maxsat(budget)
            with suppress(ValueError):
                return [self._certify(budget)]
            best = self._best
            # Configurations with the same label have the same tallies, so all or none are allowed.
            codes = np.random.default_rng(0).integers(2**62, size=best.tallies.shape[2])
            _, found = self._scan.by_label(best.polynomial.weights, best.tallies @ codes, budget)
            best.offer(found)
            with suppress(ValueError):
                return [self._certify(budget)]
        return []

    def _solve_by_maxsat(self, budget: Budget) -> None:
        best = self._best
        lattice, constraints = best.model.lattice, best.question.constraints
        if not constraints:
            best.offer(maxsat_minimum(best.polynomial, budget=budget)[None])
            return
        for found in maxsat_by_composition(lattice, best.polynomial, budget, constraints):
            best.offer(found[None])

    def _certify(self, budget: Budget) -> Checked:
        """Have the checker confirm the best ordering. Raises `ValueError` if it is not."""
        best = self._best
        polynomial = best.polynomial
        order = self._scan.order
        # The checker's own terms may be larger than the merged ones here, hence the headroom.
        own_terms = cell_count(best.supercell) * np.abs(best.model.coefficients).sum()
        exponent = exponent_for(own_terms + polynomial.span())
        claim = best.found[0][0] - CLAIM_MARGIN * best.question.tolerance * polynomial.size
        block = Block(
            sites=sites_of(best.supercell, best.model.lattice.size)[order],
            terms=np.zeros((0, polynomial.size), dtype=np.int64),
            weights=np.zeros(0, dtype=np.int64),
            permutations=np.argsort(order)[_subgroup(self._scan)[:, order]],
            minimum=math.floor(math.ldexp(claim, exponent)),
            operations=(),
            prefix=len(self._scan.prefix),
        )
        certificate = Certificate(
            best.potentials, 0.0, exponent, (block,), supercell=best.supercell
        )
        return checked_bound(best.model, certificate, budget, best.question)


def _subgroup(scan: Scan) -> np.ndarray:
    """The permutations that keep the scan's prefix together, or a subgroup if they are too many."""
    group = scan.permutations[np.isin(scan.permutations[:, scan.prefix], scan.prefix).all(axis=1)]
    for site in scan.order[::-1]:
        if len(group) <= _MOST_SYMMETRY:
            break
        group = group[group[:, site] == site]
    return group


@dataclass(frozen=True)
class _Hints:
    """What a tree is made from, and about its bound in eV per active site before any branching."""

    order: np.ndarray
    multipliers: Multipliers
    root: float


@dataclass
class _Ladder:
    """How far the trees of one kind of hints have come.

    Attributes
    ----------
    level, step
        The last that was proven, and the way from there to the next.
    seconds, credit
        What that search took, and the time that has been granted and not yet used.
    """

    level: float
    step: float
    seconds: float = _NO_TIME
    credit: float = 0.0

    def climbed(self, level: float, seconds: float) -> None:
        """Record a proven level, and choose the next step."""
        growth = math.log(max(seconds / self.seconds, 1.0), _GROWTH)
        self.step *= 1 / min(max(growth, 0.5), 2.0)
        self.level, self.seconds = level, max(seconds, _NO_TIME)


class _Clock:
    """A time limit for the nodes of a tree, and for nothing else.

    Setting up may take longer than a small tree does. If that counted, whether a tree is ever
    searched would depend on the speed of the machine.
    """

    def __init__(self, budget: Budget, seconds: float) -> None:
        self.budget = budget
        self.used = 0.0
        self._seconds = seconds

    def map(self, kernel: Callable[[Any], Any], calls: Sequence[Any]) -> Iterator[Any]:
        """`Budget.map`."""
        answers = self.budget.map(kernel, calls)
        for _ in calls:
            if self.used > self._seconds:
                raise OutOfTime
            start = time.monotonic()
            answer = next(answers)
            self.used += time.monotonic() - start
            yield answer


class Branching:
    """The relaxation of a supercell, and the certificates that it has led to.

    Attributes
    ----------
    bound
        The best so far.
    reached
        The level, in eV per active site, below which that leaves no ordering off the list.
    """

    def __init__(self, best: BestOrderings) -> None:
        self._best = best
        self._relaxation = CellRelaxation(best.energy, equations_among(best.tallies))
        self._history: list[float] = []
        # Cuts raise the root, but count only once all their sites are fixed, and slow every node.
        self._hints: dict[bool, _Hints] = {}
        self.bound: Checked | None = None
        self.reached = -np.inf
        self._ladders: dict[bool, _Ladder] = {}

    @property
    def hopeless(self) -> bool:
        """Whether branching has closed not even a small part of the gap."""
        return not any(
            ladder.level - hints.root >= _USEFUL_SHARE * (self._last - hints.root)
            for cuts, hints in self._hints.items()
            if (ladder := self._ladders.get(cuts))
        )

    @property
    def _last(self) -> float:
        return self._best.found[-1][0] / self._best.size

    @property
    def stalled(self) -> bool:
        """Whether the relaxation has stopped gaining."""
        if len(self._history) <= _ROUNDS_BEFORE_CUTS + _PATIENCE:
            return False
        size = self._best.size
        gap = self._best.found[0][0] - size * max(hints.root for hints in self._hints.values())
        least = max(_USEFUL_GAIN * gap, self._best.question.tolerance * size)
        return self._history[-1] - self._history[-1 - _PATIENCE] < least

    def relax(self, budget: Budget) -> None:
        """Raise the root: without cuts the first time, which is enough for most cells."""
        relaxation = self._relaxation
        cuts = len(self._history) >= _ROUNDS_BEFORE_CUTS
        before = relaxation.bound
        with suppress(OutOfTime):
            while not self.stalled and (cuts or len(self._history) < _ROUNDS_BEFORE_CUTS):
                relaxation.improve(budget, cuts)
                self._history.append(relaxation.bound)
        if relaxation.bound > before:
            best = self._best
            multipliers = relaxation.multipliers()
            order = stiffest_first(best.energy, best.tallies, multipliers)
            hints = _Hints(order, multipliers, relaxation.bound / best.size)
            self._hints[bool(len(multipliers.weights))] = hints

    def certify_root(self, budget: Budget) -> None:
        """Have the checker confirm the relaxation's bound, if that is the best so far."""
        hints = max(self._hints.values(), key=lambda hints: hints.root, default=None)
        if hints and hints.root > self.reached + self._best.question.tolerance:
            self._certify(hints, hints.root, _Clock(budget, math.inf))

    def finish(self, budget: Budget, seconds: float = math.inf) -> bool:
        """Try to close the list's gap at once. Say if that was done."""
        for hints in self._worth_a_tree().values():
            with suppress(OutOfTime):
                return self._certify(hints, math.inf, _Clock(budget, seconds))
        return False

    def climb(self, budget: Budget, seconds: float) -> bool:
        """Raise the proven level for about so long. Say if it has reached the end of the list."""
        best, worthy = self._best, self._worth_a_tree()
        for cuts, hints in worthy.items():
            lowest, last = best.found[0][0] / best.size - hints.root, self._last - hints.root
            step = max(_FIRST_RUNG * lowest, _FIRST_RUNG_OF_LIST * last, best.question.tolerance)
            self._ladders.setdefault(cuts, _Ladder(-math.inf, step))
        by_level = sorted(worthy, key=lambda cuts: -self._ladders[cuts].level)
        shares = (_LEADER_SHARE, 1 - _LEADER_SHARE) if by_level[1:] else (1.0,)
        for cuts, share in zip(by_level, shares, strict=False):
            hints, ladder = worthy[cuts], self._ladders[cuts]
            ladder.credit += share * seconds
            while ladder.credit > _GROWTH / 2 * ladder.seconds and budget.remaining:
                start = max(ladder.level, hints.root)
                level = start + ladder.step
                if level + ladder.step / 3 > self._last and len(best.found) == best.count:
                    level = math.inf  # what would be left is not worth a rung
                clock = _Clock(budget, ladder.credit + 2 * _GROWTH * ladder.seconds)
                try:
                    if self._certify(hints, level, clock):
                        return True
                    ladder.climbed(level, clock.used)
                except OutOfTime:
                    left = max(self._last - start, best.question.tolerance)
                    ladder.step = min(ladder.step, left) / 2
                ladder.credit -= max(clock.used, _NO_TIME)
        return False

    def _worth_a_tree(self) -> dict[bool, _Hints]:
        """In a large cell, setting up a tree takes long, and only a tiny gap can be closed."""
        widest = self._best.question.tolerance if self._best.is_large else math.inf
        return {cuts: h for cuts, h in self._hints.items() if self._last - h.root <= widest}

    def _certify(self, hints: _Hints, level: float, clock: _Clock) -> bool:
        """Prove that the list lacks nothing below a level. Say if that is all there is to prove."""
        best = self._best
        size = best.size
        margin = CLAIM_MARGIN * best.question.tolerance
        ceiling = hints.root + float(_MOST_ROOM * best.energy.unit) / size
        while True:
            clock.budget.check()
            # Within rounding, the list need not ascend.
            backwards = np.minimum.accumulate([energy for energy, _ in reversed(best.found)])
            energies = (backwards[::-1] / size - margin).tolist()
            # A short list must be shown to hold every ordering there is.
            end = min(energies[-1] if len(energies) == best.count else math.inf, ceiling)
            top = min(level - margin, end)
            minima = [*(energy for energy in energies[: best.count - 1] if energy < top), top]
            listed = np.array([row for _, row in best.found[: len(minima) - 1]], dtype=np.int8)
            tree = Tree(hints.order, hints.multipliers, listed.reshape(-1, size), tuple(minima))
            certificate = Certificate(best.potentials, 0.0, supercell=best.supercell, tree=tree)
            try:
                bound = as_proven(check(best.model, certificate, best.question, clock.map))
            except LowerOrderings as lower:
                if not best.offer(lower.occupations):  # the checker's rounding is the cause
                    margin *= _WIDER_MARGIN
                continue
            if top == end or top > self.reached:
                self.bound, self.reached = bound, top
            return top == end
