"""Time goes to the method for the lower bound that is gaining, and none is starved."""

from collections import Counter
from types import SimpleNamespace

from ce_groundstate.solver.lattice.tasks import Shares


class Facets(list):
    """Stands in for the tasks of facets with these gaps."""

    def __init__(self, *gaps):
        super().__init__(SimpleNamespace(closable=gap) for gap in gaps)
        self.open = [facet for facet in self if facet.closable]


def seconds_spent(facets, total, ready=("blocks", "joint"), gaining=lambda seconds: "joint"):
    """The method that is `gaining` at each time narrows the gaps by 1% in each job."""
    shares, spent = Shares(scale=1.0), Counter()
    while shares.seconds < total:
        method = shares.next_method(ready, facets)
        shares.book(method, 0.5)
        shares.credit(method, 1.0, 0.99 if method == gaining(shares.seconds) else 1.0)
        spent[method] += 0.5
    return spent


def test_blocks_go_first_and_keep_more_time_where_they_prove_facets():
    hard, easy = Facets(0.5, 0.5, 0.5), Facets(0, 0, 0.001)
    assert seconds_spent(hard, 1) == {"blocks": 1}
    on_hard, on_easy = seconds_spent(hard, 600), seconds_spent(easy, 600)
    assert on_hard["joint"] > on_hard["blocks"] > 10
    assert on_easy["blocks"] > on_easy["joint"] > 10


def test_time_follows_the_gains():
    hard = Facets(0.5, 0.5, 0.5)
    assert seconds_spent(hard, 600, gaining=lambda seconds: "joint")["joint"] > 500
    assert seconds_spent(hard, 600, gaining=lambda seconds: "blocks")["blocks"] > 500
    assert 250 < seconds_spent(hard, 600, gaining=lambda seconds: None)["blocks"] < 350
    changing = seconds_spent(hard, 600, gaining=lambda t: "joint" if t < 100 else "blocks")
    assert changing["blocks"] > 300 and changing["joint"] > 100


def test_a_few_easy_facets_do_not_keep_the_time_from_the_hard_ones():
    assert seconds_spent(Facets(0, 0.5, 0.5, 0.5, 0.5), 600)["joint"] > 500


def test_a_method_with_nothing_to_do_leaves_its_time_to_the_other():
    for method in ("blocks", "joint"):
        assert seconds_spent(Facets(0.5), 600, [method]) == {method: 600}


def test_the_joint_relaxation_joins_early_on_a_crowd_unless_blocks_prove_some_of_it():
    gaps = [0.001] * 1000
    assert seconds_spent(Facets(*gaps), 20)["joint"] > 10
    assert seconds_spent(Facets(0, *gaps), 20) == {"blocks": 20}


def test_the_joint_relaxation_joins_the_sooner_the_wider_the_gap():
    joint = [seconds_spent(Facets(gap, gap), 25)["joint"] for gap in (0.02, 0.008, 0.002)]
    assert joint[0] > joint[1] > joint[2] == 0
