"""Map a function over blocks of work, on threads or on the user's executor.

All parallel work in the package goes through `BlockMap`. A task is a pure function of what it is
given, its seed included, and the blocks depend on the problem alone. So a result does not depend
on the workers, and a task that a worker loses can simply be run again.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from concurrent import futures
from functools import partial
from typing import Any, Generic, TypeVar

import cloudpickle
import numpy as np

from pymc_randset.execution.counts import count, counting
from pymc_randset.execution.display import Display
from pymc_randset.execution.workers import finished, is_remote, run_task
from pymc_randset.numerics.arrays import chunks

Shared = TypeVar("Shared")
Result = TypeVar("Result")


class BlockMap(Generic[Shared]):
    """Runs tasks that all need one `shared` object, such as the problem. A `Runner` makes it.

    The tasks go to `executor`, or else to `threads`. With neither they run here, in turn.
    """

    def __init__(
        self,
        shared: Shared,
        executor: futures.Executor | None,
        threads: futures.Executor | None,
        display: Display,
    ) -> None:
        self.shared = shared
        self._executor, self._threads, self._display = executor, threads, display
        # Plain pickling cannot carry a model's functions. They are packed once, so that a worker
        # recognises them and keeps what it has compiled.
        self._packed = cloudpickle.dumps(shared) if is_remote(executor) else shared

    def map(
        self,
        stage: str,
        work: Callable[..., Result],
        items: Any,
        size: int,
        seed: np.random.SeedSequence | None = None,
    ) -> list[Result]:
        """Return ``work(shared, block)`` for each block of `size` of the `items`, in order.

        The items may be anything that has a length and can be sliced. With a `seed`, the work gets
        a generator of the block's own as a third argument. The progress bar shows `stage`.
        """
        blocks = [items[part] for part in chunks(len(items), 1, size)]
        self.begin(stage, len(blocks))
        if seed is None:
            return self.run(work, blocks)
        seeded = list(zip(blocks, seed.spawn(len(blocks)), strict=True))
        return self.run(partial(_with_generator, work), seeded)

    def begin(self, stage: str, tasks: int) -> None:
        """Show a stage that will take this many tasks, in one call of `run` or several."""
        self._display.begin(stage, tasks)

    def run(self, work: Callable[[Shared, Any], Result], tasks: Sequence[Any]) -> list[Result]:
        """Return ``work(shared, task)`` for each of some ready-made tasks, in order."""
        executor = self._executor or (self._threads if len(tasks) > 1 else None)
        results = {}
        if executor:
            counted = partial(_with_counts, work)
            for number, (result, counts) in finished(executor, counted, self._packed, tasks):
                results[number] = result
                count(**counts)
                self._display.advance()
        # A task that a worker lost holds none of the user's code, so it is safe to run here.
        for number, task in enumerate(tasks):
            if number not in results:
                results[number] = run_task(work, self._packed, task)
                self._display.advance()
        return [results[number] for number in range(len(tasks))]


def _with_generator(work: Callable, shared: Any, task: tuple[Any, np.random.SeedSequence]) -> Any:
    block, seed = task
    return work(shared, block, np.random.default_rng(seed))


def _with_counts(work: Callable, shared: Any, task: Any) -> tuple[Any, Counter[str]]:
    """Return a task's result with its counts, which would otherwise stay on the worker."""
    with counting() as counts:
        return work(shared, task), counts
