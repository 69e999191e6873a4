"""Which amounts a hull conserves: each element's, or each species'."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import replace
from typing import Any

from ..exceptions import InputError
from ..model.composition import CompositionSpace, Merged, neutrality
from ..model.hamiltonian import Hamiltonian
from ..model.lattice import Lattice
from ..model.ordering import Ordering
from ..model.polytope import dot
from ..model.question import Question
from ..model.request import constraints_of
from .species import elements, pymatgen_species, symbol_of


def by_element(lattice: Lattice) -> Merged:
    """The elements that have several species on the active sites: valences, spins or labels."""
    members = defaultdict(list)
    for n, name in enumerate(lattice.names):
        symbol = elements(lattice).get(name)
        if symbol == "H":  # which never turns into D
            symbol = symbol_of(pymatgen_species(lattice)[name])
        members[symbol].append(n)
    return tuple((symbol, tuple(own)) for symbol, own in members.items() if symbol and own[1:])


def conserving(lattice: Lattice, question: Question, conserve: str | None) -> Question:
    """The question over elements, where that differs from the one over species and is meant."""
    if conserve not in (None, "elements", "species"):
        raise InputError(f"conserve is {conserve!r}. Use 'elements' or 'species'.")
    whole = CompositionSpace(lattice, (), by_element(lattice))
    if conserve == "species" or not whole.merged or _no_element_varies(lattice, question):
        return question
    # The charge of an ordering depends on its valences, but neutrality names none.
    named = [
        constraint
        for constraint in question.constraints
        if constraint != neutrality(lattice) and not whole.is_conserved(constraint.coefficients)
    ]
    overall = not all(c.each_state for c in named)
    if overall or not whole.is_conserved(question.potentials or [0] * len(lattice.names)):
        if conserve is None:
            return question
        raise InputError(
            "conserve is 'elements', but a range, a composition or a chemical potential tells "
            "the species of one element apart. Name the element, or leave it out.",
            parameter="conserve",
        )
    if conserve is None and (named or _allows_charge(whole, question)):
        return question
    merged = replace(question, merged=whole.merged)
    same = len(merged.space(lattice).axes) == len(question.space(lattice).axes)
    return question if same else merged


def hull_space(model: Hamiltonian, **options: Any) -> CompositionSpace:
    """The compositions over which `find_hull` would search with these options."""
    asked = constraints_of(model, options.get("constraints", ()), options.get("charge_neutral"))
    return conserving(model.lattice, Question(asked), options.get("conserve")).space(model.lattice)


def _allows_charge(whole: CompositionSpace, question: Question) -> bool:
    """Whether neutrality was turned off, so that the valences say how many electrons there are."""
    neutral = neutrality(whole.lattice)
    if neutral in question.constraints or whole.is_conserved(neutral.coefficients):
        return False
    charges = [dot(neutral.walls[0], (1, *x)) for x in whole.corners]
    return min(charges) <= 0 <= max(charges)


def _no_element_varies(lattice: Lattice, question: Question) -> bool:
    """Whether the lattice and neutrality alone fix the amount of every element."""
    neutral = tuple(c for c in question.constraints if c == neutrality(lattice))
    return not CompositionSpace(lattice, neutral, by_element(lattice)).axes


def conservation_notes(model: Hamiltonian, question: Question) -> list[str]:
    """What a user should know of how a hull treats the species of one element."""
    lattice = model.lattice
    if question.ranked or not (merged := by_element(lattice)):
        return []
    symbols = " and ".join(symbol for symbol, _ in merged)
    is_hull = question.potentials is None
    if is_hull and question.space(lattice).axes and _no_element_varies(lattice, question):
        return [
            f"No element's amount can vary, so the axes are the species of {symbols}, although "
            "those can turn into one another."
        ]
    if question.merged and model.ewald and not any(model.terms):
        return [
            f"The energy is an Ewald term alone, in which a valence of {symbols} has no energy of "
            "its own. That favours disproportionation for no physical reason. Add point terms for "
            "the valences."
        ]
    return []


def valences(space: CompositionSpace, ordering: Ordering) -> str:
    """The species of the merged elements in their smallest ratio, as in ``3 Mn3+, 1 Mn4+``."""
    lattice, parts = space.lattice, []
    x = ordering.fractions(lattice)
    for _, members in space.merged:
        counts = {lattice.names[n]: int(x[n] * len(ordering.occupation)) for n in members if x[n]}
        unit = math.gcd(*counts.values())
        mixed = [f"{count // unit} {name}" for name, count in counts.items()]
        parts += [", ".join(mixed if mixed[1:] else counts)] if counts else []
    return "; ".join(parts)
