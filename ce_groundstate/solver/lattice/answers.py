"""The best answer so far, for each of the three kinds of question on the infinite lattice.

An answer is a set of known orderings, and the facets that must be proven for it to stand.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...model.composition import CompositionSpace, wall_rows
from ...model.lattice import Lattice
from ...model.ordering import Ordering
from ...model.polytope import Envelope, dot
from ...model.question import Question, best_mixture, claimed_facets, face_at
from .hulls import RANK_TOLERANCE, CertifiedHull, Known, KnownHull

_ROUNDING = 1e-13  # of a sum of fractions that should be zero


@dataclass(frozen=True, eq=False)
class KnownFacet:
    """A plane E = level + potentials . x through some known orderings, to be proven.

    Attributes
    ----------
    equations
        Rows of coefficients by species along which the potentials are free to change.
    trial_potentials
        Rows of chemical potentials at which a lower ordering would be a ground state.
    """

    states: tuple[Ordering, ...]
    potentials: np.ndarray
    level: float
    equations: np.ndarray
    trial_potentials: np.ndarray

    def height(self, x: np.ndarray) -> float:
        """The plane's energy at some fractions."""
        return self.level + float(self.potentials @ x)


class Answer(ABC):
    """What the known orderings say to a question.

    Attributes
    ----------
    vertices
        The known orderings that matter.
    facets
        What is to be proven. The list is replaced whenever it changes.
    reported
        The orderings that the result will list.
    equations
        An orthonormal basis of the rows whose product with every allowed x is zero.
    """

    def __init__(self, question: Question, space: CompositionSpace, noise: float) -> None:
        self._question = question
        self._space = space
        self._noise = noise
        self._mu = np.array(question.potentials or [0.0] * len(space.window[0]))
        self.equations = _row_space(space.equation_rows)
        self.vertices: list[Known] = []
        self.facets: list[KnownFacet] = []
        self.reported: list[Ordering] = []

    @abstractmethod
    def take(self, fresh: list[Known], limited: bool) -> bool:
        """Take in new orderings. Returns False if the geometry's `limited` time ran out."""

    @abstractmethod
    def height(self, x: np.ndarray) -> np.ndarray:
        """The energy below which an ordering with these rows of fractions changes the answer."""

    @property
    def seconds(self) -> float:
        """The time that building its geometry takes."""
        return 0.0

    def identity(self, facet: KnownFacet) -> Hashable:
        """What a facet has in common with any earlier one whose lower bound it carries on."""
        return facet.states

    def gap(self, facet: KnownFacet, certified: CertifiedHull) -> float:
        """How far below the facet an ordering can lie."""
        return facet.level - certified.least(self._mu)

    def bounds(self, certified: CertifiedHull, samples: np.ndarray) -> tuple[float, float]:
        """One upper and one lower bound for the history, given compositions to average over."""
        return self.facets[0].level, certified.least(self._mu)

    def exact_search_options(self) -> dict[str, Any]:
        """Keywords for `solve_cells` that spare it the orderings which cannot matter."""
        return {}

    def _tilted(self, known: Known) -> float:
        """E - mu.x"""
        return known.energy - float(self._mu @ known.fractions)


class LowestState(Answer):
    """At given chemical potentials, with no window on the composition: a single state."""

    def take(self, fresh: list[Known], limited: bool) -> bool:
        candidates = [*self.vertices, *fresh]
        lowest = min(map(self._tilted, candidates)) + self._noise
        ties = [known for known in candidates if self._tilted(known) <= lowest]
        best = min(ties, key=lambda known: known.sites)
        if [best] != self.vertices:
            self.vertices = [best]
            self.facets = [_facet_through([best], self._mu, self.equations, self._mu[None])]
            self.reported = [best.ordering]
        return True

    def height(self, x: np.ndarray) -> np.ndarray:
        return self.facets[0].level + x @ self._mu

    def identity(self, facet: KnownFacet) -> Hashable:
        """A lower state moves the level but not the slope, so there is only ever one facet."""
        return None

    def exact_search_options(self) -> dict[str, Any]:
        if self._space.equations:  # the lowest ordering of a cell might break one
            return {}
        return {"potentials": self._mu, "ceiling": self.facets[0].level}


class _FromHull(Answer):
    """An answer that is read off the convex hull of the known orderings."""

    def __init__(
        self, question: Question, space: CompositionSpace, noise: float, hull: KnownHull
    ) -> None:
        super().__init__(question, space, noise)
        self._hull = hull

    def take(self, fresh: list[Known], limited: bool) -> bool:
        complete = self._hull.extend(fresh, limited)
        if self._hull.vertices != self.vertices:
            self.vertices = self._hull.vertices
            self._read_hull()
        return complete

    def height(self, x: np.ndarray) -> np.ndarray:
        return self._hull.height(x)

    @property
    def seconds(self) -> float:
        return self._hull.seconds

    @abstractmethod
    def _read_hull(self) -> None:
        """Work out `facets` and `reported`."""


class WholeHull(_FromHull):
    """The ground states at every composition in the window."""

    _by_members: Mapping[tuple[Known, ...], KnownFacet] = {}  # a new state changes few of them

    def identity(self, facet: KnownFacet) -> Hashable:
        return facet

    def gap(self, facet: KnownFacet, certified: CertifiedHull) -> float:
        return facet.level - certified.least(facet.potentials)

    def bounds(self, certified: CertifiedHull, samples: np.ndarray) -> tuple[float, float]:
        return float(self.height(samples).mean()), float(certified.height(samples).mean())

    def _read_hull(self) -> None:
        hull = self._hull
        members = hull.members()
        potentials = hull.potentials()
        wanted = list(range(len(members)))
        needed = hull.vertices
        if _has_window(self._space):
            claimed = claimed_facets(self._space, hull.cone)
            wanted = [n for n, plane in enumerate(hull.cone.points()) if plane in claimed]
            corners = Envelope(self._space.walls, hull.cone.points()).corners().values()
            faces = {hull.points[n] for planes in corners for n in face_at(hull.cone, planes)}
            needed = [known for known in needed if known in faces]
        self._by_members = {
            members[n]: self._by_members.get(members[n])
            or _facet_through(members[n], potentials[n].copy(), self.equations, potentials[[n]])
            for n in wanted
        }
        self.facets = list(self._by_members.values())
        self.reported = [known.ordering for known in needed]


class BestMixture(_FromHull):
    """The minimum of E - mu.x within a window, such as one composition: a mixture of phases."""

    def _read_hull(self) -> None:
        """One facet through the best mixture, free to turn in every way that keeps it there.

        Each wall of the window that the mixture touches has a Lagrange multiplier, which adds to
        the chemical potentials. The phases must all have the same E - mu.x, which fixes some of
        the multipliers. The others are left to the lower bound, as the facet's equations.
        """
        hull = self._hull
        compositions = [known.x for known in hull.points]
        amounts = best_mixture(self._question, self._space, hull.cone, compositions)
        phases = [hull.points[n] for n in amounts]
        columns = zip(*(known.x for known in phases), strict=True)
        overall = [dot(amounts.values(), column) for column in columns]

        walls = [wall for constraint in self._space.constraints for wall in constraint.walls]
        touched = [wall for wall in walls if not dot(wall, (1, *overall))]
        rows = _row_space(wall_rows(self._space.lattice, touched))

        excess = np.array(list(map(self._tilted, phases)))
        excess -= excess @ np.array(list(amounts.values()), dtype=float)
        offsets = np.array([known.fractions for known in phases]) @ rows.T
        offsets[np.abs(offsets) < _ROUNDING] = 0
        multipliers = np.linalg.lstsq(offsets, excess, rcond=1e-10)[0]
        potentials = self._mu + multipliers @ rows
        fixed = _row_space(offsets)
        equations = _row_space(rows - fixed.T @ fixed @ rows)

        trials = hull.potentials()[hull.facets_through(amounts)]
        self.facets = [_facet_through(phases, potentials, equations, trials)]
        self.reported = list(self.facets[0].states)


def first_answer(
    question: Question,
    space: CompositionSpace,
    corners: list[Known],
    noise: float,
    geometry_seconds: float,
) -> Answer:
    """The kind of answer that the question calls for, from the end members alone."""
    answer: Answer
    if question.potentials is not None and not _has_window(space):
        answer = LowestState(question, space, noise)
    else:
        kind = WholeHull if question.potentials is None else BestMixture
        answer = kind(question, space, noise, KnownHull(space, corners, noise, geometry_seconds))
    answer.take(corners, limited=True)
    return answer


def has_one_ordering(lattice: Lattice, question: Question) -> bool:
    """Whether the question allows one composition, which fills each sublattice with one species."""
    window = CompositionSpace(lattice, question.constraints).window
    return len(window) == 1 and window[0] in CompositionSpace(lattice).corners


def _has_window(space: CompositionSpace) -> bool:
    """Whether some constraint is on the overall composition, and not on every state."""
    return space.equations != space.constraints


def _facet_through(
    points: Iterable[Known], potentials: np.ndarray, equations: np.ndarray, trials: np.ndarray
) -> KnownFacet:
    points = sorted(points, key=lambda known: known.fractions.tolist())
    level = min(known.energy - float(potentials @ known.fractions) for known in points)
    states = tuple(known.ordering for known in points)
    return KnownFacet(states, potentials, level, equations, trials)


def _row_space(rows: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the rows' span."""
    if not rows.size:
        return rows[:0]
    _, values, vectors = np.linalg.svd(rows, full_matrices=False)
    return vectors[values > RANK_TOLERANCE]
