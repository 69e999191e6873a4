"""The syntax of a CIF: its blocks, and the values of the tags that describe a crystal.

gemmi parses each item on its own, so that a slip in a title or an address does no harm.
"""

from __future__ import annotations

import html
import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from gemmi import cif

from ...checks import quote
from ...exceptions import InputError

_TEXT_FIELD = re.compile(r"^;.*?^;", re.MULTILINE | re.DOTALL)
_TOKEN = re.compile(  # comments and quoted values are found only to be passed over
    r"^[ \t]*(?P<block>data_\S*|global_(?!\S))|(?<!\S)(?:#.*|(?P<quote>['\"]).*?(?P=quote)(?!\S)"
    r"|(?P<loop>loop_(?:\s+(?:#.*|_\S+))+)|(?P<tag>_\S+))",
    re.MULTILINE | re.IGNORECASE,
)
_USED = re.compile(
    r"_(cell_(length|angle|formula|wave|modul)|symmetry|space_group|chemical_formula_(sum|struct)"
    r"|atom_type_(symbol|oxid)|atom_site_(label|type|fract|occ|moment))"
)
_TRIPLET = re.compile(
    r"(?<!\S)(?:[-+./\d]*[xyz][-+./\dxyz]*[ \t]*,[ \t]*){2}[-+./\dxyz]+(?!\S)", re.IGNORECASE
)
_OPEN = ("?", ".", "")  # unknown, the default, and what people write for either
_QUOTES = str.maketrans("\u2018\u2019\u201c\u201d", "''\"\"")
_NUMBER = re.compile(r"([-+]?(?=\.?\d)\d*\.?(\d*)(?:[eE]([-+]?\d{1,2}))?)(?:\((\d*\.?\d+)\))?")
_MOST_NAMES = 8
_FRACTION = re.compile(r"([-+]?\d+)/([1-9]\d*)")


@dataclass(frozen=True)
class Measured:
    """A number such as 0.56(6), with its standard uncertainty and its count of decimals."""

    value: float
    uncertainty: float | None = None
    decimals: int | None = None


def measured(text: str | None, what: str) -> Measured:
    """The number in a value. People also type fractions, such as 1/3."""
    if fraction := _FRACTION.fullmatch(text or ""):
        return Measured(int(fraction[1]) / int(fraction[2]))
    if not (match := _NUMBER.fullmatch(text or "")):
        given = "not given" if text is None else quote(text)
        raise InputError(f"{what} is {given}. Give a number, such as 0.25 or 0.25(3).")
    decimals = len(match[2]) - int(match[3] or 0)
    if match[4] is None:
        return Measured(float(match[1]), None, decimals)
    unit = 1 if "." in match[4] else 10**decimals
    return Measured(float(match[1]), float(match[4]) / unit, decimals)


def some(names: Iterable[str]) -> str:
    """Distinct names for a message, cut short if they are many."""
    distinct = list(dict.fromkeys(names))
    more = f" and {len(distinct) - _MOST_NAMES} more" if distinct[_MOST_NAMES:] else ""
    return ", ".join(distinct[:_MOST_NAMES]) + more


@dataclass
class Block:
    """One data block. Tags are in lower case, with _ for any dot. A value left open is None."""

    name: str
    values: dict[str, list[str | None]] = field(default_factory=dict)

    def column(self, *tags: str) -> list[str | None]:
        """The values of the first of these tags that has any."""
        return next((self.values[tag] for tag in tags if any(self.values.get(tag, ()))), [])

    def text(self, *tags: str) -> str:
        """The one value of the first of these tags that has it, or an empty string."""
        return next(filter(None, self.column(*tags)), "")

    def mentions(self, pattern: str) -> bool:
        """Whether a tag that starts like this has a value."""
        return any(re.match(pattern, tag) and any(self.values[tag]) for tag in self.values)


def read_blocks(text: str) -> list[Block]:
    """Every block. Items before the first data_ line make one too."""
    text = _TEXT_FIELD.sub(_on_one_line, text.translate(_QUOTES))
    starts = [match for match in _TOKEN.finditer(text) if any(match.group("block", "loop", "tag"))]
    blocks = [Block("global")]
    for start, end in zip(starts, [*(m.start() for m in starts[1:]), len(text)], strict=False):
        if start["block"]:
            blocks.append(Block(start["block"].removesuffix("_").split("_", 1)[-1]))
            continue
        names = re.sub("#.*", "", start["loop"]).split()[1:] if start["loop"] else [start["tag"]]
        tags = [name.lower().replace(".", "_").replace("h_m", "h-m").rstrip("_") for name in names]
        if not any(map(_USED.match, tags)):
            continue
        body, line = text[start.end() : end], text.count("\n", 0, start.end()) + 1
        values = _loop(tags, body, line) if start["loop"] else [_value(body)]
        for n, tag in enumerate(tags):
            # A coordinate's default is 0, and the ICSD once wrote it so.
            left_open = set(_OPEN) - ({"."} if tag.startswith("_atom_site_fract") else set())
            column = [None if value in left_open else value for value in values[n :: len(tags)]]
            known = blocks[-1].values.setdefault(tag, column)
            if known != column and any(known) and any(column) and _USED.match(tag):
                raise InputError(
                    f"{names[n]} is given twice, the second time near line {line}. Delete one, or "
                    "start each crystal with its own data_ line."
                )
            blocks[-1].values[tag] = known if any(known) else column
    return blocks


def _on_one_line(text_field: re.Match[str]) -> str:
    """A text field as a quoted value, so that none of it passes for a tag. No line moves."""
    words = re.sub("['\"]", "", text_field[0][1:-1]).split()
    return f"'{' '.join(words)}'" + "\n" * text_field[0].count("\n") + " "


def _words(text: str) -> list[str]:
    """The values in some lines. Those of a CIF are ASCII, so other letters pass as references."""
    plain = text.encode("ascii", "xmlcharrefreplace").decode()
    block = cif.read_string(f"data_x loop_ _value first {plain}\n")[0]
    words = list(block.find_values("_value"))[1:]
    return [word if word in _OPEN else html.unescape(cif.as_string(word)).strip() for word in words]


def _value(body: str) -> str:
    """The value of one tag. People leave out the quotes around F m -3 m, or one of them."""
    line = next((line for line in body.split("\n") if line.strip()[:1] not in ("", "#")), "")
    try:
        return " ".join(_words(line))
    except (ValueError, RuntimeError):
        return line.strip(" \t'\"")


def _loop(tags: list[str], body: str, first_line: int) -> list[str]:
    if any(tag.endswith("_xyz") for tag in tags):  # x, y, z without its quotes
        body = _TRIPLET.sub(lambda match: "".join(match[0].split()), body)
    rows = {}
    for number, line in enumerate(body.split("\n"), start=first_line):
        try:
            if words := _words(line):
                rows[number] = words
        except (ValueError, RuntimeError):
            raise InputError(
                f"line {number}, {quote(line.strip())}, is not a row of values. Check its quotes."
            ) from None
    # A row may run over several lines, but one that ends within a line has lost or gained a value.
    values: list[str] = []
    for number, words in rows.items():
        if not (begun := len(values) % len(tags)):
            start = number
        values += words
        if begun and begun + len(words) > len(tags):
            break
    else:
        if not len(values) % len(tags):
            return values
    row = quote(" ".join(rows[start]))
    raise InputError(
        f"the row in line {start}, {row}, does not have one value for each of its loop's "
        f"{len(tags)} tags. Write ? for a missing value, or copy the whole file again."
    )
