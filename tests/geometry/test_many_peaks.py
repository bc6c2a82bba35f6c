"""Sums of kinked terms have many local maxima, and their ranges must be right or warn."""

import itertools
import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from support import SIGMAS, as_idata, ends, fit

import pymc_randset as rs

pytestmark = pytest.mark.slow
READINGS = np.array([0, 0.1, -0.1, 0.2, 0, -0.2, 0.1, 0, 0.1, -0.1, 0, 0.2])
D = len(READINGS)


@pytest.fixture(scope="module")
def balls():
    """Return a model, its fit, and the radius of each set, which is a ball about the readings."""
    with pm.Model() as model:
        pm.Normal("o", rs.RandomSetPrior("x", rs.Interval(-20, 20), shape=D), observed=READINGS)
    pilot = as_idata(x=np.random.default_rng(0).normal(READINGS, 1, (4000, D)))
    idata = fit(model, pilot, evidence="likelihood", draws=600)
    return model, idata, np.ptp(ends(idata, "x"), axis=-1).mean(-1).ravel() / 2


def greatest(forms, offsets, radii):
    """Return the maximum over each ball of the greatest of some affine forms."""
    return (forms @ READINGS + offsets + radii[:, None] * np.linalg.norm(forms, axis=1)).max(1)


@pytest.mark.parametrize("limit", [0.6, 1.0])
def test_a_sum_of_hinges_by_every_route(balls, limit):
    model, idata, radii = balls
    subsets = np.array(list(itertools.product([0.0, 1], repeat=D)))
    exact = greatest(subsets, -limit * subsets.sum(1), radii)

    def excess(x):
        return np.maximum(x - limit, 0).sum(axis=1)

    upper = rs.decide(idata, {"it": excess}, model=model)["upper"].iloc[0]
    assert upper == pytest.approx(exact.mean(), rel=0.01)
    found = rs.event_probability(idata, lambda x: excess(x) - 1.5, model=model)
    assert found.values[1] == pytest.approx((exact >= 1.5).mean(), abs=2 / len(exact))
    with model.copy() as other:
        pm.Deterministic("excess", pt.maximum(other["x"] - limit, 0).sum())
        options = {"progressbar": False, "extend_inferencedata": False}
        predicted = rs.sample_predictive_sets(idata, "excess", **options)
    upper = ends(predicted, "excess", "predictive")[..., 1].mean()
    assert upper == pytest.approx(exact.mean(), rel=0.01)


def test_a_sum_of_absolute_values_of_a_black_box_is_right_or_warns(balls):
    model, idata, radii = balls
    matrix = np.random.default_rng(3).normal(size=(D, D))
    signs = np.array(list(itertools.product([-1.0, 1], repeat=D)))
    exact = greatest(signs @ matrix.T, 0, radii).mean()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rs.RandomSetWarning)
        table = rs.decide(idata, {"it": lambda x: abs(np.asarray(x) @ matrix).sum(1)}, model=model)
    is_right = table["upper"].iloc[0] == pytest.approx(exact, rel=0.01)
    assert is_right or any("too narrow" in str(warning.message) for warning in caught)
    assert all(warning.filename == __file__ for warning in caught)


def pulses(xp, k, c):
    """The wider basin belongs to the lower peak, and the higher one lies on a curved edge."""
    return xp.exp(-(((4.872 - 4 * k) / 0.5) ** 2)) * c + xp.exp(-(((4.872 - 6 * k) / 0.5) ** 2)) / c


def ringing(xp, k, c):
    times = np.linspace(5, 9, 36)
    return xp.exp(-0.1 * c * times) * xp.cos(3 * k * times)


@pytest.mark.parametrize("curve", [pulses, ringing])
def test_sets_that_are_alike_do_not_all_settle_on_the_wrong_peak(curve):
    with pm.Model() as model:
        k = rs.RandomSetPrior("k", rs.Interval(0.5, 1.5))
        c = rs.RandomSetPrior("c", rs.Interval(0.5, 2))
        noise = rs.Interval(-0.1, 0.1).shift(pt.stack([k * c, k / c]))
        rs.IntervalCensored("y", noise, lower=[0.9, 0.6], upper=[1.3, 1.2])
        pm.Deterministic("u", curve(pt, k, c))
    product, ratio = np.meshgrid(np.linspace(0.8, 1.4, 200), np.linspace(0.5, 1.3, 200))
    members = np.sqrt([product * ratio, product / ratio]).reshape(2, -1, 1)
    exact = curve(np, *members)
    with warnings.catch_warnings():
        # All the sets are the same, which few draws cannot tell from poor mixing.
        warnings.filterwarnings("ignore", ".*mixed poorly")
        found = ends(fit(model, draws=100), "u").reshape(100, -1, 2)
    shortfalls = np.maximum(found[..., 0] - exact.min(0), exact.max(0) - found[..., 1])
    assert (shortfalls.mean(0) < 0.01 * np.ptp(exact, axis=0)).all()


def test_a_sum_of_terms_that_each_have_several_resonances():
    """Its maximum has every term at its highest peak, a point that nearly every set holds."""

    def response(x):
        peaks = [(0.75, 0.5), (0.9, 1), (1.2, 0.6)]
        return sum(
            a * 0.04 / np.sqrt((1 - (w / x) ** 2) ** 2 + (0.04 * w / x) ** 2) for w, a in peaks
        )

    with pm.Model() as model:
        pm.Normal("y", rs.RandomSetPrior("x", rs.Interval(0.7, 1.3), shape=6), observed=np.ones(6))
    pilot = as_idata(x=np.random.default_rng(0).uniform(0.7, 1.3, (4000, 6)))
    idata = fit(model, pilot, evidence="likelihood", draws=300)
    found = rs.event_probability(idata, lambda x: response(x).sum(1) - 6.3, model=model)
    assert 6 * response(0.9) > 6.3
    assert found.values[1] > np.exp(-6 * 0.1**2 / 2) - SIGMAS * found.mcse.values[1]


def test_a_bump_along_an_axis_that_no_reading_bears_on():
    with pm.Model() as model:
        g, p, _ = (
            rs.RandomSetPrior(n, rs.Interval(0, e)) for n, e in zip("gps", [3, 3, 10], strict=True)
        )
        noise = pm.Normal.dist(pt.stack([g, g + p]), 0.2)
        rs.IntervalCensored("y", noise, lower=[1, 1.5], upper=[2, 3])
    idata = fit(model, evidence="likelihood", draws=600)
    right = rs.decide(idata, {"loss": lambda g, p: g + p}, model=model)["upper"].item()
    pit = {"loss": lambda g, p, s: g + p * np.maximum(0, 1 - abs(s - 3))}
    np.testing.assert_allclose(rs.decide(idata, pit, model=model)["upper"], right, 0.01)


def test_bumps_that_a_trend_along_another_axis_hides():
    t = np.linspace(0, 1, 8)
    with pm.Model() as model:
        a, b, c, d = (rs.RandomSetPrior(name, rs.Interval(0, 1)) for name in "abcd")
        rs.IntervalCensored("y", rs.Interval(-0.3, 0.3).shift(a + b + c - d), lower=[1], upper=[1])
        pm.Deterministic("hat", a * pt.maximum(0, 0.1 - abs(t - b)) + 0.1 * c)
    upper = ends(fit(model, draws=400), "hat")[..., 1]
    assert (upper > 0.099 + 0.1 * np.minimum(1, 1.3 - t)).all()
