"""Find the sets from whose prior focal set the likelihood has cut nothing.

Robust Bayes needs just that of each set (see `stats.robust`). A set is *whole* if the least
log-likelihood over its focal set reaches its level. To call a set whole in error would narrow those
bounds, so a set counts only if its corners and many other points all agree. Wherever those show a
dip, it is searched.
"""

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry import pieces
from pymc_randset.geometry.level_sets.likelihood import LogLikelihood
from pymc_randset.geometry.proof import ROUNDING
from pymc_randset.geometry.ranges import Quality, ranges
from pymc_randset.geometry.regions import Regions
from pymc_randset.geometry.target import Target
from pymc_randset.numerics.arrays import distinct
from pymc_randset.numerics.halton import corners_of_cube, halton_points
from pymc_randset.samplers.likelihood.profile import DEEPEST, LevelDraws, ProfileLikelihood

#: All the corners of a box are tried along up to this many axes, and that many corners beyond.
_ALL_CORNERS = 8
#: A dip is looked for from this many scattered points, and at this many on each of some edges.
_SCATTERED = 12
_ON_EDGE = 7
#: It shows where the log-likelihood sags below a chord by this share of its range over the box.
_SAG = 0.01


def are_whole(profile: ProfileLikelihood, sets: LevelDraws, _: np.random.Generator) -> Array:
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

    # The second test is far dearer, and is spent only on the boxes of sets that may be whole.
    is_whole = np.ones(len(sets), bool)
    for least_of in (_at_two_corners, _all_over):
        least, box = np.full(len(first), -np.inf), np.unique(back[is_whole[owner]])
        if len(box):
            least[box] = least_of(likelihood, lower[box], upper[box], held[box])
        is_whole[owner[~(least[back] >= level[owner])]] = False
    return is_whole


def _at_two_corners(likelihood: LogLikelihood, lower: Array, upper: Array, held: Array) -> Array:
    least = likelihood.at(held, np.stack([lower, upper], axis=1)).min(1)
    return np.where(np.isfinite(upper - lower).all(1), least, -np.inf)


def _worst_corners(
    likelihood: LogLikelihood, lower: Array, upper: Array, held: Array
) -> tuple[Array, Array]:
    """Return each box's worst corner and its log-likelihood. A concave one is least there."""
    axes = np.flatnonzero((upper > lower).any(0))
    corners = corners_of_cube(len(axes), _ALL_CORNERS)
    is_upper = np.zeros((len(corners), lower.shape[1]), bool)
    is_upper[:, axes] = corners
    values = [likelihood.at(held, np.where(corner, upper, lower)) for corner in is_upper]
    return np.where(is_upper[np.argmin(values, axis=0)], upper, lower), np.min(values, axis=0)


def _all_over(likelihood: LogLikelihood, lower: Array, upper: Array, held: Array) -> Array:
    """Return the least log-likelihood in each box.

    That is the worst corner's if it is concave. A box is searched if some of its chords, or a point
    on an edge from that corner, show otherwise.
    """
    (corner, least), d = _worst_corners(likelihood, lower, upper, held), lower.shape[1]

    def at(shares: Array) -> Array:
        return np.array([likelihood.at(held, lower + own * (upper - lower)) for own in shares])

    # Each scattered point is joined to the next, and to its mirror image through the centre.
    shares = halton_points(_SCATTERED, d)
    ends, mirrored, centre = at(shares), at(1 - shares), at(np.full((1, d), 1 / 2))
    middles = at((shares + np.roll(shares, 1, axis=0)) / 2)
    sags = np.vstack(
        [(ends + mirrored) / 2 - centre, (ends + np.roll(ends, 1, axis=0)) / 2 - middles]
    )
    values = np.vstack([ends, mirrored, centre, middles])
    lowest = values.min(0)
    for is_moved in np.eye(d, dtype=bool)[(upper > lower).any(0)]:
        for share in halton_points(_ON_EDGE, 1):
            x = np.where(is_moved, lower + share * (upper - lower), corner)
            lowest = np.minimum(lowest, likelihood.at(held, x))
    rounding = ROUNDING * (1 + np.abs(least))
    is_concave = sags.max(0) <= _SAG * np.ptp(values, axis=0) + rounding
    if (dips := ~(is_concave & (lowest >= least - rounding)) & (lowest > -np.inf)).any():
        searched = _searched(likelihood, lower[dips], upper[dips], held[dips])
        lowest[dips] = np.minimum(lowest[dips], searched)
    return np.minimum(least, lowest)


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
