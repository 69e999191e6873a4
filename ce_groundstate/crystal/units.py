"""What amounts and energies are counted per: an active site, or a formula unit such as NiO2.

A formula unit holds the same number of active sites at every composition. So the two differ by
one factor, and a hull, its tie lines and its gap are the same in both.
"""

from __future__ import annotations

import math
import warnings
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

from ..exceptions import InputError
from ..model.composition import CompositionSpace, Constraint, kinds
from ..model.lattice import Lattice
from ..model.polytope import dot
from ..model.request import Number, as_fraction, by_species, species_named
from .species import EXACT, elements

_MOST_PLAIN_SITES = 12
"""A unit with more active sites, as that of a doped host, is a cell and no longer a formula."""


@dataclass(frozen=True)
class Unit:
    """An active site, or a formula unit.

    Attributes
    ----------
    name
        ``"site"``, or the formula.
    sites
        The number of active sites in it.
    spectators
        The atoms of each species, and of each element, in it that never change.
        An active site has none.
    symbols
        The elements of the formula.
    """

    name: str = "site"
    sites: Fraction = Fraction(1)
    spectators: Mapping[str, Fraction] = field(default_factory=dict)
    symbols: frozenset[str] = frozenset()

    @property
    def is_formula(self) -> bool:
        """Whether it is a formula unit."""
        return bool(self.symbols)

    def rescales(self, species: str) -> bool:
        """Whether a species' `amount` differs from its share of the active sites."""
        return self.sites != 1 or species in self.spectators

    def energy(self, per_site: Any) -> Any:
        """An energy per active site, or an array of them, per unit."""
        return per_site * float(self.sites)

    def amount(self, species: str, fraction: Any) -> Any:
        """A species' atoms per unit, from its share of the active sites. A Fraction stays one."""
        fixed = self.spectators.get(species, Fraction(0))
        if isinstance(fraction, Fraction):
            return fraction * self.sites + fixed
        return fraction * float(self.sites) + float(fixed)


PER_SITE = Unit()


def given_unit(space: CompositionSpace, per: str | None) -> Unit:
    """The unit that a user named, or an active site. Numbers that go in or out are per this."""
    if per is None or (isinstance(per, str) and per == PER_SITE.name):
        return PER_SITE
    lattice, wanted = space.lattice, parsed_formula(space.lattice, per)
    amounts, varying = amounts_of(lattice, space.window[0]), varying_elements(space)
    sites = set()
    for symbol, count in wanted.items():
        if symbol in varying:
            raise _refusal(lattice, per, f"the amount of {symbol} varies")
        if not amounts.get(symbol):
            raise _refusal(lattice, per, f"there is no {symbol}")
        sites.add(count / amounts[symbol])
    if len(sites) > 1:
        ratio = formula_text({symbol: amounts[symbol] for symbol in wanted}, reduce=True)
        raise _refusal(lattice, per, f"those elements are in the ratio {ratio}")
    return _formula_unit(lattice, "".join(per.split()), wanted, sites.pop())


def section(
    space: CompositionSpace, per: str | None, ion: str
) -> tuple[Unit, tuple[Constraint, ...]]:
    """The unit that a user named, and the constraints that give every element but one its amount.

    Its size comes from the elements that never vary, as the O of Mn2O4 in a Li-Mn-O rock salt. An
    element that it does not name is absent.
    """
    varying = varying_elements(space)
    if per is None or per == PER_SITE.name or ion not in varying or len(varying) == 1:
        return given_unit(space, per), ()
    wanted = parsed_formula(space.lattice, per)
    steady = {symbol: n for symbol, n in wanted.items() if symbol not in varying or symbol == ion}
    if not steady:
        raise _refusal(space.lattice, per, "the amounts of all its elements vary")
    unit = given_unit(space, "".join(f"{symbol}{float(n)}" for symbol, n in steady.items()))
    unit = replace(unit, name="".join(per.split()), symbols=frozenset(wanted))
    amounts = {symbol: wanted.get(symbol, 0) for symbol in varying if symbol != ion}
    return unit, amount_constraints(space, unit, amounts)


def varying_elements(space: CompositionSpace) -> list[str]:
    """The elements, and the abstract species, whose amounts are not all the same."""
    lattice = space.lattice
    symbols = {name: symbol or name for name, symbol in elements(lattice).items()}
    rows = {s: [symbols.get(name) == s for name in lattice.names] for s in symbols.values()}
    return [symbol for symbol, row in rows.items() if abs(space.directions @ row).max() > EXACT]


def shown_unit(space: CompositionSpace, per: str | None) -> Unit:
    """The unit of a table or a plot: the one that a user named, or else `plain_unit`."""
    return plain_unit(space.lattice) if per is None else given_unit(space, per)


def plain_unit(lattice: Lattice) -> Unit:
    """The framework's formula unit, or an active site if there is no framework.

    The *framework* is the elements that share no site with anything else. Its unit is the least
    that holds a whole number of each kind of site: NiO2 in LiNiO2, but C6 in LiC6.
    """
    symbols = elements(lattice)
    counts = Counter(symbols[name] for name, _ in lattice.spectators)
    varying: set[str | None] = {None}
    for names in lattice.species:
        held = {symbols.get(name) for name in names}
        if len(held) == 1:
            counts.update(held)
        else:
            varying |= held
    framework = {symbol: n for symbol, n in counts.items() if symbol and symbol not in varying}
    units = math.gcd(*framework.values(), *kinds(lattice).values())
    if not framework or lattice.size > _MOST_PLAIN_SITES * units:
        return PER_SITE
    formula = {symbol: Fraction(n, units) for symbol, n in framework.items()}
    return _formula_unit(lattice, formula_text(formula), formula, Fraction(lattice.size, units))


def amounts_of(
    lattice: Lattice, fractions: Sequence[Fraction], unit: Unit = PER_SITE
) -> dict[str, Fraction]:
    """The atoms of each element, or abstract species, per unit. Spectators are counted."""
    per_site = Counter(dict(zip(lattice.names, fractions, strict=True)))
    for name, _ in lattice.spectators:
        per_site.update({name: Fraction(1, lattice.size)})
    amounts: dict[str, Fraction] = defaultdict(Fraction)
    for name, symbol in elements(lattice).items():
        amounts[symbol or name] += per_site[name] * unit.sites
    return dict(amounts)


def amount_constraints(
    space: CompositionSpace, unit: Unit, given: Mapping[str, Number]
) -> tuple[Constraint, ...]:
    """Atoms per formula unit, by element or by species, as constraints on the fractions."""
    lattice, constraints = space.lattice, []
    for key, value in by_species(lattice, given):
        names = [name for name, symbol in elements(lattice).items() if symbol == key]
        names = names or [lattice.names[n] for n in species_named(lattice, key)]
        row = tuple(Fraction(name in names) for name in lattice.names)
        fixed = sum(unit.spectators.get(name, 0) for name in names)
        possible = [dot(row, x) * unit.sites + fixed for x in space.window]
        amount = as_fraction(value)
        if not min(possible) <= amount <= max(possible):
            raise InputError(
                f"This result has no composition with {value} {key} per {unit.name}. Give an "
                f"amount from {min(possible)} to {max(possible)}."
            )
        target = (amount - fixed) / unit.sites
        constraints.append(Constraint(row, target, target))
    return tuple(constraints)


def formula_text(amounts: Mapping[str, Fraction], reduce: bool = False) -> str:
    """Such as ``Li0.5NiO2``, in order of electronegativity. `reduce` makes the amounts whole."""
    scale = Fraction(1)
    if reduce:
        common = math.lcm(*(n.denominator for n in amounts.values()))
        scale = Fraction(common, math.gcd(*(int(n * common) for n in amounts.values())))
    counts = {symbol: amounts[symbol] * scale for symbol in sorted(amounts, key=electronegativity)}
    digits = 12 if reduce else 4
    return "".join(s if n == 1 else f"{s}{float(n):.{digits}g}" for s, n in counts.items() if n)


def electronegativity(symbol: str) -> float:
    """What orders the elements of a formula. An abstract species comes first."""
    from pymatgen.core import Element

    return Element(symbol).data.get("X", math.inf) if Element.is_valid_symbol(symbol) else 0


def _formula_unit(
    lattice: Lattice, name: str, formula: Mapping[str, Fraction], sites: Fraction
) -> Unit:
    counts = Counter(species for species, _ in lattice.spectators)
    symbols = (elements(lattice)[species] for species, _ in lattice.spectators)
    counts.update(symbol for symbol in symbols if symbol and symbol not in lattice.atom_names)
    spectators = {species: n * sites / lattice.size for species, n in counts.items()}
    return Unit(name, sites, spectators, frozenset(formula))


def parsed_formula(lattice: Lattice, per: object) -> dict[str, Fraction]:
    """The amount of each element in a formula."""
    from pymatgen.core import Composition

    amounts = {}
    if isinstance(per, str):
        try:
            with warnings.catch_warnings(action="ignore"):
                written = Composition(per).get_el_amt_dict()
            amounts = {symbol: as_fraction(n) for symbol, n in written.items()}
        except ValueError:
            pass
    if not amounts or not all(amounts.values()):
        raise _refusal(lattice, per, "it is not a chemical formula")
    return amounts


def _refusal(lattice: Lattice, per: object, cause: str) -> InputError:
    plain = plain_unit(lattice)
    example = f", such as {plain.name!r}" if plain.is_formula else ""
    return InputError(
        f"{per!r} cannot be the formula unit: {cause}. Give a formula of elements whose amounts "
        f"never change{example}, or 'site' for an active site."
    )
