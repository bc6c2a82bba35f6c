"""Arithmetic on whole numbers gives what it would on paper, or warns."""

import numpy as np
import pymc as pm
import pytest
from support import ends, prior_sets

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


def test_an_indicator_in_floats_warns_and_a_margin_from_0_to_1_does_not():
    with pm.Model():
        rs.RandomSetPrior("x", rs.Interval(0, 1))
        idata = rs.sample_prior_sets(20, progressbar=False)
    with pytest.warns(rs.RandomSetWarning, match="only the floats 0 and 1"):
        rs.event_probability(idata, lambda x: 1.0 * (x > 0.5), group="prior")
    assert rs.event_probability(idata, lambda x: x, group="prior").values.tolist() == [1, 1]


def test_not_on_a_prior_of_true_and_false_warns():
    with pm.Model():
        rs.RandomSetPrior("failed", rs.MassFunction([{True}, {True, False}], [0.3, 0.7]))
        pm.Normal("x")
        idata = rs.sample_prior_sets(400, random_seed=0, progressbar=False)
    with pytest.warns(rs.RandomSetWarning, match="Write failed == 0"):
        rs.event_probability(idata, lambda failed, x: np.where(~failed, x, -1), group="prior")


def test_not_of_a_sum_of_flags_means_neither():
    with pm.Model() as model:
        pm.Deterministic("a", pm.Normal("x") > 0), pm.Deterministic("b", pm.Normal("y") > 0)
    idata = prior_sets(model)
    neither = ~(ends(idata, "a", "prior") + ends(idata, "b", "prior")).astype(bool)
    found = rs.event_probability(idata, lambda a, b: np.where(~(a + b), 1.0, -1.0), group="prior")
    np.testing.assert_allclose(found, neither.mean((0, 1)))
