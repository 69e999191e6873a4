"""The 0 K voltage curve of an intercalation compound."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from ..crystal.species import elements
from ..crystal.units import Unit, amounts_of, formula_text, given_unit, plain_unit
from ..exceptions import InputError
from ..model.composition import CompositionSpace
from ..model.lattice import VACANCY, Lattice
from ..model.polytope import Point
from ..model.request import species_index
from ..pickling import through_fields
from ..results.hull import Hull
from ..results.result import geometry_of

FARADAY = 96485.33212 / 3.6
"""The charge of a mole of electrons in mAh."""


@dataclass(frozen=True)
class VoltageStep:
    """One plateau, on which two ground states coexist.

    Attributes
    ----------
    x_from, x_to
        The working ion's share of all active sites at the two ends, the smaller first. If a
        formula unit was given, they are its atoms per formula unit.
    volts
        The voltage against the reference.
    proven
        Whether the facet is proven, so that no other ordering splits this plateau. With
        `end_members`, the fit's own must be proven too.
    """

    x_from: float
    x_to: float
    volts: float
    proven: bool

    __reduce__ = through_fields


@dataclass(frozen=True)
class VoltageCurve:
    """The plateaus, with what their table and their plot say besides.

    Attributes
    ----------
    steps
        With x as a share of the active sites.
    fullest
        The composition at the end of the curve that holds most of the ion.
    capacities
        At the two ends of each step, the charge passed since the start of the first, in mAh per
        gram of `fullest`. It is empty if that mass is not known.
    """

    lattice: Lattice
    ion: str
    steps: tuple[VoltageStep, ...]
    fullest: Point
    capacities: tuple[tuple[float, float], ...]

    def steps_per(self, unit: Unit) -> tuple[VoltageStep, ...]:
        """The steps with x in atoms per unit."""
        return tuple(
            replace(s, x_from=unit.amount(self.ion, s.x_from), x_to=unit.amount(self.ion, s.x_to))
            for s in self.steps
        )

    def compound(self, unit: Unit) -> str:
        """The formula of `fullest`."""
        unit = unit if unit.is_formula else plain_unit(self.lattice)
        return formula_text(amounts_of(self.lattice, self.fullest, unit), not unit.is_formula)


def voltage_steps(hull: Hull, reference: float, **options: Any) -> tuple[VoltageStep, ...]:
    """What `Hull.voltages` returns for the same arguments."""
    unit = given_unit(geometry_of(hull).space, options.get("per"))
    return voltage_curve(hull, reference, **options).steps_per(unit)


def voltage_curve(
    hull: Hull,
    reference: float,
    *,
    species: str | None = None,
    charge: float | None = None,
    end_members: Sequence[float] | None = None,
    per: str | None = None,
) -> VoltageCurve:
    """V = -(dE/dx - reference) / charge on each facet. `Hull.voltages` gives the arguments."""
    space, lattice = geometry_of(hull).space, hull.model.lattice
    ion, charge = ion_and_charge(space, species, charge)
    index = lattice.names.index(ion)
    reference = _number(reference, "reference", "the energy in eV of one atom of the anode metal")
    unit = given_unit(space, per)
    tilt = 0.0 if end_members is None else _missing_slope(hull, index, end_members, unit)

    settled = end_members is None or geometry_of(hull).end_gap.proven

    # A facet is proven only inside the window, though its states may lie beyond.
    window = [float(x[index]) for x in space.window]
    steps = []
    for facet in hull.facets:
        points = sorted((state.fractions[ion], state.energy) for state in facet.states)
        (left, first), (right, last) = points[0], points[-1]
        x_from, x_to = max(left, min(window)), min(right, max(window))
        if x_from < x_to:
            volts = (reference - tilt - (last - first) / (right - left)) / charge
            steps.append(VoltageStep(x_from, x_to, volts, facet.proven and settled))
    steps.sort(key=lambda step: step.x_from)

    fullest = max(space.window, key=lambda x: x[index])
    capacities = []
    if mass := _molar_mass(lattice, fullest, ion):
        for step in steps:
            start, end = (abs(charge) * (x - min(window)) for x in (step.x_from, step.x_to))
            capacities.append((FARADAY * start / mass, FARADAY * end / mass))
    return VoltageCurve(lattice, ion, tuple(steps), fullest, tuple(capacities))


def ion_and_charge(
    space: CompositionSpace, species: str | None, charge: float | None
) -> tuple[str, float]:
    """The working ion and its charge, if a hull over these compositions has a voltage curve."""
    ion = _working_ion(space, species)
    if len(space.window) < 2:
        raise InputError(f"The constraints fix x({ion}), so there is no curve. Widen them.")
    charge = _usual_charge(space.lattice, ion) if charge is None else charge
    if not _number(charge, "charge", "the ion's charge, such as 2 for Mg"):
        raise InputError("charge is 0. Give the ion's charge, such as 2 for Mg.")
    return ion, charge


def _working_ion(space: CompositionSpace, species: str | None) -> str:
    """The species that moves in and out, once it is clear that no other element does."""
    lattice = space.lattice
    axes = [lattice.names[n] for n in space.axes]
    if len(axes) != 1:
        remedy = (
            f"Fix the others with equations, such as constraints='{axes[-1]} = 0'."
            if axes
            else "Search without the constraints that fix the composition."
        )
        raise InputError(
            f"A voltage curve needs one composition axis, and this hull has {len(axes)}. " + remedy
        )
    ion = axes[0] if species is None else lattice.names[species_index(lattice, species)]
    first, last = space.corners
    change = {name: b - a for name, a, b in zip(lattice.names, first, last, strict=True)}
    if ion == VACANCY or not change[ion]:
        raise InputError(f"{ion} does not move in or out along this hull. Use {axes[0]}.")
    element = elements(lattice)
    for name, symbol in element.items():
        net = sum(change.get(other, 0) for other in element if element[other] == symbol)
        if symbol and net != (change[ion] if symbol == element[ion] else 0):
            raise InputError(
                f"Along this hull the amount of {name} changes with that of {ion}, so it has no "
                "voltage against one metal. Name the ion that moves with species=, or use the "
                "states' stability ranges."
            )
    return ion


def _molar_mass(lattice: Lattice, fractions: Point, ion: str) -> float | None:
    """In grams per mole of active sites, or None if the model does not hold the whole compound."""
    from pymatgen.core import Element

    symbols = elements(lattice)
    if None in symbols.values() or set(symbols.values()) == {symbols[ion]}:
        return None
    amounts = amounts_of(lattice, fractions)
    return sum(float(Element(symbol).atomic_mass) * float(n) for symbol, n in amounts.items())


def _usual_charge(lattice: Lattice, ion: str) -> float:
    from pymatgen.core import Element

    symbol = elements(lattice)[ion]
    if stated := lattice.charge(ion):
        return float(stated)
    usual = (1,) if symbol in (None, "H") else Element(symbol).common_oxidation_states
    if len(usual) != 1:
        raise InputError(f"The charge of a {ion} ion is not obvious. Give it, such as charge=2.")
    return usual[0]


def _missing_slope(hull: Hull, index: int, end_members: Sequence[float], unit: Unit) -> float:
    """The slope to add to the fit so that it passes through the end members' energies."""
    per = unit.name if unit.is_formula else "active site"
    wanted = f"two energies in eV per {per}: without the ion, then full of it"
    if not isinstance(end_members, Sequence | np.ndarray) or len(end_members) != 2:
        raise InputError(f"end_members is {end_members!r}. Give {wanted}.")
    empty, full = (_number(energy, "An end member's energy", wanted) for energy in end_members)
    ends = np.array(sorted(geometry_of(hull).space.corners, key=lambda x: x[index]), dtype=float)
    fitted = geometry_of(hull).reference(ends)
    missing = (full - empty) / float(unit.sites) - (fitted[1] - fitted[0])
    return float(missing / (ends[1, index] - ends[0, index]))


def _number(value: Any, name: str, wanted: str) -> float:
    if not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} is {value!r}. Give {wanted}.")
    return float(value)
