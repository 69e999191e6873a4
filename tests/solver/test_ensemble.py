"""The hulls of many fits, against the textbook's regions and against separate searches."""

import os
import pickle
import signal
from concurrent.futures import ThreadPoolExecutor
from dataclasses import FrozenInstanceError, replace
from functools import cache

import numpy as np
import pytest
from matplotlib.figure import Figure
from monty.serialization import dumpfn, loadfn

import ce_groundstate as cg
from ce_groundstate.model.correlations import ModelStack
from ce_groundstate.solver.ensemble import search
from ce_groundstate.solver.ensemble.search import EnsembleSearch
from tests.adapters.crystals import BCC, FCC, SQUARE, crystal, random_ordering
from tests.models import random_clusters, shell_model
from tests.output.textbook import SHEET, alloy, chain, charged
from tests.reference import REPOSITORY

SAMPLES = REPOSITORY / "tests" / "samples"
J2 = np.random.default_rng(3).uniform(-0.4, 0.9, 6)
BONDS = [0.06, 0.08, 0.10, 0.12, -0.02]  # eV; ions that attract leave no state at x = 1/2


@cache
def fcc():
    return cg.find_hulls([cg.from_structure(crystal(FCC), {1: 1, 2: j}) for j in J2], workers=1)


def cathode(bond):
    sites = [({"Li": 0.5}, (0, 0, 0)), ("Co", (0.5, 0.5, 0.1))]
    host = crystal(SQUARE, *sites, ("O", (0.5, 0, 0.15)), ("O", (0, 0.5, 0.15)), pbc=SHEET)
    return cg.from_structure(host, {0: -3.0, 1: bond}, convention="occupation")


@cache
def cathodes():
    return cg.find_hulls(map(cathode, BONDS), workers=1)


def test_on_fcc_the_probabilities_are_the_shares_of_the_textbook_regions():
    """The regions of Kanamori and Kakehashi meet at J2 = 0 and at J2 = J1 / 2."""
    first, second, third = np.histogram(J2, [-1, 0, 0.5, 1])[0] / len(J2)
    assert min(first, second, third) > 0
    expected = {  # by x, and by the energy's terms in J1 and J2
        (0, 6, 3): 1,
        (1 / 6, 2, 1): second + third,
        (1 / 4, 0, 3): first,  # L1_2
        (1 / 4, 0, 2): second,  # D0_22
        (1 / 3, -2 / 3, 1 / 3): second,  # Pt2Mo
        (1 / 3, 0, -1): third,
        (1 / 2, -2, 3): first,  # L1_0
        (1 / 2, -2, 1): second,  # "40"
        (1 / 2, 0, -3): third,  # L1_1
    }
    expected |= {(1 - x, *terms): share for (x, *terms), share in expected.items()}
    shells = [cg.from_structure(crystal(FCC), {n: 1}) for n in (1, 2)]
    found = [
        (r.state.fractions["Au"], *(m.energy(r.state.structure) for m in shells), r.probability)
        for r in fcc().states
    ]
    rows = [(*key, share) for key, share in expected.items()]
    assert sorted(np.round(found, 9).tolist()) == sorted(np.round(rows, 9).tolist())
    assert fcc().proven and cg.verify(fcc())
    assert all(row.proven_probability == row.probability for row in fcc().states)


def test_a_row_has_the_means_and_names_its_fits():
    (row,) = [row for row in cathodes().states if row.state.fractions["Li"] == 0.5]
    assert (row.probability, row.fits, row.state.proven) == (0.8, (0, 1, 2, 3), False)
    assert row.state.formation_energy == pytest.approx(-np.mean(BONDS))
    assert row.energies_above_hull == pytest.approx((0, 0, 0, 0, 0.02))
    assert row.state.model.energy(row.state.structure) == pytest.approx(row.state.energy)
    assert cathodes().states[0].state.proven


def test_a_tie_counts_for_both_orderings():
    """At J2 = 0, L1_2 and D0_22 have the same energy."""
    models = [shell_model("fcc", [1, j2]) for j2 in (-0.2, 0, 0.2)]
    ensemble = cg.find_hulls(models, constraints="Au <= 1/4", max_sites=6, workers=1)
    quarters = {r.state.space_group: r.fits for r in ensemble.states if r.state.formula == "Cu3Au"}
    assert quarters == {"Pm-3m": (0, 1), "I4/mmm": (1, 2)}


def test_fits_with_different_clusters_get_the_hulls_of_separate_searches():
    models = [cg.Model.from_tables(*random_clusters(seed, 1, [3], reach=2)) for seed in range(3)]
    with ThreadPoolExecutor(2) as executor:
        ensemble = cg.find_hulls(models, workers=2, executor=executor)
    for model, hull in zip(models, ensemble.hulls, strict=True):
        alone = cg.find_hull(model, workers=1)
        assert hull.model == model and hull.proven
        assert [s.energy for s in hull.states] == pytest.approx([s.energy for s in alone.states])
    (dots,) = ensemble.plot(Figure().add_subplot()).collections
    assert sorted(dots.get_array()) == sorted(row.probability for row in ensemble.states)


def test_energies_in_all_fits_are_the_exact_ones_ewald_included():
    models = [charged(0.1), charged(0.3)]
    ordering = random_ordering(models[0], np.diag([3, 2, 1]), np.random.default_rng(0))
    expected = [float(model.energy_of(ordering)) for model in models]
    assert ModelStack(models).energies(ordering) == pytest.approx(expected, abs=1e-12)


def test_open_gaps_are_reported_with_the_probabilities_that_they_leave_uncertain():
    models = [shell_model("chain", [1, j2]) for j2 in (-0.2, 1)]
    ensemble = cg.find_hulls(models, max_sites=2, workers=1)
    assert not ensemble.proven and ensemble.gap >= 1 and cg.verify(ensemble)
    half = ensemble.states[1]  # CuAu, which the larger CuCuAuAu undercuts in the second fit
    assert (half.probability, half.proven_probability) == (1, 0.5)
    assert "#1 at x(Au) = 0.5 (from 1 to 0.5)" in ensemble.summary()
    assert "For 1 of the fits, no ordering" in ensemble.summary() and "at least" in repr(ensemble)
    assert "Not proven" in ensemble.plot(Figure().add_subplot()).get_legend().get_title().get_text()


def test_no_time_and_no_bound_still_give_a_true_result():
    ensemble = cg.find_hulls([charged(-0.01), charged(0.01)], time_limit=0)
    assert ensemble.gap == np.inf and "no lower bound at all for 1 fit." in ensemble.summary()
    assert cg.verify(ensemble) and all(row.probability == 1 for row in ensemble.states)
    assert ensemble.suggest(9, training=[row.state for row in ensemble.states]) == ()


def test_an_interrupt_returns_every_hull(monkeypatch):
    lead = EnsembleSearch._lead

    def lead_then_interrupt(self):
        lead(self)
        os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(EnsembleSearch, "_lead", lead_then_interrupt)
    with pytest.warns(UserWarning, match="Interrupted"):
        ensemble = cg.find_hulls(map(cathode, BONDS), workers=1)
    assert ensemble.interrupted and not ensemble.proven and cg.verify(ensemble)
    assert ensemble.states[1].probability == 0.8  # the one search found the state for all


def lent(monkeypatch):
    """Chains with J1 = 1, of which only the one with J2 = 0.2 is searched."""
    monkeypatch.setattr(EnsembleSearch, "_take_turns", EnsembleSearch._prepare_loans)
    return cg.find_hulls([shell_model("chain", [1, j2]) for j2 in (0.19, 0.2, 0.21)], workers=1)


def test_a_fit_without_a_turn_is_bounded_by_its_neighbours_certificates(monkeypatch):
    ensemble = lent(monkeypatch)
    low, leader, high = ensemble.hulls
    assert leader.proven and cg.verify(ensemble)
    for hull in (low, high):  # the change of J2 moves the hull, and counts at its worst too
        assert hull.gap <= 2 * 0.01 + 1e-6
    assert high.gap > 0.01


def test_a_lent_certificate_is_saved_once_and_checked_for_each_fit(monkeypatch):
    for ensemble in (lent(monkeypatch), loadfn(SAMPLES / "ensemble_v2.json")):
        data = ensemble.as_dict()
        first, _, last = (hull["certificates"] for hull in data["hulls"])
        assert "blocks" in first[0] and set(last[0]) == {"same_as", "bound"}
        assert cg.verify(cg.Ensemble.from_dict(data))
        last[0]["bound"] += 0.001
        with pytest.raises(cg.VerificationError, match="bound of certificate 1"):
            cg.verify(cg.Ensemble.from_dict(data))
        last[0]["same_as"] = -1
        with pytest.raises(cg.InputError, match="refers to one"):
            cg.Ensemble.from_dict(data)


def test_when_time_is_short_all_orderings_are_sought_before_the_bounds(monkeypatch):
    plans, job = [], EnsembleSearch._job

    def noted(self, n, plan, budget):
        plans.append(plan.work)
        if plans.count("gap") == 1:  # the first of its kind
            found = [bound.certificate for task in self._tasks for bound in task.state.bounds]
            assert not any(c.blocks or c.joint for c in found)
        return job(self, n, plan, budget)

    monkeypatch.setattr(EnsembleSearch, "_job", noted)
    monkeypatch.setattr(search, "_MOST_LEADING_SECONDS", 0)
    models = [shell_model("chain", [1, j2]) for j2 in (-0.2, 1)]
    ensemble = cg.find_hulls(models, max_sites=6, workers=1)
    assert plans[:4] == ["orderings", "orderings", "gap", "gap"]
    assert ensemble.proven and cg.verify(ensemble)


@pytest.mark.parametrize("source", ["result", "folder", "checkpoint"])
def test_each_fit_resumes_from_its_own_state_in_any_order(source, tmp_path):
    path = tmp_path / "checkpoint.json"
    first = cg.find_hulls(map(cathode, BONDS[2:]), workers=1, checkpoint=path)
    first.write(tmp_path / "out", formats="pattern")
    given = {"result": first, "folder": tmp_path / "out"}.get(source)
    options = {"resume": given} if given else {"checkpoint": path}
    again = cg.find_hulls(map(cathode, [*BONDS[:1:-1], 0.5]), time_limit=0, **options)
    assert [hull.proven for hull in again.hulls[:3]] == [True] * 3 and cg.verify(again)
    assert len(again.hulls[3].states) == 3  # a new fit has the saved orderings
    assert cg.find_hull(cathode(BONDS[3]), time_limit=0, resume=given or path).proven


def test_verify_refuses_a_hull_with_another_fits_certificates():
    first, second, *_ = cathodes().hulls
    swapped = replace(cathodes(), hulls=(first, replace(second, certificates=first.certificates)))
    with pytest.raises(cg.VerificationError):
        cg.verify(swapped)


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        ([], {}, "is empty"),
        ("example:naxnio2", {}, "one str"),
        (alloy(), {}, "one Model"),
        ([alloy(), 3], {}, r"models\[1\]: load cannot read"),
        ([alloy(), cg.from_structure(crystal(BCC), {1: 1})], {}, r"models\[1\].*cell vectors"),
        ([chain("A", "B"), chain("B", "A")], {}, "another lattice.*their order"),
        ([charged()], {"max_sites": 1}, "own cell has 2"),
        ([alloy()], {"tolerance": 0}, "positive"),
    ],
)
def test_bad_input(models, options, message):
    with pytest.raises(cg.InputError, match=message):
        cg.find_hulls(models, **options)


def test_the_voltage_band_is_the_spread_of_the_fits():
    """A bond J > 0 gives plateaus at 1.1 V and 1.1 - 4 J. With J < 0, one is at 1.1 - 2 J."""
    first, second = cathodes().voltages(-1.9, coverage=1)
    assert (first.x_from, first.x_to, second.x_to, first.proven) == (0, 0.5, 1, True)
    assert (first.low, first.volts, first.high) == pytest.approx((1.1, 1.1, 1.14))
    assert (second.low, second.volts, second.high) == pytest.approx((0.62, 0.78, 1.14))
    _, narrow = cathodes().voltages(-1.9, coverage=0.5, per="Co2O4")
    assert (narrow.x_to, narrow.low, narrow.high) == pytest.approx((2, 0.70, 0.86))
    (median,) = cathodes().plot_voltage(-1.9, Figure().add_subplot()).lines
    assert median.get_ydata() == pytest.approx([1.1, 1.1, 0.78, 0.78])
    with pytest.raises(cg.InputError, match="coverage is 90"):
        cathodes().voltages(-1.9, coverage=90)


def test_the_band_of_the_hulls_spans_their_formation_energies():
    ax = cathodes().plot(Figure().add_subplot(), coverage=1)
    x, y = ax.collections[0].get_paths()[0].vertices.T
    assert sorted(y[x == 0.5]) == pytest.approx([-0.12, 0])
    assert ax.lines[-1].get_ydata().min() == pytest.approx(-0.08)


def test_it_is_frozen_prints_and_survives_monty_and_pickle(tmp_path):
    ensemble = cathodes()
    with pytest.raises(FrozenInstanceError):
        ensemble.hulls = ()
    assert "5 fits gave 3 ground states, 2 of them in every fit" in repr(ensemble)
    assert ensemble._repr_html_().count("<tr>") == 4
    dumpfn(ensemble, tmp_path / "ensemble.json")
    for again in (loadfn(tmp_path / "ensemble.json"), pickle.loads(pickle.dumps(ensemble))):
        assert again.states == ensemble.states and again.suggest(9) == ensemble.suggest(9)
    parts = [ensemble.states, ensemble.suggest(), ensemble.voltages(0)]
    assert pickle.loads(pickle.dumps(parts)) == parts

    sample = loadfn(SAMPLES / "ensemble_v1.json")
    assert [row.probability for row in sample.states] == [1, 0.8, 1] and cg.verify(sample)
    with pytest.raises(cg.InputError, match="format version 3"):
        cg.Ensemble.from_dict(sample.as_dict() | {"version": 3})
    with pytest.raises(cg.InputError, match="damaged"):
        cg.Ensemble.from_dict(sample.as_dict() | {"hulls": []})


def test_suggestions_are_new_and_ranked_by_probability_per_site():
    known = [row.state for row in fcc().states if row.state.sites <= 2]
    training = [state.structure * (2, 1, 1) for state in known]  # in other cells
    suggestions = fcc().suggest(6, training=training)
    others = [row for row in fcc().states if row.state not in known]
    scores = sorted((row.probability / row.state.sites for row in others), reverse=True)
    assert [s.probability / s.state.sites for s in suggestions] == scores[:6]
    for suggestion in suggestions:
        assert suggestion.state.sites > 2
        assert f"in {round(6 * suggestion.probability)} of 6 fits" in suggestion.reason
    assert {s.state.sites for s in fcc().suggest(99, max_sites=3)} == {1, 2, 3}


def test_a_suggestion_is_compared_with_the_training_structures_of_its_composition():
    stripes = [s for s in cathodes().hulls[0].near(1, max_sites=2) if s.energy_above_hull]
    best, *_ = cathodes().suggest(training=[*stripes, *cathodes().hulls[-1].states])
    difference = 1000 * np.array(BONDS) / 2  # stripes have one bond for every two sites
    assert f"{difference.mean():.1f} +/- {difference.std():.1f} meV/site below" in best.reason


def test_near_misses_follow_once_every_ground_state_is_computed():
    suggestions = cathodes().suggest(3, training=[row.state for row in cathodes().states])
    assert [s.probability for s in suggestions] == [0, 0, 0]
    assert all("in no fit" in s.reason and "No training" in s.reason for s in suggestions)
    with pytest.raises(cg.InputError, match="count is 0"):
        cathodes().suggest(0)
    with pytest.raises(cg.InputError, match=r"training\[0\]"):
        cathodes().suggest(training=[crystal(FCC, ("Cu", (0, 0, 0)))])


def test_a_suggestion_says_that_a_strained_cell_was_set_aside_unless_it_is_admitted():
    first, second = fcc().suggest(2)
    strained = first.structure.copy()
    strained.apply_strain(0.25)
    training = [second.state, strained]
    with pytest.warns(UserWarning, match=r"training\[1\]: .*volume"):
        (again,) = fcc().suggest(1, training=training)
    assert again.state == first.state and "leaves out the 1 set aside" in again.reason
    assert fcc().suggest(1, training=training, max_strain=0.3)[0].state != first.state
