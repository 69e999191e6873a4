"""The picture of a hull, and how one with a single composition axis or none is drawn."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from ...analysis.training import compare, on_axes
from ...crystal.units import PER_SITE, Unit, given_unit, shown_unit
from ...exceptions import InputError
from ...fitting.training import TrainingSet, read_training
from ...model.polytope import Envelope
from ...results.hull import Hull
from ...results.result import geometry_of
from ...results.state import State
from ...results.window import is_cut, pieces
from . import style
from .hull_map import charts_of, draw_map, map_size
from .labels import Labels, worth_labels
from .ordering import arrow_start, draw_inset
from .projection import draw_compositions
from .style import Training, axes_or_new, coordinates, energy_name, fractions_of, reference

# In units of the axes' sides.
_INSET_WIDTH, _INSET_HEIGHT, _INSET_BOTTOM = 0.34, 0.23, 0.065
_LABEL_ROOM, _LEGEND_ROW = 0.13, 0.055


def plot_hull(
    hull: Hull,
    ax: Axes | None = None,
    *,
    training: Iterable[Any] | None = None,
    inset: State | Mapping[str, Any] | None = None,
    labels: bool = True,
    per: str | None = None,
    **limits: Any,
) -> Axes:
    """See `Hull.plot`, whose `limits` are those of the training set's mapping.

    With one composition axis this is the formation energy against composition, with any gap
    shaded. With two it is a map of the compositions, with tie lines and with unproven facets
    hatched. With more it is such a map of each face. With none it is the one state's energy above
    its lower bound.
    """
    unit = shown_unit(geometry_of(hull).space, per)
    shown = None if inset is None else _inset_state(hull, inset, per)
    points = None
    if training is not None:
        points = _training(hull, read_training(hull.model, training, **limits))
    if charts := charts_of(hull, unit):
        width, height = map_size(charts)
        ax = axes_or_new(ax, (1.35 * width if shown else width, height))
        draw_map(ax, hull, charts, points, shown, labels, unit)
    elif len(hull.axes) > 2:  # the window is a line or a point
        ax = axes_or_new(ax)
        draw_compositions(ax, hull, unit)
    else:
        ax = axes_or_new(ax)
        (draw_curve if hull.axes else draw_level)(ax, hull, points, shown, labels, unit)
    return ax


def _training(hull: Hull, training: TrainingSet) -> Training:
    fractions, energies = training.fractions, training.energies(hull.model)
    allowed = on_axes(hull, training)
    new = np.array([row.new for row in compare(hull, training, energies)])
    return Training(fractions[allowed], energies[allowed], new)


def _inset_state(hull: Hull, inset: State | Mapping[str, Any], per: str | None) -> State:
    if isinstance(inset, Mapping):
        phases = hull.at(inset, per=per)
        if len(phases) > 1:
            unit = given_unit(geometry_of(hull).space, per)
            near = (
                ", ".join(
                    f"{name} = {unit.amount(name, x)}"
                    for name, x in zip(hull.axes, at, strict=True)
                )
                for at in (
                    geometry_of(hull).coordinates[hull.states.index(state)] for state, _ in phases
                )
            )
            raise InputError(
                f"The ground state at {dict(inset)} is a mixture, and an inset shows one "
                f"ordering. Choose one of its phases: {'; '.join(near)}."
            )
        return phases[0].state
    if not isinstance(inset, State) or inset.model.lattice != hull.model.lattice:
        raise InputError(
            "inset is neither a state on this hull's lattice nor a composition. Give one of "
            f"hull.states, or a dict such as {{{hull.model.lattice.names[0]!r}: 0.5}}."
        )
    return inset


def draw_curve(
    ax: Axes,
    hull: Hull,
    training: Training | None,
    inset: State | None,
    labels: bool,
    unit: Unit = PER_SITE,
) -> None:
    """Formation energy against the one amount that varies."""
    (species,) = hull.axes

    def project(fractions: np.ndarray, energies: Any) -> np.ndarray:
        x = unit.amount(species, coordinates(hull, fractions)[:, 0])
        points = np.column_stack([x, unit.energy(energies - reference(hull, fractions))])
        return points[np.argsort(points[:, 0], kind="stable")]

    states = project(fractions_of(hull.states), [state.energy for state in hull.states])
    proven = np.array([state.proven for state in hull.states])
    entries = style.mark_proven(ax, states, proven, "ground state")
    inside = pieces(hull)
    ties = [project(piece.fractions, piece.energies) for piece in inside]
    lines = style.draw_segments(ax, ties, [piece.facet.proven for piece in inside], "tie line", 1.5)
    entries |= {} if hull.proven else lines

    window = unit.amount(species, np.unique(coordinates(hull, geometry_of(hull).space.window)))
    window = window[[0, -1]]
    left, right = min(states[0, 0], window.min()), max(states[-1, 0], window.max())
    margin = 0.04 * (right - left or 1)
    ax.set_xlim(left - margin, right + margin)
    if is_cut(hull):
        ax.plot(*states.T, color=style.GREY, lw=0.8, ls=":")
        for ends in ((left - margin, window.min()), (window.max(), right + margin)):
            entries["outside the window"] = ax.axvspan(*ends, fc=style.PALE, alpha=0.6, zorder=0)
        for edge in window:
            ax.axvline(edge, color=style.GREY, lw=0.6, zorder=0)

    drawn, obstacles = states, [states]
    if training is not None:
        points = project(training.fractions, training.energies)
        entries |= _draw_training(ax, points, states[training.new])
        obstacles += [lower_chain(points)] if len(points) else []
        drawn = np.vstack([states, points[(points[:, 0] >= left) & (points[:, 0] <= right)]])
    floor = project(*_floor_corners(hull))
    # A bound that is still far off must not squash the states into one line.
    span = _span(drawn[:, 1], hull, unit)
    low = min(drawn[:, 1].min(), max(floor[:, 1].min(), states[:, 1].min() - span / 2))

    rows, columns = _legend_shape(ax, len(entries) + (not hull.proven))
    headroom = 0.04 + _LEGEND_ROW * rows
    high = max(drawn[:, 1].max(), low + span)
    bottom, top = _limits(low, high, _LABEL_ROOM if labels else 0.06, headroom)
    if inset is not None:
        (at,) = project(fractions_of([inset]), [inset.energy])
        start, ceiling = _inset_corner(ax, states, at[0])
        room = _INSET_BOTTOM + _INSET_HEIGHT + 0.75 * _LABEL_ROOM
        bottom, top = min((bottom, top), _limits(ceiling, high + 1e-9 * span, room, headroom))
        bounds = (start, _INSET_BOTTOM, _INSET_WIDTH, _INSET_HEIGHT)
        draw_inset(ax, inset, bounds, at)
        ax.set_ylim(bottom, top)
        obstacles.append(np.array([ax.transLimits.inverted().transform(arrow_start(bounds)), at]))
    ax.set_ylim(bottom, top)
    if not hull.proven:
        x = np.union1d(floor[:, 0], states[:, 0].clip(window.min(), window.max()))
        below = np.interp(x, *floor.T) if math.isfinite(hull.gap) else np.full(len(x), bottom)
        entries[_gap_label(hull, unit)] = ax.fill_between(
            x, below, np.interp(x, *states.T), color=style.SKY, alpha=0.4, lw=0
        )

    if hull.end_members:
        ax.axhline(0, color=style.PALE, lw=0.8, zorder=0)
    ax.set_xlabel(style.amount_name(hull.model.lattice, species, unit))
    ax.set_ylabel(f"{energy_name(hull)} ({style.energy_unit(unit)})")
    style.add_legend(ax, entries, loc="upper center", ncols=columns)
    if labels:
        order = sorted(range(len(states)), key=geometry_of(hull).coordinates.__getitem__)
        shown = worth_labels([hull.states[n] for n in order])
        texts = [
            str(unit.amount(species, geometry_of(hull).coordinates[order[n]][0])) for n in shown
        ]
        sides = np.array([right - left + 2 * margin, top - bottom])
        toward = outward(states / sides)
        Labels(ax, states[shown], texts, toward[shown], lines=obstacles, markers=drawn)


def draw_level(
    ax: Axes,
    hull: Hull,
    training: Training | None,
    inset: State | None,
    labels: bool,
    unit: Unit = PER_SITE,
) -> None:
    """The energy of the one state, with the gap below it and the training energies above."""
    (state,) = hull.states
    level, floor = unit.energy(state.energy), unit.energy(state.energy - hull.gap)
    point = np.array([[0.0, level]])
    entries = style.mark_proven(ax, point, np.array([state.proven]), "ground state")
    ax.hlines(level, -0.25, 0.25, color=style.RED if state.proven else style.BLUE)
    energies = point[:, 1]
    if training is not None:
        rows = np.column_stack([np.zeros(len(training.energies)), unit.energy(training.energies)])
        energies = np.append(energies, rows[:, 1])
        entries |= _draw_training(ax, rows, point[training.new])
    if math.isfinite(hull.gap):
        energies = np.append(energies, floor)
    middle, half = (energies.min() + energies.max()) / 2, _span(energies, hull, unit) / 2
    bottom, top = _limits(middle - half, middle + half, 0.1, 0.2)
    if not hull.proven:
        entries[_gap_label(hull, unit)] = ax.fill_between(
            [-0.25, 0.25], max(floor, bottom), level, color=style.SKY, alpha=0.4, lw=0
        )
    if inset is not None:
        draw_inset(ax, inset, (0.645, 0.3, _INSET_WIDTH, 0.4), None)
    ax.set(xlim=(-1, 1), ylim=(bottom, top), ylabel=f"Energy ({style.energy_unit(unit)})")
    ax.set_xticks([0], [style.state_name(state, hull) if labels else ""])
    ax.ticklabel_format(axis="y", useOffset=False)
    style.add_legend(ax, entries, loc="upper center", ncols=_legend_shape(ax, len(entries))[1])


def _draw_training(ax: Axes, points: np.ndarray, new: np.ndarray) -> dict[str, Artist]:
    entries: dict[str, Artist] = {}
    if len(new):
        entries["not in the training set"] = ax.plot(*new.T, zorder=5, **style.NEW)[0]
    if len(points):
        entries["training structure"] = ax.plot(*points.T, zorder=2, **style.TRAINING)[0]
        entries["training hull"] = ax.plot(
            *lower_chain(points).T, "s-", color=style.GREY, ms=4.5, lw=0.9, zorder=3
        )[0]
    return entries


def lower_chain(points: np.ndarray) -> np.ndarray:
    """The vertices of the lower hull of rows (x, y). Qhull would refuse a flat set."""
    chain: list[np.ndarray] = []
    for point in points[np.lexsort(points.T[::-1])]:
        if chain and point[0] == chain[-1][0]:
            continue
        while len(chain) > 1 and np.linalg.det([chain[-1] - chain[-2], point - chain[-2]]) < 1e-12:
            chain.pop()
        chain.append(point)
    return np.array(chain)


def _floor_corners(hull: Hull) -> tuple[np.ndarray, np.ndarray]:
    """The fractions at which the lower bound bends or ends, and its values there."""
    planes = (tuple(map(Fraction, plane)) for plane in geometry_of(hull).bound_planes)
    bends = [corner[1:] for corner in Envelope(geometry_of(hull).space.walls, planes).corners()]
    fractions = np.array(bends or geometry_of(hull).space.window, dtype=float)
    return fractions, geometry_of(hull).lower_bound(fractions)


def _gap_label(hull: Hull, unit: Unit) -> str:
    return (
        f"gap, up to {style.gap_name(hull.gap, unit)}"
        if math.isfinite(hull.gap)
        else "no lower bound"
    )


def _span(energies: np.ndarray, hull: Hull, unit: Unit) -> float:
    """The range of the energies, or for a flat hull a range that suits the model."""
    span = float(np.ptp(energies))
    flat = span <= 10 * unit.energy(hull.question.tolerance)
    return unit.energy(hull.model.scale / 10 or 0.01) if flat else span


def _limits(low: float, high: float, below: float, above: float) -> tuple[float, float]:
    """Limits that leave these shares of the axis empty below `low` and above `high`."""
    whole = (high - low) / (1 - below - above)
    return low - below * whole, high + above * whole


def _legend_shape(ax: Axes, entries: int) -> tuple[int, int]:
    """Rows and columns: as few rows as the width allows, evenly filled."""
    inches = ax.bbox.width / ax.figure.dpi
    rows = math.ceil(entries / np.clip(inches // 1.7, 1, 3))
    return rows, math.ceil(entries / rows)


def _inset_corner(ax: Axes, states: np.ndarray, x: float) -> tuple[float, float]:
    """The inset's left edge, and the hull's lowest energy above the inset.

    It takes the lower corner on the side of x, so that its arrow does not cross the hull.
    """
    left, right = ax.get_xlim()
    start = 0.02 if x < states[states[:, 1].argmin(), 0] else 0.98 - _INSET_WIDTH
    above = left + (right - left) * np.linspace(start, start + _INSET_WIDTH)
    return start, float(np.interp(above, *states.T).min())


def outward(points: np.ndarray) -> np.ndarray:
    """The direction away from a lower hull at each of its vertices."""
    steps = np.diff(points, axis=0)
    steps /= np.linalg.norm(steps, axis=1, keepdims=True)
    along = np.vstack([steps, [1e-3, 0]]) + np.vstack([[1e-3, 0], steps])
    return along[:, ::-1] * [1, -1]
