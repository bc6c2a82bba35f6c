"""Describe round sets by a shell that errs outward: a box, tangent planes and an ellipsoid.

Planes alone fit a bent set in a plane, but in 20 dimensions even 80 of them leave corners three
times as far out as the set. There the ellipsoid does the work.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from pymc_randset.common import Array
from pymc_randset.execution.traits import PLAIN, Traits
from pymc_randset.geometry.level_sets import boundary
from pymc_randset.geometry.level_sets.boundary import LevelSets
from pymc_randset.geometry.level_sets.likelihood import inverse, regularised, root, squared
from pymc_randset.geometry.regions import Regions
from pymc_randset.numerics.quadratic import Polytope, Quadratic, solve

#: Besides two for each dimension, a piece has about this many points at which to keep the values.
_MORE_POINTS = 24
#: Slanted directions: in a plane, where the polygon around a circle is then 0.7% too wide on
#: average, and at least this many beyond.
_ANGLES = 16
_PAIRS = 10
#: The linear correction to the quadratic is shrunk by this much, in squared radii.
_RIDGE = 0.01
#: The quadratic's error is known only at some points, so it is raised by this share of the
#: error's range beyond the greatest.
_MARGIN = 0.1
#: Beyond a plane the greatest error is also sought, by turns of these angles.
_TURNS = (1.0, 0.6, 0.35, 0.2)
#: A shell that may be this share of its radius too wide stands for the set when values are few,
#: and one within the second when they are many. Below the third it needs no planes.
_TIGHT = 0.01
_FAIR = 0.25
_NO_PLANES = 0.004
#: A set whose ellipsoid may be this share too wide is bent, and the search for a plane may then
#: stop short by the second share of the set's breadth.
_BENT, _SHORT = 0.1, 0.02
#: A point on a shell may seem outside it by this much, in squared radii.
_ROUNDING = 1e-6


@dataclass(frozen=True, kw_only=True)
class OuterApproximations(Regions):
    """Polytopes cut to ``(x - centre) @ precision @ (x - centre) <= 1``."""

    centre: Array
    precision: Array
    #: The sets themselves, if at hand, and the pieces in which they are to be searched.
    level_sets: LevelSets | None = None
    loose: Array | None = None

    are_level_sets = True

    @cached_property
    def _shape(self) -> Array:
        return inverse(self.precision, self.upper > self.lower)

    @property
    def loosely_enclosed(self) -> Array:
        return super().loosely_enclosed if self.loose is None else self.loose

    @property
    def traits(self) -> Traits:
        return self.level_sets.likelihood.traits if self.level_sets else PLAIN

    def _loose(self, piece: Array) -> tuple[Array, LevelSets | None]:
        at = np.flatnonzero(self.loose[piece]) if self.loose is not None else piece[:0]
        return at, self.level_sets[piece[at]] if self.level_sets and len(at) else None

    def _about(self, piece: Array, x: Array) -> Quadratic:
        """Return the quadratic that is positive within each ellipsoid, as seen from `x`."""
        offset = x - self.centre[piece]
        gradient = -(self.precision[piece] @ offset[..., None])[..., 0]
        return Quadratic(
            np.maximum(1 + (gradient * offset).sum(1), 0) / 2, gradient, self._shape[piece]
        )

    def lowest(
        self, piece: Array, gradients: Array, box: tuple[Array, Array] | None = None
    ) -> Array:
        if box:
            return super().lowest(piece, gradients, box)
        origin, directions = self.origin[piece], gradients / self.unit(piece)[:, None]
        lower, upper = self.lower[piece], self.upper[piece]
        room = Polytope(lower - origin, upper - origin, self.normals[piece], self.offsets[piece])
        _, steps, solved = solve(self._about(piece, origin), room, directions)
        x = np.clip(origin[:, None] + steps, lower[:, None], upper[:, None])
        if len(at := np.flatnonzero(~solved.all(1))):
            x[at] = np.where(solved[at, :, None], x[at], super().lowest(piece[at], gradients[at]))
        at, level_sets = self._loose(piece)
        if level_sets:
            x[at] = boundary.lowest_from(level_sets, directions[at], self.points[piece[at]])
        return x

    def facets_at(self, piece: Array, x: Array) -> tuple[Array, Array]:
        normals, gaps = super().facets_at(piece, x)
        value, gradient, _ = self._about(piece, x)
        at, level_sets = self._loose(piece)
        if level_sets:
            here = replace(level_sets.maxima, x=x[at], height=level_sets.at(x[at]))
            gradient[at] = level_sets.likelihood.gradients(here)
            value[at] = np.maximum(here.height - level_sets.level, 0)
        tangent = (gradient * self.unit(piece))[:, None]
        return np.concatenate([normals, tangent], axis=1), np.column_stack([gaps, -value])

    def members_or(self, piece: Array, x: Array, fallback: Array) -> Array:
        inside = squared(self.precision[piece], x - self.centre[piece, None]) <= 1 + _ROUNDING
        at, level_sets = self._loose(piece)
        if level_sets:
            # More tolerance, since the points found on the contour may use up its own.
            wider = replace(level_sets, level=level_sets.level - _TIGHT * level_sets.depth / 2)
            inside[at] = wider.admits(level_sets.at(x[at]))
        return np.where(inside[..., None], x, fallback[:, None])

    def entered(self, piece: Array, x: Array, fallback: Array) -> Array:
        found = self.toward(piece, self.points[piece].mean(1), x[:, None])[:, 0]
        at, level_sets = self._loose(piece)
        if level_sets:
            found[at] = level_sets.pulled(x[at])[0]
        return found

    def toward(self, piece: Array, start: Array, ends: Array) -> Array:
        shifts = super().toward(piece, start, ends) - start[:, None]
        value, gradient, _ = self._about(piece, start)
        rise, curvature = (
            (shifts @ gradient[..., None])[..., 0],
            squared(self.precision[piece], shifts),
        )
        shares = np.fmin((rise + np.sqrt(rise**2 + 2 * curvature * value[:, None])) / curvature, 1)
        return start[:, None] + shares[..., None] * shifts


@dataclass
class Outline:
    #: Boxes, if at most one coordinate varies.
    regions: Regions
    #: By what share of its radius each shell may be too wide.
    slack: Array
    #: Whether the search for every least and greatest coordinate settled.
    settled: Array

    def within(self, level_sets: LevelSets, many: bool) -> Regions:
        """Return the regions for few values or `many`: the sets themselves, where need be."""
        regions = self.regions
        if isinstance(regions, OuterApproximations):
            return with_level_sets(regions, level_sets, self.slack, many)
        return regions.as_polytopes() if many else regions


def with_level_sets(
    shells: OuterApproximations, level_sets: LevelSets, slack: Array, many: bool
) -> OuterApproximations:
    """Let searches for few values or `many` see the sets themselves, where shells are too wide."""
    return replace(shells, level_sets=level_sets, loose=slack > (_FAIR if many else _TIGHT))


@cache
def _fan(d: int) -> Array:
    if d == 2:
        angles = (np.arange(_ANGLES // 2) + 0.5) * 2 * np.pi / _ANGLES
        half = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        # Whole orthogonal frames, which are spread more evenly than single directions.
        frames = np.random.default_rng(d).standard_normal((-(-_PAIRS // d), d, d))
        half = np.linalg.qr(frames)[0].reshape(-1, d)
    return np.vstack([half, -half])


def width(d: int, values: int) -> int:
    """Return about how many numbers it takes to outline a piece and bound some values over it."""
    return (2 * d + _MORE_POINTS) * (d + 2 * values)


def outline(level_sets: LevelSets, noise: Array) -> Outline:
    maxima, likelihood = level_sets.maxima, level_sets.likelihood
    count, d = maxima.x.shape
    held = np.hstack([maxima.held, noise])
    ends = boundary.along_axes(level_sets)
    points = np.hstack([maxima.x[:, None], ends.x])
    if (likelihood.span > 0).sum() <= 1:
        boxes = Regions.boxes(points.min(1), points.max(1), held)
        boxes = replace(boxes, inside=likelihood.inside)
        return Outline(boxes, np.zeros(count), ends.settled.all(1))
    # Directions that are evenly spread where the set is round, however its box cuts it.
    widths = np.ptp(points, axis=1)
    metric = regularised(maxima.precision / level_sets.depth[:, None, None], widths, 1.0)
    directions = _fan(d) @ (metric @ root(metric, widths > 0)).swapaxes(1, 2)
    slanted = boundary.lowest(level_sets, directions)
    points = np.hstack([points, slanted.x])
    centre, precision, slack = _ellipsoids(
        level_sets, points[:, 1:], np.hstack([ends.height, slanted.height])
    )
    heights = directions @ (points - points[:, :1]).swapaxes(1, 2)
    offsets = heights.min(-1) - _SHORT * (slack > _BENT)[:, None] * np.ptp(heights, axis=-1)
    offsets[(slack < _NO_PLANES) & (d > 2)] = -np.inf
    order = likelihood.room(maxima)
    shells = OuterApproximations(
        points,
        held,
        points.min(1),
        points.max(1),
        maxima.x,
        np.hstack([directions, order.normals]),
        np.hstack([offsets, order.gaps]),
        likelihood.inside,
        centre=centre,
        precision=precision,
    )
    return Outline(shells, slack, ends.settled.all(1))


def _ellipsoids(level_sets: LevelSets, x: Array, heights: Array) -> tuple[Array, Array, Array]:
    """Tilt and raise each peak's quadratic until it is nowhere below the surface at the edge.

    The tilt takes up most of a skew. Return the centres, precisions and slack of the ellipsoids.
    """
    maxima, depth = level_sets.maxima, level_sets.depth
    metric, shape, steps = maxima.metric, maxima.shape, x - maxima.x[:, None]

    def errors_at(steps: Array, heights: Array, gradient: Array) -> Array:
        rises = (steps @ gradient[..., None])[..., 0] - squared(metric, steps) / 2
        return heights - maxima.height[:, None] - rises

    errors = errors_at(steps, heights, maxima.gradient)
    centred = steps - steps.mean(1, keepdims=True)
    white = metric @ root(metric, maxima.upper > maxima.lower) / np.sqrt(2 * depth)[:, None, None]
    y = centred @ white
    gram = y.swapaxes(1, 2) @ y + _RIDGE * np.eye(x.shape[-1])
    tilt = white @ np.linalg.solve(gram, y.swapaxes(1, 2) @ errors[..., None])
    gradient = maxima.gradient + tilt[..., 0]
    errors = errors_at(steps, heights, gradient)
    greatest, least = errors.max(1), errors.min(1)
    at = np.flatnonzero((greatest - least > 2 * _NO_PLANES * depth) & (x.shape[-1] > 2))
    worst = at, errors.argmax(1)[at]
    found = _greatest_error(level_sets[at], gradient[at], x[worst], heights[worst], errors[worst])
    greatest[at] = found
    lift = np.maximum(greatest + _MARGIN * (greatest - least), -depth)
    shift = (shape @ gradient[..., None])[..., 0]
    size = 2 * (depth + lift) + (gradient * shift).sum(1)
    size = np.maximum(size, _ROUNDING * depth)
    return maxima.x + shift, metric / size[:, None, None], (lift - least) / (2 * depth)


def _greatest_error(
    level_sets: LevelSets, gradient: Array, x: Array, height: Array, error: Array
) -> Array:
    """Climb the error along the contour: in many dimensions a fan misses where it is greatest."""
    maxima, likelihood = level_sets.maxima, level_sets.likelihood
    metric, shape = maxima.metric, maxima.shape
    here = replace(maxima, x=x, height=height)

    def unit(vectors: Array) -> Array:
        return np.nan_to_num(vectors / np.sqrt(squared(shape, vectors[:, None])))

    for angle in _TURNS:
        inward = gradient - (metric @ (here.x - maxima.x)[..., None])[..., 0]
        uphill = likelihood.gradients(here) - inward
        inward = unit(inward)
        uphill -= inward * (inward[:, None] @ shape @ uphill[..., None])[:, 0]
        direction = np.cos(angle) * inward - np.sin(angle) * unit(uphill)
        quadratic = Quadratic(level_sets.depth + np.maximum(error, 0), gradient, shape)
        step = solve(quadratic, likelihood.room(maxima), direction[:, None]).lowest[:, 0]
        x, height = level_sets.pulled(maxima.x + step)
        step = x - maxima.x
        rise = (step * gradient).sum(1) - squared(metric, step[:, None])[:, 0] / 2
        better = height - maxima.height - rise > error
        error = np.where(better, height - maxima.height - rise, error)
        here.x[better], here.height[better] = x[better], height[better]
    return error
