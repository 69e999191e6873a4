"""The four minimisers, against a plain NumPy evaluation of every configuration."""

from itertools import combinations, product

import numpy as np
import pytest

from ce_groundstate.budget import Budget, OutOfTime
from ce_groundstate.minimize.branch import Branch
from ce_groundstate.minimize.maxsat import maxsat_minimum
from ce_groundstate.minimize.polynomial import Polynomial, first_variables, lowest_by_group
from ce_groundstate.minimize.scan import Scan
from ce_groundstate.minimize.tabu import tabu_search
from ce_groundstate.model.basis import site_functions
from ce_groundstate.model.equivalence import cell_permutations
from ce_groundstate.upper.fold import fold
from tests.models import shell_model

RADICES = [[2], [2] * 5, [2] * 14, [3] * 9, [2, 3, 4, 2, 3, 2, 5, 2], [11, 11, 11]]


def random_polynomial(radices, seed, many_body=25, weight=1.0):
    generator, first, size = (
        np.random.default_rng(seed),
        first_variables(np.array(radices)),
        len(radices),
    )
    clusters = [c for order in (0, 1, 2) for c in combinations(range(size), order)]
    simple = len(clusters)
    if size > 2:
        orders = generator.integers(3, min(size, 6) + 1, many_body)
        clusters += [generator.choice(size, order, replace=False) for order in orders]
    terms = np.full((len(clusters), 6), first[-1])
    for row, cluster in zip(terms, clusters, strict=True):
        row[: len(cluster)] = [generator.integers(first[n], first[n + 1]) for n in cluster]
    weights = generator.normal(size=len(terms)) * np.where(
        np.arange(len(terms)) < simple, 1, weight
    )
    return Polynomial(np.array(radices), terms, weights)


def every_energy(polynomial):
    configurations = np.array(list(product(*map(range, polynomial.radices))), dtype=np.int8)
    columns = [
        site_functions(int(radix))[a][configurations[:, site]]
        for site, radix in enumerate(polynomial.radices)
        for a in range(1, radix)
    ]
    values = np.array([*columns, np.ones(len(configurations))])
    energies = sum(
        w * values[t].prod(axis=0)
        for t, w in zip(polynomial.terms, polynomial.weights, strict=True)
    )
    return configurations, energies


@pytest.mark.parametrize("radices", RADICES, ids=str)
@pytest.mark.parametrize("seed", range(4))
def test_scan_finds_the_minimum_and_everything_below_a_ceiling(radices, seed):
    polynomial = random_polynomial(radices, seed)
    configurations, energies = every_energy(polynomial)
    assert polynomial(configurations) == pytest.approx(energies)
    scan = Scan(polynomial)
    lowest, found = scan.lowest(polynomial.weights, 3)
    assert lowest[0] == pytest.approx(energies.min())
    assert polynomial(found) == pytest.approx(lowest)

    ceiling = np.sort(energies)[:40][-1] + 1e-9
    listed = scan.below(polynomial.weights, ceiling, 2000)
    assert sorted(listed.tolist()) == configurations[energies < ceiling].tolist()
    assert scan.below(polynomial.weights, ceiling, len(listed) - 1) is None
    assert not len(scan.lowest(polynomial.weights, 1, energies.min() - 1e-9)[0])


@pytest.mark.parametrize("radices", RADICES, ids=str)
def test_scan_gives_the_minimum_at_every_composition(radices):
    polynomial = random_polynomial(radices, 7)
    configurations, energies = every_energy(polynomial)
    labels = np.tile(16 ** np.arange(max(radices)), (len(radices), 1))
    keys = labels[0][configurations].sum(axis=1)
    lowest, found = Scan(polynomial).by_label(polynomial.weights, labels)
    got = dict(zip(labels[0][found].sum(axis=1).tolist(), lowest, strict=True))
    assert got == pytest.approx({key: energies[keys == key].min() for key in set(keys.tolist())})
    assert polynomial(found) == pytest.approx(lowest)

    lowest, found = lowest_by_group(polynomial, np.unique(keys, return_inverse=True)[1])
    assert lowest == pytest.approx([got[key] for key in sorted(got)])
    assert polynomial(found) == pytest.approx(lowest)


@pytest.mark.parametrize("supercell", [(19, 1, 1), (4, 5, 1), (2, 3, 4), (3, 3, 3)])
def test_symmetry_and_threads_change_nothing(supercell):
    model, supercell = (
        shell_model("fcc", [1, 0.3, -0.1], points=[0, 2]),
        np.diag(supercell).tolist(),
    )
    polynomial, permutations = fold(model, supercell), cell_permutations(model, supercell)
    labels = np.tile([0, 1], (polynomial.size, 1))
    plain, symmetric = Scan(polynomial), Scan(polynomial, permutations)
    assert len(symmetric.group) > 1
    expected = plain.by_label(polynomial.weights, labels, Budget(workers=2))[0]
    assert symmetric.by_label(polynomial.weights, labels)[0] == pytest.approx(expected)
    assert Branch(polynomial, permutations).lowest(1, 1e9)[0] == pytest.approx([expected.min()])


def test_a_spent_budget_stops_a_scan():
    polynomial = random_polynomial([2] * 12, 0)
    with pytest.raises(OutOfTime):
        Scan(polynomial).lowest(polynomial.weights, 1, budget=Budget(0))


@pytest.mark.parametrize(("size", "seed"), [(3, 0), (12, 1), (26, 2), (30, 3)])
def test_branch_and_bound_agrees_with_the_scan(size, seed):
    polynomial = random_polynomial([2] * size, seed, weight=0.2)
    exact = Scan(polynomial).lowest(polynomial.weights, 1)[0][0]
    branch = Branch(polynomial, np.arange(size)[None])
    assert branch.lowest(1, exact + 5)[0] == pytest.approx([exact])
    assert not len(branch.lowest(1, exact - 1e-6)[0])


def test_branch_and_bound_solves_64_sites():
    model, supercell = shell_model("bcc", [1, 1]), ((4, 0, 0), (0, 4, 0), (0, 0, 4))
    branch = Branch(fold(model, supercell), cell_permutations(model, supercell))
    assert branch.lowest(1, -2.9 * 64)[0] == pytest.approx([-3 * 64])  # B32, a textbook value


@pytest.mark.parametrize("radices", [[2], [2] * 7, [3, 2, 4, 2]], ids=str)
def test_maxsat_agrees_with_the_scan(radices):
    polynomial = random_polynomial(radices, 3, many_body=3)
    exact = Scan(polynomial).lowest(polynomial.weights, 1)[0]
    assert polynomial(maxsat_minimum(polynomial)[None]) == pytest.approx(exact)


def test_maxsat_gives_up_when_time_does():
    with pytest.raises(OutOfTime):
        maxsat_minimum(random_polynomial([2] * 30, 0), budget=Budget(0.1))


@pytest.mark.parametrize("radices", RADICES, ids=str)
def test_tabu_search_reports_true_energies_and_finds_small_minima(radices):
    polynomial = random_polynomial(radices, 5)
    starts = polynomial.random(30, np.random.default_rng(0))
    energies, found = tabu_search(polynomial, starts, 200, 0, keep=3)
    assert energies == pytest.approx(polynomial(found))
    assert energies.min() == pytest.approx(every_energy(polynomial)[1].min())


def test_tabu_search_keeps_to_its_constraints():
    polynomial = random_polynomial([3] * 9, 2)
    configurations, energies = every_energy(polynomial)
    charge = np.array([1, -2, 0])
    tallies, starts = (
        np.tile(charge[:, None], (9, 1, 1)),
        polynomial.random(30, np.random.default_rng(0)),
    )
    lowest, found = tabu_search(polynomial, starts, 400, 0, tallies=tallies)
    assert not charge[found].sum(axis=1).any()
    assert lowest.min() == pytest.approx(energies[charge[configurations].sum(axis=1) == 0].min())
