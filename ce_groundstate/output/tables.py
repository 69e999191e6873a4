"""Tables for a terminal and for Jupyter: of each kind of result, and of a voltage curve.

A `brief` table has only a part of a long list.
"""

from __future__ import annotations

import csv
import io
import math
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import asdict
from html import escape
from typing import Any, NamedTuple

from ..analysis.voltage import VoltageCurve, VoltageStep
from ..crystal.conservation import valences
from ..crystal.structures import atom_counts
from ..crystal.units import Unit
from ..model.lattice import VACANCY
from ..results.ensemble import Ensemble
from ..results.ground_state import GroundState, Ranking
from ..results.hull import Hull
from ..results.near_hull import NearHull
from ..results.result import Certified, geometry_of
from ..results.state import State
from .wording import MOST_DFT_ATOMS, fixed, formula_in, is_large, printable, status

_WIDTH = 100  # of the summary; a table is as wide as it needs to be

_MOST_ROWS = 40  # of a table that nobody asked for in full: about one screen
_MOST_RANKED_ROWS = 1000  # the same for a list whose length the user chose


class Column(NamedTuple):
    """One column of a table. Numbers are aligned on the right."""

    title: str
    unit: str
    cells: list[str]
    numeric: bool = True


Captioned = list[tuple[str, list[Column]]]


class Table(str):
    """Text that shows without quotes at a prompt, and as HTML in Jupyter."""

    html: str

    @classmethod
    def of(cls, tables: Captioned, paragraph: str) -> Table:
        """Any tables, and a paragraph to close them."""
        table = cls(_text(tables, paragraph))
        table.html = _html(tables, paragraph)
        return table

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


def text_table(caption: str, columns: Sequence[Column]) -> str:
    """Columns side by side, under a caption if there is one."""
    padded = []
    for title, unit, cells, numeric in columns:
        texts = list(map(printable, [title, unit, *cells]))
        width = max(map(len, texts))
        padded.append([text.rjust(width) if numeric else text.ljust(width) for text in texts])
    lines = ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]
    return "\n".join([caption, *lines] if caption else lines)


def _text(tables: Captioned, paragraph: str) -> str:
    blocks = [text_table(caption, columns) for caption, columns in tables]
    return "\n\n".join([*blocks, textwrap.fill(paragraph, _WIDTH, break_on_hyphens=False)])


def _html(tables: Captioned, paragraph: str) -> str:
    """Names come from files, so all text is escaped."""

    def cell(tag: str, column: Column, *lines: str) -> str:
        content = "<br>".join(escape(printable(line)) for line in lines if line)
        return (
            f'<{tag} style="text-align:{"right" if column.numeric else "left"}">{content}</{tag}>'
        )

    parts = []
    for caption, columns in tables:
        head = "".join(cell("th", column, column.title, column.unit) for column in columns)
        body = "".join(
            f"<tr>{''.join(cell('td', column, column.cells[n]) for column in columns)}</tr>\n"
            for n in range(len(columns[0].cells))
        )
        parts += [f"<p>{caption}</p>"] if caption else []
        parts.append(f"<table><thead><tr>{head}</tr></thead>\n<tbody>\n{body}</tbody></table>")
    parts.append(f"<p>{escape(paragraph)}</p>")
    # The classes keep MathJax away from a name with dollar signs.
    return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


def of_hull(hull: Hull, unit: Unit, brief: bool) -> Captioned:
    """The states, with their ranges of chemical potential."""
    ranges = []
    for axis in hull.axes:
        ends = [[fixed(end, 4) for end in state.stability[axis]] for state in hull.states]
        width = max(len(high) for _, high in ends)
        cells = [f"{low} to {high:>{width}}" for low, high in ends]
        note = "eV" if hull.proven else "eV, among these"  # a missing state would narrow it
        ranges.append(Column(f"stable for mu({axis})", note, cells))
    return [("", _own_states(hull, unit, ranges))]


def of_ground_state(result: GroundState, unit: Unit, brief: bool) -> Captioned:
    """The phases, then any single orderings."""
    amounts = Column("amount", "", [fixed(phase.amount, 4) for phase in result.phases])
    tables = [("", _own_states(result, unit, [amounts] if result.states[1:] else []))]
    if singles := result.orderings:
        alike = len({geometry_of(result).conserved(state.ordering) for state in singles}) == 1
        caption = f"The lowest single orderings found{' at this composition' if alike else ''}:"
        tables.append((caption, [*state_columns(result, singles, unit), _above(singles, unit)]))
    return tables


def of_ranking(result: Ranking, unit: Unit, brief: bool) -> Captioned:
    """One row for each ordering, and then for each random one."""
    tables = []
    for states in filter(None, (result.orderings, result.samples)):
        shown, random = states[: _MOST_RANKED_ROWS if brief else None], states is result.samples
        columns = [
            Column("#", "", [str(n) for n in range(len(shown))]),
            Column("formula", "", [state.formula for state in shown], False),
            Column("total energy", "eV", [fixed(state.total_energy, 6) for state in shown]),
            Column("energy", f"eV/{unit.name}", [fixed(unit.energy(s.energy), 6) for s in shown]),
            Column("sites", "", [str(state.sites) for state in shown]),
            _above(shown, unit, "above lowest" if random else "above #0"),
            Column("space", "group", [state.space_group or "-" for state in shown], False),
        ]
        if result.scope == "supercell":
            columns.append(Column("degeneracy", "", [str(state.degeneracy) for state in shown]))
        if random:
            columns.append(Column("weight", "", [f"{state.weight:.4g}" for state in shown]))
        else:
            claims = [status(state.gap, state.proven, unit=unit) for state in shown]
            columns.append(Column("rank", "", claims, False))
        caption = "The random orderings:" if random else ""
        if len(shown) < len(states):
            caption = f"The first {len(shown)}{' random ones' if random else ''}; table() has all:"
        tables.append((caption, columns))
    return tables


def of_near_hull(near: NearHull, unit: Unit, brief: bool) -> Captioned:
    """All the orderings, or the lowest."""
    shown = _shown(near, lambda state: (state.energy_above_hull, state.sites), brief)
    states = [near[n] for n in shown]
    own, mark = set(near.hull.state_orderings), "ground state" if near.proven else "hull state"
    marks = Column("", "", [mark if state.ordering in own else "" for state in states], False)
    columns = [*state_columns(near.hull, states, unit, shown), _above(states, unit), marks]
    caption = f"The {len(shown)} closest to the hull; table() has all:"
    return [(caption if len(shown) < len(near) else "", columns)] if states else []


def of_ensemble(ensemble: Ensemble, unit: Unit, brief: bool) -> Captioned:
    """All the states, or the likeliest."""
    shown = _shown(ensemble.states, lambda row: -row.probability, brief)
    rows, first = [ensemble.states[n] for n in shown], ensemble.hulls[0]
    states = [row.state for row in rows]
    digits = max(2, math.ceil(math.log10(len(ensemble.hulls))))
    columns = [
        *(
            c
            for c in state_columns(first, states, unit, shown)
            if c.title != "energy" or not first.axes
        ),
        _above(states, unit),
        Column("probability", "", [fixed(row.probability, digits) for row in rows]),
    ]
    if not ensemble.proven:
        cells = [fixed(row.proven_probability, digits) for row in rows]
        columns.append(Column("proven", "at least", cells))
    caption = f"The {len(shown)} likeliest states; table() has all:"
    return [(caption if len(shown) < len(ensemble.states) else "", columns)]


def _shown(rows: Sequence[Any], key: Callable[[Any], Any], brief: bool) -> list[int]:
    best = sorted(range(len(rows)), key=lambda n: key(rows[n]))
    return sorted(best[: _MOST_ROWS if brief else None])


def _own_states(result: Certified, unit: Unit, more: list[Column]) -> list[Column]:
    states = result.states
    columns = state_columns(result, states, unit) + more
    if any(state.energy_above_hull for state in states):
        columns.append(_above(states, unit))
    claims = [status(state.gap, state.proven, state.scope, unit) for state in states]
    return [*columns, Column("status", "", claims, False)]


def _above(states: Sequence[State], unit: Unit, title: str = "above hull") -> Column:
    """Each state's `energy_above_hull`."""
    energies = [fixed(1000 * unit.energy(state.energy_above_hull), 3) for state in states]
    return Column(title, f"meV/{unit.name}", energies)


def state_columns(
    result: Certified, states: Sequence[State], unit: Unit, numbers: Sequence[int] = ()
) -> list[Column]:
    """What every table says of a state."""
    lattice, geometry = result.model.lattice, geometry_of(result)
    space = geometry.space
    columns = [
        Column("#", "", [str(n) for n in numbers or range(len(states))]),
        Column("formula", "", [formula_in(result, state) for state in states], False),
    ]
    if space.merged:
        columns.append(Column("valences", "", [valences(space, s.ordering) for s in states], False))
    rows = [geometry.amounts(state.ordering) for state in states]
    for name in result.axes or [name for name in space.names.values() if name != VACANCY]:
        amounts = [fixed(unit.amount(name, float(row[name])), 4) for row in rows]
        columns.append(Column(f"x({name})", f"per {unit.name}" if unit.is_formula else "", amounts))
    energies = [fixed(unit.energy(state.energy), 6) for state in states]
    columns.append(Column("energy", f"eV/{unit.name}", energies))
    if result.axes and result.end_members:
        energies = [fixed(1000 * unit.energy(state.formation_energy or 0.0), 3) for state in states]
        columns.append(Column("formation", f"meV/{unit.name}", energies))
    columns.append(Column("sites", "", [str(state.sites) for state in states]))
    if any(large := [is_large(state) for state in states]):
        atoms = [atom_counts(state.model, state.ordering).total() for state in states]
        cells = [f"{n}{'*' if flag else ' '}" for n, flag in zip(atoms, large, strict=True)]
        columns.append(Column("atoms", f"*over {MOST_DFT_ATOMS}", cells))
    if lattice.cell is not None:
        columns.append(Column("space", "group", [s.space_group or "-" for s in states], False))
    return columns


def voltage_table(curve: VoltageCurve) -> str:
    """One line for each plateau."""
    unit = curve.shown
    steps = curve.steps_per(unit)
    per = f"per {unit.name}" if unit.is_formula else ""
    columns = [
        Column(f"from x({curve.ion})", per, [fixed(step.x_from, 4) for step in steps]),
        Column("to", "", [fixed(step.x_to, 4) for step in steps]),
        Column("voltage", "V", [fixed(step.volts, 4) for step in steps]),
    ]
    caption = "The voltage at 0 K:"
    if curve.capacities:
        columns.append(Column("capacity", "mAh/g", [fixed(q, 1) for _, q in curve.capacities]))
        caption = f"The voltage at 0 K, and the capacity so far per gram of {curve.compound(unit)}:"
    claims = ["proven" if step.proven else "not proven" for step in steps]
    columns.append(Column("phases", "", [" + ".join(_phases(curve, s)) for s in steps], False))
    return text_table(printable(caption), [*columns, Column("status", "", claims, False)])


def _phases(curve: VoltageCurve, step: VoltageStep) -> list[str]:
    return [formula_in(curve.hull, state) for state in step.phases]


def voltage_records(curve: VoltageCurve) -> list[dict[str, Any]]:
    """What ``--json`` prints. A capacity is null if the compound's mass is not known."""
    unit = curve.given
    capacities = curve.capacities or [(None, None)] * len(curve.steps)
    records = []
    for step, own, (start, end) in zip(curve.steps, curve.steps_per(unit), capacities, strict=True):
        record = asdict(step) | {"capacity_from": start, "capacity_to": end}
        record["states"] = [curve.hull.states.index(state) for state in step.phases]
        if unit.is_formula:
            record["per_formula_unit"] = {"x_from": own.x_from, "x_to": own.x_to}
        records.append(record)
    return records


def voltage_csv(curve: VoltageCurve) -> str:
    """One row for each plateau. The titles give the units."""
    unit = curve.shown
    per = f"{curve.ion} per {unit.name if unit.is_formula else 'active site'}"
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    titles = [f"x_from ({per})", f"x_to ({per})", "volts", "proven"]
    if curve.capacities:
        titles += [f"capacity_{end} (mAh/g of {curve.compound(unit)})" for end in ("from", "to")]
    named = len(curve.hull.axes) > 1  # along one axis, x says which they are
    writer.writerow([*titles, "phases"] if named else titles)
    for n, step in enumerate(curve.steps_per(unit)):
        capacities = curve.capacities[n] if curve.capacities else ()
        phases = [" + ".join(_phases(curve, step))] if named else []
        writer.writerow([step.x_from, step.x_to, step.volts, step.proven, *capacities, *phases])
    return text.getvalue()
