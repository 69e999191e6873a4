"""A result as points and planes in the space of composition and energy.

A composition x is the fractions of `Lattice.names`, and a plane (b, *mu) is the energy b + mu.x.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from ..building.model import Model
from ..model.composition import CompositionSpace
from ..model.ordering import Ordering
from ..model.polytope import Cone, Point, highest
from ..model.question import Question
from ..proof.certificate import Certificate
from ..proof.check import Checked
from ..proof.verdict import Gap, judge_end_members
from .state import State


@dataclass(frozen=True, eq=False)
class Geometry:
    """What follows from a `Certified`'s fields of the same names, each built on first use."""

    model: Model
    question: Question
    state_orderings: Sequence[Ordering]
    end_members: Sequence[Ordering]
    uncapped_states: Sequence[Ordering]
    certificates: Sequence[Certificate]

    @cached_property
    def space(self) -> CompositionSpace:
        """The compositions that the question allows."""
        return self.question.space(self.model.lattice)

    @cached_property
    def points(self) -> list[Point]:
        """Each state's conserved composition."""
        return list(map(self.conserved, self.state_orderings))

    @cached_property
    def coordinates(self) -> list[Point]:
        """Each state's `on_axes`."""
        return list(map(self.space.on_axes, self.points))

    @cached_property
    def energies(self) -> list[Fraction]:
        """Each state's exact energy."""
        return list(map(self.model.energy_of, self.state_orderings))

    @cached_property
    def cone(self) -> Cone:
        """The `lower_hull` of the states."""
        return self.space.hull(zip(self.points, self.energies, strict=True))

    @cached_property
    def end_gap(self) -> Gap:
        """How far too high an end member can be, by the bounds that `verify` confirms."""
        bounds = [Checked(c, Fraction(c.bound)) for c in self.certificates if not c.supercell]
        try:
            return judge_end_members(self.model, self.question, self.end_members, bounds)
        except ValueError:  # an edited file, which `verify` rejects
            return Gap(math.inf, False)

    def conserved(self, ordering: Ordering) -> Point:
        """An ordering's composition, with the species of one element merged if they are."""
        return self.space.conserved(ordering.fractions(self.model.lattice))

    def amounts(self, ordering: Ordering) -> dict[str, Fraction]:
        """The same by the name of each species or element."""
        x = self.conserved(ordering)
        return {name: x[n] for n, name in self.space.names.items()}

    def reference(self, x: np.ndarray) -> np.ndarray:
        """The end members' energy at rows of fractions, from which formation energies count."""
        return highest(self._reference_planes, x)

    def height(self, x: np.ndarray) -> np.ndarray:
        """The energy of the best mixture of the states at rows of fractions."""
        return highest(self._planes, x)

    def lower_bound(self, x: np.ndarray) -> np.ndarray:
        """The certified lower bound at the conserved amounts of rows of fractions, or -inf."""
        return highest(self.bound_planes, x)

    @cached_property
    def bound_planes(self) -> np.ndarray:
        """The certificates as planes over the conserved amounts."""
        rows = [(c.bound, *c.chemical_potentials) for c in self.certificates if not c.supercell]
        planes = np.reshape(rows, (-1, len(self.model.lattice.names) + 1))
        if not self.space.merged or not rows:
            return planes
        # The search's own differ from such a plane by a multiple of the equations, which is 0 at
        # every corner. Any other is lowered until it is nowhere above the certificate.
        corners, merging = np.array(list(self.space.corners), dtype=float), self.space.merging
        heights = planes[:, 0] + corners @ planes[:, 1:].T
        slopes = merging @ np.linalg.lstsq(corners @ merging, heights)[0]
        return np.column_stack([(heights - corners @ slopes).min(axis=0), slopes.T])

    def formation_energy(self, ordering: Ordering, energy: float) -> float | None:
        """An ordering's energy less the `reference`, or None if there are no end members."""
        x = np.array(ordering.fractions(self.model.lattice), dtype=float)
        return energy - float(self.reference(x)) if self.end_members else None

    def above_hull(self, ordering: Ordering, energy: float) -> float:
        """How far an ordering is above the best mixture known, with what `max_sites` hides."""
        planes = self._uncapped_planes if self.uncapped_states else self._planes
        x = np.array(ordering.fractions(self.model.lattice), dtype=float)
        return round(energy - float(highest(planes, x)), 12) + 0.0

    def state(self, ordering: Ordering) -> State:
        """Any ordering as a state, which is not proven."""
        energy = float(self.model.energy_of(ordering))
        x = np.array(ordering.fractions(self.model.lattice), dtype=float)
        gap = max(energy - float(self.lower_bound(x)), 0.0)
        facts = self.formation_energy(ordering, energy), self.above_hull(ordering, energy)
        return State(self.model, ordering, energy, gap, False, *facts)

    def above_uncapped(self, ordering: Ordering, energy: float) -> float:
        """How far an ordering is above the hull that `max_sites` hides, or 0."""
        return max(self.above_hull(ordering, energy), 0.0) if self.uncapped_states else 0.0

    @cached_property
    def _planes(self) -> np.ndarray:
        return self.cone.approximate_points()

    @cached_property
    def _reference_planes(self) -> np.ndarray:
        return self._planes_under(self.end_members)

    @cached_property
    def _uncapped_planes(self) -> np.ndarray:
        return self._planes_under(self.uncapped_states)

    def _planes_under(self, orderings: Sequence[Ordering]) -> np.ndarray:
        """The planes whose maximum at x is the energy of the best mixture of the orderings."""
        lattice = self.model.lattice
        points = [(o.fractions(lattice), self.model.energy_of(o)) for o in orderings]
        planes = self.space.hull(points).approximate_points()
        return planes if points else planes[:0]
