"""Cluster spaces, training sets and fits, against icet, exact energies and the example's fit."""

import numpy as np
import pytest
from ase.build import bulk

import ce_groundstate as cg
from ce_groundstate.fitting.expansion import Expansion
from ce_groundstate.fitting.space import ClusterSpace
from ce_groundstate.fitting.training import read_training
from ce_groundstate.model import correlations
from ce_groundstate.model.ordering import Ordering
from ce_groundstate.model.symmetry import space_group
from tests.adapters.crystals import CU_AU, FCC, SQUARE, crystal, random_ordering

CELLS = [np.eye(3), np.diag([2, 1, 1]), [[2, 0, 0], [1, 3, 0], [0, 1, 1]]]
SALT = crystal(
    FCC, ({"Li+": 0.3, "Mn2+": 0.3}, (0, 0, 0)), ({"O2-": 0.5, "F-": 0.5}, (0.5, 0.5, 0.5))
)


def salt_space(cutoffs, ewald=False):
    lattice = cg.from_structure(SALT, {}).lattice
    return ClusterSpace.within(lattice, cutoffs, space_group(lattice), ewald=ewald)


def test_the_orbits_are_those_of_icet():
    icet = pytest.importorskip("icet")
    symbols = [["Li", "Mn", "X"], ["O", "F"]]
    theirs = icet.ClusterSpace(bulk("LiO", "rocksalt", a=4), [4.1, 2.9], symbols).as_list
    space = salt_space([4.1, 2.9])
    assert space.orders.tolist() == sorted(row["order"] for row in theirs)
    pairs = sorted(2 * row["radius"] for row in theirs if row["order"] == 2)
    assert space.diameters[space.orders == 2] == pytest.approx(pairs, abs=1e-4)


@pytest.mark.parametrize("entries", [1, 2**22])
def test_correlations_in_a_mix_of_cells_give_the_exact_energies(entries, monkeypatch):
    monkeypatch.setattr(correlations, "_BATCH", entries)
    monkeypatch.setattr(correlations, "_CHUNK", 1000)
    rng = np.random.default_rng(0)
    space = salt_space([2.9, 2.9], ewald=True)
    parameters = rng.uniform(size=len(space.orders))
    model = space.model(parameters)
    orderings = [random_ordering(model, cell, rng) for cell in 3 * CELLS]
    exact = [float(model.energy_of(ordering)) for ordering in orderings]
    assert space.correlations(orderings) @ parameters == pytest.approx(exact, abs=1e-10)
    assert model.ewald == parameters[-1]
    assert [row["eci"] for row in cg.list_ecis(model)] == parameters.tolist()


def test_the_lattice_alone_repeats_the_fit_of_the_example():
    example = cg.load("example:naxnio2")
    lattice = example.lattice
    space = ClusterSpace.within(lattice, [7.9, 5.95, 5.2], space_group(lattice))
    assert space.clusters == Expansion.read(example).space(range(18)).clusters
    training = read_training(lattice, [atoms for atoms, _ in cg.example_training()[::8]])
    matrix = space.correlations(training.orderings)
    parameters = np.linalg.lstsq(matrix, training.fitted(example), rcond=None)[0]
    assert parameters == pytest.approx(Expansion.read(example).parameters, abs=1e-9)


def test_duplicates_are_told_by_the_lattice_and_not_by_the_fit():
    lattice = cg.from_structure(crystal(SQUARE), {}).lattice
    chains = cg.Model(lattice, {((0, 0, 0, 0, 1), (1, 0, 0, 0, 1)): 0.1})
    along, across = (Ordering(np.diag(cell), (0, 1)) for cell in ([2, 1, 1], [1, 2, 1]))
    training = read_training(chains, [along.on(((4, 0, 0), (0, 1, 0), (0, 0, 1)))])
    assert across in training and Ordering(np.diag([1, 1, 2]), (0, 1)) not in training
    assert len(set(read_training(chains, [along, across]).distinct)) == 1


def test_an_eci_that_alone_has_a_smaller_cell_than_its_fit():
    icet = pytest.importorskip("icet")
    atoms = bulk("Cu", a=4).repeat((3, 1, 1))
    atoms.positions[1, 0] += 0.002  # icet sees that, and the search for a primitive cell does not
    space = icet.ClusterSpace(atoms, [2.9], ["Cu", "Au"])
    rng = np.random.default_rng(0)
    fit = Expansion.read(icet.ClusterExpansion(space, rng.normal(size=len(space))))
    assert fit.model.lattice.size == 3 and fit.model_for(np.eye(len(space))[0]).lattice.size == 1
    ordering = random_ordering(fit.model, CELLS[2], rng)
    energy = fit.space(range(len(space))).correlations([ordering])[0] @ fit.parameters
    assert energy == pytest.approx(float(fit.model.energy_of(ordering)), abs=1e-10)


def test_a_model_has_one_eci_for_each_orbit():
    model = cg.from_structure(crystal(FCC, (CU_AU, (0, 0, 0))), {2: -0.004, 1: 0.02})
    rows = [(row["order"], row["diameter"], row["eci"]) for row in cg.list_ecis(model)]
    assert rows == [(0, 0, 0), (2, 2.8284, 0.02), (2, 4, -0.004)]
    own, other = cg.sample_fits(model, [[0, 0.02, -0.004], [0, 0, 0.5]])
    assert own == model and other == cg.from_structure(crystal(FCC), {2: 0.5})
