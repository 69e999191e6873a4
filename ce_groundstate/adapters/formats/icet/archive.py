"""The contents of an icet ``.ce`` file: two nested tar archives, two pickles and some JSON."""

from __future__ import annotations

import io
import json
import math
import tarfile
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from ....building import limits
from ....checks import at, integer, names, number, numbers, sequence
from ....exceptions import InputError
from ...format import UnknownFile
from ...parsing.inert_pickle import load_fields
from ...parsing.text import read_bytes

if TYPE_CHECKING:
    from ase import Atoms

MAX_CLUSTERS = 1_000_000
"""The estimated clusters for each site. Beyond it icet would take hours to list them."""

_SPACE_FIELDS = ("cutoffs", "chemical_symbols", "pruning_history", "symprec", "position_tolerance")

_OTHER_ARCHIVES = {
    "reference_data": "Monte Carlo data from mchammer, not a fit",
    "database": "an icet StructureContainer, which has no parameters",
    "atoms": "an icet ClusterSpace, which has no parameters",
}
"""What else icet saves as a tar archive, by the first of these members that it has."""


@dataclass(frozen=True)
class IcetFit:
    """The arguments of a `ClusterSpace`, what was then pruned or merged, and the parameters."""

    atoms: Atoms
    cutoffs: list[float]
    symbols: list[list[str]]
    symprec: float
    position_tolerance: float
    history: list[tuple[str, Any]]
    parameters: list[float]


def is_icet_file(file: UnknownFile) -> bool:
    """Whether a file has icet's suffix, or is a tar archive. One that is no fit is refused."""
    if file.name.endswith(".ce"):
        return True
    data = read_bytes(file.path)
    if data[257:262] != b"ustar":
        return False
    with at(str(file.path)), suppress(tarfile.TarError):  # `read_fit` explains a damaged one
        _refuse_other_archive(_members(data, str(file.path)))
    return True


def _refuse_other_archive(members: Collection[str]) -> None:
    kind = next((kind for name, kind in _OTHER_ARCHIVES.items() if name in members), None)
    if kind is None and "cluster_space" not in members and "items" not in members:
        raise InputError("this is a tar archive, but not icet's. Unpack it, and give the fit.")
    if kind:
        raise InputError(f"this is {kind}. Give the file that ClusterExpansion.write made.")


def read_fit(path: str | PathLike[str]) -> IcetFit:
    """Read and check a ``.ce`` file. Nothing is unpacked to disk and no code is run."""
    source, data = str(path), read_bytes(path)
    with at(source):
        try:
            return _fit(data, source)
        except InputError:
            raise
        except (
            tarfile.TarError,
            ValueError,
            LookupError,
            TypeError,
            AttributeError,
            OverflowError,
            RecursionError,
        ) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else error
            raise InputError(
                f"this is not a whole icet cluster expansion ({cause}). "
                "Save it again with ClusterExpansion.write."
            ) from None


def _members(data: bytes, source: str) -> dict[str, bytes]:
    members, size = {}, 0
    with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
        for member in archive:
            size += member.size  # a sparse member is larger than the archive
            limits.check_unpacked_size(size, source)
            if member.isfile() and (stream := archive.extractfile(member)):
                members[member.name] = stream.read()
    return members


def _fit(data: bytes, source: str) -> IcetFit:
    outer = _members(data, source)
    _refuse_other_archive(outer)
    inner = _members(outer["cluster_space"], source)
    space = load_fields(inner["items"], _SPACE_FIELDS)
    parameters = sequence(load_fields(outer["items"], ("parameters",))["parameters"], "parameters")
    atoms = _atoms(json.loads(inner["atoms"]))

    symbols = sequence(space["chemical_symbols"], "chemical_symbols")
    if all(isinstance(symbol, str) for symbol in symbols):
        symbols = [symbols] * len(atoms)
    symbols = [list(names(allowed, "chemical_symbols")) for allowed in symbols]
    cutoffs = [number(cutoff, "a cutoff") for cutoff in sequence(space["cutoffs"], "cutoffs")]
    limits.check_cell([len(allowed) for allowed in symbols], source)
    _check_cutoffs(cutoffs, len(atoms) / atoms.cell.volume, source)
    symprec = number(space.get("symprec", 1e-5), "symprec")  # what icet used before it saved one
    return IcetFit(
        atoms=atoms,
        cutoffs=cutoffs,
        symbols=symbols,
        symprec=symprec,
        position_tolerance=number(space.get("position_tolerance", symprec), "position_tolerance"),
        history=[_step(step) for step in space.get("pruning_history", [])],
        parameters=[number(value, f"parameter {n}") for n, value in enumerate(parameters)],
    )


def _atoms(database: dict[str, Any]) -> Atoms:
    """The geometry in an ASE JSON database, whose arrays have had three spellings."""
    from ase import Atoms

    def array(value: Any) -> np.ndarray:
        if isinstance(value, dict):
            if "array" in value:
                return array(value["array"])
            value = value["__ndarray__"][2]
        return np.reshape(value, (-1, 3))

    row = database[str(database["ids"][-1])]
    cell, positions = numbers(array(row["cell"]), (3, 3), "the cell"), array(row["positions"])
    if abs(np.linalg.det(cell)) < 1e-9:
        raise ValueError("the cell has no volume")
    return Atoms(positions=numbers(positions, positions.shape, "positions"), cell=cell, pbc=True)


def _check_cutoffs(cutoffs: list[float], density: float, source: str) -> None:
    limits.check_cluster_size(len(cutoffs) + 1, source)
    for size, cutoff in enumerate(cutoffs, start=2):
        limits.check_cluster(np.array([[0, 0, 0], [cutoff, 0, 0]]), source)
        # About half of a site's neighbours are also in range of any one of them.
        neighbours = min(density * 4 / 3 * math.pi * cutoff**3, MAX_CLUSTERS * 10)
        if neighbours * (neighbours / 2) ** (size - 2) / math.factorial(size) > MAX_CLUSTERS:
            raise InputError(
                f"the cutoff {cutoff:g} A for {size}-site clusters gives more than the limit of "
                f"{MAX_CLUSTERS:,} clusters on each site. Fit again with a shorter cutoff."
            )


def _step(step: Any) -> tuple[str, Any]:
    """One entry of the history. Before icet could merge orbits, it was a bare list of them."""
    action, orbits = step if step and isinstance(step[0], str) else ("prune", step)

    def indices(values: object) -> list[int]:
        return [integer(value, "an orbit") for value in sequence(values, "the orbits")]

    if action == "merge":
        return action, {integer(key, "an orbit"): indices(rest) for key, rest in orbits.items()}
    if action != "prune":
        raise ValueError(f"its history has an unknown step, {action[:40]}")
    return action, indices(orbits)
