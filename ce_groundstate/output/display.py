"""Tables, for a terminal and for Jupyter."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

from .wording import printable

_WIDTH = 100  # of the summary; a table is as wide as it needs to be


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
