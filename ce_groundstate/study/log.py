"""What a study keeps: its calculations in an ASE database, and the rest in ``study.json``."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..adapters.parsing.text import read_json
from ..building.model import Model
from ..crystal.species import LABEL_ARRAYS
from ..crystal.structures import atom_counts
from ..exceptions import InputError
from ..model.lattice import Lattice
from ..model.ordering import Ordering
from ..output.folder_files import Folder, folder_path, locked
from ..results import encoding
from ..results.encoding import decode_orderings, encode_ordering, finite, integer, number

if TYPE_CHECKING:
    from ase import Atoms

FORMAT, VERSION = "ce-groundstate-study", 1
FILE_NAME, DATABASE, FIT_HULL = "study.json", "calculations.db", "fit_hull.json"

_SAME_PLACE = 1e-6  # angstrom, or a share of a cell vector


class Record(NamedTuple):
    """One calculation. Its orderings are canonical.

    Attributes
    ----------
    start, ordering
        What was suggested, if that is known, and what it became, if that is on the lattice.
    energy, reason
        In eV per active site, or else why it was set aside. An `ordering` with no energy withdraws
        the earlier energies of that ordering.
    """

    label: str
    start: Ordering | None
    ordering: Ordering | None = None
    energy: float | None = None
    reason: str = ""


class Bound(NamedTuple):
    """What the fit to so many records shows about cells of any size.

    Attributes
    ----------
    depth
        By certificates, no ordering is further below the computed hull. It may be infinite.
    found, sites
        How far below it the lowest ordering that was found lies, and the size of that.
    """

    records: int
    depth: float
    found: float
    sites: int


class Log:
    """A study's memory, which is on disk too if there is a folder.

    Attributes
    ----------
    settings
        The study's options, as JSON.
    pending
        The orderings that were suggested and have not come back, each with its folder if any.
    history
        The risk after so many calculations.
    """

    def __init__(self, host: Model, folder: str | PathLike[str] | None) -> None:
        self.host, self.folder = host, None if folder is None else folder_path(folder)
        self.settings: dict[str, Any] = {}
        self.records: list[Record] = []
        self.pending: dict[Ordering, str] = {}
        self.history: dict[int, float] = {}
        self.bound: Bound | None = None
        self._rows: list[int] = []
        self._held: Folder | None = None
        self._read()

    @property
    def current(self) -> list[Record]:
        """The records, less those that a later one replaces."""
        kept: list[Record] = []
        withdrawn, retried = set(), set()
        for record in reversed(self.records):
            if record.energy is None and (record.label, record.start) in retried:
                continue
            if record.start is not None:
                retried.add((record.label, record.start))
            if record.ordering not in withdrawn:
                kept.append(record)
            if record.energy is None and record.ordering is not None:
                withdrawn.add(record.ordering)
        return kept[::-1]

    @contextmanager
    def open(self) -> Iterator[None]:
        """Keep other runs out, take in what they have added, and save at the end."""
        if self.folder is None or self._held is not None:
            yield
            return
        with locked(self.folder) as self._held:
            try:
                if not (self.folder / FILE_NAME).exists():
                    self._held.refuse_foreign([DATABASE, FIT_HULL])
                    refuse_result(self._held)
                self._read()
                self.save()
                try:
                    yield
                finally:
                    self.save()
            finally:
                self._held = None

    @contextmanager
    def locked(self, folder: str | PathLike[str] | None) -> Iterator[Folder]:
        """Another folder to write to, or the study's own."""
        if folder is not None and (
            self.folder is None or folder_path(folder).resolve() != self.folder.resolve()
        ):
            with locked(folder) as held:
                yield held
            return
        with self.open():
            if self._held is None:
                raise InputError("This study has no folder of its own. Give one to write to.")
            yield self._held

    def append(self, record: Record, atoms: Atoms | None) -> None:
        """Add a calculation. It is on disk when this returns."""
        if self.folder is not None:
            with self._database() as database:
                self._rows.append(database.write(*self._row(record, atoms)))
        self.records.append(record)
        self.bound = None
        self._settle(record)

    def forget(self, count: int) -> None:
        """Remove the last records."""
        if self.folder is not None:
            with self._database() as database:
                database.delete(self._rows[-count:])
        del self.records[-count:], self._rows[-count:]

    def save(self) -> None:
        """Write ``study.json``."""
        if self.folder is None:
            return
        bound = self.bound and self.bound._replace(depth=finite(self.bound.depth))  # type: ignore[arg-type]
        data = {
            "format": FORMAT,
            "version": VERSION,
            "host": {k: v for k, v in self.host.as_dict().items() if not k.startswith("@")},
            "settings": self.settings,
            "pending": [{**encode_ordering(o), "folder": name} for o, name in self.pending.items()],
            "history": [[count, finite(risk)] for count, risk in sorted(self.history.items())],
            "bound": bound and bound._asdict(),
        }
        encoding.write_atomically(self.folder / FILE_NAME, encoding.dumps(data))

    def _settle(self, record: Record) -> None:
        """One that has a folder stays pending until that folder itself is read."""
        for ordering in {record.start, record.ordering} & set(self.pending):
            if ordering == record.start or not self.pending[ordering]:  # type: ignore[index]
                del self.pending[ordering]  # type: ignore[arg-type]

    def _read(self) -> None:
        if self.folder is None or not (path := self.folder / FILE_NAME).exists():
            return
        data, lattice = read_json(path), self.host.lattice
        remedy = f"Move {DATABASE} away, start a new study, and add that file to it."
        with encoding.decoding(data, FORMAT, VERSION, str(path), remedy):
            if not _same_lattice(Model.from_dict(data["host"]).lattice, lattice):
                raise InputError(
                    f"{self.folder} holds a study of another host. Give that host, in the same "
                    "cell, or choose another folder."
                )
            self.settings = self.settings or _checked(data["settings"], lattice)
            folders = [str(entry["folder"]) for entry in data["pending"]]
            self.pending = dict(
                zip(decode_orderings(data["pending"], lattice), folders, strict=True)
            )
            self.history |= {integer(n): number(risk, np.inf) for n, risk in data["history"]}
            if (bound := data["bound"]) and data["settings"] == self.settings:
                depth, found = number(bound["depth"], np.inf), number(bound["found"])
                self.bound = Bound(integer(bound["records"]), depth, found, integer(bound["sites"]))
        if (self.folder / DATABASE).exists():
            with self._database() as database:
                rows = list(database.select(sort="id"))
            with encoding.decoding(data, FORMAT, VERSION, str(self.folder / DATABASE), remedy):
                self.records = [_record(row.data, lattice) for row in rows]
            self._rows = [row.id for row in rows]
            if self.bound and self.bound.records != len(rows):
                self.bound = None
            for record in self.records:  # in case of a kill between the two files
                self._settle(record)

    @contextmanager
    def _database(self) -> Iterator[Any]:
        """One transaction. ASE's own lock file would outlive a process that is killed."""
        from ase.db import connect

        assert self.folder is not None
        path = self.folder / DATABASE
        try:
            with connect(path, type="db", use_lock_file=False) as database:
                yield database
        except (sqlite3.Error, OSError) as error:
            raise InputError(
                f"{path} cannot be used: {error}. Check its permissions and the free space, or "
                "restore it from a copy."
            ) from None

    def _row(self, record: Record, atoms: Atoms | None) -> tuple[Atoms, dict, dict]:
        """The atoms with their total energy, the keys to search by, and the record itself."""
        from ase import Atoms
        from ase.calculators.singlepoint import SinglePointCalculator

        from ..crystal.structures import to_atoms

        if atoms is None:
            shown = record.ordering or record.start
            atoms = Atoms() if shown is None else to_atoms(self.host, shown)
        results = getattr(atoms.calc, "results", {})
        atoms = atoms.copy()
        keys: dict[str, Any] = {"status": "set aside" if record.energy is None else "computed"}
        if record.ordering is not None and record.energy is not None:
            own = atom_counts(self.host, record.ordering).total()
            cells = np.count_nonzero(atoms.numbers) / own if own else 1
            sites = len(record.ordering.occupation)
            kept = {key: results[key] for key in ("forces", "stress", "magmoms") if key in results}
            atoms.calc = SinglePointCalculator(atoms, energy=record.energy * sites * cells, **kept)
            keys |= {"energy_per_site": record.energy, "sites": sites}
        data = {
            key: encode_ordering(value) if isinstance(value, Ordering) else value
            for key, value in record._asdict().items()
        }
        labels = (key for key in LABEL_ARRAYS if key in atoms.arrays)
        return atoms, keys, data | {key: atoms.arrays[key].tolist() for key in labels}


def refuse_result(folder: Folder) -> None:
    """A search's table and structures have the same names as a study's."""
    if folder.saved.exists():
        raise InputError(f"{folder.path} holds the result of a search. Choose another folder.")


def _checked(settings: dict[str, Any], lattice: Lattice) -> dict[str, Any]:
    """Saved options, whose ranges are checked where they are used."""
    for name in ("max_sites", "seed"):
        integer(settings[name])
    number(settings["tolerance"])
    decode_orderings(settings.get("candidates", []), lattice)
    return settings | {"constraints": list(map(str, settings["constraints"]))}


def _record(data: Any, lattice: Lattice) -> Record:
    start, ordering = (
        data[key] and decode_orderings([data[key]], lattice)[0] for key in ("start", "ordering")
    )
    energy = None if data["energy"] is None else number(data["energy"])
    return Record(str(data["label"]), start, ordering, energy, str(data["reason"]))


def _same_lattice(one: Lattice, other: Lattice) -> bool:
    """Whether orderings carry over. Another machine may round the last digits differently."""

    def parts(lattice: Lattice) -> tuple[object, np.ndarray]:
        names = lattice.species, [name for name, _ in lattice.spectators]
        places = [*lattice.cell, *lattice.positions, *(at for _, at in lattice.spectators)]  # type: ignore[misc]
        return names, np.array(places)

    (names, places), (other_names, other_places) = parts(one), parts(other)
    return names == other_names and bool(abs(places - other_places).max() < _SAME_PLACE)
