"""The focal sets of a mass function as arrays, and reading them as users write them.

Intervals, points, unions, boxes and sets of labels all take one form, `Focal`: a flat list of
closed boxes, each of which belongs to one focal set. A discrete value is a box of no width.
"""

from collections.abc import Hashable, Iterable, Set
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_randset.common import Array
from pymc_randset.inputs.alignment import align_named, align_rows, axes_of
from pymc_randset.inputs.arguments import as_numbers, refuse_variables

#: The most parts that a mass function may have; each draw of a sampler reads them all.
MAX_PARTS = 1_000_000


def check_size(parts: float, subject: str = "The result") -> None:
    """Refuse a mass function with more than `MAX_PARTS` parts; the error calls it `subject`."""
    if parts > MAX_PARTS:
        raise ValueError(
            f"{subject} has {parts:,.0f} intervals, boxes or values in its focal sets, over the "
            f"limit of {MAX_PARTS:,}. Merge some focal sets."
        )


@dataclass(frozen=True, eq=False)
class Focal:
    """Focal sets, each a union of disjoint closed boxes: its parts."""

    #: (parts, parameters, 2): the ends of each part, those of one focal set next to each other.
    parts: Array
    #: (parts,): the index of the focal set that each part belongs to, in rising order.
    owner: Array
    #: Whether the parts are the values of a discrete parameter: integers, or places in `labels`.
    discrete: bool = False
    labels: tuple[Any, ...] | None = None
    #: Whether the sets are over a vector of parameters.
    joint: bool = False

    @classmethod
    def from_intervals(cls, intervals: Any, argument: str) -> "Focal":
        parts = np.array(intervals, dtype=float)[:, None]
        return cls(parts, np.arange(len(parts)))._checked(argument)

    @classmethod
    def from_boxes(cls, boxes: Any, argument: str) -> "Focal":
        parts = as_numbers(boxes, argument).copy()
        if parts.ndim != 3 or parts.shape[2] != 2 or not parts.size:
            raise ValueError(
                f"`{argument}` has shape {parts.shape}. Give one (lower, upper) for each parameter "
                "of each box: shape (focal sets, parameters, 2)."
            )
        return cls(parts, np.arange(len(parts)), joint=True)._checked(argument)

    def _checked(self, argument: str) -> "Focal":
        """Return these sets, or raise an error that names the first part with invalid ends."""
        check_size(len(self.parts), f"`{argument}`")
        for wrong, fault in (
            (np.isnan(self.parts).any(-1), "has a NaN end. Give both ends"),
            (
                np.isinf(self.parts).any(-1),
                "is unbounded. Give finite ends, as wide as is physically possible",
            ),
            (
                self.parts[..., 0] > self.parts[..., 1],
                "has its lower end above its upper end. Swap them",
            ),
        ):
            if wrong.any():
                part, axis = np.argwhere(wrong)[0]
                row = "" if "(" in argument else f"[{self.owner[part]}]"
                low, high = self.parts[part, axis]
                raise ValueError(f"`{argument}{row}` = ({low:g}, {high:g}) {fault}.")
        return self

    @property
    def count(self) -> int:
        """The number of focal sets."""
        return int(self.owner[-1]) + 1

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.parts.shape[1]

    @cached_property
    def starts(self) -> Array:
        """Where each focal set's parts begin."""
        return np.searchsorted(self.owner, np.arange(self.count))

    @cached_property
    def hulls(self) -> Array:
        """The least and greatest value of each focal set: (sets, 2), or (sets, parameters, 2)."""
        lows = np.minimum.reduceat(self.parts[..., 0], self.starts)
        hulls = np.stack([lows, np.maximum.reduceat(self.parts[..., 1], self.starts)], axis=-1)
        return hulls if self.joint else hulls[:, 0]

    def select(self, keep: Array) -> "Focal":
        """Return the focal sets for which the mask `keep` is true, numbered afresh."""
        kept = keep[self.owner]
        return replace(self, parts=self.parts[kept], owner=(np.cumsum(keep) - 1)[self.owner[kept]])

    def among(self, values: Set[Any]) -> Array:
        """Return whether each part is one of `values`."""
        if not self.discrete:
            raise ValueError(
                "A Python set is an event only for a discrete parameter. Give `lower` and `upper`."
            )
        if self.labels is None:
            return np.isin(self.parts[:, 0, 0], list(values))
        return np.array([label in values for label in self.labels])[self.parts[:, 0, 0].astype(int)]

    def _python(self, index: int) -> Any:
        """Return one focal set as a user would write it: a pair, a frozenset or a list of pairs."""
        parts = self.parts[slice(*np.searchsorted(self.owner, [index, index + 1]))]
        if self.joint:
            return [tuple(ends) for ends in parts[0].tolist()]
        if self.discrete:
            codes = parts[:, 0, 0].astype(int).tolist()
            return (
                frozenset(self.labels[code] for code in codes) if self.labels else frozenset(codes)
            )
        intervals = [tuple(ends) for ends in parts[:, 0].tolist()]
        return intervals[0] if len(intervals) == 1 else frozenset(intervals)

    def as_python(self) -> list[Any]:
        return [self._python(index) for index in range(self.count)]

    def text(self, index: int) -> str:
        """Return one focal set as it is printed."""
        focal = self._python(index)
        if self.discrete:
            return "{" + ", ".join(map(repr, sorted(focal, key=_label_order))) + "}"
        pairs = focal if self.joint else [focal] if isinstance(focal, tuple) else sorted(focal)
        return (" × " if self.joint else " ∪ ").join(
            f"{a:g}" if a == b else f"[{a:g}, {b:g}]" for a, b in pairs
        )


def _label_order(label: Any) -> tuple[bool, Any]:
    """Sort integers before text, since Python cannot compare the two."""
    return isinstance(label, str), label


def read_focal(focal: Iterable[Any]) -> Focal:
    """Read intervals, points, unions of them, or sets of integers or labels."""
    if isinstance(focal, str | dict | Set) or not isinstance(focal, Iterable):
        raise TypeError("`focal` must be a list of focal sets, in the order of `masses`.")
    # A numeric table of intervals needs no look at each row.
    table = np.asarray(focal) if hasattr(focal, "__array__") else None
    if table is not None and table.dtype.kind in "iuf" and table.shape[1:] == (2,) and len(table):
        return Focal.from_intervals(table, "focal")
    sets = list(focal if table is None else table)
    if not sets:
        raise ValueError("`focal` is empty. Give at least one focal set.")
    items = [list(s) if isinstance(s, Set) else [s] for s in sets]
    if not all(items):
        raise ValueError(
            f"`focal[{items.index([])}]` is the empty set. Leave it out and rescale the masses."
        )
    values = [value for item in items for value in item]
    # The parameter is discrete if any value is text, or if all sets are Python sets of integers.
    labelled = any(isinstance(value, str) for value in values)
    if labelled or (
        all(isinstance(s, Set) for s in sets) and all(isinstance(v, Integral) for v in values)
    ):
        for row, item in enumerate(items):
            if not all(isinstance(value, str | Integral) for value in item):
                raise ValueError(
                    f"`focal[{row}]` = {sets[row]!r} stands among labels. Write it as a Python set "
                    "of labels, such as {'a', 'b'}."
                )
        labels = tuple(sorted(set(values), key=_label_order)) if labelled else None
        code = {label: place for place, label in enumerate(labels or ())}
        unions = [
            [(c, c) for c in sorted(code[v] if labelled else v for v in item)] for item in items
        ]
        return replace(from_unions(unions), discrete=True, labels=labels)
    return from_unions(
        [[_interval(value, row) for value in item] for row, item in enumerate(items)]
    )


def _interval(value: Any, row: int) -> tuple[float, float]:
    """Return the ends of a number, a pair or an `Interval`; an error names it by `row`."""
    if isinstance(value, Real):
        return float(value), float(value)
    try:
        low, high = (value.lower, value.upper) if hasattr(value, "upper") else value
        if np.ndim(low) == np.ndim(high) == 0:
            return float(low), float(high)
    except (TypeError, ValueError):
        refuse_variables(value, f"focal[{row}]")
    raise ValueError(
        f"`focal[{row}]` = {value!r} is not an interval (lower, upper) of fixed numbers. Write a "
        "union as a Python set, {(0, 1), (3, 4)}, and boxes over several parameters with "
        "MassFunction.from_boxes."
    )


def from_unions(unions: list[list[tuple[float, float]]]) -> Focal:
    """Return focal sets on the line, each the union of some intervals that may overlap."""

    def build(sets: list[list[tuple[float, float]]]) -> Focal:
        parts = np.array([ends for union in sets for ends in union], dtype=float)[:, None]
        return Focal(parts, np.repeat(np.arange(len(sets)), [len(union) for union in sets]))

    # Check the intervals as they were given, before merging can hide a wrong one.
    build(unions)._checked("focal")
    return build([_disjoint(union) for union in unions])


def _disjoint(intervals: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """Return the intervals in order, with those that overlap or touch merged."""
    merged: list[tuple[float, float]] = []
    for low, high in sorted(intervals):
        if merged and low <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(high, merged[-1][1]))
        else:
            merged.append((low, high))
    return merged


def align_with_sets(value: Any, argument: str, focal: Focal, table: Any, name: str) -> Any:
    """Return a column, such as the masses, in the order of the focal sets read from `table`.

    The column's labels may be those of the table's rows, or may name the sets themselves.
    `argument` and `name` are what errors call the column and the table.
    """
    column_axes, rows = axes_of(value, argument), axes_of(table, name)[:1]
    labels = column_axes[0].labels if len(column_axes) == 1 else None
    if labels is None or len(labels) != focal.count:
        return align_rows(value, argument, table, name)
    # The labels are those of the table's rows.
    if rows and rows[0].labels is not None:
        is_same_kind = column_axes[0].holds_row_numbers or not rows[0].holds_row_numbers
        if is_same_kind and set(labels) == set(rows[0].labels):
            return align_rows(value, argument, table, name)
    # A number cannot name a focal set that has width.
    if pd.api.types.is_numeric_dtype(labels) and np.diff(focal.parts).all():
        return align_rows(value, argument, table, name)
    # Otherwise see which sets the labels name.
    named = [_named_set(label, focal) for label in labels]
    sets = [tuple(s) if focal.joint else s for s in focal.as_python()]
    if set(named) != set(sets) and rows and rows[0].labels is not None:
        aligned = align_rows(value, argument, table, name)
        if column_axes[0].holds_row_numbers or not rows[0].holds_row_numbers:
            return aligned
    return align_named(value, argument, named, sets, f"the sets in `{name}`")


def _named_set(label: Any, focal: Focal) -> Hashable:
    """Return the set that a label would name, in the form of `Focal.as_python`; or else None."""
    with suppress(TypeError, ValueError):
        if focal.joint:
            return tuple(_interval(ends, 0) for ends in label)
        if focal.discrete:
            values = label if isinstance(label, Set | tuple) else [label]
            return frozenset(values if focal.labels else map(float, values))
        if isinstance(label, pd.Interval):
            return float(label.left), float(label.right)
        if isinstance(label, Set):
            parts = _disjoint([_interval(part, 0) for part in label])
            return parts[0] if len(parts) == 1 else frozenset(parts)
        return _interval(float(label) if isinstance(label, str) else label, 0)
    return None


def read_masses(masses: Any, count: int) -> Array:
    """Return masses that sum to 1 exactly, allowing only for rounding in single precision."""
    values = as_numbers(masses, "masses")
    if values.shape != (count,):
        raise ValueError(
            f"`masses` has shape {values.shape} for {count} focal sets. Give one mass for each."
        )
    if (values < 0).any():
        row = (values < 0).argmax()
        raise ValueError(
            f"`masses[{row}]` = {values[row]:g} is negative. Masses are probabilities."
        )
    if not abs(values.sum() - 1) <= 1e-6:
        raise ValueError(
            f"`masses` sum to {values.sum():.7g}, not 1. Divide them by their sum, or give what is "
            "left over to a focal set that covers every possible value."
        )
    return values / values.sum()
