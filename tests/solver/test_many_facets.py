"""The search's books on a hull of hundreds of facets, against working them out afresh."""

from fractions import Fraction
from itertools import combinations_with_replacement

import numpy as np
import pytest
from scipy.spatial import ConvexHull

from ce_groundstate import Model
from ce_groundstate.budget import Budget
from ce_groundstate.model.lattice import Lattice
from ce_groundstate.model.ordering import Ordering
from ce_groundstate.model.polytope import Envelope
from ce_groundstate.model.question import Question
from ce_groundstate.proof.certificate import Certificate
from ce_groundstate.proof.check import Checked
from ce_groundstate.solver.lattice.explain import explain
from ce_groundstate.solver.lattice.scheduler import Scheduler
from ce_groundstate.solver.lattice.tasks import CROWD
from ce_groundstate.solver.runtime.checkpoint import Checkpoint
from ce_groundstate.solver.runtime.workers import Workers

SITES = 7


def scheduler_on_a_bowl(batches=1):
    """A search that was told of a state at every composition, with energies on a rough bowl."""
    model = Model.from_tables(Lattice([tuple("ABCD")]), [([(0, 0, 0, 0), (1, 0, 0, 0)], np.eye(4))])
    scheduler = Scheduler(Checkpoint(model, Question(), None), "scan", Workers(2, None), Budget())
    random = np.random.default_rng(0)
    found = []
    for occupation in combinations_with_replacement(range(4), SITES):
        ordering = Ordering(((SITES, 0, 0), (0, 1, 0), (0, 0, 1)), occupation)
        x = np.array(ordering.fractions(model.lattice), dtype=float)
        found.append((x @ x - 0.002 * random.random(), ordering))
    for batch in np.array_split(random.permutation(len(found)), batches):
        scheduler.frontier.offer(found[n] for n in batch)
        scheduler.offer([])
    return scheduler


def bound_below(facet, gap):
    level = facet.level - gap
    return Checked(Certificate(tuple(facet.potentials.tolist()), level), Fraction(level))


def test_a_hull_that_grew_in_steps_is_qhulls():
    scheduler = scheduler_on_a_bowl(batches=12)
    known = list(scheduler.frontier.best.values())
    qhull = ConvexHull([(*k.fractions[1:], k.energy) for k in known])
    lower = qhull.simplices[qhull.equations[:, 3] < -1e-9]
    expected = {frozenset(known[n].ordering for n in simplex) for simplex in lower}
    assert {frozenset(task.facet.states) for task in scheduler.tasks} == expected


def test_the_gaps_follow_each_certificate():
    scheduler = scheduler_on_a_bowl()
    tasks, random = list(scheduler.tasks), np.random.default_rng(1)
    envelope = Envelope(scheduler.frontier.space.walls)
    slopes = [list(map(Fraction, task.facet.potentials)) for task in tasks]
    for n in range(25):
        bound = bound_below(random.choice(tasks).facet, 0.7**n)
        scheduler._accept([bound])
        envelope.add(bound.plane)
        exact = [t.facet.level - low for t, low in zip(tasks, envelope.least(slopes), strict=True)]
        assert [task.gap for task in tasks] == pytest.approx(exact, abs=1e-12)


def crowd():
    scheduler = scheduler_on_a_bowl()
    tasks = list(scheduler.tasks)
    scheduler._accept([bound_below(task.facet, 0.01) for task in tasks[::40]])
    assert len(scheduler.tasks.open) > CROWD
    return scheduler, sorted(tasks, key=lambda task: -task.gap)


def test_a_facet_that_was_begun_is_seen_through_but_not_for_ever():
    scheduler, tasks = crowd()
    for seconds, expected in ((0.0, tasks[0]), (0.5, tasks[1]), (100.0, tasks[0])):
        tasks[1].work["joint"].seconds = seconds
        assert scheduler._from_crowd(tasks, tasks, "joint") is expected


def test_a_second_job_goes_where_the_first_will_leave_a_wide_gap():
    scheduler, (first, runner_up, *others) = crowd()
    first.work["joint"].running = Budget()
    second = scheduler._from_crowd([runner_up, *others], [first, runner_up, *others], "joint")
    worst = np.array(
        [scheduler.certified.lowest_at(t.facet.potentials) for t in (runner_up, second)]
    )
    before = scheduler.certified.height(worst)
    scheduler._accept([bound_below(first.facet, 0.85 * first.gap)])
    assert (scheduler.certified.height(worst) > before).tolist() == [True, False]


def test_a_certificate_that_is_turned_away_is_reported():
    scheduler, tasks = crowd()
    assert "too many facets" not in "".join(explain(Question(), scheduler, False))
    scheduler.certified.seconds = 1e9
    scheduler._accept([bound_below(tasks[0].facet, 0.0)])
    assert "to take in every certificate" in "".join(explain(Question(), scheduler, False))
