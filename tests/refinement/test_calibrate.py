"""A fit through a simulator has the sets of the same model as a graph, or warns."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import simulated
from scipy import stats
from simulated import CASES, I, exact_sets, quick_pilot, shortfalls
from support import SIGMAS, ends, fit, pilot_draws

import pymc_randset as rs
from pymc_randset.simulators.emulator import Emulator

pytestmark = pytest.mark.slow
SETS = 1200


def calibrated(model, **options):
    with quick_pilot():
        options = {"sets": SETS, "random_seed": 1, "progressbar": False, **options}
        return rs.calibrate(model=model, **options)


def is_accurate(idata, exact, name="x"):
    """Whether the mean ends are within 0.1 of their deviation, and the widths within 5%."""
    found = zip(shortfalls(ends(idata, name), ends(exact, name)), (0.1, 0.05), strict=True)
    return all(
        (np.abs(v) <= np.maximum(limit, SIGMAS * error)).all() for (v, error), limit in found
    )


@pytest.mark.parametrize(
    ("name", "evidence"),
    [
        ("truss", "rows"),
        ("wide decay", "likelihood"),
        ("decades", "rows"),
        ("beam, 4", "likelihood"),
    ],
)
def test_the_sets_are_those_of_the_graph_within_the_budget(name, evidence):
    case = CASES[name]
    idata = calibrated(case.model(solver := case.simulator(max_calls=500)), evidence=evidence)
    assert is_accurate(idata, exact_sets(case, draws=SETS, evidence=evidence))
    assert solver.calls <= case.runs
    # The error that is reported is a true one: no member of a set is off by much more.
    text = rs.diagnose(idata).findings["simulator"][1]
    assert "fresh runs" in text and "in units of the noise" in text
    members = idata["posterior_sets_points"]["x"].values[::50]
    emulator = Emulator.unpacked(idata["posterior_sets_data"]["solver_emulator"].values)
    errors = (emulator(members) - [case.function(x) for x in members]) / case.noise
    assert np.sqrt((errors**2).sum(1).mean()) < 0.1


def test_the_error_is_reported_in_units_of_the_noise():
    """The fresh runs are off by a known amount, which the last check must measure."""
    case, offset = CASES["decay"], np.array([0.3, 0, 0.4])
    solver = case.simulator(
        lambda x: case.function(x) + offset * (solver.calls >= 16), max_calls=24
    )
    with pytest.warns(
        rs.RandomSetWarning, match=r"error was 1 \(at worst 1\) in units of the noise"
    ):
        calibrated(case.model(solver))


@pytest.mark.parametrize("trouble", ["few runs", "a jump", "noise"])
def test_trouble_warns_with_the_simulators_name(trouble):
    case, rng = CASES["decay"], np.random.default_rng(0)
    extras = {
        "few runs": lambda x: np.sin(9 * x[1] + x[0]),
        "a jump": lambda x: 0.5 * (x[0] + 10 * x[1] > 16.5),
        "noise": lambda x: rng.normal(0, 0.2, 3),
    }
    budget = 16 if trouble == "few runs" else 44
    solver = case.simulator(lambda x: case.function(x) + extras[trouble](x), max_calls=budget)
    with pytest.warns(rs.RandomSetWarning) as caught:
        idata = calibrated(case.model(solver), evidence="likelihood", sets=100)
    assert any("'solver'" in str(w.message) and "max_calls" in str(w.message) for w in caught)
    assert solver.calls <= budget and not rs.diagnose(idata).findings["simulator"][0]


@pytest.mark.parametrize("kind", ["several modes", "wide priors"])
def test_a_seeded_problem_is_accurate(kind):
    """`benchmarks/simulators.py many` runs forty of these."""
    case, options = simulated.seeded(kind, 1), {"evidence": "likelihood"}
    idata = calibrated(case.model(case.simulator()), **options)
    assert is_accurate(idata, exact_sets(case, draws=SETS, **options))


def test_four_digits_and_failures_far_away_are_only_a_note():
    case = CASES["decay"]

    def solve(x):
        return [np.nan] * 3 if x[1] > 1.5 else [float(f"{y:.4g}") for y in case.function(x)]

    idata = calibrated(case.model(solver := case.simulator(solve)))
    assert is_accurate(idata, exact_sets(case, draws=SETS)) and solver.calls <= case.runs
    assert "failed away from the answer" in rs.diagnose(idata).findings["simulator"][1]


def test_new_readings_reuse_the_runs():
    case = CASES["beam, 4"]
    calibrated(case.model(solver := case.simulator()), evidence="likelihood", sets=400)
    first, other = solver.calls, replace(case, lower=case.lower + 0.01 * (np.arange(12) % 2))
    calibrated(other.model(solver), evidence="likelihood", sets=400)
    assert solver.calls - first < first / 2


def mixed(first, second):
    """Two simulators in a chain, with every kind of argument, and two kinds of reading."""
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.PBox(stats.norm(2e11, 3e10), stats.norm(2.2e11, 3e10)))
        bias, times = pm.Normal("bias", 0, 0.05), pm.Data("times", [1.0, 2.0, 3.0])
        strain = first(4e11 / x, bias, times, count=2)
        rs.IntervalCensored(
            "y", pm.StudentT.dist(5, mu=strain, sigma=0.3), lower=[2, 3, 4], upper=[3, 4, 5]
        )
        crack = pm.Deterministic("crack", second(strain[-1]))
        rs.IntervalCensored("z", I(-1, 1).shift(crack), lower=1.5, upper=2.5)
    return model


def test_several_simulators_with_every_kind_of_argument():
    def strain(xp):
        return lambda load, bias, times, count: load * xp.sqrt(times) + count * xp.sin(bias)

    solvers = rs.Simulator(strain(np), shape=3), rs.Simulator(lambda s: np.log1p(s**2))
    idata = calibrated(mixed(*solvers))
    model = mixed(strain(pt), lambda s: pt.log1p(s**2))
    exact = fit(model, pilot_draws(model), draws=SETS)
    assert is_accurate(idata, exact) and is_accurate(idata, exact, "crack")
    assert idata["posterior_sets"]["crack"].attrs["range"] == "searched"
    assert len(rs.plot_simulator(idata)) == 4


def test_what_the_sets_would_refuse_costs_no_run():
    with pm.Model():
        solver = rs.Simulator(lambda k: k**2)
        pm.Potential("p", -solver(rs.RandomSetPrior("k", I(0, 1))))
        with pytest.raises(ValueError, match="evidence='likelihood'"):
            rs.calibrate()
        with pytest.raises(TypeError, match="`executor` is an argument of rs"):
            rs.calibrate(evidence="likelihood", executor=None)
    assert solver.calls == 0


def test_an_interrupt_that_pm_sample_swallows_is_passed_on(monkeypatch):
    case = CASES["decay"]
    monkeypatch.setattr(pm, "sample", lambda model, **_: pilot_draws(model, draws=400))
    with pytest.raises(KeyboardInterrupt):
        rs.calibrate(model=case.model(case.simulator()), progressbar=False)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_second_mode_in_a_narrow_band_of_a_wide_prior(seed):
    """A stiff member gives the reading, and so does a soft one at about 0.75."""
    solver = rs.Simulator(lambda k: (1 - 0.85 * np.exp(-((np.log(k / 0.75) / 0.15) ** 2))) / k)
    with pm.Model(), quick_pilot():
        pm.Normal("y", solver(rs.RandomSetPrior("k", rs.Interval(0.5, 10))), 0.01, observed=0.2)
        idata = rs.calibrate(evidence="likelihood", sets=400, random_seed=seed, progressbar=False)
    # From the level sets of the likelihood on a fine grid.
    means = idata["posterior_sets"]["k"].mean(("chain", "draw")).values
    assert means == pytest.approx([0.740, 5.341], abs=0.05)


@pytest.mark.parametrize("seed", range(4))
def test_contact_that_only_a_corner_of_the_outermost_sets_reaches(seed):
    """The spring meets its stop if 1 / k exceeds the gap, which 4% of the sets allow."""

    def spring(k, gap, shim):
        if 1 / k > gap + shim:
            raise KeyboardInterrupt("a run is in contact")
        return 1 / k

    with pm.Model(), pytest.raises(KeyboardInterrupt, match="in contact"):
        ranges = {"k": (0.5, 3), "gap": (1, 5), "shim": (0, 1)}
        inputs = [rs.RandomSetPrior(name, rs.Interval(*ends)) for name, ends in ranges.items()]
        noise = pm.Normal.dist(rs.Simulator(spring)(*inputs), 0.05)
        rs.IntervalCensored("y", noise, lower=[0.89, 0.91], upper=[0.91, 0.93])
        with quick_pilot():
            rs.calibrate(evidence="likelihood", sets=1000, random_seed=seed, progressbar=False)
