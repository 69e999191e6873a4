"""Every kind of result can be printed, written, loaded and verified, and says why it ended."""

import csv
import json
import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pymatgen.core import Structure

import ce_groundstate as cg
from ce_groundstate.cli import main
from ce_groundstate.proof import standalone
from tests.models import shell_model
from tests.solver.long_runs import frustrated

SALT = Structure(2.82 * np.eye(3), [{"Na+": 0.5, "Cl-": 0.5}], [[0, 0, 0]])
KINDS = ["hull", "ground state", "supercell", "ranking", "near", "ensemble"]


def chain(second=0.25):
    return shell_model("chain", [1, second])


@cache
def result_of(kind):
    one = {"workers": 1}
    return {
        "hull": lambda: cg.find_hull(chain(), **one),
        "ground state": lambda: cg.find_ground_state(chain(), composition={"Au": 0.4}, **one),
        "supercell": lambda: cg.find_ground_state(chain(), supercell=(4, 1, 1), **one),
        "ranking": lambda: cg.order(SALT, supercell=(2, 2, 2), count=3, **one),
        "near": lambda: result_of("hull").near(1.0, max_sites=5),
        "ensemble": lambda: cg.find_hulls([chain(), chain(-0.1)], **one),
    }[kind]()


@pytest.mark.parametrize("kind", KINDS)
def test_it_survives_its_folder(kind, tmp_path, capsys):
    result = result_of(kind)
    assert isinstance(result, cg.Result) and result.status == "proven"
    assert " ".join(result.table(per="site").split()).endswith(result.summary(per="site"))
    written = result.write(tmp_path / "out")
    assert written[0].name == "result.json" and any(path.suffix == ".cif" for path in written)
    for again in (cg.load_result(tmp_path / "out"), pickle.loads(pickle.dumps(result))):
        assert type(again) is type(result) and again.table() == result.table()
    assert cg.verify(result) and cg.verify(tmp_path / "out")

    assert main(["verify", str(tmp_path / "out")]) == 0 and "Proven: no" in capsys.readouterr().out
    command = ["show", str(tmp_path / "out"), "-o", str(tmp_path / "copy"), "--formats", "extxyz"]
    assert main([*command, "--json"]) == 0
    data = json.loads(capsys.readouterr().out)
    files = [name for row in data["states"] or data["orderings"] for name in row["files"]]
    assert data["status"] == "proven" and files[0].endswith(".extxyz")
    assert all((tmp_path / "copy" / name).exists() for name in files)


def test_an_ensembles_table_has_its_probabilities(tmp_path):
    ensemble = result_of("ensemble")
    ensemble.write(tmp_path, formats=[])
    rows = csv.DictReader((tmp_path / "ground_states.csv").read_text().splitlines())
    assert [float(row["probability"]) for row in rows] == [r.probability for r in ensemble.states]
    result_of("hull").write(tmp_path, formats=[])
    assert isinstance(cg.load_result(tmp_path / "result.previous.json"), cg.Ensemble)


def test_a_near_hull_folder_is_still_that_of_its_hull(tmp_path):
    near = result_of("near")
    near.write(tmp_path, formats=[])
    assert standalone.outcome((tmp_path / "result.json").read_text())[0] == standalone.HOLDS
    assert cg.load_result(tmp_path).facets == near.hull.facets
    assert cg.find_hull(chain(), resume=tmp_path, time_limit=0).proven
    with pytest.raises(cg.VerificationError, match="outside the window"):
        cg.verify(replace(near, window=0.01))


def test_a_ranking_counts_per_formula_unit():
    ranking = result_of("ranking")
    assert f"{2 * ranking.energy:.6f}" in ranking.table(per="NaCl")
    assert f"{ranking.energy:.6f}" in ranking.table() and "eV/NaCl" not in ranking.table()


def test_the_status_says_why_a_gap_is_open():
    assert cg.find_hull(frustrated(), time_limit=0).status == "time limit"
    capped = cg.find_hull(chain(), max_sites=1, workers=1, tolerance=1e-6)
    assert capped.status == "exhausted" == cg.Hull.from_dict(capped.as_dict()).status
    assert "longer time_limit" not in capped.summary()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("search", [cg.find_hull, cg.find_ground_state, cg.find_hulls])
def test_a_callback_can_end_a_search(search):
    seen = []

    def watch(progress):
        seen.append(progress)
        return len(seen) >= 8

    model = [frustrated()] if search is cg.find_hulls else frustrated()
    result = search(model, callback=watch, workers=1)
    assert result.status == "interrupted" and cg.verify(result)
    assert [p.seconds for p in seen] == sorted(p.seconds for p in seen)
    assert seen[-1].gap == pytest.approx(result.gap, rel=1e-3) or search is cg.find_hulls


def test_order_takes_a_callback_too():
    seen = []
    assert cg.order(SALT, supercell=(2, 2, 2), callback=seen.append, workers=1).proven
    assert seen[-1].gap <= 1e-6


@pytest.mark.parametrize(("value", "taken"), [(np.int64(2), True), (True, False), (1.5, False)])
def test_whole_numbers_have_one_rule(value, taken):
    calls = {
        "orderings": lambda: cg.find_ground_state(chain(), orderings=value, time_limit=0),
        "count": lambda: cg.order(SALT, supercell=(2, 1, 1), count=value, workers=1),
        "max_sites": lambda: result_of("hull").near(0, max_sites=value),
    }
    for name, call in calls.items():
        if taken:
            assert call() is not None
            continue
        with pytest.raises(cg.InputError, match="whole number") as error:
            call()
        assert error.value.parameter == name


def test_a_list_does_not_swallow_the_file_after_it(tmp_path, capsys):
    chain().save(fit := tmp_path / "fit.json")
    for options in (["--supercell", "4", "1", "1"], ["--mu", "Au=0.1", "Cu=-1/3"]):
        assert main(["solve", *options, str(fit), "--json", "--workers", "1"]) == 0
        assert json.loads(capsys.readouterr().out)["proven"]
    assert main(["hull", str(fit), "--workers", "0"]) == 2
    assert "--workers is 0" in capsys.readouterr().err


def test_the_command_lists_the_orderings_near_the_hull(tmp_path, capsys):
    chain().save(fit := tmp_path / "fit.json")
    command = ["hull", str(fit), "--near", "1", "--near-sites", "5", "-o", str(tmp_path / "out")]
    for _ in range(2):
        assert main([*command, "--json", "--workers", "1"]) == 0
        assert len(json.loads(capsys.readouterr().out)["near"]) == len(result_of("near"))
    assert (tmp_path / "out" / "near.csv").exists() and not list(tmp_path.glob("*/*previous*"))
