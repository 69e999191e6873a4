"""What would narrow a gap for which there is no other reason than time."""

from __future__ import annotations

import math

import numpy as np

from ...lower.shapes import centres, nearest_sites
from ...model.factors import largest_values, orders
from ...model.geometry import cartesian
from ...model.hamiltonian import Hamiltonian
from .scheduler import Scheduler

_MANY_FACETS = 5  # with fewer, each already gets a good share of the time
_BLOCK_BITS = 28  # about the largest block that a search of minutes minimises
_HELD_WELL = 0.75  # of its diameter; it holds a wider cluster in too few places to bound it
_COSTLY = 0.1  # clusters are worth naming if they can move the energy by this share of the gap
_CLUSTERS = {2: "pairs", 3: "triplets", 4: "quadruplets"}


def advice(scheduler: Scheduler) -> list[str]:
    """Where the gap is largest and which clusters are hard, if either is of use to know."""
    worst = max(scheduler.tasks.open, key=lambda task: task.gap, default=None)
    if worst is None or not np.isfinite(worst.gap):
        return []
    model, notes = scheduler.model, []
    if (count := len(scheduler.tasks.open)) >= _MANY_FACETS:
        corners = [state.fractions(model.lattice) for state in worst.facet.states]
        space = scheduler.frontier.space
        middle = np.array(corners, dtype=float).mean(axis=0) @ space.merging
        place = ", ".join(f"x({space.names[n]}) = {middle[n]:.2f}" for n in space.axes)
        notes.append(
            f"The time was shared among {count} open facets, and the gap is largest near {place}. "
            "Ask for one composition, or a range in the constraints, to spend it all there."
        )
    wide = sorted(_wide_clusters(model), reverse=True)
    costly = [text for span, text in wide if span > _COSTLY * min(worst.gap, model.scale)]
    if worst.loose == "lower":
        notes.append(
            "Where the gap is largest, the lower bound seems loose: the lowest configurations "
            "of a block did not fit together."
        )
    if costly:
        notes.append(
            f"Some clusters are too wide for a block to bound well: {'; '.join(costly)}. "
            "A fit with shorter cutoffs for them is usually easier to prove."
        )
    return notes


def _wide_clusters(model: Hamiltonian) -> list[tuple[float, str]]:
    """For each order of cluster, how far those wider than a block can move the energy."""
    lattice = model.lattice
    if lattice.cell is None:
        return []
    sites, _ = nearest_sites(model, centres(model)[0], _BLOCK_BITS)
    count = np.count_nonzero(np.cumsum(np.log2(lattice.radices[sites[:, 3]])) <= _BLOCK_BITS)
    width = _HELD_WELL * _diameters(cartesian(lattice, sites[None, :count]))[0]
    spans = np.abs(model.coefficients) * largest_values(model.factors) / lattice.size
    found = []
    for order in set(orders(model.factors).tolist()) - {0, 1}:
        mine = orders(model.factors) == order
        diameters = _diameters(cartesian(lattice, model.factors[mine, :order, :4]))
        if (wide := diameters > width).any():
            span = float(spans[mine][wide].sum())
            kind = _CLUSTERS.get(order, f"{order}-site clusters")
            lengths = f"{diameters[wide].min() // 0.1 / 10:.1f} A and more"
            found.append(
                (
                    span,
                    f"{kind} of {lengths}, worth up to {math.ceil(round(1000 * span, 6))} meV/site",
                )
            )
    return found


def _diameters(clusters: np.ndarray) -> np.ndarray:
    """The longest distance in each cluster [cluster, site, 3]."""
    apart = (np.linalg.norm(clusters - clusters[:, [n]], axis=2) for n in range(clusters.shape[1]))
    return np.max([distances.max(axis=1) for distances in apart], axis=0)
