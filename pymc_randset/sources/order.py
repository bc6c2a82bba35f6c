"""The certain knowledge that some coordinates are in order, as cutpoints are.

As evidence, each gap between neighbours is a row with no noise (`Rows.of_gaps`). This module has
the geometry, for the searches that must keep points and boxes in order themselves.
"""

from dataclasses import dataclass

import numpy as np

from pymc_randset.common import Array


@dataclass(frozen=True)
class Order:
    """Inequalities between pairs of coordinates, which index the last axis of any `x`."""

    #: (pairs, 2): the first coordinate of each is at most the second. The pairs of a chain are
    #: listed from its lowest upward, so that one pass puts a point in order.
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
        """Shrink boxes to fit the points in them that are in order; ends cross if none is."""
        return self.raised(lower), -Order(self.pairs[::-1, ::-1]).raised(-upper)


UNORDERED = Order(np.empty((0, 2), int))
