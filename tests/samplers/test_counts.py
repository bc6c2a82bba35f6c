"""Binned tables: a row with a count is that many identical rows."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats
from support import assert_mean, assert_same_sets, ends, fit

import pymc_randset as rs
from pymc_randset.graph.batch import evaluate
from pymc_randset.sources.counted import CountedLaw
from pymc_randset.sources.laws import LOGISTIC, NORMAL

pytestmark = pytest.mark.slow


def test_the_log_probability_is_that_of_all_the_readings():
    lower, upper, counts = [-3, 0, 1, 2], [-2, 1, 1, np.inf], [0, 5, 2, 1]
    y = rs.IntervalCensored.dist(pm.Exponential.dist(1), lower=lower, upper=upper, counts=counts)
    expected = [0, 5 * np.log(1 - np.exp(-1)), -2, -2]
    np.testing.assert_allclose(evaluate([pm.logp(y, np.zeros(4))])[0], expected)


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ([1, -2], "`counts` is -2 in row 1"),
        ([0.25, 0.75], "`counts` is 0.25 in row 0.*not a share"),
        ([1, None], "`counts` is NaN or None at position 1"),
        ([1, 2, 3], "shapes do not match"),
        (pd.Series([1, 2], index=[1, 0]), "different orders"),
    ],
)
def test_bad_counts_are_refused(counts, message):
    with pm.Model() as model, pytest.raises(ValueError, match=message):
        rs.IntervalCensored("y", pm.Normal.dist(), lower=pd.Series([0, 1]), counts=counts)
    assert not model.named_vars


@pytest.mark.parametrize(("law", "cdf"), [(NORMAL, special.ndtr), (LOGISTIC, special.expit)])
def test_the_extremes_are_order_statistics(law, cdf):
    counts, low, high = np.array([1.0, 2, 1e6]), np.full((4000, 3), -1.0), np.full((4000, 3), 2.0)
    with np.errstate(all="ignore"):
        greatest, least, _ = CountedLaw(law, counts).draw_given_meets(
            low, high, np.random.default_rng(0)
        )
    shares = (cdf(np.stack([least, greatest], -1)) - cdf(-1)) / (cdf(2) - cdf(-1))
    gaps = np.stack([shares[..., 0], 1 - shares[..., 1]], -1) * (counts + 1)[:, None]
    assert_mean(gaps[None], 1)
    assert_mean(gaps.prod(-1)[None, :, 1:], ((counts + 1) / (counts + 2))[1:])


@pytest.mark.parametrize(
    ("first", "counts", "expected"),
    [
        (-2, [2, 14, 33, 35, 13, 3], [1.01508, 1.02506]),
        (-3, [1, 22, 135, 340, 345, 133, 22, 2], [1.00253, 1.00353]),
    ],
)
def test_reference_tables(first, counts, expected):
    k = first + np.arange(len(counts))
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.Interval(-9, 9))
        rs.IntervalCensored("y", pm.Normal.dist(x, 1), lower=k, upper=k + 1, counts=counts)
    idata = fit(model)
    assert_mean(ends(idata, "x"), expected, 1e-5)
    assert_mean(np.diff(ends(idata, "x")), np.diff(expected), 1e-5)
    assert idata["posterior_sets"].attrs["rows"] == sum(counts)


@pytest.mark.filterwarnings("ignore:.* 4,000 points are too few")
@pytest.mark.parametrize(
    "options", [{}, {"method": "discrete"}, {"evidence": "likelihood"}], ids=str
)
def test_counts_give_the_sets_of_repeated_rows(options):
    """With a location and a scale, both constraints of the middle bin can bind at once."""
    lower, upper, counts = np.array([-np.inf, 0, 1, 5]), np.array([0, 1, np.inf, 6]), [1, 5, 2, 0]

    def sets(**rows):
        with pm.Model() as model:
            mu = rs.RandomSetPrior("mu", rs.MassFunction([(-1, 0.6), (0.5, 2)], [0.5, 0.5]))
            sigma = rs.RandomSetPrior(
                "sigma", rs.PBox(stats.uniform(0.2, 1), stats.uniform(0.8, 1))
            )
            rs.IntervalCensored("y", pm.Normal.dist(mu, sigma), **rows)
        return fit(model, draws=2000, **options)

    binned = sets(lower=lower, upper=upper, counts=counts)
    repeated = sets(lower=lower.repeat(counts), upper=upper.repeat(counts))
    for name in ("mu", "sigma"):
        assert_same_sets(ends(binned, name), ends(repeated, name))


def test_the_checks_count_every_reading():
    k = np.arange(-4, 4)
    counts = np.rint(1e5 * np.diff(special.ndtr(np.r_[k, 4] / 1.03)))
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.Interval(-9, 9))
        rs.IntervalCensored("y", pm.Normal.dist(x, 1), lower=k, upper=k + 1, counts=counts)
    with pytest.warns(rs.RandomSetWarning, match="scatter about 1.03 times"):
        fit(model, draws=1000)
