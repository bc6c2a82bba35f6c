"""Evaluate a PyTensor graph at many points at once, in NumPy.

The set samplers call a model on whole batches of points, so interpreting the graph costs little
per point and saves the seconds to minutes that compiling a vectorised graph takes.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
from pymc.distributions.distribution import support_point
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.op import RandomVariable, RNGConsumerOp
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.rewriting.shape import ShapeFeature

from pymc_randset.common import Array
from pymc_randset.graph import rules


def depends_on(
    outputs: Iterable[Variable], variables: Iterable[Variable], blockers: Iterable[Variable] = ()
) -> list[Variable]:
    """Return those of `variables` that the outputs are computed from, stopping at `blockers`."""
    reached = set(ancestors(list(outputs), blockers=set(blockers)))
    return [variable for variable in variables if variable in reached]


class BatchFunction:
    """A graph as a function of inputs that each carry an extra leading axis.

    `inputs` may be any variables of the graph; it is cut there. Shared variables are read once,
    here, unless `givens` holds another value for them. The object keeps no reference to the
    graph, and calls do not change it, so it can be pickled and shared by threads.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        givens: Mapping[Variable, Any] | None = None,
    ) -> None:
        #: Whether the graph has an operation that runs point by point, such as a user's solver.
        self.opaque = False
        #: Whether a point costs enough to be worth not computing twice.
        self.costly = False
        self._values: list[Any] = [None] * len(inputs)
        self._batched = [True] * len(inputs)
        self._dtypes = [variable.type.dtype for variable in inputs]
        self._steps: list[tuple[Callable, list[int], list[int]]] = []
        slots = {variable: self._slot(value) for variable, value in (givens or {}).items()}
        slots.update({variable: slot for slot, variable in enumerate(inputs)})
        self._drawn: dict[int, str] = {}
        self._outputs = self._trace(outputs, slots)
        if stray := [self._drawn[slot] for slot in self._outputs if slot in self._drawn]:
            raise ValueError(
                f"The graph holds the random variable {stray[0]}, which is not a named "
                "variable of the model. Give it a name, or replace it by a number."
            )
        needed = {slot for _, reads, _ in self._steps for slot in reads} | set(self._outputs)
        self._values = [v if slot in needed else None for slot, v in enumerate(self._values)]

    def __call__(self, *inputs: Array) -> list[Array]:
        """Return the outputs; one that is the same for all points has a leading axis of 1."""
        values = self._values.copy()
        for slot, (value, dtype) in enumerate(zip(inputs, self._dtypes, strict=True)):
            values[slot] = np.asarray(value, dtype=dtype)
        for function, reads, writes in self._steps:
            result = function(*[values[slot] for slot in reads])
            if len(writes) == 1:
                values[writes[0]] = result
            else:
                for slot, value in zip(writes, result, strict=True):
                    values[slot] = value
        return [
            values[slot] if self._batched[slot] else np.asarray(values[slot])[None]
            for slot in self._outputs
        ]

    def _slot(self, value: Any, batched: bool = False) -> int:
        self._values.append(value)
        self._batched.append(batched)
        return len(self._values) - 1

    def _read(self, variable: Variable, slots: dict[Variable, int]) -> int:
        if variable not in slots:
            if isinstance(variable, Constant):
                slots[variable] = self._slot(variable.data)
            elif hasattr(variable, "get_value"):
                slots[variable] = self._slot(variable.get_value())
            else:
                raise ValueError(f"The graph needs a value for {variable}.")
        return slots[variable]

    def _trace(self, outputs: Sequence[Variable], slots: dict[Variable, int]) -> list[int]:
        for node in toposort(list(outputs), blockers=list(slots)):
            reads = [self._read(variable, slots) for variable in node.inputs]
            if isinstance(node.op, OpFromGraph):
                inner = dict(zip(node.op.inner_inputs, reads, strict=True))
                writes = self._trace(node.op.inner_outputs, inner)
            else:
                writes = self._add(node, reads)
                # A random variable may lend its shape to a result, but never its value.
                drawn = [
                    self._drawn[slot]
                    for slot in rules.value_inputs(node, reads)
                    if slot in self._drawn
                ]
                for source in drawn + [str(node.outputs[-1])] * isinstance(node.op, RandomVariable):
                    self._drawn |= dict.fromkeys(writes, source)
            for variable, slot in zip(node.outputs, writes, strict=True):
                slots.setdefault(variable, slot)
        return [self._read(variable, slots) for variable in outputs]

    def _add(self, node: Any, reads: list[int]) -> list[int]:
        flags = [self._batched[slot] for slot in reads]
        function = rules.vectorised(node, flags)
        if function is None:
            function = rules.point_by_point(node, flags)
            self.opaque |= any(flags) and rules.is_foreign(node.op)
        self.costly |= self.opaque or (any(flags) and rules.is_solve(node.op))
        if not any(flags) and all(self._values[slot] is not _PENDING for slot in reads):
            with np.errstate(all="ignore"):
                result = function(*[self._values[slot] for slot in reads])
            return [self._slot(value) for value in (result if node.nout > 1 else [result])]
        batched = any(flags) and not (
            rules.is_shape(node.op) or isinstance(node.op, RandomVariable)
        )
        writes = [self._slot(_PENDING, batched) for _ in node.outputs]
        self._steps.append((function, reads, writes))
        return writes


#: Marks a slot whose value is known only during a call.
_PENDING = Ellipsis


def evaluate(
    outputs: Sequence[Variable], givens: Mapping[Variable, Any] | None = None
) -> list[Array]:
    """Return the values of graphs that have no free inputs."""
    return [value[0] for value in BatchFunction([], outputs, givens)()]


def shape_of(variable: Variable, givens: Mapping[Variable, Any] | None = None) -> tuple[int, ...]:
    """Return a variable's shape under the present data, without running the model."""
    if None not in variable.type.shape:
        return variable.type.shape
    graph = FunctionGraph(outputs=[variable.shape], features=[ShapeFeature()], copy_inputs=False)
    with pytensor.config.change_flags(cxx=""):
        (shape,) = rewrite_graph(graph, include=["canonicalize", "ShapeOpt"]).outputs
    # What is left needs a value: a black box that states no shape, at a typical point.
    drawn = [
        v
        for v in ancestors([shape])
        if v.owner and isinstance(v.owner.op, RNGConsumerOp) and not isinstance(v.type, RandomType)
    ]
    return tuple(evaluate([shape], _typical_values(drawn, dict(givens or {})))[0].tolist())


def _typical_values(drawn: list[Variable], values: dict[Variable, Any]) -> dict[Variable, Any]:
    for node in toposort(drawn):
        if isinstance(node.op, RNGConsumerOp):
            rv = node.default_output()
            (values[rv],) = evaluate([support_point(rv)], values)
    return values
