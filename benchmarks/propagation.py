"""Compare `propagate` with pba, which must be installed, on sums and products of two p-boxes.

The exact bounds come from 4 million pairs of quantiles, or under unknown dependence from the
formula of Williamson and Downs on 4,000 of each. The tables give how far each library's cdf bounds
lie outside those and inside them, at the worst of 400 values. Any way inside is too narrow.
"""

import operator
import timeit
from functools import partial

import numpy as np
import pba
from scipy import stats
from timing import begin, show

import pymc_randset as rs

METHODS = {"independent": "i", "perfect": "p", "unknown": "f"}


def quantiles(mean, count):
    return stats.norm.ppf((np.arange(count) + 0.5) / count)[:, None] + mean


def exact(function, means, dependence):
    """Return equally likely lower ends and upper ends."""
    a, b = (quantiles(mean, 2000 if dependence == "independent" else 4000) for mean in means)
    if dependence == "independent":
        return function(a[:, None], b).reshape(-1, 2).T
    if dependence == "perfect":
        return function(a, b).T
    lower = [function(a[: k + 1, 0], b[k::-1, 0]).max() for k in range(len(a))]
    return lower, [function(a[k:, 1], b[k:, 1][::-1]).min() for k in range(len(a))]


def cdfs(lower, upper, at):
    return np.column_stack(
        [np.searchsorted(np.sort(v), at, "right") / len(v) for v in (upper, lower)]
    )


def row(name, function, means, dependence):
    lower, upper = exact(function, means, dependence)
    at = np.linspace(np.quantile(lower, 0.001), np.quantile(upper, 0.999), 400)
    ours = [rs.PBox(*map(stats.norm, mean)) for mean in means]
    first, second = (pba.N(list(mean), 1) for mean in means)
    found = {"Case": f"{name}, {dependence}"}
    for library, call in (
        ("", partial(rs.propagate, function, *ours, dependence=dependence)),
        (", pba", partial(getattr(first, function.__name__), second, METHODS[dependence])),
    ):
        result = call()
        bounds = cdfs(result.left, result.right, at) if library else result.cdf_bounds(at)
        excess = 100 * (bounds - cdfs(lower, upper, at)) * [-1, 1]
        found[f"Outside{library}, %"] = round(excess.max(), 2)
        found[f"Inside{library}, %"] = round(max(-excess.min(), 0), 2)
        found[f"Seconds{library}"] = round(min(timeit.repeat(call, number=1, repeat=2)), 2)
    return found


if __name__ == "__main__":
    begin()
    cases = ("Sum", operator.add, [(0, 1), (2, 2.5)]), ("Product", operator.mul, [(5, 6), (7, 7.5)])
    show("Beside pba", [row(*case, dependence) for case in cases for dependence in METHODS])
