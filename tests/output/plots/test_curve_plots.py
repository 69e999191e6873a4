"""Chemical potentials, voltages and convergence."""

import math
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.path import Path
from numpy.testing import assert_allclose

import ce_groundstate as cg
from ce_groundstate.analysis.voltage import VoltageStep
from ce_groundstate.output.plots.convergence import plot_convergence
from ce_groundstate.output.plots.potentials import plot_chemical_potentials
from ce_groundstate.output.plots.voltage import plot_voltage
from tests.output.plots.plotting import collisions, labelled, legend, new_axes, solve, staircase


def test_the_staircase_steps_at_the_slopes_of_the_hull():
    ax = plot_chemical_potentials(solve("square"), new_axes())
    steps = np.array(labelled(ax, "proven transition").get_segments())
    assert_allclose(steps[:, 0, 0], [-10, -6, 6, 10])
    treads = labelled(ax, "proven ground state").get_segments()
    assert_allclose(treads[2], [(-6, 0.5), (6, 0.5)])
    assert_allclose([treads[0][0, 0], treads[-1][1, 0]], ax.get_xlim())


def test_a_range_that_the_window_cuts_off_is_not_called_proven():
    ax = plot_chemical_potentials(solve("square", constraints="Li <= 0.4"), new_axes())
    assert [tread[0, 1] for tread in labelled(ax, "proven ground").get_segments()] == [0, 0.25]
    assert list(labelled(ax, "range cut off").get_ydata()) == [0.5, 0.5]


def test_33_steps_have_labels_that_stay_apart():
    ax = plot_chemical_potentials(staircase(), new_axes())
    assert len(ax.texts) == 33
    assert len(labelled(ax, "unproven ground state").get_segments()) == 31  # not the end members
    assert collisions(ax) == []


@pytest.mark.parametrize("name", ["ternary", "two sublattices"])
def test_each_point_of_the_map_belongs_to_the_lowest_state(name):
    hull = solve(name)
    ax = plot_chemical_potentials(hull, new_axes())
    low, high = np.transpose([ax.get_xlim(), ax.get_ylim()])
    x = np.array([[state.fractions[axis] for axis in hull.axes] for state in hull.states])
    for mu in np.random.default_rng(0).uniform(low, high, (100, 2)):
        lowest = np.argmin([state.energy for state in hull.states] - x @ mu)
        found = [p.get_gid() for p in ax.patches if Path(p.get_xy()).contains_point(mu)]
        assert found == [f"state {lowest}"]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("quaternary", {}, "has 3. Fix some"),
        ("square", {"constraints": "Li = 1/2"}, "has 0"),
        ("square", {"constraints": "0.5 <= Li <= 0.5"}, "no width"),
    ],
)
def test_potentials_need_one_or_two_axes(name, options, message):
    with pytest.raises(cg.InputError, match=message):
        plot_chemical_potentials(solve(name, **options))


def test_unproven_plateaus_are_dashed():
    steps = [VoltageStep(0, 0.25, 4.0, True), VoltageStep(0.25, 1, 3.5, False)]
    ax = plot_voltage(steps, new_axes())
    ax.figure.canvas.draw()
    proven, unproven = labelled(ax, "proven plateau"), labelled(ax, "unproven plateau")
    assert_allclose(proven.get_segments(), [[(0, 4), (0.25, 4)]])
    assert_allclose(unproven.get_segments(), [[(0.25, 3.5), (1, 3.5)]])
    assert proven.get_linestyle() != unproven.get_linestyle()
    assert ax.get_ylim()[0] < 3.5 < 4 < ax.get_ylim()[1] < 4.1


def test_the_bounds_count_from_the_result_and_skip_an_infinite_start():
    history = ((0.0, 3.0, -math.inf, math.inf), (1.0, 2.0, 1.5, 0.7), (4.0, 2.0, 2.0, 0.0))
    ax = plot_convergence(replace(solve("square"), history=history), new_axes())
    ax.figure.canvas.draw()
    assert_allclose(labelled(ax, "upper bound").get_xydata(), [(0, 1), (1, 0), (4, 0)])
    assert_allclose(labelled(ax, "lower bound").get_xydata(), [(1, -0.5), (4, 0)])
    assert ax.get_legend().get_title().get_text() == "Proven"


def test_convergence_with_no_bound_or_no_history():
    hull = replace(solve("square"), history=((0.0, 3.0, -math.inf, math.inf),))
    assert legend(plot_convergence(hull, new_axes())) == ["upper bound, mean over x", "tolerance"]
    with pytest.raises(cg.InputError, match="no history"):
        plot_convergence(replace(hull, history=()))
