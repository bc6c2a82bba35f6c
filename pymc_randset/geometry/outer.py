"""Enclose the curved pieces of drawn sets in polytopes, for use when the model is not at hand.

A curved piece may bulge beyond the hull of its extreme points, so that hull would give answers that
are too narrow. Instead each constraint is linearised at the middle of the piece, and moved outward
by more than the error of that. Where the error is large, as on a thin bent band, the piece's
support function is searched along some directions, and those give the facets.

The polytope is meant to err outward, and holds all the members of the outline that it was given.
That is no proof: the error is measured only at some points and the searches are local, so both get
a safety margin. The method is the package's own: see "Curved sets" in docs/explanation/method.md.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_randset.common import TINY, Array
from pymc_randset.geometry.descent import MEMBER, descend
from pymc_randset.geometry.linear import Linearised
from pymc_randset.geometry.outline import LISTED, Outline, valid_first
from pymc_randset.numerics.arrays import first_of_each, row_keys
from pymc_randset.numerics.polygons import polygon_facets
from pymc_randset.sources.problem import Problem, with_x

#: A linearisation's error is known only at some points, so the greatest counts this many times.
_SAFETY = 1.25
#: The same beyond `LISTED` dimensions, where those points are not all the corners.
_SAFETY_UNLISTED = 2.0
#: An error of the harmless sign counts by this share, since a saddle has errors of both signs.
_OTHER_SIGN = 0.25
#: A piece is searched if a linearisation errs by this share of the piece's breadth across it.
_SEARCHED = 0.1
#: The same beyond a plane, where the searched facets are too few to be tight, and for an expensive
#: model, whose calls the searches would double.
_SEARCHED_IF_EXPENSIVE = 0.3
#: The searches start at these shares of the chord between the two lowest members. Where the
#: boundary curves inward every corner is a local optimum, and a search from one would stay there.
_STARTS = (1 / 3, 2 / 3)
#: A search ends at a step of this share of its distance from the anchor. The support function then
#: errs by about the square of that.
_SMALL_STEP = 0.02
#: In a plane a search may stop short by this share of the breadth, so its facet is moved out by it.
_SHORT = 0.005
#: The same beyond a plane, where the searches miss more corners.
_SHORT_IN_SPACE = 0.04
#: A member that a search finds this share of the breadth beyond the others joins the outline.
_NEW = 0.01


@dataclass
class Outer:
    """Curved pieces: the constraints that define them, and facets that enclose them."""

    #: The outline, with any corners that it had missed.
    shape: Outline
    #: The constraints that may bind. Each piece has `count` of its own, and then repeats its first.
    near: Linearised
    count: Array
    #: A piece has ``normals @ (x - its first point) >= offsets``. An offset of -inf is no facet.
    normals: Array
    offsets: Array
    #: About the share of each piece's breadth by which the facets may be too wide.
    excess: Array


def enclose(problem: Problem, shape: Outline) -> Outer:
    """Return a polytope around each piece of the outline `shape`."""
    # Evaluate the constraints across each piece, and drop those that stay far from binding.
    near, points = shape.near, own_points(shape)
    x = _test_points(points)
    constraints = problem.constraints(
        with_x(near.z.repeat(x.shape[1], axis=0), x.reshape(-1, problem.d)),
        near.columns.repeat(x.shape[1], axis=0),
    ).reshape(*x.shape[:2], -1)
    kept, count = _may_bind(near, constraints - near.thresholds[:, None])
    near, constraints = near.only(kept), np.take_along_axis(constraints, kept[:, None], axis=2)
    # Linearise the rest at the middle, x[:, 0]. Where a constraint lies above its tangent plane,
    # the plane would cut members off, so it gives way by that error.
    gradients = problem.gradients(with_x(near.z, x[:, 0]), near.columns, constraints[:, 0])
    normals = gradients / problem.scale
    rises = (x - x[:, :1]) @ normals.swapaxes(1, 2)
    errors = constraints - constraints[:, :1] - rises
    errors = np.where(np.isnan(errors), np.inf, errors)
    worst_error = np.abs(errors).max(1)
    safety = _SAFETY if problem.d <= LISTED else _SAFETY_UNLISTED
    give = safety * np.maximum(errors.max(1), _OTHER_SIGN * worst_error)
    at_points = rises[:, 1 : 1 + points.shape[1]]
    from_middle = np.fmin(near.thresholds - constraints[:, 0] - give, at_points.min(1))
    offsets = from_middle - at_points[:, 0]
    slack = (constraints - near.thresholds[:, None])[:, 1 : 1 + points.shape[1]].min(1)
    is_own = np.arange(kept.shape[1]) < count[:, None]
    # A constraint whose slack at every member exceeds its error does not shape the piece.
    matters = is_own & ~(slack > safety * worst_error + MEMBER * near.slack_scale[:, None])
    excess = np.where(matters, worst_error / np.maximum(np.ptp(at_points, axis=1), TINY), 0).max(1)
    excess = np.where(np.ptp(points, axis=1).any(1), np.fmin(excess, 1), 0)
    if problem.d > 2:
        matters |= is_own & np.take_along_axis(shape.binding, kept, axis=1)
    offsets = np.where(matters & np.isfinite(give + offsets), offsets, -np.inf)
    # Where the planes err too much, searched values of the support function replace them.
    is_lenient = problem.d > 2 or problem.traits.expensive
    loose = np.flatnonzero(excess > (_SEARCHED_IF_EXPENSIVE if is_lenient else _SEARCHED))
    if len(loose):
        directions = _directions(points[loose], normals[loose] * matters[loose, :, None])
        support, corners, is_new = _support(problem, near[loose], points[loose], directions)
        shape = _with_corners(shape, loose, corners, is_new)
        more = max(directions.shape[1] - normals.shape[1], 0)
        normals = np.pad(normals, ((0, 0), (0, more), (0, 0)))
        offsets = np.pad(offsets, ((0, 0), (0, more)), constant_values=-np.inf)
        offsets[loose] = -np.inf
        normals[loose, : support.shape[1]], offsets[loose, : support.shape[1]] = directions, support
    return Outer(shape, near, count, normals, offsets, excess)


def own_points(shape: Outline) -> Array:
    """Return each piece's valid points, repeated in turn to fill the places.

    The outline pads with its first point, which would bias a mean or a pick among the places.
    """
    places = np.arange(shape.valid.shape[1]) % shape.valid.sum(1)[:, None]
    return np.take_along_axis(shape.points, places[..., None], axis=1)


def _test_points(points: Array) -> Array:
    """Return the middle of each piece, its points, and the midpoints of chords between them."""
    middle = points.mean(1, keepdims=True)
    return np.hstack([middle, points, (points + np.roll(points, 1, axis=1)) / 2])


def _may_bind(near: Linearised, slack: Array) -> tuple[Array, Array]:
    """Return the places of the constraints that may bind in each piece, and how many they are.

    `slack` is (pieces, points, constraints). A constraint is left out if its least slack exceeds
    all that the slack varies by, plus the slack scale. To leave one out errs outward.
    """
    least = slack.min(1)
    is_far = least > np.nan_to_num(np.ptp(slack, axis=1), nan=0) + near.slack_scale[:, None]
    order = np.argsort(np.where(is_far, np.inf, np.nan_to_num(least)), axis=1, kind="stable")
    count = np.maximum((~is_far).sum(1), 1)
    places = np.arange(count.max())
    return np.take_along_axis(order, places * (places < count[:, None]), axis=1), count


def _directions(points: Array, normals: Array) -> Array:
    """Return the directions in which to search the support function: (pieces, directions, d).

    In a plane they are normal to the edges of the points' polygon. Otherwise they are the points'
    principal axes, both ways, and the `normals`. A direction of zero length stands for none.
    """
    if points.shape[-1] == 2:
        return polygon_facets(points)[0]
    width = np.ptp(points, axis=1, keepdims=True)
    unit = np.where(width > 0, width, 1.0)
    y = (points - points.mean(1, keepdims=True)) / unit
    axes = np.linalg.eigh(y.swapaxes(1, 2) @ y)[1].swapaxes(1, 2) / unit
    return np.hstack([axes, -axes, normals])


def _support(
    problem: Problem, near: Linearised, points: Array, directions: Array
) -> tuple[Array, Array, Array]:
    """Return how low each piece reaches along its directions, measured from its first point.

    The results are these offsets, (pieces, directions), with -inf where no facet is needed or a
    search failed; the lowest members; and which of those lie well beyond the `points`.
    """
    projections = directions @ (points - points[:, :1]).swapaxes(1, 2)
    # Points are repeated, and a chord needs two.
    repeats = np.tril((points[:, :, None] == points[:, None]).all(-1), -1).any(-1)
    order = np.argsort(np.where(repeats[:, None], np.inf, projections), axis=-1, kind="stable")
    # Along an axis the piece's box bounds it already.
    least, failed = projections.min(-1), (directions != 0).sum(-1) < 2
    piece, place = np.nonzero(~failed)
    first, second = (points[piece, order[piece, place, k]] for k in range(2))
    direction, lowest = directions[piece, place], points[:, :1].repeat(least.shape[1], axis=1)
    depth = least.copy()
    for share in _STARTS:
        start = first + share * (second - first)
        found = descend(
            problem, near, piece, direction * problem.scale, start, small_step=_SMALL_STEP
        )
        # A member that was found along one direction counts for all the piece's directions.
        reached = (directions[piece] @ (found.x - points[piece, 0])[..., None])[..., 0]
        np.minimum.at(least, piece, reached)
        failed[piece, place] |= ~found.settled
        along_own = reached[np.arange(len(piece)), place]
        better = found.settled & (along_own < depth[piece, place])
        at = piece[better], place[better]
        depth[at], lowest[at] = along_own[better], found.x[better]
    breadth = projections.max(-1) - least
    short = _SHORT if problem.d == 2 else _SHORT_IN_SPACE
    is_new = depth < projections.min(-1) - _NEW * breadth
    return np.where(failed, -np.inf, least - short * breadth), lowest, is_new


def _with_corners(shape: Outline, loose: Array, corners: Array, is_new: Array) -> Outline:
    """Add the new `corners` to the outlines of the `loose` pieces, as starts for later searches."""
    points = shape.points[:, :1].repeat(corners.shape[1], axis=1)
    valid = np.zeros(points.shape[:2], bool)
    points[loose], valid[loose] = corners, is_new & first_of_each(row_keys(corners))
    points, valid = valid_first(np.hstack([shape.points, points]), np.hstack([shape.valid, valid]))
    return replace(shape, points=points, valid=valid)
