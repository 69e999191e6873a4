"""The tutorials run, and find what their text says they find."""

import inspect
import re
import subprocess
import sys

import nbformat
import pytest
from nbclient import NotebookClient
from pymatgen.core import Structure

import ce_groundstate as cg
from tests.reference import REPOSITORY, skip_without_peers

TUTORIALS = REPOSITORY / "tutorials"


# Each `after_` function runs in its notebook's kernel, on the notebook's variables of those names.
# Every search there ends by reaching its tolerance, so a busy machine finds the same.


def after_1_naxnio2(hull, new, largest, structures, error, near, ensemble, suggestions, files):
    assert hull.proven and len(hull.states) == 16
    assert len(new) == 7 and largest.sites == 16
    assert largest.sites > max(len(atoms) for atoms in structures) / 4
    assert round(1000 * error) == 8 and len(near) == 135
    assert len(ensemble.hulls) == 10 and len(ensemble.states) > len(hull.states)
    assert len(suggestions) == 4 and suggestions[0].state.formula == "NaNi2O4"
    assert sum(file.suffix == ".vasp" for file in files) == 16


def after_2_icet_refit(hull, new, turn, structures, first_set, near, report, error):
    assert hull.proven and not new
    assert turn > 1 and len(structures) > len(first_set)
    assert len(near) > len(hull.states)
    assert len(report.lost) < len(report.lost_before)
    assert all(1000 * row.below_training_hull < error for row in report.new)


def after_3_smol_charge_neutral(hull, model, structures, theirs, phases, pillared):
    assert hull.proven and hull.axes == ("Li+",) and len(hull.states) == 5
    assert all(state.structure.charge == 0 for state in hull.states)
    assert abs(2 * model.energy(structures[0]) - theirs) < 1e-9
    assert model.ewald and [round(amount, 9) for _, amount in phases] == [0.4, 0.6]
    assert pillared.proven and pillared.states[0].formula == "LiNi4O8"


def after_4_your_own_hamiltonian(capped, result):
    assert not capped.proven and capped.exhaustive_up_to == 18
    assert abs(capped.energy + 127 / 180) < 1e-9
    assert result.proven and result.states[0].sites == 24
    assert abs(result.energy + 43 / 60) < 1e-9


def after_5_order_a_cif(result, anywhere, odd, rounded):
    assert result.proven and len(result.orderings) == 5
    assert result.orderings[0].space_group == anywhere.orderings[0].space_group == "I4_1/amd"
    assert odd.proven and odd.energy > result.energy + 0.01
    assert anywhere.proven and abs(anywhere.energy - result.energy) < 1e-6
    assert rounded.structure.charge == 0 and any("rounded" in note for note in rounded.notes)


def after_6_cathode_valences(hull, steps, started, model, calculated, state, refusal):
    assert hull.proven and hull.axes == ("Na+",)
    assert [step.x_to for step in steps] == [2, 2.5, 3, 4]
    assert [round(step.volts, 2) for step in steps] == [3.46, 3.42, 3.34, 1.6]
    assert list(started.values()) == [{1}, {1, 2}, {1, 2}, {2}, {2, 3}]
    assert abs(model.energy(calculated) - state.energy) < 1e-9
    assert "neither the moments nor neutrality decide" in refusal


def after_7_study(study, early, rows):
    assert study.converged and early > 0.001 and len(rows) < 137 / 2
    assert [state.formula for state in study.states] == ["Cu", "Cu3Au", "CuAu", "Au"]


CLAIMS = {name.removeprefix("after_"): f for name, f in globals().items() if "after_" in name}
PRINTED = {"4_your_own_hamiltonian": "result.json is rejected"}


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.tutorials
@pytest.mark.parametrize("name", CLAIMS)
def test_notebook_runs(name, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)  # the kernel's own backend shows the pictures
    notebook = nbformat.read(TUTORIALS / f"{name}.ipynb", as_version=4)
    saved = pictures(notebook)
    skip_without_peers(" ".join(cell.source for cell in notebook.cells if cell.cell_type == "code"))
    claim = CLAIMS[name]
    call = f"{inspect.getsource(claim)}\n{claim.__name__}{inspect.signature(claim)}"
    notebook.cells.append(nbformat.v4.new_code_cell(call))

    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()

    assert pictures(notebook) == saved
    assert PRINTED.get(name, "") in "".join(output.get("text", "") for output in outputs(notebook))
    assert not any(tmp_path.iterdir())


@pytest.mark.tutorials
def test_script_writes_a_hull_that_verifies(tmp_path):
    fcc = Structure([[0, 2, 2], [2, 0, 2], [2, 2, 0]], [{"Cu": 0.5, "Au": 0.5}], [[0, 0, 0]])
    cg.from_structure(fcc, {1: 1.0, 2: -0.25}).save(tmp_path / "fcc.json")
    command = [sys.executable, TUTORIALS / "build_hull.py", "fcc.json", "out"]

    subprocess.run(command, cwd=tmp_path, check=True, timeout=300)

    hull = cg.load_result(tmp_path / "out")
    assert hull.proven and cg.verify(hull)
    assert [s.energy for s in hull.states] == pytest.approx([5.25, -0.75, -2.75, -0.75, 5.25])
    assert (tmp_path / "out" / "hull.png").stat().st_size


@pytest.mark.parametrize("path", sorted(TUTORIALS.glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook_is_listed_and_saved_with_clean_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    assert path.stem in CLAIMS and path.name in (TUTORIALS / "README.md").read_text("utf-8")
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    for output in outputs(notebook):
        assert output.output_type != "error" and output.get("name") != "stderr"
        text = output.get("text") or output.data["text/plain"]
        assert not re.search(r"(^|[\s'\"])/\w+/|\r", text), "a path or a progress bar"
