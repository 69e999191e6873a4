"""Exact geometry against SciPy, and on input that Qhull cannot take."""

from fractions import Fraction as F
from itertools import product

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial import ConvexHull

from ce_groundstate.model.composition import CompositionSpace, Constraint
from ce_groundstate.model.lattice import Lattice
from ce_groundstate.model.polytope import Cone, Envelope, dot, least_products, lower_hull, mixture
from ce_groundstate.model.question import Question, best_mixture, on_facet
from ce_groundstate.model.work import TooMuchWork, limited
from ce_groundstate.proof import standalone

UNIT = [(0, -1), (-1, 1)]  # 0 <= x <= 1


def exact(rows):
    return [tuple(map(F, row)) for row in np.asarray(rows).tolist()]


@pytest.mark.parametrize("dimension", [1, 2, 3, 4])
def test_facets_and_vertices_are_qhulls(dimension):
    points = np.random.default_rng(dimension).random((25, dimension + 1))
    hull = lower_hull(dimension, [(row[:-1], row[-1]) for row in exact(points)])
    qhull = ConvexHull(points)
    lower = qhull.simplices[qhull.equations[:, dimension] < 0]
    assert sorted(map(on_facet, hull.points().values())) == sorted(np.sort(lower).tolist())
    assert {n for n in range(25) if hull.is_vertex(n + 1)} == set(lower.flat)


def awkward_rows(kind, random):
    """Rows of a cone: in general position, with many ties, or with ties that floats cannot see."""
    count, dimension = random.integers(1, 30), random.integers(1, 7)
    largest = 1000 if kind == "general" else 1
    rows = random.integers(-largest, largest + 1, (count, dimension))
    rows[:, 0] = largest + random.integers(-1, 2, count)  # so that most cones keep some rays
    rows = rows.astype(object)
    if kind == "equations":  # some in pairs, and one that only three rows together imply
        extra = [-rows[0], rows[0], -rows[-1] - rows[count // 2], 0 * rows[0]]
        rows = np.vstack([rows, *extra])[random.permutation(count + 4)]
    if kind == "near ties":
        rows = rows * 10**30 + random.integers(-1, 2, rows.shape)
    if kind == "overflow":
        rows = rows * [10 ** int(n) for n in random.choice([0, 170, 330], dimension)]
    return [tuple(map(int, row)) for row in rows]


@pytest.mark.parametrize("kind", ["general", "ties", "equations", "near ties", "overflow"])
def test_a_cone_is_that_of_the_plain_method_in_integers(kind):
    for seed in range(40):
        rows = awkward_rows(kind, np.random.default_rng(seed))
        cone = Cone(len(rows[0]), rows)
        both_ways = [*cone.lines, *map(standalone.opposite, cone.lines)]
        assert sorted([*cone.rays, *both_ways]) == sorted(standalone.cone(rows))
        on = [{ray for ray in cone.rays if not dot(row, ray)} for row in rows]
        for n, own in enumerate(on):
            assert own == set(cone.rays_on(n)) == {r for r, t in cone.rays.items() if t >> n & 1}
            assert cone.is_vertex(n) == (bool(own) and sum(own <= other for other in on) == 1)


@pytest.mark.parametrize("kind", ["general", "ties", "near ties", "overflow"])
def test_the_least_products_are_exact(kind):
    for seed in range(20):
        points = [
            (n + 1, *row) for n, row in enumerate(awkward_rows(kind, np.random.default_rng(seed)))
        ]
        rows = [(1, *(F(x, 3) for x in point[2:])) for point in points]
        expected = [min(F(dot(row, y[1:]), y[0]) for y in points) for row in rows]
        assert least_products(points, rows) == expected


def test_a_flat_grid_is_one_facet_with_four_vertices():
    grid = exact(list(product(range(3), repeat=2)))
    hull = lower_hull(2, [(x, 2 * x[0] - x[1]) for x in grid])
    assert {p: on_facet(t) for p, t in hull.points().items()} == {(0, 2, -1): list(range(9))}
    assert [n for n in range(9) if hull.is_vertex(n + 1)] == [0, 2, 6, 8]


@pytest.mark.parametrize("count", [1, 2, 5])
def test_points_on_a_line_are_walled_in(count):
    points = [((F(n), F(2 * n), F(1)), F(n * n)) for n in range(count)]
    hull = lower_hull(3, points)
    assert len(hull.points()) == max(count - 1, 1)
    for x in product(range(-1, 6), range(-2, 10), range(3)):
        inside = all(dot(wall, (1, *x)) <= 0 for wall in hull.walls())
        assert inside == (x in [point for point, _ in points])


@pytest.mark.parametrize("seed", range(12))
def test_degenerate_envelopes_agree_with_linear_programming(seed):
    random = np.random.default_rng(seed)
    walls = [(-1, *row) for row in np.vstack([np.eye(3), -np.eye(3)]).astype(int).tolist()]
    walls += [(0, 1, 1, -1), (0, -1, -1, 1)] * (seed % 3)  # an equation, and a repeat of it
    planes, slopes = random.integers(-1, 2, (10, 4)), random.integers(-2, 3, (4, 3))
    rows = [(-1, *p[1:]) for p in planes] + [(0, *w[1:]) for w in walls]
    limits = [-p[0] for p in (*planes, *walls)]
    expected = [linprog([1, *-mu], rows, limits, bounds=(None, None)).fun for mu in slopes]
    assert Envelope(walls, exact(planes)).least(exact(slopes)) == pytest.approx(expected)


@pytest.mark.parametrize("size", [F(1), F(10) ** 308, F(10) ** -330])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_least_corner_is_exact_where_floats_tie_overflow_or_vanish(size, sign):
    tilt = sign * size / 10**40
    assert Envelope(UNIT, [(size, tilt - size)]).least([[-size]]) == [size + min(tilt, 0)]


def test_a_mixture_has_as_few_points_as_possible():
    square = exact([(0, 0), (2, 0), (0, 2), (2, 2), (1, 1)])
    assert mixture(square, (F(1), F(1))) == (0, 0, 0, 0, 1)
    assert mixture(square, (F(1, 2), F(0))) == (F(3, 4), F(1, 4), 0, 0, 0)
    assert mixture(square, (F(3), F(0))) is None


def test_the_best_mixture_follows_the_lever_rule():
    points = [(F(1), F(0)), (F(1, 2), F(1, 2)), (F(0), F(1))]
    space = CompositionSpace(Lattice([("A", "B")]))
    hull = space.hull(zip(points, (F(0), F(-1), F(0)), strict=True))
    assert best_mixture(Question(), space, hull, points) == {1: 1}
    assert best_mixture(Question(potentials=(0.0, 3.0)), space, hull, points) == {2: 1}
    dilute = CompositionSpace(space.lattice, (Constraint((0, 1), None, F(1, 8)),))
    assert best_mixture(Question(), dilute, hull, points) == {0: F(3, 4), 1: F(1, 4)}


def test_a_limit_on_work_ends_with_its_block():
    with pytest.raises(TooMuchWork), limited(1e-3):
        Cone(100)
    assert len(Cone(100).lines) == 100
