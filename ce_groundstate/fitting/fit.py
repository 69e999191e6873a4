"""`fit`: a cluster expansion from a host and computed energies."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from monty.json import MSONable

from ..adapters.parsing.text import read_json
from ..building.model import Model
from ..checks import check_arguments
from ..crystal.conservation import hull_space
from ..pickling import monty_keys, through_json
from . import export, file
from .calculations import read_calculations
from .expansion import Expansion
from .host import host_space
from .keep_hull import ERROR_RISE, MARGIN, RIDGE, LeastChange, TrainingHull
from .regression import Posterior, regress
from .space import ClusterSpace
from .training import TrainingSet, read_training

if TYPE_CHECKING:
    from ase import Atoms
    from matplotlib.axes import Axes
    from pymatgen.core import Structure

_OUTLYING = 7  # standard deviations. The errors of real fits have long tails.
_MEDIAN_DEVIATION = 0.6745  # of a normal distribution, in standard deviations
_LEAST_OUTLIER = 1e-3  # eV per active site: about the precision of a DFT energy
_WARNED = 3  # calculations that the warning names


def fit(
    host: Structure | Model | str | PathLike[str],
    training: Any,
    cutoffs: Sequence[float] | None = None,
    *,
    ewald: bool | None = None,
    keep_ground_states: bool = False,
    energy_key: str | None = None,
    max_displacement: float | None = None,
    max_strain: float | None = None,
) -> Fit:
    """Fit a cluster expansion to computed energies.

    The fit is Bayesian, and the data decide how fast the ECIs fall with a cluster's order and
    size. So there is no regularisation to tune, and there may be more ECIs than structures.

    Parameters
    ----------
    host
        The disordered crystal, as for `from_structure`, or its file. Anything that `load` takes
        stands for its own lattice.
    training
        One of these, or a list of any: a folder, which is searched to any depth; a VASP run, an
        ASE database or trajectory, extended XYZ, or entries as JSON; ``Atoms`` with results; a
        pymatgen entry; a pair ``(structure, energy)``. A pair's energy is in eV per active site,
        and any other is that of the whole cell. A calculation that cannot be used is set aside
        with a warning, as is any but the lowest of one ordering.
    cutoffs
        The longest distance between two sites of a pair, of a triplet and so on, in angstrom. The
        default depends on the host alone, and gives up to a few hundred ECIs.
    ewald
        Whether to fit a factor on the Ewald energy too. The default is to do so if the host's
        oxidation states can balance in several ways, and every structure is neutral.
    keep_ground_states
        Change the ECIs as `refit` does, so that the training set's ground states are the fit's
        among those structures. `Fit.error` and `Fit.sample` still describe the unchanged fit.
    energy_key
        Where ``Atoms`` and ASE's files hold the whole cell's energy, if not as ``energy``.
    max_displacement, max_strain
        How far a relaxed structure may be from the lattice, as in `Model.energy`.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import ce_groundstate as cg
    >>> fit = cg.fit("example:naxnio2", cg.example_training()[:100], cutoffs=[8, 6])
    >>> len(fit.parameters), fit.error < 0.02
    (16, True)
    """
    empty, space = host_space(host, cutoffs, ewald)
    told = training.set_aside if isinstance(training, TrainingSet) else None
    if told is None:
        training = read_calculations(training, energy_key)
    limits: dict[str, Any] = {"max_displacement": max_displacement, "max_strain": max_strain}
    used = read_training(empty, training, need_energies=True, warn=False, **limits)
    used = used.without_duplicates()
    if ewald is None and space.is_ewald.any() and not used.is_neutral:
        _, space = host_space(host, space.cutoffs, ewald=False)

    result = Fit.of(space, used)
    if (reasons := list(used.set_aside.values())) and used.set_aside != told:
        opening = f"Set aside {len(reasons)} of {len(reasons) + len(used.samples)} calculations:"
        more = ["... The fit's set_aside has them all."] if reasons[_WARNED:] else []
        warnings.warn("\n  ".join([opening, *reasons[:_WARNED], *more]), stacklevel=2)
    if result.open_compositions:
        warnings.warn(OPEN_COMPOSITIONS, stacklevel=2)
    return _keeping_ground_states(result) if keep_ground_states else result


OPEN_COMPOSITIONS = (
    "The training set does not vary the amount of every species on every kind of site, so "
    "energies at other compositions mean nothing. Add structures that do, or narrow the host."
)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Expansion, MSONable):
    """What `fit` returns. It can be given wherever a model can.

    Attributes
    ----------
    model
        The expansion as a `Model`, on the energy zero of the calculations.
    parameters
        The ECIs in eV, which `list_ecis` describes.
    training
        The structures in use, already mapped. It can be given wherever a training set can.
    """

    clusters: ClusterSpace
    training: TrainingSet
    posterior: Posterior

    @classmethod
    def of(
        cls, space: ClusterSpace, training: TrainingSet, posterior: Posterior | None = None
    ) -> Fit:
        """The fit to a set that is mapped already, and perhaps regressed too."""
        if posterior is None:
            posterior = regress(space, space.correlations(training.orderings), training.computed)
        return cls(posterior.mean, space.model, space, training, posterior)

    def space(self, which: Iterable[int]) -> ClusterSpace:
        """What some of the parameters multiply."""
        return ClusterSpace([self.clusters.functions[n] for n in which])

    @cached_property
    def correlations(self) -> np.ndarray:
        """``correlations @ parameters`` is the fitted energy of each structure in use."""
        return self.clusters.correlations(self.training.orderings)

    @property
    def cutoffs(self) -> tuple[float, ...]:
        """For pairs, triplets and so on, in angstrom."""
        return self.clusters.cutoffs

    @property
    def error(self) -> float:
        """The root mean square leave-one-out error in eV per active site, or NaN with too few."""
        known = self.posterior.leave_one_out[np.isfinite(self.posterior.leave_one_out)]
        return float(np.sqrt(np.mean(known**2))) if known.size else math.nan

    @property
    def set_aside(self) -> Mapping[int, str]:
        """The name of each calculation that is not used, and the reason, by its position."""
        return self.training.set_aside

    @cached_property
    def outliers(self) -> tuple[str, ...]:
        """The calculations that the others predict far worse than expected, the worst first.

        They are still in the fit.
        """
        errors = abs(self.posterior.leave_one_out)
        scores = errors / self.posterior.leave_one_out_widths
        if np.isnan(scores).all():
            return ()
        # By the median, since one wrong energy raises the noise that the fit expects of all.
        limit = _OUTLYING * np.nanmedian(scores) / _MEDIAN_DEVIATION
        odd = [n for n in np.argsort(-scores) if scores[n] > limit and errors[n] > _LEAST_OUTLIER]
        return tuple(self.training.samples[n].label for n in odd)

    @property
    def open_compositions(self) -> bool:
        """Whether the structures leave a point term open that neutrality does not."""
        points = self.correlations[:, self.clusters.is_point]
        lattice = self.clusters.lattice
        varies = any(len(set(map(lattice.charge, names))) > 1 for names in lattice.species)
        needed = points.shape[1] - (varies and self.training.is_neutral)
        return bool(np.linalg.matrix_rank(points, rtol=1e-9) < needed)

    @cached_property
    def training_hull(self) -> TrainingHull:
        """The hull of the computed energies, over the amounts that `find_hull` conserves."""
        model, orderings = self.training.host, self.training.orderings
        space = hull_space(model, charge_neutral=None if self.training.is_neutral else False)
        amounts = [space.conserved(ordering.fractions(model.lattice)) for ordering in orderings]
        return TrainingHull(np.array(amounts, dtype=float), self.training.computed)

    def predict(self, structure: Structure | Atoms, **limits: float) -> float:
        """The energy of an ordered structure in eV per active site, as `Model.energy` gives it."""
        return self.model.energy(structure, **limits)

    def sample(self, count: int = 100, *, seed: int = 0) -> list[Model]:
        """Models drawn from the posterior, for `find_hulls`. No Ewald factor is below zero."""
        check_arguments(count=count, seed=seed)
        rows = self.posterior.draw(count, np.random.default_rng(seed))
        rows[:, self.clusters.is_ewald] = rows[:, self.clusters.is_ewald].clip(0)
        return list(map(self.clusters.model, rows))

    def summary(self) -> str:
        """A paragraph on the clusters, the error, and anything that needs a look."""
        from ..output.fit import summary

        return summary(self)

    def table(self, of: str = "ecis") -> str:
        """The ``"ecis"`` with their uncertainty, or the ``"structures"`` with their errors."""
        from ..output.fit import table

        return table(self, of)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each structure's leave-one-out prediction against its computed energy."""
        from ..output.plots.fit import plot_parity

        return plot_parity(self, ax)

    def plot_ecis(self, ax: Axes | None = None) -> Axes:
        """Draw the ECIs and their uncertainty against their clusters' diameter."""
        from ..output.plots.fit import plot_ecis

        return plot_ecis(self, ax)

    def to_icet(self) -> Any:
        """An icet ``ClusterExpansion`` with the same energies, in icet's eV per site.

        icet counts every site, spectators and vacancies too. It has no Ewald term or valences.
        """
        return export.to_icet(self.clusters, self.parameters)

    def to_smol(self) -> Any:
        """A smol ``ClusterExpansion`` with the same energies."""
        return export.to_smol(self.clusters, self.parameters)

    def save(self, path: str | PathLike[str]) -> None:  # type: ignore[override]
        """Write the fit as JSON. `load` reads its model, and `Fit.load` all of it."""
        from ..results.encoding import dumps, write_atomically

        write_atomically(Path(path).expanduser(), dumps(self.as_dict()))

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Fit:
        """The fit that `save` wrote."""
        return cls.from_dict(read_json(Path(path).expanduser()), str(path))

    def write(self, folder: str | PathLike[str]) -> list[Path]:
        """Save ``fit.json``, both tables as CSV and both plots, in place of an earlier fit's."""
        from ..output.fit import write

        return write(self, folder)

    def as_dict(self) -> dict[str, Any]:
        """The content of the file, as monty writes it."""
        content = file.encode(self.clusters, self.parameters, self.training, self.posterior)
        return monty_keys("Fit") | content

    @classmethod
    def from_dict(cls, d: dict[str, Any], source: str = "The saved fit") -> Fit:
        """The inverse of `as_dict`."""
        space, parameters, training, posterior = file.decode(d, source)
        return cls(parameters, space.model, space, training, posterior)

    def __reduce__(self) -> tuple[Any, ...]:
        return through_json(self.as_dict())

    def __repr__(self) -> str:
        return self.summary()


def _keeping_ground_states(old: Fit) -> Fit:
    free, count = ~old.clusters.is_ewald, len(old.training.samples)
    noise = old.posterior.noise
    # With these sizes, the cost of a change is the fall of its posterior probability.
    sizes = noise / old.posterior.widths[free] / math.sqrt(count * RIDGE)
    fitted, shares = old.correlations @ old.parameters, np.full(count, 1 / count)
    solver = LeastChange(
        old.training_hull, old.correlations[:, free], sizes, fitted, old.training.computed, shares
    )
    solver.keep([], MARGIN, ERROR_RISE * max(solver.error(fitted), noise))
    parameters = old.parameters.copy()
    parameters[free] += solver.change
    return replace(old, parameters=parameters)
