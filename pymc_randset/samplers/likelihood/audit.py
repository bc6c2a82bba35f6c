"""Check the level sets of the likelihood against members that are found another way.

A set is built around the local maxima that a few searches found. If they missed one, the set lacks
a piece, or its level is measured from too low a supremum. So we maximise some sets again from many
more starts, cut the likelihood at the same level, and compare. `missed_maxima` does this before the
run, to find the starts that `multistart` adds. `audit` does it afterwards, to measure the width
that is still missing.

What the comparison finds is real, but a maximum with a narrow basin can escape both searches, so it
errs toward passing. The check is this package's own; see "The audit" in
``docs/explanation/checks.md``.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_randset.common import TINY, Array
from pymc_randset.execution.traits import Traits
from pymc_randset.geometry.level_sets import boundary
from pymc_randset.geometry.level_sets.ellipsoids import outer_approximation
from pymc_randset.numerics.halton import corners_of_cube, halton_points, in_box
from pymc_randset.samplers.likelihood.profile import (
    FocalDraws,
    LevelDraws,
    Pieces,
    ProfileLikelihood,
)
from pymc_randset.samplers.shortfall import Shortfalls

#: Each set is maximised again from this many starts of four kinds: pilot draws, pilot draws with
#: random signs, uniform points of its box, and corners of that. Only a corner may show what happens
#: when several parameters are extreme at once, as when tolerances add up.
_STARTS = (8, 4, 8, 6)
#: The corners are picked from all of them along up to this many axes.
_ALL_CORNERS = 6
#: Widths are measured along the axes and along this many random lines.
_LINES = 2
#: Up to this dimension, the extremes along the last line are refined by pattern search, which needs
#: no gradients. Beyond it that would gain nothing.
_FEW_DIMENSIONS = 6
#: That pattern search stops at steps of this size.
_COARSE = 0.02
#: A maximum was missed if it lies outside every reported piece's box by this share of its width.
_OUTSIDE = 0.005
#: It was also missed if its log-likelihood exceeds the reported supremum by this much.
_HIGHER = 0.02
#: The audited sets times the likelihood's terms times the squared dimension is at most this.
_BUDGET = 2**20
#: Whatever that budget says, the number of audited sets lies between these.
_AUDITED = (12, 64)


@dataclass
class LevelSetAudit(Shortfalls):
    """The shortfalls of the audited sets, and two more measures of their error."""

    #: (sets, lines): by how much the outer approximations reach beyond the members found.
    slacks: Array
    #: For each set: by how much its reported supremum of the log-likelihood was too low.
    missed: Array

    @property
    def slack(self) -> float:
        """The share of the mean width that may be too much, along the worst line."""
        return float((self.slacks.mean(0) / np.maximum(self.widths.mean(0), TINY)).max())


def audited_count(profile: ProfileLikelihood, traits: Traits) -> int:
    """Return how many sets to search again. Sets that differ in their levels alone need few."""
    cost = profile.likelihood.size * profile.problem.d**2
    affordable = 0 if traits.expensive or profile.is_fixed else _BUDGET // cost
    return int(np.clip(affordable, *_AUDITED))


class _Comparison(NamedTuple):
    """The pieces of some sets as they are reported, and as many more starts find them."""

    reported: Pieces
    thorough: Pieces
    #: For each set, the supremum of the log-likelihood that was reported.
    supremum: Array


def _search_twice(
    profile: ProfileLikelihood, sets: LevelDraws, rng: np.random.Generator
) -> _Comparison:
    """Find the sets' pieces as the run does, and again from more starts at the same levels."""
    draws, again = sets.focal.copy(), sets.focal.copy()
    reported = profile.pieces(draws, sets.depth)
    maxima = profile.maximise(again, warm=False, starts=_starts(profile, again, rng))
    thorough = profile.pieces_above(maxima, draws.log_likelihood - sets.depth)
    return _Comparison(reported, thorough, draws.log_likelihood)


def missed_maxima(
    floor: float, profile: ProfileLikelihood, sets: LevelDraws, rng: np.random.Generator
) -> Array:
    """Return the local maxima, (maxima, d), that the usual search misses, the highest first.

    Only those count whose log-likelihood is above the `floor`.
    """
    (reported, reported_owner), (level_sets, owner), supremum = _search_twice(profile, sets, rng)
    x, ends = level_sets.maxima.x, boundary.along_axes(reported).x
    lower, upper = ends.min(1), ends.max(1)
    allowance = _OUTSIDE * (upper - lower)
    inside = (x[:, None] >= lower - allowance) & (x[:, None] <= upper + allowance)
    # A maximum is known if it lies in the box of a reported piece of its own set.
    known = (inside.all(-1) & (owner[:, None] == reported_owner)).any(1)
    higher = level_sets.maxima.value - supremum[owner]
    missed = np.flatnonzero((~known | (higher > _HIGHER)) & (level_sets.maxima.value > floor))
    return x[missed[np.argsort(-higher[missed], kind="stable")]]


def audit(profile: ProfileLikelihood, sets: LevelDraws, rng: np.random.Generator) -> LevelSetAudit:
    """Measure how far a more thorough search reaches beyond the sets' outer approximations."""
    problem, d, count = profile.problem, profile.problem.d, len(sets)
    (pieces, reported_owner), (level_sets, owner), supremum = _search_twice(profile, sets, rng)
    regions = outer_approximation(pieces, np.empty((len(reported_owner), 0))).regions
    lines = problem.gaussian.directions(rng.standard_normal((_LINES * (d > 1), d))) / problem.scale
    lines = np.vstack([np.eye(d), lines])
    fan = np.vstack([lines, -lines])

    def least(x: Array, owner: Array) -> Array:
        """Return each set's least projection on each line and on its reverse: (sets, 2, lines).

        `x`, (pieces, 2 * lines, d), has each piece's support points along the `fan`.
        """
        minima = np.full((count, len(fan)), np.inf)
        np.minimum.at(minima, owner, (x * fan).sum(-1))
        return minima.reshape(count, 2, -1)

    # Compare the support points of what would be stored with those of the thorough search.
    every = np.arange(len(regions))
    reported = least(regions.lowest(every, fan * regions.unit(every)[:, None]), reported_owner)
    x = boundary.lowest(level_sets, np.broadcast_to(fan, (len(owner), *fan.shape))).x
    for k in (len(lines) - 1, len(fan) - 1) if 1 < d <= _FEW_DIMENSIONS else ():
        x[:, k] = boundary.polished(level_sets, np.tile(fan[k], (len(x), 1)), x[:, k], _COARSE).x
    # This is positive where members lie outside what is stored, and negative where that is wider.
    beyond = np.nan_to_num(reported - least(x, owner), neginf=0)
    highest = supremum.copy()
    np.maximum.at(highest, owner, level_sets.maxima.value)
    shortfalls, slacks = (np.maximum(v, 0).sum(1) for v in (beyond, -beyond))
    return LevelSetAudit(-reported.sum(1), shortfalls, slacks, highest - supremum)


def _starts(profile: ProfileLikelihood, draws: FocalDraws, rng: np.random.Generator) -> Array:
    """Return the further starts of each set, (sets, starts, d); see `_STARTS`."""
    d, count, pilot = profile.problem.d, len(draws), profile.pilot
    plain, mirrored, scattered, cornered = _STARTS
    x = pilot[rng.integers(len(pilot), size=(count, plain + mirrored)), :d]
    x[:, plain:] *= rng.choice([-1, 1], (count, mirrored, d))
    lower, upper = (ends[:, None] for ends in profile.problem.box(draws.thresholds))
    shares = rng.random((count, scattered, d))
    # The sets take the corners in turn, so that between them they try as many as they can.
    corners = np.resize(rng.permutation(corners_of_cube(d, _ALL_CORNERS)), (count, cornered, d))
    inside = in_box(lower, upper, shares, halton_points(scattered, 1))
    ends = np.where(corners, upper, lower)
    return np.hstack([x, inside, np.where(np.isfinite(ends), ends, x[:, :cornered])])
