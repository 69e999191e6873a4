"""Supercells, orderings, their energies and symmetry, against brute force."""

from fractions import Fraction

import numpy as np
import pytest

from ce_groundstate import Model
from ce_groundstate.model.basis import expand_exactly, site_functions
from ce_groundstate.model.lattice import Lattice
from ce_groundstate.model.ordering import (
    Ordering,
    cell_count,
    hermite_normal_form,
    site_index,
    sites_of,
)
from tests.models import SPINS, all_supercells, random_clusters, shell_model, table_energies


def whole(array):
    return np.allclose(array, np.rint(array))


def test_the_hermite_form_is_the_one_standard_basis_of_a_lattice():
    random, forms = np.random.default_rng(0), set(all_supercells(3, 12))
    matrices = [m for m in random.integers(-2, 3, (200, 3, 3)) if 0.5 < abs(np.linalg.det(m)) < 12]
    for matrix in matrices:
        form = hermite_normal_form(matrix)
        assert form in forms
        assert whole(matrix @ np.linalg.inv(form)) and whole(form @ np.linalg.inv(matrix))
    with pytest.raises(ValueError, match="no volume"):
        hermite_normal_form([[1, 2, 3], [2, 4, 6], [0, 0, 1]])


def test_a_site_falls_on_its_periodic_image():
    sites = np.random.default_rng(0).integers([-50, -50, -50, 0], [50, 50, 50, 2], (40, 4))
    for supercell in all_supercells(3, 6):
        apart = sites - sites_of(supercell, 2)[site_index(supercell, 2, sites)]
        assert whole(apart[:, :3] @ np.linalg.inv(supercell)) and not apart[:, 3].any()


def test_the_primitive_cell_is_the_smallest_that_repeats_to_the_same():
    random, patch = np.random.default_rng(0), sites_of(np.diag([12, 12, 1]), 1)
    for supercell in all_supercells(2, 6):
        ordering = Ordering(supercell, random.integers(2, size=cell_count(supercell)))
        cells = all_supercells(2, 6)
        fitting = [s for s in cells if (ordering.on(s).at(patch) == ordering.at(patch)).all()]
        primitive = ordering.on(hermite_normal_form(2 * np.array(supercell))).primitive()
        assert primitive == ordering.on(min(fitting, key=cell_count))


@pytest.mark.parametrize(("dimension", "radices"), [(1, [5]), (2, [2, 3]), (3, [2])])
def test_energies_are_the_sums_of_the_tables(dimension, radices):
    lattice, tables = random_clusters(0, dimension, radices)
    model = Model.from_tables(lattice, tables)
    for supercell in all_supercells(dimension, 3):
        states, energies = table_energies(lattice, tables, supercell)
        step = len(states) // 5 + 1
        found = [model.energy_of(Ordering(supercell, state)) for state in states[::step]]
        assert found == pytest.approx(energies[::step], abs=1e-12)


@pytest.mark.parametrize(
    ("name", "order"), [("chain", 2), ("square", 8), ("kagome", 12), ("fcc", 48)]
)
def test_every_operation_keeps_every_energy(name, order):
    model = shell_model(name, [1, 0.3])
    supercell = np.diag([3 if axis else 1 for axis in model.axes])
    sites = sites_of(supercell, model.lattice.size)
    ordering = Ordering(supercell, np.random.default_rng(0).integers(2, size=len(sites)))
    images = [Ordering(supercell, ordering.at(operation(sites))) for operation in model.operations]
    assert len(images) == order
    assert set(map(model.energy_of, images)) == {model.energy_of(ordering)}


def test_only_the_hamiltonians_own_symmetry_counts():
    bonds = [([(0, 0, 0, 0), (1, 0, 0, 0)], SPINS), ([(0, 0, 0, 0), (0, 1, 0, 0)], 1.001 * SPINS)]
    assert len(Model.from_tables(shell_model("square", [1]).lattice, bonds).operations) == 4


@pytest.mark.parametrize(("second", "size"), [(1.0, 1), (1.1, 2)])
def test_a_doubled_cell_is_reduced_if_the_energies_allow(second, size):
    lattice = Lattice([("A", "B")] * 2, np.diag([6, 20, 30]), [(0, 0, 0), (0.5, 0, 0)])
    bonds = [([(0, 0, 0, 0), (0, 0, 0, 1)], SPINS), ([(0, 0, 0, 1), (1, 0, 0, 0)], second * SPINS)]
    model = Model.from_tables(lattice, bonds)
    assert model.lattice.size == size
    states, energies = table_energies(lattice, bonds, ((3, 0, 0), (0, 1, 0), (0, 0, 1)))
    supercell = np.diag([6 // size if axis else 1 for axis in model.axes])
    assert [model.energy_of(Ordering(supercell, s)) for s in states] == pytest.approx(energies)


def test_a_sites_values_are_expanded_without_rounding():
    values = [0.1, -3, Fraction(1, 7), 1e-300]
    coefficients = np.array(expand_exactly(values))
    assert (coefficients @ site_functions(4).astype(object)).tolist() == values
