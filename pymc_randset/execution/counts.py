"""Count what happens deep within some work, such as the calls of a model."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import SupportsInt

_COUNTS: ContextVar[tuple[Counter[str], ...]] = ContextVar("counts", default=())


@contextmanager
def counting() -> Iterator[Counter[str]]:
    """Collect this thread's counts. They reach any outer block too."""
    found = Counter[str]()
    token = _COUNTS.set((*_COUNTS.get(), found))
    try:
        yield found
    finally:
        _COUNTS.reset(token)


def count(**numbers: SupportsInt) -> None:
    for found in _COUNTS.get():
        found.update({name: int(number) for name, number in numbers.items()})
