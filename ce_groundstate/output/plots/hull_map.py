"""A hull with two composition axes, seen from above."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap
from matplotlib.patches import Polygon
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation, UniformTriRefiner

from ...crystal.units import PER_SITE, Unit
from ...results.hull import Hull
from ...results.result import geometry_of
from ...results.state import State
from ...results.window import Piece, dimension, is_cut, pieces
from ..wording import gap_size
from . import style
from .hull_data import Training, coordinates, energy_name, fractions_of, in_turn, reference
from .labels import MOST_LABELS, Labels, map_labels
from .ordering import draw_inset

Projection = Callable[[np.ndarray], np.ndarray]

_TRIANGLE = np.array([[0, 0], [1, 0], [0.5, math.sqrt(3) / 2]])
_MARGIN = 0.15  # around the compositions, as a share of their range: room for labels
_FINEST_MESH = 4  # halvings of a triangle's sides, which smooth its colours
_MOST_TRIANGLES = 20_000  # beyond that, they are smaller than a few pixels


def draw_map(
    ax: Axes,
    hull: Hull,
    training: Training | None,
    inset: State | None,
    labels: bool,
    unit: Unit = PER_SITE,
) -> None:
    """The states and tie lines, over a map of the hull's formation energy."""
    space = geometry_of(hull).space
    corners = np.array(space.ends, dtype=float)
    kinds = {frozenset(names) for names in hull.model.lattice.species}
    ternary = len(kinds) == 1 and len(corners) == 3 and (corners.max(axis=1) == 1).all()
    pure = np.sort(corners.argmax(axis=1))

    def project(fractions: np.ndarray) -> np.ndarray:
        if ternary:
            return (fractions @ space.merging)[:, pure] @ _TRIANGLE
        columns = zip(hull.axes, coordinates(hull, fractions).T, strict=True)
        return np.column_stack([unit.amount(name, x) for name, x in columns])

    outline = in_turn(project(corners))
    border = ax.add_patch(Polygon(outline, fc=style.PALE, ec="none", zorder=0))
    ax.add_patch(Polygon(outline, fc="none", ec=style.INK, lw=1, zorder=3))
    low, high = outline.min(axis=0), outline.max(axis=0)
    limits = np.array([low, high]) + _MARGIN * (high - low) * [[-1], [1]]
    ax.set(xlim=limits[:, 0], ylim=limits[:, 1])
    if ternary:
        _draw_triangle_axes(ax, [space.names[n] for n in pure])
    else:
        ax.set_box_aspect(1)
        ax.set_xlabel(style.amount_name(hull.model.lattice, hull.axes[0], unit))
        ax.set_ylabel(style.amount_name(hull.model.lattice, hull.axes[1], unit))
        for axis, start, end in zip((ax.xaxis, ax.yaxis), low, high, strict=True):
            ticks = MaxNLocator(5).tick_values(start, end)
            axis.set_ticks([tick for tick in ticks if start - 1e-9 <= tick <= end + 1e-9])

    inside = pieces(hull)
    states = project(fractions_of(hull.states))
    proven = np.array([state.proven for state in hull.states])
    entries = style.mark_proven(ax, states, proven, "ground state")
    # Markers and tie lines shrink on a crowded map, so that together they cover no more of it.
    shrink = min(1.0, math.sqrt(MOST_LABELS / len(states)))
    for line in ax.lines[-len(entries) :] if shrink < 1 else ():
        line.set_zorder(4)  # under the labels
        line.set_markersize(shrink * line.get_markersize())
        line.set_markeredgewidth(shrink * line.get_markeredgewidth())
    _draw_energies(ax, hull, inside, project, unit)
    facets = [in_turn(project(fractions_of(piece.facet.states))) for piece in inside]
    ties = PolyCollection(facets, fc="none", ec=style.INK, lw=0.7 * shrink, zorder=3, label="facet")
    ax.add_collection(ties)
    if open_ := [in_turn(project(p.fractions)) for p in inside if not p.facet.proven]:
        gap = f"gap up to {gap_size(hull.gap, unit)}" if math.isfinite(hull.gap) else "no bound"
        entries[f"unproven facet, {gap}"] = ax.add_collection(
            PolyCollection(open_, zorder=2, **style.HATCHED)
        )
    if is_cut(hull):
        entries["outside the window"] = border
        window = in_turn(project(np.array(space.extremes(space.window), dtype=float)))
        ax.add_patch(Polygon(window, fc="none", ec=style.GREY, ls=style.DASHED, zorder=2))
    if training is not None:
        entries |= _draw_training(ax, project(training.fractions), states[training.new])
    if inset is not None:
        draw_inset(ax, inset, (1.32, 0.25, 0.45, 0.5), None)
    texts, key = map_labels(hull.states) if labels else ({}, {})
    style.add_legend(ax, entries, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, **key)
    if labels:
        toward = (states - outline.mean(axis=0)) / (high - low) + [0, 1e-3]
        lines = [np.vstack([polygon, polygon[0]]) for polygon in (outline, *facets)]
        shown = list(texts)
        if len(shown) < len(states):  # full size tells which markers the labels belong to
            style.mark_proven(ax, states[shown], proven[shown], "ground state")
            lines = lines[:1]  # no place near a marker is clear of tie lines
        Labels(ax, states[shown], list(texts.values()), toward[shown], lines=lines)


def _draw_energies(
    ax: Axes, hull: Hull, inside: list[Piece], project: Projection, unit: Unit
) -> None:
    corners = np.unique(np.vstack([piece.fractions for piece in inside]), axis=0)
    flat = project(corners)
    if dimension(flat) < 2:  # the window is a line or a point
        return
    # Unless the end members lie in one plane, the formation energy bends inside a facet too.
    coarse = Triangulation(*flat.T)
    halvings = int(math.log(_MOST_TRIANGLES / len(coarse.triangles), 4))
    mesh = UniformTriRefiner(coarse).refine_triangulation(subdiv=min(halvings, _FINEST_MESH))
    lift = np.linalg.lstsq(np.column_stack([flat, np.ones(len(flat))]), corners, rcond=None)[0]
    fractions = np.column_stack([mesh.x, mesh.y, np.ones(len(mesh.x))]) @ lift
    planes = np.array(list(geometry_of(hull).cone.points()), dtype=float)
    energies = (planes[:, 0] + fractions @ planes[:, 1:].T).max(axis=1) - reference(hull, fractions)
    energies = unit.energy(energies)
    high = energies.max()
    low = min(energies.min(), high - 1e-3)  # a flat hull is not coloured by its rounding errors
    colours = ListedColormap(colormaps["Blues"](np.linspace(0.7, 0.02, 256)))
    image = ax.tripcolor(
        mesh, energies, shading="gouraud", cmap=colours, vmin=low, vmax=high, rasterized=True
    )
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0.15, 0.035, 0.7)))
    bar.set_label(f"{energy_name(hull)} ({style.energy_unit(unit)})")


def _draw_training(ax: Axes, points: np.ndarray, new: np.ndarray) -> dict[str, Artist]:
    entries: dict[str, Artist] = {}
    if len(new):
        entries["not in the training set"] = ax.plot(*new.T, zorder=5, **style.NEW)[0]
    if len(points):
        dots: dict[str, Any] = style.TRAINING | {
            "mfc": style.INK
        }  # grey would be lost on the colours
        entries["training structure"] = ax.plot(*np.unique(points, axis=0).T, zorder=4, **dots)[0]
    return entries


def _draw_triangle_axes(ax: Axes, names: list[str]) -> None:
    """Name each corner's fraction along the side that rises to it."""
    ax.set_aspect("equal")
    ax.set_axis_off()
    for n, name in enumerate(names):
        start, end = _TRIANGLE[n - 1], _TRIANGLE[n]
        out = (end - start)[::-1] * [1, -1]
        text = style.plain(f"x({name}) in tenths")
        ax.annotate(
            f"{text} →" if n == 1 else f"← {text}",
            (start + end) / 2 + (0.11 if n == 1 else 0.19) * out,
            ha="center",
            va="center",
            size="small",
            rotation=(60, 0, -60)[n],
            color=style.GREY,
            annotation_clip=False,
        )
        along = start + np.linspace(0.1, 0.9, 9)[:, None] * (end - start)
        # A tick continues the line of constant fraction, which is parallel to the opposite side.
        ticks = np.stack([along, along + 0.015 * (start - _TRIANGLE[n - 2])], axis=1)
        ax.add_collection(PolyCollection(list(ticks), closed=False, ec=style.INK, lw=0.7))
