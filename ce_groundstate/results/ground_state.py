"""What `find_ground_state` and `order` return."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from ..crystal.species import without_tags
from ..crystal.structures import has_all_symmetry, to_structure
from ..crystal.units import shown_unit
from ..exceptions import InputError
from ..model.equivalence import cell_classes
from ..model.lattice import Matrix
from ..model.ordering import Ordering, occupations_on
from ..proof.counting import Configurations
from .result import Certified
from .state import Phase, State

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pymatgen.core import Structure


class Minimum(Certified):
    """A result with one upper and one lower bound."""

    @property
    def energy(self) -> float:
        """E - sum(mu x) of the state or mixture, or of the first ordering of a ranking."""
        return self.verdict.energy

    @property
    def lower_bound(self) -> float:
        """The certified bound on that, or -inf if there is none."""
        return self.verdict.lower_bound

    @property
    def scope(self) -> str:
        """What the claims are about: ``"lattice"``, which is infinite, or one ``"supercell"``."""
        return "lattice" if self.question.supercell is None else "supercell"


@dataclass(frozen=True, eq=False, repr=False)
class GroundState(Minimum):
    """The minimum of E - sum(mu x): one state, or at a given composition a mixture of them."""

    single_orderings: tuple[Ordering, ...] = ()

    @property
    def phases(self) -> list[Phase]:
        """The `states` with their amounts."""
        return list(map(Phase, self.states, self.verdict.amounts))

    @cached_property
    def orderings(self) -> tuple[State, ...]:
        """The lowest distinct single orderings found at the composition, lowest first.

        These are the candidates to send to DFT. Each has its `energy_above_hull`.
        """
        own = dict(zip(self.state_orderings, self.states, strict=True))
        return tuple(own.get(single) or self._state(single) for single in self.single_orderings)

    def _state(self, ordering: Ordering) -> State:
        state = self._geometry.state(ordering)
        tilt = float(self.question.tilt(ordering.fractions(self.model.lattice)))
        hidden = self._geometry.above_uncapped(ordering, state.energy)
        return replace(state, energy_above_hull=max(state.energy - tilt - self.energy, hidden))

    def plot(self, ax: Axes | None = None, *, per: str | None = None) -> Axes:
        """Draw the states and the single orderings against composition. `per` is as in `table`."""
        from ..output.plots.projection import plot_projection
        from ..output.plots.style import axes_or_new

        return plot_projection(self, axes_or_new(ax), shown_unit(self._geometry.space, per))

    @property
    def structure(self) -> Structure:
        """The best single ordering: in the whole supercell if one was given, else primitive."""
        if self.question.supercell is not None:
            return to_structure(self.model, self.state_orderings[0].on(self.question.supercell))
        if len(self.states) > 1 and not self.orderings:
            raise InputError(
                "The ground state is a mixture, and no single ordering was found at this "
                "composition. Use its phases, or a composition that a small cell can have."
            )
        return (self.states if len(self.states) == 1 else self.orderings)[0].structure


class Sample(NamedTuple):
    """A random ordering, its energy per active site, and its share of the draws."""

    ordering: Ordering
    energy: float
    weight: float


@dataclass(frozen=True, eq=False, repr=False)
class Ranking(Minimum):
    """The lowest orderings of a disordered crystal, distinct by symmetry.

    `proven` says that no other ordering that the summary's conditions allow is below the last of
    them, and `gap` is how far below it one could be. `notes` also says what was guessed or rounded
    on the way in.

    Attributes
    ----------
    vectors
        The supercell as the user gave it, in the model's cell vectors.
    drawn
        What `samples` are made from.
    """

    vectors: Matrix | None = None
    drawn: tuple[Sample, ...] = ()

    @cached_property
    def configurations(self) -> int | None:
        """In how many ways the atoms can be placed in the supercell, with split sites kept apart.

        Symmetry images count, so the `degeneracy` of all distinct orderings adds up to it. It is
        None with no supercell, or if split sites form a network that is too large to count.
        """
        if self.question.supercell is None:
            return None
        return Configurations(self.model.lattice, self.question).total

    @cached_property
    def states(self) -> tuple[State, ...]:
        """The same as `orderings`."""
        verdict = self.verdict
        gaps = [{"gap": gap.gap, "proven": gap.proven} for gap in verdict.states]
        return self._states("ranking", self.state_orderings, verdict.energies, gaps)

    @cached_property
    def samples(self) -> tuple[State, ...]:
        """The random orderings that `order` was asked for, distinct by symmetry.

        The sum of `weight` times any property of the crystal estimates its mean over all the
        `configurations`, without bias.
        """
        if not self.drawn:
            return ()
        orderings, energies, weights = zip(*self.drawn, strict=True)
        facts = [{"gap": math.inf, "proven": False, "weight": weight} for weight in weights]
        return self._states("sample", orderings, energies, facts)

    def _states(
        self,
        scope: str,
        orderings: Sequence[Ordering],
        energies: Sequence[float],
        facts: Sequence[dict[str, Any]],
    ) -> tuple[State, ...]:
        model = replace(self.model, lattice=without_tags(self.model.lattice))
        degeneracies: Sequence[int | None] = [None] * len(orderings)
        twins: Sequence[int] = range(len(orderings))
        if supercell := self.question.supercell:
            classes = cell_classes(self.model, supercell)
            rows = occupations_on(supercell, orderings)
            degeneracies = classes.of(rows)[1]
            if orderings[1:] and has_all_symmetry(self.model):
                twins = classes.alike(rows)
        states: list[State] = []
        for n, (ordering, energy, own) in enumerate(zip(orderings, energies, facts, strict=True)):
            state = State(
                model,
                ordering,
                energy,
                **own,
                energy_above_hull=max(0.0, energy - self.energy),
                scope=scope,
                vectors=self.vectors,
                degeneracy=degeneracies[n],
                _twin=states[twins[n]] if twins[n] < n else None,
            )
            states.append(state)
        return tuple(states)

    @property
    def orderings(self) -> tuple[State, ...]:
        """The orderings, lowest first: in the whole supercell if one was given, else primitive.

        The `energy_above_hull` of each counts from the first.
        """
        return self.states

    @property
    def structure(self) -> Structure:
        """The lowest ordering."""
        return self.states[0].structure
