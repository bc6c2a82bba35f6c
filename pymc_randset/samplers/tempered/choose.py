"""Return the distribution of sets that belongs to a model and its evidence."""

import numpy as np

from pymc_randset.common import Array
from pymc_randset.model.structure import Coordinates, Structure, flatten, unflatten
from pymc_randset.samplers import prior
from pymc_randset.samplers.job import Job
from pymc_randset.samplers.likelihood.multistart import profile_of
from pymc_randset.samplers.modes import WEIGHTY, around_modes, find_modes
from pymc_randset.samplers.points.weights import exact_columns
from pymc_randset.samplers.tempered.base import DEPTH, SetDistribution
from pymc_randset.samplers.tempered.vectors import (
    LikelihoodDistribution,
    PointDistribution,
    PriorDistribution,
)
from pymc_randset.samplers.tempered.vertex import RowDistribution
from pymc_randset.samplers.vertex.sampler import refusal

#: This many draws of the priors stand in for pilot draws, as many as ``pm.sample`` would make.
PILOT_DRAWS = 4000


def prior_distribution(
    structure: Structure, rng: np.random.Generator
) -> tuple[SetDistribution, Coordinates]:
    """Return the prior sets, and how their points stand for the model's variables."""

    def values(count: int) -> list[Array]:
        x = prior.members_of_priors(structure, count, rng)
        table = np.hstack([x, prior.draw_precise(structure, count, rng)])
        return unflatten(table, structure.shapes)

    def draw(count: int) -> Array:
        return coordinates.jittered(flatten(structure.unconstrained(values(count)), count), rng)

    pilot, coordinates = structure.unconstrain(values(PILOT_DRAWS), [])
    pilot = coordinates.jittered(pilot, rng)
    pilot = pilot[np.isfinite(pilot).all(1)]
    problem = prior.prior_problem(structure, coordinates, pilot)
    return PriorDistribution(problem, problem.nearest_allowed(pilot, rng), draw, rng), coordinates


def posterior_distribution(job: Job, are_points: bool) -> tuple[SetDistribution, list[str]]:
    """Return the posterior sets, and any reasons not to trust them.

    With `are_points`, the fit's audit has shown that exact rows pin each set to one point.
    """
    fit, problem, rng = job.fit, job.fit.problem, job.rng("walk")
    if problem.d and fit.evidence == "rows" and (reason := refusal(job)):
        raise ValueError(
            f"A rare event cannot be reached under row evidence: {reason}. Replace the unions of "
            "intervals by their hulls (the single intervals that span them), or draw the sets with "
            "evidence='likelihood'."
        )
    modes = find_modes(fit, rng, DEPTH)
    pilot, faults = fit.pilot, []
    if (modes.log_densities > -WEIGHTY).any():
        pilot = np.concatenate([pilot, around_modes(problem, pilot, modes, 1.0, rng)])
        faults.append(
            "The posterior has a separate mode that pm.sample did not reach, so its weight is "
            "uncertain and both bounds may be too high or too low. Narrow the priors to one mode "
            "at a time, or use pm.sample_smc in place of pm.sample."
        )
    if not problem.d:
        return PointDistribution(problem, pilot, None, rng), faults
    if fit.evidence == "likelihood":
        return LikelihoodDistribution(profile_of(job, modes, DEPTH), pilot, rng), faults
    if are_points and not faults:
        return PointDistribution(problem, pilot, exact_columns(fit), rng), faults
    sets = RowDistribution(problem, pilot, modes, rng)
    if len(sets.extra_starts) and not faults:
        faults.append(
            "The sets are in several pieces. The sampler follows all that were found, but there "
            "may be others, so the bounds may be too narrow. Narrow the priors to one piece at a "
            "time."
        )
    return sets, faults
