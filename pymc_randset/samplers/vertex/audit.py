"""Check that the reported sets of row evidence are not too narrow.

A set's outline is found by local searches, which see only one piece of a set that a non-monotone
model splits. So for a sample of the sets we look for members in other ways: by testing pilot draws,
and by searching from distant points. Any member beyond the reported bounds counts as a shortfall.

A shortfall is real, since each such member satisfies all its set's constraints. A piece that none
of these points leads to goes unnoticed, so the audit errs toward passing. The check is this
package's own; see "The audit" in ``docs/explanation/checks.md``.

The audit also measures what share of its bounding box each piece fills, which `conflict` needs.
"""

from dataclasses import dataclass

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.descent import find_members
from pymc_randset.numerics.arrays import LARGE_CHUNK, chunks
from pymc_randset.samplers.shortfall import Shortfalls
from pymc_randset.sources.problem import Problem, Sets

#: About this many drawn sets are audited.
_AUDITED = 200
#: With very many rows they are fewer, but at least this many.
_FEWEST_AUDITED = 32
#: A point is first tested against this many constraints, those nearest to binding. One of them
#: rules out most points.
_NEAREST = 12
#: Each piece's box is probed at this many points, for its volume.
PROBES = 16
#: How many pilot draws are tested for membership of each set.
_TRIALS = 400
#: They are fewer with precise variables, because each set then needs its own model calls.
_TRIALS_WITH_PRECISE = 48
#: With very many rows each call is expensive, and they fall to as few as this.
_FEWEST_TRIALS = 8
#: A member may pass a reported end by this share of the pilot draws' standard deviation, which is
#: the searches' own error.
_ALLOWANCE = 1e-4
#: The same with exact rows. A set that they shrink to a point has lost a width of up to this.
_ALLOWANCE_EXACT = 2.1e-3
#: A member this share of the width beyond the ends is taken to lie in another piece.
_OTHER_PIECE = 0.02


@dataclass
class Audit(Shortfalls):
    """The shortfalls of the audited sets along the axes, and what else the audit measured."""

    #: (members, d): the members that lie well beyond the reported ends.
    missed_members: Array
    #: For each piece: the volume of its box, and how many of `PROBES` points in that box it holds.
    volumes: Array
    hits: Array


def audited_count(problem: Problem) -> int:
    """Return about how many of a run's sets to audit."""
    return int(np.clip(LARGE_CHUNK // problem.size, _FEWEST_AUDITED, _AUDITED))


def box_volumes(problem: Problem, bounds: Array) -> Array:
    """Return each piece's box's volume in units of `scale`, leaving out frozen coordinates."""
    widths = np.diff(bounds[:, : problem.d])[..., 0] / problem.scale
    return widths[:, ~problem.frozen].prod(1)


def audit(
    problem: Problem,
    sets: Sets,
    pieces: Sets,
    owner: Array,
    bounds: Array,
    pilot: Array,
    modes: Array,
    rng: np.random.Generator,
    most: int = _TRIALS,
) -> Audit:
    """Look for members of `sets` that lie beyond their reported bounds.

    `pieces` are the pieces of those sets, `owner` gives the set of each in ascending order, and
    `bounds`, (pieces, d + outputs, 2), is what was reported for each. At most `most` pilot draws
    are tested. `modes` holds the points of other modes, from which to search.
    """
    d, count = problem.d, len(sets)
    first_pieces = np.searchsorted(owner, np.arange(count))
    lower = np.minimum.reduceat(bounds[:, :d, 0], first_pieces)
    upper = np.maximum.reduceat(bounds[:, :d, 1], first_pieces)

    # Test some pilot draws. Without precise coordinates, the constraints at a point are the same
    # for every set, so the model runs once for each point.
    has_precise = pilot.shape[1] > d
    most = min(most, _TRIALS_WITH_PRECISE) if has_precise else most
    tries = min(max(LARGE_CHUNK // problem.size, _FEWEST_TRIALS), most)
    candidates = pilot[rng.integers(len(pilot), size=tries), :d]
    if has_precise:
        inside = _holds(problem, sets, np.broadcast_to(candidates, (count, *candidates.shape)))
    else:
        constraints = problem.constraints(candidates)
        inside = np.array([(constraints >= thresholds).all(1) for thresholds in sets.thresholds])
    member_of, place = np.nonzero(inside)
    members = candidates[place]

    # A far piece may hold no pilot draw, so also search from each mode and from one pilot draw.
    # Affine constraints give a convex set, which has no other piece.
    for start in () if problem.affine else np.concatenate([modes[:, :d], candidates[:1]]):
        for part in chunks(count, problem.size * d, LARGE_CHUNK):
            anchored, is_member = find_members(problem, sets[part], start)
            member_of = np.append(member_of, np.arange(count)[part][is_member])
            members = np.concatenate([members, anchored.z[is_member, :d]])

    # A set's shortfall along an axis is that of the member which lies furthest beyond its ends.
    allowance = problem.scale * (_ALLOWANCE_EXACT if problem.exact else _ALLOWANCE)
    beyond = np.maximum(
        np.maximum(lower[member_of] - members, members - upper[member_of]) - allowance, 0
    )
    shortfalls = np.zeros((count, d))
    np.maximum.at(shortfalls, member_of, beyond)
    missed_members = members[(beyond > _OTHER_PIECE * (upper - lower)[member_of]).any(1)]

    # Probe each box for its piece's volume. Exact rows leave no volume to measure.
    boxes = bounds[:, None, :d]
    probes = boxes[..., 0] + rng.random((len(pieces), PROBES, d)) * np.diff(boxes)[..., 0]
    hits = np.zeros(len(pieces)) if problem.exact else _holds(problem, pieces, probes).sum(1)
    return Audit(upper - lower, shortfalls, missed_members, box_volumes(problem, bounds), hits)


def _holds(problem: Problem, sets: Sets, x: Array) -> Array:
    """Return whether each set holds its own points `x`, (sets, points, d), as (sets, points)."""
    every, inside = np.arange(len(sets)), np.ones(x.shape[:2], bool)
    if problem.size > 2 * _NEAREST and not problem.is_cheaper_whole(_NEAREST):
        near = np.argpartition(sets.constraints - sets.thresholds, _NEAREST, axis=1)[:, :_NEAREST]
        inside = problem.holds(sets.z, sets.thresholds[every[:, None], near], every, x, near)
    remaining = np.nonzero(inside)
    inside[remaining] = problem.holds(sets.z, sets.thresholds, remaining[0], x[remaining][:, None])[
        :, 0
    ]
    return inside
