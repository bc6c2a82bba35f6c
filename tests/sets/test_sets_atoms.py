"""Atoms and whole numbers keep their meaning, in a set by itself and in a model."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import assert_mean, assert_rare, assert_same_sets, ends, fit, prior_sets, rare

import pymc_randset as rs
from pymc_randset.graph.probability import is_discrete
from pymc_randset.sources import curve

pytestmark = pytest.mark.slow


def binomials():
    return rs.PBox(pm.Binomial.dist(5, 0.1), pm.Binomial.dist(5, 0.3))


def steps_between(first, second, values):
    """Return the p-box of two discrete laws as a mass function, from SciPy's quantiles."""
    levels = np.unique(np.r_[0, first.cdf(values), second.cdf(values)].round(14))
    middles = (levels[1:] + levels[:-1]) / 2
    return rs.MassFunction(np.c_[first.ppf(middles), second.ppf(middles)], np.diff(levels))


WITH_ATOMS = {
    "binomial": (binomials, [0, 1, 2, 3]),
    "shifted": (lambda: rs.PBox(stats.poisson(2, loc=0.1), stats.poisson(3, 0.1)), [1.1, 2.1]),
    "support": (lambda: rs.PBox.from_statistics(minimum=0, maximum=10, mean=3), [0, 10]),
    "negative": (lambda: rs.PBox.from_statistics(minimum=-4, maximum=0, mean=-1), [-4, 0]),
    "cut": (lambda: rs.combine(rs.Possibility.triangular(0, 2, 6), rs.Interval(1, 3)), [1, 3]),
    "discounted": (lambda: binomials().discount(0.2, (-1, 7)), [-1, 1, 7]),
}


@pytest.mark.parametrize("name", WITH_ATOMS)
def test_a_prior_draws_the_atoms_of_its_set(name):
    make, atoms = WITH_ATOMS[name]
    given = make()
    with pm.Model() as model:
        rs.RandomSetPrior("x", given)
    drawn = ends(prior_sets(model), "x", "prior")
    for at in atoms:
        assert_mean(drawn >= at, [given.belief(lower=at), given.plausibility(lower=at)], 1e-5)
        assert_mean(drawn[..., ::-1] <= at, given.cdf_bounds(at), 1e-5)


@pytest.mark.parametrize("evidence", ["rows", "likelihood"])
def test_a_pbox_of_steps_has_the_posterior_of_its_mass_function(evidence):
    found = []
    for prior in (binomials(), steps_between(stats.binom(5, 0.1), stats.binom(5, 0.3), range(6))):
        with pm.Model() as model:
            x = rs.RandomSetPrior("x", prior)
            rs.IntervalCensored("y", pm.Normal.dist(x, 1), lower=[0.0, 1], upper=[2.0, 3])
        found.append(ends(fit(model, evidence=evidence, draws=500), "x"))
    assert_same_sets(*found)
    assert_same_sets(*[1.0 * (bounds >= 1) for bounds in found])


def test_a_rare_atom_is_reached():
    with pm.Model() as model:
        rs.RandomSetPrior("x", rs.PBox(stats.poisson(1), stats.poisson(1.5)))
    assert_rare(rare(model, lambda x: x - 10), stats.poisson.sf(9, [1, 1.5]))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (stats.logser(0.3), stats.logser(0.5)),
        (stats.yulesimon(9), stats.yulesimon(7)),
        (stats.hypergeom(20, 7, 12), stats.hypergeom(20, 9, 12)),
        (stats.hypergeom(20, 7, 12, 0.1), stats.hypergeom(20, 9, 12, loc=0.1)),
        (stats.poisson(3000), stats.poisson(3100)),
    ],
)
def test_scipy_discrete_cdfs_are_steps(first, second):
    box = rs.PBox(first, second)
    np.testing.assert_allclose(box.mean_bounds(), [first.mean(), second.mean()], rtol=1e-6)
    drawn = box.draw(2000, random_seed=0) - first.support()[0]
    np.testing.assert_allclose(drawn, np.rint(drawn), rtol=0, atol=1e-12)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy 1.16")
def test_scipy_newer_discrete_cdfs_are_steps():
    listed = rs.PBox(stats.Binomial(n=5, p=0.3), stats.Binomial(n=5, p=0.4))
    for box in (listed, rs.PBox.from_family(stats.Binomial, n=5, p=(0.3, 0.4))):
        np.testing.assert_allclose(box.mean_bounds(), [1.5, 2])


def test_a_full_table_still_bounds_its_cdf(monkeypatch):
    monkeypatch.setattr(curve, "_MOST_KNOTS", 600)
    dist, x = stats.poisson(20_000), np.linspace(19_500, 20_500, 5001)
    table = curve.Curve.fit(lambda x: curve.probit_from_tails(dist.logcdf(x), dist.logsf(x)))
    exact = stats.norm.ppf(dist.cdf(x))
    assert (table.widened(-1).probit(x) <= exact).all()
    assert (table.widened(1).probit(x) >= exact).all()


def _truncated(p, size=None):
    return pm.Truncated.dist(pm.Geometric.dist(p), lower=1, size=size)


#: Each is the geometric distribution on the readings below, with a float dtype.
GEOMETRIC = {
    "truncated": _truncated,
    "censored": lambda p: pm.Censored.dist(_truncated(p), None, 50.5),
    "mixture": lambda p: pm.Mixture.dist([0.5, 0.5], [_truncated(p), _truncated(p)]),
    "custom": lambda p: pm.CustomDist.dist(p, dist=_truncated),
}


@pytest.mark.parametrize("name", GEOMETRIC)
def test_a_discrete_law_with_a_float_dtype_is_discrete(name):
    if name == "censored" and pm.__version__.startswith("5."):
        pytest.skip("PyMC 5 rewrites a nested pm.Censored to a form that has no cdf")
    lower, found = np.array([2, 3, 4, 1, 5, 2]), []
    for dist in (GEOMETRIC[name], pm.Geometric.dist):
        with pm.Model() as model:
            p = rs.RandomSetPrior("p", rs.Interval(0.05, 0.95))
            assert is_discrete(dist(p))
            rs.IntervalCensored("y", dist(p), lower=lower, upper=lower + np.arange(6) % 2)
        found.append(ends(fit(model, draws=500), "p"))
    assert_same_sets(*found)


def test_the_atom_at_the_upper_limit_of_a_censored_distribution():
    box = rs.PBox(*[pm.Censored.dist(pm.Normal.dist(m, 1), None, 100) for m in (99, 99.5)])
    found = box.belief(lower=100), box.plausibility(lower=100)
    np.testing.assert_allclose(found, stats.norm.sf([1, 0.5]))
    assert box.quantile_bounds(0.9).tolist() == [100, 100]
