"""Distributions that are built from others, row by row, against SciPy."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats
from support import as_idata

import pymc_randset as rs
from pymc_randset.model.rewriting import Rewriting
from pymc_randset.results import storage

SHIFTS = np.linspace(0, 1, 6)
COUNTS = np.array([1, 2, 1, 3, 2, 2])
VALUES = np.array([1.1, 1.5, 2.0, 2.5, 3.0, 3.9])


def cut(cdf, least, greatest):
    return lambda y, x: (cdf(y, x) - cdf(least, x)) / (cdf(greatest, x) - cdf(least, x))


#: For a parameter with one value for each row: the distribution, and its cdf.
CASES = {
    "Student-t": (lambda x: pm.StudentT.dist(4, mu=x), lambda y, x: stats.t.cdf(y, 4, x)),
    "lognormal": (lambda x: pm.LogNormal.dist(x, 2), lambda y, x: stats.norm.cdf(np.log(y), x, 2)),
    "truncated": (
        lambda x: pm.Truncated.dist(pm.Weibull.dist(2, x), lower=SHIFTS),
        cut(lambda y, x: stats.weibull_min.cdf(y, 2, 0, x), SHIFTS, np.inf),
    ),
    "truncated normal": (
        lambda x: pm.TruncatedNormal.dist(x, 1, lower=1, upper=4),
        cut(stats.norm.cdf, 1, 4),
    ),
    "truncated count": (
        lambda x: pm.Truncated.dist(pm.Poisson.dist(x), lower=1, upper=3),
        cut(stats.poisson.cdf, 0, 3),
    ),
    "mixture": (
        lambda x: pm.NormalMixture.dist([0.25, 0.75], pt.stack([x, -x], axis=1), 1),
        lambda y, x: 0.25 * stats.norm.cdf(y, x) + 0.75 * stats.norm.cdf(y, -x),
    ),
    "mixture of families": (
        lambda x: pm.Mixture.dist(
            [0.5, 0.5], [pm.Gamma.dist(2, x), pm.Exponential.dist(1 + 0 * x)]
        ),
        lambda y, x: (stats.gamma.cdf(y * x, 2) + stats.expon.cdf(y)) / 2,
    ),
    "zero-inflated": (
        lambda x: pm.ZeroInflatedPoisson.dist(x / 4, x),
        lambda y, x: 1 - x / 4 * stats.poisson.sf(y, x),
    ),
    "ordinal": (
        lambda x: pm.OrderedLogistic.dist(x, [0.0, 1, 2]),
        lambda y, x: np.where(y < 3, special.expit(y - x), 1),
    ),
    "negative binomial": (
        lambda x: pm.NegativeBinomial.dist(mu=x, alpha=3),
        lambda y, x: stats.nbinom.cdf(y, 3, 3 / (3 + x)),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_constraints_masses_and_quantiles(name):
    dist, cdf = CASES[name]
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        noise = dist(rs.RandomSetPrior("x", rs.Interval(1, 2)) + SHIFTS)
        is_whole = noise.dtype.startswith("int")
        upper = COUNTS if is_whole else VALUES
        # One row is an interval, and the rest hold one value.
        rs.IntervalCensored("y", noise, lower=upper - (np.arange(6) == 3), upper=upper)
    groups = storage.groups_of(as_idata(x=rng.uniform(1, 2, 40)))
    with np.errstate(all="ignore"):
        fit = Rewriting(model).fit(groups, rng, "rows")
        problem, z, (rows,), (readings,) = (
            fit.problem,
            fit.pilot,
            fit.problem.rows,
            fit.readings,
        )
        ends = np.exp(rows.ends) if readings.noise.logged else rows.ends
        high, low = (cdf(end, z + SHIFTS) for end in ends)
        assert rows.elementwise and rows.masses.rows.sum() == 5
        assert problem.log_chances(z)[0][:, 1:] == pytest.approx(np.log(high - low), abs=1e-6)
        constraints, columns = problem.constraints(z), rng.integers(14, size=(40, 2))
        assert np.exp(rows.law.log_tails(constraints[:, 2:8])[0]) == pytest.approx(high)
        assert problem.constraints(z, columns) == pytest.approx(
            np.take_along_axis(constraints, columns, 1)
        )
        if not (is_whole or readings.noise.logged):
            levels = rng.logistic(0, 3, (40, 6))
            found = readings.noise.quantile(levels, problem.forward(z), (6,))
            assert cdf(found, z + SHIFTS) == pytest.approx(special.expit(levels), abs=1e-8)
