"""An output folder: its lock, which of its files are ours, and exchanging one result for another.

Each file of ours belongs to the ``result.json`` beside it at every moment, and the tables are the
last to come and the first to go. Nothing is removed that cannot be made again.
"""

from __future__ import annotations

import errno
import hashlib
import json
import os
import shutil
import signal
import socket
import sys
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import IO

from ..adapters.parsing.text import read_json, unused_path
from ..budget import handling_signals
from ..exceptions import InputError
from ..results import ensemble
from ..results.encoding import write_atomically
from ..results.file import FILE_NAME, FORMAT

_LEDGER = ".ce-groundstate-files.json"
"""The checksums of the files we wrote. Only a file that still has one is ours to remove."""

_COMMAND = "/command"  # the ledger's key, and no file's name, for the options of the last search
_LOCK = ".ce-groundstate-lock"
_STAGE = ".ce-groundstate-partial"
_PREVIOUS = "result.previous.json"
_OVERVIEWS = (".csv", ".db", ".png")  # the files that show a whole result


class Folder:
    """A folder that this process has `locked`.

    Attributes
    ----------
    saved
        Its ``result.json``, which need not exist.
    stage
        Where new files are made, before they are moved in together.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.saved = path / FILE_NAME
        self.stage = path / _STAGE
        self._ledger: dict[str, list[str]] = {}
        with suppress(InputError):
            data = read_json(path / _LEDGER)
            entries = data.items() if isinstance(data, dict) else ()
            self._ledger = {name: sums for name, sums in entries if isinstance(sums, list)}

    @property
    def results(self) -> list[Path]:
        """Where its result and the earlier ones are."""
        return [self.saved, *sorted(self.path.glob("result.previous*.json"))]

    @property
    def is_edited(self) -> bool:
        """Whether ``result.json`` is known to have changed since it was written."""
        return FILE_NAME in self._ledger and not self._is_unchanged(self.saved)

    def was_written_by(self, command: str) -> bool:
        """Whether `exchange` was given this command with the result that is here."""
        return self._ledger.get(_COMMAND) == [command] and self._is_unchanged(self.saved)

    def refuse_foreign(self, names: Iterable[str]) -> None:
        """Raise `InputError` if anything that we did not write has one of these names."""
        # A copy by `cp out/*` has no ledger. Its files count as edited, so none is lost.
        copied = not self._ledger and _is_result(self.saved)
        for name in names:
            path = self.path / name
            ours = copied or name in self._ledger or (name == FILE_NAME and bool(self._ledger))
            if os.path.lexists(path) and not (ours and path.is_file()):
                what = "is a folder" if path.is_dir() else "is not a file of ce-groundstate's"
                raise InputError(f"{path} {what}. Move it, or choose another output folder.")

    def keep(self, result: Path) -> Path:
        """Copy a result to ``result.previous.json``. One that is there already gets a number."""
        kept = self.path / _PREVIOUS
        if _same(result, kept):
            return kept
        if _is_result(kept):
            kept.rename(unused_path(kept))
        return Path(shutil.copyfile(result, unused_path(kept)))

    def exchange(self, names: Iterable[str], command: str = "") -> None:
        """Move any ``result.json`` and these files in from the stage, in place of all of ours."""
        names = [FILE_NAME, *names] if (self.stage / FILE_NAME).exists() else names
        new = {name: [_checksum(self.stage / name)] for name in names}
        old = [path for path in self.path.iterdir() if path.name in self._ledger | new]
        old = sorted(set(old) - {self.saved}, key=lambda path: path.suffix not in _OVERVIEWS)
        edited = {p for p in old if not self._is_unchanged(p, *new.get(p.name, ()))}
        staying = {p for p in edited if p.name not in new and p.suffix not in _OVERVIEWS}
        both = {name: self._ledger.get(name, []) + sums for name, sums in new.items()}
        after = new | {path.name: self._ledger[path.name] for path in staying}
        moved = []
        with _uninterrupted():
            self._record(self._ledger | both | {_COMMAND: []})  # in case we are killed midway
            for path in old:
                if path not in edited:
                    path.unlink()
                elif path not in staying and path.is_file():
                    aside = unused_path(path.with_suffix(f".edited{path.suffix}"))
                    moved.append(path.rename(aside).name)
            for name in sorted(new, key=lambda name: name.endswith(_OVERVIEWS)):
                os.replace(self.stage / name, self.path / name)
            self._record(after | {_COMMAND: [command]})
        if moved:
            message = f"Edited files in {self.path} are kept as {', '.join(moved)}."
            warnings.warn(message, stacklevel=2)

    def _record(self, ledger: dict[str, list[str]]) -> None:
        write_atomically(self.path / _LEDGER, json.dumps(ledger))
        self._ledger = ledger

    def _is_unchanged(self, path: Path, *other_sums: str) -> bool:
        sums = [*self._ledger.get(path.name, ()), *other_sums]
        return bool(sums) and path.is_file() and _checksum(path) in sums


def folder_path(folder: str | PathLike[str]) -> Path:
    """The output folder that a user named."""
    if not isinstance(folder, str | PathLike) or not str(folder).strip() or "\0" in str(folder):
        raise InputError(f"{folder!r} is not a path. Give the output folder.")
    return Path(os.path.expanduser(folder))


@contextmanager
def locked(folder: str | PathLike[str]) -> Iterator[Folder]:
    """Make the folder if need be, check that it can take a result, and keep other runs out."""
    path = folder_path(folder)
    try:
        path.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=path, buffering=0) as probe:
            probe.write(b"\n")
        lock = _take_lock(path / _LOCK)
    except OSError as error:
        cause = "it is a file" if os.path.isfile(path) else error.strerror
        raise InputError(
            f"{path} cannot be the output folder: {cause}. Choose a folder that you can write to."
        ) from None
    with lock:
        try:
            held = Folder(path)
            held.refuse_foreign([FILE_NAME])
            left = held.stage / FILE_NAME
            if _is_result(left) and not _same(left, held.saved):
                message = f"A run was killed while writing. Its result is now {held.keep(left)}."
                warnings.warn(message, stacklevel=3)
            shutil.rmtree(held.stage, ignore_errors=True)
            yield held
        finally:
            with suppress(OSError):
                (path / _LOCK).unlink()


def _take_lock(path: Path) -> IO[bytes]:
    """The system holds the lock and ends it with the process, so a file left behind is harmless."""
    while True:
        file = path.open("a+b", buffering=0)
        try:
            file.seek(0)
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                holder = ""
                with file, suppress(OSError):
                    holder = file.read(100).decode("ascii", "replace")
                who = f" ({holder})" if holder and holder.isprintable() else ""
                raise InputError(
                    f"{path.parent} is in use by another run{who}. Wait for that to end, or give "
                    "each run its own output folder."
                ) from None
            message = f"{path.parent} cannot be locked, so keep other runs out of it: {error}"
            warnings.warn(message, stacklevel=2)
        with suppress(FileNotFoundError):  # the run before may just have removed this very file
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                file.truncate(0)
                file.write(f"process {os.getpid()} on {socket.gethostname()}".encode())
                return file
        file.close()


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold signals back for a moment."""
    held: list[int] = []
    try:
        with handling_signals(lambda number, _: held.append(number)):
            yield
    finally:
        for number in held:
            signal.raise_signal(number)


def _is_result(path: Path) -> bool:
    with suppress(InputError):
        data = read_json(path, allow_nan=True)
        return isinstance(data, dict) and data.get("format") in (FORMAT, ensemble.FORMAT)
    return False


def _same(path: Path, other: Path) -> bool:
    return other.is_file() and _checksum(path) == _checksum(other)


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
