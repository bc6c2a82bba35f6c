"""Linearise a drawn set at its anchor, keeping only the sides that come near."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.simplex import lowest_points
from pymc_randset.sources.problem import Problem, Sets

Result = TypeVar("Result")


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
    """Solve each set's programmes, linearised at its anchor: (sets, directions, ...)."""
    anchor = near.z[:, : problem.d]
    low, high = (near.lower - anchor) / problem.scale, (near.upper - anchor) / problem.scale
    step, basis, solved = lowest_points(
        near.slopes, near.levels - near.sides, low, high, directions
    )
    x = anchor[:, None] + step * problem.scale
    x = land(x, basis, near.lower[:, None], near.upper[:, None])
    return Found(x, named(basis, near.columns), solved, solved.copy())


def land(x: Array, basis: Array, lower: Array, upper: Array) -> Array:
    """Put points within their boxes, and exactly on the ends that bind."""
    d = x.shape[-1]
    binds = np.zeros((*x.shape[:-1], 2 * d + 1), bool)
    np.put_along_axis(binds, np.minimum(basis, 2 * d), True, axis=-1)
    x = np.where(binds[..., :d], lower, np.where(binds[..., d:-1], upper, x))
    return np.fmin(np.fmax(x, lower), upper)


def named(basis: Array, columns: Array) -> Array:
    """Turn places in a programme into the problem's own numbers for the sides."""
    first = 2 * basis.shape[-1]
    if not columns.shape[1]:
        return basis
    sets = np.arange(len(basis)).reshape(-1, *[1] * (basis.ndim - 1))
    return np.where(basis < first, basis, columns[sets, np.maximum(basis - first, 0)])
