"""The Markov chain over drawn sets; ``docs/method.md`` derives it."""

from collections.abc import Callable

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry import pieces
from pymc_randset.geometry.descent import lowest, reanchor
from pymc_randset.geometry.linear import Found, Nearby, with_enough_rows
from pymc_randset.samplers.vertex import corner, moves
from pymc_randset.samplers.vertex.tuning import Tally, Tuning
from pymc_randset.sources.laws import CurveLaw, FocalLaw
from pymc_randset.sources.problem import Block, Problem, Sets, with_x

#: Newton's steps find a corner; a search that its limits keep holding back is on a curved face.
_PATIENCE = 16
#: This many slides share one test of the determinant.
_BUNDLE = 4


def _stepped(problem: Problem) -> list[tuple[Block, int]]:
    """Return the coordinates whose priors have atoms to jump between; -1 stands for a whole box."""
    jumps: list[tuple[Block, int]] = []
    for block in problem.priors:
        if isinstance(block.law, FocalLaw) and block.law.joint:
            jumps.append((block, -1))
        elif isinstance(block.law, FocalLaw | CurveLaw) and block.law.has_atoms:
            jumps += [(block, k) for k in block.sources if problem.bulk[1, k] > problem.bulk[0, k]]
    return jumps


def corner_step(
    problem: Problem, sets: Sets, tuning: Tuning, tally: Tally, rng: np.random.Generator
) -> None:
    """Find each set's corner along a random direction, move it, and redraw the other sources."""
    directions = rng.standard_normal((len(sets), problem.d))

    def search(near: Nearby) -> tuple[Found, Array]:
        found = lowest(problem, near, problem.frame.directions(directions), _PATIENCE)
        return found, found.x[:, None]

    found = with_enough_rows(problem, sets, search)
    tally.corners[1] += len(sets)
    # A set with no corner along this direction stays as it is.
    at = np.flatnonzero(found.settled & (found.basis[:, 0] >= 0))
    if not len(at):
        return
    old = sets if len(at) == len(sets) else sets[at]
    corners, atoms = corner.start(
        problem, old, with_x(old.z, found.x[at]), found.basis[at], directions[at]
    )
    lowest_here = corners.log_det > -np.inf
    mobile = np.flatnonzero(
        lowest_here & (corners.score > -np.inf) & ~(atoms & (corners.basis >= 2 * problem.d)).any(1)
    )
    tally.corners[0] += len(mobile)
    if len(mobile) == len(at):
        _move(problem, corners, tuning, tally, rng)
    elif len(mobile):
        moving = corners[mobile]
        _move(problem, moving, tuning, tally, rng)
        corners.take(mobile, moving)
    tally.visited.append(corners.z[mobile])
    fresh = corner.refresh(problem, corners, old, atoms & (corners.basis == found.basis[at]), rng)
    sets[at[lowest_here]] = fresh if lowest_here.all() else fresh[lowest_here]


def _move(
    problem: Problem,
    corners: corner.Corners,
    tuning: Tuning,
    tally: Tally,
    rng: np.random.Generator,
) -> None:
    # A random order makes the whole sequence reversible, which `step` relies on.
    kinds = np.searchsorted(np.cumsum(tuning.weights)[:-1], rng.random(tuning.slides))
    turns = _stepped(problem) + np.array_split(
        kinds, len(kinds) if tuning.careful else -(-len(kinds) // _BUNDLE)
    )
    for turn in [turns[k] for k in rng.permutation(len(turns))]:
        if not isinstance(turn, tuple):
            gone, taken = moves.slide(
                problem, tuning.frame or problem.frame, corners, turn, rng, tuning.careful
            )
            tries = np.full(len(turn), (corners.fixed.sum(1) < corners.z.shape[1]).sum())
            np.add.at(tally.jumps, turn, np.column_stack([gone[:, taken].sum(1), tries]))
            tally.tests += gone[:, taken].sum(), gone.sum()
        elif turn[1] < 0:
            moves.rebox(problem, corners, turn[0], rng)
        else:
            moves.reseat(problem, corners, turn[0], turn[1], rng)


def redraw_step(problem: Problem, sets: Sets, rng: np.random.Generator) -> None:
    """Redraw some sources from their priors, shift θ, and keep the result unless the set is empty.

    This needs no corner, so it serves round sets and noise whose ends are atoms.
    """
    count, d = len(sets), problem.d
    chosen = rng.random((count, problem.size)) < problem.size ** -rng.random((count, 1))
    for block in problem.priors:
        if isinstance(block.law, FocalLaw) and block.law.joint:
            chosen[:, block.sources] = chosen[:, block.sources[:1]]
    fresh = problem.sample(sets.z.copy(), rng)
    pieces.one_part(problem, fresh, rng)
    fresh.levels = np.where(chosen[:, problem.source], fresh.levels, sets.levels)
    fresh.parts = np.where(chosen, fresh.parts, sets.parts)
    size = 3 * 10 ** rng.uniform(-1.5, 0, (count, 1)) * (rng.random((count, 1)) < 0.7)
    fresh.z[:, d:] += (
        size * problem.frame.sd * (rng.standard_normal(sets.z.shape) @ problem.frame.root.T)
    )[:, d:]
    # The chain holds one part of each union, and a given part of k is proposed 1 time in k.
    after, before = (
        problem.log_precise(s.z) + pieces.log_part_count(problem, s) for s in (fresh, sets)
    )
    at = np.flatnonzero(np.log(rng.random(count)) < after - before)
    if len(at):
        fresh, member = reanchor(problem, fresh[at])
        sets[at[member]] = fresh[member]


def step(
    problem: Problem,
    sets: Sets,
    seeds: Array,
    tuning: Tuning,
    tally: Tally,
    rng: np.random.Generator,
) -> None:
    """Advance every chain once, in place."""
    kernels: list[Callable[[Sets], None]] = [lambda s: corner_step(problem, s, tuning, tally, rng)]
    redraws = max(tuning.redraws, any(k < 0 for _, k in _stepped(problem)))
    kernels = kernels[: tuning.has_corners] + [lambda s: redraw_step(problem, s, rng)] * redraws
    if not (len(seeds) or pieces.unions(problem)):
        for kernel in kernels:
            kernel(sets)
        return
    # A kernel that works from one piece visits a set in proportion to its number of pieces.
    current, before = pieces.choose(*pieces.find(problem, sets, seeds), rng)
    for kernel in kernels:
        proposal = current.copy()
        kernel(proposal)
        proposal, after = pieces.choose(*pieces.find(problem, proposal, seeds), rng)
        keep = rng.random(len(sets)) * after < before
        current[keep], before[keep] = proposal[keep], after[keep]
    sets[:] = current


def initial_sets(
    problem: Problem, cloud: Array, count: int, rng: np.random.Generator
) -> Sets | None:
    """Start chains at cloud points, or as near as the sources allow; None if no set is found."""
    batches: list[Sets] = []
    for _ in range(40):
        z = problem.nearest_allowed(cloud[rng.integers(len(cloud), size=count)], rng)
        sets = problem.draw(z, problem.sides(z), rng)
        member = problem.log_terms(sets.sides).sum(1) > -np.inf
        if not member.all():
            outside = np.flatnonzero(~member)
            sets[outside], member[outside] = reanchor(problem, sets[outside])
        batches.append(sets[member & (problem.log_precise(z) > -np.inf)])
        if sum(map(len, batches)) >= count:
            break
    sets = Sets.join(batches)
    return sets[np.arange(count) % len(sets)] if len(sets) else None
