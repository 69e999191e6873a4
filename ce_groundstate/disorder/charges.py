"""The oxidation states of a structure to order: from the user, from its file, or guessed."""

from __future__ import annotations

import math
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping
from fractions import Fraction
from itertools import chain
from typing import Any

import numpy as np
from pymatgen.core import Composition, DummySpecies, Element, PeriodicSite, Species, Structure

from ..crystal.species import EXACT, may_be_vacant, occupancies, symbol_of
from ..exceptions import InputError
from ..model.lattice import exact_charge
from ..model.polytope import whole
from ..model.request import Number
from .site_sets import by_occupancy, crystallographic_sites, is_mixed, numbered, own_label

_Atoms = tuple[str, Fraction | None, float]
"""An element on one crystallographic site, its charge if that is known, and its atoms there."""

_MOST_COPIES = 24  # of the structure, in search of whole numbers of atoms to guess from
_MOST_COMBINATIONS = 2e6  # of oxidation states, which pymatgen tries one by one
_OCCUPANCY_ERROR = 0.01  # what a refinement's two decimals can hide


def with_charges(
    structure: Structure, given: Mapping[str, Number] | None, copies: int | None
) -> tuple[Structure, list[str]]:
    """The structure with an oxidation state on every atom, and a note if any is a guess.

    A guess is for the whole numbers of atoms in so many `copies` of the structure, if it can be.
    """
    chosen = _checked(structure, {} if given is None else given)
    states = (getattr(kind, "oxi_state", None) for kind in structure.composition)
    has_own = any(states)  # many files give every atom 0, which says nothing

    def known(site: PeriodicSite, kind: Any) -> Fraction | None:
        for key in _keys(site, kind):
            if key in chosen:
                return chosen[key]
        own = getattr(kind, "oxi_state", None)
        return exact_charge(own) if has_own and own is not None else None

    looks = numbered(zip(by_occupancy(structure), structure.labels, strict=True))
    typical = [structure[n] for n in np.unique(looks, return_index=True)[1]]
    guessed = {}
    if any(known(site, kind) is None for site in typical for kind in occupancies(site)):
        groups = crystallographic_sites(structure, copies)
        _, first, sizes = np.unique(groups, return_index=True, return_counts=True)
        sets = [
            [
                (kind.symbol, known(structure[n], kind), size * x)
                for kind, x in occupancies(structure[n]).items()
            ]
            for n, size in zip(first, sizes.tolist(), strict=True)
        ]
        guessed = _guess(sets, copies, sum(map(is_mixed, structure)))

    contents, labels = [], []
    for site in typical:
        species: dict[Any, float] = defaultdict(float)
        for kind, share in occupancies(site).items():
            charge = guessed[kind.symbol] if (own := known(site, kind)) is None else own
            make = DummySpecies if isinstance(kind, DummySpecies) else Species
            spin = getattr(kind, "spin", None)
            species[make(symbol_of(kind), float(charge), spin=spin)] += share
        if may_be_vacant(site) and sum(species.values()) > 1 - 2 * _OCCUPANCY_ERROR:
            species[DummySpecies("X", 0)] = 1 - sum(species.values())  # or it would pass for full
        contents.append(Composition(species))
        labels.append(own_label(site))
    charged = Structure(
        structure.lattice,
        [contents[n] for n in looks],
        structure.frac_coords,
        labels=[labels[n] for n in looks],
    )
    listed = ", ".join(f"{symbol} {'+' if q > 0 else ''}{q}" for symbol, q in guessed.items())
    notes = [f"These charges are pymatgen's guess: {listed}. Check them."] if guessed else []
    return charged, notes


def _keys(site: PeriodicSite, kind: Any) -> list[str]:
    """What a user may call an atom, the most particular first."""
    symbol = symbol_of(kind)
    parts = (own_label(site) or "").split("/")
    labels = [part for part in parts if re.match(f"{re.escape(symbol)}[^a-z]", part)]
    own = [] if isinstance(kind, Element) else [str(kind)]
    # Two labels of one element on one site have been merged, and cannot have a charge each.
    return [*(labels if len(labels) == 1 else []), *own, symbol, kind.symbol]


def _checked(structure: Structure, given: Mapping[str, Number]) -> dict[str, Fraction]:
    if not isinstance(given, Mapping):
        raise InputError(f'charges is {given!r}. Give a dict, such as {{"Li": 1, "O": -2}}.')
    keys = {key for site in structure for kind in occupancies(site) for key in _keys(site, kind)}
    charges = {}
    for key, value in given.items():
        if str(key) not in keys:
            symbols = ", ".join(dict.fromkeys(map(symbol_of, structure.composition)))
            raise InputError(
                f"There is no {key} to give a charge to. The elements are {symbols}. For two "
                "charges of one element on one site, give the file types such as Fe2+ and Fe3+."
            )
        try:
            exact = isinstance(value, str | Fraction)
            charges[str(key)] = Fraction(value) if exact else exact_charge(float(value))
        except (TypeError, ValueError, ArithmeticError):
            raise InputError(
                f"The charge of {key} is {value!r}. Give a number, such as -2 or -95/54."
            ) from None
    return charges


def _guess(sets: list[list[_Atoms]], copies: int | None, mixed: int) -> dict[str, Fraction]:
    """pymatgen's likeliest states for the atoms that have none, to cancel the rest's charge."""

    def totals(numbers: Iterable[float]) -> tuple[dict[str, Any], Any]:
        """The atoms with no charge yet, by element, and the charge of the others."""
        unknown: dict[str, Any] = defaultdict(int)
        net: Any = 0
        for (symbol, charge, _), number in zip(chain(*sets), numbers, strict=True):
            if charge is None:
                unknown[symbol] += number
            else:
                net += charge * number
        return unknown, net

    def rounded(copies: int) -> list[int]:
        return [n for atoms in sets for n in _whole([copies * x for _, _, x in atoms])]

    def error(copies: int) -> float:
        worst = np.abs(np.array(rounded(copies)) / copies - given).max()
        return max(worst, _OCCUPANCY_ERROR / 2)  # of the near enough, the smallest comes first

    given = [x for _, _, x in chain(*sets)]
    amounts, net = totals(given)
    for times in filter(None, [copies, *sorted(range(1, _MOST_COPIES + 1), key=error)]):
        counts, charge = totals(rounded(times))
        *whole_counts, target = whole([*counts.values(), -Fraction(charge)])
        counts = dict(zip(counts, whole_counts, strict=True))
        if not all(counts.values()) or _combinations(counts) > _MOST_COMBINATIONS:
            continue
        with warnings.catch_warnings(action="ignore"):
            guesses = Composition(counts).oxi_state_guesses(target_charge=target)
        if not guesses or not any(guesses[0].values()):
            continue
        # A mean such as 4.97 only makes up for rounded occupancies, which are then rounded anew.
        integers = {symbol: Fraction(round(q)) for symbol, q in guesses[0].items()}
        left = net + sum(amounts[symbol] * q for symbol, q in integers.items())
        if abs(left) <= _OCCUPANCY_ERROR * mixed * max(map(abs, integers.values())) + EXACT:
            return integers
        return {s: Fraction(round(q * counts[s]), counts[s]) for s, q in guesses[0].items()}
    raise InputError(
        f"There are no charges for {', '.join(amounts)}, and no guess was found. Give the "
        "structure oxidation states, or give `order` charges= or a fit as model=."
    )


def _whole(amounts: list[float]) -> list[int]:
    """The nearest integers whose sum is the nearest integer to that of the amounts."""
    counts = np.floor(amounts).astype(int)
    counts[np.argsort(counts - amounts)[: round(sum(amounts)) - counts.sum()]] += 1
    return counts.tolist()


def _combinations(counts: Mapping[str, int]) -> float:
    """About how much work pymatgen's guess is: each element's mixtures, then all their sums."""
    mixtures, sums = 0, 1
    for symbol, count in counts.items():
        if not Element.is_valid_symbol(symbol):
            return math.inf
        element = Element(symbol)
        if not (states := element.icsd_oxidation_states or element.common_oxidation_states):
            return math.inf
        mixtures += count * math.comb(count + len(states) - 1, count)
        sums *= 1 + count * (max(states) - min(states))
    return mixtures + sums
