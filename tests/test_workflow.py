"""The workflow with PyMC's own samplers and ArviZ, compiled for real."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from cases import REFERENCES, normal
from scipy import stats
from support import assert_mean, ends, fit

import pymc_randset as rs

QUIET = {"progressbar": False, "random_seed": 1, "chains": 4, "cores": 1}


def test_the_truss_from_pm_sample_to_bounds():
    with REFERENCES["truss"].build() as model:
        idata = pm.sample(**QUIET)
        assert rs.sample_posterior_sets(idata, random_seed=1) is idata
    REFERENCES["truss"].check(idata)
    assert az.rhat(idata)["E"] < 1.05
    assert rs.diagnose(idata).ok
    assert "RandomSetPrior" in model.str_repr(formatting="latex")


@pytest.mark.parametrize("sampler", ["pymc", "nutpie", "Metropolis", "SMC"])
def test_the_cloud_may_come_from_any_sampler(sampler):
    with REFERENCES["gap"].build() as model:
        if sampler == "SMC":
            idata = pm.sample_smc(1000, **QUIET)
        elif sampler == "Metropolis":
            idata = pm.sample(step=pm.Metropolis(), **QUIET)
        else:
            pytest.importorskip(sampler)
            idata = pm.sample(nuts_sampler=sampler, **QUIET)
            assert az.ess(idata)["x"] > 400
    REFERENCES["gap"].check(fit(model, idata))


def test_ordinary_priors_and_pymcs_tools():
    lower, upper = np.array([0.5, 1, -np.inf, 2]), np.array([1, 1, 0, np.inf])

    def build(sigma):
        with pm.Model(coords={"row": list("abcd")}) as model:
            mu, low = pm.Normal("mu", 0, 2), pm.Data("low", lower, dims="row")
            rs.IntervalCensored("y", normal(mu, sigma), lower=low, upper=upper, dims="row")
        return model

    with build(1) as model:
        idata = pm.sample(**QUIET)
        pm.compute_log_likelihood(idata, progressbar=False)
        predicted = pm.sample_posterior_predictive(idata, progressbar=False, random_seed=1)[
            "posterior_predictive"
        ]["y"]
        assert_mean(
            pm.sample_prior_predictive(2000, random_seed=1)["prior_predictive"]["y"].values ** 2, 5
        )
        assert "IntervalCensored" in pm.model_to_graphviz().source
        assert "IntervalCensored" in model.str_repr()

    def log_rows(mu):
        return np.log(
            np.where(
                lower == upper,
                stats.norm.pdf(lower, mu),
                stats.norm.cdf(upper, mu) - stats.norm.cdf(lower, mu),
            )
        )

    grid, mu = np.linspace(-4, 5, 2001), idata["posterior"]["mu"].values
    density = np.exp(log_rows(grid[:, None]).sum(1)) * stats.norm.pdf(grid, 0, 2)
    assert_mean(mu, density @ grid / density.sum())
    assert idata["log_likelihood"]["y"].values == pytest.approx(log_rows(mu[..., None]))
    assert az.loo(idata, pointwise=True).pareto_k.shape == (4,)
    assert_mean((predicted.values - mu[..., None]) ** 2, 1)
    fit(model, idata)
    with pytest.raises(ValueError, match=r"another model.*log-density"):
        fit(build(2), idata)
    pm.set_data({"low": lower - 1}, model=model)
    with pytest.raises(ValueError, match=r"other data.*differ"):
        fit(model, idata)


def test_labels_boxes_and_a_tolerance_under_pm_sample():
    with pm.Model() as model:
        kind = rs.RandomSetPrior("kind", rs.MassFunction([{"a", "b"}], [1.0]))
        x = rs.RandomSetPrior(
            "x", rs.MassFunction.from_boxes([[(0, 100), (0, 1)], [(0, 90), (0, 1)]], [0.5, 0.5])
        )
        rs.IntervalCensored(
            "y",
            rs.Interval(-0.5, 0.5).shift(x[0] + pt.as_tensor([0.0, 1.0])[kind]),
            lower=[4, 4.2],
            upper=[5, 5.2],
        )
        idata = pm.sample(300, tune=300, **QUIET)
    assert np.abs(ends(fit(model, idata, draws=800), "x") - [[2.7, 5.5], [0, 1]]).max() < 1e-9
