"""Maximise with no slopes, where a kink or a wall has stopped Newton's steps.

This is a compass search whose directions change with every round, so that in the limit they are
dense (Audet and Dennis 2006).
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from pymc_randset.common import Array
from pymc_randset.numerics.halton import halton_points

#: A search starts at this radius, in deviations. These factors follow success and failure.
_FIRST = 0.25
_GROWTH = 2.0
_SHRINK = 0.6
#: A search ends at this radius unless asked for less, or after this many rounds.
FINE = 1e-3
_ROUNDS = 150
#: Each round has this many slanted directions for each dimension beyond the first, both ways.
_SLANTED = 3


def polish(
    function: Callable[[Array, Array], tuple[Array, Array]],
    x: Array,
    values: Array,
    roots: Array,
    least: float = FINE,
    enough: Array | float = 0.0,
) -> tuple[Array, Array, Array]:
    """Return better points, their values, and which searches ended within their rounds.

    `function` takes searches' numbers and their points, (searches, places, d), of which the
    second half is opposite the first. It may move or drop points, and returns them with their
    values. A gain of less than `enough` is kept, but counts as a failure.
    """
    count, d = x.shape
    x, values, radius = x.copy(), values.copy(), np.full(count, _FIRST)
    axes = np.eye(d) * np.linalg.norm(roots, axis=-1)[:, None]
    slanted = special.ndtri(halton_points(_ROUNDS * _SLANTED * max(d - 1, 1), d)) / np.sqrt(d)
    for fan in slanted.reshape(_ROUNDS, -1, d)[:, : _SLANTED * (d - 1)]:
        if not len(at := np.flatnonzero(radius > least)):
            break
        steps = np.hstack([axes[at], fan @ roots[at].swapaxes(1, 2)]) * radius[at, None, None]
        points, found = function(at, x[at, None] + np.hstack([steps, -steps]))
        best = np.arange(len(at)), found.argmax(1)
        better = found[best] > values[at]
        success = found[best] > (values + enough)[at]
        x[at[better]], values[at[better]] = points[best][better], found[best][better]
        radius[at] *= np.where(success, _GROWTH, _SHRINK)
    return x, values, radius <= least
