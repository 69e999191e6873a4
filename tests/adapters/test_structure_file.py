import json
import re
import sys

import numpy as np
import pytest
from pymatgen.core import Structure

import ce_groundstate as cg
from ce_groundstate.adapters.structures.load import load_structure
from ce_groundstate.cli import main
from ce_groundstate.exceptions import InputError
from tests.output.textbook import charged
from tests.reference import INPUTS

CELL = "3.0 0.0 0.0\n0.0 4.0 0.0\n0.0 0.0 5.0\n"
STRUCTURE = Structure(np.diag([3.0, 4.0, 5.0]), ["Ti", "O"], [[0, 0, 0], [0.5, 0.25, 0.1]])
POSCAR = f"title\n1.0\n{CELL}Ti O\n1 1\nDirect\n0.0 0.0 0.0\n0.5 0.25 0.1\n"
XYZ = '2\nLattice="3 0 0 0 4 0 0 0 5"\nTi 0.0 0.0 0.0\nO 1.5 1.0 0.5\n'
FILES = {
    "POSCAR": POSCAR,
    "untitled.vasp": POSCAR.replace("title", "").replace("Ti O", "Ti_sv O/1a2b"),
    "numbered.vasp": POSCAR.replace("title", "12").replace("Direct", "Selective\nDirect"),
    "CONTCAR": POSCAR.replace("0.1\n", "0.1 T T F\n \n0 0 0\n0 0 0\n"),
    "str.out": f"{CELL}1 0 0\n0 1 0\n0 0 1\n0 0 0 Ti_sv\n0.5 0.5 0.5 Vac\n0.5 0.25 0.1 O\n",
    "a.xyz": XYZ,
    "a.cif": STRUCTURE.to(fmt="cif"),
    "a.json": STRUCTURE.to(fmt="json"),
}


def check(structure):
    assert [site.specie.symbol for site in structure] == ["Ti", "O"]
    assert np.allclose(structure.lattice.matrix, STRUCTURE.lattice.matrix)
    assert np.allclose(structure.frac_coords, STRUCTURE.frac_coords)


@pytest.mark.parametrize("name", FILES)
def test_each_format_however_it_was_saved(tmp_path, name):
    text = FILES[name]
    for path in (tmp_path / name, tmp_path / "renamed"):
        path.write_text(text)
        check(load_structure(path))
    text = text.replace(" ", "\t").replace("\n", "\n\n").replace("\t0.25\t", "\t2.5D-01\t")
    (tmp_path / name).write_text(text, "utf-16", newline="\r\n")
    check(load_structure(tmp_path / name))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("POSCAR", POSCAR.replace("Ti O\n", "") + "0 0 0\n", "line 6: expected the elements"),
        ("POSCAR", POSCAR.replace("Ti O", "Ti Qq"), "line 6: .*'Qq' is not one"),
        ("POSCAR", POSCAR.replace("1 1", "1 2"), "line 7: the counts add up to 3"),
        ("POSCAR", POSCAR + "0.5 0.5 0.5\n", "line 7: the counts add up to 2"),
        ("POSCAR", POSCAR.replace("0.25", "NaN"), "line 10: 'NaN' is not a finite"),
        ("POSCAR", POSCAR.replace("Direct\n", "") + "0 0 0\n", "line 8: expected Direct or"),
        ("POSCAR", POSCAR[:30], "ends before its first atom"),
        ("a.xyz", "1\n\nTi 0 0 0\n", "has no cell"),
        ("a.xyz", XYZ + "\n" + XYZ, "holds 2 structures"),
        ("a.xyz", XYZ.replace("1.5", "nan"), "not finite"),
        ("a.xyz", XYZ.replace("O 1.5", "Qq 1.5"), "cannot be read as extended XYZ .*Qq"),
        ("a.cif", FILES["a.cif"][:200], "lists no atoms"),
        ("a.cif", FILES["a.cif"] + FILES["a.cif"].replace("data_", "data_b"), "holds 2 structures"),
        ("a.cif", FILES["a.cif"].replace("  O  O1", "  Vac  Vac1"), "'Vac' is not an element"),
        ("a.cif", FILES["a.cif"].rstrip().rpartition("\n")[0], "disagree with the file's chemical"),
        (
            "a.cif",
            re.sub(r"_symmetry_(Int|equiv)", "_unused", FILES["a.cif"]).replace("P 1", "Q 7"),
            "not known",
        ),
        ("a.json", '{"sites": []}', '"lattice" is missing'),
        ("notes.txt", "hello\n", "not a structure in a known format"),
    ],
    ids=range(18),
)
def test_bad_structures(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        load_structure(tmp_path / name)


def test_no_module_that_a_file_names_is_imported(tmp_path, monkeypatch):
    (tmp_path / "named_by_a_file.py").write_text("class Thing: ...\n")
    monkeypatch.syspath_prepend(tmp_path)
    data = STRUCTURE.as_dict()
    for site in data["sites"]:
        site["properties"] = {"thing": {"@module": "named_by_a_file", "@class": "Thing"}}
    (tmp_path / "a.json").write_text(json.dumps(data))
    check(load_structure(tmp_path / "a.json"))
    assert "named_by_a_file" not in sys.modules


def test_our_poscar_of_a_mixed_valence_state_has_its_energy(tmp_path, capsys):
    model = charged()
    model.save(tmp_path / "model.json")
    hull = cg.find_hull(model, time_limit=120, max_sites=4, workers=1)
    paths = sorted(path for path in hull.write(tmp_path, formats="vasp") if path.suffix == ".vasp")
    assert {"Ni3+", "Ni4+"} <= set(paths[1].read_text().split())
    for path, state in zip(paths, hull.states, strict=True):
        assert main(["energy", str(tmp_path / "model.json"), str(path), "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["energy"] == pytest.approx(state.energy)


@pytest.mark.parametrize(
    ("label", "species"),
    [("O2-", "O2-"), ("T T F O-", "O-"), ("O1", "O"), ("Ti4+", "O"), ("Os2+", "O"), ("O.+", "O")],
)
def test_a_poscars_label_counts_only_if_it_is_a_species_of_that_element(tmp_path, label, species):
    (tmp_path / "POSCAR").write_text(POSCAR.replace("0.1\n", f"0.1 {label}\n"))
    assert str(load_structure(tmp_path / "POSCAR")[1].specie) == species


CARTESIAN = POSCAR.replace("Direct", "Cartesian").replace("0.5 0.25 0.1", "1.5 1.0 0.5")
HALF_HEIGHT = CARTESIAN.replace("5.0", "2.5").replace("1.0 0.5", "1.0 0.25")


@pytest.mark.parametrize(
    "text",
    [
        POSCAR.replace("\n1.0\n", "\n1.0  universal scaling factor\n"),
        POSCAR.replace("1 1\n", "1 1  (2 atoms)\n"),
        POSCAR.replace("Direct", "Fractional"),
        HALF_HEIGHT.replace("\n1.0\n", "\n1 1 2\n"),
        HALF_HEIGHT.replace("title\n1.0\n", "7\n1 1 2\n"),
        CARTESIAN.replace("\n1.0\n", "\n-60\n"),
    ],
    ids=range(6),
)
def test_what_vasp_accepts_in_a_poscar(tmp_path, text):
    (tmp_path / "renamed").write_text(text)
    check(load_structure(tmp_path / "renamed"))


def test_three_scale_factors_act_on_x_y_and_z(tmp_path):
    text = POSCAR.replace("\n1.0\n", "\n1 2 3\n").replace("0.0 0.0 5.0", "1.0 1.0 5.0")
    (tmp_path / "POSCAR").write_text(text)
    assert load_structure(tmp_path / "POSCAR").lattice.matrix[2].tolist() == [1, 2, 15]


def test_a_poscar_may_list_vacancies_as_x(tmp_path):
    (tmp_path / "POSCAR").write_text(POSCAR.replace("Ti O", "X O"))
    host = Structure(STRUCTURE.lattice, [{"Ti": 0.5}, "O"], STRUCTURE.frac_coords)
    assert cg.from_structure(host, {0: 1.0}).energy(load_structure(tmp_path / "POSCAR")) == -1


@pytest.mark.parametrize(
    "name", ["comment-after-scale", "fractional", "three-scales", "vacancies-as-X"]
)
def test_poscars_from_other_programs(name):
    energy = cg.load("example:naxnio2").energy(load_structure(INPUTS / "poscar" / f"{name}.vasp"))
    assert energy == pytest.approx(-0.181863086, abs=1e-9)
