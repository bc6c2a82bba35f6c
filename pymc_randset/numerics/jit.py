"""Compile inner loops with Numba."""

from collections.abc import Callable

import numba


def compiled(function: Callable) -> Callable:
    """Compile on first use, and cache the result wherever some folder is writable.

    Numba's ``fastmath`` is left off on purpose. It lets the compiler reorder sums, and two
    compilations of one function then differ in their last digits, so that one seed would not give
    one result. It also assumes that no number is infinite. It must be turned off by name, or a
    function would inherit it from a caller that PyTensor compiled.
    """
    options = {"nogil": True, "error_model": "numpy", "fastmath": False}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:
        return numba.njit(function, **options)
