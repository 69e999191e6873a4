from collections import Counter

import numpy as np
import pytest
from matplotlib.path import Path
from numpy.testing import assert_allclose
from pymatgen.core import Structure

import ce_groundstate as cg
from ce_groundstate.model.lattice import Lattice
from ce_groundstate.model.ordering import cell_count
from ce_groundstate.output.plots.layers import Stack, oblique_view
from ce_groundstate.output.plots.ordering import plot_ordering
from tests.output.plots import plotting
from tests.output.plots.plotting import legend, new_axes, state

ALLOY = {"Cu": 0.5, "Au": 0.5}


def crystal(cell, sites, positions):
    return cg.from_structure(Structure(cell, sites, positions), {1: 1.0, 2: 0.5})


def fcc():
    return crystal([[0, 2, 2], [2, 0, 2], [2, 2, 0]], [ALLOY], [[0, 0, 0]])


def coincident():
    """Two sublattices with no geometry, which its stand-in puts at the same points."""
    lattice = Lattice((("A", "B"), ("C", "D", "E")))
    bonds = [([(0, 0, 0, 0), (n, 0, 0, 1)], np.eye(2, 3)) for n in (-1, 1)]
    return cg.Model.from_tables(lattice, bonds)


def centres(ax, name):
    """The middle of each marker of a species."""
    paths = (p for c in ax.collections if c.get_gid() == name for p in c.get_paths())
    return np.array([path.get_extents().get_points().mean(axis=0) for path in paths])


SKEW = ((3, 0, 0), (1, 2, 0), (2, 1, 2))
CASES = {
    "chain": (lambda: plotting.model("ternary"), ((7, 0, 0), (0, 1, 0), (0, 0, 1))),
    "coincident": (coincident, ((5, 0, 0), (0, 1, 0), (0, 0, 1))),
    "sheet": (lambda: plotting.model("two sublattices"), ((5, 0, 0), (2, 2, 0), (0, 0, 1))),
    "stacked sheets": (lambda: plotting.model("square"), SKEW),
    "fcc": (fcc, SKEW),
    "layered": (lambda: cg.load("example:naxnio2"), SKEW),
    "unwrapped": (
        lambda: crystal(np.diag([3, 3.2, 4]), [ALLOY, {"Li": 0.5}], [[0, 0, 0], [1.5, -0.5, 2.4]]),
        SKEW,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_outlined_periods_of_one_repeat_hold_each_site_once(case):
    build, supercell = CASES[case]
    model = build()
    radices = np.tile(model.lattice.radices, cell_count(supercell))
    shown = state(model, supercell, np.random.default_rng(1).integers(radices))
    stack, counts = Stack(model, shown.ordering), Counter()
    for layer in map(stack.layer, range(stack.repeat)):
        inside = Path(layer.cell).contains_points(layer.points + np.array([1e-3, 1.7e-3]))
        counts.update(model.lattice.names[n] for n in layer.species[inside])
        assert len(np.unique(layer.points.round(3), axis=0)) == len(layer.points)
    assert counts == Counter({name: round(x * shown.sites) for name, x in shown.fractions.items()})
    assert legend(plot_ordering(shown, new_axes())) == [n for n in shown.fractions if counts[n]]


def test_a_checkerboard_is_drawn_as_one():
    ax = new_axes()
    assert plot_ordering(plotting.solve("square").states[2], ax) is ax
    filled, empty = centres(ax, "Li"), centres(ax, "Vac")
    assert len(filled) > 10 and len(empty) > 10
    assert not (np.rint((filled - filled[0]) / 3).sum(axis=1) % 2).any()
    assert (np.rint((empty - filled[0]) / 3).sum(axis=1) % 2).all()


def test_a_layered_material_is_cut_along_its_layers():
    model = cg.load("example:naxnio2")
    staged = state(model, ((1, 0, 0), (0, 1, 0), (0, 0, 3)), (0, 1, 1))
    stack = Stack(model, staged.ordering)
    assert [set(stack.layer(n).species) for n in range(4)] == [{0}, {1}, {1}, {0}]
    # O3 stacking: each layer sits over the holes of the one below.
    apart = np.linalg.norm(stack.layer(1).points[:, None] - stack.layer(0).points, axis=2)
    assert_allclose([stack.spacing, apart.min()], [2.95, 2.95 / 3**0.5])
    titles = [text.get_text() for text in plot_ordering(staged, new_axes(), layers=2).texts]
    assert titles == ["layer 1 of 3", "layer 2 of 3"]


def test_empty_layers_are_left_out_unless_asked_for():
    model = cg.load("example:naxnio2")
    staged = state(model, ((1, 0, 0), (0, 1, 0), (0, 0, 4)), (0, 1, 0, 1))
    ax = plot_ordering(staged, new_axes())
    assert [text.get_text() for text in ax.texts] == ["layer 1 of 4", "layer 3 of 4"]
    assert not len(centres(ax, "Vac")) and "left out" in ax.get_legend().get_title().get_text()
    assert len(centres(plot_ordering(staged, new_axes(), layers=2), "Vac"))


def test_many_layers_give_one_view_with_each_site_of_the_cell():
    occupation = np.random.default_rng(2).integers(2, size=32)
    tall = crystal(np.diag([3, 3, 4]), [ALLOY], [[0, 0, 0]])
    shown = state(tall, ((2, 0, 0), (0, 2, 0), (0, 0, 8)), occupation)
    vectors, points, species = oblique_view(shown.model, shown.ordering)
    once = (points @ np.linalg.inv(vectors) < 1 - 1e-6).all(axis=1)
    assert sorted(species[once]) == sorted(occupation)
    ax = plot_ordering(shown, new_axes())
    assert not ax.texts and len(ax.collections[-1].get_paths()) == len(points)


def test_the_normal_chooses_the_planes():
    l10 = state(fcc(), ((2, 0, 0), (1, 1, 0), (0, 0, 1)), (0, 1))
    along_z = Stack(l10.model, l10.ordering, (0, 0, 1))
    assert [set(along_z.layer(n).species) for n in range(2)] == [{0}, {1}]
    assert set(Stack(l10.model, l10.ordering).layer(0).species) == {0, 1}


def test_species_differ_in_shape_as_well_as_colour():
    shown = state(plotting.model("ternary"), ((3, 0, 0), (0, 1, 0), (0, 0, 1)), (0, 1, 2))
    sites = [c for c in plot_ordering(shown, new_axes()).collections if c.get_gid()]
    assert len({len(c.get_paths()[0]) for c in sites}) == 3
    assert len({tuple(c.get_facecolor()[0]) for c in sites}) == 3


@pytest.mark.parametrize(
    ("case", "options", "message"),
    [
        ("fcc", {"layers": 0}, "at least 1"),
        ("fcc", {"layers": 101}, "from 1 to 100"),
        ("sheet", {"layers": 2}, "from 1 to 1"),
        ("fcc", {"normal": (0, 0, 0)}, "three numbers"),
        ("fcc", {"normal": "z"}, "three numbers"),
        ("fcc", {"normal": (1, 0.377, 0.081)}, "No lattice plane"),
        ("sheet", {"normal": (0, 0, 1)}, "is 2D"),
    ],
)
def test_bad_input(case, options, message):
    model = CASES[case][0]()
    with pytest.raises(cg.InputError, match=message):
        plot_ordering(state(model, np.eye(3), [0] * model.lattice.size), new_axes(), **options)
