"""Say what kind of operation a node holds, in terms that serve both versions of PyTensor.

The other modules recognise an operation by the name of its class (`kind`), and do not import the
class, which may have moved or be missing in one version.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.scalar import ScalarType
from pytensor.tensor import TensorType

#: Operations that read ``x[index]``.
SUBTENSORS = ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
#: Operations that return a copy of ``x`` in which ``x[index]`` is set or added to.
INC_SUBTENSORS = ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
#: Operations that return their input, and matter only to gradients or to names.
COPIES = ("Identity", "ViewOp", "DeepCopyOp", "DisconnectedGrad", "ZeroGrad")


class Unsupported(ValueError):
    """A graph that this package cannot evaluate, through no fault of the priors."""

    @classmethod
    def because(cls, reason: str) -> "Unsupported":
        return cls(f"{reason} This is a limitation of pymc_randset, not a fault of the priors.")


class BatchedOp(Op):
    """An operation of this package, with one output, that brings its own rule for batches."""

    #: Whether it only stands for another function, so that nothing can be proved from it.
    is_approximate = False

    def batched(self, *inputs: Any) -> Any:
        """Return the output for inputs that all have a leading axis of one length."""
        raise NotImplementedError

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list) -> None:
        outputs[0][0] = np.asarray(self.batched(*[np.asarray(x)[None] for x in inputs])[0])


def kind(op: Op) -> str:
    """Name an operation of PyTensor or PyMC; their modules move between versions, names less.

    A user's operation has no name here, even if it derives from one that has.
    """
    return type(op).__name__ if type(op).__module__.startswith(("pytensor.", "pymc.")) else ""


def core(op: Op) -> Any:
    """Return what an operation does to each element or block, or the operation itself."""
    name = kind(op)
    return op.scalar_op if name == "Elemwise" else op.core_op if name == "Blockwise" else op


def made_by(variable: Variable) -> str:
    """Name the core of the operation that gives a variable."""
    return kind(core(variable.owner.op)) if variable.owner else ""


def is_shape(op: Op) -> bool:
    return kind(op) in ("Shape", "Shape_i")


def is_solve(op: Op) -> bool:
    return kind(core(op)) in ("Solve", "MatrixInverse")


def is_foreign(op: Op) -> bool:
    """Whether the operation may run a user's code, which can be slow, or unsafe in threads."""
    if isinstance(op, BatchedOp):
        return False
    inner = core(op)
    loops = isinstance(inner, HasInnerGraph) and kind(op) != "Elemwise"
    return loops or kind(inner) in ("", "FromFunctionOp", "DifferentialEquation", "JAXOp")


def is_approximate(op: Op) -> bool:
    return isinstance(op, BatchedOp) and op.is_approximate


def is_dense(variable_type: Any) -> bool:
    """Whether values of a type are arrays or numbers; the sparse type derives from TensorType."""
    return type(variable_type) in (TensorType, ScalarType)


def has_dims(variable: Variable) -> bool:
    """Whether a variable has named dimensions, as those of ``pymc.dims`` do."""
    return hasattr(variable.type, "dims")


def without_dims(variable: Variable) -> Variable:
    return variable.values if has_dims(variable) else variable


def detached(node: Apply) -> Apply:
    """Return the same operation on fresh variables, with no reference to the graph."""
    return Apply(node.op, [v.type() for v in node.inputs], [v.type() for v in node.outputs])


def is_short(dtype: str) -> bool:
    """Whether sums in a dtype soon leave its range: booleans, and integers of under 64 bits."""
    return np.dtype(dtype).kind in "biu" and np.dtype(dtype).itemsize < 8
