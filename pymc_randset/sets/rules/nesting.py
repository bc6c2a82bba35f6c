"""Whether a combination's focal sets can be written exactly as one chain of intervals.

A continuous set pairs its ends in one of two ways: they rise together, as in a p-box, or they move
apart, as in a possibility distribution. A combination that does neither is stored as a p-box.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from pymc_randset.common import Array
from pymc_randset.sets.base import RandomSet
from pymc_randset.sets.continuous import ContinuousSet
from pymc_randset.sets.losses import Pairing
from pymc_randset.sets.mass import MassFunction, has_gaps
from pymc_randset.sets.pbox import PBox
from pymc_randset.sets.possibility import Possibility
from pymc_randset.sources.curve import Probit, invert

#: A continuous set's cuts are compared at these probits: every 0.2% of its mass, and its extremes.
_LEVELS = np.r_[-8, special.ndtri(np.linspace(0, 1, 501)[1:-1]), 8]
#: Ends that differ by this share of the widest cut are one end, rounded in two ways.
_ROUNDING = 1e-9


def is_nested(random_set: RandomSet) -> bool:
    return isinstance(random_set, ContinuousSet) and random_set._nested


def are_nested(sets: Sequence[RandomSet]) -> bool:
    """Whether, of any two focal sets of any of these, one holds the other."""
    if not all(is_nested(s) or _has_only_intervals(s) for s in sets):
        return False
    cuts = np.concatenate([_cuts(s) for s in sets])
    widths = cuts[:, 1] - cuts[:, 0]
    growth = np.diff(cuts[np.argsort(widths)], axis=0) * [-1, 1]
    return bool((growth >= -_ROUNDING * widths.max()).all())


def _has_only_intervals(random_set: RandomSet) -> bool:
    return isinstance(random_set, MassFunction) and not has_gaps(random_set)


def _cuts(random_set: RandomSet) -> Array:
    """Return (sets, 2): a mass function's intervals, or a nested set's cuts at `_LEVELS`."""
    if isinstance(random_set, MassFunction):
        return random_set._focal.hulls
    if not isinstance(random_set, ContinuousSet):
        raise NotImplementedError(
            f"The cuts of a {type(random_set).__name__} are not known. Derive it from "
            "ContinuousSet or MassFunction."
        )
    lower, upper = random_set._ends
    return np.column_stack([invert(lower, _LEVELS), invert(upper, -_LEVELS)])


def from_ends(
    ends: Sequence[Probit], text: str, *, nested: bool = False, exact: bool = False
) -> ContinuousSet:
    """Return the possibility distribution (if `nested`) or the p-box with these cdfs of its ends.

    A p-box records a `Pairing` loss, unless `exact` says that the true ends do rise together.
    """
    result: ContinuousSet = Possibility.__new__(Possibility) if nested else PBox.__new__(PBox)
    ContinuousSet.__init__(result, ends[0], ends[1], f"{type(result).__name__}({text})", nested)
    if not (nested or exact):
        result._losses = frozenset([Pairing()])
    return result
