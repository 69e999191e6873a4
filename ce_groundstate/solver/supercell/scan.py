"""Proving the lowest ordering of a small supercell by trying them all: the paper's Eq. 3."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from ...budget import Budget, OutOfTime
from ...lower.certifying import CLAIM_MARGIN, checked_bound, exponent_for
from ...minimize.maxsat import maxsat_minimum
from ...minimize.scan import Scan
from ...model.equivalence import cell_permutations
from ...model.ordering import cell_count, sites_of
from ...proof.certificate import Block, Certificate
from ...proof.check import Checked
from ...proof.exact import MOST_BITS
from ...upper.search import SYMMETRY_FROM_BITS, maxsat_by_composition
from .best import BestOrderings

_MOST_SYMMETRY = 96  # the checker sums the Hamiltonian over the permutations it is given
_MOST_LEAVES = 2**26  # more would take too much memory to list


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
