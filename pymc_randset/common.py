"""The types and the warning that every part of the package shares."""

import os
import sys
import warnings
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
#: The least positive normal number: a divisor that stands in for zero.
TINY = float(np.finfo(float).tiny)
#: The modules whose decorators wrap our public functions.
_WRAPPERS = ("contextlib", "numpy._core._ufunc_config")


class RandomSetWarning(UserWarning):
    """A result that may be too narrow, or otherwise should not be trusted as it stands.

    Examples
    --------
    Make every such result an error:

    >>> import warnings
    >>> import pymc_randset as rs
    >>> warnings.simplefilter("error", rs.RandomSetWarning)
    """


def warn(message: str) -> None:
    """Issue a `RandomSetWarning` that points at the user's own line."""
    package = os.path.dirname(__file__) + os.sep
    frame: Any = sys._getframe()
    depth = level = 1
    # The package's frames may have others between them, such as a decorator's.
    while frame.f_back is not None:
        is_ours = frame.f_code.co_filename.startswith(package)
        is_wrapper = level == depth and frame.f_globals.get("__name__") in _WRAPPERS
        frame, depth = frame.f_back, depth + 1
        level = depth if is_ours or is_wrapper else level
    warnings.warn(message, RandomSetWarning, stacklevel=level)
