"""Hand tasks, and a black box's calls, to an executor whose workers may be lost."""

import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import AbstractContextManager
from functools import lru_cache
from typing import Any
from weakref import WeakKeyDictionary

import cloudpickle
import numpy as np

from pymc_randset.numerics.arrays import chunks

#: What executors raise when the worker, not the task, failed.
_LOST = ("BrokenExecutor", "CancelledError", "KilledWorker", "CommClosedError")
#: A lost task is submitted this many times in all, since a cluster may replace its worker.
_SUBMISSIONS = 2
#: A batch of a black box's calls makes up to this many tasks. Each takes at least this many
#: seconds, beside which sending it costs little.
_MOST_TASKS = 256
_SHORTEST_TASK = 0.01
#: No call is taken to be quicker than this, however coarse the clock.
_QUICKEST = 1e-6
#: Waiting stops this often, in seconds, to move the bar and let Ctrl-C through everywhere.
_POLL = 0.2


class WorkerLost(BaseException):
    """A worker died while it ran a black box.

    Like an interrupt it is no `Exception`. The code that meets a model's errors would take it for
    one of those, and would try the point again or rule it out.
    """


def is_remote(executor: futures.Executor | None) -> bool:
    """Whether the tasks may run in other processes."""
    return not (executor is None or isinstance(executor, futures.ThreadPoolExecutor))


@lru_cache(maxsize=4)
def _unpack(shared: bytes) -> Any:
    return pickle.loads(shared)


def run_task(function: Callable, shared: Any, task: Any) -> Any:
    with np.errstate(all="ignore"):
        return function(_unpack(shared) if isinstance(shared, bytes) else shared, task)


def _is_lost(error: BaseException | None) -> bool:
    return any(kind.__name__ in _LOST for kind in type(error).__mro__)


def finished(
    executor: futures.Executor, function: Callable, shared: Any, tasks: Sequence[Any]
) -> Iterator[tuple[int, Any]]:
    """Yield each task's number and result as it finishes. Leave out those that stay lost."""
    left = set(range(len(tasks)))
    for _ in range(_SUBMISSIONS):
        pending: dict[futures.Future, int] = {}
        try:
            for k in sorted(left):
                pending[executor.submit(run_task, function, shared, tasks[k])] = k
            while pending:
                futures.wait(pending, _POLL, futures.FIRST_EXCEPTION)
                for future in [f for f in pending if f.done()]:
                    k = pending.pop(future)
                    if not (future.cancelled() or _is_lost(future.exception())):
                        left.remove(k)
                        yield k, future.result()
        except futures.BrokenExecutor:
            pass
        finally:
            for future in pending:
                future.cancel()


def _timed(black_box: Callable, points: Sequence[Any]) -> tuple[list[Any], float]:
    """Return a black box's outputs at some points, and the seconds that they took."""
    start = time.perf_counter()
    return [black_box(*point) for point in points], time.perf_counter() - start


class Farm:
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
        self._executor, self._surroundings = executor, surroundings
        #: How many calls have returned.
        self.calls = 0
        #: For each black box: what other processes get of it, and the seconds of one call.
        self._known: WeakKeyDictionary[Callable, tuple[bytes | None, float]] = WeakKeyDictionary()

    def __call__(self, black_box: Callable, points: Sequence[Any]) -> list[Any]:
        with self._surroundings():
            if self._executor:
                return self._spread(self._executor, black_box, points)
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
