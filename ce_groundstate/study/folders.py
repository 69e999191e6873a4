"""Calculations for a queue: a folder for each suggestion, and what comes back in it."""

from __future__ import annotations

import json
import re
from dataclasses import replace
from os import PathLike
from pathlib import Path

from ..exceptions import InputError
from ..model.ordering import Ordering
from ..output.listing import has_atoms, itemised
from ..output.structure_files import file_text
from ..results.encoding import write_atomically
from .intake import Intake, last_of
from .log import Log, Record
from .review import Proposal

_PARENT = "calculations"


def submit(log: Log, proposal: Proposal) -> list[Path]:
    """Write a suggestion's starting files into a new folder, and note it as pending."""
    from pymatgen.io.vasp.inputs import Incar

    assert log.folder is not None
    state = replace(proposal.state, scope="suggested")
    if not has_atoms(state):
        log.append(Record("no atoms", state.ordering, state.ordering, 0.0), None)
        return []
    (item,) = itemised({"state": [(state, {})]}, ["vasp"])
    parent = log.folder / _PARENT
    names = [
        *log.pending.values(),
        *(record.label for record in log.records),
        *map(str, parent.glob("*")),
    ]
    used = {int(found[1]) for name in names if (found := re.match(r"(\d+)_", Path(name).name))}
    number = max(used, default=0) + 1
    folder = parent / f"{number:04}_{item.name.split('_', 2)[2]}"
    structure = state.with_magmoms()
    moments = Incar({"ISPIN": 2, "MAGMOM": structure.site_properties["magmom"]})
    try:
        folder.mkdir(parents=True)
    except OSError as error:
        raise InputError(f"{folder} cannot be made: {error.strerror}. Clear the cause.") from None
    # Noted first, since a folder that is not pending would be computed and never read.
    log.pending[state.ordering] = folder.relative_to(log.folder).as_posix()
    log.save()
    write_atomically(folder / "POSCAR", file_text(replace(item, name=folder.name), "vasp"))
    write_atomically(folder / "MAGMOM", moments.get_str())
    write_atomically(folder / "structure.json", json.dumps(structure.as_dict()))
    write_atomically(folder / "reason.txt", f"{proposal.reason}\n")
    return [folder]


def start_of(log: Log, path: object) -> Ordering | None:
    """The ordering that was suggested in a folder, if that is one of the study's."""
    if log.folder is None or not isinstance(path, str | PathLike):
        return None
    names = {r.label: r.start for r in log.records} | {n: o for o, n in log.pending.items() if n}
    place = Path(path).resolve()
    return (
        names.get(f"{_PARENT}/{place.name}")
        if place.parent == (log.folder / _PARENT).resolve()
        else None
    )


def collect(log: Log, intake: Intake) -> list[Record]:
    """Record the folders that have finished. One that had failed is read again."""
    assert log.folder is not None
    failed = {r.start: r.label for r in log.current if r.start and r.energy is None}
    aside = []
    for start, name in (failed | log.pending).items():
        ours = name.startswith(f"{_PARENT}/") and (log.folder / name).is_dir()
        if ours and not (calculation := last_of(log.folder / name)).pending:
            aside += intake.take(calculation._replace(label=name), start)
    return aside
