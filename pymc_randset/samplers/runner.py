"""Run independent tasks here, on threads, or on a user's executor.

A task is a pure function of what it is given, its seed included. So the result does not depend
on the workers, and a task that a worker loses can simply be run again.
"""

import os
import pickle
from collections.abc import Callable, Sequence
from concurrent import futures
from contextlib import ExitStack
from functools import lru_cache
from typing import Any, Self

import cloudpickle
import numpy as np
from rich import progress
from threadpoolctl import ThreadpoolController

#: What executors raise when the worker, not the task, failed.
_LOST = ("BrokenExecutor", "CancelledError", "KilledWorker", "CommClosedError")


@lru_cache(maxsize=1)
def _unpack(shared: bytes) -> Any:
    return pickle.loads(shared)


@lru_cache(maxsize=1)
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def _run(function: Callable, shared: Any, task: Any) -> Any:
    with np.errstate(all="ignore"):
        return function(_unpack(shared) if isinstance(shared, bytes) else shared, task)


def _is_lost(error: BaseException) -> bool:
    return any(kind.__name__ in _LOST for kind in type(error).__mro__)


class Runner:
    """A context that owns the progress bar and the threads.

    Without an executor, tasks go to threads only while `threaded`: NumPy and the kernels release
    the interpreter lock, but a user's simulator may not be safe to call from two threads.
    """

    def __init__(self, executor: futures.Executor | None, progressbar: bool) -> None:
        self.executor, self.threaded = executor, False
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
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

    def __enter__(self) -> Self:
        self._stack.callback(self._threads.shutdown, wait=False, cancel_futures=True)
        self._stack.enter_context(np.errstate(all="ignore"))
        # The matrices are small, and the cores are better spent on separate chains.
        self._stack.enter_context(_libraries().limit(limits=1))
        if not self._bar.disable:
            self._stack.enter_context(self._bar)
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.close()

    def begin(self, description: str, tasks: int) -> None:
        """Show one bar, for the stage at hand."""
        for task in self._bar.task_ids:
            self._bar.remove_task(task)
        self._task = self._bar.add_task(description, total=tasks)

    def share(self, value: Any) -> Any:
        """Prepare what every task needs; plain pickling cannot carry a model's functions."""
        local = self.executor is None or isinstance(self.executor, futures.ThreadPoolExecutor)
        return value if local else cloudpickle.dumps(value)

    def map(self, function: Callable, shared: Any, tasks: Sequence[Any]) -> list[Any]:
        """Return ``function(shared, task)`` for each task, in order."""
        executor = self.executor or (self._threads if self.threaded and len(tasks) > 1 else None)
        results: dict[int, Any] = {}
        for _ in range(2 if executor else 0):
            self._gather(
                executor,
                function,
                shared,
                {k: t for k, t in enumerate(tasks) if k not in results},
                results,
            )
        for k, task in enumerate(tasks):
            if k not in results:
                results[k] = _run(function, shared, task)
                self._bar.advance(self._task)
        return [results[k] for k in range(len(tasks))]

    def _gather(
        self,
        executor: Any,
        function: Callable,
        shared: Any,
        tasks: dict[int, Any],
        results: dict[int, Any],
    ) -> None:
        pending: dict[futures.Future, int] = {}
        try:
            for k, task in tasks.items():
                pending[executor.submit(_run, function, shared, task)] = k
            while pending:
                # The timeout lets Ctrl-C through on every platform.
                futures.wait(pending, 0.2, futures.FIRST_COMPLETED)
                for future in [f for f in pending if f.done()]:
                    k = pending.pop(future)
                    if future.cancelled() or ((error := future.exception()) and _is_lost(error)):
                        continue
                    results[k] = future.result()
                    self._bar.advance(self._task)
        except futures.BrokenExecutor:
            pass
        finally:
            for future in pending:
                future.cancel()
