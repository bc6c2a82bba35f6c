"""Carry a search's ends on to a prior's edge, where the model itself is not run."""

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.extremes import SIGNS, Extremes
from pymc_randset.numerics.arrays import distinct

#: A function is compared at the search's distance from the edge, at this many times that, and at
#: this many times that again.
_FURTHER = 1000
#: It is level there if the first two differ by less than this share of its range.
_LEVEL = 1e-4
#: It has no limit if it changes nearly as much over the inner step as over the outer, as a
#: logarithm does.
_UNBOUNDED = 0.98


def reach_edges(found: Extremes, wanted: Array) -> None:
    """Lower the ends that lie just inside an edge to their limit on it.

    A power such as ``x ** 0.1`` is still 0.04 at 1e-14. Its changes over such steps form a
    geometric series, whose sum is Aitken's extrapolation.
    """
    if not found.target.avoids_edge:
        return
    regions, end = found.regions, np.flatnonzero(wanted & np.isfinite(found.least))
    piece = found.piece(end)
    x = np.clip(found.where[end], *regions.inside)
    lower, upper = regions.lower[piece], regions.upper[piece]
    gaps = np.where(x <= regions.inside[0], np.maximum(x - lower, 0), 0)
    gaps += np.where(x >= regions.inside[1], np.minimum(x - upper, 0), 0)
    gaps *= np.abs(gaps) * _FURTHER**2 < upper - lower

    def values(at: Array, times: float) -> Array:
        points = x[at] + (times - 1) * gaps[at]
        first, back = distinct(np.column_stack([piece[at], points]))
        every = found.all_values(piece[at[first]], points[first, None])
        return every[back, 0, end[at] // 2 % found.size] * SIGNS[end[at] % 2]

    if not len(at := np.flatnonzero(gaps.any(1))):
        return
    further = values(at, _FURTHER)
    is_steep = further - found.least[end[at]] > _LEVEL * found.spans[end[at]]
    if not len(at := at[is_steep]):
        return
    nearest, further = values(at, 1), further[is_steep]
    inner, outer = further - nearest, values(at, _FURTHER**2) - further
    rest = np.where(inner < _UNBOUNDED * outer, inner**2 / (outer - inner), np.inf)
    is_steep = (inner > _LEVEL * found.spans[end[at]]) & (outer > 0)
    found.offer(end[at], x[at], np.where(is_steep, nearest - rest, np.inf))
