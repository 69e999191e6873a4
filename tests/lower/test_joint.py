"""The joint relaxation, against explicit matrices, known ground states and brute force."""

import pickle
from itertools import combinations

import numpy as np
import pytest

import ce_groundstate as cg
from ce_groundstate.budget import UNLIMITED
from ce_groundstate.lower.joint import sizes
from ce_groundstate.lower.joint.admm import ADMM
from ce_groundstate.lower.joint.choice import choose
from ce_groundstate.lower.joint.method import JointMethod, certificate_for
from ce_groundstate.lower.joint.moments import representations
from ce_groundstate.lower.method import Goal
from ce_groundstate.lower.orbits import images, stabiliser
from ce_groundstate.model.lattice import Lattice
from ce_groundstate.proof.check import check
from tests.models import CELLS, brute_force, random_clusters, shell_model
from tests.reference import slow
from tests.solver.long_runs import joint_only, stopping_when


def pinwheel():
    """Only a fourfold axis, whose representations are complex."""
    turns = [np.linalg.matrix_power([[0, -1], [1, 0]], n) for n in range(4)]
    table = np.random.default_rng(0).normal(size=(2, 2, 2))
    clusters = [[(*turn @ at, 0, 0) for at in ((0, 0), (1, 0), (2, 1))] for turn in turns]
    lattice = Lattice([("A", "B")], *CELLS["square"][:2])
    return cg.Model.from_tables(lattice, [(cluster, table) for cluster in clusters])


MODELS = {
    "fcc": lambda: shell_model("fcc", [1, 0.25]),
    "kagome, ternary": lambda: shell_model("kagome", [np.eye(3)], ("A", "B", "C")),
    "pinwheel": pinwheel,
    "no symmetry": lambda: cg.Model.from_tables(*random_clusters(0, 2, [2, 4])),
}


def chosen_program(model, merits=(), seed=0):
    blocks = choose(model, sizes.fixed_parts(model, 0)[1], dict(merits), sizes.ROOM[0], seed)
    return sizes.program(model, 0, blocks)


def iterations(program, start=None):
    names = len(program.model.lattice.names)
    return ADMM(program, np.zeros(names), np.zeros((0, names)), start)


def solved(model, rounds=8):
    program = chosen_program(model)
    admm = iterations(program)
    return program, max((admm.round(UNLIMITED) for _ in range(rounds)), key=lambda b: b.value)


def test_the_cubic_group_has_its_ten_representations():
    model = MODELS["fcc"]()
    shell = np.array([(*v, 0) for v in np.ndindex(3, 3, 3)]) - [1, 1, 1, 0]
    shell = shell[np.isclose(np.linalg.norm(shell[:, :3] @ model.lattice.cell, axis=1), 8**0.5)]
    group = stabiliser(shell, model.operations)[0]
    found = representations(group)
    assert sorted(r.shape[1] for r in found) == [1, 1, 1, 1, 2, 2, 3, 3, 3, 3]
    for r in found:
        for g, h in combinations(range(0, 48, 7), 2):
            (product,) = np.flatnonzero((group == group[g][group[h]]).all(axis=1))
            assert np.allclose(r[g] @ r[h], r[product])


@pytest.mark.parametrize("name", MODELS)
def test_the_map_to_the_cones_has_orthogonal_columns(name):
    program = chosen_program(MODELS[name]())
    y = np.random.default_rng(0).normal(size=len(program.costs)) * (program.inverse_metric > 0)
    assert np.allclose(program.inverse_metric * program.adjoint(program.apply(y)), y, atol=1e-3)


@pytest.mark.parametrize("name", MODELS)
def test_the_checker_finds_the_bound_that_floating_point_did(name):
    model = MODELS[name]()
    program, bound = solved(model, 3)
    checked = check(model, certificate_for(program, bound, 1e-5))
    assert float(checked.bound) == pytest.approx(bound.value, abs=1e-3 * model.scale)


@pytest.mark.parametrize(
    ("lattice", "couplings", "energy"),
    [
        ("fcc", [1, 1 / 4], -7 / 4),
        ("triangular", [1, 1 / 10], -11 / 10),
        ("bcc", [1, 1], -3),
        ("kagome", [1, 0.2, 0.15], -43 / 60),  # 0.02 short without the compact blocks
    ],
)
def test_it_nearly_reaches_a_textbook_ground_state(lattice, couplings, energy):
    model = shell_model(lattice, couplings)
    program, bound = solved(model, 12)
    assert energy - 5e-3 < check(model, certificate_for(program, bound, 1e-5)).bound <= energy


@pytest.mark.parametrize("seed", [slow(0), 1, slow(2)])
def test_a_hull_from_it_alone_is_close_and_below_brute_force(seed, tmp_path):
    lattice, tables = random_clusters(seed, 2, [2 + seed % 2])
    model = cg.Model.from_tables(lattice, tables)
    with joint_only():
        hull = cg.find_hull(model, tolerance=0.02 * model.scale, time_limit=120, workers=1)
    best = brute_force(lattice, tables, 2, 5)
    x, lowest = np.array(list(best), dtype=float), np.array(list(best.values()))
    assert hull.proven and any(certificate.joint for certificate in hull.certificates)
    for certificate in hull.certificates:
        assert (certificate.bound + x @ certificate.chemical_potentials <= lowest + 1e-11).all()
    hull.write(tmp_path, formats="pattern")
    assert cg.verify(tmp_path) and cg.verify(pickle.loads(pickle.dumps(hull)))


def test_a_facet_gets_further_from_its_neighbours_work_than_from_nothing():
    model, method = MODELS["fcc"](), JointMethod()

    def first_stretch(method, mu):
        goal = Goal(np.array([0.0, mu]), np.zeros((0, 2)), -1.75 - mu / 2, (), 0.0, bound=-9.0)
        stretch = method.stretch(
            model, goal, method.start_for(goal, method.cold_start()), UNLIMITED
        )
        (certificate,) = stretch.run(1.0)
        assert check(model, certificate).bound <= goal.level  # the textbook's state at x = 1/2
        return stretch.experience

    near, far = first_stretch(method, 0.0), first_stretch(method, 6.0)
    cold = first_stretch(method, 0.1)
    warm = first_stretch(method.informed_by(near).informed_by(far), 0.1)
    assert cold.size == warm.size == 0
    assert warm.bounds[0] > cold.bounds[0] + 1e-3


def revised(program, admm, bound, seed):
    iterate = admm.iterate()
    program = chosen_program(program.model, program.merits(bound.dual, iterate.correlations), seed)
    return program, iterations(program, iterate)


@pytest.mark.parametrize("name", MODELS)
def test_chosen_blocks_fill_their_room_and_no_two_are_alike(name):
    model = MODELS[name]()
    program = chosen_program(model)
    admm = iterations(program)
    for each in (program, revised(program, admm, admm.round(UNLIMITED), 1)[0]):
        chosen = set(each.places) - set(sizes.fixed_parts(model, 0)[1])
        used = sum(model.lattice.radices[np.array(block)[:, 3]].prod() for block in chosen)
        assert sizes.ROOM[0] / 2 < used <= sizes.ROOM[0]
        shapes = [
            min(
                sorted((moved - min(moved.tolist()) * np.array([1, 1, 1, 0])).tolist())
                for moved in images(np.array(block), model.operations)
            )
            for block in each.places
        ]
        assert len(set(map(str, shapes))) == len(shapes)
        assert all(len(set(block)) == len(block) for block in chosen)


def test_revised_blocks_raise_the_bound_more_than_further_iterations_do():
    tables = np.eye(4) + 0.3 * np.random.default_rng(2).normal(size=(3, 4, 4))
    model = shell_model("fcc", list(tables + tables.transpose(0, 2, 1)), tuple("ABCD"))
    program = chosen_program(model)
    admm = iterations(program)
    first = [admm.round(UNLIMITED) for _ in range(12)][-1]
    unrevised, bound = iterations(program, admm.iterate()), first
    for seed in range(1, 4):
        program, admm = revised(program, admm, bound, seed)
        bound = [admm.round(UNLIMITED) for _ in range(3)][-1]
    bound = [admm.round(UNLIMITED) for _ in range(12)][-1]
    best = max(unrevised.round(UNLIMITED).value for _ in range(9 + 12))
    assert check(model, certificate_for(program, bound, 1e-5)).bound > best + 0.005


def test_the_iterations_go_on_where_they_stood_when_the_blocks_change():
    program = chosen_program(MODELS["kagome, ternary"]())
    admm = iterations(program)
    bound = [admm.round(UNLIMITED) for _ in range(4)][-1]
    program, warm = revised(program, admm, bound, 1)
    assert warm.round(UNLIMITED).value > iterations(program).round(UNLIMITED).value


def test_an_open_gap_comes_with_advice():
    model = shell_model("fcc", [1, 0.55, 0.3, 0.23, 0.14, 0.2, 0.1])
    with stopping_when(lambda search: search.cells.exhaustive_up_to >= 6):
        text = cg.find_hull(model, workers=1).summary()
    assert "open facets, and the gap is largest near x(Au) = " in text
    assert "A longer time_limit may close" in text
    # The last two shells have 4 and 24 bonds for each site.
    assert "too wide for a block" in text
    assert ": pairs of 6.9 A and more, worth up to 3200 meV/site" in text
