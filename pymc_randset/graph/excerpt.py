"""Copy a part of a graph, so that rewrites touch nothing of the user's.

The part is bounded by *cuts*: variables at which the copy stops, and uses a stand-in instead.
"""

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

from pymc_randset.common import warn
from pymc_randset.graph.operations import COPIES, core, is_foreign, is_shape, is_short, kind

#: Operations that ask only whether their first input is zero.
_TESTS = ("Switch", "AND", "OR", "Any", "All")


class Excerpt:
    """A copy of the graph from `cuts`, which map to their stand-ins, to `outputs`.

    The copy is plainer, in ways that change no value and let rewrites see their patterns: inner
    graphs are inlined (but for the operations named in `whole`), copies are dropped, equal nodes
    are merged, and a random variable is replaced by zeros of its shape.

    Running sums and products of booleans and short integers are taken in int64, as NumPy takes
    them. PyTensor declares the short dtype for them, and only its C backend keeps to that.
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
        #: The values whose dtype is longer than the original's, because of a running sum.
        self._widened: set[Variable] = set()
        #: The names of the operations in the copy, by their cores.
        self.kinds: set[str] = set()
        self.outputs = self._copy(outputs, dict(cuts))
        if unnamed := [self._drawn[output] for output in self.outputs if output in self._drawn]:
            raise ValueError(
                f"The graph holds the random variable {unnamed[0]}, which is not a named "
                "variable of the model. Give it a name, or replace it by a number. A scan must "
                "get the model's variables as `non_sequences`, or it draws its own copies."
            )

    def _copy(
        self, outputs: Sequence[Variable], copies: dict[Variable, Variable]
    ) -> list[Variable]:
        """Return the copies of `outputs`. `copies` maps originals to copies, and is added to."""
        for node in toposort(list(outputs), blockers=list(copies)):
            results = self._node(
                node, [copies[v] if v in copies else self._leaf(v) for v in node.inputs]
            )
            for variable, result in zip(node.outputs, results, strict=True):
                copies.setdefault(variable, result)
        return [copies.get(output, output) for output in outputs]

    def _leaf(self, variable: Variable) -> Variable:
        """Return a variable that no node computes; equal numbers become one, so nodes can merge."""
        if is_number(variable):
            return self._merged.setdefault((variable.type, variable.data.tobytes()), variable)
        return variable

    def _node(self, node: Apply, inputs: list[Variable]) -> list[Variable]:
        """Return the copies of a node's outputs, given the copies of its inputs."""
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
            # A number with added axes is still a number, and rewrites must see it as one.
            shape = (1,) * node.outputs[0].type.ndim
            return [self._leaf(node.outputs[0].type.make_constant(inputs[0].data.reshape(shape)))]
        if isinstance(op, RandomVariable):
            # Its outputs are the generator's next state and the draw.
            results = [inputs[0], self._blank(node, inputs)]
        else:
            self.kinds.add(name)
            # PyTensor runs equal nodes once, too. A user's operation need not be hashable.
            key = (id(op) if is_foreign(op) else op, *inputs)
            if key not in self._merged:
                self._merged[key] = self._rebuilt(node, op, inputs)
            results = self._merged[key]
        # A random variable may lend its shape to a result, but never its value.
        for value in [] if is_shape(op) else inputs[name == "Second" :]:
            if isinstance(value.type, RandomType):
                self._drawn |= dict.fromkeys(results, str(node.outputs[-1]))
            elif value in self._drawn:
                self._drawn |= dict.fromkeys(results, self._drawn[value])
        return results

    def _rebuilt(self, node: Apply, op: Any, inputs: list[Variable]) -> list[Variable]:
        """Apply `op` to the copied inputs, in the original's types unless a sum was widened."""
        if kind(core(op)) == "CumOp" and is_short(inputs[0].type.dtype):
            inputs = [inputs[0].astype("int64")]
        elif self._widened.isdisjoint(inputs):
            _check_added_flags(node)
            return Apply(op, inputs, [v.type() for v in node.outputs]).outputs
        # An input has a longer dtype than before, so PyTensor must infer the outputs' types again.
        results = op.make_node(*inputs).outputs
        self._widened.update(
            new for new, old in zip(results, node.outputs, strict=True) if new.type != old.type
        )
        return results

    def _blank(self, node: Apply, inputs: list[Variable]) -> Variable:
        """Return zeros in the shape and dtype of a random variable's draw."""
        draw = node.outputs[1].type
        _, size, *parameters = inputs
        shape = node.op._infer_shape(size, parameters) if None in draw.shape else draw.shape
        return Apply(
            pt.alloc, [pt.constant(np.zeros((), draw.dtype)), *map(pt.as_tensor, shape)], [draw()]
        ).outputs[0]


def _check_added_flags(node: Apply) -> None:
    """Warn if a sum of two booleans is read as a number, since that has no one meaning."""
    name = kind(core(node.op))
    if is_shape(node.op) or (name == "Add" and node.outputs[0].type.dtype == "bool"):
        return
    # A condition is skipped, since 1 and 2 are equally true.
    for value in node.inputs[name in _TESTS :]:
        while value.owner and kind(value.owner.op) == "DimShuffle":
            value = value.owner.inputs[0]
        is_sum = value.owner and kind(core(value.owner.op)) == "Add"
        if is_sum and value.type.dtype == "bool" and name not in ("AND", "OR", "DimShuffle"):
            warn(
                "Two booleans are added, as in (a > 0) + (b > 0). NumPy makes True + True equal 1, "
                "and so do these bounds, but PyTensor's Numba backend may make it 2. To count, "
                "write (a > 0).astype(int) + (b > 0); for 'or', write (a > 0) | (b > 0)."
            )


def is_number(variable: Variable) -> bool:
    """Whether a variable is a constant with one element."""
    return (
        isinstance(variable, Constant)
        and isinstance(variable.data, np.ndarray)
        and variable.data.size == 1
    )
