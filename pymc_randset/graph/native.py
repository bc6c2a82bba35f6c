"""Let PyTensor itself evaluate an operation or a graph at one point, safely on any thread.

`Operation` runs a single node for which there is no rule on batches, such as a user's simulator.
`Reference` runs a whole graph, as a second opinion where our own evaluation gives no finite value.
Both can be pickled, and compile only on first use, if at all.
"""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.utils import MethodNotDefined
from pytensor.link.c.op import COp
from pytensor.link.vm import VMLinker
from pytensor.scalar import ScalarType

from pymc_randset.common import Array
from pymc_randset.execution.counts import count
from pymc_randset.execution.dispatch import dispatched
from pymc_randset.graph.operations import Unsupported, detached, is_dense, is_foreign, kind

#: Compiled functions keep their values in storage that their copies and inner functions share,
#: and compiling changes PyTensor's global settings. One lock for all of it costs little, since
#: such code holds the interpreter lock anyway.
_LOCK = threading.RLock()

#: PyMC's rewrite by which an invalid parameter gives -inf and does not raise.
_PARAMETER_CHECKS = "local_check_parameter_to_ninf_switch"
#: What an operation raises if it lacks the method that was asked for.
_NO_IMPLEMENTATION = (NotImplementedError, MethodNotDefined)


@contextmanager
def without_compiler() -> Iterator[None]:
    """Keep rewrites from compiling C code to fold a constant."""
    with _LOCK, pytensor.config.change_flags(cxx=""):
        yield


def typed(value: Any, variable_type: Any) -> Any:
    """Return a value in the form that PyTensor holds for a type."""
    if not is_dense(variable_type):
        return value
    array = np.asarray(value, variable_type.dtype)
    return array[()] if isinstance(variable_type, ScalarType) else array


def _copies(values: Sequence[Any]) -> list[Any]:
    return [v.copy() if isinstance(v, np.ndarray | np.generic) else deepcopy(v) for v in values]


class _Lazy:
    """Holds a compiled function that is made on first use, and again in each process."""

    _compiled: Callable | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_compiled": None}


class _Performed(_Lazy):
    """An operation run by its Python method `perform` if that is enough, and else compiled."""

    def __init__(self, node: Apply) -> None:
        op = node.op
        cls = type(op)
        self._node = node
        self._is_users = not kind(op)
        # A thunk is the callable by which PyTensor runs a node. An operation that builds or
        # prepares its own may not work through `perform` alone.
        self._has_own_thunk = cls.make_thunk not in (Op.make_thunk, COp.make_thunk) or (
            self._is_users and cls.prepare_node is not Op.prepare_node
        )
        self._performs = not (self._has_own_thunk or isinstance(op, HasInnerGraph))

    def __call__(self, *inputs: Any) -> list[Any]:
        if self._performs:
            try:
                return self._perform(list(inputs))
            except _NO_IMPLEMENTATION:
                self._performs = False
        try:
            with _LOCK:
                self._compiled = self._compiled or self._compile()
                return _copies(self._compiled(*inputs))
        except _NO_IMPLEMENTATION as error:
            raise self._unsupported(error) from error

    def _perform(self, inputs: list[Any]) -> list[Any]:
        op = self._node.op
        storage: list[list[Any]] = [[None] for _ in self._node.outputs]
        if self._is_users:
            # No lock: whoever passes threads for a simulator wants it to run on all of them.
            # Copies both ways, because simulators overwrite their arguments and reuse buffers.
            op.perform(self._node, _copies(inputs), storage)
            return _copies([cell[0] for cell in storage])
        with _LOCK:
            op.perform(self._node, _copies(inputs) if op.destroy_map else inputs, storage)
        return [cell[0] for cell in storage]

    def _compile(self) -> Callable:
        """Compile a function of this one node."""
        node = detached(self._node)
        # A loop gains most from the default backend, but Numba cannot use a thunk or C code.
        needs_c = kind(node.op) != "Scan" and (self._has_own_thunk or isinstance(node.op, COp))
        mode = Mode("cvm", "fast_run") if needs_c else get_mode(None)
        try:
            return pytensor.function(
                node.inputs,
                node.outputs,
                mode.including(_PARAMETER_CHECKS),
                on_unused_input="ignore",
                accept_inplace=True,
            )
        except Exception as error:
            raise self._unsupported(error) from error

    def _unsupported(self, error: Exception) -> Unsupported:
        first_line = str(error).strip().partition("\n")[0]
        return Unsupported.because(
            f"The operation {self._node.op} cannot be evaluated on its own "
            f"({type(error).__name__}: {first_line})."
        )


def _black_box(function: Callable) -> Callable:
    """Wrap a user's Python function so that it returns a list, and shares no memory with us."""

    def call(*inputs: Any) -> list[Any]:
        # Copies both ways, because simulators overwrite their arguments and reuse buffers.
        result = function(*_copies(inputs))
        return _copies(result if isinstance(result, list | tuple) else [result])

    return call


def _block_by_block(node: Apply) -> Callable:
    """Loop over a Blockwise's blocks; its own loop compiles C code, and keeps it on the node."""
    lead = node.op.batch_ndim(node)
    inputs, outputs = (
        [v.type.clone(shape=v.type.shape[lead:])() for v in variables]
        for variables in (node.inputs, node.outputs)
    )
    once = Operation(Apply(node.op.core_op, inputs, outputs))

    def call(*stacks: Array) -> list[Array]:
        batch = np.broadcast_shapes(*[stack.shape[:lead] for stack in stacks])
        spread = [np.broadcast_to(stack, batch + stack.shape[lead:]) for stack in stacks]
        blocks = [once(*[stack[index] for stack in spread]) for index in np.ndindex(batch)]
        if not blocks:
            raise Unsupported.because(f"The operation {once.name} is applied to an empty stack.")
        return [np.reshape(c, batch + c[0].shape) for c in zip(*blocks, strict=True)]

    return call


class Operation(Op):
    """A node's operation at one point: call it with values to get a list of outputs.

    It never changes its inputs. It is an Op too, to stand for a user's code in a `Reference`.
    """

    def __init__(self, node: Apply) -> None:
        self.name = str(node.op)
        self._is_foreign = is_foreign(node.op)
        self._input_types = [v.type for v in node.inputs]
        self._output_types = [v.type for v in node.outputs]
        if kind(node.op) == "FromFunctionOp":
            # The operation pickles by name, which fails in a notebook; the bare function does not.
            self._call = _black_box(node.op._FromFunctionOp__fn)
        elif kind(node.op) == "Blockwise":
            self._call = _block_by_block(node)
        else:
            self._call = _Performed(detached(node))

    def __call__(self, *inputs: Any) -> list[Any]:
        outputs = self._call(*map(typed, inputs, self._input_types))
        return [typed(v, t) for v, t in zip(outputs, self._output_types, strict=True)]

    def at_each(self, points: Iterable[Sequence[Any]]) -> list[list[Any]]:
        """Return the list of outputs for each point's inputs.

        Calls of a user's code are counted, and dispatched to workers if there are any.
        """
        if self._is_foreign:
            count(black_box=len(points := list(points)))
            return dispatched(self, points)
        # Threads that took turns at every point would spend longer on the turns than on the work.
        with _LOCK:
            return [self(*point) for point in points]

    def __str__(self) -> str:
        return self.name

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [output() for output in self._output_types])

    def perform(self, node: Apply, inputs: list[Any], storage: list[list[Any]]) -> None:
        for cell, value in zip(storage, _copies(self(*inputs)), strict=True):
            cell[0] = value


class Reference(_Lazy):
    """A whole graph as PyTensor would evaluate it, with its rewrites and none of our rules.

    The graph is kept as a flat list over numbered slots, because pickling a deep graph overflows
    the stack. Each of `nodes` comes with the slots that it reads and writes. `types` has every
    slot's type, and `constants` the values that are fixed. The first `inputs` slots are the
    arguments, and the slots `outputs` are the results.
    """

    def __init__(
        self,
        nodes: Sequence[tuple[Apply, list[int], list[int]]],
        types: Sequence[Any],
        constants: Mapping[int, Any],
        inputs: int,
        outputs: list[int],
    ) -> None:
        self._operations = [
            (Operation(node) if is_foreign(node.op) else node.op, reads, writes)
            for node, reads, writes in nodes
        ]
        self._types = list(types)
        self._constants = dict(constants)
        self._count = inputs
        self._outputs = outputs

    def __call__(self, *inputs: Any) -> list[Any]:
        with _LOCK:
            self._compiled = self._compiled or self._compile()
            return self._compiled(*map(typed, inputs, self._types))

    def __str__(self) -> str:
        return ", ".join(str(op) for op, _, _ in self._operations if isinstance(op, Operation))

    def _compile(self) -> Callable:
        """Rebuild the graph from its slots, and link it without a C compiler."""
        # Python's linker for lazy branches. Fused and in-place operations pay only if compiled.
        mode = Mode(VMLinker(use_cloop=False, c_thunks=False), "fast_run")
        mode = mode.excluding("fusion", "inplace", "BlasOpt", "cxx_only")
        try:
            variables = {slot: self._types[slot]() for slot in range(self._count)}
            inputs = list(variables.values())
            for slot, value in self._constants.items():
                variables[slot] = self._types[slot].make_constant(value)
            for op, reads, writes in self._operations:
                variables |= {slot: self._types[slot]() for slot in writes}
                # Making the node is enough: it becomes the owner of its outputs.
                Apply(op, [variables[slot] for slot in reads], [variables[slot] for slot in writes])
            with without_compiler():
                return pytensor.function(
                    inputs,
                    [variables[slot] for slot in self._outputs],
                    mode.including(_PARAMETER_CHECKS),
                    on_unused_input="ignore",
                    accept_inplace=True,
                )
        except Exception as error:
            names = sorted({str(op) for op, _, _ in self._operations})
            raise Unsupported.because(
                "The model gave no finite value at a point, and PyTensor could not be asked to "
                f"confirm that ({error}). Its operations are {', '.join(names)}."
            ) from error
