"""Descend to a local minimum of a function that may have kinks.

This is a trust-region bundle method (Marsten et al. 1975; Schramm and Zowe 1992). The greatest of
some tangent planes models the function, and a linear programme finds that model's lowest point
within a box. One plane stalls at a kink, where each side's slope points across it; several see
along it. Heights are shares of the function's range, and steps are in the regions' units.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.extremes import Extremes
from pymc_randset.geometry.linear import Status
from pymc_randset.geometry.regions import Curved
from pymc_randset.numerics.arrays import LARGE_CHUNK, Batch, chunks
from pymc_randset.numerics.simplex import TILT, lowest_points

#: A search has settled when the model promises less than this gain. Curved sides are met only to
#: about the second, and a search that runs out of steps so near its end has settled too.
_GAIN = 1e-6
_COARSE_GAIN = 1e-3
#: Up to d + 1 planes meet at a minimum. This many for each dimension are kept, and this many
#: steps allowed; both count two more dimensions than there are.
_PLANES = 3
_STEPS = 15
#: Each step is tried at these shares of its length, which costs less than one more plane.
_SHARES = np.array([0.0, 0.03, 0.12, 0.35, 0.65, 1.0])
#: The trust region shrinks by the first factor after a short step, and by the second after a
#: failure that no new plane explains.
_SHRINK = 0.8
_RETREAT = 0.2
#: A step that a curved side turns back, and that gains under this share of its promise, has passed
#: the lowest point of a round face. The next is this share as long.
_OVERSHOT = 0.5


class Minima(NamedTuple):
    x: Array
    values: Array
    status: Array
    #: The least value of the model over the whole region: a bound, if the function is convex.
    floor: Array


@dataclass
class _Bundle(Batch):
    """The searches that are still running."""

    number: Array
    x: Array
    value: Array
    radius: Array
    #: (searches, planes): their heights at x above the value there; -inf for none.
    heights: Array
    gradients: Array


def minimise(found: Extremes, end: Array, start: Array, convex: bool = False) -> Minima:
    """Search each end from its own start. A `convex` function gets exact planes, and a floor."""
    d = start.shape[1]
    width = (found.regions.offsets.shape[1] + _PLANES * (d + 2)) * (d + 1)
    parts = [
        _minimise(found, end[part], start[part], convex)
        for part in chunks(len(end), width, LARGE_CHUNK)
    ]
    return Minima(*map(np.concatenate, zip(*parts, strict=True)))


def _minimise(found: Extremes, end: Array, start: Array, convex: bool) -> Minima:
    regions = found.regions
    count, d = start.shape
    piece = found.piece(end)
    scale = found.spans[end]
    scale = np.where((scale > 0) & (scale < np.inf), scale, 1.0)
    is_coarse = isinstance(regions, Curved) or regions.are_level_sets or found.target.traits.noisy
    enough = _COARSE_GAIN if is_coarse else _GAIN
    values = found.least[end]
    other = np.flatnonzero((start != found.where[end]).any(1))
    values[other] = found.values(end[other], start[other, None])[:, 0]
    result = Minima(start.copy(), values, np.full(count, Status.UNSETTLED), np.full(count, -np.inf))
    no_planes = np.empty((count, 0)), np.empty((count, 0, d))
    bundle = _Bundle(np.arange(count), start.copy(), values.copy(), np.ones(count), *no_planes)

    def add_plane(x: Array) -> Array:
        """Add the tangent at `x`; return whether it lies below the value, as a convex one does."""
        at = bundle.number
        height, gradients = found.plane(end[at], x, convex)
        height += (gradients * (bundle.x - x) / regions.unit(piece[at])).sum(1)
        height = (height - bundle.value) / scale[at]
        # The first plane is from beside the start, and is moved to pass through it.
        below = np.isfinite(height) & ((height <= enough) | (not bundle.heights.shape[1]))
        height = np.where(below, np.minimum(height, 0), -np.inf)
        gradients = np.where(below[:, None], gradients / scale[at, None], 0.0)
        if bundle.heights.shape[1] < _PLANES * (d + 2):
            bundle.heights = np.column_stack([bundle.heights, height])
            bundle.gradients = np.concatenate([bundle.gradients, gradients[:, None]], axis=1)
        else:
            idlest = np.arange(len(at)), bundle.heights.argmin(1)
            bundle.heights[idlest] = height
            bundle.gradients[idlest] = gradients
        return below

    add_plane(start)
    for turn in range(_STEPS * (d + 2), -1, -1):
        at = bundle.number
        step, gain = _lowest(found, piece[at], bundle, bundle.radius)
        done = (gain <= enough) | (bundle.value <= found.goal[end[at]]) | (bundle.radius < _GAIN)
        result.x[at] = bundle.x
        result.values[at] = bundle.value
        result.status[at[done | (gain <= _COARSE_GAIN)]] = Status.SETTLED
        done |= not turn
        if convex and done.any():
            _, depth = _lowest(found, piece[at[done]], bundle[done], np.ones(done.sum()))
            result.floor[at[done]] = bundle.value[done] - (depth + 2 * d * TILT) * scale[at[done]]
        if not len(bundle := bundle[~done]):
            break
        beyond = _advance(found, end, scale, bundle, step[~done], gain[~done])
        if not (below := add_plane(beyond)).all():
            bundle.radius[~below] *= _RETREAT
    return result


def _advance(
    found: Extremes, end: Array, scale: Array, bundle: _Bundle, step: Array, promise: Array
) -> Array:
    """Move to the best point along the step; return the next beyond it, where the model erred."""
    regions = found.regions
    end = end[bundle.number]
    piece = found.piece(end)
    unit = regions.unit(piece)
    every = np.arange(len(end))
    aim = np.clip(bundle.x + step * unit, regions.lower[piece], regions.upper[piece])
    far = regions.entered(piece, aim, bundle.x)
    line = bundle.x[:, None] + _SHARES[:, None] * (far - bundle.x)[:, None]
    line[:, -1] = far
    # A curved piece need not hold the line between two members.
    line[:, 1:-1] = regions.members_or(piece, line[:, 1:-1], bundle.x)
    values = np.column_stack([bundle.value, found.values(end, line[:, 1:])])
    best = values.argmin(1)
    moved = (line[every, best] - bundle.x) / unit
    gained = (bundle.value - values[every, best]) / scale[bundle.number]
    heights = bundle.heights + (bundle.gradients @ moved[..., None])[..., 0] + gained[:, None]
    whole = best == len(_SHARES) - 1
    # A plane above the function shows that it is not convex, so the older planes may mislead.
    concave = (heights > _GAIN).any(1)
    bundle.heights = np.where(concave[:, None], -np.inf, np.minimum(heights, 0))
    bundle.x = line[every, best]
    bundle.value = values[every, best]
    length = np.abs(step).max(1)
    blocked = np.abs((far - line[:, 0]) / unit - step).max(1) > length / 2
    factor = np.where(blocked, _RETREAT, np.where(whole, 2, _SHRINK))
    bundle.radius = np.minimum(factor * np.where(whole & ~blocked, bundle.radius, length), 1)
    if isinstance(regions, Curved):
        overshot = (far != aim).any(1) & (gained < _OVERSHOT * promise) & ~blocked
        bundle.radius[overshot] = _OVERSHOT * length[overshot]
    return line[every, np.where(whole | concave, best, np.minimum(best + 1, len(_SHARES) - 1))]


def _lowest(found: Extremes, piece: Array, bundle: _Bundle, radius: Array) -> tuple[Array, Array]:
    """Return the step to the model's lowest point within `radius`, and its depth there."""
    regions = found.regions
    count, d = bundle.x.shape
    unit = regions.unit(piece)
    normals, gaps = regions.facets_at(piece, bundle.x)
    # The last variable is the model's height, in units of the most that a plane can fall.
    fall = np.abs(bundle.gradients).sum(-1) - bundle.heights
    fall = np.maximum(fall.min(1), _GAIN)
    has_planes = fall < np.inf
    fall = np.where(has_planes, fall, 1.0)[:, None]
    planes = np.concatenate(
        [-bundle.gradients, np.ones_like(bundle.heights)[..., None] * fall[..., None]], -1
    )
    low = np.maximum((regions.lower[piece] - bundle.x) / unit, -radius[:, None])
    high = np.minimum((regions.upper[piece] - bundle.x) / unit, radius[:, None])
    points, _, solved = lowest_points(
        np.concatenate([np.pad(normals, ((0, 0), (0, 0), (0, 1))), planes], axis=1),
        np.hstack([np.minimum(gaps, 0), bundle.heights]),
        np.column_stack([low, np.full(count, -2.0)]),
        np.column_stack([high, np.ones(count)]),
        np.tile(np.eye(d + 1)[d], (count, 1, 1)),
    )
    usable = solved[:, 0] & has_planes
    depth = np.where(usable, -(points[:, 0, d:] * fall)[:, 0], np.inf)
    return np.where(usable[:, None], points[:, 0, :d], 0.0), depth
