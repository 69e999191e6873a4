"""VASP's POSCAR and CONTCAR, with their line of elements."""

from __future__ import annotations

import re
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...checks import quote
from ...crystal.species import NAME_PROPERTY, element_in
from ...exceptions import InputError
from ..parsing.text import Line, is_number

if TYPE_CHECKING:
    from pymatgen.core import Species, Structure

_HEADER = 7
"""Lines from the scale to the mode: the scale, three vectors, elements, counts and the mode."""

_REMARK = re.compile(r"\s+(?!nan\b|inf)[(A-Za-z].*", re.IGNORECASE)


def parse_poscar(path: Path, text: str) -> Structure:
    """The structure in the text of a POSCAR. ``X``, as ASE writes a vacancy, is left in."""
    from pymatgen.core import Structure

    lines = [
        Line(str(path), number, content)
        for number, raw in enumerate(text.split("\n"), start=1)
        if (content := re.split("[#!]", raw)[0].strip())
    ]
    # The title may be blank or a number, so it shows only in where the elements stand.
    untitled = len(lines) > 4 and is_number(lines[0].fields[0]) and lines[4].text[0].isalpha()
    lines = lines if untitled else lines[1:]
    if len(lines) <= _HEADER:
        raise InputError(f"{path} ends before its first atom. Copy the whole POSCAR again.")
    scale, *vectors, elements, counts = lines[: _HEADER - 1]
    selective = lines[_HEADER - 1].text[0] in "sS"
    mode, *atoms = lines[_HEADER - 1 + selective :]

    cell = np.array([_without_remark(line).reals((3,), "a cell vector") for line in vectors])
    factors = _scale_factors(_without_remark(scale), cell)
    symbols = _symbols(elements, _without_remark(counts), mode, atoms)
    atoms = atoms[: len(symbols)]
    positions = np.array([_position(line) for line in atoms])
    if mode.text[0] in "cCkK":  # VASP takes any other word to mean fractional coordinates
        positions = positions @ np.linalg.inv(cell)

    labels = [_label(line, symbol) for line, symbol in zip(atoms, symbols, strict=True)]
    return Structure(
        cell * factors,
        list(map(_species, symbols, labels)),
        positions,
        site_properties={NAME_PROPERTY: labels} if any(labels) else None,
    )


def _without_remark(line: Line) -> Line:
    """VASP reads the numbers that it needs, so words may follow them."""
    return Line(line.source, line.number, _REMARK.sub("", line.text))


def _scale_factors(line: Line, cell: np.ndarray) -> np.ndarray:
    """One factor, or one each for x, y and z. A single negative number is the cell's volume."""
    factors = np.array(line.reals((1, 3), "one scale factor, or three"))
    if len(factors) == 1 and factors[0] < 0:
        return np.cbrt(-factors / abs(np.linalg.det(cell)))
    if factors.min() <= 0:
        raise line.error("a scale factor is not positive. Correct it.")
    return factors


def _symbols(elements: Line, counts: Line, mode: Line, atoms: list[Line]) -> list[str]:
    """The element of each atom, once it is clear that each has a position."""
    from pymatgen.core import Element

    symbols = [re.split("[_/.]", label)[0] for label in elements.fields]
    for symbol in symbols:
        if symbol != "X" and not Element.is_valid_symbol(symbol):
            raise elements.error(
                f"expected the elements, but {quote(symbol)} is not one. List them above their "
                "counts, as VASP 5 does."
            )
    counts.reals((len(symbols),), f"the counts of {len(symbols)} elements")
    numbers = [counts.integer(token, "a count") for token in counts.fields]
    if not mode.text[0].isalpha():
        raise mode.error(f"expected Direct or Cartesian, but found {quote(mode.text)}. Correct it.")
    total = sum(numbers)
    # Velocities may follow, but only after a blank or a keyword line.
    more = 0 < total < len(atoms) and atoms[total].number == atoms[total - 1].number + 1
    too_many = more and is_number(atoms[total].fields[0])
    if min(numbers) < 0 or not 0 < total <= len(atoms) or too_many:
        raise counts.error(
            f"the counts add up to {total}, but another number of positions follows. Correct "
            "the counts, or copy the whole file again."
        )
    return np.repeat(symbols, numbers).tolist()


def _position(line: Line) -> list[float]:
    return [line.real(token, "a coordinate") for token in [*line.fields, "", ""][:3]]


def _label(line: Line, symbol: str) -> str | None:
    """The name after a position, such as Ni3+ or Fe_up, if it is one for that element."""
    label = line.fields[-1]
    fits = label.startswith(symbol) and element_in(label) in (None, symbol)
    return label if fits and label != symbol else None


def _species(symbol: str, label: str | None) -> Species | str:
    from pymatgen.core import Species

    if label and re.fullmatch(rf"{symbol}(\d*\.?\d*[+-](,spin=.+)?|,spin=.+)", label):
        with suppress(ValueError, SyntaxError):
            return Species.from_str(label)
    return symbol
