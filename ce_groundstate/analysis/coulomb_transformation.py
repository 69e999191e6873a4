"""pymatgen's transformation that orders a structure by its Coulomb energy, on our solver."""

from __future__ import annotations

import math
import warnings
from collections import Counter, defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
from pymatgen.core import Composition, DummySpecies, Element, Lattice, Species, Structure
from pymatgen.symmetry.analyzer import SpacegroupAnalyzer
from pymatgen.symmetry.structure import SymmetrizedStructure

from ..adapters.disorder.charges import with_charges
from ..adapters.disorder.problem import coulomb_problem
from ..adapters.disorder.site_sets import by_occupancy, numbered, own_label, pooling
from ..adapters.disorder.split_sites import overlaps
from ..crystal.species import EXACT, name_of, symbol_of
from ..exceptions import InputError
from ..model.lattice import VACANCY
from ..results.encoding import finite
from ..solver.api import MOST_ORDERINGS, TIME_LIMIT, TOLERANCE
from ..solver.options import Options
from ..solver.order import SYMPREC, check_structure, rank
from .transformation import SavedTransformation

_RANDOM = -1
_LOWEST = (0, 1, 2, 3)  # pymatgen's ways to search, all of which ours replaces

_Counts = list[Counter[Any]]
"""The atoms of each group of sites. None counts its vacancies."""


class CoulombOrderTransformation(SavedTransformation):
    """A replacement for pymatgen's ``OrderDisorderedStructureTransformation``.

    It takes the same arguments and returns the same ranked list, in which each entry also has
    ``proven`` and ``gap``. Sites are grouped and their atoms rounded as there, so the composition
    is the same, with or without a net charge. The lowest orderings are distinct by symmetry, and
    keep split sites apart as `order` does. A warning says what was pooled, rounded or left out.

    Parameters
    ----------
    algo
        -1 draws orderings at random, with no regard to symmetry or split sites, and with 0 for
        their energies. 0 to 3 all search for the lowest.
    symmetrized_structures, symprec, angle_tolerance
        Whether sites with the same occupancies keep separate counts if no symmetry relates them,
        and the tolerances for finding that symmetry.
    no_oxi_states
        Take every charge as 0, so that all orderings tie.
    occ_tol
        How far from a whole number the atoms on a set of sites may be.
    time_limit, workers
        As in `find_hull`.

    Examples
    --------
    >>> salt = Structure([[3, 0, 0], [0, 3, 0], [0, 0, 3]], [{"Na+": 0.5, "Cl-": 0.5}], [[0, 0, 0]])
    >>> ordered = CoulombOrderTransformation().apply_transformation(salt * 2)
    >>> ordered.get_space_group_info()
    ('Fm-3m', 225)
    """

    def __init__(
        self,
        algo: int = 0,
        symmetrized_structures: bool = False,
        no_oxi_states: bool = False,
        occ_tol: float = 0.25,
        symprec: float | None = None,
        angle_tolerance: float | None = None,
        *,
        time_limit: float = TIME_LIMIT,
        workers: int | None = None,
    ) -> None:
        self.algo = algo
        self.symmetrized_structures = symmetrized_structures
        self.no_oxi_states = no_oxi_states
        self.occ_tol = occ_tol
        self.symprec = symprec
        self.angle_tolerance = angle_tolerance
        self.time_limit = time_limit
        self.workers = workers
        self._all_structures: list[dict[str, Any]] = []

    @property
    def lowest_energy_structure(self) -> Structure:
        """The best of the last structure that was ordered."""
        return self._all_structures[0]["structure"]

    def apply_transformation(
        self, structure: Structure, return_ranked_list: bool | int = False
    ) -> Structure | list[dict[str, Any]]:
        """Order a structure in its own cell.

        Parameters
        ----------
        structure
            With partial occupancies. Oxidation states that it lacks are guessed, with a warning.
        return_ranked_list
            How many orderings to list, lowest first, instead of returning the lowest.

        Returns
        -------
        Structure or list of dict
            Each dict has ``structure``, its ``energy`` in eV, ``energy_above_minimum`` in eV per
            atom, ``proven``, and ``gap`` in eV per active site.
        """
        check_structure(structure)
        if self.algo not in (_RANDOM, *_LOWEST):
            raise InputError(
                f"algo is {self.algo!r}. Give 0 for the lowest, or -1 for random ones."
            )
        count = max(1, int(return_ranked_list))
        if count > MOST_ORDERINGS and self.algo != _RANDOM:
            raise InputError(f"return_ranked_list is {count}. Give at most {MOST_ORDERINGS}.")
        if self.no_oxi_states:
            structure = _holding(structure, [_uncharged(site.species) for site in structure])
        groups = self._groups(structure)
        counts, notes = self._counts(structure, groups)
        remedy = "" if self.symmetrized_structures else "See symmetrized_structures."
        notes += pooling(structure, groups, remedy)
        if self.algo == _RANDOM:
            self._all_structures = _random(structure, groups, counts, count)
        else:
            self._all_structures, more = self._lowest(structure, groups, counts, count)
            notes += more
        if notes:
            warnings.warn(" ".join(notes), stacklevel=2)
        return self._all_structures if return_ranked_list else self.lowest_energy_structure

    def _groups(self, structure: Structure) -> np.ndarray:
        """pymatgen's groups: a disordered site joins the first with nearly its occupancies."""
        keys = list(zip(by_occupancy(structure), self._orbits(structure), strict=True))
        leaders: list[int] = []
        joined = {}
        for n, (site, key) in enumerate(zip(structure, keys, strict=True)):
            if site.is_ordered:
                joined[key] = key
            elif key not in joined:
                peers = (m for m in leaders if keys[m][1] == key[1])
                leader = next(
                    (m for m in peers if site.species.almost_equals(structure[m].species)), n
                )
                if leader == n:
                    leaders.append(n)
                joined[key] = keys[leader]
        return numbered(joined[key] for key in keys)

    def _counts(self, structure: Structure, groups: np.ndarray) -> tuple[_Counts, list[str]]:
        """The nearest whole atoms of each group, and a note if they are not the given ones."""
        totals: _Counts = [Counter() for _ in range(groups.max() + 1)]
        for site, group in zip(structure, groups, strict=True):
            totals[group].update(dict(site.species.items()))
        counts: _Counts = []
        changes = []
        for total, sites in zip(totals, np.bincount(groups).tolist(), strict=True):
            whole = Counter({kind: round(atoms) for kind, atoms in total.items()})
            for kind, atoms in total.items():
                change = abs(atoms - whole[kind])
                if change > self.occ_tol + EXACT or whole.total() > sites:
                    listed = ", ".join(f"{x:.4g} {name_of(k)}" for k, x in total.items())
                    raise InputError(
                        f"A set of {sites} sites holds {listed}, which is no whole number of atoms "
                        "that fits them. Give a supercell of the structure, or another occ_tol."
                    )
                if change > EXACT * sites:
                    changes.append(f"{name_of(kind)} from {atoms:.6g} to {whole[kind]} atoms")
            counts.append(whole + Counter({None: sites - whole.total()}))
        if not any(kind is not None for whole in counts for kind in whole):
            raise InputError("The cell holds no whole atom. Give a supercell of the structure.")
        return counts, [f"Occupancies were rounded: {'; '.join(changes)}."] if changes else []

    def _lowest(
        self, structure: Structure, groups: np.ndarray, counts: _Counts, count: int
    ) -> tuple[list[dict[str, Any]], list[str]]:
        """The entries of the lowest orderings, and the notes on them."""
        # To pymatgen an uncharged X is an atom, and to `order` a vacancy.
        kinds = list(dict.fromkeys(kind for whole in counts for kind in whole if kind is not None))
        stand_ins = {
            kind: DummySpecies(f"Xdummy{'y' * n}", 0)
            for n, kind in enumerate(k for k in kinds if name_of(k) == VACANCY)
        }
        names = {None: DummySpecies("X", 0), **stand_ins}
        contents = [
            {names.get(k, k): n / whole.total() for k, n in whole.items()} for whole in counts
        ]
        exact = _holding(structure, [contents[group] for group in groups])
        states = {names.get(kind, kind): getattr(kind, "oxi_state", None) for kind in kinds}
        all_tie = self.no_oxi_states or set(states.values()) == {0}
        zeros = {
            symbol_of(kind) if isinstance(kind, Element) else str(kind): 0
            for kind, state in states.items()
            if all_tie or (isinstance(kind, DummySpecies) and not state)
        }
        charged, notes = with_charges(exact, zeros, 1)
        if all_tie and not self.no_oxi_states:
            notes.append("Every oxidation state is 0, so all orderings tie.")
        notes += overlaps(charged)
        problem = replace(coulomb_problem(charged, groups, SYMPREC), exact=True)
        options = Options(
            self.time_limit, None, TOLERANCE, self.workers, None, None, None, "scan", None
        )
        result = rank(problem, (1, 1, 1), count, None, options, notes, neutral=False)

        originals: dict[Any, Any] = {stand_in: kind for kind, stand_in in stand_ins.items()}
        if self.no_oxi_states:
            originals |= {Species(symbol_of(k), 0): k for k in kinds if isinstance(k, Element)}
        lowest = result.orderings[0].total_energy
        entries = []
        for state in result.orderings:
            found = state.structure
            distances = found.lattice.get_all_distances(found.frac_coords, structure.frac_coords)
            sites = distances.argmin(axis=1).tolist()
            species = [originals.get(kind, kind) for kind in found.species]
            entries.append(
                {
                    "energy": state.total_energy,
                    "energy_above_minimum": (state.total_energy - lowest)
                    / structure.composition.num_atoms,
                    "structure": _holding(structure, species, sites, found).get_sorted_structure(),
                    "proven": state.proven,
                    "gap": finite(state.gap),
                }
            )
        return entries, list(result.notes)

    def _orbits(self, structure: Structure) -> list[int]:
        """The set of equivalent sites that each site is in, or one set for all."""
        orbits = [0] * len(structure)
        if self.symmetrized_structures:
            if not isinstance(structure, SymmetrizedStructure):
                given = {"symprec": self.symprec, "angle_tolerance": self.angle_tolerance}
                analyzer = SpacegroupAnalyzer(structure, **{k: v for k, v in given.items() if v})
                structure = analyzer.get_symmetrized_structure()
            for number, indices in enumerate(structure.equivalent_indices):
                for n in indices:
                    orbits[n] = number
        return orbits


def _random(
    structure: Structure, groups: np.ndarray, counts: _Counts, count: int
) -> list[dict[str, Any]]:
    """The entries of so many different random orderings, or of all if there are fewer."""
    ways = math.prod(
        math.factorial(whole.total()) // math.prod(map(math.factorial, whole.values()))
        for whole in counts
    )
    rng = np.random.default_rng()
    drawn: dict[tuple[Any, ...], None] = {}
    while len(drawn) < min(count, ways):
        piles = [list(whole.elements()) for whole in counts]
        for pile in piles:
            rng.shuffle(pile)
        drawn[tuple(piles[group].pop() for group in groups)] = None
    entries = []
    for species in drawn:
        sites = [n for n, kind in enumerate(species) if kind is not None]
        ordered = _holding(structure, [species[n] for n in sites], sites).get_sorted_structure()
        entry = {"energy": 0.0, "energy_above_minimum": 0.0, "structure": ordered}
        entries.append(entry | {"proven": False, "gap": None})
    return entries


def _uncharged(species: Composition) -> dict[Any, float]:
    """A site's occupancies by element or isotope, with no oxidation state and no spin."""
    shares: dict[Any, float] = defaultdict(float)
    for kind, share in species.items():
        make = DummySpecies if isinstance(kind, DummySpecies) else Element
        shares[make(symbol_of(kind))] += share
    return shares


def _holding(
    given: Structure,
    species: list[Any],
    sites: list[int] | None = None,
    moved: Structure | None = None,
) -> Structure:
    """Some sites of a structure, with their labels and properties, but other species.

    `moved` has those sites in the places that an energy was computed for.
    """
    sites = list(range(len(given))) if sites is None else sites
    lattice, places = given.lattice, given.frac_coords[sites]
    if moved is not None:
        lattice = Lattice(moved.lattice.matrix, lattice.pbc)
        places = moved.frac_coords + np.rint(places - moved.frac_coords)
    properties = {key: [row[n] for n in sites] for key, row in given.site_properties.items()}
    labels = [own_label(given[n]) for n in sites]
    return Structure(lattice, species, places, site_properties=properties, labels=labels)
