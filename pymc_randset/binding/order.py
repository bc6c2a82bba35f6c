"""Keep the order of labels in stored groups in step with the coordinates of the sets.

Users sort and select the labels of a result. The samplers' coordinates have no labels, so before
those are used with a model, the labelled groups must be put back in the order of the fit, or be
shown to be in it still.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pymc as pm
import xarray as xr

from pymc_randset.binding.changes import Changes
from pymc_randset.binding.record import Layout, Record
from pymc_randset.common import Array
from pymc_randset.inputs.labels import as_texts
from pymc_randset.model.structure import flatten
from pymc_randset.results.storage import POINT, StoredSets


def laid_out(posterior: xr.Dataset, layouts: Mapping[str, Layout]) -> xr.Dataset:
    """Put the draws in the order of the fit, and drop the labels that may since have moved."""
    for layout in layouts.values():
        for dim, labels in zip(layout.dims, layout.labels, strict=True):
            if labels is not None and dim in posterior.indexes:
                own = as_texts(posterior.indexes[dim])
                if own != labels and set(own) == set(labels):
                    posterior = posterior.isel({dim: [*map(own.index, labels)]})
                posterior = posterior.drop_vars(str(dim))
    return posterior


def in_present_order(
    data: Mapping[str, Array], layouts: Mapping[str, Layout], model: pm.Model
) -> dict[str, Array]:
    """Return the data of a fit, with their labels in the order that `model` now gives them.

    The `layouts` of the fit say which order they had. Data that cannot be matched stay as they are.
    """
    fitted = {
        dim: labels
        for layout in layouts.values()
        for dim, labels in zip(layout.dims, layout.labels, strict=True)
    }
    reordered = dict(data)
    for name, values in data.items():
        present = Layout.of(model, name, values.shape)
        then = replace(present, labels=[fitted.get(dim) for dim in present.dims])
        if then.has_elements_of(present):
            reordered[name] = np.take(values, then.places(present, name))
    return reordered


def moved_dimension(stored: StoredSets, record: Record, changes: Changes) -> str | None:
    """Return a dimension whose labels in the stored sets may not be those of their members."""
    indexes = {**stored.sets.indexes, **stored.points.indexes}
    for name, layout in record.layouts.items():
        for dim, labels in zip(layout.dims, layout.labels, strict=True):
            if labels is None or dim not in indexes or name in stored.stand_ins:
                continue
            # An inferred record has the labels of the sets, which may have been reordered.
            is_unsure = record.is_inferred and name in changes.relabelled
            if (is_unsure and not _has_members_in_order(stored)) or as_texts(
                indexes[dim]
            ) != labels:
                return dim
    return None


def _has_members_in_order(stored: StoredSets) -> bool:
    """Whether the labelled members are still in the order of the unlabelled coordinates."""
    if "non_centred" in stored.sets.attrs:
        return False
    columns = [stored.points[name].values for name in stored.set_valued]
    x = flatten(columns, stored.points.sizes[POINT])
    return np.array_equal(x, stored.runs.get("point_coordinates", x))
