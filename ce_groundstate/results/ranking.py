"""What `order` returns."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

from ..crystal.species import without_tags
from ..model.lattice import Matrix
from .result import Result
from .state import State

if TYPE_CHECKING:
    from pymatgen.core import Structure


@dataclass(frozen=True, eq=False, repr=False)
class Ranking(Result):
    """The lowest orderings of a disordered crystal, distinct by symmetry.

    `proven` says that no other ordering that the summary's conditions allow is below the last of
    them, and `gap` is how far below it one could be. `notes` also says what was guessed or rounded
    on the way in.

    Attributes
    ----------
    vectors
        The supercell as the user gave it, in the model's cell vectors.
    """

    vectors: Matrix | None = None

    @cached_property
    def states(self) -> tuple[State, ...]:
        """The same as `orderings`."""
        model = replace(self.model, lattice=without_tags(self.model.lattice))
        facts = zip(self.state_orderings, self.verdict.energies, self.verdict.states, strict=True)
        return tuple(
            State(
                model,
                ordering,
                energy,
                gap.gap,
                gap.proven,
                energy_above_hull=max(0.0, energy - self.energy),
                scope="ranking",
                vectors=self.vectors,
            )
            for ordering, energy, gap in facts
        )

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

    @property
    def energy(self) -> float:
        """The lowest ordering's energy."""
        return self.verdict.energy

    @property
    def lower_bound(self) -> float:
        """The certified bound on the energy of any ordering, or -inf if there is none."""
        return self.verdict.lower_bound

    @property
    def scope(self) -> str:
        """What the claims are about: ``"lattice"``, which is infinite, or one ``"supercell"``."""
        return "lattice" if self.question.supercell is None else "supercell"
