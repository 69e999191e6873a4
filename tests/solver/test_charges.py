"""Charge neutrality and Ewald terms."""

import math

import numpy as np
import pytest

import ce_groundstate as cg
from ce_groundstate.model.composition import neutrality
from ce_groundstate.model.lattice import Lattice
from ce_groundstate.model.ordering import Ordering
from ce_groundstate.model.question import Question
from ce_groundstate.solver.lattice.finite_range import Clouds
from tests.models import (
    SPINS,
    assert_nothing_neutral_is_lower,
    shell_model,
)
from tests.solver.long_runs import after_cells_of

MADELUNG = 1.747564594633  # of rock salt


def ions(ewald, species=("Na+", "Cl-"), coupling=0.0):
    lattice = Lattice([species], 2.8 * np.eye(3), [[0, 0, 0]])
    bonds = [([(0, 0, 0, 0), (*step, 0)], coupling * SPINS) for step in np.eye(3, dtype=int)]
    return cg.Model.from_tables(lattice, bonds, ewald)


def cathode(ewald=0.0):
    lattice = Lattice(
        [("Li+", "Vac"), ("Ni3+", "Ni4+")],
        [[2.9, 0, 0], [1.45, 2.51, 0], [1.45, 0.84, 4.7]],
        [[0, 0, 0], [0.5, 0.5, 0.5]],
        [("O2-", (0.75, 0.75, 0.75)), ("O2-", (0.25, 0.25, 0.25))],
    )
    steps = [(1, 0, 0), (0, 1, 0), (1, -1, 0)]
    bonds = [([(0, 0, 0, p), (*step, p)], 0.02 * SPINS) for step in steps for p in (0, 1)]
    return cg.Model.from_tables(lattice, bonds, ewald)


def test_neutrality_is_on_by_default_and_leaves_one_axis():
    hull = cg.find_hull(cathode(), time_limit=60)
    assert (hull.axes, hull.proven) == (("Li+",), True)
    assert all(s.fractions["Li+"] == s.fractions["Ni3+"] for s in hull.states)
    assert_nothing_neutral_is_lower(hull, 3)
    assert len(cg.find_hull(cathode(), charge_neutral=False, time_limit=0.2).axes) == 2


def test_neutrality_is_off_where_no_ordering_can_be_neutral():
    model = shell_model("square", [1], species=("Mn3+", "Mn4+"))
    assert len(cg.find_hull(model, time_limit=120).states) == 3
    with pytest.raises(cg.InputError, match="between 3 and 4"):
        cg.find_hull(model, charge_neutral=True)


def test_a_fit_that_prefers_charged_domains_says_so():
    result = cg.find_ground_state(ions(0.0, coupling=-0.1), max_sites=8, time_limit=120)
    assert not result.proven
    assert result.lower_bound == pytest.approx(-0.3, abs=2e-6)
    assert result.energy == pytest.approx(-0.3 + 2 * 0.2 / 8)  # two walls in a stack of 8 layers
    assert result.exhaustive_up_to == 8
    assert "charged domains" in result.notes[0]


def test_point_charges_on_a_cubic_lattice_order_as_rock_salt():
    result = cg.find_ground_state(ions(0.1), max_sites=8, time_limit=120)
    assert result.energy == pytest.approx(-0.1 * 14.3996455 * MADELUNG / 2.8 / 2, abs=1e-7)
    assert result.proven
    assert all(certificate.ewald_shape for certificate in result.certificates)
    assert cg.verify(result)


def test_a_facet_gets_its_own_cloud_once_the_remainder_matters():
    model = ions(1.0)
    question = Question((neutrality(model.lattice),))
    layers = Ordering(np.diag([2, 1, 1]), (0, 1))
    salt = Ordering(((2, 0, 0), (1, 1, 0), (1, 0, 1)), (0, 1))

    def left_out(cloud):
        return float(model.energy_of(salt) - model.short_ranged(cloud).energy_of(salt))

    clouds = Clouds(model, question)
    clouds.follow_hull([layers], gap=1.0, seconds=1.0)
    first = clouds.shared
    assert left_out(first) > 1e-5
    assert clouds.for_facet((salt,), left_out(first), gap=1.0) == first
    assert left_out(clouds.for_facet((salt,), left_out(first), gap=left_out(first))) < 1e-7
    clouds.follow_hull([salt], gap=1e3, seconds=2.0)
    assert clouds.shared == first
    clouds.follow_hull([salt], gap=1e-5, seconds=4.0)
    assert left_out(clouds.shared) < 1e-7


def test_an_ewald_hull_is_below_brute_force_and_above_its_bound():
    hull = cg.find_hull(cathode(0.1), max_sites=8, callback=after_cells_of(8, gap=0.05))
    assert any(certificate.blocks for certificate in hull.certificates)
    assert_nothing_neutral_is_lower(hull, 3)
    assert math.isfinite(hull.gap)
    assert cg.verify(hull)


@pytest.mark.parametrize(("ewald", "neutral"), [(-0.1, None), (0.1, False)])
def test_an_ewald_term_without_a_bound_says_so(ewald, neutral):
    result = cg.find_ground_state(ions(ewald), charge_neutral=neutral, max_sites=4, time_limit=120)
    assert (result.proven, result.lower_bound, result.exhaustive_up_to) == (False, -math.inf, 4)
    assert "No lower bound" in result.notes[0]
    assert cg.verify(result)


def test_a_supercell_with_an_ewald_term_is_solved_exactly():
    model = cathode(0.1)
    result = cg.find_ground_state(model, supercell=(2, 2, 1), composition={"Li": 0.25})
    supercell, halves = result.question.supercell, (0.25,) * 4
    every = (Ordering(supercell, occupation) for occupation in np.ndindex(*[2] * 8))
    assert result.proven
    assert result.energy == pytest.approx(
        min(float(model.energy_of(o)) for o in every if o.fractions(model.lattice) == halves)
    )
