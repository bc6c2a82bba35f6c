"""Check reported sets against members found another way."""

from dataclasses import dataclass

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.descent import find_members
from pymc_randset.numerics.arrays import LARGE_CHUNK, chunks
from pymc_randset.samplers.shortfall import Shortfalls
from pymc_randset.sources.problem import Problem, Sets

#: About this many drawn sets are audited, and with very many rows at least the second number.
_AUDITED = 200
_FEWEST_AUDITED = 32
#: A point is first tried against this many sides, the nearest; one of them rules out most points.
_NEAREST = 12
#: Each piece's box is probed at this many points, for its volume.
PROBES = 16
#: The cloud points tried in each set. With precise variables each set needs its own model calls,
#: and with very many rows each call is dear.
_TRIALS = 400
_TRIALS_WITH_PRECISE = 48
_FEWEST_TRIALS = 8
#: A member may pass a reported end by this share of the cloud's deviation, which is the searches'
#: own error. A set that exact rows shrink to a point has lost a width of up to the second.
_ALLOWANCE = 1e-4
_ALLOWANCE_EXACT = 2.1e-3
#: A member this share of the width beyond the ends is taken to lie in another piece.
_STRAY = 0.02


@dataclass
class Audit(Shortfalls):
    #: The members that lie well beyond the reported ends.
    missed_members: Array
    #: For each piece, the volume of its box and the hits among `PROBES` points of the box.
    volumes: Array
    hits: Array


def audited_count(problem: Problem) -> int:
    return int(np.clip(LARGE_CHUNK // problem.size, _FEWEST_AUDITED, _AUDITED))


def box_volumes(problem: Problem, bounds: Array) -> Array:
    """Return the volume of each piece's box; an isolated value counts as one."""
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
    """Look for members of `sets` among at `most` cloud points, and by searches from far away."""
    d, count = problem.d, len(sets)
    starts = np.searchsorted(owner, np.arange(count))
    lower = np.minimum.reduceat(bounds[:, :d, 0], starts)
    upper = np.maximum.reduceat(bounds[:, :d, 1], starts)
    has_precise = pilot.shape[1] > d
    most = min(most, _TRIALS_WITH_PRECISE) if has_precise else most
    tries = min(max(LARGE_CHUNK // problem.size, _FEWEST_TRIALS), most)
    trial = pilot[rng.integers(len(pilot), size=tries), :d]
    if has_precise:
        inside = _holds(problem, sets, np.broadcast_to(trial, (count, *trial.shape)))
    else:
        constraints = problem.constraints(trial)
        inside = np.array([(constraints >= thresholds).all(1) for thresholds in sets.thresholds])
    which, place = np.nonzero(inside)
    members = trial[place]
    for start in () if problem.affine else np.concatenate([modes[:, :d], trial[:1]]):
        for part in chunks(count, problem.size * d, LARGE_CHUNK):
            found, member = find_members(problem, sets[part], start)
            which = np.append(which, np.arange(count)[part][member])
            members = np.concatenate([members, found.z[member, :d]])
    allowance = problem.scale * (_ALLOWANCE_EXACT if problem.exact else _ALLOWANCE)
    beyond = np.maximum(np.maximum(lower[which] - members, members - upper[which]) - allowance, 0)
    shortfalls = np.zeros((count, d))
    np.maximum.at(shortfalls, which, beyond)
    missed_members = members[(beyond > _STRAY * (upper - lower)[which]).any(1)]
    boxes = bounds[:, None, :d]
    probes = boxes[..., 0] + rng.random((len(pieces), PROBES, d)) * np.diff(boxes)[..., 0]
    hits = np.zeros(len(pieces)) if problem.exact else _holds(problem, pieces, probes).sum(1)
    return Audit(upper - lower, shortfalls, missed_members, box_volumes(problem, bounds), hits)


def _holds(problem: Problem, sets: Sets, x: Array) -> Array:
    """Return whether each set holds its own points, (sets, points, d)."""
    every, inside = np.arange(len(sets)), np.ones(x.shape[:2], bool)
    if problem.size > 2 * _NEAREST and not problem.is_cheaper_whole(_NEAREST):
        near = np.argpartition(sets.constraints - sets.thresholds, _NEAREST, axis=1)[:, :_NEAREST]
        inside = problem.holds(sets.z, sets.thresholds[every[:, None], near], every, x, near)
    at = np.nonzero(inside)
    inside[at] = problem.holds(sets.z, sets.thresholds, at[0], x[at][:, None])[:, 0]
    return inside
