"""Evenly spread points, for searches whose results must not depend on a seed."""

from functools import cache

from scipy.stats import qmc

from pymc_randset.common import Array


@cache
def halton_points(count: int, d: int) -> Array:
    """Return the first points of one fixed, scrambled Halton sequence in the unit cube.

    The result is (count, d). It is cached, so callers must not write to it.
    """
    return qmc.Halton(d, rng=0).random(count)
