"""The range of a user's function, or of a weighted sum, over each stored set.

Joint events, utilities and support functions all come down to such ranges. A user's function is
first traced to a PyTensor graph, which `geometry.ranges` can often enclose by interval arithmetic;
those bounds err outward. The graph is used only if it agrees with the function itself at some
points of the sets. A function that cannot be traced is searched as a black box, and a search errs
inward. Either way, the range includes the function's values at the stored members.

An `Answer` keeps track of both kinds of error, so that the caller can warn of those that matter to
its question. ``docs/explanation/ranges.md`` describes the methods and gives their sources.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_randset.common import Array, warn
from pymc_randset.geometry.extremes import SIGNS
from pymc_randset.geometry.proof import PROVED
from pymc_randset.geometry.ranges import (
    MANY_PEAKS,
    MAX_DOUBTFUL,
    Quality,
    Ranges,
    looseness,
    ranges,
    too_wide,
)
from pymc_randset.geometry.target import FEW, Target
from pymc_randset.graph.intervals.spans import Span
from pymc_randset.graph.precision import double_precision
from pymc_randset.graph.tracing import trace
from pymc_randset.model.targets import Targets
from pymc_randset.numerics.arrays import agree, chunks
from pymc_randset.results.storage import StoredSets
from pymc_randset.stats.emulated import warn_if_magnified
from pymc_randset.stats.lookup import known_names, space_of
from pymc_randset.stats.resolution import hidden, warn_if_coarse
from pymc_randset.stats.space import Space
from pymc_randset.stats.user_function import AtTable, Function, function_of

#: A traced graph is compared with the user's function in about this many runs, at and between
#: members.
_COMPARED = 16
#: They may disagree at this share of the points, since rounding may put a point across a jump.
_TIES = 0.05


def read_function(call: Any, stored: StoredSets, model: pm.Model | None, argument: str) -> Function:
    """Match a function's arguments with the variables of the sets and of the model."""
    return function_of(call, known_names(stored, model), [*map(str, stored.points)], argument)


class Answer(NamedTuple):
    """Ranges over each set, and what is in doubt about them."""

    #: (chain, draw, values, 2): the least and greatest value over each set.
    bounds: Array
    #: The same for the values that were actually reached. Whatever `bounds` add to these may be
    #: slack.
    found: Array
    #: (chain, draw, values): whether a search may have failed.
    doubtful: Array
    #: The Deterministics that were taken across their whole range, for lack of a model.
    apart: list[str]

    def warn_if_wide(self, what: str, slack: float) -> None:
        """Warn, with the likely cause, if the share `slack` exceeds that of a proved range."""
        if slack > PROVED and self.apart:
            warn(
                f"Without the model of these sets, {self.apart} must be taken to range freely "
                f"beside the other variables, so the bounds of {what} hold but may be far too "
                "wide. Pass `model=`, or ask inside the model's `with` block."
            )
        elif slack > PROVED:
            warn(too_wide(what, slack))

    def check(self, what: str) -> None:
        """Warn if the means of these bounds may be too narrow, or much too wide."""
        if (share := self.doubtful.mean((0, 1)).max()) > MAX_DOUBTFUL:
            warn(
                f"The search for the extremes of {what} failed in {share:.0%} of the sets, so the "
                "bounds may be too narrow. Write it with plain NumPy functions, which can be "
                f"enclosed, or make it smoother. {MANY_PEAKS}"
            )
        with np.errstate(invalid="ignore"):
            slack = np.where(self.bounds == self.found, 0, np.abs(self.bounds - self.found))
            widths = np.diff(self.bounds)[..., 0]
        shape = (-1, widths.shape[-1])
        self.warn_if_wide(what, looseness(slack.sum(-1).reshape(shape), widths.reshape(shape)))


@double_precision()
def function_ranges(
    function: Function,
    stored: StoredSets,
    model: pm.Model | None,
    is_event: bool = False,
    least_span: float = 0.0,
) -> Answer:
    """Return the range of a scalar function over each set.

    With `is_event`, the function returns booleans or a margin that is at least 0 where the event
    holds, and the range is that of the event's indicator: its lower end is 1 if the set lies within
    the event, and its upper end is 1 if the set meets it. A range narrower than `least_span` has
    its accuracy judged against that width.
    """
    space = space_of(stored, list(dict.fromkeys(function.names.values())), model)
    variables = space.variables()

    at_table = AtTable(function, space.graphs, space.labels)

    def at_rows(rows: Array) -> Array:
        return at_table(variables.function(rows))[:, None].astype(float)

    table = space.table()
    at_members = at_table.first(table)[:, None]
    is_margin = is_event and at_table.gave_margin(table, at_members)
    at_members = (at_members >= 0 if is_margin else at_members).astype(float)
    warn_if_magnified(space, at_table, function.argument)
    target = replace(variables, function=at_rows)

    def as_graph() -> Target | None:
        traced = trace(function, space.graphs, space.labels)
        if (graph := confirmed(traced, space.targets, target, _rows_to_compare(space))) is None:
            return None
        return space.targets.analysed({function.argument: graph >= 0 if is_margin else graph})

    if not space.has_size:
        is_coarse = stored.is_sampled_coarsely and space.x.size and np.isfinite(space.x).all()
        known = as_graph() if is_coarse and not variables.traits.expensive else None
        if known and (fault := hidden(space.members, [known], space.x, space.held)):
            warn(fault)
        return _over_sets(space, None, at_members)
    # The sets are more than their members. Prefer a graph of the function, and otherwise search it.
    if known := as_graph():
        target = known
    elif is_margin:
        target = sign_of(target)
    elif not least_span:
        # A black box that never varied may well hide a narrow extreme between all the points tried.
        answer = _over_sets(space, target, at_members)
        return answer._replace(doubtful=answer.doubtful | (np.ptp(answer.bounds) == 0))
    return _over_sets(space, target, at_members, least_span)


def _rows_to_compare(space: Space) -> Array:
    """Return some members of the sets, and points between them, as rows: (points, columns)."""
    count = len(space.members.start)
    rows = space.rows(np.arange(count)[:: max(1, count // _COMPARED)])
    shares = np.random.default_rng(0).random((*rows.shape[:2], 1))
    rows = np.hstack([rows, rows + shares * (np.roll(rows, 1, axis=1) - rows)])
    rows = rows.reshape(-1, rows.shape[-1])[:: max(1, rows[..., 0].size // _COMPARED**2)]
    rows[:, : space.x.shape[1]] = np.clip(rows[:, : space.x.shape[1]], *space.inside)
    return rows


def confirmed(
    traced: pt.TensorVariable | None, targets: Targets, target: Target, rows: Array
) -> pt.TensorVariable | None:
    """Return the graph that a user's function was traced to, if it may stand for that function.

    It must be a scalar, and agree at the `rows` with the `target` that calls the function itself.
    If not, the caller falls back on searching that target, about which nothing can be proved.
    """
    if traced is None or traced.ndim:
        return None
    theirs = target.function(rows)
    try:
        ours = targets.plain({"": traced}).function(rows)
    except ValueError:
        return None
    return traced if (~agree(theirs, ours)).mean() <= _TIES else None


def sign_of(margin: Target) -> Target:
    """Return the target that says whether a margin is at least 0, for one with no confirmed graph.

    The search still follows the margin itself, which shows which way the event lies.
    """
    return replace(margin, sign_only=True, outer=_truth_values)


def _truth_values(ends: Span, rows: Array) -> Span:
    """Turn a margin's range into that of the event's truth value, as a `Target.outer`."""
    return ends.map(lambda end: end >= 0)


@double_precision()
def sum_ranges(space: Space, weights: Array, runs: Array | None = None) -> Answer:
    """Return the range over each set of some weighted sums of the variables' values.

    `weights` is (sums, values). With `runs`, each of those counts as a set, in one chain.
    """
    table = space.table()
    values = pt.concatenate([pt.cast(graph, "float64").ravel() for graph in space.graphs.values()])
    answers = []
    # In groups that are few enough for each sum to get a search of its own.
    for part in chunks(len(weights), 1, FEW):
        sums = {"the sum": pt.constant(weights[part]) @ values}
        target = space.targets.analysed(sums) if space.has_size else None
        answers.append(_over_sets(space, target, table @ weights[part].T, runs=runs))
    bounds, found, doubtful = (np.concatenate([a[k] for a in answers], axis=2) for k in range(3))
    return Answer(bounds, found, doubtful, space.apart)


def _over_sets(
    space: Space,
    target: Target | None,
    at_members: Array,
    least_span: float = 0.0,
    runs: Array | None = None,
) -> Answer:
    """Return a target's range over each set, given its values `at_members`: (members, values).

    With no target, the sets are taken to hold nothing but their members. With `runs`, each of those
    counts as a set, in one chain.
    """
    members = space.members
    chosen = np.arange(len(members.start)) if runs is None else runs
    # Hold each range as its lower end and minus its upper end, so that one minimum joins ranges.
    of_members = members.per_run(np.minimum, np.stack([at_members, -at_members], axis=-1))[chosen]
    bounds, found, doubtful = of_members, of_members, np.zeros(of_members.shape[:2], bool)
    if target:
        batches = space.regions(chosen, at_members.shape[1])
        result = Ranges.join([ranges(target, regions, least_span) for regions in batches])
        bounds = np.minimum(of_members, result.bounds * SIGNS)
        # Where variables range freely, the search may end at values that no point of the true set
        # has.
        found = of_members if space.apart else np.minimum(of_members, result.found * SIGNS)
        doubtful = result.quality == Quality.DOUBTFUL
    if runs is not None:
        return Answer(bounds[None] * SIGNS, found[None] * SIGNS, doubtful[None], space.apart)
    warn_if_coarse(members, at_members)
    bounds, found = (members.per_set(np.minimum, v) * SIGNS + 0.0 for v in (bounds, found))
    return Answer(bounds, found, members.per_set(np.maximum, doubtful), space.apart)
