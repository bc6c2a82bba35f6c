"""Recognise a model from ``pm.do``.

A model after an intervention no longer has the likelihood that was fitted, so its sets cannot be
drawn again. Those that were stored are carried through it instead.
"""

import json
from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_randset.common import Array
from pymc_randset.graph.batch import depends_on
from pymc_randset.labels import in_order, unused
from pymc_randset.model.identity import draws_of
from pymc_randset.model.structure import Structure
from pymc_randset.storage import Stored

#: A Deterministic is compared with the fit's at this many draws. It has changed if by this share
#: of its size, which is beyond the error of single precision and of iterative solvers.
_COMPARED = 3
_CHANGED = 1e-3


def intervened(
    written: Structure, stored: Stored, groups: Mapping[str, xr.Dataset]
) -> list[Variable]:
    """Return the variables of a model that are no longer what they were in the fit."""
    model, posterior = written.model, in_order(groups["posterior"], written.model.coords)
    names = {*posterior.data_vars, *groups.get("observed_data", {}), *stored.fit_data}
    present = [v for name, v in model.named_vars.items() if name in names - {*written.data}]
    # Data that the fit did not have stand for one of its variables if the likelihood reads them.
    read = depends_on(written.observed + model.potentials, model.data_vars)
    fixed = [
        v
        for v in model.data_vars
        if v.name not in stored.fit_data and (v.name in names or v in read)
    ]
    found = [v for v in present if v not in model.basic_RVs + model.deterministics] + fixed
    derived = [v for v in present if v in model.deterministics]
    found += [v for v in derived if v.name not in posterior]
    is_known = all(
        rv.name in posterior and draws_of(posterior, rv.name).shape[1:] == shape
        for rv, shape in zip(written.free, written.shapes, strict=True)
    )
    unread = [rv for rv in written.observed if rv not in written.givens]
    derived = [v for v in derived if not depends_on([v], found + unread, written.free)]
    if is_known and derived:
        draws = [draws_of(posterior, v.name)[:_COMPARED] for v in written.free + derived]
        values = written.function(derived)(*draws[: len(written.free)])
        found += [
            variable
            for variable, ours, theirs in zip(
                derived, values, draws[len(written.free) :], strict=True
            )
            if ours.shape[1:] == theirs.shape[1:] and _differ(1.0 * ours, 1.0 * theirs)
        ]
    return found


def _differ(ours: Array, theirs: Array) -> bool:
    size = np.abs(theirs[np.isfinite(theirs)]).max(initial=0)
    return not np.allclose(ours, theirs, 0, _CHANGED * size, equal_nan=True)


def with_fitted_coordinates(now: Structure, stored: Stored, changed: list[Variable]) -> Structure:
    """Give a model's structure stand-ins for the set-valued variables that it has lost."""
    model = now.model
    changed = [model[v.name] for v in changed if v.name in model.named_vars]
    scored = json.loads(stored.sets.attrs.get("non_centred", "[]"))
    for rv in now.precise:
        if (causes := depends_on(rv.owner.inputs, changed, model.basic_RVs)) or rv.name in scored:
            raise ValueError(
                f"The intervention on '{(causes or changed)[0].name}' changes the prior of the "
                f"fitted '{rv.name}', so its draws no longer apply. Write '{rv.name}' non-centred, "
                "as a Deterministic of its parameters and a precise noise variable, and fit again."
            )
    own = {rv.name: rv for rv in now.set_valued}
    if new := [name for name in own if name not in stored.set_valued]:
        raise ValueError(f"'{new[0]}' was not in the fit. Intervene on the model that was sampled.")
    return now.over(
        [
            own[name]
            if name in own
            else pt.tensor(
                unused(f"{name}_fitted", model.named_vars),
                dtype=stored.points[name].dtype.name,
                shape=stored.points[name].shape[1:],
            )
            for name in stored.set_valued
        ]
    )
