"""Find the starting points from which every local maximum of the likelihood is reached.

The likelihood may have several local maxima, and a search from one point finds only one. A set
would then lack a piece, or have the wrong level. So we first search a sample of the sets from many
starting points, and reuse every maximum that their usual search missed as a start for all the sets.
This is multistart, and it can still miss a maximum with a narrow basin. The `audit` repeats the
comparison on fresh sets afterwards.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from pymc_randset.common import Array
from pymc_randset.samplers.job import Job
from pymc_randset.samplers.likelihood.audit import audited_count, missed_maxima
from pymc_randset.samplers.likelihood.kernel import FocalSetKernel
from pymc_randset.samplers.likelihood.poles import find_pole
from pymc_randset.samplers.likelihood.population import block_size
from pymc_randset.samplers.likelihood.profile import (
    DEEPEST,
    FocalDraws,
    LevelDraws,
    ProfileLikelihood,
    varied_sources,
)
from pymc_randset.samplers.modes import Modes

#: The search is repeated up to this many times, while it finds new maxima.
_ROUNDS = 4
#: Each round adds at most this many starts, and there are at most so many in all.
_ADDED = 8
_MOST_STARTS = 24
#: Starts lie at least this many of the pilot draws' deviations apart.
_APART = 0.1
#: This many sets are maximised to the last digit, to see that they have a maximum at all.
_POLE_TRIALS = 4


def profile_of(job: Job, modes: Modes, deepest: float = DEEPEST) -> ProfileLikelihood:
    """Return the fit's profile likelihood with its starts; raise if it has no maximum.

    Maxima matter down to `deepest` logs below the highest.
    """
    fit, problem, rng = job.fit, job.fit.problem, job.rng("scouts")
    starts = modes.z[:_ADDED, : problem.d]
    profile = ProfileLikelihood(problem, fit.likelihood, fit.pilot, starts, deepest)
    for turn in range(_ROUNDS):
        some = rng.integers(len(fit.pilot), size=audited_count(profile, job.traits))
        draws = profile.draws_at(fit.pilot[some], rng)
        # A probability is at most 1, so only a density can have a pole.
        may_have_pole = fit.has_density or fit.densities
        if may_have_pole and (z := find_pole(profile, draws[:_POLE_TRIALS])) is not None:
            raise ValueError(
                f"The likelihood grows without bound near {fit.coordinates.describe(z)}, so it has "
                "no maximum, and likelihood evidence needs one. Keep the priors away from there (a "
                "scale from zero, say), or give the readings as the intervals that they were "
                "rounded to."
            )
        profile.maximise(draws, warm=False)
        if not len(draws := draws[draws.log_likelihood > -np.inf]):
            break
        floor = draws.log_likelihood.min() - deepest
        draws = _with_proposals(profile, draws, job.rng(f"proposed scouts {turn}"))
        count = len(draws)

        # The levels are spread evenly, so that deep sets, which have more pieces, are tried too.
        sets = LevelDraws.of(draws, deepest * (np.arange(count) + rng.random()) / count)
        blocks, seed = job.block_map(profile), job.seed(f"peaks {turn}")
        work = partial(missed_maxima, floor)
        found = blocks.map("Seeking other maxima", work, sets, block_size(count), seed)
        missed = np.concatenate(found)
        # With one focal set a single search stands for all, and may miss the pilot draws' maximum.
        if profile.is_fixed and len(missed):
            missed = np.vstack([missed, draws.z[:1]])
        starts = _extended(profile.extra_starts, missed, problem.scale)
        if len(starts) == len(profile.extra_starts):
            break
        profile = replace(profile, extra_starts=starts)
    return profile


def _with_proposals(
    profile: ProfileLikelihood, draws: FocalDraws, rng: np.random.Generator
) -> FocalDraws:
    """Add the focal sets that a Metropolis move might propose from these draws.

    Such a set is searched from the maximum of another, which may lie in the wrong basin. It would
    then seem poor and be rejected, so that no audit of the result could meet it.
    """
    if not varied_sources(profile.problem):
        return draws
    proposals, _ = FocalSetKernel(profile, None).redrawn(draws.copy(), rng)
    profile.maximise(proposals, warm=True)
    return FocalDraws.join([draws, proposals[proposals.log_likelihood > -np.inf]])


def _extended(starts: Array, maxima: Array, scale: Array) -> Array:
    """Add the first few `maxima` that lie apart from the starts, and from each other."""
    for _ in range(min(_ADDED, _MOST_STARTS - len(starts))):
        distance = np.abs((maxima[:, None] - starts) / scale).max(-1).min(1, initial=np.inf)
        if len(maxima := maxima[distance > _APART]):
            starts = np.vstack([starts, maxima[:1]])
    return starts
