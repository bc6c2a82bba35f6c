"""Look between the points of some sets for a peak or a dip that is too narrow to hold any of them.

Such a feature is missing from every quarter of the points alike, so `widths` cannot see it. But if
the function can be enclosed, branch and bound finds its extremes over the box around a set. One
that lies among the set's own points, and far beyond their values, belongs to the set and was
missed. The check is the package's own.
"""

import numpy as np
from scipy.spatial import KDTree

from pymc_randset.common import Array
from pymc_randset.geometry.ranges import ranges
from pymc_randset.geometry.regions import Regions
from pymc_randset.geometry.target import FEW, Target
from pymc_randset.results.storage import rounding
from pymc_randset.samplers.discrete.widths import Runs

#: About this many sets are searched.
_SETS = 32
#: A place lies among a set's points if the nearest is within this many of their usual spacings.
_SPACINGS = 3.0
#: That spacing is measured at about this many of them.
_MEASURED = 100
#: A set has missed an extreme if that lies beyond its range by this share of the range.
_BEYOND = 0.5
#: The points are too few if this share of the sets have missed one. At the edge of an event a few
#: sets always do, and `widths` measures that.
_MISSED = 0.25
#: Follows "points are too few" in a warning.
HIDDEN = "a peak or a dip lies between them, so the bounds are far too narrow"


def hides_extremes(target: Target, x: Array, held: Array, is_free: Array, runs: Runs) -> bool:
    """Whether a target has extremes between the points of the sets, which are slices of `x`.

    `held` has the numbers that are constant over each run. `is_free` says for each coordinate
    whether it can take the values between those of the points.
    """
    if not target.enclose or target.affine or target.traits.expensive or not is_free.any():
        return False
    d, owners = len(is_free), np.unique(runs.owner)
    sets = [_points(x, held, is_free, runs, k) for k in owners[:: max(1, len(owners) // _SETS)]]
    sets = [own for own in sets if len(own) > 1 and np.isfinite(own).all()]
    if not sets or target.function(sets[0][:1]).shape[1] > FEW:
        return False
    lower, upper = (np.array([end(own, axis=0) for own in sets]) for end in (np.min, np.max))
    found = ranges(target, Regions.boxes(lower[:, :d], upper[:, :d], lower[:, d:])).where
    missed = sum(_has_missed(target, *pair) for pair in zip(sets, found, strict=True))
    return missed > _MISSED * len(sets)


def _points(x: Array, held: Array, is_free: Array, runs: Runs, owner: int) -> Array:
    """Return as rows the points of a set that differ from its first only in free coordinates."""
    own = np.flatnonzero(runs.owner == owner)
    points = np.vstack([x[runs.start[k] : runs.stop[k]] for k in own])
    points = points[(points == points[0])[:, ~is_free].all(1)]
    return np.hstack([points, np.tile(held[own[0]], (len(points), 1))])


def _has_missed(target: Target, points: Array, places: Array) -> bool:
    """Whether one of some `places` lies among a set's points, with a value far beyond theirs."""
    d = places.shape[1]
    read = target.uses[:d] & (np.ptp(points[:, :d], axis=0) > 0)
    if not read.any():
        return False
    unit = np.ptp(points[:, :d][:, read], axis=0)
    tree = KDTree(points[:, :d][:, read] / unit)
    spacing = np.median(tree.query(tree.data[:: max(1, tree.n // _MEASURED)], k=2)[0][:, 1])
    places = places[np.isfinite(places).all(1)]
    places = places[tree.query(places[:, read] / unit)[0] <= _SPACINGS * spacing]
    with np.errstate(all="ignore"):
        held = np.tile(points[0, d:], (len(places), 1))
        values = target.at_points(np.vstack([points, np.hstack([places, held])])).astype(float)
        known, new = values[: len(points)], values[len(points) :]
        beyond = np.abs(new - np.clip(new, known.min(0), known.max(0)))
        return bool((beyond > _BEYOND * np.ptp(known, axis=0) + rounding(known).max(0)).any())
