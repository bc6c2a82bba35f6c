"""Predictions, questions and plots on level sets."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import special, stats
from support import assert_mean, ends, fit, pilot_draws

import pymc_randset as rs

RADIUS = np.sqrt(np.pi / 2)
LINES = stats.uniform_direction.rvs(3, 40, random_state=0)


def between(name, lower, upper, **options):
    return rs.RandomSetPrior(name, rs.Interval(lower, upper), **options)


def predicted(model, draws=2000):
    """Return the sets, and the bounds of the readings `y`."""
    idata = fit(model, evidence="likelihood", draws=draws)
    rs.sample_predictive_sets(idata, "y", model=model, progressbar=False)
    return idata, ends(idata, "y", "predictive")


@pytest.fixture(scope="module")
def balls():
    """Every set is a ball around 0, and its radius is the root of twice an Exp(1)."""
    with pm.Model() as model:
        x = between("x", -9, 9, shape=3)
        pm.Deterministic("distance", pt.sqrt(((x - [3, 4, 0]) ** 2).sum()))
        pm.Deterministic("growth", pt.exp(x[0] + x[1]) + x[2] * 0)
        pm.Deterministic("many", pt.exp(LINES @ x / 4) + pt.sin(LINES @ x / 4))
        pm.Normal("y", x, 1, observed=np.zeros(3))
    idata = fit(model, evidence="likelihood", draws=1000)
    return model, idata, ends(idata, "x")[:, :, 0, 1]


def test_curved_deterministics(balls):
    _, idata, radius = balls
    np.testing.assert_allclose(ends(idata, "distance"), 5 + radius[..., None] * [-1, 1], atol=0.01)
    np.testing.assert_allclose(np.log(ends(idata, "growth")[..., 1]), radius * 2**0.5, atol=0.01)


def test_many_curved_values(balls):
    _, idata, radius = balls
    reach = radius[..., None, None] / 4 * np.array([-1, 1])
    true = np.exp(reach) + np.sin(reach)
    excess = (ends(idata, "many") - true) * [-1, 1] / np.diff(true)
    # A close fit may err by 1.5% of the range, and is widened by twice that.
    assert excess.min() > -0.005 and excess.max() < 0.045


def test_events_with_the_model_and_without(balls):
    model, idata, radius = balls
    for event, reach in (
        (lambda x: x.sum(1) - 3, 3**0.5),
        (lambda x: x[:, 0] * x[:, 1] - 1, 2**0.5),
        (lambda x: np.minimum(x[:, 0], x[:, 1]) - 1, 2**0.5),
        (lambda distance, x: 3 - distance + 0 * x[:, 0], 2),
    ):
        found = rs.event_probability(idata, event, model=model).values
        assert found == pytest.approx([0, (radius >= reach).mean()], abs=0.003)
    with pytest.warns(rs.RandomSetWarning, match="Without the model"):
        loose = rs.event_probability(idata, lambda distance, x: x[:, 2] - distance + 3).values
    assert (
        loose[1]
        >= rs.event_probability(idata, lambda distance, x: x[:, 2] - distance + 3, model=model)[1]
    )


def test_decisions_sensitivity_and_plots(balls):
    model, idata, radius = balls
    table = rs.decide(idata, {"go": lambda x: x[:, 0] - x[:, 1], "stay": 0.0})
    assert table.loc["go", "upper"] == pytest.approx(radius.mean() * 2**0.5, rel=1e-3)
    assert rs.sensitivity(idata, "distance", draws=800, model=model, progressbar=False)[
        "width"
    ].tolist() == pytest.approx([2 * RADIUS, 0], abs=0.02)
    with pytest.raises(ValueError, match="evidence='rows'"):
        rs.convergence_study(idata, model=model)
    rs.sample_predictive_sets(idata, "y", model=model, progressbar=False)
    pair = {"var_names": "x", "coords": {"x_dim_0": [0, 2]}}
    for plot in (
        rs.plot_cdf_bounds,
        rs.plot_capacity,
        rs.plot_forest,
        rs.plot_sets,
        rs.plot_selection_expectation,
    ):
        assert all(ax.has_data() for ax in np.ravel(plot(idata, **pair)))
    assert np.ravel(rs.plot_predictive(idata, "y"))[0].has_data()


def test_a_black_box_on_processes_gives_the_same_sets():
    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
    def cube(x):
        return np.asarray(x**3)

    with pm.Model() as model:
        pm.Normal("y", cube(between("x", 0, 3)), 0.5, observed=8.0)
    start = pilot_draws(model, 400, walkers=50)
    here = ends(fit(model, start, evidence="likelihood", draws=400), "x")
    assert_mean(here**3, 8 + RADIUS * np.array([-0.5, 0.5]))
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        there = fit(model, start, evidence="likelihood", draws=400, executor=pool)
    assert np.array_equal(here, ends(there, "x"))


def test_correlated_readings_keep_their_correlation():
    covariance = np.array([[1, 0.8], [0.8, 2]])
    with pm.Model() as model:
        pm.MvNormal("y", between("k", -9, 9) * np.array([1, -2]), covariance, observed=[1, 0])
    idata, y = predicted(model)
    k = ends(idata, "k")
    noise = y - np.stack([k, -2 * k[..., ::-1]], axis=2)
    np.testing.assert_allclose(noise[..., 0], noise[..., 1], atol=1e-6)
    assert_mean(noise[..., 0, None] * noise[..., None, :, 0], covariance)


@pytest.mark.parametrize("kind", ["AR", "walk"])
def test_a_series_is_simulated_whole(kind):
    start, data = pm.Normal.dist(1, 1e-6), [1, 1.5, 1.2, 2, 2.4]
    with pm.Model() as model:
        c = between("c", -3, 3)
        if kind == "AR":
            pm.AR("y", pt.stack([c, 0.5]), 0.7, constant=True, init_dist=start, observed=data)
        else:
            pm.GaussianRandomWalk("y", c, 0.7, init_dist=start, observed=data)
    idata, y = predicted(model, 1000)
    rho, c = 0.5 if kind == "AR" else 1, ends(idata, "c")[:, :, None]
    shocks = y[:, :, 1:] - rho * y[:, :, :-1] - c
    np.testing.assert_allclose(shocks[..., 0], shocks[..., 1], atol=1e-4)
    assert_mean(np.stack([shocks, shocks**2], axis=-1), [0, 0.49])


def test_multinomial_counts():
    with pm.Model() as model:
        q = between("q", 0, 1)
        pm.Multinomial("y", 20, pt.stack([q / 2, q / 2, 1 - q]), observed=[3, 4, 13])
    idata, y = predicted(model)
    q = ends(idata, "q")
    assert_mean(y - 20 * np.stack([q / 2, q / 2, 1 - q[..., ::-1]], axis=2), 0)


def test_ordered_categories():
    cuts = np.array([-1.0, 1.0])
    with pm.Model() as model:
        pm.OrderedLogistic("y", between("x", -4, 4), cuts, observed=[0, 1, 1, 2, 2])
    idata, y = predicted(model)
    cdf = special.expit(cuts - ends(idata, "x")[..., None])
    assert_mean((y[:, :, 0, :, None] <= [0, 1]) - cdf, 0)


@pytest.mark.parametrize("is_listed", [False, True])
def test_a_mixture_with_set_valued_weights(is_listed):
    with pm.Model() as model:
        w = between("w", 0, 1)
        parts = [pm.Normal.dist(-1), pm.Normal.dist(2)] if is_listed else pm.Normal.dist([-1, 2])
        pm.Mixture("y", pt.stack([w, 1 - w]), parts, observed=[-1.2, 0.3, 2.2, 1.7])
    idata, y = predicted(model)
    w, at = ends(idata, "w")[..., ::-1, None], np.array([-1, 0.5, 2])
    cdf = w * stats.norm.cdf(at, -1) + (1 - w) * stats.norm.cdf(at, 2)
    assert_mean((y[:, :, 0, :, None] <= at) - cdf, 0)


def test_a_bare_density_cannot_be_predicted():
    with pm.Model() as model:
        pm.CustomDist("y", between("x", -9, 9), logp=lambda y, x: -((y - x) ** 2) / 2, observed=0.0)
    idata = fit(model, evidence="likelihood", draws=400)
    assert_mean(ends(idata, "x"), [-RADIUS, RADIUS])
    with pytest.raises(ValueError, match=r"'y' has no cdf.*`var_names`"):
        rs.sample_predictive_sets(idata, model=model, progressbar=False)


@pytest.mark.parametrize("size", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_a_set_that_reaches_the_end_of_a_focal_set_includes_it(size):
    with pm.Model() as model:
        prior = rs.MassFunction([(0.1, 0.7), (0.3, 1.1)], [0.5, 0.5])
        mean = rs.RandomSetPrior("a", prior, shape=size).mean()
        rs.IntervalCensored("y", pm.Normal.dist(mean, 0.3), lower=[0, 0.2], upper=[0.7, 0.9])
    lower = fit(model, evidence="likelihood", draws=400)["posterior_sets"]["a"].values[..., 0]
    at_end = lower[np.abs(lower - 0.1) < 1e-9]
    assert len(at_end) > 20 and (at_end <= 0.1).all()
