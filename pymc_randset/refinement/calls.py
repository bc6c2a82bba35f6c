"""The calls of simulators in a model, and the model's graphs as functions of their emulators.

In this folder a *point* is one row that holds all the free variables of a `Structure`, flattened
and on their own scales.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from pytensor.graph.basic import Apply, Variable

from pymc_randset.common import Array
from pymc_randset.graph.operations import without_dims
from pymc_randset.model.structure import Structure, flatten, unflatten
from pymc_randset.samplers.tempered.base import SetDistribution
from pymc_randset.simulators.emulator import NO_EMULATOR, Emulator
from pymc_randset.simulators.operation import calls_in
from pymc_randset.simulators.runs import Runs
from pymc_randset.simulators.store import Inputs

#: This many corners show how far a simulator's arguments can range.
_CORNERS = 64


def require_plain_priors(structure: Structure) -> None:
    """Raise if a precise prior reads a simulator, whose first runs come from the priors."""
    for rv in structure.precise:
        if calls := calls_in(rv.owner.inputs):
            raise ValueError(
                f"The prior of '{rv.name}' depends on the simulator '{calls[0].op.name}'. Write it "
                "non-centred: as a Deterministic of that result and of a precise noise variable."
            )


def corners(sets: SetDistribution, rng: np.random.Generator) -> Array:
    """Return some of the samplers' points, moved to corners of the box around the priors."""
    z, d = sets.pilot[:_CORNERS].copy(), sets.problem.d
    z[:, :d] = np.where(rng.random((len(z), d)) < 1 / 2, *sets.problem.bulk)
    return z


class Calls:
    """The calls that one question refines, each after those whose results it takes."""

    def __init__(self, structure: Structure, nodes: Iterable[Apply]) -> None:
        self.structure, self._nodes = structure, list(nodes)
        #: The present emulator of each call, packed, by the name under which the model holds it.
        self.emulators = {node.inputs[0].name: NO_EMULATOR for node in self._nodes}
        self.each = [Call(self, node) for node in self._nodes]

    def function(
        self, graphs: Sequence[Variable], given: "Call | None" = None
    ) -> Callable[..., list[Array]]:
        """Return some graphs as a function of points, with the emulators as they are when it runs.

        If a call is `given`, the function takes that call's outputs too, as (points, outputs).
        """
        inputs = [node.inputs[0] for node in self._nodes] + (given.node.outputs if given else [])
        batch = self.structure.function([*map(without_dims, graphs)], inputs)

        def evaluate(points: Array, *outputs: Array) -> list[Array]:
            emulators = [packed[None] for packed in self.emulators.values()]
            shaped = [y.reshape(len(y), *given.node.op.shape) for y in outputs if given]
            values = batch(*unflatten(points, self.structure.shapes), *emulators, *shaped)
            return [np.broadcast_to(v, (len(points), *v.shape[1:])) for v in values]

        return evaluate


class Call:
    """One place where a model calls a simulator."""

    def __init__(self, calls: Calls, node: Apply) -> None:
        self.node, self._calls, self.name = node, calls, node.op.name
        if node.op.runs is None:
            raise ValueError(
                f"This model is a pickled copy, which holds no simulator '{self.name}' to run. "
                "Build the model again around an rs.Simulator."
            )
        self.runs: Runs = node.op.runs
        self.solver = self.runs.solver_for(node)
        #: The name under which the model holds its emulator.
        self.key: str = node.inputs[0].name
        self._arguments = calls.function(node.inputs[1:])
        #: The shape of each argument, by name; known once they have been evaluated.
        self.shapes: dict[str, tuple[int, ...]] = {}

    @property
    def emulator(self) -> Emulator:
        emulator = Emulator.unpacked(self._calls.emulators[self.key])
        assert emulator
        return emulator

    @emulator.setter
    def emulator(self, emulator: Emulator) -> None:
        self._calls.emulators[self.key] = emulator.packed()

    def arguments(self, points: Array) -> list[Array]:
        """Return each argument at some points, as (points, its elements)."""
        arguments = self._arguments(points)
        self.shapes = {n: v.shape[1:] for n, v in zip(self.node.op.names, arguments, strict=True)}
        return [values.reshape(len(points), -1) for values in arguments]

    def varying(self, points: Array, fixed: Array) -> Array:
        """Return the inputs that vary, at some points. `fixed` is as for `Emulator`."""
        arguments = self.arguments(points)
        masks = np.split(np.isnan(fixed), np.cumsum([v.shape[1] for v in arguments])[:-1])
        return np.hstack(
            [v[:, mask] for v, mask in zip(arguments, masks, strict=True)], dtype=float
        )

    def inputs(self, x: Array, fixed: Array) -> list[Inputs]:
        """Return the arguments by name, for each row of the inputs that vary."""
        table = np.tile(fixed, (len(x), 1))
        table[:, np.isnan(fixed)] = x
        arguments = unflatten(table, list(self.shapes.values()))
        return [dict(zip(self.shapes, row, strict=True)) for row in zip(*arguments, strict=True)]

    def flattened(self, inputs: Inputs) -> Array | None:
        """Return a run's arguments as one row, or None if they have other shapes than here."""
        if any(inputs[name].shape != shape for name, shape in self.shapes.items()):
            return None
        return flatten([inputs[name][None] for name in self.shapes], 1)[0]
