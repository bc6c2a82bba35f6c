"""The function whose range is wanted, with all that is known about it.

`pymc_randset.model.targets` builds these from PyTensor graphs, so that the geometry needs only
arrays. The more of a `Target`'s optional fields are given, the more `ranges` can prove or save.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from pymc_randset.common import Array
from pymc_randset.execution.traits import PLAIN, Traits
from pymc_randset.graph.intervals.spans import Span

#: A target with up to this many values has "few": each gets its own search, and is stored with the
#: members. With more it has "many", and they share a survey and fitted surrogates.
FEW = 32


class Enclosed(NamedTuple):
    """What interval arithmetic gives for a target over some boxes."""

    #: (boxes, values)
    values: Span
    #: (coordinates + 1, boxes, values): the partial derivatives that were asked for, and then the
    #: curvature, of which only the sign counts: the value is convex where it is not negative.
    gradients: Span | None
    #: How many numbers were computed to enclose the values over one box.
    work: int


@dataclass(frozen=True)
class Target:
    """A function with one or more values, and what may be assumed about it.

    It takes *rows*, which here are not rows of data. Each is a point's coordinates x, followed by
    the numbers that are fixed on the point's piece (`Regions.held`).
    """

    #: Maps rows, (points, columns), to (points, values).
    function: Callable[[Array], Array]
    #: Whether it reads each column.
    uses: Array
    #: Whether it is affine in x, so that linear programmes give its range.
    affine: bool = False
    #: Whether all that matters is if each value is at least 0, as for the margin of an event.
    sign_only: bool = False
    #: Whether it runs the model, which may be undefined on the very edge of a prior.
    avoids_edge: bool = False
    traits: Traits = PLAIN
    #: Encloses it over boxes, if its graph allows. It takes the rows of the boxes' lower and upper
    #: corners, and the coordinates along which derivatives are wanted, or None.
    enclose: Callable[[Array, Array, Array | None], Enclosed] | None = None
    #: A last step, applied to ranges: if the quantity of interest is g(function(x)), this maps the
    #: ranges of `function`, and a row of each piece, to those of g.
    outer: Callable[[Span, Array], Span] | None = None
    #: The affine forms that it is computed from, as for a maximum of several. Their `outer`
    #: encloses this target's values.
    forms: "Target | None" = None
    #: Computes any one of many values without the others. Its rows have one more column, the index
    #: of that value.
    element: "Target | None" = None
    #: The arguments of its black boxes and emulators that are computed from several coordinates.
    arguments: "tuple[Target, ...]" = ()

    def at_points(self, rows: Array) -> Array:
        """Return the values that are wanted, in sets that are single points."""
        values = self.function(rows)
        return self.outer(Span(values, values), rows).lower if self.outer else values


@dataclass(frozen=True)
class Outputs:
    """What a sampler reports of each set, besides its coordinates."""

    #: The functions to bound over each set. Those that are stored with the members come first.
    targets: list[Target]
    #: How many values each target has.
    sizes: list[int]
    #: How many targets, from the first, add the points where they are extreme to the stored
    #: members.
    leading: int
    #: The values to store with each member.
    stored: Target | None
    #: How many standard normal draws each set holds, for predicted noise.
    noise: int

    @property
    def size(self) -> int:
        return sum(self.sizes)
