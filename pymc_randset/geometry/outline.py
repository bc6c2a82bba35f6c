"""Describe drawn sets by their extreme points, and where those cannot suffice by their facets."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.descent import descend
from pymc_randset.geometry.linear import Found, Linearised, linear_step, with_enough_rows
from pymc_randset.numerics.arrays import first_of_each, row_keys, scramble
from pymc_randset.sources.problem import Problem, Sets

#: A piece counts as flat if no corner of its linearisation is off by more than this share of it.
FLAT = 0.03
#: Nor may its slopes turn by more than this share across it.
_FLAT_TURN = 0.15
#: Beyond this error or turn, directions that shared a corner of the linearisation may part, and
#: one in this many is searched after all.
_CURVED = 0.15
_CURVED_TURN = 0.6
_ONE_IN = 3
#: In a plane, a piece that shows this many extreme points is round, and all are searched. The
#: polygon of a circle then lies 0.2% inside it, and not 2%.
_ROUND = 12
#: Up to this dimension a fan of directions meets nearly every corner, and they are all kept.
LISTED = 3
#: The slanted directions: in a plane, and their pairs in space and beyond.
_ANGLES = 48
_PAIRS_IN_SPACE = 32
_MOST_PAIRS = 12
#: In a plane, this many more are aimed where the fan has left gaps.
_GAPS = 3
#: Moves are rounded to this many decimals, so that searches from one corner share model calls.
_DECIMALS = 12
#: A move below this share of the piece needs no search: the linearisation is exact at the anchor.
_AT_ANCHOR = 1e-3
#: Points closer than this share of the piece are one, and a piece has at least this size.
_SAME_POINT = 1e-4
_LEAST_SIZE = 1e-9
#: Exact rows get a small width, which stands for none: below this share of the cloud's deviation.
POINT = 1e-3


@dataclass
class Outline:
    near: Linearised
    #: (pieces, places, d): members. Places not `valid` repeat the first.
    points: Array
    valid: Array
    #: Whether the linearisation at the anchor describes the piece.
    flat: Array
    #: Whether the search for every least and greatest coordinate settled.
    settled: Array
    #: (pieces, near sides): those seen to bind.
    binding: Array


@cache
def _fan(d: int) -> Array:
    """Return round directions enough to meet nearly every corner, or in many dimensions facet."""
    if d == 2:
        angles = (np.arange(_ANGLES) + 0.5) * 2 * np.pi / _ANGLES
        return np.column_stack([np.cos(angles), np.sin(angles)])
    pairs = {1: 0, LISTED: _PAIRS_IN_SPACE}.get(d, min(2 * d, _MOST_PAIRS))
    half = np.random.default_rng(d).standard_normal((pairs, d))
    return np.concatenate([half, -half])


def _across_gaps(problem: Problem, found: Found) -> Array:
    """Return directions across the chords between neighbouring corners that share no side.

    Such a chord hides a blunt corner, which may be a good part of a thin piece's breadth.
    """
    after = np.roll(found.basis, -1, axis=1)
    chords = (np.roll(found.x, -1, axis=1) - found.x) / problem.scale
    is_gap = (found.basis[..., None] != after[..., None, :]).all((-1, -2))
    widest = np.argsort(-np.abs(chords).sum(-1) * is_gap, axis=1)[:, :_GAPS, None]
    # The corners run anticlockwise, so a left turn from a chord points inward.
    across = np.take_along_axis(chords, widest, axis=1) @ np.array([[0, 1], [-1, 0]])
    return np.where(np.take_along_axis(is_gap[..., None], widest, axis=1), across, [1.0, 0.0])


def outline(problem: Problem, pieces: Sets) -> Outline:
    return with_enough_rows(problem, pieces, lambda near: _outline(problem, near))


def _outline(problem: Problem, near: Linearised) -> tuple[Outline, Array]:
    d, count = problem.d, len(near.z)
    anchor = near.z[:, :d]
    fan = np.concatenate([np.eye(d), -np.eye(d), problem.gaussian.directions(_fan(d))])
    first = linear_step(problem, near, directions := np.broadcast_to(fan, (count, *fan.shape)))
    if d == 2:
        across = _across_gaps(problem, first[:, 2 * d :])
        more = linear_step(problem, near, across)
        first = Found(*map(np.hstack, zip(vars(first).values(), vars(more).values(), strict=True)))
        directions = np.hstack([directions, across])
    points = np.where(first.member[..., None], first.x, anchor[:, None])
    places = np.arange(directions.shape[1])
    is_axis = places < 2 * d
    valid = first_of_each(scramble(first.basis).sum(-1))
    valid &= is_axis | (d <= LISTED)
    flat = np.ones(count, bool)
    settled = first.settled[:, : 2 * d].all(1)
    if not problem.affine:
        moves = np.round((points - anchor[:, None]) / problem.scale, _DECIMALS)
        linear = np.clip(
            anchor[:, None] + moves * problem.scale, near.lower[:, None], near.upper[:, None]
        )
        moved = (np.abs(moves) > _AT_ANCHOR * np.ptp(moves, axis=1, keepdims=True)).any(-1)
        moved |= ~first.member

        def polish(which: Array) -> Array:
            piece, place = np.nonzero(which & moved)
            found = descend(problem, near, piece, directions[piece, place], linear[piece, place])
            points[piece, place] = found.x
            return np.bincount(piece, ~found.settled & is_axis[place], count) == 0

        valid |= is_axis
        settled = polish(valid)
        size = np.maximum(np.ptp(linear, axis=1), _LEAST_SIZE * problem.scale)
        error = (np.abs(points - linear) / size[:, None]).max((1, 2))
        turn = problem.turn(points - anchor[:, None]).max(1)
        flat = (error <= FLAT) & (turn <= _FLAT_TURN)
        curved = (error > _CURVED) | (turn > _CURVED_TURN)
        tried = valid.copy()
        for wanted in (places % _ONE_IN == 0, d == 2):
            if (more := ~tried & curved[:, None] & wanted).any():
                polish(more)
                tried |= more
            rounded = np.rint((points - anchor[:, None]) / size[:, None] / _SAME_POINT)
            valid = tried & first_of_each(row_keys(rounded.astype(np.int64)))
            curved &= valid.sum(1) >= _ROUND
    if problem.exact:
        widths = np.ptp(np.where(valid[..., None], points, points[:, :1]), axis=1)
        point = (widths < POINT * problem.scale).all(1)
        points[point] = anchor[point, None]
        valid[point, 1:] = False
        flat[point] = True
    kept, valid = valid_first(points, valid)
    binding = np.zeros((count, 2 * problem.size if d > 2 else 1), bool)
    if d > 2:
        binding[np.arange(count)[:, None, None], first.basis] = True
        binding = np.take_along_axis(binding, near.columns, axis=1)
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
    """Return the facets of straight pieces: whose each is, and its normal and offset.

    A piece has ``normal @ (x - first point) >= offset``. A facet that no search met is left out,
    which errs outward.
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
