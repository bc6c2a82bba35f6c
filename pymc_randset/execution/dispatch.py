"""Make a batch of a black box's calls, here or on the workers of the user's executor.

A black box sits deep inside a graph, far from the public function that was given the executor. So
that function installs a `Dispatcher` for its thread, and the graph calls `dispatched`.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any
from weakref import WeakKeyDictionary

import cloudpickle

from pymc_randset.execution.workers import finished, is_remote
from pymc_randset.numerics.arrays import chunks

#: A batch of calls makes up to this many tasks.
_MOST_TASKS = 256
#: Each task takes at least this many seconds, beside which sending it costs little.
_SHORTEST_TASK = 0.01
#: No call is taken to be quicker than this, however coarse the clock.
_QUICKEST = 1e-6

_CURRENT: ContextVar["Dispatcher | None"] = ContextVar("dispatcher", default=None)


def dispatched(black_box: Callable, points: Sequence[Sequence[Any]]) -> list[Any]:
    """Return a black box's result for the arguments of each point."""
    dispatcher = _CURRENT.get()
    return dispatcher(black_box, points) if dispatcher else [black_box(*point) for point in points]


def has_workers() -> bool:
    """Whether a batch of calls would be spread over workers."""
    dispatcher = _CURRENT.get()
    return dispatcher is not None and dispatcher.executor is not None


class WorkerLost(BaseException):
    """A worker died while it ran a black box.

    Like an interrupt it is no `Exception`. The code that meets a model's errors would take it for
    one of those, and would try the point again or rule it out.
    """


def _timed(black_box: Callable, points: Sequence[Any]) -> tuple[list[Any], float]:
    """Return a black box's outputs at some points, and the seconds that they took."""
    start = time.perf_counter()
    return [black_box(*point) for point in points], time.perf_counter() - start


class Dispatcher:
    """Makes batches of a black box's calls, within the context `surroundings`.

    If the executor has other processes then every call goes to them, however small the batch, so
    that a solver that crashes cannot end the user's process. The clock only decides how many calls
    share a task, which changes no result.
    """

    def __init__(
        self,
        executor: futures.Executor | None,
        surroundings: Callable[[], AbstractContextManager],
    ) -> None:
        self.executor, self._surroundings = executor, surroundings
        #: How many calls have returned.
        self.calls = 0
        #: For each black box: what other processes get of it, and the seconds of one call.
        self._known: WeakKeyDictionary[Callable, tuple[bytes | None, float]] = WeakKeyDictionary()

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Take over this thread's calls of any black box."""
        token = _CURRENT.set(self)
        try:
            yield
        finally:
            _CURRENT.reset(token)

    def __call__(self, black_box: Callable, points: Sequence[Any]) -> list[Any]:
        with self._surroundings():
            if self.executor:
                return self._spread(self.executor, black_box, points)
            outputs = []
            for point in points:
                outputs.append(black_box(*point))
                self.calls += 1
            return outputs

    def _spread(
        self, executor: futures.Executor, black_box: Callable, points: Sequence[Any]
    ) -> list[Any]:
        if black_box not in self._known:
            packed = cloudpickle.dumps(black_box) if is_remote(executor) else None
            self._known[black_box] = packed, _SHORTEST_TASK
        packed, each = self._known[black_box]
        size = max(-(-len(points) // _MOST_TASKS), int(_SHORTEST_TASK / each), 1)
        tasks = [points[part] for part in chunks(len(points), 1, size)]
        if len(tasks) == 1 and not is_remote(executor):
            results = iter([(0, _timed(black_box, points))])
        else:
            results = finished(executor, _timed, packed or black_box, tasks)
        found, seconds = {}, 0.0
        for k, (outputs, taken) in results:
            found[k], seconds = outputs, seconds + taken
            self.calls += len(outputs)
        if len(found) < len(tasks):
            raise WorkerLost(
                "A worker of `executor` died, or was shut down, while it ran the model's own code "
                f"({black_box}). Those calls were not tried in this process, which a crash would "
                "end too. Find the values at which the solver crashes, and mend it or narrow the "
                "priors. Then start a new executor."
            )
        self._known[black_box] = packed, max((each + seconds / max(len(points), 1)) / 2, _QUICKEST)
        return [outputs for k in range(len(tasks)) for outputs in found[k]]
