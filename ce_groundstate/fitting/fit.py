"""`fit`: a cluster expansion from a host and computed energies."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..building.model import Model
from ..checks import check_arguments
from .calculations import read_calculations
from .expansion import Expansion
from .host import host_space
from .regression import Posterior, regress
from .space import ClusterSpace
from .training import TrainingSet, read_training


def fit(host: Any, training: Any, cutoffs: Sequence[float] | None = None) -> Fit:
    """Fit a cluster expansion to computed energies."""
    empty, space = host_space(host, cutoffs)
    return Fit.of(space, read_training(empty, read_calculations(training), need_energies=True))


@dataclass(frozen=True, eq=False)
class Fit(Expansion):
    """A cluster expansion, with the structures that it was fitted to and its uncertainty."""

    clusters: ClusterSpace
    training: TrainingSet
    posterior: Posterior

    @classmethod
    def of(
        cls, space: ClusterSpace, training: TrainingSet, posterior: Posterior | None = None
    ) -> Fit:
        """The fit to a set that is mapped already, and perhaps regressed too."""
        if posterior is None:
            energies = np.array([sample.energy for sample in training.samples])
            posterior = regress(space, space.correlations(training.orderings), energies)
        return cls(posterior.mean, space.model, space, training, posterior)

    @property
    def error(self) -> float:
        """The root mean square leave-one-out error, in eV per active site."""
        known = self.posterior.leave_one_out[np.isfinite(self.posterior.leave_one_out)]
        return float(np.sqrt(np.mean(known**2))) if known.size else math.nan

    def predict(self, structure: Any) -> float:
        """The energy of an ordered structure, in eV per active site."""
        return self.model.energy(structure)

    def sample(self, count: int = 100, *, seed: int = 0) -> list[Model]:
        """Models drawn from the posterior, for `find_hulls`."""
        check_arguments(count=count, seed=seed)
        rows = self.posterior.draw(count, np.random.default_rng(seed))
        rows[:, self.clusters.is_ewald] = rows[:, self.clusters.is_ewald].clip(0)
        return list(map(self.clusters.model, rows))
