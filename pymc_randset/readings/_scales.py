"""What an instrument's scale does to a true value: saturation, steps and whole numbers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_randset.readings._columns import Column, is_at

# The share of one step by which the true value can lie below the reading.
SHARE_BELOW = {"nearest": 0.5, "down": 0.0, "up": 1.0}
# The labels that doubling series give to 1 / 2**n, by n. A list rather than a tolerance, because
# other series have exact members close by, such as 1000 / 2**13 = 0.122.
_SHORT_LABELS = {
    3: (0.12, 0.13),
    4: (0.06, 0.062, 0.063, 0.064),
    5: (0.03, 0.031, 0.032, 0.0312, 0.0313),
    6: (0.015, 0.016, 0.0156),
    7: (0.007, 0.0075, 0.008, 0.0078),
    8: (0.004, 0.0039),
    9: (0.002, 0.0019),
    10: (0.001,),
    11: (0.0005,),
    12: (0.00025,),
}
# Enough for the rounding of a few operations, and under 1/2 for every count below 10**14.
_WHOLE_TOLERANCE = 16 * np.finfo(float).eps


def saturate(column: Column, read: NDArray[Any], saturation: Any, decimal: str | None) -> None:
    """Open the readings at either end of the scale."""
    if not isinstance(saturation, tuple | list) or len(saturation) != 2:
        raise ValueError("saturation must be a pair (low, high), with None for no limit.")
    low, high = (
        column.beside("saturation", end).numbers(decimal, missing=no_limit)
        for end, no_limit in zip(saturation, (-np.inf, np.inf), strict=True)
    )
    if (low >= high).any():
        raise ValueError("saturation must be (low, high) with low < high. Correct the order.")
    plain = read["lower"] == read["upper"]
    for name, limit, outward in (("lower", low, -1), ("upper", high, 1)):
        end = read[name]
        at_limit = is_at(end, limit)
        beyond = (outward * end > outward * limit) & ~at_limit
        column.refuse(
            plain & beyond,
            "it is beyond the saturation limits. List it in missing= if it is an error code, "
            "clip it to the limit if it means overload, or correct saturation=",
        )
        end[read[f"{name}_included"] & (at_limit | beyond)] = outward * np.inf


def widen_by_step(read: NDArray[Any], steps: Column, rounding: str, decimal: str | None) -> None:
    """Widen each end that is a possible reading to the values that round to it."""
    step = steps.numbers(decimal)
    steps.refuse(step < 0, "it is negative. Give the size of one step, or 0 for exact readings")
    below: Any
    above: Any
    if rounding == "truncate":
        # A truncated 0 can come from either side.
        below, above = read["lower"] <= 0, read["upper"] >= 0
    else:
        below, above = SHARE_BELOW[rounding], 1 - SHARE_BELOW[rounding]
    for name, shift in (("lower", -step * below), ("upper", step * above)):
        moves = read[f"{name}_included"] & np.isfinite(read[name])
        steps.refuse(
            np.isnan(step) & moves,
            "it is empty, but there is a reading. Give the step, or 0 for an exact reading",
        )
        np.add(read[name], shift, out=read[name], where=moves)
        # A whole step away lies the next reading. A tie, half a step away, may go either way.
        if rounding != "nearest":
            read[f"{name}_included"] &= ~moves | (shift == 0)


def widen_by_dilution(column: Column, read: NDArray[Any], factor: float, rounding: str) -> None:
    """Widen each reading of a dilution series to its neighbour below, or above if rounded down."""
    lower, upper = read["lower"], read["upper"]
    column.refuse(
        (upper <= 0) | (np.isfinite(lower) & (lower < 0)),
        "a dilution must be above 0. Give concentrations rather than their logarithms, write "
        "the lowest one like '≤0.25', or list the code in missing=",
    )
    if np.log2(factor).is_integer():
        _spell_out_labels(read)
    name, ratio = ("upper", factor) if rounding == "down" else ("lower", 1 / factor)
    read[name][read[f"{name}_included"]] *= ratio
    read[f"{name}_included"] = False


def _spell_out_labels(read: NDArray[Any]) -> None:
    """Replace the short labels of a doubling series, such as 0.12, by the values that they mean."""
    written = np.array([read["lower"], read["upper"]])
    meant = written.copy()
    for halvings, labels in _SHORT_LABELS.items():
        meant[np.isin(written, labels)] = 0.5**halvings
    if (np.log2(meant[np.isfinite(meant) & (meant > 0)]) % 1 == 0).all():
        read["lower"], read["upper"] = meant
    else:
        # Beside numbers of another series, such as 0.24, a label may mean just what it says.
        read["lower"] = np.minimum(written[0], meant[0])
        read["upper"] = np.maximum(written[1], meant[1])


def keep_whole_numbers(column: Column, read: NDArray[Any]) -> None:
    """Move each end inward to the first whole number that the reading allows."""
    for name, inward in (("lower", 1), ("upper", -1)):
        end = inward * read[name]
        nearest = np.round(end)
        whole = np.isclose(end, nearest, rtol=_WHOLE_TOLERANCE, atol=0)
        first = np.where(whole, nearest + ~read[f"{name}_included"], np.ceil(end))
        read[name] = inward * first + 0.0  # Adding zero turns -0.0 into 0.0.
    column.refuse(
        read["lower"] > read["upper"],
        "it allows no whole number. Correct it, or leave out integer=True if it is not a count",
    )
