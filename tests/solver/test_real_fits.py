"""Hulls of real fits, against values from a separate program."""

import subprocess
import sys
from fractions import Fraction
from functools import cache

import numpy as np
import pytest

import ce_groundstate as cg
from tests.models import assert_nothing_neutral_is_lower, hull_energy
from tests.reference import REFERENCE, REPOSITORY, needs_reference
from tests.solver.long_runs import after_cells_of, stopping_when

NAXNIO2 = """0 -0.000333 1, 1/9 -0.093927 9, 1/7 -0.118125 7, 1/6 -0.135595 6, 1/5 -0.158964 10,
2/9 -0.174541 9, 1/4 -0.192905 4, 1/3 -0.229243 3, 2/5 -0.232224 5, 7/16 -0.232836 16,
1/2 -0.232650 8, 7/12 -0.213231 12, 2/3 -0.186124 3, 6/7 -0.087232 7, 8/9 -0.069869 9,
1 -0.000196 1"""


def table(text):
    return np.array([list(map(Fraction, row.split())) for row in text.split(",")], dtype=float)


def curve(hull, species):
    return np.array(sorted((s.fractions[species], s.energy, s.sites) for s in hull.states))


@cache
def reference_hull(fit):
    return cg.find_hull(REFERENCE / fit, time_limit=300)


@pytest.mark.slow
def test_naxnio2_is_proven_and_verifies_in_a_new_process(tmp_path):
    hull = cg.find_hull("example:naxnio2")
    assert hull.proven
    np.testing.assert_allclose(curve(hull, "Na"), table(NAXNIO2), atol=1e-6, rtol=0)
    hull.write(tmp_path)
    command = [sys.executable, "-m", "ce_groundstate", "verify", str(tmp_path / "result.json")]
    assert subprocess.run(command, cwd=REPOSITORY, capture_output=True).returncode == 0


def test_the_icet_file_of_naxnio2_is_the_same_model():
    pytest.importorskip("icet")
    assert cg.load(REPOSITORY / "data/naxnio2/naxnio2.ce").terms == pytest.approx(
        cg.load("example:naxnio2").terms
    )


@needs_reference
@pytest.mark.parametrize(
    ("fit", "species", "expected", "digits"),
    [
        ("li-graphite", "B", "0 0, 1/7 -75.9714, 1/4 -128.25, 1/3 -160.8667, 2/5 -156.48, "
         "1/2 -146.1, 3/5 -125.08, 2/3 -108.5333, 3/4 -49.75, 6/7 36.1714, 1 157", 4),
        ("atat-tiof2", "O", "0 0.479102, 1/6 0.171655, 1/3 -0.017364, 1/2 -0.163732, "
         "1 0.283334", 6),
        ("smol-lixnio2/basic_ce.mson", "Li+", "0 -15.682946, 1/8 -16.501466, 1/6 -16.768311, "
         "1/4 -17.287056, 3/8 -18.033848, 1/2 -18.735974", 6),
    ],
)  # fmt: skip
def test_reference_hull(fit, species, expected, digits):
    hull = reference_hull(fit)
    assert hull.proven
    np.testing.assert_allclose(
        curve(hull, species)[:, :2], table(expected), atol=10**-digits, rtol=0
    )


@needs_reference
def test_lixnio2_states_are_neutral():
    hull = reference_hull("smol-lixnio2/basic_ce.mson")
    assert [state.structure.charge for state in hull.states] == [0] * len(hull.states)


@needs_reference
@pytest.mark.slow
def test_lixnio2_with_ewald_matches_smol_and_nothing_small_is_lower():
    pytest.importorskip("smol")
    from smol.io import load_work

    path = REFERENCE / "smol-lixnio2/basic_ce_ewald.mson"
    expansion = load_work(path)["ClusterExpansion"]
    hull = cg.find_hull(path, workers=1, callback=after_cells_of(12, gap=0.05))
    for state in hull.states:
        assert expansion.predict(state.structure) / state.sites == pytest.approx(
            state.energy, abs=1e-6
        )
    assert cg.verify(hull)
    assert_nothing_neutral_is_lower(hull, 3)


@needs_reference
def test_tiof2_at_the_one_composition_it_was_fitted_at():
    hull = cg.find_hull(REFERENCE / "atat-tiof2", constraints="O = 1/3", time_limit=60)
    assert hull.proven
    np.testing.assert_allclose(curve(hull, "O")[:, :2], [[1 / 3, -0.017364]], atol=1e-6)


@needs_reference
@pytest.mark.slow
def test_zro_has_a_state_below_casm_s_hull():
    with stopping_when(lambda search: search.cells.searched_below(18)):
        hull = cg.find_hull(REFERENCE / "casm-zro", max_sites=16, time_limit=120, workers=1)
    x = {"O": Fraction(7, 8), "Vac": Fraction(1, 8)}
    assert hull_energy(hull, [x[name] for name in hull.model.lattice.names]) == pytest.approx(
        -0.072204, abs=1e-6
    )


@needs_reference
def test_agpd_in_a_given_supercell():
    pytest.importorskip("icet")
    result = cg.find_ground_state(
        REFERENCE / "icet-agpd/agpd.ce", supercell=(2, 2, 4), composition={"Pd": 0.5}
    )
    assert (result.proven, result.scope) == (True, "supercell")
    assert result.energy == pytest.approx(-0.062754, abs=1e-6)
