"""A result's numbers against brute force."""

import json
import math

import numpy as np
from scipy.optimize import linprog

from ce_groundstate.model.cloud import Cloud
from ce_groundstate.proof import standalone
from tests.campaign.cases import TOLERANCE, minimum_mean_cycle
from tests.models import all_supercells

STANDALONE_SECONDS = 60  # a scan that would clearly take longer is counted, and not run


def examine_standalone(result):
    """It accepts all that it covers, and finds the very gap that `verify` finds."""
    data = result.as_dict()
    status, reason = standalone.outcome(json.dumps(data), STANDALONE_SECONDS)
    if result.model.ewald or result.question.supercell:
        assert status == standalone.NOT_CHECKED and "does not cover" in reason, reason
        return " (not covered)"
    if status == standalone.TOO_SLOW:
        return " (too slow)"
    assert status == standalone.HOLDS, reason
    # The package rounds a joint bound down, so there the true gap may be a little smaller.
    if 0 < result.gap < math.inf and not any(c.joint for c in result.certificates):
        data["gap"] = math.nextafter(result.gap, 0)
        status, _ = standalone.outcome(json.dumps(data))
        assert status == standalone.REJECTED, "the stand-alone checker accepts too small a gap"
    return ""


def examine_clouds(result):
    """So short a search leaves a wide gap, but a cloud is tight at the states it was fitted to."""
    for cloud in {Cloud(c.ewald_reach, c.ewald_shape) for c in result.certificates}:
        stand_in = result.model.short_ranged(cloud)
        for state in result.states:
            excess = stand_in.energy_of(state.ordering) - state.energy
            assert excess <= 1e-10, "a stand-in is above a real ordering"


def site_rule(case, options):
    """Which rows of species obey the site counts."""
    names = case.lattice.names

    def keep(species):
        kept = np.ones(len(species), dtype=bool)
        for name, points, count in options.get("site_counts", ()):
            apart = case.positions(np.diag(options["supercell"]))[1][:, None] - points
            sites = np.linalg.norm(apart, axis=2).argmin(axis=0)
            kept &= (species[:, sites] == names.index(name)).sum(axis=1) == count
        return kept

    return keep


def hull_height(case, hull, x):
    phases = hull.at(case.amounts(x, bool(hull.question.merged)))
    return sum(amount * state.energy for state, amount in phases)


def small_cells(case, result):
    """The supercells that brute force covers, and the most cells in one."""
    lattice = case.lattice
    # Under an equation, a stack of unlike layers can be lower than any one layer.
    equations = any(c.each_state for c in result.question.constraints)
    dimension = min(3, case.dimension + bool(equations and lattice.cell))
    cells = max(1, int((11, 7, 5)[dimension - 1] / np.log2(lattice.radices).sum()))
    cells = min(cells, 3) if case.ewald else cells
    return all_supercells(dimension, cells), cells


def examine_supercell(case, options, result, mu, slack):
    names, wanted = case.lattice.names, options.get("composition", {})
    every = case.lowest([np.diag(options["supercell"])], site_rule(case, options))
    exact = min(
        energy - mu @ np.array(x, float)
        for x, energy in every.items()
        if all(x[names.index(name)] == value for name, value in wanted.items())
    )
    assert result.lower_bound <= exact + slack, "the bound is above the cell's minimum"
    assert result.energy >= exact - slack, "the state is below the cell's minimum"
    assert not result.proven or result.energy <= exact + TOLERANCE + slack, "a false proof"


def examine_lattice(case, result, mu, slack):
    question, lattice = result.question, case.lattice
    equations = [c for c in question.constraints if c.each_state]
    supercells, cells = small_cells(case, result)
    every = case.lowest(supercells)
    best = {x: e for x, e in every.items() if all(c.holds(x) for c in equations)}
    if case.charges:
        assert all(map(case.is_neutral, best)), "the charges are not the input's"
        assert len(best) == sum(map(case.is_neutral, every)), "the charges are not the input's"

    covered = best if case.ewald else every
    fractions = np.array(list(covered), dtype=float).reshape(-1, len(mu))
    for certificate in result.certificates:
        potentials = np.array(certificate.chemical_potentials)
        room = slack + 1e-13 * np.abs(potentials).sum()
        least = (np.array(list(covered.values())) - fractions @ potentials).min(initial=np.inf)
        if case.dimension == 1:
            exact = minimum_mean_cycle(case, potentials)
            assert exact <= least + room, "the two references disagree"
            least = exact
        assert certificate.bound <= least + room, "a bound is above a real ordering"

    searched = result.exhaustive_up_to >= cells * lattice.size
    searched &= bool(lattice.cell or not equations or result.model.dimension == case.dimension)
    for x, energy in best.items():
        if all(constraint.holds(x) for constraint in question.constraints):
            found = hull_height(case, result, x) if question.potentials is None else result.energy
            excess = found - energy + mu @ np.array(x, dtype=float)
            assert excess <= result.gap + slack, "an ordering is lower than the gap allows"
            assert not searched or excess <= TOLERANCE + slack, "the search was not exhaustive"

    # From here on, a composition is the amounts that are conserved.
    def amounts(x):
        return tuple(case.amounts(x, bool(question.merged)).values())

    best = {amounts(x): energy for x, energy in sorted(best.items(), key=lambda row: -row[1])}
    for state in result.states:
        lowest = best.get(amounts(state.ordering.fractions(result.model.lattice)), np.inf)
        assert state.energy - lowest <= state.gap + slack, "a state's gap is too small"
    if result.proven and question.potentials is None:
        examine_stability(case, result, best, slack)
    elif result.proven:
        examine_energies_above_hull(result, best, amounts, mu, slack)
    return every


def _depth(points, x, energy):
    """How far (x, energy) lies above the lowest mixture of the points (x, energy)."""
    excess = np.array([e for _, e in points]) - energy
    unit = np.abs(excess).max() or 1.0
    answer = linprog(excess / unit, A_eq=np.array([p for p, _ in points], float).T, b_eq=x)
    return -answer.fun * unit, 1e-6 * unit  # and the solver's own tolerance


def examine_stability(case, hull, best, slack):
    """At each stated end of its range, a state is a ground state for some other potentials."""
    for state in hull.states:
        own = case.amounts(state.fractions.values(), bool(hull.question.merged))
        axes = [list(own).index(name) for name in hull.axes]
        points = np.array(list(best), dtype=float).reshape(-1, len(own))[:, axes]
        steps = points - [own[name] for name in hull.axes]
        rises = np.array(list(best.values())) - state.energy
        unit = np.abs(rises).max(initial=0) or 1.0
        # A proof within a window extends beyond it, with the tolerance levered up.
        room = 100 * (TOLERANCE + slack) + 1e-6 * unit
        for name, ends in state.stability.items():
            for end in filter(np.isfinite, ends):
                bounds = [(end / unit,) * 2 if n == name else (None, None) for n in hull.axes]
                answer = linprog(np.zeros(len(axes)), steps, (rises + room) / unit, bounds=bounds)
                assert answer.success, "a state is not stable at the end of its range"


def examine_energies_above_hull(result, best, amounts, mu, slack):
    known = [*best.items(), *((amounts(s.fractions.values()), s.energy) for s in result.states)]
    for state in result.orderings:
        x = np.array(list(state.fractions.values()))
        depth, room = _depth([*known, (amounts(x), state.energy)], amounts(x), state.energy)
        room += TOLERANCE + slack
        assert state.energy_above_hull >= depth - room, "energy_above_hull is too low"
        assert state.energy_above_hull <= state.energy - mu @ x - result.lower_bound + room
