"""A random set on the line as a table of slices of its level, and the way back to a set.

This is the form in which `propagation` computes. The level is a normal score, so that both tails
keep their precision. Its axis is cut into slices, and the table keeps, for each slice, an interval
that holds every set drawn at a level in it. A mass function has one slice for each focal set; a
continuous set has a fine grid.

Each conversion rounds outward, so a table, and a set made from it, can only be too wide.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import special

from pymc_randset.common import Array
from pymc_randset.sets.continuous import ContinuousSet
from pymc_randset.sets.focal import Focal
from pymc_randset.sets.mass import Interval, MassFunction
from pymc_randset.sets.pbox import PBox
from pymc_randset.sets.possibility import Possibility
from pymc_randset.sets.steps import ROUNDING, from_intervals, slice_steps, step_probit
from pymc_randset.sources.curve import HUGE, Probit, log_normal_between, probit_from_tails

#: The slices of a continuous set. There are 2**15 + 1 finite edges, so thinning keeps both ends.
FINE = 2**15 + 2
#: A set made from a table keeps one knot in this many, so that it is quick as a prior.
_THINNING = 32
#: A grid is even in the arcsinh of the score up to this score, which is 1e-17 into the tail.
_BULK = 8.5
#: Beyond that it goes on in equal ratios up to this score, where probabilities underflow.
_FARTHEST = 37.0
#: The share of those slices that lie in the far tails, beyond `_BULK`.
_OUTER = 0.07
#: A grid also spends about this many slices, but at most half, on equal steps of probability.
_EVEN = 120


@cache
def grid(count: int) -> Array:
    """Return the edges of `count` slices of the normal score, from -inf to inf.

    The spacing is a mixture of the three that the constants above describe. `share` is the
    mixture's cumulative share of the slices on one half of the axis, which we invert.
    """
    t = np.sinh(np.linspace(0, np.arcsinh(_FARTHEST), FINE))
    inner = np.arcsinh(np.minimum(t, _BULK)) / np.arcsinh(_BULK)
    outer = np.log(np.maximum(t / _BULK, 1)) / np.log(_FARTHEST / _BULK)
    even = min(_EVEN / count, 1 / 2)
    share = (1 - even) * (inner + _OUTER * (outer - inner)) + even * special.erf(t / np.sqrt(2))
    wanted = (2 * np.arange(1, count) - count) / count
    return np.r_[-np.inf, np.sign(wanted) * np.interp(np.abs(wanted), share, t), np.inf]


def masses_between(edges: Array) -> Array:
    """Return the standard normal probability of each slice."""
    return np.exp(log_normal_between(edges[:-1], edges[1:]))


@dataclass(frozen=True, eq=False)
class Sliced:
    """A table of slices: the sets drawn between two neighbouring `edges` lie in one interval."""

    #: (slices + 1,): rising normal scores, from -inf to inf.
    edges: Array
    masses: Array
    #: (slices, 2): the interval that holds each slice's sets.
    ends: Array
    #: Whether the slices are a mass function's own focal sets.
    is_finite: bool
    #: Those focal sets in the order of the slices, if some of them have several parts.
    unions: Focal | None = None

    @classmethod
    def of_each(cls, sets: Sequence[MassFunction | ContinuousSet]) -> list["Sliced"]:
        """Return the tables of sets whose levels are to be related.

        Sets such as [0, 1], [0, 3], [0, 10] can be read in two ways: as a p-box, whose ends rise
        with the level, or as a possibility distribution, whose cuts shrink. They are read as cuts
        if any of the sets can only be read so, so that equal levels give fuzzy arithmetic.
        """
        nested = [_has_nested_hulls(s) for s in sets]
        by_cuts = any(
            is_nested and (isinstance(s, ContinuousSet) or np.ptp(s._focal.hulls[:, 0]) > 0)
            for s, is_nested in zip(sets, nested, strict=True)
        )
        return [cls.of(s, by_cuts and is_nested) for s, is_nested in zip(sets, nested, strict=True)]

    @classmethod
    def of(cls, random_set: MassFunction | ContinuousSet, widest_first: bool = False) -> "Sliced":
        """Return the table of a set. Focal sets go in order of their lower, then upper ends."""
        if isinstance(random_set, MassFunction):
            focal = random_set._focal
            order = np.lexsort((focal.hulls * [1, -1 if widest_first else 1]).T[::-1])
            rank = np.argsort(order)[focal.owner]
            parts = np.argsort(rank, kind="stable")
            unions = Focal(focal.parts[parts], rank[parts]) if len(parts) > len(order) else None
            return cls._finite(focal.hulls[order], random_set._masses[order], unions)
        law, edges = random_set._law, grid(FINE)
        lower, upper, _ = law.at(edges)
        # The lower end rises with the level. The upper end rises too, or falls if sets are nested.
        ends = np.column_stack([lower[:-1], np.maximum(upper[:-1], upper[1:])])
        return cls(edges, masses_between(edges), ends, False)

    @classmethod
    def _finite(cls, ends: Array, masses: Array, unions: Focal | None) -> "Sliced":
        """Return the table with one slice for each of some sorted focal sets."""
        with np.errstate(divide="ignore"):
            below, above = np.log(np.cumsum(masses)), np.log(np.cumsum(masses[::-1])[::-1])
        # However small its mass, a focal set must not be lost in the rounding of its edges.
        least = 4 * ROUNDING * np.arange(len(masses) - 1)
        inner = np.maximum.accumulate(probit_from_tails(below[:-1], above[1:]) - least) + least
        return cls(np.r_[-np.inf, inner, np.inf], masses, ends, True, unions)

    @classmethod
    def between(cls, lower: tuple[Array, Array], upper: tuple[Array, Array]) -> "Sliced":
        """Return the p-box between the laws of two ends, each given as values and their masses."""
        edges = grid(FINE)
        least, greatest = _starts(*lower, edges), -_starts(-upper[0], upper[1], edges)[::-1]
        ends = np.clip(np.column_stack([least, greatest]), -HUGE, HUGE)
        return cls(edges, masses_between(edges), ends, False)

    def __len__(self) -> int:
        return len(self.masses)

    def covering(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Return the first and the last slice that each range of scores reaches into."""
        first = np.searchsorted(self.edges[1:-1], low + ROUNDING, "right")
        return first, np.maximum(np.searchsorted(self.edges[1:-1], high - ROUNDING), first)

    def hull(self, first: Array, last: Array) -> Array:
        """Return (..., 2): the hull of the slices from `first` to `last`, both included.

        Any run is the union of two runs whose length is a power of two, and `_spans` holds those.
        This is the sparse table for range minima (Bender and Farach 2000).
        """
        depth = np.frexp(last - first + 1)[1] - 1
        least = np.minimum(self._spans[depth, first], self._spans[depth, last + 1 - 2**depth])
        return least * [1, -1]

    @cached_property
    def _spans(self) -> Array:
        """The least lower end and negated upper end of each run of 1, 2, 4, ... slices."""
        spans = [self.ends * [1, -1]]
        for depth in range(int(np.log2(len(self)))):
            spans.append(np.minimum(spans[-1], np.roll(spans[-1], -(2**depth), axis=0)))
        return np.stack(spans)

    def within(self, below: Array, above: Array) -> Array:
        """Return (..., 2): intervals that hold the set but for a chance at each end.

        The set starts below its interval with a chance of at most `below`, and ends above it with a
        chance of at most `above`.
        """
        limits = []
        for values, tail in ((self.ends[:, 0], below), (-self.ends[:, 1], above)):
            order = np.argsort(values, kind="stable")
            limits.append(values[order][np.searchsorted(self.masses[order].cumsum()[:-1], tail)])
        return np.stack([limits[0], -limits[1]], axis=-1)

    def cdf_gap(self, other: "Sliced") -> float:
        """Return by how much the cdf bounds are wider than another's; both are from `between`."""
        below = np.append(0, np.cumsum(self.masses))

        def gap(ours: Array, theirs: Array) -> float:
            return (below[1:] - below[np.searchsorted(theirs, ours, "right")]).max()

        lower = gap(self.ends[:, 0], other.ends[:, 0])
        return max(lower, gap(-self.ends[::-1, 1], -other.ends[::-1, 1]), 0.0)

    def to_set(self, text: str, nested: bool) -> ContinuousSet:
        """Return a continuous set that encloses a table from `between`.

        Each end's cdf becomes straight lines through a few knots, moved outward so as to enclose
        every slice. The result's `cdf_error` is what that adds, plus the mass of the largest slice.
        """
        t, ends, error = self.edges[1:-1], [], 0.0
        # The upper end is mirrored, so that outward means downward for both.
        for sign, values in ((1, self.ends[:-1, 0]), (-1, -self.ends[:0:-1, 1])):
            knots, limit = _knots_below(t, values), values[0]
            reached = _joined(knots, t[::_THINNING], limit, np.inf)(np.nextafter(values, -np.inf))
            passed = np.r_[-np.inf, t][np.searchsorted(values, values)]
            error = max(error, (special.ndtr(reached) - special.ndtr(passed)).max())
            limits = (limit, np.inf) if sign > 0 else (-np.inf, -limit)
            ends.append(_joined(sign * knots[::sign], t[::_THINNING], *limits))
        result: ContinuousSet = Possibility.__new__(Possibility) if nested else PBox.__new__(PBox)
        ContinuousSet.__init__(result, ends[0], ends[1], f"{type(result).__name__}({text})", nested)
        result.cdf_error = float(error + self.masses.max())
        return result


def _has_nested_hulls(random_set: MassFunction | ContinuousSet) -> bool:
    """Whether, of any two focal sets, the hull of one holds the other."""
    if isinstance(random_set, ContinuousSet):
        return random_set._nested
    lower, upper = random_set._focal.hulls.T
    return bool((np.diff(upper[np.lexsort([-upper, lower])]) <= 0).all())


def _starts(values: Array, masses: Array, edges: Array) -> Array:
    """Return the least value that a discrete law takes in each slice of its level.

    Each tail's masses are summed from their own end, so that the smallest are not lost in rounding.
    """
    order = np.argsort(values)
    masses, t = masses[order], edges[1:-1]
    left = np.searchsorted(np.cumsum(masses), special.ndtr(t[t <= 0]), "right")
    right = len(order) - 1 - np.searchsorted(np.cumsum(masses[::-1]), special.ndtr(-t[t > 0]))
    return values[order[np.maximum.accumulate(np.r_[0, left, right].clip(0, len(order) - 1))]]


def _knots_below(t: Array, values: Array) -> Array:
    """Return one in `_THINNING` of some rising values, lowered until their lines lie below all.

    `t` holds the values' probits. A line that passes above some value has both its knots lowered by
    that excess.
    """
    knots = values[::_THINNING]
    excess = (np.interp(t, t[::_THINNING], knots) - values)[:-1].reshape(-1, _THINNING).max(1)
    # Across a gap the next knot comes down instead, or an atom before it would move as a whole.
    is_gap = excess > np.diff(knots, prepend=knots[0])[:-1] / 2
    both = np.where(is_gap, 0, excess)
    lowered = knots - np.maximum(np.append(both, 0), np.append(0, both))
    lowered[1:] = np.minimum(lowered[1:], np.where(is_gap, knots[:-1], np.inf))
    return np.minimum.accumulate(lowered[::-1])[::-1]


def _joined(knots: Array, t: Array, least: float, greatest: float) -> Probit:
    """Return the cdf that is straight between knots on the probit scale, cut to a support."""
    first, last = max(knots[0], least), min(knots[-1], greatest)
    return lambda x: np.where(
        x >= last, np.inf, np.where(x < first, -np.inf, np.interp(x, knots, t))
    )


def precise(probit: Probit, text: str) -> PBox:
    """Return one distribution as a p-box of no width."""
    return PBox._from_ends([probit, probit], text)


def finite_set(ends: Array, masses: Array) -> MassFunction:
    """Return intervals with masses as a random set; equal ones are merged."""
    # Sorting pairs as complex numbers is far quicker than sorting rows.
    pairs, back = np.unique(ends[:, 0] + 1j * ends[:, 1], return_inverse=True)
    if len(pairs) == 1:
        return Interval(*ends[0])
    merged = np.bincount(back, masses)
    return from_intervals(np.column_stack([pairs.real, pairs.imag]), merged / merged.sum())


def finite_between(lower: tuple[Array, Array], upper: tuple[Array, Array]) -> MassFunction:
    """Return the exact p-box between the laws of two ends, as for `Sliced.between`."""
    x = np.union1d(lower[0], upper[0])
    return finite_set(*slice_steps(x, step_probit(*lower)(x), step_probit(*upper)(x)))
