"""Where a question's answer is decided, and how accurate an emulator must be there."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_randset.common import Array
from pymc_randset.refinement.calls import Call


class Measure(Protocol):
    """A way to measure an emulator's error by what it does to the answer."""

    #: For each kind of error, its unit in the words of a message.
    units: list[str]

    def errors(self, call: Call, points: Array, emulated: Array, others: Array) -> Array:
        """Return by how much two sets of a call's outputs differ at each point: (points, kinds).

        The first kind counts everywhere, and any others only where the answer itself lies. A kind
        that does not apply to the call is NaN.
        """


@dataclass(frozen=True)
class Region:
    """Some points, each with the error that may be allowed at it."""

    points: Array
    allowed: Array
    #: The points where the answer lies. At the others, an emulator need only be good enough to show
    #: that it does not lie there.
    is_core: Array
    measure: Measure
    #: The points that decide a bound, such as the extremes of drawn sets, if those are known.
    is_extreme: Array | None = None
    #: Further points at which an unknown result could change the answer, whatever the emulator
    #: says.
    at_stake: Array | None = None
    #: The points that the runs must span, if those are more than the core.
    is_to_span: Array | None = None

    def errors(self, call: Call, index: Array, emulated: Array, others: Array) -> Array:
        """Return the errors that count at the points `index`, as for `Measure.errors`."""
        errors = self.measure.errors(call, self.points[index], emulated, others)
        errors[:, 1:] *= self.is_core[index, None]
        return errors


def worst(errors: Array) -> Array:
    """Return the greatest kind of error at each point."""
    return np.fmax.reduce(errors, axis=1, initial=0.0)


def root_mean_square(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values)))) if len(values) else 0.0
