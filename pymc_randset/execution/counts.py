"""Count what happens deep within some work, such as the calls of a model.

The code that does the work calls `count`, and whoever wants the totals opens a `counting` block, so
no counter is passed through the functions between them. The counts belong to one thread. `blocks`
brings back those of tasks that ran elsewhere.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import SupportsInt

#: The counters of the `counting` blocks that are open, the outermost first.
_COUNTS: ContextVar[tuple[Counter[str], ...]] = ContextVar("counts", default=())


@contextmanager
def counting() -> Iterator[Counter[str]]:
    """Yield a counter of what this thread counts in the block. Outer blocks get the counts too."""
    counter = Counter[str]()
    token = _COUNTS.set((*_COUNTS.get(), counter))
    try:
        yield counter
    finally:
        _COUNTS.reset(token)


def count(**numbers: SupportsInt) -> None:
    """Add to the named counts of every open block, as in ``count(points=10)``."""
    for counter in _COUNTS.get():
        counter.update({name: int(number) for name, number in numbers.items()})
