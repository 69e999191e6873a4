"""A model from a disordered pymatgen structure and a dict of ECIs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ..checks import at, integer, names, number, numbers, quote, sequence
from ..crystal.species import may_be_vacant, names_of, with_species
from ..crystal.structures import checked_structure
from ..exceptions import InputError
from ..model.geometry import snap_to_sites
from ..model.lattice import VACANCY, Lattice, Site
from .model import Model
from .orbits import ClusterSum, Orbits, shell_cluster_size
from .prototypes import make_lattice

if TYPE_CHECKING:
    from pymatgen.core import IStructure

    from ..crystal.species import AnySpecies

_VALUES = {"spin": (1, -1), "occupation": (1, 0)}

_SITE_TOLERANCE = 0.1
"""Angstrom. It lets a user type 0.333 for a third."""


def from_structure(
    structure: IStructure,
    ecis: Mapping[Any, Any],
    *,
    convention: Literal["spin", "occupation"] = "spin",
    up: str | Iterable[str] = (),
    constant: float = 0.0,
    ewald: float = 0.0,
) -> Model:
    """Build a model from a disordered structure and the energies of its clusters.

    The energy is the sum, over every cluster of the crystal, of that cluster's ECI times a product
    of site variables. ECIs are therefore per cluster, with no multiplicity in them.

    Parameters
    ----------
    structure
        Any cell of the crystal. A site with several species is active, and one that is partly
        occupied also allows a vacancy, ``"Vac"``. The amounts do not matter otherwise. For a
        layer or a chain, use long vacuum vectors or set the lattice's ``pbc``.
    ecis
        Each key names an orbit, in one of these ways:

        - ``0``: every active site;
        - ``n``: the pairs of n-th neighbours;
        - ``(1, 1, 2)``: the clusters with these shells as edges (3 for a triplet, 6 for a
          quadruplet);
        - ``((0, 0, 0), (1, 0, 0))``: the cluster at these fractional coordinates, and its images
          under the crystal's symmetry.

        Each value is an ECI in eV. A number multiplies the variables of `convention`, on sites
        with two species. A dict such as ``{("Cu", "Au"): -0.1}`` gives the energy of each cluster
        that holds those species, on any sites; shells are then counted among the sites that
        allow them.
    convention
        ``"spin"`` gives a site's first species +1 and its second -1. ``"occupation"`` gives
        them 1 and 0.
    up
        The species to put first on the sites that allow it, or one for each kind of site. By
        default species stand as the structure lists them, with the vacancy last.
    constant
        An energy in eV per active site to add.
    ewald
        The factor on the Ewald energy of the oxidation states: 1 / dielectric constant.

    Returns
    -------
    Model
        The model in its primitive cell.

    Examples
    --------
    >>> from pymatgen.core import Structure
    >>> cell = [[0, 2, 2], [2, 0, 2], [2, 2, 0]]
    >>> fcc = Structure(cell, [{"Cu": 0.5, "Au": 0.5}], [[0, 0, 0]])
    >>> model = from_structure(fcc, {1: 1.0, 2: 0.25})
    >>> model.energy(Structure(cell, ["Cu"], [[0, 0, 0]]))
    6.75
    """
    if convention not in _VALUES:
        raise InputError(f'convention is {quote(convention)}. Give "spin" or "occupation".')
    if not isinstance(ecis, Mapping):
        raise InputError(f"ecis is {quote(ecis)}. Give a dict, such as {{1: 0.1, 2: -0.02}}.")
    named = _species_names(structure)
    first = [up] if isinstance(up, str) else [_name(kind, named) for kind in up]
    lattice = _lattice(structure, named, first)
    periodic = _periodic(structure)
    if number(ewald, "ewald") and not (all(periodic) and _has_charges(structure)):
        raise InputError(
            "An Ewald term needs a structure that is periodic in three directions, with an "
            "oxidation state on every species. Add them, or leave ewald out."
        )

    orbits, total = Orbits(lattice, periodic), ClusterSum(lattice, unique=True)
    total.add_constant(number(constant, "constant"))
    for key, value in ecis.items():
        with at(place := f"ecis[{quote(key)}]"):
            if not isinstance(value, Mapping):
                orbit = _orbit(key, None, total, orbits)
                total.add_product(place, orbit, _VALUES[convention], number(value, "the ECI"))
                continue
        for given, eci in value.items():
            with at(label := f"{place}[{quote(given)}]"):
                listed = given if isinstance(given, tuple) else (given,)
                species = names([_name(kind, named) for kind in listed], "the species")
                orbit = _orbit(key, species, total, orbits)
                total.add_occupation(label, orbit, species, number(eci, "the ECI"))
    return Model.from_tables(lattice, total.tables, ewald)


def lattice_of(structure: IStructure) -> tuple[Lattice, tuple[bool, ...]]:
    """The lattice of a disordered structure in its own cell, and the vectors that repeat."""
    return _lattice(structure, _species_names(structure), []), _periodic(structure)


def _periodic(structure: IStructure) -> tuple[bool, ...]:
    if not any(structure.lattice.pbc):
        raise InputError("The structure repeats in no direction. Set its lattice's pbc.")
    return tuple(map(bool, structure.lattice.pbc))


def _has_charges(structure: IStructure) -> bool:
    return all(getattr(kind, "oxi_state", None) is not None for kind in structure.composition)


def _species_names(structure: IStructure) -> dict[AnySpecies, str]:
    return names_of(
        kind for site in checked_structure(structure, "crystal") for kind in site.species
    )


def _name(given: Any, named: Mapping[AnySpecies, str]) -> str:
    """The name of a species that the user gave by name or as an object."""
    return given if isinstance(given, str) else named.get(given, str(given))


def _lattice(structure: IStructure, named: Mapping[AnySpecies, str], up: list[str]) -> Lattice:
    orders: dict[frozenset[str], tuple[str, ...]] = {}
    species, positions = [], []
    for site in structure:
        allowed = [named[kind] for kind in site.species]
        if may_be_vacant(site):
            allowed.append(VACANCY)
        allowed = sorted(dict.fromkeys(allowed), key=lambda name: (name not in up, name == VACANCY))
        if len(set(allowed) & set(up)) > 1:
            raise InputError(f"up names two of {', '.join(allowed)}, which share a site. Drop one.")
        if allowed != [VACANCY]:
            species.append(orders.setdefault(frozenset(allowed), tuple(allowed)))
            positions.append(site.frac_coords)
    cell = structure.lattice.matrix
    lattice = make_lattice(cell, np.reshape(positions, (-1, 3)), species, "The structure")
    for name in up:
        if name not in lattice.names:
            raise InputError(f"up names {name}. Use one of {', '.join(lattice.names)}.")
    return with_species(lattice, named)


def _orbit(
    key: object, species: Sequence[str] | None, total: ClusterSum, orbits: Orbits
) -> list[list[Site]]:
    parts = [key] if isinstance(key, Real | str) else sequence(key, "the key")
    if not parts:
        raise InputError("the cluster has no sites. Pass a constant energy as constant=.")
    if all(isinstance(part, Real | str) for part in parts):
        shells = [integer(part, "a shell") for part in parts]
        total.check_species(species, shell_cluster_size(shells))
        return orbits.in_shells(shells, species)

    lattice = total.lattice
    points = numbers(parts, (len(parts), 3), "the cluster's coordinates")
    total.check_species(species, len(points))
    found, distances = snap_to_sites(lattice, points @ np.array(lattice.cell))
    for point, site, distance in zip(points, found, distances, strict=True):
        if distance > _SITE_TOLERANCE:
            nearest = (site[:3] + np.array(lattice.positions)[site[3]]).round(4).tolist()
            raise InputError(
                f"{point.tolist()} is {distance:.2f} A from the nearest active site, {nearest}. "
                "Give fractional coordinates in the structure's cell."
            )
    if found[:, :3][:, ~np.array(orbits.periodic)].any():
        raise InputError("the cluster leaves the cell along a direction that is not periodic.")
    sites: list[Site] = list(map(tuple, found.tolist()))
    if len(set(sites)) < len(sites):
        raise InputError("a site appears twice. List each site of a cluster once.")
    return orbits.images(sites)
