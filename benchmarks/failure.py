"""Measure failure probabilities against their known answers: the errors and the seconds.

Usage: python benchmarks/failure.py [seeds] [case ...]
"""

import sys
import warnings
from functools import partial

import numpy as np
import problems  # noqa: F401  (It puts the tests' models on the path.)
import pymc as pm
import reliability
from scipy import stats
from timing import QUIET, begin, measure, sample, show

import pymc_randset as rs


def row(name, ask, group, answer, seeds):
    errors, seconds, warned = [], [], 0
    for seed in range(seeds):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", rs.RandomSetWarning)
            result, took, _ = measure(partial(ask, random_seed=seed, progressbar=False))
        found = result[f"{group}_sets"]["pf"].values
        counts = np.broadcast_to(np.greater(answer, 1e-13), found.shape)
        errors.append(np.abs(found[counts] / np.broadcast_to(answer, found.shape)[counts] - 1))
        seconds.append(took)
        warned += bool(caught)
    errors = 100 * np.concatenate(errors)
    return {
        "Case": name,
        "Mean error, %": errors.mean(),
        "Worst, %": errors.max(),
        "Runs that warned": warned,
        "Seconds": np.median(seconds),
    }


def before_data(name, seeds, *arguments):
    model, (event, over, answer) = reliability.built(reliability.CASES[name], *arguments)
    ask = partial(rs.failure_probability, None, event, over=over, model=model)
    return row(name, ask, "prior", answer, seeds)


def after_data(years, seeds):
    """Corrosion with an uncertain mean rate and first depth, over 1,000 posterior sets."""
    times, lower = np.array([2.0, 5, 8, 11]), np.array([0.0, 0.5, 0.75, 1.0])
    with pm.Model() as model:
        rate, depth = reliability.within("r", 0, 0.3), reliability.within("d", -0.5, 0.5)
        dist = pm.Normal.dist(depth + rate * times, 0.15)
        rs.IntervalCensored("y", dist, lower=lower, upper=lower + 0.25)
        pm.Deterministic("mean", depth + rate * years)
        idata = rs.sample_posterior_sets(sample(model), evidence="likelihood", draws=1000, **QUIET)
        pm.Deterministic("depth", pm.Normal("R", rate, 0.03) * years + pm.Normal("D", depth, 0.7))
    sd = np.hypot(0.03 * years, 0.7)[..., None]
    answer = stats.norm.sf(5, idata["posterior_sets"]["mean"].values, sd)
    over = ["R", "D"]
    ask = partial(rs.failure_probability, idata, lambda depth: depth - 5, over=over, model=model)
    return row(f"after data, {years.size} years", ask, "posterior", answer, seeds)


if __name__ == "__main__":
    begin()
    seeds, years = int(sys.argv[1]) if sys.argv[1:] else 10, np.arange(1.0, 31)
    names = sys.argv[2:] or [*reliability.CASES, "curves"]
    rows = [before_data(name, seeds) for name in names if name != "curves"]
    if "curves" in names:
        rows.append(before_data("corrosion", 2, years) | {"Case": "corrosion, 30 years"})
        rows += [after_data(years[19], seeds), after_data(years, 2)]
    show("Failure probabilities", rows)
