"""Every distinct ordering within some meV of a hull, up to a size of cell."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from itertools import islice

import numpy as np

from ..budget import Budget, OutOfTime, stop_on_signals
from ..checks import check_arguments
from ..exceptions import InputError
from ..model.composition import CompositionSpace
from ..model.correlations import rounding_noise
from ..model.equivalence import canonical, representative
from ..model.hamiltonian import Hamiltonian
from ..model.lattice import Lattice, as_matrix
from ..model.ordering import Ordering
from ..model.polytope import Point
from ..results.hull import Hull
from ..results.near_hull import NearHull
from ..results.result import geometry_of
from ..solver.lattice.frontier import Frontier
from ..solver.runtime.workers import warm_up
from ..upper.enumeration import TooMany, orderings_below
from ..upper.supercells import supercells

# A cell with 2^n configurations has n bits.
_USUAL_BITS = 12  # takes a few seconds at most
_MOST_BITS = 36  # one such cell takes minutes, and there are hundreds
_MOST_ORDERINGS = 100_000  # more would take gigabytes as states and files


def near(hull: Hull, window: float, max_sites: int | None, time_limit: float) -> NearHull:
    """List the orderings one size of cell after another. `Hull.near` gives the arguments."""
    check_arguments(window=window, max_sites=max_sites, time_limit=time_limit)
    lattice = hull.model.lattice
    last = most_cells(lattice, max_sites)
    warm_up()
    budget = Budget(time_limit)
    found: list[tuple[float, Ordering]] = []
    complete = 0
    try:
        with stop_on_signals(budget):
            for cells in range(1, last + 1):
                rows = _of_one_size(hull, float(window), cells, budget)
                new = list(islice(rows, _MOST_ORDERINGS + 1 - len(found)))
                if len(found) + len(new) > _MOST_ORDERINGS:
                    raise TooMany
                found += new
                complete = cells * lattice.size
    except (OutOfTime, TooMany) as stop:
        cause = "the time ran out. Give a longer time_limit"
        if budget.cancelled:
            cause = "it was interrupted"
        elif isinstance(stop, TooMany):
            cause = "there are too many orderings. Give a narrower window"
        message = f"The list is complete only up to {complete} active sites, since {cause}."
        warnings.warn(message, stacklevel=3)

    def place(row: tuple[float, Ordering]) -> tuple[Point, float, int]:
        energy, ordering = row
        x = geometry_of(hull).space.on_axes(ordering.fractions(lattice))
        return x, round(energy, 12), len(ordering.occupation)

    orderings = tuple(ordering for _, ordering in sorted(found, key=place))
    return NearHull(hull, float(window), complete, orderings)


def most_cells(lattice: Lattice, max_sites: int | None) -> int:
    """`max_sites` as a number of the lattice's cells."""
    bits = float(np.log2(lattice.radices).sum())
    possible = int(_MOST_BITS / bits) * lattice.size
    if not possible:
        raise InputError(
            "Even this lattice's own cell has too many orderings to list. Use find_ground_state "
            "with a composition, which samples the lowest ones."
        )
    if max_sites is None:
        return max(int(_USUAL_BITS / bits), 1)
    if not lattice.size <= max_sites <= possible:
        raise InputError(
            f"max_sites is {max_sites!r}. Give a whole number from {lattice.size}, the active "
            f"sites of the lattice's own cell, to {possible}, the most that can be enumerated."
        )
    return int(max_sites) // lattice.size


def _of_one_size(
    hull: Hull, window: float, cells: int, budget: Budget
) -> Iterator[tuple[float, Ordering]]:
    """The orderings whose primitive cell holds this many of the lattice's, and their excess."""
    model, geometry = hull.model, geometry_of(hull)
    space = geometry.space
    noise = rounding_noise([model])
    states = {representative(model, ordering): ordering for ordering in hull.state_orderings}
    crystals = set()

    def height(x: Point) -> float:
        allowed = all(constraint.holds(x) for constraint in space.constraints)
        return float(geometry.height(np.array(x, dtype=float))) if allowed else -math.inf

    stacks = Frontier(model, hull.question, None, math.inf).stacks  # as in the hull's own search
    for supercell in map(as_matrix, supercells(model, cells, stacks)):
        for excess, ordering in orderings_below(model, supercell, height, window + noise, budget):
            if _is_mixture_of_layers(model, space, ordering):
                continue
            if abs(excess) <= noise:  # it may be a ground state
                ordering = states.get(representative(model, ordering), ordering)
            if stacks:  # the symmetry of their energy lacks some of the crystal's
                if (crystal := canonical(model, ordering)) in crystals:
                    continue
                crystals.add(crystal)
            yield excess, ordering


def _is_mixture_of_layers(model: Hamiltonian, space: CompositionSpace, ordering: Ordering) -> bool:
    """Whether it is a stack of layers that do not interact, and that each obey the equations."""
    if all(model.axes):
        return False
    axis = model.axes.index(False)
    repeats = np.diag(ordering.supercell)
    one_layer = np.array(ordering.supercell)
    one_layer[axis, axis] = 1
    layers = np.moveaxis(np.reshape(ordering.occupation, (*repeats, -1)), axis, 0)
    return len(layers) > 1 and all(
        space.allows(Ordering(as_matrix(one_layer), tuple(layer.ravel())).fractions(model.lattice))
        for layer in layers
    )
