import gzip
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from ce_groundstate.adapters.load import load
from ce_groundstate.exceptions import InputError
from ce_groundstate.model.ordering import Ordering
from tests.reference import REFERENCE, needs_reference

CASM = json.loads((Path(__file__).parent / "data" / "casm" / "binary.json").read_text())
FITS = {
    ("Ag", "Pd"): {
        "lat.in": "4 4 4 90 90 90\n1 0 0\n0 1 0\n0 0 1\n0 0 0 Ag,Pd\n",
        "clusters.out": "3\n4\n2\n0 0 0\n0 0 1\n",
        "eci.out": "0.25\n",
    },
    ("Cu", "Au"): {
        "prim.json": json.dumps(CASM["basis"]["prim"]),
        "basis.json": json.dumps(CASM["basis"]),
        "eci.json": json.dumps(CASM["eci"]),
    },
    ("A", "B"): {
        "J_in.in": "Constant 0\nCluster 1\n1,1,1,1,1 2,1,1,1,1\nJ=1\n",
        "J_config.in": "MODE_JPLUSMINUS=1\n",
    },
}
ATAT = FITS["Ag", "Pd"]
CLEASE_ECIS = '{"c0": -1.0, "c1_0": 0.1, "c2_d0000_0_00": 0.02}'
CLEASE_SETTINGS = '{"__clease_objtype__": "ce_settings"}'
PYCLUPAN_ECIS = "intercept: -3.2\neci:\n- id   : 0\n  coeff: -0.1\n"
CIF = """data_x
_cell_length_a 3
_cell_length_b 3
_cell_length_c 3
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 90
loop_
_atom_site_label
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
_atom_site_occupancy
Li 0 0 0 """


def write(folder, files):
    for name, text in files.items():
        (folder / name).write_text(text)


@pytest.mark.parametrize("names", FITS)
def test_the_folder_or_any_of_its_files_gives_the_fit(tmp_path, names):
    write(tmp_path, FITS[names] | {"notes.json": "{", "._fit.ce": "", "list.json": "[[1, 2]]"})
    model = load(tmp_path)
    assert model.lattice.names == names
    assert all(load(str(tmp_path / name)) == model for name in FITS[names])
    assert load(model) is model


@pytest.mark.parametrize("names", FITS)
def test_compressed_files_in_capitals(tmp_path, names):
    write(tmp_path, FITS[names])
    model = load(tmp_path)
    for name, text in FITS[names].items():
        (tmp_path / name).unlink()
        (tmp_path / f"{name.upper()}.gz").write_bytes(gzip.compress(text.encode()))
    assert load(tmp_path) == model


def test_a_renamed_file_is_known_by_its_contents(tmp_path):
    write(tmp_path, ATAT)
    model = load(tmp_path)
    model.save(tmp_path / "saved")
    assert load(tmp_path / "saved") == model
    (tmp_path / "chain.txt").write_text("# a chain\n" + FITS["A", "B"]["J_in.in"])
    assert load(tmp_path / "chain.txt").dimension == 1


def test_a_casm_project(tmp_path):
    fits = tmp_path / "cluster_expansions/clex.formation_energy/calctype.a/ref.a/bset.a"
    for name in ("eci.a", "eci.b"):
        (fits / name).mkdir(parents=True)
        write(fits / name, FITS["Cu", "Au"])
    with pytest.raises(InputError, match=r"holds 2 fits: .*eci\.a.*eci\.b"):
        load(tmp_path)
    shutil.rmtree(fits / "eci.b")
    assert load(tmp_path).lattice.names == ("Cu", "Au")


def test_a_folder_with_several_fits_lists_them(tmp_path):
    write(tmp_path, ATAT)
    load(tmp_path).save(tmp_path / "model.json")
    write(tmp_path, {"fit.ce": ""})
    message = r"3 fits: eci\.out \(ATAT\), fit\.ce \(icet\), model\.json \(model file\)"
    with pytest.raises(InputError, match=message):
        load(tmp_path)
    assert load(tmp_path / "lat.in") == load(tmp_path / "model.json")


@pytest.mark.parametrize(
    ("files", "name", "message"),
    [
        ({}, "", "holds no fit. Give an icet"),
        ({}, "absent.ce", "absent.ce does not exist"),
        ({"lat.in": "x"}, "", "has no clusters.out and no eci.out"),
        ({"J_config.in": "x"}, "", "J_in.in does not exist"),
        ({"prim.json": "{}"}, "", "no eci.json beside it"),
        (ATAT | {"eci_old.out": "1\n"}, "eci_old.out", "is not a fit in a known format"),
        (ATAT | {"eci.out.gz": "1\n"}, "eci.out.gz", "may differ"),
        ({"a.json": '{"a": 1}'}, "a.json", "is not a fit in a known format"),
        ({"a.mson": '{"a": '}, "", "a.mson, line 1: not valid JSON"),
        ({"eci.json": CLEASE_ECIS}, "eci.json", r"CLEASE's ECIs .*settings\.save"),
        ({"eci.json": CLEASE_ECIS}, "", r"CLEASE's ECIs .*settings\.save"),
        ({"s.json": '{"__clease_objtype__": "ce_settings"}'}, "", "CLEASE's settings .*save_eci"),
        ({"renamed.yaml": PYCLUPAN_ECIS}, "renamed.yaml", "from pyclupan.*from_calculator"),
        ({"pyclupan_clusters.yaml": "unitcell:"}, "", "from pyclupan.*from_calculator"),
        ({"a b.cif": CIF + "0.5"}, "a b.cif", "run: ce-groundstate order '.*a b.cif'$"),
        ({"renamed": CIF + "1"}, "renamed", "ordered crystal.*ce-groundstate energy FIT"),
    ],
)
def test_paths_without_a_fit(tmp_path, files, name, message):
    write(tmp_path, files)
    with pytest.raises(InputError, match=message):
        load(tmp_path / name)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("", {}, "is not a path"),
        (3, {}, "cannot read an object of type int"),
        ("example:absent", {}, "The examples are: example:naxnio2"),
        ("example:naxnio2", {"energy_per": "cell"}, "energy_per applies only to icet fits"),
        ("example:naxnio2", {"species": ["A", "B"]}, r"species applies only to J_in\.in"),
    ],
)
def test_bad_arguments(source, options, message):
    with pytest.raises(InputError, match=message):
        load(source, **options)


def test_the_example():
    assert set(load("example:naxnio2").lattice.names) == {"Na", "Vac"}


def test_reading_a_text_fit_imports_neither_pymatgen_nor_ase(tmp_path):
    write(tmp_path, ATAT)
    script = (
        "import sys; from ce_groundstate.adapters.load import load; load(sys.argv[1]); "
        "print({'pymatgen', 'ase', 'icet', 'smol', 'clease'} & set(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-c", script, tmp_path], text=True)
    assert output.strip() == "set()"


def test_icet_as_an_object_and_as_a_file(tmp_path):
    icet = pytest.importorskip("icet")
    from ase.build import bulk

    space = icet.ClusterSpace(bulk("NaCl", "rocksalt", a=5.6), [4.0], [["Na", "K"], ["Cl"]])
    expansion = icet.ClusterExpansion(space, [0.5, 0.0, 0.0])
    expansion.write(str(tmp_path / "fit.ce"))
    shutil.copy(tmp_path / "fit.ce", tmp_path / "renamed")
    pure = Ordering(np.eye(3), (0,))
    for source in (expansion, tmp_path, tmp_path / "renamed"):
        assert load(source).energy_of(pure) == 1.0
        assert load(source, energy_per="active_site").energy_of(pure) == 0.5


def test_smol_as_an_object_and_as_a_compressed_file(tmp_path):
    cofe = pytest.importorskip("smol.cofe")
    from monty.serialization import dumpfn
    from pymatgen.core import Structure

    host = Structure(3 * np.eye(3), [{"Cu": 0.5, "Au": 0.5}], [[0, 0, 0]])
    subspace = cofe.ClusterSubspace.from_cutoffs(host, {2: 3.1})
    expansion = cofe.ClusterExpansion(subspace, np.array([0.5, 0.0, 0.25]))
    dumpfn({"ClusterExpansion": expansion}, tmp_path / "work.json.gz")
    for source in (expansion, tmp_path):
        assert float(load(source).energy_of(Ordering(np.eye(3), (0,)))) == pytest.approx(0.75)


@needs_reference
@pytest.mark.slow
def test_the_three_ag_pd_files_give_one_model():
    pytest.importorskip("icet")
    first, *others = map(load, sorted((REFERENCE / "icet-agpd").glob("*.ce")))
    assert len(others) == 2
    for other in others:
        assert other.lattice.species == first.lattice.species
        assert other.terms == pytest.approx(first.terms, abs=1e-12)


def test_a_folder_gives_a_fit_of_any_name_and_icets_other_files_are_named(tmp_path):
    icet = pytest.importorskip("icet")
    from ase.build import bulk
    from mchammer import DataContainer

    space = icet.ClusterSpace(bulk("Cu"), [3], ["Cu", "Au"])
    fit = icet.ClusterExpansion(space, [0, 0, 0.1])
    fit.write(str(tmp_path / "my_model"))
    space.write(str(tmp_path / "space"))
    DataContainer(bulk("Cu"), {"temperature": 300}).write(str(tmp_path / "run.dc"))
    container = icet.StructureContainer(space)
    container.add_structure(bulk("Cu"), properties={"energy": 0.0})
    container.write(str(tmp_path / "set.sc"))
    shutil.make_archive(tmp_path / "backup", "gztar", tmp_path, "space")
    assert load(tmp_path) == load(fit)
    for name, kind in [
        ("run.dc", "Monte Carlo data"),
        ("space", "ClusterSpace"),
        ("set.sc", "StructureContainer"),
        ("backup.tar.gz", "Unpack it"),
    ]:
        with pytest.raises(InputError, match=f"{name}: .*{kind}"):
            load(tmp_path / name)

    load(fit).save(tmp_path / "saved")
    with pytest.raises(InputError, match=r"2 fits: my_model \(icet\), saved \(model file\)"):
        load(tmp_path)


@pytest.mark.parametrize(
    ("broken", "others"),
    [
        ("eci.json", {"settings.json": CLEASE_SETTINGS}),
        ("eci.json", {"settings.json": CLEASE_SETTINGS, "eci_old.json": CLEASE_ECIS}),
        ("lasso.json", {"settings.json": CLEASE_SETTINGS}),
        ("settings.json", {"eci.json": CLEASE_ECIS}),
        ("model.json", {}),
    ],
)
def test_a_folder_gives_the_error_of_its_broken_json(tmp_path, broken, others):
    write(tmp_path, others | {broken: '{"c0": -0.06,\n}'})
    with pytest.raises(InputError, match=rf"{broken}, line \d: not valid JSON"):
        load(tmp_path)
