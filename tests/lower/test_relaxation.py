"""Eq. 12 and 14 on fixed blocks. Every bound here goes through the checker."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import linprog

from ce_groundstate import Model
from ce_groundstate.budget import UNLIMITED
from ce_groundstate.lower.blocks.level_method import BlockRelaxation
from ce_groundstate.lower.blocks.sizes import RelaxationStart
from ce_groundstate.lower.method import Goal
from ce_groundstate.lower.shapes import shapes
from ce_groundstate.model.lattice import Lattice
from ce_groundstate.proof.check import check
from tests.campaign.cases import Case, minimum_mean_cycle
from tests.models import SPINS, random_clusters, shell_model


def row(length):
    return np.array([(n, 0, 0, 0) for n in range(length)])


def best_bound(model, sites, level, rounds_of_clusters=0):
    names = len(model.lattice.names)
    goal = Goal(np.zeros(names), np.zeros((0, names)), level, (), 1e-8)
    relaxation = BlockRelaxation(model, goal, RelaxationStart(sites, 1.5))
    for left in range(rounds_of_clusters, -1, -1):
        for _ in range(300):
            if (status := relaxation.step(UNLIMITED, 0.0)) in ("reached", "stalled"):
                break
        if status == "reached" or not left or not relaxation.add_clusters(500, UNLIMITED):
            break
    certificate = relaxation.certify(UNLIMITED)
    bound = float(check(model, certificate).bound)
    assert bound == pytest.approx(certificate.bound, abs=1e-7)
    return bound, certificate


def pair_chain(couplings, field):
    tables = [([(0, 0, 0, 0), (r, 0, 0, 0)], j * SPINS) for r, j in enumerate(couplings, start=1)]
    return Case(Lattice([("A", "B")]), [*tables, ([(0, 0, 0, 0)], np.array([field, -field]))], 1)


def eq_12(couplings, field, length):
    """The paper's max-min as one linear program, with a row for every configuration."""
    spins = np.array(list(product((1, -1), repeat=length)))
    placements = [(r, n) for r in range(len(couplings) + 1) for n in range(length - r)]
    values = np.transpose([spins[:, n] * (spins[:, n + r] if r else 1) for r, n in placements])
    sums = [[r == orbit for r, _ in placements] + [0] for orbit in range(len(couplings) + 1)]
    rows, cost = np.column_stack([-values, np.ones(len(spins))]), [0] * len(placements) + [-1]
    return -linprog(cost, rows, np.zeros(len(rows)), sums, [field, *couplings], (None, None)).fun


@pytest.mark.parametrize(
    ("seed", "tight"), [(0, True), (1, True), (17, False), (36, False), (41, False)]
)
def test_the_level_method_solves_eq_12_and_new_clusters_close_what_it_leaves(seed, tight):
    field, *couplings = np.random.default_rng(seed).uniform(0, 1, 8)
    case = pair_chain(couplings, field)
    model, exact = Model.from_tables(case.lattice, case.tables), minimum_mean_cycle(case, [0, 0])
    plain = eq_12(couplings, field, 8)
    assert (exact - plain < 1e-3) == tight
    assert best_bound(model, row(8), exact)[0] == pytest.approx(plain, abs=1e-6)
    assert exact - 1e-6 < best_bound(model, row(8), exact, 8)[0] < exact + 1e-12


def test_the_spectral_part_carries_pairs_that_no_block_holds():
    couplings = 1 / np.arange(1, 11) ** 2
    case = pair_chain(couplings, 0.0)
    alternating = couplings @ (-1.0) ** np.arange(1, 11)
    bound, certificate = best_bound(
        Model.from_tables(case.lattice, case.tables), row(3), alternating
    )
    assert certificate.squares
    assert bound == pytest.approx(alternating, abs=1e-6)


@pytest.mark.parametrize(("seed", "radices"), [(0, [3]), (1, [2, 3]), (2, [4]), (3, [2, 2])])
def test_a_block_too_small_for_the_clusters_still_gives_a_bound(seed, radices):
    case = Case(*random_clusters(seed, 1, radices, count=5, reach=4), 1)
    exact = minimum_mean_cycle(case, np.zeros(sum(radices)))
    bound, certificate = best_bound(Model.from_tables(case.lattice, case.tables), row(1), exact)
    assert len(certificate.blocks) > 1
    # Blocks that share no energy would each reach the least entry of their own table.
    apart = sum(table.min() for _, table in case.tables) / len(radices)
    assert (exact + apart) / 2 < bound <= exact + 1e-12


def test_shapes_follow_the_interactions_and_not_the_geometry():
    lattice = Lattice([("A", "B")], 3 * np.eye(3), [[0, 0, 0]])
    bonds = {(1, 0, 0, 0): 1, (0, 1, 0, 0): 1, (1, 1, 0, 0): 0.5, (0, 0, 1, 0): 0.001}
    layered = Model.from_tables(lattice, [([(0, 0, 0, 0), r], j * SPINS) for r, j in bonds.items()])
    best = next(shape for shape in shapes(layered) if shape.bits <= 20)
    assert len(set(best.sites[:, 2])) == 1
    assert max(s.bits - s.reduced_bits for s in shapes(shell_model("fcc", [1]))) == pytest.approx(
        np.log2(48)
    )
