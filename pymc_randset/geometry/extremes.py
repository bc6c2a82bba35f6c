"""The best values found so far, which searches and proofs both improve.

Every end of a range is a minimum: the greatest value is the least of its negative. An *end* is
numbered by its place in an array shaped (pieces, values, 2).
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.regions import Regions
from pymc_randset.geometry.target import Target
from pymc_randset.graph.intervals.spans import Span
from pymc_randset.numerics.arrays import LARGE_CHUNK, chunks, distinct
from pymc_randset.numerics.differences import finite_differences
from pymc_randset.numerics.halton import halton_points

SIGNS = np.array([1.0, -1.0])
#: Finite differences step by this many units: the root of the rounding error, for a function
#: with 12 good digits. A black box may have only 8.
_STEP = 1e-6
_NOISY_STEP = 1e-4
#: A step is at least this share of its coordinate, or it would be lost in rounding.
_LEAST_STEP = 1e-12
#: Slopes are taken this many steps from a point, which often lies on a kink. There, differences
#: along the axes would mix the slopes of its sides.
_ASIDE = 30


class Boxed(NamedTuple):
    value: Span
    #: (boxes, d)
    gradients: Span
    curvature: Span


class Planes(NamedTuple):
    origin: Array
    #: (pieces, values): the values there, and (pieces, values, d) their slopes in units.
    values: Array
    gradients: Array

    def lowest(self, regions: Regions) -> tuple[Array, Array]:
        """Return where each signed plane is least and its height there: (pieces, values, 2)."""
        every, origin = np.arange(len(regions)), self.origin[:, None]
        signed = (self.gradients[:, :, None] * SIGNS[:, None]).reshape(
            len(every), -1, origin.shape[-1]
        )
        x = regions.lowest(every, signed)
        x = np.where(np.isnan(x), origin, x)
        rises = np.einsum("nki,nki,ni->nk", signed, x - origin, 1 / regions.unit(every))
        heights = self.values[..., None] * SIGNS + rises.reshape(len(every), -1, 2)
        return x.reshape(*heights.shape, -1), heights


def values_at(target: Target, regions: Regions, piece: Array, x: Array) -> Array:
    """Return all the values at one point for each entry of `piece`."""
    x = np.clip(x, *regions.inside) if target.avoids_edge else x
    return target.function(regions.rows(piece, x))


class Extremes:
    """A target's least values over some regions, starting from the regions' own points."""

    def __init__(self, target: Target, regions: Regions) -> None:
        self.target = target
        self.regions = regions
        count, places, d = regions.points.shape
        every = np.arange(count)
        piece = every.repeat(places)
        first, back = distinct(regions.rows(piece, regions.points.reshape(-1, d)))
        found = values_at(target, regions, piece[first], regions.points.reshape(-1, d)[first])
        self.size = found.shape[1]
        #: The coordinates that vary in some piece.
        self.free = np.flatnonzero((regions.upper > regions.lower).any(0))
        #: The points that all the values were surveyed at, and those values.
        self.points = regions.points[:, :0]
        self.surveyed = np.empty((count, 0, self.size))
        #: For each end: the least signed value, and where it was found.
        self.least = np.full(count * self.size * 2, np.inf)
        self.where = regions.points[:, 0].repeat(self.size * 2, axis=0)
        #: How many numbers the enclosures have taken.
        self.work = 0
        self.survey(regions.points, found[back].reshape(count, places, -1))

    def survey(self, x: Array, values: Array | None = None) -> None:
        """Try points, (pieces, places, d), for all the values at once."""
        every = np.arange(len(x))
        values = self.all_values(every, x) if values is None else values
        self.points = np.concatenate([self.points, x], axis=1)
        self.surveyed = np.concatenate([self.surveyed, values], axis=1)
        least = np.stack([values.min(1), -values.max(1)], axis=-1).ravel()
        end = np.flatnonzero(least < self.least)
        best = np.stack([values.argmin(1), values.argmax(1)], axis=-1).ravel()
        self.least[end] = least[end]
        self.where[end] = x[self.piece(end), best[end]]

    def offer(self, end: Array, x: Array, values: Array) -> None:
        """Keep the members that improve on their ends."""
        better = np.flatnonzero(values < self.least[end])
        better = better[np.argsort(-values[better])]
        self.least[end[better]] = values[better]
        self.where[end[better]] = x[better]

    def offer_to_all(self, piece: Array, x: Array) -> None:
        """Try members, one for each entry of `piece`, for all the values."""
        first = distinct(np.column_stack([piece, x]))[0]
        for part in chunks(len(first), self.size):
            at = first[part]
            values = self.all_values(piece[at], x[at, None]).reshape(len(at), -1, 1) * SIGNS
            end = 2 * self.size * piece[at, None] + np.arange(2 * self.size)
            values = values.reshape(end.shape)
            better = np.nonzero(values < self.least[end])
            self.offer(end[better], x[at[better[0]]], values[better])

    def piece(self, end: Array) -> Array:
        return end // (2 * self.size)

    @property
    def spans(self) -> Array:
        """For each end, the width of the range found so far."""
        return np.nan_to_num(-self.least.reshape(-1, 2).sum(1), posinf=np.inf).repeat(2)

    @cached_property
    def goal(self) -> Array:
        """For each end, the value at or below which nothing more is asked."""
        pair = [np.nextafter(0, -1), 0.0] if self.target.sign_only else [-np.inf] * 2
        return np.tile(pair, len(self.least) // 2)

    def all_values(self, piece: Array, x: Array) -> Array:
        """Return (pieces, places, values) at points (pieces, places, d)."""
        entry = piece.repeat(x.shape[1])
        flat = x.reshape(len(entry), x.shape[2])
        values = np.empty((len(entry), self.size))
        for part in chunks(len(entry), self.size + x.shape[2]):
            values[part] = values_at(self.target, self.regions, entry[part], flat[part])
        return values.reshape(*x.shape[:2], self.size)

    def values(self, end: Array, x: Array) -> Array:
        """Return each end's signed value at its own points: (ends, places)."""
        values = np.empty(x.shape[:2])
        element = self.target.element
        width = x.shape[2] + self.regions.held.shape[1] if element else self.size
        for part in chunks(len(end), x.shape[1] * width):
            if element:
                points = np.clip(x[part], *self.regions.inside).reshape(-1, x.shape[2])
                rows = self._rows(end[part].repeat(x.shape[1]), points)
                values[part] = element.function(rows).reshape(-1, x.shape[1])
            else:
                found = self.all_values(self.piece(end[part]), x[part])
                values[part] = found[np.arange(len(found)), :, end[part] // 2 % self.size]
        return values * SIGNS[end % 2, None]

    def _rows(self, end: Array, x: Array) -> Array:
        """Return the rows that the target takes at these points, or its `element` if it has one."""
        rows = self.regions.rows(self.piece(end), x)
        return np.column_stack([rows, end // 2 % self.size]) if self.target.element else rows

    def differentiate(
        self, function: Callable, owner: Array, piece: Array, x: Array, share: float | None = None
    ) -> tuple[Array, Array]:
        """Return the values at `x`, and their gradients in units with the coordinates last.

        `function` is `values` or `all_values`, and `owner` is the end or piece that it takes for
        each point. The steps go into the box, by `share` of its width if that is given.
        """
        lower, upper = self.regions.lower[piece], self.regions.upper[piece]
        steps = np.maximum((share or self._step) * (upper - lower), _LEAST_STEP * np.abs(x))
        ends = np.clip(np.where(upper - x > x - lower, x + steps, x - steps), lower, upper)
        values, found = finite_differences(
            lambda row, points: function(owner[row], points[:, None])[:, 0],
            x,
            self.free,
            ends[:, self.free],
            unit=self.regions.unit(piece)[:, self.free],
        )
        gradients = np.zeros((*values.shape, x.shape[1]))
        gradients[..., self.free] = np.moveaxis(found, 1, -1)
        return values, gradients

    @property
    def _step(self) -> float:
        return _NOISY_STEP if self.target.traits.noisy else _STEP

    def plane(self, end: Array, x: Array, exact: bool) -> tuple[Array, Array]:
        """Return a tangent plane from beside `x`: its height at `x`, and its slopes in units.

        An `exact` one comes from the enclosure, and lies below a convex function on all the box.
        """
        piece = self.piece(end)
        lower, upper = self.regions.lower[piece], self.regions.upper[piece]
        unit = self.regions.unit(piece)
        # Each coordinate by a share of its own, lest a symmetric tie survive.
        shares = _ASIDE * self._step * (1 + halton_points(1, x.shape[1]))
        aside = x + np.where(upper - x > x - lower, shares, -shares) * (upper - lower)
        if exact:
            value, found, _ = self.enclose(end, aside, aside, self.free)
            gradients = (found.lower + found.upper) / 2 * unit
            height = value.lower - ((found.upper - found.lower) * unit).sum(1)
        else:
            height, gradients = self.differentiate(self.values, end, piece, aside)
        return height + (gradients * (x - aside) / unit).sum(1), gradients

    @property
    def together(self) -> int:
        """How many values are computed to get one."""
        return 1 if self.target.element else self.size

    @cached_property
    def box_work(self) -> int:
        """How many numbers the enclosure of one box takes, and as many each of its slopes."""
        enclose = (self.target.element or self.target).enclose
        assert enclose
        row = self._rows(np.zeros(1, int), self.regions.lower[:1])
        return enclose(row, row, None).work

    def enclose(self, end: Array, lower: Array, upper: Array, along: Array | None = None) -> Boxed:
        """Enclose each end's signed function over its box; slopes not taken `along` are 0."""
        enclose = (self.target.element or self.target).enclose
        assert enclose
        first, back = distinct(np.column_stack([end // (2 * self.together), lower, upper]))
        columns = [] if along is None else [*(1 + along), -1]
        found = np.zeros((2, len(end), 1 if along is None else lower.shape[1] + 2))
        work = self.box_work * (1 + len(columns))
        self.work += len(first) * work
        order = np.argsort(back)
        for part in chunks(len(first), work, LARGE_CHUNK):
            rows = [self._rows(end[first[part]], x[first[part]]) for x in (lower, upper)]
            values, gradients, _ = enclose(rows[0], rows[1], along)
            own = order[slice(*np.searchsorted(back, [part.start, part.stop], sorter=order))]
            at = back[own] - part.start, end[own] // 2 % self.together
            found[:, own, 0] = values.lower[at], values.upper[at]
            if gradients:
                found[:, own[:, None], columns] = (
                    gradients.lower[:, *at].T,
                    gradients.upper[:, *at].T,
                )
        found = np.where((end % 2 == 1)[:, None], -found[::-1], found)
        return Boxed(Span(*found[..., 0]), Span(*found[..., 1:-1]), Span(*found[..., -1]))
