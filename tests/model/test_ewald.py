"""The Ewald sum against Madelung constants and pymatgen, and its bound against the sum."""

import math
from fractions import Fraction
from functools import cache
from itertools import product

import mpmath
import numpy as np
import pytest
from pymatgen.analysis.ewald import EwaldSummation
from pymatgen.core import Structure
from scipy.special import erfc, factorial2, spherical_jn

from ce_groundstate import Model
from ce_groundstate.model import ewald
from ce_groundstate.model.cloud import Cloud
from ce_groundstate.model.ewald import COULOMB, coulomb_energy, rounding_error
from ce_groundstate.model.geometry import cartesian
from ce_groundstate.model.lattice import IDENTITY, Lattice, charge
from ce_groundstate.model.ordering import Ordering, cell_count, sites_of
from ce_groundstate.solver.lattice.finite_range import CloudFit
from tests.models import all_supercells

IONS = ("Na+", "Cl-")
FCC = np.array([[0, 1, 1], [1, 0, 1], [1, 1, 0]])
CATHODE = Lattice(
    [("Li+", "Vac"), ("Ni3+", "Ni4+")],
    [[2.9, 0.1, 0], [1.2, 2.6, 0.2], [0.3, 1.5, 4.8]],
    [(0, 0, 0), (0.5, 0.45, 0.5)],
    [("O2-", (0.2, 0.3, 0.27)), ("O2-", (0.8, 0.7, 0.75))],
)


def neutral_orderings(count):
    random, supercells = np.random.default_rng(0), list(all_supercells(3, 6))
    for n in random.choice(len(supercells), count):
        lithium = random.integers(2, size=cell_count(supercells[n]))
        yield Ordering(
            supercells[n], np.column_stack([lithium, random.permutation(lithium)]).ravel()
        )


@pytest.mark.parametrize(
    ("cell", "second", "madelung"),
    [
        (FCC, (0.5, -0.5, 0.5), 1.747564594633182),
        (np.eye(3), (0.5, 0.5, 0.5), 1.762674773070988),
        (FCC, (0.25, 0.25, 0.25), 1.638055053388789),
    ],
    ids=["rock salt", "CsCl", "zinc blende"],
)
def test_madelung_constants(cell, second, madelung):
    lattice = Lattice([IONS] * 2, 2.8 * cell, [(0, 0, 0), second])
    expected = -COULOMB * madelung / np.linalg.norm(2.8 * np.dot(second, cell)) / 2
    for supercell in (IDENTITY, ((3, 0, 0), (1, 2, 0), (2, 1, 1)), np.diag([1, 1, 150])):
        ordering = Ordering(supercell, (0, 1) * cell_count(supercell))
        error = abs(coulomb_energy(lattice, ordering) - expected)
        assert error < min(rounding_error(lattice, supercell), 1e-10)


def test_energies_are_pymatgens():
    cell = np.array(CATHODE.cell)
    for ordering in neutral_orderings(4):
        names = [CATHODE.species[n % 2][s] for n, s in enumerate(ordering.occupation)]
        ions = list(zip(names, cartesian(CATHODE, ordering.sites), strict=True))
        for shift in sites_of(ordering.supercell, 1)[:, :3]:
            ions += [(name, (shift + at) @ cell) for name, at in CATHODE.spectators]
        species, positions = zip(*(ion for ion in ions if charge(ion[0])), strict=True)
        crystal = Structure(
            ordering.supercell @ cell, species, positions, coords_are_cartesian=True
        )
        expected = EwaldSummation(crystal, acc_factor=14).total_energy / len(names)
        assert coulomb_energy(CATHODE, ordering) == pytest.approx(expected, abs=1e-6)


def test_the_short_ranged_model_is_below_and_closes_in():
    model, orderings = Model(CATHODE, {}, 0.5), list(neutral_orderings(30))
    energies, gaps = np.array([model.energy_of(o) for o in orderings]), []
    for reach in (1.0, 4.0, 9.0, 20.0):
        bound = model.short_ranged(Cloud(reach))
        gaps.append((energies - [bound.energy_of(o) for o in orderings]).astype(float))
    assert np.min(gaps) > 0
    assert np.median(gaps[-1]) < 1e-2 < gaps[0].min()


def test_a_negative_ewald_term_has_no_bound():
    with pytest.raises(ValueError, match="negative"):
        Model(CATHODE, {}, -1.0).short_ranged(Cloud(5.0))


@cache
def precise_energy(lattice, ordering):
    """Ewald's sum over every ion of the supercell to 17 digits, with another splitting."""
    mp = mpmath.mp.clone()
    mp.dps = 28
    cell = np.array([[mp.mpf(x) for x in row] for row in lattice.cell])
    ions = [
        (lattice.species[p][s], site[:3], lattice.positions[p])
        for site, p, s in zip(
            ordering.sites, ordering.sites[:, 3], ordering.occupation, strict=True
        )
    ]
    for shift in sites_of(ordering.supercell, 1)[:, :3]:
        ions += [(name, shift, at) for name, at in lattice.spectators]
    q = np.array([int(charge(name)) for name, _, _ in ions], dtype=object)
    points = np.array([n.astype(object) + [*map(mp.mpf, at)] for _, n, at in ions]) @ cell
    period = np.array(ordering.supercell, dtype=object) @ cell
    dual = np.array((mp.matrix(period.tolist()) ** -1).T.tolist())
    volume = abs(mp.det(period.tolist()))
    alpha = 2 / mp.cbrt(volume)

    def within(basis, radius, origin):
        centre = np.rint(origin.astype(float) @ np.linalg.inv(basis.astype(float))).astype(int)
        steps = np.indices([41] * 3).reshape(3, -1).T - 20 - centre
        near = np.linalg.norm(steps @ basis.astype(float) + origin.astype(float), axis=1) < radius
        assert np.abs(steps[near] + centre).max(initial=0) < 20
        return steps[near].astype(object) @ basis + origin

    total = -alpha / mp.sqrt(mp.pi) * (q @ q) - mp.pi * q.sum() ** 2 / (2 * volume * alpha**2)
    for i, j in zip(*np.triu_indices(len(q)), strict=True):
        for r in map(mp.norm, within(period, float(6.3 / alpha), points[j] - points[i])):
            # Double precision is ample for the far terms, which are below 1e-7.
            screened = mp.erfc(alpha * r) if alpha * r < 4 else erfc(float(alpha * r))
            total += q[i] * q[j] * screened / r / (1 + int(i == j)) if r else 0
    for k in within(dual * (2 * mp.pi), float(12.6 * alpha), np.zeros(3)):
        if square := k @ k:
            factor = mp.fdot(q, map(mp.expj, points @ k))
            total += (
                2 * mp.pi / volume * mp.exp(-square / (4 * alpha**2)) / square * abs(factor) ** 2
            )
    return COULOMB * total / len(ordering.occupation)


FAR_OUT = Lattice(
    [("Mn4+", "Li+")] * 2,
    [[3, 0, 0], [5.9, 2.2, 0], [0.4, 0.1, 7]],
    [(40, -30, 0.1), (0.02, 0.03, 20.11)],
    [("O2-", (0.5, 0.5, 0.6))],
)


@pytest.mark.parametrize("decay", [ewald._DECAY, 3.0], ids=["rounding", "truncation"])
@pytest.mark.parametrize(
    ("lattice", "ordering"),
    [
        (CATHODE, Ordering(((2, 0, 0), (1, 1, 0), (0, 0, 1)), (0, 1, 1, 1))),
        (Lattice([IONS], 2.8 * np.eye(3), [(0, 0, 0)]), Ordering(np.diag([1, 1, 5]), (0,) * 5)),
    ],
    ids=["cathode", "thin"],
)
def test_the_error_bound_holds_against_many_digits(lattice, ordering, decay, monkeypatch):
    monkeypatch.setattr(ewald, "_DECAY", decay)
    # Their caches must not be used or filled.
    for name in ("_spectator_terms", "_coulomb_form", "_rounding_error"):
        monkeypatch.setattr(ewald, name, getattr(ewald, name).__wrapped__)
    error = abs(coulomb_energy(lattice, ordering) - precise_energy(lattice, ordering))
    bound = rounding_error(lattice, ordering.supercell)
    assert error < bound < (1e-9 if decay > 3 else 1e5 * error)


def test_the_error_bound_follows_close_charges_given_far_from_the_origin():
    ordering = Ordering(IDENTITY, (0, 0))
    error = abs(coulomb_energy(FAR_OUT, ordering) - precise_energy(FAR_OUT, ordering))
    assert rounding_error(CATHODE) / 100 < error < rounding_error(FAR_OUT)


def test_the_error_bound_holds_and_is_small_with_a_thousand_sites():
    lattice = Lattice([IONS] * 2, 2.8 * FCC, [(0, 0, 0), (0.5, -0.5, 0.5)])
    ordering = Ordering(((8, 0, 0), (3, 8, 0), (5, 1, 8)), (0, 1) * 512)
    error = abs(coulomb_energy(lattice, ordering) + COULOMB * 1.747564594633182 / 5.6)
    assert error < rounding_error(lattice, ordering.supercell) < 1e-8


def test_the_libraries_are_as_accurate_as_the_bound_assumes():
    mp = mpmath.mp.clone()
    mp.dps = 25
    x = np.random.default_rng(0).random(300)
    for ours, exact, arguments, relative in [
        (erfc, mp.erfc, ewald._DECAY * x, True),
        (np.exp, mp.exp, -(ewald._DECAY**2) * x, True),
        (np.cos, mp.cos, 1e5**x, False),
        (np.sin, mp.sin, 1e5**x, False),
    ]:
        for value, true in zip(ours(arguments).tolist(), map(exact, arguments), strict=True):
            assert abs(value - true) < ewald.FUNCTION_ERROR * (true if relative else 1)


def test_a_cloud_with_no_shape_is_a_uniform_ball():
    x = Fraction(3, 4)
    balls = (Fraction(6, 5) - x**2 / 2 + 3 * x**3 / 16 - x**5 / 160) / 4
    assert Cloud(8.0).screened(3.0) == float(Fraction(1, 3) - balls)
    assert (Cloud(8.0).overlap, Cloud(8.0).screened(8.5)) == (Fraction(3, 10), 0)


@pytest.mark.parametrize("shape", [(1.0,), (0.0, 3.0, -2.0), (-3.0, 40.0, -90.0, 54.0)])
def test_the_remainder_is_the_sum_over_bragg_peaks(shape):
    salt = Model(Lattice([IONS] * 2, 2.8 * FCC, [(0, 0, 0), (0.5, -0.5, 0.5)]), {}, 1.0)
    ordering = Ordering(IDENTITY, (0, 1))
    k = np.pi / 2.8 * np.linalg.norm(list(product(range(1, 80, 2), repeat=3)), axis=1)
    form = sum(
        weight * factorial2(2 * n + 3) * spherical_jn(n + 1, 3 * k) / (3 * k) ** (n + 1)
        for n, weight in enumerate(shape, start=1)
    )
    expected = 8 * COULOMB * 2 * np.pi / 2.8**3 * (form**2 / k**2).sum()
    left_out = salt.energy_of(ordering) - salt.short_ranged(Cloud(6.0, shape)).energy_of(ordering)
    assert float(left_out) == pytest.approx(expected, rel=1e-6)


def test_weights_that_cancel_cost_no_digits():
    # With these weights the mix is the single density r^16, of unit charge.
    charges = [
        Fraction(math.prod(range(2, 2 * n + 1, 2)), int(factorial2(2 * n + 3, True)))
        for n in range(9)
    ]
    exact = [19 * (-1) ** n * math.comb(8, n) * charge for n, charge in enumerate(charges)]
    cloud = Cloud(2.0, tuple(map(float, exact[1:])))
    assert float(cloud.overlap) == pytest.approx(1 + 1 / 37, abs=1e-13)  # by Gauss's law
    assert cloud.screened(2.0**-70) == 2.0**70  # so the clouds' charge is exactly 1


def test_a_fitted_cloud_leaves_out_nothing_at_its_orderings_and_is_below_all_others():
    model, orderings = Model(CATHODE, {}, 0.1), list(neutral_orderings(12))
    fitted = [Ordering(IDENTITY, (0, 0)), Ordering(np.diag([2, 1, 1]), (0, 0, 1, 1))]
    cloud = CloudFit(model).best(fitted, 1e-8)
    shaped, ball = model.short_ranged(cloud), model.short_ranged(Cloud(cloud.reach))
    for ordering in fitted:
        energy = model.energy_of(ordering)
        assert 0 < energy - shaped.energy_of(ordering) < 1e-7
        assert energy - ball.energy_of(ordering) > 1e-5
    assert all(shaped.energy_of(o) < model.energy_of(o) for o in orderings)
