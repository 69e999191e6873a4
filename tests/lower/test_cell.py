"""The relaxation of one supercell, against dense matrices and brute force."""

from itertools import combinations

import numpy as np
import pytest

import ce_groundstate as cg
from ce_groundstate.budget import UNLIMITED
from ce_groundstate.lower.cell import CellRelaxation, Spectrum, stiffest_first, violated_cuts
from ce_groundstate.model import request
from ce_groundstate.model.lattice import Lattice
from ce_groundstate.model.question import Question
from ce_groundstate.proof.cell_energy import CellEnergy
from ce_groundstate.proof.tree import BranchAndBound, equations_among
from tests.models import SPINS, brute_force, random_clusters, shell_model

SKEWED = ((2, 0, 0), (1, 3, 0), (0, 0, 1))


def diagonal(a, b):
    return ((a, 0, 0), (0, b, 0), (0, 0, 1))


def folded(model, supercell):
    return CellEnergy(model, supercell, (0.0,) * len(model.lattice.names))


def relaxed(model, supercell, constraints=(), rounds=6, rounds_with_cuts=0):
    """The multipliers, and the checker's tree for them in any order of the sites."""
    energy = folded(model, supercell)
    rules = request.constraints_of(model, constraints, False)
    question = Question(rules, (0.0,) * len(model.lattice.names), supercell)
    tallies = question.tallies(model.lattice, supercell)
    relaxation = CellRelaxation(energy, equations_among(tallies))
    for n in range(rounds + rounds_with_cuts):
        relaxation.improve(UNLIMITED, cuts=n >= rounds)
    multipliers = relaxation.multipliers()
    order = stiffest_first(energy, tallies, multipliers)
    root = float(BranchAndBound(energy, question, order, multipliers).root)
    assert root > relaxation.bound / len(order) - 1e-5  # the checker confirms the estimate
    return root, order


@pytest.mark.parametrize("radices", [[2], [3], [2, 4]], ids=str)
def test_the_spectrum_is_that_of_the_whole_matrix(radices):
    model = cg.Model.from_tables(*random_clusters(0, 2, radices))
    energy, generator = folded(model, SKEWED), np.random.default_rng(0)
    site, species = np.nonzero(np.arange(max(radices)) < energy.radices[:, None])
    first = site < len(radices)

    def symmetric():
        """Random pair energies, as the relaxation holds them and as a dense matrix."""
        pairs = np.zeros(energy.pairs.shape)
        dense = energy.between(generator.normal(size=pairs.shape), site, species)
        dense += dense.T.copy()
        pairs[site[first, None], species[first, None], site, species] = dense[first]
        return pairs, dense

    pairs, dense = symmetric()
    filling = (site == np.arange(site.max() + 1)[:, None]).astype(float)
    even = np.linalg.svd(filling[1:] - filling[0])[2][len(filling) - 1 :]
    values = np.linalg.eigvalsh(even @ dense @ even.T)
    spectrum = Spectrum(np.array(radices), SKEWED, np.zeros((len(radices), max(radices), 0)))
    least, smooth, gradient = spectrum.lowest(pairs, 0.7)
    assert least == pytest.approx(values[0])
    assert smooth == pytest.approx(-0.7 * np.log(np.exp(-values / 0.7).sum()))
    step = 1e-6 * symmetric()[0]
    change = spectrum.lowest(pairs + step, 0.7)[1] - spectrum.lowest(pairs - step, 0.7)[1]
    assert 2 * (gradient * step).sum() == pytest.approx(change, rel=1e-5)


@pytest.mark.parametrize(
    ("radices", "constraints", "allowed"),
    [
        ([2], (), lambda x: True),
        ([3], (), lambda x: True),
        ([3], ("A = 1/3",), lambda x: 3 * x[0] == 1),
        ([2, 2], ("A = C",), lambda x: x[0] == x[2]),
    ],
)
@pytest.mark.parametrize("seed", range(2))
def test_a_few_rounds_come_close_to_brute_force_from_below(seed, radices, constraints, allowed):
    lattice, tables = random_clusters(seed, 2, radices, count=8)
    pairs = [(sites, table) for sites, table in tables if len(sites) == 2]
    model = cg.Model.from_tables(lattice, pairs)
    lowest = min(e for x, e in brute_force(lattice, pairs, only=SKEWED).items() if allowed(x))
    random = sum(table.mean() for _, table in pairs) / len(radices)
    bound, _ = relaxed(model, SKEWED, constraints, rounds_with_cuts=4)
    assert lowest - 0.05 * abs(random - lowest) < bound <= lowest


def test_larger_clusters_count_at_their_minimum():
    lattice, tables = random_clusters(0, 2, [2])
    lowest = min(brute_force(lattice, tables, only=SKEWED).values())
    assert relaxed(cg.Model.from_tables(lattice, tables), SKEWED)[0] <= lowest


def test_no_pair_of_species_has_a_negative_probability():
    # Three colours can avoid each other. The eigenvalue alone, -1/3, has them do better than that.
    model = shell_model("chain", [np.eye(3)], ("A", "B", "C"))
    assert -1e-3 < relaxed(model, diagonal(6, 1))[0] <= 0


def test_cuts_close_the_gap_of_an_odd_ring():
    model = shell_model("chain", [1])
    # Unit vectors can turn by 4/5 of a half circle at each bond. Spins must break one of the five.
    assert relaxed(model, diagonal(5, 1))[0] == pytest.approx(np.cos(0.8 * np.pi), abs=1e-3)
    assert relaxed(model, diagonal(5, 1), rounds_with_cuts=4)[0] == pytest.approx(-0.6, abs=1e-3)


def cuts_for(correlations):
    """On a ring of spins with these correlations by distance."""
    energy = folded(shell_model("chain", [1]), diagonal(len(correlations), 1))
    probabilities = (1 + np.einsum("n,st->snt", correlations, SPINS))[None] / 4
    return violated_cuts(energy, probabilities, np.random.default_rng(0))


def test_a_cut_holds_for_every_ordering_and_fails_for_a_spiral():
    spiral = np.cos(2 * np.pi / 3 * np.arange(6))
    sites, functions = cuts_for(spiral)
    every = np.array(list(np.ndindex(*[2] * 6)))
    values = np.take_along_axis(functions[None], every[:, sites, None], axis=3).sum(axis=(2, 3))
    assert len(sites) and (values % 2 == 1).all()
    mean, sign = functions.mean(axis=2), (functions[..., 0] - functions[..., 1]) / 2
    between = spiral[(sites[:, :, None] - sites[:, None]) % 6]
    squares = mean.sum(axis=1) ** 2 + np.einsum("ci,cij,cj->c", sign, between, sign)
    assert squares[0] == pytest.approx(0, abs=1e-6) and (squares < 1).all()


def test_a_real_ordering_breaks_no_cut():
    spins = np.array([1, 1, -1, 1, -1, -1, -1])
    assert not len(cuts_for([spins @ np.roll(spins, n) / 7 for n in range(7)])[0])


def test_sites_that_determine_each_other_are_fixed_together():
    strong = [([(0, 0, 0, a), (0, 0, 0, b)], -SPINS) for a, b in combinations(range(3), 2)]
    weak = ([(0, 0, 0, 0), (1, 0, 0, 1)], 0.01 * SPINS)
    model = cg.Model.from_tables(Lattice([("A", "B")] * 3), [*strong, weak])
    _, order = relaxed(model, diagonal(4, 1))
    assert sorted(order) == list(range(12))
    assert not np.ptp(order.reshape(4, 3) // 3, axis=1).any()
