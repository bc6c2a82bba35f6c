"""Redraw some sources from their priors, shift the precise coordinates θ, and reject if empty.

This Metropolis-Hastings move acts on whole sets and needs no corner. So it serves where the other
moves cannot: smoothly curved sets, and noise whose ends are atoms. It is accepted often only if the
rows are few, or if it redraws few of them.

Whether the new set is empty is decided by a local search, which for curved constraints can miss a
member and so refuse a valid proposal.
"""

from dataclasses import dataclass

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry import pieces
from pymc_randset.geometry.descent import find_members
from pymc_randset.particles.kernel import metropolis_test
from pymc_randset.particles.proposals import DECADES
from pymc_randset.samplers.vertex.moves.metropolis import Moved
from pymc_randset.sources.problem import Problem, Sets

#: θ moves by a random walk, whose scale is up to this many of the pilot draws' standard deviations.
_LONGEST_SHIFT = 3
#: It does so in this share of the proposals. In the rest it stays, so that a θ which is hard to
#: move cannot hold back the sources.
_SHIFTED = 0.7


@dataclass(frozen=True)
class Redraw:
    """The sources are proposed from their own laws, so their densities cancel in the ratio.

    The chain holds one part of each focal set that is a union, and a given part of k is proposed 1
    time in k. So the ratio is ``prior(θ') k' / (prior(θ) k)``, or 0 if the new set is empty.
    """

    def __call__(self, problem: Problem, sets: Sets, rng: np.random.Generator) -> Moved:
        count = len(sets)
        # Choose from about one source to all of them, evenly in the logarithm. The coordinates of a
        # joint prior go together.
        chosen = rng.random((count, problem.size)) < problem.size ** -rng.random((count, 1))
        for group in problem.joint_priors:
            chosen[:, group.sources] = chosen[:, group.sources[:1]]
        fresh = problem.draw(sets.z.copy(), rng)
        for group in pieces.unions(problem):
            for k in group.sources:
                first, parts = (
                    values[fresh.parts[:, k]] for values in group.mass_function.siblings
                )
                pieces.narrow(problem, fresh, group, k, first + rng.integers(parts))
        fresh.thresholds = np.where(chosen[:, problem.source], fresh.thresholds, sets.thresholds)
        fresh.parts = np.where(chosen, fresh.parts, sets.parts)

        # Shift θ, with the correlations of the pilot draws.
        size = _LONGEST_SHIFT * 10 ** rng.uniform(-DECADES, 0, (count, 1))
        size *= rng.random((count, 1)) < _SHIFTED
        noise = rng.standard_normal(sets.z.shape) @ problem.gaussian.root.T
        fresh.z[:, problem.d :] += (size * problem.gaussian.sd * noise)[:, problem.d :]

        # The search for a member is the expensive part, so it comes after the test.
        log_ratio = _log_weight(problem, fresh) - _log_weight(problem, sets)
        taken = np.flatnonzero(metropolis_test(log_ratio, rng))
        if len(taken):
            fresh, is_member = find_members(problem, fresh[taken])
            taken = taken[is_member]
            sets[taken] = fresh[is_member]
        return Moved(taken)


def _log_weight(problem: Problem, sets: Sets) -> Array:
    """Return ``log(prior(θ) k)``, where k multiplies the numbers of parts of the drawn unions."""
    total = problem.log_precise(sets.z)
    for group in pieces.unions(problem):
        total = total + np.log(group.mass_function.siblings[1][sets.parts[:, group.sources]]).sum(1)
    return total
