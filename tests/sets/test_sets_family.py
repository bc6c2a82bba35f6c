"""Families with interval parameters, against SciPy on dense grids of parameters."""

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, special, stats

import pymc_randset as rs


def gamma(mean, sd):
    return stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)


def beta(mean, sd):
    total = mean * (1 - mean) / sd**2 - 1
    return stats.beta(mean * total, (1 - mean) * total)


def lognormal(mean, sd):
    return stats.lognorm(np.sqrt(np.log(1 + sd**2 / mean**2)), scale=mean**2 / np.hypot(mean, sd))


def weibull(mean, sd):
    shapes = np.geomspace(100, 0.1, 200_000)
    ratios = np.sqrt(special.gamma(1 + 2 / shapes) / special.gamma(1 + 1 / shapes) ** 2 - 1)
    shape = np.interp(sd / mean, ratios, shapes)
    return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))


def negative_binomial(mu, alpha):
    return stats.nbinom(alpha, alpha / (alpha + mu))


def brute_force(member, first, second, x):
    """The envelope over 1,500 points on each edge of the box and a grid inside it."""
    edge, grid = np.linspace(0, 1, 1500), np.linspace(0, 1, 20)
    u = np.concatenate([edge, edge, 0 * edge, 0 * edge + 1, np.repeat(grid, 20)])
    v = np.concatenate([0 * edge, 0 * edge + 1, edge, edge, np.tile(grid, 20)])
    cdfs = member(np.interp(u, [0, 1], first), np.interp(v, [0, 1], second)).cdf(x[:, None])
    return np.stack([cdfs.min(1), cdfs.max(1)], axis=-1)


@pytest.mark.parametrize(
    ("family", "parameters", "member", "interior"),
    [
        (pm.Normal, {"mu": (0, 1), "sigma": (1, 2)}, stats.norm, False),
        (pm.Gamma, {"mu": (1, 2), "sigma": (0.3, 3)}, gamma, True),
        (pm.Beta, {"mu": (0.1, 0.3), "sigma": (0.02, 0.29)}, beta, True),
        (pm.LogNormal, {"mean": (1, 2), "std": (0.2, 4)}, lognormal, True),
        (stats.weibull_min, {"mean": (1, 1.5), "sd": (0.2, 3)}, weibull, True),
        (pm.NegativeBinomial, {"mu": (3, 5), "alpha": (0.2, 20)}, negative_binomial, True),
        (stats.gamma, {"a": (1, 3), "scale": (1, 2)}, lambda a, s: stats.gamma(a, 0, s), False),
    ],
)
def test_envelope_matches_brute_force(family, parameters, member, interior):
    box = rs.PBox.from_family(family, **parameters)
    x = box.quantile_bounds(np.random.default_rng(0).uniform(1e-4, 1 - 1e-4, 40)).ravel()
    first, second = parameters.values()
    truth, bounds = brute_force(member, first, second, x), box.cdf_bounds(x)
    assert np.max((bounds - truth) * [1, -1]) < 1e-7
    np.testing.assert_allclose(bounds, truth, atol=1e-5)
    corners = np.array([member(a, b).cdf(x) for a in first for b in second])
    missed = max(np.max(truth[:, 1] - corners.max(0)), np.max(corners.min(0) - truth[:, 0]))
    assert (missed > 1e-3) == interior


@pytest.mark.parametrize(
    ("family", "member", "mean", "sd"),
    [
        (pm.LogNormal, lognormal, (1.05, 3.37), (0.05, 0.16)),
        (pm.Weibull, weibull, (1.85, 3.11), (1.76, 2)),
    ],
)
def test_an_interior_extreme_in_a_narrow_window(family, member, mean, sd):
    box = rs.PBox.from_family(family, mean=mean, sd=sd)
    x = box.quantile_bounds(np.linspace(0.4, 0.9, 150)).ravel()
    np.testing.assert_allclose(box.cdf_bounds(x), brute_force(member, mean, sd, x), atol=1e-7)


def test_table_for_models_follows_an_interior_extreme():
    box = rs.PBox.from_family(pm.Gamma, mean=1, sd=(0.2, 3))
    for x in (1.2, 1.7, 2.5):
        least = optimize.minimize_scalar(lambda sd, x=x: gamma(1, sd).cdf(x), bounds=(0.2, 3)).fun
        assert special.ndtr(box._curves[1].probit(x)) == pytest.approx(least, abs=1e-6)


def test_three_interval_parameters():
    box = rs.PBox.from_family(pm.StudentT, nu=(2, 10), mu=(0, 1), sigma=(1, 2))
    expected = [stats.t(10, 1, 1).cdf(-3), stats.t(2, 0, 2).cdf(-3)]
    np.testing.assert_allclose(box.cdf_bounds(-3), expected)


@pytest.mark.parametrize(
    "name",
    "Normal LogNormal Gamma InverseGamma Weibull Beta Gumbel Logistic Laplace Wald Uniform".split(),  # noqa: SIM905
)
def test_moments_are_those_of_the_variable(name):
    box = rs.PBox.from_family(getattr(pm, name), mean=(0.4, 0.4 + 1e-7), sd=0.15)
    x = np.linspace(-4, 12, 32_001)
    masses, middles = np.diff(box.plausibility(upper=x)), (x[1:] + x[:-1]) / 2
    assert masses @ middles == pytest.approx(0.4, abs=1e-5)
    assert np.sqrt(masses @ (middles - 0.4) ** 2) == pytest.approx(0.15, abs=1e-5)


def test_mean_alone_and_an_interval_as_parameter():
    box = rs.PBox.from_family(pm.Exponential, mean=rs.Interval(2, 3))
    np.testing.assert_allclose(box.mean_bounds(), [2, 3], rtol=1e-6)


def test_scipy_distribution_classes():
    box = rs.PBox.from_family(stats.Normal, mu=(0, 1), sigma=2)
    np.testing.assert_allclose(box.cdf_bounds(0), [stats.norm.cdf(-0.5), 0.5])


@pytest.mark.parametrize(
    ("family", "parameters", "message"),
    [
        (pm.Normal, {"mu": (1, 0)}, r"`mu` = \(1, 0\).*Swap"),
        (pm.Normal, {"mu": (0, np.inf)}, "`mu`.*unbounded"),
        (pm.Normal, {"mu": (0, 1, 2)}, "`mu` must be a number or a pair"),
        (pm.Normal, {"mu": 0, "sigma": 1}, "no width"),
        (pm.Normal, {"mu": 0, "sigma": (-1, 1)}, "no Normal distribution with mu=0, sigma=-1"),
        (pm.Normal, {"mu": (0, 1), "sgima": 1}, "sgima"),
        (pm.Normal, {"mu": (0, 1), "sd": 1}, "takes `mean` and `sd`"),
        (pm.Normal, {"mean": (0, 1), "sd": 1, "std": 1}, "one of them"),
        (pm.Gamma, {"mean": 1, "sd": (-1, 1)}, "`sd`.*positive"),
        (pm.LogNormal, {"mean": (-1, 1), "sd": 1}, "mean=-1"),
        (pm.Beta, {"mean": (0.1, 0.5), "sd": 0.4}, "mean=0.1, sd=0.4"),
        (pm.Cauchy, {"mean": (0, 1), "sd": 1}, "its own parameters"),
        (stats.gamma, {"scale": (1, 2)}, "gamma cannot be made from"),
    ],
)
def test_bad_parameters(family, parameters, message):
    with pytest.raises(ValueError, match=message):
        rs.PBox.from_family(family, **parameters)


def test_refuses_one_distribution_and_random_parameters():
    with pytest.raises(TypeError, match="`family`"):
        rs.PBox.from_family(pm.Normal.dist(), mu=(0, 1))
    with pm.Model(), pytest.raises(ValueError, match="`mu` depends on the random variable 'm'"):
        rs.PBox.from_family(pm.Normal, mu=(0, pm.Normal("m")))


def test_refuses_a_cdf_that_is_integrated_point_by_point():
    class DensityOnly(stats.rv_continuous):
        def _pdf(self, x):
            return stats.beta.pdf(x, 2, 2)

    with pytest.raises(ValueError, match="too slow"):
        rs.PBox.from_family(DensityOnly(a=0, b=1, name="hump"), loc=(0, 1))
