import gzip
import json
import sys

import numpy as np
import pytest
from ase.build import make_supercell

from ce_groundstate.adapters.load import load
from ce_groundstate.exceptions import InputError
from ce_groundstate.fitting.calculator import from_calculator
from tests.adapters.crystals import crystal

pytest.importorskip("clease")
from clease.basis_function import BinaryLinear
from clease.calculator import Clease, attach_calculator
from clease.settings import CEBulk, CECrystal, Concentration

FCC = {"crystalstructure": "fcc", "a": 4.0}
ROCKSALT = {"crystalstructure": "rocksalt", "a": 4.0, "max_cluster_dia": [3.0, 3.1]}
BASES = ["polynomial", "trigonometric", "binary_linear"]
SYSTEMS = {
    "binary": ([["Au", "Cu"]], FCC | {"max_cluster_dia": [5.0, 4.1, 3.6]}),
    "ternary": ([["Cu", "X", "Au"]], FCC | {"max_cluster_dia": [4.1, 4.1]}),
    "two sublattices": ([["Li", "X", "V"], ["O", "X"]], ROCKSALT),
}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fit(elements, options, **more):
    settings = CEBulk(Concentration(elements), size=[2, 2, 2], **options, **more)
    return settings, random_ecis(settings)


def random_ecis(settings):
    names = settings.all_cf_names
    return dict(zip(names, np.random.default_rng(0).normal(size=len(names)).tolist(), strict=True))


def small_fit():
    return fit([["Au", "Cu"]], FCC | {"max_cluster_dia": [3.0]})


def save(folder, settings, ecis):
    settings.save(str(folder / "settings.json"))
    (folder / "eci.json").write_text(json.dumps(ecis))


def assert_clease_agrees(settings, ecis, folder):
    save(folder, settings, ecis)
    model = load(folder)
    rng = np.random.default_rng(1)
    allowed = {site[0]: site for site in settings.basis_elements}
    for matrix in ([[1, 0, 0], [0, 1, 0], [0, 0, 3]], [[3, 1, 0], [0, 2, 1], [0, 0, 2]]):
        atoms = make_supercell(settings.prim_cell, matrix)
        active = sum(len(allowed[symbol]) > 1 for symbol in atoms.symbols)
        atoms.symbols = [rng.choice(allowed[symbol]) for symbol in atoms.symbols]
        expected = attach_calculator(settings, atoms, ecis).get_potential_energy()
        assert active * model.energy(atoms) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize("system", SYSTEMS)
def test_energies_are_those_of_cleases_calculator(tmp_path, system, basis):
    assert_clease_agrees(*fit(*SYSTEMS[system], basis_func_type=basis), tmp_path)


@pytest.mark.parametrize("background", [False, True])
def test_background_atoms(tmp_path, background):
    made = fit([["O"], ["Li", "X"]], ROCKSALT, include_background_atoms=background)
    assert_clease_agrees(*made, tmp_path)


def test_grouped_sites_and_a_chosen_redundant_element(tmp_path):
    settings = CECrystal(
        Concentration([["Au", "Cu", "X"]] * 2, grouped_basis=[[0, 1]]),
        spacegroup=123,
        basis=[(0, 0, 0), (0.5, 0.5, 0.5)],
        cellpar=[3, 3, 3.6, 90, 90, 90],
        size=[2, 2, 2],
        max_cluster_dia=[3.7],
        basis_func_type=BinaryLinear(["Au", "Cu", "X"], redundant_element="X"),
    )
    assert_clease_agrees(settings, random_ecis(settings), tmp_path)
    assert load(settings, eci=random_ecis(settings)) == load(tmp_path)


def test_every_way_to_give_a_fit(tmp_path):
    settings, ecis = small_fit()
    save(tmp_path, settings, ecis)
    model = load(settings, eci=ecis)
    assert load(Clease(settings, ecis)) == load("eci.json") == load("settings.json") == model

    other = {"c0": 1.0}
    (tmp_path / "other.json.gz").write_bytes(gzip.compress(json.dumps(other).encode()))
    assert load("other.json.gz") == load("settings.json", eci=other) != model
    assert load(settings, eci="eci.json") == model
    with pytest.raises(InputError, match=r"2 fits: eci\.json \(CLEASE\), other"):
        load(tmp_path)
    with pytest.raises(InputError, match=r"2 files beside it do \(eci\.json, other"):
        load("settings.json")


def test_probing_its_calculator_gives_the_same_model():
    settings, ecis = small_fit()
    model = from_calculator(
        crystal(settings.prim_cell.cell[:], ({"Au": 0.5, "Cu": 0.5}, (0, 0, 0))),
        lambda atoms: attach_calculator(settings, atoms, ecis).get_potential_energy(),
        [3.0],
    )
    direct = load(settings, eci=ecis)
    atoms = settings.prim_cell.repeat((1, 1, 3))
    atoms.symbols = "CuAuAu"
    assert model.energy(atoms) == pytest.approx(direct.energy(atoms), abs=1e-12)


def test_the_users_files_and_objects_are_left_alone(tmp_path):
    settings, ecis = small_fit()
    save(tmp_path, settings, ecis)
    template = settings.atoms

    def snapshot():
        return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in tmp_path.iterdir()}

    for _ in ("with the database", "without it"):
        before = snapshot()
        assert load(settings, eci=ecis) == load(tmp_path)
        assert snapshot() == before and settings.atoms is template
        (tmp_path / "clease.db").unlink(missing_ok=True)


def test_a_fitted_range_is_mentioned(tmp_path):
    concentration = Concentration([["Au", "Cu"]], A_lb=[[1, 0]], b_lb=[0.5])
    settings = CEBulk(concentration, size=[2, 2, 2], max_cluster_dia=[3.0], **FCC)
    save(tmp_path, settings, {"c0": 1.0})
    for source in (tmp_path, Clease(settings, {"c0": 1.0})):
        with pytest.warns(UserWarning, match="restricts the concentrations"):
            load(source)


@pytest.mark.parametrize(
    ("ecis", "message"),
    [
        (None, "hold no ECIs"),
        ({}, "eci is empty"),
        ([1.0, 2.0], "Give the dict"),
        ({"c0": float("nan")}, "finite number"),
        ({"c0": 1.0, "c2_d0007_0_00": 1.0}, "no correlation function 'c2_d0007_0_00'"),
        ("absent.json", "does not exist"),
    ],
)
def test_bad_ecis(ecis, message):
    with pytest.raises(InputError, match=message):
        load(small_fit()[0], eci=ecis)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"prim_cell": None}, '"prim_cell" is missing'),
        (
            {"concentration": {"basis_elements": [["Ag", "Cu"]], "b_eq": [], "b_lb": []}},
            "the first",
        ),
        ({"max_cluster_dia": [500]}, "sites lie within its max_cluster_dia"),
        ({"max_cluster_dia": ["3"]}, "expected a finite number"),
        ({"basis_func_type": {"name": "mine"}}, "the basis 'mine' is not one of"),
        ({"basis_func_type": {"name": "polynomial"}}, "CLEASE cannot rebuild"),
        ({"include_background_atoms": "no"}, "expected true or false"),
    ],
)
def test_damaged_settings(tmp_path, change, message):
    save(tmp_path, *small_fit())
    path = tmp_path / "settings.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=rf"settings\.json.*{message}"):
        load(path)


def test_another_convention_is_refused(monkeypatch):
    settings, ecis = small_fit()
    monkeypatch.setattr(Clease, "get_potential_energy", lambda *_: 1.0)
    with pytest.raises(InputError, match="for a test ordering, but its clusters give"):
        load(settings, eci=ecis)


def test_the_missing_extra_is_named(tmp_path, monkeypatch):
    save(tmp_path, *small_fit())
    monkeypatch.setitem(sys.modules, "clease.settings", None)
    with pytest.raises(InputError, match=r"ce-groundstate\[clease\]"):
        load(tmp_path)


def test_the_database_is_no_fit():
    small_fit()
    with pytest.raises(InputError, match=r"database of structures.*save_eci"):
        load("clease.db")
