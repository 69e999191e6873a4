"""The spread of an ensemble's hulls and voltage curves along one composition axis."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ..checks import check_arguments
from ..pickling import through_fields
from ..results.ensemble import Ensemble
from ..results.result import geometry_of

_POINTS = 200  # besides the states, since a quantile also bends where two hulls cross


@dataclass(frozen=True)
class VoltageBand:
    """A range of compositions in which no fit's voltage changes.

    Attributes
    ----------
    x_from, x_to
        As in a `VoltageStep`.
    volts
        The median over the fits.
    low, high
        The edges of the band.
    proven
        Whether every fit's plateau is proven here.
    """

    x_from: float
    x_to: float
    volts: float
    low: float
    high: float
    proven: bool

    __reduce__ = through_fields


def quantiles(values: Any, coverage: float) -> np.ndarray:
    """The lower edge, the median and the upper edge of a band, given one row for each fit."""
    check_arguments(coverage=coverage)
    return np.quantile(values, [(1 - coverage) / 2, 0.5, (1 + coverage) / 2], axis=0)


def hull_band(ensemble: Ensemble, coverage: float) -> tuple[np.ndarray, np.ndarray]:
    """Rows of fractions across the window, and the `quantiles` of the formation energy there."""
    geometries = [geometry_of(hull) for hull in ensemble.hulls]
    space = geometries[0].space
    (axis,) = space.axes
    first, last = np.array(sorted(space.ends, key=lambda x: x[axis]), dtype=float)
    ends = sorted(float(space.conserved(x)[axis]) for x in space.window)
    bends = np.clip([float(x[axis]) for g in geometries for x in g.points], ends[0], ends[-1])
    x = np.union1d(bends, np.linspace(ends[0], ends[-1], _POINTS))
    fractions = first + np.outer((x - first[axis]) / (last[axis] - first[axis]), last - first)
    energies = [g.height(fractions) - g.reference(fractions) for g in geometries]
    return fractions, quantiles(energies, coverage)


def voltage_bands(
    ensemble: Ensemble, reference: float, coverage: float, options: dict[str, Any]
) -> tuple[VoltageBand, ...]:
    """See `Ensemble.voltages`. The `options` are the keywords of `Hull.voltages`."""
    curves = [hull.voltages(reference, **options) for hull in ensemble.hulls]
    edges = sorted({x for curve in curves for step in curve for x in (step.x_from, step.x_to)})
    bands = []
    for x_from, x_to in pairwise(edges):
        middle = (x_from + x_to) / 2
        steps = [next(step for step in curve if step.x_to >= middle) for curve in curves]
        low, volts, high = quantiles([step.volts for step in steps], coverage).tolist()
        proven = all(step.proven for step in steps)
        bands.append(VoltageBand(x_from, x_to, volts, low, high, proven))
    return tuple(bands)
