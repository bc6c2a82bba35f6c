"""Random sets from the objects of other libraries: pba, pyuncertainnumber and pyds.

The objects are recognised by their attributes, so none of those libraries is imported.
"""

from collections.abc import Mapping, Set
from numbers import Real
from typing import Any

import numpy as np

from pymc_randset.common import Array, warn
from pymc_randset.inputs.arguments import as_numbers
from pymc_randset.sets.arguments import Range, as_support
from pymc_randset.sets.base import RandomSet
from pymc_randset.sets.focal import Focal
from pymc_randset.sets.mass import Interval, MassFunction
from pymc_randset.sets.steps import from_intervals


def from_library(
    obj: Any, *, minimum: float | None = None, maximum: float | None = None
) -> RandomSet:
    """Convert an object of pba, pyuncertainnumber or pyds to a random set.

    Intervals and Dempster-Shafer structures convert exactly. A p-box arrives as a table of
    quantiles, whose steps are rounded outward by one place.

    Parameters
    ----------
    obj : object
        An interval, p-box, Dempster-Shafer structure or uncertain number, or a dict from
        frozensets to masses, which is what pyds uses.
    minimum, maximum : float, optional
        For a p-box only: the least and greatest possible value. Its outermost steps are
        stretched to them.

    Warns
    -----
    RandomSetWarning
        For a p-box without `minimum` and `maximum`. Its library may have cut its tails, and no
        data can move a posterior beyond the cut.

    Examples
    --------
    >>> import pymc_randset as rs
    >>> rs.from_library({frozenset("a"): 0.6, frozenset("ab"): 0.4})
    MassFunction({'a'}: 0.6, {'a', 'b'}: 0.4)
    """
    obj = getattr(obj, "construct", obj)
    result: RandomSet
    if isinstance(obj, RandomSet):
        result = obj
    elif isinstance(obj, Mapping):
        result = _from_mapping(obj)
    elif hasattr(obj, "masses") and hasattr(obj, "intervals"):
        # Before p-boxes: these also offer a table of quantiles, which loses small masses.
        ends = np.stack([np.ravel(end) for end in _ends(obj.intervals)], axis=-1)
        result = MassFunction._from_focal(Focal.from_intervals(ends, "obj"), np.ravel(obj.masses))
    else:
        left, right = _ends(obj)
        if left.size > 1 and (hasattr(obj, "steps") or hasattr(obj, "p_values")):
            return _from_quantiles(left, right, as_support(minimum, maximum))
        if left.size != 1:
            raise ValueError(
                f"`obj` is a vector of {left.size} intervals. Convert them one at a time, and "
                "give the list as a prior."
            )
        result = Interval(left.item(), right.item())
    if minimum is not None or maximum is not None:
        raise ValueError("`minimum` and `maximum` are only for another library's p-box. Omit them.")
    return result


def _ends(obj: Any) -> tuple[Array, Array]:
    """Return the lower and upper ends of an interval or a table of quantiles, or raise."""
    # pandas has `left` and `right` too; pba's `lo` and `hi` are methods.
    for names in (("left", "right"), ("lo", "hi")):
        left, right = (getattr(obj, name, None) for name in names)
        precise = hasattr(obj, "dist_family")
        if not (left is None or right is None or callable(left) or precise):
            return as_numbers(left, f"obj.{names[0]}"), as_numbers(right, f"obj.{names[1]}")
    raise TypeError(
        f"`obj`, of type {type(obj).__name__}, is not an interval, p-box or Dempster-Shafer "
        "structure of pba, pyuncertainnumber or pyds. For one known distribution, use an ordinary "
        "PyMC prior."
    )


def _from_mapping(masses: Mapping[Any, Any]) -> MassFunction:
    """Return the mass function of a dict from frozensets to masses."""
    for focal, mass in masses.items():
        if not isinstance(focal, Set):
            raise TypeError(f"`obj` has the key {focal!r}. Each key must be a frozenset of values.")
        if not focal and mass:
            raise ValueError(
                f"`obj` gives the empty set a mass of {mass:g}. Normalise it first, with its "
                "method `normalize`."
            )
        # A pair would be read as an interval, though pyds means one point of a product.
        if not all(isinstance(value, str | Real) for value in focal):
            raise ValueError(
                f"`obj` has the focal set {set(focal)!r}. Name its values by text or numbers."
            )
    kept = {focal: mass for focal, mass in masses.items() if focal}
    if not kept:
        raise ValueError(
            "`obj` has no focal sets, which is how pyds reports total conflict. Convert its "
            "sources and combine them under the rule 'yager' or 'mixture'."
        )
    return MassFunction(list(kept), list(kept.values()))


def _from_quantiles(left: Array, right: Array, support: Range) -> MassFunction:
    """Return a mass function that encloses a p-box given as quantiles at equal steps.

    `left` and `right` are the quantiles of its two bounds. The outermost steps reach to `support`
    where that is finite.
    """
    if left.ndim != 1 or left.shape != right.shape:
        raise ValueError(
            f"`obj.left` and `obj.right` have shapes {left.shape} and {right.shape}, but must be "
            "two lists of one length. Rebuild `obj`."
        )
    if (left[1:] < left[:-1]).any() or (right[1:] < right[:-1]).any():
        raise ValueError("`obj.left` and `obj.right` must rise, as quantiles do. Rebuild `obj`.")
    known = np.isfinite(support)
    if left[np.isfinite(left)].min(initial=np.inf) < support[0] or (
        right[np.isfinite(right)].max(initial=-np.inf) > support[1]
    ):
        raise ValueError(
            f"`obj` runs from {left[0]:g} to {right[-1]:g}, beyond `minimum` or `maximum`. "
            "Widen them."
        )
    left, right = np.clip([left, right], *support)
    if np.isinf([left, right]).any():
        raise ValueError("`obj` has an infinite quantile. Give a finite `minimum` and `maximum`.")
    # Called only for its checks of the intervals.
    Focal.from_intervals(np.stack([left, right], axis=-1), "obj")
    first, last = np.where(known, support, [left[0], right[-1]])
    # Each quantile was taken somewhere within its step, so only its neighbour bounds the step.
    steps = np.stack([np.append(first, left[:-1]), np.append(right[1:], last)], axis=-1)
    intervals, counts = np.unique(steps, axis=0, return_counts=True)
    if not known.all() and len(intervals) > 1:
        warn(
            f"This p-box is a table from {left[0]:g} to {right[-1]:g}. If its library cut tails "
            "there, values beyond become impossible and bounds can be too narrow. Give `minimum` "
            "and `maximum`, or rebuild it with PBox.from_family or PBox.from_statistics."
        )
    result = from_intervals(intervals, counts / len(left))
    result.cdf_error = 2 / len(left) if len(intervals) > 1 else 0.0
    return result
