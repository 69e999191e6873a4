"""The paper's random pair models: its Figure 2, its estimate for 61 pairs, and annealing."""

import time
from functools import cache

import numpy as np
from numba import njit

import ce_groundstate as cg
from ce_groundstate.upper.fold import fold

from .common import REPOSITORY, row, solved, status
from .models import random_pairs

SIZES = (1, 4, 8, 12, 16, 20, 24, 28)
SEEDS = 20
LATTICES = {1: "chain", 2: "square", 3: "cubic"}
ANNEALING_CELLS = {1: (120, 1, 1), 2: (12, 12, 1), 3: (6, 6, 6)}


@cache
def _solve(dimension, pairs, seed):
    return solved(
        cg.find_ground_state, random_pairs(dimension, pairs, seed), max_sites=50, time_limit=60
    )


def figure2(options):
    """Time to a proof against the number of pairs, drawn into docs/images."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

    figure = Figure(figsize=(6, 4), layout="constrained")
    ax = figure.subplots()
    row("lattice", "median seconds at 28 pairs", "slowest", "proven at 28", "proven, all sizes")
    styles = zip(LATTICES.items(), ("#0072B2", "#D55E00", "#009E73"), "os^", strict=True)
    for (dimension, name), colour, marker in styles:
        runs = [[_solve(dimension, pairs, seed) for seed in range(SEEDS)] for pairs in SIZES]
        seconds = np.array([[run[1] for run in size] for size in runs])
        proven = np.array([[run[0].proven for run in size] for size in runs])
        ax.plot(
            SIZES, np.exp(np.log(seconds).mean(axis=1)), color=colour, marker=marker, label=name
        )
        ax.fill_between(
            SIZES, *np.percentile(seconds, (20, 80), axis=1), color=colour, alpha=0.18, lw=0
        )
        row(
            name,
            f"{np.median(seconds[-1]):.2f}",
            f"{seconds[-1].max():.1f}",
            f"{proven[-1].sum()} of {SEEDS}",
            f"{proven.sum()} of {proven.size}",
        )
    ax.set(
        xlabel="pair interactions", ylabel="seconds to find and prove", yscale="log", xticks=SIZES
    )
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter("")
    ax.legend(frameon=False)
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(REPOSITORY / "docs" / "images" / "figure2.png", dpi=130)


def pairs61(options):
    """All 61 pairs up to the eighth neighbour on the cubic lattice."""
    row("seed", "sites", "result", "seconds")
    for seed in range(5):
        result, seconds = solved(cg.find_ground_state, random_pairs(3, 61, seed), time_limit=600)
        row(seed, result.states[0].sites, status(result), f"{seconds:.1f}")


@njit(fastmath=True)
def _anneal(pairs, points, sweeps, seed):
    """Metropolis with geometric cooling. The lowest s.pairs.s / 2 + points.s that it meets."""
    np.random.seed(seed)
    spins = np.sign(np.random.random(len(points)) - 0.5)
    fields = pairs @ spins + points
    energy = best = spins @ (fields + points) / 2
    hottest = np.sqrt((pairs[0] ** 2).sum()) + abs(points[0])
    for sweep in range(sweeps):
        temperature = hottest * 0.01 ** (sweep / sweeps)
        for site in range(len(spins)):
            change = -2 * spins[site] * fields[site]
            if change < 0 or np.random.random() < np.exp(-change / temperature):
                spins[site], energy = -spins[site], energy + change
                for other in range(len(spins)):
                    fields[other] += 2 * spins[site] * pairs[site, other]
                best = min(best, energy)
    return best


def _annealed(model, supercell, seconds, target):
    """Whether repeated annealing of a supercell reaches an energy per site in this time."""
    polynomial = fold(model, supercell)
    size = polynomial.size
    table = np.zeros((size + 1, size + 1))
    np.add.at(table, tuple(polynomial.terms.T), polynomial.weights)
    constant, table = table[size, size], table + table.T
    pairs, points = table[:size, :size].copy(), table[size, :size].copy()
    _anneal(pairs, points, 1, 0)
    end, seed = time.perf_counter() + seconds, 0
    while time.perf_counter() < end:
        if (constant + _anneal(pairs, points, 5000, seed := seed + 1)) / size < target + 1e-6:
            return True
    return False


def annealing(options):
    """How often annealing, given the core-seconds that the proof took, misses the state."""
    row("lattice", "proven models", "missed in a fixed cell", "missed in the state's own cell")
    for dimension, name in LATTICES.items():
        misses = []
        for seed in range(SEEDS):
            result, seconds = _solve(dimension, 28, seed)
            cells = (
                np.diag(ANNEALING_CELLS[dimension]).tolist(),
                result.states[0].ordering.supercell,
            )
            if result.proven:
                misses.append(
                    [not _annealed(result.model, c, 2 * seconds, result.energy) for c in cells]
                )
        row(name, len(misses), *np.sum(misses, axis=0))
