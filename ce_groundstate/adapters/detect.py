"""Which fit a path means, and in which of the `FORMATS` it is."""

from __future__ import annotations

import os
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

from ..exceptions import InputError
from .format import Format, UnknownFile, refuse_several, unreadable_json
from .formats.table import FORMATS
from .lookalikes import has_pyclupan_name, pyclupan_error, refuse_lookalike
from .parsing.text import find_file, list_files, plain_name, read_bytes

_LARGEST_OPENED = 50_000_000
"""Bytes. A larger file with no telling name, such as a WAVECAR, is not opened on the off chance."""


@dataclass(frozen=True)
class Fit:
    """A fit on disk: its format, and its main file."""

    format: Format
    path: Path


def find_fit(path: Path) -> Fit:
    """The one fit that a folder holds, or that a file is part of."""
    if os.path.isdir(path):
        return _fit_in(path)
    if not os.path.isfile(path):
        read_bytes(path)  # raises the error that says why
    for form in FORMATS:
        for name in form.fixed_names:
            if plain_name(path) == name.lower():
                _check_unshadowed(path, name)
                return _fit_with(form, path)
    if found := _by_contents(path):
        return Fit(found, path)
    refuse_lookalike(UnknownFile(path))
    raise InputError(f"{path} is not a fit in a known format. {_what_to_give()}")


def _fit_in(folder: Path) -> Fit:
    fits = [Fit(form, path) for path in list_files(folder) if (form := _by_name(path))]
    for form in FORMATS:  # the first to claim a file has it: both CLEASE and CASM write an eci.json
        claimed = {fit.path for fit in fits}
        paths = form.fits_in(folder) if form.fits_in else ()
        fits += [Fit(form, path) for path in paths if path not in claimed]
    fits = fits or _renamed_fits(folder)
    fits.sort(key=lambda fit: (fit.path.parent != folder, fit.path))
    refuse_several(folder, [(fit.path, fit.format.name) for fit in fits])
    if fits:
        return fits[0]
    # Only some files of a fit may be there. Its reader then says which are missing.
    for form in FORMATS:
        for name in form.fixed_names:
            if path := find_file(folder, name):
                return _fit_with(form, path)
    for path in list_files(folder):
        if has_pyclupan_name(path):
            raise pyclupan_error(path)
    if broken := unreadable_json(folder):
        raise InputError(f"{folder} holds no fit that can be read. {broken}")
    raise InputError(f"{folder} holds no fit. {_what_to_give()}")


def _renamed_fits(folder: Path) -> list[Fit]:
    """Fits that only their contents show. Beside one with a usual name, they would be backups."""
    fits = []
    for path in list_files(folder):
        with suppress(InputError, OSError):
            form = _by_contents(path) if path.stat().st_size < _LARGEST_OPENED else None
            if form and not form.fits_in:
                fits.append(Fit(form, path))
    return fits


def _fit_with(form: Format, path: Path) -> Fit:
    """The fit that a file with one of the format's `fixed_names` belongs to."""
    if form.main_file_of:
        return Fit(form, form.main_file_of(path))
    return Fit(form, find_file(path.parent, form.main_file) or path.parent / form.main_file)


def _by_name(path: Path) -> Format | None:
    """The format of a file met in a folder. Only a JSON file is opened to find out."""
    name = plain_name(path)
    for form in FORMATS:
        if fnmatchcase(name, form.main_file.lower()):
            return form
    with suppress(InputError):  # any file may lie in a folder; one that is named gets its error
        if name.endswith(".json") and (found := _by_contents(path)) and not found.fits_in:
            return found
    return None


def _by_contents(path: Path) -> Format | None:
    file = UnknownFile(path)
    return next((form for form in FORMATS if form.recognises(file)), None)


def _check_unshadowed(path: Path, name: str) -> None:
    """Readers look for their files by name, and must come back to the one that was given."""
    if (other := find_file(path.parent, name)) and not other.samefile(path):
        raise InputError(f"{path} and {other} may differ. Keep only one of them there.")


def _what_to_give() -> str:
    *others, last = (form.description for form in FORMATS)
    return f"Give {', '.join(others)}, or {last}."
