"""Possibility distributions: random sets whose focal sets are nested."""

from typing import Any

import numpy as np

from pymc_randset.inputs.alignment import ends_last
from pymc_randset.inputs.arguments import as_numbers, as_probabilities
from pymc_randset.sets.arguments import as_range, as_single, range_text
from pymc_randset.sets.continuous import ContinuousSet
from pymc_randset.sets.focal import Focal, align_with_sets
from pymc_randset.sets.mass import MassFunction
from pymc_randset.sets.steps import from_intervals, linear_probit


class Possibility(ContinuousSet):
    """A possibility distribution, or fuzzy number: its cut at a uniformly random level.

    The possibility of a value `x` is ``plausibility(x, x)``; necessity is `belief`.

    Parameters
    ----------
    support : (lower, upper)
        The interval outside which the possibility is 0.
    core : float or (lower, upper)
        Where the possibility is 1. It falls in straight lines from here.

    Examples
    --------
    >>> import pymc_randset as rs
    >>> about_two = rs.Possibility(support=(0, 6), core=2)
    >>> about_two.plausibility([1, 2, 5], [1, 2, 5])
    array([0.5 , 1.  , 0.25])
    """

    def __init__(self, support: Any, core: Any) -> None:
        support, core = as_range(support, "support"), as_range(core, "core")
        if core[0] < support[0] or core[1] > support[1]:
            raise ValueError(
                f"`core` = {range_text(core)} must lie within `support` = {range_text(support)}. "
                "Narrow `core`, or widen `support`."
            )
        if support[0] == support[1]:
            raise ValueError("`support` has no width. Give an interval, or use a plain number.")
        rise = np.array([0.0, 1.0])
        super().__init__(
            linear_probit(np.array([support[0], core[0]]), rise),
            linear_probit(np.array([core[1], support[1]]), rise),
            f"Possibility(support={range_text(support)}, core={range_text(core)})",
            nested=True,
        )

    @classmethod
    def triangular(cls, lower: float, mode: float, upper: float) -> "Possibility":
        """Return a triangular possibility distribution.

        Parameters
        ----------
        lower, mode, upper : float
            The least, the most plausible and the greatest value.

        Examples
        --------
        >>> import pymc_randset as rs
        >>> rs.Possibility.triangular(0, 2, 6).mean_bounds().round(6)
        array([1., 4.])
        """
        lower, mode, upper = _rising(lower=lower, mode=mode, upper=upper)
        return cls((lower, upper), mode)

    @classmethod
    def trapezoidal(
        cls, lower: float, core_lower: float, core_upper: float, upper: float
    ) -> "Possibility":
        """Return a trapezoidal possibility distribution.

        Parameters
        ----------
        lower, core_lower, core_upper, upper : float
            The four corners, from left to right.

        Examples
        --------
        >>> import pymc_randset as rs
        >>> rs.Possibility.trapezoidal(0, 2, 3, 6)
        Possibility(support=(0, 6), core=(2, 3))
        """
        corners = _rising(lower=lower, core_lower=core_lower, core_upper=core_upper, upper=upper)
        return cls((corners[0], corners[3]), (corners[1], corners[2]))

    @classmethod
    def from_intervals(cls, intervals: Any, confidence: Any) -> MassFunction:
        """Return nested intervals, each of which holds the value with at least some confidence.

        Parameters
        ----------
        intervals : array_like of shape (n, 2)
            The intervals, in any order. Nothing is assumed between them.
        confidence : array_like
            One probability for each, higher for the wider. The widest must have 1.

        Examples
        --------
        >>> import pymc_randset as rs
        >>> rs.Possibility.from_intervals([(4, 5), (3, 7), (0, 10)], [0.5, 0.9, 1])
        MassFunction([4, 5]: 0.5, [3, 7]: 0.4, [0, 10]: 0.1)
        """
        intervals = ends_last(intervals, "intervals", 2)
        ends = as_numbers(intervals, "intervals")
        if ends.shape[1:] == (2,) and len(ends):
            sets = Focal.from_intervals(ends, "intervals")
            confidence = align_with_sets(confidence, "confidence", sets, intervals, "intervals")
        levels = as_probabilities(confidence, "confidence")
        if levels.ndim != 1 or not len(levels) or ends.shape != (len(levels), 2):
            raise ValueError(
                f"`intervals` has shape {ends.shape} and `confidence` {levels.shape}. Give one "
                "(lower, upper) for each confidence."
            )
        order = np.lexsort([ends[:, 1] - ends[:, 0], levels])
        ends, levels = ends[order], levels[order]
        outside = (np.diff(ends[:, 0]) > 0) | (np.diff(ends[:, 1]) < 0)
        if outside.any():
            inner, outer = order[outside.argmax() :][:2]
            raise ValueError(
                f"`intervals[{outer}]` must contain `intervals[{inner}]`, as its confidence is no "
                "lower. For intervals that are not nested, use MassFunction."
            )
        if levels[-1] < 1 - 1e-12:
            raise ValueError(
                f"`confidence` ends at {levels[-1]:g}, which leaves the rest of the mass anywhere. "
                "Add an interval that covers every possible value, with confidence 1."
            )
        return from_intervals(ends, np.diff(levels, prepend=0))


def _rising(**corners: Any) -> list[float]:
    """Return the corners as finite numbers, or raise if they are not in rising order."""
    names, values = list(corners), [as_single(value, name) for name, value in corners.items()]
    for k, name in enumerate(names):
        as_range(values[k], name)
        if k and values[k] < values[k - 1]:
            raise ValueError(
                f"`{name}` ({values[k]:g}) is below `{names[k - 1]}` ({values[k - 1]:g}). "
                "Give the corners from left to right."
            )
    return values
