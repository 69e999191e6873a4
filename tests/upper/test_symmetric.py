"""The search of large cells by orbits of sites, and under an equation."""

from itertools import product

import numpy as np
import pytest
from pymatgen.core import Lattice, Structure

import ce_groundstate as cg
from ce_groundstate.budget import UNLIMITED
from ce_groundstate.model.composition import neutrality
from ce_groundstate.model.equivalence import cell_operations
from ce_groundstate.model.lattice import as_matrix
from ce_groundstate.model.ordering import Ordering
from ce_groundstate.upper.fold import fold, on_orbits
from ce_groundstate.upper.search import explore_cells, solve_cells
from ce_groundstate.upper.supercells import random_orbits, with_symmetry
from tests.models import kagome, shell_model

FCC = Lattice(2.1 * (1 - np.eye(3)))
ROCK_SALT = Structure(FCC, [{"Li+": 0.3, "Mn2+": 0.2, "Mn4+": 0.2}, "O2-"], [[0] * 3, [0.5] * 3])


def random_fit(seed):
    """Four species, triplets and an Ewald term."""
    from ce_groundstate.fitting.host import host_space

    _, space = host_space(ROCK_SALT, [4.3, 3.0])
    ecis = np.random.default_rng(seed).normal(0, 0.01, len(space.orders))
    return space.model(np.where(space.is_ewald, 0.1, ecis))


@pytest.mark.parametrize("model", [random_fit(0), kagome()], ids=["rock salt", "kagome"])
def test_orbits_have_the_energies_of_the_whole_cell(model):
    generator, counts = np.random.default_rng(0), set()
    for cells in (4, 9, 12, 16):
        forms, orders = with_symmetry(model, cells)
        supercell = as_matrix(forms[orders.argmax()])
        operations, whole = cell_operations(model, supercell), fold(model, supercell)
        assert len(operations) == orders.max()
        for most in (2, 4, 8, 100):
            orbits = random_orbits(operations, supercell, most, generator)
            small = on_orbits(whole, orbits)
            rows = small.random(3, generator)
            exact = [model.energy_of(Ordering(supercell, row[orbits])) for row in rows]
            assert small(rows) / whole.size == pytest.approx(np.array(exact, dtype=float))
            counts.add(small.size)
    assert len(counts) > 4


def test_a_large_symmetric_cell_gives_its_ground_state_in_few_moves():
    model, cube = shell_model("fcc", [1, -0.25]), ((6, 0, 0), (0, 6, 0), (0, 0, 6))
    options = {"potentials": np.zeros((2, 2)), "equations": (), "sweeps": 2, "seed": 0}
    found = explore_cells(model, [cube], UNLIMITED, orbits=[12] * 20, **options).best.values()
    assert min(energy for energy, _ in found) == pytest.approx(-2.75)  # L1_0


@pytest.mark.parametrize("seed", range(3))
def test_walks_under_neutrality_reach_the_exact_minimum(seed):
    model, cell = random_fit(seed), ((2, 0, 0), (0, 2, 0), (0, 0, 2))
    neutral = neutrality(model.lattice)
    every = solve_cells(model, [cell], UNLIMITED).best.values()
    every = [(e, x) for e, o in every if neutral.holds(x := o.fractions(model.lattice))]
    for mu in product((-1.0, 1.0), (-1.0, 1.0), [0.0], [0.0]):
        walks = {"potentials": np.array([mu] * 4), "sweeps": 30, "seed": seed}
        found = explore_cells(model, [cell], UNLIMITED, equations=[neutral], **walks).best.values()
        found = [(e, o.fractions(model.lattice)) for e, o in found]
        assert all(neutral.holds(x) for _, x in found)
        lowest = [min(e - np.dot(mu, x) for e, x in rows) for rows in (found, every)]
        assert lowest[0] == pytest.approx(lowest[1])


def test_a_state_that_is_large_for_dft_is_marked(monkeypatch):
    hull = cg.find_hull(shell_model("fcc", [1, -0.25]), workers=1)
    assert "DFT" not in hull.table() and "atoms" not in hull.table()
    monkeypatch.setattr("ce_groundstate.output.wording.MOST_DFT_ATOMS", 3)
    assert hull.table().count("4*") == 2 and "2 states have over" in hull.summary()
    assert "max_sites=3" in hull.summary()
