"""Magnetic moments from valences, to start DFT, and valences from the moments that it gives."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from fractions import Fraction
from numbers import Real
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..model.lattice import Lattice
from .species import elements, pymatgen_species

# Unpaired electrons by the number of d electrons, in an octahedron.
_HIGH_SPIN = (0, 1, 2, 3, 4, 5, 4, 3, 2, 1, 0)
_LOW_SPIN = (0, 1, 2, 3, 2, 1, 0, 1, 0, 1, 0)  # but low-spin d8 is square planar

_SMALL_START = 0.6
"""For a metal that is seldom magnetic. DFT never leaves a start of exactly zero."""

_IONIC, _COVALENT, _NOISE = (0.85, 1.0), (0.65, 0.9), 0.1
"""The least and the greatest share of an ion's moment that DFT finds on the atom, and the noise.

Mn2+ has about 4.55 of its 5, and Ru5+ about 2 of its 3.
"""

_RARE_SPIN = 0.15
"""The misfit of an ion's less usual spin state. Misfits are squares of Bohr magnetons."""

TIE = 0.1
"""Valences whose misfits are this close are not told apart: Mn at 3.45 and 3.55 may be swapped."""

CONTRADICTION = 0.5**2 + _RARE_SPIN
"""The misfit beyond which a moment is not that of the species."""

_DIRECTION = re.compile(r"[_.,](?:(up)|down|dn)$", re.IGNORECASE)
_MOMENT_LABEL = re.compile(r"[A-Z][a-z]?([+-]\d+\.?\d*)")  # as ATAT writes it: Fe+2, Fe-2


def starting_moments(lattice: Lattice, overrides: Mapping[Any, float] | None) -> dict[str, float]:
    """The moment of each species in Bohr magnetons. See `State.with_magmoms`."""
    if not isinstance(overrides, Mapping | None):
        raise InputError(f'The overrides are {overrides!r}. Give a dict, such as {{"Co3+": 4}}.')
    given = {str(key): value for key, value in (overrides or {}).items()}
    groups = {name: (name.split(",")[0], symbol) for name, symbol in elements(lattice).items()}
    for key, value in given.items():
        if not any(key == name or key in wider for name, wider in groups.items()):
            raise InputError(
                f"A moment is given for {key}, which is none of the model's species "
                f"({', '.join(groups)}) or their elements. Name one of those."
            )
        if not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"The moment of {key} is {value!r}. Give a number of Bohr magnetons.")
    moments = {}
    for name, wider in groups.items():
        usual = (_spin_states(lattice, name) or [_without_valence(lattice, name)])[0]
        size = next((given[key] for key in wider if key in given), usual)
        moments[name] = float(given.get(name, size * (_direction(lattice, name) or 1))) + 0.0
    return moments


def _own_spin(lattice: Lattice, name: str) -> float | None:
    label = _MOMENT_LABEL.fullmatch(name)
    return float(label[1]) if label else getattr(pymatgen_species(lattice)[name], "spin", None)


def _direction(lattice: Lattice, name: str) -> int:
    """1 for a species that points up, -1 for down, and 0 if it does not say."""
    if label := _DIRECTION.search(name):
        return 1 if label[1] else -1
    return int(np.sign(_own_spin(lattice, name) or 0))


def _element(lattice: Lattice, name: str) -> Any:
    from pymatgen.core import Element

    symbol = elements(lattice)[name]
    return Element(symbol) if symbol else None


def _spin_states(lattice: Lattice, name: str) -> list[float]:
    """The sizes that a species' moment may have, the usual one first, if it has a valence."""
    if (spin := _own_spin(lattice, name)) is not None:
        return [abs(spin)]
    element, charge = _element(lattice, name), float(lattice.charge(name))
    return _unpaired(element, charge) if element and charge else []


def _unpaired(element: Any, charge: float) -> list[float]:
    """The unpaired electrons of an ion in an oxide, and then those of its other spin state."""
    if element.is_lanthanoid or element.is_actinoid:
        f = element.Z - (54 if element.is_lanthanoid else 86) - charge
        return [max(min(f, 14 - f), 0)]
    if not element.is_transition_metal:
        return [1 - abs((element.Z - charge) % 2 - 1)]  # the hole of O-
    high, low = (
        float(np.interp(element.group - charge, range(11), row)) for row in (_HIGH_SPIN, _LOW_SPIN)
    )
    strong_field = element.row > 4 or (element.symbol in ("Co", "Ni", "Cu") and charge > 2)
    if strong_field and element.row == 4 and charge < 3:  # a mean of 2+ and 3+
        return [float(np.interp(charge, (2, 3), [_unpaired(element, q)[0] for q in (2, 3)]))]
    return [low, high] if strong_field else [high, low]


def _without_valence(lattice: Lattice, name: str) -> float:
    """A start that is high, since DFT loses a moment more easily than it finds one."""
    element = _element(lattice, name)
    if element is None:
        return 0
    if element.symbol in ("V", "Cr", "Mn", "Fe", "Co", "Ni", "Eu"):
        return _unpaired(element, 2)[0]
    if element.is_lanthanoid or element.is_actinoid:
        return _unpaired(element, 3)[0]
    return _SMALL_START if element.is_transition_metal or _direction(lattice, name) else 0


def misfits(lattice: Lattice, names: Sequence[str], moment: float) -> list[float]:
    """How badly each species suits an atom's moment. If that is NaN, all suit it."""
    if math.isnan(moment):
        return [0.0] * len(names)
    directions = [_direction(lattice, name) for name in names]
    signed = {-1, 1} <= set(directions)  # otherwise antiferromagnetic signs say nothing
    found = []
    for name, direction in zip(names, directions, strict=True):
        size = moment * direction if signed and direction else abs(moment)
        least, most = _IONIC if _is_ionic(lattice, name) else _COVALENT
        ranges = [(least * n - _NOISE, most * n + _NOISE) for n in _spin_states(lattice, name)]
        ranges = ranges or [(_NOISE * abs(direction), math.inf)]
        outside = [max(low - size, size - high, 0) ** 2 for low, high in ranges]
        found.append(min(value + _RARE_SPIN * n for n, value in enumerate(outside)))
    return found


def _is_ionic(lattice: Lattice, name: str) -> bool:
    """Whether little of the moment spreads to the neighbours."""
    element = _element(lattice, name)
    if element is None or element.is_lanthanoid or element.is_actinoid:
        return True
    late_and_high = element.group >= 8 and lattice.charge(name) >= 4
    return element.is_transition_metal and element.row == 4 and not late_and_high


def neutral_choice(
    charges: Sequence[Sequence[Fraction]], costs: Sequence[Sequence[float]], rest: Fraction
) -> tuple[list[int], list[float], Fraction]:
    """The cheapest option for each atom, among the choices that come nearest to cancelling `rest`.

    Also returned are what it would cost to give each atom another option, and the net charge.
    """
    unit = math.lcm(rest.denominator, *(q.denominator for row in charges for q in row))
    steps = [[int(q * unit) for q in row] for row in charges]
    # before[n][q] is the least cost at which the atoms before n bring the charge to q.
    before = [{int(rest * unit): 0.0}]
    for row, prices in zip(steps, costs, strict=True):
        reached: dict[int, float] = {}
        for step, price in zip(row, prices, strict=True):
            for q, cost in before[-1].items():
                reached[q + step] = min(reached.get(q + step, math.inf), cost + price)
        before.append(reached)
    net = at = min(before[-1], key=abs)

    chosen, margins, after = [], [], {net: 0.0}
    for row, prices, sums in zip(steps[::-1], costs[::-1], before[-2::-1], strict=True):
        options = list(zip(row, prices, strict=True))
        through = [
            {q: price + after[q + step] for q in sums if q + step in after}
            for step, price in options
        ]
        totals = [min((sums[q] + c for q, c in way.items()), default=math.inf) for way in through]
        best = int(np.argmin([sums.get(at - step, math.inf) + price for step, price in options]))
        chosen.append(best)
        margins.append(min(totals[:best] + totals[best + 1 :]) - totals[best])
        after = {q: min(way.get(q, math.inf) for way in through) for q in set().union(*through)}
        at -= row[best]
    return chosen[::-1], margins[::-1], Fraction(net, unit)
