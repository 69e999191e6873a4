"""The hull of the computed energies, which is a study's answer."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from ..building.model import Model
from ..model.composition import wall_rows
from ..model.ordering import Ordering
from ..model.polytope import Envelope, Point, dot
from ..model.question import Question, on_facet
from ..proof.verdict import Gap, Verdict
from ..results.hull import Hull
from ..results.result import geometry_of
from ..results.state import State

_UNPROVEN = Gap(math.inf, False)
_OUTSIDE = 1e-9  # how far beyond a wall a composition must be, for it not to be rounding
_BULGE = Fraction(1, 2**26)  # eV. It keeps rounding from making vertices of points on a tie line.


@dataclass(frozen=True, eq=False, repr=False)
class _Lookup(Model):
    """Stands in for a fit, so that a hull's tables, plots and voltages show computed energies."""

    energies: Mapping[Ordering, float] = field(default_factory=dict)

    def energy_of(self, ordering: Ordering) -> Fraction:
        return Fraction(self.energies[ordering])


class ComputedHull:
    """The lower hull of some energies per active site, of which there is at least one.

    Attributes
    ----------
    hull
        It has no bounds, and its model knows only these orderings, so it must not be saved.
    """

    def __init__(self, host: Model, question: Question, energies: Mapping[Ordering, float]) -> None:
        self._host, self.space = host, question.space(host.lattice)
        self.energies = energies
        lowest: dict[Point, Ordering] = {}
        for ordering in sorted(energies, key=lambda o: (energies[o], len(o.occupation))):
            lowest.setdefault(self.space.conserved(ordering.fractions(host.lattice)), ordering)
        points = sorted(lowest, key=self.space.on_axes)
        cone = self.space.hull(
            (x, Fraction(energies[lowest[x]]) - _BULGE * dot(x, x)) for x in points
        )
        points = [x for n, x in enumerate(points) if cone.is_vertex(n + 1)]
        states = tuple(lowest[x] for x in points)
        self._cone = self.space.hull((x, Fraction(energies[lowest[x]])) for x in points)
        verdict = Verdict(
            _UNPROVEN,
            tuple(energies[ordering] for ordering in states),
            (_UNPROVEN,) * len(states),
            tuple(sorted((tuple(on_facet(on)), _UNPROVEN) for on in self._cone.points().values())),
        )
        ends = tuple(lowest[x] for x in self.space.extremes(points))
        self.hull = Hull(
            _Lookup(host.lattice, {}, 0.0, energies), question, states, (), verdict, ends
        )

    @cached_property
    def states(self) -> tuple[State, ...]:
        """The vertices, in order of composition."""
        return tuple(replace(s, model=self._host, scope="computed") for s in self.hull.states)

    @property
    def slopes(self) -> np.ndarray:
        """The chemical potentials of each facet."""
        return self._cone.approximate_points()[:, 1:]

    def height(self, x: np.ndarray) -> np.ndarray:
        """The energy of the best mixture at rows of fractions, or infinity if there is none."""
        walls = wall_rows(self._host.lattice, self._cone.walls())
        outside = (x @ walls.T > _OUTSIDE * abs(walls).max(axis=1, initial=0)).any(axis=1)
        return np.where(outside, math.inf, geometry_of(self.hull).height(x))

    def depth_allowed_by(self, other: Hull) -> float:
        """How far below this hull the other's certificates let an ordering lie, inside its span."""
        bounds = [c for c in other.certificates if not c.supercell]
        planes = (tuple(map(Fraction, (c.bound, *c.chemical_potentials))) for c in bounds)
        # Between its corners the bound is flat and this hull convex, so a corner is the deepest.
        corners = Envelope([*self.space.walls, *self._cone.walls()], planes).corners()
        facets = list(self._cone.points())
        depths = (max(dot(f, (1, *x)) for f in facets) - bound for bound, *x in corners)
        return max(float(max(depths, default=math.inf)), 0.0)
