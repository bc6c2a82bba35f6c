"""Exact rows give points, which come from the pilot draws where those can be trusted."""

from itertools import combinations

import numpy as np
import pymc as pm
import pytest
from support import as_idata, assert_mean, assert_same_mean, ends, fit, pilot_draws

import pymc_randset as rs
from pymc_randset.samplers.points import sampler as points
from pymc_randset.samplers.points.weights import log_zonotope

DATA = np.array([0.3, -1.2, 0.8, 2.1, -0.4, 1.0, 0.1, 1.6])


def between(name, lower, upper, **options):
    return rs.RandomSetPrior(name, rs.Interval(lower, upper), **options)


def is_from_the_pilot_draws(idata):
    return "moves" in idata["posterior_sets"].attrs


@pytest.mark.parametrize(
    "vectors",
    [
        np.random.default_rng(0).normal(size=(9, 1)),
        np.random.default_rng(1).normal(size=(9, 3)) * [1, 1e-3, 50],
        np.random.default_rng(2).normal(size=(4, 4)),
        np.eye(5).repeat([1, 2, 3, 2, 1], axis=0),
    ],
    ids=["line", "skewed", "square", "groups"],
)
def test_the_volume_of_a_zonotope_is_unbiased_and_steady(vectors):
    exact = sum(abs(np.linalg.det(rows)) for rows in combinations(vectors, vectors.shape[1]))
    found = np.exp(log_zonotope(np.tile(vectors, (2000, 1, 1)), np.random.default_rng(0)))
    assert_mean(found[None] / exact, 1)
    assert found.std() < 0.3 * exact


@pytest.mark.parametrize("is_biased", [False, True])
def test_a_mean_and_a_deviation_have_fishers_law(is_biased):
    # Bayes with flat priors, which the pilot draws follow, has one degree of freedom less.
    with pm.Model() as model:
        pm.Normal("y", between("mu", -20, 20), between("sigma", 0.05, 30), observed=DATA)
    rng = np.random.default_rng(0)
    sigma = np.sqrt(8 * DATA.var() / rng.chisquare(6, 4000))
    mu = rng.normal(DATA.mean(), sigma / 8**0.5) + 0.3 * is_biased
    idata = fit(model, as_idata(mu=mu, sigma=sigma))
    assert is_from_the_pilot_draws(idata) and not np.diff(ends(idata, "mu")).any()
    mu, sigma = (ends(idata, name)[..., 0] for name in ("mu", "sigma"))
    assert_mean(8 * DATA.var() / sigma**2, 7)
    assert_mean(8 * (mu - DATA.mean()) ** 2 / sigma**2, 1)


def ties_and_intervals():
    x = between("x", 0.2, 9)
    pm.Gamma("y", 2, 1 / x, observed=np.repeat([1.0, 2.5, 6.0], [40, 25, 5]))
    rs.IntervalCensored("other", pm.Normal.dist(x, 0.3), lower=[1], upper=[1.2])


def centred_hierarchy():
    effects = pm.Normal("effects", between("mu", -9, 9), between("tau", 0, 2), shape=8)
    pm.Normal("y", effects, 1, observed=DATA)


def mixture():
    w = between("w", 0.05, 0.95)
    pm.NormalMixture("y", [w, 1 - w], [-0.5, 1], pm.LogNormal("s", -0.3, 0.3), observed=DATA)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The readings do not fit")
@pytest.mark.parametrize("write", [ties_and_intervals, centred_hierarchy, mixture])
def test_the_chain_over_corners_agrees(write, monkeypatch):
    with pm.Model() as model:
        write()
    start = pilot_draws(model)
    first = fit(model, start, extend_inferencedata=False)
    monkeypatch.setattr(points, "run", lambda job: None)
    second = fit(model, start, extend_inferencedata=False)
    assert is_from_the_pilot_draws(first) and not is_from_the_pilot_draws(second)
    for rv in model.free_RVs:
        assert_same_mean(*[ends(idata, rv.name)[..., :1] ** [1, 2] for idata in (first, second)])


def test_sets_with_width_are_left_to_the_chain():
    with pm.Model() as model:
        pm.Normal("y", between("x", -9, 9) + between("bias", 0, 1), 1, observed=DATA)
    idata = fit(model)
    assert not is_from_the_pilot_draws(idata)
    assert np.diff(ends(idata, "x")) == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
def test_a_mirror_image_within_the_pilot_draws_is_not_taken_for_a_second_set():
    with pm.Model() as model:
        pm.Normal("y", between("x", -3, 3) ** 2, 0.3, observed=[4.0])
    rng = np.random.default_rng(0)
    x = np.sqrt(rng.normal(4, 0.3, 2000)) * rng.choice([-1, 1], 2000)
    with pytest.warns(rs.RandomSetWarning, match="several pieces"):
        idata = fit(model, as_idata(x=x), draws=400)
    assert np.diff(ends(idata, "x")).mean() > 3.9
