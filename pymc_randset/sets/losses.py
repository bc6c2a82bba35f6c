"""What a random set has lost of the evidence that it was made from.

Some results are stored in a simpler form that holds the true sets. Their own bounds err outward.
Dempster's rule does not keep that promise: wider sets meet readings that the true ones rule out,
and dividing by the larger agreement can make a posterior too narrow. So such a set carries a
record of its loss, and a fit warns where the loss matters.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Pairing:
    """The set keeps the cdf of each end, but pairs the ends as a p-box does, and not as they were.

    That changes no plausibility of an interval. It matters only beside evidence in several pieces.
    """


@dataclass(frozen=True)
class Gaps:
    """Some focal sets may hold values that lie in the gaps of the true ones.

    Other evidence that favours those values would draw a posterior into the gaps.
    """

    #: What filled them, as the end of a sentence that begins "They were filled by".
    cause: str


@dataclass(frozen=True)
class Study:
    """The set was made from the drawn sets of an earlier fit."""

    #: The same for all sets from that fit.
    identity: int
    #: The variables that it holds, and that fit's others.
    names: tuple[str, ...]
    left_out: tuple[str, ...]
    draws: int
    #: Why it is not equal to the drawn sets, as a clause; empty if it is.
    difference: str


Loss = Pairing | Gaps | Study
