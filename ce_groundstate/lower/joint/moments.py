"""The moment matrix: the averages of all products of two rows, which is positive semidefinite.

A row is 1, a site function, or a product of two site functions, all within one ball of sites. The
ball's point group G permutes the rows and leaves the matrix Y unchanged, so Y splits into one small
matrix for each irreducible representation r. With a and b the first rows of two orbits of G,

    M_r[a, b] = B_a' (sum over g of Y[a, g b] r(g)) B_b,

where the columns of B_a span the vectors that a's stabiliser keeps. Only the distinct entries
Y[a, g b] are ever formed. For all pairs of orbits with the same two stabilisers, the sum over g is
one matrix product.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...model.basis import mean_squares, pack, product_shares, site_functions
from ...model.hamiltonian import Hamiltonian
from ..orbits import keys_of_terms, move_variables, multiply_out, stabiliser, variables_of

PRECISION = np.float32
"""Of the iterations. It halves their time, and limits a bound only below about 0.01 meV."""

_ROW_WEIGHTS = (8.0, 2.0, 1.0)
"""For rows of no, one and two site functions. The few short rows carry most of the energy, and
would otherwise be drowned by the many products."""

_SAME = 1e-7  # between eigenvalues that are equal but for rounding


@cache
def orthonormal_functions(radix: int) -> np.ndarray:
    """`site_functions`, each scaled to a mean square of 1."""
    functions = site_functions(radix)
    return functions / np.sqrt((functions**2).mean(axis=1, keepdims=True))


class _Sector(NamedTuple):
    """A representation r, the columns of all its B_a, and the orbit a that each belongs to.

    M_r occurs `copies` times in Y. The columns include the fourth root of `copies`, which makes
    the length of the vector of all M_r that of Y.
    """

    matrices: np.ndarray
    owners: np.ndarray
    columns: np.ndarray
    copies: float


class MomentMatrix:
    """The linear map from correlations to one vector that holds the matrices M_r.

    It holds M_r[a, b] and its mirror image only once, times sqrt(2).

    Parameters
    ----------
    pairs
        The indices into `sites` of each pair whose products are rows, as are those of its images.

    Attributes
    ----------
    rows
        Two indices into `variables` for each row. The last variable is the constant 1.
    keys
        The orbit of each correlation that occurs.
    metric
        For each, the squared length of its column of the map. The columns are orthogonal, because
        a site that is in a row is there with each of its functions.
    """

    def __init__(self, model: Hamiltonian, sites: np.ndarray, pairs: np.ndarray) -> None:
        radices = model.lattice.radices
        self.variables = variables_of(sites, radices)
        group = stabiliser(sites, model.operations)[0]
        self.rows = _rows(radices[sites[:, 3]], group[:, pairs].reshape(-1, 2))
        self._norms = np.sqrt(mean_squares(self.variables[self.rows], radices))
        orders = (self.rows < len(self.variables) - 1).sum(axis=1)
        self._weights = np.take(_ROW_WEIGHTS, orders)

        moves = move_variables(group, radices[sites[:, 3]])
        moved = pack(np.sort(moves[:, self.rows], axis=2))
        permutations = np.searchsorted(moved[0], moved)
        # An orbit's rows have conjugate stabilisers. Taking the least leaves few kinds of them.
        keeps, kinds = np.unique(permutations == permutations[0], axis=1, return_inverse=True)
        ranked = np.lexsort((kinds.ravel(), orders))
        firsts = ranked[np.sort(np.unique(permutations.min(axis=0)[ranked], return_index=True)[1])]
        kinds = kinds.ravel()[firsts]
        self._images = permutations[:, firsts]  # [g, a] is the row g a
        self._orbit_sizes = len(moves) / keeps.sum(axis=0)[kinds]
        sectors = (_sector(r, keeps, kinds) for r in representations(moves))
        self._sectors = [sector for sector in sectors if len(sector.owners)]
        self.sizes = [len(sector.owners) for sector in self._sectors]

        parts = []
        for a, b in _pairs_by_kind(kinds):
            # Y[a, g b] is the same throughout a double coset of the two stabilisers.
            cosets = permutations[keeps[:, kinds[a[0]]]][:, self._images[:, b[0]]].min(axis=0)
            _, g, which = np.unique(cosets, return_index=True, return_inverse=True)
            by_element, places, mirrors = self._entries(a, b)
            transform = np.eye(len(g))[:, which] @ by_element
            ends = np.repeat(firsts[a], len(g)), self._images[g][:, b].T.ravel()
            factors = np.full(len(ends[0]), 1.0 if a[0] == b[0] else 2**0.5)
            lengths = np.tile((transform**2).sum(axis=1), len(a))
            parts.append((transform.astype(PRECISION), *ends, factors, lengths, places, mirrors))
        self._transforms = [(part[0], len(part[1]), len(part[-1])) for part in parts]
        _, *columns = zip(*parts, strict=True)
        left, right, factors, lengths, self._places, mirrors = map(np.concatenate, columns)
        self.length = len(self._places)
        self._sources = np.empty(np.square(self.sizes).sum(), dtype=np.intp)
        for places in (mirrors, self._places):  # the second has the last word where a = b
            self._sources[places] = np.arange(self.length)
        self._factors = np.sqrt(np.bincount(self._sources), dtype=PRECISION)

        # The entries of Y, as a linear map of the correlations.
        shares = product_shares(int(radices.max()), orthonormal_functions)
        entry, terms, values = multiply_out(
            self.rows[left], self.rows[right], self.variables, radices, shares
        )
        keys = keys_of_terms(terms, self.variables, model.operations)
        self.keys, orbit = np.unique(keys, return_inverse=True)
        values *= (factors * self._weights[left] * self._weights[right])[entry]
        indices = entry.astype(np.int32), orbit.astype(np.int32)
        gather = sparse.csr_array((values, indices), (len(left), len(self.keys)))
        self.metric = lengths @ gather.power(2)
        self._gather = gather.astype(PRECISION)
        self._scatter = self._gather.T

    def _entries(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For like pairs of orbits, the coefficient [g, entry] of Y[a, g b] in each entry of
        the M_r[a, b]. Also where those, and their mirror images, lie among all the M_r.
        """
        coefficients, places, mirrors, start = [], [], [], 0
        for (r, owners, columns, _), size in zip(self._sectors, self.sizes, strict=True):
            left, right = columns[:, owners == a[0]], columns[:, owners == b[0]]
            coefficients.append((left.T @ r @ right).reshape(len(r), -1))
            i, j = np.indices((left.shape[1], right.shape[1])).reshape(2, -1)
            i, j = np.searchsorted(owners, a)[:, None] + i, np.searchsorted(owners, b)[:, None] + j
            places.append(start + i * size + j)
            mirrors.append(start + j * size + i)
            start += size**2
        return np.hstack(coefficients), np.hstack(places).ravel(), np.hstack(mirrors).ravel()

    def matrices(self, vector: np.ndarray) -> list[np.ndarray]:
        """The M_r that a vector holds."""
        parts = np.split((vector / self._factors)[self._sources], np.cumsum(np.square(self.sizes)))
        return [part.reshape(size, size) for part, size in zip(parts, self.sizes, strict=False)]

    def vector(self, matrices: list[np.ndarray]) -> np.ndarray:
        """The inverse of `matrices`."""
        return np.concatenate(matrices, axis=None)[self._places] * self._factors

    def apply(self, correlations: np.ndarray, out: np.ndarray) -> None:
        """Write the vector for these correlations."""
        entries = self._gather @ correlations
        for transform, taken, given in self._transforms:
            inner, outer = transform.shape
            np.dot(entries[:taken].reshape(-1, inner), transform, out[:given].reshape(-1, outer))
            entries, out = entries[taken:], out[given:]

    def adjoint(self, vector: np.ndarray) -> np.ndarray:
        """The transpose of `apply`."""
        entries = out = np.empty(self._gather.shape[0], PRECISION)
        for transform, taken, given in self._transforms:
            inner, outer = transform.shape
            np.dot(vector[:given].reshape(-1, outer), transform.T, out[:taken].reshape(-1, inner))
            vector, out = vector[given:], out[taken:]
        return self._scatter @ entries

    def least(self, dual: np.ndarray) -> float:
        """A lower bound on the product of a vector with the M_r of any ordering.

        That is its least eigenvalue times the trace of Y, which is the same for all orderings.
        """
        return self._least_eigenvalue(dual) * float(self._weights @ self._weights)

    def _least_eigenvalue(self, dual: np.ndarray) -> float:
        pairs = zip(self.matrices(dual), self._sectors, strict=True)
        return min(float(np.linalg.eigvalsh(x)[0]) / s.copies**0.5 for x, s in pairs)

    def forms(self, dual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Linear forms whose squares average to that product, less `least`, and their rows.

        The vector stands for a matrix X with the symmetry of Y. So has its Cholesky factor K, and
        <X, Y> is the sum of the squares of K's rows, of which one in each orbit is enough.
        """
        dual, orbits = dual.astype(float), len(self._orbit_sizes)
        shift = self._least_eigenvalue(dual) - 1e-12 * np.abs(dual).max()  # to stay definite
        by_element = np.zeros((len(self._images), orbits, orbits))
        for x, (r, owners, columns, copies) in zip(self.matrices(dual), self._sectors, strict=True):
            factor = np.linalg.cholesky(x / copies**0.5 - shift * np.eye(len(x))).T * copies**0.5
            spread = columns[:, None] * (owners == np.arange(orbits)[:, None])
            by_element += np.tensordot(r, (spread @ factor)[:, None] @ spread.swapaxes(1, 2), 2)
        forms = np.zeros((orbits, len(self.rows)))
        for images, coefficients in zip(self._images, by_element, strict=True):
            forms[:, images] += coefficients
        forms *= self._weights / self._norms / np.sqrt(self._orbit_sizes)[:, None]
        # Orbit by orbit, the forms are triangular, and so take half the room in a file.
        by_orbit = np.array(list(dict.fromkeys(self._images.T.ravel().tolist())))
        return forms[:, by_orbit], self.rows[by_orbit]


def _pairs_by_kind(kinds: np.ndarray) -> list[np.ndarray]:
    """Each pair (a, b) of orbits once, in groups [2, pair] of like kinds, with a = b apart."""
    pairs = np.argsort(kinds, kind="stable")[np.array(np.triu_indices(len(kinds)))]
    codes = pack(np.column_stack([*kinds[pairs], pairs[0] == pairs[1]]))
    return [pairs[:, codes == code] for code in np.unique(codes)]


def _rows(radices: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Two variables for each row, ascending, where the last variable is the constant 1."""
    joined = np.ones((len(radices) + 1,) * 2, dtype=bool)
    joined[:-1, :-1] = False
    joined[pairs.min(axis=1), pairs.max(axis=1)] = True
    site = np.repeat(np.arange(len(joined)), np.append(radices - 1, 1))
    return np.argwhere(np.triu(joined[np.ix_(site, site)]))


def _sector(matrices: np.ndarray, keeps: np.ndarray, kinds: np.ndarray) -> _Sector:
    """``keeps[g, kinds[a]]`` says that g keeps the first row of orbit a."""
    stabiliser_sizes = keeps.sum(axis=0)
    values, vectors = np.linalg.eigh(np.tensordot(keeps / stabiliser_sizes, matrices, (0, 0)))
    owners, kept = np.nonzero(values[kinds] > 0.5)
    characters = np.trace(matrices, axis1=1, axis2=2)
    copies = matrices.shape[1] / np.mean(characters**2)
    scales = copies**0.25 / np.sqrt(stabiliser_sizes[kinds[owners]])
    return _Sector(matrices, owners, vectors[kinds[owners], :, kept].T * scales, copies)


def representations(permutations: np.ndarray) -> list[np.ndarray]:
    """The real irreducible representations of a group, each as one orthogonal matrix per element.

    The group acts on its own elements. Each eigenspace of a random symmetric matrix that commutes
    with that action is a representation, and those with equal characters are the same one.
    """
    order = len(permutations)
    index = {row.tobytes(): n for n, row in enumerate(permutations)}
    products = np.array([[index[row.tobytes()] for row in g[permutations]] for g in permutations])
    commuting = np.zeros((order, order))
    commuting[np.arange(order)[:, None], products] = np.random.default_rng(0).normal(size=order)
    values, vectors = np.linalg.eigh(commuting + commuting.T)
    found: dict[tuple[float, ...], np.ndarray] = {}
    for space in np.split(vectors, np.flatnonzero(np.diff(values) > _SAME) + 1, axis=1):
        matrices = space[products].transpose(0, 2, 1) @ space
        characters = np.trace(matrices, axis1=1, axis2=2)
        found.setdefault(tuple(characters.round(4)), matrices)
    return list(found.values())
