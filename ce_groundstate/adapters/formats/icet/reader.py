"""Cluster expansions from icet, as objects and as ``.ce`` files."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import reduce
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from ....building import limits
from ....building.model import Model
from ....building.prototypes import make_lattice
from ....checks import at, number, quote
from ....exceptions import InputError
from ....model.hamiltonian import Table
from ....model.lattice import VACANCY, Site
from ...format import CheckCell, WithEcis
from .archive import IcetFit, read_fit

if TYPE_CHECKING:
    from icet import ClusterExpansion, ClusterSpace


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
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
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
