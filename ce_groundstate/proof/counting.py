"""The configurations of a supercell that a question allows: how many, and some drawn at random.

Split sites that bar each other form a *unit*, and any other site is a unit by itself. The allowed
fillings of a unit fall into *shares*, by what they add to the question's tallies. Units with the
same shares are of one kind. Given how many units of each kind take each share, the configurations
number a product of multinomials. Those numbers are chosen one at a time, and choices that reach
the same tallies are merged.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ..model.hamiltonian import Hamiltonian
from ..model.lattice import Lattice, Matrix
from ..model.ordering import Ordering, cell_count, occupations_on, site_index, sites_of
from ..model.question import Question
from ..model.work import spend
from . import cost

_MOST_FILLINGS = 2**20  # of all units together; the sites of one with more than its part are free
_MOST_CHOICES = 200_000  # which take about a second

_Stage = tuple[int, tuple[int, ...]]
"""The units of the present kind that have no share yet, and the tallies so far."""

_Step = dict[_Stage, list[tuple[_Stage, int, int]]]
"""The ways to reach each stage: the stage before, the units taken, and the configurations."""


class _Unit(NamedTuple):
    """Some sites, and their fillings in the order of the shares."""

    sites: np.ndarray
    fillings: np.ndarray


class _Kind(NamedTuple):
    """Units, the tallies [share, k] of their shares, and the number of fillings in each."""

    units: list[_Unit]
    tallies: np.ndarray
    sizes: np.ndarray


class Configurations:
    """The occupations of a question's supercell that it allows.

    Attributes
    ----------
    total
        Their number, or None if it would take too long to find.
    """

    def __init__(self, lattice: Lattice, question: Question) -> None:
        supercell = question.supercell
        assert supercell is not None
        self._radices = np.tile(lattice.radices, cell_count(supercell))
        spend(cost.tallies(question, len(self._radices)))
        self._tallies = question.tallies(lattice, supercell)
        self._pairs = barred_pairs(lattice, supercell, question.barred)
        self._exact = True
        self._kinds = self._find_kinds()
        self._steps = self._choose()
        counted = self._exact and self._steps
        self.total = sum(w for c in self._steps[-1].values() for *_, w in c) if counted else None

    def draw(self, tries: int, generator: np.random.Generator) -> np.ndarray:
        """Independent rows, with the same chance for each configuration.

        They are fewer than the `tries` only if the `total` is 0 or None.
        """
        rows = np.zeros((tries, len(self._radices)), dtype=np.int8)
        if not (self._steps and self._steps[-1]):
            return rows[:0]
        numbers = iter(self._draw_numbers(tries, generator))
        for units, _, sizes in self._kinds:
            ends = np.cumsum([next(numbers) for _ in sizes], axis=0)
            shares = (np.arange(len(units)) >= ends[:, :, None]).sum(axis=0)
            shares = generator.permuted(shares, axis=1)
            picks = (np.cumsum(sizes) - sizes)[shares] + generator.integers(sizes[shares])
            for (sites, fillings), pick in zip(units, picks.T, strict=True):
                rows[:, sites] = fillings[pick]
        return rows if self._exact else rows[~holds_pair(rows, self._pairs)]

    def _find_kinds(self) -> list[_Kind]:
        kinds: dict[tuple[bytes, bytes], _Kind] = {}
        known: dict[tuple[bytes, ...], tuple[_Kind, np.ndarray]] = {}
        waiting = self._networks()
        while waiting:
            sites, pairs = waiting.pop()
            looks = self._radices[sites].tobytes(), self._tallies[sites].tobytes(), pairs.tobytes()
            if looks not in known:
                if (fillings := self._fillings(sites, pairs)) is None:
                    self._exact = False
                    waiting += [(site, pairs[:0]) for site in sites[:, None]]
                    continue
                sums = sum(self._tallies[n, s] for n, s in zip(sites, fillings.T, strict=True))
                tallies, share, sizes = np.unique(sums, False, True, True, axis=0)
                new = _Kind([], tallies, sizes)
                kind = kinds.setdefault((tallies.tobytes(), sizes.tobytes()), new)
                known[looks] = kind, fillings[share.ravel().argsort(stable=True)]
            kind, fillings = known[looks]
            kind.units.append(_Unit(sites, fillings))
        return list(kinds.values())

    def _networks(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The sites of each unit, and its pairs with the sites numbered among those."""
        from scipy.sparse import coo_array, csgraph

        size, (a, _, b, _) = len(self._radices), self._pairs.T
        graph = coo_array((np.ones(len(a)), (a, b)), shape=(size, size))
        count, labels = csgraph.connected_components(graph, directed=False)
        spend(count * (5e-5 + 1e-8 * (size + len(a))))
        networks = []
        for label in range(count):
            sites, pairs = np.flatnonzero(labels == label), self._pairs[labels[a] == label]
            pairs[:, ::2] = np.searchsorted(sites, pairs[:, ::2])
            networks.append((sites, pairs))
        return networks

    def _fillings(self, sites: np.ndarray, pairs: np.ndarray) -> np.ndarray | None:
        """Those of a unit with none of its pairs and not too many atoms, unless they are many."""
        possible = np.arange(self._tallies.shape[1]) < self._radices[:, None]
        least = self._tallies.min(axis=1, where=possible[:, :, None], initial=2**62)
        fillings, sums = np.zeros((1, 0), dtype=np.int8), least.sum(axis=0)[None]
        for n, site in enumerate(sites):
            spend(1e-4 + 1e-8 * (fillings.size + sums.size + self._tallies.size))
            earlier, species = np.indices((len(fillings), self._radices[site])).reshape(2, -1)
            fillings = np.column_stack([fillings[earlier], species.astype(np.int8)])
            sums = sums[earlier] + self._tallies[site, species] - least[site]
            completed = pairs[pairs[:, ::2].max(axis=1, initial=0) == n]
            kept = (sums <= 0).all(axis=1) & ~holds_pair(fillings, completed)
            fillings, sums = fillings[kept], sums[kept]
            if n and len(fillings) * len(self._radices) > _MOST_FILLINGS * len(sites):
                return None
        return fillings

    def _choose(self) -> list[_Step]:
        """One step for each share, or none if they would take too long."""
        if not all(len(kind.sizes) for kind in self._kinds):
            return [{}]
        least = [len(kind.units) * kind.tallies.min(axis=0) for kind in self._kinds]
        reached: dict[_Stage, int] = {(0, (0,) * self._tallies.shape[2]): 1}
        steps, choices = [], 0
        for number, (units, tallies, sizes) in enumerate(self._kinds, start=1):
            for share, size in enumerate(sizes.tolist()):
                step = defaultdict(list)
                is_last = share == len(sizes) - 1
                cheapest = tallies[-1 if is_last else share + 1 :].min(axis=0)
                for stage, ways in reached.items():
                    left = stage[0] if share else len(units)
                    taken = np.arange(left if is_last else 0, left + 1)[:, None]
                    sums = np.array(stage[1], dtype=np.int64) + taken * tallies[share]
                    hopeful = (sums + (left - taken) * cheapest + sum(least[number:]) <= 0).all(1)
                    for n, *row in np.hstack([taken, sums])[hopeful].tolist():
                        more = ways * math.comb(left, n) * size**n
                        step[left - n, tuple(row)].append((stage, n, more))
                    choices += (work := 5 + int(hopeful.sum()) * (1 + left // 100))
                    spend(5e-6 * work)
                    if choices > _MOST_CHOICES:
                        return []
                steps.append(dict(step))
                reached = {stage: sum(ways for *_, ways in own) for stage, own in step.items()}
        return steps

    def _draw_numbers(self, tries: int, generator: np.random.Generator) -> np.ndarray:
        """[share, try]: how many units take each share. The choices are walked backwards."""
        ends = [(stage, 0, sum(w for *_, w in own)) for stage, own in self._steps[-1].items()]
        numbers = np.zeros((len(self._steps) + 1, tries), dtype=np.int64)
        at: dict[_Stage, list[int]] = {(0, ()): list(range(tries))}
        steps: list[_Step] = [*self._steps, {(0, ()): ends}]
        for n, step in reversed(list(enumerate(steps))):
            before: dict[_Stage, list[int]] = defaultdict(list)
            for stage, which in at.items():
                total = sum(ways for *_, ways in step[stage])
                chances = [ways / total for *_, ways in step[stage]]
                picks = generator.choice(len(chances), len(which), p=chances)
                for pick in np.unique(picks):
                    chosen = np.array(which)[picks == pick]
                    earlier, numbers[n, chosen], _ = step[stage][pick]
                    before[earlier] += chosen.tolist()
            at = before
        return numbers[:-1]


def check_barred(model: Hamiltonian, barred: Matrix) -> None:
    """Raise `ValueError` unless the symmetry images of barred pairs are barred too."""
    rules = np.array(barred, dtype=np.int64).reshape(-1, 7)
    first, second = rules[:, :1] * [0, 0, 0, 1], rules[:, 2:6]

    def written(a: np.ndarray, b: np.ndarray) -> set[bytes]:
        """Each pair from both of its ends."""
        ends = (a, rules[:, 1], b, rules[:, 6]), (b, rules[:, 6], a, rules[:, 1])
        rows = [np.column_stack([x[:, 3], s, y - x * [1, 1, 1, 0], t]) for x, s, y, t in ends]
        return set(map(bytes, np.concatenate(rows)))

    own = written(first, second)
    for operation in model.crystal_operations if barred else ():
        spend(cost.rows(4 * len(rules)))
        if written(operation(first), operation(second)) != own:
            raise ValueError("its barred pairs lack the symmetry of its model")


def before_barred(
    lattice: Lattice, orderings: Sequence[Ordering], barred: Matrix
) -> Sequence[Ordering]:
    """The orderings up to the first that holds a barred pair."""
    holding: list[bool] = []
    for supercell, run in groupby(orderings, lambda ordering: ordering.supercell):
        pairs = barred_pairs(lattice, supercell, barred)
        holding += holds_pair(occupations_on(supercell, run), pairs).tolist()
    return orderings[: [*holding, True].index(True)]


def barred_pairs(lattice: Lattice, supercell: Matrix, barred: Matrix) -> np.ndarray:
    """Each rule in each cell, as rows (site, species, site, species)."""
    cells = sites_of(supercell, 1)
    spend(cost.rows(len(barred) * len(cells)))
    rules = np.array(barred, dtype=np.int64).reshape(-1, 1, 7)
    first = site_index(supercell, lattice.size, cells + rules[..., :1] * [0, 0, 0, 1])
    second = site_index(supercell, lattice.size, cells + rules[..., 2:6])
    columns = np.broadcast_arrays(first, rules[..., 1], second, rules[..., 6])
    return np.stack(columns, axis=2).reshape(-1, 4)


def holds_pair(rows: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Whether each configuration has one of the `barred_pairs`."""
    spend(len(pairs) * (3e-6 + 5e-9 * len(rows)))
    holds = np.zeros(len(rows), dtype=bool)
    for a, s, b, t in pairs.tolist():
        holds |= (rows[:, a] == s) & (rows[:, b] == t)
    return holds
