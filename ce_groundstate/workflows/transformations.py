"""Two pymatgen transformations, which order a structure by a fit or by its Coulomb energy.

Each has its own rule for turning occupancies into whole atoms. A given cell is then solved by
`rank`, as in `order`.
"""

from __future__ import annotations

import math
import secrets
import time
import warnings
from collections import Counter, defaultdict
from dataclasses import replace
from fractions import Fraction
from itertools import cycle
from typing import Any, Self, cast

import numpy as np
from pymatgen.core import Composition, DummySpecies, Element, Lattice, Species, Structure
from pymatgen.symmetry.analyzer import SpacegroupAnalyzer
from pymatgen.symmetry.structure import SymmetrizedStructure
from pymatgen.transformations.transformation_abc import AbstractTransformation

from ..adapters.load import load
from ..checks import MOST_RANKED, check_arguments
from ..crystal.host import HostSites, model_names, read_host, shares_by_name
from ..crystal.mapping import to_ordering
from ..crystal.species import EXACT, NAME_PROPERTY, name_of, symbol_of
from ..crystal.structures import checked_structure
from ..disorder.charges import with_charges
from ..disorder.counts import as_fractions
from ..disorder.problem import Problem, SiteSet, coulomb_problem, fit_problem
from ..disorder.site_sets import by_occupancy, numbered, own_label, pooling
from ..disorder.split_sites import overlaps
from ..exceptions import InputError
from ..model import request
from ..model.composition import CompositionSpace
from ..model.equivalence import canonical
from ..model.lattice import VACANCY, as_matrix
from ..pickling import monty_keys, through_json
from ..results.encoding import decoding, finite
from ..results.state import State
from ..solver.api import find_ground_state
from ..solver.lattice.explain import explain
from ..solver.options import TIME_LIMIT, Options
from ..solver.order import SYMPREC, rank
from ..upper.supercells import hermite_forms

FORMAT = "ce-groundstate-transformation"
VERSION = 1

_SHORTEST_SEARCH = 1.0
"""The seconds that a cell may take even if its share of the time limit is less."""

_EMPTY = DummySpecies("X", 0)  # a vacancy that is listed, however small its share
_RANDOM = -1
_LOWEST = (0, 1, 2, 3)  # pymatgen's ways to search, all of which ours replaces

_Counts = list[Counter[Any]]
"""The atoms of each group of sites. None counts its vacancies."""

_Shares = dict[str, Fraction]
"""Occupancies by the model's names, without the vacancy."""


class SavedTransformation(AbstractTransformation):
    """A transformation to a ranked list, whose saved form states its version."""

    def as_dict(self) -> dict[str, Any]:
        """Its arguments, as monty writes them."""
        header = {"format": FORMAT, "version": VERSION}
        return super().as_dict() | monty_keys(type(self).__name__) | header

    @classmethod
    def from_dict(cls, d: dict[str, Any]) -> Self:
        """The inverse of `as_dict`."""
        header = {"format": FORMAT, "version": 1}  # release 0.1 wrote none
        with decoding(header | d, FORMAT, VERSION, "The saved transformation"):
            options = {key: d[key] for key in d if key not in header}
            return cast(Self, super().from_dict(options))

    def __reduce__(self) -> tuple[Any, ...]:
        return through_json(self.as_dict())

    @property
    def is_one_to_many(self) -> bool:
        """True: `apply_transformation` can return a ranked list."""
        return True


class GroundStateTransformation(SavedTransformation):
    """Replace a disordered structure by the lowest ordering of its composition.

    The structure must lie on the model's lattice, in any cell. The orderings that come back have
    the model's own geometry and species. Occupancies that no searched cell can hold are read as
    rounded decimals, such as 0.33 for 1/3, with a warning.

    Parameters
    ----------
    model
        A `Model`, or anything that `load` takes.
    keep_cell
        Order the structure's own supercell, as `order` does. Sites with the same occupancies keep
        their counts. By default cells of every shape are searched at the overall composition, and
        primitive cells are returned. But if a species has two occupancies, the sites keep their
        counts in the smallest multiples of the structure's cell that hold them, or in all up to
        `max_sites`. Each of those cells gives one ordering, and no bound.
    time_limit, max_sites, workers
        As in `find_hull`.

    Examples
    --------
    >>> import ce_groundstate as cg
    >>> cell = [[0, 2, 2], [2, 0, 2], [2, 2, 0]]
    >>> alloy = Structure(cell, [{"Cu": 0.75, "Au": 0.25}], [[0, 0, 0]])
    >>> model = cg.from_structure(alloy, {1: 0.1, 2: -0.025})
    >>> GroundStateTransformation(model, max_sites=4).apply_transformation(alloy).formula
    'Cu3 Au1'
    """

    def __init__(
        self,
        model: Any,
        *,
        keep_cell: bool = False,
        time_limit: float = TIME_LIMIT,
        max_sites: int | None = None,
        workers: int | None = None,
    ) -> None:
        self.model, self.keep_cell = load(model), keep_cell
        self.time_limit, self.max_sites, self.workers = time_limit, max_sites, workers

    def apply_transformation(
        self, structure: Structure, return_ranked_list: bool | int = False
    ) -> Structure | list[dict[str, Any]]:
        """Order a structure.

        Parameters
        ----------
        structure
            Its occupancies set the composition.
        return_ranked_list
            How many orderings to list, lowest first, instead of returning the lowest.

        Returns
        -------
        Structure or list of dict
            Each dict has ``structure``, the ``energy`` of that whole structure in eV, and in eV
            per active site ``energy_per_site``, ``energy_above_hull`` and ``gap`` (None without a
            bound). ``proven`` says that nothing of this composition is lower: on the infinite
            lattice or, with `keep_cell`, among the supercell's orderings that have these counts
            on its sites and are not listed earlier.
        """
        check_arguments(
            return_ranked_list=1 if return_ranked_list is True else return_ranked_list or 0
        )
        checked_structure(structure)
        count = int(return_ranked_list) or 1
        exact, groups, shares = self._rounded(structure)
        # Not strictly, as it may give only a composition.
        host = read_host(self.model, exact, False)
        # The occupancies of each active site of the structure's cell, and the size of each set.
        held: list[Any] = [shares[groups[n]] if n >= 0 else {} for n in host.origins]
        sizes = Counter(groups[host.origins[host.origins >= 0]].tolist())
        if self.keep_cell and sizes.total() > len(set(host.origins) - {-1}):
            raise InputError(
                "The structure's cell is not a supercell of the model's, so it cannot be kept. "
                "Make it one, or leave keep_cell out."
            )
        names = [name for name in self.model.lattice.names if name != VACANCY]
        overall = {name: Fraction(sum(s.get(name, 0) for s in held), len(held)) for name in names}
        uneven = any(len({s[name] for s in held if name in s}) > 1 for name in names)

        notes = pooling(structure, groups)
        if lost := [str(key) for key in structure.site_properties if key != NAME_PROPERTY]:
            notes.append(f"The orderings do not keep the site properties {', '.join(lost)}.")
        if self.keep_cell or uneven:
            atoms = (x * size for group, size in sizes.items() for x in shares[group].values())
            cells = self._cells(math.lcm(*(n.denominator for n in atoms)), host)
            ranked = self._in_cells(self._problem(exact, groups, host, overall), cells, count, host)
        else:
            ranked = self._in_any_cell(overall, count)
            sites = [] if structure.is_ordered else [*zip(held, cycle(self.model.lattice.species))]
            absent = {name for s, allowed in sites for name in allowed if name not in s}
            confined = [name for name in names if overall[name] and name in absent]
            shared = [name for name in names if sum(name in shares[g] for g in sizes) > 1]
            if confined or shared:
                where = "be on sites where the structure has none"
                notes.append(
                    f"Only the overall composition was fixed, so {', '.join(confined or shared)} "
                    f"may {where if confined else 'move from one set of sites to another'}. To "
                    "prevent that, give a supercell and keep_cell=True."
                )
        if notes:
            warnings.warn(" ".join(notes), stacklevel=2)
        return ranked if return_ranked_list else ranked[0]["structure"]

    def _rounded(self, structure: Structure) -> tuple[Structure, np.ndarray, list[_Shares]]:
        """The structure with exact occupancies, the set of each site, and each set's fractions."""
        lattice = self.model.lattice
        given = [shares_by_name(lattice, site) for site in structure]
        groups = numbered(given)
        shares = []
        for items, size in Counter(given).items():
            full = not any({*dict(items), VACANCY} <= set(names) for names in lattice.species)
            sites = size if self.keep_cell else None
            fractions, notes = as_fractions(
                dict(items), full and bool(items), sites, self.max_sites
            )
            shares.append(fractions)
            for note in notes:
                warnings.warn(note, stacklevel=3)
        kinds = {n: kind for kind in structure.composition for n in model_names(lattice, kind)}
        contents = [
            {kinds[name]: float(x) for name, x in s.items()} | {_EMPTY: float(1 - sum(s.values()))}
            for s in shares
        ]
        rows = zip(structure, groups, strict=True)
        species = [site.species if site.is_ordered else contents[group] for site, group in rows]
        return _holding(structure, species), groups, shares

    def _in_any_cell(self, overall: _Shares, count: int) -> list[dict[str, Any]]:
        """The entries of the lowest orderings of the overall composition."""
        result = find_ground_state(
            self.model,
            composition=overall,
            orderings=count,
            time_limit=self.time_limit,
            max_sites=self.max_sites,
            workers=self.workers,
        )
        if not result.orderings:
            shares = ", ".join(f"x({name}) = {x}" for name, x in overall.items())
            raise InputError(
                f"No ordering with {shares} was found. Give occupancies that a small cell can "
                "have, or raise max_sites or time_limit."
            )
        return [_entry(state, state.sites, state.energy_above_hull) for state in result.orderings]

    def _problem(
        self, exact: Structure, groups: np.ndarray, host: HostSites, overall: _Shares
    ) -> Problem:
        """What there is to order in multiples of the host's supercell."""
        model, lattice = self.model, self.model.lattice
        # A composition with a net charge is refused here, as `rank` would keep it.
        fixed = request.composition_constraints(lattice, overall)
        CompositionSpace(lattice, request.constraints_of(model, (), None) + fixed)
        if not exact.is_ordered:
            host = host if all(host.kept) else read_host(model, exact)  # which names the fault
            host = replace(host, vectors=np.array(host.supercell))
            return replace(fit_problem(model, exact, groups, host, to_save=False), exact=True)
        shares = tuple((name, (name,), float(x)) for name, x in overall.items())
        all_sites = SiteSet("all sites", tuple(range(lattice.size)), shares, may_be_vacant=True)
        lattice = replace(lattice, source_cell=host.supercell)
        return Problem(replace(model, lattice=lattice), (all_sites,), exact=True)

    def _cells(self, fewest: int, host: HostSites) -> list[np.ndarray]:
        """The multiples of the host's supercell to search, which need so many copies of it."""
        size = len(host.kept)
        most = fewest if self.keep_cell or self.max_sites is None else self.max_sites // size
        if most < fewest:
            raise InputError(
                f"In multiples of the structure's cell, the occupancies need a cell of "
                f"{fewest * size} active sites, and max_sites is {self.max_sites}. Raise "
                "it, or give a smaller cell or simpler occupancies."
            )
        copies = range(fewest, most + 1, fewest)
        return [cell for n in copies for cell in hermite_forms(n, self.model.axes)]

    def _in_cells(
        self, problem: Problem, cells: list[np.ndarray], count: int, host: HostSites
    ) -> list[dict[str, Any]]:
        """The entries of the lowest orderings of the kept cell, or of the best one of each cell."""
        model, listed = self.model, count if self.keep_cell else 1
        options = Options(
            time_limit=self.time_limit, max_sites=self.max_sites, workers=self.workers
        )
        found: dict[Any, dict[str, Any]] = {}
        deadline = time.monotonic() + self.time_limit
        for done, cell in enumerate(cells):
            left = deadline - time.monotonic()
            if done and left <= 0:
                warnings.warn(
                    f"Only {done} of {len(cells)} cells were searched. Raise time_limit for more.",
                    stacklevel=3,
                )
                break
            seconds = max(left / (len(cells) - done), min(_SHORTEST_SEARCH, self.time_limit))
            share = replace(options, time_limit=seconds, max_sites=None)
            vectors = as_matrix(cell @ problem.model.lattice.source_cell)
            states = rank(problem, vectors, listed, 0, share, []).orderings
            sites = len(host.kept) * int(cell.diagonal().prod())
            if self.keep_cell:
                return [_entry(state, sites) for state in states]
            # What is proven of one cell says nothing of the others.
            entry = _entry(replace(states[0], gap=math.inf, proven=False), sites)
            found.setdefault(canonical(model, to_ordering(model, entry["structure"])), entry)
        return sorted(found.values(), key=lambda entry: entry["energy_per_site"])[:count]


def _entry(state: State, sites: int, above_hull: float | None = None) -> dict[str, Any]:
    """A row of the ranked list. The fit has so many active `sites`, frozen ones included."""
    share = state.sites / sites
    return {
        "structure": replace(state, vectors=None).structure,
        "energy": state.total_energy,
        "energy_per_site": state.energy * share,
        "energy_above_hull": above_hull,
        "gap": finite(state.gap * share),
        "proven": state.proven,
    }


class CoulombOrderTransformation(SavedTransformation):
    """A replacement for pymatgen's ``OrderDisorderedStructureTransformation``.

    It takes the same arguments and returns the same ranked list, in which each entry also has
    ``proven`` and ``gap``. Sites are grouped and their atoms rounded as there, so the composition
    is the same, with or without a net charge. The lowest orderings are distinct by symmetry, and
    keep split sites apart as `order` does. A warning says what was pooled, rounded or left out.

    Parameters
    ----------
    algo
        -1 draws orderings at random as `order` does, and gives each its ``weight``. 0 to 3 all
        search for the lowest.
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
            atom, ``proven``, ``gap`` in eV per active site, and ``degeneracy``.
        """
        checked_structure(structure)
        if self.algo not in (_RANDOM, *_LOWEST):
            raise InputError(
                f"algo is {self.algo!r}. Give 0 for the lowest, or -1 for random ones."
            )
        count = max(1, int(return_ranked_list))
        if count > MOST_RANKED:
            raise InputError(f"return_ranked_list is {count}. Give at most {MOST_RANKED}.")
        if self.no_oxi_states:
            structure = _holding(structure, [_uncharged(site.species) for site in structure])
        groups = self._groups(structure)
        counts, notes = self._counts(structure, groups)
        remedy = "" if self.symmetrized_structures else "See symmetrized_structures."
        notes += pooling(structure, groups, remedy)
        self._all_structures, more = self._entries(structure, groups, counts, count)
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

    def _entries(
        self, structure: Structure, groups: np.ndarray, counts: _Counts, count: int
    ) -> tuple[list[dict[str, Any]], list[str]]:
        """The entries of the lowest or the random orderings, and the notes on them."""
        # To pymatgen an uncharged X is an atom, and to `order` a vacancy.
        kinds = list(dict.fromkeys(kind for whole in counts for kind in whole if kind is not None))
        stand_ins = {
            kind: DummySpecies(f"Xdummy{'y' * n}", 0)
            for n, kind in enumerate(k for k in kinds if name_of(k) == VACANCY)
        }
        names = {None: _EMPTY, **stand_ins}
        contents = [
            {names.get(k, k): n / whole.total() for k, n in whole.items()} for whole in counts
        ]
        exact = _holding(structure, [contents[group] for group in groups])
        states = {names.get(kind, kind): getattr(kind, "oxi_state", None) for kind in kinds}
        random = self.algo == _RANDOM
        plain = set(states.values()) <= {None, 0}
        uncharged = self.no_oxi_states or (random and plain)  # a draw needs no guess
        all_tie = uncharged or set(states.values()) == {0}
        zeros = {
            symbol_of(kind) if isinstance(kind, Element) else str(kind): 0
            for kind, state in states.items()
            if all_tie or (isinstance(kind, DummySpecies) and not state)
        }
        charged, notes = with_charges(exact, zeros, groups.tolist())
        if all_tie and not (uncharged or random):
            notes.append("Every oxidation state is 0, so all orderings tie.")
        notes += overlaps(charged)
        problem = replace(coulomb_problem(charged, groups, SYMPREC), exact=True)
        own_cell = problem.model.lattice.source_cell
        options = Options(time_limit=self.time_limit, workers=self.workers)
        if random:  # other ones each time, as in pymatgen
            draw = {"random": count, "seed": secrets.randbits(64)}
            hasty = replace(options, time_limit=0)
            result = rank(problem, own_cell, 1, None, hasty, notes, **draw)
        else:
            result = rank(problem, own_cell, count, None, options, notes)
        listed = result.samples or result.orderings

        originals: dict[Any, Any] = {stand_in: kind for kind, stand_in in stand_ins.items()}
        if uncharged:
            originals |= {Species(symbol_of(k), 0): k for k in kinds if isinstance(k, Element)}
        lowest = min(state.total_energy for state in listed)
        entries = []
        for state in listed:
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
                    "degeneracy": state.degeneracy,
                    **({"weight": state.weight} if random else {}),
                }
            )
        unasked = explain(result.question, None, result.exhausted) if random else ()  # on its gap
        return entries, [note for note in result.notes if note not in unasked]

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
