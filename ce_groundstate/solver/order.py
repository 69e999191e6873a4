"""`order`: the lowest orderings of a crystal with partial occupancies."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from os import PathLike, fsdecode
from typing import Any

from pymatgen.core import Structure

from ..adapters.load import load
from ..adapters.structures.cif import NOTES, check_hydrogen
from ..adapters.structures.load import load_structure
from ..building.model import Model
from ..checks import at, check_arguments
from ..crystal.structures import checked_structure
from ..disorder.counts import Rounding
from ..disorder.problem import Problem
from ..disorder.split_sites import find_clashes, split_site_rule, with_penalties
from ..exceptions import InputError
from ..model import request
from ..model.lattice import Matrix
from ..model.ordering import cell_count, hermite_normal_form
from ..model.question import Question
from ..results.ground_state import Ranking
from ..results.result import Certified
from .options import TIME_LIMIT, TOLERANCE, Options, Progress
from .preparation import Wishes, prepare
from .search import Search
from .supercell.best import check_length
from .supercell.samples import draw_samples

SYMPREC = 1e-3
"""Angstrom. Four decimals of a fractional coordinate are within this in most cells."""


def order(
    structure: Structure | str | PathLike[str],
    *,
    supercell: Any = None,
    max_atoms: int | None = None,
    charges: Mapping[str, request.Number] | None = None,
    counts: Mapping[str, int] | None = None,
    disordered: str | Sequence[str] | None = None,
    pool: str | Sequence[str] | Sequence[Sequence[str]] | None = None,
    count: int = 1,
    random: int = 0,
    seed: int = 0,
    model: Any = None,
    min_distance: float | None = None,
    symprec: float = SYMPREC,
    time_limit: float = TIME_LIMIT,
    max_sites: int | None = None,
    tolerance: float = TOLERANCE,
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: str | PathLike[str] | None = None,
    resume: Certified | str | PathLike[str] | None = None,
    progress: bool | None = None,
    callback: Callable[[Progress], Any] | None = None,
) -> Ranking:
    """List the lowest orderings of a disordered crystal, and prove the list or bound its gap.

    Each crystallographic site keeps its own occupancies. They go to the nearest whole numbers of
    atoms that are neutral, and the result's `notes` say what was rounded or guessed. The options
    from `time_limit` on are those of `find_hull`.

    Parameters
    ----------
    structure
        A pymatgen `Structure` with partial occupancies, or a CIF.
    supercell
        Three repeats, or a 3 x 3 integer matrix whose rows are in the structure's cell vectors.
        Without one, cells of every shape are searched, and the bound is for the infinite lattice.
    max_atoms
        In place of `supercell`: choose one of up to so many atoms, which holds the occupancies
        best and is compact.
    charges
        Oxidation states by element, or by a site's label such as ``"Fe2"``. Others come from the
        structure, or else are guessed.
    counts
        The atoms in the whole `supercell`, by label or by element, in place of their occupancies.
    disordered
        The labels or elements of sites to leave as they are. They count with their mean charge.
    pool
        The labels or elements of sites that exchange atoms, so that only their total is fixed.
        A list of lists makes several pools.
    count
        How many orderings to list, distinct by symmetry.
    random, seed
        How many distinct orderings of the supercell to draw at random as well, for the result's
        `samples`, and the number that fixes the draw.
    model
        A fit to rank by, in place of the Coulomb energy: anything that `load` takes.
    min_distance
        Orderings are left out, of the list and of its proof, if two atoms on partly vacant sites
        are closer than this, in angstrom. By default it is 0.6 of the sum of those two atoms'
        covalent radii, and 0 with a `model`.
    symprec
        Atoms are moved by up to about this many angstrom to make the crystal's symmetry exact.

    Returns
    -------
    Ranking

    Examples
    --------
    >>> import ce_groundstate as cg
    >>> cube = [[2.82, 0, 0], [0, 2.82, 0], [0, 0, 2.82]]
    >>> salt = Structure(cube, [{"Na+": 0.5, "Cl-": 0.5}], [[0, 0, 0]])
    >>> result = cg.order(salt, supercell=(4, 4, 4), count=2)
    >>> result.proven, [state.space_group for state in result.orderings][0]
    (True, 'Fm-3m')
    """
    options = Options.among(locals())
    check_arguments(min_distance=min_distance, symprec=symprec, max_atoms=max_atoms)
    check_arguments(count=count, random=random, seed=seed)
    if model is not None and charges:
        raise InputError("A fit has its own charges. Give model= or charges=, and not both.")
    if model is not None and disordered:
        raise InputError("A fit needs whole atoms. Give model= or disordered=, and not both.")
    if supercell is not None and max_atoms is not None:
        raise InputError("Give supercell= or max_atoms, and not both.")
    fit = None if model is None else load(model)
    source = ""
    if isinstance(structure, str | PathLike):
        source, structure = fsdecode(structure), load_structure(structure, warn=False)
    with at(source):
        checked_structure(structure)
        notes = list(structure.properties.get(NOTES, ()))
        if names := ", ".join(map(str, structure.site_properties)):
            notes.append(f"The orderings do not keep the site properties {names}.")
        if fit is None:
            check_hydrogen(structure, charges)
        else:
            min_distance = min_distance or 0
        wishes = Wishes(
            supercell=supercell,
            max_atoms=max_atoms,
            charges=charges,
            counts=counts,
            disordered=disordered,
            pool=pool,
            min_distance=min_distance,
            symprec=symprec,
        )
        start = time.monotonic()
        problem, vectors, more = prepare(structure, fit, wishes, options)
        options = replace(options, time_limit=max(0, time_limit - (time.monotonic() - start)))
        return rank(problem, vectors, count, min_distance, options, notes + more, random, seed)


def rank(
    problem: Problem,
    vectors: Matrix | None,
    count: int,
    min_distance: float | None,
    options: Options,
    notes: list[str],
    random: int = 0,
    seed: int = 0,
) -> Ranking:
    """Search an exact problem, in all cells or in the one with these vectors of its model's."""
    lattice = problem.model.lattice
    cell = None if vectors is None else hermite_normal_form(vectors)
    check_length(lattice, cell, count=count, random=random)
    clashes = find_clashes(lattice, min_distance)
    penalised = with_penalties(problem.model, clashes)
    model = Model(lattice, penalised.terms, penalised.ewald)

    rounding = Rounding(problem, clashes, neutral=False)
    counts, _ = rounding.in_supercell(cell_count(cell) if cell else problem.fewest_cells)
    notes = [*notes, *problem.notes]
    rule = split_site_rule(lattice, clashes, min_distance)
    if clashes:
        notes.append(
            f"Split sites: the list, and its proof or gap, cover only the orderings with {rule}."
        )
    balance = request.constraints_of(model, (), None) if rounding.is_neutral(counts) else ()
    constraints = (*balance, *rounding.constraints(counts))
    potentials = (0.0,) * len(lattice.names)
    barred = tuple(rule for clash in clashes for rule in clash.rules)
    tolerance = float(options.tolerance)
    question = Question(constraints, potentials, cell, tolerance, ranked=int(count), barred=barred)
    drawn, short = draw_samples(model, question, random, seed) if random else ((), [])
    known = tuple(sample.ordering for sample in sorted(drawn, key=lambda s: s.energy)[:count])
    fields = Search(model, question, replace(options, seeds=known)).ranking()
    if fields is None:
        if not clashes:
            raise InputError("No ordering was found. Give a supercell, or a longer time_limit.")
        raise InputError(
            f"No ordering was found with {rule}. Give another supercell or a longer time_limit, "
            "or give `order` a smaller min_distance."
        )
    fields["notes"] = (*notes, *short, *fields.get("notes", ()))
    return Ranking(**fields, vectors=vectors, drawn=drawn)
