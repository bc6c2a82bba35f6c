"""Count what happens deep within some work, such as the calls of a model."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import SupportsInt

_COUNTS: ContextVar[Counter[str] | None] = ContextVar("counts", default=None)


@contextmanager
def counting() -> Iterator[Counter[str]]:
    """Collect this thread's counts. They do not reach an outer block unless it is told of them."""
    token = _COUNTS.set(found := Counter[str]())
    try:
        yield found
    finally:
        _COUNTS.reset(token)


def count(**numbers: SupportsInt) -> None:
    if (found := _COUNTS.get()) is not None:
        found.update({name: int(number) for name, number in numbers.items()})
