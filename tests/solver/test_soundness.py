"""A few seeds of the soundness campaign."""

from dataclasses import replace

import numpy as np
import pytest

import ce_groundstate as cg
from ce_groundstate.lower.blocks.block import WorkingBlock
from ce_groundstate.model.lattice import Lattice
from tests.campaign import examine
from tests.campaign.cases import Case, minimum_mean_cycle
from tests.models import brute_force, random_clusters, shell_model


@pytest.mark.parametrize("seed", [*range(24), 517, 522, 1002, 2569])
def test_no_bound_is_above_brute_force(seed):
    examine(seed)  # which asserts


@pytest.mark.parametrize("seed", range(3))
def test_the_exact_answer_for_a_chain_is_that_of_its_best_cycle(seed):
    lattice, tables = random_clusters(seed, 1, [2], reach=4)  # 8 nodes, so no cycle is longer
    best = min(brute_force(lattice, tables, 1, 8).values())
    assert minimum_mean_cycle(Case(lattice, tables, 1), np.zeros(2)) == pytest.approx(best)


@pytest.mark.parametrize(("difference", "sites"), [(0.0, 1), (1e-11, 2)])
def test_a_cell_is_reduced_only_if_that_changes_no_energy(difference, sites):
    lattice = Lattice([("A", "B")] * 2, np.diag([6, 9, 9]), [[0, 0, 0], [0.5, 0, 0]])
    points = [([(0, 0, 0, p)], [0, 1 + p * difference]) for p in (0, 1)]
    assert cg.Model.from_tables(lattice, points).lattice.size == sites


def test_a_fault_in_the_search_costs_the_proof_and_not_the_truth(monkeypatch):
    honest = WorkingBlock.minimise

    def boastful(*arguments):
        block, found = honest(*arguments)
        return replace(block, minimum=block.minimum + abs(block.minimum) // 10 + 1), found

    model = shell_model("triangular", [1])
    cg.find_ground_state(model, time_limit=0)  # loads the kernels with the honest one
    monkeypatch.setattr(WorkingBlock, "minimise", boastful)
    with pytest.warns(RuntimeWarning, match="below its claimed minimum") as caught:
        result = cg.find_ground_state(
            model,
            workers=1,  # only in this process is it faulty
            callback=lambda _: any("claimed minimum" in str(w.message) for w in caught),
        )
    assert not result.proven
    assert result.lower_bound <= -1
    assert cg.verify(result)
