"""States of different composition have different names, and plain formulas stay plain."""

import itertools

import numpy as np
import pytest

import ce_groundstate as cg
from ce_groundstate.crystal.structures import formula
from ce_groundstate.model.lattice import Lattice
from ce_groundstate.model.ordering import Ordering
from ce_groundstate.output.plots.style import state_name
from tests.output.textbook import chain, hull_of

MANGANESE = ("Mn2+", "Mn3+", "Mn4+")


def model_of(species, spectators):
    positions = [(0, 0, p / 8) for p in range(len(species))]
    fixed = [(name, (0.5, 0.5, n / 8)) for n, name in enumerate(spectators)]
    return cg.Model(Lattice(species, 8 * np.eye(3), positions, fixed), {})


@pytest.mark.parametrize(
    ("species", "spectators", "occupation", "expected"),
    [
        ([("Li", "Vac")], [], (0, 0, 0, 1), "Li3Vac"),
        ([("Li", "Vac")], [], (0,), "Li"),
        ([("Li", "Vac")], ["O"], (0, 1), "LiO2"),
        ([("Li", "Vac"), ("O", "F")], [], (0, 0, 1, 1), "LiOF"),
        ([("Fe+2", "Fe-2")], [], (0, 0, 1), "(Fe+2)2(Fe-2)"),
        ([("Li+", "Vac"), ("Ni3+", "Ni4+")], ["O2-"] * 2, (0, 0, 1, 1), "LiNi2O4"),
        ([("Li+", "Vac"), MANGANESE], ["O2-"] * 2, (0, 1), "Li(Mn3+)O2"),
        ([("Li+", "Vac"), MANGANESE], ["O2-"] * 2, (1, 2), "MnO2"),
    ],
)
def test_formulas(species, spectators, occupation, expected):
    ordering = Ordering(np.diag([len(occupation) // len(species), 1, 1]), occupation)
    assert formula(model_of(species, spectators), ordering) == expected


@pytest.mark.parametrize(
    ("species", "spectators"),
    [
        ([("Li", "Vac")], ["Li"]),
        ([("Li", "Vac"), ("Li", "Na")], []),
        ([("Fe_up", "Fe_dn", "Vac"), ("O", "Vac")], []),
        ([("Li+", "Vac"), MANGANESE], ["O2-"] * 2),
    ],
)
def test_no_two_compositions_share_a_formula(species, spectators):
    model, found = model_of(species, spectators), {}
    for occupation in itertools.product(*(range(len(names)) for names in 3 * species)):
        ordering = Ordering(np.diag([3, 1, 1]), occupation)
        fractions = ordering.fractions(model.lattice)
        assert found.setdefault(formula(model, ordering), fractions) == fractions


def test_spins_are_told_apart_in_tables_plots_and_file_names(tmp_path):
    hull = hull_of(chain("Fe+2", "Fe-2"))
    assert list(map(state_name, hull.states)) == ["(Fe+2)", "(Fe+2)(Fe-2)", "(Fe-2)"]
    assert "(Fe+2)(Fe-2)" in str(hull)
    for _ in range(2):  # the second time replaces the first's files
        hull.write(tmp_path, formats="vasp")
    names = sorted(path.stem for path in tmp_path.glob("*.vasp"))
    assert names == ["state_00_Fe+2", "state_01_Fe+2_Fe-2", "state_02_Fe-2"]
