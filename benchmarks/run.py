"""Measure the set step beside pm.sample and Algorithm 1, and print the manual's tables.

Usage: python benchmarks/run.py [fits] [scaling] [startup] [accuracy]     (all by default)
"""

import logging
import os
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
import problems
import psutil
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.ops import wrap_py

import pymc_randset as rs

QUIET = {"progressbar": False, "random_seed": 1}


def measure(work):
    """Return the result, the seconds, and the peak megabytes of the largest process."""
    process, finished = psutil.Process(), threading.Event()
    seen = [process.memory_info().rss]

    def watch():
        while not finished.wait(0.2):
            with suppress(psutil.Error):
                seen.extend(p.memory_info().rss for p in [process, *process.children()])

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    result = work()
    seconds = time.perf_counter() - start
    finished.set()
    return result, seconds, max(seen) / 1e6


def draw_sets(model, idata, **options):
    return measure(lambda: rs.sample_posterior_sets(idata, model=model, **QUIET, **options))[1:]


def widths(idata, name):
    return np.diff(idata["posterior_sets"][name].values).mean((0, 1))[..., 0]


def show(title, rows):
    table = pd.DataFrame(rows).map(
        lambda v: v if isinstance(v, str) else "" if pd.isna(v) else f"{float(f'{v:.3g}'):,g}"
    )
    lines = [table.columns, ["---"] * table.shape[1], *table.values]
    print(
        f"\n## {title}\n", *("| " + " | ".join(line) + " |" for line in lines), sep="\n", flush=True
    )


def fits():
    rows, chosen = (
        [],
        {
            "Truss, 11 readings": problems.truss,
            "Linear, 5 × 500": partial(problems.linear, 5, 500),
            "Linear, 10 × 10,000": partial(problems.linear, 10, 10_000),
            "Weibull, 3 × 1,000": problems.weibull,
        },
    )
    for name, build in chosen.items():
        model, exact = build()
        sample = partial(pm.sample, model=model, chains=4, cores=2, nuts_sampler="pymc", **QUIET)
        # Both sides are timed with their compiled code cached.
        draw_sets(model, sample(100, tune=100), draws=40)
        idata, bayes, bayes_memory = measure(sample)
        seconds, memory = draw_sets(model, idata)
        ess = idata["posterior_sets"].attrs["min_ess"]
        error = max(
            (np.abs(widths(idata, v) / width - 1).max() for v, width in exact.items()),
            default=np.nan,
        )
        rows.append(
            {
                "Case": name,
                "pm.sample, s": bayes,
                "of it sampling, s": idata["posterior"].attrs["sampling_time"],
                "Sets, s": seconds,
                "Ratio": seconds / bayes,
                "ESS": ess,
                "Worst width error, %": 100 * error,
                "pm.sample, MB": bayes_memory,
                "Sets, MB": memory,
            }
        )
        if build is problems.truss:
            trials, taken, _ = measure(problems.algorithm_one_trials(idata))
            naive = taken / trials / 8.3e-8
            versus = {
                "Algorithm 1, s a set": naive,
                "Vertex, ms an effective set": 1e3 * seconds / ess,
                "Times faster": naive / (seconds / ess),
            }
    show("Beside pm.sample", rows)
    show(
        "Beside Algorithm 1, on the truss",
        [versus | {"Model calls an effective set": model_calls()}],
    )


def model_calls():
    """Count the calls of the truss as a black box."""
    calls, truss = [], problems.truss_model
    matrices = truss.stiffness(truss.HORIZONTALS, 23.0), truss.stiffness(truss.DIAGONALS, 8.3)

    @wrap_py(itypes=[pt.dscalar, pt.dscalar], otypes=[pt.dvector])
    def simulate(E, q):
        calls.append(None)
        return np.linalg.solve(E * matrices[0] + matrices[1], q * truss.LOADS)[1::2]

    with pm.Model() as model:
        mean = simulate(rs.RandomSetPrior("E", truss.STIFFNESS), rs.RandomSetPrior("q", truss.LOAD))
        rs.IntervalCensored("u", pm.Normal.dist(mean, 1), lower=truss.LOWER, upper=truss.LOWER + 1)
    idata = pm.sample(model=truss.truss_model(), chains=4, cores=2, **QUIET)
    calls.clear()
    draw_sets(model, idata, method="vertex")
    return len(calls) / idata["posterior_sets"].attrs["min_ess"]


def scaling():
    rows = []
    for count, draws in (
        (100, 4000),
        (1000, 4000),
        (10_000, 4000),
        (100_000, 4000),
        (1000, 40_000),
    ):
        model, idata, exact = problems.linear_with_cloud(2, count)
        if not rows:
            draw_sets(model, idata, draws=4)
        seconds, memory = draw_sets(model, idata, draws=draws)
        error = np.abs(widths(idata, "x") / exact["width"] - 1).max()
        rows.append(
            {
                "Rows": count,
                "Draws": draws,
                "Seconds": seconds,
                "MB": memory,
                "ESS": idata["posterior_sets"].attrs["min_ess"],
                "Worst width error, %": 100 * error,
            }
        )
    show("Scaling, with two parameters", rows)


FIRST_CALL = """
import sys, time, warnings, arviz as az, problems, pymc_randset as rs
model, idata, times = problems.truss()[0], az.from_netcdf(sys.argv[1]), []
for _ in range(2):
    start = time.perf_counter()
    rs.sample_posterior_sets(idata, model=model, progressbar=False, random_seed=1)
    times.append(time.perf_counter() - start)
print(times[0] - times[1])
"""
IMPORT = (
    "import pymc, time; start = time.perf_counter(); import pymc_randset; "
    "print(time.perf_counter() - start)"
)


def startup():
    with tempfile.TemporaryDirectory() as folder:

        def fresh(code):
            options = {
                "env": os.environ | {"NUMBA_CACHE_DIR": folder},
                "cwd": os.path.dirname(__file__),
                "stderr": subprocess.DEVNULL,
            }
            return float(
                subprocess.check_output(
                    [sys.executable, "-c", code, f"{folder}/cloud.nc"], **options
                )
            )

        pm.sample(model=problems.truss()[0], chains=4, cores=2, **QUIET).to_netcdf(
            f"{folder}/cloud.nc"
        )
        show(
            "Start-up, in seconds",
            [
                {
                    "First call, empty cache": fresh(FIRST_CALL),
                    "First call, cached": fresh(FIRST_CALL),
                    "Import": fresh(IMPORT),
                }
            ],
        )


def accuracy():
    rows = []
    for d, count in ((1, 100), (2, 200), (5, 50), (10, 200)):
        model, idata, exact = problems.linear_with_cloud(d, count)
        rows.append({"Parameters": d, "Rows": count})
        for method in ("discrete", "vertex"):
            draw_sets(model, idata, method=method)
            spread = idata["posterior_sets"]["x"].values.std((0, 1)).mean(-1)
            rows[-1] |= {
                f"Width, {method}": np.mean(widths(idata, "x") / exact["width"]),
                f"Spread, {method}": np.mean(spread / exact["spread"]),
            }
    show("As shares of the exact values", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    print(f"PyMC {pm.__version__}, Python {sys.version.split()[0]}, {os.cpu_count()} cores")
    for part in (fits, scaling, startup, accuracy):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
