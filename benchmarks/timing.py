"""How every benchmark samples, measures and prints."""

import logging
import os
import sys
import threading
import time
import warnings

import pandas as pd
import problems
import psutil
import pymc as pm

import pymc_randset as rs

QUIET = {"progressbar": False, "random_seed": 1}


def measure(work):
    """Return the result, the seconds, and the peak megabytes of this process."""
    process, finished = psutil.Process(), threading.Event()
    seen = [process.memory_info().rss]

    def watch():
        while not finished.wait(0.2):
            seen.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    result = work()
    seconds = time.perf_counter() - start
    finished.set()
    return result, seconds, max(seen) / 1e6


def draw_sets(model, idata, **options):
    return measure(lambda: rs.sample_posterior_sets(idata, model=model, **QUIET, **options))[1:]


def sample(model, draws=1000, chains=4, **options):
    options |= {"chains": chains, "cores": 2, "nuts_sampler": "pymc"}
    return pm.sample(draws, tune=draws, model=model, **options, **QUIET)


def begin():
    """Quieten the libraries, name the machine, and load the compiled kernels."""
    warnings.simplefilter("ignore")
    for name in ("pymc", "pymc_randset"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    print(f"PyMC {pm.__version__}, Python {sys.version.split()[0]}, {os.cpu_count()} cores")
    model, idata, _ = problems.linear_with_pilot(2, 20)
    for evidence in ("rows", "likelihood"):
        draw_sets(model, idata, evidence=evidence, draws=40)


def show(title, rows):
    table = pd.DataFrame(rows).map(
        lambda v: v if isinstance(v, str) else "" if pd.isna(v) else f"{float(f'{v:.3g}'):,g}"
    )
    lines = [table.columns, ["---"] * table.shape[1], *table.values]
    print(
        f"\n## {title}\n", *("| " + " | ".join(line) + " |" for line in lines), sep="\n", flush=True
    )
