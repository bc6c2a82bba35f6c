"""Time the set step beside pm.sample on the kinds of model that people write.

Usage: python benchmarks/everyday.py [name ...]     (all by default)

Each has exact or discrete rows, a few interval priors, and ordinary priors beside them.
"""

import logging
import multiprocessing
import sys
import time
import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from run import QUIET, measure, show
from scipy import special

import pymc_randset as rs

#: Seconds after which a set step is stopped.
PATIENCE = 90
ROWS = 200
ORDERED = pm.distributions.transforms.ordered


def within(name, *ends, **options):
    return rs.RandomSetPrior(name, rs.Interval(*ends), **options)


def meta_analysis(rng):
    errors = rng.uniform(1, 2, 8)
    effects = within("mean", -3, 3) + within("between", 0, 3) * pm.Normal("study", shape=8)
    pm.Normal("estimate", effects, errors, observed=rng.normal(1, errors))


def varying_intercepts(rng):
    site, treated = rng.integers(80, size=1000), rng.integers(2, size=1000)
    level = pm.Normal("level", 0, 5) + pm.HalfNormal("between") * pm.Normal("site", shape=80)
    data = rng.normal(0, 0.4, 80)[site] + rng.normal(0.5 * treated, 0.8)
    mean = level[site] + within("effect", -1, 2) * treated
    pm.Normal("response", mean, pm.HalfNormal("noise"), observed=data)


def logistic_regression(rng):
    inputs = rng.normal(size=(ROWS, 4))
    failed = rng.binomial(1, special.expit(inputs @ [0.8, -0.6, 0.2, -1.1]))
    chance = pm.Deterministic("chance", pt.sigmoid(inputs @ within("weights", -4, 4, shape=4)))
    pm.Bernoulli("failed", chance, observed=failed)


def overdispersed_counts(rng):
    traffic = rng.normal(size=ROWS)
    crashes = rng.poisson(np.exp(1.8 + 0.4 * traffic) * rng.gamma(4, 1 / 4, ROWS))
    rate = pt.exp(pm.Normal("base", 0, 3) + within("slope", -1, 2) * traffic)
    pm.NegativeBinomial("crashes", mu=rate, alpha=pm.HalfNormal("shape", 5), observed=crashes)


def excess_zeros(rng):
    flaws = rng.binomial(1, 0.6, ROWS) * rng.poisson(4, ROWS)
    pm.ZeroInflatedPoisson("flaws", within("prone", 0, 1), pm.HalfNormal("rate", 5), observed=flaws)


def ordered_grades(rng):
    age = rng.normal(size=ROWS)
    grade = (rng.logistic(0.8 * age)[:, None] > [-1.2, 0, 1.4]).sum(1)
    limits = pm.Normal("limits", [-2, 0, 2], 3, transform=ORDERED)
    pm.OrderedLogistic("grade", within("wear", -2, 3) * age, limits, observed=grade)


def two_populations(rng):
    size = rng.normal(rng.choice([0, 4], ROWS, p=[0.4, 0.6]))
    share, means = within("share", 0.05, 0.95), pm.Normal("means", [1, 3], 4, transform=ORDERED)
    pm.NormalMixture("size", [share, 1 - share], means, pm.Exponential("noise", 1), observed=size)


def heavy_tailed_line(rng):
    load = rng.uniform(-2, 2, 100)
    strain = 1.5 * load + 0.4 * rng.standard_t(5, 100)
    line = pm.Normal("offset", 0, 3) + within("slope", -4, 4) * load
    pm.StudentT("strain", 5, mu=line, sigma=within("scale", 0.05, 2), observed=strain)


def truncated_lifetimes(rng):
    coated, since = rng.integers(2, size=ROWS), rng.uniform(0, 5, ROWS)
    lasted = np.sqrt(since**2 + (10 + 4 * coated) ** 2 * rng.exponential(size=ROWS))
    scale = pt.exp(within("base", 1, 4) + within("gain", -1, 2) * coated)
    life = pm.Weibull.dist(pm.LogNormal("shape", 0.5, 0.7), scale)
    pm.Truncated("lasted", life, lower=since, observed=lasted)


def stepped_cooling(rng):
    gap = pytensor.scan(
        lambda gap, rate, power: gap - rate * gap**power,
        outputs_info=pt.ones((), "float64"),
        non_sequences=[within("rate", 0.02, 0.4), within("power", 1, 2)],
        n_steps=30,
        return_updates=False,
    )
    data = rng.normal((1 + 0.04 * np.arange(1, 31)) ** -3, 0.02)
    pm.Normal("read", pm.Deterministic("gap", gap), pm.HalfNormal("noise", 0.05), observed=data)


def changing_rate(rng):
    month, rates = np.arange(120), pm.Gamma("rates", 2, 1, shape=2)
    changed = pt.sigmoid(1.5 * (month - within("change", 0, 120)))
    faults = rng.poisson(4 - 2.5 * (month >= 70))
    pm.Poisson("faults", rates[0] + (rates[1] - rates[0]) * changed, observed=faults)


EVIDENCE = ("likelihood", "rows")
MODELS = [
    *(meta_analysis, varying_intercepts, logistic_regression, overdispersed_counts, excess_zeros),
    *(ordered_grades, two_populations, heavy_tailed_line, truncated_lifetimes, stepped_cooling),
    changing_rate,
]


def time_both(build, pipe):
    """Send the seconds of pm.sample, with its compiled code cached, then those of the sets."""
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    with pm.Model():
        build(np.random.default_rng(0))
        options = {"chains": 4, "cores": 2, "nuts_sampler": "pymc", **QUIET}
        pm.sample(10, tune=10, **options)
        idata, seconds, _ = measure(lambda: pm.sample(**options))
        pipe.send(seconds)
        for evidence in EVIDENCE:
            start = time.perf_counter()
            rs.sample_posterior_sets(idata, evidence=evidence, **QUIET)
            pipe.send(time.perf_counter() - start)


def row_of(build):
    here, there = multiprocessing.Pipe()
    worker = multiprocessing.Process(target=time_both, args=(build, there))
    worker.start()
    there.close()
    bayes = here.recv()
    row = {"Model": build.__name__.replace("_", " ").capitalize(), "pm.sample, s": bayes}
    for evidence in EVIDENCE:
        seconds = here.recv() if here.poll(PATIENCE) else None
        row[f"{evidence.capitalize()}, s"] = seconds or f"over {PATIENCE}"
        row[f"Ratio, {evidence}"] = seconds / bayes if seconds else f"over {PATIENCE / bayes:.0f}"
    worker.terminate()
    worker.join()
    return row


if __name__ == "__main__":
    chosen = [build for build in MODELS if build.__name__ in sys.argv[1:] or not sys.argv[1:]]
    show(f"Everyday models, PyMC {pm.__version__}", [row_of(build) for build in chosen])
