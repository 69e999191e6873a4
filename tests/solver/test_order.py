"""`order`, against brute force with pymatgen's Ewald sum and its structure matcher."""

import json
import pickle
import re
from collections import Counter
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from monty.json import MontyDecoder
from monty.serialization import loadfn
from pymatgen.analysis.ewald import EwaldSummation
from pymatgen.analysis.structure_matcher import StructureMatcher
from pymatgen.core import Composition, DummySpecies, Lattice, Species, Structure
from pymatgen.io.cif import CifWriter
from sympy.utilities.iterables import multiset_permutations

import ce_groundstate as cg
from ce_groundstate.cli import main
from ce_groundstate.disorder.split_sites import find_clashes
from tests.adapters.crystals import SKEW, rock_salt, two_lithium_sites, two_sites
from tests.reference import REFERENCE, REPOSITORY, needs_reference

FCC = 2.1 * np.array([[0, 1, 1], [1, 0, 1], [1, 1, 0]])
CODATA = 3e-9  # older versions of pymatgen have another value of the Coulomb constant


def split_site():
    """Coulomb's law alone would put the two ions 0.5 A apart."""
    return Structure(SKEW, [{"Na+": 0.5}, {"Cl-": 0.5}], [[0, 0, 0], [0.12, 0, 0]])


def brute_force(structure, count, closest=0.0):
    """The lowest energies of orderings that the structure matcher tells apart."""
    ones = Structure(structure.lattice, ["H+"] * len(structure), structure.frac_coords)
    potentials = EwaldSummation(ones, acc_factor=14).total_energy_matrix
    sets = {}
    for n, site in enumerate(structure):
        sets.setdefault(site.species_string, []).append(n)
    choices = []
    for sites in sets.values():
        shares = structure[sites[0]].species.items()
        atoms = [str(kind) for kind, x in shares for _ in range(round(x * len(sites)))]
        choices.append(list(multiset_permutations(atoms + [""] * (len(sites) - len(atoms)))))
    by_site = np.argsort(np.concatenate(list(sets.values())))
    rows = np.array([np.concatenate(parts)[by_site] for parts in product(*choices)])
    charge = {name: Species(name).oxi_state if name else 0 for name in map(str, np.unique(rows))}
    q = np.vectorize(charge.get, otypes=[float])(rows)
    energies = np.einsum("ci,ij,cj->c", q, potentials, q)
    close = (structure.distance_matrix < closest) & ~np.eye(len(structure), dtype=bool)
    allowed = np.einsum("ci,ij,cj->c", q != 0, close, q != 0) == 0

    matcher = StructureMatcher(1e-3, 1e-3, 0.1, scale=False)
    found = []
    for n in (n for n in np.argsort(energies) if allowed[n]):
        filled = rows[n] != ""
        ordered = Structure(
            structure.lattice, rows[n][filled].tolist(), structure.frac_coords[filled]
        )
        ties = (other for energy, other in found if abs(energy - energies[n]) < 1e-7)
        if not any(matcher.fit(ordered, other) for other in ties):
            found.append((energies[n], ordered))
        if len(found) == count:
            break
    return [energy for energy, _ in found]


@pytest.mark.parametrize(
    ("structure", "supercell", "closest"),
    [
        (rock_salt({"Li+": 0.5, "Fe3+": 0.5}), (1, 2, 5), 0),
        (rock_salt({"Li+": 3 / 7, "Ni2+": 2 / 7, "Fe3+": 1 / 7, "Mn4+": 1 / 7}), (1, 1, 7), 0),
        (rock_salt({"Li+": 0.5, "Ni2+": 0.25, "Mn4+": 0.25}), [[2, 0, 0], [0, 2, 1], [1, 0, 2]], 0),
        (two_sites(), (2, 2, 2), 0),
        (split_site(), (1, 2, 4), 1.0),
    ],
    ids=["binary", "quaternary", "ternary", "two sites", "split"],
)
def test_the_lowest_ten_are_those_of_brute_force(structure, supercell, closest):
    whole = structure * supercell
    result = cg.order(structure, supercell=supercell, count=10, workers=1)
    energies = [state.total_energy for state in result.orderings]
    assert energies == pytest.approx(brute_force(whole, 10, closest), rel=CODATA)
    assert result.proven and result.scope == "supercell" and cg.verify(result)
    for state in result.orderings[::4]:
        assert np.allclose(state.structure.lattice.matrix, whole.lattice.matrix)
        assert state.structure.composition.almost_equals(whole.composition)
        theirs = EwaldSummation(state.structure, acc_factor=14).total_energy
        assert state.total_energy == pytest.approx(theirs, rel=CODATA)


def test_a_cell_with_few_orderings_lists_them_all():
    result = cg.order(rock_salt({"Li+": 0.5, "Fe3+": 0.5}), supercell=(1, 1, 4), count=5)
    assert len(result.orderings) == 2 and result.proven and cg.verify(result)
    assert "There are no others" in result.summary()


def test_with_no_supercell_the_proof_is_for_the_infinite_lattice():
    salt = Structure(2.82 * np.eye(3), [{"Na": 0.5, "Cl": 0.5}], [[0, 0, 0]]) * (2, 1, 3)
    result = cg.order(salt, workers=1)
    (state,) = result.orderings
    assert (result.proven, result.scope, state.sites) == (True, "lattice", 2)
    assert state.total_energy == pytest.approx(-1.747564594633 * 14.399645 / 2.82)  # Madelung
    assert "a guess: Na +1, Cl -1" in result.summary()
    assert cg.verify(result)


def test_on_the_infinite_lattice_each_site_keeps_its_occupancy():
    result = cg.order(two_sites(), count=2, time_limit=1.5, max_sites=8, workers=1)
    for state in result.orderings:
        places = (state.structure.cart_coords @ np.linalg.inv(SKEW)).round(6) % 1
        held = Counter(tuple(place.round(3)) for place in places)
        assert (held[0, 0, 0], held[0.4, 0.5, 0.1], held[0.6, 0.1, 0.55]) == (1, 3, 4)
    assert not result.proven and cg.verify(result)


def test_labels_keep_sites_of_one_occupancy_apart():
    places = [
        [0, 0, 0],
        [0.5, 0, 0],
        [0.2, 0.5, 0.4],
        [0.7, 0.5, 0.4],
        [0.2, 0.5, 0],
        [0.7, 0.5, 0],
    ]
    species = [{"Li+": 0.5}] * 4 + ["Cl-"] * 2
    cell = np.diag([7.0, 5.0, 6.0])
    apart = Structure(cell, species, places, labels=["Li1", "Li1", "Li2", "Li2", "Cl1", "Cl1"])
    together = Structure(cell, species, places, labels=["Li1"] * 4 + ["Cl1"] * 2)
    heights = [
        sorted(site.c for site in cg.order(s, supercell=(1, 1, 1)).structure if site.specie.Z == 3)
        for s in (apart, together)
    ]
    assert heights == [pytest.approx([0, 0.4]), pytest.approx([0, 0])]


def test_refined_occupancies_go_to_the_nearest_neutral_counts():
    structure = rock_salt({"Li": 0.56, "Ni": 0.17, "Mn": 0.27})
    charges = {"Li": 1, "Ni": 2, "Mn": 4, "O": -2}
    result = cg.order(structure, supercell=(1, 3, 3), charges=charges)
    # Plain rounding gives 5, 2 and 2, with a charge of -1.
    assert result.structure.composition.element_composition.as_dict() == pytest.approx(
        _nearest_neutral(9)
    )
    assert "Li+ on Li/Ni/Mn from 0.56 to" in result.summary()
    assert "fit better" in result.summary()


def _nearest_neutral(sites):
    options = [c for c in product(range(sites + 1), repeat=3) if sum(c) == sites]
    neutral = [c for c in options if np.dot(c, [1, 2, 4]) == 2 * sites]
    best = min(neutral, key=lambda c: np.square(c - sites * np.array([0.56, 0.17, 0.27])).sum())
    return {name: n for name, n in zip(("Li", "Ni", "Mn", "O"), (*best, sites), strict=True) if n}


def test_with_no_supercell_a_decimal_stands_for_a_simple_fraction():
    result = cg.order(rock_salt({"Li+": 0.67, "Mn4+": 0.33}), time_limit=1, max_sites=3, workers=1)
    assert result.orderings[0].formula == "Li2MnO3"
    assert "from 0.33 to 1/3" in result.summary()


def test_a_fit_ranks_them_instead():
    alloy = Structure(FCC, [{"Cu": 0.5, "Au": 0.5}], [[0, 0, 0]])
    model = cg.from_structure(alloy, {1: 0.1, 2: 0.03, (1, 1, 1): 0.02})
    mixed = alloy * (1, 1, 2)
    mixed.replace(1, {"Cu": 0.75, "Au": 0.25})
    result = cg.order(mixed, supercell=(2, 2, 1), model=model, count=3)
    whole = mixed * (2, 2, 1)
    energies = set()
    for first, second in product(*map(multiset_permutations, ([0, 0, 1, 1], [0, 0, 0, 1]))):
        atoms = [("Cu", "Au")[n] for n in first + second]
        energies.add(round(model.energy(Structure(whole.lattice, atoms, whole.frac_coords)), 9))
    listed = [round(state.energy, 9) for state in result.orderings]
    assert set(listed) == {energy for energy in energies if energy <= listed[-1]}
    assert model.energy(result.structure) == pytest.approx(min(energies))
    assert result.proven and cg.verify(result)


def test_a_large_cell_gets_its_best_ordering_and_a_true_bound():
    salt = Structure(2.82 * np.eye(3), [{"Na+": 0.5, "Cl-": 0.5}], [[0, 0, 0]])
    result = cg.order(salt, supercell=(7, 7, 8), time_limit=2, workers=2)
    assert result.lower_bound <= result.energy
    assert len(result.structure) == 392 and cg.verify(result)


def test_a_result_survives_its_files(tmp_path):
    result = cg.order(two_sites(), supercell=(1, 2, 2), count=2)
    result.write(tmp_path)
    saved = MontyDecoder().process_decoded(json.loads(json.dumps(result.as_dict())))
    for again in (cg.load_result(tmp_path), pickle.loads(pickle.dumps(result)), saved):
        assert isinstance(again, cg.Ranking) and cg.verify(again)
        assert str(again) == str(result) and again.structure == result.structure
    state = result.orderings[1]
    assert pickle.loads(pickle.dumps(state)).structure == state.structure
    assert "site=" not in str(result) + "".join(p.read_text() for p in tmp_path.glob("ordering*"))


REFINED = """data_test
_cell_length_a 2.9
_cell_length_b 3.1
_cell_length_c 5.2(1)
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 90
_symmetry_space_group_name_H-M 'P 1'
loop_
_atom_site_label
_atom_site_type_symbol
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
_atom_site_occupancy
Li1 {} 0 0 0 0.35(2)
Ni1 {} 0 0 0.5 0.65
Co1 {} 0 0 0.5 0.352
O1 {} 0.5 0.5 0.25 .
O2 {} 0.5 0.5 0.75 1.0
"""


@pytest.mark.parametrize(
    ("types", "charges", "expected"),
    [
        ("Li+ Ni4+ Co3+ O2- O2-", None, {"Li+": 1, "Ni4+": 2, "Co3+": 1, "O2-": 6}),
        ("Li Ni Co O O", {"Ni1": 3.5, "Co1": 4}, {"Li+": 1, "Ni3.5+": 2, "Co4+": 1, "O2-": 6}),
    ],
)
def test_a_refined_cif_is_read_as_it_is_meant(types, charges, expected, tmp_path):
    (tmp_path / "refined.cif").write_text(REFINED.format(*types.split()))
    result = cg.order(tmp_path / "refined.cif", supercell=(3, 1, 1), charges=charges)
    assert result.structure.composition == Composition(expected)
    assert "on Ni1/Co1 from" in result.summary() and "scaled down to 1" in result.summary()


def test_a_site_split_many_ways_is_proven():
    places = [[0.5, 0.5, 0.5] + 0.04 * step for step in np.vstack([np.eye(3), -np.eye(3)])]
    split = Structure(4 * np.eye(3), [{"Bi3+": 1 / 6}] * 6 + ["N3-"], [*places, [0, 0, 0]])
    result = cg.order(split, supercell=(1, 1, 2), count=3)
    energies = [state.total_energy for state in result.orderings]
    assert energies == pytest.approx(brute_force(split * (1, 1, 2), 3, 1.0), rel=CODATA)
    assert result.proven and cg.verify(result)


def test_the_command_orders_a_cif(tmp_path, capsys):
    hexagonal = Lattice.hexagonal(2.9, 6.0)
    layer = Structure(hexagonal, [{"Na": 0.5}, "O"], [[0.3333, 0.6667, 0.5], [0, 0, 0]])
    CifWriter(layer).write_file(tmp_path / "layer.cif")
    line = f"order {tmp_path}/layer.cif --supercell 2 3 1 --charges Na=1 O=-1/2 --count 2 --json"
    assert main([*line.split(), "-o", str(tmp_path / "out")]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert (answer["proven"], answer["scope"], len(answer["orderings"])) == (True, "supercell", 2)
    assert "Atoms were moved by up to" in answer["summary"]
    for entry in answer["orderings"]:
        read = Structure.from_file(tmp_path / "out" / entry["files"][0])
        theirs = EwaldSummation(read, acc_factor=14).total_energy
        assert entry["total_energy"] == pytest.approx(theirs, rel=1e-7)
        assert entry["total_energy"] == pytest.approx(entry["energy"] * entry["sites"])
    assert main(["verify", str(tmp_path / "out")]) == 0


@pytest.mark.parametrize(
    ("structure", "options", "message"),
    [
        (rock_salt("Mg2+"), {}, "nothing to order"),
        (rock_salt({"Li+": 0.5, "Mg2+": 0.5}), {"supercell": (2, 2, 2)}, "leave a charge of -4"),
        (rock_salt({"Li+": 0.5, "Fe3+": 0.5}), {"supercell": (1, 1, 3)}, r"fit better.*2 x 1 x 1"),
        (rock_salt({"Li+": 0.5, "Fe3+": 0.5}), {"charges": {"Na": 1}}, "There is no Na"),
        (rock_salt({"Li+": 0.5, "Fe3+": 0.5}), {"charges": {"Li": "one"}}, "Give a number"),
        (rock_salt({"Li+": 0.5, "Fe3+": 0.5}), {"count": 0}, "count is 0"),
        (rock_salt({"Li+": 0.5, "Fe3+": 0.5}), {"supercell": (20, 20, 20)}, "over the limit"),
        (rock_salt({"Li+": 0.5, "Fe3+": 0.5}), {"max_sites": 1}, "need a cell of 2"),
        (rock_salt({"Li": 0.5, "Mg": 0.5}), {}, "guessed charges Li .1, Mg .2"),
        (Structure(SKEW, [{"Na+": 0.7}, {"Cl-": 0.7}], [[0] * 3, [0.1, 0, 0]]), {}, "too close"),
        (rock_salt({DummySpecies("Q1", 4): 0.5}), {}, "symbol of letters"),
        (rock_salt({"Li+": 0.5}), {"charges": {"Li": 1e30}}, "is no ion"),
        (Structure(FCC, [], []), {}, "no sites"),
        ("no such.cif", {}, "no such.cif"),
        (3, {}, "not int"),
    ],
)
def test_bad_input_is_named(structure, options, message):
    with pytest.raises(cg.InputError, match=message):
        cg.order(structure, time_limit=1, **options)


@pytest.mark.parametrize(
    "labels",
    [
        None,
        [None, None, "Cl1", "Cl1"],
        ["Li1", None, "Cl1", "Cl1"],
        ["Li", "Li", "Cl", "Cl"],
        ["Li:0.500", "Li:0.500", "Cl1", "Cl1"],
    ],
)
def test_sites_without_labels_of_their_own_are_told_apart_by_symmetry(labels):
    result = cg.order(two_lithium_sites(labels), supercell=(2, 2, 1), workers=1)
    assert result.orderings[0].total_energy == pytest.approx(-24.588963, abs=1e-6)
    assert not result.notes


def test_a_supercell_s_shape_does_not_split_a_site():
    places = [[0.5, 0, 0], [0, 0.5, 0], [0, 0, 0]]
    square = Structure(Lattice.tetragonal(4, 5), [{"Li+": 0.5}] * 2 + ["Cl-"], places)
    given = cg.order(square * (4, 1, 1), supercell=(1, 1, 1), count=99, workers=1)
    asked = cg.order(square, supercell=(4, 1, 1), count=99, workers=1)
    assert len(given.orderings) == len(asked.orderings) and not given.notes


@pytest.mark.parametrize(
    ("structure", "supercell"),
    [
        (two_lithium_sites(["Li1", "Li1", "Cl1", "Cl1"]), (2, 2, 1)),
        (two_lithium_sites(None), (3, 1, 1)),
        (two_lithium_sites(None).translate_sites([0], [0.02, 0.05, 0.03]), (2, 2, 1)),
    ],
    ids=["one label", "no whole atoms", "triclinic"],
)
def test_pooled_sites_get_a_note(structure, supercell):
    (note,) = cg.order(structure, supercell=supercell, workers=1).notes
    assert "pooled" in note and "Li+ on 2 sites of 2 kinds" in note


def test_the_split_site_note_names_the_barred_species():
    shared = {"Li+": 0.75, "K+": 0.125}
    places = [[0, 0, 0], [0.3, 0, 0], [0.65, 0.5, 0.5]]
    crystal = Structure(np.diag([6, 5, 5]), [shared, shared, Species("O", -1.75)], places)
    result = cg.order(crystal, supercell=(1, 2, 2), count=5, workers=1)
    note = result.notes[-1]
    assert "its proof or gap, cover only" in note and "no Li+ and Li+" not in note
    limits = re.findall(r"no (\S+) and (\S+) closer than ([\d.]+) A", note)
    assert limits == [("K+", "K+", "2.436"), ("K+", "Li+", "1.986")]
    for state in result.orderings:
        names = np.array(list(map(str, state.structure.species)))
        apart = state.structure.distance_matrix + 99 * np.eye(len(names))
        assert apart.min() == pytest.approx(1.8) and apart[names == "K+"].min() > 2.436


@pytest.mark.parametrize("length", [2.7, 3.0, 3.3])
@pytest.mark.parametrize("excess", [-1e-6, 0, 1e-6, 5e-5, 1e-3])
def test_equal_distances_are_barred_alike(length, excess):
    net = Structure(Lattice.hexagonal(length, 6), [{"Li": 0.5}], [[0, 0, 0]]) * (3, 2, 1)
    sites = cg.from_structure(net, {1: 0.1}).lattice
    barred = len(find_clashes(sites, length + excess)) / sites.size
    assert barred in ({0, 3} if excess == 5e-5 else {3} if excess > 1e-4 else {0})


def test_isotopes_stay_what_they_are():
    hydride = Structure(FCC, [{"H": 0.25, "D": 0.5, "T": 0.25}, "Li"], [[0, 0, 0], [0.5] * 3])
    fit = cg.from_structure(hydride, {1: {("D", "D"): 0.1}})
    for options in ({}, {"charges": {"H": -1, "D": -1, "Li": 1}}, {"model": fit}):
        result = cg.order(hydride, supercell=(2, 2, 1), workers=1, **options)
        again = pickle.loads(pickle.dumps(result))
        assert Counter(k.name for k in again.structure.species) == dict(Li=4, H=1, D=2, T=1)
    ordered = cg.GroundStateTransformation(fit, keep_cell=True, workers=1).apply_transformation(
        hydride * (2, 2, 1)
    )
    assert Counter(k.name for k in ordered.species) == dict(Li=4, H=1, D=2, T=1)

    ions = rock_salt({"H+": 0.25, "D+": 0.75})
    fit = cg.from_structure(ions, {1: {("D+", "D+"): 0.1}})
    result = cg.order(ions, supercell=(2, 2, 1), model=fit, workers=1)
    assert fit.energy(result.structure) == pytest.approx(result.energy)
    deuterated = cg.order(rock_salt({"D+": 0.5}), supercell=(2, 1, 1), charges={"O": -0.5})
    assert deuterated.orderings[0].formula == "DO2"

    light, heavy = (Structure(FCC, [{kind: 0.5}], [[0, 0, 0]]) for kind in "HD")
    fit = cg.from_structure(light, {1: 0.1})
    with pytest.raises(cg.InputError, match="has D, which is none"):
        cg.order(heavy, model=fit)
    with pytest.raises(cg.InputError, match="has D, which is none"):
        cg.GroundStateTransformation(fit).apply_transformation(heavy)


@pytest.mark.parametrize(
    "guest",
    [
        {"Ar0+": 0.5},
        {"Ar0+": 0.5, "Kr0+": 0.5},
        {DummySpecies("A"): 0.25, "B0+": 0.25, "C0+": 0.25},
        {Species("Fe", 0, spin=4): 0.5, Species("Fe", 0, spin=-4): 0.25},
        {Species("O", 0.331): 0.25, Species("O", -0.331): 0.25, Species("D", 0): 0.25},
    ],
)
def test_odd_crystals_survive_their_files(guest, tmp_path):
    places = [[0, 0, 0], [0.5, 0.5, 0.5], [0.5, 0.5, 0], [0.5, 0, 0]]
    crystal = Structure(5 * np.eye(3), [guest, "Na+", "Cl-", "X"], places)
    result = cg.order(crystal, supercell=(2, 2, 1), tolerance=Fraction(1, 10**6), workers=1)
    result.write(tmp_path)
    assert result.proven and cg.verify(tmp_path)
    for again in (cg.load_result(tmp_path), pickle.loads(pickle.dumps(result))):
        held = {kind: 4 * share for kind, share in guest.items()}
        assert again.structure.composition == Composition({**held, "Na+": 4, "Cl-": 4})


@needs_reference
@pytest.mark.parametrize(
    ("name", "sodium", "supercell", "energy"),
    [
        ("NaLiMnO2", 14, (1, 1, 1), -2343.402116),
        ("NaLiMnO2", 20, (1, 1, 1), -2544.136177),
        ("NaLiMnO2", 27, (1, 1, 1), -2780.442621),
        ("NaCl", 0, (1, 1, 1), -967.1693),
    ],
)
def test_published_cells_are_proven(name, sodium, supercell, energy, tmp_path):
    text = (REFERENCE / "coulomb" / f"{name}.cif").read_text()
    (tmp_path / "cell.cif").write_text(text.replace("0.5185185185185185", str(sodium / 27)))
    charges = {"Na": 1, "Li": 1, "Mn": 4, "O": Fraction(-81 - sodium, 54)} if sodium else None
    result = cg.order(tmp_path / "cell.cif", supercell=supercell, charges=charges)
    assert result.proven and cg.verify(result)
    assert result.orderings[0].total_energy == pytest.approx(energy, abs=2e-5)


def test_saved_samples_open():
    samples = REPOSITORY / "tests" / "samples"
    result = cg.load_result(samples / "results_v2" / "ranking.json")
    assert result.proven and cg.verify(result)
    energies = [state.total_energy for state in result.orderings]
    assert energies == pytest.approx(brute_force(two_sites() * 2, 2), rel=CODATA)
    assert loadfn(samples / "coulomb_transformation_v1.json").occ_tol == 0.1
