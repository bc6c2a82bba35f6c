"""Tails beyond the draws warn; names and labels of any kind get through."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import linear_pilot, normal
from scipy import stats
from support import SIGMAS, fit, prior_sets

import pymc_randset as rs
from pymc_randset.results import storage

PRIOR = {"group": "prior"}


@pytest.fixture(scope="module")
def idata():
    with pm.Model() as model:
        rs.RandomSetPrior("x", rs.PBox(stats.lognorm(0.5), stats.lognorm(0.5, scale=1.2)))
        rs.RandomSetPrior("rare", rs.MassFunction([(0, 1), (0, 9)], [1 - 1e-7, 1e-7]))
        pm.Deterministic(
            "sure", 2 * rs.RandomSetPrior("v", rs.MassFunction([(0, 1), 2], [0.5, 0.5]))
        )
    return prior_sets(model)


@pytest.mark.parametrize(("name", "q"), [("x", 1 - 1e-6), ("x", 1e-4), ("x", 1), ("rare", 1)])
def test_a_far_quantile_warns_and_has_no_finite_error(idata, name, q):
    with pytest.warns(rs.RandomSetWarning, match="`q` asks for a tail"):
        found = rs.quantile_bounds(idata, name, [0.5, q], **PRIOR)
    assert np.isfinite(found.mcse[0]).all() and np.isinf(found.mcse[1]).all()


def test_the_last_quantile_that_does_not_warn_has_an_honest_error(idata):
    found = rs.quantile_bounds(idata, "x", 0.999, **PRIOR)
    assert (abs(found - stats.lognorm.ppf(0.999, 0.5, scale=[1, 1.2])) < SIGMAS * found.mcse).all()


@pytest.mark.parametrize(
    "ask",
    [
        lambda i: rs.cdf_bounds(i, "x", 11, **PRIOR),
        lambda i: rs.cdf_bounds(i, "x", [1, 0.05], **PRIOR)[1],
        lambda i: rs.cdf_bounds(i, "rare", 5, **PRIOR),
        lambda i: rs.probability(i, "x", upper=11, **PRIOR),
        lambda i: rs.event_probability(i, lambda x, v: 13 - x - v, **PRIOR),
    ],
)
def test_a_chance_of_zero_or_one_by_luck_warns_and_has_an_error(idata, ask):
    with pytest.warns(rs.RandomSetWarning, match="None of the 4,000 sets reached"):
        assert (ask(idata).mcse >= 1 / 4000).all()


def test_a_chance_that_is_too_small_to_measure_names_its_element():
    with pm.Model(coords={"site": ["north", "south"]}) as model:
        rs.RandomSetPrior("x", rs.PBox(stats.norm(0), stats.norm(1)), dims="site")
    with pytest.warns(rs.RandomSetWarning, match=r"its plausibility for 'x\[south\]'"):
        rs.probability(prior_sets(model, draws=400), "x", lower=[0, 9], **PRIOR)


@pytest.mark.parametrize("ask", [rs.summary, rs.plot_forest])
def test_a_far_interval_warns(idata, ask):
    with pytest.warns(rs.RandomSetWarning, match="`prob` asks for a tail of 5e-07 of 'x'"):
        ask(idata, "x", prob=1 - 1e-6, **PRIOR)


def test_what_is_certain_does_not_warn(idata):
    assert rs.quantile_bounds(idata, "sure", [0, 1], **PRIOR).values == pytest.approx(
        np.array([[0, 2], [4, 4]])
    )
    for found in (
        rs.cdf_bounds(idata, "sure", 4, **PRIOR),
        rs.cdf_bounds(idata, "rare", 9, **PRIOR),
        rs.probability(idata, "x", lower=0, **PRIOR),
        rs.event_probability(idata, lambda v, sure: sure >= 0, **PRIOR),
    ):
        assert found.values.tolist() == [1, 1] and not found.mcse.any()


def test_a_narrow_terminal_shows_every_column(idata, monkeypatch):
    monkeypatch.setenv("COLUMNS", "50")
    with pd.option_context("display.max_columns", 0):
        text = str(rs.summary(idata, **PRIOR).round(2))
    assert "ci_lower" in text and "ci_upper" in text and "..." not in text
    assert max(map(len, text.splitlines())) <= 50


@pytest.mark.parametrize("dim", ["quantile", "at", "mcse", "confidence_limit", "piece", "run"])
def test_names_that_the_answers_use_too(dim):
    with pm.Model(coords={dim: ["a", "a"]}) as model:
        rs.RandomSetPrior("v", rs.Interval(0, 1), dims=dim)
    idata = prior_sets(model, draws=20)
    assert rs.quantile_bounds(idata, "v", [0.1, 0.5, 0.9], **PRIOR).shape == (3, 2, 2)
    for found in (
        rs.cdf_bounds(idata, "v", 0.5, **PRIOR),
        rs.probability(idata, "v", 0.5, **PRIOR),
    ):
        assert found.values.tolist() == [[0, 1]] * 2 and list(found[dim]) == ["a", "a"]
    assert list(rs.members(idata, **PRIOR)[dim]) == ["a", "a"]
    assert len(rs.summary(idata, **PRIOR)) == 2


def test_variables_with_awkward_names():
    with pm.Model() as model:
        rs.RandomSetPrior("piece", rs.Interval(2, 3))
        rs.RandomSetPrior("lambda", rs.Interval(0, 1))
        with pm.Model("sub"):
            rs.RandomSetPrior("b", rs.Interval(0, 1))
    idata = prior_sets(model, draws=20)
    assert set(rs.members(idata, **PRIOR)["piece"].values) == {2, 3}
    found = rs.event_probability(idata, lambda sub__b, lambda_: sub__b + lambda_ - 1.9, **PRIOR)
    assert found.values.tolist() == [0, 1]
    assert rs.decide(idata, {1: "sub::b", 2: lambda sub__b: -sub__b}, **PRIOR)[
        "upper"
    ].tolist() == [1, 0]
    with pytest.raises(ValueError, match=r"'sub::b' \(write sub__b\)"):
        rs.event_probability(idata, lambda b: b, **PRIOR)


def select(idata, groups, **labels):
    found = storage.groups_of(idata)
    for name in groups or found:
        found[name] = found[name].sel({k: v for k, v in labels.items() if k in found[name].dims})
    return storage.container(found, idata)


def test_selected_labels_give_the_same_slanted_answers():
    rng = np.random.default_rng(0)
    design, lower = rng.normal(size=(12, 4)), np.floor(rng.normal(size=12))
    with pm.Model(coords={"g": list("abcd")}) as model:
        x = rs.RandomSetPrior("x", rs.Interval(-50, 50), dims="g")
        rs.IntervalCensored("y", normal(design @ x, 1), lower=lower, upper=lower + 1)
    idata = fit(model, linear_pilot(design, lower), draws=800)
    weights = {"a": 1, "b": -2, "c": 0.5, "d": 3}
    for labels, groups in [
        ("dcba", None),
        ("cab", None),
        ("da", None),
        ("bdca", ["posterior_sets"]),
    ]:
        whole = rs.selection_expectation(
            idata, "x", [[w * (k in labels) for k, w in weights.items()]]
        )
        part = select(idata, groups, g=list(labels))
        found = rs.selection_expectation(part, "x", [[weights[k] for k in labels]])
        assert found["support"].values == pytest.approx(whole["support"].values, abs=1e-6)
    with pytest.raises(ValueError, match="sliced"):
        rs.members(
            select(idata, ["posterior_sets"], chain=idata["posterior_sets"]["chain"].values[::-1])
        )

    # The first release stored no unlabelled copy of the members.
    groups = storage.groups_of(idata)
    groups["posterior_sets_runs"] = groups["posterior_sets_runs"].drop_vars("point_coordinates")
    old = storage.container(groups, idata)
    assert rs.selection_expectation(old, "x").equals(rs.selection_expectation(idata, "x"))
    for labels in ("dcba", "ab"):
        with pytest.raises(ValueError, match="selected or reordered"):
            rs.selection_expectation(select(old, None, g=list(labels)), "x")
