"""`find_hulls`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from os import PathLike
from typing import Any

from ...adapters.load import load
from ...building.model import Model
from ...checks import at
from ...crystal.conservation import conserving
from ...exceptions import InputError
from ...model import request
from ...model.lattice import Lattice
from ...model.question import Question
from ...results.ensemble import Ensemble
from ..options import TIME_LIMIT, TOLERANCE, Options, Progress
from .search import EnsembleSearch

_PARTS_OF_A_LATTICE = {
    "species": "the species that its sites allow, or their order",
    "cell": "its cell vectors",
    "positions": "the positions of its sites",
    "spectators": "the atoms that never change",
    "source_cell": "the cell that it was written in",
    "charges": "its oxidation states",
    "elements": "the elements of its species",
}


def find_hulls(
    models: Iterable[Any],
    *,
    constraints: str | Sequence[str] = (),
    charge_neutral: bool | None = None,
    conserve: str | None = None,
    time_limit: float = TIME_LIMIT,
    max_sites: int | None = None,
    tolerance: float = TOLERANCE,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    callback: Callable[[Progress], Any] | None = None,
) -> Ensemble:
    """Find the hulls of many fits, and how often each ordering is a ground state.

    The fits share what their searches find, and the time goes to those with the largest gaps. The
    options are those of `find_hull`, and `time_limit` is for all fits together.

    Parameters
    ----------
    models
        Fits on one lattice, each a `Model` or anything that `load` takes. Their clusters may
        differ. `sample_fits` makes them from one fit and the uncertainty of its ECIs.

    Returns
    -------
    Ensemble

    Examples
    --------
    >>> import ce_groundstate as cg
    >>> from pymatgen.core import Structure
    >>> fcc = Structure([[0, 2, 2], [2, 0, 2], [2, 2, 0]], [{"Cu": 0.5, "Au": 0.5}], [[0, 0, 0]])
    >>> models = [cg.from_structure(fcc, {1: 1.0, 2: j2}) for j2 in (-0.2, -0.1, 0.1, 0.2)]
    >>> ensemble = cg.find_hulls(models)
    >>> [row.probability for row in ensemble.states if row.state.formula == "Cu3Au"]
    [0.5, 0.5]
    """
    options = Options.among(locals())
    loaded = _loaded(models)
    asked = request.constraints_of(loaded[0], constraints, charge_neutral)
    question = conserving(loaded[0].lattice, Question(asked, tolerance=tolerance), conserve)
    return EnsembleSearch(loaded, question, options).ensemble()


def _loaded(sources: Iterable[Any]) -> list[Model]:
    if isinstance(sources, str | PathLike | Mapping) or not isinstance(sources, Iterable):
        raise InputError(
            f"models is one {type(sources).__name__}. Give a list of fits, such as sample_fits "
            "makes, or use find_hull."
        )
    models = []
    for n, source in enumerate(sources):
        with at(f"models[{n}]"):
            models.append(load(source))
        if models[n].lattice != models[0].lattice:
            raise InputError(
                f"models[{n}] is on another lattice than models[0]: it differs in "
                f"{_difference(models[n].lattice, models[0].lattice)}. Fit them all on one "
                "structure, or give each to find_hull."
            )
    if not models:
        raise InputError("models is empty. Give at least one fit.")
    return models


def _difference(first: Lattice, second: Lattice) -> str:
    parts = _PARTS_OF_A_LATTICE.items()
    differing = (text for name, text in parts if getattr(first, name) != getattr(second, name))
    return next(differing, "its sites")
