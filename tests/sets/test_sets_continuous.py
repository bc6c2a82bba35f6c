"""P-boxes of listed distributions, possibility distributions, and their tables."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_randset as rs

X = np.linspace(-6, 6, 25)


@pytest.mark.parametrize("order", [1, -1])
def test_crossing_distributions_of_both_libraries_in_any_order(order):
    box = rs.PBox(*[pm.Normal.dist(0, 1), stats.norm(0, 3), pm.Gumbel.dist(0, 1)][::order])
    cdfs = np.array([stats.norm.cdf(X), stats.norm.cdf(X / 3), stats.gumbel_r.cdf(X)])
    np.testing.assert_allclose(box.cdf_bounds(X).T, [cdfs.min(0), cdfs.max(0)], rtol=1e-9)


def test_tails_are_not_cut():
    box = rs.PBox(pm.Normal.dist(0, 1), pm.Normal.dist(1, 1))
    np.testing.assert_allclose(box.cdf_bounds(-10), stats.norm.cdf([-11, -10]), rtol=1e-9)
    assert box.plausibility(lower=31) == pytest.approx(stats.norm.sf(30), rel=1e-9, abs=0)
    np.testing.assert_array_equal(box.quantile_bounds([0, 1]), [[-np.inf] * 2, [np.inf] * 2])


def test_events_quantiles_and_draws():
    box, cdf = rs.PBox(stats.norm(0, 1), stats.norm(1, 1)), stats.norm.cdf
    assert box.belief(-1, 2) == pytest.approx(cdf(1) - cdf(-1))
    assert box.plausibility(-1, 2) == pytest.approx(cdf(2) - cdf(-2))
    assert box.belief(0, 0.9) == 0
    np.testing.assert_allclose(box.quantile_bounds(0.975), [1.959964, 2.959964])
    draws = box.draw(5000, random_seed=1)
    assert stats.kstest(draws[:, 0], cdf).pvalue > 0.01
    np.testing.assert_allclose(np.diff(draws), 1, atol=1e-4)


@pytest.mark.parametrize(
    ("dists", "means"),
    [
        ((stats.norm(0, 1), stats.norm(0, 3)), np.array([-2, 2]) / np.sqrt(2 * np.pi)),
        ((stats.lognorm(1), stats.lognorm(1, scale=2)), np.exp(0.5) * np.array([1, 2])),
        ((pm.Poisson.dist(2), pm.Poisson.dist(3)), [2, 3]),
        ((stats.cauchy(0), stats.cauchy(1)), [-np.inf, np.inf]),
    ],
)
def test_mean_bounds(dists, means):
    np.testing.assert_allclose(rs.PBox(*dists).mean_bounds(), means, rtol=1e-6)


def test_events_include_atoms_at_their_ends():
    box = rs.PBox(pm.Poisson.dist(2), pm.Poisson.dist(3))
    assert box.plausibility(2, 2) == pytest.approx(stats.poisson.cdf([2, 1], [2, 3]) @ [1, -1])


def test_widened_tables_bound_the_cdf_closely():
    curve = rs.PBox(stats.gamma(0.5), stats.gamma(3))._curves[0]
    x = np.geomspace(1e-12, 40, 5000)
    below, above = (special.ndtr(curve.widened(sign).probit(x)) for sign in (-1, 1))
    cdf = stats.gamma(0.5).cdf(x)
    assert (below <= cdf + 1e-15).all() and (cdf <= above + 1e-15).all()
    assert (above - below).max() < 1e-6


def test_bad_distributions():
    normal = stats.norm()
    for other, message in [
        (pm.Normal.dist(0, 1), "no width"),
        (stats.norm(0, -1), r"`dists\[1\]`.*invalid"),
        (pm.Normal.dist([0, 1], 1), "vector"),
    ]:
        with pytest.raises(ValueError, match=message):
            rs.PBox(normal, other)
    with pytest.raises(ValueError, match="two or more"):
        rs.PBox(normal)
    with pytest.raises(TypeError, match=r"`dists\[1\]`"):
        rs.PBox(normal, 3.0)
    with pm.Model(), pytest.raises(ValueError, match="random variable 'm'"):
        rs.PBox(normal, pm.Normal.dist(2 * pm.Normal("m"), 1))


@pytest.mark.parametrize("corners", [(0, 2, 3, 7), (0, 0, 0, 4), (-4, -1, 0, 0), (1, 1, 2, 2)])
def test_trapezoid_against_its_cuts(corners):
    a, b, c, d = corners
    fuzzy = rs.Possibility.trapezoidal(*corners)
    level = (np.arange(4000) + 0.5) / 4000
    left, right = a + level * (b - a), d - level * (d - c)
    low, high = np.sort(np.random.default_rng(0).integers(-10, 16, (2, 200, 1)) / 2, axis=0)
    within, meets = (left >= low) & (right <= high), (left <= high) & (right >= low)
    np.testing.assert_allclose(fuzzy.belief(low, high)[:, 0], within.mean(1), atol=3e-4)
    np.testing.assert_allclose(fuzzy.plausibility(low, high)[:, 0], meets.mean(1), atol=3e-4)
    np.testing.assert_allclose(fuzzy.mean_bounds(), [(a + b) / 2, (c + d) / 2], atol=1e-6)
    np.testing.assert_allclose(fuzzy.quantile_bounds([0, 1]), [[a, c], [b, d]], atol=1e-12)
    draws = fuzzy.draw(100, random_seed=0)
    assert (np.diff(draws[np.argsort(draws[:, 1] - draws[:, 0])], axis=0) * [-1, 1] >= 0).all()
    assert max(len(curve.x) for curve in fuzzy._curves) < 100_000


def test_nested_intervals_have_their_confidence_as_belief():
    nested = rs.Possibility.from_intervals([(0, 10), (4, 5), (3, 7)], [1, 0.5, 0.9])
    np.testing.assert_allclose(nested.belief([4, 3, 0], [5, 7, 10]), [0.5, 0.9, 1])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rs.Possibility.triangular(0, 5, 4), r"`upper` \(4\) is below `mode`"),
        (lambda: rs.Possibility.triangular(0, 1, np.inf), "`upper`.*unbounded"),
        (lambda: rs.Possibility.triangular(1, 1, 1), "no width"),
        (lambda: rs.Possibility((0, 1), 2), "`core`"),
        (lambda: rs.Possibility.from_intervals([(0, 2), (1, 3)], [0.5, 1]), r"`intervals\[1\]`"),
        (lambda: rs.Possibility.from_intervals([(0, 2)], [0.9]), "confidence 1"),
    ],
)
def test_bad_possibilities(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    "source",
    [rs.Possibility.triangular(-4, 0, 5), rs.PBox(stats.uniform(-5, 6), stats.beta(2, 2, -3, 8))],
)
def test_steps_are_outward_within_their_stated_error(source):
    steps, x = source.to_mass_function(50), np.linspace(-6, 6, 1201)
    wider = (steps.cdf_bounds(x) - source.cdf_bounds(x)) * [-1, 1]
    assert wider.min() > -1e-12
    assert 0.9 * steps.cdf_error < wider.max() <= steps.cdf_error + 1e-12


def test_steps_refuse_to_cut_tails():
    with pytest.raises(ValueError, match="unbounded"):
        rs.PBox(stats.norm(0), stats.norm(1)).to_mass_function()
