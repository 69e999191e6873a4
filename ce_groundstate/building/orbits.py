"""From one cluster, or a list of neighbour shells, to all the clusters of a cell."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, reduce

import numpy as np

from ..exceptions import InputError
from ..model.basis import anchor
from ..model.geometry import cartesian, sites_within, snap_to_sites
from ..model.hamiltonian import Table
from ..model.lattice import IDENTITY, Lattice, Site
from ..model.ordering import hermite_normal_form, sites_of
from ..model.symmetry import SYMMETRY_TOLERANCE, Operation, reduce_to_primitive, space_group
from . import limits

MAX_SHELL = 100
MAX_SHELL_SITES = 6

_SPIN, _TABLE = -1, -2


def check_cluster_sites(lattice: Lattice, sites: Sequence[Site], place: str) -> None:
    """Refuse a cluster that is over the limits on size and range."""
    if lattice.cell is None:
        limits.check_cluster_cells([site[:3] for site in sites], place)
    elif sites:
        limits.check_cluster(cartesian(lattice, np.array(sites)), place)


class Orbits:
    """The clusters that a crystal's symmetry, or its neighbour shells, make equivalent.

    Parameters
    ----------
    lattice
        Any cell of the crystal. Sites with the same species must list them in one order.
    periodic
        The cell vectors along which the crystal repeats.
    """

    def __init__(self, lattice: Lattice, periodic: tuple[bool, ...] = (True,) * 3) -> None:
        self.periodic = periodic
        self.lattice = lattice if all(periodic) else _isolated(lattice, periodic)
        self._edges: dict[tuple[str | None, str | None, int], np.ndarray] = {}

    @cached_property
    def _primitive(self) -> tuple[Lattice, list[Operation], np.ndarray]:
        # A larger cell hides the rotations that do not keep its shape.
        primitive, _ = reduce_to_primitive(replace(self.lattice, source_cell=IDENTITY), {})
        shifts = sites_of(hermite_normal_form(primitive.source_cell), 1)
        return primitive, space_group(primitive), shifts

    def images(self, sites: Sequence[Site]) -> list[list[Site]]:
        """The cluster under every operation of the cell, site for site and with repeats."""
        primitive, operations, shifts = self._primitive
        own, _ = snap_to_sites(primitive, cartesian(self.lattice, np.array(sites)))
        images = []
        for operation in operations:
            moved = cartesian(primitive, operation(own) + shifts[:, None])
            images += [list(map(tuple, s)) for s in snap_to_sites(self.lattice, moved)[0].tolist()]
        return images

    def in_shells(self, shells: Sequence[int], species: Sequence[str] | None) -> list[list[Site]]:
        """Every cluster whose edges are in the given shells, once for each order of its sites.

        With `species`, site n allows ``species[n]``, and an edge's shell is counted among the
        pairs of sites that allow its two species. Shell 0 alone means the sites themselves.
        """
        size = shell_cluster_size(shells)
        wanted: Sequence[str | None] = species or [None] * size
        starts = [(0, 0, 0, p) for p in self._allowing(wanted[0])]
        if size == 1:
            return [[start] for start in starts]
        last = max(shells)
        reach = max(self._shell_edges(wanted[0], name, last)[last] for name in wanted[1:])
        found = []
        for start in starts:
            centre = cartesian(self.lattice, np.array(start))
            near, _ = sites_within(self.lattice, centre, reach, self.periodic)
            found += list(self._grow([start], near, wanted, sorted(shells), last))
        if not found:
            raise InputError(
                f"this lattice has no cluster with edges in shells {list(shells)}. Check the "
                "shells, or name the cluster by its sites."
            )
        return found

    def _grow(
        self,
        cluster: list[Site],
        near: np.ndarray,
        wanted: Sequence[str | None],
        unused: list[int],
        last: int,
    ) -> Iterator[list[Site]]:
        if not unused:
            yield cluster
            return
        name = wanted[len(cluster)]
        sites = near[np.isin(near[:, 3], self._allowing(name))]
        apart = cartesian(self.lattice, sites) - cartesian(self.lattice, np.array(cluster))[:, None]
        shells = np.transpose(
            [
                np.searchsorted(self._shell_edges(other, name, last), distances)
                for other, distances in zip(wanted, np.linalg.norm(apart, axis=2), strict=False)
            ]
        )
        for n in np.flatnonzero(np.isin(shells, unused).all(axis=1)):
            used = shells[n].tolist()
            if all(used.count(shell) <= unused.count(shell) for shell in used):
                left = list(unused)
                for shell in used:
                    left.remove(shell)
                yield from self._grow(
                    [*cluster, tuple(sites[n].tolist())], near, wanted, left, last
                )

    def _allowing(self, name: str | None) -> list[int]:
        return [p for p, names in enumerate(self.lattice.species) if name in (None, *names)]

    def _shell_edges(self, first: str | None, second: str | None, last: int) -> np.ndarray:
        """The outer radius of shells 0 to `last`."""
        lattice = self.lattice
        radius = np.linalg.norm(np.array(lattice.cell)[list(self.periodic)], axis=1).min()
        while (first, second, last) not in self._edges:
            found = [np.zeros(1)]
            for p in self._allowing(first):
                centre = cartesian(lattice, np.array([0, 0, 0, p]))
                sites, distances = sites_within(lattice, centre, radius, self.periodic)
                found.append(distances[np.isin(sites[:, 3], self._allowing(second))])
            ordered = np.sort(np.concatenate(found))
            ends = ordered[:-1][np.diff(ordered) > SYMMETRY_TOLERANCE]
            if len(ends) > last:
                self._edges[first, second, last] = ends[: last + 1] + SYMMETRY_TOLERANCE / 2
            elif len(ordered) > 10**6:
                raise InputError(
                    f"shell {last} cannot be told from its neighbours, which lie within "
                    f"{SYMMETRY_TOLERANCE} angstrom of it. Name the cluster by its sites."
                )
            radius *= 1.5
        return self._edges[first, second, last]


def shell_cluster_size(shells: Sequence[int]) -> int:
    """The number of sites in a cluster that has one edge in each of `shells`."""
    if list(shells) == [0]:
        return 1
    size = (1 + math.isqrt(1 + 8 * len(shells))) // 2
    if not 2 <= size <= MAX_SHELL_SITES or math.comb(size, 2) != len(shells):
        raise InputError(
            f"{len(shells)} shells describe no cluster. Give one for each edge: 1 for a pair, 3 "
            f"for a triplet, 6 for a quadruplet, and so on up to {MAX_SHELL_SITES} sites."
        )
    if not all(1 <= shell <= MAX_SHELL for shell in shells):
        raise InputError(
            f"the shells of a cluster's edges run from 1 to {MAX_SHELL}. For a point term use "
            "shell 0 alone, or a list that holds one site."
        )
    return size


def _isolated(lattice: Lattice, periodic: tuple[bool, ...]) -> Lattice:
    """The same sites, with each vector that is no period made long and normal to the others."""
    old, repeats = np.array(lattice.cell), np.array(periodic)
    normals = np.linalg.svd(old[repeats])[2][repeats.sum() :]
    extent = np.abs(old).sum() + np.ptp(np.array(lattice.positions) @ old, axis=0).sum()
    cell = old.copy()
    cell[~repeats] = 4 * extent * normals
    change = old @ np.linalg.inv(cell)
    return replace(
        lattice,
        cell=tuple(cell),
        positions=tuple(np.array(lattice.positions) @ change),
        spectators=tuple((name, np.dot(at, change)) for name, at in lattice.spectators),
    )


class ClusterSum:
    """The tables of a Hamiltonian, gathered one orbit at a time.

    Each method takes the clusters of an orbit in any order and with repeats, and counts each
    once. With `unique`, an orbit that was already given is refused, as it would count twice.
    """

    def __init__(self, lattice: Lattice, unique: bool) -> None:
        self.lattice = lattice
        self.tables: list[Table] = []
        self._unique = unique
        self._entries = 0
        self._owners: dict[tuple, str] = {}

    def check_species(self, species: Sequence[str] | None, size: int) -> None:
        """Refuse species that are unknown, or are not one for each of a cluster's sites."""
        for name in species or ():
            if name not in self.lattice.names:
                raise InputError(
                    f"no active site allows {name}. Use {', '.join(self.lattice.names)}."
                )
        if species is not None and len(species) != size:
            raise InputError(
                f"{len(species)} species are named for {size} sites. Name one for each site."
            )

    def add_constant(self, per_site: float) -> None:
        """Add an energy for each active site."""
        self.tables.append(([], np.array(per_site * self.lattice.size)))

    def add_product(
        self, label: str, orbit: list[list[Site]], values: tuple[int, int], eci: float
    ) -> None:
        """Add `eci` times a product of variables that take `values` on two-species sites."""
        for p in sorted({site[3] for sites in orbit for site in sites}):
            if len(names := self.lattice.species[p]) != 2:
                raise InputError(
                    f"a site allows {', '.join(names)}, but a spin or a bare number needs two "
                    "species. Name the species that the ECI applies to."
                )
        self._reserve(label, orbit)
        size = len(orbit[0])
        table = eci * reduce(np.multiply.outer, [np.array(values, dtype=float)] * size)
        tags = [_SPIN if values[1] else 0] * size
        self._add(label, {_key(sites, tags): (sites, table) for sites in orbit})

    def add_occupation(
        self, label: str, orbit: list[list[Site]], species: Sequence[str], eci: float
    ) -> None:
        """Add `eci` for each cluster whose sites hold `species`."""
        self._reserve(label, orbit)
        found: dict[tuple, Table] = {}
        for sites in orbit:
            allowed = [self.lattice.species[site[3]] for site in sites]
            for name, names in zip(species, allowed, strict=True):
                if name not in names:
                    raise InputError(
                        f"{name} is not allowed on its site. Use one of {', '.join(names)}."
                    )
            codes = tuple(names.index(name) for name, names in zip(species, allowed, strict=True))
            if (key := _key(sites, codes)) not in found:
                table = np.zeros([len(names) for names in allowed])
                table[codes] = eci
                found[key] = (sites, table)
        self._add(label, found)

    def add_table(self, label: str, orbit: list[list[Site]], table: np.ndarray) -> None:
        """Add the energies `table`, indexed by species, for each cluster."""
        self._reserve(label, orbit)
        found: dict[tuple, Table] = {}
        for sites in orbit:
            turned = table.transpose(sorted(range(len(sites)), key=sites.__getitem__))
            _, first = found.setdefault(_key(sites, [_TABLE] * len(sites)), (sorted(sites), turned))
            if not np.allclose(first, turned, rtol=1e-12, atol=1e-12):
                raise InputError(
                    "symmetry exchanges sites of this cluster, but its table changes when they "
                    "are exchanged. Make the table symmetric, or turn symmetry off."
                )
        self._add(label, found)

    def _reserve(self, label: str, orbit: list[list[Site]]) -> None:
        check_cluster_sites(self.lattice, orbit[0], label)
        for cluster in {anchor((*site, 0) for site in sites) for sites in orbit}:
            self._entries += math.prod(len(self.lattice.species[site[3]]) for site in cluster)
        limits.check_table_entries(self._entries, label)

    def _add(self, label: str, found: dict[tuple, Table]) -> None:
        for key in found if self._unique else ():
            if key in self._owners:
                raise InputError(
                    f"it has clusters in common with {self._owners[key]}, which would count "
                    "twice. Give each orbit once."
                )
            self._owners[key] = label
        self.tables += found.values()


def _key(sites: Sequence[Site], tags: Sequence[int]) -> tuple:
    return anchor((*site, tag) for site, tag in zip(sites, tags, strict=True))
