"""A study through `suggest` and `add`."""

import json
import math
import pickle
import shutil

import numpy as np
import pytest
from matplotlib.figure import Figure
from pymatgen.core import Structure

import ce_groundstate as cg
from ce_groundstate.study import candidates
from tests.reference import REPOSITORY

from .oracles import CUTOFFS, cathode, deepest_fall, every_state, fcc, fcc_states, pair_energy


def new_study(folder=None, **options):
    return cg.Study(fcc(), folder, **{"max_sites": 6, "cutoffs": CUTOFFS} | options)


def per_site(state):
    return pair_energy(state.atoms) / state.sites


def answer(study, energy=per_site, rounds=math.inf):
    """Compute suggestions until it converges, and return them."""
    asked = []
    while rounds and not study.converged and (new := study.suggest(5)):
        study.add([(suggestion.structure, energy(suggestion.state)) for suggestion in new])
        asked, rounds = asked + new, rounds - 1
    return asked


@pytest.fixture(scope="module")
def finished():
    study = new_study()
    return study, answer(study)


def test_it_finds_the_hull_of_all_cells_with_few_of_them(finished):
    study, asked = finished
    every = fcc_states(6)
    assert len(every) == 137  # Hart and Forcade, Phys. Rev. B 77, 224115 (2008)
    assert study.converged and study.calculations == len(asked) < len(every) / 3
    assert len({suggestion.state.ordering for suggestion in asked}) == len(asked)
    assert max(suggestion.state.sites for suggestion in asked) <= 6
    assert deepest_fall(study.states, every, list(map(per_site, every))) < 1e-9
    for state in study.states:
        assert state.energy == pytest.approx(per_site(state), abs=1e-12) and not state.proven


@pytest.mark.parametrize("table_bits", [16, 0], ids=["tables", "tabu search"])
def test_the_solver_finds_a_state_that_is_not_listed(monkeypatch, table_bits):
    monkeypatch.setattr(candidates, "_LISTED_BITS", 1)
    monkeypatch.setattr(candidates, "_TABLE_BITS", table_bits)
    study, every = new_study(), fcc_states(6)
    answer(study)
    assert max(state.sites for state in study.states) > 2
    assert deepest_fall(study.states, every, list(map(per_site, every))) < 1e-9


def test_the_bound_holds_beyond_the_largest_cell():
    study, every = new_study(max_sites=3), fcc_states(4)
    answer(study)
    assert study.bound == math.inf and "any size" not in study.summary()
    hull = study.prove(5, workers=1)
    fall = deepest_fall(study.states, every, [study.fit.predict(s.structure) for s in every])
    assert 0.001 < fall <= study.bound + 1e-9 and study.bound <= fall + hull.gap + 0.05
    assert "By the fit, and not counting its error, no ordering of any size" in study.summary()
    study.add([(every[-1].structure, per_site(every[-1]))])
    assert study.bound == math.inf and "any size" not in study.summary()


def test_the_risk_is_never_called_proven(finished):
    study, _ = finished
    assert "is an estimate and no proof" in study.summary() and "up to 6" in study.summary()
    assert "proven" not in repr(study) + study._repr_html_()


def test_noisy_energies_keep_it_from_converging():
    noise, study = np.random.default_rng(0), new_study()
    answer(study, lambda state: per_site(state) + 0.02 * noise.normal(), rounds=6)
    assert study.calculations == 30 and 0.005 < study.risk < math.inf


def test_it_needs_the_end_members_and_a_fit():
    study = new_study()
    assert (study.states, study.fit, study.risk, study.converged) == ((), None, math.inf, False)
    mixed = fcc_states(4)[2:]
    study.add([(state.structure, per_site(state)) for state in mixed])
    assert study.risk == math.inf and "end members" in study.summary()
    assert {s.structure.reduced_formula for s in study.suggest(2)} == {"Cu", "Au"}


def test_pending_and_skipped_ones_are_not_suggested_again():
    study = new_study(max_sites=3)
    first = study.suggest(4)
    study.skip(first[0].structure)
    rest = study.suggest(100)
    assert len({s.state.ordering for s in first + rest}) == len(first + rest) == len(fcc_states(3))
    assert study.suggest(1) == [] and "failed" in study.set_aside[0]


def test_skipping_withdraws_a_wrong_energy():
    study, states = new_study(), fcc_states(4)
    wrong = [(s.structure, per_site(s) - (s is states[5])) for s in states]
    study.add(wrong)
    assert states[5].ordering in [state.ordering for state in study.states]
    assert "far from what the others predict: training[5]" in study.summary()
    study.skip(states[5])
    study.add(wrong)
    assert states[5].ordering not in [state.ordering for state in study.states]
    assert study.calculations == len(states)


def test_given_candidates_keep_their_places(tmp_path):
    states = fcc_states(5)[::-1][:40]
    structures = [state.structure * (1, 1, 1 + n % 2) for n, state in enumerate(states)]
    new_study(tmp_path, candidates=structures, max_sites=2)
    study = cg.Study(fcc(), tmp_path)
    for suggestion in answer(study):
        assert suggestion.state.ordering == states[suggestion.candidate].ordering
    assert deepest_fall(study.states, states, list(map(per_site, states))) < 1e-9
    assert pickle.loads(pickle.dumps(suggestion)).candidate == suggestion.candidate


def test_each_suggestion_obeys_the_constraints():
    study = new_study(constraints="Au <= 1/2")
    assert max(s.state.fractions["Au"] for s in answer(study)) == 0.5
    assert "with x(Au) <= 0.5" in study.summary()


def test_the_seed_fixes_the_suggestions():
    runs = [answer(new_study(seed=seed), rounds=4) for seed in (1, 1, 2)]
    first, again, other = ([s.state.ordering for s in run] for run in runs)
    assert first == again != other


def test_a_cathode_is_neutral_and_has_a_voltage():
    model = cg.from_structure(cathode(), {})
    cost = {"Li+": -4.0, "Mn2+": 0.8, "Mn3+": 0.0, "Mn4+": 0.0}

    def energy(state):
        return sum(cost.get(name, 0) * x for name, x in state.fractions.items())

    study = cg.Study(cathode(), max_sites=6, cutoffs=[3.2])
    asked = answer(study, energy)
    assert all(suggestion.structure.charge == 0 for suggestion in asked)
    assert len(asked) < len(every_state(model, 2)) and study.converged
    assert [state.formula for state in study.states] == ["MnO2", "Li(Mn3+)O2", "Li2MnO2"]
    steps = study.voltages(-1.9, per="MnO2")
    assert [(s.x_to, s.volts) for s in steps] == [(1, pytest.approx(2.1)), (2, pytest.approx(1.3))]
    assert steps[0].phases == study.states[:2] and not steps[0].proven


def test_a_reopened_study_goes_on(tmp_path):
    study = new_study(tmp_path, tolerance=0.002)
    answer(study, rounds=3)
    pending = study.suggest(2)
    again = cg.Study(fcc(), tmp_path)
    assert again.states == study.states and again.calculations == 15
    assert "tolerance of 2 meV/site" in again.summary() and "Pending: 2" in again.summary()
    assert not {s.state.ordering for s in pending} & {s.state.ordering for s in again.suggest(9)}
    again.add([(pending[0].structure, per_site(pending[0].state))])
    study.add([(pending[1].structure, per_site(pending[1].state))])
    assert study.calculations == 17


def test_its_files(tmp_path, finished):
    study, _ = finished
    names = {path.name for path in study.write(tmp_path)}
    assert {"ground_states.csv", "hull.png", "risk.png", "fit.json", "summary.txt"} <= names
    posters = sorted(tmp_path.glob("*.vasp"))
    for path, state in zip(posters, study.states, strict=True):
        assert Structure.from_file(path).matches(state.structure)
        assert "as computed" in path.read_text()
    assert cg.load(tmp_path / "fit.json") == study.fit.model
    with pytest.raises(cg.InputError, match="no folder"):
        study.write()


@pytest.mark.parametrize("species", ["Cu Au", "Cu Ag Au", "Cu Ag Au Pd"])
def test_the_plot_shows_the_computed_hull(species):
    names, noise = species.split(), np.random.default_rng(0)
    study = cg.Study(fcc(dict.fromkeys(names, 1 / len(names))), max_sites=4, cutoffs=[3])
    answer(study, lambda state: 0.05 * noise.normal(), rounds=3)
    ax = study.plot(Figure().add_subplot())
    texts = [text.get_text() for text in ax.get_legend().get_texts()]
    assert {"computed", "computed hull"} <= set(texts) and "draws" in "".join(texts)
    assert "proven" not in "".join(texts)
    assert study.plot_risk(Figure().add_subplot()).lines[0].get_ydata()[-1] == 1000 * study.risk


def test_a_study_of_format_1_opens(tmp_path):
    shutil.copytree(REPOSITORY / "tests" / "samples" / "study_v1", tmp_path / "study")
    study = cg.Study(fcc(), tmp_path / "study")
    assert study.calculations == 13 and len(study.set_aside) == 1
    assert "Pending: 2" in study.summary() and 0 <= study.bound < math.inf
    assert [state.energy for state in study.states] == pytest.approx(
        list(map(per_site, study.states))
    )


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("study.json", '{"my": "notes"}', "is not a study"),
        ("study.json", json.dumps({"format": "ce-groundstate-study", "version": 2}), "Upgrade"),
        ("study.json", json.dumps({"format": "ce-groundstate-study", "version": 1}), "damaged"),
        ("calculations.db", "mine", "not a file of ce-groundstate's"),
    ],
)
def test_a_file_that_is_not_ours_is_left_alone(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(cg.InputError, match=message):
        new_study(tmp_path)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, text)]


@pytest.mark.parametrize("name", ["seed", "max_sites", "tolerance", "constraints", "candidates"])
def test_a_damaged_option_is_one_error(tmp_path, name):
    new_study(tmp_path)
    data = json.loads((tmp_path / "study.json").read_text())
    data["settings"][name] = None
    (tmp_path / "study.json").write_text(json.dumps(data))
    with pytest.raises(cg.InputError, match=r"study\.json is damaged"):
        cg.Study(fcc(), tmp_path)


def test_another_host_is_refused(tmp_path):
    new_study(tmp_path)
    with pytest.raises(cg.InputError, match="another host"):
        cg.Study(fcc({"Ag": 0.5, "Au": 0.5}), tmp_path)


@pytest.mark.parametrize("options", [{"max_sites": 0}, {"tolerance": 0}, {"seed": -1}])
def test_a_bad_option_is_named(options):
    with pytest.raises(cg.InputError, match=next(iter(options))):
        new_study(**options)
