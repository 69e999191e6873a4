"""A species keeps its exact charge and its element, on the way in and on the way out."""

import json
import pickle
from fractions import Fraction

import numpy as np
import pytest
from pymatgen.analysis.ewald import EwaldSummation
from pymatgen.core import DummySpecies, Species, Structure

import ce_groundstate as cg
from ce_groundstate.adapters.formats.model_file import read_model_file
from ce_groundstate.adapters.structures.load import load_structure
from ce_groundstate.crystal.species import element_in, elements
from ce_groundstate.exceptions import InputError
from ce_groundstate.model.composition import neutrality
from ce_groundstate.model.lattice import Lattice, exact_charge
from ce_groundstate.model.ordering import Ordering
from ce_groundstate.output.listing import Item
from ce_groundstate.output.structure_files import file_text
from tests.reference import REPOSITORY

SITES = [(0, 0, 0), (0, 0.5, 0.5), (0.5, 0, 0.5), (0.5, 0.5, 0)]
ALTERNATING = Ordering(np.diag([2, 1, 1]), (0, 1))
SAMPLE = REPOSITORY / "tests" / "samples" / "model_v2.json"
THIRDS = (Species("Li", 1), Species("Al", 3), Species("O", -2 / 3))
CASES = {
    "thirds": THIRDS,
    "54ths": (Species("Zr", 4), Species("Nb", 59 / 9), Species("O", -95 / 54)),
    "names that collide": (Species("Fe", 2.499), Species("Fe", 2.501), Species("O", -5 / 6)),
    "spins": (Species("Fe", 7 / 3, spin=4), Species("Fe", 7 / 3, spin=-4), Species("O", -7 / 9)),
}


def host(first, second, anion):
    return Structure(4 * np.eye(3), [{first: 0.5, second: 0.5}, anion, anion, anion], SITES)


def ordered(first, second, anion):
    structure = Structure(4 * np.eye(3), [first, anion, anion, anion], SITES) * (2, 1, 1)
    structure[1] = second
    return structure


def ewald(structure):
    return EwaldSummation(structure, acc_factor=14).total_energy / 2


def state_of(model):
    return cg.State(model, ALTERNATING, 0.0, 0.0, True)


@pytest.mark.parametrize(
    ("value", "exact"),
    [
        (-2 / 3, "-2/3"),
        (np.float64(-1 - 41 / 54), "-95/54"),
        (0.1 + 0.2, "3/10"),
        (0.6667, "6667/10000"),
        (0.666666667, "666666667/1000000000"),
    ],
)
def test_a_float_becomes_a_simple_fraction_only_if_it_is_one(value, exact):
    assert exact_charge(value) == Fraction(exact)


@pytest.mark.parametrize("case", CASES)
def test_the_ewald_energy_is_that_of_the_charges_given(case):
    model = cg.from_structure(host(*CASES[case]), {}, ewald=1)
    expected = ewald(ordered(*CASES[case]))
    assert model.energy(ordered(*CASES[case])) == pytest.approx(expected, abs=1e-6)
    assert ewald(state_of(model).structure) == pytest.approx(expected, abs=1e-9)
    assert neutrality(model.lattice).holds(ALTERNATING.fractions(model.lattice))


def test_thirds_are_neutral_in_a_search_and_keep_their_rounded_name():
    model = cg.from_structure(host(*THIRDS), {}, ewald=1)
    assert model.lattice.charges == (("O0.67-", Fraction(-2, 3)),)
    result = cg.find_ground_state(model, supercell=(2, 1, 1), workers=1)
    assert result.proven and result.energy == pytest.approx(-23.039177, abs=1e-6)


def test_charges_survive_the_reduction_of_the_cell():
    model = cg.from_structure(host(*THIRDS) * (2, 1, 1), {}, ewald=1)
    assert model.lattice.size == 1 and model.lattice.charge("O0.67-") == Fraction(-2, 3)


def test_species_whose_names_collide_can_be_named_by_object():
    low, high, _ = species = CASES["names that collide"]
    model = cg.from_structure(host(*species), {0: {low: 1.0}}, up=[high])
    assert model.lattice.species == (("Fe2.501+", "Fe2.499+"),)
    assert model.energy(ordered(low, low, species[2])) == 1


@pytest.mark.parametrize("case", ["thirds", "54ths", "spins"])  # smol merges names that collide
def test_smol_with_an_ewald_term(case):
    cofe = pytest.importorskip("smol.cofe")
    from smol.cofe.extern import EwaldTerm

    space = cofe.ClusterSubspace.from_cutoffs(host(*CASES[case]), {2: 4.1})
    space.add_external_term(EwaldTerm())
    model = cg.load(cofe.ClusterExpansion(space, np.array([0, 0, 0, 1.0])))
    structure = ordered(*CASES[case])
    assert model.energy(structure) == pytest.approx(ewald(structure), abs=1e-6)


def test_a_structure_for_the_papers_format(tmp_path):
    (tmp_path / "J_in.in").write_text("Constant 0\n\nCluster 1\n1,1,1,1,1\nJ=1\n")
    lattice = cg.load(tmp_path / "J_in.in", structure=host(*THIRDS)).lattice
    assert lattice.charge("O0.67-") == Fraction(-2, 3)


@pytest.mark.parametrize(
    ("case", "form"),
    [
        (case, form)
        for case in CASES
        for form in ("cif", "vasp", "extxyz", "atat")
        if (case, form) != ("spins", "cif")  # which has no place for them
    ],
)
def test_exported_files_map_back(tmp_path, case, form):
    model = cg.from_structure(host(*CASES[case]), {1: 0.1}, ewald=1)
    path = tmp_path / "exported"
    path.write_text(file_text(Item("state", "state", state_of(model), {}), form))
    structure = load_structure(path)
    assert model.energy(structure) == pytest.approx(float(model.energy_of(ALTERNATING)))
    if form == "cif":
        given = {kind.oxi_state for kind in CASES[case]}
        assert {kind.oxi_state for kind in structure.species} == given


def test_a_cif_has_exact_charges_beside_atoms_without_any(tmp_path):
    state = state_of(cg.from_structure(host("Li", "Al", THIRDS[2]), {}))
    (tmp_path / "a.cif").write_text(file_text(Item("state", "state", state, {}), "cif"))
    assert {kind.oxi_state for kind in load_structure(tmp_path / "a.cif").species} == {0, -2 / 3}


def test_atoms_carry_exact_charges():
    atoms = state_of(cg.from_structure(host(*THIRDS), {})).atoms
    assert set(atoms.arrays["oxi_states"]) == {1, 3, -2 / 3}


def test_a_charged_dummy_is_not_a_vacancy():
    species = (DummySpecies("X", 1), *THIRDS[1:])
    model = cg.from_structure(host(*species), {}, ewald=1)
    assert model.energy(ordered(*species)) == pytest.approx(-23.039177, abs=1e-6)


@pytest.mark.parametrize(
    ("label", "element"),
    [("Fe+2", "Fe"), ("Fe-2.5", "Fe"), ("Mn3+_up", "Mn"), ("Ti_sv+1", "Ti"), ("H2O", None)],
)
def test_the_element_in_a_label(label, element):
    assert element_in(label) == element


def test_boron_beside_a_dummy_and_deuterium_keep_their_elements():
    model = cg.from_structure(host(DummySpecies("A"), "B", Species("D", 1)), {})
    assert list(elements(model.lattice).values()) == [None, "B", "H"]


def test_the_version_2_sample(tmp_path):
    model = cg.load(SAMPLE)
    state = state_of(model)
    assert ewald(state.structure) == pytest.approx(-23.039177, abs=1e-6)
    assert model.energy(state.structure) == pytest.approx(-23.039177, abs=1e-6)
    assert state.formula == "LiMnO6"
    model.save(tmp_path / "saved.json")
    for copy in (cg.load(tmp_path / "saved.json"), pickle.loads(pickle.dumps(model))):
        assert copy == model and copy.lattice.vacancy_label == "Va"


def test_version_2_is_written_only_where_it_is_needed():
    whole = (Species("Li", 1), Species("Al", 3), Species("O", -0.25))
    assert cg.from_structure(host(*whole), {}).as_dict()["version"] == 1
    assert cg.from_structure(host(*THIRDS), {}).as_dict()["version"] == 2


def test_declarations_stay_out_of_the_repr_and_have_defaults_for_old_pickles():
    plain = Lattice((("A", "B"),))
    assert repr(Lattice(plain.species, charges=[("A", 1)], elements=[("B", "Ni")])) == repr(plain)
    old = object.__new__(Lattice)
    old.__dict__.update(species=plain.species)
    assert old == plain and old.charge("A") == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 1}, 'Write "version": 2'),
        ({"charges": {"O": -2}}, "'O', which is no atom"),
        ({"charges": {"Mnup": "1/0"}}, "or a fraction"),
        ({"charges": {"Li+": 2}}, "its name contradicts"),
        ({"charges": [1]}, "Give an object"),
        ({"elements": {"Mnup": "Mn3+"}}, "Give a symbol"),
        ({"vacancy_label": "Li"}, 'Give "Va"'),
    ],
)
def test_bad_declarations(change, message):
    with pytest.raises(InputError, match=f"fit.json: .*{message}"):
        read_model_file(json.loads(SAMPLE.read_text()) | change, "fit.json")


def test_a_charge_with_its_sign_first_is_not_dropped_in_silence():
    data = json.loads(SAMPLE.read_text().replace("Li+", "Li+1"))
    with pytest.warns(UserWarning, match=r"Li\+1 has no charge"):
        read_model_file(data, "fit.json")
