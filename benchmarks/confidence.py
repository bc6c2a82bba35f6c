"""How often does a false one-sided claim get belief over 95%?

    python benchmarks/confidence.py [data sets] [processes]

Data are simulated from known parameters. "It is above its true value" and "it is below" are then
both false, for each of the two parameters. The table gives the share of data sets in which each
is believed, under row evidence, likelihood evidence and Bayes with uniform priors. The pilot draws
and the Bayesian answer come from quadrature, so that ``pm.sample`` need not run thousands of times.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import special, stats

import pymc_randset as rs

LEVEL = 0.95
#: Few sets suffice: their error moves as many data sets over the level as under it.
SETS = 200
PILOT_DRAWS = 1000
#: The grid is narrowed to where the log-likelihood is within this of its maximum.
GRID, DEPTH = 100, 12


def normal(rows, rng):
    y = rng.normal(1, 2, rows)
    return (
        {"mean": (1, -20, 20), "sd": (2, 0.1, 20)},
        lambda mean, sd: pm.Normal("y", mean, sd, observed=y),
        lambda mean, sd: stats.norm.logpdf(y, mean, sd),
    )


def logistic(rows, rng):
    x = rng.normal(size=rows)
    y = 1 * (rng.logistic(size=rows) < x - 0.5)
    return (
        {"intercept": (-0.5, -10, 10), "slope": (1, -10, 10)},
        lambda a, b: pm.Bernoulli("y", logit_p=a + b * x, observed=y),
        lambda a, b: special.log_expit((2 * y - 1) * (a + b * x)),
    )


def weibull(rows, rng):
    """Lives are seen exactly, until a test ends with about 30% of them still running."""
    end, lives = 11.3, 10 * rng.weibull(1.5, rows)
    t, failed = np.minimum(lives, end), lives < end

    def observe(k, s):
        pm.Weibull("failures", k, s, observed=t[failed])
        rs.IntervalCensored("survivors", pm.Weibull.dist(k, s), lower=end, counts=(~failed).sum())

    return (
        {"shape": (1.5, 0.2, 10), "scale": (10, 1, 100)},
        observe,
        lambda k, s: failed * (np.log(k / s) + (k - 1) * np.log(t / s)) - (t / s) ** k,
    )


def posterior(ends, log_rows, count, rng):
    """Return independent draws under uniform priors, from a grid around the likelihood."""
    for _ in range(3):
        steps = (ends[:, 1] - ends[:, 0]) / GRID
        axes = ends[:, :1] + steps[:, None] * (np.arange(GRID) + 0.5)
        points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        log_density = log_rows(points[:, :1], points[:, 1:]).sum(1)
        high = points[log_density > log_density.max() - DEPTH]
        ends = np.clip(
            np.column_stack([high.min(0) - steps, high.max(0) + steps]), *ends.T[..., None]
        )
    chosen = rng.choice(len(points), count, p=special.softmax(log_density))
    return points[chosen] + steps * (rng.random((count, 2)) - 0.5)


def beliefs(task):
    """Return each method's belief in each false claim, for one data set."""
    case, rows, number = task
    rng = np.random.default_rng([rows, number])
    parameters, observe, log_rows = case(rows, rng)
    table = np.array(list(parameters.values()))
    draws = posterior(table[:, 1:], log_rows, 20 * PILOT_DRAWS, rng)
    with pm.Model() as model:
        observe(*[rs.RandomSetPrior(name, rs.Interval(*v[1:])) for name, v in parameters.items()])
    pilot_draws = {
        name: (("chain", "draw"), draws[None, :PILOT_DRAWS, k]) for k, name in enumerate(parameters)
    }
    bounds = {"Bayes": np.stack([draws, draws], axis=-1)}
    for evidence in ("rows", "likelihood"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rs.RandomSetWarning)
            sets = rs.sample_posterior_sets(
                xr.DataTree.from_dict({"posterior": xr.Dataset(pilot_draws)}),
                evidence=evidence,
                draws=SETS,
                model=model,
                random_seed=rng,
                progressbar=False,
            )["posterior_sets"]
        bounds[evidence] = np.stack([sets[name].values.reshape(-1, 2) for name in parameters], 1)
    return [
        (case.__name__, rows, f"{name} {claim}", method, holds.mean() > LEVEL)
        for method, ends in bounds.items()
        for k, (name, (truth, *_)) in enumerate(parameters.items())
        for claim, holds in (("above", ends[:, k, 0] > truth), ("below", ends[:, k, 1] < truth))
    ]


def main(count=500, processes=2):
    for case, rows in product((normal, logistic, weibull), (10, 100)):
        with ProcessPoolExecutor(processes) as pool:
            found = pool.map(beliefs, [(case, rows, number) for number in range(count)])
            columns = ["model", "rows", "claim", "method", "believed"]
            table = pd.DataFrame([line for lines in found for line in lines], columns=columns)
        shares = table.pivot_table("believed", columns[:3], "method")
        print((100 * shares).round(1).to_string(), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
