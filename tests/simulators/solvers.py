"""A cheap question that needs runs, and solvers that misbehave. Other processes import these."""

import faulthandler
import os

import numpy as np
import pymc as pm
from support import ends, prior_sets

import pymc_randset as rs

#: The range of `bumpy` over the prior of `model_of`: at a corner, and at the peak of the sine.
RANGE = [np.sin(-1) + 0.5, 3]


def bumpy(k):
    return np.sin(k[0]) + k[1] ** 2 / 2


def model_of(solver):
    with pm.Model() as model:
        k = rs.RandomSetPrior("k", [rs.Interval(-1, 3), rs.Interval(1, 2)])
        pm.Deterministic("y", solver(k))
    return model


def asked(solver, **options):
    """Return the bounds of the solver's result over the prior."""
    return ends(prior_sets(model_of(solver), draws=20, **options), "y", "prior")[0, 0]


def aborts_in_a_patch(k):
    if 0 < k[0] < 1.1:
        faulthandler.disable()
        os.abort()
    return bumpy(k)
