"""Bounds for one variable at a time: cdfs, quantiles and probabilities.

Each drawn set is stored with the least and greatest value of every variable, so these answers need
no model. The upper cdf is the empirical cdf of the lower ends, and the lower cdf that of the upper
ends (Dempster 1967). Quantiles and means are bounded likewise.

Only the plausibility of an interval needs more, since a set may reach past it on both sides and yet
have a gap there. `has_member` looks for such gaps; where it cannot tell, the set counts as meeting
the interval, which errs outward. The errors and warnings for far tails are in `tails`.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_randset.common import Array
from pymc_randset.inputs.alignment import (
    Axis,
    align,
    align_together,
    axes_of,
    warn_if_of_another_dimension,
)
from pymc_randset.inputs.arguments import as_event, as_names, as_numbers, as_probabilities
from pymc_randset.inputs.labels import unused
from pymc_randset.numerics import mixing
from pymc_randset.results import storage
from pymc_randset.stats import robust, tails
from pymc_randset.stats.members import Members, chosen
from pymc_randset.stats.resolution import warn_if_coarse

#: A cdf's default grid cuts the range into 200 steps.
_GRID = 201
#: A probability times the number of sets may round this far above a whole rank, and still mean that
#: rank.
_RANK_ROUNDING = 1e-9
#: A set that is a list of pilot draws has spaces between all its points. One is a real gap if it is
#: over `_GAP_SHARE` of the set's width, and also over `_GAP_SPACINGS` times the set's mean spacing.
_GAP_SHARE = 0.1
_GAP_SPACINGS = 10
#: A gap is also real if the pilot draws as a whole leave over this share of their range empty
#: there.
_VACANT_SHARE = 0.2
#: Such sets may lose this share of the gap between a belief and a plausibility. A fit passes with a
#: fifth of that, but an event's edge usually magnifies it a little.
_MOST_MISSING = 0.05


def like(bounds: xr.DataArray, values: Array, error: Array, **leading: Array) -> xr.DataArray:
    """Return an answer with the dims and labels of a variable, and its `error` as ``mcse``.

    Each of `leading` becomes a coordinate, and a first dimension too unless it is a scalar.
    """
    template = bounds.isel(chain=0, draw=0, drop=True)
    leading = {unused(dim, template.coords): labels for dim, labels in leading.items()}
    dims = (*[dim for dim, labels in leading.items() if labels.ndim], *template.dims)
    coords: dict = {**leading, **template.coords, unused("mcse", template.coords): (dims, error)}
    return xr.DataArray(values, dims=dims, coords=coords, name=bounds.name)


def axes_of_variable(bounds: xr.DataArray) -> list[Axis]:
    """Return the axes of a stored variable, for labelled arguments to follow."""
    return [Axis.of_dimension(dim, bounds.indexes.get(dim)) for dim in bounds.dims[2:-1]]


def in_component_order(value: Any, argument: str, scalars: Mapping[str, xr.DataArray]) -> Any:
    """Return labelled input with its last axis in the order of some `components`.

    Those of one vector may be labelled ``x[a]`` or just ``a``.
    """
    labels = pd.Index(list(scalars))
    given = [axis.labels for axis in axes_of(value, argument) if axis.labels is not None]
    is_one_variable = len({bounds.name for bounds in scalars.values()}) == 1
    if is_one_variable and not any(index.isin(labels).any() for index in given):
        labels = labels.map(lambda label: label.partition("[")[2].removesuffix("]") or label)
    return align(value, argument, [Axis("variable", labels, "the list of components")])


def finite_range(ends: Array, tail: float = 0.0) -> Array:
    """Return the range of the finite ends less a tail on each side; [-1, 1] if none are."""
    finite = ends[np.isfinite(ends)]
    return np.quantile(finite if finite.size else [-1.0, 1.0], [tail, 1 - tail])


def _along(values: Any, argument: str) -> Array:
    """Return an argument that will label one dimension, or raise if it has more."""
    if np.ndim(values) > 1:
        raise ValueError(
            f"`{argument}` must be a number or a flat list, not of shape {np.shape(values)}."
        )
    return values


def cdf_bounds(
    idata: Any, var_name: str, at: Any = None, *, group: str = "posterior", rule: str = "dempster"
) -> xr.DataArray:
    """Return the lower and upper cdf: the belief and plausibility of ``variable <= at``.

    Parameters
    ----------
    idata : InferenceData or DataTree
        With stored sets. No model is needed.
    var_name : str
        A parameter or Deterministic.
    at : array_like, optional
        Where to bound the cdf; by default at 201 values across the sets.
    group : {"posterior", "prior", "predictive"}
        Which sets.
    rule : {"dempster", "robust"}
        With ``"robust"``, the bounds are those of Bayes' rule over every prior that the random
        sets allow. They are wider, and need a fit with ``evidence="likelihood"``.

    Returns
    -------
    xarray.DataArray
        With dims ``(at, *the variable's dims, bound)``, and Monte Carlo errors in ``.mcse``.

    Warns
    -----
    RandomSetWarning
        If a given `at` lies in a tail that too few sets reached.

    Examples
    --------
    >>> import pymc as pm, pymc_randset as rs
    >>> with pm.Model():
    ...     x = rs.RandomSetPrior("x", rs.MassFunction([(0, 2), (1, 4)], [0.25, 0.75]))
    ...     idata = rs.sample_prior_sets(progressbar=False)
    >>> rs.cdf_bounds(idata, "x", at=[1.5, 4], group="prior").values
    array([[0., 1.],
           [1., 1.]])
    """
    stored = storage.load(idata, group)
    bounds, whole = stored.bounds(var_name), robust.whole_sets(stored, rule)
    ends, asked = bounds.values[..., ::-1], at is not None
    if not asked:
        least, greatest = finite_range(ends)
        at = np.linspace(np.nextafter(least, -np.inf), greatest, _GRID)
    at = _along(as_numbers(at, "at"), "at")
    known = tails.decided(bounds, -np.inf, at)
    if whole is not None:
        hits = (ends <= value for value in at.flat)
        found = [
            robust.shares(bounds, own, whole, sure)
            for own, sure in zip(hits, known.flat, strict=True)
        ]
        figures = np.moveaxis(np.reshape(found, (*at.shape, 3, *ends.shape[2:])), at.ndim, 0)
        if asked:
            robust.check(bounds, figures[0], figures[2])
        return _with_limits(like(bounds, *figures[:2], at=at), figures[2])
    answers = [
        tails.shares(bounds, ends <= value, sure)
        for value, sure in zip(at.flat, known.flat, strict=True)
    ]
    share, error = np.moveaxis(np.reshape(answers, (*at.shape, 2, *ends.shape[2:])), at.ndim, 0)
    if asked:
        known = known.reshape(at.shape + (1,) * (ends.ndim - 3))
        remedy = "Raise `draws`, or keep `at` within the range of the sets."
        tails.check_chances(bounds, share, error, known, remedy)
    return like(bounds, share, error, at=at)


def quantile_bounds(
    idata: Any, var_name: str, q: Any = (0.05, 0.5, 0.95), *, group: str = "posterior"
) -> xr.DataArray:
    """Return the least and greatest value that each quantile of a variable can have.

    Parameters
    ----------
    idata, var_name, group
        As for `cdf_bounds`.
    q : array_like
        Probabilities.

    Returns
    -------
    xarray.DataArray
        With dims ``(quantile, *the variable's dims, bound)``, and Monte Carlo errors in ``.mcse``.

    Warns
    -----
    RandomSetWarning
        If too few sets lie beyond a quantile. Its error is then infinite.

    Examples
    --------
    >>> import pymc as pm, pymc_randset as rs
    >>> with pm.Model():
    ...     x = rs.RandomSetPrior("x", rs.MassFunction([(0, 2), (1, 4)], [0.25, 0.75]))
    ...     idata = rs.sample_prior_sets(progressbar=False)
    >>> rs.quantile_bounds(idata, "x", 0.5, group="prior").values
    array([1., 4.])
    """
    bounds, q = storage.load(idata, group).bounds(var_name), _along(as_probabilities(q, "q"), "q")
    ends, count = bounds.values, bounds.sizes["chain"] * bounds.sizes["draw"]
    ordered = np.sort(ends.reshape(count, *ends.shape[2:]), axis=0)

    def quantile(level: Array) -> Array:
        rank = np.clip(np.ceil(level * count - _RANK_ROUNDING).astype(int) - 1, 0, count - 1)
        ranks = np.broadcast_to(rank, ordered.shape[1:])[None]
        return np.take_along_axis(ordered, ranks, axis=0)[0]

    answers, too_far = [], []
    for level in q.flat:
        value = quantile(level)
        spread = 2 * np.maximum(mixing.standard_error(ends <= value), 1 / count)
        # The error is by Woodruff's (1952) method: move the level by two of its errors either way,
        # and halve the change in the quantile. Take the larger change, since in a tail the sets run
        # out on one side.
        shifted = np.stack([quantile(level - spread), quantile(level + spread)])
        with np.errstate(invalid="ignore"):
            error = np.where(shifted == value, 0, np.abs(shifted - value)).max(0) / 2
        unresolved = tails.unresolved(bounds, level)
        answers.append((value, np.where(unresolved[..., None], np.inf, error)))
        too_far += [level] * bool(unresolved.any())
    if too_far:
        tails.warn_of_quantile(bounds, max(too_far, key=lambda level: abs(level - 0.5)), "q")
    return like(
        bounds,
        *np.moveaxis(np.reshape(answers, (*q.shape, 2, *ends.shape[2:])), q.ndim, 0),
        quantile=q,
    )


def probability(
    idata: Any,
    var_name: str,
    lower: Any = None,
    upper: Any = None,
    *,
    group: str = "posterior",
    rule: str = "dempster",
) -> xr.DataArray:
    """Return the belief and plausibility of ``lower <= variable <= upper``.

    Parameters
    ----------
    idata, var_name, group, rule
        As for `cdf_bounds`.
    lower, upper : array_like, optional
        The event's ends, for all components or for each, in order or by label. None is an open end.

    Returns
    -------
    xarray.DataArray
        Along ``bound``, the belief and then the plausibility. ``.mcse`` has their Monte Carlo
        errors, and ``.confidence_limit`` a one-sided 95% limit beyond each: use that, as a warning
        then says, if almost no set reached the event or its opposite.

    Examples
    --------
    >>> import pymc as pm, pymc_randset as rs
    >>> with pm.Model():
    ...     x = rs.RandomSetPrior("x", rs.MassFunction([(0, 2), (1, 4)], [0.25, 0.75]))
    ...     idata = rs.sample_prior_sets(progressbar=False)
    >>> rs.probability(idata, "x", lower=1.5, group="prior").values
    array([0., 1.])
    """
    stored = storage.load(idata, group)
    bounds, whole = stored.bounds(var_name), robust.whole_sets(stored, rule)
    if lower is None and upper is None:
        raise ValueError("Give `lower`, `upper` or both, to say what the event is.")
    given_ends, axes = {"lower": lower, "upper": upper}, axes_of_variable(bounds)
    warn_if_of_another_dimension(given_ends, axes, stored.sets.indexes, var_name)
    limits = align_together(given_ends, axes)
    try:
        low, high = as_event(*limits)
    except ValueError:
        given = [v for end in limits for v in np.asarray(end, object).flat]
        texts = [v for v in given if isinstance(v, str | set | frozenset)]
        if not (texts and "labels" in stored.points.get(var_name, bounds).attrs):
            raise
        raise ValueError(
            f"`lower` and `upper` must be numbers, not {texts[0]!r}. Ask about the labels of "
            f"'{var_name}' with rs.event_probability, as in lambda k: k == 'a'."
        ) from None
    try:
        low, high = (np.broadcast_to(end, bounds.shape[2:-1]) for end in (low, high))
    except ValueError:
        raise ValueError(
            f"`lower` and `upper` have shape {low.shape}, but '{var_name}' has "
            f"{bounds.shape[2:-1]}. Give one event; cdf_bounds takes many."
        ) from None
    least, greatest = np.moveaxis(bounds.values, -1, 0)
    meets = (least <= high) & (greatest >= low)
    # A set that reaches past both ends of the event may still have a gap there.
    if var_name in stored.points and ((least < low) & (greatest > high)).any():
        members = Members(stored, [var_name], for_ranges=True)
        meets &= has_member(members, low.ravel(), high.ravel()).reshape(meets.shape)
    hits = np.stack([(least >= low) & (greatest <= high), meets], axis=-1)
    # Where many sets end near the event's edge, a small loss of width is a large one of chance.
    if var_name in stored.points and stored.is_sampled_coarsely:
        members = Members(stored, [var_name])
        is_in = (members.table >= low.ravel()) & (members.table <= high.ravel())
        warn_if_coarse(members, is_in.astype(float), _MOST_MISSING)
    return chances(bounds, hits, tails.decided(bounds, low, high), whole)


def has_member(members: Members, low: Array, high: Array) -> Array:
    """Return whether each set has a value in ``[low, high]``: (chain, draw, columns).

    The answer is meant for sets whose bounds straddle the interval, and is false if they have a gap
    there. `low` and `high` have one value for each column of the members' table.
    """
    table = members.table
    if members.are_pieces:
        least, greatest = np.moveaxis(members.run_ranges(), -1, 0)
        return members.per_set(np.logical_or, (least <= high) & (greatest >= low))

    def over_sets(extreme: np.ufunc, values: Array) -> Array:
        return members.per_set(extreme, members.per_run(extreme, values))

    has_point = over_sets(np.logical_or, (table >= low) & (table <= high))
    is_integer = members.stored.points[members.names[0]].dtype.kind == "i"
    if is_integer or members.stored.sets.attrs.get("exhaustive"):
        return has_point
    # A narrow event may fall between two pilot draws of one piece. A gap is real only if it is wide
    # beside the set's own spacing, or beside the range of all the pilot draws.
    after, before = np.where(table > high, table, np.inf), np.where(table < low, table, -np.inf)
    gap = over_sets(np.minimum, after) - over_sets(np.maximum, before)
    counts = members.per_set(np.add, members.stop - members.start)[..., None]
    width = over_sets(np.maximum, table) - over_sets(np.minimum, table)
    vacant = after.min(0) - before.max(0) - ((table >= low) & (table <= high)).any(0) * (high - low)
    is_narrow = gap <= width * np.maximum(_GAP_SHARE, _GAP_SPACINGS / counts)
    return has_point | (is_narrow & (vacant <= _VACANT_SHARE * np.ptp(table, axis=0)))


def chances(
    bounds: xr.DataArray, hits: Array, known: Array | bool = False, whole: Array | None = None
) -> xr.DataArray:
    """Return belief and plausibility with their errors and limits, and warn of unresolved tails.

    `hits` is (chain, draw, ..., 2): whether each set lies within the event, and whether it meets
    it. `known` marks the answers that need no such warning. With the flags `whole`, the bounds are
    those of robust Bayes.
    """
    if whole is not None:
        share, error, limits = robust.shares(bounds, hits, whole, known)
        robust.check(bounds, share, limits)
        return _with_limits(like(bounds, share, error), limits)
    share, error = tails.shares(bounds, hits, np.asarray(known)[..., None])
    remedy = "Quote `.confidence_limit`, and raise `draws` for a closer limit."
    tails.check_chances(bounds, share, error, known, remedy)
    return _with_limits(like(bounds, share, error), tails.confidence_limits(bounds, share, error))


def _with_limits(result: xr.DataArray, limits: Array) -> xr.DataArray:
    return result.assign_coords({unused("confidence_limit", result.coords): (result.dims, limits)})


def selected(
    stored: storage.StoredSets, name: str, coords: Mapping[str, Any] | None
) -> xr.DataArray:
    """Return a variable's bounds at the given labels."""
    if unknown := set(coords or {}) - set(stored.sets.dims):
        raise ValueError(
            f"`coords` names {unknown.pop()!r}, which is not among the dimensions "
            f"{list(stored.sets.dims)}."
        )
    return chosen(stored.bounds(name), coords)


def components(
    stored: storage.StoredSets,
    var_names: str | Iterable[str] | None,
    coords: Mapping[str, Any] | None = None,
) -> dict[str, xr.DataArray]:
    """Return each scalar component's bounds, labelled like ``x[a]``; ``~x`` leaves x out."""
    names = [] if var_names is None else as_names(var_names)
    left_out = [
        stored.bounds(n[1:]).name for n in names if n.startswith("~") and n not in stored.sets
    ]
    names = [n for n in names if n[1:] not in left_out or n in stored.sets] or [
        str(n) for n in stored.sets.data_vars if n not in left_out
    ]
    scalars: dict[str, xr.DataArray] = {}
    for name in names:
        bounds = selected(stored, name, coords)
        dims = bounds.dims[2:-1]
        for index in np.ndindex(bounds.shape[2:-1]):
            labels = ", ".join(
                str(bounds[dim].values[k]) for dim, k in zip(dims, index, strict=True)
            )
            label = f"{name}[{labels}]" if dims else name
            # A dimension may repeat a label, and no component may be lost for that.
            label += f" #{len(scalars)}" * (label in scalars)
            scalars[label] = bounds[(..., *index, slice(None))]
    return scalars


def components_of(
    stores: Sequence[storage.StoredSets],
    var_names: str | Iterable[str] | None,
    coords: Mapping[str, Any] | None,
) -> list[dict[str, xr.DataArray]]:
    """Return the `components` of several fits. Each variable and dimension must be in some fit."""
    names = [] if var_names is None else as_names(var_names)

    def has(stored: storage.StoredSets, name: str) -> bool:
        return name in stored.sets or name.removeprefix("~") in stored.sets

    # What no fit has is asked of every one, which raises the usual error.
    unknown = [name for name in names if not any(has(stored, name) for stored in stores)]
    dims, found = {dim for stored in stores for dim in stored.sets.dims}, []
    for stored in stores:
        own = [name for name in names if has(stored, name) or name in unknown]
        labels = {k: v for k, v in (coords or {}).items() if k in stored.sets.dims or k not in dims}
        is_wanted = own or all(name.startswith("~") for name in names)
        found.append(components(stored, own or None, labels) if is_wanted else {})
    return found


def central_interval(ends: Array, prob: float) -> Array:
    """Return an interval that holds at least `prob` of the sets along the first axis."""
    return np.stack(
        [
            np.quantile(ends[..., 0], (1 - prob) / 2, axis=0, method="lower"),
            np.quantile(ends[..., 1], (1 + prob) / 2, axis=0, method="higher"),
        ]
    )
