"""P-boxes from tables: a sample with its Kolmogorov-Smirnov band, or bounds on a cdf."""

from typing import Any

import numpy as np
from scipy import special, stats

from pymc_randset.common import Array
from pymc_randset.inputs.alignment import align_together, ends_last
from pymc_randset.inputs.arguments import as_numbers, as_probabilities
from pymc_randset.sets.arguments import Range, as_single
from pymc_randset.sets.mass import MassFunction
from pymc_randset.sets.steps import from_intervals, linear_probit, slice_steps
from pymc_randset.sources.curve import Probit


def sample_band(sample: Any, confidence: Any, support: Range) -> MassFunction:
    """Return the band around the empirical cdf of numbers or intervals."""
    rows = as_numbers(ends_last(sample, "sample", 2), "sample")
    rows = np.stack([rows, rows], -1) if rows.ndim == 1 else rows
    if rows.shape[1:] != (2,) or not len(rows):
        raise ValueError(
            f"`sample` has shape {np.shape(sample)}. Give one or more numbers, or rows "
            "(lower, upper)."
        )
    level = as_single(as_probabilities(confidence, "confidence"), "confidence")
    if level and np.isinf(support).any():
        raise ValueError(
            "A Kolmogorov-Smirnov band leaves some mass beyond the sample on both sides, so it "
            "needs a finite `minimum` and `maximum` to be a prior. Give the least and greatest "
            "value that is physically possible."
        )
    clipped = np.clip(rows, *support)
    for wrong, fault in (
        (rows[:, 0] > rows[:, 1], "has its lower end above its upper end. Swap them"),
        (
            (rows[:, 1] < support[0]) | (rows[:, 0] > support[1]),
            "is outside `minimum` and `maximum`. Widen them",
        ),
        (np.isinf(clipped).any(1), "is unbounded. Give a finite `minimum` and `maximum`"),
    ):
        if wrong.any():
            low, high = rows[wrong.argmax()]
            raise ValueError(f"`sample[{wrong.argmax()}]` = ({low:g}, {high:g}) {fault}.")
    distance = stats.kstwo.ppf(level, len(rows)) if level else 0.0
    x = np.unique(np.append(clipped, support if level else []))
    upper, lower = (np.searchsorted(np.sort(end), x, "right") / len(rows) for end in clipped.T)
    return _between(x, np.append(lower[:-1] - distance, 1), upper + distance)


def _between(x: Array, lower: Array, upper: Array) -> MassFunction:
    """Return the mass function between a `lower` and an `upper` cdf that step at `x`."""
    ends = special.ndtri(np.clip([upper, lower], 0, 1))
    return from_intervals(*slice_steps(x, *ends))


def read_table(x: Any, lower: Any, upper: Any, support: Range) -> tuple[Array, Array, Array]:
    """Return a table of cdf bounds, with rows added for the minimum and the maximum."""
    x, lower, upper = align_together({"x": x, "lower": lower, "upper": upper})
    x = as_numbers(x, "x")
    lower, upper = as_probabilities(lower, "lower"), as_probabilities(upper, "upper")
    if x.ndim != 1 or not len(x) or not x.shape == lower.shape == upper.shape:
        raise ValueError(
            f"`x`, `lower` and `upper` have shapes {x.shape}, {lower.shape} and {upper.shape}. "
            "Give three lists of one length."
        )
    for name, wrong, fault in (
        ("x", np.isinf(x), "is infinite. Leave that row out"),
        ("x", np.diff(x, prepend=-np.inf) <= 0, "does not rise. Sort the rows and merge repeats"),
        (
            "x",
            (x < support[0]) | (x > support[1]),
            "is outside `minimum` and `maximum`. Widen them",
        ),
        ("lower", np.diff(lower, prepend=0) < 0, "falls, which a cdf cannot. Check the table"),
        ("upper", np.diff(upper, prepend=0) < 0, "falls, which a cdf cannot. Check the table"),
        ("lower", lower > upper, "is above `upper`. They bound the cdf, so swap them"),
        ("upper", (x == support[1]) & (upper < 1), "is below 1 at `maximum`. Raise one of them"),
    ):
        if wrong.any():
            raise ValueError(f"`{name}[{wrong.argmax()}]` {fault}.")
    if upper[0] > 0 and np.isinf(support[0]):
        raise ValueError(
            f"`upper[0]` leaves a mass of {upper[0]:g} anywhere up to {x[0]:g}. Give a finite "
            "`minimum`, or start the table where the cdf is 0."
        )
    if lower[-1] < 1 and np.isinf(support[1]):
        raise ValueError(
            f"`lower[-1]` leaves a mass of {1 - lower[-1]:g} anywhere above {x[-1]:g}. Give a "
            "finite `maximum`, or end the table where the cdf is 1."
        )
    if upper[0] > 0 and support[0] < x[0]:
        x, lower, upper = np.append(support[0], x), np.append(0, lower), np.append(upper[0], upper)
    if lower[-1] < 1 and support[1] > x[-1]:
        x, lower, upper = np.append(x, support[1]), np.append(lower, lower[-1]), np.append(upper, 1)
    return x, lower, upper


def outward_table(x: Array, lower: Array, upper: Array) -> MassFunction:
    """Return every cdf that passes through the table: between rows it may rise at once, or late."""
    return _between(x, np.append(lower[:-1], 1), np.append(upper[1:], 1))


def linear_table(x: Array, lower: Array, upper: Array) -> list[Probit]:
    """Return the greatest and the least cdf, with the table's rows joined by straight lines."""
    return [linear_probit(x, upper), linear_probit(x, lower)]
