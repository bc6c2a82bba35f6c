"""The kinds of model that people write, against brute force."""

import numpy as np
import oracles
import pymc as pm
import pytensor.tensor as pt
import pytest
from cases import linear, linear_pilot, normal, one_parameter, unit_rows
from pytensor.compile.ops import wrap_py
from scipy import special, stats
from support import as_idata, assert_mean, assert_same_sets, ends, fit

import pymc_randset as rs

pytestmark = pytest.mark.slow

LOWER = np.floor(np.random.default_rng(1).normal(1, 1, 30))


def on_grid(cdf, lower, upper, values, trials=25_000):
    """Reject empty sets of one parameter, whose rows allow ``cdf(lower) <= u <= cdf(upper)``."""
    u, inside = (
        np.random.default_rng(0).random((trials, len(lower), 1)),
        np.ones((trials, len(values)), bool),
    )
    for row, (low, high) in enumerate(zip(lower, upper, strict=True)):
        inside &= (cdf(low, values) <= u[:, row]) & (u[:, row] <= cdf(high, values))
    return oracles.hulls(inside, values)


FAMILIES = {
    "Weibull shape": (
        lambda x: pm.Weibull.dist(x, 2),
        lambda v, x: stats.weibull_min.cdf(v, x, scale=2),
    ),
    "Weibull scale": (
        lambda x: pm.Weibull.dist(1.5, x),
        lambda v, x: stats.weibull_min.cdf(v, 1.5, scale=x),
    ),
    "lognormal scale": (lambda x: pm.LogNormal.dist(0, x), lambda v, x: stats.lognorm.cdf(v, x)),
    "Student-t": (lambda x: pm.StudentT.dist(3, mu=x, sigma=1), lambda v, x: stats.t.cdf(v, 3, x)),
    "gamma shape": (lambda x: pm.Gamma.dist(x, 1), stats.gamma.cdf),
    "uniform end": (lambda x: pm.Uniform.dist(0, x), lambda v, x: stats.uniform.cdf(v, 0, x)),
    "truncated": (
        lambda x: pm.TruncatedNormal.dist(x, 1, lower=0),
        lambda v, x: stats.truncnorm.cdf(v, -x, np.inf, x),
    ),
    "mixture": (
        lambda x: pm.NormalMixture.dist([0.7, 0.3], pt.stack([x, x + 1]), 1),
        lambda v, x: 0.7 * stats.norm.cdf(v, x) + 0.3 * stats.norm.cdf(v, x + 1),
    ),
    "triangular": (
        lambda x: pm.Triangular.dist(x - 3, x + 3, x),
        lambda v, x: stats.triang.cdf(v, 0.5, x - 3, 6),
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_likelihood(name):
    (dist, cdf), rows = FAMILIES[name], np.array([(0, 1.5), (1, 2.5), (2.2, np.inf)])
    idata = fit(one_parameter(rs.Interval(0.3, 4), dist, rows), draws=2000)
    assert_same_sets(ends(idata, "x"), on_grid(cdf, *rows.T, np.linspace(0.3, 4, 1500)))


def test_ordinary_observed_variables_together():
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.Interval(0.1, 4))
        pm.Poisson("count", x, observed=2)
        pm.Binomial("passed", 3, x / 4, observed=1)
        pm.Censored("level", normal(x, 1), lower=None, upper=1.0, observed=1.0)
        pm.Bernoulli("flag", logit_p=x - 1, observed=1)
    cdfs = [
        stats.poisson.cdf,
        lambda v, x: stats.binom.cdf(v, 3, x / 4),
        stats.norm.cdf,
        lambda v, x: stats.bernoulli.cdf(v, special.expit(x - 1)),
    ]
    lower, upper = enumerate([1, 0, 1, 0]), enumerate([2, 1, np.inf, 1])
    expected = on_grid(
        lambda row, x: cdfs[row[0]](row[1], x), list(lower), list(upper), np.linspace(0.1, 4, 1500)
    )
    assert_same_sets(ends(fit(model), "x"), expected)


def test_ordered_categories_and_a_custom_distribution():
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.Interval(-3, 3))
        pm.OrderedLogistic("grade", x, np.array([-1.0, 1.0]), compute_p=False, observed=[1, 2])
        custom = pm.CustomDist.dist(x, dist=lambda mu, size: pm.math.exp(normal(mu, 1, size=size)))
        rs.IntervalCensored("y", custom, lower=1, upper=4)
    noise = np.column_stack(
        [
            stats.logistic.rvs(size=(100_000, 2), random_state=0),
            stats.norm.rvs(size=100_000, random_state=1),
        ]
    )
    expected, _ = oracles.intersections(
        [(-1, 1), (1, np.inf), (0, np.log(4))] - noise[..., None], np.tile([-3, 3], (100_000, 1))
    )
    assert_same_sets(ends(fit(model, draws=2000), "x"), expected)


def test_without_readings_the_posterior_is_the_prior():
    with pm.Model() as model:
        rs.RandomSetPrior("x", rs.MassFunction([(0, 1), (3, 3.1)], [0.3, 0.7]))
    assert_mean(ends(fit(model), "x"), [2.1, 2.47])


def test_a_reading_far_beyond_the_prior_pins_the_sets_to_its_edge():
    with pytest.warns(rs.RandomSetWarning, match="disagree|do not fit"):
        idata = fit(
            one_parameter(rs.Interval(0, 1), lambda x: normal(x, 1), [(501, 502)]),
            as_idata(x=1 - np.random.default_rng(0).exponential(1 / 500, 1000)),
        )
    assert_mean(ends(idata, "x"), [1 - 1 / 500, 1])


def test_exact_rows_of_a_curved_model_have_the_fiducial_density():
    t, y, x = np.array([0.5, 1.0, 3.0]), np.array([0.9, 0.2, 0.3]), np.linspace(0, 5, 5001)
    with pm.Model() as model:
        pm.Normal("y", pt.exp(-rs.RandomSetPrior("x", rs.Interval(0, 5)) * t), 0.3, observed=y)
    curve = np.exp(-x[:, None] * t)
    density = stats.norm.pdf(y, curve, 0.3).prod(1) * (t * curve).sum(1)
    assert_mean(ends(fit(model), "x"), density @ x / density.sum())


def test_non_centred_group_effects_and_an_intercept():
    lower, group, rng = np.array([0.0, 1, 2, 1]), np.array([0, 0, 1, 2]), np.random.default_rng(0)
    with pm.Model() as model:
        x, shift = rs.RandomSetPrior("x", rs.Interval(0.5, 2)), pm.Normal("shift", 0, 0.5)
        effects = pm.HalfNormal("tau", 1) * pm.Normal("z", shape=3)
        rs.IntervalCensored(
            "y", normal(x + shift + effects[group], 0.5), lower=lower, upper=lower + 1
        )
    n = 400_000
    shift, tau = rng.normal(0, 0.5, (n, 1)), np.abs(rng.normal(size=(n, 1)))
    rest = shift + tau * rng.normal(size=(n, 3))[:, group] + rng.normal(0, 0.5, (n, 4))
    expected, _ = oracles.intersections(
        unit_rows(lower) - rest[..., None], np.tile([0.5, 2], (n, 1))
    )
    assert_same_sets(ends(fit(model), "x"), expected)


def test_a_precise_discrete_variable():
    rng, n = np.random.default_rng(0), 200_000
    with pm.Model() as model:
        x, faulty = rs.RandomSetPrior("x", rs.Interval(0, 1)), pm.Bernoulli("faulty", 0.2)
        rs.IntervalCensored("y", normal(x + 1.5 * faulty, 1), lower=[1, 2], upper=[2, 3])
    rest = 1.5 * (rng.random((n, 1)) < 0.2) + rng.normal(size=(n, 2))
    expected, _ = oracles.intersections(
        unit_rows([1, 2]) - rest[..., None], np.tile([0, 1], (n, 1))
    )
    assert_same_sets(
        ends(fit(model, as_idata(x=rng.random(4000), faulty=rng.integers(2, size=4000))), "x"),
        expected,
    )


@pytest.mark.parametrize(
    "combine", [lambda a, b: a + b - 3, lambda a, b: a * b - 2], ids=["sum", "product"]
)
def test_parameters_that_the_data_do_not_identify(combine):
    with pm.Model() as model:
        a, b = (rs.RandomSetPrior(name, rs.Interval(0.5, 10)) for name in "ab")
        rs.RandomSetPrior("unused", rs.Interval(2, 3))
        rs.IntervalCensored(
            "y", normal(pm.Deterministic("mean", combine(a, b)), 1), lower=LOWER, upper=LOWER + 1
        )
    idata, means = fit(model, draws=1600), oracles.many_rows(LOWER, LOWER + 1)[0]
    assert_mean(ends(idata, "mean"), means)
    assert_mean(np.diff(ends(idata, "mean")), np.diff(means))
    assert (ends(idata, "unused") == [2, 3]).all()
    assert ends(idata, "a")[..., 0] == pytest.approx(0.5)
    assert combine(ends(idata, "a")[..., 1], 0.5) == pytest.approx(
        ends(idata, "mean")[..., 1], abs=2e-3
    )


def test_curved_and_correlated_parameters_of_very_different_scales():
    # Two pressures of a saturation curve: the set is a box in the two responses.
    t, rng = np.array([300.0, 760.0]), np.random.default_rng(0)
    truth = 240 * (1 - np.exp(-5.5e-4 * t))
    lower = np.floor(rng.normal(0, 1, (20, 2)))
    with pm.Model() as model:
        top, rate = (
            rs.RandomSetPrior("top", rs.Interval(0, 1000)),
            rs.RandomSetPrior("rate", rs.Interval(0, 0.01)),
        )
        response = pm.Deterministic("response", (top * (1 - pt.exp(-rate * t)) - truth) / 0.1)
        rs.IntervalCensored("y", normal(response, 1), lower=lower, upper=lower + 1)
    idata = fit(model)
    assert np.corrcoef(ends(idata, "top").ravel(), ends(idata, "rate").ravel())[0, 1] < -0.9
    means = np.array([oracles.many_rows(column, column + 1)[0] for column in lower.T])
    assert_mean(ends(idata, "response"), means)
    assert_mean(np.diff(ends(idata, "response")), np.diff(means))


def test_a_set_valued_scale_with_few_rows():
    # The sets are wide, and the gradients at one corner mislead about the others.
    rng, sigma, lower = np.random.default_rng(0), np.linspace(0.5, 3, 500), np.array([0.0, 1])
    with pm.Model() as model:
        mu, scale = (
            rs.RandomSetPrior("mu", rs.Interval(-3, 5)),
            rs.RandomSetPrior("sigma", rs.Interval(0.5, 3)),
        )
        rs.IntervalCensored("y", normal(mu, scale), lower=lower, upper=lower + 1)
    idata = fit(model)
    starts = lower[:, None] - rng.normal(size=(20_000, 2, 1)) * sigma
    least, greatest = np.maximum(starts.max(1), -3), np.minimum(starts.min(1) + 1, 5)
    inside = least <= greatest
    assert_same_sets(ends(idata, "sigma"), oracles.hulls(inside, sigma))
    assert_same_sets(
        ends(idata, "mu"),
        np.stack(
            [
                oracles.hulls(inside, least[inside.any(1)])[..., 0],
                oracles.hulls(inside, greatest[inside.any(1)])[..., 1],
            ],
            axis=-1,
        ),
    )
    assert idata["posterior_sets"].attrs["audit_shortfall"] < 1e-4


def test_twenty_parameters():
    design, lower, exact = oracles.rotated(20, 200)
    idata = fit(linear(design, lower, lower + 1), linear_pilot(design, lower), draws=1600)
    assert_mean(np.diff(ends(idata, "x"))[..., 0], exact["width"])
    assert_mean(ends(idata, "x").mean(-1), exact["centre"])


def test_a_smooth_set_with_no_corners():
    with pm.Model() as model:
        x, sigma = (
            rs.RandomSetPrior("x", rs.Interval(-5, 5), shape=2),
            pm.Uniform("sigma", 0.99, 1.01),
        )
        rs.IntervalCensored("y", normal((x**2).sum(), sigma), upper=2)
    radius = np.sqrt(stats.truncnorm.rvs(-2, np.inf, 2, size=(1, 100_000, 1, 1), random_state=0))
    assert_same_sets(ends(fit(model, draws=800), "x"), radius * np.array([[-1, 1], [-1, 1]]))


def test_a_black_box():
    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dvector])
    def simulate(x):
        return np.full(len(LOWER), np.sinh(x))

    idata = fit(
        one_parameter(rs.Interval(-3, 3), lambda x: normal(simulate(x), 1), unit_rows(LOWER)),
        as_idata(x=np.random.default_rng(0).normal(0.9, 0.13, 1000)),
        draws=2000,
    )
    means = oracles.many_rows(LOWER, LOWER + 1)[0]
    assert_mean(np.sinh(ends(idata, "x")), means)
    assert_mean(np.diff(np.sinh(ends(idata, "x"))), np.diff(means))


def test_two_branches_with_a_precise_variable_are_covered_and_flagged():
    rng, n = np.random.default_rng(0), 100_000
    with pm.Model() as model:
        x, sigma = rs.RandomSetPrior("x", rs.Interval(-3, 3)), pm.Uniform("sigma", 0.3, 0.7)
        rs.IntervalCensored("y", normal(x**2, sigma), lower=[3, 4], upper=[4, 5])
    with pytest.warns(rs.RandomSetWarning, match="several pieces"):
        idata = fit(model, as_idata(x=rng.normal(2, 0.1, 1000), sigma=rng.uniform(0.3, 0.7, 1000)))
    squares, _ = oracles.intersections(
        unit_rows([3, 4]) - rng.uniform(0.3, 0.7, (n, 1, 1)) * rng.normal(size=(n, 2, 1))
    )
    assert_same_sets(ends(idata, "x"), np.sqrt(squares[..., 1:]) * [-1, 1])


def test_every_alias_of_a_frequency_is_in_every_set():
    t, rng = np.arange(12) / 2, np.random.default_rng(0)
    lower = np.floor(3 * np.sin(2 * t) + rng.normal(size=12))
    model = one_parameter(
        rs.Interval(0, 30), lambda x: normal(3 * pt.sin(x * t), 1), unit_rows(lower)
    )
    idata = fit(model, as_idata(x=rng.normal(2, 0.04, 2000)))
    assert np.diff(ends(idata, "x")).mean() > 0.97 * 8 * np.pi


def test_a_mode_that_shares_no_set_with_the_pilot_draws_is_found():
    # The second row tells the branches apart, but fits both equally badly.
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.Interval(-3, 3))
        rs.IntervalCensored(
            "y", normal(pt.stack([x**2, 0.4 * x]), [0.3, 1]), lower=[4, -0.2], upper=[5, 0.2]
        )
    idata = fit(model, as_idata(x=np.random.default_rng(0).normal(2.12, 0.1, 4000)))
    assert_mean(ends(idata, "x") > 0, 0.5)


@pytest.mark.parametrize("seed", range(3))
def test_small_random_models_agree_with_rejection_by_linprog(seed):
    rng = np.random.default_rng(seed)
    d = 2 + seed % 3
    design, middle = rng.normal(size=(d + 1, d)), rng.normal(0, 0.5, d + 1)
    lower, upper = middle - rng.uniform(0.5, 2, d + 1), middle + rng.uniform(0.5, 2, d + 1)
    upper[0] = np.inf
    focal, masses = np.sort(rng.normal(0, 1.2, (3, 2))), rng.dirichlet([2, 2, 2])
    priors = [
        rs.MassFunction(focal, masses),
        rs.PBox(stats.norm(-0.3), stats.norm(0.4)),
        rs.Interval(-1, 2),
        rs.Interval(-3, 3),
    ]

    def draw_box(rng):
        return [
            focal[rng.choice(3, p=masses)],
            rng.normal() + np.array([-0.3, 0.4]),
            (-1, 2),
            (-3, 3),
        ][:d]

    slant = rng.normal(size=d)
    expected = oracles.polytopes(
        design, lower, upper, draw_box, np.vstack([np.eye(d), slant]), 400, rng
    )
    with linear(design, lower, upper, priors[:d]) as model:
        pm.Deterministic("slanted", model["x"] @ slant)
    idata = fit(model)
    assert_same_sets(ends(idata, "x"), expected[:, :, :d])
    assert_same_sets(ends(idata, "slanted"), expected[:, :, d])
    support = rs.selection_expectation(idata, "x", [-slant, slant])["support"].values
    assert support * [-1, 1] == pytest.approx(ends(idata, "slanted").mean((0, 1)), abs=0.01)


@pytest.mark.parametrize("change", ["shuffled", "split", "units"])
def test_the_answer_does_not_depend_on_how_the_rows_are_written(change):
    t, lower = np.linspace(-1, 1, 12), np.floor(np.random.default_rng(0).normal(size=12))

    def sets(rows, unit=1.0, seed=1):
        with pm.Model() as model:
            a, b = (
                rs.RandomSetPrior("a", rs.Interval(-5 * unit, 5 * unit)),
                rs.RandomSetPrior("b", rs.Interval(-5 / unit, 5 / unit)),
            )
            sigma = rs.RandomSetPrior("sigma", rs.Interval(0.5 * unit, 2 * unit))
            for k, at in enumerate(rows):
                rs.IntervalCensored(
                    f"y{k}",
                    normal(a + b * unit**2 * t[at], sigma),
                    lower=unit * lower[at],
                    upper=unit * (lower[at] + 1),
                )
        idata = fit(model, random_seed=seed, draws=1200)
        return np.stack(
            [ends(idata, "a") / unit, ends(idata, "b") * unit, ends(idata, "sigma") / unit], axis=2
        )

    every = np.arange(12)
    changed = {
        "shuffled": ([np.random.default_rng(1).permutation(12)], 1.0),
        "split": ([every[::3], every[every % 3 > 0]], 1.0),
        "units": ([every], 1e9),
    }
    assert_same_sets(sets(*changed[change], seed=2), sets([every]))


@pytest.mark.parametrize("evidence", ["rows", "likelihood"])
def test_a_precise_prior_that_a_category_picks(evidence):
    with pm.Model() as model:
        which = pm.Categorical("which", [0.7, 0.3])
        least = pt.constant([0.0, 2.0])[which]
        x = rs.RandomSetPrior("x", rs.Interval(-20, 20)) + pm.Uniform("bias", least, least + 3)
        rs.IntervalCensored("y", normal(x, 1), lower=[0, 1, 0], upper=[1, 2, 1])
    # The open `x` absorbs any bias, so the readings say nothing of it.
    rng = np.random.default_rng(0)
    which = rng.choice(2, 4000, p=[0.7, 0.3])
    bias = 2 * which + rng.uniform(0, 3, 4000)
    draws = as_idata(which=which, bias=bias, x=rng.normal(5 / 6, 0.6, 4000) - bias)
    assert_mean(ends(fit(model, draws, evidence=evidence), "bias"), 0.3 * 2 + 1.5)
