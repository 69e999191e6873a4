import math

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from matplotlib.figure import Figure
from pymatgen.core import Structure

import ce_groundstate as cg
from ce_groundstate.fitting.training import read_training
from tests.output.textbook import alloy, cathode, hull_of
from tests.reference import REFERENCE, needs_reference


def cube(symbols):
    atoms = bulk("Cu", a=4.0, cubic=True)
    atoms.symbols = symbols
    return atoms


def test_new_states_and_their_depth():
    turned = cube("CuAuCuAu").repeat((1, 2, 1))  # L1_0 in another cell and orientation
    turned.rotate(30, "z", rotate_cell=True)
    found = hull_of(alloy()).compare([cube("Cu4"), turned, cube("Au4")])
    assert [row.new for row in found] == [False, True, False, True, False]
    # Halfway between 0.525 and -0.275 is 0.125, and L1_2 is at -0.075.
    assert [row.below_training_hull for row in found] == pytest.approx([0, 0.2, 0, 0.2, 0])


def test_another_ordering_of_the_same_composition_does_not_count():
    layers = bulk("Cu", a=4.0).repeat((2, 1, 1))
    layers.symbols = "CuAu"  # L1_1: every second-neighbour bond is unlike, which costs 0.075
    found = hull_of(alloy()).compare([layers, cube("Cu4")])
    assert found[2].new and found[2].below_training_hull == pytest.approx(0.35)
    assert math.isnan(found[3].below_training_hull)


def test_given_energies_make_the_training_hull():
    pairs = [(cube("Cu4"), 0.535), (cube("Cu2Au2"), -0.285), (cube("Au4"), 0.525)]
    depths = [row.below_training_hull for row in hull_of(alloy()).compare(iter(pairs))]
    assert depths == pytest.approx([0.01, 0.2, -0.01, 0.195, 0])


def computed(atoms, energy):
    atoms.calc = SinglePointCalculator(atoms, energy=energy)
    return atoms


def test_atoms_bring_the_energy_of_their_cell():
    gold = bulk("Au", a=4.0)
    gold.info["energy"] = 0.525
    training = [computed(cube("Cu4"), 4 * 0.535), computed(cube("Cu2Au2"), 4 * -0.285), gold]
    depths = [row.below_training_hull for row in hull_of(alloy()).compare(training)]
    assert depths == pytest.approx([0.01, 0.2, -0.01, 0.195, 0])


def training_points(model, items):
    training = read_training(model.lattice, items)
    return training.fractions, training.energies(model)


def test_an_attached_energy_is_shared_among_the_active_sites_alone():
    with_x, energy = cg.example_training()[3]
    without = with_x[with_x.numbers > 0].repeat((3, 1, 1))
    training = [computed(with_x, 2 * energy), computed(without, 6 * energy)]
    assert training_points(cg.load("example:naxnio2"), training)[1] == pytest.approx([energy] * 2)


def test_attached_energies_that_do_not_suit_give_way_to_the_fit_with_a_warning():
    shared = [cube("Cu4"), cube("Au4")]
    shared[0].calc = shared[1].calc = EMT()
    shared[1].get_potential_energy()
    totals = [computed(cube("Cu4"), -14.9), computed(cube("Au4"), -12.9)]
    for training, reason in [(shared, r"training\[0\] is the first without"), (totals, "own zero")]:
        with pytest.warns(UserWarning, match=f"The fit's energies are used.*{reason}"):
            assert training_points(alloy(), training)[1] == pytest.approx([0.525, 0.525])


def test_a_bad_cell_is_set_aside_by_name_unless_the_limits_admit_it(tmp_path):
    hull, stretched, moved = hull_of(alloy()), cube("Cu3Au"), cube("CuAu3").repeat(2)
    stretched.set_cell([4, 4, 5.4], scale_atoms=True)
    stretched.info["name"] = "tall"
    moved.positions[0, 0] += 0.95
    training = [cube("Cu4"), stretched, moved, tmp_path / "lost.vasp"]
    names = r"(?s)3 of the 4.*\[1\] \(tall\).*max_strain.*\[2\].*max_displacement.*lost.vasp\)"
    with pytest.warns(UserWarning, match=names):
        assert [row.new for row in hull.compare(training)] == [False, True, True, True, True]

    limits = {"max_strain": 0.16, "max_displacement": 1.0}
    found = hull.compare(training[:3], **limits)
    assert [row.new for row in found] == [False, False, True, False, True]
    with pytest.warns(UserWarning, match="Set aside 1 of the 4") as warned:
        hull.plot(Figure().subplots(), training=training, **limits)
    assert len(warned) == 1


@pytest.mark.slow
@needs_reference
def test_real_relaxed_cells():
    cells = ase.io.read(REFERENCE / "training" / "cuagau-fcc" / "relaxed.extxyz.gz", ":500")
    mixed = dict.fromkeys(("Cu", "Ag", "Au"), 1 / 3)
    fcc = Structure([[0, 2, 2], [2, 0, 2], [2, 2, 0]], [mixed], [[0, 0, 0]])
    model = cg.from_structure(fcc, {1: {("Cu", "Au"): -0.01}})
    with pytest.warns(UserWarning, match=r"(?s)Set aside 14 of.*\(4-1-11\)"):
        refused = read_training(model, cells).set_aside
    assert not read_training(model, [cells[n] for n in refused], max_strain=0.2).set_aside


def test_entries_files_and_states(tmp_path):
    hull = hull_of(cathode())
    hull.write(tmp_path, formats="vasp")
    for training in (hull.entries, sorted(tmp_path.glob("*.vasp")), hull.states):
        fractions, energies = training_points(hull.model, training)
        np.testing.assert_allclose(fractions, [[0, 1], [0.5, 0.5], [1, 0]])
        np.testing.assert_allclose(energies, [0, -1.5, -2.8], atol=1e-12)


@pytest.mark.parametrize(
    ("training", "message"),
    [
        ([], "is empty"),
        (cube("Cu4"), "training is one Atoms"),
        (Structure(np.eye(3), ["Cu"], [[0, 0, 0]]), "training is one Structure"),
        ([cube("Ag4"), cube("Ni4")], r"training\[0\]: The structure has Ag.*Nor can 1 more"),
        ([(cube("Cu4"), math.nan)], r"training\[0\]: The energy is nan"),
        ([(cube("Cu4"), 0.5), cube("Au4")], "Only 1 of the 2"),
        ([(cube("Cu4"), -14.9), (cube("Cu2Au2"), -14.2)], "Give them in eV per active site"),
    ],
)
def test_refusals(training, message):
    with pytest.raises(cg.InputError, match=message):
        hull_of(alloy()).compare(training)
