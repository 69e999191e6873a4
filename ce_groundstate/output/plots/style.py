"""What all plots share: colours, markers, axes, legends, and states as arrays to draw."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.legend import Legend

from ...crystal.species import elements
from ...crystal.units import PER_SITE, Unit, amounts_of, electronegativity, formula_text
from ...exceptions import InputError
from ...model.lattice import Lattice
from ...results.hull import Hull
from ...results.result import Certified, geometry_of
from ...results.state import State
from ..wording import formula_in, gap_size

# Okabe and Ito's palette, which stays distinct under each kind of colour blindness.
RED, BLUE, GREEN, ORANGE = "#D55E00", "#0072B2", "#009E73", "#E69F00"
PINK, SKY, YELLOW = "#CC79A7", "#56B4E9", "#F0E442"
CYCLE = (BLUE, ORANGE, GREEN, PINK, RED, SKY, YELLOW)
INK, GREY, PALE = "#222222", "#777777", "#E4E4E4"

PROVEN: dict[str, Any] = {"marker": "^", "ms": 6.5, "mfc": RED, "mec": INK, "mew": 0.6, "ls": ""}
UNPROVEN: dict[str, Any] = {"marker": "o", "ms": 6, "mfc": "w", "mec": BLUE, "mew": 1.4, "ls": ""}
NEW: dict[str, Any] = {"marker": "o", "ms": 11.5, "mfc": "none", "mec": INK, "mew": 0.8, "ls": ""}
TRAINING: dict[str, Any] = {"marker": "o", "ms": 3, "mfc": "#B0B0B0", "mec": "none", "ls": ""}
HATCHED: dict[str, Any] = {"fc": "none", "ec": (0, 0, 0, 0.2), "lw": 0, "hatch": "///"}
FAINTLY_HATCHED: dict[str, Any] = HATCHED | {"ec": (0, 0, 0, 0.09), "hatch": "\\" * 3}
DASHED = (0, (3, 2))
ENERGY_UNIT = "eV per active site"

_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_SUPERSCRIPTS = str.maketrans("0123456789+-", "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻")
_ION = re.compile(r"\(([A-Z][a-z]?\d*[+-])\)")


FOR_A_FILE = "ce-groundstate"
"""The label of a figure that `write` made, which a picture may enlarge."""


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (6.8, 4.6)) -> Axes:
    """The given axes, or those of a new pyplot figure of `size` inches."""
    if ax is None:
        from matplotlib import pyplot  # picks a backend, which given axes do not need

        return pyplot.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax is a {type(ax).__name__}. Give one matplotlib Axes, or leave it out.")
    if ax.figure.get_label() == FOR_A_FILE:
        ax.figure.figure.set_size_inches(np.maximum(size, ax.figure.figure.get_size_inches()))
    return ax


def plain(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def state_name(state: State, result: Certified | None = None) -> str:
    """The formula, with no valences if the result merges them."""
    return subscripted(state.formula if result is None else formula_in(result, state))


def map_names(
    states: Sequence[State], result: Certified, unit: Unit
) -> tuple[list[str], list[str]]:
    """Short formulas, and a note if they need one: a framework such as V2P3O12 is named once."""
    names = [state_name(state, result) for state in states]
    lattice = result.model.lattice
    # A bracket or a raised sign names a species, which the amounts of the elements would hide.
    if len(unit.symbols) < 2 or not all(name.isalnum() for name in names):
        return names, []
    for n, state in enumerate(states):
        amounts = amounts_of(lattice, state.ordering.fractions(lattice), unit)
        guests = {symbol: x for symbol, x in amounts.items() if symbol not in unit.symbols}
        names[n] = subscripted(f"{formula_text(guests)}X")
    return names, [f"X = {subscripted(unit.name)}"]


def species_name(lattice: Lattice, species: str) -> str:
    """The element alone, unless the lattice has it in other forms too."""
    symbols = elements(lattice)
    symbol = symbols.get(species)
    alone = symbol and list(symbols.values()).count(symbol) == 1
    return plain(
        symbol if symbol and alone and species.rstrip("0123456789.+-") == symbol else species
    )


def subscripted(text: str) -> str:
    """A formula with counts lowered and valences raised. Other bracketed names stay as they are."""
    text = _ION.sub(lambda ion: ion[1].translate(_SUPERSCRIPTS), text)
    parts = re.split(r"(\(.*?\))", text)
    return plain("".join(s if n % 2 else s.translate(_SUBSCRIPTS) for n, s in enumerate(parts)))


def add_legend(ax: Axes, entries: Mapping[str, Artist], **options: Any) -> Legend:
    """A legend of these entries. Each artist gets its label, so ``ax.legend()`` can redo it."""
    for label, artist in entries.items():
        artist.set_label(plain(label))
    style: dict[str, Any] = {
        "fontsize": "small",
        "frameon": False,
        "handletextpad": 0.5,
        "columnspacing": 1.4,
    }
    # Set afterwards, as some versions of matplotlib drop a label that starts with "_".
    legend = ax.legend(list(entries.values()), [" "] * len(entries), **(style | options))
    for text, label in zip(legend.get_texts(), entries, strict=True):
        text.set_text(plain(label))
    return legend


def mark_proven(
    ax: Axes, points: Any, proven: Any, what: str, size: float = 1
) -> dict[str, Artist]:
    """Mark rows (x, y) by whether each is proven, and return the legend's entries."""
    kinds = (
        (f"proven {what}", points[proven], PROVEN),
        (f"unproven {what}", points[~proven], UNPROVEN),
    )
    return {
        # Markers that had to shrink lie under the labels.
        label: ax.plot(
            *rows.T,
            zorder=4 if size < 1 else 5,
            clip_on=False,
            **style | {"ms": size * style["ms"], "mew": size * style["mew"]},
        )[0]
        for label, rows, style in kinds
        if len(rows)
    }


def draw_segments(
    ax: Axes, segments: Sequence[Any] | np.ndarray, proven: Sequence[bool], what: str, width: float
) -> dict[str, Artist]:
    """Draw proven lines solid and the others dashed, and return the legend's entries."""
    entries: dict[str, Artist] = {}
    for kind, label, colour, dashes in (
        (True, f"proven {what}", RED, "-"),
        (False, f"unproven {what}", BLUE, DASHED),
    ):
        if chosen := [rows for rows, flag in zip(segments, proven, strict=True) if flag == kind]:
            lines = LineCollection(chosen, colors=colour, linestyles=[dashes], lw=width, zorder=4)
            entries[label] = ax.add_collection(lines)
            lines.set_label(label)
    return entries


def amount_name(lattice: Lattice, species: str, unit: Unit) -> str:
    """The label of a composition axis: ``x in LiₓNiO₂`` if that is the whole compound."""
    name = species_name(lattice, species)
    if not unit.is_formula:
        return f"x({name}), fraction of active sites"
    framework, symbols = subscripted(unit.name), elements(lattice)
    guests = {name: symbol for name, symbol in symbols.items() if symbol not in unit.symbols}
    guest = guests.get(species, species)  # merged species go by their element
    if not guest or not (list(guests) == [species] or set(guests.values()) == {species}):
        return f"x({name}), atoms per {framework}"
    anion = electronegativity(guest) > max(map(electronegativity, unit.symbols))
    return f"x in {framework}{guest}ₓ" if anion else f"x in {guest}ₓ{framework}"


def gap_name(gap: float, unit: Unit) -> str:
    """A finite gap, with the counts of its unit as subscripts."""
    return gap_size(gap, replace(unit, name=subscripted(unit.name)))


def energy_unit(unit: Unit = PER_SITE) -> str:
    """The unit of an energy axis."""
    return f"eV per {subscripted(unit.name)}" if unit.is_formula else ENERGY_UNIT


class Training(NamedTuple):
    """The training structures on a hull's axes, and which of its states are not among them."""

    fractions: np.ndarray
    energies: np.ndarray
    new: np.ndarray


def fractions_of(states: Iterable[State]) -> np.ndarray:
    """One row of fractions for each state."""
    return np.array([list(state.fractions.values()) for state in states])


def coordinates(hull: Certified, fractions: Any) -> np.ndarray:
    """The amounts on a result's axes, for rows of fractions."""
    space = geometry_of(hull).space
    return np.asarray(fractions, dtype=float) @ space.merging[:, space.axes]


def reference(hull: Hull, fractions: np.ndarray) -> np.ndarray:
    """What the plotted energies count from: the end members, if there are any to tell apart."""
    if hull.end_members and hull.axes:
        return geometry_of(hull).reference(fractions)
    return np.zeros(len(fractions))


def energy_name(hull: Hull) -> str:
    """The name of an energy less its `reference`."""
    return "Formation energy" if hull.end_members and hull.axes else "Energy"


def in_turn(points: np.ndarray) -> np.ndarray:
    """The corners (x, y) of a convex polygon, counterclockwise."""
    x, y = (points - points.mean(axis=0)).T
    return points[np.argsort(np.arctan2(y, x))]
