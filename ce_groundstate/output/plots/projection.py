"""Orderings along one axis: a ground state's phases, and those near a hull."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from ...crystal.units import PER_SITE, Unit, shown_unit
from ...model.lattice import VACANCY
from ...results.ground_state import GroundState
from ...results.near_hull import NearHull
from ...results.result import Certified, geometry_of
from ...results.state import State
from ..wording import fixed, status
from . import style
from .labels import Labels

_MOST_BARS = 14

_HEADROOM = 0.2  # above the window, as a share of it: room for the legend
_MOST_TICKS = 12


def plot_projection(result: Certified, ax: Axes, unit: Unit = PER_SITE) -> Axes:
    """Draw the states and any single orderings, with one axis over the certified bound."""
    if len(result.axes) > 1:
        draw_compositions(ax, result, unit)
        return ax
    geometry = geometry_of(result)
    along = (*geometry.space.axes, 0)[0]
    species = geometry.space.names[along]
    relative = bool(result.end_members)
    singles = result.orderings if isinstance(result, GroundState) else ()

    def points(states: tuple[State, ...]) -> np.ndarray:
        x = [
            unit.amount(species, float(geometry.conserved(state.ordering)[along]))
            for state in states
        ]
        energies = [unit.energy(s.formation_energy if relative else s.energy) for s in states]
        return np.array([x, energies]).T

    what = "in its supercell" if result.question.supercell else "ground state"
    proven = np.array([state.proven for state in result.states])
    entries = style.mark_proven(ax, points(result.states), proven, what)
    if singles:
        entries["single ordering"] = ax.plot(*points(singles).T, **style.TRAINING)[0]
    lines = []
    corners = np.array(geometry.space.ends, dtype=float)
    if len(result.axes) == 1 and relative:
        x = np.linspace(corners[0], corners[1], 400)
        bound = geometry_of(result).lower_bound(x) - geometry_of(result).reference(x)
        if np.isfinite(bound).all():
            amounts = unit.amount(species, x[:, along])
            lines.append(np.column_stack([amounts, unit.energy(bound)]))
            (entries["lower bound"],) = ax.plot(
                *lines[0].T, color=style.BLUE, ls=style.DASHED, lw=1.2
            )
    ends = unit.amount(species, corners[:, along])
    ax.set_xlim(ends.min() - 0.04, ends.max() + 0.04)
    ax.set_xlabel(style.amount_name(result.model.lattice, species, unit))
    ax.set_ylabel(f"{'Formation energy' if relative else 'Energy'} ({style.energy_unit(unit)})")
    ax.ticklabel_format(useOffset=False)
    ax.margins(y=0.15)
    style.add_legend(ax, entries)
    names = [style.state_name(state, result) for state in result.states]
    down = np.tile([0.0, -1.0], (len(names), 1))
    Labels(ax, points(result.states), names, down, lines=lines, markers=points(singles))
    return ax


def draw_compositions(ax: Axes, result: Certified, unit: Unit) -> None:
    """A bar for each state and single ordering, divided among the species on its active sites."""
    rows = [(s, status(s.gap, s.proven, unit=unit)) for s in result.states]
    title = "Ground states"
    if isinstance(result, GroundState):
        scope = " in its supercell" if result.scope == "supercell" else ""
        title = f"Ground state{scope}: {status(result.gap, result.proven, unit=unit)}"
        rows = [(s, f"{100 * amount:.3g}% of the sites") for s, amount in result.phases]
        for state in result.orderings:
            if state.ordering not in result.state_orderings:
                above = fixed(1000 * unit.energy(state.energy_above_hull), 1)
                rows.append((state, f"single ordering, {above} meV/{unit.name} higher"))
    if len(rows) > _MOST_BARS:
        title += f" (the first {_MOST_BARS} of {len(rows)} rows)"
    rows = rows[:_MOST_BARS]
    entries, left = {}, np.zeros(len(rows))
    for n, name in enumerate(result.model.lattice.names):
        widths = np.array([float(state.fractions[name]) for state, _ in rows])
        if widths.any():
            colour = "white" if name == VACANCY else style.CYCLE[n % len(style.CYCLE)]
            hatch = "//" if n >= len(style.CYCLE) and name != VACANCY else ""
            bars = ax.barh(
                range(len(rows)), widths, 0.6, left, fc=colour, ec=style.INK, lw=0.5, hatch=hatch
            )
            entries[name], left = bars[0], left + widths
    names = [f"{style.state_name(state, result)}\n{style.plain(note)}" for state, note in rows]
    ax.set_yticks(range(len(rows)), names, size="small" if len(rows) < 10 else "x-small")
    spare = max(4 - len(rows), 0) / 2  # one bar does not fill the picture
    ax.set(
        xlim=(0, 1), ylim=(len(rows) - 0.5 + spare, -0.5 - spare), xlabel="Fraction of active sites"
    )
    ax.set_title(style.plain(title), size="medium")
    style.add_legend(ax, entries, loc="center left", bbox_to_anchor=(1, 0.5))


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
