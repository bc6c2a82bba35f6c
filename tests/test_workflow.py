"""The workflow with PyMC's own samplers and ArviZ, compiled for real."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from cases import REFERENCES, normal
from pytensor.compile.ops import wrap_py
from scipy import stats
from support import assert_mean, ends, fit

import pymc_randset as rs

pytestmark = pytest.mark.slow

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
def test_the_pilot_draws_may_come_from_any_sampler(sampler):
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
    # As NumPyro records it.
    idata["sample_stats"]["lp"] = -idata["sample_stats"]["lp"]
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


def test_single_precision():
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.Interval(1000, 1003))
        lower = 1000 + np.array([0, 1, 1, 2])
        rs.IntervalCensored("y", normal(x, pm.HalfNormal("s", 1)), lower=lower, upper=lower + 1)
        idata = fit(model, pm.sample(**QUIET))
    assert_mean(ends(idata, "x"), [1001.3809, 1001.6175], 0.002)
    assert_mean(ends(idata, "s")[..., 0], 0.870, 0.002)


def test_a_custom_distribution_shifted_by_a_set_valued_threshold():
    with pm.Model() as model:
        g = rs.RandomSetPrior("g", rs.Interval(0, 8))
        life = pm.CustomDist.dist(g, dist=lambda g, size: g + pm.Weibull.dist(2, 6, size=size))
        rs.IntervalCensored("y", life, lower=[4, 6, 8, 8, 10, 14], upper=[6, 8, 10, 10, 14, np.inf])
        idata = pm.sample(**QUIET)
    assert az.ess(idata)["g"] > 400
    assert_mean(ends(fit(model, idata), "g"), [3.545, 3.930], 0.002)


def test_a_black_box_beside_a_precise_scale_takes_two_step_methods():
    same = wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])(lambda x: x)
    with pm.Model() as model:
        x, lower = rs.RandomSetPrior("x", rs.Interval(0, 3)), np.array([0, 1, 1, 2])
        noise = normal(same(x), pm.HalfNormal("s", 1))
        rs.IntervalCensored("y", noise, lower=lower, upper=lower + 1)
        idata = pm.sample(300, tune=300, **QUIET)
    assert {"lp", "nstep_in"} <= set(idata["sample_stats"].data_vars)
    assert_mean(ends(fit(model, idata, draws=1600), "x"), [1.3809, 1.6175], 0.002)
