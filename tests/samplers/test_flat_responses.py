"""Row evidence where the response is flat, or very steep, in a part of the prior."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from support import assert_same_sets, ends, fit, pilot_draws

import pymc_randset as rs

pytestmark = pytest.mark.slow

#: Each has a rising response, the ends of the prior, and the interval that was read twice.
RESPONSES = {
    "an exponential": (lambda xp, x: xp.exp(x), (-12, 3), (0, 1)),
    "a gauge that saturates": (lambda xp, x: xp.clip(x, 2, 5), (0, 10), (4, 5)),
    "a dead zone": (lambda xp, x: x - xp.clip(x, -2, 2), (-6, 6), (-0.2, 1)),
    "a hinge far inside the prior": (lambda xp, x: xp.maximum(x, 0), (-300, 5), (0, 1)),
}


def model_and_sets(name):
    """Return the model, and its sets by rejection."""
    response, prior, (lower, upper) = RESPONSES[name]
    with pm.Model() as model:
        dist = pm.Normal.dist(response(pt, rs.RandomSetPrior("x", rs.Interval(*prior))), 0.5)
        rs.IntervalCensored("y", dist, lower=[lower] * 2, upper=[upper] * 2)
    grid = np.linspace(*prior, 200_001)
    values, noise = response(np, grid), np.random.default_rng(0).normal(0, 0.5, (100_000, 2))
    first = np.searchsorted(values, (lower - noise).max(1))
    last = np.searchsorted(values, (upper - noise).min(1), "right") - 1
    return model, grid[np.column_stack([first, last])[first <= last]][None]


@pytest.mark.parametrize("name", list(RESPONSES)[:3])
def test_sets_that_reach_the_flat_part_get_their_true_weight(name):
    model, exact = model_and_sets(name)
    assert_same_sets(ends(fit(model), "x"), exact)


def test_vast_sets_do_not_hide_that_the_pilot_draws_are_too_sparse_for_the_rest():
    model, _ = model_and_sets("a hinge far inside the prior")
    with pytest.warns(rs.RandomSetWarning, match="too few"):
        fit(model, pilot_draws(model), method="discrete")
