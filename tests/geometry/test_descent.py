"""Members and lowest points of curved sets, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy import optimize, spatial

from pymc_randset.geometry.descent import find_members, lowest
from pymc_randset.geometry.linear import Status, nearby
from pymc_randset.geometry.outline import outline
from pymc_randset.numerics.polygons import polygon_facets
from pymc_randset.sources.laws import NORMAL, IntervalLaw
from pymc_randset.sources.problem import Problem, Sets
from pymc_randset.sources.rows import Rows

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def between(function, least, greatest, anchor, count=1, lower=-3.0):
    """Return copies of the set ``least <= function(x) <= greatest`` within [lower, 3] ** d."""
    z = np.tile(np.array(anchor, float), (count, 1))
    d = z.shape[1]
    least, greatest = np.broadcast_arrays(least, greatest, function(z)[0])[:2]
    rows = Rows(NORMAL, np.zeros((2, len(least))), [0], lambda ends, mean: ends - mean)
    problem = Problem(
        [(IntervalLaw(np.full(d, lower), np.full(d, 3.0)), np.arange(d))],
        [rows],
        lambda z: [function(z)],
        lambda z: np.zeros(len(z)),
        np.random.default_rng(0).uniform(lower / 3, 1, (200, d)),
        affine=False,
        has_constant_gradients=False,
        exact=False,
    )
    thresholds = np.tile(
        np.concatenate([np.repeat([lower, -3.0], d), -greatest, least]), (count, 1)
    )
    return problem, Sets(
        z, problem.constraints(z), thresholds, np.zeros((count, problem.size), np.int32)
    )


def ball(x):
    return (x**2).sum(1, keepdims=True)


@pytest.mark.parametrize("d", [2, 3, 6])
def test_the_lowest_point_of_a_ball_is_no_corner(d):
    problem, sets = between(ball, -np.inf, 4.0, np.full(d, 0.3), 20)
    directions = np.random.default_rng(d).normal(size=(20, d))
    found = lowest(problem, nearby(problem, sets), directions * problem.scale)
    assert found.settled.all() and (found.basis == -1).all()
    heights = (found.x * directions).sum(1)
    assert heights == pytest.approx(-2 * np.linalg.norm(directions, axis=1), rel=2e-3)


@pytest.mark.parametrize("function", [np.positive, np.log])
@pytest.mark.parametrize(("start", "goal"), [(0.002, 2.5), (2.5, 0.002)])
def test_a_positive_coordinate_reaches_a_far_set_either_way(function, start, goal):
    problem, sets = between(function, function(goal), function(1.1 * goal), [start], lower=0.0)
    found, member = find_members(problem, sets)
    assert len(problem.steps.skewed) and member.all()
    assert found.z[0, 0] == pytest.approx(1.05 * goal, rel=0.051)


def test_a_corner_of_curved_sides_agrees_with_slsqp():
    def lenses(x):
        return ((x[:, None] - np.array([[-1, 0], [1, 0.3]])) ** 2).sum(-1)

    problem, sets = between(lenses, -np.inf, 2.0, [0, 0.1])
    found = lowest(problem, nearby(problem, sets), np.array([[0.0, 1.0]]))
    inside = {"type": "ineq", "fun": lambda x: 2 - lenses(x[None])[0]}
    exact = optimize.minimize(lambda x: x[1], [0, 0], constraints=inside, tol=1e-12).x
    assert found.x[0] == pytest.approx(exact, abs=1e-4)
    assert sorted(found.basis[0]) == [4, 5]


@pytest.mark.parametrize("d", [2, 4])
def test_the_extremes_of_a_set_with_a_kink(d):
    problem, sets = between(lambda x: x.min(1, keepdims=True), 1.0, 1.2, np.linspace(1.1, 2, d))
    shape = outline(problem, sets)
    assert shape.settled.all()
    assert shape.points[0].min(0) == pytest.approx(np.ones(d), abs=1e-6)
    assert shape.points[0].max(0) == pytest.approx(np.full(d, 3))


def test_a_member_is_found_from_outside_unless_there_is_none():
    problem, ring = between(ball, 1.0, 1.1, [2.5, 2])
    moved, member = find_members(problem, ring)
    assert member.all() and 1 - 1e-6 <= ball(moved.z) <= 1.1 + 1e-6
    problem, empty = between(ball, 20.0, 21.0, [2.5, 2])
    assert not find_members(problem, empty)[1].any()
    assert lowest(problem, nearby(problem, empty), np.ones((1, 2))).status == Status.EMPTY


def test_polygons_agree_with_qhull():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(50, 30, 2)) @ (rng.normal(size=(50, 2, 2)) * [1e3, 1e-2])
    trial = points[:, :20] + 0.5 * (points[:, 10:] - points[:, 5:25])
    normals, offsets = polygon_facets(points)
    inside = ((trial - points[:, :1]) @ normals.swapaxes(1, 2) >= offsets[:, None]).all(-1)
    exact = [spatial.Delaunay(p).find_simplex(t) >= 0 for p, t in zip(points, trial, strict=True)]
    assert (inside == exact).all() and inside.any() and not inside.all()


def test_a_segment_has_no_width():
    normals, offsets = polygon_facets(np.array([[[0, 0], [1, 2], [2, 4.0]]]))
    inside = (np.array([[0.5, 1], [0.5, 1.01], [0.5, 0.99]]) @ normals[0].T >= offsets).all(1)
    assert inside.tolist() == [True, False, False]
