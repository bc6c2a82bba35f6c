"""Read the arguments of the sets' constructors, many of which may be a number or an interval."""

from typing import Any

import numpy as np

from pymc_randset.inputs.alignment import ends_last
from pymc_randset.inputs.arguments import as_numbers

Range = tuple[float, float]


def as_range(value: Any, argument: str) -> Range:
    """Return the finite ends of a number, a pair or an `Interval`."""
    if hasattr(value, "upper") and not isinstance(value, str):
        value = value.lower, value.upper
    ends = as_numbers(ends_last(value, argument, 1), argument)
    if ends.shape not in ((), (2,)):
        raise ValueError(f"`{argument}` must be a number or a pair (lower, upper), not {value!r}.")
    low, high = np.broadcast_to(ends, 2).tolist()
    if np.isinf(ends).any():
        raise ValueError(
            f"`{argument}` = {range_text((low, high))} is unbounded. Give finite ends."
        )
    if low > high:
        raise ValueError(
            f"`{argument}` = ({low:g}, {high:g}) has its lower end above its upper end. Swap them."
        )
    return low, high


def as_single(value: Any, argument: str) -> float:
    """Return one number, which may be infinite."""
    number = as_numbers(value, argument)
    if number.ndim:
        raise ValueError(f"`{argument}` must be a single number, not {value!r}.")
    return float(number)


def as_support(minimum: Any, maximum: Any) -> Range:
    """Return the least and greatest possible value; None is an open end."""
    low = -np.inf if minimum is None else as_single(minimum, "minimum")
    high = np.inf if maximum is None else as_single(maximum, "maximum")
    if low > high or low == np.inf or high == -np.inf:
        raise ValueError(f"`minimum` ({low:g}) must be below `maximum` ({high:g}). Swap them.")
    return low, high


def one_spelling(sd: Any, std: Any) -> Any:
    """Return the standard deviation, under whichever name it was given."""
    if sd is not None and std is not None:
        raise ValueError("`sd` and `std` are the same thing. Give one of them.")
    return std if sd is None else sd


def range_text(ends: Range) -> str:
    return f"{ends[0]:g}" if ends[0] == ends[1] else f"({ends[0]:g}, {ends[1]:g})"
