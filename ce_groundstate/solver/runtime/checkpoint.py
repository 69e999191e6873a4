"""The state of a search, and the file that holds it."""

from __future__ import annotations

import hashlib
import logging
import math
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...adapters.formats.model_file import model_data, read_model_file
from ...exceptions import InputError
from ...lower.method import WarmStart
from ...lower.registry import METHODS
from ...model.hamiltonian import Hamiltonian
from ...model.lattice import Lattice
from ...model.ordering import Ordering
from ...model.question import Question
from ...proof.certificate import Certificate
from ...proof.check import Checked
from ...results import encoding

_log = logging.getLogger(__name__)

FORMAT = "ce-groundstate-checkpoint"
VERSION = 3

_SAVE_EVERY = 2.0  # seconds, which is all that a crash can cost
_FIRST_SAVE = 0.25  # of that interval, since the first moments find the most
_WRITES_APART = 30  # times as long as a write takes, so that large files cost little time
_UNNAMED_METHOD = "blocks"  # version 1 began with one method, whose warm starts have no name


class SavedStart(NamedTuple):
    """A method's warm start, and the chemical potentials of the facet that it is for."""

    method: str
    potentials: np.ndarray
    start: WarmStart


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """All that a later run needs to go on. Nothing from a file is trusted for a proof.

    Attributes
    ----------
    certificates, bounds
        Those that were read from a file, and those that this process has checked.
    warm_starts
        How far the lower bounds have come. The file calls them ``lessons``.
    searched
        How far the exact search and the tabu search have gone, as (lap, size).
    """

    model: Hamiltonian
    question: Question
    max_sites: int | None
    orderings: tuple[Ordering, ...] = ()
    certificates: tuple[Certificate, ...] = ()
    bounds: tuple[Checked, ...] = ()
    warm_starts: tuple[SavedStart, ...] = ()
    searched: tuple[tuple[int, int], ...] = ((0, 0), (0, 0))

    def adding(
        self, orderings: Iterable[Ordering] = (), bounds: Iterable[Checked] = ()
    ) -> Checkpoint:
        """With these too, each once."""
        return replace(
            self,
            orderings=tuple(dict.fromkeys([*self.orderings, *orderings])),
            bounds=tuple(dict.fromkeys([*self.bounds, *bounds])),
        )

    def write(self, path: Path) -> None:
        """Save the checkpoint, replacing the file in one step."""
        certificates = [*self.certificates, *(bound.certificate for bound in self.bounds)]
        encoding.write_atomically(path, encoding.dumps(self.as_dict(certificates)))

    def as_dict(self, certificates: Iterable[Certificate] = ()) -> dict[str, Any]:
        """The checkpoint as JSON. A pickled result has its own certificates, and needs none."""
        data = {
            "format": FORMAT,
            "version": VERSION,
            "model": model_data(self.model),
            "question": encoding.encode_question(self.question),
            "max_sites": self.max_sites and int(self.max_sites),
            "searched": self.searched,
            "orderings": encoding.encode_orderings(self.orderings),
            "lessons": list(filter(None, map(_encode_start, self.warm_starts))),
            "certificates": list(map(encoding.encode_certificate, certificates)),
        }
        return encoding.with_checksum(data)

    @classmethod
    def from_dict(cls, data: Any, source: str) -> Checkpoint:
        """The checkpoint that `write` saved."""
        with encoding.decoding(data, FORMAT, VERSION, source):
            model = read_model_file(data["model"], source)
            orderings = encoding.decode_orderings(data["orderings"], model.lattice)
            question = encoding.decode_question(data["question"], len(model.lattice.names))
            certificates = tuple(map(encoding.decode_certificate, data["certificates"]))
            saved = cls(model, question, None, orderings, certificates)
            if data.get("checksum") != encoding.with_checksum(data)["checksum"]:
                warnings.warn(
                    f"{source} has changed since it was written. Its states and certificates are "
                    "checked and used, and the rest of its work is done again.",
                    stacklevel=2,
                )
                return saved
            return replace(
                saved,
                max_sites=data["max_sites"] and encoding.integer(data["max_sites"]),
                warm_starts=tuple(filter(None, (_decode_start(e, model) for e in data["lessons"]))),
                searched=tuple(map(tuple, encoding.integers(data["searched"], 2, 2).tolist())),
            )


def checkpoint_file(path: Path, lattice: Lattice) -> Path:
    """The path itself, or if that is a folder, its checkpoint for this lattice."""
    name = f"checkpoint-{hashlib.sha256(repr(lattice).encode()).hexdigest()[:10]}.json"
    return path / name if path.is_dir() else path


class CheckpointFile:
    """Keeps a file, if there is one, up to date with a search."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._due = math.inf
        self._failing = False

    def create(self, checkpoint: Checkpoint) -> None:
        """Make the file if there is none, so that a bad path shows before a long wait."""
        if self._path:
            path = checkpoint_file(self._path, checkpoint.model.lattice)
            if not path.exists():
                checkpoint.write(path)

    def begin(self, checkpoint: Checkpoint) -> None:
        """Write all that was restored. Failure is an error here, where no work is lost by it."""
        if self._path:
            self._path = checkpoint_file(self._path, checkpoint.model.lattice)
            checkpoint.write(self._path)
            self._due = time.monotonic() + _FIRST_SAVE * _SAVE_EVERY

    def save(self, checkpoint: Callable[[], Checkpoint], now: bool = False) -> None:
        """Write it if that is due. Failure is a warning, since the search is worth more."""
        start = time.monotonic()
        begun = self._due < math.inf  # until then, the file may hold more than the search does
        if self._path is None or not begun or not (now or start >= self._due):
            return
        try:
            checkpoint().write(self._path)
            self._failing = False
            _log.info("Saved the checkpoint %s", self._path)
        except (InputError, OSError, MemoryError) as error:
            if isinstance(error, MemoryError):
                cause = f"There is no memory to write {self._path}."
            else:
                cause = str(error)
            if not self._failing:
                warnings.warn(f"{cause} The search goes on, and will try again.", stacklevel=2)
            self._failing = True
        self._due = start + max(_SAVE_EVERY, _WRITES_APART * (time.monotonic() - start))


def _encode_start(saved: SavedStart) -> dict[str, Any] | None:
    data = METHODS[saved.method].encode(saved.start, encoding)
    if data is None:
        return None
    name = {} if saved.method == _UNNAMED_METHOD else {"method": saved.method}
    return {"chemical_potentials": saved.potentials.tolist(), **name, **data}


def _decode_start(data: dict[str, Any], model: Hamiltonian) -> SavedStart | None:
    values = [encoding.number(value) for value in data["chemical_potentials"]]
    potentials = np.reshape(values, len(model.lattice.names))
    name = data.get("method", _UNNAMED_METHOD)
    if name not in METHODS:  # from another release; going without it costs only time
        return None
    return SavedStart(name, potentials, METHODS[name].decode(data, model, encoding))
