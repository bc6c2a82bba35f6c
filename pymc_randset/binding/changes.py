"""Compare a model with the record of a result, and say what has changed since.

The model is first given the data of the fit, so that new data do not look like a new model. In this
module `then` is its structure with those data, and `written` is the model before `Rewriting`.
Names, roles and shapes are compared first, and then the values at the recorded points.

A Deterministic with other values counts as an intervention, through which the stored sets can still
be carried. A prior or a likelihood term that has changed, with no intervention upstream to explain
it, means that the sets belong to another model. Values are compared at a few points only, so a
change that shows at none of them goes unnoticed.
"""

import math
from collections.abc import Container, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_randset.binding.record import Layout, Record
from pymc_randset.common import Array
from pymc_randset.graph.batch import depends_on, shape_of
from pymc_randset.model.rewriting import Rewriting
from pymc_randset.model.structure import Structure


@dataclass(frozen=True)
class Changes:
    """How a model differs from that of some stored sets, by the names of its variables."""

    #: ``pm.Data`` with other values.
    data: list[str]
    #: Free variables whose labels or shape differ.
    relabelled: list[str]
    #: Variables that were fixed, dropped or given another expression, as by ``pm.do``.
    intervened: list[str]
    #: Free variables that the sets do not have.
    added: list[str]
    #: Observed variables and Potentials that the sets did not see.
    added_evidence: list[str]
    #: Why the sets say nothing about the model, if so.
    refusal: str | None = None


def present_layouts(model: pm.Model, names: Container[str]) -> dict[str, Layout]:
    """Return the layouts that some free variables have in a model with its present data."""
    free = [rv for rv in model.free_RVs if rv.name in names]
    return {rv.name: Layout.of(model, rv.name, shape_of(rv)) for rv in free}


def changes_since(
    record: Record,
    rewriting: Rewriting,
    layouts: Mapping[str, Layout],
    fit_data: Mapping[str, Array],
) -> Changes:
    """Return how a model differs from the one in `record`.

    `rewriting` holds the model with the data of the fit, and `layouts` are those that its free
    variables have with these data. `fit_data` are the data that the result stored.
    """
    model, written = rewriting.model, rewriting.written.model
    then = rewriting.structure()
    then = then.only([rv for rv in then.free if rv.name in layouts])
    terms = then.observed + model.potentials if record.has_evidence else []
    unseen = [] if record.is_inferred else [v for v in terms if v.name not in record.evidence]
    terms = [term for term in terms if term not in unseen]
    changes = Changes(
        data=[variable.name for variable in rewriting.written.changed],
        relabelled=[
            name
            for name, present in present_layouts(model, record.layouts).items()
            if not record.layouts[name].is_like(present)
        ],
        intervened=_in_other_roles(record, rewriting.written, then, fit_data),
        added=[rv.name for rv in written.free_RVs if rv.name not in record.names],
        added_evidence=[term.name for term in unseen],
    )
    if refusal := _misfit(record, written, then, layouts, terms, changes):
        return replace(changes, refusal=refusal)
    # An inferred record has the draws of the model as it was written, and no scores.
    compared = rewriting.written if record.is_inferred else then
    if not record.points or any(rv.name not in record.points for rv in compared.free):
        return changes
    values = [_points(record, layouts, rv.name) for rv in compared.free]
    return _with_values(record, compared, layouts, values, terms, changes)


def _in_other_roles(
    record: Record, written: Structure, then: Structure, fit_data: Mapping[str, Array]
) -> list[str]:
    """Return the variables that were free, observed, computed or data, and no longer are."""
    model = written.model
    free = [rv.name for rv in then.free]
    terms = [term.name for term in written.observed + then.observed + model.potentials]
    changed = [name for name in record.layouts if name not in free]
    changed += [name for name in record.evidence if name not in terms]
    computed = {*model.deterministics, *model.basic_RVs, *model.potentials}
    for name, variable in model.named_vars.items():
        is_fixed = name in record.sums and variable not in computed
        if is_fixed or (name in fit_data and name not in written.restored):
            changed.append(name)
    if record.is_inferred and record.has_evidence:
        # Data that the fit did not have stand for one of its variables if the evidence reads them.
        read = depends_on(written.observed + model.potentials, model.data_vars)
        changed += [variable.name for variable in read if variable.name not in fit_data]
    return list(dict.fromkeys(changed))


def _misfit(
    record: Record,
    written: pm.Model,
    then: Structure,
    layouts: Mapping[str, Layout],
    terms: list[Variable],
    changes: Changes,
) -> str | None:
    """Return why the model's free variables cannot stand for those of the sets, if so."""
    if not any(name in written.named_vars for name in record.names):
        return f"the model has no variable '{record.names[0]}'"
    for rv, shape in zip(then.free, then.shapes, strict=True):
        if (rv in then.set_valued) != (rv.name in record.set_valued):
            return (
                f"the prior of '{rv.name}' is a random set in the fit or in the model, but not in "
                "both"
            )
        if shape != (fitted := tuple(layouts[rv.name].shape)):
            return f"'{rv.name}' has shape {fitted} there and {shape} in the model"
    fitted_graphs = [written[v.name] for v in then.free + terms if v.name in written.named_vars]
    if read := depends_on(fitted_graphs, [written[name] for name in changes.added]):
        return f"its sets have no '{read[0].name}'"
    return None


def _points(record: Record, layouts: Mapping[str, Layout], name: str) -> Array:
    """Return a variable's recorded points, with its elements in the order of `layouts`."""
    points = record.points[name]
    if name not in layouts:
        return points
    table = points.reshape(len(points), math.prod(record.layouts[name].shape))
    return np.take(table, record.layouts[name].places(layouts[name], name), axis=1)


def _with_values(
    record: Record,
    then: Structure,
    layouts: Mapping[str, Layout],
    values: list[Array],
    terms: list[Variable],
    changes: Changes,
) -> Changes:
    """Add the changes that show only in values: other expressions, priors and readings.

    `values` are the free variables' values at the recorded points, and `terms` are the observed
    variables and Potentials that the sets have seen.
    """
    model, intervened = then.model, list(changes.intervened)
    unknown = [rv for rv in model.free_RVs if rv not in then.free]

    def has_changed_by_itself(variable: Variable) -> bool:
        """Whether it differs, and reads no intervened or unknown variable to explain that."""
        causes = [model[name] for name in intervened if name in model.named_vars]
        inputs = variable.owner.inputs if variable.owner else []
        if depends_on(inputs, causes + unknown, then.free):
            return False
        if variable in model.basic_RVs and record.has_other_law(then, variable, layouts):
            return True
        return record.differs(then, variable, values)

    # A model lists each Deterministic after those that it reads.
    for variable in model.deterministics:
        if variable.name not in intervened and has_changed_by_itself(variable):
            intervened.append(variable.name)
    changes = replace(changes, intervened=intervened)
    if record.is_inferred:
        return changes
    for term in filter(has_changed_by_itself, then.free + terms):
        what = "prior of '{}' is" if term in then.free else "values or the log-density of '{}' are"
        return replace(changes, refusal=f"the {what.format(term.name)} not as in the fit")
    return changes
