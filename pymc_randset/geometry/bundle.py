"""Descend to a local minimum of a function that may have kinks, within a piece.

This is a trust-region bundle method (Marsten et al. 1975; Schramm and Zowe 1992). The greatest of
some tangent planes, the *bundle*, is a cutting-plane model of the function. A linear programme
finds that model's lowest point within the piece and a box around the iterate. One plane would stall
at a kink, where the gradient on each side points across it; several show the way along it.

The iterate is always a member and its value never rises, so the value found errs inward. Each
search therefore also returns a floor, which allows for the gain that the model still promises. For
a convex function the model lies below the function everywhere, and the floor is a true bound.
Otherwise planes that are seen to lie above the function are discarded.

Steps are in the regions' units. The model's values are shares of the function's range, or of the
value itself where that is smaller. A failure rate of 1e-10 must be found to three digits, even
if it is 1e-2 elsewhere in the same set.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.extremes import Extremes
from pymc_randset.geometry.linear import Status
from pymc_randset.geometry.regions import Curved, Regions
from pymc_randset.numerics.arrays import LARGE_CHUNK, Batch, chunks
from pymc_randset.numerics.simplex import PERTURBATION, lowest_points

#: A search has settled when the model promises to gain less than this share of the range. Its
#: floor, which looks `_BEYOND` times as far, then lies within a millionth of the range.
_GAIN = 2e-8
#: A plane this far above the function shows that it is not convex; less may be rounding.
_ABOVE = 1e-6
#: The same for curved constraints, which are met only about this well, and for noisy functions. A
#: search that runs out of steps this near its end has settled too.
_COARSE_GAIN = 1e-3
#: In a narrow valley the minimum lies far beyond the trust region. So the floor is the model's
#: lowest point within this many times its radius, but at most this share of the range lower.
_BEYOND = 50.0
_MOST_ALLOWED = 1e-3
#: The bundle keeps this many times d + 2 planes, since up to d + 1 meet at a minimum.
_PLANES = 3
#: A search may take this many times d + 2 steps.
_STEPS = 15
#: Each step is tried at these shares of its length, which costs less than one more plane.
_SHARES = np.array([0.0, 0.03, 0.12, 0.35, 0.65, 1.0])
#: If only part of a step was taken, the trust region becomes this share of the step's length.
_SHRINK = 0.8
#: It shrinks by this factor after a failure that no new plane explains.
_RETREAT = 0.2
#: A step that a curved constraint turns back, and that gains under this share of its promise, has
#: passed the lowest point of a curved face. The next is this share as long.
_OVERSHOT = 0.5


class Minima(NamedTuple):
    """The results of local searches: for each, its last point, signed value and `Status`."""

    x: Array
    values: Array
    status: Array
    #: How low the local minimum may be. For a function that is known to be convex, this is a bound.
    floor: Array


@dataclass
class _Bundle(Batch):
    """The state of the searches that are still running, one entry for each."""

    #: Each search's index in the result.
    number: Array
    x: Array
    value: Array
    #: The change of the function that counts as 1 in `offsets` and `gradients`.
    scale: Array
    #: The half-width of the trust region, in units. At 1 it covers the whole piece.
    radius: Array
    #: (searches, planes): each plane's value at x less the function's, which is minus its
    #: linearisation error. It is at most 0, and -inf marks a plane that is not in use.
    offsets: Array
    #: (searches, planes, d)
    gradients: Array

    def shrink_scale(self, scale: Array) -> None:
        """Restate the planes on a finer scale, wherever `scale` is one."""
        scale = np.where(scale > 0, np.minimum(scale, self.scale), self.scale)
        self.offsets *= (self.scale / scale)[:, None]
        self.gradients *= (self.scale / scale)[:, None, None]
        self.scale = scale


def _are_curved(regions: Regions) -> bool:
    return isinstance(regions, Curved) or regions.are_level_sets


def minimise(extremes: Extremes, end: Array, start: Array, convex: bool = False) -> Minima:
    """Minimise each end's signed value from its own `start`, a member; `start` is (ends, d).

    If the function is known to be `convex`, its planes come from the enclosure.
    The results are not offered to `extremes`.
    """
    d = start.shape[1]
    width = (extremes.regions.offsets.shape[1] + _PLANES * (d + 2)) * (d + 1)
    parts = [
        _minimise(extremes, end[part], start[part], convex)
        for part in chunks(len(end), width, LARGE_CHUNK)
    ]
    return Minima(*map(np.concatenate, zip(*parts, strict=True)))


def _minimise(extremes: Extremes, end: Array, start: Array, convex: bool) -> Minima:
    """Do the work of `minimise` for one chunk of ends."""
    regions = extremes.regions
    count, d = start.shape
    piece = extremes.piece(end)
    span = extremes.spans[end]
    span = np.where((span > 0) & (span < np.inf), span, 1.0)
    enough = _COARSE_GAIN if _are_curved(regions) or extremes.target.traits.noisy else _GAIN
    values = extremes.least[end]
    other = np.flatnonzero((start != extremes.where[end]).any(1))
    values[other] = extremes.values(end[other], start[other, None])[:, 0]
    result = Minima(start.copy(), values, np.full(count, Status.UNSETTLED), np.full(count, np.inf))
    no_planes = np.empty((count, 0)), np.empty((count, 0, d))
    bundle = _Bundle(
        np.arange(count), start.copy(), values.copy(), span, np.ones(count), *no_planes
    )

    def add_plane(x: Array) -> Array:
        """Add the tangent plane at `x` to each bundle; return where it could be used.

        It can if it passes below the function at the iterate, as it always does for a convex
        function. In a full bundle it replaces the plane that is lowest there.
        """
        at = bundle.number
        offset, gradients = extremes.plane(end[at], x, convex)
        offset += (gradients * (bundle.x - x) / regions.unit(piece[at])).sum(1)
        offset = (offset - bundle.value) / bundle.scale
        # An empty bundle gets its plane from beside the iterate, and moves it to pass through that.
        is_empty = (bundle.offsets == -np.inf).all(1)
        below = np.isfinite(offset) & ((offset <= max(enough, _ABOVE)) | is_empty)
        offset = np.where(below, np.minimum(offset, 0), -np.inf)
        gradients = np.where(below[:, None], gradients / bundle.scale[:, None], 0.0)
        if bundle.offsets.shape[1] < _PLANES * (d + 2):
            bundle.offsets = np.column_stack([bundle.offsets, offset])
            bundle.gradients = np.concatenate([bundle.gradients, gradients[:, None]], axis=1)
        else:
            idlest = np.arange(len(at)), bundle.offsets.argmin(1)
            bundle.offsets[idlest] = offset
            bundle.gradients[idlest] = gradients
        return below

    add_plane(start)
    for steps_left in range(_STEPS * (d + 2), -1, -1):
        at = bundle.number
        bundle.shrink_scale(np.abs(bundle.value))
        normals, gaps = regions.facets_at(piece[at], bundle.x)
        step, gain = _lowest(regions, piece[at], normals, gaps, bundle, bundle.radius)
        done = (gain <= enough) | (bundle.value <= extremes.goal[end[at]]) | (bundle.radius < _GAIN)
        result.x[at] = bundle.x
        result.values[at] = bundle.value
        result.status[at[done | (gain * bundle.scale <= _COARSE_GAIN * span[at])]] = Status.SETTLED
        done |= not steps_left
        if len(last := np.flatnonzero(done & (convex | (gain > 0)))):
            own, at = bundle[last], at[last]
            radius = np.ones(len(at)) if convex else np.minimum(_BEYOND * own.radius, 1)
            depth = _lowest(regions, piece[at], normals[last], gaps[last], own, radius)[1]
            depth *= own.scale
            # A bound must also allow for what the simplex's perturbation may hide.
            if convex:
                result.floor[at] = own.value - depth - 2 * d * PERTURBATION * own.scale
            else:
                result.floor[at] = own.value - np.clip(depth, 0, _MOST_ALLOWED * span[at])
        if not len(bundle := bundle[~done]):
            break
        # A new plane corrects the model where it erred. If none can, the trust region shrinks.
        beyond = _advance(extremes, end, bundle, step[~done], gain[~done])
        if not (below := add_plane(beyond)).all():
            bundle.radius[~below] *= _RETREAT
    return result


def _advance(extremes: Extremes, end: Array, bundle: _Bundle, step: Array, promise: Array) -> Array:
    """Search along each `step`, move to the best point, and update the planes and trust region.

    `promise` is the gain that the model predicts. Returns where to take the next tangent plane: at
    the first trial point beyond the best, where the model erred, or at the best itself if that is
    the last or the planes were discarded.
    """
    regions = extremes.regions
    end = end[bundle.number]
    piece = extremes.piece(end)
    unit = regions.unit(piece)
    every = np.arange(len(end))
    aim = np.clip(bundle.x + step * unit, regions.lower[piece], regions.upper[piece])
    far = regions.entered(piece, aim, bundle.x)
    line = bundle.x[:, None] + _SHARES[:, None] * (far - bundle.x)[:, None]
    line[:, -1] = far
    # A curved piece need not hold the line between two members.
    line[:, 1:-1] = regions.members_or(piece, line[:, 1:-1], bundle.x)
    values = np.column_stack([bundle.value, extremes.values(end, line[:, 1:])])
    best = values.argmin(1)
    moved = (line[every, best] - bundle.x) / unit
    gained = (bundle.value - values[every, best]) / bundle.scale
    # Restate the planes from the new iterate.
    offsets = bundle.offsets + (bundle.gradients @ moved[..., None])[..., 0] + gained[:, None]
    whole = best == len(_SHARES) - 1
    # A plane above the function shows that it is not convex, so the older planes may mislead.
    concave = (offsets > _ABOVE).any(1)
    bundle.offsets = np.where(concave[:, None], -np.inf, np.minimum(offsets, 0))
    bundle.x = line[every, best]
    bundle.value = values[every, best]
    # The trust region doubles after a whole step and shrinks after a partial one. It shrinks most
    # if the move back onto the piece changed the step by over half its length.
    length = np.abs(step).max(1)
    blocked = np.abs((far - line[:, 0]) / unit - step).max(1) > length / 2
    factor = np.where(blocked, _RETREAT, np.where(whole, 2, _SHRINK))
    bundle.radius = np.minimum(factor * np.where(whole & ~blocked, bundle.radius, length), 1)
    if _are_curved(regions):
        overshot = (far != aim).any(1) & (gained < _OVERSHOT * promise) & ~blocked
        bundle.radius[overshot] = _OVERSHOT * length[overshot]
    return line[every, np.where(whole | concave, best, np.minimum(best + 1, len(_SHARES) - 1))]


def _lowest(
    regions: Regions, piece: Array, normals: Array, gaps: Array, bundle: _Bundle, radius: Array
) -> tuple[Array, Array]:
    """Return the step to the model's lowest point within `radius`, and the gain that it promises.

    `normals` and `gaps` are the pieces' `facets_at` the iterates. Where there is no plane or the
    programme fails, the step is 0 and the gain infinite, so the search does not count as settled.
    """
    count, d = bundle.x.shape
    unit = regions.unit(piece)
    # The programme minimises one more variable, which must lie above every plane. It is the model's
    # value, divided by the most that the model can fall so that it is of order 1.
    fall = np.abs(bundle.gradients).sum(-1) - bundle.offsets
    fall = np.maximum(fall.min(1), _GAIN)
    has_planes = fall < np.inf
    fall = np.where(has_planes, fall, 1.0)[:, None]
    planes = np.concatenate(
        [-bundle.gradients, np.ones_like(bundle.offsets)[..., None] * fall[..., None]], -1
    )
    low = np.maximum((regions.lower[piece] - bundle.x) / unit, -radius[:, None])
    high = np.minimum((regions.upper[piece] - bundle.x) / unit, radius[:, None])
    points, _, solved = lowest_points(
        np.concatenate([np.pad(normals, ((0, 0), (0, 0), (0, 1))), planes], axis=1),
        np.hstack([np.minimum(gaps, 0), bundle.offsets]),
        np.column_stack([low, np.full(count, -2.0)]),
        np.column_stack([high, np.ones(count)]),
        np.tile(np.eye(d + 1)[d], (count, 1, 1)),
    )
    usable = solved[:, 0] & has_planes
    depth = np.where(usable, -(points[:, 0, d:] * fall)[:, 0], np.inf)
    return np.where(usable[:, None], points[:, 0, :d], 0.0), depth
