"""Describe the pieces of drawn sets by their extreme points, and beyond a plane by facets too.

This is the form in which sets are reported. Each piece's lowest point is found along both
directions of every axis and along a fixed *fan* of slanted directions: its support function is
sampled. Linear programmes do that for the piece as linearised at its anchor. If the constraints are
curved, `descend` then corrects those points, and the size of the correction shows whether the piece
is flat.

The points are members, so their hull errs inward for a convex piece. Up to `LISTED` dimensions the
fan meets nearly every corner. Beyond that only the extremes along the axes are kept, and the fan
serves to find the facets, which err outward since some may be missed. The method is the package's
own: see "The vertex sampler" in docs/explanation/method.md.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.descent import descend
from pymc_randset.geometry.linear import Found, Linearised, linear_step, with_enough_constraints
from pymc_randset.numerics.arrays import first_of_each, row_keys, scramble
from pymc_randset.sources.problem import Problem, Sets

#: A search may fail on this share of the sets before the bounds are called into doubt.
MAX_UNSETTLED = 0.02
#: A piece counts as flat if no corner of its linearisation is off by more than this share of its
#: width.
FLAT = 0.03
#: Nor may the gradients of a flat piece change by more than this share across it.
_FLAT_TURN = 0.15
#: Beyond this error of a corner, or this change of the gradients, a piece is strongly curved:
#: directions that share a corner of the linearisation may have different lowest points.
_CURVED = 0.15
_CURVED_TURN = 0.6
#: On such a piece, one direction in this many is searched even if it shares its corner.
_ONE_IN = 3
#: In a plane, such a piece that shows this many extreme points has a smooth boundary, and all the
#: directions are searched. The polygon of a circle then lies 0.2% inside it, and not 2%.
_ROUND = 12
#: Up to this dimension a fan of directions meets nearly every corner, and they are all kept.
LISTED = 3
#: How many directions the fan has in a plane.
_ANGLES = 48
#: How many pairs of opposite directions it has in three dimensions.
_PAIRS_IN_SPACE = 32
#: Beyond three it has 2 d pairs, up to this many.
_MOST_PAIRS = 12
#: In a plane, this many more directions are aimed where the fan has left gaps.
_GAPS = 3
#: Moves are rounded to this many decimals, so that searches from one corner share model calls.
_DECIMALS = 12
#: A move below this share of the piece needs no search: the linearisation is exact at the anchor.
_AT_ANCHOR = 1e-3
#: Points closer than this share of the piece's width count as one.
_SAME_POINT = 1e-4
#: A piece counts as at least this many units wide, so that shares of its width are defined.
_LEAST_SIZE = 1e-9
#: Exact rows are given a small width, which stands for none. With them, a piece is a point if it is
#: narrower than this share of the pilot draws' standard deviation.
POINT = 1e-3


@dataclass
class Outline:
    """The extreme points of some pieces, and what was learnt in finding them."""

    #: The pieces, linearised at their anchors.
    near: Linearised
    #: (pieces, places, d): members. Places not `valid` repeat the first.
    points: Array
    valid: Array
    #: Whether the linearisation at the anchor describes the piece.
    flat: Array
    #: Whether the search for every least and greatest coordinate settled.
    settled: Array
    #: (pieces, constraints of `near`): those seen to bind. Filled in only beyond two dimensions.
    binding: Array


@cache
def _fan(d: int) -> Array:
    """Return the slanted directions, (directions, d), in whitened coordinates.

    They are enough to meet nearly every corner, or in many dimensions nearly every facet. In a
    plane they are evenly spaced and in order. Beyond it they come from a fixed seed.
    """
    if d == 2:
        angles = (np.arange(_ANGLES) + 0.5) * 2 * np.pi / _ANGLES
        return np.column_stack([np.cos(angles), np.sin(angles)])
    pairs = {1: 0, LISTED: _PAIRS_IN_SPACE}.get(d, min(2 * d, _MOST_PAIRS))
    half = np.random.default_rng(d).standard_normal((pairs, d))
    return np.concatenate([half, -half])


def _across_gaps(problem: Problem, found: Found) -> Array:
    """Return directions, (pieces, _GAPS, 2), toward corners that the fan missed in a plane.

    If two neighbouring corners in `found` share no constraint, the chord between them hides a blunt
    corner, which may be a good part of a thin piece's breadth. The directions are normal to the
    longest such chords. The first axis fills in where there are too few.
    """
    after = np.roll(found.basis, -1, axis=1)
    chords = (np.roll(found.x, -1, axis=1) - found.x) / problem.scale
    is_gap = (found.basis[..., None] != after[..., None, :]).all((-1, -2))
    widest = np.argsort(-np.abs(chords).sum(-1) * is_gap, axis=1)[:, :_GAPS, None]
    # The corners run anticlockwise, so a left turn from a chord points inward.
    across = np.take_along_axis(chords, widest, axis=1) @ np.array([[0, 1], [-1, 0]])
    return np.where(np.take_along_axis(is_gap[..., None], widest, axis=1), across, [1.0, 0.0])


def outline(problem: Problem, pieces: Sets) -> Outline:
    """Return the extreme points of each piece. Its anchor must be a member."""
    return with_enough_constraints(problem, pieces, lambda near: _outline(problem, near))


def _outline(problem: Problem, near: Linearised) -> tuple[Outline, Array]:
    """Return the outline, and the points that it rests on, for `with_enough_constraints`."""
    d, count = problem.d, len(near.z)
    anchor = near.z[:, :d]
    # Find the corners of the linearised pieces. The first 2 d directions are the axes.
    fan = np.concatenate([np.eye(d), -np.eye(d), problem.gaussian.directions(_fan(d))])
    corners = linear_step(problem, near, directions := np.broadcast_to(fan, (count, *fan.shape)))
    if d == 2:
        across = _across_gaps(problem, corners[:, 2 * d :])
        more = linear_step(problem, near, across)
        fields = zip(vars(corners).values(), vars(more).values(), strict=True)
        corners = Found(*map(np.hstack, fields))
        directions = np.hstack([directions, across])
    points = np.where(corners.member[..., None], corners.x, anchor[:, None])
    places = np.arange(directions.shape[1])
    is_axis = places < 2 * d
    # Directions with the same binding constraints have found the same corner, which is kept once.
    valid = first_of_each(scramble(corners.basis).sum(-1))
    valid &= is_axis | (d <= LISTED)
    flat = np.ones(count, bool)
    settled = corners.settled[:, : 2 * d].all(1)
    if not problem.affine:
        moves = np.round((points - anchor[:, None]) / problem.scale, _DECIMALS)
        guesses = np.clip(
            anchor[:, None] + moves * problem.scale, near.lower[:, None], near.upper[:, None]
        )
        moved = (np.abs(moves) > _AT_ANCHOR * np.ptp(moves, axis=1, keepdims=True)).any(-1)
        moved |= ~corners.member

        def polish(which: Array) -> Array:
            """Search the true pieces along the directions `which`, and update `points`.

            Returns, for each piece, whether all of these searches along the axes settled.
            """
            piece, place = np.nonzero(which & moved)
            found = descend(problem, near, piece, directions[piece, place], guesses[piece, place])
            points[piece, place] = found.x
            return np.bincount(piece, ~found.settled & is_axis[place], count) == 0

        # Correct the corners. How far they move tells how curved each piece is.
        valid |= is_axis
        settled = polish(valid)
        size = np.maximum(np.ptp(guesses, axis=1), _LEAST_SIZE * problem.scale)
        error = (np.abs(points - guesses) / size[:, None]).max((1, 2))
        turn = problem.gradient_change(points - anchor[:, None]).max(1)
        flat = (error <= FLAT) & (turn <= _FLAT_TURN)
        curved = (error > _CURVED) | (turn > _CURVED_TURN)
        # A strongly curved piece has extreme points between those corners, so more directions are
        # searched: first a share of them, and then, in a plane, all if the boundary is smooth.
        tried = valid.copy()
        for wanted in (places % _ONE_IN == 0, d == 2):
            if (more := ~tried & curved[:, None] & wanted).any():
                polish(more)
                tried |= more
            rounded = np.rint((points - anchor[:, None]) / size[:, None] / _SAME_POINT)
            valid = tried & first_of_each(row_keys(rounded.astype(np.int64)))
            curved &= valid.sum(1) >= _ROUND
    if problem.exact:
        # A piece that is no wider than the exact rows were made stands for a single point.
        widths = np.ptp(np.where(valid[..., None], points, points[:, :1]), axis=1)
        is_point = (widths < POINT * problem.scale).all(1)
        points[is_point] = anchor[is_point, None]
        valid[is_point, 1:] = False
        flat[is_point] = True
    kept, valid = valid_first(points, valid)
    binding = np.zeros((count, 2 * problem.size if d > 2 else 1), bool)
    if d > 2:
        binding[np.arange(count)[:, None, None], corners.basis] = True
        binding = np.take_along_axis(binding, near.columns, axis=1)
    # In many dimensions the fan's corners are not kept, but a flat piece's facets rest on them.
    reached = kept
    if d > LISTED:
        reached = np.hstack([kept, np.where(flat[:, None, None], points, points[:, :1])])
    return Outline(near, kept, valid, flat, settled, binding), reached


def valid_first(points: Array, valid: Array) -> tuple[Array, Array]:
    """Move each piece's valid points to the front, and repeat its first in the other places."""
    order = np.argsort(~valid, axis=1, kind="stable")[:, : valid.sum(1).max()]
    valid = np.take_along_axis(valid, order, axis=1)
    kept = np.take_along_axis(points, order[..., None], axis=1)
    return np.where(valid[..., None], kept, points[:, :1]), valid


def facets(problem: Problem, shape: Outline) -> tuple[Array, Array]:
    """Return the facets of pieces whose constraints are affine, as one list for all the pieces.

    The results are the piece that each facet belongs to, and (facets, d + 1): its normal, then its
    offset. A piece has ``normal @ (x - first point) >= offset``. A facet that no search met is left
    out, which errs outward. Single points get none, nor do pieces in one or two dimensions, which
    their corners describe.
    """
    near, d = shape.near, problem.d
    if d <= 2:
        return np.empty(0, int), np.empty((0, d + 1))
    piece, place = np.nonzero(shape.binding & shape.valid[:, 1:].any(1, keepdims=True))
    normals = near.gradients[piece, place] / problem.scale
    shift = shape.points[piece, 0] - near.z[piece, :d]
    offsets = np.minimum(
        (near.thresholds - near.constraints)[piece, place] - (normals * shift).sum(1), 0.0
    )
    return piece, np.column_stack([normals, offsets])
