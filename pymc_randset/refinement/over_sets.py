"""Questions whose answer is a group of drawn sets, and the region that such sets cover.

Prior sets and predictions do not move when an emulator changes. So their region is known from the
start, from sets that are drawn for the free variables alone.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Apply, Variable

from pymc_randset.common import Array
from pymc_randset.model.structure import Structure, flatten
from pymc_randset.model.variables import Variables
from pymc_randset.numerics.halton import halton_points, in_box
from pymc_randset.refinement.calls import Calls
from pymc_randset.refinement.errors import TOLERANCE, SetErrors, SetMeasure
from pymc_randset.refinement.region import Region
from pymc_randset.results.findings import Algorithm
from pymc_randset.results.storage import DrawnSets

#: A region is made from about this many sets, and from about this many of their members, but from
#: at least so many of each piece that has them.
_SETS = 300
_MEMBERS = 2400
_LEAST_MEMBERS = 4
#: It also gets this many points between the members of a set.
_BETWEEN = 1000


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
    chosen = [start[k] + rng.permutation(stop[k] - start[k])[:most] for k in pieces]
    member, piece = np.concatenate(chosen), pieces.repeat([*map(len, chosen)])
    columns = [
        drawn.points[rv.name][member]
        if rv.name in drawn.points
        else drawn.held[rv.name][owner[piece]]
        for rv in structure.free
    ]
    return flatten(columns, len(member)), piece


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


def region_of(sets: Sets, errors: SetErrors, rng: np.random.Generator) -> Region:
    """Return the region that some drawn sets cover: their extremes, and points between those."""
    drawn, structure = sets.drawn, sets.variables.structure
    members, piece = _members(drawn, structure, rng)
    points = members
    # A set of the discrete method is only its members.
    if (algorithm := Algorithm.of(drawn.attrs, "posterior")) is not Algorithm.DISCRETE:
        are_boxes = algorithm is Algorithm.PRIOR_DRAWS and not len(structure.order)
        points = np.vstack([members, _between(members, piece, are_boxes, rng)])
    everywhere = np.ones(len(points), bool)
    has_width = len(members) > len(np.unique(piece))
    by_width = has_width and (bool(structure.precise) or algorithm is Algorithm.PRIOR_DRAWS)
    measure = SetMeasure(errors, members, drawn.runs["run_set"][1][piece], by_width)
    is_extreme = np.arange(len(points)) < len(members)
    return Region(points, TOLERANCE * everywhere, everywhere, measure, is_extreme)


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
        self._region = region_of(plain, self._errors, rng)
        self.starts = self.span = self._region.points

    def survey(self, rng: np.random.Generator) -> Region:
        return self._region

    def answer(self, rng: np.random.Generator) -> tuple[Sets, Region]:
        sets = self._draw(self.calls.emulators)
        return sets, region_of(sets, self._errors, rng)
