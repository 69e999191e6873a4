"""The two hulls of a search: of the orderings found so far, and of the checked planes."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, reduce
from itertools import compress
from operator import or_

import numpy as np

from ...model.composition import CompositionSpace
from ...model.correlations import displaces
from ...model.ordering import Ordering
from ...model.polytope import Envelope, Point, Ray, highest, hull_row
from ...model.question import on_facet
from ...proof.check import Checked

RANK_TOLERANCE = 1e-9
"""A singular value of rows of fractions that is below this counts as zero."""

_FLAT = 20  # times the noise: a range of chemical potentials that counts as having no width

# Covered points and planes slow the exact geometry, so it is rebuilt once there are this many.
_STALE_FACTOR = 1.5
_EXTRA_POINTS = 10
_EXTRA_PLANES = 8


@dataclass(frozen=True, eq=False)
class Known:
    """An ordering, its composition and its energy per active site."""

    ordering: Ordering
    x: Point
    energy: float

    @property
    def sites(self) -> int:
        """The number of active sites in its cell."""
        return len(self.ordering.occupation)

    @cached_property
    def fractions(self) -> np.ndarray:
        """`x` in floating point."""
        return np.array(self.x, dtype=float)

    def beats(self, other: Known, noise: float) -> bool:
        """Whether it `displaces` the other."""
        return displaces(self.energy - other.energy, self.sites - other.sites, noise)


def lowest_of(
    space: CompositionSpace, points: Iterable[Known], noise: float = 0.0
) -> dict[Point, Known]:
    """The best of the points at each conserved composition."""
    best: dict[Point, Known] = {}
    for known in points:
        x = space.conserved(known.x)
        if x not in best or known.beats(best[x], noise):
            best[x] = known
    return best


class KnownHull:
    """A lower hull that grows one point at a time.

    Parameters
    ----------
    noise
        A point less deep than this is not a vertex.
    most_seconds
        The time that building the hull may take. The checker builds it again at the end, and
        in many dimensions that could outlast any time limit.

    Attributes
    ----------
    points
        One for each row of `cone`. Some are no longer `vertices`.
    planes
        Rows (b, *mu), one for each facet.
    seconds
        The time that building it takes.
    """

    def __init__(
        self, space: CompositionSpace, corners: list[Known], noise: float, most_seconds: float
    ) -> None:
        self.space = space
        self.noise = noise
        self._most_seconds = most_seconds
        self._ends = set(space.ends)
        # How every fraction changes with each of the independent ones.
        corners = list(lowest_of(space, corners).values())
        spans = np.array([k.fractions - corners[0].fractions for k in corners]) @ space.merging
        self._slopes = np.linalg.lstsq(spans[:, space.axes], spans)[0]
        self._rebuild(corners)

    @property
    def vertices(self) -> list[Known]:
        """The points that the hull cannot do without."""
        return [self.points[n] for n in self._vertices]

    def members(self) -> list[tuple[Known, ...]]:
        """The vertices on each facet."""
        vertices = {n: self.points[n] for n in self._vertices}
        return [
            tuple([vertices[n] for n in on if n in vertices]) for on in self._points_on_facets()
        ]

    def facets_through(self, points: Iterable[int]) -> list[int]:
        """The facets that hold all of these indices of `points`."""
        wanted = set(points)
        return [n for n, on in enumerate(self._points_on_facets()) if wanted.issubset(on)]

    def _points_on_facets(self) -> list[list[int]]:
        return [on_facet(tight) for ray, tight in self.cone.rays.items() if ray[0]]

    def potentials(self) -> np.ndarray:
        """The chemical potentials of each facet, with 0 for the species that are not axes."""
        return self.planes[:, 1:] @ self._slopes.T @ self.space.merging.T[list(self.space.axes)]

    def height(self, x: np.ndarray) -> np.ndarray:
        """The hull's energy at rows of fractions."""
        return highest(self.planes, x)

    def extend(self, fresh: Sequence[Known], limited: bool = True) -> bool:
        """Add those that lie below the hull. Returns False if its time is `limited` and ran out."""
        by_composition = lowest_of(self.space, fresh, self.noise)
        for n, old in enumerate(self.points if fresh else ()):
            new = by_composition.get(self.space.conserved(old.x))
            if new and abs(new.energy - old.energy) <= self.noise and new.sites < old.sites:
                self.points[n] = new
        fresh = list(by_composition.values())
        count = len(self.points)
        complete = not fresh or self._add_deepest_first(fresh, limited)
        if len(self.points) > count:
            self._find_vertices()
            # Only the vertices that share a facet with a new point have lost some of their range.
            rays = (ray for n in range(count, len(self.points)) for ray in self.cone.rays_on(n + 1))
            changed = {self.points[n] for n in self._points_on(rays)}
            while flat := self._flat_vertices(changed):
                self._rebuild([self.points[n] for n in self._vertices if n not in flat])
            if len(self.points) > _STALE_FACTOR * len(self._vertices) + _EXTRA_POINTS:
                self._rebuild(self.vertices)
        return complete

    def _add_deepest_first(self, fresh: Sequence[Known], limited: bool) -> bool:
        """The deepest point hides most others, so that few ever reach the exact geometry."""
        x = np.array([known.fractions for known in fresh])
        energies = np.array([known.energy for known in fresh])
        waiting = np.arange(len(fresh))
        while (depths := self.height(x[waiting]) - energies[waiting]).max(initial=0) > self.noise:
            if limited and self.seconds > self._most_seconds:
                return False
            deepest = waiting[depths.argmax()]
            waiting = waiting[(depths > self.noise) & (waiting != deepest)]
            self._add([fresh[deepest]])
        return True

    def _rebuild(self, points: list[Known]) -> None:
        self.points: list[Known] = []
        self.cone = self.space.hull()
        self.seconds = 0.0
        self._add(points)
        self._find_vertices()

    def _add(self, points: list[Known]) -> None:
        start = time.thread_time()
        for known in points:
            self.points.append(known)
            self.cone.add(hull_row(known.x, Fraction(known.energy)))
        self.planes = self.cone.approximate_points()
        self.seconds += time.thread_time() - start

    def _find_vertices(self) -> None:
        self._vertices = [n for n in range(len(self.points)) if self.cone.is_vertex(n + 1)]

    def _points_on(self, rays: Iterable[Ray]) -> list[int]:
        return on_facet(reduce(or_, (self.cone.rays[ray] for ray in rays), 0))

    def _flat_vertices(self, among: set[Known]) -> set[int]:
        """Vertices, no two of them neighbours, that only rounding sets off from the rest.

        Such a state is stable in a range of chemical potentials of no width.
        """
        flat: set[int] = set()
        neighbours: set[int] = set()
        for n in sorted(self._vertices, key=lambda n: -self.points[n].sites):
            known = self.points[n]
            if known not in among or n in neighbours or self.space.conserved(known.x) in self._ends:
                continue
            facets = [ray for ray in self.cone.rays_on(n + 1) if ray[0]]
            walls = [ray[2:] for ray in self.cone.rays_on(n + 1) if not ray[0]]
            slopes = self.cone.approximate_points(n + 1)[:, 1:] @ self._slopes.T
            if self._least_width(slopes, walls) < _FLAT * self.noise:
                flat.add(n)
                neighbours.update(self._points_on(facets))
        return flat

    def _least_width(self, slopes: np.ndarray, walls: list[tuple[int, ...]]) -> float:
        """The width of a vertex's range of potentials, whose corners are its facets' slopes.

        The range has no end across a wall that the vertex lies on, so those directions are left
        out.
        """
        across = np.eye(len(self._slopes))
        if walls:
            _, sizes, directions = np.linalg.svd(np.array(walls, float) @ self._slopes.T)
            across = directions[np.count_nonzero(sizes > RANK_TOLERANCE) :]
        widths = np.linalg.svd((slopes - slopes[0]) @ across.T, compute_uv=False)
        return float(widths.min(initial=np.inf))


class CertifiedHull:
    """The certified lower hull, in floating point for the scheduler's decisions.

    Like `KnownHull`, it stops growing once building it takes more than `most_seconds`.

    Attributes
    ----------
    bounds
        Those that are the highest somewhere.
    saturated
        Whether a higher plane was turned away for lack of time.
    seconds
        The time that building it takes.
    """

    def __init__(self, space: CompositionSpace, most_seconds: float) -> None:
        self.bounds: list[Checked] = []
        self.saturated = False
        self.seconds = 0.0
        self._most_seconds = most_seconds
        self._walls = space.walls
        self._envelope = Envelope(self._walls)
        self._added: list[Checked] = []
        self._corners = np.zeros((0, len(self._walls[0])))  # rows (energy, *x)
        self._least: dict[bytes, tuple[float, list[float]]] = {}  # by potentials, with the corner

    def add(self, bound: Checked, limited: bool = True) -> None:
        """Raise the hull to one more plane, and forget those that it covers.

        Unless it is `limited`, the plane is taken in however long that takes.
        """
        if len(self._corners):
            row = np.array([-1, *bound.plane[1:]], dtype=float)
            level = -float(bound.plane[0])
            if (self._corners @ row).max() <= level:
                return
            if limited and self.seconds > self._most_seconds:
                self.saturated = True
                return
            # A minimum stands for as long as its corner does.
            stands = np.reshape([x for _, x in self._least.values()], (-1, len(row))) @ row <= level
            self._least = dict(compress(self._least.items(), stands))
        start = time.thread_time()
        self._envelope.add(bound.plane)
        self._added.append(bound)
        self._corners = self._envelope.approximate_corners()
        self.bounds = [self._added[n] for n in self._envelope.touching()]
        if len(self._added) > _STALE_FACTOR * len(self.bounds) + _EXTRA_PLANES:
            self._added = list(self.bounds)
            self.seconds = 0.0
            start = time.thread_time()
            self._envelope = Envelope(self._walls, (old.plane for old in self.bounds))
        self.seconds += time.thread_time() - start

    def least(self, potentials: np.ndarray) -> float:
        """The least E - mu.x that is not ruled out."""
        return self._minimum(potentials)[0] if len(self._corners) else -math.inf

    def lowest_at(self, potentials: np.ndarray) -> np.ndarray:
        """The fractions at which E - mu.x can be `least`, once there is a plane."""
        return np.array(self._minimum(potentials)[1][1:])

    def _minimum(self, potentials: np.ndarray) -> tuple[float, list[float]]:
        if (key := potentials.tobytes()) not in self._least:
            values = self._corners @ np.append(1, -potentials)
            self._least[key] = float(values.min()), self._corners[values.argmin()].tolist()
        return self._least[key]

    def height(self, x: np.ndarray) -> np.ndarray:
        """The least energy that is not ruled out, at rows of fractions."""
        rows = [(float(b.bound), *b.certificate.chemical_potentials) for b in self.bounds]
        return highest(np.reshape(rows, (-1, x.shape[1] + 1)), x)
