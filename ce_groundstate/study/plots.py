"""The pictures of a study."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator

from ..crystal.units import Unit
from ..output.plots import style
from ..output.plots.hull import lower_chain, outward
from ..output.plots.hull_map import Marks, charts_of, draw_map, map_size
from ..output.plots.labels import Labels, worth_labels
from ..output.plots.style import coordinates, energy_name, fractions_of, reference
from .computed import ComputedHull
from .outlook import CONFIDENCE, Outlook

_STATE = style.PROVEN | {"marker": "s", "ms": 5.5, "mfc": style.BLUE}
_HULL: dict[str, Any] = _STATE | {"ls": "-", "c": style.BLUE}
_COMPUTED: dict[str, Any] = style.TRAINING | {"ms": 4, "mfc": style.GREY}
_OPEN = style.NEW | {"ms": 8, "mec": style.RED, "mew": 1.0}
_LIKELY = 1 - CONFIDENCE
_FLOOR = 0.02  # of the tolerance: where a risk of zero is drawn on a logarithmic axis


def plot_hull(
    computed: ComputedHull, outlook: Outlook, ax: Axes | None, labels: bool, unit: Unit
) -> Axes:
    """A curve with a band along one axis, and a map with more."""
    hull, lattice = computed.hull, computed.space.lattice
    known = np.array([ordering.fractions(lattice) for ordering in computed.energies], dtype=float)
    if charts := charts_of(hull, unit):
        ax = style.axes_or_new(ax, map_size(charts))
        marks = {"computed": (known, style.TRAINING | {"mfc": style.INK})}
        if outlook.posterior is not None:
            likely = outlook.pool.fractions[(outlook.falls > 0).mean(axis=1) > _LIKELY]
            marks[f"a candidate is lower in over {_LIKELY:.0%} of the draws"] = likely, _OPEN
        draw_map(ax, hull, charts, None, None, labels, unit, Marks(_STATE, marks))
        return ax
    ax = style.axes_or_new(ax)

    def project(fractions: np.ndarray, energies: object) -> np.ndarray:
        x = np.zeros(len(fractions))
        if hull.axes:
            x = unit.amount(hull.axes[0], coordinates(hull, fractions)[:, 0])
        return np.column_stack([x, unit.energy(energies - reference(hull, fractions))])

    points = project(known, np.array(list(computed.energies.values())))
    states = project(fractions_of(hull.states), np.array(hull.verdict.energies))
    entries: dict[str, Artist] = {
        "computed": ax.plot(*points.T, **_COMPUTED)[0],
        "computed hull": ax.plot(*states.T, zorder=4, **_HULL)[0],
    }
    lines = [states]
    if outlook.posterior is not None and (inside := np.isfinite(outlook.heights)).any():
        candidates = project(outlook.pool.fractions[inside], outlook.heights[inside])
        x = np.union1d(candidates[:, 0], states[:, 0])
        hulls = []
        for falls in unit.energy(outlook.falls[inside].T):
            lower = (candidates - falls[:, None] * [0, 1])[falls > 0]
            hulls.append(np.interp(x, *lower_chain(np.vstack([states, lower])).T))
        floor = np.quantile(hulls, _LIKELY, axis=0)
        entries[f"where it may fall, in {CONFIDENCE:.0%} of the fit's draws"] = ax.fill_between(
            x, floor, np.interp(x, *states.T), color=style.SKY, alpha=0.45, lw=0
        )
        lines.append(np.column_stack([x, floor]))
    ax.margins(0.04, 0.16)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set_ylabel(f"{energy_name(hull)} ({style.energy_unit(unit)})")
    style.add_legend(ax, entries, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    if not hull.axes:
        ax.set_xticks([0], [style.state_name(hull.states[0], hull)])
        return ax
    ax.axhline(0, color=style.PALE, lw=0.8, zorder=0)
    ax.set_xlabel(style.amount_name(lattice, hull.axes[0], unit))
    if labels:
        shown = worth_labels(hull.states)
        amounts = [computed.space.on_axes(o.fractions(lattice))[0] for o in hull.state_orderings]
        texts = [str(unit.amount(hull.axes[0], amounts[n])) for n in shown]
        toward = outward(states / [np.ptp(ax.get_xlim()), np.ptp(ax.get_ylim())])
        Labels(ax, states[shown], texts, toward[shown], lines=lines, markers=points)
    return ax


def plot_risk(history: Mapping[int, float], tolerance: float, ax: Axes | None) -> Axes:
    """The estimates that were made, against the number of calculations."""
    ax = style.axes_or_new(ax)
    rows = np.reshape([row for row in sorted(history.items()) if row[1] < math.inf], (-1, 2))
    count, risk = rows[:, 0], 1000 * rows[:, 1]
    floor = 1000 * _FLOOR * tolerance
    entries: dict[str, Artist] = {
        f"risk: the deepest fall in {CONFIDENCE:.0%} of the fit's draws": ax.plot(
            count, risk.clip(floor), "o-", color=style.BLUE, ms=4
        )[0],
        "tolerance": ax.axhline(1000 * tolerance, color=style.GREY, ls=style.DASHED),
    }
    if (less := risk < floor).any():
        marks = ax.plot(count[less], risk[less].clip(floor), "v", color=style.BLUE, ms=9)
        entries["less than drawn"] = marks[0]
    ax.set(yscale="log", xlabel="Calculations", ylabel="Estimated risk (meV per active site)")
    ax.set_xlim(0, 1.05 * max(history, default=0) + 1)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    ax.yaxis.set(major_locator=LogLocator(subs=(1, 3)), major_formatter="{x:g}", minor_formatter="")
    style.add_legend(ax, entries, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    return ax
