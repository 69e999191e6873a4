"""The best lower bound that a choice of blocks can give: the paper's Eq. 12,

    E >= max over weights w of  sum over blocks B of  min over configurations s of B  E_w(s).

E_w(s) is linear in w, so each configuration gives a linear *cut* on the weights, and the cuts of
a *pool* of configurations make the *master problem* of `interior.py`. Plain cutting planes jump
from one end of the feasible set to the other. As in the level methods of Lemarechal, Nemirovskii
and Nesterov (Math. Program. 69, 111, 1995), each step here moves the weights only a short way, to
a point that clears the cuts. The upper bound is the level to reach. Tabu search supplies new
cuts, and the exact minimiser is called only for a certificate.

Inside the master problem, energies are per cell and in multiples of `BlockRelaxation.unit`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

import numpy as np

from ...budget import Budget
from ...model.basis import mean_squares, orders, stack
from ...model.hamiltonian import Hamiltonian
from ...proof.certificate import Certificate
from ..certifying import exponent_for
from ..method import Goal
from ..orbits import linear_terms, orbit_keys, placements, point_monomials, whole_orbits
from ..shapes import uncovered
from . import interior
from .block import TooLarge, WorkingBlock
from .clusters import inconsistent_clusters
from .sizes import RelaxationStart
from .spectral import spectral_part
from .split import Pools, Split

# The master problem is dense, so a Newton step costs the cube of the number of weights.
_MOST_PAIR_WEIGHTS = 1200  # beyond this, a block's pairs are added only as they are needed
_MOST_WEIGHTS = 3500
_FEWEST_NEW_WEIGHTS = 40  # a round of new clusters adds a third as many weights, or this many
_DROPPED_ONE_IN = 10  # of the added clusters' weights, so that useless ones do not pile up

# The duality gap, which sets how far inside the cuts the weights stay.
_COLD_GAP = 0.1  # at the start; wide, since the first cuts say little
_WARM_GAP = 0.01  # the most with an inherited pool
_LEAST_FIRST_GAP = 3e-4  # even good weights need room to move to a new goal
_GAP_SHRINKS_BY = 4  # each time the pools describe the neighbourhood well
_ROUNDING_GAP = 1e-13  # floating point resolves no less
_GAP_AFTER_CLUSTERS = 0.3  # of the shortfall, since new weights have far to go

# The stiffness of the proximal term, which holds the weights near their last values.
_MOST_STIFFNESS = 10.0
_STIFFNESS_AFTER_CLUSTERS = 0.1  # low, for the same reason as the wider gap
_STIFFEN_BY = 2  # after a step that went too far
_RELAX_BY = 3  # after a step that could have gone further
_OVERSHOOT = 3  # new cuts that are violated by this many gaps show a step to be too long
_HELD_BACK = 0.3  # a proximal term of this many gaps shows that it was what ended the step

# Cuts. Counts grow with the number of variables, since it takes as many cuts to fix them.
_RANDOM_CUTS = 30  # in each first pool, beside those of the known states
_NEW_CUTS = 60  # for the main block in each step, plus one for every `_VARIABLES_PER_NEW_CUT`
_VARIABLES_PER_NEW_CUT = 3
_NEW_CUTS_OF_SMALL_BLOCK = 10
_KEPT_CUTS = 300  # in each pool, plus `_KEPT_CUTS_PER_VARIABLE`
_KEPT_CUTS_PER_VARIABLE = 2.5
_LOW_QUANTILE = 0.3  # of a pool's energies; a new configuration must be below it
_QUICK_SCAN_SECONDS = 0.015  # a scan replaces tabu search if it takes less than this,
_STEP_SECONDS = 1e-7  # plus this times the variables squared, which the step costs anyway

_ROUNDING_LOSS = 0.02  # of the goal's slack, at the very worst; every digit of a square costs room
_MOST_TILES = 3000  # more would overwhelm the SAT solver
_TILE_SCAN_SECONDS = 0.5  # the most that listing every tile may take

Status = Literal["reached", "rising", "settled", "stalled"]


class BlockRelaxation:
    """The search for the best weights of some blocks towards one goal.

    Parameters
    ----------
    shortfall
        About how far below the level the start's weights are, if that is known.

    Attributes
    ----------
    blocks
        The main block, then small ones for the many-body clusters that it does not hold.
    unit
        The size of the interactions in eV, so that the master problem's numbers are near 1.
    value
        The bound at the current weights, if tabu search has missed nothing.
    estimate
        About the best bound that these blocks and clusters can give.
    """

    def __init__(
        self,
        model: Hamiltonian,
        goal: Goal,
        start: RelaxationStart,
        seed: int = 0,
        shortfall: float = math.inf,
    ) -> None:
        self.model = model
        self.goal = goal
        self._start = start
        self._generator = np.random.default_rng(seed)
        all_sites = [start.sites, *uncovered(model, start.sites)]
        self.blocks = [WorkingBlock(model, sites) for sites in all_sites]
        self.clusters = start.clusters
        self.spectral = None
        if not _holds_every_pair(model, start.sites):
            self.spectral = spectral_part(model, start.spectral)
        self._place_clusters()

        self.potentials, self.unit = _potentials_and_unit(model, goal)
        self.point = interior.PrimalDual(
            self._set_up_split(start.weights), np.zeros(0), np.zeros(0)
        )
        self.pools = Pools(self.blocks, self._first_pools(), self.split)
        gap = max(shortfall / self._per_site(1.0), _LEAST_FIRST_GAP)
        self._gap = min(gap, _WARM_GAP if len(start.pool) else _COLD_GAP)
        self._stiffness = 1.0
        self._move_to_central_path()
        self.value = -math.inf
        self.estimate = math.inf

    @property
    def variables(self) -> int:
        """The number of the master problem's free variables."""
        return len(self.split.program.objective)

    def warm_start(self) -> RelaxationStart:
        """What to keep of this relaxation."""
        x = self.point.x.copy()
        x[len(self.split.free) :] = 0  # the multipliers belong to this goal alone
        even = self.split.even[self.split.slices[0]]
        extra = (self.split.weights(x)[0] - even) * self.unit
        weights = dict(zip(self.blocks[0].names.tolist(), extra.tolist(), strict=True))
        pool = self.pools.configurations[0]
        return replace(self._start, clusters=self.clusters, pool=pool, weights=weights)

    def _place_clusters(self) -> None:
        """Give each block the placements of the fit's clusters and of the added ones."""
        model = self.model
        main = self.blocks[0]
        fitted = stack(point_monomials(model.lattice), model.factors[orders(model.factors) > 0])
        added = self.clusters
        variables = main.variables[:-1]
        if len(variables) ** 2 / 2 / len(main.permutations) <= _MOST_PAIR_WEIGHTS:
            pairs = variables[np.transpose(np.triu_indices(len(variables), 1))]
            on_two_sites = (pairs[:, 0, :4] != pairs[:, 1, :4]).any(axis=1)
            added = stack(added, pairs[on_two_sites])
        needed = orbit_keys(fitted, model.operations)
        keys = np.append(needed, orbit_keys(added, model.operations))
        _, one_per_orbit = np.unique(keys, return_index=True)
        monomials = whole_orbits(stack(fitted, added)[one_per_orbit], model.operations)
        for block in self.blocks:
            block.place(monomials)

        # An orbit with one group and no coefficient could only have the weight zero.
        if self.spectral:
            needed = np.append(needed, self.spectral.keys)
        keys, groups = np.unique(np.concatenate([b.keys for b in self.blocks]), return_counts=True)
        if (groups - 1).sum() > _MOST_WEIGHTS:
            raise TooLarge
        for block in self.blocks:
            block.keep(np.isin(block.keys, np.append(needed, keys[groups > 1])))

    def _set_up_split(self, known: Mapping[int, float]) -> np.ndarray:
        """Set up the master problem, and return its variables for the known weights."""
        self.split = split = Split(
            self.model, self.blocks, self.spectral, self.potentials, self.goal.equations, self.unit
        )
        weights = split.even.copy()
        names = self.blocks[0].names.tolist()
        weights[split.slices[0]] += [known.get(name, 0.0) / self.unit for name in names]
        return np.pad(weights[split.free], (0, self.variables - len(split.free)))

    def _first_pools(self) -> list[np.ndarray]:
        """What each block sees of the known states, since those cuts are tight at the level."""
        pools = []
        for block in self.blocks:
            parts = [block.views(state) for state in self.goal.states]
            parts.append(block.polynomial.random(_RANDOM_CUTS, self._generator))
            if block is self.blocks[0]:
                parts.insert(0, self._start.pool.reshape(-1, len(block.sites)))
            pools.append(np.concatenate(parts))
        return pools

    def _move_to_central_path(self) -> None:
        """Keep the weights, and make each slack times its multiplier an equal share of the gap."""
        point = self.point
        program = self.split.program
        point.correlations = np.zeros(len(program.required))
        inverses = [np.linalg.inv(z) for z in program.combine(1.0, point.correlations)]
        product = self._gap / (len(self.pools.owner) + sum(map(len, inverses)))
        pooled = self.pools.energies(point.x)
        point.x[self.split.minima] = [e.min() - product * len(e) / 2 for e in pooled]
        point.slacks = self.pools.cuts @ point.x + self.pools.offsets
        point.probabilities = product / point.slacks
        point.gram = [product * inverse for inverse in inverses]

    def _per_site(self, value: float) -> float:
        """An energy of the master problem in eV per active site."""
        return value * self.unit / self.model.lattice.size

    def step(self, budget: Budget, precision: float) -> Status:
        """Move the weights, then look for configurations below the pools.

        The duality gap shrinks once the pools describe the neighbourhood well ("settled"). The
        search has stalled when `value` is within `precision` of `estimate`, as a share of the
        estimate's shortfall.
        """
        point, split, pools, gap = self.point, self.split, self.pools, self._gap
        before = point.x.copy()
        stiffness = self._stiffness / gap
        interior.centre(split.program, pools.cuts, pools.offsets, point, gap, stiffness, budget)
        move = point.x - before
        held_back = stiffness * move @ split.program.metric @ move > _HELD_BACK * gap

        pooled = pools.energies(point.x)
        searches = [self._find_cuts(n, pooled[n], budget) for n in range(len(self.blocks))]
        minima = np.array([minimum for minimum, _ in searches])
        violation = (sum(e.min() for e in pooled) - minima.sum()) / gap
        self.value = self._per_site(split.value(point.x, point.gram, minima))
        master_value = split.value(point.x, point.gram, point.x[split.minima])
        self.estimate = self._per_site(master_value + gap)
        self._add_cuts([found for _, found in searches])

        if self.goal.is_met_by(self.value):
            return "reached"
        if violation > _OVERSHOOT:
            self._stiffness = min(_STIFFEN_BY * self._stiffness, _MOST_STIFFNESS)
        elif violation < 1 and held_back:
            self._stiffness /= _RELAX_BY
        elif violation < 1:
            shortfall = self.goal.level - self.estimate
            close_enough = max(precision * shortfall, min(shortfall, self.goal.slack))
            if self.estimate - self.value < close_enough or gap < _ROUNDING_GAP:
                return "stalled"
            self._gap /= _GAP_SHRINKS_BY
            self._stiffness /= _STIFFEN_BY
            return "settled"
        return "rising"

    @property
    def _new_cuts(self) -> int:
        return _NEW_CUTS + self.variables // _VARIABLES_PER_NEW_CUT

    def _find_cuts(self, n: int, pooled: np.ndarray, budget: Budget) -> tuple[float, np.ndarray]:
        """Block n's lowest energy as far as it is cheap to tell, and new low configurations."""
        block = self.blocks[n]
        weights = self.split.weights(self.point.x)[n]
        wanted = _NEW_CUTS_OF_SMALL_BLOCK if n else self._new_cuts
        ceiling = float(np.quantile(pooled, _LOW_QUANTILE))
        if block.scan_seconds < _QUICK_SCAN_SECONDS + _STEP_SECONDS * self.variables**2:
            # Twice as many, since the pool has some of them already.
            energies, found = block.scan.lowest(block.spread(weights), 2 * wanted, ceiling, budget)
        else:
            starts = self._tabu_starts(n, 2 * wanted // 3)  # each start gives several
            energies, found = block.search(weights, starts, int(self._generator.integers(2**31)))
        order = np.argsort(energies)
        new = self.pools.unseen(n, found[order[energies[order] < ceiling]])
        return energies.min(initial=pooled.min()), new[:wanted]

    def _tabu_starts(self, n: int, count: int) -> np.ndarray:
        """Likely configurations of block n's pool, most changed a little and some a lot."""
        generator = self._generator
        chances = self.point.probabilities[self.pools.owner == n]
        starts = generator.choice(self.pools.configurations[n], count, p=chances / chances.sum())
        changed = generator.random(starts.shape) < generator.random((count, 1)) ** 2
        return np.where(changed, self.blocks[n].polynomial.random(count, generator), starts)

    def _add_cuts(self, found: list[np.ndarray]) -> None:
        most = _KEPT_CUTS + int(_KEPT_CUTS_PER_VARIABLE * self.variables)
        self.pools.update(found, self.point, self._gap / self.point.degree, most)

    def add_clusters(self, most_weights: int, budget: Budget) -> bool:
        """Add the clusters that the current distribution violates most. False if there are none.

        The weakest of the earlier ones make room, so that there are at most `most_weights`.
        """
        room = max(_FEWEST_NEW_WEIGHTS, self.variables // 3)
        pool = self.pools.configurations[0]
        probabilities = self.point.probabilities[self.pools.owner == 0]
        new = inconsistent_clusters(self.blocks[0], pool, probabilities, room, budget)
        if not len(new):
            return False
        weights = self.warm_start().weights
        other_variables = self.point.x[len(self.split.free) :]
        self.clusters = stack(self._strongest_clusters(self.variables + room - most_weights), new)
        self._place_clusters()
        self.point.x = self._set_up_split(weights)
        if len(other_variables) == self.variables - len(self.split.free):
            self.point.x[len(self.split.free) :] = other_variables
        self.pools.recut(self.split)
        shortfall = self.goal.level - self.estimate
        self._gap = max(self._gap, _GAP_AFTER_CLUSTERS * shortfall / self._per_site(1.0))
        self._stiffness = _STIFFNESS_AFTER_CLUSTERS
        return True

    def _strongest_clusters(self, excess: int) -> np.ndarray:
        """The added clusters, without the weakest that have about `excess` weights in all."""
        main = self.blocks[0]
        has_group = orbit_keys(self.clusters, self.model.operations)[:, None] == main.keys
        groups = has_group.sum(axis=1)
        strengths = self.split.weights(self.point.x)[0] ** 2 * main.mean_squares / main.counts
        weakest_first = np.argsort(has_group @ strengths / np.maximum(groups, 1))
        freed = np.cumsum(np.maximum(groups[weakest_first] - 1, 0))
        dropped = np.searchsorted(freed, max(excess, freed[-1:].sum() // _DROPPED_ONE_IN))
        return self.clusters[weakest_first[dropped:]]

    def certify(self, budget: Budget, exact_seconds: float = math.inf) -> Certificate:
        """A certificate for the current weights. Configurations that tabu missed become cuts.

        Raises `TooLarge` if the exact minimum would take more than `exact_seconds`.
        """
        point, split, pools = self.point, self.split, self.pools
        weights = [w * self.unit for w in split.weights(point.x)]
        span = max(
            block.polynomial.with_weights(block.spread(w)).span()
            for block, w in zip(self.blocks, weights, strict=True)
        )
        exponent = exponent_for(span)
        exact = [
            block.minimise(w, exponent, known, self._new_cuts, exact_seconds, budget)
            for block, w, known in zip(self.blocks, weights, pools.configurations, strict=True)
        ]
        rounded = tuple(block for block, _ in exact)
        minima = np.array([math.ldexp(b.minimum * len(b.operations), -exponent) for b in rounded])
        self.value = self._per_site(split.value(point.x, point.gram, minima / self.unit))
        self._add_cuts([pools.unseen(n, found) for n, (_, found) in enumerate(exact)])
        potentials = self.potentials + self.unit * point.x[split.multipliers] @ self.goal.equations
        loss = _ROUNDING_LOSS * self.goal.slack
        squares = (
            (self.spectral.squares(point.gram, self.unit, exponent, loss),) if self.spectral else ()
        )
        return Certificate(tuple(potentials.tolist()), self.value, exponent, rounded, squares)

    def tiles(self, excess: float, budget: Budget) -> tuple[np.ndarray, bool] | None:
        """The main block's configurations within `excess` eV per site of its minimum, if few.

        Also returns whether these are all of them, or only those in the pool.
        """
        block = self.blocks[0]
        pooled = self.pools.energies(self.point.x)[0]
        ceiling = pooled.min() + excess / self._per_site(1.0)
        complete = block.scan_seconds < _TILE_SCAN_SECONDS
        if complete:
            weights = block.spread(self.split.weights(self.point.x)[0])
            found = block.scan.below(weights, ceiling, _MOST_TILES, budget)
        else:
            found = self.pools.configurations[0][pooled < ceiling]
        if found is None:
            return None
        tiles = np.unique(found[:, block.permutations].reshape(-1, found.shape[1]), axis=0)
        return (tiles, complete) if 0 < len(tiles) <= _MOST_TILES else None


def _holds_every_pair(model: Hamiltonian, sites: np.ndarray) -> bool:
    pairs = model.factors[orders(model.factors) == 2]
    keys = orbit_keys(pairs, model.operations)
    placed, _ = placements(pairs, sites)
    return bool(np.isin(keys, keys[placed]).all())


def _potentials_and_unit(model: Hamiltonian, goal: Goal) -> tuple[np.ndarray, float]:
    """The potentials that cancel the most of the point terms, and the size of what remains.

    They differ from the goal's by multiples of its equations, which changes no allowed energy.
    """
    lattice = model.lattice
    points = point_monomials(lattice).tolist()
    point_terms = np.array([model.terms.get((tuple(factor),), 0.0) for (factor,) in points])
    point_terms = point_terms - linear_terms(lattice, goal.potentials)[1:]
    rows = [linear_terms(lattice, equation)[1:] for equation in goal.equations]
    directions = np.reshape(rows, (-1, len(points)))
    multipliers = np.linalg.lstsq(directions.T, point_terms, rcond=1e-9)[0]
    sizes = np.abs(model.coefficients) * mean_squares(model.factors, lattice.radices) ** 0.5
    interactions = sizes[orders(model.factors) > 1].sum()
    unit = interactions + np.abs(point_terms - multipliers @ directions).sum()
    return goal.potentials + multipliers @ goal.equations, float(unit) or 1.0
