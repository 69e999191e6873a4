"""Numbers and names as every table and sentence writes them."""

from __future__ import annotations

import math
from decimal import ROUND_CEILING, Context
from fractions import Fraction

import numpy as np

from ..crystal.units import PER_SITE, Unit, amounts_of, formula_text
from ..model.ordering import cell_count, hermite_normal_form
from ..results.result import Certified
from ..results.state import State

_AMONG = {
    "supercell": " among the allowed orderings of its supercell",
    "ranking": " among the allowed orderings that are not listed before it",
}


def printable(text: str) -> str:
    """The text with its control characters spelled out, so that a terminal only shows it."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def counted(number: int, noun: str) -> str:
    """``1 site`` or ``2 sites``."""
    return f"{number} {noun}{'' if number == 1 else 's'}"


def listed(items: list[str]) -> str:
    """``a, b and c``."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def fixed(value: float | None, digits: int) -> str:
    """A number with this many decimals and no negative zero, or ``?`` if it is not known."""
    return "?" if value is None or math.isnan(value) else f"{value:z.{digits}f}"


def share(value: Fraction | float) -> str:
    """A fraction as a short decimal if that is exact, else as ``1/3``."""
    exact = value if isinstance(value, Fraction) else Fraction(value).limit_denominator(10**6)
    return str(exact) if 10**6 % exact.denominator else f"{float(exact):.15g}"


def rounded_up(gap: float) -> float:
    """A gap to two digits, rounded up so that "at most" stays true."""
    return float(Context(prec=2, rounding=ROUND_CEILING).create_decimal(f"{gap:.12g}"))


def gap_size(gap: float, unit: Unit = PER_SITE) -> str:
    """A finite gap per active site in meV per unit, `rounded_up`."""
    return f"{rounded_up(1000 * unit.energy(gap)):g} meV/{unit.name}"


def status(gap: float, proven: bool, scope: str = "lattice", unit: Unit = PER_SITE) -> str:
    """``proven``, the gap, or ``no bound``, and which orderings that is about."""
    if not (proven or math.isfinite(gap)):
        return "no bound"
    claim = "proven" if proven else f"gap {gap_size(gap, unit)}"
    return claim + _AMONG.get(scope, "")


def supercell_name(result: Certified) -> str:
    """The size and shape of a result's supercell, in the fit's own cell if it fits that."""
    lattice, supercell = result.model.lattice, result.question.supercell
    assert supercell is not None
    sites = counted(cell_count(supercell) * lattice.size, "active site")
    rows, unit = np.array(supercell), "primitive cell"
    in_fit = rows @ np.linalg.inv(lattice.source_cell)
    if vectors := getattr(result, "vectors", None):  # a ranking's
        rows = np.rint(vectors @ np.linalg.inv(lattice.source_cell)).astype(int)
        unit = "given cell"
    elif np.allclose(in_fit, np.rint(in_fit)):
        rows, unit = np.array(hermite_normal_form(np.rint(in_fit))), "fit's cell"
    diagonal = not (rows - np.diag(rows.diagonal())).any()
    shape = " x ".join(map(str, rows.diagonal())) if diagonal else str(rows.tolist())
    return f"({sites}), {shape} times the {unit}"


def formula_in(result: Certified, state: State) -> str:
    """A state's formula, which names no valences if the result merges them."""
    lattice = result.model.lattice
    if not result.question.merged:
        return state.formula
    amounts = amounts_of(lattice, state.ordering.fractions(lattice))
    plain = any(amounts.values()) and all(map(str.isalpha, amounts))
    return formula_text(amounts, reduce=True) if plain else state.formula


def describe_state(state: State) -> str:
    """One state on one line."""
    return printable(
        f"{state.formula}: {counted(state.sites, 'site')}, {fixed(state.energy, 6)} eV/site, "
        f"{status(state.gap, state.proven, state.scope)}"
    )
