"""Bound the variables of a model as it is now over the posterior sets of its fit."""

import json
from collections import ChainMap
from collections.abc import Iterable

import numpy as np

from pymc_randset.binding.binding import Binding
from pymc_randset.execution.runner import Runner
from pymc_randset.model.variables import Variables, select
from pymc_randset.prediction.over_stored import can_carry, carry
from pymc_randset.prediction.readings import fitted_readings, predict
from pymc_randset.results import storage
from pymc_randset.samplers.job import Job
from pymc_randset.samplers.plan import draw_sets
from pymc_randset.samplers.reporting.keep import dims_of


def predicted(
    binding: Binding,
    var_names: str | Iterable[str] | None,
    draws: int,
    entropy: int,
    runner: Runner,
) -> tuple[storage.DrawnSets, Variables, dict[str, tuple[str, ...]]]:
    """Return the predictive sets, with their variables and those variables' dimensions.

    The stored sets are carried through the model if they suffice, or if an intervention leaves no
    choice. Otherwise they are drawn again.
    """
    stored, names = binding.stored, _chosen(binding, var_names)
    method = stored.sets.attrs["method"] if stored.evidence == "rows" else "auto"
    binding.require_same_evidence()
    fit, may_carry = None, True
    if not binding.undone:
        added = binding.added_to(names)
        binding, may_carry = binding.including(added), binding.has_stored_order and not added
        # The discrete method takes no precise variables.
        method = "auto" if added and binding.rewriting.structure().precise else method
        fit = binding.fit(np.random.default_rng(entropy))
    now = binding.now(names, over_stored=may_carry)
    chosen = [now.model[name] for name in names]

    # A reading is bounded by way of its distribution's parameters.
    readings = {v.name: predict(v, now, method != "discrete") for v in chosen if v in now.observed}
    parts = {
        name: {f"{name}, parameter {k}": graph for k, graph in enumerate(p.graphs)}
        for name, p in readings.items()
    }
    graphs = {v.name: v for v in chosen if v.name not in readings} | dict(ChainMap(*parts.values()))

    is_affine = bool(fit and fit.problem.affine and stored.evidence == "rows")
    suffices = not fit or (
        may_carry and can_carry(stored, now, [*graphs.values()], draws, is_affine, fit)
    )
    again = None if suffices else fit
    variables = Variables(
        now,
        again.coordinates if again else now.coordinates(),
        graphs,
        again.negligible if again else None,
        {draw: shape for p in readings.values() for draw, shape in p.noise.items()},
    )
    variables.shapes |= {name: p.shape for name, p in readings.items()}
    dims, rng = dims_of(variables), np.random.default_rng([entropy, *b"readings"])
    if again:
        drawn = draw_sets(Job(again, variables, draws, entropy, runner), method)
        drawn.model = binding.record_of(again).to_dataset()
    else:
        drawn = carry(stored, variables, draws, is_affine, rng, runner, fit)
        drawn.model = stored.model

    count = len(next(iter(drawn.bounds.values())))
    for name, p in readings.items():
        drawn.bounds[name] = p.bounds([drawn.bounds[part] for part in parts[name]], count, rng)
        drawn.notes[name] = {"range": "searched", "reading": 1}
    drawn.bounds = {name: drawn.bounds[name] for name in names}
    hidden = {*readings, *ChainMap(*parts.values())}
    drawn.points = {name: values for name, values in drawn.points.items() if name not in hidden}
    if fit:
        drawn.readings = fitted_readings(chosen, fit.structure, now, binding.new_inputs(now))
    else:
        drawn.attrs.pop("pinned", None)
    if changed := binding.changes.intervened:
        drawn.attrs["intervened"] = json.dumps(changed)
    for check in storage.AGREEMENT:
        if finding := stored.finding(check):
            drawn.record(check, finding)
    drawn.faults |= binding.faults(names)
    return drawn, variables, dims


def _chosen(binding: Binding, var_names: str | Iterable[str] | None) -> list[str]:
    variables, observed = binding.rewriting.variables, binding.rewriting.model.observed_RVs
    derived = {variable.name for variable in binding.model.deterministics}
    usual = [variable for variable in variables if variable.name in derived] + observed
    chosen = select(variables + observed if var_names or not usual else usual, var_names)
    return [variable.name for variable in chosen]
