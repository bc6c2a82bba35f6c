"""Prove bounds on each end by interval branch and bound (Hansen and Walster 2004).

A search gives values that the function takes, and so bounds each minimum from above. This module
bounds it from below. It covers each piece with boxes, bounds the function on each box, and splits
the boxes whose bound is still well below the best value found. An end is *open* until the two sides
are close, and then it is *proved*.

At all times, every point that could improve an end lies in a box that is kept or whose bound was
recorded. So `Proof.bounds` errs outward whenever the work stops, up to the rounding of floats. Only
`Proof.leave_to_search` gives this up.

A box's bound is the best of its parent's, its enclosure's and the mean-value form's: the value at a
centre, plus the enclosed gradient times the offsets from it. Where the pieces are plain boxes, two
more rules apply. Along a coordinate whose derivative has one sign only one face can hold the
minimum, and a concave function is least on a face. See "How it works" in
docs/explanation/ranges.md.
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
#: Boxes are split at this share of their width, since the middle is often a special point, as of 0
#: / 0.
_SPLIT = 0.4814
#: When the axis to split is chosen, a derivative counts as varying by at most this many ranges
#: across the whole piece. Otherwise the axis of a jump would be split for ever, and no other.
_STEEPEST = 30
#: An end whose bound is infinite is a pole, once values this many times the usual size are found.
_POLE = 1e5
#: The usual size and spread of a value come from these quantiles of the survey, which a pole does
#: not sway.
_QUARTILES = (0.25, 0.75)
#: To tell a pole from a removable singularity such as 0 / 0, the function is compared at these
#: distances from the point, as shares of the way to a probe. Any nearer, and cancellation would
#: spoil the values beside 0 / 0.
_NEAR, _FAR = 1e-10, 1e-7
#: It is *steady* if it changes there by at most this share of the spread between the quartiles. At
#: a pole even a logarithm changes by far more.
_STEADY = 1e-4
#: The bookkeeping for a box costs as much as this many numbers of an enclosure, for each coordinate
#: and facet.
_BOX_WORK = 4
#: The overhead of the NumPy calls in one round of splits costs as much as this many numbers.
_ROUND_WORK = 30_000
#: A round spends at most about this share of the budget.
_ROUND_SHARE = 1 / 50
#: Round n splits about ``n ** 2 / _DIVE`` boxes of each end at most. The first rounds thus go depth
#: first, to find a good value early.
_DIVE = 16
#: Every exact tangent plane costs an enclosure with all its values. Beyond this many numbers for
#: one plane of each end, convexity is left unused.
_CONVEX_WORK = 3e7


@dataclass
class _Boxes(Batch):
    """The work list of branch and bound. Each box belongs to one end."""

    end: Array
    lower: Array
    upper: Array
    #: A lower bound on the end's signed function, over the part of the piece within the box.
    bound: Array
    #: How many splits led to the box.
    depth: Array
    #: The coordinate to split next. This and the fields below are filled in by `Proof._bounded`.
    axis: Any = None
    #: 1 if the function is convex on the box, -1 if it is concave, and 0 if both or unknown.
    curvature: Any = None
    #: Whether the box may hold a jump or a pole: some derivative is unbounded.
    jumps: Any = None
    #: Whether it may hold a peak: some derivative may take both signs.
    maxima: Any = None


class Proof:
    """Branch and bound for all the ends of an `Extremes`, whose best values it also improves.

    `floor` is a lower bound on each end that is known already, or -inf. A range counts as at least
    `least_span` wide. Ends that are not `wanted` get no boxes, and count as proved. The constructor
    bounds each piece's whole box, and `run` does the splitting.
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
        #: For each end, the usual size of its values, and their interquartile range.
        self.usual = np.maximum(np.abs(low), np.abs(high)).ravel().repeat(2)
        self.spread = (high - low).ravel().repeat(2)
        #: For each end, whether a box shrank to a point with its bound still infinite, and the
        #: function was steady beside that point; and whether that happened where it was not.
        self.steady, self.unsteady = np.zeros((2, len(found.least)), bool)
        end = np.flatnonzero(np.broadcast_to(wanted, len(found.least)))
        piece = found.piece(end)
        corners = found.regions.lower[piece], found.regions.upper[piece]
        roots = _Boxes(end, *corners, floor[end], depth=0 * end)
        self.boxes = self._bounded(roots)
        self._use_convexity()
        # The first bounds are needed whatever they cost, so they do not count against the budget.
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
        """Return the open ends that no splitting can close, because of a removable singularity.

        The enclosure of sin(x) / x is infinite on any box around 0, though the function is bounded.
        The caller leaves such ends to a search.
        """
        steady, unsteady = (v.reshape(-1, 2).any(1).repeat(2) for v in (self.steady, self.unsteady))
        return self.open() & steady & ~unsteady

    def _enough(self, bounds: Array, share: float) -> Array:
        """Return, for each end, the least bound that closes it to this share of its range.

        If only the sign matters, that is any bound above the goal. Ends that turn out to be poles
        are also set to -inf in ``found.least``.
        """
        found = self.found
        least = found.least
        if found.target.sign_only:
            return np.where(least <= found.goal, -np.inf, np.nextafter(found.goal, 1))
        # Beside a pole, any share of the range would let the other end be anything.
        beside_pole = np.isinf(bounds.reshape(-1, 2)[:, ::-1]).ravel()
        spans = np.where(beside_pole, np.minimum(found.spans, self.usual), found.spans)
        # A value in which all cancels, as a curve's may at its start, has no range to take a share
        # of. It is judged by the mean range of its piece's values.
        mean_spans = spans.reshape(-1, 2 * found.size).mean(1).repeat(2 * found.size)
        spans = np.where(spans <= ROUNDING * np.abs(least), mean_spans, spans)
        gap = share * np.maximum(spans, self.least_span) + ROUNDING * np.abs(least)
        is_pole = np.isneginf(bounds) & (least < -_POLE * self.usual) & (self.usual > 0)
        least[is_pole] = -np.inf
        return np.where(np.isneginf(least), -np.inf, least - gap)

    def _use_convexity(self) -> None:
        """Bound the ends whose function is convex by its tangent planes, with no splitting."""
        found, boxes = self.found, self.boxes
        convex = np.flatnonzero((boxes.curvature > 0) & self.open()[boxes.end])
        if len(convex) and len(convex) * len(found.free) * found.box_work < _CONVEX_WORK:
            end = boxes.end[convex]
            minima = minimise(found, end, found.where[end], convex=True)
            found.offer(end, minima.x, minima.values)
            boxes.bound[convex] = np.fmax(boxes.bound[convex], minima.floor)

    def run(self, budget: float, polish: float = 0) -> None:
        """Split boxes until all ends are proved or ``found.work`` reaches `budget`.

        If all are proved while the work is still below `polish`, they are tightened further until
        it is reached. Both limits are on the total work, so a later call carries on from this one.
        """
        found = self.found
        bookkeeping = _BOX_WORK * (len(found.free) + found.regions.offsets.shape[1])
        split_cost = 2 * (found.box_work / found.together + bookkeeping)
        while found.work < budget:
            bounds = self.bounds
            proved = self._enough(bounds, PROVED / 2)
            polished = self._enough(bounds, _POLISHED)
            # Boxes that cannot matter even to a polished end are put aside for good.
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
            # Rank each end's boxes, lowest bound first and then deepest, and split the leading
            # ones.
            live = live[np.lexsort([-boxes.depth[live], boxes.bound[live], boxes.end[live]])]
            rank = np.arange(len(live)) - np.searchsorted(boxes.end[live], boxes.end[live])
            self.rounds += 1
            affordable = _ROUND_SHARE * budget / (split_cost * (rank == 0).sum())
            # Toward a pole all bounds are equal, and only depth helps.
            beam = np.where(np.isinf(boxes.bound[live]), self.rounds, self.rounds**2) / _DIVE
            chosen = live[rank < np.maximum(1, np.minimum(affordable, beam))]
            chosen = chosen[: max(1, int((budget - found.work) / split_cost))]
            before = found.work
            rest = np.ones(len(boxes), bool)
            rest[chosen] = False
            self.boxes = _Boxes.join([boxes[rest], self._bounded(self._halves(boxes[chosen]))])
            found.work += 2 * len(chosen) * bookkeeping + _ROUND_WORK + len(boxes)
            split_cost = (found.work - before) / len(chosen)

    def leave_to_search(self, doubtful: Array, rough: Array) -> None:
        """Drop the boxes in which a search can be trusted, so that the budget goes to the rest.

        `doubtful` and `rough` are flags for the ends. A box stays if it may hold a jump or a pole,
        if its end is doubtful, or if its end is rough and it may hold a peak. The dropped boxes'
        bounds are forgotten, so `bounds` is no longer a proof.
        """
        boxes = self.boxes
        self.boxes = boxes[boxes.jumps | doubtful[boxes.end] | (boxes.maxima & rough[boxes.end])]

    def _retire(self, which: Array) -> None:
        """Stop splitting the boxes `which`, but keep their bounds."""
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
        """Bound new boxes, try a point of each, and return those that can be split further.

        Boxes that miss their piece are dropped, and those too small to split are retired.
        """
        found, regions = self.found, self.found.regions
        along = np.flatnonzero((boxes.upper > boxes.lower).any(0))
        values, gradients, curvatures = found.enclose(boxes.end, boxes.lower, boxes.upper, along)
        curvature = (curvatures.lower >= 0).astype(int) - (curvatures.upper <= 0)
        piece = found.piece(boxes.end)
        unit = regions.unit(piece)
        # The mean-value form, about a centre that is also a good point to try. `rest` encloses the
        # part of the gradient by which the function can still fall from there.
        expand = _about_best_centre if regions.are_boxes else self._about_lowest_member
        centre, rest = expand(boxes, gradients)
        is_empty = np.isnan(centre).any(1)
        centre[is_empty] = boxes.lower[is_empty]
        at_centre = found.enclose(boxes.end, centre, centre).value
        falls = (rest * Span(boxes.lower - centre, boxes.upper - centre)).lower.sum(1)
        bound = np.fmax(np.fmax(boxes.bound, values.lower), at_centre.lower + falls)
        self._try(boxes.end[~is_empty], centre[~is_empty], at_centre.map(lambda v: v[~is_empty]))

        # The axis to split has the greatest smear: the box's width times that of the derivative's
        # enclosure. A width that is lost in rounding counts as none.
        widths = boxes.upper - boxes.lower
        magnitude = np.maximum(np.abs(boxes.lower), np.abs(boxes.upper))
        widths[widths <= ROUNDING * np.maximum(magnitude, unit)] = 0
        scale = np.where(found.spans > 0, found.spans, np.inf)[boxes.end]
        variation = (gradients.upper - gradients.lower) * unit
        steep = variation / np.minimum(scale, 1 / ROUNDING)[:, None]
        smear = np.clip(steep, ROUNDING, _STEEPEST) * widths / unit
        # A single point has just been tried, so it has nothing to add unless its bound is infinite.
        is_point = (boxes.lower == boxes.upper).all(1)
        bound[is_point & (bound > -np.inf)] = np.inf
        maxima = ((gradients.lower < 0) & (gradients.upper > 0)).any(1)
        jumps = np.isinf(gradients.upper - gradients.lower).any(1)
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
        """Offer the points `x` that are members, at the upper bounds of their enclosures `values`.

        Where an enclosure has no finite upper bound, the target itself is evaluated.
        """
        found = self.found
        at_most = values.upper
        unknown = np.flatnonzero(np.isinf(at_most) & (values.lower < at_most))
        at_most[unknown] = found.values(end[unknown], x[unknown, None])[:, 0]
        better = np.flatnonzero(at_most < found.least[end])
        end, x = end[better], x[better]
        members = found.regions.members_or(found.piece(end), x[:, None], x * np.nan)[:, 0]
        found.offer(end, x, np.where(np.isnan(members[:, 0]), np.inf, at_most[better]))

    def _about_lowest_member(self, boxes: _Boxes, gradients: Span) -> tuple[Array, Span]:
        """Return centres for the mean-value form on polytopes, and the gradients left to count.

        The centre is the lowest point of the polytope within the box, under the midpoint of the
        enclosed gradient. That part of the gradient cannot lead any lower, so only the remainder is
        returned. The centre is NaN if the box misses the polytope.
        """
        regions = self.found.regions
        piece = self.found.piece(boxes.end)
        middle = np.nan_to_num((gradients.lower + gradients.upper) / 2, posinf=0, neginf=0)
        directions = (middle * regions.unit(piece))[:, None]
        centre = regions.lowest(piece, directions, (boxes.lower, boxes.upper))[:, 0]
        return centre, gradients + Span.point(-middle)


def _about_best_centre(boxes: _Boxes, gradients: Span) -> tuple[Array, Span]:
    """Return centres for the mean-value form on plain boxes, and the gradients unchanged.

    Each box is first shrunk, in place, to a face along the coordinates in which the function is
    monotone. The centres are Baumann's (1988), which give the greatest lower bound.
    """
    np.copyto(boxes.upper, boxes.lower, where=gradients.lower >= 0)
    np.copyto(boxes.lower, boxes.upper, where=gradients.upper <= 0)
    share = gradients.lower / (gradients.lower - gradients.upper)
    share = np.where(np.isfinite(gradients.upper - gradients.lower), np.nan_to_num(share), _SPLIT)
    return boxes.lower + np.clip(share, 0, 1) * (boxes.upper - boxes.lower), gradients
