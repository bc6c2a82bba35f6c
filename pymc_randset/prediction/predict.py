"""Bound the variables of a model as it is now over the posterior sets of its fit.

There are two routes. The stored sets can be *carried* through the present model (`over_stored`),
which needs no sampler. Or the sets can be drawn again from the pilot draws and the data of the fit,
with the new variables as their outputs. This module chooses the route and assembles the result.
"""

import json
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from pymc_randset.binding.binding import Binding
from pymc_randset.execution.runner import Runner
from pymc_randset.graph.batch import depends_on
from pymc_randset.model.structure import Structure
from pymc_randset.model.variables import Variables, select
from pymc_randset.prediction.over_stored import can_carry, carry
from pymc_randset.prediction.readings import (
    Predictions,
    fitted_readings,
    predict,
    predict_over_boxes,
)
from pymc_randset.results import storage
from pymc_randset.samplers.job import Job
from pymc_randset.samplers.plan import draw_sets
from pymc_randset.samplers.prior import draw_prior_sets
from pymc_randset.samplers.reporting.store import dims_of


def predicted(
    binding: Binding,
    names: Sequence[str],
    draws: int,
    entropy: int,
    runner: Runner,
) -> tuple[storage.DrawnSets, Variables, dict[str, tuple[str, ...]]]:
    """Return the predictive sets, with their variables and those variables' dimensions.

    The stored sets are carried through the model if they suffice, or if an intervention leaves no
    choice. Otherwise they are drawn again.
    """
    stored = binding.stored
    method = stored.sets.attrs["method"] if stored.evidence == "rows" else "auto"
    binding.require_same_evidence()

    # Rebuild the fit, unless an intervention has undone it. The stored sets have no values for a
    # free variable that was added since, and are of no use if the coordinates are in another order.
    fit, may_carry = None, True
    if not binding.undone:
        added = binding.added_to(names)
        binding, may_carry = binding.including(added), binding.has_stored_order and not added
        # The discrete method takes no precise variables.
        method = "auto" if added and binding.rewriting.structure().precise else method
        fit = binding.fit(np.random.default_rng(entropy))
    now = binding.now(names, over_stored=may_carry)
    chosen = [now.model[name] for name in names]
    predictions = Predictions(chosen, now, partial(predict, searchable=method != "discrete"))
    graphs = predictions.graphs

    # Bound all the graphs, over the stored sets or over new ones.
    is_affine = bool(fit and fit.problem.affine and stored.evidence == "rows")
    suffices = not fit or (
        may_carry and can_carry(stored, now, [*graphs.values()], draws, is_affine, fit)
    )
    to_redraw = None if suffices else fit
    variables = Variables(
        now,
        to_redraw.coordinates if to_redraw else now.coordinates(),
        graphs,
        to_redraw.negligible if to_redraw else None,
        predictions.noise,
    )
    variables.shapes |= predictions.shapes
    dims, rng = dims_of(variables), np.random.default_rng([entropy, *b"readings"])
    if to_redraw:
        drawn = draw_sets(Job(to_redraw, variables, draws, entropy, runner), method)
        drawn.model = binding.record_of(to_redraw).to_dataset()
        # A mode or a piece that the fit's audit found is still there if this one misses it.
        if "audit" in stored.faults:
            drawn.faults.setdefault("audit", stored.faults["audit"])
    else:
        drawn = carry(stored, variables, draws, is_affine, rng, runner, fit)
        drawn.model = stored.model
    predictions.finish(drawn, rng)

    # Record how the prediction relates to the fit, whose checks of agreement still apply.
    if fit:
        drawn.readings = fitted_readings(chosen, fit.structure, now, binding.new_inputs(now))
    else:
        drawn.attrs.pop("pinned", None)
    if changed := binding.changes.intervened:
        drawn.attrs["intervened"] = json.dumps(changed)
    for check in (*storage.AGREEMENT, "approximation", "simulator"):
        if finding := stored.finding(check):
            drawn.record(check, finding)
    drawn.faults |= binding.faults(names)
    return drawn, variables, dims


def predicted_by_priors(
    structure: Structure, names: Sequence[str], draws: int, entropy: int, runner: Runner
) -> tuple[storage.DrawnSets, Variables]:
    """Return prior sets of some variables, with new readings for those that are observed."""
    chosen = [structure.model[name] for name in names]
    predictions = Predictions(chosen, structure, predict_over_boxes)
    drawn, variables = draw_prior_sets(
        structure, predictions.graphs, draws, entropy, runner, predictions.noise
    )
    if predictions.shapes:
        variables.shapes |= predictions.shapes
        predictions.finish(drawn, np.random.default_rng([entropy, *b"readings"]))
        drawn.readings = fitted_readings(chosen, structure, structure, [])
    for rv in chosen:
        is_reading = rv in structure.observed
        if is_reading and (parents := depends_on(rv.owner.inputs, structure.observed)):
            drawn.faults["given"] = (
                f"'{rv.name}' depends on the observed '{parents[0].name}', which is held at its "
                "data, so these are not the bounds under the priors alone. For those, ask a copy "
                f"of the model in which '{parents[0].name}' is not observed."
            )
    return drawn, variables


def names_to_predict(binding: Binding, var_names: str | Iterable[str] | None) -> list[str]:
    """Return the names of the variables to predict.

    By default they are the Deterministics and the observed variables. A model that has neither
    gets its parameters.
    """
    variables, observed = binding.rewriting.variables, binding.rewriting.model.observed_RVs
    derived = {variable.name for variable in binding.model.deterministics}
    usual = [variable for variable in variables if variable.name in derived] + observed
    chosen = select(variables + observed if var_names or not usual else usual, var_names)
    return [variable.name for variable in chosen]
