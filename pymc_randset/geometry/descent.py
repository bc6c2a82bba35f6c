"""Find a member of a drawn set, or its lowest point along a direction.

Affine sides need one linear programme. Curved ones take sequential linear programming (Griffith
and Stewart 1961): they are linearised again at each answer, within move limits that shrink where
the answers oscillate and grow where they press on. A side with a kink sends the answers back and
forth, and then its earlier planes are kept as cuts (Kelley 1960). Steps are in units of
``problem.scale``, and shrink by ratios a coordinate that spans decades.
"""

from dataclasses import dataclass

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.linear import Found, Linearised, Status, land, linear_step, named, nearby
from pymc_randset.numerics.arrays import Batch
from pymc_randset.numerics.simplex import lowest_points
from pymc_randset.sources.problem import Problem, Sets, with_x

#: A corner takes under ten steps. A point on a round face takes some tens, as the limits close in.
_ITERATIONS = 120
#: Violations, as shares of a set's margin: a point this close counts as a member, and from
#: this close one more linear step lands on the set.
MEMBER = 2e-3
_CLOSE = 0.1
#: The anchor's slopes serve a second step if they turn by less than this share on the way.
_SAME_GRADIENTS = 0.02
#: A step this much shorter than the last shows Newton's convergence: the next would be its square.
_NEWTON = 0.03
#: Otherwise a search ends at a step of this share of its way so far, or of mere rounding.
_SMALL_STEP = 1e-3
_ROUNDING = 1e-10
#: The way so far counts as at least this share of the longest step, lest a return make it zero.
_LEAST_WAY = 0.01
#: A limit that was met grows by this factor; below 2, so that it cannot undo a halving.
_GROWTH = 1.3
#: No limit falls below this share of the step, so that no coordinate freezes.
_LEAST_LIMIT = 0.02
#: How often a search may meet contradictory sides: before it has a member, and after.
_FAILURES = np.array([12, 30])
#: A search with no member gives up unless a step leaves less than this share of its violation.
_PROGRESS = 0.97
#: `enter` ends at this violation of the sides. Exact rows are only 1e-5 wide, and need the second.
_ENTERED = 1e-7
_ENTERED_EXACT = 1e-10
#: Its steps are Newton's, and gain little after this many.
_ENTRY_ITERATIONS = 40


@dataclass
class _Walk(Batch):
    """The searches that are still running."""

    #: Each one's place in the result, and its set.
    number: Array
    owner: Array
    x: Array
    #: The last point whose programme had a solution, to retreat to.
    sound: Array
    #: Each coordinate's move limit.
    limit: Array
    #: How often the linearised sides had no point in common, and the least violation then.
    failures: Array
    least_violation: Array
    stuck: Array
    #: (searches, cuts): a step must have ``cut_slopes @ step >= cut_gaps``, for this near side.
    cut_gradients: Array
    cut_gaps: Array
    cut_constraints: Array

    @classmethod
    def start(cls, owner: Array, x: Array) -> "_Walk":
        count = len(x)
        return cls(
            number=np.arange(count),
            owner=owner,
            x=x.copy(),
            sound=x.copy(),
            limit=np.full(x.shape, np.inf),
            failures=np.zeros(count, int),
            least_violation=np.full(count, np.inf),
            stuck=np.zeros(count, bool),
            cut_gradients=np.empty((count, 0, x.shape[1])),
            cut_gaps=np.empty((count, 0)),
            cut_constraints=np.empty((count, 0), int),
        )

    def room(self, problem: Problem, near: Linearised) -> tuple[Array, Array]:
        """Return the steps to the ends of the priors' box."""
        ends = near.lower[self.owner], near.upper[self.owner]
        return problem.step_to(self.x, ends[0]), problem.step_to(self.x, ends[1])

    def advance(self, problem: Problem, near: Linearised, step: Array) -> None:
        moved = np.clip(problem.moved(self.x, step), near.lower[self.owner], near.upper[self.owner])
        self.cut_gaps -= (self.cut_gradients @ ((moved - self.x) / problem.scale)[..., None])[
            ..., 0
        ]
        self.x = moved

    def with_cuts(
        self, gradients: Array, gaps: Array, margin: Array, add: Array
    ) -> tuple[Array, Array]:
        """Return the planes with the cuts; where `add`, the worst plane is a cut from now on."""
        every = np.arange(len(self))[:, None]
        if self.cut_gaps.size:
            # A cut that asks more than its side does here would cut into the set.
            self.cut_gaps[
                self.cut_gaps > gaps[every, self.cut_constraints] + MEMBER * margin
            ] = -np.inf
        planes = np.hstack([gradients, self.cut_gradients]), np.hstack([gaps, self.cut_gaps])
        if add.any():
            worst = gaps.argmax(1)[:, None]
            new = np.where(add[:, None], gaps[every, worst], -np.inf)
            # At most d planes meet in a kink; the newest that are in use stay.
            all_gaps = np.hstack([new, self.cut_gaps])
            kept = (
                every,
                np.argsort(np.isinf(all_gaps), kind="stable")[:, : gradients.shape[-1] + 1],
            )
            self.cut_gaps = all_gaps[kept]
            self.cut_gradients = np.hstack([gradients[every, worst], self.cut_gradients])[kept]
            self.cut_constraints = np.hstack([worst, self.cut_constraints])[kept]
        return planes


def lowest(
    problem: Problem, near: Linearised, directions: Array, patience: int = _ITERATIONS
) -> Found:
    """Return each set's lowest point along its own direction."""
    first = linear_step(problem, near, directions[:, None])[:, 0]
    if problem.affine:
        return first
    guess = np.where(first.member[:, None], first.x, near.z[:, : problem.d])
    return descend(problem, near, np.arange(len(guess)), directions, guess, patience)


def descend(
    problem: Problem,
    near: Linearised,
    owner: Array,
    directions: Array,
    guess: Array,
    patience: int = _ITERATIONS,
    small_step: float = _SMALL_STEP,
) -> Found:
    """Search the sets `owner` from `guess`, where the linearisation at their anchors has led.

    A search gives up after `patience` steps that a limit cut short. One that does not settle
    returns the lowest member that it met.
    """
    scale = problem.scale
    anchor = near.z[owner, : problem.d]
    found = Found.none_at(anchor)
    best = np.full(len(owner), np.inf)

    def note(walk: _Walk, violation: Array) -> None:
        height = (directions[walk.number] * walk.x / scale).sum(1)
        better = (violation <= MEMBER) & (height < best[walk.number])
        at = walk.number[better]
        found.x[at] = walk.x[better]
        found.status[at] = Status.UNSETTLED
        best[at] = height[better]

    walk = _Walk.start(owner, anchor)
    note(walk, near.violation(near.constraints)[owner])
    walk.x = guess
    last = (guess - anchor) / scale
    longest = np.abs(last).max(1)
    was_free = np.ones(len(owner), bool)
    last_violation = np.full(len(owner), np.inf)
    held = np.zeros(len(owner), int)
    stale = ~(problem.turn(guess - anchor) < _SAME_GRADIENTS)
    for _ in range(_ITERATIONS):
        if not len(walk):
            break
        at = walk.number
        z = with_x(near.z[walk.owner], walk.x)
        columns = near.columns[walk.owner]
        constraints = problem.constraints(z, columns)
        gaps = near.thresholds[walk.owner] - constraints
        violation = near.violation(constraints, walk.owner)
        note(walk, violation)
        gradients = near.gradients[walk.owner]
        if (fresh := stale[at]).any():
            gradients[fresh] = problem.gradients(z[fresh], columns[fresh], constraints[fresh])
        stale[at] = True
        no_closer = violation > np.maximum(last_violation[at] / 2, _CLOSE)
        last_violation[at] = np.where(violation > _CLOSE, violation, np.inf)
        gradients, gaps = walk.with_cuts(gradients, gaps, near.margin[walk.owner, None], no_closer)

        room = _within(walk.room(problem, near), walk.limit)
        step, basis, solved = (
            part[:, 0] for part in lowest_points(gradients, gaps, *room, directions[at, None])
        )
        limited = np.abs(step) >= walk.limit * (1 - 10 * _ROUNDING)
        free = ~limited.any(1)
        size = np.abs(step).max(1)
        # An overshoot to the end of a wide prior says nothing about the size of the set.
        way = np.abs((walk.x - anchor[at]) / scale).max(1)
        way = np.maximum(way, _LEAST_WAY * np.minimum(longest[at], 1))
        newton = was_free[at] & free & (size <= _NEWTON * np.abs(last[at]).max(1))
        converged = (newton | (size <= small_step * way)) & (violation <= _CLOSE)
        done = solved & (converged | (size <= _ROUNDING))
        found[at[done]] = _finish(problem, near, walk[done], step[done], basis[done], free[done])
        was_free[at] = solved & free
        held[at] += ~was_free[at]

        grown = np.where(limited, _GROWTH, 1) * walk.limit
        limit = np.where(step * last[at] < 0, np.abs(step) / 2, grown)
        walk.limit[solved] = np.maximum(limit, _LEAST_LIMIT * size[:, None])[solved]
        walk.sound[solved] = walk.x[solved]
        last[at[solved]] = step[solved]
        if (failed := ~solved).any():
            lost = walk[failed]
            has_member = found.member[lost.number]
            step[failed] = _restore(
                problem, near, lost, gradients[failed], gaps[failed], has_member
            )
            walk[failed] = lost
        walk.advance(problem, near, step)
        longest[at] = np.maximum(longest[at], np.abs(step).max(1))
        walk = walk[~done & ~walk.stuck & (held[at] < patience)]
    return found


def _within(room: tuple[Array, Array], limit: Array) -> tuple[Array, Array]:
    return np.maximum(room[0], -limit), np.minimum(room[1], limit)


def _finish(
    problem: Problem, near: Linearised, walk: _Walk, step: Array, basis: Array, corner: Array
) -> Found:
    """Take the last step. Only one that met no move limit and no cut ends at a `corner`."""
    corner = corner & (basis < 2 * problem.d + near.columns.shape[1]).all(1)
    binding = np.where(corner[:, None], basis, 2 * problem.d)
    x = land(problem.moved(walk.x, step), binding, near.lower[walk.owner], near.upper[walk.owner])
    basis = np.where(corner[:, None], named(binding, near.columns[walk.owner]), -1)
    return Found(x, basis, np.full(len(x), Status.SETTLED))


def enter(problem: Problem, near: Linearised, owner: Array, start: Array, enough: Array) -> Found:
    """Take Newton's steps from `start` until no side is violated by more than `enough`."""
    found = Found.none_at(start)
    walk = _Walk.start(owner, start)
    for _ in range(_ENTRY_ITERATIONS):
        z = with_x(near.z[walk.owner], walk.x)
        columns = near.columns[walk.owner]
        constraints = problem.constraints(z, columns)
        gaps = near.thresholds[walk.owner] - constraints
        inside = gaps.max(1, initial=0.0) <= enough[walk.number]
        found.x[walk.number[inside]] = walk.x[inside]
        found.status[walk.number[inside]] = Status.SETTLED
        if not len(walk := walk[~inside]):
            break
        gradients = problem.gradients(z[~inside], columns[~inside], constraints[~inside])
        step = _restore(problem, near, walk, gradients, gaps[~inside], np.zeros(len(walk), bool))
        walk.advance(problem, near, step)
        if not len(walk := walk[~walk.stuck]):
            break
    return found


def _restore(
    problem: Problem,
    near: Linearised,
    walk: _Walk,
    gradients: Array,
    gaps: Array,
    has_member: Array,
) -> Array:
    """Return steps toward the sets, and note in `walk` which searches are stuck.

    The first choice is the shortest step to the linearised sides. If those contradict each
    other, a search that has no member yet lessens the worst violation, and is stuck when it
    cannot; any other goes half way back.
    """
    count, rows, d = gradients.shape
    low, high = walk.room(problem, near)
    box = np.broadcast_to(np.vstack([np.eye(d), -np.eye(d)]), (count, 2 * d, d))
    step, _, restored = _least_slack(
        np.concatenate([gradients, box], axis=1),
        np.pad(gaps, ((0, 0), (0, 2 * d))),
        np.arange(rows + 2 * d) >= rows,
        (low, high),
        np.maximum(-low, high).max(1),
    )
    walk.failures += ~restored
    walk.stuck |= walk.failures > _FAILURES[has_member.astype(int)]
    worst = gaps.max(1, initial=0.0)
    closer = ~restored & ~has_member & (worst < walk.least_violation)
    if closer.any():
        walk.least_violation[closer] = worst[closer]
        walk.sound[closer] = walk.x[closer]
        room = _within((low[closer], high[closer]), walk.limit[closer])
        step[closer], left, _ = _least_slack(
            gradients[closer], gaps[closer], 1, room, worst[closer]
        )
        walk.stuck[closer] |= left > _PROGRESS * worst[closer]
    back = ~restored & ~closer
    step[back] = problem.step_to(walk.x[back], walk.sound[back]) / 2
    walk.limit[back] = np.minimum(walk.limit[back], np.abs(step[back]).max(1, keepdims=True))
    walk.stuck |= back & ~step.any(1)
    return step


def _least_slack(
    normals: Array, offsets: Array, give: Array | float, room: tuple[Array, Array], most: Array
) -> tuple[Array, Array, Array]:
    """Minimise t up to `most`, with ``normals @ y + give * t >= offsets``; return y, t, success."""
    count, rows, d = normals.shape
    extended = np.concatenate([normals, np.broadcast_to(give, (count, rows))[..., None]], axis=-1)
    # Any room above `most` will do; with none, rounding could leave no solution.
    box = np.column_stack([room[0], 0 * most]), np.column_stack([room[1], 2 * most])
    upward = np.tile(np.eye(d + 1)[d], (count, 1, 1))
    points, _, solved = lowest_points(extended, offsets, *box, upward)
    return points[:, 0, :d], points[:, 0, d], solved[:, 0]


def find_members(
    problem: Problem, sets: Sets, starts: Array | None = None, canonical: bool = False
) -> tuple[Sets, Array]:
    """Look for a member of each set, from its old anchor or `starts`; return whether one was found.

    With `canonical` the search goes on along one fixed direction, so that all which reach the same
    piece of a set end at the same point.
    """
    d = problem.d
    x = np.clip(sets.z[:, :d] if starts is None else starts, *problem.box(sets.thresholds))
    z = with_x(sets.z, x)
    moved = Sets(z, problem.constraints(z), sets.thresholds, sets.parts)
    direction = np.broadcast_to(_nearly_first_axis(d), x.shape)

    def go(at: Array, found: Found) -> Array:
        at = at[found.member]
        moved.z[at, :d] = found.x[found.member]
        moved.constraints[at] = problem.constraints(moved.z[at])
        return at

    member = (moved.constraints >= moved.thresholds).all(1)
    if len(outside := np.flatnonzero(~member)):
        near = nearby(problem, moved[outside])
        if problem.affine:
            found = lowest(problem, near, direction[outside])
        else:
            enough = np.full(len(outside), _ENTERED_EXACT if problem.exact else _ENTERED)
            found = enter(problem, near, np.arange(len(outside)), x[outside], enough)
        member[go(outside, found)] = True
    if canonical and len(inside := np.flatnonzero(member)):
        go(inside, lowest(problem, nearby(problem, moved[inside]), direction[inside]))
    return moved, member


def _nearly_first_axis(d: int) -> Array:
    """Return an arbitrary direction, tilted unevenly so that no face of a set is level along it."""
    return np.cos(np.arange(d) + 0.3) * np.where(np.arange(d), 0.01, 1)
