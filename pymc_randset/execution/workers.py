"""Hand tasks to an executor, and submit again those whose worker was lost.

An error of the task itself is raised as usual. The loss of a worker is not, since the task may well
succeed on another. What to do with a task that stays lost is left to the caller: `blocks` runs it
in this process, and `dispatch` gives up, because a black box may have caused the crash.
"""

import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from functools import lru_cache, partial
from typing import Any

import numpy as np

#: What executors raise when the worker, not the task, failed. They are matched by name, so that
#: dask's need not be imported.
_LOST = ("BrokenExecutor", "CancelledError", "KilledWorker", "CommClosedError")
#: A lost task is submitted this many times in all, since a cluster may replace its worker.
_SUBMISSIONS = 2
#: Waiting stops this often, in seconds, to move the bar and let Ctrl-C through everywhere.
_POLL = 0.2


def is_remote(executor: futures.Executor | None) -> bool:
    """Whether the tasks may run in other processes."""
    return not (executor is None or isinstance(executor, futures.ThreadPoolExecutor))


@lru_cache(maxsize=4)
def _unpack(shared: bytes) -> Any:
    """Unpickle what tasks share, once in each process, so that it keeps what it has compiled."""
    return pickle.loads(shared)


def run_task(function: Callable, shared: Any, task: Any) -> Any:
    """Return ``function(shared, task)``, on any worker. `shared` may come pickled, as bytes."""
    with np.errstate(all="ignore"):
        return function(_unpack(shared) if isinstance(shared, bytes) else shared, task)


def _is_lost(error: BaseException | None) -> bool:
    return any(kind.__name__ in _LOST for kind in type(error).__mro__)


def finished(
    executor: futures.Executor,
    function: Callable,
    shared: Any,
    tasks: Sequence[Any],
    late: Callable[[int, Any], None] | None = None,
) -> Iterator[tuple[int, Any]]:
    """Run the tasks by `run_task`, and yield each one's number and result as it finishes.

    Tasks that are still lost after `_SUBMISSIONS` tries are left out. If a task raises, or the
    caller stops early, those that have not started are cancelled. Those that have are then passed
    to `late` when they finish, on whichever thread learns of it.
    """

    def pass_on(k: int, future: futures.Future) -> None:
        if late and not future.cancelled() and not future.exception():
            late(k, future.result())

    # Whoever wants late results wants each one as soon as it exists.
    until = futures.FIRST_COMPLETED if late else futures.FIRST_EXCEPTION
    unfinished = set(range(len(tasks)))
    for _ in range(_SUBMISSIONS):
        pending: dict[futures.Future, int] = {}
        try:
            for k in sorted(unfinished):
                pending[executor.submit(run_task, function, shared, tasks[k])] = k
            while pending:
                futures.wait(pending, _POLL, until)
                for future in [f for f in pending if f.done()]:
                    k = pending.pop(future)
                    if not (future.cancelled() or _is_lost(future.exception())):
                        unfinished.remove(k)
                        yield k, future.result()
        except futures.BrokenExecutor:
            pass
        finally:
            for future, k in pending.items():
                if not future.cancel() and late:
                    future.add_done_callback(partial(pass_on, k))
