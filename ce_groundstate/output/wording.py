"""Numbers and names as every sentence writes them, and every statement of what is proven.

Each such claim is built from the question, with all its conditions.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from decimal import ROUND_CEILING, Context, Decimal
from fractions import Fraction
from functools import partial

import numpy as np

from ..crystal.structures import atom_counts
from ..crystal.units import PER_SITE, Unit, amounts_of, formula_text
from ..model.composition import Constraint, neutrality
from ..model.ordering import cell_count, hermite_normal_form
from ..results.ground_state import Ranking
from ..results.result import Certified, Result, geometry_of, parts_of
from ..results.state import State

MOST_DFT_ATOMS = 100
"""A cell with more is marked, since it is slow to relax with DFT."""

_AMONG = {
    "supercell": " among the allowed orderings of its supercell",
    "ranking": " among the allowed orderings that are not listed before it",
}


def is_large(state: State) -> bool:
    """Whether its cell has more than `MOST_DFT_ATOMS`."""
    placed = state.model.lattice.cell is not None
    return placed and atom_counts(state.model, state.ordering).total() > MOST_DFT_ATOMS


def printable(text: str) -> str:
    """The text with its control characters spelled out, so that a terminal only shows it."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def counted(number: int, noun: str) -> str:
    """``1 site`` or ``2 sites``."""
    return f"{number} {noun}{'' if number == 1 else 's'}"


def large_number(number: int) -> str:
    """``12,870``, or ``about 4.43e+20``."""
    return f"{number:,}" if number < 10**15 else f"about {Decimal(number):.2e}"


def is_complete(states: Sequence[State], configurations: int | None) -> bool:
    """Whether distinct orderings of a supercell are all that it has."""
    return sum(state.degeneracy or 0 for state in states) == configurations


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
        rows = np.array(vectors)
        if np.allclose(in_fit, np.rint(in_fit)):
            rows, unit = (
                np.rint(rows @ np.linalg.inv(lattice.source_cell)).astype(int),
                "given cell",
            )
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


def conditions(result: Certified, *first: str) -> str:
    """All that a result's orderings obey, as a phrase that begins " with", if there is anything."""
    lattice, question = result.model.lattice, result.question
    parts, occupancies = list(first), []
    for constraint in question.constraints:
        total, low, high = _sum_of(result, constraint), constraint.low, constraint.high
        if constraint == neutrality(lattice):
            parts.append("no net charge")
        elif low is None or low != high:
            ends = ((">=", low), ("<=", high))
            parts += [f"{total} {sign} {share(end)}" for sign, end in ends if end is not None]
        elif question.ranked:
            occupancies.append(_atoms(result, constraint, low) or f"{total} = {share(low)}")
        else:
            parts.append(f"{total} = {share(low)}")
    for rule in question.site_counts:
        species = " or ".join(lattice.names[n] for n in np.atleast_1d(rule.species))
        sites = counted(len(rule.sites), "given site")
        parts.append(f"{species} on exactly {rule.count} of {sites}")
    if question.barred:
        parts.append("split sites kept apart")
    if occupancies:
        parts.insert(0, f"these occupancies ({', '.join(occupancies)})")
    return f" with {listed(parts)}" if parts else ""


def _sum_of(result: Certified, constraint: Constraint) -> str:
    """The constrained sum, with an element in place of all its merged species."""
    space = geometry_of(result).space
    if not space.is_conserved(constraint.coefficients):
        return constraint.describe(space.lattice.names)
    own = tuple(constraint.coefficients[n] for n in space.names)
    return Constraint(own, None, None).describe(list(space.names.values()))


def merging(result: Certified) -> list[str]:
    """A sentence that says which species count as one, if any do."""
    names = result.model.lattice.names
    return [
        f"{listed([names[n] for n in members])} may turn into one another, and count as {symbol}."
        for symbol, members in result.question.merged
    ]


def _atoms(result: Certified, constraint: Constraint, fraction: Fraction) -> str | None:
    """An equation as a number of atoms in the supercell, if it is one."""
    lattice, supercell = result.model.lattice, result.question.supercell
    if supercell is None or set(constraint.coefficients) - {0} != {1}:
        return None
    names = [n for n, c in zip(lattice.names, constraint.coefficients, strict=True) if c]
    plain = " or ".join(name.replace(",site=", " on site ") for name in names)
    return f"{fraction * cell_count(supercell) * lattice.size} {plain}"


def rivals(result: Certified) -> str:
    """The orderings that a result's claims are about, as a phrase to follow "no" or "every"."""
    question = result.question
    where = "of any size" if question.supercell is None else "of this supercell"
    return f"{'other ' if question.ranked else ''}ordering {where}{conditions(result)}"


def claim(result: Certified, unit: Unit = PER_SITE) -> str:
    """What the certificates show of the whole result."""
    question = result.question
    if question.ranked:
        below = "below the last" if result.state_orderings[1:] else "below it"
    elif question.potentials is None:
        below = "below this hull"
    else:
        below = "lower in E - sum(mu x)" if any(question.potentials) else "lower"
    if result.proven:
        return f"Proven: no {rivals(result)} is over {gap_size(question.tolerance)} {below}."
    if not math.isfinite(result.gap):
        return "Not proven, and there is no lower bound."
    size = both_ways(partial(gap_size, result.gap), unit)
    if question.ranked and question.supercell:
        sites = cell_count(question.supercell) * result.model.lattice.size
        size = f"{rounded_up(result.gap * sites):g} eV ({gap_size(result.gap, unit)})"
    return f"Not proven: any {rivals(result)} is at most {size} {below}."


def verified(whole: Result) -> str:
    """What ``verify`` has confirmed, and what in the file it has not."""
    parts = parts_of(whole)
    result = max(parts, key=lambda part: (not part.proven, part.gap))
    states = counted(sum(len(part.state_orderings) for part in parts), "state")
    certificates = counted(sum(len(part.certificates) for part in parts), "certificate")
    sentences = [f"Verified: the result's claims hold ({states}, {certificates})."]
    if parts[1:]:
        sentences.append(f"This is the weakest claim of its {len(parts)} hulls.")
    elif result is not whole:
        sentences.append("They are for its hull: no certificate shows that its list is complete.")
    if result.question.supercell is not None:
        sentences.append(f"They are for its supercell alone {supercell_name(result)}.")
    if given := potentials(result):
        sentences.append(f"They are for {listed(given)}.")
    sentences += [claim(result), *merging(result)]
    if isinstance(result, Ranking) and result.question.supercell:
        if is_complete(result.orderings, result.configurations):
            sentences.append("Its list has all of those orderings.")
        if result.drawn:
            sentences.append(
                "Its samples are allowed and distinct, with the stated energies and degeneracies. "
                "That they were drawn at random, with those weights, is not checked."
            )
    if result.question.ranked and result.notes:  # they say how the crystal became a model
        sentences += ["Its notes, which no certificate covers:", *result.notes]
    return printable(" ".join(sentences))


def potentials(result: Certified) -> list[str]:
    """The chemical potentials that are not 0."""
    given = zip(result.model.lattice.names, result.question.potentials or (), strict=False)
    return [f"mu({name}) = {value:.15g} eV" for name, value in given if value]


def completeness(result: Certified, sites: int, ties: bool = False) -> list[str]:
    """How far an enumeration makes a list complete, which has all `ties` or only some."""
    if not sites:
        return ["The list holds the lowest orderings that were met, and may lack others."]
    cells = f"cells of up to {counted(sites, 'active site')}"
    sentences = [
        f"The list is complete for {cells}{'' if ties else ', but for ties with its last'}."
    ]
    model = result.model
    if model.dimension < 3 and model.lattice.cell is not None:
        part = ("chain", "layer")[model.dimension - 1]
        sentences.append(
            f"The fit's {part}s do not interact, so their stackings are not told apart, and "
            f"that holds only for cells with one {part} in their period."
        )
    return sentences


def reference_note(result: Certified, unit: Unit) -> list[str]:
    """A sentence on the formation energies, if an end member that is not listed is in doubt."""
    listed_points = set(geometry_of(result).points)
    if not result.end_members or listed_points.issuperset(geometry_of(result).space.ends):
        return []
    gap = geometry_of(result).end_gap
    if gap.proven:
        return []
    size = f"up to {gap_size(gap.gap, unit)} " if math.isfinite(gap.gap) else ""
    return [
        "Formation energies count from the lowest end members that were found, which may be "
        f"{size}too high."
    ]


def both_ways(text: Callable[[Unit], str], unit: Unit) -> str:
    """An energy per unit, then per active site if that differs, as the result's fields have it."""
    return text(PER_SITE) if unit.sites == 1 else f"{text(unit)} ({text(PER_SITE)})"
