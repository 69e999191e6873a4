"""The orderings that a user gives a search to start from."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Mapping
from fractions import Fraction
from os import PathLike, fsdecode
from pathlib import Path
from typing import Any

import numpy as np

from ..adapters.parsing.text import read_json
from ..adapters.structures.load import load_structure
from ..building.model import Model
from ..checks import at
from ..crystal.magnetism import neutral_choice
from ..crystal.mapping import OpenSite, map_structure, read_occupation, species_by_moments
from ..crystal.species import atom_kind, possible_names
from ..exceptions import InputError
from ..model.ewald import site_charges
from ..model.lattice import Matrix
from ..model.ordering import Ordering, cell_count, hermite_normal_form, site_index, sites_of
from ..model.question import Question
from ..results import file
from ..results.result import Certified
from ..results.state import State
from ..upper.fold import fold

_MOVES, _WORK = 256, 4 * 10**9
"""The moves tried in one step of a descent, and the terms summed in all: a few seconds' worth."""


def seed_orderings(
    model: Model, question: Question, seeds: Any, max_sites: int | None
) -> tuple[Ordering, ...]:
    """The seeds on the model's lattice, with a warning for those that cannot be an answer."""
    single = isinstance(seeds, str | PathLike | Mapping) or hasattr(seeds, "cart_coords")
    if single or hasattr(seeds, "positions") or not isinstance(seeds, Iterable):
        seeds = [seeds]
    found: list[Ordering] = []
    for n, seed in enumerate(seeds):
        label = fsdecode(seed) if isinstance(seed, str | PathLike) else f"seeds[{n}]"
        opened = _opened(seed)
        with at(label):
            own = [ordering.primitive() for ordering in _orderings(model, opened)]
        reasons = [why for o in own if (why := _why_not(model, question, o, max_sites))]
        if reasons:
            which = f"{len(reasons)} of the {len(own)} states of {label}" if own[1:] else label
            message = f"{which} cannot be part of the answer, because of {reasons[0]}."
            warnings.warn(message, stacklevel=4)
        found += own
    return tuple(dict.fromkeys(found))


def _opened(seed: Any) -> Any:
    """A path as the result or the structure that it holds."""
    if not isinstance(seed, str | PathLike):
        return seed
    path = file.result_path(Path(seed).expanduser())
    if ".json" in path.suffixes:
        data = read_json(path)
        if isinstance(data, dict) and data.get("format") == file.FORMAT:
            return file.decode(data, str(path))
    return load_structure(path)


def _orderings(model: Model, seed: Any) -> Iterator[Ordering]:
    for state in seed.states if isinstance(seed, Certified) else [seed]:
        if isinstance(state, State) and state.model.lattice.has_sites_of(model.lattice):
            yield state.ordering
        else:
            yield _mapped(model, state.structure if isinstance(state, State) else state)


def _mapped(model: Model, structure: Any) -> Ordering:
    """As `to_ordering`, but valences and spins that nothing decides are chosen, not refused."""
    structure = _without_mean_valences(model, structure)
    mapper, mapping = map_structure(model, structure)
    occupation, sites, rest = read_occupation(mapper, mapping, structure)
    if sites:
        try:
            occupation[[site.site for site in sites]] = species_by_moments(mapper, sites, rest)
        except InputError:
            occupation = _low_choice(model, mapping.supercell, occupation, sites, rest)
    return Ordering(mapping.supercell, tuple(occupation))


def _without_mean_valences(model: Model, structure: Any) -> Any:
    """A CIF may give Mn3.5+ or Mn0+, which say nothing about any one atom."""
    from pymatgen.core import IStructure, Structure

    if not isinstance(structure, IStructure) or not len(structure):
        return structure
    plain = Structure.from_sites(structure.sites)
    for species in structure.composition:
        kind = atom_kind(species, None)
        mean = kind.charge is not None and (kind.charge == 0 or kind.charge % 1)
        if mean and hasattr(species, "element") and not possible_names(model.lattice, kind):
            plain.replace_species({species: species.element})
    return plain


def _low_choice(
    model: Model, cell: Matrix, occupation: np.ndarray, sites: list[OpenSite], rest: Fraction
) -> np.ndarray:
    """Fill the open sites in their smallest neutral period, and then improve on that in `cell`."""
    size, where = model.lattice.size, [site.site for site in sites]
    kinds = list(dict.fromkeys(tuple(site.species) for site in sites))
    marked = occupation.copy()
    marked[where] = [model.lattice.radices.max() + kinds.index(tuple(s.species)) for s in sites]
    for period in (Ordering(cell, tuple(marked)).primitive().supercell, cell):
        index = site_index(period, size, sites_of(cell, size))
        own = list({index[s.site]: s._replace(site=index[s.site]) for s in sites}.values())
        charges = [site.charges for site in own]
        even = [[float(q * q) for q in row] for row in charges]  # no disproportionation
        chosen, _, net = neutral_choice(charges, even, rest * len(own) / len(sites))
        if not net:
            break
    start = occupation[np.unique(index, return_index=True)[1]]
    start[[s.site for s in own]] = [s.species[n] for s, n in zip(own, chosen, strict=True)]
    return _descend(model, cell, _descend(model, period, start, own)[index], sites)


def _descend(
    model: Model, cell: Matrix, occupation: np.ndarray, sites: list[OpenSite]
) -> np.ndarray:
    """Lower the energy by changing one or two of the open sites at a time, at the same charge."""
    energy, generator = fold(model, cell), np.random.default_rng(0)
    site = np.array([s.site for s in sites for _ in s.species])
    species = np.concatenate([s.species for s in sites])
    charges = np.tile(site_charges(model.lattice), (cell_count(cell), 1))
    counted = np.array([any(s.charges) for s in sites for _ in s.species])
    for _ in range(1 + _WORK // (_MOVES * len(energy.terms))):
        gain = np.where(counted, charges[site, species] - charges[site, occupation[site]], 0)
        allowed = np.isclose(gain[:, None], -gain) & (site[:, None] < site)
        changes = species != occupation[site]
        allowed &= changes[:, None] & changes
        np.fill_diagonal(allowed, changes & (gain == 0))  # a spin may flip alone
        moves = generator.permutation(np.argwhere(allowed))[:_MOVES]
        trials = np.tile(occupation, (1 + len(moves), 1))
        trials[1 + np.arange(len(moves))[:, None], site[moves]] = species[moves]
        best = energy(trials).round(9).argmin()
        if not best:
            break
        occupation = trials[best]
    return occupation


def _why_not(model: Model, question: Question, ordering: Ordering, most: int | None) -> str | None:
    cell, own = question.supercell, ordering.supercell
    if not question.space(model.lattice).allows(ordering.fractions(model.lattice)):
        return "an equation in the constraints, or a net charge"
    if cell is not None and hermite_normal_form([*cell, *own]) != own:
        return "a period that does not fit the supercell"
    sites = len(ordering.occupation)
    return f"a cell of {sites} active sites, over max_sites" if sites > (most or sites) else None
