"""The frame of discernment: the set of all possible values, where ignorance puts its mass.

Yager's rule and discounting need one. It is held as a mass function with a single focal set.
"""

from collections.abc import Sequence, Set
from typing import Any

import numpy as np

from pymc_randset.sets.arguments import as_range
from pymc_randset.sets.base import RandomSet
from pymc_randset.sets.mass import Interval, MassFunction
from pymc_randset.sets.rules.products import share_labels
from pymc_randset.sets.steps import as_integers

#: The most that the tails of a continuous set may put outside a frame.
_OUTSIDE = 1e-6


def is_discrete(random_set: RandomSet) -> bool:
    return isinstance(random_set, MassFunction) and random_set._focal.discrete


def require_one_space(sets: Sequence[RandomSet], names: Sequence[str]) -> None:
    """Raise unless the sets are all about numbers, all about labels or all about like boxes."""
    labelled = any(getattr(s, "labels", None) for s in sets)

    def space(s: RandomSet) -> str:
        if isinstance(s, MassFunction) and s._focal.joint:
            return f"boxes over {s._focal.size} parameters"
        return "labels" if labelled and is_discrete(s) else "numbers"

    for s, name in zip(sets, names, strict=True):
        if space(s) != space(sets[0]):
            raise ValueError(
                f"{names[0]} is about {space(sets[0])}, but {name} is about {space(s)}. "
                "Give sets about the same quantity."
            )


def read_frame(frame: Any, sets: Sequence[RandomSet]) -> MassFunction:
    """Return the user's frame as one focal set, or raise if it does not cover the sets.

    If `frame` is None, return the least one that does. Beside discrete sets it holds only integers.
    """
    result = _least_frame(sets) if frame is None else _as_focal_set(frame)
    require_one_space([*sets, result], ["the set"] * len(sets) + ["`frame`"])
    for s in sets:
        if not _covers(result, s):
            raise ValueError(
                f"`frame` = {result._focal.text(0)} does not cover {s}. The frame is every "
                "possible value: widen it, or cut the set first with combine(set, Interval(...))."
            )
    if any(map(is_discrete, sets)) and not is_discrete(result):
        parts = result._focal.parts[:, 0]
        values = as_integers(parts).parts[:, 0, 0]
        return MassFunction([set(values.astype(int).tolist())], [1])
    return result


def _as_focal_set(frame: Any) -> MassFunction:
    """Return a frame given as a set, labels, a box or an interval as a mass function."""
    if isinstance(frame, MassFunction) and len(frame._masses) == 1:
        return frame
    if isinstance(frame, Set | range):
        return MassFunction([set(frame)], [1])
    if isinstance(frame, list | tuple) and any(isinstance(value, str) for value in frame):
        return MassFunction([set(frame)], [1])
    if np.ndim(frame) == 2:
        return MassFunction.from_boxes([[as_range(ends, "frame") for ends in frame]], [1])
    return Interval(*as_range(frame, "frame"))


def _least_frame(sets: Sequence[RandomSet]) -> MassFunction:
    """Return all the sets' labels, or the least interval or box that holds the sets."""
    finite = [s for s in sets if isinstance(s, MassFunction)]
    if any(s.labels for s in finite):
        return MassFunction([set(share_labels(finite)[0].labels or ())], [1])
    lower = np.min([s.quantile_bounds(0)[..., 0] for s in sets], axis=0)
    upper = np.max([s.quantile_bounds(1)[..., 1] for s in sets], axis=0)
    if np.isinf([lower, upper]).any():
        raise ValueError(
            "`sets` are unbounded, so the conflict has nowhere to go. Give `frame`: the least and "
            "greatest value that is physically possible."
        )
    return _as_focal_set(np.stack([lower, upper], axis=-1))


def _covers(frame: MassFunction, random_set: RandomSet) -> bool:
    """Whether the frame holds every focal set, or all but `_OUTSIDE` of a continuous set."""
    if not isinstance(random_set, MassFunction):
        return bool(random_set.belief(*frame._focal.parts[:, 0].T).max() >= 1 - _OUTSIDE)
    outer, inner = (s._focal.parts for s in share_labels([frame, random_set]))
    if not frame._focal.joint:
        # The frame's parts are sorted, so only the last that starts at or before a part can hold
        # it.
        outer = outer[np.maximum(np.searchsorted(outer[:, 0, 0], inner[:, 0, 0], "right") - 1, 0)]
    return bool(((outer[..., 0] <= inner[..., 0]) & (inner[..., 1] <= outer[..., 1])).all())
