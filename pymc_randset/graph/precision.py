"""Build this package's graphs in double precision, whatever the user's ``floatX``."""

from collections.abc import Iterator
from contextlib import contextmanager

import pytensor


@contextmanager
def double_precision() -> Iterator[None]:
    """Set ``floatX`` to float64, as a context or a decorator.

    Under float32 PyTensor would round every constant, and 1e-300 would become 0.
    """
    with pytensor.config.change_flags(floatX="float64"):
        yield
