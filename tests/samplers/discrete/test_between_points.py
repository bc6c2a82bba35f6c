"""What lies between or beyond the points of a discrete set is never passed over in silence.

Each true set is [1 + e, 3 + e] x [0.01, 1], with e normal of deviation 0.5.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from support import fit, pilot_draws

import pymc_randset as rs

# So few points lose a little width, which is another matter.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings(r"ignore:.*too narrow by about [1-4]\.")]


def dip(xp, x, c):
    return x - 100 * xp.exp(-((x - 2) ** 2 + (c - 0.5) ** 2) / 0.0005**2)


def plate():
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.Interval(0, 4))
        rs.RandomSetPrior("c", rs.Interval(0.01, 1))
        pm.Deterministic("twice", pm.Data("factor", 2.0) * x)
        rs.IntervalCensored("y", pm.Normal.dist(x, 0.5), lower=[1], upper=[3])
    return model


@pytest.fixture(scope="module")
def idata():
    model = plate()
    return fit(model, pilot_draws(model, draws=8000), method="discrete", draws=400)


def test_ordinary_questions_give_no_warning(idata):
    assert rs.probability(idata, "x", lower=3).values[1] == pytest.approx(0.5, abs=0.11)
    bowl = rs.decide(idata, {"bowl": lambda x, c: (x - 2) ** 2 + (c - 0.5) ** 2 * np.sin(c)})
    assert bowl.loc["bowl", "lower"] < 0.02


@pytest.mark.parametrize("route", ["function", "event", "added", "stored", "intervened"])
def test_a_dip_between_the_points_warns(idata, route):
    with plate() as model:
        pm.Deterministic("u", dip(pt, model["x"], model["c"]))
    quiet = {"extend_inferencedata": False, "progressbar": False, "draws": 40}
    with pytest.warns(rs.RandomSetWarning) as caught:
        if route == "function":
            rs.decide(idata, {"it": lambda x, c: dip(np, x, c)})
        elif route == "event":
            rs.event_probability(idata, lambda x, c: (np.hypot(x - 2, c - 0.5) < 1e-3) | (x > 3))
        elif route == "added":
            rs.decide(idata, {"it": lambda u: u}, model=model)
        elif route == "stored":
            fit(model, idata, method="discrete", **quiet)
        else:
            rs.sample_predictive_sets(idata, "u", model=pm.do(model, {"y": np.ones(1)}), **quiet)
    assert any("lies between them" in str(warning.message) for warning in caught)


def test_a_tail_that_no_point_reached_has_no_confidence_limit(idata):
    # Every true set meets the event, at the edge of the prior.
    with pytest.warns(rs.RandomSetWarning, match="no confidence limit holds"):
        assert rs.probability(idata, "c", upper=0.01).confidence_limit.values[1] == 1
    with pytest.warns(rs.RandomSetWarning, match="no confidence limit holds"):
        found = rs.event_probability(idata, lambda x, c: x + c < 4.99)
    assert found.confidence_limit.values[0] == 0


def test_an_event_that_few_points_reach_warns_by_both_routes(idata):
    edge = np.sort(idata["posterior_sets_points"]["c"].values)[1]
    with pytest.warns(rs.RandomSetWarning, match="too few for this question"):
        rs.probability(idata, "c", upper=edge)
    with pytest.warns(rs.RandomSetWarning, match="too few for this question"):
        rs.event_probability(idata, lambda c: c <= edge)
