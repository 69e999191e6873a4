"""The master problem of Eq. 12, followed along its central path.

    maximise    c.x - <C, X> - (x - centre).P.(x - centre) / 2
    subject to  G x + h >= 0          one row for each configuration in the pools
                A(X) + E x = r        the spectral part's share of each pair orbit
                X >= 0                positive semidefinite, in diagonal blocks

The multipliers of the rows are a probability distribution over each block's configurations, and
those of the equations are pair correlations. Staying on the central path rather than at the
optimum keeps the weights well inside the cuts found so far, so few more are needed.

With slacks s, probabilities p, correlations y and the moment matrix Z = C + A*(y), the central
point for a number t satisfies

    G x + h = s,    c + G'p - E'y = P (x - centre),    A(X) + E x = r,    s p = t,    X Z = t I.

Newton's method solves these. X Z = t I is linearised as by Helmberg, Rendl, Vanderbei and
Wolkowicz (SIAM J. Optim. 6, 342, 1996), and a step that falls short gets a second-order
correction after Mehrotra (SIAM J. Optim. 2, 1992).
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import cho_solve

from ...budget import Budget

_MOST_STEPS = 12  # the cuts are about to change, so the point need not be exact
_RESIDUAL_LEFT = 0.05  # for the same reason, this share of the first residual may remain
_LEAST_CORRECTION = 0.3  # the weight of the second-order terms after a very short step
_RIDGES = (1e-15, 1e-12, 1e-9)  # relative additions to a diagonal, tried in turn
_BOUNDARY = 0.95  # the share of the way to the boundary that one step may go


@dataclass
class MasterProblem:
    """The data above, bar the cuts.

    Attributes
    ----------
    objective, coupling, required
        c, E and r.
    metric
        P, up to a factor.
    moments
        `moments[b][0]` is diagonal block b of C, and the rest are those of A.
    """

    objective: np.ndarray
    metric: np.ndarray
    moments: list[np.ndarray]
    coupling: np.ndarray
    required: np.ndarray

    def apply(self, matrices: list[np.ndarray]) -> np.ndarray:
        """<C, X> followed by A(X)."""
        total = np.zeros(len(self.required) + 1)
        for stack, matrix in zip(self.moments, matrices, strict=True):
            total += stack.reshape(len(stack), -1) @ matrix.ravel()
        return total

    def combine(self, constant: float, correlations: np.ndarray) -> list[np.ndarray]:
        """constant C + the adjoint of A: a moment matrix."""
        weights = np.append(constant, correlations)
        return [(weights @ s.reshape(len(s), -1)).reshape(s.shape[1:]) for s in self.moments]


@dataclass
class PrimalDual:
    """A point (x, s, p, X, y) inside the cones, not always feasible."""

    x: np.ndarray
    slacks: np.ndarray
    probabilities: np.ndarray
    gram: list[np.ndarray] = field(default_factory=list)
    correlations: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @property
    def degree(self) -> int:
        """The number of complementary pairs."""
        return len(self.slacks) + sum(map(len, self.gram))


def centre(
    program: MasterProblem,
    cuts: np.ndarray,
    offsets: np.ndarray,
    point: PrimalDual,
    gap: float,
    stiffness: float,
    budget: Budget,
) -> None:
    """Move `point` towards the central point with this duality gap.

    P is `stiffness` times the program's metric, and the centre is where x starts.
    """
    start = point.x.copy()
    target = gap / point.degree
    remaining = 1.0
    for _ in range(_MOST_STEPS):
        budget.check()
        newton = _Newton(program, cuts, offsets, point, stiffness * program.metric, start)
        step = newton.direction(target)
        length = newton.length(step)
        if length < 1:
            corrected = newton.direction(target, step, max(length, _LEAST_CORRECTION))
            if (longer := newton.length(corrected)) > length:
                step, length = corrected, longer
        point.x += length * step.x
        point.slacks += length * step.slacks
        point.probabilities += length * step.probabilities
        point.correlations += length * step.correlations
        point.gram = [x + length * dx for x, dx in zip(point.gram, step.gram, strict=True)]
        remaining *= 1 - length
        if remaining < _RESIDUAL_LEFT:
            break


class _Newton:
    """The linearised conditions for the central point, factorised at one iterate.

    Eliminating ds and dp leaves the matrix H = G' diag(p / s) G + P for dx. Eliminating dx and dX
    then leaves the Schur complement E H^-1 E' + [tr(A_i X A_j Z^-1)] for dy.
    """

    def __init__(
        self,
        program: MasterProblem,
        cuts: np.ndarray,
        offsets: np.ndarray,
        point: PrimalDual,
        proximal: np.ndarray,
        start: np.ndarray,
    ) -> None:
        self.program = program
        self.cuts = cuts
        self.point = point
        self.ratio = point.probabilities / point.slacks
        self.primal = cuts @ point.x + offsets - point.slacks
        self.dual = program.objective - program.coupling.T @ point.correlations
        self.dual -= proximal @ (point.x - start)
        scaled = cuts * np.sqrt(self.ratio)[:, None]
        self.hessian = _factor(scaled.T @ scaled + proximal)

        moments = program.combine(1.0, point.correlations)
        self.moment_roots = [np.linalg.inv(np.linalg.cholesky(z)) for z in moments]
        self.inverses = [root.T @ root for root in self.moment_roots]
        roots = [np.linalg.cholesky(x) for x in point.gram]
        self.gram_roots = [np.linalg.inv(root) for root in roots]
        if program.moments:
            self.through = _solve(self.hessian, program.coupling.T)
            schur = program.coupling @ self.through
            for stack, left, right in zip(program.moments, self.moment_roots, roots, strict=True):
                half = (left @ stack[1:] @ right).reshape(len(stack) - 1, -1)
                schur += half @ half.T
            self.schur = _factor(schur)

    def direction(
        self, target: float, guess: PrimalDual | None = None, trust: float = 0.0
    ) -> PrimalDual:
        """The step to products of `target`, with the second-order terms of an earlier guess."""
        program, point = self.program, self.point
        products = target - (trust * guess.slacks * guess.probabilities if guess else 0.0)
        wanted = products / point.slacks
        dx = _solve(self.hessian, self.dual + self.cuts.T @ (wanted - self.ratio * self.primal))
        dy = np.zeros(0)
        gram = []
        if program.moments:
            centres = [target * inverse for inverse in self.inverses]
            if guess:
                moved = program.combine(0.0, guess.correlations)
                for centred, x, z, inverse in zip(
                    centres, guess.gram, moved, self.inverses, strict=True
                ):
                    centred -= trust * _symmetric(x @ z @ inverse)
            excess = (
                program.apply(centres)[1:] + program.coupling @ (point.x + dx) - program.required
            )
            dy = _solve(self.schur, excess)
            dx -= self.through @ dy
            parts = zip(centres, point.gram, program.combine(0.0, dy), self.inverses, strict=True)
            gram = [centred - x - _symmetric(x @ dz @ inverse) for centred, x, dz, inverse in parts]
        ds = self.cuts @ dx + self.primal
        dp = wanted - point.probabilities - self.ratio * ds
        return PrimalDual(dx, ds, dp, gram, dy)

    def length(self, step: PrimalDual) -> float:
        """How much of a step stays inside the cones, at most 1."""
        point = self.point
        rates = [
            (step.slacks / point.slacks).min(),
            (step.probabilities / point.probabilities).min(),
        ]
        changes = step.gram + self.program.combine(0.0, step.correlations)
        for root, change in zip(self.gram_roots + self.moment_roots, changes, strict=True):
            rates.append(np.linalg.eigvalsh(root @ change @ root.T)[0])
        return float(_BOUNDARY / max(_BOUNDARY, -min(rates)))


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2


def _factor(matrix: np.ndarray) -> np.ndarray:
    """The Cholesky factor, after as little extra weight on the diagonal as rounding demands."""
    diagonal = matrix.diagonal().copy()
    for extra in _RIDGES:
        np.fill_diagonal(matrix, diagonal * (1 + extra) + 1e-30)
        try:
            return np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            continue
    raise np.linalg.LinAlgError("the master problem has lost all precision")


def _solve(factor: np.ndarray, right: np.ndarray) -> np.ndarray:
    return cho_solve((factor.T, False), right, check_finite=False)
