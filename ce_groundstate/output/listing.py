"""The orderings of a result that get files, their names, and their rows in JSON and CSV."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..crystal.species import elements, has_mixtures
from ..crystal.structures import atom_counts
from ..crystal.units import Unit, amounts_of
from ..exceptions import InputError
from ..model.lattice import Lattice
from ..model.ordering import Ordering
from ..results.encoding import finite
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

_OF_ORDER = ("ranking", "sample")  # the scopes of its states
_LONGEST_LABEL = 60  # leaves room for folders within the 260 characters of a Windows path


@dataclass(frozen=True)
class Item:
    """An ordering to write.

    Attributes
    ----------
    kind
        ``"state"``, ``"ordering"`` for one of `GroundState.orderings`, ``"near"`` for one of
        `Hull.near`, ``"sample"``, or ``"supercell"``, whose `state` is not in its primitive cell.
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
    if formats and has_mixtures(state.model.lattice):
        return ["cif"]  # no other format holds partial occupancies
    if has_atoms(state) or not formats:
        return [form for form in formats if form != DATABASE]
    # ATAT lists vacancies, so it alone can hold an empty cell.
    return ["atat", "pattern"] if "atat" in formats and state.model.lattice.cell else ["pattern"]


def per_formula_unit(
    lattice: Lattice, ordering: Ordering, energy: float, unit: Unit
) -> dict[str, Any]:
    """An ordering's atoms by element and its energy, which is given per active site."""
    amounts = amounts_of(lattice, ordering.fractions(lattice), unit)
    return {
        "amounts": {name: float(n) for name, n in amounts.items()},
        "energy": unit.energy(energy),
    }


def record(item: Item, unit: Unit) -> dict[str, Any]:
    """An ordering as ``--json`` prints it."""
    state = item.state
    record = {
        "formula": state.formula,
        "fractions": state.fractions,
        "energy": state.energy,
        "total_energy": state.total_energy,
        "formation_energy": state.formation_energy,
        "energy_above_hull": state.energy_above_hull,
        "gap": finite(state.gap),
        "proven": state.proven,
        "sites": state.sites,
        "space_group": state.space_group,
        "stability": {name: list(map(finite, ends)) for name, ends in state.stability.items()},
        "files": list(item.files.values()),
        **item.more,
        **_counts(state),
    }
    if unit.is_formula:
        own = per_formula_unit(state.model.lattice, state.ordering, state.energy, unit)
        record["per_formula_unit"] = own
    return record | ({"pattern": state.pattern} if state.model.lattice.cell is None else {})


def _counts(state: State) -> dict[str, Any]:
    """What only the orderings of `order` have."""
    counts = {"degeneracy": state.degeneracy} if state.scope in _OF_ORDER else {}
    return counts | ({} if state.weight is None else {"weight": state.weight})


def csv_text(items: Sequence[Item], unit: Unit) -> str:
    """One row for each item. Energies are in eV, per active site unless the title names a unit."""
    rows = []
    for item in items:
        state = item.state
        row: dict[str, Any] = {"formula": state.formula}
        row |= {f"x({name})": value for name, value in state.fractions.items()}
        for key in ("energy", "formation_energy", "energy_above_hull", "sites", "space_group"):
            row[key] = getattr(state, key)
        for name, (low, high) in state.stability.items():
            row |= {f"mu_min({name})": low, f"mu_max({name})": high}
        row |= {"total_energy": state.total_energy} if state.scope in _OF_ORDER else {}
        row |= item.more
        row |= {"gap": state.gap, "proven": state.proven, "files": " ".join(item.files.values())}
        row |= _counts(state)
        rows.append(row | _formula_columns(state, unit) if unit.is_formula else row)
    text = io.StringIO()
    # No cell can start a spreadsheet formula: a species' name that is not all letters always
    # stands in brackets, in a title as in a formula.
    writer = csv.DictWriter(text, list(rows[0]))
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def _formula_columns(state: State, unit: Unit) -> dict[str, float | None]:
    own = per_formula_unit(state.model.lattice, state.ordering, state.energy, unit)
    columns = {f"x({name})": amount for name, amount in own["amounts"].items()}
    for key in ("energy", "formation_energy", "energy_above_hull", "gap"):
        value = getattr(state, key)
        columns[key] = None if value is None else unit.energy(value)
    return {f"{title} per {unit.name}": value for title, value in columns.items()}
