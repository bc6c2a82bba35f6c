"""Notice when a user's function compares a variable with what it can never equal.

A test such as ``kind == "steal"``, with a misspelt label, is false everywhere and raises nothing,
so the event would silently get a plausibility of 0. To catch that, the function is called once on
`Watched` arrays, which report each ``==``, ``!=`` and `np.isin` to their variable's `Watch`.

They report ``~`` on integers too. That turns 0 and 1 into -1 and -2, which both count as true.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_randset.common import Array
from pymc_randset.inputs.labels import is_per_place


@dataclass
class Watch:
    """A variable, and the values it was compared with that are none of its own."""

    name: str
    #: The labels that it can take; empty if it holds numbers. ``Ellipsis`` stands for any number.
    labels: list[Any]
    #: What it was compared with and can never equal, worded for the warning.
    impossible_values: list[str] = field(default_factory=list)
    #: Whether ``~`` was applied to it.
    is_inverted: bool = False

    @classmethod
    def of(cls, name: str, labels: Sequence[Any] | None) -> "Watch":
        """Return a variable's watch, given one list of labels, a list for each place, or none."""
        lists = labels if labels and is_per_place(labels) else [labels or ()]
        # A place that has no labels, beside some that do, may hold any number.
        every = [label for of_place in lists for label in of_place or [Ellipsis] * bool(labels)]
        return cls(name, list(dict.fromkeys(every)))

    def over(self, values: Array) -> "Watched":
        """Return a view of the variable's values that reports to this watch."""
        watched = values.view(Watched)
        watched.watch = self
        return watched

    def note(self, other: Any) -> None:
        """Record whatever in `other`, the other operand of a comparison, it can never equal."""
        if isinstance(other, Watched) and other.watch:
            if self.labels and not other.watch.labels and not any(map(self._fits, other.flat)):
                self.impossible_values.append(f"the numbers of '{other.watch.name}'")
        else:
            values = np.asarray(other, object).ravel().tolist()
            self.impossible_values += [repr(value) for value in values if not self._fits(value)]

    def _fits(self, value: Any) -> bool:
        if not self.labels:
            return not isinstance(value, str)
        return value in self.labels or (Ellipsis in self.labels and not isinstance(value, str))

    def fault(self, argument: str) -> str:
        """Return the warning about the first such comparison; `argument` names the function."""
        start = f"{argument} compares '{self.name}' with {self.impossible_values[0]}"
        if not self.labels:
            return (
                f"{start}, but it holds numbers, so they are never equal. A Deterministic of a "
                "labelled variable holds the index of the label. Compare it with that index, or "
                "compare the labelled variable itself."
            )
        labels = [label for label in self.labels if label is not Ellipsis]
        return (
            f"{start}, but its labels are {labels}, so they are never equal. A function gets the "
            "labels themselves, and not their indices. Compare it with one of those."
        )


class Watched(np.ndarray):
    """A variable's values, or a part of them, that tell a `Watch` what they are compared with."""

    watch: Watch | None = None

    def __array_finalize__(self, source: Any) -> None:
        is_alike = getattr(source, "dtype", None) == self.dtype
        self.watch = getattr(source, "watch", None) if is_alike else None

    def __setitem__(self, index: Any, values: Any) -> None:
        # Once it is written to, the array may hold values that the variable does not.
        self.watch = None
        super().__setitem__(index, values)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if ufunc in (np.equal, np.not_equal) and method == "__call__":
            for operand, other in (operands, operands[::-1]):
                # A plain array with a value for each point may come from another variable.
                is_per_point = type(other) is np.ndarray and other.shape == np.shape(operand) != ()
                if isinstance(operand, Watched) and operand.watch and not is_per_point:
                    operand.watch.note(other)
        if ufunc is np.invert and self.watch:
            self.watch.is_inverted = True
        options = {key: _plain(value) for key, value in options.items()}
        return getattr(ufunc, method)(*_plain(operands), **options)

    def __array_function__(self, function: Callable, types: Any, args: Any, kwargs: Any) -> Any:
        if function is np.isin and args and args[0] is self and self.watch:
            self.watch.note(args[1] if len(args) > 1 else kwargs["test_elements"])
        return function(*_plain(args), **{key: _plain(value) for key, value in kwargs.items()})


def _plain(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    return value.view(np.ndarray) if isinstance(value, Watched) else value
