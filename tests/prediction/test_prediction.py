"""Predictions, and the studies that rerun a sampler."""

import numpy as np
import oracles
import pymc as pm
import pytest
from cases import REFERENCES, normal, one_parameter, unit_rows
from scipy import special, stats
from support import as_idata, assert_mean, assert_same_sets, ends, fit

import pymc_randset as rs
from pymc_randset.model.rows import read_noise
from pymc_randset.model.scope import read_model
from pymc_randset.prediction.quantiles import Box, quantile_ranges
from pymc_randset.sources.inverse import invert_counts

pytestmark = pytest.mark.slow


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


NOT_MONOTONE = {
    "truncated": (
        lambda s: pm.TruncatedNormal.dist(1, s, lower=0),
        lambda u, s: stats.truncnorm.ppf(u, -1 / s, np.inf, 1, s),
    ),
    "Wald": (lambda s: pm.Wald.dist(1, s), lambda u, s: stats.invgauss.ppf(u, 1 / s, scale=s)),
}


@pytest.mark.parametrize("name", NOT_MONOTONE)
def test_a_quantile_that_is_not_monotone_in_its_parameter(name):
    dist, quantile = NOT_MONOTONE[name]
    model = one_parameter(rs.Interval(0.2, 4), dist, [(0.5, 3)])
    idata = predict(fit(model), model, "x", "y")
    low, high = ends(idata, "x", "predictive").reshape(-1, 2).T[..., None]
    values = quantile(
        np.random.default_rng(0).random(low.shape), np.linspace(low, high, 40)[..., 0].T
    )
    found = ends(idata, "y", "predictive")[:, :, 0]
    assert_same_sets(found, np.stack([values.min(1), values.max(1)], axis=-1).reshape(found.shape))
    if name == "truncated":
        assert_mean(found[..., 0] <= 0.6, 0.2115, 0.001)


def test_the_search_of_a_box_agrees_with_a_fine_grid():
    # The two components' scales pull a quantile opposite ways, and neither monotonely.
    with pm.Model() as model:
        scales = rs.RandomSetPrior("scales", rs.Interval(0.1, 5), shape=2)
        y = pm.NormalMixture("y", [0.4, 0.6], [-1, 1], scales, observed=np.zeros(3))
    noise, rng = read_noise(y, "y", (3,), read_model(model)), np.random.default_rng(0)
    bounds, levels = np.sort(rng.uniform(0.1, 5, (40, 2, 2))), rng.logistic(size=(40, 3))
    with np.errstate(all="ignore"):
        values = map(read_model(model).function(noise.parameters), np.moveaxis(bounds, -1, 0))
        shaped = [
            np.broadcast_to(np.stack(pair, axis=-1), (40, *pair[0].shape[1:], 2))
            for pair in zip(*values, strict=True)
        ]
        found = quantile_ranges(Box.of(noise, (3,), shaped, rng), levels)
    first, second = np.moveaxis(np.linspace(bounds[..., 0], bounds[..., 1], 101), -1, 0)[..., None]
    for end, extreme in enumerate((np.max, np.min)):
        cdf = 0.4 * stats.norm.cdf(found[..., end], -1, first)[:, None]
        cdf = cdf + 0.6 * stats.norm.cdf(found[..., end], 1, second)
        assert special.logit(extreme(cdf, axis=(0, 1))) == pytest.approx(levels, abs=2e-3)


def test_elements_of_one_parameter_move_apart():
    def cdf(value, v):
        return pm.logcdf(normal(v[0] - v[1], 1), value)

    with pm.Model() as model:
        v = rs.RandomSetPrior("v", rs.Interval(0, 1), shape=2)
        rs.IntervalCensored(
            "y", pm.CustomDist.dist(v, logcdf=cdf, logp=cdf), lower=[-50, -50], upper=50
        )
    idata = fit(model, as_idata(v=np.random.default_rng(0).random((400, 2))), draws=400)
    assert np.diff(ends(predict(idata, model), "y", "predictive")) == pytest.approx(2, abs=1e-4)


def test_a_prediction_through_an_observed_variable_at_new_inputs_warns():
    with pm.Model() as model:
        t, x = pm.Data("t", [1.0, 2.0]), rs.RandomSetPrior("x", rs.Interval(-5, 5))
        first = pm.Poisson("first", pm.math.exp(x * t), observed=[1, 2])
        rs.IntervalCensored("second", normal(first + x, 1), lower=[1, 2], upper=[2, 3])
    idata = predict(fit(model, draws=800), model)
    assert idata["predictive_sets_readings"]["second"].values.tolist() == [[1, 2], [2, 3]]
    pm.set_data({"t": [3.0, 4.0]}, model=model)
    with pytest.warns(rs.RandomSetWarning, match="'second'.*observed 'first'.*new 't'"):
        predict(idata, model)
    assert "predictive_sets_readings" not in idata


@pytest.mark.parametrize("family", [pm.Normal, pm.Gumbel, pm.LogNormal])
def test_a_scale_that_turns_negative_at_new_inputs_is_refused(family):
    with pm.Model() as model:
        t, x = pm.Data("t", 1.0), rs.RandomSetPrior("x", rs.Interval(0.5, 2))
        rs.IntervalCensored("y", family.dist(x, x * t), lower=[0.5, 1], upper=[1, 2])
        idata = fit(model, draws=1200)
        pm.set_data({"t": -1.0})
    with pytest.raises(ValueError, match="'y' has invalid parameters"):
        predict(idata, model)


def test_counts_are_found_however_far_from_the_first_points():
    rng = np.random.default_rng(0)
    means, levels = 10 ** rng.uniform(-2, 7, (50, 4)), rng.logistic(size=(50, 4))
    found = invert_counts(lambda k, mu: special.logit(stats.poisson.cdf(k, mu)), levels, [means])
    np.testing.assert_array_equal(found, stats.poisson.ppf(special.expit(levels), means))


def test_a_peak_between_the_nodes_of_a_box_is_not_lost_to_a_corner():
    with pm.Model() as model:
        mean, shape = (rs.RandomSetPrior(name, rs.Interval(0.02, 50)) for name in ("m", "s"))
        y = pm.Wald("y", mean, shape, observed=np.ones(3))
    noise, rng = read_noise(y, "y", (3,), read_model(model)), np.random.default_rng(0)
    levels, boxes = rng.logistic(size=(40, 3)), [(0.2, 8), (0.02, 50), (0, 0)]
    with np.errstate(all="ignore"):
        bounds = [np.tile(np.array(pair, float), (40, 1, 1)) for pair in boxes]
        found = quantile_ranges(Box.of(noise, (3,), bounds, rng), levels)
    shapes = np.geomspace(0.02, 50, 60)[:, None, None]
    greatest = stats.invgauss.ppf(stats.logistic.cdf(levels), 8 / shapes, scale=shapes).max(0)
    # A percent of the range is what a proved range may be off by too.
    assert (found[..., 1] >= 0.99 * greatest).all()
