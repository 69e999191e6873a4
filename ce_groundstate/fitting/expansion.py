"""An expansion that keeps its parameters, so that they can be listed, sampled or changed."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..adapters.load import read
from ..building.model import Model
from ..checks import at, check_arguments
from ..exceptions import InputError
from ..model.hamiltonian import Hamiltonian
from .space import ClusterSpace

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_COUNT = 100  # drawn by default, which gives a probability to about 0.05
_ROUNDING = 1e-6  # of a covariance's largest entry: what inverting a matrix may leave
_NO_VARIANCE = 1e-26  # of the same: the square of what a pseudoinverse leaves on a zero
_UNCHANGED = 1e-13  # eV: the rounding of a coefficient


@dataclass(frozen=True, eq=False)
class Expansion:
    """A cluster expansion's ECIs, and the function that makes the model of those or of others."""

    parameters: np.ndarray
    model_for: Callable[[Sequence[float]], Model]

    @classmethod
    def read(cls, source: object, energy_per: str | float | None = None) -> Expansion:
        """Anything that `load` takes. With no ECIs of its own, it gets one for each orbit."""
        if isinstance(source, Expansion) and energy_per is None:
            return source
        found = read(source, energy_per=energy_per)
        if not isinstance(found, Model):
            return cls(np.array(found[0]), found[1])
        operations = found.crystal_operations
        space = ClusterSpace.of_orbits(found.lattice, found.terms, operations, bool(found.ewald))
        pairs = zip(space.functions, space.clusters, strict=True)
        ecis = [found.ewald if f.ewald else found.terms.get(cluster, 0.0) for f, cluster in pairs]
        return cls(np.array(ecis), space.model)

    @cached_property
    def model(self) -> Model:
        """The model of its own parameters."""
        return self.model_for(self.parameters.tolist())

    def space(self, which: Iterable[int]) -> ClusterSpace:
        """What some of the parameters multiply."""
        with warnings.catch_warnings(action="ignore"):  # a reader's doubts about ECIs of 1 eV
            return ClusterSpace([self._function(n) for n in which])

    def _function(self, n: int) -> Hamiltonian:
        unit = np.eye(1, len(self.parameters), n)[0]
        own, alone = self.model, self.model_for(unit.tolist())
        if alone.lattice == own.lattice:
            return alone
        # Alone, it has a smaller primitive cell than beside the other terms.
        raised = self.model_for((self.parameters + unit).tolist())
        if raised.lattice != own.lattice:
            raise InputError(
                f"Changing ECI {n} changes the fit's primitive cell. Give load(fit) instead."
            )
        terms = defaultdict(float, raised.terms)
        for monomial, value in own.terms.items():
            terms[monomial] -= value
        changed = {monomial: value for monomial, value in terms.items() if abs(value) > _UNCHANGED}
        return Hamiltonian(own.lattice, changed, raised.ewald - own.ewald)


def list_ecis(fit: object, *, energy_per: str | float | None = None) -> list[dict[str, Any]]:
    """The ECIs of a fit, in the order in which `sample_fits` takes them.

    A fit from icet, smol, CASM or ATAT has those of its own program. Any other, and any `Model`,
    has one for each symmetry orbit of its ``terms``: the coefficient in eV of each term in it.
    The constant, in eV per cell, then comes first. The orbits follow by their order and then their
    diameter, and the factor on any Ewald energy is last.

    Parameters
    ----------
    fit, energy_per
        As in `load`.

    Returns
    -------
    list of dict
        Each has the ``eci``, its cluster's ``order`` and ``diameter`` in angstrom, the ``sites``
        (i, j, k, p) of one such cluster, and whether it is the ``ewald`` factor instead.

    Examples
    --------
    >>> [(row["order"], round(row["diameter"], 1)) for row in list_ecis("example:naxnio2")[:3]]
    [(0, 0.0), (1, 0.0), (2, 3.0)]
    """
    own = Expansion.read(fit, energy_per)
    space = own.space(range(len(own.parameters)))
    return [
        {
            "eci": eci,
            "order": int(space.orders[n]),
            "diameter": float(space.diameters[n]),
            "sites": [factor[:4] for factor in space.clusters[n]],
            "ewald": bool(space.functions[n].ewald),
        }
        for n, eci in enumerate(own.parameters.tolist())
    ]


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
    program: icet's ``parameters``, smol's ``coefs``, every function of CASM's basis set, or
    ATAT's eci.out. Any other fit has one for each symmetry orbit. `list_ecis` shows them.

    Parameters
    ----------
    fit
        Anything that `load` takes.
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
    own = Expansion.read(fit, energy_per)
    size = len(own.parameters)
    if samples is None:
        centre = _array(own.parameters if mean is None else mean, "mean", size)
        rows = _drawn(centre, covariance, _COUNT if count is None else count, seed)
    else:
        rows = _array(samples, "samples", size, rows=-1)
    models = []
    for n, row in enumerate(rows):
        with at(f"Sample {n}"):
            models.append(own.model_for(row.tolist()))
    return models


def _drawn(centre: np.ndarray, covariance: object, count: int, seed: int) -> np.ndarray:
    check_arguments(count=count, seed=seed)
    matrix = _array(covariance, "covariance", len(centre), rows=len(centre))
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


def _array(given: object, name: str, size: int, rows: int | None = None) -> np.ndarray:
    """One number for each ECI, or a matrix of such `rows`, where -1 stands for any number."""
    form = "" if rows is None else "rows of " if rows < 0 else f"{rows} rows of "
    remedy = (
        f"The fit has {size} ECIs, so give {form}{size} numbers, in the order of list_ecis(fit)."
    )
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
