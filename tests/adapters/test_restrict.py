import pickle
from itertools import product

import numpy as np
import pytest
from ase.build import bulk
from monty.json import MontyDecoder
from pymatgen.core import Composition, DummySpecies, Structure
from scipy.spatial.transform import Rotation

import ce_groundstate as cg
from ce_groundstate.crystal.structures import to_structure
from ce_groundstate.model.lattice import Lattice
from ce_groundstate.model.ordering import Ordering
from tests.adapters.crystals import CU_AU, FCC, crystal, random_ordering
from tests.output.textbook import QUICK, alloy, cathode, chain
from tests.reference import REFERENCE, needs_reference

CATION = {"Li+": 0.3, "Mn3+": 0.3, "Mn4+": 0.3}
ANION = {"O2-": 0.5, "F-": 0.5}
LAYERS = [[1, -1, 0], [0, 1, -1], [0, 0, 2]]  # two cells, one for each (111) plane


@pytest.fixture(scope="module")
def salt():
    """Rock salt with four species on one sublattice and two on the other, and an Ewald term."""
    rng = np.random.default_rng(0)
    cations = [*CATION, "Vac"]
    near = {pair: rng.normal() for pair in [*product(cations, ANION), ("Li+", "Mn3+")]}
    triplets = {("Li+", "Li+", "Mn4+"): 0.3, ("Mn3+", "Vac", "Vac"): -0.2, ("F-",) * 3: 0.1}
    ecis = {0: {"Li+": -1.0}, 1: near, 2: {("Li+", "Vac"): 0.2}, (1, 1, 1): triplets}
    parent = crystal(1.05 * FCC, (CATION, (0, 0, 0)), (ANION, (0.5, 0.5, 0.5)))
    return cg.from_structure(parent, ecis, ewald=0.1)


def salt_host(supercell, cations, anions):
    host = crystal(1.05 * FCC, ("Li", (0, 0, 0)), ("O", (0.5, 0.5, 0.5))) * supercell
    for n, species in enumerate([*cations, *anions]):
        host[n] = species or "X"
    host.remove_sites([n for n, species in enumerate(cations) if species is None])
    return host


def layered():
    return salt_host(LAYERS, [{"Li": 0.5}, "Mn"], ["O", "O"])


def moved(host, rng):
    """In another orientation and origin, slightly relaxed, with the sites in another order."""
    cell = 1.02 * host.lattice.matrix @ Rotation.random(random_state=rng).as_matrix()
    shifts = rng.random(3) + rng.normal(scale=0.03, size=(len(host), 3)) @ np.linalg.inv(cell)
    order = rng.permutation(len(host))
    return Structure(cell, [host[n].species for n in order], (host.frac_coords + shifts)[order])


def active_sites(model, structure):
    cells = structure.volume / abs(np.linalg.det(model.lattice.cell))
    return round(cells) * model.lattice.size


def assert_same_totals(full, restricted, rng, cells=((1, 1, 1), (2, 1, 1), (1, 3, 1))):
    for repeats in cells:
        ordering = random_ordering(restricted, np.diag(repeats), rng)
        structure = to_structure(restricted, ordering)
        total = float(restricted.energy_of(ordering)) * len(ordering.occupation)
        expected = full.energy(structure) * active_sites(full, structure)
        assert total == pytest.approx(expected, abs=1e-9, rel=0)
        assert restricted.energy(structure) * len(ordering.occupation) == pytest.approx(total)


@pytest.mark.parametrize("seed", range(4))
def test_total_energies_agree_for_random_hosts(salt, seed):
    rng = np.random.default_rng(seed)
    supercell = (
        [[1, 1, 0], [0, 2, 1], [-1, 0, 1]] if seed % 2 else [[-1, 1, 1], [1, -1, 1], [1, 1, -1]]
    )
    count = round(abs(np.linalg.det(supercell)))
    choices = [None, "Li", "Mn", "Mn4+", {"Li": 0.5}, {"Mn": 0.5}, {"Li": 0.5, "Mn3+": 0.5}, CATION]
    cations = [{"Mn": 0.5}, *(choices[n] for n in rng.integers(len(choices), size=count - 1))]
    anions = [["O", "F", ANION][n] for n in rng.integers(3, size=count)]
    restricted = salt.restrict(moved(salt_host(supercell, cations, anions), rng))
    assert restricted.ewald == salt.ewald
    assert_same_totals(salt, restricted, rng)


def test_the_result_has_the_hosts_smallest_cell_and_its_symmetry(salt):
    host = moved(layered() * [[1, 1, 0], [0, 2, 0], [1, 0, 1]], np.random.default_rng(1))
    restricted = salt.restrict(host)
    assert sorted(restricted.lattice.species) == [("Li+", "Vac"), ("Mn3+", "Mn4+")]
    assert [name for name, _ in restricted.lattice.spectators] == ["O2-", "O2-"]
    assert len(restricted.operations) == 12  # R-3m

    # A supercell refers to the host as it was given.
    found = cg.find_ground_state(restricted, supercell=(1, 1, 1), composition={"Li": 0.25}, **QUICK)
    assert found.structure.composition.element_composition == Composition("LiMn2O4")
    lengths = sorted(1.02 * np.array(found.structure.lattice.get_niggli_reduced_lattice().abc))
    assert lengths == pytest.approx(sorted(host.lattice.get_niggli_reduced_lattice().abc))


def test_it_is_saved_and_exported_like_any_model(salt, tmp_path):
    layered().to(str(tmp_path / "host.json"))
    restricted = salt.restrict(tmp_path / "host.json")
    assert restricted == salt.restrict(layered())
    restricted.save(tmp_path / "model.json")
    assert cg.load(tmp_path / "model.json") == restricted
    assert pickle.loads(pickle.dumps(restricted)) == restricted
    assert MontyDecoder().process_decoded(restricted.as_dict()) == restricted


def test_a_host_that_allows_everything_changes_nothing():
    same = alloy().restrict(crystal(FCC) * (2, 1, 1))
    assert (same.terms, same.lattice.cell) == (alloy().terms, alloy().lattice.cell)


def test_a_frozen_site_acts_as_a_field_on_its_neighbours():
    # A on every third site. The two sites between have three bonds, and AB or BA leaves one like.
    host = crystal(
        np.diag([9.0, 9, 10]), ("Cu", (0, 0, 0)), *((CU_AU, (n / 3, 0, 0)) for n in (1, 2))
    )
    restricted = chain("Cu", "Au").restrict(host)
    hull = cg.find_hull(restricted, **QUICK)
    assert hull.proven
    assert [(s.formula, s.energy * 2) for s in hull.states] == [
        ("Cu", pytest.approx(0.3)),
        ("Cu2Au", pytest.approx(0.1)),
        ("CuAu2", pytest.approx(0.1)),
    ]


def test_a_layer_stays_a_layer():
    host = cg.find_hull(cathode(), **QUICK).states[-1].structure * [
        [2, 1, 0],
        [-1, 2, 0],
        [1, 0, 1],
    ]
    for n in range(1, 5):
        host[n] = {"Li": 0.5}
    restricted = cathode().restrict(host)
    assert (restricted.dimension, restricted.lattice.size) == (2, 4)
    assert_same_totals(cathode(), restricted, np.random.default_rng(2))


def test_a_site_goes_where_all_that_it_lists_is_allowed():
    # Both sublattices allow Na, so only the vacancy tells which is which.
    sites = [({"Na": 0.5, "K": 0.5}, (0, 0, 0)), ({"Na": 0.5}, (0.5, 0.5, 0.5))]
    model = cg.from_structure(crystal(4 * np.eye(3), *sites), {0: {"Na": 1.0}})
    host = crystal(4 * np.eye(3), ({"Na": 0.5}, (0, 0, 0)), ("Na", (0.5, 0.5, 0.5)))
    assert model.restrict(host).lattice.positions == ((0.5, 0.5, 0.5),)


def test_a_host_in_a_smaller_cell_than_the_models():
    lattice = Lattice((("Cu", "Ag", "Au"),) * 2, 3 * np.eye(3), [(0, 0, 0), (0.5, 0.5, 0.5)])
    model = cg.Model.from_tables(lattice, [([(0, 0, 0, 0)], np.array([1.0, 2.0, 4.0]))])
    restricted = model.restrict(crystal(1.5 * (1 - 2 * np.eye(3))))
    assert restricted.energy_of(Ordering(np.eye(3), (1, 0))) == pytest.approx(4.0 / 2)


def test_frozen_charges_leave_a_constant(tmp_path):
    sites = [("Na+", (0, 0, 0)), ("Cl-", (0.5, 0.5, 0.5))]
    lattice = Lattice((("Ar", "Na+", "Vac"),), FCC, [(0.25,) * 3], sites)
    model = cg.Model.from_tables(lattice, [], ewald=1.0)
    restricted = model.restrict(crystal(FCC, *sites, ({"Ar": 0.5}, (0.25,) * 3)))
    restricted.save(tmp_path / "model.json")
    madelung = -1.747564594633 * 14.399645 / 2
    assert cg.load(tmp_path / "model.json").terms == {(): pytest.approx(madelung)}


def test_abstract_species_stay_abstract(tmp_path):
    shared = {DummySpecies("XB"): 0.5, DummySpecies("XC"): 0.5}
    host = crystal(np.diag([3.0, 9, 10]), (shared, (0, 0, 0)))
    chain("A", "B", "C").restrict(host).save(tmp_path / "model.json")
    structure = to_structure(cg.load(tmp_path / "model.json"), Ordering(np.diag([2, 1, 1]), (0, 1)))
    assert [kind.symbol.upper() for kind in structure.species] == ["XB", "XC"]


def test_rounded_thirds_fill_a_site_but_one_species_below_1_does_not(salt):
    thirds = dict.fromkeys(CATION, 0.33)
    restricted = salt.restrict(salt_host(LAYERS, [{"Li": 0.995}, thirds], ["O", "O"]))
    assert sorted(restricted.lattice.species) == [tuple(CATION), ("Li+", "Vac")]


def displaced():
    host = layered()
    host.translate_sites([0], [0, 0, 1.6], frac_coords=False)
    return host


@pytest.mark.parametrize(
    ("host", "message"),
    [
        (displaced(), "The host does not map onto the model's lattice"),
        (
            crystal(np.diag([2.0, 3, 9]), ({"Li": 0.5}, (0, 0, 0)), ("O", (0.5,) * 3)),
            "does not map",
        ),
        (salt_host(LAYERS, [{"Na": 0.5}, "Mn"], "OO"), "has Na, which is none of the model's"),
        (salt_host(LAYERS, ["Mn2+", "Mn"], "OO"), r"has Mn2\+, which is none"),
        (salt_host(LAYERS, ["Li", "Mn"], ["O", {"O": 0.9}]), "O/Vac at .* no site of the model"),
        (salt_host(LAYERS, [{"Li": 0.5, "F": 0.5}, "Mn"], "OO"), "no site of the model allows"),
        (Structure.from_sites(layered()[:3]), "missing or extra atom"),
        (salt_host(LAYERS, ["Li", "Mn3+"], "OO"), "nothing is left to order"),
        (crystal(FCC, ("X", (0, 0, 0))), "has no atoms"),
        (bulk("Cu"), "must be a pymatgen Structure"),
        ("nothing.cif", "nothing.cif does not exist"),
    ],
)
def test_refusals(salt, host, message):
    with pytest.raises(cg.InputError, match=message):
        salt.restrict(host)


def test_a_species_on_the_wrong_kind_of_site_is_named():
    oxygen = ("O2-", (0.5, 0.5, 0.5))
    sites = [(CATION, (0, 0, 0)), ({"Mn2+": 0.5}, (0.25, 0.25, 0.25)), oxygen]
    model = cg.from_structure(crystal(FCC, *sites), {0: {"Li+": 1.0}})
    host = crystal(FCC, ({"Li": 0.5}, (0, 0, 0)), ("Mn4+", (0.25, 0.25, 0.25)), oxygen)
    with pytest.raises(cg.InputError, match=r"Mn4\+ at .*, where the model allows Mn2\+/Vac"):
        model.restrict(host)


def test_a_model_without_geometry_has_no_host():
    with pytest.raises(cg.InputError, match="no geometry"):
        chain("Cu", "Au", geometry=False).restrict(crystal(FCC))


@needs_reference
@pytest.mark.slow
def test_the_spinel():
    full = cg.load(REFERENCE / "lmo-rocksalt/fit.mson.gz")
    spinel = full.restrict(REFERENCE / "lmo-rocksalt/spinel_host.cif")
    assert (spinel.lattice.size, len(spinel.operations)) == (10, 48)
    assert_same_totals(full, spinel, np.random.default_rng(3))


@pytest.mark.parametrize(
    ("supercell", "cations", "filled"),
    [
        ((1, 1, 2), [{"Li": 0.5}, "Li"], [None, "Li"]),
        ((1, 1, 3), ["Li", {"Li": 0.5}, {"Li": 0.5, "Mn": 0.5}], ["Li", None, "Li"]),
        ((2, 2, 1), [{"Li": 0.5}, "Li", "Li", {"Li": 0.5}], [None, "Li", "Li", None]),
        ((1, 1, 4), ["Li", {"Li": 0.5}, {"Li": 0.5}, None], ["Li", None, "Li", None]),
    ],
)
def test_an_element_that_is_both_frozen_and_free_maps_in_any_setting(supercell, cations, filled):
    parent = crystal(1.05 * FCC, ({"Li": 0.4, "Mn": 0.4}, (0, 0, 0)), ("O", (0.5, 0.5, 0.5)))
    full = cg.from_structure(parent, {1: {("Li", "Li"): 0.1}, 2: {("Li", "Vac"): 0.03}})
    anions = ["O"] * len(cations)
    model = full.restrict(salt_host(supercell, cations, anions))
    structure = salt_host(supercell, filled, anions)
    expected = full.energy(structure) * len(cations) / active_sites(model, structure)
    rng = np.random.default_rng(0)
    for cell in (structure, structure.get_primitive_structure(), structure * (2, 2, 2)):
        for _ in range(4):
            assert model.energy(moved(cell, rng)) == pytest.approx(expected)
