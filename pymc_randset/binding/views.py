"""The pieces from which a binding builds a view of a changed model over the fitted coordinates.

The sets have one coordinate for each element of each variable as it was fitted. Where the model has
since lost such a variable or relabelled it, a new input stands in for the fitted one, and the
model's own variable becomes a selection from that. A variable that the sets say nothing about is
refused by name.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_randset.binding.changes import Changes
from pymc_randset.binding.record import Layout
from pymc_randset.common import Array
from pymc_randset.distributions.prior import labels_of
from pymc_randset.graph.batch import depends_on, shape_of
from pymc_randset.graph.operations import without_dims
from pymc_randset.graph.stabilise import with_dims_of
from pymc_randset.inputs.labels import unused
from pymc_randset.model.rewriting import Rewriting
from pymc_randset.model.scope import moved_labels
from pymc_randset.model.structure import Structure, users_name


def stand_in_for(
    name: str, layout: Layout, rv: Variable | None, points: Any, model: pm.Model
) -> Variable:
    """Return an input with a fitted variable's shape, and the type of `rv` or of its `points`."""
    is_whole = points is not None and points.dtype.kind != "f"
    stand_in = pt.tensor(
        unused(f"{name}_fitted", model.named_vars),
        dtype=rv.dtype if rv is not None else "int64" if is_whole else "float64",
        shape=tuple(layout.shape),
    )
    stand_in.tag.fitted_name = name
    if rv is not None and hasattr(rv.tag, "stands_for"):
        stand_in.tag.stands_for = rv.tag.stands_for
    return stand_in


def unknown_variables(
    written: pm.Model,
    rewriting: Rewriting,
    changes: Changes,
    rescored: Sequence[str],
    why_undone: str | None,
) -> dict[str, str]:
    """Return the free variables that the sets say nothing about, each with the reason.

    `written` is the user's model. The `rescored` variables have set-valued parameters only in the
    fit, or only in that model. `why_undone` says why that model no longer holds the fit, if so.
    """
    model = rewriting.model
    changed = [model[name] for name in changes.intervened if name in model.named_vars]
    found = {}
    for rv in model.free_RVs:
        name = users_name(rv)
        causes = depends_on(rv.owner.inputs, changed, model.basic_RVs)
        if name in rewriting.added and (fault := moved_labels(written[name], written)):
            found[rv.name] = fault
        elif name in rewriting.added:
            if shape_of(rv) != shape_of(rv, rewriting.written.shared):
                found[rv.name] = (
                    f"The new data change the shape of the added '{name}'. Give it a fixed `shape`."
                )
        elif name in changes.added:
            remedy = (
                f"{why_undone} Add '{name}' to the model that was sampled, and write the change as "
                "a new Deterministic there."
                if why_undone
                else "Predict it with rs.sample_predictive_sets, and ask with group='predictive'."
            )
            found[rv.name] = (
                f"'{name}' was not in the fit, so the stored sets have no value for it. {remedy}"
            )
        # The draws of an aleatory variable are never used.
        elif (causes or name in rescored) and name not in rewriting.aleatory:
            cause = causes[0].name if causes else next(iter(changes.intervened), name)
            found[rv.name] = (
                f"The intervention on '{cause}' changes the prior of the fitted '{name}', so "
                f"its draws no longer apply. Write '{name}' non-centred, as a Deterministic of "
                "its parameters and a precise noise variable, and fit again."
            )
    return found


def constant_like(variable: Variable, value: Array) -> Variable:
    """Return a constant that can take a variable's place in a graph."""
    constant = pt.constant(value, variable.name, dtype=variable.dtype)
    return without_dims(variable).type.filter_variable(constant)


def view_by_labels(rv: Variable, stand_in: Variable, fitted: Layout, present: Layout) -> Variable:
    """Return a free variable as its elements of a stand-in for the fitted one, by their labels."""
    places = fitted.places(present, users_name(rv))
    if labels_of(rv):
        raise ValueError(
            f"The coordinates of '{rv.name}' have changed, and its values are labels. Restore the "
            "coordinates of the fit."
        )
    values = stand_in.reshape((math.prod(fitted.shape),))[places.ravel()].reshape(places.shape)
    return with_dims_of(rv, without_dims(rv).type.filter_variable(values))


def require_known(now: Structure, names: Sequence[str], unknown: Mapping[str, str]) -> None:
    """Raise, with its reason, if one of some variables reads an `unknown` one."""
    model = now.model
    graphs = [model[name] for name in names]
    graphs += [parent for rv in graphs if rv in now.observed for parent in rv.owner.inputs]
    if read := depends_on(graphs, [model[name] for name in unknown], model.basic_RVs):
        raise ValueError(unknown[read[0].name])
