"""The bounds of values over sets of cloud points, and how much of their width the cloud misses."""

import numpy as np

from pymc_randset.arrays import LARGE_CHUNK, chunks, row_keys
from pymc_randset.common import TINY, Array
from pymc_randset.samplers.discrete.karp_luby import Members

#: The missing width is extrapolated from the cloud split into this many parts.
_QUARTERS = 4
#: A width under this share of the values themselves is their rounding.
_ROUNDING = 1e-9


def bounds_of(values: Array, members: Members, kept: Array | None = None) -> Array:
    """Return the least and greatest of each value in each set: (sets, *shape, 2).

    Only the points marked in `kept` count, and a set that holds none of them is left out.
    """
    kept = np.ones(len(values), bool) if kept is None else kept
    kept_before = np.append(0, np.cumsum(kept))
    start, stop = kept_before[members.run_start], kept_before[members.run_stop]
    is_filled = stop > start
    edges = np.column_stack([start, stop])[is_filled].ravel()
    firsts = np.flatnonzero(np.diff(members.run_set[is_filled], prepend=-1))
    # The extra row lets a run stop at the end of the table.
    table = np.concatenate([values[kept], values[:1]]).reshape(kept.sum() + 1, -1)
    bounds = np.empty((len(firsts), table.shape[1], 2))
    for part in chunks(table.shape[1], len(edges), LARGE_CHUNK):
        for end, extreme in enumerate((np.minimum, np.maximum)):
            of_runs = extreme.reduceat(table[:, part], edges)[::2]
            bounds[:, part, end] = extreme.reduceat(of_runs, firsts)
    return bounds.reshape(len(firsts), *values.shape[1:], 2)


def thinnable(points: Array, added: Array) -> Array:
    """Mark the points that a smaller cloud might lack; some were `added` for narrow focal sets.

    On a line those would be added to any cloud. In more dimensions their other coordinates are
    drawn from the cloud, so only a point that came up again and again would be.
    """
    keys, repeats = np.unique(row_keys(np.ascontiguousarray(added)), return_counts=True)
    sure = keys if points.shape[1] == 1 else keys[repeats >= _QUARTERS]
    return ~np.isin(row_keys(np.ascontiguousarray(points)), sure)


def missing_share(
    values: Array, bounds: Array, members: Members, thinnable: Array, dimensions: int
) -> float:
    """Estimate the share of the true mean width that `bounds` lack, for the worst of the values.

    The bounds are found again from each quarter of the `thinnable` points. What that loses shows
    what the whole cloud loses against the true sets.
    """
    quarter = members.rank % _QUARTERS
    total, count = 0.0, 0
    for k in range(_QUARTERS):
        widths = np.diff(bounds_of(values, members, (quarter == k) | ~thinnable))[..., 0]
        total, count = total + widths.sum(0), count + len(widths)
    full = np.diff(bounds)[..., 0].mean(0)
    # An extreme of n points within a corner in d dimensions falls short like n ** (-1 / d).
    missing = np.maximum(full - total / max(count, 1), 0) / (_QUARTERS ** (1 / dimensions) - 1)
    rounding = _ROUNDING * np.abs(bounds).mean((0, -1)) + TINY
    # An infinite width gives NaN, and lacks nothing.
    return float(np.nan_to_num(missing / np.maximum(full + missing, rounding)).max(initial=0))


def singleton_share(members: Members, thinnable: Array) -> float:
    """Return the share of the sets that hold one point, unless it was put there on purpose."""
    sizes = np.bincount(members.run_set, members.run_stop - members.run_start)
    is_alone = (sizes[members.run_set] == 1) & thinnable[members.run_start]
    return float(is_alone.sum() / len(sizes))
