"""Linearise drawn sets at their anchors, and solve linear programmes on the result.

A set has two constraints for each row of data, but few of them come near it, so only the nearest
are kept. That is safe as long as the answer stays within `Linearised.radius` of the anchor, where
no omitted constraint can bind. `with_enough_constraints` checks this, and tries again with more if
it fails. The radius is exact if the gradients are constant, and otherwise a cautious estimate from
the gradients at some pilot draws. Leaving a constraint out can only make a set larger.

This is constraint screening, with a rule that is the package's own. Steps, directions and gradients
are in units of ``problem.scale``.
"""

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

#: A constraint with a small gradient at typical pilot draws may still be steep at an anchor, so
#: none is taken to be less steep than this share of the mean.
_LEAST_STEEPNESS = 0.1
#: Exact rows are 1e-5 wide, so beside them a slack scale above this would let in non-members.
_EXACT_SLACK_SCALE = 1e-4
#: A set has about ``_FEW_CONSTRAINTS + _MORE_CONSTRAINTS * d ** 1.5`` facets, however many rows
#: there are. To keep too few costs only another try.
_FEW_CONSTRAINTS = 24
_MORE_CONSTRAINTS = 10
#: Each further try keeps this many times as many constraints.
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
    """The results of searches for a point of a set, one for each search."""

    x: Array
    #: The d constraints that bind at x, by the problem's numbers; -1 if x is not a corner.
    basis: Array
    status: Array

    @classmethod
    def none_at(cls, x: Array) -> "Found":
        """Return results that say "no member found", with `x` as placeholders."""
        return cls(x.copy(), np.full(x.shape, -1), np.full(len(x), Status.EMPTY))

    @property
    def member(self) -> Array:
        return self.status != Status.EMPTY

    @property
    def settled(self) -> Array:
        return self.status == Status.SETTLED


@dataclass
class Linearised(Batch):
    """Drawn sets, each with only those of the rows' constraints that come near its anchor."""

    #: The anchors: the d set-valued coordinates, then the precise ones.
    z: Array
    #: The priors' box.
    lower: Array
    upper: Array
    #: (sets, kept): the problem's numbers for the constraints that were kept, and their thresholds.
    columns: Array
    thresholds: Array
    #: (sets, kept): the constraints' values at the anchor.
    constraints: Array
    #: (sets, kept, d): their gradients there.
    gradients: Array
    #: No omitted constraint can bind within this distance of the anchor, in whitened coordinates.
    radius: Array
    #: The slack, inside the set, of a typical constraint that bounds it. Violations are measured in
    #: multiples of this.
    slack_scale: Array

    def violation(self, constraints: Array, owner: Array | slice = slice(None)) -> Array:
        """Return how far points with these constraints lie outside their sets, in slack scales."""
        return (self.thresholds[owner] - constraints).max(1, initial=0.0) / self.slack_scale[owner]

    def only(self, places: Array) -> "Linearised":
        """Keep each set's constraints at its own `places`, which has the shape (sets, kept)."""
        at = np.arange(len(self))[:, None], places
        names = ("columns", "thresholds", "constraints", "gradients")
        return replace(self, **{name: getattr(self, name)[at] for name in names})


def nearby(problem: Problem, sets: Sets, count: int | None = None) -> Linearised:
    """Linearise each set at its anchor, keeping its `count` nearest constraints.

    All are kept if `count` is None or would not drop over half of them. The priors' constraints are
    not counted: they become the box.
    """
    first_row = 2 * problem.d
    slack = (sets.constraints - sets.thresholds)[:, first_row:]
    every = np.arange(len(sets))[:, None]
    kept = np.broadcast_to(np.arange(slack.shape[1]), slack.shape)
    radius = np.full(len(sets), np.inf)
    if count is not None and 2 * count < slack.shape[1]:
        # Slack over steepness is the least distance at which a constraint can bind. Where the
        # gradients vary, the steepness is only an estimate, and is doubled for safety.
        steep = problem.steepness[first_row:]
        if not problem.has_constant_gradients:
            steep = 2 * np.maximum(steep, _LEAST_STEEPNESS * steep.mean())
        distance = slack / steep
        order = np.argpartition(distance, count, axis=1)
        kept = order[:, :count]
        radius = np.nan_to_num(distance[every[:, 0], order[:, count]], nan=np.inf)
    columns = kept + first_row
    constraints = sets.constraints[every, columns]
    # At most d constraints bind at an anchor, so one just past those has a typical slack.
    rank = problem.d + 1
    slack_scale = np.ones(len(sets))
    if kept.shape[1] > rank:
        slack_scale = np.partition(np.abs(slack[every, kept]), rank, axis=1)[:, rank]
    return Linearised(
        sets.z,
        *problem.box(sets.thresholds),
        columns,
        sets.thresholds[every, columns],
        constraints,
        problem.gradients(sets.z, columns, constraints),
        radius,
        np.fmin(slack_scale, _EXACT_SLACK_SCALE if problem.exact else 1.0),
    )


def with_enough_constraints(
    problem: Problem, sets: Sets, work: Callable[[Linearised], tuple[Result, Array]]
) -> Result:
    """Return the result of `work` on the sets, linearised with as few constraints as is safe.

    `work` returns its result and the points that it reached, (sets, points, d). It is run again
    with more constraints until all those points lie where no omitted constraint can bind.
    """
    count = enough_constraints(problem)
    while True:
        near = nearby(problem, sets, count)
        result, points = work(near)
        if np.isinf(near.radius).all():
            return result
        shifts = problem.gaussian.whiten(points - sets.z[:, None, : problem.d])
        if (np.linalg.norm(shifts, axis=-1).max(1) <= near.radius).all():
            return result
        count *= RETRY


def enough_constraints(problem: Problem) -> int:
    """Return how many constraints usually suffice; twice as many if their gradients vary.

    The number does not grow with the rows, because the sets shrink as rows are added.
    """
    return int(
        (_FEW_CONSTRAINTS + _MORE_CONSTRAINTS * problem.d * np.sqrt(problem.d))
        * (2 - problem.has_constant_gradients)
    )


def linear_step(problem: Problem, near: Linearised, directions: Array) -> Found:
    """Return the lowest point of each linearised set along each of its `directions`.

    `directions` and the points have the shape (sets, directions, d). For an affine problem these
    are the sets' own lowest points. For a curved one they are first guesses, and need not be
    members.
    """
    anchor = near.z[:, : problem.d]
    room = (near.lower - anchor) / problem.scale, (near.upper - anchor) / problem.scale
    step, basis, solved = lowest_points(
        near.gradients, near.thresholds - near.constraints, *room, directions
    )
    x = anchor[:, None] + step * problem.scale
    x = land(x, basis, near.lower[:, None], near.upper[:, None])
    return Found(x, named(basis, near.columns), np.where(solved, Status.SETTLED, Status.EMPTY))


def land(x: Array, basis: Array, lower: Array, upper: Array) -> Array:
    """Undo rounding: put points within their boxes, and exactly on the bounds that bind.

    `basis` numbers the lower bounds from 0 and the upper ones from d. Entries of 2 d or more are
    other constraints, and are ignored.
    """
    d = x.shape[-1]
    binds = np.zeros((*x.shape[:-1], 2 * d + 1), bool)
    np.put_along_axis(binds, np.minimum(basis, 2 * d), True, axis=-1)
    x = np.where(binds[..., :d], lower, np.where(binds[..., d:-1], upper, x))
    return np.fmin(np.fmax(x, lower), upper)


def named(basis: Array, columns: Array) -> Array:
    """Translate a linear programme's `basis` into the problem's own numbers for constraints.

    The box's 2 d bounds have the same numbers in both. The others are looked up in `columns`.
    """
    first = 2 * basis.shape[-1]
    if not columns.shape[1]:
        return basis
    sets = np.arange(len(basis)).reshape(-1, *[1] * (basis.ndim - 1))
    return np.where(basis < first, basis, columns[sets, np.maximum(basis - first, 0)])
