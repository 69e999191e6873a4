"""A result as a table, for a terminal and for Jupyter."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from html import escape

from ..crystal.conservation import valences
from ..crystal.units import PER_SITE, Unit
from ..model.lattice import VACANCY
from ..results.ground_state import GroundState
from ..results.hull import Hull
from ..results.ranking import Ranking
from ..results.result import Result, geometry_of
from ..results.state import State
from .ranking import ranking_columns
from .summary import summary
from .wording import Column, fixed, formula_in, printable, status

_WIDTH = 100  # of the summary; a table is as wide as it needs to be


Captioned = list[tuple[str, list[Column]]]


class Table(str):
    """`as_text`, which shows without quotes at a prompt, and as `as_html` in Jupyter."""

    html: str

    @classmethod
    def of(cls, result: Result, unit: Unit) -> Table:
        """A result's table."""
        return cls.of_columns(_tables(result, unit), summary(result, unit))

    @classmethod
    def of_columns(cls, tables: Captioned, paragraph: str) -> Table:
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


def as_text(result: Result, unit: Unit = PER_SITE) -> str:
    """The tables and the summary."""
    return _text(_tables(result, unit), summary(result, unit))


def as_html(result: Result, unit: Unit = PER_SITE) -> str:
    """The same for Jupyter."""
    return _html(_tables(result, unit), summary(result, unit))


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


def _tables(result: Result, unit: Unit) -> Captioned:
    if isinstance(result, Ranking):
        return [("", ranking_columns(result))]
    states = result.states
    columns = state_columns(result, states, unit)
    for axis in result.axes if isinstance(result, Hull) else ():
        ends = [[fixed(end, 4) for end in state.stability[axis]] for state in states]
        width = max(len(high) for _, high in ends)
        ranges = [f"{low} to {high:>{width}}" for low, high in ends]
        note = "eV" if result.proven else "eV, among these"  # a missing state would narrow it
        columns.append(Column(f"stable for mu({axis})", note, ranges))
    if isinstance(result, GroundState) and len(states) > 1:
        columns.append(Column("amount", "", [fixed(phase.amount, 4) for phase in result.phases]))
    if any(state.energy_above_hull for state in states):
        columns.append(above_hull_column(states, unit))
    claims = [status(state.gap, state.proven, state.scope, unit) for state in states]
    columns.append(Column("status", "", claims, False))
    tables = [("", columns)]
    if isinstance(result, GroundState) and (singles := result.orderings):
        columns = [*state_columns(result, singles, unit), above_hull_column(singles, unit)]
        where = " at this composition" * (len({tuple(s.fractions.values()) for s in singles}) == 1)
        tables.append((f"The lowest single orderings found{where}:", columns))
    return tables


def above_hull_column(states: Sequence[State], unit: Unit = PER_SITE) -> Column:
    """Each state's `energy_above_hull`."""
    energies = [fixed(1000 * unit.energy(state.energy_above_hull), 3) for state in states]
    return Column("above hull", f"meV/{unit.name}", energies)


def state_columns(result: Result, states: Sequence[State], unit: Unit = PER_SITE) -> list[Column]:
    """What every table says of a state."""
    lattice, geometry = result.model.lattice, geometry_of(result)
    space = geometry.space
    columns = [
        Column("#", "", [str(n) for n in range(len(states))]),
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
    if lattice.cell is not None:
        columns.append(Column("space", "group", [s.space_group or "-" for s in states], False))
    return columns
