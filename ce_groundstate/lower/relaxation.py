"""The best lower bound that a choice of blocks can give: the paper's Eq. 12.

It is a level method. The upper bound is the level to reach, pools of configurations give the
cuts, and each round moves the weights a short way to a point that clears the cuts. Tabu search
supplies new cuts; the exact minimiser is called only for a certificate.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from ..budget import Budget
from ..model.hamiltonian import Hamiltonian
from ..model.ordering import Ordering
from ..proof.certificate import Certificate
from . import interior
from .block import Block
from .clusters import inconsistent_clusters
from .orbits import orbit_keys, orders, placements, stack, whole_orbits
from .shapes import uncovered
from .spectral import spectral_part
from .split import Split, linear_terms, point_monomials

import os

T = lambda k, d: float(os.environ.get(k, d))
_STIFFNESS = T("ST", 1.0)
_MOST_PAIR_WEIGHTS = 1200
_MOST_WEIGHTS = 3500
_MOST_TILES = 3000

Status = Literal["reached", "rising", "settled", "stalled"]


@dataclass(frozen=True, eq=False)
class Goal:
    """Show that E - potentials . x >= level wherever the equations hold.

    Attributes
    ----------
    equations
        Rows of coefficients by species, each of whose products with x is zero.
    states
        Orderings that reach the level.
    slack
        How far short of the level a bound may fall and still count.
    """

    potentials: np.ndarray
    equations: np.ndarray
    level: float
    states: Sequence[Ordering]
    slack: float


@dataclass(frozen=True, eq=False)
class Memory:
    """What a relaxation has learnt, from which one for the same or a similar goal can start.

    Attributes
    ----------
    sites
        The main block.
    spectral
        The size of the spectral part, relative to the least that holds every pair.
    clusters
        One monomial of each added orbit.
    pool
        Configurations of the main block.
    weights
        By name of group, the weight in eV beyond an even share of its orbit.
    """

    sites: np.ndarray
    spectral: float
    clusters: np.ndarray = field(default_factory=lambda: np.zeros((0, 1, 5), dtype=np.int64))
    pool: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), dtype=np.int8))
    weights: Mapping[int, float] = field(default_factory=dict)


class TooLarge(Exception):
    """A block has more weights than the master problem can handle."""


class Relaxation:
    """The search for the best weights of some blocks towards one goal.

    Attributes
    ----------
    value
        The bound at the current weights, if tabu search has missed nothing.
    hope
        About the best bound that these blocks and clusters can give.
    """

    def __init__(self, model: Hamiltonian, goal: Goal, memory: Memory, seed: int = 0) -> None:
        self.model, self.goal, self._start = model, goal, memory
        self.generator = np.random.default_rng(seed)
        self.blocks = [Block(model, s) for s in (memory.sites, *uncovered(model, memory.sites))]
        self.clusters = memory.clusters
        pairs = model.factors[orders(model.factors) == 2]
        keys = orbit_keys(pairs, model.operations)
        all_held = np.isin(keys, keys[placements(pairs, memory.sites)[0]]).all()
        self.spectral = None if all_held else spectral_part(model, memory.spectral)
        self._place()

        # Start the multipliers where they cancel the most of the point terms.
        lattice, points = model.lattice, point_monomials(model.lattice).tolist()
        left = [model.terms.get((tuple(factor),), 0.0) for (factor,) in points]
        left -= linear_terms(lattice, goal.potentials)[1:]
        directions = np.reshape(
            [linear_terms(lattice, e)[1:] for e in goal.equations], (-1, len(left))
        )
        start = np.linalg.lstsq(directions.T, left, rcond=1e-9)[0]
        self.potentials = goal.potentials + start @ goal.equations
        self.unit = (
            float(model.scale * lattice.size + np.abs(left - start @ directions).sum()) or 1.0
        )
        self.point = interior.Iterate(self._split(memory.weights), np.zeros(0), np.zeros(0))

        self.pools = []
        for block in self.blocks:
            known = memory.pool if block is self.blocks[0] else memory.pool[:0]
            seen = [block.windows(state) for state in goal.states]
            fresh = block.polynomial.random(30, self.generator)
            pool = np.concatenate([known.reshape(-1, len(block.sites)), *seen, fresh])
            self.pools.append(pool[np.unique(block.canonical(pool), return_index=True)[1]])
        self._recut()
        self._restart(T("G1", 0.01) if len(memory.pool) else T("G0", 0.1))
        self.value, self.hope = -math.inf, math.inf

    @property
    def size(self) -> int:
        """The number of free variables."""
        return len(self.split.program.objective)

    def memory(self) -> Memory:
        """What to keep of this relaxation."""
        x = self.point.x.copy()
        x[len(self.split.free) :] = 0
        extra = (self.split.weights(x)[0] - self.split.even[self.split.slices[0]]) * self.unit
        weights = dict(zip(self.blocks[0].names.tolist(), extra.tolist(), strict=True))
        return replace(self._start, clusters=self.clusters, pool=self.pools[0], weights=weights)

    def _place(self) -> None:
        model, main = self.model, self.blocks[0]
        own = stack(point_monomials(model.lattice), model.factors[orders(model.factors) > 0])
        extra, variables = self.clusters, main.variables[:-1]
        if len(variables) ** 2 / 2 / len(main.permutations) <= _MOST_PAIR_WEIGHTS:
            pairs = variables[np.transpose(np.triu_indices(len(variables), 1))]
            extra = stack(extra, pairs[(pairs[:, 0, :4] != pairs[:, 1, :4]).any(axis=1)])
        needed = orbit_keys(own, model.operations)
        monomials = stack(own, extra)
        first = np.unique(
            np.append(needed, orbit_keys(extra, model.operations)), return_index=True
        )[1]
        monomials = whole_orbits(monomials[first], model.operations)
        for block in self.blocks:
            block.place(monomials)
        if self.spectral:
            needed = np.append(needed, self.spectral.keys)
        # An orbit with one group and no coefficient could only have the weight zero.
        keys, groups = np.unique(np.concatenate([b.keys for b in self.blocks]), return_counts=True)
        if (groups - 1).sum() > _MOST_WEIGHTS:
            raise TooLarge
        for block in self.blocks:
            block.keep(np.isin(block.keys, np.append(needed, keys[groups > 1])))

    def _split(self, known: Mapping[int, float]) -> np.ndarray:
        """Set up the master problem, and return its variables for the known weights."""
        self.split = split = Split(
            self.model, self.blocks, self.spectral, self.potentials, self.goal.equations, self.unit
        )
        weights = split.even.copy()
        weights[split.slices[0]] += [
            known.get(n, 0.0) / self.unit for n in self.blocks[0].names.tolist()
        ]
        return np.pad(weights[split.free], (0, self.size - len(split.free)))

    def _recut(self) -> None:
        self.owner = np.repeat(np.arange(len(self.pools)), [len(pool) for pool in self.pools])
        rows = [self.split.cuts(n, b.features(self.pools[n])) for n, b in enumerate(self.blocks)]
        self.rows = np.concatenate(rows)

    def _restart(self, gap: float) -> None:
        """Put the point near the central path at this duality gap, keeping the weights."""
        point, program = self.point, self.split.program
        point.correlations = np.zeros(len(program.required))
        point.gram = [np.linalg.inv(z) for z in program.combine(1.0, point.correlations)]
        point.slacks = self.rows[:, :-1] @ point.x + self.rows[:, -1]
        self.gap, target = gap, gap / point.degree
        for n, column in enumerate(self.split.minima):
            mine = self.owner == n
            shift = point.slacks[mine].min() - target * mine.sum() / 2
            point.slacks[mine] -= shift
            point.x[column] += shift
        point.probabilities = target / point.slacks
        point.gram = [target * x for x in point.gram]
        self.stiffness = _STIFFNESS

    def _per_site(self, value: float) -> float:
        return value * self.unit / self.model.lattice.size

    def step(self, budget: Budget, precision: float) -> Status:
        """One round: move the weights, then look for configurations below the pools."""
        point, split = self.point, self.split
        start = point.x.copy()
        stiffness = self.stiffness / self.gap
        cuts = np.ascontiguousarray(self.rows[:, :-1])
        steps = interior.centre(
            split.program, cuts, self.rows[:, -1], point, self.gap, stiffness, budget
        )
        moved = point.x - start
        pull = stiffness * moved @ split.program.metric @ moved / self.gap

        energies = (
            self.rows[:, :-1] @ point.x + self.rows[:, -1] + point.x[split.minima][self.owner]
        )
        pooled = np.array([energies[self.owner == n].min() for n in range(len(self.blocks))])
        minima, found = pooled.copy(), []
        for n, (block, weights) in enumerate(zip(self.blocks, split.weights(point.x), strict=True)):
            wanted = int(T("W0", 60) + self.size * T("W1", 0.3)) if n == 0 else 10
            margin = np.quantile(energies[self.owner == n], T("Q", 0.2))
            if block.scan.cost < T("SC", 0.01):
                low, configurations = block.scan.lowest(
                    weights[block.group] / block.counts[block.group], 2 * wanted, margin, budget
                )
            else:
                chances = point.probabilities[self.owner == n]
                starts = self.pools[n][
                    self.generator.choice(
                        len(chances), int(wanted * T("TS", 0.7)), p=chances / chances.sum()
                    )
                ]
                shaken = (
                    self.generator.random(starts.shape)
                    < self.generator.random((len(starts), 1)) ** 2
                )
                starts = np.where(
                    shaken, block.polynomial.random(len(starts), self.generator), starts
                )
                low, configurations = block.search(
                    weights, starts, int(self.generator.integers(2**31))
                )
            minima[n] = low.min(initial=minima[n])
            order = np.argsort(low)
            found.append(configurations[order[low[order] < margin]])
            found[-1] = self._unseen(n, found[-1])[:wanted]

        value = self._per_site(split.value(point.x, point.gram, minima))
        self.value = value
        hope = self._per_site(split.value(point.x, point.gram, point.x[split.minima]) + self.gap)
        violation = (pooled - minima).sum() / self.gap
        self.hope = hope
        self.trace = (
            steps,
            len(self.rows),
            self.size,
            self.gap,
            pull,
            violation,
            self.goal.level - value,
            self.goal.level - hope,
        )
        self._prune()
        self._add(found)
        if value >= self.goal.level - self.goal.slack:
            return "reached"
        short = self.goal.level - hope
        settled = violation < T("VI", 1.0) and pull < T("PU", 0.3)
        if pull > T("PU", 0.3) and violation < T("VI", 1.0):
            self.stiffness /= 3
        elif violation > 3 * T("VI", 1.0):
            self.stiffness = min(self.stiffness * 2, 10 * _STIFFNESS)
        if settled and (hope - value < precision * short or self.gap < 1e-13):
            return "stalled"
        if settled:
            self.gap /= T("GD", 4)
            self.stiffness /= T("SD", 2)
            return "settled"
        return "rising"

    def _unseen(self, n: int, configurations: np.ndarray) -> np.ndarray:
        block = self.blocks[n]
        names, first = np.unique(block.canonical(configurations), return_index=True)
        return configurations[np.sort(first[~np.isin(names, block.canonical(self.pools[n]))])]

    def _prune(self) -> None:
        point = self.point
        kept = np.ones(len(self.owner), dtype=bool)
        for n in range(len(self.blocks)):
            mine = np.flatnonzero(self.owner == n)
            order = np.argsort(point.slacks[mine])
            kept[mine[order[int(T("P0", 300) + T("P1", 3) * self.size) :]]] = False
            self.pools[n] = self.pools[n][kept[mine]]
        self.rows, self.owner = self.rows[kept], self.owner[kept]
        point.slacks, point.probabilities = point.slacks[kept], point.probabilities[kept]

    def _add(self, found: list[np.ndarray]) -> None:
        point = self.point
        rows = [self.split.cuts(n, b.features(found[n])) for n, b in enumerate(self.blocks)]
        new = np.concatenate(rows)
        slacks = np.maximum(np.abs(new[:, :-1] @ point.x + new[:, -1]), np.median(point.slacks))
        owner = np.append(self.owner, np.repeat(np.arange(len(rows)), [len(r) for r in rows]))
        order = np.argsort(owner, kind="stable")
        self.pools = [np.concatenate(pair) for pair in zip(self.pools, found, strict=True)]
        self.rows, self.owner = np.concatenate([self.rows, new])[order], owner[order]
        point.probabilities = np.append(point.probabilities, self.gap / point.degree / slacks)[
            order
        ]
        point.slacks = np.append(point.slacks, slacks)[order]

    def enrich(self, most: int) -> bool:
        """Add the clusters that the current distribution violates most. False if there are none."""
        main, model = self.blocks[0], self.model
        room = int(max(T("R0", 40), T("R1", 0.4) * self.size))
        mine = self.point.probabilities[self.owner == 0]
        new = inconsistent_clusters(main, self.pools[0], mine, main.keys, room)
        if not len(new):
            return False
        before, rest = self.memory().weights, self.point.x[len(self.split.free) :]
        weights = self.split.weights(self.point.x)[0]
        keys = orbit_keys(self.clusters, model.operations)
        orbits, which = np.unique(main.keys, return_inverse=True)
        self.clusters, at = (
            self.clusters[np.isin(keys, orbits)],
            np.flatnonzero(np.isin(keys, orbits)),
        )
        at = np.searchsorted(orbits, keys[at])
        strength = (
            np.bincount(which, weights**2 * main.spreads / main.counts) / np.bincount(which)
        )[at]
        weakest = np.argsort(strength)
        excess = max(self.size + room - most, T("DR", 0.0) * self.size)
        dropped = np.searchsorted(np.cumsum(np.bincount(which)[at][weakest] - 1), excess)
        self.clusters = stack(self.clusters[weakest[dropped:]], new)
        self._place()
        self.point.x = self._split(before)
        if len(rest) == self.size - len(self.split.free):
            self.point.x[len(self.split.free) :] = rest
        self._recut()
        self.gap = max(self.gap, T("GE", 0.3) * (self.goal.level - self.hope) / self._per_site(1.0))
        self.stiffness = _STIFFNESS * T("SE", 0.1)
        return True

    def certify(self, budget: Budget) -> Certificate:
        """A certificate for the current weights. Configurations that tabu missed become cuts."""
        point, split = self.point, self.split
        weights = [w * self.unit for w in split.weights(point.x)]
        span = max(block.span(w) for block, w in zip(self.blocks, weights, strict=True))
        exponent = min(50 - math.frexp(span)[1], 200)
        rounded, found = zip(
            *(
                block.minimise(w, exponent, pool, 60 + self.size // 3, budget)
                for block, w, pool in zip(self.blocks, weights, self.pools, strict=True)
            ),
            strict=True,
        )
        minima = np.array([math.ldexp(b.minimum * len(b.operations), -exponent) for b in rounded])
        self.value = self._per_site(split.value(point.x, point.gram, minima / self.unit))
        self._add([self._unseen(n, new) for n, new in enumerate(found)])
        potentials = self.potentials + self.unit * point.x[split.multipliers] @ self.goal.equations
        squares = (self.spectral.squares(point.gram, self.unit, exponent),) if self.spectral else ()
        return Certificate(tuple(potentials.tolist()), self.value, exponent, rounded, squares)

    def tiles(self, excess: float, budget: Budget) -> np.ndarray | None:
        """The main block's configurations within `excess` eV per site of its minimum, if few."""
        block = self.blocks[0]
        weights = (self.split.weights(self.point.x)[0] / block.counts)[block.group]
        lowest = block.polynomial.with_weights(weights)(self.pools[0]).min()
        found = block.scan.below(
            weights, lowest + excess / self._per_site(1.0), _MOST_TILES, budget
        )
        if found is None:
            return None
        tiles = np.unique(found[:, block.permutations].reshape(-1, found.shape[1]), axis=0)
        return tiles if len(tiles) <= _MOST_TILES else None
