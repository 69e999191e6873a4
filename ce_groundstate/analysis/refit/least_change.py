"""The least change of a fit that meets as many conditions as it can afford.

With X the correlations and W the weights, a change d of the parameters costs |W X d|^2. For a
least-squares fit that is exactly the rise of its squared error. A fit that was regularised keeps
its regularisation, which fitting again from the energies would lose.

Such a fit also has error to spare. If the least change would exceed the largest error allowed, the
cost is blended with the squared error itself, as little as will do. The two have the same
curvature, so that only moves the point from which the change is measured.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import lsq_linear

from .conditions import TIE, Condition, TrainingHull

RIDGE = 1e-4
"""The cost of a parameter's own change, against that of the training energies' change.

Without it, parameters that cancel on the training set could grow, and make wild ground states.
"""

_MET = 0.999  # of a margin; the rest allows for the solver's rounding
_MOST_ROUNDS = 200  # of adding violated inequalities; real fits need about ten
_HALVINGS = 12  # of the blend's range
_CONTRADICTION = 1e-12  # a squared residual below this means a change a million times too large


class LeastChange:
    """A fit that changes as little as the conditions which it has accepted allow.

    Parameters
    ----------
    hull
        States the conditions.
    correlations
        The change of each structure's energy with each parameter. The constant comes first.
    fitted, targets
        Each structure's energy in the fit as it was, and in the training set.
    weights
        Each structure's share of the mean squared error.
    """

    def __init__(
        self,
        hull: TrainingHull,
        correlations: np.ndarray,
        fitted: np.ndarray,
        targets: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        self._hull = hull
        self._fitted = fitted
        self._targets = targets
        self._weights = weights

        # In the coordinates z = R d, where R^T R is the matrix of the cost, the cost is |z|^2.
        sizes = np.full(correlations.shape[1], correlations[0, 0])  # a correlation is of order 1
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

    def accept(self, conditions: Sequence[Condition], max_error: float) -> None:
        """Take each condition in turn, unless it contradicts earlier ones or costs too much."""
        # Most groups can be taken whole, so halving saves a solution for each condition.
        if conditions and not self._accept_all(conditions, max_error) and len(conditions) > 1:
            half = len(conditions) // 2
            self.accept(conditions[:half], max_error)
            self.accept(conditions[half:], max_error)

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
