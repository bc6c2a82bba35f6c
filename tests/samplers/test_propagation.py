"""Prior sets, and the true range of Deterministics."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from cases import normal, one_parameter, unit_rows
from support import assert_mean, ends, fit, prior_sets
from truss_model import truss_model

import pymc_randset as rs


def test_dakota():
    with pm.Model() as model:
        x1 = rs.RandomSetPrior(
            "x1", rs.MassFunction([(0.6, 0.9), (0.1, 0.5), (0.5, 1)], [0.5, 0.1, 0.4])
        )
        x2 = rs.RandomSetPrior("x2", rs.MassFunction([(0.3, 0.5), (0.6, 0.8)], [0.7, 0.3]))
        pm.Deterministic("f", x1**2 - x2 / 2)
    f = ends(prior_sets(model), "f", "prior")
    for at, expected in {
        0.001: [0.03, 0.65],
        0.2: [0.10, 1],
        0.6: [0.25, 1],
        0.8: [0.72, 1],
    }.items():
        assert_mean(f[..., ::-1] <= at, expected)


def test_the_truss_priors_need_no_data():
    idata = prior_sets(truss_model())
    assert_mean(ends(idata, "E", "prior"), [0.9, 1.0])
    assert_mean(ends(idata, "q", "prior"), [0.870, 1.002])


RANGES = {
    "inside": (1, lambda x: x[0] ** 2, [0, 4]),
    "waves": (1, lambda x: pt.sin(9 * x[0]), [-1, 1]),
    "on an edge": (2, lambda x: x[0] ** 2 + 500 * x[1], [-500, 1004]),
    "valley": (2, lambda x: (x[0] - x[1]) ** 2 + 0.1 * (x[0] + x[1] - 1) ** 2, [0, 9]),
    "bowl": (10, lambda x: (x**2).sum(), [0, 40]),
    "plane": (12, lambda x: (x * (-1.0) ** np.arange(12)).sum(), [-18, 18]),
    "kink": (3, lambda x: abs(x - 0.3).sum(), [0, 5.1]),
    "step": (2, lambda x: x.sum() > 3.99, [0, 1]),
}


@pytest.mark.parametrize("name", RANGES)
def test_range_over_a_box(name):
    size, function, expected = RANGES[name]
    with pm.Model() as model:
        pm.Deterministic("f", function(rs.RandomSetPrior("x", rs.Interval(-1, 2), shape=size)))
    found = ends(prior_sets(model, draws=8), "f", "prior")
    assert np.abs(found - expected).max() < 1e-5 * np.ptp(expected)


def test_a_function_too_rough_to_search_warns():
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.Interval(-1, 2), shape=4)
        pm.Deterministic(
            "f", pt.sin(40 * x.prod()) * pt.cos(31 * x[0] - 17 * x[1]) * pt.exp(-(x**2).sum())
        )
    with pytest.warns(rs.RandomSetWarning, match="'f' is too rough"):
        prior_sets(model, draws=40)


def test_an_indicator_over_many_corners_warns():
    with pm.Model() as model:
        pm.Deterministic(
            "failed",
            rs.RandomSetPrior("x", rs.Interval(0, 1), shape=12) @ np.cos(np.arange(12)) > 4,
        )
    with pytest.warns(rs.RandomSetWarning, match="'failed' is too rough or too stepped"):
        prior_sets(model, draws=8)


def test_precise_and_set_valued_inputs_together():
    with pm.Model() as model:
        pm.Deterministic("f", rs.RandomSetPrior("x", rs.Interval(1, 2)) * pm.Normal("z"))
    idata = prior_sets(model)
    z = ends(idata, "z", "prior")
    assert ends(idata, "f", "prior") == pytest.approx(np.sort(z * [1, 2]))
    assert_mean(z**2, 1)


@pytest.mark.parametrize("method", ["vertex", "discrete"])
def test_extremes_inside_posterior_sets(method):
    with one_parameter(rs.Interval(-5, 5), lambda x: normal(x, 1), unit_rows([-1, 0])) as model:
        pm.Deterministic("square", model["x"] ** 2)
        pm.Deterministic("many", (model["x"] - np.linspace(-1, 1, 41)) ** 2)
    idata = fit(model, method=method, draws=1000)
    x = ends(idata, "x")[:, :, None] - np.linspace(-1, 1, 41)[:, None]
    exact = np.stack([np.clip(0, x[..., 0], x[..., 1]) ** 2, (x**2).max(-1)], axis=-1)
    assert ends(idata, "square") == pytest.approx(exact[:, :, 20], abs=1e-4)
    assert ends(idata, "many") == pytest.approx(exact, abs=1e-3)
