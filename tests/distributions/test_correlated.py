"""Interval rows with correlated normal noise, against brute force and SciPy."""

import numpy as np
import oracles
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, stats
from support import assert_mean, assert_same_sets, ends, fit, rare

import pymc_randset as rs
from pymc_randset.graph.batch import evaluate
from pymc_randset.numerics.rectangles import log_rectangles, rectangle_derivatives

# Compiling the probability of a rectangle takes some seconds.
pytestmark = pytest.mark.slow
LOWER = np.array([0.0, 1, 1, 0])


def decaying(size, correlation=0.7):
    return correlation ** abs(np.subtract.outer(np.arange(size), np.arange(size)))


def model_of(lower, upper, covariance):
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.Interval(-9, 9))
        dist = pm.MvNormal.dist(x * np.ones(np.shape(lower)[-1]), covariance)
        rs.IntervalCensored("y", dist, lower=lower, upper=upper)
    return model


def log_rectangle(mean, covariance, lower, upper):
    return log_rectangles(*[np.array([v], float) for v in (mean, covariance, lower, upper)])[0]


def test_the_probability_of_a_rectangle():
    covariance, mean = decaying(4) * np.outer([1, 2, 3, 1], [1, 2, 3, 1]), np.full(4, 0.3)
    normal = stats.multivariate_normal(mean, covariance, seed=0, abseps=1e-7)
    found = log_rectangle(mean, covariance, LOWER, LOWER + 1)
    assert found == pytest.approx(np.log(normal.cdf(LOWER + 1, lower_limit=LOWER)), abs=1e-3)
    assert log_rectangle(mean, covariance, LOWER, LOWER) == pytest.approx(normal.logpdf(LOWER))
    # Independent rows are exact, far into the tails and with an open or an exact row among them.
    lower, upper = [40, -np.inf, -np.inf, 2], [np.inf, -9, np.inf, 2]
    expected = stats.norm.logsf(40) + stats.norm.logcdf(-9) + stats.norm.logpdf(2)
    assert log_rectangle(np.zeros(4), np.eye(4), lower, upper) == pytest.approx(expected)


def test_the_compiled_model_takes_one_sided_rows():
    """Under PyMC 6 a caller compiled with fastmath would pass that on, and lose the infinities."""
    assert log_rectangles.targetoptions["fastmath"] is False
    model = model_of([0, -np.inf], [1, 2], decaying(2))
    logp = model.compile_logp(model["y"])
    law = stats.multivariate_normal([0, 0], decaying(2))
    expected = np.log(law.cdf([1, 2], lower_limit=[0, -np.inf]))
    assert logp({model.value_vars[0].name: 0.0}) == pytest.approx(expected, abs=0.01)


def test_likelihood_ratios_of_one_sided_rows_with_strong_correlation():
    covariance, lower, upper = decaying(6, 0.9), np.zeros(6), np.full(6, np.inf)
    errors = [
        log_rectangle(np.full(6, mean), covariance, lower, upper)
        - stats.multivariate_normal(cov=covariance, seed=0).logcdf(np.full(6, mean))
        for mean in (-1.5, -1, 0)
    ]
    assert np.ptp(errors) < 0.02 and max(np.abs(errors)) < 0.1


def test_the_derivatives_are_those_of_the_probability():
    covariance, lower, upper = 2 * decaying(4), [0, 1, -np.inf, 0.5], [1, np.inf, 0, 0.5]
    arguments = [np.array([v], float) for v in (np.zeros(4), covariance, lower, upper)]
    expected = optimize.approx_fprime(
        np.zeros(4), lambda mean: log_rectangle(mean, covariance, lower, upper), 1e-6
    )
    np.testing.assert_allclose(rectangle_derivatives(*arguments)[0, 0], expected, 1e-3)

    def logp(scale, mean):
        dist = pm.MvNormal.dist(mean * np.ones((2, 4)), scale * covariance)
        return pm.logp(rs.IntervalCensored.dist(dist, lower=lower, upper=upper), 0).sum()

    point = [pt.constant(1.5, dtype="float64"), pt.constant(0.2, dtype="float64")]
    expected = optimize.approx_fprime(
        [1.5, 0.2], lambda v: 2 * log_rectangle([v[1]] * 4, v[0] * covariance, lower, upper), 1e-6
    )
    np.testing.assert_allclose(evaluate(pt.grad(logp(*point), point)), expected, 1e-3)


def by_brute_force(lower, upper, covariance, trials=400_000):
    rng = np.random.default_rng(0)
    noise = rng.multivariate_normal(np.zeros(len(lower)), covariance, trials)
    rows = np.stack([lower - noise, upper - noise], axis=-1)
    return oracles.intersections(np.tile([-9.0, 9], (trials, 1)), rows)[0]


@pytest.fixture(scope="module")
def four_rows():
    model = model_of(LOWER, LOWER + 1, decaying(4))
    return model, fit(model)


def test_the_sets_of_four_rows(four_rows):
    found = ends(four_rows[1], "x")
    assert_same_sets(found, by_brute_force(LOWER, LOWER + 1, decaying(4)))
    assert_mean(found, [0.6806, 0.9368])


def test_new_readings_share_no_noise_with_the_fitted_ones(four_rows):
    model, idata = four_rows
    found = rs.sample_predictive_sets(
        idata, ["x", "y"], model=model, progressbar=False, extend_inferencedata=False
    )
    x, y = (ends(found, name, "predictive")[..., 0] for name in "xy")
    noise = y - x[..., None]
    assert_mean(noise[..., :1] * noise, decaying(4)[0])
    assert_mean(noise * (x - x.mean())[..., None], 0)


def test_a_rare_event_after_the_fit(four_rows):
    found = rare(four_rows[0], lambda x: x - 3, four_rows[1])
    hits = 1.0 * (by_brute_force(LOWER, LOWER + 1, decaying(4), 3_000_000) >= 3)
    assert_mean(hits, found.values, found.mcse.values)
    assert list(found.most_plausible) == ["x"]


def test_fifty_one_sided_rows_in_their_own_units():
    rng, sd = np.random.default_rng(1), np.geomspace(0.1, 10, 50)
    covariance, is_above = decaying(50, 0.8) * np.outer(sd, sd), rng.random(50) < 0.5
    lower, upper = np.where(is_above, -1.5 * sd, -np.inf), np.where(is_above, np.inf, 1.5 * sd)
    found = ends(fit(model_of(lower, upper, covariance)), "x")
    assert_same_sets(found, by_brute_force(lower, upper, covariance, 100_000))


def test_groups_with_a_precise_correlation():
    lower = np.array([[0.0, 0.5], [1, -0.5]])
    with pm.Model() as model:
        x, rho = rs.RandomSetPrior("x", rs.Interval(-9, 9)), pm.Uniform("rho", 0, 0.9)
        dist = pm.MvNormal.dist(x * np.ones(2), rho + (1 - rho) * np.eye(2))
        rs.IntervalCensored("y", dist, lower=lower, upper=lower + 1.5)
    rng, trials = np.random.default_rng(0), 400_000
    rho = rng.uniform(0, 0.9, (trials, 1, 1))
    noise = np.sqrt(rho) * rng.normal(size=(trials, 2, 1))
    noise = noise + np.sqrt(1 - rho) * rng.normal(size=(trials, 2, 2))
    rows = (lower - noise).reshape(trials, 4)[..., None] + [0, 1.5]
    assert_same_sets(ends(fit(model), "x"), oracles.intersections(rows)[0])


@pytest.mark.parametrize("size", [4, 50])
def test_likelihood_evidence_gives_the_level_sets_of_the_whole_likelihood(size):
    """Narrow rows have nearly the normal likelihood of exact ones, whose level sets are known."""
    covariance = decaying(size)
    values = stats.multivariate_normal(np.ones(size), covariance, seed=0).rvs()
    found = ends(
        fit(model_of(values - 0.01, values + 0.01, covariance), evidence="likelihood"), "x"
    )
    weights = np.linalg.solve(covariance, np.ones(size))
    reach = np.sqrt(np.pi / 2 / weights.sum())
    assert_mean(found, weights @ values / weights.sum() + reach * np.array([-1, 1]))


@pytest.mark.parametrize(
    "covariance, message",
    [
        (np.ones((3, 3)), "too near to singular"),
        (1.9 * np.eye(3) - 0.9, "no covariance"),
        (np.tril(decaying(3)), "not symmetric"),
        (np.diag([1, np.nan, 1]), "row 1 of the covariance"),
    ],
)
def test_a_matrix_that_cannot_serve_is_refused_at_once(covariance, message):
    with pytest.raises(ValueError, match=f"'y'.*{message}"):
        model_of(np.zeros(3), np.ones(3), covariance)


def test_a_set_valued_correlation_needs_likelihood_evidence():
    with pm.Model() as model:
        rho = rs.RandomSetPrior("rho", rs.Interval(0, 0.9))
        dist = pm.MvNormal.dist(np.zeros(2), rho + (1 - rho) * np.eye(2))
        with pytest.raises(ValueError, match="`counts` cannot go"):
            rs.IntervalCensored("y", dist, lower=[0, 1], upper=[1, 2], counts=[1, 2])
        rs.IntervalCensored("y", dist, lower=[0, 1], upper=[1, 2])
    assert rs.check_model(model).evidence == ["likelihood"]


def test_readings_that_follow_their_labels_warn_of_the_covariance():
    with pm.Model(coords={"gauge": ["a", "b", "c"]}):
        lower = pd.Series([0.0, 1, 2], ["a", "b", "c"])
        dist = pm.MvNormal.dist(np.zeros(3), decaying(3))
        rs.IntervalCensored("in order", dist, lower=lower, dims="gauge")
        with pytest.warns(rs.RandomSetWarning, match="drops the labels"):
            rs.IntervalCensored("y", dist, lower=lower[["c", "a", "b"]], dims="gauge")


def test_a_likelihood_that_is_too_rough_warns():
    covariance = 0.99 + 0.01 * np.eye(8)
    model = model_of(np.full(8, -np.inf), np.zeros(8), covariance)
    with pytest.warns(rs.RandomSetWarning, match="so strongly correlated"):
        fit(model, evidence="likelihood", draws=400)
