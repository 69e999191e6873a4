import gzip
import io
import json
import os
import pickle
import sys
import tarfile
from collections import OrderedDict
from fractions import Fraction

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, make_supercell

from ce_groundstate.adapters.formats import icet as adapter
from ce_groundstate.adapters.load import load
from ce_groundstate.adapters.parsing.inert_pickle import load_fields
from ce_groundstate.building import limits
from ce_groundstate.exceptions import InputError
from tests.reference import REFERENCE, needs_reference

icet = pytest.importorskip("icet")

SALT = bulk("NaCl", "rocksalt", a=4.2)
CASES = {
    "binary": (bulk("Au"), [6, 4.5, 4.2], ["Au", "Cu"]),
    "ternary": (bulk("Au"), [5, 4.2, 3], ["Pd", "Au", "Cu"]),
    "five species": (bulk("Fe"), [3, 3], ["W", "X", "Fe", "Cr", "Mo"]),
    "sublattices": (SALT, [4.3, 3.1], [["Na", "Li", "X"], ["Cl", "F"]]),
    "two ternaries": (SALT, [3.1, 3.1], [["Na", "Li", "K"], ["Cl", "F", "X", "O"]]),
    "spectators": (SALT, [5, 3.1], [["Cl"], ["Na", "X"]]),
    "hcp": (bulk("Ti"), [4.8, 3.2], ["Zr", "Ti", "Hf"]),
    "not primitive": (bulk("Au", cubic=True), [5, 3], ["Au", "Ag"]),
    "slab": (fcc111("Au", (1, 1, 3), vacuum=8, periodic=True), [4.2, 3], ["Au", "Pd", "X"]),
}


def expansion(space):
    return icet.ClusterExpansion(space, np.random.default_rng(0).normal(size=len(space)))


def assert_agrees(ce, model):
    space, rng = ce.get_cluster_space_copy(), np.random.default_rng(1)
    for matrix in ([[2, 0, 0], [1, 3, 0], [0, 0, 1]], [[2, 1, 0], [-1, 2, 0], [0, 1, 2]]):
        atoms = make_supercell(space.primitive_structure, matrix)
        active = 0
        for sublattice in space.get_sublattices(atoms):
            atoms.numbers[sublattice.indices] = rng.choice(
                sublattice.atomic_numbers, len(sublattice.indices)
            )
            active += len(sublattice.indices) * (len(sublattice.atomic_numbers) > 1)
        expected = pytest.approx(ce.predict(atoms) * len(atoms) / active, abs=1e-9, rel=0)
        assert model.energy(atoms) == expected
        assert model.energy(atoms[atoms.numbers > 0]) == expected


@pytest.mark.parametrize("name", CASES)
def test_energies_equal_icets_own(name, tmp_path):
    ce = expansion(icet.ClusterSpace(*CASES[name]))
    model = load(ce)
    assert_agrees(ce, model)
    assert model.dimension == (2 if name == "slab" else 3)
    assert round(abs(np.linalg.det(model.lattice.source_cell))) == 1 + 3 * (name == "not primitive")
    ce.write(str(tmp_path / "fit.ce"))
    assert load(tmp_path / "fit.ce") == model


@pytest.mark.parametrize("symbols", [["Au", "Pd"], ["Au", "Pd", "Cu"]])
def test_merged_and_pruned_orbits(symbols, tmp_path):
    space = icet.ClusterSpace(CASES["slab"][0], [4.2, 3], symbols)
    pairs = [n for n in range(len(space.orbit_list)) if space.orbit_list.get_orbit(n).order == 2]
    space.merge_orbits({0: [1], pairs[0]: pairs[1:3]}, ignore_permutations=True)
    space.prune_orbit_list([2])
    ce = expansion(space)
    assert_agrees(ce, load(ce))
    ce.write(str(tmp_path / "fit.ce"))
    assert load(tmp_path / "fit.ce") == load(ce)


@pytest.mark.parametrize(
    ("unit", "factor"), [("site", 2), ("active_site", 1), ("cell", 1), (3, 3), ("0.5", 0.5)]
)
def test_the_normalisation_can_be_chosen(unit, factor):
    ce = expansion(icet.ClusterSpace(*CASES["spectators"]))
    atoms = SALT.copy()
    atoms.symbols = ["Cl", "Na"]
    model = load(ce, energy_per=unit)
    assert model.lattice.species == (("Na", "Vac"),)
    assert model.energy(atoms) == pytest.approx(factor * ce.predict(atoms))


def test_a_bad_normalisation_and_another_basis_are_refused(monkeypatch):
    ce = expansion(icet.ClusterSpace(*CASES["ternary"]))
    with pytest.raises(InputError, match="energy_per is 'atom'"):
        load(ce, energy_per="atom")
    functions = adapter._point_functions
    monkeypatch.setattr(adapter, "_point_functions", lambda symbols: -functions(symbols))
    with pytest.raises(InputError, match="icet predicts"):
        load(ce)


@needs_reference
def test_three_generations_of_file_give_one_model():
    folder = REFERENCE / "icet-agpd"
    new, *others = (load(path) for path in sorted(folder.glob("*.ce")))
    assert len(others) == 2
    for model in others:
        assert model.lattice == new.lattice
        assert model.terms == pytest.approx(new.terms, abs=1e-15, rel=0)
    assert new.energy(bulk("Ag", a=4.09)) == pytest.approx(0.004283, abs=1e-6)
    assert new.energy(bulk("Pd")) == pytest.approx(0.003349, abs=1e-6)


def tar(**members):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for name, data in members.items():
            info = tarfile.TarInfo(name)
            info.size = len(data)
            archive.addfile(info, io.BytesIO(data))
    return buffer.getvalue()


def ce_file(items=None, **space):
    """A file in the oldest layout: plain lists for the atoms, and no tolerances."""
    row = {"cell": (2 * (1 - np.eye(3))).tolist(), "positions": [[0, 0, 0]], "numbers": [47]}
    space = {"cutoffs": [3.0], "chemical_symbols": ["Ag", "Pd"], "pruning_history": []} | space
    inner = tar(items=pickle.dumps(space), atoms=json.dumps({"1": row, "ids": [1]}).encode())
    items = items or {"parameters": np.array([1.0, 2.0, 4.0])}
    return tar(
        cluster_space=inner, items=items if isinstance(items, bytes) else pickle.dumps(items)
    )


def read(tmp_path, data):
    (tmp_path / "fit.ce").write_bytes(data)
    return load(tmp_path / "fit.ce")


def test_the_oldest_layout_and_its_pruning_history(tmp_path):
    silver = Atoms("Ag", cell=2 * (1 - np.eye(3)), pbc=True)
    assert read(tmp_path, ce_file()).energy(silver) == pytest.approx(7)
    pruned = ce_file({"parameters": [1.0, np.float32(4)]}, pruning_history=[[np.int64(0)]])
    silver.symbols = ["Pd"]
    assert read(tmp_path, pruned).energy(silver) == pytest.approx(5)


class MakesFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_nothing_in_a_pickle_is_run(tmp_path):
    marker = MakesFolder(tmp_path / "marker")
    metadata = [marker, Fraction(1, 3), OrderedDict(a=marker), np.array([marker]), {1, 2}]
    plain = read(tmp_path, ce_file())
    assert read(tmp_path, ce_file({"parameters": [1, 2, 4], "metadata": metadata})) == plain
    assert read(tmp_path, ce_file(unused=marker)) == plain
    for data in (
        ce_file({"parameters": marker}),
        ce_file({"parameters": np.array([marker] * 3)}),
        ce_file(pickle.dumps(marker)),
        ce_file(cutoffs=[marker]),
    ):
        with pytest.raises(InputError, match=r"fit\.ce.*pickle"):
            read(tmp_path, data)
    assert not (tmp_path / "marker").exists()


def test_a_pickle_imports_nothing(tmp_path, monkeypatch):
    (tmp_path / "named_by_pickle.py").write_text("def call(): pass")
    monkeypatch.syspath_prepend(tmp_path)
    data = b"(dVa\nI1\nsVb\ncnamed_by_pickle\ncall\n)Rs."
    assert load_fields(data, ("a",)) == {"a": 1}
    assert "named_by_pickle" not in sys.modules


@pytest.mark.parametrize("protocol", [3, 4, 5])
def test_arrays_are_decoded_in_every_protocol(protocol):
    data = {"a": np.arange(6.0).reshape(2, 3).T, "b": np.array([1], ">i4"), "c": np.str_("Ag")}
    found = load_fields(pickle.dumps(data, protocol), ("a", "b", "c"))
    assert found == {"a": [[0, 3], [1, 4], [2, 5]], "b": [1], "c": "Ag"}


def test_pickles_that_stand_for_endless_data_end_quickly():
    nested = [0]
    for _ in range(7):
        nested = [nested] * 100
    with pytest.raises(ValueError, match="too many values"):
        load_fields(pickle.dumps({"a": nested}), ("a",))
    doubling_key = b"})" + b"2\x86" * 200 + b"Ns."
    assert load_fields(doubling_key, ("a",)) == {}
    with pytest.raises(ValueError, match="damaged"):
        load_fields(b"\x96" + (2**40).to_bytes(8, "little"), ("a",))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"not an archive", "not a whole icet"),
        (ce_file()[:3000], "not a whole icet"),
        (tar(items=b""), "'cluster_space' is missing"),
        (tar(items=b"", atoms=b""), "ClusterSpace, which has no parameters"),
        (ce_file({"parameters": [1, 2]}), "2 parameters, but icet finds 3"),
        (ce_file({"parameters": [1, 2, np.nan]}), "parameter 2 is nan"),
        (ce_file(cutoffs=[500.0]), "500 A long"),
        (ce_file(cutoffs=[30.0] * 3), "shorter cutoff"),
        (ce_file(cutoffs=[3.0] * 20), "21 sites"),
        (ce_file(chemical_symbols=["Ag", "Zz"]), "cannot rebuild"),
        (ce_file(pruning_history=[("split", [1])]), "unknown step"),
        (ce_file(pruning_history=[("prune", [99])]), "cannot rebuild"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_faulty_file_is_refused(tmp_path, data, message):
    with pytest.raises(InputError, match=rf"fit\.ce.*{message}"):
        read(tmp_path, data)


def test_the_unpacked_size_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 5000)
    for data in (ce_file(), gzip.compress(ce_file())):
        with pytest.raises(InputError, match="unpacks to more"):
            read(tmp_path, data)


def test_the_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "icet", None)
    with pytest.raises(InputError, match=r"ce-groundstate\[icet\]"):
        read(tmp_path, ce_file())
