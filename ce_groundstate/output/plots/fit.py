"""The pictures of a `Fit`: how well it predicts, and its ECIs."""

from __future__ import annotations

import math
from itertools import cycle

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from ...fitting.fit import Fit
from ..fit import order_name
from . import style


def plot_parity(fit: Fit, ax: Axes | None = None) -> Axes:
    """See `Fit.plot`. A plane in composition is taken off, since it would dwarf the errors."""
    ax = style.axes_or_new(ax, (5.2, 5))
    computed, fractions = fit.training.computed, fit.training.fractions
    plane = fractions @ np.linalg.lstsq(fractions, computed)[0]
    x = 1000 * (computed - plane)
    fitted = 1000 * (fit.correlations @ fit.parameters - plane)
    left_out = x - 1000 * fit.posterior.leave_one_out

    ax.axline((0, 0), slope=1, color=style.GREY, lw=0.8, zorder=1)
    entries: dict[str, Artist] = {"fitted": ax.plot(x, fitted, **style.TRAINING)[0]}
    if not math.isnan(fit.error):
        label = f"left out: {1000 * fit.error:.2f} meV root mean square"
        entries[label] = ax.plot(x, left_out, "o", ms=3.5, color=style.BLUE, mec="none")[0]
    if any(odd := [sample.label in fit.outliers for sample in fit.training.samples]):
        entries["outlier"] = ax.plot(x[odd], left_out[odd], **style.NEW)[0]
    ends = [*ax.get_xlim(), *ax.get_ylim()]
    ax.set(xlim=(min(ends), max(ends)), ylim=(min(ends), max(ends)), aspect="equal")
    ax.set_title("Energies less their best plane in composition", fontsize="medium")
    ax.set_xlabel("Computed (meV per active site)")
    ax.set_ylabel("Predicted (meV per active site)")
    style.add_legend(ax, entries, loc="upper left")
    return ax


def plot_ecis(fit: Fit, ax: Axes | None = None) -> Axes:
    """See `Fit.plot_ecis`. The point terms hold the elements' zeros, and are left out."""
    ax = style.axes_or_new(ax)
    space, widths = fit.clusters, np.linalg.norm(fit.posterior.root, axis=1)
    ax.axhline(0, color=style.GREY, lw=0.8, zorder=1)
    entries: dict[str, Artist] = {}
    orders = np.unique(space.orders[space.orders > 1]).tolist()
    for order, colour, marker in zip(orders, cycle(style.CYCLE), cycle("o^sD"), strict=False):
        own = space.orders == order
        x = space.diameters[own] + 0.06 * (order - 2)  # the orders side by side
        y, width = 1000 * fit.parameters[own], 1000 * widths[own]
        ax.vlines(x, y - width, y + width, color=colour, lw=1)
        entries[f"{order_name(order)}s"] = ax.plot(x, y, marker, ms=4, color=colour)[0]
    ax.set_xlabel("Diameter of the cluster (Å)")
    ax.set_ylabel("ECI and its standard deviation (meV)")
    style.add_legend(ax, entries, loc="upper right")
    return ax
