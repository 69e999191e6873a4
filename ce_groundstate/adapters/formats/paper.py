"""The input of the paper's own solver (maxsat-ising): J_in.in and J_config.in.

A cluster is a product of variables, each for one species t on one site (i, j, k, p). It counts
once in every cell, and no symmetry is applied.
"""

from __future__ import annotations

import difflib
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from string import ascii_uppercase
from typing import TYPE_CHECKING

import numpy as np

from ...building import limits
from ...building.model import Model
from ...building.prototypes import make_lattice
from ...checks import quote
from ...crystal.species import may_be_vacant, names_of, with_species
from ...exceptions import InputError
from ...model.hamiltonian import Table
from ...model.lattice import VACANCY, Lattice, Site
from ..format import UnknownFile
from ..parsing.text import Line, PathLike, find_file, list_files, plain_name, read_lines
from ..structures.load import load_structure

if TYPE_CHECKING:
    from ase import Atoms
    from pymatgen.core import PeriodicSite, Structure

    from ...crystal.species import AnySpecies

FILES = ("J_in.in", "J_config.in")

_MODE = "MODE_JPLUSMINUS"
_START = re.compile(r"\s*(constant|cluster)\b", re.IGNORECASE)
_CONSTANT = re.compile(r"constant(?:\s*=\s*|\s+)(\S+)", re.IGNORECASE)
_HEADING = re.compile(r"cluster(?:\s*\d+)?:?", re.IGNORECASE)
_COUPLING = re.compile(r"j\s*=\s*(\S+)", re.IGNORECASE)
_LETTERS = [*ascii_uppercase, *(f"A{letter}" for letter in ascii_uppercase)]


@dataclass(frozen=True)
class _Cluster:
    line: Line
    species: dict[Site, list[int]]
    coupling: float


def is_paper_file(file: UnknownFile) -> bool:
    """Whether a file is called J_in.in, or begins like one once its comments are gone."""
    opening = re.sub("#.*", "", file.text[:10000])
    return file.name == FILES[0].lower() or bool(_START.match(opening))


def read_paper(
    path: PathLike,
    *,
    structure: Structure | Atoms | PathLike | None = None,
    species: Sequence[str] | Sequence[Sequence[str]] | None = None,
) -> Model:
    """Read a J_in.in, in the spin convention that the J_config.in beside it sets.

    The file has no species names and no geometry. `load` describes the options that add them.
    """
    if isinstance(structure, str | os.PathLike):
        structure = load_structure(structure)
    lines = read_lines(path)
    match = _CONSTANT.fullmatch(lines[0].text)
    constant = lines[0].real(match[1], "the constant") if match else 0.0
    clusters = list(_clusters(lines[1:] if match else lines))
    if not clusters:
        raise InputError(f"{path} has no cluster. Copy the whole file again.")
    needed: dict[int, int] = {}
    for cluster in clusters:
        for site, named in cluster.species.items():
            needed[site[3]] = max(needed.get(site[3], 0), max(named) + 1)
    lattice = _lattice(needed, structure, species, str(path))

    radices = lattice.radices.tolist()
    entries = sum(math.prod(radices[site[3]] for site in cluster.species) for cluster in clusters)
    limits.check_table_entries(entries, str(path))
    absent = -1.0 if _uses_spins(_config(Path(path))) else 0.0
    tables: list[Table] = [([], np.array(constant * lattice.size))]
    tables += (_table(cluster, radices, absent) for cluster in clusters)
    return Model.from_tables(lattice, tables)


def _table(cluster: _Cluster, radices: list[int], absent: float) -> Table:
    """A variable is 1 where its species is present, and `absent` elsewhere."""
    factors = [
        np.where(np.arange(radices[site[3]])[:, None] == named, 1.0, absent).prod(axis=1)
        for site, named in cluster.species.items()
    ]
    return list(cluster.species), reduce(np.multiply.outer, factors, np.array(cluster.coupling))


def _clusters(lines: list[Line]) -> Iterator[_Cluster]:
    seen: dict[frozenset[tuple[int, ...]], int] = {}
    for start in range(0, len(lines), 3):
        heading, *rest = lines[start : start + 3]
        if not _HEADING.fullmatch(heading.text):
            raise _misplaced(heading, "'Cluster N'")
        if len(rest) < 2:
            raise lines[-1].error("the file ends inside a cluster. Copy the whole file again.")
        variables = _variables(rest[0])
        if not (match := _COUPLING.fullmatch(rest[1].text)):
            raise _misplaced(rest[1], "'J=value'")
        if (first := seen.setdefault(frozenset(variables), rest[0].number)) != rest[0].number:
            raise rest[0].error(
                f"the same cluster is on line {first}. maxsat-ising would keep only the last J, "
                "though their sum may be meant. List it once, with the value you want."
            )
        species: dict[Site, list[int]] = {}
        for i, j, k, p, t in variables:
            species.setdefault((i - 1, j - 1, k - 1, p - 1), []).append(t)
        yield _Cluster(rest[0], species, rest[1].real(match[1], "the value of J"))


def _misplaced(line: Line, expected: str) -> InputError:
    return line.error(
        f"expected {expected}, but found {quote(line.text)}. After an optional 'Constant E0', "
        "each cluster takes three lines: 'Cluster N', its sites as i,j,k,p,t, and 'J=value'."
    )


def _variables(line: Line) -> list[tuple[int, ...]]:
    words = [word.split(",") for word in ",".join(map(str.strip, line.text.split(","))).split()]
    if any(len(word) != 5 for word in words):
        raise _misplaced(line, "sites of five indices each")
    variables = [tuple(line.integer(index, "an index") for index in word) for word in words]
    limits.check_cluster_cells([variable[:3] for variable in variables], line.place)
    for *_, p, t in variables:
        if not (1 <= p <= limits.MAX_CELL_SITES and 1 <= t < limits.MAX_SITE_SPECIES):
            raise line.error(
                f"a site has p = {p} and t = {t}. Count p from 1 to at most "
                f"{limits.MAX_CELL_SITES} and t from 1 to at most {limits.MAX_SITE_SPECIES - 1}; "
                "species 0 is the reference, and has no variable."
            )
    if len(set(variables)) < len(variables):
        raise line.error("a site is listed twice with the same species. List it once.")
    return variables


def _config(path: Path) -> Path | None:
    if found := find_file(path.parent, FILES[1]):
        return found
    # To pass over a renamed copy would silently select the 0/1 convention.
    for other in list_files(path.parent):
        if "j_config" in plain_name(other):
            raise InputError(
                f"{other} is not called {FILES[1]}, so the spin convention of {path.name} is in "
                "doubt. Rename it, or move it away to use 0/1 variables."
            )
    return None


def _uses_spins(config: Path | None) -> bool:
    """Whether the variables are -1 and +1. The other settings steer only the original solver."""
    modes = set()
    for line in read_lines(config) if config else ():
        key, equals, value = (part.strip() for part in line.text.partition("="))
        if not equals or not re.fullmatch(r"\w+", key):
            raise line.error(f"expected KEY=value, but found {quote(line.text)}. Correct the line.")
        if key == _MODE:
            modes.add(line.integer((value.split() or [""])[0], "0 or 1"))
            if modes not in ({0}, {1}):
                raise line.error(f"set {_MODE} once, to 0 for 0/1 variables or 1 for -1/+1.")
        elif _MODE in value or difflib.get_close_matches(key.upper(), [_MODE], cutoff=0.7):
            raise line.error(
                f"maxsat-ising would ignore this setting, and use 0/1 variables. Write {_MODE}=0 "
                f"or {_MODE}=1 on a line of its own."
            )
    return modes == {1}


def _lattice(
    needed: Mapping[int, int],
    structure: Structure | Atoms | None,
    species: Sequence[str] | Sequence[Sequence[str]] | None,
    source: str,
) -> Lattice:
    """The lattice for clusters that need ``needed[p]`` species on sublattice p, counted from 0."""
    size = max(needed) + 1
    if structure is None:
        names = _default_names(needed, source) if species is None else _given_names(species, size)
        limits.check_cell([len(site) for site in names], source)
        lattice = Lattice(tuple(names))
    else:
        lattice = _on_structure(structure, species, size)
    for p, radix in needed.items():
        if len(lattice.species[p]) < radix:
            raise InputError(
                f"{source} has species up to t = {radix - 1} on site p = {p + 1}, but only "
                f"{', '.join(lattice.species[p])} are given for it. Name all {radix}, from t = 0."
            )
    return lattice


def _default_names(needed: Mapping[int, int], source: str) -> list[tuple[str, ...]]:
    if unused := [p + 1 for p in range(max(needed)) if p not in needed]:
        raise InputError(
            f"{source} has sites up to p = {max(needed) + 1} but no cluster on p = {unused[0]}, so "
            "its species are unknown. Number the sites without gaps, or give it a cluster with J=0."
        )
    return [tuple(_LETTERS[: needed[p]]) for p in range(len(needed))]


def _given_names(
    species: Sequence[str] | Sequence[Sequence[str]], size: int
) -> list[tuple[str, ...]]:
    if isinstance(species, list | tuple):
        lists = [species] * size if all(isinstance(name, str) for name in species) else species
        if len(lists) == size and all(
            isinstance(names, list | tuple)
            and len(names) > 1
            and all(isinstance(name, str) for name in names)
            for names in lists
        ):
            return [tuple(names) for names in lists]
    raise InputError(
        f'species must be a list of two or more names, such as ["Vac", "Li"], or one such list for '
        f"each of the {size} sites p. It is {species!r}."
    )


def _on_structure(
    structure: Structure | Atoms, species: Sequence[str] | Sequence[Sequence[str]] | None, size: int
) -> Lattice:
    from ase import Atoms
    from pymatgen.core import IStructure
    from pymatgen.io.ase import AseAtomsAdaptor

    if isinstance(structure, Atoms) and structure.cell.rank == 3:
        structure = AseAtomsAdaptor.get_structure(structure)
    if not isinstance(structure, IStructure):
        raise InputError(
            "structure must be a pymatgen Structure, ASE Atoms with three cell vectors, or the "
            f"path of a structure file. It is a {type(structure).__name__}."
        )
    named = names_of(kind for site in structure for kind in site.species)
    allowed = [_site_names(site, named) for site in structure]
    if structure.is_ordered and len(structure) == size:
        allowed = [(VACANCY, *names) for names in allowed]
    active = [n for n, names in enumerate(allowed) if len(names) > 1]
    if len(active) != size:
        raise InputError(
            f"The clusters have sites up to p = {size}, but {len(active)} of the structure's "
            f"{len(structure)} sites are partly occupied. Give one partly occupied site for each "
            'p, such as {"Li": 0.5}, or a structure of those sites alone.'
        )
    if species is not None:
        for n, names in zip(active, _given_names(species, size), strict=True):
            allowed[n] = names
    cell = np.array(structure.lattice.matrix)
    lattice = make_lattice(cell, np.array(structure.frac_coords), allowed, "The structure")
    return with_species(lattice, named)


def _site_names(site: PeriodicSite, named: Mapping[AnySpecies, str]) -> tuple[str, ...]:
    """The species of a site in their own order, but a vacancy first, as the reference t = 0."""
    names = [named[kind] for kind in site.species]
    atoms = tuple(name for name in names if name != VACANCY)
    return (VACANCY, *atoms) if may_be_vacant(site) else atoms
