"""A few seeds of the soundness campaign."""

import numpy as np
import pytest

from tests.campaign import Case, examine, minimum_mean_cycle
from tests.models import brute_force, random_clusters


@pytest.mark.parametrize("seed", [*range(24), 517, 522, 1002])
def test_no_bound_is_above_brute_force(seed):
    examine(seed)  # which asserts


@pytest.mark.parametrize("seed", range(3))
def test_the_exact_answer_for_a_chain_is_that_of_its_best_cycle(seed):
    lattice, tables = random_clusters(seed, 1, [2], reach=4)  # 8 nodes, so no cycle is longer
    best = min(brute_force(lattice, tables, 1, 8).values())
    assert minimum_mean_cycle(Case(lattice, tables, 1), np.zeros(2)) == pytest.approx(best)
