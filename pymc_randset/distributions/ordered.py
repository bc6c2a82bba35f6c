"""The transform by which ``pm.sample`` keeps a set-valued vector in order.

The order is one more source of evidence, and a certain one. So the pilot draws come from the
capacity density restricted to ordered vectors, and the transform maps free real numbers onto just
those.

PyMC's own ``ordered`` cannot be chained with the capacity transform: it would order the components'
normal scores and not their values, and it could not start from equal ones.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import Ordered
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable as Tensor

from pymc_randset.distributions.capacity import capacity_of, log_normal_density, normal, uniform
from pymc_randset.graph.precision import double_precision
from pymc_randset.sets.base import RandomSet
from pymc_randset.sets.mass import is_joint


class OrderedTransform(Transform):
    """A map between values in order along the last axis and unconstrained numbers.

    Values out of order, such as PyMC's default initial point, go to a valid starting point.
    """

    name = "ordered"
    ndim_supp = 1

    def __init__(self, ascending: bool) -> None:
        self.ascending = ascending

    def _turned(self, value: Tensor) -> Tensor:
        """Reverse a descending vector, so that the subclasses see only ascending ones."""
        return value if self.ascending else value[..., ::-1]

    def _free(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the unconstrained form of ascending values, and a starting point in that form."""
        raise NotImplementedError

    def _values(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ascending values, and each one's term of the log-Jacobian."""
        raise NotImplementedError

    @double_precision()
    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        value = pt.as_tensor(value)
        x = self._turned(value.astype("float64"))
        in_order = (x[..., 1:] > x[..., :-1]).all(-1)[..., None]
        free = pt.switch(in_order, *self._free(x))
        return pt.specify_shape(free, value.type.shape).astype(value.dtype)

    @double_precision()
    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        value = pt.as_tensor(value)
        x = self._turned(self._values(value.astype("float64"))[0])
        return pt.specify_shape(x, value.type.shape).astype(value.dtype)

    @double_precision()
    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        return self._values(pt.as_tensor(value).astype("float64"))[1].sum(-1)


class _OneSet(OrderedTransform):
    """The transform for components that all have the same random set.

    Their normal scores are then in order too, so the free numbers are the first score and the logs
    of the gaps between scores.
    """

    def __init__(self, random_set: RandomSet, ascending: bool) -> None:
        super().__init__(ascending)
        self.capacity = capacity_of(random_set)

    def _free(self, x: Tensor) -> tuple[Tensor, Tensor]:
        scores = self.capacity.to_normal(x)
        gaps = pt.log(scores[..., 1:] - scores[..., :-1])
        # Evenly spread over the middle of the density.
        start = pt.switch(pt.arange(x.shape[-1]) > 0, -pt.log(1.0 * x.shape[-1]), -0.4)
        return pt.concatenate([scores[..., :1], gaps], axis=x.type.ndim - 1), start

    def _values(self, free: Tensor) -> tuple[Tensor, Tensor]:
        is_gap = pt.arange(free.shape[-1]) > 0
        scores = pt.cumsum(pt.switch(is_gap, pt.exp(free), free), axis=-1)
        return self.capacity.from_normal(scores), self.capacity.log_jacobian(scores) + is_gap * free


class _OwnSets(OrderedTransform):
    """The transform for components with different random sets, taken one after another.

    Each component's density is truncated below at the previous component, and above at its cap: the
    greatest value that leaves room for all later ones. Its free number is its normal score under
    that truncated density.
    """

    def __init__(self, sets: tuple[RandomSet, ...], ascending: bool) -> None:
        super().__init__(ascending)
        sets = sets if ascending else sets[::-1]
        self.capacities = [capacity_of(s) for s in sets]
        least, greatest = np.array([np.diag(s.quantile_bounds([0, 1])) for s in sets]).T
        self.caps = np.minimum.accumulate(greatest[::-1])[::-1]
        self.is_cut = self.caps < greatest
        if (wrong := least >= self.caps).any():
            k = wrong.argmax() if ascending else len(sets) - 1 - wrong.argmax()
            raise ValueError(
                f"`random_set[{k}]` leaves no room for the components that the order puts above "
                "it. List the sets in that order, or widen them."
            )

    def _shares(self, k: int, before: Tensor | None) -> tuple[Any, Any]:
        """Return the cdf of component `k` at the value `before` it, and the mass up to its cap."""
        to_normal = self.capacities[k].to_normal
        low = 0.0 if before is None else uniform(to_normal(before))
        return low, (uniform(to_normal(pt.constant(self.caps[k]))) if self.is_cut[k] else 1.0) - low

    def _free(self, x: Tensor) -> tuple[Tensor, Tensor]:
        scores = []
        for k, capacity in enumerate(self.capacities):
            low, remaining = self._shares(k, x[..., k - 1] if k else None)
            scores.append(normal((uniform(capacity.to_normal(x[..., k])) - low) / remaining))
        return pt.stack(scores, axis=-1), pt.zeros(())

    def _values(self, free: Tensor) -> tuple[Tensor, Tensor]:
        values: list[Tensor] = []
        terms = []
        for k, capacity in enumerate(self.capacities):
            low, remaining = self._shares(k, values[-1] if k else None)
            score = normal(low + remaining * uniform(free[..., k]))
            values.append(capacity.from_normal(score))
            log_derivative = (
                log_normal_density(free[..., k]) - log_normal_density(score) + pt.log(remaining)
            )
            terms.append(log_derivative + capacity.log_jacobian(score))
        return pt.stack(values, axis=-1), pt.stack(terms, axis=-1)


def ordered_transform(sets: Any, ordered: Ordered) -> OrderedTransform:
    """Return what stands for PyMC's `ordered` on one random set, or a tuple of them."""
    listed = sets if isinstance(sets, tuple) else (sets,)
    if is_joint(sets) or capacity_of(sets).dtype != "float64":
        raise ValueError(
            "only real components with a random set each can be `ordered`. Leave `transform` out, "
            "and list the boxes or the values that are in order."
        )
    if ordered.positive and min(s.quantile_bounds(0)[0] for s in listed) < 0:
        raise ValueError(
            "`positive=True` rules out values that the random set allows. Let the set start at 0."
        )
    if len(set(listed)) == 1:
        return _OneSet(listed[0], ordered.ascending)
    return _OwnSets(listed, ordered.ascending)
