"""From a real structure to the ordering on the model's lattice that it stands for.

The best mapping is found first, and the limits are applied to it afterwards. If they narrowed the
search instead, a worse mapping could stand in for one that is just beyond a limit.
"""

from __future__ import annotations

import math
import warnings
from collections import Counter, defaultdict
from fractions import Fraction
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..exceptions import InputError
from ..model.hamiltonian import Hamiltonian
from ..model.lattice import VACANCY
from ..model.ordering import Ordering, cell_count, site_index
from .magnetism import CONTRADICTION, TIE, misfits, neutral_choice
from .site_matching import SiteMap, SiteMapper
from .species import read_moments
from .structures import require_geometry

if TYPE_CHECKING:
    from ase import Atoms
    from pymatgen.core import Structure

MAX_STRAIN = 0.13
"""Jahn-Teller distortions and ordered vacancies reach 0.12. Turning bcc into fcc takes 0.17."""

_MAX_SCALING = 0.2
"""The relative change of all lengths. Gold's lattice parameter is 16% above nickel's."""

_SEARCHED_STRAIN, _LARGEST_STRAIN = 0.2, 0.5
"""Mappings are sought beyond `max_strain`, so that a refusal can say how much strain is needed."""

_DISPLACEMENT_SHARE, _LONGEST_DISPLACEMENT = 0.3, 1.0
"""The default `max_displacement`: this share of the sites' spacing, up to this many angstrom."""

_POOR = 0.2
"""The scatter of a poor mapping. Relaxed oxides reach 0.13, and random places about 0.35."""

_MOST_NAMED = 12  # atoms in one message


def to_ordering(
    model: Hamiltonian,
    structure: Structure | Atoms,
    *,
    max_displacement: float | None = None,
    max_strain: float | None = None,
) -> Ordering:
    """Map a structure onto a model's lattice. `Model.energy` describes the arguments.

    Of all rotations, supercells and shifts, the one with the least change of volume, strain and
    displacement is taken. Among equals, that is the one nearest to the model's own orientation
    and origin. Where an atom could be several species, moments and neutrality decide. The ordering
    is in the structure's cell, or the smallest multiple of it that is a supercell of the model's.
    """
    mapper, mapping = map_structure(model, structure, max_displacement, max_strain)
    return ordering_of(mapper, mapping, structure)


def ordering_of(mapper: SiteMapper, mapping: SiteMap, structure: Structure | Atoms) -> Ordering:
    """The ordering that a structure stands for, once its atoms have their sites."""
    occupation, open_sites, rest = read_occupation(mapper, mapping, structure)
    if open_sites:
        occupation[[s.site for s in open_sites]] = species_by_moments(mapper, open_sites, rest)
    return Ordering(mapping.supercell, tuple(occupation))


def map_structure(
    model: Hamiltonian,
    structure: Structure | Atoms,
    max_displacement: float | None = None,
    max_strain: float | None = None,
) -> tuple[SiteMapper, SiteMap]:
    """The site of each atom, or an `InputError` that says why there is none. See `to_ordering`."""
    require_geometry(model)
    mapper = SiteMapper(model.lattice, structure)
    return mapper, checked_map(mapper, max_displacement, max_strain)


def checked_map(
    mapper: SiteMapper,
    max_displacement: float | None,
    max_strain: float | None,
    subject: str = "structure",
) -> SiteMap:
    """The best mapping, if it is within the limits. Messages call the structure `subject`."""

    def refusal(cause: str) -> InputError:
        return InputError(f"The {subject} does not map onto the model's lattice: {cause}")

    if max_displacement is None:
        max_displacement = min(_DISPLACEMENT_SHARE * mapper.grid.spacing, _LONGEST_DISPLACEMENT)
    if max_strain is None:
        max_strain = MAX_STRAIN
    if not (max_displacement > 0 and 0 < max_strain <= _LARGEST_STRAIN):
        raise InputError("Give a max_displacement above 0, and a max_strain between 0 and 0.5.")

    searched = max(_SEARCHED_STRAIN, max_strain)
    mapping = mapper.best_map(searched)
    if mapping is None:
        raise refusal(_unfilled_cell(mapper) or _no_supercell(mapper, searched))
    fault = _misplaced(mapper, mapping) or _beyond_limits(
        mapper, mapping, max_displacement, max_strain
    )
    poor = mapping.scatter > _POOR
    if (fault or poor) and (unfilled := _unfilled_cell(mapper)):
        raise refusal(unfilled)
    if poor:
        scatter = (
            f"its atoms are {mapping.scatter * mapper.grid.spacing:.2f} A from their sites "
            f"(root mean square), which are {mapper.grid.spacing:.2f} A apart. Check that it has "
            "this lattice."
        )
        if fault:  # no limit is to blame, and raising one would give a meaningless energy
            raise refusal(f"with any strain of up to {mapper.strain_tried:.0%}, {scatter}")
        warnings.warn(
            f"The {subject} maps poorly, so its energy may be wrong: {scatter}", stacklevel=5
        )
    if fault:
        raise refusal(fault)
    return mapping


def _up(value: float, decimals: int) -> float:
    """Rounded up, so that a limit raised to the printed value is enough."""
    return math.ceil(round(value * 10**decimals, 6)) / 10**decimals


def _formula(mapper: SiteMapper) -> str:
    counts = Counter(kind.symbol for kind in mapper.kinds)
    return " ".join(f"{symbol}{count}" for symbol, count in counts.items()) or "none"


def _describe(mapper: SiteMapper, atom: int, more: str = "") -> str:
    return f"atom {mapper.numbers[atom]} ({mapper.kinds[atom].symbol}{more})"


def _unfilled_cell(mapper: SiteMapper) -> str | None:
    if size := mapper.unfilled_size():
        return (
            f"its cell is that of {size} model cells, but its atoms ({_formula(mapper)}) cannot "
            "fill their sites. Check for a missing or extra atom, spectators included."
        )
    return None


def _no_supercell(mapper: SiteMapper, searched: float) -> str:
    if not any(map(mapper.sizes, mapper.grid.frames)):
        return (
            f"its atoms ({_formula(mapper)}) cannot fill the sites of a supercell of about its "
            "volume. Check its composition, spectators included, and that lengths are in A."
        )
    lengths = ", ".join(f"{x:.2f}" for x in np.linalg.norm(mapper.cell, axis=1))
    return (
        f"its cell ({lengths} A) needs a strain of over {searched:.0%} to take the shape of a "
        "supercell. Check that it has this lattice, or raise max_strain."
    )


def _beyond_limits(
    mapper: SiteMapper, mapping: SiteMap, max_displacement: float, max_strain: float
) -> str | None:
    """Every limit that the mapping exceeds, with its remedy."""
    causes, remedies = [], []
    max_scaling = max(_MAX_SCALING, max_strain)
    if abs(mapping.match.scale - 1) > max_scaling:
        causes.append(
            f"its volume is {mapping.match.scale**3:.2f} times that of its sites, and lengths may "
            f"change by {max_scaling:.0%} overall"
        )
        remedies.append("scale its cell")
    if mapping.match.strain > max_strain:
        causes.append(
            f"its cell needs {_up(mapping.match.strain, 3):.1%} of strain to take the shape of a "
            f"supercell, and max_strain is {max_strain:.1%}"
        )
        remedies.append("raise max_strain")
    if mapping.distances.max(initial=0) > max_displacement:
        worst = mapping.distances.argmax()
        atom, distance = mapping.atoms[worst], mapping.distances[worst]
        causes.append(
            f"{_describe(mapper, atom)} is {_up(distance, 2):.2f} A "
            f"from a site that allows it, and max_displacement is {max_displacement:.2f} A"
        )
        remedies.append("raise max_displacement")
    if not causes:
        return None
    return f"{'; '.join(causes)}. Check that it has this lattice, or {' and '.join(remedies)}."


def _misplaced(mapper: SiteMapper, mapping: SiteMap) -> str | None:
    """A site with two atoms, or with none where one must be."""
    grid, atoms, distances = mapper.grid, mapping.atoms, mapping.distances
    index = site_index(mapping.supercell, len(grid.allowed), mapping.sites)
    counts = grid.atoms_on_sites(mapping.supercell, mapping.sites)
    if counts.max() > 1:
        first, second = np.flatnonzero(index == counts.argmax())[:2]
        return (
            f"{_describe(mapper, atoms[first])} and {_describe(mapper, atoms[second])} are "
            f"{distances[first]:.2f} and {distances[second]:.2f} A from the same site. "
            "Check for an interstitial or a repeated atom."
        )
    empty = grid.required & (counts == 0).any(axis=0)
    if empty.any():
        names = "/".join(grid.allowed[empty.argmax()])
        return f"a {names} site is empty, and the model allows no vacancy there. Fill it."
    return None


class OpenSite(NamedTuple):
    """An active site whose atom could be several species, given as indices on its sublattice."""

    site: int
    atom: int
    species: list[int]
    names: list[str]
    charges: list[Fraction]
    moment: float


def read_occupation(
    mapper: SiteMapper, mapping: SiteMap, structure: Structure | Atoms
) -> tuple[np.ndarray, list[OpenSite], Fraction]:
    """The species on the active sites, the sites left open, and the charge of all other atoms.

    Sites that no atom took are vacant. In a model whose charges cannot cancel, they count as 0.
    """
    lattice = mapper.grid.lattice
    vacant = [names.index(VACANCY) if VACANCY in names else -1 for names in lattice.species]
    occupation = np.tile(vacant, cell_count(mapping.supercell))
    charge = {name: lattice.charge(name) for name in lattice.atom_names}
    if not min(charge.values()) < 0 < max(charge.values()):
        charge = dict.fromkeys(charge, Fraction(0))
    moments, open_sites, rest = None, [], Fraction(0)
    index = site_index(mapping.supercell, lattice.size, mapping.sites)
    for n, atom, p in zip(index, mapping.atoms, mapping.sites[:, 3], strict=True):
        names = mapper.choices[mapper.kinds[atom]][p]
        if p < lattice.size:
            species = list(map(lattice.species[p].index, names))
            occupation[n] = species[0]
        if len(names) == 1:
            rest += charge[names[0]]
            continue
        moments = read_moments(structure) if moments is None else moments
        charges = [charge[name] for name in names]
        open_sites.append(OpenSite(n, atom, species, names, charges, moments[mapper.numbers[atom]]))
    return occupation, open_sites, rest


def species_by_moments(mapper: SiteMapper, sites: list[OpenSite], rest: Fraction) -> list[int]:
    """The species of the open sites that make the cell neutral and suit the moments best."""

    def refusal(cause: str) -> InputError:
        return InputError(
            f"In the structure, {cause}. Give oxidation states or spins, names as the site "
            'property "species_name", or calculated moments as "magmom".'
        )

    def listed(doubtful: list[OpenSite]) -> str:
        groups: dict[str, dict[str, None]] = defaultdict(dict)
        for site in doubtful:
            moment = "" if math.isnan(site.moment) else f", moment {site.moment:.2f}"
            groups[" or ".join(site.names)][_describe(mapper, site.atom, moment)] = None
        parts = []
        for names, group in groups.items():
            atoms = list(group)
            more = f" and {len(atoms) - _MOST_NAMED} more" if atoms[_MOST_NAMED:] else ""
            parts.append(f"{', '.join(atoms[:_MOST_NAMED])}{more} could be {names}")
        return "; ".join(parts)

    if all(math.isnan(site.moment) for site in sites):
        raise refusal(listed(sites))
    costs = [misfits(mapper.grid.lattice, site.names, site.moment) for site in sites]
    chosen, margins, net = neutral_choice([site.charges for site in sites], costs, rest)
    if net:
        raise refusal(f"{listed(sites)}, and no choice among those makes the cell neutral")
    rows = list(zip(sites, costs, chosen, margins, strict=True))
    if wrong := [site for site, cost, n, _ in rows if cost[n] > CONTRADICTION]:
        raise refusal(f"{listed(wrong)}, but no neutral choice among those suits the moments")
    if tied := [site for site, _, _, margin in rows if margin < TIE]:
        raise refusal(f"{listed(tied)}, and neither the moments nor neutrality decide")
    return [site.species[n] for site, _, n, _ in rows]
