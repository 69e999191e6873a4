"""The lowest single orderings at a given composition, where the ground state may be a mixture."""

from __future__ import annotations

import math
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from itertools import takewhile

import numpy as np

from ...budget import Budget, OutOfTime
from ...minimize.tabu import tabu_search
from ...model.correlations import rounding_noise
from ...model.equivalence import canonical, representative
from ...model.hamiltonian import Hamiltonian
from ...model.lattice import Matrix, as_matrix
from ...model.ordering import Ordering, cell_count
from ...model.polytope import Point
from ...model.question import Question
from ...upper.enumeration import Shortlist, TooMany, orderings_below
from ...upper.fold import fold
from ...upper.search import equation_tallies, tilted
from ...upper.supercells import supercells
from ..runtime.session import Session
from .answers import has_one_ordering

_USUAL_SITES = 20  # the largest cell by default, unless the composition needs more
_MOST_SITES = 200  # tabu search at a fixed composition finds little in larger cells
_EXACT_BITS = 20  # cells up to here are enumerated; a few larger ones get tabu search
_MOST_CELLS = 1500  # supercells visited, after which tabu search begins no larger size
_WALKS = 4  # of tabu search in a cell, each from a random start
_SWEEPS = 15  # moves for each site in one walk


class SingleOrderings:
    """The `count` lowest distinct orderings that answer the question, from `known` ones on.

    Attributes
    ----------
    complete_up_to
        No cell with up to this many active sites holds another ordering below the last.
    """

    def __init__(
        self,
        model: Hamiltonian,
        question: Question,
        max_sites: int | None,
        count: int,
        known: Iterable[Ordering],
    ) -> None:
        self._model = model
        self._question = question
        self._max_sites = max_sites
        self._count = count
        self._equations = [c for c in question.constraints if c.low == c.high]
        self._shortlist = self._empty_list()
        self._generator = np.random.default_rng(0)
        self._sizes = [1] if has_one_ordering(model.lattice, question) else self._usual_sizes()
        self._visited = 0  # of the supercells of the first of the sizes
        self._visited_before = 0
        self._exact = True
        self.complete_up_to = 0
        self.take(known)

    @property
    def orderings(self) -> list[Ordering]:
        """Those found so far, lowest first."""
        return [ordering for _, ordering in self._shortlist.rows]

    @property
    def finished(self) -> bool:
        """Whether more time would change nothing."""
        return not self._sizes

    def take(self, others: Iterable[Ordering]) -> None:
        """Consider orderings from elsewhere."""
        rows = []
        for ordering in [*self.orderings, *others]:
            zero = self._zero(ordering.fractions(self._model.lattice))
            sites = len(ordering.occupation)
            if math.isfinite(zero) and sites <= (self._max_sites or sites):
                rows.append((float(self._model.energy_of(ordering)) - zero, sites, ordering))
        # A new list, since a search that ran out of time may still be writing to the old one.
        shortlist = self._empty_list()
        self._offer(shortlist, ((e, o) for e, _, o in sorted(rows, key=lambda row: row[:2])))
        self._shortlist = shortlist

    def _empty_list(self) -> Shortlist[Ordering]:
        return Shortlist(self._count, rounding_noise([self._model]), lambda o: len(o.occupation))

    def _offer(self, shortlist: Shortlist, rows: Iterable[tuple[float, Ordering]]) -> None:
        """Orderings in order of energy. Where layers do not interact, one stacking is listed."""
        model = self._model
        below = takewhile(lambda row: row[0] < shortlist.ceiling(), rows)
        images = ((energy, representative(model, ordering)) for energy, ordering in below)
        alike = model.crystal_operations is model.operations
        shortlist.offer((e, o if alike else canonical(model, o), o) for e, o in images)

    def search(self, session: Session, budget: Budget) -> None:
        """Go on through the cells that can have the composition, the smallest first."""
        with suppress(OutOfTime):
            session.attend("listing single orderings", partial(self._search, budget))

    def _search(self, budget: Budget) -> None:
        lattice, shortlist = self._model.lattice, self._shortlist
        while self._sizes:
            cells = self._sizes[0]
            self._exact &= bool(cells * np.log2(lattice.radices).sum() <= _EXACT_BITS)
            if not self._exact and self._visited_before > _MOST_CELLS:
                self._sizes = []
                return
            for supercell in map(as_matrix, supercells(self._model, cells)[self._visited :]):
                budget.check()
                self._visit(supercell, shortlist, budget)
                budget.check()  # what is found too late may be on a list that has been replaced
                self._visited += 1
            if self._exact:
                self.complete_up_to = cells * lattice.size
            self._visited_before += self._visited
            self._sizes, self._visited = self._sizes[1:], 0

    def _visit(self, supercell: Matrix, shortlist: Shortlist, budget: Budget) -> None:
        model = self._model
        if self._exact:
            try:
                below = orderings_below(model, supercell, self._zero, shortlist.ceiling(), budget)
                return self._offer(shortlist, below)
            except TooMany:
                self._exact = False
        potentials = np.array(self._question.potentials)
        polynomial = tilted(model.lattice, fold(model, supercell), potentials)
        _, found = tabu_search(
            polynomial,
            polynomial.random(_WALKS, self._generator),
            _SWEEPS * polynomial.size,
            int(self._generator.integers(2**31)),
            keep=self._count,
            tallies=equation_tallies(model.lattice, self._equations, cell_count(supercell)),
        )
        energies = polynomial(found) / polynomial.size
        rows = ((energies[n], Ordering(supercell, found[n])) for n in np.argsort(energies))
        allowed = (r for r in rows if math.isfinite(self._zero(r[1].fractions(model.lattice))))
        self._offer(shortlist, allowed)

    def _zero(self, x: Point) -> float:
        """mu.x, or -inf at a composition that the question does not allow."""
        allowed = all(constraint.holds(x) for constraint in self._question.constraints)
        return float(self._question.tilt(x)) if allowed else -math.inf

    def _usual_sizes(self) -> list[int]:
        """The numbers of cells to search."""
        sites = self._model.lattice.size
        step = self._question.fewest_cells(self._model.lattice)
        most = min(self._max_sites or max(_USUAL_SITES, 2 * step * sites), _MOST_SITES)
        return list(range(step, most // sites + 1, step))
