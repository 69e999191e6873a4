"""One block: its placements of clusters, and its minimum."""

from __future__ import annotations

import math

import numpy as np

from ...budget import Budget
from ...minimize.branch import MOST_SITES, Branch, TooHard
from ...minimize.polynomial import Polynomial, first_variables, sum_terms
from ...minimize.scan import Scan
from ...minimize.tabu import tabu_search
from ...model.basis import mean_squares
from ...model.hamiltonian import Hamiltonian
from ...model.ordering import Ordering
from ...proof import certificate
from ..orbits import images, keys_of_terms, move_variables, placements, stabiliser, variables_of

_MOST_SCAN_BITS = 38  # up to symmetry; the checker would take too long over more
_TABU_SWEEPS = 2  # moves for each site; the starts are low already
_TABU_KEPT = 6  # configurations from each start
_SLOW_SCAN_SECONDS = 0.2  # beyond this, branch and bound is worth sizing up
_MOST_MANY_BODY = 0.25  # share of the weights; branch and bound bounds only the pairs well
_BRANCH_ROUNDING = 2**-40  # of the span: more than the error of its floating-point squares


class TooLarge(Exception):
    """A block has more weights than the master problem takes, or its minimum is out of reach."""


class WorkingBlock:
    """A finite set of sites whose weights are being sought. Rounded, it is a `certificate.Block`.

    Placements that the block's own symmetry relates form a *group* and share one weight. The
    weight of a group is the total over its placements.

    Attributes
    ----------
    permutations, moves
        The block's symmetry, acting on its sites and on its variables.
    codes
        A random number for each variable. Their sums serve as hashes of terms.
    group
        The group of each placement, which is a term of `polynomial`.
    names, keys, counts, mean_squares
        For each group: its hash, its orbit, its number of placements, and the mean square of one.
    """

    def __init__(self, model: Hamiltonian, sites: np.ndarray) -> None:
        self.model = model
        self.sites = sites
        self.radices = model.lattice.radices[sites[:, 3]]
        self.variables = variables_of(sites, model.lattice.radices)
        self.permutations, self.operations = stabiliser(sites, model.operations)
        self.moves = move_variables(self.permutations, self.radices)
        self.codes = np.random.default_rng(0).integers(2**63, size=len(self.variables))
        self.codes[-1] = 0  # the constant 1, which pads short terms

    def place(self, monomials: np.ndarray) -> None:
        """Hold every translate of the monomials, which must be whole orbits, that fits."""
        which, found = placements(monomials, self.sites)
        one = len(self.variables) - 1
        terms = first_variables(self.radices)[found] + monomials[which, :, 4] - 1
        terms = np.sort(np.where(found < 0, one, terms), axis=1)
        largest_order = (terms < one).sum(axis=1).max(initial=0)
        self._set_terms(terms[:, : max(1, largest_order)])

    def keep(self, groups: np.ndarray) -> None:
        """Forget the placements outside a mask of groups."""
        self._set_terms(self.polynomial.terms[groups[self.group]])

    def _set_terms(self, terms: np.ndarray) -> None:
        self.names, first, self.group, self.counts = np.unique(
            self.group_names(terms), return_index=True, return_inverse=True, return_counts=True
        )
        self.polynomial = Polynomial(
            self.radices, np.ascontiguousarray(terms), np.zeros(len(terms))
        )
        self.representatives = terms[first]
        self.keys = keys_of_terms(terms[first], self.variables, self.model.operations)
        self.mean_squares = mean_squares(self.variables[terms[first]], self.model.lattice.radices)
        self._scan: Scan | None = None

    def group_names(self, terms: np.ndarray) -> np.ndarray:
        """A hash of each term that it shares with its images under the block's symmetry."""
        names = self.codes[terms].sum(axis=1)
        for move in self.moves[1:]:
            names = np.minimum(names, self.codes[move][terms].sum(axis=1))
        return names

    @property
    def scan(self) -> Scan:
        """The exact minimiser."""
        if self._scan is None:
            self._scan = Scan(self.polynomial, self.permutations)
        return self._scan

    @property
    def scan_seconds(self) -> float:
        """About how many seconds `scan` takes, or infinity if it is out of reach."""
        reduced_bits = self.polynomial.bits - math.log2(len(self.permutations))
        return self.scan.cost if reduced_bits <= _MOST_SCAN_BITS else math.inf

    def spread(self, weights: np.ndarray) -> np.ndarray:
        """The weights of the groups as those of single placements."""
        return (weights / self.counts)[self.group]

    def features(self, configurations: np.ndarray) -> np.ndarray:
        """The mean value of each group (rows) in each configuration (columns)."""
        shares = 1 / self.counts[self.group]
        values = self.polynomial.values(configurations)
        return sum_terms(self.polynomial.terms, shares, self.group, len(self.counts), values)

    def canonical(self, configurations: np.ndarray) -> np.ndarray:
        """A hash of each configuration that it shares with its images."""
        codes = self.codes[: len(self.sites)]
        return (codes[self.permutations] @ configurations.T.astype(np.int64)).min(axis=0)

    def views(self, ordering: Ordering) -> np.ndarray:
        """What the block sees of an ordering, in every position and orientation."""
        turned = images(self.sites, self.operations)
        return ordering.translates(turned).reshape(-1, len(self.sites)).astype(np.int8)

    def search(
        self, weights: np.ndarray, starts: np.ndarray, seed: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Low configurations and their energies, by tabu search."""
        polynomial = self.polynomial.with_weights(self.spread(weights))
        return tabu_search(
            polynomial, starts, _TABU_SWEEPS * len(self.sites), seed, keep=_TABU_KEPT
        )

    def minimise(
        self,
        weights: np.ndarray,
        exponent: int,
        known: np.ndarray,
        count: int,
        exact_seconds: float,
        budget: Budget,
    ) -> tuple[certificate.Block, np.ndarray]:
        """The block with its weights rounded and its exact minimum, and any lower configurations.

        `known` are low configurations, and up to `count` lower ones are returned. Raises
        `TooLarge` if that would take more than `exact_seconds`.
        """
        # The checker sums each term over the block's symmetry, and the block over its images.
        copies = len(self.permutations) * len(self.operations)
        integers = np.rint(np.ldexp(weights / copies, exponent))
        spread = (integers * (len(self.permutations) // self.counts))[self.group]
        polynomial = self.polynomial.with_weights(spread)
        lowest = polynomial(known).min()

        branch, seconds = self._faster_than_scan(polynomial, lowest)
        if not seconds < exact_seconds:
            raise TooLarge
        if branch is None:
            energies, found = self.scan.lowest(spread, count, lowest, budget)
            minimum = energies.min(initial=lowest)
        else:
            try:
                energies, found = branch.lowest(count, lowest, budget)
            except TooHard:
                raise TooLarge from None
            # Its squares are rounded, so a near tie may have been taken for the minimum.
            minimum = energies.min(initial=lowest) - math.ceil(_BRANCH_ROUNDING * polynomial.span())
        return self._rounded(integers, int(minimum), branch), found

    def _faster_than_scan(
        self, polynomial: Polynomial, lowest: float
    ) -> tuple[Branch | None, float]:
        """Branch and bound if it beats the scan, and the seconds that the faster one takes."""
        seconds = self.scan_seconds
        if seconds <= _SLOW_SCAN_SECONDS or self.radices.max() > 2 or len(self.sites) > MOST_SITES:
            return None, seconds
        many_body = (polynomial.terms < polynomial.one).sum(axis=1) > 2
        if np.abs(polynomial.weights[many_body]).sum() >= _MOST_MANY_BODY * polynomial.span():
            return None, seconds
        branch = Branch(polynomial, self.permutations)
        branch_seconds = branch.cost(lowest)
        return (branch, branch_seconds) if branch_seconds < seconds else (None, seconds)

    def _rounded(
        self, integers: np.ndarray, minimum: int, branch: Branch | None
    ) -> certificate.Block:
        """The block for the checker, with its sites in the order that suited the minimiser."""
        minimiser = branch or self.scan
        order = minimiser.order
        terms = np.zeros((len(integers), len(order) + 1), dtype=np.int64)
        rows = np.arange(len(terms))[:, None]
        columns = self.polynomial.site_of[self.representatives]
        terms[rows, columns] = self.polynomial.function_of[self.representatives]
        used = integers != 0
        return certificate.Block(
            sites=self.sites[order],
            terms=terms[used][:, order],
            weights=integers[used].astype(np.int64),
            permutations=np.argsort(order)[self.permutations[:, order]],
            minimum=minimum,
            operations=self.operations,
            prefix=len(minimiser.prefix),
            triangle=None if branch is None else np.rint(branch.triangle).astype(np.int64),
        )
