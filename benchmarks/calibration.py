"""Measure how often the prior and readings checks raise a false alarm, and find a conflict.

Usage: python benchmarks/calibration.py [repeats]

Every model has the rows ``location + noise``. Its pilot draws are exact, from its density on a
grid, since thousands of runs of pm.sample would take a day.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
import problems  # noqa: F401
import pymc as pm
from scipy import optimize, special, stats
from support import as_idata

import pymc_randset as rs
from pymc_randset.checks.agreement.verdict import check_agreement
from pymc_randset.model.fit import Fit
from pymc_randset.model.scope import read_model
from pymc_randset.results import storage
from pymc_randset.sources.curve import log_normal_between

ROWS = (3, 10, 100, 1000, 10_000)
KINDS = ("interval", "one-sided", "exact", "counts", "fitted scale")
#: The true location; counts have the mean exp(location) = 55.
TRUTH = 4.0
SIGMAS = 5.0
SCALES = (0.2, 20.0)


@dataclass
class Data:
    kind: str
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def record(cls, kind, noise):
        """Return what is written down for rows with this standard normal noise."""
        if kind == "counts":
            count = stats.poisson.isf(special.ndtr(-noise).clip(1e-15, 1 - 1e-15), np.exp(TRUTH))
            return cls(kind, count, count)
        value = TRUTH + noise
        if kind == "interval":
            return cls(kind, np.floor(2 * value) / 2, np.floor(2 * value) / 2 + 0.5)
        if kind == "one-sided":
            # Every other row is a non-detect or a survivor, if it is past the limit.
            left = (np.arange(len(value)) % 4 == 1) & (value < TRUTH + 0.5)
            right = (np.arange(len(value)) % 4 == 3) & (value > TRUTH - 0.5)
            lower = np.where(left, -np.inf, np.where(right, TRUTH - 0.5, value))
            return cls(kind, lower, np.where(right, np.inf, np.where(left, TRUTH + 0.5, value)))
        return cls(kind, value, value)

    def log_likelihood(self, x, scale=1.0):
        x, exact = np.asarray(x), self.lower == self.upper
        values = self.lower[exact]
        if self.kind == "counts":
            return values.sum() * x - len(values) * np.exp(x)
        squares = (values**2).sum() - 2 * x * values.sum() + len(values) * x**2
        ends, counts = np.unique(
            [self.lower[~exact], self.upper[~exact]], axis=1, return_counts=True
        )
        rest = (
            log_normal_between(*[(end - x[..., None]) / scale for end in ends]) @ counts
            if len(counts)
            else 0
        )
        return rest - squares / 2 / scale**2 - len(values) * np.log(scale)

    def estimate(self):
        """Return the maximum-likelihood location, and its standard error at the stated noise."""
        x = optimize.minimize_scalar(lambda x: -self.log_likelihood(x), (3.9, 4.1)).x
        curvature = self.log_likelihood(x + np.array([-1e-3, 0, 1e-3])) @ [-1, 2, -1] / 1e-6
        return x, curvature**-0.5

    def scatter(self):
        """Return the root of the likelihood ratio for a free scale against the stated one."""
        x = self.estimate()[0]
        free = optimize.minimize(
            lambda v: -self.log_likelihood(v[0], np.exp(v[1])), [x, 0], method="Nelder-Mead"
        )
        return np.sqrt(2 * max(-free.fun - self.log_likelihood(x), 0))

    def pilot_draws(self, ends, rng):
        centre, error = self.estimate()
        free = self.kind == "fitted scale"
        scale = np.ones(1)
        if free:
            spread = np.hypot(self.lower.std(), centre - np.clip(centre, *ends))
            reach = np.exp(12 / np.sqrt(len(self.lower)) * np.array([-1, 1]))
            scale = np.geomspace(*np.clip(np.clip(spread, *SCALES) * reach, *SCALES), 200)[:, None]
        reach = 8 * error * scale.max() * np.array([-1, 1])
        x = np.linspace(*np.clip(np.clip(centre, *ends) + reach, *ends), 1000)
        weights = special.softmax(self.log_likelihood(x, scale) + np.log(scale))
        chosen = rng.choice(weights.size, 4000, p=weights.ravel())
        draws = {"x": x[chosen % len(x)], "scale": scale.ravel()[chosen // len(x)]}
        return as_idata(**{name: draws[name] for name in ["x", "scale"][: 1 + free]})

    def check(self, ends, rng):
        with pm.Model() as model:
            x = rs.RandomSetPrior("x", rs.Interval(*ends))
            free = self.kind == "fitted scale"
            scale = rs.RandomSetPrior("scale", rs.Interval(*SCALES)) if free else 1.0
            dist = pm.Poisson.dist(np.exp(x)) if self.kind == "counts" else pm.Normal.dist(x, scale)
            rs.IntervalCensored("y", dist, lower=self.lower, upper=self.upper)
        with np.errstate(all="ignore"):
            fit = Fit(read_model(model), storage.groups_of(self.pilot_draws(ends, rng)), rng)
            return {name: not found.passed for name, found in check_agreement(fit, rng).items()}


def five_sigma(kind, freedom):
    """Return the distance that an exact test puts five sigmas out, in standard errors."""
    return stats.t.isf(special.ndtr(-SIGMAS), freedom) if kind == "fitted scale" else SIGMAS


def with_outlier(kind, noise, side):
    """Move the first row until its nearer end is five sigmas from what the others predict."""
    others = noise[1:]
    unit = np.sqrt(1 + 1 / len(others)) * (others.std(ddof=1) if kind == "fitted scale" else 1)
    step = {"interval": 0.5, "counts": np.exp(-TRUTH / 2)}.get(kind, 0)
    first = others.mean() + side * (five_sigma(kind, len(others) - 1) * unit + step)
    return Data.record(kind, np.append(first, others))


def with_scatter(kind, noise):
    """Spread the rows until a chi-squared test puts them five sigmas out."""
    squares = stats.chi2.isf(special.ndtr(-SIGMAS), len(noise) - 1)
    spread = (noise - noise.mean()) * np.sqrt(squares / len(noise)) / noise.std()
    # Censoring hides a part of that, so go on until what is written down shows it.
    while kind == "one-sided" and Data.record(kind, spread).scatter() < SIGMAS:
        spread *= 1 + 0.3 / np.sqrt(len(noise))
    return Data.record(kind, spread)


def trial(case):
    """Return, for one simulated data set, whether each variation of it raised its alarm."""
    kind, rows, repeat = case
    rng = np.random.default_rng([KINDS.index(kind), rows, repeat])
    noise, wide, side = rng.standard_normal(rows), (TRUTH - 3, TRUTH + 3), (-1) ** repeat
    sound = Data.record(kind, noise)
    error = Data.record(kind, special.ndtri((np.arange(rows) + 0.5) / rows)).estimate()[1]

    def prior_from(edge):
        return sorted([edge, edge + 2 * side])

    inside = TRUTH + np.array([0, 3]) - 3 * rng.random()
    found = {
        "truth inside": any(sound.check(inside, rng).values()),
        "truth on edge": any(sound.check(prior_from(TRUTH), rng).values()),
    }
    # With a fitted scale and three rows, five sigmas lie far beyond the scale's own prior.
    if kind != "fitted scale" or rows > 3:
        edge = TRUTH + side * five_sigma(kind, rows - 1) * error
        found["prior off"] = sound.check(prior_from(edge), rng)["prior"]
        found["row off"] = with_outlier(kind, noise, side).check(wide, rng)["readings"]
    if kind != "fitted scale":
        found["scatter"] = with_scatter(kind, noise).check(wide, rng)["readings"]
    return {"kind": kind, "rows": rows, **found}


if __name__ == "__main__":
    repeats = int(sys.argv[1]) if sys.argv[1:] else 40
    with ProcessPoolExecutor(2) as pool:
        cases = product(KINDS, ROWS, range(repeats))
        table = pd.DataFrame(pool.map(trial, cases, chunksize=10)).set_index(["kind", "rows"])
    table = 100 * table.astype(float)
    print(f"PyMC {pm.__version__}; {len(table):,} data sets; percentages\n")
    for by in (["kind", "rows"], "kind", "rows", lambda _: "all"):
        print(table.groupby(by).mean().round(1).to_string(), end="\n\n")
