"""Measure against plain PyMC: uniform priors, and interval rows as a difference of two logcdfs.

Usage: python benchmarks/plain.py [logp] [whole] [startup]     (all by default)
"""

import os
import re
import subprocess
import sys
import tempfile
import timeit
from functools import partial

import numpy as np
import problems
import pymc as pm
from timing import begin, draw_sets, measure, sample, show

import pymc_randset as rs

ROWS = 10_000


def naive(name, dist, *, lower, upper):
    pm.Potential(name, pm.math.logdiffexp(pm.logcdf(dist, upper), pm.logcdf(dist, lower)))


def logp():
    rng = np.random.default_rng(0)
    stress, rows = rng.normal(size=ROWS), []
    for name, dist, lower in (
        ("Normal", pm.Normal.dist, np.floor(rng.normal(stress))),
        ("Weibull", lambda a, b: pm.Weibull.dist(b, pm.math.exp(a)), np.ceil(rng.weibull(2, ROWS))),
    ):
        times = []
        for observe in (naive, rs.IntervalCensored):
            with pm.Model() as model:
                a = pm.Normal("a", shape=2)
                observe(
                    "y",
                    dist(a[0] + a[1] * stress, pm.HalfNormal("b")),
                    lower=lower,
                    upper=lower + 1,
                )
            function = model.logp_dlogp_function(ravel_inputs=True)
            function.set_extra_values({})
            calls = timeit.repeat(
                partial(function, np.array([0.1, 0.5, 0.1])), number=1, repeat=300
            )
            times.append(np.median(calls) / ROWS * 1e9)
        rows.append(
            {"Rows": name, "Plain": times[0], "Ours": times[1], "Ratio": times[1] / times[0]}
        )
    show("Log-density and gradient, ns a row", rows)


def whole():
    design, lower, _ = problems.oracles.rotated(10, ROWS)
    with pm.Model() as plain:
        # From far away the difference of the two logcdfs is lost, and NUTS cannot start.
        x = pm.Uniform("x", -100, 100, shape=10, initval=np.linalg.lstsq(design, lower + 0.5)[0])
        naive("y", pm.Normal.dist(design @ x, 1), lower=lower, upper=lower + 1)
    ours = problems.linear(10, ROWS)[0]
    for model in (plain, ours):
        sample(model, 5, chains=1, init="adapt_diag")
    bayes = measure(lambda: sample(plain, init="adapt_diag"))[1]
    idata, pilot_draws, _ = measure(lambda: sample(ours))
    sets = draw_sets(ours, idata)[0]
    row = {
        "Plain": bayes,
        "pm.sample": pilot_draws,
        "Sets": sets,
        "Ratio": (pilot_draws + sets) / bayes,
    }
    show("The whole fit of 10 parameters to 10,000 rows, in seconds", [row])


PLAIN_EXAMPLE = """
import arviz as az, numpy as np, pymc as pm
with pm.Model():
    sag = pm.Deterministic("sag", pm.Uniform("load", 4, 8) / pm.Uniform("stiffness", 0.8, 1.2))
    noise, lower = pm.Normal.dist(sag, 1.0), np.array([5.0, 6, 5])
    pm.Potential("gauge", pm.math.logdiffexp(pm.logcdf(noise, lower + 1), pm.logcdf(noise, lower)))
    idata = pm.sample()
print(az.summary(idata), (idata["posterior"]["sag"] >= 6.5).mean())
"""


def startup():
    example = re.search(r"```python\n(.*?)```", (problems.ROOT / "README.md").read_text(), re.S)[1]
    times = []
    for code in (PLAIN_EXAMPLE, example):
        with tempfile.TemporaryDirectory() as folder:
            caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
            options = {"env": os.environ | caches, "check": True, "capture_output": True}
            run = partial(subprocess.run, [sys.executable, "-c", code], **options)
            times.append([measure(run)[1] for _ in range(4)])
    rows = [
        {"Caches": name, "Plain": plain, "Ours": ours, "Ratio": ours / plain}
        for name, (plain, ours) in (
            ("Empty", [own[0] for own in times]),
            ("Filled", [np.median(own[1:]) for own in times]),
        )
    ]
    show("The README's example in a new process, in seconds", rows)


if __name__ == "__main__":
    begin()
    for part in (logp, whole, startup):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
