"""One step of the Markov chain over drawn sets; ``docs/method.md`` derives it."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry import pieces
from pymc_randset.geometry.descent import find_members, lowest
from pymc_randset.geometry.linear import Found, Linearised, with_enough_rows
from pymc_randset.samplers.vertex import corner
from pymc_randset.samplers.vertex.moves.metropolis import Move
from pymc_randset.samplers.vertex.moves.redraw import Redraw
from pymc_randset.samplers.vertex.tuning import Tally, Tuning
from pymc_randset.sources.problem import Problem, Sets, with_x

#: After this many batches of cloud points with no set among them, the conflict counts as total.
_STARTS = 40
#: Newton's steps find a corner, so a search that its limits hold back this often is on a round
#: face. On five strongly curved models, at most 0.3% of the searches would have reached a corner
#: later, and letting them moved no mean width by a standard error. It cost a fifth more time.
_PATIENCE = 16


def find_corners(problem: Problem, sets: Sets, directions: Array) -> Found:
    """Return each set's lowest point along its direction; the basis is -1 if that is no corner."""

    def search(near: Linearised) -> tuple[Found, Array]:
        found = lowest(problem, near, problem.gaussian.directions(directions), _PATIENCE)
        return found, found.x[:, None]

    found = with_enough_rows(problem, sets, search)
    found.basis[~found.settled] = -1
    return found


def move_corners(
    problem: Problem,
    sets: Sets,
    x: Array,
    basis: Array,
    directions: Array,
    move: Callable[[corner.Corners, Array], None],
    rng: np.random.Generator,
) -> None:
    """Move the corners at `x` and redraw the other sources, in place; they become the anchors.

    `move` gets the corners that can move, and whose they are. Their `basis` and `directions` are
    kept up to date. A set with no corner stays as it is.
    """
    if not len(at := np.flatnonzero(basis[:, 0] >= 0)):
        return
    old = sets if len(at) == len(sets) else sets[at]
    corners, atoms = corner.start(problem, old, with_x(old.z, x[at]), basis[at], directions[at])
    is_lowest = corners.log_det > -np.inf
    on_noise_atom = (atoms & (corners.basis >= 2 * problem.d)).any(1)
    mobile = np.flatnonzero(is_lowest & (corners.score > -np.inf) & ~on_noise_atom)
    if len(mobile):
        moving = corners if len(mobile) == len(at) else corners[mobile]
        move(moving, at[mobile])
        if moving is not corners:
            corners[mobile] = moving
    fresh = corner.refresh(problem, corners, old, atoms & (corners.basis == basis[at]), rng)
    sets[at[is_lowest]] = fresh if is_lowest.all() else fresh[is_lowest]
    basis[at], directions[at] = corners.basis, corners.direction


def corner_step(
    problem: Problem,
    sets: Sets,
    moves: Iterable[Move[corner.Corners]],
    rng: np.random.Generator,
    tally: Tally,
) -> None:
    """Find each set's corner along a random direction, move it, and redraw the other sources."""

    def make_moves(corners: corner.Corners, _: Array) -> None:
        for move in moves:
            tally.count(move, corners, move(problem, corners, rng))
        tally.visit(corners.z.copy())

    directions = rng.standard_normal((len(sets), problem.d))
    found = find_corners(problem, sets, directions)
    tally.searches += len(sets)
    move_corners(problem, sets, found.x, found.basis, directions, make_moves, rng)


def step(
    problem: Problem,
    sets: Sets,
    extra_starts: Array,
    tuning: Tuning,
    rng: np.random.Generator,
    tally: Tally,
) -> None:
    """Advance every chain once, in place. Other pieces of its set are sought from `extra_starts`."""
    kernels: list[Callable[[Sets], Any]] = [partial(Redraw(), problem, rng=rng)] * tuning.redraws
    if tuning.has_corners:
        moves = tuning.moves(rng)
        kernels.insert(0, partial(corner_step, problem, moves=moves, rng=rng, tally=tally))
    if not (len(extra_starts) or pieces.unions(problem)):
        for kernel in kernels:
            kernel(sets)
        return
    # A kernel that works from one piece visits a set in proportion to its number of pieces, so
    # its result is accepted with the old number over the new.
    current, before = one_piece(problem, sets, extra_starts, rng)
    for kernel in kernels:
        proposal = current.copy()
        kernel(proposal)
        proposal, after = one_piece(problem, proposal, extra_starts, rng)
        keep = rng.random(len(sets)) * after < before
        current[keep] = proposal[keep]
        before[keep] = after[keep]
    sets[:] = current


def one_piece(
    problem: Problem, sets: Sets, extra_starts: Array, rng: np.random.Generator
) -> tuple[Sets, Array]:
    """Return one piece of each set, at random, and how many it has."""
    found, owner = pieces.find(problem, sets, extra_starts)
    counts = np.bincount(owner)
    return found[np.cumsum(counts) - counts + rng.integers(counts)], counts


def initial_sets(
    problem: Problem, pilot: Array, count: int, rng: np.random.Generator
) -> Sets | None:
    """Start chains at cloud points, or as near as the sources allow; None if no set is found."""
    batches: list[Sets] = []
    for _ in range(_STARTS):
        z = problem.nearest_allowed(pilot[rng.integers(len(pilot), size=count)], rng)
        sets = problem.draw(z, problem.constraints(z), rng)
        member = problem.log_terms(sets.constraints).sum(1) > -np.inf
        if not member.all():
            outside = np.flatnonzero(~member)
            sets[outside], member[outside] = find_members(problem, sets[outside])
        batches.append(sets[member & (problem.log_precise(z) > -np.inf)])
        if sum(map(len, batches)) >= count:
            break
    sets = Sets.join(batches)
    return sets[np.arange(count) % len(sets)] if len(sets) else None
