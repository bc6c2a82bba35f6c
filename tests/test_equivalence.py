"""Equivalent questions agree: each awkward model against each way of asking.

The reference is a Deterministic declared before the fit. A route may be wider than it, but never
narrower or elsewhere. Each new feature adds its route here, or its model to `awkward`.
"""

import inspect
import json
import warnings
from dataclasses import dataclass

import arviz as az
import numpy as np
import pymc as pm
import pytest
from awkward import CASES, I, M
from marks import slow_except
from scipy import stats
from support import SIGMAS, ends, error_of_mean, failure, fit, pilot_draws, prior_sets, rare

import pymc_randset as rs
from pymc_randset.distributions.prior import labels_of

DRAWS = 1000
#: Over the same sets, two proved ranges may each be off by 1% of their width.
PROVED = 0.02
#: With the model a route is held to this share of the width outward too, or its test could not
#: tell an answer from a refusal to say anything.
TIGHT = 0.08


@dataclass
class Answer:
    """The lower and upper mean of the quantity, then the belief and plausibility of its event."""

    values: np.ndarray
    #: The Monte Carlo errors, where the sets are not those of the reference.
    errors: np.ndarray | float = 0.0


@dataclass
class Fitted:
    case: object
    #: The sets, with the quantity among them as "q".
    idata: object


@pytest.fixture(scope="module", params=slow_except(CASES, "straight"))
def fitted(request):
    case = CASES[request.param]
    return Fitted(case, fit(case.model(declared=True), draws=DRAWS, **case.options))


def of_bounds(bounds, level):
    both = np.concatenate([bounds, bounds >= level], axis=-1)
    return Answer(both.mean((0, 1)), error_of_mean(both))


def assert_agree(found, fitted, is_tight=True):
    reference = of_bounds(ends(fitted.idata, "q"), fitted.case.level)
    widths = np.diff(reference.values.reshape(2, 2)).repeat(2)
    assert (widths > 0).all(), "the case must have imprecision to lose"
    noise = SIGMAS * np.hypot(found.errors, reference.errors) * np.any(found.errors)
    outward = (found.values - reference.values) * [-1, 1, -1, 1]
    known = ~np.isnan(outward)
    text = f"{found.values} against {reference.values}"
    assert (outward >= -noise - PROVED * widths)[known].all(), f"narrower: {text}"
    assert not is_tight or (outward <= noise + TIGHT * widths)[known].all(), f"wider: {text}"


def margin_of(function, level):
    def margin(**values):
        return function(**values) - level

    margin.__signature__ = inspect.signature(function)
    return margin


def jointly(idata, function, level, **options):
    means = rs.decide(idata, {"it": function}, **options).loc["it", ["lower", "upper"]]
    chances = rs.event_probability(idata, margin_of(function, level), **options)
    return Answer(np.concatenate([means.values.astype(float), chances.values]))


def with_quantity(model, case):
    with model:
        pm.Deterministic("later", case.graph(model))
    return model


def predicted(idata, model, case):
    """Return the prediction and its answer, with an error only if other sets were drawn for it."""
    first = json.loads(idata["posterior_sets"].attrs["set_valued"])[0]
    found = rs.sample_predictive_sets(
        idata, ["later", first], model=model, progressbar=False, extend_inferencedata=False
    )
    answer = of_bounds(ends(found, "later", "predictive"), case.level)
    if np.allclose(ends(found, first, "predictive"), ends(idata, first), 1e-3, 0):
        answer.errors = 0.0
    return found, answer


def reloaded(idata, folder):
    idata.to_netcdf(str(folder / "fit.nc"))
    return az.from_netcdf(str(folder / "fit.nc"))


def after_set_data(model):
    pm.set_data({"load": model["load"].get_value()}, model=model)
    return model


#: Ways to come by a model that is the one that was fitted.
MODELS = {
    "built again": lambda case: case.model(),
    "copied": lambda case: case.model().copy(),
    "priors in another order": lambda case: case.model(reordered=True),
    "labels shuffled": lambda case: case.model(shuffled=True),
    "pm.do": lambda case: pm.do(m := case.model(), {"load": m["load"].get_value()}),
    "pm.set_data": lambda case: after_set_data(case.model()),
}


@pytest.fixture(params=MODELS)
def model(request, fitted):
    if request.param == "labels shuffled" and not fitted.case.coords:
        pytest.skip("it has no labels")
    return with_quantity(MODELS[request.param](fitted.case), fitted.case)


def test_a_deterministic_added_after_the_fit(fitted, model):
    assert_agree(jointly(fitted.idata, lambda later: later, fitted.case.level, model=model), fitted)


def test_a_prediction(fitted, model):
    assert_agree(predicted(fitted.idata, model, fitted.case)[1], fitted)


def test_a_function_of_the_parameters(fitted):
    case = fitted.case
    assert_agree(jointly(fitted.idata, case.function, case.level, model=case.model()), fitted)


def test_a_function_inside_the_models_block(fitted):
    with fitted.case.model():
        assert_agree(jointly(fitted.idata, fitted.case.function, fitted.case.level), fitted)


def test_the_stored_deterministic_as_a_function(fitted):
    assert_agree(jointly(fitted.idata, lambda q: q, fitted.case.level), fitted)


def test_a_function_of_a_prediction(fitted):
    case, model = fitted.case, with_quantity(fitted.case.model(), fitted.case)
    idata, reference = predicted(fitted.idata, model, case)
    found = jointly(idata, lambda later: later, case.level, group="predictive", model=model)
    found.errors = reference.errors
    assert_agree(found, fitted)


def test_a_reloaded_result(fitted, tmp_path):
    case, idata = fitted.case, reloaded(fitted.idata, tmp_path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*too wide", rs.RandomSetWarning)
        assert_agree(jointly(idata, case.function, case.level), fitted, is_tight=False)
    model = with_quantity(case.model(reordered=True), case)
    assert_agree(predicted(idata, model, case)[1], fitted)


def test_a_summary_of_several_fits(fitted):
    row = rs.summary({"it": fitted.idata}, "q").loc[("it", "q"), ["mean_lower", "mean_upper"]]
    assert_agree(Answer(np.r_[row.values, np.nan, np.nan]), fitted)


def test_robust_bayes_by_name_and_by_function(fitted):
    case, idata = fitted.case, fitted.idata
    if case.options.get("evidence") != "likelihood":
        pytest.skip("it needs likelihood evidence")
    by_name = rs.probability(idata, "q", lower=case.level, rule="robust")
    margin = margin_of(case.function, case.level)
    by_function = rs.event_probability(idata, margin, model=case.model(), rule="robust")
    np.testing.assert_allclose(by_function, by_name, atol=PROVED)
    assert_agree(Answer(np.r_[np.nan, np.nan, by_name.values]), fitted, is_tight=False)


@pytest.mark.slow
def test_a_prediction_through_a_simulator(fitted):
    case, model = fitted.case, fitted.case.model()
    names = inspect.signature(case.function).parameters
    if any(labels_of(model[name]) for name in names):
        pytest.skip("a simulator gets numbers, and not labels")
    solver = rs.Simulator(
        lambda **values: case.function(**{n: v[None] for n, v in values.items()})[0]
    )
    with model:
        pm.Deterministic("later", solver(**{name: model[name] for name in names}))
    # An emulator cannot tell on which side of the level an atom that lies on it falls.
    is_tight = case is not CASES["atoms"]
    assert_agree(predicted(fitted.idata, model, case)[1], fitted, is_tight)


def test_a_rare_event_at_a_moderate_level(fitted):
    case = fitted.case
    if case.is_slow_when_rare:
        pytest.skip("the curved model stands in for it")
    margin, model = margin_of(case.function, case.level), case.model(reordered=True).copy()
    found = rare(model, margin, fitted.idata, rtol=0.5)
    unasked = [np.nan, np.nan]
    assert_agree(Answer(np.r_[unasked, found.values], np.r_[0, 0, found.mcse.values]), fitted)


def test_the_reliability_index_of_the_quantity_plus_a_normal_load(fitted):
    """That index is the quantity's distance from the level, in deviations of the load."""
    case, model = fitted.case, with_quantity(fitted.case.model(reordered=True), fitted.case)
    sd = np.abs(ends(fitted.idata, "q") - case.level).max() / 3
    with model:
        pm.Normal("gust", 0, sd)
    found = failure(model, lambda later, gust: later + gust - case.level, "gust", fitted.idata)
    answer = of_bounds(case.level - sd * ends(found, "beta")[..., ::-1], case.level)
    # An atom may lie on the level itself, where an estimate falls on either side.
    answer.values[2:] = np.nan if case is CASES["atoms"] else answer.values[2:]
    assert_agree(answer, fitted)


SETS = {
    "atoms": (lambda: rs.PBox(pm.Binomial.dist(5, 0.1), pm.Binomial.dist(5, 0.3)), 1),
    "an atom at the end": (lambda: rs.PBox.from_statistics(minimum=0, maximum=10, mean=3), 10),
    "a union": (lambda: M([{(0, 1), (3, 4)}, (2, 5)], [0.6, 0.4]), 2),
    "a p-box": (lambda: rs.PBox(stats.norm(0, 1), stats.norm(1, 1)), 1.5),
    "nested": (lambda: rs.Possibility.triangular(-3, 0, 3).discount(0.01, (-3, 3)), 1),
    "an interval": (lambda: I(0, 2), 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SETS)
def test_a_random_set_by_itself_and_as_a_prior(name):
    random_set, level = SETS[name][0](), SETS[name][1]
    expected = np.r_[
        random_set.mean_bounds(), random_set.belief(level), random_set.plausibility(level)
    ]
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", random_set)
        before = ends(prior_sets(model), "x", "prior")
        # A reading that says nothing must leave the prior as it is.
        rs.IntervalCensored("y", pm.Normal.dist(x, 1), lower=[-1e3], upper=[1e3])
    for bounds in (before, ends(fit(model, pilot_draws(model)), "x")):
        found = of_bounds(bounds, level)
        assert (np.abs(found.values - expected) <= SIGMAS * found.errors + 1e-5).all()
