"""Run independent tasks on threads or on a user's executor.

A task is a pure function of what it is given, its seed included. So the result does not depend
on the workers, and a task that a worker loses can simply be run again.
"""

import logging
import os
import pickle
import time
from collections.abc import Callable, Sequence
from concurrent import futures
from contextlib import ExitStack
from functools import lru_cache
from typing import Any, Self
from weakref import WeakKeyDictionary

import cloudpickle
import numpy as np
from rich import progress
from threadpoolctl import ThreadpoolController

from pymc_randset.arrays import chunks
from pymc_randset.graph.native import farming

#: What executors raise when the worker, not the task, failed.
_LOST = ("BrokenExecutor", "CancelledError", "KilledWorker", "CommClosedError")
#: A batch of a black box's calls makes up to this many tasks. Each takes at least this many
#: seconds, beside which sending it costs little.
_MOST_TASKS = 256
_SHORTEST_TASK = 0.01
#: No call is taken to be quicker than this, however coarse the clock.
_QUICKEST = 1e-6
#: A run of this many seconds is announced, and again if it proves this many times longer.
LONG = 60.0
_MUCH_LONGER = 4
#: A stage's pace is known after this many seconds.
_PACED = 2.0
#: Waiting stops this often, in seconds, to move the bar and let Ctrl-C through everywhere.
_POLL = 0.2


@lru_cache(maxsize=4)
def _unpack(shared: bytes) -> Any:
    return pickle.loads(shared)


@lru_cache(maxsize=1)
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def _run(function: Callable, shared: Any, task: Any) -> Any:
    with np.errstate(all="ignore"):
        return function(_unpack(shared) if isinstance(shared, bytes) else shared, task)


def _called(operation: Callable, points: Sequence[Any]) -> tuple[list[Any], float]:
    """Return a black box's outputs at some points, and the seconds that they took."""
    start = time.perf_counter()
    return [operation(*point) for point in points], time.perf_counter() - start


def _is_lost(error: BaseException) -> bool:
    return any(kind.__name__ in _LOST for kind in type(error).__mro__)


class Runner:
    """A context that owns the progress bar and the threads.

    Without an executor, tasks go to threads, since NumPy and the kernels release the interpreter
    lock. If the model `has_black_box`, which may not be safe to call from two threads, the tasks
    run here, and an executor gets the black box's calls instead: they are many more.
    """

    def __init__(self, executor: futures.Executor | None, progressbar: bool) -> None:
        self.executor, self.has_black_box = executor, False
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        self.cores = cores or 1
        self._threads = futures.ThreadPoolExecutor(cores)
        columns: list[Any] = [
            "{task.description}",
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            "left:",
            progress.TimeRemainingColumn(),
        ]
        self._bar = progress.Progress(*columns, disable=not progressbar, speed_estimate_period=3600)
        self._stack = ExitStack()
        #: Why the run may be long, and what to do about it; and the seconds announced so far.
        self.cause = "Every variable is bounded in every set. Lower `draws`, or use `var_names`."
        self._announced = 0.0
        #: For each black box: what the workers get of it, and the seconds of one call.
        self._farmed: WeakKeyDictionary[Callable, tuple[bytes | None, float]] = WeakKeyDictionary()

    def __enter__(self) -> Self:
        self._stack.callback(self._threads.shutdown, wait=False, cancel_futures=True)
        self._stack.enter_context(np.errstate(all="ignore"))
        # The matrices are small, and the cores are better spent on separate chains.
        self._stack.enter_context(_libraries().limit(limits=1))
        if self.executor:
            self._stack.enter_context(farming(self._farm))
        if not self._bar.disable:
            self._stack.enter_context(self._bar)
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.close()

    def expect(self, seconds: float) -> None:
        """Say that a long time lies ahead, whether or not the bar is shown."""
        if seconds > max(LONG, _MUCH_LONGER * self._announced):
            minutes = float(f"{seconds / 60:.1g}")
            span = f"{minutes:g} min" if minutes < 120 else f"{minutes / 60:,.0f} hours"
            logging.getLogger("pymc_randset").warning(
                "This run will be long: roughly %s. %s", span, self.cause
            )
            self._announced = seconds

    def begin(self, description: str, tasks: int) -> None:
        """Show one bar, for the stage at hand."""
        for task in self._bar.task_ids:
            self._bar.remove_task(task)
        self._task = self._bar.add_task(description, total=tasks)
        self._began, self._done, self._total = time.perf_counter(), 0, tasks

    def _advance(self) -> None:
        self._bar.advance(self._task)
        self._done += 1
        # The first tasks may include compiling, and those that run together end together.
        if self._done > self.cores and (taken := time.perf_counter() - self._began) > _PACED:
            self.expect(taken / self._done * (self._total - self._done))

    @property
    def _is_remote(self) -> bool:
        return not (self.executor is None or isinstance(self.executor, futures.ThreadPoolExecutor))

    def share(self, value: Any) -> Any:
        """Prepare what every task needs; plain pickling cannot carry a model's functions."""
        return cloudpickle.dumps(value) if self._is_remote and not self.has_black_box else value

    def map(self, function: Callable, shared: Any, tasks: Sequence[Any]) -> list[Any]:
        """Return ``function(shared, task)`` for each task, in order."""
        executor = self.executor or (self._threads if len(tasks) > 1 else None)
        executor = None if self.has_black_box else executor
        return _results(executor, function, shared, tasks, self._advance)

    def _farm(self, operation: Callable, points: Sequence[Any]) -> list[Any]:
        """Spread a batch of a black box's calls over the executor, unless it is too quick."""
        if operation not in self._farmed:
            packed = cloudpickle.dumps(operation) if self._is_remote else None
            self._farmed[operation] = packed, _SHORTEST_TASK
        packed, each = self._farmed[operation]
        size = max(-(-len(points) // _MOST_TASKS), int(_SHORTEST_TASK / each))
        tasks = [points[part] for part in chunks(len(points), 1, size)]
        executor = self.executor if len(points) >= size else None
        found = _results(executor, _called, (executor and packed) or operation, tasks, lambda: None)
        seconds = sum(taken for _, taken in found)
        self._farmed[operation] = packed, max((each + seconds / max(len(points), 1)) / 2, _QUICKEST)
        return [outputs for part, _ in found for outputs in part]


def _results(
    executor: futures.Executor | None,
    function: Callable,
    shared: Any,
    tasks: Sequence[Any],
    advance: Callable[[], None],
) -> list[Any]:
    """Try the executor twice, and run here what it has lost."""
    results: dict[int, Any] = {}
    for _ in range(2 if executor else 0):
        assert executor
        pending: dict[futures.Future, int] = {}
        try:
            for k, task in enumerate(tasks):
                if k not in results:
                    pending[executor.submit(_run, function, shared, task)] = k
            while pending:
                futures.wait(pending, _POLL, futures.FIRST_EXCEPTION)
                for future in [f for f in pending if f.done()]:
                    k = pending.pop(future)
                    if future.cancelled() or ((error := future.exception()) and _is_lost(error)):
                        continue
                    results[k] = future.result()
                    advance()
        except futures.BrokenExecutor:
            pass
        finally:
            for future in pending:
                future.cancel()
    for k, task in enumerate(tasks):
        if k not in results:
            results[k] = _run(function, shared, task)
            advance()
    return [results[k] for k in range(len(tasks))]
