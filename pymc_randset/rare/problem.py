"""Read the model, the inference data and the event into the `RareEventProblem` of one question.

`of_priors` gives its `Setting` before any data, and `of_posterior` with the evidence that a fit
recorded. The rest of the folder then treats the two alike.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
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
from pymc_randset.model.fit import Fit
from pymc_randset.model.forward import traits_of
from pymc_randset.model.rewriting import Rewriting
from pymc_randset.model.scope import lost_atoms, read_model, require_own_labels
from pymc_randset.model.structure import Coordinates, Structure, flatten, users_name
from pymc_randset.model.variables import Variables
from pymc_randset.rare.margin import Margin
from pymc_randset.refinement.calls import require_plain_priors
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
from pymc_randset.simulators.operation import calls_in, calls_of
from pymc_randset.sources.problem import Problem
from pymc_randset.stats.user_function import Function, function_of


@dataclass
class RareEventProblem:
    """One question about a rare event: a distribution of drawn sets, and a margin to test them."""

    sets: SetDistribution
    margin: Margin
    #: The model's variables, and how the sampler's points stand for them.
    structure: Structure
    coordinates: Coordinates
    #: The traits of the model and the event together.
    traits: Traits
    #: Warnings that are known before the run, of why its result may not be trusted.
    faults: list[str]

    def values_at(self, z: Array) -> dict[str, Any]:
        """Return the parameters at a point, by the names and labels that the user gave them."""
        structure, by_name = self.structure, {}
        # A variable that is sampled as a normal score is reported as the one that it stands for.
        rvs = [structure.model[users_name(rv)] for rv in structure.free]
        rvs = [rv for rv in rvs if rv not in structure.observed]
        values = structure.function(rvs)(*self.coordinates.values(z[None]))
        for rv, (value,) in zip(rvs, values, strict=True):
            value = value if rv.dtype.startswith("float") else np.rint(value).astype(int)
            value = labelled(labels_of(rv), value)
            by_name[rv.name] = value if np.ndim(value) else np.asarray(value).item()
        return by_name


@dataclass(frozen=True)
class Setting:
    """What is known of a question before its margin is evaluated, which may need new emulators."""

    function: Function
    #: The model as it is now, and how the sampler's points stand for its variables.
    structure: Structure
    coordinates: Coordinates
    #: The sources, and some likely points.
    problem: Problem
    pilot: Array
    #: None for the priors alone.
    fit: Fit | None
    #: Completes the question, given its margin.
    complete: Callable[[Margin, Runner], RareEventProblem]

    def points(self, z: Array) -> Array:
        """Return the free variables at some of the sampler's points, each on its own scale."""
        return flatten(self.coordinates.values(z), len(z))

    @property
    def has_simulator(self) -> bool:
        """Whether the event reads a simulator."""
        model = self.structure.model
        return bool(calls_of(model) and calls_in(model[n] for n in self.function.names.values()))

    def question(self, emulators: Mapping[str, Array], runner: Runner) -> RareEventProblem:
        structure, pilot = (
            self.structure.with_emulators(emulators),
            self.problem.within_hull(self.pilot),
        )
        question = self.complete(
            Margin.of(self.function, structure, self.coordinates, pilot), runner
        )
        return replace(question, structure=question.structure.with_emulators(emulators))


def _read_event(event: Any, rewriting: Rewriting) -> Function:
    """Match the arguments of the user's function to the model's variables."""
    names = [variable.name for variable in rewriting.variables]
    return function_of(event, names, names, "`event`")


def of_priors(event: Any, model: pm.Model, entropy: int) -> Setting:
    """Return the setting for the priors alone, over only the variables that the event reads."""
    require_own_labels(model, model.free_RVs)
    rewriting, rng = Rewriting(model, rare=True), np.random.default_rng(entropy)
    function, whole = _read_event(event, rewriting), read_model(rewriting.model)
    # What the event does not read would only add dimensions.
    graphs = [whole.model[name] for name in function.names.values()]
    if not (read := depends_on(graphs, whole.free, whole.observed)):
        raise ValueError("`event` depends on no free variable of `model`. Name one that varies.")
    structure = whole.only(read)
    if calls_of(model):
        require_plain_priors(structure)
    sets, coordinates = prior_distribution(structure, rng)

    def complete(margin: Margin, runner: Runner) -> RareEventProblem:
        traits = margin.traits | traits_of(*coordinates.densities)
        faults = [*ignored_potentials(model).values(), *lost_atoms(structure).values()]
        return RareEventProblem(sets, margin, structure, coordinates, traits, faults)

    return Setting(function, structure, coordinates, sets.problem, sets.pilot, None, complete)


def of_posterior(event: Any, model: pm.Model, idata: Any, entropy: int) -> Setting:
    """Return the setting for the evidence that `idata` records.

    The stored sets are too few to use, so the fit is rebuilt from the pilot draws and the data that
    it had. Variables that were added since, and that the event reads, join it with their priors.
    The margin is evaluated with the model's present data.
    """
    stored, rng = storage.load(idata, "posterior"), np.random.default_rng(entropy)
    binding = Binding(stored, model)
    binding.require_fit(
        "Pass the model that was sampled, and write the outcome of the intervention as a "
        "Deterministic."
    )
    function = _read_event(event, binding.rewriting)
    names = list(function.names.values())
    binding = binding.including(binding.added_to(names), rare=True).with_emulators({})
    now = binding.now(names, over_stored=False)
    fit = binding.fit(rng)

    def complete(margin: Margin, runner: Runner) -> RareEventProblem:
        job = Job(fit, Variables(fit.structure, fit.coordinates, {}), PILOT_DRAWS, entropy, runner)
        # Sets that the fit found to be points still are, unless a set-valued variable has been
        # added.
        are_points = (
            stored.algorithm is Algorithm.WEIGHTED_POINTS
            and job.variables.set_valued == stored.set_valued
        )
        sets, faults = posterior_distribution(job, are_points)
        faults += binding.faults(names).values()
        # `design` needs the variables' priors. If `now` has stand-ins for relabelled variables,
        # which have none, it gets the structure of the fit.
        structure = now if now.free == fit.structure.free else fit.structure
        return RareEventProblem(
            sets,
            margin.tried_on(sets, rng),
            structure,
            fit.coordinates,
            fit.traits | margin.traits,
            faults,
        )

    return Setting(function, now, fit.coordinates, fit.problem, fit.pilot, fit, complete)
