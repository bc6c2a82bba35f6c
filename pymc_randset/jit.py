"""Compile inner loops with Numba."""

from collections.abc import Callable

import numba


def compiled(function: Callable) -> Callable:
    """Compile on first use; cache the result wherever some folder is writable."""
    try:
        return numba.njit(function, cache=True, nogil=True, error_model="numpy")
    except RuntimeError:
        return numba.njit(function, nogil=True, error_model="numpy")
