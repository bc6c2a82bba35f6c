"""Read the model and the inference data into a walk and a margin."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from pymc_randset.binding.binding import Binding
from pymc_randset.common import Array
from pymc_randset.distributions.prior import labels_of
from pymc_randset.execution.runner import Runner
from pymc_randset.execution.traits import Traits
from pymc_randset.graph.batch import depends_on
from pymc_randset.inputs.labels import labelled
from pymc_randset.model.forward import traits_of
from pymc_randset.model.rewriting import Rewriting
from pymc_randset.model.scope import lost_atoms, read_model, require_own_labels
from pymc_randset.model.structure import Coordinates, Structure
from pymc_randset.model.variables import Variables
from pymc_randset.rare.margin import Margin
from pymc_randset.results import storage
from pymc_randset.results.findings import Algorithm
from pymc_randset.samplers.job import Job
from pymc_randset.samplers.prior import ignored_potentials
from pymc_randset.samplers.tempered.base import SetDistribution
from pymc_randset.samplers.tempered.choose import (
    PILOT_DRAWS,
    posterior_distribution,
    prior_distribution,
)
from pymc_randset.stats.user_function import Function, function_of


@dataclass
class Setting:
    sets: SetDistribution
    margin: Margin
    structure: Structure
    coordinates: Coordinates
    #: Those of the model and the event together.
    traits: Traits
    #: Why the result may not be trusted.
    faults: list[str]

    def values_at(self, z: Array) -> dict[str, Any]:
        """Return the parameters at a point, by the names and labels that the user gave them."""
        structure, found = self.structure, {}
        rvs = [structure.model[getattr(rv.tag, "stands_for", rv.name)] for rv in structure.free]
        values = structure.function(rvs)(*self.coordinates.values(z[None]))
        for rv, (value,) in zip(rvs, values, strict=True):
            value = value if rv.dtype.startswith("float") else np.rint(value).astype(int)
            value = labelled(labels_of(rv), value)
            found[rv.name] = value if np.ndim(value) else np.asarray(value).item()
        return found


def _read_event(event: Any, rewriting: Rewriting) -> Function:
    names = [variable.name for variable in rewriting.variables]
    return function_of(event, names, names, "`event`")


def of_priors(event: Any, model: pm.Model, entropy: int) -> Setting:
    require_own_labels(model, model.free_RVs)
    rewriting, rng = Rewriting(model, rare=True), np.random.default_rng(entropy)
    function, whole = _read_event(event, rewriting), read_model(rewriting.model)
    # What the event does not read would only add dimensions.
    graphs = [whole.model[name] for name in function.names.values()]
    if not (read := depends_on(graphs, whole.free, whole.observed)):
        raise ValueError("`event` depends on no free variable of `model`. Name one that varies.")
    structure = whole.only(read)
    sets, coordinates = prior_distribution(structure, rng)
    margin = Margin.of(function, structure, coordinates, sets.problem.within_hull(sets.pilot))
    traits = margin.traits | traits_of(*coordinates.densities)
    faults = [*ignored_potentials(model).values(), *lost_atoms(structure).values()]
    return Setting(sets, margin, structure, coordinates, traits, faults)


def of_posterior(event: Any, model: pm.Model, idata: Any, entropy: int, runner: Runner) -> Setting:
    if "posterior_sets" not in storage.groups_of(idata):
        raise ValueError(
            "`idata` has no 'posterior_sets' group. Run rs.sample_posterior_sets first, which "
            "records the evidence; or pass idata=None to ask the priors alone."
        )
    stored, rng = storage.load(idata, "posterior"), np.random.default_rng(entropy)
    binding = Binding(stored, model)
    binding.require_fit(
        "Pass the model that was sampled, and write the outcome of the intervention as a "
        "Deterministic."
    )
    function = _read_event(event, binding.rewriting)
    names = list(function.names.values())
    binding = binding.including(binding.added_to(names), rare=True)
    now = binding.now(names, over_stored=False)
    fit = binding.fit(rng)
    margin = Margin.of(function, now, fit.coordinates, fit.problem.within_hull(fit.pilot))
    job = Job(fit, Variables(fit.structure, fit.coordinates, {}), PILOT_DRAWS, entropy, runner)
    # A set-valued variable that was added after the fit gives the sets a size again.
    are_points = (
        stored.algorithm is Algorithm.WEIGHTED_POINTS
        and job.variables.set_valued == stored.set_valued
    )
    sets, faults = posterior_distribution(job, are_points)
    faults += binding.faults(names).values()
    # The stand-ins for relabelled variables have no priors.
    structure = now if now.free == fit.structure.free else fit.structure
    return Setting(
        sets,
        margin.tried_on(sets, rng),
        structure,
        fit.coordinates,
        fit.traits | margin.traits,
        faults,
    )
