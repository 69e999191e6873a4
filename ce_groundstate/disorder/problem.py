"""A disordered structure as a model in which each crystallographic site has species of its own.

A species that stands on two such sites gets two names, as in ``Li+,site=1``. Each site's occupancy
is then a condition on the overall composition, in any cell.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np

from ..building import limits
from ..building.restriction import restrict_by_group
from ..crystal.host import HostSites, model_names
from ..crystal.species import (
    charge_of,
    may_be_vacant,
    mixture_name,
    name_of,
    names_of,
    occupancies,
    pymatgen_species,
    symbol_of,
    tagged,
    with_species,
)
from ..exceptions import InputError
from ..model.hamiltonian import Hamiltonian
from ..model.lattice import VACANCY, Lattice
from ..model.request import as_fraction
from .occupants import Occupant
from .site_sets import by_occupancy, idealise, is_mixed, numbered, own_label

if TYPE_CHECKING:
    from pymatgen.core import PeriodicSite, Structure

_WORTH_A_NOTE = 1e-10  # angstrom; a smaller move is the rounding of a float
_LARGEST_CHARGE = 1000  # far above any ion's, and exact in a species' name
_UPWARDS = 1.05  # so that two digits never understate a move


@dataclass(frozen=True)
class SiteSet:
    """One crystallographic site.

    Attributes
    ----------
    sublattices
        Its sites in the model's cell.
    shares
        Each atom as the structure names it, the model's species that it may be, and its occupancy.
    site
        One of its sites in the structure.
    occupants
        What else is known of each of the `shares`, if anything.
    """

    label: str
    sublattices: tuple[int, ...]
    shares: tuple[tuple[str, tuple[str, ...], float | Fraction], ...]
    may_be_vacant: bool
    site: int = -1
    occupants: tuple[Occupant, ...] = ()


@dataclass(frozen=True)
class Problem:
    """What there is to order, and what the user should know of how it was read.

    Attributes
    ----------
    exact
        Whether the occupancies are whole atoms that must stay as they are, neutral or not.
    """

    model: Hamiltonian
    sets: tuple[SiteSet, ...]
    notes: tuple[str, ...] = ()
    exact: bool = False

    @property
    def fewest_cells(self) -> int:
        """How many of the model's cells hold whole atoms, if the occupancies are fractions."""
        atoms = (Fraction(x) * len(own.sublattices) for own in self.sets for *_, x in own.shares)
        return math.lcm(*(n.denominator for n in atoms))


def coulomb_problem(
    structure: Structure, groups: np.ndarray, symprec: float, disordered: Collection[int] = ()
) -> Problem:
    """The Coulomb energy of a structure with charges, whose sites fall into these groups.

    The `disordered` sites, which are whole groups, become spectators with their mean charge.
    """
    # Atoms of one element may have been given different charges, as in NH4NO3.
    kinds = np.where(list(map(is_mixed, structure)), -1, by_occupancy(structure))
    groups = numbered(zip(groups, kinds, strict=True))
    ideal = idealise(structure.lattice.matrix, structure.frac_coords, groups, symprec)
    named = names_of(kind for site in structure for kind in occupancies(site))
    first = {group: structure[n] for n, group in reversed(list(enumerate(groups)))}
    left = {group for group in groups[list(disordered)] if is_mixed(first[group])}
    active = {group for group, site in first.items() if is_mixed(site)} - left
    if not active:  # a model needs an active site, so the fewest atoms get a choice of vacancy
        active = {min((g for g in first if occupancies(first[g])), key=groups.tolist().count)}
    species, positions, spectators, origins = [], [], [], []
    for n, position in zip(ideal.given, ideal.positions, strict=True):
        site = first[groups[n]]
        names = [named[kind] for kind in occupancies(site)]
        if groups[n] in active:
            species.append((*names, VACANCY) if may_be_vacant(site) or not names[1:] else (*names,))
            positions.append(tuple(position))
            origins.append(n)
        elif groups[n] in left:
            spectators.append((mixture_name(occupancies(site)), tuple(position)))
        elif names:
            spectators.append((names[0], tuple(position)))
    limits.check_cell([*map(len, species), *[1] * len(spectators)], "The structure")
    cell = tuple(ideal.cell)
    lattice = Lattice(tuple(species), cell, tuple(positions), tuple(spectators), ideal.source_cell)
    lattice = with_species(lattice, named)
    mixtures = [occupancies(first[group]) for group in left]
    means = [(mixture_name(shares), _mean_charge(shares)) for shares in mixtures]
    lattice = replace(lattice, charges=(*lattice.charges, *means))
    for kind, name in named.items():
        if name not in lattice.atom_names:
            continue
        if abs(lattice.charge(name)) > _LARGEST_CHARGE:
            raise InputError(f"{kind} is no ion. Give its charge in units of an electron's.")
        back = pymatgen_species(lattice)[name]
        if (symbol_of(back), _spin(back)) != (symbol_of(kind), _spin(kind)):
            raise InputError(
                f"{kind} would come back as {back}. Give it a symbol of letters alone, and a spin "
                "that is a plain decimal."
            )
    charged = any(map(lattice.charge, lattice.atom_names))
    problem = _by_set(Hamiltonian(lattice, {}, float(charged)), structure, groups, origins)
    if ideal.moved < _WORTH_A_NOTE:
        return problem
    moved = _UPWARDS * ideal.moved
    note = f"Atoms were moved by up to {moved:.1e} A, to make the crystal's symmetry exact."
    return replace(problem, notes=(note,))


def _mean_charge(shares: Mapping[Any, float]) -> Fraction:
    return Fraction(sum(charge_of(kind) * as_fraction(x) for kind, x in shares.items()))


def _spin(kind: Any) -> float | None:
    return getattr(kind, "spin", None)


def fit_problem(
    model: Hamiltonian, structure: Structure, groups: np.ndarray, host: HostSites, to_save: bool
) -> Problem:
    """A fit on the sites of a structure, read as `host`, which keep only the species they list."""
    restricted, kept = restrict_by_group(model, host, np.append(groups, -1)[host.origins], to_save)
    return _by_set(restricted, structure, groups, host.origins[kept].tolist())


def _by_set(
    model: Hamiltonian, structure: Structure, groups: np.ndarray, origins: Sequence[int]
) -> Problem:
    """Name the species by set. `origins` has a site of the structure for each sublattice."""
    lattice = model.lattice
    members: dict[int, list[int]] = {}
    for p, n in enumerate(origins):
        members.setdefault(groups[n], []).append(p)
    held = [{name for p in rows for name in lattice.species[p]} for rows in members.values()]
    uses = Counter(name for names in held for name in names - {VACANCY})

    species = list(lattice.species)
    plain = {name: name for name in lattice.atom_names}
    sets = []
    for number, (rows, names) in enumerate(zip(members.values(), held, strict=True), start=1):
        new = {name: tagged(name, number) if uses[name] > 1 else name for name in names}
        plain |= {new[name]: name for name in names - {VACANCY}}
        for p in rows:
            species[p] = tuple(new[name] for name in species[p])
        site = structure[origins[rows[0]]]
        shares = tuple(
            (name_of(kind), tuple(new[n] for n in model_names(lattice, kind) if n in names), share)
            for kind, share in occupancies(site).items()
        )
        sets.append(SiteSet(_label(site), tuple(rows), shares, VACANCY in names, origins[rows[0]]))
    symbols = dict(lattice.elements)
    lattice = replace(
        lattice,
        species=tuple(species),
        charges=tuple((name, lattice.charge(old)) for name, old in plain.items()),
        elements=tuple((name, symbols[old]) for name, old in plain.items() if old in symbols),
    )
    return Problem(replace(model, lattice=lattice), tuple(sets))


def _label(site: PeriodicSite) -> str:
    return own_label(site) or "/".join(map(symbol_of, occupancies(site)))
