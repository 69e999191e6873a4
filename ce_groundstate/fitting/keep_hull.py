"""The least change of a fit that keeps as much of the training set's hull as it can afford.

The conditions are those of Huang et al., npj Comput. Mater. 3, 30 (2017). A ground state must lie
below mixtures of the other structures, and any other structure above the mixture of ground states
that it decomposes into. With more than two species, a new fit may make another mixture the lowest
one, so that of a ground state is sought again for each fit.

With X the correlations and W the weights, a change d of the parameters costs |W X d|^2. For a
least-squares fit that is exactly the rise of its squared error. A fit that was regularised keeps
its regularisation, which fitting again from the energies would lose.

Such a fit also has error to spare. If the least change would exceed the largest error allowed, the
cost is blended with the squared error itself, as little as will do. The two have the same
curvature, so that only moves the point from which the change is measured.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import linprog, lsq_linear

TIE = 1e-9
"""eV per active site. Energies that are closer are equal but for rounding."""

MARGIN = 1e-3
"""eV per active site: about the precision of a DFT energy."""

ERROR_RISE = 1.5
"""The default `max_error`, in units of the old fit's error."""

RIDGE = 1e-4
"""The cost of a parameter's own change, against that of the training energies' change.

Without it, parameters that cancel on the training set could grow, and make wild ground states.
"""

_BARELY = 1e-5  # eV per active site: the least margin, ten times the tolerance of a proof
_MET = 0.999  # of a margin; the rest allows for the solver's rounding
_MOST_ROUNDS = 200  # of adding violated inequalities; real fits need about ten
_HALVINGS = 12  # of the blend's range
_CONTRADICTION = 1e-12  # a squared residual below this means a change a million times too large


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


class LeastChange:
    """A fit that changes as little as the conditions which it has accepted allow.

    Parameters
    ----------
    hull
        States the conditions.
    correlations, sizes
        The change of each structure's energy with each parameter, and how large that can be.
    fitted, targets
        Each structure's energy in the fit as it was, and in the training set.
    weights
        Each structure's share of the mean squared error.
    """

    def __init__(
        self,
        hull: TrainingHull,
        correlations: np.ndarray,
        sizes: np.ndarray,
        fitted: np.ndarray,
        targets: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        self._hull = hull
        self._fitted = fitted
        self._targets = targets
        self._weights = weights

        # In the coordinates z = R d, where R^T R is the matrix of the cost, the cost is |z|^2.
        stacked = np.vstack([np.sqrt(weights)[:, None] * correlations, np.diag(RIDGE**0.5 * sizes)])
        self._factor = np.linalg.qr(stacked, mode="r")
        self._response = solve_triangular(self._factor, correlations.T, trans="T").T
        self._least_error = self._response.T @ (weights * (targets - fitted))  # its z

        self._accepted: dict[int, Condition] = {}
        self._rows: list[tuple[np.ndarray, float]] = []  # each says that row @ z >= bound
        self._z = np.zeros(correlations.shape[1])

    @property
    def change(self) -> np.ndarray:
        """What to add to the parameters."""
        return solve_triangular(self._factor, self._z)

    def error(self, energies: np.ndarray) -> float:
        """The root mean square difference from the training energies."""
        return float(np.sqrt(self._weights @ (energies - self._targets) ** 2))

    def keep(self, first: Sequence[Condition], margin: float, max_error: float) -> None:
        """Meet these conditions, then the ground states' and then the others', clearest first."""
        conditions = list(first)
        for group in (self._hull.ground_states, self._hull.others):
            conditions += sorted(group, key=lambda condition: -condition.distance)
        for most in (min(_BARELY, margin), margin):  # no state is given up for another's margin
            self._accept(
                [replace(c, distance=min(c.distance, most)) for c in conditions], max_error
            )

    def _accept(self, conditions: Sequence[Condition], max_error: float) -> None:
        """Take each condition in turn, unless it contradicts earlier ones or costs too much."""
        # Most groups can be taken whole, so halving saves a solution for each condition.
        if conditions and not self._accept_all(conditions, max_error) and len(conditions) > 1:
            half = len(conditions) // 2
            self._accept(conditions[:half], max_error)
            self._accept(conditions[half:], max_error)

    def _accept_all(self, conditions: Sequence[Condition], max_error: float) -> bool:
        # A later condition on a structure asks for more than an earlier one, and replaces it.
        wanted = self._accepted | {condition.index: condition for condition in conditions}
        z, rows = self._z, list(self._rows)
        violated = self._violated(conditions, z)
        for _ in range(_MOST_ROUNDS):
            if not violated:
                self._accepted, self._rows, self._z = wanted, rows, z
                return True
            rows += violated
            matrix, bounds = map(np.array, zip(*rows, strict=True))
            found = self._solve(matrix, bounds, max_error)
            if found is None:
                return False
            z = found
            violated = self._violated(wanted.values(), z)
        return False

    def _solve(self, rows: np.ndarray, bounds: np.ndarray, max_error: float) -> np.ndarray | None:
        """A short z with ``rows @ z >= bounds`` and an error within the limit, if one is found."""

        def nearest(blend: float) -> np.ndarray | None:
            centre = blend * self._least_error
            step = shortest_vector(rows, bounds - rows @ centre)
            if step is None:
                return None
            z = centre + step
            return z if self.error(self._fitted + self._response @ z) <= max_error else None

        if (z := nearest(0)) is not None or (z := nearest(1)) is None:
            return z
        low, high = 0.0, 1.0
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            if (found := nearest(middle)) is None:
                low = middle
            else:
                high, z = middle, found
        return z

    def _violated(
        self, conditions: Iterable[Condition], z: np.ndarray
    ) -> list[tuple[np.ndarray, float]]:
        energies = self._fitted + self._response @ z
        violated = []
        for condition in conditions:
            row = self._hull.inequality(condition, energies, self._twins(condition.index))
            needed = condition.distance
            if row is not None and row @ energies < _MET * needed:
                violated.append((row @ self._response, needed - row @ self._fitted))
        return violated

    def _twins(self, n: int) -> np.ndarray:
        """Which structures the clusters cannot tell from this one."""
        twins = abs(self._fitted - self._fitted[n]) < TIE
        twins[twins] = abs(self._response[twins] - self._response[n]).max(axis=1) < TIE
        return twins


def shortest_vector(rows: np.ndarray, bounds: np.ndarray) -> np.ndarray | None:
    """The shortest z with ``rows @ z >= bounds``, or None if there is none.

    Its dual is a least-squares problem with nonnegative unknowns: the least distance programming
    of Lawson and Hanson, Solving Least Squares Problems, chapter 23.
    """
    if bounds.max() <= 0:
        return np.zeros(rows.shape[1])
    lengths = np.linalg.norm(rows, axis=1)
    if (lengths < TIE).any():  # two sides that the clusters cannot tell apart
        return None
    unit = (bounds / lengths).max()  # the least that |z| can be
    matrix = np.vstack([rows.T, bounds / unit]) / lengths
    last = np.eye(len(matrix))[-1]
    multipliers = lsq_linear(matrix, last, bounds=(0, np.inf), method="bvls", tol=1e-14).x
    residual = matrix @ multipliers - last
    if residual @ residual < _CONTRADICTION:
        return None
    return -unit * residual[:-1] / residual[-1]


def lowest_mixture(fractions: np.ndarray, energies: np.ndarray, x: np.ndarray) -> np.ndarray | None:
    """The amount of each structure in their lowest mixture at x, or None if none has that x."""
    if not len(energies):
        return None
    # In meV, so that the solver's tolerance of 1e-7 is far below that of a proof.
    mixture = linprog(1000 * (energies - energies.min()), A_eq=fractions.T, b_eq=x)
    return mixture.x if mixture.success else None
