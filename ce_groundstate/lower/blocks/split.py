"""The master problem's variables, which split a Hamiltonian among parts, and its cuts.

Summed over the lattice, the parts must give the Hamiltonian. So for each orbit of monomials,

    sum of its groups' weights + the spectral part's share = its coefficient.

One group of each orbit, the *pivot*, takes whatever the others leave. The other weights are then
free, and the master problem needs no equation for that orbit.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ...model.basis import largest_values, orders, stack
from ...model.hamiltonian import Hamiltonian
from ..orbits import linear_terms, orbit_keys, point_monomials
from .block import WorkingBlock
from .interior import MasterProblem, PrimalDual
from .spectral import SpectralPart

_MULTIPLIER_SCALE = 0.1  # in the proximal term: multipliers have further to go than any weight


class Split:
    """Weights W = base + spread @ x whose sum over each orbit is that orbit's coefficient.

    x holds, in order, the weights of the `free` groups, what the spectral part takes of the orbits
    that blocks hold too, one of the `multipliers` for each equation on the composition, and the
    blocks' `minima`. Energies are per cell and in `unit`s.

    Parameters
    ----------
    potentials
        An energy for each species, to subtract.
    equations
        Rows of energies by species that sum to zero at the compositions of interest.

    Attributes
    ----------
    free
        The groups that are not pivots, numbered through all the blocks.
    multipliers, minima
        Indices into x.
    slices
        Each block's part of W.
    even
        The W that gives every placement of an orbit the same weight.
    """

    def __init__(
        self,
        model: Hamiltonian,
        blocks: Sequence[WorkingBlock],
        spectral: SpectralPart | None,
        potentials: np.ndarray,
        equations: np.ndarray,
        unit: float,
    ) -> None:
        lattice = model.lattice
        points = point_monomials(lattice)
        not_constant = orders(model.factors) > 0
        monomials = stack(points, model.factors[not_constant])

        # Number the orbits, and find that of each term, each group and each spectral entry.
        in_model = orbit_keys(monomials, model.operations)
        in_blocks = np.concatenate([block.keys for block in blocks])
        in_spectral = spectral.keys if spectral else np.zeros(0, dtype=np.int64)
        orbits = np.unique(np.concatenate([in_model, in_blocks, in_spectral]))
        of_term = np.searchsorted(orbits, in_model)
        of_group = np.searchsorted(orbits, in_blocks)
        of_spectral = np.searchsorted(orbits, in_spectral)

        # Each orbit's coefficient in H - potentials . x, and the largest size of its monomials.
        tilt = linear_terms(lattice, potentials)
        coefficients = np.append(-tilt[1:], model.coefficients[not_constant])
        totals = np.bincount(of_term, coefficients, len(orbits)) / unit
        largest = np.full(len(orbits), 4.0 * (lattice.radices.max() - 1) ** 2)  # covers any pair
        largest[of_term] = largest_values(monomials)
        self._spectral_largest = largest[of_spectral]

        # The pivot is the group with the most placements, or -1 if no block holds the orbit.
        counts = np.concatenate([block.counts for block in blocks])
        by_orbit = np.lexsort((-counts, of_group))
        held, first = np.unique(of_group[by_orbit], return_index=True)
        pivot = np.full(len(orbits), -1)
        pivot[held] = by_orbit[first]
        self.free = np.delete(by_orbit, first)
        shared = np.flatnonzero(pivot[of_spectral] >= 0)

        # An orbit that no part holds counts at its worst value.
        unheld = np.setdiff1d(np.flatnonzero(pivot < 0), of_spectral)
        worst_case = float(np.abs(totals[unheld]) @ largest[unheld])
        self._constant = (model.terms.get((), 0.0) - tilt[0]) / unit - worst_case

        sizes = [len(self.free), len(shared), len(equations), len(blocks)]
        variables = sum(sizes)
        x_free, x_shared, self.multipliers, self.minima = np.split(
            np.arange(variables), np.cumsum(sizes)[:-1]
        )
        objective = np.zeros(variables)
        objective[self.minima] = 1

        # Entries (rows, columns, values) of `spread`: what any variable takes, a pivot gives up.
        entries = [
            (self.free, x_free, np.ones(len(x_free))),
            (pivot[of_group[self.free]], x_free, -np.ones(len(x_free))),
            (pivot[of_spectral[shared]], x_shared, -np.ones(len(x_shared))),
        ]
        point_pivots = pivot[of_term[: len(points)]]
        for column, equation in zip(self.multipliers, equations, strict=True):
            tilt = linear_terms(lattice, equation)
            objective[column] = -tilt[0]
            entries.append((point_pivots, np.full(len(points), column), -tilt[1:]))
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        self.spread = sparse.csr_array((values, (rows, columns)), (len(of_group), variables))
        self.base = np.zeros(len(of_group))
        self.base[pivot[held]] = totals[held]
        self.even = totals[of_group] * counts / np.bincount(of_group, counts)[of_group]
        ends = np.cumsum([len(block.keys) for block in blocks])
        self.slices = [slice(end - len(b.keys), end) for b, end in zip(blocks, ends, strict=True)]
        self._by_block = [self.spread[part].T.tocsr() for part in self.slices]

        # The spectral part gets what x says of a shared orbit, and all of any other.
        coupling = np.zeros((len(of_spectral), variables))
        coupling[shared, x_shared] = -1
        required = np.where(pivot[of_spectral] < 0, totals[of_spectral], 0.0)
        moments = spectral.moments if spectral else []
        self.program = MasterProblem(objective, self._metric(blocks), moments, coupling, required)

    def _metric(self, blocks: Sequence[WorkingBlock]) -> np.ndarray:
        """The squared length of a step in x: the mean square change of the blocks' energies."""
        norms = np.concatenate([block.mean_squares / block.counts for block in blocks])
        metric = (self.spread.T @ (self.spread * norms[:, None])).toarray()
        metric[self.multipliers] *= _MULTIPLIER_SCALE
        metric[:, self.multipliers] *= _MULTIPLIER_SCALE
        return metric

    def weights(self, x: np.ndarray) -> list[np.ndarray]:
        """Each block's weights."""
        weights = self.base + self.spread @ x
        return [weights[part] for part in self.slices]

    def cuts(self, block: int, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """G and h, saying that configurations are not below their block's minimum."""
        rows = np.ascontiguousarray((self._by_block[block] @ features).T)
        rows[:, self.minima[block]] = -1
        return rows, self.base[self.slices[block]] @ features

    def value(self, x: np.ndarray, gram: list[np.ndarray], minima: np.ndarray) -> float:
        """The bound that x and X give if the blocks have these minima.

        What the spectral part misses of its equations counts at its worst, as in the checker.
        """
        program = self.program
        spectral = program.apply(gram)
        residual = np.abs(spectral[1:] + program.coupling @ x - program.required)
        linear = program.objective[self.multipliers] @ x[self.multipliers] + minima.sum()
        return float(self._constant + linear - spectral[0] - residual @ self._spectral_largest)


class Pools:
    """Configurations, each with its cut G x + h >= 0 and its entries in the interior point.

    Attributes
    ----------
    cuts, offsets
        G and h.
    owner
        The block that each row belongs to, ascending.
    """

    def __init__(
        self, blocks: Sequence[WorkingBlock], starts: Sequence[np.ndarray], split: Split
    ) -> None:
        self.blocks = blocks
        self.configurations = [
            start[np.unique(block.canonical(start), return_index=True)[1]]
            for block, start in zip(blocks, starts, strict=True)
        ]
        self.recut(split)

    def recut(self, split: Split) -> None:
        """Work out the rows for new variables."""
        self.split = split
        self.owner, self.cuts, self.offsets = self._rows(self.configurations)

    def _rows(self, batches: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        parts = [
            self.split.cuts(n, block.features(batches[n])) for n, block in enumerate(self.blocks)
        ]
        cuts, offsets = map(np.concatenate, zip(*parts, strict=True))
        return np.repeat(np.arange(len(batches)), list(map(len, batches))), cuts, offsets

    def energies(self, x: np.ndarray) -> list[np.ndarray]:
        """The energy of each block's configurations."""
        slacks = self.cuts @ x + self.offsets
        return [slacks[self.owner == n] + x[column] for n, column in enumerate(self.split.minima)]

    def unseen(self, n: int, configurations: np.ndarray) -> np.ndarray:
        """Those that are new to block n's pool, even up to symmetry, in the order given."""
        block = self.blocks[n]
        names, first = np.unique(block.canonical(configurations), return_index=True)
        is_new = ~np.isin(names, block.canonical(self.configurations[n]))
        return configurations[np.sort(first[is_new])]

    def update(
        self, found: Sequence[np.ndarray], point: PrimalDual, target: float, most: int
    ) -> None:
        """Keep each pool's `most` tightest rows, and add new ones.

        A new row's slack times its multiplier is `target`, as on the central path.
        """
        owner, cuts, offsets = self._rows(found)
        # A new cut is often violated, but an interior point needs a slack well above zero.
        slacks = np.maximum(np.abs(cuts @ point.x + offsets), np.median(point.slacks))
        chosen = []
        for n, new in enumerate(found):
            mine = np.flatnonzero(self.owner == n)
            kept = np.argsort(point.slacks[mine])[:most]
            self.configurations[n] = np.concatenate([self.configurations[n][kept], new])
            chosen += [mine[kept], len(self.owner) + np.flatnonzero(owner == n)]
        rows = np.concatenate(chosen)
        self.owner = np.append(self.owner, owner)[rows]
        self.cuts = np.concatenate([self.cuts, cuts])[rows]
        self.offsets = np.append(self.offsets, offsets)[rows]
        point.probabilities = np.append(point.probabilities, target / slacks)[rows]
        point.slacks = np.append(point.slacks, slacks)[rows]
