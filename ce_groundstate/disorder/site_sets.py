"""A disordered crystal's symmetry: which of its sites are one, and exactly where they are.

The sites that are one crystallographic site share their atoms. A file's few decimals cannot express
their places, as in 0.3333 for a third.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..crystal.species import EXACT, may_be_vacant, name_of, occupancies, symbol_of
from ..model.lattice import IDENTITY, Matrix, as_matrix
from ..model.symmetry import shorten, symmetry_dataset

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
    found = symmetry_dataset(structure.lattice.matrix, structure.frac_coords, kinds, _SAME_SITE)
    if found is None:
        return np.arange(len(structure)), True
    return found.crystallographic_orbits, found.number <= 2


def numbered(keys: Iterable[Hashable]) -> np.ndarray:
    """0, 1, 2 and so on for the distinct keys, in order of first appearance."""
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys])


@dataclass(frozen=True)
class Ideal:
    """A crystal in its primitive cell, exactly symmetric, and in the orientation it was given in.

    Attributes
    ----------
    source_cell
        The given cell, as rows in units of `cell`.
    given
        For each site, the index of one of the given sites that it stands for.
    moved
        The furthest that this moved a site, in angstrom.
    """

    cell: np.ndarray
    positions: np.ndarray
    source_cell: Matrix
    given: np.ndarray
    moved: float


def idealise(cell: np.ndarray, positions: np.ndarray, kinds: np.ndarray, tolerance: float) -> Ideal:
    """Average the sites, and the cell's metric, over the symmetry found within `tolerance`."""
    found = symmetry_dataset(cell, positions, kinds.tolist(), tolerance)
    if found is None:
        return Ideal(cell, positions, IDENTITY, np.arange(len(kinds)), 0.0)

    # spglib's primitive vectors are short ones of the given cell's lattice, in its orientation.
    source = np.rint(cell @ np.linalg.inv(found.primitive_lattice))
    basis = np.linalg.solve(source, cell)
    if np.isclose(abs(np.linalg.det(source)), 1):
        source = np.eye(3)
    else:
        source = np.rint(source @ np.linalg.inv(shorten(np.eye(3), basis)))
    basis = np.linalg.solve(source, cell)
    everywhere = positions @ source
    _, given, copy_of = np.unique(found.mapping_to_primitive, True, True)
    whole = np.rint(everywhere - everywhere[given][copy_of])
    points = np.array([(everywhere - whole)[copy_of == n].mean(axis=0) for n in range(len(given))])

    ideal = basis
    if found := symmetry_dataset(basis, points, kinds[given].tolist(), tolerance):
        pairs = zip(found.rotations, found.translations, strict=True)
        points = np.mean([_turned(basis, points, kinds[given], *pair) for pair in pairs], axis=0)
        metric = basis @ basis.T
        mean = np.mean([rotation.T @ metric @ rotation for rotation in found.rotations], axis=0)
        ideal = _root(mean) @ np.linalg.solve(_root(metric), basis)
    shifts = (points[copy_of] + whole) @ ideal - positions @ cell
    moved = np.linalg.norm(np.vstack([shifts, source @ ideal - cell]), axis=1).max()
    return Ideal(ideal, points, as_matrix(source), given, float(moved))


def _turned(
    cell: np.ndarray, points: np.ndarray, kinds: np.ndarray, rotation: np.ndarray, shift: np.ndarray
) -> np.ndarray:
    """For each site, the image that falls on it.

    The shift is refined to keep the centroid, which makes the operations an exact group.
    """
    apart = points @ rotation.T + shift - points[:, None]
    apart -= np.rint(apart)
    distances = np.where(kinds[:, None] == kinds, np.linalg.norm(apart @ cell, axis=2), np.inf)
    offsets = apart[np.arange(len(points)), distances.argmin(axis=1)]
    return points + offsets - offsets.mean(axis=0)


def _root(metric: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(metric)
    return vectors * np.sqrt(values) @ vectors.T
