"""The table scan: the exact minimum, by visiting every configuration up to symmetry.

The sites are split into a *prefix* and a *suffix*. Each prefix configuration (one of each
symmetry class) takes one of 64 lanes, and every step acts on all lanes at once. Fixing the
prefix leaves a table with one row for each monomial of the suffix. Fixing a suffix site to
species s then folds the rows that contain it into those that do not,

    row[m] <- row[m] + sum over a of function_a(s) * row[m * (site, a)],

which is one axis of a Walsh-Hadamard transform. Rows that do not change are not touched, so a
configuration costs a few additions however many terms there are. A branch is cut off when, in
every lane, the constant row less the absolute values of the others is not below the best so far.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ..budget import UNLIMITED, Budget
from ..model.kernel import compiled
from .polynomial import Polynomial
from .scan_kernel import LANES, plan_scan, run_scan
from .symmetry import plain_prefix, representatives, symmetric_prefix

_HUGE = 1e300  # fastmath knows no infinity
_CHUNK = 2**26  # configurations between two looks at the clock
_MOST_BATCHES = 256  # of `LANES` prefixes in a chunk, which bounds the size of its answer

# How the sites are split. A set of sites with 2^n configurations has n bits.
_LEAST_PREFIX_BITS = 6.0  # fills the lanes
_USUAL_PREFIX_BITS = 16.0  # a longer prefix is slow to list
_SUFFIX_BITS = 14  # enough work in a lane to pay for fixing its prefix
_MOST_SUFFIX_BITS = 22  # keeps one call of the kernel short
_SYMMETRY_FROM_BITS = 19  # below this, seeking a symmetric prefix costs more than it saves
_CLASS_BITS = 8  # the symmetry classes of the prefix should still fill the lanes a few times
_SYMMETRIC_SUFFIX_BITS = 10  # symmetry is worth a shorter suffix,
_LEAST_SUFFIX_BITS = 8  # and a whole orbit of sites a shorter one still
_MOST_PREFIX_BITS = 24.0  # every configuration of the prefix is held in memory

_SECONDS_PER_FOLD = 5e-9  # of one row in all lanes; it only steers estimates
_FOLDS_PER_TERM = 4  # what it costs to put a term into the table
_TIE_BREAK = 1e-3  # the weight of a site's other couplings, when the suffix is ordered


class Scan:
    """A plan to scan a polynomial, good for any weights that keep its symmetry.

    Parameters
    ----------
    polynomial
        Gives the sites and the terms.
    permutations
        Rows that permute the sites without changing the energy.
    """

    def __init__(self, polynomial: Polynomial, permutations: np.ndarray | None = None) -> None:
        self.polynomial = polynomial
        radices = polynomial.radices
        sites = polynomial.site_of[polynomial.terms]
        coupling = _coupling(sites, polynomial.size)
        prefix, group = _choose_prefix(polynomial, coupling.sum(axis=1), permutations)
        self.prefix = prefix
        self.group = group
        self.permutations = np.arange(len(radices))[None] if permutations is None else permutations
        self.suffix = _sparse_last(coupling, prefix)
        self.order = np.concatenate([prefix, self.suffix])
        self._prefixes: np.ndarray | None = None
        self.leaves = int(np.prod(radices[self.suffix]))

        position = np.append(np.argsort(self.order), -1)
        self._positions = np.ascontiguousarray(position[sites])
        self._functions = polynomial.function_of[polynomial.terms]
        self._plan = plan_scan(self._positions, self._functions, radices[self.suffix], len(prefix))

    @property
    def prefixes(self) -> np.ndarray:
        """One configuration of the prefix from each symmetry class."""
        if self._prefixes is None:
            self._prefixes = representatives(self.polynomial.radices[self.prefix], self.group)
        return self._prefixes

    @property
    def cost(self) -> float:
        """About how many seconds a scan takes on one core if no bound cuts it short."""
        starts = self._plan[2]
        visits = np.cumprod(self.polynomial.radices[self.suffix], dtype=float)
        folds = (starts[1:-1, 0] - starts[:-2, 1]) @ visits + self.leaves
        batches = 2**self.polynomial.bits / self.leaves / len(self.group) / LANES
        return _SECONDS_PER_FOLD * (batches + 1) * (folds + _FOLDS_PER_TERM * len(self._positions))

    def lowest(
        self, weights: np.ndarray, count: int, ceiling: float = _HUGE, budget: Budget = UNLIMITED
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `count` lowest of the prefixes' minima that are below `ceiling`, ascending."""
        energies, leaves = self._minima(weights, ceiling, budget)
        best = np.argsort(energies)[:count]
        best = best[energies[best] < ceiling]
        return energies[best], self.decode(best, leaves[best])

    def by_label(
        self, weights: np.ndarray, labels: np.ndarray, budget: Budget = UNLIMITED
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lowest configuration for each value of the sum of ``labels[site, species]``."""
        steps, suffix_labels = _label_steps(
            labels[self.suffix], self.polynomial.radices[self.suffix]
        )
        found = []
        for start, energies, leaves in self._chunks(weights, steps, _HUGE, budget):
            rows = self.prefixes[start : start + len(energies)]
            keys = labels[self.prefix, rows].sum(axis=1)[:, None] + suffix_labels
            best = first_of_each(keys.ravel(), energies.ravel())
            found.append(
                (
                    keys.flat[best],
                    energies.flat[best],
                    start + best // keys.shape[1],
                    leaves.flat[best],
                )
            )
        keys, energies, prefixes, leaves = map(np.concatenate, zip(*found, strict=True))
        best = first_of_each(keys, energies)
        return energies[best], self.decode(prefixes[best], leaves[best])

    def below(
        self, weights: np.ndarray, ceiling: float, most: int, budget: Budget = UNLIMITED
    ) -> np.ndarray | None:
        """Every configuration up to symmetry below `ceiling`; None if more than `most`."""
        low = np.flatnonzero(self._minima(weights, ceiling, budget)[0] < ceiling)
        if len(low) > most:
            return None
        found = [np.zeros((0, self.polynomial.size), dtype=np.int8)]
        count = 0
        for start in range(0, len(low), LANES):
            budget.check()
            chosen = low[start : start + LANES]
            _, _, listed = self._kernel(weights, None, ceiling, most + 1)(self.prefixes[chosen])
            lanes, leaves = listed.T
            found.append(self.decode(chosen[lanes], leaves))
            count += len(lanes)
            if count > most:
                return None
        return np.concatenate(found)

    def decode(self, prefixes: np.ndarray, leaves: np.ndarray) -> np.ndarray:
        """The configurations at these rows of `prefixes` and these indices over the suffix."""
        configurations = np.empty((len(leaves), self.polynomial.size), dtype=np.int8)
        configurations[:, self.prefix] = self.prefixes[prefixes]
        if len(self.suffix):
            shape = self.polynomial.radices[self.suffix]
            configurations[:, self.suffix] = np.transpose(np.unravel_index(leaves, shape))
        return configurations

    def _minima(
        self, weights: np.ndarray, ceiling: float, budget: Budget
    ) -> tuple[np.ndarray, np.ndarray]:
        _, energies, leaves = zip(*self._chunks(weights, None, ceiling, budget), strict=True)
        return np.concatenate(energies)[:, 0], np.concatenate(leaves)[:, 0]

    def _chunks(
        self, weights: np.ndarray, steps: np.ndarray | None, ceiling: float, budget: Budget
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        size = LANES * min(_MOST_BATCHES, max(1, _CHUNK // (LANES * self.leaves)))
        starts = range(0, len(self.prefixes), size)
        chunks = [self.prefixes[start : start + size] for start in starts]
        answers = budget.map(self._kernel(weights, steps, ceiling, 0), chunks)
        for start, (energies, leaves, _) in zip(starts, answers, strict=True):
            yield start, energies, leaves

    def _kernel(
        self, weights: np.ndarray, steps: np.ndarray | None, ceiling: float, room: int
    ) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]:
        radices = self.polynomial.radices[self.suffix]
        if steps is None:
            steps = np.zeros((len(radices), 1, self.polynomial.radices.max()), dtype=np.int64)
        terms = (self._positions, self._functions, weights, self.polynomial.functions)
        return partial(run_scan, *terms, radices, *self._plan, steps, float(ceiling), room)


def _choose_prefix(
    polynomial: Polynomial, priority: np.ndarray, permutations: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The sites of the prefix, and the ways in which the permutations reorder them."""
    bits = np.log2(polynomial.radices)
    total = polynomial.bits
    wanted = min(total - _SUFFIX_BITS, _USUAL_PREFIX_BITS)
    wanted = max(wanted, _LEAST_PREFIX_BITS, total - _MOST_SUFFIX_BITS)
    wanted = min(wanted, total)
    if permutations is None or total < _SYMMETRY_FROM_BITS:
        return plain_prefix(bits, priority, wanted)
    to_fill_lanes = _CLASS_BITS + np.log2(len(permutations))
    wanted = max(wanted, min(total - _SYMMETRIC_SUFFIX_BITS, to_fill_lanes))
    most = max(wanted + 1, min(total - _LEAST_SUFFIX_BITS, _MOST_PREFIX_BITS))
    return symmetric_prefix(permutations, bits, priority, wanted, most)


def first_of_each(keys: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """For each distinct key, the index of its lowest energy."""
    order = np.lexsort((energies, keys))
    return order[np.append(True, keys[order[1:]] != keys[order[:-1]])[: len(order)]]


def _label_steps(labels: np.ndarray, radices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """steps[level, g, s]: which partial sum of labels follows the g-th one on adding species s."""
    sums = np.zeros(1, dtype=np.int64)
    levels = []
    for row, radix in zip(labels, radices, strict=True):
        following = sums[:, None] + row[:radix]
        sums = np.unique(following)
        levels.append(np.searchsorted(sums, following))
    steps = np.zeros((len(labels), len(sums), labels.shape[1]), dtype=np.int64)
    for table, level in zip(steps, levels, strict=True):
        table[: level.shape[0], : level.shape[1]] = level
    return steps, sums


@compiled()
def _coupling(sites: np.ndarray, size: int) -> np.ndarray:
    """How many terms each two sites share."""
    shared = np.zeros((size + 1, size + 1))
    for t in range(len(sites)):
        for a in sites[t]:
            for b in sites[t]:
                shared[a, b] += a != b
    return shared[:size, :size].copy()


def _sparse_last(coupling: np.ndarray, prefix: np.ndarray) -> np.ndarray:
    """The other sites, ending in those that share the fewest terms, where most time is spent."""
    load = _TIE_BREAK * coupling.sum(axis=1)
    load[prefix] = np.inf
    order = []
    for _ in range(len(load) - len(prefix)):
        site = load.argmin()
        order.append(site)
        load += coupling[site]
        load[site] = np.inf
    return np.array(order[::-1], dtype=np.int64)
