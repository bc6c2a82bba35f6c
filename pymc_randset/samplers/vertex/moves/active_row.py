"""With one set-valued coordinate, move a corner far and let another row bind there.

A slide keeps its binding row. Where each row bears on a short stretch of x only, as at a change
point, a slide therefore cannot go far. This move proposes a distant point, and then draws the
constraint that binds there from its conditional law. It is an ordinary Metropolis-Hastings move on
the point and the basis together.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_randset.common import Array
from pymc_randset.numerics.gaussian import GaussianApproximation
from pymc_randset.particles.proposals import JUMP_KINDS, tuned_jump
from pymc_randset.samplers.vertex.corner import Corners, weigh
from pymc_randset.samplers.vertex.moves.metropolis import Moved, accept
from pymc_randset.sources.problem import Problem

#: The long kinds of jump: a fresh draw from the fitted Student-t, and a random walk.
_KINDS = (JUMP_KINDS.index(("fitted", 1.0)), JUMP_KINDS.index(("walk", 1.0)))


@dataclass(frozen=True)
class ActiveRowJump:
    """The jump from the point z with the binding constraint b, to z' with b'.

    Let q be the density of the proposed point, which `gaussian` shapes, and ``r(b | z)`` the chance
    that b is the one that binds at z. The ratio of the corners' densities is multiplied by
    ``q(z | z') r(b | z) / (q(z' | z) r(b' | z'))``. A corner on an end of its prior stays.
    """

    gaussian: GaussianApproximation

    def __call__(self, problem: Problem, corners: Corners, rng: np.random.Generator) -> Moved:
        every, first_row = np.arange(len(corners)), 2 * problem.d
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
        before, after = (_log_chances(problem, state) for state in (corners, proposal))
        # The greatest log-chance after adding Gumbel noise is a draw by those chances.
        chosen = (after + rng.gumbel(size=after.shape)).argmax(1)
        proposal.basis[:, 0] = first_row + chosen
        weigh(problem, proposal)
        log_hastings = before[every, corners.basis[:, 0] - first_row] - after[every, chosen]
        log_ratio = proposal.log_density - corners.log_density + step.log_hastings + log_hastings
        possible = allowed & (corners.basis[:, 0] >= first_row) & (after[every, chosen] > -np.inf)
        log_ratio = np.where(possible, log_ratio, -np.inf)
        return Moved(accept(problem, corners, proposal, log_ratio, rng, same_basis=False))


def _log_chances(problem: Problem, corners: Corners) -> Array:
    """Return log r(b | z) for each constraint b of the rows: (corners, constraints).

    Up to a factor that all share, the corner's density with b binding is ``m f |gradient| / p``.
    Here f is the density of b's threshold, m is its row's count, and p is the chance that one of
    those readings allows z.
    """
    columns = np.tile(np.arange(2 * problem.d, 2 * problem.size), (len(corners), 1))
    all_constraints = problem.constraints(corners.z)
    source, constraints = problem.source[columns[0]], all_constraints[:, columns[0]]
    counts = problem.counts[source]
    # A constraint that falls along the direction bounds the set's other end. Its logarithm is
    # NaN here, and it gets no chance.
    gradients = problem.gradients(corners.z, columns, constraints)[..., 0]
    gradients = gradients * np.sign(corners.direction)
    log_weights = np.log(gradients * counts) + problem.log_end_density(columns, constraints)
    log_weights -= problem.log_terms(all_constraints, problem.observed)[:, source] / counts
    log_weights = np.where(np.isfinite(log_weights), log_weights, -np.inf)
    return np.nan_to_num(
        log_weights - special.logsumexp(log_weights, 1, keepdims=True), nan=-np.inf, neginf=-np.inf
    )
