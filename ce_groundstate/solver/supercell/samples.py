"""Distinct random orderings of a supercell, with weights that make averages right.

Configurations are drawn independently, each with the same chance, and an ordering's weight is its
share of the draws. The drawing stops just before one ordering too many appears. That rule treats
all the draws that are kept alike, so their mean is as unbiased as the first of them alone (P. K.
Pathak, Biometrika 51, 185, 1964).
"""

from __future__ import annotations

from collections import Counter

import numpy as np

from ...exceptions import InputError
from ...model.equivalence import cell_classes
from ...model.hamiltonian import Hamiltonian
from ...model.ordering import Ordering, cell_count
from ...model.question import Question
from ...proof.counting import Configurations
from ...proof.verdict import energies_of
from ...results.ground_state import Sample

# These do not depend on the clock, so that a seed always gives the same orderings.
_FIRST_TRIES = 64
_SITES_AT_ONCE = 2**20
_SPARE_SITES = 2**23  # in the tries beyond those that each ordering asked for may have,
_TRIES_EACH = 20  # which are so many


def draw_samples(
    model: Hamiltonian, question: Question, count: int, seed: int
) -> tuple[tuple[Sample, ...], list[str]]:
    """So many orderings, in the order in which they appeared, and a note if they are fewer."""
    supercell = question.supercell
    assert supercell is not None
    configurations = Configurations(model.lattice, question)
    classes = cell_classes(model, supercell)
    sites = cell_count(supercell) * model.lattice.size
    generator = np.random.default_rng(seed)
    found: dict[bytes, tuple[Ordering, int]] = {}
    draws: Counter[bytes] = Counter()

    def fill() -> None:
        tries = covered = 0
        while tries < _TRIES_EACH * count + _SPARE_SITES // sites:
            batch = min(max(tries, _FIRST_TRIES), _SITES_AT_ONCE // sites)
            rows = configurations.draw(batch, generator)
            tries += batch
            for row, name, degeneracy in zip(rows, *classes.of(rows), strict=True):
                if name not in found:
                    if len(found) == count:
                        return
                    found[name] = Ordering(supercell, row), degeneracy
                    covered += degeneracy
                draws[name] += 1
            if covered == configurations.total:
                return

    fill()
    if not found:
        raise InputError(
            "No random ordering was found that keeps the split sites apart and has these "
            "occupancies. Give a smaller supercell, or a smaller min_distance."
        )
    orderings, degeneracies = zip(*found.values(), strict=True)
    complete = sum(degeneracies) == configurations.total
    shares = degeneracies if complete else draws.values()
    weights = np.divide(list(shares), sum(shares)).tolist()
    energies = map(float, energies_of(model, orderings))
    samples = tuple(map(Sample, orderings, energies, weights))
    if len(samples) == count or complete:
        return samples, []
    return samples, [
        f"Only {len(samples)} of the {count} random orderings appeared in {draws.total()} draws. "
        "Any others are rare, and a large count lists those too."
    ]
