"""Readings that the priors alone predict, and their cdf beside the data's own."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import assert_mean, assert_same_sets, ends, prior_sets

import pymc_randset as rs

X = np.array([0.0, 1, 2])
#: Each has a distribution of m in [1, 2] and s in [0.5, 1], and its bounds at a normal score z.
NOISES = {
    "independent": (
        lambda m, s: pm.Normal.dist(m * X, s),
        lambda z: (X + np.minimum(z / 2, z), 2 * X + np.maximum(z / 2, z)),
    ),
    "a shared variable": (
        lambda m, s: pm.Normal.dist(m, m / 2),
        lambda z: (np.minimum(1 + z / 2, 2 + z), np.maximum(1 + z / 2, 2 + z)),
    ),
    "counts": (
        lambda m, s: pm.Poisson.dist(m),
        lambda z: [stats.poisson.ppf(stats.norm.cdf(z), m) for m in (1, 2)],
    ),
    "correlated": (
        lambda m, s: pm.MvNormal.dist(m * X, (np.eye(3) + 1) / 2),
        lambda z: (X + z, 2 * X + z),
    ),
}


def model_of(noise, **rows):
    with pm.Model() as model:
        m, s = (rs.RandomSetPrior(n, rs.Interval(*e)) for n, e in [("m", (1, 2)), ("s", (0.5, 1))])
        rs.IntervalCensored("y", noise(m, s), **{"lower": X, "upper": X + 1} | rows)
    return model


@pytest.mark.parametrize("name", NOISES)
def test_a_reading_has_its_noise(name):
    noise, bounds = NOISES[name]
    found = ends(prior_sets(model_of(noise), var_names="y", draws=1000), "y", "prior")
    z = np.random.default_rng(0).standard_normal((1, 4000, 3))
    assert_same_sets(found, np.stack(bounds(z), axis=-1))


def test_it_is_left_out_unless_named_and_serves_joint_questions():
    model = model_of(NOISES["independent"][0])
    assert list(prior_sets(model)["prior_sets"].data_vars) == ["m", "s"]
    idata = prior_sets(model, var_names=["y", "m"])
    joint = rs.event_probability(idata, lambda y: y[:, 0] - 0.5, group="prior", model=model)
    np.testing.assert_allclose(joint, rs.probability(idata, "y", lower=0.5, group="prior")[0])
    assert_mean(ends(idata, "y", "prior")[:, :, 0] >= 0.5, stats.norm.sf([1, 0.5]))
    assert len(rs.plot_predictive(idata, "y", group="prior").containers) == 3


def heights(lines, at):
    return [line.get_ydata()[np.searchsorted(line.get_xdata(), at, "right") - 1] for line in lines]


def test_the_cdf_of_exact_one_sided_and_counted_rows():
    rows = {"lower": [-np.inf, 2, 3, 4], "upper": [1, 2, 5, np.inf], "counts": [1, 2, 3, 4]}
    idata = prior_sets(model_of(lambda m, s: pm.LogNormal.dist(m, 1), **rows), var_names="y")
    ax = rs.plot_predictive({"a": idata, "b": idata}, "y", kind="cdf", group="prior")
    ax.set_xscale("log")
    assert [text.get_text() for text in ax.get_legend().texts] == ["a", "b", "readings"]
    assert 0.01 < ax.get_xlim()[0] < 1
    at = [0.9, 1, 2, 3, 4, 5]
    read = np.array([[0, 1, 3, 3, 3, 6], [1, 1, 3, 6, 10, 10]]) / 10
    np.testing.assert_allclose(heights(ax.lines[-2:], at), read)
    # Four rows with these weights count as 3.3, so the standard error is at most 0.0044.
    fitted = stats.norm.cdf(np.log(at) - [[2], [1]])
    np.testing.assert_allclose(heights(ax.lines[:2], at), fitted, atol=0.02)
    own = {"lower": [1, 2, 3, 4], "upper": [1, 2, 3, 4], "counts": [0, 0, 1, 1]}
    ax = rs.plot_predictive(idata, "y", kind="cdf", group="prior", **own)
    np.testing.assert_allclose(heights(ax.lines[-2:], [2.9, 3, 4]), [[0, 0.5, 1]] * 2)


def test_the_tails_of_the_cdf_do_not_reach_out_to_an_outlier():
    far = {"lower": [-20, 1, 30], "upper": [-20, 1, 30]}
    idata = prior_sets(model_of(lambda m, s: pm.Normal.dist(m, 1), **far), var_names="y")
    lines = rs.plot_predictive(idata, "y", kind="cdf", group="prior").lines[:2]
    at = np.array([-1.4, 20])
    np.testing.assert_allclose(heights(lines, at), stats.norm.cdf(at - [[2], [1]]), atol=0.004)


def test_a_reading_that_depends_on_other_data_warns():
    with pm.Model() as model:
        z = pm.Normal("z", rs.RandomSetPrior("x", rs.Interval(0, 1)), observed=5.0)
        pm.Normal("y", z, observed=1.0)
    with pytest.warns(rs.RandomSetWarning, match="'z', which is held at its data"):
        prior_sets(model, var_names="y")


def test_one_summary_of_several_fits():
    model = model_of(NOISES["independent"][0])
    fits = {"all": prior_sets(model), "one": prior_sets(model, var_names="s")}
    table = rs.summary(fits, group="prior")
    assert table.index.tolist() == [("all", "m"), ("all", "s"), ("one", "s")]
    assert table.loc["all"].equals(rs.summary(fits["all"], group="prior"))
    assert rs.summary(fits, "m", group="prior").index.tolist() == [("all", "m")]
    with pytest.raises(ValueError, match="'k' is not among the stored"):
        rs.summary(fits, ["m", "k"], group="prior")
    with pytest.raises(ValueError, match=r"In the fit 'all'.*no 'posterior_sets'"):
        rs.summary(fits)


def test_a_negative_binomial_keeps_to_its_mean():
    model = model_of(lambda m, s: pm.NegativeBinomial.dist(mu=2 * m, alpha=10 * s**4))
    found = ends(prior_sets(model, var_names="y", draws=600), "y", "prior")[:, :, 0]
    mean, shape = np.meshgrid(np.linspace(2, 4, 50), np.geomspace(10 / 16, 10, 50))
    cdf = stats.nbinom.cdf(3, shape, shape / (shape + mean))
    assert_mean(1.0 * (found <= 3), [cdf.max(), cdf.min()])


def test_a_mean_that_a_heavy_tail_decides_warns():
    rs.summary(prior_sets(model_of(pm.LogNormal.dist), var_names="y"), group="prior")
    heavy = prior_sets(model_of(lambda m, s: pm.LogNormal.dist(m, 3 * s)), var_names="y")
    with pytest.warns(rs.RandomSetWarning, match=r"upper mean of 'y\[0\]' rests on about"):
        rs.summary(heavy, group="prior")
    with pytest.warns(rs.RandomSetWarning, match="rests on about"):
        rs.plot_predictive(heavy, "y", group="prior")
