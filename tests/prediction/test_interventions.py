"""Predictions under ``pm.do``."""

import numpy as np
import pymc as pm
import pytest
from support import assert_mean, ends, fit

import pymc_randset as rs

# As few pilot draws as suit a test leave `discrete` a few percent short.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings(r"ignore:.*too narrow by about [1-4]\.")]
X = np.linspace(-1, 1, 6)
KINDS = [{}, {"evidence": "likelihood"}, {"method": "discrete"}]


@pytest.fixture(scope="module", params=KINDS, ids=str)
def fitted(request):
    with pm.Model() as model:
        a, b = (rs.RandomSetPrior(name, rs.Interval(-4, 4)) for name in "ab")
        gain = 1 if "method" in request.param else pm.LogNormal("gain", 0, 0.1)
        dose = pm.Deterministic("dose", pm.Data("x", X) * gain)
        mu = pm.Deterministic("mu", a + b * dose)
        rs.IntervalCensored("y", pm.Normal.dist(mu, 1), lower=X - 3, upper=X + 3)
    return model, fit(model, draws=1000, **request.param)


def under(fitted, interventions, *names, **options):
    model, idata = fitted
    return rs.sample_predictive_sets(
        idata,
        names or None,
        model=pm.do(model, interventions),
        progressbar=False,
        extend_inferencedata=False,
        **options,
    )


def test_a_parameter_is_fixed_and_the_others_keep_their_posterior(fitted):
    found, a = under(fitted, {"b": 0.0}), ends(fitted[1], "a")
    mu, y = (ends(found, name, "predictive") for name in ("mu", "y"))
    np.testing.assert_allclose(mu, a[:, :, None].repeat(6, axis=2), atol=1e-6)
    assert_mean(y - mu, 0)
    assert_mean((y - mu) ** 2, 1)


def test_fewer_draws_take_the_first_of_each_chain(fitted):
    found = ends(under(fitted, {"b": 0.0}, "mu", draws=200), "mu", "predictive")[:, :, 0]
    assert found[..., 0].size == 200
    np.testing.assert_allclose(found, ends(fitted[1], "a")[:, : found.shape[1]], atol=1e-6)
    with pytest.raises(ValueError, match="only the 1,000 stored sets"):
        under(fitted, {"b": 0.0}, draws=2000)


def test_a_deterministic_is_fixed(fitted):
    found = ends(under(fitted, {"dose": np.full(6, 2.0)}, "mu"), "mu", "predictive")[:, :, 0]
    reach = rs.selection_expectation(fitted[1], ["a", "b"], [[-1, -2], [1, 2]])["support"]
    np.testing.assert_allclose(found.mean((0, 1)), reach * [-1, 1], rtol=1e-4)


def test_a_deterministic_becomes_another_expression(fitted):
    found = under(fitted, {"dose": 0 * fitted[0]["a"] * X}, "mu")
    np.testing.assert_allclose(
        ends(found, "mu", "predictive")[:, :, 0], ends(fitted[1], "a"), atol=1e-6
    )


def test_a_fitted_variable_whose_prior_changes_is_refused():
    with pm.Model() as model:
        theta = pm.Normal("theta", rs.RandomSetPrior("mu", rs.Interval(-3, 3)), 1)
        pm.Normal("y", theta, 1, observed=[0.5])
    idata = fit(model, draws=1000, evidence="likelihood")
    with pytest.raises(ValueError, match="'mu' changes the prior of the fitted 'theta'"):
        under((model, idata), {"mu": 1.0})


def test_an_observed_mediator_is_fixed_or_else_warned_of():
    with pm.Model() as model:
        a, b = (rs.RandomSetPrior(name, rs.Interval(-4, 4)) for name in "ab")
        pm.Normal("y", b * pm.Normal("m", a, 1, observed=X), 1, observed=X)
    idata = fit(model, draws=1000, evidence="likelihood")
    found = ends(under((model, idata), {"m": np.ones(6)}), "y", "predictive")
    assert_mean(found - ends(idata, "b")[:, :, None], 0)
    with pytest.warns(rs.RandomSetWarning, match="computed from the data of the observed 'm'"):
        under((model, idata), {"a": 1.0})
