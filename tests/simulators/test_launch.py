"""Real solvers fail, and run elsewhere."""

import itertools
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from solvers import RANGE, aborts_in_a_patch, asked, bumpy, model_of
from support import prior_sets

import pymc_randset as rs

near = pytest.approx(RANGE, abs=0.03)


def test_batches_fill_the_executor_and_give_the_same_result():
    barrier = threading.Barrier(4, timeout=60)

    def in_company(k):
        barrier.wait()
        return bumpy(k)

    with ThreadPoolExecutor(4) as pool:
        assert (asked(rs.Simulator(in_company, executor=pool)) == asked(rs.Simulator(bumpy))).all()


def test_runs_that_are_under_way_at_an_interrupt_are_kept():
    barrier, is_interrupted = threading.Barrier(4, timeout=60), threading.Event()

    numbers = itertools.count()

    def solve(k):
        if next(numbers) < 4 and barrier.wait() == 0:
            raise KeyboardInterrupt
        is_interrupted.wait(60)
        return bumpy(k)

    with ThreadPoolExecutor(4) as pool:
        with pytest.raises(KeyboardInterrupt):
            asked(solver := rs.Simulator(solve, executor=pool))
        is_interrupted.set()
    # The interrupted worker may have begun one more.
    assert solver.runs["error"].tolist() in ([""] * 3, [""] * 4)


@pytest.mark.slow
def test_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 4, "dashboard_address": None}
    with distributed.Client(host="127.0.0.1", **options) as client:
        solver = rs.Simulator(
            lambda k: np.sin(k[0]) + k[1] ** 2 / 2, executor=client.get_executor()
        )
        assert (asked(solver) == asked(rs.Simulator(bumpy))).all()


@pytest.mark.slow
def test_an_abort_is_recorded_against_its_own_run_alone():
    with ProcessPoolExecutor(2) as pool, pytest.warns(rs.RandomSetWarning, match="process died"):
        asked(solver := rs.Simulator(aborts_in_a_patch, executor=pool))
    runs = solver.runs
    assert ((runs["error"] != "") == runs["k[0]"].between(0, 1.1, "neither")).all()
    assert solver.calls == len(runs)


@pytest.mark.slow
@pytest.mark.parametrize(
    "failure", [ZeroDivisionError("no mesh"), SystemExit(3), np.nan, np.ma.masked, None]
)
def test_failures_that_bear_on_the_answer_warn_and_can_be_tried_again(failure):
    is_down = [True]

    def solve(k):
        if is_down and k[0] > 1:
            if isinstance(failure, BaseException):
                raise failure
            return failure
        return bumpy(k)

    with pytest.warns(rs.RandomSetWarning, match=r"'solve'.*failed.*retry_failed"):
        asked(solver := rs.Simulator(solve))
    # The search keeps away from where the first runs failed.
    assert 0 < (solver.runs["error"] != "").sum() < 16
    is_down.clear()
    solver.retry_failed()
    assert (solver.runs["error"] == "").all() and asked(solver) == near


@pytest.mark.parametrize("budget", [3, 5, 9, 14])
def test_a_small_budget_is_kept_and_warns(budget):
    with pytest.warns(rs.RandomSetWarning, match=r"'bumpy'.*max_calls"):
        asked(solver := rs.Simulator(bumpy, max_calls=budget))
    assert solver.calls <= budget


def test_a_model_can_be_checked_before_any_run():
    model = model_of(solver := rs.Simulator(bumpy))
    assert "rs.calibrate" in rs.check_model(model).notes[-1] and solver.calls == 0


def test_early_errors():
    with pytest.raises(ValueError, match=r"shape \(2,\), but `shape` is \(\)"):
        asked(solver := rs.Simulator(lambda k: k))
    assert solver.calls == 1
    with pytest.raises(ValueError, match=r"failed in 16 of its first 16 runs.*ZeroDivisionError"):
        asked(rs.Simulator(lambda k: 1 / 0))
    with pm.Model() as model:
        solver = rs.Simulator(lambda k: k.sum())
        pm.Deterministic("y", solver(rs.RandomSetPrior("k", rs.Interval(0, 1), shape=21)))
        with pytest.raises(TypeError, match="too many positional"):
            solver(1, 2)
        with pytest.raises(TypeError, match=r"'k'.*must be a tensor"):
            solver("steel")
    with pytest.raises(ValueError, match="21 inputs that vary"):
        prior_sets(model)
    assert solver.calls == 0
    with pytest.raises(TypeError, match=r"inside `with pm\.Model"):
        solver(np.ones(21))


@pytest.mark.slow
def test_pm_sample_says_what_to_call():
    with pytest.raises(ValueError, match=r"'bumpy' has no runs.*rs\.calibrate"):
        pm.sample(10, tune=10, chains=1, model=model_of(rs.Simulator(bumpy)), progressbar=False)


SERVER = """
import functools, math, sys, umbridge
from aiohttp import web

class Model(umbridge.Model):
    def get_input_sizes(self, config): return [2]
    def get_output_sizes(self, config): return [1]
    def supports_evaluate(self): return True
    def __call__(self, parameters, config):
        return [[math.sin(parameters[0][0]) + parameters[0][1] ** 2 / 2]]

# The server takes no host, and would listen on every interface.
web.run_app = functools.partial(web.run_app, host="127.0.0.1")
umbridge.serve_models([Model("forward")], int(sys.argv[1]))
"""


@pytest.mark.slow
def test_a_model_behind_a_um_bridge_server(monkeypatch):
    umbridge = pytest.importorskip("umbridge")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = free.getsockname()
    with subprocess.Popen([sys.executable, "-c", SERVER, str(address[1])]) as server:
        try:
            while server.poll() is None and not _is_listening(address):
                time.sleep(0.1)
            remote = umbridge.HTTPModel("http://{}:{}".format(*address), "forward")
            assert asked(rs.Simulator(lambda k: remote([k.tolist()])[0][0])) == near
        finally:
            server.kill()


def _is_listening(address):
    with socket.socket() as client:
        return client.connect_ex(address) == 0
