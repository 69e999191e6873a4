import csv
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import ce_groundstate as cg
from ce_groundstate.crystal.units import plain_unit
from ce_groundstate.model.lattice import Lattice
from ce_groundstate.proof.verdict import Gap
from tests.output.textbook import QUICK, alloy, chain, charged, html_rows, hull_of, opened


def lattice(species, spectators):
    return Lattice(species, spectators=[(name, (0, 0, 0)) for name in spectators])


def drawn(plot, *arguments, **options):
    return plot(*arguments, Figure().add_subplot(), **options)


@pytest.mark.parametrize(
    ("species", "spectators", "name", "sites"),
    [
        ([("Li+", "Vac"), ("Ni3+", "Ni4+")], ["O2-"] * 2, "NiO2", 2),
        ([("Li", "Vac")] * 6 + [("Mn3+", "Mn4+")] * 4, ["O"] * 8, "Mn2O4", 5),
        ([("Li", "Vac")], ["C"] * 6, "C6", 1),
        ([("O", "Vac")] * 2, ["Zr"] * 2, "Zr", 1),
        ([("Cu", "Au")], ["Cu"], "site", 1),
        ([("Li", "Vac")], ["A"], "site", 1),
        ([("Li", "Vac")] * 24, ["Mg", *["Ni"] * 23], "site", 1),
    ],
)
def test_the_plain_unit(species, spectators, name, sites):
    unit = plain_unit(lattice(species, spectators))
    assert (unit.name, unit.sites) == (name, sites)


def test_tables_agree_with_the_structures():
    hull = hull_of(charged())
    for per, label, nickel in ((None, "NiO2", 1), ("Ni2 O4", "Ni2O4", 2), ("O", "O", 0.5)):
        titles, *rows = html_rows(hull.table(per=per))
        assert titles[2:4] == [f"x(Li+) per {label}", f"energy eV/{label}"]
        for row, state in zip(rows, hull.states, strict=True):
            atoms = state.structure.composition.element_composition
            units = atoms["Ni"] / nickel
            expected = [atoms["Li"] / units, state.energy * state.sites / units]
            assert list(map(float, row[2:4])) == pytest.approx(expected, abs=1e-6)
    assert str(hull) == hull.table() == repr(hull.table(per="NiO2"))
    assert html_rows(hull.table(per="site"))[-1][2:4] == ["0.5000", "0.080000"]


def test_a_gap_is_converted_with_its_unit():
    hull = opened(hull_of(charged()), 1)
    hull = replace(hull, verdict=replace(hull.verdict, states=(Gap(0.000201, False),) * 3))
    assert html_rows(hull)[1][-1] == "gap 0.41 meV/NiO2"
    assert "in [0, 0.5] per NiO2" in hull.summary()
    assert "at most 0.41 meV/NiO2 (0.21 meV/site) below" in hull.summary()
    assert "NiO2" not in hull.summary(per="site") and "in [0, 0.25]." in hull.summary(per="site")
    assert "gap, up to 0.41 meV/NiO₂" in drawn(hull.plot).get_legend_handles_labels()[1]
    assert "not per NiO2" in hull_of(charged(), "Li <= 0.4").summary()


def test_at_counts_sites_unless_it_is_given_a_unit():
    hull = hull_of(charged())
    assert [phase.state.formula for phase in hull.at({"Li": 0.5})] == ["LiNiO2"]
    for composition in ({"Li": 0.4}, {"Li+": "2/5", "Ni": 1, "O": 2}, {"Ni4+": 0.6}):
        phases = hull.at(composition, per="NiO2")
        assert [(s.formula, amount) for s, amount in phases] == [("NiO2", 0.2), ("LiNi2O4", 0.8)]
    with pytest.raises(cg.InputError, match=r"1\.5 Li per NiO2\. Give an amount from 0 to 1"):
        hull.at({"Li": 1.5}, per="NiO2")


def test_frozen_atoms_count_towards_x():
    host = hull_of(charged()).states[-1].structure * (2, 1, 1)
    host.remove_oxidation_states()
    host[0] = {"Li": 0.5}
    hull = cg.find_hull(charged().restrict(host), **QUICK)
    assert [float(row[2]) for row in html_rows(hull.table(per="NiO2"))[1:]] == [0.5, 1]
    assert hull.at({"Li": 0.5}, per="NiO2")[0].state.formula == "LiNi2O4"
    assert [(s.x_from, s.x_to) for s in hull.voltages(0, per="NiO2")] == [(0.5, 1)]


def test_plots():
    hull = hull_of(charged())
    for per, scale, label in (
        (None, 2, "x in LiₓNiO₂"),
        ("O4", 4, "x(Li), atoms per O₄"),
        ("site", 1, "x(Li), fraction of active sites"),
    ):
        ax = drawn(hull.plot, per=per)
        points = [(state.fractions["Li+"], state.formation_energy) for state in hull.states]
        np.testing.assert_allclose(ax.lines[0].get_xydata(), scale * np.array(points), atol=1e-12)
        assert ax.get_xlabel() == label
        assert drawn(hull.plot_chemical_potentials, per=per).dataLim.y1 == scale / 2
        assert drawn(hull.plot_voltage, 0, per=per).dataLim.x1 == scale / 2
    assert "eV per NiO₂" in drawn(hull.plot_convergence).get_ylabel()
    assert drawn(hull.plot, inset={"Li": 1}, per="NiO2").child_axes
    assert drawn(hull.plot, inset={"Li": 0.25}).child_axes
    free = cg.find_hull(charged(), charge_neutral=False, max_sites=2, time_limit=0, workers=1)
    assert drawn(free.plot).dataLim.max.tolist() == [1, 1]


def test_the_csv_gains_columns(tmp_path):
    hull_of(charged()).write(tmp_path, formats=[], per="NiO2")
    row = list(csv.DictReader((tmp_path / "ground_states.csv").read_text().splitlines()))[-1]
    titles = ("x(Li+)", "energy", "x(Li) per NiO2", "energy per NiO2")
    assert [float(row[title]) for title in titles] == pytest.approx([0.5, 0.08, 1, 0.16])


@pytest.mark.parametrize(
    ("per", "message"),
    [
        ("LiNiO2", "the amount of Li varies.* such as 'NiO2'"),
        ("NiO", "in the ratio NiO2"),
        ("CoO2", "there is no Co"),
        ("nio2", "not a chemical formula"),
        ("", "not a chemical formula"),
        ("Ni0", "not a chemical formula"),
        (2, "not a chemical formula"),
    ],
)
def test_refusals(per, message):
    with pytest.raises(cg.InputError, match=message):
        hull_of(charged()).table(per=per)


@pytest.mark.parametrize("model", [alloy(), chain("A", "B")], ids=repr)
def test_an_alloy_is_shown_per_site(model):
    assert hull_of(model).table() == hull_of(model).table(per="site")
