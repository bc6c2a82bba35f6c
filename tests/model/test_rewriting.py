"""Centred hierarchies and missing rows, against the same models written out by hand."""

import arviz as az
import numpy as np
import oracles
import pymc as pm
import pytensor.tensor as pt
import pytest
from cases import unit_rows
from scipy import stats
from support import (
    as_idata,
    assert_mean,
    assert_same_mean,
    assert_same_sets,
    ends,
    fit,
    pilot_draws,
    prior_sets,
)

import pymc_randset as rs

pytestmark = pytest.mark.slow

LOWER = np.array([0.0, 1, 2, 1])
TRIALS = 200_000


def read(mean, sigma=0.5):
    rs.IntervalCensored("y", pm.Normal.dist(mean, sigma), lower=LOWER, upper=LOWER + 1)


def sets_of_x(rest, prior):
    """Reject: each row is x plus one of these draws."""
    return oracles.intersections(
        unit_rows(LOWER) - rest[..., None], np.tile(prior, (len(rest), 1))
    )[0]


def test_two_centred_levels_give_the_sets_of_rejection():
    group, rng = np.array([0, 0, 1, 1]), np.random.default_rng(0)
    with pm.Model(coords={"site": ["north", "south"]}) as model:
        site = pm.Normal("effect", rs.RandomSetPrior("x", rs.Interval(0.5, 2)), 0.4, dims="site")
        read(pm.Laplace("unit", site[group], pm.HalfNormal("spread", 0.5)))
    rest = rng.normal(0, 0.4, (TRIALS, 2))[:, group] + rng.normal(0, 0.5, (TRIALS, 4))
    rest += np.abs(rng.normal(0, 0.5, (TRIALS, 1))) * rng.laplace(size=(TRIALS, 4))
    idata = fit(model)
    assert_same_sets(ends(idata, "x"), sets_of_x(rest, [0.5, 2]))
    assert list(idata["posterior_sets"].data_vars) == ["x", "effect", "spread", "unit"]
    assert idata["posterior_sets"]["site"].values.tolist() == ["north", "south"]
    assert "effect_score" not in idata["posterior"]
    # Each effect moves with x, so the difference of two has no width.
    gap = rs.decide(idata, {"it": lambda effect: effect[:, 0] - effect[:, 1]}, model=model)
    assert gap.loc["it", "lower"] == pytest.approx(gap.loc["it", "upper"])


def test_a_centred_scale_gives_the_sets_of_rejection():
    with pm.Model() as model:
        read(pm.Gamma("rate", 3, 1 / rs.RandomSetPrior("x", rs.Interval(0.2, 1)), shape=4))
    rng = np.random.default_rng(0)
    unit, noise = rng.gamma(3, size=(TRIALS, 4, 1)), rng.normal(0, 0.5, (TRIALS, 4, 1))
    rows = (unit_rows(LOWER) - noise) / unit
    expected = oracles.intersections(rows, np.tile([0.2, 1], (TRIALS, 1)))[0]
    assert_same_sets(ends(fit(model, draws=2000), "x"), expected)


def test_a_centred_multivariate_normal():
    covariance = 0.3 * (0.6 + 0.4 * np.eye(4))
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.Interval(0.5, 2))
        read(pm.MvNormal("effect", x * np.ones(4), covariance))
    total = covariance + 0.25 * np.eye(4)
    rest = np.random.default_rng(0).multivariate_normal(np.zeros(4), total, TRIALS)
    assert_same_sets(ends(fit(model), "x"), sets_of_x(rest, [0.5, 2]))


FAMILIES = {
    "beta": (lambda x: pm.Beta("t", x, 2), lambda x: stats.beta(x, 2)),
    "student": (lambda x: pm.StudentT("t", 5, mu=x, sigma=2), lambda x: stats.t(5, x, 2)),
    "lognormal": (lambda x: pm.LogNormal("t", x, 0.3), lambda x: stats.lognorm(0.3, 0, np.exp(x))),
    "uniform": (lambda x: pm.Uniform("t", 0, x), lambda x: stats.uniform(0, x)),
    "wald": (lambda x: pm.Wald("t", x, 2 * x), lambda x: stats.invgauss(0.5, scale=2 * x)),
    "truncated": (
        lambda x: pm.TruncatedNormal("t", x, 2, lower=0),
        lambda x: stats.truncnorm(-x / 2, np.inf, x, 2),
    ),
    "poisson": (lambda x: pm.Poisson("t", x), stats.poisson),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_prior_sets_run_between_the_quantiles_at_the_ends(name):
    ours, theirs = FAMILIES[name]
    with pm.Model() as model:
        ours(rs.RandomSetPrior("x", rs.Interval(1, 3)))
    idata = prior_sets(model, draws=100)
    scores = idata["prior_sets_runs"]["t_score"].values
    expected = np.column_stack([theirs(x).ppf(stats.norm.cdf(scores)) for x in (1, 3)])
    assert ends(idata, "t", "prior")[0] == pytest.approx(expected, rel=1e-5, abs=1e-6)


def test_a_count_that_no_reading_depends_on_follows_the_posterior():
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.Interval(0.5, 3))
        pm.Poisson("next", 4 * x)
        read(x, 1)
    with pm.Model() as alone:
        read(rs.RandomSetPrior("x", rs.Interval(0.5, 3)), 1)
    x = pilot_draws(alone)["posterior"]["x"].values.ravel()
    idata = fit(model, as_idata(x=x, next=np.random.default_rng(0).poisson(4 * x)), draws=500)
    assert_mean(ends(idata, "next") - 4 * ends(idata, "x"), [0, 0])


@pytest.mark.parametrize(
    ("add", "message"),
    [
        (lambda x: pm.Dirichlet("t", pt.stack([x, x])), "'t'.*'x'.*multivariate.*non-centred"),
        (lambda x: pm.VonMises("t", x, 1), "'t'.*'x'.*no cdf"),
        (lambda x: read(pm.Poisson("t", x)), "'t'.*'x'.*discrete.*pm.Mixture"),
        (
            lambda x: pm.Normal("t", x, shape=2, transform=pm.distributions.transforms.ordered),
            "'t'.*'x'.*transform",
        ),
    ],
)
def test_what_cannot_be_written_non_centred_is_refused(add, message):
    with pm.Model() as model:
        add(rs.RandomSetPrior("x", rs.Interval(1, 3)))
    with pytest.raises(ValueError, match=message):
        prior_sets(model)


def test_eight_schools_from_pm_sample(tmp_path):
    def schools(centred, spread=15):
        with pm.Model() as model:
            mean = rs.RandomSetPrior("mean", rs.Interval(-20, 20))
            if centred:
                effect = pm.Normal("effect", mean, 6, shape=4)
            else:
                effect = pm.Deterministic("effect", mean + 6 * pm.Normal("z", shape=4))
            pm.Normal("y", effect, [spread, 10, 16, 11], observed=[28, 8, np.nan, 7])
        return model

    with pytest.warns(pm.exceptions.ImputationWarning):
        model, other, by_hand = schools(True), schools(True, 3), schools(False)
    idata = pm.sample(model=model, random_seed=1, progressbar=False)
    with pytest.raises(ValueError, match="comes from another model"):
        fit(other, idata)
    fit(model, idata).to_netcdf(tmp_path / "fit.nc")
    loaded = az.from_netcdf(tmp_path / "fit.nc")
    assert_same_mean(ends(loaded, "effect"), ends(fit(by_hand, random_seed=2), "effect"))
    rs.sample_predictive_sets(loaded, model=model, progressbar=False)
    assert ends(loaded, "y", "predictive").shape[2:] == (4, 2)


GAPS = {
    "bernoulli": (lambda x, w, y: pm.Bernoulli("y", logit_p=x * w, observed=y), [1, 0, 1, 1]),
    "weibull": (lambda x, w, y: pm.Weibull("y", 2, pt.exp(x * w), observed=y), [1, 2, 0.5, 3]),
    "censored": (
        lambda x, w, y: pm.Censored("y", pm.Normal.dist(x * w), None, 1.5, observed=y),
        [1, 1.5, 0.2, 1.5],
    ),
}


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("name", GAPS)
def test_missing_rows_drop_out(name):
    observe, data = GAPS[name]
    weights = np.array([0.5, 1, 2, 0.7, 1.5, 1])
    missing = np.array([0, 1, 0, 0, 1, 0], bool)
    padded = np.full(6, np.nan)
    padded[~missing] = data
    models = []
    for w, y in ((weights, padded), (weights[~missing], data)):
        with pm.Model() as model:
            observe(rs.RandomSetPrior("x", rs.Interval(-2, 2)), w, y)
        models.append(model)
    x = pilot_draws(models[1])["posterior"]["x"].values.ravel()
    idata = fit(models[0], as_idata(x=x, y_unobserved=np.ones((len(x), 2))), draws=2000)
    assert list(idata["posterior_sets"].data_vars) == ["x"]
    assert_same_sets(ends(idata, "x"), ends(fit(models[1], as_idata(x=x), random_seed=2), "x"))


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_rows_keep_their_labels_beside_missing_ones():
    with pm.Model(coords={"day": list("abcdefgh")}) as model:
        x = rs.RandomSetPrior("x", rs.Interval(-5, 5))
        pm.Normal("y", x, 1, observed=[0, np.nan, 0.3, -1, np.nan, 9, 0.5, 0], dims="day")
    with pytest.warns(rs.RandomSetWarning, match=r"y\[f\]"):
        fit(model, draws=1000)
