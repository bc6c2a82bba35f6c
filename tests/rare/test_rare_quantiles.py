"""A variable with a set-valued parameter has one failure mode, whatever its quantile is like."""

import numpy as np
import pymc as pm
import pytest
from support import assert_rare, rare

import pymc_randset as rs


@pytest.mark.slow
@pytest.mark.parametrize(
    "load",
    [pm.Exponential, lambda name, rate: pm.Weibull(name, 1.0, 1 / rate)],
    ids=["exp", "weibull"],
)
def test_a_monotone_event_gives_no_warning(load):
    with pm.Model() as model:
        load("load", rs.RandomSetPrior("rate", rs.Interval(1, 2)))
    assert_rare(rare(model, lambda load: load - 12, rtol=0.4), np.exp([-24, -12]), 0.4)
