"""Robust Bayes from the sets of the likelihood, against a search over all the priors."""

import itertools

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import SIGMAS, failure, fit, pilot_draws, prior_sets

import pymc_randset as rs
from pymc_randset.results import storage

FOCAL, MASSES, READINGS = [(0, 1), (0.5, 2), (2, 3)], np.array([0.3, 0.4, 0.3]), [1.2, 1.9]


def by_search(focal, masses, likelihood, holds):
    """Try every prior that puts each mass on one point of a grid, as the extreme ones do.

    Only a focal set's likeliest and least likely points, within the event and without, can matter.
    """
    choices = []
    for points in focal:
        weights, inside = likelihood(points), holds(points)
        sides = [(weights[inside == side], side) for side in np.unique(inside)]
        choices.append([(end(own), side) for own, side in sides for end in (min, max)])
    weights, inside = np.transpose(list(itertools.product(*choices)), (2, 0, 1))
    chances = (weights * inside) @ masses / (weights @ masses)
    return np.array([chances.min(), chances.max()])


def assert_robust(found, expected):
    assert (np.abs(found.values - expected) <= SIGMAS * found.mcse.values + 1e-9).all()
    assert found.mcse.max() < 0.03


@pytest.fixture(scope="module")
def fitted():
    with pm.Model() as model:
        pm.Normal("y", rs.RandomSetPrior("x", rs.MassFunction(FOCAL, MASSES)), observed=READINGS)
    return model, fit(model, evidence="likelihood")


def expected_up_to(level):
    def likelihood(x):
        return stats.norm.pdf(READINGS, x[:, None]).prod(1)

    grids = [np.linspace(*ends, 3001) for ends in FOCAL]
    return by_search(grids, MASSES, likelihood, lambda x: x <= level)


@pytest.mark.parametrize("level", [-1, 0.75, 1.5, 2.5, 3])
def test_every_route_gives_the_bounds_over_all_priors(fitted, level, tmp_path):
    fitted[1].to_netcdf(str(tmp_path / "fit.nc"))
    idata = az.from_netcdf(str(tmp_path / "fit.nc"))
    found = rs.probability(idata, "x", upper=level, rule="robust")
    assert_robust(found, expected_up_to(level))
    np.testing.assert_allclose(rs.cdf_bounds(idata, "x", [level], rule="robust")[0], found)
    if 0 < level < 3:
        joint = rs.event_probability(idata, lambda x: x <= level, rule="robust")
        np.testing.assert_allclose(joint, found)
        for line, end in zip(
            rs.plot_cdf_bounds(idata, rule="robust").lines, found.values, strict=True
        ):
            assert np.interp(level, *line.get_data()) == pytest.approx(end, abs=0.005)


def test_a_prediction_and_a_failure_probability_keep_what_it_needs(fitted):
    model, idata = fitted[0].copy(), fitted[1]
    with model:
        pm.Deterministic("twice", 2 * model["x"]), pm.Normal("load")
    options = {"model": model, "random_seed": 1, "progressbar": False, "draws": 2000}
    later = rs.sample_predictive_sets(idata, "twice", extend_inferencedata=False, **options)
    found = rs.probability(later, "twice", upper=3, group="predictive", rule="robust")
    assert_robust(found, expected_up_to(1.5))
    result = failure(model, lambda x, load: x + load - 4, "load", idata, draws=2000)
    assert_robust(rs.probability(result, "beta", lower=2.5, rule="robust"), expected_up_to(1.5))


@pytest.mark.slow
def test_a_dip_inside_a_focal_set_and_a_union():
    prior = rs.MassFunction([(-1, 1), {(-2, -1.5), (1, 1.5)}], [0.5, 0.5])
    with pm.Model() as model:
        pm.Normal("y", rs.RandomSetPrior("x", prior) ** 2, 0.8, observed=[1.2])
    idata = fit(model, evidence="likelihood")
    grids = [np.linspace(-1, 1, 2001), np.r_[np.linspace(-2, -1.5), np.linspace(1, 1.5, 501)]]
    expected = by_search(
        grids, prior.masses, lambda x: stats.norm.pdf(1.2, x**2, 0.8), lambda x: x >= 1.2
    )
    assert_robust(rs.probability(idata, "x", lower=1.2, rule="robust"), expected)


@pytest.mark.slow
def test_a_bowl_of_the_likelihood_whose_sides_lie_above_the_corners():
    with pm.Model() as model:
        a = rs.RandomSetPrior("a", rs.MassFunction([(-1, 1.6), (1.7, 1.8)], [0.7, 0.3]))
        b = rs.RandomSetPrior("b", rs.Interval(-1, 1.6))
        pm.Normal("y", pm.math.sqrt(a**2 + b**2), 0.6, observed=1.2)
    found = rs.probability(fit(model, evidence="likelihood"), "a", upper=1.65, rule="robust")
    # The least favourable prior puts its masses at (0, 0) and (1.7, 0).
    weights = [0.7, 0.3] * stats.norm.pdf(1.2, [0, 1.7], 0.6)
    assert_robust(found, [weights[0] / weights.sum(), found.values[1]])


def test_readings_that_say_nothing_leave_the_prior():
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.MassFunction(FOCAL, MASSES))
        rs.IntervalCensored("y", pm.Normal.dist(x, 1), lower=[-1e3], upper=[1e3])
    found = rs.probability(fit(model, evidence="likelihood"), "x", upper=1.5, rule="robust")
    assert_robust(found, [0.3, 0.7])
    before = rs.probability(prior_sets(model), "x", upper=1.5, group="prior", rule="robust")
    assert_robust(before, [0.3, 0.7])


def test_an_interval_allows_any_posterior_even_where_no_set_reached():
    with pm.Model() as model:
        pm.Normal("y", rs.RandomSetPrior("x", rs.Interval(-9, 9)), observed=READINGS)
    idata = fit(model, evidence="likelihood", draws=600)
    assert rs.probability(idata, "x", lower=8, rule="robust").values.tolist() == [0, 1]


def test_a_bound_that_few_sets_decide_warns():
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.MassFunction([(0, 1), (7, 8)], [0.5, 0.5]))
        pm.Normal("y", x, observed=READINGS)
    with pytest.warns(rs.RandomSetWarning, match="decide a robust bound"):
        found = rs.probability(fit(model, evidence="likelihood"), "x", lower=5, rule="robust")
    assert 0 < found.confidence_limit[1] < 0.01


def test_what_it_cannot_serve_is_refused(fitted):
    model, idata = fitted
    with pytest.raises(ValueError, match=r"drawn by rows.*evidence='likelihood'"):
        rs.plot_cdf_bounds(fit(model, pilot_draws(model)), rule="robust")
    with pytest.raises(ValueError, match="`rule` must be"):
        rs.cdf_bounds(idata, "x", rule="bayes")
    groups = storage.groups_of(idata)
    groups["posterior_sets_runs"] = groups["posterior_sets_runs"].drop_vars("set_whole")
    with pytest.raises(ValueError, match=r"earlier release.*evidence='likelihood'"):
        rs.probability(storage.container(groups, idata), "x", upper=1, rule="robust")


def test_noise_that_is_a_random_set_is_refused():
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.MassFunction([(0, 1), (2, 3)], [0.5, 0.5]))
        noise = rs.PBox(stats.norm(-0.5, 1), stats.norm(0.5, 1))
        rs.IntervalCensored("y", noise.shift(x), lower=[1], upper=[2])
    idata = fit(model, evidence="likelihood", draws=1000)
    with pytest.raises(ValueError, match="noise of these readings is a random set"):
        rs.probability(idata, "x", upper=1.5, rule="robust")
