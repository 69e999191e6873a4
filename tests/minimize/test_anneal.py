"""The annealer, against a plain NumPy evaluation of every configuration."""

from itertools import combinations

import numpy as np
import pytest

from ce_groundstate.budget import UNLIMITED, Budget
from ce_groundstate.minimize.anneal import Annealer
from ce_groundstate.proof.tree import flatten

RADICES = [[2] * 13, [3] * 8, [2, 3, 4] * 3]


def random_cell(radices, triplets, tallies=None, changes=True):
    """An annealer for random pairs and triplets, every configuration, and the energy of each."""
    generator, radices, size = np.random.default_rng(0), np.array(radices), len(radices)
    site, species = np.nonzero(np.arange(1, radices.max()) < radices[:, None])
    linear, matrix = generator.normal(size=len(site)), generator.normal(size=(len(site),) * 2)
    matrix = (matrix + matrix.T) / 4
    clusters = [generator.choice(size, 3, replace=False) for _ in range(triplets)]
    tables = [(sites[None], generator.integers(-9, 10, radices[sites])) for sites in clusters]
    *indices, entries = flatten(tables)
    tallies = np.zeros((size, radices.max(), 0), dtype=np.int64) if tallies is None else tallies
    annealer = Annealer(
        radices, 2.5, linear, matrix, (*indices, entries / 7), tallies, radices, changes
    )

    every = np.indices(radices, dtype=np.int8).reshape(size, -1).T.copy()
    y = every[:, site] == species + 1
    energies = 2.5 + y @ linear + (y @ matrix * y).sum(axis=1)
    energies += sum(table[tuple(every[:, sites[0]].T)] for sites, table in tables) / 7
    return annealer, every, energies


def index(configurations, radices):
    return np.ravel_multi_index(np.transpose(configurations), radices)


def one_move_from(start, radices):
    """Itself, each change of one site, and each swap of two sites of one kind."""
    found = [
        np.where(np.arange(len(start)) == n, s, start)
        for n in range(len(start))
        for s in range(radices[n])
    ]
    for a, b in combinations(range(len(start)), 2):
        if radices[a] == radices[b]:
            found.append(swapped := start.copy())
            swapped[[a, b]] = start[[b, a]]
    return np.unique(index(found, radices))


@pytest.mark.parametrize("triplets", [0, 6])
@pytest.mark.parametrize("radices", RADICES, ids=str)
def test_it_finds_the_lowest_configurations(radices, triplets):
    annealer, every, energies = random_cell(radices, triplets)
    assert annealer.energies(every[::37]) == pytest.approx(energies[::37])
    found = annealer.anneal(every[0], 2000, 3, UNLIMITED)
    assert index(found, radices).tolist() == np.argsort(energies)[:3].tolist()


@pytest.mark.parametrize("radices", RADICES, ids=str)
def test_neighbours_and_a_descent_see_every_move(radices):
    annealer, every, energies = random_cell(radices, 6)
    start = every[len(every) // 3 + 100]
    near = one_move_from(start, radices)
    found = annealer.neighbours(start, 5)
    assert energies[index(found, radices)] == pytest.approx(np.sort(energies[near])[:5])
    (end,) = annealer.quench(start, UNLIMITED)
    assert energies[index(end, radices)] == energies[one_move_from(end, radices)].min()


def test_swaps_keep_the_composition_on_every_worker():
    annealer, every, energies = random_cell([2] * 13, 6, changes=False)
    five = every.sum(axis=1) == 5
    found = annealer.anneal(every[five][0], 500, 2, Budget(workers=2))
    assert (found.sum(axis=1) == 5).all()
    assert energies[index(found[0], [2] * 13)] == energies[five].min() > energies.min()


def test_no_change_breaks_an_inequality():
    at_most_two = np.tile([[-2], [11]], (13, 1, 1))
    annealer, every, energies = random_cell([2] * 13, 6, at_most_two)
    found = annealer.anneal(every[0], 500, 4, UNLIMITED)
    assert (found.sum(axis=1) <= 2).all()
    best = energies[every.sum(axis=1) <= 2].min()
    assert energies[index(found[0], [2] * 13)] == best > energies.min()
