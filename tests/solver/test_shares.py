"""No method for the lower bound is starved of time."""

from collections import Counter
from types import SimpleNamespace

from ce_groundstate.solver.lattice.tasks import Shares


class Facets(list):
    """Stands in for the tasks of facets with these gaps."""

    def __init__(self, *gaps):
        super().__init__(SimpleNamespace(closable=gap) for gap in gaps)
        self.open = [facet for facet in self if facet.closable]


def seconds_spent(facets, total, ready=("blocks", "joint")):
    shares, spent = Shares(scale=1.0), Counter()
    while shares.seconds < total:
        method = shares.next_method(ready, facets)
        shares.book(method, 0.5)
        spent[method] += 0.5
    return spent


def test_blocks_go_first_and_keep_more_time_where_they_prove_facets():
    hard, easy = Facets(0.5, 0.5, 0.5), Facets(0, 0, 0.001)
    assert seconds_spent(hard, 1) == {"blocks": 1}
    on_hard, on_easy = seconds_spent(hard, 600), seconds_spent(easy, 600)
    assert on_hard["joint"] > on_hard["blocks"] > 10
    assert on_easy["blocks"] > on_easy["joint"] > 10


def test_a_method_with_nothing_to_do_leaves_its_time_to_the_other():
    for method in ("blocks", "joint"):
        assert seconds_spent(Facets(0.5), 600, [method]) == {method: 600}


def test_the_joint_relaxation_joins_early_on_a_crowd_unless_blocks_prove_some_of_it():
    gaps = [0.001] * 1000
    assert seconds_spent(Facets(*gaps), 20)["joint"] > 10
    assert seconds_spent(Facets(0, *gaps), 20) == {"blocks": 20}
