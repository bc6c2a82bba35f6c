"""``method="discrete"``."""

import numpy as np
import oracles
import pymc as pm
import pytensor.tensor as pt
import pytest
from cases import MANY_ROWS, REFERENCES, linear, linear_pilot, normal
from pytensor.compile.ops import wrap_py
from support import (
    SIGMAS,
    as_idata,
    assert_mean,
    assert_same_mean,
    ends,
    error_of_mean,
    fit,
    pilot_draws,
)

import pymc_randset as rs


@pytest.mark.slow
def test_it_has_the_law_of_algorithm_one():
    rng, design, lower = (
        np.random.default_rng(0),
        np.array([[1.0, 1], [1, -1]]),
        np.array([0.0, -1]),
    )
    focal, points = np.array([(-1, 0.5), (0, 1.5)]), rng.uniform(-1, 1.5, (24, 2))
    model = linear(design, lower, lower + 1.5, rs.MassFunction(focal, [0.4, 0.6]))
    with pytest.warns(rs.RandomSetWarning, match="points are too few"):
        # Repeats, as from Metropolis, must not count twice.
        idata = fit(
            model, as_idata(x=np.vstack([points, points[:8]])), method="discrete", draws=1600
        )
    found = np.array(
        [
            [np.isin(points[:, 0], rs.members(idata, d, c)["x"][:, 0]) for d in range(400)]
            for c in range(4)
        ]
    )
    expected, kept = oracles.algorithm_one(
        points,
        points @ design.T,
        lambda r: focal[r.choice(2, 2, p=[0.4, 0.6])],
        lower,
        lower + 1.5,
        20_000,
        rng,
    )
    assert_same_mean(found, expected[None])
    assert_same_mean(
        found.sum(-1, keepdims=True) == [1, 2, 3, 4],
        expected.sum(-1)[None, :, None] == [1, 2, 3, 4],
    )
    assert idata["posterior_sets"].attrs["log_one_minus_conflict"] == pytest.approx(
        np.log(kept), abs=SIGMAS / np.sqrt(1600)
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gap", "narrow", "skew", "square", "p-box noise"])
def test_reference_case(name):
    idata = fit(REFERENCES[name].build(), method="discrete")
    REFERENCES[name].check(idata)
    attrs = idata["posterior_sets"].attrs
    assert attrs["log_one_minus_conflict"] == pytest.approx(
        np.log(REFERENCES[name].agreement), abs=SIGMAS / np.sqrt(4000)
    )
    assert (attrs["method"], attrs["log_one_minus_conflict_is"]) == ("discrete", "estimate")


# These two fall short by just over 1%, which is within their Monte Carlo error.
just_short = pytest.mark.filterwarnings(r"ignore:.*too narrow by about 1\.")


@pytest.mark.slow
@just_short
def test_the_truss_with_one_reading():
    model = REFERENCES["truss, one reading"].build()
    # With 4,000 points the widths are 3% short, which the tolerance would see.
    REFERENCES["truss, one reading"].check(
        fit(model, pilot_draws(model, 30_000, walkers=1500), method="discrete", draws=1000)
    )


@pytest.mark.slow
@just_short
def test_a_hundred_rows():
    lower, means, spread, log10 = MANY_ROWS[100]
    design = np.ones((100, 1))
    idata = fit(linear(design, lower, lower + 1), linear_pilot(design, lower), method="discrete")
    assert_mean(ends(idata, "x"), means)
    assert_mean(np.diff(ends(idata, "x")), np.diff(means))
    assert_mean((ends(idata, "x") - means) ** 2, spread**2)
    assert idata["posterior_sets"].attrs["log_one_minus_conflict"] == pytest.approx(
        log10 * np.log(10), abs=0.1
    )


@pytest.mark.parametrize(("d", "rows"), [(2, 200), (5, 50)])
def test_coarse_pilot_draws_warn_and_the_warning_is_stored(d, rows):
    design, lower, exact = oracles.rotated(d, rows)
    with pytest.warns(rs.RandomSetWarning, match="points are too few.*vertex"):
        idata = fit(
            linear(design, lower, lower + 1),
            linear_pilot(design, lower),
            method="discrete",
            draws=400,
        )
    assert (np.diff(ends(idata, "x")).mean((0, 1))[:, 0] < 0.85 * exact["width"]).all()
    with pytest.warns(rs.RandomSetWarning, match="points are too few"):
        rs.summary(idata)
    assert not rs.diagnose(idata).findings["resolution"][0]


@pytest.mark.parametrize("used", ["the Deterministic", "its expression"])
def test_stored_responses_spare_the_simulator(used):
    calls = []

    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dvector])
    def simulate(x):
        calls.append(x)
        return np.full(3, x)

    with pm.Model() as model:
        raw = simulate(rs.RandomSetPrior("x", rs.Interval(-5, 5)))
        response = pm.Deterministic("response", raw)
        rs.IntervalCensored(
            "y",
            pm.Gumbel.dist(response if used == "the Deterministic" else raw, 1),
            lower=[0, 1, 0],
            upper=[1, 2, 1],
        )
    idata = pilot_draws(model)
    calls.clear()
    fit(model, idata, method="discrete")
    assert not calls
    REFERENCES["skew"].check(idata)
    assert (ends(idata, "response")[:, :, 0] == ends(idata, "x")).all()


def test_auto_prefers_stored_responses_to_a_simulator():
    simulate = wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])(lambda x: x)
    with pm.Model() as model:
        response = pm.Deterministic(
            "response", simulate(rs.RandomSetPrior("x", rs.Interval(-5, 5)))
        )
        rs.IntervalCensored("y", normal(response, 1), lower=[0, 1], upper=[1, 2])
    attrs = fit(model)["posterior_sets"].attrs
    assert attrs["method"] == "discrete" and "is a black box" in attrs["method_reason"]
    assert attrs["other_modes"] == "0 found"


def one_wide_row(deterministic):
    """Return a model whose sets are mostly the whole box of the priors, and even pilot draws."""
    with pm.Model() as model:
        k = rs.RandomSetPrior("k", rs.Interval(0.01, 3))
        rs.IntervalCensored("y", normal(k, 0.3), lower=[-1], upper=[4])
        pm.Deterministic("q", deterministic(k))
    return model, as_idata(k=np.random.default_rng(0).uniform(0.01, 3, 2000))


@pytest.mark.parametrize(
    ("steep", "name"), [(lambda k: 1 / k, "q"), (lambda k: k ** -np.linspace(0, 1, 50), r"q\[49\]")]
)
def test_the_resolution_of_a_deterministic_is_checked_too(steep, name):
    model, idata = one_wide_row(steep)
    fit(model, idata, method="discrete", draws=400, var_names="k")
    with pytest.warns(rs.RandomSetWarning, match=f"bounds of '{name}' are too narrow"):
        fit(model, idata, method="discrete", draws=400)
    assert ends(idata, "q").max() < 0.99 * 100


def test_a_deterministic_that_varies_by_rounding_alone_is_resolved():
    idata = fit(*one_wide_row(lambda k: pt.sin(k) ** 2 + pt.cos(k) ** 2), method="discrete")
    assert np.allclose(ends(idata, "q"), 1)


@pytest.mark.slow
def test_a_shortfall_of_a_few_percent_is_measured_and_warned_of():
    case = REFERENCES["truss, one reading"]
    with pytest.warns(rs.RandomSetWarning, match="too narrow by about"):
        idata = fit(case.build(), method="discrete")
    claimed = idata["posterior_sets"].attrs["missing_width"]
    for name, means in case.means.items():
        found = np.diff(ends(idata, name)) / np.diff(means)
        assert found.mean() > 1 - claimed - SIGMAS * error_of_mean(found)


def test_pilot_draws_that_are_narrower_than_the_posterior_warn():
    narrow = np.random.default_rng(0).normal(0.54, 0.2, 4000)
    with pytest.warns(rs.RandomSetWarning, match="narrower than the posterior"):
        fit(REFERENCES["skew"].build(), as_idata(x=narrow), method="discrete", draws=400)


@pytest.mark.slow
def test_integers_that_are_too_many_to_list_are_checked_too():
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.MassFunction([set(range(12))], [1]), shape=5)
        rs.IntervalCensored("y", normal(x.sum(), 1), lower=[-10], upper=[70])
        pm.Deterministic("total", x.sum())
    idata = as_idata(x=np.random.default_rng(0).integers(12, size=(400, 5)))
    with pytest.warns(rs.RandomSetWarning, match="bounds of 'total' are too narrow"):
        fit(model, idata, method="discrete", draws=400)


def test_a_combination_with_no_stored_response_is_not_taken_as_known():
    add = wrap_py(itypes=[pt.dvector], otypes=[pt.dscalar])(lambda x: np.asarray(x.sum()))
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.MassFunction([{0.5}, {1.5}], [0.5, 0.5]), shape=2)
        total = pm.Deterministic("total", add(x))
        rs.IntervalCensored("y", pm.Normal.dist(total, 5), lower=1, upper=3)
    # Each value occurs in each coordinate, but only in two of the four combinations.
    draws = np.tile([[0.5, 0.5], [1.5, 1.5]], (200, 1))
    with pytest.warns(rs.RandomSetWarning, match="black box was not run again"):
        fit(model, as_idata(x=draws, total=draws.sum(1)), method="discrete", draws=200)
