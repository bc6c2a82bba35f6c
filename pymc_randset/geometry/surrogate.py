"""Bound many values over each piece at once, by a quadratic for each.

A search for one end evaluates all the values, so searching for every end costs the square of
their number. One survey serves all the quadratics, and their residuals say how far to widen them.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from pymc_randset.arrays import LARGE_CHUNK, chunks
from pymc_randset.common import Array
from pymc_randset.geometry.extremes import SIGNS, Extremes
from pymc_randset.geometry.regions import scattered

#: The survey has this many points on the edge for each coefficient. A polytope has few corners, so
#: it also has the middles of some chords, and for one point in this many the way to the centre.
_POINTS = 2
_INNER = 4
#: A quadratic whose residuals are within the first share of the range gives the ends. They are
#: seen at the survey only, so it is widened by this many times the greatest.
_CLOSE = 0.004
_WIDENING = 2.0
#: One within this share gives the ends' places, and this share of its residual for missing them.
_FITS = 0.1
_ASTRAY = 0.5
#: Conditional gradient steps on the quadratic, from the best point of the survey.
_STEPS = 3
#: Along a line the survey is a grid of this many points, and each end has a parabola of its own.
_GRID = 13
#: Keeps a flat piece's moments invertible.
_RIDGE = 1e-9


def along_line(found: Extremes) -> Array:
    """Take all the ends from parabolas through one grid; return which values it resolves."""
    regions = found.regions
    shares = np.linspace(0, 1, _GRID)[:, None]
    x = regions.lower[:, None] + shares * (regions.upper - regions.lower)[:, None]
    values = found.all_values(np.arange(len(x)), x)
    found.survey(x, values)
    bends = np.diff(values, 2, axis=1)
    resolved = np.abs(bends).max(1) <= _FITS * np.ptp(values, axis=1)
    for side, sign in enumerate(SIGNS):
        # The best point and its neighbours; at an end of the grid, the last three.
        middle = np.clip((sign * values).argmin(1), 1, _GRID - 2)[:, None]
        before, here, after = (sign * np.take_along_axis(values, middle + k, 1) for k in (-1, 0, 1))
        slope, bend = (after - before) / 2, before - 2 * here + after
        vertex = np.where(np.abs(slope) < bend, here - slope**2 / (2 * bend), np.inf)
        least = found.least[side::2]
        np.fmin(least, np.where(resolved, vertex[:, 0], np.inf).ravel(), out=least)
    return resolved


def by_quadratics(found: Extremes, wanted: Array) -> Array:
    """Lower the `wanted` ends to those of quadratics; return the ends for which those fit."""
    shape = (len(found.regions), found.size, 2)
    pieces, least = np.flatnonzero(wanted.reshape(shape).any((1, 2))), np.full(shape, np.nan)
    width = 2 * found.size * len(found.free) ** 2 + len(found.free) ** 4
    for part in chunks(len(pieces), width, LARGE_CHUNK):
        least[pieces[part]] = _fitted(found, pieces[part])
    fits = wanted & ~np.isnan(least.ravel())
    found.least[fits] = np.minimum(found.least, least.ravel())[fits]
    return fits


def _fitted(found: Extremes, piece: Array) -> Array:
    """Return the least signed values, (pieces, values, 2); NaN where no quadratic fits."""
    regions, free = found.regions, found.free
    d, unit = len(free), regions.unit(piece)[:, None]
    middle = regions.points[piece].mean(1, keepdims=True)
    shifts = ((regions.points[piece] - middle) / unit)[..., free]
    moments = shifts.swapaxes(1, 2) @ shifts / shifts.shape[1] + _RIDGE * np.eye(d)
    # From a step in units to coordinates in which the piece is round.
    white = np.eye(unit.shape[-1])[:, free] @ np.linalg.inv(np.linalg.cholesky(moments)).swapaxes(
        1, 2
    )

    def lowest(slopes: Array) -> Array:
        return regions.lowest(piece, slopes @ white.swapaxes(1, 2))

    first, second = np.triu_indices(d)
    edge = lowest(special.ndtri(scattered(_POINTS * (1 + d + len(first)), d))[None])
    chords = (edge[:, :-1] + edge[:, 1:]) / 2
    x = np.hstack([middle, edge, chords[:, ::2], (edge[:, ::_INNER] + middle) / 2])
    y, values = (x - middle) / unit @ white, found.all_values(piece, x)
    design = np.concatenate([np.ones_like(y[..., :1]), y, y[..., first] * y[..., second]], axis=-1)
    gram = design.swapaxes(1, 2) @ design + _RIDGE * np.eye(design.shape[-1])
    coefficients = np.linalg.solve(gram, design.swapaxes(1, 2)) @ (values - values[:, :1])
    residuals = np.abs(design @ coefficients + values[:, :1] - values).max(1)
    spans = np.ptp(values, axis=1)
    fits = residuals <= _FITS * spans

    coefficients = np.nan_to_num(coefficients).swapaxes(1, 2)
    bend = np.zeros((*coefficients.shape[:2], d, d))
    bend[..., first, second] = coefficients[..., 1 + d :]
    bend += bend.swapaxes(2, 3)
    ends = np.empty((*fits.shape, 2))

    def corner(slopes: Array) -> Array:
        return (lowest(slopes) - middle) / unit @ white

    for side, sign in enumerate(SIGNS):
        best = np.take_along_axis(y, (sign * values).argmin(1)[..., None], axis=1)
        slope, own = sign * coefficients[..., 1 : 1 + d], sign * bend
        # A value that peaks within the piece falls on both sides, so the far one is tried too.
        starts = best, corner(slope - np.einsum("nvij,nvj->nvi", own, best))
        near, far = (_descended(slope, own, start, corner) for start in starts)
        at = np.where((near[0] <= far[0])[..., None], near[1], far[1])
        least = np.minimum(near[0], far[0]) + sign * (values[:, 0] + coefficients[..., 0])
        least -= _WIDENING * residuals
        # Where the fit is coarse, it says only where to look, and the function says what is there.
        which = np.nonzero(fits & (residuals > _CLOSE * spans))
        points = (middle + at @ np.linalg.pinv(white) * unit)[which]
        own_piece = piece[which[0]]
        points = np.clip(points, regions.lower[own_piece], regions.upper[own_piece])
        end = 2 * (own_piece * found.size + which[1]) + side
        least[which] = found.values(end, points[:, None])[:, 0] - _ASTRAY * residuals[which]
        ends[..., side] = np.where(fits, least, np.nan)
    return ends


def _descended(
    slope: Array, bend: Array, at: Array, corner: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Return how low quadratics go from `at`, and where. The last gain stands for all further."""
    for _ in range(_STEPS):
        slopes = slope + np.einsum("nvij,nvj->nvi", bend, at)
        step = corner(slopes) - at
        fall, curve = -(slopes * step).sum(-1), np.einsum("nvi,nvij,nvj->nv", step, bend, step)
        share = np.where(curve > fall, np.clip(fall / curve, 0, 1), 1.0)
        height, gain = (at * (slope + slopes)).sum(-1) / 2, share * fall - share**2 * curve / 2
        at = at + share[..., None] * step
    return height - gain - np.abs(gain), at
