"""From a user's options to a `Question`."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from numbers import Real
from typing import Any

import numpy as np

from ..exceptions import InputError
from .composition import Constraint, extent, neutrality
from .geometry import snap_to_sites
from .hamiltonian import Hamiltonian
from .lattice import Lattice, Matrix
from .ordering import hermite_normal_form, site_index
from .polytope import Point
from .question import SiteCount

Number = float | Fraction | str

_SNAP = 1e-6  # how close a decimal must be to a simple fraction to mean it
_SIMPLE_DENOMINATOR = 500  # the largest of a simple fraction
_LARGEST_DENOMINATOR = 10**6  # of any other, so that exact geometry stays fast
_LARGEST_REPEAT = 1e6  # in a supercell matrix, so that its determinant fits 64 bits
_ON_SITE = 0.3  # angstrom; how far a given position may be from its site
_NUMBER = r"(?:\d+/\d+|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"


def species_named(lattice: Lattice, name: str) -> tuple[int, ...]:
    """Where a species stands in `Lattice.names`. ``Mn`` stands for ``Mn3+`` and ``Mn_pv`` alike."""
    names = lattice.names
    declared = dict(lattice.elements)
    matches = [n for n, known in enumerate(names) if known == name] or [
        n for n, known in enumerate(names) if name in (_bare(known), declared.get(known))
    ]
    if not matches:
        raise InputError(f"{name!r} is not on any active site. Use one of: {', '.join(names)}.")
    return tuple(matches)


def species_row(lattice: Lattice, name: str) -> Point:
    """The coefficients that sum the fractions of `species_named`."""
    named = species_named(lattice, name)
    return tuple(Fraction(n in named) for n in range(len(lattice.names)))


def _bare(name: str) -> str:
    return re.split(r"[^A-Za-z]", name)[0]


def as_fraction(value: Number) -> Fraction:
    """A number as an exact fraction. 0.3333333 means 1/3, and 0.333 means 333/1000."""
    try:
        exact = Fraction(value if isinstance(value, Fraction | str) else float(value))
    except (ValueError, TypeError, OverflowError, ZeroDivisionError):
        raise InputError(
            f"{value!r} is not a finite number. Give one such as 0.5 or 1/3."
        ) from None
    simple = exact.limit_denominator(_SIMPLE_DENOMINATOR)
    return simple if abs(simple - exact) <= _SNAP else exact.limit_denominator(_LARGEST_DENOMINATOR)


def by_species(lattice: Lattice, given: Mapping[str, Any]) -> Iterable[tuple[str, Any]]:
    """The items of an option that must be a dict by species."""
    if not isinstance(given, Mapping):
        example = {lattice.names[0]: given}
        raise InputError(f"{given!r} names no species. Give a dict, such as {example}.")
    return given.items()


def potentials_of(lattice: Lattice, given: Mapping[str, float]) -> tuple[float, ...]:
    """Chemical potentials by name as a vector. Those not given are 0."""
    potentials = [0.0] * len(lattice.names)
    # A species' own potential takes the place of its element's.
    for name, value in sorted(by_species(lattice, given), key=lambda i: i[0] in lattice.names):
        if not (isinstance(value, Real) and math.isfinite(value)):
            raise InputError(f"The chemical potential of {name} is {value}. Give a finite number.")
        for n in species_named(lattice, name):
            potentials[n] = float(value)
    return tuple(potentials)


def composition_constraints(
    lattice: Lattice, given: Mapping[str, Number]
) -> tuple[Constraint, ...]:
    """Overall fractions by name as constraints."""
    constraints = []
    for name, value in by_species(lattice, given):
        row, target = species_row(lattice, name), as_fraction(value)
        constraints.append(Constraint(row, target, target))
    return tuple(constraints)


def parse_constraint(lattice: Lattice, text: str) -> list[Constraint]:
    """Read ``O = 1/3``, ``Li + 2 Mg <= 0.5`` or ``0.2 <= Na <= 0.6``."""
    *sides, last = re.split(r"(<=|>=|==|=|<|>)", text)
    if not sides:
        raise InputError(
            f"The constraint {text!r} has no =, <= or >=. Write it like 'A + 2 B <= 1/2'."
        )
    sums = [_linear_sum(lattice, side, text) for side in (*sides[::2], last)]
    constraints = []
    for left, relation, right in zip(sums, sides[1::2], sums[1:], strict=False):
        species_on_left = any(left[:-1])
        *coefficients, constant = left - right if species_on_left else right - left
        below = (relation[0] == "<") == species_on_left
        equation = relation[0] == "="
        low = -constant if equation or not below else None
        high = -constant if equation or below else None
        constraints.append(Constraint(tuple(coefficients), low, high, each_state=equation))
    return constraints


def _linear_sum(lattice: Lattice, side: str, text: str) -> np.ndarray:
    """The coefficient of each species in one side of a constraint, then its constant."""
    known = {*lattice.names, *map(_bare, lattice.names), *dict(lattice.elements).values()}
    names = sorted(known - {""}, key=len, reverse=True)
    species = "|".join(map(re.escape, names))
    term = re.compile(
        rf"\s*([-+]?)\s*({_NUMBER})?\s*\*?\s*(?:x\(({species})\)|({species})(?![A-Za-z]))?\s*"
    )
    total = np.full(len(lattice.names) + 1, Fraction(0))
    position = 0
    while position < len(side) or not position:
        match = term.match(side, position)
        assert match is not None, "every part of the pattern is optional"
        sign = match[1]
        number = match[2]
        name = match[3] or match[4]
        if not (number or name) or (position and not sign):
            raise InputError(
                f"The constraint {text!r} cannot be read at {side[position:].strip()!r}. Write a "
                f"sum like 'A + 2 B <= 1/2' in the species {', '.join(lattice.names)}."
            )
        index = list(species_named(lattice, name)) if name else [-1]
        total[index] += as_fraction(number or 1) * (-1 if sign == "-" else 1)
        position = match.end()
    return total


def constraints_of(
    model: Hamiltonian, texts: str | Sequence[str], charge_neutral: bool | None
) -> tuple[Constraint, ...]:
    """The user's constraints, after charge neutrality where that applies."""
    lattice = model.lattice
    neutral = neutrality(lattice)
    texts = [texts] if isinstance(texts, str) else texts
    given = tuple(constraint for text in texts for constraint in parse_constraint(lattice, text))
    if charge_neutral is None and any(neutral.coefficients):
        least, most = extent(lattice, neutral.coefficients)
        charge_neutral = least <= neutral.low <= most  # type: ignore[operator]
    return (neutral, *given) if charge_neutral else given


def repeats(given: object) -> np.ndarray:
    """Three repeats or nine integers as a matrix."""
    try:
        numbers = np.asarray(given, dtype=float).ravel()
    except (ValueError, TypeError):
        numbers = np.zeros(0)
    in_range = (np.abs(numbers) < _LARGEST_REPEAT).all()
    if len(numbers) not in (3, 9) or not in_range or (numbers % 1).any():
        raise InputError(f"The supercell {given} is not usable. Give 3 or 9 integers.")
    return (np.diag(numbers) if len(numbers) == 3 else numbers.reshape(3, 3)).astype(np.int64)


def supercell_of(lattice: Lattice, given: object) -> Matrix:
    """`repeats` of the fit's own cell, as a Hermite normal form."""
    matrix = repeats(given)
    try:
        return hermite_normal_form(matrix @ np.array(lattice.source_cell))
    except ValueError:
        raise InputError(
            f"The supercell {given} has no volume. Give independent vectors."
        ) from None


def site_counts_of(
    lattice: Lattice, supercell: Matrix | None, given: Iterable[tuple[str, Any, int]]
) -> tuple[SiteCount, ...]:
    """Rows (species, Cartesian positions, count) as rules on a supercell's sites."""
    rules = []
    for name, positions, count in given:
        if supercell is None or lattice.cell is None:
            raise InputError("site_counts needs a supercell, and a model with a geometry.")
        species = species_named(lattice, name)
        points = np.reshape(positions, (-1, 3))
        found, distances = snap_to_sites(lattice, points)
        for point, p, distance in zip(points, found[:, 3], distances, strict=True):
            if not distance < _ON_SITE or all(
                lattice.names[n] not in lattice.species[p] for n in species
            ):
                raise InputError(
                    f"site_counts: no site that allows {name} is at {point.round(3).tolist()}. "
                    "Give Cartesian positions in angstrom, in the frame of the fit's structure."
                )
        sites = np.unique(site_index(supercell, lattice.size, found))
        if not len(sites) or len(sites) < len(points) or count not in range(len(sites) + 1):
            raise InputError(
                f"site_counts: {count} {name} cannot be placed on {len(points)} positions that are "
                f"{len(sites)} sites of the supercell. Name each site once, and a count that fits."
            )
        rules.append(
            SiteCount(species if species[1:] else species[0], tuple(sites.tolist()), int(count))
        )
    return tuple(rules)
