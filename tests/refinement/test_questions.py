"""Questions after a fit, or before one, rest only on emulators that were checked for them."""

import warnings
from functools import partial

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import simulated
from scipy import stats
from simulated import I, quick_pilot
from support import assert_rare, assert_same_sets, ends, fit, pilot_draws, prior_sets, rare

import pymc_randset as rs
from pymc_randset.simulators.operation import calls_of

pytestmark = pytest.mark.slow
QUIET = {"progressbar": False, "extend_inferencedata": False}


def stretch(xp, k, load):
    """A softening spring. Near the fit it is all but linear, and far from there it is not."""
    return load / k + xp.tanh(4 * (load / k - 3))


def simulator():
    return rs.Simulator(partial(stretch, np), name="spring")


def spring(solver=None):
    with pm.Model() as model:
        k, load = rs.RandomSetPrior("k", I(0.2, 3)), pm.Data("load", 1.0)
        y = pm.Deterministic("y", (solver or partial(stretch, pt))(k, load))
        rs.IntervalCensored("g", pm.Normal.dist(y, 0.1), lower=[-0.1, 0], upper=[0.1, 0.2])
    return model


@pytest.fixture(scope="module")
def fitted():
    with quick_pilot():
        model = spring(simulator())
        return model, rs.calibrate(model=model, sets=1000, random_seed=1, progressbar=False)


def assert_exact(bounds, k, function):
    """Assert the ranges of a falling function of k, to 1% of their mean width."""
    exact = function(k[..., ::-1])
    assert np.abs(bounds - exact).mean() < 0.01 * np.diff(exact).mean()


@pytest.fixture(params=["as fitted", "reloaded", "copied"])
def resumed(request, fitted, tmp_path):
    model, idata = fitted
    if request.param == "reloaded":
        idata.to_netcdf(str(tmp_path / "fit.nc"))
        return spring(simulator()), az.from_netcdf(str(tmp_path / "fit.nc"))
    return model.copy() if request.param == "copied" else model, idata


def calls(model):
    return calls_of(model)[0].op.runs.simulator.calls


def test_questions_at_the_fitted_arguments_need_no_run(resumed):
    model, idata = resumed
    before, k = calls(model), ends(idata, "k")
    means = rs.decide(idata, {"it": lambda y, k: y - k}, model=model).loc["it", ["lower", "upper"]]
    exact = (stretch(np, k, 1) - k)[..., ::-1].mean((0, 1))
    assert means.tolist() == pytest.approx(exact, abs=0.01 * np.ptp(exact))
    found = rs.sample_predictive_sets(idata, model=model, **QUIET)
    assert_exact(ends(found, "y", "predictive"), k, lambda k: stretch(np, k, 1))
    assert rs.diagnose(found, group="predictive").findings["simulator"][0]
    assert calls(model) == before and len(rs.plot_simulator(idata)) == 2


def test_a_prediction_at_a_new_load_makes_its_own_runs(resumed):
    model, idata = resumed
    changed = pm.do(model, {"load": 3.0})
    with pytest.raises(ValueError, match=r"'spring' was not run for.*sample_predictive_sets"):
        rs.decide(idata, {"it": lambda y: y}, model=changed)
    found = rs.sample_predictive_sets(idata, ["y", "k"], model=changed, **QUIET)
    k = ends(found, "k", "predictive")
    assert_exact(ends(found, "y", "predictive"), k, lambda k: stretch(np, k, 3))
    # The fit keeps its own emulator.
    again = rs.sample_predictive_sets(found, "y", model=model, **QUIET)
    assert_exact(ends(again, "y", "predictive"), ends(idata, "k"), lambda k: stretch(np, k, 1))


def test_a_call_that_is_added_after_the_fit(fitted):
    results = []
    for solver in (simulator(), None):
        with spring(solver) as model:
            load = pm.Normal("next", 3, 0.2) + rs.RandomSetPrior("extra", I(0, 0.2))
            pm.Deterministic("new", (solver or partial(stretch, pt))(model["k"], load))
        idata = fitted[1] if solver else fit(spring(), draws=1000)
        results.append(
            ends(rs.sample_predictive_sets(idata, "new", model=model, **QUIET), "new", "predictive")
        )
    assert_same_sets(*results)


def test_prior_sets_do_not_rest_on_the_fits_runs(fitted):
    model = fitted[0]
    idata = prior_sets(model, draws=20, idata=fitted[1], extend_inferencedata=False)
    exact = stretch(np, np.array([3, 0.2]), 1)
    assert ends(idata, "y", "prior")[0, 0] == pytest.approx(exact, abs=0.01 * np.ptp(exact))
    # A joint question uses its own group's emulator, though the model holds the fit's.
    means = rs.decide(idata, {"it": lambda y, k: y - k}, group="prior", model=model)
    assert means.loc["it", ["lower", "upper"]].tolist() == pytest.approx(exact - [3, 0.2], abs=0.07)
    assert idata["prior_sets"]["y"].attrs["range"] == "searched"


def test_sets_from_the_users_own_draws_are_checked(fitted):
    model = fitted[0].copy()
    assert rs.diagnose(fit(model, draws=1000, evidence="likelihood")).findings["simulator"][0]
    # An emulator that is off by half of the noise.
    other = spring(rs.Simulator(lambda k, load: stretch(np, k, load) + 0.05, name="spring"))
    other["spring_emulator"].set_value(model["spring_emulator"].get_value())
    with pytest.warns(rs.RandomSetWarning) as caught:
        fit(other, pilot_draws(other), draws=400, evidence="likelihood")
    assert any("rs.calibrate" in str(warning.message) for warning in caught)


def test_four_branches():
    solver = rs.Simulator(partial(simulated.four_branches, np))
    found = rare(simulated.four_branch_model(solver), lambda margin: margin)
    assert_rare(found, simulated.FOUR_BRANCHES)
    assert found.model_calls == solver.calls <= 300


def test_an_emulator_proves_nothing_impossible_and_needs_a_margin():
    model = spring(simulator())
    with pytest.warns(rs.RandomSetWarning, match="No set reached"):
        assert rare(model, lambda y: y - 100).values[1] > 0
    with pytest.raises(ValueError, match="Return a margin"):
        rare(model, lambda y: y > 3)


def test_a_solver_that_fails_where_the_structure_may_warns():
    """It breaks down on one side, where the emulator would take all to be safe."""
    solver = rs.Simulator(lambda load: load if load > -2 else np.nan)
    with pm.Model() as model:
        pm.Deterministic("stress", solver(pm.Normal("load")))
    with pytest.warns(rs.RandomSetWarning, match="where the answer is decided"):
        rare(model, lambda stress: stress - 3)


def test_a_formula_that_magnifies_the_error_warns_or_gets_its_own_runs():
    def ripple(k):
        return 1e-3 * np.sin(25 * k)

    solver = rs.Simulator(lambda k: np.array([k, k + ripple(k)]), shape=2)
    with pm.Model() as model:
        y = pm.Deterministic("y", solver(rs.RandomSetPrior("k", I(-3, 3))))
        rs.IntervalCensored("g", pm.Normal.dist(y[0], 0.3), lower=0, upper=0.5)
        with quick_pilot():
            idata = rs.calibrate(sets=400, random_seed=1, progressbar=False)
        rs.decide(idata, {"sum": lambda y: y[:, 1] + y[:, 0]})
        rs.event_probability(idata, lambda y, k: y[:, 1] + k > 0.5)
        with pytest.warns(rs.RandomSetWarning, match="magnifies"):
            rs.decide(idata, {"gap": lambda y: y[:, 1] - y[:, 0]})
        # If the emulator has missed the ripple, it also warns that no set reached the event.
        with pytest.warns(rs.RandomSetWarning) as caught:
            rs.event_probability(idata, lambda y: y[:, 1] - y[:, 0] > 5e-4)
        assert any("magnifies" in str(warning.message) for warning in caught)
        with pytest.warns(rs.RandomSetWarning, match="`directions` magnifies"):
            rs.selection_expectation(idata, "y", [[-1, 1]])
        pm.Deterministic("gap", y[1] - y[0])
    found = rs.sample_predictive_sets(idata, "gap", model=model, random_seed=1, **QUIET)
    # Each set is wider than a wave of the ripple.
    assert np.abs(ends(found, "gap", "predictive") / [-1e-3, 1e-3] - 1).mean() < 0.05


@pytest.mark.parametrize("inputs", [2, 6])
def test_a_way_to_fail_that_begins_beyond_the_first_runs(inputs):
    """Near the usual loads only the first one counts, and it fails five deviations out."""
    solver = rs.Simulator(lambda q: np.array([q[0] / 5, 2 * max(q[-1] - 3.5, 0)]), shape=2)
    with pm.Model() as model:
        pm.Deterministic("y", solver(pm.Normal("q", shape=inputs)))
    assert_rare(rare(model, lambda y: y.max(axis=1) - 1), [stats.norm.sf([4, 5]).sum()] * 2)


@pytest.mark.filterwarnings("ignore:The simulator")
def test_a_gap_that_closes_in_one_corner_of_the_priors():
    solver = rs.Simulator(lambda x: x[0] - x[1] + 20 * max(x.sum() - 2.7, 0) ** 2, max_calls=100)
    with pm.Model() as model:
        pm.Deterministic("y", solver(rs.RandomSetPrior("x", I(0, 1), shape=3)))
    assert ends(prior_sets(model, draws=20), "y", "prior")[0, 0, 1] == pytest.approx(1.8, abs=0.1)


def test_a_narrow_set_is_not_widened_by_the_width_of_others():
    with pm.Model() as model:
        k = rs.RandomSetPrior("k", rs.MassFunction([(1e-3, 1), (1, 1e3)], [0.1, 0.9]))
        pm.Deterministic("y", rs.Simulator(lambda k: 1 / k)(k))
    idata = prior_sets(model, draws=200)
    exact = 1 / ends(idata, "k", "prior")[..., ::-1]
    assert (np.abs(ends(idata, "y", "prior") - exact) < 0.01 * np.diff(exact)).all()


@pytest.mark.parametrize("seed", [1, 2])
def test_a_resonance_at_a_wind_speed_below_that_of_the_obvious_failure(seed):
    def margin(c, speed):
        return c * ((speed / 34) ** 2 + 0.8 * np.exp(-((speed - 24) ** 2))) - 1

    with pm.Model() as model:
        inputs = rs.RandomSetPrior("c", I(0.9, 1)), pm.Weibull("speed", 2, 8)
        pm.Deterministic("y", rs.Simulator(margin)(*inputs))
    grid, step = np.linspace(0, 80, 80_001, retstep=True)
    masses = stats.weibull_min(2, scale=8).pdf(grid) * step
    exact = [masses @ (margin(c, grid) >= 0) for c in (0.9, 1)]
    assert_rare(rare(model, lambda y: y, random_seed=seed), exact)


@pytest.mark.filterwarnings("ignore::pymc_randset.RandomSetWarning")
def test_a_rare_event_after_a_fit_keeps_to_the_budget():
    solver = rs.Simulator(lambda k, load: np.abs(load / k - 1.5) + load, max_calls=24)
    with spring(solver) as model, quick_pilot():
        idata = rs.calibrate(evidence="likelihood", sets=400, random_seed=1, progressbar=False)
        pm.Deterministic("new", solver(model["k"], pm.Gumbel("next", 1, 0.2)))
    before = solver.calls
    found = rs.rare_event_probability(
        idata, lambda new: new - 3, model=model, random_seed=1, progressbar=False
    )
    assert found.model_calls == solver.calls - before <= 24
    assert "for the readings" in found.simulator


def hump(k):
    """Two thirds of a decade wide, and within the first hundredth of a prior over five decades."""
    return np.exp(-((np.log10(k / 0.01) / 0.4) ** 2))


def test_a_peak_that_only_runs_far_from_failure_have_met():
    solver = rs.Simulator(lambda k, load: load + 1.5 * hump(k))
    with pm.Model() as model:
        pm.Deterministic("y", solver(rs.RandomSetPrior("k", I(1e-4, 10)), pm.Normal("load")))
    assert_rare(rare(model, lambda y: y - 6), stats.norm.sf([6, 4.5]))


def test_a_mode_in_the_lowest_decades_of_a_prior():
    solver = rs.Simulator(lambda k: 0.1 * k + hump(k))
    with pm.Model(), quick_pilot():
        y = solver(rs.RandomSetPrior("k", I(1e-4, 10)))
        rs.IntervalCensored("g", pm.Normal.dist(y, 0.05), lower=[0.55, 0.6], upper=[0.65, 0.7])
        idata = rs.calibrate(evidence="likelihood", sets=400, random_seed=1, progressbar=False)
    # Both flanks of the hump fit the readings perfectly, as does k = 6.25.
    lower, upper = ends(idata, "k").reshape(-1, 2).T
    assert lower.max() < 0.0054 and upper.min() > 6.2


def test_sets_that_are_thin_beside_their_scatter_keep_their_width():
    solver = rs.Simulator(lambda q, k: 5 * np.sin(q) + q**2 + 0.05 * np.sin(6 * k))
    with pm.Model() as model:
        pm.Deterministic("y", solver(pm.Normal("q"), rs.RandomSetPrior("k", I(0, 1))))
    widths = np.diff(ends(prior_sets(model, draws=400), "y", "prior"))
    assert widths.mean() == pytest.approx(0.1, rel=0.05)


def test_a_run_that_falls_on_the_flank_of_another_mode_is_followed_up():
    solver = rs.Simulator(lambda k: k / 2 - 3.1 * np.exp(-(((k - 8.1) / 0.4) ** 2)))
    with pm.Model(), quick_pilot():
        y = solver(rs.RandomSetPrior("k", I(0.1, 10)))
        rs.IntervalCensored("g", pm.Normal.dist(y, 0.01), lower=[1.0], upper=[1.05])
        idata = rs.calibrate(evidence="likelihood", sets=400, random_seed=3, progressbar=False)
    assert ends(idata, "k")[..., 1].mean() == pytest.approx(8.16, abs=0.01)


def stack_up(xp, k, overlap):
    return k * (1 + 10 * overlap)


def two_peaks(xp, k, product):
    return xp.exp(-(((product - 4) / 3) ** 2)) + k * xp.exp(-((product - 15) ** 2))


@pytest.mark.filterwarnings("ignore:'y' is too rough")
@pytest.mark.parametrize(
    ("solver", "argument", "greatest"),
    [
        (stack_up, lambda parts: pt.maximum(parts.sum() - 7.8, 0), 6),
        (two_peaks, lambda parts: parts.prod(), 2),
    ],
)
def test_an_argument_that_nears_its_end_only_in_a_corner(solver, argument, greatest):
    with pm.Model() as model:
        k, parts = (rs.RandomSetPrior(n, I(1, 2), shape=s) for n, s in [("k", ()), ("parts", 4)])
        pm.Deterministic("y", rs.Simulator(partial(solver, np))(k, argument(parts)))
    assert ends(prior_sets(model), "y", "prior")[..., 1] == pytest.approx(greatest, rel=0.02)


def test_fixed_arguments_that_differ_only_in_late_digits_share_no_runs():
    solver = rs.Simulator(lambda northing: northing - 5_400_000)
    with pm.Model() as model:
        k = rs.RandomSetPrior("k", I(1, 2))
        pm.Deterministic("y", k * (solver(5_400_014.0) - solver(5_400_010.0)))
    np.testing.assert_allclose(ends(prior_sets(model), "y", "prior")[0, 0], [4, 8], 0.01)


def test_contact_in_one_corner_of_four_inputs():
    def stress(load, gap, stiffness, area):
        sag = load * area / stiffness
        return 10 * sag + gap + 50 * max(sag - gap, 0)

    ranges = {"load": (1, 2), "gap": (2.3, 4), "stiffness": (0.9, 1.5), "area": (0.8, 1.2)}
    with pm.Model() as model, warnings.catch_warnings():
        inputs = [rs.RandomSetPrior(name, rs.Interval(*ends)) for name, ends in ranges.items()]
        pm.Deterministic("stress", rs.Simulator(stress, max_calls=100)(*inputs))
        # So few runs need not resolve the kink, but they must meet it.
        warnings.simplefilter("ignore", rs.RandomSetWarning)
        upper = ends(prior_sets(model, draws=8), "stress", "prior")[0, 0, 1]
    assert upper == pytest.approx(stress(2, 2.3, 0.9, 1.2), rel=0.05)
