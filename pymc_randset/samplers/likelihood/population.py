"""Draw the focal sets and precise variables of likelihood evidence, from the pilot draws.

This is one round of resample-move (Gilks and Berzuini 2001). Each pilot draw gets a focal set that
holds it, and a weight that makes the pair follow the posterior law (see `weights`). After
resampling, Metropolis moves go on until nothing drifts and the effective size is fair. The moves
keep that law, and mend what the weights cannot, such as pilot draws that had not converged.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_randset.common import Array
from pymc_randset.numerics import mixing
from pymc_randset.numerics.gaussian import GaussianApproximation
from pymc_randset.particles.kernel import advanced
from pymc_randset.particles.settling import LOG_DENSITY_ERROR, move_until_settled
from pymc_randset.particles.weights import effective_size, pareto_k, resample
from pymc_randset.samplers.job import Job
from pymc_randset.samplers.likelihood.kernel import FocalSetKernel
from pymc_randset.samplers.likelihood.profile import FocalDraws, ProfileLikelihood, varied_sources
from pymc_randset.samplers.likelihood.weights import weigh

#: A block has at most this many draws.
_BLOCK = 1000
#: The steps in each round of moves, and how many have been made when that round ends.
_STEPS = (4, 8, 16, 32, 64, 128)
_STEPS_SO_FAR = np.cumsum(_STEPS).tolist()
#: An expensive model gets only this many rounds.
_EXPENSIVE_ROUNDS = 3
#: The moves go on until the effective size is this share of the draws.
_TARGET_ESS = 0.15
#: A focal set is narrow below this share of the others' widths and of the pilot draws' deviation.
_NARROW = 0.05
#: About one step in four that picks its prior can enter it, so this many fill 95% of its share.
_STEPS_PER_PRIOR = 12
#: The widths of focal sets are compared in logs, down to this share of the pilot draws' deviation.
_NARROWEST = 1e-3


class Posterior(NamedTuple):
    """Equally weighted draws, in the order of the pilot draws, and how they came about."""

    draws: FocalDraws
    #: Of the importance weights: Kish's effective size, and the Pareto k.
    weights_ess: float
    pareto_k: float
    #: How many steps the draws moved, and whether they were still drifting then.
    steps: int
    drifting: bool


def block_size(count: int) -> int:
    """Return how many of so many draws make a block. There are at least two, for two cores."""
    return min(_BLOCK, -(-count // 2))


def draw_focal_sets(job: Job, profile: ProfileLikelihood, chains: int) -> Posterior | None:
    """Return the draws, or None if the likelihood rules them all out."""
    pilot, count, rng = profile.pilot, job.draws, job.rng("particles")
    draws = profile.draws_at(pilot[np.arange(count) * len(pilot) // count], rng)
    if profile.is_fixed:
        only = draws[[0]]
        profile.maximise(only, warm=False)
        copies = Posterior(only[np.zeros(count, int)], count, 0.0, 0, False)
        return copies if only.log_likelihood[0] > -np.inf else None

    blocks, size = job.block_map(profile), block_size(count)
    weighed = blocks.map("Weighing", _weighed, draws, size, job.seed("weights"))
    log_weights = np.concatenate([own for _, own in weighed])
    if not log_weights.max() > -np.inf:
        return None
    weights = special.softmax(log_weights)
    draws = FocalDraws.join([own for own, _ in weighed])[resample(weights, rng)]

    def move(draws: FocalDraws, turn: int) -> FocalDraws:
        problem, gaussian = profile.problem, None
        if (precise := draws.z[:, problem.d :]).size:
            gaussian = GaussianApproximation.fit(precise, problem.gaussian.sd[problem.d :])
        work, seed = (
            partial(_moved, gaussian, _STEPS[turn]),
            job.seed(f"moves {_STEPS_SO_FAR[turn]}"),
        )
        return FocalDraws.join(blocks.map("Mixing the sets", work, draws, size, seed))

    fewest = _fewest_steps(profile)

    def is_enough(draws: FocalDraws, turn: int) -> bool:
        if _STEPS_SO_FAR[turn] < fewest:
            return False
        table = _statistics(profile, draws).reshape(chains, count // chains, -1)
        return not mixing.ess(table, LOG_DENSITY_ERROR).min() < _TARGET_ESS * count

    # The first round is made however good the weights seem, since it tests the pilot draws.
    rounds = _EXPENSIVE_ROUNDS if job.traits.expensive else len(_STEPS)
    settled = move_until_settled(
        draws, move, partial(_statistics, profile), rounds, is_enough, chains
    )
    return Posterior(
        settled.particles,
        effective_size(log_weights),
        pareto_k(weights),
        _STEPS_SO_FAR[settled.rounds - 1],
        settled.drifting or _STEPS_SO_FAR[settled.rounds - 1] < fewest,
    )


def _fewest_steps(profile: ProfileLikelihood) -> int:
    """Return the steps that it takes to fill the focal sets which the pilot draws all but miss.

    Those are the points and the narrow ones, in a prior that also has wide ones. Only the moves
    fill them, and among many priors that is too slow to show as a drift.
    """
    sources = varied_sources(profile.problem)
    for group, at in sources:
        if group.law.is_finite:
            widths = np.diff(group.mass_function.parts)[..., 0]
            usual = np.minimum(widths.max(0), profile.problem.gaussian.sd[at])
            if (widths < _NARROW * usual).any():
                return _STEPS_PER_PRIOR * len(sources)
    return 0


def _weighed(
    profile: ProfileLikelihood, draws: FocalDraws, rng: np.random.Generator
) -> tuple[FocalDraws, Array]:
    draws = draws.copy()
    return draws, weigh(profile, draws, rng)


def _moved(
    gaussian: GaussianApproximation | None,
    steps: int,
    profile: ProfileLikelihood,
    draws: FocalDraws,
    rng: np.random.Generator,
) -> FocalDraws:
    return advanced(FocalSetKernel(profile, gaussian), draws, steps, rng)


def _statistics(profile: ProfileLikelihood, draws: FocalDraws) -> Array:
    """Return what tells draws apart: the supremum, θ, and the focal sets' middles and widths."""
    problem = profile.problem
    precise = draws.z[:, problem.d :] / problem.gaussian.sd[problem.d :]
    lower, upper = (ends / problem.scale for ends in problem.box(draws.thresholds))
    # A union is held as any one of its parts, which may change with no change of the set.
    for group, at in varied_sources(problem):
        if group.law.has_unions:
            lower[:, at] = upper[:, at] = group.mass_function.owner[draws.parts[:, at]]
    middle = np.arcsinh((lower + upper) / 2 - problem.gaussian.mean[: problem.d] / problem.scale)
    log_width = np.log(upper - lower + _NARROWEST)
    return np.column_stack([draws.log_likelihood, precise, middle, log_width])
