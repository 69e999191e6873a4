"""Reading a host: a disordered structure that says which species each site of a lattice keeps."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..exceptions import InputError
from ..model.hamiltonian import Hamiltonian
from ..model.lattice import VACANCY, Lattice, Matrix
from ..model.ordering import cell_count, site_index
from .mapping import checked_map
from .site_matching import SiteMap, SiteMapper
from .species import (
    NAME_PROPERTY,
    AtomKind,
    atom_kind,
    may_be_vacant,
    name_of,
    occupancies,
    possible_names,
    pymatgen_species,
    symbol_of,
)
from .structures import require_geometry

if TYPE_CHECKING:
    from pymatgen.core import PeriodicSite, Structure

    from .species import AnySpecies


@dataclass(frozen=True)
class HostSites:
    """A host on a model's lattice.

    Attributes
    ----------
    supercell
        The host's periods, in Hermite normal form.
    kept
        For each active site of `sites_of` the supercell, the species that it keeps.
    vectors
        The host's own cell vectors in lattice vectors, or `supercell` if they are none.
    origins
        For each of those active sites, the index of the host's site on it, or -1.
    """

    supercell: Matrix
    kept: list[frozenset[str]]
    vectors: np.ndarray
    origins: np.ndarray


def read_host(
    model: Hamiltonian,
    host: Structure,
    strict: bool = True,
    /,
    max_displacement: float | None = None,
    max_strain: float | None = None,
) -> HostSites:
    """Put a host on a model's lattice. `Model.restrict` describes the limits.

    If not `strict`, an active site may list more than the model allows there, and keeps nothing.
    """
    from pymatgen.core import Structure

    require_geometry(model)
    lattice = model.lattice
    filled = [n for n, site in enumerate(host) if occupancies(site)]
    sites = [host[n] for n in filled]
    if strict and not sites:
        raise InputError("The host has no atoms. List the species that each site may hold.")
    options = [_kept_by_sublattice(lattice, site, strict) for site in sites]

    # One ordering of the host shows how it lies, if each atom goes where all its site lists may.
    atoms = [next(iter(occupancies(site))) for site in sites]
    labels = {NAME_PROPERTY: list(map(_label, sites))}
    positions = [site.frac_coords for site in sites]
    mapper = SiteMapper(lattice, Structure(host.lattice, atoms, positions, site_properties=labels))
    by_element = _suits_by_element(lattice, sites).reshape(mapper.suits.shape)
    suits = np.array(options, dtype=bool).reshape(by_element.shape)
    mapper.suits = np.where(suits.any(axis=1, keepdims=True), suits, by_element)
    try:
        found = checked_map(mapper, max_displacement, max_strain, subject="host")
    except InputError:
        # If the elements alone fit the lattice, then it is a site's list that is at fault.
        mapper.suits = by_element
        found = checked_map(mapper, max_displacement, max_strain, subject="host")
    for atom, p in zip(found.atoms, found.sites[:, 3], strict=True):
        if not options[atom][p] and (strict or p >= lattice.size):
            raise InputError(
                f"The host has {sites[atom].species_string} at {_place(sites[atom])}, where "
                f"the model allows {'/'.join(mapper.grid.allowed[p])}. List only those there."
            )

    kept = [frozenset([VACANCY])] * (cell_count(found.supercell) * lattice.size)
    active = found.sites[:, 3] < lattice.size
    indices = site_index(found.supercell, lattice.size, found.sites[active])
    for index, atom, p in zip(indices, found.atoms[active], found.sites[active, 3], strict=True):
        kept[index] = options[atom][p]
    origins = np.full(len(kept), -1)
    origins[indices] = np.array(filled, dtype=int)[found.atoms[active]]
    return HostSites(found.supercell, kept, _own_vectors(host, mapper, found), origins)


def model_names(lattice: Lattice, species: AnySpecies, label: str | None = None) -> list[str]:
    """The model's species that an atom may be given back as. No isotope stands for another."""
    known = pymatgen_species(lattice)
    return [
        name
        for name in possible_names(lattice, atom_kind(species, label))
        if name == label or species.symbol != "H" or symbol_of(known[name]) == symbol_of(species)
    ]


def shares_by_name(lattice: Lattice, site: PeriodicSite) -> tuple[tuple[str, float], ...]:
    """A site's occupancies by the model's names, in their alphabetical order."""
    shares: dict[str, float] = defaultdict(float)
    for species, amount in occupancies(site).items():
        names = _known_names(lattice, species)
        if len(names) > 1 and set(names) & set(lattice.names):
            raise InputError(
                f"The structure's {species} could be {' or '.join(names)}. Give its oxidation "
                "state or spin."
            )
        shares[names[0]] += amount
    return tuple((name, round(shares[name], 9)) for name in sorted(shares))  # no float errors


def _known_names(lattice: Lattice, species: AnySpecies, label: str | None = None) -> list[str]:
    """`model_names`, of which there must be one."""
    if names := model_names(lattice, species, label):
        return names
    raise InputError(
        f"The host has {name_of(species)}, which is none of the model's species "
        f"({', '.join(lattice.atom_names)}). Check that it belongs to this model."
    )


def _label(site: PeriodicSite) -> str | None:
    """The name that tells Fe_up from Fe_down. It cannot speak for several species."""
    return site.properties.get(NAME_PROPERTY) if len(site.species) == 1 else None


def _kept_by_sublattice(lattice: Lattice, site: PeriodicSite, strict: bool) -> list[frozenset[str]]:
    """What a host's site would keep on each site of the cell: nothing, if it cannot be there."""
    label = _label(site)
    listed = {name_of(kind): set(_known_names(lattice, kind, label)) for kind in occupancies(site)}
    if may_be_vacant(site):
        listed[VACANCY] = {VACANCY}

    kept = []
    for allowed in lattice.all_species:
        found = [names.intersection(allowed) for names in listed.values()]
        kept.append(frozenset().union(*found) if all(found) else frozenset())
    if strict and not any(kept):
        kinds = ", ".join(dict.fromkeys(map("/".join, lattice.all_species)))
        raise InputError(
            f"The host has {'/'.join(listed)} at {_place(site)}, and no site "
            f"of the model allows all of that. List only what one of its sites allows: {kinds}."
        )
    return kept


def _suits_by_element(lattice: Lattice, sites: list[PeriodicSite]) -> np.ndarray:
    """Whether each site of the host shares an element with each site of the cell."""
    rows = []
    for site in sites:
        names = {n for kind in site.species for n in possible_names(lattice, AtomKind(kind.symbol))}
        rows.append([not names.isdisjoint(allowed) for allowed in lattice.all_species])
    return np.array(rows, dtype=bool)


def _place(site: PeriodicSite) -> list[float]:
    return site.frac_coords.round(4).tolist()


def _own_vectors(host: Structure, mapper: SiteMapper, found: SiteMap) -> np.ndarray:
    """The host's cell vectors in the lattice's. The mapper has replaced them by short ones."""
    vectors = host.lattice.matrix @ np.linalg.inv(mapper.cell) @ found.vectors
    return np.rint(vectors) if np.allclose(vectors, np.rint(vectors)) else np.array(found.supercell)
