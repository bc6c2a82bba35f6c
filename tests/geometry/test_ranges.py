"""The range of a function over boxes and polytopes, against closed forms and SciPy."""

from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
import pytest
from expressions import black_box, box, cut, target
from scipy import optimize, special

from pymc_randset.geometry import ranges as engine
from pymc_randset.geometry.proof import PROVED
from pymc_randset.geometry.ranges import Quality, ranges


def resonances(w):
    return 3 * w + sum(((1 - (w / k) ** 2) ** 2 + (0.02 * w / k) ** 2) ** -0.5 for k in (2, 5, 8.3))


def disc(x, y):
    return 100.0 * ((x - 7) ** 2 + (y - 3) ** 2 < 0.25**2) - 0.1 * x


#: A function of x[0], x[1], ... that serves both NumPy and PyTensor; its box; and its range.
CASES = {
    "kinks": (lambda x: abs(x - 0.3).sum(0), box(-1, 2, 20), [0, 34]),
    "nested kinks": (lambda x: abs(x).max(0) - 0.3, box(-1, 1, 6), [-0.3, 0.7]),
    "bowl": (lambda x: ((x - 0.2) ** 2).sum(0), box(-1, 2, 20), [0, 64.8]),
    "cancelling": (lambda x: x[0] ** 2 - x[0], box(0, 1), [-0.25, 0]),
    "product": (lambda x: x.prod(0), box(-1, 2, 12), [-2048, 4096]),
    "step": (lambda x: disc(x[0], x[1]), box(0, 10, 2), [-1, 99.325]),
    "peaks": (
        lambda x: resonances(x[0]),
        box(0, 10),
        [3, resonances(np.linspace(8, 9, 10**6)).max()],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_graph_is_proved(name):
    function, regions, exact = CASES[name]
    found = ranges(target(function, regions.lower.shape[1]), regions)
    lower, upper = found.bounds[0, 0]
    assert found.quality == Quality.PROVED
    assert lower <= exact[0] + 1e-12 and upper >= exact[1] - 1e-12
    assert [lower, upper] == pytest.approx(exact, abs=1e-4 * np.ptp(exact))


@pytest.mark.parametrize("name", CASES)
def test_a_black_box_is_searched(name):
    function, regions, exact = CASES[name]
    found = ranges(black_box(lambda x: function(x.T), regions.lower.shape[1]), regions)
    assert found.quality >= Quality.SEARCHED
    assert found.bounds[0, 0] == pytest.approx(exact, abs=1e-3 * np.ptp(exact))


def simplex_like(d, rng):
    """Return a random polytope, and its constraints as SciPy takes them."""
    normals, offsets = rng.normal(size=(4 * d, d)), -rng.uniform(0.3, 1, 4 * d)
    limits = {"A_ub": -normals, "b_ub": -offsets, "bounds": (-2, 2)}
    points = np.array([optimize.linprog(c, **limits).x for c in (*np.eye(d), *-np.eye(d))])
    return cut(box(points.min(0), points.max(0)), normals, offsets, points), limits


@pytest.mark.parametrize("d", [1, 3, 8, 20])
@pytest.mark.parametrize("shape", ["box", "polytope"])
def test_the_greatest_of_many_planes_agrees_with_linprog(d, shape):
    rng = np.random.default_rng(d)
    slopes, heights = rng.normal(size=(30, d)), rng.normal(size=30)
    regions, limits = simplex_like(d, rng)
    if shape == "box":
        regions, limits = box(-2, 2, d), limits | {"A_ub": np.zeros((1, d)), "b_ub": [0]}
    pairs = zip(slopes, heights, strict=True)
    greatest = max(height - optimize.linprog(-row, **limits).fun for row, height in pairs)
    least = optimize.linprog(
        np.eye(d + 1)[d],
        np.vstack([np.pad(limits["A_ub"], ((0, 0), (0, 1))), np.c_[slopes, -np.ones(30)]]),
        np.append(limits["b_ub"], -heights),
        bounds=[(-2, 2)] * d + [(None, None)],
    ).fun
    found = ranges(target(lambda x: (slopes @ x + heights).max(), d), regions)
    assert found.bounds[0, 0] == pytest.approx([least, greatest], abs=1e-4 * (greatest - least))
    assert found.quality == (Quality.PROVED if shape == "box" else Quality.SEARCHED)


def test_a_smooth_minimum_on_a_face_agrees_with_slsqp():
    regions, limits = simplex_like(5, np.random.default_rng(0))

    def function(x):
        return np.exp(x[..., 0]) + ((x - 1) ** 2).sum(-1)

    inside = optimize.LinearConstraint(limits["A_ub"], ub=limits["b_ub"])
    exact = optimize.minimize(function, np.zeros(5), constraints=inside, tol=1e-12).fun
    assert ranges(black_box(function, 5), regions).bounds[0, 0, 0] == pytest.approx(exact, abs=2e-3)


def test_a_monotone_function_of_affine_forms_takes_linear_programmes_only():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(200, 4))
    regions, limits = simplex_like(4, rng)
    chances, calls = target(lambda b: 1 / (1 + pt.exp(-(design @ b))), 4), []
    counted = replace(
        chances, function=lambda rows: calls.append(len(rows)) or chances.function(rows)
    )
    found = ranges(counted, regions)
    exact = [[s * optimize.linprog(s * row, **limits).fun for s in (1, -1)] for row in design[:20]]
    assert found.bounds[0, :20] == pytest.approx(special.expit(exact), abs=1e-6)
    # The polytope's own points, and one step along each axis.
    assert sum(calls) <= 8 + 5 and (found.quality == Quality.PROVED).all()


@pytest.mark.parametrize(
    ("function", "exact"),
    [
        (lambda x: 1 / x[0], [-np.inf, np.inf]),
        (lambda x: (x[1] + 2) / x[0], [-np.inf, np.inf]),
        (lambda x: 1 / (x[0] * x[1] - 0.3) ** 2, [1 / 3.7**2, np.inf]),
        (lambda x: 1 / abs(x[0]), [0.5, np.inf]),
        (lambda x: pt.tan(x[0]), [-np.inf, np.inf]),
        (lambda x: pt.log((x[0] + 1) * (x[1] + 1)), [-np.inf, np.log(9)]),
    ],
)
def test_a_pole_gives_an_infinite_bound(function, exact):
    found = ranges(target(function, 2), box(-1, 2, 2))
    assert found.bounds[0, 0] == pytest.approx(exact, rel=PROVED)
    assert found.quality == Quality.PROVED


@pytest.mark.parametrize(
    ("function", "exact"),
    [
        (lambda x: pt.sin(x[0]) / x[0], [np.sin(2) / 2, 1]),
        (lambda x: -abs(x[0]) * pt.log(abs(x[0])), [-2 * np.log(2), np.exp(-1)]),
        (lambda x: ((x[1] + 3) ** x[0] - 1) / x[0], [0.5, 12]),
    ],
)
def test_a_gap_that_is_no_pole_is_searched(function, exact):
    found = ranges(target(function, 2), box(-1, 2, 2))
    assert found.bounds[0, 0] == pytest.approx(exact, rel=1e-4)
    assert found.quality == Quality.SEARCHED


def test_a_faint_logarithmic_pole_is_not_taken_for_a_gap():
    found = ranges(target(lambda x: 1e6 + pt.log(abs(x[0])) / 1e3 + pt.sin(x[1]), 2), box(-1, 2, 2))
    assert found.bounds[0, 0, 0] == -np.inf


def test_a_pole_counts_only_if_the_polytope_holds_it():
    # The band 1 <= x - y <= 2 crosses x = 0, but not x = y, as its box does.
    corners = np.array([[-1, -2.0], [0, -2], [3, 2], [3, 1]])
    band = cut(box([-1, -2], [3, 2]), np.array([[1, -1.0], [-1, 1]]), np.array([1, -2.0]), corners)
    assert ranges(target(lambda x: x[1] / x[0], 2), band).bounds.tolist() == [[[-np.inf, np.inf]]]
    found = ranges(target(lambda x: x[0] / (x[0] - x[1]), 2), band)
    assert found.bounds[0, 0] == pytest.approx([-1, 3], abs=1e-6)


def test_without_budget_the_enclosure_still_holds(monkeypatch):
    monkeypatch.setattr(engine, "BUDGET", 0)
    found = ranges(target(lambda x: x[0] * (1 - x[0]) * x[1], 2), box(0, 1, 2))
    assert found.quality == Quality.ENCLOSED
    assert found.found[0, 0] == pytest.approx([0, 0.25], abs=1e-6) and found.bounds[0, 0, 1] > 0.26


def test_a_search_that_cannot_confirm_itself_is_in_doubt():
    def rough(x):
        return np.sin(400 * x.prod(1)) * np.cos(310 * x[:, 0] - 170 * x[:, 1]) * x.sum(1)

    shifts = np.linspace(0, 0.1, 200)[:, None] * np.ones(6)
    found = ranges(black_box(rough, 6), box(shifts, shifts + 1))
    assert (found.quality == Quality.DOUBTFUL).mean() > engine.MAX_DOUBTFUL


def test_equal_boxes_get_equal_ranges_and_members_of_their_own():
    lower = np.array([[0, 5.0], [0, 7], [1, 5]])
    function = replace(black_box(lambda x: (x[:, 0] - 0.5) ** 2, 2), uses=np.array([True, False]))
    found = ranges(function, box(lower, lower + 1))
    assert found.bounds[:, 0] == pytest.approx(np.array([[0, 1], [0, 1], [1, 9]]) / 4, abs=1e-5)
    assert ((found.where >= lower[:, None]) & (found.where <= lower[:, None] + 1)).all()


def test_a_narrow_peak_is_found_in_many_dimensions():
    peak = target(lambda x: x.sum() + 5 * pt.exp(-(((x[:2] - 0.13) / 0.003) ** 2).sum()), 5)
    assert ranges(peak, box(0, 1, 5).as_polytopes()).bounds[0, 0, 1] == pytest.approx(8.26, 0.01)


@pytest.mark.parametrize(
    ("function", "exact"),
    [
        (lambda x: x**0.1, [0, 1]),
        (lambda x: (1 - x) ** 0.05 - x**0.1, [-1, 1]),
        (np.log, [-np.inf, 0]),
        (lambda x: x + 1e-7 * np.sin(1e15 * x), [0, 1]),
    ],
)
def test_a_black_box_is_followed_to_an_edge_where_it_is_not_run(function, exact):
    def inside_only(x):
        assert ((x > 0) & (x < 1)).all()
        return function(x)

    regions = replace(box(0, 1), inside=np.array([[2.0**-45], [1 - 2.0**-45]]))
    found = ranges(replace(black_box(inside_only, 1), avoids_edge=True), regions)
    assert found.bounds[0, 0] == pytest.approx(exact, abs=1e-4)
