"""Enclose a value together with its derivatives: forward differentiation on intervals.

Branch and bound uses the derivatives to prove a function monotone or convex on a box, and to
tighten its bounds by the mean-value form (Moore 1966; see docs/explanation/ranges.md). Each rule
here takes enclosures of its operands and returns one of its result, which may be too wide but not
too narrow.

The partial derivatives lie along a leading axis of `Jet.gradients`. One more entry at the end of
that axis encloses the *curvature*, the second derivative along any line. Only its sign means
anything: the value is convex on the box if it is nowhere negative, and concave if it is nowhere
positive. By ``f(u)'' = f'(u) u'' + f''(u) u'**2`` it follows the chain rule like a gradient, plus a
term with the sign of the function's own second derivative.

A kink has the hull of the gradients on its two sides. A jump has a gradient that is unbounded in
the jump's direction, so that a step can still be proved monotone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_randset.common import Array
from pymc_randset.graph.intervals.spans import WHOLE, ZERO, Span, holds_any, over, power, wave

#: The derivative across an upward jump, and the curvature across a convex kink.
_NONNEGATIVE = Span(np.array(0.0), np.array(np.inf))
_ONE = Span.point(1.0)


class Jet(NamedTuple):
    """Enclosures of an array and of its derivatives, over each of a batch of boxes."""

    #: Of shape ``(boxes, *shape)``.
    value: Span
    #: Broadcasts to ``(partial derivatives + 1, boxes, *shape)``, with the curvature last. None if
    #: the value does not vary, or no gradients are wanted.
    gradients: Span | None = None


def constant(value: Array | float) -> Jet:
    return Jet(Span.point(value))


def _with_curvature(gradients: Span, curvature: Span) -> Span:
    """Return a copy of `gradients` whose last entry also allows the signs of `curvature`."""
    shape = np.broadcast_shapes(gradients.lower.shape, curvature.lower.shape)
    result = gradients.map(lambda end: np.broadcast_to(end, shape).copy())
    result.lower[-1] += np.minimum(curvature.lower, 0)
    result.upper[-1] += np.maximum(curvature.upper, 0)
    return result


def _chained(x: Jet, value: Span, derivatives: Callable[[], tuple[Span, Span]]) -> Jet:
    """Return the jet of ``f(x)`` by the chain rule, where `value` encloses ``f(x)``.

    `derivatives` returns enclosures of ``f'`` and of the sign of ``f''`` over `x`. It is called
    only if gradients are wanted.
    """
    if x.gradients is None:
        return Jet(value)
    first, second = derivatives()
    return Jet(value, _with_curvature(first * x.gradients, second))


def _sum(*terms: Span | None) -> Span | None:
    present = [term for term in terms if term is not None]
    return reduce(Span.__add__, present) if present else None


def add(a: Jet, b: Jet) -> Jet:
    return Jet(a.value + b.value, _sum(a.gradients, b.gradients))


def negate(x: Jet) -> Jet:
    return Jet(-x.value, x.gradients and -x.gradients)


def subtract(a: Jet, b: Jet) -> Jet:
    return add(a, negate(b))


def multiply(a: Jet, b: Jet) -> Jet:
    """Return a product. A value times itself is taken as a square, which cannot be negative."""
    if a is b:
        return _fixed_power(a, 2.0)
    gradients = _sum(a.gradients and a.gradients * b.value, b.gradients and b.gradients * a.value)
    if gradients and a.gradients and b.gradients:
        # Both factors vary, so the cross term of the second derivative may have either sign.
        gradients = _with_curvature(gradients, WHOLE)
    return Jet(a.value * b.value, gradients)


def divide(a: Jet, b: Jet) -> Jet:
    if not (a.gradients and b.gradients):
        return multiply(a, _fixed_power(b, -1.0))
    # Dividing last is tighter than the product rule.
    inverse = power(b.value, -1.0)
    value = a.value * inverse
    gradients = (a.gradients + -(value * b.gradients)) * inverse
    return Jet(value, _with_curvature(gradients.where(~_crosses_zero(b.value), WHOLE), WHOLE))


def _crosses_zero(x: Span) -> Array:
    """Whether an interval reaches 0 from below, so that a pole there may make a jump.

    ``1 / x`` falls on both sides of 0 but jumps upward across it, against its gradient. An interval
    that only starts at 0 holds no such jump.
    """
    return (x.lower < 0) & (x.upper >= 0)


def _fixed_power(x: Jet, p: Array | float) -> Jet:
    """Return ``x ** p`` for an exponent that does not vary over the box."""

    def derivatives() -> tuple[Span, Span]:
        smooth = ~((p < 0) & _crosses_zero(x.value))
        first = Span.point(p) * power(x.value, p - 1)
        second = Span.point(p * (p - 1)) * power(x.value, p - 2)
        return first.where(smooth, WHOLE), second.where(smooth, WHOLE)

    return _chained(x, power(x.value, p), derivatives)


def _power(base: Jet, exponent: Jet) -> Jet:
    """Return any power. With a varying exponent, nothing is known if the base may be negative."""
    if len(exponent.value.ends) == 1:
        return _fixed_power(base, exponent.value.lower)
    result = RULES["Exp"](multiply(exponent, RULES["Log"](base)))
    real = base.value.lower >= 0
    return Jet(
        result.value.where(real, WHOLE), result.gradients and result.gradients.where(real, WHOLE)
    )


@dataclass(frozen=True)
class _Smooth:
    """The rule for a function with at most one turning point and one point of inflection.

    Its range over an interval then follows from its values at the ends and at `turn`, and that of
    its derivative from the ends and `inflection`.
    """

    function: Callable[[Array], Array]
    derivative: Callable[[Array], Array]
    inflection: float | None = None
    turn: float | None = None
    domain: tuple[float, float] = (-np.inf, np.inf)

    def __call__(self, x: Jet) -> Jet:
        # An enclosure may overshoot the domain. One that misses it is of values that are NaN.
        inside = (x.value.upper >= self.domain[0]) & (x.value.lower <= self.domain[1])
        u = x.value.map(lambda end: np.where(inside, np.clip(end, *self.domain) + 0.0, np.nan))

        def derivatives() -> tuple[Span, Span]:
            middle = u.lower
            if self.inflection is not None:
                middle = np.clip(self.inflection, u.lower, u.upper)
            a, b, c = map(self.derivative, (u.lower, middle, u.upper))
            # The derivative is monotone on each side of the inflection, so its change over each
            # side has the sign of the second derivative there.
            rises = np.where(a == b, 0.0, b - a), np.where(b == c, 0.0, c - b)
            return Span.around(a, b, c).defined(), Span.around(*rises).defined()

        return _chained(x, over(self.function, u, self.turn), derivatives)


def _sine(x: Jet) -> Jet:
    value = wave(np.sin, x.value)
    return _chained(x, value, lambda: (wave(np.cos, x.value), -value))


def _cosine(x: Jet) -> Jet:
    value = wave(np.cos, x.value)
    return _chained(x, value, lambda: (-wave(np.sin, x.value), -value))


def _tangent(x: Jet) -> Jet:
    """Return the tangent, of which nothing is known on an interval that holds a pole."""
    smooth = ~holds_any(x.value, np.pi / 2, np.pi)
    value = x.value.map(np.tan).where(smooth, WHOLE)
    return _chained(x, value, lambda: ((_ONE + power(value, 2)).where(smooth, WHOLE), value))


def _step(function: Callable[[Array], Array], x: Jet) -> Jet:
    """Apply a step function that never decreases."""
    value = x.value.map(lambda end: np.asarray(function(end), float))
    is_flat = value.lower == value.upper
    return _chained(
        x, value, lambda: (ZERO.where(is_flat, _NONNEGATIVE), ZERO.where(is_flat, WHOLE))
    )


def _at_least(a: Jet, b: Jet) -> Jet:
    return _step(lambda gap: gap >= 0, subtract(a, b))


def _above(a: Jet, b: Jet) -> Jet:
    return _step(lambda gap: gap > 0, subtract(a, b))


def _unequal(a: Jet, b: Jet) -> Jet:
    return _step(lambda gap: gap > 0, RULES["Abs"](subtract(a, b)))


def _not(x: Jet) -> Jet:
    return subtract(constant(1), x)


def maximum(a: Jet, b: Jet) -> Jet:
    """Return the greater of two. Where neither always wins, there may be a convex kink."""
    value = Span(np.maximum(a.value.lower, b.value.lower), np.maximum(a.value.upper, b.value.upper))
    either = a.gradients or b.gradients
    if either is None:
        return Jet(value)
    first, second = a.gradients or ZERO, b.gradients or ZERO
    is_first = a.value.lower >= b.value.upper
    is_second = b.value.lower >= a.value.upper
    gradients = first.where(is_first, second.where(is_second, first | second))
    return Jet(value, _with_curvature(gradients, ZERO.where(is_first | is_second, _NONNEGATIVE)))


def minimum(a: Jet, b: Jet) -> Jet:
    return negate(maximum(negate(a), negate(b)))


def _switch(condition: Jet, a: Jet, b: Jet) -> Jet:
    """Return `a` where the condition is not 0, else `b`; the hull where the box allows both."""
    truth = _unequal(condition, constant(0))
    always = truth.value.lower == 1
    never = truth.value.upper == 0

    def chosen(first: Span, second: Span) -> Span:
        return first.where(always, second.where(never, first | second))

    # The result is b + truth * (a - b), so a change of the condition adds a jump of a - b.
    jump = truth.gradients and truth.gradients * (a.value + -b.value)
    within_branches = (
        chosen(a.gradients or ZERO, b.gradients or ZERO) if a.gradients or b.gradients else None
    )
    return Jet(chosen(a.value, b.value), _sum(within_branches, jump))


def _quotient(a: Jet, b: Jet) -> Jet:
    """Return the floor of a quotient.

    The value comes from dividing the ends. A product with the reciprocal rounds differently, and
    could land on the wrong side of a jump.
    """
    ends = [np.floor_divide(p, q) for p in a.value.ends for q in b.value.ends]
    value = Span.around(*ends).defined().where(b.value.lower * b.value.upper > 0, WHOLE)
    is_flat = value.lower == value.upper
    return _chained(
        divide(a, b), value, lambda: (ZERO.where(is_flat, _NONNEGATIVE), ZERO.where(is_flat, WHOLE))
    )


def _remainder(a: Jet, b: Jet) -> Jet:
    """Return ``a - b * floor(a / b)``, which is also known to lie between 0 and `b`."""
    value, gradients = subtract(a, multiply(b, _quotient(a, b)))
    limits = b.value | ZERO
    return Jet(value.map(lambda end: np.clip(end, limits.lower, limits.upper)), gradients)


def wrapped(x: Jet, limits: np.iinfo) -> Jet:
    """Return `x` as an integer that wraps around: beyond its limits it may have any value."""
    fits = (x.value.lower >= limits.min) & (x.value.upper <= limits.max)
    anything = Span(np.array(float(limits.min)), np.array(float(limits.max)))
    return Jet(x.value.where(fits, anything), x.gradients and x.gradients.where(fits, WHOLE))


def _folded(function: Callable[[Jet, Jet], Jet]) -> Callable[..., Jet]:
    """Extend a rule for two operands to any number of them."""
    return lambda *operands: reduce(function, operands)


def _scaled(factor: float) -> Callable[[Jet], Jet]:
    return partial(multiply, constant(factor))


def _erf_derivative(x: Array) -> Array:
    return 2 / np.sqrt(np.pi) * np.exp(-x * x)


def _logarithm(function: Callable[[Array], Array], base: float) -> _Smooth:
    return _Smooth(function, lambda x: 1 / (x * np.log(base)), domain=(0, np.inf))


#: The domain of the inverse sine, cosine, hyperbolic tangent and error function.
_UNIT = (-1.0, 1.0)
#: The rules for results that are numbers, by the names of PyTensor's scalar operations. SciPy's
#: functions stand in lambdas, since pickle takes seconds to find their module.
RULES: dict[str, Callable[..., Jet]] = {
    "Add": _folded(add),
    "Sub": subtract,
    "Neg": negate,
    "Mul": _folded(multiply),
    "TrueDiv": divide,
    "Pow": _power,
    "Sqr": lambda x: _fixed_power(x, 2.0),
    "Reciprocal": lambda x: _fixed_power(x, -1.0),
    "Deg2Rad": _scaled(np.deg2rad(1)),
    "Rad2Deg": _scaled(np.rad2deg(1)),
    "Sqrt": _Smooth(np.sqrt, lambda x: 0.5 / np.sqrt(x), domain=(0, np.inf)),
    "Abs": _Smooth(np.abs, np.sign, turn=0),
    "Exp": _Smooth(np.exp, np.exp),
    "Expm1": _Smooth(np.expm1, np.exp),
    "Exp2": _Smooth(np.exp2, lambda x: np.log(2) * np.exp2(x)),
    "Log": _logarithm(np.log, np.e),
    "Log2": _logarithm(np.log2, 2),
    "Log10": _logarithm(np.log10, 10),
    "Log1p": _Smooth(np.log1p, lambda x: 1 / (1 + x), domain=(-1, np.inf)),
    "Log1mexp": _Smooth(
        lambda x: np.log(-np.expm1(x)), lambda x: -1 / np.abs(np.expm1(-x)), domain=(-np.inf, 0)
    ),
    "Softplus": _Smooth(lambda x: np.logaddexp(0, x), lambda x: special.expit(x)),
    "Sigmoid": _Smooth(lambda x: special.expit(x), lambda x: (2 * np.cosh(x / 2)) ** -2, 0),
    "Erf": _Smooth(lambda x: special.erf(x), _erf_derivative, 0),
    "Erfc": _Smooth(lambda x: special.erfc(x), lambda x: -_erf_derivative(x), 0),
    "Erfinv": _Smooth(
        lambda x: special.erfinv(x),
        lambda x: 1 / _erf_derivative(special.erfinv(x)),
        0,
        domain=_UNIT,
    ),
    "Sin": _sine,
    "Cos": _cosine,
    "Tan": _tangent,
    "ArcSin": _Smooth(np.arcsin, lambda x: (1 - x * x) ** -0.5, 0, domain=_UNIT),
    "ArcCos": _Smooth(np.arccos, lambda x: -((1 - x * x) ** -0.5), 0, domain=_UNIT),
    "ArcTan": _Smooth(np.arctan, lambda x: 1 / (1 + x * x), 0),
    "Sinh": _Smooth(np.sinh, np.cosh, 0),
    "Cosh": _Smooth(np.cosh, np.sinh, turn=0),
    "Tanh": _Smooth(np.tanh, lambda x: np.cosh(x) ** -2, 0),
    "ArcSinh": _Smooth(np.arcsinh, lambda x: (1 + x * x) ** -0.5, 0),
    "ArcCosh": _Smooth(np.arccosh, lambda x: (x * x - 1) ** -0.5, domain=(1, np.inf)),
    "ArcTanh": _Smooth(np.arctanh, lambda x: 1 / (1 - x * x), 0, domain=_UNIT),
    "Maximum": _folded(maximum),
    "Minimum": _folded(minimum),
    # PyTensor tests the lower limit first, which matters if the limits cross.
    "Clip": lambda x, low, high: (
        minimum(maximum(x, low), high)
        if (low.value.upper <= high.value.lower).all()
        else _switch(_above(low, x), low, minimum(x, high))
    ),
    "Switch": _switch,
    "Floor": partial(_step, np.floor),
    "Ceil": partial(_step, np.ceil),
    "Trunc": partial(_step, np.trunc),
    "Sign": partial(_step, np.sign),
    "RoundHalfToEven": partial(_step, np.rint),
    "IntDiv": _quotient,
    "Mod": _remainder,
    "GE": _at_least,
    "GT": _above,
    "LE": lambda a, b: _at_least(b, a),
    "LT": lambda a, b: _above(b, a),
    "NEQ": _unequal,
    "EQ": lambda a, b: _not(_unequal(a, b)),
}
#: The rules for results that are booleans, held as 0 and 1. There a sum saturates, and is an "or".
LOGICAL: dict[str, Callable[..., Jet]] = {
    **{name: RULES[name] for name in ("GE", "GT", "LE", "LT", "NEQ", "EQ", "Switch")},
    **dict.fromkeys(("AND", "Mul", "Minimum"), _folded(minimum)),
    **dict.fromkeys(("OR", "Add", "Maximum"), _folded(maximum)),
    "XOR": _folded(_unequal),
    "Invert": _not,
    "Cast": lambda x: _unequal(x, constant(0)),
}
