"""A voltage curve as a table, as CSV and as JSON."""

from __future__ import annotations

import csv
import io
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

from ..analysis.voltage import VoltageCurve, VoltageStep
from ..results.encoding import write_atomically
from .tables import Column, text_table
from .wording import fixed, formula_in, printable


def voltage_table(curve: VoltageCurve) -> str:
    """One line for each plateau."""
    unit = curve.shown
    steps = curve.steps_per(unit)
    per = f"per {unit.name}" if unit.is_formula else ""
    columns = [
        Column(f"from x({curve.ion})", per, [fixed(step.x_from, 4) for step in steps]),
        Column("to", "", [fixed(step.x_to, 4) for step in steps]),
        Column("voltage", "V", [fixed(step.volts, 4) for step in steps]),
    ]
    caption = "The voltage at 0 K:"
    if curve.capacities:
        columns.append(Column("capacity", "mAh/g", [fixed(q, 1) for _, q in curve.capacities]))
        caption = f"The voltage at 0 K, and the capacity so far per gram of {curve.compound(unit)}:"
    claims = ["proven" if step.proven else "not proven" for step in steps]
    columns.append(Column("phases", "", [" + ".join(_phases(curve, s)) for s in steps], False))
    return text_table(printable(caption), [*columns, Column("status", "", claims, False)])


def _phases(curve: VoltageCurve, step: VoltageStep) -> list[str]:
    return [formula_in(curve.hull, state) for state in step.phases]


def voltage_records(curve: VoltageCurve) -> list[dict[str, Any]]:
    """What ``--json`` prints. A capacity is null if the compound's mass is not known."""
    unit = curve.given
    capacities = curve.capacities or [(None, None)] * len(curve.steps)
    records = []
    for step, own, (start, end) in zip(curve.steps, curve.steps_per(unit), capacities, strict=True):
        record = asdict(step) | {"capacity_from": start, "capacity_to": end}
        record["states"] = [curve.hull.states.index(state) for state in step.phases]
        if unit.is_formula:
            record["per_formula_unit"] = {"x_from": own.x_from, "x_to": own.x_to}
        records.append(record)
    return records


def write_voltages(path: str | PathLike[str], curve: VoltageCurve) -> None:
    """Save `voltage_csv`."""
    write_atomically(Path(path).expanduser(), voltage_csv(curve))


def voltage_csv(curve: VoltageCurve) -> str:
    """One row for each plateau. The titles give the units."""
    unit = curve.shown
    per = f"{curve.ion} per {unit.name if unit.is_formula else 'active site'}"
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    titles = [f"x_from ({per})", f"x_to ({per})", "volts", "proven"]
    if curve.capacities:
        titles += [f"capacity_{end} (mAh/g of {curve.compound(unit)})" for end in ("from", "to")]
    named = len(curve.hull.axes) > 1  # along one axis, x says which they are
    writer.writerow([*titles, "phases"] if named else titles)
    for n, step in enumerate(curve.steps_per(unit)):
        capacities = curve.capacities[n] if curve.capacities else ()
        phases = [" + ".join(_phases(curve, step))] if named else []
        writer.writerow([step.x_from, step.x_to, step.volts, step.proven, *capacities, *phases])
    return text.getvalue()
