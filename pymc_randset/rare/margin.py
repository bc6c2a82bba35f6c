"""The user's event, as a test of drawn sets."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_randset.common import Array
from pymc_randset.distributions.prior import labels_of
from pymc_randset.execution.counts import count
from pymc_randset.execution.traits import BLACK_BOX, Traits
from pymc_randset.geometry.extremes import SIGNS
from pymc_randset.geometry.ranges import Quality, Ranges, ranges
from pymc_randset.geometry.regions import Regions
from pymc_randset.geometry.target import Target
from pymc_randset.graph.failure_modes import failure_modes
from pymc_randset.graph.intervals.spans import Span
from pymc_randset.graph.operations import without_dims
from pymc_randset.graph.tracing import trace
from pymc_randset.model.forward import everywhere
from pymc_randset.model.structure import Coordinates, Structure
from pymc_randset.model.targets import Targets
from pymc_randset.numerics.differences import finite_differences, stepped
from pymc_randset.particles.tempering import Particles
from pymc_randset.samplers.tempered.base import SetDistribution
from pymc_randset.sources.problem import Problem
from pymc_randset.stats.functions import confirmed
from pymc_randset.stats.space import as_argument
from pymc_randset.stats.user_function import AtTable, Function

#: The ends of a range, and so the bounds that they decide.
BELIEF, PLAUSIBILITY = 0, 1
#: The event is first tried at this many likely points, where any error is the user's to see.
_TRIED = 64
#: Stands for a margin that is not a number, on the side that widens the bounds.
_UNDEFINED = 1e100
#: Tips stand for whole sets if, on this many, none falls short by this share of its range.
_COMPARED = 48
_SHORT = 0.01
#: Slopes are taken over this share of the cloud's deviation.
_STEP = 0.01


class Event(NamedTuple):
    """A set passes if one end of the margin's range over it is at least `threshold`."""

    end: int
    threshold: float = 0.0


def _called(at_table: AtTable, variables: Target, rows: Array) -> Array:
    return at_table(variables.function(rows))[:, None]


def _over_level(function: Callable[[Array], Array], offset: float, rows: Array) -> Array:
    return function(rows) - offset - rows[:, -1:]


def _sign(ends: Span, rows: Array) -> Span:
    return ends.map(lambda end: end >= 0)


def _filled(function: Callable[[Array], Array], end: int, rows: Array) -> Array:
    values = function(rows)
    return np.where(np.isnan(values), _UNDEFINED if end else -_UNDEFINED, values)


def _slopes(target: Target, problem: Problem, rows: Array) -> Array:
    """Return the slopes along x by forward differences; where there are none, some direction."""
    d, steps = problem.d, problem.scale * ~problem.frozen * _STEP
    ends = stepped(rows[:, :d], steps, problem.inside[1])
    _, found = finite_differences(lambda _, at: target.function(at)[:, 0], rows, np.arange(d), ends)
    gradients = np.nan_to_num(found, posinf=0, neginf=0)
    return np.where(gradients.any(1, keepdims=True), gradients, 1.0)


@dataclass(frozen=True)
class Margin:
    """Targets of rows that end in a level: the margin less that, and whether that is at least 0.

    Where the margin is undefined, the event counts as possible but not as certain.
    """

    value: Target
    sign: Target
    #: The margin at single points, with nothing peeled off.
    plain: Target
    #: Whether it only says True or False, so that it shows no way to the event.
    is_test: bool
    traits: Traits
    #: Whether the tips of a set along the slopes of `value` give its whole range.
    support_points_suffice: bool = False
    #: The margin of each way to fail, for each place where the event's graph chooses among some.
    ways: tuple[Target, ...] = ()

    @classmethod
    def of(
        cls, function: Function, structure: Structure, coordinates: Coordinates, pilot: Array
    ) -> "Margin":
        graphs, labels = variables_of(function, structure)
        structure.require_exact(list(graphs.values()))
        level = pt.dscalar()
        inputs = [*structure.free, level]
        targets = Targets(inputs, coordinates, structure.givens, [()], everywhere)
        named = {f"'{name}'": graph for name, graph in graphs.items()}
        variables = targets.plain(named)
        # The search goes where the model may make no sense.
        at_table = AtTable(function, graphs, labels, may_fail=True)
        rows = np.pad(pilot[:: -(-len(pilot) // _TRIED)], ((0, 0), (0, 1)))
        found = at_table.first(variables.function(rows))
        if np.isnan(found).all():
            # Either of these raises, with the cause.
            table = Targets(inputs, coordinates, structure.givens, [()]).plain(named).function(rows)
            at_table.strictly(table)
        is_test = not function.gave_margin(found)
        target = replace(variables, function=partial(_called, at_table, variables))
        graph = confirmed(trace(function, graphs, labels), targets, target, rows[found == found])
        if graph is None:
            uses = np.append(target.uses[:-1], True)
            over_level = partial(_over_level, target.function, is_test / 2)
            value = replace(target, function=over_level, uses=uses)
            return cls(
                value, replace(value, sign_only=True, outer=_sign), value, is_test, BLACK_BOX
            )
        margin = {function.argument: graph - (is_test / 2 + level)}
        sign = targets.analysed({function.argument: graph if is_test else graph - level >= 0})
        plain = targets.plain(margin)
        value = plain if is_test else targets.analysed(margin)
        ways = failure_modes(graph, structure.free) if variables.traits.provable else []
        apart = tuple(targets.plain({function.argument: own}) for own in ways)
        return cls(value, sign, plain, is_test, variables.traits, ways=apart)

    def at(self, problem: Problem, z: Array) -> Array:
        """Return the margin at points, with NaN where it is undefined."""
        if not len(z):
            return np.empty(0)
        z = problem.within_hull(z) if self.sign.avoids_edge else z
        return self.plain.function(np.pad(z, ((0, 0), (0, 1))))[:, 0]

    def _at_members(self, sets: SetDistribution, state: Particles, end: int) -> Array:
        return _filled(partial(self.at, sets.problem), end, state.z)

    def over(self, regions: Regions, end: int, signs: bool = True) -> Ranges:
        target = self.sign if signs else self.value
        return ranges(replace(target, function=partial(_filled, target.function, end)), regions)

    def _at_support_points(
        self, sets: SetDistribution, state: Particles, end: int
    ) -> tuple[Array, Array]:
        """Return one end of the range over each set's tips, and whether a search is in doubt."""
        problem, d = sets.problem, sets.problem.d
        target = replace(self.value, function=partial(_filled, self.value.function, end))
        rows = np.pad(problem.within_hull(state.z), ((0, 0), (0, 1)))
        gradients = _slopes(target, problem, rows)[:, None]
        # What is peeled off the margin may rise or fall.
        down = np.hstack([gradients, -gradients]) if target.outer else gradients * SIGNS[end]
        x, owner, settled = sets.support_points(state, down)
        boxes = Regions.boxes(x.min(1), x.max(1), rows[owner, d:])
        support_points = replace(boxes, points=x, inside=problem.inside).as_polytopes()
        found = ranges(replace(target, affine=True), support_points).bounds[:, 0, end]
        reached = self._at_members(sets, state, end)
        (np.fmax if end else np.fmin).at(reached, owner, found)
        return reached, np.bincount(owner, ~settled, len(state)) > 0

    def tried_on(self, sets: SetDistribution, rng: np.random.Generator) -> "Margin":
        """Find out whether tips suffice. Along a bent set, a search may stop at the lower one."""
        if not (sets.has_support_points and self.value.affine):
            return self
        state = sets.large(_COMPARED, rng)
        whole = np.array([self.scores(sets, end, state) for end in (BELIEF, PLAUSIBILITY)])
        support_points = np.array(
            [self._at_support_points(sets, state, end)[0] for end in (BELIEF, PLAUSIBILITY)]
        )
        short = (support_points - whole) * SIGNS[:, None]
        return replace(
            self, support_points_suffice=bool((short <= _SHORT * np.ptp(whole, axis=0)).all())
        )

    def holds(self, sets: SetDistribution, event: Event, state: Particles) -> Array:
        """Return which sets pass. One member often settles it, or else the tip along the slope."""
        passed = self._at_members(sets, state, event.end) >= event.threshold
        at = np.flatnonzero((passed != event.end) & sets.has_size)
        if sets.has_support_points and not self.is_test and len(at):
            reached, unsure = self._at_support_points(sets, state[at], event.end)
            passed[at] = reached >= event.threshold
            at = at[(passed[at] != event.end) & (unsure | (not self.support_points_suffice))]
        if len(at):
            is_known, unsure, loose = np.zeros((3, len(at)), bool)
            for regions, owner in sets.regions(state[at], np.array([event.threshold])):
                found = self.over(regions, event.end)
                outer, inner = (
                    (v[:, 0, event.end] > 0) == event.end for v in (found.bounds, found.found)
                )
                is_known[owner[outer]] = True
                loose[owner[outer & ~inner]] = True
                unsure[owner[found.quality[:, 0] == Quality.DOUBTFUL]] = True
            passed[at] ^= is_known
            count(doubtful=(unsure & ~is_known).sum(), loose=loose.sum())
        count(passed=passed.sum())
        return passed

    def scores(self, sets: SetDistribution, end: int, state: Particles) -> Array:
        """Return one end of the margin's range over each set."""
        if self.is_test:
            return self.holds(sets, Event(end), state) - 0.5
        if self.support_points_suffice:
            return self._at_support_points(sets, state, end)[0]
        scores = self._at_members(sets, state, end)
        for regions, owner in sets.regions(state, np.zeros(1)) if sets.has_size else ():
            found = self.over(regions, end, signs=False).bounds[:, 0, end]
            (np.fmax if end else np.fmin).at(scores, owner, found)
        return scores

    def members(self, sets: SetDistribution, state: Particles) -> tuple[Array, Array]:
        """Return members at which the margin is extreme, and whose they are."""
        points, owners = [state.z], [np.arange(len(state))]
        for regions, owner in sets.regions(state, np.zeros(1)) if sets.has_size else ():
            where = self.over(regions, PLAUSIBILITY).where
            piece = np.arange(len(owner)).repeat(where.shape[1])
            points.append(regions.rows(piece, where.reshape(len(piece), -1))[:, :-1])
            owners.append(owner[piece])
        return np.concatenate(points), np.concatenate(owners)


def variables_of(
    function: Function, structure: Structure
) -> tuple[dict[str, Variable], dict[str, Any]]:
    """Return the graph of each variable that a function names, and its labels if it has any."""
    graphs, labels = {}, {}
    for name in dict.fromkeys(function.names.values()):
        variable = structure.model[name]
        is_whole = not variable.dtype.startswith("float")
        graphs[name] = as_argument(without_dims(variable), structure.shape(variable), is_whole)
        labels[name] = labels_of(variable)
    return graphs, labels
