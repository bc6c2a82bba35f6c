"""Evenly spread points, for searches whose results must not depend on a seed."""

from functools import cache

import numpy as np
from scipy.stats import qmc

from pymc_randset.common import Array

#: If a coordinate spans over this many decades, this share of the points follow its logarithm.
_DECADES = 1.3
_LOGGED = 0.4


@cache
def halton_points(count: int, d: int) -> Array:
    """Return the first points of one fixed, scrambled Halton sequence in the unit cube.

    The result is (count, d). It is cached, so callers must not write to it.
    """
    return qmc.Halton(d, rng=0).random(count)


@cache
def corners_of_cube(d: int, most_axes: int) -> Array:
    """Return corners of the unit cube, as (corners, d) flags for the upper end.

    They are all of them if `d` is at most `most_axes`. Otherwise they are as many as that would
    give, in opposite pairs: the main diagonal, and a fixed random choice of the others. The result
    is cached, so callers must not write to it.
    """
    if d <= most_axes:
        return np.array(list(np.ndindex((2,) * d)), bool)
    half = np.random.default_rng(d).random((2 ** (most_axes - 1), d)) < 1 / 2
    half[0] = False
    return np.vstack([half, ~half])


def in_box(lower: Array, upper: Array, shares: Array, chances: Array) -> Array:
    """Return the points that lie at some `shares` of the way through a box, along each coordinate.

    A coordinate that spans decades may hide a peak in its first hundredth, where evenly spread
    points never fall. So the points whose uniform `chances` are lowest are spread over its
    logarithm instead. All the arguments broadcast against each other.
    """
    even = lower + shares * (upper - lower)
    with np.errstate(all="ignore"):
        ratio = upper / lower
        spans_decades = np.isfinite(ratio) & (ratio > 0) & (np.abs(np.log10(ratio)) > _DECADES)
        if not spans_decades.any():
            return even
        logged = np.clip(lower * ratio**shares, lower, upper)
    return np.where(spans_decades & (chances < _LOGGED), logged, even)
