"""Ground states set against the structures that a fit was trained on."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..fitting.keep_hull import lowest_mixture
from ..fitting.training import TrainingSet
from ..pickling import through_fields
from ..results.hull import Hull
from ..results.result import geometry_of
from ..results.state import State


@dataclass(frozen=True)
class Comparison:
    """One ground state and the training set.

    Attributes
    ----------
    new
        Whether no training structure was mapped onto this ordering, in any cell or orientation.
        One that was set aside does not count.
    below_training_hull
        How far the state's fitted energy lies below the training set's lower hull, in eV per
        active site. That hull leaves out structures that break an equation of the search, such as
        neutrality. It is NaN at a composition that no mixture of the others has.
    """

    state: State
    new: bool
    below_training_hull: float

    __reduce__ = through_fields

    def __repr__(self) -> str:
        return (
            f"Comparison({self.state.formula}, new={self.new}, "
            f"below_training_hull={self.below_training_hull:.6f})"
        )


def compare(hull: Hull, training: TrainingSet, energies: np.ndarray) -> tuple[Comparison, ...]:
    """Each state of the hull against a training set that has these energies."""
    allowed = on_axes(hull, training)
    merging = geometry_of(hull).space.merging
    fractions, energies = training.fractions[allowed] @ merging, energies[allowed]
    comparisons = []
    for state in hull.states:
        x = np.array(list(state.fractions.values()))
        amounts = lowest_mixture(fractions, energies, x @ merging)
        depth = math.nan if amounts is None else float(amounts @ energies) - state.energy
        comparisons.append(
            Comparison(state, state.ordering not in training, round(depth, 12) + 0.0)
        )
    return tuple(comparisons)


def on_axes(hull: Hull, training: TrainingSet) -> list[bool]:
    """Which orderings obey the hull's equations. A charged one, say, is not on its axes."""
    space = geometry_of(hull).space
    return [space.allows(ordering.fractions(hull.model.lattice)) for ordering in training.orderings]
