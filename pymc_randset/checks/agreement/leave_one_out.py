"""Leave one row out of a fit, when importance weights cannot reach the fit without it.

A gross error among a few rows inflates a fitted scale, and so hides itself. Only the fit without
that row shows it, and that fit lies too far from the pilot draws for reweighting. So the row's
chance is tempered from the power 1 down to 0, by sequential Monte Carlo (Del Moral, Doucet and
Jasra 2006). The ratio of the two normalising constants is the mean of one over the row's chance.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import islice

import numpy as np

from pymc_randset.common import Array
from pymc_randset.particles.kernel import advanced
from pymc_randset.particles.metropolis import MetropolisKernel
from pymc_randset.particles.proposals import differences
from pymc_randset.particles.tempering import Particles, Population, tempering_stages
from pymc_randset.samplers.capacity import movable
from pymc_randset.sources.problem import Problem

#: Enough particles for a score to about a tenth, which is all that a check needs.
_PARTICLES = 200
#: The Metropolis steps after each stage.
_STEPS = 4
#: Stopping after this many stages only understates how far out the row is.
_MOST_STAGES = 40
#: The weights of a stage keep this share of the effective size. They have a heavy tail, so bolder
#: stages would give them no variance.
_EVEN = 0.9
#: A proposal is the difference of two particles, scaled by one of these.
_SCALES = (0.3, 1.0, 2.0)


def log_gain(
    problem: Problem, z: Array, log_row: Callable[[Array], Array], rng: np.random.Generator
) -> float:
    """Return the log of the mean of one over a row's chance, under the fit that gave `z`."""

    def evaluate(z: Array, near: Particles | None = None) -> Particles:
        """Split the fit's log-density into the row's term, which is tempered, and the rest."""
        whole, row = problem.log_capacity(z), np.zeros(len(z))
        if (allowed := whole > -np.inf).any():
            row[allowed] = log_row(z[allowed])
        return Particles(z, z, row, whole - row)

    def move(population: Population) -> Population:
        pool = population.particles.z

        def propose(z: Array, rng: np.random.Generator) -> tuple[Array, float]:
            scale = rng.choice(_SCALES, (len(z), 1)) / np.sqrt(z.shape[1])
            return z + scale * differences(pool, len(z), rng) * movable(problem, z), 0.0

        kernel = MetropolisKernel(evaluate, propose, population.tempering)
        return replace(population, particles=advanced(kernel, population.particles, _STEPS, rng))

    z = problem.nearest_allowed(z[rng.integers(len(z), size=_PARTICLES)], rng)
    start = Population(evaluate(z), np.arange(_PARTICLES))
    *_, last = islice(tempering_stages(start, 0.0, move, rng, _EVEN), _MOST_STAGES)
    # By Jensen's inequality, any stages that are left would add at least this.
    return last.log_mass - last.tempering.power * last.particles.log_density.mean()
