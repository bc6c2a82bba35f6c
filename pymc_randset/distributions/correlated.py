"""The log-probability of interval rows whose noise is a multivariate normal, and checks of it.

The rows lie along the last axis, and any axes before it are independent groups. Their probability
comes from `numerics.rectangles`, through an operation that has a gradient, so that NUTS can sample.
Row evidence needs the rows one by one instead, and `model.shared_noise` rewrites them for that.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable

from pymc_randset.common import Array
from pymc_randset.graph.batch import depends_on, evaluate, typical_values
from pymc_randset.graph.families import parameters_of
from pymc_randset.graph.operations import BatchedOp
from pymc_randset.numerics.rectangles import log_rectangles, rectangle_derivatives

#: The least eigenvalue of the rows' correlations. Below it, rounding spoils their probability.
LEAST_EIGENVALUE = 1e-6
#: A correlation may differ from its mirror image by this much, as after single precision.
_ASYMMETRY = 1e-5


class _OfRectangles(BatchedOp):
    """A function of `numerics.rectangles`, whose result has `ndim` axes."""

    __props__ = ()
    function: Callable
    ndim: int

    def make_node(self, *inputs: Variable) -> Apply:
        _register_with_numba()
        return Apply(self, list(inputs), [pt.tensor(dtype="float64", shape=(None,) * self.ndim)])

    def batched(self, mean: Array, covariance: Array, lower: Array, upper: Array) -> Array:
        # One matrix for all the points is not copied for each.
        covariance = covariance if covariance.strides[0] else covariance[:1]
        inputs = [np.array(v, float, order="C") for v in (mean, covariance, lower, upper)]
        values = type(self).function(*[v.reshape(-1, *v.shape[2:]) for v in inputs])
        return values.reshape(*mean.shape[:2], *values.shape[1:])


class _Derivatives(_OfRectangles):
    function, ndim = rectangle_derivatives, 3


class _LogRectangles(_OfRectangles):
    function, ndim = log_rectangles, 1

    def infer_shape(self, *arguments: Any) -> list:
        return [arguments[-1][0][:1]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [True], [False], [False]]

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        derivatives, weights = _Derivatives()(*inputs), cotangents[0][:, None]
        by_mean, curvature = derivatives[:, 0], derivatives[:, 1:]
        # A normal density obeys the heat equation, and so does any integral of it.
        by_covariance = (by_mean[:, :, None] * by_mean[:, None] - curvature) / 2
        ends = [DisconnectedType()(), DisconnectedType()()]
        return [weights * by_mean, weights[..., None] * by_covariance, *ends]

    # PyTensor 2 knows it by this name.
    L_op = pullback


@cache
def _register_with_numba() -> None:
    """Let PyTensor's Numba backend call the compiled functions. The import is slow, so it waits."""
    import numba
    from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

    @register_funcify_and_cache_key(_OfRectangles)
    def funcify(op: _OfRectangles, *_: Any, **__: Any) -> tuple[Callable, None]:
        function = type(op).function

        @numba.njit
        def call(mean: Array, covariance: Array, lower: Array, upper: Array) -> Array:
            return function(mean.copy(), covariance.copy(), lower.copy(), upper.copy())

        return call, None


def log_probability(dist: Variable, lower: Variable, upper: Variable) -> Variable:
    """Return the log-probability that each vector of an ``MvNormal`` lies between its ends."""
    mean, covariance = parameters_of(dist)
    mean, lower, upper, _ = pt.broadcast_arrays(mean, lower, upper, covariance[..., 0])
    size = mean.shape[-1]
    covariance = pt.broadcast_to(covariance, (*mean.shape, size)).reshape((-1, size, size))
    means, lows, highs = (v.reshape((-1, size)) for v in (mean, lower, upper))
    logs = _LogRectangles()(means, covariance, lows, highs)
    return logs.reshape(tuple(mean.shape)[:-1], ndim=mean.ndim - 1)


def check_covariance(dist: Variable) -> None:
    """Refuse an ``MvNormal`` whose matrix cannot serve, at typical values of its parameters."""
    covariance, model = parameters_of(dist)[1], pm.Model.get_context(error_if_none=False)
    parents = depends_on([covariance], model.root.basic_RVs, model.root.basic_RVs) if model else []
    with np.errstate(all="ignore"):
        (matrix,) = evaluate([covariance], typical_values(parents, {}))
    # A typical point may be a special one, such as a scale of 0, which says nothing of the rest.
    if not parents or (np.diagonal(matrix, 0, -2, -1) > 0).all():
        require_covariance(matrix)


def require_covariance(matrix: Array, may_be_singular: bool = False) -> None:
    """Raise unless each of some matrices is a covariance, by default one far from singular."""
    if matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"the covariance has shape {matrix.shape}. Give a square matrix.")
    variances = np.diagonal(matrix, 0, -2, -1)
    if (wrong := ~np.isfinite(matrix).all(-1) | ~(variances > 0)).any():
        raise ValueError(
            f"row {np.argwhere(wrong)[0][-1]} of the covariance has a variance that is not "
            "positive, or a value that is not finite. Correct it, or leave that reading out."
        )
    correlation = matrix / np.sqrt(variances[..., None] * variances[..., None, :])
    if (wrong := np.abs(correlation - correlation.swapaxes(-1, -2)) > _ASYMMETRY).any():
        row, column = np.argwhere(wrong)[0][-2:]
        raise ValueError(
            f"the covariance is not symmetric: it differs at [{row}, {column}] and [{column}, "
            f"{row}]. Give the whole matrix, or pass a Cholesky factor as `chol`."
        )
    if (least := np.linalg.eigvalsh(correlation).min(initial=1)) < -LEAST_EIGENVALUE:
        raise ValueError(
            f"the matrix is no covariance, since its correlations have the negative eigenvalue "
            f"{least:.2g}. No noise can have them all at once, so correct them."
        )
    if least < LEAST_EIGENVALUE and not may_be_singular:
        raise ValueError(
            f"the covariance is too near to singular: its correlations have the eigenvalue "
            f"{max(least, 0):.2g}, and need at least {LEAST_EIGENVALUE:g}. Add each reading's own "
            "noise to the diagonal, or leave out the rows that the others determine."
        )
