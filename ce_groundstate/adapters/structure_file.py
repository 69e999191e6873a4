"""Structure files, decoded by us and then parsed by pymatgen or ASE."""

from __future__ import annotations

import io
import os
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..exceptions import InputError
from .atat_structure import read_str_out
from .json_node import Node
from .structures import NAME_PROPERTY
from .text import Line, PathLike, is_number, plain_name, quote, read_json, read_text, tidy

if TYPE_CHECKING:
    from pymatgen.core import Structure

_FORTRAN_EXPONENT = re.compile(r"(?<!\S)([+-]?(?:\d+\.\d*|\.\d+))[dD]([+-]?\d+)(?!\S)")


def load_structure(path: PathLike) -> Structure:
    """Read one periodic structure. No code from the file is run.

    Parameters
    ----------
    path
        An ATAT str.out, a CIF, a POSCAR with its line of elements, an extended XYZ file with its
        cell, or a pymatgen Structure as JSON. The format is told from the contents.

    Returns
    -------
    Structure
        In the file's own cell.

    Raises
    ------
    InputError
        If the file is in none of these formats, is damaged, or holds several structures.
    """
    path = Path(os.path.expanduser(path))
    text = _FORTRAN_EXPONENT.sub(r"\1e\2", tidy(read_text(path, strict=False)))
    kind, parse = _format(path, text)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            structure = parse(path, text)
        except InputError:
            raise
        except Exception as error:  # the parsers raise whatever a damaged file happens to cause
            cause = " ".join(str(error).split())[:200] or type(error).__name__
            raise InputError(
                f"{path} cannot be read as {kind} ({cause}). Correct it, or write it again."
            ) from None
    cell = structure.lattice.matrix
    finite = np.isfinite(cell).all() and np.isfinite(structure.frac_coords).all()
    if not finite or abs(np.linalg.det(cell)) < 1e-6:
        raise InputError(
            f"{path} has a cell with no volume, or a number that is not finite. Check the "
            "calculation that wrote it."
        )
    return structure


def _format(path: Path, text: str) -> tuple[str, Callable[[Path, str], Structure]]:
    name = plain_name(path)
    rows = [
        fields for line in text.split("\n", 200)[:200] if (fields := line.split("#")[0].split())
    ]
    numeric = [len(fields) if all(map(is_number, fields)) else 0 for fields in rows[:5]]
    if name.endswith(".cif") or re.search(r"^[ \t]*_cell[_.]length_a\s", text, re.MULTILINE):
        return "a CIF", _cif
    if name.endswith(".json") or text.lstrip().startswith("{"):
        return "a pymatgen Structure", _json
    if name.endswith((".xyz", ".extxyz")) or "lattice=" in text[:2000].lower():
        return "extended XYZ", _extxyz
    # A POSCAR has its scale, one number, on the line after the title.
    if numeric[:4] in ([6, 3, 3, 3], [3, 3, 3, 3]) and not re.search("poscar|contcar|vasp$", name):
        return "a str.out", _str_out
    if re.search("poscar|contcar|vasp$", name) or [1, 3, 3, 3] in (numeric[:4], numeric[1:]):
        return "a POSCAR", _poscar
    if re.fullmatch(r".*(str|sqs).*\.(out|in)", name):
        return "a str.out", _str_out
    raise InputError(
        f"{path} is not a structure in a known format. Give a str.out, a CIF, a POSCAR, an "
        "extended XYZ file, or a pymatgen Structure as JSON."
    )


def _str_out(path: Path, text: str) -> Structure:
    return read_str_out(path)


def _one(count: int, path: Path) -> None:
    if count != 1:
        raise InputError(f"{path} holds {count} structures. Save the one you want in its own file.")


def _cif(path: Path, text: str) -> Structure:
    from pymatgen.core import Element
    from pymatgen.io.cif import CifParser

    # By default pymatgen moves coordinates that are near 1/3 or 2/3.
    parser = CifParser.from_str(text, frac_tolerance=0)
    blocks = [block for block in parser.as_dict().values() if "_atom_site_fract_x" in block]
    if not blocks:
        raise InputError(f"{path} lists no atoms in fractional coordinates. Write the CIF again.")
    _one(len(blocks), path)
    # pymatgen guesses at what it does not know: it reads Vac as vanadium, and any group as P1.
    symbols = blocks[0].get("_atom_site_type_symbol") or blocks[0]["_atom_site_label"]
    for symbol in [symbols] if isinstance(symbols, str) else symbols:
        letters = re.split("[^A-Za-z]", symbol)[0].title()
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
    if re.match("Missing elements|Incorrect stoichiometry", parser.check(structures[0]) or ""):
        raise InputError(
            f"{path}: the atoms disagree with the file's chemical formula. Copy the whole file "
            "again or, if you changed its atoms, delete the _chemical_formula lines."
        )
    return structures[0]


def _poscar(path: Path, text: str) -> Structure:
    from pymatgen.core import Element, Species
    from pymatgen.io.vasp.inputs import Poscar

    lines = [
        Line(str(path), number, content)
        for number, raw in enumerate(text.split("\n"), start=1)
        if (content := re.split("[#!]", raw)[0].strip())
    ]
    # The title may be blank, or may itself be a number.
    untitled = len(lines) > 1 and is_number(lines[0].text) and len(lines[1].fields) == 3
    start = 1 if untitled else 2
    if len(lines) < start + 7:
        raise InputError(f"{path} ends before its first atom. Copy the whole POSCAR again.")
    scale, *cell, elements, counts = lines[start - 1 : start + 5]
    scale.reals((1,), "one scale factor")
    for line in cell:
        line.reals((3,), "a cell vector")
    symbols = [re.split("[_/.]", label)[0] for label in elements.fields]
    if unknown := [symbol for symbol in symbols if not Element.is_valid_symbol(symbol)]:
        raise elements.error(
            f"expected the elements, but {quote(unknown[0])} is not one. List them above their "
            "counts, as VASP 5 does."
        )
    counts.reals((len(symbols),), f"the counts of {len(symbols)} elements")
    total = sum(counts.integer(token, "a count") for token in counts.fields)
    mode, *atoms = lines[start + 5 + (lines[start + 5].text[0] in "sS") :]
    if mode.text[0] not in "dDcCkK":
        raise mode.error(f"expected Direct or Cartesian, but found {quote(mode.text)}. Correct it.")
    # Velocities may follow, but only after a blank or a keyword line.
    more = 0 < total < len(atoms) and atoms[total].number == atoms[total - 1].number + 1
    if not 0 < total <= len(atoms) or (more and is_number(atoms[total].fields[0])):
        raise counts.error(
            f"the counts add up to {total}, but another number of positions follows. Correct "
            "the counts, or copy the whole file again."
        )
    positions = [
        " ".join(repr(line.real(token, "a coordinate")) for token in [*line.fields, "", ""][:3])
        for line in atoms[:total]
    ]
    rows = ["title", scale.text, *(line.text for line in cell), " ".join(symbols), counts.text]
    structure = Poscar.from_str("\n".join([*rows, mode.text, *positions])).structure
    for n, line in enumerate(atoms[:total]):
        # pymatgen, and so we, write the species after the position. Other labels are ignored.
        label, symbol = line.fields[-1], structure[n].specie.symbol
        if re.fullmatch(rf"{symbol}(\d*\.?\d*[+-](,spin=.+)?|,spin=.+)", label):
            with suppress(ValueError):
                structure[n] = Species.from_str(label)
    return structure


def _extxyz(path: Path, text: str) -> Structure:
    from ase.io.extxyz import read_xyz
    from pymatgen.core import Structure

    # ASE stops reading at a blank line, which would hide any later frame.
    content = "".join(f"{line}\n" for line in text.split("\n") if line.strip())
    if "lattice" not in content.lower():
        raise InputError(f'{path} has no cell. Write it as extended XYZ, with Lattice="...".')
    frames = list(read_xyz(io.StringIO(content), index=slice(None)))
    _one(len(frames), path)
    atoms = frames[0]
    names = atoms.arrays.get(NAME_PROPERTY)
    return Structure(
        atoms.cell.array,
        atoms.get_chemical_symbols(),
        atoms.positions,
        coords_are_cartesian=True,
        site_properties=None if names is None else {NAME_PROPERTY: list(map(str, names))},
    )


def _json(path: Path, text: str) -> Structure:
    """Only plain values are passed on, because pymatgen builds any class that a property names."""
    from pymatgen.core import Structure

    root = Node(read_json(path), str(path))
    cell = [row.vector() for row in root.member("lattice").member("matrix").elements(3)]
    sites = []
    for site in root.member("sites").elements():
        species = [
            {"element": kind.member("element").text(), "occu": kind.member("occu").real()}
            | {key: node.real() for key in ("oxidation_state", "spin") if (node := kind.get(key))}
            for kind in site.member("species").elements()
        ]
        name = site.get("properties", NAME_PROPERTY)
        properties = {NAME_PROPERTY: name.text()} if name else {}
        sites.append(
            {"species": species, "abc": site.member("abc").vector(), "properties": properties}
        )
    return Structure.from_dict({"lattice": {"matrix": cell}, "sites": sites})
