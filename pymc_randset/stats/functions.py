"""The range of a user's function over each stored set."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_randset.common import Array, warn
from pymc_randset.geometry.extremes import SIGNS
from pymc_randset.geometry.proof import PROVED
from pymc_randset.geometry.ranges import MAX_DOUBTFUL, Quality, Ranges, looseness, ranges, too_wide
from pymc_randset.geometry.target import FEW, Target
from pymc_randset.graph.precision import double_precision
from pymc_randset.graph.tracing import trace
from pymc_randset.model.targets import Targets
from pymc_randset.numerics.arrays import agree, chunks
from pymc_randset.results.storage import StoredSets
from pymc_randset.stats.lookup import known_names, space_of
from pymc_randset.stats.resolution import warn_if_coarse
from pymc_randset.stats.space import Space
from pymc_randset.stats.user_function import AtTable, Function, function_of

#: A traced function is compared with the user's at the members of about this many runs, and
#: between them. Rounding may tip this share of the points over a step.
_COMPARED = 16
_TIES = 0.05


def read_function(call: Any, stored: StoredSets, model: pm.Model | None, argument: str) -> Function:
    return function_of(call, known_names(stored, model), [*map(str, stored.points)], argument)


class Answer(NamedTuple):
    """Ranges over each set, and what is in doubt about them."""

    #: (chain, draw, values, 2): the bounds, and within them the values that were found.
    bounds: Array
    found: Array
    #: (chain, draw, values): whether a search may have failed.
    doubtful: Array
    #: The Deterministics that were taken across their whole range, for lack of a model.
    apart: list[str]

    def warn_if_wide(self, what: str, slack: float) -> None:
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
                "enclosed, or make it smoother."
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
    """Return the range of a function, or for an event of whether it holds."""
    space = space_of(stored, list(dict.fromkeys(function.names.values())), model)
    variables = space.variables()

    at_table = AtTable(function, space.graphs, space.labels)

    def at_rows(rows: Array) -> Array:
        return at_table(variables.function(rows))[:, None].astype(float)

    at_members = at_table.first(space.table())[:, None]
    is_margin = is_event and function.gave_margin(at_members)
    at_members = (at_members >= 0 if is_margin else at_members).astype(float)
    if not space.has_size:
        return _over_sets(space, None, at_members)
    target = replace(variables, function=at_rows)
    traced = trace(function, space.graphs, space.labels)
    if (graph := confirmed(traced, space.targets, target, _rows_to_compare(space))) is not None:
        target = space.targets.analysed({function.argument: graph >= 0 if is_margin else graph})
    elif is_margin:
        target = replace(target, sign_only=True, outer=lambda ends, _: ends.map(lambda v: v >= 0))
    elif not least_span:
        # A function that never varied may well hide a peak between all the probes.
        answer = _over_sets(space, target, at_members)
        return answer._replace(doubtful=answer.doubtful | (np.ptp(answer.bounds) == 0))
    return _over_sets(space, target, at_members, least_span)


def _rows_to_compare(space: Space) -> Array:
    """Return some members of the sets, and points between them."""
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


@double_precision()
def sum_ranges(space: Space, weights: Array, runs: Array | None = None) -> Answer:
    """Return the ranges of weighted sums of the variables' values, (sums, values).

    With `runs`, each of those counts as a set, in one chain.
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
    """Return a target's ranges, given its values at the members; with none those are all."""
    members = space.members
    chosen = np.arange(len(members.start)) if runs is None else runs
    # As lower end and minus upper end, so that one minimum joins ranges.
    seen = members.per_run(np.minimum, np.stack([at_members, -at_members], axis=-1))[chosen]
    bounds, found, doubtful = seen, seen, np.zeros(seen.shape[:2], bool)
    if target:
        batches = space.regions(chosen, at_members.shape[1])
        result = Ranges.join([ranges(target, regions, least_span) for regions in batches])
        bounds = np.minimum(seen, result.bounds * SIGNS)
        found = seen if space.apart else np.minimum(seen, result.found * SIGNS)
        doubtful = result.quality == Quality.DOUBTFUL
    if runs is not None:
        return Answer(bounds[None] * SIGNS, found[None] * SIGNS, doubtful[None], space.apart)
    warn_if_coarse(members, at_members)
    bounds, found = (members.per_set(np.minimum, v) * SIGNS + 0.0 for v in (bounds, found))
    return Answer(bounds, found, members.per_set(np.maximum, doubtful), space.apart)
