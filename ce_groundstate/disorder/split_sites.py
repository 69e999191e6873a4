"""Split sites: positions so close that no two atoms can hold both.

Filling both costs a penalty far above any Coulomb gain. It changes the energy of no other ordering,
so a lower bound with the penalty is a lower bound for the orderings that are wanted.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from pymatgen.core import Structure

from ..crystal.species import TOO_CLOSE, covalent_radius, elements, may_be_vacant, without_tags
from ..exceptions import InputError
from ..model.basis import anchor, expand_table
from ..model.ewald import COULOMB, SHORTEST, site_charges
from ..model.geometry import cells_within
from ..model.hamiltonian import Hamiltonian
from ..model.lattice import VACANCY, Lattice, Site

_SAME_DISTANCE = 5e-5  # angstrom; what coordinates with five decimals leave open
_PENALTY = 4  # times the Coulomb energy of the two, which is more than a neighbour can offset
_LEAST_PENALTY = 16.0  # eV


@dataclass(frozen=True)
class Clash:
    """Two sites, how far apart they are, and which choices of their species are too close."""

    sites: tuple[Site, Site]
    distance: float
    barred: np.ndarray

    @property
    def rules(self) -> list[tuple[int, ...]]:
        """Each barred choice, as the first site's (p, s) and the second's (i, j, k, q, t)."""
        (*_, p), second = self.sites
        return [(p, s, *second, t) for s, t in np.argwhere(self.barred).tolist()]


def find_clashes(lattice: Lattice, min_distance: float | None) -> list[Clash]:
    """Among the sites that may be vacant, the atoms closer than this, or than their sizes allow."""
    sizes = _sizes(lattice, min_distance)
    optional = np.flatnonzero([VACANCY in names for names in lattice.species])
    longest = 2 * max((sizes[p].max() for p in optional), default=0)
    cell = np.array(lattice.cell)
    positions = np.array(lattice.positions)
    around = cells_within(cell, longest)

    pairs: list[tuple[float, tuple[Site, Site]]] = []
    for p in optional:
        others = optional[optional >= p]
        apart = positions[others] - positions[p]
        cells = around - np.rint(apart).astype(int)[:, None]
        distances = np.linalg.norm((apart[:, None] + cells) @ cell, axis=2)
        for row, column in np.argwhere(distances < longest):
            i, j, k = cells[row, column].tolist()
            q = int(others[row])
            if q > p or (i, j, k) > (0, 0, 0):
                pairs.append((float(distances[row, column]), ((0, 0, 0, int(p)), (i, j, k, q))))

    # Distances that differ only by rounding are one shell, which is barred or allowed as a whole.
    lengths = np.sort([distance for distance, _ in pairs])
    shells = lengths[np.diff(lengths, append=math.inf) > _SAME_DISTANCE]
    clashes = []
    for distance, sites in pairs:
        limits = sizes[sites[0][3]][:, None] + sizes[sites[1][3]]
        barred = shells[np.searchsorted(shells, distance)] < limits - _SAME_DISTANCE
        if barred.any():
            clashes.append(Clash(sites, distance, barred))
    return clashes


def split_site_rule(lattice: Lattice, clashes: list[Clash], min_distance: float | None) -> str:
    """What `find_clashes` has barred, as a phrase to follow "orderings with"."""
    sizes, species = _sizes(lattice, min_distance), without_tags(lattice).species
    limits = {}
    for clash in clashes:
        p, q = (site[3] for site in clash.sites)
        for a, b in np.argwhere(clash.barred):
            limits[" and ".join(sorted([species[p][a], species[q][b]]))] = sizes[p][a] + sizes[q][b]
    pairs = ", ".join(f"no {pair} closer than {limits[pair]:.6g} A" for pair in sorted(limits))
    return f"{pairs}, among the atoms on sites that may be vacant"


def _sizes(lattice: Lattice, min_distance: float | None) -> list[np.ndarray]:
    """For each species of each sublattice, its part of the least distance between two atoms."""
    reach = {VACANCY: -math.inf}
    for name, symbol in elements(lattice).items():
        reach[name] = (
            TOO_CLOSE * covalent_radius(symbol) if min_distance is None else min_distance / 2
        )
    return [np.array([reach[name] for name in names]) for names in lattice.species]


def overlaps(structure: Structure) -> list[str]:
    """A note if an atom that is always there is too close to another. Sites that coincide raise."""
    distances = structure.distance_matrix + np.diag([math.inf] * len(structure))
    if distances.min() < SHORTEST:
        pair = (structure[int(n)] for n in np.unravel_index(distances.argmin(), distances.shape))
        first, second = (f"{s.label} at {s.frac_coords.round(5).tolist()}" for s in pair)
        raise InputError(
            f"Two sites are {distances.min():.2g} A apart: {first}, and {second}. Make them one "
            "site that holds the atoms of both."
        )
    radii = np.array(
        [
            min((covalent_radius(kind.symbol) for kind in site.species), default=0)
            for site in structure
        ]
    )
    filled = np.array([not may_be_vacant(site) for site in structure])
    ratios = np.where(filled[:, None], distances / (radii[:, None] + radii), math.inf)
    a, b = np.unravel_index(ratios.argmin(), ratios.shape)
    note = (
        f"{structure[a].label} and {structure[b].label} are only {distances[a, b]:.2f} A apart, so "
        "these energies may mean nothing. Check the space group and its choice of origin."
    )
    return [note] if ratios[a, b] < TOO_CLOSE else []


def with_penalties(model: Hamiltonian, clashes: list[Clash]) -> Hamiltonian:
    """The model with a penalty for each clash. It is a power of 2, so that it cancels exactly."""
    if not clashes:
        return model
    closest = min(clash.distance for clash in clashes)
    held = [site[3] for clash in clashes for site in clash.sites]
    coulomb = (
        COULOMB * np.abs(site_charges(model.lattice)[held]).max() ** 2 / max(closest, SHORTEST)
    )
    penalty = 2.0 ** math.ceil(math.log2(max(_PENALTY * coulomb, _LEAST_PENALTY)))
    terms = defaultdict(float, model.terms)
    for clash in clashes:
        for functions, value in np.ndenumerate(expand_table(penalty * clash.barred)):
            factors = [(*site, a) for site, a in zip(clash.sites, functions, strict=True) if a]
            terms[anchor(factors)] += float(value)
    return replace(model, terms={monomial: value for monomial, value in terms.items() if value})
