"""Call a user's function of the model's variables, and refuse one that misreads them.

An event or a utility is a Python function whose arguments are named after variables. It is called
on batches, with the points along the first axis of every argument. `function_of` matches the names,
`Function` checks what comes back, and `AtTable` feeds it from a table of numbers.

Some mistakes give wrong bounds and no error, so `AtTable` looks for three: mixing the points of a
batch (`pointwise`), comparing a variable with a value that it can never have (`comparisons`), and
treating booleans as integers or the reverse (`flags`).
"""

import dis
import inspect
import keyword
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_randset.common import Array, warn
from pymc_randset.execution.counts import count
from pymc_randset.execution.dispatch import dispatched, has_workers
from pymc_randset.inputs.labels import labelled
from pymc_randset.model.structure import unflatten
from pymc_randset.numerics.arrays import agree, chunks
from pymc_randset.stats import pointwise
from pymc_randset.stats.comparisons import Watch
from pymc_randset.stats.flags import Flags, as_flags

#: To see whether a function wants booleans or integers, it is tried at this many points, with its
#: boolean variables set at random.
_FLAGGED = 24
#: A batch is split into up to this many parts for an executor's workers.
_PARTS = 64
#: A point inside a range lies at this share of it, which is no round number.
_INSIDE = 0.37


@dataclass
class Function:
    """A user's function, with the variable that each of its arguments names."""

    call: Callable[..., Any]
    #: For each argument, the name of its variable.
    names: Mapping[str, str]
    #: What messages call the function, such as "`event`".
    argument: str
    #: Whether it gets boolean variables as 0 and 1. `AtTable.first` finds that out.
    flags_as_integers: bool = False
    #: Whether the user wrote it, and it was not put together from functions that they wrote.
    is_users: bool = False

    def __call__(self, values: Mapping[str, Any]) -> Any:
        given = {key: values[name] for key, name in self.names.items()}
        flags = {
            k: as_flags(v, self.flags_as_integers) for k, v in given.items() if type(v) is Flags
        }
        try:
            return self.call(**given | flags)
        except KeyError as error:
            error.add_note(
                f"{self.argument} was given the variables {list(given)}. To get any other, make it "
                "an argument of its own."
            )
            raise

    def checked(self, values: Mapping[str, Array], count: int, may_be_nan: bool = False) -> Array:
        """Call the function on `count` points, and return one real value or boolean for each.

        Any other result raises an error that says how to mend the function.
        """
        with np.errstate(all="ignore"):
            result = np.asarray(self(values))
        if result.dtype == object:
            result = np.array(result.tolist())
        if result.dtype.kind not in "biuf":
            raise TypeError(
                f"{self.argument} returned {result.ravel()[:1].tolist()[0]!r}. Return a real "
                "number, or True or False, for each point."
            )
        if result.shape not in ((), (count,)):
            raise ValueError(
                f"{self.argument} returned shape {result.shape} for {count} points. Each "
                "variable has the points along its first axis, so write x[:, 0] for a vector's "
                "first component, and return one value for each point."
            )
        if result.dtype.kind == "f" and not may_be_nan and np.isnan(result).any():
            at = {name: values[name][np.isnan(result).argmax()] for name in self.names.values()}
            raise ValueError(f"{self.argument} is NaN at {at}. Define it over the whole set.")
        return np.broadcast_to(result, count)


class AtTable:
    """Evaluate a `Function` on tables, (points, columns), that hold its variables side by side.

    `graphs` gives the order, shapes and dtypes of the variables, and `labels` the labels that their
    indices stand for. Call `first` before anything else. If the function `may_fail`, NaN is an
    allowed value, and is also given for later points at which it raises.
    """

    def __init__(
        self,
        function: Function,
        graphs: Mapping[str, Variable],
        labels: Mapping[str, Sequence | None],
        may_fail: bool = False,
    ) -> None:
        self.function, self.labels, self.may_fail = function, labels, may_fail
        self.types = {name: graph.type for name, graph in graphs.items()}
        #: By how much a point's value in a batch may differ from its value alone; `first` sets
        #: this.
        self.allowed = 0.0
        #: How many batches it has had, and the range of its values in those that were checked for
        #: mixing.
        self.batches, self.least, self.greatest = 0, np.inf, -np.inf

    def first(self, table: Array) -> Array:
        """Return the values at a first batch, and run every check of the function on it.

        The points should be typical ones, since any exception here is passed on for the user to
        see.
        """
        self._choose_flags(table)
        count(event=len(table))
        values = self.strictly(table, self.may_fail)
        self._check_comparisons(table)
        self._check_overflow(table, values)
        self.allowed = pointwise.tolerance(values)
        self._compare(table, values, pointwise.FIRST)
        return values

    def gave_margin(self, table: Array, values: Array) -> bool:
        """Whether an event's `values` at the first batch are a margin, and not True and False."""
        argument = self.function.argument
        if values.dtype.kind in "iu":
            raise ValueError(
                f"{argument} returned whole numbers. Return True and False, or a margin in "
                "floats that is at least 0 where the event holds."
            )
        if values.dtype == bool:
            return False
        # A true margin may be 0 and 1 at the ends of an interval, so a point inside is tried too.
        if table.size and np.isin(values, (0, 1)).all() and not values.all():
            inside = table.min(0) + _INSIDE * np.ptp(table, axis=0)
            if not (self._alone(inside[None]) % 1 > 0).any():
                warn(
                    f"{argument} returned only the floats 0 and 1 where it was tried. Floats are "
                    "read as a margin, so the event holds at 0 as well, and the bounds are wrong "
                    "if 0 meant False. Return True and False, or a margin that can be negative."
                )
        return True

    def __call__(self, table: Array) -> Array:
        if not self.may_fail:
            values = self.strictly(table)
        else:
            size = -(-len(table) // _PARTS) if has_workers() else len(table)
            values = self._in_parts([table[part] for part in chunks(len(table), 1, size)])
        # A search leads to points unlike the first. So a batch is checked for mixing again whenever
        # the number of batches or the range of the values has doubled.
        self.batches += len(table) > 1
        reach = self.greatest - self.least
        is_beyond = (values < self.least - reach) | (values > self.greatest + reach)
        is_new = is_beyond[np.isfinite(values)]
        if len(table) > 1 and (self.batches.bit_count() == 1 or is_new.any()):
            self._compare(table, values, pointwise.LATER)
        return values

    def shape(self, table: Array) -> tuple[int, ...]:
        """Return the shape of the function's value at one point, for a caller that takes arrays."""
        count(event=len(table))
        try:
            with np.errstate(all="ignore"):
                shape = np.shape(self.function(self._arguments(table)))
        except ValueError as error:
            error.add_note(
                f"Each variable has {len(table)} points along its first axis. For a curve, add an "
                "axis after that one, as in x[:, None] * years."
            )
            raise
        return shape[1:] if shape[:1] == (len(table),) else ()

    def strictly(self, table: Array, may_be_nan: bool = False) -> Array:
        """Return the values at the rows, and let any exception through."""
        return self.function.checked(self._arguments(table), len(table), may_be_nan)

    def _arguments(self, table: Array) -> dict[str, Array]:
        """Split a table into the variables, each with its own shape, dtype and labels."""
        arguments = {}
        parts = unflatten(table, [kind.shape for kind in self.types.values()])
        for (name, kind), values in zip(self.types.items(), parts, strict=True):
            values = values.copy() if kind.dtype == "float64" else np.rint(values).astype(int)
            is_flag = kind.dtype == "bool"
            arguments[name] = as_flags(values) if is_flag else labelled(self.labels[name], values)
        return arguments

    def _or_nan(self, table: Array) -> Array:
        """Return the values, with NaN at the rows that raise, which are found by bisection."""
        try:
            return self.strictly(table, may_be_nan=True).astype(float)
        except Exception:
            if len(table) == 1:
                return np.full(1, np.nan)
            return np.concatenate([self._or_nan(half) for half in np.array_split(table, 2)])

    def _in_parts(self, parts: list[Array]) -> Array:
        """Return the joined values of one call for each part, on the workers if it `may_fail`."""
        count(event=sum(map(len, parts)))
        if not self.may_fail:
            return np.concatenate([*map(self._or_nan, parts)])
        return np.concatenate([np.empty(0), *dispatched(self._or_nan, [(part,) for part in parts])])

    def _alone(self, table: Array) -> Array:
        """Return each row's value by itself."""
        values = self._in_parts([row[None] for row in table])
        # A function that squeezes its arrays cannot take one point, so it gets two copies.
        for k in np.flatnonzero(np.isnan(values)):
            values[k] = self._in_parts([table[[k, k]]])[-1]
        return values

    def _compare(self, table: Array, values: Array, points: int) -> None:
        """Raise if `values` differ from those of a few rows, `points` in all, taken singly."""
        finite = values[np.isfinite(values)].astype(float)
        self.least = finite.min(initial=self.least)
        self.greatest = finite.max(initial=self.greatest)
        if table.size:
            argument = self.function.argument
            pointwise.require_pointwise(self._alone, table, values, points, self.allowed, argument)

    def _check_comparisons(self, table: Array) -> None:
        """Warn if a variable is compared with what it can never equal, such as a misspelt label.

        This takes a call of its own, so that all values come from plain arrays.
        """
        if not self.function.is_users:
            return
        rows = table[[0, -1]]
        arguments = self._arguments(rows)
        watches = [
            Watch.of(name, self.labels[name])
            for name, values in arguments.items()
            if type(values) is np.ndarray
        ]
        arguments |= {watch.name: watch.over(arguments[watch.name]) for watch in watches}
        count(event=len(rows))
        with suppress(Exception), np.errstate(all="ignore"):
            self.function(arguments)
        for watch in watches:
            if watch.impossible_values:
                warn(watch.fault(self.function.argument))
            if watch.is_inverted:
                warn(
                    f"{self.function.argument} applies ~ to '{watch.name}', which holds integers. "
                    "That gives -1 and -2 for 0 and 1, and both count as true, so the bounds are "
                    f"wrong if you meant 'not'. Write {watch.name} == 0."
                )

    def _check_overflow(self, table: Array, values: Array) -> None:
        """Warn if integers give other values than the same numbers as floats, as beyond 2 ** 63."""
        if not (table.size and self.function.is_users):
            return
        rows = np.unique([table.argmin(0), table.argmax(0)])
        arguments = self._arguments(table[rows])
        integers = [
            name
            for name, own in arguments.items()
            if type(own) is np.ndarray and own.dtype.kind == "i"
        ]
        if not integers:
            return

        def agrees_as(kind: type) -> bool | None:
            """Return whether the values stay the same, or None if the function fails."""
            count(event=len(rows))
            converted: dict[str, Array] = {name: arguments[name].astype(kind) for name in integers}
            try:
                again = self.function.checked(arguments | converted, len(rows))
            except Exception:
                # It needs its integers, as for an index.
                return None
            return bool(agree(again.astype(float), values[rows].astype(float)).all())

        # Floats can differ for other reasons, as when they are turned into text. Python's own
        # integers cannot overflow, so they clear such a function.
        if agrees_as(float) is False and not agrees_as(object):
            warn(
                f"{self.function.argument} gives other values for the integers {integers} than "
                "for the same numbers as floats. Integers overflow beyond 9e18, and an array of "
                "them drops fractions, so the bounds may be wrong. Convert with .astype(float)."
            )

    def _choose_flags(self, table: Array) -> None:
        """Decide whether the function gets its boolean variables as booleans or as 0 and 1.

        One that was written for integers may look up ``payoff[failed]``, and NumPy would read
        booleans there as a mask. So both kinds are tried, and integers are chosen if they work and
        give other values.
        """
        names = [name for name, kind in self.types.items() if kind.dtype == "bool"]
        if not names:
            return
        rng, function = np.random.default_rng(0), self.function
        sizes = [math.prod(kind.shape) for kind in self.types.values()]
        is_flag = np.isin(list(self.types), names).repeat(sizes)
        table = table[rng.integers(len(table), size=_FLAGGED)].astype(float)
        table[:, is_flag] = rng.random((_FLAGGED, is_flag.sum())) < rng.random((_FLAGGED, 1))

        def tried(as_integers: bool, rows: Array = table) -> Array:
            count(event=len(rows))
            with suppress(Exception):
                variant = replace(function, flags_as_integers=as_integers)
                return variant.checked(self._arguments(rows), len(rows), True).astype(float)
            return np.full(len(rows), np.nan)

        def are_same(first: Array, second: Array) -> bool:
            return bool((agree(first, second) | (np.isnan(first) & np.isnan(second))).all())

        booleans, integers = tried(False), tried(True)
        if np.isnan(integers).all() or are_same(booleans, integers):
            return
        # A function that wants a mask takes integers as indices, and so picks the first two points,
        # whichever those are. Reversing the batch shows that.
        if not are_same(integers, tried(True, table[::-1])[::-1]):
            return
        # Both kinds work but disagree, so only the function's code or the user can say which is
        # meant.
        if not np.isnan(booleans).all():
            if _has_not(function.call):
                return
            warn(
                f"{function.argument} gives other values for {names} as booleans than as 0 and 1. "
                "It gets 0 and 1, so the bounds are wrong if you meant booleans. Say which you "
                "mean, with .astype(bool) or .astype(int)."
            )
        function.flags_as_integers = True


def _has_not(call: Callable) -> bool:
    """Whether a function's own code has the operator ``~``, which is of no use on 0 and 1."""
    with suppress(TypeError):
        steps = dis.get_instructions(call.func if isinstance(call, partial) else call)
        return any(step.opname == "UNARY_INVERT" for step in steps)
    return False


def function_of(call: Any, known: Sequence[str], usual: Sequence[str], argument: str) -> Function:
    """Return a callable as a `Function`, with its arguments matched to variables by name.

    A required argument may name any of the `known` variables. An argument with a default is filled
    only if it names one of the `usual` ones, and ``**kwargs`` gets all of those. `argument` is what
    messages call the function.
    """
    if not callable(call):
        raise TypeError(
            f"{argument} must be a function of the variables, such as lambda E, q: q / E > 1.1."
        )
    fixed = call.keywords if isinstance(call, partial) else {}
    parameters = [p for p in inspect.signature(call).parameters.values() if p.name not in fixed]
    if hidden := [p.name for p in parameters if p.default is not p.empty and p.name in usual]:
        warn(
            f"{argument} has default values for {hidden}, but the model's variables of those names "
            "are passed instead. Rename the argument to keep its default, or remove the default."
        )
    if any(p.kind is p.VAR_KEYWORD for p in parameters):
        return Function(call, {n: n for n in usual if n not in fixed}, argument, is_users=True)
    spellings = _spellings(known)
    names = [p.name for p in parameters if p.default is p.empty or p.name in usual]
    if not names or (unknown := [name for name in names if name not in spellings]):
        choices = [
            repr(name) + f" (write {_spelt(name)})" * (name != _spelt(name)) for name in known
        ]
        raise ValueError(
            f"The arguments of {argument} must be named after variables, from "
            f"{', '.join(choices)}; it has {names and unknown}. A stored one can also be read "
            "as in lambda **v: v['name']."
        )
    return Function(call, {name: spellings[name] for name in names}, argument, is_users=True)


def _spelt(name: str) -> str:
    """Return a variable's name as a Python argument."""
    name = re.sub(r"\W|^(?=\d)", "_", unicodedata.normalize("NFKC", name))
    return name + "_" * keyword.iskeyword(name)


def _spellings(names: Sequence[str]) -> dict[str, str]:
    """Return the variable that each argument stands for; one that fits two stands for neither."""
    counts = Counter(map(_spelt, set(names)))
    return {_spelt(n): n for n in names if counts[_spelt(n)] == 1} | {n: n for n in names}
