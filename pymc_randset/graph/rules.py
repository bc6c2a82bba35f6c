"""Say how each PyTensor operation acts on a batch of points.

A *rule* takes a node and its `flags`, which say for each input whether it carries the leading batch
axis. That axis may have length 1, and then broadcasts. The rule returns a NumPy function, or None
for dtypes, options or inputs that it was not written for; PyTensor then runs the operation itself,
point by point. A rule's function never changes its inputs, and its result has the node's dtype and
one shape for all points.

The recurring ``axis + (axis >= 0)`` moves an axis past the batch axis; one that counts from the end
stays as it is. The tables at the end list the rules by operation.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.tensor.subtensor import indices_from_subtensor
from pytensor.tensor.type_other import NoneTypeT, SliceType
from scipy import special

from pymc_randset.common import Array
from pymc_randset.graph import elementwise, matrices
from pymc_randset.graph.operations import (
    INC_SUBTENSORS,
    SUBTENSORS,
    BatchedOp,
    core,
    is_dense,
    kind,
)

Rule = Callable[[Apply, list[bool]], Callable | None]

#: The options (``__props__``) that the rules read or that cannot change a value. An operation with
#: any other, as a later PyTensor may add, has no rule.
_KNOWN_OPTIONS = {
    *("scalar_op", "core_op", "axis", "dtype", "acc_dtype", "initial", "mode", "side", "i"),
    *("new_order", "idx_list", "set_instead_of_inc", "ignore_duplicates"),
    *("offset", "axis1", "axis2", "view"),
    *("assume_a", "lower", "unit_diagonal", "b_ndim", "msg", "exc_type", "can_be_replaced_by_ninf"),
    *("ndim", "input_ndim", "signature", "upcast_discrete_output", "inplace", "inplace_pattern"),
    *("overwrite_a", "overwrite_b", "destroyhandler_tolerate_aliased", "no_zeros_in_input"),
}


def vectorised(node: Apply, flags: list[bool]) -> Callable | None:
    """Return a node's operation on a whole batch, if a rule serves it."""
    op = node.op
    if isinstance(op, BatchedOp):
        return (lambda *inputs: op.batched(*spread(inputs, flags))) if any(flags) else None
    name = kind(op)
    options = {*getattr(op, "__props__", ())}
    if name == "Blockwise":
        options |= {*getattr(op.core_op, "__props__", ())}
        rule = _MATRIX_RULES.get(kind(core(op)))
    else:
        rule = _RULES.get(name)
    if rule is None or not options <= _KNOWN_OPTIONS:
        return None
    for variable, flag in zip(node.inputs, flags, strict=True):
        is_fixed_index = isinstance(variable.type, NoneTypeT | SliceType) and not flag
        if not (is_dense(variable.type) or is_fixed_index):
            return None
    return rule(node, flags) if any(flags) or name in _ALSO_UNBATCHED else None


def _dtype(node: Apply) -> np.dtype:
    return np.dtype(node.outputs[0].type.dtype)


def spread(inputs: tuple[Any, ...], flags: list[bool]) -> list[Array]:
    """Give every input the batch axis."""
    size = max(len(x) for x, flag in zip(inputs, flags, strict=True) if flag)
    return [
        x if flag and len(x) == size else np.broadcast_to(x, (size, *np.shape(x)[flag:]))
        for x, flag in zip(inputs, flags, strict=True)
    ]


def _check(node: Apply, flags: list[bool]) -> Callable:
    """The rule for an assertion, which passes on its first input if all the others hold."""
    op = node.op
    if getattr(op, "can_be_replaced_by_ninf", False):
        # An invalid parameter gives a log-probability of -inf, as in a compiled PyMC model.
        axes = (..., *[None] * node.outputs[0].type.ndim)
        dtype = _dtype(node)

        def or_impossible(x: Array, *checks: Array) -> Array:
            holds = np.asarray(reduce(np.logical_and, checks))[axes]
            is_plain = holds.all() and np.broadcast(holds, x).shape == np.shape(x)
            return np.asarray(x if is_plain else np.where(holds, x, -np.inf), dtype)

        return or_impossible

    def check(x: Array, *checks: Array) -> Array:
        if not all(np.all(holds) for holds in checks):
            raise op.exc_type(op.msg)
        return spread((x, *checks), flags)[0] if any(flags) and not flags[0] else x

    return check


def _specify_shape(x: Array, *shape: Any) -> Array:
    if any(n is not None and n != actual for n, actual in zip(shape, x.shape[1:], strict=True)):
        raise AssertionError(f"SpecifyShape: Got shape {x.shape[1:]}, expected {shape}.")
    return x


def _dimshuffle(node: Apply, flags: list[bool]) -> Callable:
    """The rule for reordering axes, and for dropping or adding axes of length 1."""
    order = node.op.new_order
    kept = [axis for axis in order if axis != "x"]
    dropped = [axis for axis in range(node.inputs[0].type.ndim) if axis not in kept]
    axes = [0, *[axis + 1 for axis in kept + dropped]]
    index = (slice(None), *[None if axis == "x" else slice(None) for axis in order])
    last = tuple(range(-len(dropped), 0))
    return lambda x: x.transpose(axes).squeeze(last)[index]


def reduced_axes(node: Apply) -> tuple[int, ...]:
    """Return the axes that a node reduces, counting the batch axis."""
    ndim = node.inputs[0].type.ndim
    axis = node.op.axis
    return tuple(a % ndim + 1 for a in (range(ndim) if axis is None else np.atleast_1d(axis)))


def _accumulation(ufunc: np.ufunc) -> Rule:
    """Return the rule for a sum or a product, which accumulates in the dtype that PyTensor uses."""

    def rule(node: Apply, flags: list[bool]) -> Callable | None:
        axes = reduced_axes(node)
        dtype = _dtype(node)
        total = np.dtype(node.op.acc_dtype or dtype)
        if not np.can_cast(node.inputs[0].type.dtype, total, "same_kind"):
            return None
        return lambda x: np.asarray(ufunc.reduce(x, axes, total), dtype)

    return rule


def _extreme(ufunc: np.ufunc, of_nothing: float) -> Rule:
    """Return the rule for a maximum or a minimum; `of_nothing` is its value on an empty axis."""

    def rule(node: Apply, flags: list[bool]) -> Callable | None:
        axes = reduced_axes(node)
        if not getattr(node.op, "initial", False):
            return lambda x: ufunc.reduce(x, axes)
        is_real = _dtype(node).kind == "f"
        return (lambda x: ufunc.reduce(x, axes, initial=of_nothing)) if is_real else None

    return rule


def _along_axes(function: Callable, kinds: str) -> Rule:
    """A rule for a function of `axis` that is right for inputs of these NumPy kinds."""

    def rule(node: Apply, flags: list[bool]) -> Callable | None:
        axes = reduced_axes(node)
        serves = np.dtype(node.inputs[0].type.dtype).kind in kinds
        return (lambda x: function(x, axis=axes)) if serves else None

    return rule


def _cumulative(node: Apply, flags: list[bool]) -> Callable:
    function: Callable = np.cumsum if node.op.mode == "add" else np.cumprod
    axis = node.op.axis
    dtype = _dtype(node)
    if axis is None:
        return lambda x: function(x.reshape(len(x), -1), 1, dtype)
    return lambda x: function(x, axis + (axis >= 0), dtype)


def _indexer(node: Apply) -> Callable:
    """Return a function from a node's index inputs to a NumPy index."""
    layout = getattr(node.op, "idx_list", None)
    if layout is None or kind(node.op).endswith("1"):
        return tuple
    return lambda inputs: tuple(indices_from_subtensor(list(inputs), layout))


def _batch_last(x: Array) -> Array:
    return x.transpose(*range(1, x.ndim), 0)


def _batch_first(x: Array) -> Array:
    return x.transpose(-1, *range(x.ndim - 1))


def _subtensor(node: Apply, flags: list[bool]) -> Callable | None:
    """The rule for ``x[index]``. Of indices that vary between points, it serves two cases."""
    index = _indexer(node)
    if not any(flags[1:]):
        # With the batch axis last, NumPy's placing of advanced indices cannot move it.
        return lambda x, *indices: _batch_first(_batch_last(x)[index(indices)])
    layout = getattr(node.op, "idx_list", [0])
    # A look-up in a fixed table, by one array of integers.
    if (
        flags == [False, True]
        and len(layout) == 1
        and not isinstance(layout[0], slice)
        and node.inputs[1].type.dtype != "bool"
    ):
        return lambda table, indices: table[indices]
    # Otherwise every axis must have an array of integers, as in `take_along_axis`.
    if len(layout) != node.inputs[0].type.ndim or len(layout) != len(flags) - 1:
        return None
    if any(isinstance(v, slice) for v in layout) or not all(
        is_dense(v.type) and np.dtype(v.type.dtype).kind in "iu" for v in node.inputs[1:]
    ):
        return None
    ndim = node.outputs[0].type.ndim

    def pick(x: Array, *indices: Array) -> Array:
        """Align the index arrays behind the batch axis, and let each point index its own `x`."""
        indices = tuple(
            v.reshape(len(v), *[1] * (1 + ndim - v.ndim), *v.shape[1:]) if flag else v
            for v, flag in zip(indices, flags[1:], strict=True)
        )
        return x[np.arange(len(x)).reshape(-1, *[1] * ndim), *indices] if flags[0] else x[indices]

    return pick


def _argmax(node: Apply, flags: list[bool]) -> Callable | None:
    axes = reduced_axes(node)
    return (lambda x: x.argmax(axes[0])) if len(axes) == 1 else None


def _diagonal(node: Apply, flags: list[bool]) -> Callable:
    offset, first, second = node.op.offset, node.op.axis1, node.op.axis2
    return lambda x: x.diagonal(offset, first + (first >= 0), second + (second >= 0))


def _block_diagonal(node: Apply, flags: list[bool]) -> Callable | None:
    """The rule for the diagonal of each matrix in a stack."""
    op = core(node.op)
    offset = op.offset
    is_plain = (op.axis1, op.axis2) == (0, 1) and node.op.signature.split("-")[0].count(",") == 1
    return (lambda x: x.diagonal(offset, -2, -1)) if is_plain else None


def _inc_subtensor(node: Apply, flags: list[bool]) -> Callable | None:
    """The rule for setting or adding to ``x[index]``, where all points have the same index."""
    dtype = _dtype(node)
    if any(flags[2:]) or not np.can_cast(node.inputs[1].type.dtype, dtype, "same_kind"):
        return None
    index = _indexer(node)
    overwrite = node.op.set_instead_of_inc
    # An array of indices may name a place twice, and `+=` would add to it only once.
    repeats = kind(node.op) != "IncSubtensor" and not getattr(node.op, "ignore_duplicates", False)

    def function(x: Array, y: Array, *indices: Any) -> Array:
        x, y = (_batch_last(v) for v in spread((x, y), flags[:2]))
        result = np.array(x, dtype, order="C")
        if overwrite:
            result[index(indices)] = y
        elif repeats:
            np.add.at(result, index(indices), y)
        else:
            result[index(indices)] += y
        return _batch_first(result)

    return function


def _join(node: Apply, flags: list[bool]) -> Callable | None:
    """The rule for concatenation. PyTensor's version decides whether the axis is an input."""
    dtype = _dtype(node)

    def join(axis: int, parts: tuple[Array, ...]) -> Array:
        arrays, axis = spread(parts, flags[-len(parts) :]), axis + (axis >= 0)
        *_, rows, columns = arrays[0].shape
        if arrays[0].ndim > 2 and axis in (-1, arrays[0].ndim - 1) and columns < rows:
            # Keep the longer axis contiguous in memory, as `elementwise.rows_last` does.
            turned = [np.ascontiguousarray(v.swapaxes(-1, -2)) for v in arrays]
            return np.concatenate(turned, -2, dtype=dtype).swapaxes(-1, -2)
        return np.concatenate(arrays, axis, dtype=dtype)

    if hasattr(node.op, "axis"):
        fixed = node.op.axis
        return lambda *parts: join(fixed, parts)
    return None if flags[0] else lambda axis, *parts: join(int(axis), parts)


def _make_vector(node: Apply, flags: list[bool]) -> Callable:
    dtype = _dtype(node)
    return lambda *parts: np.stack(np.broadcast_arrays(*parts), axis=1, dtype=dtype)


def _searchsorted(node: Apply, flags: list[bool]) -> Callable | None:
    side = node.op.side
    return (lambda knots, x: knots.searchsorted(x, side)) if flags == [False, True] else None


def _shape(node: Apply, flags: list[bool]) -> Callable:
    axis = getattr(node.op, "i", slice(None))
    return lambda x: np.array(x.shape[1:][axis], dtype="int64")


def _alloc(x: Array, *shape: Any) -> Array:
    """Broadcast each point's value to `shape`."""
    padded = x.reshape(len(x), *[1] * (len(shape) - x.ndim + 1), *x.shape[1:])
    return np.broadcast_to(padded, (len(x), *map(int, shape)))


def _first_only(function: Callable) -> Rule:
    """A rule for operations whose other inputs, such as a shape, are the same for all points."""
    return lambda node, flags: None if any(flags[1:]) else function


#: Rules that need no batch axis, and so also serve the parts of a graph that do not vary.
_ALSO_UNBATCHED = ("Elemwise", "CheckParameterValue")

#: These act on the last axes, so they serve an operation both bare and under a Blockwise.
_MATRIX_RULES: dict[str, Rule] = {
    "Dot": matrices.product,
    "ExtractDiag": _block_diagonal,
    **dict.fromkeys(
        ("Solve", "SolveTriangular", "Cholesky", "MatrixInverse", "Det", "SLogDet"),
        matrices.factorisation,
    ),
}

#: By the names that `kind` gives to the operations.
_RULES: dict[str, Rule] = {
    **_MATRIX_RULES,
    "Elemwise": elementwise.rule,
    "DimShuffle": _dimshuffle,
    "Sum": _accumulation(np.add),
    "Prod": _accumulation(np.multiply),
    "Max": _extreme(np.maximum, -np.inf),
    "Min": _extreme(np.minimum, np.inf),
    "All": _along_axes(np.all, "biuf"),
    "Any": _along_axes(np.any, "biuf"),
    "Softmax": _along_axes(special.softmax, "f"),
    "LogSoftmax": _along_axes(special.log_softmax, "f"),
    "CumOp": _cumulative,
    "Argmax": _argmax,
    "ExtractDiag": _diagonal,
    "SearchsortedOp": _searchsorted,
    "Join": _join,
    "MakeVector": _make_vector,
    "Reshape": _first_only(lambda x, shape: x.reshape(len(x), *shape)),
    "Alloc": _first_only(_alloc),
    "SpecifyShape": _first_only(_specify_shape),
    **dict.fromkeys(("ScalarFromTensor", "TensorFromScalar"), _first_only(lambda x: x)),
    **dict.fromkeys(("Assert", "CheckAndRaise", "CheckParameterValue"), _check),
    **dict.fromkeys(("Shape", "Shape_i"), _shape),
    **dict.fromkeys(SUBTENSORS, _subtensor),
    **dict.fromkeys(INC_SUBTENSORS, _inc_subtensor),
}
