"""Each claim around a bound is true of the user's own model, as it is printed."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from pymatgen.analysis.ewald import EwaldSummation
from pymatgen.analysis.structure_matcher import StructureMatcher
from pymatgen.core import Lattice as Box
from pymatgen.core import Structure

import ce_groundstate as cg
from ce_groundstate.cli import main
from ce_groundstate.model.basis import pack
from ce_groundstate.model.lattice import Lattice
from ce_groundstate.model.ordering import Ordering
from ce_groundstate.model.question import SiteCount
from ce_groundstate.output.wording import verified
from ce_groundstate.proof.check import Checked, check
from ce_groundstate.proof.verdict import judge
from tests.models import SPINS, random_clusters, shell_model
from tests.reference import INPUTS
from tests.solver.long_runs import staircase, staircase_hull

PINNED = [("Au", [(0, 0, 0), (0, 2, 2)], 2)]


def alloy():
    return shell_model("fcc", [0.02, 0.005])


@pytest.mark.parametrize("shift", [0.0, 1e-6, 1e-3])
def test_reducing_a_cell_moves_no_charge(shift):
    cations = [[0, 0, 0], [0.5 + shift, 0, 0]]
    anions = [[0.1, 0.4, 0.3], [0.6, 0.4, 0.3]]
    cell, mixed = np.diag([7, 4, 4]), {"Li+": 0.5, "Al3+": 0.5}
    model = cg.from_structure(
        Structure(cell, [mixed, mixed, "O2-", "O2-"], cations + anions), {}, ewald=1
    )
    ordered = Structure(cell, ["Li+", "Al3+", "O2-", "O2-"], cations + anions)
    assert model.lattice.size == (2 if shift else 1)
    exact = EwaldSummation(ordered, acc_factor=14).total_energy / 2
    assert model.energy(ordered) == pytest.approx(exact, abs=1e-7)


def test_far_offsets_are_not_confused():
    terms = {((0, 0, 0, 0, 1), (*far, 0, 1)): 1.0 for far in ((0, 1, 0), (0, 0, 4096))}
    result = cg.find_ground_state(cg.Model(Lattice([("A", "B")]), terms), supercell=(1, 2, 1))
    assert result.proven and result.energy == 0


@pytest.mark.parametrize("size", [3, 2**20, 2**40])
def test_packing_keeps_rows_apart_and_in_order(size):
    rows = size * np.random.default_rng(0).integers(-2, 3, (300, 5), dtype=np.int64)
    ranks = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
    assert (np.unique(pack(rows), return_inverse=True)[1] == ranks).all()


def test_a_state_below_a_bound_is_an_error():
    result = cg.find_ground_state(model := alloy())
    honest = check(model, result.certificates[0])
    high = Checked(honest.certificate, honest.bound + Fraction(1, 1000))
    with pytest.raises(ValueError, match="below its claimed minimum"):
        judge(model, result.question, result.state_orderings, [high])


@pytest.mark.parametrize("composition", [None, {"Au": 0.1}])
def test_verify_refuses_a_state_that_is_not_on_the_hull(composition):
    model = alloy()
    result = (
        cg.find_ground_state(model, composition=composition) if composition else cg.find_hull(model)
    )
    high = Ordering(((7, 0, 0), (0, 1, 0), (0, 0, 1)), (1, 1, 1, 0, 0, 0, 0))
    orderings = (*result.state_orderings, high)
    verdict = judge(
        model, result.question, orderings, [check(model, c) for c in result.certificates]
    )
    with pytest.raises(cg.VerificationError, match="is not on the hull"):
        cg.verify(replace(result, state_orderings=orderings, verdict=verdict))


@pytest.mark.parametrize("seed", range(6))
def test_a_window_claims_only_what_the_whole_hull_has(seed):
    model = cg.Model.from_tables(*random_clusters(seed, 1, [3], count=3, reach=3))
    whole, part = cg.find_hull(model), cg.find_hull(model, constraints="B <= 0.1")
    assert whole.proven and part.proven
    slopes = [list(facet.chemical_potentials.values()) for facet in whole.facets]
    for facet in part.facets:
        assert np.isclose(slopes, list(facet.chemical_potentials.values())).all(axis=1).any()
    for state in part.states:
        (same,) = (other for other in whole.states if other.fractions == state.fractions)
        for name, ends in state.stability.items():
            for end, true in zip(ends, same.stability[name], strict=True):
                assert math.isnan(end) or end == pytest.approx(true)


def test_oppositely_charged_layers_are_stacked():
    sites = [{"Li+": 0.5, "Al3+": 0.5}, "O2-"]
    layers = Structure(np.diag([3, 3, 6]), sites, [[0, 0, 0], [0.5, 0.5, 0.25]])
    result = cg.find_ground_state(cg.from_structure(layers, {1: -0.05}), max_sites=12)
    assert result.proven and result.energy == pytest.approx(-0.1)
    assert result.states[0].ordering.supercell == ((1, 0, 0), (0, 1, 0), (0, 0, 2))


def test_every_condition_is_in_the_sentence_that_claims(tmp_path, capsys):
    result = cg.find_ground_state(
        alloy(), supercell=(2, 2, 4), composition={"Au": 3 / 16}, site_counts=PINNED
    )
    result.write(tmp_path)
    assert main(["verify", str(tmp_path)]) == 0
    claim = result.summary().split("Proven:")[1]
    for text in (claim, capsys.readouterr().out):
        assert "this supercell with x(Au) = 0.1875 and Au on exactly 2 of 2 given sites" in text
    assert "2 x 2 x 4 times the fit's cell" in result.summary()
    assert "proven among the allowed orderings of its supercell" in repr(result.states[0])


def test_the_energy_above_the_hull_counts_states_beyond_the_cap():
    whole = staircase_hull()
    cap = 6
    assert max(state.sites for state in whole.states) > cap
    for x in ("1/6", "1/5", "2/5"):
        result = cg.find_ground_state(
            staircase(), composition={"Au": x}, max_sites=cap, resume=whole, time_limit=120
        )
        lowest = sum(amount * state.energy for state, amount in whole.at({"Au": x}))
        for copy in (result, cg.GroundState.from_dict(result.as_dict())):
            for state in copy.orderings:
                assert state.energy_above_hull == pytest.approx(state.energy - lowest, abs=1e-9)


@pytest.mark.parametrize(("gold", "pinned"), [(2, 2), (3, 2), (1, 0)])
def test_a_large_supercell_with_few_allowed_orderings_is_proven(gold, pinned):
    result = cg.find_ground_state(
        alloy(),
        supercell=(5, 5, 4),
        composition={"Au": Fraction(gold, 100)},
        site_counts=PINNED if pinned else (),
    )
    assert result.proven and cg.verify(result)
    assert result.certificates[0].supercell or not pinned  # the lattice's bound may prove a lone Au
    # Each Au costs 4 J on each of its bonds to Cu, and only a pinned pair shares a bond.
    pure = 6 * 0.02 + 3 * 0.005
    energy = pure - (2 * gold * (12 * 0.02 + 6 * 0.005) - 4 * 0.02 * bool(pinned)) / 100
    assert result.energy == pytest.approx(energy)


def test_an_end_member_is_the_only_ordering_of_its_composition():
    hull = cg.find_hull(shell_model("fcc", [1, 0.55, 0.3, 0.23]), time_limit=0)
    assert not hull.proven and hull.states[0].proven and hull.states[-1].gap == 0


def test_orderings_are_listed_without_a_composition():
    chain = cg.Model.from_tables(Lattice([("A", "B")]), [([(0, 0, 0, 0), (1, 0, 0, 0)], SPINS)])
    result = cg.find_ground_state(chain, orderings=4, max_sites=4)
    assert [round(s.energy_above_hull, 6) for s in result.orderings] == [0, 0.666667, 0.666667, 1]


def test_the_reported_inputs_give_their_right_values():
    shifted = cg.find_ground_state(INPUTS / "ewald-shifted-site.json", supercell=(2, 2, 1))
    assert shifted.proven and shifted.energy == pytest.approx(-3.665757, abs=1e-6)
    assert cg.find_ground_state(INPUTS / "far-offsets.json", supercell=(1, 2, 1)).energy == 0
    hull = cg.find_hull(INPUTS / "ternary-chain.json", constraints="B <= 0.1")
    (ab,) = (state for state in hull.states if state.fractions["B"] == state.fractions["A"] == 0.5)
    assert math.isnan(high := ab.stability["C"][1]) or high == pytest.approx(0.36)


def layered_fit():
    """Li on the layers of a rock salt, which do not interact, and whose stacking is not upright."""
    cell = [[0, 2.1, 2.1], [2.1, 0, 2.1], [2.1, 2.1, 0]]
    rocksalt = Structure(cell, [{"Li": 0.4, "Mn": 0.4}, "O"], [[0, 0, 0], [0.5, 0.5, 0.5]])
    ecis = {0: {"Li": -5.5}, 1: {("Li", "Li"): 0.1, ("Li", "Mn"): -0.05}}
    host = rocksalt * [[1, -1, 0], [0, 1, -1], [0, 0, 2]]
    host[0], host[1] = {"Li": 0.5}, "Mn"
    return host, cg.from_structure(rocksalt, ecis)


def test_a_ranking_of_layers_lists_each_crystal_once():
    host, fit = layered_fit()
    result = cg.order(host, supercell=(2, 2, 2), model=fit, count=5, workers=1)
    assert result.proven and cg.verify(result)
    assert [s.total_energy for s in result.orderings] == pytest.approx([-22.8] * 3 + [-22.6] * 2)
    matcher = StructureMatcher(ltol=1e-4, stol=1e-4, angle_tol=0.01, scale=False)
    assert len(matcher.group_structures([s.structure for s in result.orderings])) == 5


def test_a_cap_is_not_mistaken_for_a_gap_that_cannot_close():
    cubic = Structure(3 * np.eye(3), [{"Cu": 0.5, "Au": 0.5}], [[0, 0, 0]])
    model = cg.from_structure(cubic, {1: 0.1, 2: 0.025})
    capped = cg.find_hull(model, constraints="Au = 1/5", max_sites=5, workers=1)
    free = cg.find_hull(model, constraints="Au = 1/5", workers=1)
    assert free.proven and free.states[0].energy == pytest.approx(0.09)
    assert "No cell of up to 5 active sites was found" in capped.summary()
    assert "cannot" not in capped.summary() and "larger max_sites" in capped.summary()


def magnesium_chain():
    """Its full end member, MgMn2O4, has its lowest ordering in a cell of 20 sites."""
    chain = Structure(
        Box.orthorhombic(3, 40, 40, pbc=(True, False, False)),
        [{"Mg2+": 0.5}, {"Mn3+": 0.5, "Mn4+": 0.5}, "O2-", "O2-"],
        [[0, 0, 0], [0.5, 0.05, 0], [0, 0.05, 0.05], [0, 0.05, -0.05]],
    )
    shells = {1: 0.1, 2: 0.1, 7: 0.3, 8: 0.3}
    pairs = {n: {("Mg2+", "Mg2+"): j} for n, j in shells.items()}
    return cg.from_structure(chain, {0: {"Mg2+": -3}, **pairs})


def test_a_window_changes_no_voltage_and_no_formation_energy():
    options = {"constraints": "Mg <= 0.02", "workers": 1, "time_limit": 1000}
    hull = cg.find_hull(magnesium_chain(), **options)
    (member,) = cg.find_hulls([magnesium_chain()], **options).hulls
    for found in (hull, member, cg.Hull.from_dict(hull.as_dict())):
        (step,) = found.voltages(-1.5, end_members=(-20, -22.5), per="MnO2")
        assert step.proven and step.volts == pytest.approx(1.85)
        assert 2 * found.states[1].formation_energy == pytest.approx(-1 / 15)
        assert "Formation energies" not in found.summary() and cg.verify(found)

    # As an earlier release saved it: the far end member is a first guess.
    guess = Ordering(((2, 0, 0), (0, 1, 0), (0, 0, 1)), (0, 0, 1, 0))
    old = replace(hull, end_members=(hull.state_orderings[0], guess))
    assert not old.voltages(-1.5, end_members=(-20, -22.5))[0].proven
    assert old.voltages(-1.5)[0].proven and "too high" in old.summary()


def test_a_ranking_names_every_condition():
    at = [[0, 0, 0], [0.5, 0.5, 0.5], [0.5, 0.5, 0], [0.5, 0, 0.5]]
    sites = Structure(4 * np.eye(3), [{"Li+": 0.5}, {"Mn3+": 0.5, "Mn4+": 0.5}, "O2-", "O2-"], at)
    fit = cg.from_structure(sites, {0: {"Mn3+": 0.3}, 1: {("Li+", "Li+"): 0.1}})
    plain = Structure(sites.lattice, [{"Li": 0.5}, "Mn", "O", "O"], at)
    result = cg.order(plain, supercell=(2, 2, 1), model=fit, workers=1)
    assert "occupancies (2 Li+, 4 Mn3+ or Mn4+) and no net charge is over" in result.summary()
    pinned = replace(result.question, site_counts=(SiteCount(0, (0, 2), 1),))
    assert "Li+ on exactly 1 of 2 given sites is over" in verified(replace(result, question=pinned))


def test_near_counts_every_row_from_one_hull():
    whole = cg.find_hull(alloy(), workers=1)
    capped = cg.find_hull(alloy(), max_sites=2, resume=whole, time_limit=0)
    near = capped.near(0, max_sites=4)
    for state in near:
        lowest = sum(amount * s.energy for s, amount in whole.at({"Au": state.fractions["Au"]}))
        assert state.energy_above_hull == pytest.approx(state.energy - lowest, abs=1e-9)
    quarter = [s.energy_above_hull for s in near if s.fractions["Au"] == 1 / 4]
    assert quarter[:2] == pytest.approx([0, 0.005])


def test_an_ensemble_puts_no_limit_on_orderings_that_tie():
    fits = [shell_model("fcc", shells) for shells in ([1.0], [1.1], [1.0, 0.75])]
    summary = cg.find_hulls(fits, max_sites=4, time_limit=20, workers=1).summary()
    assert "only tie" in summary and "at most" not in summary


def test_single_orderings_say_how_far_they_are_complete():
    model = shell_model("fcc", [0.02, -0.004, 0.0013])
    options = {"composition": {"Au": 0.5}, "max_sites": 12, "orderings": 20, "workers": 1}
    result = cg.find_ground_state(model, **options)
    lowest = [1000 * state.energy for state in result.orderings[:4]]
    assert lowest == pytest.approx([-57.2, -51.1, -51.1, -51.1], abs=0.05)
    assert result.complete_up_to == 12 and "complete for cells of up to 12" in result.summary()
    assert cg.GroundState.from_dict(result.as_dict()).complete_up_to == 12

    hurried = cg.find_ground_state(model, **options, resume=result, time_limit=0)
    assert hurried.proven and not hurried.complete_up_to
    assert "may lack others" in hurried.summary() and "time ran out" in hurried.notes[0]
