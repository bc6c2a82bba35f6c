"""A long run is announced, and a black box's calls are spread over all the workers."""

import logging
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import oracles
import pymc as pm
import pytensor.tensor as pt
import pytest
from cases import linear, linear_cloud, normal, one_parameter, unit_rows
from pytensor.compile.ops import wrap_py
from support import as_idata, fit

import pymc_randset as rs
from pymc_randset.samplers import forecast, runner


class Announced(BaseException):
    pass


@pytest.fixture
def stop_at_the_notice():
    class Handler(logging.Handler):
        def emit(self, record):
            raise Announced(record.getMessage())

    logging.getLogger("pymc_randset").addHandler(handler := Handler())
    yield
    logging.getLogger("pymc_randset").removeHandler(handler)


def simulated(on_call):
    """Return a model whose mean is a black box, and a cloud for it."""

    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
    def simulate(x):
        on_call()
        return x

    model = one_parameter(rs.Interval(-5, 5), lambda x: normal(simulate(x), 1), unit_rows([0, 1]))
    return model, as_idata(x=np.random.default_rng(0).normal(1, 0.74, 400))


@pytest.fixture
def clock(monkeypatch):
    """Time passes only when a test says so."""
    now = SimpleNamespace(seconds=0.0)
    now.perf_counter = lambda: now.seconds
    for module in (forecast, runner):
        monkeypatch.setattr(module, "time", now)
    return now


@pytest.mark.parametrize("evidence", ["rows", "likelihood"])
def test_a_slow_black_box_is_announced_after_a_few_calls(evidence, clock, stop_at_the_notice):
    def two_seconds():
        clock.seconds += 2

    with pytest.raises(Announced, match=r"hours\. .* black box that takes 2 s .* `executor`"):
        fit(*simulated(two_seconds), evidence=evidence)
    assert clock.seconds < 2 * 10


def test_many_parameters_are_announced(clock, stop_at_the_notice):
    design, lower, _ = oracles.rotated(50, 1000)
    with pytest.raises(Announced, match=r"50 set-valued parameters.*Lower `draws`"):
        fit(linear(design, lower, lower + 1), linear_cloud(design, lower))


def test_a_stage_that_proves_slow_is_announced_once(clock, caplog):
    def task(_, seconds):
        clock.seconds += seconds

    for seconds, notices in ((0.1, 0), (5, 1)):
        with runner.Runner(None, False) as own:
            own.has_black_box = True
            own.begin("", 200)
            own.map(task, None, [seconds] * 200)
        assert len(caplog.records) == notices


def test_a_black_box_runs_on_64_workers_at_once(clock):
    everyone, met = threading.Barrier(64), threading.Event()

    def wait_for_the_others():
        # Calls in a smaller batch give up; the first large one ends the test.
        if threading.current_thread() is not threading.main_thread() and not met.is_set():
            try:
                everyone.wait(1)
                met.set()
            except threading.BrokenBarrierError:
                pass
        clock.seconds += 1

    model, idata = simulated(wait_for_the_others)

    class Spy(ThreadPoolExecutor):
        def submit(self, *arguments):
            if met.is_set():
                raise Announced
            if everyone.broken:
                everyone.reset()
            return super().submit(*arguments)

    with Spy(64) as executor, pytest.raises(Announced):
        fit(model, idata, executor=executor)


def test_prior_sets_of_a_slow_black_box_are_announced(clock, stop_at_the_notice):
    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
    def simulate(x):
        clock.seconds += 2
        return x

    with pm.Model(), pytest.raises(Announced, match="black box"):
        pm.Deterministic("y", simulate(rs.RandomSetPrior("x", rs.Possibility.triangular(0, 1, 2))))
        rs.sample_prior_sets(progressbar=False)
    assert clock.seconds < 2 * 10
