"""Orderings as plain values: the command line's JSON, and CSV."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from typing import Any

from ..crystal.units import Unit, amounts_of
from ..model.lattice import Lattice
from ..model.ordering import Ordering
from ..results.encoding import finite
from ..results.state import State
from .listing import Item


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
    }
    if unit.is_formula:
        own = per_formula_unit(state.model.lattice, state.ordering, state.energy, unit)
        record["per_formula_unit"] = own
    return record | ({"pattern": state.pattern} if state.model.lattice.cell is None else {})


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
        row |= {"total_energy": state.total_energy} if state.scope == "ranking" else {}
        row |= item.more
        row |= {"gap": state.gap, "proven": state.proven, "files": " ".join(item.files.values())}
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
