"""One step of the Markov chain over the sets of row evidence.

The state is a set: every source's drawn thresholds, the precise coordinates, and one member. A step
draws a direction and finds the set's lowest point along it, which is a corner where d constraints
bind. It moves that corner by Metropolis-Hastings with all the other sources integrated out (see
`corner`), and then draws those again, given that they allow the new corner.

The direction is an auxiliary variable, the move keeps the corner's marginal density, and the last
part is an exact Gibbs step. So the whole keeps the law of the posterior sets, provided that a set
has one lowest point, as a convex set does. The method is this package's own, and
``docs/explanation/method.md`` derives it.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry import pieces
from pymc_randset.geometry.descent import find_members, lowest
from pymc_randset.geometry.linear import Found, Linearised, with_enough_constraints
from pymc_randset.particles.kernel import metropolis_test
from pymc_randset.samplers.vertex import corner
from pymc_randset.samplers.vertex.moves.metropolis import Move
from pymc_randset.samplers.vertex.moves.redraw import Redraw
from pymc_randset.samplers.vertex.tuning import Tally, Tuning
from pymc_randset.sources.problem import Problem, Sets, with_x

#: After this many batches of pilot draws with no set among them, the conflict counts as total.
_STARTS = 40
#: Newton's steps find a corner, so a search that its limits hold back this often is on a curved
#: face. On five strongly curved models, at most 0.3% of the searches would have reached a corner
#: later, and letting them moved no mean width by a standard error. It cost a fifth more time.
_PATIENCE = 16


@dataclass(frozen=True)
class VertexKernel:
    """A `SetKernel` for `Sets`, under their true law."""

    problem: Problem
    tuning: Tuning
    #: Points from which each set's other pieces are sought, if a non-monotone model may split it.
    extra_starts: Array
    #: What the steps did is added to this, for warm-up to learn from.
    tally: Tally = field(default_factory=Tally)

    def step(self, state: Sets, rng: np.random.Generator) -> None:
        problem, tuning = self.problem, self.tuning
        updates: list[Callable[[Sets], Any]] = []
        if tuning.has_corners:
            moves = tuning.moves(rng)
            updates.append(partial(corner_step, problem, moves=moves, rng=rng, tally=self.tally))
        updates += [partial(Redraw(), problem, rng=rng)] * tuning.redraws
        if not (len(self.extra_starts) or pieces.unions(problem)):
            for update in updates:
                update(state)
            return

        # An update that works from one piece visits a set in proportion to its number of pieces.
        # So it is only a proposal, and is accepted with the old number over the new.
        current, before = one_piece(problem, state, self.extra_starts, rng)
        for update in updates:
            proposal = current.copy()
            update(proposal)
            proposal, after = one_piece(problem, proposal, self.extra_starts, rng)
            taken = metropolis_test(np.log(before / after), rng)
            current[taken], before[taken] = proposal[taken], after[taken]
        state[:] = current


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


def find_corners(problem: Problem, sets: Sets, directions: Array) -> Found:
    """Return each set's lowest point along its direction; the basis is -1 if that is no corner."""

    def search(near: Linearised) -> tuple[Found, Array]:
        found = lowest(problem, near, problem.gaussian.directions(directions), _PATIENCE)
        return found, found.x[:, None]

    found = with_enough_constraints(problem, sets, search)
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
    """Move the corners at `x` and redraw the other sources, in place.

    `move` gets the corners that can move, and the numbers of their sets. Their `basis` and
    `directions` are kept up to date, and each corner becomes its set's known member. A set with no
    corner stays as it is.
    """
    if not len(at := np.flatnonzero(basis[:, 0] >= 0)):
        return
    old = sets if len(at) == len(sets) else sets[at]
    corners, atoms = corner.start(problem, old, with_x(old.z, x[at]), basis[at], directions[at])
    is_lowest = corners.log_det > -np.inf
    # A row whose noise binds at an atom has no density there, so its corner cannot slide.
    on_noise_atom = (atoms & (corners.basis >= 2 * problem.d)).any(1)
    mobile = np.flatnonzero(is_lowest & (corners.log_density > -np.inf) & ~on_noise_atom)
    if len(mobile):
        moving = corners if len(mobile) == len(at) else corners[mobile]
        move(moving, at[mobile])
        if moving is not corners:
            corners[mobile] = moving
    fresh = corner.refresh(problem, corners, old, atoms & (corners.basis == basis[at]), rng)
    sets[at[is_lowest]] = fresh if is_lowest.all() else fresh[is_lowest]
    basis[at], directions[at] = corners.basis, corners.direction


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
    """Start chains at sets that hold a pilot draw, or lie near one; None if no set is found.

    Large sets are too frequent among these, since they hold more points. Warm-up mends that.
    """
    batches: list[Sets] = []
    for _ in range(_STARTS):
        z = problem.nearest_allowed(pilot[rng.integers(len(pilot), size=count)], rng)
        sets = problem.draw_holding(z, problem.constraints(z), rng)
        member = problem.log_terms(sets.constraints).sum(1) > -np.inf
        if not member.all():
            outside = np.flatnonzero(~member)
            sets[outside], member[outside] = find_members(problem, sets[outside])
        batches.append(sets[member & (problem.log_precise(z) > -np.inf)])
        if sum(map(len, batches)) >= count:
            break
    sets = Sets.join(batches)
    return sets[np.arange(count) % len(sets)] if len(sets) else None
