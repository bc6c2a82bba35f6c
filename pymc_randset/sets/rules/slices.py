"""Slice a continuous set for Dempster's rule with focal sets that are points or have gaps.

The slices are cut wherever an end of the continuous set passes an end of a focal set. All the sets
in a slice then meet the same parts, so rounding it outward leaves the conflict exact.
"""

import numpy as np
from scipy import special

from pymc_randset.common import Array
from pymc_randset.sets.continuous import ContinuousSet
from pymc_randset.sets.mass import MassFunction
from pymc_randset.sets.rules.products import MAX_PAIRS, check_pairs
from pymc_randset.sets.steps import from_intervals
from pymc_randset.sources.curve import log_normal_between

#: No slice gives more than one part in this many of the result.
STEPS = 1000


def slice_for(source: ContinuousSet, other: MassFunction) -> tuple[MassFunction, float]:
    """Return `source` as a mass function that suits `other`, and the error of their combination.

    The error is 0 if `other` has only points: the intersections then do not depend on the rounding.
    """
    lows, highs = (np.unique(end) for end in other._focal.parts[:, 0].T)
    check_pairs((len(lows) + len(highs)) * len(other._focal.parts), MAX_PAIRS, "compare")
    # The levels at which the source's lower end passes each of `highs`, and at which its upper end
    # reaches each of `lows`.
    passes = np.maximum.accumulate(source._probit(0, highs))
    reaches = np.maximum.accumulate(source._probit(1, lows, strict=True))

    def slices(levels: Array) -> tuple[Array, Array]:
        """Return the hull and the mass of the source's sets between neighbouring `levels`."""
        upper_levels = -levels[:-1] if source._nested else levels[1:]
        # How many of `highs` lie below each slice, and how many of `lows` it reaches.
        gone = np.searchsorted(passes, levels[:-1], "right")
        ahead = np.searchsorted(reaches, upper_levels)
        # The parts that a slice meets come from its levels, so that no rounding can change them.
        padded_highs, padded_lows = (np.r_[-np.inf, end, np.inf] for end in (highs, lows))
        lower, upper = source._slices(levels).T
        lower = np.clip(lower, np.nextafter(padded_highs[gone], np.inf), padded_highs[gone + 1])
        upper = np.clip(upper, padded_lows[ahead], np.nextafter(padded_lows[ahead + 1], -np.inf))
        outside = np.nextafter(lows[0], -np.inf), np.nextafter(highs[-1], np.inf)
        intervals = np.clip(np.stack([np.minimum(lower, upper), upper], -1), *outside)
        return intervals, np.exp(log_normal_between(levels[:-1], levels[1:]))

    levels = np.unique(np.r_[-np.inf, passes, -reaches if source._nested else reaches, np.inf])
    intervals, masses = slices(levels)
    shares = masses * other.plausibility(*intervals.T)
    if not shares.any() or are_points(other):
        return from_intervals(intervals, masses), 0.0
    # Divide the slices that carry much of the result, so that rounding them outward costs little.
    pieces = np.ceil(shares / shares.sum() * STEPS).astype(int)
    cuts = [_evenly(levels[i], levels[i + 1], pieces[i]) for i in np.flatnonzero(pieces > 1)]
    return from_intervals(*slices(np.unique(np.concatenate([levels, *cuts])))), 1 / STEPS


def are_points(random_set: MassFunction) -> bool:
    return not np.diff(random_set._focal.parts).any()


def _evenly(low: float, high: float, pieces: int) -> Array:
    """Return the probits that divide the probability between two into equal pieces."""
    sign = -1 if low > 0 else 1
    chances = np.linspace(special.ndtr(sign * low), special.ndtr(sign * high), pieces + 1)
    return sign * special.ndtri(chances[1:-1])
