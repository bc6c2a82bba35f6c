"""Compile inner loops with Numba."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba


def compiled(function: Callable, **options: Any) -> Callable:
    """Compile on first use; cache the result wherever some folder is writable."""
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:
        return numba.njit(function, **options)


#: As `compiled`, and sums may be taken in any order, which lets them use vector instructions.
compiled_freely = partial(compiled, fastmath={"reassoc", "contract"})
