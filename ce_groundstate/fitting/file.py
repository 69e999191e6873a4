"""A fit as JSON. It holds the data and the prior, from which the posterior is worked out again."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..adapters.formats.fit_file import expansion_data, read_expansion
from ..adapters.parsing.text import Node
from ..model.hamiltonian import Hamiltonian
from ..model.ordering import Ordering
from .regression import Posterior, posterior_for
from .space import ClusterSpace
from .training import Sample, TrainingSet

Parts = tuple[ClusterSpace, np.ndarray, TrainingSet, Posterior]


def encode(
    space: ClusterSpace, parameters: np.ndarray, training: TrainingSet, posterior: Posterior
) -> dict[str, Any]:
    """A fit's parts as plain lists and dicts."""
    return expansion_data(space.functions, parameters.tolist()) | {
        "cutoffs": list(space.cutoffs),
        "widths": posterior.widths.tolist(),
        "hyperparameters": posterior.hyper.tolist(),
        "structures": [
            {
                "position": sample.position,
                "label": sample.label,
                "energy": sample.energy,
                "strain": sample.strain,
                "displacement": sample.displacement,
                "supercell": list(map(list, sample.ordering.supercell)),
                "occupation": list(sample.ordering.occupation),
            }
            for sample in training.samples
        ],
        "set_aside": [{"position": n, "reason": text} for n, text in training.set_aside.items()],
    }


def decode(data: Any, source: str) -> Parts:
    """The inverse of `encode`."""
    functions, ecis = read_expansion(data, source)
    root = Node(data, source)

    def reals(key: str, count: int | None = None) -> np.ndarray:
        return np.array([node.real() for node in root.member(key).elements(count)])

    space = ClusterSpace(functions)
    space.cutoffs = tuple(reals("cutoffs").tolist())
    samples = tuple(_sample(node, space) for node in root.member("structures").elements())
    if not (samples and space.is_point.any()):
        raise root.error("it has no structures, or no constant. Save the fit again.")
    set_aside = {
        node.member("position").integer(): node.member("reason").text()
        for node in root.member("set_aside").elements()
    }
    training = TrainingSet(Hamiltonian(space.lattice, {}), samples, set_aside)
    X = space.correlations(training.orderings)
    prior = reals("widths", len(ecis)), reals("hyperparameters", 4)
    return space, np.array(ecis), training, posterior_for(space, X, training.computed, *prior)


def _sample(node: Node, space: ClusterSpace) -> Sample:
    rows = node.member("supercell").elements(3)
    ordering = Ordering(
        tuple(tuple(entry.integer() for entry in row.elements(3)) for row in rows),
        tuple(entry.integer() for entry in node.member("occupation").elements()),
    )
    try:
        ordering.validate(space.lattice)
    except ValueError:
        raise node.error("the occupation does not fit its cell. Save the fit again.") from None
    energy, *relaxation = (node.member(key).real() for key in ("energy", "strain", "displacement"))
    position, label = node.member("position").integer(), node.member("label").text()
    return Sample(position, label, ordering, energy, False, *relaxation)
