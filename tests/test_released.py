"""What release 0.1 saved opens whole, and what is saved now names nothing private."""

import json
import pickle
import pickletools
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
from monty.serialization import loadfn

import ce_groundstate as cg
from ce_groundstate.cli import main
from tests.released import describe

SAMPLES = Path(__file__).parent / "samples" / "release_0.1"
EXPECTED = json.loads((SAMPLES / "expected.json").read_text())
FILES = [p.name for p in sorted(SAMPLES.iterdir()) if p.stem in EXPECTED]
RESULTS = ("hull", "ground_state", "supercell", "ewald", "tiles")


def opened(name):
    path = SAMPLES / name
    return pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else loadfn(path)


@pytest.mark.parametrize("name", FILES)
def test_a_released_file_opens_whole(name):
    value, kind = opened(name), Path(name).stem
    assert describe(value) == EXPECTED[kind]
    assert kind not in RESULTS or (cg.verify(value) and str(value))


def test_released_pickles_open_in_a_new_process():
    script = "import pickle, sys; print(len([pickle.load(open(f, 'rb')) for f in sys.argv[1:]]))"
    names = list(map(str, SAMPLES.glob("*.pickle")))
    done = subprocess.run([sys.executable, "-c", script, *names], capture_output=True, text=True)
    assert done.stdout.strip() == str(len(EXPECTED)), done.stderr


@pytest.mark.parametrize("kind", EXPECTED)
def test_a_new_pickle_names_only_the_package(kind):
    data = pickle.dumps(opened(f"{kind}.pickle"))
    texts = [text for _, text, _ in pickletools.genops(data) if isinstance(text, str)]
    assert not [text for text in texts if text.startswith(("ce_groundstate.", "numpy"))]
    assert describe(pickle.loads(data)) == EXPECTED[kind]


@pytest.mark.parametrize("again", [False, True])
def test_a_pickled_result_carries_its_search(again):
    hull = opened("hull.pickle")
    hull = pickle.loads(pickle.dumps(hull)) if again else hull
    with warnings.catch_warnings(action="error", category=UserWarning):
        resumed = cg.find_hull(hull.model, constraints="Au <= 1/4", resume=hull, time_limit=0)
    assert resumed.proven and resumed.exhaustive_up_to == hull.exhaustive_up_to > 0


def test_the_released_transformation_still_orders():
    order = opened("transformation.pickle")
    alloy = opened("state.json").structure
    alloy.replace_species({name: {"Cu": 0.5, "Au": 0.5} for name in ("Cu", "Au")})
    assert order.apply_transformation(alloy).reduced_formula == "CuAu"


def test_a_released_folder_goes_on_from_its_automatic_checkpoint(tmp_path, capsys):
    out = shutil.copytree(SAMPLES / "out", tmp_path / "out")
    before = cg.load_result(out)
    assert cg.verify(out) and not before.proven
    command = ["hull", str(SAMPLES / "fit.json"), "-o", str(out)]
    assert main([*command, "--time-limit", "0"]) == 0
    after = cg.load_result(out)
    assert after.gap <= before.gap and after.exhaustive_up_to == before.exhaustive_up_to
    assert main(command) == 0 and cg.load_result(out).proven
    assert not list(out.glob("checkpoint-*")) and not capsys.readouterr().err


def test_a_released_hull_loses_only_the_facets_beyond_its_window():
    listed = json.loads((SAMPLES / "window.json").read_text())["facets"]
    hull = cg.load_result(SAMPLES / "window.json")
    inside = [
        facet
        for facet in listed
        if min(hull.states[n].fractions["B"] for n in facet["states"]) < 0.1
    ]
    assert len(hull.facets) == len(inside) < len(listed)
    assert cg.verify(SAMPLES / "window.json")


def test_the_samples_of_the_later_formats_open():
    state, order = (loadfn(SAMPLES.parent / f"{k}_v1.json") for k in ("state", "transformation"))
    assert (state.formula, state.energy, order.max_sites) == ("CuAu", -1.1, 4)
    checkpoint = SAMPLES.parent / "checkpoint_v2.json"
    resumed = cg.find_ground_state(order.model, tolerance=0.01, resume=checkpoint, time_limit=0)
    assert resumed.proven and any(certificate.joint for certificate in resumed.certificates)


def test_a_saved_ranking_keeps_its_counts_and_samples():
    path = SAMPLES.parent / "results_v3" / "ranking.json"
    new, old = map(cg.load_result, (path, SAMPLES.parent / "results_v2" / "ranking.json"))
    assert cg.verify(path) and new.question.barred and len(new.samples) == 2
    assert sum(state.degeneracy for state in new.orderings) == new.configurations == 11
    assert old.configurations >= old.orderings[0].degeneracy and not old.samples


def test_a_saved_hull_keeps_its_axes():
    by_species = pickle.loads((SAMPLES.parent / "results_v2" / "valences.pickle").read_bytes())
    by_element = cg.load_result(SAMPLES.parent / "results_v3" / "elements.json")
    assert len(by_species.axes) == 2 and by_element.axes == ("Li+",)
    assert cg.verify(by_species) and cg.verify(by_element) and by_element.valence_states
    for earlier in (by_species, SAMPLES.parent / "checkpoint_v3.json"):
        resumed = cg.find_hull(by_element.model, resume=earlier, time_limit=0)
        assert resumed.proven and len(resumed.states) == len(by_element.states)
