"""The Ewald sum against Madelung constants and pymatgen, and its bound against the sum."""

import numpy as np
import pytest
from pymatgen.analysis.ewald import EwaldSummation
from pymatgen.core import Structure

from ce_groundstate import Model
from ce_groundstate.model.ewald import COULOMB, coulomb_energy, rounding_error
from ce_groundstate.model.geometry import cartesian
from ce_groundstate.model.lattice import IDENTITY, Lattice, charge
from ce_groundstate.model.ordering import Ordering, cell_count, sites_of
from tests.models import all_supercells

IONS = ("Na+", "Cl-")
FCC = np.array([[0, 1, 1], [1, 0, 1], [1, 1, 0]])
CATHODE = Lattice(
    [("Li+", "Vac"), ("Ni3+", "Ni4+")],
    [[2.9, 0.1, 0], [1.2, 2.6, 0.2], [0.3, 1.5, 4.8]],
    [(0, 0, 0), (0.5, 0.45, 0.5)],
    [("O2-", (0.2, 0.3, 0.27)), ("O2-", (0.8, 0.7, 0.75))],
)


def neutral_orderings(count):
    random, supercells = np.random.default_rng(0), list(all_supercells(3, 6))
    for n in random.choice(len(supercells), count):
        lithium = random.integers(2, size=cell_count(supercells[n]))
        yield Ordering(
            supercells[n], np.column_stack([lithium, random.permutation(lithium)]).ravel()
        )


@pytest.mark.parametrize(
    ("cell", "second", "madelung"),
    [
        (FCC, (0.5, -0.5, 0.5), 1.747564594633182),
        (np.eye(3), (0.5, 0.5, 0.5), 1.762674773070988),
        (FCC, (0.25, 0.25, 0.25), 1.638055053388789),
    ],
    ids=["rock salt", "CsCl", "zinc blende"],
)
def test_madelung_constants(cell, second, madelung):
    lattice = Lattice([IONS] * 2, 2.8 * cell, [(0, 0, 0), second])
    expected = -COULOMB * madelung / np.linalg.norm(2.8 * np.dot(second, cell)) / 2
    for supercell in (IDENTITY, ((3, 0, 0), (1, 2, 0), (2, 1, 1)), np.diag([1, 1, 150])):
        ordering = Ordering(supercell, (0, 1) * cell_count(supercell))
        assert abs(coulomb_energy(lattice, ordering) - expected) < rounding_error(lattice) / 10


def test_energies_are_pymatgens():
    cell = np.array(CATHODE.cell)
    for ordering in neutral_orderings(4):
        names = [CATHODE.species[n % 2][s] for n, s in enumerate(ordering.occupation)]
        ions = list(zip(names, cartesian(CATHODE, ordering.sites), strict=True))
        for shift in sites_of(ordering.supercell, 1)[:, :3]:
            ions += [(name, (shift + at) @ cell) for name, at in CATHODE.spectators]
        species, positions = zip(*(ion for ion in ions if charge(ion[0])), strict=True)
        crystal = Structure(
            ordering.supercell @ cell, species, positions, coords_are_cartesian=True
        )
        expected = EwaldSummation(crystal, acc_factor=14).total_energy / len(names)
        assert coulomb_energy(CATHODE, ordering) == pytest.approx(expected, abs=1e-6)


def test_the_short_ranged_model_is_below_and_closes_in():
    model, orderings = Model(CATHODE, {}, 0.5), list(neutral_orderings(30))
    energies, gaps = np.array([model.energy_of(o) for o in orderings]), []
    for reach in (1.0, 4.0, 9.0, 20.0):
        bound = model.short_ranged(reach)
        gaps.append((energies - [bound.energy_of(o) for o in orderings]).astype(float))
    assert np.min(gaps) > 0
    assert np.median(gaps[-1]) < 1e-2 < gaps[0].min()


def test_a_negative_ewald_term_has_no_bound():
    with pytest.raises(ValueError, match="negative"):
        Model(CATHODE, {}, -1.0).short_ranged(5.0)
