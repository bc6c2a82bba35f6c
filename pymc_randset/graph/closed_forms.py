"""Give the log-probability of a reading in one short formula, for the families that have one.

These are fast forms of `probability.log_reading`, whose general formula takes both tails at both
ends, and a density as well. The formulas here choose among their cases before each exponential or
logarithm, so that a row takes few of them, and PyTensor fuses value and gradient into one loop on
any backend. Where the ends are equal they give the density.

An end is called *open* if the interval is unbounded on that side, and a *score* is a value in
standard units, ``(x - location) / scale``.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.tensor import TensorVariable as Tensor

from pymc_randset.graph.precision import double_precision

_LOG_ROOT_2PI = np.log(2 * np.pi) / 2
#: Stands in for the infinite score of an open end; its square is still finite.
_ENDLESS = np.float64(1e100)
#: Where a normal density changes by less than this across a row, a corrected midpoint rule is
#: exact to 15 digits, and a difference of tails would lose more than 3.
_NARROW = 1e-3
#: The score from which Mills' ratio replaces erfc, which underflows near 38. From here five terms
#: of its series give 11 digits.
_FAR = np.float64(30)
#: The log of a cumulative hazard is capped at this size, so that it and its gradient stay finite.
_LOG_HAZARD = np.float64(600)
#: The argument of OpFromGraph that takes a custom gradient; its name differs in PyTensor 3.
_PULLBACK = (
    "pullback" if "pullback" in inspect.signature(OpFromGraph).parameters else "lop_overrides"
)


def _reciprocal(scale: Tensor) -> Tensor:
    """Return ``1 / scale`` in a form that PyTensor will not turn into divisions for every row."""
    return pt.exp(-pt.log(scale))


class _Ends(NamedTuple):
    """A row's ends, with harmless numbers for open ones: 0 * inf would be a NaN gradient."""

    lower: Tensor
    upper: Tensor
    open_below: Tensor
    open_above: Tensor
    exact: Tensor

    @classmethod
    def of(cls, lower: Tensor, upper: Tensor, least: float = -np.inf) -> "_Ends":
        """Return the ends of rows, for a distribution whose support starts at `least`."""
        open_below, open_above = lower <= least, pt.isinf(upper) | (upper <= least)
        return cls(
            pt.switch(open_below | pt.isinf(lower), 1.0, lower),
            pt.switch(open_above, 1.0, upper),
            open_below,
            open_above,
            pt.eq(lower, upper) & ~open_below & ~open_above,
        )

    @property
    def is_open(self) -> Tensor:
        return self.open_below | self.open_above

    @property
    def log_ratio(self) -> Tensor:
        """The log of the upper end over the lower, exact also where they are close."""
        return pt.log1p(pt.switch(self.is_open, 1.0, (self.upper - self.lower) / self.lower))

    def scores(self, location: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """Return the scores of the lower and the upper end."""
        return (
            pt.switch(self.open_below, -_ENDLESS, (self.lower - location) * _reciprocal(scale)),
            pt.switch(self.open_above, _ENDLESS, (self.upper - location) * _reciprocal(scale)),
        )


@double_precision()
def _pullback(formula: Callable, inputs: list[Tensor], _: Any, weights: list[Tensor]) -> list:
    """Return the reverse-mode gradient: each partial derivative times that of the output."""
    return [weights[0] * gradient for gradient in formula(*inputs)[1:]]


def _with_gradients(formula: Callable[..., list[Tensor]], *inputs: Tensor) -> Tensor:
    """Apply an elementwise formula that returns its value and then its derivative in each input.

    The result is the value, and PyTensor differentiates it by those derivatives. Automatic
    differentiation of the formula's cases would take three times the arithmetic.
    """
    inputs = pt.broadcast_arrays(*inputs)
    inner = [value.type() for value in inputs]
    options = {_PULLBACK: partial(_pullback, formula)}
    return OpFromGraph(inner, formula(*inner)[:1], inline=True, **options)(*inputs)


def _mills(t: Tensor) -> Tensor:
    """Return Mills' ratio, the normal tail over the density, by its series for large `t`."""
    u = 1 / t
    v = u * u
    return u * (1 - v * (1 - v * (3 - v * (15 - 105 * v))))


def _normal_between(low: Tensor, high: Tensor, width: Tensor) -> list[Tensor]:
    """Return the standard normal log-probability between two scores, and its three derivatives.

    `width` is ``high - low`` without the rounding of that difference; 0 gives the density. The mass
    is found by a corrected midpoint rule if the row is narrow, by Mills' ratio if it is remote, and
    otherwise as a difference of erfc.
    """
    # Reflect the row into the upper half, where both tails are small.
    near, far = pt.maximum(low, -high), pt.maximum(high, -low)
    middle = (near + far) / 2
    narrow, remote = width * (1 + far) < _NARROW, near > _FAR
    # Densities and the mass are in units of the density at this score, so that none underflows.
    unit = pt.switch(narrow, middle, pt.switch(remote, near, 0.0))
    near_density = pt.exp((unit - near) * (unit + near) / 2)
    density_ratio = pt.exp(-width * middle)
    between = (pt.erfc(near * np.sqrt(0.5)) - pt.erfc(far * np.sqrt(0.5))) * np.sqrt(np.pi / 2)
    beyond = _mills(pt.maximum(near, _FAR)) - _mills(pt.maximum(far, _FAR)) * density_ratio
    step = pt.switch(narrow, width, 0.0)
    thin = pt.switch(width > 0, step + step * ((step * middle) ** 2 - step**2) / 24, 1.0)
    mass = pt.switch(narrow, thin, pt.switch(remote, beyond, between))
    # The derivatives in the reflected ends, which are reflected back in the result.
    rate, flip = near_density / mass, low + high < 0
    by_near, by_far = (
        pt.switch(narrow, -middle / 2, -rate),
        pt.switch(narrow, -middle / 2, rate * density_ratio),
    )
    return [
        pt.log(mass) - unit * unit / 2 - _LOG_ROOT_2PI,
        pt.switch(flip, -by_far, by_near),
        pt.switch(flip, -by_near, by_far),
        pt.switch(narrow, 1 / mass, 0.0),
    ]


def _gaussian(ends: _Ends, width: Tensor, mu: Tensor, sigma: Tensor) -> Tensor:
    """Return a normal row's log-probability; `width` is the distance between its ends."""
    step = pt.switch(ends.is_open, _ENDLESS, width * _reciprocal(sigma))
    logp = _with_gradients(_normal_between, *ends.scores(mu, sigma), step)
    return logp - pt.switch(ends.exact, pt.log(sigma), 0.0)


def _normal(lower: Tensor, upper: Tensor, mu: Tensor, sigma: Tensor) -> Tensor:
    ends = _Ends.of(lower, upper)
    return _gaussian(ends, ends.upper - ends.lower, mu, sigma)


def _lognormal(lower: Tensor, upper: Tensor, mu: Tensor, sigma: Tensor) -> Tensor:
    ends = _Ends.of(lower, upper, 0.0)
    logs = ends._replace(lower=pt.log(ends.lower), upper=pt.log(ends.upper))
    logp = _gaussian(logs, ends.log_ratio, mu, sigma) - pt.switch(ends.exact, logs.lower, 0.0)
    return pt.switch(upper > 0, logp, -np.inf)


def _logistic(lower: Tensor, upper: Tensor, mu: Tensor, scale: Tensor) -> Tensor:
    """Avoid cancellation by ``F(b) - F(a) = F(b) * (1 - F(a)) * (1 - exp(a - b))``."""
    ends = _Ends.of(lower, upper)
    low, high = ends.scores(mu, scale)
    width = pt.switch(ends.is_open | ends.exact, 1.0, ends.upper - ends.lower) / scale
    share = pt.switch(ends.exact, width, pt.switch(ends.is_open, 1.0, -pt.expm1(-width)))
    return pt.log(share) - pt.softplus(low) - pt.softplus(-high)


def _failure(log_hazard: Tensor, rise: Tensor) -> list[Tensor]:
    """Return the log-chance of failing in an interval, given survival to it, and two derivatives.

    `log_hazard` is the log of the cumulative hazard at the upper end, and `rise` is by how much
    that log has grown since the lower end.
    """
    share = -pt.expm1(-rise)
    capped = pt.switch(abs(log_hazard) < _LOG_HAZARD, log_hazard, pt.sign(log_hazard) * _LOG_HAZARD)
    added = pt.exp(capped) * share
    chance = -pt.expm1(-added)
    gradient = added * (1 - chance) / chance
    # Under the cap the chance is proportional to the hazard, so what was cut off is added back.
    below = pt.switch(log_hazard < capped, log_hazard - capped, 0.0)
    # Twice the chance, or PyTensor would rewrite the log and compute the exponential again.
    return [pt.log(2 * chance) - np.log(2) + below, gradient, gradient * (1 - share) / share]


def _weibull(lower: Tensor, upper: Tensor, shape: Any, scale: Tensor) -> Tensor:
    """Return the log-chance of surviving to the lower end, and then failing before the upper."""
    ends = _Ends.of(lower, upper, 0.0)
    low, high = (shape * (pt.log(end) - pt.log(scale)) for end in (ends.lower, ends.upper))
    hazard = pt.exp(pt.switch(low < _LOG_HAZARD, low, _LOG_HAZARD)) * ~ends.open_below
    rise = pt.switch(ends.is_open | ends.exact, _ENDLESS, shape * ends.log_ratio)
    fails = _with_gradients(_failure, high, rise)
    density = pt.log(shape) + low - pt.log(ends.lower)
    logp = pt.switch(ends.exact, density, pt.switch(ends.open_above, 0.0, fails)) - hazard
    # An exact reading of 0 has a finite, positive density only in the exponential case.
    on_edge = pt.eq(lower, 0) & pt.eq(upper, 0) & pt.eq(shape, 1)
    return pt.switch(upper > 0, logp, pt.switch(on_edge, -pt.log(scale), -np.inf))


#: The formulas by PyMC's class. Each takes the lower and the upper end, and then the parameters in
#: the order of the distribution's random operation.
FORMULAS: dict[Any, Callable[..., Tensor]] = {
    pm.Normal: _normal,
    pm.LogNormal: _lognormal,
    pm.Logistic: _logistic,
    pm.Weibull: _weibull,
    pm.Exponential: lambda lower, upper, scale: _weibull(lower, upper, np.float64(1), scale),
}
