"""The stand-in that the lower bound works on, and all that the solver knows of Ewald terms.

A lower bound needs interactions of finite range, and not too many of them. The stand-in is a
model of that kind which is nowhere above the true one, so that its bounds hold for both. An Ewald
term becomes pairs within the reach of a `Cloud`, and a remainder that is left out. No bound can
close a gap unless the remainder vanishes at the ground states, so the cloud is fitted to them.

The remainder is a sum over an ordering's Bragg peaks, of their intensity times the square of the
cloud's form factor. So it is quadratic in the cloud's weights, and least squares puts the form
factor's zeros on the peaks. It is summed here in real space, where it has finitely many terms.
Nothing here is trusted: any cloud gives a true bound.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, lru_cache
from itertools import compress

import numpy as np
from numpy.polynomial import chebyshev, legendre

from ...lower.method import Goal
from ...model.basis import largest_values, orders
from ...model.cloud import Cloud, deviations, pairs_within
from ...model.composition import neutrality
from ...model.ewald import COULOMB, background_charge, coulomb_form, site_charges
from ...model.hamiltonian import Hamiltonian
from ...model.ordering import Ordering
from ...model.question import Question
from ...proof.certificate import Certificate

_MOST_MANY_BODY_TERMS = 20_000  # placing more in a block would take longer than solving it
_EWALD_SECONDS = 2e-3  # to sum the Ewald term of one supercell

_NEGLIGIBLE = 0.05  # of the tolerance: a mean remainder that costs no state of a facet its proof
_MOST_FITTED_STATES = 64  # of a hull; more change its cloud little
_REFIT_AFTER = 2.0  # times the work at the last fit, so that a search makes few
_REFIT_GAIN = 0.7  # a new cloud must leave less than this share of the old one's remainder,
_REFIT_MATTERS = 0.005  # and gain this share of the gap, since the methods must set up again
_OWN_CLOUD = 0.25  # a facet gets a cloud of its own once the remainder is this share of its gap
_STALL_SECONDS = 1.0  # of work on a facet; before that, its blocks are too small to tell

_VARIABLES = (45, 110)  # in a ball whose diameter is the reach: what the spectral part can hold
_REACHES = 9  # that are tried within that range
_DENSITIES = 8  # that are mixed; higher powers are too alike for double precision
_DEGREE = 4 * _DENSITIES + 2  # of the polynomial 1 - r u(r)
_RIDGES = 10.0 ** np.arange(-2, -9, -0.5)
"""Weights of a random ordering's remainder in the fit. The largest that will do is taken, because
a cloud that suits only the known orderings lets others fall below them."""

_FORM_NOISE = (
    1e-13  # of the form's entries; as a second ridge, it keeps the weights from amplifying it
)
_NEARLY_BEST = 1.2  # times the least remainder of any cloud, if that is more than was asked for
_SAME_DISTANCE = 11  # decimals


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


class CloudFit:
    """Fits clouds for one model, and remembers what it needs of each ordering."""

    def __init__(self, model: Hamiltonian) -> None:
        self._model = model
        lattice = model.lattice
        volume = abs(np.linalg.det(np.array(lattice.cell))) / (lattice.radices - 1).sum()
        shortest, longest = (6 / np.pi * np.array(_VARIABLES) * volume) ** (1 / 3)
        self._reaches = np.linspace(shortest, longest, _REACHES).round(2).tolist()

        found = list(pairs_within(lattice, self._reaches[-1]))
        self._first = np.concatenate([np.full(len(r), p) for p, _, _, r in found])
        self._second = np.vstack([np.insert(cells, 3, q, axis=1) for _, q, cells, _ in found])
        distances = np.concatenate([r for *_, r in found]).round(_SAME_DISTANCE)
        self._distances, self._shell = np.unique(distances, return_inverse=True)
        self._variance = np.mean([np.var(np.array(row, float)) for row in deviations(lattice)])
        self._known: dict[Ordering, np.ndarray] = {}

    def remainder(self, cloud: Cloud, states: Sequence[Ordering]) -> float:
        """The mean remainder of orderings, in eV per active site, for a cloud from `best`."""
        weights = np.array([1 - sum(cloud.shape), *cloud.shape])
        return float(weights @ self._form(cloud.reach, self._mean(states)) @ weights)

    def best(self, states: Sequence[Ordering], enough: float, longest: bool = False) -> Cloud:
        """The shortest, or `longest`, and then smoothest cloud whose mean remainder will do."""
        sums = self._mean(states)
        candidates = []
        for reach in self._reaches[-1:] if longest else self._reaches:
            form = self._form(reach, sums)
            random = self._model.ewald * COULOMB * self._variance * _screening()[0] / (2 * reach)
            noise = _FORM_NOISE * (random.max() or 1.0) * np.eye(_DENSITIES)
            for ridge in _RIDGES:
                weights = np.linalg.solve(form + ridge * random + noise, np.ones(_DENSITIES))
                weights /= weights.sum()
                candidates.append((abs(weights @ form @ weights), reach, weights))
        enough = max(enough, _NEARLY_BEST * min(left for left, _, _ in candidates))
        _, reach, weights = next(entry for entry in candidates if entry[0] <= enough)
        return Cloud(reach, tuple(weights[1:].tolist()))

    def _form(self, reach: float, sums: np.ndarray) -> np.ndarray:
        """The matrix of the remainder, as a quadratic form in weights that sum to 1."""
        overlap, series = _screening()
        near = self._distances < reach
        polynomials = chebyshev.chebvander(1 - 2 * self._distances[near] / reach, _DEGREE)
        pairs = np.tensordot(sums[2:][near] @ polynomials, series, 1)
        return self._model.ewald * (sums[0] + sums[1] * overlap / reach - pairs)

    def _mean(self, states: Sequence[Ordering]) -> np.ndarray:
        for state in states:
            if state not in self._known:
                self._known[state] = self._sums(state)
        return np.mean([self._known[state] for state in states], axis=0)

    def _sums(self, state: Ordering) -> np.ndarray:
        """Per site: the Ewald energy, the factor on u(0), and the bare energy at each distance."""
        lattice = self._model.lattice
        charges = site_charges(lattice) - float(background_charge(lattice))
        q = charges[state.sites[:, 3], state.occupation]
        first = q.reshape(-1, lattice.size)[:, self._first]
        second = charges[self._second[:, 3], state.translates(self._second)]
        shells = COULOMB * np.bincount(self._shell, (first * second).sum(axis=0))
        whole = q @ coulomb_form(lattice, state.supercell)[2] @ q / 2
        return np.array([whole, COULOMB * q @ q / 2, *(shells / self._distances)]) / len(q)


@cache
def _screening() -> tuple[np.ndarray, np.ndarray]:
    """For the densities [n, m] and a reach of 1: u(0), and 1 - r u(r) as a series in 1 - 2r.

    This is `Cloud.screened` in floating point. Gauss's quadrature and Chebyshev's series are both
    exact for these polynomials, and neither suffers from cancellation.
    """
    from scipy.special import beta, betainc

    powers = np.arange(_DENSITIES)[:, None] + 2
    nodes, widths = legendre.leggauss(_DEGREE)
    nodes, widths = (nodes + 1) / 2, widths / 2

    def profile(depth: np.ndarray) -> np.ndarray:
        """Each density's charge per unit depth."""
        return (depth * (1 - depth)) ** (powers - 1) / beta(powers, powers)

    overlap = 2 * (profile(nodes) * widths) @ profile(nodes).T
    samples = chebyshev.chebpts1(_DEGREE + 1)
    depth = (1 + samples[:, None, None]) / 2  # to which the two clouds enter each other
    outer = betainc(powers, powers, depth * (1 - nodes))
    values = 2 * (profile(depth * nodes) * depth * widths) @ outer.transpose(0, 2, 1)
    series = chebyshev.chebfit(samples, values.reshape(len(samples), -1), _DEGREE)
    return overlap, series.reshape(values.shape)
