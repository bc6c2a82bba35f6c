"""Questions about curved sets, against brute force that shares no code with the samplers."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from support import SIGMAS, assert_mean, ends, fit, pilot_draws

import pymc_randset as rs
from pymc_randset.results import storage

pytestmark = pytest.mark.slow

DRAWS = 1200
LOADS = np.array([10.0, 20, 40])
LOW, HIGH = np.array([0.8e-9, 5e-9, 5e-8]), np.array([1.5e-9, 9e-9, 9e-8])
NOISE, LIMIT, LOAD = 0.2, 2.7e-9, 15
#: A search has settled within this share of a range, and a member may lie this far outside.
SEARCH = 0.005


def crack_growth():
    """Paris's law. Its sets are polygons in (log C, n), and thin bent bands in (C, n)."""
    with pm.Model() as model:
        C = rs.RandomSetPrior("C", rs.Interval(1e-14, 1e-10))
        n = rs.RandomSetPrior("n", rs.Interval(2, 4))
        rate = pm.LogNormal.dist(pt.log(C * LOADS**n), NOISE)
        rs.IntervalCensored("g", rate, lower=LOW, upper=HIGH)
    return model


def log_rates_by_rows(rng, count=40_000):
    """Return the range of the log-rate at LOAD in sets drawn by rejection, on a grid of n."""
    n, noise = np.linspace(2, 4, 401), NOISE * rng.standard_normal((count, 3))
    least = np.full((count, len(n)), np.log(1e-14))
    most = np.full_like(least, np.log(1e-10))
    for load, low, high, e in zip(LOADS, LOW, HIGH, noise.T, strict=True):
        least = np.maximum(least, np.log(low) - e[:, None] - n * np.log(load))
        most = np.minimum(most, np.log(high) - e[:, None] - n * np.log(load))
    inside, shift = least <= most, n * np.log(LOAD)
    lower = np.where(inside, least + shift, np.inf).min(1)
    upper = np.where(inside, most + shift, -np.inf).max(1)
    return np.column_stack([lower, upper])[inside.any(1)]


def log_rates_by_likelihood(rng, count=40_000):
    """Return the same for level sets, from the profile likelihood of the log-rate."""
    rate, n = np.linspace(-22, -17, 2001), np.linspace(2, 4, 401)[:, None]
    mean = rate + n * np.log(LOADS / LOAD)[:, None, None]
    low, high = (stats.norm.cdf(np.log(v)[:, None, None], mean, NOISE) for v in (LOW, HIGH))
    log_c = rate - n * np.log(LOAD)
    allowed = (log_c >= np.log(1e-14)) & (log_c <= np.log(1e-10))
    profile = ((high - low).prod(0) * allowed).max(0)
    level, peak = rng.random(count) * profile.max(), profile.argmax()
    lower = np.interp(level, profile[: peak + 1], rate[: peak + 1])
    return np.column_stack([lower, np.interp(level, profile[peak:][::-1], rate[peak:][::-1])])


@pytest.fixture(scope="module", params=["rows", "likelihood"])
def crack(request):
    model, by_rows = crack_growth(), request.param == "rows"
    truth = (log_rates_by_rows if by_rows else log_rates_by_likelihood)(np.random.default_rng(0))
    return model, fit(model, draws=DRAWS, evidence=request.param), truth


def slow(C, n):
    return LIMIT - C * LOAD**n


def log_rate(C, n):
    return np.log(C) + n * np.log(LOAD)


def predicted(idata, model, name, **options):
    options |= {"model": model, "progressbar": False, "extend_inferencedata": False}
    return rs.sample_predictive_sets(idata, name, **options)


def assert_true_chances(found, truth):
    chances = (truth[:, ::-1] <= np.log(LIMIT)).mean(0)
    error = np.hypot(found.mcse, np.sqrt(chances * (1 - chances) / DRAWS))
    assert (np.abs(found - chances) <= SIGMAS * error).all()


# Belief in a slow rate is too small for these few sets to resolve.
@pytest.mark.filterwarnings("ignore:.*resolve")
def test_every_route_with_the_model_gives_the_true_answer(crack):
    model, idata, truth = crack
    found = rs.event_probability(idata, slow, model=model)
    assert_true_chances(found, truth)
    with crack_growth() as model:
        pm.Deterministic("log_rate", pt.log(model["C"]) + model["n"] * np.log(LOAD))
    later = predicted(idata, model, "log_rate")
    rates = ends(later, "log_rate", "predictive")
    assert_mean(rates, truth.mean(0), truth.std(0) / np.sqrt(len(truth)))
    # These are the same sets, so only the searches' own error parts the answers.
    hits = (rates[..., ::-1] <= np.log(LIMIT)).mean((0, 1))
    np.testing.assert_allclose(found, hits, atol=SEARCH)
    again = rs.event_probability(later, slow, group="predictive", model=model)
    np.testing.assert_allclose(again, found, atol=SEARCH)
    utility = rs.decide(idata, {"rate": log_rate, "nothing": -30.0}, model=model).loc["rate"]
    width = np.diff(rates).mean()
    np.testing.assert_allclose(
        utility[["lower", "upper"]].astype(float), rates.mean((0, 1)), atol=SEARCH * width
    )


def test_without_the_fit_every_set_errs_outward(crack, tmp_path):
    idata = crack[1]
    with crack_growth() as model:
        pm.Deterministic("log_rate", pt.log(model["C"]) + model["n"] * np.log(LOAD))
    true = ends(predicted(idata, model, "log_rate"), "log_rate", "predictive")
    idata.to_netcdf(tmp_path / "fit.nc")
    loaded = az.from_netcdf(tmp_path / "fit.nc")
    forced = predicted(loaded, pm.do(model, {"g": LOW}), "log_rate")
    wide = ends(forced, "log_rate", "predictive")
    assert ((true - wide) * [1, -1] >= -SEARCH * np.diff(true)).all()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*resolve")
        for result, group in ((loaded, "posterior"), (forced, "predictive")):
            belief, plausibility = rs.event_probability(result, slow, group=group).values
            assert belief <= (true[..., 1] <= np.log(LIMIT)).mean()
            assert plausibility >= (true[..., 0] <= np.log(LIMIT)).mean()


@pytest.mark.parametrize("d", [2, 3, 5])
def test_a_ball_about_a_precise_centre_reaches_its_radius_in_every_direction(d):
    with pm.Model() as model:
        x, centre = rs.RandomSetPrior("x", rs.Interval(-3, 3), shape=d), pm.Normal("c", 0, 0.2)
        square = pm.Normal.dist(((x - centre) ** 2).sum(), 0.1)
        rs.IntervalCensored("y", square, lower=[-5.0], upper=[1.0])
    with warnings.catch_warnings():
        # Each set is compared with its own radius, however few they are.
        warnings.filterwarnings("ignore", ".*mixed poorly")
        idata = fit(model, pilot_draws(model, 1000), draws=100)
        slanted = np.random.default_rng(0).standard_normal((4, d))
        slanted /= np.linalg.norm(slanted, axis=1, keepdims=True)
        true, wide = (
            rs.selection_expectation(idata, "x", slanted, model=m)["support"].values
            for m in (model, None)
        )
    box = ends(idata, "x")
    radius = np.diff(box).mean() / 2
    expected = radius + slanted @ box.mean((0, 1, 3))
    np.testing.assert_allclose(true, expected, atol=2 * SEARCH * radius)
    assert (wide >= expected).all()


def test_each_part_of_a_union_is_searched_as_the_hyperbolic_band_that_it_is():
    parts = rs.MassFunction([{(0.2, 0.5), (0.8, 4)}], [1.0])
    with pm.Model() as model:
        a, b = rs.RandomSetPrior("a", parts), rs.RandomSetPrior("b", rs.Interval(0.2, 4))
        rs.IntervalCensored("y", pm.Normal.dist(a * b, 0.05), lower=[0.9], upper=[1.1])
    idata, product = fit(model, draws=DRAWS), {"product": lambda a, b: a * b, "nothing": 0.0}
    true, wide = (rs.decide(idata, product, model=m).loc["product"] for m in (model, None))
    error = SIGMAS * 0.05 / np.sqrt(idata["posterior_sets"].attrs["min_ess"])
    assert [true["lower"], true["upper"]] == pytest.approx([0.9, 1.1], abs=error)
    assert true["upper"] - true["lower"] == pytest.approx(0.2, rel=2 * SEARCH)
    assert wide["lower"] <= true["lower"] and wide["upper"] > true["upper"]


def as_released(idata):
    """Return a result without what releases before the curved sets' constraints did not store."""
    groups = storage.groups_of(idata)
    runs = groups["posterior_sets_runs"][["run_set", "run_start", "run_stop", "run_complete"]]
    return storage.container(groups | {"posterior_sets_runs": runs}, idata)


@pytest.mark.parametrize("is_curved", [False, True])
def test_an_old_result_warns_unless_it_is_shown_to_be_straight(is_curved):
    with pm.Model() as model:
        a, b = (rs.RandomSetPrior(name, rs.Interval(0.2, 4)) for name in "ab")
        mean = a * b if is_curved else a + b
        rs.IntervalCensored("y", pm.Normal.dist(mean, 0.05), lower=[1.9], upper=[2.1])
    old = as_released(fit(model, draws=DRAWS))
    for given in (model, None):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            rs.event_probability(old, lambda a, b: a + b - 2.9 * is_curved - 0.05, model=given)
        assert any("earlier release" in str(w.message) for w in caught) == is_curved


def test_a_function_that_the_pilot_draws_do_not_resolve_is_warned_of():
    with pm.Model() as model:
        k = rs.RandomSetPrior("k", rs.Interval(0.001, 3))
        rs.IntervalCensored("y", pm.Normal.dist(k, 0.3), lower=[-2.0], upper=[2.5])
    idata = fit(model, method="discrete", draws=DRAWS)
    rs.decide(idata, {"double": lambda k: 2 * k, "nothing": 0.0})
    with pytest.warns(rs.RandomSetWarning, match="too few for this question"):
        rs.decide(idata, {"ripple": lambda k: np.sin(2000 * k) ** 200 * (k < 0.02), "nothing": 0.0})


@pytest.fixture(scope="module")
def band():
    """A hyperbolic band 0.2 wide in a * b, beside a parameter that takes isolated values."""
    with pm.Model() as model:
        a, b = (rs.RandomSetPrior(name, rs.Interval(0.2, 4)) for name in "ab")
        k = rs.RandomSetPrior("k", rs.MassFunction([{0.0, 0.5}], [1.0]))
        pm.Deterministic("multiples", a * b * np.arange(1, 41) + k * np.arange(1, 41))
        rs.IntervalCensored("y", pm.Normal.dist(a * b + k, 0.05), lower=[1.9], upper=[2.1])
    return model, fit(model, draws=400)


def test_a_long_deterministic_spans_a_curved_set(band):
    widths = np.diff(ends(band[1], "multiples"))[..., 0] / np.arange(1, 41)
    np.testing.assert_allclose(widths, 0.2, rtol=4 * SEARCH)


def test_other_processes_search_the_same_curved_sets(band):
    model, idata = band
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        there = predicted(idata, model, "multiples", executor=pool, draws=8)
    here = predicted(idata, model, "multiples", draws=8)
    assert there["predictive_sets"]["multiples"].equals(here["predictive_sets"]["multiples"])


def test_constraints_that_the_model_does_not_give_are_not_searched(band):
    model, idata = band
    groups = storage.groups_of(idata)
    runs = groups["posterior_sets_runs"]
    runs = runs.assign(constraint_level=runs["constraint_level"] + 0.05)
    other = storage.container(groups | {"posterior_sets_runs": runs}, idata)
    actions = {"mean": lambda a, b, k: a * b + k, "nothing": 0.0}
    found, wide = rs.decide(other, actions, model=model), rs.decide(idata, actions)
    np.testing.assert_allclose(found["upper"], wide["upper"], rtol=SEARCH)


def test_a_fit_without_its_pilot_draws_errs_outward(band):
    model, idata = band
    groups = {
        name: group for name, group in storage.groups_of(idata).items() if name != "posterior"
    }
    actions = {"mean": lambda a, b, k: a * b + k, "nothing": 0.0}
    found = rs.decide(storage.container(groups, idata), actions, model=model).loc["mean"]
    lower, upper = ends(idata, "multiples")[:, :, 0].mean((0, 1))
    assert found["lower"] <= lower and found["upper"] > upper
