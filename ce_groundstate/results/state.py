"""One ordering of a result, with what is known about it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from monty.json import MSONable

from ..building.model import Model
from ..crystal.magnetism import starting_moments
from ..crystal.structures import atom_names, to_structure
from ..model.lattice import Matrix
from ..model.ordering import Ordering
from ..pickling import monty_keys, through_fields, through_json
from . import encoding

if TYPE_CHECKING:
    from ase import Atoms
    from matplotlib.axes import Axes
    from pymatgen.core import Structure

FORMAT = "ce-groundstate-state"
VERSION = 1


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
        The excess over the lowest mixture known. It is 0 for a ground state, unless `max_sites`
        hides a lower one.
    stability
        For a state of a hull: the least and the greatest chemical potential of each of the hull's
        `axes` at which it is the ground state, with those of the other species at 0. An end is
        infinite for an end member, and NaN where a constraint cut the hull off.
    scope
        What `gap` and `proven` are about: the infinite ``"lattice"``, or those orderings of one
        ``"supercell"`` that the search allowed. In a ``"ranking"``, it is the allowed orderings
        other than those listed before this one. A study's is ``"computed"`` and a random
        ordering's ``"sample"``, and those have no bound.
    vectors
        The cell vectors of `structure`, in the lattice's, if the user chose them.
    degeneracy
        If `order` had a supercell: how many of its configurations are this same crystal.
    weight
        For one of `Ranking.samples`: its share in an average over all configurations.
    """

    model: Model = field(repr=False)
    ordering: Ordering = field(repr=False)
    energy: float
    gap: float
    proven: bool
    formation_energy: float | None = None
    energy_above_hull: float = 0.0
    stability: Mapping[str, tuple[float, float]] = field(default_factory=dict, compare=False)
    scope: str = "lattice"
    vectors: Matrix | None = field(default=None, repr=False, kw_only=True)
    degeneracy: int | None = field(default=None, kw_only=True)
    weight: float | None = field(default=None, kw_only=True)
    _twin: State | None = field(default=None, compare=False, kw_only=True)  # of equal symmetry

    @property
    def fractions(self) -> dict[str, float]:
        """Each species' share of the active sites."""
        shares = self.ordering.fractions(self.model.lattice)
        return dict(zip(self.model.lattice.names, map(float, shares), strict=True))

    @property
    def sites(self) -> int:
        """The number of active sites in its cell, which is primitive unless one was asked for."""
        return len(self.ordering.occupation)

    @property
    def total_energy(self) -> float:
        """The energy of `structure` in eV."""
        return self.energy * self.sites

    @property
    def structure(self) -> Structure:
        """Its cell, with spectator atoms and without vacancies."""
        return to_structure(self.model, self.ordering, vectors=self.vectors)

    def with_magmoms(self, overrides: Mapping[Any, float] | None = None) -> Structure:
        """`structure` with the site property ``magmom``, from which pymatgen writes MAGMOM.

        Each ion gets its unpaired electrons in an oxide: low spin for Co3+, Ni3+, their higher
        valences and the 4d and 5d metals, and otherwise high spin. A species' own spin wins.

        Parameters
        ----------
        overrides
            Moments in Bohr magnetons by species or by element, such as ``{"Co3+": 4}``. A species
            wins over its element, whose moment is reversed for a species that points down.
        """
        structure, lattice = self.structure, self.model.lattice
        moments = starting_moments(lattice, overrides)
        names = atom_names(lattice, self.ordering)
        structure.add_site_property("magmom", [moments[name] for name in names])
        return structure

    @property
    def atoms(self) -> Atoms:
        """`structure` for ASE. Unused elements stand in for abstract species.

        Where an element does not identify a species, the array ``species_name`` does.
        """
        from ..crystal.structures import to_atoms

        return to_atoms(self.model, self.ordering, self.vectors)

    @property
    def formula(self) -> str:
        """The smallest whole formula, spectators included, or ``Vac`` if there are no atoms."""
        from ..crystal.structures import formula

        return formula(self.model, self.ordering)

    @cached_property
    def space_group(self) -> str | None:
        """The Hermann-Mauguin symbol, or None without geometry, without atoms or with over 2500.

        Species of one element, such as Ni3+ and Ni4+, count as different.
        """
        from ..crystal.structures import space_group_symbol

        if self._twin is not None:
            return self._twin.space_group
        return space_group_symbol(self.model, self.ordering)

    @property
    def pattern(self) -> str:
        """The periods and the species on each site as text, which needs no geometry."""
        from ..crystal.structures import pattern

        return pattern(self.model, self.ordering)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        layers: int | None = None,
        normal: Sequence[float] | None = None,
    ) -> Axes:
        """Draw the active sites layer by layer, or a large cell in one oblique view.

        Parameters
        ----------
        ax
            Where to draw. By default, in a new figure.
        layers
            How many layers to draw. By default, those with atoms until the pattern repeats.
        normal
            The Cartesian direction to look along. By default, across the densest planes.
        """
        from ..output.plots.ordering import plot_ordering

        return plot_ordering(self, ax, layers=layers, normal=normal)

    def __repr__(self) -> str:
        from ..output.wording import describe_state

        return f"<State {describe_state(self)}>"

    def _repr_html_(self) -> str:
        from ..output.plots.ordering import state_html

        return state_html(self)

    def as_dict(self) -> dict[str, Any]:
        """The state and its model, as monty writes them."""
        return self._data(self.model.as_dict())

    def __reduce__(self) -> tuple[Any, ...]:
        return through_json(self._data(self.model))  # a pickle of many states holds one model

    def _data(self, model: Model | dict[str, Any]) -> dict[str, Any]:
        return {
            **monty_keys("State"),
            "format": FORMAT,
            "version": VERSION,
            "model": model,
            **encoding.encode_ordering(self.ordering),
            "energy": self.energy,
            "gap": encoding.finite(self.gap),
            "proven": self.proven,
            "formation_energy": self.formation_energy,
            "energy_above_hull": self.energy_above_hull,
            "stability": {name: list(map(str, ends)) for name, ends in self.stability.items()},
            "scope": self.scope,
            **({"vectors": list(map(list, self.vectors))} if self.vectors else {}),
            **({"degeneracy": self.degeneracy} if self.degeneracy else {}),
            **({"weight": self.weight} if self.weight else {}),
        }

    @classmethod
    def from_dict(cls, d: dict[str, Any]) -> State:
        """The inverse of `as_dict`."""
        data = {"format": FORMAT, "version": 1, "scope": "lattice", **d}  # release 0.1 had none
        with encoding.decoding(data, FORMAT, VERSION, "The saved state"):
            model, ranges = data["model"], data["stability"]
            ordering = encoding.decode_ordering(data)
            return cls(
                model if isinstance(model, Model) else Model.from_dict(model),
                ordering,
                data["energy"],
                encoding.number(data["gap"], float("inf")),
                data["proven"],
                data["formation_energy"],
                data["energy_above_hull"],
                {name: (float(low), float(high)) for name, (low, high) in ranges.items()},
                data["scope"],
                vectors=encoding.decode_vectors(data.get("vectors"), ordering.supercell),
                degeneracy=data.get("degeneracy"),
                weight=data.get("weight"),
            )


class Phase(NamedTuple):
    """A state of a mixture, and its share of the active sites."""

    state: State
    amount: float

    def __reduce__(self) -> tuple[Any, ...]:
        return through_fields(self)


@dataclass(frozen=True)
class Facet:
    """A face of the hull: states that coexist at one set of chemical potentials.

    Attributes
    ----------
    chemical_potentials
        In eV, for the hull's `axes`, with those of the other species at 0. They are NaN if the
        window is too narrow to fix them.
    gap
        How far below the facet's plane any ordering in the window can lie, in eV per active site.
    """

    states: tuple[State, ...]
    chemical_potentials: Mapping[str, float]
    gap: float
    proven: bool

    __reduce__ = through_fields
