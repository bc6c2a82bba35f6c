"""Carry a corner into another box of a joint prior, keeping its relative place within the box.

A joint prior's focal sets are boxes over several coordinates. A corner on a face of one cannot
leave it by sliding, nor by changing one coordinate. This Metropolis-Hastings move draws a new box,
and maps the old one on to it affinely. The same constraints bind afterwards.
"""

from dataclasses import dataclass

import numpy as np

from pymc_randset.samplers.vertex.corner import Corners, binding_priors, weigh
from pymc_randset.samplers.vertex.moves.metropolis import Moved, accept
from pymc_randset.sources.problem import Problem, SourceGroup


@dataclass(frozen=True)
class FocalSetJump:
    """The jump between the boxes of the joint prior in `group`.

    The new box is drawn by its mass, so the masses cancel. What is left is the ratio of the
    corners' densities, each given its box, times the Jacobian of the map. That is the product of
    the stretches of the coordinates that do not bind.
    """

    group: SourceGroup

    def __call__(self, problem: Problem, corners: Corners, rng: np.random.Generator) -> Moved:
        law = self.group.mass_function
        axes = self.group.sources
        x = corners.z[:, axes]
        held = corners.held[:, axes[0]]
        # A corner that is on no face has its box integrated out, so draw one that holds it.
        old_box = law.parts[
            np.where(held, corners.parts[:, axes[0]], law.draw_given_meets(x, x, rng)[2][:, 0])
        ]
        part = law.draw(x.shape, rng)[2]
        lower, upper = np.moveaxis(law.parts[part[:, 0]], -1, 0)

        # A coordinate that binds goes to the same face of the new box, and the others are
        # stretched.
        binds = binding_priors(problem, corners.basis)[:, axes]
        on_upper = (corners.basis[:, None, :] == (axes + problem.d)[:, None]).any(-1)
        stretch = np.where(binds, 1.0, (upper - lower) / (old_box[..., 1] - old_box[..., 0]))
        inside = np.minimum(lower + (x - old_box[..., 0]) * stretch, upper)
        moved = np.where(binds, np.where(on_upper, upper, lower), inside)
        proposal = corners.copy()
        proposal.z[:, axes] = moved
        proposal.thresholds[:, self.group.high] = lower
        proposal.thresholds[:, self.group.low] = -upper
        proposal.parts[:, axes] = part
        weigh(problem, proposal)
        # Where no box is held, the density sums over the boxes. This move conditions on one, so
        # that factor is taken out of the ratio.
        summed = np.where(held, 0.0, (law.log_meets(moved, moved) - law.log_meets(x, x)).sum(1))
        log_ratio = proposal.log_density - corners.log_density - summed + np.log(stretch).sum(1)
        return Moved(accept(problem, corners, proposal, log_ratio, rng))
