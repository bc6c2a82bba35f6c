"""Enclose the outputs of a whole graph, and their gradients, over a batch of boxes.

Each node that depends on the varying inputs is replaced by its rule on jets: the natural interval
extension (Moore 1966). Every rule encloses its result if its operands are enclosed, so the outputs
are enclosed too, though perhaps widely. If any such node has no rule, `NoEnclosure` is raised when
the `Enclosure` is made. The elementwise rules are in `jets`; those for indexing, reductions and
matrix products are here.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from operator import or_
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort

from pymc_randset.common import Array
from pymc_randset.graph import rules
from pymc_randset.graph.affine import degrees
from pymc_randset.graph.batch import BatchFunction
from pymc_randset.graph.intervals import jets, undefined
from pymc_randset.graph.intervals.jets import Jet
from pymc_randset.graph.intervals.spans import ZERO, Span
from pymc_randset.graph.operations import (
    INC_SUBTENSORS,
    SUBTENSORS,
    core,
    is_dense,
    is_short,
    kind,
    made_by,
)

#: Operations that only move or add up their data, each with the positions of the data among its
#: inputs. They are linear and never decrease, so their rule for points can be applied to the lower
#: and the upper ends separately, of values and of gradients alike.
_LINEAR = {
    **dict.fromkeys(("DimShuffle", "Reshape", "Alloc", "CumOp", *SUBTENSORS), slice(1)),
    **dict.fromkeys(("SpecifyShape", "Assert", "CheckAndRaise"), slice(1)),
    **dict.fromkeys(INC_SUBTENSORS, slice(2)),
    **dict.fromkeys(("Join", "MakeVector"), slice(None)),
}
#: Reductions other than a sum, each with the rule that combines two elements.
_REDUCTIONS = {
    "Prod": jets.multiply,
    **dict.fromkeys(("Max", "Any"), jets.maximum),
    **dict.fromkeys(("Min", "All"), jets.minimum),
}


class NoEnclosure(Exception):
    """The graph has an operation with no rule on intervals, so it can only be searched."""


class EnclosedOutputs(NamedTuple):
    """The result of an `Enclosure`: a jet for each output, and the work that it took."""

    outputs: list[Jet]
    #: How many values one box took, as a measure of the work.
    size: int


class Enclosure:
    """A stabilised graph as a function of intervals for `varying`, which may be any variables.

    What does not depend on those is computed from `inputs` at one point of each box. Like a
    `BatchFunction`, it keeps no reference to the graph.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        varying: Sequence[Variable],
        outputs: Sequence[Variable],
        givens: Mapping[Variable, Any],
    ) -> None:
        # Only the nodes that depend on `varying` need interval arithmetic.
        nodes = list(toposort(list(outputs), blockers=list(varying)))
        results = [node.outputs[0] for node in nodes]
        nodes = [node for node, n in zip(nodes, degrees(results, varying), strict=True) if n]
        if any(node.nout > 1 or _is_shift(node) for node in nodes):
            raise NoEnclosure
        # What else they read is fixed within a box. Of that, the `uniform` part is also the same
        # for all boxes, as an index or a shape must be.
        moving = [*varying, *[node.outputs[0] for node in nodes]]
        read = dict.fromkeys([*[v for node in nodes for v in node.inputs], *outputs])
        fixed = [variable for variable in read if variable not in set(moving)]
        uniform = {v for v, n in zip(fixed, degrees(fixed, inputs), strict=True) if not n}
        # Values are numbered in the order in which a call appends them to its list.
        slots = {variable: slot for slot, variable in enumerate(fixed + moving)}
        self._steps = [
            (_in_dtype(node, _rule(node, uniform)), [slots[v] for v in node.inputs])
            for node in nodes
        ]
        # The name of each step that is a comparison or leads to one, since only there NaN matters.
        tests = [node.outputs[0] for node in nodes if kind(core(node.op)) in undefined.OF_NAN]
        tested = set(toposort(tests, blockers=list(varying)))
        self._tested = [kind(core(node.op)) if node in tested else None for node in nodes]
        self._outputs = [slots[output] for output in outputs]
        self._fixed = BatchFunction(inputs, fixed, givens, doubles=True)
        if self._fixed.has_black_box:
            raise NoEnclosure

    def __call__(self, point: Sequence[Array], varying: Sequence[Jet]) -> EnclosedOutputs:
        """Return the outputs' jets over each box.

        `point` has a value of each of the `inputs` for every box, and `varying` a jet for each
        varying variable. Both have a leading axis over the boxes.
        """
        with np.errstate(all="ignore"):
            values: list[Any] = [*self._fixed(*point), *varying]
            may_be_nan: dict[int, Array | bool] = {}
            for (function, reads), name in zip(self._steps, self._tested, strict=True):
                operands = [values[slot] for slot in reads]
                value, gradients = function(*operands)
                if name is not None:
                    flags = undefined.leaves_domain(name, operands)
                    flags = reduce(or_, [may_be_nan.get(slot, False) for slot in reads], flags)
                    if name not in undefined.OF_NAN:
                        may_be_nan[len(values)] = flags
                    elif np.any(flags):
                        test = Jet(value, gradients)
                        value, gradients = undefined.with_nan(name, test, np.asarray(flags))
                values.append(Jet(value.unrounded(), gradients))
        size = sum(v.value.lower[0].size for v in values if isinstance(v, Jet))
        return EnclosedOutputs([_as_jet(values[slot]) for slot in self._outputs], size)


def _is_shift(node: Apply) -> bool:
    """Whether a node takes an array's maximum off it, as a softmax does for stability.

    That cancels later, which intervals cannot see, so a search does far better.
    """
    if kind(core(node.op)) != "Sub":
        return False
    array, shift = node.inputs
    while made_by(shift) == "DimShuffle":
        shift = shift.owner.inputs[0]
    return made_by(shift) == "Max" and shift.owner.inputs[0] is array


def _as_jet(value: Jet | Array) -> Jet:
    return value if isinstance(value, Jet) else jets.constant(value)


def _each(function: Callable[[Array], Any], x: Jet) -> Jet:
    """Apply a linear function of the last axes, which never decreases."""
    gradients = x.gradients and _full(x.gradients, x.value).map(function)
    return Jet(x.value.map(function), gradients)


def _full(gradients: Span, value: Span) -> Span:
    """Broadcast gradients to the shape of their value, so that both can be indexed alike."""
    return gradients.map(lambda end: np.broadcast_to(end, (len(end), *value.lower.shape)))


def has_rule(node: Apply) -> bool:
    """Whether a node is an elementwise operation that has a rule on intervals."""
    return kind(node.op) == "Elemwise" and _elementwise(node) is not None


def _elementwise(node: Apply) -> Callable[..., Jet] | None:
    """Return the rule for an elementwise node, which depends on its result's dtype, or None."""
    name = kind(core(node.op))
    result = np.dtype(node.outputs[0].type.dtype).kind
    if result == "b":
        return jets.LOGICAL.get(name)
    if name == "Cast":
        return (lambda x: x) if result == "f" else jets.RULES["Trunc"]
    if name == "Second":
        return lambda like, x: jets.add(jets.constant(np.zeros(like.value.lower.shape)), x)
    # A power of integers is truncated.
    return None if name == "Pow" and result != "f" else jets.RULES.get(name)


def _rule(node: Apply, uniform: set[Variable]) -> Callable[..., Jet]:
    """Return a node's rule on jets, or raise `NoEnclosure`. Fixed operands may be plain arrays."""
    name = kind(core(node.op))
    function: Callable[..., Jet] | None = None
    if not is_dense(node.outputs[0].type) or node.outputs[0].type.dtype.startswith("complex"):
        raise NoEnclosure
    if kind(node.op) in _LINEAR:
        return _linear(node, uniform)
    if kind(node.op) == "Elemwise":
        function = _elementwise(node)
    elif name == "Dot" and all(v.type.ndim >= 2 for v in node.inputs):
        function = _product
    elif kind(node.op) in ("Sum", *_REDUCTIONS):
        ndim = node.inputs[0].type.ndim
        # Counted from the end, the same axes serve values and gradients.
        axes = tuple(axis - 1 - ndim for axis in rules.reduced_axes(node))
        if name == "Sum":
            function = partial(_each, partial(np.sum, axis=axes))
        elif name not in ("Any", "All") or node.inputs[0].type.dtype == "bool":
            function = partial(_reduced, _REDUCTIONS[name], axes)
    if function is None:
        raise NoEnclosure
    return lambda *operands: function(*map(_as_jet, operands))


def _in_dtype(node: Apply, rule: Callable[..., Jet]) -> Callable[..., Jet]:
    """Make a rule on real numbers hold for a result that is a boolean or an integer."""
    dtype, name = np.dtype(node.outputs[0].type.dtype), kind(core(node.op))
    adds = name in ("Sum", "Prod", "Dot", *INC_SUBTENSORS)
    if dtype.kind == "f":
        return rule
    if adds and any(str(getattr(v.type, "dtype", "")).startswith("float") for v in node.inputs):
        raise NoEnclosure
    if dtype.kind == "b":
        return (lambda *operands: jets.LOGICAL["Cast"](rule(*operands))) if adds else rule
    if is_short(dtype.name) or dtype.kind == "u":
        return lambda *operands: jets.wrapped(rule(*operands), np.iinfo(dtype))
    return rule


def _linear(node: Apply, uniform: set[Variable]) -> Callable[..., Jet]:
    """Return the rule for an operation of `_LINEAR`, made from its rule for batches of points.

    Its other inputs, such as indices and shapes, must be `uniform`: the same for all boxes.
    """
    places = range(node.nin)[_LINEAR[kind(node.op)]]
    if kind(node.op) == "Join" and not hasattr(node.op, "axis"):
        places = places[1:]
    flags = [k in places for k in range(node.nin)]
    others = {v for v, flag in zip(node.inputs, flags, strict=True) if not flag}
    doubles = [v if v in others else v.type.clone(dtype="float64")() for v in node.inputs]
    result = node.outputs[0].type.clone(dtype="float64")()
    function = rules.vectorised(Apply(node.op, doubles, [result]), flags)
    if function is None or not others <= uniform or getattr(node.op, "mode", "add") != "add":
        raise NoEnclosure

    def rule(*operands: Any) -> Jet:
        data = [_as_jet(operands[k]) for k in places]
        count = max(len(x.value.lower) for x in data)

        # The rule for points takes one batch axis, so the boxes and the `layers` (one for a value,
        # or the entries along the gradients' leading axis) are merged into one, and parted
        # afterwards.
        def run(spans: list[Span], layers: int) -> Span:
            def end(name: str) -> Array:
                arguments = [x if flag else x[0] for x, flag in zip(operands, flags, strict=True)]
                for k, x, span in zip(places, data, spans, strict=True):
                    shape = x.value.lower.shape[1:]
                    spread = np.broadcast_to(getattr(span, name), (layers, count, *shape))
                    arguments[k] = spread.reshape(layers * count, *shape)
                merged = function(*arguments)
                return merged.reshape(layers, count, *merged.shape[1:])

            return Span(end("lower"), end("upper"))

        value = run([x.value for x in data], 1).map(lambda end: end[0]).defined()
        layers = [len(x.gradients.lower) for x in data if x.gradients]
        return Jet(value, run([x.gradients or ZERO for x in data], layers[0]) if layers else None)

    return rule


def _reduced(combine: Callable[[Jet, Jet], Jet], axes: tuple[int, ...], x: Jet) -> Jet:
    """Reduce `x` over `axes`, by combining halves along each until one element is left."""

    def part(jet: Jet, axis: int, index: Any) -> Jet:
        return _each(lambda end: end[(..., index, *[slice(None)] * (-1 - axis))], jet)

    for axis in sorted(axes):
        odd = []
        while (length := x.value.lower.shape[axis]) > 1:
            half = length // 2
            odd += [part(x, axis, -1)] * (length % 2)
            x = combine(part(x, axis, slice(half)), part(x, axis, slice(half, 2 * half)))
        x = part(x, axis, 0)
        for rest in odd:
            x = combine(x, rest)
    return x


def _product(left: Jet, right: Jet) -> Jet:
    """Return a matrix product.

    A fixed factor is split into its positive and its negative part. A product with either never
    decreases, so it can be applied to the ends. That needs finite ends, since 0 * inf is NaN.
    Otherwise all the pairs of elements are multiplied as intervals and summed.
    """
    for fixed, other in ((left, right), (right, left)):
        if len(fixed.value.ends) == 1 and _is_finite(other):
            positive, negative = (
                _each(
                    partial(_times, np.maximum(sign * fixed.value.lower, 0), fixed is left), other
                )
                for sign in (1, -1)
            )
            return jets.subtract(positive, negative)
    rows = _each(lambda end: end[..., None], left)
    columns = _each(lambda end: end[..., None, :, :], right)
    return _each(partial(np.sum, axis=-2), jets.multiply(rows, columns))


def _times(matrix: Array, on_left: bool, other: Array) -> Array:
    return matrix @ other if on_left else other @ matrix


def _is_finite(x: Jet) -> bool:
    spans = [x.value] + ([x.gradients] if x.gradients else [])
    return all(np.isfinite(span.upper - span.lower).all() for span in spans)
