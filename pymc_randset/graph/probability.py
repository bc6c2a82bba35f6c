"""Build the graph of the log-probability that a PyMC distribution gives to an interval.

This is the likelihood of a censored or rounded reading (`log_reading`). It must stay accurate, with
a finite gradient, where the plain ``cdf(upper) - cdf(lower)`` cancels. So `log_between` subtracts
the two tails that are small, on the log scale, and takes density times width for an interval that
is too narrow even for that.

The tails come from `families` where possible. Censored, truncated and mixed distributions are
reduced to their parts. Any other falls back on PyMC's ``logcdf``, and its upper tail is only as
accurate as the complement of that. As in `families`, the unused branch of a switch is given a
harmless argument, so that it cannot make the gradient NaN.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable, support_point
from pymc.logprob.abstract import MeasurableElemwise, MeasurableOp, _logcdf
from pytensor.gradient import disconnected_grad
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable as Tensor
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RandomVariable

from pymc_randset.graph.closed_forms import FORMULAS
from pymc_randset.graph.families import (
    Family,
    Tails,
    distribution_of,
    family_of,
    is_a,
    parameters_of,
)
from pymc_randset.graph.precision import double_precision
from pymc_randset.graph.rules import kind

#: Where the two ends' tails differ by less than this share, their difference has lost more
#: digits than density times width does.
_NARROW = 1e-5
#: The operations of mixtures, whose inputs are a generator, the weights and then the components.
MIXTURES = ("MixtureRV", "_HurdleRV")
#: Operations that give whole numbers from whole numbers.
_KEEP_WHOLE = ("Add", "Sub", "Neg", "Mul", "Abs", "Cast", "Clip", "Maximum", "Minimum")


def is_distribution(value: Any) -> bool:
    """Whether a value is itself a random variable, such as the result of ``.dist()``."""
    owner = getattr(value, "owner", None)
    return owner is not None and isinstance(owner.op, RandomVariable | SymbolicRandomVariable)


def is_random(value: Tensor) -> bool:
    """Whether a value is a random variable, or is computed from one."""
    return any(map(is_distribution, ancestors([value])))


def is_discrete(dist: Tensor) -> bool:
    """Whether a variable's values are whole numbers, apart from any limits of censoring.

    A float dtype does not rule that out: PyMC gives one to a truncated geometric distribution.
    So we look at what the variable is made of.
    """
    if not dist.type.dtype.startswith("float"):
        return True
    if dist.owner is None:
        return isinstance(dist, pt.TensorConstant) and bool(
            (np.floor(dist.data) == dist.data).all()
        )
    op, inputs = dist.owner.op, dist.owner.inputs
    if is_a(dist, pm.Censored) or kind(op) == "DimShuffle":
        return is_discrete(inputs[0])
    if is_a(dist, pm.Truncated):
        if isinstance(base := op.base_rv_op, RandomVariable):
            return not base.dtype.startswith("float")
        return is_discrete(base.inner_outputs[base.default_output])
    if kind(op) in MIXTURES:
        return all(map(is_discrete, inputs[2:]))
    if isinstance(op, CustomSymbolicDistRV):
        return is_discrete(op.inner_outputs[dist.index])
    return (
        isinstance(op, Elemwise)
        and kind(op.scalar_op) in _KEEP_WHOLE
        and all(map(is_discrete, inputs))
    )


def uncensored(
    dist: Tensor, lower: Any, upper: Any, open_below: bool = False
) -> tuple[Tensor, Any, Any]:
    """Restate an interval for a ``pm.Censored`` variable as one for the variable under it.

    With `open_below`, the interval leaves out its lower end, and so any atom that lies there.
    """
    if not is_a(dist, pm.Censored):
        return dist, lower, upper
    inner, floor, ceiling = dist.owner.inputs
    # An interval that reaches a limit takes in all beyond it. One that lies wholly outside the
    # limits becomes [inf, inf], which has no probability.
    reaches = pt.lt if open_below else pt.le
    outside = (upper < floor) | ~reaches(lower, ceiling)
    lower = pt.switch(outside, np.inf, pt.switch(reaches(lower, floor), -np.inf, lower))
    upper = pt.switch(outside | (upper >= ceiling), np.inf, upper)
    return uncensored(inner, lower, upper, open_below)


@double_precision()
def family_tails(family: Family, discrete: bool, x: Tensor, parameters: list[Tensor]) -> Tails:
    """Return a family's tails at any `x`, also infinite or outside the support."""
    least, typical, greatest = family.support(*parameters)
    x = pt.floor(x) if discrete else x
    under, over = (x < least) if discrete else (x <= least), x >= greatest
    tails = family.tails(pt.switch(under | over, typical, x), *parameters)
    below, above = with_edges(tails, under, over)
    valid = family.valid(*parameters)
    return pt.switch(valid, below, -np.inf), pt.switch(valid, above, -np.inf)


def with_edges(tails: Tails, under: Tensor, over: Tensor) -> Tails:
    """Return the tails, set to their limits where a value is `under` or `over` the support."""
    return (
        pt.switch(under, -np.inf, pt.switch(over, 0.0, tails[0])),
        pt.switch(under, 0.0, pt.switch(over, -np.inf, tails[1])),
    )


@double_precision()
def log_tails(dist: Tensor, x: Tensor) -> Tails:
    """Return ``log P(X <= x)`` and ``log P(X > x)``; NotImplementedError if there is no cdf."""
    if family := family_of(dist):
        return family_tails(family, is_discrete(dist), x, parameters_of(dist))
    if _is_composite(dist):
        far = pt.full_like(x, np.inf)
        return log_between(dist, -far, x), log_between(dist, x, far, open_below=True)
    if getattr(dist.owner.op, "ndim_supp", 0):
        raise NotImplementedError(f"{dist.owner.op} is multivariate")
    if is_a(dist, pm.BetaBinomial) or is_a(dist, pm.HyperGeometric):
        return _summed_tails(dist, x)
    # The support is unknown, so a first pass finds the values at or beyond its edges.
    typical = _typical(dist)
    x = pt.floor(x) if is_discrete(dist) else x

    def cdf(where: Tensor) -> Tensor:
        """Return PyMC's log cdf at `x`, but at a harmless value `where` that is true."""
        value = _as_value(dist, pt.switch(where, typical, x))
        try:
            # PyMC 5's pm.logcdf hands a CustomDist's own function a keyword that it does not take.
            return _logcdf(dist.owner.op, value, *dist.owner.inputs)
        except NotImplementedError:
            return pm.logcdf(dist, value, warn_rvs=False)

    first = disconnected_grad(cdf(pt.isinf(x)))
    under = pt.switch(pt.isinf(x), x < 0, pt.isneginf(first))
    over = pt.switch(pt.isinf(x), x > 0, first >= 0)
    below = pt.switch(under | over, -1.0, cdf(under | over))
    return with_edges((below, pt.log1mexp(below)), under, over)


def _as_value(dist: Tensor, x: Tensor) -> Tensor:
    return x.astype(dist.dtype if is_discrete(dist) else "float64")


def _typical(dist: Tensor) -> Tensor:
    """Return a value inside the support, to stand in where a branch's result is not used."""
    op = dist.owner.op
    if isinstance(op, MeasurableElemwise):
        # In a model's logp a CustomDist becomes a bare expression of its inner distributions.
        inputs = [
            _typical(v) if v.owner and isinstance(v.owner.op, MeasurableOp) else v
            for v in dist.owner.inputs
        ]
        return disconnected_grad(Elemwise(op.scalar_op)(*inputs))
    try:
        family = family_of(dist)
        value = family.support(*parameters_of(dist))[1] if family else support_point(dist)
    except NotImplementedError:
        value = 0.5
    return disconnected_grad(pt.as_tensor(value))


def _summed_tails(dist: Tensor, x: Tensor) -> Tails:
    """Sum the masses of a count, for families whose `logcdf` takes only one value at a time."""
    trials = parameters_of(dist)[0 if is_a(dist, pm.BetaBinomial) else -1]
    counts = pt.arange(disconnected_grad(trials.max()).astype("int64") + 1)
    counts = counts[(..., *[None] * max(x.type.ndim, dist.type.ndim))]
    masses = pt.switch(
        counts <= trials,
        pm.logp(dist, pt.minimum(counts, trials).astype(dist.dtype), warn_rvs=False),
        -np.inf,
    )
    under, over = x < 0, x >= trials
    below = counts <= pt.switch(under | over, 0.0, x)
    tails = [
        pt.logsumexp(pt.switch(in_tail, masses, -np.inf), axis=0) for in_tail in (below, ~below)
    ]
    return with_edges((tails[0], tails[1]), under, over)


@double_precision()
def just_below(dist: Tensor, x: Tensor) -> Tensor:
    """Return the value whose cdf is ``P(X < x)``."""
    if is_discrete(dist):
        return pt.ceil(x) - 1
    # An unknown continuous family may still have an atom at x, as a hurdle has at zero. The share
    # 2.3e-16 is just over a double's spacing, and 1e-300 moves a zero.
    return x if family_of(dist) else pt.switch(pt.isinf(x), x, x - abs(x) * 2.3e-16 - 1e-300)


def _is_composite(dist: Tensor) -> bool:
    """Whether the distribution is made of others in a way that `log_between` knows."""
    if kind(dist.owner.op) == "MixtureRV":
        return True
    return any(is_a(dist, key) for key in (pm.Censored, pm.Truncated, pm.TruncatedNormal))


def truncation(dist: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the distribution under a truncated one, and the two limits."""
    *inputs, least, greatest = dist.owner.inputs
    if is_a(dist, pm.TruncatedNormal):
        base = pm.Normal.dist(*parameters_of(dist)[:2])
    else:
        base = dist.owner.op.base_rv_op.make_node(*inputs).default_output()
    return base, least.astype("float64"), greatest.astype("float64")


def _composite_between(dist: Tensor, lower: Tensor, upper: Tensor, open_below: bool) -> Tensor:
    """Return `log_between` for a censored, mixed or truncated distribution, from its parts."""
    if is_a(dist, pm.Censored):
        return log_between(*uncensored(dist, lower, upper, open_below), open_below=open_below)
    if kind(dist.owner.op) == "MixtureRV":
        _, weights, *components = dist.owner.inputs
        if len(components) == 1:
            # A single distribution holds all the components, along its last axis.
            terms = log_between(components[0], lower[..., None], upper[..., None], open_below)
        else:
            parts = [log_between(part, lower, upper, open_below) for part in components]
            terms = pt.stack(pt.broadcast_arrays(*parts), axis=-1)
        return pt.logsumexp(pt.log(weights) + terms, axis=-1)
    base, least, greatest = truncation(dist)
    # The least value itself is kept, and may be an atom.
    low = pt.maximum(lower, just_below(base, least) if open_below else least)
    high = pt.minimum(upper, greatest)
    inside = log_between(base, low, high, open_below)
    return inside - _finite(log_between(base, least, greatest))


def _finite(log_chance: Tensor) -> Tensor:
    """Put 0 for -inf in a term to subtract; PyTensor warns as it folds ``-inf - -inf``."""
    return pt.switch(pt.isneginf(log_chance), 0.0, log_chance)


def _larger_and_gap(low: Tails, high: Tails) -> tuple[Tensor, Tensor]:
    """Return the logs of two tails that differ by the chance between: the larger, and their ratio.

    `low` and `high` are the tails at an interval's ends. Upper tails are used if it starts above
    the median, and lower tails otherwise, so that two numbers near one are never subtracted. The
    log ratio, or gap, is that of the smaller to the larger.
    """
    in_upper_half = low[0] > low[1]
    larger = pt.switch(in_upper_half, low[1], high[0])
    return larger, pt.switch(in_upper_half, high[1], low[0]) - _finite(larger)


def log_difference(low: Tails, high: Tails) -> Tensor:
    """Return the log-chance between two values, from their tails."""
    larger, gap = _larger_and_gap(low, high)
    empty = pt.isneginf(larger) | (gap >= 0)
    return pt.switch(empty, -np.inf, larger + pt.log1mexp(pt.switch(empty, -1.0, gap)))


@double_precision()
def log_between(dist: Tensor, lower: Tensor, upper: Tensor, open_below: bool = False) -> Tensor:
    """Return ``log P(lower <= X <= upper)``, or with `open_below` ``log P(lower < X <= upper)``."""
    if _is_composite(dist):
        return _composite_between(dist, lower, upper, open_below)
    ends = [log_tails(dist, x) for x in (lower if open_below else just_below(dist, lower), upper)]
    if is_discrete(dist):
        return pt.switch(lower > upper, -np.inf, log_difference(*ends))
    larger, gap = _larger_and_gap(*ends)
    # A wide interval takes the difference of its tails, and a narrow one density times width.
    narrow = gap > -_NARROW
    empty = pt.isneginf(larger) | (lower > upper) | (narrow & pt.eq(lower, upper))
    narrow = narrow & ~empty
    wide = larger + pt.log1mexp(pt.switch(narrow | empty, -1.0, gap))
    low, high = pt.switch(narrow, lower, 0.0), pt.switch(narrow, upper, 1.0)
    thin = _log_density(dist, (low + high) / 2, narrow) + pt.log(high - low)
    return pt.switch(empty, -np.inf, pt.switch(narrow, thin, wide))


def _log_density(dist: Tensor, x: Tensor, wanted: Tensor) -> Tensor:
    """Return the log-density at `x` where `wanted` is true, and a value to ignore elsewhere."""
    if is_a(dist, pm.TruncatedNormal):
        # PyMC's own logp has a NaN gradient at an infinite limit once it has a size.
        base, least, greatest = truncation(dist)
        inside = _log_density(base, x, wanted) - _finite(log_between(base, least, greatest))
        return pt.switch((x < least) | (x > greatest), -np.inf, inside)
    safe = pt.switch(wanted, x, _typical(dist))
    return pm.logp(dist, _as_value(dist, safe), warn_rvs=False)


@double_precision()
def log_reading(dist: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Return the log-probability of an interval, or the log-density where it is one point."""
    ordered = pt.all(lower <= upper)
    dist, lower, upper = uncensored(dist, lower, upper)
    if is_discrete(dist):
        return check_parameters(log_between(dist, lower, upper), ordered, msg="lower <= upper")
    if (family := family_of(dist)) and (formula := FORMULAS.get(distribution_of(dist))):
        parameters = parameters_of(dist)
        possible = family.valid(*parameters) & (lower < np.inf) & (upper > -np.inf)
        logp = pt.switch(possible, formula(lower, upper, *parameters), -np.inf)
        return check_parameters(logp, ordered, msg="lower <= upper")
    # With no short formula, both the interval's probability and the density are computed.
    exact = pt.eq(lower, upper) & ~pt.isinf(lower)
    # The unused interval of an exact row is made the whole line. Its upper end is written as a
    # maximum, because PyTensor would merge two plain switches, and add the ends.
    widened_upper = pt.maximum(upper, pt.switch(exact, np.inf, -np.inf))
    interval = log_between(dist, pt.switch(exact, -np.inf, lower), widened_upper)
    logp = pt.switch(exact, _log_density(dist, lower, exact), interval)
    return check_parameters(logp, ordered, msg="lower <= upper")
