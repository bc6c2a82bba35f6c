"""Questions whose answer is a group of drawn sets, and the region that such sets cover.

Prior sets and predictions do not move when an emulator changes. So their region is known from the
start, from sets that are drawn for the free variables alone.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Apply, Variable

from pymc_randset.common import Array
from pymc_randset.geometry.ranges import across
from pymc_randset.geometry.regions import Regions
from pymc_randset.model.forward import everywhere
from pymc_randset.model.structure import Structure, flatten
from pymc_randset.model.targets import Targets
from pymc_randset.model.variables import Variables
from pymc_randset.numerics.halton import corners_of_cube, halton_points, in_box
from pymc_randset.refinement.calls import Calls
from pymc_randset.refinement.errors import TOLERANCE, SetErrors, SetMeasure
from pymc_randset.refinement.region import Region
from pymc_randset.results.findings import Algorithm
from pymc_randset.results.storage import DrawnSets
from pymc_randset.stats.members import spans

#: A region is made from about this many sets, and from about this many of their members, but from
#: at least so many of each piece that has them.
_SETS = 300
_MEMBERS = 2400
_LEAST_MEMBERS = 4
#: It also gets this many points between the members of a set.
_BETWEEN = 1000
#: As many cross the range of an argument that mixes coordinates, and at least so many in each box.
_LEAST_ACROSS = 100
#: The outermost prior boxes add all their corners, along up to this many coordinates.
_ALL_CORNERS = 7


class Sets(NamedTuple):
    """Sets that were drawn but not yet stored, with what `store_sets` needs."""

    drawn: DrawnSets
    variables: Variables
    dims: dict[str, tuple[str, ...]]


def _members(
    drawn: DrawnSets, structure: Structure, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return members of some of the sets as points, and the piece of each, in ascending order."""
    owner, start, stop = (drawn.runs[f"run_{key}"][1] for key in ("set", "start", "stop"))
    pieces = np.flatnonzero(np.isin(owner, rng.permutation(owner.max() + 1)[:_SETS]))
    most = max(_MEMBERS // len(pieces), _LEAST_MEMBERS)
    # The pieces that reach furthest along some coordinate keep all their members, corners too.
    member, run = spans(start[pieces], stop[pieces])
    points = _points(drawn, structure, member, pieces[run])[:, : structure.d]
    outermost = pieces[run[np.append(points.argmin(0), points.argmax(0))]]
    chosen = [
        start[k] + rng.permutation(stop[k] - start[k])[: None if k in outermost else most]
        for k in pieces
    ]
    member, piece = np.concatenate(chosen), pieces.repeat([*map(len, chosen)])
    return _points(drawn, structure, member, piece), piece


def _points(drawn: DrawnSets, structure: Structure, member: Array, piece: Array) -> Array:
    """Return some members of some pieces as points."""
    owner = drawn.runs["run_set"][1]
    columns = [
        drawn.points[rv.name][member]
        if rv.name in drawn.points
        else drawn.held[rv.name][owner[piece]]
        for rv in structure.free
    ]
    return flatten(columns, len(member))


def _outermost(sets: Sets, nodes: Sequence[Apply]) -> list[Array]:
    """Return points of the prior boxes that reach furthest along each coordinate, however rare.

    First come their members and corners. Then, for each argument of some calls that mixes
    coordinates, come points at which it takes its whole range.
    """
    drawn, structure = sets.drawn, sets.variables.structure
    start, stop = (drawn.runs[f"run_{key}"][1] for key in ("start", "stop"))
    member, piece = spans(start, stop)
    points, starts = (
        _points(drawn, structure, member, piece),
        np.cumsum(stop - start) - stop + start,
    )
    lower, upper = (end.reduceat(points, starts) for end in (np.minimum, np.maximum))
    chosen, d = np.unique([lower.argmin(0), upper.argmax(0)]), structure.d
    found = [points[np.isin(piece, chosen)]]
    if not len(structure.order):
        is_upper = np.pad(corners_of_cube(d, _ALL_CORNERS), [(0, 0), (0, lower.shape[1] - d)])
        found[0] = np.vstack([found[0], *np.where(is_upper[:, None], upper[chosen], lower[chosen])])
    boxes = Regions.boxes(lower[chosen, :d], upper[chosen, :d], lower[chosen, d:])
    targets = Targets(structure.free, structure.coordinates(), structure.givens, (), everywhere)
    for node in nodes if d and not len(structure.order) else ():
        for argument in targets.arguments({f"'{node.op.name}'": node.outputs[0]}):
            x = across(argument, boxes, max(_BETWEEN // len(boxes), _LEAST_ACROSS))
            found.append(np.hstack([x.reshape(-1, d), boxes.held.repeat(x.shape[1], axis=0)]))
    return found


def _between(members: Array, piece: Array, are_boxes: bool, rng: np.random.Generator) -> Array:
    """Return random points within the pieces: anywhere in a box, and else between two members."""
    starts = np.flatnonzero(np.diff(piece, prepend=-1))
    k = rng.integers(len(starts), size=_BETWEEN)
    if are_boxes:
        first, second = (end.reduceat(members, starts)[k] for end in (np.minimum, np.maximum))
        return in_box(first, second, rng.random(first.shape), halton_points(_BETWEEN, 1))
    lengths = np.diff(starts, append=len(piece))
    first, second = members[starts[k] + rng.integers(lengths[k], size=(2, _BETWEEN))]
    return first + rng.random((_BETWEEN, 1)) * (second - first)


def region_of(
    sets: Sets, errors: SetErrors, rng: np.random.Generator, more: Sequence[Array] = ()
) -> Region:
    """Return the region that some drawn sets cover: their extremes, points between, and `more`."""
    drawn, structure = sets.drawn, sets.variables.structure
    members, piece = _members(drawn, structure, rng)
    points = members
    # A set of the discrete method is only its members.
    if (algorithm := Algorithm.of(drawn.attrs, "posterior")) is not Algorithm.DISCRETE:
        are_boxes = algorithm is Algorithm.PRIOR_DRAWS and not len(structure.order)
        points = np.vstack([members, _between(members, piece, are_boxes, rng)])
    points = np.vstack([points, *more])
    is_core = np.ones(len(points), bool)
    has_width = len(members) > len(np.unique(piece))
    by_width = has_width and (bool(structure.precise) or algorithm is Algorithm.PRIOR_DRAWS)
    measure = SetMeasure(errors, members, drawn.runs["run_set"][1][piece], by_width)
    is_extreme = np.arange(len(points)) < len(members)
    return Region(points, TOLERANCE * is_core, is_core, measure, is_extreme)


class OverKnownSets:
    """The `Question` of prior sets, or of a prediction.

    `plain` holds sets of the free variables alone. `draw` returns the sets that were asked for,
    given the emulators, and `graphs` are the variables that it bounds, in the structure of `plain`.
    """

    where = "at the extremes of the sets"
    is_strict = True

    def __init__(
        self,
        plain: Sets,
        nodes: Sequence[Apply],
        graphs: Sequence[Variable],
        draw: Callable[[Mapping[str, Array]], Sets],
        rng: np.random.Generator,
    ) -> None:
        structure, self._draw = plain.variables.structure, draw
        self.calls = Calls(structure, nodes)
        # A predicted reading has no graph of its own, but the outputs behind it are always judged.
        derived = [graph for graph in graphs if graph not in structure.observed]
        self._errors = SetErrors(self.calls, [], derived)
        is_prior = Algorithm.of(plain.drawn.attrs, "posterior") is Algorithm.PRIOR_DRAWS
        more = _outermost(plain, nodes) if is_prior else []
        self._region = region_of(plain, self._errors, rng, more)
        if len(more) > 1:
            # The members miss the ends of such an argument, so they do not show the sets' widths.
            measure = SetMeasure(self._errors, self._region.points, None)
            self._region = replace(self._region, measure=measure)
        self.starts, self.spans = self._region.points, [self._region.points]

    def survey(self, rng: np.random.Generator) -> Region:
        return self._region

    def answer(self, rng: np.random.Generator) -> tuple[Sets, Region]:
        sets = self._draw(self.calls.emulators)
        return sets, region_of(sets, self._errors, rng)
