"""Degeneracies, numbers of configurations, long lists and random orderings."""

import csv
import json
import math
import pickle
import time
from collections import Counter
from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pytest
from pymatgen.core import Lattice, Structure
from pymatgen.symmetry.analyzer import SpacegroupAnalyzer
from scipy.stats import chisquare

import ce_groundstate as cg
from ce_groundstate.budget import UNLIMITED
from ce_groundstate.cli import main
from ce_groundstate.crystal.structures import space_group_symbol
from ce_groundstate.model import request
from ce_groundstate.model.equivalence import CellClasses, canonical
from ce_groundstate.model.ordering import Ordering
from ce_groundstate.model.question import Question
from ce_groundstate.proof import counting, tree
from ce_groundstate.proof.counting import Configurations
from ce_groundstate.solver.supercell.best import BestOrderings
from ce_groundstate.solver.supercell.proofs import Branching
from ce_groundstate.solver.supercell.samples import draw_samples
from ce_groundstate.solver.supercell.shapes import lowest_in_smaller
from tests.models import random_clusters, shell_model
from tests.proof.samples import edited, verify

RUTILE = Structure.from_spacegroup(
    136,
    Lattice.tetragonal(4.6334, 3.0728),
    [{"Fe3+": 0.5, "Sb5+": 0.5}, "O2-"],
    [[0, 0, 0], [0.302, 0.302, 0]],
)


def salt(cations, stretch=1.0):
    cubic = Structure.from_spacegroup(
        225, Lattice.cubic(6), [cations, "Te2-"], [[0] * 3, [0.5] * 3]
    )
    return Structure(Lattice.tetragonal(6, 6 * stretch), cubic.species_and_occu, cubic.frac_coords)


def split(lithium):
    """Three sites in a row, of which neighbours are too close."""
    places = [[0.3, 0, 0], [0.5, 0, 0], [0.7, 0, 0], [0, 0.5, 0.5]]
    species = [*[{"Li+": lithium}] * 3, "Cl-"]
    return Structure(Lattice.orthorhombic(5, 4, 4.5), species, places, labels=[*["Li1"] * 3, "Cl1"])


def everything(structure, supercell, **options):
    return cg.order(structure, supercell=supercell, count=10**5, workers=1, **options)


@pytest.fixture(scope="module")
def rutile():
    return everything(RUTILE, (2, 2, 2), random=12, seed=1)


def test_the_180_orderings_of_iron_antimonate(rutile):
    """The `supercell` program finds as many."""
    assert (len(rutile.orderings), rutile.configurations) == (180, 12870)
    assert sum(state.degeneracy for state in rutile.orderings) == 12870
    assert rutile.proven and cg.verify(rutile)
    assert "There are no others" in rutile.summary()


@pytest.mark.parametrize(
    ("supercell", "tin", "configurations", "distinct"),
    [
        ((1, 1, 1), 1 / 2, 6, 1),
        ((1, 1, 2), 1 / 2, 70, 8),
        ((1, 1, 3), 1 / 4, 220, 9),
        ((1, 1, 3), 1 / 2, 924, 34),
        ((2, 2, 1), 1 / 4, 1820, 33),
        ((2, 2, 1), 1 / 2, 12870, 153),
        ((2, 2, 2), 1 / 16, 496, 5),
        ((2, 2, 2), 1 / 8, 35960, 71),
        ((2, 2, 2), 1 / 4, 10518300, 8043),
    ],
)
def test_the_published_counts_of_lead_tin_telluride(supercell, tin, configurations, distinct):
    """Table 2 of K. Okhotnikov, T. Charpentier and S. Cadars, J. Cheminform. 8, 17 (2016).

    They use the supercell's symmetry alone, and a stretch leaves the crystal no more than that.
    """
    stretch = 1 if len(set(supercell)) == 1 else 1.05
    result = everything(salt({"Pb2+": 1 - tin, "Sn2+": tin}, stretch), supercell)
    assert (result.configurations, len(result.orderings)) == (configurations, distinct)
    assert sum(state.degeneracy for state in result.orderings) == configurations
    assert result.proven


def test_one_crystal_in_two_orientations_is_one_ordering():
    result = everything(salt({"Pb2+": 0.5, "Sn2+": 0.5}), (1, 1, 2))
    layered = [state.degeneracy for state in result.orderings if state.space_group == "P4/mmm"]
    assert len(result.orderings) == 7 and 6 in layered  # (100) layers along any of three axes


def test_three_species_agree_with_burnside_s_lemma():
    structure = RUTILE.copy().replace_species({"Sb5+": {"Sb5+": 2 / 3, "Ti4+": 1 / 3}})
    structure.replace_species({"Fe3+": {"Fe3+": 2 / 3, "Ti4+": 1 / 3}})
    cell = structure * (1, 1, 6)
    sites = np.array([site.frac_coords for site in cell if not site.is_ordered])
    fixed = []
    for operation in SpacegroupAnalyzer(cell).get_symmetry_operations():
        image = cell.lattice.get_all_distances(operation.operate_multi(sites), sites).argmin(axis=1)
        powers = [image]
        while len(powers) < len(image):
            powers.append(image[powers[-1]])
        ways = Counter({(0, 0, 0): 1})  # each cycle holds one species
        for length in Counter(np.min(powers, axis=0)).values():
            steps = length * np.eye(3, dtype=int)
            ways = sum(
                (Counter({tuple(n + s): w for n, w in ways.items()}) for s in steps), Counter()
            )
        fixed.append(ways[4, 4, 4])
    result = everything(structure, (1, 1, 6))
    assert (len(result.orderings), result.configurations) == (np.mean(fixed), max(fixed))


@pytest.mark.parametrize(
    ("name", "supercell"),
    [
        ("fcc", ((2, 0, 0), (0, 2, 0), (0, 0, 3))),
        ("bcc", ((4, 0, 0), (1, 2, 0), (2, 0, 1))),
        ("square", ((2, 0, 0), (0, 4, 0), (0, 0, 1))),
    ],
)
def test_classes_and_degeneracies_agree_with_brute_force(name, supercell):
    model = shell_model(name, [1, 0.3])
    rows = np.array(list(product((0, 1), repeat=np.diag(supercell).prod())))
    rows = rows[rows.sum(axis=1) == 4]
    crystals = [canonical(model, Ordering(supercell, row)) for row in rows]
    names, degeneracies = CellClasses(model, supercell).of(rows)
    assert len(set(names)) == len(set(crystals)) == len(set(zip(names, crystals, strict=True)))
    assert degeneracies == list(map(Counter(crystals).get, crystals))


def test_shared_space_groups_are_those_of_spglib(rutile):
    thin = Structure(Lattice.orthorhombic(3, 6, 6), [{"Na": 0.25}], [[0, 0, 0]])
    gains_symmetry = everything(thin, (2, 2, 2), charges={"Na": 0})
    for result in rutile, everything(salt({"Li+": 0.5, "Fe3+": 0.5}), (2, 2, 1)), gains_symmetry:
        own = [space_group_symbol(state.model, state.ordering) for state in result.orderings]
        assert [state.space_group for state in result.orderings] == own


@pytest.mark.parametrize("count", [3, 40, 179, 180])
def test_a_shorter_list_is_the_beginning_of_the_whole(rutile, count):
    result = cg.order(RUTILE, supercell=(2, 2, 2), count=count, workers=1)
    energies = [state.energy for state in rutile.orderings[:count]]
    assert [state.energy for state in result.orderings] == pytest.approx(energies, abs=1e-9)
    assert result.proven and ("There are no others" in result.summary()) == (count == 180)


def test_rungs_reach_the_end_of_a_list_however_slow_their_set_up_is(rutile, monkeypatch):
    def slow(*arguments, original=tree.take_out):
        time.sleep(0.03)
        return original(*arguments)

    monkeypatch.setattr(tree, "take_out", slow)
    best = BestOrderings(rutile.model, replace(rutile.question, ranked=30))
    branching = Branching(best)
    branching.relax(UNLIMITED)
    assert any(branching.climb(UNLIMITED, 0.02) for _ in range(200))
    energies = [state.total_energy for state in rutile.orderings[:30]]
    assert [energy for energy, _ in best.found] == pytest.approx(energies)


def test_a_large_cell_starts_from_the_best_small_one_that_fits():
    model = shell_model("fcc", [1, -0.2])
    quarter = request.constraints_of(model, "Au = 1/4", False)
    question = Question(quarter, (0.0, 0.0), ((8, 0, 0), (0, 8, 0), (0, 0, 6)))
    (found,) = lowest_in_smaller(model, question, UNLIMITED)
    assert found.fits(question.supercell)
    assert space_group_symbol(model, found) == "Pm-3m"


RULES = [(0, 1, 0, 0, 0, 1, 2), (1, 1, 1, 0, 0, 0, 1), (0, 0, 0, 2, 0, 0, 0)]


@pytest.mark.parametrize("barred", [RULES[:0], RULES[:1], RULES[:2], RULES[2:]])
@pytest.mark.parametrize("constraints", [(), ("A = 1/4", "C = 1/8"), ("A + 2 D = 1/2", "C <= 1/4")])
def test_counts_and_draws_agree_with_brute_force(constraints, barred, monkeypatch):
    model = cg.Model.from_tables(*random_clusters(0, 2, [2, 3]))
    supercell, rules = (
        ((2, 0, 0), (0, 2, 0), (0, 0, 1)),
        request.constraints_of(model, constraints, 0),
    )
    allowed = []
    for row in product(*map(range, [2, 3] * 4)):
        ordering = Ordering(supercell, row)
        pairs = [(ordering.translates(np.array([(0, 0, 0, r[0]), r[2:6]])), r) for r in barred]
        clash = any((held == (rule[1], rule[6])).all(axis=1).any() for held, rule in pairs)
        if not clash and all(rule.holds(ordering.fractions(model.lattice)) for rule in rules):
            allowed.append(row)
    question = Question(rules, (0.0,) * 5, supercell, barred=tuple(barred))
    counted = Configurations(model.lattice, question)
    monkeypatch.setattr(counting, "_MOST_FILLINGS", 8)
    by_rejection = Configurations(model.lattice, question)
    assert counted.total == len(allowed) and by_rejection.total in (None, len(allowed))
    for configurations in counted, by_rejection:
        draws = Counter(map(tuple, configurations.draw(40_000, np.random.default_rng(0)).tolist()))
        assert set(draws) == set(allowed)
        assert not allowed or chisquare(list(draws.values())).pvalue > 1e-3


def test_a_large_cell_is_counted_exactly():
    result = cg.order(RUTILE, supercell=(4, 4, 8), time_limit=0, workers=1)
    assert result.configurations == math.comb(256, 128)
    assert "about 5.77e+75 configurations" in result.summary()
    assert json.loads(json.dumps(result.as_dict()))["configurations"] == math.comb(256, 128)


def test_split_sites_are_kept_apart_in_counts_and_samples():
    result = everything(split(1 / 3), (1, 2, 2), random=1000)
    apart = [c for c in combinations(range(12), 4) if all(n + 1 not in c or n % 3 == 2 for n in c)]
    assert result.configurations == len(apart) < math.comb(12, 4)
    for states in result.orderings, result.samples:
        assert sum(state.degeneracy for state in states) == len(apart)
    for state in result.samples:
        assert state.weight == pytest.approx(state.degeneracy / len(apart))
        assert np.sort(state.structure.distance_matrix)[:, 1].min() > 1.5
    assert "with split sites kept apart" in result.summary() and cg.verify(result)


def test_a_list_goes_on_past_the_energy_of_barred_orderings():
    result = everything(split(1 / 3), (1, 1, 8))  # its last ones pile the charge up
    assert sum(state.degeneracy for state in result.orderings) == result.configurations == 86515
    assert result.proven and cg.verify(result)
    fewer = {"below its claimed minimum": (), "lack the symmetry": result.question.barred[1:]}
    for message, barred in fewer.items():
        with pytest.raises(cg.VerificationError, match=message):
            cg.verify(replace(result, question=replace(result.question, barred=barred)))


def test_a_listed_ordering_may_hold_no_barred_pair():
    result = cg.order(split(1 / 3), supercell=(1, 1, 2), min_distance=0, count=100)
    barred = cg.order(split(1 / 3), supercell=(1, 1, 2)).question.barred
    with pytest.raises(cg.VerificationError, match="a pair of atoms that it bars"):
        cg.verify(replace(result, question=replace(result.question, barred=barred)))


def test_weighted_means_have_no_bias_where_plain_ones_do():
    result = everything(salt({"Li+": 0.5, "Fe3+": 0.5}), (1, 1, 2))
    true = sum(state.degeneracy * state.energy for state in result.orderings) / 70
    means = []
    for seed in range(600):
        drawn, _ = draw_samples(result.model, result.question, 4, seed)
        _, energies, weights = zip(*drawn, strict=True)
        means.append((np.dot(weights, energies), np.mean(energies)))
    weighted, plain = np.abs(np.mean(means, axis=0) - true) / np.std(means, axis=0) * 600**0.5
    assert weighted < 3 < plain


def test_a_seed_fixes_the_samples_and_they_are_saved(rutile, tmp_path):
    def facts(result):
        return [(s.ordering, s.energy, s.degeneracy, s.weight) for s in result.samples]

    same, other = (cg.order(RUTILE, supercell=(2, 2, 2), random=12, seed=n) for n in (1, 2))
    assert facts(same) == facts(rutile) != facts(other)
    assert len({canonical(same.model, state.ordering) for state in same.samples}) == 12
    same.write(tmp_path)
    for copy in cg.load_result(tmp_path), pickle.loads(pickle.dumps(same)):
        assert facts(copy) == facts(same) and copy.configurations == 12870
    assert pickle.loads(pickle.dumps(same.samples[3])) == same.samples[3]


def test_with_no_supercell_nothing_is_counted():
    cubic = Structure(2.82 * np.eye(3), [{"Na+": 0.5, "Cl-": 0.5}], [[0, 0, 0]])
    result = cg.order(cubic, time_limit=0, workers=1)
    assert result.configurations is result.orderings[0].degeneracy is None
    for options, message in [({"random": 2}, "of one cell"), ({"count": 1001}, "or a supercell")]:
        with pytest.raises(cg.InputError, match=message):
            cg.order(cubic, **options)


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (("configurations",), 12871, "number of configurations"),
        (("states", 7, "degeneracy"), 3, "degeneracy of state 8"),
        (("states", 7, "energy"), -141.0, "energy of state 8"),
        (("states", 7, "occupation"), [0] * 16, "state 8"),
        (("samples", 1, "degeneracy"), 3, "degeneracy of sample 2"),
        (("samples", 1, "energy"), -141.0, "energy of sample 2"),
        (("samples", 1, "occupation"), [0] * 16, "breaks a constraint"),
        (("samples", 1, "weight"), 0.5, "weights"),
    ],
)
def test_a_false_count_is_rejected(rutile, path, value, message, tmp_path):
    with pytest.raises(cg.VerificationError, match=message):
        verify(edited(rutile.as_dict(), path, value), tmp_path)


def test_a_later_ordering_must_be_allowed_and_a_sample_distinct(rutile):
    first, *_ = rutile.state_orderings
    wrong = (first, replace(first, occupation=(0,) * 16))
    with pytest.raises(cg.VerificationError, match="breaks a constraint"):
        cg.verify(replace(rutile, state_orderings=wrong))
    with pytest.raises(cg.VerificationError, match="the same by symmetry"):
        cg.verify(replace(rutile, drawn=rutile.drawn[:1] * 2))


def test_the_command_writes_counts_and_samples(tmp_path, capsys):
    RUTILE.to(tmp_path / "rutile.json")
    command = ["order", str(tmp_path / "rutile.json"), "--supercell", "2", "2", "2", "--json"]
    command += ["--random", "3", "-o", str(tmp_path / "out"), "--workers", "1"]
    drawn = []
    for seed in "12":
        assert not main([*command, "--random-seed", seed])
        data = json.loads(capsys.readouterr().out)
        drawn.append([sample["energy"] for sample in data["samples"]])
    assert drawn[0] != drawn[1] and (tmp_path / "out" / "result.previous.json").exists()
    assert (data["configurations"], data["orderings"][0]["degeneracy"]) == (12870, 4)
    for key in "orderings", "samples":
        rows = csv.DictReader((tmp_path / "out" / f"{key}.csv").read_text().splitlines())
        assert [int(row["degeneracy"]) for row in rows] == [row["degeneracy"] for row in data[key]]
    for name in data["samples"][2]["files"]:
        assert Structure.from_file(tmp_path / "out" / name).formula == "Fe8 Sb8 O32"
