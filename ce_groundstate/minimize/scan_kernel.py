"""The compiled core of the table scan, which `scan.py` describes."""

from __future__ import annotations

import numpy as np
from numba import uint64

from ..model.kernel import compiled

LANES = 64  # prefixes side by side, so that the inner loops use vector instructions
_BOUND_BELOW = 2**13  # a bound on more configurations than this rarely cuts them off

# Trying the bound costs time, so a level tries it only while it has credit. Each visit earns 1.
_CREDIT_FOR_CUT = 24
_DEBIT_FOR_MISS = 12
_MOST_CREDIT = 256  # so that a level soon rests once its bound stops cutting


@compiled()
def plan_scan(
    positions: np.ndarray, functions: np.ndarray, radices: np.ndarray, fixed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each term's row in the table, the steps of the scan, and where each level's steps begin.

    A level lists its live rows as (row, largest value, 0, 0), the constant first, and then its
    folds as (target, base, source, function). A monomial of the suffix is coded by its function
    indices as digits. Row 0 stays zero.
    """
    depth = len(radices)
    strides = np.ones(depth + 1, dtype=np.int64)
    for level in range(depth - 1, -1, -1):
        strides[level] = strides[level + 1] * radices[level]
    rows = {0: 1}
    term_rows = np.empty(len(positions), dtype=np.int64)
    for t in range(len(positions)):
        code = 0
        for k in range(positions.shape[1]):
            if positions[t, k] >= fixed:
                code += functions[t, k] * strides[positions[t, k] - fixed + 1]
        if code not in rows:
            rows[code] = len(rows) + 1
        term_rows[t] = rows[code]

    used = len(rows) + 1
    steps = [(0, 0, 0, 0)]
    starts = np.zeros((depth + 2, 2), dtype=np.int64)
    for level in range(depth + 1):
        starts[level, 0] = len(steps)
        steps.append((rows[0], 1, 0, 0))
        for code, row in rows.items():
            if code and strides[level] <= _BOUND_BELOW:
                largest = 1
                for later in range(level, depth):
                    largest *= max(1, code // strides[later + 1] % radices[later])
                steps.append((row, largest, 0, 0))
        starts[level, 1] = len(steps)
        fresh = used
        stride = strides[min(level + 1, depth)]
        for code in [code for code in rows if code >= stride]:
            rest = code % stride
            base = rows[rest] if rest in rows else 0  # noqa: SIM401
            if base < fresh:
                rows[rest] = used
                used += 1
            steps.append((rows[rest], base, rows.pop(code), code // stride))
    starts[depth + 1, 0], starts[depth + 1, 1] = len(steps), used
    table = np.empty((len(steps), 4), dtype=np.int64)
    for n in range(len(steps)):
        table[n, 0], table[n, 1], table[n, 2], table[n, 3] = steps[n]
    return term_rows, table, starts


@compiled(fastmath=True)
def run_scan(
    positions: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    functions: np.ndarray,
    radices: np.ndarray,
    term_rows: np.ndarray,
    steps: np.ndarray,
    starts: np.ndarray,
    next_label: np.ndarray,
    ceiling: float,
    room: int,
    prefixes: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The minima below `ceiling` and their leaves, by prefix and label.

    With `room`, instead list that many of the (prefix, leaf) below `ceiling`.
    """
    fixed = prefixes.shape[1]
    labels = next_label.shape[1]
    depth = len(radices)
    energies = np.empty((len(prefixes), labels))
    leaves = np.empty((len(prefixes), labels), dtype=np.int64)
    listed = np.empty((room, 2), dtype=np.int64)
    count = 0
    memory = np.empty(starts[-1, 1] * LANES + 8)
    offset = (64 - np.int64(memory.ctypes.data) % 64) // 8  # rows that start on a cache line
    table = memory[offset:]
    values = np.empty((fixed, len(functions), LANES))
    lane_sum = np.empty(LANES)
    best = np.empty((labels, LANES))
    where = np.zeros((labels, LANES), dtype=np.int64)
    species = np.zeros(depth + 1, dtype=np.int64)
    label = np.zeros(depth + 1, dtype=np.int64)
    credit = np.zeros(depth + 1, dtype=np.int64)
    width = uint64(LANES)

    for start in range(0, len(prefixes), LANES):
        lanes = min(LANES, len(prefixes) - start)
        for site in range(fixed):
            for a in range(len(functions)):
                for n in range(LANES):
                    values[site, a, n] = functions[a, prefixes[start + min(n, lanes - 1), site]]
        table.fill(0.0)
        best.fill(ceiling)
        for t in range(len(weights)):
            lane_sum.fill(weights[t])
            for k in range(positions.shape[1]):
                if 0 <= positions[t, k] < fixed:
                    site = uint64(positions[t, k])
                    a = uint64(indices[t, k])
                    for n in range(width):
                        lane_sum[n] *= values[site, a, n]
            row = uint64(term_rows[t]) * width
            for n in range(width):
                table[row + n] += lane_sum[n]

        level = 0
        while level >= 0:
            while level < depth:
                live = uint64(starts[level, 0])
                folds = uint64(starts[level, 1])
                entering = labels == 1 and species[level] == 0 and folds > live + uint64(1)
                credit[level] += entering
                if entering and credit[level] > 0:
                    row = uint64(steps[live, 0]) * width
                    for n in range(width):
                        lane_sum[n] = table[row + n] - best[0, n]
                    for f in range(live + uint64(1), folds):
                        row = uint64(steps[f, 0]) * width
                        largest = float(steps[f, 1])
                        for n in range(width):
                            lane_sum[n] -= largest * abs(table[row + n])
                    below = 0
                    for n in range(width):
                        below += lane_sum[n] < 0
                    if not below:
                        credit[level] = min(credit[level] + _CREDIT_FOR_CUT, _MOST_CREDIT)
                        break
                    credit[level] -= _DEBIT_FOR_MISS
                for f in range(folds, uint64(starts[level + 1, 0])):
                    target = uint64(steps[f, 0]) * width
                    base = uint64(steps[f, 1]) * width
                    row = uint64(steps[f, 2]) * width
                    factor = functions[uint64(steps[f, 3]), uint64(species[level])]
                    if base == target:
                        for n in range(width):
                            table[target + n] += factor * table[row + n]
                    else:
                        for n in range(width):
                            table[target + n] = table[base + n] + factor * table[row + n]
                label[level + 1] = next_label[level, label[level], species[level]]
                level += 1

            if level == depth:
                row = uint64(steps[starts[depth, 0], 0]) * width
                g = uint64(label[depth])
                below = 0
                for n in range(width):
                    below += table[row + n] < best[g, n]
                leaf = 0
                for k in range(depth if below else 0):
                    leaf = leaf * radices[k] + species[k]
                for lane in range(lanes if below and room else 0):
                    if table[np.int64(row) + lane] < ceiling and count < room:
                        listed[count, 0], listed[count, 1] = start + lane, leaf
                        count += 1
                if below and not room:
                    for n in range(width):
                        lower = table[row + n] < best[g, n]
                        where[g, n] = leaf if lower else where[g, n]
                        best[g, n] = table[row + n] if lower else best[g, n]

            level -= 1
            while level >= 0 and species[level] == radices[level] - 1:
                species[level] = 0
                level -= 1
            if level >= 0:
                species[level] += 1
        for lane in range(lanes):
            for k in range(labels):
                energies[start + lane, k] = best[k, lane]
                leaves[start + lane, k] = where[k, lane]
    return energies, leaves, listed[:count]
