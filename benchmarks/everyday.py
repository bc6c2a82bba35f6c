"""Time the set step beside pm.sample on the kinds of model that people write.

Usage: python benchmarks/everyday.py [name ...]     (all by default)

Each has exact or discrete rows, a few interval priors, and ordinary priors beside them. The plain
Bayesian fit has uniform priors on the same intervals.
"""

import json
import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import signal, special
from timing import begin, draw_sets, measure, sample, show

import pymc_randset as rs

ROWS = 200
ORDERED = pm.distributions.transforms.ordered


def interval(name, *ends, **options):
    return rs.RandomSetPrior(name, rs.Interval(*ends), **options)


def meta_analysis(within, rng):
    errors = rng.uniform(1, 2, 8)
    effects = within("mean", -3, 3) + within("between", 0, 3) * pm.Normal("study", shape=8)
    pm.Normal("estimate", effects, errors, observed=rng.normal(1, errors))


def varying_intercepts(within, rng):
    site, treated = rng.integers(80, size=1000), rng.integers(2, size=1000)
    level = pm.Normal("level", 0, 5) + pm.HalfNormal("between") * pm.Normal("site", shape=80)
    data = rng.normal(0, 0.4, 80)[site] + rng.normal(0.5 * treated, 0.8)
    mean = level[site] + within("effect", -1, 2) * treated
    pm.Normal("response", mean, pm.HalfNormal("noise"), observed=data)


def logistic_regression(within, rng):
    inputs = rng.normal(size=(ROWS, 4))
    failed = rng.binomial(1, special.expit(inputs @ [0.8, -0.6, 0.2, -1.1]))
    chance = pm.Deterministic("chance", pt.sigmoid(inputs @ within("weights", -4, 4, shape=4)))
    pm.Bernoulli("failed", chance, observed=failed)


def overdispersed_counts(within, rng):
    traffic = rng.normal(size=ROWS)
    crashes = rng.poisson(np.exp(1.8 + 0.4 * traffic) * rng.gamma(4, 1 / 4, ROWS))
    rate = pt.exp(pm.Normal("base", 0, 3) + within("slope", -1, 2) * traffic)
    pm.NegativeBinomial("crashes", mu=rate, alpha=pm.HalfNormal("shape", 5), observed=crashes)


def excess_zeros(within, rng):
    flaws = rng.binomial(1, 0.6, ROWS) * rng.poisson(4, ROWS)
    pm.ZeroInflatedPoisson("flaws", within("prone", 0, 1), pm.HalfNormal("rate", 5), observed=flaws)


def ordered_grades(within, rng):
    age = rng.normal(size=ROWS)
    grade = (rng.logistic(0.8 * age)[:, None] > [-1.2, 0, 1.4]).sum(1)
    limits = pm.Normal("limits", [-2, 0, 2], 3, transform=ORDERED)
    pm.OrderedLogistic("grade", within("wear", -2, 3) * age, limits, observed=grade)


def two_populations(within, rng):
    size = rng.normal(rng.choice([0, 4], ROWS, p=[0.4, 0.6]))
    share, means = within("share", 0.05, 0.95), pm.Normal("means", [1, 3], 4, transform=ORDERED)
    pm.NormalMixture("size", [share, 1 - share], means, pm.Exponential("noise", 1), observed=size)


def heavy_tailed_line(within, rng):
    load = rng.uniform(-2, 2, 100)
    strain = 1.5 * load + 0.4 * rng.standard_t(5, 100)
    line = pm.Normal("offset", 0, 3) + within("slope", -4, 4) * load
    pm.StudentT("strain", 5, mu=line, sigma=within("scale", 0.05, 2), observed=strain)


def truncated_lifetimes(within, rng):
    coated, since = rng.integers(2, size=ROWS), rng.uniform(0, 5, ROWS)
    lasted = np.sqrt(since**2 + (10 + 4 * coated) ** 2 * rng.exponential(size=ROWS))
    scale = pt.exp(within("base", 1, 4) + within("gain", -1, 2) * coated)
    life = pm.Weibull.dist(pm.LogNormal("shape", 0.5, 0.7), scale)
    pm.Truncated("lasted", life, lower=since, observed=lasted)


def stepped_cooling(within, rng):
    gap = pytensor.scan(
        lambda gap, rate, power: gap - rate * gap**power,
        outputs_info=pt.ones((), "float64"),
        non_sequences=[within("rate", 0.02, 0.4), within("power", 1, 2)],
        n_steps=30,
        return_updates=False,
    )
    data = rng.normal((1 + 0.04 * np.arange(1, 31)) ** -3, 0.02)
    pm.Normal("read", pm.Deterministic("gap", gap), pm.HalfNormal("noise", 0.05), observed=data)


def changing_rate(within, rng):
    month, rates = np.arange(120), pm.Gamma("rates", 2, 1, shape=2)
    changed = pt.sigmoid(1.5 * (month - within("change", 0, 120)))
    faults = rng.poisson(4 - 2.5 * (month >= 70))
    pm.Poisson("faults", rates[0] + (rates[1] - rates[0]) * changed, observed=faults)


def centred_batches(within, rng):
    errors = rng.uniform(1, 2, 8)
    batch = pm.Normal("batch", within("mean", -3, 3), within("between", 0, 3), shape=8)
    pm.Normal("estimate", batch, errors, observed=rng.normal(1, errors))


def lost_readings(within, rng):
    heat = rng.uniform(0, 3, 40)
    growth = rng.normal(0.7 * heat, 0.5)
    growth[::7] = np.nan
    pm.Normal("growth", within("expansion", 0, 2) * heat, 0.5, observed=growth)


def two_component_counts(within, rng):
    fails = within("fails", 0, 1)
    chances = pt.stack([(1 - fails) ** 2, 2 * fails * (1 - fails), fails**2])
    pm.Multinomial("failed", 120, chances, observed=[70, 43, 7])


def drifting_series(within, rng):
    level = signal.lfilter([1], [1, -0.6], rng.normal(size=ROWS))
    memory, start = within("memory", -1, 1, shape=1), pm.Normal.dist(0, 5)
    pm.AR("level", memory, pm.Exponential("noise", 1), init_dist=start, observed=level)


def correlated_gauges(within, rng):
    lever, covariance = np.array([0.5, 1, 2]), 0.1 + 0.1 * np.eye(3)
    data = rng.multivariate_normal(2 * lever, covariance, 20)
    pm.MvNormal("gauges", within("force", 0, 4) * lever, covariance, observed=data)


def gaussian_process(within, rng):
    depth = np.linspace(0, 8, 20)[:, None]
    shape = pm.gp.cov.ExpQuad(1, pm.LogNormal("reach", 0.5, 0.5))
    trend = pm.gp.mean.Linear(within("gradient", 0, 2, shape=1))
    process = pm.gp.Marginal(mean_func=trend, cov_func=pm.Exponential("variance", 1) * shape)
    data = rng.normal(0.8 * depth + np.cos(depth), 0.2)[:, 0]
    process.marginal_likelihood("strength", depth, data, pm.HalfNormal("noise", 0.5))


def bare_potential(within, rng):
    pm.Potential("loss", -pt.log(pt.cosh(rng.normal(1, 1, 50) - within("centre", -4, 4))).sum())


#: The models that have rows, and those that only likelihood evidence serves.
WITH_ROWS = [
    *(meta_analysis, varying_intercepts, logistic_regression, overdispersed_counts, excess_zeros),
    *(ordered_grades, two_populations, heavy_tailed_line, truncated_lifetimes, stepped_cooling),
    *(changing_rate, centred_batches, lost_readings),
]
OTHERS = [
    two_component_counts,
    drifting_series,
    correlated_gauges,
    gaussian_process,
    bare_potential,
]


def sampled(build, within):
    """Return a model, its draws, and the seconds of pm.sample with its compiled code cached."""
    with pm.Model() as model:
        build(within, np.random.default_rng(0))
    sample(model, 5, chains=1)
    return model, *measure(lambda: sample(model))[:2]


def row_of(build):
    _, plain, bayes = sampled(build, pm.Uniform)
    model, idata, seconds = sampled(build, interval)
    name = build.__name__.replace("_", " ").capitalize()
    row = {"Model": name, "Plain fit, s": bayes, "pm.sample, s": seconds}
    for evidence in ("rows", "likelihood")[build in OTHERS :]:
        taken, _ = draw_sets(model, idata, evidence=evidence)
        sets = idata["posterior_sets"]
        shifts = [
            (sets[v].values.mean((0, 1, -1)) - draws.mean((0, 1))) / draws.std((0, 1))
            for v in json.loads(sets.attrs["set_valued"])
            for draws in [plain["posterior"][v].values]
        ]
        row |= {
            f"Ratio, {evidence}": taken / seconds,
            f"Whole over plain, {evidence}": (seconds + taken) / bayes,
            f"ESS, {evidence}": sets.attrs["min_ess"],
            f"Off centre, {evidence}": max(np.abs(shift).max() for shift in shifts),
            f"Faults, {evidence}": sum(key.startswith("warning_") for key in sets.attrs),
        }
    return row


if __name__ == "__main__":
    begin()
    chosen = [b for b in WITH_ROWS + OTHERS if b.__name__ in sys.argv[1:] or not sys.argv[1:]]
    rows = [row_of(build) for build in chosen]
    table = pd.DataFrame(rows).drop(columns="Model")
    rows += [{"Model": name, **table.agg(name)} for name in ("median", "min", "max")]
    show("Everyday models; the centres are in posterior deviations from the plain fit's", rows)
