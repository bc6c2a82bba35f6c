"""Bound many values over each piece at once, by a plane or a quadratic for each.

A search for one end evaluates all the values, so searching for every end costs the square of
their number. One survey serves all the fits. Only a close fit gives an end, and only in a piece
whose worst close fit stands up to a real search. A survey can miss a narrow peak, so the caller
leaves out the values whose slopes allow one.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from pymc_randset.common import Array
from pymc_randset.geometry.extremes import SIGNS, Extremes, Planes
from pymc_randset.geometry.proof import ROUNDING
from pymc_randset.geometry.search import search_smooth
from pymc_randset.numerics.arrays import LARGE_CHUNK, chunks
from pymc_randset.numerics.halton import halton_points

#: The survey has this many points on the edge for each coefficient. A polytope has few corners, so
#: it also has the middles of some chords, and for one point in this many the way to the centre.
_POINTS = 2
_INNER = 4
#: A quadratic is close if its residuals are within the first share of the range; a plane, which
#: has a smaller survey, the second. Its ends are widened by this many times the greatest residual.
_CLOSE = 0.015
_STRAIGHT = 0.005
_WIDENING = 2.0
#: A quadratic within this share still shows a search where to start.
_GUIDES = 0.1
#: A search refutes a fit if it goes beyond it by this share of the range.
_REFUTED = 0.003
#: Conditional gradient steps on the quadratic, from the best point of the survey.
_STEPS = 3
#: Along a line the survey is a grid of one of these sizes. It resolves a value whose third
#: differences are within this share of the range; a parabola then errs by a sixteenth of that.
_GRIDS = (7, 25, 97)
_SMOOTH = 0.02
#: Keeps a flat piece's moments invertible.
_RIDGE = 1e-9


def along_line(found: Extremes, wanted: Array) -> Array:
    """Take the `wanted` ends from parabolas through a grid; return which of them it resolves."""
    regions = found.regions
    resolved = ~wanted.reshape(len(regions), found.size, 2).any(-1)
    least = found.least.reshape(*resolved.shape, 2)
    for size in _GRIDS:
        if not len(piece := np.flatnonzero(~resolved.all(1))):
            break
        lower, upper = regions.lower[piece, None], regions.upper[piece, None]
        values = found.all_values(piece, lower + np.linspace(0, 1, size)[:, None] * (upper - lower))
        rises = np.diff(values, axis=1)
        curvatures = np.diff(rises, axis=1)
        ends = np.stack([values.min(1), -values.max(1)], axis=-1)
        allowed = ROUNDING * np.abs(ends[..., 0]) - _SMOOTH * ends.sum(-1)
        smooth = np.abs(np.diff(curvatures, axis=1)).max(1) <= allowed
        smooth &= ~resolved[piece]
        # Where three neighbours have their parabola's vertex between them.
        at, place, value = np.nonzero(np.abs(rises[:, 1:] + rises[:, :-1]) < 2 * np.abs(curvatures))
        gradient, curvature = (
            (rises[at, place, value] + rises[at, place + 1, value]) / 2,
            curvatures[at, place, value],
        )
        vertex = values[at, place + 1, value] - gradient**2 / (2 * curvature)
        np.minimum.at(ends, (at, value, 1 * (curvature < 0)), np.sign(curvature) * vertex)
        least[piece] = np.where(smooth[..., None], np.minimum(least[piece], ends), least[piece])
        resolved[piece] |= smooth
    return wanted & resolved.ravel().repeat(2)


def by_fits(
    found: Extremes, wanted: Array, planes: Planes, curvature: Array
) -> tuple[Array, Array]:
    """Lower the `wanted` ends to those of close fits; return which, and which a fit guides.

    `curvature` is how far each of (pieces, values) was seen to stray from its plane.
    """
    regions, shape = found.regions, (*curvature.shape, 2)
    wanted, spans = wanted.reshape(shape), found.spans[::2].reshape(curvature.shape)
    errors = np.where(regions.flat[:, None] | regions.spanned, curvature / spans, np.inf)
    ends = np.where(
        regions.flat[:, None, None], planes.lowest(regions)[1], found.least.reshape(shape)
    )
    ends -= _WIDENING * curvature[..., None]
    loose = wanted.any(-1) & ~(errors <= _STRAIGHT)
    errors[loose] = np.inf
    pieces = np.flatnonzero(loose.any(1) & regions.flat & (not regions.are_boxes))
    width = 2 * found.size * len(found.free) ** 2 + len(found.free) ** 4
    for part in chunks(len(pieces), width, LARGE_CHUNK):
        own = pieces[part]
        least, shares = _by_quadratics(found, own)
        ends[own] = np.where(loose[own, :, None], least, ends[own])
        errors[own] = np.where(loose[own], shares, errors[own])
    close = wanted & (errors <= _CLOSE)[..., None]
    worst = np.where(close.any(-1), errors, -1).argmax(1)[:, None, None]
    tried = np.flatnonzero(close & (np.arange(found.size)[:, None] == worst))
    search_smooth(found, tried)
    beyond = found.least[tried] < ends.ravel()[tried] - _REFUTED * found.spans[tried]
    close[found.piece(tried[beyond])] = False
    np.minimum(found.least, ends.ravel(), out=found.least, where=close.ravel())
    return close.ravel(), (errors <= _GUIDES).ravel().repeat(2)


def _by_quadratics(found: Extremes, piece: Array) -> tuple[Array, Array]:
    """Return the least signed values, (pieces, values, 2), and the residuals' shares."""
    regions, free = found.regions, found.free
    d, unit = len(free), regions.unit(piece)[:, None]
    middle = regions.points[piece].mean(1, keepdims=True)
    shifts = ((regions.points[piece] - middle) / unit)[..., free]
    moments = shifts.swapaxes(1, 2) @ shifts / shifts.shape[1] + _RIDGE * np.eye(d)
    # From a step in units to coordinates in which the piece is round.
    white = np.eye(unit.shape[-1])[:, free] @ np.linalg.inv(np.linalg.cholesky(moments)).swapaxes(
        1, 2
    )

    def lowest(gradients: Array) -> Array:
        return regions.lowest(piece, gradients @ white.swapaxes(1, 2))

    first, second = np.triu_indices(d)
    edge = lowest(special.ndtri(halton_points(_POINTS * (1 + d + len(first)), d))[None])
    chords = (edge[:, :-1] + edge[:, 1:]) / 2
    x = np.hstack([middle, edge, chords[:, ::2], (edge[:, ::_INNER] + middle) / 2])
    values = found.all_values(piece, x)
    if not found.target.enclose:
        # With no bound on the slopes, any point that was surveyed may be the one to show a peak.
        x, values = np.hstack([x, found.points[piece]]), np.hstack([values, found.surveyed[piece]])
    y = (x - middle) / unit @ white
    design = np.concatenate([np.ones_like(y[..., :1]), y, y[..., first] * y[..., second]], axis=-1)
    gram = design.swapaxes(1, 2) @ design + _RIDGE * np.eye(design.shape[-1])
    coefficients = np.linalg.solve(gram, design.swapaxes(1, 2)) @ (values - values[:, :1])
    residuals = np.abs(design @ coefficients + values[:, :1] - values).max(1)
    errors = residuals / np.ptp(values, axis=1)

    coefficients = np.nan_to_num(coefficients).swapaxes(1, 2)
    curvature = np.zeros((*coefficients.shape[:2], d, d))
    curvature[..., first, second] = coefficients[..., 1 + d :]
    curvature += curvature.swapaxes(2, 3)
    ends = np.empty((*errors.shape, 2))

    def corner(gradients: Array) -> Array:
        return (lowest(gradients) - middle) / unit @ white

    for side, sign in enumerate(SIGNS):
        best = np.take_along_axis(y, (sign * values).argmin(1)[..., None], axis=1)
        gradient, own = sign * coefficients[..., 1 : 1 + d], sign * curvature
        # A value that peaks within the piece falls on both sides, so the far one is tried too.
        starts = best, corner(gradient - np.einsum("nvij,nvj->nvi", own, best))
        near, far = (_descended(gradient, own, start, corner) for start in starts)
        at = np.where((near[0] <= far[0])[..., None], near[1], far[1])
        least = np.minimum(near[0], far[0]) + sign * (values[:, 0] + coefficients[..., 0])
        ends[..., side] = least - _WIDENING * residuals
        which = np.nonzero((errors > _CLOSE) & (errors <= _GUIDES))
        points = (middle + at @ np.linalg.pinv(white) * unit)[which]
        own_piece = piece[which[0]]
        points = np.clip(points, regions.lower[own_piece], regions.upper[own_piece])
        end = 2 * (own_piece * found.size + which[1]) + side
        points = regions.members_or(own_piece, points[:, None], found.where[end])
        found.offer(end, points[:, 0], found.values(end, points)[:, 0])
    return ends, errors


def _descended(
    gradient: Array, curvature: Array, at: Array, corner: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Return how low quadratics go from `at`, and where. The last gain stands for all further."""
    for _ in range(_STEPS):
        gradients = gradient + np.einsum("nvij,nvj->nvi", curvature, at)
        step = corner(gradients) - at
        fall, curve = (
            -(gradients * step).sum(-1),
            np.einsum("nvi,nvij,nvj->nv", step, curvature, step),
        )
        share = np.where(curve > fall, np.clip(fall / curve, 0, 1), 1.0)
        height, gain = (
            (at * (gradient + gradients)).sum(-1) / 2,
            share * fall - share**2 * curve / 2,
        )
        at = at + share[..., None] * step
    return height - gain - np.abs(gain), at
