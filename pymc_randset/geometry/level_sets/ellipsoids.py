"""Outer approximations of level sets: a box, cut by tangent planes and an ellipsoid.

A level set is defined through the model. Its outer approximation can be stored, and a function can
be bounded over it without running the model. Planes alone fit a curved set in two dimensions, but
in 20 even 80 of them leave corners three times as far out as the set. There the ellipsoid does the
work.

The box and the planes touch the set at support points that `boundary` finds. The ellipsoid starts
as the quadratic at the maximum. It gets a linear correction, and is raised until it lies above the
log-likelihood all along the set's boundary. The boundary is then inside the quadratic's own level
set, and since that is convex, so is the whole set.

The approximation is meant to err outward, but that is no proof: the boundary is known only at
finitely many points, and margins cover the rest. Its *slack* estimates by what share of its radius
it is too wide. Where that is too much and the model is at hand, searches use the level set itself.
The construction is the package's own; see "Likelihood evidence" in docs/explanation/method.md.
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
#: The number of slanted directions in two dimensions. The polygon around a circle is then 0.7% too
#: wide on average.
_ANGLES = 16
#: In more dimensions, there are at least this many pairs of opposite slanted directions.
_PAIRS = 10
#: The ridge penalty on the linear correction to the quadratic, in squared radii.
_RIDGE = 0.01
#: The quadratic's error is known only at some points, so it is raised by this share of the
#: error's range beyond the greatest.
_MARGIN = 0.1
#: Beyond two dimensions the greatest error is also searched for, by turning through these angles,
#: in radians.
_TURNS = (1.0, 0.6, 0.35, 0.2)
#: When few values are to be bounded, an approximation stands for its set up to this slack.
_TIGHT = 0.01
#: When many are, searching the set itself for each costs more, so this slack is accepted.
_FAIR = 0.25
#: Below this slack the ellipsoid needs no planes.
_NO_PLANES = 0.004
#: A set with more slack than this is strongly curved, so the search for a plane may stop short.
_CURVED = 0.1
#: The planes of such a set are moved outward by this share of its breadth.
_SHORT = 0.02
#: A point on an ellipsoid may seem outside it by this much, in squared radii.
_ROUNDING = 1e-6


@dataclass(frozen=True, kw_only=True)
class EllipsoidRegions(Regions):
    """Polytopes, each cut to the ellipsoid ``(x - centre) @ precision @ (x - centre) <= 1``.

    The methods are those of `Regions`, with the ellipsoid taken into account. In the pieces that
    are `loose`, the searches run on the level set itself.
    """

    centre: Array
    precision: Array
    #: The level sets themselves, if the model is at hand.
    level_sets: LevelSets | None = None
    #: For each piece, whether its approximation is too wide to stand for it.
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
        """Return the positions in `piece` that are loose, and their level sets if there are any."""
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
        """Return the lowest points along `gradients`, (pieces, directions, d).

        Within a `box`, or where the quadratic programme fails, the polytope alone is used. It is
        larger, so that errs outward.
        """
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
        """Return the polytope's facets and one more: the curved constraint, linearised at `x`."""
        normals, gaps = super().facets_at(piece, x)
        value, gradient, _ = self._about(piece, x)
        loose, level_sets = self._loose(piece)
        if level_sets:
            here = replace(level_sets.maxima, x=x[loose], value=level_sets.at(x[loose]))
            gradient[loose] = level_sets.likelihood.gradients(here)
            value[loose] = np.maximum(here.value - level_sets.level, 0)
        tangent = (gradient * self.unit(piece))[:, None]
        return np.concatenate([normals, tangent], axis=1), np.column_stack([gaps, -value])

    def members_or(self, piece: Array, x: Array, fallback: Array) -> Array:
        inside = squared(self.precision[piece], x - self.centre[piece, None]) <= 1 + _ROUNDING
        loose, level_sets = self._loose(piece)
        if level_sets:
            # Allow more tolerance, since points found on the boundary may have used up that of
            # `admits`.
            wider = replace(level_sets, level=level_sets.level - _TIGHT * level_sets.depth / 2)
            inside[loose] = wider.admits(level_sets.at(x[loose]))
        return np.where(inside[..., None], x, fallback[:, None])

    def entered(self, piece: Array, x: Array, fallback: Array) -> Array:
        members = self.toward(piece, self.points[piece].mean(1), x[:, None])[:, 0]
        loose, level_sets = self._loose(piece)
        if level_sets:
            members[loose] = level_sets.pulled(x[loose])[0]
        return members

    def toward(self, piece: Array, start: Array, ends: Array) -> Array:
        shifts = super().toward(piece, start, ends) - start[:, None]
        value, gradient, _ = self._about(piece, start)
        rise, curvature = (
            (shifts @ gradient[..., None])[..., 0],
            squared(self.precision[piece], shifts),
        )
        # Stop where the segment leaves the ellipsoid, which is the root of a quadratic.
        shares = np.fmin((rise + np.sqrt(rise**2 + 2 * curvature * value[:, None])) / curvature, 1)
        return start[:, None] + shares[..., None] * shifts

    def select(self, piece: Array) -> Regions:
        names = ("centre", "precision", "level_sets", "loose")
        own = {name: getattr(self, name) for name in names}
        own = {name: value[piece] for name, value in own.items() if value is not None}
        return Regions.select(replace(self, **own), piece)


@dataclass
class OuterApproximation:
    """The outer approximations of a batch of level sets, and how good they are."""

    #: `EllipsoidRegions`, or plain boxes if at most one coordinate varies.
    regions: Regions
    #: By what share of its radius each approximation may be too wide.
    slack: Array
    #: Whether the search for every least and greatest coordinate settled.
    settled: Array

    def within(self, level_sets: LevelSets, many: bool) -> Regions:
        """Return the regions over which to bound a function that has few values, or `many`."""
        regions = self.regions
        if isinstance(regions, EllipsoidRegions):
            return with_level_sets(regions, level_sets, self.slack, many)
        return regions.as_polytopes() if many else regions


def with_level_sets(
    outer: EllipsoidRegions, level_sets: LevelSets, slack: Array, many: bool
) -> EllipsoidRegions:
    """Attach the level sets, to be searched wherever `slack` is too large.

    More slack is accepted if `many` values are to be bounded.
    """
    return replace(outer, level_sets=level_sets, loose=slack > (_FAIR if many else _TIGHT))


@cache
def _fan(d: int) -> Array:
    """Return evenly spread unit directions, (directions, d), in opposite pairs."""
    if d == 2:
        angles = (np.arange(_ANGLES // 2) + 0.5) * 2 * np.pi / _ANGLES
        half = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        # Whole orthonormal bases, which are spread more evenly than single random directions.
        matrices = np.random.default_rng(d).standard_normal((-(-_PAIRS // d), d, d))
        half = np.linalg.qr(matrices)[0].reshape(-1, d)
    return np.vstack([half, -half])


def width(d: int, values: int) -> int:
    """Return about how many numbers it takes to outline a piece and bound some values over it."""
    return (2 * d + _MORE_POINTS) * (d + 2 * values)


def outer_approximation(level_sets: LevelSets, noise: Array) -> OuterApproximation:
    """Return the outer approximations of level sets.

    `noise`, (sets, columns), holds the draws of noise that the functions to be bounded may need. It
    is passed on with the precise coordinates, as numbers that are fixed on each set.
    """
    maxima, likelihood = level_sets.maxima, level_sets.likelihood
    count, d = maxima.x.shape
    held = np.hstack([maxima.held, noise])
    # The support points along the axes give the box, which is all that a segment needs.
    ends = boundary.along_axes(level_sets)
    points = np.hstack([maxima.x[:, None], ends.x])
    if (likelihood.span > 0).sum() <= 1:
        boxes = Regions.boxes(points.min(1), points.max(1), held)
        boxes = replace(boxes, inside=likelihood.inside)
        return OuterApproximation(boxes, np.zeros(count), ends.settled.all(1))
    # The planes' directions are evenly spread in coordinates that whiten the set, however its box
    # cuts it.
    widths = np.ptp(points, axis=1)
    metric = regularised(maxima.precision / level_sets.depth[:, None, None], widths, 1.0)
    directions = _fan(d) @ (metric @ root(metric, widths > 0)).swapaxes(1, 2)
    slanted = boundary.lowest(level_sets, directions)
    points = np.hstack([points, slanted.x])
    centre, precision, slack = _ellipsoids(
        level_sets, points[:, 1:], np.hstack([ends.value, slanted.value])
    )
    # Each plane goes through the lowest of all the points found. An offset of -inf drops it.
    projections = directions @ (points - points[:, :1]).swapaxes(1, 2)
    breadths = np.ptp(projections, axis=-1)
    offsets = projections.min(-1) - _SHORT * (slack > _CURVED)[:, None] * breadths
    offsets[(slack < _NO_PLANES) & (d > 2)] = -np.inf
    order = likelihood.room(maxima)
    outer = EllipsoidRegions(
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
    return OuterApproximation(outer, slack, ends.settled.all(1))


def _ellipsoids(level_sets: LevelSets, x: Array, values: Array) -> tuple[Array, Array, Array]:
    """Return the centres, precisions and slack of ellipsoids around the sets.

    `x`, (sets, places, d), are support points, and `values` their log-likelihoods. An *error* is by
    how much the log-likelihood exceeds the quadratic at such a point.
    """
    maxima, depth = level_sets.maxima, level_sets.depth
    metric, shape, steps = maxima.metric, maxima.shape, x - maxima.x[:, None]

    def errors_at(steps: Array, values: Array, gradient: Array) -> Array:
        rises = (steps @ gradient[..., None])[..., 0] - squared(metric, steps) / 2
        return values - maxima.value[:, None] - rises

    # Regress the errors on position, in whitened coordinates. Adding that linear term to the
    # quadratic takes up most of a skew.
    errors = errors_at(steps, values, maxima.gradient)
    centred = steps - steps.mean(1, keepdims=True)
    white = metric @ root(metric, maxima.upper > maxima.lower) / np.sqrt(2 * depth)[:, None, None]
    y = centred @ white
    gram = y.swapaxes(1, 2) @ y + _RIDGE * np.eye(x.shape[-1])
    correction = white @ np.linalg.solve(gram, y.swapaxes(1, 2) @ errors[..., None])
    gradient = maxima.gradient + correction[..., 0]
    errors = errors_at(steps, values, gradient)
    greatest, least = errors.max(1), errors.min(1)
    # Beyond two dimensions the points are sparse, so unless the fit is close we search on from the
    # worst of them.
    uneven = np.flatnonzero((greatest - least > 2 * _NO_PLANES * depth) & (x.shape[-1] > 2))
    worst = uneven, errors.argmax(1)[uneven]
    searched = _greatest_error(
        level_sets[uneven], gradient[uneven], x[worst], values[worst], errors[worst]
    )
    greatest[uneven] = searched
    # Raise the quadratic above the greatest error, and complete the square to get its level set.
    lift = np.maximum(greatest + _MARGIN * (greatest - least), -depth)
    shift = (shape @ gradient[..., None])[..., 0]
    size = 2 * (depth + lift) + (gradient * shift).sum(1)
    size = np.maximum(size, _ROUNDING * depth)
    return maxima.x + shift, metric / size[:, None, None], (lift - least) / (2 * depth)


def _greatest_error(
    level_sets: LevelSets, gradient: Array, x: Array, value: Array, error: Array
) -> Array:
    """Maximise the quadratic's error along each boundary, from the point `x`, and return it.

    In many dimensions a fan of directions misses where the error is greatest. Each step turns the
    quadratic's normal toward the side on which the error grows, and tries the support point in that
    direction. `gradient` is the quadratic's corrected linear term.
    """
    maxima, likelihood = level_sets.maxima, level_sets.likelihood
    metric, shape = maxima.metric, maxima.shape
    here = replace(maxima, x=x, value=value)

    def unit(vectors: Array) -> Array:
        return np.nan_to_num(vectors / np.sqrt(squared(shape, vectors[:, None])))

    for angle in _TURNS:
        # The quadratic's inward normal, and the part of the error's gradient that is tangential.
        inward = gradient - (metric @ (here.x - maxima.x)[..., None])[..., 0]
        ascent = likelihood.gradients(here) - inward
        inward = unit(inward)
        ascent -= inward * (inward[:, None] @ shape @ ascent[..., None])[:, 0]
        direction = np.cos(angle) * inward - np.sin(angle) * unit(ascent)
        quadratic = Quadratic(level_sets.depth + np.maximum(error, 0), gradient, shape)
        step = solve(quadratic, likelihood.room(maxima), direction[:, None]).lowest[:, 0]
        x, value = level_sets.pulled(maxima.x + step)
        step = x - maxima.x
        rise = (step * gradient).sum(1) - squared(metric, step[:, None])[:, 0] / 2
        better = value - maxima.value - rise > error
        error = np.where(better, value - maxima.value - rise, error)
        here.x[better], here.value[better] = x[better], value[better]
    return error
