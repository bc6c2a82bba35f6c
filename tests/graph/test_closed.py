"""The short formulas for a reading, and their gradients, against 60-digit arithmetic."""

import mpmath as mp
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_randset as rs
from pymc_randset.graph.batch import evaluate

INF = np.inf
ON_THE_LINE = [
    *[
        (t, t + w)
        for t in (-50, -3, -0.2, 0.3, 8, 29.9, 44, 1e4)
        for w in (0, 1e-11, 2e-4, 3e-3, 1)
    ],
    *[(-INF, -70), (-INF, 2), (0.3, INF), (70, INF), (-INF, INF), (-1e12, 0.1), (-0.7, 1.3)],
]
POSITIVE = [
    *[(t, t * r) for t in (1e-200, 1e-9, 0.4, 3, 500) for r in (1, 1 + 1e-11, 1.001, 3, INF)],
    *[(0, 1e-200), (-1, 2), (-INF, 900), (0, INF)],
]


def normal(x, a, b):
    z = (x - a) / b
    return mp.ncdf(z), mp.ncdf(-z), mp.npdf(z) / b


def logistic(x, a, b):
    below, above = 1 / (1 + mp.exp((a - x) / b)), 1 / (1 + mp.exp((x - a) / b))
    return below, above, below * above / b


def lognormal(x, a, b):
    below, above, density = normal(mp.log(x), a, b)
    return below, above, density / x


def weibull(x, a, b):
    hazard = (x / b) ** a
    return -mp.expm1(-hazard), mp.exp(-hazard), a * hazard / x * mp.exp(-hazard)


#: The distribution; its two tails and density; its least value; its parameters; and rows.
CASES = {
    "normal": (pm.Normal.dist, normal, -INF, (0.3, 1.4), ON_THE_LINE),
    "logistic": (pm.Logistic.dist, logistic, -INF, (0.3, 1.4), ON_THE_LINE),
    "lognormal": (pm.LogNormal.dist, lognormal, 0, (0.3, 0.7), POSITIVE),
    "Weibull": (pm.Weibull.dist, weibull, 0, (2.5, 1.4), POSITIVE),
    "exponential": (
        lambda a, b: pm.Exponential.dist(a / b),
        lambda x, a, b: weibull(x, 1, b / a),
        0,
        (2.5, 1.4),
        POSITIVE,
    ),
}


def exactly(law, least, row):
    def log_chance(a, b):
        low = law(mp.mpf(row[0]), a, b) if row[0] > least else (0, 1)
        high = law(mp.mpf(row[1]), a, b) if row[1] < INF else (1, 0)
        if row[0] == row[1]:
            return mp.log(low[2])
        return mp.log(low[1] - high[1] if low[0] > 0.5 else high[0] - low[0])

    return log_chance


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("is_compiled", [False, True])
def test_values_and_gradients(name, is_compiled):
    dist, law, least, point, rows = CASES[name]
    a, b = (pt.vector(shape=(len(rows),)) for _ in "ab")
    lower, upper = np.transpose(rows)
    terms = pm.logp(rs.IntervalCensored.dist(dist(a, b), lower=lower, upper=upper), 0)
    graphs, at = [terms, *pt.grad(terms.sum(), [a, b])], [np.full(len(rows), v) for v in point]
    if is_compiled:
        found = pytensor.function([a, b], graphs)(*at)
    else:
        found = evaluate(graphs, dict(zip((a, b), at, strict=True)))
    with mp.workdps(60):
        for order, values in zip([(0, 0), (1, 0), (0, 1)], found, strict=True):
            expected = [float(mp.diff(exactly(law, least, row), point, order)) for row in rows]
            assert values == pytest.approx(expected, rel=1e-8, abs=1e-9)


@pytest.mark.parametrize("name", ["normal", "Weibull"])
def test_second_derivatives(name):
    dist, law, least, point, _ = CASES[name]
    rows = [(0.5, 2), (1, 1), (60, INF), (-INF, 0.4), (2, 2 + 1e-6)]
    b = pt.vector(shape=(len(rows),))
    lower, upper = np.transpose(rows)
    terms = pm.logp(rs.IntervalCensored.dist(dist(point[0], b), lower=lower, upper=upper), 0)
    curvature = pt.grad(pt.grad(terms.sum(), b).sum(), b)
    with mp.workdps(60):
        expected = [float(mp.diff(exactly(law, least, row), point, (0, 2))) for row in rows]
    assert evaluate([curvature], {b: np.full(len(rows), point[1])})[0] == pytest.approx(
        expected, 1e-6
    )
