"""Line up labelled input (a Series, DataFrame, DataArray or dict) with what it refers to.

NumPy reads such input by position and drops its labels, which pairs the wrong values in silence.
Every public argument that can be labelled therefore goes through `align` or `align_together`.
Input with no labels comes back as it is.
"""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_randset.common import Array, warn

#: The names that pandas and xarray give to an index which the user never named.
_UNNAMED = (None, "index", "dim_0", "dim_1")
#: An error shows this many labels of a list.
_SHOWN = 4
#: The labels of an axis that holds the ends of intervals.
_ENDS = ["lower", "upper"]
#: Other labels that suggest such an axis.
_LIKE_ENDS = (["min", "max"], ["low", "high"], ["lo", "hi"], ["left", "right"])
#: Names that mark an axis as that of the ends, whatever its labels are.
_NAMES_OF_ENDS = ("bound", "bounds", "end", "ends")


@dataclass(frozen=True, eq=False)
class Axis:
    """An axis that input may have to follow."""

    name: Any
    #: None if it has no labels.
    labels: pd.Index | None
    #: What a message calls the owner of the labels, such as "the dimension 'site'".
    owner: str
    #: Whether the labels are those of another argument, and not the model's own.
    is_argument: bool = False
    #: Whether input may have wholly different labels, and is then read in order.
    is_optional: bool = False
    #: Whether the labels are a dict's keys. Someone typed those, so they are never row numbers.
    are_keys: bool = False

    @classmethod
    def of_dimension(cls, name: Any, labels: Any) -> "Axis":
        index = None if labels is None else pd.Index(labels, tupleize_cols=False)
        return cls(name, index, f"the dimension {name!r}")

    @property
    def holds_row_numbers(self) -> bool:
        """Whether the labels look like the index that pandas gives a table, filtered or not."""
        if self.labels is None or self.are_keys or not pd.api.types.is_integer_dtype(self.labels):
            return False
        return self.name in _UNNAMED if self.is_argument else self.counts_from_zero

    @property
    def counts_from_zero(self) -> bool:
        return self.labels is not None and self.labels.equals(pd.RangeIndex(len(self.labels)))


def axes_of(value: Any, argument: str) -> list[Axis]:
    """Return the axes of a labelled value, and none for any other."""
    if isinstance(value, xr.DataArray):
        found = [(dim, value.indexes.get(dim)) for dim in value.dims]
    elif isinstance(value, pd.Series | pd.DataFrame):
        found = [(index.name, index) for index in value.axes]
    elif isinstance(value, Mapping):
        found = [(None, pd.Index(list(value), tupleize_cols=False))]
    else:
        found = []
    owner, are_keys = f"`{argument}`", isinstance(value, Mapping)
    return [Axis(*own, owner, is_argument=True, are_keys=are_keys) for own in found]


def align(value: Any, argument: str, axes: Sequence[Axis]) -> Any:
    """Return a labelled value as an array that broadcasts along `axes`, in their order."""
    if not (value_axes := axes_of(value, argument)):
        return value
    return _arranged(_array(value), value_axes, axes)[0]


def warn_if_unmatched(value: Any, argument: str, items: str, remedy: str) -> None:
    """Warn that a value's labels are dropped, because the `items` that it refers to have none.

    Row numbers claim no order of their own, and nor do values that any order leaves the same.
    """
    axes = axes_of(value, argument)
    if not axes or axes[0].labels is None or axes[0].holds_row_numbers:
        return
    values = _array(value)
    varying = values[~np.eye(len(values), dtype=bool)] if values.ndim == 2 else values
    if len(np.unique(varying)) > 1:
        warn(
            f"`{argument}` has the labels {_text(axes[0].labels)}, which name none of {items}, so "
            "it is read in the order in which it stands, and its values may be matched wrongly. "
            f"{remedy}, or pass a NumPy array if that order is right."
        )


def warn_if_of_another_dimension(
    arguments: Mapping[str, Any], axes: Sequence[Axis], coords: Mapping[Any, Any], name: str
) -> None:
    """Warn of labels that a variable's `axes` lack, but that some dimension has in another order.

    The variable `name` may well follow that dimension without saying so, as ``X @ beta`` does.
    """
    dimensions = [Axis.of_dimension(dim, labels) for dim, labels in coords.items()]
    for axis in (own for key, value in arguments.items() for own in axes_of(value, key)):
        if any(_has_same_labels(axis, own) for own in axes):
            continue
        for other in (own for own in dimensions if _has_same_labels(axis, own)):
            assert axis.labels is not None and other.labels is not None
            given, wanted = _comparable(axis.labels, other.labels)
            if len(given) == len(wanted) and not given.equals(wanted):
                return warn(
                    f"{axis.owner} has the labels of {other.owner} in another order, but '{name}' "
                    "is not known to have that dimension. So the values are read in the order in "
                    f"which they stand, and may be matched wrongly. Give '{name}' its `dims`, or "
                    "pass a NumPy array if that order is right."
                )


def align_rows(value: Any, argument: str, table: Any, table_argument: str) -> Any:
    """Return a column in the order of the rows of another argument, if both have labels."""
    return align(value, argument, axes_of(table, table_argument)[:1])


def align_together(
    arguments: Mapping[str, Any], axes: Sequence[Axis] = (), may_reorder: bool = True
) -> list[Any]:
    """Align several arguments with `axes`, and with each other where those have no labels.

    The argument with the most axes sets the order, or the first of several such. If that order
    matters to something unlabelled too, nothing says which argument has it right: without
    `may_reorder` they must then agree. The results are in the order of `arguments`.
    """
    arranged = {
        argument: _arranged(_array(value), value_axes, axes)
        for argument, value in arguments.items()
        if (value_axes := axes_of(value, argument))
    }
    aligned, earlier = dict(arguments), list[list[Axis]]()
    for argument in sorted(arranged, key=lambda argument: -len(arranged[argument][1])):
        values, value_axes = arranged[argument]
        for other in earlier:
            values, value_axes = _arranged(values, value_axes, other, may_reorder)
        aligned[argument] = values
        earlier.append(value_axes)
    return list(aligned.values())


def align_named(
    value: Any, argument: str, named: Sequence[Hashable], items: Sequence[Hashable], owner: str
) -> Array:
    """Return a labelled column in the order of `items`, such as masses in that of focal sets.

    `named` holds the item that each of the column's labels names, and `owner` is what a message
    calls the items. Labels that name none of the items say nothing about the order.
    """
    (axis,), values, known = axes_of(value, argument), _array(value), set(items)
    assert axis.labels is not None
    pairs = zip(named, items, strict=True)
    if all(name == item or name not in known for name, item in pairs):
        return values
    start = f"{axis.owner} has the labels {_text(axis.labels)}, which name"
    if Counter(named) != Counter(items):
        fault = (
            f"{start} only some of {owner}, and in another order. Label each value by its own "
            "set, or pass a NumPy array to match them by position."
        )
        # Numbers, also as text, may be the names of experts or of rows.
        if pd.to_numeric(axis.labels.to_flat_index().map(str), errors="coerce").isna().any():
            raise ValueError(fault)
        if not axis.holds_row_numbers:
            warn(
                f"{fault} The values are read in the order in which they stand, and may be matched "
                "wrongly."
            )
        return values
    places: dict[Hashable, list[int]] = {}
    for place, name in enumerate(named):
        places.setdefault(name, []).append(place)
    matched = values[[places[item].pop(0) for item in items]]
    is_numbered = axis.holds_row_numbers and set(axis.labels) == set(range(len(values)))
    if isinstance(value, Mapping) or not is_numbered or np.array_equal(matched, values):
        return matched
    warn(
        f"{start} {owner} in another order. An unnamed index of 0, 1, 2, ... counts as row "
        "numbers, so the values are read in the order in which they stand, and may be matched "
        "wrongly. Pass a NumPy array if that is right, or name the index with .rename_axis to "
        "match by label."
    )
    return values


def ends_last(value: Any, argument: str, ndim: int) -> Any:
    """Return a table of intervals with its axis of "lower" and "upper" last, and in that order.

    The table has `ndim` axes, of which the first may be a list. Anything else comes back as it is.
    """
    is_two_arrays = isinstance(value, tuple) and list(map(type, value)) == [np.ndarray] * 2
    if is_two_arrays and ndim == 2 and np.shape(value[0]) == np.shape(value[1]) == (2,):
        warn(
            f"`{argument}` is a pair of arrays, and each is read as the ends of one interval. If "
            "they are the lower and the upper ends, as from rs.as_intervals, the set is wrong: "
            "pass np.column_stack of them. If not, pass them as a list."
        )
    if isinstance(value, list | tuple) and ndim > 1:
        if not any(isinstance(row, pd.Series | pd.DataFrame | xr.DataArray) for row in value):
            return value
        return [ends_last(row, f"{argument}[{k}]", ndim - 1) for k, row in enumerate(value)]
    axes = [] if isinstance(value, Mapping) else axes_of(value, argument)
    words = [
        [str(label).lower() for label in a.labels]
        if a.labels is not None and len(a.labels) == 2
        else []
        for a in axes
    ]
    candidates = [k for k, pair in enumerate(words) if sorted(pair) == _ENDS]
    if len(axes) != ndim or not candidates:
        return value
    # Parameters and scenarios may be called "lower" and "upper" too.
    if (k := candidates[-1]) != ndim - 1 and value.shape[-1] == 2:
        if axes[-1].name in _NAMES_OF_ENDS:
            return value
        if words[-1] in _LIKE_ENDS:
            warn(
                f"`{argument}` has one axis labelled {words[k]} and one labelled {words[-1]}. The "
                "last is read as the ends of the intervals. Label it 'lower' and 'upper' if that "
                "is right, or else transpose the table."
            )
            return value
    order = [words[k].index(end) for end in _ENDS]
    if isinstance(value, xr.DataArray):
        return value.isel({value.dims[k]: order}).transpose(..., value.dims[k])
    return value.take(order, axis=k) if k == ndim - 1 else value.take(order).T


def _array(value: Any) -> Array:
    return np.asarray(pd.Series(list(value.values())) if isinstance(value, Mapping) else value)


def _arranged(
    values: Array, own: Sequence[Axis], axes: Sequence[Axis], may_reorder: bool = True
) -> tuple[Array, list[Axis]]:
    """Return values with their axes and labels in the order of `axes`, and their new axes.

    `own` are the axes that the values have. They get an axis of length 1 wherever they lack one of
    `axes` after their first, so that they broadcast.
    """
    blank = replace(own[0], name=None, labels=None)
    axes = [*[blank] * (len(own) - len(axes)), *axes]
    places, moved = _places(own, axes), {}
    for k, (axis, place) in enumerate(zip(own, places, strict=True)):
        if (order := _order(axis, axes[place])) is not None:
            if not may_reorder:
                raise _different_orders(axis, axes[place])
            values, axis = values.take(order, axis=k), replace(axis, labels=axes[place].labels)
        moved[place] = axis
    span = range(min(places), len(axes))
    index = tuple(slice(None) if place in moved else None for place in span)
    return values.transpose(np.argsort(places))[index], [moved.get(place, blank) for place in span]


def _places(own: Sequence[Axis], axes: Sequence[Axis]) -> list[int]:
    """Return which of `axes` each own axis is: by name, else by labels, else as NumPy would."""
    found: dict[int, int] = {}
    usual = range(len(axes) - len(own), len(axes))
    for is_same in (_has_same_name, _has_same_labels, lambda *_: True):
        for k, axis in enumerate(own):
            free = [p for p in (usual[k], *reversed(range(len(axes)))) if p not in found.values()]
            if k not in found and (fitting := [p for p in free if is_same(axis, axes[p])]):
                found[k] = fitting[0]
    return [found[k] for k in range(len(own))]


def _has_same_name(axis: Axis, other: Axis) -> bool:
    return axis.name not in _UNNAMED and axis.name == other.name


def _has_same_labels(axis: Axis, other: Axis) -> bool:
    if axis.labels is None or other.labels is None or axis.holds_row_numbers:
        return False
    given, wanted = _comparable(axis.labels, other.labels)
    return set(given) == set(wanted)


def _comparable(given: pd.Index, wanted: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Return two lists of labels, both turned into text if they have none in common as they are."""
    given, wanted = given.to_flat_index(), wanted.to_flat_index()
    if set(given) & set(wanted):
        return given, wanted
    if isinstance(given, pd.DatetimeIndex) or isinstance(wanted, pd.DatetimeIndex):
        return given.astype(str), wanted.astype(str)
    return given.map(str), wanted.map(str)


def _order(axis: Axis, target: Axis) -> Array | None:
    """Return where `axis` has each of the target's labels, or None to read it as it stands."""
    if axis.labels is None or target.labels is None or axis.labels.equals(target.labels):
        return None
    given, wanted = _comparable(axis.labels, target.labels)
    if given.equals(wanted):
        return None
    if len(given) != len(wanted) or set(given) != set(wanted):
        if _are_unrelated(axis, target, set(given).isdisjoint(wanted)):
            return None
        raise ValueError(
            f"{axis.owner} has the labels {_text(axis.labels)}, but {target.owner} has "
            f"{_text(target.labels)}{_first_odd(given, wanted)}. Give one value for each of those "
            "labels, or pass a NumPy array to match them by position."
        )
    # A sorted table keeps its old row numbers, which may or may not be meant as labels.
    could_be_positions = any(a.counts_from_zero for a in (axis, target)) and (
        axis.holds_row_numbers or (target.is_argument and target.holds_row_numbers)
    )
    if could_be_positions and not target.is_argument:
        warn(
            f"{axis.owner} has the index {_text(axis.labels)}, and {target.owner} has "
            f"{_text(target.labels)}. An unnamed integer index counts as row numbers, so the "
            "values are read in the order in which they stand, and may be matched wrongly. Pass a "
            "NumPy array if that is right, or name the index with .rename_axis to match by label."
        )
        return None
    if could_be_positions or not given.is_unique:
        raise _different_orders(axis, target)
    return given.get_indexer(wanted)


def _are_unrelated(axis: Axis, target: Axis, are_disjoint: bool) -> bool:
    """Whether two different lists of labels were never meant to match."""
    if axis.are_keys:
        return are_disjoint and target.is_optional
    if _has_same_name(axis, target):
        return target.holds_row_numbers
    if axis.holds_row_numbers or target.holds_row_numbers:
        return True
    are_numbers = pd.api.types.is_integer_dtype(axis.labels)
    return are_disjoint and (are_numbers or target.is_optional)


def _different_orders(axis: Axis, target: Axis) -> ValueError:
    return ValueError(
        f"{target.owner} and {axis.owner} have the same labels in different orders. Sort both "
        "alike, or pass a NumPy array to match them by position."
    )


def _text(labels: pd.Index) -> str:
    shown = ", ".join(map(repr, labels[:_SHOWN].tolist()))
    return f"[{shown}{', ...' * (len(labels) > _SHOWN)}]"


def _first_odd(given: pd.Index, wanted: pd.Index) -> str:
    """Return a clause that names the first label which only one of the lists has."""
    odd = [*given[~given.isin(wanted)].tolist(), *wanted[~wanted.isin(given)].tolist()]
    return f", and only one of them has {odd[0]!r}" if odd else ""
