"""Every kind of random set, as a prior and as noise, through to posterior sets."""

import numpy as np
import oracles
import pymc as pm
import pytensor.tensor as pt
import pytest
from cases import MANY_ROWS, linear, normal, one_parameter, unit_rows
from scipy import stats
from support import as_idata, assert_mean, assert_same_sets, ends, fit

import pymc_randset as rs

pytestmark = pytest.mark.slow

TRIALS = 400_000
ROWS = unit_rows([0, 1])


def data_sets(rng, rows=ROWS, trials=TRIALS):
    return rows - rng.normal(size=(trials, len(rows), 1))


PRIORS = {
    "family": lambda: rs.PBox.from_family(pm.Normal, mu=(0, 1), sigma=(1, 2)),
    "crossing": lambda: rs.PBox(normal(0.5, 1), stats.norm(0.5, 2)),
    "thin p-box": lambda: rs.PBox(normal(0, 1), normal(0.001, 1)),
    "counts": lambda: rs.PBox(pm.Poisson.dist(1), pm.Poisson.dist(1.5)),
    "range and mean": lambda: rs.PBox.from_statistics(minimum=0, maximum=3, mean=0.8),
    "mean and sd": lambda: rs.PBox.from_statistics(mean=0, sd=0.5),
    "sample": lambda: rs.PBox.from_sample(np.linspace(-1, 1, 40), minimum=-2, maximum=3),
    "triangle": lambda: rs.Possibility.triangular(-1, 0, 2),
    "nested": lambda: rs.Possibility.from_intervals([(0, 0.5), (-1, 3)], [0.6, 1.0]),
    "point mass": lambda: rs.MassFunction([0.5, 2.5, (0, 2)], [0.4, 0.3, 0.3]),
    "only points": lambda: rs.MassFunction([0.5, 2.5], [0.4, 0.6]),
    "combined": lambda: rs.combine(rs.PBox(normal(0, 1), normal(1, 1)), rs.Interval(0, 2)),
}


@pytest.mark.parametrize("name", PRIORS)
def test_prior(name):
    prior = PRIORS[name]()
    idata = fit(one_parameter(prior, lambda x: normal(x, 1), ROWS))
    expected, _ = oracles.intersections(
        data_sets(np.random.default_rng(0)), prior.draw(TRIALS, random_seed=1)
    )
    assert_same_sets(ends(idata, "x"), expected)


@pytest.mark.parametrize("method", ["vertex", "discrete"])
def test_an_isolated_point_mass_keeps_its_weight_under_many_rows(method):
    lower, focal, masses = MANY_ROWS[100][0], [(0.9, 0.9), (1.1, 3)], [0.7, 0.3]
    idata = fit(
        one_parameter(rs.MassFunction(focal, masses), lambda x: normal(x, 1), unit_rows(lower)),
        method=method,
    )
    assert_mean(ends(idata, "x"), oracles.many_rows(lower, lower + 1, focal, masses)[0])
    assert 0.05 < (ends(idata, "x") == 0.9).mean() < 0.5


@pytest.mark.parametrize("method", ["vertex", "discrete"])
def test_unions(method):
    rng, grid = np.random.default_rng(0), np.linspace(-1, 3, 2001)
    prior = rs.MassFunction([{(-1, 0.5), (0.8, 1), (1.4, 3)}, (0, 1)], [0.7, 0.3])
    union = (grid <= 0.5001) | ((grid >= 0.7999) & (grid <= 1.0001)) | (grid >= 1.3999)
    (data,), _ = oracles.intersections(data_sets(rng, trials=60_000))
    inside = (
        np.where(rng.random((len(data), 1)) < 0.7, union, (grid >= 0) & (grid <= 1.0001))
        & (grid >= data[:, :1])
        & (grid <= data[:, 1:])
    )
    idata = fit(one_parameter(prior, lambda x: normal(x, 1), ROWS), method=method)
    assert_same_sets(ends(idata, "x"), oracles.hulls(inside, grid))
    with pytest.warns(rs.RandomSetWarning, match="None of the"):
        assert not rs.probability(idata, "x", lower=1.01, upper=1.39).any()


def test_appendix_b():
    # The prior is {1, 2} or {3, 4}, and the reading says that x is 2 or 3.
    prior = rs.MassFunction([{1, 2}, {3, 4}], [0.3, 0.7])
    idata = fit(one_parameter(prior, rs.Interval(0, 0).shift, [(2, 3)]), as_idata(x=np.full(8, 2)))
    assert not np.diff(ends(idata, "x")).any()
    assert_mean(ends(idata, "x") == 2, 0.3)
    assert set(rs.to_random_set(idata, "x").focal) == {frozenset({2}), frozenset({3})}


@pytest.mark.parametrize("method", ["auto", "discrete"])
def test_labels_beside_a_continuous_parameter(method):
    rng, offsets = np.random.default_rng(0), np.array([0.0, 0.7, 2.0])
    with pm.Model() as model:
        kind = rs.RandomSetPrior(
            "kind", rs.MassFunction([{"a"}, {"b", "c"}, {"a", "b", "c"}], [0.2, 0.3, 0.5])
        )
        x = rs.RandomSetPrior("x", rs.Interval(0, 1))
        rs.IntervalCensored(
            "y", normal(x + pt.as_tensor(offsets)[kind], 1), lower=ROWS[:, 0], upper=ROWS[:, 1]
        )
    idata = fit(
        model,
        as_idata(kind=rng.integers(3, size=4000), x=rng.random(4000)),
        method=method,
        draws=1200,
    )
    (data,), _ = oracles.intersections(data_sets(rng))
    allowed = np.array([[1, 0, 0], [0, 1, 1], [1, 1, 1]], bool)[
        rng.choice(3, len(data), p=[0.2, 0.3, 0.5])
    ]
    allowed &= (data[:, :1] - offsets <= 1) & (data[:, 1:] - offsets >= 0)
    assert_same_sets(ends(idata, "kind"), oracles.hulls(allowed, np.arange(3)))
    allowed = allowed[allowed.any(1)]
    found = rs.event_probability(idata, lambda kind: kind == "b")
    expected = [(allowed == [0, 1, 0]).all(1).mean(), allowed[:, 1].mean()]
    assert (abs(found - expected) < 4.5 * found.mcse).all()


def test_boxes():
    boxes, masses = (
        np.array([[(0, 1), (0, 1)], [(1.5, 1.6), (-2, 0)], [(-1, 2), (0.5, 0.5)]]),
        [0.3, 0.5, 0.2],
    )
    design, lower, rng = np.array([[1.0, 1], [1, -1]]), np.array([0.0, 1]), np.random.default_rng(0)
    idata = fit(linear(design, lower, lower + 1, rs.MassFunction.from_boxes(boxes, masses)))
    expected = oracles.polytopes(
        design, lower, lower + 1, lambda r: boxes[r.choice(3, p=masses)], np.eye(2), 400, rng
    )
    assert_same_sets(ends(idata, "x"), expected)


def test_a_posterior_as_the_next_prior_equals_one_joint_study():
    lower = np.array([0.0, 1, 1, 0, 2, 1])
    first = fit(one_parameter(rs.Interval(-10, 10), lambda x: normal(x, 1), unit_rows(lower[:3])))
    second = fit(
        one_parameter(rs.to_random_set(first, "x"), lambda x: normal(x, 1), unit_rows(lower[3:]))
    )
    means, spreads, _ = oracles.many_rows(lower, lower + 1)
    # The first study's draws carry their own Monte Carlo error.
    assert_mean(ends(second, "x"), means, spreads / np.sqrt(2000))
    assert_mean(np.diff(ends(second, "x")), np.diff(means), np.diff(means) / np.sqrt(2000))


def test_intervals_in_give_their_intersection_out():
    idata = fit(
        one_parameter(
            rs.Interval(0, 100), rs.Interval(-0.5, 0.25).shift, [(4, 5), (4.2, 5.2), (-np.inf, 4.9)]
        )
    )
    assert ends(idata, "x") == pytest.approx(np.broadcast_to([3.95, 5.4], ends(idata, "x").shape))


def test_set_membership_estimation_of_a_line():
    t = np.linspace(0, 1, 40)
    y = 1 + 2 * t + np.random.default_rng(0).uniform(-0.1, 0.1, 40)
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.Interval(-10, 10), shape=2)
        rs.IntervalCensored("y", rs.Interval(-0.1, 0.1).shift(x[0] + x[1] * t), lower=y, upper=y)

    class NoNoise:
        standard_normal = staticmethod(np.zeros)

    expected = oracles.polytopes(
        np.column_stack([t**0, t]), y - 0.1, y + 0.1, lambda _: (-10, 10), np.eye(2), 1, NoNoise
    )
    assert np.abs(ends(fit(model), "x") - expected).max() < 1e-9


NOISES = {
    "mass function": lambda: rs.MassFunction([(-0.2, 0.2), (-1, 0.5), (0.5, 2)], [0.5, 0.3, 0.2]),
    "possibility": lambda: rs.Possibility.triangular(-1, 0, 2),
    "bounded p-box": lambda: rs.PBox(stats.uniform(-1, 1.5), stats.uniform(-0.5, 1.5)),
}


@pytest.mark.parametrize("name", NOISES)
def test_noise(name):
    noise, rows = NOISES[name](), unit_rows([0, 1, 0.5])
    idata = fit(one_parameter(rs.Interval(-5, 5), noise.shift, rows))
    expected, _ = oracles.intersections(
        rows - noise.draw(3 * TRIALS, random_seed=0).reshape(-1, 3, 2)[..., ::-1]
    )
    assert_same_sets(ends(idata, "x"), expected)


def test_a_tolerance_beside_a_precise_offset():
    with pm.Model() as model:
        x, offset = rs.RandomSetPrior("x", rs.Interval(0, 1)), pm.Normal("offset", 0, 1)
        rs.IntervalCensored(
            "y", rs.Interval(-0.5, 0.5).shift(x + offset), lower=[1, 1.2], upper=[1.5, 1.6]
        )
    offset = np.random.default_rng(0).normal(size=(TRIALS, 1))
    expected, _ = oracles.intersections([0.7, 2.0] - offset, np.tile([0, 1], (TRIALS, 1)))
    assert_same_sets(ends(fit(model), "x"), expected)


def test_noise_with_gaps():
    noise = rs.MassFunction([{(-2, -1), (1, 2)}], [1.0])
    idata = fit(one_parameter(rs.Interval(-5, 5), noise.shift, [(0, 0.2), (3, 3.2)]))
    assert idata["posterior_sets"].attrs["method"] == "discrete"
    assert np.abs(ends(idata, "x") - [1, 2.2]).max() < 0.01
