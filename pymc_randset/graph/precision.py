"""Build this package's graphs in double precision, whatever the user's ``floatX``."""

from collections.abc import Iterator
from contextlib import contextmanager

import pytensor


@contextmanager
def double_precision() -> Iterator[None]:
    """A context or decorator; under float32 PyTensor would round every constant, 1e-300 to 0."""
    with pytensor.config.change_flags(floatX="float64"):
        yield
