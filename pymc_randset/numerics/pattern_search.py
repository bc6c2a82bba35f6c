"""Maximise many functions at once without derivatives, by pattern search.

This carries on where Newton's method has stopped at a kink, or at the edge of the region in which
the function is finite. Each round tries points around the current one and moves to the best. The
radius grows after a success and shrinks after a failure.

Fixed directions can stall on a ridge. So besides the axes there are slanted directions that change
with every round, and in the limit are dense (Audet and Dennis 2006). Only improvements are
accepted, so a result may fall short of the local maximum but is never worse than its start.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from pymc_randset.common import Array
from pymc_randset.numerics.halton import halton_points

#: A search starts at this radius, in standard deviations.
_FIRST = 0.25
#: The radius is multiplied by `_GROWTH` after a success, and by `_SHRINK` after a failure.
_GROWTH = 2.0
_SHRINK = 0.6
#: A search has converged at this radius, unless the caller gives another.
FINE = 1e-3
#: A search gives up after this many rounds.
_ROUNDS = 150
#: Each round has this many slanted directions for each dimension beyond the first, both ways.
_SLANTED = 3


def pattern_search(
    function: Callable[[Array, Array], tuple[Array, Array]],
    x: Array,
    values: Array,
    roots: Array,
    least: float = FINE,
    enough: Array | float = 0.0,
) -> tuple[Array, Array, Array]:
    """Improve each of a batch of points; return the points, their values, and which converged.

    Parameters
    ----------
    function
        Takes the numbers of some searches and their trial points, (searches, places, d), of which
        the second half is opposite the first. It may move or drop points, and returns them with
        their values.
    x : (searches, d)
    values : (searches,)
        The function at `x`.
    roots : (searches, d, d)
        Square roots of covariances, which give the steps their scale and shape.
    least
        The radius at which a search has converged.
    enough
        A gain of no more than this is kept, but counts as a failure.
    """
    count, d = x.shape
    x, values, radius = x.copy(), values.copy(), np.full(count, _FIRST)
    axes = np.eye(d) * np.linalg.norm(roots, axis=-1)[:, None]
    slanted = special.ndtri(halton_points(_ROUNDS * _SLANTED * max(d - 1, 1), d)) / np.sqrt(d)
    for fan in slanted.reshape(_ROUNDS, -1, d)[:, : _SLANTED * (d - 1)]:
        if not len(active := np.flatnonzero(radius > least)):
            break
        steps = (
            np.hstack([axes[active], fan @ roots[active].swapaxes(1, 2)])
            * radius[active, None, None]
        )
        points, trial_values = function(active, x[active, None] + np.hstack([steps, -steps]))
        best = np.arange(len(active)), trial_values.argmax(1)
        better = trial_values[best] > values[active]
        success = trial_values[best] > (values + enough)[active]
        x[active[better]], values[active[better]] = points[best][better], trial_values[best][better]
        radius[active] *= np.where(success, _GROWTH, _SHRINK)
    return x, values, radius <= least
