"""Find the lowest point of a drawn set, along a direction or under a function.

Affine sides need one linear programme. Curved ones are linearised again at each answer, within
move limits that shrink where the answers oscillate and grow where they press on.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from pymc_randset.common import Array
from pymc_randset.samplers.problem import Problem, Sets, with_x
from pymc_randset.samplers.simplex import lowest_points

Result = TypeVar("Result")
#: ``(points, which programmes)`` to values and slopes, in units of the values' range.
Objective = Callable[[Array, Array], tuple[Array, Array]]

_ITERATIONS = 100


@dataclass
class Nearby:
    """Drawn sets, with only the rows' sides that come near each anchor."""

    z: Array
    lower: Array
    upper: Array
    columns: Array
    levels: Array
    #: The sides at the anchor, and their slopes there.
    sides: Array
    slopes: Array
    #: No side left out can bind within this distance of the anchor, in the cloud's round units.
    radius: Array
    #: The slack of a typical binding side inside the set; violations are judged against it.
    margin: Array


def nearby(problem: Problem, sets: Sets, count: int | None = None) -> Nearby:
    """Keep each set's `count` nearest sides, or all."""
    first = 2 * problem.d
    slack = (sets.sides - sets.levels)[:, first:]
    every = np.arange(len(sets))[:, None]
    if count is None or 2 * count >= slack.shape[1]:
        near, radius = (
            np.broadcast_to(np.arange(slack.shape[1]), slack.shape),
            np.full(len(sets), np.inf),
        )
    else:
        # A side that is flat at the cloud's typical points may still be steep here.
        steep = problem.steepness[first:]
        distance = slack / (steep if problem.constant else 2 * np.maximum(steep, steep.mean() / 10))
        order = np.argpartition(distance, count, axis=1)
        near, radius = (
            order[:, :count],
            np.nan_to_num(distance[every[:, 0], order[:, count]], nan=np.inf),
        )
    columns, slack = near + first, slack[every, near]
    sides = sets.sides[every, columns]
    rank = problem.d + 1
    margin = (
        np.partition(np.abs(slack), rank, axis=1)[:, rank]
        if slack.shape[1] > rank
        else np.ones(len(sets))
    )
    if problem.exact:
        margin = np.minimum(margin, 1e-4)
    return Nearby(
        sets.z,
        *problem.box(sets.levels),
        columns,
        sets.levels[every, columns],
        sides,
        problem.slopes(sets.z, columns, sides),
        radius,
        np.fmin(margin, 1.0),
    )


def with_enough_rows(
    problem: Problem, sets: Sets, work: Callable[[Nearby], tuple[Result, Array]]
) -> Result:
    """Run `work`, which also returns the points it reached, on as few sides as is safe."""
    count = enough_rows(problem)
    while True:
        near = nearby(problem, sets, count)
        result, points = work(near)
        if np.isinf(near.radius).all():
            return result
        reach = np.linalg.norm(
            problem.frame.whiten(points - sets.z[:, None, : problem.d]), axis=-1
        ).max(1)
        if (reach <= near.radius).all():
            return result
        count *= 3


def enough_rows(problem: Problem) -> int:
    """Return how many sides usually suffice; it does not grow with the rows, as the sets shrink."""
    return int((24 + 10 * problem.d**1.5) * (1 if problem.constant else 2))


@dataclass
class Found:
    x: Array
    #: The d sides that bind at x; -1 if it is not a corner.
    basis: Array
    #: Whether x is a member, and whether the search ended at a lowest point.
    member: Array
    settled: Array


def linear_step(problem: Problem, near: Nearby, directions: Array) -> Found:
    """Solve each set's programmes with the sides linearised at the anchor: (sets, directions, ...)."""
    anchor = near.z[:, : problem.d]
    low, high = (near.lower - anchor) / problem.scale, (near.upper - anchor) / problem.scale
    step, basis, solved = lowest_points(
        near.slopes, near.levels - near.sides, low, high, directions
    )
    x = anchor[:, None] + step * problem.scale
    x = _land(x, basis, near.lower[:, None], near.upper[:, None])
    return Found(x, _named(basis, near.columns), solved, solved.copy())


def _land(x: Array, basis: Array, lower: Array, upper: Array) -> Array:
    """Put points within their boxes, and exactly on the ends that bind."""
    d = x.shape[-1]
    binds = np.zeros((*x.shape[:-1], 2 * d + 1), bool)
    np.put_along_axis(binds, np.minimum(basis, 2 * d), True, axis=-1)
    x = np.where(binds[..., :d], lower, np.where(binds[..., d:-1], upper, x))
    return np.fmin(np.fmax(x, lower), upper)


def _named(basis: Array, columns: Array) -> Array:
    """Turn places in a programme into the problem's own numbers for the sides."""
    first = 2 * basis.shape[-1]
    if not columns.shape[1]:
        return basis
    sets = np.arange(len(basis)).reshape(-1, *[1] * (basis.ndim - 1))
    return np.where(basis < first, basis, columns[sets, np.maximum(basis - first, 0)])


def lowest(
    problem: Problem, near: Nearby, directions: Array, iterations: int = _ITERATIONS
) -> Found:
    """Return each set's lowest point along its own direction."""
    first = linear_step(problem, near, directions[:, None])
    found = Found(*[values[:, 0] for values in vars(first).values()])
    if problem.affine:
        return found
    return descend(
        problem,
        near,
        np.arange(len(directions)),
        near.z[:, : problem.d],
        directions,
        first_answer=found.x,
        iterations=iterations,
    )


def descend(
    problem: Problem,
    near: Nearby,
    owner: Array,
    start: Array,
    goal: Array | Objective,
    *,
    first_answer: Array | None = None,
    limit: Array | None = None,
    iterations: int = _ITERATIONS,
) -> Found:
    """Search the sets `owner` from `start`, for directions or under an objective.

    `first_answer` is where the linearisation at the anchor led. A search that does not settle
    returns the lowest member it met.
    """
    count, d = start.shape
    scale = problem.scale
    linear, negligible = not callable(goal), 1e-7 if problem.affine else 1e-4
    x = (start if first_answer is None else first_answer).copy()
    last = (x - start) / scale
    extent = np.abs(last).max(1)
    limit = np.full((count, d), np.inf) if limit is None else limit.copy()
    slopes = near.slopes[owner]
    # After an unlimited step the old slopes are tried first: one model call instead of d + 1.
    trusted = np.full(count, first_answer is not None)
    inside = ~((near.levels - near.sides)[owner] > 2e-3 * near.margin[owner, None]).any(1)
    found = Found(start.copy(), np.full((count, d), -1), inside & linear, np.zeros(count, bool))
    best = (
        np.where(found.member, (goal * start / scale).sum(1), np.inf)
        if not callable(goal)
        else np.full(count, np.inf)
    )
    strikes = np.zeros(count, int)
    active = np.arange(count)

    def programme(at: Array, gaps: Array, directions: Array) -> tuple[Array, Array, Array, Array]:
        low, high = (near.lower[owner[at]] - x[at]) / scale, (near.upper[owner[at]] - x[at]) / scale
        step, basis, solved = lowest_points(
            slopes[at],
            gaps,
            np.maximum(low, -limit[at]),
            np.minimum(high, limit[at]),
            directions[:, None],
        )
        step, basis = step[:, 0], basis[:, 0]
        return step, basis, solved[:, 0], np.abs(step) >= limit[at] * (1 - 1e-9)

    def finish(at: Array, step: Array, basis: Array, corner: Array) -> None:
        sets = owner[at]
        binding = np.where(corner[:, None], basis, 2 * d)
        found.x[at] = _land(x[at] + step * scale, binding, near.lower[sets], near.upper[sets])
        found.basis[at] = np.where(corner[:, None], _named(basis, near.columns[sets]), -1)
        found.member[at] = found.settled[at] = True

    for _ in range(iterations):
        at = active
        sets = owner[at]
        z = with_x(near.z[sets], x[at])
        sides = (
            problem.sides(z, near.columns[sets]) if near.columns.size else np.empty((len(at), 0))
        )
        gaps = near.levels[sets] - sides
        violation = gaps.max(1, initial=0.0) / near.margin[sets]
        value, directions = (
            goal(z, at) if callable(goal) else ((goal[at] * x[at] / scale).sum(1), goal[at])
        )
        better = (violation <= 2e-3) & (value < best[at])
        found.x[at[better]], best[at[better]], found.member[at[better]] = (
            x[at[better]],
            value[better],
            True,
        )

        check = np.flatnonzero(trusted[at] & (violation <= 0.1))
        if len(check):
            step, basis, solved, limited = programme(at[check], gaps[check], directions[check])
            small = np.abs(step).max(1) <= np.maximum(0.03 * np.abs(last[at[check]]).max(1), 1e-10)
            done = solved & small & ~limited.any(1)
            finish(at[check[done]], step[done], basis[done], done[done])
            going = ~found.settled[at]
            at, sets, z, sides, gaps, violation, directions = (
                v[going] for v in (at, sets, z, sides, gaps, violation, directions)
            )
            if not len(at):
                break

        if not problem.affine:
            slopes[at] = problem.slopes(z, near.columns[sets], sides)
        step, basis, solved, limited = programme(at, gaps, directions)
        size = np.abs(step).max(1)
        if linear:
            done = solved & (((size <= 1e-3 * extent[at]) & (violation <= 0.1)) | (size <= 1e-10))
            finish(at[done], step[done], basis[done], ~limited[done].any(1))
        else:
            done = solved & (violation <= 2e-3) & (np.abs((directions * step).sum(1)) <= negligible)
            found.settled[at[done]] = True

        # With no solution: widen the limits if they may be the cause, or else go half way back.
        cramped = (
            ~solved & np.isfinite(violation) & (strikes[at] % 3 < 2) & np.isfinite(limit[at]).any(1)
        )
        back = ~solved & ~cramped & np.abs(last[at]).any(1)
        strikes[at] = np.where(solved, strikes[at] - strikes[at] % 3, strikes[at] + 1)
        turned = step * last[at] < 0
        bounds = np.where(turned, np.abs(step) / 2, np.where(limited, 1.5 * limit[at], limit[at]))
        bounds = np.maximum(bounds, 0.02 * size[:, None])
        limit[at] = np.where(
            solved[:, None],
            bounds,
            np.where(back[:, None], np.abs(last[at]).max(1, keepdims=True) / 2, 4 * limit[at]),
        )
        step = np.where(solved[:, None], step, np.where(back[:, None], -last[at] / 2, 0.0))
        last[at] = np.where(solved[:, None], step, last[at] + step)
        x[at] = np.clip(x[at] + step * scale, near.lower[sets], near.upper[sets])
        extent[at] = np.maximum(extent[at], np.abs(step).max(1))
        trusted[at] = solved & ~limited.any(1) & linear
        hopeless = (~solved & ~cramped & ~back) | (~found.member[at] & (strikes[at] > 9))
        active = at[~done & ~hopeless]
        if not len(active):
            break
    return found


def reanchor(
    problem: Problem, sets: Sets, starts: Array | None = None, iterations: int = 60
) -> tuple[Sets, Array]:
    """Look for a member of each set, from its old anchor or `starts`; return whether one was found.

    The search runs along one fixed direction, so those that reach the same piece of a set end at
    the same point.
    """
    d = problem.d
    z = with_x(
        sets.z, np.clip(sets.z[:, :d] if starts is None else starts, *problem.box(sets.levels))
    )
    moved = Sets(z, problem.sides(z), sets.levels, sets.parts)
    direction = np.broadcast_to(
        np.cos(np.arange(d) + 0.3) * np.where(np.arange(d), 0.01, 1), (len(z), d)
    )
    found = lowest(problem, nearby(problem, moved), direction, iterations)
    moved.z = with_x(z, np.where(found.member[:, None], found.x, z[:, :d]))
    moved.sides[found.member] = problem.sides(moved.z[found.member])
    # A search that gave up may have met only near-members of an empty set.
    return moved, found.member & (found.settled | (moved.sides >= moved.levels).all(1))
