"""The atoms of a Structure or an Atoms object, and the species of a model that each may be."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..model.lattice import Lattice
from .species import pymatgen_species, stand_in_elements, symbol_of
from .structures import NAME_PROPERTY

MOMENT_PROPERTIES = ("final_magmom", "magmoms", "magmom", "initial_magmoms")
"""Where pymatgen and ASE keep moments, calculated ones first."""

_AS_NAMED = 0.01
"""A charge or a spin that was read from a name has only two decimals."""

_AS_STORED = 1e-8
"""One that was stored as a number has at least the eight decimals of extended XYZ."""


@dataclass(frozen=True)
class AtomKind:
    """What a structure says about one atom. Whatever it leaves open is None."""

    symbol: str
    charge: float | None = None
    spin: float | None = None
    name: str | None = None
    isotope: str | None = None

    def __str__(self) -> str:
        return self.symbol + (f" ({self.charge:+g})" if self.charge else "")


def read_atoms(structure: Any) -> tuple[np.ndarray, np.ndarray, list[AtomKind]]:
    """The cell, the Cartesian positions and the kind of each atom. ``X`` is left in."""
    from ase import Atoms
    from pymatgen.core import IStructure

    if isinstance(structure, IStructure):
        if not structure.is_ordered:
            raise InputError("The structure has partly occupied sites. Give an ordered one.")
        cell, positions = structure.lattice.matrix, [site.coords for site in structure]
        kinds = [atom_kind(site.specie, site.properties.get(NAME_PROPERTY)) for site in structure]
    elif isinstance(structure, Atoms):
        cell, positions = structure.cell[:], list(structure.positions)
        charges, names = (
            structure.arrays[key].tolist() if key in structure.arrays else [None] * len(structure)
            for key in ("oxi_states", NAME_PROPERTY)
        )
        rows = zip(structure.get_chemical_symbols(), charges, names, strict=True)
        kinds = [AtomKind(symbol, charge, name=name) for symbol, charge, name in rows]
    else:
        raise InputError(
            f"Expected a pymatgen Structure or ASE Atoms, not {type(structure).__name__}. Read a "
            "file with Structure.from_file or ase.io.read first."
        )
    if not (np.isfinite(cell).all() and np.isfinite(positions).all()):
        raise InputError("The structure has a coordinate that is not finite. Check its source.")
    if abs(np.linalg.det(cell)) < 1e-6:
        raise InputError("The structure's cell has no volume. Give it three cell vectors.")
    return np.array(cell), np.reshape(positions, (-1, 3)), kinds


def read_moments(structure: Any) -> np.ndarray:
    """Each atom's magnetic moment, or NaN. A calculated one is preferred to a starting one.

    A vector gives its length, with the sign of its part along the longest vector.
    """
    from ase import Atoms

    if isinstance(structure, Atoms):
        found = dict(structure.arrays)
        results = getattr(structure.calc, "results", {})
        # A calculator that is shared holds the results of the last structure that it saw.
        if "magmoms" in results and not structure.calc.check_state(structure):
            found[MOMENT_PROPERTIES[0]] = results["magmoms"]
    else:
        found = structure.site_properties
    key = next((key for key in MOMENT_PROPERTIES if key in found), None)
    vectors = np.full((len(structure), 3), np.nan)
    for n, value in enumerate(found[key] if key else ()):
        with suppress(TypeError, ValueError):
            moment = np.array(getattr(value, "global_moment", value), dtype=float)
            vectors[n] = moment if moment.size == 3 else (0, 0, moment.item())
    vectors[~np.isfinite(vectors).all(axis=1)] = np.nan
    lengths = np.linalg.norm(vectors, axis=1)
    axis = vectors[np.nan_to_num(lengths).argmax()]
    return np.copysign(lengths, vectors @ axis * axis[np.abs(axis).argmax()])


def atom_kind(species: Any, name: str | None) -> AtomKind:
    """What a pymatgen species, and the name that its site may carry, say about an atom."""
    symbol = "X" if type(species).__name__ == "Vacancy" else species.symbol
    charge, spin = getattr(species, "oxi_state", None), getattr(species, "spin", None)
    return AtomKind(symbol, charge, spin, name, symbol_of(species) if symbol == "H" else None)


def possible_names(lattice: Lattice, kind: AtomKind) -> list[str]:
    """The model's species, spectators included, that nothing about an atom contradicts."""
    species, stand_ins = pymatgen_species(lattice), stand_in_elements(lattice)
    names = []
    for name, own in species.items():
        theirs = atom_kind(own, name)
        alike = kind.name == name or kind.symbol in (theirs.symbol, stand_ins.get(name))
        if alike and all(
            a is None or b is None or abs(a - b) < _AS_NAMED
            for a, b in ((kind.charge, theirs.charge), (kind.spin, theirs.spin))
        ):
            names.append(name)
    if kind.name is not None and kind.name in names:
        return [kind.name]
    if kind.isotope:  # another will do only if the model lacks this one
        names = [name for name in names if symbol_of(species[name]) == kind.isotope] or names
    if not kind.charge:
        return names
    # Of charges that round alike, one that the atom has exactly rules out the others.
    exact = [name for name in names if abs(lattice.charge(name) - kind.charge) < _AS_STORED]
    return [name for name in names if name in exact or not (exact and lattice.charge(name))]
