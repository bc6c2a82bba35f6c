"""Detection and quantification limits, wherever they are stated."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_randset.readings._columns import Column, is_at, is_empty


def stated_limits(
    column: Column,
    read: NDArray[Any],
    detection: NDArray[np.float64],
    quantification: NDArray[np.float64],
    detected: NDArray[np.bool_],
) -> NDArray[Any]:
    """Return, for each row that lies below a stated limit, the reading of that limit.

    Labs fill a non-detect with 0, half the limit or the limit itself, so its number rises to
    the first stated limit that is not below it. The other rows get an upper end of NaN.
    """
    number, needs = read["upper"], read["needs"]
    left = (read["lower"] == -np.inf) & ~is_empty(read)
    unquantified = needs == "quantification_limit"
    above_detection = (number > detection) & ~is_at(number, detection)
    limit = np.where(
        unquantified | above_detection | np.isnan(detection),
        np.fmax(detection, quantification),
        detection,
    )

    # A word such as ND says that there is a limit, and so does a limit for any other row.
    expected = (needs != "") | ~np.isnan(np.fmax(detection, quantification)).all()
    blank = np.isnan(number)
    filler = blank | (expected & (number == 0))
    for name, unknown in (
        (
            "quantification_limit",
            unquantified & np.isnan(quantification) & (filler | (number < detection)),
        ),
        (
            "detection_limit",
            (filler & np.isnan(limit))
            | (blank & (needs == "detection_limit") & np.isnan(detection)),
        ),
    ):
        column.refuse(
            left & unknown,
            f"it is a non-detect with no limit. Pass {name}=, one number "
            "or one per row, or write the limit in the cell like '<5'",
        )

    undetected = (number < detection) & ~is_at(number, detection) & ~detected
    limits = read.copy()
    limits["upper"] = np.where(left | undetected, limit, np.nan)
    limits["upper_included"] &= left
    return limits


def widen_to_limits(read: NDArray[Any], limits: NDArray[Any]) -> None:
    """Make each row cover all that lies below its limit from `stated_limits`."""
    limited = ~np.isnan(limits["upper"])
    rises = limited & ~(read["upper"] >= limits["upper"])
    read["upper_included"] |= (read["upper"] == limits["upper"]) & limits["upper_included"]
    read["lower"][limited] = -np.inf
    for field in ("upper", "upper_included"):
        read[field][rises] = limits[field][rises]
