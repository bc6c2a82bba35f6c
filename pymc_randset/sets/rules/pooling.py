"""Rules that act on cdf bounds: envelope, intersection, and the mixture of continuous sets.

Each takes, at every value, the greatest, the least or the weighted mean of the sources' cdfs, for
the lower ends and for the upper ends. So the cdf bounds are exact, but gaps within focal sets are
ignored.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from pymc_randset.common import Array
from pymc_randset.sets.base import RandomSet
from pymc_randset.sets.continuous import ContinuousSet
from pymc_randset.sets.mass import Interval, MassFunction
from pymc_randset.sets.rules.frames import is_discrete
from pymc_randset.sets.rules.nesting import are_nested, from_ends, is_nested
from pymc_randset.sets.steps import as_integers, end_probits, from_intervals, slice_steps
from pymc_randset.sources.curve import Probit, probit_from_tails


def describe(rule: str, sets: Sequence[RandomSet]) -> str:
    """Return the text of a result's repr, which lists the sources if they are short."""
    names = ", ".join(map(repr, sets))
    return f"{rule} of {names if len(names) < 160 else f'{len(sets)} sets'}"


def _ends(random_set: Any) -> tuple[Probit, Probit]:
    return random_set._ends if isinstance(random_set, ContinuousSet) else end_probits(random_set)


def _extremes(sets: Sequence[RandomSet], rule: str) -> list[Probit]:
    """Return the cdfs of the result's lower and upper end, under "envelope" or "intersection"."""
    for row, s in enumerate(sets):
        if isinstance(s, MassFunction) and (s.labels or s._focal.joint):
            raise ValueError(
                f"The rule '{rule}' acts on cdf bounds, and `sets[{row}]`, of labels or boxes, has "
                "none. Use 'dempster', 'yager' or 'mixture'."
            )
    lower_ends, upper_ends = zip(*map(_ends, sets), strict=True)
    first, second = (np.max, np.min) if rule == "envelope" else (np.min, np.max)
    return [
        lambda x: first([end(x) for end in lower_ends], axis=0),
        lambda x: second([end(x) for end in upper_ends], axis=0),
    ]


def _knots(sets: Sequence[Any]) -> Array:
    """Return the sorted values at which any of the sets' cdfs has a step or a knot."""
    knots = [
        np.concatenate([c.x for c in s._curves]) if isinstance(s, ContinuousSet) else s._focal.hulls
        for s in sets
    ]
    return np.unique(np.concatenate(knots, axis=None))


def _from_steps(x: Array, ends: Sequence[Probit], discrete: bool) -> MassFunction:
    """Return the mass function between two cdfs that step at `x`, or raise if they cross."""
    intervals, masses = slice_steps(x, ends[0](x), ends[1](x))
    if discrete:
        intervals = np.stack([np.ceil(intervals[:, 0]), np.floor(intervals[:, 1])], axis=-1)
    if (crossed := intervals[:, 0] > intervals[:, 1]).any():
        raise _contradiction(intervals[crossed.argmax(), 1])
    if discrete:
        return MassFunction._from_focal(as_integers(intervals), masses)
    return Interval(*intervals[0]) if len(masses) == 1 else from_intervals(intervals, masses)


def _contradiction(at: float) -> ValueError:
    return ValueError(
        f"`sets` are in total conflict: no cdf lies within all their bounds at {at:g}. "
        "Use the rule 'envelope' or 'mixture', or discount them."
    )


def envelope(sets: Sequence[RandomSet]) -> RandomSet:
    """Return the narrowest cdf bounds that hold those of every set."""
    ends, text = _extremes(sets, "envelope"), describe("envelope", sets)
    if all(isinstance(s, MassFunction) for s in sets):
        return _from_steps(_knots(sets), ends, all(map(is_discrete, sets)))
    # Each cut of the result holds the same cut of every nested set, so it may stay nested.
    nested = all(is_nested(s) or _is_interval(s) for s in sets)
    return from_ends(ends, text, nested=nested, exact=not any(map(is_nested, sets)))


def _is_interval(random_set: RandomSet) -> bool:
    return isinstance(random_set, MassFunction) and len(random_set._focal.parts) == 1


def intersection(sets: Sequence[RandomSet]) -> RandomSet:
    """Return the cdf bounds that every set allows."""
    ends, x = _extremes(sets, "intersection"), _knots(sets)
    if all(isinstance(s, MassFunction) for s in sets):
        return _from_steps(x, ends, any(map(is_discrete, sets)))
    # Look for a crossing of the bounds at each knot, just before it, and half way to the next.
    x = np.unique(np.concatenate([x, np.nextafter(x, -np.inf), (x[1:] + x[:-1]) / 2]))
    greatest, least = ends[0](x), ends[1](x)
    with np.errstate(all="ignore"):
        # Far out in a tail a cdf may have underflowed, which is no contradiction.
        crossing = np.clip(least, -30, 30) - np.clip(greatest, -30, 30)
        size = special.ndtr(least) - special.ndtr(greatest)
    if (crossing > 1e-7).any():
        raise _contradiction(x[np.lexsort([crossing, size, crossing > 1e-7])[-1]])
    # The bounds may still cross by a rounding error, so put them in order.
    ordered = [
        lambda x: np.maximum(ends[0](x), ends[1](x)),
        lambda x: np.minimum(ends[0](x), ends[1](x)),
    ]
    return from_ends(ordered, describe("intersection", sets), exact=not any(map(is_nested, sets)))


def average(sets: Sequence[RandomSet], weights: Array) -> ContinuousSet:
    """Return the set whose cdf bounds are the weighted averages of those of the sets."""

    def mixed(ends: Sequence[Probit]) -> Probit:
        def probit(x: Array) -> Array:
            t = np.stack([end(x) for end in ends], axis=-1)
            with np.errstate(all="ignore"):
                terms = np.log(weights) + special.log_ndtr([t, -t])
                return probit_from_tails(*np.logaddexp.reduce(terms, axis=-1))

        return probit

    ends = [mixed(cdfs) for cdfs in zip(*map(_ends, sets), strict=True)]
    return from_ends(ends, describe("mixture", sets), nested=are_nested(sets))
