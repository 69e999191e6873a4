"""The picture of a hull."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ...analysis.training import compare, on_axes
from ...crystal.units import given_unit, shown_unit
from ...exceptions import InputError
from ...fitting.training import TrainingSet, read_training
from ...results.hull import Hull
from ...results.result import geometry_of
from ...results.state import State
from .hull_curve import draw_curve, draw_level
from .hull_map import charts_of, draw_map, map_size
from .projection import draw_compositions
from .style import Training, axes_or_new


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
