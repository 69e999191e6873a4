from itertools import combinations

import numpy as np
import pytest

from ce_groundstate.building.from_structure import from_structure
from ce_groundstate.crystal.structures import to_structure
from ce_groundstate.exceptions import InputError
from tests.adapters.crystals import (
    BCC,
    CU_AU,
    FCC,
    SQUARE,
    TRIANGULAR,
    crystal,
    energy,
    random_ordering,
)

CUBE = [(0, 0, 0), (0.5, 0.5, 0), (0.5, 0, 0.5), (0, 0.5, 0.5)]
ORIGIN = (0, 0, 0)


def cubic(*species):
    return crystal(4 * np.eye(3), *zip(species, CUBE, strict=True))


@pytest.mark.parametrize(
    ("cell", "ecis", "pure", "dimension"),
    [
        (FCC, {1: 1, 2: 0.25}, 27 / 4, 3),
        (BCC, {1: 1, 2: -0.25}, 13 / 4, 3),
        (TRIANGULAR, {1: 1, 2: 0.2, 3: 0.05}, 15 / 4, 2),
        (SQUARE, {1: 1, 2: 1}, 4, 2),
        (np.diag([3, 20, 20]), {1: 1, 2: 0.5}, 1.5, 1),
        (FCC, {(1, 1, 1): 1}, 8, 3),
        (FCC, {(1, 2, 1): 1}, 12, 3),
        (FCC, {(1,) * 6: 1}, 2, 3),
        (FCC, {(1,) * 12 + (2,) * 3: 1}, 1, 3),
    ],
)
def test_ecis_count_once_for_each_cluster(cell, ecis, pure, dimension):
    model = from_structure(crystal(cell), ecis)
    assert energy(model, (1, 1, 1), [0]) == pytest.approx(pure)
    assert model.dimension == dimension


def test_the_textbook_fcc_states():
    model = from_structure(crystal(FCC), {1: 1, 2: -0.25})
    assert model.energy(cubic("Au", "Cu", "Cu", "Cu")) == -3 / 4
    assert model.energy(cubic("Au", "Au", "Cu", "Cu")) == -11 / 4


def test_a_kagome_shell_holds_both_kinds_of_third_neighbour():
    sites = [(CU_AU, at) for at in [ORIGIN, (0.5, 0, 0), (0, 0.5, 0)]]
    model = from_structure(crystal(2 * TRIANGULAR, *sites), {1: 1, 2: 0.2, 3: 0.15})
    assert energy(model, (1, 1, 1), [0] * 3) == pytest.approx(2 + 2 * 0.2 + 3 * 0.15)


def test_the_cell_and_the_way_of_naming_clusters_do_not_matter():
    by_shell = from_structure(crystal(FCC), {0: 0.3, 1: 1, (1, 1, 1): 0.1}, constant=2)
    long = cubic(CU_AU, {"Au": 0.1, "Cu": 0.9}, CU_AU, CU_AU) * (2, 1, 1)
    a, b = (0.25, 0.5, 0), (0.25, 0, 0.5)
    by_sites = from_structure(
        long, {(ORIGIN,): 0.3, (ORIGIN, a): 1, (ORIGIN, a, b): 0.1}, constant=2
    )
    assert by_sites.lattice.size == 1
    ordering = random_ordering(by_shell, np.diag([3, 2, 2]), np.random.default_rng(0))
    structure = to_structure(by_shell, ordering)
    assert by_sites.energy(structure) == pytest.approx(float(by_shell.energy_of(ordering)))


def test_conventions_and_the_species_that_is_up():
    host = crystal(SQUARE, ({"Li": 0.4}, ORIGIN))
    assert from_structure(host, {}).lattice.species == (("Li", "Vac"),)
    for options, full, empty in [
        ({}, 1 + 20, -1 + 20),
        ({"up": "Vac"}, -1 + 20, 1 + 20),
        ({"convention": "occupation"}, 21, 0),
        ({"convention": "occupation", "up": "Vac"}, 0, 21),
    ]:
        model = from_structure(host, {0: 1, 1: 10}, **options)
        names = model.lattice.names
        assert [energy(model, (1, 1, 1), [names.index(n)]) for n in ("Li", "Vac")] == [full, empty]


def test_named_species_match_a_count_over_pymatgens_neighbours():
    third = {"Cu": 0.33, "Ag": 0.33, "Au": 0.33}
    host = crystal(FCC, (third, ORIGIN), ({"H": 0.5}, (0.5, 0.5, 0.5)))
    ecis = {
        0: {"Ag": 0.7},
        1: {("Cu", "Au"): -0.1, ("Ag", "Ag"): 0.2, ("H", "H"): 0.05, ("H", "Cu"): 0.4},
        (1, 1, 1): {("Cu", "Cu", "Ag"): 0.03},
        (ORIGIN, (1, 1, -1)): {("Ag", "Cu"): 0.011},
    }
    model = from_structure(host, ecis)
    assert model.lattice.species == (("Cu", "Ag", "Au"), ("H", "Vac"))
    structure = to_structure(
        model, random_ordering(model, np.diag([3, 2, 2]), np.random.default_rng(1))
    )
    bonds = {
        ("Au", "Cu", 2.83): -0.1,
        ("Ag", "Ag", 2.83): 0.2,
        ("H", "H", 2.83): 0.05,
        ("Cu", "H", 2.0): 0.4,
        ("Ag", "Cu", 4.0): 0.011,
    }
    total = 0.7 * structure.composition["Ag"]
    for site, near in zip(structure, structure.get_all_neighbors(4.1), strict=True):
        for other in near:
            pair = sorted([site.species_string, other.species_string])
            total += bonds.get((*pair, round(other.nn_distance, 2)), 0) / 2
        copper = [n for n in near if n.species_string == "Cu" and n.nn_distance < 2.9]
        if site.species_string == "Ag":
            sides = [np.linalg.norm(a.coords - b.coords) for a, b in combinations(copper, 2)]
            total += 0.03 * sum(side < 2.9 for side in sides)
    assert model.energy(structure) == pytest.approx(total / 24, abs=1e-12)


def test_spectators_split_an_orbit_but_not_a_shell():
    host = crystal(SQUARE, (CU_AU, ORIGIN), ("O", (0.5, 0, 0)))
    assert energy(from_structure(host, {(ORIGIN, (1, 0, 0)): 1}), (1, 1, 1), [0]) == 1
    assert energy(from_structure(host, {1: 1}), (1, 1, 1), [0]) == 2


@pytest.mark.parametrize("third", [(0, 0, 3), (1, 0.3, 2)])
@pytest.mark.parametrize("key", [1, (ORIGIN, (1, 0, 0))])
def test_a_direction_that_is_not_periodic_has_no_neighbours_and_breaks_no_symmetry(third, key):
    layer = crystal([(3, 0, 0), (0, 3, 0), third], pbc=(True, True, False))
    model = from_structure(layer, {key: 1})
    assert (model.axes, energy(model, (1, 1, 1), [0])) == ((True, True, False), 2)


def test_the_ewald_term_gives_the_madelung_constant():
    host = crystal(FCC, ({"Na+": 0.5}, ORIGIN), ("Cl-", (0.5, 0.5, 0.5)))
    model = from_structure(host, {}, ewald=0.1)
    assert energy(model, (1, 1, 1), [0]) == pytest.approx(-0.1 * 1.747565 * 14.399645 / 2)


@pytest.mark.parametrize(
    ("ecis", "options", "message"),
    [
        ([1, 2], {}, "Give a dict"),
        ({1: float("nan")}, {}, r"ecis\[1\].*finite"),
        ({1.5: 1}, {}, "whole number"),
        ({"J1": 1}, {}, "Give a number"),
        ({(): 1}, {}, "constant="),
        ({(1, 1): 1}, {}, "one for each edge"),
        ({ORIGIN: 1}, {}, "For a point term"),
        ({(1, 1, 9): 1}, {}, "no cluster with edges"),
        ({1: {("Cu", "Ag"): 1}}, {}, "no active site allows Ag"),
        ({1: {"Cu": 1}}, {}, "1 species are named for 2 sites"),
        ({1: {("Cu", "Au"): 1, ("Au", "Cu"): 1}}, {}, "count twice"),
        ({1: 1, (ORIGIN, (0, 1, 0)): 1}, {}, r"in common with ecis\[1\]"),
        ({(ORIGIN, (0.25, 0, 0)): 1}, {}, r"0\.71 A from the nearest active site"),
        ({(ORIGIN, ORIGIN): 1}, {}, "appears twice"),
        ({}, {"up": "Ag"}, "up names Ag"),
        ({}, {"up": ["Cu", "Au"]}, "share a site"),
        ({}, {"convention": "ising"}, '"spin" or "occupation"'),
        ({}, {"ewald": 0.1}, "oxidation state"),
    ],
)
def test_bad_arguments_are_refused(ecis, options, message):
    with pytest.raises(InputError, match=message):
        from_structure(crystal(FCC), ecis, **options)


def test_unsuitable_structures_are_refused():
    with pytest.raises(InputError, match="no active site"):
        from_structure(crystal(FCC, ("Cu", ORIGIN)), {1: 1})
    with pytest.raises(InputError, match="Name the species"):
        from_structure(crystal(FCC, ({"Cu": 0.3, "Au": 0.3}, ORIGIN)), {1: 1})
    with pytest.raises(InputError, match="not periodic"):
        from_structure(crystal(SQUARE, pbc=(True, True, False)), {(ORIGIN, (0, 0, 1)): 1})
