"""The best values found so far, which searches and proofs both improve.

`Extremes` pairs a target with some regions. It evaluates, differentiates and encloses the target
for the other modules, and keeps the least signed value that any of them has found for each end.
These values lie within the true range, apart from the estimates that `surrogate` and `edges` put
in, and the -inf with which `proof` marks a pole.

Ends are numbered as in a flattened array of shape (pieces, values, 2). So ``end % 2`` is 0 for a
lower end and 1 for an upper one, and ``end // 2 % size`` is the index of its value.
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

#: The factors that make the lower end and the upper end each a minimum.
SIGNS = np.array([1.0, -1.0])
#: Finite differences step by this many units: the square root of the rounding error, for a function
#: with 12 good digits.
_STEP = 1e-6
#: The same for a noisy function such as a black box, which may have only 8.
_NOISY_STEP = 1e-4
#: A step is at least this share of its coordinate, or it would be lost in rounding.
_LEAST_STEP = 1e-12
#: A tangent plane is taken this many steps away from its point, which often lies on a kink. There,
#: differences along the axes would mix the gradients of the kink's two sides.
_ASIDE = 30


class Boxed(NamedTuple):
    """Enclosures of one signed value over each of some boxes."""

    value: Span
    #: (boxes, d)
    gradients: Span
    #: Only its sign counts: the function is convex on a box where it is nowhere negative.
    curvature: Span


class Planes(NamedTuple):
    """A tangent plane of every value of a target, at one point of each piece."""

    #: (pieces, d): the points.
    origin: Array
    #: (pieces, values): the values there.
    values: Array
    #: (pieces, values, d): their gradients, in units.
    gradients: Array

    def lowest(self, regions: Regions) -> tuple[Array, Array]:
        """Return where each signed plane is least on its piece, and its signed value there.

        The shapes are (pieces, values, 2, d) and (pieces, values, 2).
        """
        every, origin = np.arange(len(regions)), self.origin[:, None]
        signed = self.gradients[:, :, None] * SIGNS[:, None]
        signed = signed.reshape(len(every), -1, origin.shape[-1])
        x = regions.lowest(every, signed)
        x = np.where(np.isnan(x), origin, x)
        rises = np.einsum("nki,nki,ni->nk", signed, x - origin, 1 / regions.unit(every))
        least = self.values[..., None] * SIGNS + rises.reshape(len(every), -1, 2)
        return x.reshape(*least.shape, -1), least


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
        # The regions' points are padded with repeats, and each distinct one is evaluated once.
        first, back = distinct(regions.rows(piece, regions.points.reshape(-1, d)))
        values = values_at(target, regions, piece[first], regions.points.reshape(-1, d)[first])
        #: How many values the target has.
        self.size = values.shape[1]
        #: The coordinates that vary in some piece.
        self.free = np.flatnonzero((regions.upper > regions.lower).any(0))
        #: The survey: its points, (pieces, places, d), and the values there, (pieces, places,
        #: values). The regions' own points come first.
        self.points = regions.points[:, :0]
        self.surveyed = np.empty((count, 0, self.size))
        #: For each end: the least signed value, and where it was found.
        self.least = np.full(count * self.size * 2, np.inf)
        self.where = regions.points[:, 0].repeat(self.size * 2, axis=0)
        #: For each end, how low the minima that its searches were nearing may be. It is inf
        #: where none has run.
        self.floor = self.least.copy()
        #: For each end, a value that an enclosure shows it cannot go below.
        self.enclosed = -self.least
        #: How many numbers the enclosures have computed. A proof's budget is counted in these.
        self.work = 0
        self.survey(regions.points, values[back].reshape(count, places, -1))

    def survey(self, x: Array, values: Array | None = None) -> None:
        """Add members, (pieces, places, d), to the survey, and keep those that improve an end.

        `values` are the target's values there, if they are known already.
        """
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
        """Keep the members `x` whose signed `values` improve on their ends."""
        better = np.flatnonzero(values < self.least[end])
        # An end may appear several times. Its least value is written last, and so stays.
        better = better[np.argsort(-values[better])]
        self.least[end[better]] = values[better]
        self.where[end[better]] = x[better]

    def estimate(self, values: Array) -> None:
        """Lower all the ends to some estimates of them, as far as the enclosures allow."""
        np.minimum(self.least, np.maximum(values, self.enclosed), out=self.least)

    def offer_to_all(self, piece: Array, x: Array) -> None:
        """Try members, one for each entry of `piece`, for all the ends of their pieces."""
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
        """For each end, the signed value at or below which nothing more is asked.

        If only the sign matters, one negative value decides the lower end, and one that is not
        negative the upper. Otherwise the goal is -inf.
        """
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
        """Return each end's signed value, (ends, places), at its own points, (ends, places, d)."""
        values = np.empty(x.shape[:2])
        element = self.target.element
        width = x.shape[2] + self.regions.held.shape[1] if element else self.size
        for part in chunks(len(end), x.shape[1] * width):
            if element:
                points = np.clip(x[part], *self.regions.inside).reshape(-1, x.shape[2])
                rows = self._rows(end[part].repeat(x.shape[1]), points)
                values[part] = element.function(rows).reshape(-1, x.shape[1])
            else:
                computed = self.all_values(self.piece(end[part]), x[part])
                values[part] = computed[np.arange(len(computed)), :, end[part] // 2 % self.size]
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
        stepped = np.clip(np.where(upper - x > x - lower, x + steps, x - steps), lower, upper)
        values, quotients = finite_differences(
            lambda row, points: function(owner[row], points[:, None])[:, 0],
            x,
            self.free,
            stepped[:, self.free],
            unit=self.regions.unit(piece)[:, self.free],
        )
        gradients = np.zeros((*values.shape, x.shape[1]))
        gradients[..., self.free] = np.moveaxis(quotients, 1, -1)
        return values, gradients

    @property
    def _step(self) -> float:
        return _NOISY_STEP if self.target.traits.noisy else _STEP

    def plane(self, end: Array, x: Array, exact: bool) -> tuple[Array, Array]:
        """Return a tangent plane of each end's signed function, taken just beside its point `x`.

        The results are the plane's value at `x`, and its gradient in units. An `exact` plane comes
        from the enclosure, and lies below a convex function on all the box. Any other comes from
        finite differences.
        """
        piece = self.piece(end)
        lower, upper = self.regions.lower[piece], self.regions.upper[piece]
        unit = self.regions.unit(piece)
        # Each coordinate moves by a different share, or the point could stay on a kink such as a =
        # b.
        shares = _ASIDE * self._step * (1 + halton_points(1, x.shape[1]))
        aside = x + np.where(upper - x > x - lower, shares, -shares) * (upper - lower)
        if exact:
            value, enclosed, _ = self.enclose(end, aside, aside, self.free)
            gradients = (enclosed.lower + enclosed.upper) / 2 * unit
            # The plane is lowered by as much as the gradient's uncertainty can add across the box.
            at_aside = value.lower - ((enclosed.upper - enclosed.lower) * unit).sum(1)
        else:
            at_aside, gradients = self.differentiate(self.values, end, piece, aside)
        return at_aside + (gradients * (x - aside) / unit).sum(1), gradients

    @property
    def together(self) -> int:
        """How many values are computed to get one."""
        return 1 if self.target.element else self.size

    @cached_property
    def box_work(self) -> int:
        """How many numbers it takes to enclose the values over a box; each derivative as many."""
        enclose = (self.target.element or self.target).enclose
        assert enclose
        row = self._rows(np.zeros(1, int), self.regions.lower[:1])
        return enclose(row, row, None).work

    def enclose(self, end: Array, lower: Array, upper: Array, along: Array | None = None) -> Boxed:
        """Enclose each end's signed function over its own box, and add the cost to `work`.

        `lower` and `upper` are (ends, d). Derivatives are enclosed along the coordinates `along`,
        and are given as 0 along the others. If `along` is None, only the value may be read.
        """
        enclose = (self.target.element or self.target).enclose
        assert enclose
        # Ends whose values are computed together share one enclosure of the same box.
        first, back = distinct(np.column_stack([end // (2 * self.together), lower, upper]))
        columns = [] if along is None else [*(1 + along), -1]
        # Lower and upper bounds for each end. The columns are the value, d derivatives, the
        # curvature.
        table = np.zeros((2, len(end), 1 if along is None else lower.shape[1] + 2))
        work = self.box_work * (1 + len(columns))
        self.work += len(first) * work
        order = np.argsort(back)
        for part in chunks(len(first), work, LARGE_CHUNK):
            rows = [self._rows(end[first[part]], x[first[part]]) for x in (lower, upper)]
            values, gradients, _ = enclose(rows[0], rows[1], along)
            served = order[slice(*np.searchsorted(back, [part.start, part.stop], sorter=order))]
            at = back[served] - part.start, end[served] // 2 % self.together
            table[:, served, 0] = values.lower[at], values.upper[at]
            if gradients:
                table[:, served[:, None], columns] = (
                    gradients.lower[:, *at].T,
                    gradients.upper[:, *at].T,
                )
        # An upper end minimises the negative, so its intervals are negated.
        table = np.where((end % 2 == 1)[:, None], -table[::-1], table)
        return Boxed(Span(*table[..., 0]), Span(*table[..., 1:-1]), Span(*table[..., -1]))
