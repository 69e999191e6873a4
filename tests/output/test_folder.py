import csv
import errno
import os
import shutil
import signal
import subprocess
import sys
import warnings
from functools import partial
from itertools import groupby
from subprocess import PIPE
from unittest import mock

import ase.db
import ase.io
import pytest
from pymatgen.core import Composition, Structure

import ce_groundstate as cg
from ce_groundstate.adapters.structures.load import load_structure
from ce_groundstate.output import folder as output
from ce_groundstate.output import structure_files
from tests.output import textbook
from tests.output.textbook import alloy, cathode, chain, charged, hull_of
from tests.reference import REPOSITORY

EVERY_FORMAT = ("cif", "vasp", "atat", "extxyz", "pattern", "db")


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def visible(folder):
    return sorted(path.name for path in folder.iterdir() if not path.name.startswith("."))


def test_the_default_files(tmp_path):
    hull = hull_of(cathode())
    written = hull.write(tmp_path / "new" / "out")
    folder = tmp_path / "new" / "out"
    stems = ["state_00_CoO2", "state_01_LiCo2O4", "state_02_LiCoO2"]
    states = [stem + suffix for stem in stems for suffix in (".cif", ".vasp")]
    assert visible(folder) == ["ground_states.csv", "hull.png", "result.json", *states]
    assert written[0].name == "result.json" and sorted(p.name for p in written) == visible(folder)
    assert (folder / "hull.png").read_bytes().startswith(b"\x89PNG")
    assert cg.verify(folder)
    table = rows(folder / "ground_states.csv")
    assert [float(row["energy"]) for row in table] == pytest.approx([0, -1.5, -2.8])
    assert [float(row["formation_energy"]) for row in table] == pytest.approx([0, -0.1, 0])
    assert [float(row["mu_max(Li)"]) for row in table] == pytest.approx([-3, -2.6, float("inf")])


@pytest.mark.parametrize("model", [alloy(), cathode(), chain("A", "B", "C")], ids=repr)
def test_every_file_reads_back_with_its_composition_and_energy(model, tmp_path):
    hull = hull_of(model)
    hull.write(tmp_path, formats=EVERY_FORMAT)
    database = list(ase.db.connect(tmp_path / "ground_states.db").select())
    for state, row, saved in zip(
        hull.states, rows(tmp_path / "ground_states.csv"), database, strict=True
    ):
        cif, poscar, str_out, extxyz, pattern = (tmp_path / name for name in row["files"].split())
        by_ase = [*map(ase.io.read, (cif, poscar, extxyz)), saved.toatoms()]
        by_pymatgen = [Structure.from_file(cif), Structure.from_file(poscar)]
        found = {Composition(atoms.get_chemical_formula()) for atoms in by_ase}
        found |= {structure.composition for structure in by_pymatgen}
        formula = row["formula"]
        if "A" in model.lattice.names:
            formula = formula.translate(str.maketrans({"A": "Sc", "B": "Ti", "C": "V"}))
            assert "Sc stands for 'A'" in poscar.read_text().split("\n")[0]
        assert [c.fractional_composition for c in found] == [
            Composition(formula).fractional_composition
        ]
        for structure in (*by_ase, *by_pymatgen, load_structure(str_out)):
            assert model.energy(structure) == pytest.approx(float(row["energy"]), abs=1e-12)
        assert saved.energy_per_site == state.energy and saved.proven
        assert state.pattern in pattern.read_text()


@pytest.mark.parametrize("solve", [lambda: hull_of(charged()), textbook.unbounded])
def test_mixed_valence(solve, tmp_path):
    hull = solve()
    hull.write(tmp_path, formats=EVERY_FORMAT)
    stem, state = tmp_path / "state_01_LiNi2O4", hull.states[1]
    cif = Structure.from_file(stem.with_suffix(".cif"))
    assert cif.composition == Composition({"Li+": 1, "Ni3+": 1, "Ni4+": 1, "O2-": 4})
    for structure in (cif, ase.io.read(stem.with_suffix(".extxyz")), state.atoms):
        assert hull.model.energy(structure) == pytest.approx(state.energy, abs=1e-9)
    lines = stem.with_suffix(".vasp").read_text().split("\n")
    assert (lines[5].split(), lines[6].split()) == (["Li", "Ni", "O"], ["1", "2", "4"])
    assert ase.io.read(stem.with_suffix(".cif")).get_chemical_formula() == "LiNi2O4"


def test_two_names_for_one_element(tmp_path):
    hull = hull_of(chain("Fe_up", "Fe_down"))
    hull.write(tmp_path, formats=["vasp", "extxyz"])
    lines = (tmp_path / "state_01_Fe_up_Fe_down.vasp").read_text().split("\n")
    assert lines[0].endswith("atoms in order: 1 'Fe_up', 1 'Fe_down'") and lines[5] == "Fe"
    assert hull.model.energy(ase.io.read(tmp_path / "state_01_Fe_up_Fe_down.extxyz")) == 0


def test_a_state_without_atoms_or_geometry_is_a_pattern(tmp_path):
    hull_of(chain("Li", "Vac")).write(tmp_path)
    assert [row["files"] for row in rows(tmp_path / "ground_states.csv")][:2] == [
        "state_00_Vac.txt",
        "state_01_LiVac.cif state_01_LiVac.vasp",
    ]
    hull_of(chain("A", "B", geometry=False)).write(tmp_path, formats=EVERY_FORMAT)
    results = ["result.json", "result.previous.json"]
    patterns = ["state_00_A.txt", "state_01_AB.txt", "state_02_B.txt"]
    assert visible(tmp_path) == ["ground_states.csv", "hull.png", *results, *patterns]
    assert (tmp_path / "state_01_AB.txt").read_text().split("\n")[1:] == [
        "periods (i, j, k): (2, 0, 0) (0, 1, 0) (0, 0, 1)",
        "k = 0, sublattice 0, i = 0 to 1",
        "  j = 0  A B",
        "",
    ]


def test_a_hull_of_three_axes_replaces_the_picture_too(tmp_path):
    hull_of(cathode()).write(tmp_path)
    before = (tmp_path / "hull.png").read_bytes()
    hull = hull_of(chain("A", "B", "C", "D"))
    hull.write(tmp_path)
    assert len(rows(tmp_path / "ground_states.csv")) == 10
    assert (tmp_path / "hull.png").read_bytes() != before


def test_a_mixture_and_its_single_orderings(tmp_path):
    result = textbook.mixture()
    result.write(tmp_path)
    assert [row["amount"] for row in rows(tmp_path / "ground_states.csv")] == ["0.5", "0.5"]
    singles = rows(tmp_path / "orderings.csv")
    assert len(singles) == 5
    for row in singles:
        structure = Structure.from_file(tmp_path / row["files"].split()[1])
        assert structure.composition["Li"] / structure.composition["Co"] == 0.25
        assert result.model.energy(structure) == pytest.approx(-0.75)


def test_the_whole_supercell_is_written(tmp_path):
    textbook.in_supercell().write(tmp_path)
    whole = ase.io.read(tmp_path / "supercell_LiCo2O4.vasp")
    assert [(symbol, len(list(run))) for symbol, run in groupby(whole.symbols)] == [
        ("Li", 4),
        ("Co", 8),
        ("O", 16),
    ]
    assert sorted(whole.cell.lengths()) == pytest.approx([6, 12, 20])
    assert len(ase.io.read(tmp_path / "state_00_LiCo2O4.vasp")) == 7


def test_a_used_folder_loses_only_what_we_wrote(tmp_path):
    hull_of(alloy()).write(tmp_path, formats=EVERY_FORMAT)
    theirs = ["notes.txt", "state_07_Mine.cif", "state_01_Cu3Au_copy.vasp", "state_02_CuAu.vasp"]
    for name in theirs:
        (tmp_path / name).write_text("mine")
    (tmp_path / "state_01_Cu3Au_copy.vasp").write_text((tmp_path / "state_00_Cu.vasp").read_text())
    written = textbook.mixture().write(tmp_path)
    assert visible(tmp_path) == sorted(theirs + [path.name for path in written])
    assert (tmp_path / "state_02_CuAu.vasp").read_text() == "mine"


def test_writing_twice_does_not_double_the_database(tmp_path):
    for _ in range(2):
        textbook.in_supercell().write(tmp_path, formats="db")
    kinds = [row.kind for row in ase.db.connect(tmp_path / "ground_states.db").select()]
    assert kinds == ["state", "supercell"]


def test_names_stay_text(tmp_path):
    hull = hull_of(chain("=1+1", "../x,\n$<b>"))
    written = hull.write(tmp_path / "out")
    assert os.listdir(tmp_path) == ["out"]
    assert all(path.stem.replace("_", "").isalnum() for path in written)
    table = rows(tmp_path / "out" / "ground_states.csv")
    assert [row["formula"] for row in table][0::2] == ["(=1+1)", "(../x,\n$<b>)"]
    assert not any(title[0] in "=+-@" for title in table[0])
    assert hull.model.energy(Structure.from_file(written[-1])) == pytest.approx(0.1)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def assert_unmixed(folder):
    """Every file but the results is just what ``result.json`` gives, and a table has its files."""
    expected = folder.parent / "expected"
    shutil.rmtree(expected, ignore_errors=True)
    cg.load_result(folder).write(expected, formats="vasp")
    for name in visible(folder):
        if not name.startswith("result."):
            assert (folder / name).read_bytes() == (expected / name).read_bytes()
        if name.endswith(".csv"):
            assert {f for row in rows(folder / name) for f in row["files"].split()} <= {
                *visible(folder)
            }


@pytest.fixture
def no_pictures(monkeypatch):
    """They take most of the time."""
    monkeypatch.setattr(output, "draw", lambda path, plot: path.write_text(repr(plot)))


@pytest.mark.parametrize(
    ("fault", "raised", "cause"),
    [
        (OSError(errno.ENOSPC, "No space left on device"), cg.InputError, "No space left"),
        (MemoryError(), cg.InputError, "the memory ran out"),
        (KeyboardInterrupt(), KeyboardInterrupt, ""),
    ],
)
def test_a_failure_loses_nothing(tmp_path, no_pictures, fault, raised, cause):
    textbook.in_supercell().write(tmp_path)
    earlier = (tmp_path / "result.json").read_bytes()
    failing = mock.patch.object(structure_files, "file_text", side_effect=fault)
    with failing, pytest.raises(raised, match=rf"result\.json was written.*{cause}"):
        textbook.mixture().write(tmp_path)
    assert visible(tmp_path) == ["result.json", "result.previous.json"]
    assert (tmp_path / "result.previous.json").read_bytes() == earlier
    cg.load_result(tmp_path).write(tmp_path)
    whole = contents(tmp_path)
    assert "orderings.csv" in whole
    with failing, pytest.raises(raised):
        cg.load_result(tmp_path).write(tmp_path)
    assert contents(tmp_path) == whole


def test_kill_9_at_any_step_mixes_and_loses_nothing(tmp_path, no_pictures):
    """A copy of the folder before each change to it is what kill -9 would leave there."""
    folder, copies = tmp_path / "out", []
    old, new = textbook.in_supercell(), hull_of(cathode())
    old.write(folder, formats="vasp")

    def watched(function):
        def call(*arguments, **keywords):
            copies.append(shutil.copytree(folder, tmp_path / str(len(copies))))
            return function(*arguments, **keywords)

        return call

    with mock.patch.multiple(os, replace=watched(os.replace), unlink=watched(os.unlink)):
        new.write(folder, formats="vasp")
    assert len(copies) > 10
    for copy in copies:
        assert_unmixed(copy)
        staged = (copy / ".ce-groundstate-partial/result.json").exists()
        with warnings.catch_warnings(action="ignore"):
            old.write(copy, formats="vasp")
        assert_unmixed(copy)
        if staged:
            assert new.question in [cg.load_result(p).question for p in copy.glob("result.*.json")]


def test_a_signal_waits_for_the_exchange(tmp_path, no_pictures):
    folder = tmp_path / "out"
    textbook.in_supercell().write(folder)
    replace = os.replace

    def interrupted(source, target):
        replace(source, target)
        if target == folder / "result.json":
            signal.raise_signal(signal.SIGINT)

    with mock.patch.object(os, "replace", interrupted), pytest.raises(KeyboardInterrupt):
        textbook.mixture().write(folder, formats="vasp")
    assert len(rows(folder / "orderings.csv")) == 5
    assert_unmixed(folder)


def test_every_displaced_result_is_kept(tmp_path, no_pictures):
    results = [textbook.in_supercell(), textbook.mixture(), hull_of(cathode()), hull_of(alloy())]
    for result in results:
        result.write(tmp_path, formats=())
    names = ["result.previous.2.json", "result.previous.3.json", "result.previous.json", ""]
    assert [cg.load_result(tmp_path / n).as_dict() for n in names] == [r.as_dict() for r in results]


@pytest.mark.parametrize("question", [{}, {"supercell": [4, 2, 1], "composition": {"Li": 0.5}}])
def test_a_worse_result_does_not_replace_a_proof(tmp_path, no_pictures, question):
    search = partial(cg.find_ground_state if question else cg.find_hull, cathode(), workers=1)
    weak, proof = search(time_limit=0, **question), search(**question)
    assert proof.proven and not weak.proven
    for result in (weak, search(time_limit=0, **question), proof):
        result.write(tmp_path)
    assert not list(tmp_path.glob("result.*.json"))
    with pytest.warns(UserWarning, match="was better.*result.previous.json"):
        weak.write(tmp_path)
    assert cg.load_result(tmp_path / "result.previous.json").proven


@pytest.mark.parametrize("name", ["result.json", "ground_states.csv", "hull.png"])
def test_a_foreign_file_is_refused(tmp_path, name):
    (tmp_path / name).write_text('{"mine": 1}')
    with pytest.raises(cg.InputError, match=f"{name} is not a file of ce-groundstate's. Move it"):
        textbook.mixture().write(tmp_path)
    assert contents(tmp_path) == {name: b'{"mine": 1}'}


def test_foreign_and_edited_files_survive(tmp_path, no_pictures):
    hull_of(cathode()).write(tmp_path)
    edited = ["ground_states.csv", "state_00_CoO2.cif", "state_02_LiCoO2.cif", "result.json"]
    for name in [*edited, "result.previous.json"]:
        (tmp_path / name).write_text(name)
    with pytest.warns(UserWarning, match="kept as ground_states.edited.csv, state_00_CoO2.edited"):
        textbook.mixture().write(tmp_path)
    kept = {
        "ground_states.edited.csv": "ground_states.csv",
        "state_00_CoO2.edited.cif": "state_00_CoO2.cif",
        "state_02_LiCoO2.cif": "state_02_LiCoO2.cif",
        "result.previous.json": "result.previous.json",
        "result.previous.2.json": "result.json",
    }
    assert {name: (tmp_path / name).read_text() for name in kept} == kept
    assert len(rows(tmp_path / "ground_states.csv")) == 2


def test_a_copy_without_the_hidden_files_is_still_ours(tmp_path, no_pictures):
    textbook.mixture().write(tmp_path)
    before = visible(tmp_path)
    (tmp_path / ".ce-groundstate-files.json").unlink()
    cg.load_result(tmp_path).write(tmp_path)
    assert visible(tmp_path) == before


def test_a_second_run_is_refused_until_the_first_is_dead(tmp_path, no_pictures):
    code = f"""
from ce_groundstate.output.folder_files import locked
with locked({str(tmp_path)!r}):
    print(flush=True)
    input()
"""
    command = [sys.executable, "-c", code]
    with subprocess.Popen(command, stdin=PIPE, stdout=PIPE, cwd=REPOSITORY) as first:
        first.stdout.readline()
        with pytest.raises(cg.InputError, match="is in use by another run"):
            textbook.mixture().write(tmp_path)
        first.kill()
    assert not visible(tmp_path) and os.listdir(tmp_path)
    textbook.mixture().write(tmp_path)
    assert set(os.listdir(tmp_path)) == {*visible(tmp_path), ".ce-groundstate-files.json"}


def test_bad_arguments_write_nothing(tmp_path):
    result = textbook.mixture()
    with pytest.raises(cg.InputError, match=r"'poscar' is not a format\. Use any of: cif, vasp"):
        result.write(tmp_path / "out", formats=["poscar"])
    assert not os.listdir(tmp_path)
    (tmp_path / "file").write_text("mine")
    with pytest.raises(cg.InputError, match="cannot be the output folder: it is a file"):
        result.write(tmp_path / "file")
    assert (tmp_path / "file").read_text() == "mine"
