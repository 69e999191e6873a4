"""The training set's hull, as inequalities between the energies of its structures.

These are the conditions of Huang et al., npj Comput. Mater. 3, 30 (2017). A ground state must lie
below mixtures of the other structures, and any other structure above the mixture of ground states
that it decomposes into. With more than two species, a new fit may make another mixture the lowest
one, so that of a ground state is sought again for each fit.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..training import lowest_mixture

TIE = 1e-9
"""eV per active site. Energies that are closer are equal but for rounding."""


@dataclass(frozen=True, eq=False)
class Condition:
    """One structure lies on the right side of the hull.

    Attributes
    ----------
    index
        Which structure.
    distance
        How far on that side, in eV per active site. At first, as far as in the training set.
    phases
        The amount of each structure in the mixture that it must stay above. None for a ground
        state, which must stay below every mixture.
    """

    index: int
    distance: float
    phases: np.ndarray | None = None

    def at_most(self, margin: float) -> Condition:
        """The same condition, asking for no more than this distance."""
        return replace(self, distance=min(self.distance, margin))


class TrainingHull:
    """The ground states of a training set, and the conditions under which a fit has the same.

    Parameters
    ----------
    fractions
        One row for each structure.
    energies
        Their training energies. An infinite one leaves its structure out.
    """

    def __init__(self, fractions: np.ndarray, energies: np.ndarray) -> None:
        self._fractions = fractions
        _, labels = np.unique(fractions, axis=0, return_inverse=True)
        self._composition = labels.ravel()  # NumPy 2.0.0 makes them a column
        self._counted = np.isfinite(energies)

        self.ground_states: list[Condition] = []
        self.others: list[Condition] = []
        # Only the lowest at a composition can be a ground state, and the rest share its phases.
        for n in self._lowest(energies, self._counted):
            depth = self._depth(n, energies)
            if depth > TIE:
                self.ground_states.append(Condition(n, depth))
            elif depth > -TIE:
                self._settle_tie(n, energies)
        self._vertices = [condition.index for condition in self.ground_states]
        self._vertex_energies = energies[self._vertices]
        self._phases: dict[int, np.ndarray | None] = {}
        for n in np.flatnonzero(self._counted).tolist():
            if n not in self._vertices and (phases := self.phases_of(n)) is not None:
                height = energies[n] - phases[self._vertices] @ self._vertex_energies
                if height > TIE:
                    self.others.append(Condition(n, height, phases))

    def _settle_tie(self, n: int, energies: np.ndarray) -> None:
        """A structure that ties with the hull may lie on either side, so it is left out.

        If it is a corner of the hull, it stays, and its equals there are left out.
        """
        equals = (self._composition == self._composition[n]) & (energies < energies[n] + TIE)
        self._counted[equals] = False
        depth = self._depth(n, energies)
        if depth > TIE:
            self._counted[n] = True
            self.ground_states.append(Condition(n, depth))

    def phases_of(self, n: int) -> np.ndarray | None:
        """The ground states that a structure decomposes into, or None if it is beyond them all."""
        if (composition := self._composition[n]) not in self._phases:
            self._phases[composition] = self._mixture(n, self._vertices, self._vertex_energies)
        return self._phases[composition]

    def inequality(
        self, condition: Condition, energies: np.ndarray, twins: np.ndarray
    ) -> np.ndarray | None:
        """The row for which ``row @ energies`` is the structure's distance on its right side.

        It is None for an end member that has no rival. A ground state need not lie below its
        `twins`, the structures that have its energy in every fit.
        """
        if condition.phases is not None:
            row = -condition.phases
            row[condition.index] += 1
            return row
        alike = self._composition == self._composition[condition.index]
        mixture = self._rival(condition.index, energies, twins & alike)
        if mixture is not None:
            mixture[condition.index] -= 1
        return mixture

    def lost(self, energies: np.ndarray) -> tuple[int, ...]:
        """The ground states that lie above the training set's hull with these energies."""
        return tuple(sorted(n for n in self._vertices if self._depth(n, energies) < -TIE))

    def spurious(self, energies: np.ndarray) -> tuple[int, ...]:
        """The other structures that lie on that hull."""
        return self.not_lifted(self.others, energies)

    def not_lifted(self, conditions: list[Condition], energies: np.ndarray) -> tuple[int, ...]:
        """The structures of these conditions that lie above no mixture of training structures."""
        suspects = (c.index for c in conditions if energies[c.index] < c.phases @ energies + TIE)
        return tuple(n for n in suspects if self._depth(n, energies) > -TIE)

    def _depth(self, n: int, energies: np.ndarray) -> float:
        """How far a structure lies below every mixture of the others."""
        rival = self._rival(n, energies, np.arange(len(energies)) == n)
        if rival is None:
            return math.inf
        return float(rival[rival > 0] @ energies[rival > 0] - energies[n])

    def _rival(self, n: int, energies: np.ndarray, without: np.ndarray) -> np.ndarray | None:
        """The lowest mixture at a structure's composition, without some of the structures."""
        lowest = self._lowest(energies, self._counted & ~without)
        return self._mixture(n, lowest, energies[lowest])

    def _mixture(self, n: int, among: list[int], energies: np.ndarray) -> np.ndarray | None:
        found = lowest_mixture(self._fractions[among], energies, self._fractions[n])
        if found is None:
            return None
        amounts = np.zeros(len(self._fractions))
        amounts[among] = found
        return amounts

    def _lowest(self, energies: np.ndarray, among: np.ndarray) -> list[int]:
        """The lowest structure at each composition."""
        ranked = np.flatnonzero(among)[np.argsort(energies[among], kind="stable")]
        _, first = np.unique(self._composition[ranked], return_index=True)
        return ranked[first].tolist()
