"""`sample_fits`: many models from one fit and the uncertainty of its ECIs."""

from __future__ import annotations

import os
from collections.abc import Callable
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..exceptions import InputError
from . import examples
from .detect import find_fit
from .expansion import Expansion
from .formats.casm.reader import casm_expansion
from .formats.icet.reader import icet_expansion
from .formats.smol import smol_expansion
from .load import load
from .model import Model
from .parsing.values import at

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_EXPANSIONS: dict[str, Callable[..., Expansion]] = {
    "icet": icet_expansion,
    "smol": smol_expansion,
    "CASM": casm_expansion,
}
_COUNT = 100  # drawn by default, which gives a probability to about 0.05
_ROUNDING = 1e-6  # of a covariance's largest entry: what inverting a matrix may leave
_NO_VARIANCE = (
    1e-26  # of the same: the square of the rounding that a pseudoinverse leaves on a zero
)


def sample_fits(
    fit: object,
    samples: ArrayLike | None = None,
    *,
    mean: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
    count: int | None = None,
    seed: int = 0,
    energy_per: str | float | None = None,
) -> list[Model]:
    """Make the models for `find_hulls` from one fit, with other ECIs in place of its own.

    Give either `samples` or a `covariance`. ECIs are in the basis and the order of the fit's own
    program: icet's ``parameters``, smol's ``coefs``, or every function of CASM's basis set.

    Parameters
    ----------
    fit
        An icet or smol ``ClusterExpansion``, or the path of an icet, smol or CASM fit.
    samples
        One row of ECIs for each model, such as the ``parameters_splits`` of trainstation's
        ``EnsembleOptimizer``.
    mean, covariance
        A normal distribution to draw the ECIs from, such as the ``coef_`` and ``sigma_`` of
        scikit-learn's ``BayesianRidge``. The default mean is the fit's own ECIs. An ECI with no
        variance keeps its mean exactly.
    count, seed
        How many are drawn, 100 by default, and the seed of the random numbers.
    energy_per
        As in `load`.

    Returns
    -------
    list of Model
    """
    if (samples is None) == (covariance is None):
        raise InputError("Give either samples of the ECIs or their covariance, and not both.")
    if samples is not None and not (mean is None and count is None):
        raise InputError("mean and count go with a covariance. With samples, leave them out.")
    expansion = _expansion(fit, energy_per)
    if samples is None:
        rows = _drawn(expansion, mean, covariance, _COUNT if count is None else count, seed)
    else:
        rows = _array(samples, "samples", expansion, rows=-1)
    models = []
    for n, row in enumerate(rows):
        with at(f"Sample {n}"):
            models.append(expansion.model_for(row.tolist()))
    return models


def _expansion(fit: object, energy_per: str | float | None) -> Expansion:
    load(fit, energy_per=energy_per)  # which says what is wrong with a fit, if anything
    names = [kind.__module__.partition(".")[0] for kind in type(fit).__mro__]
    if isinstance(fit, str | os.PathLike) and not os.fsdecode(fit).startswith(examples.PREFIX):
        found = find_fit(Path(os.path.expanduser(os.fsdecode(fit))))
        fit, names = found.path, [found.format.name]
    options = {} if energy_per is None else {"energy_per": energy_per}
    for name, read in _EXPANSIONS.items():
        if name in names:
            return read(fit, **options)
    raise InputError(
        "Only a fit from icet, smol or CASM says what each ECI of a sample multiplies. Give that "
        "program's own object or file, or build the models yourself and give them to find_hulls."
    )


def _drawn(
    expansion: Expansion, mean: object, covariance: object, count: int, seed: int
) -> np.ndarray:
    for name, value, least in (("count", count, 1), ("seed", seed, 0)):
        if not isinstance(value, Integral) or value < least:
            raise InputError(f"{name} is {value!r}. Give a whole number of at least {least}.")
    centre = _array(expansion.ecis if mean is None else mean, "mean", expansion)
    matrix = _array(covariance, "covariance", expansion, rows=len(centre))
    allowed = _ROUNDING * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > allowed or np.linalg.eigvalsh(matrix)[0] < -allowed:
        raise InputError(
            "covariance is not symmetric, or has a negative eigenvalue. Give the covariance "
            "matrix of the ECIs, and not a factor of it."
        )
    # Factorising the whole matrix would leave rounding noise on every ECI that a sparse fit omits.
    varies = matrix.diagonal() > _NO_VARIANCE * matrix.max()
    rows = np.tile(centre, (count, 1))
    if varies.any():
        rows[:, varies] = np.random.default_rng(seed).multivariate_normal(
            centre[varies], matrix[np.ix_(varies, varies)], count, check_valid="ignore"
        )
    return rows


def _array(given: object, name: str, expansion: Expansion, rows: int | None = None) -> np.ndarray:
    """One number for each ECI, or a matrix of such `rows`, where -1 stands for any number."""
    size = len(expansion.ecis)
    form = "" if rows is None else "rows of " if rows < 0 else f"{rows} rows of "
    remedy = f"The fit has {size} ECIs, so give {form}{size} numbers: {expansion.order}."
    try:
        array = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not numbers in rows of one length. {remedy}") from None
    wanted = (size,) if rows is None else (*(array.shape[:1] if rows < 0 else [rows]), size)
    if array.shape != wanted or array.ndim != 1 + (rows is not None) or not array.size:
        raise InputError(f"{name} has the shape {array.shape}. {remedy}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds a number that is not finite. Check the fit.")
    return array
