"""The orderings of a result that get files, and the names of those files."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from ..crystal.description import atom_counts
from ..crystal.species import elements
from ..exceptions import InputError
from ..results.state import State

SUFFIXES = {
    "cif": ".cif",
    "vasp": ".vasp",
    "atat": ".str.out",
    "extxyz": ".extxyz",
    "pattern": ".txt",
}
"""The formats with one file for each ordering."""

DATABASE = "db"

Row = tuple[State, Mapping[str, float]]
"""A state and its `Item.more`."""

_LONGEST_LABEL = 60  # leaves room for folders within the 260 characters of a Windows path


@dataclass(frozen=True)
class Item:
    """An ordering to write.

    Attributes
    ----------
    kind
        ``"state"``, ``"ordering"`` for one of `GroundState.orderings`, ``"near"`` for one of
        `Hull.near`, or ``"supercell"``, whose `state` is not in its primitive cell.
    files
        The file name for each format.
    more
        What its result knows of it besides, such as its amount.
    """

    kind: str
    name: str
    state: State
    files: dict[str, str]
    more: Mapping[str, float] = field(default_factory=dict)


def checked_formats(formats: str | Sequence[str]) -> tuple[str, ...]:
    """The formats, each once."""
    known = [*SUFFIXES, DATABASE]
    given = list(formats) if isinstance(formats, list | tuple | set) else [formats]
    for name in given:
        if name not in known:
            raise InputError(f"{name!r} is not a format. Use any of: {', '.join(known)}.")
    return tuple(name for name in known if name in given)


def itemised(groups: Mapping[str, Sequence[Row]], formats: Sequence[str]) -> list[Item]:
    """The orderings of each kind, with their names and files."""
    items = []
    for kind, states in groups.items():
        digits = max(2, len(str(len(states) - 1)))
        for n, (state, more) in enumerate(states):
            number = "" if kind == "supercell" else f"_{n:0{digits}}"
            name = f"{kind}{number}_{_file_label(state)[:_LONGEST_LABEL]}".rstrip("_")
            files = {form: name + SUFFIXES[form] for form in _possible(state, formats)}
            items.append(Item(kind, name, state, files, more))
    return items


def find_space_groups(items: Sequence[Item], is_late: Callable[[], bool]) -> int:
    """Find them until it is late, since large cells take long. Say how many stay without."""
    for n, item in enumerate(items):
        if is_late():
            # In place of the cached property, so that no table asks for it.
            left = [vars(other.state) for other in items[n:]]
            return sum(cache.setdefault("space_group", None) is None for cache in left)
        _ = item.state.space_group
    return 0


def _file_label(state: State) -> str:
    """The formula in characters that any file system takes."""
    formula = state.formula
    labelled = [name for name, symbol in elements(state.model.lattice).items() if symbol]
    if any(f"({name})" in formula for name in labelled):
        # Signs and brackets are all that tells (Fe+2)3(Fe-2) from (Fe+2)(Fe-2)3.
        return re.sub("[^A-Za-z0-9+-]+", "_", formula).strip("_")
    return re.sub("[^A-Za-z0-9]", "", formula)


def has_atoms(state: State) -> bool:
    """Whether the state makes a structure that other programs can read."""
    return state.model.lattice.cell is not None and bool(atom_counts(state.model, state.ordering))


def _possible(state: State, formats: Sequence[str]) -> list[str]:
    if has_atoms(state) or not formats:
        return [form for form in formats if form != DATABASE]
    # ATAT lists vacancies, so it alone can hold an empty cell.
    return ["atat", "pattern"] if "atat" in formats and state.model.lattice.cell else ["pattern"]
