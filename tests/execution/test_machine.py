"""No result depends on the machine, and a black box meets the machine that its user set up."""

import os
import re
import threading
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from types import SimpleNamespace

import numpy as np
import psutil
import pymc as pm
import pytensor.tensor as pt
import pytest
from cases import normal, one_parameter, unit_rows
from pytensor.compile.ops import wrap_py
from rich.progress import Task
from scipy import stats
from support import as_idata, ends, fit, rare
from threadpoolctl import ThreadpoolController

import pymc_randset as rs
from pymc_randset.execution import display
from pymc_randset.results import storage
from pymc_randset.samplers import job
from pymc_randset.samplers.discrete import sampler as discrete

pytestmark = pytest.mark.filterwarnings("ignore:The chains that drew the sets mixed poorly")
X = np.random.default_rng(0).normal(1, 0.74, 2000)


def simulated(on_call=lambda x: None, is_stored=False):
    """Return a model whose mean is a black box, and pilot draws for it."""

    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
    def simulate(x):
        on_call(x)
        return x

    def noise(x):
        return normal(pm.Deterministic("mean", simulate(x)) if is_stored else simulate(x), 1)

    model = one_parameter(rs.Interval(-5, 5), noise, unit_rows([0, 1]))
    return model, as_idata(x=X, mean=X) if is_stored else as_idata(x=X)


def exact_rows():
    with pm.Model() as model:
        pm.Normal("y", rs.RandomSetPrior("x", rs.Interval(-5, 5)) + pm.Normal("b"), observed=[0, 2])
    b = np.random.default_rng(1).standard_normal(len(X))
    return model, as_idata(x=X - b, b=b)


def fitted(case, **options):
    return fit(*case, **options)["posterior_sets"].copy()


def assert_identical(first, second):
    assert first.attrs == second.attrs and np.array_equal(first["x"], second["x"])


@contextmanager
def slow_machine():
    """Make every clock run 10,000 times as fast, so that all work seems as much slower."""
    with pytest.MonkeyPatch.context() as patch:
        for name in ("perf_counter", "monotonic", "thread_time", "process_time", "time"):
            clock = getattr(time, name)
            start = clock()
            patch.setattr(time, name, lambda c=clock, s=start: s + 10_000 * (c() - s))
        yield


@pytest.mark.parametrize("options", [{}, {"evidence": "likelihood"}], ids=str)
def test_a_fit_does_not_depend_on_the_clock(options):
    usual = fitted(simulated(is_stored=True), draws=64, **options)
    with slow_machine(), ThreadPoolExecutor(2) as pool:
        # The clock does group the calls that go to workers.
        executor = None if options else pool
        slow = fitted(simulated(is_stored=True), draws=64, executor=executor, **options)
    assert_identical(usual, slow)


@pytest.mark.slow
def test_a_family_and_its_rare_event_do_not_depend_on_the_clock(caplog):
    def answer():
        with pm.Model() as model:
            rs.RandomSetPrior("x", rs.PBox.from_family(stats.norm, loc=(0, 1)))
        return rare(model, lambda x: x - 4, rtol=0.5).values

    usual = answer()
    with slow_machine():
        assert np.array_equal(usual, answer())
    assert "The cdf of norm is slow" in caplog.text


def test_free_memory_may_refuse_a_method_but_never_picks_one(monkeypatch):
    def report_free(numbers):
        memory = SimpleNamespace(available=8 * numbers)
        monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)

    needs, count = [], discrete.numbers_needed
    monkeypatch.setattr(discrete, "numbers_needed", lambda j: needs.append(count(j)) or needs[-1])
    usual = fitted(simulated(is_stored=True), draws=64)
    report_free(1.01 * needs[0] / job._MEMORY_SHARE)
    assert_identical(usual, fitted(simulated(is_stored=True), draws=64))
    report_free(needs[0] / 2)
    with pytest.raises(MemoryError, match="method='vertex'"):
        fitted(simulated(is_stored=True), draws=64)


def test_the_bar_shows_the_calls_that_were_made(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "160")
    calls = []
    model, idata = simulated(calls.append)
    fit(model, idata, draws=64, progressbar=True)
    shown = re.findall(r"([\d,]+) model calls", capsys.readouterr().out)[-1]
    assert int(shown.replace(",", "")) == len(calls)
    assert "(vertex chains)" in rs.diagnose(idata).findings["method"][1]


def test_the_time_left_comes_from_the_finished_tasks():
    task = Task(0, "", total=4, completed=1, _get_time=lambda: 30.0)
    task.start_time = 0.0
    assert "0:01:30 left" in str(display._Status(lambda: 0).render(task))


@pytest.mark.parametrize("workers", [0, 2])
def test_a_black_box_keeps_its_own_threads(workers):
    libraries, seen = ThreadpoolController(), set()

    def threads():
        return tuple(
            library.num_threads for library in libraries.select(user_api="blas").lib_controllers
        )

    with libraries.limit(limits=2), ThreadPoolExecutor(2) as pool:
        own = threads()
        model, idata = simulated(lambda x: seen.add(threads()))
        fit(model, idata, draws=32, executor=pool if workers else None)
        assert seen == {own} and threads() == own and 2 in own


class Stop(BaseException):
    pass


def test_a_black_box_runs_on_64_workers_at_once():
    everyone, met = threading.Barrier(64), threading.Event()

    def wait_for_the_others(x):
        # Calls in a smaller batch give up; the first large one ends the test.
        if threading.current_thread() is not threading.main_thread() and not met.is_set():
            try:
                everyone.wait(1)
                met.set()
            except threading.BrokenBarrierError:
                pass

    class Spy(ThreadPoolExecutor):
        def submit(self, *arguments):
            if met.is_set():
                raise Stop
            if everyone.broken:
                everyone.reset()
            return super().submit(*arguments)

    with slow_machine(), Spy(64) as executor, pytest.raises(Stop):
        fit(*simulated(wait_for_the_others), executor=executor)


def test_a_solver_that_crashes_never_runs_in_the_users_process():
    home, calls_at_home = os.getpid(), []

    def crash(x):
        if os.getpid() == home:
            calls_at_home.append(x)
        elif x > 2:
            os._exit(1)

    model, idata = simulated(crash)
    with (
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
        pytest.raises(BrokenExecutor, match=r"worker of `executor` died.*simulate"),
    ):
        fit(model, idata, executor=pool)
    assert not calls_at_home and set(storage.groups_of(idata)) == {"posterior"}


@pytest.mark.slow
def test_a_cluster_that_replaces_its_worker_loses_nothing(tmp_path):
    from distributed import Client, LocalCluster

    home, marker = os.getpid(), tmp_path / "died"

    def die_once(x):
        if os.getpid() != home and not marker.exists():
            marker.touch()
            os._exit(1)

    options = {"draws": 400, "method": "discrete"}
    with (
        LocalCluster(
            n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster) as client,
    ):
        spread = fit(*simulated(die_once), executor=client.get_executor(), **options)
    assert marker.exists()
    assert np.array_equal(ends(spread, "x"), ends(fit(*simulated(), **options), "x"))
