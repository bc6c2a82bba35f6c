"""How each PyTensor operation acts on a batch of points.

A rule takes a node and, for each input, whether it carries the leading batch axis. It returns a
NumPy function, or None if it cannot serve; the operation then runs point by point, which is
slower but always right.
"""

import importlib
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pytensor
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.subtensor import indices_from_subtensor
from scipy import special

from pymc_randset.common import Array

Rule = Callable | None


def kind(op: Op) -> str:
    """Name an operation of PyTensor or PyMC; their modules move between versions, names less."""
    return type(op).__name__ if type(op).__module__.startswith(("pytensor.", "pymc.")) else ""


def is_shape(op: Op) -> bool:
    return kind(op) in ("Shape", "Shape_i")


def is_solve(op: Op) -> bool:
    return kind(getattr(op, "core_op", op)) in ("Solve", "MatrixInverse")


def is_foreign(op: Op) -> bool:
    """Whether the operation runs code that may be slow, or unsafe in threads."""
    return kind(getattr(op, "core_op", op)) in ("", "FromFunctionOp", "Scan")


def value_inputs(node: Apply, inputs: list[int]) -> list[int]:
    """Return the inputs whose values matter, not only their shapes."""
    return (
        []
        if is_shape(node.op)
        else inputs[kind(getattr(node.op, "scalar_op", node.op)) == "Second" :]
    )


def _blank_draw(node: Apply, flags: list[bool]) -> Rule:
    """Stand in for a random variable with zeros of its shape."""

    def function(rng: Any, size: Any, *parameters: Array) -> tuple[None, Array]:
        shapes = [
            np.shape(p)[flag : np.ndim(p) - core]
            for p, flag, core in zip(parameters, flags[2:], node.op.ndims_params, strict=True)
        ]
        shape = np.broadcast_shapes(*shapes) if size is None else tuple(size)
        return None, np.zeros(
            shape + np.shape(parameters[0])[-1:] if node.op.ndim_supp else shape, node.op.dtype
        )

    return function


def vectorised(node: Apply, flags: list[bool]) -> Rule:
    if isinstance(node.op, RandomVariable):
        return _blank_draw(node, flags)
    name = kind(node.op)
    if name == "Elemwise":
        return _elementwise(node)
    if name == "CheckParameterValue":
        return _parameter_check(node, flags)
    rule = _RULES.get(name)
    return rule(node, flags) if rule and any(flags) else None


def point_by_point(node: Apply, flags: list[bool]) -> Callable:
    once = _single(node)
    dtypes = [getattr(output.type, "dtype", None) for output in node.outputs]

    def function(*inputs: Any) -> Any:
        if any(flags):
            size = len(inputs[flags.index(True)])
            points = [
                once(*[x[i, ...] if flag else x for x, flag in zip(inputs, flags, strict=True)])
                for i in range(size)
            ]
            results = [
                np.array(c, dtype=t) for c, t in zip(zip(*points, strict=True), dtypes, strict=True)
            ]
        else:
            results = once(*inputs)
        return results if len(dtypes) > 1 else results[0]

    return function


def _single(node: Apply) -> Callable:
    """Return the operation at one point, as a function that gives a list of fresh outputs."""
    op, count = node.op, node.nout
    if kind(op) == "FromFunctionOp":
        # The operation pickles by name, which fails in a notebook; the bare function does not.
        # Copies both ways, because simulators overwrite their arguments and reuse buffers.
        wrapped = op._FromFunctionOp__fn

        def call(*inputs: Any) -> list[Array]:
            result = wrapped(*[np.array(value) for value in inputs])
            return [np.array(v) for v in (result if isinstance(result, list | tuple) else [result])]

        return call
    bare = Apply(op, [v.type() for v in node.inputs], [v.type() for v in node.outputs])
    if kind(op) == "Scan":
        inputs = [v.type() for v in node.inputs]
        return pytensor.function(inputs, op(*inputs, return_list=True), on_unused_input="ignore")

    def perform(*inputs: Any) -> list[Any]:
        storage: list[list[Any]] = [[None] for _ in range(count)]
        op.perform(bare, list(inputs), storage)
        return [cell[0] for cell in storage]

    return perform


def _log1mexp(x: Array) -> Array:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


_SCALAR: dict[str, Callable] = {
    "Add": lambda *terms: reduce(np.add, terms),
    "Mul": lambda *terms: reduce(np.multiply, terms),
    "Cast": lambda x: x,
    "Identity": lambda x: x,
    "Clip": np.clip,
    "Second": lambda x, y: np.broadcast_arrays(x, y)[1],
    "Softplus": lambda x: -special.log_expit(-x),
    "Log1mexp": _log1mexp,
}


def _elementwise(node: Apply) -> Rule:
    scalar_op, dtype = node.op.scalar_op, np.dtype(node.outputs[0].type.dtype)
    function = _SCALAR.get(kind(scalar_op))
    if function is None and getattr(scalar_op, "nfunc_spec", None):
        module, _, name = scalar_op.nfunc_spec[0].rpartition(".")
        function = getattr(importlib.import_module(module or "numpy"), name)
    if function is None:
        if node.nout > 1:
            return None
        function = np.vectorize(scalar_op.impl, otypes=[dtype])
    call = function
    if dtype.kind == "f" and any(v.type.dtype != dtype for v in node.inputs):
        # NumPy would take the reciprocal of an integer as an integer, and its log in float16.
        return lambda *xs: np.asarray(call(*[np.asarray(x, dtype) for x in xs]), dtype)
    if len(node.inputs) == 2 and kind(scalar_op) in ("Add", "Mul"):
        call = np.add if kind(scalar_op) == "Add" else np.multiply
    return lambda *xs: np.asarray(call(*xs), dtype)


def _parameter_check(node: Apply, flags: list[bool]) -> Rule:
    """An invalid parameter gives a log-probability of -inf, as in a compiled PyMC model."""
    axes = (..., *[None] * node.outputs[0].type.ndim)
    return lambda x, *checks: np.where(np.asarray(reduce(np.logical_and, checks))[axes], x, -np.inf)


def _spread(inputs: tuple[Any, ...], flags: list[bool]) -> list[Array]:
    """Give every input the batch axis."""
    size = len(inputs[flags.index(True)])
    return [
        x if flag else np.broadcast_to(x, (size, *np.shape(x)))
        for x, flag in zip(inputs, flags, strict=True)
    ]


def _dimshuffle(node: Apply, flags: list[bool]) -> Rule:
    order = node.op.new_order
    kept = [axis for axis in order if axis != "x"]
    dropped = [axis for axis in range(node.inputs[0].type.ndim) if axis not in kept]
    axes = [0, *[axis + 1 for axis in kept + dropped]]
    index = (slice(None), *[None if a == "x" else slice(None) for a in order], *[0] * len(dropped))
    return lambda x: x.transpose(axes)[index]


def _reduction(function: Callable) -> Callable[[Apply, list[bool]], Rule]:
    def rule(node: Apply, flags: list[bool]) -> Rule:
        ndim, axis = node.inputs[0].type.ndim, node.op.axis
        axes = tuple(a % ndim + 1 for a in (range(ndim) if axis is None else np.atleast_1d(axis)))
        return lambda x: function(x, axis=axes)

    return rule


def _cumulative(node: Apply, flags: list[bool]) -> Rule:
    function, axis = np.cumsum if node.op.mode == "add" else np.cumprod, node.op.axis
    if axis is None:
        return lambda x: function(x.reshape(len(x), -1), axis=1)
    return lambda x: function(x, axis=axis + (axis >= 0))


def _matmul(left: Array, right: Array) -> Array:
    # A fixed matrix times a batch of vectors is one matrix product, not many small ones.
    if left.ndim == 2 and right.ndim == 3 and right.shape[-1] == 1:
        return (right[..., 0] @ left.T)[..., None]
    if right.ndim == 2 and left.ndim == 3:
        return (left.reshape(-1, left.shape[-1]) @ right).reshape(*left.shape[:2], -1)
    return left @ right


def _dot(node: Apply, flags: list[bool]) -> Rule:
    return _matmul if all(v.type.ndim >= 2 for v in node.inputs) else None


def _solve(op: Any) -> Callable:
    structure = "triangular" if kind(op) == "SolveTriangular" else op.assume_a
    triangle, vector = np.tril if op.lower else np.triu, op.b_ndim == 1

    def solve(matrix: Array, right: Array) -> Array:
        if structure == "triangular":
            matrix = triangle(matrix)
        return (
            np.linalg.solve(matrix, right[..., None])[..., 0]
            if vector
            else np.linalg.solve(matrix, right)
        )

    return solve


def _blockwise(node: Apply, flags: list[bool]) -> Rule:
    core = node.op.core_op
    name = kind(core)
    if name == "Dot":
        return _dot(node, flags)
    if name == "Solve" or (name == "SolveTriangular" and not core.unit_diagonal):
        return _solve(core)
    return np.linalg.inv if name == "MatrixInverse" else np.linalg.det if name == "Det" else None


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


def _subtensor(node: Apply, flags: list[bool]) -> Rule:
    index = _indexer(node)
    if not any(flags[1:]):
        # With the batch axis last, NumPy's placing of advanced indices cannot move it.
        return lambda x, *at: _batch_first(_batch_last(x)[index(at)])
    layout = getattr(node.op, "idx_list", [0])
    if (
        flags == [False, True]
        and len(layout) == 1
        and not isinstance(layout[0], slice)
        and node.inputs[1].type.dtype != "bool"
    ):
        return lambda table, at: table[at]
    return None


def _inc_subtensor(node: Apply, flags: list[bool]) -> Rule:
    if any(flags[2:]):
        return None
    index, overwrite = _indexer(node), node.op.set_instead_of_inc
    repeats = kind(node.op) != "IncSubtensor" and not getattr(node.op, "ignore_duplicates", False)

    def function(x: Array, y: Array, *at: Any) -> Array:
        x, y = (_batch_last(v) for v in _spread((x, y), flags[:2]))
        result = x.copy()
        if overwrite:
            result[index(at)] = y
        elif repeats:
            np.add.at(result, index(at), y)
        else:
            result[index(at)] += y
        return _batch_first(result)

    return function


def _join(node: Apply, flags: list[bool]) -> Rule:
    if hasattr(node.op, "axis"):
        axis = node.op.axis
        return lambda *parts: np.concatenate(_spread(parts, flags), axis + (axis >= 0))
    return lambda at, *parts: np.concatenate(_spread(parts, flags[1:]), int(at) + int(at >= 0))


def _searchsorted(node: Apply, flags: list[bool]) -> Rule:
    side = node.op.side
    return (lambda knots, x: knots.searchsorted(x, side)) if flags == [False, True] else None


def _shape(node: Apply, flags: list[bool]) -> Rule:
    axis = getattr(node.op, "i", slice(None))
    return lambda x: np.array(x.shape[1:], dtype="int64")[axis]


def _alloc(x: Array, *shape: Any) -> Array:
    padded = x.reshape(len(x), *[1] * (len(shape) - x.ndim + 1), *x.shape[1:])
    return np.broadcast_to(padded, (len(x), *map(int, shape)))


def _first_only(function: Callable) -> Callable[[Apply, list[bool]], Rule]:
    """A rule for operations whose other inputs, such as a shape, are the same for all points."""
    return lambda node, flags: None if any(flags[1:]) else function


_RULES: dict[str, Callable[[Apply, list[bool]], Rule]] = {
    "DimShuffle": _dimshuffle,
    "Sum": _reduction(np.sum),
    "Prod": _reduction(np.prod),
    "Max": _reduction(np.max),
    "Min": _reduction(np.min),
    "All": _reduction(np.all),
    "Any": _reduction(np.any),
    "Softmax": _reduction(special.softmax),
    "CumOp": _cumulative,
    "SearchsortedOp": _searchsorted,
    "Dot": _dot,
    "Blockwise": _blockwise,
    "Join": _join,
    "MakeVector": lambda node, flags: lambda *parts: np.stack(_spread(parts, flags), axis=1),
    "Reshape": _first_only(lambda x, shape: x.reshape(len(x), *shape)),
    "Alloc": _first_only(_alloc),
    **dict.fromkeys(("Shape", "Shape_i"), _shape),
    **dict.fromkeys(("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"), _subtensor),
    **dict.fromkeys(
        ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"), _inc_subtensor
    ),
    **dict.fromkeys(
        (
            "SpecifyShape",
            "ViewOp",
            "DisconnectedGrad",
            "ZeroGrad",
            "ScalarFromTensor",
            "TensorFromScalar",
            "Assert",
            "CheckAndRaise",
        ),
        _first_only(lambda x, *rest: x),
    ),
}
