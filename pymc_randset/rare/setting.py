"""Read the model and the inference data into a walk and a margin."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from pymc_randset.binding.binding import Binding
from pymc_randset.common import Array
from pymc_randset.distributions.prior import labels_of
from pymc_randset.execution.runner import Runner
from pymc_randset.graph.batch import depends_on
from pymc_randset.inputs.labels import labelled
from pymc_randset.model.forward import traits_of
from pymc_randset.model.rewriting import Rewriting
from pymc_randset.model.scope import lost_atoms, read_model, require_own_labels
from pymc_randset.model.structure import Coordinates, Structure, flatten, unflatten
from pymc_randset.model.variables import Variables
from pymc_randset.rare.margin import Margin
from pymc_randset.results import storage
from pymc_randset.samplers import prior
from pymc_randset.samplers.job import Job
from pymc_randset.samplers.likelihood import sampler as likelihood
from pymc_randset.samplers.likelihood.population import Crew
from pymc_randset.samplers.likelihood.profile import ProfileLikelihood
from pymc_randset.samplers.modes import WEIGHTY, around_modes, find_modes
from pymc_randset.samplers.points import sampler as points
from pymc_randset.samplers.tempered.base import DEPTH, Walk
from pymc_randset.samplers.tempered.vectors import LikelihoodWalk, PointWalk, PriorWalk
from pymc_randset.samplers.tempered.vertex import CornerWalk
from pymc_randset.samplers.vertex import sampler as vertex
from pymc_randset.stats.user_function import Function, function_of

#: Draws of the priors that stand in for a cloud.
_PILOT_DRAWS = 4000


@dataclass
class Setting:
    walk: Walk
    margin: Margin
    structure: Structure
    coordinates: Coordinates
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


def of_priors(event: Any, model: pm.Model, entropy: int, runner: Runner) -> Setting:
    require_own_labels(model, model.free_RVs)
    rewriting, rng = Rewriting(model, rare=True), np.random.default_rng(entropy)
    function, whole = _read_event(event, rewriting), read_model(rewriting.model)
    # What the event does not read would only add dimensions.
    graphs = [whole.model[name] for name in function.names.values()]
    if not (read := depends_on(graphs, whole.free, whole.observed)):
        raise ValueError("`event` depends on no free variable of `model`. Name one that varies.")
    structure = whole.only(read)

    def values(count: int) -> list[Array]:
        x = prior.members_of_priors(structure, count, rng)
        table = np.hstack([x, prior.draw_precise(structure, count, rng)])
        return unflatten(table, structure.shapes)

    def draw(count: int) -> Array:
        return coordinates.jittered(flatten(structure.unconstrained(values(count)), count), rng)

    pilot, coordinates = structure.unconstrain(values(_PILOT_DRAWS), [])
    pilot = coordinates.jittered(pilot, rng)
    pilot = pilot[np.isfinite(pilot).all(1)]
    problem = prior.prior_problem(structure, coordinates, pilot)
    pilot = problem.nearest_allowed(pilot, rng)
    walk = PriorWalk(problem, pilot, draw, rng)
    margin = Margin.of(function, structure, coordinates, problem.within_hull(pilot))
    runner.traits = margin.traits | traits_of(*coordinates.densities)
    faults = [*prior.ignored_potentials(model).values(), *lost_atoms(structure).values()]
    return Setting(walk, margin, structure, coordinates, faults)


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
    job = Job(fit, Variables(fit.structure, fit.coordinates, {}), _PILOT_DRAWS, entropy, runner)
    runner.traits |= margin.traits
    walk, faults = _walk(job, stored.sets.attrs, stored.set_valued)
    faults += binding.faults(names).values()
    # The stand-ins for relabelled variables have no priors.
    structure = now if now.free == fit.structure.free else fit.structure
    return Setting(walk, margin.tried_on(walk, rng), structure, fit.coordinates, faults)


def _walk(job: Job, attrs: Mapping[str, Any], fitted: list[str]) -> tuple[Walk, list[str]]:
    fit, problem, rng = job.fit, job.fit.problem, job.rng("walk")
    if not problem.d:
        return PointWalk(problem, fit.pilot, None, rng), []
    if fit.evidence == "rows" and (reason := vertex.refusal(job)):
        raise ValueError(
            f"A rare event cannot be reached under row evidence: {reason}. Replace the unions by "
            "their hulls, or draw the sets with evidence='likelihood'."
        )
    modes = find_modes(problem, fit.pilot, rng, DEPTH)
    pilot, faults = fit.pilot, []
    if (modes.heights > -WEIGHTY).any():
        pilot = np.concatenate([pilot, around_modes(problem, pilot, modes, 1.0, rng)])
        faults.append(
            "The posterior has a separate mode that pm.sample did not reach, so its weight is "
            "uncertain. Narrow the priors to one mode at a time, or draw the cloud with "
            "pm.sample_smc."
        )
    if fit.evidence == "likelihood":
        extra_starts = likelihood.first_starts(problem, modes)
        profile = ProfileLikelihood(problem, fit.likelihood, fit.pilot, extra_starts, DEPTH)
        return LikelihoodWalk(likelihood.scouted(Crew(job, profile, 1)).profile, pilot, rng), faults
    # Only sets that were proved to be points record their moves.
    if "moves" in attrs and job.variables.set_valued == fitted and not faults:
        return PointWalk(problem, pilot, points.exact_columns(fit), rng), faults
    return CornerWalk(problem, pilot, modes, rng), faults
