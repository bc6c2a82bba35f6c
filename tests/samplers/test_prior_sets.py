"""Prior sets, and the true range of Deterministics."""

from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from cases import normal, one_parameter, unit_rows
from scipy import special
from support import assert_mean, assert_same_mean, ends, fit, prior_sets
from truss_model import truss_model

import pymc_randset as rs

pytestmark = pytest.mark.slow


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


def ishigami(x):
    return pt.sin(x[0]) + 7 * pt.sin(x[1]) ** 2 + 0.1 * x[2] ** 4 * pt.sin(x[0])


def borehole(x, log=pt.log):
    radius, reach, upper_flow, upper_head, lower_flow, lower_head, length, conductivity = x
    ratio = log(reach / radius)
    resistance = 2 * length * upper_flow / (ratio * radius**2 * conductivity)
    drop = upper_head - lower_head
    return 2 * np.pi * upper_flow * drop / (ratio * (1 + resistance + upper_flow / lower_flow))


BOREHOLE = [
    *[(0.05, 0.15), (100, 50_000), (63_070, 115_600), (990, 1110)],
    *[(63.1, 116), (700, 820), (1120, 1680), (9855, 12_045)],
]
CORNERS = borehole(np.array(list(product(*BOREHOLE))).T, np.log)
PEAK = 1 + 0.1 * np.pi**4
PROVED = {
    "Ishigami": (ishigami, [(-np.pi, np.pi)] * 3, [-PEAK, 7 + PEAK]),
    "borehole": (borehole, BOREHOLE, [CORNERS.min(), CORNERS.max()]),
    "Sandia": (lambda x: (x[0] + x[1]) ** x[0], [(0.1, 1), (0, 1)], [np.exp(-1 / np.e), 2]),
    "pole": (lambda x: 1 / x[0], [(-1, 2)], [-np.inf, np.inf]),
    "product": (pt.prod, [(-1, 2)] * 12, [-2048, 4096]),
    "indicator": (lambda x: x @ np.cos(np.arange(12)) > 3.5, [(0, 1)] * 12, [0, 1]),
}


@pytest.mark.parametrize("name", PROVED)
def test_published_functions_are_proved(name):
    function, box, exact = PROVED[name]
    with pm.Model() as model:
        pm.Deterministic("f", function(rs.RandomSetPrior("x", [rs.Interval(*e) for e in box])))
    idata = prior_sets(model)
    assert ends(idata, "f", "prior") == pytest.approx(np.tile(exact, (1, 4000, 1)), rel=1e-4)
    assert idata["prior_sets"]["f"].attrs["range"] == "proved"
    assert "proved" in rs.diagnose(idata, group="prior").findings["ranges"][1]


def test_each_set_of_a_possibility_distribution_is_proved():
    with pm.Model() as model:
        cuts = [rs.Possibility.triangular(low, (low + high) / 2, high) for low, high in BOREHOLE]
        pm.Deterministic("f", borehole(rs.RandomSetPrior("x", cuts)))
    idata = prior_sets(model, draws=200)
    x, found = ends(idata, "x", "prior")[0], ends(idata, "f", "prior")[0]
    corners = borehole(x[:, range(8), list(product((0, 1), repeat=8))].T, np.log)
    slack = (found - np.column_stack([corners.min(0), corners.max(0)])) * [-1, 1]
    assert (slack > -1e-9).all() and (slack.sum(1) < 0.01 * np.ptp(corners, axis=0)).all()


def test_a_proof_that_runs_out_of_budget_gives_its_enclosure_and_says_so(monkeypatch):
    monkeypatch.setattr("pymc_randset.geometry.ranges.BUDGET", 100)
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.Interval(0, 1), shape=8)
        pm.Deterministic("f", (x * (1 - x)).sum())
    with pytest.warns(rs.RandomSetWarning, match="'f' may be too wide"):
        idata = prior_sets(model, draws=8)
    lower, upper = ends(idata, "f", "prior")[0, 0]
    assert lower == 0 and upper > 2.02
    assert idata["prior_sets"]["f"].attrs["range_slack"] == pytest.approx(1 - 2 / upper, abs=1e-4)
    report = rs.diagnose(idata, group="prior")
    assert report.ok and "budget ran out" in report.findings["ranges"][1]
    # No member has such a value, and yet it is not ruled out.
    assert (
        rs.probability(
            idata,
            "f",
            2.005,
            2.01,
            group="prior",
        ).values[1]
        == 1
    )


def test_a_function_with_no_enclosure_is_searched_and_warns_if_too_rough():
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.Possibility.triangular(1, 3, 5), shape=4)
        pm.Deterministic("smooth", pt.gamma(x[0] / 2))
        waves = pt.sin(400 * x.prod()) * pt.cos(310 * x[0] - 170 * x[1])
        pm.Deterministic("f", pt.stack([x[0], waves * pt.gamma(x.mean())]))
    idata = prior_sets(model, draws=40, var_names=["x", "smooth"])
    x = ends(idata, "x", "prior")[0, :, 0] / 2
    exact = special.gamma(np.clip(1.4616321, *x.T)), special.gamma(x).max(1)
    assert pytest.approx(np.array(exact), abs=1e-6) == ends(idata, "smooth", "prior")[0].T
    assert idata["prior_sets"]["smooth"].attrs["range"] == "searched"
    with pytest.warns(rs.RandomSetWarning, match=r"'f\[1\]' is too rough"):
        prior_sets(model, draws=100)


def test_each_piece_of_a_union_keeps_its_own_range():
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.MassFunction([{(-1, 1), (4, 6)}], [1]))
        pm.Deterministic("wave", pt.cos(x))
    idata = prior_sets(model)
    # cos is 1 in the middle of the first piece, and within [-0.66, 0.97] on the second.
    assert rs.probability(idata, "wave", 0.98, 0.99, group="prior").values.tolist() == [0, 1]


def test_a_posterior_through_a_minimum_settles():
    lower = np.array([2.5, 3, 3, 2.5])

    def build(shape):
        with pm.Model() as model:
            x = rs.RandomSetPrior("x", rs.Interval(0, 6), shape=shape)
            rs.IntervalCensored("y", normal(x.min(), 0.3), lower=lower, upper=lower + 0.5)
        return ends(fit(model, method="vertex"), "x")

    pair, alone = build(2), build(1)
    assert (pair[..., 1] == 6).all()
    assert_same_mean(pair[..., 0], alone[..., 0].repeat(2, -1))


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
