"""Independent sets by Dempster's rule as it stands: draw every source, and keep what is not empty.

With a handful of rows that often succeeds, and just there the sets are so large and bent that a
chain over their corners creeps.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_randset.common import Array
from pymc_randset.execution.blocks import BlockMap
from pymc_randset.geometry import pieces
from pymc_randset.geometry.descent import find_members
from pymc_randset.numerics.arrays import chunks
from pymc_randset.samplers.vertex.audit import audited_count
from pymc_randset.samplers.vertex.kept import Kept, Reported, Shared
from pymc_randset.sources.problem import Problem, Sets

#: It is tried with at most this many rows, by this many trials, and needs this share to succeed.
_FEW_ROWS = 8
_TRIALS = 1000
_LEAST_SHARE = 0.04
#: A search for a member starts from the best of this many cloud points.
_STARTS = 64
#: It may fail in this share of the sets that are known to have one.
_MOST_MISSED = 0.002
#: The sets in one task.
_TASK = 500


def _kept(problem: Problem, sets: Sets, starts: Array) -> Sets:
    """Return the sets in which a member is found, anchored there."""
    constraints, best = problem.constraints(starts), np.empty(len(sets), int)
    for part in chunks(len(sets), constraints.size):
        gaps = (sets.thresholds[part, None] - constraints)[..., 2 * problem.d :]
        best[part] = np.fmax(gaps, 0).sum(-1).argmin(1)
    found, member = find_members(problem, sets, starts[best])
    return found[member]


def _trials(problem: Problem, starts: Array, count: int, rng: np.random.Generator) -> Sets:
    return _kept(problem, problem.sample(np.zeros((count, problem.d)), rng), starts)


def _drawn(
    starts: Array,
    share: float,
    audited: int,
    shared: Shared,
    numbers: Array,
    rng: np.random.Generator,
) -> Reported:
    """Make trials, of which about `share` succeed, until there is a set for each of `numbers`."""
    batches: list[Sets] = []
    while (lacking := len(numbers) - sum(map(len, batches))) > 0:
        trials = int((lacking + 2 * np.sqrt(lacking)) / share)
        batches.append(_trials(shared.problem, starts, trials, rng))
    return Kept.of(Sets.join(batches)[: len(numbers)], numbers, audited, rng).run(shared)


@dataclass(frozen=True)
class Rejection:
    starts: Array
    #: The share of the trials that succeed.
    share: float

    @classmethod
    def of(cls, shared: Shared, rng: np.random.Generator) -> "Rejection | None":
        """Return the sampler, if it serves the problem and its search misses no sets."""
        problem, pilot = shared.problem, shared.pilot
        is_bent = not problem.affine and 1 < problem.d == pilot.shape[1]
        is_whole = not (len(shared.extra_starts) or len(shared.modes) or pieces.unions(problem))
        if not (is_bent and is_whole and problem.size - problem.d <= _FEW_ROWS):
            return None
        z = problem.nearest_allowed(pilot[rng.integers(len(pilot), size=_STARTS + _TRIALS)], rng)
        starts, z = z[:_STARTS], z[_STARTS:]
        if (share := len(_trials(problem, starts, _TRIALS, rng)) / _TRIALS) < _LEAST_SHARE:
            return None
        known = problem.draw(z, problem.constraints(z), rng)
        known = known[(known.constraints >= known.thresholds).all(1)]
        missed = len(known) - len(_kept(problem, known, starts))
        return cls(starts, share) if missed < _MOST_MISSED * len(known) else None

    def run(self, blocks: BlockMap[Shared], count: int, seed: np.random.SeedSequence) -> Reported:
        audited = math.ceil(audited_count(blocks.shared.problem) / math.ceil(count / _TASK))
        work = partial(_drawn, self.starts, self.share, audited)
        return Reported.join(blocks.map("Drawing sets", work, np.arange(count), _TASK, seed))
