"""Likelihood evidence against closed forms, reference values and brute force on a grid."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats
from support import as_idata, assert_mean, ends, fit, moments

import pymc_randset as rs
from pymc_randset.samplers.likelihood import sampler
from pymc_randset.samplers.likelihood.multistart import profile_of

pytestmark = pytest.mark.slow

#: The mean of the root of twice an Exp(1) variable.
RADIUS = np.sqrt(np.pi / 2)
Y = np.array([0.8, 1.9, 1.1, 2.6, 1.4])


def likely(model, idata=None, **options):
    return fit(model, idata, evidence="likelihood", **options)


def test_normal_mean():
    with pm.Model() as model:
        pm.Normal("y", rs.RandomSetPrior("x", rs.Interval(-9, 9)), 2, observed=[1, 2, 3, 2])
    idata = likely(model)
    assert_mean(ends(idata, "x"), [2 - RADIUS, 2 + RADIUS])
    assert_mean(1.0 * (ends(idata, "x")[..., 1] >= 4), np.exp(-2))
    assert idata["posterior_sets"].attrs["evidence"] == "likelihood"
    assert rs.diagnose(idata).ok


def test_three_successes_in_ten():
    with pm.Model() as model:
        pm.Binomial("y", 10, rs.RandomSetPrior("p", rs.Interval(0, 1)), observed=3)
    assert_mean(1.0 * (ends(likely(model), "p") >= 0.6), [0, 0.15916])


def test_focal_sets_whose_maxima_are_at_their_upper_ends(monkeypatch):
    """A search that comes from a focal set below them stops at their lower ends."""
    # The search for modes often finds those ends too, but cannot be relied on.
    no_modes = SimpleNamespace(z=np.empty((0, 1)))
    monkeypatch.setattr(sampler, "profile_of", lambda job, _: profile_of(job, no_modes))
    focal = [(0, 4 * np.pi)] + [(13 + k * np.pi, 14 + k * np.pi) for k in range(4)]
    masses = np.array([0.6, 0.1, 0.1, 0.1, 0.1])
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.MassFunction(focal, masses))
        pm.Normal("y", pt.cos(4 * x), 0.5, observed=1.0)
    grids = np.linspace(*np.transpose(focal), 4001)
    density = stats.norm.pdf(np.cos(4 * grids), 1, 0.5)
    # The pilot draws have visited only the first focal set.
    chances = density[:, 0] / density[:, 0].sum()
    start = as_idata(x=np.random.default_rng(0).choice(grids[:, 0], 4000, p=chances))
    weights = masses * density.max(0)
    lower = ends(likely(model, start), "x")[..., 0]
    assert_mean(1.0 * (lower >= 13), weights[1:].sum() / weights.sum())


def test_an_arm_of_the_sets_that_only_a_corner_shows():
    """Where the parts' tolerances add up, a stiffness of 0.5 fits the reading as well as any."""
    with pm.Model() as model:
        k = rs.RandomSetPrior("k", rs.Interval(0.5, 2))
        parts = rs.RandomSetPrior("parts", rs.Interval(0, 1), shape=3)
        pm.Normal("y", k * (1 + 30 * pt.maximum(parts.sum() - 2.9, 0)), 0.05, observed=1.55)
    rng = np.random.default_rng(0)
    start = as_idata(k=rng.normal(1.55, 0.05, 400), parts=rng.uniform(0, 0.95, (400, 3)))
    assert ends(likely(model, start, draws=400), "k")[..., 0].mean() < 0.52


def gap():
    x = rs.RandomSetPrior("x", rs.MassFunction([(0, 1), (3, 4)], [0.3, 0.7]))
    pm.Normal("y", x, 1.5, observed=[1.5, 2.5])
    return {"x": [2.2231, 2.8170]}, 0.001


def p_box():
    x = rs.RandomSetPrior("x", rs.PBox(stats.norm(0, 1), stats.norm(1, 1)))
    pm.Normal("y", x, pm.HalfNormal("s", 1), observed=Y)
    return {"x": [1.1665, 1.6291], "s": 0.8018}, 0.001


def multinomial():
    q = rs.RandomSetPrior("q", rs.Interval(0, 1))
    pm.Multinomial("y", 100, pt.stack([q**2, 2 * q * (1 - q), (1 - q) ** 2]), observed=[10, 40, 50])
    return {"q": [0.26086, 0.34180]}, 0.001


def schools(centred=False):
    mu = rs.RandomSetPrior("mu", rs.Interval(-20, 20))
    tau = rs.RandomSetPrior("tau", rs.Interval(0, 20))
    theta = pm.Normal("theta", mu, tau, shape=8) if centred else mu + tau * pm.Normal("z", shape=8)
    pm.Normal("y", theta, [15, 10, 16, 11, 9, 11, 10, 18], observed=[28, 8, -3, 7, -1, 1, 18, 12])
    return {"mu": [2.43, 13.15], "tau": [0.55, 7.96]}, 0.015


def centred_schools():
    return schools(centred=True)


@pytest.mark.parametrize("case", [gap, p_box, multinomial, schools, centred_schools])
def test_reference_values(case):
    with pm.Model() as model:
        expected, error = case()
    idata = likely(model)
    for name, value in expected.items():
        assert_mean(ends(idata, name), value, error)


def test_linear_model_in_twenty_dimensions_along_any_line():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 20)) + rng.normal(size=(60, 1))
    y = X @ rng.normal(size=20) + rng.normal(size=60)
    covariance = np.linalg.inv(X.T @ X)
    best = covariance @ X.T @ y
    with pm.Model() as model:
        pm.Normal("y", X @ rs.RandomSetPrior("b", rs.Interval(-9, 9), shape=20), 1, observed=y)
    idata = likely(model, as_idata(b=rng.multivariate_normal(best, covariance, 2000)), draws=400)
    # Every set is an ellipsoid, whose radius its first coordinate tells.
    radii = np.diff(ends(idata, "b"))[..., 0] / 2 / np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(radii, radii[..., :1] * np.ones(20), rtol=1e-3)
    assert_mean(radii[..., 0], RADIUS)
    lines = rng.normal(size=(5, 20))
    reach = rs.selection_expectation(idata, "b", lines)["support"].values - lines @ best
    errors = np.sqrt(((lines @ covariance) * lines).sum(1))
    np.testing.assert_allclose(reach, radii.mean() * errors, rtol=1e-3)


def by_grid(grid, allowed, log_likelihood, rng):
    """Return the mean moments of the sets and their errors, from draws of the priors.

    `allowed` and `log_likelihood` have one row for each draw of the focal set and of θ.
    """
    log_density = np.where(allowed, log_likelihood, -np.inf)
    maximum = log_density.max(1, keepdims=True)
    members = log_density >= maximum - rng.exponential(size=maximum.shape)
    bounds = [np.where(members, grid, np.inf).min(1), np.where(members, grid, -np.inf).max(1)]
    values, weights = moments(np.column_stack(bounds)), special.softmax(maximum[:, 0])
    mean = weights @ values
    return mean, np.sqrt(weights**2 @ (values - mean) ** 2) + np.diff(grid).min() / 2


def focal_draws(focal, masses, grid, count, rng):
    table = [np.any([(a <= grid) & (grid <= b) for a, b in parts], axis=0) for parts in focal]
    return np.array(table)[rng.choice(len(masses), count, p=masses)]


#: Lists of focal sets, each a list of intervals. The pilot draws never visit a point.
FOCAL = {
    "narrow": ([[(1.5, 1.5005)], [(0, 2)], [(-3, 5)]], [0.5, 0.45, 0.05]),
    "point": ([[(1.0, 1.0)], [(2, 4)]], [0.5, 0.5]),
    "points": ([[(1.0, 1.0)], [(2.0, 2.0)], [(2.5, 2.5)]], [0.2, 0.3, 0.5]),
    "union": ([[(0, 1), (2, 3)], [(1.25, 1.5), (4, 5)]], [0.6, 0.4]),
}


@pytest.mark.parametrize("name", [*FOCAL, "possibility", "integers"])
def test_every_kind_of_prior_beside_a_precise_one(name):
    rng, count = np.random.default_rng(0), 8000
    grid = np.round(np.linspace(-3, 5, 1601), 3)
    if name == "possibility":
        prior, level = rs.Possibility.triangular(0, 1, 4), rng.random((count, 1))
        allowed = (level <= grid) & (grid <= 4 - 3 * level)
    elif name == "integers":
        prior = rs.MassFunction([{0, 1, 2}, {2, 3}, {1}], [0.5, 0.3, 0.2])
        focal = [[(k, k) for k in values] for values in ({0, 1, 2}, {2, 3}, {1})]
        allowed = focal_draws(focal, [0.5, 0.3, 0.2], grid, count, rng)
    else:
        focal, masses = FOCAL[name]
        prior = rs.MassFunction([set(p) if len(p) > 1 else p[0] for p in focal], masses)
        allowed = focal_draws(focal, masses, grid, count, rng)
    shift = rng.normal(0, 0.5, (count, 1))
    expected = by_grid(grid, allowed, -len(Y) * (grid + shift - Y.mean()) ** 2 / 2, rng)
    with pm.Model() as model:
        x, a = rs.RandomSetPrior("x", prior), pm.Normal("a", 0, 0.5)
        pm.Normal("y", x + a, 1, observed=Y)
    start = None
    if name == "integers":
        values = rng.choice(4, 400_000, p=np.array([0.5, 0.7, 0.8, 0.3]) / 2.3)
        shifts = rng.normal(0, 0.5, len(values))
        kept = rng.random(len(values)) < np.exp(-len(Y) * (values + shifts - Y.mean()) ** 2 / 2)
        start = as_idata(x=values[kept][:4000], a=shifts[kept][:4000])
    assert_mean(moments(ends(likely(model, start), "x")), *expected)


#: How to state each likelihood, and its log on a grid of x under a scale s.
SHAPES = {
    "kinks": (
        lambda x, s: pm.Laplace("y", x, s, observed=Y),
        lambda x, s: sum(stats.laplace.logpdf(y, x, s) for y in Y),
    ),
    "wall": (
        lambda x, s: pm.Uniform("y", -s, x + 3, observed=Y),
        lambda x, s: np.where(x + 3 >= Y.max(), -len(Y) * np.log(np.abs(x + 3 + s)), -np.inf),
    ),
    "mirror": (
        lambda x, s: pm.Normal("y", x**2, s, observed=Y),
        lambda x, s: sum(stats.norm.logpdf(y, x**2, s) for y in Y),
    ),
    "peaks": (
        lambda x, s: pm.Potential("y", s**2 * (pt.cos(5 * x) - 1) - x**2 / 2),
        lambda x, s: s**2 * (np.cos(5 * x) - 1) - x**2 / 2,
    ),
    "intervals": (
        lambda x, s: rs.IntervalCensored("y", pm.Gumbel.dist(x, s), lower=[0, 1], upper=[1, None]),
        lambda x, s: np.log(
            (stats.gumbel_r.cdf(1, x, s) - stats.gumbel_r.cdf(0, x, s)) * stats.gumbel_r.sf(1, x, s)
            + 1e-300
        ),
    ),
}


@pytest.mark.parametrize("name", SHAPES)
def test_likelihoods_far_from_quadratic(name):
    rng, grid = np.random.default_rng(0), np.linspace(-2, 3, 1001)
    state, log_likelihood = SHAPES[name]
    expected = by_grid(grid, True, log_likelihood(grid, rng.uniform(0.4, 1.5, (4000, 1))), rng)
    with pm.Model() as model:
        state(rs.RandomSetPrior("x", rs.Interval(-2, 3)), pm.Uniform("s", 0.4, 1.5))
    assert_mean(moments(ends(likely(model, draws=2000), "x")), *expected)


def test_boxes_of_a_joint_prior():
    rng, grid = np.random.default_rng(0), np.linspace(0, 3, 601)
    boxes, masses = np.array([[(0, 1), (0, 3)], [(1, 3), (2, 3)]]), [0.4, 0.6]
    box = boxes[rng.choice(2, 8000, p=masses)]
    other = -((np.clip(1, box[:, 1, :1], box[:, 1, 1:]) - 1) ** 2) / 2
    allowed = (box[:, 0, :1] <= grid) & (grid <= box[:, 0, 1:])
    expected = by_grid(grid, allowed, other - (grid - 1.5) ** 2 / 2, rng)
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.MassFunction.from_boxes(boxes, masses))
        pm.Normal("y", x, 1, observed=[1.5, 1])
    assert_mean(moments(ends(likely(model), "x")[:, :, 0]), *expected)


def test_precise_priors_give_bayes():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x"), 1, observed=Y)
    found = ends(likely(model), "x")
    assert_mean(found, Y.sum() / 6)
    assert not np.diff(found).any()


def test_a_deterministic_ranges_over_a_bent_set_and_not_its_hull():
    with pm.Model() as model:
        a, b = (
            rs.RandomSetPrior("a", rs.Interval(0.5, 5)),
            rs.RandomSetPrior("b", rs.Interval(0.1, 5)),
        )
        pm.Normal("y", pm.Deterministic("product", a * b), 0.5, observed=Y)
    found = ends(likely(model, draws=400), "product")
    assert_mean(found, Y.mean() + np.array([-1, 1]) * RADIUS * 0.5 / np.sqrt(len(Y)))


@pytest.mark.slow
def test_a_point_mass_keeps_its_share_beside_many_other_priors():
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.MassFunction([0.0, (0.1, 9)], [0.5, 0.5]))
        z = rs.RandomSetPrior("z", rs.MassFunction([(-3, 1), (0, 3)], [0.5, 0.5]), shape=9)
        pm.Normal("y", x, 1, observed=3), pm.Normal("others", z, 1, observed=np.full(9, 0.5))
    at_zero = ends(fit(model, evidence="likelihood", draws=2000), "x")[..., 1] == 0
    assert_mean(1.0 * at_zero, 1 / (1 + np.exp(3**2 / 2)))
