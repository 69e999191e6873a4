"""The checker's branch and bound for one supercell, against brute force."""

import copy
import json
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from pymatgen.core import Structure

import ce_groundstate as cg
from ce_groundstate.budget import UNLIMITED
from ce_groundstate.model import request
from ce_groundstate.model.equivalence import canonical
from ce_groundstate.model.ordering import Ordering
from ce_groundstate.model.question import Question
from ce_groundstate.proof.cell_energy import CellEnergy
from ce_groundstate.proof.certificate import Multipliers
from ce_groundstate.proof.check import check
from ce_groundstate.proof.tree import BranchAndBound
from ce_groundstate.results import encoding
from ce_groundstate.solver.supercell.best import BestOrderings
from ce_groundstate.solver.supercell.proofs import Branching
from tests.models import random_clusters, shell_model, table_energies
from tests.proof.samples import edited, verify

CELLS = [
    ([2], ((3, 0, 0), (1, 4, 0), (0, 0, 1)), ()),
    ([2], ((3, 0, 0), (1, 4, 0), (0, 0, 1)), ("A = 5/12",)),
    ([3], ((2, 0, 0), (1, 4, 0), (0, 0, 1)), ("A = 1/4", "B >= 1/4")),
    ([2, 3], ((2, 0, 0), (0, 2, 0), (0, 0, 1)), ("2 A + 3 C + 5 D = 11/8",)),
    ([4], ((1, 0, 0), (0, 6, 0), (0, 0, 1)), ("A = B",)),
]


def random_multipliers(generator, radices, cells):
    size, most = len(radices), max(radices)
    places = generator.integers([size, most, size * cells, most], size=(12, 4))
    return Multipliers(
        10,
        np.column_stack([places, generator.integers(-500, 500, 12)]),
        generator.integers(size * cells, size=(3, 4)),
        generator.choice([-1, 1, 2], size=(3, 4, most)),
        generator.integers(-50, 200, 3),
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("radices", "supercell", "constraints"), CELLS)
def test_any_hints_list_every_ordering_below_a_level(seed, radices, supercell, constraints):
    generator = np.random.default_rng(seed)
    lattice, tables = random_clusters(seed, 2, radices)
    model = cg.Model.from_tables(lattice, tables)
    mu = generator.normal(size=len(lattice.names))
    rules = request.constraints_of(model, constraints, False)
    question = Question(rules, tuple(mu), supercell)

    true = {}
    for occupation, energy in zip(*table_energies(lattice, tables, supercell), strict=True):
        x = Ordering(supercell, occupation).fractions(lattice)
        if all(rule.holds(x) for rule in rules):
            true[tuple(occupation)] = energy - mu @ np.array(x, dtype=float)
    level = np.sort(list(true.values()))[len(true) // 20] + 1e-7

    energy = CellEnergy(model, supercell, question.potentials)
    order = generator.permutation(len(energy.radices))
    hints = random_multipliers(generator, radices, len(energy.moved))
    search = BranchAndBound(energy, question, order, hints)
    found = search.leaves(search.room_below(level), map)
    leaves = {tuple(row): int(above) for part in found for row, above in zip(*part, strict=True)}

    def classes(occupations):
        return {canonical(model, Ordering(supercell, row)) for row in occupations}

    assert classes(leaves) == classes(row for row in true if true[row] < level)
    for row, above in leaves.items():
        bound = search.root + above * energy.unit / len(row)
        assert -1e-13 < true[row] - float(bound) < 1e-8


def test_symmetry_leaves_one_ordering_of_each_class():
    model = shell_model("square", [1, 0.3])
    supercell = ((4, 0, 0), (0, 4, 0), (0, 0, 1))
    half = request.constraints_of(model, "Au = 1/2", False)
    energy = CellEnergy(model, supercell, (0.0, 0.0))
    hints = random_multipliers(np.random.default_rng(0), [2], 16)
    search = BranchAndBound(energy, Question(half, (0, 0), supercell), np.arange(16), hints)
    # Burnside's count of the half-filled 4 x 4 tori, under translations and the square's group.
    assert sum(len(rows) for rows, _ in search.leaves(search.room_below(3.0), map)) == 153


@pytest.fixture(scope="module")
def ranking():
    salt = Structure(2.8 * np.eye(3), [{"Na+": 0.5, "Cl-": 0.5}], [[0, 0, 0]])
    result = cg.order(salt, supercell=(2, 3, 3), count=4, workers=1)
    assert result.proven
    return result.as_dict()


def without_state(data, n):
    data = copy.deepcopy(data)
    tree = data["certificates"][0]["tree"]
    del data["states"][n], tree["listed"][n], tree["minima"][n]
    data["energy"] = data["states"][0]["energy"]
    return data


@pytest.mark.parametrize("n", range(3))
def test_a_list_that_skips_an_ordering_is_rejected(ranking, n, tmp_path):
    assert verify(ranking, tmp_path)
    with pytest.raises(cg.VerificationError, match="below its claimed minimum"):
        verify(without_state(ranking, n), tmp_path)


def test_an_ordering_cannot_be_listed_twice(ranking):
    result = cg.Ranking.from_dict(ranking)
    first = result.state_orderings[0]
    image = Ordering(first.supercell, first.translates(first.sites)[1])
    assert image != first
    with pytest.raises(cg.VerificationError, match="the same by symmetry"):
        cg.verify(replace(result, state_orderings=(first, image), certificates=()))


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (("order", 0), 99, "each site"),
        (("minima", 3), 0.0, "below its claimed minimum"),
        (("minima", 0), 0.0, "do not ascend"),
        (("minima", 3), 1e300, "too large"),
        (("listed", 1), "0" * 18, "is called proven"),
        (("entries",), [[0, 0, 1, 0, 2**61]], "too large"),
        (("entries",), [[0, 0, 18, 0, 1]], "fails"),
        (("exponent",), -(10**9), "out of range"),
    ],
)
def test_a_false_tree_is_named(ranking, path, value, message, tmp_path):
    with pytest.raises(cg.VerificationError, match=message):
        verify(edited(copy.deepcopy(ranking), ("certificates", 0, "tree", *path), value), tmp_path)


def test_a_tree_says_nothing_of_other_counts(ranking):
    result = cg.Ranking.from_dict(ranking)
    (certificate,) = result.certificates
    free = replace(result.question, constraints=())
    assert certificate.bound > Fraction(-4.5)
    with pytest.raises(cg.VerificationError, match="below its claimed minimum"):
        cg.verify(replace(result, question=free))


def test_cuts_lift_the_eigenvalue_bound_of_a_frustrated_cell():
    model = shell_model("triangular", [1])
    question = Question((), (0.0, 0.0), ((6, 0, 0), (0, 6, 0), (0, 0, 1)))
    branching = Branching(BestOrderings(model, question))
    bounds = []
    for _ in ("without cuts", "with them"):
        branching.relax(UNLIMITED)
        branching.certify_root(UNLIMITED)
        saved = json.dumps(encoding.encode_certificate(branching.bound.certificate))
        again = check(model, encoding.decode_certificate(json.loads(saved)), question)
        bounds.append(float(again.bound))
    # Unit vectors at 120 degrees have -3/2, and spins break one bond of each triangle.
    assert bounds[0] == pytest.approx(-1.5, abs=1e-3)
    assert -1.01 < bounds[1] <= -1
