"""Evaluate a PyTensor graph at many points at once, in NumPy.

The set samplers call a model on whole batches of points, so interpreting the graph costs little per
point and saves the seconds to minutes that compiling a vectorised graph takes.

A `BatchFunction` should give at each point what PyTensor would give there. An operation is
therefore run on the whole batch only if a rule was written for its dtypes and options, and by
PyTensor itself, point by point, otherwise. A missing rule costs time but not correctness. The
interpreter is the package's own; docs/contributing.md says how to add a rule.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from pymc.distributions.distribution import support_point
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.op import RNGConsumerOp
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.rewriting.shape import ShapeFeature

from pymc_randset.common import Array
from pymc_randset.graph.native import without_compiler
from pymc_randset.graph.operations import has_dims, is_dense, is_shape, without_dims
from pymc_randset.graph.program import freeing
from pymc_randset.graph.stabilise import stabilised
from pymc_randset.graph.translate import Translation


def depends_on(
    outputs: Iterable[Variable], variables: Iterable[Variable], blockers: Iterable[Variable] = ()
) -> list[Variable]:
    """Return those of `variables` that the outputs are computed from, stopping at `blockers`."""
    reached = set(ancestors(list(outputs), blockers=set(blockers)))
    return [variable for variable in variables if variable in reached]


def reads(
    outputs: Sequence[Variable], variables: Iterable[Variable], blockers: Sequence[Variable] = ()
) -> list[Variable]:
    """As `depends_on`, but leave out a variable of which only the shape is used."""
    shapes = [v for v in ancestors(outputs, blockers) if v.owner and is_shape(v.owner.op)]
    return depends_on(outputs, variables, [*blockers, *shapes])


class BatchFunction:
    """A graph as a function of inputs that each carry an extra leading axis, the batch axis.

    An input of shape ``s`` is passed as ``(points, *s)``, and the outputs come back likewise. An
    input whose flag in `batched` is false has no batch axis.

    `inputs` may be any variables of the graph: it is cut there, and whatever they were computed
    from is ignored. Shared variables are read once, on construction, unless `givens` holds another
    value for them. The object keeps no reference to the graph, and it can be pickled and shared by
    threads.

    With `doubles`, or if an input is float32, what varies with the inputs is computed and returned
    in double precision, since finite differences would drown in the rounding of single. With
    `doubles` a running sum of booleans is also returned as the integers that it is.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        givens: Mapping[Variable, Any] | None = None,
        doubles: bool = False,
        batched: Sequence[bool] | None = None,
    ) -> None:
        # Cut the graph: fresh variables stand in for the inputs and for the given values.
        cuts = {variable: without_dims(variable).type() for variable in givens or {}}
        known = {cuts[variable]: value for variable, value in (givens or {}).items()}
        stand_ins = [without_dims(variable).type() for variable in inputs]
        cuts.update(zip(inputs, stand_ins, strict=True))
        stable = stabilised(outputs, cuts)
        if not doubles:
            # The stable copy may have other dtypes than the user's graph declares.
            stable = [
                new.astype(old.dtype) if is_dense(new.type) else new
                for new, old in zip(stable, outputs, strict=True)
            ]
        translation = Translation(
            dict(zip(stand_ins, batched or [True] * len(inputs), strict=True)),
            stable,
            known,
            doubles,
            BatchFunction,
        )
        #: Whether the graph runs code that is not ours at each point, such as a user's solver.
        self.has_black_box = translation.has_black_box
        #: Whether part of it only stands for another function, as an emulator does.
        self.is_approximate = translation.is_approximate
        #: Whether a point costs enough to be worth not computing twice.
        self.costly = translation.costly
        #: PyTensor's own evaluation at one point, given without the leading axis. It is slow.
        self.reference = translation.reference
        self._program = translation.program
        self._values = translation.values
        self._dtypes = translation.input_dtypes
        self._outputs = translation.outputs
        #: Whether each output can differ between points.
        self.varies = [self._program.batched[slot] for slot in self._outputs]
        self._plan = freeing(self._program.plan(self._outputs, self._values), self._outputs)

    def __call__(self, *inputs: Array) -> list[Array]:
        """Return the outputs; one that is the same for all points may have a leading axis of 1."""
        # Like compiled code it is silent, since a switch's unused branch may be anything.
        with np.errstate(all="ignore"):
            return self._run(inputs)

    def overflows(self, *inputs: Array) -> bool:
        """Whether a number overflows on the way to the outputs."""
        try:
            with np.errstate(all="ignore", over="raise"):
                self._run(inputs)
        except FloatingPointError:
            return True
        return False

    def _run(self, inputs: Sequence[Array]) -> list[Array]:
        values = self._values.copy()
        for slot, (value, dtype) in enumerate(zip(inputs, self._dtypes, strict=True)):
            values[slot] = np.asarray(value, dtype=dtype)
        return self._program.results(self._plan, values, self._outputs)


def evaluate(
    outputs: Sequence[Variable], givens: Mapping[Variable, Any] | None = None
) -> list[Array]:
    """Return the values of graphs that have no free inputs."""
    return [value[0] for value in BatchFunction([], outputs, givens)()]


def shape_of(variable: Variable, givens: Mapping[Variable, Any] | None = None) -> tuple[int, ...]:
    """Return a variable's shape under the present data, without running the model.

    PyTensor's shape inference does the work. Only where that still needs a value, as for a black
    box that states no shape, is that part of the graph run, at a typical point.
    """
    if None not in variable.type.shape:
        return variable.type.shape
    graph = FunctionGraph(outputs=[without_dims(variable).shape], copy_inputs=False)
    with without_compiler():
        if any(map(has_dims, graph.variables)):
            rewrite_graph(graph, include=["lower_xtensor"])
        graph.attach_feature(ShapeFeature())
        (shape,) = rewrite_graph(graph, include=["canonicalize", "ShapeOpt"]).outputs
    # Any random variables that the shape still depends on are given typical values.
    drawn = [
        v
        for v in ancestors([shape])
        if v.owner and isinstance(v.owner.op, RNGConsumerOp) and not isinstance(v.type, RandomType)
    ]
    return tuple(evaluate([shape], typical_values(drawn, givens or {}))[0].tolist())


def typical_values(drawn: list[Variable], givens: Mapping[Variable, Any]) -> dict[Variable, Any]:
    """Return `givens`, and a support point for each random variable that `drawn` needs."""
    values = dict(givens)
    for node in toposort(drawn, blockers=list(givens)):
        for rv in node.outputs:
            is_drawn = isinstance(node.op, RNGConsumerOp) and not isinstance(rv.type, RandomType)
            if is_drawn and not has_dims(rv):
                (values[rv],) = evaluate([support_point(rv)], values)
    return values
