"""Check reported sets against members found another way."""

from dataclasses import dataclass

import numpy as np

from pymc_randset.arrays import LARGE_CHUNK, Batch, chunks
from pymc_randset.common import TINY, Array
from pymc_randset.geometry.descent import reanchor
from pymc_randset.sources.problem import Problem, Sets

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
class Audit(Batch):
    """The evidence from some drawn sets."""

    #: (sets, d): the reported widths, and how far members were found beyond the reported ends.
    widths: Array
    shortfalls: Array
    #: Those members.
    strays: Array
    #: For each piece, the volume of its box and the hits among `PROBES` points of the box.
    volumes: Array
    hits: Array

    @property
    def shortfall(self) -> float:
        """The share of the mean width that was missed, for the worst coordinate."""
        missed = self.shortfalls.mean(0)
        return float((missed / np.maximum(self.widths.mean(0) + missed, TINY)).max())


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
    cloud: Array,
    modes: Array,
    rng: np.random.Generator,
) -> Audit:
    """Look for members of `sets` among cloud points, and by searches from far away."""
    d, count = problem.d, len(sets)
    starts = np.searchsorted(owner, np.arange(count))
    lower = np.minimum.reduceat(bounds[:, :d, 0], starts)
    upper = np.maximum.reduceat(bounds[:, :d, 1], starts)
    has_precise = cloud.shape[1] > d
    most = _TRIALS_WITH_PRECISE if has_precise else _TRIALS
    tries = int(np.clip(LARGE_CHUNK // problem.size, _FEWEST_TRIALS, most))
    trial = cloud[rng.integers(len(cloud), size=tries), :d]
    if has_precise:
        inside = _holds(problem, sets, np.broadcast_to(trial, (count, *trial.shape)))
    else:
        sides = problem.sides(trial)
        inside = np.array([(sides >= levels).all(1) for levels in sets.levels])
    which, place = np.nonzero(inside)
    members = trial[place]
    for start in () if problem.affine else np.concatenate([modes[:, :d], trial[:1]]):
        for part in chunks(count, problem.size * d, LARGE_CHUNK):
            found, member = reanchor(problem, sets[part], start)
            which = np.append(which, np.arange(count)[part][member])
            members = np.concatenate([members, found.z[member, :d]])
    allowance = problem.scale * (_ALLOWANCE_EXACT if problem.exact else _ALLOWANCE)
    beyond = np.maximum(np.maximum(lower[which] - members, members - upper[which]) - allowance, 0)
    shortfalls = np.zeros((count, d))
    np.maximum.at(shortfalls, which, beyond)
    strays = members[(beyond > _STRAY * (upper - lower)[which]).any(1)]
    boxes = bounds[:, None, :d]
    probes = boxes[..., 0] + rng.random((len(pieces), PROBES, d)) * np.diff(boxes)[..., 0]
    hits = np.zeros(len(pieces)) if problem.exact else _holds(problem, pieces, probes).sum(1)
    return Audit(upper - lower, shortfalls, strays, box_volumes(problem, bounds), hits)


def _holds(problem: Problem, sets: Sets, x: Array) -> Array:
    return problem.holds(sets.z, sets.levels, np.arange(len(sets)), x)
