"""Call a user's function of the model's variables, and refuse one that misreads them."""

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

#: A function of boolean variables is tried on this many points, with those set at random.
_FLAGGED = 24
#: An executor gets a batch of points in up to this many parts.
_PARTS = 64


@dataclass
class Function:
    """A user's function, with the variable that each of its arguments names."""

    call: Callable[..., Any]
    names: Mapping[str, str]
    #: What messages call it.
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
        return self.call(**given | flags)

    def checked(self, values: Mapping[str, Array], count: int, may_be_nan: bool = False) -> Array:
        """Return one value for each of `count` points, or say what is wrong."""
        with np.errstate(all="ignore"):
            found = np.asarray(self(values))
        if found.dtype == object:
            found = np.array(found.tolist())
        if found.dtype.kind not in "biuf":
            raise TypeError(
                f"{self.argument} returned {found.ravel()[:1].tolist()[0]!r}. Return a real "
                "number, or True or False, for each point."
            )
        if found.shape not in ((), (count,)):
            raise ValueError(
                f"{self.argument} returned shape {found.shape} for {count} points. Each "
                "variable has the points along its first axis, so write x[:, 0] for a vector's "
                "first component, and return one value for each point."
            )
        if found.dtype.kind == "f" and not may_be_nan and np.isnan(found).any():
            at = {name: values[name][np.isnan(found).argmax()] for name in self.names.values()}
            raise ValueError(f"{self.argument} is NaN at {at}. Define it over the whole set.")
        return np.broadcast_to(found, count)

    def gave_margin(self, values: Array) -> bool:
        """Whether an event's values are a margin, and not True and False."""
        if values.dtype.kind in "iu":
            raise ValueError(
                f"{self.argument} returned whole numbers. Return True and False, or a margin in "
                "floats that is at least 0 where the event holds."
            )
        return values.dtype != bool


class AtTable:
    """A function at the rows of a table that holds its variables side by side.

    Call `first` before anything else. If it `may_fail`, it is NaN at later points where it raises.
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
        self.allowed = 0.0
        #: How many batches it has had, and the range of its values in those that were compared.
        self.batches, self.least, self.greatest = 0, np.inf, -np.inf

    def first(self, table: Array) -> Array:
        """Return the values at likely points, where any error is the user's to see."""
        self._choose_flags(table)
        count(event=len(table))
        found = self.strictly(table, self.may_fail)
        self._check_comparisons(table)
        self.allowed = pointwise.tolerance(found)
        self._compare(table, found, pointwise.FIRST)
        return found

    def __call__(self, table: Array) -> Array:
        if not self.may_fail:
            found = self.strictly(table)
        else:
            size = -(-len(table) // _PARTS) if has_workers() else len(table)
            found = self._in_parts([table[part] for part in chunks(len(table), 1, size)])
        # A search leads to points unlike the first. So a batch is compared whenever the number of
        # batches or the range of the values has doubled.
        self.batches += len(table) > 1
        reach = self.greatest - self.least
        is_new = ((found < self.least - reach) | (found > self.greatest + reach))[
            np.isfinite(found)
        ]
        if len(table) > 1 and (self.batches.bit_count() == 1 or is_new.any()):
            self._compare(table, found, pointwise.LATER)
        return found

    def strictly(self, table: Array, may_be_nan: bool = False) -> Array:
        return self.function.checked(self._arguments(table), len(table), may_be_nan)

    def _arguments(self, table: Array) -> dict[str, Array]:
        arguments = {}
        parts = unflatten(table, [own.shape for own in self.types.values()])
        for (name, own), values in zip(self.types.items(), parts, strict=True):
            values = values.copy() if own.dtype == "float64" else np.rint(values).astype(int)
            is_flag = own.dtype == "bool"
            arguments[name] = as_flags(values) if is_flag else labelled(self.labels[name], values)
        return arguments

    def _or_nan(self, table: Array) -> Array:
        try:
            return self.strictly(table, may_be_nan=True).astype(float)
        except Exception:
            if len(table) == 1:
                return np.full(1, np.nan)
            return np.concatenate([self._or_nan(half) for half in np.array_split(table, 2)])

    def _in_parts(self, parts: list[Array]) -> Array:
        count(event=sum(map(len, parts)))
        if not self.may_fail:
            return np.concatenate([*map(self._or_nan, parts)])
        return np.concatenate([np.empty(0), *dispatched(self._or_nan, [(part,) for part in parts])])

    def _alone(self, table: Array) -> Array:
        """Return each row's value by itself."""
        found = self._in_parts([row[None] for row in table])
        # A function that squeezes its arrays cannot take one point, so it gets two copies.
        for k in np.flatnonzero(np.isnan(found)):
            found[k] = self._in_parts([table[[k, k]]])[-1]
        return found

    def _compare(self, table: Array, found: Array, points: int) -> None:
        finite = found[np.isfinite(found)].astype(float)
        self.least, self.greatest = (
            finite.min(initial=self.least),
            finite.max(initial=self.greatest),
        )
        if table.size:
            argument = self.function.argument
            pointwise.require_pointwise(self._alone, table, found, points, self.allowed, argument)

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
            if watch.strangers:
                warn(watch.fault(self.function.argument))

    def _choose_flags(self, table: Array) -> None:
        """Give boolean variables as integers to a function that was written for those.

        One such looks up ``payoff[failed]``, which NumPy would read as a mask.
        """
        names = [name for name, own in self.types.items() if own.dtype == "bool"]
        if not names:
            return
        rng, function = np.random.default_rng(0), self.function
        sizes = [math.prod(own.shape) for own in self.types.values()]
        is_flag = np.isin(list(self.types), names).repeat(sizes)
        table = table[rng.integers(len(table), size=_FLAGGED)].astype(float)
        table[:, is_flag] = rng.random((_FLAGGED, is_flag.sum())) < rng.random((_FLAGGED, 1))

        def tried(as_integers: bool, rows: Array = table) -> Array:
            count(event=len(rows))
            with suppress(Exception):
                own = replace(function, flags_as_integers=as_integers)
                return own.checked(self._arguments(rows), len(rows), True).astype(float)
            return np.full(len(rows), np.nan)

        def are_same(first: Array, second: Array) -> bool:
            return bool((agree(first, second) | (np.isnan(first) & np.isnan(second))).all())

        booleans, integers = tried(False), tried(True)
        if np.isnan(integers).all() or are_same(booleans, integers):
            return
        # Integers that are used as a mask pick the first two points, whichever those are.
        if not are_same(integers, tried(True, table[::-1])[::-1]):
            return
        if not np.isnan(booleans).all():
            if _has_not(function.call):
                return
            warn(
                f"{function.argument} gives other values for {names} as booleans than as 0 and 1, "
                "and gets 0 and 1. Say which you mean, with .astype(bool) or .astype(int)."
            )
        function.flags_as_integers = True


def _has_not(call: Callable) -> bool:
    """Whether a function's own code has the operator ``~``, which is of no use on 0 and 1."""
    with suppress(TypeError):
        steps = dis.get_instructions(call.func if isinstance(call, partial) else call)
        return any(step.opname == "UNARY_INVERT" for step in steps)
    return False


def function_of(call: Any, known: Sequence[str], usual: Sequence[str], argument: str) -> Function:
    """Match a function's arguments with `known` variables; optional ones with the `usual` only."""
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
            f"{', '.join(choices)}; it has {names and unknown}. Any variable can also be read "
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
