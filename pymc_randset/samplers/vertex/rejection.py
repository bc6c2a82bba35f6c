"""Draw independent sets by Dempster's rule as it stands: draw every source, and reject if empty.

With a handful of rows a trial often succeeds. Just there the sets are so large and curved that a
chain over their corners mixes slowly, so rejection is the better sampler.

It is exact, provided that every set which is not empty is recognised. That takes a local search for
a member, and a search that fails would wrongly reject its set. So `Rejection.of` first tries the
search on sets that are known to have a member, and declines if it misses more than a trace.

This is Algorithm 1 of Hoang and Matthies (2018), with a search in place of their fixed points.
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
from pymc_randset.samplers.vertex.kept import AuditedReport, ReportTask, Shared
from pymc_randset.sources.problem import Problem, Sets

#: Rejection is considered with at most this many rows.
_FEW_ROWS = 8
#: This many trials measure the share that succeeds, and as many known sets test the search.
_TRIALS = 1000
#: At least this share of the trials must succeed.
_LEAST_SHARE = 0.04
#: A search for a member starts from the best of this many pilot draws.
_STARTS = 64
#: The search must fail in under this share of the sets that are known to have a member.
_MOST_MISSED = 0.002
#: The sets in one task.
_TASK = 500


def _kept(problem: Problem, sets: Sets, starts: Array) -> Sets:
    """Return the sets in which a member is found, anchored there.

    Each is searched from the one of `starts` that violates its rows' constraints least in total.
    """
    constraints, best = problem.constraints(starts), np.empty(len(sets), int)
    for part in chunks(len(sets), constraints.size):
        violations = (sets.thresholds[part, None] - constraints)[..., 2 * problem.d :]
        best[part] = np.fmax(violations, 0).sum(-1).argmin(1)
    anchored, is_member = find_members(problem, sets, starts[best])
    return anchored[is_member]


def _trials(problem: Problem, starts: Array, count: int, rng: np.random.Generator) -> Sets:
    """Draw all the sources freely `count` times, and return the sets that are not empty."""
    return _kept(problem, problem.draw(np.zeros((count, problem.d)), rng), starts)


def _drawn(
    starts: Array,
    share: float,
    audited: int,
    shared: Shared,
    numbers: Array,
    rng: np.random.Generator,
) -> AuditedReport:
    """Draw and report one set for each of `numbers`. About `share` of the trials succeed."""
    batches: list[Sets] = []
    while (lacking := len(numbers) - sum(map(len, batches))) > 0:
        # Aim two standard deviations high, so that one batch is nearly always enough.
        trials = int((lacking + 2 * np.sqrt(lacking)) / share)
        batches.append(_trials(shared.problem, starts, trials, rng))
    return ReportTask.of(Sets.join(batches)[: len(numbers)], numbers, audited, rng).run(shared)


@dataclass(frozen=True)
class Rejection:
    """The rejection sampler, for a problem that `of` has found it to suit."""

    #: The points from which members are sought.
    starts: Array
    #: The share of the trials that succeed.
    share: float

    @classmethod
    def of(cls, shared: Shared, rng: np.random.Generator) -> "Rejection | None":
        """Return the sampler, if it serves the problem and its search misses no sets."""
        problem, pilot = shared.problem, shared.pilot
        # It is for curved sets in one piece, in two or more dimensions, with nothing precise.
        is_curved = not problem.affine and 1 < problem.d == pilot.shape[1]
        is_one_piece = not (len(shared.extra_starts) or len(shared.modes) or pieces.unions(problem))
        if not (is_curved and is_one_piece and problem.size - problem.d <= _FEW_ROWS):
            return None
        z = problem.nearest_allowed(pilot[rng.integers(len(pilot), size=_STARTS + _TRIALS)], rng)
        starts, z = z[:_STARTS], z[_STARTS:]
        if (share := len(_trials(problem, starts, _TRIALS, rng)) / _TRIALS) < _LEAST_SHARE:
            return None

        # Sets that are drawn around a point have a member, so the search should keep them all.
        known = problem.draw_holding(z, problem.constraints(z), rng)
        known = known[(known.constraints >= known.thresholds).all(1)]
        missed = len(known) - len(_kept(problem, known, starts))
        return cls(starts, share) if missed < _MOST_MISSED * len(known) else None

    def run(
        self, blocks: BlockMap[Shared], count: int, seed: np.random.SeedSequence
    ) -> AuditedReport:
        """Draw and report `count` sets, and audit some of each task's."""
        audited = math.ceil(audited_count(blocks.shared.problem) / math.ceil(count / _TASK))
        work = partial(_drawn, self.starts, self.share, audited)
        return AuditedReport.join(blocks.map("Drawing sets", work, np.arange(count), _TASK, seed))
