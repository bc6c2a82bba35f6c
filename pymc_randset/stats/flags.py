"""Boolean variables as a user's function gets them: true or false in logic, 0 or 1 in sums.

With NumPy's own booleans ``a + b`` means "or" and ``a - b`` raises, while with integers ``~a`` is
-1 or -2. A user may write any of these about two failures, so `Flags` gives each its expected
meaning.
"""

from typing import Any

import numpy as np

from pymc_randset.common import Array
from pymc_randset.graph.tracing import LOGICAL


class Flags(np.ndarray):
    """An array of booleans in which ``a + b`` counts and ``a - b`` is allowed.

    It may also hold them as integers, to index a table with, and ``~a`` then still means "not".
    """

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        """Run logic on booleans, and keep its result as flags; run all else on integers."""
        is_logic = ufunc.__name__ in LOGICAL and all(
            _are_flags(v) or np.asarray(v).dtype == bool for v in operands
        )
        dtype = bool if is_logic else np.int64
        operands = tuple(v.astype(dtype) if _are_flags(v) else _plain(v) for v in operands)
        if isinstance(options.get("where"), Flags):
            options["where"] = np.asarray(options["where"], bool)
        if "out" in options:
            options["out"] = tuple(map(_plain, options["out"]))
        result = getattr(ufunc, method)(*operands, **options)
        is_logic = is_logic and isinstance(result, np.ndarray) and result.dtype == bool
        if is_logic:
            return as_flags(result, self.dtype != bool)
        is_count = isinstance(result, np.ndarray) and result.dtype.kind == "i"
        return result.view(_Count) if is_count else result

    def astype(self, *args: Any, **kwargs: Any) -> Any:
        return _plain(self).astype(*args, **kwargs)


class _Count(np.ndarray):
    """Integers that were computed from flags, so that ``~(a + b)`` still means "neither"."""

    def __invert__(self) -> Any:
        return np.asarray(self) == 0


def as_flags(values: Array, as_integers: bool = False) -> Flags:
    """Return a copy of the values as `Flags`, held as booleans or as the integers 0 and 1."""
    return np.array(values, np.int64 if as_integers else bool).view(Flags)


def _plain(value: Any) -> Any:
    return value.view(np.ndarray) if isinstance(value, Flags) else value


def _are_flags(value: Any) -> bool:
    """Whether an array is `Flags` and holds only 0 and 1.

    The class alone does not show it, since `np.zeros_like` and others pass it on to any new array.
    """
    return isinstance(value, Flags) and (
        value.dtype == bool or (value.dtype.kind == "i" and not (_plain(value) >> 1).any())
    )
