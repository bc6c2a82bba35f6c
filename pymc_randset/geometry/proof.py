"""Close in on each extreme from both sides, by interval branch and bound (Hansen and Walster 2004).

A box's bound is the best of its parent's, its enclosure's and the mean-value form's. Along a
coordinate whose slope has one sign, only one face of a box can hold the minimum.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.bundle import minimise
from pymc_randset.geometry.extremes import Extremes
from pymc_randset.graph.intervals.spans import Span
from pymc_randset.numerics.arrays import Batch

#: A range is proved if its enclosure is within this share of what was found; each end has half.
PROVED = 0.01
#: While that is cheap, the ends are closed further, to this share.
_POLISHED = 1e-7
#: Values this close, as a share of their size, differ by rounding only.
ROUNDING = 1e-13
#: Boxes are split here and not in the middle, which is often a special point such as 0 / 0.
_SPLIT = 0.4814
#: A slope counts for at most this many ranges across the whole box when the axis to split is
#: chosen. Otherwise the axis of a jump would be split for ever, and no other.
_STEEPEST = 30
#: An end whose bound is infinite is a pole, once values this many times the usual size are found:
#: that of the survey's quartiles, which a pole does not sway.
_POLE = 1e5
_QUARTILES = (0.25, 0.75)
#: A function is steady beside a point if, between these distances from it in units, it changes by
#: at most this share of the spread between the quartiles. At a pole even a logarithm changes by
#: far more. Any nearer, and cancellation would spoil the values beside 0 / 0.
_NEAR, _FAR = 1e-10, 1e-7
_STEADY = 1e-4
#: The bookkeeping for a box costs as much as this many numbers of an enclosure for each
#: coordinate and facet, and a round's NumPy calls as much as this many.
_BOX_WORK = 4
_ROUND_WORK = 30_000
#: A round spends at most about this share of the budget. The first rounds split few boxes of each
#: end, to dive for a good value: in round n, n squared over this number.
_ROUND_SHARE = 1 / 50
_DIVE = 16
#: Every tangent plane costs a box with all its values. Beyond this many numbers for one plane of
#: each end, convexity is left unused.
_CONVEX_WORK = 3e7


@dataclass
class _Boxes(Batch):
    end: Array
    lower: Array
    upper: Array
    bound: Array
    depth: Array
    #: The coordinate to split, and the sign of the function's bend: 1 if convex, -1 if concave.
    axis: Any = None
    curvature: Any = None
    #: Whether it may hold a jump or a pole, and whether a peak.
    jumps: Any = None
    maxima: Any = None


class Proof:
    """The boxes that may still hold each end's minimum.

    `floor` is any bound that is known already. A range counts as at least `least_span` wide.
    Ends that are not `wanted` count as proved.
    """

    def __init__(
        self, found: Extremes, floor: Array, least_span: float, wanted: Array | bool = True
    ) -> None:
        self.found = found
        self.least_span = least_span
        self.rounds = 0
        #: For each end, the least bound among the boxes that were put aside.
        self.retired = np.full(len(found.least), np.inf)
        sample = np.nan_to_num(found.surveyed, posinf=0, neginf=0)
        low, high = np.quantile(sample, _QUARTILES, axis=1)
        self.usual = np.maximum(np.abs(low), np.abs(high)).ravel().repeat(2)
        self.spread = (high - low).ravel().repeat(2)
        #: For each end, whether its boxes shrank unbounded to a steady point, and to any other.
        self.steady, self.unsteady = np.zeros((2, len(found.least)), bool)
        end = np.flatnonzero(np.broadcast_to(wanted, len(found.least)))
        piece = found.piece(end)
        corners = found.regions.lower[piece], found.regions.upper[piece]
        roots = _Boxes(end, *corners, floor[end], depth=0 * end)
        self.boxes = self._bounded(roots)
        self._use_convexity()
        # The whole boxes are bounded at any price.
        found.work = 0

    @property
    def bounds(self) -> Array:
        """For each end, a value that the function does not go below."""
        bounds = np.minimum(self.retired, self.found.least)
        np.minimum.at(bounds, self.boxes.end, self.boxes.bound)
        return bounds

    def open(self) -> Array:
        """Return which ends are not yet proved."""
        bounds = self.bounds
        return bounds < self._enough(bounds, PROVED / 2)

    def hopeless(self) -> Array:
        """Return the open ends beside a gap such as sin(x) / x has, where no enclosure closes."""
        steady, unsteady = (v.reshape(-1, 2).any(1).repeat(2) for v in (self.steady, self.unsteady))
        return self.open() & steady & ~unsteady

    def _enough(self, bounds: Array, share: float) -> Array:
        """Return, for each end, the least bound that closes it to this share of its range."""
        found = self.found
        least = found.least
        if found.target.sign_only:
            return np.where(least <= found.goal, -np.inf, np.nextafter(found.goal, 1))
        # Beside a pole, any share of the range would let the other end be anything.
        beside_pole = np.isinf(bounds.reshape(-1, 2)[:, ::-1]).ravel()
        spans = np.where(beside_pole, np.minimum(found.spans, self.usual), found.spans)
        # A value in which all cancels, as a curve's may at its start, is judged by its fellows.
        fellows = spans.reshape(-1, 2 * found.size).mean(1).repeat(2 * found.size)
        spans = np.where(spans <= ROUNDING * np.abs(least), fellows, spans)
        gap = share * np.maximum(spans, self.least_span) + ROUNDING * np.abs(least)
        is_pole = np.isneginf(bounds) & (least < -_POLE * self.usual) & (self.usual > 0)
        least[is_pole] = -np.inf
        return np.where(np.isneginf(least), -np.inf, least - gap)

    def _use_convexity(self) -> None:
        """Tangent planes lie below a convex function, so they bound it with no splitting."""
        found, boxes = self.found, self.boxes
        convex = np.flatnonzero((boxes.curvature > 0) & self.open()[boxes.end])
        if len(convex) and len(convex) * len(found.free) * found.box_work < _CONVEX_WORK:
            end = boxes.end[convex]
            minima = minimise(found, end, found.where[end], convex=True)
            found.offer(end, minima.x, minima.values)
            boxes.bound[convex] = np.fmax(boxes.bound[convex], minima.floor)

    def run(self, budget: float, polish: float = 0) -> None:
        """Split boxes until all ends are proved or `budget` is spent; polish within `polish`."""
        found = self.found
        books = _BOX_WORK * (len(found.free) + found.regions.offsets.shape[1])
        each = 2 * (found.box_work / found.together + books)
        while found.work < budget:
            bounds = self.bounds
            proved = self._enough(bounds, PROVED / 2)
            polished = self._enough(bounds, _POLISHED)
            self._retire(~(self.boxes.bound < polished[self.boxes.end]))
            # No split can lift a bound above that of a box too small to split.
            is_open = (bounds < proved) & (self.retired > bounds)
            if not is_open.any() and found.work >= polish:
                break
            wanted = np.where(is_open, proved, -np.inf) if is_open.any() else polished
            boxes = self.boxes
            live = np.flatnonzero(boxes.bound < wanted[boxes.end])
            if not len(live):
                break
            live = live[np.lexsort([-boxes.depth[live], boxes.bound[live], boxes.end[live]])]
            rank = np.arange(len(live)) - np.searchsorted(boxes.end[live], boxes.end[live])
            self.rounds += 1
            affordable = _ROUND_SHARE * budget / (each * (rank == 0).sum())
            # Toward a pole all bounds are equal, and only depth helps.
            beam = np.where(np.isinf(boxes.bound[live]), self.rounds, self.rounds**2) / _DIVE
            chosen = live[rank < np.maximum(1, np.minimum(affordable, beam))]
            chosen = chosen[: max(1, int((budget - found.work) / each))]
            before = found.work
            rest = np.ones(len(boxes), bool)
            rest[chosen] = False
            self.boxes = _Boxes.join([boxes[rest], self._bounded(self._halves(boxes[chosen]))])
            found.work += 2 * len(chosen) * books + _ROUND_WORK + len(boxes)
            each = (found.work - before) / len(chosen)

    def leave_to_search(self, doubtful: Array, rough: Array) -> None:
        """Drop all boxes but those that may hold a jump, a rough end's peak, or a doubtful end."""
        boxes = self.boxes
        self.boxes = boxes[boxes.jumps | doubtful[boxes.end] | (boxes.maxima & rough[boxes.end])]

    def _retire(self, which: Array) -> None:
        np.minimum.at(self.retired, self.boxes.end[which], self.boxes.bound[which])
        self.boxes = self.boxes[~which]

    def _halves(self, boxes: _Boxes) -> _Boxes:
        """Split each box in two. A concave function is least on a face, so it keeps just those."""
        at = np.arange(len(boxes)), boxes.axis
        low, high = boxes.lower[at], boxes.upper[at]
        middle = low + _SPLIT * (high - low)
        faces = (boxes.curvature < 0) & self.found.regions.are_boxes
        boxes.depth += 1
        other = boxes.copy()
        boxes.upper[at] = np.where(faces, low, middle)
        other.lower[at] = np.where(faces, high, middle)
        return _Boxes.join([boxes, other])

    def _bounded(self, boxes: _Boxes) -> _Boxes:
        """Bound new boxes and try a point of each; return those that can be split."""
        found, regions = self.found, self.found.regions
        along = np.flatnonzero((boxes.upper > boxes.lower).any(0))
        values, rises, curvatures = found.enclose(boxes.end, boxes.lower, boxes.upper, along)
        curvature = (curvatures.lower >= 0).astype(int) - (curvatures.upper <= 0)
        piece = found.piece(boxes.end)
        unit = regions.unit(piece)
        expand = _about_best_centre if regions.are_boxes else self._about_lowest_member
        centre, rest = expand(boxes, rises)
        is_empty = np.isnan(centre).any(1)
        centre[is_empty] = boxes.lower[is_empty]
        at_centre = found.enclose(boxes.end, centre, centre).value
        falls = (rest * Span(boxes.lower - centre, boxes.upper - centre)).lower.sum(1)
        bound = np.fmax(np.fmax(boxes.bound, values.lower), at_centre.lower + falls)
        self._try(boxes.end[~is_empty], centre[~is_empty], at_centre.map(lambda v: v[~is_empty]))

        widths = boxes.upper - boxes.lower
        ends = np.maximum(np.abs(boxes.lower), np.abs(boxes.upper))
        widths[widths <= ROUNDING * np.maximum(ends, unit)] = 0
        scale = np.where(found.spans > 0, found.spans, np.inf)[boxes.end]
        steep = (rises.upper - rises.lower) * unit / np.minimum(scale, 1 / ROUNDING)[:, None]
        smear = np.clip(steep, ROUNDING, _STEEPEST) * widths / unit
        is_point = (boxes.lower == boxes.upper).all(1)
        bound[is_point & (bound > -np.inf)] = np.inf
        maxima = ((rises.lower < 0) & (rises.upper > 0)).any(1)
        jumps = np.isinf(rises.upper - rises.lower).any(1)
        boxes = replace(
            boxes,
            bound=bound,
            axis=smear.argmax(1),
            curvature=curvature,
            jumps=jumps,
            maxima=maxima,
        )
        small = ~widths.any(1) & ~is_empty
        np.minimum.at(self.retired, boxes.end[small], bound[small])
        if (unbounded := small & np.isneginf(bound)).any():
            self._look_beside(boxes.end[unbounded], centre[unbounded])
        return boxes[~small & ~is_empty]

    def _look_beside(self, end: Array, x: Array) -> None:
        """Note whether the function is steady beside points where no enclosure bounds it."""
        found, piece = self.found, self.found.piece(end)
        inward = found.regions.probes(piece, 1) - x[:, None]
        values = found.values(end, x[:, None] + np.array([[_NEAR], [_FAR]]) * inward)
        is_steady = np.ptp(values, axis=1) <= _STEADY * self.spread[end]
        self.steady[end[is_steady]] = self.unsteady[end[~is_steady]] = True

    def _try(self, end: Array, x: Array, values: Span) -> None:
        """Offer points with these enclosures. Where one says nothing, the model itself is asked."""
        found = self.found
        heights = values.upper
        unknown = np.flatnonzero(np.isinf(heights) & (values.lower < heights))
        heights[unknown] = found.values(end[unknown], x[unknown, None])[:, 0]
        better = np.flatnonzero(heights < found.least[end])
        end, x = end[better], x[better]
        members = found.regions.members_or(found.piece(end), x[:, None], x * np.nan)[:, 0]
        found.offer(end, x, np.where(np.isnan(members[:, 0]), np.inf, heights[better]))

    def _about_lowest_member(self, boxes: _Boxes, rises: Span) -> tuple[Array, Span]:
        """Return the lowest member under the middle slope, and the slopes that can still fall."""
        regions = self.found.regions
        piece = self.found.piece(boxes.end)
        middle = np.nan_to_num((rises.lower + rises.upper) / 2, posinf=0, neginf=0)
        gradients = (middle * regions.unit(piece))[:, None]
        centre = regions.lowest(piece, gradients, (boxes.lower, boxes.upper))[:, 0]
        return centre, rises + Span.point(-middle)


def _about_best_centre(boxes: _Boxes, rises: Span) -> tuple[Array, Span]:
    """Shrink boxes to a face where they are monotone; return Baumann's (1988) best centres."""
    np.copyto(boxes.upper, boxes.lower, where=rises.lower >= 0)
    np.copyto(boxes.lower, boxes.upper, where=rises.upper <= 0)
    share = rises.lower / (rises.lower - rises.upper)
    share = np.where(np.isfinite(rises.upper - rises.lower), np.nan_to_num(share), _SPLIT)
    return boxes.lower + np.clip(share, 0, 1) * (boxes.upper - boxes.lower), rises
