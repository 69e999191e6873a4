"""The symmetry operations that a CIF may mean, from its list of them or from its group's names."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import gemmi
import numpy as np
from pymatgen.core import SymmOp
from pymatgen.io.cif import CifBlock, CifParser

from ...checks import quote
from ...exceptions import InputError
from .cif_text import Block

_LIST = ("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
_HALL = ("_space_group_name_hall", "_symmetry_space_group_name_hall")
_SYMBOL = (
    "_symmetry_space_group_name_h-m",
    "_space_group_name_h-m_alt",
    "_space_group_name_h-m_full",
    "_space_group_name_h-m_ref",
)
_NUMBER = ("_space_group_it_number", "_symmetry_int_tables_number")

_TERM = r"(?:\d*[xyz]|\d+/[1-9]\d*|\d+\.?\d*|\.\d+)"
_COORDINATE = rf"[-+]?{_TERM}(?:[-+]{_TERM})*"
_OPERATION = re.compile(",".join([_COORDINATE] * 3))
_DECORATION = re.compile(r"_|\((?=\d\))|(?<=\(\d)\)|[({]?(rhombohedral|hexagonal).*")  # P6(3)/m
_CHOICE = re.compile(r"\s*(?:(?::|[({]?origin(?: choice)?|\so)\s*([12hr])[)}]?|([hrsz]))$")
_ORIGINS = {"s": "1", "z": "2"}  # as the ICSD writes them
_LAST_MONOCLINIC = 15
_LARGEST_GROUP = 192
_GRID = gemmi.Op.DEN  # every tabulated translation is a multiple of 1/24
_ROUNDED = 0.004  # a translation of 0.33 is a third


@dataclass(frozen=True, eq=False)
class Group:
    """Operations as 4 x 4 matrices that act on fractional coordinates."""

    name: str
    operations: np.ndarray

    def images(self, point: np.ndarray) -> np.ndarray:
        """Where each operation takes a point."""
        return self.operations[:, :3, :3] @ point + self.operations[:, :3, 3]

    def misfit(self, cell: np.ndarray) -> float:
        """The most that an operation changes the cell's lengths and angles, as a fraction."""
        rotations, metric = self.operations[:, :3, :3], cell @ cell.T
        change = rotations.transpose(0, 2, 1) @ metric @ rotations - metric
        lengths = np.sqrt(metric.diagonal())
        return float(np.abs(change / np.outer(lengths, lengths)).max()) / 2

    def holds(self, operations: np.ndarray) -> bool:
        """Whether these operations are all among its own."""
        return _keys(operations) <= _keys(self.operations)

    def equals(self, other: Group) -> bool:
        """Whether another group has the same operations, in any order."""
        return _keys(other.operations) == _keys(self.operations)

    def is_closed(self) -> bool:
        """Whether the product of any two operations is another."""
        factors = self.operations[-_LARGEST_GROUP:]  # only a supercell's list is longer
        return self.holds((self.operations[:, None] @ factors).reshape(-1, 4, 4))


def _keys(operations: np.ndarray) -> set[bytes]:
    steps = np.rint(operations[:, :3] * _GRID * 5 + 0.123).astype(int)  # no fraction is on an edge
    steps[:, :, 3] %= _GRID * 5
    return {step.tobytes() for step in steps}


def listed_group(block: Block) -> Group | None:
    """The operations that the file lists, if it does."""
    operations = []
    for text in filter(None, block.column(*_LIST)):
        # gemmi has no translation such as 1/5, which a supercell or a shifted origin may need.
        plain = "".join(text.lower().split()).replace("+-", "-").replace("*", "")
        matrix = SymmOp.from_xyz_str(plain).affine_matrix if _OPERATION.fullmatch(plain) else None
        if matrix is None or not np.isclose(abs(np.linalg.det(matrix)), 1):
            raise InputError(
                f"{quote(text)} is not a symmetry operation. Write each as '-x, y+1/2, z'."
            )
        operations.append(matrix)
    if not operations:
        return None
    matrices = np.array(operations)
    exact = np.rint(matrices * _GRID) / _GRID
    return Group(
        "the listed operations", exact if np.allclose(exact, matrices, 0, _ROUNDED) else matrices
    )


def names_given(block: Block) -> list[str]:
    """What the file calls its space group."""
    return [name for tags in (_SYMBOL, _HALL, _NUMBER) if (name := block.text(*tags))]


def named_groups(block: Block) -> tuple[list[Group], bool]:
    """The settings that the names allow, the usual one first, and whether the names conflict."""
    symbol, hall, number = block.text(*_SYMBOL), block.text(*_HALL), block.text(*_NUMBER)
    settings = _settings(symbol)
    numbered = [s for s in gemmi.spacegroup_table_itb() if str(s.number) == number]
    conflict = bool(settings and numbered) and settings[0].number != numbered[0].number
    if conflict or not settings:
        settings += numbered
    code = block.text("_space_group_it_coordinate_system_code")[:1].upper()
    settings = [s for s in settings if s.ext == code and code.isdigit()] or settings
    groups = [_group(setting.xhm(), setting.operations()) for setting in settings]
    with suppress(RuntimeError, ValueError):
        own = _group(f"Hall symbol {hall}", gemmi.symops_from_hall(re.sub("[_;]", " ", hall)))
        # No other name can express the change of basis that a Hall symbol has in brackets.
        if not groups or "(" in hall or any(map(own.equals, groups)):
            return [own], False
        return [own, *groups], True
    return groups, conflict


def _group(name: str, operations: gemmi.GroupOps) -> Group:
    return Group(name, np.array([operation.float_seitz() for operation in operations]))


def _settings(symbol: str) -> list[gemmi.SpaceGroup]:
    """Each origin and choice of axes that a Hermann-Mauguin symbol leaves open."""
    name, choice = _DECORATION.sub("", symbol.lower()).strip(), ""
    if match := _CHOICE.search(name):
        name, choice = name[: match.start()], match[1] or _ORIGINS.get(match[2], match[2])
    short = "".join(name.split())
    # A short monoclinic symbol does not name the unique axis.
    axes = [f"{short[:1]} {form.format(short[1:])}" for form in ("1 {} 1", "1 1 {}", "{} 1 1")]
    found = [s for s in map(_find, [name, *axes]) if s and 2 < s.number <= _LAST_MONOCLINIC]
    if not found:
        # A full symbol also names the axes that the short one implies, as in P 21/n 21/m 21/a.
        forms = name, re.sub(r"(?<![46])21?/", "", name), re.sub(r"(?<!-)\d\d?/", "", name)
        found = [s for s in map(_find, forms) if s][:1]
    if found and found[0].ext != "\0" and not name.startswith("h"):
        found = [s for s in gemmi.spacegroup_table_itb() if s.hm == found[0].hm]
        # Whether a rhombohedral lattice is on hexagonal axes is for the cell to say.
        found = [s for s in found if s.ext == choice and choice.isdigit()] or found
    return list({setting.xhm(): setting for setting in found}.values())


def _find(name: str) -> gemmi.SpaceGroup | None:
    return gemmi.find_spacegroup_by_name(name) if name.strip() else None


def in_pymatgen_order(group: Group, block: Block) -> Group:
    """The operations in the order that pymatgen has them, which sets the order of the sites.

    Saved models, and files that go with a host, refer to its sites by their numbers.
    """
    for symbol in block.text(*_SYMBOL), group.name:  # pymatgen knows few ways to spell one
        ordered = Group(group.name, _of_pymatgen(symbol, block.text(*_HALL), block.text(*_NUMBER)))
        if ordered.equals(group):
            return ordered
    return group


@lru_cache(maxsize=32)  # older versions of pymatgen take a second for a cubic group
def _of_pymatgen(symbol: str, hall: str, number: str) -> np.ndarray:
    names = {
        "_symmetry_space_group_name_H-M": symbol,
        "_space_group_name_Hall": hall,
        "_space_group_IT_number": number,
    }
    operations = CifParser.from_str("data_x\n_x 1").get_symops(CifBlock(names, [], ""))
    return np.array([operation.affine_matrix for operation in operations])
