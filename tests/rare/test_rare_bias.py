"""One run is known to 20%, which would hide a bias. Pooled runs are precise enough to show one."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import SIGMAS, as_idata, fit, rare

import pymc_randset as rs

pytestmark = pytest.mark.slow

BIAS, SEEDS, RTOL = 0.15, 3, 0.05


def prior():
    with pm.Model() as model:
        rs.RandomSetPrior("x", rs.PBox(stats.norm(0), stats.norm(0.2)))
    return model, None, stats.norm.sf([4, 3.8])


def one_row():
    """A reading in [0, 0.2] with unit noise e allows the x from e to e + 0.2."""
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.Interval(-20, 20))
        rs.IntervalCensored("y", pm.Normal.dist(x, 1), lower=[0], upper=[0.2])
    start = as_idata(x=np.random.default_rng(0).normal(0.1, 1, 4000))
    return model, fit(model, start, draws=800), stats.norm.sf([4, 3.8])


def exact_row():
    with pm.Model() as model:
        pm.Normal("y", rs.RandomSetPrior("x", rs.Interval(-20, 20)), 1, observed=[0.0])
    start = as_idata(x=np.random.default_rng(0).standard_normal(4000))
    return model, fit(model, start, draws=800), stats.norm.sf([4, 4])


@pytest.mark.parametrize("case", [prior, one_row, exact_row])
def test_pooled_runs_have_no_bias(case):
    model, idata, exact = case()
    runs = [rare(model, lambda x: x - 4, idata, rtol=RTOL, random_seed=s) for s in range(SEEDS)]
    mean = np.mean([run.values for run in runs], axis=0)
    error = np.linalg.norm([run.mcse.values for run in runs], axis=0) / SEEDS

    def agrees(factor):
        return (np.abs(factor * mean - exact) <= SIGMAS * factor * error).all()

    assert agrees(1), f"{mean} ± {error} should be {exact}"
    assert not agrees(1 + BIAS) and not agrees(1 - BIAS)
