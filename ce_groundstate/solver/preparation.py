"""From a disordered crystal and `order`'s options to whole atoms with charges, in a chosen cell."""

from __future__ import annotations

import re
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np
from pymatgen.core import Structure

from ..adapters.structures.cif import ROWS
from ..checks import names
from ..crystal.host import read_host
from ..crystal.species import name_of
from ..disorder.charges import Charges, Shares, with_stated
from ..disorder.counts import Counts, Rounding, as_fractions
from ..disorder.occupants import (
    Filling,
    filled,
    fillings_of,
    pooled,
    pools_of,
    sites_called,
    with_counts,
)
from ..disorder.problem import Problem, coulomb_problem, fit_problem
from ..disorder.site_sets import crystallographic_sites, numbered, pooling
from ..disorder.split_sites import find_clashes, overlaps
from ..exceptions import InputError
from ..model import request
from ..model.composition import has_many_corners
from ..model.geometry import cells_within
from ..model.hamiltonian import Hamiltonian
from ..model.lattice import Lattice, Matrix, as_matrix
from ..model.ordering import cell_count
from ..model.symmetry import shorten
from ..upper.supercells import with_symmetry
from .options import Options

_KEEP_APART = "To keep them apart, give each kind its own label, in a cell with two or more of it."

# With no supercell, a cell over both of these seldom gets a gap that means anything.
_MANY_ATOMS, _MANY_SITES = 100, 40

_MOST_LISTED = 200  # cells, up to which every shape of supercell is tried
_SYMMETRY_WORTH = 0.05
"""A cell's width counts times its rotations to this power, so a cube may be 15% narrower than a
triclinic cell. Low orderings are symmetric, and fit symmetric cells more often."""


@dataclass(frozen=True, kw_only=True)
class Wishes:
    """The options of `order` that say what there is to order."""

    supercell: Any
    max_atoms: int | None
    charges: Mapping[str, request.Number] | None
    counts: Mapping[str, int] | None
    disordered: Any
    pool: Any
    min_distance: float | None
    symprec: float


def prepare(
    structure: Structure, fit: Hamiltonian | None, wishes: Wishes, options: Options
) -> tuple[Problem, Matrix | None, list[str]]:
    """The exact problem, the vectors of its supercell if it has one, and the notes on both."""
    fillings = fillings_of(structure, structure.properties.get(ROWS, {}))
    if fit is None:
        fillings = with_stated(fillings, wishes.charges)
    fillings, groups, left, notes = _sites(structure, [f.merged() for f in fillings], wishes)
    structure = filled(structure, fillings)
    if fit is None:
        notes += overlaps(structure)
        charges = Charges(structure, fillings, groups.tolist())
        problem = coulomb_problem(structure, groups, wishes.symprec, left)
    else:
        charges = None
        problem = fit_problem(fit, structure, groups, read_host(fit, structure), to_save=True)
    sets = (replace(own, occupants=fillings[own.site].occupants) for own in problem.sets)
    problem = replace(problem, sets=tuple(sets))

    clashes = find_clashes(problem.model.lattice, wishes.min_distance)
    neutral = fit is None or bool(request.constraints_of(problem.model, (), None))
    rounding = Rounding(problem, clashes, neutral, charges, options.time_limit)
    counts, vectors, rounded = _cell(problem.model.lattice, rounding, wishes, options)
    shares = rounding.shares(counts)
    if charges is None:
        return _exact(problem, fillings, groups, shares), vectors, notes + rounded

    settled = charges.settled(shares)
    notes += charges.notes(settled) + rounded
    if net := charges.net(settled, shares):
        net *= Fraction(counts.cells, _copies(problem.model.lattice.source_cell))
        notes.append(
            f"The cell has a net charge of {float(net):+.4g}, so the energies include a uniform "
            "background. To avoid that, give counts= for the sites that stay disordered."
        )
    fillings = charges.on_sites(settled)
    before = problem.model.lattice.source_cell
    problem = coulomb_problem(filled(structure, fillings), groups, wishes.symprec, left)
    if vectors:  # with the charges, another primitive cell may have been chosen
        after = problem.model.lattice.source_cell
        vectors = as_matrix(np.rint(vectors @ np.linalg.solve(before, after)))
    problem = _exact(problem, fillings, groups, shares)
    return problem, vectors, notes + _ties(problem)


def _copies(vectors: Any) -> int:
    return round(abs(np.linalg.det(vectors)))


def _sites(
    structure: Structure, fillings: list[Filling], wishes: Wishes
) -> tuple[list[Filling], np.ndarray, list[int], list[str]]:
    """The fillings as the user wants them, their groups, the sites left disordered, and notes."""
    copies = None if wishes.supercell is None else _copies(request.repeats(wishes.supercell))
    stated = filled(structure, fillings)
    groups = crystallographic_sites(stated, copies)
    notes = pooling(stated, groups, _KEEP_APART)
    for sites in pools_of(fillings, wishes.pool):
        mean = pooled([fillings[n] for n in sites])
        fillings = [mean if n in sites else filling for n, filling in enumerate(fillings)]
        groups[sites] = groups.max() + 1
        atoms = "/".join(name_of(own.kind) for own in mean.occupants)
        where = f" ({mean.label})" if mean.label else ""
        notes.append(f"Only the total of {atoms} on {len(sites)} pooled sites{where} is fixed.")
    was_mixed = any(filling.is_mixed for filling in fillings)
    if wishes.counts is not None:
        fillings = with_counts(fillings, wishes.counts, copies)
    if wishes.counts:
        listed = ", ".join(f"{name} {n:g}" for name, n in wishes.counts.items())
        notes.append(f"These counts take the place of the occupancies: {listed}.")

    if not any(filling.occupants for filling in fillings):
        raise InputError("These counts leave no atom. Give some that are not 0.")

    left = []
    if not (wishes.disordered is None or wishes.disordered in ([], ())):
        for name in names(wishes.disordered, "disordered"):
            left += sites_called(fillings, name, "disordered", "leave disordered")
            if not fillings[left[-1]].is_mixed:
                raise InputError(f"{name} is on no mixed site. Leave it out of disordered=.")
    if left:
        fillings, remarks = _left_disordered(fillings, left)
        notes += remarks
    if not any(f.is_mixed for n, f in enumerate(fillings) if n not in left) and (
        left or not was_mixed
    ):
        raise InputError(
            "Every mixed site is left disordered, so there is nothing to order. Name fewer."
            if left
            else "No site is shared or partly occupied, so there is nothing to order. Give some "
            'sites partial occupancies, such as {"Li": 0.5}.'
        )
    ways = [tuple((own.kind, own.share, own.counted) for own in f.occupants) for f in fillings]
    asked = ways if wishes.counts else [None] * len(ways)
    groups = numbered(zip(groups, asked, np.isin(range(len(groups)), left), strict=True))
    return fillings, groups, left, notes


def _left_disordered(fillings: list[Filling], left: list[int]) -> tuple[list[Filling], list[str]]:
    """The fillings with simple fractions on these sites, so that their charge can cancel."""
    simple, notes = {}, []
    for filling in dict.fromkeys(fillings[n] for n in left):
        given = {name_of(own.kind): own.share for own in filling.occupants}
        shares, remarks = as_fractions(given, not filling.may_be_vacant, None, None)
        pairs = zip(filling.occupants, shares.values(), strict=True)
        occupants = tuple(replace(own, share=float(x) or own.share) for own, x in pairs)
        simple[filling] = replace(filling, occupants=occupants)
        notes += remarks
    labels = (f.label or "/".join(name_of(own.kind) for own in f.occupants) for f in simple)
    notes.append(
        f"These sites stay disordered, and count with their mean charge: {', '.join(labels)}. A "
        "CIF keeps their occupancies. A POSCAR cannot, so none is written."
    )
    return [simple[f] if n in left else f for n, f in enumerate(fillings)], notes


def _cell(
    lattice: Lattice, rounding: Rounding, wishes: Wishes, options: Options
) -> tuple[Counts, Matrix | None, list[str]]:
    """The counts, the vectors of their supercell if there is to be one, and notes."""
    if wishes.supercell is not None:
        cells = cell_count(request.supercell_of(lattice, wishes.supercell))
        counts, notes = rounding.in_supercell(cells)
        return counts, as_matrix(request.repeats(wishes.supercell) @ lattice.source_cell), notes
    if wishes.max_atoms is not None:
        shapes = [(*_compact(lattice, c.cells), c) for c in rounding.within(wishes.max_atoms)]
        _, vectors, counts = max(shapes, key=lambda shape: (shape[0], -shape[2].cells))
        note = (
            f"The supercell was chosen for max_atoms={wishes.max_atoms}. It has "
            f"{rounding.atom_count(counts)} atoms, and each is "
            f"{_width(np.array(vectors), np.array(lattice.cell)):.1f} A from its nearest image."
        )
        return counts, vectors, [note, *rounding.changes(counts)]

    counts = rounding.in_any_cell()
    notes = rounding.changes(counts)
    sites, atoms = counts.cells * lattice.size, rounding.atom_count(counts)
    if options.max_sites and sites > options.max_sites:
        cause = (
            f"The occupancies need a cell of {sites} active sites, and max_sites is "
            f"{options.max_sites}. Raise it, or give simpler occupancies."
        )
        raise InputError(" ".join([*notes, cause]))
    if has_many_corners(lattice):
        doubt = "With so many different mixed sites, a search of every shape gives no bound."
    elif atoms > _MANY_ATOMS and sites > _MANY_SITES:
        doubt = (
            f"The occupancies need cells of {atoms} atoms or more, for which a search of every "
            "shape usually ends with a very wide gap."
        )
    else:
        return counts, None, notes
    notes.append(f"{doubt} To order one cell, give max_atoms or supercell= instead.")
    warnings.warn(notes[-1], stacklevel=4)
    return counts, None, notes


def _compact(lattice: Lattice, cells: int) -> tuple[float, Matrix]:
    """The merit and the vectors of the best supercell of this size: wide, and symmetric."""
    if cells <= _MOST_LISTED:
        forms, rotations = with_symmetry(Hamiltonian(lattice, {}, 1.0), cells)
    else:
        factor = next(n for n in range(_MOST_LISTED, 0, -1) if cells % n == 0)
        inner = with_symmetry(Hamiltonian(lattice, {}, 1.0), factor)[0]
        forms = np.vstack([inner @ np.diag(np.roll([cells // factor, 1, 1], n)) for n in range(3)])
        rotations = np.ones(len(forms))
    cell = np.array(lattice.cell)
    merits = (_widths(forms, cell) * rotations**_SYMMETRY_WORTH).round(6)
    best = forms[merits.argmax()]
    return float(merits.max()), as_matrix(shorten(best, cell))


def _width(vectors: np.ndarray, cell: np.ndarray) -> float:
    return float(np.linalg.norm(shorten(vectors, cell) @ cell, axis=1).min())


def _widths(forms: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """The shortest vector of each of some supercells of one size."""
    cells = _copies(forms[0])
    longest = (2**0.5 * cells * abs(np.linalg.det(cell))) ** (1 / 3)  # that of close packing
    vectors = cells_within(cell, 1.01 * longest)
    vectors = vectors[: len(vectors) // 2]
    lengths = np.linalg.norm(vectors @ cell, axis=1)
    adjugates = np.rint(np.linalg.inv(forms) * cells).astype(np.int64)
    widths, unknown = np.zeros(len(forms)), np.arange(len(forms))
    for n in np.argsort(lengths):
        holds = ~(vectors[n] @ adjugates[unknown] % cells).any(axis=1)
        widths[unknown[holds]], unknown = lengths[n], unknown[~holds]
        if not len(unknown):
            break
    return widths


def _exact(
    problem: Problem, fillings: Sequence[Filling], groups: np.ndarray, shares: Shares
) -> Problem:
    """The problem with these occupancies, which are in the order of the fillings' occupants."""
    by_group = {groups[site]: own for site, own in shares.items()}
    sets = []
    for site in problem.sets:
        occupants = fillings[site.site].occupants
        new = by_group.get(groups[site.site], [Fraction(own.share) for own in occupants])
        totals: dict[Any, Fraction] = defaultdict(Fraction)
        for own, share in zip(occupants, new, strict=True):
            totals[own.kind] += share
        rows = zip(site.shares, totals.values(), strict=True)
        exact = tuple((atom, own, share) for (atom, own, _), share in rows)
        sets.append(replace(site, shares=exact, occupants=()))
    return replace(problem, sets=tuple(sets), exact=True)


def _ties(problem: Problem) -> list[str]:
    """A note on the species that share a site and a charge, since no energy tells them apart."""
    lattice = problem.model.lattice
    alike, is_ranked = [], False
    for site in problem.sets:
        by_charge = defaultdict(list)
        for atom, (name,), share in site.shares:
            if share:
                by_charge[lattice.charge(name)].append(re.sub(r"(?<=[A-Za-z])0\+", "", atom))
        if sum(share for _, _, share in site.shares) < 1:
            by_charge[Fraction(0)].append("vacancies")
        alike += [f"{', '.join(own[:-1])} and {own[-1]}" for own in by_charge.values() if own[1:]]
        is_ranked |= len(by_charge) > 1
    if not alike:
        return []
    first, *others = dict.fromkeys(alike)
    subject = f"With equal charges, {first} tie" + "".join(f", as do {own}" for own in others)
    if is_ranked:
        return [f"{subject}, so which of them is where is arbitrary."]
    return [
        f"{subject}. Every ordering has the same energy, so the choice is arbitrary. A large "
        "count= lists all distinct orderings of a supercell, and model= ranks them by a fit."
    ]
