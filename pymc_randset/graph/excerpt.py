"""Copy the part of a graph between its cuts, so that rewrites touch nothing of the user's."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from pymc_randset.graph.operations import COPIES, core, is_foreign, is_shape, kind


class Excerpt:
    """A copy of the graph from `cuts`, which map to their stand-ins, to `outputs`.

    The copy is plainer, in ways that change no value and let rewrites see their patterns: inner
    graphs are inlined (but for the operations named in `whole`), copies are dropped, equal nodes
    are merged, and a random variable is replaced by zeros of its shape.
    """

    def __init__(
        self,
        outputs: Sequence[Variable],
        cuts: Mapping[Variable, Variable],
        whole: Collection[str] = (),
    ) -> None:
        self._whole = whole
        self._merged: dict[tuple, Any] = {}
        #: For each value that is computed from a random draw, that variable's name.
        self._drawn: dict[Variable, str] = {}
        #: The names of the operations in the copy, by their cores.
        self.kinds: set[str] = set()
        self.outputs = self._copy(outputs, dict(cuts))
        if stray := [self._drawn[output] for output in self.outputs if output in self._drawn]:
            raise ValueError(
                f"The graph holds the random variable {stray[0]}, which is not a named "
                "variable of the model. Give it a name, or replace it by a number. A scan must "
                "get the model's variables as `non_sequences`, or it draws its own copies."
            )

    def _copy(
        self, outputs: Sequence[Variable], copies: dict[Variable, Variable]
    ) -> list[Variable]:
        for node in toposort(list(outputs), blockers=list(copies)):
            results = self._node(
                node, [copies[v] if v in copies else self._leaf(v) for v in node.inputs]
            )
            for variable, result in zip(node.outputs, results, strict=True):
                copies.setdefault(variable, result)
        return [copies.get(output, output) for output in outputs]

    def _leaf(self, variable: Variable) -> Variable:
        if is_number(variable):
            return self._merged.setdefault((variable.type, variable.data.tobytes()), variable)
        return variable

    def _node(self, node: Apply, inputs: list[Variable]) -> list[Variable]:
        op = node.op
        name = kind(core(op))
        if isinstance(op, OpFromGraph) and name not in self._whole:
            return self._copy(op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)))
        if name in COPIES:
            return inputs
        if name and isinstance(op, CAReduce) and op.axis and not inputs[0].type.ndim:
            # PyTensor lets a scalar be summed over an axis, but cannot run that as it stands.
            op = op.clone(axis=None)
        if kind(op) == "DimShuffle" and is_number(inputs[0]):
            shape = (1,) * node.outputs[0].type.ndim
            return [self._leaf(node.outputs[0].type.make_constant(inputs[0].data.reshape(shape)))]
        if isinstance(op, RandomVariable):
            results = [inputs[0], self._blank(node, inputs)]
        else:
            self.kinds.add(name)
            # PyTensor runs equal nodes once, too. A user's operation need not be hashable.
            key = (id(op) if is_foreign(op) else op, *inputs)
            if key not in self._merged:
                self._merged[key] = Apply(op, inputs, [v.type() for v in node.outputs]).outputs
            results = self._merged[key]
        # A random variable may lend its shape to a result, but never its value.
        for value in [] if is_shape(op) else inputs[name == "Second" :]:
            if isinstance(value.type, RandomType):
                self._drawn |= dict.fromkeys(results, str(node.outputs[-1]))
            elif value in self._drawn:
                self._drawn |= dict.fromkeys(results, self._drawn[value])
        return results

    def _blank(self, node: Apply, inputs: list[Variable]) -> Variable:
        draw = node.outputs[1].type
        _, size, *parameters = inputs
        shape = node.op._infer_shape(size, parameters) if None in draw.shape else draw.shape
        return Apply(
            pt.alloc, [pt.constant(np.zeros((), draw.dtype)), *map(pt.as_tensor, shape)], [draw()]
        ).outputs[0]


def is_number(variable: Variable) -> bool:
    """Whether a variable is a constant with one element."""
    return (
        isinstance(variable, Constant)
        and isinstance(variable.data, np.ndarray)
        and variable.data.size == 1
    )
