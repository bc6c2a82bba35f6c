"""Undo PyMC's imputation, so that a missing reading becomes a row that allows every value.

PyMC splits a variable with NaN in its data into ``<name>_observed`` and a free
``<name>_unobserved``, and joins them in a Deterministic ``<name>``. The free part would be a
precise variable with set-valued parameters. If nothing else reads it, it integrates out, so
`rewriting` can replace all three by one variable whose missing rows are (-inf, inf).
"""

from dataclasses import dataclass

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.tensor.random.op import RandomVariable

from pymc_randset.common import Array
from pymc_randset.graph.batch import depends_on, evaluate
from pymc_randset.graph.families import with_parameters
from pymc_randset.graph.operations import SUBTENSORS, kind, made_by
from pymc_randset.model.structure import Structure


@dataclass(frozen=True)
class Imputed:
    """An observed variable with NaN in its data, which PyMC has split in two."""

    observed: Variable
    unobserved: Variable
    #: The distribution of all the rows, missing or not.
    dist: Variable
    #: The ends of each row: both are the reading, or they are -inf and inf if it is missing.
    lower: Array
    upper: Array


def imputed_variables(structure: Structure) -> dict[Variable, Imputed]:
    """Return the split variables that depend on a random set, keyed by their Deterministics.

    One whose imputed values are used elsewhere is left out, since they cannot be dropped.
    """
    model, gappy = structure.model, {}
    for joined in model.deterministics:
        observed, unobserved = (
            model.named_vars.get(f"{joined.name}_{part}") for part in ("observed", "unobserved")
        )
        if observed not in structure.observed or unobserved not in structure.precise:
            continue
        named = [*model.basic_RVs, *model.potentials, *model.deterministics]
        others = [v for v in named if v not in (joined, observed, unobserved)]
        readings = [rv for rv in structure.observed if rv is not observed]
        if (
            depends_on([observed], structure.set_valued, readings)
            and not depends_on(others, [unobserved])
            and (dist := _whole(observed, unobserved)) is not None
        ):
            # The rows that change with the imputed values are the missing ones.
            fills = [np.full(structure.shape(unobserved), k, unobserved.dtype) for k in (0, 1)]
            first, second = (
                evaluate([joined], structure.givens | {unobserved: fill})[0] for fill in fills
            )
            ends = (np.where(first == second, first, end) for end in (-np.inf, np.inf))
            gappy[joined] = Imputed(observed, unobserved, dist, *ends)
    return gappy


def _whole(observed: Variable, unobserved: Variable) -> Variable | None:
    """Return the univariate distribution that PyMC split into these two, if it can be seen."""
    op = observed.owner.op
    if getattr(op, "ndim_supp", 0):
        return None
    if kind(op) == "PartialObservedRV":
        # A copy, since the original has the name of the variable.
        dist = observed.owner.inputs[0]
        whole = dist.owner.clone().outputs[dist.index]
        whole.name = None
        return whole
    if not isinstance(op, RandomVariable):
        return None
    # For a plain distribution PyMC indexes each parameter, once for each part. Both must lead back
    # to the same arrays.
    first, second = ([*map(_indexed, op.dist_params(v.owner))] for v in (observed, unobserved))
    return with_parameters(observed, first) if first == second and None not in first else None


def _indexed(parameter: Variable) -> Variable | None:
    """Return the array that a parameter's rows were picked from, or None if it is not indexed."""
    while made_by(parameter) == "DimShuffle":
        parameter = parameter.owner.inputs[0]
    return parameter.owner.inputs[0] if made_by(parameter) in SUBTENSORS else None
