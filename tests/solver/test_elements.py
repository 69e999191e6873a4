"""Hulls over elements, against the projection of brute force over species."""

import json
import pickle
from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from pymatgen.analysis.phase_diagram import PhaseDiagram
from pymatgen.core import Lattice as Box
from pymatgen.core import Structure
from pymatgen.entries.computed_entries import ComputedEntry
from scipy.optimize import linprog

import ce_groundstate as cg
from ce_groundstate.cli import main
from ce_groundstate.proof import standalone
from tests.campaign.cases import redox_case
from tests.models import all_supercells

MN = {"Mn2+": 0.3, "Mn3+": 0.3, "Mn4+": 0.4}
AT = [[0, 0, 0], [0.5, 0.05, 0], [0, 0.05, 0.05], [0, 0.05, -0.05]]
CHAIN = Box.orthorhombic(3, 40, 40, pbc=(True, False, False))
ECIS = {
    0: {"Li+": -5.0, "Mn2+": 0.3},
    1: {("Li+", "Li+"): 0.2, ("Mn3+", "Mn3+"): 0.02, ("Mn2+", "Mn2+"): 0.5, ("Mn4+", "Mn4+"): 0.3},
}


def cathode(ions=("Li+",)):
    """Ions on a chain beside MnO2, whose Mn has three valences."""
    host = Structure(CHAIN, [dict.fromkeys(ions, 0.4), MN, "O2-", "O2-"], AT)
    points = ECIS[0] | ({"Mg2+": -9.2} if "Mg2+" in ions else {})
    pairs = ECIS[1] | ({("Mg2+", "Mg2+"): 0.5} if "Mg2+" in ions else {})
    return cg.from_structure(host, {0: points, 1: pairs}, convention="occupation")


@cache
def hull_of(ions=("Li+",), **options):
    return cg.find_hull(cathode(ions), workers=1, **options)


def energy_at(hull, composition, **options):
    return sum(amount * state.energy for state, amount in hull.at(composition, **options))


@pytest.mark.parametrize("seed", range(6))
def test_the_hull_is_the_projection_of_brute_force(seed):
    case = replace(redox_case(np.random.default_rng(seed)), ewald=0.0)
    model, cells = case.model(), 4 // case.lattice.size
    hull = cg.find_hull(model, max_sites=4, time_limit=0.5, workers=1)
    while hull.exhaustive_up_to < 4:  # on a slow machine
        hull = cg.find_hull(model, max_sites=4, time_limit=2, workers=1, resume=hull)
    every = case.lowest(all_supercells(3, cells))
    rows = [(case.amounts(x, True), e) for x, e in every.items() if case.is_neutral(x)]
    points = np.array([list(amounts.values()) for amounts, _ in rows], dtype=float)
    energies = np.array([energy for _, energy in rows])
    for (amounts, _), x in zip(rows, points, strict=True):
        lowest = linprog(energies, A_eq=points.T, b_eq=x).fun
        assert energy_at(hull, amounts) == pytest.approx(lowest, abs=1e-8)
    assert hull.question.merged and cg.verify(hull)


def test_three_valences_leave_one_axis_and_a_proof(tmp_path):
    hull, species = hull_of(), hull_of(conserve="species")
    assert hull.axes == ("Li+",) and len(species.axes) == 2
    assert hull.proven and len(hull.states) < len(species.states)
    assert "valences" in str(hull) and "count as Mn" in hull.summary()
    for x in np.linspace(0, 0.5, 7):
        assert energy_at(hull, {"Li": x}) == pytest.approx(energy_at(species, {"Li": x}), abs=2e-6)
    hull.write(tmp_path)
    assert cg.verify(tmp_path) and cg.load_result(tmp_path).axes == hull.axes
    assert standalone.outcome((tmp_path / "result.json").read_text())[0] == standalone.HOLDS
    assert cg.Hull.from_dict(species.as_dict()).axes == species.axes


def test_a_state_that_would_disproportionate_is_not_proven_over_elements():
    """Both checkers refuse a hull over species that is passed off as one over elements."""
    data = hull_of(conserve="species").as_dict()
    data["question"]["merged"] = hull_of().as_dict()["question"]["merged"]
    with pytest.raises(cg.VerificationError):
        cg.verify(cg.Hull.from_dict(data))
    assert standalone.outcome(json.dumps(data))[0] == standalone.REJECTED


def test_an_element_stands_for_all_its_species():
    model = cathode()
    whole = cg.find_ground_state(model, composition={"Li": 0.2, "Mn": 0.5}, orderings=0, workers=1)
    assert whole.proven and whole.energy == pytest.approx(energy_at(hull_of(), {"Li": 0.2}))
    assert "x(Mn) = 0.5" in whole.summary()
    potentials = {"Li": -4.9, "Mn": 1.0}
    tilted = cg.find_ground_state(model, chemical_potentials=potentials, workers=1)
    lowest = min(s.energy + 4.9 * s.fractions["Li+"] for s in hull_of().states) - 0.5
    assert tilted.proven and tilted.energy == pytest.approx(lowest)
    pinned = [("Mn", [(1.5, 2, 0)], 1)]
    cell = cg.find_ground_state(model, supercell=(2, 1, 1), site_counts=pinned, workers=1)
    assert cg.verify(cg.GroundState.from_dict(cell.as_dict())) and "Mn2+ or Mn3+" in cell.summary()


@pytest.mark.parametrize("constraint", ["Mn2+ <= 0.1", "Mn2+ = 0"])
def test_a_question_that_names_a_valence_is_over_species(constraint):
    assert not cg.find_hull(cathode(), constraints=constraint, time_limit=0).question.merged
    with pytest.raises(cg.InputError, match="tells the species of one element apart"):
        cg.find_hull(cathode(), constraints="Mn2+ <= 0.1", conserve="elements")


def test_a_valence_at_a_hull_over_elements_gets_a_true_gap():
    wanted = {"Li": 0.2, "Mn2+": 0.1}
    hull = cg.Hull.from_dict(hull_of().as_dict())
    with pytest.warns(UserWarning, match="names a valence") as caught:
        phases = hull.at(wanted)
    for name, x in wanted.items():
        assert sum(
            a * s.fractions[{"Li": "Li+"}.get(name, name)] for s, a in phases
        ) == pytest.approx(x)
    excess = sum(a * s.energy for s, a in phases) - energy_at(hull_of(conserve="species"), wanted)
    gap = float(str(caught[0].message).split("up to ")[1].split()[0]) / 1000
    assert -2e-6 <= excess <= gap


def test_a_magnet_keeps_its_spins_as_axes():
    iron = Structure(CHAIN, [{"Fe0+,spin=2": 0.5, "Fe0+,spin=-2": 0.5}], AT[:1])
    hull = cg.find_hull(cg.from_structure(iron, {1: 0.1}), workers=1)
    assert len(hull.states) == 3 and "No element's amount can vary" in hull.notes[0]


def test_spins_that_tie_are_one_state():
    alloy = Structure(CHAIN, [{"Fe0+,spin=2": 0.3, "Fe0+,spin=-2": 0.3, "Al0+": 0.4}], AT[:1])
    ecis = {1: {("Fe0+,spin=2", "Fe0+,spin=-2"): 0.1, ("Al0+", "Al0+"): 0.3}}
    hull = cg.find_hull(cg.from_structure(alloy, ecis, convention="occupation"), workers=1)
    assert hull.proven and len(hull.axes) == 1 and len(hull.states) == 3 and cg.verify(hull)


def test_an_ewald_term_alone_gets_a_warning_note():
    host = Structure(4 * np.eye(3), [{"Li+": 0.5}, MN, "O2-", "O2-"], np.eye(4)[:, 1:] / 2)
    hull = cg.find_hull(cg.from_structure(host, {}, ewald=0.1), time_limit=0)
    assert "disproportionation" in hull.notes[-1] and "point terms" in hull.notes[-1]


def test_voltages_with_three_valences():
    steps = hull_of().voltages(-1.9, per="MnO2")
    by_species = hull_of(conserve="species").voltages(-1.9, per="MnO2")
    assert len(steps) == len(hull_of().states) - 1 and all(step.proven for step in steps)
    assert [s.volts for s in by_species] == pytest.approx([s.volts for s in steps], abs=1e-4)
    assert pickle.loads(pickle.dumps(steps[0])).phases == hull_of().states[:2]


@pytest.mark.parametrize(("per", "magnesium"), [("MnO2", 0), ("Mg0.25MnO2", 0.25)])
def test_voltages_along_a_line_are_the_slopes_of_the_hull(per, magnesium):
    hull = hull_of(("Li+", "Mg2+"))
    steps = hull.voltages(-1.9, species="Li", per=per)
    assert steps[0].x_from == 0 and steps[-1].x_to == 1 - magnesium
    for step in steps:
        ends = [{"Li": x, "Mg": magnesium} for x in (step.x_from, step.x_to)]
        first, last = (2 * energy_at(hull, end, per="MnO2") for end in ends)
        assert step.volts == pytest.approx(-1.9 - (last - first) / (step.x_to - step.x_from))
        middle = {"Li": (step.x_from + step.x_to) / 2, "Mg": magnesium}
        assert {state for state, _ in hull.at(middle, per="MnO2")} <= set(step.phases)
    shifted = hull.voltages(-1.9, species="Li", per=per, end_members=(0, -5 * (1 - magnesium)))
    mean = sum(s.volts * (s.x_to - s.x_from) for s in shifted) / (1 - magnesium)
    assert mean == pytest.approx(5 - 1.9)
    with pytest.raises(cg.InputError, match="could be any of Li, Mg"):
        hull.voltages(-1.9, per="MnO2")


def test_the_stable_entries_are_those_of_pymatgen():
    hull = hull_of(("Li+", "Mg2+"))
    elements = [ComputedEntry(symbol, 1000.0) for symbol in ("Li", "Mg", "Mn", "O")]  # to close it
    stable = PhaseDiagram([*hull.entries, *elements]).stable_entries
    assert {e.entry_id for e in stable} - {None} == {e.entry_id for e in hull.entries}


def test_near_compare_and_ensembles_count_by_element():
    hull, species = hull_of(), hull_of(conserve="species")
    for state in hull.near(0.03, max_sites=8):
        lowest = energy_at(hull, {"Li": Fraction(state.fractions["Li+"]).limit_denominator(8)})
        assert state.energy_above_hull == pytest.approx(state.energy - lowest, abs=1e-9)
    # Its own valences are in no mixture of these, but its elements are.
    ends = [hull.states[0], hull.states[-1]]
    assert all(row.below_training_hull >= 0 for row in hull.compare(ends))
    assert all(abs(row.below_training_hull) < 2e-6 for row in hull.compare(species.states))
    ensemble = cg.find_hulls([cathode()] * 2, workers=1)
    assert [row.probability for row in ensemble.states] == [1] * len(hull.states)
    assert len(ensemble.voltages(-1.9)) == len(hull.states) - 1


def test_seeds_reach_the_hull_with_no_search(tmp_path):
    hull = hull_of()
    hull.write(tmp_path)
    files = sorted(tmp_path.glob("*.cif"))
    for seeds in (hull, [tmp_path], files, [state.structure for state in hull.states]):
        seeded = cg.find_hull(cathode(), seeds=seeds, time_limit=0)
        assert [s.energy for s in seeded.states] == pytest.approx([s.energy for s in hull.states])
    wider = cg.find_hull(cathode(("Li+", "Mg2+")), seeds=[hull], time_limit=0)
    assert energy_at(wider, {"Li": 0.25, "Mg": 0}) == pytest.approx(energy_at(hull, {"Li": 0.25}))
    with pytest.warns(UserWarning, match="over max_sites"):
        cg.find_hull(cathode(), seeds=hull, max_sites=2, time_limit=0)


def test_the_command_line(tmp_path, capsys):
    cathode(("Li+", "Mg2+")).save(fit := tmp_path / "fit.json")
    hull_of(("Li+", "Mg2+")).write(tmp_path / "known", formats=[])
    command = ["hull", str(fit), "--seed", str(tmp_path / "known"), "--time-limit", "0", "--json"]
    voltage = ["--voltage", "-1.9", "--per", "Mg0.25MnO2", "-o", str(tmp_path / "out")]
    assert main([*command, *voltage]) == 0
    data = json.loads(capsys.readouterr().out)
    steps = hull_of(("Li+", "Mg2+")).voltages(-1.9, per="Mg0.25MnO2")
    assert [step["volts"] for step in data["voltages"]] == pytest.approx([s.volts for s in steps])
    assert main([*command, "--conserve", "species"]) == 0
    assert len(json.loads(capsys.readouterr().out)["axes"]) == len(data["axes"]) + 1 == 3
