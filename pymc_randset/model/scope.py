"""Refuse, by name, whatever a model says that the set samplers would not honour.

A random set is understood in two places only: as a free variable, and as the noise of an
observed `IntervalCensored`. A set-valued variable may feed observed variables, Potentials and
Deterministics.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.traversal import ancestors

from pymc_randset.common import Array
from pymc_randset.distributions.censored import ImpreciseNoiseRV, IntervalCensoredRV, stand_in_for
from pymc_randset.distributions.prior import RandomSetRV, check_transform
from pymc_randset.graph.batch import depends_on, evaluate
from pymc_randset.graph.operations import kind
from pymc_randset.graph.probability import is_discrete
from pymc_randset.inputs.labels import as_texts
from pymc_randset.model.structure import Structure
from pymc_randset.numerics.arrays import agree

#: The operations of the distributions that have point masses.
_WITH_ATOMS = {"CensoredRV", "DiracDeltaRV", "_HurdleRV"}
#: The operations that give a ``CustomDist`` point masses if they are its last step.
_CLIPS = {"Clip", "Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum"}


def read_model(
    model: pm.Model,
    data: Mapping[str, Array] | None = None,
    pinched: str | None = None,
    names: Sequence[str] | None = None,
) -> Structure:
    """Return the structure of a `Rewriting`'s model, or raise if it is not understood in full.

    The arguments are those of `Structure`.
    """
    structure = Structure(model, data, pinched, names)
    check_placement(structure)
    if not structure.free and names is None:
        raise ValueError("`model` has no free variables. Add a RandomSetPrior.")
    for rv in structure.set_valued:
        check_transform(rv.name, rv, model.rvs_to_transforms[rv])
    for rv in structure.observed:
        if isinstance(rv.owner.op, IntervalCensoredRV | ImpreciseNoiseRV):
            _require_own_rows(rv, structure)
    # A reading that is known only as an interval has no value for another term to read.
    intervals = [rv for rv in structure.observed if rv not in structure.givens]
    for term in [*structure.precise, *structure.observed, *model.potentials]:
        if parents := depends_on(_inputs(term), intervals, model.basic_RVs):
            raise ValueError(
                f"'{term.name}' depends on '{parents[0].name}', which is known only as an "
                "interval. Make that value a variable of its own, with a RandomSetPrior on the "
                "interval."
            )
    return structure


def moved_labels(rv: Variable, model: pm.Model) -> str | None:
    """Return a message if a variable was given by labels, and the model's have changed since."""
    for dim, labels in getattr(rv.tag, "built_for", {}).items():
        if (now := model.coords.get(dim)) is not None and as_texts(now) != labels:
            return (
                f"'{rv.name}' was given by the labels that '{dim}' had when the model was built, "
                "and those have changed since, so its values would go to other labels. Build the "
                "model again with the new coordinates."
            )
    return None


def require_own_labels(model: pm.Model, variables: Sequence[Variable]) -> None:
    """Raise if some variables, or those that they read, were given by labels that have changed."""
    for rv in depends_on(variables, model.basic_RVs):
        if fault := moved_labels(rv, model):
            raise ValueError(fault)


def _require_own_rows(rv: Variable, structure: Structure) -> None:
    """Refuse other observed values, as from ``pm.observe``: the density reads only the ends."""
    graphs = [structure.model.rvs_to_values[rv], stand_in_for(*rv.owner.inputs[-2:])]
    observed, expected = evaluate([graph.astype(rv.dtype) for graph in graphs], structure.shared)
    try:
        is_own = bool(agree(*np.broadcast_arrays(1.0 * observed, 1.0 * expected)).all())
    except ValueError:
        is_own = False
    if not is_own:
        raise ValueError(
            f"'{rv.name}' was given other observed values, as by pm.observe, but an "
            "IntervalCensored reads only its `lower` and `upper`. Give the readings there, as "
            "pm.Data if they are to change."
        )


def _inputs(variable: Variable) -> list[Variable]:
    return variable.owner.inputs if variable.owner else []


def check_placement(structure: Structure) -> None:
    """Raise if a random set or an `IntervalCensored` is nested where it would not be honoured.

    Inside another distribution or expression, a random set would act as one precise distribution,
    and an `IntervalCensored` would lose its rows.
    """
    model = structure.model
    named = set(model.basic_RVs)
    for variable in [
        *structure.free,
        *structure.observed,
        *model.potentials,
        *model.deterministics,
    ]:
        if variable.owner is None:
            continue
        op, inputs = variable.owner.op, variable.owner.inputs
        # Search each variable's own part of the graph, less the places where these are allowed.
        if variable in structure.observed and isinstance(op, ImpreciseNoiseRV):
            within = _operations(inputs[1:], named)
        elif isinstance(op, IntervalCensoredRV if variable in structure.observed else RandomSetRV):
            within = _operations(inputs, named)
        else:
            within = _operations([variable], named - {variable})
        for nested in within:
            if isinstance(nested, RandomSetRV):
                raise ValueError(
                    f"'{variable.name}' holds a random set that is not a free variable of its "
                    "own, so it would count as one precise distribution. Name the set with "
                    "rs.RandomSetPrior('name', ...) and compute from that. To mix sets use "
                    "rs.combine, and for noise IntervalCensored(name, noise.shift(mu), ...)."
                )
            if isinstance(nested, IntervalCensoredRV) and structure.set_valued_parents(variable):
                raise ValueError(
                    f"'{variable.name}' holds an IntervalCensored.dist, whose rows would be lost. "
                    "Put IntervalCensored on the outside, around the whole distribution."
                )


def lost_atoms(structure: Structure) -> dict[str, str]:
    """Return a fault if a continuous precise prior gives weight to single values.

    ``pm.sample`` and our own samplers move it by its density, and never land on such a value.
    """
    named = set(structure.model.basic_RVs)
    for rv in structure.precise:
        if not rv.dtype.startswith("float") or is_discrete(rv):
            continue
        kinds = {kind(op) for op in _operations([rv], named - {rv})}
        inner_outputs = getattr(rv.owner.op, "inner_outputs", [])
        last_steps = {
            kind(getattr(v.owner.op, "scalar_op", v.owner.op)) for v in inner_outputs if v.owner
        }
        if kinds & _WITH_ATOMS or last_steps & _CLIPS:
            return {
                "model": (
                    f"The prior of '{rv.name}' gives weight to single values, as a censored or a "
                    "hurdle distribution does, and samplers never land on those. The bounds may "
                    f"therefore be badly misplaced. Write '{rv.name}' as a Deterministic: a "
                    "clipped continuous variable, or one times a Bernoulli variable."
                )
            }
    return {}


def _operations(outputs: Sequence[Variable], named: set[Variable]) -> Iterator[Op]:
    """Yield the operations up to the `named` variables, those of inner graphs included."""
    for variable in ancestors(outputs, blockers=named):
        if variable.owner and variable not in named:
            op = variable.owner.op
            yield op
            for inner in (op, getattr(op, "core_op", None)):
                if isinstance(inner, HasInnerGraph):
                    yield from _operations(inner.inner_outputs, named)
