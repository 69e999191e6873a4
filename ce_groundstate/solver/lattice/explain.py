"""Why a gap stayed open and what would narrow it. Each note carries its own remedy."""

from __future__ import annotations

import math

import numpy as np

from ...lower.shapes import centres, nearest_sites
from ...model.basis import largest_values, orders
from ...model.composition import neutrality
from ...model.geometry import cartesian
from ...model.hamiltonian import Hamiltonian
from ...model.question import Question
from ...upper.tiling import Tiles
from .finite_range import ewald_notes
from .scheduler import Scheduler

_MANY_FACETS = 5  # with fewer, each already gets a good share of the time
_BLOCK_BITS = 28  # about the largest block that a search of minutes minimises
_HELD_WELL = 0.75  # of its diameter; it holds a wider cluster in too few places to bound it
_COSTLY = 0.1  # clusters are worth naming if they can move the energy by this share of the gap
_CLUSTERS = {2: "pairs", 3: "triplets", 4: "quadruplets"}


def open_tiles(scheduler: Scheduler | None) -> Tiles | None:
    """Tiles that fill a patch but gave no periodic ordering, at the largest gap that has them."""
    tasks = sorted(scheduler.tasks.open, key=lambda task: -task.gap) if scheduler else []
    return next((task.tiles for task in tasks if task.tiles and not task.barrier), None)


def explain(question: Question, scheduler: Scheduler | None, exhausted: bool) -> tuple[str, ...]:
    """The reasons that are known. More time is the remedy for a gap that has none."""
    notes = []
    if question.supercell is not None:
        remedy = "A smaller cell" if exhausted else "A longer time_limit or a smaller cell"
        notes.append(f"The supercell was not solved exactly. {remedy} may close the gap.")
    if scheduler is None or question.supercell is not None:
        return tuple(notes)
    tasks = scheduler.tasks.open
    left_out = max((task.left_out for task in tasks), default=0.0)
    rest_may_close = any(task.closable > question.tolerance for task in tasks)
    notes += ewald_notes(scheduler.model, question, left_out, rest_may_close)
    saturated = scheduler.frontier.saturated or scheduler.certified.saturated
    if saturated:
        lost = "lower ordering" if scheduler.frontier.saturated else "certificate"
        notes.append(
            f"The hull has too many facets to take in every {lost} that was found. Give more "
            "time, or fix some fractions with constraints."
        )
    notes += _barriers(scheduler)
    if tiles := open_tiles(scheduler):
        notes.append(
            f"The {len(tiles.configurations)} lowest configurations of a {len(tiles.sites)}-site "
            "block tile a large patch, but no periodic tiling was found. The ground state may have "
            "a very large cell, which more time may find, or none. The result lists these tiles."
        )
    if rest_may_close and not saturated:
        helpful = advice(scheduler)
        remedies = [] if exhausted else ["longer time_limit"]
        remedies += ["larger max_sites"] if scheduler.frontier.max_sites else []
        if remedies and not notes and (helpful or scheduler.frontier.max_sites):
            notes.append(f"A {' or a '.join(remedies)} may close that gap.")
        notes += helpful
    return tuple(notes)


def _barriers(scheduler: Scheduler) -> list[str]:
    """Notes on the barred orderings that hold the lower bound down."""
    lattice = scheduler.model.lattice
    frontier = scheduler.frontier
    notes = []
    barred = [
        state for task in scheduler.tasks.open if task.barrier for state in task.barrier.states
    ]
    broken = [
        equation
        for equation in frontier.space.equations
        if not all(equation.holds(state.fractions(lattice)) for state in barred)
    ]
    if broken and frontier.stacks:
        notes.append(
            "A stack of unlike layers in a larger cell is lower. A longer time_limit or a larger "
            "max_sites may find it."
        )
    elif broken:
        # Ever larger cells approach the mixture, but nothing shows that none reaches it.
        domains = f"domains with different {broken[0].describe(lattice.names)}"
        remedy = "A range in place of the equation allows such mixtures."
        if neutrality(lattice) in broken:
            domains = "oppositely charged domains"
            remedy = "A fit with an Ewald term would oppose such domains."
        cap = f" of up to {frontier.max_sites} active sites" if frontier.max_sites else ""
        more = "A larger max_sites may find one that is. " if cap else ""
        notes.append(
            f"A mixture of {domains} is lower, and ever larger cells approach it. No cell{cap} "
            f"was found that is as low. {more}{remedy}"
        )
    if larger := [
        known.sites
        for known in frontier.barred.values()
        if known.ordering in barred and frontier.is_lower(known)
    ]:
        notes.append(
            f"A lower ordering with {min(larger)} sites exists, and smaller ones may too. Raise "
            "max_sites to allow them."
        )
    return notes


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
