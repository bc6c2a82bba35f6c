"""Answers about several variables together."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from pymc_randset import mixing, storage
from pymc_randset.common import Array, as_numbers
from pymc_randset.labels import unused
from pymc_randset.sets.mass import MassFunction
from pymc_randset.stats import search
from pymc_randset.stats.marginal import chances, components
from pymc_randset.stats.members import Geometry, spans


def event_probability(
    idata: Any, event: Callable[..., Any], *, group: str = "posterior"
) -> xr.DataArray:
    """Return the belief and plausibility of an event in several variables.

    Parameters
    ----------
    idata, group
        As for `cdf_bounds`.
    event : callable
        Its arguments are named after variables, and get arrays with many points along the first
        axis. It returns True where the event holds, or better a margin that is at least 0 there:
        the sets can be searched for a margin's extremes, but only probed for True and False.
        In a name that Python cannot take, write ``_`` for each other character: ``sub__b`` for
        a nested model's ``sub::b``.

    Returns
    -------
    xarray.DataArray
        As from `probability`.

    Examples
    --------
    >>> import pymc as pm, pymc_randset as rs
    >>> with pm.Model():
    ...     x = rs.RandomSetPrior("x", rs.MassFunction([(0, 2), (1, 4)], [0.25, 0.75]))
    ...     z = rs.RandomSetPrior("z", rs.Interval(0, 1))
    ...     idata = rs.sample_prior_sets(progressbar=False)
    >>> rs.event_probability(idata, lambda x, z: x + z - 2.5, group="prior").values
    array([0., 1.])
    """
    stored = storage.load(idata, group)
    names = search.variables_of(event, stored, "event")
    geometry = Geometry(stored, list(names.values()))
    function = search.on_table(event, geometry, names, "event")
    values = function(geometry.table)
    if values.dtype.kind in "iu":
        raise ValueError(
            "`event` returned whole numbers. Return True and False, or a margin in floats that "
            "is at least 0 where the event holds."
        )
    ends = search.extremes(geometry, function)
    template = xr.DataArray(
        ends, dims=("chain", "draw", "bound"), coords={"bound": storage.BOUND}, name="event"
    )
    # Each variable's sets may all have been seen, and yet not every combination of them.
    rarest = math.prod(stored.points[name].attrs.get("rarest", 0.0) for name in geometry.names)
    template.attrs = {"min_ess": stored.sets.attrs.get("min_ess", np.inf), "rarest": rarest}
    return chances(template, ends > 0 if values.dtype == bool else ends >= 0)


def default_directions(widths: Array) -> Array:
    """Return unit directions that are evenly spread once each variable is scaled by its width."""
    count = len(widths)
    if count == 2:
        angles = np.arange(72) * np.pi / 36
        fan = np.column_stack([np.cos(angles), np.sin(angles)]).round(15)
    else:
        slanted = np.random.default_rng(0).standard_normal((2 * count * (count > 1), count))
        fan = np.concatenate([np.eye(count), -np.eye(count), slanted, -slanted])
    fan = fan / np.where(widths > 0, widths, widths.max() or 1.0)
    return fan / np.linalg.norm(fan, axis=1, keepdims=True)


def selection_expectation(
    idata: Any,
    var_names: str | Iterable[str] | None = None,
    directions: Any = None,
    *,
    group: str = "posterior",
    coords: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Return the convex set of all means that the random set allows, by its support function.

    Parameters
    ----------
    idata, group
        As for `cdf_bounds`.
    var_names : str or list of str, optional
        The variables, whose components span the space; all by default.
    directions : array_like of shape (directions, components), optional
        Taken as they are, so the support is the upper mean of that weighted sum. By default a
        fan of unit vectors that includes the axes.
    coords : dict, optional
        Which labels of a dimension to keep.

    Returns
    -------
    xarray.Dataset
        ``support`` and its ``mcse`` for each of the ``directions``; for two components also the
        hull's ``vertices``, anticlockwise.

    Examples
    --------
    >>> import pymc as pm, pymc_randset as rs
    >>> with pm.Model():
    ...     x = rs.RandomSetPrior("x", rs.MassFunction([(0, 2), (1, 4)], [0.25, 0.75]))
    ...     z = rs.RandomSetPrior("z", rs.Interval(0, 1))
    ...     idata = rs.sample_prior_sets(progressbar=False)
    >>> hull = rs.selection_expectation(idata, ["x", "z"], group="prior")
    >>> hull["vertices"].shape
    (4, 2)
    """
    stored = storage.load(idata, group)
    scalars = components(stored, var_names, coords)
    geometry = Geometry(
        stored, list(dict.fromkeys(str(bounds.name) for bounds in scalars.values())), coords
    )
    fan = default_directions(
        np.array([np.diff(bounds.values).mean() for bounds in scalars.values()])
    )
    given = fan if directions is None else np.atleast_2d(as_numbers(directions, "directions"))
    if given.shape[1:] != (len(scalars),) or not np.isfinite(given).all():
        raise ValueError(
            f"`directions` has shape {given.shape}. Give each direction one finite weight for "
            f"each of {list(scalars)}."
        )
    reach = geometry.support(given)
    variables = {
        "support": ("direction", reach.mean((0, 1))),
        "mcse": ("direction", mixing.standard_error(reach)),
        "directions": (("direction", "variable"), given),
    }
    if len(scalars) == 2:
        variables["vertices"] = (
            ("vertex", "variable"),
            _polygon(fan, (reach if directions is None else geometry.support(fan)).mean((0, 1))),
        )
    return xr.Dataset(variables, coords={"variable": list(scalars)})


def _polygon(directions: Array, support: Array) -> Array:
    """Return where neighbouring support lines cross: a polygon around the hull."""
    pairs = np.stack([directions, np.roll(directions, -1, axis=0)], axis=1)
    corners = np.linalg.solve(pairs, np.column_stack([support, np.roll(support, -1)])[..., None])[
        ..., 0
    ]
    distinct = (
        np.abs(corners - np.roll(corners, 1, axis=0))
        > 1e-7 * np.ptp(corners, axis=0) + 1e-12 * np.abs(corners)
    ).any(1)
    return corners[distinct] if distinct.any() else corners[:1]


def members(idata: Any, draw: int = 0, chain: int = 0, *, group: str = "posterior") -> xr.Dataset:
    """Return the stored points of one drawn set.

    From `discrete` they are the cloud points in it. From `vertex` they are extreme points, and
    the coordinate ``piece`` says which convex piece each belongs to (``piece_`` if the model
    has that name).

    Parameters
    ----------
    idata, group
        As for `cdf_bounds`.
    draw, chain : int
        The set's labels.

    Examples
    --------
    >>> import pymc as pm, pymc_randset as rs
    >>> with pm.Model():
    ...     x = rs.RandomSetPrior("x", rs.MassFunction([(0, 2), (1, 4)], [0.25, 0.75]))
    ...     z = rs.RandomSetPrior("z", rs.Interval(0, 1))
    ...     idata = rs.sample_prior_sets(progressbar=False)
    >>> rs.members(idata, draw=3, group="prior")["z"].size
    4
    """
    stored = storage.load(idata, group, quiet=True)
    geometry = Geometry(stored, [])
    for argument, label, size in zip(("chain", "draw"), (chain, draw), geometry.shape, strict=True):
        if label not in range(size):
            raise ValueError(f"`{argument}` is {label!r}, but the sets have 0 to {size - 1}.")
    runs = geometry.owner == chain * geometry.shape[1] + draw
    index, piece = spans(geometry.start[runs], geometry.stop[runs])
    return stored.points.isel({storage.POINT: index}).assign_coords(
        {unused("piece", stored.points.variables): (storage.POINT, piece * geometry.convex)}
    )


def to_random_set(
    idata: Any, var_names: str | Iterable[str], *, group: str = "posterior"
) -> MassFunction:
    """Return stored sets as a mass function, to be the prior of the next study.

    Each drawn set becomes a focal set of equal mass: its interval, its values if it is discrete,
    or its box for several components. That loses any gaps and the shape within the box, and one
    variable alone loses its dependence on the others. The draws also end where the sample does,
    so the result rules out the far tails.

    Parameters
    ----------
    idata, group
        As for `cdf_bounds`.
    var_names : str or list of str
        One scalar variable gives intervals; more components give boxes, in this order.

    Examples
    --------
    >>> import pymc as pm, pymc_randset as rs
    >>> with pm.Model():
    ...     x = rs.RandomSetPrior("x", rs.MassFunction([(0, 2), (1, 4)], [0.25, 0.75]))
    ...     idata = rs.sample_prior_sets(progressbar=False)
    >>> rs.to_random_set(idata, "x", group="prior").focal
    [(0.0, 2.0), (1.0, 4.0)]
    """
    stored = storage.load(idata, group)
    scalars = list(components(stored, var_names).values())
    name = str(scalars[0].name)
    if (
        len(scalars) == 1
        and name in stored.points
        and stored.points[name].dtype.kind == "i"
        and name in stored.set_valued
    ):
        geometry = Geometry(stored, [name])
        values = geometry.as_arguments(geometry.table)[name].ravel()
        index, run = spans(geometry.start, geometry.stop)
        sets = Counter(
            frozenset(part.tolist())
            for part in np.split(values[index], np.searchsorted(run, geometry.first_run[1:-1]))
        )
        return MassFunction(list(sets), np.array(list(sets.values())) / sets.total())
    boxes, counts = np.unique(
        np.stack([bounds.values.reshape(-1, 2) for bounds in scalars], axis=1),
        axis=0,
        return_counts=True,
    )
    masses = counts / counts.sum()
    return (
        MassFunction(boxes[:, 0], masses)
        if len(scalars) == 1
        else MassFunction.from_boxes(boxes, masses)
    )
