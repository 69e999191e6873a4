"""Cluster expansions from icet, as objects and as ``.ce`` files.

Such a file is two nested tar archives, which hold two pickles and some JSON.
"""

from __future__ import annotations

import io
import json
import math
import tarfile
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import reduce
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from ...building import limits
from ...building.model import Model
from ...building.prototypes import make_lattice
from ...checks import at, integer, names, number, numbers, quote, reading, sequence
from ...exceptions import InputError
from ...model.hamiltonian import Table
from ...model.lattice import VACANCY, Site
from ..format import CheckCell, UnknownFile, WithEcis
from ..parsing.inert_pickle import load_fields
from ..parsing.text import read_bytes

if TYPE_CHECKING:
    from ase import Atoms
    from icet import ClusterExpansion, ClusterSpace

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
    complaint = "this is not a whole icet cluster expansion"
    remedy = "Save it again with ClusterExpansion.write."
    with at(source), reading(complaint, remedy, tarfile.TarError):
        return _fit(data, source)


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


def from_icet(ce: ClusterExpansion, *, energy_per: str | float = "site") -> WithEcis:
    """A fit with its ``parameters``. Its orbits may be pruned or merged.

    Species are in the order of ``chemical_symbols``, and ``X`` is named ``Vac``. icet does not
    record `energy_per`, which `load` describes.
    """
    return _read(ce.get_cluster_space_copy(), ce.parameters, energy_per, "The icet fit")


def read_icet(path: str | PathLike[str], *, energy_per: str | float = "site") -> WithEcis:
    """The same for a ``.ce`` file of any version. It holds cutoffs, so icet lists the clusters."""
    fit = read_fit(path)
    return _read(_cluster_space(fit, str(path)), fit.parameters, energy_per, str(path))


def with_parameters(ce: ClusterExpansion, parameters: np.ndarray) -> ClusterExpansion:
    """A new fit with the same clusters and metadata."""
    new = type(ce)(ce.get_cluster_space_copy(), parameters)
    new.metadata.update(deepcopy(ce.metadata))
    return new


def _cluster_space(fit: IcetFit, source: str) -> ClusterSpace:
    try:
        from icet import ClusterSpace
    except ImportError:
        raise InputError(
            f"{source} is an icet fit, and reading it needs icet. "
            'Install it with: pip install "ce-groundstate[icet]"'
        ) from None
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            space = ClusterSpace(
                fit.atoms, fit.cutoffs, fit.symbols, fit.symprec, fit.position_tolerance
            )
        for action, orbits in fit.history:
            if action == "merge":
                space.merge_orbits(orbits, ignore_permutations=True)
            else:
                space.prune_orbit_list(orbits)
    except Exception as error:  # icet and its C++ core raise many kinds, bare Exception included
        raise InputError(
            f"{source}: icet cannot rebuild its cluster space ({error}). Save the fit again."
        ) from None
    return space


def _read(space: ClusterSpace, parameters: Any, energy_per: str | float, source: str) -> WithEcis:
    atoms = space.primitive_structure
    symbols = [list(allowed) for allowed in space.chemical_symbols]
    names = [tuple(VACANCY if s == "X" else s for s in allowed) for allowed in symbols]
    active = [n for n, allowed in enumerate(names) if len(allowed) > 1]
    change, source_cell = _users_cell(space)
    positions = atoms.get_scaled_positions(wrap=False) @ change
    with at(source):
        values = [number(value, f"parameter {n}") for n, value in enumerate(parameters)]
        if len(values) != len(space):
            raise InputError(
                f"it has {len(values)} parameters, but icet finds {len(space)} for its cutoffs. "
                "Save the fit again with the installed icet."
            )
        real = [n for n, allowed in enumerate(names) if allowed != (VACANCY,)]
        cell = np.rint(np.linalg.inv(change)) @ atoms.cell[:]
        lattice = make_lattice(cell, positions[real], [names[n] for n in real], source)
        lattice = replace(lattice, source_cell=tuple(source_cell))
        units = _units_per_cell(energy_per, len(names), len(active))
    orbits = [space.orbit_list.get_orbit(n) for n in range(len(space.orbit_list))]
    elements = [(orbit, orbit.cluster_vector_elements) for orbit in orbits]
    check = CheckCell(atoms, symbols, np.array([3, 2, 2]))
    vector = space.get_cluster_vector(check.atoms)

    @at(source)
    def model_for(given: Sequence[float]) -> Model:
        tables = list(_tables(symbols, elements, np.array(given), active, source))
        ours, theirs = check.energy(tables), vector @ given
        if abs(ours - theirs) > 1e-10 * np.abs(given).sum():
            raise InputError(
                f"icet predicts {theirs:.9g} for a test ordering, but its clusters give "
                f"{ours:.9g}. This icet version defines them in an unsupported way. Use icet 4.0."
            )
        moved = (
            ([_site(np.dot(site[:3], change), site[3]) for site in sites], units * table)
            for sites, table in tables
        )
        return Model.from_tables(lattice, moved)

    return values, model_for


def _site(cell: np.ndarray, p: int) -> Site:
    return round(cell[0]), round(cell[1]), round(cell[2]), p


def _users_cell(space: ClusterSpace) -> tuple[np.ndarray, np.ndarray]:
    """The matrix that takes icet's coordinates to ours, and the user's cell in our vectors.

    icet picks vectors of its own, which may cut across layers. If the user's cell is primitive
    too, its vectors are the ones to keep.
    """
    identity = np.eye(3, dtype=np.int64)
    own = space.primitive_structure
    given = getattr(space, "_input_structure", own).cell[:] @ np.linalg.inv(own.cell[:])
    whole = np.rint(given).astype(np.int64)
    if not np.allclose(given, whole, rtol=0, atol=1e-2):
        return identity, identity
    if round(abs(np.linalg.det(whole))) == 1:
        return np.rint(np.linalg.inv(whole)).astype(np.int64), identity
    return identity, whole


def _units_per_cell(energy_per: str | float, sites: int, active: int) -> float:
    counts = {"site": sites, "active_site": active, "cell": 1}
    try:
        units = float(counts.get(energy_per, energy_per))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        units = math.nan
    if not 0 < units < math.inf:
        raise InputError(
            f'energy_per is {quote(energy_per)}. Give "site", "active_site", "cell", or the '
            "number of units in icet's primitive cell."
        )
    return units


def _point_functions(symbols: list[str]) -> np.ndarray:
    """icet's function f at each listed species: -cos for even f and -sin for odd f.

    The angle follows the species' rank by atomic number, whatever order they are listed in.
    """
    from ase.data import atomic_numbers

    count = len(symbols)
    rank = np.argsort(np.argsort([atomic_numbers[symbol] for symbol in symbols]))
    f = np.arange(count - 1)[:, None]
    angles = 2 * np.pi * (f // 2 + 1) * rank / count
    return -np.where(f % 2, np.sin(angles), np.cos(angles))


def _tables(
    symbols: list[list[str]], orbits: list, parameters: np.ndarray, active: list[int], source: str
) -> Iterator[Table]:
    """The clusters of one cell. A parameter multiplies the mean over its orbit's clusters."""
    functions = list(map(_point_functions, symbols))
    yield [], np.array(parameters[0])
    first, entries = 1, 0
    for orbit, elements in orbits:
        values = parameters[first : first + len(elements)]
        first += len(elements)
        if not values.any():
            continue
        clusters = orbit.clusters
        limits.check_cluster(np.array(orbit.representative_cluster.positions), source)
        own = [functions[site.index] for site in orbit.representative_cluster.lattice_sites]
        entries += len(clusters) * math.prod(f.shape[1] for f in own)
        limits.check_table_entries(entries, source)
        weights = np.zeros([len(f) for f in own])
        for value, element in zip(values, elements, strict=True):
            vector, orders = element["multicomponent_vector"], element["site_permutations"]
            for order in orders:
                weights[tuple(vector[n] for n in order)] += value / len(orders) / len(clusters)
        for cluster in clusters:
            sites = cluster.lattice_sites
            # Each contraction takes the first axis and appends the new one, so order is kept.
            table = reduce(lambda t, s: np.tensordot(t, functions[s.index], (0, 0)), sites, weights)
            yield [_site(s.unitcell_offset, active.index(s.index)) for s in sites], table
