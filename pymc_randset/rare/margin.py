"""Decide whether drawn sets lie in the user's event, and how near to it they come.

The event is given by a *margin*, a function that is at least 0 where the event holds. A set counts
toward the belief if the margin's least value over it is at least 0, and toward the plausibility if
its greatest value is. So each bound is decided by one *end* of the margin's range. Subset
simulation asks the same with a threshold below 0.

The question is asked at every Metropolis step within the event, so the cheap tests come first. One
member above the threshold shows that a set meets the event, and one below it that the set does not
lie within it. We try the particle's own point, then the set's support point along the margin's
gradient, and only then `geometry.ranges`. An answer that rests on such a member is exact. If a
search misses that member the bounds err inward, and if an enclosure is loose they err outward.
Doubtful searches and loose enclosures are counted, so that `probability` can warn of them.

The scheme is the package's own: see "Rare events" in ``docs/explanation/tails.md``.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_randset.common import Array
from pymc_randset.distributions.prior import labels_of
from pymc_randset.execution.counts import count
from pymc_randset.execution.traits import BLACK_BOX, Traits
from pymc_randset.geometry.extremes import SIGNS
from pymc_randset.geometry.ranges import Quality, Ranges, ranges
from pymc_randset.geometry.regions import Regions
from pymc_randset.geometry.target import Target
from pymc_randset.graph.batch import depends_on
from pymc_randset.graph.failure_modes import failure_modes
from pymc_randset.graph.operations import without_dims
from pymc_randset.graph.tracing import trace
from pymc_randset.model.forward import everywhere
from pymc_randset.model.structure import Coordinates, Structure
from pymc_randset.model.targets import Targets
from pymc_randset.numerics.differences import finite_differences, stepped
from pymc_randset.particles.tempering import Particles
from pymc_randset.samplers.tempered.base import SetDistribution
from pymc_randset.sources.problem import Problem, with_x
from pymc_randset.stats.functions import confirmed, sign_of
from pymc_randset.stats.space import as_argument
from pymc_randset.stats.user_function import AtTable, Function

#: The lower and upper ends of a range, named for the bounds that they decide.
BELIEF, PLAUSIBILITY = 0, 1
#: The event is first tried at up to this many pilot draws. An error there is raised for the user to
#: see, whereas one far from them only makes the margin undefined.
_TRIED = 64
#: Stands for a margin that is not a number, with the sign that widens the bounds.
UNDEFINED = 1e100
#: Support points are compared with the full range on this many sets.
_COMPARED = 48
#: They stand for whole sets if none falls short by over this share of its set's range.
_SHORT = 0.01
#: The step of a finite difference, as a share of the pilot draws' deviation.
_STEP = 0.01


class Event(NamedTuple):
    """An event of drawn sets: one `end` of the margin's range is at least `threshold`.

    The user's event has the threshold 0, and subset simulation approaches it through lower ones.
    """

    end: int
    threshold: float = 0.0


def _called(at_table: AtTable, variables: Target, rows: Array) -> Array:
    """Call the user's own function on the values of its `variables`: (rows, 1)."""
    return at_table(variables.function(rows))[:, None]


def _over_threshold(function: Callable[[Array], Array], offset: float, rows: Array) -> Array:
    """Return by how much a function, less `offset`, exceeds the threshold that ends each row."""
    return function(rows) - offset - rows[:, -1:]


def _filled(function: Callable[[Array], Array], end: int, rows: Array) -> Array:
    """Return a function's values, with NaN as very high for the upper end, or else very low."""
    values = function(rows)
    return np.where(np.isnan(values), UNDEFINED if end else -UNDEFINED, values)


def _gradients(target: Target, problem: Problem, rows: Array) -> Array:
    """Return a target's gradients in x, (rows, d), by forward differences.

    They serve as directions to search in, so one that is zero or undefined becomes all ones.
    """
    d, steps = problem.d, problem.scale * ~problem.frozen * _STEP
    ends = stepped(rows[:, :d], steps, problem.inside[1])
    _, differences = finite_differences(
        lambda _, at: target.function(at)[:, 0], rows, np.arange(d), ends
    )
    gradients = np.nan_to_num(differences, posinf=0, neginf=0)
    return np.where(gradients.any(1, keepdims=True), gradients, 1.0)


class ReadEvent(NamedTuple):
    """The user's function, tried and traced. A row is a point, and then a `threshold`."""

    targets: Targets
    threshold: Variable
    #: Calls the function itself.
    target: Target
    #: Its graph, or None if it could not be traced.
    graph: Variable | None
    is_boolean: bool


def read_event(
    function: Function, structure: Structure, coordinates: Coordinates, pilot: Array
) -> ReadEvent:
    """Check the user's `function` at some of the `pilot` draws, and trace it if possible."""
    graphs, labels = variables_of(function, structure)
    structure.require_exact(list(graphs.values()))
    threshold = pt.dscalar()
    inputs = [*structure.free, threshold]
    targets = Targets(inputs, coordinates, structure.givens, [()], everywhere)
    named = {f"'{name}'": graph for name, graph in graphs.items()}
    variables = targets.plain(named)

    # Try the function itself. It may fail later, far out, where the model may make no sense.
    at_table = AtTable(function, graphs, labels, may_fail=True)
    rows = np.pad(pilot[:: -(-len(pilot) // _TRIED)], ((0, 0), (0, 1)))
    table = variables.function(rows)
    values = at_table.first(table)
    if np.isnan(values).all():
        # It is undefined at every draw. Run the model and then the function strictly, so that
        # the one at fault raises with the cause.
        table = Targets(inputs, coordinates, structure.givens, [()]).plain(named).function(rows)
        at_table.strictly(table)
    is_boolean = not at_table.gave_margin(table, values)

    # A traced graph is used only if it agrees with the function wherever that is not NaN.
    target = replace(variables, function=partial(_called, at_table, variables))
    graph = confirmed(trace(function, graphs, labels), targets, target, rows[values == values])
    return ReadEvent(targets, threshold, target, graph, is_boolean)


@dataclass(frozen=True)
class Margin:
    """The user's event, in the forms that the tests of sets need.

    Its targets take rows that hold a point and then a threshold, so that one compiled function
    serves every threshold. Where the margin is undefined, the event counts as possible but not as
    certain.
    """

    #: The margin less the threshold. An event that is True or False has the margin 1/2 or -1/2.
    value: Target
    #: Whether that is at least 0, which can take less work to decide than its whole range.
    sign: Target
    #: The same as `value`, for single points: no `Target.outer` is split off its function.
    plain: Target
    #: Whether the event only says True or False, so that nothing shows which way it lies.
    is_boolean: bool
    traits: Traits
    #: Whether a set's support points along the gradient of `value` give its whole range.
    support_points_suffice: bool = False
    #: One target for each place where the event's graph chooses among failure modes. Its values are
    #: the event's margin and then each mode's (see `graph.failure_modes`).
    failure_modes: tuple[Target, ...] = ()

    @classmethod
    def of(
        cls, function: Function, structure: Structure, coordinates: Coordinates, pilot: Array
    ) -> "Margin":
        """Build the margin of the user's `function`, and check it at some of the `pilot` draws.

        The function is traced to a graph if possible, so that its ranges can be proved and its
        failure modes listed. Otherwise it is called as a black box.
        """
        targets, threshold, target, graph, is_boolean = read_event(
            function, structure, coordinates, pilot
        )
        if graph is None:
            uses = np.append(target.uses[:-1], True)
            over_threshold = partial(_over_threshold, target.function, is_boolean / 2)
            value = replace(target, function=over_threshold, uses=uses)
            return cls(value, sign_of(value), value, is_boolean, BLACK_BOX)
        margin = {function.argument: graph - (is_boolean / 2 + threshold)}
        sign = targets.analysed(
            {function.argument: graph if is_boolean else graph - threshold >= 0}
        )
        plain = targets.plain(margin)
        value = plain if is_boolean else targets.analysed(margin)
        choices = []
        if target.traits.provable:
            choices = failure_modes(graph, structure.free, within_quantiles(structure))
        by_choice = tuple(targets.plain({function.argument: choice}) for choice in choices)
        return cls(value, sign, plain, is_boolean, target.traits, failure_modes=by_choice)

    def at(self, problem: Problem, z: Array) -> Array:
        """Return the margin at points, with NaN where it is undefined."""
        if not len(z):
            return np.empty(0)
        if self.sign.avoids_edge:
            z = with_x(z, np.clip(z[:, : problem.d], *problem.inside_or_atom))
        return self.plain.function(np.pad(z, ((0, 0), (0, 1))))[:, 0]

    def _at_members(self, sets: SetDistribution, state: Particles, end: int) -> Array:
        """Return the margin at each particle's own point, which is one member of its set."""
        return _filled(partial(self.at, sets.problem), end, state.z)

    def over(self, problem: Problem, regions: Regions, end: int, signs: bool = True) -> Ranges:
        """Return the range of `sign` over each region, or without `signs` that of `value`.

        An undefined margin is filled in for the given `end`, so only that end should be read.
        """
        target = self.sign if signs else self.value
        regions = replace(regions, inside=problem.inside_or_atom)
        return ranges(replace(target, function=partial(_filled, target.function, end)), regions)

    def _at_support_points(
        self, sets: SetDistribution, state: Particles, end: int
    ) -> tuple[Array, Array]:
        """Return one end of the margin's range over a few members of each set, as an inner bound.

        Those are the particle's own point, and the support points of its pieces along the gradient
        there. The second result says for each set whether a search for them failed to settle.
        """
        problem, d = sets.problem, sets.problem.d
        target = replace(self.value, function=partial(_filled, self.value.function, end))
        rows = np.pad(problem.within_hull(state.z), ((0, 0), (0, 1)))
        gradients = _gradients(target, problem, rows)[:, None]
        # A support point is the lowest along its direction. These are the gradients of the inner
        # part, and an outer part may rise or fall with that, so then both directions are needed.
        directions = np.hstack([gradients, -gradients]) if target.outer else gradients * SIGNS[end]
        x, owner, settled = sets.support_points(state, directions)
        # Pass the points through `ranges`, which applies any outer part.
        boxes = Regions.boxes(x.min(1), x.max(1), rows[owner, d:])
        support_points = replace(boxes, points=x, inside=problem.inside_or_atom).as_polytopes()
        of_pieces = ranges(replace(target, affine=True), support_points).bounds[:, 0, end]
        reached = self._at_members(sets, state, end)
        (np.fmax if end else np.fmin).at(reached, owner, of_pieces)
        return reached, np.bincount(owner, ~settled, len(state)) > 0

    def tried_on(self, sets: SetDistribution, rng: np.random.Generator) -> "Margin":
        """Return this margin with `support_points_suffice` decided, by a trial on some large sets.

        An affine margin is extreme at a support point. But on a curved set the search for that
        point may stop at a local optimum, so it is compared with the full range.
        """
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
        """Return whether each set lies in `event`.

        One member decides a set if it passes for the plausibility, or fails for the belief. Any
        other answer is provisional, and further members are sought that would overturn it.
        """
        passed = self._at_members(sets, state, event.end) >= event.threshold
        undecided = np.flatnonzero((passed != event.end) & sets.has_size)

        # The support point along the gradient is the likeliest member to overturn the answer.
        if sets.has_support_points and not self.is_boolean and len(undecided):
            reached, unsure = self._at_support_points(sets, state[undecided], event.end)
            passed[undecided] = reached >= event.threshold
            may_fall_short = unsure | (not self.support_points_suffice)
            undecided = undecided[(passed[undecided] != event.end) & may_fall_short]

        # The rest need the range over each piece, and any one piece can overturn the answer. That
        # is loose if only an enclosure does so, with no member found to bear it out.
        is_overturned, unsure, loose = np.zeros((3, len(undecided)), bool)
        if len(undecided):
            for regions, owner in sets.regions(state[undecided], np.array([event.threshold])):
                of_pieces = self.over(sets.problem, regions, event.end)
                by_bounds, by_members = (
                    (v[:, 0, event.end] > 0) == event.end
                    for v in (of_pieces.bounds, of_pieces.found)
                )
                is_overturned[owner[by_bounds]] = True
                loose[owner[by_bounds & ~by_members]] = True
                unsure[owner[of_pieces.quality[:, 0] == Quality.DOUBTFUL]] = True
            passed[undecided] ^= is_overturned
        # Each bound is judged by itself, and at the event itself, so that the many easy passes of
        # the other or on the way cannot hide its failures.
        if event.threshold == 0:
            outcomes = {"passed": passed, "doubtful": unsure & ~is_overturned, "loose": loose}
            count(**{f"{kind} {event.end}": flags.sum() for kind, flags in outcomes.items()})
        return passed

    def scores(self, sets: SetDistribution, end: int, state: Particles) -> Array:
        """Return one end of the margin's range over each set.

        Subset simulation chooses its next threshold from these.
        """
        if self.is_boolean:
            return self.holds(sets, Event(end), state) - 0.5
        if self.support_points_suffice:
            return self._at_support_points(sets, state, end)[0]
        scores = self._at_members(sets, state, end)
        for regions, owner in sets.regions(state, np.zeros(1)) if sets.has_size else ():
            of_pieces = self.over(sets.problem, regions, end, signs=False).bounds[:, 0, end]
            (np.fmax if end else np.fmin).at(scores, owner, of_pieces)
        return scores

    def members(
        self, sets: SetDistribution, state: Particles, signs: bool = True
    ) -> tuple[Array, Array]:
        """Return some members of the sets, (members, coordinates), and the set of each.

        They are the particles' own points, and those at which the search of each piece found the
        margin least and greatest. With `signs`, a search may stop once it knows the sign.
        """
        points, owners = [state.z], [np.arange(len(state))]
        for regions, owner in sets.regions(state, np.zeros(1)) if sets.has_size else ():
            where = self.over(sets.problem, regions, PLAUSIBILITY, signs).where
            piece = np.arange(len(owner)).repeat(where.shape[1])
            points.append(regions.rows(piece, where.reshape(len(piece), -1))[:, :-1])
            owners.append(owner[piece])
        return np.concatenate(points), np.concatenate(owners)


def within_quantiles(structure: Structure) -> set[Variable]:
    """Return the steps that turn normal scores into variables.

    They choose between formulas for the two tails, which are no failure modes of the user's.
    """
    steps = set()
    for score in structure.precise:
        if name := getattr(score.tag, "stands_for", None):
            quantile = ancestors([structure.model[name]], structure.free)
            steps |= {step for step in quantile if depends_on([step], [score], structure.free)}
    return steps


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
