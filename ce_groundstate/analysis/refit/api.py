"""`refit`: an icet or smol expansion that keeps the hull of its training set."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...adapters.load import load
from ...adapters.model import Model
from ...adapters.parsing.values import number, numbers
from ...crystal.conservation import conserving
from ...exceptions import GroundStateError, InputError
from ...model.composition import CompositionSpace
from ...model.equivalence import canonical
from ...model.ordering import Ordering
from ...model.question import Question
from ...model.request import constraints_of
from ...solver.api import find_hull
from ..training import TrainingSet, compare, fitted_energies, given_energies, read_training
from .conditions import TIE, Condition, TrainingHull
from .expansions import Expansion, expansion_of
from .least_change import LeastChange
from .report import RefitReport

MARGIN = 1e-3
"""eV per active site: about the precision of a DFT energy."""

ERROR_RISE = 1.5
"""The default `max_error`, in units of the old fit's error."""

TIME_LIMIT = 60.0
"""Seconds. New ground states are found long before they are proven."""

_BARELY = 1e-5  # eV per active site: the least margin, ten times the tolerance of a proof
_SAME_PREDICTION = 1e-7  # eV per active site, between a library's correlations and our model
_OTHER_UNITS = 1.4  # a regularised fit is seldom this much flatter than its data


def refit(
    fit: Any,
    training: Iterable[Any],
    *,
    weights: Sequence[float] | None = None,
    max_error: float | None = None,
    margin: float = MARGIN,
    forbid: Iterable[Any] = (),
    energy_per: str | float | None = None,
    max_displacement: float | None = None,
    max_strain: float | None = None,
    time_limit: float = TIME_LIMIT,
    **search: Any,
) -> tuple[Any, RefitReport]:
    """Change a fit as little as possible, so that it has the ground states of its training set.

    Parameters that are zero stay zero, and an Ewald term keeps its factor. If not every
    condition is met, `forbid` comes first, then the deepest ground states, and then the
    structures furthest above the hull.

    Parameters
    ----------
    fit
        A ``ClusterExpansion`` from icet or smol. It is left as it is.
    training
        Pairs ``(structure, energy)`` in eV per active site, or pymatgen entries or Atoms that hold
        the energy of the whole cell, such as a smol wrangler's ``entries``. An item that cannot
        be used is set aside, with a warning.
    weights
        The weight of each structure's squared error, as in scikit-learn's ``sample_weight``.
    max_error
        The largest RMS error to accept, in eV per active site. The default is 1.5 times that of
        `fit`. With ``math.inf``, no condition is given up for the error's sake.
    margin
        How far each structure should lie on its side of the hull, in eV per active site, where
        `max_error` allows. One that is nearer in the training set need only keep that distance.
    forbid
        Structures or states that must lie above the training set's hull, although their energies
        are not known.
    energy_per
        For icet, as in `load`. The new fit is in the same units.
    max_displacement, max_strain
        How far a relaxed structure may be from the lattice, as in `Model.energy`.
    time_limit, **search
        For `find_hull`, which seeks the new fit's ground states.

    Returns
    -------
    expansion
        A new ``ClusterExpansion`` of the same library, with a copy of the old one's metadata.
    report : RefitReport
        The errors, the states that were not kept, and the new ground states. Print it.
    """
    expansion = expansion_of(fit)
    model = load(fit, energy_per=energy_per)
    if not number(margin, "margin") > TIE:
        raise InputError(f"margin is {margin}. Give a positive energy, such as {MARGIN} eV.")
    read = partial(read_training, model, max_displacement=max_displacement, max_strain=max_strain)
    used = read(training, need_energies=True)
    known, positions = used.orderings, [sample.position for sample in used.samples]
    forbidden = read(forbid, name="forbid", allow_empty=True, need_all=True).orderings

    # Forbidden orderings follow the training set in every array, with no weight.
    orderings = [ordering.primitive() for ordering in known + forbidden]
    distinct = [canonical(model, ordering) for ordering in orderings]
    padding = (0, len(forbidden))
    shares = np.pad(_shares(weights, used), padding)
    exact = [ordering.fractions(model.lattice) for ordering in orderings]
    fractions = np.array(exact, dtype=float)
    conserved = np.array(list(map(_compositions(model, search).conserved, exact)), dtype=float)
    before = fitted_energies(model, orderings)
    targets = given_energies(used, before[: len(known)])
    hull = TrainingHull(conserved, _lowest_of_duplicates(distinct, targets))
    bans = [_ban(hull, distinct, n, positions) for n in range(len(known), len(orderings))]

    _check_units(fractions[: len(known)], before[: len(known)], targets)
    free = np.union1d([0], np.flatnonzero(expansion.parameters))
    correlations = np.array([expansion.correlations(model.lattice, o)[free] for o in orderings])
    correlations *= _energy_unit(model, expansion, energy_per)

    solver = LeastChange(hull, correlations, before, np.pad(targets, padding), shares)
    max_error = _max_error(max_error, solver.error(before))
    conditions = [*bans, *_clearest_first(hull.ground_states), *_clearest_first(hull.others)]
    for distance in (min(_BARELY, margin), margin):  # no state is given up for another's margin
        solver.accept([condition.at_most(distance) for condition in conditions], max_error)

    parameters = expansion.parameters.copy()
    parameters[free] += solver.change
    refitted = expansion.with_parameters(parameters)
    new_model = load(refitted, energy_per=energy_per)
    after = fitted_energies(new_model, orderings)
    if (miss := abs(after - before - correlations @ solver.change).max()) > _SAME_PREDICTION:
        raise GroundStateError(
            f"The library's correlations and the model differ by {miss:.2g} eV per active site. "
            "Use icet 4.0 or smol 0.5.7, and report this fit if that does not help."
        )

    ground_states = find_hull(new_model, time_limit=time_limit, **search)
    # A search that was cut short may list a state that the training structures already beat.
    rows = compare(ground_states, known, fractions[: len(known)], after[: len(known)])
    new = [row for row in rows if row.new and not row.below_training_hull < -TIE]
    new.sort(key=lambda row: -np.nan_to_num(row.below_training_hull, nan=-math.inf))

    def as_given(indices: Iterable[int]) -> tuple[int, ...]:
        return tuple(positions[n] for n in indices)

    return refitted, RefitReport(
        error_before=solver.error(before),
        error_after=solver.error(after),
        ground_states=as_given(condition.index for condition in hull.ground_states),
        lost_before=as_given(hull.lost(before)),
        lost=as_given(hull.lost(after)),
        spurious_before=as_given(hull.spurious(before)),
        spurious=as_given(hull.spurious(after)),
        not_forbidden=tuple(n - len(known) for n in hull.not_lifted(bans, after)),
        hull=ground_states,
        new=tuple(new),
        set_aside=used.set_aside,
        weighted=weights is not None,
    )


def _compositions(model: Model, search: dict[str, Any]) -> CompositionSpace:
    """Those of the search, whose hull is over the same amounts as the training set's."""
    asked = constraints_of(model, search.get("constraints", ()), search.get("charge_neutral"))
    return conserving(model.lattice, Question(asked), search.get("conserve")).space(model.lattice)


def _clearest_first(conditions: list[Condition]) -> list[Condition]:
    return sorted(conditions, key=lambda condition: -condition.distance)


def _energy_unit(model: Model, expansion: Expansion, energy_per: str | float | None) -> float:
    """The energy per active site that a prediction of 1 stands for."""
    parameters = expansion.parameters.copy()
    parameters[0] += 1
    raised = load(expansion.with_parameters(parameters), energy_per=energy_per)
    return (raised.terms.get((), 0.0) - model.terms.get((), 0.0)) / model.lattice.size


def _shares(weights: Sequence[float] | None, training: TrainingSet) -> np.ndarray:
    count = len(training.samples) + len(training.set_aside)
    given = np.ones(count) if weights is None else numbers(weights, (count,), "weights")
    values = np.delete(given, list(training.set_aside))
    if given.min() < 0 or not values.any():
        raise InputError("A weight is negative, or all in use are zero. Give positive weights.")
    return values / values.sum()


def _max_error(given: float | None, error: float) -> float:
    if given is None:
        return ERROR_RISE * error + TIE
    if given != math.inf and number(given, "max_error") < error:
        raise InputError(
            f"max_error is {given:.3g}, below the fit's own error of {error:.3g} eV per active "
            "site. Raise it."
        )
    return given


def _lowest_of_duplicates(orderings: list[Ordering], targets: np.ndarray) -> np.ndarray:
    """The energy of each ordering, or infinity if it has none or was also computed lower."""
    energies = np.full(len(orderings), math.inf)
    seen = set()
    for n in np.argsort(targets, kind="stable"):
        if orderings[n] not in seen:
            seen.add(orderings[n])
            energies[n] = targets[n]
    return energies


def _ban(hull: TrainingHull, orderings: list[Ordering], n: int, positions: list[int]) -> Condition:
    """The condition that a forbidden ordering lies above the training set's ground states."""
    known = len(positions)
    for state in hull.ground_states:
        if orderings[state.index] == orderings[n]:
            raise InputError(
                f"forbid[{n - known}] is training[{positions[state.index]}], a ground state of the "
                "training set. Take it out of one of the two."
            )
    phases = hull.phases_of(n)
    if phases is None:
        raise InputError(
            f"forbid[{n - known}] has a composition that no mixture of the training structures in "
            "use has, so their hull does not reach it. Take it out, or add structures around it."
        )
    return Condition(n, math.inf, phases)


def _check_units(fractions: np.ndarray, fitted: np.ndarray, targets: np.ndarray) -> None:
    """Warn if the training energies are a multiple of the fit's, as when they are per atom."""
    plane = np.linalg.lstsq(fractions, fitted, rcond=None)[0]
    mixing = fitted - fractions @ plane
    if np.abs(mixing).max() > TIE:
        factor = targets @ mixing / (mixing @ mixing)
        if not 1 / _OTHER_UNITS < factor < _OTHER_UNITS:
            warnings.warn(
                f"By a linear regression, the training set's mixing energies vary {factor:.3g} "
                "times as much as the fit's. Check that they are in eV per active site and, for "
                "icet, check energy_per.",
                stacklevel=3,
            )
