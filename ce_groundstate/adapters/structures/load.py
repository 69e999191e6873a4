"""Structure files. gemmi parses a CIF and ASE extended XYZ, and the others are parsed here."""

from __future__ import annotations

import io
import os
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...crystal.species import MOMENT_PROPERTIES, NAME_PROPERTY, read_moments
from ...exceptions import InputError
from ..parsing.text import Node, PathLike, is_number, plain_name, read_json, read_text, tidy
from .atat import read_str_outs
from .poscar import parse_poscar

if TYPE_CHECKING:
    from ase import Atoms
    from pymatgen.core import Structure

_FORTRAN_EXPONENT = re.compile(r"(?<!\S)([+-]?(?:\d+\.\d*|\.\d+))[dD]([+-]?\d+)(?!\S)")


def load_structure(path: PathLike, *, warn: bool = True) -> Structure:
    """Read one periodic structure. No code from the file is run.

    Parameters
    ----------
    path
        An ATAT str.out, a CIF, a POSCAR with its line of elements, an extended XYZ file with its
        cell, or a pymatgen Structure as JSON. The format is told from the contents.
    warn
        Whether to warn of what had to be chosen or changed to read a CIF. A disordered structure
        has the same sentences among its properties.

    Returns
    -------
    Structure
        In the file's own cell.

    Raises
    ------
    InputError
        If the file is in none of these formats, is damaged, or holds several structures.
    """
    from .cif import NOTES, cautions

    path = Path(os.path.expanduser(path))
    text = _plain(read_text(path, strict=False))
    kind, parse = _format(path, text)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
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
    if warn and (notes := cautions(structure)):
        warnings.warn(f"{path}: {' '.join(notes)}", stacklevel=2)
    if structure.is_ordered:
        structure.properties.pop(NOTES, None)
    return structure


def _require_one(count: int, path: Path) -> None:
    if count != 1:
        raise InputError(f"{path} holds {count} structures. Save the one you want in its own file.")


def _plain(text: str) -> str:
    return _FORTRAN_EXPONENT.sub(r"\1e\2", tidy(text))


def _format(path: Path, text: str) -> tuple[str, Callable[[Path, str], Structure]]:
    from .cif import parse_cif

    name = plain_name(path)
    rows = [
        fields for line in text.split("\n", 200)[:200] if (fields := line.split("#")[0].split())
    ]
    numeric = [len(fields) if all(map(is_number, fields)) else 0 for fields in rows[:5]]
    if name.endswith(".cif") or re.search(r"(?im)^[ \t]*_cell[_.]length_a\s", text):
        return "a CIF", parse_cif
    if name.endswith(".json") or text.lstrip().startswith("{"):
        return "a pymatgen Structure", _json
    if name.endswith((".xyz", ".extxyz")) or "lattice=" in text[:2000].lower():
        return "extended XYZ", _extxyz
    if numeric[:4] in ([6, 3, 3, 3], [3, 3, 3, 3]) and not re.search("poscar|contcar|vasp$", name):
        return "a str.out", _str_out
    if re.search("poscar|contcar|vasp$", name) or _has_scale_and_cell(rows):
        return "a POSCAR", parse_poscar
    if re.fullmatch(r".*(str|sqs).*\.(out|in)", name):
        return "a str.out", _str_out
    raise InputError(
        f"{path} is not a structure in a known format. Give a str.out, a CIF, a POSCAR, an "
        "extended XYZ file, or a pymatgen Structure as JSON."
    )


def _has_scale_and_cell(rows: list[list[str]]) -> bool:
    """Whether one scale factor and three vectors come first, or any scale after a title."""
    counts = [len(list(takewhile(is_number, fields))) for fields in rows[:5]]
    return counts[:4] == [1, 3, 3, 3] or counts[1:] in ([1, 3, 3, 3], [3, 3, 3, 3])


def _str_out(path: Path, text: str) -> Structure:
    structures = read_str_outs(path)
    _require_one(len(structures), path)
    return structures[0]


def frame_from(path: Path, text: str) -> Atoms:
    """The one frame in some extended XYZ."""
    from ase.io.extxyz import read_xyz

    # ASE stops reading at a blank line, which would hide any later frame.
    content = "".join(f"{line}\n" for line in _plain(text).split("\n") if line.strip())
    if "lattice" not in content.lower():
        raise InputError(f'{path} has no cell. Write it as extended XYZ, with Lattice="...".')
    frames = list(read_xyz(io.StringIO(content), index=slice(None)))
    _require_one(len(frames), path)
    return frames[0]


def _extxyz(path: Path, text: str) -> Structure:
    from pymatgen.core import Structure

    atoms = frame_from(path, text)
    properties: dict[str, list[Any]] = {}
    if NAME_PROPERTY in atoms.arrays:
        properties[NAME_PROPERTY] = list(map(str, atoms.arrays[NAME_PROPERTY]))
    if len(atoms) and not np.isnan(moments := read_moments(atoms)).all():
        properties["magmom"] = moments.tolist()
    return Structure(
        atoms.cell.array,
        atoms.get_chemical_symbols(),
        atoms.positions,
        coords_are_cartesian=True,
        site_properties=properties,
    )


def _json(path: Path, text: str) -> Structure:
    return structure_from(Node(read_json(path), str(path)))


def structure_from(root: Node) -> Structure:
    """Only plain values are passed on, because pymatgen builds any class that a property names."""
    from pymatgen.core import Structure

    cell = [row.vector() for row in root.member("lattice").member("matrix").elements(3)]
    sites = []
    for site in root.member("sites").elements():
        species = [
            {"element": kind.member("element").text(), "occu": kind.member("occu").real()}
            | {key: node.real() for key in ("oxidation_state", "spin") if (node := kind.get(key))}
            for kind in site.member("species").elements()
        ]
        name = site.get("properties", NAME_PROPERTY)
        properties: dict[str, Any] = {NAME_PROPERTY: name.text()} if name else {}
        for key in MOMENT_PROPERTIES:
            with suppress(InputError):  # a moment that is needed and missing is reported then
                if node := site.get("properties", key):
                    properties[key] = _moment(node)
        sites.append(
            {"species": species, "abc": site.member("abc").vector(), "properties": properties}
        )
    return Structure.from_dict({"lattice": {"matrix": cell}, "sites": sites})


def _moment(node: Node) -> Any:
    """A number, a vector, or the vector of a pymatgen ``Magmom``."""
    if isinstance(node.value, dict):
        node = node.member("moment")
    if isinstance(node.value, dict):  # as monty writes an array
        node = node.member("data")
    return node.vector() if isinstance(node.value, list) else node.real()
