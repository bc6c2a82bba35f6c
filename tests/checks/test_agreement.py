"""The prior and readings checks; benchmarks/calibration.py measures their error rates."""

import re

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from cases import normal, one_parameter, unit_rows
from pytensor.compile.ops import wrap_py
from scipy import stats
from support import as_idata, fit, pilot_draws

import pymc_randset as rs
from pymc_randset.checks.agreement.readings import OUTLIER_LEVEL, outlier_scores, spread_score
from pymc_randset.checks.agreement.verdict import check_agreement
from pymc_randset.model.fit import Fit
from pymc_randset.model.scope import read_model
from pymc_randset.results import storage

NEAR_TEN = np.array([9.5, 10.0, 10.5, 10.0])


def between(name, lower, upper, **options):
    return rs.RandomSetPrior(name, rs.Interval(lower, upper), **options)


def check(build, idata=None):
    with pm.Model() as model:
        build()
    rng, groups = np.random.default_rng(0), storage.groups_of(idata or pilot_draws(model))
    with np.errstate(all="ignore"):
        return check_agreement(Fit(read_model(model), groups, rng), rng)


@pytest.mark.parametrize("error", [0, 8])
def test_pilot_draws_that_have_not_converged_are_not_blamed_on_the_readings(error):
    rng, t = np.random.default_rng(0), np.linspace(0, 10, 40)
    lower = np.floor(1 + 0.3 * t + rng.standard_normal(40)) + error * (t == 0)

    def build():
        mean = between("a", -50, 50) + between("b", -20, 20) * t
        rs.IntervalCensored("y", normal(mean, 1), lower=lower, upper=lower + 1)

    # ADVI gives about this after its default 10,000 steps: some 30 times too wide.
    found = check(build, as_idata(a=rng.normal(0.4, 8, 1000), b=rng.normal(0.3, 1.9, 1000)))
    assert found["prior"].passed and found["readings"].passed == (not error)
    assert not error or "1 of 40" in found["readings"].text


def test_the_priors_that_are_left_out_are_named():
    def build():
        mean = between("x", 0, 20) + pm.Normal("effect", 0, pm.HalfNormal("spread", 0.1))
        pm.Normal("y", mean, 1, observed=NEAR_TEN)

    assert check(build)["prior"].text.endswith("cannot judge the priors of 'effect'.")


def test_a_conflict_warns_is_stored_and_reaches_answers_and_predictions():
    model = one_parameter(rs.Interval(0, 1), normal, unit_rows([9, 10, 10]))
    with pytest.warns(rs.RandomSetWarning) as caught:
        idata = fit(model, draws=800)
        rs.sample_predictive_sets(idata, model=model, progressbar=False)
        rs.summary(idata, group="predictive")
    assert sum("'x' near 10" in str(w.message) for w in caught) == 3
    report = rs.diagnose(idata)
    assert not report.ok and "FAULT prior" in str(report)


#: A prior for rows near 10 with a standard error of 0.5, the score of their conflict, its side.
CONFLICTS = {
    "below": (lambda: between("x", 0, 7), 6, "above its prior"),
    "above": (lambda: between("x", 12.5, 20), 5, "below its prior"),
    "narrow": (lambda: between("x", 7, 7 + 1e-6), 6, "above its prior"),
    "gap": (
        lambda: rs.RandomSetPrior("x", rs.MassFunction([(0, 7), (14, 15)], [0.5, 0.5])),
        6,
        "above the nearest values",
    ),
    "p-box": (
        lambda: rs.RandomSetPrior("x", rs.PBox(stats.norm(0), stats.norm(2))),
        8 / np.hypot(1, 0.5),
        "above its prior",
    ),
    "possibility": (
        lambda: rs.RandomSetPrior("x", rs.Possibility.triangular(-9, 0, 2)),
        None,
        "above its prior",
    ),
    "precise": (lambda: pm.Normal("x", 2, 1), 8 / np.hypot(1, 0.5), "above its prior"),
    "tight precise": (lambda: pm.Normal("x", 7, 0.01), 6, "above its prior"),
    "uniform": (lambda: pm.Uniform("x", 0, 7), 6, "above its prior"),
}


@pytest.mark.parametrize("name", CONFLICTS)
def test_the_prior_check_names_the_variable_the_side_and_the_distance(name):
    prior, score, side = CONFLICTS[name]
    passed, text = check(lambda: pm.Normal("y", prior(), 1, observed=NEAR_TEN))["prior"]
    found = re.search(rf"'x' near ([\d.]+), which is ([\d.]+) standard errors {side}", text)
    assert not passed and float(found[1]) == pytest.approx(10, abs=0.15)
    assert score is None or float(found[2]) == pytest.approx(score, abs=0.1)


def test_a_conflict_that_a_correlated_parameter_absorbs():
    t = np.linspace(100, 101, 50)
    error = 1 / np.sqrt(((t - t.mean()) ** 2).sum())

    def build():
        slope = between("slope", -9, 2 - 5 * error)
        pm.Normal("y", between("start", -999, 999) + slope * t, 1, observed=2 * t)

    slope = stats.truncnorm.rvs(-np.inf, -5, 2, error, 4000, random_state=0)
    start = np.random.default_rng(1).normal((2 - slope) * t.mean(), 1 / np.sqrt(len(t)))
    found = check(build, as_idata(slope=slope, start=start))
    assert re.search(r"'slope' near [\d.]+, which is 5.0 ", found["prior"].text)


def test_a_conflict_that_a_fitted_scale_absorbs():
    found = check(
        lambda: pm.Normal("y", between("x", 0, 1), between("s", 0.1, 50), observed=NEAR_TEN)
    )
    assert found["readings"].passed and "'x' near 10" in found["prior"].text


def test_boxes_and_whole_numbers():
    boxes = rs.MassFunction.from_boxes([[(0, 1), (0, 1)], [(9, 10), (9, 10)]], [0.5, 0.5])
    assert not check(lambda: pm.Normal("y", rs.RandomSetPrior("x", boxes), observed=[0, 10]))[
        "prior"
    ].passed
    counts = rs.MassFunction([{1, 2, 3}], [1])
    found = check(
        lambda: pm.Normal("y", rs.RandomSetPrior("n", counts), observed=NEAR_TEN),
        as_idata(n=np.full(400, 3)),
    )
    assert "'n' near 10, which is 14.0 standard errors above" in found["prior"].text


def test_a_black_box_is_judged_without_leaving_its_prior():
    seen = []

    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
    def simulate(x):
        seen.append(x)
        return 2 * x

    idata = as_idata(x=3.5 - np.random.default_rng(0).exponential(1 / 24, 400))
    found = check(lambda: pm.Normal("y", simulate(between("x", 0, 3.5)), observed=NEAR_TEN), idata)
    assert "6.0 standard errors above" in found["prior"].text and max(seen) <= 3.5


SOUND = {
    "no successes": lambda: pm.Bernoulli("y", between("p", 0, 1), observed=np.zeros(100, int)),
    "none in one count": lambda: pm.Binomial("y", 10_000, between("p", 0, 1), observed=0),
    "all survive": lambda: rs.IntervalCensored(
        "y", pm.Weibull.dist(2, between("scale", 1, 300)), lower=np.full(20, 50)
    ),
    "one row near the edge of a vast prior": lambda: pm.Normal(
        "y", between("x", 0, 1e5), observed=1
    ),
    "a vague precise scale": lambda: pm.Normal(
        "y", between("x", 0, 20), pm.HalfNormal("s", 1000), observed=NEAR_TEN
    ),
    "as many parameters as rows": lambda: pm.Normal(
        "y", between("x", -9, 9, shape=2), between("s", 1, 2), observed=[1, 2]
    ),
    "group effects at the edge of their scale": lambda: pm.Normal(
        "y",
        between("tau", 0, 1) * pm.Normal("z", shape=8),
        0.3,
        observed=stats.norm.ppf((np.arange(8) + 0.5) / 8),
    ),
}


@pytest.mark.parametrize("name", SOUND)
def test_sound_models_at_the_edges_raise_no_alarm(name):
    assert [text for passed, text in check(SOUND[name]).values() if not passed] == []


@pytest.mark.parametrize(
    "scale", [lambda: 1, lambda: between("s", 0.1, 50)], ids=["known", "fitted"]
)
def test_the_worst_row_is_named_by_its_label(scale):
    lower = pd.Series([1, 2, 1, 0, 1, 1, 41], [*"abcdef", "<g>"])

    def build():
        rs.IntervalCensored(
            "y", normal(between("x", -50, 50), scale()), lower=lower, upper=lower + 1
        )

    found = check(build)
    assert found["prior"].passed and not found["readings"].passed
    assert re.search(r"predict: y\[<g>\] \([\d.]+ above\)", found["readings"].text)


def test_counts_by_their_coordinates_and_rows_of_precise_variables():
    def build():
        pm.modelcontext(None).add_coord("site", ["north", "east", "south", "west"])
        pm.Poisson("y", pm.HalfNormal("rate", 100), observed=[50, 55, 8, 48], dims="site")
        between("x", 0, 1)

    assert re.search(r"predict: y\[south\] \([\d.]+ below\)", check(build)["readings"].text)


def test_noise_too_small_for_all_the_rows_though_none_stands_out():
    lower = np.floor(stats.norm.ppf((np.arange(200) + 0.5) / 200, scale=1.3))

    def build():
        rs.IntervalCensored("y", normal(between("x", -9, 9)), lower=lower, upper=lower + 1)

    passed, text = check(build)["readings"]
    assert not passed and "too far out" not in text
    assert float(re.search(r"about ([\d.]+) times", text)[1]) == pytest.approx(1.3, abs=0.03)


def test_the_scores_have_their_nominal_law():
    rng, trials, rows = np.random.default_rng(0), 300, 5
    y = rng.normal(size=(trials, rows))
    draws = y.mean(1)[:, None] + rng.normal(size=(trials, 4000)) / np.sqrt(rows)
    residuals = y[:, None] - draws[..., None]
    scores = np.array([outlier_scores(r, r + 1e-6) for r in residuals])
    exact = (y - y.mean(1)[:, None]) / np.sqrt(1 - 1 / rows)
    assert np.abs(scores - exact).mean() < 0.02
    assert (np.abs(scores) > stats.norm.isf(OUTLIER_LEVEL / 2 / rows)).any(1).mean() < 0.03
    squares = (residuals[0, 0] * 4) @ (residuals[0, 0] * 4) / rows
    wide = 4 * residuals[0, :1]
    assert spread_score(wide, wide + 1e-6) == pytest.approx(
        (np.sqrt(rows * (squares - 1 - np.log(squares))), np.sqrt(squares)), rel=1e-3
    )


@pytest.mark.parametrize("side", [-1, 1])
def test_a_far_row_under_p_box_noise_is_named(side):
    def build():
        noise, values = rs.PBox(stats.norm(-0.2), stats.norm(0.2)), side * np.array([1, 2, 0, 21])
        rs.IntervalCensored("y", noise.shift(between("x", -50, 50)), lower=values, upper=values + 1)

    assert "predict: y[3]" in check(build)["readings"].text


def test_one_sided_readings_are_put_near_their_limit():
    found = check(lambda: rs.IntervalCensored("y", normal(between("x", 0, 1), 1), lower=[8, 9, 8]))
    assert 9 < float(re.search(r"near ([\d.]+)", found["prior"].text)[1]) < 15
