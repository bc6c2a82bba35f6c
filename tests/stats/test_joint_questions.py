"""Events, utilities and support functions of several variables, with their model and without."""

import functools

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from support import SIGMAS, ends, fit, prior_sets

import pymc_randset as rs

PRIOR = {"group": "prior"}


def untraceable(function):
    @functools.wraps(function)
    def hidden(**variables):
        return function(**{name: np.asarray(values) for name, values in variables.items()})

    return hidden


either_way = pytest.mark.parametrize("wrap", [lambda function: function, untraceable])


def bounds_of(idata, utility, **options):
    return rs.decide(idata, {"it": utility}, **options).loc["it", ["lower", "upper"]].tolist()


def capacity_and_demand(reading=None):
    """Their difference is 34.2 and 48.3 at the ends, and 52.5 at q = 56.25."""
    with pm.Model() as model:
        q = rs.RandomSetPrior("q", rs.Interval(20, 80))
        pm.Deterministic("capacity", 30 * pt.sqrt(q))
        pm.Deterministic("demand", 2 * q + 60)
        if reading:
            rs.IntervalCensored("y", pm.Normal.dist(q, 3), lower=reading[0], upper=reading[1])
    return model


def surplus(capacity, demand):
    return capacity - demand


@either_way
def test_deterministics_are_evaluated_between_the_members(wrap):
    with capacity_and_demand():
        idata = rs.sample_prior_sets(progressbar=False)
        event = wrap(lambda capacity, demand: capacity - demand < 50)
        assert rs.event_probability(idata, event, **PRIOR).values.tolist() == [0, 1]
        table = rs.decide(idata, {"build": wrap(surplus), "wait": 50.0}, **PRIOR)
        hull = rs.selection_expectation(idata, ["capacity", "demand"], [[1, -1]], **PRIOR)
    assert table.loc["build", "upper"] == pytest.approx(52.5, abs=1e-4)
    assert table["maximality"].all() and table["interval_dominance"].all()
    assert hull["support"].item() == pytest.approx(52.5, abs=1e-4)
    assert (hull["vertices"].values @ [1, -1]).max() >= 52.5


def test_deterministics_of_posterior_sets_are_evaluated_too():
    model = capacity_and_demand(reading=(25, 58))
    idata = fit(model, draws=1000)
    q = ends(idata, "q")
    best = np.clip(56.25, q[..., 0], q[..., 1])
    exact = (30 * np.sqrt(best) - 2 * best - 60).mean()
    assert bounds_of(idata, surplus, model=model)[1] == pytest.approx(exact, abs=1e-4)


def test_a_reloaded_result_errs_outward_and_asks_for_its_model(tmp_path):
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.Interval(0, 1))
        pm.Deterministic("y", x**2)
    prior_sets(model).to_netcdf(tmp_path / "sets.nc")
    idata = az.from_netcdf(tmp_path / "sets.nc")
    with pytest.warns(rs.RandomSetWarning, match=r"\['y'\].*Pass `model=`"):
        assert bounds_of(idata, lambda x, y: y - x, **PRIOR) == [-1, 1]
    found = bounds_of(idata, lambda x, y: y - x, model=model, **PRIOR)
    assert found == pytest.approx([-0.25, 0], abs=1e-6)
    # One variable alone has its stored range.
    assert bounds_of(idata, lambda y: (y - 0.5) ** 2, **PRIOR) == [0, 0.25]


def test_affine_deterministics_need_no_model():
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.Interval(0, 1), shape=5)
        pm.Deterministic("sums", pt.cumsum(x) + pm.Normal("shift"))
    found = bounds_of(prior_sets(model), lambda sums, x: sums[:, 3] - sums[:, 1] - x[:, 2], **PRIOR)
    assert found == pytest.approx([0, 1])


def test_a_model_gives_new_deterministics_with_its_data_and_large_ones_with_those_of_the_sets():
    with pm.Model() as model:
        times = pm.Data("times", np.linspace(0, 2, 50))
        rate = rs.RandomSetPrior("rate", rs.Interval(0, 3))
        pm.Deterministic("left", pt.exp(-rate * times))
        idata = rs.sample_prior_sets(progressbar=False)
        pm.Deterministic("hump", rate * pt.exp(-rate * times[-1]))
        pm.set_data({"times": np.ones(3)})
        assert bounds_of(idata, "hump", **PRIOR) == pytest.approx([0, 1 / np.e], abs=1e-6)
        found = bounds_of(idata, lambda rate, left: rate * left[:, -1], **PRIOR)
        assert found == pytest.approx([0, 0.5 / np.e], abs=1e-6)
    with pytest.raises(ValueError, match=r"Only the bounds of 'left'.*`model=`"):
        bounds_of(idata, lambda left: left[:, -1], **PRIOR)
    assert model.deterministics[-1].name not in idata["prior_sets"]


def test_another_model_is_refused_if_given_and_ignored_if_merely_open():
    idata = prior_sets(capacity_and_demand())
    with pm.Model() as other:
        q = rs.RandomSetPrior("q", rs.Interval(20, 80))
        pm.Deterministic("capacity", 31 * pt.sqrt(q))
        pm.Deterministic("demand", 2 * q + 60)
        with pytest.warns(rs.RandomSetWarning, match="Pass `model=`"):
            assert bounds_of(idata, surplus, **PRIOR)[1] == pytest.approx(30 * 80**0.5 - 100)
    with pytest.raises(ValueError, match="'capacity' has other values"):
        bounds_of(idata, surplus, model=other, **PRIOR)
    with pytest.raises(TypeError, match="`model` must be"):
        bounds_of(idata, surplus, model="it", **PRIOR)


@pytest.fixture(scope="module")
def six():
    with pm.Model() as model:
        rs.RandomSetPrior("x", rs.PBox(stats.norm(-0.5, 0.3), stats.norm(0.5, 0.3)), shape=6)
    return prior_sets(model, draws=400)


@pytest.mark.parametrize(
    "event",
    [
        lambda x: 0.1 - abs(x).max(1),
        lambda x: abs(x).max(1) <= 0.1,
        lambda x: ((x > -0.1) & ~(x > 0.1)).all(1),
        untraceable(lambda x: 0.1 - abs(x).max(1)),
    ],
)
def test_an_event_with_kinks(six, event):
    x = ends(six, "x", "prior")
    meets = ((x[..., 0] <= 0.1) & (x[..., 1] >= -0.1)).all(-1).mean()
    found = rs.event_probability(six, event, **PRIOR)
    assert found.values.tolist() == [0, meets]
    assert abs(meets - (2 * stats.norm.cdf(2) - 1) ** 6) < SIGMAS * found.mcse[1]


def test_a_failed_search_says_so_and_gives_no_confidence_limit(six):
    with pytest.warns(rs.RandomSetWarning) as caught:
        found = rs.event_probability(six, untraceable(lambda x: abs(x).max(1) <= 0.01), **PRIOR)
    assert ["search for `event` failed" in str(w.message) for w in caught] == [True]
    assert found.confidence_limit.values.tolist() == [0, 1]


@either_way
def test_belief_needs_the_whole_set(wrap):
    with pm.Model() as model:
        rs.RandomSetPrior("x", rs.Interval(-1, 1), shape=6)
    event = wrap(lambda x: abs(x).max(1) - 0.3)
    assert rs.event_probability(prior_sets(model), event, **PRIOR).values.tolist() == [0, 1]


@either_way
def test_a_utility_with_a_small_step(wrap):
    with pm.Model() as model:
        rs.RandomSetPrior("x", rs.Interval(0, 10))
        rs.RandomSetPrior("y", rs.Interval(0, 10))
    utility = wrap(lambda x, y: 100 * (np.hypot(x - 7, y - 3) < 0.25) - 0.1 * x)
    assert bounds_of(prior_sets(model), utility, **PRIOR) == pytest.approx([-1, 99.325], abs=0.01)


@pytest.mark.parametrize(
    ("event", "expected"),
    [
        (lambda x, y: x + y >= 2, [0, 1]),
        (lambda x, y: x + y > 2, [0, 0]),
        (lambda x, y: x * y >= 0, [1, 1]),
        (lambda x, y: x * y > 0, [0, 1]),
        (lambda x, y: x * y != 1, [0, 1]),
        (lambda x, y: (x < 1) | (y == y), [1, 1]),
    ],
)
def test_strict_and_weak_tests_differ_on_the_edge(event, expected):
    with pm.Model() as model:
        rs.RandomSetPrior("x", rs.Interval(0, 1))
        rs.RandomSetPrior("y", rs.Interval(0, 1))
    assert rs.event_probability(prior_sets(model), event, **PRIOR).values.tolist() == expected


@either_way
def test_labels_beside_numbers(wrap):
    with pm.Model() as model:
        rs.RandomSetPrior("soil", rs.MassFunction([{"clay", "sand"}], [1]))
        rs.RandomSetPrior("x", rs.Interval(0, 1))
    utility = wrap(lambda soil, x: np.where(soil == "sand", 8 * x * (1 - x), -x))
    assert bounds_of(prior_sets(model), utility, **PRIOR) == pytest.approx([-1, 2], abs=1e-4)


@pytest.fixture(scope="module")
def unbounded():
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.Interval(0, 1))
        pm.Deterministic("pole", 1 / (x - 0.5))
        pm.Deterministic("log", pt.log(x))
        pm.Deterministic("root", x**0.1)
        pm.Deterministic("none", pt.stack([x, x])[:0])
    return model, prior_sets(model)


def test_a_model_that_is_steep_at_the_edge_of_a_prior_is_recognised(unbounded):
    model, idata = unbounded
    assert bounds_of(idata, lambda log, x: log + x, model=model, **PRIOR) == [-np.inf, 1]
    found = bounds_of(idata, lambda root, x: root + x, model=model, **PRIOR)
    assert found == pytest.approx([0, 2], abs=1e-9)


@pytest.mark.filterwarnings("error")
def test_infinite_bounds_pass_through_the_answers(unbounded):
    model, idata = unbounded
    assert rs.summary(idata, **PRIOR).loc["pole", ["mean_lower", "ci_upper", "r_hat"]].tolist() == [
        -np.inf,
        np.inf,
        1,
    ]
    assert (rs.cdf_bounds(idata, "pole", **PRIOR) == [0, 1]).all()
    assert rs.quantile_bounds(idata, "log", 0.5, **PRIOR).mcse.values.tolist() == [0, 0]
    for optimism, chosen in ((0, "safe"), (1, "wild")):
        actions = {"wild": "pole", "safe": 0.0}
        table = rs.decide(idata, actions, optimism=optimism, model=model, **PRIOR)
        assert table.index[table["hurwicz"]].tolist() == [chosen]


def test_infinite_bounds_are_drawn_or_refused(unbounded):
    model, idata = unbounded
    band = rs.plot_cdf_bounds(idata, "pole").lines
    assert {tuple(np.unique(line.get_ydata())) for line in band} == {(0,), (1,)}
    assert {"<", ">"} <= {line.get_marker() for line in rs.plot_forest(idata, "pole").lines}
    with pytest.raises(ValueError, match="'pole' is infinite in some sets"):
        rs.plot_sets(idata, ["x", "pole"], model=model, **PRIOR)
    with pytest.raises(ValueError, match="'log' is infinite in some sets"):
        rs.plot_predictive(idata, "log", **PRIOR)


def test_a_black_box_that_never_varied_is_not_called_constant(unbounded):
    spike = untraceable(lambda x: 100.0 * (np.abs(x - 0.123456) < 1e-7))
    with pytest.warns(rs.RandomSetWarning, match="search for the extremes"):
        bounds_of(unbounded[1], spike, **PRIOR)


@pytest.mark.parametrize("result", [None, "safe", 1j])
def test_an_event_must_return_real_numbers(unbounded, result):
    with pytest.raises(TypeError, match=f"`event` returned {result!r}"):
        rs.event_probability(unbounded[1], lambda x: result, **PRIOR)


@pytest.mark.slow
def test_a_level_set_reaches_as_far_at_a_slant():
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.Interval(-2, 2), shape=2)
        rs.IntervalCensored("y", pm.Normal.dist((x**2).sum(), 0.1), lower=-5, upper=1)
    idata = fit(model, draws=1000, method="vertex")
    angles = np.linspace(0, 1, 12)
    slanted, radius = np.column_stack([np.cos(angles), np.sin(angles)]), ends(idata, "x")[..., 1]
    true, wide = (rs.selection_expectation(idata, "x", slanted, model=m) for m in (model, None))
    assert true["support"].values == pytest.approx(radius.mean(), rel=0.003)
    # With no model the polygon around the set stands for it.
    assert (wide["support"] >= true["support"] - 0.003 * radius.mean()).all()
