"""What a refit needs from icet and smol: parameters, correlations, and a new expansion."""

from __future__ import annotations

from abc import ABC, abstractmethod
from copy import deepcopy
from itertools import count
from typing import Any

import numpy as np

from ...adapters.building.orbits import locate
from ...adapters.load import library_of
from ...exceptions import InputError
from ...model.lattice import VACANCY, Lattice
from ...model.ordering import Ordering, hermite_normal_form

_WHOLE = 1e-3  # entries of a supercell matrix are fractions with denominators far below 1 / this


class Expansion(ABC):
    """A library's cluster expansion, whose prediction is ``correlations @ parameters``.

    The first parameter is the constant. An Ewald term is not among them, and never changes.
    """

    parameters: np.ndarray

    @abstractmethod
    def correlations(self, lattice: Lattice, ordering: Ordering) -> np.ndarray:
        """The library's own correlation of each parameter."""

    @abstractmethod
    def with_parameters(self, parameters: np.ndarray) -> Any:
        """A new ``ClusterExpansion`` of the library, with the same clusters and metadata."""


def expansion_of(fit: object) -> Expansion:
    """The `Expansion` of a ``ClusterExpansion``."""
    library = library_of(fit)
    if library == "icet":
        return _Icet(fit)
    if library == "smol":
        return _Smol(fit)
    raise InputError(
        f"refit needs a ClusterExpansion from icet or smol, not a {type(fit).__name__}. Read a "
        "saved fit with its own library first."
    )


class _Icet(Expansion):
    def __init__(self, fit: Any) -> None:
        self._fit = fit
        self._space = fit.get_cluster_space_copy()
        self.parameters = np.array(fit.parameters, dtype=float)

    def correlations(self, lattice: Lattice, ordering: Ordering) -> np.ndarray:
        from ase.build import make_supercell

        # From icet's own cell, since a model has no sites that are always empty.
        cell = self._space.primitive_structure.copy()
        cell.set_tags(range(len(cell)))
        atoms = make_supercell(cell, _supercell_in(cell.cell[:], lattice, ordering))
        allowed = self._space.chemical_symbols
        sites = locate(lattice, atoms.positions)[0]
        names = [
            lattice.species[p][code] if len(allowed[tag]) > 1 else allowed[tag][0]
            for tag, p, code in zip(atoms.get_tags(), sites[:, 3], ordering.at(sites), strict=True)
        ]
        atoms.symbols = ["X" if name == VACANCY else name for name in names]
        return self._space.get_cluster_vector(atoms)

    def with_parameters(self, parameters: np.ndarray) -> Any:
        new = type(self._fit)(self._space, parameters)
        new.metadata.update(deepcopy(self._fit.metadata))
        return new


class _Smol(Expansion):
    def __init__(self, fit: Any) -> None:
        self._fit = fit
        self._clusters = fit.cluster_subspace.copy()
        self._clusters.external_terms.clear()  # smol's Ewald sums are slow, and are not needed
        self.parameters = np.array(fit.coefs[: self._clusters.num_corr_functions], dtype=float)

    def correlations(self, lattice: Lattice, ordering: Ordering) -> np.ndarray:
        from pymatgen.core import Structure
        from smol.cofe.space import Vacancy, get_allowed_species

        host = self._clusters.structure.copy()
        matrix = _supercell_in(host.lattice.matrix, lattice, ordering)
        host.make_supercell(matrix)
        # A model lists a site's species in smol's order.
        codes = ordering.at(locate(lattice, host.cart_coords)[0])
        species = [
            allowed[code if len(allowed) > 1 else 0]
            for allowed, code in zip(get_allowed_species(host), codes, strict=True)
        ]
        filled = [n for n, kind in enumerate(species) if not isinstance(kind, Vacancy)]
        structure = Structure(host.lattice, [species[n] for n in filled], host.frac_coords[filled])
        return self._clusters.corr_from_structure(structure, scmatrix=matrix, site_mapping=filled)

    def with_parameters(self, parameters: np.ndarray) -> Any:
        ewald = self._fit.coefs[len(parameters) :]
        new = type(self._fit)(self._fit.cluster_subspace, np.concatenate([parameters, ewald]))
        # Not through the constructor, which refuses the regression data of a pruned fit.
        for name in ("regression_data", "_feat_matrix", "metadata"):
            if hasattr(self._fit, name):
                setattr(new, name, deepcopy(getattr(self._fit, name)))
        return new


def _supercell_in(cell: np.ndarray, lattice: Lattice, ordering: Ordering) -> np.ndarray:
    """Periods of an ordering as whole multiples of a library's cell, which may not be primitive."""
    periods = np.array(ordering.supercell) @ np.array(lattice.cell) @ np.linalg.inv(cell)
    rows = []
    for period in periods:
        multiples = (n * period for n in count(1))
        rows.append(next(row for row in multiples if abs(row - np.rint(row)).max() < _WHOLE))
    return np.array(hermite_normal_form(np.rint(rows)))
