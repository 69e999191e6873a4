"""Which supercells are searched, in a schedule that takes every batch at its expected length."""

from itertools import dropwhile

import numpy as np

from ce_groundstate.budget import UNLIMITED
from ce_groundstate.model.ordering import Ordering, cell_count
from ce_groundstate.model.question import Question
from ce_groundstate.solver.lattice.cell_search import CellSearch
from ce_groundstate.solver.lattice.frontier import Frontier
from ce_groundstate.upper.search import Findings
from tests.models import shell_model


def test_the_cells_of_known_states_are_revisited_until_the_laps_end():
    model = shell_model("triangular", [1, 0.3])
    search = CellSearch(Frontier(model, Question(()), 36, 1.0), "scan", ((0, 30), (0, 0)))
    small = Ordering(((3, 0, 0), (1, 1, 0), (0, 0, 1)), (0, 0, 1))
    large = Ordering(((6, 0, 0), (0, 6, 0), (0, 0, 1)), (0,) * 35 + (1,))
    batches = []
    while batch := search.next_batch(np.zeros((1, 2)), np.ones(1), [(small, large)], 0.05):
        search.finish(batch, batch.expected_seconds, complete=True)
        batches.append(batch)
    revisits = [b for b in batches if b.queue is None and "start" in b.search.keywords]
    assert revisits and all(np.array_equal(b.supercells, [large.supercell]) for b in revisits)
    # They take turns with the laps, which still get through every size.
    assert any(batch.queue for batch in dropwhile(lambda batch: batch.queue, batches))
    assert search.searched_below(37)
    found = [
        row for b in revisits[:9] for row in b.search(model, b.supercells, UNLIMITED).best.values()
    ]
    assert min(energy for energy, _ in found) < -1.29  # the textbook's stripes have -1.3


def test_a_way_that_lowers_the_hull_gets_more_time():
    def share_of_the_symmetric_search(pays):
        model = shell_model("fcc", [1, 0.3])
        search = CellSearch(Frontier(model, Question(()), None, 1.0), "scan", ((0, 30), (0, 0)))
        state = Ordering(((40, 0, 0), (0, 1, 0), (0, 0, 1)), (0, 1) * 20)
        seconds, largest = [0.0, 0.0], 0
        for _ in range(300):
            batch = search.next_batch(np.zeros((1, 2)), np.ones(1), [(state,)], 0.1)
            symmetric = "orbits" in batch.search.keywords
            if symmetric and pays:
                search.sift(batch, Findings({(1, 1): (-5.0, state)}))
            search.finish(batch, batch.expected_seconds, complete=True)
            seconds[symmetric] += batch.expected_seconds
            largest = max(largest, *map(cell_count, batch.supercells.tolist()))
        assert 100 < largest <= 160
        return seconds[1] / sum(seconds)

    assert (
        0.2 < share_of_the_symmetric_search(False) < 0.4 < 0.5 < share_of_the_symmetric_search(True)
    )
