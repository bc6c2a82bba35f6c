"""An extreme inside a set is found so well that the probabilities of small values are right.

Many sets share such an extreme, so an end that stops a hair short of it loses all their mass.
"""

from dataclasses import replace
from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from support import assert_mean, ends, fit

import pymc_randset as rs
from pymc_randset.geometry.ranges import ranges
from pymc_randset.geometry.regions import Regions
from pymc_randset.geometry.target import Target

CENTRES = np.linspace(0.3, 1.7, 40)


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("values", [1, 40])
@pytest.mark.parametrize("offset", [0, 5])
@pytest.mark.parametrize("shape", [np.square, np.cosh, np.abs, lambda u: np.exp(9 * u**2)])
def test_a_searched_end_is_never_inside_the_range(shape, offset, values, d):
    rng, centres = np.random.default_rng(0), CENTRES[:values]
    lower, upper = rng.uniform(-0.3, 0.2, (12, d)), rng.uniform(1.8, 2.3, (12, d))
    corners = np.where(list(product([False, True], repeat=d)), upper[:, None], lower[:, None])
    polytopes = replace(Regions.boxes(lower, upper).as_polytopes(), points=corners)

    def function(x):
        return offset + (shape(x[:, None] - centres[:, None]) - shape(0.0)).sum(-1)

    least, greatest = np.moveaxis(
        ranges(Target(function, np.ones(d, bool)), polytopes).bounds, -1, 0
    )
    # A fit may be off by 1.5% of the range, is widened by twice that, and may leave a gap of 0.3%.
    assert (least <= offset + 1e-7).all() and (least >= offset - 0.048 * (greatest - offset)).all()


@pytest.fixture(scope="module")
def boxes():
    """Return sets that are boxes, [e, 2 + e] × [1 + e', 3 + e'], with their model."""
    with pm.Model() as model:
        a, b = (rs.RandomSetPrior(name, rs.Interval(-10, 10)) for name in "ab")
        rs.IntervalCensored("y", pm.Normal.dist(pt.stack([a, b]), 0.3), lower=[0, 1], upper=[2, 3])
        pm.Deterministic("wear", pt.exp(5 * ((a - 0.3) ** 2 + (b - 1.2) ** 2)))
        pm.Deterministic("long", (a - CENTRES) ** 2 + 0.1 * (b - 1.2) ** 2)
        pm.Deterministic("rate", pt.exp(-12 * (a + 1)) + pt.exp(12 * (a - b - 0.5)))
    return model, fit(model, draws=400)


def nearest(idata, name, to):
    """Return how far each set's side lies from some values."""
    bounds = ends(idata, name)
    return np.clip(to, bounds[..., :1], bounds[..., 1:]) - to


def test_a_value_that_spans_many_decades(boxes):
    idata = boxes[1]
    wear = np.exp(5 * (nearest(idata, "a", 0.3) ** 2 + nearest(idata, "b", 1.2) ** 2))[..., 0]
    np.testing.assert_allclose(ends(idata, "wear")[..., 0], wear, rtol=0.005)
    b = ends(idata, "b")[..., 1]
    a = np.clip((b - 0.5) / 2, *np.moveaxis(ends(idata, "a"), -1, 0))
    rate = np.exp(-12 * (a + 1)) + np.exp(12 * (a - b - 0.5))
    np.testing.assert_allclose(ends(idata, "rate")[..., 0], rate, rtol=0.005)


def test_a_long_deterministic_reaches_its_zero(boxes):
    model, idata = boxes
    least = nearest(idata, "a", CENTRES) ** 2 + 0.1 * nearest(idata, "b", 1.2) ** 2
    found = ends(idata, "long")[..., 0]
    assert (found <= least + 1e-7).all() and (found >= np.maximum(least - 0.01, 0)).all()
    joint = rs.event_probability(idata, lambda long: 1e-4 - long[:, 12], model=model)
    assert joint.values[1] == pytest.approx((least[..., 12] <= 1e-4).mean(), abs=0.003)


@pytest.mark.slow
@pytest.mark.parametrize("evidence", ["rows", "likelihood"])
def test_a_near_miss_on_a_bent_set(evidence):
    lower, upper, radius = np.array([0, 0.1]), np.array([0.4, 0.5]), 0.02
    with pm.Model() as model:
        a, b = (
            rs.RandomSetPrior("a", rs.Interval(-2, 2)),
            rs.RandomSetPrior("b", rs.Interval(-1, 4)),
        )
        rs.IntervalCensored("y", pm.Normal.dist(b - a**2, 0.15), lower=lower, upper=upper)
        pm.Deterministic("s", (a - 0.3) ** 2 + (b - 0.5) ** 2)
    angle = np.linspace(0, 2 * np.pi, 999)
    means = 0.5 + radius * np.sin(angle) - (0.3 + radius * np.cos(angle)) ** 2
    if evidence == "rows":
        noise = np.random.default_rng(0).normal(0, 0.15, (10**6, 2))
        low, high = (lower - noise).max(1), (upper - noise).min(1)
        truth = ((low <= means.max()) & (high >= means.min()))[low <= high].mean()
    else:
        at = stats.norm(np.array([[means.min()], [0.25]]), 0.15)
        truth = np.divide(*(at.cdf(upper) - at.cdf(lower)).prod(1))
    idata = fit(model, evidence=evidence, draws=1200)
    assert_mean(ends(idata, "s")[..., 0] <= radius**2, truth, 0.001)
    joint = rs.event_probability(idata, lambda s: radius**2 - s, model=model)
    assert abs(joint.values[1] - truth) <= 4.5 * joint.mcse.values[1]
