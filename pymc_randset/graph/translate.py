"""Turn a graph into a `Program` for batches, and compute at once what does not vary.

Each variable gets a numbered slot, and each node becomes a step. A slot is *batched* if its value
has a leading axis over the points. A node's results are batched if any input is, except for a
shape, which all points of a running batch share.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort

from pymc_randset.common import Array
from pymc_randset.graph import elementwise, rules
from pymc_randset.graph.loops import loop_of
from pymc_randset.graph.native import Operation, Reference, typed
from pymc_randset.graph.operations import (
    core,
    is_approximate,
    is_dense,
    is_foreign,
    is_shape,
    is_solve,
    kind,
)
from pymc_randset.graph.program import PENDING, Program, Step, together
from pymc_randset.graph.switches import lazily

#: The double-precision dtype for each of single precision.
_DOUBLE = {"float32": "float64", "complex64": "complex128"}
#: Operations whose results jump, although their dtype may be a float.
_STEPPED = ("Floor", "Ceil", "Trunc", "RoundHalfToEven", "RoundHalfAwayFromZero", "IntDiv", "Mod")


class Translation:
    """The program for a graph that `stabilised` has prepared. The inputs take the first slots.

    `inputs` says for each input whether it has a batch axis. `givens` and `doubles` are as for
    `BatchFunction`. `make` is that class itself, which the bodies of loops need and which this
    module cannot import.

    The results are `program`, the slots of the `outputs`, and `values`, which holds each slot's
    value before a run: a constant, PENDING, or None if nothing reads it.
    """

    def __init__(
        self,
        inputs: Mapping[Variable, bool],
        outputs: list[Variable],
        givens: Mapping[Variable, Any],
        doubles: bool,
        make: Callable,
    ) -> None:
        self.program = Program()
        self.values: list[Any] = []
        self.has_black_box = False
        self.is_approximate = False
        self.costly = False
        self._doubles = doubles or any(v.type.dtype in _DOUBLE for v in inputs)
        self._givens = givens
        self._body = lambda inputs, outputs, flags: make(
            inputs, outputs, None, self._doubles, flags
        )
        self._types: list[Any] = []
        self._nodes: list[tuple[Apply, list[int], list[int]]] = []
        self._slots = {v: self._slot(v.type, batched=flag) for v, flag in inputs.items()}
        #: The slots that depend on the inputs, if only on their shapes.
        self._varying = set(self._slots.values())
        #: The slots that depend on an operation whose result may differ in shape between points.
        self._uneven: set[int] = set()
        #: By their slots, the cost of each elementwise step and the dtype of each switch.
        self._costs: dict[int, int] = {}
        self._switches: dict[int, str] = {}
        self.input_dtypes = [
            (self._batch_type(v.type) if flag else v.type).dtype for v, flag in inputs.items()
        ]
        for node in toposort(outputs):
            self._add(node)
        self.outputs = [self._output(variable) for variable in outputs]
        self._fold_constants()
        self.reference = self._reference(len(inputs), [self._slots[v] for v in outputs])
        self.program.steps = lazily(self.program.steps, self._costs, self._switches, self.outputs)

    def _slot(self, variable_type: Any, value: Any = PENDING, batched: bool = False) -> int:
        """Add a slot, and return its number."""
        self._types.append(variable_type)
        self.values.append(value)
        self.program.batched.append(batched)
        return len(self.values) - 1

    def _batch_type(self, variable_type: Any) -> Any:
        """Return the type in which a batch of values is computed."""
        if self._doubles and is_dense(variable_type) and variable_type.dtype in _DOUBLE:
            return variable_type.clone(dtype=_DOUBLE[variable_type.dtype])
        return variable_type

    def _read(self, variable: Variable) -> int:
        """Return a variable's slot. One that has none yet must be given, constant or shared."""
        if variable not in self._slots:
            if variable in self._givens:
                value = self._givens[variable]
            elif isinstance(variable, Constant):
                value = variable.data
            elif hasattr(variable, "get_value"):
                value = variable.get_value()
            else:
                raise ValueError(f"The graph needs a value for {variable}.")
            self._slots[variable] = self._slot(variable.type, typed(value, variable.type))
        return self._slots[variable]

    def _add(self, node: Apply) -> None:
        """Append the steps that compute a node, by its rule for batches or else by PyTensor."""
        reads = [self._read(variable) for variable in node.inputs]
        flags = [self.program.batched[slot] for slot in reads]
        batched = any(flags)
        types = [self._batch_type(v.type) if batched else v.type for v in node.outputs]
        loop = loop_of(node, flags, [getattr(t, "dtype", "") for t in types], self._body)
        function = loop or self._rule(node, flags)
        # One shape serves a whole batch, because a batch is split where shapes differ.
        is_one_shape = function is not None and is_shape(node.op)
        writes = [self._slot(v.type, batched=batched and not is_one_shape) for v in node.outputs]
        if function is not None:
            steps = [Step(function, reads, writes)]
            if batched and kind(node.op) == "Elemwise" and node.nout == 1:
                self._costs[writes[0]] = elementwise.cost(node)
                if kind(core(node.op)) == "Switch" and node.inputs[0].type.dtype == "bool":
                    self._switches[writes[0]] = types[0].dtype
        elif kind(node.op) == "IfElse":
            branches = reads[1 : 1 + node.nout], reads[1 + node.nout :]
            # Only the condition is read at once; the program then computes the chosen branch.
            steps = [Step(partial(_branch, types, batched), reads[:1], writes, branches)]
        elif batched:
            # Two steps, so that the results are kept if their shapes split the batch.
            points = [self._slot(None, batched=True)]
            steps = [
                Step(partial(_point_by_point, Operation(node), flags), reads, points),
                Step(partial(_stack, types), points, writes),
            ]
        else:
            steps = [Step(partial(_at_one_point, Operation(node)), reads, writes)]
        self.program.steps += steps
        self._slots.update(zip(node.outputs, writes, strict=True))
        self._nodes.append((node, reads, writes))
        # Pass on to the results what is known of the inputs.
        if not self._varying.isdisjoint(reads):
            self._varying.update(slot for step in steps for slot in step.writes)
        if (batched and function is None) or not self._uneven.isdisjoint(reads):
            self._uneven.update(writes)
        self.has_black_box |= batched and not loop and is_foreign(node.op)
        self.is_approximate |= batched and is_approximate(node.op)
        self.costly |= (
            self.has_black_box or (batched and is_solve(node.op)) or bool(loop and loop.body.costly)
        )

    def _rule(self, node: Apply, flags: list[bool]) -> Callable | None:
        """Return the rule for a node, in the dtypes that its values have here."""
        types = [v.type for v in node.inputs + node.outputs]
        if not any(flags) or types == list(map(self._batch_type, types)):
            return rules.vectorised(node, flags)
        # The batch is in double precision where the node says single, so ask for the rule of a node
        # that has the longer types.
        inputs = [
            self._batch_type(v.type)() if flag else v
            for v, flag in zip(node.inputs, flags, strict=True)
        ]
        outputs = [self._batch_type(v.type)() for v in node.outputs]
        function = rules.vectorised(Apply(node.op, inputs, outputs), flags)
        if function is None or not _jumps(node):
            return function
        # The double 0.1 is not the single 0.1, so a test must see what PyTensor's would.
        dtypes = [v.type.dtype for v in node.inputs]
        return lambda *xs: function(*map(np.asarray, xs, dtypes))

    def _output(self, variable: Variable) -> int:
        """Return an output's slot; a shape that may differ between points gets a batch axis."""
        slot = self._read(variable)
        if self.program.batched[slot] or slot not in self._uneven:
            return slot
        # It is the same for this batch, but callers must not take it for the same for all.
        spread = self._slot(variable.type, batched=True)
        self._varying.add(spread)
        self.program.steps.append(
            Step(_for_each_point, [slot, self.program.batched.index(True)], [spread])
        )
        return spread

    def _fold_constants(self) -> None:
        """Run the steps that do not vary, and forget what no other step reads."""
        program = self.program
        values = self.values
        plan = program.plan(self.outputs, values)
        with np.errstate(all="ignore"):
            program.run([step for step in plan if step.writes[0] not in self._varying], values)
        program.steps = program.plan(self.outputs, values, branches=True)
        needed = {slot for step in program.steps for slot in sum(step.branches, step.reads)}
        needed.update(self.outputs)
        self.values = [
            value if slot in needed or value is PENDING else None
            for slot, value in enumerate(values)
        ]

    def _reference(self, count: int, outputs: list[int]) -> Reference:
        """Return the steps that are left as a graph for PyTensor; `count` is that of the inputs."""
        written = {slot for step in self.program.steps for slot in step.writes}
        nodes = [
            (node, reads, writes) for node, reads, writes in self._nodes if writes[0] in written
        ]
        used = {*outputs, *[slot for _, reads, _ in nodes for slot in reads]}
        constants = {slot: self.values[slot] for slot in used if self.values[slot] is not PENDING}
        return Reference(nodes, self._types, constants, count, outputs)


def _jumps(node: Apply) -> bool:
    """Whether an elementwise result can change by much when its inputs change by a rounding."""
    if kind(node.op) != "Elemwise":
        return False
    return np.dtype(node.outputs[0].type.dtype).kind in "biu" or kind(core(node.op)) in _STEPPED


def _unpacked(outputs: Sequence[Any]) -> Any:
    """Return outputs as a step's function must: a single one bare, and several as a sequence."""
    return outputs if len(outputs) > 1 else outputs[0]


def _at_one_point(operation: Operation, *inputs: Any) -> Any:
    return _unpacked(operation(*inputs))


def _objects(values: Sequence[Any]) -> Array:
    return np.fromiter(values, dtype=object, count=len(values))


def _point_by_point(operation: Operation, flags: list[bool], *inputs: Any) -> Array:
    """Run an operation at each point, and return an object array of each one's list of outputs."""
    size = max(len(x) for x, flag in zip(inputs, flags, strict=True) if flag)
    columns = [
        [x] * size if not flag else x if len(x) == size else [x[0]] * size
        for x, flag in zip(inputs, flags, strict=True)
    ]
    return _objects(operation.at_each(zip(*columns, strict=True)))


def _batch_of(values: Sequence[Any], variable_type: Any) -> Array:
    """Join the values at each point; a sparse matrix or a slice is held as an object."""
    return np.array(values, variable_type.dtype) if is_dense(variable_type) else _objects(values)


def _stack(types: list[Any], points: Array) -> Any:
    """Join the results of `_point_by_point` into batches, or split the batch if shapes differ."""
    together([tuple(getattr(value, "shape", None) for value in point) for point in points])
    return _unpacked([_batch_of([p[k] for p in points], t) for k, t in enumerate(types)])


def _branch(
    types: list[Any], batched: bool, chosen: list[Any], flags: list[bool], size: int
) -> Any:
    """Return the values of an ``ifelse``'s chosen branch, with a batch axis where one is due."""
    return _unpacked(
        [
            _batch_of([value] * size, variable_type) if batched and not flag else value
            for value, flag, variable_type in zip(chosen, flags, types, strict=True)
        ]
    )


def _for_each_point(value: Any, first_input: Array) -> Array:
    return np.broadcast_to(value, (len(first_input), *np.shape(value)))
