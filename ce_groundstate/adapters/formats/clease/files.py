"""CLEASE's two JSON files: the settings, which have the lattice, and the ECIs.

They are decoded here as plain numbers and names. CLEASE's own loader would open the database that
the settings name, and create it or write to it.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ....checks import number, quote
from ....exceptions import InputError
from ...format import UnknownFile, unreadable_json
from ...parsing.json_node import Node
from ...parsing.text import list_files, plain_name, read_json

if TYPE_CHECKING:
    from ase import Atoms

_ECI_NAME = re.compile(r"c0|c1_\d+|c\d+_d\d+_\d+_\d+")
_BASES = ("polynomial", "trigonometric", "binary_linear")


@dataclass(frozen=True)
class Settings:
    """All that CLEASE's settings say about the energy.

    Attributes
    ----------
    prim
        The primitive cell. Each site holds the first of its elements.
    elements
        The elements of each kind of site, with ``X`` for a vacancy.
    diameters
        CLEASE's ``max_cluster_dia``.
    background
        Whether clusters include the sites that allow only one element.
    basis
        The site functions: a ``BasisFunction``, its dict, or its name.
    constrained
        Whether the settings restrict the concentrations.
    """

    prim: Atoms
    elements: list[list[str]]
    diameters: list[float]
    background: bool
    basis: Any
    constrained: bool


def is_settings(file: UnknownFile) -> bool:
    """Whether a file is what ``settings.save`` writes."""
    return isinstance(file.json, dict) and file.json.get("__clease_objtype__") == "ce_settings"


def is_ecis(file: UnknownFile) -> bool:
    """Whether a file is what ``Evaluate.save_eci`` writes. The reader refuses a misspelt name."""
    names = list(file.json) if isinstance(file.json, dict) else []
    return 2 * sum(bool(_ECI_NAME.fullmatch(name)) for name in names) > len(names)


def is_database(file: UnknownFile) -> bool:
    """Whether a file is an ASE database, such as the one that holds CLEASE's training set."""
    if file.name.endswith(".db"):
        with suppress(OSError), file.path.open("rb") as stream:
            return stream.read(6) == b"SQLite"
    return False


def is_clease_file(file: UnknownFile) -> bool:
    """Whether a file is any of the three."""
    return is_database(file) or is_settings(file) or is_ecis(file)


def files_in(folder: Path, test: Callable[[UnknownFile], bool]) -> list[Path]:
    """The JSON files of a folder that pass a test."""
    found = []
    for path in list_files(folder):
        with suppress(InputError):  # any file may lie in a folder
            if plain_name(path).endswith(".json") and test(UnknownFile(path)):
                found.append(path)
    return found


def fits_in(folder: Path) -> list[Path]:
    """The files of ECIs in a folder, each of which is a fit, or else the settings."""
    return files_in(folder, is_ecis) or files_in(folder, is_settings)


def partner_of(path: Path, test: Callable[[UnknownFile], bool], lacks: str, remedy: str) -> Path:
    """The one file beside `path` that passes a test, and so completes the fit."""
    found = files_in(path.parent, test)
    if len(found) == 1:
        return found[0]
    if not found and (broken := unreadable_json(path.parent)):
        raise InputError(f"{path} {lacks}, and a file beside it cannot be read. {broken}")
    names = ", ".join(other.name for other in found)
    beside = f"{len(found)} files beside it do ({names})" if found else "no file beside it does"
    raise InputError(f"{path} {lacks}, and {beside}. {remedy}")


def read_ecis(given: Any) -> dict[str, float]:
    """The ECIs in a dict or a file."""
    if isinstance(given, Mapping):
        return {name: number(value, f"eci[{quote(name)}]") for name, value in given.items()}
    members = Node(read_json(given), str(given)).members()
    return {name: node.real() for name, node in members.items()}


def read_settings(path: Path) -> Settings:
    """The settings in a file."""
    from ase import Atoms
    from ase.data import chemical_symbols

    root = Node(read_json(path), str(path))
    prim = root.member("prim_cell")
    numbers = [node.integer() for node in _entries(prim.member("numbers"))]
    if not numbers or not set(numbers) <= set(range(len(chemical_symbols))):
        raise prim.error("these are not atomic numbers. Save the settings again.")
    positions = _reals(prim.member("positions"), 3 * len(numbers)).reshape(-1, 3)
    cell = _reals(prim.member("cell"), 9).reshape(3, 3)

    concentration = root.member("concentration")
    elements = [
        [node.text() for node in site.elements()]
        for site in concentration.member("basis_elements").elements()
    ]
    equations = _reals(concentration.member("b_eq"))
    inequalities = _reals(concentration.member("b_lb"))
    kinds = [list(site) for site in dict.fromkeys(map(tuple, elements))]  # as CLEASE groups them

    background = root.member("include_background_atoms")
    if not isinstance(background.value, bool):
        raise background.error("expected true or false. Save the settings again.")
    return Settings(
        prim=Atoms(numbers, positions, cell=cell, pbc=True),
        elements=kinds,
        diameters=_reals(root.member("max_cluster_dia")).tolist(),
        background=background.value,
        basis=_basis(root.member("basis_func_type")),
        constrained=len(inequalities) > 0 or len(equations) > len(kinds),
    )


def _basis(node: Node) -> str | dict[str, Any]:
    name = node if isinstance(node.value, str) else node.member("name")
    if name.text().lower() not in _BASES:
        raise name.error(
            f"the basis {quote(name.value)} is not one of {', '.join(_BASES)}. Give load the "
            "settings object itself."
        )
    if name is node:
        return name.text()
    return {key: value for key, value in node.value.items() if key != "__clease_objtype__"}


def _entries(node: Node, count: int | None = None) -> list[Node]:
    """The entries of a list, or of an array as ASE writes it: shape, type and flat values."""
    if isinstance(node.value, dict):
        array = node.get("array") or node  # an older ASE wraps the cell in an object
        node = array.member("__ndarray__").elements(3)[2]
    return node.elements(count)


def _reals(node: Node, count: int | None = None) -> np.ndarray:
    return np.array([entry.real() for entry in _entries(node, count)])
