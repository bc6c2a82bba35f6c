"""Draw the subsets of some fixed points that the sources allow, given that they are not empty.

Algorithm 1 of Hoang and Matthies (2018) draws all the sources, and rejects the trial if they allow
none of the points. With more than a few rows, nearly every trial is rejected.

Instead we put the points in a fixed order. A trial picks one, its *anchor*, in proportion to the
chance that a set holds it, and draws the sources given that they allow it. The set is kept only if
no earlier point is in it. Each set is then reached through its first member alone, so the kept sets
are independent and have exactly the law of Algorithm 1. This is the sampler of Karp and Luby (1983)
for a union of events.

The share of trials kept, times the sum of the points' chances, estimates the chance that a freely
drawn set holds any of the points. That errs low as an estimate of one minus the conflict, since a
set can slip between the points.
"""

from dataclasses import dataclass

import numpy as np
from scipy import spatial, special

from pymc_randset.common import Array
from pymc_randset.numerics.arrays import CHUNK, chunks
from pymc_randset.numerics.jit import compiled
from pymc_randset.samplers.job import Job
from pymc_randset.sources.problem import Problem

#: The sets in one task.
_BLOCK = 250
#: A point this many natural logs less likely than the likeliest is never drawn.
_NEGLIGIBLE = 60
#: Trials beyond the expected need, so that a block seldom takes another round.
_SPARE_TRIALS = 64


@dataclass
class SubsetMembers:
    """The members of all the drawn sets.

    The points are stored in an order that keeps neighbours together. A set is then a few *runs* of
    consecutive points, which takes much less room than a list.
    """

    #: The indices of the points, in the order in which they are stored.
    order: Array
    #: Each of those points' place in the random order in which they were scanned.
    rank: Array
    #: For each run: its set, and the slice of `order` that it covers.
    run_set: Array
    run_start: Array
    run_stop: Array
    #: The log of the estimated chance that a freely drawn set holds some point.
    log_agreement: float


@dataclass
class _Candidates:
    """What every task needs to know of the points, which are in the order of the scan."""

    problem: Problem
    #: (points, 2 * sources): the constraints at each point.
    constraints: Array
    #: The cumulative chances of the points to be a trial's anchor.
    cumulative: Array
    #: (focal sets, points): for the sources that have unions, whether each focal set allows each
    #: point. Thresholds could only describe a union's hull, which allows too much.
    table: Array
    #: For each such source: its number, its first row in the table, and each part's focal set.
    unions: list[tuple[int, int, Array]]
    #: Which constraints belong to those sources.
    tabled: Array
    #: The order in which the points are stored.
    order: Array


def sample(problem: Problem, points: Array, constraints: Array, job: Job) -> SubsetMembers | None:
    """Draw the job's sets as subsets of `points`, or return None if the sources allow none.

    The points must be distinct, and `constraints`, (points, 2 * sources), has their values.
    """
    seed = job.seed("discrete")
    rng = np.random.default_rng(seed)

    # Find each point's chance of being in a set. Drop the negligible ones, and shuffle the rest
    # into the order of the scan.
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

    # A focal set that is a union allows a point if any of its parts does.
    tables, unions = [np.empty((0, len(kept)), bool)], []
    for group in problem.groups:
        if group.law.has_unions:
            starts = np.unique(group.mass_function.siblings[0])
            least, greatest = group.mass_function.parts[:, 0].T[..., None]
            for source, high, low in zip(
                np.arange(problem.size)[group.sources],
                constraints[:, group.high].T,
                constraints[:, group.low].T,
                strict=True,
            ):
                unions.append((source, sum(map(len, tables)), group.mass_function.owner))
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
    return SubsetMembers(kept[order], order, run_set, run_start, run_stop, agreement)


def _block(candidates: _Candidates, numbers: range, rng: np.random.Generator) -> tuple[Array, int]:
    """Draw one set for each of `numbers`, and return their runs and how many trials that took.

    The runs are (3, runs): the set, the start and the stop of each.
    """
    members = np.zeros((len(numbers), len(candidates.constraints)), bool)
    done = trials = 0
    while done < len(members):
        # Size the batch of trials by the share that has been kept so far.
        needed = (len(members) - done) * (trials + 1) // (done + 1) + _SPARE_TRIALS
        size = max(1, min(needed, CHUNK // candidates.constraints.shape[1]))
        anchors = np.minimum(
            np.searchsorted(candidates.cumulative, rng.random(size)),
            len(candidates.constraints) - 1,
        )
        drawn = candidates.problem.draw_holding(anchors, candidates.constraints[anchors], rng)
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
        # Trials after the last one that was needed must not count toward the share kept.
        trials += size if done < len(members) else int(kept[-1]) + 1
    # A run starts and stops wherever membership changes along the stored order.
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
    """Mark the points that each trial allows, unless one of them lies before its anchor.

    Point ``j`` is allowed if ``constraints[j] >= thresholds[trial]`` and
    ``table[entries[trial], j]`` hold throughout. Each trial that is kept fills the next row of
    `members`, (sets, points), and its index goes in `kept`. The scan stops when no row is free.
    """
    row = 0
    for trial in range(len(anchors)):
        is_first, suspect = True, 0
        for point in range(len(constraints)):
            # The constraint that refused the last point is the likeliest to refuse this one.
            allowed = constraints[point, suspect] >= thresholds[trial, suspect]
            if allowed:
                for column in range(constraints.shape[1]):
                    if not constraints[point, column] >= thresholds[trial, column]:
                        allowed, suspect = False, column
                        break
                for entry in range(entries.shape[1]):
                    allowed = allowed and table[entries[trial, entry], point]
            if allowed and point < anchors[trial]:
                is_first = False
                break
            if allowed or point == anchors[trial]:
                members[row, point] = True
        if is_first:
            kept[row] = trial
            row += 1
            if row == len(members):
                return
