"""The user's event as a limit state: a margin of the held variables and of the aleatory scores.

An event that returns an array, such as a margin for each year, is one limit state for each element.
Each is traced to a graph if possible. A comparison such as ``load >= strength`` then gets its
margin back, interval arithmetic can show that an outcome is impossible, and a maximum shows the
separate ways to fail. Those matter because the greatest of several margins hides all the others.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from pymc_randset.common import Array
from pymc_randset.execution.traits import BLACK_BOX, Traits
from pymc_randset.failure.design_points import scatter
from pymc_randset.geometry.target import Target
from pymc_randset.graph.failure_modes import LOOKED_AT, conditions, failure_modes
from pymc_randset.graph.forms import margin_of
from pymc_randset.graph.operations import is_approximate, is_foreign
from pymc_randset.model.forward import everywhere
from pymc_randset.model.structure import Coordinates, Structure, users_name
from pymc_randset.model.targets import Targets
from pymc_randset.rare.margin import read_event, variables_of, within_quantiles
from pymc_randset.simulators.operation import calls_in, calls_of
from pymc_randset.stats.user_function import AtTable, Function

#: The event's shape is read at this many points, which is unlikely to be the length of an axis.
_PROBED = 13


@dataclass(frozen=True)
class LimitState:
    """One margin. Its targets take rows that hold x, then the scores, and then a 0."""

    #: The margin at single points, and the same with all that helps to find its range over x.
    plain: Target
    analysed: Target
    #: The number of scores.
    size: int
    traits: Traits
    #: The values of the aleatory variables.
    aleatory: Target
    #: The scores of each aleatory variable, as a row of 1s and 0s.
    blocks: Array
    #: The margin of each way to fail that the graph shows, and which of its values those are.
    of_ways: Target | None = None
    ways: Sequence[int] = ()
    #: Encloses the margin, given the ends of those values and then x; None if its graph cannot.
    enclose: Callable | None = None
    #: Whether there can be no way to fail besides those, and whether a simulator stands behind it.
    shows_all_ways: bool = False
    is_emulated: bool = False
    #: The margins of the conditions in its graph, such as that of an ``np.where``.
    of_conditions: Target | None = None

    def rows(self, x: Array, u: Array) -> Array:
        """Return the rows for some scores, at one x or at one for each."""
        rows = np.zeros((len(u), x.shape[-1] + self.size + 1))
        rows[:, : x.shape[-1]], rows[:, x.shape[-1] : -1] = x, u
        return rows

    def at(self, x: Array, u: Array) -> Array:
        """Return the margin, with NaN where it is undefined."""
        return self.plain.function(self.rows(x, u))[:, 0] if len(u) else np.empty(0)

    def of_way(self, way: int, x: Array, u: Array) -> Array:
        """Return the margin of one of the `ways` alone."""
        assert self.of_ways
        return self.of_ways.function(self.rows(x, u))[:, way]

    def conditions(self, x: Array, u: Array) -> Array:
        """Return the margins of the conditions, as (points, conditions)."""
        assert self.of_conditions
        return self.of_conditions.function(self.rows(x, u))

    def is_decided(self, x: Array, u: Array) -> bool:
        """Whether the margin is proved to keep one sign, as far out as the scores `u` reach."""
        if not self.enclose:
            return False
        values = self.aleatory.function(self.rows(x, u))
        lower, upper = (np.append(end, x)[None] for end in (values.min(0), values.max(0)))
        span = self.enclose(lower, upper, None).values
        return bool(span.upper.max() < 0 or span.lower.min() >= 0)


def reads_simulator(function: Function, structure: Structure) -> bool:
    """Whether an event reads a simulator."""
    model = structure.model
    return bool(calls_of(model) and calls_in(model[name] for name in function.names.values()))


def reads_solver(function: Function, structure: Structure) -> bool:
    """Whether the variables of an event come from a simulator or from a black box."""
    nodes = toposort([structure.model[name] for name in function.names.values()], structure.free)
    return any(is_foreign(node.op) or is_approximate(node.op) for node in nodes)


def shape_of_event(
    function: Function, structure: Structure, points: Array | None
) -> tuple[int, ...]:
    """Return the shape of what the user's function gives at one of some `points`.

    With None it is given made-up values, as it must be until a simulator has an emulator.
    """
    graphs, labels = variables_of(function, structure)
    structure.require_exact(list(graphs.values()))
    if points is None:
        width = sum(math.prod(graph.type.shape) for graph in graphs.values())
        table = np.random.default_rng(0).uniform(0, 1 / 2, (_PROBED, width))
    else:
        inputs = structure.free, structure.coordinates(), structure.givens
        named = {f"'{name}'": graph for name, graph in graphs.items()}
        table = Targets(*inputs, negligible=everywhere).plain(named).function(points[:_PROBED])
    return AtTable(function, graphs, labels).shape(table)


def elements_of(function: Function, shape: tuple[int, ...]) -> list[Function]:
    """Return one function for each element of an event."""
    if not shape:
        return [function]
    return [replace(function, call=partial(_element, function.call, k)) for k in np.ndindex(shape)]


def _element(call: Callable, index: tuple[int, ...], /, **variables: Any) -> Any:
    return call(**variables)[(slice(None), *index)]


def _less(function: Callable[[Array], Array], offset: float, rows: Array) -> Array:
    return function(rows) - offset


def limit_state(
    function: Function, structure: Structure, scores: Sequence[Variable], points: Array
) -> LimitState:
    """Build the limit state of a scalar event, and check the user's function at some `points`.

    The `scores` are the last of the structure's free variables.
    """
    coordinates, count = structure.coordinates(), len(structure.free) - len(scores)
    targets, _, called, graph, is_boolean = read_event(function, structure, coordinates, points)
    variables = [structure.model[users_name(score)] for score in scores]
    aleatory = targets.plain({f"'{variable.name}'": variable for variable in variables})
    sizes = coordinates.sizes[count:]
    size, blocks = sum(sizes), np.eye(len(sizes)).repeat(sizes, axis=1)
    is_emulated = reads_simulator(function, structure)
    if graph is None:
        plain = replace(called, function=partial(_less, called.function, is_boolean / 2))
        return LimitState(plain, plain, size, BLACK_BOX, aleatory, blocks, is_emulated=is_emulated)
    margin = {function.argument: margin_of(graph, structure.free) if is_boolean else graph}
    # For the enclosure the aleatory variables themselves are inputs, so quantiles need none.
    inputs, shapes = [*variables, *structure.free[:count]], structure.shapes
    layout = Coordinates(
        [variable.name for variable in inputs],
        shapes[count:] + shapes[:count],
        [False] * len(scores) + coordinates.whole[:count],
        len(scores),
    )
    enclose = Targets(inputs, layout, structure.givens).enclosure(margin)
    plain, analysed = targets.plain(margin), targets.analysed(margin)
    ignored = within_quantiles(structure)
    choices = failure_modes(margin[function.argument], structure.free, ignored)
    limit = LimitState(plain, analysed, size, plain.traits, aleatory, blocks, enclose=enclose)
    shows_all_ways = plain.traits.provable and len(choices) < LOOKED_AT
    limit = replace(limit, shows_all_ways=shows_all_ways, is_emulated=is_emulated)
    if tests := conditions(margin[function.argument], structure.free, scores, ignored):
        named = {f"{function.argument}, condition {k}": own for k, own in enumerate(tests)}
        limit = replace(limit, of_conditions=targets.plain(named))
    if not choices:
        return limit
    of_ways = targets.plain({f"{function.argument}, {k}": own for k, own in enumerate(choices)})
    return replace(limit, of_ways=of_ways, ways=_true_ways(limit, of_ways, points))


def _true_ways(limit: LimitState, of_ways: Target, points: Array) -> list[int]:
    """Return which options of the graph's choices are ways to fail, judging at wide scores.

    The margin of a way never exceeds the event's. That of a condition which must hold does.
    """
    rng, width = np.random.default_rng(0), points.shape[1] - limit.size
    u = scatter(limit.blocks, rng)
    rows = limit.rows(points[rng.integers(len(points), size=len(u)), :width], u)
    whole, options = limit.plain.function(rows), of_ways.function(rows)
    is_same = np.isclose(options, whole, equal_nan=True)
    return np.flatnonzero((is_same | ~(options > whole)).all(0) & ~is_same.all(0)).tolist()
