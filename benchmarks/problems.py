"""The benchmark models, each with an independent answer for the mean width of its bounds."""

import sys
from pathlib import Path

import numpy as np
import pymc as pm
from scipy import stats

import pymc_randset as rs

ROOT = Path(__file__).resolve().parent.parent
sys.path[:0] = [str(ROOT / "tests"), str(ROOT / "examples")]

import cases  # noqa: E402
import oracles  # noqa: E402
import truss_model  # noqa: E402


def truss():
    return truss_model.truss_model(), {"E": 0.0605, "q": 0.0492}


def linear(d, rows):
    design, lower, exact = oracles.rotated(d, rows)
    return cases.linear(design, lower, lower + 1), {"x": exact["width"]}


def linear_with_pilot(d, rows):
    """Return a linear model, a normal approximation as its pilot draws, and its exact answer."""
    design, lower, exact = oracles.rotated(d, rows)
    return cases.linear(design, lower, lower + 1), cases.linear_pilot(design, lower), exact


def weibull(rows=1000):
    """Lifetimes seen at inspections, a fifth of them still running; no exact answer is known."""
    rng = np.random.default_rng(0)
    stress = rng.normal(size=rows)
    lower = np.minimum(np.floor(np.exp(2 - 0.5 * stress) * rng.weibull(1.5, rows)), 12)
    with pm.Model() as model:
        a, b = (rs.RandomSetPrior(name, rs.Interval(-5, 5)) for name in "ab")
        shape = rs.RandomSetPrior("shape", rs.Interval(0.2, 10))
        life = pm.Weibull.dist(shape, pm.math.exp(a + b * stress))
        rs.IntervalCensored(
            "life", life, lower=lower, upper=np.where(lower == 12, np.inf, lower + 1)
        )
    return model, {}


def three_lifetimes():
    """Three rows that each span a decade, under wide priors."""
    with pm.Model() as model:
        shape = rs.RandomSetPrior("shape", rs.Interval(0.1, 5))
        life = pm.Weibull.dist(shape, rs.RandomSetPrior("scale", rs.Interval(1, 1e4)))
        rs.IntervalCensored("life", life, lower=[1, 10, 100], upper=[10, 100, 1000])
    return model, {"shape": 0.56}


def algorithm_one_trials(idata, trials=20_000):
    """Return a function that runs trials of Algorithm 1 on the truss, vectorised over the pilot."""
    E, q = (idata["posterior"][name].values.ravel() for name in ("E", "q"))
    stiff = [
        truss_model.stiffness(*bars)
        for bars in ((truss_model.HORIZONTALS, 23.0), (truss_model.DIAGONALS, 8.3))
    ]
    responses = (
        q * np.linalg.solve(E[:, None, None] * stiff[0] + stiff[1], truss_model.LOADS)[:, 1::2].T
    )
    low, high = truss_model.LOWER[:, None] - responses, truss_model.LOWER[:, None] + 1 - responses

    def run():
        noise, kept = stats.norm.rvs(size=(trials, 11, 1), random_state=0), 0
        for e, f, n in zip(
            truss_model.STIFFNESS.draw(trials), truss_model.LOAD.draw(trials), noise, strict=True
        ):
            kept += (
                (e[0] <= E)
                & (e[1] >= E)
                & (q >= f[0])
                & (q <= f[1])
                & ((low <= n) & (n <= high)).all(0)
            ).any()
        return trials

    return run
