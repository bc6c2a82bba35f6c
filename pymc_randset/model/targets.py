"""Turn graphs into `Target`s: functions to bound over sets, with all that is known about them.

`geometry` finds a function's range over each convex *piece* of a set, and it never sees a graph.
What it can do depends on what the graph shows. The range of an affine function is a linear
programme. A function with an interval enclosure can have its range proved. Any other is only
searched, which may fall short of its true range. See docs/explanation/ranges.md.

A graph is first split into an *inner* part, whose range is sought, and an *outer* part, which
interval arithmetic applies to that range (see `graph.forms`). In ``invlogit(X @ b)`` the inner part
is the affine ``X @ b``. For a comparison it is the *margin*, which is at least 0 just where the
comparison holds. Where a step of this analysis does not apply, the target goes without it.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_randset.common import Array
from pymc_randset.geometry.target import FEW, Enclosed, Target
from pymc_randset.graph.arguments import mixed_arguments
from pymc_randset.graph.batch import BatchFunction, depends_on
from pymc_randset.graph.continuity import is_continuous
from pymc_randset.graph.elements import element
from pymc_randset.graph.forms import forms_under_extreme, split
from pymc_randset.graph.intervals.enclosure import Enclosure, NoEnclosure
from pymc_randset.graph.intervals.jets import Jet
from pymc_randset.graph.intervals.spans import ZERO, Span
from pymc_randset.graph.operations import without_dims
from pymc_randset.graph.stabilise import stabilised
from pymc_randset.model.forward import ForwardModel
from pymc_randset.model.structure import Coordinates, flatten, unflatten


@dataclass(frozen=True)
class _Layout:
    """The columns of a target's argument: each row is a sampler's point, then the extra inputs."""

    coordinates: Coordinates
    #: The shape of each extra input.
    extra: list[tuple[int, ...]]
    #: Which inputs vary over a piece.
    varying: list[int]

    def split(self, rows: Array) -> list[Array]:
        """Return the points, and each extra input."""
        size = sum(map(math.prod, self.coordinates.shapes))
        return [rows[:, :size], *unflatten(rows[:, size:], self.extra)]

    def inputs(self, rows: Array) -> list[Array]:
        """Return the values of the graph's inputs: the free variables, then the extra ones."""
        z, *extra = self.split(rows)
        return [*self.coordinates.values(z), *extra]

    def moving(self, rows: Array) -> list[Array]:
        """Return the values of only the inputs that vary over a piece."""
        parts = unflatten(rows, self.coordinates.shapes)
        return [parts[k] for k in self.varying]


def _joined(spans: Sequence[Span], count: int) -> Span:
    """Flatten and join intervals of arrays into one interval of (count, values)."""
    return Span(*[flatten([vars(s)[end] for s in spans], count) for end in ("lower", "upper")])


def _values(layout: _Layout, function: ForwardModel, rows: Array) -> Array:
    return flatten(function(*layout.split(rows)), len(rows)).astype(float)


def _enclose(
    layout: _Layout, enclosure: Enclosure, lower: Array, upper: Array, along: Array | None
) -> Enclosed:
    """Enclose the outputs over boxes, as a `Target.enclose`.

    `lower` and `upper` are the boxes' corners, as rows. If `along` lists coordinates, the gradients
    along them are enclosed too, by forward-mode differentiation in interval arithmetic.
    """
    jets = [Jet(Span(*ends)) for ends in zip(*map(layout.moving, (lower, upper)), strict=True)]
    if along is not None:
        # One layer for each coordinate, and a last one for the curvature, which starts at zero.
        seeds = np.vstack([np.eye(lower.shape[1])[along], np.zeros(lower.shape[1])])
        gradients = [Span.point(seed[:, None]) for seed in layout.moving(seeds)]
        jets = [Jet(jet.value, gradient) for jet, gradient in zip(jets, gradients, strict=True)]
    outputs, work = enclosure(layout.inputs(lower), jets)
    values = _joined([jet.value for jet in outputs], len(lower)).defined()
    if along is None:
        return Enclosed(values, None, work)
    layers = len(along) + 1

    def broadcast(jet: Jet, end: Array) -> Array:
        shape = jet.value.lower.shape[1:]
        return np.broadcast_to(end, (layers, len(lower), *shape)).reshape(-1, math.prod(shape))

    gradients = [(jet.gradients or ZERO).map(partial(broadcast, jet)) for jet in outputs]
    table = _joined(gradients, layers * len(lower)).defined()
    return Enclosed(values, table.map(lambda end: end.reshape(layers, len(lower), -1)), work)


def _outer(
    layout: _Layout,
    enclosure: Enclosure,
    inner: ForwardModel,
    is_margin: bool,
    ranges: Span,
    rows: Array,
) -> Span:
    """Carry the `ranges` of the inner part through the outer part, as a `Target.outer`.

    `rows` has one row of each piece, for the inputs that do not vary over it.
    """
    shapes = [value.shape[1:] for value in inner.function(*layout.inputs(rows[:1]))]
    if is_margin:
        # The outer part reads the comparison's truth value, not its margin.
        ranges = ranges.map(lambda end: 1.0 * (end >= 0))
    parts = zip(unflatten(ranges.lower, shapes), unflatten(ranges.upper, shapes), strict=True)
    outputs, _ = enclosure(layout.inputs(rows), [Jet(Span(*ends)) for ends in parts])
    return _joined([jet.value for jet in outputs], len(rows))


class Targets:
    """A factory of targets, for graphs of the same `inputs`.

    The inputs are the variables that `coordinates` lays out, then further ones of the shapes
    `extra`. The real variables among the first ``coordinates.set_count`` vary over a piece, and all
    the others are fixed in it. `givens` are the values of the data, and `negligible` is as for
    `ForwardModel`. The methods take graphs keyed by what error messages should call them.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        coordinates: Coordinates,
        givens: Mapping[Variable, Any],
        extra: Sequence[tuple[int, ...]] = (),
        negligible: Callable[[Array], Array] | None = None,
    ) -> None:
        #: Fresh variables for the inputs and the data. They cut the graphs off from the model.
        self.cuts = {v: without_dims(v).type() for v in (*givens, *inputs)}
        self.inputs = [self.cuts[v] for v in inputs]
        self.givens = {self.cuts[v]: value for v, value in givens.items()}
        places = [k for k in range(coordinates.set_count) if not coordinates.whole[k]]
        self.varying = [self.inputs[k] for k in places]
        self.layout = _Layout(coordinates, list(extra), places)
        self.negligible = negligible

    def plain(self, graphs: Mapping[str, Variable]) -> Target:
        """Return the graphs as one target that can only be evaluated, with no analysis."""
        return self._target(list(graphs), stabilised(list(graphs.values()), self.cuts))[0]

    def kind(self, graph: Variable) -> tuple[bool, ...]:
        """Return whether a graph is costly, its inner part affine, and that part a margin.

        Graphs that share one target must agree in the last two.
        """
        (output,) = stabilised([graph], self.cuts)
        parts = split(output, self.varying)
        costly = BatchFunction(self.inputs, [output], self.givens).costly
        return costly, parts.affine, parts.is_margin

    def is_continuous(self, graph: Variable) -> bool:
        """Return whether a graph is proved to have no jumps within a piece."""
        return is_continuous(stabilised([graph], self.cuts)[0], self.varying)

    def analysed(self, graphs: Mapping[str, Variable]) -> Target:
        """Return graphs of one kind as a target, with all that can be proved of them."""
        target = self._analysed(list(graphs), stabilised(list(graphs.values()), self.cuts))
        if target.traits.provable:
            return target
        return replace(target, arguments=self.arguments(graphs))

    def arguments(self, graphs: Mapping[str, Variable]) -> tuple[Target, ...]:
        """Return the `Target.arguments` of some graphs."""
        mixed = mixed_arguments(stabilised(list(graphs.values()), self.cuts), self.varying)
        return tuple(self._analysed(list(graphs)[:1], [argument]) for argument in mixed)

    def _analysed(self, names: list[str], outputs: list[Variable]) -> Target:
        parts = [split(output, self.varying) for output in outputs]
        inner = [part.inner for part in parts]
        cuts = [part.cut for part in parts]
        affine = all(part.affine for part in parts)
        is_margin = parts[0].is_margin
        target, function = self._target(names, inner)
        target = replace(target, affine=affine, sign_only=is_margin, avoids_edge=not affine)
        # If an outer part was split off, it needs an enclosure. Without one, search the whole.
        if is_margin or cuts != outputs:
            try:
                outer = self._outer(cuts, outputs, function, is_margin)
            except NoEnclosure:
                return self._target(names, outputs)[0]
            target = replace(target, outer=outer, uses=self._uses(outputs))
        if affine or not target.traits.provable:
            return target
        # A curved inner part gets what a proof can use: its enclosure, the affine forms under a
        # maximum or a minimum, and a way to compute one of its many values alone.
        with suppress(NoEnclosure):
            inner = stabilised(inner, {})
            enclosure = Enclosure(self.inputs, self.varying, inner, self.givens)
            target = replace(target, enclose=partial(_enclose, self.layout, enclosure))
            if len(inner) == 1 and (forms := forms_under_extreme(inner[0], self.varying)):
                linear, of_forms = self._target(names * len(forms), forms)
                outer = self._outer(forms, inner, of_forms, False)
                linear = replace(linear, affine=True, avoids_edge=False, outer=outer)
                target = replace(target, forms=linear)
            if len(inner) == 1 and inner[0].ndim:
                target = replace(target, element=self._element(names, inner[0], function))
        return target

    def _element(self, names: list[str], output: Variable, whole: ForwardModel) -> Target | None:
        """Return a `Target.element`, if the values are many and can be computed one by one."""
        shapes = (*self.layout.coordinates.shapes, *self.layout.extra)
        try:
            row = np.ones((1, sum(map(math.prod, shapes))))
            shape = whole.function(*self.layout.inputs(row))[0].shape[1:]
        except Exception:
            # Only the shape is wanted, and the model need not be defined at this point.
            return None
        extended, place = copy(self), pt.dscalar()
        graph = element(output, shape, place, self.varying) if math.prod(shape) > FEW else None
        if graph is None:
            return None
        # The element's flat index is one more extra input, in the last column of a row.
        extended.inputs = [*self.inputs, place]
        extended.layout = replace(self.layout, extra=[*self.layout.extra, ()])
        enclosure = Enclosure(extended.inputs, extended.varying, [graph], extended.givens)
        target = extended._target(names, [graph])[0]  # noqa: SLF001
        return replace(target, enclose=partial(_enclose, extended.layout, enclosure))

    def enclosure(self, graphs: Mapping[str, Variable]) -> Callable | None:
        """Return a `Target.enclose` of whole graphs, if they have one."""
        outputs = stabilised(list(graphs.values()), self.cuts)
        try:
            enclosure = Enclosure(self.inputs, self.varying, outputs, self.givens)
        except NoEnclosure:
            return None
        return partial(_enclose, self.layout, enclosure)

    def _outer(
        self, cuts: list[Variable], outputs: list[Variable], inner: ForwardModel, is_margin: bool
    ) -> Callable[[Span, Array], Span]:
        """Return the `Target.outer` that computes `outputs` from the ranges of the `cuts`."""
        enclosure = Enclosure(self.inputs, cuts, outputs, self.givens)
        return partial(_outer, self.layout, enclosure, inner, is_margin)

    def _uses(self, outputs: list[Variable]) -> Array:
        """Return whether the outputs read each column of a row."""
        coordinates = self.layout.coordinates
        read = depends_on(outputs, self.inputs)
        flags = np.array([variable in read for variable in self.inputs])
        if coordinates.backward:
            # The transform of one precise variable may depend on any other.
            precise = slice(coordinates.set_count, len(coordinates.shapes))
            flags[precise] = flags[precise].any()
        return flags.repeat([math.prod(s) for s in (*coordinates.shapes, *self.layout.extra)])

    def _target(self, names: list[str], outputs: list[Variable]) -> tuple[Target, ForwardModel]:
        """Return a bare target for stabilised outputs, and the forward model behind it."""
        batch = BatchFunction(self.inputs, outputs, self.givens, doubles=True)
        function = ForwardModel(batch, self.layout.coordinates, names, self.negligible)
        values = partial(_values, self.layout, function)
        return Target(
            values, self._uses(outputs), avoids_edge=True, traits=function.traits
        ), function
