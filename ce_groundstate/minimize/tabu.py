"""Tabu search. It proposes low configurations and proves nothing."""

from __future__ import annotations

import numpy as np
from numba import njit, uint64

from .polynomial import Polynomial


def tabu_search(
    polynomial: Polynomial,
    starts: np.ndarray,
    steps: int,
    seed: int,
    *,
    keep: int = 1,
    fields: np.ndarray | None = None,
    charges: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The `keep` lowest distinct energies met on a walk from each start, and where.

    Parameters
    ----------
    fields
        For each start, an extra coefficient on each variable. The energies include it.
    charges
        Integers [site, species, constraint]. Only configurations in which each constraint's
        charges sum to zero are returned, so a walk may return none.
    """
    if fields is None:
        fields = np.zeros((len(starts), polynomial.one))
    if charges is None:
        charges = np.zeros((polynomial.size, 1, 0), dtype=np.int64)
    energies, configurations = _walk(
        polynomial.terms,
        polynomial.weights,
        polynomial.first,
        polynomial.functions,
        np.ascontiguousarray(starts, dtype=np.int8),
        np.ascontiguousarray(fields),
        np.ascontiguousarray(charges),
        steps,
        keep,
        seed % 2**32,
    )
    found = np.isfinite(energies)
    return energies[found], configurations[found]


@njit(cache=True, nogil=True)
def _by_variable(terms: np.ndarray, weights: np.ndarray, one: int) -> tuple:
    """The constant, points and pairs as dense arrays; larger terms listed under each variable."""
    width = max(3, terms.shape[1] - 1)
    constant, points, pairs = 0.0, np.zeros(one + 1), np.zeros((one, one))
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


@njit(cache=True, nogil=True, fastmath=True)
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
        a, b, weight = others[t, 0], others[t, 1], change * weights[t]
        slopes[a] += weight * values[b]
        slopes[b] += weight * values[a]
    for t in range(uint64(starts[first + 1]), uint64(starts[first + 2])):
        a, b, c, weight = others[t, 0], others[t, 1], others[t, 2], change * weights[t]
        x, y, z = values[a], values[b], values[c]
        slopes[a] += weight * y * z
        slopes[b] += weight * x * z
        slopes[c] += weight * x * y
    for t in range(uint64(starts[first + 2]), uint64(starts[first + 3])):
        product, zeros, at = change * weights[t], 0, others[t, 0]
        for k in range(uint64(others.shape[1])):
            if values[others[t, k]] == 0:
                zeros, at = zeros + 1, others[t, k]
            else:
                product *= values[others[t, k]]
        if zeros == 1:
            slopes[at] += product
        elif zeros == 0:
            for k in range(uint64(others.shape[1])):
                slopes[others[t, k]] += product / values[others[t, k]]
    return change * slopes[variable]


@njit(cache=True, nogil=True)
def _walk(
    terms: np.ndarray,
    weights: np.ndarray,
    first: np.ndarray,
    functions: np.ndarray,
    starts: np.ndarray,
    fields: np.ndarray,
    charges: np.ndarray,
    steps: int,
    keep: int,
    seed: int,
) -> tuple[np.ndarray, np.ndarray]:
    np.random.seed(seed)
    size, one, constraints = len(first) - 1, first[-1], charges.shape[2]
    constant, points, pairs, lists, others, listed = _by_variable(terms, weights, one)
    same = 1e-300
    for weight in weights:
        same += 1e-13 * abs(weight)
    energies = np.empty((len(starts), keep))
    energies.fill(np.inf)
    kept = np.zeros((len(starts), keep, size), dtype=np.int8)

    for run in range(len(starts)):
        state, values, slopes, energy = (
            starts[run].copy(),
            np.zeros(one + 1),
            points.copy(),
            constant,
        )
        values[one] = 1.0
        net = np.zeros(constraints, dtype=np.int64)
        for v in range(one):
            slopes[v] += fields[run, v]
        for site in range(size):
            for v in range(first[site], first[site + 1]):
                change = functions[v - first[site] + 1, state[site]]
                energy += _shift(v, change, values, slopes, pairs, lists, others, listed)
            for k in range(constraints):
                net[k] += charges[site, state[site], k]
        free_at = np.zeros(size, dtype=np.int64)
        record, worst = np.inf, 0

        for step in range(steps + 1):
            neutral = True
            for k in range(constraints):
                neutral &= net[k] == 0
            if neutral and energy < energies[run, worst]:
                new = True
                for k in range(keep):
                    new &= abs(energies[run, k] - energy) > same
                if new:
                    energies[run, worst], record = energy, min(record, energy)
                    for site in range(size):
                        kept[run, worst, site] = state[site]
                    for k in range(keep):
                        worst = k if energies[run, k] > energies[run, worst] else worst

            # Away from neutrality the move that comes closest wins, whatever its energy.
            move, to, lowest, closest = -1, 0, np.inf, 2**62
            for site in range(size):
                begin, radix = first[site], first[site + 1] - first[site] + 1
                for shift in range(1, radix):
                    s = state[site] + shift - (radix if state[site] + shift >= radix else 0)
                    gain = 0.0
                    for a in range(1, radix):
                        gain += slopes[begin + a - 1] * (functions[a, s] - values[begin + a - 1])
                    distance = 0
                    for k in range(0 if neutral else constraints):
                        distance += abs(
                            net[k] + charges[site, s, k] - charges[site, state[site], k]
                        )
                    if (distance < closest or (distance == closest and gain < lowest)) and (
                        free_at[site] <= step or (not constraints and energy + gain < record - same)
                    ):
                        move, to, lowest, closest = site, s, gain, distance
            if move < 0 or (constraints and neutral and np.random.random() < 0.1):
                move = np.random.randint(size)
                radix = first[move + 1] - first[move] + 1
                to = (state[move] + 1 + np.random.randint(radix - 1)) % radix

            for v in range(first[move], first[move + 1]):
                change = functions[v - first[move] + 1, to] - values[v]
                if change:
                    energy += _shift(v, change, values, slopes, pairs, lists, others, listed)
            for k in range(constraints):
                net[k] += charges[move, to, k] - charges[move, state[move], k]
            state[move] = to
            free_at[move] = step + 2 + size // 16 + np.random.randint(min(10, 1 + size // 3))
    return energies, kept
