"""Extend the ends that a search found to a prior's edge, where the model itself is not run.

A model may be undefined on the edge of a prior, so it is run just inside. A function that is steep
enough still changes over that last distance: ``x ** 0.1`` is 0.04 at 1e-14, and 0 at 0. At
distances in a fixed ratio, the changes of such a power form a geometric series, and its sum gives
the limit (Aitken's delta-squared extrapolation).

The result is exact for a power and otherwise an estimate. It only ever widens a range. See "Edges"
in docs/explanation/ranges.md.
"""

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.extremes import SIGNS, Extremes
from pymc_randset.numerics.arrays import distinct

#: The ratio between the three distances from the edge at which a function is compared. The nearest
#: is where the search ended.
_FURTHER = 1000
#: A function has reached its limit if it changes by less than this share of its range between the
#: two nearest distances.
_NEGLIGIBLE = 1e-4
#: It has no finite limit if its change over the inner step is at least this share of that over the
#: outer step, as for a logarithm.
_UNBOUNDED = 0.98


def reach_edges(extremes: Extremes, wanted: Array) -> None:
    """Lower the `wanted` ends that lie just inside a prior's edge to their limit on it."""
    if not extremes.target.avoids_edge:
        return
    regions, end = extremes.regions, np.flatnonzero(wanted & np.isfinite(extremes.least))
    piece = extremes.piece(end)
    x = np.clip(extremes.where[end], *regions.inside)
    lower, upper = regions.lower[piece], regions.upper[piece]
    # The signed distance from the edge, in the coordinates where the point is held back from one.
    # It counts only if the furthest of the three points still fits in the piece's box.
    gaps = np.where(x <= regions.inside[0], np.maximum(x - lower, 0), 0)
    gaps += np.where(x >= regions.inside[1], np.minimum(x - upper, 0), 0)
    gaps *= np.abs(gaps) * _FURTHER**2 < upper - lower

    def values(at: Array, times: float) -> Array:
        """Return the signed values of the ends `at`, at `times` their distance from the edge."""
        points = x[at] + (times - 1) * gaps[at]
        first, back = distinct(np.column_stack([piece[at], points]))
        every = extremes.all_values(piece[at[first]], points[first, None])
        return every[back, 0, end[at] // 2 % extremes.size] * SIGNS[end[at] % 2]

    if not len(at := np.flatnonzero(gaps.any(1))):
        return
    # One more evaluation clears most ends. Only those that still change get the other two.
    further = values(at, _FURTHER)
    is_steep = further - extremes.least[end[at]] > _NEGLIGIBLE * extremes.spans[end[at]]
    if not len(at := at[is_steep]):
        return
    nearest, further = values(at, 1), further[is_steep]
    inner, outer = further - nearest, values(at, _FURTHER**2) - further
    rest = np.where(inner < _UNBOUNDED * outer, inner**2 / (outer - inner), np.inf)
    is_steep = (inner > _NEGLIGIBLE * extremes.spans[end[at]]) & (outer > 0)
    extremes.offer(end[at], x[at], np.where(is_steep, nearest - rest, np.inf))
