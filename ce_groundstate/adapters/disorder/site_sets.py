"""Which sites of a disordered structure are one crystallographic site, and so share their atoms."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING

import numpy as np

from ...crystal.species import EXACT, may_be_vacant, name_of, occupancies, symbol_of
from .idealise import symmetry_of

if TYPE_CHECKING:
    from pymatgen.core import PeriodicSite, Structure

_SAME_SITE = 0.01  # angstrom, to find which sites symmetry relates


def is_mixed(site: PeriodicSite) -> bool:
    """Whether there is a choice of what to put on a site."""
    return len(occupancies(site)) + may_be_vacant(site) > 1


def by_occupancy(structure: Structure) -> np.ndarray:
    """A number for each site, which those with the same occupancies share."""
    return numbered(
        frozenset((kind, round(share, 9)) for kind, share in site.species.items())
        for site in structure
    )


def own_label(site: PeriodicSite) -> str | None:
    """A site's label, unless it is pymatgen's list of the species that it holds or once held."""
    label = str(site.label)
    symbols = "|".join(re.escape(symbol_of(kind)) for kind in site.species)
    listing = re.fullmatch(rf"({symbols})([\d.]*[+-])?|.*(:[01]\.\d|,spin=).*", label)
    return None if listing or label == site.species_string else label


def crystallographic_sites(structure: Structure, copies: int | None) -> np.ndarray:
    """`by_occupancy`, with mixed sites told apart by their labels or else by symmetry.

    Symmetry splits a set only if every part holds whole atoms in so many copies of the cell.
    """
    mixed = np.array(list(map(is_mixed, structure)))
    labels = _set_labels(structure)
    sets = numbered(zip(by_occupancy(structure), labels, strict=True))
    orbits, triclinic = _orbits(structure)
    if triclinic:  # more often a displaced supercell than a crystal of that symmetry
        return sets
    parts = numbered(zip(sets, orbits, strict=True))
    sizes = np.bincount(parts)[parts] * (copies or 0)
    atoms = [
        np.multiply(n, list(s.species.values())) for n, s in zip(sizes, structure, strict=True)
    ]
    whole = np.array([np.allclose(counts, counts.round(), 0, 1e3 * EXACT) for counts in atoms])
    split = mixed & np.array([label is None for label in labels]) & ~np.isin(sets, sets[~whole])
    return numbered(zip(sets, np.where(split, orbits, -1), strict=True))


def pooling(structure: Structure, groups: np.ndarray, remedy: str = "") -> list[str]:
    """A note if any group joins mixed sites that a label, an occupancy or symmetry tells apart."""
    mixed = np.array(list(map(is_mixed, structure)))
    if not mixed.any():
        return []
    parts = numbered(zip(_set_labels(structure), _orbits(structure)[0], strict=True))
    pools = []
    for group in np.unique(groups[mixed]):
        members = np.flatnonzero(groups == group)
        if (kinds := len(set(parts[members]))) > 1:
            atoms = "/".join(map(name_of, occupancies(structure[members[0]])))
            pools.append(f"{atoms} on {len(members)} sites of {kinds} kinds")
    note = (
        "Sites that differ in label, occupancy or symmetry are pooled, so that only their total "
        f"is fixed: {'; '.join(pools)}. {remedy}"
    )
    return [note.strip()] if pools else []


def _set_labels(structure: Structure) -> list[str | None]:
    """The mixed sites' labels, if labels name sets of sites, as a CIF's do, not single atoms."""
    labels = list(map(own_label, structure))
    name_sets = max(Counter(filter(None, labels)).values(), default=0) > 1
    rows = zip(labels, structure, strict=True)
    return [label if name_sets and is_mixed(site) else None for label, site in rows]


def _orbits(structure: Structure) -> tuple[np.ndarray, bool]:
    """A number that sites share if symmetry relates them, and whether the crystal is triclinic."""
    kinds = by_occupancy(structure).tolist()
    found = symmetry_of(structure.lattice.matrix, structure.frac_coords, kinds, _SAME_SITE)
    if found is None:
        return np.arange(len(structure)), True
    return found.crystallographic_orbits, found.number <= 2


def numbered(keys: Iterable[Hashable]) -> np.ndarray:
    """0, 1, 2 and so on for the distinct keys, in order of first appearance."""
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys])
