"""Linearise a drawn set at its anchor, keeping only the sides that come near."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import TypeVar

import numpy as np

from pymc_randset.common import Array
from pymc_randset.numerics.arrays import Batch
from pymc_randset.numerics.simplex import lowest_points
from pymc_randset.sources.problem import Problem, Sets

Result = TypeVar("Result")

#: A side that is flat at the cloud's typical points may still be steep at an anchor, so none is
#: taken to be flatter than this share of the mean.
_LEAST_STEEPNESS = 0.1
#: Exact rows are 1e-5 wide, so beside them a margin above this would let in non-members.
_EXACT_MARGIN = 1e-4
#: A set has about this many facets, plus this many times d ** 1.5, however many rows there are.
#: Too few cost only a second try, with three times as many.
_FEW_CONSTRAINTS = 24
_MORE_CONSTRAINTS = 10
RETRY = 3


class Status(IntEnum):
    """How a search ended."""

    #: It found no member of the set.
    EMPTY = 0
    #: It ran out of steps, and returns the best member that it met.
    UNSETTLED = 1
    SETTLED = 2


@dataclass
class Found(Batch):
    x: Array
    #: The d sides that bind at x; -1 if it is not a corner.
    basis: Array
    status: Array

    @classmethod
    def none_at(cls, x: Array) -> "Found":
        return cls(x.copy(), np.full(x.shape, -1), np.full(len(x), Status.EMPTY))

    @property
    def member(self) -> Array:
        return self.status != Status.EMPTY

    @property
    def settled(self) -> Array:
        return self.status == Status.SETTLED


@dataclass
class Linearised(Batch):
    """Drawn sets, with only the rows' sides that come near each anchor."""

    z: Array
    #: The priors' box.
    lower: Array
    upper: Array
    columns: Array
    thresholds: Array
    #: The sides at the anchor, and their slopes there.
    constraints: Array
    gradients: Array
    #: No side left out can bind within this distance of the anchor, in the cloud's round units.
    radius: Array
    #: The slack of a typical binding side inside the set; violations are judged against it.
    margin: Array

    def violation(self, constraints: Array, owner: Array | slice = slice(None)) -> Array:
        """Return how far points with these sides lie outside their sets, in margins."""
        return (self.thresholds[owner] - constraints).max(1, initial=0.0) / self.margin[owner]

    def only(self, places: Array) -> "Linearised":
        """Keep each set's sides at its own `places`."""
        at = np.arange(len(self))[:, None], places
        names = ("columns", "thresholds", "constraints", "gradients")
        return replace(self, **{name: getattr(self, name)[at] for name in names})


def nearby(problem: Problem, sets: Sets, count: int | None = None) -> Linearised:
    """Keep each set's `count` nearest sides, or all."""
    first = 2 * problem.d
    slack = (sets.constraints - sets.thresholds)[:, first:]
    every = np.arange(len(sets))[:, None]
    near = np.broadcast_to(np.arange(slack.shape[1]), slack.shape)
    radius = np.full(len(sets), np.inf)
    if count is not None and 2 * count < slack.shape[1]:
        steep = problem.steepness[first:]
        if not problem.constant:
            steep = 2 * np.maximum(steep, _LEAST_STEEPNESS * steep.mean())
        distance = slack / steep
        order = np.argpartition(distance, count, axis=1)
        near = order[:, :count]
        radius = np.nan_to_num(distance[every[:, 0], order[:, count]], nan=np.inf)
    columns = near + first
    constraints = sets.constraints[every, columns]
    # At most d sides bind at an anchor, so the next has a typical slack.
    rank = problem.d + 1
    margin = np.ones(len(sets))
    if near.shape[1] > rank:
        margin = np.partition(np.abs(slack[every, near]), rank, axis=1)[:, rank]
    return Linearised(
        sets.z,
        *problem.box(sets.thresholds),
        columns,
        sets.thresholds[every, columns],
        constraints,
        problem.gradients(sets.z, columns, constraints),
        radius,
        np.fmin(margin, _EXACT_MARGIN if problem.exact else 1.0),
    )


def with_enough_rows(
    problem: Problem, sets: Sets, work: Callable[[Linearised], tuple[Result, Array]]
) -> Result:
    """Run `work`, which also returns the points it reached, on as few sides as is safe."""
    count = enough_rows(problem)
    while True:
        near = nearby(problem, sets, count)
        result, points = work(near)
        if np.isinf(near.radius).all():
            return result
        shifts = problem.gaussian.whiten(points - sets.z[:, None, : problem.d])
        if (np.linalg.norm(shifts, axis=-1).max(1) <= near.radius).all():
            return result
        count *= RETRY


def enough_rows(problem: Problem) -> int:
    """Return how many sides usually suffice; it does not grow with the rows, as the sets shrink."""
    return int(
        (_FEW_CONSTRAINTS + _MORE_CONSTRAINTS * problem.d * np.sqrt(problem.d))
        * (2 - problem.constant)
    )


def linear_step(problem: Problem, near: Linearised, directions: Array) -> Found:
    """Solve each set's programmes, linearised at its anchor: (sets, directions, ...)."""
    anchor = near.z[:, : problem.d]
    room = (near.lower - anchor) / problem.scale, (near.upper - anchor) / problem.scale
    step, basis, solved = lowest_points(
        near.gradients, near.thresholds - near.constraints, *room, directions
    )
    x = anchor[:, None] + step * problem.scale
    x = land(x, basis, near.lower[:, None], near.upper[:, None])
    return Found(x, named(basis, near.columns), np.where(solved, Status.SETTLED, Status.EMPTY))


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
