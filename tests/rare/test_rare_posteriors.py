"""Rare events after data, against closed forms and quadrature."""

import arviz as az
import numpy as np
import oracles
import pymc as pm
import pytensor.tensor as pt
import pytest
from cases import MANY_ROWS, RARE, hundred_rows
from scipy import integrate, optimize, stats
from support import SIGMAS, as_idata, assert_rare, fit, rare

import pymc_randset as rs

pytestmark = pytest.mark.slow

Prior, sf = rs.RandomSetPrior, stats.norm.sf
WIDE = rs.Interval(-10, 10)


def fitted(model, **options):
    """The rare event draws sets of its own, so few will do."""
    return fit(model, **{"draws": 800, **options})


@pytest.mark.parametrize("name", [name for name, case in RARE.items() if case.has_data])
def test_references(name):
    case, model = RARE[name], RARE[name].model()
    assert_rare(rare(model, case.event, fitted(model)), case.answer)


def test_many_seeds_show_no_bias_and_scatter_as_their_errors_say():
    case, seeds = RARE["100 rows"], 10
    idata = fitted(model := case.model())
    runs = [rare(model, case.event, idata, random_seed=seed)[1] for seed in range(seeds)]
    values, errors = np.array([[run, run.mcse] for run in runs]).T
    assert abs(values.mean() - case.answer[1]) <= SIGMAS * np.linalg.norm(errors) / seeds
    scores = np.log(values / case.answer[1]) * values / errors
    assert stats.chi2.ppf(1e-4, seeds) < (scores**2).sum() < stats.chi2.isf(1e-4, seeds)


@pytest.mark.parametrize(
    ("focal", "limit"),
    [([(-3, 4)], 1.85), ([(0, 1.2), (1.65, 3)], 1.6), ([(0, 1.2), (1.55, 1.55)], 1.5)],
    ids=["1e-15", "gap", "atom"],
)
def test_rows_against_quadrature(focal, limit):
    lower, masses = MANY_ROWS[100][0], np.full(len(focal), 1 / len(focal))
    with pm.Model() as model:
        hundred_rows(rs.MassFunction(focal, masses))
    found = rare(model, lambda x: x - limit, fitted(model))
    x, weights = oracles.ends_of_many_rows(lower, lower + 1, focal, masses)[:2]
    assert_rare(found, (weights * (x >= limit)).sum(1))
    assert found.most_plausible["x"] == pytest.approx(max(limit, focal[-1][0]), abs=0.002)


@pytest.mark.parametrize("far", [(5, 6), (0, 6)])
def test_a_focal_set_of_tiny_mass_after_a_reading(far):
    with pm.Model() as model:
        x = Prior("x", rs.MassFunction([(0, 1), far], [1 - 1e-9, 1e-9]))
        rs.IntervalCensored("y", pm.Normal.dist(x, 3), lower=[2], upper=[4])

    def meets(low, high):
        return sf((2 - high) / 3) - sf((4 - low) / 3)

    # A set within the wide one lies above 4 if the reading's own set starts there.
    within = meets(5, 6) if far[0] else sf(-4 / 3) - sf(-2 / 3)
    answer = 1e-9 * np.array([within, meets(max(far[0], 4), 6)]) / meets(0, 1)
    assert_rare(rare(model, lambda x: x - 4, fitted(model)), answer)


def test_a_set_in_two_pieces():
    """The set is ±sqrt of that of the hundred rows, so it never lies on one side."""
    lower = MANY_ROWS[100][0]
    with pm.Model() as model:
        x = Prior("x", rs.Interval(-3, 3))
        rs.IntervalCensored("y", pm.Normal.dist(x**2, 1), lower=lower, upper=lower + 1)
    with pytest.warns(rs.RandomSetWarning):
        idata = fitted(model, method="vertex", draws=100)
        found = rare(model, lambda x: x - np.sqrt(1.5), idata, rtol=0.3)
    assert_rare(found, [0, RARE["100 rows"].answer[1]], 0.3)


def test_bounded_noise_and_a_future_load():
    with pm.Model() as model:
        noisy = rs.Interval(-0.5, 0.5).shift(Prior("x", rs.Interval(0, 10)))
        rs.IntervalCensored("y", noisy, lower=[4, 4.2], upper=[5, 5.2])
        pm.Normal("Z")
    assert_rare(rare(model, lambda x, Z: x + Z - 10, fitted(model)), sf([6.3, 4.5]))


def four_zeros(prior):
    with pm.Model() as model:
        pm.Normal("y", Prior("x", prior), 1, observed=np.zeros(4))
    return model


@pytest.mark.parametrize(
    ("evidence", "answer"), [("rows", [sf(6)] * 2), ("likelihood", [0, np.exp(-18)])]
)
def test_the_recorded_evidence_is_used_after_loading(evidence, answer, tmp_path):
    model = four_zeros(WIDE)
    fitted(model, evidence=evidence).to_netcdf(tmp_path / "fit.nc")
    found = rare(model, lambda x: x - 3, az.from_netcdf(tmp_path / "fit.nc"))
    assert_rare(found, answer)
    assert found.most_plausible["x"] == pytest.approx(3, abs=0.01)


def test_the_likelihood_across_a_gap_to_an_atom():
    model = four_zeros(rs.MassFunction([(-1, 1), 3.0, (3.2, 4)], [0.5, 0.2, 0.3]))
    answer = (0.2 * np.exp(-2 * 3**2) + 0.3 * np.exp(-2 * 3.2**2)) / 0.5
    assert_rare(rare(model, lambda x: x - 2.9, fitted(model, evidence="likelihood")), [answer] * 2)


@pytest.mark.parametrize(
    "event",
    [lambda x: x[:, 0] - x[:, 1] - 8, lambda x: 1 - np.exp(x[:, 1] - x[:, 0] + 8)],
    ids=["straight", "falling"],
)
@pytest.mark.parametrize("evidence", ["rows", "likelihood"])
def test_a_margin_along_a_slant(event, evidence):
    with pm.Model() as model:
        x = Prior("x", rs.Interval(-30, 30), shape=2)
        rs.IntervalCensored("y", pm.Normal.dist(x, 1), lower=[-0.1, -0.1], upper=[0.1, 0.1])
    # By rows the set is a square around the noise. The likelihood is all but normal.
    answer = {"rows": sf(np.array([8.2, 7.8]) / np.sqrt(2)), "likelihood": [0, np.exp(-16 / 1.003)]}
    assert_rare(rare(model, event, fitted(model, evidence=evidence)), answer[evidence])


def test_a_bent_set_fails_at_the_end_that_the_gradient_does_not_lead_to():
    with pm.Model() as model:
        a, b = Prior("a", rs.Interval(-10, 2)), Prior("b", rs.Interval(-2, 100))
        pm.Normal("y", pm.math.stack([a, b - a**2]), [1, 0.3], observed=[0.3, 0])
    found = rare(model, lambda b: b - 16, fitted(model, evidence="likelihood"), rtol=0.3)
    depth = optimize.minimize_scalar(
        lambda a: (a - 0.3) ** 2 / 2 + ((16 - a**2) / 0.3) ** 2 / 2, bounds=(-5, -3)
    )
    assert_rare(found, [0, np.exp(-depth.fun)], 0.3)


def test_a_belief_far_out_of_reach_is_a_small_limit():
    with pm.Model() as model:
        pm.Normal("y", Prior("x", WIDE) + pm.Normal("bias", 0, 0.1), 1, observed=np.zeros(4))
    found = rare(model, lambda x: x - 2.5, fitted(model, evidence="likelihood"))
    # The set is -bias ± r/2, and r has Rayleigh's law.
    tail = lambda r: stats.rayleigh.pdf(r) * sf(25 - 5 * r)  # noqa: E731
    assert_rare(found, [0, integrate.quad(tail, 0, 10, points=[5], epsabs=0)[0]])
    assert 1e-60 < found.upper_limit[0] < 1e-24


def measured(load):
    """Fit a load with a reading that says nothing, so that its posterior is its prior."""
    with pm.Model() as model:
        mean = load() + Prior("x", rs.Interval(0, 0.1))
        rs.IntervalCensored("y", pm.Normal.dist(mean, 1), lower=[-20])
        draws = pm.draw(model.free_RVs[:-1], 4000, random_seed=0)
    pilot_draws = {rv.name: own for rv, own in zip(model.free_RVs, draws, strict=False)}
    return model, fitted(model, idata=as_idata(x=np.linspace(0, 0.1, 4000), **pilot_draws))


def storm():
    return 500 * (pm.Normal("wind") > 5)


@pytest.mark.parametrize(
    "mean",
    [
        storm,
        lambda: pm.Normal("mean", storm(), 0.1),
        lambda: pt.constant([0, 0.1, 500])[pm.Categorical("which", [0.5, 0.5 - 1e-7, 1e-7])],
    ],
    ids=["parent", "grandparent", "index"],
)
def test_a_scenario_that_a_measured_variable_cannot_follow_warns(mean):
    model, idata = measured(lambda: pm.Normal("load", mean(), 1))
    with pytest.warns(rs.RandomSetWarning, match="load = (49|50)[0-9].*non-centred"):
        rare(model, lambda load: load - 7, idata, rtol=0.5)


def test_a_scenario_does_not_warn_if_it_is_harmless_or_non_centred():
    model, idata = measured(lambda: pm.Normal("load", storm(), 1))
    assert_rare(rare(model, lambda load: -5 - load, idata), [sf(5)] * 2)
    model, idata = measured(lambda: pm.Deterministic("load", storm() + pm.Normal("gust")))
    assert_rare(rare(model, lambda load: load - 7, idata), [sf(5)] * 2)


def test_a_p_box_added_after_a_likelihood_fit():
    model = four_zeros(WIDE)
    idata = fitted(model, evidence="likelihood")
    with model:
        pm.Deterministic("total", model["x"] + Prior("Z", rs.PBox(stats.norm(), stats.norm(0.5))))

    def chance(sign, limit):
        """The set is ±r/2, and r has Rayleigh's law."""
        tail = lambda r: stats.rayleigh.pdf(r) * sf(limit + sign * r / 2)  # noqa: E731
        return integrate.quad(tail, 0, 20, epsabs=0)[0]

    found = rare(model, lambda total: total - 6, idata)
    assert_rare(found, [chance(1, 6), chance(-1, 5.5)])
    assert "Z" not in idata["posterior"]


def test_a_centred_load_added_after_the_fit():
    model = RARE["100 rows"].model()
    idata = fitted(model)
    with model:
        pm.Normal("load", model["x"], 1)
    found = rare(model, lambda load: load - 6, idata)
    assert_rare(found, RARE["100 rows and a load"].answer)
    assert found.most_plausible["load"] == pytest.approx(6, abs=0.02)
    with model:
        pm.Normal("more", model["load"], observed=1.0)
    with pytest.raises(ValueError, match="another model"):
        rare(model, lambda load: load - 6, idata)


def test_a_new_reading_follows_students_t():
    tests = np.array([503.252, 460.005, 485.503, 466.061, 475.449])
    with pm.Model() as model:
        mean, sd = Prior("mean", rs.Interval(-1e3, 2e3)), Prior("sd", rs.Interval(0.1, 2000))
        pm.Normal("tests", mean, sd, observed=tests)
    idata = fitted(model, draws=4000)
    with model:
        pm.Normal("new", mean, sd)
    answer = stats.t.cdf(200, 4, tests.mean(), tests.std(ddof=1) * np.sqrt(1.2))
    # A population that lags behind this heavy tail gives a quarter too little.
    assert_rare(rare(model, lambda new: 200 - new, idata, rtol=0.05), [answer] * 2, 0.05)


def test_the_event_sees_the_present_data_and_the_evidence_those_of_the_fit():
    with pm.Model() as model:
        load = pm.Data("load", np.ones(4))
        sag = pm.Deterministic("sag", Prior("x", WIDE) * load)
        pm.Normal("y", sag, 1, observed=np.zeros(4), shape=sag.shape)
        idata = fitted(model)
        pm.set_data({"load": [2.0]})
    assert_rare(rare(model, lambda sag: sag[:, 0] - 5, idata), [sf(5)] * 2)


@pytest.mark.parametrize("is_fitted", [True, False])
def test_a_future_load_follows_the_present_data_of_its_prior(is_fitted):
    def future():
        pm.Normal("load", pm.Normal("site", usual, 0.6), np.sqrt(0.39))

    with pm.Model() as model:
        usual = pm.Data("usual", 1.0)
        pm.Normal("y", Prior("x", WIDE) + usual, 1, observed=np.ones(4))
        idata = None if is_fitted else fitted(model)
        future()
        idata = idata or fitted(model)
        pm.set_data({"usual": 3.0})
    found = rare(model, lambda x, load: x + load - 8, idata)
    assert_rare(found, [sf(5)] * 2)
    assert found.most_plausible["load"] == pytest.approx(3 + 5 * 0.75, abs=0.2)


def test_a_fitted_variable_cannot_follow_its_prior_and_says_so():
    with pm.Model() as model:
        usual, rows = pm.Data("usual", 0.0), pm.Data("rows", np.ones(4))
        own = pm.Normal("own", 0, 0.1, shape=rows.shape)
        x = Prior("x", WIDE)
        pm.Normal("y", pm.Deterministic("mean", x + pm.Normal("bias", usual)) + own, observed=rows)
        idata = fitted(model, evidence="likelihood")
        pm.set_data({"usual": 3.0})
        with pytest.warns(rs.RandomSetWarning, match="'bias' keeps the distribution.*'usual'"):
            rare(model, lambda mean: mean - 2, idata, rtol=0.5)
        with pytest.warns(rs.RandomSetWarning, match="'bias' keeps the distribution.*'usual'"):
            rs.sample_predictive_sets(idata, "mean", progressbar=False)
        # Of these data the prior reads only the shape.
        pm.set_data({"usual": 0.0, "rows": np.zeros(4)})
        rs.sample_predictive_sets(idata, "own", progressbar=False)
    assert "keeps the distribution" not in repr(rs.diagnose(idata, group="predictive"))


def test_an_intervention_is_refused():
    with pm.Model() as model:
        pm.Normal("y", Prior("x", WIDE) + pm.Normal("bias"), 1, observed=np.zeros(4))
    with pytest.raises(ValueError, match=r"'bias' is not what it was"):
        rare(pm.do(model, {"bias": 0.0}), lambda x: x - 9, fitted(model))


def test_only_precise_priors_give_bayes():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x"), 1, observed=np.zeros(3))
    assert_rare(rare(model, lambda x: x - 3, fitted(model)), [sf(6)] * 2)


def test_stored_warnings_are_repeated():
    model = four_zeros(rs.Interval(3, 4))
    with pytest.warns(rs.RandomSetWarning):
        idata = fitted(model, evidence="likelihood")
    with pytest.warns(rs.RandomSetWarning, match="readings"):
        found = rare(model, lambda x: x - 3.9, idata)
    assert_rare(found, [0, np.exp(-2 * (3.9**2 - 9))])
