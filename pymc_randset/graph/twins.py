"""Find the elements of an array that are equal whatever values the free variables take.

Rows that read the same element of a parameter, as in ``p[component]``, can be merged if their
readings agree too. Values at a few points would not prove that, since ``max(x - c, 0)`` is the same
for many c until x grows. So each element gets a number from the graph itself, and two elements
share one only if the same operations make them from the same things. Compilers call this value
numbering.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_randset.common import Array
from pymc_randset.graph.batch import depends_on, evaluate
from pymc_randset.graph.operations import COPIES, SUBTENSORS, is_dense, kind, made_by
from pymc_randset.numerics.arrays import distinct

#: The operations that only move or repeat the elements of their first input.
_MOVES = (*SUBTENSORS, *COPIES, "DimShuffle", "Reshape", "SpecifyShape", "Alloc", "Repeat")
#: Beyond this many steps from the output, elements are taken to differ.
_DEEPEST = 50


def value_numbers(
    outputs: Sequence[Variable],
    free: Sequence[Variable],
    givens: Mapping[Variable, Any],
    shape_of: Callable[[Variable], tuple[int, ...]],
) -> list[Array]:
    """Return an array of each output's shape, whose entries agree only where its own always do."""

    def is_fixed(variable: Variable) -> bool:
        return not depends_on([variable], free, list(givens))

    @cache
    def numbers(variable: Variable, depth: int) -> Array:
        if is_fixed(variable):
            return _joined([evaluate([variable], givens)[0]])
        node = variable.owner
        if variable not in free and depth < _DEEPEST and is_dense(node.inputs[0].type):
            first, *others = node.inputs
            if kind(node.op) == "Elemwise":
                return _joined([numbers(own, depth + 1) for own in node.inputs])
            if kind(node.op) in _MOVES and all(map(is_fixed, others)):
                places = pt.constant(numbers(first, depth + 1), dtype="int64")
                return evaluate([node.op(places, *others)], givens)[0]
            # Each row of a design matrix gives one row of its product with anything.
            is_product = made_by(variable) in ("Dot", "Matmul") and variable.ndim <= 2
            if is_product and first.ndim == 2:
                rows = _joined(list(numbers(first, depth + 1).T))
                columns = np.arange(shape_of(variable)[-1])
                return rows if variable.ndim == 1 else _joined([rows[:, None], columns])
        shape = shape_of(variable)
        return np.arange(math.prod(shape)).reshape(shape)

    return [numbers(output, 0) for output in outputs]


def _joined(arrays: Sequence[Array]) -> Array:
    """Number the distinct combinations of some arrays' elements, after broadcasting."""
    stacked = np.stack(np.broadcast_arrays(*arrays), axis=-1, dtype=float)
    return distinct(stacked.reshape(-1, len(arrays)))[1].reshape(stacked.shape[:-1])
