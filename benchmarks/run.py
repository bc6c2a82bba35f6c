"""Measure the set step beside pm.sample and Algorithm 1, and print the manual's tables.

Usage: python benchmarks/run.py [fits] [large] [scaling] [accuracy]     (all by default)
"""

import sys
from functools import partial

import numpy as np
import problems
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.ops import wrap_py
from timing import QUIET, begin, draw_sets, measure, sample, show

import pymc_randset as rs


def widths(idata, name):
    return np.diff(idata["posterior_sets"][name].values).mean((0, 1))[..., 0]


def beside_sampling(name, model, exact, draws=4000):
    """Return the draws and a row of the table; both sides have their compiled code cached."""
    draw_sets(model, sample(model, 100, chains=1), draws=4)
    idata, bayes, _ = measure(lambda: sample(model))
    seconds, memory = draw_sets(model, idata, draws=draws)
    errors = [np.abs(widths(idata, v) / width - 1).max() for v, width in exact.items()]
    with model:
        first = model.free_RVs[0]
        pm.Deterministic(
            "new", pt.dot(np.random.default_rng(0).normal(size=(5, *first.type.shape)), first)
        )
    prediction = measure(lambda: rs.sample_predictive_sets(idata, "new", model=model, **QUIET))[1]
    return idata, {
        "Case": name,
        "pm.sample, s": bayes,
        "Sets, s": seconds,
        "Ratio": seconds / bayes,
        "ESS": idata["posterior_sets"].attrs["min_ess"],
        "Worst width error, %": 100 * max(errors, default=np.nan),
        "Sets, MB": memory,
        "Five predictions over sets": prediction / seconds,
    }


def fits():
    idata, row = beside_sampling("Truss, 2 × 11", *problems.truss())
    chosen = {
        "Three Weibull rows, 2 × 3": problems.three_lifetimes,
        "Weibull regression, 3 × 1,000": problems.weibull,
        "Linear, 5 × 500": partial(problems.linear, 5, 500),
        "Linear, 10 × 10,000": partial(problems.linear, 10, 10_000),
        "Linear, 20 × 400": partial(problems.linear, 20, 400),
    }
    show("Beside pm.sample", [row, *[beside_sampling(k, *make())[1] for k, make in chosen.items()]])
    trials, taken, _ = measure(problems.algorithm_one_trials(idata))
    naive, each = taken / trials / 8.3e-8, row["Sets, s"] / row["ESS"]
    versus = {
        "Algorithm 1, s a set": naive,
        "Vertex, ms an effective set": 1e3 * each,
        "Times faster": naive / each,
        "Model calls an effective set": model_calls(idata),
    }
    show("Beside Algorithm 1, on the truss", [versus])


def large():
    """These take minutes, so they draw only as many sets as give an effective size of 1,000."""
    case = beside_sampling("Linear, 50 × 1,000", *problems.linear(50, 1000), draws=1280)
    show("Beside pm.sample", [case[1]])
    show("Scaling, with two parameters", [scaled(count, 1200) for count in (100_000, 1_000_000)])


def model_calls(idata):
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
    calls.clear()
    draw_sets(model, idata, method="vertex")
    return len(calls) / idata["posterior_sets"].attrs["min_ess"]


def scaled(count, draws):
    model, idata, exact = problems.linear_with_pilot(2, count)
    seconds, memory = draw_sets(model, idata, draws=draws)
    return {
        "Rows": count,
        "Draws": draws,
        "Seconds": seconds,
        "MB": memory,
        "ESS": idata["posterior_sets"].attrs["min_ess"],
        "Worst width error, %": 100 * np.abs(widths(idata, "x") / exact["width"] - 1).max(),
    }


def scaling():
    sizes = (100, 4000), (1000, 4000), (10_000, 4000), (1000, 40_000)
    show("Scaling, with two parameters", [scaled(*size) for size in sizes])


def accuracy():
    rows = []
    for d, count in ((1, 100), (2, 200), (5, 50), (10, 200)):
        model, idata, exact = problems.linear_with_pilot(d, count)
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
    begin()
    for part in (fits, large, scaling, accuracy):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
