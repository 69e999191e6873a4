import json

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from pymatgen.core import Structure
from scipy.spatial.transform import Rotation

from ce_groundstate.adapters.load import load
from ce_groundstate.building.from_structure import from_structure
from ce_groundstate.building.model import Model
from ce_groundstate.crystal.mapping import to_ordering
from ce_groundstate.crystal.structures import to_structure
from ce_groundstate.exceptions import InputError
from ce_groundstate.model.lattice import Lattice
from tests.adapters.crystals import BCC, CU_AU, FCC, SQUARE, TRIANGULAR, crystal, random_ordering
from tests.reference import REFERENCE, REPOSITORY, needs_reference

ORIGIN, MIDDLE = (0, 0, 0), (0.5, 0.5, 0.5)
ECIS = {0: 0.3, 1: 1, 2: 0.37, 3: 0.11, 4: 0.05}


def layered():
    host = Structure.from_file(REPOSITORY / "data" / "naxnio2" / "POSCAR")
    host[0] = {"Na": 0.5}
    return host


HOSTS = {
    "fcc": lambda: crystal(FCC),
    "layered": layered,
    "vacancies only": lambda: crystal(TRIANGULAR, ({"Li": 0.5}, ORIGIN)),
    "two sublattices": lambda: crystal(
        1.1 * FCC, ({"Li+": 0.5}, ORIGIN), ({"O2-": 0.5, "F-": 0.5}, MIDDLE)
    ),
    "hcp": lambda: crystal(
        TRIANGULAR * [1, 1, 0.24], (CU_AU, (1 / 3, 1 / 3, 0.25)), (CU_AU, (2 / 3, 2 / 3, 0.75))
    ),
}


def disturb(structure, rng, strain=0.03, rattle=0.15, rotate=True):
    """The same crystal as a relaxation and another program might leave it."""
    stretch = rng.uniform(-strain, strain, (3, 3)) / 2
    change = np.eye(3) + (stretch + stretch.T) / 2
    positions = structure.cart_coords + rng.uniform(-rattle, rattle, (len(structure), 3))
    if rotate:
        change = change @ Rotation.random(random_state=rng).as_matrix()
        positions += rng.uniform(-5, 5, 3)
    vectors = np.array([[0, 1, 0], [1, 2, 0], [3, -1, 1]]) @ structure.lattice.matrix
    order = rng.permutation(len(structure))
    species = [structure.species[n] for n in order]
    return Structure(
        vectors @ change, species, positions[order] @ change, coords_are_cartesian=True
    )


@pytest.mark.parametrize("name", HOSTS)
def test_a_disturbed_structure_keeps_its_energy(name):
    model, rng = from_structure(HOSTS[name](), ECIS), np.random.default_rng(0)
    for supercell in ([[2, 0, 0], [1, 3, 0], [0, 0, 1]], [[5, 0, 0], [2, 1, 0], [3, 0, 2]]):
        ordering = random_ordering(model, supercell, rng)
        ideal = to_structure(model, ordering)
        assert to_ordering(model, ideal) == ordering
        moved = disturb(ideal, rng)
        expected = pytest.approx(float(model.energy_of(ordering)), abs=1e-12)
        assert model.energy(moved) == expected
        assert model.energy(moved.to_ase_atoms()) == expected
        assert model.energy(moved.copy().remove_oxidation_states()) == expected


def test_a_large_relaxed_cell():
    model, rng = from_structure(crystal(FCC), ECIS), np.random.default_rng(1)
    ordering = random_ordering(model, 4 * (1 - 2 * np.eye(3)), rng)
    moved = disturb(to_structure(model, ordering), rng, strain=0.01)
    moved.scale_lattice(1.15 * moved.volume)
    assert len(moved) == 256
    assert model.energy(moved) == pytest.approx(float(model.energy_of(ordering)), abs=1e-12)


def test_a_model_of_lower_symmetry_than_its_lattice_keeps_the_unrotated_setting():
    lattice = Lattice((("Cu", "Au"),) * 2, SQUARE * [2, 1, 1], (ORIGIN, (0.5, 0, 0)))
    tables = [
        ([(0, 0, 0, 0)], np.array([0.0, 0.3])),
        ([(0, 0, 0, 0), (0, 0, 0, 1)], np.array([[0.0, 1], [2, 0]])),
        ([(0, 0, 0, 1), (0, 1, 0, 1)], np.array([[5.0, 0], [0, 0]])),
    ]
    model, rng = Model.from_tables(lattice, tables), np.random.default_rng(2)
    for _ in range(5):
        ordering = random_ordering(model, np.diag([2, 4, 1]), rng)
        assert (
            to_ordering(model, disturb(to_structure(model, ordering), rng, rotate=False))
            == ordering
        )
    assert model.energy(crystal(SQUARE, ("Cu", ORIGIN))) == pytest.approx(2.5)


def test_a_cell_smaller_than_the_models():
    sites = ({"Fe": 0.5, "Al": 0.5}, ORIGIN), ({"Fe": 0.5, "Co": 0.5}, MIDDLE)
    model = from_structure(crystal(3 * np.eye(3), *sites), {1: {("Fe", "Fe"): 1}})
    assert model.energy(crystal(BCC, ("Fe", ORIGIN))) == pytest.approx(4)

    sheet = crystal(TRIANGULAR, ("C", (1 / 3, 1 / 3, 0)), ("C", (2 / 3, 2 / 3, 0)))
    host = sheet * [[1, 1, 0], [-1, 2, 0], [0, 0, 1]]
    model = from_structure(host.append({"Li": 0.5}, (0, 0, 0.1)), {0: 0.3})
    assert model.energy(sheet) == -0.3
    assert model.energy(disturb(sheet * (2, 1, 1), np.random.default_rng(0))) == -0.3


def test_vacancies_may_be_written_as_x():
    model = from_structure(crystal(SQUARE, ({"Li": 0.5}, ORIGIN)), {0: 1, 1: 1})
    atoms = Atoms("LiX", positions=[(0, 0, 0), (3, 0, 0)], cell=SQUARE * [2, 1, 1], pbc=True)
    assert model.energy(atoms) == model.energy(atoms[:1]) == 0
    assert model.energy(Structure.from_ase_atoms(atoms)) == 0


def test_oxidation_states_are_needed_only_where_they_decide():
    host = crystal(FCC, ({"Ni3+": 0.5, "Ni4+": 0.5}, ORIGIN), ("O2-", MIDDLE))
    model = from_structure(host, {0: 1})
    assert model.energy(crystal(FCC, ("Ni4+", ORIGIN), ("O", MIDDLE))) == -1
    with pytest.raises(InputError, match=r"atom 0 \(Ni\) could be Ni3\+ or Ni4\+"):
        model.energy(crystal(FCC, ("Ni", ORIGIN), ("O", MIDDLE)))
    with pytest.raises(InputError, match=r"Ni \(\+2\), which is none"):
        model.energy(crystal(FCC, ("Ni2+", ORIGIN), ("O", MIDDLE)))


def test_a_displaced_atom_is_refused_with_its_distance():
    model = from_structure(crystal(FCC), {1: 1})
    atoms = bulk("Cu", a=4, cubic=True).repeat(2)
    atoms.positions[5] += (1.28, 0, 0)
    with pytest.raises(InputError, match=r"atom 5 \(Cu\) is 1\.24 A from.*is 0\.85 A"):
        model.energy(atoms)
    assert model.energy(atoms, max_displacement=1.3) == 6


@pytest.mark.parametrize(
    ("structure", "message"),
    [
        (bulk("Cu", "bcc", a=3.17), r"needs 17\.2% of strain.*raise max_strain\."),
        (bulk("Cu", "hcp", a=2.83), "does not map"),
        (bulk("Cu", "hcp", a=2.83).repeat((2, 2, 2)), "does not map"),
        (bulk("Cu", a=4, cubic=True)[:3], "does not map"),
        (bulk("Cu", a=4, cubic=True).repeat(2)[1:], r"32 model cells.*Cu31\) cannot fill"),
        (bulk("Cu", a=5), r"volume is 1\.95 times.*, or scale its cell\."),
        (bulk("Cu", a=40), "cannot fill"),
        (bulk("Cu", a=4000), "too large to map"),
        (bulk("Ag"), "has Ag, which is none of the model's species"),
        (Atoms("Cu"), "no volume"),
        (crystal(FCC), "partly occupied"),
        ("POSCAR", "not str"),
    ],
)
def test_what_is_not_on_the_lattice_is_refused(structure, message):
    with pytest.raises(InputError, match=message):
        from_structure(crystal(FCC), {1: 1}).energy(structure)


def test_two_atoms_on_one_site_and_a_missing_spectator_are_refused():
    model, host = from_structure(layered(), ECIS), layered()
    host[0] = "Na"
    crowded = (host * (2, 1, 1)).translate_sites([1], (-0.45, 0, 0))
    with pytest.raises(InputError, match="from the same site"):
        model.energy(crowded)
    with pytest.raises(InputError, match=r"Na1 Ni1 O1\) cannot fill"):
        model.energy(host.remove_sites([3]))


def stretched(structure, stretches):
    cell = structure.lattice.matrix * stretches
    return Structure(cell, structure.species, structure.frac_coords)


@pytest.mark.parametrize("scale", [0.85, 1, 1.17])
def test_volume_and_shape_have_a_limit_each(scale):
    model, rng = from_structure(crystal(FCC), ECIS), np.random.default_rng(3)
    ordering = random_ordering(model, 1 - 2 * np.eye(3), rng)
    structure = stretched(to_structure(model, ordering), scale * np.array([1.1, 0.9, 1]))
    assert to_ordering(model, structure) == ordering
    assert to_ordering(model, structure, max_strain=0.101) == ordering
    with pytest.raises(InputError, match=r"needs 10\.0% of strain.*, or raise max_strain\.$"):
        to_ordering(model, structure, max_strain=0.099)


def test_max_strain_also_lets_the_volume_change():
    assert from_structure(crystal(FCC), {1: 1}).energy(bulk("Cu", a=5), max_strain=0.26) == 6


@pytest.mark.parametrize("seed", range(4))
def test_no_worse_mapping_stands_in_for_one_beyond_a_limit(seed):
    model, rng = from_structure(crystal(FCC), ECIS), np.random.default_rng(seed)
    ordering = random_ordering(model, [[2, 0, 0], [1, 3, 0], [0, 1, 2]], rng)
    structure = stretched(to_structure(model, ordering), [1.14, 1, 0.86])
    for distance in (None, 3):
        with pytest.raises(InputError, match=r"needs 14\.0% of strain.*, or raise max_strain\.$"):
            model.energy(structure, max_displacement=distance)
    assert to_ordering(model, structure, max_strain=0.141) == ordering


def test_both_limits_are_named_if_both_fail():
    atoms = bulk("Cu", a=4, cubic=True).repeat(2)
    atoms.positions[5] += (1.28, 0, 0)
    atoms.set_cell(atoms.cell * [1, 1, 1.1], scale_atoms=True)
    with pytest.raises(InputError, match="or raise max_strain and raise max_displacement"):
        from_structure(crystal(FCC), {1: 1}).energy(atoms, max_strain=0.02)


def test_a_poor_mapping_is_never_passed_as_good():
    model, atoms = from_structure(crystal(FCC), {1: 1}), bulk("Cu", a=4, cubic=True).repeat(2)
    steps = np.random.default_rng(0).normal(size=(32, 3))
    atoms.positions += 0.75 * steps / np.linalg.norm(steps, axis=1, keepdims=True)
    with pytest.raises(InputError, match=r"root mean square.*Check that it has this lattice\.$"):
        model.energy(atoms, max_displacement=0.5)
    with pytest.warns(UserWarning, match="maps poorly"):
        model.energy(atoms, max_displacement=3)


def test_another_stacking_is_refused():
    cell = [[2.9, 0, 0], [-1.45, 2.9 * 0.75**0.5, 0], [0, 0, 5.3]]
    oxygen = [(1 / 3, 2 / 3, 0.19), (2 / 3, 1 / 3, -0.19)]
    o1 = Structure(cell, ["Na", "Ni", "O", "O"], [(0, 0, 0.5), ORIGIN, *oxygen])
    with pytest.raises(InputError, match="does not map"):
        from_structure(layered(), ECIS).energy(o1)


@needs_reference
@pytest.mark.slow
def test_real_relaxed_cells():
    model = load(REFERENCE / "lmo-rocksalt" / "fit.mson.gz")
    rows = json.loads((REFERENCE / "lmo-rocksalt" / "relaxed.json").read_text())
    assert len(rows) == 79
    for row in rows:
        structure = Structure(row["lattice"], row["species"], row["coords"])
        assert model.energy(structure) == pytest.approx(row["energy"], abs=1e-7)
