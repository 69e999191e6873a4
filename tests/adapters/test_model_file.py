import json
import pickle
import subprocess
import sys

import numpy as np
import pytest
from monty.serialization import dumpfn, loadfn

from ce_groundstate.adapters.formats.model_file import read_model_file
from ce_groundstate.building.from_structure import from_structure
from ce_groundstate.building.model import Model
from ce_groundstate.exceptions import InputError
from ce_groundstate.model.lattice import Lattice
from tests.adapters.crystals import FCC, crystal, energy
from tests.reference import REPOSITORY

HEAD = {"format": "ce-groundstate-model", "version": 1}
PAIR = [[0, 0, 0, 0], [1, 0, 0, 0]]


def sample(name="model_v1.json"):
    return json.loads((REPOSITORY / "tests" / "samples" / name).read_text())


def test_the_handwritten_version_1_sample_has_the_energies_worked_out_by_hand():
    model = read_model_file(sample(), "sample")
    assert energy(model, (1, 1, 1), [0]) == 0.5 - 0.25 + 2 + 2 * 0.125
    assert energy(model, (1, 1, 1), [1]) == 0.5 + 2
    assert energy(model, (2, 2, 1), [0, 1, 1, 0]) == 0.5 - 0.125 - 2 + 0.125
    assert repr(model) == "<Model Li/Vac: 2D, 1 active site, 5 terms>"


def test_the_saved_version_1_sample_reads_and_is_written_again_unchanged(tmp_path):
    model = read_model_file(sample("model_v1_saved.json"), "sample")
    assert [energy(model, (1, 1, 1), [s]) for s in range(3)] == [0.75, 0.25, 0.5]
    assert energy(model, (2, 1, 1), [0, 2]) == 0.5 + 0.25 * -2 / 2
    model.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == sample("model_v1_saved.json")


def test_without_symmetry_each_cluster_counts_once_and_repeats_add():
    clusters = [
        {"sites": PAIR, "species": ["A", "C"], "occupation": 1},
        {"sites": PAIR, "table": [[0, 0, 2], [0, 0, 0], [0, 0, 0]]},
    ]
    data = HEAD | {"sites": [{"species": ["A", "B", "C"]}], "clusters": clusters}
    model = read_model_file(data, "chain")
    assert energy(model, (3, 1, 1), [0, 2, 1]) == pytest.approx(1)
    assert energy(model, (3, 1, 1), [2, 0, 1]) == pytest.approx(0)


def test_every_way_of_saving_is_exact(tmp_path):
    salt = crystal(
        FCC * 1.07,
        ({"Li+": 0.3, "Mn3+": 0.3}, (0, 0, 0)),
        ("O2-", (0.5, 0.5, 0.5)),
    ) * (3, 1, 1)
    model = from_structure(salt, {1: {("Li+", "Vac"): 0.1}, 0: {"Mn3+": np.pi}}, ewald=1 / 7)
    dumpfn(model, tmp_path / "monty.json")
    model.save(tmp_path / "own.json")
    for copy in (
        loadfn(tmp_path / "monty.json"),
        read_model_file(json.loads((tmp_path / "own.json").read_text()), "own"),
        pickle.loads(pickle.dumps(model)),
    ):
        assert type(copy) is Model
        assert copy == model
        assert list(copy.terms.items()) == list(model.terms.items())
    assert round(abs(np.linalg.det(model.lattice.source_cell))) == 3


def test_a_saved_model_is_neither_reduced_nor_reordered():
    species = (("A", "B"), ("A", "B"), ("D", "C"), ("C", "D"))
    positions = ((0, 0, 0), (0.5, 0, 0), (0.2, 0.5, 0), (1.7, 0.5, 0))
    terms = {((0, 0, 0, 1, 1),): 0.1, ((0, 0, 0, 0, 1),): 0.1, (): 0.0}
    model = Model(Lattice(species, np.eye(3) * 4, positions), terms)
    copy = Model.from_dict(json.loads(json.dumps(model.as_dict())))
    assert copy.lattice == model.lattice
    assert list(copy.terms.items()) == list(terms.items())


def test_saving_to_a_missing_folder_names_the_path(tmp_path):
    with pytest.raises(InputError, match=r"nowhere.*cannot be written"):
        read_model_file(sample(), "sample").save(tmp_path / "nowhere" / "model.json")


def test_importing_the_adapters_loads_no_heavy_library():
    code = (
        "import sys; from ce_groundstate import from_structure, load;"
        "import ce_groundstate.crystal.mapping;"
        "print(sorted({'pymatgen.core', 'ase', 'icet', 'smol'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def one(**cluster):
    return {"clusters": [cluster]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "version 3.*Upgrade"),
        ({"version": "1"}, "without quotes"),
        ({"format": "other"}, "a model file begins"),
        ({"symetry": True}, 'unknown key .symetry.*Did you mean "symmetry"'),
        ({"symmetry": "false"}, "true or false"),
        ({"terms": []}, 'either "clusters" or'),
        ({"constant": float("nan")}, "finite"),
        ({"constant": 10**400}, "finite"),
        ({"ewald": 0.1}, "species with charges"),
        ({"cell": [[1, 0, 0], [0, 1, 0]]}, "3 x 3 numbers"),
        ({"cell": [[1, 0, 0], [0, 1, 0], [1, 1, 0]]}, "no volume"),
        ({"sites": [{"species": ["Li", "Vac"]}]}, r'sites\[0\].*every "position"'),
        ({"sites": [{"species": "Li", "position": [0, 0, 0]}]}, 'under "spectators"'),
        ({"sites": [{"species": ["Li", "Va"], "position": [0, 0, 0]}]}, 'vacancy as "Vac"'),
        ({"spectators": [{"species": "O", "position": [1, 0, 0]}]}, "are at the same place"),
        (one(sites=PAIR, spin=float("inf")), r"clusters\[0\].*finite"),
        (one(sites=PAIR, spin=True), "Give a number"),
        (one(sites=PAIR, eci=1), "unknown key 'eci'"),
        (one(sites=PAIR), "exactly one of"),
        (one(sites=PAIR, occupation=1), "go together"),
        (one(sites=PAIR, species=["Li"], occupation=1), "1 species are named for 2 sites"),
        (one(sites=PAIR, species=["Li", "Na"], occupation=1), "no active site allows Na"),
        (one(sites=PAIR, table=[1, 2, 3, 4]), "2 x 2 numbers"),
        (one(sites=PAIR, table=[[0, 1], [0, 0]]), "Make the table symmetric"),
        (one(sites=[[0, 0, 0, 1]], spin=1), "counted from 0 to 0"),
        (one(sites=[[0.5, 0, 0, 0]], spin=1), "whole number"),
        (one(sites=[[0, 0, 0, 0]] * 2, spin=1), "appears twice"),
        (one(sites=[], spin=1), '"constant"'),
        (one(sites=[[0, 0, 0, 0], [900, 0, 0, 0]], spin=1), "2700 A long"),
        (one(sites=[[n, 0, 0, 0] for n in range(40)], spin=1), "40 sites"),
        (
            {"clusters": [{"shell": 1, "spin": 1}, {"sites": PAIR, "spin": 1}]},
            r"clusters\[1\].*clusters\[0\].*count twice",
        ),
    ],
)
def test_a_faulty_file_is_refused_with_its_name_and_the_cause(change, message):
    with pytest.raises(InputError, match=f"^bad.json.*{message}") as caught:
        read_model_file(sample() | change, "bad.json")
    assert not str(caught.value).startswith("bad.json: bad.json")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([[[], 1], [[], 2]], "repeated"),
        ([[[[1, 0, 0, 0, 1]], 1]], "starting in cell"),
        ([[[[0, 0, 0, 0, 3]], 1]], "no such site function"),
        ([[[[0, 0, 0, 0, 1], [0, 0, 0, 0, 2]], 1]], "appears twice"),
        ([[[[0, 0, 0, 0, 1], [999, 0, 0, 0, 2]], 1]], "1000 cells"),
        ([[[], float("nan")]], "finite"),
    ],
)
def test_faulty_terms_are_refused(terms, message):
    with pytest.raises(InputError, match=message):
        read_model_file(sample("model_v1_saved.json") | {"terms": terms}, "bad.json")


@pytest.mark.parametrize("name", ["model_v1.json", "model_v1_saved.json"])
def test_no_value_of_the_wrong_type_escapes_as_another_error(name):
    def places(node):
        for key in node if isinstance(node, dict) else range(len(node)):
            if key != "comment":
                yield node, key
            if isinstance(node[key], dict | list):
                yield from places(node[key])

    data = sample(name)
    for node, key in places(data):
        good = node[key]
        for node[key] in (None, "", {"a": 1}, [[None], [1, [2]]]):
            with pytest.raises(InputError):
                read_model_file(data, "bad.json")
        node[key] = good
