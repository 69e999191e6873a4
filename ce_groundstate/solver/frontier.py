"""The upper bound as the solver sees it: the best orderings so far, and what is left to prove."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ..lower.relaxation import Goal
from ..model.composition import CompositionSpace
from ..model.hamiltonian import Hamiltonian
from ..model.ordering import Ordering
from ..model.polytope import Envelope, Point, dot, hull_row, lower_hull
from ..model.question import Question, best_mixture, on_facet
from ..upper.seeds import corner_orderings

_MOST_FACETS = 1500  # exact geometry on more than this would outlast any time limit


@dataclass(frozen=True)
class Known:
    """An ordering, its composition and its energy per active site."""

    ordering: Ordering
    x: Point
    energy: float


@dataclass(frozen=True, eq=False)
class Facet:
    """A plane E = level + potentials . x through some known orderings, to be proven.

    Attributes
    ----------
    equations
        Rows of coefficients by species along which the potentials are free to change.
    fields
        Chemical potentials at which a lower ordering would be a ground state.
    """

    states: tuple[Ordering, ...]
    potentials: np.ndarray
    level: float
    equations: np.ndarray
    fields: np.ndarray

    def goal(self, tolerance: float) -> Goal:
        """The facet as a goal for the lower bound, with room left for the checker's charges."""
        return Goal(self.potentials, self.equations, self.level, self.states, tolerance / 2)


class Frontier:
    """The lowest known ordering at each composition, and their hull.

    Attributes
    ----------
    barred
        The same for orderings that break an equation or exceed `max_sites`. They are never
        reported, but no lower bound can rise above them.
    """

    def __init__(self, model: Hamiltonian, question: Question, max_sites: int | None) -> None:
        self.model, self.question, self.max_sites = model, question, max_sites
        self.space = CompositionSpace(model.lattice, question.constraints)
        self.windowed = self.space.equations != self.space.constraints
        self.needs_hull = question.potentials is None or self.windowed
        self.best: dict[Point, Known] = {}
        self.barred: dict[Point, Known] = {}
        self.vertices: list[Known] = []
        self.facets: list[Facet] = []
        self.reported: list[Ordering] = []
        """The orderings that answer the question."""
        # Below this, a difference of energies is rounding.
        size = np.abs(model.coefficients).sum() / model.lattice.size
        self.noise = max(min(1e-10 * model.scale, question.tolerance / 50), 1e-14 * size, 1e-300)

        names = len(model.lattice.names)
        self._mu = np.array(question.potentials or [0.0] * names)
        self._cone = lower_hull(names)
        self._planes = np.zeros((0, names + 1))
        corners = np.array(list(self.space.corners), dtype=float)
        spans = corners - corners[0]
        self._slopes = np.linalg.lstsq(spans[:, self.space.axes], spans)[0]
        for ordering in corner_orderings(model, self.space):
            x = ordering.fractions(model.lattice)
            self.best[x] = Known(ordering, x, float(model.energy_of(ordering)))
        self._rebuild(list(self.best.values()))
        self._describe()

    @property
    def end_members(self) -> list[Ordering]:
        """The best ordering at each extreme composition."""
        return [self.best[x].ordering for x in self.space.corners]

    def offer(self, candidates: Iterable[tuple[float, Ordering]]) -> bool:
        """Take in orderings with their energies. Returns whether the answer changed."""
        fresh = []
        for energy, ordering in candidates:
            x = ordering.fractions(self.model.lattice)
            table = self.best if self.space.allows(x) else self.barred
            if x in table and energy > table[x].energy + self.noise:
                continue
            ordering = ordering.primitive()
            if self.max_sites and len(ordering.occupation) > self.max_sites:
                table = self.barred
            old = table.get(x)
            smaller = old and len(ordering.occupation) < len(old.ordering.occupation)
            if old is None or energy < old.energy + (self.noise if smaller else -self.noise):
                table[x] = Known(ordering, x, energy)
                fresh += [table[x]] * (table is self.best)
        fresh = [known for known in fresh if self.best[known.x] is known]
        before = list(self.vertices)
        if not self.needs_hull:
            self._rebuild([*(self.best[k.x] for k in before), *fresh])
        else:
            self._extend(fresh)
        if self.vertices == before:
            return False
        self._describe()
        return True

    def height(self, x: np.ndarray) -> np.ndarray:
        """The hull's energy at rows of fractions."""
        return (self._planes[:, 0] + x @ self._planes[:, 1:].T).max(axis=1)

    def _tilted(self, known: Known) -> float:
        return known.energy - float(self._mu @ np.array(known.x, dtype=float))

    def _rebuild(self, vertices: list[Known]) -> None:
        if not self.needs_hull:
            lowest = min(map(self._tilted, vertices)) + self.noise
            ties = (known for known in vertices if self._tilted(known) <= lowest)
            self.vertices = [min(ties, key=lambda known: len(known.ordering.occupation))]
            return
        self.vertices = vertices
        self._cone = lower_hull(len(self._mu), ((k.x, Fraction(k.energy)) for k in vertices))
        self._read_planes()

    def _read_planes(self) -> None:
        rays = [ray for ray in self._cone.rays if ray[0]]
        self._planes = np.array([[value / ray[0] for value in ray[1:]] for ray in rays])

    def _extend(self, fresh: list[Known]) -> None:
        """Add the deepest candidates first, so that few others ever reach the exact geometry."""
        count = len(self.vertices)
        x = np.array([known.x for known in fresh], dtype=float).reshape(-1, len(self._mu))
        energies = np.array([known.energy for known in fresh])
        while len(fresh) and len(self._planes) < _MOST_FACETS:
            depths = self.height(x) - energies
            if depths.max() <= self.noise:
                break
            known, energies[depths.argmax()] = fresh[depths.argmax()], np.inf
            self.vertices = [*self.vertices, known]
            self._cone.add(hull_row(known.x, Fraction(known.energy)))
            self._read_planes()
        current = [k for n, k in enumerate(self.vertices) if self._cone.is_vertex(n + 1)]
        current = list({k.x: self.best[k.x] for k in current}.values())
        if current != self.vertices:
            self._rebuild(current)
        while len(self.vertices) != count and (flat := self._flat_vertices()):
            self._rebuild([k for n, k in enumerate(self.vertices) if n not in flat])

    def _flat_vertices(self) -> set[int]:
        """Vertices, no two of them neighbours, that only rounding sets off from the rest.

        Such a state is stable in a range of chemical potentials of no width.
        """
        axes = len(self.space.axes)
        rays = list(self._cone.rays.items())
        slopes = (
            np.array([[v / (ray[0] or 1) for v in ray[2:]] for ray, _ in rays]) @ self._slopes.T
        )
        finite = np.array([ray[0] > 0 for ray, _ in rays])
        flat, spared = set(), 0
        sizes = [len(known.ordering.occupation) for known in self.vertices]
        for n in sorted(range(len(sizes)), key=lambda n: -sizes[n]):
            mine = np.array([bool(tight >> n + 1 & 1) for _, tight in rays])
            if self.vertices[n].x in self.space.corners or spared >> n + 1 & 1:
                continue
            around, open_ends = slopes[mine & finite], slopes[mine & ~finite]
            across = np.linalg.svd(np.vstack([open_ends, np.zeros((1, axes))]))[2]
            across = across[np.linalg.matrix_rank(open_ends) if len(open_ends) else 0 :]
            spread = (around - around[:1]) @ across.T
            if len(around) <= len(across) or (
                len(across) and np.linalg.svd(spread, compute_uv=False)[-1] < 20 * self.noise
            ):
                flat.add(n)
                for _, tight in (rays[m] for m in np.flatnonzero(mine & finite)):
                    spared |= tight
        return flat

    def _describe(self) -> None:
        """Work out `facets` and `reported` from the vertices."""
        equations = self._rows(self.space.equations)
        if not self.needs_hull:
            (known,) = self.vertices
            self.reported = [known.ordering]
            self.facets = [
                Facet((known.ordering,), self._mu, self._tilted(known), equations, self._mu[None])
            ]
            return
        planes = self._cone.points()
        fields = np.zeros((len(planes), len(self._mu)))
        fields[:, self.space.axes] = self._planes[:, 1:] @ self._slopes.T
        members = [on_facet(tight, len(self.vertices)) for tight in planes.values()]
        if self.question.potentials is not None:
            self._describe_mixture(fields, members)
            return
        wanted = range(len(planes))
        if self.windowed:
            corners = list(Envelope(self.space.walls, planes).corners().values())
            inside = [{c for c, bits in enumerate(corners) if bits >> n & 1} for n in wanted]
            wanted = [
                n
                for n in wanted
                if not any(inside[n] < other for other in inside) and inside[n] not in inside[:n]
            ]
        self.facets = [
            self._facet(members[n], fields[n], equations, fields[n : n + 1]) for n in wanted
        ]
        self.reported = list(
            dict.fromkeys(state for facet in self.facets for state in facet.states)
        )

    def _describe_mixture(self, fields: np.ndarray, members: list[list[int]]) -> None:
        """One facet through the best mixture, free to turn in every way that keeps it there."""
        points = [known.x for known in self.vertices]
        amounts = best_mixture(self.question, self.space.walls, self._cone, points)
        overall = [
            sum(share * points[n][i] for n, share in amounts.items()) for i in range(len(self._mu))
        ]
        binding = [w for c in self.space.constraints for w in c.walls if not dot(w, (1, *overall))]
        rows = np.array([[b + value for value in mu] for b, *mu in binding], dtype=float)
        rows = _row_space(rows.reshape(-1, len(self._mu)))
        phases = np.array([points[n] for n in amounts], dtype=float)
        left = np.array([self._tilted(self.vertices[n]) for n in amounts])
        level = left @ np.array(list(amounts.values()), dtype=float)
        values = phases @ rows.T
        potentials = self._mu + np.linalg.lstsq(values, left - level, rcond=1e-10)[0] @ rows
        fixed = _row_space(values)
        equations = _row_space(rows - fixed.T @ fixed @ rows)
        touching = [n for n, on in enumerate(members) if set(amounts) <= set(on)]
        self.facets = [self._facet(list(amounts), potentials, equations, fields[touching])]
        self.reported = list(self.facets[0].states)

    def _facet(
        self, members: list[int], potentials: np.ndarray, equations: np.ndarray, fields: np.ndarray
    ) -> Facet:
        on = sorted((self.vertices[n] for n in members), key=lambda known: known.x)
        level = min(k.energy - float(potentials @ np.array(k.x, dtype=float)) for k in on)
        return Facet(tuple(k.ordering for k in on), potentials, level, equations, fields)

    def _rows(self, constraints: Iterable) -> np.ndarray:
        rows = [[value - c.low for value in c.coefficients] for c in constraints]
        return _row_space(np.array(rows, dtype=float).reshape(-1, len(self._mu)))

    def floor(self, facet: Facet) -> Facet | None:
        """The facet lowered to the best mixture that includes barred orderings, if that is lower."""
        from scipy.optimize import linprog

        if not self.barred or self.model.ewald:
            return None
        known = [*self.best.values(), *self.barred.values()]
        x = np.array([k.x for k in known], dtype=float)
        excess = np.array([k.energy for k in known]) - x @ facet.potentials - facet.level
        rows = np.vstack([np.ones(len(x)), facet.equations @ x.T])
        answer = linprog(1e3 * excess, A_eq=rows, b_eq=np.eye(len(rows))[0])
        if not answer.success or excess @ answer.x > -self.question.tolerance:
            return None
        states = tuple(known[n].ordering for n in np.flatnonzero(answer.x > 1e-9))
        level = facet.level + float(excess @ answer.x)
        return Facet(states, facet.potentials, level, facet.equations, facet.fields)


def _row_space(rows: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the rows' span."""
    if not rows.size:
        return rows[:0]
    _, values, vectors = np.linalg.svd(rows, full_matrices=False)
    return vectors[values > 1e-9]
