import math
from dataclasses import replace
from fractions import Fraction
from unicodedata import normalize

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from pymatgen.core import Composition

import ce_groundstate as cg
from ce_groundstate.output.plots.hull import plot_hull
from ce_groundstate.output.plots.projection import plot_projection
from ce_groundstate.proof.verdict import Gap
from ce_groundstate.results.result import geometry_of
from tests.output.plots import plotting
from tests.output.plots.plotting import collisions, labelled, legend, new_axes, solve, unbounded

FORMATION = [(0, 0), (0.25, -2.5), (0.5, -4), (0.75, -2.5), (1, 0)]
HEIGHT = math.sqrt(3) / 2


def formulas(ax):
    """Where each label of a state or a field points."""
    return {text.get_text(): text.xy for text in ax.texts if text.get_bbox_patch()}


def rounded(points):
    return {tuple(row) for row in np.round(points, 6).tolist()}


def test_a_proven_hull_shows_formation_energies_and_no_gap():
    ax = new_axes()
    assert plot_hull(solve("square"), ax) is ax
    assert_allclose(labelled(ax, "proven ground state").get_xydata(), FORMATION, atol=1e-12)
    ties = labelled(ax, "proven tie line").get_segments()
    assert_allclose(ties, [FORMATION[n : n + 2] for n in range(4)], atol=1e-12)
    assert [text.get_text() for text in ax.texts] == ["0", "1/4", "1/2", "3/4", "1"]
    assert legend(ax) == ["proven ground state"]


def test_a_new_figure_leaves_the_settings_alone():
    matplotlib.use("agg")
    before = dict(matplotlib.rcParams)
    ax = plot_hull(solve("square"), labels=False)
    pyplot.close(ax.figure)
    assert dict(matplotlib.rcParams) == before
    assert not ax.texts and ax.get_xlabel().startswith("x(Li)")


def test_the_gap_is_shaded_down_to_the_bound():
    hull = solve("square", max_sites=2)  # which misses the states at 1/4 and 3/4
    ax = plot_hull(hull, new_axes())
    shade = labelled(ax, "gap").get_paths()[0]
    assert shade.contains_point((0.25, -2.05)) and shade.contains_point((0.25, -2.45))
    assert not shade.contains_point((0.25, -1.95))
    floor = geometry_of(hull).lower_bound(np.array([0.25, 0.75])) - 2.5
    assert not shade.contains_point((0.25, floor - 0.01))
    assert len(labelled(ax, "unproven tie line").get_segments()) == 2


def test_no_bound_is_shaded_to_the_bottom_and_states_change_shape():
    ax = plot_hull(unbounded(solve("square")), new_axes())
    assert labelled(ax, "no lower bound").get_paths()[0].vertices[:, 1].min() == ax.get_ylim()[0]
    proven = labelled(plot_hull(solve("square"), new_axes()), "proven ground state")
    assert labelled(ax, "unproven ground state").get_marker() != proven.get_marker()


def test_training_points_their_hull_and_the_new_states():
    hull = solve("square")
    stripes = plotting.state(hull.model, ((2, 0, 0), (0, 1, 0), (0, 0, 1)), (0, 1))
    ax = plot_hull(hull, new_axes(), training=iter([*hull.states[::2], stripes]))
    assert rounded(labelled(ax, "training structure").get_xydata()) == {*FORMATION[::2], (0.5, -3)}
    assert_allclose(labelled(ax, "training hull").get_xydata(), FORMATION[::2], atol=1e-12)
    assert_allclose(labelled(ax, "not in the training").get_xydata(), FORMATION[1::2])


def test_tie_lines_stop_at_the_window():
    ax = plot_hull(solve("square", constraints="0.3 <= Li <= 0.4"), new_axes())
    assert_allclose(labelled(ax, "proven tie line").get_segments(), [[(0.3, -2.8), (0.4, -3.4)]])
    assert "outside the window" in legend(ax)


def test_a_fixed_composition_shows_its_energy_and_only_its_own_training_points():
    hull = solve("square", constraints="Li = 1/2")
    ax = plot_hull(hull, new_axes(), training=solve("square").states)
    assert_allclose(labelled(ax, "proven ground state").get_ydata(), [-1.5])
    assert_allclose(labelled(ax, "training structure").get_ydata(), [-1.5])
    assert "no lower bound" in legend(plot_hull(unbounded(hull), new_axes()))


def test_the_inset_shows_the_state_and_hides_no_other():
    hull = solve("square")
    ax = plot_hull(hull, new_axes(), inset={"Li": "1/4"})
    assert collisions(ax) == []
    (inset,) = ax.child_axes
    assert legend(inset) == ["Li", "Vac"]
    assert [text.xy for text in ax.texts if not text.get_text()] == [(0.25, -2.5)]
    assert not inset.get_tightbbox().count_contains(ax.transData.transform(FORMATION))


def test_33_labels_stay_apart_when_the_figure_is_resized():
    ax = plot_hull(plotting.staircase(), new_axes())
    assert len(ax.texts) == 33 and collisions(ax) == []
    ax.figure.set_size_inches(5, 3.8)
    assert collisions(ax) == []


def test_of_many_states_those_with_the_smallest_cells_are_labelled():
    hull = plotting.staircase(16)
    assert len(hull.states) == 81
    for ax in (plot_hull(hull, new_axes()), hull.plot_chemical_potentials(new_axes())):
        simplest = {str(Fraction(p, q)) for q in range(1, 11) for p in range(q + 1)}
        assert {text.get_text() for text in ax.texts} == simplest and collisions(ax) == []


def test_a_map_of_many_states_says_which_are_labelled(monkeypatch):
    monkeypatch.setattr("ce_groundstate.output.plots.hull_map.MOST_LABELS", 3)
    ax = plot_hull(solve("ternary"), new_axes())
    assert formulas(ax).keys() == {"A", "B", "C"}
    assert "smallest cells" in ax.get_legend().get_title().get_text()


def test_an_oxide_is_a_triangle_of_its_end_members_with_no_valences():
    ax = solve("oxide").plot(new_axes((8.6, 7)))
    at = formulas(ax)
    assert_allclose([at["Li₂O"], at["MnO"], at["MnO₂"]], [(0, 0), (1, 0), (0.5, HEIGHT)], atol=1e-9)
    texts = [text.get_text() for text in ax.texts]
    assert {"← x(Li₂O)", "x(MnO) →", "← x(1/2 MnO₂)"} < set(texts) and texts.count("0.4") == 3
    assert all(name.isalnum() for name in at) and len(at) == len(solve("oxide").states) > 3
    for name, (x, y) in at.items():  # the share of the oxygen that Li2O and MnO2 bring
        atoms = Composition(normalize("NFKC", name))
        assert 1 - x - y / HEIGHT / 2 == pytest.approx(atoms["Li"] / atoms["O"] / 2)
        assert y / HEIGHT == pytest.approx(2 - (atoms["Li"] + 2 * atoms["Mn"]) / atoms["O"])


def test_a_voltage_curve_through_a_triangle_names_its_phases():
    ax = solve("oxide").plot_voltage(-1.9, new_axes(), per="MnO2")
    steps = solve("oxide").voltages(-1.9, per="MnO2")
    named = {t.xy[1]: normalize("NFKC", t.get_text()).split(" + ") for t in ax.texts}
    for step in steps:
        phases = [state.structure.composition.element_composition for state in step.phases]
        assert [Composition(name) for name in named[step.volts]] == [
            phase / math.gcd(*map(round, phase.values())) for phase in phases
        ]


def test_a_quaternary_is_drawn_as_its_four_ternaries():
    hull = solve("one compound")
    ax = plot_hull(hull, new_axes(), training=hull.states)
    faces = [formulas(face) for face in ax.child_axes[:4]]
    assert sorted(" ".join(sorted(face)) for face in faces) == [
        "A AB B C",
        "A AB B D",
        "A C D",
        "B C D",
    ]
    ties = [len(labelled(face, "facet").get_paths()) for face in ax.child_axes[:4]]
    assert ties == [len(face) - 2 for face in faces]
    assert ax.get_legend().get_title().get_text() == "The 4 faces of the hull. Whole hull: proven"
    assert "no bound" in plot_hull(unbounded(hull), new_axes()).get_legend().get_title().get_text()


def test_a_section_names_the_phases_of_its_fields():
    ax = plot_hull(solve("one compound", constraints="0.2 <= D <= 0.2"), new_axes())
    fields = {frozenset(name.split(" + ")) for name in formulas(ax)}
    assert fields == {frozenset({end, "AB", "C", "D"}) for end in "AB"}


def test_several_axes_and_no_face_give_a_bar_for_each_phase():
    mixture = {"A": 0.25, "B": 0.25, "C": 0.5}
    result = cg.find_ground_state(plotting.model("one compound"), composition=mixture, workers=1)
    rows = [text.get_text() for text in plot_projection(result, new_axes()).get_yticklabels()]
    assert sorted(rows[:2]) == ["AB\n50% of the sites", "C\n50% of the sites"]
    line = solve("one compound", constraints=("0.2 <= D <= 0.2", "0.1 <= C <= 0.1"))
    assert len(plot_hull(line, new_axes()).get_yticklabels()) == len(line.states)


@pytest.mark.parametrize(("gap", "faint"), [(0.01, True), (0.2, False)])
def test_a_gap_far_below_the_depth_is_hatched_faintly(gap, faint):
    hull = solve("ternary")  # 1 eV deep
    facets = tuple((members, Gap(gap, False)) for members, _ in hull.verdict.facets)
    ax = plot_hull(replace(hull, verdict=replace(hull.verdict, facets=facets)), new_axes())
    hatched = labelled(ax, f"unproven facet, gap up to {1000 * gap:g} meV")
    assert (hatched.get_edgecolor()[0, 3] < 0.1) == faint


def test_three_species_fill_a_triangle():
    ax = plot_hull(solve("ternary"), new_axes())
    a, b, c, ab = (0, 0), (1, 0), (0.5, HEIGHT), (0.5, 0)
    assert rounded(labelled(ax, "proven ground state").get_xydata()) == rounded([a, b, c, ab])
    facets = [rounded(path.vertices) for path in labelled(ax, "facet").get_paths()]
    assert len(facets) == 2 and rounded([a, c, ab]) in facets and rounded([b, c, ab]) in facets
    assert {"A": a, "B": b, "AB": ab}.items() <= formulas(ax).items()
    (colours,) = (c for c in ax.collections if c.get_array() is not None)
    assert_allclose(colours.get_clim(), (-1, 0), atol=1e-9)


def test_unproven_facets_are_hatched_inside_the_window_only():
    ax = plot_hull(unbounded(solve("ternary", constraints="C >= 1/2")), new_axes())
    hatched = labelled(ax, "unproven facet")
    heights = np.vstack([path.vertices for path in hatched.get_paths()])[:, 1]
    assert hatched.get_hatch() and heights.min() == pytest.approx(HEIGHT / 2)


def test_two_sublattices_fill_a_square():
    hull = solve("two sublattices")
    ax = plot_hull(hull, new_axes(), training=hull.states[:3], inset=hull.states[0])
    corners = {(0, 0), (0, 0.5), (0.5, 0), (0.5, 0.5)}
    assert rounded(labelled(ax, "proven ground state").get_xydata()) == corners
    assert rounded(labelled(ax, "not in the training").get_xydata()) == {(0.5, 0.5)}
    assert collisions(ax) == []


def test_names_are_not_read_as_mathematics():
    hull = solve("odd names")
    ax = plot_hull(hull, new_axes(), inset=hull.states[1])
    ax.figure.canvas.draw()  # which \oops would stop
    assert legend(ax.child_axes[0]) == ["_a", r"\$\oops\$"]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("square", {"inset": {"Li": 0.4}}, "mixture.*Li = 1/4; Li = 1/2"),
        ("square", {"inset": 0.5}, "neither a state"),
        ("square", {"ax": "left"}, "Give one matplotlib Axes"),
        ("square", {"training": []}, "empty"),
    ],
)
def test_bad_input(name, options, message):
    with pytest.raises(cg.InputError, match=message):
        plot_hull(solve(name), **options)
