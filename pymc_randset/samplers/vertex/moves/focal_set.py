"""Carry a corner into another box of a joint prior, keeping its place within the box."""

from dataclasses import dataclass

import numpy as np

from pymc_randset.samplers.vertex.corner import Corners, binding_priors, weigh
from pymc_randset.samplers.vertex.moves.metropolis import Moved, accept
from pymc_randset.sources.problem import Block, Problem


@dataclass(frozen=True)
class FocalSetJump:
    """The new box is drawn by its mass, so the masses cancel.

    What is left is the ratio of the corners' densities, each given its box, times the stretch of
    the coordinates that do not bind.
    """

    block: Block

    def __call__(self, problem: Problem, corners: Corners, rng: np.random.Generator) -> Moved:
        law = self.block.law
        at = self.block.sources
        x = corners.z[:, at]
        held = corners.held[:, at[0]]
        old = law.parts[np.where(held, corners.parts[:, at[0]], law.draw(x, x, rng)[2][:, 0])]
        part = law.sample(x.shape, rng)[2]
        lower, upper = np.moveaxis(law.parts[part[:, 0]], -1, 0)
        binds = binding_priors(problem, corners.basis)[:, at]
        on_upper = (corners.basis[:, None, :] == (at + problem.d)[:, None]).any(-1)
        stretch = np.where(binds, 1.0, (upper - lower) / (old[..., 1] - old[..., 0]))
        inside = np.minimum(lower + (x - old[..., 0]) * stretch, upper)
        moved = np.where(binds, np.where(on_upper, upper, lower), inside)
        proposal = corners.copy()
        proposal.z[:, at] = moved
        proposal.thresholds[:, self.block.high] = lower
        proposal.thresholds[:, self.block.low] = -upper
        proposal.parts[:, at] = part
        weigh(problem, proposal)
        # The scores of free corners sum over the boxes, but this move conditions on one.
        summed = np.where(held, 0.0, (law.log_meets(moved, moved) - law.log_meets(x, x)).sum(1))
        log_ratio = proposal.log_density - corners.log_density - summed + np.log(stretch).sum(1)
        return Moved(accept(problem, corners, proposal, log_ratio, rng))
