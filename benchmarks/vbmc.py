"""Count the runs that PyVBMC, which must be installed, takes for the simulators' cases.

Usage: python benchmarks/vbmc.py [case ...]
It finds a Bayesian posterior and no sets, so each case gets uniform priors. The error is that of
the worst parameter's mean, against draws from the same model as a graph.
"""

import sys
from dataclasses import replace

import numpy as np
import problems  # noqa: F401  (It puts the tests' models on the path.)
import simulated
from pyvbmc import VBMC
from scipy import special
from support import pilot_draws
from timing import begin, measure, show

import pymc_randset as rs

#: A prior with tails is cut off at this probability.
TAIL = 1e-3
#: PyVBMC starts within this share of each prior's range from its ends.
INSET = 0.1


def log_likelihood(case, x):
    middle = case.lower + case.width / 2
    # By symmetry each row is taken in the lower tail, where the cdf keeps its digits.
    distances = np.abs(middle - case.function(x.ravel()))
    near, far = (
        special.log_ndtr((side * case.width / 2 - distances) / case.noise) for side in (1, -1)
    )
    return (near + np.log(-np.expm1(far - near))).sum()


def row(name):
    case = simulated.CASES[name]
    ends = np.array([np.asarray(own.quantile_bounds([TAIL, 1 - TAIL])) for own in case.priors])
    lower, upper = ends.min((1, 2)), ends.max((1, 2))
    inset = INSET * (upper - lower)
    limits = [
        own[None] for own in ((lower + upper) / 2, lower, upper, lower + inset, upper - inset)
    ]
    # PyVBMC draws from NumPy's global generator.
    np.random.seed(1)
    vbmc = VBMC(lambda x: log_likelihood(case, x), *limits, options={"display": "off"})
    (posterior, result), seconds, _ = measure(vbmc.optimize)
    uniform = replace(case, priors=list(map(rs.Interval, lower, upper)))
    draws = pilot_draws(uniform.model())["posterior"]["x"].values.reshape(-1, len(lower))
    errors = (posterior.moments().ravel() - draws.mean(0)) / draws.std(0)
    return {
        "Case": name,
        "Runs": result["func_count"],
        "Seconds": seconds,
        "Worst mean, in deviations": np.abs(errors).max(),
        "Converged": result["convergence_status"],
    }


if __name__ == "__main__":
    begin()
    rows = []
    for name in sys.argv[1:] or simulated.CASES:
        rows.append(row(name))
        print(rows[-1], file=sys.stderr, flush=True)
    show("PyVBMC", rows)
