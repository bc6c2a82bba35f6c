"""Rejection, merged rows and stored sets give what the long way gives."""

from types import SimpleNamespace

import numpy as np
import oracles
import pymc as pm
import pytest
from cases import MANY_ROWS, linear, linear_pilot, normal, one_parameter, unit_rows
from support import as_idata, assert_mean, ends, fit, pilot_draws

import pymc_randset as rs
from pymc_randset.model.rewriting import Rewriting
from pymc_randset.prediction import predict as prediction
from pymc_randset.results import storage
from pymc_randset.samplers.modes import no_modes
from pymc_randset.samplers.vertex import rejection
from pymc_randset.samplers.vertex.coverage import misses_a_mode
from pymc_randset.samplers.vertex.kept import Shared

pytestmark = pytest.mark.slow


def read(model, idata):
    with np.errstate(all="ignore"):
        return Rewriting(model).fit(storage.groups_of(idata), np.random.default_rng(0), "rows")


@pytest.fixture(scope="module")
def lifetimes():
    with pm.Model() as model:
        shape = rs.RandomSetPrior("shape", rs.Interval(0.1, 5))
        life = pm.Weibull.dist(shape, rs.RandomSetPrior("scale", rs.Interval(1, 1e4)))
        rs.IntervalCensored("y", life, lower=[1, 10, 100], upper=[10, 100, 1000])
    return model, pilot_draws(model)


def test_three_weibull_rows_under_wide_priors(lifetimes):
    # The reference is plain rejection on a grid; the scale's error is its own.
    idata = fit(*lifetimes)
    assert_mean(ends(idata, "shape"), [0.369, 0.929], 0.005)
    assert_mean(ends(idata, "scale"), [134, 1147], np.array([6, 32]))
    assert idata["posterior_sets"].attrs["min_ess"] > 3000


def test_rejection_is_not_used_if_its_search_misses_sets(lifetimes, monkeypatch):
    fitted, kept = read(*lifetimes), rejection._kept
    shared = Shared(fitted.problem, None, fitted.pilot, fitted.pilot[:0], fitted.pilot[:0])
    with np.errstate(all="ignore"):
        assert rejection.Rejection.of(shared, np.random.default_rng(0))
        monkeypatch.setattr(rejection, "_kept", lambda *arguments: kept(*arguments)[10:])
        assert not rejection.Rejection.of(shared, np.random.default_rng(0))


def test_identical_rows_are_merged_and_keep_their_names():
    lower = MANY_ROWS[1000][0].copy()
    lower[[700, 701]] = 9
    model = one_parameter(rs.Interval(-9, 9), lambda x: normal(x, 1), unit_rows(lower))
    idata = pilot_draws(model, 1000)
    assert read(model, idata).problem.size == 1 + len(set(lower))
    with pytest.warns(rs.RandomSetWarning, match=r"2 of 1,000\..*y\[700\]"):
        assert fit(model, idata, draws=800)["posterior_sets"].attrs["rows"] == 1000


PART = np.tile([0, 1, 2], 100)
CHANCES = {
    "broadcast": lambda p: p,
    "an index": lambda p: p[pm.Data("part", PART)],
    "a design matrix": lambda p: pm.math.sigmoid(np.eye(3)[PART] @ pm.math.logit(p)),
}


@pytest.mark.parametrize("form", CHANCES)
def test_rows_that_share_one_of_several_parameters_are_merged(form):
    """Each part's bounds are those of Dempster (1966) for 0, 1 and 5 failures in 100."""
    failures = np.array([0, 1, 5])
    failed = 1 * (np.arange(100)[:, None] < failures)
    with pm.Model() as model:
        chance = CHANCES[form](rs.RandomSetPrior("p", rs.Interval(0, 1), shape=3))
        pm.Bernoulli("y", chance, observed=failed if form == "broadcast" else failed.ravel())
    idata = as_idata(p=np.random.default_rng(0).beta(1 + failures, 101 - failures, (1000, 3)))
    assert read(model, idata).problem.size == 3 + 5
    if form == "a design matrix":
        found = ends(fit(model, idata, draws=2000), "p")
        assert_mean(found, (failures[:, None] + [0, 1]) / 101, 1e-5)


def test_rows_whose_parameters_agree_only_at_the_pilot_draws_stay_apart():
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.Interval(0, 9))
        mean = x + pm.math.maximum(x - np.linspace(5, 6, 100), 0)
        rs.IntervalCensored("y", normal(mean, 1), lower=np.zeros(100), upper=np.full(100, 2))
    idata = as_idata(x=np.random.default_rng(0).normal(1, 0.1, 400))
    assert read(model, idata).problem.size == 1 + 100


@pytest.mark.parametrize(("gap", "is_missed"), [(30, True), (0, False)])
def test_large_sets_excuse_a_tail_of_the_pilot_draws_but_no_mode(gap, is_missed):
    """The sets cover x < 2 and have very unequal sizes; 3% of the pilot draws lie beyond."""
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.Interval(-4, 9))
        rs.IntervalCensored("y", normal(gap * pm.math.exp(-((x - 4) ** 2)), 1), lower=-1, upper=1)
    x = np.append(rng.uniform(-4, 2, 3880), rng.uniform(6, 9, 120))
    fitted, centres = read(model, as_idata(x=x)), rng.uniform(-4, 2, (4000, 1))
    bounds = centres[..., None] + np.where(np.arange(4000) < 12, 0.2, 1e-4)[:, None, None] * [-1, 1]
    report = SimpleNamespace(bounds=bounds, z=centres)
    with np.errstate(all="ignore"):
        assert misses_a_mode(fitted.problem, report, fitted.pilot, no_modes(1)) == is_missed


@pytest.mark.parametrize("evidence", ["rows", "likelihood"])
@pytest.mark.parametrize("d", [1, 2, 5])
def test_a_prediction_from_stored_sets_is_that_from_drawing_them_again(d, evidence, monkeypatch):
    design, lower, _ = oracles.rotated(d, 10 * d)
    model = linear(design, lower, lower + 1)
    idata = fit(model, linear_pilot(design, lower), evidence=evidence, draws=1200)
    with model:
        line = pm.Deterministic("line", np.random.default_rng(0).normal(size=(3, d)) @ model["x"])
        pm.Deterministic("bent", line[0] * line[1] + pm.math.sin(model["x"][0]))

    def predicted(**options):
        found = rs.sample_predictive_sets(idata, model=model, progressbar=False, **options)
        return [ends(found, name, "predictive") for name in ("line", "bent")]

    with monkeypatch.context() as patch:
        patch.setattr(prediction, "draw_sets", None)
        carried = predicted()
    assert predicted(draws=1600)[1].size == 2 * 1600
    monkeypatch.setattr(prediction, "can_carry", lambda *arguments: False)
    for ours, theirs in zip(carried, predicted(), strict=True):
        excess = (ours - theirs) * [-1, 1] / np.diff(theirs).mean((0, 1))
        # A facet that no search met is not stored, which errs outward.
        assert excess.mean() < 0.01 and np.minimum(excess, 0).mean() > -0.001
