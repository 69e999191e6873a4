"""Simulated annealing in one large cell. It proposes low configurations and proves nothing.

A move swaps the species of two sites, or changes that of one. The walk keeps the pair energy of
every species on every site up to date, so that trying a move takes a few operations, and only
making it takes one for each site. See S. Kirkpatrick, C. D. Gelatt and M. P. Vecchi, Science 220,
671 (1983).
"""

from __future__ import annotations

from functools import partial

import numpy as np
from numba import uint64

from ..budget import UNLIMITED, Budget
from ..model.kernel import compiled

# Each site swaps with those it feels most, and with a few others, so that ions can cross the cell.
_NEAR_PARTNERS = 12
_FAR_PARTNERS = 2

# A run cools between the temperatures at which these shares of the moves are made.
_HOT_SHARE = 0.05
_COLD_SHARE = 3e-3
_TAIL = 10  # then it cools by this factor, for this many times fewer sweeps, to settle the details
_SHORT_RUN = 8  # sweeps, to measure a share or to finish a descent
_PILOT_COOLING = 1.25
_MOST_PILOT_STEPS = 60

_WORK_PER_CALL = 2**22  # tries of a pair model, which take some hundredths of a second
_THRESHOLDS = 2**14  # drawn once, as a logarithm for each try would cost more than the try
_SAME_ENERGY = 1e-9  # of the largest pair energy


class Annealer:
    """The energy constant + linear.y + y.matrix.y + tables, in the variables of a `Form`.

    Parameters
    ----------
    tables
        Members, strides, offsets and energies of larger clusters.
    tallies
        [site, species, k]. No move makes one of their sums positive.
    kinds
        Only sites of one kind swap.
    changes
        Whether to try changes of one site too.
    """

    def __init__(
        self,
        radices: np.ndarray,
        constant: float,
        linear: np.ndarray,
        matrix: np.ndarray,
        tables: tuple[np.ndarray, ...],
        tallies: np.ndarray,
        kinds: np.ndarray,
        changes: bool,
    ) -> None:
        self._generator = np.random.default_rng(0)
        size = len(radices)
        site = np.repeat(np.arange(size), radices - 1)
        # Species 0 gets a variable of its own, the last, which costs nothing.
        variables = np.full((size, radices.max()), len(site))
        variables[:, 1:][np.arange(1, radices.max()) < radices[:, None]] = np.arange(len(site))
        points = np.append(linear + matrix.diagonal(), 0)
        pairs = np.pad(np.where(site[:, None] == site, 0, 2 * matrix), (0, 1))

        members, strides, offsets, energies = tables
        copy, member = np.nonzero(strides)
        by_site = np.argsort(members[copy, member], kind="stable")
        first = np.searchsorted(members[copy, member][by_site], np.arange(size + 1))
        touching = (first, copy[by_site], members, strides, offsets, energies)

        starts = variables[:, 1]
        strength = np.zeros((size, size), dtype=np.float32)
        for s, t in np.ndindex(radices.max() - 1, radices.max() - 1):
            block = pairs[np.ix_(variables[:, s + 1], variables[:, t + 1])]
            np.maximum(strength, np.abs(block), out=strength)
        self._near = _near_pairs(strength, kinds)
        self._constant = constant
        self._kinds = kinds
        self._changes = np.zeros((0, 2), dtype=int)
        if changes:  # a negative partner stands for a step through the site's species
            self._changes = np.column_stack([site, starts[site] - np.arange(len(site)) - 1])
        self._scale = max(float(strength.max()), np.abs(energies).max(initial=0)) or 1.0
        thresholds = self._generator.exponential(size=_THRESHOLDS)
        same = _SAME_ENERGY * self._scale
        self._walk = partial(
            _walk, radices, variables, points, pairs, touching, tallies, thresholds, same
        )
        self._energies = partial(_energies, variables, points, pairs, touching)
        self._work_per_sweep = (len(self._moves()) + 1) * (1 + 4 * len(copy) / size)
        self._temperatures: tuple[float, float] | None = None

    def energies(self, configurations: np.ndarray) -> np.ndarray:
        """The energy of each row."""
        rows = np.array(configurations, dtype=np.int8, order="C")
        return self._constant + self._energies(rows)

    def anneal(self, start: np.ndarray, sweeps: int, keep: int, budget: Budget) -> np.ndarray:
        """Low configurations from one run on each worker, even if that is cut short."""
        hot, cold = self._temperatures or self._pilot(start, budget)
        self._temperatures = hot, cold
        tail = np.geomspace(cold, cold / _TAIL, _SHORT_RUN + sweeps // _TAIL)
        schedule = np.append(np.geomspace(hot, cold, sweeps), tail)
        return self._run([start] * budget.workers, schedule, keep, budget)

    def quench(self, start: np.ndarray, budget: Budget) -> np.ndarray:
        """Where a short descent ends."""
        return self._run([start], np.zeros(_SHORT_RUN), 1, budget)

    def neighbours(self, start: np.ndarray, keep: int) -> np.ndarray:
        """The lowest configurations that one move reaches from this one."""
        return self._run([start], np.array([-np.inf]), keep, UNLIMITED)  # so cold that none is made

    def _run(
        self, walkers: list[np.ndarray], schedule: np.ndarray, keep: int, budget: Budget
    ) -> np.ndarray:
        calls = min(len(schedule), 1 + int(len(schedule) * self._work_per_sweep / _WORK_PER_CALL))
        energies = np.zeros(0)
        found = np.zeros((0, len(self._kinds)), dtype=np.int8)
        for temperatures in np.array_split(schedule, calls):
            if not budget.remaining:
                break
            seeds = self._generator.integers(_THRESHOLDS, size=len(walkers)).tolist()
            walk = partial(self._walk, self._moves(), temperatures, keep)
            ends = budget.on_threads(walk, list(zip(walkers, seeds, strict=True)))
            walkers = [end[0] for end in ends]
            energies = np.concatenate([energies, *(end[1] for end in ends)])
            found = np.concatenate([found, *(end[2] for end in ends)])
            best = np.argsort(energies)[: min(keep * len(walkers), np.isfinite(energies).sum())]
            energies, found = energies[best], found[best]
        return found

    def _pilot(self, walker: np.ndarray, budget: Budget) -> tuple[float, float]:
        """Cool quickly, to find the range in which this model orders."""
        hot = temperature = 4 * self._scale
        for step in range(_MOST_PILOT_STEPS):
            budget.check()
            schedule = np.full(_SHORT_RUN, temperature)
            walker, _, _, share = self._walk(self._moves(), schedule, 1, (walker, step))
            if share > _HOT_SHARE:
                hot = temperature
            elif share < _COLD_SHARE:
                break
            temperature /= _PILOT_COOLING
        return hot, temperature

    def _moves(self) -> np.ndarray:
        """The moves of a sweep in a new order, with new far partners."""
        by_kind = np.argsort(self._kinds, kind="stable")
        draws = self._generator.random((_FAR_PARTNERS, len(by_kind)))
        far = [np.column_stack([by_kind, np.argsort(self._kinds + row)]) for row in draws]
        moves = np.vstack([self._near, *far, self._changes])
        return self._generator.permutation(moves[moves[:, 0] != moves[:, 1]]).astype(np.int32)


def _near_pairs(strength: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    alike = (kinds[:, None] == kinds) & ~np.eye(len(kinds), dtype=bool)
    count = min(_NEAR_PARTNERS, len(kinds) - 1)
    partners = np.argpartition(np.where(alike, -strength, np.inf), count, axis=1)[:, :count]
    chosen = np.zeros_like(alike)
    np.put_along_axis(chosen, partners, True, axis=1)
    return np.argwhere(np.triu((chosen | chosen.T) & alike))


@compiled(fastmath={"reassoc", "contract"}, inline="always")
def _around(touching: tuple, species: np.ndarray, site: int) -> float:
    """The energy of the tables that hold a site."""
    first, copies, members, strides, offsets, energies = touching
    total = 0.0
    for n in range(uint64(first[site]), uint64(first[site + 1])):
        copy = uint64(copies[n])
        entry = offsets[copy]
        for k in range(uint64(members.shape[1])):
            entry += strides[copy, k] * species[uint64(members[copy, k])]
        total += energies[uint64(entry)]
    return total


@compiled()
def _energies(
    variables: np.ndarray, points: np.ndarray, pairs: np.ndarray, touching: tuple, rows: np.ndarray
) -> np.ndarray:
    _, _, members, strides, offsets, table_energies = touching
    energies = np.zeros(len(rows))
    held = np.empty(rows.shape[1], dtype=np.uint64)
    for row in range(len(rows)):
        count = 0
        for n in range(len(held)):
            if rows[row, n]:
                held[count] = variable = variables[n, rows[row, n]]
                field = points[variable]
                for m in range(uint64(count)):
                    field += pairs[variable, held[m]]
                energies[row] += field
                count += 1
        for copy in range(len(offsets)):
            entry = offsets[copy]
            for k in range(members.shape[1]):
                entry += strides[copy, k] * rows[row, members[copy, k]]
            energies[row] += table_energies[entry]
    return energies


@compiled()
def _is_new(lowest: np.ndarray, energy: float, same: float) -> bool:
    new = True
    for old in lowest:
        new &= abs(old - energy) > same
    return new


@compiled()
def _store(
    lowest: np.ndarray, found: np.ndarray, row: int, energy: float, species: np.ndarray
) -> int:
    """Put a configuration in a row, and return the row that is then the highest."""
    lowest[row] = energy
    for n in range(len(species)):
        found[row, n] = species[n]
    worst = 0
    for n in range(len(lowest)):
        worst = n if lowest[n] > lowest[worst] else worst
    return worst


@compiled(fastmath={"reassoc", "contract"})
def _walk(
    radices: np.ndarray,
    variables: np.ndarray,
    points: np.ndarray,
    pairs: np.ndarray,
    touching: tuple,
    tallies: np.ndarray,
    thresholds: np.ndarray,
    same: float,
    moves: np.ndarray,
    temperatures: np.ndarray,
    keep: int,
    walker: tuple[np.ndarray, int],
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """A sweep over the moves at each temperature.

    Returns where it ends, the `keep` lowest energies that it tried with their configurations, and
    the share of the moves that changed the energy.
    """
    species = walker[0].copy()
    draw = walker[1]
    _, _, members, strides, offsets, table_energies = touching
    none = len(points) - 1
    field = points.copy()
    counts = np.zeros(tallies.shape[2], dtype=np.int64)
    energy = 0.0
    for n in range(len(species)):
        energy += field[variables[n, species[n]]]
        for v in range(len(field)):
            field[v] += pairs[variables[n, species[n]], v]
        for k in range(len(counts)):
            counts[k] += tallies[n, species[n], k]
    for copy in range(len(offsets)):
        entry = offsets[copy]
        for k in range(members.shape[1]):
            entry += strides[copy, k] * species[members[copy, k]]
        energy += table_energies[entry]

    lowest = np.empty(keep)
    lowest.fill(np.inf)
    found = np.empty((keep, len(species)), dtype=np.int8)
    worst = _store(lowest, found, np.int64(0), energy, species)
    ceiling = lowest[worst] - same
    tried = made = 0
    for temperature in temperatures:
        draw = (draw * 1103515245 + 12345) % 2**31
        for move in range(uint64(len(moves))):
            a, b = uint64(moves[move, 0]), moves[move, 1]
            s = species[a]
            swap = b >= 0
            if swap:
                t = species[uint64(b)]
                if s == t:
                    continue
            else:
                t = (s - b) % radices[a]
                allowed = True
                for k in range(len(counts)):
                    allowed &= counts[k] + tallies[a, t, k] - tallies[a, s, k] <= 0
                if not allowed:
                    continue
            a_old, a_new = uint64(variables[a, uint64(s)]), uint64(variables[a, uint64(t)])
            b_old = uint64(variables[uint64(b), uint64(t)] if swap else none)
            b_new = uint64(variables[uint64(b), uint64(s)] if swap else none)
            change = field[a_new] - field[a_old] + field[b_new] - field[b_old]
            change += pairs[a_new, b_new] + pairs[a_old, b_old]
            change -= pairs[a_new, b_old] + pairs[a_old, b_new]
            if len(offsets):
                change -= _around(touching, species, a)
                species[a] = t
                change += _around(touching, species, a)
                if swap:
                    change -= _around(touching, species, b)
                    species[b] = s
                    change += _around(touching, species, b)
                    species[b] = t
                species[a] = s

            tried += 1
            if energy + change < ceiling and _is_new(lowest, energy + change, same):
                row, worst = worst, _store(lowest, found, worst, energy + change, species)
                found[row, a] = t
                if swap:
                    found[row, b] = s
                ceiling = lowest[worst] - same
            if change >= temperature * thresholds[uint64((draw >> 8) + tried) % _THRESHOLDS]:
                continue

            made += abs(change) > same
            energy += change
            species[a] = t
            if swap:
                species[b] = s
            else:
                for k in range(len(counts)):
                    counts[k] += tallies[a, t, k] - tallies[a, s, k]
            for gained, lost in ((a_new, b_old), (b_new, a_old)):
                if gained != none or lost != none:
                    for v in range(uint64(none)):
                        field[v] += pairs[gained, v] - pairs[lost, v]
    return species, lowest, found, made / max(tried, 1)
