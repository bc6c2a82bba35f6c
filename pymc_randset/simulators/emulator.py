"""The cheap function that stands for a simulator: the mean of a Gaussian process, and its gradient.

An emulator never changes. It packs into one vector of floats, which a model holds as it holds any
``pm.Data``. Refining therefore replaces that vector, and each stored group keeps the one that its
sets were drawn with. The vector's layout is part of the stored format (docs/reference/format.md).

The kernels are those of Rasmussen and Williams (2006), Gaussian Processes for Machine Learning,
section 4.2. `gaussian_process` fits them.
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from pymc_randset.common import Array
from pymc_randset.numerics.arrays import CHUNK, chunks

#: The packed form of no emulator at all. A file cannot hold a vector of no length.
NO_EMULATOR = np.zeros(1)
#: The first number of a packed emulator.
_LAYOUT = 1
#: That many numbers come before its arrays.
_HEADER = 6
#: A logged output is cut off at this logarithm, so that far from all runs it stays finite.
_LARGEST_LOG = 300.0


class Kernel(IntEnum):
    """The correlation of two points, from the smoothest functions to those with kinks."""

    SQUARED_EXPONENTIAL = 0
    MATERN_52 = 1
    MATERN_32 = 2

    def values(self, squared: Array) -> Array:
        """Return the correlation at some squared distances, which are in units of the lengths."""
        if self is Kernel.SQUARED_EXPONENTIAL:
            return np.exp(-squared / 2)
        if self is Kernel.MATERN_52:
            r = np.sqrt(5 * squared)
            return (1 + r + 5 / 3 * squared) * np.exp(-r)
        r = np.sqrt(3 * squared)
        return (1 + r) * np.exp(-r)

    def derivatives(self, squared: Array) -> Array:
        """Return the derivative of `values` by the squared distance."""
        if self is Kernel.SQUARED_EXPONENTIAL:
            return -np.exp(-squared / 2) / 2
        if self is Kernel.MATERN_52:
            r = np.sqrt(5 * squared)
            return -5 / 6 * (1 + r) * np.exp(-r)
        return -3 / 2 * np.exp(-np.sqrt(3 * squared))


def warped(x: Array, warp: Array) -> Array:
    """Return the inputs on the scale on which distances are measured.

    The rows of `warp` are each input's anchor, width, centre and length. The arcsinh is linear
    within a width of the anchor and logarithmic beyond, and is defined everywhere.
    """
    anchor, width, centre, length = warp
    return (np.arcsinh((x - anchor) / width) - centre) / length


def from_logs(values: Array, signs: Array) -> Array:
    """Return the outputs themselves, where those with a sign of ±1 were modelled as logarithms."""
    if not signs.any():
        return values
    return np.where(signs, signs * np.exp(np.minimum(values, _LARGEST_LOG)), values)


@dataclass(frozen=True)
class Emulator:
    """A sum of kernels about the runs, plus a plane, as a function of the inputs that vary."""

    kernel: Kernel
    #: All the simulator's inputs, flattened: the value of each fixed one, and NaN where it varies.
    fixed: Array
    #: (4, varying inputs): see `warped`.
    warp: Array
    #: (runs, varying inputs): the runs, warped.
    centres: Array
    #: (runs, outputs): the weight of each run's kernel.
    weights: Array
    #: (1 + varying inputs, outputs): the plane's offset and slopes.
    plane: Array
    #: (outputs,): see `from_logs`.
    signs: Array

    def modelled(self, x: Array) -> Array:
        """Return the outputs at `x`, (points, varying inputs), with the logged ones as logs."""
        u = warped(x, self.warp)
        values = self.plane[0] + u @ self.plane[1:]
        # A quarter of the usual budget, since a kernel needs several arrays of that size.
        for part in chunks(len(u), len(self.centres), CHUNK // 4):
            squared = cdist(u[part], self.centres, "sqeuclidean")
            values[part] += self.kernel.values(squared) @ self.weights
        return values

    def __call__(self, x: Array) -> Array:
        """Return the outputs at `x`, as (points, outputs)."""
        return from_logs(self.modelled(x), self.signs)

    def gradient(self, x: Array, outputs: Array, cotangents: Array) -> Array:
        """Return the gradient at each point of its `outputs`' sum, weighted by its `cotangents`."""
        cotangents = cotangents * np.where(self.signs, outputs, 1.0)
        u = warped(x, self.warp)
        derivatives = self.kernel.derivatives(cdist(u, self.centres, "sqeuclidean"))
        pulls = 2 * derivatives * (cotangents @ self.weights.T)
        by_u = pulls.sum(1)[:, None] * u - pulls @ self.centres + cotangents @ self.plane[1:].T
        anchor, width, _, length = self.warp
        return by_u / (length * np.hypot(width, x - anchor))

    def packed(self) -> Array:
        header = [_LAYOUT, self.kernel, len(self.fixed), *self.centres.shape, len(self.signs)]
        arrays = self.fixed, self.warp, self.centres, self.weights, self.plane, self.signs
        return np.concatenate([header, *[array.ravel() for array in arrays]])

    @classmethod
    def unpacked(cls, vector: Array) -> Self | None:
        """Return the emulator in a vector, as views of it; None for `NO_EMULATOR`."""
        if len(vector) < _HEADER:
            return None
        layout, kernel, inputs, runs, d, outputs = map(int, vector[:_HEADER])
        if layout > _LAYOUT:
            raise ValueError("This emulator was saved by a newer release. Upgrade pymc_randset.")
        arrays, start = [], _HEADER
        for shape in [(inputs,), (4, d), (runs, d), (runs, outputs), (d + 1, outputs), (outputs,)]:
            stop = start + math.prod(shape)
            arrays.append(vector[start:stop].reshape(shape))
            start = stop
        return cls(Kernel(kernel), *arrays)
