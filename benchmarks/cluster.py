"""Measure how a slow simulator's calls spread over a local Dask cluster.

Usage: python benchmarks/cluster.py [seconds a call] [workers ...]

The simulator sleeps, so a worker needs no core of its own: each is a thread of one of two
processes. The time alone is that of a run with no sleep, plus the sleep of all its calls.
"""

import sys
import time

import numpy as np
import problems
import pymc as pm
import pytensor.tensor as pt
from distributed import Client, LocalCluster
from pytensor.compile.ops import wrap_py
from timing import begin, draw_sets, show

import pymc_randset as rs

DRAWS = 1200
DESIGN, LOWER, _ = problems.oracles.rotated(1, 10)


def with_simulator(seconds, calls):
    @wrap_py(itypes=[pt.dvector], otypes=[pt.dvector])
    def simulate(x):
        calls[0] += 1
        time.sleep(seconds)
        return DESIGN @ x

    with pm.Model() as model:
        mean = simulate(rs.RandomSetPrior("x", rs.Interval(-10, 10), shape=1))
        rs.IntervalCensored("y", pm.Normal.dist(mean, 1), lower=LOWER, upper=LOWER + 1)
    return model


if __name__ == "__main__":
    begin()
    seconds = float(sys.argv[1]) if sys.argv[1:] else 0.05
    idata, calls, rows = problems.cases.linear_pilot(DESIGN, LOWER), [0], []
    alone = draw_sets(with_simulator(0, calls), idata, draws=DRAWS)[0] + calls[0] * seconds
    expected = idata["posterior_sets"]["x"].values
    for workers in map(int, sys.argv[2:] or (8, 32, 64)):
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with (
            LocalCluster(n_workers=2, threads_per_worker=workers // 2, **options) as cluster,
            Client(cluster) as client,
        ):
            client.run(lambda: rs.sample_posterior_sets and None)
            model = with_simulator(seconds, [0])
            taken = draw_sets(model, idata, draws=DRAWS, executor=client.get_executor())[0]
        assert np.array_equal(idata["posterior_sets"]["x"].values, expected)
        rows.append({"Workers": workers, "Seconds": taken, "Speed-up": alone / taken})
    show(f"{calls[0]:,} calls of {seconds:g} s, which take {alone:,.0f} s alone", rows)
