"""Readings of distributions that PyMC builds from others are predicted by their own laws."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from support import as_idata, assert_mean, ends, fit

import pymc_randset as rs

#: How to observe each, and the law of one reading where x is 1.
LAWS = {
    "AsymmetricLaplace": (
        lambda x: pm.AsymmetricLaplace("y", kappa=2, mu=x, b=1, observed=[0.3, 1.2]),
        stats.laplace_asymmetric(2, 1),
    ),
    "MvStudentT": (
        lambda x: pm.MvStudentT("y", 5, mu=pt.stack([x, x]), scale=np.eye(2), observed=[0.3, 1.2]),
        stats.t(5, 1),
    ),
    "ZeroSumNormal": (
        lambda x: pm.ZeroSumNormal("y", sigma=x, observed=[0.3, -0.3]),
        stats.norm(0, np.sqrt(0.5)),
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_predicted_reading_has_its_law(name):
    observe, law = LAWS[name]
    with pm.Model() as model:
        observe(rs.RandomSetPrior("x", rs.Interval(1, 1.001)))
    start = as_idata(x=np.random.default_rng(0).uniform(1, 1.001, 400))
    idata = fit(model, start, evidence="likelihood", draws=1000)
    rs.sample_predictive_sets(idata, "y", model=model, progressbar=False)
    for level in (0.1, 0.5, 0.9):
        assert_mean(ends(idata, "y", "predictive") <= law.ppf(level), level)
