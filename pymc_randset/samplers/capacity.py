"""Move plain points under the capacity density, from which ``pm.sample`` drew the pilot draws.

That density is proportional to the chance that a drawn set holds a point. The pilot draws should
follow it already, but those of a variational fit, or of chains that mixed badly, do not. A few
Metropolis steps both show that and mend it.
"""

from functools import partial

import numpy as np

from pymc_randset.common import Array
from pymc_randset.numerics.gaussian import GaussianApproximation
from pymc_randset.particles.kernel import advanced
from pymc_randset.particles.metropolis import MetropolisKernel
from pymc_randset.particles.proposals import untuned_proposal
from pymc_randset.particles.settling import move_until_settled
from pymc_randset.particles.tempering import Particles
from pymc_randset.sources.problem import Problem

#: Pilot draws that are in doubt are moved in rounds of this many steps, at most so many times.
_STEPS = 16
_MOST_ROUNDS = 20


def at_points(problem: Problem, z: Array, near: Particles | None = None) -> Particles:
    """Return points as particles of the capacity density."""
    return Particles(z, z, problem.log_capacity(z), np.zeros(len(z)))


def movable(problem: Problem, z: Array) -> Array:
    """Mark the coordinates of some points that are not confined to isolated values."""
    return np.append(~problem.frozen, np.ones(z.shape[1] - problem.d, bool))


def capacity_kernel(problem: Problem, gaussian: GaussianApproximation) -> MetropolisKernel:
    """Return a kernel on points, given the Gaussian approximation of their movable coordinates."""

    def propose(z: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        free, proposal = movable(problem, z), z.copy()
        proposal[:, free], log_hastings = untuned_proposal(gaussian, z[:, free], rng)
        return proposal, log_hastings

    return MetropolisKernel(partial(at_points, problem), propose)


def settled_pilot(problem: Problem, z: Array, rng: np.random.Generator) -> Array | None:
    """Move some pilot draws until they stop drifting; None if they did not drift to begin with."""
    if not (free := movable(problem, z)).any():
        return None
    start = at_points(problem, problem.nearest_allowed(z, rng))

    def gaussian_of(particles: Particles) -> GaussianApproximation:
        return GaussianApproximation.fit(particles.z[:, free], problem.gaussian.sd[free])

    def move(particles: Particles, _: int) -> Particles:
        return advanced(capacity_kernel(problem, gaussian_of(particles)), particles, _STEPS, rng)

    whiten = gaussian_of(start).whiten

    def statistics(particles: Particles) -> Array:
        return np.column_stack([particles.log_density, whiten(particles.z[:, free])])

    settled = move_until_settled(start, move, statistics, _MOST_ROUNDS)
    return settled.particles.z if settled.rounds > 1 else None
