"""A model written with ``pymc.dims`` has the sets of its plain twin."""

import warnings

import numpy as np
import pymc as pm
import pytest
from support import assert_same_sets, ends, fit, pilot_draws, prior_sets

import pymc_randset as rs

pytestmark = pytest.mark.slow

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import pymc.dims as pmd

COORDS = {"row": range(4), "group": ["a", "b"]}
Y = np.array([[0.2, 1.9], [-0.4, 1.1], [0.9, 2.4], [0.1, 0.8]])


def named(values, *dims):
    return pmd.as_xtensor(values, dims=dims)


def transposed(twin):
    a = rs.RandomSetPrior("a", rs.Interval(-5, 5), dims="group")
    if twin:
        pm.Normal("y", a, pm.HalfNormal("s", 2), observed=Y)
    else:
        mu = pmd.Deterministic("mu", named(a, "group"))
        data = named(Y, "row", "group")
        pmd.Normal("y", mu, pmd.HalfNormal("s", 2), observed=data, dims=("row", "group"))


def centred(twin):
    a = rs.RandomSetPrior("a", rs.Interval(0, 3))
    if twin:
        pm.Normal("y", pm.LogNormal("theta", a - 1, 0.5, shape=2), 1, observed=Y.T[:, 0])
    else:
        theta = pmd.LogNormal("theta", a - 1, 0.5, dims=("group",))
        pmd.Normal("y", theta, 1, observed=named(Y[0], "group"))


def censored(twin):
    a = rs.RandomSetPrior("a", rs.Interval(-5, 5))
    if twin:
        pm.Censored("y", pm.Normal.dist(a, 1), 0, None, observed=Y[:, 0].clip(0))
    else:
        data = named(Y[:, 0].clip(0), "row")
        pmd.Censored("y", pmd.Normal.dist(a, 1), lower=0, upper=None, observed=data)


def intervals(twin):
    a = rs.RandomSetPrior("a", rs.Interval(-5, 5), dims="group")
    dist = pm.Normal.dist(a, 1) if twin else pmd.Normal.dist(named(a, "group"), 1)
    lower = Y if twin else pmd.Data("lower", Y.T, dims=("group", "row"))
    rs.IntervalCensored("y", dist, lower=lower, upper=Y + 1, dims=("row", "group"))


@pytest.mark.parametrize("evidence", ["rows", "likelihood"])
@pytest.mark.parametrize("write", [transposed, centred, censored, intervals])
def test_sets_and_predictions(write, evidence):
    with pm.Model(coords=COORDS) as twin:
        write(True)
    with pm.Model(coords=COORDS) as model:
        write(False)
    start, found = pilot_draws(twin), []
    for own, seed in ((twin, 1), (model, 2)):
        options = {"extend_inferencedata": False, "random_seed": seed}
        idata = fit(own, start, draws=800, evidence=evidence, **options)
        found.append(rs.sample_predictive_sets(idata, "y", model=own, progressbar=False))
    assert_same_sets(*[ends(idata, "a") for idata in found])
    assert_same_sets(*[ends(idata, "y", "predictive") for idata in found])
    assert prior_sets(model, draws=10)["prior_sets"]["a"].shape[1] == 10
