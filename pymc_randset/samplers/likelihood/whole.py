"""Find the sets from whose prior focal set the likelihood has cut nothing.

Robust Bayes needs just that of each set (see `stats.robust`). A set is *whole* if the least
log-likelihood over its focal set reaches its level. To call a set whole in error would narrow those
bounds, so a set counts only if every corner, every scattered point and a search all agree.
"""

from functools import partial

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry import pieces
from pymc_randset.geometry.level_sets.likelihood import LogLikelihood
from pymc_randset.geometry.ranges import Quality, ranges
from pymc_randset.geometry.regions import Regions
from pymc_randset.geometry.target import Target
from pymc_randset.numerics.arrays import distinct
from pymc_randset.samplers.likelihood.profile import DEEPEST, LevelDraws, ProfileLikelihood

#: All the corners of a box are tried along up to this many axes, and that many corners beyond.
_ALL_CORNERS = 8


def are_whole(profile: ProfileLikelihood, sets: LevelDraws, rng: np.random.Generator) -> Array:
    """Return whether each set is all of its focal set, or under an order of the box around it."""
    problem, likelihood, d = profile.problem, profile.likelihood, profile.problem.d
    if not d:
        return np.ones(len(sets), bool)
    boxes, owner = pieces.all_parts(problem, sets.focal.copy().sets)
    lower, upper = problem.order.tightened(*problem.box(boxes.thresholds))
    table, level = np.hstack([lower, upper, boxes.z[:, d:]]), sets.focal.log_likelihood - sets.depth
    is_possible = (lower <= upper).all(1)
    first, back = distinct(table[is_possible])
    owner, (lower, upper, held) = (
        owner[is_possible],
        np.split(table[is_possible][first], [d, 2 * d], 1),
    )

    # Each test is dearer than the last, and is spent only on the boxes of sets that may be whole.
    is_whole = np.ones(len(sets), bool)
    for least_of in (_at_two_corners, partial(_at_corners, rng), _searched):
        least, box = np.full(len(first), -np.inf), np.unique(back[is_whole[owner]])
        if len(box):
            least[box] = least_of(likelihood, lower[box], upper[box], held[box])
        is_whole[owner[~(least[back] >= level[owner])]] = False
    return is_whole


def _at_two_corners(likelihood: LogLikelihood, lower: Array, upper: Array, held: Array) -> Array:
    least = likelihood.at(held, np.stack([lower, upper], axis=1)).min(1)
    return np.where(np.isfinite(upper - lower).all(1), least, -np.inf)


def _at_corners(
    rng: np.random.Generator, likelihood: LogLikelihood, lower: Array, upper: Array, held: Array
) -> Array:
    """Return the least log-likelihood at each box's corners, where a concave one is least."""
    axes = np.flatnonzero((upper > lower).any(0))
    is_upper = np.zeros((2 ** min(len(axes), _ALL_CORNERS), lower.shape[1]), bool)
    is_upper[:, axes] = (
        list(np.ndindex((2,) * len(axes)))
        if len(axes) <= _ALL_CORNERS
        else rng.random((len(is_upper), len(axes))) < 1 / 2
    )
    values = [likelihood.at(held, np.where(corner, upper, lower)) for corner in is_upper]
    return np.min(values, axis=0)


def _searched(likelihood: LogLikelihood, lower: Array, upper: Array, held: Array) -> Array:
    """Return the least log-likelihood that a search finds in each box; -inf if it is in doubt."""
    d, floor = lower.shape[1], _at_two_corners(likelihood, lower, upper, held) - 2 * DEEPEST

    # A dip is cut off at a depth that no level reaches, since a search needs finite values.
    def function(rows: Array) -> Array:
        return np.maximum(likelihood.at(rows[:, d:-1], rows[:, :d]), rows[:, -1])[:, None]

    target = Target(function, np.ones(d + held.shape[1] + 1, bool), traits=likelihood.traits)
    found = ranges(target, Regions.boxes(lower, upper, np.column_stack([held, floor])))
    least = found.bounds[:, 0, 0]
    return np.where((found.quality[:, 0] < Quality.DOUBTFUL) & (least > floor), least, -np.inf)
