"""Tabu search. It proposes low configurations and proves nothing.

Each step makes the best change of one site's species, even if that raises the energy. The site is
then *tabu* for a few steps, its tenure. A walk with no constraints may still change it to reach the
lowest energy so far. See F. Glover, ORSA J. Comput. 1, 190 (1989).

No term has a site twice, so a change costs exactly

    dE = sum over the site's variables v of (dE/dv) * (new v - old v),

and the walk keeps every slope dE/dv up to date.

A constraint, such as no net charge, is soft: a move also pays a *price* for each unit of charge
that it adds, and a *penalty* for the size of what is left. Both adapt, so that the walk keeps
passing through allowed configurations but may take several steps between them, as a swap or a
change of valences needs.
"""

from __future__ import annotations

import numpy as np
from numba import uint64

from ..model.kernel import compiled
from .polynomial import Polynomial

_SAME_ENERGY = 1e-13  # of the sum of |weights|; energies that are closer differ by rounding alone

# The penalty's factors after a step that breaks a constraint or none, so about a third break none.
_STRICTER, _LAXER = 1.2, 0.7
_PRICE_STEP = 0.04  # of the penalty
_PENALTY_RANGE = 1e16  # from a rounding error, at which it could never grow again, to any energy

# The tenure grows with the cell, and has a random part so that the walk does not cycle.
_LEAST_TENURE = 2
_SITES_PER_TENURE = 16
_MOST_RANDOM_TENURE = 10


def tabu_search(
    polynomial: Polynomial,
    starts: np.ndarray,
    steps: int,
    seed: int,
    *,
    keep: int = 1,
    fields: np.ndarray | None = None,
    tallies: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The `keep` lowest distinct energies met on a walk from each start, and where.

    Parameters
    ----------
    fields
        For each start, an extra coefficient on each variable. The energies include it.
    tallies
        Tallies [site, species, constraint]. Only configurations in which each constraint's
        tallies sum to zero are returned, so a walk may return none.
    """
    if fields is None:
        fields = np.zeros((len(starts), polynomial.one))
    tallies = np.zeros((polynomial.size, 1, 0), dtype=np.int64) if tallies is None else tallies
    energies, configurations = _walk(
        polynomial.terms,
        polynomial.weights,
        polynomial.first,
        polynomial.functions,
        np.ascontiguousarray(starts, dtype=np.int8),
        np.ascontiguousarray(fields),
        np.ascontiguousarray(tallies),
        steps,
        keep,
        seed % 2**32,
    )
    found = np.isfinite(energies)
    return energies[found], configurations[found]


@compiled()
def _by_variable(terms: np.ndarray, weights: np.ndarray, one: int) -> tuple:
    """The constant, points and pairs as dense arrays; larger terms listed under each variable."""
    width = max(3, terms.shape[1] - 1)
    constant = 0.0
    points = np.zeros(one + 1)
    pairs = np.zeros((one, one))
    orders = np.zeros(len(terms), dtype=np.int64)
    starts = np.zeros(3 * one + 2, dtype=np.int64)  # three lists each: 3, 4 and more sites
    for t in range(len(terms)):
        for k in range(terms.shape[1]):
            orders[t] += terms[t, k] != one
        if orders[t] == 0:
            constant += weights[t]
        elif orders[t] == 1:
            points[terms[t, 0]] += weights[t]
        elif orders[t] == 2:
            pairs[terms[t, 0], terms[t, 1]] += weights[t]
            pairs[terms[t, 1], terms[t, 0]] += weights[t]
        else:
            for k in range(orders[t]):
                starts[3 * terms[t, k] + min(orders[t], 5) - 1] += 1
    for n in range(1, len(starts)):
        starts[n] += starts[n - 1]
    others = np.empty((starts[-1], width), dtype=np.uint16)
    others.fill(one)
    listed = np.empty(starts[-1])
    for t in range(len(terms)):
        for k in range(orders[t] if orders[t] > 2 else 0):
            slot = 3 * terms[t, k] + min(orders[t], 5) - 2
            listed[starts[slot]] = weights[t]
            for j in range(orders[t] - 1):
                others[starts[slot], j] = terms[t, j + (j >= k)]
            starts[slot] += 1
    return constant, points, pairs, starts, others, listed


@compiled(fastmath=True)
def _shift(
    variable: int,
    change: float,
    values: np.ndarray,
    slopes: np.ndarray,
    pairs: np.ndarray,
    starts: np.ndarray,
    others: np.ndarray,
    weights: np.ndarray,
) -> float:
    """Add `change` to a variable, update every dE/dvariable, and return the change of E."""
    values[variable] += change
    v = uint64(variable)
    for other in range(uint64(len(pairs))):
        slopes[other] += change * pairs[v, other]
    first = 3 * variable
    for t in range(uint64(starts[first]), uint64(starts[first + 1])):
        a = others[t, 0]
        b = others[t, 1]
        weight = change * weights[t]
        slopes[a] += weight * values[b]
        slopes[b] += weight * values[a]
    for t in range(uint64(starts[first + 1]), uint64(starts[first + 2])):
        a = others[t, 0]
        b = others[t, 1]
        c = others[t, 2]
        weight = change * weights[t]
        x, y, z = values[a], values[b], values[c]
        slopes[a] += weight * y * z
        slopes[b] += weight * x * z
        slopes[c] += weight * x * y
    for t in range(uint64(starts[first + 2]), uint64(starts[first + 3])):
        product = change * weights[t]
        zeros = 0
        at = others[t, 0]
        for k in range(uint64(others.shape[1])):
            if values[others[t, k]] == 0:
                zeros = zeros + 1
                at = others[t, k]
            else:
                product *= values[others[t, k]]
        if zeros == 1:
            slopes[at] += product
        elif zeros == 0:
            for k in range(uint64(others.shape[1])):
                slopes[others[t, k]] += product / values[others[t, k]]
    return change * slopes[variable]


@compiled()
def _walk(
    terms: np.ndarray,
    weights: np.ndarray,
    first: np.ndarray,
    functions: np.ndarray,
    starts: np.ndarray,
    fields: np.ndarray,
    tallies: np.ndarray,
    steps: int,
    keep: int,
    seed: int,
) -> tuple[np.ndarray, np.ndarray]:
    np.random.seed(seed)
    size = len(first) - 1
    one = first[-1]
    constraints = tallies.shape[2]
    constant, points, pairs, lists, others, listed = _by_variable(terms, weights, one)
    same = 1e-300
    for weight in weights:
        same += _SAME_ENERGY * abs(weight)
    energies = np.empty((len(starts), keep))
    energies.fill(np.inf)
    kept = np.zeros((len(starts), keep, size), dtype=np.int8)
    prices = np.zeros(constraints)
    units = 1
    for tally in tallies.ravel():
        units += abs(tally)
    penalty = same / _SAME_ENERGY / units

    for run in range(len(starts)):
        state = starts[run].copy()
        values = np.zeros(one + 1)
        slopes = points.copy()
        energy = constant
        values[one] = 1.0
        net = np.zeros(constraints, dtype=np.int64)
        for v in range(one):
            slopes[v] += fields[run, v]
        for site in range(size):
            for v in range(first[site], first[site + 1]):
                change = functions[v - first[site] + 1, state[site]]
                energy += _shift(v, change, values, slopes, pairs, lists, others, listed)
            for k in range(constraints):
                net[k] += tallies[site, state[site], k]
        free_at = np.zeros(size, dtype=np.int64)
        record = np.inf
        worst = 0

        for step in range(steps + 1):
            feasible = True
            for k in range(constraints):
                feasible &= net[k] == 0
            if feasible and energy < energies[run, worst]:
                new = True
                for k in range(keep):
                    new &= abs(energies[run, k] - energy) > same
                if new:
                    energies[run, worst] = energy
                    record = min(record, energy)
                    for site in range(size):
                        kept[run, worst, site] = state[site]
                    for k in range(keep):
                        worst = k if energies[run, k] > energies[run, worst] else worst

            penalty *= _LAXER if feasible else _STRICTER
            penalty = min(max(penalty, same), _PENALTY_RANGE * same)
            for k in range(constraints):
                prices[k] += _PRICE_STEP * penalty * ((net[k] > 0) - (net[k] < 0))

            move = -1
            to = 0
            lowest = np.inf
            for site in range(size):
                begin = first[site]
                radix = first[site + 1] - first[site] + 1
                for shift in range(1, radix):
                    s = state[site] + shift - (radix if state[site] + shift >= radix else 0)
                    rise = 0.0
                    for a in range(1, radix):
                        rise += slopes[begin + a - 1] * (functions[a, s] - values[begin + a - 1])
                    for k in range(constraints):
                        left = net[k] + tallies[site, s, k] - tallies[site, state[site], k]
                        rise += prices[k] * left + penalty * abs(left)
                    if rise < lowest and (
                        free_at[site] <= step or (not constraints and energy + rise < record - same)
                    ):
                        move = site
                        to = s
                        lowest = rise
            if move < 0:
                move = np.random.randint(size)
                radix = first[move + 1] - first[move] + 1
                to = (state[move] + 1 + np.random.randint(radix - 1)) % radix

            for v in range(first[move], first[move + 1]):
                change = functions[v - first[move] + 1, to] - values[v]
                if change:
                    energy += _shift(v, change, values, slopes, pairs, lists, others, listed)
            for k in range(constraints):
                net[k] += tallies[move, to, k] - tallies[move, state[move], k]
            state[move] = to
            tenure = _LEAST_TENURE + size // _SITES_PER_TENURE
            tenure += np.random.randint(min(_MOST_RANDOM_TENURE, 1 + size // 3))
            free_at[move] = step + tenure
    return energies, kept
