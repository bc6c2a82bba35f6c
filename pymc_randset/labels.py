"""Users' names and labels, kept apart from the package's own and from each other."""

from collections.abc import Container, Mapping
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
