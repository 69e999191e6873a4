"""The orderings that a user gives a search to start from."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Mapping
from os import PathLike, fsdecode
from pathlib import Path
from typing import Any

from ..adapters.model import Model
from ..adapters.parsing.text import read_json
from ..adapters.parsing.values import at
from ..adapters.structures.load import load_structure
from ..crystal.mapping import to_ordering
from ..model.ordering import Ordering, hermite_normal_form
from ..model.question import Question
from ..results import file
from ..results.result import Result
from ..results.state import State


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
    for state in seed.states if isinstance(seed, Result) else [seed]:
        if isinstance(state, State) and state.model.lattice.has_sites_of(model.lattice):
            yield state.ordering
        else:
            yield to_ordering(model, state.structure if isinstance(state, State) else state)


def _why_not(model: Model, question: Question, ordering: Ordering, most: int | None) -> str | None:
    cell, own = question.supercell, ordering.supercell
    if not question.space(model.lattice).allows(ordering.fractions(model.lattice)):
        return "an equation in the constraints, or a net charge"
    if cell is not None and hermite_normal_form([*cell, *own]) != own:
        return "a period that does not fit the supercell"
    sites = len(ordering.occupation)
    return f"a cell of {sites} active sites, over max_sites" if sites > (most or sites) else None
