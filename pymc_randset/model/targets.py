"""Turn graphs into what the geometry needs to know of them."""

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
from pymc_randset.graph.batch import BatchFunction, depends_on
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
    """A row is a sampler's point, then the extra inputs."""

    coordinates: Coordinates
    extra: list[tuple[int, ...]]
    #: Which inputs vary over a piece.
    varying: list[int]

    def split(self, rows: Array) -> list[Array]:
        """Return the points, and each extra input."""
        size = sum(map(math.prod, self.coordinates.shapes))
        return [rows[:, :size], *unflatten(rows[:, size:], self.extra)]

    def inputs(self, rows: Array) -> list[Array]:
        z, *extra = self.split(rows)
        return [*self.coordinates.values(z), *extra]

    def moving(self, rows: Array) -> list[Array]:
        parts = unflatten(rows, self.coordinates.shapes)
        return [parts[k] for k in self.varying]


def _joined(spans: Sequence[Span], count: int) -> Span:
    return Span(*[flatten([vars(s)[end] for s in spans], count) for end in ("lower", "upper")])


def _values(layout: _Layout, function: ForwardModel, rows: Array) -> Array:
    return flatten(function(*layout.split(rows)), len(rows)).astype(float)


def _enclose(
    layout: _Layout, enclosure: Enclosure, lower: Array, upper: Array, along: Array | None
) -> Enclosed:
    jets = [Jet(Span(*ends)) for ends in zip(*map(layout.moving, (lower, upper)), strict=True)]
    if along is not None:
        seeds = np.vstack([np.eye(lower.shape[1])[along], np.zeros(lower.shape[1])])
        gradients = [Span.point(seed[:, None]) for seed in layout.moving(seeds)]
        jets = [Jet(jet.value, own) for jet, own in zip(jets, gradients, strict=True)]
    outputs, work = enclosure(layout.inputs(lower), jets)
    values = _joined([jet.value for jet in outputs], len(lower)).defined()
    if along is None:
        return Enclosed(values, None, work)
    layers = len(along) + 1

    def spread(jet: Jet, end: Array) -> Array:
        shape = jet.value.lower.shape[1:]
        return np.broadcast_to(end, (layers, len(lower), *shape)).reshape(-1, math.prod(shape))

    gradients = [(jet.gradients or ZERO).map(partial(spread, jet)) for jet in outputs]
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
    shapes = [value.shape[1:] for value in inner.function(*layout.inputs(rows[:1]))]
    if is_margin:
        ranges = ranges.map(lambda end: 1.0 * (end >= 0))
    parts = zip(unflatten(ranges.lower, shapes), unflatten(ranges.upper, shapes), strict=True)
    outputs, _ = enclosure(layout.inputs(rows), [Jet(Span(*ends)) for ends in parts])
    return _joined([jet.value for jet in outputs], len(rows))


class Targets:
    """Makes targets of graphs of `inputs`: those that `coordinates` lays out, then extra ones.

    The real variables among the first ``coordinates.set_count`` vary over a piece.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        coordinates: Coordinates,
        givens: Mapping[Variable, Any],
        extra: Sequence[tuple[int, ...]] = (),
        negligible: Callable[[Array], Array] | None = None,
    ) -> None:
        self.cuts = {v: without_dims(v).type() for v in (*givens, *inputs)}
        self.inputs = [self.cuts[v] for v in inputs]
        self.givens = {self.cuts[v]: value for v, value in givens.items()}
        places = [k for k in range(coordinates.set_count) if not coordinates.whole[k]]
        self.varying = [self.inputs[k] for k in places]
        self.layout = _Layout(coordinates, list(extra), places)
        self.negligible = negligible

    def plain(self, graphs: Mapping[str, Variable]) -> Target:
        """Return the graphs, by what messages call them, with nothing known of them."""
        return self._target(list(graphs), stabilised(list(graphs.values()), self.cuts))[0]

    def kind(self, graph: Variable) -> tuple[bool, ...]:
        """Return whether a graph is costly, and what all that share one target must agree in."""
        (output,) = stabilised([graph], self.cuts)
        parts = split(output, self.varying)
        costly = BatchFunction(self.inputs, [output], self.givens).costly
        return costly, parts.affine, parts.is_margin

    def analysed(self, graphs: Mapping[str, Variable]) -> Target:
        """Return graphs of one kind as a target, with all that can be proved of them."""
        names = list(graphs)
        outputs = stabilised(list(graphs.values()), self.cuts)
        parts = [split(output, self.varying) for output in outputs]
        inner = [part.inner for part in parts]
        cuts = [part.cut for part in parts]
        affine = all(part.affine for part in parts)
        is_margin = parts[0].is_margin
        target, function = self._target(names, inner)
        target = replace(target, affine=affine, sign_only=is_margin, avoids_edge=not affine)
        if is_margin or cuts != outputs:
            try:
                outer = self._outer(cuts, outputs, function, is_margin)
            except NoEnclosure:
                return self._target(names, outputs)[0]
            target = replace(target, outer=outer, uses=self._uses(outputs))
        if affine or not target.traits.provable:
            return target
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
        own, place = copy(self), pt.dscalar()
        graph = element(output, shape, place, self.varying) if math.prod(shape) > FEW else None
        if graph is None:
            return None
        own.inputs = [*self.inputs, place]
        own.layout = replace(self.layout, extra=[*self.layout.extra, ()])
        enclosure = Enclosure(own.inputs, own.varying, [graph], own.givens)
        target = own._target(names, [graph])[0]  # noqa: SLF001
        return replace(target, enclose=partial(_enclose, own.layout, enclosure))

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
        enclosure = Enclosure(self.inputs, cuts, outputs, self.givens)
        return partial(_outer, self.layout, enclosure, inner, is_margin)

    def _uses(self, outputs: list[Variable]) -> Array:
        coordinates = self.layout.coordinates
        read = depends_on(outputs, self.inputs)
        flags = np.array([variable in read for variable in self.inputs])
        if coordinates.backward:
            # The transform of one precise variable may depend on any other.
            precise = slice(coordinates.set_count, len(coordinates.shapes))
            flags[precise] = flags[precise].any()
        return flags.repeat([math.prod(s) for s in (*coordinates.shapes, *self.layout.extra)])

    def _target(self, names: list[str], outputs: list[Variable]) -> tuple[Target, ForwardModel]:
        batch = BatchFunction(self.inputs, outputs, self.givens, doubles=True)
        function = ForwardModel(batch, self.layout.coordinates, names, self.negligible)
        values = partial(_values, self.layout, function)
        return Target(
            values, self._uses(outputs), avoids_edge=True, traits=function.traits
        ), function
