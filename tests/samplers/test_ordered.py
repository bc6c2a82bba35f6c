"""Set-valued vectors that are known to be in order."""

import numpy as np
import pymc as pm
import pytest
from pymc.distributions.transforms import Ordered, ordered
from scipy import stats
from support import assert_mean, assert_same_mean, ends, fit, pilot_draws, prior_sets

import pymc_randset as rs
from pymc_randset.graph.batch import BatchFunction

pytestmark = pytest.mark.slow

SETS = {
    "one": rs.Interval(0, 3),
    "own": [rs.Interval(0, 3), rs.MassFunction([(-1, 1), (0.5, 2)], [0.3, 0.7]), rs.Interval(1, 4)],
}


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("ascending", [True, False])
def test_the_pilot_draws_follow_the_capacity_density_cut_to_the_order(name, ascending):
    sets = SETS[name] if ascending or name == "one" else SETS[name][::-1]
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", sets, shape=3, transform=Ordered(ascending=ascending))
    draws = pm.draw(
        x.owner.op.capacity.from_normal(pm.Normal.dist(size=(60_000, 3))), random_seed=1
    )
    kept = draws[(np.diff(draws) * (1 if ascending else -1) > 0).all(1)]
    assert_same_mean(pilot_draws(model)["posterior"]["x"].values, kept[None])
    transform = model.rvs_to_transforms[x]
    (back,) = BatchFunction([x], [transform.backward(transform.forward(x))])(kept[:50])
    np.testing.assert_allclose(back, kept[:50], atol=1e-8)


def test_prior_sets_are_the_parts_in_order_of_those_that_have_any():
    both = rs.MassFunction([(0, 2), (3, 4)], [0.5, 0.5])
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", both, shape=2, transform=ordered)
        pm.Deterministic("gap", x[1] - x[0])
    idata = prior_sets(model)
    assert_mean(ends(idata, "gap", "prior"), [1 / 3, (2 + 4 + 1) / 3])
    assert rs.event_probability(idata, lambda x: x[:, 1] - x[:, 0] + 1e-9, group="prior")[0] == 1
    assert np.exp(idata["prior_sets"].attrs["log_one_minus_conflict"]) == pytest.approx(
        0.75, abs=0.01
    )


@pytest.mark.parametrize("method", ["vertex", "discrete"])
def test_rows_meet_the_order_as_in_rejection(method):
    rng = np.random.default_rng(0)
    lower = np.array([[0.5, 0.0], [1.0, 0.5]])
    noise = rng.normal(size=(200_000, 2, 2))
    low, high = (lower - noise).max(1).clip(-3), (lower + 2 - noise).min(1).clip(max=5)
    low[:, 1], high[:, 0] = low.max(1), high.min(1)
    expected = np.stack([low, high], axis=-1)[(low <= high).all(1)]
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.Interval(-3, 5), shape=2, transform=ordered)
        rs.IntervalCensored("y", pm.Normal.dist(x, 1, shape=(2, 2)), lower=lower, upper=lower + 2)
    idata = fit(
        model,
        pilot_draws(model, 40_000 if method == "discrete" else 4000),
        method=method,
        draws=2000,
    )
    assert_same_mean(ends(idata, "x"), expected[None])


def test_the_likelihood_meets_the_order_as_on_a_grid():
    grid = np.linspace(-3, 4, 701)
    first, second = np.meshgrid(grid, grid, indexing="ij")
    log_density = np.where(
        first <= second, -((first - 0.8) ** 2 + (second - 0.3) ** 2) / 2, -np.inf
    )
    profiles = np.stack([log_density.max(1), log_density.max(0)]) - log_density.max()
    # An end passes a value with its plausibility.
    peak = grid[profiles.argmax(1), None]
    shares = np.exp(profiles) * 0.01
    expected = peak + np.column_stack(
        [-(shares * (grid < peak)).sum(1), (shares * (grid > peak)).sum(1)]
    )
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.Interval(-3, 4), shape=2, transform=ordered)
        pm.Normal("y", x, 1, observed=[0.8, 0.3])
        pm.Deterministic("gap", x[1] - x[0])
    idata = fit(model, evidence="likelihood")
    assert_mean(ends(idata, "x"), expected, 0.005)
    np.testing.assert_allclose(ends(idata, "gap")[..., 0], 0, atol=1e-6)


@pytest.mark.parametrize(
    ("sets", "options", "message"),
    [
        (rs.Interval(0, 1), {}, "a scalar cannot be"),
        ([rs.Interval(2, 3), rs.Interval(0, 1)], {}, r"`random_set\[0\]` leaves no room"),
        (rs.MassFunction([{1, 2}], [1]), {"shape": 2}, "only real components"),
        (
            rs.PBox(stats.norm(0), stats.norm(1)),
            {"shape": 2, "transform": Ordered(True)},
            "start at 0",
        ),
    ],
)
def test_an_order_that_cannot_hold_is_refused(sets, options, message):
    with pm.Model() as model, pytest.raises(ValueError, match=message):
        rs.RandomSetPrior("x", sets, **{"transform": ordered, **options})
    assert not model.named_vars
