"""What a result prints, read as a person would read it, against brute force.

The conditions of a claim are taken from its words and never from the question, so that a sentence
which leaves one out is false here.
"""

import operator
import re
from fractions import Fraction
from itertools import combinations

import numpy as np
from pymatgen.analysis.structure_matcher import StructureMatcher
from pymatgen.core import Structure

import ce_groundstate as cg
from ce_groundstate.output.wording import claim, verified
from ce_groundstate.results.result import geometry_of
from tests.campaign.bounds import hull_height, small_cells
from tests.campaign.cases import TOLERANCE
from tests.models import all_supercells

CLAIM = re.compile(
    r"(?:Proven: no|Not proven: any) (?:other )?ordering of (any size|this supercell)(.*?) is "
    r"(?:over|at most) (?:\S+ eV \()?(\S+) meV/site"
)
RELATIONS = {"=": operator.eq, "<=": operator.le, ">=": operator.ge}
MATCHER = StructureMatcher(ltol=1e-3, stol=1e-4, angle_tol=0.1, scale=False)
MOST_COMPARED = 30  # orderings of one ranking, since the matcher is slow


def read_claim(case, result):
    """Which compositions the claim covers, and how far below the result it lets them be."""
    text = result.summary(per="site")
    assert not re.search("cannot|never(?! negative)", text), "a sentence has no proof behind it"
    assert claim(result) in text and claim(result) in verified(result)
    if not (match := CLAIM.search(text)):
        assert "there is no lower bound" in text and not result.proven
        return None, np.inf
    where, words, size = match.groups()
    assert (where == "this supercell") == (result.question.supercell is not None)
    assert words.count("given site") == len(result.question.site_counts), "a condition is left out"

    def covers(x):
        amounts = case.amounts(x, True) | case.amounts(x, False)
        rules = re.findall(r"(x\(.*?\)) (=|<=|>=) ([\d./]*\d)", words)
        holds = [
            RELATIONS[sign](sum(amounts[n] for n in re.findall(r"x\((.*?)\)", total)), Fraction(v))
            for total, sign, v in rules
        ]
        for listed in re.findall(r"occupancies \((.*?)\)", words):
            for count, name in map(str.split, listed.split(", ")):
                holds.append(amounts[name] * result.states[0].sites == int(count))
        return all(holds) and ("no net charge" not in words or case.is_neutral(x))

    return covers, float(size) / 1000


def examine_sentences(case, result, every, mu, slack):
    """`every` has the lowest energy at each composition, whatever the question allows."""
    text = result.summary(per="site")
    covers, size = read_claim(case, result)
    for x, energy in every.items() if covers else ():
        if covers(x):
            found = hull_height(case, result, x) if isinstance(result, cg.Hull) else result.energy
            assert found - energy + mu @ np.array(x, float) <= size + slack, "the claim is false"
    if result.question.supercell:
        return
    geometry = geometry_of(result)
    best = {x: energy for x, energy in every.items() if geometry.space.allows(x)}
    if doubt := re.search(r"end members that were found, which may be (?:up to (\S+) meV)?", text):
        room = float(doubt[1] or "inf") / 1000
    else:  # they are proven, or are rows of the table with a gap of their own
        room = max(TOLERANCE, *(state.gap for state in result.states))
    for x, energy in best.items():
        if geometry.space.conserved(x) in geometry.space.ends:
            zero = geometry.reference(np.array(x, float))
            assert zero <= energy + room + slack, "formation energies count from too high"

    sites = small_cells(case, result)[1] * case.lattice.size
    exists = re.search(r"A lower ordering with (\d+) sites exists", text)
    if exists and int(exists[1]) <= sites and case.lattice == result.model.lattice:
        x = np.array(list(best), float)
        level = geometry.height(x) if isinstance(result, cg.Hull) else np.inf
        assert (np.array(list(best.values())) < level).any(), "no lower ordering exists"
    if complete := re.search(r"list is complete for cells of up to (\d+)", text):
        listed = [s.energy - mu @ list(s.fractions.values()) for s in result.orderings]
        for x, energy in allowed_orderings(case, result, int(complete[1])):
            excess = energy - mu @ x
            if excess < listed[-1] - TOLERANCE - slack:
                assert abs(np.subtract(listed, excess)).min() < TOLERANCE + slack, "one is missing"


def allowed_orderings(case, result, sites):
    """The fractions and energy of each ordering of one layer that the question allows."""
    cells = min(small_cells(case, result)[1], sites // case.lattice.size)
    reached = np.any([np.ptp(cluster, axis=0)[:3] for cluster, _ in case.tables if cluster], axis=0)
    if result.model.dimension < reached.sum():  # the layers lie askew to the case's axes
        cells = min(cells, 1)
    for supercell in all_supercells(case.dimension, cells):
        if (np.diag(supercell)[~reached] > 1).any():  # a stack of layers that do not interact
            continue
        names, energies = case.orderings(supercell)
        counts = (names[:, :, None] == np.arange(len(case.lattice.names))).sum(axis=1)
        for *row, energy in np.unique(np.column_stack([counts, energies]), axis=0):
            x = [Fraction(int(count), names.shape[1]) for count in row]
            if all(constraint.holds(x) for constraint in result.question.constraints):
                yield np.array(x, float), energy


def examine_near(case, hull, slack):
    """Its rows count from one hull, and it lacks nothing."""
    sites = small_cells(case, hull)[1] * case.lattice.size
    window = 0.02 * hull.model.scale
    near = hull.near(window, max_sites=min(sites, 2 * case.lattice.size))
    zeros = {}
    for state in near:
        zero = state.energy - state.energy_above_hull
        known = zeros.setdefault(tuple(state.fractions.values()), zero)
        assert abs(zero - known) <= 1e-11 + 10 * slack, "two rows count from different hulls"
    energies = np.array([state.energy for state in near])
    for x, energy in allowed_orderings(case, hull, near.max_sites):
        if energy < geometry_of(hull).height(x) + window - TOLERANCE - slack:
            assert abs(energies - energy).min() < TOLERANCE + slack, "near lacks an ordering"


def examine_ranking(case, options, result, slack):
    """No crystal is listed twice, and none that the claim rules out is missing."""
    supercell, lattice = np.diag(options["supercell"]), case.lattice
    names, energies = case.orderings(supercell)
    box, points = supercell @ lattice.cell, case.positions(supercell)[1]
    listed = [crystal_of(result.model.lattice, state.ordering) for state in result.orderings]
    if case.symmetric:
        assert not any(MATCHER.fit(*pair) for pair in combinations(listed, 2)), "one is repeated"
    covers, size = read_claim(case, result)
    lower = np.flatnonzero(energies < result.orderings[-1].energy - size - slack)
    counts = (names[:, :, None] == np.arange(len(lattice.names))).sum(axis=1)
    lower = [n for n in lower if covers([Fraction(int(c), len(points)) for c in counts[n]])]
    for n in np.random.default_rng(0).permutation(lower)[:MOST_COMPARED]:
        atoms = (1 + names[n]).tolist()
        crystal = Structure(box, atoms, points, coords_are_cartesian=True)
        ties = [abs(s.energy - energies[n]) <= TOLERANCE + slack for s in result.orderings]
        assert any(ties), "an energy is missing from the ranking"
        if case.symmetric:
            same = (MATCHER.fit(crystal, own) for own, tie in zip(listed, ties, strict=True) if tie)
            assert any(same), "a crystal is missing from the ranking"


def crystal_of(lattice, ordering):
    sites = ordering.sites
    points = (sites[:, :3] + np.array(lattice.positions)[sites[:, 3]]) @ lattice.cell
    species = lattice.name_index[sites[:, 3], ordering.occupation]
    box = np.dot(ordering.supercell, lattice.cell)
    return Structure(box, (1 + species).tolist(), points, coords_are_cartesian=True)
