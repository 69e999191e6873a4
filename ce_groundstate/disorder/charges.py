"""The oxidation states of a structure to order: from the user, from its file, or guessed.

A guess follows the composition, and not the other way round. So the charges are settled last, for
the whole numbers of atoms that the cell has been given.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

from pymatgen.core import DummySpecies, Element, Species, Structure

from ..crystal.species import EXACT, occupancies, symbol_of
from ..exceptions import InputError
from ..model.lattice import exact_charge
from ..model.request import Number, as_fraction
from .occupants import Filling, filled, fillings_of, unknown_name
from .valence import ORGANIC_CARBON, SALT_FORMERS, Ion, ions_on, is_metal, oxidised

Shares = Mapping[int, Sequence[Fraction]]
"""New occupancies, in the order of the given ones, by one site of each group that has them."""

Assignment = dict[Ion, Fraction]

_LAST_DECIMAL = 0.005  # how far an occupancy with two decimals may be from what was meant
_NEARLY_NEUTRAL = 0.03  # net charge, as a share of all charge, that poor occupancies can explain
_MOST_DECIMALS = 6  # of a charge that may have been rounded
_SIMPLE_DENOMINATOR = 12  # of a mean charge that such decimals stand for


def with_stated(fillings: Sequence[Filling], given: Mapping[str, Number] | None) -> list[Filling]:
    """The fillings with the user's charges, or else their own, or else none."""
    distinct = dict.fromkeys(fillings)
    chosen = _checked(list(distinct), {} if given is None else given)
    own_states = {_state(own.kind) for filling in distinct for own in filling.occupants} - {None}
    # Many files give 0 for an atom whose charge they do not know.
    zero_counts = min(own_states, default=0) < 0 < max(own_states, default=0)

    def stated(filling: Filling) -> Filling:
        occupants = []
        for own in filling.occupants:
            charge = _state(own.kind) or (_state(own.kind) if zero_counts else None)
            keys = [key for key in (*own.names, own.kind.symbol) if key in chosen]
            occupants.append(
                replace(own, kind=_with(own.kind, chosen[keys[0]] if keys else charge))
            )
        return replace(filling, occupants=tuple(occupants)).merged()

    changed = {filling: stated(filling) for filling in distinct}
    return [changed[filling] for filling in fillings]


def _state(kind: Any) -> Any:
    return getattr(kind, "oxi_state", None)


def _with(kind: Any, charge: Fraction | float | None) -> Any:
    """A species with another charge, or with none."""
    spin = getattr(kind, "spin", None)
    if isinstance(kind, DummySpecies):
        return DummySpecies(kind.symbol, float(charge or 0), spin=spin)
    if charge is None and spin is None:
        return Element(symbol_of(kind))
    return Species(symbol_of(kind), None if charge is None else float(charge), spin=spin)


def _checked(fillings: Sequence[Filling], given: Mapping[str, Number]) -> dict[str, Fraction]:
    if not isinstance(given, Mapping):
        raise InputError(f'charges is {given!r}. Give a dict, such as {{"Li": 1, "O": -2}}.')
    keys = {key for f in fillings for own in f.occupants for key in (*own.names, own.kind.symbol)}
    charges = {}
    for key, value in given.items():
        if str(key) not in keys:
            raise unknown_name(fillings, key, "give a charge to")
        try:
            exact = isinstance(value, str | Fraction)
            charges[str(key)] = Fraction(value) if exact else exact_charge(float(value))
        except (TypeError, ValueError, ArithmeticError):
            raise InputError(
                f"The charge of {key} is {value!r}. Give a number, such as -2 or -95/54."
            ) from None
    return charges


class Charges:
    """The charges that a crystal's atoms may have, for any occupancies near the given ones.

    Parameters
    ----------
    fillings
        From `with_stated`.
    groups
        A number for each site. Mixed sites with the same number share their atoms.

    Attributes
    ----------
    usual
        The stated charges, and whole ones for the rest, that are nearest to neutral.
    are_usual
        Whether those are neutral as far as the occupancies' decimals can tell.
    """

    def __init__(
        self, structure: Structure, fillings: Sequence[Filling], groups: Sequence[int]
    ) -> None:
        self._fillings, self._groups = fillings, groups
        first = {group: n for n, group in reversed(list(enumerate(groups)))}
        self._typical = [first[groups[n]] if f.is_mixed else n for n, f in enumerate(fillings)]
        unknown = [
            n
            for n in sorted(set(self._typical))
            if any(_state(own.kind) is None for own in fillings[n].occupants)
        ]
        guessed = dict(zip(unknown, ions_on(structure, unknown) if unknown else (), strict=True))
        self.ions = [
            tuple(
                guessed[n][own.kind.symbol]
                if _state(own.kind) is None
                else Ion(symbol_of(own.kind), exact_charge(own.kind.oxi_state), is_guess=False)
                for own in fillings[n].occupants
            )
            for n in self._typical
        ]
        self._sites = Counter(zip(groups, self.ions, strict=True))
        self._given: dict[int, Sequence[Fraction]] = {
            group: _shares(fillings[n]) for group, n in first.items()
        }
        amounts = self._amounts({})
        self._written = {ion: ion.lowest for ion in amounts}
        self._rounded = {ion: unit for ion in amounts if (unit := _last_place(ion.lowest))}
        self._simple = self._written | {
            ion: simple
            for ion, unit in self._rounded.items()
            if abs((simple := ion.lowest.limit_denominator(_SIMPLE_DENOMINATOR)) - ion.lowest)
            < unit
        }
        # Several charges with decimals are more often partial charges than rounded means.
        self._start = self._simple if len(self._rounded) == 1 else self._written
        self.usual, neutral = oxidised(amounts, self._start)
        doubt = sum(
            size * _LAST_DECIMAL * _sensitivity(fillings[first[group]], ions, self.usual)
            for (group, ions), size in self._sites.items()
        )
        self.are_usual = abs(self.net(self.usual, {})) <= doubt + EXACT
        is_organic = ORGANIC_CARBON in amounts
        has_guess = (bool(neutral) or self.are_usual) and not is_organic
        self._none = bool(unknown) and self._needs_none(has_guess)
        if is_organic and not self._none:
            raise InputError(
                "The charge of carbon that is bound to H or N is not guessed. Give it in charges=, "
                "as in C=-2 for methylammonium or C=2 for cyanide."
            )
        if self._none:
            self.usual, self.are_usual = dict.fromkeys(amounts, Fraction(0)), True

    def _needs_none(self, has_guess: bool) -> bool:
        """Whether this is an alloy, or has no guess but mixes only atoms that would be alike."""
        if not all(ion.is_guess or not ion.lowest for ion in self._written):
            return False
        if max(self.usual.values()) <= 0:  # an element, such as sulfur
            return True
        mixed = {(f, ions) for f, ions in zip(self._fillings, self.ions, strict=True) if f.is_mixed}
        if not SALT_FORMERS & {ion.symbol for ion in self._written}:
            return not self.are_usual or any(
                any(is_metal(ion.symbol) for ion in ions) and any(ion.lowest < 0 for ion in ions)
                for _, ions in mixed
            )
        return not has_guess and all(
            not filling.may_be_vacant and len({self.usual[ion] for ion in ions}) == 1
            for filling, ions in mixed
        )

    def _amounts(self, shares: Shares) -> dict[Ion, Fraction]:
        amounts: dict[Ion, Fraction] = defaultdict(Fraction)
        now = self._given | {self._groups[site]: own for site, own in shares.items()}
        for (group, ions), size in self._sites.items():
            for ion, share in zip(ions, now[group], strict=True):
                amounts[ion] += size * share
        return amounts

    def net(self, charges: Assignment, shares: Shares) -> Fraction:
        """The charge of the structure's own cell."""
        return sum((n * charges[ion] for ion, n in self._amounts(shares).items()), Fraction(0))

    def neutral(self, shares: Shares) -> list[Assignment]:
        """The charges that make these occupancies neutral: none, or one, or two to choose from."""
        if self._none:
            return [self.usual]
        amounts = self._amounts(shares)
        for start in (self._start, self._written, self._simple):
            if options := oxidised(amounts, start)[1]:
                return options
        for ion, unit in self._rounded.items():  # as -1.76 stands for -95/54
            if amounts[ion] and len(self._rounded) == 1:
                exact = self.usual[ion] - self.net(self.usual, shares) / amounts[ion]
                if abs(exact - ion.lowest) < unit:
                    return [self.usual | {ion: exact}]
        return []

    def is_nearly_neutral(self, shares: Shares) -> bool:
        """Whether poor occupancies could explain the net charge that the `usual` ones leave."""
        total = sum(n * abs(self.usual[ion]) for ion, n in self._amounts(shares).items())
        return abs(self.net(self.usual, shares)) <= _NEARLY_NEUTRAL * total

    def settled(self, shares: Shares) -> Assignment:
        """The neutral charges, or else the `usual` ones. A choice is left to the user."""
        first, *others = self.neutral(shares) or [self.usual]
        if others:
            open_ions = [ion for ion in first if first[ion] != others[0][ion]]
            one, other = (
                " ".join(f"{self._name(ion, first)}={option[ion]}" for ion in open_ions)
                for option in (first, others[0])
            )
            raise InputError(
                f"Two guesses at the charges are plausible: {one}, or {other}. Give one of them "
                "as charges=, or give the structure oxidation states."
            )
        return first

    def _name(self, ion: Ion, charges: Assignment) -> str:
        """Its element, or one of its labels if that element has other charges too."""
        if len({q for other, q in charges.items() if other.symbol == ion.symbol}) > 1:
            for filling, ions in zip(self._fillings, self.ions, strict=True):
                if ion in ions and (labels := filling.occupants[ions.index(ion)].labels):
                    return labels[0]
        return ion.symbol

    def guess(self, charges: Assignment) -> str:
        """The guessed ones among these charges as text, which is empty if there are none."""
        listed = (
            f"{self._name(ion, charges)} {'+' if q > 0 else ''}{q}"
            for ion, q in charges.items()
            if ion.is_guess and not self._none
        )
        return ", ".join(dict.fromkeys(listed))

    def balancing(self, shares: Shares) -> str:
        """A charge for the commonest anion that would leave none over, such as ``O=-95/54``."""
        amounts: dict[str, Fraction] = defaultdict(Fraction)
        held: dict[str, Fraction] = defaultdict(Fraction)
        for ion, n in self._amounts(shares).items():
            amounts[ion.symbol] += n
            held[ion.symbol] += n * self.usual[ion]
        symbol = min(held, key=held.__getitem__)
        return f"{symbol}={(held[symbol] - self.net(self.usual, shares)) / amounts[symbol]}"

    def notes(self, charges: Assignment) -> list[str]:
        """What was guessed, and which decimals were read as fractions."""
        notes = [
            f"The charge {float(ion.lowest):+g} of {ion.symbol} is read as {q}."
            for ion, q in charges.items()
            if not ion.is_guess and q != ion.lowest
        ]
        if self._none:
            notes.append("No charges were given or guessed, so every atom has 0.")
        elif guess := self.guess(charges):
            means = any(ion.is_guess and q.denominator > 1 for ion, q in charges.items())
            remark = " A fraction is a mean, which all those atoms get." if means else ""
            notes.append(f"These charges are a guess: {guess}.{remark} Check them.")
        return notes

    def on_sites(self, charges: Assignment) -> list[Filling]:
        """The fillings with these charges. Occupants that become alike are not merged."""
        looks = list(zip(self._fillings, self.ions, strict=True))
        changed = {}
        for filling, ions in set(looks):
            pairs = zip(filling.occupants, ions, strict=True)
            occupants = tuple(replace(own, kind=_with(own.kind, charges[i])) for own, i in pairs)
            changed[filling, ions] = replace(filling, occupants=occupants)
        return [changed[look] for look in looks]


def _shares(filling: Filling) -> list[Fraction]:
    """Its occupancies as fractions. Those of a full site sum to 1, as three of 0.33 do not."""
    shares = [as_fraction(own.share) for own in filling.occupants]
    return shares if filling.may_be_vacant else [share / sum(shares) for share in shares]


def _sensitivity(filling: Filling, ions: Sequence[Ion], charges: Assignment) -> float:
    """How much a site's charge can change, for each unit that its occupancies are off."""
    own = [charges[ion] for ion in ions]
    if not filling.is_mixed:
        return 0
    replaced = 0 if filling.may_be_vacant else sorted(own)[len(own) // 2]
    return float(sum(abs(q - replaced) for q in own))


def _last_place(charge: Fraction) -> Fraction | None:
    """The worth of a charge's last decimal, if it looks rounded: 3.33 does, and 3.35 does not."""
    if 20 % charge.denominator and 8 % charge.denominator:
        for decimals in range(2, _MOST_DECIMALS + 1):
            if 10**decimals % charge.denominator == 0:
                return Fraction(1, 10**decimals)
    return None


def with_charges(
    structure: Structure, given: Mapping[str, Number], groups: Sequence[int]
) -> tuple[Structure, list[str]]:
    """The structure with an oxidation state on every atom, and a note if any is a guess.

    Its occupancies are taken as exact, and so are the charges that it has. It need not be neutral.
    """
    states = {kind: _state(kind) for site in structure for kind in occupancies(site)}
    zeros = {str(kind): 0 for kind, q in states.items() if q == 0 and any(states.values())}
    fillings = with_stated(fillings_of(structure, {}), {**zeros, **given})
    if all(_state(own.kind) is not None for filling in fillings for own in filling.occupants):
        return filled(structure, fillings), []
    charges = Charges(structure, fillings, groups)
    if not (charges.neutral({}) or charges.is_nearly_neutral({})):
        raise InputError(
            f"The guessed charges {charges.guess(charges.usual)} leave a charge of "
            f"{float(charges.net(charges.usual, {})):+.4g}. Give the structure oxidation states."
        )
    settled = charges.settled({})
    return filled(structure, charges.on_sites(settled)), charges.notes(settled)
