"""Labels that keep clear of each other and of what is drawn."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase

from ...results.state import State
from .style import INK

# Lengths are in points.
_DISTANCES = np.array([0, 6, 8, 12, 16, 21, 28, 36, 46, 58, 72, 90])
_LEADER_FROM = 7.5
_MARKER_RADIUS = 5.5
_PADDING = 1.0
_ANGLES = np.linspace(0, 2 * np.pi, 24, endpoint=False)
_FORBIDDEN = 1000.0  # a cost, on the scale where moving a label by one point costs 1
_ON_A_LINE = 70.0
_SWEEPS = 3

MOST_LABELS = 40
"""More would hide the plot, and the time to place them grows with their square."""
SOME_LABELLED = "The states with the smallest cells are labelled"


def worth_labels(states: Sequence[State], most: int = MOST_LABELS) -> list[int]:
    """The indices of the states to label: all, or those of the smallest cells if there are many."""
    if len(states) <= most:
        return list(range(len(states)))
    sizes = np.array([state.sites for state in states])
    # States of one size are labelled all or none, or the labels would gather on one side.
    smaller = np.flatnonzero(sizes < np.sort(sizes)[most])
    return smaller.tolist() or [int(sizes.argmin())]


class Labels(Artist):
    """Text beside points, with a leader line where it had to move away.

    Placing is done at each draw. Libraries such as adjustText do it once, and their labels collide
    again when a layout engine, a subplot grid or a zoom changes the axes.

    Parameters
    ----------
    points
        Rows (x, y), one for each text.
    toward
        For each point, the preferred direction in units of the axes' sides. A row of zeros
        means that the point has no marker, so the text may stand on it.
    lines
        Rows of points, joined by lines that the texts should avoid.
    markers
        Rows of further marked points to avoid.
    """

    zorder = -1  # drawn first, so that the texts have moved before their turn

    def __init__(
        self,
        ax: Axes,
        points: np.ndarray,
        texts: Sequence[str],
        toward: np.ndarray,
        *,
        lines: Sequence[np.ndarray] = (),
        markers: Any = (),
    ) -> None:
        super().__init__()
        self._ax, self._points, self._toward = ax, points, toward
        self._markers = np.vstack([points[toward.any(axis=1)], np.reshape(markers, (-1, 2))])
        pairs = {tuple(sorted(pair)) for line in lines for pair in pairwise(map(tuple, line))}
        self._segments = np.reshape(sorted(pairs), (-1, 2, 2))
        self._fixed = [text for text in ax.texts if text.get_text()]
        leader = {"arrowstyle": "-", "color": INK, "lw": 0.45, "shrinkA": 0, "shrinkB": 0}
        self._texts = [
            ax.annotate(
                text,
                tuple(point),
                (0, 0),
                textcoords="offset points",
                ha="center",
                va="center",
                size="small",
                color=INK,
                zorder=4.5,  # over the lines, under the markers
                arrowprops=leader,
                bbox={"boxstyle": "round,pad=0.08", "fc": "white", "ec": "none", "alpha": 0.7},
                in_layout=False,
            )
            for point, text in zip(points, texts, strict=True)
        ]
        self.set_in_layout(False)
        ax.add_artist(self)

    def draw(self, renderer: RendererBase) -> None:
        """Move each text to its cheapest place, given the places of the others."""
        ax, scale = self._ax, float(np.asarray(renderer.points_to_pixels(1.0)))

        def on_page(data: np.ndarray) -> np.ndarray:
            return ax.transData.transform(data.reshape(-1, 2)).reshape(data.shape) / scale

        anchors, markers = on_page(self._points), on_page(self._markers)
        dots = _dots_along(on_page(self._segments))
        fixed = (ax.get_legend(), *ax.child_axes, *self._fixed)
        boxes = [artist.get_tightbbox(renderer) for artist in fixed if artist]
        taken = np.reshape([box.get_points() for box in boxes if box], (-1, 2, 2)) / scale
        frame = ax.bbox.get_points() / scale

        halves, places, costs = [], [], []
        for text, anchor, toward in zip(self._texts, anchors, self._toward, strict=True):
            font = text.get_fontproperties()
            width = renderer.get_text_width_height_descent(text.get_text(), font, False)[0]
            half = np.array([width / scale, font.get_size_in_points()]) / 2 + _PADDING
            offsets, cost = _candidates(half, toward * np.ptp(frame, axis=0))
            at = anchor + offsets
            cost += _FORBIDDEN * ((at - half < frame[0]) | (at + half > frame[1])).any(axis=1)
            cost += _FORBIDDEN * _hits(at, half, taken.mean(axis=1), np.ptp(taken, axis=1) / 2)
            cost += _FORBIDDEN / 4 * np.minimum(_hits(at, half, markers, _MARKER_RADIUS), 2)
            close = markers[(abs(markers - anchor) < _DISTANCES[-1] + 2 * half).all(axis=1)]
            cost += _leader_costs(anchor, offsets, close, taken)
            near = dots[(abs(dots - anchor) < _DISTANCES[-1] + 2 * half).all(axis=1)]
            covered = _hits(at, half, near, 0.0)
            cost += _ON_A_LINE * (covered > 0) + np.minimum(covered, 30)
            halves.append(half)
            places.append(at)
            costs.append(cost)

        chosen = _settle(anchors, np.array(halves), places, costs)
        for n, (text, half, at) in enumerate(zip(self._texts, halves, chosen, strict=True)):
            text.xyann = tuple(at - anchors[n])
            apart = np.linalg.norm(np.maximum(abs(at - anchors) - half, 0), axis=1)
            # With no marker, a text that has moved at all would seem to name another place.
            far = apart[n] > (_LEADER_FROM if self._toward[n].any() else 0)
            unclear = apart[n] > 0 and (apart < apart[n] + 1.5).sum() > 1
            if text.arrow_patch:
                text.arrow_patch.set_visible(bool(far or unclear))


def _candidates(half: np.ndarray, toward: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Offsets of a text's centre from its point, and what each costs."""
    directions = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
    to_edge = 1 / (abs(directions) / half).max(axis=1)
    lengths = np.where(_DISTANCES[:, None] > 0, _DISTANCES[:, None] + to_edge, 0)
    turn = 1 - directions @ toward / (np.linalg.norm(toward) or 1)
    costs = _DISTANCES[:, None] + 10 * turn
    return (lengths[..., None] * directions).reshape(-1, 2), costs.ravel()


def _leader_costs(
    anchor: np.ndarray, offsets: np.ndarray, markers: np.ndarray, boxes: np.ndarray
) -> np.ndarray:
    """A leader should not cross a fixed text, and through another marker it names that one."""
    dots = (anchor + np.linspace(0.3, 0.8, 6)[:, None, None] * offsets).reshape(-1, 2)
    crossed = _hits(dots, np.zeros(2), boxes.mean(axis=1), np.ptp(boxes, axis=1) / 2)
    others = markers - anchor
    others = others[np.linalg.norm(others, axis=1) > _MARKER_RADIUS]
    along = offsets @ others.T / np.maximum((offsets**2).sum(axis=1, keepdims=True), 1)
    apart = np.linalg.norm(along.clip(0, 1)[..., None] * offsets[:, None] - others, axis=2)
    through = (apart < _MARKER_RADIUS).any(axis=1)
    return 20 * crossed.reshape(-1, len(offsets)).any(axis=0) + _FORBIDDEN / 4 * through


def _settle(
    anchors: np.ndarray, halves: np.ndarray, places: list[np.ndarray], costs: list[np.ndarray]
) -> np.ndarray:
    """Choose among each text's places in turn, a few times over."""
    chosen = np.full(anchors.shape, np.nan)
    along = np.linspace(0.15, 0.85, 6)[:, None, None]
    for n in list(range(len(anchors))) * _SWEEPS:
        reach = 2 * (_DISTANCES[-1] + halves[n] + halves)
        others = (abs(chosen - anchors[n]) < reach).all(axis=1) & (np.arange(len(anchors)) != n)
        at, sizes, starts = chosen[others], halves[others], anchors[others]
        cost = costs[n] + 2 * _FORBIDDEN * _hits(places[n], halves[n], at, sizes)
        # A leader that passes behind another text, or crosses another leader, misleads.
        leaders = (starts + along * (at - starts)).reshape(-1, 2)
        cost += 30 * _hits(places[n], halves[n], leaders, 0.0)
        own = (anchors[n] + along * (places[n] - anchors[n])).reshape(-1, 2)
        cost += 30 * _hits(own, np.zeros(2), at, sizes).reshape(len(along), -1).sum(axis=0)
        chosen[n] = places[n][cost.argmin()]
    return chosen


def _hits(centres: np.ndarray, half: np.ndarray, others: np.ndarray, halves: Any) -> np.ndarray:
    """How many of the other boxes a box at each centre overlaps."""
    # One axis at a time, as NumPy is slow to reduce over a last axis of length 2.
    reach = half + halves
    across = abs(centres[:, :1] - others[:, 0]) < reach[..., 0]
    upward = abs(centres[:, 1:] - others[:, 1]) < reach[..., 1]
    return np.count_nonzero(across & upward, axis=1)


def _dots_along(segments: np.ndarray) -> np.ndarray:
    """Points about 3 points apart on each segment, but not endlessly many after a zoom."""
    rows = (np.linspace(a, b, min(2 + int(np.linalg.norm(b - a) / 3), 300)) for a, b in segments)
    return np.vstack([np.empty((0, 2)), *rows])
