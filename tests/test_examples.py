"""Run the scripts in examples/, and compare their answers with brute force.

The truss has reference values of its own in `cases`, and `.ci/run` runs its script.
"""

import importlib
from functools import partial

import numpy as np
import oracles
import pymc as pm
import pytest
from scipy import interpolate, stats
from support import assert_mean, assert_rare, assert_same_sets, ends

pytestmark = pytest.mark.slow
TRIALS = 1_000_000


@pytest.fixture
def run(tmp_path, capsys):
    def run(name, *arguments):
        script = importlib.import_module(name)
        result = script.main(tmp_path, *arguments)
        assert "plausibility" in capsys.readouterr().out
        assert (tmp_path / f"{name}.png").stat().st_size
        return script, result

    return run


def without_noise(lower, width, sd, rng):
    """Return the intervals that readings allow, for many draws of their normal noise."""
    return (np.array(lower) - rng.normal(0, sd, (TRIALS, len(lower))))[..., None] + [0, width]


def test_experts(run):
    _, idata = run("experts")
    rng = np.random.default_rng(0)
    focal = [(200, 230), (180, 260), (240, 280), (210, 300), (250, 270), (220, 290)]
    prior = rng.choice(focal, TRIALS, p=np.array([0.7, 0.3, 0.8, 0.2, 0.6, 0.4]) / 3)
    exact, _ = oracles.intersections(prior, without_noise([240, 230, 250], 10, 15, rng))
    assert_same_sets(ends(idata, "strength"), exact)


def test_corrosion(run):
    _, fits = run("corrosion")
    rng = np.random.default_rng(0)
    gauge, _ = oracles.intersections(without_noise([0.75, 0.25, 0.75], 0.5, 0.4, rng))
    rate = (gauge[0] + [-0.2, 0.2]) / 4
    prior = rng.choice([(0.1, 0.3), (0.05, 0.5)], len(rate), p=[0.8, 0.2])
    exact, _ = oracles.intersections(prior, rate)
    assert_same_sets(ends(fits["year 4"], "final_loss"), 25 * exact)


def test_censored_lab_data(run):
    """The plausibility of a breach is the greatest relative likelihood of any breach."""
    _, idata = run("censored_lab_data")
    detected = np.array([12, 25, 12, 11, 12, 46, 23, 42, 19, 22, 18, 25, 25, 20, 14, 25]) / 10
    mu, sigma = np.meshgrid(np.linspace(-1, 1.5, 700), np.linspace(0.4, 2, 700))
    cdf = stats.lognorm(sigma[..., None], scale=np.exp(mu[..., None])).cdf
    chances = [cdf(detected + 0.05) - cdf(detected - 0.05), cdf(0.5) ** 3, cdf(1) ** 4]
    likelihood = np.concatenate(chances, axis=-1).prod(-1)
    breach = mu + stats.norm.ppf(0.95) * sigma >= np.log(10)
    reaches = ends(idata, "percentile_95")[..., 1] >= 10
    assert_mean(1.0 * reaches, likelihood[breach].max() / likelihood.max())


def test_safety_case(run):
    script, answers = run("safety_case")
    mean, tests = np.linspace(380, 600, 2201), np.array(script.TESTS)[:, None]
    likelihood = (stats.norm.cdf(tests + 5, mean, 20) - stats.norm.cdf(tests - 5, mean, 20)).prod(0)
    inside = likelihood / likelihood.max() >= (np.arange(5000)[:, None] + 0.5) / 5000
    scatter, weights = np.polynomial.hermite_e.hermegauss(60)
    risk = stats.gumbel_r(250, 20).sf(mean[:, None] + 20 * scatter) @ weights / weights.sum()

    assert_rare(answers["before the tests"], [risk.min(), risk.max()])
    least, greatest = np.where(inside, risk, 1).min(1), np.where(inside, risk, 0).max(1)
    assert_rare(answers["after the tests"], [least.mean(), greatest.mean()])


def test_plate(run, monkeypatch):
    """Each set is a level set of the likelihood, which a grid of direct solves gives too."""
    monkeypatch.setattr(pm, "sample", partial(pm.sample, draws=500, tune=300))
    script, (idata, failure) = run("plate", 4)
    solve, knots = importlib.import_module("plate_solver").solve, np.linspace(6.8, 9.9, 4)
    logs = np.log([[solve([left, right], 4) for right in knots] for left in knots])
    grid = np.stack(np.meshgrid(*[np.linspace(6.8, 9.9, 311)] * 2), axis=-1).reshape(-1, 2)
    responses = np.exp(interpolate.interpn([np.log(knots)] * 2, logs, np.log(grid), "cubic"))
    noise = stats.norm(script.TEST_PRESSURE * responses[:, :5], 0.05)
    sags = np.array(script.SAGS)
    likelihoods = (noise.cdf(sags + 0.05) - noise.cdf(sags - 0.05)).prod(1)
    order = np.argsort(-likelihoods)
    # The chance that a set's edge lies between one point and the next most likely.
    chances = -np.diff(likelihoods[order] / likelihoods.max(), append=0)
    values = np.column_stack([grid, responses[:, 5:].max(1)])[order]
    exact = np.stack([end.accumulate(values) for end in (np.minimum, np.maximum)], axis=-1)
    assert_mean(ends(idata, "thickness"), np.tensordot(chances, exact[:, :2], 1), 0.005)
    assert_rare(
        failure, chances @ stats.gumbel_r(0.03, 0.003).sf(script.YIELD_STRESS / exact[:, 2])
    )
