"""`check_model` says beforehand what the samplers will do."""

import numpy as np
import pymc as pm
import pytest
from support import fit

import pymc_randset as rs

BOTH = ["rows", "likelihood"]


def unit(name, **options):
    return rs.RandomSetPrior(name, rs.Interval(0.1, 1), **options)


def scaled_effects():
    pm.Normal("y", pm.Normal("theta", 0, unit("tau"), shape=3), 1, observed=[1, 0, -1])


CASES = {
    "exact": (lambda: pm.Normal("y", unit("a"), 1, observed=[0.2, 0.5]), BOTH, ["a"]),
    "intervals": (lambda: rs.IntervalCensored("y", pm.Normal.dist(unit("a")), lower=0), BOTH, []),
    "counts": (lambda: pm.Poisson("y", unit("a"), observed=[0, 1]), BOTH, []),
    "too few rows": (lambda: pm.Normal("y", unit("a"), unit("s"), observed=0.5), BOTH, []),
    "a sum": (
        lambda: pm.Normal("y", unit("a") + unit("b"), unit("s"), observed=[0.8, 1.4]),
        BOTH,
        ["s"],
    ),
    "centred": (scaled_effects, BOTH, ["tau"]),
    "potential": (lambda: pm.Potential("y", -unit("a")), ["likelihood"], []),
    "multivariate": (
        lambda: pm.MvNormal("y", unit("a", shape=2), np.eye(2), observed=[0, 1]),
        ["likelihood"],
        [],
    ),
    "no cdf above": (lambda: pm.Dirichlet("w", unit("a", shape=2)), [], []),
    "empty": (lambda: None, [], []),
}


@pytest.mark.parametrize("name", CASES)
def test_the_evidence_and_the_points(name):
    write, evidence, points = CASES[name]
    with pm.Model() as model:
        write()
        check = rs.check_model()
    assert (check.evidence, check.points, check.ok) == (evidence, points, bool(evidence))
    assert str(check).count("Refused.") == 2 - len(evidence)
    assert check.set_valued + check.precise == [rv.name for rv in model.free_RVs]


def test_a_refusal_is_the_one_that_sampling_gives():
    with pm.Model() as model:
        CASES["potential"][0]()
    with pytest.raises(ValueError, match="Potential") as caught:
        fit(model)
    assert rs.check_model(model).refusals["rows"] == [str(caught.value)]


def test_it_says_how_many_readings_are_exact():
    with pm.Model():
        rows = {"lower": [0, 1, 2], "upper": [0, 2, None], "counts": [1, 2, 1]}
        rs.IntervalCensored("y", pm.Normal.dist(unit("a")), **rows)
        assert "1 of the 4 readings are exact" in str(rs.check_model())


def test_there_must_be_a_model():
    with pytest.raises(TypeError, match=r"`model` must be a pymc.Model"):
        rs.check_model()
