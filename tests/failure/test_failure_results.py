"""What `failure_probability` refuses and warns of, and what can be done with its result."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import reliability
from reliability import built, within
from scipy import stats
from support import ends, failure, fit

import pymc_randset as rs


@pytest.mark.parametrize(
    "over, message",
    [
        ("family", "PBox.from_family"),
        ("measured", "the readings 'y' bear on it"),
        ("y", "names the observed 'y'"),
        ("total", r"computed from, \['family', 'measured', 'child', 'shares'\]"),
        ("parent", "Add 'child' to `over`"),
        ("shares", "'shares', which is multivariate"),
        ("unused", "depends on none of"),
        ("lod", "`over` holds 'lod'"),
        ([], "`over` is empty"),
    ],
)
def test_what_cannot_be_integrated_out_is_refused(over, message):
    with pm.Model() as model:
        family = rs.RandomSetPrior("family", rs.PBox(stats.norm(0, 1), stats.norm(1, 1)))
        pm.Normal("y", measured := pm.Normal("measured"), observed=1.0)
        child, shares = pm.Normal("child", pm.Normal("parent")), pm.Dirichlet("shares", [1, 1])
        pm.Deterministic("total", family + measured + child + shares[0]), pm.Normal("unused")
    with pytest.raises(ValueError, match=message):
        failure(model, lambda total: total - 5, over)


@pytest.mark.slow
def test_an_event_with_no_slope_warns_and_gives_a_limit():
    with pm.Model() as model:
        pm.Normal("Z", within("mean", 0, 0.1), shape=3)

    def in_a_small_ball(Z):
        return np.linalg.norm(np.asarray(Z) - 3, axis=1) < 0.05

    with pytest.warns(rs.RandomSetWarning, match="no failure was found"):
        lower, upper = ends(failure(model, in_a_small_ball, "Z"), "pf", "prior")[0, 0]
    assert lower == 0 and upper > stats.ncx2.cdf(0.05**2, 3, 3 * 2.9**2)


def test_an_undefined_margin_counts_as_failure_and_warns():
    with pm.Model() as model:
        pm.Normal("Z", within("mean", 3, 4))
    with pytest.warns(rs.RandomSetWarning, match="count as failures"):
        result = failure(model, lambda Z: np.sqrt(Z) - 4, "Z")
    np.testing.assert_allclose(ends(result, "pf", "prior")[0, 0], stats.norm.sf([4, 3]), 0.1)


@pytest.mark.slow
def test_sets_that_are_lists_of_points_warn():
    with pm.Model() as model:
        rs.IntervalCensored("y", pm.Normal.dist(within("x", -9, 9), 1), lower=0, upper=1)
    idata = fit(model, method="discrete")
    with model:
        pm.Normal("load", model["x"])
    with pytest.warns(rs.RandomSetWarning, match="lists of draws"):
        result = failure(model, lambda load: load - 4, "load", idata)
    with pytest.warns(rs.RandomSetWarning, match="lists of draws"):
        assert rs.summary(result).loc["beta", "mean_lower"] == pytest.approx(3, abs=0.15)
    assert not rs.diagnose(result).ok


@pytest.fixture(scope="module")
def curve():
    with pm.Model(coords={"year": [20, 30]}) as model:
        mean = rs.RandomSetPrior("beta", rs.MassFunction([(0.08, 0.1), (0.1, 0.12)], [0.7, 0.3]))
        pm.Deterministic("depth", pm.Normal("rate", mean, 0.03) * np.array([20, 30]), dims="year")
    return model, failure(model, lambda depth: depth - 6, "rate")


def test_the_usual_answers_work_after_saving(curve, tmp_path):
    model, result = curve
    result.to_netcdf(str(tmp_path / "pf.nc"))
    loaded = az.from_netcdf(str(tmp_path / "pf.nc"))
    assert list(rs.summary(loaded).index) == ["pf[20]", "pf[30]", "beta[20]", "beta[30]"]
    assert rs.diagnose(loaded).ok and loaded["extremes"]["beta"].dims == ("year", "bound")
    # In year 30 the index lies in [3.3, 4] with a mass of 0.7, and otherwise in [2.7, 3.3].
    chances = rs.probability(loaded, "pf", upper=1e-3, group="prior").sel(year=30)
    np.testing.assert_allclose(chances, [0.7, 1], atol=4.5 * chances.mcse.values[0])
    # The model has a variable of the same name, which must not be taken for the index.
    with model:
        jointly = rs.event_probability(loaded, lambda beta: beta[:, 1] - stats.norm.isf(1e-3))
    np.testing.assert_allclose(jointly, chances)
    with pytest.raises(ValueError, match="holds no parameters"):
        rs.event_probability(loaded, lambda beta: beta[:, 1] - 3, model=model)
    assert len(rs.plot_cdf_bounds(loaded, "beta")) == 2


def test_the_plot_draws_the_bounds_on_a_logarithmic_axis(curve):
    result = curve[1]
    ax = rs.plot_failure_probability({"_a $b$": result}, target=1e-4)
    medians = np.median(ends(result, "pf", "prior"), axis=(0, 1))
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines[:2]], medians.T)
    assert ax.get_yscale() == "log" and ax.lines[2].get_ydata()[0] == 1e-4
    assert ax.get_legend().get_texts()[0].get_text() == r" _a \$b\$"
    model, (event, over, _) = built(reliability.two_tails)
    bars = rs.plot_failure_probability(single := failure(model, event, over)).collections[0]
    np.testing.assert_allclose(bars.get_segments()[0][:, 1], ends(single, "pf", "prior")[0, 0])


@pytest.mark.slow
def test_a_mean_that_rests_on_rare_sets_warns():
    def ask(prior):
        with pm.Model() as model:
            pm.Normal("load", rs.RandomSetPrior("mean", prior))
        return failure(model, lambda load: load - 6, "load")

    with pytest.warns(rs.RandomSetWarning, match="may well miss"):
        ask(rs.MassFunction([(0, 1), (3, 4)], [0.9997, 0.0003]))
    result = ask(rs.PBox(stats.norm(-1, 1), stats.norm(0, 1)))
    with pytest.warns(rs.RandomSetWarning, match="rests on about"):
        rs.summary(result)


@pytest.mark.parametrize(
    ("load", "why"),
    [
        (lambda r: pm.MvNormal("x", r * np.ones(2), [[1, 0.8], [0, 1]]), "not symmetric"),
        (lambda r: pm.MvNormal("x", np.zeros(3), r + (1 - r) * np.eye(3)), "'r': .* no covariance"),
        (lambda r: pm.Normal("x", 0, r, shape=2), "its scale can be -0.6"),
    ],
)
def test_an_aleatory_variable_with_invalid_parameters_is_refused(load, why):
    with pm.Model() as model:
        load(rs.RandomSetPrior("r", rs.Interval(-0.6, 0.2)))
    with pytest.raises(ValueError, match=f"'x' has no valid distribution.*{why}"):
        failure(model, lambda x: x.sum(1) - 8, "x")
