"""A rare event warns of what went wrong on the way, and of nothing else."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import stats
from support import as_idata, assert_rare, fit, rare

import pymc_randset as rs
from pymc_randset.execution.runner import Runner
from pymc_randset.model.forward import ForwardModel, everywhere
from pymc_randset.model.scope import read_model
from pymc_randset.rare import design, estimate, probability
from pymc_randset.rare.problem import of_priors
from pymc_randset.samplers.tempered import vertex


def log_plausibility(model, event):
    with np.errstate(all="ignore"):
        return design.Plausibility(of_priors(event, model, 1).question({}, Runner(None, False)))


def test_drift_while_the_law_is_restored_warns(monkeypatch):
    restored = estimate._restored

    def with_one_drifting_stage(sampler, population):
        moved, flags = sampler.moved, iter([True])
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(
                sampler, "moved", lambda s: replace(moved(s), drifting=next(flags, False))
            )
            return restored(sampler, population)

    monkeypatch.setattr(estimate, "_restored", with_one_drifting_stage)
    with pm.Model() as model:
        rs.RandomSetPrior("x", rs.PBox(stats.norm(0), stats.norm(0.2)))
    with pytest.warns(rs.RandomSetWarning, match="had not settled"):
        rare(model, lambda x: x - 6)


@pytest.mark.filterwarnings("ignore:The chains that drew the sets mixed poorly")
@pytest.mark.parametrize(
    "noise",
    [
        rs.MassFunction([(-1, 1), (-9, 9)], [1 - 1e-6, 1e-6]),
        pytest.param(
            rs.PBox.from_statistics(minimum=-1, maximum=9, mean=-0.99), marks=pytest.mark.slow
        ),
    ],
)
def test_a_rare_focal_set_of_the_noise_warns(noise):
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.Interval(-20, 20))
        rs.IntervalCensored("y", noise.shift(x), lower=[0], upper=[1])
    idata = fit(model, as_idata(x=np.random.default_rng(0).uniform(-1, 2, 400)), draws=400)
    with pytest.warns(rs.RandomSetWarning) as caught:
        rare(model, lambda x: x - 5, idata, rtol=0.5)
    assert any("serves as noise has rare focal sets" in str(w.message) for w in caught)


@pytest.mark.slow
def test_sets_in_pieces_warn_although_the_discrete_fit_did_not():
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.Interval(-4, 4))
        rs.IntervalCensored("y", pm.Normal.dist(abs(x), 0.3), lower=[1.5], upper=[2.5])
    idata = fit(model, method="discrete", draws=1000)
    with pytest.warns(rs.RandomSetWarning, match="in several pieces"):
        found = rare(model, lambda x: x - 3.7, idata, rtol=0.4)
    assert_rare(found, [0, stats.norm.cdf(-4)], rtol=0.4)


def test_failed_searches_for_one_bound_are_not_diluted_by_the_other():
    counts = Counter({"passed 0": 100, "doubtful 0": 10, "passed 1": 10**5})
    assert "failed in 10 sets, beside 100" in probability._faults_of_ranges(counts)[0]


@pytest.mark.slow
def test_outlines_that_did_not_settle_warn(monkeypatch):
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.Interval(-9, 9))
        rs.IntervalCensored("y", pm.Normal.dist(x, 1), lower=[0], upper=[1])
    idata, outline = fit(model, draws=1000), vertex.outline

    def unsettled(*arguments):
        shape = outline(*arguments)
        shape.settled[::2] = False
        return shape

    monkeypatch.setattr(vertex, "outline", unsettled)
    with pytest.warns(rs.RandomSetWarning, match="extremes did not settle"):
        rare(model, lambda x: x - 5, idata, rtol=0.4)


@pytest.mark.slow
def test_rounding_in_the_tail_of_an_lkj_prior_is_no_mode():
    with pm.Model() as model:
        chol = pm.LKJCholeskyCov("L", n=3, eta=1, sd_dist=pm.Exponential.dist(1, shape=3))[0]
        pm.Deterministic("x", chol @ pm.Normal("z", shape=3))
    log_density = log_plausibility(model, lambda x: x[:, -1] - 20)
    question = log_density.question
    with np.errstate(all="ignore"):
        far = design.at_far_modes(question.sets, question.margin, np.random.default_rng(0))
        assert log_density(far).max(initial=-np.inf) < 0


def test_the_funnel_of_a_random_walk_is_no_likelier_way_to_fail():
    with pm.Model() as model:
        start = pm.Normal.dist(0, 0.1)
        pm.GaussianRandomWalk("x", 1, pm.LogNormal("s"), init_dist=start, steps=3)
    # The same straight path, at the usual scale and deep in the funnel.
    z = np.array([[0, 0, 1, 2, 3], [-2, 0, 1, 2, 3]], float)
    usual, narrow = log_plausibility(model, lambda x: x[:, -1])(z)
    assert narrow - usual == pytest.approx(-(2**2) / 2)


@pytest.mark.parametrize("shape", [(), (3,), (2, 3)])
def test_a_solver_that_raises_where_it_may_gives_nan_of_the_right_shape(shape):
    @wrap_py(itypes=[pt.dscalar], otypes=[pt.TensorType("float64", (None,) * len(shape))])
    def solve(x):
        if x > 1:
            raise RuntimeError("no convergence")
        return np.full(shape, x)

    with pm.Model() as model:
        response = solve(rs.RandomSetPrior("x", rs.Interval(0, 3)))
    structure = read_model(model)
    batch = structure.function([response])
    function = ForwardModel(batch, structure.coordinates(), ["'y'"], everywhere)
    for x in ([2.0, 0.5, 3.0], [2.0, 3.0]):
        (found,) = function(np.array(x)[:, None])
        assert found.shape == (len(x), *shape)
        assert np.isnan(found).reshape(len(x), -1).all(1).tolist() == [v > 1 for v in x]


@pytest.mark.slow
def test_a_steep_way_to_fail_among_many_dimensions_is_named():
    with pm.Model() as model:
        pm.Normal("z", shape=50)
        rs.RandomSetPrior("r", rs.Interval(4.5, 4.6))

    def two_ways(z, r):
        # Both are standard normal against about 4.5, but the second starts from far below.
        return np.maximum(z[:, :25].sum(1) / 5, 8 * (z[:, 25:].sum(1) / 5 - 4.5) + 4.5) - r

    options = {"model": model, "random_seed": 1, "progressbar": False}
    with pytest.warns(rs.RandomSetWarning, match="a way to fail that no set reached"):
        rs.rare_event_probability(None, two_ways, **options)
    # A way that is few of its deviations off, but cannot fail, is no cause for a warning.
    rs.rare_event_probability(
        None, lambda z, r: np.maximum(z[:, 0] - r, 10 * np.tanh(z[:, 1]) - 14), **options
    )
