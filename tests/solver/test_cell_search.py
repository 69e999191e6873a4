"""Which supercells are searched, in a schedule that takes every batch at its expected length."""

from itertools import dropwhile

import numpy as np

from ce_groundstate.budget import UNLIMITED
from ce_groundstate.model.ordering import Ordering
from ce_groundstate.model.question import Question
from ce_groundstate.solver.lattice.cell_search import CellSearch
from ce_groundstate.solver.lattice.frontier import Frontier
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
    revisits = [batch for batch in batches if batch.queue is None]
    assert revisits and all(np.array_equal(b.supercells, [large.supercell]) for b in revisits)
    # They take turns with the laps, which still get through every size.
    assert any(batch.queue for batch in dropwhile(lambda batch: batch.queue, batches))
    assert search.searched_below(37)
    found = revisits[0].search(model, revisits[0].supercells, UNLIMITED).best.values()
    assert min(energy for energy, _ in found) < -1.29  # the textbook's stripes have -1.3
