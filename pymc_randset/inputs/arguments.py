"""Check the plain arguments of public functions, and say what to give instead."""

from collections.abc import Iterable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from pymc_randset.common import Array


def refuse_variables(values: Any, argument: str) -> None:
    """Raise if a model's variable stands, perhaps in a list, where a fixed number must."""
    if isinstance(values, list | tuple):
        for value in values:
            refuse_variables(value, argument)
    elif hasattr(values, "owner"):
        raise ValueError(
            f"`{argument}` is the model's variable '{values}', and a random set whose own "
            "parameters are random has no meaning yet. Give fixed numbers, and shift or scale "
            "the variable afterwards (non-centred)."
        ) from None


def as_numbers(values: Any, argument: str) -> Array:
    """Return `values` as floats, refusing text and NaN."""
    try:
        numbers = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        refuse_variables(values, argument)
        raise ValueError(f"`{argument}` must be numbers: {error}") from None
    if np.isnan(numbers).any():
        where = f" at position {np.isnan(numbers).argmax()}" if numbers.ndim else ""
        raise ValueError(f"`{argument}` is NaN or None{where}. Give a number.")
    return numbers


def as_probabilities(values: Any, argument: str) -> Array:
    """Return `values` as floats, refusing any outside [0, 1]."""
    numbers = as_numbers(values, argument)
    outside = (numbers < 0) | (numbers > 1)
    if outside.any():
        raise ValueError(
            f"`{argument}` must lie in [0, 1], but holds {numbers[outside].flat[0]:g}. "
            "Give a probability, not a percentage."
        )
    return numbers


def as_count(value: Any, argument: str) -> int:
    """Return `value` as a positive whole number."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"`{argument}` must be a positive whole number, not {value!r}.")
    return int(value)


def require_executor(executor: Any) -> None:
    """Raise unless `executor` is one, or is None."""
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"`executor` must be a concurrent.futures.Executor, not {type(executor).__name__}. "
            "For dask, pass client.get_executor()."
        )


def as_names(names: str | Iterable[str]) -> list[str]:
    """Return one name, or several, as a list."""
    return [names] if isinstance(names, str) else list(names)


def as_event(lower: Any, upper: Any) -> tuple[Array, Array]:
    """Return the ends of the closed event ``lower <= x <= upper``; None is an open end."""
    low, high = np.broadcast_arrays(
        as_numbers(-np.inf if lower is None else lower, "lower"),
        as_numbers(np.inf if upper is None else upper, "upper"),
    )
    if (low > high).any():
        at = (low > high).argmax()
        raise ValueError(
            f"`lower` ({low.flat[at]:g}) is above `upper` ({high.flat[at]:g}). Swap them."
        )
    return low, high
