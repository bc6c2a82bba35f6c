"""Joint questions about predicted readings, of which only the bounds are stored.

A predicted reading depends on a draw of its noise, which is not kept, so the model cannot evaluate
it again. A question that names one therefore takes each set as the box of its variables' bounds.
That box contains the set, so the answer errs outward.
"""

import json
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pymc as pm
import xarray as xr

from pymc_randset.binding.binding import Binding
from pymc_randset.graph.batch import depends_on
from pymc_randset.model.structure import Structure
from pymc_randset.results.storage import POINT, StoredSets


def is_reading(stored: StoredSets, name: str, model: pm.Model | None) -> bool:
    """Whether a name is that of an observed variable in stored prior sets or a prediction."""
    if name not in stored.sets or stored.group == "posterior":
        return False
    is_observed = model is not None and model.named_vars.get(name) in model.observed_RVs
    return is_observed or "reading" in stored.sets[name].attrs


def require_as_predicted(binding: Binding, names: Sequence[str], reading: str) -> None:
    """Raise if anything that the variables read may have changed since they were predicted.

    Passing ``model=`` asks about the model as it is at present, but only the stored readings can
    answer. `reading` is the one that the error names.
    """
    stored = binding.stored
    changed = [v.name for v in Structure(binding.model, stored.own_data).changed]
    changed += [*binding.changes.intervened, *json.loads(stored.sets.attrs.get("intervened", "[]"))]
    model = binding.model
    read = depends_on([model[name] for name in names if name in model], model.named_vars.values())
    unread = {*model.named_vars} - {variable.name for variable in read}
    if changed := [name for name in changed if name not in unread]:
        raise ValueError(
            f"'{changed[0]}' may not be as it was when '{reading}' was predicted. Leave `model` "
            f"out to ask about the stored {list(names)}, or predict them again."
        )


def as_boxes(stored: StoredSets, names: Sequence[str]) -> StoredSets:
    """Return each set as the box of some variables' bounds, with two corners as its members.

    That errs outward. It is all that is known of a predicted reading, whose noise is not stored.
    """
    count = stored.sets.sizes["chain"] * stored.sets.sizes["draw"]
    sets, points = {}, {}
    for name in names:
        bounds = stored.bounds(name)
        like = stored.points.get(name, bounds)
        corners = np.moveaxis(bounds.values.reshape(count, *bounds.shape[2:]), -1, 1)
        corners = corners.reshape(2 * count, *bounds.shape[2:-1]).astype(like.dtype)
        notes = {key: note for key, note in like.attrs.items() if key != "affine"}
        points[name] = (POINT, *bounds.dims[2:-1]), corners, notes
        sets[name] = bounds
    first = 2 * np.arange(count)
    runs = {"set": first // 2, "start": first, "stop": first + 2, "complete": np.ones(count)}
    boxes = xr.Dataset(sets, attrs={"method": "vertex", "set_valued": "[]"})
    return replace(
        stored,
        sets=boxes,
        points=xr.Dataset(points, boxes.drop_dims(["chain", "draw", "bound"]).coords),
        runs=xr.Dataset({f"run_{key}": ("run", values) for key, values in runs.items()}),
    )
