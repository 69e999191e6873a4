"""The two ways to prove a supercell: branch and bound, and a scan (the paper's Eq. 3).

Branch and bound is the checker's own. The search claims that its list is right, and the checker
either agrees or hands back the orderings that were missing.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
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

# A tree grows exponentially with the share of the gap that it closes. So each share gets a part of
# the time, and if a small one fails, the rest is not wasted on the whole.
_STEPS = ((0.25, 1 / 16), (0.5, 1 / 4), (1.0, 1.0))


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


class Branching:
    """The relaxation of a supercell, and the certificates that it has led to.

    Attributes
    ----------
    bound
        The best so far.
    hopeless
        Whether the last try closed not even a small part of the gap.
    """

    def __init__(self, best: BestOrderings) -> None:
        self._best = best
        self._relaxation = CellRelaxation(best.energy, equations_among(best.tallies))
        self._history: list[float] = []
        # Cuts raise the root, but count only once all their sites are fixed, and slow every node.
        self._hints: dict[bool, _Hints] = {}
        self.bound: Checked | None = None
        self._reached = -np.inf
        self.hopeless = False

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
        if hints and hints.root > self._reached + self._best.question.tolerance:
            self._certify(hints, 0.0, budget, math.inf)

    def branch(self, budget: Budget, gradually: bool, seconds: float = math.inf) -> bool:
        """Try to close the list's gap, or else a part of it. Say if the whole tree was searched."""
        self.hopeless = True
        best = self._best
        seconds = min(seconds, budget.remaining) / max(len(self._hints), 1)
        for hints in self._hints.values():
            # In a large cell, setting up the tree takes long, and only a tiny gap can be closed.
            gap = best.found[-1][0] / best.size - hints.root
            if best.is_large and gap > best.question.tolerance:
                continue
            with suppress(OutOfTime):
                for share, part in _STEPS if gradually else _STEPS[-1:]:
                    if share == 1 or self._level(hints, share) > self._reached:
                        self._certify(hints, share, budget, part * seconds)
                        self.hopeless = False
                return True
        return False

    def _level(self, hints: _Hints, share: float) -> float:
        """So much of the way from the root to the last of the list."""
        return hints.root + share * (self._best.found[-1][0] / self._best.size - hints.root)

    def _certify(self, hints: _Hints, share: float, budget: Budget, seconds: float) -> None:
        """Prove that `_level`, if the tree can be searched in so many seconds."""
        best = self._best
        size = best.size
        margin = CLAIM_MARGIN * best.question.tolerance
        ceiling = hints.root + float(_MOST_ROOM * best.energy.unit) / size
        exhausted = False
        # The clock starts with the first node. Setting up may take longer than a small tree does,
        # and if that counted, a small share would fail each time, and the whole never be tried.
        clock = cache(partial(budget.part, seconds, budget.workers))

        def mapper(kernel: Callable[[Any], Any], calls: Sequence[Any]) -> Iterator[Any]:
            return clock().map(kernel, calls)

        while True:
            budget.check()
            # Within rounding, the list need not ascend.
            backwards = np.minimum.accumulate([energy for energy, _ in reversed(best.found)])
            energies = (backwards[::-1] / size - margin).tolist()
            level = self._level(hints, share) - margin if share < 1 else energies[-1]
            minima = [energy for energy in energies[:-1] if energy < level]
            # A short list must first be shown to hold every ordering there is.
            filling = share == 1 and len(energies) < best.count and not exhausted
            minima = [*energies, ceiling] if filling else [*minima, min(level, ceiling)]
            listed = np.array([row for _, row in best.found[: len(minima) - 1]], dtype=np.int8)
            tree = Tree(hints.order, hints.multipliers, listed.reshape(-1, size), tuple(minima))
            certificate = Certificate(best.potentials, 0.0, supercell=best.supercell, tree=tree)
            try:
                bound = as_proven(check(best.model, certificate, best.question, mapper))
            except LowerOrderings as lower:
                joined = best.offer(lower.occupations)
                clock().check()
                if joined:
                    continue
                if not filling:  # its own orderings refute it, by the checker's rounding
                    margin *= _WIDER_MARGIN
                exhausted = True
                continue
            if share == 1 or minima[-1] > self._reached:
                self.bound, self._reached = bound, minima[-1]
            return
