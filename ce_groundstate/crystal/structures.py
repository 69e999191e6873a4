"""Orderings as pymatgen structures."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import numpy as np

from ..exceptions import InputError
from ..model.geometry import cartesian
from ..model.hamiltonian import Hamiltonian
from ..model.lattice import VACANCY, Lattice, Matrix
from ..model.ordering import Ordering, cells_of
from ..model.symmetry import shorten
from .species import pymatgen_species, stand_in_elements

if TYPE_CHECKING:
    from pymatgen.core import Structure

NAME_PROPERTY = "species_name"
"""The site property that tells apart species which pymatgen cannot, such as Fe_up and Fe_down."""


def require_geometry(model: Hamiltonian) -> None:
    """Raise `InputError` if the model does not say where its sites are."""
    if model.lattice.cell is None:
        raise InputError(
            "This model has no geometry, so it has no structures. For a J_in.in, pass the crystal "
            'as load(..., structure=...). In a model file, give "cell" and each "position".'
        )


def occupied_sites(lattice: Lattice, ordering: Ordering) -> tuple[list[str], list[np.ndarray]]:
    """The name and Cartesian position of every site of an ordering's cell, spectators last."""
    sites, cells = ordering.sites, cells_of(ordering.supercell)
    names = [lattice.species[p][s] for p, s in zip(sites[:, 3], ordering.occupation, strict=True)]
    positions = list(cartesian(lattice, sites))
    for name, at in lattice.spectators:
        names += [name] * len(cells)
        positions += list((cells + at) @ np.array(lattice.cell))
    return names, positions


def atom_names(lattice: Lattice, ordering: Ordering) -> list[str]:
    """The species' name of each site of `to_structure`."""
    names, _ = occupied_sites(lattice, ordering)
    return [names[n] for n in _atom_order(lattice, names)]


def _atom_order(lattice: Lattice, names: list[str]) -> list[int]:
    """The sites that hold an atom, by element and then by species."""
    stand_ins = stand_in_elements(lattice)
    species = pymatgen_species(lattice)
    symbols = [stand_ins.get(name, kind.symbol) for name, kind in species.items()]
    rank = {name: (symbols.index(symbols[n]), n) for n, name in enumerate(species)}
    filled = (n for n, name in enumerate(names) if name != VACANCY)
    return sorted(filled, key=lambda n: rank[names[n]])


def to_structure(
    model: Hamiltonian,
    ordering: Ordering,
    *,
    stand_ins: bool = False,
    vectors: Matrix | None = None,
) -> Structure:
    """The atoms of an ordering, in the model's own orientation.

    Parameters
    ----------
    model
        A model with a geometry.
    ordering
        The occupation. Its supercell is kept, but given short, right-handed vectors.
    stand_ins
        Put unused elements in place of abstract species, which POSCAR, CIF and ASE cannot hold.
        By default they become `DummySpecies`. `Model.energy` understands both.
    vectors
        Other vectors for the supercell, in the lattice's.

    Returns
    -------
    Structure
        Spectators are kept and vacancies removed. Each element's sites form one block.
    """
    from pymatgen.core import Element, Structure

    require_geometry(model)
    lattice = model.lattice
    cell = np.array(lattice.cell)
    names, positions = occupied_sites(lattice, ordering)

    species = dict(pymatgen_species(lattice))
    if stand_ins:
        species |= {name: Element(symbol) for name, symbol in stand_in_elements(lattice).items()}
    kept = _atom_order(lattice, names)

    periods = np.array(vectors or shorten(np.array(ordering.supercell), cell)) @ cell
    fractional = np.array(positions)[kept] @ np.linalg.inv(periods)
    alike = len(set(map(str, species.values()))) < len(species)
    return Structure(
        periods + 0.0,  # no -0.0 in the files
        [species[names[n]] for n in kept],
        fractional.round(14) % 1,
        site_properties={NAME_PROPERTY: [names[n] for n in kept]} if alike else None,
    )


def checked_structure(given: object, name: str = "structure") -> Structure:
    """What a user gave as a disordered crystal, if it is a pymatgen structure with sites."""
    from pymatgen.core import IStructure

    if not isinstance(given, IStructure):
        raise InputError(
            f"The {name} must be a pymatgen Structure, not {type(given).__name__}. Give each "
            'active site its species, as in {"Cu": 0.5, "Au": 0.5} or {"Li": 0.5}.'
        )
    if not len(given):
        raise InputError(f"The {name} has no sites. Check its source.")
    return cast("Structure", given)
