"""Arrays of intervals, and the exact range of elementary functions over them.

An infinite end means that the values are unbounded, not that one is infinite. Where an end cannot
be computed it is taken as infinite, so that a result errs on the wide side.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from pymc_randset.common import Array


@dataclass(frozen=True)
class Span:
    """An array of closed intervals. ``+``, ``*`` and negation are interval arithmetic.

    ``a | b`` is the hull, the least interval that holds both.
    """

    lower: Array
    upper: Array

    @classmethod
    def point(cls, value: Any) -> "Span":
        """Return intervals of no width. Both ends are one object, by which `ends` knows them."""
        value = np.asarray(value, float)
        return cls(value, value)

    @classmethod
    def around(cls, *values: Array) -> "Span":
        """Return the hull of those values that are not NaN."""
        return cls(reduce(np.fmin, values), reduce(np.fmax, values))

    def map(self, function: Callable[[Array], Array]) -> "Span":
        """Apply a function that never decreases."""
        return Span(function(self.lower), function(self.upper))

    def defined(self) -> "Span":
        """Replace an end that is NaN by infinity: nothing is known there."""
        return Span(np.fmax(self.lower, -np.inf), np.fmin(self.upper, np.inf))

    def unrounded(self) -> "Span":
        """Let a value that overflowed stand for all beyond the largest float."""
        largest = np.finfo(float).max
        if self.lower is self.upper:
            return self
        return Span(np.minimum(self.lower, largest), np.maximum(self.upper, -largest))

    def where(self, condition: Array, other: "Span") -> "Span":
        """Keep these intervals where the condition holds, and take the others elsewhere."""
        return Span(
            np.where(condition, self.lower, other.lower),
            np.where(condition, self.upper, other.upper),
        )

    def __or__(self, other: "Span") -> "Span":
        return Span(np.minimum(self.lower, other.lower), np.maximum(self.upper, other.upper))

    def __neg__(self) -> "Span":
        return Span(-self.upper, -self.lower)

    def __add__(self, other: "Span") -> "Span":
        return Span(self.lower + other.lower, self.upper + other.upper).defined()

    def __mul__(self, other: "Span") -> "Span":
        hull = Span.around(*[a * b for a in self.ends for b in other.ends])
        # Only zero times infinity is NaN. An infinite end stands for finite values, so that is 0.
        undefined = np.isnan(hull.lower)
        return ZERO.where(undefined, hull) if undefined.any() else hull

    @property
    def ends(self) -> tuple[Array, ...]:
        """Both ends, or just one if these are points by construction."""
        return (self.lower,) if self.lower is self.upper else (self.lower, self.upper)


ZERO = Span.point(0.0)
#: The whole real line, which encloses a value of which nothing is known.
WHOLE = Span(np.array(-np.inf), np.array(np.inf))


def over(function: Callable[[Array], Array], x: Span, turn: float | None = None) -> Span:
    """Return the range of a function that is monotone on each side of `turn`."""
    inner = [] if turn is None else [np.clip(turn, x.lower, x.upper)]
    return Span.around(*map(function, [x.lower, x.upper, *inner])).defined()


def power(x: Span, exponent: Array | float) -> Span:
    """Return the range of a fixed power, where it is defined. At a pole both limits count."""
    # A power is monotone on each side of 0, so its extremes lie at the ends or at 0. The sign of a
    # zero says from which side it is approached: an end at zero stands for the limit from inside.
    # If the interval does not reach 0 from a side, that candidate just repeats an end.
    upper = np.where(x.upper == 0, -0.0, x.upper)
    from_above = np.where((x.lower <= 0) & (x.upper > 0), 0.0, upper)
    lower = x.lower + 0.0
    from_below = np.where((x.lower < 0) & (x.upper >= 0), -0.0, lower)
    # NumPy's power is several times slower than its quotient.
    is_inverse = np.ndim(exponent) == 0 and exponent == -1
    ends = (lower, upper, from_above, from_below)
    return Span.around(*[1 / end if is_inverse else end**exponent for end in ends]).defined()


def holds_any(x: Span, first: float, period: float) -> Array:
    """Return whether an interval holds `first` plus some multiple of the period."""
    return np.floor((x.upper - first) / period) >= np.ceil((x.lower - first) / period)


def wave(function: np.ufunc, x: Span) -> Span:
    """Return the range of the sine or the cosine: that of the ends, or ±1 where it is reached."""
    crest = np.pi / 2 if function is np.sin else 0.0
    ends = Span.around(function(x.lower), function(x.upper))
    return Span(
        np.where(holds_any(x, crest + np.pi, 2 * np.pi), -1.0, ends.lower),
        np.where(holds_any(x, crest, 2 * np.pi), 1.0, ends.upper),
    )
