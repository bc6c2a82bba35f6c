"""Mass functions: finitely many focal sets, each with a mass.

Every answer is a finite sum: belief adds the masses of the focal sets that lie within an event, and
plausibility those of the sets that meet it (Shafer 1976). `focal` stores the sets.
"""

from collections.abc import Iterable
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_randset.common import Array
from pymc_randset.inputs.alignment import Axis, align, align_together, axes_of, ends_last
from pymc_randset.inputs.arguments import as_numbers
from pymc_randset.sets.base import RandomSet
from pymc_randset.sets.focal import Focal, align_with_sets, read_focal, read_masses
from pymc_randset.sources.laws import FocalLaw


class MassFunction(RandomSet):
    """A Dempster-Shafer structure: the truth lies in each focal set with the chance of its mass.

    Parameters
    ----------
    focal : sequence
        The focal sets. Each is an interval ``(lower, upper)``, a number (a point mass), or a
        Python set of these (their union). If all are Python sets of integers, or of labels, the
        parameter is discrete. For sets over several parameters see `from_boxes`.
    masses : array_like
        One mass for each focal set; they must sum to 1. Its labels, if it has any, are matched
        with those of `focal`, or with the focal sets that they name.

    Examples
    --------
    >>> import pymc_randset as rs
    >>> rs.MassFunction([(0.77, 0.92), (0.85, 0.98), 1.0], [0.3, 0.3, 0.4])
    MassFunction([0.77, 0.92]: 0.3, [0.85, 0.98]: 0.3, 1: 0.4)
    >>> cause = rs.MassFunction([{"wear"}, {"wear", "fatigue"}], [0.6, 0.4])
    >>> float(cause.belief({"wear"})), float(cause.plausibility({"wear"}))
    (0.6, 1.0)
    """

    _focal: Focal
    _masses: Array
    #: For a set on boxes, the labels of its parameters, if it was given any.
    _parameters: Axis | None = None

    def __init__(self, focal: Iterable[Any], masses: Any) -> None:
        focal = ends_last(focal, "focal", 2)
        sets = read_focal(focal)
        self._assign(sets, align_with_sets(masses, "masses", sets, focal, "focal"))

    def _assign(self, focal: Focal, masses: Any) -> None:
        """Check and store the masses, and drop the focal sets that have none."""
        masses = read_masses(masses, focal.count)
        self._focal, self._masses = focal.select(masses > 0), masses[masses > 0]

    @classmethod
    def _from_focal(cls, focal: Focal, masses: Any) -> "MassFunction":
        """Return a plain `MassFunction` from sets that are already arrays, whatever `cls` is."""
        result = MassFunction.__new__(MassFunction)
        result._assign(focal, masses)
        return result

    @classmethod
    def from_boxes(cls, boxes: Any, masses: Any) -> "MassFunction":
        """Return a mass function on boxes: evidence that ties several parameters together.

        As a `RandomSetPrior` it is one vector. Events take one end for each parameter.

        Parameters
        ----------
        boxes : array_like of shape (focal sets, parameters, 2)
            Each box as one ``(lower, upper)`` for each parameter.
        masses : array_like
            One mass for each box; they must sum to 1.

        Examples
        --------
        >>> import pymc_randset as rs
        >>> joint = rs.MassFunction.from_boxes([[(0, 1), (0, 1)], [(1, 2), (1, 3)]], [0.5, 0.5])
        >>> joint.mean_bounds()
        array([[0.5, 1.5],
               [0.5, 2. ]])
        """
        boxes = table = boxes if isinstance(boxes, list | tuple) else ends_last(boxes, "boxes", 3)
        axes = axes_of(boxes, "boxes")[1:]
        if isinstance(boxes, list | tuple | pd.Series):
            each = {f"boxes[{k}]": ends_last(box, f"boxes[{k}]", 2) for k, box in enumerate(boxes)}
            axes = next(filter(None, map(axes_of, each.values(), each)), [])
            # A Series of pairs becomes an array of tuples, which NumPy can stack only as a list.
            boxes = [b.tolist() if isinstance(b, np.ndarray) else b for b in align_together(each)]
        sets = Focal.from_boxes(boxes, "boxes")
        result = cls._from_focal(sets, align_with_sets(masses, "masses", sets, table, "boxes"))
        return with_parameters(result, axes[0]) if axes else result

    @property
    def masses(self) -> Array:
        """The mass of each focal set; sets given a mass of zero are left out."""
        return self._masses.copy()

    @property
    def focal(self) -> list[Any]:
        """The focal sets, in the forms that the constructors take."""
        return self._focal.as_python()

    @property
    def labels(self) -> tuple[Any, ...] | None:
        """The labels of a discrete parameter, sorted; in a model its value indexes these."""
        return self._focal.labels

    def __repr__(self) -> str:
        shown = [f"{self._focal.text(i)}: {mass:.4g}" for i, mass in enumerate(self._masses[:6])]
        more = [f"... {len(self._masses)} focal sets"] if len(self._masses) > 6 else []
        return f"MassFunction({', '.join(shown + more)})"

    def _repr_html_(self) -> str:
        count = len(self._masses)
        rows = [(self._focal.text(i), f"{mass:.4g}") for i, mass in enumerate(self._masses[:20])]
        more = [(f"... {count - 20} more", f"{self._masses[20:].sum():.4g}")] if count > 20 else []
        return self._table(type(self).__name__, ("focal set", "mass"), rows + more)

    def belief(self, lower: Any = None, upper: Any = None) -> Any:
        """Return the chance that the set lies within ``[lower, upper]``.

        Parameters
        ----------
        lower, upper : array_like, optional
            The ends of the event, both included. For a discrete parameter `lower` may instead
            be a Python set of its values.

        Examples
        --------
        >>> import pymc_randset as rs
        >>> float(rs.MassFunction([{1}, {1, 2}], [0.6, 0.4]).belief({1, 3}))
        0.6
        """
        if isinstance(lower, set | frozenset):
            return min(self._weigh(self._focal.among(lower), np.logical_and), np.float64(1))
        return super().belief(lower, upper)

    def plausibility(self, lower: Any = None, upper: Any = None) -> Any:
        """Return the chance that the set meets ``[lower, upper]``.

        Parameters
        ----------
        lower, upper : array_like, optional
            The ends of the event, both included. For a discrete parameter `lower` may instead
            be a Python set of its values.

        Examples
        --------
        >>> import pymc_randset as rs
        >>> float(rs.MassFunction([{1}, {1, 2}], [0.6, 0.4]).plausibility({2}))
        0.4
        """
        if isinstance(lower, set | frozenset):
            return min(self._weigh(self._focal.among(lower), np.logical_or), np.float64(1))
        return super().plausibility(lower, upper)

    def _weigh(self, parts: Any, join: np.ufunc) -> Any:
        """Return the mass of the focal sets in which all, or any, of the parts are true."""
        return join.reduceat(parts, self._focal.starts, axis=-1) @ self._masses

    def _event(self, lower: Array, upper: Array, within: bool) -> Array:
        """Return the mass of the focal sets that lie `within` each event, or else that meet it.

        A focal set lies within an event if all its parts do, and meets it if any part does.
        """
        ends = self._focal.parts
        if not self._focal.joint:
            lower, upper = lower[..., None], upper[..., None]
        elif lower.shape[-1:] != (self._focal.size,):
            raise ValueError(
                f"`lower` and `upper` need one end for each of the {self._focal.size} parameters."
            )
        lows, highs = lower.reshape(-1, 1, ends.shape[1]), upper.reshape(-1, 1, ends.shape[1])
        first, last, join = (0, 1, np.logical_and) if within else (1, 0, np.logical_or)
        # Take the events in batches, to bound the size of the (events, parts, parameters) arrays.
        step = max(1, 2**22 // len(ends))
        chances = []
        for i in range(0, max(len(lows), 1), step):
            above = ends[..., first] >= lows[i : i + step]
            below = ends[..., last] <= highs[i : i + step]
            chances.append(self._weigh((above & below).all(-1), join))
        return np.concatenate(chances).reshape(lower.shape[:-1])

    def _belief(self, lower: Array, upper: Array) -> Array:
        return self._event(lower, upper, within=True)

    def _plausibility(self, lower: Array, upper: Array) -> Array:
        return self._event(lower, upper, within=False)

    def _quantile_bounds(self, q: Array) -> Array:
        def quantile(ends: Array) -> Array:
            order = np.argsort(ends)
            index = np.searchsorted(np.cumsum(self._masses[order]), q * (1 - 1e-12))
            # The allowance for rounding must not hide a tiny mass at the greatest value.
            return ends[order][np.where(q == 1, -1, np.minimum(index, len(ends) - 1))]

        return np.apply_along_axis(quantile, 0, self._focal.hulls)

    def mean_bounds(self) -> Array:
        return np.tensordot(self._masses, self._focal.hulls, 1)

    @property
    def _law(self) -> FocalLaw:
        owner = np.array(self._focal.owner, np.int64)
        return FocalLaw(np.array(self._focal.parts, order="C"), self._masses[owner], owner)

    @property
    def _shape(self) -> tuple[int, ...]:
        return (self._focal.size,) if self._focal.joint else ()

    @property
    def _axes(self) -> list[Axis]:
        return [self._parameters] if self._parameters else []

    def _require_line(self, action: str) -> None:
        if self._focal.joint or self.labels:
            raise ValueError(f"`{action}` needs a set of numbers on one line, not labels or boxes.")


class Interval(MassFunction):
    """An interval: the value lies between two ends, and nothing more is known.

    Parameters
    ----------
    lower, upper : float
        The ends, both finite and both included.

    Examples
    --------
    >>> import pymc_randset as rs
    >>> rs.Interval(0.9, 1.1).mean_bounds()
    array([0.9, 1.1])
    """

    def __init__(self, lower: float, upper: float) -> None:
        ends = [as_numbers(lower, "lower"), as_numbers(upper, "upper")]
        if ends[0].ndim or ends[1].ndim:
            raise ValueError(
                "`lower` and `upper` must be single numbers. For a vector, give a list of "
                "intervals."
            )
        self._assign(Focal.from_intervals([ends], "Interval(lower, upper)"), [1.0])

    @property
    def lower(self) -> float:
        """The least value."""
        return float(self._focal.hulls[0, 0])

    @property
    def upper(self) -> float:
        """The greatest value."""
        return float(self._focal.hulls[0, 1])

    def __repr__(self) -> str:
        return f"Interval({self.lower:g}, {self.upper:g})"


def focal_of(random_set: MassFunction) -> Focal:
    """Return the focal sets as arrays."""
    return random_set._focal


def with_parameters(random_set: MassFunction, axis: Axis) -> MassFunction:
    """Return a set on boxes whose parameters have the labels of `axis`, in that order.

    If they had labels already, the boxes are rearranged to match.
    """
    if axis.labels is None or len(axis.labels) != random_set._focal.size:
        return random_set
    result = copy(random_set)
    if current := random_set._parameters:
        assert current.labels is not None
        places = pd.Series(
            range(len(current.labels)), current.labels.to_flat_index().rename(current.name)
        )
        order = align(places, "boxes", [replace(axis, is_optional=True)])
        result._focal = replace(random_set._focal, parts=random_set._focal.parts[:, order])
    result._parameters = replace(axis, owner="the set", is_optional=True)
    return result


def has_gaps(random_set: Any) -> bool:
    """Whether this is a mass function in which some focal set has several parts."""
    if not isinstance(random_set, MassFunction):
        return False
    return len(random_set._focal.parts) > random_set._focal.count


def is_joint(random_set: object) -> bool:
    """Whether a set is a mass function on boxes."""
    return isinstance(random_set, MassFunction) and random_set._focal.joint
