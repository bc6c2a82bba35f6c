"""Redraw some sources from their priors, and shift θ."""

from dataclasses import dataclass

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry import pieces
from pymc_randset.geometry.descent import find_members
from pymc_randset.particles.kernel import metropolis_test
from pymc_randset.particles.proposals import DECADES
from pymc_randset.samplers.vertex.moves.metropolis import Moved
from pymc_randset.sources.problem import Problem, Sets

#: θ moves by up to this many of the cloud's deviations, in this share of the proposals. In the
#: rest it stays, so that a hard θ cannot hold back the sources.
_LONGEST_SHIFT = 3
_SHIFTED = 0.7


@dataclass(frozen=True)
class Redraw:
    """This needs no corner, so it serves round sets and noise whose ends are atoms.

    The sources' densities cancel. The chain holds one part of each union, and a given part of k
    is proposed 1 time in k. So the ratio is ``prior(θ') k' / (prior(θ) k)``, or 0 if the new set
    is empty.
    """

    def __call__(self, problem: Problem, sets: Sets, rng: np.random.Generator) -> Moved:
        count = len(sets)
        # From one source to all of them, evenly in the logarithm.
        chosen = rng.random((count, problem.size)) < problem.size ** -rng.random((count, 1))
        for block in problem.joint_priors:
            chosen[:, block.sources] = chosen[:, block.sources[:1]]
        fresh = problem.sample(sets.z.copy(), rng)
        for block in pieces.unions(problem):
            for k in block.sources:
                first, parts = (values[fresh.parts[:, k]] for values in block.law.siblings)
                pieces.narrow(problem, fresh, block, k, first + rng.integers(parts))
        fresh.thresholds = np.where(chosen[:, problem.source], fresh.thresholds, sets.thresholds)
        fresh.parts = np.where(chosen, fresh.parts, sets.parts)
        size = _LONGEST_SHIFT * 10 ** rng.uniform(-DECADES, 0, (count, 1))
        size *= rng.random((count, 1)) < _SHIFTED
        noise = rng.standard_normal(sets.z.shape) @ problem.gaussian.root.T
        fresh.z[:, problem.d :] += (size * problem.gaussian.sd * noise)[:, problem.d :]
        log_ratio = _log_weight(problem, fresh) - _log_weight(problem, sets)
        at = np.flatnonzero(metropolis_test(log_ratio, rng))
        if len(at):
            fresh, member = find_members(problem, fresh[at])
            at = at[member]
            sets[at] = fresh[member]
        return Moved(at)


def _log_weight(problem: Problem, sets: Sets) -> Array:
    total = problem.log_precise(sets.z)
    for block in pieces.unions(problem):
        total = total + np.log(block.law.siblings[1][sets.parts[:, block.sources]]).sum(1)
    return total
