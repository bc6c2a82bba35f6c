"""Move a corner's free coordinates and the precise ones, with the same constraints binding.

This is the chains' main move. The corner's density has a part that costs one call of the model, and
a determinant that costs d more and often varies little. So we take several Metropolis steps under
the cheap part alone, and then accept or refuse them together by the ratio of the determinants. That
corrects for the omission exactly: it is a surrogate transition (Liu 2001).
"""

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
    """One slide for each of `kinds`, which index `JUMP_KINDS`, shaped by `gaussian`.

    Each is accepted with ``min(1, exp(log_density' - log_density) q(z | z') / q(z' | z))``, and the
    test of the determinant follows at the end. Where the determinant varies fast, that test wastes
    many slides. A slide `with_determinant` is therefore judged by both ratios at once, and `kinds`
    must then have one entry only.
    """

    kinds: Array
    gaussian: GaussianApproximation
    with_determinant: bool = False

    def __call__(self, problem: Problem, corners: Corners, rng: np.random.Generator) -> Moved:
        count = len(corners)
        gain = self.gaussian.gain(corners.fixed)
        # A shallow copy will do, since the loop replaces its arrays and never writes into them.
        current = replace(corners)
        jumps = np.zeros((len(self.kinds), count))
        for turn, kind in enumerate(self.kinds):
            step = tuned_jump(self.gaussian, current.z, current.fixed, gain, kind, rng)
            proposal = replace(current, z=current.z + step.jump)
            weigh(problem, proposal)
            log_ratio = proposal.log_density - current.log_density + step.log_hastings
            taken = (
                log_ratio > -np.inf if self.with_determinant else metropolis_test(log_ratio, rng)
            )
            jumps[turn] = np.where(taken, np.minimum(step.squared, LONGEST_JUMP), 0.0)
            current.log_density = np.where(taken, proposal.log_density, current.log_density)
            current.z = np.where(taken[:, None], proposal.z, current.z)
            current.constraints = np.where(
                taken[:, None], proposal.constraints, current.constraints
            )
            current.end_terms = np.where(taken[:, None], proposal.end_terms, current.end_terms)
        # What is left of the ratio for the last test. A corner that never moved is refused at once,
        # which saves its gradients.
        untested = np.where(jumps.any(0), log_ratio if self.with_determinant else 0.0, -np.inf)
        return Moved(accept(problem, corners, current, untested, rng), jumps)
