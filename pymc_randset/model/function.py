"""Call part of a model at a sampler's points, and refuse to carry on past a failure."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from pymc_randset.common import Array, scramble
from pymc_randset.graph.batch import BatchFunction
from pymc_randset.model.structure import Coordinates
from pymc_randset.samplers.problem import chunks

_SOLVES = 64


@dataclass
class PointFunction:
    function: BatchFunction
    coordinates: Coordinates
    #: What each output is, for messages.
    names: list[str]
    #: Whether the priors give a point so little weight that the model may be undefined there.
    negligible: Callable[[Array], Array] | None = None
    #: Whether NaN from an overflow may stand; in a likelihood it marks a point as ruled out.
    may_overflow: bool = False

    def __call__(self, z: Array, *extra: Array) -> list[Array]:
        if len(z) > (1 if self.function.opaque else 2 * _SOLVES) and self.function.costly:
            keys = scramble(
                scramble(np.hstack([z, *[e.reshape(len(z), -1) for e in extra]]))
                + np.arange(z.shape[1] + sum(e[0].size for e in extra), dtype=np.uint64)
            )
            _, first, back = np.unique(keys.sum(1), return_index=True, return_inverse=True)
            if len(first) < len(z):
                outputs = self._checked(z[first], [e[first] for e in extra])
                return [value if len(value) == 1 else value[back] for value in outputs]
        return self._checked(z, list(extra))

    def _run(self, z: Array, extra: list[Array]) -> list[Array]:
        if len(z) <= 2 * _SOLVES or self.function.opaque or not self.function.costly:
            return self.function(*self.coordinates.values(z), *extra)
        # A matrix for each point would overflow the processor's cache, and for large ones memory.
        parts = list(chunks(len(z), 1, _SOLVES))
        results = [self._run(z[part], [e[part] for e in extra]) for part in parts]
        return [
            column[0] if len(column[0]) == 1 else np.concatenate(column)
            for column in zip(*results, strict=True)
        ]

    def _checked(self, z: Array, extra: list[Array]) -> list[Array]:
        try:
            outputs = self._run(z, extra)
        except MemoryError:
            raise
        except Exception as error:
            return self._one_by_one(z, extra, error)
        for name, value in zip(self.names, outputs, strict=True):
            if value.size and np.isnan(value.min()):
                for k in np.flatnonzero(np.isnan(value).reshape(len(value), -1).any(1)):
                    if not (
                        self._is_negligible(z[k])
                        or self._overflows(z[[k]], [e[[k]] for e in extra])
                    ):
                        self._fail(f"returned NaN for {name}", z[k], None)
        return outputs

    def _one_by_one(self, z: Array, extra: list[Array], error: Exception) -> list[Array]:
        results = {}
        for k in range(len(z)):
            if len(z) > 1:
                results[k] = self._checked(z[[k]], [e[[k]] for e in extra])
            elif not self._is_negligible(z[k]):
                self._fail(f"raised {type(error).__name__} ({error})", z[k], error)
        if not results:
            return [np.full((1, 1), np.nan) for _ in self.names]
        return [
            np.concatenate(np.broadcast_arrays(*column))
            for column in zip(*results.values(), strict=True)
        ]

    def _is_negligible(self, z: Array) -> bool:
        return self.negligible is not None and bool(self.negligible(z[None])[0])

    def _overflows(self, z: Array, extra: list[Array]) -> bool:
        if not self.may_overflow:
            return False
        try:
            with np.errstate(over="raise"):
                self._run(z, extra)
        except FloatingPointError:
            return True
        return False

    def _fail(self, what: str, z: Array, cause: Exception | None) -> NoReturn:
        raise ValueError(
            f"The model {what} at {self.coordinates.describe(z)}. The priors allow these values, "
            "so leaving them out could make the bounds too narrow. Narrow the priors, or make "
            "the model defined there."
        ) from cause
