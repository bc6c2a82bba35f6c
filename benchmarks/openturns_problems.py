"""Compare precise failure probabilities with OpenTURNS' subset sampling, on `otbenchmark`.

Usage: python benchmarks/openturns_problems.py [seeds] [problem ...]
Both packages must be installed, and otbenchmark 0.1 needs OpenTURNS 1.22 or older. Each error is
the relative deviation over the seeds. Subset sampling's cost is scaled to our error, by the square
of the ratio of the two.
"""

import sys
import warnings

import numpy as np
import openturns as ot
import otbenchmark
import pymc as pm
from timing import begin, measure, show

import pymc_randset as rs

#: The particles at each level of subset sampling.
PARTICLES = 20_000


def variable(name, marginal):
    """Add one of OpenTURNS' distributions to the open model, by its family and its moments."""
    mean, sd = marginal.getMean()[0], marginal.getStandardDeviation()[0]
    spread, scale = np.sqrt(np.log1p((sd / (mean or 1)) ** 2)), sd * np.sqrt(6) / np.pi
    families = {
        "LogNormal": lambda: pm.LogNormal(name, np.log(mean) - spread**2 / 2, spread),
        "Normal": lambda: pm.Normal(name, mean, sd),
        "Uniform": lambda: pm.Uniform(name, mean - np.sqrt(3) * sd, mean + np.sqrt(3) * sd),
        "Gumbel": lambda: pm.Gumbel(name, mean - np.euler_gamma * scale, scale),
        "Exponential": lambda: pm.Exponential(name, 1 / mean),
    }
    return next(add for family, add in families.items() if family in repr(marginal))()


def ours(event, seed):
    """Return the probability, the calls, and whether it warned."""
    law, function, calls = event.getAntecedent().getDistribution(), event.getFunction(), [0]
    names = [f"x{k}" for k in range(law.getDimension())]

    def margin(**values):
        table = np.column_stack([np.asarray(values[name]) for name in names])
        calls[0] += len(table)
        return event.getThreshold() - np.array(function(table))[:, 0]

    with pm.Model(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rs.RandomSetWarning)
        for k, name in enumerate(names):
            variable(name, law.getMarginal(k))
        result = rs.failure_probability(
            None, margin, over=names, random_seed=seed, progressbar=False
        )
    warned = any(issubclass(own.category, rs.RandomSetWarning) for own in caught)
    return result["prior_sets"]["pf"].values[0, 0, 1], calls[0], warned


def theirs(event, seed):
    ot.RandomGenerator.SetSeed(seed)
    algorithm = ot.SubsetSampling(event)
    algorithm.setBlockSize(PARTICLES // 10)
    algorithm.setMaximumOuterSampling(10)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate(), PARTICLES * algorithm.getStepsNumber(), 0


def row(problem, seeds):
    figures = []
    for method in (ours, theirs):
        runs = [measure(lambda: method(problem.getEvent(), k)) for k in range(seeds)]  # noqa: B023
        chances, calls, warned = np.array([run[0] for run in runs]).T
        error = chances.std(ddof=1) / chances.mean()
        seconds = np.median([run[1] for run in runs])
        figures.append((chances.mean(), error, np.median(calls), seconds, warned.sum()))
    (chance, error, calls, seconds, warned), other = figures
    scale = (other[1] / error) ** 2
    return {
        "Problem": problem.getName(),
        "Listed": problem.getProbability(),
        "Ours": chance,
        "Subset sampling": other[0],
        "Our error, %": 100 * error,
        "Its error, %": 100 * other[1],
        "Our calls": calls,
        "Its calls at our error": scale * other[2],
        "Our seconds": seconds,
        "Its seconds at our error": scale * other[3],
        "Runs that warned": warned,
    }


if __name__ == "__main__":
    begin()
    seeds, names = int(sys.argv[1]) if sys.argv[1:] else 10, sys.argv[2:]
    problems = otbenchmark.ReliabilityBenchmarkProblemList()
    show(
        "otbenchmark", [row(own, seeds) for own in problems if own.getName() in names or not names]
    )
