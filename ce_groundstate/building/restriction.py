"""A model whose sites keep only some of their species.

On a site that keeps fewer species, each old site function is a sum of the new ones and a constant.
On a frozen site it is a constant alone. Putting those sums into every monomial gives the new
terms. The Ewald term needs no such work, as a frozen atom becomes a spectator with its charge.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..crystal.host import HostSites
from ..crystal.species import ABSTRACT, elements, with_elements
from ..exceptions import InputError
from ..model.basis import Monomial, pack, site_functions
from ..model.ewald import coulomb_form
from ..model.hamiltonian import Hamiltonian
from ..model.lattice import IDENTITY, VACANCY, Lattice, Matrix
from ..model.ordering import Ordering, cell_count, cells_of, site_index
from ..model.symmetry import shorten
from . import limits

_CANCELLED = 16 * np.finfo(float).eps
"""A sum that is this small beside its parts is their rounding, and not a term."""

_FAR = 1e3
"""Lengthens the directions with no interaction, to keep them out of the other cell vectors."""


def restrict(model: Hamiltonian, host: HostSites) -> Hamiltonian:
    """The model on a host's sites, in the host's smallest cell."""
    return restrict_by_group(model, host, np.zeros(len(host.kept), dtype=int))[0]


def restrict_by_group(
    model: Hamiltonian, host: HostSites, groups: np.ndarray, to_save: bool = True
) -> tuple[Hamiltonian, np.ndarray]:
    """`restrict` in a cell that tells groups of sites apart, and the host's site behind each.

    A model that is `to_save` must be small enough to be read back.
    """
    looks = list(zip(host.kept, groups.tolist(), strict=True))
    distinct = list(dict.fromkeys(looks))
    choices = [kept for kept, _ in distinct]
    pattern = Ordering(host.supercell, tuple(map(distinct.index, looks))).primitive()
    orders: dict[frozenset[str], tuple[str, ...]] = {}  # like sites list their species alike
    species = []
    for choice, p in zip(pattern.occupation, pattern.sites[:, 3], strict=True):
        names = tuple(name for name in model.lattice.species[p] if name in choices[choice])
        species.append(orders.setdefault(choices[choice], names))
    if all(len(names) == 1 for names in species):
        raise InputError(
            "The host fixes every site, so nothing is left to order. Give the sites that may "
            'change partial occupancies, such as {"Li": 0.5}.'
        )

    cell = _HostCell(model, pattern, species)
    lattice = cell.lattice(host.vectors)
    sites = lattice.size + len(lattice.spectators)
    if to_save and sites > limits.MAX_CELL_SITES:
        raise InputError(
            f"The host's smallest cell has {sites} sites, over the limit of "
            f"{limits.MAX_CELL_SITES}. Give a host with a shorter period."
        )
    terms = cell.terms()
    origins = site_index(host.supercell, model.lattice.size, cell.sites[cell.active])
    if model.ewald and not any(map(lattice.charge, lattice.names)):
        # Every charge is frozen, so the Ewald term is a constant.
        constant = terms.pop((), 0.0) + model.ewald * coulomb_form(lattice, IDENTITY)[0]
        return Hamiltonian(lattice, {(): constant, **terms}), origins
    return Hamiltonian(lattice, terms, model.ewald), origins


class _HostCell:
    """The host's smallest cell, and where the model's sites fall in it.

    Attributes
    ----------
    species
        What each site of `pattern` keeps.
    basis
        The new cell vectors as rows, in the old ones.
    """

    def __init__(
        self, model: Hamiltonian, pattern: Ordering, species: Sequence[tuple[str, ...]]
    ) -> None:
        self.model = model
        self.supercell = pattern.supercell
        self.sites = pattern.sites
        self.species = species
        self.active = np.array([len(names) > 1 for names in species])
        self.basis = _short_basis(model, pattern.supercell)
        self.inverse = np.linalg.inv(self.basis)

    def lattice(self, source_vectors: np.ndarray) -> Lattice:
        """The sites that still have a choice. Frozen atoms join the spectators."""
        old = self.model.lattice
        positions = (self.sites[:, :3] + np.array(old.positions)[self.sites[:, 3]]) @ self.inverse
        spectators = [
            (names[0], at)
            for names, at in zip(self.species, positions, strict=True)
            if len(names) == 1 and names[0] != VACANCY
        ]
        for name, at in old.spectators:
            spectators += [(name, (cell + at) @ self.inverse) for cell in cells_of(self.supercell)]
        lattice = replace(
            old,
            species=tuple(names for names in self.species if len(names) > 1),
            cell=tuple(self.basis @ np.array(old.cell)),
            positions=tuple(positions[self.active]),
            spectators=tuple((name, tuple(at % 1)) for name, at in spectators),
            source_cell=tuple(np.rint(source_vectors @ self.inverse)),
        )
        # Without the A of an abstract A, B, C, the others would be read as boron and carbon.
        symbols = {name: symbol or ABSTRACT for name, symbol in elements(old).items()}
        return with_elements(lattice, symbols)

    def terms(self) -> dict[Monomial, float]:
        """The new terms, from a copy of each old one in every old cell of the new cell."""
        substitutions = self._substitutions()
        parts = []
        for shift in cells_of(self.supercell):
            factors = self.model.factors.copy()
            factors[..., :3] += shift
            homes = site_index(self.supercell, self.model.lattice.size, factors[..., :4])
            factors[..., :3] = np.rint((factors[..., :3] - self.sites[homes, :3]) @ self.inverse)
            factors[..., 3] = homes
            values = self.model.coefficients
            for column in range(factors.shape[1]):
                weights = substitutions[factors[:, column, 3], factors[:, column, 4]]
                rows, functions = np.nonzero(weights)
                factors = factors[rows]
                factors[:, column, 4] = functions
                values = values[rows] * weights[rows, functions]
            factors[..., 3] = (np.cumsum(self.active) - 1)[factors[..., 3]]
            parts.append(_collected(_anchored(factors), values, np.abs(values)))

        factors, values, sizes = _collected(*map(np.concatenate, zip(*parts, strict=True)))
        kept = np.abs(values) > _CANCELLED * sizes
        terms = {
            tuple(tuple(factor) for factor in monomial if factor[4]): value
            for monomial, value in zip(factors[kept].tolist(), values[kept].tolist(), strict=True)
        }
        return {monomial: terms[monomial] for monomial in sorted(terms, key=lambda m: (len(m), m))}

    def _substitutions(self) -> np.ndarray:
        """``[site, a, b]`` is the coefficient of the new function b in the old function a."""
        old = self.model.lattice
        most = int(old.radices.max())
        found = np.zeros((len(self.sites), most, most))
        for n, (names, p) in enumerate(zip(self.species, self.sites[:, 3], strict=True)):
            values = site_functions(most)[:, [old.species[p].index(name) for name in names]]
            functions = site_functions(len(names))
            # Integers until the last step, so that a zero is exact.
            found[n, :, : len(names)] = values @ functions.T / (functions**2).sum(axis=1)
        return found


def _short_basis(model: Hamiltonian, supercell: Matrix) -> np.ndarray:
    """Short vectors for a supercell. A layer or a chain keeps its own two, or one."""
    if cell_count(supercell) == 1:
        return np.array(IDENTITY)
    lengthened = np.array(model.lattice.cell) * np.where(model.axes, 1, _FAR)[:, None]
    return shorten(np.array(supercell), lengthened)


def _anchored(factors: np.ndarray) -> np.ndarray:
    """`anchor` for an array of monomials, with the constant factors as padding at the end."""
    real = factors[..., 4] > 0
    keys = np.where(real, pack(factors), np.iinfo(np.int64).max)
    factors = np.take_along_axis(factors, np.argsort(keys, axis=1)[..., None], axis=1)
    factors[..., :3] -= factors[:, :1, :3].copy()
    return factors * (factors[..., 4:] > 0)


def _collected(
    factors: np.ndarray, values: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each distinct monomial, with the sums of its values and of their sizes."""
    _, first, which = np.unique(pack(pack(factors)), return_index=True, return_inverse=True)
    return factors[first], np.bincount(which, values), np.bincount(which, sizes)
