"""A function whose range is wanted, with all that is known about it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from pymc_randset.common import Array
from pymc_randset.execution.traits import PLAIN, Traits
from pymc_randset.graph.intervals.spans import Span

#: Up to this many values get a search each, and are stored with the members.
FEW = 32


class Enclosed(NamedTuple):
    #: (boxes, values)
    values: Span
    #: (coordinates + 1, boxes, values): the slopes, then the bend, whose sign shows convexity.
    gradients: Span | None
    #: How many numbers one box's values took.
    work: int


@dataclass(frozen=True)
class Target:
    """A function of *rows*: a point's coordinates x, then the numbers that its piece holds."""

    #: (points, columns) to (points, values).
    function: Callable[[Array], Array]
    #: Whether it reads each column.
    uses: Array
    affine: bool = False
    #: Whether it only matters if each value is at least 0.
    sign_only: bool = False
    #: Whether it runs the model, which may be undefined on the very edge of a prior.
    avoids_edge: bool = False
    traits: Traits = PLAIN
    #: From the rows of boxes' lower and upper corners, and the coordinates to take slopes along.
    enclose: Callable[[Array, Array, Array | None], Enclosed] | None = None
    #: From the ranges of the values, and a row of each piece, to the ranges that are wanted.
    outer: Callable[[Span, Array], Span] | None = None
    #: The affine forms that it is computed from; their `outer` encloses its values.
    forms: "Target | None" = None
    #: Any one of many values by itself, for rows that end in that value's place.
    element: "Target | None" = None

    def at_points(self, rows: Array) -> Array:
        """Return the values that are wanted, in sets that are single points."""
        values = self.function(rows)
        return self.outer(Span(values, values), rows).lower if self.outer else values


@dataclass(frozen=True)
class Outputs:
    """What a sampler reports of each set, besides its coordinates."""

    #: Those that are stored with the members come first.
    targets: list[Target]
    #: How many values each has, and how many targets give members of their own.
    sizes: list[int]
    leading: int
    #: The values to store with each member.
    stored: Target | None
    #: How many standard normal draws each set holds, for predicted noise.
    noise: int

    @property
    def size(self) -> int:
        return sum(self.sizes)
