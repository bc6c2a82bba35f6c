"""The surroundings of one public call: its executor, its threads and its progress bar."""

import os
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any, Self

import numpy as np
from threadpoolctl import ThreadpoolController

from pymc_randset.execution.blocks import BlockMap, Shared
from pymc_randset.execution.counts import counting
from pymc_randset.execution.dispatch import Dispatcher, WorkerLost
from pymc_randset.execution.display import Display
from pymc_randset.execution.traits import Traits


@lru_cache(maxsize=1)
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


class Runner:
    """A context that owns the threads and the progress bar, and counts the model's calls.

    The bar shows those calls, unless `calls` gives another number.
    """

    def __init__(
        self,
        executor: futures.Executor | None,
        progressbar: bool,
        calls: Callable[[], int] | None = None,
    ) -> None:
        self._executor = executor
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        self._threads = futures.ThreadPoolExecutor(cores)
        self._dispatcher = Dispatcher(executor, self.users_threads)
        #: All that was counted within the context.
        self.counts = Counter[str]()
        self.display = Display(calls or self._calls_so_far, progressbar)
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        self._stack.callback(self._threads.shutdown, wait=False, cancel_futures=True)
        self._stack.enter_context(np.errstate(all="ignore"))
        # Our matrices are small, and the cores are better spent on separate chains.
        self._limit = self._stack.enter_context(_libraries().limit(limits=1))
        self._stack.enter_context(self._dispatcher.installed())
        self.counts = self._stack.enter_context(counting())
        self._stack.enter_context(self.display.shown())
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        self._stack.__exit__(kind, error, traceback)
        if isinstance(error, WorkerLost):
            raise futures.BrokenExecutor(str(error)) from None

    def block_map(self, shared: Shared, traits: Traits) -> BlockMap[Shared]:
        """Return a map over blocks, for tasks that need `shared` and call a model with `traits`.

        Without an executor the tasks go to threads, since NumPy and our compiled loops release
        the interpreter lock. Those of a serial model run here, and the executor then gets the
        model's single calls, which are many more.
        """
        if traits.serial:
            return BlockMap(shared, None, None, self.display)
        return BlockMap(shared, self._executor, self._threads, self.display)

    def begin(self, stage: str) -> None:
        """Show a stage whose length is not known."""
        self.display.begin(stage, None)

    @contextmanager
    def users_threads(self) -> Iterator[None]:
        """Give BLAS and OpenMP the threads that they had before the run, for the user's code."""
        self._limit.restore_original_limits()
        try:
            yield
        finally:
            for library in _libraries().lib_controllers:
                library.set_num_threads(1)

    def _calls_so_far(self) -> int:
        """Return the calls that a black box has finished, or else the points that were run."""
        return self._dispatcher.calls if self.counts["black_box"] else self.counts["points"]
