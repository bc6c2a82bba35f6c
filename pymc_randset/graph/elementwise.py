"""Run elementwise operations on batches in NumPy, with the dtypes that PyTensor would give.

`rule` is the entry. It finds the NumPy or SciPy function for an operation, and adds two savings
that change no value: a better layout in memory, and no repeated work for equal points.
"""

import importlib
import math
from collections.abc import Callable
from functools import partial, reduce
from itertools import compress
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.scalar import ScalarOp
from scipy import special

from pymc_randset.common import Array
from pymc_randset.graph.operations import kind

#: One of SciPy's special functions takes as long as this many of NumPy's, and often far longer.
_SPECIAL = 30
#: Below this many elements, looking for equal points costs more than it can save.
_WORTH_COMPARING = 2000
#: NumPy runs its inner loop along the last axis. With an axis of at most this length, the loop's
#: overhead is ten times the arithmetic.
_SHORT = 8


def _sigmoid(x: Array) -> Array:
    # SciPy's expit takes four times as long.
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-x))


def _log1mexp(x: Array) -> Array:
    """Return ``log(1 - exp(x))``, by whichever form is accurate at `x` (Mächler 2012)."""
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _clip(x: Array, least: Array, greatest: Array) -> Array:
    # Unlike np.clip, PyTensor tests the lower limit first and ignores a limit that is NaN.
    return np.where(x < least, least, np.where(x > greatest, greatest, x))


def _integer_power(base: Array, exponent: Array) -> Array:
    # NumPy refuses a negative exponent, where compiled PyTensor truncates the fraction.
    inverts = (exponent < 0) & (base != 0)
    power = np.power(base, np.where(inverts, exponent % 2, exponent))
    return np.where(inverts & (base != 1) & (base != -1), 0, power)


#: Operations for which PyTensor names no NumPy function.
_UNNAMED: dict[str, Callable] = {
    "Cast": lambda x: x,
    "Identity": lambda x: x,
    "Clip": _clip,
    "Second": lambda x, y: np.broadcast_arrays(x, y)[1],
}
#: More such operations, in forms that are right only for a floating-point result.
_UNNAMED_REAL: dict[str, Callable] = {
    "Softplus": lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    "Sigmoid": _sigmoid,
    "Log1mexp": _log1mexp,
    "TriGamma": partial(special.polygamma, 1),
}
#: These take any number of operands, where NumPy would take a third for its `out`.
_VARIADIC = ("Add", "Mul", "Maximum", "Minimum", "AND", "OR", "XOR")
#: Their first input is a condition or a shape, and not an operand.
_FIRST_IS_NO_OPERAND = ("Switch", "Second")


def _call(module: str, name: str, *inputs: Array) -> Array:
    # By name, because SciPy's ufuncs do not know their module: pickle searches all modules for
    # them, which takes seconds and fails if that makes a lazy one import another.
    return getattr(importlib.import_module(module), name)(*inputs)


def _array_function(node: Apply) -> Callable | None:
    """Return a function on whole arrays that equals a node's scalar operation."""
    op = node.op.scalar_op
    name = kind(op)
    dtype = np.dtype(node.outputs[0].type.dtype)
    if name in _UNNAMED:
        return _UNNAMED[name]
    if name in _UNNAMED_REAL and dtype.kind == "f":
        return _UNNAMED_REAL[name]
    if name == "Pow" and dtype.kind == "i":
        return _integer_power
    if node.nout > 1 or not getattr(op, "nfunc_spec", None):
        return None
    path, takes, _ = op.nfunc_spec
    module, _, attribute = path.rpartition(".")
    function = partial(_call, module, attribute) if module else getattr(np, attribute)
    if node.nin == takes:
        return function
    return (lambda *terms: reduce(function, terms)) if name in _VARIADIC else None


def _element_by_element(op: ScalarOp, dtypes: list[np.dtype], *inputs: Array) -> Any:
    """Call a scalar operation's Python method on each element, for want of an array function."""
    # np.vectorize would pass Python's numbers, which raise where NumPy's give inf.
    elements = np.broadcast(*inputs)
    results = [op.impl(*element) for element in elements]
    columns = [[r[k] for r in results] for k in range(len(dtypes))] if op.nout > 1 else [results]
    arrays = [
        np.array(c).astype(t).reshape(elements.shape) for c, t in zip(columns, dtypes, strict=True)
    ]
    return arrays if op.nout > 1 else arrays[0]


def cost(node: Apply) -> int:
    """Return about how many plain operations an element takes."""
    path = (getattr(node.op.scalar_op, "nfunc_spec", None) or [""])[0]
    return _SPECIAL if path.startswith("scipy") and kind(node.op.scalar_op) != "Sigmoid" else 1


def rows_last(function: Callable, *inputs: Array) -> Array:
    """Apply an elementwise function, with the longer of the last two axes contiguous in memory.

    This is done only if the last axis is short and the one before it long, as in an array of rows
    by categories. The result has the usual shape, and later operations keep to its layout.
    """
    shape = np.broadcast(*inputs).shape
    if len(shape) < 2 or not 1 < shape[-1] <= _SHORT < shape[-2]:
        return function(*inputs)
    turned = [np.ascontiguousarray(np.atleast_2d(x).swapaxes(-1, -2)) for x in inputs]
    return function(*turned).swapaxes(-1, -2)


def once_per_equal_run(function: Callable, *inputs: Array) -> Array:
    """Apply an expensive function only once to each run of consecutive equal points.

    The points of one set follow each other in a batch, and differ in nothing but the set-valued
    variables. A function of the other variables alone thus gets the same input many times over.
    """
    shape = np.broadcast(*inputs).shape
    if math.prod(shape) < _WORTH_COMPARING:
        return function(*inputs)
    is_batch = [np.ndim(x) == len(shape) and len(x) > 1 for x in inputs]
    is_new = np.arange(shape[0]) == 0
    for x in compress(inputs, is_batch):
        is_new[1:] |= (x[1:] != x[:-1]).reshape(len(x) - 1, -1).any(1)
    if is_new.mean() > 0.5:
        return function(*inputs)
    firsts = [x[is_new] if batched else x for x, batched in zip(inputs, is_batch, strict=True)]
    return function(*firsts)[np.cumsum(is_new) - 1]


def rule(node: Apply, flags: list[bool]) -> Callable | None:
    """Return the operation for arrays of any shapes that broadcast, batched or not."""
    op = node.op.scalar_op
    dtypes = [np.dtype(output.type.dtype) for output in node.outputs]
    function = _array_function(node)
    if function is None:
        has_python = type(op).impl is not ScalarOp.impl
        return partial(_element_by_element, op, dtypes) if has_python else None
    (dtype,) = dtypes
    # PyTensor computes in the result's dtype. NumPy would take the reciprocal of an integer as
    # an integer, and its log in float16. An operand of a richer kind than the result, as in a
    # comparison or the modulus of a complex number, stays as it is.
    casts = [
        dtype if v.type.dtype != dtype and np.can_cast(v.type.dtype, dtype, "same_kind") else None
        for v in node.inputs
    ]
    if kind(op) in _FIRST_IS_NO_OPERAND:
        casts[0] = None
    if node.outputs[0].type.ndim > 1 and any(flags):
        function = partial(rows_last, function)
    if cost(node) > 1 and any(flags):
        function = partial(once_per_equal_run, function)
    if all(cast is None for cast in casts):
        return lambda *xs: np.asarray(function(*xs), dtype)
    return lambda *xs: np.asarray(function(*map(np.asarray, xs, casts)), dtype)
