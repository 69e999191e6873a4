"""The pictures of an ensemble: its states by probability, and bands of hulls and voltages."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from ...analysis.voltage import hull_band, voltage_bands, voltage_curve
from ...crystal.units import Unit, shown_unit
from ...exceptions import InputError
from ...results.ensemble import Candidate, Ensemble
from ...results.hull import Hull
from ...results.result import geometry_of
from . import style
from .hull_map import Chart
from .labels import MOST_LABELS, Labels
from .style import fractions_of
from .voltage import label_composition

_LIKELY = 0.5  # the probability from which a state is labelled
_MARKER_AREAS = (8, 70)  # in square points, for the probabilities 0 and 1
_BAND: dict[str, Any] = {"color": style.SKY, "alpha": 0.45, "lw": 0}


def plot_ensemble(ensemble: Ensemble, ax: Axes | None, coverage: float, per: str | None) -> Axes:
    """With one axis, formation energies over the band of the hulls. With two, a map."""
    first = ensemble.hulls[0]
    if len(first.axes) not in (1, 2):
        raise InputError(
            f"These hulls have {len(first.axes)} composition axes, and a picture needs one or two. "
            "Print the ensemble, or choose a section of it with constraints."
        )
    unit = shown_unit(geometry_of(first).space, per)
    ax = style.axes_or_new(ax, (7.4, 4.8) if len(first.axes) == 1 else (8.6, 7.0))
    rows = sorted(ensemble.states, key=lambda row: row.probability)  # the likeliest on top
    if len(first.axes) == 1:
        points = np.array([_point(row, first, unit) for row in rows])
        entries, outline = _draw_band(ax, ensemble, coverage, unit)
        ax.set_xlabel(style.amount_name(first.model.lattice, first.axes[0], unit))
        ax.set_ylabel(f"Formation energy ({style.energy_unit(unit)})")
        ax.margins(0.06, 0.14)
    else:
        space = geometry_of(first).space
        chart = Chart(space, space.ends, unit)
        chart.draw_axes(ax)
        points = chart.place(fractions_of(row.state for row in rows))
        entries, outline = {}, np.vstack([chart.outline, chart.outline[0]])

    probabilities = np.array([row.probability for row in rows])
    dots = ax.scatter(
        points[:, 0],
        points[:, 1],
        c=probabilities,
        s=np.interp(probabilities, (0, 1), _MARKER_AREAS),
        cmap="Oranges",
        vmin=0,
        vmax=1,
        edgecolors=style.INK,
        linewidths=0.5,
        zorder=5,
    )
    ax.figure.colorbar(dots, ax=ax, label="Share of the fits in which it is a ground state")
    style.add_legend(ax, entries, loc="upper center", ncols=2, **_gap_title(ensemble, unit))

    likely = np.flatnonzero(probabilities >= _LIKELY)[-MOST_LABELS:]
    if len(likely):
        texts = [_label(rows[n], first, unit) for n in likely]
        outward = points[likely] - outline[1:].mean(axis=0) + [0, 1e-3]
        toward = outward if len(first.axes) > 1 else np.tile([0.0, -1.0], (len(likely), 1))
        Labels(ax, points[likely], texts, toward, lines=[outline], markers=points)
    return ax


def plot_voltage_band(
    ensemble: Ensemble, reference: float, ax: Axes | None, coverage: float, options: dict[str, Any]
) -> Axes:
    """The median voltage in its band. The `options` are the keywords of `Hull.voltages`."""
    bands = voltage_bands(ensemble, reference, coverage, options)
    curve = voltage_curve(ensemble.hulls[0], reference, **options)
    given, shown = curve.given, curve.shown
    x = np.ravel([(band.x_from, band.x_to) for band in bands])
    if not given.is_formula:
        x = shown.amount(curve.ion, x)
    low, median, high = np.repeat([(b.low, b.volts, b.high) for b in bands], 2, axis=0).T

    ax = style.axes_or_new(ax)
    entries: dict[str, Artist] = {
        _band_name(ensemble, coverage): ax.fill_between(x, low, high, **_BAND),
        "median": ax.plot(x, median, color=style.BLUE, lw=1.5)[0],
    }
    label_composition(ax, curve)
    ax.set_ylabel("Voltage (V)")
    ax.ticklabel_format(axis="y", useOffset=False)
    style.add_legend(ax, entries, loc="upper right", **_gap_title(ensemble, shown))
    return ax


def _point(row: Candidate, hull: Hull, unit: Unit) -> list[float]:
    (x,) = geometry_of(hull).space.on_axes(geometry_of(hull).conserved(row.state.ordering))
    return [unit.amount(hull.axes[0], float(x)), unit.energy(row.state.formation_energy)]


def _label(row: Candidate, hull: Hull, unit: Unit) -> str:
    if len(hull.axes) > 1:
        return style.state_name(row.state, hull)
    (name,) = hull.axes
    return str(unit.amount(name, geometry_of(hull).amounts(row.state.ordering)[name]))


def _draw_band(
    ax: Axes, ensemble: Ensemble, coverage: float, unit: Unit
) -> tuple[dict[str, Artist], np.ndarray]:
    """Returns the legend's entries, and the lower edge for the labels to avoid."""
    first = ensemble.hulls[0]
    fractions, energies = hull_band(ensemble, coverage)
    x = unit.amount(first.axes[0], fractions[:, geometry_of(first).space.axes[0]])
    low, median, high = unit.energy(energies)
    ax.axhline(0, color=style.PALE, lw=0.8, zorder=0)
    entries: dict[str, Artist] = {
        _band_name(ensemble, coverage): ax.fill_between(x, low, high, **_BAND),
        "median hull": ax.plot(x, median, color=style.BLUE, lw=1)[0],
    }
    return entries, np.column_stack([x, low])[:: max(1, len(x) // MOST_LABELS)]


def _band_name(ensemble: Ensemble, coverage: float) -> str:
    return f"{100 * coverage:g}% of {len(ensemble.hulls)} fits"


def _gap_title(ensemble: Ensemble, unit: Unit) -> dict[str, Any]:
    """The options of a legend that says so if some hull is not proven."""
    if ensemble.proven:
        return {}
    bounded = np.isfinite(ensemble.gap)
    title = (
        f"gaps up to {style.gap_name(ensemble.gap, unit)}" if bounded else "some fits have no bound"
    )
    return {"title": style.plain(f"Not proven: {title}"), "title_fontsize": "small"}
