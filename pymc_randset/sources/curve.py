"""A cdf on the probit scale: its inverse, its mean, and the table that the samplers use.

The bounds of a p-box may be any cdfs, and the samplers need their values and quantiles many times
over. `Curve` therefore tabulates a cdf once, as straight pieces. It works with the probit of the
probability, which keeps both tails accurate and is a straight line for a normal distribution.

The table is refined by bisection until each piece is within `TOLERANCE` where it is tested, near
its middle. It may err either way. `Curve.widened` moves it by that error to one side, so that a
tabulated p-box errs outward.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pymc_randset.common import Array

#: A non-decreasing, right-continuous function: the probit of a cdf, elementwise on any array.
Probit = Callable[[Array], Array]

#: Values beyond this count as infinite; their squares still fit in a float.
HUGE = 1e100
#: A table's error at probit t is at most this times ``1 + t**2``.
TOLERANCE = 1e-6
#: The probit that stands for a cdf of 1 in a table; it is just beyond the last level.
END = 1001
#: The probits at which a table has its first knots: evenly spaced in the body, and geometrically in
#: the tails.
_TAIL = np.geomspace(8.5, 1000, 40)
_LEVELS = np.concatenate([-_TAIL[::-1], np.linspace(-8, 8, 161), _TAIL])
#: The Gauss-Legendre rule that integrates between neighbouring knots.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
#: A table stops growing here, as for a cdf with endless jumps.
_MOST_KNOTS = 200_000
#: Beyond this probit the probabilities underflow, and only their order matters.
_UNDERFLOW = 40
#: The table may err there by this many tolerances.
_LAX = 100
#: A piece is a jump if it is only a few floats wide: this share of its position.
_JUMP_SHARE = 1e-13
#: At 0, where that share vanishes, a jump is at most this wide.
_JUMP_AT_ZERO = 1e-290
#: A mean is integrated between the quantiles at these probits, which are 0.05 apart, as well as
#: between the knots.
_MEAN_LEVELS = np.linspace(-9, 9, 361)
#: A mean is infinite if over this share of a tail's area lies beyond `_OUTERMOST`.
_HEAVY = 1e-6
#: A value at which the table is about to end.
_OUTERMOST = HUGE**0.9
#: A piece is split by magnitude if its ends differ by this factor.
_MANY_MAGNITUDES = 16
#: Other pieces are split just off the middle, since at the middle a symmetric cdf would look
#: straight.
_OFF_MIDDLE = 0.499


def probit_from_tails(log_below: Array, log_above: Array) -> Array:
    """Return the probit of a cdf, from whichever of its log tails is smaller."""
    lower = log_below < log_above
    return np.where(lower, 1, -1) * special.ndtri_exp(np.minimum(log_below, log_above))


def log_normal_between(low: Array, high: Array) -> Array:
    """Return ``log P(low < Z < high)`` for a standard normal Z; -inf if that is empty."""
    with np.errstate(all="ignore"):
        flip = low > 0
        larger = special.log_ndtr(np.where(flip, -low, high))
        smaller = special.log_ndtr(np.where(flip, -high, low))
        return np.where(smaller < larger, larger + np.log(-np.expm1(smaller - larger)), -np.inf)


def _ordinal(bits: Array) -> Array:
    """Map the bits of floats to integers in the same order, and back."""
    return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)


#: Upper ends that `invert` tries in turn before it bisects. Its first steps would otherwise go
#: where a cdf may overflow to NaN.
_CEILINGS = 10.0 ** np.array([1, 3, 5, 8, 12, 20, 40])


def invert(function: Probit, levels: Array) -> Array:
    """Return the least float at which a non-decreasing function reaches each level.

    This bisects the floats in their order as integers, so 64 steps find the exact answer at any
    scale. An answer beyond about `HUGE` comes out infinite.
    """
    limit = np.array(HUGE).view(np.int64)
    low, high = np.full(np.shape(levels), -limit), np.full(np.shape(levels), limit)
    with np.errstate(all="ignore"):
        for ceiling in _CEILINGS:
            if (high < limit).all():
                break
            reached = function(np.full(np.shape(levels), ceiling)) >= levels
            high = np.where(reached & (high == limit), ceiling.view(np.int64), high)
        for _ in range(np.iinfo(np.int64).bits):
            # The mean of two integers, computed so that it cannot overflow.
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            reached = function(_ordinal(middle).view(float)) >= levels
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return with_infinities(_ordinal(high).view(float))


def with_infinities(x: Array) -> Array:
    """Return values with infinity in place of the huge number that stands for it in a table."""
    return np.where(np.abs(x) > HUGE / 2, np.copysign(np.inf, x), x)


def log_integrals(log_function: Callable[[Array], Array], knots: Array) -> Array:
    """Return the log of the integral of a smooth positive function between neighbouring knots."""
    half = np.diff(knots)[:, None] / 2
    with np.errstate(all="ignore"):
        values = log_function(knots[:-1, None] + half * (1 + _NODES))
        return special.logsumexp(values + np.log(half * _WEIGHTS), axis=1)


@dataclass(frozen=True)
class Curve:
    """A tabulated cdf: straight pieces between knots `x` that have the probits `t`.

    The cdf is 0 before the first knot, and 1 from the last.
    """

    x: Array
    t: Array
    #: How much further than `TOLERANCE` the probit may be off at each knot, if the table was full.
    slack: Array | float = 0.0

    @classmethod
    def fit(cls, probit: Probit) -> "Curve":
        """Tabulate a cdf to within `TOLERANCE`; a jump becomes a piece one float wide."""
        # Start from a grid of quantiles. One that repeats is an atom, and gets a second knot one
        # float below it.
        x = invert(probit, _LEVELS)
        x = np.clip(x, -HUGE, HUGE)
        x = np.unique(np.concatenate([x, np.nextafter(x[1:][x[1:] == x[:-1]], -np.inf)]))
        with np.errstate(all="ignore"):
            t = probit(x)
            pending = np.ones(len(x) - 1, bool)
            # Split every piece that misses the cdf near its middle, until none does.
            while pending.any() and len(x) < _MOST_KNOTS:
                piece = np.flatnonzero(pending)
                middle = _between(x[piece], x[piece + 1])
                value = probit(middle)
                share = (middle - x[piece]) / (x[piece + 1] - x[piece])
                error = np.abs(t[piece] + share * (t[piece + 1] - t[piece]) - value)
                allowed = (
                    TOLERANCE * (1 + value**2) * np.where(np.abs(value) > _UNDERFLOW, _LAX, 0.5)
                )
                finite = np.isfinite(t[piece]) & np.isfinite(t[piece + 1])
                split = np.where(finite, error > allowed, t[piece] != t[piece + 1])
                split &= (middle > x[piece]) & (middle < x[piece + 1])
                pending[piece] = split
                piece = piece[split]
                x, t = np.insert(x, piece + 1, middle[split]), np.insert(t, piece + 1, value[split])
                pending = np.insert(pending, piece + 1, True)
                # The search for a jump leaves some fifty knots on the flat stretches beside it.
                needed = np.r_[True, t[:-2] != t[2:], True]
                x, t, pending = x[needed], t[needed], pending[needed[:-1]]
        # A cdf never falls, so within an unfinished piece it lies between its values at the ends.
        is_open = pending & (np.nextafter(x[:-1], np.inf) < x[1:])
        rises = np.where(is_open, np.diff(np.clip(t, -END, END)), 0.0)
        slack = np.maximum(np.append(0, rises), np.append(rises, 0))
        inside = np.abs(t) <= END
        # The cdf reaches 1 at the first knot after these, which may hold an atom.
        last = np.flatnonzero(t > END)[:1]
        inside[last] = True
        return cls(x[inside], np.maximum.accumulate(np.minimum(t[inside], END)), slack[inside])

    def widened(self, sign: int) -> "Curve":
        """Return the curve moved up (+1) or down (-1) by its error, so that it bounds the cdf."""
        moved = sign * self.t + TOLERANCE * (1 + self.t**2) + self.slack
        return Curve(self.x, sign * np.maximum.accumulate(moved[::sign])[::sign])

    def probit(self, x: Array) -> Array:
        """Return the probit of ``P(X <= x)``."""
        return np.where(x >= self.x[-1], np.inf, np.interp(x, self.x, self.t, left=-np.inf))

    def probit_below(self, x: Array) -> Array:
        """Return the probit of ``P(X < x)``."""
        return self.probit(np.nextafter(x, -np.inf))

    def quantile(self, t: Array) -> Array:
        """Return the least value at which the cdf reaches each probit; an atom comes out exact."""
        return np.interp(t, self.t, self._values)

    @cached_property
    def _values(self) -> Array:
        """The knots, with the foot of each jump moved up one float, on to the atom itself."""
        is_foot = np.nextafter(self.x[:-1], np.inf) == self.x[1:]
        return np.append(np.where(is_foot, self.x[1:], self.x[:-1]), self.x[-1])

    @cached_property
    def _log_slopes(self) -> Array:
        """The log of each piece's slope over ``sqrt(2 pi)``; -inf at a jump.

        There is an entry for the stretch that ends at each knot, and one for that after the last.
        """
        widths = np.diff(self.x)
        with np.errstate(all="ignore"):
            slopes = np.log(np.diff(self.t) / widths / np.sqrt(2 * np.pi))
        smooth = widths > _JUMP_SHARE * np.abs(self.x[1:]) + _JUMP_AT_ZERO
        return np.concatenate([[-np.inf], np.where(smooth, slopes, -np.inf), [-np.inf]])

    def log_density(self, x: Array) -> Array:
        """Return the log-density; -inf at an atom, which has none."""
        before, after = (
            self._log_slopes[self.x.searchsorted(x, side)] for side in ("left", "right")
        )
        return np.where(after > -np.inf, before, after) - np.interp(x, self.x, self.t) ** 2 / 2

    def mean(self, probit: Probit) -> float:
        """Return the mean of the cdf `probit`, tabulated here; ±inf if a tail is too heavy."""
        median = float(self.quantile(np.zeros(())))
        if abs(median) > _OUTERMOST:
            return float(np.copysign(np.inf, median))
        grid = np.union1d(self.x, self.quantile(_MEAN_LEVELS))
        # The mean is the median, plus the area of the upper tail, minus that of the lower.
        areas = []
        for sign in (-1, 1):
            knots = grid[sign * (grid - median) >= 0]

            def log_tail(x: Array, sign: int = sign) -> Array:
                return special.log_ndtr(-sign * probit(x))

            pieces = np.exp(log_integrals(log_tail, knots))
            outermost = pieces[np.maximum(-knots[:-1], knots[1:]) > _OUTERMOST].sum()
            areas.append(np.inf if outermost > _HEAVY * pieces.sum() else float(pieces.sum()))
        return median + areas[1] - areas[0]


def _between(low: Array, high: Array) -> Array:
    """Split a piece in half, or by magnitude if it spans many."""
    bits = [_ordinal(end.view(np.int64)) >> 1 for end in (low, high)]
    by_magnitude = _ordinal(bits[0] + bits[1]).view(float)
    small, large = np.minimum(np.abs(low), np.abs(high)), np.maximum(np.abs(low), np.abs(high))
    return np.where(
        (large > _MANY_MAGNITUDES * small) & (np.sign(low) * np.sign(high) > 0),
        by_magnitude,
        low + _OFF_MIDDLE * (high - low),
    )
