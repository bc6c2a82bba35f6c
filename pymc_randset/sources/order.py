"""The certain knowledge that some coordinates are in order, as cutpoints are."""

from dataclasses import dataclass

import numpy as np

from pymc_randset.common import Array


@dataclass(frozen=True)
class Order:
    """Each coordinate in `before` is at most the next one."""

    before: Array

    def __len__(self) -> int:
        return len(self.before)

    def gaps(self, x: Array) -> Array:
        return x[..., self.before + 1] - x[..., self.before]

    def holds(self, x: Array) -> Array:
        return (self.gaps(x) >= 0).all(-1)

    def raised(self, x: Array) -> Array:
        """Return the least points in order that are nowhere below `x`."""
        x = x.copy() if len(self) else x
        for k in self.before:
            x[..., k + 1] = np.maximum(x[..., k + 1], x[..., k])
        return x

    def tightened(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Return the boxes around the points in order; ends cross where there are none."""
        upper = upper.copy()
        for k in self.before[::-1]:
            upper[..., k] = np.minimum(upper[..., k], upper[..., k + 1])
        return self.raised(lower), upper


UNORDERED = Order(np.empty(0, int))
