"""Warn of what stays as it was fitted, though the inputs that it goes with have changed.

A prediction holds some things fixed that a user may expect to follow new inputs: the draws of a
precise variable, the data of an observed one, and the positions in a constant index. Each ``held_``
function looks for one such case. It returns a fault, ``{"model": message}``, or an empty dict.

Throughout, `now` is the model's structure with its present data, and `new` are the variables in it
that are not as they were in the fit.
"""

from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from pymc_randset.binding.changes import Changes
from pymc_randset.distributions.censored import ImpreciseNoiseRV
from pymc_randset.graph.batch import depends_on, evaluate, reads
from pymc_randset.graph.operations import SUBTENSORS, is_shape, kind, without_dims
from pymc_randset.model.rows import split_observed
from pymc_randset.model.structure import Structure, users_name


def held_places(
    graphs: Sequence[Variable], moved: Sequence[Variable], now: Structure, new: Sequence[Variable]
) -> dict[str, str]:
    """Return a fault if graphs join a relabelled variable with something that goes by position.

    The elements of the `moved` variables have followed their labels to new places. An index or an
    array that reads neither those nor a `new` input is still in the old order.
    """
    blockers = now.model.free_RVs
    for graph in graphs if moved else ():
        outputs = [graph]
        if graph in now.observed:
            # The ends of the rows are no part of a prediction.
            dist = split_observed(graph, now)[0]
            outputs = (
                _law_inputs(graph, now) if isinstance(dist.owner.op, ImpreciseNoiseRV) else [dist]
            )
        for node in toposort(outputs, blockers=blockers) if graph not in blockers else ():
            if is_shape(node.op) or not (read := reads(node.inputs, moved, blockers)):
                continue
            unchanged = [v for v in node.inputs if not depends_on([v], [*moved, *new], blockers)]
            is_indexed = kind(node.op) in SUBTENSORS and any(map(_is_index, unchanged))
            if is_indexed or any(_varies(v, now.shape(read[0]), now) for v in unchanged):
                return {
                    "model": (
                        f"The elements of '{users_name(read[0])}' have moved with their labels "
                        f"since the fit, but '{graph.name}' combines them with an index or with "
                        "values that are matched by position, so its bounds may belong to other "
                        "labels. Give those as pm.Data and set them too, or keep the labels in the "
                        "order of the fit."
                    )
                }
    return {}


def _is_index(value: Variable) -> bool:
    return str(getattr(value.type, "dtype", "")).startswith(("int", "uint", "bool"))


def _varies(value: Variable, lengths: Sequence[int], now: Structure) -> bool:
    """Whether a value may differ along an axis of one of these `lengths`."""
    if not getattr(value.type, "ndim", 0) or not hasattr(value.type, "dtype"):
        return False
    axes = [k for k, n in enumerate(now.shape(value)) if n > 1 and n in lengths]
    if not axes or depends_on([value], now.model.basic_RVs):
        return bool(axes)
    (array,) = evaluate([without_dims(value)], now.givens)
    return any(np.ptp(1.0 * array, axis=axis).any() for axis in axes)


def held_parents(
    chosen: Sequence[Variable], now: Structure, new: Sequence[Variable]
) -> dict[str, str]:
    """Return a fault if a prediction uses the data of an observed variable with `new` inputs."""
    for variable in chosen:
        for parent in depends_on(variable.owner.inputs, now.observed, now.model.basic_RVs):
            if changed := changed_inputs(parent, now, new):
                return {
                    "model": (
                        f"'{variable.name}' is computed from the data of the observed "
                        f"'{parent.name}', not from its prediction at the new '{changed[0]}', so "
                        f"its bounds may be too narrow. To predict through '{parent.name}', write "
                        "it again as a Deterministic of its parameters and a precise noise "
                        "variable."
                    )
                }
    return {}


def held_priors(
    chosen: Sequence[Variable], now: Structure, new: Sequence[Variable]
) -> dict[str, str]:
    """Return a fault if some variables read a precise one whose prior has `new` inputs."""
    for rv in depends_on(chosen, now.precise):
        if changed := reads(rv.owner.inputs, new, now.model.basic_RVs):
            return {
                "model": (
                    f"'{rv.name}' keeps the distribution that it had in the fit, though "
                    f"'{changed[0].name}' in its prior has changed, so the bounds may be "
                    f"misplaced. Write '{rv.name}' as a Deterministic of its parameters and a "
                    "precise noise variable, and fit again."
                )
            }
    return {}


def changed_inputs(rv: Variable, now: Structure, new: Sequence[Variable]) -> list[str]:
    """Return those of the `new` inputs that an observed variable's law depends on."""
    return [variable.name for variable in depends_on(_law_inputs(rv, now), new, now.free)]


def _law_inputs(rv: Variable, now: Structure) -> list[Variable]:
    """Return the inputs of an observed variable's distribution, without its readings' ends."""
    dist = split_observed(rv, now)[0]
    return (
        dist.owner.inputs[:2] if isinstance(dist.owner.op, ImpreciseNoiseRV) else dist.owner.inputs
    )


def with_other_priors(now: Structure, changes: Changes, has_evidence: bool) -> list[Variable]:
    """Return the precise variables whose priors have changed, and that the evidence bears on.

    They move the other variables too. Data that anything else reads are inputs of a prediction.
    """
    model = now.model
    evidence = now.observed + model.potentials if has_evidence else []
    changed = [model[name] for name in changes.data]
    inputs = depends_on([*evidence, *model.deterministics], changed, model.free_RVs)
    of_priors = [variable for variable in changed if variable not in inputs]
    fitted = depends_on(evidence, now.precise)
    return [rv for rv in fitted if reads(rv.owner.inputs, of_priors, model.basic_RVs)]
