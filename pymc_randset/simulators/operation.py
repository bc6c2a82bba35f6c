"""The operation by which a graph evaluates a simulator's emulator.

Its first input is the packed `Emulator`, which the model holds as data, and the others are the
simulator's arguments. It never runs the simulator: graphs are pickled, and run where an error would
pass for a value that the model rules out.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor import config
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort

from pymc_randset.common import Array
from pymc_randset.graph.operations import BatchedOp, Unsupported
from pymc_randset.simulators.emulator import NO_EMULATOR, Emulator

#: An input counts as the one that an emulator was fitted for if it is this near, as a share of its
#: size, in double and in single precision. Map coordinates and dates differ only in late digits.
_SAME_DOUBLE, _SAME_SINGLE = 1e-12, 1e-6


def is_as_fixed(inputs: Array, fixed: Array) -> Array:
    """Return which inputs have their `fixed` values, to rounding, or have none."""
    is_single = "float32" in (inputs.dtype.name, config.floatX)
    return ~(np.abs(inputs - fixed) > (_SAME_SINGLE if is_single else _SAME_DOUBLE) * np.abs(fixed))


def is_emulator(variable: Variable) -> bool:
    """Whether one of a model's data variables holds a packed emulator."""
    return getattr(variable.tag, "is_emulator", False)


def stored_key(name: str) -> str:
    """Return the name of an emulator in a form that a file can hold."""
    return name.replace("/", "%2F")


def emulators_in(data: Mapping[Any, Any], model: pm.Model) -> dict[str, Array]:
    """Return each of a model's emulators as some stored `data` have it, or else `NO_EMULATOR`."""
    names = [variable.name for variable in model.data_vars if is_emulator(variable)]
    return {name: np.asarray(data.get(name, NO_EMULATOR)) for name in names}


def calls_in(graphs: Iterable[Variable]) -> list[Apply]:
    """Return the calls of simulators that some graphs read, each after those that it reads."""
    return [node for node in toposort(list(graphs)) if isinstance(node.op, Emulated)]


def calls_of(model: pm.Model) -> list[Apply]:
    """Return all the calls of simulators that a model's variables read."""
    return calls_in(model.named_vars.values()) if any(map(is_emulator, model.data_vars)) else []


class _Reader:
    """Finds the emulator and its varying inputs, in a batch of the inputs of an operation.

    ``pm.sample`` asks at one point after another, so the last emulator is kept unpacked.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._last: tuple[Array, Emulator, Array] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": None}

    def __call__(self, packed: Array, arguments: Sequence[Array]) -> tuple[Emulator, Array]:
        last, vector = self._last, packed[0]
        if last is None or len(last[0]) != len(vector) or last[0].ctypes.data != vector.ctypes.data:
            if (emulator := Emulator.unpacked(vector)) is None:
                raise Unsupported(
                    f"The simulator '{self._name}' has no runs for this question, so it cannot be "
                    "evaluated. Fit the model with rs.calibrate() in place of pm.sample. After a "
                    "fit, bound a new quantity with rs.sample_predictive_sets; before one, with "
                    "rs.sample_prior_sets."
                )
            last = self._last = vector, emulator, np.isnan(emulator.fixed)
        _, emulator, varies = last
        tables = [argument.reshape(len(argument), -1) for argument in arguments]
        if sum(table.shape[1] for table in tables) != len(varies):
            raise self._other_arguments()
        if emulator.warp.shape[1] < len(varies):
            starts = np.cumsum([0] + [table.shape[1] for table in tables])
            for k, table in enumerate(tables):
                own = slice(starts[k], starts[k + 1])
                # Data are one row that is broadcast over the batch.
                rows, fixed = table if table.strides[0] else table[:1], emulator.fixed[own]
                if not is_as_fixed(rows, fixed).all():
                    raise self._other_arguments()
                tables[k] = table[:, varies[own]]
        return emulator, np.concatenate(tables, axis=1, dtype=float)

    def _other_arguments(self) -> Unsupported:
        return Unsupported(
            f"The simulator '{self._name}' was run for other values of the arguments that were "
            "fixed. Predict at the new values with rs.sample_predictive_sets, or call rs.calibrate "
            "again. If no data have changed, an argument is constant nearly everywhere. Pass the "
            "variables that it is computed from instead, and compute it in the function."
        )


class Emulated(BatchedOp):
    """One call of the simulator that has these `runs`, whose arguments have these `names`.

    The last of them are passed as keywords, and `positional` says how many are not.
    """

    is_approximate = True

    def __init__(self, runs: Any, names: Sequence[str], positional: int) -> None:
        self.runs, self.names, self.positional = runs, list(names), positional
        self.name, self.shape = runs.simulator.name, runs.simulator.shape
        self._read = _Reader(self.name)

    def __getstate__(self) -> dict[str, Any]:
        # A copy in another process needs only the emulator, and could not hold an open store.
        return vars(self) | {"runs": None}

    def __str__(self) -> str:
        return f"Simulator({self.name})"

    def make_node(self, packed: Variable, *arguments: Variable) -> Apply:
        return Apply(self, [packed, *arguments], [pt.tensor(dtype="float64", shape=self.shape)])

    def batched(self, *inputs: Array) -> Array:
        emulator, x = self._read(inputs[0], inputs[1:])
        return emulator(x).reshape(len(x), *self.shape)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False]] + [[True]] * (node.nin - 1)

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        flat, start, gradients = _Gradient(self._read)(outputs[0], cotangents[0], *inputs), 0, []
        for argument in inputs[1:]:
            gradients.append(flat[start : start + argument.size].reshape(argument.shape))
            start = start + argument.size
        return [DisconnectedType()(), *gradients]

    # PyTensor 2 knows it by this name.
    L_op = pullback


class _Gradient(BatchedOp):
    """The gradient of `Emulated` by its flattened arguments.

    It takes that operation's output, a cotangent, and then its inputs.
    """

    is_approximate = True

    def __init__(self, read: _Reader) -> None:
        self._read = read

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [pt.dvector()])

    def batched(self, *inputs: Array) -> Array:
        emulator, x = self._read(inputs[2], inputs[3:])
        outputs, cotangents = (values.reshape(len(x), -1) for values in inputs[:2])
        gradient = np.zeros((len(x), len(emulator.fixed)))
        gradient[:, np.isnan(emulator.fixed)] = emulator.gradient(x, outputs, cotangents)
        return gradient
