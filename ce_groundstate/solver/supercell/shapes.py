"""Annealing many supercells briefly, to find the shape that suits a composition."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...budget import Budget, OutOfTime
from ...exceptions import InputError
from ...model.equivalence import cell_keepers
from ...model.hamiltonian import Hamiltonian
from ...model.lattice import Matrix, as_matrix
from ...model.ordering import Ordering, cell_count, hermite_normal_form, site_index
from ...model.question import Question
from ...model.symmetry import shorten
from ...upper.supercells import hermite_forms, supercells
from .best import BestOrderings

_FIRST_SWEEPS = 300
_MOST_SWEEPS = 10**5
_HALVING = 2  # each round keeps the better part of the shapes, and gives those a longer run
_MOST_SHAPES = 64
_FINALISTS = 2

_SMALL_CELL = 32  # active sites; larger ones are tried only if no other holds the composition
_MOST_CELLS = 128  # in a smaller cell; its shapes number about the square of this


def compact_shapes(model: Hamiltonian, cells: int) -> list[Matrix]:
    """The most compact supercells of so many cells."""
    return _by_compactness(model, list(map(as_matrix, supercells(model, cells))))


def _by_compactness(model: Hamiltonian, shapes: list[Matrix]) -> list[Matrix]:
    vectors = np.array(model.geometry.cell)
    lengths = {s: np.linalg.norm(shorten(np.array(s), vectors) @ vectors) for s in shapes}
    return sorted(shapes, key=lengths.__getitem__)[:_MOST_SHAPES]


def anneal_shapes(
    model: Hamiltonian,
    question: Question,
    shapes: Sequence[Matrix],
    budget: Budget,
    most_sweeps: int = _MOST_SWEEPS,
) -> list[Ordering]:
    """The best orderings of some supercells of one size; at least one."""
    found: dict[Matrix, tuple[float, list[Ordering]]] = {}
    sweeps = _FIRST_SWEEPS
    with suppress(OutOfTime):
        while sweeps <= most_sweeps:
            for shape in shapes:
                best = BestOrderings(model, replace(question, supercell=shape))
                best.offer_orderings(found.get(shape, (0.0, []))[1])
                best.quench()
                found[shape] = best.found[0][0], best.orderings
                budget.check()
                best.anneal(sweeps, budget)
                best.look_beside(budget)
                found[shape] = best.found[0][0], best.orderings
            kept = _FINALISTS + len(shapes) // _HALVING
            shapes = sorted(shapes, key=lambda shape: found[shape][0])[:kept]
            sweeps *= 2 * _HALVING
    return [ordering for _, orderings in found.values() for ordering in orderings]


def lowest_in_smaller(model: Hamiltonian, question: Question, budget: Budget) -> list[Ordering]:
    """The lowest ordering found in the small cells that tile a question's supercell, if any.

    Annealing a large cell leaves domain walls, which a repeated small cell does not have.
    """
    supercell, lattice = question.supercell, model.lattice
    assert supercell is not None
    if question.site_counts:
        return []
    cells, step = cell_count(supercell), question.fewest_cells(lattice)
    rotations = {operation.rotation for operation in cell_keepers(model.operations, supercell)}
    periods = np.pad(supercell, ((0, 0), (0, 1)))
    found: list[Ordering] = []
    for size in range(step, min(cells // 2, _MOST_CELLS) + 1, step):
        if found and (size * lattice.size > _SMALL_CELL or not budget.remaining):
            break
        shapes, seen = [], set()
        for shape in hermite_forms(size, model.axes).tolist() if cells % size == 0 else ():
            if not site_index(shape, 1, periods).any() and as_matrix(shape) not in seen:
                shapes.append(as_matrix(shape))
                seen |= {hermite_normal_form(shape @ np.transpose(r)) for r in rotations}
        with suppress(InputError):  # no ordering of that size obeys the constraints
            shapes = _by_compactness(model, shapes)
            found += anneal_shapes(
                model, replace(question, ranked=0), shapes, budget, _FIRST_SWEEPS
            )
    found.sort(key=lambda o: model.energy_of(o) - question.tilt(o.fractions(lattice)))
    return found[:1]
