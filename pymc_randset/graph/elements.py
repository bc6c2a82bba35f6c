"""Make one element of an array a graph of its own, so that the others need not be computed.

The search for the range of one value of ``a * exp(-k * t)`` needs only ``a * exp(-k * t[i])``.
Indexing commutes with elementwise operations, so the index can be moved up to the fixed arrays.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_randset.graph.affine import degrees
from pymc_randset.graph.operations import kind

#: The operations that an index passes through.
_PASSED = ("Elemwise", "DimShuffle", "SpecifyShape")


def element(
    output: Variable, shape: Sequence[int], place: Variable, varying: Sequence[Variable]
) -> Variable | None:
    """Return ``output.ravel()[place]``, with the index moved up through elementwise operations.

    `shape` is that of `output`, and `place` is a symbolic scalar, so one graph serves all elements.
    The result is None if the array is not elementwise in `varying`, as the path of a loop is not.
    """
    variables = list(ancestors([output], blockers=varying))
    varies = dict(zip(variables, degrees(variables, varying), strict=True))
    # The element's index along each axis of the output.
    table = np.indices(shape).reshape(len(shape), -1)
    indices = [pt.constant(row)[place.astype("int64")] for row in table]

    # From the output upward, note which elements of each array are needed. One is named by a tuple
    # that says, for each axis of the array, which axis of the output indexes it.
    asked: dict[Variable, set[tuple]] = {output: {tuple(range(output.ndim))}}
    nodes = [n for n in toposort([output], blockers=varying) if kind(n.op) in _PASSED]
    for node in reversed(nodes):
        for axes in asked.get(node.outputs[0], ()):
            for operand, operand_axes in _operands(node.outputs[0], axes):
                asked.setdefault(operand, set()).add(operand_axes)

    # From the inputs downward, build the scalar graph of each of those elements.
    scalars: dict[tuple, Variable] = {}
    passed = [node.outputs[0] for node in nodes if node.nout == 1]
    for array in [*(v for v in asked if v not in set(passed)), *passed]:
        for axes in asked.get(array, ()):
            if array in passed:
                operands = [scalars[pair] for pair in _operands(array, axes)]
                is_copy = kind(array.owner.op) != "Elemwise"
                scalars[array, axes] = operands[0] if is_copy else array.owner.op(*operands)
            elif all(array.type.broadcastable):
                scalars[array, axes] = array.dimshuffle(()) if array.ndim else array
            elif varies[array]:
                return None
            else:
                pairs = zip(axes, array.type.broadcastable, strict=True)
                scalars[array, axes] = array[tuple(0 if one else indices[k] for k, one in pairs)]
    return scalars[output, tuple(range(output.ndim))]


def _operands(array: Variable, axes: tuple) -> list[tuple[Variable, tuple]]:
    """Return what an element is computed from, each with the axes that index it."""
    node = array.owner
    if kind(node.op) == "DimShuffle":
        output_axis = dict(zip(node.op.new_order, axes, strict=True))
        return [(node.inputs[0], tuple(map(output_axis.get, range(node.inputs[0].ndim))))]
    return [(v, axes) for v in (node.inputs if kind(node.op) == "Elemwise" else node.inputs[:1])]
