"""The range of a failure probability against closed forms, before data and after."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
import reliability
from marks import slow_except
from reliability import CASES, built, within
from scipy import special, stats
from support import SIGMAS, ends, error_of_mean, failure, fit, prior_sets

import pymc_randset as rs

RTOL = 0.1


#: This case takes most of a minute, and is left to the benchmark.
TESTED = [name for name in CASES if name != "three of ten parts"]


@pytest.mark.parametrize("name", slow_except(TESTED, "two tails"))
def test_each_end_is_right_to_rtol(name):
    model, (event, over, answer) = built(CASES[name])
    result = failure(model, event, over)
    pf, beta = (ends(result, key, "prior") for key in ("pf", "beta"))
    np.testing.assert_allclose(pf[0, 0], answer, RTOL)
    assert (pf == pf[0, 0]).all()
    np.testing.assert_allclose(special.ndtr(-beta[..., ::-1]), pf)


@pytest.mark.slow
def test_a_smaller_rtol_is_met():
    model, (event, over, answer) = built(reliability.gumbel_load)
    found = ends(failure(model, event, over, rtol=0.02), "pf", "prior")
    np.testing.assert_allclose(found[0, 0], answer, 0.02)


def test_the_extremes_the_design_point_and_the_importance_factors():
    with pm.Model(coords={"part": ["b", "a"]}) as model:
        pm.Normal("load", within("mean", 0, 1), [3.0, 4.0], dims="part")
    result = failure(model, lambda load: load.sum(1) - 22, "load")
    np.testing.assert_allclose(result["extremes"]["mean"], [0, 1], atol=1e-6)
    shares = np.array([9, 16]) / 25
    point = result["design_point"]["load"].sel(part=["b", "a"])
    np.testing.assert_allclose(point, [22 * shares, 1 + 20 * shares], 1e-3)
    np.testing.assert_allclose(result["importance"]["load"].sel(bound="upper"), shares, 1e-3)


@pytest.mark.slow
def test_the_importance_of_correlated_loads_does_not_depend_on_their_order():
    with pm.Model() as model:
        pm.MvNormal("load", within("mean", 0, 1) * np.ones(2), [[1, 0.8], [0.8, 1]])
    result = failure(model, lambda load: load.sum(1) - 9, "load")
    np.testing.assert_allclose(result["importance"]["load"], 0.5, 1e-3)


def index_of(mean):
    """The index of a strength N(mean, 1) against a load N(4, 0.5)."""
    return (mean - 4) / np.hypot(1, 0.5)


def assert_each_set(result, expected, group="posterior"):
    np.testing.assert_allclose(ends(result, "pf", group), stats.norm.sf(expected[..., ::-1]), RTOL)


@pytest.fixture(scope="module")
def tested():
    with pm.Model() as model:
        pm.Normal("tests", within("x", 0, 20), 1, observed=[9, 10, 11, 9.5, 10.5])
    idata = fit(model, evidence="likelihood", draws=2000)
    with model:
        pm.Normal("strength", model["x"], 1), pm.Normal("load", 4, 0.5)
    return model, idata


def overloaded(strength, load):
    return load - strength


def test_every_posterior_set_and_the_published_quantiles(tested):
    model, idata = tested
    result = failure(model, overloaded, ["strength", "load"], idata, draws=2000)
    assert_each_set(result, index_of(ends(idata, "x")))
    found = rs.quantile_bounds(result, "pf", [0.5, 0.95])
    expected = np.array([[2.649e-9, 4.900e-7], [1.957e-8, 5.734e-6]])
    assert (abs(found.values - expected) <= RTOL * expected + SIGMAS * found.mcse.values).all()
    assert "pf" not in idata["posterior_sets"]


@pytest.mark.slow
def test_a_set_valued_and_a_precise_variable_that_were_added_after_the_fit(tested):
    model, idata = tested[0].copy(), tested[1]
    with model:
        within("extra", 0, 0.5), pm.Normal("bias", 0, 0.3)

    def event(strength, load, extra, bias):
        return load + extra + bias - strength

    beta = ends(failure(model, event, ["strength", "load"], idata), "beta")
    reference = index_of(ends(idata, "x") - [0.5, 0])
    errors = np.hypot(error_of_mean(beta), error_of_mean(reference))
    assert (abs(beta.mean((0, 1)) - reference.mean((0, 1))) < SIGMAS * errors).all()
    # The bias is held, so it spreads the sets and does not enter each one's probability.
    variance = reference.var((0, 1)) + 0.3**2 / 1.25
    np.testing.assert_allclose(beta.var((0, 1)), variance, SIGMAS * np.sqrt(2 / 500))


@pytest.mark.slow
def test_an_aleatory_variable_of_the_fit_follows_new_data_and_interventions():
    with pm.Model() as model:
        x = within("x", 0, 20)
        rs.IntervalCensored("tests", pm.Normal.dist(x, 1), lower=[7, 8], upper=[9, 10])
        pm.Normal("strength", x, 1), pm.Normal("load", pm.Data("level", 1.0), 0.5)
    idata, over = fit(model, draws=1000), ["strength", "load"]
    expected = index_of(ends(idata, "x"))
    assert_each_set(failure(pm.do(model, {"level": 4.0}), overloaded, over, idata), expected)
    fixed = failure(pm.do(model, {"x": 9.0, "level": 4.0}), overloaded, over, idata)
    assert_each_set(fixed, index_of(np.full(expected.shape, 9.0)))
    pm.set_data({"level": 4.0}, model=model)
    assert_each_set(failure(model, overloaded, over, idata), expected)


@pytest.mark.parametrize("seed", slow_except(range(3), 0))
def test_the_mean_bounds_lie_within_the_belief_and_plausibility(seed):
    rng = np.random.default_rng(seed)
    centres, level = rng.normal(0, 0.5, 3), rng.uniform(0.5, 2)
    intervals = np.column_stack([centres, centres + rng.uniform(0.1, 1, 3)])
    with pm.Model() as model:
        mean = rs.RandomSetPrior("mean", rs.MassFunction(intervals, rng.dirichlet([3, 3, 3])))
        family = (pm.Normal, pm.Gumbel, pm.Logistic)[seed % 3]
        pm.Deterministic("size", abs(family("X", mean, within("scale", 0.5, 0.8))))
    pf = ends(failure(model, lambda size: size - level, "X", draws=4000), "pf", "prior")
    chances = rs.probability(prior_sets(model), "size", lower=level, group="prior")
    outward = (pf.mean((0, 1)) - chances.values) * [-1, 1]
    errors = np.hypot(error_of_mean(pf), chances.mcse.values)
    assert (outward <= SIGMAS * errors + RTOL * pf.mean((0, 1))).all()


@pytest.mark.slow
def test_a_curve_has_its_labels_and_any_executor_gives_the_same():
    years = np.array([30, 0, 20])
    with pm.Model(coords={"year": years}) as model:
        rate = pm.Normal("rate", within("r", 0.08, 0.12), 0.03)
        pm.Deterministic("depth", rate * years, dims="year")
    result = failure(model, lambda depth: depth - 6, "rate")
    pf = result["prior_sets"]["pf"].isel(chain=0, draw=0)
    np.testing.assert_allclose(pf.sel(year=30), stats.norm.sf([4, 8 / 3]), RTOL)
    np.testing.assert_allclose(pf.sel(year=0), [0, 1e-16])
    np.testing.assert_allclose(result["design_point"]["rate"].sel(year=20), 0.3, 1e-3)
    with ThreadPoolExecutor(3) as pool:
        again = failure(model, lambda depth: depth - 6, "rate", executor=pool)
    np.testing.assert_array_equal(ends(again, "pf", "prior"), ends(result, "pf", "prior"))


@pytest.mark.slow
def test_a_rare_category_between_common_ones():
    with pm.Model() as model:
        scenario = pm.Categorical("scenario", [0.9 - 1e-6, 1e-6, 0.1])
        pm.Normal("load", within("mean", 0, 1) + 5 * pm.math.eq(scenario, 1), 1)
    found = ends(failure(model, lambda load: load - 6, ["scenario", "load"]), "pf", "prior")
    np.testing.assert_allclose(found[0, 0], [1, 1e-6] @ stats.norm.sf([[6, 5], [1, 0]]), RTOL)


@pytest.mark.slow
def test_a_narrow_band_that_a_comparison_makes_is_met_and_warns():
    with pm.Model() as model:
        pm.Uniform("x", 0, 1000), pm.Normal("S")
    with pytest.warns(rs.RandomSetWarning, match="seldom holds"):
        found = failure(model, lambda x, S: S - np.where(abs(x - 370) < 1e-3, 2, 6), ["x", "S"])
    assert ends(found, "pf", "prior")[0, 0, 1] > (1 - RTOL) * 2e-6 * stats.norm.sf(2)


@pytest.mark.slow
def test_weak_entries_in_a_table_of_many():
    beta = np.linspace(5, 3, 60)
    beta[[7, 34]] = 3.6, 2.5
    with pm.Model() as model:
        rs.RandomSetPrior("weld", rs.MassFunction([{k} for k in range(60)], np.ones(60) / 60))
        pm.Normal("S")
    found = failure(model, lambda S, weld: S - beta[weld.astype(int)], "S")
    welds = ends(prior_sets(model, draws=1000), "weld", "prior").astype(int)
    expected = np.sort(stats.norm.sf(beta[welds]), axis=1)
    np.testing.assert_allclose(np.sort(ends(found, "pf", "prior"), axis=1), expected, RTOL)


def test_more_rare_conditions_than_are_followed_warn():
    with pm.Model() as model:
        pm.Normal("x"), pm.Normal("S")
    places = np.linspace(-1, 1, 9)

    def margin(x, S):
        return S - 3 + (abs(x[..., None] - places) < -1e-9).sum(-1)

    with pytest.warns(rs.RandomSetWarning, match="seldom holds"):
        failure(model, margin, ["x", "S"])


@pytest.mark.slow
def test_a_peak_in_the_chance_of_a_scenario_is_climbed():
    with pm.Model() as model:
        place = rs.RandomSetPrior("place", rs.Interval(0, 1), shape=2)
        peak = pm.math.exp(-((place - np.array([0.3, 0.6])) ** 2).sum() / 0.1**2)
        pm.Bernoulli("storm", 1e-6 + 1e-2 * peak), pm.Normal("load")
    result = failure(model, lambda storm, load: load + 5 * storm - 6, ["storm", "load"])
    answer = (1e-6 + np.array([0, 1e-2])) * stats.norm.sf(1) + stats.norm.sf(6)
    np.testing.assert_allclose(ends(result, "pf", "prior")[0, 0], answer, RTOL)


def test_a_margin_that_still_changes_at_the_very_end_of_an_interval():
    with pm.Model() as model:
        within("age", 0, 50), pm.Normal("load")
    found = ends(failure(model, lambda load, age: load - 3 - 2 * age**0.1, "load"), "pf", "prior")
    np.testing.assert_allclose(found[0, 0], stats.norm.sf([3 + 2 * 50**0.1, 3]), RTOL)


def test_like_members_of_a_parallel_system_are_equally_important():
    with pm.Model() as model:
        pm.Normal("a"), pm.Normal("b")
    result = failure(model, lambda a, b: np.minimum(a - 3, 1000 * (b - 3)), ["a", "b"])
    np.testing.assert_allclose(result["importance"]["a"], 0.5, atol=0.02)


def hidden_system(limits):
    """A deflection in metres, whose margin hides that of a redundant system in other units."""
    with pm.Model() as model:
        pm.Normal("d", 0.02, within("s", 0.0019, 0.002)), pm.Normal("R", 0, 40, shape=len(limits))
    signs = np.resize([1, -1, -1], len(limits))
    return model, lambda d, R: np.maximum(np.asarray(d) - 0.032, (R * signs - limits).min(-1))


@pytest.mark.slow
def test_a_redundant_system_within_a_black_box_is_found():
    limits = np.linspace(20, 90, 8)
    answer = stats.norm.sf(0.012 / np.array([0.0019, 0.002])) + stats.norm.sf(limits / 40).prod()
    result = failure(*hidden_system(limits), ["d", "R"])
    np.testing.assert_allclose(ends(result, "pf", "prior")[0, 0], answer, RTOL)


def test_values_that_could_hide_a_larger_system_warn():
    with pytest.warns(rs.RandomSetWarning, match="24 of the aleatory values play no part"):
        failure(*hidden_system(np.full(24, 5.0)), ["d", "R"])


@pytest.mark.slow
def test_values_that_could_hide_a_system_in_a_simulator_warn():
    model, margin = hidden_system(np.full(8, 45.0))
    with model:
        pm.Deterministic("g", rs.Simulator(margin)(model["d"], model["R"]))
    with pytest.warns(rs.RandomSetWarning, match="8 of the aleatory values play no part"):
        failure(model, lambda g: g, ["d", "R"])


@pytest.mark.slow
def test_a_simulator_within_its_budget():
    solver = rs.Simulator(reliability.four_margins, max_calls=300)
    model, (_, over, answer) = built(reliability.four_branches)
    with model:
        pm.Deterministic("margin", solver(model["x"], model["k"]))
    result = failure(model, lambda margin: margin, over)
    np.testing.assert_allclose(ends(result, "pf", "prior")[0, 0], answer, RTOL)
    assert solver.calls <= 300 and rs.diagnose(result).findings["simulator"][0]


@pytest.mark.slow
def test_a_curve_from_a_simulator_after_a_fit(tested):
    model, idata = tested[0].copy(), tested[1]
    solver = rs.Simulator(lambda s, q: np.exp((q - s + np.array([0, 2])) / 5), shape=2)
    with model:
        pm.Deterministic("use", solver(model["strength"], model["load"]))
    result = failure(model, lambda use: use - 1, ["strength", "load"], idata, draws=2000)
    assert_each_set(result, index_of(ends(idata, "x")[:, :, None] - [[0], [2]]))
    assert solver.calls < 150


def test_an_end_that_is_too_far_to_seek_errs_outward():
    with pm.Model() as model:
        pm.Normal("x", within("mean", 0, 1), within("sd", 0.001, 1))
    found = ends(failure(model, lambda x: x - 4, "x", draws=1), "pf", "prior")[0, 0]
    np.testing.assert_allclose(found, [0, stats.norm.sf(3)], RTOL)
