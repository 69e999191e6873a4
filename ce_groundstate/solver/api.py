"""`find_hull`, `find_ground_state` and `find_hulls`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from os import PathLike
from typing import Any

from ..adapters.load import load
from ..building.model import Model
from ..checks import at, check_arguments
from ..crystal.conservation import conserving
from ..exceptions import InputError
from ..model import request
from ..model.lattice import Lattice
from ..model.question import Question
from ..results.ensemble import Ensemble
from ..results.ground_state import GroundState
from ..results.hull import Hull
from ..results.result import Certified, Result
from .ensemble.search import EnsembleSearch
from .options import TIME_LIMIT, TOLERANCE, Options, Progress
from .search import Search
from .seeds import seed_orderings

_ORDERINGS = 5  # listed by default at a composition

_PARTS_OF_A_LATTICE = {
    "species": "the species that its sites allow, or their order",
    "cell": "its cell vectors",
    "positions": "the positions of its sites",
    "spectators": "the atoms that never change",
    "source_cell": "the cell that it was written in",
    "charges": "its oxidation states",
    "elements": "the elements of its species",
}


def find_hull(
    model: Any,
    *,
    constraints: str | Sequence[str] = (),
    charge_neutral: bool | None = None,
    conserve: str | None = None,
    seeds: Any = (),
    time_limit: float = TIME_LIMIT,
    max_sites: int | None = None,
    tolerance: float = TOLERANCE,
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: str | PathLike[str] | None = None,
    resume: Certified | str | PathLike[str] | None = None,
    engine: str = "scan",
    progress: bool | None = None,
    callback: Callable[[Progress], Any] | None = None,
) -> Hull:
    """Find the ground states at every composition, and prove them or bound the gap.

    The search ends when the hull is proven, when nothing is left to try, at the time limit, or
    on an interrupt. In each case it returns its best states and bounds.

    Parameters
    ----------
    model
        A `Model`, or anything that `load` takes.
    constraints
        Linear constraints on the fractions. An equation, such as ``"O = 1/3"``, holds for every
        state. An inequality, such as ``"0.2 <= Na <= 0.6"``, selects a part of the hull; the
        states at the ends of tie lines that cross its edge are kept.
    charge_neutral
        Whether every state must be neutral. By default it must if the species have oxidation
        states and a neutral ordering exists.
    conserve
        ``"elements"``, so that the valences and spins of an element are minimised out, or
        ``"species"``, so that each is an axis. The default is elements, unless a constraint or a
        chemical potential names a valence, or `charge_neutral` is False.
    seeds
        Orderings to start from: structures, states, earlier results or their files. A result may
        be for a restricted host.
    time_limit
        Seconds, checking included. Most compiling, done once after installing, is not counted.
    max_sites
        The most active sites in a state's cell. By default cells are enumerated up to 50 sites
        (80 in 2D, 150 in 1D), and other searches reach far larger ones.
    tolerance
        The largest gap that counts as proven, in eV per active site.
    workers
        How many jobs run at once: one in this process, and the others in local worker processes.
        The default is the number of cores, up to 8.
    executor
        Runs the jobs instead of local workers, such as a Dask client's ``get_executor()``.
    checkpoint
        A file that is rewritten as the search goes. If it exists, the search continues from it.
    resume
        An earlier result, or a result or checkpoint file, to continue from. If it is for another
        fit on the same lattice, only its states and clusters are used.
    engine
        What solves supercells exactly: ``"scan"``, or ``"maxsat"`` for the paper's Eq. 5, which
        is far slower.
    progress
        Whether to show a progress bar. By default, in a terminal or a notebook.
    callback
        It is called a few times a second with an object that has `seconds`, `gap`,
        `exhaustive_up_to` and `activity`. If it returns True, the search ends as if interrupted.

    Returns
    -------
    Hull

    Examples
    --------
    >>> import ce_groundstate as cg
    >>> hull = cg.find_hull("example:naxnio2", constraints="Na <= 1/7")
    >>> hull.proven, [state.sites for state in hull.states]
    (True, [1, 9, 7])
    """
    model = load(model)
    options = Options.among(locals())
    question = Question(
        request.constraints_of(model, constraints, charge_neutral), tolerance=tolerance
    )
    return _search(model, question, options, conserve, seeds).hull()


def find_ground_state(
    model: Any,
    *,
    chemical_potentials: Mapping[str, float] | None = None,
    composition: Mapping[str, request.Number] | None = None,
    supercell: Any = None,
    site_counts: Iterable[tuple[str, Any, int]] = (),
    orderings: int | None = None,
    constraints: str | Sequence[str] = (),
    charge_neutral: bool | None = None,
    conserve: str | None = None,
    seeds: Any = (),
    time_limit: float = TIME_LIMIT,
    max_sites: int | None = None,
    tolerance: float = TOLERANCE,
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: str | PathLike[str] | None = None,
    resume: Certified | str | PathLike[str] | None = None,
    engine: str = "scan",
    progress: bool | None = None,
    callback: Callable[[Progress], Any] | None = None,
) -> GroundState:
    """Minimise E - sum(mu x), and prove the minimum or bound the gap.

    The options from `constraints` on are those of `find_hull`.

    Parameters
    ----------
    model
        A `Model`, or anything that `load` takes.
    chemical_potentials
        mu in eV by species or element. Those left out are 0.
    composition
        Overall fractions of some species or elements, as shares of all active sites. The ground
        state is then a mixture of phases in general.
    supercell
        Three repeats, or a 3 x 3 integer matrix whose rows are in the fit's own cell vectors.
        The result is then about the orderings of this supercell alone.
    site_counts
        With a supercell: rows (species, Cartesian positions in angstrom, count). Exactly that
        many of those sites hold the species, which fixes a sublattice's counts or pins sites.
    orderings
        How many of the lowest distinct single orderings to list. The default is 5 with a
        composition on the infinite lattice, and otherwise none.

    Returns
    -------
    GroundState

    Examples
    --------
    >>> import ce_groundstate as cg
    >>> result = cg.find_ground_state("example:naxnio2", chemical_potentials={"Na": -0.2})
    >>> result.proven, result.states[0].sites
    (True, 3)
    """
    model = load(model)
    lattice = model.lattice
    options = Options.among(locals())
    check_arguments(orderings=orderings)
    if orderings is None:
        orderings = _ORDERINGS if composition and supercell is None else 0
    cell = None if supercell is None else request.supercell_of(lattice, supercell)
    question = Question(
        request.constraints_of(model, constraints, charge_neutral)
        + request.composition_constraints(lattice, {} if composition is None else composition),
        request.potentials_of(lattice, {} if chemical_potentials is None else chemical_potentials),
        cell,
        tolerance,
        request.site_counts_of(lattice, cell, site_counts),
    )
    search = _search(model, question, options, conserve, seeds)
    return search.ground_state(orderings) if supercell is None else search.supercell(orderings)


def _search(
    model: Model, question: Question, options: Options, conserve: str | None, seeds: Any
) -> Search:
    question = conserving(model.lattice, question, conserve)
    known = seed_orderings(model, question, seeds, options.max_sites)
    return Search(model, question, replace(options, seeds=known))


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
    checkpoint: str | PathLike[str] | None = None,
    resume: Result | str | PathLike[str] | None = None,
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
    checkpoint, resume
        Each fit goes on from the saved one with the same energies, if there is one. All saved
        orderings are used.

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
