"""The 0 K voltage curve of a hull, and the spread of an ensemble's curves and hulls."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import InitVar, dataclass, replace
from fractions import Fraction
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np

from ..checks import check_arguments
from ..crystal.conservation import by_element
from ..crystal.species import elements
from ..crystal.units import (
    PER_SITE,
    Unit,
    amounts_of,
    formula_text,
    given_unit,
    parsed_formula,
    plain_unit,
    section,
    varying_elements,
)
from ..exceptions import InputError
from ..model.composition import CompositionSpace, Constraint
from ..model.lattice import VACANCY, Lattice
from ..model.polytope import Envelope, Point, dot, highest, set_bits
from ..model.question import face_at, on_facet
from ..model.request import species_named
from ..pickling import through_fields
from ..results.ensemble import Ensemble
from ..results.hull import Hull
from ..results.result import geometry_of
from ..results.state import State

FARADAY = 96485.33212 / 3.6
"""The charge of a mole of electrons in mAh."""

_POINTS = 200  # besides the states, since a quantile also bends where two hulls cross


@dataclass(frozen=True)
class VoltageStep:
    """One plateau, on which some ground states coexist.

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
    # No field, so that `astuple` gives numbers alone.
    coexisting: InitVar[tuple[State, ...]] = ()

    def __post_init__(self, coexisting: tuple[State, ...]) -> None:
        object.__setattr__(self, "coexisting", coexisting)

    @property
    def phases(self) -> tuple[State, ...]:
        """The states that coexist: two, or on a line through a hull with more axes, often more."""
        return vars(self).get("coexisting", ())

    def __reduce__(self) -> tuple[Any, ...]:
        return through_fields(self, self.phases)


@dataclass(frozen=True)
class IonLine:
    """The compositions along which one ion moves in and out, and nothing else does.

    Attributes
    ----------
    space
        The hull's compositions, with the species of each element merged.
    row
        The coefficients that sum the ion's fractions.
    unit, fixed
        The formula unit that was given, or an active site, and the constraints that it adds.
    """

    space: CompositionSpace
    ion: str
    row: Point
    charge: float
    unit: Unit
    fixed: tuple[Constraint, ...]

    def ends(self, window: bool = True) -> tuple[Point, Point]:
        """The emptiest and the fullest composition, inside the `window` or not."""
        constraints = self.space.constraints if window else self.space.equations
        corners = replace(self.space, constraints=constraints + self.fixed).window
        return min(corners, key=self.amount), max(corners, key=self.amount)

    def amount(self, x: Sequence[Fraction]) -> Fraction:
        """The ion's share of the active sites."""
        return Fraction(dot(self.row, x))


@dataclass(frozen=True)
class VoltageCurve:
    """The plateaus, with what their table and their plot say besides.

    Attributes
    ----------
    steps
        With x as a share of the active sites.
    given, shown
        The unit of the numbers that go in and out, and that of a table or a plot.
    fullest
        The composition at the end of the curve that holds most of the ion.
    capacities
        At the two ends of each step, the charge passed since the start of the first, in mAh per
        gram of `fullest`. It is empty if that mass is not known.
    """

    hull: Hull
    ion: str
    steps: tuple[VoltageStep, ...]
    given: Unit
    shown: Unit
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
        lattice = self.hull.model.lattice
        unit = unit if unit.is_formula else plain_unit(lattice)
        return formula_text(amounts_of(lattice, self.fullest, unit), not unit.is_formula)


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
    geometry, lattice = geometry_of(hull), hull.model.lattice
    line = line_through(geometry.space, species, charge, per)
    reference = _number(reference, "reference", "the energy in eV of one atom of the anode metal")
    cone = line.space.hull(zip(geometry.points, geometry.energies, strict=True))
    facets = [tuple(on_facet(tight)) for tight in cone.points().values()]
    proven = {members: gap.proven for members, gap in hull.verdict.facets}
    if line.space.merged != geometry.space.merged:  # any of its facets could hide a lower valence
        proven = dict.fromkeys(facets, hull.proven)

    # The hull bends where the line passes from one facet to the next.
    walls = replace(line.space, constraints=line.space.constraints + line.fixed).walls
    corners = Envelope(walls, cone.points()).corners()
    bends = sorted({line.amount(x): (e, on) for (e, *x), on in corners.items()}.items())
    for n in range(len(bends) - 2, 0, -1):  # a corner of the valences' range need be no bend
        if bends[n - 1][1][1] & bends[n + 1][1][1]:
            del bends[n]
    steps = []
    for (left, (first, before)), (right, (last, after)) in pairwise(bends):
        volts = (reference - float((last - first) / (right - left))) / line.charge
        closed = any(proven.get(facets[n]) for n in set_bits(before & after))
        phases = sorted(
            face_at(cone, before & after), key=lambda n: line.amount(geometry.points[n])
        )
        states = tuple(hull.states[n] for n in phases)
        steps.append(VoltageStep(float(left), float(right), volts, closed, states))

    if end_members is not None:
        slope, settled = _missing_slope(hull, line, end_members, steps)
        shift = slope / line.charge
        steps = [replace(s, volts=s.volts - shift, proven=s.proven and settled) for s in steps]
    _, fullest = line.ends()
    capacities = []
    if mass := _molar_mass(lattice, fullest, lattice.names[line.row.index(1)]):
        for step in steps:
            start, end = (
                abs(line.charge) * (x - steps[0].x_from) for x in (step.x_from, step.x_to)
            )
            capacities.append((FARADAY * start / mass, FARADAY * end / mass))
    shown = plain_unit(lattice) if per is None else line.unit
    return VoltageCurve(hull, line.ion, tuple(steps), line.unit, shown, fullest, tuple(capacities))


def line_through(
    space: CompositionSpace, species: str | None, charge: float | None, per: str | None
) -> IonLine:
    """The line of a voltage curve, if a hull over these compositions has one."""
    lattice = space.lattice
    if not space.axes:
        raise InputError(
            "A voltage curve needs one composition axis, and this hull has 0. Search without the "
            "constraints that fix the composition."
        )
    if len(space.axes) > 1:
        with suppress(ValueError):  # its window is one of valences
            space = replace(space, merged=by_element(lattice))
    symbols = {name: symbol or name for name, symbol in elements(lattice).items()}
    varying = varying_elements(space)
    if species is None:
        species = _usual_ion(space, varying, per)
    symbol = symbols.get(lattice.names[species_named(lattice, species)[0]], VACANCY)
    if symbol not in varying:
        remedy = f"Use {varying[0]}." if varying else "No element does."
        raise InputError(f"{species} does not move in or out along this hull. {remedy}")
    names = [name for name in lattice.names if symbols.get(name) == symbol]
    ion = symbol if names[1:] else names[0]

    unit, fixed = (
        section(space, per, symbol) if len(space.axes) > 1 else (given_unit(space, per), ())
    )
    along = CompositionSpace(
        lattice, (*space.equations, *(replace(c, each_state=True) for c in fixed)), space.merged
    )
    if len(along.axes) != 1:
        raise InputError(
            f"A voltage curve needs one composition axis, and this hull has {len(along.axes)}"
            f"{f' with the elements of {per}' if fixed else ''}. Name the ion with species=, and "
            "the rest of the compound with a formula unit."
        )
    for other in varying_elements(along):
        if other != symbol and other in elements(lattice).values():
            raise InputError(
                f"Along this hull the amount of {other} changes with that of {ion}, so it has no "
                "voltage against one metal. Name the ion that moves with species=, or use the "
                "states' stability ranges."
            )
    charge = _usual_charge(lattice, names) if charge is None else charge
    if not _number(charge, "charge", "the ion's charge, such as 2 for Mg"):
        raise InputError("charge is 0. Give the ion's charge, such as 2 for Mg.")
    line = IonLine(
        space, ion, tuple(Fraction(n in names) for n in lattice.names), charge, unit, fixed
    )
    if len(set(map(line.amount, line.ends()))) < 2:
        raise InputError(f"The constraints fix x({ion}), so there is no curve. Widen them.")
    return line


def _usual_ion(space: CompositionSpace, varying: list[str], per: str | None) -> str:
    """The hull's axis, or with more axes the one element that varies and is not in the formula."""
    axis = space.lattice.names[space.axes[0]]
    if len(space.axes) == 1 or per in (None, PER_SITE.name):
        return axis
    formula = parsed_formula(space.lattice, per)
    left = [symbol for symbol in varying if symbol not in formula]
    if len(left) != 1:
        raise InputError(
            f"The working ion of {per} could be any of {', '.join(left or varying)}. Name it "
            "with species=, and leave it out of the formula unit."
        )
    return left[0]


def _molar_mass(lattice: Lattice, fractions: Point, ion: str) -> float | None:
    """In grams per mole of active sites, or None if the model does not hold the whole compound."""
    from pymatgen.core import Element

    symbols = elements(lattice)
    if None in symbols.values() or set(symbols.values()) == {symbols[ion]}:
        return None
    amounts = amounts_of(lattice, fractions)
    return sum(float(Element(symbol).atomic_mass) * float(n) for symbol, n in amounts.items())


def _usual_charge(lattice: Lattice, names: list[str]) -> float:
    from pymatgen.core import Element

    symbol = elements(lattice)[names[0]]
    usual: set[Fraction | int] = set(map(lattice.charge, names))
    if usual == {0}:
        usual = set((1,) if symbol in (None, "H") else Element(symbol).common_oxidation_states)
    if len(usual) != 1:
        ion = symbol if names[1:] else names[0]
        raise InputError(f"The charge of a {ion} ion is not obvious. Give it, such as charge=2.")
    return float(usual.pop())


def _missing_slope(
    hull: Hull, line: IonLine, end_members: Sequence[float], steps: list[VoltageStep]
) -> tuple[float, bool]:
    """The slope that makes the fit pass through the end members, and whether its own are proven."""
    per = line.unit.name if line.unit.is_formula else "active site"
    wanted = f"two energies in eV per {per}: without the ion, then full of it"
    if not isinstance(end_members, Sequence | np.ndarray) or len(end_members) != 2:
        raise InputError(f"end_members is {end_members!r}. Give {wanted}.")
    empty, full = (_number(energy, "An end member's energy", wanted) for energy in end_members)
    geometry, ends = geometry_of(hull), line.ends(window=False)
    low, high = map(line.amount, ends)
    x = np.array(ends, dtype=float)
    if len(hull.axes) == 1:
        fitted, settled = geometry.reference(x), geometry.end_gap.proven
    elif [low, high] == list(map(line.amount, line.ends())):
        projected = line.space.hull(zip(geometry.points, geometry.energies, strict=True))
        fitted = highest(projected.approximate_points(), x)
        settled = steps[0].proven and steps[-1].proven
    else:
        raise InputError(
            "end_members needs both ends of the line, and the constraints leave one out. Widen "
            "them."
        )
    missing = (full - empty) / float(line.unit.sites) - (fitted[1] - fitted[0])
    return float(missing / float(high - low)), settled


def _number(value: Any, name: str, wanted: str) -> float:
    if not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} is {value!r}. Give {wanted}.")
    return float(value)


@dataclass(frozen=True)
class VoltageBand:
    """A range of compositions in which no fit's voltage changes.

    Attributes
    ----------
    x_from, x_to
        As in a `VoltageStep`.
    volts
        The median over the fits.
    low, high
        The edges of the band.
    proven
        Whether every fit's plateau is proven here.
    """

    x_from: float
    x_to: float
    volts: float
    low: float
    high: float
    proven: bool

    __reduce__ = through_fields


def quantiles(values: Any, coverage: float) -> np.ndarray:
    """The lower edge, the median and the upper edge of a band, given one row for each fit."""
    check_arguments(coverage=coverage)
    return np.quantile(values, [(1 - coverage) / 2, 0.5, (1 + coverage) / 2], axis=0)


def hull_band(ensemble: Ensemble, coverage: float) -> tuple[np.ndarray, np.ndarray]:
    """Rows of fractions across the window, and the `quantiles` of the formation energy there."""
    geometries = [geometry_of(hull) for hull in ensemble.hulls]
    space = geometries[0].space
    (axis,) = space.axes
    first, last = np.array(sorted(space.ends, key=lambda x: x[axis]), dtype=float)
    ends = sorted(float(space.conserved(x)[axis]) for x in space.window)
    bends = np.clip([float(x[axis]) for g in geometries for x in g.points], ends[0], ends[-1])
    x = np.union1d(bends, np.linspace(ends[0], ends[-1], _POINTS))
    fractions = first + np.outer((x - first[axis]) / (last[axis] - first[axis]), last - first)
    energies = [g.height(fractions) - g.reference(fractions) for g in geometries]
    return fractions, quantiles(energies, coverage)


def voltage_bands(
    ensemble: Ensemble, reference: float, coverage: float, options: dict[str, Any]
) -> tuple[VoltageBand, ...]:
    """See `Ensemble.voltages`. The `options` are the keywords of `Hull.voltages`."""
    curves = [hull.voltages(reference, **options) for hull in ensemble.hulls]
    edges = sorted({x for curve in curves for step in curve for x in (step.x_from, step.x_to)})
    bands = []
    for x_from, x_to in pairwise(edges):
        middle = (x_from + x_to) / 2
        steps = [next(step for step in curve if step.x_to >= middle) for curve in curves]
        low, volts, high = quantiles([step.volts for step in steps], coverage).tolist()
        proven = all(step.proven for step in steps)
        bands.append(VoltageBand(x_from, x_to, volts, low, high, proven))
    return tuple(bands)
