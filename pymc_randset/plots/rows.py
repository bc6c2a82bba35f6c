"""The readings that a plot draws beside a prediction: those of the model, or the user's own."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_randset.common import Array
from pymc_randset.inputs.alignment import align, axes_of, warn_if_of_another_dimension
from pymc_randset.results import storage
from pymc_randset.stats.marginal import axes_of_variable
from pymc_randset.stats.members import chosen


class Readings(NamedTuple):
    """The ends of each row, and how many readings it stands for."""

    lower: Any
    upper: Any
    counts: Any


def rows_of(
    stored: storage.StoredSets,
    bounds: xr.DataArray,
    given: Readings,
    observed: bool,
    coords: Mapping[str, Any] | None,
) -> Readings:
    """Return flat arrays for the rows of `bounds`, with NaN for whatever is not known.

    What the user has `given` comes first, and then the stored readings if `observed` allows those.
    """
    lower, upper, counts = (
        one_for_each(v, key, stored, bounds) for key, v in given._asdict().items()
    )
    name, readings = str(bounds.name), stored.readings
    is_own = given.lower is not None or given.upper is not None
    if observed and not is_own and name in readings:
        lower, upper = chosen(readings[name], coords).values.reshape(-1, 2).T
    if given.counts is None and storage.counts_name(name) in readings:
        of_model = chosen(readings[storage.counts_name(name)], coords)
        counts = of_model.transpose(*bounds.dims[2:-1]).values.ravel()
    elif given.counts is None and name not in readings:
        counts = np.ones(len(lower))
    return Readings(lower, upper, counts)


def one_for_each(
    values: Any, argument: str, stored: storage.StoredSets, bounds: xr.DataArray
) -> Array:
    """Return an argument as a number or a date for each row, matching any labels that it has."""
    shape = bounds.shape[2:-1]
    if values is None:
        return np.full(shape, np.nan).ravel()
    is_labelled, axes = bool(axes_of(values, argument)), axes_of_variable(bounds)
    warn_if_of_another_dimension({argument: values}, axes, stored.sets.indexes, str(bounds.name))
    values = np.asarray(align(values, argument, axes))
    if is_labelled and values.size < math.prod(shape):
        with suppress(ValueError):
            values = np.broadcast_to(values, shape)
    if values.size != math.prod(shape):
        raise ValueError(
            f"`{argument}` has {values.size} values, but '{bounds.name}' has {math.prod(shape)} "
            "rows. Give one for each."
        )
    try:
        return values.ravel() if values.dtype.kind == "M" else values.astype(float).ravel()
    except (TypeError, ValueError):
        raise ValueError(
            f"`{argument}` holds {values.ravel().tolist()[0]!r}. Give numbers, or for `x` dates; "
            "without `x`, the rows stand side by side under their labels."
        ) from None
