"""Prove from its graph that a function is affine.

Probing a few points would miss a kink or a bump between them, so the samplers take their
shortcuts for affine models only on this proof.
"""

from collections.abc import Sequence

from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort

from pymc_randset.graph.rules import is_shape, kind

CONSTANT, AFFINE, CURVED = 0, 1, 2

_SUMS = {"Add", "Sub", "Neg", "Identity", "Join", "MakeVector"}
_PRODUCTS = {"Mul", "Dot"}
_LINEAR_IN_FIRST = {
    *("TrueDiv", "DimShuffle", "Sum", "Reshape", "Alloc", "SpecifyShape", "ViewOp"),
    *("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"),
}


def degrees(
    outputs: Sequence[Variable], inputs: Sequence[Variable], held: Sequence[Variable] = ()
) -> list[int]:
    """Return CONSTANT, AFFINE or CURVED for each output, in `inputs` with `held` kept fixed."""
    known = dict.fromkeys(inputs, AFFINE)
    for node in toposort(list(outputs), blockers=[*inputs, *held]):
        degree = _degree(node, [known.get(variable, CONSTANT) for variable in node.inputs])
        known.update(dict.fromkeys(node.outputs, degree))
    return [known.get(output, CONSTANT) for output in outputs]


def _degree(node: Apply, inputs: list[int]) -> int:
    if not any(inputs) or is_shape(node.op):
        return CONSTANT
    name = kind(
        getattr(node.op, "scalar_op", None)
        if kind(node.op) == "Elemwise"
        else getattr(node.op, "core_op", node.op)
    )
    if name in _SUMS:
        return max(inputs)
    if name in _PRODUCTS:
        return min(sum(inputs), CURVED)
    if name in _LINEAR_IN_FIRST and not any(inputs[1:]):
        return inputs[0]
    if name == "Second" or (name == "Solve" and not inputs[0]):
        return inputs[1]
    return CURVED
