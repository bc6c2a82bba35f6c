"""A random set as a PyMC prior.

`RandomSetPrior` checks the user's arguments and builds a `RandomSetRV`. That operation gives PyMC
the set's capacity density, and carries the set itself for the set samplers, which get it by
`sets_of`. The end of the module registers the logp, starting point, transform and step method.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution, SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import (
    convert_dims,
    convert_shape,
    convert_size,
    rv_size_is_none,
    shape_from_dims,
)
from pymc.distributions.transforms import Ordered, _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable as Tensor
from pytensor.tensor.random.utils import normalize_size_param

from pymc_randset.distributions.capacity import Boxes, Capacity, capacity_of
from pymc_randset.distributions.ordered import OrderedTransform, ordered_transform
from pymc_randset.distributions.step import FiniteSetMetropolis
from pymc_randset.graph.batch import evaluate, shape_of
from pymc_randset.graph.precision import double_precision
from pymc_randset.graph.support import reaches
from pymc_randset.inputs.alignment import Axis, align, axes_of
from pymc_randset.inputs.labels import as_texts
from pymc_randset.sets.base import RandomSet
from pymc_randset.sets.mass import focal_of, is_joint, with_parameters

#: PyMC's keywords that set a transform.
_TRANSFORMS = ("transform", "default_transform")
#: All the keywords of PyMC that a `RandomSetPrior` accepts, beside `shape` and `dims`.
_KEYWORDS = ("size", "initval", "rng", *_TRANSFORMS)
#: A user's transform is tried on this many random corners of the sets' ranges. One pair out of
#: order shows in a quarter of them.
_CORNERS = 128
#: Those ranges leave out this much of each tail, so that they are finite.
_TAIL = 1e-12


class RandomSetRV(SymbolicRandomVariable):
    """Draws from a capacity density; the operation carries the sets."""

    extended_signature = "[rng],[size]->[rng],()"
    _print_name = ("RandomSetPrior", "\\operatorname{RandomSetPrior}")

    #: One set, or one for each place along the last axis.
    sets: RandomSet | tuple[RandomSet, ...]
    capacity: Capacity

    @classmethod
    @double_precision()
    def rv_op(
        cls, sets: Any, capacity: Capacity, dtype: str, *, size: Any = None, rng: Any = None
    ) -> Tensor:
        """Return a variable that maps standard normal draws to the capacity density."""
        size = normalize_size_param(size)
        joint = isinstance(capacity, Boxes)
        shape = None if rv_size_is_none(size) else tuple(size)
        if joint:
            shape = (*(shape or ()), focal_of(sets).size)
        elif shape is None and isinstance(sets, tuple):
            shape = (len(sets),)
        normal = pm.Normal.dist(size=shape, rng=rng)
        rng, next_rng = normal.owner.inputs[0], normal.owner.outputs[0]
        draws = pt.specify_shape(capacity.from_normal(normal), normal.type.shape).astype(dtype)
        op = (JointSetRV if joint else RandomSetRV)(inputs=[rng, size], outputs=[next_rng, draws])
        op.sets, op.capacity = sets, capacity
        return op(rng, size)

    def rebuild_rv(self, **kwargs: Any) -> Tensor:
        """Return the same prior with another `size` or `rng`, as when PyMC resizes a variable."""
        return self.rv_op(self.sets, self.capacity, self.inner_outputs[1].dtype, **kwargs)

    # Two sets can share a density, so equal graphs do not make equal operations.
    __eq__ = object.__eq__
    __hash__ = object.__hash__


class JointSetRV(RandomSetRV):
    """The same for a mass function on boxes, where one draw is a vector."""

    extended_signature = "[rng],[size]->[rng],(n)"


class RandomSetPrior(Distribution):
    """A parameter about which only a random set is known.

    To PyMC this is the distribution whose density is the set's normalised capacity transform: at
    each value, the chance that the set holds it. `sample_posterior_sets` uses the set itself.

    Parameters
    ----------
    name : str
        The variable's name.
    random_set : RandomSet, or a list, dict or Series of them
        What is known. Components of a vector are independent: each has its own draw of the one
        set, or of its set in the list. A mass function on boxes gives one dependent vector.
    shape, dims : optional
        As for any PyMC variable. A list of sets runs along the last axis, and the labels of a dict
        or Series are matched with the coordinates of that axis. If the sets are on labels, each
        component's value indexes the `labels` of its own set.
    **kwargs
        PyMC's `size`, `initval` and `rng`; a `size` that does not end in a list's length counts
        copies of the list. With ``transform=ordered`` the components are known to be in order
        along the last axis. Any other transform is refused if it rules out values that the set
        allows.

    Examples
    --------
    >>> import pymc as pm, pymc_randset as rs
    >>> with pm.Model():
    ...     load = rs.RandomSetPrior("load", rs.MassFunction([(0, 1), (0, 2)], [0.5, 0.5]))
    ...     slopes = rs.RandomSetPrior("slopes", rs.Interval(-1, 1), shape=3)
    >>> pm.logp(load, 0.5).exp().eval().round(3)
    np.float64(0.667)
    """

    rv_op = RandomSetRV.rv_op

    def __new__(
        cls, name: str, random_set: Any, *, shape: Any = None, dims: Any = None, **kwargs: Any
    ) -> Any:
        if kwargs.get("observed") is not None:
            raise ValueError(
                f"'{name}': a RandomSetPrior takes no `observed`. Give readings to "
                "IntervalCensored."
            )
        if unknown := [k for k, v in kwargs.items() if k not in _KEYWORDS and v is not None]:
            raise TypeError(
                f"'{name}': a RandomSetPrior takes no `{unknown[0]}`. Beside `shape` and `dims` "
                f"it takes {', '.join(_KEYWORDS)}; all else is said by the random set."
            )
        model = pm.Model.get_context(error_if_none=False)
        is_labelled = bool(axes_of(random_set, "random_set")) or is_joint(random_set)
        try:
            random_set = _by_labels(random_set, convert_dims(dims) or (), model)
        except ValueError as error:
            raise ValueError(f"'{name}': {error}") from None
        transforms = [kwargs[key] for key in _TRANSFORMS if kwargs.get(key)]
        if len(transforms) == 1 and isinstance(transforms[0], Ordered):
            # PyMC's `ordered` cannot be chained with the capacity transform, so ours replaces both.
            kwargs = {key: value for key, value in kwargs.items() if key not in _TRANSFORMS}
            try:
                kwargs["default_transform"] = ordered_transform(_read_sets(random_set), *transforms)
                if not (dims or cls.dist(random_set, shape=shape, size=kwargs.get("size")).ndim):
                    raise ValueError("a scalar cannot be `ordered`. Give it a `shape` or `dims`.")
            except ValueError as error:
                raise ValueError(f"'{name}': {error}") from None
        elif model and transforms:
            # Try it in a model of its own, so that a refusal leaves the user's as it was.
            given = shape_from_dims(convert_dims(dims), model) if dims else None
            size_known = shape is not None or kwargs.get("size") is not None
            with pm.Model(model=None) as trial:
                rv = cls._register(name, random_set, shape if size_known else given, None, kwargs)
            check_transform(name, rv, trial.rvs_to_transforms[rv])
        rv = cls._register(name, random_set, shape, dims, kwargs)
        if model and dims:
            # Record the labels, so that a later change of the model's coordinates is noticed.
            rv.tag.first_labels = labels_along(convert_dims(dims), model)
            rv.tag.built_for = labels_along(convert_dims(dims)[-1:], model) if is_labelled else {}
        return rv

    @classmethod
    def _register(cls, name: str, random_set: Any, shape: Any, dims: Any, kwargs: dict) -> Tensor:
        """Add the variable to the current model, and put its name in any error."""
        try:
            return super().__new__(cls, name, random_set, shape=shape, dims=dims, **kwargs)
        except ValueError as error:
            raise ValueError(f"'{name}': {error}") from None

    @classmethod
    def dist(cls, random_set: Any, *, shape: Any = None, size: Any = None, **kwargs: Any) -> Tensor:
        """Return the distribution without adding it to a model.

        Examples
        --------
        >>> import pymc as pm, pymc_randset as rs
        >>> pm.draw(rs.RandomSetPrior.dist(rs.Interval(0, 1), shape=2)).shape
        (2,)
        """
        sets = _read_sets(random_set)
        capacity = capacity_of(sets)
        joint = isinstance(capacity, Boxes)
        # Turn `shape` into PyMC's `size`. That leaves out the axis of a joint set's parameters, but
        # includes the axis along which a list of sets runs.
        if shape is not None:
            size = convert_shape(shape)
            length = (
                len(sets) if isinstance(sets, tuple) else focal_of(sets).size if joint else None
            )
            given = (
                tuple(int(n) for n in evaluate([pt.as_tensor(n) for n in size])) if length else ()
            )
            if length and given[-1:] != (length,):
                raise ValueError(
                    f"`random_set` describes {length} parameters, but `shape` or `dims` gives "
                    f"{given}. Make the last axis {length} long."
                )
            size = size[:-1] if joint else size
        elif size is not None and isinstance(sets, tuple):
            size = convert_size(size)
            if not size or evaluate([pt.as_tensor(size[-1])])[0] != len(sets):
                size = (*size, len(sets))
        # PyMC's samplers take real variables in floatX alone.
        dtype = pytensor.config.floatX if capacity.dtype == "float64" else capacity.dtype
        return RandomSetRV.rv_op(sets, capacity, dtype, size=size, **kwargs)


def labels_along(dims: Sequence[Any], model: pm.Model) -> dict[str, list[str]]:
    """Return the present labels of some dimensions, by which to see later whether they have moved.

    A variable's tag keeps those that it was built with as `first_labels`, and those by which its
    constants were put in order as `built_for`.
    """
    return {dim: as_texts(labels) for dim in dims if (labels := model.coords.get(dim)) is not None}


def _by_labels(random_set: Any, dims: Sequence[Any], model: pm.Model | None) -> Any:
    """Put labelled sets, or the parameters of boxes, in the order of the last of `dims`."""
    if not (dims and model):
        return random_set
    axis = Axis.of_dimension(dims[-1], model.coords.get(dims[-1]))
    if is_joint(random_set):
        return with_parameters(random_set, axis)
    for given in axes_of(random_set, "random_set"):
        if given.name in dims[:-1]:
            raise ValueError(
                f"`random_set` runs along {given.name!r}, but a list of sets runs along the last "
                "axis. Put that dimension last in `dims`."
            )
    return align(random_set, "random_set", [axis])


def _read_sets(random_set: Any) -> Any:
    """Return one random set, or a tuple of sets on the line; refuse anything else."""
    if isinstance(random_set, RandomSet):
        return random_set
    random_set = align(random_set, "random_set", ())
    listed = isinstance(random_set, Sequence | np.ndarray) and len(random_set)
    for row, item in enumerate(random_set if listed else [random_set]):
        argument = f"random_set[{row}]" if listed else "random_set"
        if not isinstance(item, RandomSet):
            raise TypeError(
                f"`{argument}` must be a random set such as rs.Interval(0, 1), not {item!r}. "
                "Write a range as rs.Interval(lower, upper). Objects of other libraries go through "
                "rs.from_library."
            )
        if is_joint(item):
            raise ValueError(f"`{argument}` is on boxes. Give it a RandomSetPrior of its own.")
    return tuple(random_set)


def sets_of(rv: Tensor) -> tuple[RandomSet, ...]:
    """Return the random sets of a `RandomSetPrior`, and none for any other variable."""
    sets = rv.owner.op.sets if isinstance(rv.owner.op, RandomSetRV) else ()
    return sets if isinstance(sets, tuple) else (sets,)


def labels_of(variable: Tensor) -> tuple | None:
    """Return the labels of a `RandomSetPrior` on a frame of labels; None for anything else.

    If a list of sets differ in their labels, there is one tuple for each place of the last axis.
    """
    sets = sets_of(variable) if variable.owner else ()
    each = tuple(getattr(s, "labels", None) or () for s in sets)
    return None if not any(each) else each if len(set(each)) > 1 else each[0]


def check_transform(name: str, rv: Tensor, transform: Transform | None) -> None:
    """Refuse a transform that constrains the variable: the sets would not obey it.

    A transform acts only on the pilot draws. It passes if it can reach random corners of the box
    that the sets span.
    """
    if transform is None or isinstance(transform, CapacityTransform | OrderedTransform):
        return
    shape = shape_of(rv)
    ends = [s.quantile_bounds([_TAIL, 1 - _TAIL]) for s in sets_of(rv)]
    least = np.squeeze([end[0, ..., 0] for end in ends])
    greatest = np.squeeze([end[1, ..., 1] for end in ends])
    corners = np.where(np.random.default_rng(0).random((_CORNERS, *shape)) < 0.5, least, greatest)
    if not reaches(rv, transform, {rv: corners}).all():
        parts = [t.name for t in getattr(transform, "transform_list", [transform])]
        raise ValueError(
            f"'{name}' has the transform '{parts[-1]}', which rules out values that its random "
            "set allows, and the sets would not obey that. Leave `transform` out and put the "
            "limits in the random set. For an ordered vector, pass transform=ordered alone."
        )


@_logprob.register(RandomSetRV)
@double_precision()
def _logp(op: RandomSetRV, values: Sequence[Tensor], *inputs: Any, **kwargs: Any) -> Tensor:
    (value,) = values
    if isinstance(op.sets, tuple):
        # Broadcast the value, so that each set of the list has a place along the last axis.
        value = value + pt.zeros(len(op.sets), dtype=value.dtype)
    return op.capacity.logp(value.astype(op.capacity.dtype))


@_support_point.register(RandomSetRV)
@double_precision()
def _median(op: RandomSetRV, rv: Tensor, *inputs: Any) -> Tensor:
    """Return the point from which PyMC starts its chains."""
    # Just off the median: a symmetric density may be zero there, or have a step.
    return op.capacity.from_normal(pt.full(tuple(rv.shape), np.float64(0.0123))).astype(rv.dtype)


class CapacityTransform(Transform):
    """The default transform: through the capacity density's cdf to a standard normal variable."""

    name = "capacity"

    def __init__(self, capacity: Capacity, dtype: str) -> None:
        self.capacity, self.ndim_supp = capacity, int(isinstance(capacity, Boxes))
        self.dtype = dtype

    @double_precision()
    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        value = pt.as_tensor(value).astype("float64")
        return pt.specify_shape(self.capacity.to_normal(value), value.type.shape).astype(self.dtype)

    @double_precision()
    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        value = pt.as_tensor(value).astype("float64")
        return pt.specify_shape(self.capacity.from_normal(value), value.type.shape).astype(
            self.dtype
        )

    @double_precision()
    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        return self.capacity.log_jacobian(pt.as_tensor(value).astype("float64"))


@_default_transform.register(RandomSetRV)
def _transform(op: RandomSetRV, rv: Tensor) -> Transform | None:
    return CapacityTransform(op.capacity, rv.dtype) if op.capacity.dtype == "float64" else None


# Let `pm.sample` choose this step for discrete sets by itself.
pm.step_methods.STEP_METHODS.append(FiniteSetMetropolis)
