"""One element of an array as a graph of its own, so that the others need not be computed."""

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

    That is None if the array is not elementwise in what varies, as the path of a loop is not.
    """
    variables = list(ancestors([output], blockers=varying))
    moves = dict(zip(variables, degrees(variables, varying), strict=True))
    table = np.indices(shape).reshape(len(shape), -1)
    indices = [pt.constant(row)[place.astype("int64")] for row in table]

    # An array is asked for by which of the output's axes index its own.
    asked: dict[Variable, set[tuple]] = {output: {tuple(range(output.ndim))}}
    nodes = [n for n in toposort([output], blockers=varying) if kind(n.op) in _PASSED]
    for node in reversed(nodes):
        for axes in asked.get(node.outputs[0], ()):
            for operand, own in _operands(node.outputs[0], axes):
                asked.setdefault(operand, set()).add(own)

    found: dict[tuple, Variable] = {}
    passed = [node.outputs[0] for node in nodes if node.nout == 1]
    for array in [*(v for v in asked if v not in set(passed)), *passed]:
        for axes in asked.get(array, ()):
            if array in passed:
                operands = [found[pair] for pair in _operands(array, axes)]
                is_copy = kind(array.owner.op) != "Elemwise"
                found[array, axes] = operands[0] if is_copy else array.owner.op(*operands)
            elif all(array.type.broadcastable):
                found[array, axes] = array.dimshuffle(()) if array.ndim else array
            elif moves[array]:
                return None
            else:
                pairs = zip(axes, array.type.broadcastable, strict=True)
                found[array, axes] = array[tuple(0 if one else indices[k] for k, one in pairs)]
    return found[output, tuple(range(output.ndim))]


def _operands(array: Variable, axes: tuple) -> list[tuple[Variable, tuple]]:
    """Return what an element is computed from, each with the axes that index it."""
    node = array.owner
    if kind(node.op) == "DimShuffle":
        own = dict(zip(node.op.new_order, axes, strict=True))
        return [(node.inputs[0], tuple(map(own.get, range(node.inputs[0].ndim))))]
    return [(v, axes) for v in (node.inputs if kind(node.op) == "Elemwise" else node.inputs[:1])]
