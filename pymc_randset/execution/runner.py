"""Run independent tasks on threads or on a user's executor, and show their progress.

A task is a pure function of what it is given, its seed included. So the result does not depend
on the workers, and a task that a worker loses can simply be run again.
"""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import ExitStack, contextmanager
from functools import lru_cache, partial
from typing import Any, Self

import cloudpickle
import numpy as np
from threadpoolctl import ThreadpoolController

from pymc_randset.execution.counts import count, counting
from pymc_randset.execution.display import Display
from pymc_randset.execution.workers import Farm, WorkerLost, finished, is_remote, run_task
from pymc_randset.graph.native import farming


@lru_cache(maxsize=1)
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def _counted(function: Callable, shared: Any, task: Any) -> tuple[Any, Counter[str]]:
    """Return a task's result with its counts, which would otherwise stay on the worker."""
    with counting() as counts:
        return function(shared, task), counts


class Runner:
    """A context that owns the progress bar and the threads.

    Without an executor, tasks go to threads, since NumPy and the kernels release the interpreter
    lock. If the model `has_black_box`, which may not be safe to call from two threads, the tasks
    run here, and an executor gets the black box's calls instead: they are many more.
    """

    def __init__(self, executor: futures.Executor | None, progressbar: bool) -> None:
        self.executor, self.has_black_box = executor, False
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        self._threads = futures.ThreadPoolExecutor(cores)
        self._farm = Farm(executor, self._users_threads)
        self._counts = Counter[str]()
        self._display = Display(self._model_calls, progressbar)
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        self._stack.callback(self._threads.shutdown, wait=False, cancel_futures=True)
        self._stack.enter_context(np.errstate(all="ignore"))
        # Our matrices are small, and the cores are better spent on separate chains.
        self._limit = self._stack.enter_context(_libraries().limit(limits=1))
        self._stack.enter_context(farming(self._farm, is_spread=self.executor is not None))
        self._counts = self._stack.enter_context(counting())
        self._stack.enter_context(self._display.shown())
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        self._stack.__exit__(kind, error, traceback)
        if isinstance(error, WorkerLost):
            raise futures.BrokenExecutor(str(error)) from None

    @contextmanager
    def _users_threads(self) -> Iterator[None]:
        """Give BLAS and OpenMP the threads that they had before the run, for the user's code."""
        self._limit.restore_original_limits()
        try:
            yield
        finally:
            for library in _libraries().lib_controllers:
                library.set_num_threads(1)

    def _model_calls(self) -> int:
        """Return the calls of a black box so far, or else the points at which the model ran."""
        return self._farm.calls if self._counts["black_box"] else self._counts["points"]

    def begin(self, description: str, tasks: int | None = None) -> None:
        """Show a new stage. Its time left is known only if it is made of so many `tasks`."""
        self._display.begin(description, tasks)

    def share(self, value: Any) -> Any:
        """Prepare what every task needs; plain pickling cannot carry a model's functions."""
        travels = is_remote(self.executor) and not self.has_black_box
        return cloudpickle.dumps(value) if travels else value

    def map(self, function: Callable, shared: Any, tasks: Sequence[Any]) -> list[Any]:
        """Return ``function(shared, task)`` for each task, in order."""
        executor = self.executor or (self._threads if len(tasks) > 1 else None)
        results = {}
        if executor and not self.has_black_box:
            work = partial(_counted, function)
            for k, (result, counts) in finished(executor, work, shared, tasks):
                results[k] = result
                count(**counts)
                self._display.advance()
        # A task that a worker lost holds none of the user's code, so it is safe to run here.
        for k, task in enumerate(tasks):
            if k not in results:
                results[k] = run_task(function, shared, task)
                self._display.advance()
        return [results[k] for k in range(len(tasks))]
