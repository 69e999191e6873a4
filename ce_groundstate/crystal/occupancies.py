"""What the occupancies of a disordered structure ask for, as exact shares of a model's sites."""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from pymatgen.core import IStructure, PeriodicSite, Structure

from ..exceptions import InputError
from ..model.geometry import cartesian
from ..model.hamiltonian import Hamiltonian
from ..model.lattice import VACANCY, Lattice, Matrix
from ..model.ordering import cell_count, site_index, sites_of
from .host import model_names
from .mapping import fit_structure
from .species import EXACT, name_of, occupancies

_FEWEST_DECIMALS, _MOST_DECIMALS = 2, 5  # 0.3 stands for 0.30, not for a rounded 1/3

_SMALL_CELL, _LARGEST_DENOMINATOR = 50, 500
"""The sites in the cells that a search enumerates by default, and in any that it could find."""

_SIMPLE = 1.5
"""Fractions with denominators up to q are about 3 / q^2 apart. A decimal is taken for one only if
its last digit is worth less than half of that, so that the match is no accident."""


@dataclass(frozen=True)
class SiteSet:
    """Active sites with the same occupancies, as indices into `sites_of` the supercell."""

    sites: tuple[int, ...]
    shares: Mapping[str, Fraction]


@dataclass(frozen=True)
class Occupancies:
    """A disordered structure on a lattice. Active sites that are in no set are vacant."""

    lattice: Lattice
    supercell: Matrix
    sets: tuple[SiteSet, ...]

    @property
    def size(self) -> int:
        """The number of active sites in the supercell."""
        return cell_count(self.supercell) * self.lattice.size

    @property
    def composition(self) -> dict[str, Fraction]:
        """Each species' share of all active sites."""
        return {
            name: Fraction(sum(s.shares.get(name, 0) * len(s.sites) for s in self.sets), self.size)
            for name in self.lattice.names
            if name != VACANCY
        }

    @property
    def multiple(self) -> int:
        """The fewest copies of the supercell in which every set holds whole atoms."""
        counts = (share * len(s.sites) for s in self.sets for share in s.shares.values())
        return math.lcm(*(count.denominator for count in counts))

    def uneven(self) -> list[str]:
        """The species that have two occupancies other than zero."""
        return [
            name
            for name in self.composition
            if len({s.shares[name] for s in self.sets if name in s.shares}) > 1
        ]

    def shared(self) -> list[str]:
        """The species that are on more than one set."""
        return [name for name in self.composition if sum(name in s.shares for s in self.sets) > 1]

    def confined(self) -> list[str]:
        """The species that the structure holds, but not on all the sites that allow them."""
        names = []
        for name, fraction in self.composition.items():
            holding = sum(len(s.sites) for s in self.sets if name in s.shares)
            sublattices = sum(name in allowed for allowed in self.lattice.species)
            if fraction and holding < sublattices * cell_count(self.supercell):
                names.append(name)
        return names

    def site_counts(self, supercell: Matrix) -> list[tuple[str, np.ndarray, int]]:
        """Each set's counts in a multiple of the supercell, as `find_ground_state` takes them."""
        sites = sites_of(supercell, self.lattice.size)
        origins = site_index(self.supercell, self.lattice.size, sites)
        rows = []
        for site_set in self.sets:
            members = sites[np.isin(origins, site_set.sites)]
            positions = cartesian(self.lattice, members)
            for name, share in site_set.shares.items():
                if not all(name in self.lattice.species[p] for p in members[:, 3]):
                    raise InputError(
                        f"The structure has {name} on a site where the model does not allow it. "
                        "Check that it belongs to this model."
                    )
                rows.append((name, positions, int(share * len(members))))
        return rows


def read_occupancies(
    model: Hamiltonian, structure: Structure, keep_cell: bool, max_sites: int | None
) -> Occupancies:
    """Put a structure on the lattice, and round its occupancies if no searched cell holds them."""
    if not isinstance(structure, IStructure) or not len(structure):
        raise InputError("There is nothing to order. Give a pymatgen Structure with sites.")
    lattice = model.lattice
    given = [_by_name(lattice, site) for site in structure]
    # Any one of its orderings shows whether the structure lies on the lattice, and how.
    filled = [_most_telling(lattice, site) for site in structure]
    search, fit = fit_structure(model, Structure(structure.lattice, filled, structure.frac_coords))
    if keep_cell and len(fit.atoms) != len(search.numbers):
        raise InputError(
            "The structure's cell is not a supercell of the model's, so it cannot be kept. Make "
            "it one, or leave keep_cell out."
        )

    members = defaultdict(list)
    for atom, site in zip(fit.atoms, fit.sites, strict=True):
        shares = given[search.numbers[atom]]
        if site[3] < lattice.size:
            members[tuple(sorted(shares.items()))].append(site)
        elif list(shares.values()) != [1]:
            raise InputError(
                f"The structure has {_listed(shares)} on a site that the model always fills with "
                f"{search.host.allowed[site[3]][0]}. Give that site an occupancy of 1."
            )
    sets = []
    for items, rows in members.items():
        sites = np.array(rows)
        full = bool(search.host.required[sites[:, 3]].all())
        exact = _exact_shares(dict(items), full, len(sites) if keep_cell else None, max_sites)
        indices = site_index(fit.supercell, lattice.size, sites)
        sets.append(SiteSet(tuple(indices.tolist()), exact))
    return Occupancies(lattice, fit.supercell, tuple(sets))


def _exact_shares(
    given: dict[str, float], full: bool, sites: int | None, max_sites: int | None
) -> dict[str, Fraction]:
    """One set's occupancies as fractions, of `sites` if given. They sum to 1 if it is `full`."""
    unit = _last_digit(given.values())
    # Each reading is some denominators, and how far from a multiple an occupancy may be.
    readings: list[tuple[Iterable[int], float]]
    if sites:
        readings = [([sites], unit)]
    else:
        simple = min(int(math.sqrt(_SIMPLE / unit)), _LARGEST_DENOMINATOR)
        readings = [
            (range(1, max(max_sites or 0, _SMALL_CELL) + 1), EXACT),
            (range(1, simple + 1), unit),
            (range(1, _LARGEST_DENOMINATOR + 1), EXACT),
            (range(1, _LARGEST_DENOMINATOR + 1), unit),
        ]
    for denominators, tolerance in readings:
        for denominator in denominators:
            shares = {n: Fraction(round(x * denominator), denominator) for n, x in given.items()}
            change = max(abs(shares[name] - x) for name, x in given.items())
            total = sum(shares.values())
            if change < tolerance - EXACT / 2 and (total == 1 if full else total <= 1):
                if change > EXACT:
                    message = f"The occupancies {_listed(given)} are read as {_listed(shares)}."
                    warnings.warn(message, stacklevel=4)
                return shares

    if full and abs(sum(given.values()) - 1) >= unit * len(given):
        cause, remedy = "do not fill their sites, which allow no vacancy", "Make them sum to 1"
    elif sites:
        cause = f"are no whole numbers of atoms on their {sites} site{'s' * (sites > 1)}"
        remedy = "Give a larger supercell, or leave keep_cell out"
    else:
        cause = f"are near no fractions of up to {_LARGEST_DENOMINATOR} sites that fit"
        remedy = "Give simple fractions"
    raise InputError(f"The occupancies {_listed(given)} {cause}. {remedy}.")


def _last_digit(values: Iterable[float]) -> float:
    """The value of the last decimal that some numbers were written with."""
    numbers = np.array(list(values))
    for decimals in range(_FEWEST_DECIMALS, _MOST_DECIMALS):
        if abs(numbers.round(decimals) - numbers).max() < EXACT:
            return 10.0**-decimals
    return 10.0**-_MOST_DECIMALS


def _listed(shares: Mapping[str, float | Fraction]) -> str:
    return ", ".join(f"{name} {share}" for name, share in shares.items())


def _most_telling(lattice: Lattice, site: PeriodicSite) -> Any:
    """The species of a site that the fewest sublattices allow. A vacancy only if it is alone."""

    def sublattices(species: Any) -> float:
        names = set(model_names(lattice, species))
        return sum(bool(names.intersection(allowed)) for allowed in lattice.species)

    return min(occupancies(site) or site.species, key=sublattices)


def _by_name(lattice: Lattice, site: PeriodicSite) -> dict[str, float]:
    """A site's occupancies by the model's names, without the vacancy."""
    shares: dict[str, float] = defaultdict(float)
    for species, amount in occupancies(site).items():
        names = model_names(lattice, species)
        if not names:
            raise InputError(
                f"The structure has {name_of(species)}, which is none of the model's species "
                f"({', '.join(lattice.names)}). Check that it belongs to this model."
            )
        if len(names) > 1 and set(names) & set(lattice.names):
            raise InputError(
                f"The structure's {species} could be {' or '.join(names)}. Give its oxidation "
                "state or spin."
            )
        shares[names[0]] += amount
    return {name: round(share, 9) for name, share in shares.items()}  # alike despite float errors
