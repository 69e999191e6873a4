"""`load`: a model from a fit in any of the `FORMATS`, and which fit a path means."""

from __future__ import annotations

import os
import re
import shlex
from collections.abc import Mapping, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..building.model import Model
from ..exceptions import InputError
from . import examples
from .format import Format, UnknownFile, WithEcis, refuse_several, unreadable_json
from .formats import atat, clease, fit_file, icet, paper, smol
from .formats.casm import reader as casm
from .formats.model_file import is_model_file, load_model_file
from .parsing.text import PathLike, find_file, list_files, plain_name, read_bytes
from .structures.load import load_structure

if TYPE_CHECKING:
    from ase import Atoms
    from pymatgen.core import Structure

_LARGEST_OPENED = 50_000_000
"""Bytes. A larger file with no telling name, such as a WAVECAR, is not opened on the off chance."""

_CIF = re.compile(r"^[ \t]*_cell[_.]length_a\s", re.MULTILINE | re.IGNORECASE)
_PYCLUPAN_ECIS = re.compile(r"^intercept:.*\s+eci:", re.MULTILINE)
_PYCLUPAN_NAME = re.compile(r"pyclupan_.*\.yaml")

# A file is offered to the formats in this order. Those that are not text must come first, since
# `UnknownFile.text` refuses a binary file.
FORMATS = (
    Format(
        "icet",
        "an icet .ce file",
        icet.read_icet,
        main_file="*.ce",
        recognises=icet.is_icet_file,
        options=("energy_per",),
        classes=("icet.ClusterExpansion",),
        convert=icet.from_icet,
        with_ecis=icet.with_parameters,
    ),
    Format(
        "CLEASE",
        "CLEASE's settings with their ECIs",
        clease.read_clease,
        recognises=clease.is_clease_file,
        options=("eci",),
        classes=("clease.ClusterExpansionSettings", "clease.Clease"),
        convert=clease.from_clease,
        fits_in=clease.fits_in,
    ),
    Format(
        "CASM",
        "a CASM eci.json",
        casm.read_casm,
        recognises=casm.is_casm_file,
        fixed_names=("basis.json", "prim.json"),
        fits_in=casm.fits_in,
        main_file_of=casm.main_file_of,
    ),
    Format(
        "saved fit",
        "a fit.json",
        fit_file.load_fit_file,
        recognises=fit_file.is_fit_file,
        classes=("ce_groundstate.Fit",),
        convert=lambda fit: fit.model,
    ),
    Format("model file", "a model file", load_model_file, recognises=is_model_file),
    Format(
        "smol",
        "a smol .mson file",
        smol.load_smol,
        main_file="*.mson",
        recognises=smol.is_smol_file,
        classes=("smol.ClusterExpansion",),
        convert=smol.from_smol,
        with_ecis=smol.with_coefs,
    ),
    Format(
        "J_in.in",
        "a J_in.in",
        paper.read_paper,
        main_file="J_in.in",
        recognises=paper.is_paper_file,
        fixed_names=("J_config.in",),
        options=("structure", "species"),
    ),
    Format(
        "ATAT",
        "a folder with ATAT's lat.in, clusters.out and eci.out",
        lambda path: atat.read_atat(path.parent),
        main_file="eci.out",
        fixed_names=atat.FILES,
    ),
)


def load(
    source: object,
    *,
    energy_per: str | float | None = None,
    structure: Structure | Atoms | PathLike | None = None,
    species: Sequence[str] | Sequence[Sequence[str]] | None = None,
    eci: Mapping[str, float] | PathLike | None = None,
) -> Model:
    """Read a cluster expansion. No code from a file is run.

    Parameters
    ----------
    source
        The path of a fit from icet, smol, CLEASE, ATAT, CASM or maxsat-ising, or of a model file.
        It may be the folder, or any one file of a fit that has several. It may also be a smol or
        icet ``ClusterExpansion``, CLEASE's settings or calculator, a `Model`, a `Fit`, or
        ``"example:naxnio2"``.
    energy_per
        For icet: what the fitted energies were divided by. ``"site"`` (the default, and icet's
        convention) counts every site, ``"active_site"`` those that allow several species, and
        ``"cell"`` primitive cells. A number is the count of such units in one primitive cell.
    structure
        For a J_in.in: the crystal to put it on, or the path of a structure file. Its cell vectors
        are i, j and k, and its partly occupied sites are p = 1, 2, ... in order. The species of
        a site are t = 0, 1, ... in order, with a vacancy first. If every site is ordered, each
        is a site p that is either vacant (t = 0) or filled (t = 1).
    species
        For a J_in.in: the names of t = 0, 1, ..., as one list or one list for each p. They take
        the place of ``A``, ``B``, ... or of the names in `structure`.
    eci
        For CLEASE's settings: the ECIs, as a dict or the path of their JSON file. By default, the
        one such file beside that of the settings.

    Returns
    -------
    Model
        The fit in its primitive cell, with energies in eV per active site.

    Raises
    ------
    InputError
        If the fit cannot be read. The message gives the file, the cause and the remedy.

    Examples
    --------
    >>> load("example:naxnio2").lattice.size
    1
    """
    found = read(source, energy_per=energy_per, structure=structure, species=species, eci=eci)
    if isinstance(found, Model):
        return found
    ecis, model_for = found
    return model_for(ecis)


def read(source: object, **given: Any) -> Model | WithEcis:
    """`load`, but a fit keeps its program's ECIs if it has a list of them."""
    options = {name: value for name, value in given.items() if value is not None}
    if isinstance(source, str | os.PathLike):
        path, found = _find(_path(os.fsdecode(source)))
        _check_options(options, found.name, str(path))
        return found.read(path, **options)
    if isinstance(source, Model):
        _check_options(options, "a Model", "the source")
        return source
    if (form := format_of(source)) and form.convert:
        _check_options(options, form.name, "the source")
        return form.convert(source, **options)
    raise InputError(
        f"load cannot read an object of type {type(source).__name__}. Give a path, a "
        "ClusterExpansion from icet or smol, or CLEASE's settings or calculator. For a Structure "
        "with ECIs, use from_structure, and for another code's energies, from_calculator."
    )


def _path(name: str) -> Path:
    if not name.strip() or "\0" in name:
        raise InputError(f"{name!r} is not a path. Give the file or the folder of a fit.")
    if name.startswith(examples.PREFIX):
        return examples.example_path(name)
    return Path(os.path.expanduser(name))


def _check_options(options: dict[str, Any], kind: str, source: str) -> None:
    for name in options:
        takers = [form.name for form in FORMATS if name in form.options]
        if kind not in takers:
            raise InputError(
                f"{name} applies only to {' and '.join(takers)} fits, and {source} is not one "
                f"({kind}). Leave the option out."
            )


def format_of(source: object) -> Format | None:
    """The format whose library made this object, if it is a fit that `load` takes."""
    # By name, so that no library is imported for the sake of another.
    classes = {
        f"{kind.__module__.partition('.')[0]}.{kind.__name__}" for kind in type(source).__mro__
    }
    return next((form for form in FORMATS if classes.intersection(form.classes)), None)


def _find(path: Path) -> tuple[Path, Format]:
    """The main file and the format of the one fit that a folder holds, or a file is part of."""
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
        return path, found
    file = UnknownFile(path)
    if _PYCLUPAN_NAME.fullmatch(file.name) or _PYCLUPAN_ECIS.search(file.text):
        raise _pyclupan_error(path)
    if file.name.endswith(".cif") or _CIF.search(file.text):
        raise _cif_error(path)
    raise InputError(f"{path} is not a fit in a known format. {_what_to_give()}")


def _fit_in(folder: Path) -> tuple[Path, Format]:
    fits = {path: form for path in list_files(folder) if (form := _by_name(path))}
    for form in FORMATS:  # the first to claim a file has it: both CLEASE and CASM write an eci.json
        for path in form.fits_in(folder) if form.fits_in else ():
            fits.setdefault(path, form)
    fits = fits or _renamed_fits(folder)
    paths = sorted(fits, key=lambda path: (path.parent != folder, path))
    refuse_several(folder, [(path, fits[path].name) for path in paths])
    if fits:
        return fits.popitem()
    # Only some files of a fit may be there. Its reader then says which are missing.
    for form in FORMATS:
        for name in form.fixed_names:
            if part := find_file(folder, name):
                return _fit_with(form, part)
    for path in list_files(folder):
        if _PYCLUPAN_NAME.fullmatch(plain_name(path)):
            raise _pyclupan_error(path)
    if broken := unreadable_json(folder):
        raise InputError(f"{folder} holds no fit that can be read. {broken}")
    raise InputError(f"{folder} holds no fit. {_what_to_give()}")


def _renamed_fits(folder: Path) -> dict[Path, Format]:
    """Fits that only their contents show. Beside one with a usual name, they would be backups."""
    fits = {}
    for path in list_files(folder):
        with suppress(InputError, OSError):
            form = _by_contents(path) if path.stat().st_size < _LARGEST_OPENED else None
            if form and not form.fits_in:
                fits[path] = form
    return fits


def _fit_with(form: Format, path: Path) -> tuple[Path, Format]:
    """The fit that a file with one of the format's `fixed_names` belongs to."""
    if form.main_file_of:
        return form.main_file_of(path), form
    return find_file(path.parent, form.main_file) or path.parent / form.main_file, form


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


def _pyclupan_error(path: Path) -> InputError:
    return InputError(
        f"{path} is from pyclupan, whose files are not read. In Python, write a function that "
        "returns pyclupan's energy for a whole cell, and give it to "
        "ce_groundstate.from_calculator(host, energy, cutoffs). The model's save method then "
        "writes a file that can be given here."
    )


def _cif_error(path: Path) -> InputError:
    name = shlex.quote(str(path))
    try:
        ordered = load_structure(path, warn=False).is_ordered
    except InputError:  # the other command will say what is wrong with it
        ordered = False
    if ordered:
        return InputError(
            f"{path} is a CIF of an ordered crystal, not a fit. For its energy in a fit, run: "
            f"ce-groundstate energy FIT {name}"
        )
    return InputError(
        f"{path} is a CIF, not a fit. To order its partly occupied sites, run: "
        f"ce-groundstate order {name}"
    )
