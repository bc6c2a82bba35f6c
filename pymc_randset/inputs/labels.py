"""Users' names and labels: keeping them apart from the package's own, and storing them.

A discrete variable on labels holds indices into its list of labels. The list is stored as JSON in
the variable's attributes, with one list for each place along the last axis if those differ.
"""

import json
from collections.abc import Container, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr


def unused(name: str, taken: Container) -> str:
    """Return `name`, with underscores added while a user's variable or dimension has it."""
    return unused(name + "_", taken) if name in taken else name


def in_order(dataset: xr.Dataset, coords: Mapping[Any, Any]) -> xr.Dataset:
    """Pick each dimension's labels as `coords` lists them, wherever the dataset has them all."""
    for dim, labels in coords.items():
        if labels is not None and dim in dataset.indexes and dataset.indexes[dim].is_unique:
            places = dataset.indexes[dim].get_indexer(pd.Index(labels, tupleize_cols=False))
            if (places >= 0).all() and places.tolist() != list(range(dataset.sizes[dim])):
                dataset = dataset.isel({dim: places})
    return dataset


def is_per_place(labels: Sequence[Any] | None) -> bool:
    """Whether each place along a variable's last axis has its own list of labels."""
    return labels is not None and any(isinstance(own, list | tuple) for own in labels)


def labelled(labels: Sequence[Any] | None, indices: Any) -> Any:
    """Return the labels that a variable's values index, or the values if it has no labels."""
    if not labels:
        return indices
    if not is_per_place(labels):
        return np.array(labels, dtype=object)[indices]
    places = [labelled(own, indices[..., [k]]) for k, own in enumerate(labels)]
    return np.concatenate(places, axis=-1, dtype=object)


def label_attrs(labels: Sequence[Any], dims: Sequence[str], coords: Mapping[str, Any]) -> dict:
    """Return the attributes that record a variable's labels, for `read_labels`."""
    attrs = {"labels": json.dumps(labels, default=int)}
    if is_per_place(labels):
        places = coords.get(dims[-1]) or range(len(labels))
        attrs["labels_along"] = json.dumps([dims[-1], _as_text(places)])
    return attrs


def read_labels(values: xr.DataArray) -> list | None:
    """Return a stored variable's labels, which follow any selection along its last axis."""
    labels = json.loads(values.attrs.get("labels", "null"))
    if "labels_along" not in values.attrs:
        return labels
    dim, places = json.loads(values.attrs["labels_along"])
    by_place, present = dict(zip(places, labels, strict=True)), _as_text(values[dim].values.ravel())
    if dim in values.dims[:-1] or not by_place.keys() >= set(present):
        raise ValueError(
            f"Each '{dim}' of '{values.name}' has labels of its own. Keep that dimension last, "
            "with the coordinates that it was stored with."
        )
    return [by_place[place] for place in present] if dim in values.dims else by_place[present[0]]


def _as_text(places: Any) -> list[str]:
    # Through pandas, so that a date reads the same whichever type holds it.
    return [str(place) for place in pd.Index(list(places), tupleize_cols=False)]


def element_name(model: Any, name: str, shape: tuple[int, ...], place: int) -> str:
    """Name one element of a model's variable by its labels, like ``y[north]``."""
    if not shape:
        return name
    dims = model.named_vars_to_dims.get(name, ())
    given = [model.coords.get(dim) for dim in dims] or [
        getattr(model[name].tag, "row_labels", None)
    ]
    labels = [
        along[k] if along is not None and len(along) == size else k
        for along, size, k in zip(
            given if len(given) == len(shape) else [None] * len(shape),
            shape,
            np.unravel_index(place, shape),
            strict=True,
        )
    ]
    return f"{name}[{', '.join(map(str, labels))}]"


def stored_element_name(values: xr.DataArray, place: int) -> str:
    """Name one element of a variable's stored draws or bounds by its labels, like ``y[north]``."""
    dims = [dim for dim in values.dims if dim not in ("chain", "draw", "bound")]
    if not dims:
        return str(values.name)
    index = np.unravel_index(place, [values.sizes[dim] for dim in dims])
    labels = [_as_text(values[dim].values[[k]])[0] for dim, k in zip(dims, index, strict=True)]
    return f"{values.name}[{', '.join(labels)}]"


def locate(sizes: Sequence[int], column: int) -> tuple[int, int]:
    """Return which of some flattened variables holds a column of their table, and where in it."""
    number = int(np.searchsorted(np.cumsum(sizes), column, side="right"))
    return number, column - sum(sizes[:number])


def as_texts(labels: Any) -> list[str]:
    """Return labels as text that is the same whichever container held them."""
    index = pd.Index(list(labels), tupleize_cols=False)
    is_real = index.dtype.kind == "f"
    return [str(int(v)) if is_real and v.is_integer() else str(v) for v in index.tolist()]
