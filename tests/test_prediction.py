"""Predictions, and the studies that rerun a sampler."""

import numpy as np
import oracles
import pymc as pm
import pytest
from cases import REFERENCES, normal, one_parameter, unit_rows
from support import assert_mean, assert_same_sets, ends, fit

import pymc_randset as rs


def predict(idata, model, *names):
    return rs.sample_predictive_sets(idata, names or None, model=model, progressbar=False)


@pytest.mark.parametrize("method", ["vertex", "discrete"])
def test_new_inputs_and_new_quantities(method):
    with pm.Model() as model:
        t, x = pm.Data("t", [1.0, 1.0]), rs.RandomSetPrior("x", rs.Interval(-5, 5))
        rs.IntervalCensored(
            "y", normal(pm.Deterministic("mean", x * t), 1), lower=[0, 1], upper=[1, 2]
        )
        idata = fit(model, method=method)
        pm.set_data({"t": [2.0, -1.0, 0.0]})
        pm.Deterministic("later", x + 1)
    predict(idata, model)
    x = ends(idata, "x")
    assert ends(idata, "later", "predictive") == pytest.approx(x + 1)
    mean = ends(idata, "mean", "predictive")
    assert mean == pytest.approx(np.stack([2 * x, -x[..., ::-1], 0 * x], axis=2))
    noise = ends(idata, "y", "predictive") - mean
    assert noise[..., 0] == pytest.approx(noise[..., 1])
    assert_mean(noise, 0)
    assert_mean(noise**2, 1)
    assert model["t"].get_value().tolist() == [2, -1, 0]


def test_the_next_bernoulli_trial_has_dempsters_bounds():
    with pm.Model() as model:
        pm.Bernoulli("y", rs.RandomSetPrior("p", rs.Interval(0, 1)), observed=[1, 0, 0])
    assert_mean(ends(predict(fit(model), model), "y", "predictive"), [1 / 4, 2 / 4])


def test_a_reading_with_two_set_valued_parameters_is_searched_over_the_set():
    with pm.Model() as model:
        mu, sigma = (
            rs.RandomSetPrior("mu", rs.Interval(-3, 5)),
            rs.RandomSetPrior("sigma", rs.Interval(0.5, 3)),
        )
        rs.IntervalCensored("y", normal(mu, sigma), lower=[0, 1], upper=[1, 2])
    idata, rng = fit(model), np.random.default_rng(0)
    points = [rs.members(idata, draw, chain) for chain in range(32) for draw in range(0, 125, 4)]
    values = [p["mu"].values + rng.normal() * p["sigma"].values for p in points]
    expected = np.reshape([(v.min(), v.max()) for v in values], (32, -1, 2))
    assert_same_sets(ends(predict(idata, model), "y", "predictive")[:, :, 0], expected)


@pytest.mark.parametrize(
    ("noise", "added"),
    [
        (rs.Interval(-1, 0.5).shift, [-1, 0.5]),
        (lambda x: pm.Gumbel.dist(x, 1), np.euler_gamma),
        (lambda x: pm.Triangular.dist(x - 2, x + 2, x), 0),
    ],
)
def test_other_noise(noise, added):
    model = one_parameter(rs.Interval(-5, 5), noise, unit_rows([0, 1]))
    idata = predict(fit(model), model)
    assert_mean(ends(idata, "y", "predictive")[:, :, 0] - ends(idata, "x"), added)


def test_which_ignorance_matters():
    rng, n = np.random.default_rng(0), 200_000
    with pm.Model() as model:
        x, bias = (
            rs.RandomSetPrior("x", rs.Interval(-9, 9)),
            rs.RandomSetPrior("bias", rs.Interval(0, 1)),
        )
        rs.IntervalCensored("y", normal(x + bias, 1), lower=[0, 1], upper=[1, 2])
    table = rs.sensitivity(fit(model), "x", model=model, random_seed=0, progressbar=False)
    data = np.diff(oracles.intersections(unit_rows([0, 1]) - rng.normal(size=(n, 2, 1)))[0]).mean()
    assert list(table.index) == ["(none)", "x", "bias"]
    assert (abs(table["width"] - [1 + data, 0, data]) <= 4.5 * table["mcse"]).all()


def test_the_papers_convergence_claim_hides_a_larger_error_in_the_width():
    model = REFERENCES["truss"].build()
    study = rs.convergence_study(
        fit(model), sizes=[125, 2000], repeats=3, model=model, random_seed=0
    )
    assert study["support_error"].sel(size=2000).max() < 0.03
    assert study["width_error"].sel(size=2000).min() > 0.06
    assert (study["width_error"].sel(size=125) > 2 * study["width_error"].sel(size=2000)).all()
