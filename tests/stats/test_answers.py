"""Answers from stored sets, on priors whose answers are known exactly."""

import numpy as np
import pymc as pm
import pytest
from cases import REFERENCES, linear, linear_pilot
from scipy import stats
from support import SIGMAS, ends, fit, prior_sets

import pymc_randset as rs

PRIOR = {"group": "prior"}


@pytest.fixture(scope="module")
def boxes():
    """x is [t, t + 1] for a standard normal t, and v is a fixed box."""
    with pm.Model(coords={"part": ["a", "b"]}) as model:
        rs.RandomSetPrior("x", rs.PBox(stats.norm(0), stats.norm(1)))
        rs.RandomSetPrior("v", [rs.Interval(0, 1), rs.Interval(2, 4)], dims="part")
    return prior_sets(model)


def assert_within_error(answer, expected):
    assert (np.abs(answer - np.array(expected)) <= SIGMAS * answer.mcse + 1e-5).all(), answer


def test_cdf_and_quantile_bounds(boxes):
    cdf = rs.cdf_bounds(boxes, "x", at=[0, 1], **PRIOR)
    assert cdf.dims == ("at", "bound") and list(cdf["bound"]) == ["lower", "upper"]
    assert_within_error(cdf, stats.norm.cdf([[-1, 0], [0, 1]]))
    assert cdf.mcse[0, 1] == pytest.approx(0.5 / np.sqrt(4000), rel=0.5)
    assert rs.cdf_bounds(boxes, "v", at=1, **PRIOR).sel(part="a").values.tolist() == [1, 1]
    assert rs.cdf_bounds(boxes, "x", **PRIOR)[[0, -1]].values.tolist() == [[0, 0], [1, 1]]
    quantiles = rs.quantile_bounds(boxes, "x", [0.1, 0.5], **PRIOR)
    assert_within_error(quantiles, stats.norm.ppf([[0.1], [0.5]], loc=[0, 1]))
    assert quantiles.mcse[1, 0] == pytest.approx(1.2533 / np.sqrt(4000), rel=0.5)


def test_probability(boxes):
    assert_within_error(rs.probability(boxes, "x", lower=1, **PRIOR), stats.norm.sf([1, 0]))
    assert_within_error(
        rs.probability(boxes, "x", 0, 0.001, **PRIOR),
        [0, stats.norm.cdf(0.001) - stats.norm.cdf(-1)],
    )
    assert rs.probability(boxes, "v", upper=[1, 3], **PRIOR).values.tolist() == [[1, 1], [0, 1]]


def test_an_event_never_seen_has_a_confidence_limit(boxes):
    with pytest.warns(rs.RandomSetWarning, match="below 0.00075"):
        unseen = rs.probability(boxes, "x", lower=9, **PRIOR)
    assert unseen.confidence_limit.values == pytest.approx([0, 1 - 0.05 ** (1 / 4000)])


def test_a_narrow_event_between_pilot_draws_is_still_plausible():
    idata = fit(REFERENCES["skew"].build(), method="discrete")
    x = ends(idata, "x")
    assert (
        rs.probability(idata, "x", 0.5, 0.5 + 1e-9)[1]
        == ((x[..., 0] <= 0.5) & (x[..., 1] >= 0.5)).mean()
    )


@pytest.mark.parametrize("as_margin", [True, False])
def test_joint_events(boxes, as_margin):
    def chance(margin):
        return rs.event_probability(
            boxes, margin if as_margin else lambda x, v: margin(x, v) >= 0, **PRIOR
        )

    assert_within_error(chance(lambda x, v: x + v[:, 0] - 1), stats.norm.sf([1, -1]))
    # A disc within the set touches none of its corners.
    disc = chance(lambda x, v: 0.3**2 - x**2 - (v[:, 0] - 0.5) ** 2)
    assert_within_error(disc, [0, stats.norm.cdf(0.3) - stats.norm.cdf(-1.3)])


def test_a_tiny_event_is_found_unless_it_is_a_black_box_with_no_margin(boxes):
    def margin(x, v):
        return 0.01**2 - x**2 - (v[:, 0] - 0.5) ** 2

    exact = [0, stats.norm.cdf(0.01) - stats.norm.cdf(-1.01)]
    for event in (margin, lambda x, v: margin(x, v) >= 0, lambda x, v: margin(np.asarray(x), v)):
        assert_within_error(rs.event_probability(boxes, event, **PRIOR), exact)
    with pytest.warns(rs.RandomSetWarning, match="search for `event` failed.*margin"):
        rs.event_probability(boxes, lambda x, v: margin(np.asarray(x), v) >= 0, **PRIOR)


def test_selection_expectation(boxes):
    hull = rs.selection_expectation(boxes, "v", **PRIOR)
    assert sorted(hull["vertices"].values.round(9).tolist()) == [[0, 2], [0, 4], [1, 2], [1, 4]]
    three = rs.selection_expectation(boxes, ["x", "v"], [[1, -1, 2]], **PRIOR)
    assert list(three["variable"]) == ["x", "v[a]", "v[b]"] and "vertices" not in three
    assert abs(three["support"] - 9) < SIGMAS * three["mcse"]


@pytest.mark.slow
def test_the_truss_supports():
    idata = fit(REFERENCES["truss"].build())
    hull = rs.selection_expectation(
        idata, ["E", "q"], [[0.6, 0.8], [-0.6, -0.8], [-0.8, 0.6], [0.8, -0.6]]
    )
    assert (
        abs(hull["support"] - [1.3599, -1.2843, -0.1236, 0.1559])
        < SIGMAS * np.hypot(hull["mcse"], 0.0003)
    ).all()
    assert (hull["vertices"].values @ hull["directions"].values.T).max(0) == pytest.approx(
        hull["support"].values, abs=1e-3
    )


def test_slanted_questions_in_six_dimensions_reach_the_true_corners():
    rng = np.random.default_rng(0)
    design, lower, weights = (
        rng.normal(size=(60, 6)),
        np.floor(rng.normal(size=60)),
        rng.normal(size=6),
    )
    with linear(design, lower, lower + 1) as model:
        pm.Deterministic("total", model["x"] @ weights)
    idata = fit(model, linear_pilot(design, lower))
    total = ends(idata, "total")
    width = rs.selection_expectation(
        fit(model, idata, var_names="x", extend_inferencedata=False), "x", [weights, -weights]
    )["support"].sum()
    assert 1 - 1e-6 <= width / np.diff(total).mean() < 1.02
    event = rs.event_probability(idata, lambda x: x @ weights - total.mean())
    assert event.values == pytest.approx((total >= total.mean()).mean((0, 1)), abs=0.005)


def test_summary(boxes):
    table = rs.summary(boxes, prob=0.8, **PRIOR)
    assert list(table.index) == ["x", "v[a]", "v[b]"]
    assert table.loc["v[b]"].tolist() == [2, 4, 0, 0, 2, 4, 0, 0, 4000, 1]
    assert table.loc["x", "mean_lower":"ci_upper"].values == pytest.approx(
        [0, 1, 1, 1, -1.2816, 2.2816], abs=SIGMAS * 0.027
    )
    assert list(rs.summary(boxes, "~x", coords={"part": "b"}, **PRIOR).index) == ["v[b]"]


def test_decisions(boxes):
    actions = {
        "sure": 0.4,
        "gamble": "x",
        "worse gamble": lambda x: x - 0.1,
        "bad": -1,
        "peak": lambda v: 0.7 - 4 * (v[:, 0] - 0.5) ** 2,
    }
    table = rs.decide(boxes, actions, optimism=0.9, **PRIOR)
    expected = np.array([[0.4, 0.4], [0, 1], [-0.1, 0.9], [-1, -1], [-0.3, 0.7]])
    assert (
        abs(table[["lower", "upper"]].values - expected)
        <= SIGMAS * table[["mcse_lower", "mcse_upper"]].values + 1e-4
    ).all()
    chosen = {rule: list(table.index[table[rule]]) for rule in table.columns[-4:]}
    assert chosen == {
        "gamma_maximin": ["sure"],
        "hurwicz": ["gamble"],
        "interval_dominance": ["sure", "gamble", "worse gamble", "peak"],
        "maximality": ["sure", "gamble", "peak"],
    }


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda i: rs.summary(i), "sample_posterior_sets"),
        (lambda i: rs.summary(i, group="later"), "`group`"),
        (lambda i: rs.cdf_bounds(i, "w", **PRIOR), "'w' is not among"),
        (lambda i: rs.cdf_bounds(i, "x", np.nan, **PRIOR), "`at` is NaN"),
        (lambda i: rs.quantile_bounds(i, "x", 95, **PRIOR), "percentage"),
        (lambda i: rs.probability(i, "x", 2, 1, **PRIOR), "Swap"),
        (lambda i: rs.event_probability(i, lambda w: w > 0, **PRIOR), "named after variables"),
        (lambda i: rs.event_probability(i, lambda v: v[0] > 0, **PRIOR), r"x\[:, 0\]"),
        (lambda i: rs.selection_expectation(i, "v", [1, 2, 3], **PRIOR), "`directions`"),
        (lambda i: rs.members(i, 4000, **PRIOR), "`draw`"),
    ],
)
def test_bad_questions(boxes, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(boxes)
