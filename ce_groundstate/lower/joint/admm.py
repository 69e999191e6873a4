"""Solving the joint relaxation by the alternating direction method of multipliers (ADMM).

One vector w holds both a point z of the cones and their multipliers rho (z - w). An iteration is

    z = the point of K nearest to w
    y = argmin of c.y + rho |A y - (2 z - w)|^2 / 2,  subject to E y = (1, 0, ...)
    w = w + relaxation (A y - z).

The second line is solved exactly, so x = rho (2 z - w - A y) always obeys c = A'x + E'm for some
multipliers m. Then c.y = m_0 + x.(A y) for every ordering, and `Program.least` bounds the last
term. **Every iterate is therefore a lower bound**, which approaches the optimum as x enters K.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import ssyevd

from ...budget import Budget
from .moments import PRECISION
from .program import Block, Program

# Two ways to make the iterations cheaper. Neither can make a bound invalid.
_HISTORY = 8  # steps that Anderson's method combines; more gain little
_RIDGE = 1e-5  # of their trace, against nearly parallel steps in single precision
_REUSE = 5  # iterations that share one eigendecomposition; at 15 the bounds suffer

ROUND = 25
"""Iterations between two bounds. A bound costs about as much as two of them."""

_RELAXATION = 1.6  # the usual over-relaxation

# rho trades two errors: z outside the range of A, and x outside the cones.
_BALANCE = 1.0  # the ratio of the two at which bounds rise fastest
_RESPONSE = 0.35  # the power of that ratio by which rho is changed
_LEAST_CHANGE = 1.25  # of rho, since each change restarts the acceleration
_DUAL_TO_PRIMAL = (0.5, 16.0)  # the range of |z - w| / |z| in which those errors can be trusted


class Projection:
    """The point of the cones nearest to a vector.

    For a matrix W = V diag(e) V', that is V diag(max(e, 0)) V'. The next few W differ little, so
    they get the first-order formula V (T * V'W V) V', where T[i, j] is the slope of max(e, 0)
    between e[i] and e[j]. It takes four matrix products, a fraction of a decomposition.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        self.restart()

    def restart(self) -> None:
        """Decompose the next vector afresh."""
        self._calls = 0

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        moments, span = self._program.moments, self._program.spans[0]
        matrices = moments.matrices(vector[span])
        if self._calls % _REUSE == 0:
            self._frames = list(map(_frame, matrices))
        self._calls += 1
        for matrix, (vectors, few, slopes, negative) in zip(matrices, self._frames, strict=True):
            half = few @ (((few.T @ matrix) @ vectors * slopes) @ vectors.T)
            matrix[:] = matrix - half - half.T if negative else half + half.T
        nearest = np.maximum(vector, 0)
        nearest[span] = moments.vector(matrices)
        return nearest


def _frame(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """The eigenvectors, those of the rarer sign, their rows of T, and whether it is minus."""
    values, vectors, failed = ssyevd(matrix.T)  # NumPy's would work in double precision
    if failed:
        raise np.linalg.LinAlgError("the eigenvalues did not converge")
    first_positive = int(np.searchsorted(values, 0))
    negative = 2 * first_positive < len(values)
    few = slice(first_positive) if negative else slice(first_positive, None)
    sizes = np.abs(values) + np.finfo(PRECISION).tiny
    slopes = sizes[few, None] / (sizes[few, None] + sizes)
    slopes[:, few] = 0.5  # the transpose adds the other half
    return vectors, np.ascontiguousarray(vectors[:, few]), slopes, negative


class Anderson:
    """Anderson acceleration: go on from the mix of recent points whose steps nearly cancel."""

    def __init__(self, length: int) -> None:
        self._step_changes = np.empty((_HISTORY, length), dtype=PRECISION)
        self._point_changes = np.empty((_HISTORY, length), dtype=PRECISION)
        self._gram = np.zeros((_HISTORY, _HISTORY))
        self.restart()

    def restart(self) -> None:
        """Forget the history."""
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._count = 0
        self._overlaps = np.zeros(_HISTORY)

    def __call__(self, point: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The point to go on from, in place of point + step."""
        last, plain = self._last, point + step
        self._last = plain, step
        if last is None:
            return plain
        slot = self._count % _HISTORY
        self._count += 1
        used = min(self._count, _HISTORY)
        np.subtract(plain, last[0], out=self._point_changes[slot])
        np.subtract(step, last[1], out=self._step_changes[slot])

        # One pass over the history gives both the overlaps and the new row of the Gram matrix.
        overlaps = (self._step_changes[:used] @ step).astype(float)
        row = overlaps - self._overlaps[:used]
        row[slot] = self._step_changes[slot] @ self._step_changes[slot]
        self._overlaps[:used] = overlaps
        self._gram[slot, :used] = self._gram[:used, slot] = row
        gram = self._gram[:used, :used]
        ridge = (_RIDGE * np.trace(gram) + np.finfo(PRECISION).tiny) * np.eye(used)
        mix = np.linalg.solve(gram + ridge, overlaps).astype(PRECISION)
        return plain - mix @ self._point_changes[:used]


@dataclass(frozen=True, eq=False)
class Iterate:
    """All that the iterations need to go on, even in a program with other blocks.

    Attributes
    ----------
    matrix, tables
        The parts of w.
    keys, correlations
        The last y, with its `Program.keys`.
    """

    matrix: np.ndarray
    tables: dict[Block, np.ndarray]
    keys: np.ndarray
    correlations: np.ndarray
    rho: float

    @cached_property
    def nbytes(self) -> int:
        """The memory that it takes."""
        arrays = self.matrix, self.keys, self.correlations, *self.tables.values()
        return sum(array.nbytes for array in arrays)

    def vector(self, program: Program) -> np.ndarray:
        """The w for a program. A part that is new has these correlations, and no multipliers."""
        found = np.searchsorted(self.keys, program.keys) % len(self.keys)
        w = program.apply(np.where(self.keys[found] == program.keys, self.correlations[found], 0))
        w[program.moments.length :].clip(min=0, out=w[program.moments.length :])
        parts = [(place, self.tables.get(block, ())) for block, place in program.places.items()]
        for place, part in [(program.spans[0], self.matrix), *parts]:
            if len(part) == place.stop - place.start:  # another stand-in may have left it
                w[place] = part
        return w


@dataclass(frozen=True, eq=False)
class Bound:
    """E - potentials . x >= value, in floating point, because of the multipliers `dual`.

    Attributes
    ----------
    room
        About how much more further iterations could gain.
    """

    value: float
    potentials: np.ndarray
    dual: np.ndarray
    room: float


class ADMM:
    """The iterations for one set of chemical potentials, and rows of equations on the fractions."""

    def __init__(
        self,
        program: Program,
        potentials: np.ndarray,
        equations: np.ndarray,
        start: Iterate | None,
    ) -> None:
        self.program, self._equations = program, equations
        self._rows = np.array([program.empty, *map(program.linear, equations)])
        self._scaled_rows = self._rows * program.inverse_metric
        self._schur = np.linalg.pinv(self._scaled_rows @ self._rows.T, rcond=1e-12, hermitian=True)

        # Point terms that the equations can cancel would cost many digits of single precision.
        costs = program.costs - program.linear(potentials)
        self._cancelled = self._schur @ (self._scaled_rows @ costs)
        self._costs = costs - self._cancelled @ self._rows
        self._potentials = potentials

        self._y = program.empty
        if start is None:
            self._w = program.apply(self._y)
            size = np.sqrt(self._costs**2 @ program.inverse_metric) or 1.0
            self._rho = float(size / np.linalg.norm(self._w))
        else:
            self._w, self._rho = start.vector(program), start.rho
        self._projection = Projection(program)
        self._anderson = Anderson(program.length)

    def iterate(self) -> Iterate:
        """Where the iterations stand."""
        program, w = self.program, self._w
        tables = {block: w[place] for block, place in program.places.items()}
        y = self._y.astype(PRECISION)
        return Iterate(w[program.spans[0]], tables, program.keys, y, self._rho)

    def round(self, budget: Budget) -> Bound:
        """Iterate `ROUND` times, and return the last iterate's bound."""
        program, w, rho = self.program, self._w, self._rho
        wanted = np.eye(len(self._rows))[0]
        pull = program.inverse_metric * self._costs / rho
        for _ in range(ROUND):
            budget.check()
            z = self._projection(w)
            reflected = 2 * z - w
            y = program.inverse_metric * program.adjoint(reflected) - pull
            multipliers = self._schur @ (wanted - self._rows @ y)
            y += multipliers @ self._scaled_rows
            image = program.apply(y)
            last, w = w, self._anderson(w, PRECISION(_RELAXATION) * (image - z))

        dual = PRECISION(rho) * (reflected - image)
        outside = -program.least(dual)
        disagreement = abs(float(self._costs @ y) - rho * multipliers[0])
        multipliers = self._cancelled + rho * multipliers
        dual_to_primal = float(np.linalg.norm(z - last) / np.linalg.norm(z))
        factor = _change_of_rho(disagreement, outside, dual_to_primal)
        if factor != 1:
            w = z + (last - z) / PRECISION(factor)
            self._anderson.restart()
            self._projection.restart()
        self._w, self._y, self._rho = w, y, rho * factor
        return Bound(
            value=multipliers[0] - outside - program.unheld,
            potentials=self._potentials + multipliers[1:] @ self._equations,
            dual=dual,
            room=max(outside, 0) + disagreement / 2,
        )


def _change_of_rho(disagreement: float, outside: float, dual_to_primal: float) -> float:
    """The factor on rho. A larger rho shrinks the first error, and a smaller one the second."""
    tiny = np.finfo(PRECISION).tiny
    wanted = ((disagreement + tiny) / (_BALANCE * max(outside, 0) + tiny)) ** _RESPONSE
    low, high = _DUAL_TO_PRIMAL
    factor = float(np.clip(np.clip(wanted, dual_to_primal / high, dual_to_primal / low), 1 / 3, 3))
    return 1.0 if 1 / _LEAST_CHANGE < factor < _LEAST_CHANGE else factor
