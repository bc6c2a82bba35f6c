"""Find a member of a drawn set, or its lowest point along a direction.

The vertex sampler needs both at every step, and `outline` builds on them. Affine constraints need
one linear programme. Curved ones take sequential linear programming (Griffith and Stewart 1961):
they are linearised again at each iterate, and the step is kept within move limits, which shrink
where the iterates oscillate and grow where they press on. A constraint with a kink sends the
iterates back and forth, and then its earlier tangent planes are kept as cuts (Kelley 1960).

The search is local. It errs inward: on a set that is not convex it may stop at a point that is only
locally lowest, and it may give up on a set that has members. A result is a member only up to a
small share of `Linearised.slack_scale`.

Steps are in units of ``problem.scale``. A positive coordinate that spans decades decreases by
ratios instead of differences (see `Steps.moved`).
"""

from dataclasses import dataclass

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.linear import Found, Linearised, Status, land, linear_step, named, nearby
from pymc_randset.numerics.arrays import Batch
from pymc_randset.numerics.simplex import lowest_points
from pymc_randset.sources.problem import Problem, Sets, with_x

#: The most steps of a search. A corner takes under ten. A point on a smoothly curved face takes
#: some tens, as the move limits close in.
_ITERATIONS = 120
#: A point counts as a member if its violation is at most this share of the set's slack scale.
MEMBER = 2e-3
#: From a violation of this share of the slack scale, one more linear step lands on the set.
_CLOSE = 0.1
#: The anchor's gradients serve for a second step if they change by less than this share on the way.
_SAME_GRADIENTS = 0.02
#: Two tangent planes of a constraint are one if their gradients differ by this share.
_SAME_PLANE = 1e-4
#: A step this much shorter than the last shows Newton's convergence: the next would be its square.
_NEWTON = 0.03
#: Otherwise a search ends at a step of this share of its distance from the anchor.
_SMALL_STEP = 1e-3
#: A step of this many units is mere rounding, and also ends a search.
_ROUNDING = 1e-10
#: The distance from the anchor counts as at least this share of the longest step, so that a search
#: that returns to its anchor can still end.
_LEAST_DISTANCE = 0.01
#: A move limit that was met grows by this factor; below 2, so that it cannot undo a halving.
_GROWTH = 1.3
#: No limit falls below this share of the step, so that no coordinate freezes.
_LEAST_LIMIT = 0.02
#: How often the linearised constraints may contradict each other before a search gives up, indexed
#: by whether it has met a member.
_FAILURES = np.array([12, 30])
#: A search with no member gives up unless a step leaves less than this share of its violation.
_PROGRESS = 0.97
#: `find_members` accepts a point that violates no constraint by more than this.
_ENTERED = 1e-7
#: The same where some rows are exact, since those are only 1e-5 wide.
_ENTERED_EXACT = 1e-10
#: The most steps of `enter`. They are Newton's, and gain little after this many.
_ENTRY_ITERATIONS = 40
#: A constraint is flat where it has at most this share of its greatest steepness. A search for a
#: member that fails from there is repeated from the best of this many other anchors.
_FLAT = 0.3
_STARTS = 6


@dataclass
class _Searches(Batch):
    """The state of the searches that are still running, one entry for each."""

    #: Each search's index in the result, and the index of its set.
    number: Array
    owner: Array
    x: Array
    #: The point to retreat to: the last whose programme had a solution, or else the least
    #: violating.
    sound: Array
    #: Each coordinate's move limit.
    limit: Array
    #: How often the linearised constraints had no point in common, and the least violation then.
    failures: Array
    least_violation: Array
    #: Whether the search has given up.
    stuck: Array
    #: (searches, cuts, d) and (searches, cuts): a step must have ``cut_gradients @ step >=
    #: cut_gaps``. A gap of -inf marks a cut that is not in use.
    cut_gradients: Array
    cut_gaps: Array
    #: For each cut, the place of the constraint that it is a tangent plane of.
    cut_constraints: Array

    @classmethod
    def start(cls, owner: Array, x: Array) -> "_Searches":
        """Return searches at `x` in the sets `owner`, with no move limits and no cuts."""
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
        """Return the steps to the lower and upper bounds of the priors' box."""
        ends = near.lower[self.owner], near.upper[self.owner]
        return problem.steps.step_to(self.x, ends[0]), problem.steps.step_to(self.x, ends[1])

    def advance(self, problem: Problem, near: Linearised, step: Array) -> None:
        """Take `step` within the priors' box, and restate the cuts from the new point."""
        moved = np.clip(
            problem.steps.moved(self.x, step), near.lower[self.owner], near.upper[self.owner]
        )
        shift = (moved - self.x) / problem.scale
        self.cut_gaps -= (self.cut_gradients @ shift[..., None])[..., 0]
        self.x = moved

    def with_cuts(
        self, gradients: Array, gaps: Array, slack_scale: Array, add: Array
    ) -> tuple[Array, Array]:
        """Return the gradients and gaps of the present tangent planes, followed by the cuts.

        A gap is a threshold less its constraint's value, so it is positive where that is violated.
        In the searches marked `add`, the most violated plane is also kept as a cut for later steps.
        """
        every = np.arange(len(self))[:, None]
        if self.cut_gaps.size:
            # A cut that asks more than its own constraint does here would cut into the set.
            too_deep = self.cut_gaps > gaps[every, self.cut_constraints] + MEMBER * slack_scale
            self.cut_gaps[too_deep] = -np.inf
        # A cut that is the present tangent plane again would take its place in the basis.
        turn = np.abs(self.cut_gradients - gradients[every, self.cut_constraints]).max(-1)
        is_same = turn <= _SAME_PLANE * np.abs(self.cut_gradients).max(-1)
        in_use = np.where(is_same, -np.inf, self.cut_gaps)
        planes = np.hstack([gradients, self.cut_gradients]), np.hstack([gaps, in_use])
        if add.any():
            worst = gaps.argmax(1)[:, None]
            new = np.where(add[:, None], gaps[every, worst], -np.inf)
            # At most d planes meet in a kink; the newest that are in use stay.
            all_gaps = np.hstack([new, self.cut_gaps])
            in_use_first = np.argsort(np.isinf(all_gaps), kind="stable")
            kept = every, in_use_first[:, : gradients.shape[-1] + 1]
            self.cut_gaps = all_gaps[kept]
            self.cut_gradients = np.hstack([gradients[every, worst], self.cut_gradients])[kept]
            self.cut_constraints = np.hstack([worst, self.cut_constraints])[kept]
        return planes


def lowest(
    problem: Problem, near: Linearised, directions: Array, patience: int = _ITERATIONS
) -> Found:
    """Return each set's lowest point along its own direction; `directions` is (sets, d).

    `patience` is as in `descend`.
    """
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
    """Search for the lowest points of curved sets, by sequential linear programming.

    Search i works on the set ``owner[i]``, along ``directions[i]``, from ``guess[i]``. The guess
    need not be a member; usually it is where the linearisation at the anchor has led.

    A search ends at a step of the share `small_step` of its distance from the anchor. It gives up
    after `patience` steps that a move limit cut short or whose programme had no solution. One that
    does not settle returns the lowest member that it met.
    """
    scale = problem.scale
    anchor = near.z[owner, : problem.d]
    found = Found.none_at(anchor)
    best = np.full(len(owner), np.inf)

    def note(running: _Searches, violation: Array) -> None:
        """Record the present points where they are members, and the lowest so far."""
        objective = (directions[running.number] * running.x / scale).sum(1)
        better = (violation <= MEMBER) & (objective < best[running.number])
        at = running.number[better]
        found.x[at] = running.x[better]
        found.status[at] = Status.UNSETTLED
        best[at] = objective[better]

    running = _Searches.start(owner, anchor)
    note(running, near.violation(near.constraints)[owner])
    running.x = guess
    last_step = (guess - anchor) / scale
    longest = np.abs(last_step).max(1)
    was_unlimited = np.ones(len(owner), bool)
    last_violation = np.full(len(owner), np.inf)
    setbacks = np.zeros(len(owner), int)
    stale = ~(problem.gradient_change(guess - anchor) < _SAME_GRADIENTS)
    for _ in range(_ITERATIONS):
        if not len(running):
            break
        # Linearise at the present points. Where the violation has not halved, a kink is
        # suspected, and the worst plane is kept as a cut.
        at = running.number
        z = with_x(near.z[running.owner], running.x)
        columns = near.columns[running.owner]
        constraints = problem.constraints(z, columns)
        gaps = near.thresholds[running.owner] - constraints
        violation = near.violation(constraints, running.owner)
        note(running, violation)
        gradients = near.gradients[running.owner]
        if (fresh := stale[at]).any():
            gradients[fresh] = problem.gradients(z[fresh], columns[fresh], constraints[fresh])
        stale[at] = True
        no_closer = violation > np.maximum(last_violation[at] / 2, _CLOSE)
        last_violation[at] = np.where(violation > _CLOSE, violation, np.inf)
        gradients, gaps = running.with_cuts(
            gradients, gaps, near.slack_scale[running.owner, None], no_closer
        )

        # Solve for a step within the move limits. A search is done if it is close to the set and
        # the step is small.
        room = _within(running.room(problem, near), running.limit)
        step, basis, solved = (
            part[:, 0] for part in lowest_points(gradients, gaps, *room, directions[at, None])
        )
        limited = np.abs(step) >= running.limit * (1 - 10 * _ROUNDING)
        unlimited = ~limited.any(1)
        size = np.abs(step).max(1)
        # An overshoot to the end of a wide prior says nothing about the size of the set.
        distance = np.abs((running.x - anchor[at]) / scale).max(1)
        distance = np.maximum(distance, _LEAST_DISTANCE * np.minimum(longest[at], 1))
        newton = was_unlimited[at] & unlimited & (size <= _NEWTON * np.abs(last_step[at]).max(1))
        converged = (newton | (size <= small_step * distance)) & (violation <= _CLOSE)
        is_tight = _slack_of(basis, gaps) <= near.slack_scale[running.owner] * _CLOSE
        done = solved & is_tight & (converged | (size <= _ROUNDING))
        found[at[done]] = _finish(
            problem, near, running[done], step[done], basis[done], unlimited[done]
        )
        was_unlimited[at] = solved & unlimited
        setbacks[at] += ~was_unlimited[at]

        # A coordinate that turned back has overshot, so its limit becomes half its step. One that
        # pressed against its limit gets more room.
        grown = np.where(limited, _GROWTH, 1) * running.limit
        limit = np.where(step * last_step[at] < 0, np.abs(step) / 2, grown)
        running.limit[solved] = np.maximum(limit, _LEAST_LIMIT * size[:, None])[solved]
        running.sound[solved] = running.x[solved]
        last_step[at[solved]] = step[solved]
        # Where the programme had no solution, the step goes toward the set instead.
        if (failed := ~solved).any():
            lost = running[failed]
            has_member = found.member[lost.number]
            step[failed] = _restore(
                problem, near, lost, gradients[failed], gaps[failed], has_member
            )
            running[failed] = lost
        running.advance(problem, near, step)
        longest[at] = np.maximum(longest[at], np.abs(step).max(1))
        running = running[~done & ~running.stuck & (setbacks[at] < patience)]
    return found


def _slack_of(basis: Array, gaps: Array) -> Array:
    """Return the greatest slack of the constraints that a step would make bind, beyond rounding.

    A short step shows convergence only if they nearly bind already. Beside the pole of a logarithm,
    as at a chance of 0, a tangent is so steep that the step is short however far the corner is.
    """
    place = basis - 2 * basis.shape[1]
    slack = -np.take_along_axis(gaps, place.clip(0), axis=1) if gaps.size else 0 * basis
    return np.where(place >= 0, slack, 0).max(1) - _ENTERED


def _within(room: tuple[Array, Array], limit: Array) -> tuple[Array, Array]:
    """Return the least and greatest steps that both the box and the move limits allow."""
    return np.maximum(room[0], -limit), np.minimum(room[1], limit)


def _finish(
    problem: Problem, near: Linearised, running: _Searches, step: Array, basis: Array, corner: Array
) -> Found:
    """Take the last step of searches that have converged, and return their results.

    `corner` says which steps met no move limit. Only those end at a corner of the set, and only if
    no cut binds there. The others get a basis of -1.
    """
    corner = corner & (basis < 2 * problem.d + near.columns.shape[1]).all(1)
    binding = np.where(corner[:, None], basis, 2 * problem.d)
    x = land(
        problem.steps.moved(running.x, step),
        binding,
        near.lower[running.owner],
        near.upper[running.owner],
    )
    basis = np.where(corner[:, None], named(binding, near.columns[running.owner]), -1)
    return Found(x, basis, np.full(len(x), Status.SETTLED))


def enter(problem: Problem, near: Linearised, owner: Array, start: Array, enough: Array) -> Found:
    """Move points onto their sets by Newton's method: the feasibility phase of a search.

    Search i goes from ``start[i]`` until no constraint of the set ``owner[i]`` is violated by more
    than ``enough[i]``. One that fails has the status `EMPTY`, and returns its start.
    """
    return _entered(problem, near, owner, start, enough)[0]


def _entered(
    problem: Problem, near: Linearised, owner: Array, start: Array, enough: Array
) -> tuple[Found, Array]:
    """Return what `enter` does, and which searches met a violated constraint where it is flat."""
    found, met_flat = Found.none_at(start), np.zeros(len(start), bool)
    running, flat = _Searches.start(owner, start), _FLAT * _norms(near.gradients).max(0)
    for _ in range(_ENTRY_ITERATIONS):
        z = with_x(near.z[running.owner], running.x)
        columns = near.columns[running.owner]
        constraints = problem.constraints(z, columns)
        gaps = near.thresholds[running.owner] - constraints
        inside = gaps.max(1, initial=0.0) <= enough[running.number]
        found.x[running.number[inside]] = running.x[inside]
        found.status[running.number[inside]] = Status.SETTLED
        if not len(running := running[~inside]):
            break
        gradients = problem.gradients(z[~inside], columns[~inside], constraints[~inside])
        met_flat[running.number] |= ((gaps[~inside] > 0) & (_norms(gradients) <= flat)).any(1)
        step = _restore(
            problem, near, running, gradients, gaps[~inside], np.zeros(len(running), bool)
        )
        running.advance(problem, near, step)
        if not len(running := running[~running.stuck]):
            break
    return found, met_flat


def _norms(gradients: Array) -> Array:
    return np.nan_to_num(np.linalg.norm(gradients, axis=-1), posinf=0)


def _restore(
    problem: Problem,
    near: Linearised,
    running: _Searches,
    gradients: Array,
    gaps: Array,
    has_member: Array,
) -> Array:
    """Return steps toward the sets, and note in `running` which searches are stuck.

    The first choice is the shortest step, in the maximum norm, that meets the linearised
    constraints. If those contradict each other, a search that has no member yet lessens the worst
    violation, and is stuck when it cannot. Any other goes half way back to its `sound` point.
    """
    count, rows, d = gradients.shape
    low, high = running.room(problem, near)
    # The shortest step has the least t with -t <= step <= t, so only those 2 d rows get slack.
    box = np.broadcast_to(np.vstack([np.eye(d), -np.eye(d)]), (count, 2 * d, d))
    step, _, restored = _least_slack(
        np.concatenate([gradients, box], axis=1),
        np.pad(gaps, ((0, 0), (0, 2 * d))),
        np.arange(rows + 2 * d) >= rows,
        (low, high),
        np.maximum(-low, high).max(1),
    )
    running.failures += ~restored
    running.stuck |= running.failures > _FAILURES[has_member.astype(int)]
    # With no such step and no member yet, minimise the worst violation while that still falls.
    worst = gaps.max(1, initial=0.0)
    closer = ~restored & ~has_member & (worst < running.least_violation)
    if closer.any():
        running.least_violation[closer] = worst[closer]
        running.sound[closer] = running.x[closer]
        room = _within((low[closer], high[closer]), running.limit[closer])
        step[closer], left, _ = _least_slack(
            gradients[closer], gaps[closer], 1, room, worst[closer]
        )
        running.stuck[closer] |= left > _PROGRESS * worst[closer]
    # The rest retreat, with move limits that keep them from going as far again.
    back = ~restored & ~closer
    step[back] = problem.steps.step_to(running.x[back], running.sound[back]) / 2
    running.limit[back] = np.minimum(running.limit[back], np.abs(step[back]).max(1, keepdims=True))
    running.stuck |= back & ~step.any(1)
    return step


def _least_slack(
    normals: Array, offsets: Array, give: Array | float, room: tuple[Array, Array], most: Array
) -> tuple[Array, Array, Array]:
    """Minimise t >= 0 subject to ``normals @ y + give * t >= offsets``, with y within `room`.

    `most` is the greatest t that can be needed. Returns y, t, and whether there was a solution.
    """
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
    """Look for a member of each set, from its old anchor or from `starts`, (sets, d).

    Returns the sets anchored at the points found, and whether each such point is a member. A set
    with none is taken to be empty, which for curved constraints is not proved.

    With `canonical` the search goes on along one fixed direction, so that all which reach the same
    piece of a set end at the same point.
    """
    d = problem.d
    x = np.clip(sets.z[:, :d] if starts is None else starts, *problem.box(sets.thresholds))
    z = with_x(sets.z, x)
    moved = Sets(z, problem.constraints(z), sets.thresholds, sets.parts)
    direction = np.broadcast_to(_nearly_first_axis(d), x.shape)

    def move_anchors(at: Array, found: Found) -> Array:
        """Anchor the sets `at` at the members that were found; return the sets that had one."""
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
            found, met_flat = _entered(problem, near, np.arange(len(outside)), x[outside], enough)
            # No slope leads on from a flat place, as where a gauge saturates. To call such a set
            # empty would keep a chain beside that place for too long, and so bias it.
            if starts is None and len(lost := np.flatnonzero(~found.member & met_flat)):
                others = _steeper_starts(problem, near, lost)
                found[lost] = enter(problem, near, lost, others, enough[lost])
        member[move_anchors(outside, found)] = True
    if canonical and len(inside := np.flatnonzero(member)):
        move_anchors(inside, lowest(problem, nearby(problem, moved[inside]), direction[inside]))
    return moved, member


def _steeper_starts(problem: Problem, near: Linearised, lost: Array) -> Array:
    """Return for each `lost` set the point that violates it least, among the steepest anchors."""
    steepness = _norms(near.gradients).sum(1)
    steepest = np.argsort(-steepness, kind="stable")[: max(len(near) // 2, 1)]
    steepest = steepest[steepness[steepest] >= _FLAT * np.median(steepness[steepest[:_STARTS]])]
    candidates = near.z[steepest[:: -(-len(steepest) // _STARTS)], : problem.d]
    x = np.clip(candidates, near.lower[lost, None], near.upper[lost, None])
    owner = lost.repeat(len(candidates))
    z = with_x(near.z[owner], x.reshape(len(owner), -1))
    violations = near.violation(problem.constraints(z, near.columns[owner]), owner)
    return x[np.arange(len(lost)), violations.reshape(len(lost), -1).argmin(1)]


def _nearly_first_axis(d: int) -> Array:
    """Return an arbitrary direction, tilted unevenly so that no face of a set is normal to it."""
    return np.cos(np.arange(d) + 0.3) * np.where(np.arange(d), 0.01, 1)
