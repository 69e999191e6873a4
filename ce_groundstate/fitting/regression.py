"""Bayesian regression of ECIs, after Mueller and Ceder, Phys. Rev. B 80, 024103 (2009).

Each interaction has a normal prior whose width falls with its cluster's order and size. Four
numbers, the `hyper`parameters, maximise the evidence: the width for the nearest pair, its fall with
order, its fall with size, and the noise.

The constant and the point terms have a flat prior, and are projected out first. So the zero of each
element's energy, which may be thousands of eV, changes neither the fit nor its conditioning.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space, solve_triangular
from scipy.optimize import minimize

from .space import ClusterSpace

# log(width / eV), its change for each further site, the power of the size, and log(noise / eV).
# They have a weak prior of their own, which matters only while the structures are few.
_USUAL = np.array([np.log(0.01), -1.5, 3.0, np.log(0.002)])
_SPREAD = np.array([2.0, 0.7, 1.0, 1.0])
_BOUNDS = [(np.log(1e-7), np.log(100)), (-8, 2), (0, 12), (np.log(1e-6), np.log(100))]

_EWALD_WIDTH = 0.1  # of 1 / dielectric constant
_UNKNOWN = 10.0  # eV: the width of a point term that the compositions leave open
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Posterior:
    """What the energies say about the parameters of a cluster space.

    Attributes
    ----------
    mean, root
        A draw is ``mean + root @ normal``. `root` is square.
    noise
        The scatter of energies that the clusters do not explain, in eV per active site.
    widths
        The prior's standard deviations. That of the constant and the point terms is nominal.
    hyper
        The hyperparameters, from which a fit to similar data can `start`.
    leave_one_out, leave_one_out_widths
        Each energy less its prediction from all the others with the same hyperparameters, and the
        standard deviation that this should have. Both are NaN for a structure whose composition is
        no combination of the others'.
    """

    mean: np.ndarray
    root: np.ndarray
    noise: float
    widths: np.ndarray
    hyper: np.ndarray
    leave_one_out: np.ndarray
    leave_one_out_widths: np.ndarray

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """One row of parameters for each draw."""
        return self.mean + rng.normal(size=(count, len(self.mean))) @ self.root.T


def regress(
    space: ClusterSpace, X: np.ndarray, y: np.ndarray, start: np.ndarray | None = None
) -> Posterior:
    """The posterior for correlations X and energies y, both per active site.

    An Ewald term whose factor comes out negative, which no screening explains, is held at zero.
    """
    data, _, spanned, _ = _split(space, X, y)
    for ewald in (_EWALD_WIDTH, 0.0):
        base, slopes = (part[~space.is_point] for part in _prior(space, ewald))
        hyper = _most_evident(data, len(y) - spanned.shape[1], base, slopes, start)
        widths = np.full(X.shape[1], _UNKNOWN)
        widths[~space.is_point] = base * np.exp(slopes @ hyper[:3])
        posterior = posterior_for(space, X, y, widths, hyper)
        if not (posterior.mean[space.is_ewald] < 0).any():
            break
    return posterior


def _split(space: ClusterSpace, X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
    """Project the point terms out of the other columns of ``[X y]``.

    Returns what is left, the point terms that explain the rest, a basis of the energies that they
    span, and a square root of their covariance for a noise of 1.
    """
    points, data = X[:, space.is_point], np.column_stack([X[:, ~space.is_point], y])
    spanned, values, directions = np.linalg.svd(points, full_matrices=False)
    rank = int((values > _ROUNDING * values[0]).sum())
    spanned, inverse = spanned[:, :rank], directions[:rank].T / values[:rank]
    along = spanned.T @ data
    return data - spanned @ along, inverse @ along, spanned, inverse


def posterior_for(
    space: ClusterSpace, X: np.ndarray, y: np.ndarray, widths: np.ndarray, hyper: np.ndarray
) -> Posterior:
    """The posterior under a prior that is given."""
    flat = space.is_point
    data, explained, spanned, inverse = _split(space, X, y)
    own, noise = widths[~flat], float(np.exp(hyper[3]))
    left, gains, right = np.linalg.svd(data[:, :-1] * own / noise, full_matrices=False)
    kept, signal = gains**2 / (1 + gains**2), left.T @ data[:, -1]
    mean, root = np.zeros(len(flat)), np.zeros((len(flat), len(flat)))
    mean[~flat] = own * (right.T @ (gains / (1 + gains**2) * signal)) / noise
    narrowing = (right.T * (1 - (1 + gains**2) ** -0.5)) @ right
    root[np.ix_(~flat, ~flat)] = own[:, None] * (np.eye(len(own)) - narrowing)

    # Given the interactions, the other terms follow by least squares.
    mean[flat] = explained[:, -1] - explained[:, :-1] @ mean[~flat]
    root[flat] = -explained[:, :-1] @ root[~flat]
    root[np.ix_(flat, flat)] = np.hstack([noise * inverse, _UNKNOWN * null_space(inverse.T)])

    spare = 1 - (spanned**2).sum(axis=1)
    unexplained = np.maximum(spare - left**2 @ kept, np.finfo(float).eps)
    unexplained[spare < _ROUNDING] = np.nan
    left_out = (data[:, -1] - left @ (kept * signal)) / unexplained
    return Posterior(mean, root, noise, widths, hyper, left_out, noise / np.sqrt(unexplained))


def _prior(space: ClusterSpace, ewald: float) -> tuple[np.ndarray, np.ndarray]:
    """The widths are ``base * exp(slopes @ hyper[:3])``."""
    nearest = space.spans[space.orders > 1].min(initial=np.inf)
    size = np.log(np.maximum(space.spans / nearest, 1)) * np.maximum(space.orders - 1, 1) ** 0.5
    slopes = np.column_stack([np.ones(len(size)), space.orders - 2, -size])
    slopes[space.is_ewald] = 0
    return np.where(space.is_ewald, ewald, 1 / space.norms), slopes


def _most_evident(
    data: np.ndarray, freedom: int, base: np.ndarray, slopes: np.ndarray, start: np.ndarray | None
) -> np.ndarray:
    """The hyperparameters for ``data = [X y]``, whose rows hold `freedom` independent energies."""
    if len(data) > data.shape[1]:
        data = _triangle(data)
    rows = len(data)

    def cost(hyper: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the logarithm of the evidence, and its gradient."""
        scaled, noise = data[:, :-1] * (base * np.exp(slopes @ hyper[:3])), np.exp(hyper[3])
        # A factor of the energies' covariance. Forming that would lose a small noise to rounding.
        factor = _triangle(np.vstack([scaled.T, noise * np.eye(rows)]))
        whiten = solve_triangular(factor, np.eye(rows), trans="T", check_finite=False)
        columns, energies = whiten @ scaled, whiten @ data[:, -1]
        odd = (hyper - _USUAL) / _SPREAD
        value = (energies @ energies + odd @ odd) / 2 + np.log(abs(factor.diagonal())).sum()
        by_width = (columns**2).sum(axis=0) - (energies @ columns) ** 2
        by_noise = noise**2 * ((whiten**2).sum() - ((energies @ whiten) ** 2).sum())
        gradient = np.append(by_width @ slopes, by_noise + freedom - rows) + odd / _SPREAD
        return value + (freedom - rows) * hyper[3], gradient

    first = _USUAL if start is None else start
    options = {"gtol": 1e-2, "ftol": 1e-9}
    return minimize(cost, first, jac=True, method="L-BFGS-B", bounds=_BOUNDS, options=options).x


def _triangle(tall: np.ndarray) -> np.ndarray:
    """The square R with ``R.T @ R == tall.T @ tall``."""
    return np.asarray(np.linalg.qr(tall, mode="r"))
