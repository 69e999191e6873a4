"""Exact names for the orbits of monomials under translations and a group of lattice maps.

A factor (i, j, k, p, a) becomes one integer, its *code*. A monomial's name is the least of its
images, each written as sorted codes that begin in the cell at the origin. No hash is involved, so
two monomials have the same name exactly if they lie in one orbit.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..model.kernel import compiled
from ..model.lattice import Lattice
from ..model.symmetry import Operation
from ..model.work import spend
from . import cost

Name = bytes
"""The codes, each as eight bytes with the lowest last. That one is never 0, so padding is cut."""

MOST_OPERATIONS = 250
"""So that twice as many numbers below 2^53 add up in 64 bits."""

FARTHEST_CELL = 2**13
"""Along any axis. Differences of cells then fit the 15 bits that a code has for each."""

_FUNCTION_BITS, _SITE_BITS = 6, 16
_DIGITS = np.array([1 << 46, 1 << 31, 1 << _SITE_BITS, 1 << _FUNCTION_BITS, 1], dtype=np.int64)


class Group:
    """Maps of the lattice that keep each site's species, and are a group up to translations."""

    def __init__(self, lattice: Lattice, operations: Sequence[Operation]) -> None:
        if not 0 < len(operations) <= MOST_OPERATIONS:
            raise ValueError(f"it has no maps, or more than {MOST_OPERATIONS}")
        if lattice.size > 2 ** (_SITE_BITS - _FUNCTION_BITS) or lattice.radices.max() > 64:
            raise ValueError("its lattice has too many sites or species")
        for operation in operations:
            targets = [image[3] for image in operation.images]
            if sorted(targets) != list(range(lattice.size)) or any(
                lattice.species[p] != lattice.species[q] for p, q in enumerate(targets)
            ):
                raise ValueError("one of its maps does not keep the species of the sites")
        spend(cost.closure(operations))
        identity = Operation.identity(lattice.size)
        members = {operation.then(identity) for operation in operations}
        # A finite set is a group if it has the identity and each member permutes it.
        if (
            identity not in members
            or len(members) < len(operations)
            or any({first.then(second) for first in members} != members for second in members)
        ):
            raise ValueError("its maps are not a group")
        self.lattice, self.operations = lattice, operations

    def codes(self, factors: np.ndarray) -> np.ndarray:
        """The code [g, factor] of each factor's image, with a last column of 0 for no factor."""
        p, a = factors[:, 3], factors[:, 4]
        if (
            not ((p >= 0) & (p < self.lattice.size)).all()
            or not ((a > 0) & (a < self.lattice.radices[p])).all()
        ):
            raise ValueError("it names a site function that the lattice does not have")
        moved = np.array([operation(factors[:, :4]) for operation in self.operations])
        if not all(((x > -FARTHEST_CELL) & (x < FARTHEST_CELL)).all() for x in (factors, moved)):
            raise ValueError("a site is too far from the origin")
        return np.pad(moved @ _DIGITS[:4] + a, ((0, 0), (0, 1)))

    def permutations(self, factors: np.ndarray) -> np.ndarray:
        """How the maps that keep the set of factors, up to a translation, permute it."""
        own, codes = factors @ _DIGITS, self.codes(factors)[:, :-1]
        if len(np.unique(own)) < len(own) or not len(own):
            raise ValueError("its squares repeat a site function, or have none")
        codes += _cell(own.min()) - _cell(codes.min(axis=1, keepdims=True))
        kept = codes[(np.sort(codes, axis=1) == np.sort(own)).all(axis=1)]
        return np.argsort(own)[np.searchsorted(np.sort(own), kept)]

    def names(
        self, factors: np.ndarray, terms: np.ndarray
    ) -> tuple[list[Name], np.ndarray, np.ndarray]:
        """The distinct names of monomials, which of them each has, and the size of each orbit.

        A row of `terms` lists indices of factors on different sites, where ``len(factors)`` stands
        for none. An orbit's size counts translates as one.
        """
        spend(cost.naming(terms, self.operations))
        least, ties = _least_images(np.ascontiguousarray(terms, np.int64), self.codes(factors))
        written = least.astype(">i8").view(f"S{8 * least.shape[1]}").ravel().tolist()
        index: dict[Name, int] = {}
        which = numbered(written, index)
        sizes = np.empty(len(index), dtype=np.int64)
        sizes[which] = len(self.operations) // ties
        return list(index), which, sizes

    def functions(self, names: Sequence[Name]) -> tuple[np.ndarray, np.ndarray]:
        """The function a [name, factor], and its site's number of species. Padding has 0 and 1."""
        codes = np.array([*names, bytes(8)]).view(">i8").reshape(len(names) + 1, -1)[:-1]
        p, a = np.divmod(codes % 2**_SITE_BITS, 2**_FUNCTION_BITS)
        return a, np.where(a > 0, self.lattice.radices[p], 1)


def numbered(names: Sequence[Name], index: dict[Name, int]) -> np.ndarray:
    """Each name's number in the index, to which new ones are added."""
    return np.array([index.setdefault(name, len(index)) for name in names], dtype=np.int64)


def _cell(codes: np.ndarray) -> np.ndarray:
    return codes >> _SITE_BITS << _SITE_BITS


@compiled()
def _least_images(terms: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each term's name, padded with 0, and how many of its images are that least one."""
    none = codes.shape[1] - 1
    least, ties = np.zeros(terms.shape, dtype=np.int64), np.zeros(len(terms), dtype=np.int64)
    factors, image = np.empty(terms.shape[1], np.int64), np.empty(terms.shape[1], np.int64)
    for t in range(len(terms)):
        count = 0
        for factor in terms[t]:
            factors[count] = factor
            count += factor != none
        for g in range(len(codes)):
            for n in range(count):  # insertion sort
                code, at = codes[g, factors[n]], n
                while at and image[at - 1] > code:
                    image[at] = image[at - 1]
                    at -= 1
                image[at] = code
            origin, n = image[0] >> _SITE_BITS << _SITE_BITS, 0
            while n < count and image[n] - origin == least[t, n]:
                n += 1
            if n == count:
                ties[t] += 1
            elif g == 0 or image[n] - origin < least[t, n]:
                ties[t] = 1
                for k in range(count):
                    least[t, k] = image[k] - origin
    return least, ties
