"""Arithmetic on whole numbers gives what it would on paper, or warns."""

import numpy as np
import pymc as pm
import pytest
from support import prior_sets

import pymc_randset as rs


def bounds(function, **priors):
    with pm.Model() as model:
        for name, prior in priors.items():
            rs.RandomSetPrior(name, prior)
    table = rs.decide(prior_sets(model, draws=20), {"it": function}, group="prior")
    return table.loc["it", ["lower", "upper"]].tolist()


def test_integers_that_overflow_warn():
    cycles = rs.MassFunction([{100_000, 300_000}], [1])
    assert bounds(lambda n: n**3 // 10, n=cycles) == pytest.approx([1e14, 2.7e15])
    with pytest.warns(rs.RandomSetWarning, match="overflow"):
        bounds(lambda n: n**4, n=cycles)


def test_a_remainder_reaches_its_supremum():
    found = bounds(lambda x, y: np.fmod(x, y), x=rs.Interval(-5, 5), y=rs.Interval(1, 2))
    assert found[0] <= -2 + 1e-6 and found[1] >= 2 - 1e-6 and found[1] - found[0] < 4.04
