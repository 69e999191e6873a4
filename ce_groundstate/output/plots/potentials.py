"""The picture of which state is stable at which chemical potentials."""

from __future__ import annotations

from fractions import Fraction

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch, Polygon

from ...crystal.units import PER_SITE, Unit
from ...exceptions import InputError
from ...model.polytope import Cone, Point, dot
from ...results.hull import Hull
from ...results.result import geometry_of
from ...results.window import dimension, pieces
from . import style
from .labels import SOME_LABELLED, Labels, worth_labels
from .style import coordinates, fractions_of, in_turn

_FILLS = (style.SKY, style.ORANGE, style.GREEN, style.PINK, style.YELLOW, style.BLUE, style.RED)
_MARGIN = 0.25  # beyond the outermost transitions, as a share of their range
_CUT_OFF = "range cut off by the window"


def plot_chemical_potentials(
    hull: Hull, ax: Axes | None = None, *, labels: bool = True, unit: Unit = PER_SITE
) -> Axes:
    """Draw the state that minimises E - sum(mu x) against the chemical potentials.

    One composition axis gives a staircase of x against mu, and two give a map. The potentials are
    those of the hull's `axes`, on the fit's own energy zero, with those of other species at 0.
    """
    count = len(hull.axes)
    if count not in (1, 2):
        remedy = "Fix some with equations in" if count else "Leave the composition free in"
        raise InputError(
            f"A chemical-potential plot needs one or two composition axes, and this hull has "
            f"{count}. {remedy} constraints=, and solve again."
        )
    if dimension(coordinates(hull, geometry_of(hull).space.window)) < count:
        raise InputError(
            "The window has no width, so it says nothing about the ranges of chemical potential. "
            "Widen the constraints, and solve again."
        )
    facets = [piece.facet for piece in pieces(hull)]
    transitions = np.array([list(facet.chemical_potentials.values()) for facet in facets])
    low, high = transitions.min(axis=0), transitions.max(axis=0)
    margin = _MARGIN * ((high - low).max() or hull.model.scale or 0.1) / (3 - count)
    limits = np.column_stack([low - margin, high + margin])
    regions = _regions(hull, limits)
    proven = [facet.proven for facet in facets]

    ax = style.axes_or_new(ax, (6.8, 4.6) if count == 1 else (7.6, 6.6))
    for name, axis in zip(hull.axes, (ax.xaxis, ax.yaxis), strict=False):
        axis.set_label_text(
            f"Chemical potential μ({style.species_name(hull.model.lattice, name)}) (eV)"
        )
    ax.set_xlim(*limits[0])
    if count == 1:
        (species,) = hull.axes
        jumps = [
            [
                (mu, unit.amount(species, x))
                for (x,) in coordinates(hull, fractions_of(facet.states))
            ]
            for (mu,), facet in zip(transitions, facets, strict=True)
        ]
        entries = style.draw_segments(ax, jumps, proven, "transition", 1)
        _draw_staircase(ax, hull, regions, entries, labels, unit)
    else:
        ax.set_ylim(*limits[1])
        entries = style.mark_proven(
            ax, transitions, np.array(proven), "facet", min(0.8, (20 / len(facets)) ** 0.5)
        )
        _draw_map(ax, hull, regions, entries, transitions if labels else None, unit)
    return ax


def _regions(hull: Hull, limits: np.ndarray) -> dict[int, np.ndarray]:
    """For each state that is stable within the limits, the corners of its range."""
    count, regions = len(limits), {}
    box: list[Point] = []
    for unit, (low, high) in zip(np.eye(count, dtype=int).tolist(), limits, strict=True):
        box += [(-Fraction(low), *unit), (Fraction(high), *(-v for v in unit))]
    points = list(
        zip(map(Fraction, hull.verdict.energies), geometry_of(hull).coordinates, strict=True)
    )
    for n, (energy, x) in enumerate(points):
        rivals = [(e - energy, *(a - b for a, b in zip(x, y, strict=True))) for e, y in points]
        corners = Cone(count + 1, [(1, *[0] * count), *box, *rivals]).points()
        if len(corners) > count:
            regions[n] = np.array(list(corners), dtype=float)
    return regions


def _cut_off(hull: Hull, index: int) -> bool:
    """Whether a state is on or past the window's edge, so that its neighbours are not all known."""
    space = geometry_of(hull).space
    walls = (wall for constraint in space.constraints for wall in constraint.walls)
    return any(
        dot(wall, (1, *geometry_of(hull).points[index])) >= 0
        and any(dot(wall, (1, *corner)) > 0 for corner in space.corners)
        for wall in walls
    )


def _draw_staircase(
    ax: Axes,
    hull: Hull,
    regions: dict[int, np.ndarray],
    jumps: dict[str, Artist],
    labels: bool,
    unit: Unit,
) -> None:
    (species,) = hull.axes
    amounts = [unit.amount(species, x) for (x,) in geometry_of(hull).coordinates]
    treads = {
        n: np.array([(mu, float(amounts[n])) for mu in (ends.min(), ends.max())])
        for n, ends in regions.items()
    }
    known = [n for n in treads if not _cut_off(hull, n)]
    proven = [hull.states[n].proven for n in known]
    entries = style.draw_segments(ax, [treads[n] for n in known], proven, "ground state", 2.6)
    for n in treads.keys() - known:
        entries[_CUT_OFF] = ax.plot(*treads[n].T, color=style.GREY, lw=2, ls=":")[0]
    heights = np.array([tread[0, 1] for tread in treads.values()])
    ax.set_ylim(heights.min() - 0.08 * np.ptp(heights), heights.max() + 0.08 * np.ptp(heights))
    ax.set_ylabel(style.amount_name(hull.model.lattice, species, unit))
    style.add_legend(ax, entries | jumps, loc="upper left")
    if labels:
        stairs = np.vstack(sorted(treads.values(), key=lambda tread: tread[0, 1]))
        shown = [n for n in worth_labels(hull.states) if n in treads]
        middles = np.array([treads[n].mean(axis=0) for n in shown])
        texts = [str(amounts[n]) for n in shown]
        Labels(ax, middles, texts, np.tile([-0.3, 1], (len(texts), 1)), lines=[stairs])


def _draw_map(
    ax: Axes,
    hull: Hull,
    regions: dict[int, np.ndarray],
    entries: dict[str, Artist],
    markers: np.ndarray | None,
    unit: Unit,
) -> None:
    """Neighbours get different fills, but it is the outlines and labels that carry the meaning."""
    polygons = {n: in_turn(corners) for n, corners in regions.items()}
    fills: dict[int, str] = {}
    for n, polygon in polygons.items():
        touching = (m for members, _ in hull.verdict.facets if n in members for m in members)
        used, so_far = [fills.get(m) for m in touching], list(fills.values())
        fills[n] = min(_FILLS, key=lambda fill: (used.count(fill), so_far.count(fill)))
        cut_off = _cut_off(hull, n)
        fill = style.PALE if cut_off else to_rgba(fills[n], 0.3)
        ax.add_patch(Polygon(polygon, fc=fill, ec=style.INK, lw=0.8, gid=f"state {n}"))
        if not hull.states[n].proven and not cut_off:
            entries["unproven ground state"] = ax.add_patch(Polygon(polygon, **style.HATCHED))
        if cut_off:
            entries[_CUT_OFF] = Patch(fc=style.PALE, ec=style.INK, lw=0.8)
    named = worth_labels(hull.states)
    names, notes = style.map_names(hull.states, hull, unit)
    notes += [SOME_LABELLED] if len(named) < len(hull.states) else []
    key = {"title": "" if markers is None else "\n".join(notes), "title_fontsize": "small"}
    style.add_legend(ax, entries, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, **key)
    if markers is not None:
        shown = [n for n in named if n in polygons]
        middles = np.array([polygons[n].mean(axis=0) for n in shown])
        texts = [names[n] for n in shown]
        outlines = [np.vstack([polygon, polygon[0]]) for polygon in polygons.values()]
        Labels(ax, middles, texts, np.zeros_like(middles), lines=outlines, markers=markers)
