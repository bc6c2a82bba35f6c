"""`combine`: merge the evidence about one quantity from several sources.

This module checks the arguments, and picks the computation that suits the rule and the kinds of
set. Yager's rule and discounting are both mixtures with the frame, the set of all possible values.
"""

from collections.abc import Sequence
from copy import copy
from typing import Any, Literal, get_args

import numpy as np

from pymc_randset.common import Array, warn
from pymc_randset.inputs.alignment import (
    Axis,
    align,
    align_rows,
    axes_of,
    ends_last,
    warn_if_unmatched,
)
from pymc_randset.inputs.arguments import as_numbers, as_probabilities
from pymc_randset.sets.arguments import as_single
from pymc_randset.sets.base import RandomSet, discounted, losses_of, with_losses
from pymc_randset.sets.continuous import ContinuousSet
from pymc_randset.sets.losses import Gaps, Pairing, Study
from pymc_randset.sets.mass import MassFunction, has_gaps, is_joint, with_parameters
from pymc_randset.sets.rules import pooling, products
from pymc_randset.sets.rules.frames import is_discrete, read_frame, require_one_space
from pymc_randset.sets.rules.nesting import from_ends, is_nested
from pymc_randset.sets.rules.overlap import overlap
from pymc_randset.sets.rules.slices import are_points, slice_for

Rule = Literal["dempster", "yager", "mixture", "envelope", "intersection"]


def combine(
    *sets: RandomSet, rule: Rule = "dempster", weights: Any = None, frame: Any = None
) -> RandomSet:
    """Combine random sets about one quantity into one.

    Parameters
    ----------
    *sets : RandomSet
        The sources, or one list, dict or Series of them. Its labels must match any of `weights`.
    rule : {"dempster", "yager", "mixture", "envelope", "intersection"}
        - "dempster": the sources are independent and all reliable. Their sets are intersected,
          and the mass of the empty intersections, the conflict, is divided out.
        - "yager": the same, but the conflict goes to `frame`.
        - "mixture": one source is right, each with the chance of its weight.
        - "envelope": at least one source is right. The widest of their cdf bounds.
        - "intersection": all are right, and need not be independent. The narrowest cdf bounds.
    weights : array_like, optional
        For "mixture" only: relative weights, equal by default. To trust a source less under
        another rule, use `RandomSet.discount`.
    frame : (lower, upper), set or box, optional
        For "yager" only: every possible value. By default all the labels, or the least interval
        or box that holds all the sets.

    Returns
    -------
    RandomSet
        Mass functions give an exact `MassFunction`. Continuous sets give a `PBox`, or a
        `Possibility` if the focal sets stay nested. Under "dempster" and "yager", a continuous set
        beside points or unions gives a `MassFunction`, and the result has `conflict`. Any rounding
        is outward, and its size is `cdf_error`.

    Raises
    ------
    ValueError
        If the sources are in total conflict under "dempster" or "intersection".

    Examples
    --------
    >>> import pymc_randset as rs
    >>> first = rs.MassFunction([(0, 2), (3, 5)], [0.5, 0.5])
    >>> second = rs.MassFunction([(1, 4), (4.5, 6)], [0.6, 0.4])
    >>> both = rs.combine(first, second)
    >>> both
    MassFunction([1, 2]: 0.375, [3, 4]: 0.375, [4.5, 5]: 0.25)
    >>> round(both.conflict, 6)
    0.2
    """
    if len(sets) == 1 and axes_of(sets[0], "sets"):
        weights = align_rows(weights, "weights", sets[0], "sets")
        sets = tuple(align(sets[0], "sets", ()))
    else:
        warn_if_unmatched(weights, "weights", "the sets", "Pass the sets as one dict or Series")
    sources = _read_sets(sets)
    # Boxes whose parameters have labels are first put in one order.
    axes = [axis for source in sources for axis in source._axes][:1]
    result = _combine([_along(s, axes) for s in sources], rule, weights, _along(frame, axes))
    if rule in ("dempster", "yager") and len(sources) > 1:
        _warn_of_losses(sources)
    losses = losses_of(*sources)
    # These results keep only cdf bounds.
    is_pooled = rule in ("envelope", "intersection") or isinstance(result, ContinuousSet)
    if is_pooled and _loses_gaps(sources, result):
        losses |= {Gaps(f"the rule '{rule}'")}
    return with_losses(_along(result, axes), losses)


def _loses_gaps(sources: Sequence[RandomSet], result: RandomSet) -> bool:
    """Whether a result that fills each focal set from end to end differs by that from a source."""
    if not is_discrete(result):
        return any(map(has_gaps, sources))
    # The result holds integers only, so neighbouring integers have no gap between them.
    unions = [s._focal for s in sources if isinstance(s, MassFunction) and has_gaps(s)]
    return any((np.diff(f.hulls)[:, 0] >= np.bincount(f.owner)).any() for f in unions)


def _warn_of_losses(sources: Sequence[RandomSet]) -> None:
    """Warn if a source's simplified sets meet others that its true sets may not have met."""
    for row, source in enumerate(sources):
        for loss in losses_of(source):
            if isinstance(loss, Study) and loss.difference:
                warn(
                    f"`sets[{row}]` comes from rs.to_random_set, and {loss.difference}, so the "
                    "combination may be too narrow. Fit all the evidence together in one model."
                )
            elif isinstance(loss, Gaps):
                warn(
                    f"The gaps in the focal sets of `sets[{row}]` were filled by {loss.cause}, so "
                    "the combination may be too narrow or misplaced. Fit all the evidence together "
                    "in one model."
                )
            elif isinstance(loss, Pairing) and any(map(has_gaps, sources)):
                warn(
                    f"`sets[{row}]` is a p-box that no longer knows how the ends of its focal sets "
                    "belong together, so its combination with sets that have gaps may be too "
                    "narrow. Convert its sources with `to_mass_function`, and make it again from "
                    "those."
                )


def _along(boxes: Any, axes: Sequence[Axis]) -> Any:
    """Return a set on boxes, or a frame, with its parameters in the order of labelled `axes`."""
    if axes and is_joint(boxes):
        return with_parameters(boxes, axes[0])
    boxes = ends_last(boxes, "frame", 2)
    if (frame_axes := axes_of(boxes, "frame")) and (axes or len(frame_axes) == 2):
        return align(boxes, "frame", [*(axes or frame_axes)[:1], *frame_axes[1:]]).tolist()
    return boxes


def _combine(sources: Sequence[RandomSet], rule: Rule, weights: Any, frame: Any) -> RandomSet:
    """Apply a rule to sources whose parameters are already in one order."""
    if rule not in get_args(Rule):
        raise ValueError(f"`rule` must be one of {', '.join(get_args(Rule))}, not {rule!r}.")
    if weights is not None and rule != "mixture":
        raise ValueError(
            f"`weights` have no meaning under the rule '{rule}'. Use 'mixture', or weaken a "
            "source first with its method `discount(rate, frame)`."
        )
    if frame is not None and rule != "yager":
        raise ValueError(
            f"`frame` has no meaning under the rule '{rule}'. Use 'yager', or omit it."
        )
    if rule == "mixture":
        return _mixture(sources, _read_weights(weights, len(sources)))
    if rule == "envelope":
        return pooling.envelope(sources)
    if rule == "intersection":
        return pooling.intersection(sources)
    everything = read_frame(frame, sources) if rule == "yager" else None
    result, conflict, error = _dempster(sources)
    if everything is not None:
        result = _mixture([result or everything, everything], np.array([1 - conflict, conflict]))
    elif result is None:
        raise ValueError(
            "`sets` are in total conflict: no value is possible under all of them, so Dempster's "
            "rule has no result. Discount them, or use the rule 'yager', 'mixture' or 'envelope'."
        )
    result = copy(result)
    result.conflict, result.cdf_error = conflict, error
    return result


@discounted.register
def _discount(random_set: RandomSet, rate: Any, frame: Any) -> RandomSet:
    """Return the set with a share of its mass moved to the frame."""
    rate = as_single(as_probabilities(rate, "rate"), "rate")
    if frame is None:
        raise ValueError("`frame` is None. Give every possible value: (lower, upper), or a set.")
    everything = read_frame(_along(frame, random_set._axes), [random_set])
    return combine(random_set, everything, rule="mixture", weights=[1 - rate, rate])


def _read_sets(sets: Sequence[Any]) -> list[RandomSet]:
    """Return the sources as a list, or raise unless all are random sets on one space."""
    if len(sets) == 1 and isinstance(sets[0], list | tuple):
        sets = sets[0]
    if not sets:
        raise ValueError("`sets` is empty. Give the random sets to combine.")
    for row, s in enumerate(sets):
        if not isinstance(s, MassFunction | ContinuousSet):
            raise TypeError(
                f"`sets[{row}]` = {s!r} is not a random set. Give an Interval, MassFunction, PBox "
                "or Possibility; from_library converts those of other libraries."
            )
    require_one_space(sets, [f"`sets[{row}]`" for row in range(len(sets))])
    return list(sets)


def _read_weights(weights: Any, count: int) -> Array:
    """Return a mixture's weights, scaled to sum to 1."""
    values = np.ones(count) if weights is None else as_numbers(weights, "weights")
    if values.shape != (count,):
        raise ValueError(f"`weights` has shape {values.shape} for {count} sets. Give one for each.")
    if (wrong := (values < 0) | np.isinf(values)).any():
        raise ValueError(
            f"`weights[{wrong.argmax()}]` = {values[wrong.argmax()]:g}. Give a finite weight of 0 "
            "or more."
        )
    if not values.any():
        raise ValueError("`weights` are all 0. Give at least one source some weight.")
    return values / values.sum()


def _mixture(sets: Sequence[RandomSet], weights: Array) -> RandomSet:
    """Return the weighted mixture: a mass function if all the sets with weight are."""
    finite = [s for s in sets if isinstance(s, MassFunction)]
    if len(finite) == len(sets):
        return products.mix(products.share_labels(finite), weights)
    used = [s for s, weight in zip(sets, weights, strict=True) if weight]
    if len(used) < len(sets):
        return _mixture(used, weights[weights > 0])
    return pooling.average(sets, weights) if len(sets) > 1 else sets[0]


def _dempster(sets: Sequence[RandomSet]) -> tuple[RandomSet | None, float, float]:
    """Return Dempster's combination (None under total conflict), the conflict and the cdf error.

    The mass functions are combined first, and exactly. If that leaves plain intervals, or if there
    are none, one integral takes in all the continuous sets. If it leaves points or unions, each
    continuous set is sliced to suit them and combined as a mass function.
    """
    if len(sets) == 1:
        return sets[0], 0.0, 0.0
    continuous = [s for s in sets if isinstance(s, ContinuousSet)]
    finite = products.share_labels([s for s in sets if isinstance(s, MassFunction)])
    result, conflict, error = finite[0] if finite else None, 0.0, 0.0
    rest: list[MassFunction | ContinuousSet] = [*finite[1:], *continuous]
    for source in rest:
        if isinstance(source, ContinuousSet):
            if result is None or not (are_points(result) or has_gaps(result)):
                ends, step_conflict, error = overlap(
                    continuous if result is None else [result, *continuous]
                )
                # Cutting one set to an interval leaves its ends paired as they were.
                is_cut = len(continuous) == 1 and result is not None and len(result._masses) == 1
                text = pooling.describe("Dempster combination", sets)
                nested = is_cut and is_nested(source)
                box = from_ends(ends, text, nested=nested, exact=is_cut) if ends else None
                return box, conflict + (1 - conflict) * step_conflict, error
            if len(continuous) > 1 and not are_points(result):
                raise ValueError(
                    "Focal sets with gaps can be combined with only one p-box or possibility "
                    "distribution. Convert the others with `to_mass_function`."
                )
            source, error = slice_for(source, result)
        assert result is not None
        result, step_conflict = products.intersect(result, source)
        if result is None:
            return None, 1.0, 0.0
        conflict += (1 - conflict) * step_conflict
    return result, conflict, error
