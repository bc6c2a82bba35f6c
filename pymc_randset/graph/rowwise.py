"""A distribution as formulas in one row's own parameters, so that any rows can be computed alone.

Truncations, mixtures and categories are built up from the families.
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
    #: The graphs of the parameters, which broadcast to the rows.
    parameters: list[Tensor]
    #: From a value and scalar stand-ins for those, to both log tails and to the log-density.
    tails: Callable[[Tensor, Sequence[Tensor]], Tails]
    logp: Callable[[Tensor, Sequence[Tensor]], Tensor]
    #: Whether every quantile is known to be monotone in each parameter.
    monotone: bool = False


def rowwise(dist: Tensor, shape_of: Callable[[Tensor], tuple[int, ...]]) -> Rowwise | None:
    """Return the formulas, if this kind of distribution has any."""
    if family := family_of(dist):
        return Rowwise(
            parameters_of(dist),
            lambda x, own: family_tails(family, is_discrete(dist), x, list(own)),
            lambda x, own: distribution_of(dist).logp(x, *own),
            family.monotone,
        )
    if is_a(dist, pm.DiracDelta) and is_discrete(dist):
        return Rowwise(
            parameters_of(dist),
            lambda x, own: (_log_of(x >= own[0]), _log_of(x < own[0])),
            lambda x, own: _log_of(pt.eq(x, own[0])),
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
    top = reduce(pt.maximum, terms)
    shift = pt.switch(pt.isinf(top), 0.0, top)
    return shift + pt.log(pt.add(*[pt.exp(term - shift) for term in terms]))


def _truncated(base: Rowwise, least: Tensor, greatest: Tensor, discrete: bool) -> Rowwise:
    def limits(own: Sequence[Tensor]) -> tuple[Tails, Tails, Tensor]:
        """Return the tails just below the least value and at the greatest, and what is between."""
        low = base.tails(pt.ceil(own[-2]) - 1 if discrete else own[-2], own[:-2])
        high = base.tails(own[-1], own[:-2])
        return low, high, log_difference(low, high)

    def tails(x: Tensor, own: Sequence[Tensor]) -> Tails:
        (low, high, total), here = limits(own), base.tails(x, own[:-2])
        inside = log_difference(low, here) - total, log_difference(here, high) - total
        found = with_edges(inside, x < own[-2], x >= own[-1])
        return tuple(pt.switch(pt.isneginf(total), -np.inf, tail) for tail in found)

    def logp(x: Tensor, own: Sequence[Tensor]) -> Tensor:
        total = limits(own)[2]
        outside = (x < own[-2]) | (x > own[-1]) | pt.isneginf(total)
        return pt.switch(outside, -np.inf, base.logp(x, own[:-2]) - total)

    return Rowwise([*base.parameters, least, greatest], tails, logp)


def _categorical(chances: Tensor, size: int) -> Rowwise:
    def log_total(own: Sequence[Tensor], counts: Callable[[int], Tensor]) -> Tensor:
        total = pt.add(*[p * counts(k) for k, p in enumerate(own)])
        return pt.switch(reduce(pt.minimum, own) >= 0, pt.log(total), -np.inf)

    return Rowwise(
        [chances[..., k] for k in range(size)],
        lambda x, own: (log_total(own, lambda k: x >= k), log_total(own, lambda k: x < k)),
        lambda x, own: log_total(own, lambda k: pt.eq(x, k)),
    )


def _mixture(dist: Tensor, shape_of: Callable[[Tensor], tuple[int, ...]]) -> Rowwise | None:
    _, weights, *components = dist.owner.inputs
    size = shape_of(weights)[-1]
    parts = [part for component in components if (part := rowwise(component, shape_of))]
    if len(parts) < len(components) or size > _MOST_PARTS:
        return None
    if len(components) == 1:
        # Its parameters hold all the components, along their last axis.
        def own_part(value: Tensor, k: int) -> Tensor:
            return value[..., min(k, shape_of(value)[-1] - 1)] if value.type.ndim else value

        parts = [
            parts[0]._replace(parameters=[own_part(value, k) for value in parts[0].parameters])
            for k in range(size)
        ]
    stops = list(accumulate([size, *[len(part.parameters) for part in parts]]))

    def mixed(own: Sequence[Tensor], terms: Sequence[Tensor]) -> Tensor:
        found = _log_sum([pt.log(w) + term for w, term in zip(own, terms, strict=False)])
        return pt.switch(reduce(pt.minimum, own[:size]) >= 0, found, -np.inf)

    def tails(x: Tensor, own: Sequence[Tensor]) -> Tails:
        found = [part.tails(x, own[stops[k] : stops[k + 1]]) for k, part in enumerate(parts)]
        return tuple(mixed(own, side) for side in zip(*found, strict=True))

    def logp(x: Tensor, own: Sequence[Tensor]) -> Tensor:
        return mixed(own, [p.logp(x, own[stops[k] : stops[k + 1]]) for k, p in enumerate(parts)])

    shares = [weights[..., k].astype("float64") for k in range(size)]
    return Rowwise(shares + [value for part in parts for value in part.parameters], tails, logp)
