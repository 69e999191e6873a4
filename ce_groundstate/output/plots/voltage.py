"""The picture of a voltage curve."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from ...analysis.voltage import VoltageCurve, VoltageStep
from ...crystal.units import plain_unit
from . import style
from .labels import MOST_LABELS, Labels


def plot_voltage_curve(curve: VoltageCurve, ax: Axes | None = None) -> Axes:
    """`plot_voltage` with x per unit, and with the capacity along the top if it is known."""
    steps = curve.steps_per(curve.shown)
    ax = plot_voltage(steps, ax)
    label_composition(ax, curve)
    if len(curve.hull.axes) > 1:  # x alone no longer tells which phases coexist
        ax.margins(0.06, 0.15)
        stairs = np.array([(x, s.volts) for s in steps for x in (s.x_from, s.x_to)])
        widest = sorted(steps, key=lambda s: s.x_from - s.x_to)[: MOST_LABELS // 2]
        middles = np.array([((s.x_from + s.x_to) / 2, s.volts) for s in widest])
        hull = curve.hull
        names, notes = style.map_names(hull.states, hull, plain_unit(hull.model.lattice))
        name_of = dict(zip(hull.state_orderings, names, strict=True))
        texts = [" + ".join(name_of[state.ordering] for state in s.phases) for s in widest]
        if legend := ax.get_legend():
            legend.set_title("\n".join(notes))
            legend.get_title().set_fontsize("small")
        Labels(ax, middles, texts, np.tile([0.2, 1], (len(texts), 1)), lines=[stairs])
    return ax


def label_composition(ax: Axes, curve: VoltageCurve) -> None:
    """Name x along the bottom, and give the capacity along the top if it is known."""
    unit = curve.shown
    steps = curve.steps_per(unit)
    ax.set_xlabel(style.amount_name(curve.hull.model.lattice, curve.ion, unit))
    if curve.capacities:
        start = steps[0].x_from
        slope = curve.capacities[-1][1] / (steps[-1].x_to - start)
        both_ways = lambda x: slope * np.subtract(x, start), lambda q: start + np.divide(q, slope)
        top = ax.secondary_xaxis("top", functions=both_ways)
        top.set_xlabel(f"Capacity (mAh/g of {style.subscripted(curve.compound(unit))})")


def plot_voltage(steps: Sequence[VoltageStep], ax: Axes | None = None) -> Axes:
    """Draw the plateaus, with the unproven ones dashed."""
    ax = style.axes_or_new(ax)
    plateaus = np.array([[(s.x_from, s.volts), (s.x_to, s.volts)] for s in steps])
    ax.vlines(plateaus[1:, 0, 0], plateaus[:-1, 1, 1], plateaus[1:, 0, 1], color=style.GREY, lw=0.8)
    entries = style.draw_segments(ax, plateaus, [step.proven for step in steps], "plateau", 2.2)
    ax.autoscale_view()
    ax.set_ylabel("Voltage (V)")
    ax.ticklabel_format(axis="y", useOffset=False)
    style.add_legend(ax, entries, loc="upper right")
    return ax
