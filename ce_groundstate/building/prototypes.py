"""Fits that store one cluster of each orbit and its multiplicity, as ATAT and CASM do."""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..checks import at
from ..exceptions import InputError
from ..model.hamiltonian import Table
from ..model.lattice import Lattice, Site
from ..model.symmetry import SYMMETRY_TOLERANCE, Operation, space_group
from . import limits

_TOLERANCES = (SYMMETRY_TOLERANCE, 1e-3, 1e-4, 1e-5, 3e-2)
"""Angstrom. A fit does not record the tolerance of its symmetry, but its multiplicities show it."""

_ROUNDING = 1e-4
"""How far, relative to its largest entry, a table from printed numbers may be from symmetric."""

_NEGLIGIBLE = 1e-8
"""eV per cell. A change to an orbit's energy that is far below the tolerance of a proof."""

_OVERLAP = 4 * SYMMETRY_TOLERANCE
"""Angstrom. Sites closer than this are one site listed twice."""

# For each image of a cluster, anchored and sorted, the orders in which it takes the sites.
_Images = dict[tuple[tuple[Site, ...], tuple[int, ...]], set[tuple[int, ...]]]


@dataclass(frozen=True)
class Prototype:
    """The cluster that stands for an orbit.

    Attributes
    ----------
    place
        Where the file gives it, as an error message begins.
    sites
        Its active sites.
    labels
        A number for each site. Images on the same sites are different clusters if these differ.
    multiplicity
        The number of its images in one cell, according to the file.
    table
        Builds the energies of one image, by species. None if the orbit has no ECI.
    """

    place: str
    sites: Sequence[Site]
    labels: Sequence[int]
    multiplicity: int
    table: Callable[[], np.ndarray] | None


Partners = Callable[[Prototype], Iterable[Prototype]]
"""A prototype's images under operations that the space group of the cell lacks."""


def make_lattice(
    cell: np.ndarray, positions: np.ndarray, species: Sequence[Sequence[str]], source: str
) -> Lattice:
    """The lattice of sites at fractional `positions`. Those with one species become spectators."""
    limits.check_cell([len(names) for names in species], source)
    active = [n for n, names in enumerate(species) if len(names) > 1]
    with at(source):
        lattice = Lattice(
            species=tuple(tuple(species[n]) for n in active),
            cell=tuple(cell),
            positions=tuple(positions[active]),
            spectators=tuple(
                (names[0], tuple(at))
                for names, at in zip(species, positions, strict=True)
                if len(names) == 1
            ),
        )
    check_sites_apart(cell, positions, source)
    return lattice


def check_sites_apart(cell: np.ndarray, positions: np.ndarray, source: str) -> None:
    """Refuse a cell in which two sites coincide, as neither could be found by its position."""
    apart = positions[:, None] - positions
    close = np.linalg.norm((apart - np.rint(apart)) @ cell, axis=2) < _OVERLAP
    for first, second in np.argwhere(np.triu(close, 1)):
        raise InputError(
            f"{source}: sites {first + 1} and {second + 1} are at the same place in the cell. "
            "List each site once, with all of its species."
        )


def expand_orbits(
    crystal: Lattice, prototypes: Sequence[Prototype], partners: Partners, source: str, remedy: str
) -> list[Table]:
    """The tables of all clusters in one cell.

    Parameters
    ----------
    crystal
        The lattice whose space group generates the orbits.
    prototypes
        One cluster of each orbit.
    partners
        The further symmetry that the fit's program may have used.
    source
        The file that lists them.
    remedy
        What to do if no symmetry of the crystal gives their multiplicities.
    """
    errors = []
    # Operations that give an orbit its multiplicity give the whole orbit, so fewer come first.
    for further in (_no_partners, partners):
        tried: list[set[Operation]] = []
        for tolerance in _TOLERANCES:
            operations = space_group(crystal, tolerance)
            if set(operations) not in tried:
                tried.append(set(operations))
                try:
                    return _expand(crystal, operations, further, prototypes, source)
                except _WrongSymmetry as error:
                    errors.append(error)
    raise InputError(f"{errors[0]} {remedy}")


def _no_partners(prototype: Prototype) -> list[Prototype]:
    return []


class _WrongSymmetry(Exception):
    """The fit was made with other operations than the ones tried."""


def _expand(
    crystal: Lattice,
    operations: list[Operation],
    partners: Partners,
    prototypes: Sequence[Prototype],
    source: str,
) -> list[Table]:
    rotations = np.array([operation.rotation for operation in operations])
    targets = np.array([operation.images for operation in operations])
    orbits = []
    seen: set[tuple[Site, ...]] = set()
    entries = 0
    for prototype in prototypes:
        parts = _orbit(prototype, partners, rotations, targets)
        count = sum(len(images) for _, images in parts)
        if count != prototype.multiplicity:
            raise _WrongSymmetry(
                f"{prototype.place}: the multiplicity is {prototype.multiplicity}, but the "
                f"{len(operations)} symmetry operations of the lattice give {count}."
            )
        for part, images in parts:
            if part.table is not None:
                orbits.append((part, part.table, images))
                new = {sites for sites, _ in images} - seen
                seen |= new
                entries += len(new) * math.prod(len(crystal.species[s[3]]) for s in part.sites)
                limits.check_table_entries(entries, source)

    tables: dict[tuple[Site, ...], np.ndarray] = {}
    changed = 0.0
    for part, build, images in orbits:
        written = build()
        table = _symmetrised(written, sorted(next(iter(images.values()))), part.place)
        changed += len(images) * float(np.abs(table - written).max())
        for (sites, _), orders in images.items():
            tables[sites] = tables.get(sites, 0.0) + table.transpose(min(orders))
    if changed > _NEGLIGIBLE:
        warnings.warn(
            f"{source}: its functions are rounded so that they lack the lattice's symmetry. They "
            f"were averaged over it, which changes the energy of a cell by at most {changed:.1e} "
            "eV. Write the file with more digits to avoid that.",
            stacklevel=2,
        )
    return list(tables.items())


def _orbit(
    prototype: Prototype, partners: Partners, rotations: np.ndarray, targets: np.ndarray
) -> list[tuple[Prototype, _Images]]:
    """The prototype and each partner that the operations do not reach, with their images."""
    parts = [(prototype, _images(prototype, rotations, targets))]
    for partner in partners(prototype) if prototype.sites else ():
        (itself,) = _images(partner, rotations[:1], targets[:1])
        if not any(itself in images for _, images in parts):
            parts.append((partner, _images(partner, rotations, targets)))
    return parts


def _images(prototype: Prototype, rotations: np.ndarray, targets: np.ndarray) -> _Images:
    sites = np.array(prototype.sites, dtype=np.int64).reshape(-1, 4)
    moved = targets[:, sites[:, 3]]
    moved[..., :3] += sites[:, :3] @ rotations.transpose(0, 2, 1)
    orders = np.lexsort(moved.transpose(2, 0, 1)[::-1])
    moved = np.take_along_axis(moved, orders[..., None], axis=1)
    moved[..., :3] -= moved[:, :1, :3].copy()
    images: _Images = defaultdict(set)
    for image, order in zip(moved.tolist(), orders.tolist(), strict=True):
        labels = tuple(prototype.labels[n] for n in order)
        images[tuple(map(tuple, image)), labels].add(tuple(order))
    return images


def _symmetrised(table: np.ndarray, orders: list[tuple[int, ...]], place: str) -> np.ndarray:
    """The mean of a table over the operations that carry its cluster onto one image."""
    turned = [table.transpose(order).transpose(np.argsort(orders[0])) for order in orders]
    if all(np.array_equal(other, table) for other in turned):
        return table
    mean = np.mean(turned, axis=0)
    if np.abs(mean - table).max() > _ROUNDING * np.abs(table).max():
        raise _WrongSymmetry(
            f"{place}: the symmetry of the lattice exchanges sites of this cluster, but its "
            "functions change when they are exchanged."
        )
    return mean
