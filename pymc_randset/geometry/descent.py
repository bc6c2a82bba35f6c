"""Find the lowest point of a drawn set, along a direction or under a function.

Affine sides need one linear programme. Curved ones are linearised again at each answer, within
move limits that shrink where the answers oscillate and grow where they press on.
"""

from collections.abc import Callable

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.linear import Found, Nearby, land, linear_step, named, nearby
from pymc_randset.geometry.simplex import lowest_points
from pymc_randset.sources.problem import Problem, Sets, with_x

#: ``(points, which searches)`` to values and slopes, in units of the values' range.
Objective = Callable[[Array, Array], tuple[Array, Array]]

ITERATIONS = 120
#: Violations, as shares of a set's margin: a point this close counts as a member, and from
#: this close one more linear step lands on the set.
_MEMBER, _CLOSE = 2e-3, 0.1


def lowest(problem: Problem, near: Nearby, directions: Array, patience: int = ITERATIONS) -> Found:
    """Return each set's lowest point along its own direction."""
    first = linear_step(problem, near, directions[:, None])
    found = Found(*[values[:, 0] for values in vars(first).values()])
    if problem.affine:
        return found
    anchor = near.z[:, : problem.d]
    search = Descent(problem, near, np.arange(len(anchor)), anchor, directions)
    return search.after(np.where(found.member[:, None], found.x, anchor)).run(patience)


class Descent:
    """Searches of the sets `owner` from `start`, along directions or under an objective.

    A search that does not settle returns the lowest member that it met.
    """

    def __init__(
        self,
        problem: Problem,
        near: Nearby,
        owner: Array,
        start: Array,
        goal: Array | Objective,
        limit: Array | None = None,
    ) -> None:
        count, d = start.shape
        self.problem, self.near, self.owner, self.start, self.goal = (
            problem,
            near,
            owner,
            start,
            goal,
        )
        self.lower, self.upper, self.slopes = (
            near.lower[owner],
            near.upper[owner],
            near.slopes[owner],
        )
        self.x, self.last, self.extent = start.copy(), np.zeros((count, d)), np.zeros(count)
        self.limit = np.full((count, d), np.inf) if limit is None else limit.copy()
        self.found = Found(
            start.copy(), np.full((count, d), -1), np.zeros(count, bool), np.zeros(count, bool)
        )
        self.best, self.least_violation = np.full((2, count), np.inf)
        #: Where to retreat to, and how often that or a step toward the set was needed.
        self.sound, self.strikes = start.copy(), np.zeros(count, int)
        #: Whether the last step met no limit, and whether the slopes before it still hold.
        self.unlimited, self.same_slopes = np.zeros((2, count), bool)
        self.held_back = np.zeros(count, int)

    def after(self, first_answer: Array) -> "Descent":
        """Begin where the linearisation at the anchor, which must be the start, has led."""
        assert not callable(self.goal)
        near, scale = self.near, self.problem.scale
        violation = ((near.levels - near.sides).max(1, initial=0.0) / near.margin)[self.owner]
        self._note(np.arange(len(violation)), violation, (self.goal * self.x / scale).sum(1))
        self.x, self.last = first_answer.copy(), (first_answer - self.start) / scale
        self.extent, self.unlimited[:] = np.abs(self.last).max(1), True
        self.same_slopes = self.problem.turn(self.x - self.start) < 0.02
        return self

    def run(self, patience: int = ITERATIONS) -> Found:
        """Give up a search after `patience` steps that a limit cut short."""
        at = np.arange(len(self.x))
        for _ in range(ITERATIONS):
            if not len(at):
                break
            at = self._iterate(at)
            at = at[self.held_back[at] < patience]
        return self.found

    def enter(self) -> Found:
        """Step from the anchor, which must be the start, to any member."""
        problem, near, at = self.problem, self.near, np.arange(len(self.x))
        gaps = (near.levels - near.sides)[self.owner]
        for _ in range(40):
            step = self._restore(at, gaps, gaps.max(1, initial=0.0))
            self.x[at] = np.clip(self.x[at] + step * problem.scale, self.lower[at], self.upper[at])
            at = at[self.strikes[at] <= 12]
            z, columns = with_x(near.z[self.owner[at]], self.x[at]), near.columns[self.owner[at]]
            sides = problem.sides(z, columns)
            gaps = near.levels[self.owner[at]] - sides
            out = ~(gaps.max(1, initial=0.0) <= (1e-10 if problem.exact else 1e-7))
            self.found.x[at[~out]], self.found.member[at[~out]] = self.x[at[~out]], True
            at, gaps = at[out], gaps[out]
            if not len(at):
                break
            self.slopes[at] = problem.slopes(z[out], columns[out], sides[out])
        return self.found

    def _iterate(self, at: Array) -> Array:
        """Advance the searches `at`, and return those that go on."""
        problem, near, sets = self.problem, self.near, self.owner[at]
        z = with_x(near.z[sets], self.x[at])
        sides = (
            problem.sides(z, near.columns[sets]) if near.columns.size else np.empty((len(at), 0))
        )
        gaps = near.levels[sets] - sides
        violation = gaps.max(1, initial=0.0) / near.margin[sets]
        if callable(self.goal):
            value, directions = self.goal(z, at)
        else:
            value, directions = (self.goal[at] * self.x[at] / problem.scale).sum(1), self.goal[at]
        self._note(at, violation, value)

        if not problem.affine and (stale := ~self.same_slopes[at]).any():
            self.slopes[at[stale]] = problem.slopes(
                z[stale], near.columns[sets[stale]], sides[stale]
            )
        self.same_slopes[at] = False
        step, basis, solved, limited = self._programme(at, gaps, directions)
        size = np.abs(step).max(1)
        if callable(self.goal):
            small = np.abs((directions * step).sum(1)) <= (1e-7 if problem.affine else 1e-3)
            done = solved & small & (violation <= _MEMBER)
            self.found.settled[at[done]] = True
        else:
            # An overshoot to the end of a wide prior says nothing about the size of the set.
            gone = np.abs((self.x[at] - self.start[at]) / problem.scale).max(1)
            reach = np.maximum(gone, 0.01 * np.minimum(self.extent[at], 1))
            # Unlimited steps are Newton's, and the next would be the square of this one.
            newton = (
                self.unlimited[at] & ~limited.any(1) & (size <= 0.03 * np.abs(self.last[at]).max(1))
            )
            done = solved & (
                ((newton | (size <= 1e-3 * reach)) & (violation <= _CLOSE)) | (size <= 1e-10)
            )
            self._finish(at[done], step[done], basis[done], ~limited[done].any(1))
            self.unlimited[at] = solved & ~limited.any(1)
            self.held_back[at] += ~self.unlimited[at]

        limit = np.where(
            step * self.last[at] < 0, np.abs(step) / 2, np.where(limited, 1.3, 1) * self.limit[at]
        )
        sound = at[solved]
        self.limit[sound] = np.maximum(limit, 0.02 * size[:, None])[solved]
        self.last[sound], self.sound[sound] = step[solved], self.x[sound]
        if not solved.all():
            step[~solved] = self._restore(at[~solved], gaps[~solved], violation[~solved])
        self.x[at] = np.clip(self.x[at] + step * problem.scale, self.lower[at], self.upper[at])
        self.extent[at] = np.maximum(self.extent[at], np.abs(step).max(1))
        return at[~done & (self.strikes[at] <= np.where(self.found.member[at], 30, 12))]

    def _note(self, at: Array, violation: Array, value: Array) -> None:
        better = (violation <= _MEMBER) & (value < self.best[at])
        at = at[better]
        self.found.x[at], self.best[at], self.found.member[at] = self.x[at], value[better], True

    def _room(self, at: Array, limit: Array | float = np.inf) -> tuple[Array, Array]:
        x, scale = self.x[at], self.problem.scale
        return np.maximum((self.lower[at] - x) / scale, -limit), np.minimum(
            (self.upper[at] - x) / scale, limit
        )

    def _programme(
        self, at: Array, gaps: Array, directions: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Return the step, its basis, whether there is one, and which limits it met."""
        answer = lowest_points(
            self.slopes[at], gaps, *self._room(at, self.limit[at]), directions[:, None]
        )
        step, basis, solved = (values[:, 0] for values in answer)
        return step, basis, solved, np.abs(step) >= self.limit[at] * (1 - 1e-9)

    def _finish(self, at: Array, step: Array, basis: Array, corner: Array) -> None:
        binding = np.where(corner[:, None], basis, 2 * self.problem.d)
        self.found.x[at] = land(
            self.x[at] + step * self.problem.scale, binding, self.lower[at], self.upper[at]
        )
        self.found.basis[at] = np.where(
            corner[:, None], named(basis, self.near.columns[self.owner[at]]), -1
        )
        self.found.member[at] = self.found.settled[at] = True

    def _restore(self, at: Array, gaps: Array, violation: Array) -> Array:
        """Return steps for searches whose programme has no solution within its limits.

        The first choice is the shortest step to the linearised sides. If those contradict each
        other, a search that has no member yet lessens the worst violation, and gives up when it
        cannot; any other goes half way back.
        """
        d, (low, high) = self.problem.d, self._room(at)
        box = np.broadcast_to(np.vstack([np.eye(d), -np.eye(d)]), (len(at), 2 * d, d))
        normals, offsets = (
            np.concatenate([self.slopes[at], box], axis=1),
            np.pad(gaps, ((0, 0), (0, 2 * d))),
        )
        step, _, restored = _least_slack(
            normals,
            offsets,
            np.arange(offsets.shape[1]) >= gaps.shape[1],
            low,
            high,
            np.maximum(-low, high).max(1),
        )
        self.strikes[at] += ~restored
        closer = ~restored & ~self.found.member[at] & (violation < self.least_violation[at])
        if closer.any():
            on, worst = at[closer], gaps[closer].max(1)
            self.least_violation[on], self.sound[on] = violation[closer], self.x[on]
            step[closer], left, _ = _least_slack(
                self.slopes[on], gaps[closer], 1.0, *self._room(on, self.limit[on]), worst
            )
            self.strikes[on[left > 0.97 * worst]] = ITERATIONS
        back = ~restored & ~closer
        on = at[back]
        step[back] = (self.sound[on] - self.x[on]) / self.problem.scale / 2
        self.limit[on] = np.minimum(self.limit[on], np.abs(step[back]).max(1, keepdims=True))
        self.strikes[on[~step[back].any(1)]] = ITERATIONS
        return step


def _least_slack(
    normals: Array, offsets: Array, give: Array | float, low: Array, high: Array, most: Array
) -> tuple[Array, Array, Array]:
    """Minimise t subject to ``normals @ y + give * t >= offsets``; return y, t and success."""
    count, rows, d = normals.shape
    extended = np.concatenate([normals, np.broadcast_to(give, (count, rows))[..., None]], axis=-1)
    box = np.column_stack([low, 0 * most]), np.column_stack([high, 1.01 * most])
    points, _, solved = lowest_points(
        extended, offsets, *box, np.tile(np.eye(d + 1)[d], (count, 1, 1))
    )
    return points[:, 0, :d], points[:, 0, d], solved[:, 0]


def reanchor(
    problem: Problem, sets: Sets, starts: Array | None = None, canonical: bool = False
) -> tuple[Sets, Array]:
    """Look for a member of each set, from its old anchor or `starts`; return whether one was found.

    With `canonical` the search goes on along one fixed direction, so that all which reach the same
    piece of a set end at the same point.
    """
    d = problem.d
    z = with_x(
        sets.z, np.clip(sets.z[:, :d] if starts is None else starts, *problem.box(sets.levels))
    )
    moved = Sets(z, problem.sides(z), sets.levels, sets.parts)
    direction = np.broadcast_to(
        np.cos(np.arange(d) + 0.3) * np.where(np.arange(d), 0.01, 1), (len(z), d)
    )

    def go(at: Array, found: Found) -> Array:
        at = at[found.member]
        moved.z[at, :d] = found.x[found.member]
        moved.sides[at] = problem.sides(moved.z[at])
        return at

    member = (moved.sides >= moved.levels).all(1)
    if len(outside := np.flatnonzero(~member)):
        near, toward = nearby(problem, moved[outside]), direction[outside]
        search = Descent(problem, near, np.arange(len(outside)), z[outside, :d], toward)
        member[go(outside, lowest(problem, near, toward) if problem.affine else search.enter())] = (
            True
        )
    if canonical and len(inside := np.flatnonzero(member)):
        go(inside, lowest(problem, nearby(problem, moved[inside]), direction[inside]))
    return moved, member
