"""The state of a search, the file that holds it, and what of an earlier one still holds."""

from __future__ import annotations

import hashlib
import logging
import math
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from os import PathLike
from os.path import expanduser
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...adapters.formats.model_file import model_data, read_model_file
from ...adapters.parsing.text import read_json, unused_path
from ...budget import Budget
from ...exceptions import InputError, VerificationError
from ...lower.certifying import checked_bound
from ...lower.method import WarmStart
from ...lower.registry import METHODS
from ...model.hamiltonian import Hamiltonian
from ...model.lattice import Lattice
from ...model.ordering import Ordering
from ...model.question import Question
from ...proof.certificate import Certificate
from ...proof.check import Checked
from ...results import encoding, ensemble, file
from ...results.result import Certified, Result, parts_of
from ...results.verification import verify
from ..lattice.finite_range import has_lower_bound, same_energies

_log = logging.getLogger(__name__)

FORMAT = "ce-groundstate-checkpoint"
VERSION = 3

_SAVE_EVERY = 2.0  # seconds, which is all that a crash can cost
_FIRST_SAVE = 0.25  # of that interval, since the first moments find the most
_WRITES_APART = 30  # times as long as a write takes, so that large files cost little time
_UNNAMED_METHOD = "blocks"  # version 1 began with one method, whose warm starts have no name

_VERIFY_SECONDS = 1e6  # a saved proof is checked however long that takes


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
    others
        In an ensemble, the states of further fits.
    """

    model: Hamiltonian
    question: Question
    max_sites: int | None
    orderings: tuple[Ordering, ...] = ()
    certificates: tuple[Certificate, ...] = ()
    bounds: tuple[Checked, ...] = ()
    warm_starts: tuple[SavedStart, ...] = ()
    searched: tuple[tuple[int, int], ...] = ((0, 0), (0, 0))
    others: tuple[Checkpoint, ...] = ()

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
        data = self._whole()
        if self.others:
            data["others"] = [other._whole() for other in self.others]
        encoding.write_atomically(path, encoding.dumps(data))

    def _whole(self) -> dict[str, Any]:
        return self.as_dict([*self.certificates, *(bound.certificate for bound in self.bounds)])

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
            others = tuple(cls.from_dict(other, source) for other in data.get("others", ()))
            if any(other.model.lattice != model.lattice for other in others):
                raise ValueError("its fits are not on one lattice")
            saved = cls(model, question, None, orderings, certificates, others=others)
            own = {key: value for key, value in data.items() if key != "others"}
            if data.get("checksum") != encoding.with_checksum(own)["checksum"]:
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


@dataclass(frozen=True)
class Rerun(PathLike[str]):
    """An output folder to resume. Only its results for the same model and question are used.

    Attributes
    ----------
    results
        The files of all the results that it keeps.
    finished
        The one of those that this very command wrote, if any.
    resume
        What the user gave to resume as well.
    """

    folder: Path
    results: Sequence[Path]
    finished: Path | None
    resume: str | None

    def __fspath__(self) -> str:
        return str(self.folder)

    def left_for(self, start: Checkpoint) -> Iterator[Checkpoint]:
        """What there is to go on from. Raises `AlreadyProven` if there is nothing left to do."""
        for path in self.results:
            try:
                result = file.decode(read_json(path), str(path))
            except InputError:
                continue
            if (result.model, result.question) != (start.model, start.question):
                continue
            # No proof covers a list of single orderings.
            cut_short = result.interrupted and bool(getattr(result, "single_orderings", ()))
            if path == self.finished and result.proven and not cut_short:
                with suppress(VerificationError):
                    verify(path, time_limit=_VERIFY_SECONDS)
                    raise AlreadyProven(result)
            yield _left_by(result)


class AlreadyProven(Exception):
    """Ends a `Rerun` whose folder holds the answer, which has been checked again."""

    def __init__(self, result: Certified) -> None:
        self.result = result


def read_earlier(
    model: Hamiltonian,
    resume: Result | Checkpoint | str | PathLike[str] | None,
    checkpoint: Path | None,
) -> list[Checkpoint | Rerun]:
    """What there is to go on from."""
    if isinstance(resume, Rerun):
        return [resume, *read_earlier(model, resume.resume, checkpoint)]
    if checkpoint and checkpoint.is_dir():
        checkpoint = checkpoint_file(checkpoint, model.lattice)
        _move_if_unusable(checkpoint, model)
    found = {}
    if isinstance(resume, Checkpoint):
        found["The search to resume"] = resume
    elif isinstance(resume, Result):
        found["The result to resume"] = _left_by_all(resume)
    elif resume is not None:
        name = str(file.result_path(expanduser(resume)))
        data = read_json(name)
        if isinstance(data, dict) and data.get("format") in (file.FORMAT, ensemble.FORMAT):
            found[name] = _left_by_all(file.read(data, name))
        else:
            found[name] = Checkpoint.from_dict(data, name)
    if checkpoint and checkpoint.exists():  # it will be overwritten, so no other format will do
        found[str(checkpoint)] = Checkpoint.from_dict(read_json(checkpoint), str(checkpoint))
    for name, saved in found.items():
        if not saved.model.lattice.has_sites_of(model.lattice):
            raise InputError(
                f"{name} is for another lattice than this model's, so the search cannot go on "
                "from it. Choose another file, or leave it out to start afresh."
            )
    return list(found.values())


def _move_if_unusable(path: Path, model: Hamiltonian) -> None:
    """The user did not name a folder's own checkpoint, so it must not stop the search."""
    with suppress(InputError), warnings.catch_warnings(action="ignore"):  # the search will warn
        saved = Checkpoint.from_dict(read_json(path), str(path))
        if saved.model.lattice.has_sites_of(model.lattice):
            return
    if path.exists():
        aside = path.rename(unused_path(path.with_suffix(".unusable")))
        warnings.warn(f"{path} cannot be used, and is now {aside.name}.", stacklevel=2)


def _left_by_all(result: Result) -> Checkpoint:
    first, *others = map(_left_by, parts_of(result))
    return replace(first.adding(getattr(result, "runners_up", ())), others=tuple(others))


def _left_by(result: Certified) -> Checkpoint:
    """A result from a file may have lost states to an edit, so its cells are searched again."""
    if isinstance(result.search_state, dict):  # from a pickle
        saved = Checkpoint.from_dict(result.search_state, "The result to resume")
        return replace(saved, certificates=result.certificates)
    if result.search_state is not None:
        return result.search_state
    orderings = (*result.state_orderings, *result.end_members, *result.uncapped_states)
    orderings += getattr(result, "single_orderings", ()) + getattr(result, "valence_states", ())
    return Checkpoint(result.model, result.question, None, orderings, result.certificates)


def restored(
    start: Checkpoint, earlier: Sequence[Checkpoint | Rerun], budget: Budget
) -> Checkpoint:
    """`start` with all that holds for its model and question, and every certificate checked."""
    model, question = start.model, start.question
    sources = (each.left_for(start) if isinstance(each, Rerun) else [each] for each in earlier)
    for saved in list(chain.from_iterable(sources)):
        start = start.adding(o for fit in (saved, *saved.others) for o in fit.orderings)
        saved = next((fit for fit in saved.others if same_energies(fit.model, model)), saved)
        if not same_energies(saved.model, model):  # a refit, of which only hints are of use
            inherited = tuple(s._replace(start=s.start.inherited()) for s in saved.warm_starts)
            start = replace(start, warm_starts=start.warm_starts + inherited)
            continue
        bounds = [bound for bound in saved.bounds if _applies(bound.certificate, saved, question)]
        for certificate in saved.certificates:
            if _applies(certificate, saved, question):
                with suppress(ValueError, IndexError, ArithmeticError):  # it costs only time
                    bounds.append(checked_bound(model, certificate, budget, question))
        start = replace(
            start.adding(bounds=bounds),
            warm_starts=start.warm_starts + saved.warm_starts,
            searched=tuple(map(max, start.searched, _searched(saved, question, start.max_sites))),
        )
    return start


def _applies(certificate: Certificate, saved: Checkpoint, question: Question) -> bool:
    if certificate.supercell is not None:
        return saved.question == question and certificate.supercell == question.supercell
    return has_lower_bound(saved.model, question)


def _searched(
    saved: Checkpoint, question: Question, max_sites: int | None
) -> tuple[tuple[int, int], ...]:
    """A search keeps only what its own question needs, so it stands in for no other."""
    if saved.question.on_the_lattice() != question.on_the_lattice():
        return (0, 0), (0, 0)
    if max_sites == saved.max_sites:
        return saved.searched
    # Tabu search is worth repeating under another cap. Exact solutions hold under a looser one.
    roomier = (max_sites or math.inf) > (saved.max_sites or math.inf)
    return saved.searched[0] if roomier else (0, 0), (0, 0)
