"""On a line, move a corner far, and let another row bind there."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_randset.common import Array
from pymc_randset.numerics.gaussian import GaussianApproximation
from pymc_randset.particles.proposals import JUMP_KINDS, tuned_jump
from pymc_randset.samplers.vertex.corner import Corners, weigh
from pymc_randset.samplers.vertex.moves.metropolis import Moved, accept
from pymc_randset.sources.problem import Problem

#: The long slides: a fresh draw from the fitted Student-t, and a random walk.
_KINDS = (JUMP_KINDS.index(("fitted", 1.0)), JUMP_KINDS.index(("walk", 1.0)))


@dataclass(frozen=True)
class ActiveRowJump:
    """A slide keeps its binding row, so it creeps where each row bears on a short stretch only.

    That is so at a change point. This move draws the side that binds at the new place, by its
    chance r of doing so there, and the ratio of the corners' densities is multiplied by
    ``q(z | z') r(b | z) / (q(z' | z) r(b' | z'))``. A corner on an end of its prior stays.
    """

    gaussian: GaussianApproximation

    def __call__(self, problem: Problem, corners: Corners, rng: np.random.Generator) -> Moved:
        every, first = np.arange(len(corners)), 2 * problem.d
        step = tuned_jump(
            self.gaussian,
            corners.z,
            corners.fixed,
            self.gaussian.gain(corners.fixed),
            _KINDS[rng.integers(len(_KINDS))],
            rng,
        )
        proposal = corners.copy()
        proposal.z += step.jump
        # The model is not run beyond the priors.
        allowed = problem.log_prior(proposal.z) > -np.inf
        proposal.z[~allowed] = corners.z[~allowed]
        before, after = (_log_chances(problem, own) for own in (corners, proposal))
        side = (after + rng.gumbel(size=after.shape)).argmax(1)
        proposal.basis[:, 0] = first + side
        weigh(problem, proposal)
        log_hastings = before[every, corners.basis[:, 0] - first] - after[every, side]
        log_ratio = proposal.log_density - corners.log_density + step.log_hastings + log_hastings
        possible = allowed & (corners.basis[:, 0] >= first) & (after[every, side] > -np.inf)
        log_ratio = np.where(possible, log_ratio, -np.inf)
        return Moved(accept(problem, corners, proposal, log_ratio, rng, same_basis=False))


def _log_chances(problem: Problem, corners: Corners) -> Array:
    """Return the log-chance that each of the rows' sides is the one that binds at each point."""
    columns = np.tile(np.arange(2 * problem.d, 2 * problem.size), (len(corners), 1))
    every = problem.constraints(corners.z)
    source, constraints = problem.source[columns[0]], every[:, columns[0]]
    counts = problem.counts[source]
    gradients = problem.gradients(corners.z, columns, constraints)[..., 0] * np.sign(
        corners.direction
    )
    weights = np.log(gradients * counts) + problem.log_end_density(columns, constraints)
    weights -= problem.log_terms(every, problem.observed)[:, source] / counts
    weights = np.where(np.isfinite(weights), weights, -np.inf)
    return np.nan_to_num(
        weights - special.logsumexp(weights, 1, keepdims=True), nan=-np.inf, neginf=-np.inf
    )
