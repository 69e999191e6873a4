"""The orderings near a hull, against icet's enumeration and against brute force."""

import csv
import pickle
from collections import Counter
from functools import cache

import numpy as np
import pytest
from matplotlib.figure import Figure
from monty.serialization import dumpfn, loadfn

import ce_groundstate as cg
from ce_groundstate.analysis import near as near_module
from ce_groundstate.model.equivalence import canonical
from ce_groundstate.model.lattice import Lattice
from ce_groundstate.model.ordering import Ordering, cell_count
from ce_groundstate.model.question import Question
from ce_groundstate.results.result import geometry_of
from ce_groundstate.solver.runtime.checkpoint import Checkpoint
from tests.models import SPINS, all_supercells, hull_energy, random_clusters, shell_model
from tests.output.textbook import alloy, cathode, chain, charged, hull_of
from tests.reference import REPOSITORY

# The example's proven ground states, so that no test waits for their proof.
NAXNIO2 = [
    ((1, 0, 0, 0, 1, 0, 0, 0, 1), "1"),
    ((3, 0, 0, 0, 3, 0, 0, 1, 1), "011111111"),
    ((7, 0, 0, 2, 1, 0, 5, 0, 1), "0111111"),
    ((2, 0, 0, 0, 3, 0, 0, 1, 1), "011111"),
    ((5, 0, 0, 1, 2, 0, 0, 1, 1), "0111011111"),
    ((3, 0, 0, 1, 3, 0, 2, 1, 1), "010111111"),
    ((2, 0, 0, 1, 2, 0, 0, 1, 1), "0111"),
    ((3, 0, 0, 1, 1, 0, 0, 0, 1), "011"),
    ((5, 0, 0, 1, 1, 0, 0, 0, 1), "01011"),
    ((4, 0, 0, 0, 4, 0, 1, 3, 1), "0011010110011110"),
    ((4, 0, 0, 1, 2, 0, 0, 1, 1), "00011011"),
    ((6, 0, 0, 2, 2, 0, 1, 1, 1), "000001101011"),
    ((1, 0, 0, 0, 3, 0, 0, 1, 1), "001"),
    ((7, 0, 0, 2, 1, 0, 5, 0, 1), "0000001"),
    ((3, 0, 0, 0, 3, 0, 0, 1, 1), "000000001"),
    ((1, 0, 0, 0, 1, 0, 0, 0, 1), "0"),
]


@cache
def example():
    model = cg.load("example:naxnio2")
    known = tuple(Ordering(np.reshape(cell, (3, 3)), tuple(map(int, s))) for cell, s in NAXNIO2)
    return cg.find_hull(model, time_limit=0, resume=Checkpoint(model, Question(), None, known))


def brute_force(hull, window, cells, dimension):
    """Every occupation of every Hermite normal form, with no scan and no symmetry of cells."""
    model, space = hull.model, geometry_of(hull).space
    height = cache(lambda x: hull_energy(hull, x))
    found = set()
    for supercell in all_supercells(dimension, cells):
        for occupation in np.ndindex(*list(model.lattice.radices) * cell_count(supercell)):
            ordering = Ordering(supercell, occupation)
            x = ordering.fractions(model.lattice)
            allowed = all(constraint.holds(x) for constraint in space.constraints)
            if allowed and model.energy_of(ordering) <= height(x) + window + 1e-11:
                found.add(canonical(model, ordering))
    return found


def assert_complete(hull, window, cells, dimension):
    near = hull.near(window, max_sites=cells * hull.model.lattice.size)
    listed = [canonical(hull.model, state.ordering) for state in near]
    assert len(set(listed)) == len(listed) > len(hull.states)
    assert set(listed) == brute_force(hull, window, cells, dimension)
    return near


def test_the_example_has_135_orderings_of_8_sites_within_5_mev():
    near = example().near(0.005, max_sites=8)
    assert (len(near), near.max_sites) == (135, 8)
    assert [s for s in example().states if s.sites <= 8 and s not in near] == []
    assert [s.fractions["Na"] for s in near] == sorted(s.fractions["Na"] for s in near)
    for state in near[::10]:
        expected = state.energy - hull_energy(example(), state.fractions.values())
        assert state.energy_above_hull == pytest.approx(expected, abs=1e-9)


def test_against_icets_enumeration():
    icet = pytest.importorskip("icet")
    from icet.tools import enumerate_structures

    fit = icet.ClusterExpansion.read(str(REPOSITORY / "data" / "naxnio2" / "naxnio2.ce"))
    space = fit.get_cluster_space_copy()
    x, energies = np.transpose([(s.fractions["Na"], s.energy) for s in example().states])
    expected = []
    for atoms in enumerate_structures(
        space.primitive_structure, range(1, 5), space.chemical_symbols
    ):
        sites = len(atoms) // 4
        share, energy = atoms.symbols.count("Na") / sites, 4 * fit.predict(atoms)
        if energy <= np.interp(share, x, energies) + 0.03:
            expected.append((share, sites, energy))
    found = [(s.fractions["Na"], s.sites, s.energy) for s in example().near(0.03, max_sites=4)]
    assert len(expected) > 20
    assert np.array(sorted(found)) == pytest.approx(np.array(sorted(expected)), abs=1e-9)


def test_a_wide_window_gives_hart_and_forcades_counts_for_fcc():
    """Phys. Rev. B 77, 224115 (2008), with the two species not interchangeable."""
    sizes = Counter(state.sites for state in hull_of(alloy()).near(100, max_sites=6))
    assert [sizes[n] for n in range(1, 7)] == [2, 2, 6, 19, 28, 80]


def test_a_window_of_zero_lists_the_ties():
    hull = hull_of(shell_model("fcc", [1]))
    near = assert_complete(hull, 0, 4, 3)
    groups = {state.space_group for state in near if state.fractions["Au"] == 0.25}
    assert groups == {"Pm-3m", "I4/mmm"}  # L1_2 and D0_22


def test_two_sublattices_with_three_species():
    model = cg.Model.from_tables(*random_clusters(1, 1, [3, 2]))
    assert_complete(hull_of(model), 0.4, 3, 1)


@pytest.mark.parametrize("constraint", ["0.2 <= Li <= 0.5", "Li = 1/2"])
def test_constraints_hold_in_a_model_without_geometry(constraint):
    bonds = [([(0, 0, 0, 0), (*step, 0, 0)], 0.1 * SPINS) for step in ((1, 0), (0, 1))]
    model = cg.Model.from_tables(Lattice([("Li", "Vac")]), bonds)
    assert_complete(hull_of(model, constraint), 0.21, 5, 2)


def test_only_neutral_orderings_are_listed_with_their_ewald_energies():
    hull = cg.find_hull(charged(ewald=0.1), time_limit=0, workers=1)
    near = assert_complete(hull, 0.05, 2, 3)
    assert all(s.fractions["Li+"] == s.fractions["Ni3+"] for s in near)


def test_layers_that_do_not_interact_are_not_stacked():
    near = assert_complete(hull_of(cathode()), 0.03, 5, 2)
    assert "layers do not interact" in repr(near).replace("\n", " ")


def test_a_stack_is_listed_if_only_its_layers_together_are_neutral():
    model = shell_model("square", [-0.1], species=("Na+", "Cl-"))
    near = cg.find_hull(model, max_sites=4, workers=1).near(1.0, max_sites=4)
    stacks = [s for s in near if s.ordering.supercell[2][2] > 1]
    assert min(stacks, key=lambda s: s.sites).energy == pytest.approx(-0.2)
    for state in stacks:
        layers = np.reshape(state.ordering.occupation, (-1, state.ordering.supercell[2][2]))
        assert (layers.mean(axis=0) != 0.5).any()


def test_an_ordering_below_an_unfinished_hull_is_listed_as_such():
    near = cg.find_hull(alloy(), time_limit=0).near(0, max_sites=2)
    assert min(state.energy_above_hull for state in near) == pytest.approx(-0.8)
    assert "below the hull" in " ".join(repr(near).split())
    assert not any(state.proven for state in near if state.sites == 2)


def test_a_list_that_is_cut_short_says_how_far_it_is_complete(monkeypatch):
    with pytest.warns(UserWarning, match="only up to 0 active sites, since the time ran out"):
        empty = hull_of(alloy()).near(0.1, time_limit=1e-9)
    assert "0 distinct orderings" in repr(empty)
    empty.plot(Figure().add_subplot())
    monkeypatch.setattr(near_module, "_MOST_ORDERINGS", 20)
    with pytest.warns(UserWarning, match="only up to 3 active sites.*narrower window"):
        near = hull_of(alloy()).near(100, max_sites=8)
    assert (near.max_sites, len(near)) == (3, 10)


@pytest.mark.parametrize(
    ("window", "options", "message"),
    [
        (-0.001, {}, "0.005 for 5 meV"),
        ("5 meV", {}, "0.005 for 5 meV"),
        (float("nan"), {}, "0.005 for 5 meV"),
        (0.005, {"max_sites": 0}, "at least 1"),
        (0.005, {"max_sites": 2.5}, "whole number"),
        (0.005, {"max_sites": 500}, "to 36, the most"),
        (0.005, {"time_limit": -1}, "number of seconds"),
    ],
)
def test_bad_input(window, options, message):
    with pytest.raises(cg.InputError, match=message):
        hull_of(alloy()).near(window, **options)


def test_files_hold_every_ordering_and_the_next_write_removes_them(tmp_path):
    hull = hull_of(cathode())
    near = hull.near(0.03, max_sites=4)
    near.write(tmp_path, formats="vasp")
    rows = list(csv.DictReader((tmp_path / "near.csv").read_text().splitlines()))
    assert len(rows) == len(near) and (tmp_path / "near.png").exists() and cg.verify(tmp_path)
    for row, state in zip(rows, near, strict=True):
        structure = type(state.structure).from_file(tmp_path / row["files"])
        assert hull.model.energy(structure) == pytest.approx(float(row["energy"]))
    hull.write(tmp_path)
    assert not list(tmp_path.glob("near*"))


def test_the_plot_and_the_tables_show_the_orderings():
    near = example().near(0.005, max_sites=6)
    (dots,) = near.plot(Figure().add_subplot()).collections
    expected = sorted((s.fractions["Na"], 1000 * s.energy_above_hull) for s in near)
    assert np.array(sorted(dots.get_offsets().tolist())) == pytest.approx(np.array(expected))
    assert repr(near).count("\n") < near.table().count("\n")
    assert near.table(per="Ni2O4").html.count("<tr>") == len(near) + 1
    html = hull_of(chain("<b>", "B")).near(0.1, max_sites=3)._repr_html_()
    assert "&lt;b&gt;" in html and "<b>" not in html


def test_it_survives_monty_and_pickle_and_its_sample_opens(tmp_path):
    near = hull_of(cathode()).near(0.03, max_sites=4)
    dumpfn(near, tmp_path / "near.json")
    for again in (loadfn(tmp_path / "near.json"), pickle.loads(pickle.dumps(near))):
        assert (again.states, again.max_sites, again.window) == (near.states, 4, 0.03)
    sample = loadfn(REPOSITORY / "tests" / "samples" / "near_hull_v1.json")
    assert [s.energy for s in sample] == pytest.approx([s.energy for s in near])
