"""Conversions between mass functions and cdfs that are steps or straight lines.

Each cdf is a `Probit`: a function that gives the cdf on the probit scale.
"""

from dataclasses import replace

import numpy as np

from pymc_randset.common import Array
from pymc_randset.sets.focal import Focal, check_size
from pymc_randset.sets.mass import MassFunction
from pymc_randset.sources.curve import Probit, log_normal_between, probit_from_tails

#: Probits this close are one level that was rounded in two ways.
ROUNDING = 1e-11


def step_probit(values: Array, masses: Array) -> Probit:
    """Return the cdf of point masses; each tail is summed by itself, to keep the smallest."""
    order = np.argsort(values)
    values, masses = values[order], masses[order]
    with np.errstate(all="ignore"):
        below = np.log(np.append(0, np.cumsum(masses)))
        above = np.log(np.append(np.cumsum(masses[::-1])[::-1], 0))
        t = np.maximum.accumulate(probit_from_tails(below, above))
    return lambda x: t[np.searchsorted(values, x, side="right")]


def end_probits(random_set: MassFunction) -> tuple[Probit, Probit]:
    """Return the cdfs of the least and of the greatest value of the focal sets."""
    hulls, masses = random_set._focal.hulls, random_set._masses
    return step_probit(hulls[:, 0], masses), step_probit(hulls[:, 1], masses)


def linear_probit(knots: Array, cdf: Array) -> Probit:
    """Return the cdf that is straight between knots, 0 before them and 1 from the last."""

    def probit(x: Array) -> Array:
        # Mirrored, so that the upper tail too is measured from where it vanishes.
        above = np.interp(-x, -knots[::-1], 1 - cdf[::-1])
        with np.errstate(all="ignore"):
            t = probit_from_tails(np.log(np.interp(x, knots, cdf)), np.log(above))
        return np.where(x >= knots[-1], np.inf, np.where(x < knots[0], -np.inf, t))

    return probit


def slice_steps(x: Array, lower_end: Array, upper_end: Array) -> tuple[Array, Array]:
    """Return the intervals and masses between two step cdfs, given as probits at sorted `x`.

    Between two neighbouring levels at which either cdf steps, both quantiles are constant. Each
    such slice is one focal interval. Both cdfs must reach 1. Where they cross, an interval comes
    out reversed.
    """
    levels = np.unique(np.concatenate([[-np.inf], lower_end, upper_end]))
    apart = np.diff(levels) > ROUNDING
    starts, stops = levels[:-1][apart], levels[1:][apart]
    intervals = np.stack([x[np.searchsorted(end, stops)] for end in (lower_end, upper_end)], -1)
    masses = np.exp(log_normal_between(starts, stops))
    return intervals, masses / masses.sum()


def from_intervals(intervals: Array, masses: Array) -> MassFunction:
    return MassFunction._from_focal(Focal.from_intervals(intervals, "focal"), masses)


def as_integers(intervals: Array) -> Focal:
    """Return the integers in each interval, as focal sets."""
    first = np.ceil(intervals[:, 0])
    counts = np.floor(intervals[:, 1]) - first + 1
    check_size(counts.sum())
    owner = np.repeat(np.arange(len(counts)), counts.astype(int))
    values = first[owner] + np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
    points = Focal.from_intervals(np.stack([values, values], -1), "focal")
    return replace(points, owner=owner, discrete=True)
