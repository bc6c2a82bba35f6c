"""Write a distribution as formulas in one row's own parameters, so any rows can be computed alone.

A model's graph gives the distribution of all its rows at once. A `Rowwise` separates the graphs of
the parameters from scalar formulas for the tails and the density, which can then be applied to just
the rows that are wanted. The formulas start from those of `families`. Truncations and mixtures are
built up from their parts, with the parts' parameters in one flat list.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable as Tensor

from pymc_randset.graph.families import Tails, distribution_of, family_of, is_a, parameters_of
from pymc_randset.graph.probability import (
    family_tails,
    is_discrete,
    log_difference,
    truncation,
    with_edges,
)
from pymc_randset.graph.rules import kind

#: Each component or category has graphs of its own. More than this are quicker as one array.
_MOST_PARTS = 12


class Rowwise(NamedTuple):
    """A distribution's parameters, and its formulas for one row."""

    #: The graphs of the parameters, which broadcast to the rows.
    parameters: list[Tensor]
    #: Both log tails, from a value and a scalar stand-in for each parameter.
    tails: Callable[[Tensor, Sequence[Tensor]], Tails]
    #: The log-density, from the same arguments.
    logp: Callable[[Tensor, Sequence[Tensor]], Tensor]
    #: Whether every quantile is known to be monotone in each parameter.
    monotone: bool = False


def rowwise(dist: Tensor, shape_of: Callable[[Tensor], tuple[int, ...]]) -> Rowwise | None:
    """Return a distribution's formulas, or None if this kind has none.

    `shape_of` gives the shape of a graph, from which categories and components are counted.
    """
    if family := family_of(dist):
        return Rowwise(
            parameters_of(dist),
            lambda x, params: family_tails(family, is_discrete(dist), x, list(params)),
            lambda x, params: distribution_of(dist).logp(x, *params),
            family.monotone,
        )
    if is_a(dist, pm.DiracDelta) and is_discrete(dist):
        return Rowwise(
            parameters_of(dist),
            lambda x, params: (_log_of(x >= params[0]), _log_of(x < params[0])),
            lambda x, params: _log_of(pt.eq(x, params[0])),
        )
    if is_a(dist, pm.Truncated) or is_a(dist, pm.TruncatedNormal):
        base, least, greatest = truncation(dist)
        inner = rowwise(base, shape_of)
        return inner and _truncated(inner, least, greatest, is_discrete(dist))
    if is_a(dist, pm.Categorical):
        (chances,) = parameters_of(dist)
        size = shape_of(chances)[-1]
        return _categorical(chances, size) if size <= _MOST_PARTS else None
    if kind(dist.owner.op) == "MixtureRV":
        return _mixture(dist, shape_of)
    return None


def _log_of(holds: Tensor) -> Tensor:
    return pt.switch(holds, np.float64(0), -np.inf)


def _log_sum(terms: Sequence[Tensor]) -> Tensor:
    """Return the log of the sum of the terms' exponentials, without overflow."""
    largest = reduce(pt.maximum, terms)
    shift = pt.switch(pt.isinf(largest), 0.0, largest)
    return shift + pt.log(pt.add(*[pt.exp(term - shift) for term in terms]))


def _truncated(base: Rowwise, least: Tensor, greatest: Tensor, discrete: bool) -> Rowwise:
    """Return the formulas of a truncation. Its parameters are the base's, then the two limits."""

    def limits(params: Sequence[Tensor]) -> tuple[Tails, Tails, Tensor]:
        """Return the tails just below the least value and at the greatest, and what is between."""
        low = base.tails(pt.ceil(params[-2]) - 1 if discrete else params[-2], params[:-2])
        high = base.tails(params[-1], params[:-2])
        return low, high, log_difference(low, high)

    def tails(x: Tensor, params: Sequence[Tensor]) -> Tails:
        (low, high, total), here = limits(params), base.tails(x, params[:-2])
        inside = log_difference(low, here) - total, log_difference(here, high) - total
        edged = with_edges(inside, x < params[-2], x >= params[-1])
        return tuple(pt.switch(pt.isneginf(total), -np.inf, tail) for tail in edged)

    def logp(x: Tensor, params: Sequence[Tensor]) -> Tensor:
        total = limits(params)[2]
        outside = (x < params[-2]) | (x > params[-1]) | pt.isneginf(total)
        return pt.switch(outside, -np.inf, base.logp(x, params[:-2]) - total)

    return Rowwise([*base.parameters, least, greatest], tails, logp)


def _categorical(chances: Tensor, size: int) -> Rowwise:
    """Return the formulas of a categorical variable, with one parameter for each chance."""

    def log_total(params: Sequence[Tensor], counts: Callable[[int], Tensor]) -> Tensor:
        total = pt.add(*[p * counts(k) for k, p in enumerate(params)])
        return pt.switch(reduce(pt.minimum, params) >= 0, pt.log(total), -np.inf)

    return Rowwise(
        [chances[..., k] for k in range(size)],
        lambda x, params: (log_total(params, lambda k: x >= k), log_total(params, lambda k: x < k)),
        lambda x, params: log_total(params, lambda k: pt.eq(x, k)),
    )


def _mixture(dist: Tensor, shape_of: Callable[[Tensor], tuple[int, ...]]) -> Rowwise | None:
    """Return the formulas of a mixture. Its parameters are the weights, then each component's."""
    _, weights, *components = dist.owner.inputs
    size = shape_of(weights)[-1]
    parts = [part for component in components if (part := rowwise(component, shape_of))]
    if len(parts) < len(components) or size > _MOST_PARTS:
        return None
    if len(components) == 1:
        # Its parameters hold all the components, along their last axis.
        def of_component(value: Tensor, k: int) -> Tensor:
            return value[..., min(k, shape_of(value)[-1] - 1)] if value.type.ndim else value

        parts = [
            parts[0]._replace(parameters=[of_component(value, k) for value in parts[0].parameters])
            for k in range(size)
        ]
    # Component k has the parameters from stops[k] up to stops[k + 1].
    stops = list(accumulate([size, *[len(part.parameters) for part in parts]]))

    def mixed(params: Sequence[Tensor], terms: Sequence[Tensor]) -> Tensor:
        total = _log_sum([pt.log(w) + term for w, term in zip(params, terms, strict=False)])
        return pt.switch(reduce(pt.minimum, params[:size]) >= 0, total, -np.inf)

    def tails(x: Tensor, params: Sequence[Tensor]) -> Tails:
        part_tails = [
            part.tails(x, params[stops[k] : stops[k + 1]]) for k, part in enumerate(parts)
        ]
        return tuple(mixed(params, terms) for terms in zip(*part_tails, strict=True))

    def logp(x: Tensor, params: Sequence[Tensor]) -> Tensor:
        return mixed(
            params, [p.logp(x, params[stops[k] : stops[k + 1]]) for k, p in enumerate(parts)]
        )

    shares = [weights[..., k].astype("float64") for k in range(size)]
    return Rowwise(shares + [value for part in parts for value in part.parameters], tails, logp)
