"""How large an input may be. Each limit lies well above any real fit.

They exist so that a damaged or mistaken file is refused at once, before it can fill the memory.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ..exceptions import InputError
from ..model.hamiltonian import Table

MAX_FILE_BYTES = 256 * 2**20
"""On disk. A smol workspace that holds its training structures reaches tens of megabytes."""

MAX_UNPACKED_BYTES = 512 * 2**20
"""The contents of a compressed file, or all members of an archive together."""

MAX_LINES = 500_000
"""In a file that is read line by line. The clusters.out of 250 ECIs has about 2000."""

MAX_CLUSTER_SITES = 12
"""Real fits reach 7."""

MAX_CLUSTER_RANGE = 60.0
"""Angstrom between two sites of one cluster. Real fits reach 15."""

MAX_CLUSTER_CELLS = 64
"""Cells that a cluster may span along one axis, for models that have no geometry."""

MAX_SITE_SPECIES = 32
"""Species on one site. Real fits reach 5, and a set of Wang tiles a dozen or two."""

MAX_CELL_SITES = 1000
"""Sites in the cell of the lattice, spectators included."""

MAX_TABLE_ENTRIES = 20_000_000
"""Energies in all cluster tables of one cell. One 7-site cluster of 5 species has 78125."""


def check_file_size(size: int, source: str) -> None:
    """Refuse a file of `size` bytes on disk if that is over `MAX_FILE_BYTES`."""
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{source} is {size / 2**20:.0f} MB, over the limit of {MAX_FILE_BYTES / 2**20:.0f} "
            "MB. Check that it is the right file, or save the fit without its training data."
        )


def check_unpacked_size(size: int, source: str) -> None:
    """Refuse an archive that unpacks to `size` bytes if that is over `MAX_UNPACKED_BYTES`."""
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{source} unpacks to more than the limit of {MAX_UNPACKED_BYTES / 2**20:.0f} MB. "
            "Check that it is the right file, or save the fit without its training data."
        )


def check_cell(radices: Sequence[int], source: str) -> None:
    """Refuse a cell with too many sites or species. `radices` counts the species of each site."""
    if len(radices) > MAX_CELL_SITES:
        raise InputError(
            f"{source}: the cell has {len(radices)} sites, over the limit of {MAX_CELL_SITES}. "
            "Write the fit in its primitive cell."
        )
    if max(radices, default=0) > MAX_SITE_SPECIES:
        raise InputError(
            f"{source}: a site allows {max(radices)} species, over the limit of "
            f"{MAX_SITE_SPECIES}. Check the list of species, or fit fewer of them."
        )


def check_cluster_size(size: int, source: str) -> None:
    """Refuse a cluster of `size` sites if that is over `MAX_CLUSTER_SITES`."""
    if size > MAX_CLUSTER_SITES:
        raise InputError(
            f"{source}: a cluster has {size} sites, over the limit of {MAX_CLUSTER_SITES}. "
            "Check the file, or fit again without that cluster."
        )


def check_cluster(positions: np.ndarray, source: str) -> None:
    """Refuse a cluster, given by Cartesian positions in angstrom, that is too large or too long."""
    check_cluster_size(len(positions), source)
    points = np.reshape(positions, (-1, 3))
    reach = np.linalg.norm(points[:, None] - points, axis=2).max(initial=0.0)
    if not reach <= MAX_CLUSTER_RANGE:
        raise InputError(
            f"{source}: a cluster is {reach:.4g} A long, over the limit of {MAX_CLUSTER_RANGE:g} "
            "A. Check that lengths are in angstrom, or fit again with a shorter cutoff."
        )


def check_cluster_cells(cells: Sequence[Sequence[int]], source: str) -> None:
    """`check_cluster` without geometry, for a cluster given by the cell (i, j, k) of each site."""
    check_cluster_size(len(cells), source)
    span = max((max(axis) - min(axis) + 1 for axis in zip(*cells, strict=True)), default=0)
    if span > MAX_CLUSTER_CELLS:
        raise InputError(
            f"{source}: a cluster spans {span} cells, over the limit of {MAX_CLUSTER_CELLS}. "
            "Check its indices, or fit again with a shorter cutoff."
        )


def check_table_entries(entries: int, source: str) -> None:
    """Refuse tables that hold `entries` energies in all. Call it before building them."""
    if entries > MAX_TABLE_ENTRIES:
        raise InputError(
            f"{source}: the clusters of one cell have {entries:,} or more occupations in all, over "
            f"the limit of {MAX_TABLE_ENTRIES:,}. Fit again with fewer or smaller clusters."
        )


def within_limits(tables: Iterable[Table], source: str) -> Iterator[Table]:
    """Pass tables on, and stop with an error as soon as they are too large together."""
    entries = 0
    for sites, table in tables:
        check_cluster_size(len(sites), source)
        entries += math.prod(np.shape(table))
        check_table_entries(entries, source)
        yield sites, table
