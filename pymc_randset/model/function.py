"""Call part of a model at a sampler's points, and refuse to carry on past a failure."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from pymc_randset.common import Array, scramble
from pymc_randset.graph.batch import BatchFunction
from pymc_randset.graph.operations import Unsupported
from pymc_randset.model.structure import Coordinates
from pymc_randset.samplers.problem import chunks

#: Points that are solved together; their matrices then fit in the processor's cache.
_SOLVES = 64
#: An infinite value is usually the model's own, as a log of zero is, and PyTensor is slow. So it
#: is asked about this many such points of a call, and about the rest only if it disagrees.
_SPOT_CHECKS = 3


@dataclass
class PointFunction:
    """Part of a model. Where our interpreter fails or overflows, PyTensor has the last word."""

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
        except (MemoryError, Unsupported):
            raise
        except Exception:
            outputs = self._one_by_one(z, extra)
        else:
            if not all(np.isfinite(value).all() for value in outputs):
                outputs = self._confirmed(z, extra, outputs)
        for name, value in zip(self.names, outputs, strict=True):
            if value.dtype.kind == "c":
                raise ValueError(
                    f"{name} is complex, so it has no bounds. Take its modulus, or its real and "
                    "imaginary parts."
                )
        return outputs

    def _one_by_one(self, z: Array, extra: list[Array]) -> list[Array]:
        """Return the outputs for a batch in which some point raised."""
        if len(z) > 1:
            results = [self._checked(z[[k]], [e[[k]] for e in extra]) for k in range(len(z))]
            return [
                np.concatenate(np.broadcast_arrays(*column))
                for column in zip(*results, strict=True)
            ]
        if self._is_negligible(z[0]):
            return [np.full((1, 1), np.nan) for _ in self.names]
        outputs = self._by_pytensor(z, extra, 0)
        self._refuse_nan(z, extra, 0, outputs)
        return [value[None] for value in outputs]

    def _confirmed(self, z: Array, extra: list[Array], outputs: list[Array]) -> list[Array]:
        """Return the outputs, with PyTensor's values at the points where ours are not finite.

        Its rewrites go further than ours: they cancel a factor that overflows, for one.
        """
        spread = [np.broadcast_to(value, (len(z), *value.shape[1:])) for value in outputs]
        found: dict[int, list[Array]] = {}
        undefined = _points_where(np.isnan, spread)
        for k in undefined:
            if not self._is_negligible(z[k]):
                found[k] = self._by_pytensor(z, extra, k)
                self._refuse_nan(z, extra, k, found[k])
        infinite = np.setdiff1d(_points_where(np.isinf, spread), undefined)
        stride = max(1, math.ceil(len(infinite) / _SPOT_CHECKS))
        for points in (infinite[::stride], infinite):
            found |= {k: self._by_pytensor(z, extra, k) for k in points if k not in found}
            if not any(_mends(found[k], spread, k) for k in points):
                break
        if not (mended := [k for k in found if _mends(found[k], spread, k)]):
            return outputs
        outputs = [value.copy() for value in spread]
        for k in mended:
            for value, theirs in zip(outputs, found[k], strict=True):
                value[k] = np.where(np.isfinite(value[k]) | np.isnan(theirs), value[k], theirs)
        return outputs

    def _by_pytensor(self, z: Array, extra: list[Array], k: int) -> list[Array]:
        point = [value[0] for value in self.coordinates.values(z[[k]])] + [e[k] for e in extra]
        try:
            with np.errstate(all="ignore"):
                return [np.asarray(value) for value in self.function.reference(*point)]
        except (MemoryError, Unsupported):
            raise
        except Exception as error:
            # PyTensor appends a long account of the node to the error's own message.
            message = str(error).partition("\nApply node")[0]
            self._fail(f"raised {type(error).__name__} ({message})", z[k], error)

    def _refuse_nan(self, z: Array, extra: list[Array], k: int, outputs: list[Array]) -> None:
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


def _points_where(test: Callable[[Array], Array], outputs: list[Array]) -> Array:
    return np.flatnonzero(np.any([test(v).reshape(len(v), -1).any(1) for v in outputs], axis=0))


def _mends(theirs: list[Array], ours: list[Array], k: int) -> bool:
    """Whether PyTensor has a number for point `k` where we have NaN or another infinity."""
    return any(
        (~np.isfinite(value[k]) & ~np.isnan(other) & (other != value[k])).any()
        for value, other in zip(ours, theirs, strict=True)
    )
