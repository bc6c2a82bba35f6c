"""Sets under precise priors alone, which are single points of the Bayesian posterior.

With nothing set-valued, Dempster's rule is Bayes' rule. So the draws of ``pm.sample`` are the
answer, and they are only checked for other modes and brought into the stored form.
"""

import numpy as np

from pymc_randset.results.findings import Algorithm
from pymc_randset.results.storage import DrawnSets
from pymc_randset.samplers.job import Job
from pymc_randset.samplers.modes import UNVISITED, find_modes, is_underweight, is_unvisited
from pymc_randset.samplers.reporting.assemble import assemble, chain_quality, judge_chains
from pymc_randset.samplers.reporting.report import of_points
from pymc_randset.samplers.vertex.conflict import conflict_attrs


def posterior_draws(job: Job) -> DrawnSets | None:
    """Return the pilot draws as sets, or None if the readings rule them all out."""
    fit = job.fit
    # PyMC samples bounded noise with soft edges, so a few draws lie where the readings forbid.
    allowed = np.ones(len(fit.pilot), bool)
    if fit.readings:
        allowed = fit.problem.log_capacity(fit.pilot) > -np.inf
    chain_of = fit.usable // fit.posterior.sizes["draw"]
    chains = [np.flatnonzero(allowed & (chain_of == number)) for number in range(fit.chains)]
    if not (chains := [own for own in chains if len(own)]):
        return None

    length = -(-job.draws // len(chains))
    z = fit.pilot[np.concatenate([own[np.arange(length) * len(own) // length] for own in chains])]
    report = of_points(z, 0, job.variables.outputs, job.rng("noise"))
    drawn = assemble(report, job.variables, len(chains))
    judge_chains(
        drawn,
        job.variables,
        chain_quality(np.empty((len(z), 0, 2)), z, len(chains)),
        "With only precise priors these are the chains of pm.sample, so run it for longer, and "
        "raise `draws` here too.",
    )
    modes, no_boxes = find_modes(fit, job.rng("modes")), np.empty((len(z), 0, 2))
    if is_unvisited(modes, no_boxes, z) or is_underweight(modes, fit, no_boxes, z):
        drawn.faults["audit"] = UNVISITED
    drawn.attrs |= Algorithm.POSTERIOR_DRAWS.attrs | conflict_attrs(job, 1.0, None, True)
    return drawn
