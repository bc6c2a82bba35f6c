"""Models and calls that must be refused, and workers that fail."""

import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import oracles
import pymc as pm
import pytensor.tensor as pt
import pytest
from cases import REFERENCES, linear, linear_pilot, normal, one_parameter, unit_rows
from pytensor.compile.ops import wrap_py
from support import as_idata, ends, fit, pilot_draws, prior_sets

import pymc_randset as rs
from pymc_randset.results import storage

X = np.random.default_rng(0).uniform(0.2, 1.8, 400)


def simple(forward=lambda x: x, prior=(0, 2)):
    return one_parameter(rs.Interval(*prior), lambda x: normal(forward(x), 1), unit_rows([0, 1]))


def assert_refused(model, idata, message, error=ValueError, **options):
    before = set(storage.groups_of(idata))
    with pytest.raises(error, match=message):
        fit(model, idata, **options)
    assert set(storage.groups_of(idata)) == before


@pytest.mark.parametrize(
    ("add", "message"),
    [
        (lambda x: pm.Potential("extra", -x), "'extra' depends on the set-valued 'x'.*observed"),
        (lambda x: pm.VonMises("extra", x, 1, observed=0.2), "'extra'.*no cdf"),
        (
            lambda x: pm.MvNormal("extra", pt.stack([x, x]), np.eye(2), observed=[0, 0]),
            "'extra'.*multivariate",
        ),
        (lambda x: pm.Deterministic("extra", x + pm.Normal.dist()), "not a named"),
        (
            lambda x: pm.Deterministic("extra", pm.modelcontext(None)["y"] + x),
            "'y' is known only as an interval",
        ),
        (lambda x: pm.Deterministic("bound", x), "Rename"),
    ],
)
def test_what_has_no_meaning_is_refused(add, message):
    with simple() as model:
        add(model["x"])
    assert_refused(model, as_idata(x=X), message)


def test_discrete_refuses_what_it_would_get_wrong():
    with simple() as model:
        pm.Normal("offset")
    assert_refused(
        model,
        as_idata(x=X, offset=X[::-1]),
        "'offset' has a precise prior.*vertex",
        method="discrete",
    )
    assert_refused(
        one_parameter(rs.Interval(0, 2), normal, [(1, 1)]),
        as_idata(x=X),
        "'y' has exact.*vertex",
        method="discrete",
    )


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "exact"}, ValueError, "`method`"),
        ({"draws": 0}, ValueError, "`draws`"),
        ({"draws": 2.5}, ValueError, "`draws`"),
        ({"var_names": ["z"]}, ValueError, "`var_names` holds 'z'"),
        ({"executor": 2}, TypeError, "`executor`"),
        ({"draws": 10**12}, MemoryError, "Lower `draws`"),
    ],
)
def test_bad_arguments(options, error, message):
    assert_refused(simple(), as_idata(x=X), message, error, **options)


def test_draws_of_another_model():
    assert_refused(simple(), as_idata(z=X), "another model.*no 'x'")
    assert_refused(simple(), as_idata(x=np.tile(X, (2, 1)).T), "another model.*shape")
    assert_refused(simple(), as_idata(x=X + 5), "another model.*outside")


@pytest.mark.parametrize("method", ["auto", "vertex", "discrete"])
def test_total_conflict(method):
    model = one_parameter(rs.Interval(0, 2), rs.Interval(-0.1, 0.1).shift, [(0, 0.5), (1, 1.5)])
    assert_refused(model, as_idata(x=X), "Total conflict.*'y'", method=method)


def test_total_conflict_under_a_bounded_distribution():
    model = one_parameter(
        rs.Interval(0, 2), lambda x: pm.Uniform.dist(x - 0.1, x + 0.1), [(0, 0.5), (1, 1.5)]
    )
    assert_refused(model, as_idata(x=X), "Total conflict.*'y'")


def crash(x):
    if x > 1.9:
        raise RuntimeError("mesh folded")
    return x


@pytest.mark.parametrize(
    ("forward", "message"),
    [
        (
            wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])(crash),
            r"mesh folded\) at x = (1\.9|2)",
        ),
        (lambda x: x + 0.1 * pt.sqrt(1.9 - x), r"NaN for 'y' at x = (1\.9|2)"),
    ],
)
def test_a_failing_model_is_an_error_with_the_values(forward, message):
    assert_refused(simple(forward), as_idata(x=X), message)


def test_a_failing_deterministic_is_an_error_too():
    with simple() as model:
        pm.Deterministic("root", pt.sqrt(model["x"] - 0.1))
    with pytest.raises(ValueError, match="NaN for 'root' at x = "):
        prior_sets(model)


def test_a_model_may_be_undefined_on_the_very_edge_of_its_prior():
    idata = fit(simple(lambda x: x * x / x), as_idata(x=X))
    assert ends(idata, "x").min() == 0


def test_an_observed_variable_that_pymc_lists_twice_counts_once():
    model = simple()
    once = ends(fit(model, as_idata(x=X), draws=800), "x")
    model.observed_RVs.append(model["y"])
    assert np.array_equal(once, ends(fit(model, as_idata(x=X), draws=800), "x"))


def test_short_chains_warn():
    with pytest.warns(rs.RandomSetWarning, match="mixed poorly, worst of all for 'x'"):
        fit(simple(), as_idata(x=X), draws=100)


def test_an_interrupt_keeps_the_earlier_result():
    design, lower, _ = oracles.rotated(3, 3000)
    model = linear(design, lower, lower + 1)
    idata = prior_sets(model, idata=linear_pilot(design, lower))
    before = storage.groups_of(idata)
    # A shell's background job starts with the signal ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(1.0, signal.raise_signal, [signal.SIGINT])
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        fit(model, idata, draws=400_000)
    after = storage.groups_of(idata)
    assert after.keys() == before.keys() and all(
        after[name].identical(before[name]) for name in before
    )


def shared_out():
    design, lower, _ = oracles.rotated(2, 1000)
    return linear(design, lower, lower + 1), linear_pilot(design, lower)


@pytest.mark.slow
def test_a_seed_gives_the_same_sets_on_any_executor():
    model, idata = shared_out()
    alone = ends(fit(model, idata), "x")
    assert not np.array_equal(alone, ends(fit(model, idata, random_seed=2), "x"))
    for executor in (ThreadPoolExecutor(3), ProcessPoolExecutor(2, get_context("spawn"))):
        with executor:
            assert np.array_equal(alone, ends(fit(model, idata, executor=executor), "x"))


def test_discrete_and_prior_sets_repeat_too():
    model = REFERENCES["gap"].build()
    idata = pilot_draws(model)
    with ThreadPoolExecutor(3) as pool:
        assert np.array_equal(
            *[ends(fit(model, idata, method="discrete", executor=e), "x") for e in (None, pool)]
        )
        assert np.array_equal(
            *[ends(prior_sets(model, executor=e), "x", "prior") for e in (None, pool)]
        )
