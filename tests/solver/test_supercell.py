"""The ground state of one given supercell."""

from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pytest
from pymatgen.core import Structure

import ce_groundstate as cg
from ce_groundstate.model.equivalence import canonical
from ce_groundstate.model.ordering import Ordering
from tests.models import SPINS, brute_force, random_clusters, shell_model, table_energies


@pytest.mark.parametrize("engine", ["scan", "maxsat"])
@pytest.mark.parametrize(
    ("options", "allowed"),
    [
        ({}, lambda x: True),
        ({"composition": {"A": 0.25}}, lambda x: x[0] == 0.25),
        ({"composition": {"A": 0.125, "E": 0.25}}, lambda x: x[0] == 0.125 and x[4] == 0.25),
        ({"constraints": ["B + D >= 1/2", "A = C"]}, lambda x: x[1] + x[3] >= 0.5 and x[0] == x[2]),
    ],
)
def test_counts_potentials_and_constraints_match_brute_force(engine, options, allowed):
    lattice, tables = random_clusters(3, 2, [2, 3], count=3)
    supercell, mu = ((2, 0, 0), (1, 2, 0), (0, 0, 1)), {"B": 0.4, "C": -0.3}
    model = cg.Model.from_tables(lattice, tables)
    result = cg.find_ground_state(
        model, supercell=supercell, chemical_potentials=mu, engine=engine, **options
    )
    best = brute_force(lattice, tables, only=supercell)
    assert (result.proven, result.scope) == (True, "supercell")
    assert result.energy == pytest.approx(
        min(e - 0.4 * x[1] + 0.3 * x[2] for x, e in best.items() if allowed(x))
    )
    assert cg.verify(result)


def test_the_claim_is_about_that_cell_alone():
    result = cg.find_ground_state(shell_model("square", [1]), supercell=(3, 3, 1))
    assert result.proven
    assert result.energy == pytest.approx(-2 / 3)  # one frustrated bond in each ring of three
    assert len(result.structure) == 9


def test_a_supercell_refers_to_the_cell_that_the_fit_was_written_in():
    cube = Structure.from_spacegroup("Fm-3m", 4 * np.eye(3), [{"Cu": 0.5, "Au": 0.5}], [[0, 0, 0]])
    result = cg.find_ground_state(cg.from_structure(cube, {1: 1.0}), supercell=(1, 1, 2))
    assert (len(result.structure), result.energy) == (8, -2)


def test_64_sites_are_proven_by_branch_and_bound():
    result = cg.find_ground_state(shell_model("bcc", [1, 0.8, 0.1]), supercell=(4, 4, 4))
    assert result.proven
    assert result.certificates[0].tree is not None
    assert result.energy == pytest.approx(-3 * 0.8 + 6 * 0.1)  # B32
    assert cg.verify(result)


def test_a_large_cell_that_holds_the_ground_state_is_proven_by_the_infinite_lattice():
    result = cg.find_ground_state(
        shell_model("fcc", [1, 0.25]), supercell=(6, 6, 6), composition={"Au": 1 / 3}
    )
    assert result.proven
    assert result.energy == pytest.approx(-7 / 12)


def test_a_cell_too_large_to_solve_gives_its_best_state_and_a_bound():
    result = cg.find_ground_state(shell_model("square", [1]), supercell=(15, 15, 1), time_limit=3)
    assert not result.proven
    assert result.lower_bound <= -2 + 4 / 15 <= result.energy + 1e-12 < -1.6  # a seam each way
    assert "not solved exactly" in result.notes[0]
    assert cg.verify(result)


def test_icet_s_ground_state_finder_agrees():
    pytest.importorskip("icet")
    pytest.importorskip("highspy")
    from ase.build import bulk
    from icet import ClusterExpansion, ClusterSpace
    from icet.tools.ground_state_finder import GroundStateFinder

    space = ClusterSpace(bulk("Au", a=4.0), [5.0, 4.1], ["Ag", "Au"])
    expansion = ClusterExpansion(space, np.random.default_rng(0).normal(size=len(space)))
    finder = GroundStateFinder(expansion, space.primitive_structure.repeat((2, 2, 2)))
    theirs = expansion.predict(finder.get_ground_state({"Ag": 3}))
    ours = cg.find_ground_state(expansion, supercell=(2, 2, 2), composition={"Ag": 3 / 8})
    assert ours.energy == pytest.approx(theirs)


@pytest.mark.parametrize("repeats", [(3, 4, 1), (4, 6, 1)])
def test_site_counts_pin_sites_and_fix_the_counts_of_a_region(repeats):
    model, (a, b, _) = shell_model("square", [1, 0.3], points=[0, 0.5]), repeats
    first_row, pinned = [(0, 3 * j, 0) for j in range(b)], [(3, 0, 0), (3, 3, 0), (6, 3, 0)]
    rules = [("Au", first_row, b - 1), ("Cu", pinned, 3)]
    result = cg.find_ground_state(
        model, supercell=repeats, site_counts=rules, composition={"Au": 0.5}
    )
    gold = np.array([g for g in combinations(range(a * b), a * b // 2) if g[b - 2] < b <= g[b - 1]])
    every = (gold[:, :, None] == np.arange(a * b)).any(axis=1).astype(int)
    every = every[~every[:, [b, b + 1, 2 * b + 1]].any(axis=1)]
    assert result.proven
    origin = (0, 0, 0, 0)
    bonds = {(1, 0): 1, (0, 1): 1, (1, 1): 0.3, (1, -1): 0.3}
    tables = [([origin, (*r, 0, 0)], j * SPINS) for r, j in bonds.items()] + [([origin], [0, 0.5])]
    _, energies = table_energies(model.lattice, tables, np.diag(repeats), every)
    assert result.energy == pytest.approx(energies.min())
    assert (
        result.energy
        > cg.find_ground_state(model, supercell=repeats, composition={"Au": 0.5}).energy
    )
    assert cg.verify(cg.GroundState.from_dict(result.as_dict()))

    unpinned = replace(result, question=replace(result.question, site_counts=()))
    with pytest.raises(cg.VerificationError, match="below its claimed minimum"):
        cg.verify(unpinned)


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ([("Au", [(1.5, 0, 0)], 1)], "no site that allows Au"),
        ([("Au", [(0, 0, 0), (6, 0, 0)], 1)], "Name each site once"),
        ([("Au", [(0, 0, 0)], 1), ("Cu", [(0, 0, 0)], 1)], "has the site counts"),
    ],
)
def test_impossible_site_counts_are_refused(rules, message):
    with pytest.raises(cg.InputError, match=message):
        cg.find_ground_state(shell_model("square", [1]), supercell=(2, 2, 1), site_counts=rules)


@pytest.mark.parametrize("options", [{}, {"composition": {"A": 0.25}}])
def test_a_cell_lists_its_lowest_distinct_orderings(options):
    lattice, tables = random_clusters(3, 2, [2, 3], count=3)
    supercell, model = ((2, 0, 0), (1, 2, 0), (0, 0, 1)), cg.Model.from_tables(lattice, tables)
    result = cg.find_ground_state(
        model, supercell=supercell, chemical_potentials={"B": 0.4}, orderings=6, **options
    )
    every = (Ordering(supercell, row) for row in product(*map(range, [*lattice.radices] * 4)))
    tilted = sorted(
        float(model.energy_of(ordering) - 0.4 * x[1])
        for ordering in {canonical(model, ordering) for ordering in every}
        if (x := ordering.fractions(lattice))[0] == 0.25 or not options
    )
    listed = [state.energy - 0.4 * state.fractions["B"] for state in result.orderings]
    assert listed == pytest.approx(tilted[:6])
    assert result.proven and result.energy == pytest.approx(tilted[0]) and cg.verify(result)
    assert "may lack others" in result.summary()
