"""Prove from its graph that a function is affine, or constant.

Probing a few points would miss a kink or a bump between them, so the samplers take their shortcuts
for affine models only on this proof.

Each variable gets a *degree*, as a polynomial would: a sum has the greatest degree of its terms,
and a product the sum of its factors' degrees. Whatever is not listed here counts as curved. So the
proof errs one way only: it may call an affine function curved, which loses a shortcut, but never
the reverse.
"""

from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort

from pymc_randset.graph.operations import (
    COPIES,
    INC_SUBTENSORS,
    SUBTENSORS,
    core,
    is_dense,
    is_shape,
    kind,
)

#: The degrees. They are ordered and can be added; CURVED stands for anything not proved affine.
CONSTANT, AFFINE, CURVED = 0, 1, 2

#: Operations that are linear in all their inputs together.
_SUMS = {"Add", "Sub", "Neg", "Join", "MakeVector", "Cast", *COPIES}
#: Operations that are linear in each input while the others are constant.
_PRODUCTS = {"Mul", "Dot"}
#: Operations that are linear in their first input, if the others (a divisor, an index) are
#: constant.
_LINEAR_IN_FIRST = {"TrueDiv", "DimShuffle", "Sum", "Reshape", "Alloc", "SpecifyShape", *SUBTENSORS}
#: Solves, which are linear in the right-hand side if the matrix is constant.
_LINEAR_IN_SECOND = {"Solve", "SolveTriangular"}

#: Arithmetic in these is that of real numbers. Booleans saturate and short integers wrap around.
_REAL_DTYPES = ("float64", "float32", "int64")

#: Operations whose results' shapes follow from their inputs' shapes, whatever the values.
_SHAPED_BY_SHAPES = {
    *("DimShuffle", "Sum", "Prod", "Max", "Min", "All", "Any", "CumOp", "MakeVector", "Dot"),
    *("Softmax", "LogSoftmax", "LogSumExp", "LogAddExp", "Cholesky", "MatrixInverse"),
    *("SpecifyShape", "Assert", "CheckAndRaise", "CheckParameterValue"),
    *_LINEAR_IN_SECOND,
    *INC_SUBTENSORS,
    *COPIES,
}


def degrees(
    outputs: Sequence[Variable], inputs: Sequence[Variable], held: Sequence[Variable] = ()
) -> list[int]:
    """Return CONSTANT, AFFINE or CURVED for each output, in `inputs` with `held` kept fixed."""
    known = dict.fromkeys(held, CONSTANT) | dict.fromkeys(inputs, AFFINE)
    # A selection by a mask, for one, changes its shape with the inputs; so may all that follows.
    changes_shape: set[Variable] = set()
    for node in toposort(list(outputs), blockers=list(known)):
        input_degrees = [known.get(variable, CONSTANT) for variable in node.inputs]
        results = [variable for variable in node.outputs if variable not in known]
        inherits = not changes_shape.isdisjoint(node.inputs)
        if inherits or any(input_degrees[k] for k in _shaping_inputs(node)):
            known |= dict.fromkeys(results, CURVED)
            changes_shape.update(v for v in results if None in getattr(v.type, "shape", [None]))
        else:
            known |= dict.fromkeys(results, _degree(node, input_degrees))
    return [known.get(output, CONSTANT) for output in outputs]


def _shaping_inputs(node: Apply) -> range:
    """Return the positions of the inputs whose values may decide the shape of a result."""
    name = kind(core(node.op))
    if kind(node.op) == "Elemwise" or is_shape(node.op) or name in _SHAPED_BY_SHAPES:
        return range(0)
    if name == "Join":
        return range(0 if hasattr(core(node.op), "axis") else 1)
    if name in ("Reshape", "Alloc", *SUBTENSORS):
        return range(1, node.nin)
    return range(node.nin)


def _is_real_arithmetic(node: Apply, inputs: list[int]) -> bool:
    """Whether nothing that varies is rounded to another dtype, or wraps around."""
    if not all(is_dense(output.type) for output in node.outputs):
        return False
    varying = [v.type for v, degree in zip(node.inputs, inputs, strict=True) if degree]
    dtype = node.outputs[0].type.dtype
    return all(
        target in _REAL_DTYPES and is_dense(source) and np.can_cast(source.dtype, target)
        for target in (dtype, getattr(core(node.op), "acc_dtype", None) or dtype)
        for source in varying
    )


def _degree(node: Apply, inputs: list[int]) -> int:
    """Return the degree of a node's results, from the degrees of its `inputs`."""
    name = kind(core(node.op))
    if name == "Second":
        inputs = [CONSTANT, inputs[1]]  # The first lends only its shape.
    if not any(inputs) or is_shape(node.op):
        return CONSTANT
    if not _is_real_arithmetic(node, inputs):
        return CURVED
    if name in _SUMS or name == "Second":
        return max(inputs)
    if name in _PRODUCTS:
        return min(sum(inputs), CURVED)
    if name in _LINEAR_IN_FIRST and not any(inputs[1:]):
        return inputs[0]
    if name == "CumOp" and core(node.op).mode == "add":
        return inputs[0]
    if name in INC_SUBTENSORS and not any(inputs[2:]):
        return max(inputs[:2])
    if name in _LINEAR_IN_SECOND and not inputs[0]:
        return inputs[1]
    return CURVED
