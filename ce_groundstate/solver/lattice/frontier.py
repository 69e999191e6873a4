"""The upper bound as the solver sees it: the lowest known ordering at each composition."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ...model.correlations import rounding_noise
from ...model.hamiltonian import Hamiltonian
from ...model.ordering import Ordering
from ...model.polytope import Point
from ...model.question import Question
from ...upper.search import Findings, corner_orderings
from .answers import KnownFacet, first_answer
from .finite_range import mixes_freely
from .hulls import Known, KnownHull, lowest_of

_AT_ONCE = 300  # candidates; of more than this, only those below the hull are looked at
_ZERO = 1e-9  # for a fraction, or the residual of an equation on the fractions
_MEV = 1e3  # the linear program's tolerances are absolute, and too coarse for energies in eV
_VALENCE_SECONDS = 0.3  # for a hull that answers only a side question


class Frontier:
    """The best orderings so far, and the answer that they give.

    Attributes
    ----------
    best
        The lowest known ordering at each composition.
    barred
        The same for orderings that break an equation or exceed `max_sites`. They are never
        reported, but no lower bound can rise above them.
    saturated
        Whether the hull had too many facets to take in a lower ordering.
    """

    def __init__(
        self, model: Hamiltonian, question: Question, max_sites: int | None, geometry_seconds: float
    ) -> None:
        self.model = model
        self.question = question
        self.max_sites = max_sites
        self.space = question.space(model.lattice)
        self.noise = rounding_noise([model], question.tolerance)
        self.saturated = False
        self.best: dict[Point, Known] = {}
        self.barred: dict[Point, Known] = {}
        for ordering in corner_orderings(model, self.space):
            x = ordering.fractions(model.lattice)
            self.best[x] = Known(ordering, x, float(model.energy_of(ordering)))
        corners = list(self.best.values())
        self._ends = lowest_of(self.space, corners, self.noise)
        self.answer = first_answer(question, self.space, corners, self.noise, geometry_seconds)

    @property
    def stacks(self) -> bool:
        """Whether stacks of layers that do not interact are searched.

        A stack is a mixture of its layers, so it lowers no hull. But unlike layers may together
        obey an equation, such as neutrality, that each of them breaks.
        """
        model = self.model
        return bool(self.space.equations and model.lattice.cell and model.dimension < 3)

    @property
    def orderings(self) -> list[Ordering]:
        """The best ordering at each composition."""
        return [known.ordering for known in self.best.values()]

    @property
    def end_members(self) -> list[Ordering]:
        """The best ordering at each extreme composition."""
        return [self._ends[x].ordering for x in self.space.ends]

    def valence_states(self) -> list[Ordering]:
        """The other orderings that are on the hull if no species are merged, as time allows."""
        if not self.space.merged:
            return []
        corners = [self.best[x] for x in self.space.corners]
        hull = KnownHull(replace(self.space, merged=()), corners, self.noise, _VALENCE_SECONDS)
        hull.extend(list(self.best.values()))
        return [k.ordering for k in hull.vertices if k.ordering not in self.answer.reported]

    def uncapped_states(self) -> list[Ordering]:
        """The hull of all known orderings, if one of them is too large for `max_sites`."""
        large = [known for known in self.barred.values() if self.space.allows(known.x)]
        if not large:
            return []
        corners = [self.best[x] for x in self.space.corners]
        hull = KnownHull(self.space, corners, self.noise, math.inf)
        hull.extend([*self.answer.vertices, *large])
        if not any(known in large for known in hull.vertices):
            return []
        return [known.ordering for known in hull.vertices]

    def is_lower(self, known: Known) -> bool:
        """Whether an ordering obeys the equations and lies below the answer."""
        height = float(self.answer.height(known.fractions[None])[0])
        return self.space.allows(known.x) and known.energy < height - self.noise

    def take(self, findings: Findings) -> None:
        """`offer` the findings of a search, which may be very many, the deepest first."""
        candidates = list(findings.best.values())
        counts = np.reshape(list(findings.best), (-1, len(self.model.lattice.names)))
        x = counts / counts.sum(axis=1, keepdims=True)
        energies = np.array([energy for energy, _ in candidates])
        allowed = (np.abs(x @ self.answer.equations.T) < _ZERO).all(axis=1)
        waiting = np.arange(len(candidates))
        while len(waiting):
            depths = self.answer.height(x[waiting]) - energies[waiting]
            order = np.lexsort((-depths, ~allowed[waiting]))
            now, later = order[:_AT_ONCE], order[_AT_ONCE:]
            self.offer(candidates[n] for n in waiting[now])
            if self.saturated:
                return
            matters = (depths > self.noise) & allowed[waiting]
            waiting = waiting[later[matters[later]]]

    def offer(self, candidates: Iterable[tuple[float, Ordering]], limited: bool = True) -> None:
        """Take in orderings with their energies per active site. See `KnownHull.extend`."""
        fresh = {}
        for energy, ordering in candidates:
            x = ordering.fractions(self.model.lattice)
            table = self.best if self.space.allows(x) else self.barred
            if x in table and energy > table[x].energy + self.noise:
                continue
            new = Known(ordering.primitive(), x, energy)
            if self.max_sites and new.sites > self.max_sites:
                table = self.barred
            if x not in table or new.beats(table[x], self.noise):
                table[x] = new
                if table is self.best:
                    fresh[x] = new
        at_ends = [new for new in fresh.values() if self.space.conserved(new.x) in self._ends]
        self._ends = lowest_of(self.space, [*self._ends.values(), *at_ends], self.noise)
        if not self.answer.take(list(fresh.values()), limited):
            self.saturated = True

    def barrier(self, facet: KnownFacet) -> KnownFacet | None:
        """The facet lowered to the best mixture with barred orderings, if that is lower.

        The amounts a >= 0 minimise a . (each ordering's height above the facet), where they sum
        to 1 and the mixture obeys the facet's equations.
        """
        if not self.barred or not mixes_freely(self.model):
            return None
        from scipy.optimize import linprog

        known = [*self.best.values(), *self.barred.values()]
        x = np.array([k.fractions for k in known])
        heights = np.array([k.energy for k in known]) - x @ facet.potentials - facet.level
        rows = np.vstack([np.ones(len(x)), facet.equations @ x.T])
        solution = linprog(_MEV * heights, A_eq=rows, b_eq=np.eye(len(rows))[0])
        if not solution.success or heights @ solution.x > -self.question.tolerance:
            return None
        states = tuple(known[n].ordering for n in np.flatnonzero(solution.x > _ZERO))
        return replace(facet, states=states, level=facet.level + float(heights @ solution.x))
