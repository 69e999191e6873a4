"""One ordering of a result, with what is known about it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from monty.json import MSONable

from . import encoding
from .adapters.model import Model
from .adapters.structures import to_structure
from .model.ordering import Ordering

if TYPE_CHECKING:
    from ase import Atoms
    from matplotlib.axes import Axes
    from pymatgen.core import Structure


@dataclass(frozen=True, repr=False)
class State(MSONable):
    """A periodic ordering. Energies are in eV per active site, on the fit's own energy zero.

    Attributes
    ----------
    gap
        The energy less the certified lower bound at this composition; infinite if there is none.
    proven
        Whether a checked certificate puts the gap within the tolerance.
    formation_energy
        The energy relative to the end members, or None if the search did not cover them.
    energy_above_hull
        0 for a ground state. For a single ordering, its excess over the stable mixture.
    stability
        For a state of a hull: the least and the greatest chemical potential of each of the hull's
        `axes` at which it is the ground state, with those of the other species at 0. An end is
        infinite for an end member, and NaN where a constraint cut the hull off.
    """

    model: Model = field(repr=False)
    ordering: Ordering = field(repr=False)
    energy: float
    gap: float
    proven: bool
    formation_energy: float | None = None
    energy_above_hull: float = 0.0
    stability: Mapping[str, tuple[float, float]] = field(default_factory=dict, compare=False)

    @property
    def fractions(self) -> dict[str, float]:
        """Each species' share of the active sites."""
        shares = self.ordering.fractions(self.model.lattice)
        return dict(zip(self.model.lattice.names, map(float, shares), strict=True))

    @property
    def sites(self) -> int:
        """The number of active sites in the primitive cell."""
        return len(self.ordering.occupation)

    @property
    def structure(self) -> Structure:
        """The primitive, right-handed cell, with spectator atoms and without vacancies."""
        return to_structure(self.model, self.ordering)

    @property
    def atoms(self) -> Atoms:
        """`structure` for ASE. Unused elements stand in for abstract species.

        Where an element does not identify a species, the array ``species_name`` does.
        """
        from .output.crystal import to_atoms

        return to_atoms(self.model, self.ordering)

    @property
    def formula(self) -> str:
        """The smallest whole formula, spectators included, or ``Vac`` if there are no atoms."""
        from .output.crystal import formula

        return formula(self.model, self.ordering)

    @cached_property
    def space_group(self) -> str | None:
        """The Hermann-Mauguin symbol, or None without geometry or atoms.

        Species of one element, such as Ni3+ and Ni4+, count as different.
        """
        from .output.crystal import space_group

        return space_group(self.model, self.ordering)

    @property
    def pattern(self) -> str:
        """The periods and the species on each site as text, which needs no geometry."""
        from .output.crystal import pattern

        return pattern(self.model, self.ordering)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        layers: int | None = None,
        normal: Sequence[float] | None = None,
    ) -> Axes:
        """Draw the active sites layer by layer, with one period outlined.

        Parameters
        ----------
        ax
            Where to draw. By default, in a new figure.
        layers
            How many layers to draw. By default, all until the pattern repeats.
        normal
            The Cartesian direction to look along. By default, across the densest planes.
        """
        from .output.ordering_plot import plot_ordering

        return plot_ordering(self, ax, layers=layers, normal=normal)

    def __repr__(self) -> str:
        from .output.wording import describe_state

        return f"<State {describe_state(self)}>"

    def as_dict(self) -> dict[str, Any]:
        """The state and its model, as monty writes them."""
        return {
            "@module": State.__module__,
            "@class": State.__name__,
            "model": self.model.as_dict(),
            **encoding.encode_ordering(self.ordering),
            "energy": self.energy,
            "gap": encoding.finite(self.gap),
            "proven": self.proven,
            "formation_energy": self.formation_energy,
            "energy_above_hull": self.energy_above_hull,
            "stability": {name: list(map(str, ends)) for name, ends in self.stability.items()},
        }

    @classmethod
    def from_dict(cls, d: dict[str, Any]) -> State:
        """The inverse of `as_dict`."""
        return cls(
            Model.from_dict(d["model"]),
            encoding.decode_ordering(d),
            d["energy"],
            encoding.number(d["gap"], float("inf")),
            d["proven"],
            d["formation_energy"],
            d["energy_above_hull"],
            {name: (float(low), float(high)) for name, (low, high) in d["stability"].items()},
        )


class Phase(NamedTuple):
    """A state of a mixture, and its share of the active sites."""

    state: State
    amount: float


@dataclass(frozen=True)
class Facet:
    """A face of the hull: states that coexist at one set of chemical potentials.

    Attributes
    ----------
    chemical_potentials
        In eV, for the hull's `axes`, with those of the other species at 0.
    gap
        How far below the facet's plane any ordering can lie, in eV per active site.
    """

    states: tuple[State, ...]
    chemical_potentials: Mapping[str, float]
    gap: float
    proven: bool
