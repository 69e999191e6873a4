"""What `load` has to know about a format. `load.py` has one `Format` for each."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..building.model import Model
from ..exceptions import InputError
from ..model.hamiltonian import Table
from ..model.lattice import as_matrix
from ..model.ordering import Ordering
from .parsing.text import list_files, plain_name, read_json, read_text

WithEcis = tuple[Sequence[float], Callable[[Sequence[float]], Model]]
"""A program's own ECIs, and the function that makes the model of those or of any others."""

_LISTED = 12
"""How many fits an error names."""


class UnknownFile:
    """A file whose format is sought. It is read at most once, however many formats look at it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.name = plain_name(path)

    @cached_property
    def text(self) -> str:
        """The file's text."""
        return read_text(self.path, strict=False)

    @cached_property
    def json(self) -> Any:
        """The file's value if its name or its start says that it is JSON, else None."""
        if self.name.endswith((".json", ".mson")) or self.text.lstrip().startswith(("{", "[")):
            return read_json(self.path, allow_nan=True)
        return None


@dataclass(frozen=True)
class Format:
    """How to find and read the fits of one program. One file, the *main* one, stands for a fit.

    Attributes
    ----------
    name
        What messages call the format.
    description
        What to give `load`, for the message that lists the formats.
    read
        Takes the path of the main file, and `options` as keywords. It returns the model, or
        `WithEcis` if the program has a list of ECIs.
    main_file
        The name by which a folder shows that it holds a fit, or a pattern such as ``*.ce``. A JSON
        file of another name counts too, if `recognises` accepts it.
    recognises
        Whether a file, which may have been renamed, is a main file.
    fixed_names
        The files that the reader looks for by name. Any of them may be given for the fit.
    options
        The keywords of `load` that apply.
    classes
        The library's objects that hold a fit, each as ``package.Class``.
    convert
        Takes such an object, and `options`.
    with_ecis
        Takes such an object and other ECIs, and returns a new object with the same metadata.
    fits_in
        The main files of a folder, where `main_file` cannot describe them.
    main_file_of
        The main file that goes with one of `fixed_names`, where it need not lie beside it.
    """

    name: str
    description: str
    read: Callable[..., Model | WithEcis]
    main_file: str = ""
    recognises: Callable[[UnknownFile], bool] = lambda _: False
    fixed_names: tuple[str, ...] = ()
    options: tuple[str, ...] = ()
    classes: tuple[str, ...] = ()
    convert: Callable[..., Model | WithEcis] | None = None
    with_ecis: Callable[[Any, Any], Any] | None = None
    fits_in: Callable[[Path], Iterable[Path]] | None = None
    main_file_of: Callable[[Path], Path] | None = None


def refuse_several(folder: Path, fits: Sequence[tuple[Path, str]]) -> None:
    """Ask the user to choose if there is more than one fit, each a path and its format's name."""
    if len(fits) > 1:
        names = [f"{path.relative_to(folder)} ({name})" for path, name in fits[:_LISTED]]
        names += ["..."] if len(fits) > _LISTED else []
        raise InputError(
            f"{folder} holds {len(fits)} fits: {', '.join(names)}. Give the path of one of them."
        )


def unreadable_json(folder: Path) -> InputError | None:
    """What is wrong with the first JSON file that cannot be read. It may be the one sought."""
    for path in list_files(folder):
        if plain_name(path).endswith(".json"):
            try:
                read_json(path, allow_nan=True)
            except InputError as error:
                return error
    return None


class CheckCell:
    """A random ordering on which to check a library's conventions, which its API leaves out."""

    def __init__(self, cell: Any, symbols: Sequence[Sequence[str]], repeats: np.ndarray) -> None:
        radices = np.array(list(map(len, symbols)))
        codes = np.random.default_rng(0).integers(radices, size=(repeats.prod(), len(symbols)))
        self.atoms = cell.repeat(repeats)
        self.atoms.symbols = [symbols[n][code] for row in codes for n, code in enumerate(row)]
        self._ordering = Ordering(as_matrix(np.diag(repeats)), tuple(codes[:, radices > 1].ravel()))

    def energy(self, tables: Iterable[Table]) -> float:
        """Its energy per cell, by the clusters that a reader has listed."""
        met = self._ordering.translates
        return sum(
            float(table[tuple(met(np.array(sites)).T)].mean() if sites else table)
            for sites, table in tables
        )
