"""Find the design points of an event in standard normal space: one for each way to fail.

A design point is a point of the event that is nearer to the origin than its neighbours. One search
finds one of them, by the improved Hasofer-Lind-Rackwitz-Fiessler iteration (Zhang and Der
Kiureghian 1995). To find them all, points are scattered far wider than the normal law. Any that
fails, and does not lie beyond the tangent plane of a known design point, starts another search. The
planes so come to cover the event, which is what importance sampling about their points needs
(Sadowsky and Bucklew 1990).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_randset.common import Array
from pymc_randset.numerics.differences import finite_differences
from pymc_randset.numerics.halton import corners_of_cube

#: Maps scores, (points, scores), to numbers that are at least 0 in the event.
Margin = Callable[[Array], Array]

#: The scatter has this many points at each of these deviations. At the widest, an event with a
#: reliability index of 7 takes one point in 17.
_PER_SPREAD = 192
_SPREADS = (1.7, 3.0, 4.5)
#: Its scores are cut off here, since some quantiles are slow to compute further out.
_CUT = 6.9
#: It also has points along each axis at these distances, which random ones miss in many dimensions.
_ALONG_AXES = (2.0, 4.0, 6.0, 8.5)
#: Corners are tried with every score at these distances from 0. They are all those of up to this
#: many scores, and as many random ones of more.
_CORNERS_AT = (2.0, 4.0)
CORNERED = 13
#: No search goes further out than this, where a probability is about the least float.
_FARTHEST = 37.0
#: A search takes at most this many steps, each at most this long, and tries these shares of each.
_STEPS = 40
_LONGEST = 4.0
_SHARES = np.array([1.0, 0.5, 0.25, 0.1, 0.03])
#: It has converged once its step is this short, and has reached the event if this near to it.
_CONVERGED = 5e-3
_NEAR = 0.1
#: Two design points are one if they are this close.
_SAME = 0.4
#: A design point covers what lies beyond this share of the way to its plane.
_COVERED = 0.85
#: The starts of one round are at most this many, and their directions have at most this cosine.
_STARTS = 8
_ALIKE = 0.9
#: The rounds end when this many in a row have found nothing new, or this many points are known.
_BARREN = 2
_MOST_POINTS = 128
#: A ray is cut into this many parts, twice over, to find where it enters the event.
_PARTS = 12
#: A point is of no account if its log-density is this far below that of the nearest.
_NEGLIGIBLE = 9.0


def axes_of(blocks: Array) -> Array:
    """Return unit directions: along each score, each variable's diagonal, and that of them all.

    `blocks` marks the scores of each variable. Like members of a redundant system fail together,
    which is along a diagonal.
    """
    axes = np.unique(np.vstack([np.eye(blocks.shape[1]), blocks, blocks.sum(0)]), axis=0)
    axes /= _radii(axes)[:, None]
    return np.vstack([axes, -axes])


def scatter(blocks: Array, rng: np.random.Generator) -> Array:
    """Return scores that reach far into the tails, in every direction."""
    spreads, size = np.repeat(_SPREADS, _PER_SPREAD)[:, None], blocks.shape[1]
    wide = np.clip(spreads * rng.standard_normal((len(spreads), size)), -_CUT, _CUT)
    return np.vstack([wide, *np.multiply.outer(_ALONG_AXES, axes_of(blocks))])


def corners(size: int) -> Array:
    """Return corners of some cubes about the origin.

    A redundant system fails only if many conditions hold at once, which the scatter hardly ever
    meets. But if each condition asks for a high or a low score, some corner meets them all.
    """
    signs = 2.0 * corners_of_cube(size, CORNERED) - 1
    return np.multiply.outer(_CORNERS_AT, signs).reshape(-1, size)


def design_points(margin: Margin, failing: Array, step: float, known: Array) -> Array:
    """Return the design points that matter, nearest first, given some `failing` points.

    Where the margin has no slope to follow, a near point of the event's boundary stands in.
    `step` is that of the finite differences, and some points may be `known` already.
    """
    size, barren = failing.shape[1], 0
    nearest = searched(margin, np.zeros((1, size)), step).points
    points = _distinct(np.vstack([nearest, known]), np.empty((0, size)))
    failing = failing[np.argsort(_radii(failing), kind="stable")]
    while barren < _BARREN and len(points) < _MOST_POINTS:
        starts, failing = _spread_out(failing[~_is_covered(failing, points)])
        if not len(starts):
            break
        entries, before = _entries(margin, starts, 0 * starts), len(points)
        points = _distinct(searched(margin, entries, step).points, points)
        entries = _drawn_in(margin, entries[~_is_covered(entries, points)])
        entries = entries[~_is_covered(entries, points)]
        points = _distinct(entries[_matters(entries, np.vstack([points, entries]))], points)
        barren = 0 if len(points) > before else barren + 1
    points = points[_matters(points, points)]
    return points[np.argsort(_radii(points), kind="stable")]


def _radii(points: Array) -> Array:
    return np.linalg.norm(points, axis=-1)


def _matters(points: Array, rivals: Array) -> Array:
    return _radii(points) ** 2 <= _radii(rivals).min(initial=np.inf) ** 2 + 2 * _NEGLIGIBLE


def _is_covered(u: Array, points: Array) -> Array:
    return (u @ points.T >= _COVERED * _radii(points) ** 2).any(1)


def _distinct(new: Array, known: Array) -> Array:
    """Return the `known` points, and those `new` ones that are not among them."""
    for point in new:
        if not (_radii(known - point) < _SAME).any():
            known = np.vstack([known, point])
    return known


def _spread_out(failing: Array) -> tuple[Array, Array]:
    """Return the first few points that lie in different directions, and those still left."""
    starts = failing[:0]
    while len(failing) and len(starts) < _STARTS:
        starts, start, failing = np.vstack([starts, failing[0]]), failing[0], failing[1:]
        failing = failing[failing @ start < _ALIKE * _radii(failing) * _radii(start)]
    return starts, failing


def _entries(margin: Margin, failing: Array, origins: Array) -> Array:
    """Return where the rays from some `origins` to some failing ones first enter the event."""
    reach, span, rays = np.ones(len(failing)), 1.0, failing - origins
    for _ in range(2):
        shares = reach[:, None] - span * np.arange(_PARTS + 1)[::-1] / _PARTS
        points = origins[:, None] + shares.clip(0)[..., None] * rays[:, None]
        fails = margin(points.reshape(-1, failing.shape[1])).reshape(shares.shape) >= 0
        fails[:, -1] = True
        reach, span = shares[np.arange(len(shares)), fails.argmax(1)].clip(0), span / _PARTS
    return origins + reach[:, None] * rays


def _drawn_in(margin: Margin, failing: Array) -> Array:
    """Move each score of some failing points in turn as near to 0 as the event allows.

    That needs no slope, and it leads to the design point of a redundant system.
    """
    for is_moved in np.eye(failing.shape[1], dtype=bool) if len(failing) else ():
        failing = _entries(margin, failing, np.where(is_moved, 0.0, failing))
    return failing


class Searched(NamedTuple):
    """The ends of those searches that reached the event, and whether all of them converged."""

    points: Array
    has_converged: bool


def searched(margin: Margin, starts: Array, step: float) -> Searched:
    """Search for a design point from each of some starts.

    Each step aims at the nearest point of the margin's tangent plane. It is shortened until it
    lowers a merit, which adds the distance from that plane to the squared distance from the origin.
    """
    u, size = starts.copy(), starts.shape[1]
    (has_reached, has_converged), active = np.zeros((2, len(u)), bool), np.arange(len(u))
    for _ in range(_STEPS):
        here = u[active]
        values, gradients = finite_differences(
            lambda _, at: margin(at), here, np.arange(size), here + step
        )
        slopes = _radii(gradients)
        has_reached[active] = (values >= 0) | (-values < _NEAR * slopes)
        normals, gaps = gradients / slopes[:, None], -values / slopes
        moves = normals * ((normals * here).sum(1) + gaps)[:, None] - here
        has_converged[active] = _radii(moves) < _NEAR
        goes_on = (_radii(moves) > _CONVERGED) & (_radii(moves) < np.inf)
        if not len(active := active[goes_on]):
            break
        here, moves, slopes, gaps = (v[goes_on] for v in (here, moves, slopes, gaps))
        moves *= np.minimum(_LONGEST / _radii(moves), 1)[:, None]
        tried = here[:, None] + _SHARES[:, None] * moves[:, None]
        tried_gaps = margin(tried.reshape(-1, size)).reshape(len(here), -1) / slopes[:, None]
        # With a weight above the distance from the origin, the step leads downhill in the merit.
        weights = 2 * np.maximum(_radii(here), _radii(here + moves))
        merits = _radii(tried) ** 2 / 2 + weights[:, None] * np.abs(tried_gaps)
        merits[~(_radii(tried) < _FARTHEST)] = np.inf
        is_better = merits.min(1) < _radii(here) ** 2 / 2 + weights * np.abs(gaps)
        u[active[is_better]] = tried[is_better, merits.argmin(1)[is_better]]
        if not len(active := active[is_better]):
            break
    return Searched(u[has_reached], bool(has_converged.all()))
