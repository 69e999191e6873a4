"""All that follows from a study's records: the computed hull, the fit, and the outlook."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..analysis.training import Suggestion
from ..building.model import Model
from ..fitting.fit import Fit
from ..fitting.space import ClusterSpace
from ..fitting.training import TrainingSet
from ..model.composition import CompositionSpace
from ..model.equivalence import canonical
from ..model.ordering import Ordering
from ..model.question import Question
from ..results.state import State
from .candidates import Candidates
from .computed import ComputedHull
from .log import Record
from .outlook import Outlook

FIRST_FIT = 10
"""Energies, beyond those that the point terms take up, before the fit's errors are trusted."""

_SEARCHED_DRAWS = 4  # sets of ECIs, besides the mean, whose low orderings become candidates


@dataclass(frozen=True, repr=False)
class Proposal(Suggestion):
    """An ordering that a study asks for. Its state's energy is the fit's, or NaN before a fit.

    Attributes
    ----------
    probability
        The estimated chance that it lowers the computed hull, or NaN.
    candidate
        Its index in the study's `candidates`, if it has those.
    """

    candidate: int | None = None


@dataclass(frozen=True, eq=False)
class Subject:
    """What a study is about.

    Attributes
    ----------
    question
        Its constraints hold for each candidate, even those that are inequalities.
    given
        The user's candidates, each with its place in the user's list.
    """

    host: Model
    clusters: ClusterSpace
    question: Question
    max_sites: int
    given: dict[Ordering, int] | None
    tolerance: float
    seed: int

    @cached_property
    def candidates(self) -> Candidates:
        """They keep their correlations from one review to the next."""
        given = None if self.given is None else list(self.given)
        space = self.question.space(self.host.lattice)
        return Candidates(self.host, self.clusters, space, self.max_sites, given)

    @cached_property
    def whole(self) -> Question:
        """The question with no window: a hull takes every energy that the equations allow."""
        equations = self.question.space(self.host.lattice).equations
        return Question(equations, merged=self.question.merged)

    @cached_property
    def space(self) -> CompositionSpace:
        """The compositions of the `whole` question."""
        return self.whole.space(self.host.lattice)


class Review:
    """Its random numbers follow from the seed and the records, and from no earlier review."""

    def __init__(
        self, subject: Subject, records: Sequence[Record], pending: Collection[Ordering]
    ) -> None:
        self.subject, self.records, self._pending = subject, records, list(pending)
        self._generator = np.random.default_rng([subject.seed, len(records)])
        # Of several calculations that ended in one ordering, the lowest stands for it.
        self.lowest: dict[Ordering, Record] = {}
        for record in records:
            if record.ordering is not None and record.energy is not None:
                known = self.lowest.setdefault(record.ordering, record)
                self.lowest[record.ordering] = min(known, record, key=lambda r: r.energy or 0.0)
        self.energies = {o: record.energy or 0.0 for o, record in self.lowest.items()}

    @cached_property
    def lost(self) -> list[Ordering]:
        """The orderings that were tried and have no energy: they failed, or became others."""
        tried = (o for record in self.records for o in (record.start, record.ordering))
        return [o for o in dict.fromkeys(tried) if o is not None and o not in self.energies]

    @cached_property
    def computed(self) -> ComputedHull | None:
        """None until there is an energy."""
        host, whole = self.subject.host, self.subject.whole
        allows = self.subject.space.allows
        kept = {o: e for o, e in self.energies.items() if allows(o.fractions(host.lattice))}
        return ComputedHull(host, whole, kept) if kept else None

    @cached_property
    def fit(self) -> Fit | None:
        """None until there are two energies."""
        if len(self.energies) < 2:
            return None
        labels = [record.label for record in self.lowest.values()]
        known = TrainingSet.of(self.subject.host, [*self.energies], self.energies.values(), labels)
        return Fit.of(self.subject.clusters, known)

    def height(self, x: np.ndarray) -> np.ndarray:
        """The computed hull's energy at rows of fractions, and infinity beyond it."""
        return self.computed.height(x) if self.computed else np.full(len(x), math.inf)

    @cached_property
    def outlook(self) -> Outlook:
        """This is the costly part of a round."""
        subject, lattice = self.subject, self.subject.host.lattice
        space = subject.space
        trusted = len(self.energies) >= FIRST_FIT + len(space.axes)
        posterior = self.fit.posterior if self.fit and trusted else None
        ecis = []
        if posterior is not None:
            ecis = [posterior.mean, *posterior.draw(_SEARCHED_DRAWS, self._generator)]
        slopes = self.computed.slopes if self.computed else np.zeros((0, len(lattice.names)))
        done = [*self.energies, *self.lost]
        pool = subject.candidates.find(
            ecis, self.height, slopes, self._pending, done, self._generator
        )
        return Outlook(pool, space, self.height(pool.fractions), posterior, self._generator)

    @property
    def exhausted(self) -> bool:
        """Whether every candidate has been tried."""
        return self.subject.candidates.all_listed and not self.outlook.pool.orderings

    @property
    def risk(self) -> float:
        """See `Study.risk`."""
        return 0.0 if self.exhausted else self.outlook.risk

    def proposals(self, busy: Collection[Ordering]) -> Iterator[Proposal]:
        """The candidates that are not `busy`, best first."""
        subject, outlook = self.subject, self.outlook
        states = self.computed.hull.state_orderings if self.computed else ()
        taken = outlook.pool.places(subject.candidates.pool(busy), exact=subject.given is not None)
        for place, probability, reason in outlook.picks(states, taken):
            ordering = canonical(subject.host, outlook.pool.orderings[place])
            if ordering in busy:
                continue
            energy = math.nan
            if outlook.posterior is not None:
                energy = float(outlook.pool.correlations[place] @ outlook.posterior.mean)
            state = State(subject.host, ordering, energy, math.inf, False)
            index = None if subject.given is None else subject.given.get(ordering)
            yield Proposal(state, probability, reason, index)
