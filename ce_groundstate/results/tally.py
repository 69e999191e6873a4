"""Counting the fits in which an ordering is a ground state.

An ordering counts in a fit if it is a vertex of that fit's hull, or ties with one at the same
composition. One that is above a hull is certainly no ground state, since the hull is made of real
orderings. One that is on it may still be undercut within the gap. So an open gap can only have made
a probability too high, and by no more than the share of the fits in which the state is not proven.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..building.model import Model
from ..model.correlations import ModelStack
from ..model.ordering import Ordering
from ..model.polytope import Point
from ..pickling import through_fields
from .hull import Hull
from .result import geometry_of
from .state import State


@dataclass(frozen=True, repr=False)
class Candidate:
    """An ordering as all the fits see it.

    Attributes
    ----------
    state
        Its model is the mean of the fits, and its energies and its `gap` are means over them. It
        is `proven` if it is a proven ground state of every fit.
    probability
        The share of the fits in which it is a ground state.
    proven_probability
        The share in which it is proven to lie on the hull. Closing the gaps would leave it on the
        hull in a share between the two.
    fits
        The indices of the fits in which it is a ground state.
    energies_above_hull
        Its energy above each fit's hull, in eV per active site.
    """

    state: State
    probability: float
    proven_probability: float
    fits: tuple[int, ...]
    energies_above_hull: tuple[float, ...]

    __reduce__ = through_fields

    def __repr__(self) -> str:
        return (
            f"Candidate({self.state.formula}, sites={self.state.sites}, "
            f"probability={self.probability:.3g}, proven_probability={self.proven_probability:.3g})"
        )


class Tally:
    """The hulls of many fits, against which any ordering can be set."""

    def __init__(self, hulls: Sequence[Hull]) -> None:
        self._hulls = hulls
        self._geometries = list(map(geometry_of, hulls))
        self.fits = ModelStack([hull.model for hull in hulls])
        self._mean = Model(self.fits.lattice, self.fits.mean.terms, self.fits.mean.ewald)
        self._vertices = [
            dict(zip(geometry.points, hull.states, strict=True))
            for hull, geometry in zip(hulls, self._geometries, strict=True)
        ]

    def ground_states(self) -> tuple[Candidate, ...]:
        """The states of all hulls, in order of composition, then of probability."""
        rows = self.candidates(o for hull in self._hulls for o in hull.state_orderings)
        on_axes = self._geometries[0].space.on_axes
        return tuple(sorted(rows, key=lambda r: (on_axes(self._x(r.state.ordering)), -len(r.fits))))

    def candidates(self, orderings: Iterable[Ordering]) -> list[Candidate]:
        """One for each ordering. Of those that no fit tells apart, the smallest stands for all."""
        seen: dict[Point, list[np.ndarray]] = {}
        rows = []
        for ordering in sorted(dict.fromkeys(orderings), key=lambda o: len(o.occupation)):
            energies = self.fits.energies(ordering)
            others = seen.setdefault(self._x(ordering), [])
            if all(np.abs(energies - other).max() > self.fits.noise for other in others):
                others.append(energies)
                rows.append(self._candidate(ordering, energies))
        return rows

    def _x(self, ordering: Ordering) -> Point:
        return self._geometries[0].conserved(ordering)

    def _candidate(self, ordering: Ordering, energies: np.ndarray) -> Candidate:
        x = self._x(ordering)
        fractions = np.array(x, dtype=float)
        tied = {
            n: vertices[x]
            for n, vertices in enumerate(self._vertices)
            if x in vertices and energies[n] <= vertices[x].energy + self.fits.noise
        }
        proven = [state for state in tied.values() if state.proven]
        above = (energies - [g.height(fractions) for g in self._geometries]).clip(min=0)
        above[list(tied)] = 0
        gaps = energies - [geometry.lower_bound(fractions) for geometry in self._geometries]
        gaps[list(tied)] = [state.gap for state in tied.values()]
        formation = energies - [geometry.reference(fractions) for geometry in self._geometries]
        count = len(self._hulls)
        state = State(
            self._mean,
            ordering,
            float(energies.mean()),
            float(gaps.mean()),
            sum(state.ordering == ordering for state in proven) == count,
            float(formation.mean()),
            float(above.mean()),
        )
        shares = len(tied) / count, len(proven) / count
        return Candidate(state, *shares, tuple(tied), tuple(above.tolist()))
