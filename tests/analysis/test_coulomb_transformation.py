"""`CoulombOrderTransformation`, against the transformation of pymatgen that it replaces."""

import pickle
from collections import Counter

import numpy as np
import pytest
from pymatgen.analysis.ewald import EwaldSummation
from pymatgen.core import DummySpecies, Lattice, Species, Structure
from pymatgen.transformations.standard_transformations import (
    OrderDisorderedStructureTransformation,
)

import ce_groundstate as cg
from tests.adapters.crystals import SKEW, rock_salt, two_lithium_sites, two_sites

SPECIES = [
    *map(Species, ["Li+", "Mg2+", "O2-", "Ar0+", "D+", "B3+"]),
    Species("Fe", 2, spin=4),
    Species("Fe", 3, spin=-2.5),
    Species("S", -1 / 3),
    DummySpecies("X", 0),
    DummySpecies("Q", -1),
]
OCCUPANCIES = [[1], [0.5], [0.25], [0.52], [0.97], [0.5, 0.5], [0.25, 0.5], [0.48, 0.5]]


def ordered(structure, count=False, **options):
    ours = cg.CoulombOrderTransformation(workers=1, **options)
    return ours.apply_transformation(structure, count)


def ions(structure):
    """With D counted as H, which some releases of pymatgen turn it into."""
    return Counter((kind.symbol, kind.oxi_state, kind.spin) for kind in structure.species)


def energy(structure):
    return EwaldSummation(structure, acc_factor=14).total_energy


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(16))
def test_varied_structures_get_pymatgen_s_composition_and_no_higher_energy(seed):
    rng = np.random.default_rng(seed)
    species = [
        {SPECIES[n]: x for n, x in zip(rng.permutation(len(SPECIES)), shares, strict=False)}
        for shares in (OCCUPANCIES[1 + seed % 7], OCCUPANCIES[rng.integers(8)])
    ]
    cell = [Lattice.cubic(5), Lattice.hexagonal(5, 6), Lattice(SKEW)][seed % 3]
    structure = Structure(cell, species, [[0, 0, 0], [0.5, 0.5, 0.5]]) * (2, 2, 1)
    structure.add_site_property("index", list(range(8)))
    options = {"algo": 2 * (seed % 2), "symmetrized_structures": seed % 5 == 0}
    theirs = OrderDisorderedStructureTransformation(**options).apply_transformation(structure)
    entries = ordered(structure, 3, **options)
    assert entries[0]["energy"] < energy(theirs) + 1e-5
    for entry in entries:
        found = entry["structure"]
        assert ions(found) == ions(theirs) and entry["proven"]
        assert set(found.species) <= {kind for site in structure for kind in site.species}
        assert entry["energy"] == pytest.approx(energy(found), abs=1e-5)
        assert np.allclose(found.cart_coords, structure.cart_coords[found.site_properties["index"]])


def test_the_ranked_list_is_pymatgen_s_without_its_repeats():
    structure = two_sites().add_site_property("magmom", [1, 2, 3]) * (1, 2, 2)
    theirs = OrderDisorderedStructureTransformation().apply_transformation(structure, 16)
    transformation = pickle.loads(pickle.dumps(cg.CoulombOrderTransformation(algo=2)))
    ours = transformation.apply_transformation(structure, return_ranked_list=16)
    for key in ("energy", "energy_above_minimum"):
        distinct = np.unique(np.round([entry[key] for entry in theirs], 5))
        assert [entry[key] for entry in ours] == pytest.approx(distinct, abs=2e-5)
    assert ours[0]["structure"].matches(theirs[0]["structure"]) and ours[0]["proven"]
    assert sorted(ours[0]["structure"].site_properties["magmom"]) == [1, 2, 2, 2, 3, 3, 3, 3]
    assert transformation.lowest_energy_structure == transformation.apply_transformation(structure)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("cations", "repeats", "formula"),
    [
        ({"Mg2+": 26 / 27}, 3, "Mg26 O27"),
        ({"Mg2+": 0.75, "Al3+": 0.25}, 2, "Mg6 Al2 O8"),
        ({"Li+": 0.5}, (2, 2, 1), "Li2 O4"),
        ("Li+", 2, "Li8 O8"),
    ],
)
def test_a_charged_cell_keeps_its_atoms(cations, repeats, formula):
    (entry,) = ordered(rock_salt(cations) * repeats, 1)
    assert entry["structure"].formula == formula and entry["proven"]
    assert entry["energy"] == pytest.approx(energy(entry["structure"]), rel=1e-7)


def test_nearly_equal_occupancies_are_pooled_and_rounded_with_a_warning():
    structure = rock_salt({"Li+": 0.5}) * (2, 1, 1)
    structure.replace(0, {"Li+": 0.53})
    with pytest.warns(UserWarning, match=r"Li\+ from 1.03 to 1 atoms.*pooled"):
        assert ordered(structure).formula == "Li1 O2"


def test_symmetry_keeps_sites_apart_on_request():
    structure = two_lithium_sites(None) * (2, 2, 1)
    with pytest.warns(UserWarning, match="pooled"):
        assert ordered(structure, 1)[0]["energy"] == pytest.approx(-31.463, abs=1e-3)
    (entry,) = ordered(structure, 1, symmetrized_structures=True)
    assert entry["energy"] == pytest.approx(-24.589, abs=1e-3)


@pytest.mark.parametrize("algo", [0, -1])
def test_no_oxi_states_keeps_isotopes_and_every_atom(algo):
    structure = rock_salt({"D+": 0.25, "H+": 0.25, "Fe2+": 0.25, "Fe3+": 0.25}) * (2, 2, 1)
    found = ordered(structure, algo=algo, no_oxi_states=True)
    assert Counter(kind.name for kind in found.species) == {"D": 1, "H": 1, "Fe": 2, "O": 4}
    assert not any(isinstance(kind, Species) for kind in found.species)


def test_random_orderings_are_random():
    alloy = Structure.from_spacegroup(225, 3.9 * np.eye(3), [{"Cu": 0.5, "Au": 0.5}], [[0, 0, 0]])
    unlike = []
    for entry in ordered(alloy * 3, 20, algo=-1):
        first, second, *_ = entry["structure"].get_neighbor_list(3)
        numbers = np.array(entry["structure"].atomic_numbers)
        unlike.append(np.mean(numbers[first] != numbers[second]))
        assert entry["structure"].formula == "Cu54 Au54" and not entry["proven"]
    assert np.mean(unlike) == pytest.approx(54 / 107, abs=0.03)  # seven standard errors
    (only,) = ordered(alloy, 100, algo=-1)
    assert (only["degeneracy"], only["weight"], only["energy"]) == (6, 1, 0)


@pytest.mark.parametrize(
    ("structure", "options", "message"),
    [
        (two_sites() * (1, 1, 2), {}, "no whole number"),
        (rock_salt({"Li+": 0.5, "Na+": 0.5}) * (3, 1, 1), {"occ_tol": 0.5}, "that fits them"),
        (two_sites() * (1, 2, 2), {"algo": 7}, "algo is 7"),
        (two_sites() * (1, 2, 2), {"count": 10**6}, "return_ranked_list"),
        (Structure(SKEW, [{"Li+": 0.1}], [[0, 0, 0]]), {}, "no whole atom"),
        (
            Structure(SKEW, [{"Na+": 0.5}, {"Cl-": 0.75}], [[0] * 3, [0.1, 0, 0]]) * (1, 2, 2),
            {},
            "split sites of Na, Cl",
        ),
    ],
)
def test_what_is_not_ordered_is_refused_by_name(structure, options, message):
    with pytest.raises(cg.InputError, match=message):
        ordered(structure, **options)
