"""About how many seconds each step of the checker takes, for `model.work.spend`.

These estimates only let `verify` refuse a file that would take too long. No bound depends on them,
so a reader who is checking the argument can skip this file, and every call of `spend`.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence, Sized

import numpy as np

from ..model.hamiltonian import Hamiltonian
from ..model.lattice import Lattice
from ..model.question import Question


def rows(count: int) -> float:
    """Sorting or indexing the rows of a polynomial or of a scan's table."""
    return 1e-6 * count


def group(permutations: np.ndarray, terms: np.ndarray) -> float:
    """Testing that permutations form a group, and applying each to the terms."""
    return 4e-7 * len(permutations) ** 2 + 1e-8 * len(permutations) * terms.size


def spans(total: int, step: int) -> float:
    """Listing the calls of a kernel."""
    return 2e-7 * total / step


def anchoring(terms: Sized) -> float:
    """Sorting a block's terms into translation classes."""
    return 1e-3 + 5e-6 * len(terms)


def squaring(forms: np.ndarray, entries: Sequence[int]) -> float:
    """Multiplying out squares, whose `entries` may be long integers."""
    factors = forms.shape[1] - 1
    bits = max(map(abs, entries), default=0).bit_length()
    return 1e-4 + factors**2 * (1e-6 + 2e-8 * len(forms) * (1 + (bits / 150) ** 2))


def fractions(count: int) -> float:
    """Sums and products of exact fractions."""
    return 1e-5 * count


def images(operations: Sized, monomials: Collection[Sized]) -> float:
    """Moving each monomial by each operation."""
    return len(operations) * (1e-5 + 1e-6 * (len(monomials) + sum(map(len, monomials))))


def folding(model: Hamiltonian) -> float:
    """Wrapping the model's terms into a supercell."""
    return 2e-5 * len(model.terms)


def coulomb_pairs(charges: Sequence[Sized], sublattices: int) -> float:
    """Multiplying the expansions of one cell's charges with those of a whole supercell."""
    return 1.5e-5 * sum(map(len, charges)) * sum(map(len, charges[:sublattices]))


def cell_pairs(model: Hamiltonian, cells: int) -> float:
    """Tabulating a supercell's pairs and clusters. Its limit on variables bounds what follows."""
    pairs = (model.lattice.size * int(model.lattice.radices.max())) ** 2
    return 2e-8 * cells * (pairs + len(model.terms)) + 4e-5 * len(model.terms)


def cuts(sites: np.ndarray, cells: int) -> float:
    """Multiplying out the cuts of a supercell, and listing their copies."""
    return sites.shape[1] ** 2 * (1e-4 + 1e-6 * len(sites)) + 1e-8 * sites.size * cells


def tallies(question: Question, sites: int) -> float:
    """Writing a question's constraints as tallies."""
    return 1e-6 * sites * (1 + len(question.constraints) + len(question.site_counts))


def site_count(sites: int) -> float:
    """Counting a species in a supercell."""
    return 1e-7 * sites


def energies(model: Hamiltonian, sizes: Sequence[int]) -> float:
    """The energies of orderings with these numbers of sites."""
    return sum(1e-4 + model.factors.size * (2e-8 + 1e-8 * n / model.lattice.size) for n in sizes)


def heights(lattice: Lattice, points: Sized, planes: int) -> float:
    """The exact height of each plane at each composition."""
    return 3e-6 * len(lattice.names) * len(points) * planes


def closure(operations: Sized) -> float:
    """Testing that lattice maps form a group."""
    return 2e-5 * len(operations) ** 2


def naming(terms: np.ndarray, operations: Sized) -> float:
    """Finding the least image of each monomial, and sorting those."""
    return terms.size * (1e-7 + 5e-9 * len(operations))


def gram(forms: np.ndarray) -> float:
    """The Gram matrix of the columns of forms."""
    return forms.shape[1] ** 2 * (1e-9 + 3e-11 * len(forms))
