"""Compute both tails of PyMC's common distributions, on the log scale.

The chance of an interval far from the centre is a difference of two small tails. But PyMC has a log
survival function for few families, and ``1 - cdf`` is zero beyond 1e-16. So the formulas here
compute the small tail directly, and never as the complement of a number near 1.

Each returns ``(log P(X <= x), log P(X > x))`` for `x` inside the support;
`probability.family_tails` extends that to any `x`. Gradients stay finite: the unused branch of a
switch gets a harmless argument, since 0 * NaN is NaN.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable as Tensor

#: ``log P(X <= x)`` and ``log P(X > x)``.
Tails = tuple[Tensor, Tensor]

#: Below this the incomplete gamma and beta functions near underflow. That is over 35 standard
#: deviations out, where a few terms of their continued fractions are exact to nine digits.
_TINY = 1e-280
_LOG_HALF = np.log(0.5)


def _from_smaller(smaller: Tensor, is_lower: Tensor) -> Tails:
    """Return both log tails from the smaller one; `is_lower` says where that is the lower tail."""
    larger = pt.log1mexp(smaller)
    return pt.switch(is_lower, smaller, larger), pt.switch(is_lower, larger, smaller)


def _symmetric(z: Tensor, log_tail: Callable[[Tensor], Tensor]) -> Tails:
    """Return the tails of a law that is symmetric about 0, from its upper log tail at ``|z|``."""
    # Not `abs`, whose gradient at zero is zero.
    return _from_smaller(log_tail(pt.switch(z < 0, -z, z)), z < 0)


def _normal_tail(z: Tensor) -> Tensor:
    """Return ``log P(Z > z)`` for ``z >= 0``, by the scaled erfc, which does not underflow."""
    return _LOG_HALF + pt.log(pt.erfcx(z * np.sqrt(0.5))) - z * z / 2


def normal(z: Tensor) -> Tails:
    """Return the log tails of the standard normal distribution."""
    return _symmetric(z, _normal_tail)


def _from_log_hazard(log_hazard: Tensor) -> Tails:
    """The tails of a variable whose survival function is ``exp(-exp(log_hazard))``."""
    # The cap keeps the hazard H finite. Below exp(-36), 1 - exp(-H) equals H to rounding.
    survival = -pt.exp(pt.minimum(log_hazard, 600.0))
    small = log_hazard < -36
    return pt.switch(small, log_hazard, pt.log1mexp(pt.switch(small, -1.0, survival))), survival


def _half_normal(z: Tensor) -> Tails:
    near = z < 0.5
    inner = pt.log(pt.erf(z * np.sqrt(0.5)))
    return _from_smaller(pt.switch(near, inner, _normal_tail(z) - _LOG_HALF), near)


def _gamma(x: Tensor, a: Tensor) -> Tails:
    """Return the tails of Gamma(a, 1) at `x`.

    Where the incomplete gamma function nears underflow, the first terms of its continued fraction
    take over, on the log scale: `below` for the lower tail, and `above` for the upper.
    """
    lower = x < a
    direct = pt.switch(lower, pt.gammainc(a, x), pt.gammaincc(a, x))
    far = direct < _TINY
    s = pt.switch(far & lower, x, a / 4)
    below = a - a * s / (a + 1 + s / (a + 2 - (a + 1) * s / (a + 3 + 2 * s / (a + 4))))
    t = pt.switch(far & ~lower, x - a, a + 100)
    above = t + 1 + (a - 1) / (t + 3 + 2 * (a - 2) / (t + 5))
    fraction = a * pt.log(x) - x - pt.gammaln(a) - pt.log(pt.switch(lower, below, above))
    return _from_smaller(pt.switch(far, fraction, pt.log(pt.switch(far, 0.5, direct))), lower)


def _beta(x: Tensor, rest: Tensor, a: Tensor, b: Tensor) -> Tails:
    """The tails of Beta(a, b) at `x`; `rest` is ``1 - x`` without its rounding."""
    # By the symmetry I(x; a, b) = 1 - I(1 - x; b, a), only a lower tail is needed, on the side
    # where the continued fraction converges fast.
    lower = x * (b + 1) < rest * (a + 1)
    x, rest = pt.switch(lower, x, rest), pt.switch(lower, rest, x)
    a, b = pt.switch(lower, a, b), pt.switch(lower, b, a)
    direct = pt.betainc(a, b, x)
    far = direct < _TINY
    s = pt.switch(far, x, 0.0)
    # Near underflow that fraction takes over; its first five terms are summed from the inside out.
    tail: Any = 1.0
    for m in (2, 1, 0):
        tail = 1 - (a + m) * (a + b + m) * s / ((a + 2 * m) * (a + 2 * m + 1)) / tail
        if m:
            tail = 1 + m * (b - m) * s / ((a + 2 * m - 1) * (a + 2 * m)) / tail
    norm = pt.gammaln(a) + pt.gammaln(b) - pt.gammaln(a + b)
    fraction = a * pt.log(x) + b * pt.log(rest) - norm - pt.log(a * tail)
    return _from_smaller(pt.switch(far, fraction, pt.log(pt.switch(far, 0.5, direct))), lower)


def _half_student(z: Tensor, nu: Tensor) -> Tails:
    """Return the tails of ``|T|`` for Student's T, from the beta law of ``T**2 / (nu + T**2)``."""
    # The gradient of the beta function is infinite at z = 0, though that of the whole is not.
    square = pt.switch(z < 1e-14, z + 1e-14, z) ** 2
    return _beta(
        square / (nu + square), nu / (nu + square), pt.constant(0.5, dtype="float64"), nu / 2
    )


def _student(x: Tensor, nu: Tensor, mu: Tensor, sigma: Tensor) -> Tails:
    return _symmetric((x - mu) / sigma, lambda z: _LOG_HALF + _half_student(z, nu)[1])


def _skew_student(x: Tensor, a: Tensor, b: Tensor, mu: Tensor, sigma: Tensor) -> Tails:
    """Return the tails of the skew t of Jones and Faddy (2003), a transformed Beta(a, b)."""
    angle = 2 * pt.arcsinh((x - mu) / sigma / pt.sqrt(a + b))
    return _beta(pt.sigmoid(angle), pt.sigmoid(-angle), a, b)


def _cauchy_tail(z: Tensor) -> Tensor:
    return pt.log(pt.arctan2(np.array(1.0), z) / np.pi)


def _log_subtract(larger: Tensor, smaller: Tensor) -> Tensor:
    """The log of a difference, from logs whose order rounding may have lost far out in a tail."""
    return larger + pt.log1mexp(pt.minimum(smaller - larger, -np.finfo(float).eps))


def _wald(x: Tensor, mu: Tensor, lam: Tensor, shift: Tensor) -> Tails:
    root, ratio = pt.sqrt(lam / (x - shift)), (x - shift) / mu
    below, above = normal(root * (ratio - 1))
    extra = 2 * lam / mu + _normal_tail(root * (ratio + 1))
    return pt.logaddexp(below, extra), _log_subtract(above, extra)


def _ex_gaussian(x: Tensor, mu: Tensor, sigma: Tensor, nu: Tensor) -> Tails:
    z, rate = (x - mu) / sigma, sigma / nu
    below, above = normal(z)
    extra = rate * (rate / 2 - z) + normal(z - rate)[0]
    return _log_subtract(below, extra), pt.logaddexp(above, extra)


def _moyal(z: Tensor) -> Tails:
    return _half_normal(pt.exp(pt.clip(-z / 2, -600.0, 300.0)))[::-1]


def _kumaraswamy(x: Tensor, a: Tensor, b: Tensor) -> Tails:
    power = a * pt.log(x)
    small = power < -36
    hazard = pt.switch(small, power, pt.log(-pt.log1mexp(pt.switch(small, -1.0, power))))
    return _from_log_hazard(pt.log(b) + hazard)


@dataclass(frozen=True)
class Family:
    """A family's tails, and functions of its parameters that say where those are defined."""

    tails: Callable[..., Tails]
    #: The least value, a typical value strictly inside the support, and the greatest value.
    support: Callable[..., tuple[Any, Any, Any]]
    #: Whether the parameters are valid.
    valid: Callable[..., Tensor]
    #: Whether every quantile is monotone in each parameter while the others stay.
    monotone: bool = True


def _location_scale(tails: Callable[[Tensor], Tails]) -> Family:
    """A location-scale family on the whole line."""
    return Family(
        lambda x, loc, scale: tails((x - loc) / scale),
        lambda loc, _: (-np.inf, loc, np.inf),
        lambda _, scale: scale > 0,
    )


def _all_positive(*parameters: Tensor) -> Tensor:
    valid = parameters[0] > 0
    return valid & _all_positive(*parameters[1:]) if parameters[1:] else valid


def _positive(tails: Callable[..., Tails]) -> Family:
    """A family on the positive numbers, with positive parameters of which the last is a scale."""
    return Family(tails, lambda *parameters: (0.0, parameters[-1], np.inf), _all_positive)


def _on_unit_interval(
    tails: Callable[..., Tails], valid: Callable[..., Tensor] = _all_positive
) -> Family:
    return Family(tails, lambda *_: (0.0, 0.5, 1.0), valid)


def _is_chance(p: Tensor) -> Tensor:
    return (p >= 0) & (p <= 1)


def _counts(*_: Tensor) -> tuple[float, float, float]:
    """Return the `Family.support` of a count with no upper limit."""
    return 0.0, 0.0, np.inf


#: The families by PyMC's class. Parameters are in the order of each distribution's random
#: operation, which need not be that of its constructor.
_FAMILIES: dict[Any, Family] = {
    pm.Normal: _location_scale(normal),
    pm.Logistic: _location_scale(lambda z: (-pt.softplus(-z), -pt.softplus(z))),
    pm.Laplace: _location_scale(lambda z: _symmetric(z, lambda t: _LOG_HALF - t)),
    pm.Cauchy: _location_scale(lambda z: _symmetric(z, _cauchy_tail)),
    pm.Gumbel: _location_scale(lambda z: _from_log_hazard(-z)[::-1]),
    pm.Moyal: _location_scale(_moyal),
    pm.StudentT: Family(
        _student, lambda nu, mu, s: (-np.inf, mu + s, np.inf), lambda nu, _, s: _all_positive(nu, s)
    ),
    pm.SkewStudentT: Family(
        _skew_student,
        lambda a, b, mu, s: (-np.inf, mu, np.inf),
        lambda a, b, _, s: _all_positive(a, b, s),
        monotone=False,
    ),
    pm.ExGaussian: Family(
        _ex_gaussian,
        lambda mu, *_: (-np.inf, mu, np.inf),
        lambda _, *rest: _all_positive(*rest),
        monotone=False,
    ),
    pm.LogNormal: Family(
        lambda x, mu, s: normal((pt.log(x) - mu) / s),
        lambda *_: (0.0, 1.0, np.inf),
        lambda _, s: s > 0,
    ),
    pm.HalfNormal: Family(
        lambda x, loc, s: _half_normal((x - loc) / s),
        lambda loc, s: (loc, loc + s, np.inf),
        lambda _, s: s > 0,
    ),
    pm.HalfStudentT: _positive(lambda x, nu, s: _half_student(x / s, nu)),
    pm.HalfCauchy: _positive(
        lambda x, s: (_cauchy_tail(s / x) - _LOG_HALF, _cauchy_tail(x / s) - _LOG_HALF)
    ),
    pm.Exponential: _positive(lambda x, s: _from_log_hazard(pt.log(x / s))),
    pm.Weibull: _positive(lambda x, a, s: _from_log_hazard(a * pt.log(x / s))),
    pm.Gamma: _positive(lambda x, a, s: _gamma(x / s, a)),
    pm.InverseGamma: _positive(lambda x, a, s: _gamma(s / x, a)[::-1]),
    pm.Pareto: Family(
        lambda x, a, m: _from_log_hazard(pt.log(a * pt.log(x / m))),
        lambda _, m: (m, 2 * m, np.inf),
        _all_positive,
    ),
    pm.Wald: Family(
        _wald,
        lambda mu, _, shift: (shift, shift + mu, np.inf),
        lambda mu, lam, _: _all_positive(mu, lam),
        monotone=False,
    ),
    pm.Beta: _on_unit_interval(lambda x, a, b: _beta(x, 1 - x, a, b)),
    pm.Kumaraswamy: _on_unit_interval(_kumaraswamy),
    pm.Uniform: Family(
        lambda x, a, b: (pt.log((x - a) / (b - a)), pt.log((b - x) / (b - a))),
        lambda a, b: (a, (a + b) / 2, b),
        lambda a, b: a < b,
    ),
    # PyMC 5's own cdf is zero at the lower end.
    pm.DiscreteUniform: Family(
        lambda k, a, b: (pt.log((k - a + 1) / (b - a + 1)), pt.log((b - k) / (b - a + 1))),
        lambda a, b: (a, a, b),
        lambda a, b: a <= b,
    ),
    pm.Bernoulli: Family(
        lambda k, p: (pt.log1p(-p) + 0 * k, pt.log(p) + 0 * k),
        lambda _: (0.0, 0.0, 1.0),
        _is_chance,
    ),
    pm.Binomial: Family(
        lambda k, n, p: _beta(1 - p, p, pt.maximum(n - k, 1.0), k + 1),
        lambda n, _: (0.0, 0.0, n),
        lambda n, p: (n >= 0) & _is_chance(p),
    ),
    pm.Poisson: Family(lambda k, mu: _gamma(mu, k + 1)[::-1], _counts, lambda mu: mu >= 0),
    pm.NegativeBinomial: Family(
        lambda k, n, p: _beta(p, 1 - p, n, k + 1), _counts, lambda n, p: (n > 0) & _is_chance(p)
    ),
    pm.Geometric: Family(
        lambda k, p: _from_log_hazard(pt.log(-k * pt.log1p(-p))),
        lambda _: (1.0, 1.0, np.inf),
        _is_chance,
    ),
    pm.DiscreteWeibull: Family(
        lambda k, q, b: _from_log_hazard(b * pt.log1p(k) + pt.log(-pt.log(q))),
        _counts,
        lambda q, b: (b > 0) & _is_chance(q),
    ),
}


def is_a(dist: Tensor, distribution: Any) -> bool:
    """Whether `dist` is of a PyMC distribution, and not of a user's subclass with another law."""
    op = dist.owner.op
    return isinstance(op, distribution.rv_type) and type(op).__module__.startswith(
        ("pymc.", "pytensor.")
    )


def distribution_of(dist: Tensor) -> Any:
    """Return PyMC's class for a distribution of one of the families; else None."""
    return next((key for key in _FAMILIES if is_a(dist, key)), None)


def family_of(dist: Tensor) -> Family | None:
    """Return the formulas for a distribution, or None if it is not of one of the families."""
    return _FAMILIES.get(distribution_of(dist))


def parameters_of(dist: Tensor) -> list[Tensor]:
    """Return the parameters in double precision; PyTensor would take small integers to single."""
    return [pt.cast(p, "float64") for p in dist.owner.op.dist_params(dist.owner)]


def with_parameters(dist: Tensor, parameters: list[Any]) -> Tensor:
    """Return a distribution of the same random operation, in the shape of these parameters."""
    node = dist.owner
    return node.op.make_node(node.op.rng_param(node), None, *parameters).default_output()
