import base64
import io
from dataclasses import replace
from xml.etree import ElementTree

import pytest
from matplotlib import pyplot
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from pymatgen.core import Composition
from pymatgen.symmetry.analyzer import SpacegroupAnalyzer

from ce_groundstate.output.plots import style
from ce_groundstate.output.wording import gap_size
from tests.output import textbook
from tests.output.textbook import alloy, cathode, chain, charged, html_rows, hull_of, opened


def test_the_table_of_the_fcc_hull():
    hull = hull_of(alloy())
    lines = str(hull).split("\n")
    # L1_2 has no net first-neighbour energy, and three like second-neighbour bonds for each site.
    assert " ".join(lines[3].split()) == (
        "1 Cu3Au 0.2500 -0.075000 -600.000 4 Pm-3m -2.4000 to -0.8000 proven"
    )
    assert repr(hull) == str(hull) and lines[-1] == hull.summary()
    assert [" ".join(row).split() for row in html_rows(hull)[1:]] == [
        line.split() for line in lines[2:7]
    ]
    assert repr(hull.states[2]) == "<State CuAu: 2 sites, -0.275000 eV/site, proven>"


@pytest.mark.parametrize("model", [alloy(), cathode(), charged()], ids=repr)
def test_space_groups_and_formulas_agree_with_pymatgen(model):
    for state in hull_of(model).states:
        assert state.space_group == SpacegroupAnalyzer(state.structure).get_space_group_symbol()
        elements = state.structure.composition.element_composition
        assert Composition(state.formula).reduced_formula == elements.reduced_formula
        assert Composition(state.atoms.get_chemical_formula()) == elements


def test_states_without_atoms_or_geometry():
    empty = hull_of(chain("Li", "Vac")).states[0]
    assert (empty.formula, empty.space_group, len(empty.atoms)) == ("Vac", None, 0)
    bare = hull_of(chain("A", "B", geometry=False))
    assert [(s.formula, s.space_group) for s in bare.states][1] == ("AB", None)
    assert "group" not in str(bare)


def test_columns_follow_the_axes():
    assert html_rows(hull_of(cathode(), "Li = 1/2"))[0][2:4] == ["x(Li) per CoO2", "energy eV/CoO2"]
    titles = html_rows(hull_of(chain("A", "B", "C")))[0]
    assert titles[2:4] == ["x(B)", "x(C)"]
    assert titles[-3:-1] == ["stable for mu(B) eV", "stable for mu(C) eV"]
    window = hull_of(cathode(), "0.1 <= Li <= 0.4")
    assert html_rows(window)[-1][-2].split() == ["-3.0000", "to", "?"]
    assert "with x(Li) >= 0.1 and x(Li) <= 0.4. The ends" in window.summary()


def test_the_summary_says_where_the_proof_holds():
    assert opened(hull_of(alloy()), 2, exhaustive_up_to=12).summary() == (
        "5 states on the lowest hull found. Not proven: any ordering of any size is at most 0.21 "
        "meV/site below this hull. Against those, it is proven for x(Au) in [0, 0.5] and "
        "[0.75, 1]. Every cell of up to 12 active sites was solved exactly. A longer time_limit "
        "may close that gap."
    )
    assert "it is proven" not in opened(hull_of(alloy()), 0, 1, 2, 3).summary()
    assert "proven on 3 of 4 facets" in opened(hull_of(chain("A", "B", "C")), 0).summary()
    window = hull_of(cathode(), "1/3 <= Li <= 0.9")
    assert "x(Li) in [1/3, 0.5]." in opened(window, 1).summary()


def test_more_time_is_not_promised_against_a_note():
    noted = opened(hull_of(alloy()), 0, notes=("The gap cannot close.",), interrupted=True)
    assert noted.summary().endswith("The search was interrupted. The gap cannot close.")
    assert replace(noted, notes=()).summary().endswith("Resuming it may close that gap.")


def test_an_infinite_gap():
    hull = textbook.unbounded()
    assert {row[-1] for row in html_rows(hull)[2:-1]} == {"no bound"}  # bar the end members
    assert "there is no lower bound" in hull.summary() and "time_limit" not in hull.summary()


def test_a_gap_is_rounded_up():
    assert [gap_size(gap) for gap in (1e-6, 0.00021, 0.0002101, 0.1234)] == [
        f"{size} meV/site" for size in ("0.001", "0.21", "0.22", "130")
    ]


def test_a_mixture_and_a_supercell():
    mixture = textbook.mixture()
    assert "a mixture of 50% CoO2 and 50% LiCo2O4" in mixture.summary()
    table = html_rows(mixture)
    assert [row[-2] for row in table[:3]] == ["amount", "0.5000", "0.5000"]
    assert [row[-1] for row in table[3:]] == ["above hull meV/CoO2", *["0.000"] * 5]
    text = textbook.in_supercell().summary()
    assert "this supercell (8 active sites)" in text and "any size" not in text


def test_names_stay_text():
    hull = hull_of(chain("<i>&", "\x1b[2J"))
    assert [row[1] for row in html_rows(hull)[1::2]] == ["(<i>&)", r"(\x1b[2J)"]
    assert "<i>" not in replace(hull, notes=("<i>",))._repr_html_()
    assert "\x1b" not in str(hull) + repr(hull.states)


def test_each_plot_method_draws_on_the_axes_given():
    hull = hull_of(cathode())
    for draw in (
        lambda ax: hull.plot(ax, training=hull.states[::2], labels=False),
        hull.plot_chemical_potentials,
        hull.plot_convergence,
        lambda ax: hull.plot_voltage(-1.9, ax),
        hull.states[1].plot,
    ):
        ax = Figure().add_subplot()
        assert draw(ax) is ax and ax.has_data()


@pytest.mark.parametrize("model", [alloy(), chain("<i>&", "$", geometry=False)], ids=repr)
def test_a_state_shows_its_picture_in_jupyter(model):
    state, figures = hull_of(model).states[1], pyplot.get_fignums()
    text, image = ElementTree.fromstring(state._repr_html_())
    assert f"<State {text.text}>" == repr(state) and pyplot.get_fignums() == figures
    pixels = pyplot.imread(io.BytesIO(base64.b64decode(image.get("src").partition(",")[2])))
    assert (abs(pixels - to_rgba(style.BLUE)).max(axis=2) < 0.01).mean() > 0.01
