"""The stand-in that the lower bound works on, and all that the solver knows of Ewald terms.

A lower bound needs interactions of finite range, and not too many of them. The stand-in is a
model of that kind which is nowhere above the true one, so that its bounds hold for both. An Ewald
term becomes pairs within the reach of a `Cloud`, and a remainder that is left out. No bound can
close a gap unless the remainder vanishes at the ground states, so the cloud is fitted to them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import compress

import numpy as np

from ...lower.method import Goal
from ...model.basis import largest_values, orders
from ...model.cloud import Cloud
from ...model.composition import neutrality
from ...model.hamiltonian import Hamiltonian
from ...model.ordering import Ordering
from ...model.question import Question
from ...proof.certificate import Certificate
from .cloud_fit import CloudFit

_MOST_MANY_BODY_TERMS = 20_000  # placing more in a block would take longer than solving it
_EWALD_SECONDS = 2e-3  # to sum the Ewald term of one supercell

_NEGLIGIBLE = 0.05  # of the tolerance: a mean remainder that costs no state of a facet its proof
_MOST_FITTED_STATES = 64  # of a hull; more change its cloud little
_REFIT_AFTER = 2.0  # times the work at the last fit, so that a search makes few
_REFIT_GAIN = 0.7  # a new cloud must leave less than this share of the old one's remainder,
_REFIT_MATTERS = 0.005  # and gain this share of the gap, since the methods must set up again
_OWN_CLOUD = 0.25  # a facet gets a cloud of its own once the remainder is this share of its gap
_STALL_SECONDS = 1.0  # of work on a facet; before that, its blocks are too small to tell


class Clouds:
    """Chooses each facet's cloud, which is None if the model needs none.

    Facets share one cloud, fitted to the whole hull, so that they share what the methods set up.
    One facet has fewer Bragg peaks, and a cloud of its own can put zeros on them all.

    Attributes
    ----------
    shared
        The hull's cloud, once `follow_hull` has been called.
    """

    def __init__(self, model: Hamiltonian, question: Question) -> None:
        self._fit = CloudFit(model) if model.ewald and has_lower_bound(model, question) else None
        self._enough = _NEGLIGIBLE * question.tolerance
        self.shared: Cloud | None = None
        self._fitted_at = 0.0
        self._own: dict[tuple[Ordering, ...], Cloud | None] = {}

    def follow_hull(self, states: Sequence[Ordering], gap: float, seconds: float) -> None:
        """Fit the shared cloud to the hull's states, if it is due after this much work."""
        if self._fit and seconds >= _REFIT_AFTER * self._fitted_at:
            self._fitted_at = seconds
            sample = states[:: 1 + len(states) // _MOST_FITTED_STATES]
            if cloud := self._better(sample, _REFIT_MATTERS * gap):
                self.shared = cloud
                self._own = {facet: own for facet, own in self._own.items() if own}

    def for_facet(self, states: tuple[Ordering, ...], left_out: float, gap: float) -> Cloud | None:
        """The cloud for a facet, of whose gap the last one left out this much."""
        if left_out > _OWN_CLOUD * gap and states not in self._own:
            self._own[states] = self._better(states, 0.0)
        return self._own.get(states) or self.shared

    def note_stall(self, states: tuple[Ordering, ...], seconds: float) -> None:
        """Give the longest reach to a facet whose bound has stopped rising after this much work.

        A short reach is cheaper, but it opposes charged domains less, and in the stand-in those
        may then lie below the facet.
        """
        if self._fit and seconds > _STALL_SECONDS:
            self._own[states] = self._fit.best(states, self._enough, longest=True)

    def _better(self, states: Sequence[Ordering], least_gain: float) -> Cloud | None:
        """A cloud for these states, if it is worth changing from the shared one."""
        if self._fit is None:
            return None
        cloud = self._fit.best(states, self._enough)
        if self.shared is None:
            return cloud
        old, new = (self._fit.remainder(each, states) for each in (self.shared, cloud))
        worthwhile = new < _REFIT_GAIN * old and old - new > max(least_gain, self._enough)
        return cloud if worthwhile else None


@lru_cache(maxsize=8)
def finite_range(model: Hamiltonian, cloud: Cloud | None) -> Hamiltonian:
    """A model that is nowhere above this one on neutral orderings."""
    return _pruned(model.with_terms(model.short_ranged(cloud).terms) if cloud else model)


def _pruned(model: Hamiltonian) -> Hamiltonian:
    """The weakest of too many many-body terms at their worst, as the checker counts them."""
    many_body = orders(model.factors) > 2
    if many_body.sum() <= _MOST_MANY_BODY_TERMS:
        return model
    spans = np.abs(model.coefficients) * largest_values(model.factors)
    threshold = np.sort(spans[many_body])[-_MOST_MANY_BODY_TERMS] * (1 + 1e-9)  # splits no orbit
    weak = many_body & (spans <= threshold)
    terms = dict(compress(model.terms.items(), (~weak).tolist()))
    return model.with_terms(terms | {(): terms.get((), 0.0) - float(spans[weak].sum())})


class StandIn:
    """Translates goals to `finite_range`'s model, and certificates back.

    Attributes
    ----------
    exact
        Whether the stand-in is the model itself.
    """

    def __init__(self, original: Hamiltonian, cloud: Cloud | None) -> None:
        self._original = original
        self._cloud = cloud
        self.model = finite_range(original, cloud)
        self.exact = self.model == original

    def goal(self, goal: Goal) -> Goal:
        """The goal, lowered to what its states reach in the stand-in."""
        if self.exact:
            return goal
        left_out = max(self._original.energy_of(s) - self.model.energy_of(s) for s in goal.states)
        return replace(goal, level=goal.level - float(left_out))

    def certificate(self, certificate: Certificate) -> Certificate:
        """A certificate for the stand-in as one for the model."""
        return _with_cloud(certificate, self._cloud)


def _with_cloud(certificate: Certificate, cloud: Cloud | None) -> Certificate:
    if cloud is None:
        return certificate
    return replace(certificate, ewald_reach=cloud.reach, ewald_shape=cloud.shape)


def empty_certificate(potentials: np.ndarray, cloud: Cloud | None) -> Certificate:
    """The certificate with no parts, in which every term counts at its worst."""
    return _with_cloud(Certificate(tuple(potentials.tolist()), 0.0), cloud)


def has_lower_bound(model: Hamiltonian, question: Question) -> bool:
    """Whether the stand-in is below every ordering that the question allows."""
    if not model.ewald:
        return True
    return model.ewald > 0 and neutrality(model.lattice) in question.constraints


def mixes_freely(model: Hamiltonian) -> bool:
    """Whether large domains of any orderings have the mean of their energies.

    With an Ewald term they do not, since charged domains cost ever more as they grow.
    """
    return not model.ewald


def long_range_seconds(model: Hamiltonian) -> float:
    """What the terms of infinite range add to the time of folding one supercell."""
    return _EWALD_SECONDS if model.ewald else 0.0


def same_energies(first: Hamiltonian, second: Hamiltonian) -> bool:
    """For models on the same sites. The species' charges matter, but not their elements."""
    mine, theirs = ((m.terms, m.ewald, m.lattice.charges) for m in (first, second))
    return mine == theirs


def ewald_notes(
    model: Hamiltonian, question: Question, left_out: float, rest_may_close: bool
) -> list[str]:
    """What an Ewald term has to do with an open gap, of which the stand-in lacks `left_out`."""
    if not model.ewald:
        return []
    if not has_lower_bound(model, question):
        cause = "is negative" if model.ewald < 0 else "is not confined to neutral orderings"
        return [
            "No lower bound can be given for the infinite lattice, because the Ewald term "
            f"{cause}. Only the cells that were searched are covered."
        ]
    if not left_out:
        return []
    remedy = "The rest is closed, so more time is unlikely to help."
    if rest_may_close:
        remedy = "A longer time_limit may narrow both parts."
    return [
        "The bound leaves out the smooth, long-range part of the Ewald energy, which is never "
        f"negative in a neutral cell. That is about {1000 * left_out:.2g} meV/site of the gap. "
        f"{remedy}"
    ]
