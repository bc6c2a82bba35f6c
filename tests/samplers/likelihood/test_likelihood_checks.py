"""Each check of likelihood evidence can fail."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from support import as_idata, assert_mean, fit, pilot_draws

import pymc_randset as rs
from pymc_randset.particles.weights import pareto_k
from pymc_randset.results import storage

pytestmark = pytest.mark.slow


def between(name, lower, upper, **options):
    return rs.RandomSetPrior(name, rs.Interval(lower, upper), **options)


def likely(model, idata=None, **options):
    return fit(model, idata, evidence="likelihood", **{"draws": 600, **options})


def two_clusters():
    y = np.random.default_rng(0).normal(np.repeat([-2, 2], 15))
    mu = rs.RandomSetPrior("mu", [rs.Interval(-6, 0), rs.Interval(0, 6)])
    pm.NormalMixture("y", [0.5, 0.5], mu, between("s", 0, 3, shape=2), observed=y)


@pytest.mark.parametrize(
    "write",
    [
        lambda: pm.Normal("y", between("x", -5, 5), between("s", 0, 3), observed=[1.0]),
        lambda: pm.Potential("y", -pt.log(abs(between("x", -5, 5) - 0.3)) / 2),
        two_clusters,
    ],
    ids=["one row", "pole", "mixture"],
)
def test_a_likelihood_with_no_maximum_is_refused(write):
    with pm.Model() as model:
        write()
    idata = pilot_draws(model, 1000)
    with pytest.raises(ValueError, match=r"grows without bound near .* Keep the priors away"):
        likely(model, idata)
    assert list(storage.groups_of(idata)) == ["posterior"]


def test_a_sharp_mirror_image_is_no_pole():
    with pm.Model() as model:
        pm.Normal("y", between("x", -3, 3) ** 2, 1e-4, observed=4.0)
    start = as_idata(x=np.random.default_rng(0).normal(2, 2.5e-5, 1000))
    found = likely(model, start)["posterior_sets"]["x"].values
    assert_mean(found, np.array([-1, 1]) * (2 + 2.5e-5 * np.sqrt(np.pi / 2)))


def test_maxima_that_have_no_finite_mean_fail_the_weights():
    with pm.Model() as model:
        pm.Normal("y", between("x", -5, 5), pm.HalfNormal("s", 1), observed=[1.0])
    with pytest.warns(rs.RandomSetWarning) as caught:
        idata = likely(model)
    assert not rs.diagnose(idata).findings["weights"][0]
    assert any("had not settled" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("k", [0.3, 1.0])
def test_the_pareto_k_is_that_of_the_tail(k):
    weights = np.random.default_rng(0).random(100_000) ** -k
    # The error of the maximum-likelihood shape, from a tail of 3 root n.
    assert pareto_k(weights) == pytest.approx(k, abs=4.5 * (1 + k) / np.sqrt(950))


@pytest.mark.parametrize(("signs", "check"), [([1, 1, 1, 1], "audit"), ([1, 1, 1, -1], "cloud")])
def test_pilot_draws_that_are_stuck_in_modes(signs, check):
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("t", 0, 3) ** 2 + between("x", -0.1, 0.1), 0.07, observed=4)
    x = rng.uniform(-0.1, 0.1, 2000)
    start = as_idata(x=x, t=np.repeat(signs, 500) * np.sqrt(rng.normal(4 - x, 0.07)))
    with pytest.warns(rs.RandomSetWarning):
        idata = likely(model, start)
    passed, text = rs.diagnose(idata).findings[check]
    assert not passed and ("separate mode" if check == "audit" else "mixed worst for 't'") in text


def test_biased_pilot_draws_are_mended():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        pm.Normal("y", pt.stack([pm.Normal("t"), between("x", -9, 9)]), 1, observed=[2.0, 0.0])
    start = as_idata(x=rng.normal(size=2000), t=rng.normal(0, 0.4, 2000))
    t = likely(model, start, draws=2000)["posterior_sets"]["t"].values
    assert_mean(np.stack([t, (t - 1) ** 2], axis=-1), [1, 0.5])


def test_a_likelihood_too_rough_to_search_fails_the_audit():
    with pm.Model() as model:
        x = between("x", -3, 3, shape=2)
        pm.Potential("y", (3 * pt.cos(25 * x) - x**2 / 2).sum())
    with pytest.warns(rs.RandomSetWarning, match=r"audit\) found members outside.* in 'x\[[01]\]'"):
        likely(model, draws=400)


def test_a_prior_that_the_likelihood_contradicts():
    with pm.Model() as model:
        pm.MvNormal("y", between("x", -1, 1, shape=2), np.eye(2), observed=[0, 9])
    with pytest.warns(rs.RandomSetWarning, match=r"put 'x\[1\]' near (9|8\.9)"):
        likely(model)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"evidence": "bayes"}, "`evidence` must be one of"),
        ({"evidence": "likelihood", "method": "discrete"}, "serves row evidence only"),
        ({}, "Potential 'y'.*evidence='likelihood'"),
    ],
)
def test_arguments(options, message):
    with pm.Model() as model:
        pm.Potential("y", -(between("x", -1, 1) ** 2))
    with pytest.raises(ValueError, match=message):
        fit(model, as_idata(x=np.linspace(-1, 1, 40)), **options)
