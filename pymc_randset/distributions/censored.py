"""Readings known only to lie in an interval.

`IntervalCensored` checks the rows and builds one of three operations: `IntervalCensoredRV` if the
noise is a univariate distribution, `CorrelatedRV` if it is a multivariate normal, and
`ImpreciseNoiseRV` if it is a random set. The last three inputs of all are the rows' counts, lower
ends and upper ends. The logp reads those, and ignores the "observed" value that PyMC requires,
which is only a stand-in.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import (
    Distribution,
    SymbolicRandomVariable,
    _support_point,
    support_point,
)
from pymc.distributions.shape_utils import _change_dist_size, change_dist_size, convert_dims
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import rvs_in_graph
from pymc.util import check_dist_not_registered
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.tensor import TensorVariable as Tensor

from pymc_randset.common import Array, warn
from pymc_randset.distributions.correlated import check_covariance, log_probability
from pymc_randset.distributions.noise import log_plausibility
from pymc_randset.distributions.prior import RandomSetPrior, labels_along
from pymc_randset.graph.batch import depends_on, evaluate, shape_of
from pymc_randset.graph.families import is_a
from pymc_randset.graph.named import aligned, plain_distribution
from pymc_randset.graph.operations import COPIES, has_dims, kind
from pymc_randset.graph.probability import (
    is_discrete,
    is_distribution,
    log_reading,
    log_tails,
)
from pymc_randset.graph.support import fixed_support, has_atoms, has_density_on_edge
from pymc_randset.inputs.alignment import (
    Axis,
    align_together,
    axes_of,
    warn_if_of_another_dimension,
)
from pymc_randset.inputs.arguments import as_numbers
from pymc_randset.sets.base import RandomSet, Shifted


class IntervalCensoredRV(SymbolicRandomVariable):
    """The value behind a reading. Its count and ends are inputs, for ``pm.set_data`` to reach."""

    extended_signature = "(),(),(),()->()"
    _print_name = ("IntervalCensored", "\\operatorname{IntervalCensored}")

    @classmethod
    def rv_op(cls, dist: Tensor, *rows: Tensor, size: Any = None) -> Tensor:
        """Return a variable that equals `dist`; `rows` are the counts and the two ends."""
        inputs = [dist if size is None else change_dist_size(dist, size), *rows]
        inner = [value.type() for value in inputs]
        return cls(inputs=inner, outputs=[inner[0].copy()])(*inputs)


class CorrelatedRV(IntervalCensoredRV):
    """The values behind readings with correlated noise. The last axis has one probability."""

    extended_signature = "(n),(),(m),(k)->(n)"


class GivenSharedRV(IntervalCensoredRV):
    """Correlated readings as row evidence takes them: see `model.shared_noise`.

    The second input is each row's own distribution, given the part of the noise that they share.
    New readings share none of that, and follow the first input.
    """

    extended_signature = "(),(),(),(),()->()"


class ImpreciseNoiseRV(SymbolicRandomVariable):
    """A prediction plus a draw from the capacity density of a random set."""

    extended_signature = "(),(),(),(),()->()"
    _print_name = IntervalCensoredRV._print_name

    @classmethod
    def rv_op(cls, noise: Tensor, mu: Tensor, *rows: Tensor, size: Any) -> Tensor:
        """Return a variable that equals ``mu + noise``; `rows` are the counts and the two ends."""
        inputs = [change_dist_size(noise, size), mu, *rows]
        inner = [value.type() for value in inputs]
        return cls(inputs=inner, outputs=[inner[0] + inner[1]])(*inputs)


class IntervalCensored(Distribution):
    """An observed variable whose value is known only to lie between two ends.

    Rows may be intervals, one-sided or exact, in any mix. The priors may be ordinary ones.

    Parameters
    ----------
    name : str
        The variable's name.
    dist : unnamed distribution, or ``noise.shift(mu)``
        A univariate PyMC ``.dist()`` with a cdf; ``pm.MvNormal.dist``, for noise that is correlated
        along the last axis of the rows; or a random set as noise around a prediction.
    lower, upper : scalar, array_like, pandas, xarray or ``pm.Data``
        The ends, both included. An open end is ±inf, NaN or None; in a ``pm.Data`` it is ±inf.
        Where they are equal the reading is exact. Labels are matched with the coordinates of
        `dims`; with no coordinates, labelled arguments must be in one order.
    counts : scalar, array_like or ``pm.Data``, optional
        How many readings each row stands for, as in a binned table. The cost depends on the rows.
    dims : str or sequence of str, optional
        As for any PyMC variable.

    Notes
    -----
    Predictive draws are values of `dist`, not intervals. ``observed_data`` holds a stand-in for
    each row (its middle, or its finite end), which the likelihood never reads. ArviZ's predictive
    checks take it for a value, so with one-sided rows they make a right model look wrong: use
    `plot_predictive`. With `counts`, a row's pointwise log-likelihood is that of all its readings,
    and its predictive draw is one.

    Examples
    --------
    >>> import pymc as pm, pymc_randset as rs
    >>> with pm.Model():
    ...     y = rs.IntervalCensored("y", pm.Normal.dist(), lower=[1, None, 0], upper=[2, -2, 0])
    >>> pm.logp(y, 0).eval().round(3)
    array([-1.996, -3.783, -0.919])
    """

    def __new__(
        cls,
        name: str,
        dist: Any,
        *,
        lower: Any = None,
        upper: Any = None,
        counts: Any = None,
        dims: Any = None,
        shape: Any = None,
    ) -> Any:
        model, dims = pm.modelcontext(None), convert_dims(dims)
        try:
            # Turn tensors with named dimensions into plain ones, with axes in the order of `dims`.
            if isinstance(dist, Variable) and has_dims(dist):
                dims = dims or dist.type.dims
                dist = _without_names(dist, dims)
            if isinstance(dist, Shifted):
                dist = replace(dist, mu=aligned(dist.mu, dims or getattr(dist.mu, "dims", ())))
            lower, upper, counts = (
                aligned(v, dims or getattr(v, "dims", ())) for v in (lower, upper, counts)
            )
            # Put labelled columns in the order of the model's coordinates.
            column = upper if lower is None else lower
            named = dims or _dims_of(dist.mu if isinstance(dist, Shifted) else dist, model)
            axes = [Axis.of_dimension(dim, model.coords.get(dim)) for dim in named]
            is_labelled = any(axes_of(v, "lower") for v in (lower, upper, counts))
            given, columns = (lower, upper), {"lower": lower, "upper": upper, "counts": counts}
            dist, lower, upper, counts = _by_labels(axes, dist, **columns)
            warn_if_of_another_dimension(columns, axes, model.coords, name)
            low, high = _read_end(lower, "lower"), _read_end(upper, "upper")
            counts = _read_counts(counts)
            if shape is None and dims and all(dim in model.dim_lengths for dim in dims):
                shape = tuple(model.dim_lengths[dim] for dim in dims)
            rv = cls.dist(dist, lower=low, upper=high, counts=counts, shape=shape)
            if isinstance(rv.owner.op, CorrelatedRV) and is_labelled:
                _warn_if_reordered(name, given, (low, high))
            if type(rv.owner.op) is IntervalCensoredRV:
                _check_support(evaluate(where_counted(counts, low, high)), dist)
            if dims and len(dims) != rv.type.ndim:
                raise ValueError(
                    f"`dims` names {len(dims)} axes, but the rows have {rv.type.ndim}. Name each "
                    "axis once."
                )
        except ValueError as error:
            raise ValueError(f"'{name}': {error}") from None
        # PyMC needs an observed value. It stays symbolic where the ends or the shape may change, so
        # that it follows `pm.set_data`.
        stand_in = stand_in_for(low, high)
        rows = shape_of(rv)
        if shape_of(stand_in) != rows:
            stand_in = pt.broadcast_to(stand_in, shape or rows)
        if (
            isinstance(low, pt.TensorConstant)
            and isinstance(high, pt.TensorConstant)
            and shape is None
        ):
            (stand_in,) = evaluate([stand_in])
        rv = model.register_rv(rv, name, observed=stand_in, dims=dims)
        if is_labelled:
            rv.tag.built_for = labels_along(named, model)
        if isinstance(column, pd.Series):
            # Messages about a row name it by this, if it has no coordinates.
            has_coords = len(axes) == 1 and axes[0].labels is not None
            rv.tag.row_labels = list(model.coords[named[0]] if has_coords else column.index)
        return rv

    @classmethod
    def dist(
        cls,
        dist: Any,
        *,
        lower: Any = None,
        upper: Any = None,
        counts: Any = None,
        shape: Any = None,
    ) -> Tensor:
        """Return the distribution without adding it to a model; its logp ignores the value.

        Examples
        --------
        >>> import pymc as pm, pymc_randset as rs
        >>> pm.logp(rs.IntervalCensored.dist(pm.Normal.dist(), lower=40), 0).eval().round(3)
        np.float64(-804.608)
        """
        dist, lower, upper, counts = _by_labels((), dist, lower=lower, upper=upper, counts=counts)
        low, high = _read_end(lower, "lower"), _read_end(upper, "upper")
        centre = (
            pt.as_tensor(dist.mu).astype("float64") if isinstance(dist, Shifted) else _checked(dist)
        )
        shapes = {"dist": shape_of(centre), "lower": shape_of(low), "upper": shape_of(high)}
        counts = _read_counts(counts)
        if counts.type.ndim:
            shapes["counts"] = shape_of(counts)
        if shape is not None:
            shape = pm.distributions.shape_utils.convert_shape(shape)
            shapes["dims"] = tuple(int(n) for n in evaluate([pt.as_tensor(n) for n in shape]))
        rows = _common_shape(shapes)
        check_rows(
            evaluate([low, high]), discrete=not isinstance(dist, Shifted) and is_discrete(dist)
        )
        check_counts(evaluate([counts])[0])
        if shape is None:
            # Follow the prediction where it has every row, so that new inputs need no new ends.
            follows = shapes["dist"] == rows and rows != ()
            shape = (
                tuple(centre.shape) if follows else pt.broadcast_shape(centre, low, high, counts)
            )
        if isinstance(dist, Shifted):
            return ImpreciseNoiseRV.rv_op(
                RandomSetPrior.dist(dist.noise), centre, counts, low, high, size=shape
            )
        if is_a(centre, pm.MvNormal):
            return _correlated(centre, counts, low, high, shape)
        return IntervalCensoredRV.rv_op(centre, counts, low, high, size=shape)


def _correlated(dist: Tensor, counts: Tensor, low: Tensor, high: Tensor, shape: Any) -> Tensor:
    """Return rows of this `shape` whose noise is a multivariate normal."""
    if not _is_one(counts):
        raise ValueError(
            "`counts` cannot go with correlated noise. Give each reading a row of its own, and a "
            "row and column of the covariance."
        )
    low, high = (pt.atleast_1d(end) for end in (low, high))
    return CorrelatedRV.rv_op(dist, pt.constant(1.0), low, high, size=tuple(shape)[:-1])


def _warn_if_reordered(name: str, given: Sequence[Any], ends: Sequence[Tensor]) -> None:
    """Warn if correlated rows have followed their labels, which their covariance cannot do."""
    for before, after, argument in zip(given, ends, ("lower", "upper"), strict=True):
        if axes_of(before, argument):
            first, second = evaluate([_read_end(np.asarray(before), argument), after])
            if not np.array_equal(first, second):
                return warn(
                    f"'{name}': the readings were put in the order of the model's coordinates. "
                    "But pm.MvNormal drops the labels of its mean and covariance, so the bounds "
                    "are wrong unless those are in that order already. Give the readings in it too."
                )


def stand_in_for(low: Tensor, high: Tensor) -> Tensor:
    """Return the one value that PyMC records as observed: a row's middle, or its finite end."""
    one_end = pt.switch(pt.isinf(low), pt.switch(pt.isinf(high), 0.0, high), low)
    return pt.switch(pt.isinf(low) | pt.isinf(high), one_end, low / 2 + high / 2)


def _without_names(dist: Variable, dims: Any) -> Tensor:
    """Return a distribution with named dimensions as a plain one, in the order of `dims`."""
    check_dist_not_registered(dist)
    try:
        shared_dims = [dim for dim in dims if dim in dist.type.dims]
        if list(dims[len(dims) - len(shared_dims) :]) != shared_dims:
            raise ValueError(
                f"`dims` must end in those of `dist`, {shared_dims}. Put the others first."
            )
        return plain_distribution(dist.transpose(*shared_dims))
    except NotImplementedError:
        raise ValueError(
            "`dist` is a pymc.dims distribution that cannot be turned into an ordinary one. Use an "
            "ordinary one such as pm.Normal.dist, with the `.values` of its parameters."
        ) from None


def _checked(dist: Any) -> Tensor:
    """Return `dist` if it is an unnamed univariate distribution with a cdf, and raise if not."""
    if isinstance(dist, RandomSet):
        raise TypeError(
            "`dist` is a random set. To use it as noise around a prediction, pass "
            "`noise.shift(mu)`."
        )
    if not is_distribution(dist):
        raise TypeError(
            f"`dist` must be a distribution such as pm.Normal.dist(mu, sigma), not {dist!r}."
        )
    check_dist_not_registered(dist)
    if is_a(dist, pm.MvNormal):
        check_covariance(dist)
        return dist
    # Ask for the cdf with the model's variables held fixed. Otherwise PyMC takes one of them plus
    # noise for a sum of two random variables, which has no cdf.
    model = pm.Model.get_context(error_if_none=False)
    parents = depends_on([dist], model.root.basic_RVs, model.root.basic_RVs) if model else []
    given = clone_replace(dist, {rv: rv.type() for rv in parents}) if parents else dist
    try:
        log_tails(given, pt.tensor(dtype="float64", shape=dist.type.shape))
    except NotImplementedError:
        name = getattr(dist.owner.op, "_print_name", [dist.owner.op])[0]
        raise ValueError(
            f"`dist`, {name}, is multivariate or has no cdf. Use a univariate distribution with a "
            "`logcdf`, or pm.MvNormal."
        ) from None
    return dist


def _by_labels(axes: Sequence[Axis], dist: Any, **columns: Any) -> list[Any]:
    """Return `dist` and the columns, each in the order of the rows' coordinates."""
    mu = dist.mu if isinstance(dist, Shifted) else dist
    *ordered, mu = align_together({**columns, "mu": mu}, axes, may_reorder=False)
    return [replace(dist, mu=mu) if isinstance(dist, Shifted) else dist, *ordered]


def _dims_of(value: Any, model: pm.Model) -> Sequence[str | None]:
    """Return the dims that a tensor inherits from a variable of the model, or none.

    The graph is searched only through distributions, copies and elementwise operations, which
    keep each element in its place.
    """
    seen, pending = set(), [value] if isinstance(value, Tensor) else []
    for tensor in pending:
        if tensor in seen or getattr(tensor.type, "ndim", None) != value.type.ndim:
            continue
        seen.add(tensor)
        if model.named_vars.get(tensor.name) is tensor and tensor.name in model.named_vars_to_dims:
            return model.named_vars_to_dims[tensor.name]
        if is_distribution(tensor) or (
            tensor.owner and kind(tensor.owner.op) in ("Elemwise", *COPIES)
        ):
            pending += [v for v in tensor.owner.inputs if not all(getattr(v, "broadcastable", ()))]
    return ()


def _read_end(end: Any, argument: str) -> Tensor:
    """Return `lower` or `upper` as a tensor of floats, with ±inf where an end is missing."""
    unbounded = -np.inf if argument == "lower" else np.inf
    if isinstance(end, Variable):
        if rvs_in_graph(end):
            raise ValueError(
                f"`{argument}` depends on a random variable. The ends are data; move that term "
                "into `dist`."
            )
        end = pt.as_tensor(end).astype("float64")
        return (
            end if isinstance(end, pt.TensorConstant) else pt.switch(pt.isnan(end), unbounded, end)
        )
    values = np.asarray(
        np.ma.filled(end.astype(float), np.nan) if np.ma.isMaskedArray(end) else end
    )
    values = np.where(pd.isna(values), unbounded, values) if values.dtype.kind in "fO" else values
    if values.dtype.kind not in "iuf":
        for row, value in enumerate(values.flat):
            if (
                isinstance(value, str | bytes)
                or not hasattr(value, "__float__")
                or values.dtype.kind in "mM"
            ):
                raise ValueError(
                    f"`{argument}` holds {value!r} in row {row}, which is not a number. Read a "
                    "column of text with rs.as_intervals, which returns its lower and upper ends. "
                    "If the ends have a column each, take the first result for the lower column "
                    "and the second for the upper."
                )
    return pt.constant(values.astype("float64"))


def _read_counts(counts: Any) -> Tensor:
    if not isinstance(counts, Variable):
        return pt.constant(as_numbers(1 if counts is None else counts, "counts"))
    if rvs_in_graph(counts):
        raise ValueError("`counts` depends on a random variable. The counts are data.")
    return pt.as_tensor(counts).astype("float64")


def check_counts(counts: Array) -> None:
    """Refuse counts that are not whole numbers from 0 up."""
    if (wrong := ~((counts >= 0) & (counts < np.inf) & (counts == np.floor(counts)))).any():
        at = tuple(np.argwhere(wrong)[0].tolist())
        raise ValueError(
            f"`counts` is {counts[at]:g} in row {at[0] if len(at) == 1 else at or 0}. Give the "
            "number of readings, a whole number from 0 up, and not a share or a weight."
        )


def _is_one(counts: Tensor) -> bool:
    return isinstance(counts, pt.TensorConstant) and bool((counts.data == 1).all())


def where_counted(counts: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """Return the ends, opened where a row has no readings: it then allows every value."""
    if _is_one(counts):
        return lower, upper
    return pt.switch(counts > 0, lower, -np.inf), pt.switch(counts > 0, upper, np.inf)


def _common_shape(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """Broadcast the shapes, but never so that a column against a row becomes a table."""
    try:
        rows = np.broadcast_shapes(*shapes.values())
    except ValueError:
        rows = None
    if rows is None or rows not in shapes.values() or shapes.get("dims", rows) != rows:
        listed = ", ".join(f"`{argument}` {shape}" for argument, shape in shapes.items())
        raise ValueError(
            f"the shapes do not match: {listed}. Give one `lower` and one `upper` for each row."
        )
    return rows


def check_rows(ends: Sequence[Array], discrete: bool = False) -> None:
    """Refuse a row that no value can satisfy."""
    lower, upper = np.broadcast_arrays(*ends)
    for wrong, fault in (
        (lower > upper, "`lower` is above `upper`. Swap them"),
        (
            (lower == upper) & np.isinf(lower),
            "both ends are the same infinity. An open `lower` is -inf, an open `upper` +inf",
        ),
        (
            discrete & (np.ceil(lower) > np.floor(upper)),
            "no whole number lies between `lower` and `upper`. Use a continuous `dist`",
        ),
    ):
        if wrong.any():
            raise ValueError(f"{_first_row(wrong, lower, upper)}, {fault}.")


def _check_support(ends: Sequence[Array], dist: Tensor) -> None:
    """Refuse a row that `dist` cannot give, whatever its random parameters are."""
    lower, upper, least, greatest = np.broadcast_arrays(*ends, *fixed_support(dist))
    wrong = (upper < least) | (lower > greatest)
    if not (is_discrete(dist) or has_atoms(dist)):
        # A row that only touches the support has no probability. It is possible only as an exact
        # reading, where the density at that edge is positive.
        touches = (upper == least) | (lower == greatest)
        wrong |= touches & ((lower < upper) | (not has_density_on_edge(dist)))
    if wrong.any():
        raise ValueError(
            f"{_first_row(wrong, lower, upper)}, the reading is impossible: the values of `dist` "
            f"lie between {least[wrong][0]:g} and {greatest[wrong][0]:g}. Correct the row, let it "
            "reach inside those limits, or use another `dist`."
        )


def _first_row(wrong: Array, lower: Array, upper: Array) -> str:
    """Name the first wrong row and its ends, for an error message."""
    at = tuple(np.argwhere(wrong)[0].tolist())
    return f"in row {at[0] if len(at) == 1 else at or 0}, [{lower[at]:g}, {upper[at]:g}]"


@_logprob.register(IntervalCensoredRV)
@_logprob.register(ImpreciseNoiseRV)
def _logp(
    op: Any, values: Sequence[Tensor], dist: Tensor, *inputs: Tensor, **kwargs: Any
) -> Tensor:
    """Return each row's log-chance of lying between its ends, times its count.

    Only `ImpreciseNoiseRV` has the input `mu`. `values` gives nothing but a shape.
    """
    *mu, counts, lower, upper = inputs
    lower, upper, _ = pt.broadcast_arrays(*where_counted(counts, lower, upper), values[0])
    if mu:
        logp = log_plausibility(dist.owner.op.sets, mu[0], lower, upper)
        logp = check_parameters(logp, lower <= upper, msg="lower <= upper")
    else:
        logp = log_reading(dist, lower, upper)
    return logp if _is_one(counts) else counts * logp


@_logprob.register(CorrelatedRV)
def _joint_logp(
    op: Any, values: Sequence[Tensor], dist: Tensor, *rows: Tensor, **kwargs: Any
) -> Tensor:
    lower, upper, _ = pt.broadcast_arrays(*rows[-2:], values[0])
    return log_probability(dist, lower, upper)


@_logprob.register(GivenSharedRV)
def _logp_given_shared(
    op: Any, values: Sequence[Tensor], whole: Tensor, *inputs: Tensor, **kwargs: Any
) -> Tensor:
    return _logp(op, values, *inputs)


@_change_dist_size.register(CorrelatedRV)
def _resize_groups(op: Any, rv: Tensor, new_size: Any, expand: bool = False) -> Tensor:
    groups = tuple(rv.shape)[:-1] if expand else ()
    return op.rv_op(*rv.owner.inputs, size=(*new_size, *groups))


@_change_dist_size.register(IntervalCensoredRV)
@_change_dist_size.register(ImpreciseNoiseRV)
def _resize(op: Any, rv: Tensor, new_size: Any, expand: bool = False) -> Tensor:
    return op.rv_op(*rv.owner.inputs, size=(*new_size, *rv.shape) if expand else new_size)


@_support_point.register(IntervalCensoredRV)
@_support_point.register(ImpreciseNoiseRV)
def _typical(op: Any, rv: Tensor, dist: Tensor, *inputs: Tensor) -> Tensor:
    """Return the support point of the distribution, moved into each row's interval."""
    *mu, _, lower, upper = inputs[isinstance(op, GivenSharedRV) :]
    return pt.clip(sum(mu, support_point(dist)), lower, upper)


def counts_of(term: Variable) -> Variable:
    """Return how many readings each row of an observed variable stands for."""
    has_counts = isinstance(term.owner.op, IntervalCensoredRV | ImpreciseNoiseRV)
    return term.owner.inputs[-3] if has_counts else pt.constant(1.0)
