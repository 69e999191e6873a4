"""The moment matrix: the averages of all products of two rows, which is positive semidefinite.

A row is 1, a site function, or a product of two site functions, all within one ball of sites. The
ball's point group G permutes the rows and leaves the matrix Y unchanged, so Y splits into one small
matrix for each irreducible representation r. With a and b the first rows of two orbits of G,

    M_r[a, b] = B_a' (sum over g of Y[a, g b] r(g)) B_b,

where the columns of B_a span the vectors that a's stabiliser keeps. Only the entries Y[a, g b] are
ever formed, and the sum over g is one matrix product.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...model.basis import mean_squares, pack, product_shares, site_functions
from ...model.hamiltonian import Hamiltonian
from ...model.kernel import compiled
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
    """The columns of all the B_a for one representation, and the orbit a that each belongs to.

    M_r occurs `copies` times in Y. The columns include the rows' weights, and the fourth root of
    `copies`, which makes the length of the vector of all M_r that of Y.
    """

    owners: np.ndarray
    columns: np.ndarray
    copies: float


class MomentMatrix:
    """The linear map from correlations to the matrices M_r, laid end to end in one vector.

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
        firsts = np.unique(permutations.min(axis=0))
        firsts = firsts[np.argsort(orders[firsts], kind="stable")]
        self._images = permutations[:, firsts]  # [g, a] is the row g a
        keeps = self._images == firsts
        self._orbit_sizes = len(moves) / keeps.sum(axis=0)

        found = [(r, _sector(r, keeps, self._weights[firsts])) for r in representations(moves)]
        self._sectors = [sector for _, sector in found if len(sector.owners)]
        self._fourier = np.vstack([r.reshape(len(r), -1).T for r, s in found if len(s.owners)])
        self.sizes = [len(sector.owners) for sector in self._sectors]
        self.length = sum(size**2 for size in self.sizes)

        # Y[a, x] for every row x, as a linear map of the correlations.
        left = np.repeat(self.rows[firsts], len(self.rows), axis=0)
        right = np.tile(self.rows, (len(firsts), 1))
        shares = product_shares(int(radices.max()), orthonormal_functions)
        entry, terms, values = multiply_out(left, right, self.variables, radices, shares)
        keys = keys_of_terms(terms, self.variables, model.operations)
        self.keys, orbit = np.unique(keys, return_inverse=True)
        entries = sparse.csr_array((values, (entry, orbit)), (len(left), len(self.keys)))
        squares = np.outer(self._orbit_sizes * self._weights[firsts] ** 2, self._weights**2)
        self.metric = squares.ravel() @ entries.power(2)
        wanted = np.arange(len(firsts))[:, None] * len(self.rows) + self._images[:, None]
        self._gather = _Gather(entries[wanted.ravel()])

    def matrices(self, vector: np.ndarray) -> list[np.ndarray]:
        """Views of a vector as the M_r."""
        parts = np.split(vector, np.cumsum(np.square(self.sizes))[:-1])
        return [part.reshape(size, size) for part, size in zip(parts, self.sizes, strict=True)]

    def apply(self, correlations: np.ndarray, out: np.ndarray) -> None:
        """Write the matrices for these correlations."""
        order, orbits = self._images.shape
        entries = self._gather.apply(correlations).reshape(order, -1)
        sums = (self._fourier.astype(PRECISION) @ entries).reshape(-1, orbits, orbits)
        for sector, matrix in zip(self._sectors, self.matrices(out), strict=True):
            _contract(sums, sector.owners, sector.columns.astype(PRECISION), matrix)
            sums = sums[len(sector.columns) ** 2 :]

    def adjoint(self, vector: np.ndarray) -> np.ndarray:
        """The transpose of `apply`."""
        return self._gather.adjoint(self._on_entries(vector).ravel())

    def _on_entries(self, vector: np.ndarray) -> np.ndarray:
        """The coefficient [g, a, b] of Y[a, g b] in the product of a vector with the M_r."""
        orbits, kind = self._images.shape[1], vector.dtype
        sums = rest = np.zeros((len(self._fourier), orbits, orbits), dtype=kind)
        for sector, matrix in zip(self._sectors, self.matrices(vector), strict=True):
            _expand(rest, sector.owners, sector.columns.astype(kind), matrix)
            rest = rest[len(sector.columns) ** 2 :]
        return (self._fourier.T.astype(kind) @ sums.reshape(len(sums), -1)).reshape(
            -1, *sums.shape[1:]
        )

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
        dual = dual.astype(float)
        shift = self._least_eigenvalue(dual) - 1e-12 * np.abs(dual).max()  # to stay definite
        for x, sector in zip(self.matrices(dual), self._sectors, strict=True):
            root = sector.copies**0.5
            x[:] = root * np.linalg.cholesky(x / root - shift * np.eye(len(x))).T
        forms = np.zeros((len(self._orbit_sizes), len(self.rows)))
        for images, coefficients in zip(self._images, self._on_entries(dual), strict=True):
            forms[:, images] += coefficients
        forms /= (np.sqrt(self._orbit_sizes) * self._weights[self._images[0]])[:, None]
        # Orbit by orbit, the forms are triangular, and so take half the room in a file.
        by_orbit = np.array(list(dict.fromkeys(self._images.T.ravel().tolist())))
        return (forms / self._norms)[:, by_orbit], self.rows[by_orbit]


class _Gather:
    """A sparse matrix, most of whose rows hold one entry of 1: then a product is a look-up."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        single = (np.diff(matrix.indptr) == 1) & (np.abs(matrix.sum(axis=1) - 1) < 1e-12)
        first = matrix.indices[matrix.indptr[:-1].clip(max=matrix.nnz - 1)]
        self._width = matrix.shape[1]
        self._others = matrix[~single].astype(PRECISION)
        self._source = np.where(single, first, self._width + np.cumsum(~single) - 1).astype(
            np.uint32
        )

    def apply(self, vector: np.ndarray) -> np.ndarray:
        return _take(np.concatenate([vector, self._others @ vector]), self._source)

    def adjoint(self, vector: np.ndarray) -> np.ndarray:
        sums = add_at(self._source, vector, self._width + self._others.shape[0])
        return sums[: self._width] + sums[self._width :] @ self._others


def _rows(radices: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Two variables for each row, ascending, where the last variable is the constant 1."""
    joined = np.ones((len(radices) + 1,) * 2, dtype=bool)
    joined[:-1, :-1] = False
    joined[pairs.min(axis=1), pairs.max(axis=1)] = True
    site = np.repeat(np.arange(len(joined)), np.append(radices - 1, 1))
    return np.argwhere(np.triu(joined[np.ix_(site, site)]))


def _sector(matrices: np.ndarray, keeps: np.ndarray, weights: np.ndarray) -> _Sector:
    """``keeps[g, a]`` says that g keeps the first row of orbit a."""
    stabiliser_sizes = keeps.sum(axis=0)
    projectors = np.tensordot(keeps / stabiliser_sizes, matrices, (0, 0))
    values, vectors = np.linalg.eigh(projectors)
    owners, kept = np.nonzero(values > 0.5)
    characters = np.trace(matrices, axis1=1, axis2=2)
    copies = matrices.shape[1] / np.mean(characters**2)
    scales = copies**0.25 * weights / np.sqrt(stabiliser_sizes)
    columns = np.ascontiguousarray(vectors[owners, :, kept].T * scales[owners])
    return _Sector(owners.astype(np.uint32), columns, copies)


@compiled()
def _take(values: np.ndarray, indices: np.ndarray) -> np.ndarray:
    out = np.empty(len(indices), dtype=values.dtype)
    for n in range(len(indices)):
        out[n] = values[indices[n]]
    return out


@compiled()
def add_at(indices: np.ndarray, values: np.ndarray, length: int) -> np.ndarray:
    """The sum of the values with each index."""
    sums = np.zeros(length, dtype=values.dtype)
    for n in range(len(indices)):
        sums[indices[n]] += values[n]
    return sums


@compiled(fastmath=True)
def _contract(sums: np.ndarray, owners: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
    """out[i, j] = the sum of columns[k, i] sums[k d + m, owners[i], owners[j]] columns[m, j]."""
    d, row = len(columns), np.empty(sums.shape[2], dtype=sums.dtype)
    out.fill(0)
    for i in range(len(owners)):
        for m in range(d):
            row.fill(0)
            for k in range(d):
                left, source = columns[k, i], sums[k * d + m, owners[i]]
                for b in range(len(row)):
                    row[b] += left * source[b]
            right, target = columns[m], out[i]
            for j in range(len(owners)):
                target[j] += right[j] * row[owners[j]]


@compiled(fastmath=True)
def _expand(sums: np.ndarray, owners: np.ndarray, columns: np.ndarray, matrix: np.ndarray) -> None:
    """Add the transpose of `_contract` to the sums."""
    d, row = len(columns), np.empty(sums.shape[2], dtype=sums.dtype)
    for i in range(len(owners)):
        for m in range(d):
            row.fill(0)
            right, source = columns[m], matrix[i]
            for j in range(len(owners)):
                row[owners[j]] += right[j] * source[j]
            for k in range(d):
                left, target = columns[k, i], sums[k * d + m, owners[i]]
                for b in range(len(row)):
                    target[b] += left * row[b]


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
