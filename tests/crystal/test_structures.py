from itertools import groupby

import numpy as np
import pytest
from pymatgen.core import DummySpecies, Structure

from ce_groundstate.building.from_structure import from_structure
from ce_groundstate.building.model import Model
from ce_groundstate.crystal.species import elements
from ce_groundstate.crystal.structures import to_structure
from ce_groundstate.exceptions import InputError
from ce_groundstate.model.lattice import IDENTITY, Lattice
from ce_groundstate.model.ordering import Ordering
from tests.adapters.crystals import FCC, crystal


def named(*species, spectator="O"):
    lattice = Lattice((species,), FCC, ((0, 0, 0),), ((spectator, (0.5, 0.5, 0.5)),))
    return Model.from_tables(lattice, [([(0, 0, 0, 0)], np.arange(len(species)) ** 2.0)])


def test_the_cell_is_short_and_right_handed_and_each_element_is_one_block():
    site = {"Ni3+": 0.2, "Li+": 0.2, "Ni4+": 0.2}
    model = from_structure(crystal(-FCC, (site, (0, 0, 0)), ("O2-", (0.5, 0.5, 0.5))), {})
    ordering = Ordering(((7, 0, 0), (5, 1, 0), (4, 0, 1)), (0, 1, 2, 3, 0, 1, 3))
    structure = to_structure(model, ordering)
    assert np.linalg.det(structure.lattice.matrix) == pytest.approx(7 * 16)
    assert sorted(structure.lattice.abc) == pytest.approx(
        structure.lattice.get_niggli_reduced_lattice().abc
    )
    assert structure.composition.as_dict() == {"Ni3+": 2, "Ni4+": 1, "Li+": 2, "O2-": 7}
    assert [key for key, _ in groupby(s.symbol for s in structure.species)] == ["Ni", "Li", "O"]
    assert structure.distance_matrix[:5, 5:].min(axis=1) == pytest.approx([2] * 5)


@pytest.mark.parametrize(
    ("species", "symbols"),
    [
        (("Ti_sv", "Nb_pv", "Vac"), ["Ti", "Nb", None]),
        (("B", "C", "N"), ["B", "C", "N"]),
        (("A", "B", "C"), [None, None, None]),
        (tuple("ABCDEFGHIJK"), [None] * 11),
        (("Fe2+,spin=4", "Li+", "Mn2.50+"), ["Fe", "Li", "Mn"]),
        (("Fe_up", "Fe_down"), ["Fe", "Fe"]),
        (("Cation", "up", "Error", "Li"), [None, None, None, "Li"]),
    ],
)
def test_names_become_elements_or_dummies_and_map_back(species, symbols):
    model = named(*species)
    assert list(map(elements(model.lattice).get, species)) == symbols
    assert elements(model.lattice)["O"] == "O"
    for code, (name, element) in enumerate(zip(species, symbols, strict=True)):
        structure = to_structure(model, Ordering(IDENTITY, (code,)))
        assert model.energy(structure) == pytest.approx(code**2, abs=1e-12)
        if name != "Vac":
            kind = structure[0].specie
            assert kind.symbol == element if element else isinstance(kind, DummySpecies)


@pytest.mark.parametrize("form", ["poscar", "cif"])
def test_stand_in_elements_survive_a_file(form):
    model = named("A", "B", "C", spectator="Sc")
    structure = to_structure(model, Ordering(np.diag([3, 1, 1]), (2, 2, 1)), stand_ins=True)
    assert len(structure.composition) == 3
    assert model.energy(Structure.from_str(structure.to(fmt=form), form)) == pytest.approx(3)


def test_a_state_of_vacancies_alone_is_an_empty_structure():
    model = from_structure(crystal(FCC, ({"Li": 0.5}, (0, 0, 0))), {0: 1})
    structure = to_structure(model, Ordering(IDENTITY, (1,)))
    assert (len(structure), structure.volume) == (0, pytest.approx(16))
    assert model.energy(structure) == -1


def test_a_model_without_geometry_says_how_to_give_it_one():
    model = Model(Lattice((("A", "B"),)), {})
    with pytest.raises(InputError, match=r"no geometry.*structure="):
        to_structure(model, Ordering(IDENTITY, (0,)))
    with pytest.raises(InputError, match="no geometry"):
        model.energy(crystal(FCC, ("Cu", (0, 0, 0))))
