"""Ground states set against a fit's training set: which are new, and which to compute next."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from ..checks import check_arguments
from ..fitting.keep_hull import lowest_mixture
from ..fitting.training import TrainingSet, read_training
from ..model.correlations import ModelStack
from ..model.ordering import Ordering
from ..pickling import through_fields
from ..results.ensemble import Candidate, Ensemble, census_of
from ..results.hull import Hull
from ..results.result import geometry_of
from ..results.state import State

if TYPE_CHECKING:
    from pymatgen.core import Structure


@dataclass(frozen=True)
class Comparison:
    """One ground state and the training set.

    Attributes
    ----------
    new
        Whether no training structure was mapped onto this ordering, in any cell or orientation.
        One that was set aside does not count.
    below_training_hull
        How far the state's fitted energy lies below the training set's lower hull, in eV per
        active site. That hull leaves out structures that break an equation of the search, such as
        neutrality. It is NaN at a composition that no mixture of the others has.
    """

    state: State
    new: bool
    below_training_hull: float

    __reduce__ = through_fields

    def __repr__(self) -> str:
        return (
            f"Comparison({self.state.formula}, new={self.new}, "
            f"below_training_hull={self.below_training_hull:.6f})"
        )


def compare(hull: Hull, training: TrainingSet, energies: np.ndarray) -> tuple[Comparison, ...]:
    """Each state of the hull against a training set that has these energies."""
    allowed = on_axes(hull, training)
    merging = geometry_of(hull).space.merging
    fractions, energies = training.fractions[allowed] @ merging, energies[allowed]
    comparisons = []
    for state in hull.states:
        x = np.array(list(state.fractions.values()))
        amounts = lowest_mixture(fractions, energies, x @ merging)
        depth = math.nan if amounts is None else float(amounts @ energies) - state.energy
        comparisons.append(
            Comparison(state, state.ordering not in training, round(depth, 12) + 0.0)
        )
    return tuple(comparisons)


def on_axes(hull: Hull, training: TrainingSet) -> list[bool]:
    """Which orderings obey the hull's equations. A charged one, say, is not on its axes."""
    space = geometry_of(hull).space
    return [space.allows(ordering.fractions(hull.model.lattice)) for ordering in training.orderings]


@dataclass(frozen=True, repr=False)
class Suggestion:
    """An ordering that is worth computing.

    Attributes
    ----------
    probability
        The share of the fits in which the search found it to be a ground state.
    reason
        Why it was chosen, in a sentence or two.
    """

    state: State
    probability: float
    reason: str

    __reduce__ = through_fields

    @property
    def structure(self) -> Structure:
        """The state's primitive cell, without vacancies."""
        return self.state.structure

    def __repr__(self) -> str:
        return f"<Suggestion {self.state.formula}: {self.reason}>"


def suggest(
    ensemble: Ensemble,
    count: int,
    training: Iterable[Any] | None,
    max_sites: int | None,
    max_displacement: float | None = None,
    max_strain: float | None = None,
) -> tuple[Suggestion, ...]:
    """See `Ensemble.suggest`."""
    check_arguments(count=count, max_sites=max_sites)
    census = census_of(ensemble)
    known = read_training(
        ensemble.states[0].state.model,
        () if training is None else training,
        max_displacement=max_displacement,
        max_strain=max_strain,
        allow_empty=True,
    )
    caveat = f" This leaves out the {len(known.set_aside)} set aside." if known.set_aside else ""

    rows = census.candidates(
        [*(row.state.ordering for row in ensemble.states), *ensemble.runners_up]
    )
    affordable = [row for row in rows if row.state.sites <= (max_sites or math.inf)]
    constrained = bool(ensemble.hulls[0].question.constraints)

    def new() -> Iterator[Suggestion]:
        for row in sorted(affordable, key=_rank):
            ordering = row.state.ordering
            if ordering not in known:
                reason = _chance(row, constrained)
                if training is not None:
                    reason += (
                        " "
                        + _against_training(census.fits, ordering, known.alike(ordering))
                        + caveat
                    )
                yield Suggestion(row.state, row.probability, reason)

    return tuple(islice(new(), count))


def _rank(row: Candidate) -> tuple[float, float, float]:
    """A calculation's cost grows with its cell, so a chance is worth less in a large one."""
    sites = row.state.sites
    closest = round(min(row.energies_above_hull), 12)
    return -row.probability / sites, closest * sites, row.state.energy_above_hull


def _chance(row: Candidate, constrained: bool) -> str:
    """The two things that its rank rests on. It says what the searches saw, and claims no proof."""
    total, sites = len(row.energies_above_hull), row.state.sites
    found = f"It has {sites} active site{'' if sites == 1 else 's'}, and"
    found += " under the search's constraints" if constrained else ""
    found += " was found to be a ground state in"
    if not row.fits:
        closest = 1000 * min(row.energies_above_hull)
        return f"{found} no fit. At best it is {closest:.2g} meV/site above a hull that was found."
    unproven = len(row.fits) - round(row.proven_probability * total)
    doubt = f" (unproven in {unproven})" if unproven else ""
    return f"{found} {len(row.fits)} of {total} fits{doubt}."


def _against_training(fits: ModelStack, ordering: Ordering, alike: list[Ordering]) -> str:
    """What computing it would settle, given the training structures of its composition."""
    if not alike:
        return "No training structure has its composition."
    lowest = fits.correlations(alike).min(axis=0)
    excess = 1000 * (fits.energies(ordering) - lowest)
    rival = "the training structure of its composition that each puts lowest"
    if np.abs(excess).max() <= 1000 * fits.noise:
        return f"These fits give it the same energy as {rival}."
    side = "above" if excess.mean() > 0 else "below"
    size = f"{abs(excess.mean()):.1f} +/- {excess.std():.1f} meV/site"
    return f"The fits put it {size} {side} {rival}."
