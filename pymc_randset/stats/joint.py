"""Answers about several variables together: events, the set of means, and a set's members.

The stored bounds of each variable do not say how the variables go together within a set. So these
answers take the range of a function over each set, from `functions`: the indicator of an event, or
a weighted sum.

The set of all means that a random set allows is its selection (Aumann) expectation. It is convex,
and its support function is the mean of the drawn sets' support functions (Molchanov 2005). In two
dimensions it is reported as the polygon of finitely many support lines, which errs outward.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_randset.common import Array, warn
from pymc_randset.geometry.ranges import MANY_PEAKS, MAX_DOUBTFUL
from pymc_randset.inputs.arguments import as_names, as_numbers
from pymc_randset.inputs.labels import unused
from pymc_randset.numerics import mixing
from pymc_randset.results import storage
from pymc_randset.stats.emulated import warn_if_magnified
from pymc_randset.stats.functions import function_ranges, read_function, sum_ranges
from pymc_randset.stats.lookup import as_asked, space_of
from pymc_randset.stats.marginal import chances, components, in_component_order
from pymc_randset.stats.members import Members, chosen, spans
from pymc_randset.stats.robust import whole_sets

#: In two dimensions the support is taken both ways along this many lines, 5 degrees apart. The
#: polygon around a circle is then 0.1% too wide.
_ANGLES = 36


def event_probability(
    idata: Any,
    event: Callable[..., Any],
    *,
    group: str = "posterior",
    model: pm.Model | None = None,
    rule: str = "dempster",
) -> xr.DataArray:
    """Return the belief and plausibility of an event in several variables.

    Parameters
    ----------
    idata, group, rule
        As for `cdf_bounds`.
    event : callable
        Its arguments are named after variables, and get arrays with many points along the first
        axis. It returns True where the event holds, or a margin that is at least 0 there. Plain
        NumPy code is bounded by interval arithmetic; other code is searched, which needs a margin.
        In a name that Python cannot take, write ``_`` for each other character: ``sub__b`` for
        a nested model's ``sub::b``.
    model : pymc.Model, optional
        To evaluate Deterministics between the stored members, also ones added after sampling.
        Not needed inside the model's ``with`` block. Without it the answer may be too wide.
        If it is given, every variable is as that model has it now, after ``pm.set_data`` or
        ``pm.do``. If not, a stored variable keeps the meaning that it was stored with.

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
    function, whole = read_function(event, stored, model, "`event`"), whole_sets(stored, rule)
    answer = function_ranges(function, stored, model, is_event=True)
    hits = answer.bounds[:, :, 0] > 0
    template = xr.DataArray(
        hits, dims=("chain", "draw", "bound"), coords={"bound": storage.BOUND}, name="event"
    )
    # Each variable's sets may all have been seen, and yet not every combination of them.
    notes = [stored.points[n].attrs if n in stored.points else {} for n in function.names.values()]
    rarest = math.prod(attrs.get("rarest", 0.0) for attrs in notes)
    template.attrs = stored.tail_attrs | {"rarest": rarest}
    # Errors are weighed against the number of sets in the smaller tail, and not against all the
    # sets, since that tail may be the whole point of the question.
    tail = max(int(min(hits[..., 1].sum(), (~hits[..., 0]).sum())), 1)
    answer.warn_if_wide("`event`", min((answer.bounds != answer.found).sum() / tail, 1))
    if answer.doubtful.sum() <= MAX_DOUBTFUL * tail:
        return chances(template, hits, whole=whole)
    warn(
        f"The search for `event` failed in {answer.doubtful.sum():,} of the {hits[..., 0].size:,} "
        "sets, so the bounds may be too narrow, and no confidence limit holds. Return a smooth "
        "margin that is at least 0 where the event holds, or use only plain NumPy functions. "
        + MANY_PEAKS
    )
    # The warning above replaces those about tails, and the confidence limits are made vacuous.
    result = chances(template, hits, known=whole is None, whole=whole)
    return result.assign_coords(confidence_limit=("bound", [0.0, 1.0]))


def default_directions(scalars: Mapping[str, xr.DataArray]) -> Array:
    """Return unit directions that are evenly spread once each variable is scaled by its width.

    The result is (directions, components), and includes the axes and the opposite of every
    direction. In two dimensions they go round anticlockwise, as `polygon` needs.
    """
    widths = np.nan_to_num([np.diff(bounds.values).mean() for bounds in scalars.values()], posinf=0)
    count = len(widths)
    if count == 2:
        angles = np.arange(_ANGLES) * np.pi / _ANGLES
        half = np.column_stack([np.cos(angles), np.sin(angles)]).round(np.finfo(float).precision)
        fan = np.concatenate([half, 0 - half])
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
    model: pm.Model | None = None,
) -> xr.Dataset:
    """Return the convex set of all means that the random set allows, by its support function.

    Parameters
    ----------
    idata, group
        As for `cdf_bounds`.
    var_names : str or list of str, optional
        The variables, whose components span the space; all by default.
    directions : array_like of shape (directions, components), optional
        Taken as they are, so the support is the upper mean of that weighted sum. By default
        unit vectors in many directions, the axes among them.
    coords : dict, optional
        Which labels of a dimension to keep.
    model : pymc.Model, optional
        As for `event_probability`.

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
    asked, scalars = asked_components(stored, var_names, coords, model)
    directions = in_component_order(directions, "directions", scalars)
    fan = default_directions(scalars)
    given = fan if directions is None else np.atleast_2d(as_numbers(directions, "directions"))
    if given.shape[1:] != (len(scalars),) or not np.isfinite(given).all():
        raise ValueError(
            f"`directions` has shape {given.shape}. Give each direction one finite weight for "
            f"each of {list(scalars)}."
        )
    # Two components also get a polygon, which needs the default directions whatever else was asked.
    is_plane = len(scalars) == 2
    extra = fan if is_plane and directions is not None else fan[:0]
    own = 0 if directions is None else len(given)
    everything = support(stored, asked, scalars, coords, np.vstack([given, extra]), model, own=own)
    reach = everything[..., : len(given)]
    variables = {
        "support": ("direction", reach.mean((0, 1))),
        "mcse": ("direction", mixing.standard_error(reach)),
        "directions": (("direction", "variable"), given),
    }
    if is_plane:
        corners = polygon(fan, everything[..., -len(fan) :].mean((0, 1)))
        variables["vertices"] = (("vertex", "variable"), corners)
    return xr.Dataset(variables, coords={"variable": list(scalars)})


def asked_components(
    stored: storage.StoredSets,
    var_names: str | Iterable[str] | None,
    coords: Mapping[str, Any] | None,
    model: pm.Model | None,
) -> tuple[storage.StoredSets, dict[str, xr.DataArray]]:
    """Return the sets as from `as_asked`, and the scalar components of the named variables."""
    names = [] if var_names is None else as_names(var_names)
    if not names or any(name.startswith("~") for name in names):
        names = [str(bounds.name) for bounds in components(stored, names or None).values()]
    asked = as_asked(stored, list(dict.fromkeys(names)), model)
    return asked, components(asked, list(dict.fromkeys(names)), coords)


def support(
    stored: storage.StoredSets,
    asked: storage.StoredSets,
    scalars: Mapping[str, xr.DataArray],
    coords: Mapping[str, Any] | None,
    directions: Array,
    model: pm.Model | None,
    runs: Array | None = None,
    own: int = 0,
) -> Array:
    """Return the support function of each set, or of each of `runs`: (chain, draw, directions).

    That is the greatest value of ``direction @ components`` over the set. The `scalars` are those
    components, taken from `asked`, which comes from `as_asked`. The first `own` directions are the
    user's, so each of them must be right by itself, however thin the sets are along it.
    """
    names = list(dict.fromkeys(str(bounds.name) for bounds in scalars.values()))
    # Each chosen component's place among all the values of these variables.
    places, size = [], 0
    for name in names:
        template = asked.sets[name].isel(chain=0, draw=0, bound=0)
        numbered = template.copy(data=size + np.arange(template.size).reshape(template.shape))
        places += chosen(numbered, coords).values.ravel().tolist()
        size += template.size
    # One range gives the reach in two opposite directions.
    signs = np.sign(directions[np.arange(len(directions)), (directions != 0).argmax(1)])
    lines, line = np.unique(directions * signs[:, None] + 0.0, axis=0, return_inverse=True)
    space, picks = space_of(stored, names, model), np.eye(size)[places]
    if own:
        warn_if_magnified(space, lambda table: table @ (directions[:own] @ picks).T, "`directions`")
    answer = sum_ranges(space, lines @ picks, runs)
    answer.check(f"the sums of {names}")
    return answer.bounds[:, :, line.ravel(), (signs > 0).astype(int)] * signs


def polygon(directions: Array, support: Array) -> Array:
    """Return where neighbouring support lines cross, (vertices, 2): a polygon around the hull.

    The `directions` must be in order of their angle.
    """
    pairs = np.stack([directions, np.roll(directions, -1, axis=0)], axis=1)
    offsets = np.column_stack([support, np.roll(support, -1)])
    corners = np.linalg.solve(pairs, offsets[..., None])[..., 0]
    # Many lines pass through a sharp corner of the hull, and give it again up to rounding.
    steps = np.abs(corners - np.roll(corners, 1, axis=0))
    distinct = (steps > 1e-7 * np.ptp(corners, axis=0) + 1e-12 * np.abs(corners)).any(1)
    return corners[distinct] if distinct.any() else corners[:1]


def members(idata: Any, draw: int = 0, chain: int = 0, *, group: str = "posterior") -> xr.Dataset:
    """Return the stored points of one drawn set.

    With ``method="discrete"`` they are the pilot draws (the draws of ``pm.sample``) that lie in it.
    Otherwise they are extreme points, and the coordinate ``piece`` says which convex piece each
    belongs to (``piece_`` if the model has that name).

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
    layout = Members(stored, [])
    for argument, label, size in zip(("chain", "draw"), (chain, draw), layout.shape, strict=True):
        if label not in range(size):
            raise ValueError(f"`{argument}` is {label!r}, but the sets have 0 to {size - 1}.")
    runs = layout.owner == chain * layout.shape[1] + draw
    index, piece = spans(layout.start[runs], layout.stop[runs])
    return stored.points.isel({storage.POINT: index}).assign_coords(
        {unused("piece", stored.points.variables): (storage.POINT, piece * layout.are_pieces)}
    )
