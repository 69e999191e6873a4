"""The picture of the orderings near a hull."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from ...crystal.units import shown_unit
from ...results.near_hull import NearHull
from ...results.result import geometry_of
from ...results.state import State
from . import style

_HEADROOM = 0.2  # above the window, as a share of it: room for the legend
_MOST_TICKS = 12


def plot_near(near: NearHull, ax: Axes | None, per: str | None) -> Axes:
    """Draw the energy above the hull against its first axis, coloured by the size of the cell."""
    hull, lattice = near.hull, near.hull.model.lattice
    unit = shown_unit(geometry_of(hull).space, per)
    species = (*hull.axes, *geometry_of(hull).space.names.values())[0]
    ax = style.axes_or_new(ax)

    def points(states: tuple[State, ...]) -> np.ndarray:
        x = np.array([geometry_of(hull).amounts(s.ordering)[species] for s in states], dtype=float)
        above = np.array([state.energy_above_hull for state in states])
        return np.column_stack([unit.amount(species, x), 1000 * unit.energy(above)])

    proven = np.array([state.proven for state in hull.states])
    entries = style.mark_proven(ax, points(hull.states), proven, "ground state")
    # Small cells are the ones to compute, so they are drawn last, on top.
    states = tuple(sorted(near, key=lambda state: -state.sites))
    x, y = points(states).T
    dots = ax.scatter(
        x,
        y,
        c=[state.sites for state in states],
        s=22,
        cmap="viridis",
        vmin=0.5,
        vmax=max(near.max_sites, 1) + 0.5,
        edgecolors=style.INK,
        linewidths=0.3,
        zorder=4,
    )
    ticks = range(1, near.max_sites + 1, 1 + near.max_sites // _MOST_TICKS)
    ax.figure.colorbar(dots, ax=ax, label="Active sites in the cell", ticks=ticks)

    edge = 1000 * unit.energy(near.window)
    entries["edge of the window"] = ax.axhline(edge, color=style.GREY, ls=style.DASHED, lw=0.8)
    ax.axhline(0, color=style.PALE, lw=0.8, zorder=0)
    heights = [0.0, edge, *points((*states, *hull.states))[:, 1]]
    span = float(np.ptp(heights)) or 1.0
    ax.set_ylim(min(heights) - 0.05 * span, max(heights) + _HEADROOM * span)
    ax.set_xlabel(style.amount_name(lattice, species, unit))
    ax.set_ylabel(f"Energy above the hull (m{style.energy_unit(unit)})")
    style.add_legend(ax, entries, loc="upper center", ncols=2)
    return ax
