from dataclasses import astuple

import numpy as np
import pytest
from matplotlib.figure import Figure
from pymatgen.entries.computed_entries import ComputedEntry

import ce_groundstate as cg
from tests.output.textbook import alloy, cathode, chain, charged, hull_of


def test_by_hand():
    # The first half of the ions gain 3.0 eV each. The others have four neighbours, and gain 2.6.
    steps = hull_of(cathode()).voltages(-1.9)
    np.testing.assert_allclose(list(map(astuple, steps)), [(0, 0.5, 1.1, 1), (0.5, 1, 0.7, 1)])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("ion", ["Li", "Mg"])
def test_against_pymatgen(ion):
    from pymatgen.apps.battery.insertion_battery import InsertionElectrode

    hull = hull_of(cathode(ion))
    electrode = InsertionElectrode.from_entries(hull.entries, ComputedEntry(ion, -1.9))
    expected = [pair.voltage for pair in electrode.voltage_pairs]
    assert [step.volts for step in hull.voltages(-1.9)] == pytest.approx(expected)


def test_end_members_set_the_average_voltage():
    # Formation energies 0, -0.1, 0 and totals -17, -22.5: the average is 5.5 - 1.9 V.
    steps = hull_of(cathode()).voltages(-1.9, end_members=(-17.0, -22.5))
    assert [step.volts for step in steps] == pytest.approx([3.8, 3.4])


def test_two_active_sites_for_each_formula_unit():
    steps = hull_of(charged()).voltages(-1.9, end_members=np.array([-17.0, -22.5]) / 2)
    assert [(step.x_from, step.x_to) for step in steps] == [(0, 0.25), (0.25, 0.5)]
    assert np.mean([step.volts for step in steps]) == pytest.approx(3.6)


def test_a_window_cuts_the_steps():
    steps = hull_of(cathode(), "0.1 <= Li <= 0.4").voltages(-1.9, end_members=(-17, -22.5))
    np.testing.assert_allclose(list(map(astuple, steps)), [(0.1, 0.4, 3.8, 1)])


def test_abstract_species_and_a_given_charge():
    steps = hull_of(chain("A", "B", geometry=False)).voltages(0, species="A", charge=2)
    assert [step.volts for step in steps] == pytest.approx([0.1, -0.1])


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (alloy(), {}, "amount of Cu changes with that of Au"),
        (chain("A", "B", "C"), {}, "needs one composition axis, and this hull has 2"),
        (charged(), {"species": "Ni3+"}, "does not move in or out"),
        (cathode(), {"species": "Vac"}, "does not move"),
        (cathode(), {"charge": 0}, "charge is 0"),
        (cathode(), {"end_members": [1.0]}, "Give two energies"),
        (cathode(), {"reference": float("nan")}, "reference is nan"),
        (chain("Fe", "Vac"), {}, "charge of a Fe ion is not obvious"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(cg.InputError, match=message):
        hull_of(model).voltages(**{"reference": 0.0} | options)


def test_per_formula_unit():
    hull = hull_of(charged())
    steps = hull.voltages(-1.9, end_members=(-17.0, -22.5), per="NiO2")
    assert [(step.x_from, step.x_to) for step in steps] == [(0, 0.5), (0.5, 1)]
    per_site = hull.voltages(-1.9, end_members=(-17.0 / 2, -22.5 / 2))
    assert [step.volts for step in steps] == pytest.approx([step.volts for step in per_site])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("model", "ion"), [(charged(), "Li"), (cathode("Mg"), "Mg")])
def test_capacities_against_pymatgen(model, ion, tmp_path):
    from pymatgen.apps.battery.insertion_battery import InsertionElectrode

    hull = hull_of(model)
    electrode = InsertionElectrode.from_entries(hull.entries, ComputedEntry(ion, 1.0))
    full = electrode.get_capacity_grav()
    hull.write_voltages(tmp_path / "curve.csv", 1.0)
    titles, *rows = (line.split(",") for line in (tmp_path / "curve.csv").read_text().splitlines())
    assert titles[-1] == f"capacity_to (mAh/g of {hull.states[-1].formula})"
    numbers = np.array([row[:3] + row[4:] for row in rows], dtype=float)
    first, second = (pair.voltage for pair in electrode.voltage_pairs)
    expected = [(0, 0.5, first, 0, full / 2), (0.5, 1, second, full / 2, full)]
    np.testing.assert_allclose(numbers, expected, rtol=1e-6)

    ax = hull.plot_voltage(1.0, Figure().add_subplot())
    ax.set_xlim(0, 1)
    ax.figure.draw_without_rendering()
    assert ax.child_axes[0].get_xlim() == pytest.approx((0, full))


def test_capacity_counts_from_the_edge_of_a_window(tmp_path):
    hull_of(cathode(), "0.1 <= Li <= 0.4").write_voltages(tmp_path / "curve.csv", 0)
    titles, row = (line.split(",") for line in (tmp_path / "curve.csv").read_text().splitlines())
    assert titles[-1].endswith("of Li0.4CoO2)")
    assert list(map(float, row[-2:])) == pytest.approx([0, 0.3 * 26801.5 / 93.708], rel=1e-4)


@pytest.mark.parametrize("model", [chain("Li", "Vac"), chain("A", "Vac")], ids=repr)
def test_no_capacity_without_the_hosts_mass(model):
    assert not hull_of(model).plot_voltage(0, Figure().add_subplot()).child_axes
