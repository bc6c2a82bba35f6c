"""Bound many values over each piece at once, by fitting a plane or a quadratic to each.

A search for one end may evaluate all the values, so searching for every end costs the square of
their number. Here one set of evaluations serves all the fits, and the fits are minimised instead.
Where only one coordinate varies, `along_line` uses parabolas through a grid. Otherwise `by_fits`
uses a tangent plane or a least-squares quadratic: a response surface.

The results are estimates, not proofs. In `by_fits` only a close fit gives an end, which is widened
by the residuals so that it should err outward, and only in a piece whose worst close fit stands up
to a real search. A fit can miss a narrow peak, so the caller leaves out the values whose gradients
allow one. The rules are the package's own: see "Many values" in docs/explanation/ranges.md.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_randset.common import Array
from pymc_randset.geometry.extremes import SIGNS, Extremes, Planes
from pymc_randset.geometry.proof import ROUNDING
from pymc_randset.geometry.search import search_smooth
from pymc_randset.numerics.arrays import LARGE_CHUNK, chunks
from pymc_randset.numerics.halton import halton_points

#: A quadratic is fitted to this many points on the piece's boundary for each coefficient. A
#: polytope has few corners, so the midpoints of some chords between them are added.
_POINTS = 2
#: One boundary point in this many also gives the point half way to the centre.
_INNER = 4
#: A quadratic is close if its residuals are within this share of the range.
_CLOSE = 0.015
#: The same for a plane, which is checked at fewer points and so must fit better.
_STRAIGHT = 0.005
#: The ends of a fit are widened by this many times its greatest residual.
_WIDENING = 2.0
#: A quadratic within this share still shows a search where to start.
_GUIDES = 0.1
#: A search refutes a fit if it goes beyond it by this share of the range. A quadratic whose own
#: minimum is not known to within that is left to a search too.
_REFUTED = 0.003
#: Conditional gradient steps on the quadratic, from the best point of the survey.
_STEPS = 3
#: The sizes of the grids along a line, which are tried in turn.
_GRIDS = (7, 25, 97)
#: A grid resolves a value whose third differences are within this share of the range. A parabola
#: then errs by a sixteenth of that.
_SMOOTH = 0.02
#: Keeps the moments and the normal equations invertible where a piece has no width in some
#: direction.
_RIDGE = 1e-9


def along_line(extremes: Extremes, wanted: Array) -> Array:
    """Find ends where only one coordinate varies, from parabolas through a grid.

    The grid is refined until it resolves each value or reaches its greatest size. The resolved ends
    are lowered in ``extremes.least``, and `where` is not updated. Returns which of the `wanted`
    ends were resolved.
    """
    regions = extremes.regions
    resolved = ~wanted.reshape(len(regions), extremes.size, 2).any(-1)
    floor = np.full((*resolved.shape, 2), np.inf)
    for size in _GRIDS:
        if not len(piece := np.flatnonzero(~resolved.all(1))):
            break
        lower, upper = regions.lower[piece, None], regions.upper[piece, None]
        grid = lower + np.linspace(0, 1, size)[:, None] * (upper - lower)
        values = extremes.all_values(piece, grid)
        rises = np.diff(values, axis=1)
        curvatures = np.diff(rises, axis=1)
        ends = np.stack([values.min(1), -values.max(1)], axis=-1)
        allowed = ROUNDING * np.abs(ends[..., 0]) - _SMOOTH * ends.sum(-1)
        third = np.abs(np.diff(curvatures, axis=1)).max(1)
        # Between grid points, a parabola leaves its chord by an eighth of its second difference.
        is_between = _off_grid(extremes, piece, values) <= allowed + np.abs(curvatures).max(1) / 8
        smooth = (third <= allowed) & is_between & ~resolved[piece]
        # An extreme between grid points shows as three neighbours whose parabola has its vertex
        # between them. That improves the lower end if it opens upward, and otherwise the upper.
        at, place, value = np.nonzero(np.abs(rises[:, 1:] + rises[:, :-1]) < 2 * np.abs(curvatures))
        gradient = (rises[at, place, value] + rises[at, place + 1, value]) / 2
        curvature = curvatures[at, place, value]
        vertex = values[at, place + 1, value] - gradient**2 / (2 * curvature)
        widened = np.sign(curvature) * vertex - _WIDENING * third[at, value] / 16
        np.minimum.at(ends, (at, value, 1 * (curvature < 0)), widened)
        floor[piece] = np.where(smooth[..., None], ends, floor[piece])
        resolved[piece] |= smooth
    extremes.estimate(floor.ravel())
    return wanted & resolved.ravel().repeat(2)


def _off_grid(extremes: Extremes, piece: Array, values: Array) -> Array:
    """Return how far the survey strays from the chords between the `values` on a grid.

    An oscillation in step with the grid looks smooth on it, but not at those scattered points.
    """
    regions, (axis,), cells = extremes.regions, extremes.free, values.shape[1] - 1
    lower, upper = regions.lower[piece, axis, None], regions.upper[piece, axis, None]
    place = cells * np.nan_to_num((extremes.points[piece, :, axis] - lower) / (upper - lower))
    cell = place.astype(int).clip(0, cells - 1)[..., None]
    left, right = (np.take_along_axis(values, cell + k, axis=1) for k in (0, 1))
    chords = left + (place[..., None] - cell) * (right - left)
    return np.abs(extremes.surveyed[piece] - chords).max(1)


def by_fits(
    extremes: Extremes, wanted: Array, planes: Planes, departure: Array
) -> tuple[Array, Array]:
    """Lower the `wanted` ends in ``extremes.least`` to those of their fits, where these are close.

    `departure` is how far each of (pieces, values) was seen to stray from its tangent plane in
    `planes`. Returns two flags for each end: whether a fit has settled it, and whether its fit is
    good enough that one local search will do.
    """
    regions, shape = extremes.regions, (*departure.shape, 2)
    wanted, spans = wanted.reshape(shape), extremes.spans[::2].reshape(departure.shape)
    # The planes come first, since they need no more evaluations.
    errors = np.where(regions.flat[:, None] | regions.has_all_corners, departure / spans, np.inf)
    ends = np.where(
        regions.flat[:, None, None], planes.lowest(regions)[1], extremes.least.reshape(shape)
    )
    ends -= _WIDENING * departure[..., None]
    # Values that no plane fits get a quadratic, on the flat pieces that are not boxes.
    is_solved = np.ones(shape, bool)
    loose = wanted.any(-1) & ~(errors <= _STRAIGHT)
    errors[loose] = np.inf
    pieces = np.flatnonzero(loose.any(1) & regions.flat & (not regions.are_boxes))
    width = 2 * extremes.size * len(extremes.free) ** 2 + len(extremes.free) ** 4
    for part in chunks(len(pieces), width, LARGE_CHUNK):
        piece = pieces[part]
        least, gaps, shares = _by_quadratics(extremes, piece)
        is_solved[piece] = ~loose[piece, :, None] | (gaps <= _REFUTED * spans[piece, :, None])
        ends[piece] = np.where(loose[piece, :, None], least, ends[piece])
        errors[piece] = np.where(loose[piece], shares, errors[piece])
    close = wanted & is_solved & (errors <= _CLOSE)[..., None]
    # Test each piece's worst close fit by a real search. If that refutes it, none there is trusted.
    worst = np.where(close.any(-1), errors, -1).argmax(1)[:, None, None]
    tried = np.flatnonzero(close & (np.arange(extremes.size)[:, None] == worst))
    search_smooth(extremes, tried)
    beyond = extremes.least[tried] < ends.ravel()[tried] - _REFUTED * extremes.spans[tried]
    refuted = extremes.piece(tried[beyond])
    close[refuted], errors[refuted] = False, np.inf
    extremes.estimate(np.where(close, ends, np.inf).ravel())
    return close.ravel(), (errors <= _GUIDES).ravel().repeat(2)


def _by_quadratics(extremes: Extremes, piece: Array) -> tuple[Array, Array, Array]:
    """Fit a quadratic to every value over each piece, and minimise it with both signs.

    Returns the widened floors, (pieces, values, 2); by how much each may lie below its quadratic's
    own minimum; and the greatest residuals as shares of the ranges, (pieces, values). Where a fit
    is not close but can guide a search, the target is also tried at the fit's minimum.
    """
    regions, free = extremes.regions, extremes.free
    d, unit = len(free), regions.unit(piece)[:, None]
    middle = regions.points[piece].mean(1, keepdims=True)
    shifts = ((regions.points[piece] - middle) / unit)[..., free]
    moments = shifts.swapaxes(1, 2) @ shifts / shifts.shape[1] + _RIDGE * np.eye(d)
    # `white` maps a step in units to coordinates y in which the piece's points are whitened, so
    # that the fit is well conditioned on a thin slanted piece too.
    inverse_root = np.linalg.inv(np.linalg.cholesky(moments))
    white = np.eye(unit.shape[-1])[:, free] @ inverse_root.swapaxes(1, 2)

    def lowest(gradients: Array) -> Array:
        return regions.lowest(piece, gradients @ white.swapaxes(1, 2))

    # Fit by least squares, at support points in quasi-random directions and at points between them.
    first, second = np.triu_indices(d)
    edge = lowest(special.ndtri(halton_points(_POINTS * (1 + d + len(first)), d))[None])
    chords = (edge[:, :-1] + edge[:, 1:]) / 2
    x = np.hstack([middle, edge, chords[:, ::2], (edge[:, ::_INNER] + middle) / 2])
    # Those points are evenly spaced, so an oscillation could pass for a quadratic at them. The
    # survey's points are scattered, and any of them may be the one to show that, or a peak.
    # With an enclosure to guard against peaks, the survey's probes are enough.
    known = regions.points.shape[1] if extremes.target.enclose else 0
    values = np.hstack([extremes.all_values(piece, x), extremes.surveyed[piece, known:]])
    x = np.hstack([x, extremes.points[piece, known:]])
    y = (x - middle) / unit @ white
    design = np.concatenate([np.ones_like(y[..., :1]), y, y[..., first] * y[..., second]], axis=-1)
    gram = design.swapaxes(1, 2) @ design + _RIDGE * np.eye(design.shape[-1])
    coefficients = np.linalg.solve(gram, design.swapaxes(1, 2)) @ (values - values[:, :1])
    residuals = np.abs(design @ coefficients + values[:, :1] - values).max(1)
    errors = residuals / np.ptp(values, axis=1)

    # Write each quadratic as a gradient and a Hessian at the middle, and minimise it over the
    # piece.
    coefficients = np.nan_to_num(coefficients).swapaxes(1, 2)
    hessian = np.zeros((*coefficients.shape[:2], d, d))
    hessian[..., first, second] = coefficients[..., 1 + d :]
    hessian += hessian.swapaxes(2, 3)
    ends, gaps = np.empty((2, *errors.shape, 2))

    def corner(gradients: Array) -> Array:
        """Return the lowest points under these gradients, both in whitened coordinates."""
        return (lowest(gradients) - middle) / unit @ white

    for side, sign in enumerate(SIGNS):
        best = np.take_along_axis(y, (sign * values).argmin(1)[..., None], axis=1)
        gradient, signed = sign * coefficients[..., 1 : 1 + d], sign * hessian
        # A value with a maximum inside the piece falls on both sides of it, so a second search
        # starts from the side opposite the best point.
        starts = best, corner(gradient - np.einsum("nvij,nvj->nvi", signed, best))
        near, far = (_descended(gradient, signed, start, corner) for start in starts)
        argmin = np.where((near.value <= far.value)[..., None], near.at, far.at)
        reached, floor = np.minimum(near.value, far.value), np.minimum(near.floor, far.floor)
        # Those steps zigzag toward a minimum inside the piece, which has a closed form.
        slow = np.nonzero(reached - floor > ROUNDING * np.ptp(values, axis=1))
        floor[slow] = np.maximum(floor[slow], _unconstrained_minimum(gradient[slow], signed[slow]))
        gaps[..., side] = reached - floor
        least = floor + sign * (values[:, 0] + coefficients[..., 0])
        ends[..., side] = least - _WIDENING * residuals
        # A fit that only guides gives no end, but its minimum is a good start for the search.
        guided = np.nonzero((errors > _CLOSE) & (errors <= _GUIDES))
        points = (middle + argmin @ np.linalg.pinv(white) * unit)[guided]
        guided_piece = piece[guided[0]]
        points = np.clip(points, regions.lower[guided_piece], regions.upper[guided_piece])
        end = 2 * (guided_piece * extremes.size + guided[1]) + side
        points = regions.members_or(guided_piece, points[:, None], extremes.where[end])
        extremes.offer(end, points[:, 0], extremes.values(end, points)[:, 0])
    return ends, gaps, errors


class _Descent(NamedTuple):
    """Where a descent on a quadratic ended, its value there, and how low it might yet go."""

    at: Array
    value: Array
    floor: Array


def _descended(
    gradient: Array, hessian: Array, at: Array, corner: Callable[[Array], Array]
) -> _Descent:
    """Minimise quadratics from `at`, by conditional gradient steps with an exact line search.

    Each is ``gradient @ y + y @ hessian @ y / 2``, with leading axes (pieces, values). `corner`
    gives a piece's lowest point under a gradient. The floor is the lowest point of the last tangent
    plane, which for a convex quadratic is a bound.
    """
    for _ in range(_STEPS):
        gradients = gradient + np.einsum("nvij,nvj->nvi", hessian, at)
        step = corner(gradients) - at
        fall = -(gradients * step).sum(-1)
        curvature = np.einsum("nvi,nvij,nvj->nv", step, hessian, step)
        share = np.where(curvature > fall, np.clip(fall / curvature, 0, 1), 1.0)
        before = (at * (gradient + gradients)).sum(-1) / 2
        at = at + share[..., None] * step
    value = before - share * fall + share**2 * curvature / 2
    return _Descent(at, value, np.minimum(value, before - fall))


def _unconstrained_minimum(gradient: Array, hessian: Array) -> Array:
    """Return the least value of each quadratic anywhere; -inf for one that is not convex."""
    curvatures, axes = np.linalg.eigh(hessian)
    flat = _RIDGE * np.abs(curvatures).max(-1, keepdims=True)
    slopes = np.einsum("ni,nij->nj", gradient, axes)
    least = -(slopes**2 / np.maximum(curvatures, flat)).sum(-1) / 2
    return np.where((curvatures > -flat).all(-1), least, -np.inf)
