"""Oxidation states as a chemist assigns them.

An atom's neighbours say whether it is an anion or a cation. Most elements then have one usual
state. The rest start from their lowest, and are oxidised in order of ease until all is neutral.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from ase.data import atomic_numbers
from pymatgen.core import Element, Structure

from ..crystal.species import TOO_CLOSE, covalent_radius, may_be_vacant, occupancies

# Each non-metal as an anion and as a cation. Of two that are bonded, the later one is the anion.
_NON_METALS = {
    "Si": (-4, 4), "B": (-3, 3), "Ge": (-4, 4), "Bi": (-3, 3), "Sb": (-3, 5), "As": (-3, 5),
    "P": (-3, 5), "H": (-1, 1), "Te": (-2, 6), "C": (-4, 4), "Se": (-2, 6), "S": (-2, 6),
    "I": (-1, 7), "Br": (-1, 5), "N": (-3, 5), "Cl": (-1, 7), "O": (-2, -2), "F": (-1, -1),
}  # fmt: skip
_HALOGENS = ("Cl", "Br", "I")
SALT_FORMERS = frozenset({"F", "O", "N", "S", "Se", "Te", *_HALOGENS})
"""A crystal with none of these may well be an alloy."""

_LADDER = """
    S4>6 N3>5 Cl5>7 Yb2>3 Ti2>3 V2>3=Cr2>3 In1>3 Ta3>4 Nb3>4 Mo3>4 U3>4 Ni1>2 Ge2>4 Ta4>5 Nb4>5
    Ti3>4 W4>5 Eu2>3 W5>6 Re4>5 Mo4>5 U4>5 V3>4 Sn2>4 As3>5 Sb3>5 Fe2>3=Mo5>6=Re5>6=U5>6 V4>5
    Os4>5 Ru3>4=Ir3>4 Re6>7 Ce3>4 Mn2>3=Cu1>2=Te4>6 Mn3>4 Ru4>5=Ir4>5 Os5>6 Tl1>3 Pt2>4 Co2>3
    Ni2>3 Rh3>4 Cr3>4 Cr4>6 Au1>3 Se4>6 I5>7 Ni3>4=Cu2>3 Fe3>4=Co3>4 Pd2>4 Pr3>4 Tb3>4 Ir5>6 Ru5>6
    Os6>7 Pb2>4 Bi3>5 Mn4>7 Fe4>6
"""
"""Oxidations of cations, the easiest first. Those joined by = are about as easy.

The order is that which known compounds ask for. FeTiO3 has Fe2+ and Ti4+, so Ti3>4 is before Fe2>3.
La2NiMnO6 and the layered oxides have Ni2+ beside Mn4+ and Co3+. Sr2FeMoO6 is between two states.
"""
_STEPS = [
    (rung, symbol, int(low), int(high))
    for rung, word in enumerate(_LADDER.split())
    for symbol, low, high in re.findall(r"([A-Za-z]+)(\d)>(\d)", word)
]
_ONLY_IN_TETRAHEDRA = {("Mn", 7), ("Fe", 6)}
_USUAL = {"Hg": 2, "Tc": 4, "Po": 4, "At": -1, "Xe": 0}  # where pymatgen lists several

# Distances, as shares of the sum of two covalent radii.
_TETRAHEDRAL = 0.85  # Mn-O is 0.79 in a permanganate, and 0.92 in MnO2
_COVALENT = 1.15  # S-S is 1.03 in pyrite
_NEIGHBOUR = 1.5  # Bi-O reaches 1.3 on a perovskite's large site
_REACH = 4.5  # angstrom, which covers all of those


@dataclass(frozen=True)
class Ion:
    """An element in one role, with its lowest charge and the higher ones that it may take.

    Attributes
    ----------
    steps
        The rung of the ladder at which it goes to each higher charge, and that charge.
    """

    symbol: str
    lowest: Fraction
    steps: tuple[tuple[int, int], ...] = ()
    is_guess: bool = True


ORGANIC_CARBON = Ion("C", Fraction(0), ((-1, 0),))
"""Bound to H or N. Its charge depends on the orders of its bonds, and is not guessed."""


def is_metal(symbol: str) -> bool:
    """Whether an element is never taken for an anion."""
    return symbol not in _NON_METALS


def ions_on(structure: Structure, sites: list[int]) -> Iterator[dict[str, Ion]]:
    """For each of these sites, the ion of each of its elements."""
    symbols = [
        [kind.symbol for kind in occupancies(site) if kind.symbol in atomic_numbers]
        for site in structure
    ]
    order = {symbol: n for n, symbol in enumerate(_NON_METALS)}
    pull = np.array([max((order.get(s, -1) for s in own), default=-1) for own in symbols])
    radii = np.array([max((covalent_radius(s) for s in own), default=np.nan) for own in symbols])
    full = np.array([not may_be_vacant(site) for site in structure])
    covalent = full & [not any(map(is_metal, own)) for own in symbols]
    centres, others, _, lengths = structure.get_neighbor_list(
        _REACH, [structure[n] for n in sites], exclude_self=False
    )
    for row, n in enumerate(sites):
        around, apart = others[centres == row], lengths[centres == row]
        ions = {}
        for symbol in symbols[n]:
            ratios = apart / (covalent_radius(symbol) + radii[around])
            near = (ratios > TOO_CLOSE) & (ratios < _NEIGHBOUR)
            alike = pull[around] == pull[n]
            unlike = np.flatnonzero(near & ~alike)
            ligand = unlike[apart[unlike].argmin()] if len(unlike) else None
            is_cation = ligand is not None and pull[around[ligand]] > pull[n]
            if symbol in _HALOGENS and not full[n]:  # as in apatite, beside its alternative O
                is_cation = False
            bonded = near & alike & (ratios < _COVALENT) & covalent[around] & covalent[n]
            is_tetrahedral = is_cation and ratios[ligand] < _TETRAHEDRAL
            ions[symbol] = _ion(symbol, is_cation, int(bonded.sum()), is_tetrahedral)
            bound = around[near & (ratios < _COVALENT)]
            if symbol == "C" and any({"H", "N"} & set(symbols[other]) for other in bound):
                ions[symbol] = ORGANIC_CARBON
        yield ions


def _ion(symbol: str, is_cation: bool, bonds: int, is_tetrahedral: bool) -> Ion:
    """`bonds` are to its own kind, as in a peroxide or in P2S6. Each takes one off its charge."""
    if is_metal(symbol):
        usual = _USUAL.get(symbol, max(Element(symbol).common_oxidation_states, default=0))
    else:
        anion, usual = _NON_METALS[symbol]
        if not is_cation or usual < 0:
            return Ion(symbol, Fraction(min(anion + bonds, 0)))
        if bonds:
            return Ion(symbol, Fraction(usual - bonds))
    steps = [
        (low, (rung, high))
        for rung, own, low, high in _STEPS
        if own == symbol and (is_tetrahedral or (symbol, high) not in _ONLY_IN_TETRAHEDRA)
    ]
    return Ion(symbol, Fraction(steps[0][0] if steps else usual), tuple(step for _, step in steps))


def oxidised(
    amounts: Mapping[Ion, Fraction], start: Mapping[Ion, Fraction]
) -> tuple[dict[Ion, Fraction], list[dict[Ion, Fraction]]]:
    """The whole steps up from `start` that come nearest to neutral, and the neutral assignments.

    Those have a mean charge for an ion that is partly oxidised. There are two if it is open which
    ion that is, and none if the ladder is too short.
    """
    charges = dict(start)
    missing = -Fraction(sum(amounts[ion] * charges[ion] for ion in amounts))
    for rung in sorted({rung for ion in amounts for rung, _ in ion.steps}):
        higher = {ion: Fraction(q) for ion in amounts for own, q in ion.steps if own == rung}
        room = {ion: amounts[ion] * (q - charges[ion]) for ion, q in higher.items() if amounts[ion]}
        if missing <= 0:
            break
        if missing < (total := sum(room.values())):
            nearest = charges | higher if 2 * missing > total else charges
            if len({(charges[ion], higher[ion]) for ion in room}) == 1:
                # One step, as for Co and Fe from 3+ to 4+: sharing it invents no difference.
                mean = {i: charges[i] + (higher[i] - charges[i]) * missing / total for i in room}
                return nearest, [charges | mean]
            options = []
            for ions in (list(room), reversed(room)):
                option, left = dict(charges), missing
                for ion in ions:
                    option[ion] += min(left, room[ion]) / amounts[ion]
                    left -= min(left, room[ion])
                options.append(option)
            return nearest, options
        charges |= higher
        missing -= total
    return charges, [] if missing else [charges]
