"""The certain knowledge that some coordinates are in order, as cutpoints are."""

from dataclasses import dataclass

import numpy as np

from pymc_randset.common import Array


@dataclass(frozen=True)
class Order:
    #: (pairs, 2): the first coordinate of each is at most the second. A chain's pairs run upward.
    pairs: Array

    def __len__(self) -> int:
        return len(self.pairs)

    def gaps(self, x: Array) -> Array:
        return x[..., self.pairs[:, 1]] - x[..., self.pairs[:, 0]]

    def holds(self, x: Array) -> Array:
        return (self.gaps(x) >= 0).all(-1)

    def raised(self, x: Array) -> Array:
        """Return the least points in order that are nowhere below `x`."""
        x = x.copy() if len(self) else x
        for low, high in self.pairs:
            x[..., high] = np.maximum(x[..., high], x[..., low])
        return x

    def tightened(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Return the boxes around the points in order; ends cross where there are none."""
        return self.raised(lower), -Order(self.pairs[::-1, ::-1]).raised(-upper)


UNORDERED = Order(np.empty((0, 2), int))
