"""The picture of an ordering, layer by layer, and how Jupyter shows it."""

from __future__ import annotations

import base64
import io
import math
from collections.abc import Sequence
from html import escape
from itertools import combinations, islice, product
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.markers import MarkerStyle
from matplotlib.patches import Polygon, Rectangle
from matplotlib.path import Path
from scipy.spatial import KDTree

from ...checks import check_arguments
from ...exceptions import InputError
from ...model.lattice import VACANCY
from ...results.state import State
from ..wording import describe_state
from . import style
from .layers import Layer, Stack, oblique_view

# Each shape with its size in site spacings. 8 shapes and 7 colours give 56 species their own pair.
_SHAPES = {"o": 0.64, "s": 0.54, "^": 0.6, "D": 0.48, "v": 0.6, "P": 0.66, "p": 0.66, "X": 0.66}
_MOST_LAYERS, _MOST_IN_INSET, _MOST_ON_REQUEST = 6, 4, 100
_MOST_IN_VIEW = 200  # more sites would hide one another, so the first layers stand for them
_WIDEST_PANEL = 12  # site spacings, beyond which the sites of several panels are too small to read

_DOTS_PER_INCH = 90


def plot_ordering(
    state: State,
    ax: Axes | None = None,
    *,
    layers: int | None = None,
    normal: Sequence[float] | None = None,
) -> Axes:
    """See `State.plot`. One period is outlined.

    A three-dimensional ordering is drawn as successive layers, each seen from above through the
    same frame. A model with no geometry is drawn as its clusters suggest.
    """
    stack = Stack(state.model, state.ordering, normal)
    most = _MOST_ON_REQUEST if stack.dimension == 3 else stack.repeat
    check_arguments(layers=layers)
    if layers is not None and layers > most:
        raise InputError(f"layers is {layers!r}. Give a whole number from 1 to {most}.")
    shown = list(range(layers)) if layers else _filled_layers(stack, _MOST_LAYERS, normal is None)
    ax = style.axes_or_new(ax, figure_size(stack, shown))
    _draw(ax, state, stack, shown, "small")
    return ax


def figure_size(stack: Stack, layers: list[int] | None = None) -> tuple[float, float]:
    """The width and height in inches that suit a picture of these layers."""
    count = len(_filled_layers(stack, _MOST_LAYERS) if layers is None else layers)
    if not count:
        return 6.4, 4.8
    columns = _columns(stack, count, 2.0)
    width = 6.4 if columns > 1 or _is_wide(stack) or stack.dimension == 1 else 3.6
    height = width * math.ceil(count / columns) / columns * stack.size[1] / stack.size[0]
    return width, min(height + 0.8, 9)


def draw_inset(
    ax: Axes, state: State, bounds: tuple[float, float, float, float], at: np.ndarray | None
) -> None:
    """Draw an ordering within `bounds` of the axes, with an arrow to the data point `at`."""
    inset, stack = ax.inset_axes(bounds), Stack(state.model, state.ordering)
    _draw(inset, state, stack, _filled_layers(stack, _MOST_IN_INSET), "x-small")
    if at is None:
        inset.set_title(style.state_name(state), size="small", pad=14)
        return
    ax.annotate(
        "",
        (at[0], at[1]),
        arrow_start(bounds),
        textcoords="axes fraction",
        arrowprops={"arrowstyle": "->", "color": style.INK, "lw": 0.7, "shrinkB": 6},
    )


def arrow_start(bounds: tuple[float, float, float, float]) -> tuple[float, float]:
    """A point high on the inset's side that faces the middle of the axes."""
    left, bottom, width, height = bounds
    return left + width * (left < 0.5), bottom + 0.85 * height


def _is_wide(stack: Stack) -> bool:
    return bool(stack.size.max() > _WIDEST_PANEL * stack.spacing)


def _filled_layers(stack: Stack, most: int, or_none: bool = True) -> list[int]:
    """The layers of one repeat that hold atoms, or none if one view of the cell is clearer."""
    filled = (n for n in range(stack.repeat) if not stack.is_empty(n))
    layers = list(islice(filled, 2 * most)) or [0]
    if stack.dimension < 3:
        return layers
    wide = _is_wide(stack)
    if len(layers) == 1:  # a second layer shows how the first is stacked, if there is room
        return layers if wide else [layers[0], layers[0] + stack.repeat]
    if not or_none or len(layers) <= (2 if wide else most):
        return layers
    return [] if stack.sites <= _MOST_IN_VIEW else layers[: 1 if wide else most]


def _columns(stack: Stack, count: int, aspect: float) -> int:
    """The number of columns that makes the panels largest in a box of this width over height."""
    width, height = stack.size
    return max(
        range(1, count + 1),
        key=lambda n: min(aspect / (n * width), 1 / (math.ceil(count / n) * 1.2 * height)),
    )


def _draw(ax: Axes, state: State, stack: Stack, layers: list[int], font: str) -> None:
    names = state.model.lattice.names
    atoms = [name for name in names if name != VACANCY]
    looks = [_look(atoms.index(name) if name != VACANCY else None) for name in names]
    absent = None
    if layers:
        _draw_layers(ax, stack, layers, names, looks, font)
    else:
        absent = _draw_cell(ax, state, looks)
    ax.set_aspect("equal")
    ax.set_axis_off()
    skipped = layers and layers[-1] >= len(layers)
    entries: dict[str, Artist] = {
        name: Line2D([], [], ls="", marker=shape, ms=11 * size, mfc=fill, mec=edge, mew=0.5)
        for name, (shape, size, fill, edge) in zip(names, looks, strict=True)
        if state.fractions[name] and name != absent
    }
    style.add_legend(
        ax,
        entries,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        ncols=min(len(entries), 6),
        fontsize=font,
        title="Empty layers are left out" if skipped else "",
        title_fontsize=font,
        borderaxespad=0,
        handletextpad=0.2,
        handlelength=1,
        columnspacing=0.9,
    )


def _look(rank: int | None) -> tuple[str, float, str, str]:
    """The shape, size, fill and edge of the atom of this rank, or of a vacancy."""
    if rank is None:
        return "o", 0.34, "white", style.GREY
    shape, size = list(_SHAPES.items())[rank % len(_SHAPES)]
    return shape, size, style.CYCLE[rank % len(style.CYCLE)], style.INK


def _draw_cell(ax: Axes, state: State, looks: Any) -> str | None:
    """One period, with farther sites paler. Returns the species that is left out, if one is."""
    vectors, points, species = oblique_view(state.model, state.ordering)
    corners = np.array(list(product((0, 1), repeat=3)))
    edges = np.array([(a, b) for a, b in combinations(corners, 2) if abs(a - b).sum() == 1])
    ax.add_collection(LineCollection(list(edges @ vectors[:, :2]), colors=style.INK, lw=0.7))
    # Among many vacant sites, such as the interstices of an oxide, the atoms would be lost.
    atoms = np.array(state.model.lattice.names)[species] != VACANCY
    if sparse := atoms.mean() < 0.5:
        points, species = points[atoms], species[atoms]
    tree = KDTree(points)
    spacing = min(np.median(tree.query(points, 2)[0][:, 1]), np.linalg.norm(vectors, axis=1).min())
    bonds = points[tree.query_pairs(1.1 * spacing, output_type="ndarray"), :2]
    ax.add_collection(LineCollection(list(bonds), colors="0.82", lw=0.6, zorder=1))
    order = np.argsort(points[:, 2], kind="stable")
    paths = [_marker(looks[species[n]], 0.55 * spacing, points[n, :2]) for n in order]
    haze = np.interp(points[order, 2], points[order[[0, -1]], 2], (0.5, 0))[:, None]
    fills, rims = (
        haze + (1 - haze) * [to_rgb(looks[n][part]) for n in species[order]] for part in (2, 3)
    )
    ax.add_collection(PathCollection(paths, fc=fills, ec=rims, lw=0.4, zorder=3), autolim=False)
    outline = corners @ vectors[:, :2]
    limits = np.array([outline.min(axis=0) - spacing / 3, outline.max(axis=0) + spacing / 3])
    ax.set(xlim=limits[:, 0], ylim=limits[:, 1])
    return VACANCY if sparse else None


def _marker(look: Any, spacing: float, at: np.ndarray) -> Path:
    marker = MarkerStyle(look[0])
    unit = marker.get_path().transformed(marker.get_transform())
    return Path(np.asarray(unit.vertices) * look[1] * spacing + at, unit.codes)


def _draw_layers(
    ax: Axes, stack: Stack, layers: list[int], names: Sequence[str], looks: Any, font: str
) -> None:
    box = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
    columns = _columns(stack, len(layers), box.width / box.height)
    pitch = stack.size + np.array([0.06, 0.2]) * stack.size.min() + [0, stack.spacing / 2]
    for place, n in enumerate(layers):
        row, column = divmod(place, columns)
        middle = pitch * (column, -row)
        _draw_layer(ax, stack, stack.layer(n), middle, names, looks)
        if len(layers) > 1 or stack.repeat > 1:
            ax.annotate(
                f"layer {n + 1}" + (f" of {stack.repeat}" if layers[-1] + 1 < stack.repeat else ""),
                (middle[0], middle[1] + stack.size[1] / 2),
                (0, 2),
                textcoords="offset points",
                ha="center",
                va="bottom",
                size=font,
                annotation_clip=False,
            )
    half = stack.size / 2 + 0.05 * stack.spacing
    ax.set_xlim(-half[0], (columns - 1) * pitch[0] + half[0])
    ax.set_ylim(-((len(layers) - 1) // columns) * pitch[1] - half[1], half[1])


def _draw_layer(
    ax: Axes, stack: Stack, layer: Layer, middle: np.ndarray, names: Sequence[str], looks: Any
) -> None:
    """Everything is sized in data units, so that it shrinks with the axes."""
    frame = Rectangle(tuple(middle - stack.size / 2), *stack.size, fc="w", ec=style.GREY, lw=0.5)
    ax.add_patch(frame).set_zorder(0)
    points = layer.points + middle
    pairs = KDTree(points).query_pairs(1.1 * stack.spacing, output_type="ndarray")
    cell = layer.cell + middle
    parts: list[Artist] = [
        ax.add_collection(LineCollection(list(points[pairs]), colors="0.82", lw=0.5, zorder=1)),
        ax.add_patch(Polygon(cell, fc=(0, 0, 0, 0.06), ec=style.INK, lw=0.9, zorder=2)),
    ]
    for species in np.unique(layer.species):
        fill, edge = looks[species][2:]
        outline = _marker(looks[species], stack.spacing, np.zeros(2))
        paths = [
            Path(outline.vertices + at, outline.codes) for at in points[layer.species == species]
        ]
        sites = PathCollection(paths, fc=fill, ec=edge, lw=0.4, zorder=3, gid=names[species])
        parts.append(ax.add_collection(sites, autolim=False))
    for part in parts:
        part.set_clip_path(frame)


def state_html(state: State) -> str:
    """The picture is part of the text, so that a saved notebook keeps it."""
    # Not through pyplot, which would show the figure a second time.
    figure = Figure(figsize=figure_size(Stack(state.model, state.ordering)), layout="constrained")
    plot_ordering(state, figure.add_subplot())
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=_DOTS_PER_INCH, bbox_inches="tight")
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    # The classes keep MathJax away from a name with dollar signs.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{escape(describe_state(state))}</p>'
        f'<img alt="The active sites" src="{source}"/></div>'
    )
