"""Finished calculations, from objects, files and folders. None is mapped onto a lattice here."""

from __future__ import annotations

import io
import math
import os
import re
import sqlite3
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing
from functools import partial
from itertools import pairwise
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..adapters.parsing.text import Node, list_files, plain_name, read_bytes, read_json, read_text
from ..adapters.structures.load import frame_from, load_structure, structure_from
from ..crystal.species import read_atoms
from ..exceptions import InputError
from . import vasp

_COLLECTIONS = (".db", ".traj", ".extxyz", ".xyz")  # what is sought in a folder, beside VASP runs
_INPUTS = ("poscar", "incar")
_ONE_STEP = 0.7  # angstrom. A relaxation's step is shorter, and the way to another site longer.
_FORCE_SLACK = 1.5  # an optimizer that also relaxes the cell sees the forces in a strained frame


class Calculation(NamedTuple):
    """One structure and what is known of its energy, or else the `problem` with it.

    Attributes
    ----------
    label
        What messages call it: its path, or its place in the user's list.
    structure
        A ``Structure`` or ``Atoms`` with any moments, a state or an ordering.
    energy, per_site
        In eV for the whole cell or, if it came in a pair, for one active site.
    attached
        Whether the energy merely came with the ``Atoms``.
    problem
        Why it cannot be used, with the remedy.
    pending
        Whether the problem is only that it has not finished, as far as its files show.
    """

    label: str
    structure: Any = None
    energy: float | None = None
    per_site: bool = False
    attached: bool = False
    problem: str | None = None
    pending: bool = False


def read_calculations(source: Any, energy_key: str | None = None) -> list[Calculation]:
    """Whatever `fit` takes as its training set. Each result has an energy or a problem.

    Only a path that does not exist is an error. Folders are searched to any depth.
    """
    items = [source] if is_single(source) or _is_pair(source) else source
    found: list[Calculation] = []
    seen: set[Path] = set()
    for n, item in enumerate(items):
        if isinstance(item, str | os.PathLike):
            path = Path(os.path.expanduser(item))
            if not str(item).strip() or not os.path.exists(path):
                raise InputError(f"{str(item)!r} does not exist. Check the path.")
            found += _in_path(path, energy_key, seen) or _nothing_in(path, seen)
        else:
            found.append(calculation_of(item, f"training[{n}]", energy_key))
    return [_with_energy(calculation, energy_key) for calculation in found]


def is_single(item: Any) -> bool:
    """Whether this is one item, although it may be iterable."""
    return (
        isinstance(item, str | os.PathLike | Mapping | Calculation)
        or any(hasattr(item, attribute) for attribute in ("lattice", "positions"))
        or not isinstance(item, Iterable)
    )


def _is_pair(item: Any) -> bool:
    return isinstance(item, tuple | list) and len(item) == 2 and isinstance(item[1], Real)


def calculation_of(item: Any, place: str, energy_key: str | None = None) -> Calculation:
    """One item of a user's list. A path there is that of a single structure."""
    if isinstance(item, Calculation):
        return item
    paired = isinstance(item, tuple | list) and len(item) == 2
    structure = item[0] if paired else item
    info = getattr(structure, "info", None)
    title = info.get("name") if isinstance(info, Mapping) else getattr(structure, "entry_id", None)
    if is_path := isinstance(structure, str | os.PathLike):
        title = os.fsdecode(structure)
    label = f"{place} ({title})" if title else place

    try:
        if is_path:
            structure = load_structure(structure)
        if paired:
            return Calculation(label, structure, _finite(item[1], "eV per active site"), True)
        if hasattr(item, "energy_per_atom") and hasattr(item, "structure"):  # a pymatgen entry
            # smol's wrangler has mapped its entries already, and the fit is to that mapping.
            structure = item.data.get("refined_structure", item.structure)
            atoms = sum(kind.symbol != "X" for kind in read_atoms(structure)[2])
            return Calculation(label, structure, atoms * _finite(item.energy_per_atom, "eV"))
        if (total := _attached_energy(structure, energy_key)) is None:
            return Calculation(label, structure)
        return Calculation(label, structure, _finite(total, "eV"), attached=True)
    except InputError as error:
        return Calculation(label, problem=str(error))


def _attached_energy(atoms: Any, key: str | None) -> Any:
    """The energy of the whole cell that ``Atoms`` already hold. No calculation is started."""
    from ase import Atoms

    if not isinstance(atoms, Atoms):
        return None
    key, results = key or "energy", getattr(atoms.calc, "results", {})
    # A calculator that is shared holds the results of the last structure that it saw.
    if key in results and not atoms.calc.check_state(atoms):
        return results[key]
    return atoms.info.get(key)


def _finite(energy: Any, unit: str) -> float:
    if isinstance(energy, bool) or not isinstance(energy, Real) or not math.isfinite(energy):
        raise InputError(f"The energy is {energy!r}. Give a number of {unit}.")
    return float(energy)


def _with_energy(calculation: Calculation, key: str | None) -> Calculation:
    if calculation.problem:
        return calculation
    info = getattr(calculation.structure, "info", {})
    if isinstance(flag := info.get("converged"), bool | np.bool_) and not flag:
        return calculation._replace(problem="It is marked as not converged. Run it again.")
    if calculation.energy is not None:
        return calculation
    remedy = "Give a finished calculation, or a (structure, energy) pair."
    if others := [name for name in info if "energy" in str(name).lower()]:
        remedy = f"If the whole cell's is under {' or '.join(others)}, give that as energy_key."
    problem = f"It has no {key or 'energy'}. {remedy}"
    return calculation._replace(problem=problem, pending=not others)


def _nothing_in(path: Path, seen: set[Path]) -> list[Calculation]:
    if any(path.resolve() in other.parents or other == path.resolve() for other in seen):
        return []  # it was given twice
    problem = "It holds no calculation. Give VASP runs, or .db, .traj or .extxyz files."
    return [Calculation(str(path), problem=problem, pending=True)]


def _in_path(path: Path, key: str | None, seen: set[Path]) -> list[Calculation]:
    """`seen` holds the files that were read, so that none counts twice."""
    if not path.is_dir():
        return _in_file(path, key, seen)
    found: list[Calculation] = []
    visited: set[str] = set()

    def unlisted(error: OSError) -> None:
        problem = f"It cannot be listed: {error.strerror}. Check its permissions."
        found.append(Calculation(error.filename, problem=problem))

    prepared: list[str] = []
    for name, folders, _ in os.walk(path, onerror=unlisted, followlinks=True):
        if (real := os.path.realpath(name)) in visited:
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(folder for folder in folders if not folder.startswith("."))
        files = list_files(Path(name))
        outputs = vasp.runs_among(files) or [
            file for file in files if plain_name(file).endswith(_COLLECTIONS)
        ]
        if outputs:
            prepared = [folder for folder in prepared if not Path(name).is_relative_to(folder)]
        elif Path(real) not in seen and any(plain_name(file) in _INPUTS for file in files):
            seen.add(Path(real))
            prepared.append(name)
        for file in outputs:
            found += _in_file(file, key, seen)
    problem = "It has no output yet. Wait for it, or start it."
    return found + [Calculation(name, problem=problem, pending=True) for name in prepared]


def _in_file(path: Path, key: str | None, seen: set[Path]) -> list[Calculation]:
    if path.resolve() in seen:
        return []
    seen.add(path.resolve())
    name = plain_name(path)
    if vasp.is_output(path):
        return [_attempt(str(path), key, partial(_vasp_run, path))]
    readers = {".db": _rows, ".xyz": _frames, ".extxyz": _frames, ".json": _entries}
    parts: list[Part] = []
    try:
        with warnings.catch_warnings(action="ignore"):
            parts.extend(readers.get(Path(name).suffix, _relaxations)(path))
    except Exception as error:  # the parsers raise whatever a damaged file happens to cause
        failure = [_failed(str(path), error)]
    else:
        failure = [] if parts else [_failed(str(path), vasp.Unfinished("It is empty so far."))]
    return [_attempt(f"{path}@{where}", key, read) for where, read in parts] + failure


Part = tuple[object, Callable[[], Any]]
"""A place in a file, as ASE writes it after an @, and what reads the calculation there."""


def _attempt(label: str, key: str | None, read: Callable[[], Any]) -> Calculation:
    try:
        with warnings.catch_warnings(action="ignore"):
            return calculation_of(read(), label, key)._replace(label=label)
    except Exception as error:  # as above
        return _failed(label, error)


def _failed(label: str, error: Exception) -> Calculation:
    if isinstance(error, InputError):
        return Calculation(label, problem=str(error), pending=isinstance(error, vasp.Unfinished))
    cause = " ".join(str(error).split())[:200] or type(error).__name__
    return Calculation(label, problem=f"It cannot be read ({cause}). Check that it is whole.")


def _vasp_run(path: Path) -> Calculation:
    structure, energy = vasp.read_run(path, list_files(path.parent))
    return Calculation("", structure, _finite(energy, "eV"))


def _frames(path: Path) -> Iterator[Part]:
    """Each frame of extended XYZ is parsed alone, so that a damaged one costs no other."""
    frames = re.split(r"^(?=[ \t]*\d+[ \t]*$)", read_text(path, strict=False), flags=re.MULTILINE)
    for n, text in enumerate(filter(str.strip, frames)):
        yield n, partial(frame_from, path, text)


def _rows(path: Path) -> Iterator[Part]:
    from ase.db import connect

    # ASE would add its tables to any other database.
    with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as database:
        database.execute("SELECT id FROM systems LIMIT 1")
    for row in connect(path.resolve(), type="db").select():
        yield f"id={row.id}", partial(_row, row)


def _row(row: Any) -> Any:
    atoms = row.toatoms()
    atoms.info.update(row.key_value_pairs)
    return atoms


def _entries(path: Path) -> Iterator[Part]:
    root = Node(read_json(path, allow_nan=True), str(path))
    if isinstance(root.value, dict) and "ids" in root.value:  # ASE's database as JSON
        from ase.db import connect

        rows = connect(path.resolve(), type="json").select()
        yield from ((f"id={row.id}", partial(_row, row)) for row in rows)
    else:
        nodes = root.elements() if isinstance(root.value, list) else [root]
        yield from ((n, partial(_entry, node)) for n, node in enumerate(nodes))


def _entry(node: Node) -> Calculation:
    """A pymatgen entry as plain values, so that no class that the file names is built."""
    correction = node.get("correction")
    energy = node.member("energy").real() + (correction.real() if correction else 0)
    return Calculation("", structure_from(node.member("structure")), energy)


def _relaxations(path: Path) -> Iterator[Part]:
    """The last step of each relaxation in a trajectory, or in another output that ASE reads."""
    from ase.io import read
    from ase.io.trajectory import TrajectoryReader

    limit = None
    if not path.stat().st_size:
        return
    if plain_name(path).endswith(".traj"):
        with TrajectoryReader(io.BytesIO(read_bytes(path))) as trajectory:
            frames = list(trajectory)
            limit = (trajectory.description or {}).get("fmax") if frames else None
    else:
        frames = list(read(path.resolve(), ":", do_not_split_by_at_sign=True))
    for n, (atoms, following) in enumerate(pairwise([*frames, None])):
        if following is None or not _is_step(atoms, following):
            yield n, partial(_relaxed, atoms, limit)


def _is_step(before: Any, after: Any) -> bool:
    if not np.array_equal(before.numbers, after.numbers):
        return False
    moves = np.vstack([after.positions - before.positions, after.cell[:] - before.cell[:]])
    return bool(np.linalg.norm(moves, axis=1).max() < _ONE_STEP)


def _relaxed(atoms: Any, limit: float | None) -> Any:
    if limit and (force := np.linalg.norm(atoms.get_forces(), axis=1).max()) > _FORCE_SLACK * limit:
        raise vasp.Unfinished(
            f"Its relaxation has a force of {force:.2g} eV/A left, and aims at {limit:g}. Wait "
            "for it, or continue it."
        )
    return atoms
