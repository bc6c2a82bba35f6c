"""The bounds of values over sets of cloud points, and how much of their width the cloud misses."""

from typing import NamedTuple

import numpy as np

from pymc_randset.common import TINY, Array
from pymc_randset.numerics.arrays import LARGE_CHUNK, chunks, row_keys

#: The missing width is extrapolated from the cloud split into this many parts.
QUARTERS = 4
#: A width under this share of the values themselves is their rounding.
_ROUNDING = 1e-9


class Runs(NamedTuple):
    """Ranges of a table of points, each with the set that it is part of."""

    owner: Array
    start: Array
    stop: Array


def bounds_of(values: Array, runs: Runs, kept: Array | None = None) -> Array:
    """Return the least and greatest of each value in each set: (sets, *shape, 2).

    Only the points marked in `kept` count, and a set that holds none of them is left out.
    """
    kept = np.ones(len(values), bool) if kept is None else kept
    kept_before = np.append(0, np.cumsum(kept))
    start, stop = kept_before[runs.start], kept_before[runs.stop]
    is_filled = stop > start
    edges = np.column_stack([start, stop])[is_filled].ravel()
    firsts = np.flatnonzero(np.diff(runs.owner[is_filled], prepend=-1))
    # The extra row lets a run stop at the end of the table.
    table = np.concatenate([values[kept], values[:1]]).reshape(kept.sum() + 1, -1)
    bounds = np.empty((len(firsts), table.shape[1], 2))
    for part in chunks(table.shape[1], len(edges), LARGE_CHUNK):
        for end, extreme in enumerate((np.minimum, np.maximum)):
            of_runs = extreme.reduceat(table[:, part], edges)[::2]
            bounds[:, part, end] = extreme.reduceat(of_runs, firsts)
    return bounds.reshape(len(firsts), *values.shape[1:], 2)


def quarters(points: Array, rank: Array, added: Array) -> Array:
    """Deal the points into quarters by `rank`, with -1 for those that no smaller cloud would lack.

    Some were `added` for narrow focal sets. On a line those would be added to any cloud. In more
    dimensions their other coordinates are drawn from the cloud, so only a point that came up again
    and again would be.
    """
    keys, repeats = np.unique(row_keys(np.ascontiguousarray(added)), return_counts=True)
    sure = keys if points.shape[1] == 1 else keys[repeats >= QUARTERS]
    is_sure = np.isin(row_keys(np.ascontiguousarray(points)), sure)
    return np.where(is_sure, -1, rank % QUARTERS).astype(np.int8)


def missing_share(
    values: Array, bounds: Array, runs: Runs, quarter: Array, dimensions: int
) -> float:
    """Estimate the share of the true mean width that `bounds` lack, for the worst of the values.

    The bounds are found again from each `quarter` of the points. What that loses shows
    what the whole cloud loses against the true sets.
    """
    total, count = 0.0, 0
    for k in range(QUARTERS):
        widths = np.diff(bounds_of(values, runs, (quarter == k) | (quarter < 0)))[..., 0]
        total, count = total + widths.sum(0), count + len(widths)
    full = np.diff(bounds)[..., 0].mean(0)
    # An extreme of n points within a corner in d dimensions falls short like n ** (-1 / d).
    missing = np.maximum(full - total / max(count, 1), 0) / (QUARTERS ** (1 / dimensions) - 1)
    rounding = _ROUNDING * np.abs(bounds).mean((0, -1)) + TINY
    # An infinite width gives NaN, and lacks nothing.
    return float(np.nan_to_num(missing / np.maximum(full + missing, rounding)).max(initial=0))


def singleton_share(runs: Runs, quarter: Array) -> float:
    """Return the share of the sets that hold one point, unless it was put there on purpose."""
    sizes = np.bincount(runs.owner, runs.stop - runs.start)
    is_alone = (sizes[runs.owner] == 1) & (quarter[runs.start] >= 0)
    return float(is_alone.sum() / len(sizes))
