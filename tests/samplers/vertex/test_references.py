"""The default method against reference values and closed forms."""

import math

import numpy as np
import oracles
import pymc as pm
import pytest
from cases import MANY_ROWS, REFERENCES, linear, linear_pilot, normal
from scipy import stats
from support import SIGMAS, as_idata, assert_mean, ends, fit, pilot_draws

import pymc_randset as rs


def assert_agreement(idata, expected):
    attrs = idata["posterior_sets"].attrs
    assert attrs["log_one_minus_conflict_is"] == "estimate"
    # The mean volume of 4,000 sets has a relative error of about 3%.
    assert attrs["log_one_minus_conflict"] == pytest.approx(expected, abs=SIGMAS * 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("name", REFERENCES)
def test_reference_case(name):
    case = REFERENCES[name]
    idata = fit(case.build())
    case.check(idata)
    assert_agreement(idata, np.log(case.agreement))
    assert idata["posterior_sets"].attrs["method"] == ("discrete" if name == "square" else "vertex")


def test_the_references_catch_a_sampler_that_is_too_narrow():
    with pytest.warns(rs.RandomSetWarning, match="points are too few"):
        idata = fit(REFERENCES["truss"].build(), method="discrete")
    assert idata["posterior_sets"].attrs["log_one_minus_conflict_is"] == "lower bound"
    with pytest.raises(AssertionError):
        REFERENCES["truss"].check(idata)


def test_precise_sigma():
    with pm.Model() as model:
        x, sigma = rs.RandomSetPrior("x", rs.Interval(0, 3)), pm.HalfNormal("sigma", 1)
        rs.IntervalCensored("y", normal(x, sigma), lower=[0, 1, 1, 2], upper=[1, 2, 2, 3])
    idata = fit(model)
    assert_mean(ends(idata, "x"), [1.3809, 1.6175], 0.001)
    assert_mean(np.diff(ends(idata, "x")), 0.2366, 0.001)
    assert_mean(ends(idata, "x")[..., ::-1] <= 1.5, [0.387, 0.614], 0.001)
    assert_mean(ends(idata, "sigma"), 0.870, 0.001)
    assert_mean((ends(idata, "sigma") - 0.870) ** 2, 0.377**2, 0.001)
    assert_agreement(idata, np.log(0.0261))


@pytest.mark.slow
@pytest.mark.parametrize("rows", MANY_ROWS)
def test_many_rows(rows):
    lower, means, spread, log10 = MANY_ROWS[rows]
    design = np.ones((rows, 1))
    idata = fit(linear(design, lower, lower + 1), linear_pilot(design, lower))
    x = ends(idata, "x")[:, :, 0]
    assert_mean(x, means)
    assert_mean(np.diff(x), np.diff(means), 1e-5)
    assert_mean((x - means) ** 2, spread**2)
    assert_agreement(idata, log10 * np.log(10))
    assert oracles.many_rows(lower, lower + 1)[0] == pytest.approx(means, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("d", "rows"), [(2, 200), (5, 500), (10, 200)])
def test_rotated(d, rows):
    design, lower, exact = oracles.rotated(d, rows)
    idata = fit(linear(design, lower, lower + 1), linear_pilot(design, lower))
    x = ends(idata, "x")
    assert np.diff(x).mean((0, 1))[:, 0] == pytest.approx(exact["width"], rel=0.07)
    assert pytest.approx(np.tile(exact["spread"], (2, 1)), rel=0.07) == x.std((0, 1)).T
    assert_mean(np.diff(x)[..., 0], exact["width"])
    assert_mean(x.mean(-1), exact["centre"])
    assert rs.summary(idata)["ess_bulk"].min() >= 1000
    # Along a row's own direction the box has its plain side, which no axis extreme gives.
    means = oracles.many_rows(lower[::d], lower[::d] + 1)[0]
    support = rs.selection_expectation(idata, "x", [design[0], -design[0]])["support"]
    assert float(support.sum()) == pytest.approx(means[1] - means[0], rel=0.07)


@pytest.mark.parametrize(("k", "n"), [(3, 10), (0, 6), (40, 40)])
def test_dempster_1966(k, n):
    with pm.Model() as model:
        pm.Bernoulli("y", rs.RandomSetPrior("p", rs.Interval(0, 1)), observed=np.arange(n) < k)
    idata = fit(model)
    p, a = ends(idata, "p"), np.array([k, k + 1])
    assert_mean(p, a / (n + 1))
    assert_mean(p**2, a * (a + 1) / (n + 1) / (n + 2))
    assert_mean(np.diff(p), 1 / (n + 1))
    assert_agreement(idata, -np.log(math.comb(n, k)))


def test_fisher():
    y = np.random.default_rng(0).normal(3, 2, 8)
    with pm.Model() as model:
        mu, sigma = (
            rs.RandomSetPrior("mu", rs.Interval(-60, 60)),
            rs.RandomSetPrior("sigma", rs.Interval(0, 60)),
        )
        pm.Normal("y", mu, sigma, observed=y)
    idata = fit(model)
    assert not np.diff(ends(idata, "mu")).any() and not np.diff(ends(idata, "sigma")).any()
    t = stats.t(7).cdf((ends(idata, "mu") - y.mean()) / stats.sem(y))
    chi = stats.chi2(7).cdf(7 * y.var(ddof=1) / ends(idata, "sigma") ** 2)
    for uniform in (t, chi):
        assert_mean(uniform, 1 / 2)
        assert_mean((uniform - 0.5) ** 2, 1 / 12)


def test_bayes():
    y = np.array([0.3, 1.1, 2.0])
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 1)
        pm.Deterministic("twice", 2 * mu)
        rs.IntervalCensored("y", normal(mu, 1), lower=y, upper=y)
    idata = fit(model)
    assert not np.diff(ends(idata, "mu")).any()
    assert_mean(ends(idata, "mu"), y.sum() / 4)
    assert_mean((ends(idata, "twice") - y.sum() / 2) ** 2, 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "discrete"])
def test_square_when_the_pilot_draws_have_one_branch(method):
    model = REFERENCES["square"].build()
    one_side = as_idata(x=np.abs(pilot_draws(model)["posterior"]["x"].values).ravel())
    idata = fit(model, one_side, method=method)
    REFERENCES["square"].check(idata)
    with pytest.warns(rs.RandomSetWarning, match="None of the"):
        assert not rs.probability(idata, "x", lower=-1, upper=1).any()


def test_vertex_on_square_covers_both_branches_and_says_so():
    model = REFERENCES["square"].build()
    one_side = as_idata(x=np.abs(pilot_draws(model)["posterior"]["x"].values).ravel())
    with pytest.warns(rs.RandomSetWarning, match="several pieces"):
        idata = fit(model, one_side, method="vertex")
    REFERENCES["square"].check(idata)
    assert not rs.diagnose(idata).ok


def test_poor_pilot_draws_do_not_bias_the_sets():
    case = REFERENCES["skew"]
    case.check(fit(case.build(), as_idata(x=np.random.default_rng(0).normal(1.2, 0.3, 400))))
