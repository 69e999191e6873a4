import csv
import json
import logging
import os
import re
import signal
import subprocess
import sys
import time
from unittest import mock

import numpy as np
import pytest
from pymatgen.core import Structure
from tqdm import tqdm

import ce_groundstate as cg
from ce_groundstate.cli import main, session
from ce_groundstate.output.folder_files import locked
from tests.output.textbook import cathode, chain, charged, hull_of
from tests.reference import REFERENCE, REPOSITORY, needs_reference, slow

COMMAND = [sys.executable, "-m", "ce_groundstate"]
QUICK = "--time-limit 120 --workers 1"
ATAT = {
    "lat.in": "3 9 10 90 90 90\n1 0 0\n0 1 0\n0 0 1\n0 0 0 Cu,Au\n",
    "clusters.out": "1\n0\n0\n\n1\n3\n2\n0 0 0\n1 0 0\n",
    "eci.out": "0\n0.1\n",
}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cathode().save("model.json")


@pytest.fixture
def run(capsys):
    def call(line, *more):
        status = main([*line.split(), *map(str, more)])
        return (status, *capsys.readouterr())

    return call


@pytest.fixture
def answer(run):
    def call(line, *more):
        status, out, err = run(f"{line} --json", *more)
        assert (status, err) == (0, "")
        return json.loads(out, parse_constant=pytest.fail)

    return call


@pytest.fixture
def refusal(run):
    def call(line, *more):
        status, out, err = run(line, *more)
        assert (status, out, err.count("\n")) == (2, "", 1)
        return err

    return call


def test_hull_then_energy_then_verify(run, answer, tmp_path):
    hull = answer(f"hull model.json -o out {QUICK}")
    assert hull["proven"] and hull["gap"] <= 1e-6 and hull["exhaustive_up_to"] >= 0
    assert [(s["fractions"]["Li"], s["sites"]) for s in hull["states"]] == [
        (0, 1),
        (0.5, 2),
        (1, 1),
    ]
    for state, energy in zip(hull["states"], [0, -1.5, -2.8], strict=True):
        assert state["energy"] == pytest.approx(energy) and len(state["files"]) == 2
        for name in state["files"]:
            assert answer(f"energy model.json out/{name}") == {"energy": state["energy"]}
    assert not list(tmp_path.glob("out/checkpoint*"))

    status, out, _ = run("verify out/result.json")
    assert status == 0 and "Proven: no ordering of any size" in out
    saved = json.loads((tmp_path / "out/result.json").read_text())
    saved["states"][1]["energy"] -= 0.01
    (tmp_path / "out/result.json").write_text(json.dumps(saved))
    status, out, err = run("verify out")
    assert (status, out) == (1, "") and "the energy of state 2" in err


def test_solve(answer):
    tilted = answer(f"solve model.json --mu Li=-2.8 {QUICK}")
    assert tilted["scope"] == "lattice" and tilted["states"][0]["files"] == []
    assert [tilted["energy"], tilted["lower_bound"]] == pytest.approx([-0.1, -0.1], abs=1e-6)

    mixed = answer(f"solve model.json --composition Li=1/3 --orderings 2 --max-sites 6 {QUICK}")
    assert [state["amount"] for state in mixed["states"]] == pytest.approx([1 / 3, 2 / 3])
    assert [state["fractions"]["Li"] for state in mixed["orderings"]] == [1 / 3] * 2

    cell = answer(f"solve model.json --supercell 1 1 0 -1 1 0 0 0 1 --mu Li=-14/5 -o out {QUICK}")
    assert cell["scope"] == "supercell" and cell["energy"] == pytest.approx(-0.1)
    assert cell["supercell_files"] == ["supercell_LiCo2O4.cif", "supercell_LiCo2O4.vasp"]


def test_search_options_reach_the_solver(answer, tmp_path):
    charged().save("charged.json")
    assert answer(f"hull charged.json {QUICK}")["axes"] == ["Li+"]
    assert len(answer(f"hull charged.json --no-charge-neutral {QUICK}")["axes"]) == 2
    line = f"hull model.json --tolerance 1e-4 --engine maxsat -o out --formats atat {QUICK}"
    (state,) = answer(line, "--constraint", "Li = 1/2")["states"]
    assert state["files"] == ["state_00_LiCo2O4.str.out"]
    assert cg.load_result("out").question.tolerance == 1e-4


def test_a_host_formula_units_and_voltages(run, answer, refusal, tmp_path):
    charged().save("charged.json")
    host = hull_of(charged()).states[-1].structure * (2, 1, 1)
    host.remove_oxidation_states()
    host[0] = {"Li": 0.5}
    host.to("host.cif")
    line = f"hull charged.json --host host.cif --voltage -1.9 -o out {QUICK}"
    hull = answer(f"{line} --per NiO2 --end-members -20 -23")
    state = hull["states"][0]
    assert state["fractions"]["Li+"] == 0 and state["energy"] == pytest.approx(-0.02 / 3)
    own = {"amounts": {"Li": 0.5, "Ni": 1, "O": 2}, "energy": pytest.approx(-0.01)}
    assert state["per_formula_unit"] == own
    (step,) = hull["voltages"]
    assert (step["x_to"], step["per_formula_unit"]) == (1 / 3, {"x_from": 0.5, "x_to": 1})
    assert [step["volts"], step["capacity_to"]] == pytest.approx([4.1, 274.5 / 2], rel=1e-3)
    assert (tmp_path / "out/voltage.png").exists() and cg.verify("out")
    assert "Li+ per NiO2" in (tmp_path / "out/voltages.csv").read_text()

    energy = f"energy charged.json out/{state['files'][0]} --per NiO2"
    assert answer(energy) == {"energy": pytest.approx(-0.01 / 2), "per_formula_unit": own}
    assert answer(f"{energy} --host host.cif")["energy"] == state["energy"]
    status, out, _ = run(line)
    assert status == 0 and "eV/Ni2O4" in out and "per gram of Li2Ni2O4" in out
    assert "per_formula_unit" not in answer(line.replace("--voltage -1.9", ""))["states"][0]
    assert not list(tmp_path.glob("out/voltage*"))
    assert "host.cif: The host has Ni" in refusal("solve model.json --host host.cif")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--per LiCoO2", "the amount of Li varies"),
        ("--voltage nan", "'nan' is not a finite number"),
        ("--voltage 0 --constraint Li=1/2", "needs one composition axis"),
        ("--voltage 0 --constraint 0.5<=Li<=0.5", "there is no curve"),
        ("--voltage 0 --ion-charge 0", "charge is 0"),
        ("--end-members 0 1", "Add --voltage EV"),
        ("--max-strain 0.2", "Add --host FILE"),
    ],
)
def test_output_options_are_checked_before_the_search(refusal, monkeypatch, options, message):
    monkeypatch.setattr("ce_groundstate.solver.api.find_hull", pytest.fail)
    assert message in refusal(f"hull model.json {options}")


def test_a_model_without_geometry(run, answer, tmp_path):
    (tmp_path / "J_in.in").write_text("Constant 0\n\nCluster 1\n1,1,1,1,1 2,1,1,1,1\nJ=1\n")
    status, out, _ = run(f"solve J_in.in --species Vac,Li --mu Li=0.5 {QUICK}")
    assert status == 0 and "j = 0  Vac Li" in out
    hull_of(chain("Li", "Vac")).states[-1].structure.to("host.cif")
    (state,) = answer(f"solve J_in.in --structure host.cif --mu Li=0.5 {QUICK}")["states"]
    assert state["space_group"] == "Pmmm"


def test_no_bound_is_null(answer):
    charged(ewald=-0.01).save("ewald.json")
    result = answer(f"solve ewald.json --max-sites 4 {QUICK}")
    assert (result["proven"], result["gap"], result["lower_bound"]) == (False, None, None)


def test_checkpoints(run, answer, tmp_path):
    status, out, _ = run("solve model.json --mu Li=-2.8 -o out --time-limit 0 --workers 1")
    assert status == 0 and "--time-limit" in out
    (first,) = tmp_path.glob("out/checkpoint-*.json")
    chain("A", "B").save("other.json")
    earlier = (tmp_path / "out/result.json").read_text()
    status, _, err = run(f"solve other.json -o out {QUICK}")
    assert status == 0 and "result.previous.json" in err
    assert (tmp_path / "out/result.previous.json").read_text() == earlier
    assert (tmp_path / "out/hull.png").exists()
    (tmp_path / "out/result.json").unlink()
    assert list(tmp_path.glob("out/checkpoint-*.json")) == [first]

    # A search with no time is proven only if it goes on from one that was.
    assert answer(f"solve model.json --mu Li=-2.8 --checkpoint own.json -o done {QUICK}")["proven"]
    first.write_bytes((tmp_path / "own.json").read_bytes())
    for source in ("--resume done", "--resume own.json", "-o out"):
        result = answer(f"solve model.json --mu Li=-2.8 --time-limit 0 --workers 1 {source}")
        assert result["energy"] == pytest.approx(-0.1)

    first.write_text("{")
    status, _, err = run(f"solve model.json -o out {QUICK}")
    assert status == 0 and "cannot be used" in err
    assert first.with_suffix(".unusable").read_text() == "{"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required: COMMAND"),
        ("hull nothing.ce", "nothing.ce does not exist"),
        ("hull example:nothing", "The examples are: example:naxnio2"),
        ("hull model.json --time-limit -1", "--time-limit is -1.0"),
        ("hull model.json --time-limit nan", "--time-limit is nan"),
        ("hull model.json --workers 0", "workers is 0"),
        ("hull model.json --mu Li=1", "unrecognized arguments"),
        ("hull model.json --energy-per cell", "--energy-per applies only to icet"),
        ("hull model.json --formats cif", "Add -o DIR"),
        ("hull model.json --formats png -o out", "'png' is not a format"),
        ("hull model.json --resume nothing.json", "nothing.json does not exist"),
        ("hull model.json --checkpoint no/where.json", "cannot be written"),
        ("solve model.json --mu Na=1", "'Na' is not on any active site. Use one of: Li, Vac"),
        ("solve model.json --mu Li=nan", "'Li=nan' is not SPECIES=EV"),
        ("solve model.json --mu Li=1 --mu Li=2", "Li is given twice"),
        ("solve model.json --composition 0.5", "is not SPECIES=FRACTION"),
        ("solve model.json --composition Li=1/0", "is not SPECIES=FRACTION"),
        ("solve model.json --composition Li=2", "between 0 and 1"),
        ("solve model.json --supercell 2 2", "Give 3 or 9 integers"),
        ("energy model.json nothing.cif", "nothing.cif does not exist"),
        ("verify model.json", "model.json is not a result"),
    ],
)
def test_bad_input(refusal, line, message):
    assert message in refusal(line)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("eci.out", "0.1\n", "0.1\n0.2\n", "eci.out has 3 values but"),
        ("eci.out", "0.1", "NaN", "eci.out, line 2"),
        ("clusters.out", "\n1\n3", "\n4\n3", "clusters.out, line 5"),
    ],
)
def test_a_damaged_fit(refusal, tmp_path, name, old, new, message):
    (tmp_path / "fit").mkdir()
    for file, text in (ATAT | {name: ATAT[name].replace(old, new)}).items():
        (tmp_path / "fit" / file).write_text(text)
    assert message in refusal("hull fit -o out")
    assert not (tmp_path / "out").exists()


def test_a_structure_of_other_species(refusal):
    hull_of(chain("Fe", "Vac")).states[-1].structure.to("iron.cif")
    assert "iron.cif: The structure has Fe" in refusal("energy model.json iron.cif")


def test_a_missing_extra(refusal, monkeypatch):
    for name in ("distributed", "icet", *(n for n in sys.modules if n.startswith("icet."))):
        monkeypatch.setitem(sys.modules, name, None)
    assert "ce-groundstate[dask]" in refusal("hull model.json --scheduler unused")
    assert "ce-groundstate[icet]" in refusal("hull", REPOSITORY / "data/naxnio2/naxnio2.ce")


@pytest.mark.parametrize("folder", ["model.json", "model.json/out"])
def test_the_output_folder_is_checked_before_the_search(refusal, monkeypatch, folder):
    monkeypatch.setattr("ce_groundstate.solver.api.find_hull", pytest.fail)
    assert f"{folder} cannot be the output folder" in refusal(f"hull model.json -o {folder}")


def test_a_result_that_cannot_be_written_is_still_printed(run, tmp_path):
    (tmp_path / "out" / "state_00_LiCoO2.cif").mkdir(parents=True)
    status, out, err = run(f"solve model.json -o out --json {QUICK}")
    assert status == 2 and "result.json was written" in err
    assert json.loads(out)["energy"] == pytest.approx(-2.8)
    assert list(tmp_path.glob("out/checkpoint-*.json"))


def test_help_imports_nothing_slow():
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], "solve", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, check=True)
    assert "--composition SPECIES=FRACTION" in done.stdout
    assert not any(name in done.stderr for name in ("numpy", "pymatgen", "numba", "monty"))


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
@pytest.mark.parametrize("signals", [slow([signal.SIGINT]), [signal.SIGTERM, signal.SIGTERM]])
def test_a_signal_keeps_the_result(tmp_path, signals):
    line = "hull example:naxnio2 -o out --json --workers 1 --time-limit 60"
    with subprocess.Popen(
        [*COMMAND, *line.split()],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            while process.poll() is None and not list(tmp_path.glob("out/checkpoint-*.json")):
                time.sleep(0.01)
            for number in signals:
                process.send_signal(number)
                time.sleep(0.05)
            out, err = process.communicate(timeout=60)
        finally:
            process.kill()
    assert (process.returncode, err) == (0, b"")
    result = json.loads(out)
    assert result["interrupted"] and not result["proven"] and cg.verify("out")
    assert all((tmp_path / "out" / name).exists() for name in result["states"][0]["files"])
    assert list(tmp_path.glob("out/checkpoint-*.json"))


@pytest.fixture
def disordered():
    sites = [{"Na+": 0.5, "Cl-": 0.5}]
    Structure(2.82 * np.eye(3), sites, [[0, 0, 0]]).to("salt.json")


SEARCHES = [
    "hull model.json",
    "solve model.json --composition Li=1/3 --max-sites 6",
    "solve model.json --supercell 4 2 1 --mu Li=-2.8",
    "order salt.json --supercell 2 2 4 --count 3",
]


@pytest.mark.parametrize("line", SEARCHES)
def test_a_rerun_keeps_the_proof(run, answer, disordered, tmp_path, monkeypatch, line):
    first = answer(f"{line} -o out {QUICK}")
    saved = (tmp_path / "out/result.json").read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr("ce_groundstate.solver.search.Search._fields", pytest.fail)
        assert first["proven"] and answer(f"{line} -o out {QUICK}") == first
    assert (tmp_path / "out/result.json").read_bytes() == saved
    assert not list(tmp_path.glob("out/checkpoint*"))

    # As from an earlier release or from Python, and after another search has displaced it.
    hull_of(chain("A", "B")).write("out", formats=())
    status, out, _ = run(f"{line} -o out --time-limit 0 --workers 1 --json")
    again = json.loads(out)
    assert status == 0 and again["proven"] and cg.verify("out")
    for key in {"states", "orderings"} & set(first):
        assert [s["energy"] for s in again[key]] == [s["energy"] for s in first[key]]


def test_a_rerun_with_other_options_searches_again(answer):
    line = f"solve model.json --composition Li=1/3 --max-sites 6 -o out {QUICK}"
    assert [len(answer(f"{line} --orderings {n}")["orderings"]) for n in (2, 3)] == [2, 3]


def test_a_false_proof_in_the_folder_is_not_taken_over(run, tmp_path):
    line = "hull model.json -o out --time-limit 0 --workers 1 --json"
    run(line)
    path = tmp_path / "out/result.json"
    path.write_text(forged := path.read_text().replace('"proven": false', '"proven": true'))
    assert cg.load_result("out").proven and not json.loads(run(line)[1])["proven"]
    assert (tmp_path / "out/result.previous.json").read_text() == forged


def test_a_folder_in_use_or_with_a_foreign_file_is_refused_at_once(refusal, monkeypatch, tmp_path):
    monkeypatch.setattr("ce_groundstate.solver.api.find_hull", pytest.fail)
    with locked("out"):
        assert f"in use by another run (process {os.getpid()}" in refusal("hull model.json -o out")
    (tmp_path / "out/hull.png").write_text("mine")
    assert "hull.png is not a file of ce-groundstate's" in refusal("hull model.json -o out")
    assert os.listdir("out") == ["hull.png"]


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
@pytest.mark.parametrize("seconds", [0, 600])
def test_signals_while_writing(run, disordered, monkeypatch, tmp_path, seconds):
    def file_text(*_):
        signal.raise_signal(signal.SIGTERM)  # again for each file
        return ""

    monkeypatch.setattr("ce_groundstate.output.structure_files.file_text", file_text)
    monkeypatch.setattr("ce_groundstate.budget._FINISHING_SECONDS", seconds)
    status, out, err = run(f"{SEARCHES[-1]} -o out --formats cif --json {QUICK}")
    with open("out/orderings.csv") as file:
        rows = list(csv.DictReader(file))
    named = [row["files"] for row in rows if row["files"]]
    assert status == 0 and len(rows) == len(cg.load_result("out").orderings) == 3
    assert named == sorted(path.name for path in tmp_path.glob("out/*.cif"))
    assert named == [name for state in json.loads(out)["orderings"] for name in state["files"]]
    assert len(named) == (3 if seconds else 1)
    assert ("structure files of 2 orderings and the space groups of 3" in err) == (not seconds)

    # Haste takes nothing from a folder that is whole.
    monkeypatch.setattr("ce_groundstate.budget._FINISHING_SECONDS", 0)
    run(f"{SEARCHES[-1]} -o out --formats cif {QUICK}")
    assert named == sorted(path.name for path in tmp_path.glob("out/*.cif"))


def test_no_memory_for_a_result_is_one_line(refusal, monkeypatch, tmp_path):
    monkeypatch.setattr("ce_groundstate.solver.search.judge", mock.Mock(side_effect=MemoryError))
    assert "The memory ran out" in refusal(f"hull model.json -o out {QUICK}")
    (checkpoint,) = tmp_path.glob("out/checkpoint-*.json")
    assert json.loads(checkpoint.read_text())["certificates"]


def test_dask(answer, refusal, monkeypatch):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=0, threads_per_worker=1, processes=False, **local
    ) as cluster:
        line = f"hull model.json --time-limit 120 --scheduler {cluster.scheduler_address}"
        assert "has no workers" in refusal(line)
        cluster.scale(1)
        cluster.wait_for_workers(1, timeout=60)
        hull = answer(line)
        assert hull["proven"] and len(hull["states"]) == 3
        assert cluster.scheduler.n_tasks > 0
    monkeypatch.setattr(session, "_CONNECT_SECONDS", 0.2)
    assert "No Dask scheduler answers" in refusal(line)


@needs_reference
def test_an_atat_state_has_the_authors_energy(answer, tmp_path):
    fit = REFERENCE / "atat-tiof2"
    (tmp_path / "str.out").write_text((fit / "gs_str.out").read_text().split("end")[0])
    found = answer("energy", fit, "str.out")["energy"]
    assert found == pytest.approx(-0.017364, abs=1e-6)


@pytest.mark.parametrize(("flag", "shown"), [("", 0), ("--verbose", 1), ("-vv", 2)])
def test_verbose_shows_the_log_on_lines_of_its_own(run, monkeypatch, flag, shown):
    def find_hull(*_, **__):
        with tqdm(total=1, bar_format="the bar", leave=False):
            logging.getLogger("ce_groundstate.solver").info("a step")
            logging.getLogger("ce_groundstate.lower").debug("a detail\x1b")
            logging.getLogger("numba").info("not ours")
        return hull

    hull = hull_of(cathode())
    monkeypatch.setattr("ce_groundstate.solver.api.find_hull", find_hull)
    status, out, err = run(f"hull model.json --json {flag}")
    lines = [line.rpartition("\r")[2] for line in err.split("\n")[:-1]]
    messages = [re.fullmatch(r" *\d+\.\d s  (.*)", line)[1] for line in lines]
    assert messages == ["a step", r"a detail\x1b"][:shown]
    assert status == 0 and json.loads(out)["proven"]
    assert not logging.getLogger("ce_groundstate").handlers
