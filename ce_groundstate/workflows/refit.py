"""`refit`: a fit that keeps the hull of its training set, and the report on it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, cast

import numpy as np
from monty.json import MSONable

from ..adapters.load import format_of
from ..analysis.training import Comparison, compare
from ..checks import number, numbers
from ..crystal.conservation import hull_space
from ..exceptions import InputError
from ..fitting.expansion import Expansion
from ..fitting.keep_hull import ERROR_RISE, MARGIN, TIE, Condition, LeastChange, TrainingHull
from ..fitting.training import TrainingSet, read_training
from ..model.ordering import Ordering
from ..pickling import monty_keys, through_json
from ..results import encoding
from ..results.hull import Hull
from ..solver.api import find_hull

TIME_LIMIT = 60.0
"""Seconds. New ground states are found long before they are proven."""

_OTHER_UNITS = 1.4  # a regularised fit is seldom this much flatter than its data

FORMAT = "ce-groundstate-refit"
VERSION = 2

_ERRORS = ("error_before", "error_after")
_POSITIONS = (
    "ground_states",
    "lost_before",
    "lost",
    "spurious_before",
    "spurious",
    "not_forbidden",
)
_LISTED = 10  # of the structures or states in one sentence or table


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
        Anything that `load` takes. Its parameters are those of `list_ecis`. It is left as it is.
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
        For a ``ClusterExpansion`` from icet or smol, a new one with a copy of its metadata.
        Otherwise a `Model`.
    report : RefitReport
        The errors, the states that were not kept, and the new ground states. Print it.
    """
    old = Expansion.read(fit, energy_per)
    model = old.model
    if not number(margin, "margin") > TIE:
        raise InputError(f"margin is {margin}. Give a positive energy, such as {MARGIN} eV.")
    read = partial(read_training, model, max_displacement=max_displacement, max_strain=max_strain)
    used = read(training, need_energies=True)
    known, positions = used.orderings, [sample.position for sample in used.samples]
    forbidden = read(forbid, name="forbid", allow_empty=True, need_all=True)

    # Forbidden orderings follow the training set in every array, with no weight.
    orderings, distinct = known + forbidden.orderings, used.distinct + forbidden.distinct
    padding = (0, len(forbidden.samples))
    shares = np.pad(_shares(weights, used), padding)
    exact = [ordering.fractions(model.lattice) for ordering in orderings]
    conserved = np.array(list(map(hull_space(model, **search).conserved, exact)), dtype=float)
    before = np.append(used.fitted(model), forbidden.fitted(model))
    targets = used.given(before[: len(known)])
    hull = TrainingHull(conserved, _lowest_of_duplicates(distinct, targets))
    bans = [_ban(hull, distinct, n, positions) for n in range(len(known), len(orderings))]

    _check_units(used.fractions, before[: len(known)], targets)
    nonzero = np.union1d([0], np.flatnonzero(old.parameters))
    space = old.space(nonzero)
    free = space.sizes > 0  # all but an Ewald term
    correlations = space.correlations(orderings)[:, free]

    solver = LeastChange(
        hull, correlations, space.sizes[free], before, np.pad(targets, padding), shares
    )
    solver.keep(bans, margin, _max_error(max_error, solver.error(before)))

    parameters = old.parameters.copy()
    parameters[nonzero[free]] += solver.change
    new_model = old.model_for(parameters.tolist())
    after = before + correlations @ solver.change
    form = format_of(fit)
    refitted = form.with_ecis(fit, parameters) if form and form.with_ecis else new_model

    ground_states = find_hull(new_model, time_limit=time_limit, **search)
    # A search that was cut short may list a state that the training structures already beat.
    rows = compare(ground_states, used, after[: len(known)])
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


@dataclass(frozen=True, eq=False, repr=False)
class RefitReport(MSONable):
    """What `refit` did. It names a structure by its position in ``training``.

    Attributes
    ----------
    error_before, error_after
        The weighted root mean square error on the training set, in eV per active site.
    ground_states
        The structures on the hull of the training energies.
    lost_before, lost
        Those of them that the old and the new fit put above the hull of the training structures.
    spurious_before, spurious
        The other structures that the old and the new fit put on that hull.
    not_forbidden
        The positions in ``forbid`` of the orderings that were not lifted above that hull.
    hull
        What `find_hull` found for the new fit.
    new
        Those of its states that the training set lacks, with the furthest below the new fit's
        hull of the training structures first. They are the ones to compute.
    set_aside
        The structures that were not used, each with its name and the reason. Nothing else in the
        report counts them.
    weighted
        Whether the errors are weighted.
    """

    error_before: float
    error_after: float
    ground_states: tuple[int, ...]
    lost_before: tuple[int, ...]
    lost: tuple[int, ...]
    spurious_before: tuple[int, ...]
    spurious: tuple[int, ...]
    not_forbidden: tuple[int, ...]
    hull: Hull
    new: tuple[Comparison, ...]
    set_aside: Mapping[int, str] = field(default_factory=dict)
    weighted: bool = False

    def __repr__(self) -> str:
        total = len(self.ground_states)
        lines = [
            f"Among the training structures, the new fit keeps {total - len(self.lost)} of {total} "
            f"ground states, and has {len(self.spurious)} spurious.",
            f"The old fit kept {total - len(self.lost_before)}, and had "
            f"{len(self.spurious_before)} spurious.",
            f"The {'weighted ' if self.weighted else ''}RMS error on them goes from "
            f"{1000 * self.error_before:.2f} to {1000 * self.error_after:.2f} meV per active site.",
        ]
        if self.set_aside:
            lines.append(f"Set aside, and not counted: training{_listed(list(self.set_aside))}.")
        # Conditions are tried in one order, so a failure does not show that no fit meets them.
        failures = {
            "Not kept on the hull: training": self.lost,
            "Not lifted off the hull: training": self.spurious,
            "Not lifted off the hull: forbid": self.not_forbidden,
        }
        lines += [f"{what}{_listed(which)}." for what, which in failures.items() if which]
        if any(failures.values()):
            lines.append("More clusters, or a larger max_error if it was finite, may meet more.")
        return "\n".join(lines + self._new_states())

    def _new_states(self) -> list[str]:
        within = " under its constraints" if self.hull.question.constraints else ""
        lines = [f"New states to compute, as found by the search{within}: {len(self.new)}."]
        if not self.hull.proven:
            lines[0] += " Its hull is not proven, so there may be lower ones."
        for row in self.new[:_LISTED]:
            depth = 1000 * row.below_training_hull
            place = f"{depth:.2f} meV/site below the training structures' hull in the new fit"
            if math.isnan(depth):
                place = "beyond the compositions of the training structures that count"
            lines.append(f"  {row.state.formula} ({row.state.sites}-site cell), {place}")
        return [*lines, "  ..."] if len(self.new) > _LISTED else lines

    def as_dict(self) -> dict[str, Any]:
        """The report and its hull, as monty writes them."""
        new = [
            [self.hull.states.index(row.state), encoding.finite(row.below_training_hull)]
            for row in self.new
        ]
        return {
            **monty_keys("RefitReport"),
            "format": FORMAT,
            "version": VERSION,
            **{name: getattr(self, name) for name in _ERRORS},
            **{name: list(getattr(self, name)) for name in _POSITIONS},
            "hull": self.hull.as_dict(),
            "new": new,
            "set_aside": [list(pair) for pair in self.set_aside.items()],
            "weighted": self.weighted,
        }

    @classmethod
    def from_dict(cls, d: dict[str, Any]) -> RefitReport:
        """The inverse of `as_dict`."""
        with encoding.decoding(d, FORMAT, VERSION, "The saved report"):
            hull = cast(Hull, Hull.from_dict(d["hull"]))
            new = tuple(
                Comparison(hull.states[n], True, encoding.number(depth, math.nan))
                for n, depth in d["new"]
            )
            fields = {name: d[name] for name in _ERRORS}
            fields |= {name: tuple(d[name]) for name in _POSITIONS}
            if d["version"] > 1:  # the first set nothing aside, and did not record weights
                fields |= {"set_aside": dict(d["set_aside"]), "weighted": d["weighted"]}
            return cls(**fields, hull=hull, new=new)

    def __reduce__(self) -> tuple[Any, ...]:
        return through_json(self.as_dict())


def _listed(positions: Sequence[int]) -> str:
    more = ", ..." if len(positions) > _LISTED else ""
    return f"[{', '.join(map(str, positions[:_LISTED]))}{more}]"
