"""The tutorials run, and find what their text says they find."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from pymatgen.core import Structure

import ce_groundstate as cg

ROOT = Path(__file__).resolve().parents[1]
TUTORIALS = ROOT / "tutorials"

# Run in each notebook's kernel, after its last cell.
CLAIMS = {
    "1_naxnio2": """
assert hull.proven and len(hull.states) == 16
assert len(new) == 7 and largest.sites == 16
assert sum(item.below_training_hull < error for item in new) > len(new) / 2
assert abs(average - (sodium - (full - empty))) < 1e-9
assert len(poscars) == 16
""",
    "2_icet_refit": """
assert hull.proven and not new
assert turn > 1 and len(structures) > len(first_set)
assert len(result.orderings) == 4
""",
    "3_smol_charge_neutral": """
assert hull.proven and hull.axes == ("Li+",) and len(hull.states) > 2
assert all(state.structure.charge == 0 for state in hull.states)
assert abs(2 * model.energy(structures[0]) - theirs) < 1e-9
assert len(phases) == 2 and len(free.axes) == 2
""",
    "4_your_own_hamiltonian": """
assert not capped.proven and capped.exhaustive_up_to == 18
assert abs(capped.energy + 127 / 180) < 1e-9
assert result.proven and result.states[0].sites == 24
assert abs(result.energy + 43 / 60) < 1e-9
""",
}
PRINTED = {"4_your_own_hamiltonian": "result.json is rejected"}


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.tutorials
@pytest.mark.parametrize("name", CLAIMS)
def test_notebook_runs(name, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)  # the kernel's own backend shows the pictures
    shutil.copytree(ROOT / "data", tmp_path / "data")
    (folder := tmp_path / "tutorials").mkdir()
    before = set(tmp_path.rglob("*"))
    notebook = nbformat.read(TUTORIALS / f"{name}.ipynb", as_version=4)
    saved = pictures(notebook)
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[name]))

    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": folder}}).execute()

    assert pictures(notebook) == saved
    assert PRINTED.get(name, "") in "".join(output.get("text", "") for output in outputs(notebook))
    assert set(tmp_path.rglob("*")) == before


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
