"""Label drawn sets, note what is known of each variable, and add them to the inference data.

This is the last step for prior, posterior and predictive sets alike, and the one that turns their
faults into warnings. The notes become attributes of the stored variables, so that later questions
can be answered without the model. ``docs/reference/format.md`` lists them.
"""

import json
import math
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_randset.common import warn
from pymc_randset.distributions.prior import labels_of, sets_of
from pymc_randset.geometry.proof import PROVED
from pymc_randset.geometry.ranges import too_wide
from pymc_randset.graph.batch import depends_on
from pymc_randset.graph.support import fixed_support
from pymc_randset.inputs.labels import label_attrs
from pymc_randset.model.rows import split_observed
from pymc_randset.model.structure import Structure
from pymc_randset.model.variables import Variables
from pymc_randset.results import storage
from pymc_randset.sets.mass import MassFunction
from pymc_randset.simulators.operation import calls_in, calls_of


def dims_of(variables: Variables) -> dict[str, tuple[str, ...]]:
    """Return the names of each variable's dimensions; raise if a name could not be stored."""
    dims = {}
    for name, shape in variables.shapes.items():
        given = variables.structure.model.named_vars_to_dims.get(name, ())
        given = given if len(given) == len(shape) else (None,) * len(shape)
        dims[name] = tuple(dim or f"{name}_dim_{k}" for k, dim in enumerate(given))
        if taken := {name, *dims[name]} & {"bound", storage.POINT, storage.RUN}:
            raise ValueError(
                f"'{name}' uses the name {taken.pop()!r}, which the stored sets need for a "
                "dimension. Rename it."
            )
        if (slashed := [dim for dim in dims[name] if "/" in dim]) and storage.makes_trees():
            raise ValueError(
                f"'{name}' has the dimension {slashed[0]!r}, and xarray reads a slash as a path. "
                f"Rename it, say to {slashed[0].replace('/', ' per ')!r}."
            )
    return dims


def store_sets(
    idata: Any,
    group: str,
    drawn: storage.DrawnSets,
    variables: Variables,
    dims: dict[str, tuple[str, ...]],
    in_place: bool,
) -> Any:
    """Return `idata` with the sets added, and warn of their faults.

    `group` is "prior", "posterior" or "predictive", and `dims` is from `dims_of`. Unless
    `in_place`, `idata` itself is left as it was.
    """
    structure, model = variables.structure, variables.structure.model

    # The samplers work in floats, so the members of integer and boolean variables are rounded back.
    for name, graph in variables.graphs.items():
        if not graph.dtype.startswith("float") and name in drawn.points:
            drawn.points[name] = np.rint(drawn.points[name]).astype(np.int64)
    has_emulators = bool(calls_of(model))
    for name in drawn.bounds | drawn.points:
        notes = drawn.notes.setdefault(name, {})
        notes |= _notes(model.named_vars.get(name), structure) if name in model.named_vars else {}
        if name in model.named_vars and (labels := labels_of(model[name])):
            notes |= label_attrs(labels, dims[name], model.coords)
        if name in variables.graphs and variables.graphs[name].dtype == "bool":
            notes["boolean"] = 1
        if name in variables.continuous and "reading" not in notes:
            notes["continuous"] = 1
        if has_emulators and name in model.named_vars and calls_in([model[name]]):
            _allow_for_emulator(drawn, name, model[name].dtype.startswith("float"))
        if group == "prior" and name in model.named_vars and "reading" not in notes:
            notes["rarest"] = rarest(model[name], structure)

    # Record what the stored sets must remember of the model as a whole.
    drawn.pieces = {name: ends for name, ends in drawn.pieces.items() if name in drawn.points}
    drawn.attrs["set_valued"] = json.dumps(variables.set_valued)
    if len(structure.order):
        drawn.attrs["ordered"] = 1
    free = [rv for rv in structure.free if hasattr(rv.tag, "fitted_name")]
    if stand_ins := {rv.tag.fitted_name: rv.name for rv in free}:
        drawn.attrs["stand_ins"] = json.dumps(stand_ins)
    if scored := [rv.tag.stands_for for rv in structure.precise if hasattr(rv.tag, "stands_for")]:
        drawn.attrs["non_centred"] = json.dumps(scored)

    # Build the groups and warn before attaching. If warnings are errors, `idata` is then left as it
    # was.
    groups = storage.to_groups(drawn, group, dims, model.coords, structure.data)
    for fault in drawn.faults.values():
        warn(fault)
    for name in drawn.bounds:
        if (slack := drawn.notes[name].get("range_slack", 0)) > PROVED:
            warn(too_wide(f"'{name}'", slack))
    return storage.attach(idata, groups, in_place)


def _allow_for_emulator(drawn: storage.DrawnSets, name: str, is_real: bool) -> None:
    """Widen a variable's bounds as a proved range may be, and withdraw what was proved of it.

    Many sets may end at the very level that is asked about. The least error of an emulator would
    then move them all out of the event.
    """
    notes = drawn.notes[name]
    notes.pop("continuous", None)
    if "range" in notes:
        notes["range"] = "searched"
    if is_real and name in drawn.bounds:
        for ends in (drawn.bounds, drawn.pieces):
            if name in ends:
                widths = np.nan_to_num(np.diff(ends[name]), posinf=0)
                ends[name] = ends[name] + PROVED / 2 * widths * [-1, 1]


def _notes(variable: Variable, structure: Structure) -> dict[str, Any]:
    """Return the limits that a variable's prior or its distribution sets."""
    if variable in structure.set_valued:
        ends = np.concatenate([s.quantile_bounds([0, 1]).ravel() for s in sets_of(variable)])
        return {"limits": [float(ends.min()), float(ends.max())]}
    if variable in structure.model.basic_RVs:
        dist = (
            split_observed(variable, structure)[0] if variable in structure.observed else variable
        )
        least, greatest = fixed_support(dist)
        return {"limits": [float(least.min(initial=np.inf)), float(greatest.max(initial=-np.inf))]}
    return {}


def rarest(variable: Variable, structure: Structure) -> float:
    """Return a lower bound on the chance of any one prior set of a variable; 0 if they are endless.

    Later questions use it to tell whether the draws must have met every set.
    """
    chance = 1.0
    for rv in depends_on([variable], structure.free, structure.model.basic_RVs):
        least = [float(s.masses.min()) if isinstance(s, MassFunction) else 0 for s in sets_of(rv)]
        if not least:
            return 0.0
        # Boxes count once for each coordinate, which errs low.
        copies = math.prod(structure.shapes[structure.free.index(rv)]) / len(least)
        chance *= math.prod(least) ** copies
    return chance
