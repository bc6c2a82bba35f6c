"""Bound values over sets of points, and estimate how much of the true width those bounds miss.

The extremes over a set's points fall short of those over the set itself. With n points in d
dimensions, the shortfall at a corner shrinks like ``n ** (-1 / d)``. So we find the bounds again
from a quarter of the points, where it is ``4 ** (1 / d)`` times as large, and solve for it from the
difference. This is Richardson extrapolation, and its use here is the package's own.

The rate holds only once the sets have many points. A set with one point has no width to lose, so
the estimate then errs low, and `singleton_share` is checked as well.
"""

from typing import NamedTuple

import numpy as np

from pymc_randset.common import TINY, Array
from pymc_randset.numerics.arrays import LARGE_CHUNK, chunks, row_keys

#: The missing width is extrapolated from the points split into this many parts.
QUARTERS = 4
#: A width under this share of the values themselves is their rounding.
_ROUNDING = 1e-9
#: A set is vast if it is this many times as wide as the median one.
_VAST = 10
#: Such sets decide the mean width if capping them leaves under this share of it.
_MOSTLY_VAST = 0.5


class Runs(NamedTuple):
    """Slices of a table of points, each with the set that it is part of, sorted by set."""

    owner: Array
    start: Array
    stop: Array


def bounds_of(values: Array, runs: Runs, kept: Array | None = None) -> Array:
    """Return the least and greatest of `values`, (points, *shape), in each set: (sets, *shape, 2).

    Only the points marked in `kept` count, and a set that holds none of them is left out.
    """
    kept = np.ones(len(values), bool) if kept is None else kept
    # Renumber the runs for a table of the kept points alone.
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
            # Reduce over each run, and then over each set's runs. Every second slice between the
            # edges is a gap from one run to the next.
            of_runs = extreme.reduceat(table[:, part], edges)[::2]
            bounds[:, part, end] = extreme.reduceat(of_runs, firsts)
    return bounds.reshape(len(firsts), *values.shape[1:], 2)


def quarters(points: Array, rank: Array, added: Array) -> Array:
    """Deal the points into quarters by `rank`, with -1 for those that belong in every quarter.

    A quarter stands for a run with fewer pilot draws, so it must keep the points that such a run
    would have too. These are among those `added` for narrow focal sets. In one dimension all of
    them would be added to any pilot draws. In more, their other coordinates are taken from the
    pilot draws, so only a point that came up again and again would be.
    """
    keys, repeats = np.unique(row_keys(np.ascontiguousarray(added)), return_counts=True)
    sure = keys if points.shape[1] == 1 else keys[repeats >= QUARTERS]
    is_sure = np.isin(row_keys(np.ascontiguousarray(points)), sure)
    return np.where(is_sure, -1, rank % QUARTERS).astype(np.int8)


def missing_shares(
    values: Array, bounds: Array, runs: Runs, quarter: Array, dimensions: int
) -> Array:
    """Estimate the share of the true mean width that `bounds` lack, for each of the values.

    `bounds` is ``bounds_of(values, runs)``, and `quarter` is from `quarters`. `dimensions` counts
    the coordinates that are not frozen.
    """
    full = np.diff(bounds)[..., 0]
    # A few vast sets would hide what the usual ones lack, so the widths are also compared capped.
    usual = np.median(full, axis=0)
    caps = np.stack([np.full(usual.shape, np.inf), np.where(usual > 0, _VAST * usual, np.inf)])
    total, count = 0.0, 0
    for k in range(QUARTERS):
        widths = np.diff(bounds_of(values, runs, (quarter == k) | (quarter < 0)))[..., 0]
        total, count = total + np.minimum(widths[:, None], caps).sum(0), count + len(widths)
    mean = np.minimum(full[:, None], caps).mean(0)
    # A quarter may lose a narrow set whole. In the capped comparison that is a loss of its width.
    counts = np.reshape([max(count, 1), QUARTERS * len(full)], (2, *[1] * usual.ndim))
    # An extreme of n points within a corner in d dimensions falls short like n ** (-1 / d).
    missing = np.maximum(mean - total / counts, 0) / (QUARTERS ** (1 / dimensions) - 1)
    rounding = _ROUNDING * np.abs(bounds).mean((0, -1)) + TINY
    # An infinite width gives NaN, and lacks nothing.
    shares = np.nan_to_num(missing / np.maximum(mean + missing, rounding))
    return np.ravel(np.where(mean[1] < _MOSTLY_VAST * mean[0], shares.max(0), shares[0]))


def singleton_share(runs: Runs, quarter: Array) -> float:
    """Return the share of the sets that hold one point, unless it was put there on purpose."""
    sizes = np.bincount(runs.owner, runs.stop - runs.start)
    is_alone = (sizes[runs.owner] == 1) & (quarter[runs.start] >= 0)
    return float(is_alone.sum() / len(sizes))
