"""The forward model: part of a user's model, called at a batch of a sampler's points.

For a model's graph, this is the one place that decides what a black box means for the algorithms.
It states that in the model's `Traits`, which is all that they see. A user's own function that
cannot be traced has no graph, and is dealt with in `stats.functions` and `rare.margin`.

A forward model also skips points that repeat, counts the calls, and hands a black box's calls to
the executor through `execution.dispatch`.

A point at which the model fails is never skipped, because leaving out values that the priors allow
could make a bound too narrow. The failure is confirmed with PyTensor itself and then raised. A
caller may allow two exceptions, which give NaN: points of negligible prior weight, and overflows.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from pymc_randset.common import Array
from pymc_randset.execution.counts import count
from pymc_randset.execution.dispatch import dispatched
from pymc_randset.execution.traits import BLACK_BOX, EMULATED, PLAIN, Traits
from pymc_randset.graph.batch import BatchFunction
from pymc_randset.graph.operations import Unsupported
from pymc_randset.model.structure import Coordinates
from pymc_randset.numerics.arrays import chunks, distinct

#: A costly graph, such as one with a linear solve, is run on this many points at a time. Their
#: matrices then fit in the processor's cache.
_SOLVES = 64
#: An infinite value is usually the model's own, as a log of zero is, and PyTensor is slow. So it
#: is asked about this many such points of a call, and about the rest only if it disagrees.
_SPOT_CHECKS = 3


def traits_of(*functions: BatchFunction) -> Traits:
    """Return the traits of work that calls all these functions."""
    if any(function.has_black_box for function in functions):
        return BLACK_BOX
    return EMULATED if any(function.is_approximate for function in functions) else PLAIN


@dataclass
class ForwardModel:
    """Some outputs of a model, as a function of a batch of points.

    The package's own interpreter, `function`, does the work. At a point where it raises or gives a
    value that is not finite, PyTensor evaluates the graph again and has the last word.
    """

    function: BatchFunction
    coordinates: Coordinates
    #: What each output is, for messages.
    names: list[str]
    #: Whether the priors give a point so little weight that the model may be undefined there.
    negligible: Callable[[Array], Array] | None = None
    #: Whether NaN from an overflow may stand; in a likelihood it marks a point as ruled out.
    may_overflow: bool = False
    #: Whether it is a log-density, in which -inf is an everyday value that needs no second opinion.
    is_density: bool = False
    #: The outputs' shapes at one point, once it has run. A black box need not declare them.
    _shapes: list[tuple[int, ...]] | None = None

    @property
    def traits(self) -> Traits:
        return traits_of(self.function)

    def __call__(self, z: Array, *extra: Array) -> list[Array]:
        """Return each output at the points `z`, which are (points, coordinates).

        Any `extra` inputs have a row for each point. So has each output, except that one which is
        the same for all points may have a single row.
        """
        # Looking for repeated points pays only if points are costly and, unless the model is a
        # black box, many.
        if len(z) > (1 if self.function.has_black_box else 2 * _SOLVES) and self.function.costly:
            first, inverse = distinct(np.hstack([z, *[e.reshape(len(z), -1) for e in extra]]))
            if len(first) < len(z):
                outputs = self._checked(z[first], [e[first] for e in extra])
                return [value if len(value) == 1 else value[inverse] for value in outputs]
        return self._checked(z, list(extra))

    def _run(self, z: Array, extra: list[Array]) -> list[Array]:
        """Return the interpreter's outputs, unchecked."""
        if len(z) <= 2 * _SOLVES or self.function.has_black_box or not self.function.costly:
            return self.function(*self.coordinates.values(z), *extra)
        # A matrix for each point would overflow the processor's cache, and for large ones memory.
        parts = list(chunks(len(z), 1, _SOLVES))
        results = [self._run(z[part], [e[part] for e in extra]) for part in parts]
        return [
            column[0] if len(column[0]) == 1 else np.concatenate(column)
            for column in zip(*results, strict=True)
        ]

    def _checked(self, z: Array, extra: list[Array]) -> list[Array]:
        """Count and run a batch, and ask PyTensor about points that fail or are not finite."""
        count(points=len(z))
        try:
            outputs = self._run(z, extra)
        except (MemoryError, Unsupported):
            raise
        except Exception:
            outputs = self._one_by_one(z, extra)
        else:
            self._shapes = [value.shape[1:] for value in outputs]
            is_ordinary = (lambda v: v < np.inf) if self.is_density else np.isfinite
            # An infinite constant, such as an open limit, needs no second opinion either.
            pairs = zip(outputs, self.function.varies, strict=True)
            if not all((is_ordinary(v) if varies else v == v).all() for v, varies in pairs):
                outputs = self._confirmed(z, extra, outputs)
        for name, value in zip(self.names, outputs, strict=True):
            if value.dtype.kind == "c":
                raise ValueError(
                    f"{name} is complex, so it has no bounds. Take its modulus, or its real and "
                    "imaginary parts."
                )
        return outputs

    def _one_by_one(self, z: Array, extra: list[Array]) -> list[Array]:
        """Return the outputs for a batch in which some point raised, by running each point alone.

        A point that raises again gives NaN if it is negligible, and otherwise goes to PyTensor.
        """
        if len(z) > 1:
            results = [self._checked(z[[k]], [e[[k]] for e in extra]) for k in range(len(z))]
            return [_stacked(column) for column in zip(*results, strict=True)]
        if self._is_negligible(z[0]):
            return [
                np.full((1, *shape), np.nan) for shape in self._shapes or [()] * len(self.names)
            ]
        try:
            outputs = self._by_pytensor(z, extra, 0)
        except (MemoryError, Unsupported):
            raise
        except Exception as error:
            # PyTensor appends a long account of the node to the error's own message.
            message = re.split(r"\n+(?:Apply node|HINT)", str(error))[0]
            self._fail(f"raised {type(error).__name__} ({message})", z[0], error)
        self._refuse_nan(z, extra, 0, outputs)
        return [value[None] for value in outputs]

    def _confirmed(self, z: Array, extra: list[Array], outputs: list[Array]) -> list[Array]:
        """Return the outputs, with PyTensor's values at the points where ours are not finite.

        PyTensor's rewrites go further than ours. For example, they cancel a factor that overflows.
        """
        tables = [np.broadcast_to(v, (len(z), *v.shape[1:])).copy() for v in outputs]
        undefined = _points_where(np.isnan, tables)
        infinite = np.setdiff1d(_points_where(np.isinf, tables), undefined)
        mended = False
        # Every NaN that matters is checked, and is an error if it remains.
        for k in undefined:
            if not self._is_negligible(z[k]):
                mended |= self._mend(z, extra, k, tables)
                self._refuse_nan(z, extra, k, [table[k] for table in tables])
        # Infinite values are only sampled, unless PyTensor corrects one in the sample.
        spots = infinite[:: max(1, math.ceil(len(infinite) / _SPOT_CHECKS))]
        if sum(self._mend(z, extra, k, tables) for k in spots):
            mended = True
            for k in np.setdiff1d(infinite, spots):
                self._mend(z, extra, k, tables)
        if not mended:
            return outputs
        # An output that is the same for all points keeps its leading axis of 1.
        return [table[: len(value)] for table, value in zip(tables, outputs, strict=True)]

    def _mend(self, z: Array, extra: list[Array], k: int, tables: list[Array]) -> bool:
        """Replace point `k`'s non-finite values by PyTensor's; return whether any changed."""
        try:
            reference = self._by_pytensor(z, extra, k)
        except (MemoryError, Unsupported):
            raise
        except Exception:
            return False
        mended = False
        for table, theirs in zip(tables, reference, strict=True):
            # Where a solve fails, PyTensor gives NaN in the shape of the matrix.
            if theirs.shape == table.shape[1:]:
                better = ~np.isfinite(table[k]) & ~np.isnan(theirs) & (theirs != table[k])
                table[k] = np.where(better, theirs, table[k])
                mended |= bool(better.any())
        return mended

    def _by_pytensor(self, z: Array, extra: list[Array], k: int) -> list[Array]:
        """Return PyTensor's outputs at point `k`, with no leading axis."""
        point = [value[0] for value in self.coordinates.values(z[[k]])] + [e[k] for e in extra]
        reference = self.function.reference
        with np.errstate(all="ignore"):
            outputs = (
                dispatched(reference, [point])[0]
                if self.function.has_black_box
                else reference(*point)
            )
        return [np.asarray(value) for value in outputs]

    def _refuse_nan(self, z: Array, extra: list[Array], k: int, outputs: list[Array]) -> None:
        """Raise if the `outputs` at point `k` hold a NaN that no permitted overflow explains."""
        for name, value in zip(self.names, outputs, strict=True):
            if np.isnan(value).any() and not self._overflows(z[[k]], [e[[k]] for e in extra]):
                self._fail(f"returned NaN for {name}", z[k], None)

    def _is_negligible(self, z: Array) -> bool:
        return self.negligible is not None and bool(self.negligible(z[None])[0])

    def _overflows(self, z: Array, extra: list[Array]) -> bool:
        return self.may_overflow and self.function.overflows(*self.coordinates.values(z), *extra)

    def _fail(self, what: str, z: Array, cause: Exception | None) -> NoReturn:
        raise ValueError(
            f"The model {what} at {self.coordinates.describe(z)}. The priors allow these values, "
            "so leaving them out could make the bounds too narrow. Narrow the priors, or make "
            "the model defined there."
        ) from cause


def everywhere(z: Array) -> Array:
    """Call every point negligible: the `negligible` of a caller that deals with NaN itself."""
    return np.ones(len(z), bool)


def _stacked(values: tuple[Array, ...]) -> Array:
    """Join single points' values. Before the model has ever run, one NaN stands for any shape."""
    shape = max((value.shape for value in values), key=len)
    return np.concatenate([np.broadcast_to(value, shape) for value in values])


def _points_where(test: Callable[[Array], Array], outputs: list[Array]) -> Array:
    """Return the indices of the points at which some value of some output passes a test."""
    return np.flatnonzero(np.any([test(v).reshape(len(v), -1).any(1) for v in outputs], axis=0))
