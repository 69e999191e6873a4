import json
import sys

import numpy as np
import pytest
from pymatgen.core import Species, Structure

from ce_groundstate.adapters.formats.smol import read_smol
from ce_groundstate.adapters.load import load
from ce_groundstate.exceptions import InputError
from tests.adapters.crystals import CU_AU, FCC, TRIANGULAR, crystal
from tests.reference import REFERENCE, needs_reference

pytest.importorskip("smol")

from smol.cofe import ClusterExpansion, ClusterSubspace, PottsSubspace
from smol.cofe.extern import EwaldTerm
from smol.cofe.space.domain import Vacancy, get_allowed_species
from smol.io import save_work

ORIGIN, MIDDLE = (0, 0, 0), (0.5, 0.5, 0.5)
TERNARY = {"Au": 0.2, "Cu": 0.5, "Pd": 0.3}
CATIONS = {"Mn4+": 0.2, "Li+": 0.3, "Mn3+": 0.2}
SPINS = {Species("Fe", 2, spin=4): 0.5, Species("Fe", 2, spin=-4): 0.5}
HOSTS = {
    "binary": crystal(FCC),
    "ternary": crystal(FCC, (TERNARY, ORIGIN)),
    "sublattices": crystal(FCC, (CATIONS, ORIGIN), ({"F-": 0.2, "O2-": 0.8}, MIDDLE)),
    "spectators": crystal(FCC, ("O2-", MIDDLE), ({"Li+": 0.5}, (1, 0, -1))),
    "spins": crystal(FCC, (SPINS, ORIGIN), ("O2-", MIDDLE)),
    "slab": crystal(TRIANGULAR, (TERNARY, ORIGIN), (CU_AU, (1 / 3, 1 / 3, 0.11))),
    "not primitive": crystal(FCC, (TERNARY, ORIGIN)) * (2, 1, 1),
}
CUTOFFS = {2: 4.1, 3: 3.1}


def expansion(space):
    return ClusterExpansion(space, np.random.default_rng(0).normal(size=len(space)))


def model_in(data, name):
    coefs, model_for = read_smol(data, name)
    return model_for(coefs)


def saved(ce):
    return json.loads(ce.to_json())


def assert_agrees(
    ce, model, tolerance=1e-9, neutral=False, matrix=((3, 0, 0), (1, 2, 0), (0, 0, 1))
):
    rng, host = np.random.default_rng(1), ce.structure * matrix
    allowed = get_allowed_species(host)
    active, done = sum(len(species) > 1 for species in allowed), 0
    while done < 3:
        chosen = [species[rng.integers(len(species))] for species in allowed]
        kept = [n for n, kind in enumerate(chosen) if not isinstance(kind, Vacancy)]
        structure = Structure(host.lattice, [chosen[n] for n in kept], host.frac_coords[kept])
        if not neutral or structure.charge == 0:
            done += 1
            expected = ce.predict(structure, scmatrix=np.array(matrix), site_mapping=kept) / active
            assert model.energy(structure) == pytest.approx(expected, abs=tolerance, rel=0)


@pytest.mark.parametrize("name", HOSTS)
def test_energies_equal_smols_own(name):
    ce = expansion(ClusterSubspace.from_cutoffs(HOSTS[name], CUTOFFS))
    model = load(ce)
    assert_agrees(ce, model)
    assert model_in(saved(ce), "fit.mson") == model
    assert model.dimension == (2 if name == "slab" else 3)


@pytest.mark.parametrize("orthonormal", [False, True])
@pytest.mark.parametrize("basis", ["indicator", "sinusoid", "polynomial", "chebyshev", "legendre"])
def test_every_basis(basis, orthonormal):
    options = {"basis": basis, "orthonormal": orthonormal, "use_concentration": orthonormal}
    ce = expansion(ClusterSubspace.from_cutoffs(HOSTS["ternary"], {2: 3, 3: 3}, **options))
    assert_agrees(ce, load(ce))


def test_the_redundant_potts_basis():
    ce = expansion(PottsSubspace.from_cutoffs(HOSTS["ternary"], CUTOFFS))
    assert_agrees(ce, model_in(saved(ce), "fit.mson"))


@pytest.mark.filterwarnings("ignore:All bit combos")
def test_a_pruned_fit_inside_saved_work_is_read_without_smol(tmp_path, monkeypatch):
    ce = expansion(ClusterSubspace.from_cutoffs(HOSTS["sublattices"], CUTOFFS))
    size = len(ce.coefs)
    ce.coefs[0] = 2
    ce.prune(threshold=0.8)
    assert len(ce.coefs) < 0.7 * size
    save_work(tmp_path / "work.mson", ce.cluster_subspace, ce)
    with monkeypatch.context() as patch:
        for module in [name for name in sys.modules if name.partition(".")[0] == "smol"]:
            patch.setitem(sys.modules, module, None)
        model = model_in(json.loads((tmp_path / "work.mson").read_text()), "work.mson")
    assert model.lattice.species == (("Li+", "Mn3+", "Mn4+", "Vac"), ("O2-", "F-"))
    assert_agrees(ce, model)


def test_an_early_file_that_does_not_list_its_correlation_functions():
    data = saved(expansion(ClusterSubspace.from_cutoffs(HOSTS["ternary"], {2: 3, 3: 4.1})))
    model = model_in(data, "new.mson")
    for orbits in data["cluster_subspace"]["orbits"].values():
        for orbit in orbits:
            del orbit["_bit_combos"]
    assert model_in(data, "old.mson") == model


@pytest.fixture(scope="module")
def charged():
    space = ClusterSubspace.from_cutoffs(crystal(FCC, (CATIONS, ORIGIN), ("O2-", MIDDLE)), {2: 3})
    space.add_external_term(EwaldTerm())
    ce = expansion(space)
    ce.coefs[-1] = 0.1
    return ce


def test_the_ewald_term_equals_smols_on_neutral_orderings(charged):
    model = load(charged)
    assert model.ewald == 0.1
    assert_agrees(charged, model, tolerance=1e-6, neutral=True)


@needs_reference
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("name", "tolerance"), [("basic_ce", 1e-9), ("basic_ce_ewald", 1e-6)])
def test_smols_tutorial_files(name, tolerance):
    data = json.loads((REFERENCE / "smol-lixnio2" / f"{name}.mson").read_text())
    ce = ClusterExpansion.from_dict(data["ClusterExpansion"])
    assert_agrees(ce, model_in(data, name), tolerance, neutral=True)


SPACE = ("cluster_subspace",)
TERM = (*SPACE, "external_terms", 0)
ORBIT = (*SPACE, "orbits", "2", 0)


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (("@class",), "StructureWrangler", "StructureWrangler.*not one ClusterExpansion"),
        (("coefs",), [1.0, 2.0], "2 coefficients for 10 correlation functions and 1 external"),
        (("coefs", 3), float("nan"), "coefficient 3 is nan"),
        (SPACE, {}, "'@class' is missing"),
        ((*SPACE, "@class"), "MySubspace", "'MySubspace' is not supported"),
        ((*TERM, "@class"), "StrainTerm", "'StrainTerm' is not supported"),
        ((*TERM, "use_term"), "real", "use_term='real'"),
        ((*TERM, "real_space_cut"), 4, "real_space_cut=4"),
        ((*ORBIT, "sites", 0, 0), 0.3, "from the nearest active site"),
        ((*ORBIT, "sites", 0, 0), 1000, "over the limit"),
        ((*ORBIT, "_bit_combos", 0, 0, 0), -1, "not a whole smol"),
        ((*ORBIT, "site_bases", 0, "@class"), "MyBasis", "'MyBasis' is not supported"),
        ((*ORBIT, "site_bases", 0, "func_array"), [[1, 1], [1, -1]], "4 x 4 numbers"),
    ],
)
def test_what_is_faulty_or_unsupported_is_refused_by_name(charged, path, value, message):
    node = data = saved(charged)
    for key in path[:-1]:
        node = node[key]
    node[path[-1]] = value
    with pytest.raises(InputError, match=f"^fit.mson.*{message}"):
        model_in(data, "fit.mson")


def test_no_module_that_a_file_names_is_imported(charged, tmp_path, monkeypatch):
    (tmp_path / "named_by_mson.py").write_text("class Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    thing = {"@module": "named_by_mson", "@class": "Thing"}
    data = json.loads(charged.to_json().replace('"smol.cofe.extern.ewald"', '"named_by_mson"'))
    data["regression_data"] = data["cluster_subspace"]["sc_matcher"] = thing
    data["cluster_subspace"]["structure"]["sites"][0]["properties"] = {"a": thing}
    assert model_in({"Thing": thing, "ClusterExpansion": data}, "fit.mson") == load(charged)
    assert "named_by_mson" not in sys.modules


def test_a_file_that_only_names_its_site_bases_is_refused_by_its_age():
    data = saved(expansion(ClusterSubspace.from_cutoffs(HOSTS["binary"], CUTOFFS)))
    data["cluster_subspace"]["orbits"]["1"][0]["site_bases"] = [["sinusoid", {}]]
    with pytest.raises(InputError, match=r"old\.mson: .*early version of smol"):
        model_in(data, "old.mson")
