"""Move a corner's free coordinates, with the same sides binding."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_randset.common import Array
from pymc_randset.numerics.gaussian import GaussianApproximation
from pymc_randset.particles.kernel import metropolis_test
from pymc_randset.particles.proposals import LONGEST_JUMP, tuned_jump
from pymc_randset.samplers.vertex.corner import Corners, weigh
from pymc_randset.samplers.vertex.moves.metropolis import Moved, accept
from pymc_randset.sources.problem import Problem


@dataclass(frozen=True)
class Slide:
    """One slide for each of `kinds`, shaped by `gaussian`.

    Each is accepted with ``min(1, exp(score' - score) q(z | z') / q(z' | z))``. That leaves out
    the determinant, and one test of the ratio of determinants at the end corrects for it exactly:
    a surrogate transition (Liu 2001). That is wasteful where it varies fast, so a `careful` slide,
    of which there must be one only, is judged by both ratios at once.
    """

    kinds: Array
    gaussian: GaussianApproximation
    careful: bool = False

    def __call__(self, problem: Problem, corners: Corners, rng: np.random.Generator) -> Moved:
        count = len(corners)
        gain = self.gaussian.gain(corners.fixed)
        walker = replace(corners)
        jumps = np.zeros((len(self.kinds), count))
        for turn, kind in enumerate(self.kinds):
            step = tuned_jump(self.gaussian, walker.z, walker.fixed, gain, kind, rng)
            proposal = replace(walker, z=walker.z + step.jump)
            weigh(problem, proposal)
            log_ratio = proposal.log_density - walker.log_density + step.log_hastings
            taken = log_ratio > -np.inf if self.careful else metropolis_test(log_ratio, rng)
            jumps[turn] = np.where(taken, np.minimum(step.squared, LONGEST_JUMP), 0.0)
            walker.log_density = np.where(taken, proposal.log_density, walker.log_density)
            walker.z = np.where(taken[:, None], proposal.z, walker.z)
            walker.constraints = np.where(taken[:, None], proposal.constraints, walker.constraints)
            walker.end_terms = np.where(taken[:, None], proposal.end_terms, walker.end_terms)
        untested = np.where(jumps.any(0), log_ratio if self.careful else 0.0, -np.inf)
        return Moved(accept(problem, corners, walker, untested, rng), jumps)
