"""Run a simulator's function at some points, here or on an executor, and survive its failures.

A run that raises, gives a value that is not finite or kills its worker is a result like any other:
a `Run` with an error. Each is handed over as it ends, so an interrupt loses none that had ended.
"""

from collections.abc import Callable, Sequence
from concurrent import futures
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from pymc_randset.common import Array
from pymc_randset.execution.workers import finished, is_remote
from pymc_randset.simulators.store import Inputs, Run

_DIED = "Its worker process died, as when a solver aborts or runs out of memory."
#: An error's message is cut to this many characters; the end of a solver's log says most.
_LONGEST_MESSAGE = 2000


class Solver(NamedTuple):
    """A user's function, and how it takes its arguments."""

    function: Callable[..., Any]
    #: Their names and dtypes, in order, and how many of them are passed by position.
    dtypes: dict[str, str]
    positional: int


def _outcome(solver: Solver, inputs: Inputs) -> Array | str:
    """Return the function's outputs, or why it has none. This runs on the worker."""
    # Indexing by () turns an array with no axes into a plain number.
    values = {name: np.array(inputs[name], dtype)[()] for name, dtype in solver.dtypes.items()}
    by_position = [values.pop(name) for name in list(values)[: solver.positional]]
    try:
        outputs = solver.function(*by_position, **values)
        if outputs is None or np.iscomplexobj(outputs):
            return f"It returned {'None' if outputs is None else 'complex numbers'}."
        outputs = np.ma.array(outputs, float, copy=True).filled(np.nan)
    except (Exception, SystemExit) as error:
        return f"{type(error).__name__}: {str(error).strip()[-_LONGEST_MESSAGE:]}"
    return outputs if np.isfinite(outputs).all() else "It returned a value that is not finite."


def launch(
    solver: Solver,
    points: Sequence[Inputs],
    executor: futures.Executor | None,
    keep: Callable[[Run], None],
) -> None:
    """Run the solver at all the points at once, and pass each run to `keep` as it ends."""
    left = set(range(len(points)))

    def end(k: int, outcome: Array | str) -> None:
        left.discard(k)
        if isinstance(outcome, str):
            keep(Run(points[k], points[k], None, outcome))
        else:
            keep(Run(points[k], points[k], outcome))

    def late(k: int, outcome: Array | str) -> None:
        # A failure after an interrupt may be that interrupt's doing.
        if not isinstance(outcome, str):
            end(k, outcome)

    if executor is None:
        for k, inputs in enumerate(points):
            end(k, _outcome(solver, inputs))
        return
    shared = cloudpickle.dumps(solver) if is_remote(executor) else solver
    for k, outcome in finished(executor, _outcome, shared, points, late):
        end(k, outcome)
    if left and isinstance(executor, futures.ProcessPoolExecutor):
        # One abort ends every run in such a pool, and the pool for good. So from here on each run
        # gets a process of its own, which also shows which of them is to blame.
        lost = sorted(left)
        with futures.ThreadPoolExecutor(executor._max_workers) as threads:  # type: ignore[attr-defined]
            tasks = [(executor, shared, points[k]) for k in lost]
            for k, outcome in finished(threads, _alone, None, tasks, lambda k, o: late(lost[k], o)):
                end(lost[k], outcome)
    for k in sorted(left):
        # A cluster replaces its workers, but may also blame a run for its neighbour's crash.
        end(k, dict(finished(executor, _outcome, shared, [points[k]])).get(0, _DIED))


def _alone(_: None, task: tuple[Any, bytes, Inputs]) -> Array | str:
    """Return the outcome of one run, in a new process that is started as those of a pool were."""
    pool, shared, inputs = task
    with futures.ProcessPoolExecutor(1, pool._mp_context, pool._initializer, pool._initargs) as own:
        return dict(finished(own, _outcome, shared, [inputs])).get(0, _DIED)
