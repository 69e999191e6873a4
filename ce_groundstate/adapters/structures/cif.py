"""CIF files, through pymatgen, with a check on each thing that it would guess or drop."""

from __future__ import annotations

import re
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...checks import quote
from ...exceptions import InputError

if TYPE_CHECKING:
    from pymatgen.core import Structure

NOTES = "reader_notes"
"""The property of a disordered structure that holds what its reader would have the user know."""

_MOST_OCCUPANCY = 1.02  # on one site; refinements overshoot by their error
_OXIDATION = "_atom_type_oxidation_number"
_CHARGE = re.compile(r"[A-Za-z]+(?:(\d*\.?\d*)([+-])|([+-])(\d+))")


def require_one(count: int, path: Path) -> None:
    if count != 1:
        raise InputError(f"{path} holds {count} structures. Save the one you want in its own file.")


def parse_cif(path: Path, text: str) -> Structure:
    from pymatgen.core import Element
    from pymatgen.io.cif import CifParser

    # By default pymatgen moves coordinates that are near 1/3 or 2/3.
    parser = CifParser.from_str(
        _completed(text), frac_tolerance=0, occupancy_tolerance=_MOST_OCCUPANCY
    )
    blocks = [block for block in parser.as_dict().values() if "_atom_site_fract_x" in block]
    if not blocks:
        raise InputError(f"{path} lists no atoms in fractional coordinates. Write the CIF again.")
    require_one(len(blocks), path)
    # pymatgen guesses at what it does not know: it reads Vac as vanadium, and any group as P1.
    told = []
    for symbol in _column(blocks[0], "type_symbol") or _column(blocks[0], "label"):
        letters = re.split("[^A-Za-z]", symbol)[0].title()
        if letters in ("D", "T"):
            told.append(f"{letters} is read as H.")
        if letters != "X" and not Element.is_valid_symbol(letters):
            raise InputError(
                f"{path}: {quote(symbol)} is not an element. Name each atom by its element, and "
                "leave vacancies out."
            )
    structures = parser.parse_structures(primitive=False, on_error="raise")
    groups = {
        "".join(str(value).split())
        for key, value in blocks[0].items()
        if re.search("space_group.(name_h-m|it_number)|int_tables_number", key.lower())
    }
    notes = parser.warnings  # type: ignore[attr-defined]
    if groups - {"P1", "1", "?"} and any("Defaulting to P1" in note for note in notes):
        raise InputError(
            f"{path} names a space group that is not known, and lists no operations. Write the CIF "
            "with its symmetry operations, or in P1."
        )
    if any("Some occupancies" in note and "sum to > 1" in note for note in notes):
        told.append("Occupancies that sum to more than 1 were scaled down to 1.")
    fault = parser.check(structures[0]) or ""
    if fault.startswith("Incorrect stoichiometry") and not structures[0].is_ordered:
        # People edit occupancies and leave the formula, and refinements often round it.
        told.append(f"The occupancies in {path.name} disagree with its formula, which is ignored.")
    elif re.match("Missing elements|Incorrect stoichiometry", fault):
        raise InputError(
            f"{path}: the atoms disagree with the file's chemical formula. Copy the whole file "
            "again or, if you changed its atoms, delete the _chemical_formula lines."
        )
    if not structures[0].is_ordered:
        _join_labels(structures[0], blocks[0])
        structures[0].properties[NOTES] = list(dict.fromkeys(told))
    return structures[0]


def _column(block: dict[str, Any], name: str) -> list[str]:
    values = block.get(f"_atom_site_{name}", [])
    return [values] if isinstance(values, str) else values


def _completed(text: str) -> str:
    """A file with partial occupancies, with two things spelled out that pymatgen would miss.

    An occupancy of "." is 1, and a type such as Ni3+ is an oxidation state.
    """
    from pymatgen.io.cif import CifFile, str2float

    file = CifFile.from_str(text)
    changed = False
    for block in file.data.values():
        given = _column(block.data, "occupancy")
        if {".", "?"} & set(given):
            given = ["1" if value in ".?" else value for value in given]
            block.data["_atom_site_occupancy"] = given
            changed = True
        types = {name: _CHARGE.fullmatch(name) for name in _column(block.data, "type_symbol")}
        partial = any(str2float(value) < 1 for value in given)
        if partial and types and all(types.values()) and not block.data.get(_OXIDATION):
            old = [loop for loop in block.loops if "_atom_type_symbol" in loop]
            for loop in old:
                block.loops.remove(loop)
                for key in loop:
                    del block.data[key]
            block.loops.append(["_atom_type_symbol", _OXIDATION])
            block.data["_atom_type_symbol"] = list(types)
            block.data[_OXIDATION] = [
                m.expand(r"\2\3") + (m[1] or m[4] or "1") for m in types.values() if m
            ]
            changed = True
    return str(file) if changed else text


def _join_labels(structure: Structure, block: dict[str, Any]) -> None:
    """Name a shared site after all its atoms, as in Li1/Ni2. pymatgen keeps the last label."""
    places = zip(*(_column(block, f"fract_{axis}") for axis in "xyz"), strict=False)
    sharing: dict[tuple[str, ...], dict[str, None]] = defaultdict(dict)
    for label, place in zip(_column(block, "label"), places, strict=False):
        sharing[place][label] = None
    joined = {label: "/".join(labels) for labels in sharing.values() for label in labels}
    for site in structure:
        site.label = joined.get(site.label, site.label)
