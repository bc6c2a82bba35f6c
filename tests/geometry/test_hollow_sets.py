"""Sets that are far from convex, in which a point that is known to be a member sets the answer."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from support import ends, fit

import pymc_randset as rs

pytestmark = pytest.mark.slow

CUBE = rs.Interval(-1.5, 1.5)


def test_the_middle_of_a_twisted_tube():
    with pm.Model() as model:
        p = rs.RandomSetPrior("p", CUBE, shape=3)
        pm.Deterministic("largest", abs(p).max())
        pm.Deterministic("squared", (p**2).sum())
        mu = pt.stack([p[1] - pt.sin(3 * p[0]), p[2] - p[0] * p[1]])
        rs.IntervalCensored("y", pm.Normal.dist(mu, 0.03), lower=[-0.15] * 2, upper=[0.15] * 2)
    idata = fit(model, draws=400)
    # The origin is a member unless a noise passes five deviations.
    for name in ("largest", "squared"):
        least, greatest = np.moveaxis(ends(idata, name), -1, 0)
        assert (least <= 0.01 * greatest).all()
    found = rs.decide(idata, {"it": lambda p: abs(p).max(1)}, model=model)
    assert found.loc["it", "lower"] <= 0.01 * 1.5


def test_narrow_peaks_of_a_long_deterministic_on_a_saddle():
    centres = np.linspace(-1, 1, 41)
    with pm.Model() as model:
        p = rs.RandomSetPrior("p", CUBE, shape=4)
        pm.Deterministic("peaks", pt.exp(-((p[0] - centres) ** 2) / 0.01) * p[1])
        saddle = p[0] * p[1] - p[2] * p[3]
        rs.IntervalCensored("y", pm.Normal.dist(saddle, 0.02), lower=0.4, upper=0.6)
    # For each centre c, the point (c, 1.5, 1.5, c - 1/3) is a member.
    assert (ends(fit(model, draws=400), "peaks")[..., 1] >= 1.5 - 0.01 * 3).all()


# The two are compared set by set, so it does not matter how well those mix.
@pytest.mark.filterwarnings("ignore:.*mixed poorly")
def test_an_element_of_a_long_deterministic_is_as_wide_as_the_same_scalar():
    """The sets of a creep curve are bent, and a damped wave has several peaks along them."""
    times, later = np.arange(1.0, 5), np.linspace(13.4, 30, 34)
    with pm.Model() as model:
        a = rs.RandomSetPrior("a", rs.Interval(1, 15))
        tau = rs.RandomSetPrior("tau", rs.Interval(0.5, 20))
        pm.Normal("y", a * (1 - pt.exp(-times / tau)), 0.3, observed=[0.9, 1.9, 2.3, 3.1])
        for name, t in (("curve", later), ("one", later[21])):
            pm.Deterministic(name, a * pt.exp(-t / tau) * pt.sin(t * tau / 20))
    idata = fit(model, draws=200, evidence="likelihood")
    element, scalar = ends(idata, "curve")[..., 21, :], ends(idata, "one")
    shortfalls = ((element - scalar) * [1, -1] / np.diff(scalar)).max(-1)
    assert (shortfalls > 0.02).mean() <= 0.01
