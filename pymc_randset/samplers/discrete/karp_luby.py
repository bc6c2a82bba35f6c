"""The paper's random discrete set, drawn without its rejection.

Pick a cloud point in proportion to the chance that a set holds it, draw the sources given that
they allow it, and keep the set only if no earlier point is in it. Each set is then reached
through its first member alone, so kept sets have exactly the law of Algorithm 1 (this is the
sampler of Karp and Luby 1983 for a union of events).
"""

from dataclasses import dataclass

import numpy as np
from scipy import spatial, special

from pymc_randset.common import Array
from pymc_randset.numerics.arrays import CHUNK, chunks
from pymc_randset.numerics.jit import compiled
from pymc_randset.samplers.job import Job
from pymc_randset.sources.laws import FocalLaw
from pymc_randset.sources.problem import Problem

#: The sets in one task.
_BLOCK = 250
#: A point this many natural logs less likely than the likeliest is never drawn.
_NEGLIGIBLE = 60
#: Trials beyond the expected need, so that a block seldom takes another round.
_SPARE_TRIALS = 64


@dataclass
class Members:
    """Sets of points, as runs of neighbours in `order`."""

    order: Array
    #: Each of those points' place in the random order in which they were scanned.
    rank: Array
    run_set: Array
    run_start: Array
    run_stop: Array
    log_agreement: float


@dataclass
class _Candidates:
    problem: Problem
    constraints: Array
    cumulative: Array
    #: Whether each focal set that is a union allows each point; its hull would allow too much.
    table: Array
    #: For each such source: its number, its first row in the table, and each part's focal set.
    unions: list[tuple[int, int, Array]]
    #: Which sides belong to those sources.
    tabled: Array
    #: The order in which the points are stored.
    order: Array


def sample(problem: Problem, points: Array, constraints: Array, job: Job) -> Members | None:
    """Draw sets of distinct `points`, or None if none is allowed."""
    seed = job.seed("discrete")
    rng = np.random.default_rng(seed)
    log_chance = np.concatenate(
        [
            problem.log_terms(constraints[p]).sum(1)
            for p in chunks(len(constraints), constraints.shape[1])
        ]
    )
    log_chance += problem.log_precise(points)
    kept = rng.permutation(np.flatnonzero(log_chance > log_chance.max() - _NEGLIGIBLE))
    if not len(kept):
        return None
    constraints, total = constraints[kept], special.logsumexp(log_chance[kept])
    tables, unions = [np.empty((0, len(kept)), bool)], []
    for block in problem.blocks:
        if isinstance(block.law, FocalLaw) and block.law.has_unions:
            starts, (least, greatest) = (
                np.unique(block.law.siblings[0]),
                block.law.parts[:, 0].T[..., None],
            )
            for source, high, low in zip(
                np.arange(problem.size)[block.sources],
                constraints[:, block.high].T,
                constraints[:, block.low].T,
                strict=True,
            ):
                unions.append((source, sum(map(len, tables)), block.law.owner))
                tables.append(np.logical_or.reduceat((least <= high) & (greatest >= -low), starts))
    # Neighbours in a k-d tree are mostly in the same sets, which makes the runs long.
    order = spatial.KDTree(points[kept] / problem.scale, leafsize=1).indices
    candidates = _Candidates(
        problem,
        constraints,
        np.cumsum(np.exp(log_chance[kept] - total)),
        np.concatenate(tables),
        unions,
        np.isin(problem.source, [source for source, *_ in unions]),
        order,
    )
    blocks = job.block_map(candidates).map("Drawing sets", _block, range(job.draws), _BLOCK, seed)
    runs, trials = zip(*blocks, strict=True)
    agreement = min(total + np.log(job.draws / sum(trials)), 0.0)
    run_set, run_start, run_stop = np.concatenate(runs, axis=1)
    return Members(kept[order], order, run_set, run_start, run_stop, agreement)


def _block(candidates: _Candidates, numbers: range, rng: np.random.Generator) -> tuple[Array, int]:
    members = np.zeros((len(numbers), len(candidates.constraints)), bool)
    done = trials = 0
    while done < len(members):
        needed = (len(members) - done) * (trials + 1) // (done + 1) + _SPARE_TRIALS
        size = max(1, min(needed, CHUNK // candidates.constraints.shape[1]))
        anchors = np.minimum(
            np.searchsorted(candidates.cumulative, rng.random(size)),
            len(candidates.constraints) - 1,
        )
        drawn = candidates.problem.draw(anchors, candidates.constraints[anchors], rng)
        # The table judges a union whole, so the ends of the one part drawn must not.
        drawn.thresholds[:, candidates.tabled] = -np.inf
        entries = np.empty((size, len(candidates.unions)), np.int64)
        for column, (source, first, owner) in enumerate(candidates.unions):
            entries[:, column] = first + owner[drawn.parts[:, source]]
        kept = np.full(len(members) - done, -1)
        _scan_points(
            candidates.constraints,
            drawn.thresholds,
            candidates.table,
            entries,
            anchors,
            members[done:],
            kept,
        )
        done += int((kept >= 0).sum())
        trials += size if done < len(members) else int(kept[-1]) + 1
    members = members[:, candidates.order]
    which, edges = np.nonzero(np.diff(members, axis=1, prepend=False, append=False))
    return np.stack([which[::2] + numbers.start, edges[::2], edges[1::2]]), trials


@compiled
def _scan_points(
    constraints: Array,
    thresholds: Array,
    table: Array,
    entries: Array,
    anchors: Array,
    members: Array,
    kept: Array,
) -> None:
    """Mark the points that each trial's constraints allow, unless one lies before its anchor.

    Point ``j`` is allowed if ``sides[j] >= levels[trial]`` and ``table[entries[trial], j]``
    throughout. Stops when `members` has no free row; `kept` gets the trial behind each row.
    """
    row = 0
    for trial in range(len(anchors)):
        first, suspect = True, 0
        for point in range(len(constraints)):
            # The constraint that refused the last point is the likeliest to refuse this one.
            allowed = constraints[point, suspect] >= thresholds[trial, suspect]
            if allowed:
                for side in range(constraints.shape[1]):
                    if not constraints[point, side] >= thresholds[trial, side]:
                        allowed, suspect = False, side
                        break
                for entry in range(entries.shape[1]):
                    allowed = allowed and table[entries[trial, entry], point]
            if allowed and point < anchors[trial]:
                first = False
                break
            if allowed or point == anchors[trial]:
                members[row, point] = True
        if first:
            kept[row] = trial
            row += 1
            if row == len(members):
                return
