"""What `find_hull` returns."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..crystal.units import amount_constraints, given_unit, shown_unit
from ..model.composition import CompositionSpace
from ..model.ordering import Ordering
from ..model.polytope import Envelope
from ..model.question import best_mixture
from ..model.request import composition_constraints
from .encoding import write_atomically
from .result import Certified
from .state import Facet, Phase, State
from .window import Stability

if TYPE_CHECKING:
    from os import PathLike

    from matplotlib.axes import Axes

    from ..analysis.training import Comparison
    from ..analysis.voltage import VoltageStep
    from .near_hull import NearHull


@dataclass(frozen=True, eq=False, repr=False)
class Hull(Certified):
    """The ground states at every composition. If it is `proven`, none is missing.

    Attributes
    ----------
    valence_states
        If it is over elements, the other orderings that the search met on the hull over species.
    """

    valence_states: tuple[Ordering, ...] = field(default=(), kw_only=True)

    @cached_property
    def facets(self) -> tuple[Facet, ...]:
        """The faces of the hull: along one axis, the tie lines between neighbouring states."""
        facets = []
        for members, gap in self.verdict.facets:
            states = tuple(self.states[n] for n in members)
            slopes = self._stability.slopes(members, [state.energy for state in states])
            potentials = dict(zip(self.axes, slopes, strict=True))
            facets.append(Facet(states, potentials, gap.gap, gap.proven))
        return tuple(facets)

    def at(
        self, composition: Mapping[str, float | Fraction | str], *, per: str | None = None
    ) -> list[Phase]:
        """The phases at a composition, with their amounts.

        Parameters
        ----------
        composition
            Fractions of the active sites, such as ``{"Na": 0.45}``. Those that it leaves free
            take the values that give the lowest energy. If it names a valence on a hull over
            elements, the answer is the best mixture that the search met, with a warning.
        per
            A formula unit such as ``"NiO2"``. The composition is then in atoms per formula unit.
            A phase's share of the formula units is the same as that of the active sites.
        """
        lattice, space = self.model.lattice, self._geometry.space
        unit = given_unit(space, per)
        if unit.is_formula:
            wanted = amount_constraints(space, unit, composition)
        else:
            wanted = composition_constraints(lattice, composition)
        if not all(space.is_conserved(constraint.coefficients) for constraint in wanted):
            return self._at_valences(CompositionSpace(lattice, space.constraints + wanted))
        space = replace(space, constraints=space.constraints + wanted)
        amounts = best_mixture(self.question, space, self._geometry.cone, self._geometry.points)
        return [Phase(self.states[n], float(amount)) for n, amount in amounts.items()]

    def _at_valences(self, space: CompositionSpace) -> list[Phase]:
        """The best mixture known, with each gap at the state's own valences."""
        known = (*self.state_orderings, *self.valence_states)
        question = replace(self.question, merged=())
        geometry = replace(self._geometry, question=question, state_orderings=known)
        phases = []
        for n, amount in best_mixture(question, space, geometry.cone, geometry.points).items():
            state = replace(self._geometry.state(known[n]), gap=geometry.state(known[n]).gap)
            phases.append(Phase(self.states[n] if n < len(self.states) else state, float(amount)))
        planes = (tuple(map(Fraction, plane)) for plane in geometry.bound_planes)
        lower = min((h for h, *_ in Envelope(space.walls, planes).corners()), default=-math.inf)
        gap = sum(amount * state.energy for state, amount in phases) - float(lower)
        size = f"up to {max(math.ceil(1e6 * gap), 1) / 1000:g} meV/site " if gap < math.inf else ""
        warnings.warn(
            "This hull is over elements, and the composition names a valence. These phases are "
            f"the best mixture that the search met, and another may be {size}lower. To search "
            "for it, use conserve='species'.",
            stacklevel=3,
        )
        return phases

    def voltages(
        self,
        reference: float,
        *,
        end_members: Sequence[float] | None = None,
        species: str | None = None,
        charge: float | None = None,
        per: str | None = None,
    ) -> tuple[VoltageStep, ...]:
        """The 0 K voltage curve, V = -(dE/dx - reference) / charge, along a line through the hull.

        Parameters
        ----------
        reference
            The energy in eV of one atom of the anode, such as bcc Na.
        end_members
            The total energies of the emptiest and the fullest end member, in eV per active site
            and on the zero of `reference`. A fit of formation energies needs them. A term linear
            in x is added to the fit so that it passes through both.
        species
            The working ion. The default is the hull's axis, or the element that `per` leaves out.
        charge
            The ion's charge. The default is the oxidation state in its name, or else its
            element's usual one, or 1 for an abstract species.
        per
            A formula unit such as ``"NiO2"``. Both `end_members` and the plateaus' x are then per
            formula unit. On a hull with more axes, it also fixes the amounts of the other elements.

        Returns
        -------
        tuple of VoltageStep
            The plateaus in order of x, each with `x_from`, `x_to`, `volts`, `proven` and `phases`.
        """
        from ..analysis.voltage import voltage_curve

        curve = voltage_curve(
            self, reference, end_members=end_members, species=species, charge=charge, per=per
        )
        return curve.steps_per(curve.given)

    def write_voltages(
        self,
        path: str | PathLike[str],
        reference: float,
        *,
        end_members: Sequence[float] | None = None,
        species: str | None = None,
        charge: float | None = None,
        per: str | None = None,
    ) -> None:
        """Save the curve that `plot_voltage` draws as a CSV file, with its capacities in mAh/g."""
        from ..analysis.voltage import voltage_curve
        from ..output.tables import voltage_csv

        curve = voltage_curve(
            self, reference, end_members=end_members, species=species, charge=charge, per=per
        )
        write_atomically(Path(path).expanduser(), voltage_csv(curve))

    def compare(
        self,
        training: Iterable[Any],
        *,
        max_displacement: float | None = None,
        max_strain: float | None = None,
    ) -> tuple[Comparison, ...]:
        """Which ground states the training set lacks, and how far below its hull they lie.

        Parameters
        ----------
        training
            Structures, Atoms, states or paths, whose energies are then the fit's. Or pairs
            ``(structure, energy)`` in eV per active site, or pymatgen entries or Atoms that hold
            the energy of the whole cell. Energies must be on the fit's own zero. An item that
            cannot be used is set aside, and a warning gives its name and the reason.
        max_displacement, max_strain
            How far a relaxed structure may be from the lattice, as in `Model.energy`.

        Returns
        -------
        tuple of Comparison
            For each of `states`: `state`, `new`, and `below_training_hull` in eV per active site.
        """
        from ..analysis.training import compare
        from ..fitting.training import read_training

        known = read_training(
            self.model, training, max_displacement=max_displacement, max_strain=max_strain
        )
        return compare(self, known, known.energies(self.model))

    def near(
        self, window: float, *, max_sites: int | None = None, time_limit: float = 300.0
    ) -> NearHull:
        """Every distinct ordering close to the hull, at all compositions, ties included.

        Parameters
        ----------
        window
            How far above the hull they may lie, in eV per active site.
        max_sites
            The most active sites in a cell. By default, cells with up to 4096 configurations: 12
            sites of two species.
        time_limit
            Seconds. If they run out, the list ends at a smaller cell, with a warning.

        Returns
        -------
        NearHull
            A sequence of `State`, which is complete up to its own `max_sites`.
        """
        from ..analysis.near import near

        return near(self, window, max_sites, time_limit)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        training: Iterable[Any] | None = None,
        inset: State | Mapping[str, Any] | None = None,
        labels: bool = True,
        per: str | None = None,
        max_displacement: float | None = None,
        max_strain: float | None = None,
    ) -> Axes:
        """Draw the ground states and what is proven about them. Over two `axes`, draw the faces.

        Parameters
        ----------
        ax
            Where to draw. By default, in a new figure.
        training
            A training set to draw too, given as for `compare`.
        inset
            A state whose ordering to show, or the composition of one, such as ``{"Na": 0.5}``.
        labels
            Whether to label each state.
        per
            A formula unit such as ``"NiO2"``, or ``"site"`` for an active site. The default is the
            framework's formula unit if there is a plain one. The composition of an `inset` is
            per formula unit only if one is given here.
        max_displacement, max_strain
            For `training`, as in `compare`.
        """
        from ..output.plots.hull import plot_hull

        limits = {"max_displacement": max_displacement, "max_strain": max_strain}
        return plot_hull(self, ax, training=training, inset=inset, labels=labels, per=per, **limits)

    def plot_chemical_potentials(
        self, ax: Axes | None = None, *, labels: bool = True, per: str | None = None
    ) -> Axes:
        """Draw which state is stable at which chemical potentials. `per` is as in `plot`."""
        from ..output.plots.potentials import plot_chemical_potentials

        unit = shown_unit(self._geometry.space, per)
        return plot_chemical_potentials(self, ax, labels=labels, unit=unit)

    def plot_voltage(
        self,
        reference: float,
        ax: Axes | None = None,
        *,
        end_members: Sequence[float] | None = None,
        species: str | None = None,
        charge: float | None = None,
        per: str | None = None,
    ) -> Axes:
        """Draw the curve that `voltages` gives for the same arguments, with a capacity axis.

        Without `per`, x is shown as in `plot`, and `end_members` are per active site.
        """
        from ..analysis.voltage import voltage_curve
        from ..output.plots.voltage import plot_voltage_curve

        curve = voltage_curve(
            self, reference, end_members=end_members, species=species, charge=charge, per=per
        )
        return plot_voltage_curve(curve, ax)

    @cached_property
    def _stability(self) -> Stability:
        return Stability(self._geometry)

    def _stable_ranges(self, index: int) -> dict[str, tuple[float, float]]:
        return dict(zip(self.axes, self._stability.ranges(index), strict=True))
