"""A hull seen from above: the whole of it with two composition axes, and its faces with more."""

from __future__ import annotations

import math
from fractions import Fraction
from itertools import combinations
from textwrap import fill
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import Polygon
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation, UniformTriRefiner

from ...crystal.units import Unit, amounts_of, formula_text
from ...model.composition import CompositionSpace
from ...model.polytope import Point
from ...proof.verdict import Gap
from ...results.hull import Hull
from ...results.result import geometry_of
from ...results.state import State
from ...results.window import dimension, is_cut, pieces
from ..wording import counted, share, status
from . import style
from .labels import MOST_LABELS, SOME_LABELLED, Labels, worth_labels
from .ordering import draw_inset
from .style import Training, energy_name, in_turn, reference

_TRIANGLE = np.array([[0, 0], [1, 0], [0.5, math.sqrt(3) / 2]])
_MARGIN = 0.2  # around the compositions, as a share of their range: room for labels
_MOST_TRIANGLES = 3000  # in the mesh that is coloured, beyond which it looks no smoother
_MOST_FACES, _MOST_LABELS_ON_FACE, _MOST_LISTED = 12, 16, 12
_FACE_INCHES = 4.0
_SMALL_GAP = 0.05  # as a share of the hull's depth
_COLOURS = ListedColormap(colormaps["Blues"](np.linspace(0.55, 0.02, 256)))


class Chart:
    """A polygon of compositions on the page: a triangle if it has three corners, else two amounts.

    Parameters
    ----------
    corners
        Rows of conserved amounts.
    """

    def __init__(self, space: CompositionSpace, corners: Any, unit: Unit) -> None:
        self._space, self._unit = space, unit
        self.corners = np.array(sorted(map(tuple, corners), reverse=True), dtype=float)
        steps = self.corners - self.corners[0]
        # Of all pairs of amounts, the one in which the polygon is least foreshortened.
        pairs = ([a, b] for a, b in combinations(space.axes, 2))
        self._pair = max(pairs, key=lambda p: np.linalg.det(steps[:, p].T @ steps[:, p]).round(9))
        flat = _TRIANGLE
        if len(self.corners) > 3:
            flat = np.transpose(
                [unit.amount(space.names[n], self.corners[:, n]) for n in self._pair]
            )
        self.outline = in_turn(flat)
        # Fractions sum to 1, so a matrix with no offset takes them to the page.
        self._to_page = space.merging @ np.linalg.pinv(self.corners, 1e-9) @ flat
        self._from_page = np.linalg.pinv(np.column_stack([flat, np.ones(len(flat))])) @ self.corners

    def place(self, fractions: np.ndarray) -> np.ndarray:
        """Rows (x, y) for rows of fractions."""
        return (fractions @ self._to_page).round(12)

    def lift(self, points: np.ndarray) -> np.ndarray:
        """The conserved amounts at rows (x, y)."""
        return np.column_stack([points, np.ones(len(points))]) @ self._from_page

    def holds(self, fractions: np.ndarray) -> np.ndarray:
        """Which rows of fractions lie in the polygon's plane."""
        apart = self.lift(self.place(fractions)) - fractions @ self._space.merging
        return abs(apart).max(axis=1) < 1e-9

    def draw_axes(self, ax: Axes) -> None:
        """The outline, with ticks and the names of the amounts."""
        ax.add_patch(Polygon(self.outline, fc="none", ec=style.INK, lw=1, zorder=3))
        low, high = self.outline.min(axis=0), self.outline.max(axis=0)
        margin = _MARGIN if len(self.corners) == 3 else 0.65 * _MARGIN
        limits = np.array([low, high]) + margin * (high - low) * [[-1], [1]]
        if len(self.corners) == 3:
            limits[1, 1] -= _MARGIN / 2  # only the apex's label is up there
            self._draw_triangle_axes(ax)
        else:
            ax.set_box_aspect(1)
            for axis, n, *ends in zip((ax.xaxis, ax.yaxis), self._pair, low, high, strict=True):
                name = style.amount_name(self._space.lattice, self._space.names[n], self._unit)
                axis.set_label_text(name, size="small")
                ticks = MaxNLocator(5).tick_values(*ends)
                axis.set_ticks([t for t in ticks if ends[0] - 1e-9 <= t <= ends[1] + 1e-9])
            ax.tick_params(labelsize="small")
        ax.set(xlim=limits[:, 0], ylim=limits[:, 1])

    def _draw_triangle_axes(self, ax: Axes) -> None:
        """Give each corner's share along the side that rises to it."""
        ax.set_aspect("equal")
        ax.set_axis_off()
        look: dict[str, Any] = {"ha": "center", "va": "center", "color": style.GREY}
        for n, corner in enumerate(self.corners):
            start, end = _TRIANGLE[n - 1], _TRIANGLE[n]
            out = (end - start)[::-1] * [1, -1]
            text = self._share_name(corner)
            text = f"{text} →" if n == 1 else f"← {text}"
            at = (start + end) / 2 + 0.17 * out
            ax.text(at[0], at[1], text, size="small", rotation=(60, 0, -60)[n], **look)
            # A tick continues the line of constant share, which is parallel to the opposite side.
            shares, slant = np.linspace(0.2, 0.8, 4), start - _TRIANGLE[n - 2]
            along = start + shares[:, None] * (end - start)
            ticks = np.stack([along, along + 0.018 * slant], axis=1)
            ax.plot(*ticks.T, color=style.INK, lw=0.7)
            for value, (x, y) in zip(shares, ticks[:, 1], strict=True):
                away = slant * (10, 7)  # in points
                ax.annotate(
                    f"{value:.1f}", (x, y), away, textcoords="offset points", size="x-small", **look
                )

    def _share_name(self, corner: np.ndarray) -> str:
        """Such as x(Li), or x(1/2 MnO2) if as much of the corner makes one formula unit."""
        lattice, names = self._space.lattice, self._space.names
        x = [Fraction(value).limit_denominator(10**6) for value in corner]
        if max(x) == 1 and not self._unit.is_formula:
            return f"x({style.species_name(lattice, names[x.index(max(x))])})"
        amounts = amounts_of(lattice, x, self._unit)
        if not (any(amounts.values()) and all(map(str.isalpha, amounts))):
            parts = (f"{share(x[n])} {name}" for n, name in names.items() if x[n])
            return style.plain(f"x({' + '.join(parts)})")
        formula = style.subscripted(formula_text(amounts, reduce=True))
        if not self._unit.is_formula:
            return f"share of sites in {formula}"
        common = math.lcm(*(n.denominator for n in amounts.values()))
        units = Fraction(math.gcd(*(int(n * common) for n in amounts.values())), common)
        return f"x({formula})" if units == 1 else f"x({units} {formula})"


class Marks(NamedTuple):
    """For a hull of computed energies, of which no proof is sought: what is marked, and how."""

    states: dict[str, Any]
    others: dict[str, tuple[np.ndarray, dict[str, Any]]]


class _Cell(NamedTuple):
    """A facet's states by index, the corners of its part in the window, and its gap."""

    members: list[int]
    corners: np.ndarray
    gap: Gap


def charts_of(hull: Hull, unit: Unit) -> list[Chart]:
    """The whole of two axes. With more, the window's faces, those with the most states first."""
    space = geometry_of(hull).space
    if len(hull.axes) <= 2:
        return [Chart(space, space.ends, unit)] if len(hull.axes) == 2 else []
    window = space.extremes(space.window)
    corners = np.array(window, dtype=float)
    if dimension(corners) < 2:
        return []
    walls = {
        frozenset(np.flatnonzero(on).tolist())
        for on in abs(_beyond(space, window, corners).T) < 1e-9
    }
    faces = {frozenset(range(len(corners)))}
    for size in range(dimension(corners) - 1, 1, -1):
        cuts = {face & wall for face in faces for wall in walls}
        faces = {cut for cut in cuts if len(cut) > size and dimension(corners[list(cut)]) == size}
    charts = [Chart(space, corners[face], unit) for face in sorted(map(sorted, faces))]
    points = np.array(geometry_of(hull).points, dtype=float)
    return sorted(charts, key=lambda chart: -chart.holds(points).sum())


def map_size(charts: list[Chart]) -> tuple[float, float]:
    """The width and height in inches that suit these charts."""
    rows, columns = _grid(len(charts))
    return (8.6, 7.0) if columns == 1 else (_FACE_INCHES * columns + 1, _FACE_INCHES * rows * 0.93)


def draw_map(
    ax: Axes,
    hull: Hull,
    charts: list[Chart],
    training: Training | None,
    inset: State | None,
    labels: bool,
    unit: Unit,
    marks: Marks | None = None,
) -> None:
    """On each chart, the states and tie lines over a map of the hull's formation energy."""
    drawn = charts[:_MOST_FACES]
    picture = _Map(hull, len(drawn), labels, unit, marks)
    for panel, chart in zip(_panels(ax, drawn), drawn, strict=True):
        picture.draw(panel, chart, training)
    picture.explain(ax, len(charts))
    if inset is not None:
        draw_inset(ax, inset, (1.26, 0.25, 0.4, 0.5), None)


class _Map:
    """What the charts of one picture share: the hull as arrays, the colours and the legend."""

    def __init__(
        self, hull: Hull, panels: int, labels: bool, unit: Unit, marks: Marks | None
    ) -> None:
        self.hull, self.panels, self.unit, self.marks = hull, panels, unit, marks
        self.space, self.whole = geometry_of(hull).space, len(hull.axes) == 2
        self.window = self.space.extremes(self.space.window)
        self.points, self.cells = np.array(geometry_of(hull).points, dtype=float), _cells(hull)
        self.proven = np.array([state.proven for state in hull.states])
        self.depth = np.ptp([state.energy for state in hull.states] - reference(hull, self.points))
        self.most_labels = MOST_LABELS if panels == 1 else _MOST_LABELS_ON_FACE
        self.names, self.notes = style.map_names(hull.states, hull, unit) if labels else ([], [])
        self.hidden = set(range(len(self.points)))
        self.entries: dict[str, Artist] = {}
        self.hatched: dict[bool, tuple[float, Artist]] = {}  # by whether it is faint
        self.norm = Normalize()
        self.energies: list[float] = []

    def draw(self, ax: Axes, chart: Chart, training: Training | None) -> None:
        """One chart."""
        chart.draw_axes(ax)
        if self.panels > 1 and len(chart.corners) > 3:  # two axes do not tell which face it is
            held = (name for n, name in self.space.names.items() if chart.corners[:, n].any())
            ax.set_title(style.plain(", ".join(held)), size="small")
        on, parts = np.flatnonzero(self._in_view(chart, self.points)), self._parts(chart)
        self.hidden -= set(on)
        states = chart.place(self.points[on])
        # Markers and tie lines shrink on a crowded map, so that together they cover no more of it.
        shrink = min(1.0, math.sqrt(self.most_labels / max(len(on), 1)))
        self.entries |= self._mark(ax, states, on, shrink)
        self._colour(ax, chart, parts)
        self._hatch(ax, chart, [part for part in parts if not (part.gap.proven or self.marks)])
        for label, (fractions, look) in self.marks.others.items() if self.marks else ():
            if len(fractions) and (seen := self._in_view(chart, fractions)).any():
                places = np.unique(chart.place(fractions[seen]), axis=0)
                self.entries[label] = ax.plot(*places.T, zorder=4, **look)[0]
        corners = (self.points[part.members] if self.whole else part.corners for part in parts)
        facets = [in_turn(chart.place(rows)) for rows in corners]
        ties = PolyCollection(facets, fc="none", ec=style.INK, lw=0.6 * shrink, zorder=3)
        ax.add_collection(ties).set_label("facet")
        if self.whole and is_cut(self.hull):
            outside = Polygon(chart.outline, fc=style.PALE, ec="none", zorder=0)
            self.entries["outside the window"] = ax.add_patch(outside)
            edge = in_turn(chart.place(np.array(self.window, dtype=float)))
            ax.add_patch(Polygon(edge, fc="none", ec=style.GREY, ls=style.DASHED, zorder=2))
        if training is not None:
            known = training.fractions[self._in_view(chart, training.fractions)]
            self.entries |= _draw_training(ax, chart.place(known), states[training.new[on]])
        if self.names:
            self._label(ax, chart, on, parts, facets)

    def explain(self, ax: Axes, faces: int) -> None:
        """The colour bar and the legend of all that was drawn."""
        for gap, artist in self.hatched.values():
            known = math.isfinite(gap)
            size = f"gap up to {style.gap_name(gap, self.unit)}" if known else "no bound"
            self.entries[f"unproven facet, {size}"] = artist
        if self.energies:
            high = max(self.energies)  # a flat hull is not coloured by its rounding errors
            self.norm.vmin, self.norm.vmax = min(*self.energies, high - 1e-3), high
            place = ax.inset_axes((1.02, 0.25, 0.03 / _grid(self.panels)[1], 0.5))
            bar = ax.figure.colorbar(ScalarMappable(self.norm, _COLOURS), cax=place)
            bar.set_label(f"{energy_name(self.hull)} ({style.energy_unit(self.unit)})")
        notes = self.notes if self.whole else [self._faces_note(faces), *self.notes]
        key = {"title": "\n".join(dict.fromkeys(notes)), "title_fontsize": "small"}
        style.add_legend(
            ax, self.entries, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, **key
        )

    def _mark(
        self, ax: Axes, places: np.ndarray, on: np.ndarray, size: float = 1
    ) -> dict[str, Artist]:
        if self.marks:
            return {"computed hull": ax.plot(*places.T, zorder=5, **self.marks.states)[0]}
        return style.mark_proven(ax, places, self.proven[on], "ground state", size)

    def _in_view(self, chart: Chart, fractions: np.ndarray) -> np.ndarray:
        inside = self.whole or _beyond(self.space, self.window, fractions).max(axis=1) < 1e-9
        return chart.holds(fractions) & inside

    def _parts(self, chart: Chart) -> list[_Cell]:
        """The cells' sides that lie in a chart."""
        # Only the states on the same outer walls as the chart can be phases in it.
        rows = np.vstack([chart.corners.mean(axis=0), self.points])
        walls, *states = abs(_beyond(self.space, self.space.ends, rows)) < 1e-9
        least = min(2, dimension(self.window))  # a window may be a line or a point
        parts: dict[frozenset[tuple[float, ...]], _Cell] = {}
        # A side that several cells share has the least of their gaps.
        for cell in sorted(self.cells, key=lambda cell: (not cell.gap.proven, cell.gap.gap)):
            corners = cell.corners[chart.holds(cell.corners)]
            if len(corners) > least and dimension(corners) == least:
                members = [n for n in cell.members if states[n][walls].all()]
                parts.setdefault(frozenset(map(tuple, corners)), _Cell(members, corners, cell.gap))
        return list(parts.values())

    def _colour(self, ax: Axes, chart: Chart, parts: list[_Cell]) -> None:
        polygons = [in_turn(chart.place(part.corners)) for part in parts]
        fans = [polygon[[0, n - 1, n]] for polygon in polygons for n in range(2, len(polygon))]
        if not fans or dimension(self.window) < 2:
            return
        flat, corners = np.unique(np.vstack(fans).round(9), axis=0, return_inverse=True)
        # Unless the end members lie in one plane, the formation energy bends inside a facet too.
        halvings = max(int(math.log(_MOST_TRIANGLES / self.panels / len(fans), 4)), 0)
        coarse = Triangulation(flat[:, 0], flat[:, 1], corners.reshape(-1, 3))
        mesh = UniformTriRefiner(coarse).refine_triangulation(subdiv=halvings)
        x = chart.lift(np.column_stack([mesh.x, mesh.y]))
        energies = self.unit.energy(geometry_of(self.hull).height(x) - reference(self.hull, x))
        ax.tripcolor(
            mesh, energies, shading="gouraud", cmap=_COLOURS, norm=self.norm, rasterized=True
        )
        self.energies += [energies.min(), energies.max()]

    def _hatch(self, ax: Axes, chart: Chart, parts: list[_Cell]) -> None:
        for faint, look in ((False, style.HATCHED), (True, style.FAINTLY_HATCHED)):
            if chosen := [p for p in parts if (p.gap.gap < _SMALL_GAP * self.depth) == faint]:
                polygons = [in_turn(chart.place(part.corners)) for part in chosen]
                gap = max(self.hatched.get(faint, (0.0,))[0], *(part.gap.gap for part in chosen))
                self.hatched[faint] = gap, ax.add_collection(PolyCollection(polygons, **look))

    def _label(
        self, ax: Axes, chart: Chart, on: np.ndarray, parts: list[_Cell], facets: list[np.ndarray]
    ) -> None:
        states = chart.place(self.points[on])
        toward = (states - chart.outline.mean(axis=0)) / np.ptp(chart.outline, axis=0) + [0, 1e-3]
        shown = worth_labels([self.hull.states[n] for n in on], self.most_labels)
        marks = [(states[n], self.names[on[n]], toward[n]) for n in shown]
        lines = [np.vstack([polygon, polygon[0]]) for polygon in (chart.outline, *facets)]
        if len(shown) < len(on):  # full size tells which markers the labels belong to
            self._mark(ax, states[shown], on[shown])
            lines = lines[:1]  # no place near a marker is clear of tie lines
            self.notes.append(SOME_LABELLED)
        # A section passes between the states, so its fields are named by their phases.
        for part, polygon in zip(parts, facets, strict=True):
            if len(parts) <= self.most_labels // 2 and not np.isin(part.members, on).all():
                phases = " + ".join(self.names[n] for n in part.members)
                marks.append((polygon.mean(axis=0), phases, np.zeros(2)))
        if marks:
            at, texts, ways = zip(*marks, strict=True)
            others = states if len(on) <= 2 * self.most_labels else ()  # more leave no room
            Labels(ax, np.array(at), texts, np.array(ways), lines=lines, markers=others)

    def _faces_note(self, faces: int) -> str:
        """Which part of the hull is drawn, what holds for all of it, and the states left out."""
        hull = self.hull
        drawn = f"{self.panels} of the {faces}" if faces > self.panels else f"The {faces}"
        region = "window" if is_cut(hull) else "hull"
        note = f"{drawn} faces of the {region}" if faces > 1 else "A section of the hull"
        if not self.marks:
            note += f". Whole {region}: {status(hull.gap, hull.proven, unit=self.unit)}"
        if states := sorted((hull.states[n] for n in self.hidden), key=lambda state: state.sites):
            names = [style.state_name(state, hull) for state in states[:_MOST_LISTED]]
            names += ["…"] if len(states) > _MOST_LISTED else []
            note += f". {counted(len(states), 'state')} elsewhere: {', '.join(names)}"
        return fill(note, 110)


def _beyond(space: CompositionSpace, corners: list[Point], fractions: np.ndarray) -> np.ndarray:
    """How far each row of fractions is outside each wall of the polytope with these corners."""
    walls = np.array(space.hull((x, Fraction(0)) for x in corners).walls(), dtype=float)
    walls /= abs(walls).max(axis=1, keepdims=True)
    return walls[:, 0] + fractions @ walls[:, 1:].T


def _cells(hull: Hull) -> list[_Cell]:
    if is_cut(hull):
        index = {state.ordering: n for n, state in enumerate(hull.states)}
        return [
            _Cell([index[s.ordering] for s in facet.states], corners, Gap(facet.gap, facet.proven))
            for facet, corners, _ in pieces(hull)
        ]
    # Whole facets need no exact cutting, which is slow for the thousands of an alloy.
    points = np.array(geometry_of(hull).points, dtype=float)
    return [_Cell(list(on), points[list(on)], gap) for on, gap in hull.verdict.facets]


def _grid(charts: int) -> tuple[int, int]:
    """Rows and columns."""
    count = min(charts, _MOST_FACES)
    rows = math.isqrt(count)
    return rows, math.ceil(count / rows)


def _panels(ax: Axes, charts: list[Chart]) -> list[Axes]:
    if len(charts) == 1:
        return [ax]
    ax.set_axis_off()
    rows, columns = _grid(len(charts))
    panels = []
    for n, chart in enumerate(charts):
        row, column = divmod(n, columns)
        edge = 0 if len(chart.corners) == 3 else 0.16  # for the ticks, which a triangle has inside
        bounds = (column + edge, rows - 1 - row + edge, 1 - 1.2 * edge, 1 - 1.2 * edge)
        panels.append(ax.inset_axes(tuple(np.divide(bounds, (columns, rows) * 2))))
    return panels


def _draw_training(ax: Axes, points: np.ndarray, new: np.ndarray) -> dict[str, Artist]:
    entries: dict[str, Artist] = {}
    if len(new):
        entries["not in the training set"] = ax.plot(*new.T, zorder=5, **style.NEW)[0]
    if len(points):  # grey would be lost on the colours
        dots: dict[str, Any] = style.TRAINING | {"mfc": style.INK}
        entries["training structure"] = ax.plot(*np.unique(points, axis=0).T, zorder=4, **dots)[0]
    return entries
